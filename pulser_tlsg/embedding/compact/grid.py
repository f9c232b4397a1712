"""A coarse drawing of the graph on a square grid, where crossings are cheap to move about.

Each vertex is a tree of linked cells. A link between the cells of two vertices is a contact, which
makes their edge. A cell may carry one vertex along each axis. Both then run straight through it
into cells of their own, and if they are adjacent, that crossing makes their edge.

Every edit keeps ``state.cost`` up to date, and is logged so that `end_move` can undo it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pulser_tlsg.embedding.search_tools import (
    FALSE,
    TRUE,
    Integers,
    LayoutTask,
    Struct,
    Structs,
    Workspace,
    dequeue,
    enqueue,
    inlined_kernel,
    inner_kernel,
    int64,
    new_state,
    random_below,
)

FREE = -1
CELL_COST = 16
"""Costs on the grid are whole numbers, in which one cell is this much."""

# Directions 0 to 3 are +x, +y, -x and -y, so that d & 1 is the axis and d ^ 2 the way back.
STRAIGHT = (0b0101, 0b1010)

_DRAWING_FIELDS = [("owners", "i2", 2), ("links", "u1")]
_DRAWING_CELL = np.dtype(_DRAWING_FIELDS, align=True)
"""One cell of a drawing: its vertex along each axis, and a bit for each linked direction."""
_CELL = np.dtype(
    [
        *_DRAWING_FIELDS,
        ("closed", "?"),  # whether it is part of the border
        ("arrival", "i1"),  # the direction in which the search came, or FREE at a source
        ("crossed_target", "?"),  # whether it has crossed a target vertex on the way
        ("potential", "i4"),  # the cost of occupying it, which rises away from the middle
        ("cost", "i4"),
        ("search_id", "i8"),  # the last search that reached it
    ],
    align=True,
)
_EDIT = np.dtype([*_DRAWING_FIELDS, ("cell", "i8")], align=True)
_VERTEX = np.dtype(
    [("root", "i8"), ("is_target", "?"), ("contact_cell", "i8"), ("contact_side", "i8")], True
)
_STATE = [
    *((name, "i8") for name in ("cost", "log_size", "search_id", "crowding")),
    ("crossing_costs", "i8", 2),  # between non-adjacent vertices, and between adjacent ones
    ("steps", "i8", 4),
]

_NOISE = int64(8)


@dataclass(frozen=True, eq=False)
class Grid(Workspace):
    """The arrays of a drawing and of its searches. Cells are numbered row by row."""

    state: Struct
    cells: Structs
    vertices: Structs
    """``root`` is any cell of the vertex, or FREE while it is not drawn. While a neighbour grows,
    ``is_target`` says that it has yet to reach this vertex, and ``contact_*`` where it did."""
    adjacent: Structs
    neighbours: Integers
    log: Structs
    """The former content of the first ``state.log_size`` cells that this move has changed."""
    heap: Integers
    cell_list: Integers


def blank_drawing(height: int, width: int) -> Structs:
    """Return a grid of square cells for drawing a graph, none of which has a vertex yet."""
    drawing = np.zeros((height, width), _DRAWING_CELL)
    drawing["owners"] = FREE
    return drawing


def new_grid(task: LayoutTask, drawing: Structs, rng: np.random.Generator, regrown: int) -> Grid:
    """Return the working arrays for editing a graph's drawing, which gets a closed border.

    A cell's ``owners`` are its vertices along x and y, and a vertex's root is any one of its cells.
    The undo log has room for moves that remove and regrow up to ``regrown`` vertices.
    """
    height, width = drawing.shape[0] + 2, drawing.shape[1] + 2
    cells = np.zeros((height, width), _CELL)
    cells["owners"], cells["closed"] = FREE, True
    inside = cells[1:-1, 1:-1]
    inside["owners"], inside["links"], inside["closed"] = drawing["owners"], drawing["links"], False
    cells = cells.ravel()
    state = new_state(_STATE, rng)
    state["steps"] = 1, width, -1, -width
    vertices = np.zeros(task.vertex_count, _VERTEX)
    vertices["root"] = vertices["contact_cell"] = FREE
    drawn = np.flatnonzero(cells["owners"][:, 0] != FREE)
    for axis in (0, 1):
        vertices["root"][cells["owners"][drawn, axis]] = drawn
    log = np.zeros((8 + 32 * regrown) * len(cells), _EDIT)
    # The list has room for each cell and its four neighbours.
    heap, cell_list = np.zeros(len(cells), np.int64), np.zeros(5 * len(cells), np.int64)
    return Grid(state, cells, vertices, task.adjacent, task.neighbours, log, heap, cell_list)


def drawing_of(grid: Grid) -> Structs:
    """Return a copy of the drawing on the grid, without the border."""
    inside = grid.cells.reshape(-1, grid.state["steps"][1])[1:-1, 1:-1]  # A step in y is the width.
    drawing = np.zeros(inside.shape, _DRAWING_CELL)
    drawing["owners"], drawing["links"] = inside["owners"], inside["links"]
    return drawing


@inner_kernel
def is_crossing(cell: Struct) -> bool:
    """Return whether two vertices pass through the cell, one along each axis."""
    return bool(cell.owners[0] != cell.owners[1])


@inlined_kernel
def _cost_at(grid: Grid, index: int) -> int:
    """Return the cost of one cell of a drawing, which is 0 if no vertex owns it.

    It pays for its length, a potential that rises outwards, and any crossing, whose price depends
    on whether its vertices are adjacent. Crowding is charged for each occupied cell beside it to
    which it has no link. ``links`` has a bit for each direction: +x, +y, -x, -y.
    """
    cell, state = grid.cells[index], grid.state
    if cell.owners[0] == FREE:
        return 0
    total = CELL_COST + cell.potential
    if is_crossing(cell):
        total += state.crossing_costs[int(grid.adjacent[cell.owners[0], cell.owners[1]])]
    for d in range(4):
        other = grid.cells[index + state.steps[d]]
        # Both cells read their link from the one with the lower x or y (d ^ 2 is the way back), so
        # the total stays right while only one end has been redrawn.
        linked = cell.links >> d & 1 if d < 2 else other.links >> (d ^ 2) & 1
        if other.owners[0] != FREE and not linked:
            total += state.crowding
    return int(total)


@inner_kernel
def _write(grid: Grid, index: int, along_x: int, along_y: int, links: int) -> None:
    """Set a cell of a graph's drawing on a square grid, and update the cost.

    ``along_x`` and ``along_y`` are the vertices whose wires run through it, or FREE, and ``links``
    has a bit for each side on which it joins the next cell. Nothing is logged for undoing. A
    vertex's root is the cell from which its others are found.
    """
    cell = grid.cells[index]
    grid.state.cost -= _cost_at(grid, index)
    cell.owners[0], cell.owners[1], cell.links = along_x, along_y, links
    grid.state.cost += _cost_at(grid, index)
    grid.state.work += 1  # the steps that count against the search's budget
    # A vertex's root is the last cell written for it. One that loses its root cell always has
    # another written afterwards.
    if along_x != FREE:
        grid.vertices[along_x].root = grid.vertices[along_y].root = index


@inlined_kernel
def draw(grid: Grid, index: int, along_x: int, along_y: int, links: int) -> None:
    """Set a cell of a graph's drawing on a square grid, and log that for undoing.

    ``along_x`` and ``along_y`` are the vertices whose wires run through it, which differ only at a
    crossing. ``links`` has a bit for each side on which it joins the next cell.
    """
    cell, row = grid.cells[index], grid.log[grid.state.log_size]
    row.cell = index
    row.links = cell.links
    row.owners[0] = cell.owners[0]
    row.owners[1] = cell.owners[1]
    grid.state.log_size += 1
    _write(grid, index, along_x, along_y, links)


@inner_kernel
def end_move(grid: Grid, accepted: bool) -> None:
    """Keep the edits of one trial change to a graph's drawing, or undo them in reverse.

    Each row of the log has a cell's index, and its former vertices along x and y and its links.
    """
    if not accepted:
        for i in range(grid.state.log_size - 1, -1, -1):
            row = grid.log[i]
            along_x, along_y = int64(row.owners[0]), int64(row.owners[1])
            _write(grid, row.cell, along_x, along_y, int64(row.links))
    grid.state.log_size = 0


@inner_kernel
def toggle_link(grid: Grid, index: int, direction: int) -> None:
    """Add or remove the link from a cell in a direction, 0 to 3 for +x, +y, -x, -y."""
    # Each end is redrawn with its owners kept and the link's bit flipped. The second end is the
    # neighbour in that direction, whose link points the opposite way, direction ^ 2.
    for _ in range(2):
        cell = grid.cells[index]
        along_x, along_y = int64(cell.owners[0]), int64(cell.owners[1])
        draw(grid, index, along_x, along_y, cell.links ^ 1 << direction)
        index, direction = index + grid.state.steps[direction], direction ^ 2


@inner_kernel
def _release(grid: Grid, index: int, vertex: int) -> None:
    """Take a vertex out of a cell. If the cell is a crossing, the other vertex keeps it."""
    cell = grid.cells[index]
    # The sum of a crossing's two vertices, less this one, is the other.
    remaining = int64(cell.owners[0] + cell.owners[1] - vertex if is_crossing(cell) else FREE)
    draw(grid, index, remaining, remaining, int64(cell.links))


@inner_kernel
def list_cells(grid: Grid, vertex: int) -> int:
    """Write the cells of a vertex to ``grid.cell_list``, breadth first, and return their number.

    The search starts at the vertex's root, which is any of its cells. Direction d runs along the
    axis d & 1, and its link is followed only if the vertex owns both cells along that axis. A cell
    that bears the current ``search_id`` has been listed.
    """
    cells, state = grid.cells, grid.state
    state.search_id += 1
    grid.cell_list[0] = grid.vertices[vertex].root
    cells[grid.cell_list[0]].search_id = state.search_id
    done, count = 0, 1
    while done < count:
        index = grid.cell_list[done]
        done += 1
        for d in range(4):
            other = cells[index + state.steps[d]]
            own = cells[index].owners[d & 1] == vertex and other.owners[d & 1] == vertex
            if cells[index].links >> d & 1 and own and other.search_id != state.search_id:
                other.search_id = state.search_id
                grid.cell_list[count] = index + state.steps[d]
                count += 1
    return count


@inner_kernel
def _single_direction(links: int) -> int:
    """Return the direction of the only link in a mask, or FREE if it has several or none.

    Bit d stands for direction d, so the masks 1, 2, 4 and 8 give 0, 1, 2 and 3.
    """
    return (links > 1) + (links > 2) + (links > 4) if links in (1, 2, 4, 8) else FREE


@inner_kernel
def _make_root(grid: Grid, index: int) -> None:
    """Make a cell the root of its vertex: the cell from which the vertex's others are found.

    Drawing a cell always makes it the root, so this draws it again with the same content. Undoing
    the move rewrites the cell, and so makes it the root then too.
    """
    cell = grid.cells[index]
    draw(grid, index, int64(cell.owners[0]), int64(cell.owners[1]), int64(cell.links))


@inner_kernel
def prune(grid: Grid, index: int) -> None:
    """Remove the branch of a vertex that ends in this cell, as far back as it serves no edge.

    Nothing happens unless the cell has a single link, to a cell of the same vertex. An edge is made
    by a contact, which is a link between cells of its two vertices, or by their crossing. A cell
    has an owner along each axis. Direction d runs along the axis d & 1, so ``owners[1 - (d & 1)]``
    is the vertex that is crossed.
    """
    cells, steps = grid.cells, grid.state.steps
    while _single_direction(int64(cells[index].links)) != FREE:
        d = _single_direction(int64(cells[index].links))
        vertex, beyond = int64(cells[index].owners[0]), index + steps[d]
        if cells[beyond].owners[d & 1] != vertex:
            return
        # Pass through crossings, up to the first with an adjacent vertex, which makes an edge.
        while is_crossing(cells[beyond]):
            if grid.adjacent[vertex, cells[beyond].owners[1 - (d & 1)]]:
                break
            beyond += steps[d]
        last = beyond
        if is_crossing(cells[beyond]) and is_crossing(cells[beyond + steps[d]]):
            # It cannot end on a crossing, so it keeps its last cell and the crossings before it.
            return
        while index != last:
            toggle_link(grid, index, d)
            _release(grid, index, vertex)
            index += steps[d]
        if is_crossing(cells[index]):
            # The crossing becomes a contact.
            _release(grid, index, vertex)
            _make_root(grid, index + steps[d])
            return


@inner_kernel
def take_over_wires(grid: Grid, vertex: int) -> None:
    """Give a vertex the wires that its neighbours have grown towards it.

    From each contact, or link to another vertex's cell, it takes that vertex's cells one by one,
    for as long as they have just two links and lead on to a cell of that vertex that is not a
    crossing. A cell has an owner along each axis, and direction d runs along the axis d & 1.
    """
    cells, steps = grid.cells, grid.state.steps
    for i in range(list_cells(grid, vertex)):
        for first in range(4):
            index, d = grid.cell_list[i], first
            while cells[index].links >> d & 1 and not is_crossing(cells[index]):
                near = index + steps[d]
                other = int64(cells[near].owners[d & 1])
                # The link that remains once the one back, in direction d ^ 2, is left out.
                onward = _single_direction(cells[near].links ^ 1 << (d ^ 2))
                if other == vertex or onward == FREE:
                    break
                beyond = near + steps[onward]
                if cells[beyond].owners[0] != other or is_crossing(cells[beyond]):
                    break
                # Each vertex's root, from which its cells are found, must stay a cell of its own:
                # ``index`` if the move is undone, and ``beyond`` for the vertex that loses a cell.
                _make_root(grid, index)
                draw(grid, near, vertex, vertex, int64(cells[near].links))
                _make_root(grid, beyond)
                index, d = near, onward


@inner_kernel
def remove_vertex(grid: Grid, vertex: int) -> None:
    """Remove a vertex from the drawing, and prune the branches that were grown towards it.

    A cell has an owner along each axis, and a link bit for each direction d, whose axis is d & 1.
    """
    cells, steps = grid.cells, grid.state.steps
    # The list holds the vertex's cells up to ``count``, then other vertices' cells to prune.
    count = end = list_cells(grid, vertex)
    for i in range(count):
        index = grid.cell_list[i]
        for d in range(4):
            if cells[index].links >> d & 1:
                if cells[index + steps[d]].owners[d & 1] != vertex:
                    grid.cell_list[end] = index + steps[d]
                    end += 1
                if cells[index].owners[d & 1] == vertex:
                    toggle_link(grid, index, d)
    for i in range(count):
        _release(grid, grid.cell_list[i], vertex)
    grid.vertices[vertex].root = FREE
    for i in range(count, end):
        prune(grid, grid.cell_list[i])


@inlined_kernel
def _step_cost(grid: Grid, index: int, direction: int, vertex: int) -> int:
    """Return the cost for a vertex's wire to enter a cell in a direction, or FREE if it cannot.

    A cell's ``owners`` are its vertices along x and y, or FREE if it is empty, and ``links`` marks
    the sides that it joins. An empty cell costs its length, a potential that rises outwards, and a
    charge for each occupied cell beside it. An occupied cell can be entered only to cross a
    straight wire of another vertex at a right angle. Directions 0 to 3 are +x, +y, -x and -y, so
    ``axis`` is the one across the step, and ``direction ^ 2`` is the way back.
    """
    cell, axis = grid.cells[index], 1 - (direction & 1)
    other, step = cell.owners[0], grid.state.steps[axis]
    if other == FREE:
        beside = 0
        for d in range(4):
            beside += (
                d != direction ^ 2 and grid.cells[index + grid.state.steps[d]].owners[0] != FREE
            )
        return int(CELL_COST + cell.potential + grid.state.crowding * beside)
    if other == vertex or cell.links != STRAIGHT[axis]:
        return FREE
    if (
        grid.cells[index + step].owners[axis] != other
        or grid.cells[index - step].owners[axis] != other
    ):
        return FREE
    return int(grid.state.crossing_costs[int(grid.adjacent[vertex, other])])


@inlined_kernel
def _touches_target(grid: Grid, index: int, claim: bool) -> bool:
    """Return whether a cell lies beside a target: a vertex that a new wire has yet to reach.

    ``owners[0]`` is a cell's vertex, or FREE, and crossings do not count. With ``claim``, each such
    vertex stops being a target, and this cell and its side are noted for `connect_vertex` to link.
    """
    touches = False
    for d in range(4):
        other = grid.cells[index + grid.state.steps[d]]
        if other.owners[0] != FREE and not is_crossing(other):
            neighbour = grid.vertices[other.owners[0]]
            touches |= neighbour.is_target
            if claim and neighbour.is_target:
                neighbour.is_target = False
                neighbour.contact_cell = index
                neighbour.contact_side = d
    return touches


@inner_kernel
def _search_nearest_target(grid: Grid, vertex: int, count: int, budget: int) -> int:
    """Find a cheap branch from a vertex to any target, by Dijkstra's algorithm with noisy costs.

    The branch starts from one of the first ``count`` cells of ``grid.cell_list``. Return its last
    cell, from which ``arrival`` leads back, or FREE if none costs at most ``budget``.

    A target is an adjacent vertex that has yet to be reached. The branch must end beside one or
    cross one. It goes straight through a crossing, and never ends on it. A cell's ``owners[0]`` is
    a vertex on it, or FREE, and ``closed`` marks the grid's border. A cell that bears the current
    ``search_id`` has been reached: at ``cost``, in the direction ``arrival``, and over a target if
    ``crossed_target``.
    """
    cells, state = grid.cells, grid.state
    state.search_id += 1
    state.heap_size = 0
    for i in range(count):
        cell = cells[grid.cell_list[i]]
        if not is_crossing(cell):
            cell.search_id = state.search_id
            cell.arrival = FREE
            cell.cost = 0
            cell.crossed_target = False
            enqueue(state, grid.heap, random_below(state, _NOISE), grid.cell_list[i])
    while state.heap_size:
        index = dequeue(state, grid.heap)
        here = cells[index]
        crossing = here.arrival != FREE and here.owners[0] != FREE
        # FALSE only looks for a target beside the cell, without marking it as reached.
        if not crossing and (here.crossed_target or _touches_target(grid, index, FALSE)):
            return index
        for d in range(4):
            near = index + state.steps[d]
            cell = cells[near]
            if cell.search_id == state.search_id or cell.closed or (crossing and d != here.arrival):
                continue
            step_cost = _step_cost(grid, near, d, vertex)
            if step_cost == FREE:
                continue
            # The noise averages to nothing, so that the budget holds for long branches too.
            cost = here.cost + max(1, step_cost + random_below(state, _NOISE) - _NOISE // 2)
            if cost <= budget:
                crosses_target = cell.owners[0] != FREE and grid.vertices[cell.owners[0]].is_target
                cell.search_id, cell.arrival, cell.cost = state.search_id, d, cost
                cell.crossed_target = here.crossed_target or crosses_target
                enqueue(state, grid.heap, cell.cost, near)
    return FREE


@inner_kernel
def _draw_branch(grid: Grid, vertex: int, end: int, count: int) -> int:
    """Draw the wire that the last search found for a vertex, back from its last cell ``end``.

    A cell's ``arrival`` is the direction in which the search entered it, odd along y, or FREE at
    the start. A cell that another vertex owns becomes a crossing. That makes any edge between the
    two, so the other is no longer a target to reach or to link to. The cells are appended to the
    first ``count`` of ``grid.cell_list``. Return the new count.
    """
    cells, index = grid.cells, end
    while cells[index].arrival != FREE:
        d, crossed = int64(cells[index].arrival), int64(cells[index].owners[0])
        if crossed == FREE:
            crossed = vertex
        else:
            grid.vertices[crossed].is_target, grid.vertices[crossed].contact_cell = False, FREE
        along_x, along_y = (crossed, vertex) if d & 1 else (vertex, crossed)
        draw(grid, index, along_x, along_y, int64(cells[index].links))
        toggle_link(grid, index, d ^ 2)
        grid.cell_list[count] = index
        count += 1
        index -= grid.state.steps[d]
    # TRUE marks the adjacent vertices beside the last cell as reached, to be linked later.
    _touches_target(grid, end, TRUE)
    return count


@inner_kernel
def connect_vertex(grid: Grid, vertex: int, before: int, max_cost: int) -> bool:
    """Grow wires from a vertex's one cell to its neighbours that are drawn, the nearest first.

    Only neighbours with a number below ``before`` count. Return whether all of them were reached
    with the drawing's cost at most ``max_cost``. A row of ``neighbours`` is a degree and then the
    neighbours. An edge is made by a crossing, or by a contact: a link between the two vertices'
    cells.
    """
    vertices, degree = grid.vertices, grid.neighbours[vertex, 0]
    for i in range(1, 1 + degree):
        other = grid.neighbours[vertex, i]
        vertices[other].is_target = other < before and vertices[other].root != FREE
    grid.cell_list[0], count, connected = vertices[vertex].root, int64(1), True
    for i in range(1, 1 + degree):
        while connected and vertices[grid.neighbours[vertex, i]].is_target:
            end = _search_nearest_target(grid, vertex, count, max_cost - grid.state.cost)
            connected = end != FREE
            if connected:
                count = _draw_branch(grid, vertex, end, count)
    # Contacts come last, since one would keep the vertex from crossing the cell that it touches.
    for i in range(1, 1 + degree):
        neighbour = vertices[grid.neighbours[vertex, i]]
        if neighbour.contact_cell != FREE:
            toggle_link(grid, neighbour.contact_cell, neighbour.contact_side)
        neighbour.is_target, neighbour.contact_cell = False, FREE
    return connected
