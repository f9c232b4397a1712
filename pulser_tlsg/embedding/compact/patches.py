"""The search for a patch of the lattice that is the graph itself, with one atom for each vertex."""

from __future__ import annotations

import math

import numpy as np

from pulser_tlsg.embedding.field import Disc
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    Struct,
    entry_kernel,
    inner_kernel,
    int64,
    new_state,
    random_float,
)
from pulser_tlsg.lattice import TRIANGULAR, Site

_DIRECTIONS = np.array(TRIANGULAR.steps)
_FOUND, _IMPOSSIBLE, _OUT_OF_WORK = range(3)
SPREAD_COST = 0.02
"""The cost of an atom for each spacing from a layout's centroid, which keeps layouts round."""
_RESTARTS = 400
_ENOUGH_FOUND = 40
_WORK_PER_RESTART = 400_000
_Q, _R, _PARENT, _TRIED = range(4)
"""The columns of a patch: a site, an earlier neighbour, and a mask of the directions tried."""
_STATE = [("max_span", "f8"), ("attraction", "f8"), ("noise", "f8")]


@inner_kernel
def _site_cost(state: Struct, distances: Integers, sites: Integers, depth: int) -> float:
    """Return the cost of the site of vertex number ``depth``, given those of the earlier ones.

    It is the sum of their 1/r⁶ tails, in units of that between second neighbours, an attraction
    that keeps the layout round, and noise. It is infinite if the site contradicts the graph's
    ``distances``, or makes the layout wider than ``state.max_span``. Row i of ``sites`` holds
    vertex i's site (q, r) on the triangular lattice.
    """
    total = 0.0
    for i in range(depth - 1, -1, -1):
        q, r = sites[depth, _Q] - sites[i, _Q], sites[depth, _R] - sites[i, _R]
        squared = q * q + q * r + r * r
        too_far = (
            max(abs(q), abs(r), abs(q + r)) > distances[depth, i] or squared > state.max_span**2
        )
        # Atoms may not coincide, and may touch only if their vertices are adjacent.
        if too_far or (squared <= 1 and squared != distances[depth, i]):
            return math.inf
        total += 27 / squared**3 + state.attraction * math.sqrt(squared) / depth
    return float(total + state.noise * random_float(state))


@entry_kernel
def _place_in_turn(state: Struct, distances: Integers, sites: Integers) -> int:
    """Place each vertex in turn beside an earlier neighbour, on the cheapest site not yet tried.

    Row i of ``sites`` holds vertex i's site, that neighbour and a mask of the directions tried. A
    dead end backtracks. Return _FOUND with the sites filled in, _IMPOSSIBLE or _OUT_OF_WORK. A site
    is (q, r) on the triangular lattice, and ``distances`` are those in the graph. ``state.work``
    grows by the number of vertices already placed, for each site tried.
    """
    depth, state.work = int64(1), 0
    while 0 < depth < len(sites):
        if state.work > _WORK_PER_RESTART:
            return _OUT_OF_WORK
        site, chosen, least = sites[depth], -1, math.inf
        # The first step may go one way, as the others are its rotations.
        for k in range(1 if depth == 1 else 6):
            if not site[_TRIED] >> k & 1:
                site[_Q] = sites[site[_PARENT], _Q] + _DIRECTIONS[k, 0]
                site[_R] = sites[site[_PARENT], _R] + _DIRECTIONS[k, 1]
                site_cost = _site_cost(state, distances, sites, depth)
                state.work += depth
                site[_TRIED] |= (site_cost == math.inf) << k
                if site_cost < least:
                    chosen, least = k, site_cost
        if chosen < 0:
            site[_TRIED] = 0
            depth -= 1
        else:
            site[_Q] = sites[site[_PARENT], _Q] + _DIRECTIONS[chosen, 0]
            site[_R] = sites[site[_PARENT], _R] + _DIRECTIONS[chosen, 1]
            site[_TRIED] |= 1 << chosen
            depth += 1
    return _FOUND if depth else _IMPOSSIBLE


