"""Moves that shift or turn many atoms at once. They close the gaps that no single wire can."""

from __future__ import annotations

import math

from pulser_tlsg.embedding.compact.board import (
    BALL,
    BODY,
    COPY,
    EMPTY,
    NEGATION,
    Board,
    offset_of,
    put,
    read_atom,
    site_at,
)
from pulser_tlsg.embedding.compact.edits import dissolve, erase, force_copy, stamp
from pulser_tlsg.embedding.compact.tools import Record, Table, below, chance, inlined, inner, wide


@inlined
def _take_in(board: Board, site: int, count: int) -> int:
    """Add a site to the region, which is the first ``count`` of the scratch array."""
    board.cells[site].piece, board.scratch[count] = board.state.pieces, site
    return count + 1


@inner
def _half_disc(board: Board, centre: int, along_q: float, along_r: float) -> int:
    """Make the atoms on one side of a site the region, out to a random distance."""
    state, middle = board.state, board.cells[centre]
    squared_radius = 3 * (1 + state.atoms) ** (1.2 * chance(state))
    count = wide(0)
    state.work += state.atoms // 16
    for i in range(state.atoms):
        cell = board.cells[board.sites[i]]
        q, r = cell.q - middle.q, cell.r - middle.r
        if q * along_q + r * along_r >= 0 and q * q + q * r + r * r <= squared_radius:
            count = _take_in(board, board.sites[i], count)
    return count


@inner
def _grown(board: Board, count: int, onwards: float) -> int:
    """Let the region spread through every knot, and with this chance along each bond of a wire."""
    state, done = board.state, 0
    while done < count:
        site = board.scratch[done]
        done += 1
        for k in range(6):
            other = board.cells[site + state.steps[k]]
            if other.kind != EMPTY and other.piece != state.pieces:
                knot = other.crowd != 2 or board.cells[site].crowd > 2
                if knot or chance(state) < onwards:
                    count = _take_in(board, site + state.steps[k], count)
    state.work += count // 2
    return count


@inner
def _tension(board: Board, count: int) -> tuple[float, float]:
    """Where the wires that leave the region draw it, as a vector in q and r."""
    state, cells = board.state, board.cells
    along_q = along_r = 0.0
    for i in range(count):
        start = board.scratch[i]
        for k in range(6):
            before, site = start, start + state.steps[k]
            if cells[site].kind == EMPTY or cells[site].piece == state.pieces:
                continue
            for _ in range(4):
                if cells[site].crowd != 2:
                    break
                for j in range(6):
                    near = site + state.steps[j]
                    if cells[near].kind != EMPTY and near != before:
                        before, site = site, near
                        break
            along_q += (cells[site].q - cells[start].q) / 5
            along_r += (cells[site].r - cells[start].r) / 5
    return along_q, along_r


@inner
def _lift(board: Board, count: int, lifted: Table) -> int:
    """Take the region off the board and into ``lifted``, a crossing as its middle and its pose."""
    kept = 0
    for i in range(count):
        cell = board.cells[board.scratch[i]]
        read_atom(cell, lifted[kept])
        if cell.kind == BODY:
            part = board.parts[cell.part]
            lifted[kept].q, lifted[kept].r = cell.q - part.q, cell.r - part.r
            lifted[kept].part = part.first
            kept += cell.part == part.first + 4
        else:
            kept += 1
    for i in range(kept):
        if lifted[i].kind == BODY:
            middle, pose = (
                site_at(board, wide(lifted[i].q), wide(lifted[i].r)),
                wide(lifted[i].part),
            )
            dissolve(board, middle + offset_of(board, pose + 4))
            for pin in range(4):
                erase(board, middle + offset_of(board, pose + pin))
    for i in range(kept):
        site = site_at(board, wide(lifted[i].q), wide(lifted[i].r))
        if lifted[i].kind != BODY and not erase(board, site):
            lifted[i].kind = EMPTY
    return kept


@inner
def _joins_copies(board: Board, site: int, vertex: int) -> bool:
    cell, copies = board.cells[site], 0
    if cell.kind != EMPTY or cell.closed or not 2 <= cell.crowd <= 2 + board.state.may_fork:
        return False
    for k in range(6):
        other = board.cells[site + board.state.steps[k]]
        copies += other.kind == COPY and other.owner == vertex
    return bool(copies == cell.crowd)


@inner
def _set_down(board: Board, lifted: Table, count: int) -> bool:
    """Force the lifted atoms back on: crossings, then copies, then what negations still hold."""
    edge = board.state.width // 2 - 1
    for kind in (BODY, COPY, NEGATION):
        for i in range(count):
            atom = lifted[i]
            if atom.kind != kind:
                continue
            if max(abs(atom.q), abs(atom.r)) > edge:
                return False
            site, owner = site_at(board, wide(atom.q), wide(atom.r)), wide(atom.owner)
            if kind == BODY:
                if not stamp(board, site, wide(atom.part), owner, wide(atom.partner)):
                    return False
            elif kind == COPY:
                force_copy(board, site, owner)
            elif _joins_copies(board, site, owner):
                put(board, site, NEGATION, owner)
    return True


@inner
def _turn(atom: Record, about: Record, parts: Table, clockwise: bool) -> None:
    q, r = atom.q - about.q, atom.r - about.r
    atom.q = about.q + (q + r if clockwise else -r)
    atom.r = about.r + (-q if clockwise else q + r)
    if atom.kind == BODY:
        atom.part = parts[atom.part].turned[int(clockwise)]


@inner
def _side(board: Board, site: int) -> int:
    """Make one side of a site the region: mostly the outer one, which can close in on the rest."""
    state, cell = board.state, board.cells[site]
    blur = 8 if chance(state) < 0.7 else 200
    along_q = 2 * cell.q + cell.r + blur * (chance(state) - 0.5)
    along_r = 2 * cell.r + cell.q + blur * (chance(state) - 0.5)
    count = _half_disc(board, site, along_q, along_r)
    return _grown(board, count, 0.3) if chance(state) < 0.5 else count


@inner
def _step_with_tension(board: Board, count: int) -> Record:
    """Of a few random steps up to two spacings long, the one that the region's wires favour."""
    state, origin = board.state, len(board.cells) // 2
    along_q, along_r = _tension(board, count)
    chosen, most = board.cells[origin], -math.inf
    for _ in range(1 + below(state, wide(5))):
        step = board.cells[
            origin + state.around[1 + below(state, BALL[1 + below(state, wide(3))] - 1)]
        ]
        gain = step.q * (2 * along_q + along_r) + step.r * (2 * along_r + along_q)
        if gain > most:
            chosen, most = step, gain
    return chosen


@inner
def move_region(board: Board, site: int, lifted: Table) -> bool:
    """Shift a knot of atoms or a whole side of the layout where its wires draw it, or turn it."""
    state, turning = board.state, False
    state.pieces += 1
    if chance(state) < 0.4:
        count = _side(board, site)
    else:
        turning = chance(state) < 0.15
        count = _grown(board, _take_in(board, site, wide(0)), 0.85 * math.sqrt(chance(state)))
    # Moving everything only helps to centre it.
    if count == state.atoms and chance(state) < 0.9:
        return False
    step, shifting = _step_with_tension(board, count), not turning or chance(state) < 0.5
    about, clockwise = board.cells[board.scratch[below(state, count)]], chance(state) < 0.5
    count = _lift(board, count, lifted)
    for i in range(count):
        if turning:
            _turn(lifted[i], about, board.parts, clockwise)
        lifted[i].q += shifting * step.q
        lifted[i].r += shifting * step.r
    return _set_down(board, lifted, count)
