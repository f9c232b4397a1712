"""Mend a layout: join the pieces of each changed chain, and give every edge its contact."""

from __future__ import annotations

import numpy as np

from pulser_tlsg.embedding.compact.board import BALL, BODY, COPY, EMPTY, NONE, Board, pin_of, put
from pulser_tlsg.embedding.compact.router import BLOCKED, as_copy, route
from pulser_tlsg.embedding.compact.tools import below, chance, inlined, inner, shuffle, wide


@inlined
def _across(board: Board, pin: int, body_site: int) -> int:
    """The pin opposite this one."""
    number = wide(0)
    while pin_of(board, body_site, number) != pin:
        number += 1
    return pin_of(board, body_site, number ^ 2)


@inner
def _flood(board: Board, start: int) -> int:
    """Give a new number to the piece of a copy. Returns its size, or NONE if it has a loop."""
    cells, state, found = board.cells, board.state, board.scratch
    state.pieces += 1
    cells[start].piece, found[0] = state.pieces, start
    done, count, link_ends = 0, 1, 0
    while done < count:
        site, crossed = found[done], (NONE, NONE)
        done += 1
        for k in range(6):
            near = site + state.steps[k]
            if cells[near].kind == BODY:
                near = _across(board, site, near)
                if near in crossed:
                    continue
                crossed = crossed[1], near
            elif cells[near].kind == EMPTY or cells[near].kind == cells[site].kind:
                continue
            link_ends += 1
            if cells[near].piece != state.pieces:
                cells[near].piece, found[count] = state.pieces, near
                count += 1
    state.work += count // 2
    return count if link_ends == 2 * (count - 1) else NONE


@inner
def _number_pieces(board: Board, vertex: int) -> tuple[int, int]:
    """How many pieces a chain has (NONE with a loop), and one of them, more often a small one."""
    since, site = board.state.pieces, board.chains[vertex].head
    chosen, least = NONE, np.inf
    while site != NONE:
        if board.cells[site].piece <= since:
            size = _flood(board, site)
            if size == NONE:
                return NONE, NONE
            score = size * chance(board.state)
            if score < least:
                chosen, least = board.state.pieces, score
        site = wide(board.cells[site].next)
    return board.state.pieces - since, chosen


@inner
def _replant(board: Board, vertex: int) -> bool:
    """Start a chain that has no copy left near its last site, touching neighbours if it can."""
    state = board.state
    chosen, most = NONE, -1.0
    for k in range(BALL[3]):
        site = board.chains[vertex].last_site + state.around[k]
        if board.cells[site].kind == EMPTY and not board.cells[site].closed:
            contacts = as_copy(board, site, vertex, NONE, NONE, NONE)
            score = contacts + 2.5 * chance(state)
            if contacts != BLOCKED and score > most:
                chosen, most = site, score
    if chosen != NONE:
        put(board, chosen, COPY, vertex)
    return chosen != NONE


@inner
def _join(board: Board, vertex: int, ceiling: float) -> bool:
    """Make one piece of a chain."""
    while True:
        pieces, piece = _number_pieces(board, vertex)
        if pieces == NONE or (pieces > 1 and not route(board, vertex, piece, vertex, ceiling)):
            return False
        if pieces <= 2:
            return True


@inner
def _touch_neighbours(board: Board, u: int, ceiling: float) -> bool:
    """Give each edge of a vertex its contact, by a branch of either chain."""
    degree = board.neighbours[u, 0]
    start = below(board.state, degree)
    for i in range(degree):
        v = board.neighbours[u, 1 + (start + i) % degree]
        if board.pairs[u, v].contacts == 0:
            source, target = (u, v) if chance(board.state) < 0.5 else (v, u)
            if not route(board, source, NONE, target, ceiling):
                return False
    return True


@inner
def mend(board: Board, ceiling: float) -> bool:
    """Make the layout whole again in a random order. Gives up once the cost passes the ceiling."""
    state, changed, count = board.state, board.changed, board.state.changes
    state.stuck = NONE
    shuffle(state, changed, count)
    for i in range(count):
        if board.chains[changed[i]].copies == 0 and not _replant(board, changed[i]):
            return False
    contacts_first = chance(state) < 0.5
    for contacts in (contacts_first, not contacts_first):
        for i in range(count):
            if contacts and not _touch_neighbours(board, changed[i], ceiling):
                return False
            if not contacts and not _join(board, changed[i], ceiling):
                return False
    return True
