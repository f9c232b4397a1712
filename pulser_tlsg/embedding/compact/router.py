"""Lay one wire of alternating negations and copies, by A* over sites and signs."""

from __future__ import annotations

from pulser_tlsg.embedding.compact.board import (
    COPY,
    EMPTY,
    NEGATION,
    NONE,
    Board,
    cost,
    mark_changed,
    put,
)
from pulser_tlsg.embedding.compact.tools import (
    Record,
    below,
    dequeue,
    enqueue,
    inlined,
    inner,
    wide,
)

# A step's price in the search. Noise varies the route, and a contact made in passing is a bargain.
_STEP, _NOISE, _BARGAIN = 16, wide(8), 24
_STEP_TO_GO = 19
_LONGEST_ROUTE = 40
_FAR = 1 << 20
BLOCKED, _OPEN, _GOAL = -1, 0, 1 << 8

Hexagon = tuple[int, int, int, int, int, int]
"""The least and the greatest q, r and q + r of some sites."""


@inlined
def as_copy(board: Board, site: int, vertex: int, piece: int, target: int, negation: int) -> int:
    """BLOCKED, or the contacts that a copy here would add, plus _GOAL if it ends the route."""
    if board.cells[site].crowd == 0:
        return _OPEN
    found = _OPEN
    for k in range(6):
        near = site + board.state.steps[k]
        other = board.cells[near]
        if other.kind == EMPTY or near == negation:
            continue
        pair = board.pairs[vertex, other.owner]
        if other.kind == COPY and pair.adjacent:
            found = found | _GOAL if other.owner == target else found + (pair.contacts == 0)
        elif other.kind == NEGATION and other.owner == vertex and board.state.may_fork:
            if piece == NONE or other.piece == piece or found & _GOAL:
                return BLOCKED
            found |= _GOAL
        else:
            return BLOCKED
    return found


@inlined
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
                return _GOAL if other.owner == vertex and other.piece != piece else BLOCKED
    return BLOCKED


@inlined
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
        site = wide(cell.next)
    return low_q, high_q, low_r, high_r, low_s, high_s


@inner
def _atoms_to_go(cell: Record, bounds: Hexagon) -> int:
    """A lower bound on the atoms between a cell and a copy within the bounds."""
    q, r, s = cell.q, cell.r, cell.q + cell.r
    outside = max(bounds[0] - q, q - bounds[1], bounds[2] - r, r - bounds[3])
    return int(max(1, outside, bounds[4] - s, s - bounds[5]) - 1)


@inlined
def _begin_at(board: Board, node: int, bounds: Hexagon) -> None:
    state, visit = board.state, board.visits[node]
    visit.search, visit.came_from, visit.length = state.search, NONE, 0
    visit.cost = below(state, _NOISE) + (node & 1) * int(state.fork_cost * _STEP)
    to_go = _atoms_to_go(board.cells[node >> 1], bounds)
    enqueue(state, board.scratch, _FAR + visit.cost + _STEP_TO_GO * to_go, node)


@inner
def _begin(board: Board, vertex: int, piece: int, bounds: Hexagon, longest: int) -> None:
    """Queue the copies that a wire may start from, and the bent negations that may fork."""
    cells, state, site = board.cells, board.state, board.chains[vertex].head
    state.search += 1
    state.queued = 0
    while site != NONE:
        cell = cells[site]
        if (piece == NONE or cell.piece == piece) and _atoms_to_go(cell, bounds) <= longest:
            _begin_at(board, 2 * site, bounds)
            for k in range(6 * state.may_fork):
                near = site + state.steps[k]
                # A bend is seen from both its copies, and turns left from just one.
                bends = cells[near + state.steps[k - 5]].kind == COPY
                if bends and cells[near].kind == NEGATION and cells[near].crowd == 2:
                    _begin_at(board, 2 * near + 1, bounds)
        site = wide(cell.next)


@inner
def _search(board: Board, vertex: int, piece: int, target: int, longest: int) -> int:
    """The last node of a short route of at most ``longest`` atoms, or NONE.

    A node is 2·site for a copy and 2·site + 1 for a negation.
    """
    cells, state, visits = board.cells, board.state, board.visits
    bounds, closest = _hexagon(board, target, piece), _FAR
    _begin(board, vertex, piece, bounds, longest)
    while state.queued:
        node = dequeue(state, board.scratch)
        here, site = visits[node], node >> 1
        if here.search < 0:
            return node
        if _atoms_to_go(cells[site], bounds) < closest:
            closest, state.stuck = _atoms_to_go(cells[site], bounds), site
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
                found = as_copy(board, near, vertex, piece, target, site)
            else:
                found = _as_negation(board, near, vertex, piece, site)
            if found == BLOCKED:
                continue
            visit = visits[after]
            # A goal is told by its sign.
            visit.search = -state.search if found & _GOAL else state.search
            visit.came_from, visit.length = node, here.length + 1
            visit.cost = here.cost + _STEP + below(state, _NOISE) - _BARGAIN * (found % _GOAL > 0)
            enqueue(state, board.scratch, _FAR + visit.cost + _STEP_TO_GO * to_go, after)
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
def route(board: Board, vertex: int, piece: int, target: int, ceiling: float) -> bool:
    """Join a piece to the rest of its chain, or with piece NONE, the chain to the target's.

    Fails if there is no route that keeps the cost under the ceiling, or if it touches itself.
    """
    longest = int(min(ceiling - cost(board.state), _LONGEST_ROUTE))
    node = _search(board, vertex, piece, target, longest) if longest > 0 else NONE
    if node == NONE:
        return False
    after = board.state.stuck = NONE
    while board.visits[node].came_from != NONE:
        site, before = node >> 1, wide(board.visits[node].came_from)
        cell = board.cells[site]
        if cell.kind != EMPTY:
            return False
        if node & 1:
            if cell.crowd != 1 + (board.visits[before].came_from == NONE):
                return False
            put(board, site, NEGATION, vertex)
        else:
            if as_copy(board, site, vertex, piece, target, after) == BLOCKED:
                return False
            put(board, site, COPY, vertex)
            _mark_touched(board, site)
        node, after = before, site
    return True


@inner
def _mark_touched(board: Board, site: int) -> None:
    """A second contact may leave a branch of the other chain with nothing to do."""
    for k in range(6):
        other = board.cells[site + board.state.steps[k]]
        if other.kind == COPY and board.pairs[board.cells[site].owner, other.owner].contacts > 1:
            mark_changed(board, wide(other.owner))
