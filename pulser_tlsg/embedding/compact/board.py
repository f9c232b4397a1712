"""A layout on a patch of the lattice, with its cost kept up to date and its edits undoable.

Between moves, three rules hold. A negation touches two copies of its chain and nothing else, or
three in a fork, which is the branch gadget. The inner atoms of a crossing, which are all but its
pins, touch no atom outside it. Copies touch only where their vertices are adjacent.

Crosstalk is the coupling that van der Waals tails create between two non-adjacent vertices.

A site is an index into a rhombus of cells. Its rim is off limits, so no kernel checks bounds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.search_tools import (
    TRUE,
    Integers,
    LayoutTask,
    Struct,
    Structs,
    Workspace,
    entry_kernel,
    inlined_kernel,
    inner_kernel,
    int64,
    new_state,
    random_below,
)
from pulser_tlsg.lattice import TRIANGULAR

EMPTY, COPY, NEGATION, INSIDE_CROSSING = map(int64, range(4))
NONE = int64(-1)
RIM_WIDTH = 8
"""The width of the border without atoms, which exceeds every offset that a kernel adds."""

DISC_SITE_COUNTS = np.array([1, 7, 13, 19, 31, 37, 43, 55])
"""The numbers of sites within 0, 1, √3, 2, √7, 3, √12 and √13 spacings of a site."""
SITES_WITHIN_ONE_SPACING, SITES_WITHIN_TWO_SPACINGS = int64(7), int64(19)
_SITES_WITHIN_THREE_SPACINGS = int64(37)
_SITES_BY_DISTANCE = sorted(
    ((q, r) for q in range(-4, 5) for r in range(-4, 5)),
    key=lambda site: site[0] ** 2 + site[0] * site[1] + site[1] ** 2,
)[: DISC_SITE_COUNTS[-1]]

_UNDO_ENTRIES_PER_CELL = 8
_WORK_PER_TAIL_COUNT = 2

SLOPE_OF_COPY = 2
"""The change in a copy's occupation when its vertex is chosen, doubled to keep halves whole."""
_SECOND_NEIGHBOUR_TAIL = 64
"""The whole number that stands for the interaction at √3 spacings, V/27."""
_TAILS_BY_DISTANCE = np.array(
    [
        round(_SECOND_NEIGHBOUR_TAIL * 27 / (q * q + q * r + r * r) ** 3) if q or r else 0
        for q, r in _SITES_BY_DISTANCE
    ]
)
_SECOND_NEIGHBOUR_CROSSTALK = _SECOND_NEIGHBOUR_TAIL * SLOPE_OF_COPY**2

_ATOM_FIELDS = [
    ("kind", "i1"),
    ("vertex", "i2"),
    ("second_vertex", "i2"),  # inside a crossing its other vertex, and elsewhere the same one
    ("crossing_atom_index", "i4"),  # inside a crossing, its index in CrossingTable.atoms
]
ATOM = np.dtype([("q", "i4"), ("r", "i4"), *_ATOM_FIELDS], align=True)
_UNDO_ENTRY = np.dtype([("site", "i8"), *_ATOM_FIELDS], align=True)
_CELL = np.dtype(
    [
        *_ATOM_FIELDS,
        ("off_limits", "?"),  # no atom is added here or erased from here
        ("atoms_beside", "i1"),
        ("q", "i2"),
        ("r", "i2"),
        ("position_cost", "f4"),  # of an atom here, which rises away from the middle
        ("index_in_occupied", "i4"),
        ("next_copy", "i4"),  # in the doubly linked list of its chain's copies
        ("previous_copy", "i4"),
        ("fragment_id", "i8"),  # of its connected part of a chain, or of a moving region
    ],
    align=True,
)
_SLOPES = np.dtype(
    [("vertex", "i2"), ("second_vertex", "i2"), ("slope", "i2"), ("second_slope", "i2")], align=True
)
_CHAIN = np.dtype(
    [("first_copy", "i8"), ("copy_count", "i8"), ("last_edited_site", "i8"), ("is_edited", "?")],
    align=True,
)
_VERTEX_PAIR = np.dtype([("adjacent", "?"), ("bond_count", "i2"), ("crosstalk", "i4")], align=True)
_ROUTE_NODE = np.dtype(
    [
        ("reached_in_search", "i8"),
        ("came_from", "i4"),
        ("cost", "i2"),
        ("atoms_so_far", "i1"),
        ("completes_route", "?"),
    ],
    align=True,
)
_TOTALS = [("atom_count", "i8"), ("fork_count", "i8"), ("crosstalk", "i8"), ("position_cost", "f8")]
_SETTINGS = [
    ("crosstalk_weight", "f8"),
    ("may_fork", "?"),
    ("fork_cost", "f8"),
    ("first_fork_cost", "f8"),
]
_MOVE = [
    ("undo_log_size", "i8"),
    ("edited_vertex_count", "i8"),
    ("crosstalk_includes_move", "?"),
    ("route_stuck_at", "i8"),  # the site at which the last failed route came nearest to its goal
    ("last_fragment_id", "i8"),
    ("current_search", "i8"),
]
_GEOMETRY = [
    ("width", "i8"),
    ("neighbour_offsets", "i8", 6),
    ("offsets_by_distance", "i8", len(_SITES_BY_DISTANCE)),
]
_STATE = [*_TOTALS, *_SETTINGS, *_MOVE, *_GEOMETRY, ("best_cost", "f8"), ("best_atom_count", "i8")]


