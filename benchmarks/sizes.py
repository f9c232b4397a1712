"""The sizes of each kind of problem that fit FRESNEL and Aquila.

One seeded instance of each size is encoded with free placement, from the smallest up. The climb
ends at the first size that is refused, misses the aim of its resolution, or takes too long.
"""

from __future__ import annotations

import argparse
import itertools
import math
import random
import signal
import sys
import time
import warnings
from collections.abc import Callable

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg.problems import QUBO, MaxCut

MACHINES = {"FRESNEL": "fresnel", "Aquila": "aquila"}


def kings(order: int) -> nx.Graph:
    """Vertices on about 80% of the sites of a square."""
    sites = list(itertools.product(range(round(math.sqrt(order / 0.8))), repeat=2))
    positions = dict(enumerate(random.Random(order).sample(sites, order)))
    return nx.random_geometric_graph(order, 1.5, pos=positions)


def points(order: int) -> nx.Graph:
    """Random points in a square, with four others in reach on average, away from its sides."""
    return weighted(nx.random_geometric_graph(order, math.sqrt(4 / math.pi / order), seed=order))


def cubic(order: int) -> nx.Graph:
    """A random 3-regular graph."""
    return nx.random_regular_graph(3, order, seed=order)


def weighted(graph: nx.Graph) -> nx.Graph:
    """The graph, with weights from 1 to 9."""
    rng = random.Random(len(graph))
    nx.set_node_attributes(graph, {v: rng.randint(1, 9) for v in graph}, "weight")
    return graph


def qubo(couplings: nx.Graph) -> QUBO:
    """Couplings of ±1 to ±3 on the edges, and a diagonal of -1 to -3."""
    rng = random.Random(len(couplings))
    terms = {edge: rng.choice((-1, 1)) * rng.randint(1, 3) for edge in couplings.edges}
    return QUBO(terms | {(v, v): -rng.randint(1, 3) for v in couplings})


KINDS: dict[str, tuple[Callable[[int], nx.Graph | tlsg.Problem], tuple[int, ...]]] = {
    "King's graph": (kings, (100, 135, 205)),
    "Weighted points": (points, (20, 30, 50)),
    "3-regular graph": (cubic, (20, 30, 40)),
    "Weighted 3-regular graph": (lambda n: weighted(cubic(n)), (10, 16, 20, 30)),
    "Max-cut": (lambda n: MaxCut(cubic(n)), (10, 12, 16, 20, 30)),
    "Sparse QUBO": (lambda n: qubo(cubic(n)), (8, 12, 16, 20)),
    "Dense QUBO": (lambda n: qubo(nx.complete_graph(n)), (4, 5, 6, 7, 8)),
}


def give_up(*_: object) -> None:
    """Handle the signal that an encoding has used up its CPU time."""
    raise TimeoutError


def attempt(kind: str, machine: str, size: int, args: argparse.Namespace) -> tuple[bool, str]:
    """Encode one instance, and return whether it meets its aim, with a cell of the table."""
    problem = KINDS[kind][0](size)
    signal.setitimer(signal.ITIMER_PROF, args.seconds)
    try:
        found = tlsg.encode(problem, device=MACHINES[machine], placement="free", effort=args.effort)
    except tlsg.InputError:
        return False, f"{size} is refused"
    except TimeoutError:
        return False, f"{size} takes over {args.seconds:g} s"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    cell = f"{size} ({len(found.atoms)})"
    return found.meets_aim, cell if found.meets_aim else f"{cell} resolves {found.resolution:.2g}"


def climb(kind: str, machine: str, args: argparse.Namespace) -> tuple[str, str]:
    """Return the cells of the largest size that meets its aim, and of the size after it."""
    largest = "none"
    for size in KINDS[kind][1]:
        start = time.process_time()
        is_met, cell = attempt(kind, machine, size, args)
        print(f"{kind} on {machine}: {cell}, {time.process_time() - start:.0f} s", file=sys.stderr)
        if not is_met:
            return largest, cell
        largest = cell
    return largest, ""


def main() -> None:
    """Print the table, and each attempt on the standard error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=float, default=0.3, help="the search's effort")
    parser.add_argument("--seconds", type=float, default=40, help="of CPU time for one instance")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    print("| Problem |", *(f"{name} | Next size |" for name in MACHINES))
    print("|---" * (1 + 2 * len(MACHINES)) + "|")
    for kind in args.kinds:
        cells = [cell for machine in MACHINES for cell in climb(kind, machine, args)]
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
