"""Atoms and CPU time of the compact embedder, and what each ingredient is worth.

python benchmarks/compact.py atoms           against the authors' mapper
python benchmarks/compact.py time [FILE...]  sparse graphs, and any graph files
python benchmarks/compact.py ablation
"""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest.mock import patch

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.embedding import compact
from pulser_tlsg.embedding.compact import annealing, crossings, planarizer
from pulser_tlsg.gadgets import library

# The atoms that the authors' mapper needs on the triangular lattice.
AUTHORS: dict[str, tuple[nx.Graph, int]] = {
    "house": (nx.house_graph(), 72),
    "C5": (nx.cycle_graph(5), 69),
    "K4": (nx.complete_graph(4), 75),
    "K2,3": (nx.complete_bipartite_graph(2, 3), 67),
    "K5": (nx.complete_graph(5), 128),
    "K3,3": (nx.complete_bipartite_graph(3, 3), 104),
    "K6": (nx.complete_graph(6), 194),
    "cubical": (nx.cubical_graph(), 235),
    "Petersen": (nx.petersen_graph(), 394),
    "Frucht": (nx.frucht_graph(), 347),
    "Heawood": (nx.heawood_graph(), 611),
    "Florentine": (nx.florentine_families_graph(), 359),
    "4×4 grid": (nx.grid_2d_graph(4, 4), 547),
    "dodecahedral": (nx.dodecahedral_graph(), 936),
    "karate": (nx.karate_club_graph(), 2331),
    "Tutte": (nx.tutte_graph(), 2164),
}
LEAST_RATIO = 8
# Each with the seconds that it may take on two cores.
TIMED: dict[str, tuple[nx.Graph, float]] = {
    "K10": (nx.complete_graph(10), 10),
    "3-regular": (nx.random_regular_graph(3, 50, seed=0), 60),
    "geometric": (nx.random_geometric_graph(50, 0.18, seed=0), 60),
}
SECONDS_FOR_A_FILE, CORES = 300, 2
# Each with its effort.
ABLATED, ABLATION_SEEDS = {"K6": 1, "Petersen": 1, "karate": 0.15}, 2


def print_row(cells: Iterable[object], *, heading: bool = False) -> None:
    """One row of a Markdown table."""
    texts = list(map(str, cells))
    print("|", " | ".join(texts), "|", flush=True)
    if heading:
        print("|---" * len(texts) + "|")


def timed(graph: nx.Graph) -> tuple[int, float]:
    """The atoms at the default effort, and the CPU seconds of all threads together."""
    start = time.process_time()
    return len(tlsg.embed(graph)), time.process_time() - start


def compare_atoms() -> bool:
    """Whether the layouts are as much smaller than the authors' as they should be."""
    print_row(("graph", "vertices", "atoms", "authors'", "ratio", "CPU s"), heading=True)
    ratios = []
    for name, (graph, theirs) in AUTHORS.items():
        atoms, seconds = timed(graph)
        ratios.append(theirs / atoms)
        print_row((name, len(graph), atoms, theirs, f"{ratios[-1]:.1f}", f"{seconds:.1f}"))
    print(f"Geometric mean of the ratios: {statistics.geometric_mean(ratios):.2f}")
    return statistics.geometric_mean(ratios) >= LEAST_RATIO


def measure_times(files: Iterable[Path]) -> bool:
    """Whether each graph is embedded in time, if its CPU time is shared by two cores."""
    read = {path.name: (tlsg.read(path).reduction, SECONDS_FOR_A_FILE) for path in files}
    print_row(("graph", "vertices", "edges", "atoms", "crossing method", "CPU s"), heading=True)
    met = True
    for name, (graph, limit) in {**TIMED, **read}.items():
        atoms, seconds = timed(graph)
        crossing = len(tlsg.embed(graph, method="crossing"))
        print_row((name, len(graph), graph.number_of_edges(), atoms, crossing, f"{seconds:.1f}"))
        met &= seconds <= CORES * limit
    return met


def ablate() -> None:
    """Print the mean atoms with one ingredient left out at a time, at equal budgets."""
    changes: dict[str, AbstractContextManager[object]] = {
        "nothing": nullcontext(),
        "annealing the drawing": patch.object(
            planarizer,
            "anneal_drawing",
            lambda task, drawing, *rest: planarizer.remove_idle_lines(drawing),
        ),
        "the crossing with edge": patch.object(
            crossings, "WEIGHTED_CROSSINGS", (library.CROSSING,)
        ),
        "all but two starts": patch.multiple(compact, MAX_DRAWINGS=2, MAX_LAYOUTS=2),
        "region moves": patch.object(annealing, "REGION_SHARE", 0.0),
        "forks": patch.object(annealing, "ALLOW_FORKS", False),
        "the cost of crosstalk": patch.object(annealing, "CROSSTALK_COST", 0.0),
    }
    print_row(("left out", *ABLATED), heading=True)
    for name, change in changes.items():
        annealing.tile.cache_clear()
        with change:
            print_row((name, *(mean_atoms(AUTHORS[g][0], effort) for g, effort in ABLATED.items())))


def mean_atoms(graph: nx.Graph, effort: float) -> float:
    """Return the mean number of atoms over the ablation's seeds."""
    embeddings = (tlsg.embed(graph, effort=effort, seed=s) for s in range(ABLATION_SEEDS))
    return statistics.mean(map(len, embeddings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=("atoms", "time", "ablation"))
    parser.add_argument("files", nargs="*", type=Path)
    arguments = parser.parse_args()
    tlsg.embed(nx.complete_graph(5), effort=0.01)  # Compiles the kernels.
    if arguments.measure == "ablation":
        ablate()
    else:
        met = compare_atoms() if arguments.measure == "atoms" else measure_times(arguments.files)
        sys.exit(not met)
