"""The search for a plan with few atoms: narrow vertex orders first, then annealing on the count."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence

from pulser_tlsg.embedding.crossing.lines import Draftsman, Plan
from pulser_tlsg.embedding.crossing.narrowing import grow_order, sift_order

MOST_STARTS = 24
FEW_VERTICES = 12
"""Up to here, annealing on the count finds a narrow order by itself."""
SWEEPS = 40
MOST_LEAN = 3
START_TEMPERATURE = 4.0
"""In atoms: at first, a move that adds one cell of wire is often accepted."""


def find_plan(draftsman: Draftsman, trials: int, rng: random.Random) -> tuple[Plan, int]:
    """The best of about ``trials`` plans, and its atoms."""
    neighbours, count = draftsman.neighbours, len(draftsman.neighbours)
    level = (0,) * count
    ends = rng.sample(range(count), max(1, min(MOST_STARTS, count, trials // 8)))
    plan = min((Plan(grow_order(neighbours, end, rng), level) for end in ends), key=draftsman.atoms)
    if count > FEW_VERTICES:
        # A move costs numpy about what ten vertices cost a trial, until its arrays grow long.
        moves = min(SWEEPS * count, trials * min(count // 10, 30))
        sifted = Plan(sift_order(neighbours, plan.order, moves, rng), level)
        plan = min(plan, sifted, key=draftsman.atoms)
    return _anneal(draftsman, plan, trials - len(ends), rng)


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
