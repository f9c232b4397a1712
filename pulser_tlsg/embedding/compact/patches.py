"""Place a graph with one atom for each vertex, if it is an induced patch of the lattice."""

from __future__ import annotations

import math

import numpy as np

from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import (
    Integers,
    Record,
    chance,
    entry,
    inner,
    new_state,
    wide,
)
from pulser_tlsg.embedding.outline import Disc
from pulser_tlsg.lattice import TRIANGULAR, Site

_STEPS = np.array(TRIANGULAR.steps)
_FOUND, _IMPOSSIBLE, _OUT_OF_WORK = range(3)
_RESTARTS = 400
_ENOUGH_FOUND = 40
_WORK_PER_RESTART = 400_000
_STATE = [("span", "f8"), ("pull", "f8"), ("noise", "f8")]


@inner
def _strain(state: Record, hops: Integers, sites: Integers, depth: int) -> float:
    """The tails and the pull on the newest site, or infinity if it breaks a rule."""
    total = 0.0
    for i in range(depth - 1, -1, -1):
        q, r = sites[depth, 0] - sites[i, 0], sites[depth, 1] - sites[i, 1]
        squared = q * q + q * r + r * r
        too_far = max(abs(q), abs(r), abs(q + r)) > hops[depth, i] or squared > state.span**2
        if too_far or (squared <= 1 and squared != hops[depth, i]):
            return math.inf
        total += 27 / squared**3 + state.pull * math.sqrt(squared) / depth
    return float(total + state.noise * chance(state))


@entry
def _backtrack(state: Record, hops: Integers, sites: Integers) -> int:
    """Place the vertices in order. A row of ``sites`` is q, r, a parent and the steps tried."""
    depth, state.work = wide(1), 0
    while 0 < depth < len(sites):
        if state.work > _WORK_PER_RESTART:
            return _OUT_OF_WORK
        site, chosen, least = sites[depth], -1, math.inf
        # The first step may go one way, as the others are its rotations.
        for k in range(1 if depth == 1 else 6):
            if not site[3] >> k & 1:
                site[0], site[1] = (
                    sites[site[2], 0] + _STEPS[k, 0],
                    sites[site[2], 1] + _STEPS[k, 1],
                )
                strain = _strain(state, hops, sites, depth)
                state.work += depth
                site[3] |= (strain == math.inf) << k
                if strain < least:
                    chosen, least = k, strain
        if chosen < 0:
            site[3] = 0
            depth -= 1
        else:
            site[0] = sites[site[2], 0] + _STEPS[chosen, 0]
            site[1] = sites[site[2], 1] + _STEPS[chosen, 1]
            site[3] |= 1 << chosen
            depth += 1
    return _FOUND if depth else _IMPOSSIBLE


def _ordering(task: Task, rng: np.random.Generator) -> list[int]:
    """The most constrained vertex next, so that a wrong turn shows soon."""
    degrees = task.neighbours[:, 0]
    ties = rng.random(task.order) + degrees * rng.random()
    recency = rng.choice([-1, 1]) * rng.random()
    placed_neighbours, reached = np.zeros(task.order), np.zeros(task.order)
    order = [int(ties.argmax())]
    for step in range(1, task.order):
        placed_neighbours[order[-1]] = -math.inf
        placed_neighbours += task.adjacent[order[-1]]
        reached[task.adjacent[order[-1]]] = step
        priority = placed_neighbours * 4 * (task.order + 8) + ties + recency * reached
        order.append(int(priority.argmax()))
    return order


def _badness(sites: list[Site]) -> float:
    points = TRIANGULAR.positions(sites)
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    pull = 0.02 * np.hypot(*(points - points.mean(axis=0)).T).sum()
    return round(float((27 / squared[squared > 2] ** 3).sum() / 2 + pull), 6)


def exact_patch(task: Task, effort: float, rng: np.random.Generator) -> list[Site] | None:
    """A site for each vertex of a connected graph, curled to fit the outline or to be round."""
    if task.order == 1:
        return [(0, 0)]
    if task.neighbours[:, 0].max() > 6:
        return None
    radius = max(5.0, 0.95 * math.sqrt(task.order))
    outline, state = task.outline or Disc(radius), new_state(_STATE, rng)
    span = 2 / outline.reach(np.eye(2)).max()
    best: tuple[float, float, list[Site]] | None = None
    found = 0
    for _ in range(math.ceil(_RESTARTS * max(1, effort) * min(1, 30 / task.order))):
        order = _ordering(task, rng)
        hops = np.ascontiguousarray(task.hops[np.ix_(order, order)])
        rows = np.zeros((task.order, 4), np.int64)
        rows[:, 2] = (hops == 1).argmax(axis=1)
        bounded = best is not None and rng.random() < 0.7
        state["span"] = span * rng.uniform(0.85, 1) if bounded else math.inf
        state["pull"], state["noise"] = rng.uniform(0, 2) ** 2, rng.uniform(0, 1.5) ** 2
        outcome = _backtrack(state, hops, rows)
        if outcome == _IMPOSSIBLE and not bounded:
            return None
        if outcome == _FOUND:
            sites = [(q, r) for q, r in rows[np.argsort(order), :2].tolist()]
            extent = max(1.0, round(outline.pose(TRIANGULAR, sites).extent, 9))
            candidate = extent, _badness(sites), sites
            best, found = min(best or candidate, candidate), found + 1
            if best[0] == 1 and found >= min(_ENOUGH_FOUND, 2 * task.order - 3):
                break
    return best[2] if best else None
