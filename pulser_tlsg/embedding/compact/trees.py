"""Grow a vertex on the grid as a tree that reaches its neighbours."""

from __future__ import annotations

from pulser_tlsg.embedding.compact.grid import (
    CELL_COST,
    FREE,
    STRAIGHT,
    Grid,
    draw,
    is_crossing,
    toggle_link,
)
from pulser_tlsg.embedding.compact.tools import (
    NO,
    YES,
    below,
    dequeue,
    enqueue,
    inlined,
    inner,
    wide,
)

_NOISE = wide(8)


@inlined
def _step_price(grid: Grid, at: int, direction: int, vertex: int) -> int:
    """What it costs to enter a cell, or FREE if it is taken and not by a straight wire."""
    cell, axis = grid.cells[at], 1 - (direction & 1)
    other, step = cell.owners[0], grid.state.steps[axis]
    if other == FREE:
        beside = 0
        for d in range(4):
            beside += d != direction ^ 2 and grid.cells[at + grid.state.steps[d]].owners[0] != FREE
        return int(CELL_COST + cell.pull + grid.state.crowding * beside)
    if other == vertex or cell.links != STRAIGHT[axis]:
        return FREE
    if grid.cells[at + step].owners[axis] != other or grid.cells[at - step].owners[axis] != other:
        return FREE
    return int(grid.state.crossing_costs[int(grid.adjacent[vertex, other])])


@inlined
def _meet(grid: Grid, at: int, claim: bool) -> bool:
    """Whether a wanted vertex lies beside a cell. With ``claim``, plan the contacts."""
    met = False
    for d in range(4):
        other = grid.cells[at + grid.state.steps[d]]
        if other.owners[0] != FREE and not is_crossing(other):
            wish = grid.vertices[other.owners[0]]
            met |= wish.wanted
            if claim and wish.wanted:
                wish.wanted, wish.contact, wish.side = False, at, d
    return met


@inner
def _nearest_wanted(grid: Grid, vertex: int, count: int, budget: int) -> int:
    """Dijkstra from the first ``count`` found cells. Returns where the branch ends, or FREE."""
    cells, state = grid.cells, grid.state
    state.search += 1
    state.queued = 0
    for i in range(count):
        cell = cells[grid.found[i]]
        if not is_crossing(cell):
            cell.search, cell.arrival, cell.cost, cell.gained = state.search, FREE, 0, False
            enqueue(state, grid.heap, below(state, _NOISE), grid.found[i])
    while state.queued:
        at = dequeue(state, grid.heap)
        here = cells[at]
        crossing = here.arrival != FREE and here.owners[0] != FREE
        if not crossing and (here.gained or _meet(grid, at, NO)):
            return at
        for d in range(4):
            near = at + state.steps[d]
            cell = cells[near]
            if cell.search == state.search or cell.closed or (crossing and d != here.arrival):
                continue
            price = _step_price(grid, near, d, vertex)
            if price == FREE:
                continue
            # The noise averages to nothing, so that the budget holds for long branches too.
            cost = here.cost + max(1, price + below(state, _NOISE) - _NOISE // 2)
            if cost <= budget:
                crosses_wanted = cell.owners[0] != FREE and grid.vertices[cell.owners[0]].wanted
                cell.search, cell.arrival, cell.cost = state.search, d, cost
                cell.gained = here.gained or crosses_wanted
                enqueue(state, grid.heap, cell.cost, near)
    return FREE


@inner
def _lay_branch(grid: Grid, vertex: int, end: int, count: int) -> int:
    """Draw what the search found, and add its cells to the first ``count`` found."""
    cells, at = grid.cells, end
    while cells[at].arrival != FREE:
        d, crossed = wide(cells[at].arrival), wide(cells[at].owners[0])
        if crossed == FREE:
            crossed = vertex
        else:
            grid.vertices[crossed].wanted, grid.vertices[crossed].contact = False, FREE
        along_x, along_y = (crossed, vertex) if d & 1 else (vertex, crossed)
        draw(grid, at, along_x, along_y, wide(cells[at].links))
        toggle_link(grid, at, d ^ 2)
        grid.found[count] = at
        count += 1
        at -= grid.state.steps[d]
    _meet(grid, end, YES)
    return count


@inner
def connect(grid: Grid, vertex: int, before: int, ceiling: int) -> bool:
    """Grow a vertex from one cell to its drawn neighbours below ``before``, the nearest first."""
    vertices, degree = grid.vertices, grid.neighbours[vertex, 0]
    for i in range(1, 1 + degree):
        other = grid.neighbours[vertex, i]
        vertices[other].wanted = other < before and vertices[other].home != FREE
    grid.found[0], count, whole = vertices[vertex].home, wide(1), True
    for i in range(1, 1 + degree):
        while whole and vertices[grid.neighbours[vertex, i]].wanted:
            end = _nearest_wanted(grid, vertex, count, ceiling - grid.state.cost)
            whole = end != FREE
            if whole:
                count = _lay_branch(grid, vertex, end, count)
    # Contacts come last, since one would keep the vertex from crossing the cell that it touches.
    for i in range(1, 1 + degree):
        wish = vertices[grid.neighbours[vertex, i]]
        if wish.contact != FREE:
            toggle_link(grid, wish.contact, wish.side)
        wish.wanted, wish.contact = False, FREE
    return whole
