"""Turn a drawing into atoms, one tile of the lattice for each of its cells.

Tiles meet only at one copy in the middle of each linked side, so each is routed by itself, and
its row or column is widened until that succeeds. That is why the first routing cannot jam.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.compact import board as fine
from pulser_tlsg.embedding.compact.board import ATOM, COPY, Board
from pulser_tlsg.embedding.compact.edits import force_copy, random_pose, stamp
from pulser_tlsg.embedding.compact.grid import FREE
from pulser_tlsg.embedding.compact.mending import mend
from pulser_tlsg.embedding.compact.poses import catalogue
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import NO, Table, below, entry, wide

_SMALLEST, _LARGEST = 4, 24
_TRIES = 1500


class _Kind(NamedTuple):
    """A cell with its vertices renumbered: its own are 0 and, in a crossing, 1."""

    ports: tuple[int, ...]
    """The vertex of the copy on each side, or FREE."""
    crossing: bool
    edges: tuple[tuple[int, int], ...]
    uniform: bool


@entry
def _fill(board: Board, best: Table, crossing: bool) -> None:
    """Keep the smallest of many random ways to join the ports."""
    state, first, second = board.state, wide(0), wide(1)
    for attempt in range(_TRIES if crossing else _TRIES // 5):
        middle = len(board.cells) // 2 + state.around[below(state, fine.BALL[3])]
        fine.mark_changed(board, first)
        if crossing:
            placed = stamp(board, middle, random_pose(board, first, second), first, second)
        else:
            # Nothing can touch a straight wire, so some tries bend it through a copy.
            placed = attempt % 4 == 0 or force_copy(board, middle, first)
        if placed and mend(board, state.best_cost):
            fine.keep_if_best(board, best)
        fine.end_move(board, NO)


@cache
def tile(kind: _Kind, width: int, height: int) -> Table | None:
    """The atoms of a tile whose corner is the origin, ports included. Both sizes are even."""
    task = Task(max(1, *kind.ports) + 1, kind.edges)
    radius = (width + height) // 2
    board = fine.new_board(task, catalogue(kind.uniform), radius, np.random.default_rng(0))
    middle_q, middle_r = width // 2 - height // 4, height // 2
    row = board.cells["r"] + middle_r
    column = board.cells["q"] + middle_q + row // 2
    sides = [(width, height // 2), (width // 2, height), (0, height // 2), (width // 2, 0)]
    ports = [
        (x - y // 2 - middle_q, y - middle_r, COPY, vertex, vertex, 0)
        for (x, y), vertex in zip(sides, kind.ports, strict=True)
        if vertex != FREE
    ]
    board.cells["closed"] = ~((row > 0) & (row < height) & (column > 0) & (column < width))
    fine.load(board, np.array(ports, dtype=ATOM))
    best = fine.room_for_atoms(board)
    _fill(board, best, kind.crossing)
    atoms = best[: board.state["best_atoms"]].copy()
    atoms["q"] += middle_q
    atoms["r"] += middle_r
    return atoms if len(atoms) else None


def _kind_at(task: Task, drawing: Table, y: int, x: int) -> tuple[_Kind, list[int]]:
    """The kind of a cell, and the real vertices behind its numbers."""
    owners, links = drawing["owners"], drawing["links"][y, x]
    u, v = owners[y, x].tolist()
    if u != v:
        return _Kind((0, 1, 0, 1), True, ((0, 1),) if task.adjacent[u, v] else (), task.uniform), [
            u,
            v,
        ]
    # A port belongs to the cell on its low side, so a contact is made in the other.
    along = [u, u, int(owners[y, x - 1, 0]), int(owners[y - 1, x, 1])]
    linked = [vertex if links >> d & 1 else FREE for d, vertex in enumerate(along)]
    vertices = list(dict.fromkeys([u, *(vertex for vertex in linked if vertex != FREE)]))
    ports = tuple(FREE if vertex == FREE else vertices.index(vertex) for vertex in linked)
    edges = tuple((0, other) for other in range(1, len(vertices)))
    return _Kind(ports, False, edges, task.uniform), vertices


def atoms_of(task: Task, drawing: Table) -> Table | None:
    """A legal layout with the topology of the drawing."""
    drawn = np.argwhere(drawing["owners"][..., 0] != FREE).tolist()
    cells = [(y, x, *_kind_at(task, drawing, y, x)) for y, x in drawn]
    heights, widths = ([_SMALLEST] * count for count in drawing.shape)
    grown = True
    while grown:
        grown = False
        for y, x, kind, _ in cells:
            while tile(kind, widths[x], heights[y]) is None:
                sizes, line = (widths, x) if widths[x] <= heights[y] else (heights, y)
                sizes[line] += 2
                grown = True
                if sizes[line] > _LARGEST:
                    return None
    bottoms, lefts = np.cumsum([0, *heights]), np.cumsum([0, *widths])
    placed = []
    for y, x, kind, vertices in cells:
        atoms = np.array(tile(kind, widths[x], heights[y]))
        atoms["q"] += lefts[x] - bottoms[y] // 2
        atoms["r"] += bottoms[y]
        for field in ("owner", "partner"):
            atoms[field] = np.take(vertices, atoms[field])
        placed.append(atoms)
    atoms = np.concatenate(placed)
    _, once = np.unique(atoms["q"].astype(np.int64) << 32 | atoms["r"], return_index=True)
    return atoms[once]
