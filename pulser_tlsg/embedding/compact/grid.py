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

NO_VERTEX = NO_CELL = _NO_DIRECTION = _IMPASSABLE = -1
CELL_COST = 16
"""Costs on the grid are whole numbers, in which one cell is this much."""
_COST_NOISE = int64(8)
_UNDO_ENTRIES_PER_CELL, _UNDO_ENTRIES_PER_CELL_AND_VERTEX = 8, 32

X_AXIS, Y_AXIS = range(2)
PLUS_X, PLUS_Y, MINUS_X, MINUS_Y = range(4)
STRAIGHT_LINKS = (1 << PLUS_X | 1 << MINUS_X, 1 << PLUS_Y | 1 << MINUS_Y)
"""The link bits of a straight wire along each axis."""

_DRAWING_FIELDS = [
    ("vertex_along", "i2", 2),  # by axis; the two differ only in a crossing
    ("link_bits", "u1"),  # a bit for each direction in which it is linked to the next cell
]
DRAWING_CELL = np.dtype(_DRAWING_FIELDS, align=True)
_CELL = np.dtype(
    [
        *_DRAWING_FIELDS,
        ("is_border", "?"),
        ("arrival_direction", "i1"),  # of the last search, or none at a source
        ("path_crossed_target", "?"),
        ("position_cost", "i4"),  # of occupying it, which rises away from the middle
        ("path_cost", "i4"),
        ("reached_in_search", "i8"),
    ],
    align=True,
)
_UNDO_ENTRY = np.dtype([*_DRAWING_FIELDS, ("index", "i8")], align=True)
_VERTEX = np.dtype(
    [
        ("root_cell", "i8"),  # any of its cells, or NO_CELL while it is not drawn
        ("is_target", "?"),  # whether the neighbour that is growing has yet to reach it
        ("contact_cell", "i8"),  # the cell from which that neighbour is to be linked to it
        ("contact_direction", "i8"),
    ],
    align=True,
)
_STATE = [
    *((name, "i8") for name in ("cost", "undo_log_size", "current_search", "crowding_cost")),
    ("crossing_cost_by_adjacency", "i8", 2),
    ("neighbour_offsets", "i8", 4),
]


@dataclass(frozen=True, eq=False)
class Grid(Workspace):
    """The arrays of a drawing and of its searches. Cells are numbered row by row."""

    state: Struct
    cells: Structs
    vertices: Structs
    adjacent: Structs
    graph_degrees: Integers
    graph_neighbours: Integers
    undo_log: Structs
    heap: Integers
    cell_list: Integers


def new_grid(
    task: LayoutTask, drawing: Structs, rng: np.random.Generator, max_regrown_vertices: int
) -> Grid:
    """Return the working arrays for editing a graph's drawing, which gets a border around it.

    Each cell holds a vertex along each axis, and a bit for each side on which a wire leaves it.
    Each drawn vertex gets a root cell, any one of its own, from which its others are found. A move
    may redraw a cell several times for each of the ``max_regrown_vertices`` that it removes and
    routes anew, so the undo log has a generous allowance for each.
    """
    height, width = drawing.shape[0] + 2, drawing.shape[1] + 2
    cells = np.zeros((height, width), _CELL)
    cells["vertex_along"], cells["is_border"] = NO_VERTEX, True
    inside = cells[1:-1, 1:-1]
    inside["vertex_along"], inside["link_bits"] = drawing["vertex_along"], drawing["link_bits"]
    inside["is_border"] = False
    cells = cells.ravel()
    state = new_state(_STATE, rng)
    state["neighbour_offsets"] = 1, width, -1, -width
    vertices = np.zeros(task.vertex_count, _VERTEX)
    # A contact cell is where a growing neighbour has reached the vertex, which none has yet.
    vertices["root_cell"] = vertices["contact_cell"] = NO_CELL
    # An occupied cell has a vertex along both axes, the same one unless it is a crossing.
    drawn = np.flatnonzero(cells["vertex_along"][:, X_AXIS] != NO_VERTEX)
    for axis in (X_AXIS, Y_AXIS):
        vertices["root_cell"][cells["vertex_along"][drawn, axis]] = drawn
    per_cell = _UNDO_ENTRIES_PER_CELL + _UNDO_ENTRIES_PER_CELL_AND_VERTEX * max_regrown_vertices
    return Grid(
        state=state,
        cells=cells,
        vertices=vertices,
        adjacent=task.adjacent,
        # Each row of `task.neighbours` holds a vertex's degree and then its neighbours.
        graph_degrees=task.neighbours[:, 0].copy(),
        graph_neighbours=task.neighbours[:, 1:].copy(),
        undo_log=np.zeros(per_cell * len(cells), _UNDO_ENTRY),
        heap=np.zeros(len(cells), np.int64),
        # This is scratch space to list one vertex's cells, and the four neighbours of each.
        cell_list=np.zeros(5 * len(cells), np.int64),
    )


