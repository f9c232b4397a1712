"""An encoding of at least 60 atoms on the "mps" backend, at two bond dimensions.

Where the two agree, the lower one is enough. The anneal is short, to keep the run to minutes.
"""

from __future__ import annotations

import argparse
import time

import networkx as nx
import numpy as np

import pulser_tlsg as tlsg
from pulser_tlsg.emulation import make_config

LEAST_ATOMS = 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bond-dimensions", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--duration", type=int, default=600, help="ns")
    parser.add_argument("--time-step", type=float, default=20, help="ns")
    options = parser.parse_args()

    graphs = {"Petersen": nx.petersen_graph(), "dodecahedral": nx.dodecahedral_graph()}
    for name, graph in graphs.items():
        encoding = tlsg.encode(graph)
        print(f"{name}: {len(encoding.embedding)} atoms", flush=True)
        if len(encoding.embedding) >= LEAST_ATOMS:
            break
    sequence = tlsg.annealing_sequence(encoding, duration=options.duration)

    for bond in options.bond_dimensions:
        config = make_config("mps", bond_dimension=bond, time_step=options.time_step)
        start = time.process_time()
        shots = tlsg.sample(sequence, backend="mps", config=config, seed=0)
        seconds = time.process_time() - start
        correlations = shots.correlations or {}
        violations = np.mean([correlations[min(pair), max(pair)] for pair in encoding.bonds])
        excited = np.mean([bits.count("1") for bits in shots.elements()])
        print(
            f"{shots.accuracy['truncation']}: {seconds:.0f} s, violation rate {violations:.2e}, "
            f"{excited:.2f} atoms excited",
            flush=True,
        )


if __name__ == "__main__":
    main()
