"""The atoms that each reduction leads to, beside those of UnitDiskMapping.jl."""

from __future__ import annotations

import argparse
import random
import time
from collections.abc import Iterator

import networkx as nx

import pulser_tlsg as tlsg
from pulser_tlsg import problems
from pulser_tlsg.problems.circuits import Multiplier

# UnitDiskMapping.jl on the King's lattice. Each of its layouts serves every instance of its size.
THEIR_QUBO = {4: 52, 6: 128}
THEIR_FACTORING = {2: 160, 3: 353}
PRODUCTS = {2: (6, 9), 3: (35, 42)}


def dense_qubo(size: int, signs: tuple[int, ...]) -> problems.QUBO:
    """All pairs coupled, and a diagonal so strong that no variable or coupling is spared."""
    rng = random.Random(size)
    return problems.QUBO(
        {
            (i, j): -3 * size if i == j else rng.choice(signs) * rng.randint(1, 3)
            for i in range(size)
            for j in range(i, size)
        }
    )


def comparisons() -> Iterator[tuple[str, tlsg.Problem, int]]:
    """Each case with its name, and the atoms of UnitDiskMapping.jl."""
    for size, theirs in THEIR_QUBO.items():
        for kind, signs in {"negative": (-1,), "mixed": (-1, 1), "positive": (1,)}.items():
            yield f"QUBO of {size}, {kind} couplings", dense_qubo(size, signs), theirs
    for bits, theirs in THEIR_FACTORING.items():
        name = f"{bits}×{bits}-bit"
        open_product = problems.Circuit(Multiplier(bits, bits).gates)
        yield f"{name} multiplier, nothing fixed", open_product, theirs
        for n in PRODUCTS[bits]:
            yield f"{name} factoring of {n}", problems.Factoring(n, bits=(bits, bits)), theirs


def samples() -> dict[str, tlsg.Problem]:
    """A small unweighted instance of each other problem."""
    cube, rng = nx.cubical_graph(), random.Random(0)
    clauses = [[v * rng.choice((1, -1)) for v in rng.sample(range(1, 6), 3)] for _ in range(6)]
    return {
        "cover, cube": problems.VertexCover(cube),
        "clique, complement of the cube": problems.Clique(nx.complement(cube)),
        "max-cut, cube": problems.MaxCut(cube),
        "3-colouring, wheel of 7": problems.Coloring(nx.wheel_graph(7), 3),
        "dominating set, house": problems.DominatingSet(nx.house_graph()),
        "3-SAT, 5 variables, 6 clauses": problems.SAT(clauses),
        "factoring of 15": problems.Factoring(15),
    }


def print_row(*cells: object) -> None:
    """A line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effort", type=float, default=1, help="the embedder's effort")
    effort = parser.parse_args().effort

    print_row("case", "vertices", "atoms", "UnitDiskMapping.jl", "difference", "CPU s")
    print_row(*["---"] * 6)
    tlsg.embed(nx.complete_graph(5), effort=0.1)  # Compiles the embedder.
    for name, problem, theirs in comparisons():
        start = time.process_time()
        atoms = len(tlsg.embed(problem, effort=effort))
        seconds = f"{time.process_time() - start:.1f}"
        print_row(name, len(problem.reduction), atoms, theirs, f"{atoms - theirs:+}", seconds)

    print()
    print_row("problem", "vertices", "atoms", "atoms without local detuning")
    print_row(*["---"] * 4)
    for name, problem in samples().items():
        atoms, uniform = (len(tlsg.embed(problem, uniform=u, effort=effort)) for u in (False, True))
        print_row(name, len(problem.reduction), atoms, uniform)


if __name__ == "__main__":
    main()
