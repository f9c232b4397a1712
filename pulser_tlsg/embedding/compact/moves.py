"""Anneal a layout by ruin and recreate: damage a small part, mend it, and keep or undo that."""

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
    end_move,
    keep_if_best,
    offset_of,
    pin_of,
    put,
    read_atom,
    site_at,
)
from pulser_tlsg.embedding.compact.edits import (
    crossing_at,
    dissolve,
    erase,
    force_copy,
    prune,
    random_pose,
    stamp,
)
from pulser_tlsg.embedding.compact.poses import WITH_EDGE
from pulser_tlsg.embedding.compact.router import mend
from pulser_tlsg.embedding.compact.tools import (
    Record,
    Table,
    below,
    chance,
    entry,
    inner,
    tolerance,
)

_WHOLE = 1 << 20


@inner
def _squared_distance(a: Record, q: int, r: int) -> int:
    q, r = a.q - q, a.r - r
    return q * q + q * r + r * r


@inner
def _clear_ball(board: Board, centre: int, size: int) -> None:
    """Erase the ``size`` sites nearest to a centre, but for crossings."""
    for k in range(size):
        erase(board, centre + board.state.around[k])


@inner
def _clear_chain(board: Board, centre: int, vertex: int) -> None:
    """Erase the copies of one vertex near a centre. If that is all, it may restart elsewhere."""
    state = board.state
    for k in range(BALL[7]):
        cell = board.cells[centre + state.around[k]]
        if cell.kind == COPY and cell.owner == vertex:
            erase(board, centre + state.around[k])
    if chance(state) < 0.3:
        neighbour = board.neighbours[vertex, 1 + below(state, board.neighbours[vertex, 0])]
        site = board.chains[neighbour].head
        for _ in range(below(state, board.chains[neighbour].copies)):
            site = np.int64(board.cells[site].next)
        if site != NONE:
            board.chains[vertex].last_site = site


@inner
def _move_crossing(board: Board, body_site: int) -> bool:
    """Put a crossing back a little shifted or turned: the pose of a few that moves its pins least."""
    state, cells = board.state, board.cells
    u, v = np.int64(cells[body_site].owner), np.int64(cells[body_site].partner)
    part = np.int64(cells[body_site].part)
    old, middle = np.int64(board.parts[part].first), body_site - offset_of(board, part)
    pose, least = old, _WHOLE
    if chance(state) < 0.7:
        for _ in range(2 + below(state, 12)):
            other = random_pose(board, u, v)
            distance = _pin_distance(board.parts, old, other)
            if distance < least:
                pose, least = other, distance
    dissolve(board, body_site)
    for pin in range(4):
        erase(board, middle + offset_of(board, old + pin))
    if chance(state) < 0.1:
        return True
    return stamp(board, middle + state.around[below(state, BALL[1 + below(state, 3)])], pose, u, v)


@inner
def _pin_distance(parts: Table, old: int, new: int) -> int:
    total = 0
    for wire in range(2):
        kept = turned = 0
        for pin in range(wire, 4, 2):
            q, r = np.int64(parts[old + pin].q), np.int64(parts[old + pin].r)
            kept += _squared_distance(parts[new + pin], q, r)
            turned += _squared_distance(parts[new + (pin ^ 2)], q, r)
        total += min(kept, turned)
    return total


@inner
def _add_crossing(board: Board, site: int) -> bool:
    """Let a chain cross a neighbour's that is close by."""
    state, u = board.state, np.int64(board.cells[site].owner)
    for _ in range(8):
        other = board.cells[site + state.around[below(state, BALL[3])]]
        if other.kind != EMPTY and board.pairs[u, other.owner].adjacent:
            v = np.int64(other.owner)
            _clear_ball(board, site, BALL[below(state, 5)])
            middle = site + state.around[below(state, BALL[1])]
            return stamp(board, middle, random_pose(board, u, v), u, v)
    return False


