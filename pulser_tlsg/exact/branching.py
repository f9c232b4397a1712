"""Heaviest independent sets of wide graphs, by branch and bound on sets of bits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pulser_tlsg.exact.budget import Budget

WORK_PER_VISIT = 130


def members(bits: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def branch_and_bound(
    neighbours: Sequence[set[int]], weights: Sequence[int], budget: Budget
) -> list[int]:
    """One heaviest independent set of a graph with positive weights."""
    visit = WORK_PER_VISIT + len(weights) // 10
    budget.spend(visit * sum(map(len, neighbours)) // 4 + len(weights) ** 2)
    order = _crowded_last(neighbours)
    place = {vertex: k for k, vertex in enumerate(order)}
    adjacent = [sum(1 << place[other] for other in neighbours[vertex]) for vertex in order]
    weight = [weights[vertex] for vertex in order]

    best, best_weight = 0, 0
    stack = [(0, 0, (1 << len(order)) - 1, sum(weight))]
    while stack:
        chosen, total, free, bound = stack.pop()
        if bound <= best_weight:
            continue
        if total > best_weight:
            best, best_weight = chosen, total
        cover, visits = _clique_cover(free, adjacent, weight)
        budget.spend(visit * (visits + 4))
        # Branch on the last vertex of the cover that the set holds, so only earlier ones are free.
        earlier = 0
        for vertex, most in cover:
            bit = 1 << vertex
            if total + most > best_weight:
                rest = earlier & ~adjacent[vertex]
                stack.append((chosen | bit, total + weight[vertex], rest, total + most))
            earlier |= bit
    return [order[k] for k in members(best)]


def _crowded_last(neighbours: Sequence[set[int]]) -> list[int]:
    """An order in which each vertex has the most neighbours among those up to it."""
    degrees = {vertex: len(around) for vertex, around in enumerate(neighbours)}
    order = []
    while degrees:
        order.append(vertex := max(degrees, key=degrees.__getitem__))
        del degrees[vertex]
        for other in neighbours[vertex] & degrees.keys():
            degrees[other] -= 1
    return order[::-1]


def _clique_cover(
    free: int, adjacent: list[int], weight: list[int]
) -> tuple[list[tuple[int, int]], int]:
    """The vertices, each with a bound on the independent sets up to it; and the visits made.

    Cliques pay off the weights bit by bit, and an independent set collects from each only once.
    """
    unpaid, cover, paid, visits = weight.copy(), [], 0, 0
    while free:
        clique, candidates = [], free
        while candidates:
            vertex = (candidates & -candidates).bit_length() - 1
            clique.append(vertex)
            candidates &= adjacent[vertex]
        payment = min(map(unpaid.__getitem__, clique))
        paid += payment
        visits += len(clique) + 1
        for vertex in clique:
            unpaid[vertex] -= payment
            if not unpaid[vertex]:
                free ^= 1 << vertex
                cover.append((vertex, paid))
    return cover, visits
