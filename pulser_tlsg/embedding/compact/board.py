"""A layout on a patch of the lattice, with its cost kept up to date and its changes undoable.

Between moves, every negation touches two copies of its chain (three in a fork, which is the
branch gadget) and nothing else, the body of a crossing touches its own pins and nothing else, and
copies touch only along edges. A site is an index into a rhombus of cells, whose rim is closed so
that no look around a site leaves it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.compact.poses import FULL_CHARGE, Catalogue
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import (
    YES,
    Integers,
    Record,
    Table,
    entry,
    inlined,
    inner,
    new_state,
    wide,
)
from pulser_tlsg.lattice import TRIANGULAR

EMPTY, COPY, NEGATION, BODY = map(wide, range(4))
NONE = wide(-1)
RIM = 8

# Offsets by rising distance. The first BALL[k] lie within 0, 1, √3, 2, √7, 3, √12 and √13.
_AROUND = sorted(
    ((q, r) for q in range(-4, 5) for r in range(-4, 5)),
    key=lambda site: site[0] ** 2 + site[0] * site[1] + site[1] ** 2,
)[:55]
BALL = np.array([1, 7, 13, 19, 31, 37, 43, 55])
_TAIL_STEPS = 64
_TAILS = np.array(
    [round(_TAIL_STEPS * 27 / (q * q + q * r + r * r) ** 3) if q or r else 0 for q, r in _AROUND]
)
_FIRST_TAIL, _LAST_TAIL = 7, 37
CROSSTALK_UNIT = _TAIL_STEPS * FULL_CHARGE**2
"""The crosstalk of two copies at √3 spacings, V/27."""

_ATOM_FIELDS = [("kind", "i1"), ("owner", "i2"), ("partner", "i2"), ("part", "i4")]
ATOM = np.dtype([("q", "i4"), ("r", "i4"), *_ATOM_FIELDS], align=True)
"""An atom off the board. One of a body has two vertices, and its row in the catalogue's parts."""
_PLACED = np.dtype([("site", "i8"), *_ATOM_FIELDS], align=True)
_CELL = np.dtype(
    [
        *_ATOM_FIELDS,
        ("closed", "?"),
        ("crowd", "i1"),  # occupied neighbours
        ("q", "i2"),
        ("r", "i2"),
        ("pull", "f4"),
        ("slot", "i4"),  # in Board.sites
        ("next", "i4"),  # in the list of its chain's copies
        ("previous", "i4"),
        ("piece", "i8"),
    ],
    align=True,
)
_CHARGE = np.dtype([("owner", "i2"), ("partner", "i2"), ("first", "i2"), ("second", "i2")], True)
_CHAIN = np.dtype([("head", "i8"), ("copies", "i8"), ("last_site", "i8"), ("changed", "?")], True)
_PAIR = np.dtype([("adjacent", "?"), ("contacts", "i2"), ("crosstalk", "i4")], align=True)
_VISIT = np.dtype([("search", "i8"), ("came_from", "i4"), ("length", "i2"), ("cost", "i2")], True)
_TOTALS = [("atoms", "i8"), ("forks", "i8"), ("crosstalk", "i8"), ("pull", "f8")]
_SETTINGS = [
    ("crosstalk_weight", "f8"),
    ("may_fork", "?"),
    ("fork_cost", "f8"),
    ("first_fork_cost", "f8"),
]
_MOVE = [
    ("logged", "i8"),
    ("changes", "i8"),
    ("settled", "?"),  # whether the crosstalk counts this move's edits
    ("stuck", "i8"),  # how far the last failed route got
    ("pieces", "i8"),  # the last number given to a piece or a region
    ("search", "i8"),
]
_GEOMETRY = [("width", "i8"), ("steps", "i8", 6), ("around", "i8", len(_AROUND))]
_STATE = [*_TOTALS, *_SETTINGS, *_MOVE, *_GEOMETRY, ("best_cost", "f8"), ("best_atoms", "i8")]


class Board(NamedTuple):
    """All that the kernels read and write."""

    state: Record
    cells: Table
    charges: Table
    """For each site, how the atom that the crosstalk counts there follows its two vertices."""
    chains: Table
    pairs: Table
    neighbours: Integers
    parts: Table
    choices: Integers
    sites: Integers
    """The first ``state.atoms`` are the occupied sites."""
    changed: Integers
    """The first ``state.changes`` are the vertices whose chains this move has touched."""
    log: Table
    """What the first ``state.logged`` edits of this move replaced."""
    visits: Table
    scratch: Integers


