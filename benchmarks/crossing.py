"""Atoms, CPU time and memory of the crossing lattice. Exits 1 if a target is missed."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import networkx as nx

import pulser_tlsg as tlsg

# The atoms that the authors' mapper needs on the triangular and the King's lattice.
AUTHORS: dict[str, tuple[nx.Graph, int, int | None]] = {
    "K2,3": (nx.complete_bipartite_graph(2, 3), 67, 31),
    "K5": (nx.complete_graph(5), 128, 62),
    "Petersen": (nx.petersen_graph(), 394, 218),
    "dodecahedral": (nx.dodecahedral_graph(), 936, None),
    "Tutte": (nx.tutte_graph(), 2164, None),
    "karate": (nx.karate_club_graph(), 2331, None),
}
ORDERS = (100, 200, 300, 600)
TARGET_ORDER, MOST_SECONDS, MOST_MEGABYTES = 300, 10, 1000


def compare_atoms() -> bool:
    """Print the atoms of each kind of layout beside the authors'."""
    print(
        "| graph | triangular | authors' | King's | authors' | uniform |",
        "|---" * 6 + "|",
        sep="\n",
    )
    met = True
    for name, (graph, their_triangular, their_kings) in AUTHORS.items():
        triangular = len(tlsg.embed(graph, method="crossing"))
        kings = len(tlsg.embed(graph, method="crossing", lattice="kings"))
        uniform = len(tlsg.embed(graph, method="crossing", uniform=True))
        row = (name, triangular, their_triangular, kings, their_kings or "", uniform)
        print("|", " | ".join(map(str, row)), "|")
        met &= triangular <= their_triangular and kings <= (their_kings or kings)
    return met


def embed_cubic_graph(order: int) -> tuple[int, float, float]:
    """Atoms, CPU seconds with the checker, and the process's peak megabytes."""
    graph, embed = nx.random_regular_graph(3, order, seed=0), tlsg.embed
    start = time.process_time()
    atoms = len(embed(graph, method="crossing"))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return atoms, seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure_growth() -> bool:
    """Print the cost of growing 3-regular graphs, each in a process of its own."""
    print("| vertices | atoms | CPU s | µs per atom | peak MB |", "|---" * 5 + "|", sep="\n")
    met, per_atom = True, []
    for order in ORDERS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            atoms, seconds, megabytes = pool.submit(embed_cubic_graph, order).result()
        per_atom.append(1e6 * seconds / atoms)
        print(f"| {order} | {atoms} | {seconds:.1f} | {per_atom[-1]:.0f} | {megabytes:.0f} |")
        if order == TARGET_ORDER:
            met = seconds < MOST_SECONDS and megabytes < MOST_MEGABYTES
    return met and max(per_atom[1:]) <= per_atom[0]


if __name__ == "__main__":
    small_enough = compare_atoms()
    print()
    sys.exit(0 if measure_growth() and small_enough else 1)
