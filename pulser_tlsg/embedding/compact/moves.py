"""Anneal a layout by ruin and recreate: damage a small part, mend it, and keep or undo that."""

from __future__ import annotations

from pulser_tlsg.embedding.compact.board import (
    BALL,
    COPY,
    EMPTY,
    NONE,
    Board,
    cost,
    end_move,
    keep_if_best,
    settle_crosstalk,
)
from pulser_tlsg.embedding.compact.crossings import move_crossing, promising_place
from pulser_tlsg.embedding.compact.edits import (
    crossing_at,
    erase,
    force_copy,
    prune,
    stamp,
)
from pulser_tlsg.embedding.compact.mending import mend
from pulser_tlsg.embedding.compact.poses import WITH_EDGE
from pulser_tlsg.embedding.compact.regions import move_region
from pulser_tlsg.embedding.compact.tools import (
    Table,
    below,
    chance,
    entry,
    inner,
    tolerance,
    wide,
)

_WHOLE = wide(1 << 20)
# Pruning and less crosstalk may win this much back after a route is laid.
_SLACK = 1.0
_RETRIES = 2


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
            site = wide(board.cells[site].next)
        if site != NONE:
            board.chains[vertex].last_site = site


@inner
def _add_crossing(board: Board, site: int) -> bool:
    """Let a chain cross a neighbour's that is close by."""
    state, u = board.state, wide(board.cells[site].owner)
    for _ in range(8):
        other = board.cells[site + state.around[below(state, BALL[3])]]
        if other.kind != EMPTY and board.pairs[u, other.owner].adjacent:
            v = wide(other.owner)
            _clear_ball(board, site, BALL[below(state, wide(5))])
            middle, pose = promising_place(board, site, u, v, NONE)
            return pose != NONE and stamp(board, middle, pose, u, v)
    return False


@inner
def _busy_site(board: Board) -> int:
    """A random atom, more often one of a knot than of a plain wire."""
    site = board.sites[below(board.state, board.state.atoms)]
    for _ in range(3):
        if board.cells[site].crowd == 2:
            site = board.sites[below(board.state, board.state.atoms)]
    return int(site)


@inner
def _ruin(board: Board, lifted: Table, region_share: float) -> bool:
    """Do one random kind of damage near a random atom, and cut the loose ends back a little."""
    state, site = board.state, _busy_site(board)
    vertex, body_site, plain = wide(board.cells[site].owner), crossing_at(board, site), False
    if chance(state) < region_share:
        done = move_region(board, site, lifted)
    elif body_site != NONE and chance(state) < 0.6:
        if chance(state) < 0.3:
            _clear_ball(board, site, BALL[1 + below(state, wide(5))])
        done = move_crossing(board, body_site)
    elif board.choices[WITH_EDGE, 0] and chance(state) < 0.07:
        done = _add_crossing(board, site)
    else:
        if chance(state) < 0.25:
            _clear_chain(board, site, vertex)
        else:
            size = BALL[int(5 * chance(state) ** 1.3)]
            _clear_ball(board, site + state.around[below(state, min(size, BALL[1]))], size)
        done = plain = state.logged > 0
    if done:
        prune(board, int(5 * chance(state) ** 2))
    if plain and chance(state) < 0.5:
        # Shortest routes seldom leave a bend to branch from, so send one through a random copy.
        force_copy(
            board, site + state.around[below(state, BALL[1 + below(state, wide(3))])], vertex
        )
    return done


@inner
def _recreate(board: Board, ceiling: float) -> bool:
    """Mend, clearing the way where a route gets stuck. True if the cost ends under the ceiling."""
    state, retries = board.state, below(board.state, wide(_RETRIES + 1))
    while not mend(board, ceiling + _SLACK):
        if retries == 0 or state.stuck == NONE:
            return False
        retries -= 1
        _clear_ball(board, state.stuck, BALL[1 + below(state, wide(3))])
        prune(board, below(state, wide(3)))
    prune(board, _WHOLE)
    settle_crosstalk(board)
    return cost(state) <= ceiling


@entry
def anneal(
    board: Board, best: Table, lifted: Table, temperature: float, region_share: float, work: int
) -> None:
    """Make moves until this much work is done, and keep the cheapest layout in ``best``."""
    state = board.state
    keep_if_best(board, best)
    stop = state.work + work
    while state.work < stop:
        state.work += 8
        ceiling = cost(state) + tolerance(state, temperature)
        end_move(board, _ruin(board, lifted, region_share) and _recreate(board, ceiling))
        keep_if_best(board, best)