def new_board(task: Task, crossings: Catalogue, radius: int, rng: np.random.Generator) -> Board:
    """An empty board that is open for |q|, |r| ≤ radius."""
    width = 2 * (radius + RIM) + 1
    state = new_state(_STATE, rng)
    state["width"], state["best_cost"] = width, np.inf
    state["steps"] = [q + r * width for q, r in TRIANGULAR.steps]
    state["around"] = [q + r * width for q, r in _AROUND]
    cells = np.zeros(width**2, _CELL)
    r, q = np.array(np.divmod(np.arange(width**2), width)) - radius - RIM
    cells["q"], cells["r"], cells["closed"] = q, r, np.maximum(abs(q), abs(r)) > radius
    chains = np.zeros(task.order, _CHAIN)
    chains["head"], chains["last_site"] = NONE, len(cells) // 2
    pairs = np.zeros((task.order, task.order), _PAIR)
    pairs["adjacent"] = task.adjacent
    return Board(
        state,
        cells,
        np.zeros(len(cells), _CHARGE),
        chains,
        pairs,
        task.neighbours,
        crossings.parts,
        crossings.choices,
        sites=np.zeros(len(cells), np.int64),
        changed=np.zeros(task.order, np.int64),
        log=np.zeros(8 * len(cells), _PLACED),
        visits=np.zeros(2 * len(cells), _VISIT),
        scratch=np.zeros(2 * len(cells) + 1, np.int64),
    )


def room_for_atoms(board: Board) -> Table:
    """An array that holds any layout of this board, for `keep_if_best` and for moves."""
    return np.zeros(len(board.cells), ATOM)


@entry
def cost(state: Record) -> float:
    """Atoms, plus their pull to the middle, plus forks and the crosstalk between strangers."""
    crosstalk = state.crosstalk_weight * state.crosstalk / CROSSTALK_UNIT
    forks = state.fork_cost * state.forks + state.first_fork_cost * (state.forks > 0)
    return float(state.atoms + state.pull + forks + crosstalk)


