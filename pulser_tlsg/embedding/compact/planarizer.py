"""The search for a drawing on the coarse grid with short wires and few, cheap crossings.

Vertices are taken out whole and grown again as trees, which pay little to cross an adjacent vertex
and more to cross any other. The drawing starts loose, so that any wire can pass any other, and is
annealed into a tight one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.compact.crossings import crossing_gadgets_for
from pulser_tlsg.embedding.compact.grid import (
    CELL_COST,
    DRAWING_CELL,
    MINUS_X,
    MINUS_Y,
    NO_CELL,
    NO_VERTEX,
    PLUS_X,
    PLUS_Y,
    STRAIGHT_LINKS,
    X_AXIS,
    Y_AXIS,
    Grid,
    annex_branches_leading_to,
    connect_vertex,
    draw,
    end_move,
    is_crossing,
    is_empty,
    list_cells,
    new_grid,
    prune_branch,
    remove_vertex,
)
from pulser_tlsg.embedding.search_tools import (
    LayoutTask,
    Structs,
    entry_kernel,
    inner_kernel,
    int64,
    metropolis_threshold,
    random_below,
    random_float,
)

_UNLIMITED = int64(1 << 30)
_MAX_REGROWN_VERTICES = 4
_REMOVED_VERTEX = np.dtype([("vertex", "i8"), ("restart_cell", "i8")])
_JUNCTION_LINKS = tuple(bits for bits in range(16) if bits.bit_count() >= 3)
_FEW_EDGES = 20
_CELLS_PER_CROSSING = 5
_WEIGHTED_CROSSING_SURCHARGE = 12
"""The further cost of a weighted crossing without an edge, for its crosstalk and its shape."""
_START_TEMPERATURE, _END_TEMPERATURE = 4.5, 0.7
_CROWDING_COST, _COST_PER_CELL_FROM_MIDDLE = 0.7, 0.1
_MIN_TEMPERATURE_STEPS, _WORK_PER_TEMPERATURE = 20, 2_000_000
_MAX_RESTART_WALK_STEPS = 12
_PRUNED_CELLS_ALLOWANCE = 3

Points = NDArray[np.float64]

_DENSE_EDGES_PER_VERTEX = 4
"""The number of edges for each vertex above which the crossing lattice is a good start."""
_STRESS_ROUNDS = 60
_CUBIC_GRAPH_PITCH = 2.7
"""The distance in cells from one vertex to the next, in a cubic graph."""


class ByCrossingKind(NamedTuple):
    """A count or a cost for crossings of non-adjacent vertices, and one for adjacent vertices."""

    non_adjacent: float
    adjacent: float


def blank_drawing(height: int, width: int) -> Structs:
    """Return a grid of square cells for drawing a graph, none of which has a vertex yet."""
    drawing = np.zeros((height, width), DRAWING_CELL)
    drawing["vertex_along"] = NO_VERTEX
    return drawing


def drawing_of(grid: Grid) -> Structs:
    """Return a copy of the drawing on the grid, without the border."""
    width = grid.state["neighbour_offsets"][PLUS_Y]  # A step along y skips one whole row.
    inside = grid.cells.reshape(-1, width)[1:-1, 1:-1]
    drawing = np.zeros(inside.shape, DRAWING_CELL)
    drawing["vertex_along"], drawing["link_bits"] = inside["vertex_along"], inside["link_bits"]
    return drawing


@entry_kernel
def _connect_in_turn(grid: Grid, first: int, stop: int) -> int:
    """Wire each vertex from ``first`` to ``stop`` - 1 to its neighbours of a lower number.

    Return the first vertex that cannot reach them all, or ``stop`` if every one can.
    """
    for vertex in range(first, stop):
        is_connected = connect_vertex(grid, vertex, vertex_number_limit=vertex, max_cost=_UNLIMITED)
        end_move(grid, accepted=is_connected)
        if not is_connected:
            return vertex
    return stop


@inner_kernel
def _random_cell(grid: Grid, vertex: int) -> int:
    """Return a random cell of a vertex, with a preference for cells where it branches."""
    chosen, best_score = 0, -1.0
    for i in range(list_cells(grid, vertex)):
        cell = grid.cells[grid.cell_list[i]]
        branches = cell.link_bits in _JUNCTION_LINKS and not is_crossing(cell)
        score = random_float(grid.state) * (1 + branches)
        if score > best_score:
            chosen, best_score = grid.cell_list[i], score
    return chosen


@inner_kernel
def _regrow(grid: Grid, vertex: int, index: int, max_cost: int) -> bool:
    """Restart a removed vertex on an empty cell near cell ``index``, and wire up its edges.

    Return whether that succeeded with the drawing's cost at most ``max_cost``. A vertex has a root
    cell only while it is drawn. Needless ends of its wires are pruned. The odds are heuristic.
    """
    cells, state = grid.cells, grid.state
    # Usually each neighbour first takes over the wires of other vertices that lead only to it. That
    # makes the neighbour larger, and so easier for the new wires to touch or cross.
    if random_float(state) < 0.75:
        degree = grid.graph_degrees[vertex]
        start = random_below(state, degree)
        for i in range(degree):
            neighbour = grid.graph_neighbours[vertex, (start + i) % degree]
            if grid.vertices[neighbour].root_cell != NO_CELL:
                annex_branches_leading_to(grid, neighbour)
    # Take a short random walk, and restart on the first empty cell after ``min_steps``.
    min_steps = random_below(state, int64(3))
    for step in range(_MAX_RESTART_WALK_STEPS):
        if step >= min_steps and is_empty(cells[index]):
            draw(grid, index, along_x=vertex, along_y=vertex, link_bits=int64(0))
            # With no limit on their numbers, all neighbours that are drawn get a wire.
            if not connect_vertex(grid, vertex, vertex_number_limit=_UNLIMITED, max_cost=max_cost):
                return False
            for i in range(list_cells(grid, vertex)):
                prune_branch(grid, grid.cell_list[i])
            return True
        near = index + state.neighbour_offsets[random_below(state, int64(4))]
        index = index if cells[near].is_border else near
    return False


@inner_kernel
def _remove_random_path(grid: Grid, removed: Structs) -> int:
    """Remove a random vertex from a drawing, or a short path of them, and return their number.

    ``removed`` gets each one with a cell near which to restart it. That is one of its own, or at
    times one of a neighbour. A vertex has a root cell only while it is drawn. The odds are
    heuristic.
    """
    state, count = grid.state, 0
    vertex = random_below(state, len(grid.vertices))
    while count < _MAX_REGROWN_VERTICES and grid.vertices[vertex].root_cell != NO_CELL:
        neighbour = grid.graph_neighbours[vertex, random_below(state, grid.graph_degrees[vertex])]
        at_neighbour = random_float(state) < 0.3 and grid.vertices[neighbour].root_cell != NO_CELL
        removed[count].vertex = vertex
        removed[count].restart_cell = _random_cell(grid, neighbour if at_neighbour else vertex)
        remove_vertex(grid, vertex)
        count += 1
        if random_float(state) < 0.4:
            vertex = neighbour
    return count


@entry_kernel
def _make_moves(grid: Grid, removed: Structs, temperature: float, work: int) -> None:
    """Make Metropolis moves on a graph's grid drawing, at one temperature, for ``work`` steps.

    A move removes a short path of vertices, which it notes in the scratch array ``removed``, and
    regrows them in that order or its reverse. To regrow a vertex is to route wires of cells from
    near its restart cell to its neighbours, and then to prune the dead ends. Removing and routing
    count their steps in ``state.work``.
    """
    state, stop = grid.state, grid.state.work + work
    while state.work < stop:
        max_cost = state.cost + int(metropolis_threshold(state, temperature))
        count = _remove_random_path(grid, removed)
        accepted, backwards = True, random_float(state) < 0.5
        # While the wires grow the bound has slack, as pruning may still remove some cells.
        loose_bound = max_cost + _PRUNED_CELLS_ALLOWANCE * CELL_COST
        for i in range(count):
            entry = removed[count - 1 - i if backwards else i]
            accepted = accepted and _regrow(grid, entry.vertex, entry.restart_cell, loose_bound)
        end_move(grid, accepted and state.cost <= max_cost)


def _crossing_costs(task: LayoutTask) -> ByCrossingKind:
    """Return the cost in cells of a crossing of non-adjacent vertices, and of adjacent ones.

    A drawing already pays for a crossing's five cells: its own and the four around it. Counting a
    cell as roughly one atom, only the gadget's further atoms are charged here. The first gadget
    listed serves adjacent vertices, and the last serves the others. Unless the layout has a uniform
    detuning, the latter pays more for the 1/r⁶ tails between its two wires.
    """
    gadgets = crossing_gadgets_for(task)
    without_edge, with_edge = (
        max(0, len(gadget) - _CELLS_PER_CROSSING) for gadget in (gadgets[-1], gadgets[0])
    )
    surcharge = 0 if task.uniform else _WEIGHTED_CROSSING_SURCHARGE
    return ByCrossingKind(non_adjacent=without_edge + surcharge, adjacent=with_edge)


def _set_costs(grid: Grid, crossing_costs: ByCrossingKind, crowding_weight: float) -> None:
    """Set a grid drawing's costs of crossings, and of crowding by wires that lie side by side.

    ``crowding_weight`` runs from 0 to 1. A drawing that is kept spread out by it should care less
    about its length, so heuristically its crossings also cost up to half as much again.
    """
    scale = CELL_COST * (1 + crowding_weight / 2)
    grid.state["crossing_cost_by_adjacency"] = [round(cost * scale) for cost in crossing_costs]
    grid.state["crowding_cost"] = round(CELL_COST * _CROWDING_COST * crowding_weight)


def _tripled(drawing: Structs) -> Structs:
    """Return a grid drawing with each cell blown up to 3 by 3, so that any wire can be crossed."""
    large = blank_drawing(3 * drawing.shape[0], 3 * drawing.shape[1])
    large[1::3, 1::3] = drawing
    # Each link becomes a straight wire in the cell on that side of the block's middle.
    for direction, axis, side in (
        (PLUS_X, X_AXIS, large[1::3, 2::3]),
        (PLUS_Y, Y_AXIS, large[2::3, 1::3]),
        (MINUS_X, X_AXIS, large[1::3, 0::3]),
        (MINUS_Y, Y_AXIS, large[0::3, 1::3]),
    ):
        linked = drawing["link_bits"] >> direction & 1 == 1
        side["vertex_along"][linked] = drawing["vertex_along"][linked][:, [axis]]
        side["link_bits"][linked] = STRAIGHT_LINKS[axis]
    return large


def remove_idle_lines(
    drawing: Structs, keep: Callable[[int], bool] = lambda line: False
) -> Structs:
    """Return a grid drawing without the rows and columns that wires only pass straight through.

    A row or column stays if ``keep`` is true of its index. Each cell has a vertex along each axis,
    which differ only in a crossing, and a bit for each side on which a wire leaves it.
    """
    # The first pass removes rows. Each pass transposes the drawing, so the second removes columns.
    for axis in (Y_AXIS, X_AXIS):
        vertices, link_bits = drawing["vertex_along"][..., axis], drawing["link_bits"]
        has_crossing = drawing["vertex_along"][..., X_AXIS] != drawing["vertex_along"][..., Y_AXIS]
        is_idle = ((vertices == NO_VERTEX) | (link_bits == STRAIGHT_LINKS[axis])).all(axis=1)
        kept: list[int] = []
        for line in range(len(drawing)):
            wire_columns = np.flatnonzero(link_bits[line])
            if keep(line) or not is_idle[line]:
                kept.append(line)
            elif len(wire_columns):
                # These are the cells before and after the line, which its removal would join.
                ends = np.array([[kept[-1]], [line + 1]]), wire_columns
                is_own = vertices[ends] == vertices[line, wire_columns]
                # A wire's cell can go if its vertex has the cells on both sides. One side is enough
                # if neither is a crossing, since a crossing may not lie directly at a wire's end.
                may_join = is_own.all(axis=0) | is_own.any(axis=0) & ~has_crossing[ends].any(axis=0)
                if not may_join.all():
                    kept.append(line)
        drawing = drawing[kept].T
    return drawing


def _with_vertices_connected(
    task: LayoutTask, drawing: Structs, vertices: range, rng: np.random.Generator
) -> tuple[Structs, int]:
    """Wire each of some vertices in a grid drawing to its lower-numbered neighbours.

    Return the new drawing, and the first vertex that got stuck, or ``vertices.stop`` if none did.
    """
    # No vertex is removed and drawn again here, so the undo log needs no room for that.
    grid = new_grid(task, drawing, rng, max_regrown_vertices=0)
    # Wires pay in full for lying side by side, which leaves room for later ones.
    _set_costs(grid, _crossing_costs(task), crowding_weight=1)
    stuck = _connect_in_turn(grid, vertices.start, vertices.stop)
    return drawing_of(grid), stuck


def connect_vertices(
    task: LayoutTask, cells: NDArray[np.int64], rng: np.random.Generator
) -> Structs | None:
    """Return a graph's grid drawing, with wires grown from each vertex's cell (x, y).

    Rows and columns are inserted whenever a vertex cannot reach its neighbours. The result is None
    if even that fails.
    """
    # The drawing holds the cells 0 to the maximum, and one more on either side for wires to pass.
    (width, height), count = cells.max(axis=0) + 3, task.vertex_count
    drawing = blank_drawing(height, width)
    drawing["vertex_along"][cells[:, 1] + 1, cells[:, 0] + 1] = np.arange(count)[:, None]
    # `stuck` is the first vertex that could not be wired up, or the count if all were.
    drawing, stuck = _with_vertices_connected(task, drawing, range(count), rng)
    while stuck < count:
        # Make room for the stuck vertex by tripling each row and column. Then drop the new lines
        # that it did not need, and keep the old ones, which are the middle of each three.
        just_stuck = range(stuck, stuck + 1)
        drawing, first_unwired = _with_vertices_connected(task, _tripled(drawing), just_stuck, rng)
        if first_unwired == stuck:
            return None
        drawing = remove_idle_lines(drawing, keep=lambda line: line % 3 == 1)
        drawing, stuck = _with_vertices_connected(task, drawing, range(first_unwired, count), rng)
    return drawing


def with_margin(drawing: Structs) -> Structs:
    """Return a graph's grid drawing with empty cells around it, so that its wires can spread."""
    # As a rule of thumb, two cells and a fifth of the shorter side leave enough room.
    margin = 2 + min(drawing.shape) // 5
    roomy = blank_drawing(drawing.shape[0] + 2 * margin, drawing.shape[1] + 2 * margin)
    roomy[margin:-margin, margin:-margin] = drawing
    return roomy


