"""Whether ground states are right and within their resolution, on seeded instances of every kind.

python benchmarks/ground_states.py results.jsonl [--seconds 120] [--instances 500]

Each run adds to the file, and reports on all that it holds. Five instances share a graph, a device,
a placement and an effort. A graph's layouts do not depend on its weights, so they are cached, and
each instance still gets exactly what `encode` gives.
"""

from __future__ import annotations

import argparse
import itertools
import json
import random
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.encoding import PLACEMENTS, steps
from pulser_tlsg.encoding.devices import NAMED_DEVICES
from pulser_tlsg.exact.ground_state import ground_state

FIRST_SEED, WEIGHTINGS = 7000, 5
EFFORTS = (1, 0.2, 1, 0.05)
KINDS = (*["small", "small", "quadratic", "small", "small"] * 2, "large")
"""The numbers of kinds, efforts, devices and placements are coprime, so they combine freely."""
LARGE_GROUPS = 3
"""Only so many graphs are large, since one can take as long as 150 small instances."""


def instance(number: int) -> tuple[tlsg.Problem, dict[str, Any]]:
    """Return one problem and its options. Its weights are equal, from 1 to 9, or real."""
    group, weighting = divmod(number, WEIGHTINGS)
    device = list(NAMED_DEVICES)[group % len(NAMED_DEVICES)]
    kind, effort = KINDS[group % len(KINDS)], EFFORTS[group % len(EFFORTS)]
    if kind == "large" and group // len(KINDS) >= LARGE_GROUPS:
        kind = "small"
    options = {"device": device, "placement": PLACEMENTS[group % 3], "effort": effort}
    rng = random.Random(FIRST_SEED + group)
    order = rng.randint(*{"small": (5, 8), "quadratic": (3, 5), "large": (10, 12)}[kind])
    edges = round(order * rng.uniform(*((1.9, 2.2) if kind == "large" else (1, 1.7))))
    graph = nx.gnm_random_graph(order, edges, seed=FIRST_SEED + group)
    rng = random.Random(f"{FIRST_SEED} {number}")

    def weight() -> float:
        if weighting == WEIGHTINGS - 1:
            return rng.uniform(1, 9)
        return rng.randint(1, 9) if weighting else 1

    if kind != "quadratic":
        nx.set_node_attributes(graph, {vertex: weight() for vertex in graph}, "weight")
        return tlsg.problems.IndependentSet(graph), options
    if not weighting:
        return tlsg.problems.MaxCut(graph), options
    pairs = [*graph.edges, *((vertex, vertex) for vertex in graph)]
    return tlsg.problems.QUBO({pair: rng.choice((-1, 1)) * weight() for pair in pairs}), options


def optimum(problem: tlsg.Problem) -> float:
    """Return the best value, by trying every solution."""
    values = [value for value in map(problem.value, problem._all_solutions()) if value is not None]
    return float(max(values) if problem.maximize else min(values))


def judged(number: int) -> dict[str, Any]:
    """Encode one instance, and return by how much its exact ground state misses."""
    problem, options = instance(number)
    record = {"number": number, "problem": problem.name, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            encoding = tlsg.encode(problem, **options)
        except tlsg.InputError as error:
            return record | {"refused": str(error)}
    c6 = encoding.device.interaction_coeff
    lowest = ground_state(encoding.positions, c6, encoding.atom_detunings)
    assert lowest is not None
    value = problem.value(encoding.readout(lowest.bits))
    return record | {
        "atoms": len(encoding.atoms),
        "miss": float("inf") if value is None else round(abs(optimum(problem) - value), 9),
        "resolution": encoding.resolution,
        "is_estimate": encoding.resolution_is_estimate,
        "meets_aim": encoding.meets_aim,
        "warned": any(issubclass(each.category, tlsg.TLSGWarning) for each in caught),
    }


def cached(search: Callable[..., Any]) -> Callable[..., Any]:
    """Return the search for layouts, run only once for each graph and options."""
    found: dict[str, Any] = {}

    def search_once(graph: nx.Graph, *options: Any) -> Any:
        key = repr((list(graph), list(graph.edges), options))
        if key not in found:
            found[key] = search(graph, *options)
        return found[key]

    return search_once


def report(records: list[dict[str, Any]]) -> None:
    """Print the counts for all instances and some subsets, then each wrong ground state."""
    subsets = {
        "all": records,
        "default effort": [each for each in records if each["effort"] == 1],
        "60 atoms or more": [each for each in records if each.get("atoms", 0) >= 60],
        "quadratic": [each for each in records if each["problem"] != "mwis"],
    }
    for name, subset in subsets.items():
        encoded = [each for each in subset if "refused" not in each]
        counts = {
            "refused": len(subset) - len(encoded),
            "right": sum(not each["miss"] for each in encoded),
            "wrong": sum(each["miss"] > 0 for each in encoded),
            "wrong in silence": sum(each["miss"] > 0 and not each["warned"] for each in encoded),
            "beyond the resolution": sum(each["miss"] > each["resolution"] for each in encoded),
            "proved": sum(not each["is_estimate"] for each in encoded),
            "meet the aim": sum(each["meets_aim"] for each in encoded),
        }
        print(f"{name}, {len(subset)}:", ", ".join(f"{n} {what}" for what, n in counts.items()))
    for each in records:
        if each.get("miss"):
            print(each)


def main() -> None:
    """Judge the instances that the file lacks, for some CPU time, and report on all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--instances", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=float("inf"), help="of CPU time")
    given = parser.parse_args()
    lines = given.results.read_text().splitlines() if given.results.exists() else []
    records = [json.loads(line) for line in lines]
    missing = range(len(records), given.instances)
    searches = {name: cached(getattr(steps, name)) for name in ("embed_within", "embed_freely")}
    with patch.multiple(steps, **searches), given.results.open("a") as results:
        for _, group in itertools.groupby(missing, key=lambda number: number // WEIGHTINGS):
            if time.process_time() > given.seconds:
                break
            for number in group:
                start = time.process_time()
                records.append(judged(number) | {"seconds": round(time.process_time() - start, 2)})
                print(json.dumps(records[-1]), file=results, flush=True)
    report(records)


if __name__ == "__main__":
    main()
