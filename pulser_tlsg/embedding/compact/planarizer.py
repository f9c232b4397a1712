"""Draw the graph on the grid with short wires and few, cheap crossings.

Vertices are taken out whole and grown again as trees, which pay little to cross a neighbour and
more to cross a stranger. The drawing starts loose, so that any wire can pass any other, and is
annealed into a tight one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.compact import grid as coarse
from pulser_tlsg.embedding.compact.grid import CELL_COST, FREE, STRAIGHT, Grid
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import Table, below, chance, entry, inner, tolerance, wide
from pulser_tlsg.embedding.compact.trees import connect

_UNLIMITED = 1 << 30
_MOST_AT_ONCE = 4
_STRANGER_COST, _UNIFORM_COST = 11, 18
"""What a crossing costs in cells, beyond the five that it takes. A neighbour's costs no more."""
_HOT, _COLD = 4.5, 0.7
_CROWDING, _PULL = 0.7, 0.1
_SLICE = 2_000_000


@entry
def _connect_from(grid: Grid, first: int, last: int) -> int:
    """Join each of these vertices to those before it. Returns the first that is walled in."""
    for vertex in range(first, last):
        whole = connect(grid, vertex, vertex, wide(_UNLIMITED))
        coarse.end_move(grid, whole)
        if not whole:
            return vertex
    return last


@inner
def _random_cell(grid: Grid, vertex: int) -> int:
    """A cell of the vertex, more often one where it branches."""
    count, chosen, most = coarse.gather(grid, vertex), 0, -1.0
    for i in range(count):
        cell = grid.cells[grid.found[i]]
        branches = cell.links in (7, 11, 13, 14, 15) and not coarse.is_crossing(cell)
        score = chance(grid.state) * (1 + branches)
        if score > most:
            chosen, most = grid.found[i], score
    return chosen


@inner
def _regrow(grid: Grid, vertex: int, at: int, ceiling: int) -> bool:
    """Plant a vertex on a free cell near this one, and connect it."""
    cells, state = grid.cells, grid.state
    # A wire is cheap to cross only while it belongs to a neighbour.
    if chance(state) < 0.75:
        degree = grid.neighbours[vertex, 0]
        start = below(state, degree)
        for i in range(degree):
            neighbour = grid.neighbours[vertex, 1 + (start + i) % degree]
            if grid.vertices[neighbour].home != FREE:
                coarse.annex(grid, neighbour)
    wander = below(state, wide(3))
    for step in range(12):
        if step >= wander and cells[at].owners[0] == FREE:
            coarse.draw(grid, at, vertex, vertex, wide(0))
            if not connect(grid, vertex, wide(_UNLIMITED), ceiling):
                return False
            for i in range(coarse.gather(grid, vertex)):
                coarse.prune(grid, grid.found[i])
            return True
        near = at + state.steps[below(state, wide(4))]
        at = at if cells[near].closed else near
    return False


@entry
def _anneal(grid: Grid, taken: NDArray[np.int64], temperature: float, work: int) -> None:
    """Regrow a vertex, or a short walk of vertices, until this much work is done."""
    state, stop = grid.state, grid.state.work + work
    while state.work < stop:
        ceiling = state.cost + int(tolerance(state, temperature))
        vertex, count = below(state, len(grid.vertices)), 0
        while count < _MOST_AT_ONCE and grid.vertices[vertex].home != FREE:
            neighbour = grid.neighbours[vertex, 1 + below(state, grid.neighbours[vertex, 0])]
            away = chance(state) < 0.3 and grid.vertices[neighbour].home != FREE
            taken[count, 0] = vertex
            taken[count, 1] = _random_cell(grid, neighbour if away else vertex)
            coarse.remove(grid, vertex)
            count += 1
            if chance(state) < 0.4:
                vertex = neighbour
        accepted, backwards = True, chance(state) < 0.5
        for i in range(count):
            j = count - 1 - i if backwards else i
            # Pruning may win some cells back.
            accepted = accepted and _regrow(grid, taken[j, 0], taken[j, 1], ceiling + 3 * CELL_COST)
        coarse.end_move(grid, accepted and state.cost <= ceiling)


def _crossing_costs(task: Task) -> tuple[float, float]:
    """In cells, between strangers and between neighbours."""
    return (_UNIFORM_COST, _UNIFORM_COST) if task.uniform else (_STRANGER_COST, 0)


def _set_prices(grid: Grid, crossing_costs: Sequence[float], looseness: float) -> None:
    """A loose drawing minds its crossings more than its length, and keeps its wires apart."""
    scale = CELL_COST * (1 + looseness / 2)
    grid.state["crossing_costs"] = [round(cost * scale) for cost in crossing_costs]
    grid.state["crowding"] = round(CELL_COST * _CROWDING * looseness)


