"""The search for a patch of the lattice that is the graph itself, with one atom for each vertex."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.field import Disc
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    Struct,
    Structs,
    entry_kernel,
    inner_kernel,
    int64,
    new_state,
    random_float,
)
from pulser_tlsg.lattice import TRIANGULAR, Site

_NEIGHBOUR_STEPS = np.array(TRIANGULAR.steps)
_FOUND, _IMPOSSIBLE, _OUT_OF_WORK = range(3)
SPREAD_COST = 0.02
"""The cost of an atom for each spacing from a layout's centroid, which keeps layouts round."""
_RESTARTS = 400
_ENOUGH_PATCHES = 40
_WORK_PER_RESTART = 400_000
_VERTEX = np.dtype([(name, "i8") for name in ("q", "r", "earlier_neighbour", "directions_tried")])
_STATE = [("max_diameter", "f8"), ("attraction", "f8"), ("noise", "f8")]


class _Patch(NamedTuple):
    """A site for each vertex. Of two patches, the smaller tuple is the better."""

    extent: float
    """Its size as a share of the field of view, or 1 if it fits."""
    cost: float
    sites: list[Site]


@inner_kernel
def _site_cost(state: Struct, graph_distances: Integers, vertices: Structs, vertex: int) -> float:
    """Return the cost of a vertex's site (q, r), given the sites of the vertices before it.

    It is the sum of their 1/r⁶ tails, in units of that between second neighbours, an attraction
    that keeps the layout round, and noise. It is infinite if the site contradicts the distances in
    the graph, or makes the layout too wide.
    """
    total = 0.0
    for other in range(vertex - 1, -1, -1):
        q, r = vertices[vertex].q - vertices[other].q, vertices[vertex].r - vertices[other].r
        squared, graph_distance = q * q + q * r + r * r, graph_distances[vertex, other]
        lattice_steps = max(abs(q), abs(r), abs(q + r))
        too_far = lattice_steps > graph_distance or squared > state.max_diameter**2
        # Atoms may not coincide, and may touch only if their vertices are adjacent.
        if too_far or squared == 0 or (squared == 1 and graph_distance != 1):
            return math.inf
        # Second neighbours have the squared distance 3, so 3³ = 27 makes their tail 1. Dividing by
        # the number of earlier vertices makes the attraction act on the mean distance.
        total += 27 / squared**3 + state.attraction * math.sqrt(squared) / vertex
    return float(total + state.noise * random_float(state))


@entry_kernel
def _place_in_turn(state: Struct, graph_distances: Integers, vertices: Structs) -> int:
    """Place each vertex in turn beside an earlier neighbour, on the cheapest site not yet tried.

    A dead end backtracks. Return _FOUND with each vertex's site (q, r) filled in, _IMPOSSIBLE or
    _OUT_OF_WORK. A vertex's ``directions_tried`` is a bit mask.
    """
    depth, state.work = int64(1), 0
    while 0 < depth < len(vertices):
        if state.work > _WORK_PER_RESTART:
            return _OUT_OF_WORK
        vertex, chosen, least_cost = vertices[depth], -1, math.inf
        neighbour = vertices[vertex.earlier_neighbour]
        # The first step may go one way, as the others are its rotations.
        for direction in range(1 if depth == 1 else 6):
            if not vertex.directions_tried >> direction & 1:
                vertex.q = neighbour.q + _NEIGHBOUR_STEPS[direction, 0]
                vertex.r = neighbour.r + _NEIGHBOUR_STEPS[direction, 1]
                site_cost = _site_cost(state, graph_distances, vertices, depth)
                state.work += depth  # The site was compared with each earlier vertex.
                # An impossible site counts as tried, so that it is not priced again.
                vertex.directions_tried |= (site_cost == math.inf) << direction
                if site_cost < least_cost:
                    chosen, least_cost = direction, site_cost
        if chosen < 0:
            vertex.directions_tried = 0
            depth -= 1
        else:
            vertex.q = neighbour.q + _NEIGHBOUR_STEPS[chosen, 0]
            vertex.r = neighbour.r + _NEIGHBOUR_STEPS[chosen, 1]
            vertex.directions_tried |= 1 << chosen
            depth += 1
    return _FOUND if depth else _IMPOSSIBLE


