"""Mend a layout: join the pieces of each changed chain, and give every edge its contact."""

from __future__ import annotations

import numpy as np

from pulser_tlsg.embedding.compact.board import (
    BALL,
    BODY,
    COPY,
    EMPTY,
    NEGATION,
    NONE,
    Board,
    cost,
    mark_changed,
    pin_of,
    put,
)
from pulser_tlsg.embedding.compact.tools import (
    Record,
    below,
    chance,
    dequeue,
    enqueue,
    inner,
    shuffle,
)

# A step's price in the search. Noise varies the route, and a contact made in passing is a bargain.
_STEP, _NOISE, _BARGAIN = 16, 8, 20
_LONGEST_ROUTE = 40
_FAR = 1 << 20
_BLOCKED, _OPEN, _GOAL = -1, 0, 1 << 8

Hexagon = tuple[int, int, int, int, int, int]
"""The least and the greatest q, r and q + r of some sites."""


@inner
def _flood(board: Board, start: int, since: int) -> int:
    """Give a new number to the piece of a copy. Returns its size, or NONE if it has a loop."""
    cells, state, stack = board.cells, board.state, board.scratch
    state.pieces += 1
    cells[start].piece, stack[0], stack[1] = state.pieces, start, NONE
    top, size = 2, 0
    while top:
        top -= 2
        site, parent = stack[top], stack[top + 1]
        size += 1
        for k in range(6):
            joint, beyond = site + state.steps[k], site
            if cells[joint].kind == NEGATION:
                for turn in range(2, 5):
                    if cells[joint + state.steps[(k + 3 + turn) % 6]].kind == COPY:
                        beyond = joint + state.steps[(k + 3 + turn) % 6]
            elif cells[joint].kind == BODY and not _same_crossing_before(board, site, k):
                for pin in range(4):
                    if pin_of(board, joint, pin) == site:
                        beyond = pin_of(board, joint, pin ^ 2)
            if beyond == site:
                continue
            if beyond == parent:
                parent = NONE
            elif cells[beyond].piece > since:
                return NONE
            else:
                cells[beyond].piece, stack[top], stack[top + 1] = state.pieces, beyond, site
                top += 2
    state.work += size
    return size


@inner
def _same_crossing_before(board: Board, pin: int, direction: int) -> bool:
    """Whether the pin touches the same crossing in an earlier direction."""
    steps, first = board.state.steps, np.int64(0)
    for k in range(direction):
        if board.cells[pin + steps[k]].kind == BODY and (
            pin_of(board, pin + steps[k], first) == pin_of(board, pin + steps[direction], first)
            and pin_of(board, pin + steps[k], first + 1)
            == pin_of(board, pin + steps[direction], first + 1)
        ):
            return True
    return False


@inner
def _number_pieces(board: Board, vertex: int) -> tuple[int, int]:
    """The number of a chain's pieces, NONE if one has a loop, and a piece that tends to be small."""
    since, site = board.state.pieces, board.chains[vertex].head
    chosen, least = NONE, np.inf
    while site != NONE:
        if board.cells[site].piece <= since:
            size = _flood(board, site, since)
            if size == NONE:
                return NONE, NONE
            score = size * chance(board.state)
            if score < least:
                chosen, least = board.state.pieces, score
        site = np.int64(board.cells[site].next)
    return board.state.pieces - since, chosen


@inner
def _as_copy(board: Board, site: int, vertex: int, target: int, negation: int) -> int:
    """_BLOCKED, or the contacts that a copy here would add, plus _GOAL if one is the target's."""
    if board.cells[site].crowd == 0:
        return _OPEN
    found = _OPEN
    for k in range(6):
        near = site + board.state.steps[k]
        other = board.cells[near]
        if other.kind == EMPTY or near == negation:
            continue
        pair = board.pairs[vertex, other.owner]
        if other.kind != COPY or not pair.adjacent:
            return _BLOCKED
        found = found | _GOAL if other.owner == target else found + (pair.contacts == 0)
    return found


@inner
def _as_negation(board: Board, site: int, vertex: int, piece: int, copy: int) -> int:
    """Whether a negation may follow this copy: _GOAL if it reaches another piece of the chain."""
    others = board.cells[site].crowd - (board.cells[copy].kind != EMPTY)
    if others == 0:
        return _OPEN
    if others == 1 and piece != NONE:
        for k in range(6):
            near = site + board.state.steps[k]
            other = board.cells[near]
            if other.kind == COPY and near != copy:
                return _GOAL if other.owner == vertex and other.piece != piece else _BLOCKED
    return _BLOCKED


@inner
def _hexagon(board: Board, vertex: int, piece: int) -> Hexagon:
    """Bounds on the copies of a vertex outside one piece."""
    low_q = low_r = low_s = _FAR
    high_q = high_r = high_s = -_FAR
    site = board.chains[vertex].head
    while site != NONE:
        cell = board.cells[site]
        if cell.piece != piece:
            low_q, high_q = min(low_q, cell.q), max(high_q, cell.q)
            low_r, high_r = min(low_r, cell.r), max(high_r, cell.r)
            low_s, high_s = min(low_s, cell.q + cell.r), max(high_s, cell.q + cell.r)
        site = np.int64(cell.next)
    return low_q, high_q, low_r, high_r, low_s, high_s


@inner
def _atoms_to_go(cell: Record, bounds: Hexagon) -> int:
    """A lower bound on the atoms between a cell and a copy within the bounds."""
    q, r, s = cell.q, cell.r, cell.q + cell.r
    outside = max(bounds[0] - q, q - bounds[1], bounds[2] - r, r - bounds[3])
    return int(max(1, outside, bounds[4] - s, s - bounds[5]) - 1)