@inlined_kernel
def _axis_of(direction: int) -> int:
    """Return the axis, 0 for x or 1 for y, of a direction 0 to 3, which are +x, +y, -x and -y."""
    return direction & 1


@inlined_kernel
def _opposite(direction: int) -> int:
    """Return the reverse of a direction 0 to 3, which are +x, +y, -x and -y."""
    return direction ^ 2


@inlined_kernel
def _has_link(cell: Struct, direction: int) -> bool:
    """Return whether a cell of a drawing is linked to the next cell in this direction."""
    return bool(cell.link_bits >> direction & 1)


@inlined_kernel
def is_empty(cell: Struct) -> bool:
    """Return whether no vertex runs through a cell. Any vertex would be set along both axes."""
    return bool(cell.vertex_along[X_AXIS] == NO_VERTEX)


@inner_kernel
def is_crossing(cell: Struct) -> bool:
    """Return whether two vertices pass through the cell, one along each axis."""
    return bool(cell.vertex_along[X_AXIS] != cell.vertex_along[Y_AXIS])


@inlined_kernel
def _sole_vertex(cell: Struct) -> int:
    """Return the vertex of a cell that is no crossing, or NO_VERTEX if the cell is empty."""
    # Such a cell holds the same vertex along both axes, so either will do.
    return int64(cell.vertex_along[X_AXIS])


@inner_kernel
def _sole_direction(link_bits: int) -> int:
    """Return the direction of the only link in a mask, or _NO_DIRECTION if it has several or none.

    Bit d stands for direction d, so the masks 1, 2, 4 and 8 give 0, 1, 2 and 3.
    """
    if link_bits in (1, 2, 4, 8):
        return (link_bits > 1) + (link_bits > 2) + (link_bits > 4)
    return _NO_DIRECTION


@inlined_kernel
def _cost_at(grid: Grid, index: int) -> int:
    """Return the cost of one cell of a drawing, which is 0 if it is empty.

    It pays for its length, its distance from the middle, any crossing, and crowding by each
    occupied cell beside it to which it has no link. A link joins two neighbouring square cells.
    """
    cell, state = grid.cells[index], grid.state
    if is_empty(cell):
        return 0
    total = CELL_COST + cell.position_cost
    if is_crossing(cell):
        adjacent = grid.adjacent[cell.vertex_along[X_AXIS], cell.vertex_along[Y_AXIS]]
        total += state.crossing_cost_by_adjacency[int(adjacent)]
    for direction in range(4):
        other = grid.cells[index + state.neighbour_offsets[direction]]
        # Both cells of a link store it, and an edit changes them one at a time. To keep the total
        # right in between, the link is always read from the cell with the lower x or y.
        if direction in (PLUS_X, PLUS_Y):
            linked = _has_link(cell, direction)
        else:
            linked = _has_link(other, _opposite(direction))
        if not is_empty(other) and not linked:
            total += state.crowding_cost
    return int(total)