def _tripled(drawing: Table) -> Table:
    """The drawing with two new rows and columns around each, so that every wire can be crossed."""
    large = coarse.blank_drawing(3 * drawing.shape[0], 3 * drawing.shape[1])
    large[1::3, 1::3] = drawing
    for direction, (y, x) in enumerate([(1, 2), (2, 1), (1, 0), (0, 1)]):
        linked, side = drawing["links"] >> direction & 1 == 1, large[y::3, x::3]
        side["owners"][linked] = drawing["owners"][linked][:, [direction & 1]]
        side["links"][linked] = STRAIGHT[direction & 1]
    return large


def squeezed(drawing: Table, keep: Callable[[int], bool] = lambda line: False) -> Table:
    """The drawing without the rows and columns that wires only pass through."""
    for axis in (1, 0):
        owners, links = drawing["owners"][..., axis], drawing["links"]
        crossing = drawing["owners"][..., 0] != drawing["owners"][..., 1]
        idle = ((owners == FREE) | (links == STRAIGHT[axis])).all(axis=1)
        kept: list[int] = []
        for line in range(len(drawing)):
            wired = np.flatnonzero(links[line])
            if keep(line) or not idle[line]:
                kept.append(line)
            elif len(wired):
                ends = np.array([[kept[-1]], [line + 1]]), wired
                own = owners[ends] == owners[line, wired]
                # A vertex must keep a cell, and a crossing its own cell on either side.
                if not (own.all(axis=0) | own.any(axis=0) & ~crossing[ends].any(axis=0)).all():
                    kept.append(line)
        drawing = drawing[kept].T
    return drawing


def wired(task: Task, cells: NDArray[np.int64], rng: np.random.Generator) -> Table | None:
    """Connect vertices that stand on these (x, y), with more rows and columns where needed."""
    width, height = cells.max(axis=0) + 3
    drawing = coarse.blank_drawing(height, width)
    drawing["owners"][cells[:, 1] + 1, cells[:, 0] + 1] = np.arange(task.order)[:, None]

    def connected(drawing: Table, first: int, last: int) -> tuple[Table, int]:
        grid = coarse.new_grid(task, drawing, rng, regrown=0)
        _set_prices(grid, _crossing_costs(task), looseness=1)
        reached = _connect_from(grid, first, last)
        return coarse.drawing_of(grid), reached

    drawing, stuck = connected(drawing, 0, task.order)
    while stuck < task.order:
        drawing, reached = connected(_tripled(drawing), stuck, stuck + 1)
        if reached == stuck:
            return None
        drawing = squeezed(drawing, keep=lambda line: line % 3 == 1)
        drawing, stuck = connected(drawing, reached, task.order)
    return drawing


def with_margin(drawing: Table) -> Table:
    """The drawing with room around it to loosen up again."""
    margin = 2 + min(drawing.shape) // 5
    roomy = coarse.blank_drawing(drawing.shape[0] + 2 * margin, drawing.shape[1] + 2 * margin)
    roomy[margin:-margin, margin:-margin] = drawing
    return roomy


def untangled(
    task: Task, drawing: Table, work: int, rng: np.random.Generator, report: Callable[[int], None]
) -> Table:
    """The drawing after an anneal. ``report`` hears of the work as it is done."""
    grid = coarse.new_grid(task, drawing, rng, regrown=_MOST_AT_ONCE)
    # Cells foretell atoms only roughly, so each run has its own taste in crossings.
    stranger, neighbour = _crossing_costs(task)
    costs = stranger * 2 ** rng.uniform(-0.7, 1.3), neighbour + 3 * rng.random() ** 2
    y, x = np.divmod(np.arange(len(grid.cells)), grid.state["steps"][1])
    distance = np.hypot(x - x.mean(), y - y.mean())
    taken = np.zeros((_MOST_AT_ONCE, 2), np.int64)
    slices = 20 + work // _SLICE
    for looseness in np.linspace(1, 0, slices):
        _set_prices(grid, costs, looseness)
        grid.cells["pull"] = CELL_COST * _PULL * (1 - looseness) * distance
        _anneal(grid, taken, CELL_COST * _COLD * (_HOT / _COLD) ** looseness, work // slices)
        report(work // slices)
    return squeezed(coarse.drawing_of(grid))


def crossings_of(task: Task, drawing: Table) -> tuple[int, int]:
    """How many crossings are between strangers, and how many between neighbours."""
    u, v = drawing["owners"].reshape(-1, 2).T
    friendly = task.adjacent[u[u != v], v[u != v]]
    return int((~friendly).sum()), int(friendly.sum())


def promise(task: Task, drawing: Table) -> float:
    """The cost of a drawing in cells, which foretells the atoms of its layout."""
    cells = (drawing["owners"][..., 0] != FREE).sum()
    return float(cells + np.dot(crossings_of(task, drawing), _crossing_costs(task)))
