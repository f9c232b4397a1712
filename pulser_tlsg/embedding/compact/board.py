"""A layout on a patch of the lattice, with its cost kept up to date and its edits undoable.

Between moves, three rules hold. A negation touches two copies of its chain and nothing else, or
three in a fork, which is the branch gadget. The body of a crossing, which is all of it but its
pins, touches its own pins and nothing else. Copies touch only where their vertices are adjacent.

Crosstalk is the coupling that van der Waals tails create between two non-adjacent vertices.

A site is an index into a rhombus of cells. Its rim is closed to atoms, so no kernel checks bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pulser_tlsg.embedding.compact.poses import FULL_SLOPE, WITH_EDGE, WITHOUT_EDGE, PoseTable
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

EMPTY, COPY, NEGATION, BODY = map(int64, range(4))
NONE = int64(-1)
RIM = 8
"""The width of the closed border, which exceeds every offset that a kernel adds to a site."""

# Offsets by rising distance. The first DISC_SIZES[k] lie within 0, 1, √3, 2, √7, 3, √12, √13.
_OFFSETS = sorted(
    ((q, r) for q in range(-4, 5) for r in range(-4, 5)),
    key=lambda site: site[0] ** 2 + site[0] * site[1] + site[1] ** 2,
)[:55]
DISC_SIZES = np.array([1, 7, 13, 19, 31, 37, 43, 55])
_TAIL_SCALE = 64
_TAILS = np.array(
    [round(_TAIL_SCALE * 27 / (q * q + q * r + r * r) ** 3) if q or r else 0 for q, r in _OFFSETS]
)
"""The interaction at each offset, in whole numbers, with _TAIL_SCALE for √3 spacings."""
_FIRST_TAIL, _LAST_TAIL = 7, 37
_CROSSTALK_UNIT = _TAIL_SCALE * FULL_SLOPE**2
"""The crosstalk of two copies at √3 spacings, V/27."""

_ATOM_FIELDS = [("kind", "i1"), ("owner", "i2"), ("partner", "i2"), ("pose_row", "i4")]
ATOM = np.dtype([("q", "i4"), ("r", "i4"), *_ATOM_FIELDS], align=True)
"""An atom of the vertex ``owner``. In a crossing's body, it also has a partner and a pose row."""
_LOG_ENTRY = np.dtype([("site", "i8"), *_ATOM_FIELDS], align=True)
_CELL = np.dtype(
    [
        *_ATOM_FIELDS,
        ("closed", "?"),
        ("degree", "i1"),  # the number of occupied neighbours
        ("q", "i2"),
        ("r", "i2"),
        ("potential", "f4"),  # the cost of an atom here, which rises away from the middle
        ("slot", "i4"),  # its index in Board.sites
        ("next", "i4"),  # in the linked list of its chain's copies
        ("previous", "i4"),
        ("fragment", "i8"),  # the number of its connected part of a chain, or of a moving region
    ],
    align=True,
)
_SLOPES = np.dtype(
    [("owner", "i2"), ("partner", "i2"), ("owner_slope", "i2"), ("partner_slope", "i2")], True
)
_CHAIN = np.dtype(
    [("head", "i8"), ("copy_count", "i8"), ("last_site", "i8"), ("changed", "?")], True
)
_PAIR = np.dtype([("adjacent", "?"), ("contacts", "i2"), ("crosstalk", "i4")], align=True)
_VISIT = np.dtype(
    [("search_id", "i8"), ("came_from", "i4"), ("length", "i2"), ("cost", "i2")], True
)
_TOTALS = [("atom_count", "i8"), ("fork_count", "i8"), ("crosstalk", "i8"), ("potential", "f8")]
_SETTINGS = [
    ("crosstalk_weight", "f8"),
    ("may_fork", "?"),
    ("fork_cost", "f8"),
    ("first_fork_cost", "f8"),
]
_MOVE = [
    ("log_size", "i8"),
    ("changed_count", "i8"),
    ("crosstalk_is_current", "?"),  # whether the crosstalk counts this move's edits
    ("stuck_site", "i8"),  # where the last failed route came nearest to its goal
    ("last_fragment", "i8"),  # the last number given to a fragment or a region
    ("search_id", "i8"),
]
_GEOMETRY = [("width", "i8"), ("steps", "i8", 6), ("offsets", "i8", len(_OFFSETS))]
_STATE = [*_TOTALS, *_SETTINGS, *_MOVE, *_GEOMETRY, ("best_cost", "f8"), ("best_atom_count", "i8")]


