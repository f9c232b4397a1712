"""CPU seconds of the exact solvers, and of `verify`, on encoded problems."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.exact.ground_state import ground_state
from pulser_tlsg.exact.mwis import heaviest_independent_set
from pulser_tlsg.problems import Factoring

CASES: dict[str, tuple[Any, str]] = {
    "Petersen": (nx.petersen_graph(), "compact"),
    "factoring 15": (Factoring(15), "compact"),
    "Petersen, crossing lattice": (nx.petersen_graph(), "crossing"),
    "Tutte, crossing lattice": (nx.tutte_graph(), "crossing"),
}


def seconds(solver: Callable[..., object], *arguments: object) -> str:
    """The solver's time, and whether it gave up."""
    start = time.process_time()
    answer = solver(*arguments)
    return f"{time.process_time() - start:.2f}" + ", gives up" * (answer is None)


def main() -> None:
    """Print one row of a Markdown table for each case."""
    warnings.simplefilter("ignore", tlsg.TLSGWarning)
    print("| Encoding | Atoms | Atom graph | Real ground state | `verify` |\n" + "|---" * 5 + "|")
    for name, (problem, method) in CASES.items():
        encoding = tlsg.encode(problem, device="virtual", method=method)
        c6 = encoding.device.interaction_coeff
        ideal = seconds(heaviest_independent_set, encoding.atom_graph)
        real = seconds(ground_state, encoding.positions, c6, encoding.atom_detunings)
        both = seconds(lambda given: tlsg.verify(given).agree, encoding)
        print(f"| {name} | {len(encoding.positions)} | {ideal} | {real} | {both} |", flush=True)


if __name__ == "__main__":
    main()