@inner_kernel
def _draw_unlogged(grid: Grid, index: int, along_x: int, along_y: int, link_bits: int) -> None:
    """Overwrite a cell and update the drawing's cost, without recording that in the undo log.

    The cell gets a vertex along each axis. The two are the same except at a crossing, and both are
    NO_VERTEX in an empty cell. ``link_bits`` has a bit for each neighbouring cell it is joined to.
    The cell becomes the root of its vertices, from which their other cells are found. A vertex
    that loses its root always has another cell drawn afterwards.
    """
    cell = grid.cells[index]
    grid.state.cost -= _cost_at(grid, index)
    cell.vertex_along[X_AXIS], cell.vertex_along[Y_AXIS] = along_x, along_y
    cell.link_bits = link_bits
    grid.state.cost += _cost_at(grid, index)
    grid.state.work += 1  # This is charged to the anneal's budget of steps.
    if along_x != NO_VERTEX:
        grid.vertices[along_x].root_cell = grid.vertices[along_y].root_cell = index


@inlined_kernel
def draw(grid: Grid, index: int, along_x: int, along_y: int, link_bits: int) -> None:
    """Set a cell's vertex along each axis and its links, and log the old ones for undoing."""
    cell, entry = grid.cells[index], grid.undo_log[grid.state.undo_log_size]
    entry.index, entry.link_bits = index, cell.link_bits
    entry.vertex_along[X_AXIS] = cell.vertex_along[X_AXIS]
    entry.vertex_along[Y_AXIS] = cell.vertex_along[Y_AXIS]
    grid.state.undo_log_size += 1
    _draw_unlogged(grid, index, along_x, along_y, link_bits)


@inner_kernel
def end_move(grid: Grid, accepted: bool) -> None:
    """Keep the edits of one trial change to a graph's drawing, or undo them in reverse."""
    if not accepted:
        for i in range(grid.state.undo_log_size - 1, -1, -1):
            old = grid.undo_log[i]
            along_x, along_y = int64(old.vertex_along[X_AXIS]), int64(old.vertex_along[Y_AXIS])
            _draw_unlogged(grid, old.index, along_x, along_y, int64(old.link_bits))
    grid.state.undo_log_size = 0


@inner_kernel
def _toggle_link(grid: Grid, index: int, direction: int) -> None:
    """Add or remove the link from a cell in a direction, by flipping its bit at both ends."""
    for _ in range(2):
        cell = grid.cells[index]
        along_x, along_y = int64(cell.vertex_along[X_AXIS]), int64(cell.vertex_along[Y_AXIS])
        draw(grid, index, along_x, along_y, cell.link_bits ^ 1 << direction)
        index, direction = index + grid.state.neighbour_offsets[direction], _opposite(direction)


@inner_kernel
def _vacate_cell(grid: Grid, index: int, vertex: int) -> None:
    """Take a vertex out of a cell. If two vertices cross there, the other gets both its axes.

    The cell's links to its neighbours stay. The caller cuts those that belonged to the vertex.
    """
    cell = grid.cells[index]
    other = cell.vertex_along[X_AXIS] + cell.vertex_along[Y_AXIS] - vertex
    remaining = int64(other if is_crossing(cell) else NO_VERTEX)
    draw(grid, index, along_x=remaining, along_y=remaining, link_bits=int64(cell.link_bits))


@inner_kernel
def _make_root_cell(grid: Grid, index: int) -> None:
    """Make a cell the root of its vertex: the cell from which the vertex's others are found.

    Drawing a cell always makes it the root, so this draws it again with the same content. Undoing
    the move rewrites the cell, and so makes it the root then too.
    """
    cell = grid.cells[index]
    along_x, along_y = int64(cell.vertex_along[X_AXIS]), int64(cell.vertex_along[Y_AXIS])
    draw(grid, index, along_x, along_y, int64(cell.link_bits))