@dataclass(frozen=True, eq=False)
class Board(Workspace):
    """The arrays of a lattice layout and of its searches."""

    state: Struct
    cells: Structs
    slopes: Structs
    """The vertices and slopes with which each site is now counted in the crosstalk."""
    chains: Structs
    pairs: Structs
    """For each two vertices: whether they are adjacent, their contacts and their crosstalk."""
    neighbours: Integers
    pose_atoms: Structs
    poses_by_kind: Integers
    sites: Integers
    """The first ``state.atom_count`` are the occupied sites."""
    changed: Integers
    """The first ``state.changed_count`` are the vertices whose chains this move has edited."""
    log: Structs
    """The first ``state.log_size`` rows undo the edits of this move."""
    visits: Structs
    """The router's record of each node."""
    scratch: Integers


def new_board(
    task: LayoutTask, crossings: PoseTable, radius: int, rng: np.random.Generator
) -> Board:
    """Return an empty patch of lattice for the anneal, open to atoms at |q|, |r| ≤ radius.

    Cells are numbered row by row, so a step (q, r) adds q + r·width to a site's index. A rim of
    closed cells surrounds the patch, so that no step needs a check of bounds.
    """
    width = 2 * (radius + RIM) + 1
    state = new_state(_STATE, rng)
    state["width"], state["best_cost"] = width, np.inf
    state["steps"] = [q + r * width for q, r in TRIANGULAR.steps]
    state["offsets"] = [q + r * width for q, r in _OFFSETS]
    cells = np.zeros(width**2, _CELL)
    r, q = np.array(np.divmod(np.arange(width**2), width)) - radius - RIM
    cells["q"], cells["r"], cells["closed"] = q, r, np.maximum(abs(q), abs(r)) > radius
    chains = np.zeros(task.vertex_count, _CHAIN)
    # Each vertex starts with an empty linked list of atoms, and the middle as its last edited site.
    chains["head"], chains["last_site"] = NONE, len(cells) // 2
    pairs = np.zeros((task.vertex_count, task.vertex_count), _PAIR)
    pairs["adjacent"] = task.adjacent
    return Board(
        state,
        cells,
        np.zeros(len(cells), _SLOPES),
        chains,
        pairs,
        task.neighbours,
        crossings.pose_atoms,
        crossings.poses_by_kind,
        sites=np.zeros(len(cells), np.int64),
        changed=np.zeros(task.vertex_count, np.int64),
        log=np.zeros(8 * len(cells), _LOG_ENTRY),
        # The router has two nodes for each site: a copy of a vertex there, and its negation.
        visits=np.zeros(2 * len(cells), _VISIT),
        scratch=np.zeros(2 * len(cells) + 1, np.int64),
    )


def atom_buffer(board: Board) -> Structs:
    """Return an array of `ATOM` that is large enough for any layout on this board."""
    return np.zeros(len(board.cells), ATOM)


@entry_kernel
def cost(state: Struct) -> float:
    """Return the cost that the anneal minimises, in units of one atom.

    It sums the atoms, a potential that pulls them inwards, the forks and the crosstalk. A fork is
    where a vertex's wire branches at an atom that negates it. Crosstalk is the coupling by 1/r⁶
    tails of vertices without an edge.
    """
    crosstalk = state.crosstalk_weight * state.crosstalk / _CROSSTALK_UNIT
    forks = state.fork_cost * state.fork_count + state.first_fork_cost * (state.fork_count > 0)
    return float(state.atom_count + state.potential + forks + crosstalk)