@inlined
def site_at(board: Board, q: int, r: int) -> int:
    """The site of these coordinates."""
    return int(len(board.cells) // 2 + q + r * board.state.width)


@inlined
def offset_of(board: Board, part: int) -> int:
    """From the middle of a crossing to one of its atoms."""
    return int(board.parts[part].q + board.parts[part].r * board.state.width)


@inlined
def pin_of(board: Board, body_site: int, pin: int) -> int:
    """The site of a pin of the crossing whose body has this site."""
    part = wide(board.cells[body_site].part)
    return body_site - offset_of(board, part) + offset_of(board, board.parts[part].first + pin)


@inlined
def mark_changed(board: Board, vertex: int) -> None:
    """Have the vertex's chain looked at before the move ends."""
    if not board.chains[vertex].changed:
        board.chains[vertex].changed = True
        board.changed[board.state.changes] = vertex
        board.state.changes += 1


@inner
def _couple(state: Record, pairs: Table, u: int, v: int, amount: int) -> None:
    pair = pairs[min(u, v), max(u, v)]
    if u != v and not pair.adjacent:
        state.crosstalk += abs(pair.crosstalk + amount) - abs(pair.crosstalk)
        pair.crosstalk += amount


@inner
def _count_tails(state: Record, charges: Table, pairs: Table, site: int, sign: int) -> None:
    """Add or take away an atom's crosstalk. What a crossing does to its own wires is left out."""
    here = charges[site]
    if here.first == 0 and here.second == 0:
        return
    state.work += 2
    for k in range(_FIRST_TAIL, _LAST_TAIL):
        other = charges[site + state.around[k]]
        if other.first == 0 and other.second == 0:
            continue
        u, v, x, y = wide(here.owner), wide(here.partner), wide(other.owner), wide(other.partner)
        if u != x and u != y and v != x and v != y:
            tail = sign * _TAILS[k]
            _couple(state, pairs, u, x, tail * here.first * other.first)
            if u != v or x != y:
                _couple(state, pairs, u, y, tail * here.first * other.second)
                _couple(state, pairs, v, x, tail * here.second * other.first)
                _couple(state, pairs, v, y, tail * here.second * other.second)


@inner
def settle_crosstalk(board: Board) -> None:
    """Bring the crosstalk up to date with this move. Most moves fail before they need it."""
    state = board.state
    for i in range(state.logged):
        site = board.log[i].site
        cell, counted = board.cells[site], board.charges[site]
        first, second = FULL_CHARGE * ((cell.kind == COPY) - (cell.kind == NEGATION)), 0
        if cell.kind == BODY:
            first, second = board.parts[cell.part].charges[0], board.parts[cell.part].charges[1]
        same_vertices = counted.owner == cell.owner and counted.partner == cell.partner
        if not (same_vertices and counted.first == first and counted.second == second):
            _count_tails(state, board.charges, board.pairs, site, wide(-1))
            counted.owner, counted.partner = cell.owner, cell.partner
            counted.first, counted.second = first, second
            _count_tails(state, board.charges, board.pairs, site, wide(1))
    state.settled = True


@inlined
def _count(board: Board, site: int, sign: int) -> None:
    """Enter an atom into the totals, or with sign -1 take it out."""
    state, cell = board.state, board.cells[site]
    state.atoms += sign
    state.pull += sign * cell.pull
    state.forks += sign * (cell.kind == NEGATION and cell.crowd == 3)
    state.work += 1
    for k in range(6):
        other = board.cells[site + state.steps[k]]
        other.crowd += sign
        state.forks += sign * (other.kind == NEGATION and other.crowd == 2 + (sign > 0))
        if cell.kind == COPY and other.kind == COPY:
            board.pairs[cell.owner, other.owner].contacts += sign
            board.pairs[other.owner, cell.owner].contacts += sign


@inner
def _write(board: Board, site: int, atom: Record) -> None:
    """Empty a site, or fill an empty one."""
    cells, cell = board.cells, board.cells[site]
    sign = -1 if atom.kind == EMPTY else 1
    if sign > 0:
        cell.kind, cell.owner = atom.kind, atom.owner
        cell.partner, cell.part = atom.partner, atom.part
    _count(board, site, sign)
    if sign > 0:
        cell.slot = board.state.atoms - 1
        board.sites[cell.slot] = site
    else:
        board.sites[cell.slot] = board.sites[board.state.atoms]
        cells[board.sites[cell.slot]].slot = cell.slot
    if cell.kind == COPY:
        chain = board.chains[cell.owner]
        chain.copies += sign
        if sign > 0:
            cell.previous, cell.next = NONE, chain.head
        if cell.next != NONE:
            cells[cell.next].previous = site if sign > 0 else cell.previous
        if cell.previous != NONE:
            cells[cell.previous].next = cell.next
        else:
            chain.head = site if sign > 0 else cell.next
    cell.kind = atom.kind


@inner
def edit(board: Board, site: int, kind: int, owner: int, partner: int, part: int) -> None:
    """Fill an empty site, or empty a full one, whatever the rules say."""
    cell, row = board.cells[site], board.log[board.state.logged]
    board.state.logged += 1
    was = cell.kind
    row.site, row.kind, row.owner, row.partner, row.part = site, kind, owner, partner, part
    _write(board, site, row)
    row.kind = was
    board.chains[owner].last_site = site
    mark_changed(board, owner)
    mark_changed(board, partner)


@inlined
def put(board: Board, site: int, kind: int, owner: int) -> None:
    """Put a copy or a negation on an empty site."""
    edit(board, site, kind, owner, owner, wide(0))


@inlined
def take(board: Board, site: int) -> None:
    """Take one atom away."""
    cell = board.cells[site]
    owner, partner, part = wide(cell.owner), wide(cell.partner), wide(cell.part)
    edit(board, site, EMPTY, owner, partner, part)


@inner
def end_move(board: Board, accepted: bool) -> None:
    """Keep the edits of this move, or undo them."""
    state = board.state
    if not accepted:
        for i in range(state.logged - 1, -1, -1):
            _write(board, board.log[i].site, board.log[i])
    if accepted != state.settled:
        settle_crosstalk(board)
    state.settled = False
    for i in range(state.changes):
        board.chains[board.changed[i]].changed = False
    state.logged = state.changes = 0


@inner
def read_atom(cell: Record, atom: Record) -> None:
    """Copy what stands on a cell."""
    atom.q, atom.r, atom.kind = cell.q, cell.r, cell.kind
    atom.owner, atom.partner, atom.part = cell.owner, cell.partner, cell.part


@inner
def keep_if_best(board: Board, best: Table) -> None:
    """Copy the layout into ``best`` if it is the cheapest yet."""
    state = board.state
    if cost(state) < state.best_cost - 1e-6:
        state.best_cost, state.best_atoms = cost(state), state.atoms
        for i in range(state.atoms):
            read_atom(board.cells[board.sites[i]], best[i])


@entry
def load(board: Board, atoms: Table) -> None:
    """Put a layout on an empty board."""
    for i in range(len(atoms)):
        atom = atoms[i]
        site, kind = site_at(board, wide(atom.q), wide(atom.r)), wide(atom.kind)
        edit(board, site, kind, wide(atom.owner), wide(atom.partner), wide(atom.part))
    end_move(board, YES)
