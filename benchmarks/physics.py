"""What each ingredient of the encoding does for the real ground state and for the anneal.

python benchmarks/physics.py ground-states
python benchmarks/physics.py anneals
python benchmarks/physics.py larger [NAME ...]
"""

from __future__ import annotations

import argparse
import random
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import networkx as nx
import numpy as np

import pulser_tlsg as tlsg
from pulser_tlsg.encoding import compensation
from pulser_tlsg.encoding.energy import Energy
from pulser_tlsg.encoding.target import Floats
from pulser_tlsg.exact.ground_state import ground_state
from pulser_tlsg.exact.mwis import heaviest_independent_set

PLAIN_RAMPS = tlsg.Schedule(times=[0, 0.1, 0.9, 1], amplitude=[0, 1, 1, 0], detuning=[-1, -1, 1, 1])
LARGER = {
    "K5": nx.complete_graph(5),
    "K3,3": nx.complete_bipartite_graph(3, 3),
    "cubical": nx.cubical_graph(),
    "Frucht": nx.frucht_graph(),
    "Petersen": nx.petersen_graph(),
}


class Variant(NamedTuple):
    """The defaults with some ingredients left out."""

    options: dict[str, Any]
    trend: Callable[[Energy], Floats] | None = None
    schedule: tlsg.Schedule | None = None

    def patched(self) -> AbstractContextManager[Any]:
        if (trend := self.trend) is None:
            return nullcontext()
        return patch.object(
            compensation, "_crosstalk_fit_over_flips", lambda energy, _: trend(energy)
        )


VARIANTS = {
    "paper's weights, not compensated": Variant({"weighting": "paper", "compensate": False}),
    "paper's weights, compensated": Variant({"weighting": "paper"}),
    "chain weights, not compensated": Variant({"compensate": False}),
    "compensated, crosstalk ignored": Variant(
        {}, lambda energy: np.zeros(len(energy.layout.terms))
    ),
    "compensated, half of the crosstalk's row sums": Variant(
        {}, lambda energy: energy.tail_polynomial.crosstalk_mean_field
    ),
    "the defaults": Variant({}),
}


def weightings(shape: nx.Graph, count: int, seed: int) -> Iterator[nx.Graph]:
    """The graph with unit weights, then with random ones from 1 to 9."""
    rng = random.Random(seed)
    for k in range(count):
        graph = shape.copy()
        nx.set_node_attributes(graph, {v: rng.randint(1, 9) if k else 1 for v in graph}, "weight")
        yield graph


def ground_states() -> None:
    """Random graphs of 8 to 12 vertices, half of them 3-regular."""
    shapes = [
        nx.random_regular_graph(3, n, seed)
        if seed % 2
        else nx.gnm_random_graph(n, 17 * n // 10, seed)
        for n in (8, 10, 12)
        for seed in range(1000, 1004)
    ]
    embeddings = [tlsg.embed(shape) for shape in shapes]
    print("atoms:", sorted(map(len, embeddings)))
    for name, variant in VARIANTS.items():
        right, resolutions, beyond = 0, [], 0
        for seed, (shape, embedding) in enumerate(zip(shapes, embeddings, strict=True)):
            for graph in weightings(shape, 25, seed):
                with variant.patched():
                    encoding = tlsg.encode(graph, embedding=embedding, **variant.options)
                c6, problem = encoding.device.interaction_coeff, encoding.problem
                lowest = ground_state(encoding.positions, c6, encoding.atom_detunings)
                assert lowest is not None
                optimum = problem.value(heaviest_independent_set(graph))
                loss = optimum - problem.value(encoding.readout(lowest.bits))
                right += loss == 0
                beyond += loss > encoding.resolution
                resolutions.append(encoding.resolution)
        print(
            f"{name:46} {right} of {len(resolutions)} right, median resolution "
            f"{np.median(resolutions):.2f}, {beyond} miss by more than theirs",
            flush=True,
        )


def anneal(
    encoding: tlsg.Encoding, schedule: tlsg.Schedule | None = None, *, tolerance: float
) -> tlsg.Result:
    sequence = tlsg.annealing_sequence(encoding, schedule=schedule)
    config = tlsg.FastConfig(tolerance=tolerance)
    return tlsg.decode(encoding, tlsg.sample(sequence, shots=4000, seed=0, config=config))


def anneals() -> None:
    """Random graphs of 7 vertices on up to 14 atoms. The defaults were tuned on at most 6."""
    candidates = (nx.gnm_random_graph(7, 8 + seed % 4, seed) for seed in range(1000, 1100))
    cases: list[tuple[nx.Graph, tlsg.Embedding]] = []
    for seed, shape in enumerate(filter(nx.is_connected, candidates)):
        if len(cases) < 100 and 7 < len(embedding := tlsg.embed(shape)) <= 14:
            cases += [(graph, embedding) for graph in weightings(shape, 5, seed)]
        if len(cases) == 100:
            break
    variants = VARIANTS | {"the defaults, with plain ramps": Variant({}, None, PLAIN_RAMPS)}
    for name, variant in variants.items():
        results = []
        for graph, embedding in cases:
            with variant.patched():
                encoding = tlsg.encode(graph, embedding=embedding, **variant.options)
            results.append(anneal(encoding, variant.schedule, tolerance=1e-2))
        success = np.array([result.success_probability for result in results])
        print(
            f"{name:46} median {np.median(success):.3f}, mean {success.mean():.3f}, "
            f"{(success < 0.6).sum()} of {len(cases)} below 0.6, violation rate "
            f"{np.mean([result.state_violation_rate for result in results]):.1e}",
            flush=True,
        )
        if name == "the defaults":
            for (graph, embedding), result in zip(cases, results, strict=True):
                if result.success_probability < 0.6:
                    explain(tlsg.encode(graph, embedding=embedding), result)


def explain(encoding: tlsg.Encoding, result: tlsg.Result) -> None:
    """Which wrong solution wins a poor anneal, and what tuning makes of it."""
    problem, shares = encoding.problem, result.distribution
    wrong = max((s for s in shares if problem.value(s) != result.optimum), key=shares.get)
    tuned = anneal(encoding, tlsg.tune_schedule(encoding, backend="fast"), tolerance=1e-2)
    print(
        f"    success {result.success_probability:.2f}: the optimum {result.optimum} of "
        f"{len(result.solution)} vertices loses to {problem.value(wrong)} of {len(wrong)}; ground "
        f"state right: {tlsg.verify(encoding).real}; tuned {tuned.success_probability:.2f}"
    )


def larger(*names: str) -> None:
    """Unit weights, then two random weightings."""
    for name in names or LARGER:
        embedding = tlsg.embed(LARGER[name])
        for graph in weightings(LARGER[name], 3, seed=0):
            start = time.process_time()
            result = anneal(tlsg.encode(graph, embedding=embedding), tolerance=2e-2)
            print(
                f"{name:9} {len(embedding):3} atoms: success {result.success_probability:.3f}, "
                f"random greedy {result.baselines['random_greedy']:.2f}, "
                f"error {result.accuracy['error']}, {time.process_time() - start:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {
        "ground-states": ground_states,
        "anneals": anneals,
        "larger": larger,
    }
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    parts[arguments.part](*arguments.names)
