"""Write one sample of each saved kind, in a folder named for the current format version.

Run it once for each new format version. The older folders stay as they are, since they are the
proof that files from earlier releases still load.
"""

from __future__ import annotations

from pathlib import Path

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.gadgets import library
from pulser_tlsg.storage import FORMAT_VERSION

# The tests know these weights, and that the best set is the last three vertices.
WEIGHTS = {"hub": 4, 1: 3, (2, "b"): 2, 3.5: 3, frozenset({4}): 5}


def main() -> None:
    graph = nx.relabel_nodes(nx.complete_bipartite_graph(2, 3), dict(enumerate(WEIGHTS)))
    nx.set_node_attributes(graph, WEIGHTS, "weight")
    encoding = tlsg.encode(graph)
    shots = tlsg.sample(tlsg.annealing_sequence(encoding, duration=1000), shots=40, seed=0)
    samples = {
        "problem": encoding.problem,
        "embedding": encoding.embedding,
        "encoding": encoding,
        "schedule": tlsg.Schedule(),
        "shots": shots,
        "result": tlsg.decode(encoding, shots, repair="majority"),
        "gadget": library.CROSSING,
    }
    folder = Path(__file__).with_name(f"v{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    for kind, thing in samples.items():
        tlsg.save(thing, folder / f"{kind}.json")


if __name__ == "__main__":
    main()