@inlined_kernel
def site_at(board: Board, q: int, r: int) -> int:
    """Return the index of the cell at the lattice coordinates (q, r). The middle one is (0, 0)."""
    return int(len(board.cells) // 2 + q + r * board.state.width)


@inlined_kernel
def offset_of(board: Board, pose_row: int) -> int:
    """Return the shift in site index from a crossing's middle to its atom in this table row."""
    return int(board.pose_atoms[pose_row].q + board.pose_atoms[pose_row].r * board.state.width)


@inlined_kernel
def pin_of(board: Board, body_site: int, pin: int) -> int:
    """Return the site of pin 0, 1, 2 or 3 of the crossing with an inner atom on ``body_site``.

    A pose is one orientation of the crossing. Its first four rows in ``pose_atoms`` are its pins,
    each given as an offset from the crossing's middle.
    """
    pose_row = int64(board.cells[body_site].pose_row)
    return (
        body_site
        - offset_of(board, pose_row)
        + offset_of(board, board.pose_atoms[pose_row].pose + pin)
    )


@inlined_kernel
def mark_changed(board: Board, vertex: int) -> None:
    """List a vertex among those whose atoms this move has edited, and which need repair."""
    if not board.chains[vertex].changed:
        board.chains[vertex].changed = True
        board.changed[board.state.changed_count] = vertex
        board.state.changed_count += 1


@inner_kernel
def _add_crosstalk(state: Struct, pairs: Structs, u: int, v: int, amount: int) -> None:
    """Add ``amount`` to the unwanted coupling of vertices u and v, unless equal or adjacent.

    Each pair keeps a signed sum, under its lower vertex first. ``state.crosstalk`` is the total of
    the magnitudes of those sums.
    """
    pair = pairs[min(u, v), max(u, v)]
    if u != v and not pair.adjacent:
        state.crosstalk += abs(pair.crosstalk + amount) - abs(pair.crosstalk)
        pair.crosstalk += amount


@inner_kernel
def _count_tails(state: Struct, slopes: Structs, pairs: Structs, site: int, sign: int) -> None:
    """Add the tails of the atom on a site to the crosstalk, or with sign -1 subtract them.

    An atom's slope is the change in its occupation when a vertex is chosen. Only atoms inside a
    crossing have a second vertex, the partner. Two atoms √3 to 3 spacings apart couple their
    vertices by their interaction times their slopes, unless they share a vertex.
    """
    here = slopes[site]
    if here.owner_slope == 0 and here.partner_slope == 0:
        return
    state.work += 2  # the steps that count against the search's budget
    # `offsets` are the shifts in site index by rising distance, and `_TAILS` their interactions.
    for k in range(_FIRST_TAIL, _LAST_TAIL):
        other = slopes[site + state.offsets[k]]
        if other.owner_slope == 0 and other.partner_slope == 0:
            continue
        u = int64(here.owner)
        v = int64(here.partner)
        x = int64(other.owner)
        y = int64(other.partner)
        if u != x and u != y and v != x and v != y:
            tail = sign * _TAILS[k]
            _add_crosstalk(state, pairs, u, x, tail * here.owner_slope * other.owner_slope)
            # Outside a crossing the partner is the owner, so two such atoms have no further terms.
            if u != v or x != y:
                _add_crosstalk(state, pairs, u, y, tail * here.owner_slope * other.partner_slope)
                _add_crosstalk(state, pairs, v, x, tail * here.partner_slope * other.owner_slope)
                _add_crosstalk(state, pairs, v, y, tail * here.partner_slope * other.partner_slope)


@inner_kernel
def update_crosstalk(board: Board) -> None:
    """Recount the crosstalk, or unwanted coupling by 1/r⁶ tails, of the sites in the undo log.

    This waits until a move is complete, because most moves fail before that. An atom's slope is the
    change in its occupation when its vertex (owner) is chosen: +FULL_SLOPE for a copy of the
    vertex, and minus that for a negation. An atom inside a crossing (BODY) has a second vertex
    (partner). ``board.slopes`` holds the values last counted. If they differ, the site's tails are
    replaced.
    """
    state = board.state
    for i in range(state.log_size):
        site = board.log[i].site
        cell, counted = board.cells[site], board.slopes[site]
        owner_slope, partner_slope = FULL_SLOPE * ((cell.kind == COPY) - (cell.kind == NEGATION)), 0
        if cell.kind == BODY:
            owner_slope = board.pose_atoms[cell.pose_row].slopes[0]
            partner_slope = board.pose_atoms[cell.pose_row].slopes[1]
        same_vertices = counted.owner == cell.owner and counted.partner == cell.partner
        if not (
            same_vertices
            and counted.owner_slope == owner_slope
            and counted.partner_slope == partner_slope
        ):
            _count_tails(state, board.slopes, board.pairs, site, int64(-1))
            counted.owner, counted.partner = cell.owner, cell.partner
            counted.owner_slope, counted.partner_slope = owner_slope, partner_slope
            _count_tails(state, board.slopes, board.pairs, site, int64(1))
    state.crosstalk_is_current = True


@inlined_kernel
def _update_totals(board: Board, site: int, sign: int) -> None:
    """Count an atom in the totals, degrees and contacts, or with sign -1 take it out of them.

    A cell's degree is its number of occupied neighbours. A contact is a bond between atoms that
    copy two vertices, and a fork is an atom that negates a vertex and has three neighbours.
    """
    state, cell = board.state, board.cells[site]
    state.atom_count += sign
    state.potential += sign * cell.potential  # the site's cost, which rises away from the middle
    if cell.kind == NEGATION and cell.degree == 3:
        state.fork_count += sign
    state.work += 1  # the steps that count against the search's budget
    for k in range(6):
        other = board.cells[site + state.steps[k]]
        other.degree += sign
        # A negation becomes a fork with its third neighbour, and stops being one on losing it.
        state.fork_count += sign * (other.kind == NEGATION and other.degree == 2 + (sign > 0))
        if cell.kind == COPY and other.kind == COPY:
            board.pairs[cell.owner, other.owner].contacts += sign
            board.pairs[other.owner, cell.owner].contacts += sign


@inner_kernel
def _write(board: Board, site: int, atom: Struct) -> None:
    """Put an atom on an empty site, or clear a full site if the atom's kind is EMPTY.

    The cost's totals, the list of occupied sites and the linked list of the atoms that copy its
    vertex are kept up to date. Nothing is logged for undoing.
    """
    cells, cell = board.cells, board.cells[site]
    sign = -1 if atom.kind == EMPTY else 1
    if sign > 0:
        cell.kind, cell.owner = atom.kind, atom.owner
        cell.partner, cell.pose_row = atom.partner, atom.pose_row
    _update_totals(board, site, sign)
    if sign > 0:
        cell.slot = board.state.atom_count - 1
        board.sites[cell.slot] = site
    else:
        # The last entry of the list of occupied sites fills the slot that falls free.
        board.sites[cell.slot] = board.sites[board.state.atom_count]
        cells[board.sites[cell.slot]].slot = cell.slot
    if cell.kind == COPY:
        # Insert the copy at the head of its chain's doubly linked list, or unlink it.
        chain = board.chains[cell.owner]
        chain.copy_count += sign
        if sign > 0:
            cell.previous, cell.next = NONE, chain.head
        if cell.next != NONE:
            cells[cell.next].previous = site if sign > 0 else cell.previous
        if cell.previous != NONE:
            cells[cell.previous].next = cell.next
        else:
            chain.head = site if sign > 0 else cell.next
    cell.kind = atom.kind


@inner_kernel
def edit(board: Board, site: int, kind: int, owner: int, partner: int, pose_row: int) -> None:
    """Fill an empty site or clear a full one, and log that for undoing. No rule is checked.

    ``owner`` is the atom's vertex, and the kind EMPTY clears. Inside a crossing, ``partner`` is the
    second vertex and ``pose_row`` the atom's row in ``pose_atoms``. Elsewhere, pass owner and 0.
    """
    cell, row = board.cells[site], board.log[board.state.log_size]
    board.state.log_size += 1
    # The log row first carries the new content to `_write`, and then keeps the old kind.
    old_kind = cell.kind
    row.site, row.kind, row.owner, row.partner, row.pose_row = site, kind, owner, partner, pose_row
    _write(board, site, row)
    row.kind = old_kind
    board.chains[owner].last_site = site
    mark_changed(board, owner)
    mark_changed(board, partner)


@inlined_kernel
def put(board: Board, site: int, kind: int, owner: int) -> None:
    """Put an atom that copies or negates the vertex ``owner`` on an empty site, undoably."""
    edit(board, site, kind, owner, owner, int64(0))


@inlined_kernel
def take(board: Board, site: int) -> None:
    """Remove the atom on a site."""
    cell = board.cells[site]
    owner, partner, pose_row = int64(cell.owner), int64(cell.partner), int64(cell.pose_row)
    edit(board, site, EMPTY, owner, partner, pose_row)


@inner_kernel
def end_move(board: Board, accepted: bool) -> None:
    """End a move of the anneal: keep its edits, or undo them from the log in reverse."""
    state = board.state
    if not accepted:
        for i in range(state.log_size - 1, -1, -1):
            _write(board, board.log[i].site, board.log[i])
    # Recount the crosstalk, the vertices' unwanted coupling by 1/r⁶ tails, if the move is kept but
    # was never counted, or is undone after it was counted.
    if accepted != state.crosstalk_is_current:
        update_crosstalk(board)
    state.crosstalk_is_current = False
    # Empty the list of the vertices whose atoms this move edited.
    for i in range(state.changed_count):
        board.chains[board.changed[i]].changed = False
    state.log_size = state.changed_count = 0


@inner_kernel
def read_atom(cell: Struct, atom: Struct) -> None:
    """Copy the coordinates and the content of a cell into an `ATOM` record."""
    atom.q, atom.r, atom.kind = cell.q, cell.r, cell.kind
    atom.owner, atom.partner, atom.pose_row = cell.owner, cell.partner, cell.pose_row


@inner_kernel
def keep_if_best(board: Board, best: Structs) -> None:
    """Copy the atoms on the occupied ``sites`` into ``best``, if their cost is the lowest yet."""
    state = board.state
    if cost(state) < state.best_cost - 1e-6:
        state.best_cost, state.best_atom_count = cost(state), state.atom_count
        for i in range(state.atom_count):
            read_atom(board.cells[board.sites[i]], best[i])


@entry_kernel
def load(board: Board, atoms: Structs) -> None:
    """Put a layout's atoms on an empty board of lattice sites, as one accepted move.

    Each has its coordinates (q, r), its kind and its vertex (``owner``). One inside a crossing also
    has the second vertex (``partner``) and its row in the table of crossings (``pose_row``).
    """
    for i in range(len(atoms)):
        atom = atoms[i]
        site, kind = site_at(board, int64(atom.q), int64(atom.r)), int64(atom.kind)
        edit(board, site, kind, int64(atom.owner), int64(atom.partner), int64(atom.pose_row))
    end_move(board, TRUE)


@inlined_kernel
def crossing_at(board: Board, site: int) -> int:
    """Return an inner (BODY) site of the crossing gadget that an atom belongs to, or NONE."""
    if board.cells[site].kind == BODY:
        return site
    # A wire's atom that touches an inner one is a pin, by which the wire enters the crossing.
    if board.cells[site].kind == COPY:
        for k in range(6):
            if board.cells[site + board.state.steps[k]].kind == BODY:
                return int(site + board.state.steps[k])
    return NONE


@inner_kernel
def erase(board: Board, site: int) -> bool:
    """Clear a site, and return whether it is now empty.

    A wire alternates copies and negations of a vertex, so erasing a copy also removes each negation
    that is left dangling. It refuses to erase an atom of a crossing gadget, or one on a site that
    is out of bounds (closed).
    """
    kind = board.cells[site].kind
    if kind == EMPTY:
        return True
    if board.cells[site].closed or crossing_at(board, site) != NONE:
        return False
    take(board, site)
    if kind == COPY:
        for k in range(6):
            other = board.cells[site + board.state.steps[k]]
            if other.kind == NEGATION and other.degree < 2:
                take(board, site + board.state.steps[k])
    return True


@inner_kernel
def remove_crossing(board: Board, body_site: int) -> None:
    """Remove the crossing with an inner atom on ``body_site``, but for its four pins."""
    pose_row = int64(board.cells[body_site].pose_row)
    middle, first = body_site - offset_of(board, pose_row), board.pose_atoms[pose_row].pose
    # This orientation's rows in the table start at ``first``: four pins, and then the inner atoms.
    for row in range(first + 4, first + board.pose_atoms[pose_row].size):
        take(board, middle + offset_of(board, row))


@inner_kernel
def force_copy(board: Board, site: int, vertex: int) -> bool:
    """Put an atom that copies a vertex on a site, and return whether that worked.

    Atoms beside it are erased, except for copies of adjacent vertices. It fails if a crossing or a
    site that is closed to atoms is in the way.
    """
    cell = board.cells[site]
    if cell.kind == COPY and cell.owner == vertex:
        return True
    if cell.closed or not erase(board, site):
        return False
    for k in range(6):
        near = site + board.state.steps[k]
        other = board.cells[near]
        may_touch = other.kind == COPY and board.pairs[vertex, other.owner].adjacent
        if not (may_touch or erase(board, near)):
            return False
    put(board, site, COPY, vertex)
    return True


@inner_kernel
def random_pose(board: Board, u: int, v: int) -> int:
    """Return a random orientation of a crossing of u and v, as its first row in ``pose_atoms``.

    Adjacent vertices get a crossing with edge, if the layout has one. A row of ``poses_by_kind``
    holds the count of the poses of that kind, and then the poses.
    """
    kind = (
        WITH_EDGE
        if board.pairs[u, v].adjacent and board.poses_by_kind[WITH_EDGE, 0]
        else WITHOUT_EDGE
    )
    return int(
        board.poses_by_kind[kind, 1 + random_below(board.state, board.poses_by_kind[kind, 0])]
    )


@inner_kernel
def force_crossing(board: Board, middle: int, pose: int, u: int, v: int) -> bool:
    """Put a crossing of u and v around ``middle``, and erase the atoms in its way.

    Copies of the right vertex that already lie on its pins stay. Return whether it worked.

    The orientation ``pose`` is a first row in ``pose_atoms``: four pins, of u and v in turn, and
    then the body. After a failure, the caller must undo the move.
    """
    if board.cells[middle].closed:
        return False
    pins = (
        middle + offset_of(board, pose),
        middle + offset_of(board, pose + 1),
        middle + offset_of(board, pose + 2),
        middle + offset_of(board, pose + 3),
    )
    body = range(pose + 4, pose + board.pose_atoms[pose].size)
    for row in body:
        site = middle + offset_of(board, row)
        if board.cells[site].closed:
            return False
        # The first seven offsets are the site itself and its six neighbours.
        for k in range(7):
            near = site + board.state.offsets[k]
            if board.cells[near].kind != EMPTY and near not in pins and not erase(board, near):
                return False
    for pin in range(4):
        if not force_copy(board, pins[pin], v if pin & 1 else u):
            return False
    for row in body:
        edit(board, middle + offset_of(board, row), BODY, u, v, row)
    return True