@inner_kernel
def list_cells(grid: Grid, vertex: int) -> int:
    """Write the cells of a vertex to ``grid.cell_list``, breadth first, and return their number.

    The search starts from its root, which is any one of its cells. A cell has a vertex along each
    axis, and a link is followed only if this vertex runs along the link's axis in both cells.
    """
    cells, state = grid.cells, grid.state
    state.current_search += 1
    grid.cell_list[0] = grid.vertices[vertex].root_cell
    cells[grid.cell_list[0]].reached_in_search = state.current_search
    done, count = 0, 1
    while done < count:
        index = grid.cell_list[done]
        done += 1
        for direction in range(4):
            near, axis = index + state.neighbour_offsets[direction], _axis_of(direction)
            cell, other = cells[index], cells[near]
            is_own = cell.vertex_along[axis] == vertex and other.vertex_along[axis] == vertex
            is_new = other.reached_in_search != state.current_search
            if _has_link(cell, direction) and is_own and is_new:
                other.reached_in_search = state.current_search
                grid.cell_list[count] = near
                count += 1
    return count


@inner_kernel
def prune_branch(grid: Grid, index: int) -> None:
    """Remove the branch of a vertex that ends in this cell, as far back as it serves no edge.

    Nothing happens unless the cell has a single link, to a cell of the same vertex. An edge is made
    by a link between cells of its two vertices, or by their crossing.
    """
    cells = grid.cells
    while _sole_direction(int64(cells[index].link_bits)) != _NO_DIRECTION:
        direction = _sole_direction(int64(cells[index].link_bits))
        step, axis = grid.state.neighbour_offsets[direction], _axis_of(direction)
        vertex, stop = _sole_vertex(cells[index]), index + step
        if cells[stop].vertex_along[axis] != vertex:
            return
        # Pass through crossings, up to the first with an adjacent vertex, which makes an edge.
        while is_crossing(cells[stop]):
            crossed = cells[stop].vertex_along[1 - axis]
            if grid.adjacent[vertex, crossed]:
                break
            stop += step
        if is_crossing(cells[stop]) and is_crossing(cells[stop + step]):
            # The wire would end on the cell after ``stop``, but may not end on a crossing.
            return
        while index != stop:
            _toggle_link(grid, index, direction)
            _vacate_cell(grid, index, vertex)
            index += step
        if is_crossing(cells[index]):
            # The crossing goes to the other vertex, and the link into it now makes their edge.
            _vacate_cell(grid, index, vertex)
            # A vertex's cells are found from its root cell, which must be one that it still has.
            _make_root_cell(grid, index + step)
            return


@inner_kernel
def annex_branches_leading_to(grid: Grid, vertex: int) -> None:
    """Relabel as a vertex's own the branches of other vertices that serve only to reach it.

    Each link to a neighbour's wire is followed, and the wire's cells are taken over one by one. A
    cell is taken if it has just two links, and the next cell is the neighbour's and no crossing.
    The edge between the two vertices is kept, and only the place where they meet moves.
    """
    cells, offsets = grid.cells, grid.state.neighbour_offsets
    for i in range(list_cells(grid, vertex)):
        for first_direction in range(4):
            index, direction = grid.cell_list[i], first_direction
            while _has_link(cells[index], direction) and not is_crossing(cells[index]):
                near = index + offsets[direction]
                other = int64(cells[near].vertex_along[_axis_of(direction)])
                link_back = 1 << _opposite(direction)
                onward = _sole_direction(cells[near].link_bits ^ link_back)
                if other == vertex or onward == _NO_DIRECTION:
                    break
                beyond = near + offsets[onward]
                if is_crossing(cells[beyond]) or _sole_vertex(cells[beyond]) != other:
                    break
                # A vertex's cells are found from its root cell, which it must own. The caller may
                # undo this and give `near` back, so both vertices get a root that they own anyway.
                _make_root_cell(grid, index)
                draw(grid, near, vertex, vertex, int64(cells[near].link_bits))
                _make_root_cell(grid, beyond)
                index, direction = near, onward