@inner
def _lift(board: Board, centre: int, lifted: Table) -> int:
    """Take a disc or a half disc of atoms off the board, with the crossings centred in it."""
    state, cells = board.state, board.cells
    q, r = np.int64(cells[centre].q), np.int64(cells[centre].r)
    squared_radius = 3 * (1 + state.atoms) ** (chance(state) ** 1.5)
    # Mostly the half that faces outwards, so that it can close in on the rest.
    along_q = 2 * q + r + 8 * (chance(state) - 0.5)
    along_r = 2 * r + q + 8 * (chance(state) - 0.5)
    if chance(state) < 0.3:
        along_q, along_r = chance(state) - 0.5, chance(state) - 0.5
    count = 0
    state.work += state.atoms // 16
    for i in range(state.atoms):
        cell = cells[board.sites[i]]
        if cell.kind == BODY and cell.part != board.parts[cell.part].first + 4:
            continue
        outwards = (cell.q - q) * along_q + (cell.r - r) * along_r
        if outwards >= 0 and _squared_distance(cell, q, r) <= squared_radius:
            read_atom(cell, lifted[count])
            count += 1
    for i in range(count):
        if lifted[i].kind == BODY:
            site = site_at(board, np.int64(lifted[i].q), np.int64(lifted[i].r))
            pins = (
                pin_of(board, site, np.int64(0)),
                pin_of(board, site, np.int64(1)),
                pin_of(board, site, np.int64(2)),
                pin_of(board, site, np.int64(3)),
            )
            dissolve(board, site)
            for pin in pins:
                erase(board, pin)
    for i in range(count):
        if not erase(board, site_at(board, np.int64(lifted[i].q), np.int64(lifted[i].r))):
            lifted[i].kind = EMPTY
    return count


@inner
def _shift_region(board: Board, centre: int, lifted: Table) -> bool:
    """Move many atoms by one step or two, mostly inwards. This closes gaps that no wire can."""
    state, cells, origin = board.state, board.cells, np.int64(0)
    shift = state.around[1 + below(state, BALL[3] - 1)]
    other = state.around[1 + below(state, BALL[1] - 1)]
    if _squared_distance(cells[centre + other], origin, origin) < _squared_distance(
        cells[centre + shift], origin, origin
    ):
        shift = other
    count = _lift(board, centre, lifted)
    for kind in (BODY, COPY, NEGATION):
        for i in range(count):
            atom = lifted[i]
            if atom.kind != kind:
                continue
            site = site_at(board, np.int64(atom.q), np.int64(atom.r)) + shift
            owner, part = np.int64(atom.owner), np.int64(atom.part)
            if kind == BODY:
                middle = site - offset_of(board, part)
                if not stamp(board, middle, part - 4, owner, np.int64(atom.partner)):
                    return False
            elif kind == COPY:
                force_copy(board, site, owner)
            elif _joins_two_copies(board, site, owner):
                put(board, site, np.int64(NEGATION), owner)
    return True


@inner
def _joins_two_copies(board: Board, site: int, vertex: int) -> bool:
    cell, copies = board.cells[site], 0
    for k in range(6):
        other = board.cells[site + board.state.steps[k]]
        copies += other.kind == COPY and other.owner == vertex
    return bool(cell.kind == EMPTY and not cell.closed and cell.crowd == 2 and copies == 2)


@inner
def _ruin(board: Board, lifted: Table) -> bool:
    """Make one random kind of damage near a random atom."""
    state = board.state
    site = board.sites[below(state, state.atoms)]
    draw, body_site = chance(state), crossing_at(board, site)
    if draw < state.tune[0]:
        state.move = 0
        return _shift_region(board, site, lifted)
    if body_site != NONE and chance(state) < state.tune[1]:
        state.move = 1
        if chance(state) < 0.3:
            _clear_ball(board, site, BALL[1 + below(state, 4)])
        return _move_crossing(board, body_site)
    if draw < state.tune[0] + state.tune[2] and board.choices[WITH_EDGE, 0]:
        state.move = 2
        return _add_crossing(board, site)
    if draw > 1 - state.tune[3]:
        state.move = 3
        _clear_chain(board, site, np.int64(board.cells[site].owner))
    else:
        state.move = 4
        size = BALL[int(state.tune[4] * chance(state) ** state.tune[5])]
        _clear_ball(board, site + state.around[below(state, min(size, BALL[1]))], size)
    return bool(state.logged)


@entry
def anneal(board: Board, best: Table, lifted: Table, temperature: float, work: int) -> None:
    """Make moves until this much work is done, and keep the cheapest layout in ``best``."""
    state = board.state
    keep_if_best(board, best)
    stop = state.work + work
    while state.work < stop:
        w0, c0 = state.work, cost(state)
        state.work += 8
        ceiling = cost(state) + tolerance(state, temperature)
        accepted = _ruin(board, lifted)
        if accepted:
            prune(board, int(state.tune[6] * chance(state) ** 2))
            # The last pruning may win some atoms back.
            accepted = mend(board, ceiling + state.tune[7])
        if accepted:
            prune(board, np.int64(_WHOLE))
            accepted = cost(state) <= ceiling
        state.stats[state.move, 0] += 1
        state.stats[state.move, 1] += accepted and abs(cost(state) - c0) > 1e-4
        state.stats[state.move, 2] += accepted and cost(state) - c0 < -0.7
        end_move(board, accepted)
        state.stats[state.move, 3] += state.work - w0
        keep_if_best(board, best)
