"""The search for a plan with few atoms: narrow vertex orders first, then annealing on the count."""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Sequence

from pulser_tlsg.embedding.crossing.lines import Draftsman, Plan

MOST_STARTS = 24
MOST_LEAN = 3
START_TEMPERATURE = 4.0
"""In atoms: at first, a move that adds one cell of wire is often accepted."""


def find_plan(draftsman: Draftsman, trials: int, rng: random.Random) -> tuple[Plan, int]:
    """The best of about ``trials`` plans, and its atoms."""
    neighbours = draftsman.neighbours
    starts = max(1, min(MOST_STARTS, len(neighbours), trials // 8))
    level = (0,) * len(neighbours)
    plans = []
    for first in rng.sample(range(len(neighbours)), starts):
        order = _narrow_order(neighbours, first, rng)
        plans += [Plan(order[::-1], level), Plan(order, level)]
    return _anneal(draftsman, min(plans, key=draftsman.atoms), trials - len(plans), rng)


def _narrow_order(
    neighbours: Sequence[Sequence[int]], first: int, rng: random.Random
) -> tuple[int, ...]:
    """Grow from one vertex, always by the one that brings the fewest others into the frontier.

    Read backwards, the frontier is the set of rows in use, so its largest size bounds the pathwidth.
    """
    growth = [len(others) + 1 for others in neighbours]
    tie_break = [rng.random() for _ in neighbours]
    reached, placed = [False] * len(neighbours), [False] * len(neighbours)
    queue = [(0, 0.0, first)]
    order: list[int] = []
    while len(order) < len(neighbours):
        vertex = heapq.heappop(queue)[2]
        if placed[vertex]:
            continue
        placed[vertex] = True
        order.append(vertex)
        for newcomer in (vertex, *neighbours[vertex]):
            if reached[newcomer]:
                continue
            reached[newcomer] = True
            for other in (newcomer, *neighbours[newcomer]):
                growth[other] -= 1
                # Among equals the oldest goes first, since it has held a row for longest.
                if tie_break[other] < 1:
                    tie_break[other] += len(order)
                heapq.heappush(queue, (growth[other], tie_break[other], other))
    return tuple(order)


def _anneal(draftsman: Draftsman, plan: Plan, moves: int, rng: random.Random) -> tuple[Plan, int]:
    atoms = draftsman.atoms(plan)
    best = plan, atoms
    for move in range(moves):
        candidate = _vary(plan, draftsman.neighbours, rng)
        count = draftsman.atoms(candidate)
        temperature = START_TEMPERATURE * (1 - move / moves)
        if count <= atoms or rng.random() < math.exp((atoms - count) / temperature):
            plan, atoms = candidate, count
            if atoms < best[1]:
                best = plan, atoms
    return best


def _vary(plan: Plan, neighbours: Sequence[Sequence[int]], rng: random.Random) -> Plan:
    """Send one vertex to another row, or move it beside one of its neighbours in the order."""
    vertex = rng.randrange(len(neighbours))
    if rng.random() < 0.5:
        leans = list(plan.leans)
        leans[vertex] = rng.choice(
            [lean for lean in range(-MOST_LEAN, MOST_LEAN + 1) if lean != leans[vertex]]
        )
        return Plan(plan.order, tuple(leans))
    order = list(plan.order)
    order.remove(vertex)
    place = order.index(rng.choice(neighbours[vertex])) + rng.randint(-1, 2)
    order.insert(max(place, 0), vertex)
    return Plan(tuple(order), plan.leans)