@inner_kernel
def remove_vertex(grid: Grid, vertex: int) -> None:
    """Remove a vertex from the drawing, and prune the branches that were grown towards it.

    A cell has a vertex along each axis, and the two differ only where wires cross. So a link from
    the cell belongs to the vertex along that link's axis.
    """
    cells = grid.cells
    # The list holds the vertex's own cells, and then other vertices' cells to prune.
    own_count = count = list_cells(grid, vertex)
    for i in range(own_count):
        index = grid.cell_list[i]
        for direction in range(4):
            if _has_link(cells[index], direction):
                near, axis = index + grid.state.neighbour_offsets[direction], _axis_of(direction)
                if cells[near].vertex_along[axis] != vertex:
                    grid.cell_list[count] = near
                    count += 1
                if cells[index].vertex_along[axis] == vertex:
                    _toggle_link(grid, index, direction)
    for i in range(own_count):
        _vacate_cell(grid, grid.cell_list[i], vertex)
    grid.vertices[vertex].root_cell = NO_CELL
    for i in range(own_count, count):
        prune_branch(grid, grid.cell_list[i])


@inlined_kernel
def _step_cost(grid: Grid, index: int, direction: int, vertex: int) -> int:
    """Return the cost for a vertex's wire to enter a cell in a direction, or _IMPASSABLE.

    An empty cell costs its length, its distance from the middle, and a charge for each occupied
    cell beside it. An occupied cell can be entered only to cross a straight wire of another vertex
    at a right angle, with cells of that vertex on both sides.
    """
    cells, state, cell = grid.cells, grid.state, grid.cells[index]
    if is_empty(cell):
        occupied_beside = 0
        for side in range(4):
            near = index + state.neighbour_offsets[side]
            occupied_beside += side != _opposite(direction) and not is_empty(cells[near])
        return int(CELL_COST + cell.position_cost + state.crowding_cost * occupied_beside)
    other, other_axis = _sole_vertex(cell), 1 - _axis_of(direction)
    if other == vertex or cell.link_bits != STRAIGHT_LINKS[other_axis]:
        return _IMPASSABLE
    step = state.neighbour_offsets[other_axis]  # The directions 0 and 1 are +x and +y.
    ahead, behind = cells[index + step], cells[index - step]
    if ahead.vertex_along[other_axis] != other or behind.vertex_along[other_axis] != other:
        return _IMPASSABLE
    return int(state.crossing_cost_by_adjacency[int(grid.adjacent[vertex, other])])


@inlined_kernel
def _touches_target(grid: Grid, index: int, mark_reached: bool) -> bool:
    """Return whether a cell lies beside a target: a vertex that a new wire has yet to reach.

    Crossings do not count. With ``mark_reached``, each such vertex stops being a target, and the
    contact with it is noted, to be linked later.
    """
    touches = False
    for direction in range(4):
        other = grid.cells[index + grid.state.neighbour_offsets[direction]]
        if not is_empty(other) and not is_crossing(other):
            neighbour = grid.vertices[_sole_vertex(other)]
            touches |= neighbour.is_target
            if mark_reached and neighbour.is_target:
                neighbour.is_target = False
                neighbour.contact_cell, neighbour.contact_direction = index, direction
    return touches


@inner_kernel
def _search_nearest_target(grid: Grid, vertex: int, cell_count: int, max_cost: int) -> int:
    """Find a cheap branch from a vertex to any target, by Dijkstra's algorithm with noisy costs.

    The branch starts from one of the vertex's cells, the first ``cell_count`` of
    ``grid.cell_list``. Return its last cell, or NO_CELL if none costs at most ``max_cost``.

    A target is an adjacent vertex that has yet to be reached. The branch must end beside one or
    cross one. It goes straight through a crossing, and never ends on it.
    """
    cells, state = grid.cells, grid.state
    state.current_search += 1
    state.heap_size = 0
    for i in range(cell_count):
        cell = cells[grid.cell_list[i]]
        if not is_crossing(cell):
            cell.reached_in_search, cell.arrival_direction = state.current_search, _NO_DIRECTION
            cell.path_cost, cell.path_crossed_target = 0, False
            enqueue(state, grid.heap, random_below(state, _COST_NOISE), grid.cell_list[i])
    while state.heap_size:
        index = dequeue(state, grid.heap)
        here = cells[index]
        is_mid_crossing = here.arrival_direction != _NO_DIRECTION and not is_empty(here)
        if not is_mid_crossing and (
            here.path_crossed_target or _touches_target(grid, index, mark_reached=FALSE)
        ):
            return index
        for direction in range(4):
            near = index + state.neighbour_offsets[direction]
            cell = cells[near]
            if cell.reached_in_search == state.current_search or cell.is_border:
                continue
            if is_mid_crossing and direction != here.arrival_direction:
                continue
            step_cost = _step_cost(grid, near, direction, vertex)
            if step_cost == _IMPASSABLE:
                continue
            # The noise is centred near 0, so that it does not push long branches over the limit.
            noise = random_below(state, _COST_NOISE) - _COST_NOISE // 2
            path_cost = here.path_cost + max(1, step_cost + noise)
            if path_cost <= max_cost:
                crosses_target = not is_empty(cell) and grid.vertices[_sole_vertex(cell)].is_target
                cell.reached_in_search, cell.arrival_direction = state.current_search, direction
                cell.path_cost = path_cost
                cell.path_crossed_target = here.path_crossed_target or crosses_target
                enqueue(state, grid.heap, cell.path_cost, near)
    return NO_CELL