def anneal_drawing(
    task: LayoutTask,
    drawing: Structs,
    work: int,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> Structs:
    """Return a graph's grid drawing after simulated annealing, without needless rows and columns.

    As the temperature falls geometrically, a pull towards the middle replaces the cost of crowding,
    which wires pay for lying side by side. ``report`` is called with the work of each temperature
    step. Costs and temperatures are scaled so that one cell of wire costs CELL_COST.
    """
    grid = new_grid(task, drawing, rng, _MAX_REGROWN_VERTICES)
    crossing_costs = _random_crossing_costs(task, rng)
    width = grid.state["neighbour_offsets"][PLUS_Y]  # A step along y skips one whole row.
    y, x = np.divmod(np.arange(len(grid.cells)), width)
    distance = np.hypot(x - x.mean(), y - y.mean())
    removed = np.zeros(_MAX_REGROWN_VERTICES, _REMOVED_VERTEX)
    step_count = _MIN_TEMPERATURE_STEPS + work // _WORK_PER_TEMPERATURE
    temperature_ratio = _START_TEMPERATURE / _END_TEMPERATURE
    for share_left in np.linspace(1, 0, step_count):
        _set_costs(grid, crossing_costs, crowding_weight=share_left)
        pull = CELL_COST * _COST_PER_CELL_FROM_MIDDLE * (1 - share_left)
        grid.cells["position_cost"] = pull * distance
        temperature = CELL_COST * _END_TEMPERATURE * temperature_ratio**share_left
        _make_moves(grid, removed, temperature, work // step_count)
        report(work // step_count)
    return remove_idle_lines(drawing_of(grid))


def _random_crossing_costs(task: LayoutTask, rng: np.random.Generator) -> ByCrossingKind:
    """Return the costs of crossings for one anneal of a graph's drawing on a coarse grid.

    They are in cells of that grid, which predict the final number of atoms only roughly. So each
    anneal varies them at random.

    The cost for non-adjacent vertices is scaled by a log-uniform factor. That for adjacent ones may
    be 0, so it gets a surcharge instead, which squaring keeps mostly small. The ranges are
    heuristic.
    """
    non_adjacent, adjacent = _crossing_costs(task)
    if len(task.edges) <= _FEW_EDGES:
        # So small a graph can usually do with crossings of adjacent vertices alone.
        log2_factor_range, max_surcharge = (0.0, 2.0), 1
    else:
        log2_factor_range, max_surcharge = (-0.7, 1.3), 3
    factor = 2 ** rng.uniform(*log2_factor_range)
    surcharge = max_surcharge * rng.random() ** 2
    return ByCrossingKind(non_adjacent * factor, adjacent + surcharge)


def count_crossings(task: LayoutTask, drawing: Structs) -> ByCrossingKind:
    """Return a drawing's numbers of crossings, the cells whose vertices along x and y differ."""
    u, v = drawing["vertex_along"].reshape(-1, 2).T
    is_edge = task.adjacent[u[u != v], v[u != v]]
    return ByCrossingKind(non_adjacent=int((~is_edge).sum()), adjacent=int(is_edge.sum()))


def drawing_cost(task: LayoutTask, drawing: Structs) -> float:
    """Return a rough measure of the atoms that a graph's grid drawing will need.

    It is the number of occupied cells, plus a cost for each crossing.
    """
    # An occupied cell names a vertex along both axes, so either axis shows it.
    occupied = (drawing["vertex_along"][..., X_AXIS] != NO_VERTEX).sum()
    return float(occupied + np.dot(count_crossings(task, drawing), _crossing_costs(task)))


def first_drawing(task: LayoutTask, start: int, rng: np.random.Generator) -> Structs | None:
    """Return a graph's first grid drawing for anneal number ``start``, which picks the method.

    For a dense graph, one in four is the crossing lattice, where each vertex crosses all others.
    The others connect vertices that are placed by `start_points`, and give None if that fails.
    """
    if start % 4 == 1 and len(task.edges) > _DENSE_EDGES_PER_VERTEX * task.vertex_count:
        return with_margin(_crossing_lattice(rng.permutation(task.vertex_count)))
    return connect_vertices(task, _snap_to_grid(task, start_points(task, start, rng)), rng)


def _crossing_lattice(vertices: NDArray[np.int64]) -> Structs:
    """Return the drawing in which each vertex, in this order, is an L that crosses all others."""
    drawing = blank_drawing(len(vertices) + 1, len(vertices) + 1)
    vertex_along, link_bits = drawing["vertex_along"], drawing["link_bits"]
    for i, vertex in enumerate(vertices):
        # The vertex runs along row i to column i + 1, and then along that column to the last row.
        vertex_along[i:, i + 1] = vertex_along[i, 0] = vertex
        vertex_along[i, 1 : i + 1, X_AXIS] = vertex
        link_bits[i, : i + 1] |= 1 << PLUS_X
        link_bits[i:-1, i + 1] |= 1 << PLUS_Y
        link_bits[i, 1 : i + 2] |= 1 << MINUS_X
        link_bits[i + 1 :, i + 1] |= 1 << MINUS_Y
    return drawing


def start_points(task: LayoutTask, start: int, rng: np.random.Generator) -> Points:
    """Return a point for each vertex of a connected graph, centred and rotated at random.

    ``start`` numbers the search, so that searches begin differently. Every fourth takes the user's
    positions, if any. Odd ones project a three-dimensional stress layout, and the rest take a
    two-dimensional one. The user's positions are scaled to at most 1, so their unit has no effect.
    """
    if task.positions is not None and start % 4 == 0:
        points = np.array(task.positions, dtype=np.float64)
        points /= max(np.abs(points).max(), np.finfo(float).tiny)
    elif start % 2:
        points = _azimuthal_projection(_stress_layout(task, 3, rng))
    else:
        points = _stress_layout(task, 2, rng)
    angle = rng.uniform(0, 2 * math.pi)
    rotation = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    return np.asarray((points - points.mean(axis=0)) @ rotation)


def _stress_layout(task: LayoutTask, dimensions: int, rng: np.random.Generator) -> Points:
    """Return points whose distances follow the graph's, by stress majorization from noise."""
    # The diagonal is set to 1 to avoid dividing by 0, and is taken out of the weights again.
    distances = task.graph_distances + np.eye(task.vertex_count)
    points = rng.normal(size=(task.vertex_count, dimensions))
    # Equal weights settle the overall shape, and then weights of 1/d² the short distances.
    for power in (0, 2):
        weights = distances**-power - np.eye(task.vertex_count)
        for _ in range(_STRESS_ROUNDS // 2):
            # Each other point proposes the place at the graph's distance from itself, along the
            # line between the two. A point moves to the weighted mean of these proposals.
            push = weights * distances / np.maximum(cdist(points, points), 1e-9)
            # einsum rather than BLAS, whose sums depend on the number of its threads.
            moved = np.einsum("ij,jk->ik", weights - push, points) + push.sum(1)[:, None] * points
            # All points move at once, so the step is damped against oscillation.
            points = 0.2 * points + 0.8 * moved / weights.sum(axis=1)[:, None]
    return points


def _azimuthal_projection(points: Points) -> Points:
    """Return the equal-area projection onto the plane of the directions of points in space.

    A polyhedral graph comes out with almost no crossing.
    """
    x, y, z = (points - points.mean(axis=0)).T
    across = np.maximum(np.hypot(x, y), 1e-9)  # The floor avoids dividing by 0 on the z axis.
    # Lambert's projection has the radius sin(θ/2) at the polar angle θ.
    radius = np.sin(np.arctan2(across, z) / 2)
    return np.column_stack([x * (radius / across), y * (radius / across)])


def _snap_to_grid(task: LayoutTask, points: Points) -> NDArray[np.int64]:
    """Return a distinct cell (x, y) near each point, spread out to leave room for the wires.

    The points are scaled to a disc that gives each vertex ``pitch``² cells, more in a denser graph.
    They are then assigned to a sparse grid of slots with the least sum of squared distances.
    """
    # A cubic graph has 1.5 edges per vertex. The exponent is heuristic.
    density_over_cubic = len(task.edges) / task.vertex_count / 1.5
    pitch = _CUBIC_GRAPH_PITCH * max(1.0, density_over_cubic**0.75)
    radius = pitch * math.sqrt(task.vertex_count / math.pi)
    # Points that fill a disc evenly have a mean squared radius of half the disc's squared radius.
    points_radius = max(float(np.sqrt(2 * (points**2).sum(axis=1).mean())), 1e-12)
    # By heuristic factors the slots reach further and lie closer, so each point finds one nearby.
    half_width, slot_spacing = math.ceil(1.3 * radius), max(2, int(pitch / 1.5))
    side = np.arange(-half_width, half_width + 2, slot_spacing)
    slots = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    _, chosen = linear_sum_assignment(cdist(points * radius / points_radius, slots, "sqeuclidean"))
    margin = 2  # So many cells stay free below the lowest x and y, for wires to pass.
    return np.asarray(slots[chosen] - slots[chosen].min(axis=0) + margin, dtype=np.int64)