class CrossingTable(NamedTuple):
    """The atoms of each orientation of the crossings, which is known by its first atom's index."""

    atoms: Structs
    orientations_with_edge: Integers
    orientations_without_edge: Integers


@dataclass(frozen=True, eq=False)
class Board(Workspace):
    """The arrays of a lattice layout and of its searches. ``state`` has the lengths in use."""

    state: Struct
    cells: Structs
    slopes_in_crosstalk: Structs
    """The vertices and slopes with which each site is now counted in the crosstalk."""
    chains: Structs
    vertex_pairs: Structs
    graph_degrees: Integers
    graph_neighbours: Integers
    crossing_atoms: Structs
    orientations_with_edge: Integers
    orientations_without_edge: Integers
    occupied_sites: Integers
    edited_vertices: Integers
    undo_log: Structs
    route_nodes: Structs
    route_heap: Integers
    region_sites: Integers
    scratch_sites: Integers


def new_board(
    task: LayoutTask, crossings: CrossingTable, radius: int, rng: np.random.Generator
) -> Board:
    """Return an empty patch of lattice for the anneal, open to atoms at |q|, |r| ≤ radius.

    Cells are numbered row by row, so a step (q, r) adds q + r·width to a site's index. A rim that
    is off limits surrounds the patch, so that no step needs a check of bounds.
    """
    width = 2 * (radius + RIM_WIDTH) + 1
    state = new_state(_STATE, rng)
    state["width"], state["best_cost"] = width, np.inf
    state["neighbour_offsets"] = [q + r * width for q, r in TRIANGULAR.steps]
    state["offsets_by_distance"] = [q + r * width for q, r in _SITES_BY_DISTANCE]
    cells = np.zeros(width**2, _CELL)
    r, q = np.array(np.divmod(np.arange(width**2), width)) - radius - RIM_WIDTH
    cells["q"], cells["r"], cells["off_limits"] = q, r, np.maximum(abs(q), abs(r)) > radius
    chains = np.zeros(task.vertex_count, _CHAIN)
    chains["first_copy"], chains["last_edited_site"] = NONE, len(cells) // 2
    vertex_pairs = np.zeros((task.vertex_count, task.vertex_count), _VERTEX_PAIR)
    vertex_pairs["adjacent"] = task.adjacent
    return Board(
        state=state,
        cells=cells,
        # The board keeps a running total of the crosstalk, the unwanted 1/r⁶ coupling of vertices.
        # This records how each site is counted in it, so that an edit can subtract that again.
        slopes_in_crosstalk=np.zeros(len(cells), _SLOPES),
        chains=chains,
        vertex_pairs=vertex_pairs,
        # Each row of `task.neighbours` holds a vertex's degree and then its neighbours.
        graph_degrees=task.neighbours[:, 0].copy(),
        graph_neighbours=task.neighbours[:, 1:].copy(),
        crossing_atoms=crossings.atoms,
        orientations_with_edge=crossings.orientations_with_edge,
        orientations_without_edge=crossings.orientations_without_edge,
        occupied_sites=np.zeros(len(cells), np.int64),
        edited_vertices=np.zeros(task.vertex_count, np.int64),
        # One move may clear and refill a cell several times, so the log has a generous allowance.
        undo_log=np.zeros(_UNDO_ENTRIES_PER_CELL * len(cells), _UNDO_ENTRY),
        # The router has two nodes for each site: a copy of a vertex there, and its negation.
        route_nodes=np.zeros(2 * len(cells), _ROUTE_NODE),
        route_heap=np.zeros(2 * len(cells) + 1, np.int64),
        region_sites=np.zeros(len(cells), np.int64),
        scratch_sites=np.zeros(len(cells), np.int64),
    )