@inner_kernel
def _draw_branch(grid: Grid, vertex: int, end: int, cell_count: int) -> int:
    """Draw the wire that the last search found for a vertex, back from its last cell ``end``.

    A cell of another vertex becomes a crossing. That makes any edge between the two, so the other
    is no longer a target to reach or to link to. The cells are appended to the first ``cell_count``
    of ``grid.cell_list``. Return the new count.
    """
    cells, index = grid.cells, end
    while cells[index].arrival_direction != _NO_DIRECTION:
        direction, across = int64(cells[index].arrival_direction), vertex
        if not is_empty(cells[index]):
            across = _sole_vertex(cells[index])  # This vertex runs at a right angle to the wire.
            grid.vertices[across].is_target, grid.vertices[across].contact_cell = False, NO_CELL
        along_x, along_y = (across, vertex) if _axis_of(direction) == Y_AXIS else (vertex, across)
        draw(grid, index, along_x, along_y, int64(cells[index].link_bits))
        _toggle_link(grid, index, _opposite(direction))
        grid.cell_list[cell_count] = index
        cell_count += 1
        index -= grid.state.neighbour_offsets[direction]
    # The targets beside the last cell now count as reached, and are noted to be linked to it.
    _touches_target(grid, end, mark_reached=TRUE)
    return cell_count


@inner_kernel
def connect_vertex(grid: Grid, vertex: int, vertex_number_limit: int, max_cost: int) -> bool:
    """Grow wires from a vertex's one cell to its neighbours that are drawn, the nearest first.

    Only neighbours numbered below ``vertex_number_limit`` count. Return whether all were reached
    with the drawing's cost at most ``max_cost``. An edge is made by a crossing, or by a contact: a
    link between the two vertices' cells.
    """
    vertices, degree = grid.vertices, grid.graph_degrees[vertex]
    for i in range(degree):
        other = grid.graph_neighbours[vertex, i]
        is_drawn = vertices[other].root_cell != NO_CELL
        vertices[other].is_target = other < vertex_number_limit and is_drawn
    grid.cell_list[0], cell_count, connected = vertices[vertex].root_cell, int64(1), True
    for i in range(degree):
        while connected and vertices[grid.graph_neighbours[vertex, i]].is_target:
            end = _search_nearest_target(grid, vertex, cell_count, max_cost - grid.state.cost)
            connected = end != NO_CELL
            if connected:
                # This clears `is_target` of each vertex reached, and notes its `contact_cell`.
                cell_count = _draw_branch(grid, vertex, end, cell_count)
    # The noted contacts are linked last, since a link would keep later wires from crossing there.
    for i in range(degree):
        neighbour = vertices[grid.graph_neighbours[vertex, i]]
        if neighbour.contact_cell != NO_CELL:
            _toggle_link(grid, neighbour.contact_cell, neighbour.contact_direction)
        neighbour.is_target, neighbour.contact_cell = False, NO_CELL
    return connected
