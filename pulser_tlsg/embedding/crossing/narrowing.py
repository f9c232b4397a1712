"""Vertex orders that keep few rows in use.

A vertex holds a row from its own place in the order to that of its last neighbour. The most rows
held at once is at least the graph's pathwidth, and their sum over all places is the length of
horizontal wire. That sum is far quicker to improve than the count of atoms, and tracks it well.
"""

from __future__ import annotations

import heapq
import random
from collections.abc import Sequence
from itertools import chain

import numpy as np

HEAT = 0.25
"""The first temperature, in cells of wire, as a share of the mean number of rows in use."""


def grow_order(
    neighbours: Sequence[Sequence[int]], last: int, rng: random.Random
) -> tuple[int, ...]:
    """Build an order from its end, always by the vertex that opens the fewest new rows."""
    growth = [len(others) + 1 for others in neighbours]
    tie_break: dict[int, float] = {}
    reached, placed = [False] * len(neighbours), [False] * len(neighbours)
    queue = [(0, 0.0, last)]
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
                age = tie_break.setdefault(other, len(order) + rng.random())
                heapq.heappush(queue, (growth[other], age, other))
    return tuple(reversed(order))


def sift_order(
    neighbours: Sequence[Sequence[int]], order: Sequence[int], moves: int, rng: random.Random
) -> tuple[int, ...]:
    """Anneal the horizontal wire. A move takes a vertex out, and weighs every place for it."""
    count = len(order)
    closed = [[vertex, *others] for vertex, others in enumerate(neighbours)]
    members = np.fromiter(chain.from_iterable(closed), dtype=np.intp)
    starts = np.cumsum([0, *map(len, closed[:-1])])
    place, gaps = np.argsort(order), np.arange(count)
    mean_rows = np.mean(np.maximum.reduceat(place[members], starts) - place)
    for move in range(moves):
        vertex = rng.randrange(count)
        others = closed[vertex][1:]
        place -= place > place[vertex]
        place[vertex] = -1
        end = np.maximum.reduceat(place[members], starts)
        reach, end[vertex] = end[vertex], -1
        # Gap g lies before place g. There the vertex lengthens each row that is held across it,
        # draws its neighbours' rows on to it, and holds its own up to its last neighbour.
        held = gaps + 1 - np.bincount(end + 1, minlength=count).cumsum()
        drawn_on = np.bincount(end[others] + 1, minlength=count).cumsum().cumsum()
        wire = held + drawn_on + np.maximum(reach + 1 - gaps, 0)
        temperature = HEAT * mean_rows * (1 - move / moves)
        odds = np.exp(np.maximum((wire.min() - wire) / temperature, -50)).cumsum()
        gap = odds.searchsorted(rng.random() * odds[-1])
        place += place >= gap
        place[vertex] = gap
    return tuple(np.argsort(place).tolist())
