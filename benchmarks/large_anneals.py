"""Time and memory of the default anneal of encodings past the size of a full state."""

from __future__ import annotations

import argparse
import resource
import sys
import time

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.emulation import make_config

GRAPHS = {
    "K5": nx.complete_graph(5),
    "cubical": nx.cubical_graph(),
    "Frucht": nx.frucht_graph(),
    "Florentine": nx.florentine_families_graph(),
    "3 by 5 grid": nx.grid_2d_graph(3, 5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--tolerance", type=float)
    options = parser.parse_args()
    config = make_config("fast", tolerance=options.tolerance)
    for name in options.graphs:
        encoding = tlsg.encode(GRAPHS[name])
        sequence = tlsg.annealing_sequence(encoding)
        print(f"{name}: {len(encoding.embedding)} atoms", flush=True)
        start = time.process_time()
        shots = tlsg.sample(sequence, backend="fast", config=config, seed=0)
        seconds = time.process_time() - start
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(f"  {seconds:.0f} s, at most {peak / 1e9:.2f} GB so far, {dict(shots.accuracy)}")


if __name__ == "__main__":
    main()
