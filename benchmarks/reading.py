"""CPU time and memory of `read` at two sizes, and its time against networkx's reader.

Usage: python benchmarks/reading.py [FORMAT ...]
"""

from __future__ import annotations

import json
import multiprocessing
import random
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import networkx as nx

from pulser_tlsg import read

Edges = list[tuple[int, int]]

SIZES = (100_000, 1_000_000)
EDGES_PER_VERTEX = 5
# Ten times the edges may cost this many times as much for each edge: caches no longer hold them.
MOST_GROWTH = 2.0


def lines(template: str, rows: Iterable[tuple[int, ...]]) -> str:
    return "".join(template.format(*row) + "\n" for row in rows)


def vertices(size: int) -> Iterable[tuple[int]]:
    return zip(range(1, size + 1))


def metis(size: int, edges: Edges) -> str:
    neighbours: list[list[str]] = [[] for _ in range(size)]
    for u, v in edges:
        neighbours[u - 1].append(str(v))
        neighbours[v - 1].append(str(u))
    return f"{size} {len(edges)}\n" + "".join(" ".join(row) + "\n" for row in neighbours)


def graphml(size: int, edges: Edges) -> str:
    body = lines('<node id="{}"/>', vertices(size)) + lines(
        '<edge source="{}" target="{}"/>', edges
    )
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph>{body}</graph></graphml>'


def gml(size: int, edges: Edges) -> str:
    nodes = lines('node [ id {0} label "{0}" ]', vertices(size))
    return f"graph [\n{nodes}{lines('edge [ source {} target {} ]', edges)}]\n"


def node_link(size: int, edges: Edges) -> str:
    links = [{"source": u, "target": v} for u, v in edges]
    return json.dumps({"nodes": [{"id": v} for v in range(1, size + 1)], "edges": links})


WRITERS: dict[str, Callable[[int, Edges], str]] = {
    "dimacs": lambda n, edges: f"p edge {n} {len(edges)}\n" + lines("e {} {}", edges),
    "edgelist": lambda n, edges: lines("{} {}", edges),
    "csv": lambda n, edges: "source,target,weight\n" + lines("v{},v{},1.5", edges),
    "metis": metis,
    "rudy": lambda n, edges: f"{n} {len(edges)}\n" + lines("{} {} 1", edges),
    "mtx": lambda n, edges: (
        f"%%MatrixMarket matrix coordinate pattern symmetric\n{n} {n} {len(edges)}\n"
        + lines("{1} {0}", edges)
    ),
    "pajek": lambda n, edges: (
        f"*Vertices {n}\n{lines('{0} v{0}', vertices(n))}*Edges\n{lines('{} {}', edges)}"
    ),
    "graphml": graphml,
    "gml": gml,
    "node-link-json": node_link,
    "cnf": lambda n, edges: f"p cnf {n} {len(edges)}\n" + lines("{} -{} 0", edges),
}
PEERS: dict[str, Callable[[Path], object]] = {
    "edgelist": nx.read_edgelist,
    "pajek": nx.read_pajek,
    "graphml": nx.read_graphml,
    "gml": nx.read_gml,
}


def write_sample(name: str, count: int, path: Path) -> None:
    rng, size = random.Random(0), count // EDGES_PER_VERTEX
    edges: dict[tuple[int, int], None] = {}
    while len(edges) < count:
        u, v = rng.randint(1, size), rng.randint(1, size)
        if u != v:
            edges[min(u, v), max(u, v)] = None
    path.write_text(WRITERS[name](size, list(edges)))


def cost(name: str, path: Path, use_peer: bool) -> tuple[float, float]:
    """CPU seconds, and the growth of the peak memory in MB."""

    def peak() -> float:
        unit = 1e6 if sys.platform == "darwin" else 1e3
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    warnings.filterwarnings("ignore", ".*weighs the edges")
    memory, start = peak(), time.process_time()
    (PEERS[name] if use_peer else read)(path)
    return time.process_time() - start, peak() - memory


def main(names: list[str]) -> int:
    print("format          s at 1e5  s at 1e6  MB at 1e5  MB at 1e6  time / networkx's at 1e5")
    is_linear = True
    # A new process for each task, since a peak of memory never falls.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for name in names:
            paths = [Path(folder, str(count)) for count in SIZES]
            for count, path in zip(SIZES, paths, strict=True):
                pool.submit(write_sample, name, count, path).result()
            small, large = (pool.submit(cost, name, path, False).result() for path in paths)
            peer = pool.submit(cost, name, paths[0], True).result() if name in PEERS else None
            ratio = f"{small[0] / peer[0]:.2f}" if peer else "-"
            print(
                f"{name:15} {small[0]:8.2f} {large[0]:9.2f} {small[1]:10.0f} {large[1]:10.0f}",
                f" {ratio}",
                flush=True,
            )
            most = MOST_GROWTH * SIZES[1] / SIZES[0]
            is_linear &= all(b <= most * a for a, b in zip(small, large, strict=True))
    return 0 if is_linear else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(WRITERS)))
