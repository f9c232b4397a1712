"""From a coarse drawing to a legal layout on the lattice, and the anneal that shrinks it.

Each cell of the drawing becomes a tile of the lattice. Tiles meet only at a port, which is one copy
in the middle of each linked side. So each tile is routed by itself, and its row or column is
widened until that succeeds. That is why the first routing cannot jam.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.compact import board as fine
from pulser_tlsg.embedding.compact.board import (
    ATOM,
    BODY,
    COPY,
    NEGATION,
    Board,
    force_copy,
    force_crossing,
    random_pose,
)
from pulser_tlsg.embedding.compact.grid import FREE
from pulser_tlsg.embedding.compact.moves import anneal
from pulser_tlsg.embedding.compact.poses import crossings_of, pose_table
from pulser_tlsg.embedding.compact.routing import repair
from pulser_tlsg.embedding.embedding import Blueprint, Stamp
from pulser_tlsg.embedding.own_gadgets import in_place_of
from pulser_tlsg.embedding.search_tools import (
    FALSE,
    LayoutTask,
    Structs,
    entry_kernel,
    int64,
    random_below,
)
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.gadgets.library import BRANCH
from pulser_tlsg.lattice import IDENTITY, TRIANGULAR, Site, transform

CROSSTALK_COST = 1.0
"""The cost, in atoms, of each V/27 of crosstalk between two non-adjacent vertices."""
_CROSSTALK_FACTOR_WITH_CROSSINGS = 2
ALLOW_FORKS = True
REGION_SHARE = 0.18
"""The share of the moves that shift a region, in a small layout. Large ones need more."""

_CENTRAL_POTENTIAL = 0.02
"""The cost of an atom for each spacing from the middle, which keeps layouts round."""
_FORK_COST, _FIRST_FORK_COST = 0.7, 2.0
"""A fork weighs twice its vertex. That halves the energy scale, unless a crossing already has."""
_MARGIN = 4
_WORK_PER_STEP = 1_000_000

_MIN_TILE_SIZE, _MAX_TILE_SIZE = 4, 24
_TILE_ATTEMPTS = 1500


class AnnealSettings(NamedTuple):
    """The temperatures of one anneal and the weights in its cost, all in units of one atom."""

    start_temperature: float
    end_temperature: float
    boundary_penalty: float = 0
    """The cost of an atom for each spacing outside the outline."""
    physics_weight: float = 1
    """The factor on the costs of crosstalk and of forks, which both harm the atoms' spectrum."""


class Layout(NamedTuple):
    """The result of an anneal: its atoms, their cost at the default settings, and `_overflow`."""

    atoms: Structs
    cost: float
    overflow: float


def sites_of(atoms: Structs) -> list[Site]:
    """Return the lattice coordinates (q, r) of each atom."""
    return list(zip(atoms["q"].tolist(), atoms["r"].tolist(), strict=True))


