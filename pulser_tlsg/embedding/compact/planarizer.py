"""The search for a drawing on the coarse grid with short wires and few, cheap crossings.

Vertices are taken out whole and grown again as trees, which pay little to cross an adjacent vertex
and more to cross any other. The drawing starts loose, so that any wire can pass any other, and is
annealed into a tight one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.compact import grid as coarse
from pulser_tlsg.embedding.compact.grid import (
    CELL_COST,
    FREE,
    STRAIGHT,
    Grid,
    blank_drawing,
    connect_vertex,
)
from pulser_tlsg.embedding.compact.poses import crossings_of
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

_UNLIMITED = 1 << 30
_MAX_REGROWN = 4
_FEW_EDGES = 20
_FREE_CROSSING_ATOMS = 5
"""A crossing takes five cells, and costs one more for each of its atoms beyond five."""
_HEAVY_CROSSING_COST = 12
"""The further cost of a weighted crossing without an edge, for its crosstalk and its shape."""
_START_TEMPERATURE, _END_TEMPERATURE = 4.5, 0.7
_CROWDING_COST, _CENTRAL_POTENTIAL = 0.7, 0.1
_WORK_PER_STEP = 2_000_000

Points = NDArray[np.float64]
_DENSE_EDGES_PER_VERTEX = 4
"""The number of edges for each vertex above which the crossing lattice is a good start."""
_STRESS_ROUNDS = 60
_PITCH = 2.7
"""The distance in cells from one vertex to the next, in a cubic graph."""


@entry_kernel
def _connect_from(grid: Grid, first: int, last: int) -> int:
    """Wire each vertex from ``first`` to ``last`` - 1 to its neighbours of a lower number.

    Return the first vertex that cannot reach them all, or ``last`` if every one can.
    """
    for vertex in range(first, last):
        # The second `vertex` bounds the neighbours' numbers, and the cost has no bound.
        is_connected = connect_vertex(grid, vertex, vertex, int64(_UNLIMITED))
        coarse.end_move(grid, is_connected)
        if not is_connected:
            return vertex
    return last


@inner_kernel
def _random_cell(grid: Grid, vertex: int) -> int:
    """Return a random cell of a vertex, with a preference for cells where it branches."""
    count, chosen, best_score = coarse.list_cells(grid, vertex), 0, -1.0
    for i in range(count):
        cell = grid.cells[grid.cell_list[i]]
        # `links` has a bit for each direction in which a wire leaves. These have three or four.
        branches = cell.links in (7, 11, 13, 14, 15) and not coarse.is_crossing(cell)
        score = random_float(grid.state) * (1 + branches)
        if score > best_score:
            chosen, best_score = grid.cell_list[i], score
    return chosen


@inner_kernel
def _regrow(grid: Grid, vertex: int, index: int, max_cost: int) -> bool:
    """Restart a removed vertex on a free cell near cell ``index``, and wire up its edges.

    Return whether that succeeded with the drawing's cost at most ``max_cost``. A row of
    ``neighbours`` is a degree and then the neighbours, and a vertex whose root is FREE is not
    drawn.
    """
    cells, state = grid.cells, grid.state
    # A wire is cheap to cross only if it belongs to an adjacent vertex. So the neighbours usually
    # first become the owners of the wires that others have grown towards them.
    if random_float(state) < 0.75:
        degree = grid.neighbours[vertex, 0]
        start = random_below(state, degree)
        for i in range(degree):
            neighbour = grid.neighbours[vertex, 1 + (start + i) % degree]
            if grid.vertices[neighbour].root != FREE:
                coarse.take_over_wires(grid, neighbour)
    # Take a short random walk, and restart on the first free cell after ``min_steps``.
    min_steps = random_below(state, int64(3))
    for step in range(12):
        if step >= min_steps and cells[index].owners[0] == FREE:
            # The vertex owns the cell along both axes, with no wire leaving it yet.
            coarse.draw(grid, index, vertex, vertex, int64(0))
            # No limit is put on the neighbours' numbers, so it is wired to all that are drawn.
            if not connect_vertex(grid, vertex, int64(_UNLIMITED), max_cost):
                return False
            for i in range(coarse.list_cells(grid, vertex)):
                coarse.prune(grid, grid.cell_list[i])
            return True
        near = index + state.steps[random_below(state, int64(4))]
        # A closed cell is out of bounds, so the walk stays where it is.
        index = index if cells[near].closed else near
    return False


@entry_kernel
def _anneal(grid: Grid, removed: NDArray[np.int64], temperature: float, work: int) -> None:
    """Make Metropolis moves on a graph's grid drawing, at one temperature, for this much work.

    A move removes a vertex, or a short path of vertices, and regrows them. ``removed`` is scratch
    space for each such vertex and the cell near which it restarts. A row of ``neighbours`` is a
    degree and then the neighbours, and a vertex whose root is FREE is not drawn.
    """
    # `state.work` is a running count of elementary steps, which stands in for time.
    state, stop = grid.state, grid.state.work + work
    while state.work < stop:
        max_cost = state.cost + int(metropolis_threshold(state, temperature))
        vertex, count = random_below(state, len(grid.vertices)), 0
        while count < _MAX_REGROWN and grid.vertices[vertex].root != FREE:
            neighbour = grid.neighbours[vertex, 1 + random_below(state, grid.neighbours[vertex, 0])]
            # The vertex sometimes restarts near that neighbour, and sometimes the neighbour is the
            # next to be removed. Both odds are heuristic.
            at_neighbour = random_float(state) < 0.3 and grid.vertices[neighbour].root != FREE
            removed[count, 0] = vertex
            removed[count, 1] = _random_cell(grid, neighbour if at_neighbour else vertex)
            coarse.remove_vertex(grid, vertex)
            count += 1
            if random_float(state) < 0.4:
                vertex = neighbour
        accepted, backwards = True, random_float(state) < 0.5
        for i in range(count):
            j = count - 1 - i if backwards else i
            # The bound has slack, as pruning may still remove some cells.
            accepted = accepted and _regrow(
                grid, removed[j, 0], removed[j, 1], max_cost + 3 * CELL_COST
            )
        coarse.end_move(grid, accepted and state.cost <= max_cost)


def _crossing_costs(task: LayoutTask) -> tuple[float, float]:
    """Return the cost in cells of a crossing of non-adjacent vertices, and of adjacent ones.

    Each costs one for every atom of its gadget beyond five. The first gadget listed is the one with
    an edge, and the last the one without. Unless all weights are equal (uniform), the latter pays
    more for the tails between its two wires.
    """
    crossings = crossings_of(task)
    without_edge, with_edge = (
        max(0, len(gadget) - _FREE_CROSSING_ATOMS) for gadget in (crossings[-1], crossings[0])
    )
    return without_edge + (0 if task.uniform else _HEAVY_CROSSING_COST), with_edge


def _set_costs(grid: Grid, crossing_costs: Sequence[float], looseness: float) -> None:
    """Set the costs of crossings and of crowding, for a ``looseness`` from 0 to 1.

    A loose drawing weighs its crossings more than its length, and keeps its wires apart.
    """
    scale = CELL_COST * (1 + looseness / 2)
    grid.state["crossing_costs"] = [round(cost * scale) for cost in crossing_costs]
    grid.state["crowding"] = round(CELL_COST * _CROWDING_COST * looseness)


def _tripled(drawing: Structs) -> Structs:
    """Return a grid drawing with each cell blown up to 3 by 3, so that every wire can be crossed.

    A cell's ``owners`` are its vertices along x and y, which differ only in a crossing, and its
    ``links`` have a bit for each direction: +x, +y, -x, -y.
    """
    large = coarse.blank_drawing(3 * drawing.shape[0], 3 * drawing.shape[1])
    large[1::3, 1::3] = drawing
    # Each link becomes a straight wire in the cell at (y, x) of the block, on the link's side.
    for direction, (y, x) in enumerate([(1, 2), (2, 1), (1, 0), (0, 1)]):
        linked, side = drawing["links"] >> direction & 1 == 1, large[y::3, x::3]
        side["owners"][linked] = drawing["owners"][linked][:, [direction & 1]]
        side["links"][linked] = STRAIGHT[direction & 1]
    return large


def remove_idle_lines(
    drawing: Structs, keep: Callable[[int], bool] = lambda line: False
) -> Structs:
    """Return a grid drawing without the rows and columns that wires only pass straight through.

    A row or column stays if ``keep`` is true of its index. A cell's ``owners`` are its vertices
    along x and y, which differ only in a crossing, and its ``links`` have a bit for each direction:
    +x, +y, -x, -y.
    """
    # The first pass removes rows. Each pass transposes the drawing, so the second removes columns.
    for axis in (1, 0):
        owners, links = drawing["owners"][..., axis], drawing["links"]
        crossing = drawing["owners"][..., 0] != drawing["owners"][..., 1]
        idle = ((owners == FREE) | (links == STRAIGHT[axis])).all(axis=1)
        kept: list[int] = []
        for line in range(len(drawing)):
            wire_columns = np.flatnonzero(links[line])
            if keep(line) or not idle[line]:
                kept.append(line)
            elif len(wire_columns):
                # These are the cells before and after the line, which its removal would join.
                ends = np.array([[kept[-1]], [line + 1]]), wire_columns
                own = owners[ends] == owners[line, wire_columns]
                # A vertex must keep a cell, and a crossing its own cell on either side.
                if not (own.all(axis=0) | own.any(axis=0) & ~crossing[ends].any(axis=0)).all():
                    kept.append(line)
        drawing = drawing[kept].T
    return drawing


def connect_vertices(
    task: LayoutTask, cells: NDArray[np.int64], rng: np.random.Generator
) -> Structs | None:
    """Return a graph's grid drawing, with wires grown from each vertex's cell (x, y).

    Rows and columns are inserted whenever a vertex cannot reach its neighbours. The result is None
    if even that fails.
    """
    width, height = cells.max(axis=0) + 3
    drawing = coarse.blank_drawing(height, width)
    drawing["owners"][cells[:, 1] + 1, cells[:, 0] + 1] = np.arange(task.vertex_count)[:, None]

    def connected(drawing: Structs, first: int, last: int) -> tuple[Structs, int]:
        """Wire the vertices ``first`` to ``last`` - 1 to their lower-numbered neighbours.

        Return the new drawing, and the first vertex that got stuck, or ``last`` if none did.
        """
        # No vertex is removed and regrown here, so the undo log needs no room for that.
        grid = coarse.new_grid(task, drawing, rng, regrown=0)
        # The greatest looseness, 1, charges wires for crowding, which leaves room for later ones.
        _set_costs(grid, _crossing_costs(task), looseness=1)
        reached = _connect_from(grid, first, last)
        return coarse.drawing_of(grid), reached

    drawing, stuck = connected(drawing, 0, task.vertex_count)
    while stuck < task.vertex_count:
        # Make room for the stuck vertex, and then drop the new lines that it did not need.
        drawing, reached = connected(_tripled(drawing), stuck, stuck + 1)
        if reached == stuck:
            return None
        drawing = remove_idle_lines(drawing, keep=lambda line: line % 3 == 1)
        drawing, stuck = connected(drawing, reached, task.vertex_count)
    return drawing


def with_margin(drawing: Structs) -> Structs:
    """Return a graph's grid drawing with free cells around it, so that its wires can spread."""
    margin = 2 + min(drawing.shape) // 5
    roomy = coarse.blank_drawing(drawing.shape[0] + 2 * margin, drawing.shape[1] + 2 * margin)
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

    As the temperature falls, and ``looseness`` with it from 1 to 0, a pull towards the middle
    replaces the cost of wires that lie side by side. ``report`` is called with the work of each
    temperature step.
    """
    grid = coarse.new_grid(task, drawing, rng, regrown=_MAX_REGROWN)
    # Cells predict atoms only roughly, so each run draws its own costs for the crossings.
    non_adjacent, adjacent = _crossing_costs(task)
    if len(task.edges) <= _FEW_EDGES:
        # So small a graph can usually do with crossings of adjacent vertices alone.
        costs = non_adjacent * 2 ** rng.uniform(0, 2), adjacent + rng.random() ** 2
    else:
        costs = non_adjacent * 2 ** rng.uniform(-0.7, 1.3), adjacent + 3 * rng.random() ** 2
    # The step in y between flat indices is the grid's width.
    y, x = np.divmod(np.arange(len(grid.cells)), grid.state["steps"][1])
    distance = np.hypot(x - x.mean(), y - y.mean())
    removed = np.zeros((_MAX_REGROWN, 2), np.int64)
    step_count = 20 + work // _WORK_PER_STEP
    for looseness in np.linspace(1, 0, step_count):
        _set_costs(grid, costs, looseness)
        grid.cells["potential"] = CELL_COST * _CENTRAL_POTENTIAL * (1 - looseness) * distance
        _anneal(
            grid,
            removed,
            CELL_COST * _END_TEMPERATURE * (_START_TEMPERATURE / _END_TEMPERATURE) ** looseness,
            work // step_count,
        )
        report(work // step_count)
    return remove_idle_lines(coarse.drawing_of(grid))


def count_crossings(task: LayoutTask, drawing: Structs) -> tuple[int, int]:
    """Return a drawing's numbers of crossings of non-adjacent vertices and of adjacent ones.

    Each cell has one owner along x and one along y, and they differ only in a crossing.
    """
    u, v = drawing["owners"].reshape(-1, 2).T
    is_edge = task.adjacent[u[u != v], v[u != v]]
    return int((~is_edge).sum()), int(is_edge.sum())


def drawing_cost(task: LayoutTask, drawing: Structs) -> float:
    """Return a rough measure of the atoms that a graph's grid drawing will need.

    It is the number of cells that some vertex owns, plus a cost for each crossing.
    """
    cells = (drawing["owners"][..., 0] != FREE).sum()
    return float(cells + np.dot(count_crossings(task, drawing), _crossing_costs(task)))


def first_drawing(task: LayoutTask, start: int, rng: np.random.Generator) -> Structs | None:
    """Return a graph's first grid drawing for anneal number ``start``, which picks the method.

    For a dense graph, one in four is the crossing lattice, where each vertex crosses all others.
    The others connect vertices that are placed by `start_points`, and give None if that fails.
    """
    if start % 4 == 1 and len(task.edges) > _DENSE_EDGES_PER_VERTEX * task.vertex_count:
        return with_margin(_crossing_lattice(rng.permutation(task.vertex_count)))
    return connect_vertices(task, _snap_to_grid(task, start_points(task, start, rng)), rng)


def _crossing_lattice(vertices: NDArray[np.int64]) -> Structs:
    """Return the drawing in which each vertex, in this order, is an L that crosses all others.

    A cell's ``owners`` are its vertices along x and y, and its ``links`` a bit for each direction.
    """
    drawing = blank_drawing(len(vertices) + 1, len(vertices) + 1)
    owners, links = drawing["owners"], drawing["links"]
    for i, vertex in enumerate(vertices):
        # The vertex runs along row i to column i + 1, and then along that column to the last row.
        # The link bits are +x, +y, -x and -y, from the lowest.
        owners[i:, i + 1] = owners[i, 0] = vertex
        owners[i, 1 : i + 1, 0] = vertex
        links[i, : i + 1] |= 0b0001
        links[i:-1, i + 1] |= 0b0010
        links[i, 1 : i + 2] |= 0b0100
        links[i + 1 :, i + 1] |= 0b1000
    return drawing


def start_points(task: LayoutTask, start: int, rng: np.random.Generator) -> Points:
    """Return a point for each vertex of a connected graph, centred and rotated at random.

    ``start`` numbers the search, so that searches begin differently. Every fourth takes the user's
    positions, if any. Odd ones project a three-dimensional stress layout, and the rest take a
    two-dimensional one.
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
    distances = task.graph_distances + np.eye(task.vertex_count)
    points = rng.normal(size=(task.vertex_count, dimensions))
    # Equal weights settle the overall shape, and then weights of 1/d² the short distances.
    for power in (0, 2):
        weights = distances**-power - np.eye(task.vertex_count)
        for _ in range(_STRESS_ROUNDS // 2):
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
    across = np.maximum(np.hypot(x, y), 1e-9)
    radius = np.sin(np.arctan2(across, z) / 2)
    return np.column_stack([x * (radius / across), y * (radius / across)])


def _snap_to_grid(task: LayoutTask, points: Points) -> NDArray[np.int64]:
    """Return a distinct cell (x, y) near each point, spread out to leave room for the wires.

    The points are scaled to a disc that gives each vertex ``pitch``² cells, more in a denser graph.
    They are then assigned to a sparse grid of slots with the least sum of squared distances.
    """
    # A cubic graph has 1.5 edges per vertex. The other numbers are heuristic: they leave spare
    # slots, so that each point finds one nearby.
    pitch = _PITCH * max(1.0, (len(task.edges) / task.vertex_count / 1.5) ** 0.75)
    radius = pitch * math.sqrt(task.vertex_count / math.pi)
    spread = max(float(np.sqrt(2 * (points**2).sum(axis=1).mean())), 1e-12)
    side = np.arange(
        -math.ceil(1.3 * radius), math.ceil(1.3 * radius) + 2, max(2, int(pitch / 1.5))
    )
    slots = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    _, chosen = linear_sum_assignment(cdist(points * radius / spread, slots, "sqeuclidean"))
    return np.asarray(slots[chosen] - slots[chosen].min(axis=0) + 2, dtype=np.int64)
