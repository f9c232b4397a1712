"""Choose where a crossing should go, and move it there."""

from __future__ import annotations

import math

from pulser_tlsg.embedding.compact.board import BALL, BODY, COPY, EMPTY, NONE, Board, offset_of
from pulser_tlsg.embedding.compact.edits import dissolve, erase, random_pose, stamp
from pulser_tlsg.embedding.compact.tools import Record, Table, below, chance, inner, wide

_MOST_PLACES = wide(40)


@inner
def _squared_distance(a: Record, b: Record) -> int:
    q, r = a.q - b.q, a.r - b.r
    return int(q * q + q * r + r * r)


@inner
def _pin_distance(parts: Table, old: int, new: int) -> int:
    """The sum of the squares of how far the pins move from one pose to another."""
    total = 0
    for wire in range(2):
        kept = turned = 0
        for pin in range(wire, 4, 2):
            kept += _squared_distance(parts[old + pin], parts[new + pin])
            turned += _squared_distance(parts[old + pin], parts[new + (pin ^ 2)])
        total += min(kept, turned)
    return total


@inner
def _damage(board: Board, middle: int, pose: int, u: int, v: int) -> float:
    """A guess at how much would need mending after a crossing is forced in here."""
    cells, total = board.cells, 0.0
    for row in range(pose, pose + board.parts[pose].size):
        site, vertex = middle + offset_of(board, row), v if (row - pose) & 1 else u
        if cells[site].closed:
            return math.inf
        if row < pose + 4 and cells[site].kind == COPY and cells[site].owner == vertex:
            total -= 2
            continue
        for k in range(7):
            other = cells[site + board.state.around[k]]
            if other.kind == BODY:
                return math.inf
            if other.kind != EMPTY and other.owner != u and other.owner != v:
                total += 0.7
    board.state.work += board.parts[pose].size // 4
    return total


@inner
def promising_place(board: Board, near: int, u: int, v: int, old: int) -> tuple[int, int]:
    """The middle and pose of the best of a few random crossings. ``old`` is a pose to stay like."""
    state, chosen, least = board.state, (NONE, NONE), math.inf
    for _ in range(1 + below(state, _MOST_PLACES)):
        middle = near + state.around[below(state, BALL[1 + below(state, wide(3))])]
        pose = random_pose(board, u, v)
        score = 2 * chance(state)
        if old != NONE:
            for _ in range(3):
                other = random_pose(board, u, v)
                if _pin_distance(board.parts, old, other) < _pin_distance(board.parts, old, pose):
                    pose = other
            if pose == old and middle == near:
                continue
            score += 2 * math.sqrt(_pin_distance(board.parts, old, pose) / board.parts[old].size)
        score += _damage(board, middle, pose, u, v)
        if score < least:
            chosen, least = (middle, pose), score
    return chosen


@inner
def move_crossing(board: Board, body_site: int) -> bool:
    """Put a crossing back a little shifted or turned, or try to do without it."""
    cell = board.cells[body_site]
    u, v, old = wide(cell.owner), wide(cell.partner), wide(board.parts[cell.part].first)
    was = body_site - offset_of(board, wide(cell.part))
    dissolve(board, body_site)
    if chance(board.state) < 0.9:
        middle, pose = promising_place(board, was, u, v, old)
        if pose == NONE or not stamp(board, middle, pose, u, v):
            return False
    for pin in range(4):
        erase(board, was + offset_of(board, old + pin))
    return True