def _placement_order(task: LayoutTask, rng: np.random.Generator) -> list[int]:
    """Return a random vertex order with the most constrained next, so that dead ends show early."""
    degrees = task.neighbours[:, 0]  # A row is a vertex's degree, and then its neighbours.
    ties = rng.random(task.vertex_count) + degrees * rng.random()
    # A positive factor favours depth-first orders, and a negative one breadth-first orders.
    recency = rng.choice([-1, 1]) * rng.random()
    placed_neighbours, reached = np.zeros(task.vertex_count), np.zeros(task.vertex_count)
    order = [int(ties.argmax())]
    for step in range(1, task.vertex_count):
        placed_neighbours[order[-1]] = -math.inf
        placed_neighbours += task.adjacent[order[-1]]
        reached[task.adjacent[order[-1]]] = step
        # The most placed neighbours win, by a factor that outweighs the rest. Ties go by degree,
        # noise and `reached`, the step at which a neighbour was last placed.
        priority = placed_neighbours * 4 * (task.vertex_count + 8) + ties + recency * reached
        order.append(int(priority.argmax()))
    return order


def _patch_cost(sites: list[Site]) -> float:
    """Return the sum of the 1/r⁶ tails between sites, plus a small cost for their spread.

    Neighbours do not count, and the unit is the tail between second neighbours, V/27.
    """
    points = TRIANGULAR.positions(sites)
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    spread = SPREAD_COST * np.hypot(*(points - points.mean(axis=0)).T).sum()
    return round(float((27 / squared[squared > 2] ** 3).sum() / 2 + spread), 6)


def induced_patch(task: LayoutTask, effort: float, rng: np.random.Generator) -> list[Site] | None:
    """Return a lattice site for each vertex so that the bonds are just the edges, or else None.

    The graph must be connected. Backtracking is restarted in random vertex orders. Of the layouts
    found, the best fits the field of view, ``outline``, and has the weakest 1/r⁶ tails.
    """
    if task.vertex_count == 1:
        return [(0, 0)]
    if task.neighbours[:, 0].max() > 6:  # A vertex has more neighbours than a site.
        return None
    # Without a field of view, aim for a disc with a few sites for each vertex.
    radius = max(5.0, 0.95 * math.sqrt(task.vertex_count))
    outline, state = task.outline or Disc(radius), new_state(_STATE, rng)
    # This is the field's diameter or its shorter side, as `reach` is 1 on its border.
    span = 2 / outline.reach(np.eye(2)).max()
    best: tuple[float, float, list[Site]] | None = None  # extent (1 if it fits), cost, sites
    found = 0
    # Above 30 vertices, the number of restarts falls in inverse proportion to the size.
    for _ in range(math.ceil(_RESTARTS * max(1, effort) * min(1, 30 / task.vertex_count))):
        order = _placement_order(task, rng)
        distances = np.ascontiguousarray(task.graph_distances[np.ix_(order, order)])
        # A row is a vertex's site (q, r), an earlier neighbour, and a mask of the directions tried.
        rows = np.zeros((task.vertex_count, 4), np.int64)
        rows[:, _PARENT] = (distances == 1).argmax(axis=1)
        # Once there is a patch, most restarts look only for one narrow enough to fit.
        bounded = best is not None and rng.random() < 0.7
        state["max_span"] = span * rng.uniform(0.85, 1) if bounded else math.inf
        # For variety, each restart draws its own pull between the atoms, and noise in their costs.
        state["attraction"], state["noise"] = rng.uniform(0, 2) ** 2, rng.uniform(0, 1.5) ** 2
        outcome = _place_in_turn(state, distances, rows)
        if outcome == _IMPOSSIBLE and not bounded:
            return None
        if outcome == _FOUND:
            sites = [(q, r) for q, r in rows[np.argsort(order), :2].tolist()]
            extent = max(1.0, round(outline.pose(TRIANGULAR, sites).extent, 9))
            candidate = extent, _patch_cost(sites), sites
            best, found = min(best or candidate, candidate), found + 1
            # A small graph has few distinct layouts, so fewer are collected.
            if best[0] == 1 and found >= min(_ENOUGH_FOUND, 2 * task.vertex_count - 3):
                break
    return best[2] if best else None