def anneal_layout(
    task: LayoutTask,
    atoms: Structs,
    settings: AnnealSettings,
    work: int,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> Layout:
    """Return the cheapest lattice layout that an anneal of this much work visits, from ``atoms``.

    ``report`` is called with the work of each temperature step. The cost returned is taken at the
    default weights of its penalties, so that anneals with different settings can be compared.
    ``region_share`` is the share of moves that shift a whole region, of which a large layout needs
    more. The result's last field says how far the layout is from fitting the device.
    """
    # The board is a patch of lattice, with the atoms on it and their running cost.
    board = _board_with(task, atoms, settings, rng)
    # `lifted` is scratch space for the atoms of a region while it is shifted.
    best, lifted = fine.atom_buffer(board), fine.atom_buffer(board)
    region_share = REGION_SHARE * float(np.clip(np.sqrt(len(atoms) / 400), 1, 3.5))
    step_count = 12 + work // _WORK_PER_STEP
    for temperature in np.geomspace(
        settings.start_temperature, settings.end_temperature, step_count
    ):
        anneal(board, best, lifted, temperature, region_share, work // step_count + 1)
        report(work // step_count)
    atoms = best[: board.state["best_atom_count"]].copy()
    # This board is only priced, so its two temperatures do not matter.
    board = _board_with(task, atoms, AnnealSettings(0, 0), rng)
    return Layout(atoms, round(fine.cost(board.state), 6), _overflow(task, atoms))


def _overflow(task: LayoutTask, atoms: Structs) -> float:
    """Return how far a layout is from fitting the device's field of view, or 0 if it fits.

    This is the fraction by which it is too wide, plus that by which it has too many atoms.
    """
    if task.outline is None or task.outline.fits(TRIANGULAR, sites_of(atoms)):
        return 0
    extent = task.outline.pose(TRIANGULAR, sites_of(atoms)).extent
    filling = len(atoms) / (task.outline.max_atoms or len(atoms))
    return round(max(0, extent - 1) + max(0, filling - 1), 12)


def _board_with(
    task: LayoutTask, atoms: Structs, settings: AnnealSettings, rng: np.random.Generator
) -> fine.Board:
    """Return the anneal's patch of lattice with these atoms in its middle, and its costs set.

    Each site gets a potential that pulls inwards, and a penalty outside the field of view,
    ``outline``. The other cost weights are those of crosstalk, the coupling of non-adjacent
    vertices by 1/r⁶ tails, and of forks, where a vertex's wire branches at an atom that negates it.
    """
    atoms = atoms.copy()
    for axis in "qr":
        atoms[axis] -= round(float(atoms[axis].mean()))
    radius = int(max(np.abs(atoms["q"]).max(), np.abs(atoms["r"]).max())) + _MARGIN
    board = fine.new_board(task, pose_table(crossings_of(task)), radius, rng)
    q, r = board.cells["q"][:, None], board.cells["r"][:, None]
    along_q, along_r = TRIANGULAR.positions(IDENTITY)
    board.cells["potential"] = _CENTRAL_POTENTIAL * np.hypot(*(q * along_q + r * along_r).T)
    if task.outline and settings.boundary_penalty:
        # This is the orientation and centre with which the layout best fits the field of view.
        pose = task.outline.pose(TRIANGULAR, sites_of(atoms))
        along_q, along_r = TRIANGULAR.positions(pose.symmetry)
        points = q * along_q + r * along_r - pose.centre
        reach = np.maximum(task.outline.reach(points), 1)
        # Each cell's radial distance beyond the outline. Any cell outside pays 0.5 more.
        outside = np.hypot(*points.T) * (1 - 1 / reach)
        board.cells["potential"] += settings.boundary_penalty * (outside + 0.5 * (outside > 1e-9))
    # A weighted crossing takes half of the detuning range, so crosstalk then matters more. A planar
    # graph has no crossing, and a ``uniform`` layout has one detuning for all atoms.
    factor = 1 if task.planar or task.uniform else _CROSSTALK_FACTOR_WITH_CROSSINGS
    crosstalk_cost = task.tail_penalty * factor * CROSSTALK_COST
    board.state["crosstalk_weight"] = settings.physics_weight * crosstalk_cost
    board.state["may_fork"] = ALLOW_FORKS and not task.uniform
    # One fork halves the energy scale, unless a crossing has done so already.
    board.state["first_fork_cost"] = (
        settings.physics_weight * _FIRST_FORK_COST if task.planar else 0
    )
    board.state["fork_cost"] = settings.physics_weight * _FORK_COST
    fine.load(board, atoms)
    return board


def blueprint_of(task: LayoutTask, atoms: Structs) -> Blueprint:
    """Return the anneal's table of atoms as the sites of copies, negations and placed gadgets.

    An atom copies or negates its ``owner`` vertex, or is of the kind BODY, inside a gadget where
    that vertex crosses ``partner``. Each orientation of such a gadget is a pose. A table lists each
    pose's four pins and then its other atoms, and ``pose_row`` is the atom's row in it. A pose's
    key is its first row. A stamp is a gadget on its sites.
    """
    crossings = pose_table(crossings_of(task))
    chains: dict[int, dict[Site, int]] = {COPY: {}, NEGATION: {}}
    stamps = []
    for q, r, kind, owner, partner, pose_row in sorted(atoms.tolist()):
        # A crossing is stamped once, at its first body atom, which is row 4 of its pose.
        if kind != BODY:
            chains[kind][q, r] = owner
        elif pose := crossings.poses.get(pose_row - 4):
            shift = (
                q - int(crossings.pose_atoms[pose_row]["q"]),
                r - int(crossings.pose_atoms[pose_row]["r"]),
            )
            gadget, sites = pose.gadget, transform(pose.sites, shift=shift)
            stamps.append(Stamp.of(gadget, sites))
            for site, wire in pose.negations:
                chains[NEGATION][site[0] + shift[0], site[1] + shift[1]] = (owner, partner)[wire]
    # A negation between three copies is a fork, and becomes the centre of a branch gadget.
    for site in list(chains[NEGATION]):
        pins = [near for near in TRIANGULAR.neighbours(site) if near in chains[COPY]]
        if len(pins) == 3:
            del chains[NEGATION][site]
            branch = in_place_of(BRANCH, task.gadgets)
            sites = [pins.pop() if atom in branch.pins else site for atom in range(4)]
            stamps.append(Stamp.of(branch, sites))
    return Blueprint(chains[COPY], chains[NEGATION], stamps)


class _TileKind(NamedTuple):
    """A cell of a drawing with its vertices renumbered, so that equal cells share one tile.

    The cell's own vertex is 0, and the second vertex of a crossing is 1.
    """

    ports: tuple[int, ...]
    """The vertex of the copy on each side, or FREE."""
    crossing: bool
    edges: tuple[tuple[int, int], ...]
    gadgets: tuple[Gadget, ...]


@entry_kernel
def _route_tile(board: Board, best: Structs, crossing: bool) -> None:
    """Try many random ways to wire up one tile, and keep the cheapest layout in ``best``.

    A tile is a rectangle of lattice, and the board holds just its ports, the atoms on its sides.
    Each attempt puts a crossing of the vertices 0 and 1 near the middle, in a random orientation,
    or pose, and routes the wires by `repair`. Without ``crossing``, most attempts put a copy there
    instead: an atom that is excited when vertex 0 is chosen.
    """
    state, first, second = board.state, int64(0), int64(1)
    for attempt in range(_TILE_ATTEMPTS if crossing else _TILE_ATTEMPTS // 5):
        # This is a random one of the 19 sites within two spacings of the board's centre.
        middle = len(board.cells) // 2 + state.offsets[random_below(state, fine.DISC_SIZES[3])]
        fine.mark_changed(board, first)
        if crossing:
            placed = force_crossing(board, middle, random_pose(board, first, second), first, second)
        else:
            # Nothing can touch a straight wire, so some tries bend it through a copy.
            placed = attempt % 4 == 0 or force_copy(board, middle, first)
        if placed and repair(board, state.best_cost):
            fine.keep_if_best(board, best)
        # FALSE rejects the attempt, which leaves only the ports for the next one.
        fine.end_move(board, FALSE)


@cache
def tile(kind: _TileKind, width: int, height: int) -> Structs | None:
    """Return the atoms that realise one cell of a grid drawing, or None if they do not fit.

    The tile is ``width`` by ``height`` sites, both even, with its corner at the origin. It includes
    its ports, the atoms that it shares with its neighbours, in the middle of its sides +x, +y, -x
    and -y. ``kind`` gives the vertex of each port, or FREE if there is none, the edges between
    those vertices, and whether two of them cross.
    """
    task = LayoutTask(max(1, *kind.ports) + 1, kind.edges)
    radius = (width + height) // 2
    board = fine.new_board(task, pose_table(kind.gadgets), radius, np.random.default_rng(0))
    middle_q, middle_r = width // 2 - height // 4, height // 2
    # Rows of the triangular lattice are sheared, so column x of row y has q = x - y // 2.
    row = board.cells["r"] + middle_r
    column = board.cells["q"] + middle_q + row // 2
    sides = [(width, height // 2), (width // 2, height), (0, height // 2), (width // 2, 0)]
    # An atom is (q, r, kind, vertex, second vertex, row in the table of crossings).
    ports = [
        (x - y // 2 - middle_q, y - middle_r, COPY, vertex, vertex, 0)
        for (x, y), vertex in zip(sides, kind.ports, strict=True)
        if vertex != FREE
    ]
    # No wire may enter a closed cell, so all of them stay strictly inside the tile.
    board.cells["closed"] = ~((row > 0) & (row < height) & (column > 0) & (column < width))
    fine.load(board, np.array(ports, dtype=ATOM))
    best = fine.atom_buffer(board)
    _route_tile(board, best, kind.crossing)
    atoms = best[: board.state["best_atom_count"]].copy()
    atoms["q"] += middle_q
    atoms["r"] += middle_r
    return atoms if len(atoms) else None


def _tile_kind_at(
    task: LayoutTask, drawing: Structs, y: int, x: int
) -> tuple[_TileKind, list[int]]:
    """Return the kind of tile that a drawing's cell needs, and the vertices in its numbering.

    A drawing lays the graph out on a coarse grid, and a tile is the atoms for one cell. A cell's
    ``owners`` are its vertices along x and y, which differ only in a crossing, and its ``links``
    have a bit for each direction: +x, +y, -x, -y. The tile numbers the cell's own vertex 0. Its
    kind has four fields: the ports, which are the vertex of the atom that it shares with the next
    tile on each side, or FREE; whether it is a crossing; its edges; and the crossing gadgets that
    it may use.
    """
    owners, links = drawing["owners"], drawing["links"][y, x]
    u, v = owners[y, x].tolist()
    if u != v:
        edge = ((0, 1),) if task.adjacent[u, v] else ()
        return _TileKind((0, 1, 0, 1), True, edge, crossings_of(task)), [u, v]
    # The port between two cells is a copy of the vertex with the lower x or y, so the contact
    # between two vertices is made in the tile with the higher one.
    along = [u, u, int(owners[y, x - 1, 0]), int(owners[y - 1, x, 1])]
    linked = [vertex if links >> d & 1 else FREE for d, vertex in enumerate(along)]
    vertices = list(dict.fromkeys([u, *(vertex for vertex in linked if vertex != FREE)]))
    ports = tuple(FREE if vertex == FREE else vertices.index(vertex) for vertex in linked)
    edges = tuple((0, other) for other in range(1, len(vertices)))
    return _TileKind(ports, False, edges, crossings_of(task)), vertices


def tile_drawing(task: LayoutTask, drawing: Structs) -> Structs | None:
    """Return the atoms of a valid layout that follows a grid drawing, or None if none is found.

    A cell's ``owners`` are the vertices whose wires run through it, or FREE. Each occupied cell
    becomes a tile of atoms, which shares one atom, a port, with each tile that its wires lead to.
    Rows and columns grow by two sites until all their tiles can be routed.
    """
    drawn = np.argwhere(drawing["owners"][..., 0] != FREE).tolist()
    cells = [(y, x, *_tile_kind_at(task, drawing, y, x)) for y, x in drawn]
    heights, widths = ([_MIN_TILE_SIZE] * count for count in drawing.shape)
    grown = True
    while grown:
        grown = False
        for y, x, kind, _ in cells:
            while tile(kind, widths[x], heights[y]) is None:
                sizes, line = (widths, x) if widths[x] <= heights[y] else (heights, y)
                sizes[line] += 2
                grown = True
                if sizes[line] > _MAX_TILE_SIZE:
                    return None
    bottoms, lefts = np.cumsum([0, *heights]), np.cumsum([0, *widths])
    placed = []
    for y, x, kind, vertices in cells:
        atoms = np.array(tile(kind, widths[x], heights[y]))
        # Rows of the triangular lattice are sheared, so column x of row y has q = x - y // 2.
        atoms["q"] += lefts[x] - bottoms[y] // 2
        atoms["r"] += bottoms[y]
        # An atom's vertex, and the other vertex of its crossing, go back to the graph's numbers.
        for field in ("owner", "partner"):
            atoms[field] = np.take(vertices, atoms[field])
        placed.append(atoms)
    atoms = np.concatenate(placed)
    # Neighbouring tiles both hold the port between them, so keep one atom for each site.
    _, distinct = np.unique(atoms["q"].astype(np.int64) << 32 | atoms["r"], return_index=True)
    return atoms[distinct]