def atom_buffer(board: Board) -> Structs:
    """Return an array of `ATOM` that is large enough for any layout on this board."""
    return np.zeros(len(board.cells), ATOM)


@entry_kernel
def layout_cost(state: Struct) -> float:
    """Return the cost that the anneal minimises, in units of one atom.

    It sums the number of atoms and the costs of their positions, of forks and of crosstalk. A fork
    is where a chain branches. Crosstalk is the coupling by 1/r⁶ tails of vertices without an edge,
    and is priced in units of the coupling between second neighbours.
    """
    crosstalk = state.crosstalk_weight * state.crosstalk / _SECOND_NEIGHBOUR_CROSSTALK
    # The first fork costs extra, as its heavy atom makes all other detunings scale down to fit.
    forks = state.fork_cost * state.fork_count + state.first_fork_cost * (state.fork_count > 0)
    return float(state.atom_count + state.position_cost + forks + crosstalk)


@inlined_kernel
def site_at(board: Board, q: int, r: int) -> int:
    """Return the index of the cell at the lattice coordinates (q, r). The middle one is (0, 0)."""
    return int(len(board.cells) // 2 + q + r * board.state.width)


@inner_kernel
def random_small_disc_size(state: Struct) -> int:
    """Return the number of sites in a disc with a random radius of 1, √3 or 2 spacings."""
    return int(DISC_SITE_COUNTS[1 + random_below(state, int64(3))])


@inner_kernel
def random_site_in_disc(state: Struct, centre: int, disc_size: int) -> int:
    """Return a random one of the ``disc_size`` sites nearest to a centre, itself included."""
    return int(centre + state.offsets_by_distance[random_below(state, disc_size)])


@inlined_kernel
def mark_for_repair(board: Board, vertex: int) -> None:
    """List a vertex among those whose atoms this move has edited, and which need repair."""
    if not board.chains[vertex].is_edited:
        board.chains[vertex].is_edited = True
        board.edited_vertices[board.state.edited_vertex_count] = vertex
        board.state.edited_vertex_count += 1


@inner_kernel
def _add_crosstalk(state: Struct, vertex_pairs: Structs, u: int, v: int, amount: int) -> None:
    """Add ``amount`` to the unwanted coupling of vertices u and v, unless equal or adjacent.

    Each pair keeps a signed sum, and ``state.crosstalk`` is the total of their magnitudes.
    """
    pair = vertex_pairs[min(u, v), max(u, v)]
    if u != v and not pair.adjacent:
        state.crosstalk += abs(pair.crosstalk + amount) - abs(pair.crosstalk)
        pair.crosstalk += amount


@inner_kernel
def _count_tails(state: Struct, slopes: Structs, pairs: Structs, site: int, sign: int) -> None:
    """Add the 1/r⁶ tails of the atom on a site to the crosstalk, or with sign -1 subtract them.

    An atom's slope is the change in its occupation when its vertex is chosen. Two atoms √3 to 3
    spacings apart couple their vertices by their interaction times their slopes, unless they share
    a vertex. Only an atom inside a crossing has a second vertex that differs from its first.
    """
    here = slopes[site]
    if here.slope == 0 and here.second_slope == 0:
        return
    state.work += _WORK_PER_TAIL_COUNT  # This is charged to the anneal's budget of steps.
    for k in range(SITES_WITHIN_ONE_SPACING, _SITES_WITHIN_THREE_SPACINGS):
        other = slopes[site + state.offsets_by_distance[k]]
        if other.slope == 0 and other.second_slope == 0:
            continue
        u, v = int64(here.vertex), int64(here.second_vertex)
        x, y = int64(other.vertex), int64(other.second_vertex)
        if u != x and u != y and v != x and v != y:
            tail = sign * _TAILS_BY_DISTANCE[k]
            _add_crosstalk(state, pairs, u, x, tail * here.slope * other.slope)
            if u != v or x != y:
                _add_crosstalk(state, pairs, u, y, tail * here.slope * other.second_slope)
                _add_crosstalk(state, pairs, v, x, tail * here.second_slope * other.slope)
                _add_crosstalk(state, pairs, v, y, tail * here.second_slope * other.second_slope)


@inner_kernel
def update_crosstalk(board: Board) -> None:
    """Recount the unwanted coupling by 1/r⁶ tails at the sites that this move has edited.

    This waits until a move is complete, because most moves fail before that. An atom's slope is the
    change in its occupation when its vertex is chosen. Where a site's vertices or slopes differ
    from those last counted, its old tails are subtracted and its new ones added. An atom inside a
    crossing depends on two vertices, and takes a slope for each from the table of crossings' atoms.
    """
    state, slopes = board.state, board.slopes_in_crosstalk
    for i in range(state.undo_log_size):
        site = board.undo_log[i].site
        cell, counted = board.cells[site], slopes[site]
        # A copy is excited when its vertex is chosen, and a negation when it is not.
        slope, second_slope = SLOPE_OF_COPY * ((cell.kind == COPY) - (cell.kind == NEGATION)), 0
        if cell.kind == INSIDE_CROSSING:
            slope = board.crossing_atoms[cell.crossing_atom_index].slope
            second_slope = board.crossing_atoms[cell.crossing_atom_index].second_slope
        same_vertices = (
            counted.vertex == cell.vertex and counted.second_vertex == cell.second_vertex
        )
        if not (same_vertices and counted.slope == slope and counted.second_slope == second_slope):
            _count_tails(state, slopes, board.vertex_pairs, site, sign=int64(-1))
            counted.vertex, counted.second_vertex = cell.vertex, cell.second_vertex
            counted.slope, counted.second_slope = slope, second_slope
            _count_tails(state, slopes, board.vertex_pairs, site, sign=int64(1))
    state.crosstalk_includes_move = True


@inlined_kernel
def _update_totals(board: Board, site: int, sign: int) -> None:
    """Count the atom on a site in the layout's running totals, or with sign -1 take it out.

    They are the atoms, their position costs, each site's neighbours, the bonds between each two
    vertices, and the forks. A vertex's chain alternates copies, excited when it is chosen, and
    negations, excited when it is not. A fork is a negation with three neighbours, a branch point.
    """
    state, cell = board.state, board.cells[site]
    state.atom_count += sign
    state.position_cost += sign * cell.position_cost
    if cell.kind == NEGATION and cell.atoms_beside == 3:
        state.fork_count += sign
    state.work += 1  # This is charged to the anneal's budget of steps.
    for direction in range(6):
        other = board.cells[site + state.neighbour_offsets[direction]]
        other.atoms_beside += sign
        # A negation becomes a fork with its third neighbour, and stops being one on losing it.
        neighbours_at_change = 3 if sign > 0 else 2
        if other.kind == NEGATION and other.atoms_beside == neighbours_at_change:
            state.fork_count += sign
        if cell.kind == COPY and other.kind == COPY:
            board.vertex_pairs[cell.vertex, other.vertex].bond_count += sign
            board.vertex_pairs[other.vertex, cell.vertex].bond_count += sign


@inlined_kernel
def _add_to_lists(board: Board, site: int) -> None:
    """Add a new atom, which is already counted, to the occupied sites and its chain's copies.

    A copy is an atom that is excited when its vertex is chosen. Each vertex keeps its copies in a
    doubly linked list.
    """
    cell = board.cells[site]
    cell.index_in_occupied = board.state.atom_count - 1
    board.occupied_sites[cell.index_in_occupied] = site
    if cell.kind == COPY:
        chain = board.chains[cell.vertex]
        chain.copy_count += 1
        cell.previous_copy, cell.next_copy = NONE, chain.first_copy
        if cell.next_copy != NONE:
            board.cells[cell.next_copy].previous_copy = site
        chain.first_copy = site


@inlined_kernel
def _remove_from_lists(board: Board, site: int) -> None:
    """Remove an atom, which is no longer counted, from the occupied sites and its chain's list.

    The last occupied site fills the gap. A vertex's doubly linked list holds only its copies, the
    atoms that are excited when it is chosen.
    """
    cell, last_site = board.cells[site], board.occupied_sites[board.state.atom_count]
    board.occupied_sites[cell.index_in_occupied] = last_site
    board.cells[last_site].index_in_occupied = cell.index_in_occupied
    if cell.kind == COPY:
        chain = board.chains[cell.vertex]
        chain.copy_count -= 1
        if cell.next_copy != NONE:
            board.cells[cell.next_copy].previous_copy = cell.previous_copy
        if cell.previous_copy != NONE:
            board.cells[cell.previous_copy].next_copy = cell.next_copy
        else:
            chain.first_copy = cell.next_copy


@inner_kernel
def _write_unlogged(board: Board, site: int, atom: Struct) -> None:
    """Put an atom on an empty site, or clear a full site if the atom's kind is EMPTY."""
    cell = board.cells[site]
    if atom.kind == EMPTY:
        _update_totals(board, site, sign=int64(-1))
        _remove_from_lists(board, site)
        cell.kind = EMPTY
    else:
        cell.kind, cell.vertex = atom.kind, atom.vertex
        cell.second_vertex, cell.crossing_atom_index = atom.second_vertex, atom.crossing_atom_index
        _update_totals(board, site, sign=int64(1))
        _add_to_lists(board, site)


@inner_kernel
def write_site(
    board: Board, site: int, kind: int, vertex: int, second_vertex: int, crossing_atom_index: int
) -> None:
    """Fill an empty site, or clear a full one with the kind EMPTY, and log that for undoing.

    The last three arguments describe the atom that is added, or else the one that is removed, which
    undoing puts back. Inside a crossing gadget, an atom has the crossing's two vertices and an
    index in ``board.crossing_atoms``. Any other atom has its one vertex twice, and the index 0.

    No rule of a layout is checked. The atom's vertices are marked for repair.
    """
    entry, old_kind = board.undo_log[board.state.undo_log_size], board.cells[site].kind
    board.state.undo_log_size += 1
    # The entry is written to the site now with the new kind, and on undoing with the old one.
    entry.site, entry.kind, entry.vertex = site, kind, vertex
    entry.second_vertex, entry.crossing_atom_index = second_vertex, crossing_atom_index
    _write_unlogged(board, site, entry)
    entry.kind = old_kind
    board.chains[vertex].last_edited_site = site
    mark_for_repair(board, vertex)
    mark_for_repair(board, second_vertex)


@inlined_kernel
def add_chain_atom(board: Board, site: int, kind: int, vertex: int) -> None:
    """Put an atom of a vertex's chain on an empty site, undoably.

    Its ``kind`` says whether it copies the vertex's bit or negates it. The other two fields matter
    only inside a crossing gadget, so they get their defaults.
    """
    write_site(board, site, kind, vertex, second_vertex=vertex, crossing_atom_index=int64(0))


@inlined_kernel
def remove_atom(board: Board, site: int) -> None:
    """Remove the atom on a site, undoably, and without checking any rule of a layout."""
    cell = board.cells[site]
    vertex, second_vertex = int64(cell.vertex), int64(cell.second_vertex)
    write_site(board, site, EMPTY, vertex, second_vertex, int64(cell.crossing_atom_index))


@inner_kernel
def end_move(board: Board, accepted: bool) -> None:
    """End a move of the anneal: keep its edits, or undo them from the log in reverse."""
    state = board.state
    if not accepted:
        for i in range(state.undo_log_size - 1, -1, -1):
            _write_unlogged(board, board.undo_log[i].site, board.undo_log[i])
    # The crosstalk, a running total of unwanted 1/r⁶ couplings, is stale if the move is kept but
    # was never counted in it, or was counted and undone.
    if accepted != state.crosstalk_includes_move:
        update_crosstalk(board)
    state.crosstalk_includes_move = False
    for i in range(state.edited_vertex_count):
        board.chains[board.edited_vertices[i]].is_edited = False
    state.undo_log_size = state.edited_vertex_count = 0


@inner_kernel
def read_atom(cell: Struct, into: Struct) -> None:
    """Copy the coordinates and the content of a cell into an `ATOM` record."""
    into.q, into.r, into.kind, into.vertex = cell.q, cell.r, cell.kind, cell.vertex
    into.second_vertex, into.crossing_atom_index = cell.second_vertex, cell.crossing_atom_index


@inner_kernel
def keep_if_best(board: Board, best_atoms: Structs) -> None:
    """Copy the board's atoms into ``best_atoms``, if their cost is the lowest yet."""
    state = board.state
    # The margin keeps rounding errors in the running cost from counting as a gain.
    if layout_cost(state) < state.best_cost - 1e-6:
        state.best_cost, state.best_atom_count = layout_cost(state), state.atom_count
        for i in range(state.atom_count):
            read_atom(board.cells[board.occupied_sites[i]], into=best_atoms[i])


@entry_kernel
def load_atoms(board: Board, atoms: Structs) -> None:
    """Put a layout's atoms on an empty board of lattice sites, as one accepted move."""
    for i in range(len(atoms)):
        atom = atoms[i]
        site = site_at(board, int64(atom.q), int64(atom.r))
        vertex, second_vertex = int64(atom.vertex), int64(atom.second_vertex)
        write_site(
            board, site, int64(atom.kind), vertex, second_vertex, int64(atom.crossing_atom_index)
        )
    end_move(board, accepted=TRUE)


@inlined_kernel
def inner_site_of_crossing_at(board: Board, site: int) -> int:
    """Return the site of an inner atom of the crossing gadget that an atom belongs to, or NONE."""
    if board.cells[site].kind == INSIDE_CROSSING:
        return site
    # A wire enters a crossing by a pin: an atom that copies its vertex, and has an inner atom on
    # one of its six neighbouring sites.
    if board.cells[site].kind == COPY:
        for direction in range(6):
            near = site + board.state.neighbour_offsets[direction]
            if board.cells[near].kind == INSIDE_CROSSING:
                return int(near)
    return NONE


@inner_kernel
def try_erase(board: Board, site: int) -> bool:
    """Clear a site, unless it is off limits or part of a crossing. Return whether it is now empty.

    A wire alternates atoms that copy a vertex and atoms that negate it. So erasing a copy also
    removes each negation on its six neighbouring sites that no longer lies between two copies.
    """
    kind = board.cells[site].kind
    if kind == EMPTY:
        return True
    if board.cells[site].off_limits or inner_site_of_crossing_at(board, site) != NONE:
        return False
    remove_atom(board, site)
    if kind == COPY:
        for direction in range(6):
            near = site + board.state.neighbour_offsets[direction]
            if board.cells[near].kind == NEGATION and board.cells[near].atoms_beside < 2:
                remove_atom(board, near)
    return True


@inner_kernel
def force_copy(board: Board, site: int, vertex: int) -> bool:
    """Put an atom that copies a vertex on a site, and return whether that worked.

    Such a copy is excited when the vertex is chosen. Atoms on its six neighbouring sites are
    erased, except for copies of adjacent vertices, whose blockade makes an edge. It fails if a
    crossing or a site that is off limits is in the way.
    """
    cell = board.cells[site]
    if cell.kind == COPY and cell.vertex == vertex:
        return True
    if cell.off_limits or not try_erase(board, site):
        return False
    for direction in range(6):
        near = site + board.state.neighbour_offsets[direction]
        other = board.cells[near]
        may_touch = other.kind == COPY and board.vertex_pairs[vertex, other.vertex].adjacent
        if not (may_touch or try_erase(board, near)):
            return False
    add_chain_atom(board, site, COPY, vertex)
    return True
