"""`solve_in_pieces` against its controls, the cost of a run, and the time of a small encoding."""

from __future__ import annotations

import argparse
import random
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import networkx as nx
import numpy as np

import pulser_tlsg as tlsg
from pulser_tlsg import problems
from pulser_tlsg.embedding import quick
from pulser_tlsg.pieces.register import SubproblemEmulator
from pulser_tlsg.pieces.solving import Loop, check_pieces
from pulser_tlsg.workflows.running import EmulatorRunner


def weighted(graph: nx.Graph, seed: int = 0) -> nx.Graph:
    rng = random.Random(seed)
    nx.set_node_attributes(graph, {v: rng.randint(1, 9) for v in graph}, "weight")
    return graph


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def cases() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    yield "cubic 200", weighted(nx.random_regular_graph(3, 200, seed=0)), {}
    yield "disc 500", weighted(nx.random_geometric_graph(500, 0.064, seed=0)), {}
    yield "maxcut 60", problems.MaxCut(nx.random_regular_graph(3, 60, seed=0)), {}
    dense = np.triu(rng.integers(-9, 10, (30, 30)))
    yield "QUBO 30", problems.QUBO(dense), {"device": "aquila"}
    clauses = [(rng.choice(40, 3, replace=False) + 1) * rng.choice([-1, 1], 3) for _ in range(170)]
    yield "3-SAT 40", problems.SAT([clause.tolist() for clause in clauses]), {}
    masts = weighted(nx.random_geometric_graph(40, 0.22, seed=0))
    yield "masts 40", masts, {"device": "analog", "noise": tlsg.Calibration(**NOISE)}


NOISE = {"p_false_pos": 0.02, "p_false_neg": 0.08, "dephasing_rate": 0.1}


def controls(arguments: argparse.Namespace) -> None:
    """Each method's value and CPU seconds."""
    print("problem    optimum   atoms      s  greedy      s  annealing      s  pieces a run")
    for name, problem, options in cases():
        found, whole = timed(partial(tlsg.solve_in_pieces, problem, runs=arguments.runs, **options))
        given = options | {"runs": arguments.runs, "piece_atoms": 14}
        loop = Loop(found.problem, check_pieces(found.problem, given))
        greedy = sum(timed(partial(loop.run_greedily, 500))[1] for _ in range(arguments.runs))
        annealing = timed(partial(loop.decomposer.simulated_annealing, 0))[1]
        values = [control.value for control in found.controls.values()]
        print(
            f"{name:10} {found.optimum!s:>7} {found.value!s:>7} {whole:6.1f} {values[0]!s:>7} "
            f"{greedy:6.1f} {values[1]!s:>10} {annealing:6.3f} {found.pieces / found.runs:13.1f}",
            flush=True,
        )


def placements(arguments: argparse.Namespace) -> None:
    """The pieces of quadratic models on the lattice and with couplings as distances."""
    rng, grid = np.random.default_rng(7), nx.convert_node_labels_to_integers(nx.grid_graph((9, 9)))
    models = {
        "maxcut 100": problems.MaxCut(nx.random_regular_graph(3, 100, seed=7)),
        "spin glass 81": problems.Ising([0] * 81, {e: round(rng.normal(), 2) for e in grid.edges}),
    }
    print("problem        placement  variables of a first piece  pieces a run   value      s")
    for (name, problem), placement in product(models.items(), ("lattice", "free")):
        given = {"runs": arguments.runs, "piece_atoms": 14, "placement": placement}
        loop = Loop(problem, check_pieces(problem, given))
        first = loop.planner.fill(loop.search, random.Random(0))[0]
        size = statistics.fmean(sum(map(bool, each.subproblem.literals)) for each in first)
        found, seconds = timed(partial(tlsg.solve_in_pieces, problem, **given))
        print(
            f"{name:14} {placement:9} {size:27.1f} {found.pieces / found.runs:13.1f} "
            f"{found.value:7.5g} {seconds:6.1f}",
            flush=True,
        )


def scaling(arguments: argparse.Namespace) -> None:
    """The CPU seconds of one emulated run on ever larger cubic graphs."""
    print("vertices  set-up  one run  against the first")
    tlsg.solve_in_pieces(nx.petersen_graph(), runs=1)
    seconds = []
    for order in (1000, 10_000, 100_000):
        problem = problems.IndependentSet(weighted(nx.random_regular_graph(3, order, seed=0)))
        options = check_pieces(problem, {"runs": 1, "piece_atoms": 14})
        loop, setup = timed(partial(Loop, problem, options))
        run = partial(loop.run_on_atoms, SubproblemEmulator(EmulatorRunner()))
        seconds.append(statistics.median(timed(run)[1] for _ in range(5)))
        print(f"{order:8} {setup:7.2f} {seconds[-1]:8.2f} {seconds[-1] / seconds[0]:18.2f}")


def encodings(arguments: argparse.Namespace) -> None:
    """The milliseconds and atoms of `encode` on random connected graphs of mean degree 3."""
    print("vertices  method   median ms  slowest ms  seen before  mean atoms")
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    tlsg.encode(nx.petersen_graph(), method="quick")
    for order in (6, 10):
        shapes = (nx.gnm_random_graph(order, 3 * order // 2, seed=seed) for seed in range(999))
        graphs = [weighted(g, k) for k, g in enumerate(filter(nx.is_connected, shapes))]
        for method, count in (("quick", 40), ("compact", arguments.compact)):
            atoms, first, again = [], [], []
            for graph in graphs[:count]:
                quick._cached_backtrack.cache_clear()
                quick._cached_compact_layout.cache_clear()
                encoding, seconds = timed(partial(tlsg.encode, graph, method=method))
                atoms.append(len(encoding.atoms))
                first.append(1000 * seconds)
                if method == "quick":
                    again.append(1000 * timed(partial(tlsg.encode, graph, method=method))[1])
            if atoms:
                print(
                    f"{order:8}  {method:8} {statistics.median(first):9.0f} {max(first):11.0f} "
                    f"{statistics.median(again or first):12.0f} "
                    f"{statistics.fmean(atoms[: arguments.compact or None]):11.1f}",
                    flush=True,
                )


def main() -> None:
    parts = {part.__name__: part for part in (controls, placements, scaling, encodings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=10, help="for controls and placements")
    parser.add_argument("--compact", type=int, default=10, help="graphs on which atoms compare")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
