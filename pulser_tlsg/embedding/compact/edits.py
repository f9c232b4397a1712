"""Edits that keep the rules of the board, though they may break chains and lose contacts."""

from __future__ import annotations

from pulser_tlsg.embedding.compact.board import (
    BODY,
    COPY,
    EMPTY,
    NEGATION,
    NONE,
    Board,
    edit,
    offset_of,
    put,
    take,
)
from pulser_tlsg.embedding.compact.poses import FREE, WITH_EDGE
from pulser_tlsg.embedding.compact.tools import below, inlined, inner, wide


@inlined
def crossing_at(board: Board, site: int) -> int:
    """A body site of a crossing that this atom belongs to, or NONE."""
    if board.cells[site].kind == BODY:
        return site
    if board.cells[site].kind == COPY:
        for k in range(6):
            if board.cells[site + board.state.steps[k]].kind == BODY:
                return int(site + board.state.steps[k])
    return NONE


@inner
def erase(board: Board, site: int) -> bool:
    """Empty a site, and take a copy's negations with it. Refuses crossings and closed sites."""
    kind = board.cells[site].kind
    if kind == EMPTY:
        return True
    if board.cells[site].closed or crossing_at(board, site) != NONE:
        return False
    take(board, site)
    if kind == COPY:
        for k in range(6):
            other = board.cells[site + board.state.steps[k]]
            if other.kind == NEGATION and other.crowd < 2:
                take(board, site + board.state.steps[k])
    return True


@inner
def dissolve(board: Board, body_site: int) -> None:
    """Take a crossing's body away, and leave its pins as plain copies."""
    part = wide(board.cells[body_site].part)
    middle, first = body_site - offset_of(board, part), board.parts[part].first
    for row in range(first + 4, first + board.parts[part].size):
        take(board, middle + offset_of(board, row))


@inner
def force_copy(board: Board, site: int, vertex: int) -> bool:
    """Have a copy on a site, and erase what is in its way, unless that is a crossing."""
    cell = board.cells[site]
    if cell.kind == COPY and cell.owner == vertex:
        return True
    if cell.closed or not erase(board, site):
        return False
    for k in range(6):
        near = site + board.state.steps[k]
        other = board.cells[near]
        welcome = other.kind == COPY and board.pairs[vertex, other.owner].adjacent
        if not (welcome or erase(board, near)):
            return False
    put(board, site, COPY, vertex)
    return True


@inner
def random_pose(board: Board, u: int, v: int) -> int:
    """A pose of the best kind of crossing that these two vertices can use."""
    kind = WITH_EDGE if board.pairs[u, v].adjacent and board.choices[WITH_EDGE, 0] else FREE
    return int(board.choices[kind, 1 + below(board.state, board.choices[kind, 0])])


@inner
def stamp(board: Board, middle: int, pose: int, u: int, v: int) -> bool:
    """Force a crossing into place. Copies that lie on its pins stay, and so can be shared."""
    if board.cells[middle].closed:
        return False
    pins = (
        middle + offset_of(board, pose),
        middle + offset_of(board, pose + 1),
        middle + offset_of(board, pose + 2),
        middle + offset_of(board, pose + 3),
    )
    body = range(pose + 4, pose + board.parts[pose].size)
    for row in body:
        site = middle + offset_of(board, row)
        if board.cells[site].closed:
            return False
        for k in range(7):
            near = site + board.state.around[k]
            if board.cells[near].kind != EMPTY and near not in pins and not erase(board, near):
                return False
    for pin in range(4):
        if not force_copy(board, pins[pin], v if pin & 1 else u):
            return False
    for row in body:
        edit(board, middle + offset_of(board, row), BODY, u, v, row)
    return True


@inlined
def _spare_end(board: Board, site: int) -> int:
    """For a copy that its chain can do without: the copy before it, or itself if it is alone."""
    cells, steps, vertex = board.cells, board.state.steps, board.cells[site].owner
    if cells[site].kind != COPY or board.chains[vertex].copies == 1:
        return NONE
    negation = NONE
    for k in range(6):
        other = cells[site + steps[k]]
        if other.kind == BODY or (other.kind == NEGATION and negation != NONE):
            return NONE
        if other.kind == NEGATION:
            negation = site + steps[k]
        elif other.kind == COPY:
            here = 0
            for j in range(6):
                third = cells[site + steps[j]]
                here += third.kind == COPY and third.owner == other.owner
            if here == board.pairs[vertex, other.owner].contacts:
                return NONE
    if negation != NONE and cells[negation].crowd == 2:
        for k in range(6):
            if cells[negation + steps[k]].kind == COPY and negation + steps[k] != site:
                return int(negation + steps[k])
    return site


@inner
def prune(board: Board, depth: int) -> None:
    """Cut up to ``depth`` copies off each end of the changed chains that serves no edge."""
    state = board.state
    for i in range(state.changes):
        site, ends = board.chains[board.changed[i]].head, 0
        while site != NONE:
            state.work += 1
            if _spare_end(board, site) != NONE:
                board.scratch[ends] = site
                ends += 1
            site = wide(board.cells[site].next)
        start = below(state, ends)
        for j in range(ends):
            site = board.scratch[(start + j) % ends]
            for _ in range(depth):
                before = _spare_end(board, site)
                if before == NONE:
                    break
                erase(board, site)
                site = before