def _placement_order(task: LayoutTask, rng: np.random.Generator) -> list[int]:
    """Return a random vertex order with the most constrained next, so that dead ends show early."""
    degrees = task.adjacent.sum(axis=1)
    tie_breaks = rng.random(task.vertex_count) + degrees * rng.random()
    # A positive factor favours depth-first orders, and a negative one breadth-first orders.
    recency_factor = rng.choice([-1, 1]) * rng.random()
    placed_neighbours, last_reached_at = np.zeros(task.vertex_count), np.zeros(task.vertex_count)
    # The vertex with the most placed neighbours wins. Any weight above the other terms would do.
    dominant_weight = 4 * (task.vertex_count + 8)
    order = [int(tie_breaks.argmax())]
    for step in range(1, task.vertex_count):
        placed_neighbours[order[-1]] = -math.inf  # So no vertex is picked twice.
        placed_neighbours += task.adjacent[order[-1]]
        last_reached_at[task.adjacent[order[-1]]] = step
        priority = placed_neighbours * dominant_weight + tie_breaks
        order.append(int((priority + recency_factor * last_reached_at).argmax()))
    return order


def _patch_cost(sites: list[Site]) -> float:
    """Return the sum of the 1/r⁶ tails between sites, plus a small cost for their spread.

    Neighbours do not count, and the unit is the tail between second neighbours, V/27.
    """
    points = TRIANGULAR.positions(sites)
    squared = ((points[:, None] - points) ** 2).sum(axis=2)
    spread = SPREAD_COST * np.hypot(*(points - points.mean(axis=0)).T).sum()
    # Neighbours have the squared distance 1 and second neighbours 3, and each pair occurs twice.
    # The cost is rounded, so that floating-point noise does not break ties.
    return round(float((27 / squared[squared > 2] ** 3).sum() / 2 + spread), 6)


def induced_patch(task: LayoutTask, effort: float, rng: np.random.Generator) -> list[Site] | None:
    """Return a lattice site for each vertex so that the bonds are just the edges, or else None.

    The graph must be connected. Backtracking is restarted in random vertex orders. Of the layouts
    found, the best fits the field of view, ``outline``, and has the weakest 1/r⁶ tails. The ranges
    from which each restart draws its settings are heuristic.
    """
    if task.vertex_count == 1:
        return [(0, 0)]
    if task.adjacent.sum(axis=1).max() > 6:  # A vertex has more neighbours than a site.
        return None
    # Without a field of view, aim for a disc of heuristic size, with a few sites for each vertex.
    radius = max(5.0, 0.95 * math.sqrt(task.vertex_count))
    outline, state = task.outline or Disc(radius), new_state(_STATE, rng)
    # `reach` gives a point's distance from the centre as a share of the way to the field's border.
    # For unit steps along x and y, that is 1 over half the field's width and half its height.
    field_width = 2 / outline.reach(np.eye(2)).max()
    # A small graph has few distinct layouts, so heuristically about two per vertex are enough.
    enough_patches = min(_ENOUGH_PATCHES, 2 * task.vertex_count - 3)
    best: _Patch | None = None
    found_count = 0
    # Above 30 vertices, the number of restarts falls in inverse proportion to the size.
    for _ in range(math.ceil(_RESTARTS * max(1, effort) * min(1, 30 / task.vertex_count))):
        order = _placement_order(task, rng)
        graph_distances = np.ascontiguousarray(task.graph_distances[np.ix_(order, order)])
        vertices = np.zeros(task.vertex_count, _VERTEX)
        vertices["earlier_neighbour"] = (graph_distances == 1).argmax(axis=1)
        # Once there is a patch, most restarts look only for one narrow enough to fit.
        is_bounded = best is not None and rng.random() < 0.7
        state["max_diameter"] = field_width * rng.uniform(0.85, 1) if is_bounded else math.inf
        # For variety, each restart draws its own pull between the atoms, and noise in their costs.
        state["attraction"], state["noise"] = rng.uniform(0, 2) ** 2, rng.uniform(0, 1.5) ** 2
        outcome = _place_in_turn(state, graph_distances, vertices)
        if outcome == _IMPOSSIBLE and not is_bounded:
            return None
        if outcome == _FOUND:
            sites = vertices[["q", "r"]][np.argsort(order)].tolist()
            # The extent is the patch's size as a share of the field. All that fit tie at 1.
            # Rounding keeps floating-point noise from breaking that tie.
            extent = max(1.0, round(outline.pose(TRIANGULAR, sites).extent, 9))
            patch = _Patch(extent, _patch_cost(sites), sites)
            best, found_count = min(best or patch, patch), found_count + 1
            fits_field = best.extent == 1
            if fits_field and found_count >= enough_patches:
                break
    return best.sites if best else None