@inner
def _search(board: Board, vertex: int, piece: int, target: int, longest: int) -> int:
    """A* from a piece to the rest of its chain, or with piece NONE to a contact with the target.

    A node is 2·site for a copy and 2·site + 1 for a negation. Returns the last, or NONE.
    """
    cells, state, visits, heap = board.cells, board.state, board.visits, board.scratch
    state.search += 1
    state.queued = 0
    bounds, site = _hexagon(board, target, piece), board.chains[vertex].head
    while site != NONE:
        to_go = _atoms_to_go(cells[site], bounds)
        if (piece == NONE or cells[site].piece == piece) and to_go <= longest:
            visit = visits[2 * site]
            visit.search, visit.came_from, visit.length, visit.cost = state.search, NONE, 0, 0
            enqueue(state, heap, _FAR + _STEP * to_go + below(state, _NOISE), 2 * site)
        site = np.int64(cells[site].next)
    while state.queued:
        node = dequeue(state, heap)
        here, site = visits[node], node >> 1
        if here.search < 0:
            return node
        for k in range(6):
            near = site + state.steps[k]
            after, cell = 2 * near + 1 - (node & 1), cells[near]
            if cell.kind != EMPTY or cell.closed or abs(visits[after].search) == state.search:
                continue
            if here.came_from != NONE and _is_sharp(state, here.came_from >> 1, site, k):
                continue
            to_go = _atoms_to_go(cell, bounds)
            if here.length + 1 + to_go > longest:
                continue
            if node & 1:
                found = _as_copy(board, near, vertex, target, site)
            else:
                found = _as_negation(board, near, vertex, piece, site)
            if found == _BLOCKED:
                continue
            visit = visits[after]
            # A goal is told by its sign.
            visit.search = -state.search if found & _GOAL else state.search
            visit.came_from, visit.length = node, here.length + 1
            visit.cost = here.cost + _STEP + below(state, _NOISE) - _BARGAIN * (found % _GOAL > 0)
            enqueue(state, heap, _FAR + visit.cost + _STEP * to_go, after)
    return NONE


@inner
def _is_sharp(state: Record, before: int, site: int, direction: int) -> bool:
    """Whether a step in this direction would touch the atom before."""
    back = before - site
    steps = state.steps
    return bool(
        back == steps[direction] or back == steps[direction - 1] or back == steps[direction - 5]
    )


@inner
def _route(board: Board, vertex: int, piece: int, target: int, ceiling: float) -> bool:
    """Search, and lay the atoms from the far end back. Fails if the route touches itself."""
    longest = int(min(ceiling - cost(board.state), _LONGEST_ROUTE))
    node = _search(board, vertex, piece, target, longest) if longest > 0 else NONE
    if node == NONE:
        return False
    after = NONE
    while board.visits[node].came_from != NONE:
        site, before = node >> 1, np.int64(board.visits[node].came_from)
        cell = board.cells[site]
        if cell.kind != EMPTY:
            return False
        if node & 1:
            if cell.crowd != 1 + (board.visits[before].came_from == NONE):
                return False
            put(board, site, np.int64(NEGATION), vertex)
        else:
            if _as_copy(board, site, vertex, target, after) == _BLOCKED:
                return False
            put(board, site, np.int64(COPY), vertex)
            _mark_touched(board, site)
        node, after = before, site
    return True


@inner
def _mark_touched(board: Board, site: int) -> None:
    """A second contact may leave a branch of the other chain with nothing to do."""
    for k in range(6):
        other = board.cells[site + board.state.steps[k]]
        if other.kind == COPY and board.pairs[board.cells[site].owner, other.owner].contacts > 1:
            mark_changed(board, np.int64(other.owner))


@inner
def _replant(board: Board, vertex: int) -> bool:
    """Start a chain that has no copy left near its last site, touching neighbours if it can."""
    state, none = board.state, np.int64(NONE)
    chosen, most = NONE, -1.0
    for k in range(BALL[3]):
        site = board.chains[vertex].last_site + state.around[k]
        if board.cells[site].kind == EMPTY and not board.cells[site].closed:
            contacts = _as_copy(board, site, vertex, none, none)
            score = contacts + 2.5 * chance(state)
            if contacts != _BLOCKED and score > most:
                chosen, most = site, score
    if chosen != NONE:
        put(board, chosen, np.int64(COPY), vertex)
    return chosen != NONE


@inner
def mend(board: Board, ceiling: float) -> bool:
    """Make the layout whole again in a random order. Gives up once the cost passes the ceiling."""
    state, changed, count = board.state, board.changed, board.state.changes
    shuffle(state, changed, count)
    for i in range(count):
        if board.chains[changed[i]].copies == 0 and not _replant(board, changed[i]):
            return False
    for i in range(count):
        while True:
            pieces, piece = _number_pieces(board, changed[i])
            if pieces == 1:
                break
            if pieces == NONE or not _route(board, changed[i], piece, changed[i], ceiling):
                return False
            if pieces == 2:
                break
    for i in range(count):
        u = changed[i]
        degree = board.neighbours[u, 0]
        start = below(state, degree)
        for j in range(degree):
            v = board.neighbours[u, 1 + (start + j) % degree]
            if board.pairs[u, v].contacts == 0:
                source, target = (u, v) if chance(state) < 0.5 else (v, u)
                if not _route(board, source, np.int64(NONE), target, ceiling):
                    return False
    return True
