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

from pulser_tlsg.embedding.compact.board import (
    ATOM,
    COPY,
    INSIDE_CROSSING,
    SITES_WITHIN_TWO_SPACINGS,
    Board,
    atom_buffer,
    end_move,
    force_copy,
    keep_if_best,
    layout_cost,
    load_atoms,
    mark_for_repair,
    new_board,
    random_site_in_disc,
)
from pulser_tlsg.embedding.compact.crossings import (
    PIN_COUNT,
    crossing_gadgets_for,
    crossing_table,
    force_crossing,
    orientations_by_first_index,
    random_orientation,
)
from pulser_tlsg.embedding.compact.grid import NO_VERTEX, X_AXIS, Y_AXIS
from pulser_tlsg.embedding.compact.moves import make_moves
from pulser_tlsg.embedding.compact.routing import repair
from pulser_tlsg.embedding.embedding import Blueprint, Stamp
from pulser_tlsg.embedding.own_gadgets import users_or_library_gadget
from pulser_tlsg.embedding.search_tools import (
    FALSE,
    LayoutTask,
    Structs,
    entry_kernel,
    int64,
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

_COST_PER_SPACING_FROM_MIDDLE = 0.02
"""The cost of an atom for each spacing from the middle, which keeps layouts round."""
_FORK_COST, _FIRST_FORK_COST = 0.7, 2.0
"""A fork weighs twice its vertex. That halves the energy scale, unless a crossing already has."""
_BOARD_MARGIN = 4
_MIN_TEMPERATURE_STEPS, _WORK_PER_TEMPERATURE = 12, 1_000_000

_MIN_TILE_SIZE, _MAX_TILE_SIZE = 4, 24
_CROSSING_TILE_ATTEMPTS, _PLAIN_TILE_ATTEMPTS = 1500, 300


class AnnealSettings(NamedTuple):
    """The temperatures of one anneal and the weights in its cost, all in units of one atom."""

    start_temperature: float
    end_temperature: float
    boundary_penalty: float = 0
    """The cost of an atom for each spacing outside the outline."""
    crosstalk_and_fork_weight: float = 1
    """The factor on the costs of crosstalk and of forks, which both harm the atoms' spectrum."""


class Layout(NamedTuple):
    """The result of an anneal: its atoms, and their cost at the default settings."""

    atoms: Structs
    cost: float
    excess_size: float
    """The fraction by which it is too large for the device, or 0 if it fits."""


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
    """
    board = _board_with(task, atoms, settings, rng)
    best_atoms, scratch_atoms = atom_buffer(board), atom_buffer(board)
    # A large layout needs a greater share of the moves that shift a whole region. Heuristically, it
    # grows with the layout's width from 400 atoms on, up to 3.5 times.
    region_share = REGION_SHARE * float(np.clip(np.sqrt(len(atoms) / 400), 1, 3.5))
    step_count = _MIN_TEMPERATURE_STEPS + work // _WORK_PER_TEMPERATURE
    for temperature in np.geomspace(
        settings.start_temperature, settings.end_temperature, step_count
    ):
        step_work = work // step_count + 1  # This is rounded up, so that each step makes a move.
        make_moves(board, best_atoms, scratch_atoms, temperature, region_share, step_work)
        report(work // step_count)
    atoms = best_atoms[: board.state["best_atom_count"]].copy()
    # This board is only priced, so its temperatures do not matter. The cost is rounded, so that
    # floating-point noise does not break ties between layouts.
    board = _board_with(task, atoms, AnnealSettings(start_temperature=0, end_temperature=0), rng)
    return Layout(atoms, round(layout_cost(board.state), 6), _excess_size(task, atoms))


def _excess_size(task: LayoutTask, atoms: Structs) -> float:
    """Return how far a layout is from fitting the device's field of view, or 0 if it fits.

    This is the fraction by which it is too wide, plus that by which it has too many atoms.
    """
    if task.outline is None or task.outline.fits(TRIANGULAR, sites_of(atoms)):
        return 0
    extent = task.outline.pose(TRIANGULAR, sites_of(atoms)).extent
    filling = len(atoms) / (task.outline.max_atoms or len(atoms))
    # Both are 1 at the limit. Rounding keeps floating-point noise from breaking ties.
    return round(max(0, extent - 1) + max(0, filling - 1), 12)


def _board_with(
    task: LayoutTask, atoms: Structs, settings: AnnealSettings, rng: np.random.Generator
) -> Board:
    """Return the anneal's patch of lattice with these atoms in its middle, and its costs set.

    Each site costs more the further out it lies, and much more outside the field of view. The
    board also gets its prices for crosstalk between vertices and for branching chains.
    """
    atoms = atoms.copy()
    for axis in "qr":
        atoms[axis] -= round(float(atoms[axis].mean()))
    radius = int(max(np.abs(atoms["q"]).max(), np.abs(atoms["r"]).max())) + _BOARD_MARGIN
    board = new_board(task, crossing_table(crossing_gadgets_for(task)), radius, rng)
    q, r = board.cells["q"][:, None], board.cells["r"][:, None]
    along_q, along_r = TRIANGULAR.positions(IDENTITY)  # The unit steps in q and r, as (x, y).
    distances = np.hypot(*(q * along_q + r * along_r).T)
    board.cells["position_cost"] = _COST_PER_SPACING_FROM_MIDDLE * distances
    if task.outline and settings.boundary_penalty:
        # This is the orientation and centre with which the layout best fits the field of view.
        alignment = task.outline.pose(TRIANGULAR, sites_of(atoms))
        along_q, along_r = TRIANGULAR.positions(alignment.symmetry)
        points = q * along_q + r * along_r - alignment.centre
        extents = np.maximum(task.outline.reach(points), 1)  # The field's border lies at 1.
        # A cell outside pays for its radial distance beyond the border, plus half a spacing so that
        # even the least overstep counts.
        beyond = np.hypot(*points.T) * (1 - 1 / extents)
        board.cells["position_cost"] += settings.boundary_penalty * (beyond + 0.5 * (beyond > 1e-9))
    _set_crosstalk_and_fork_costs(board, task, settings.crosstalk_and_fork_weight)
    load_atoms(board, atoms)
    return board


def _set_crosstalk_and_fork_costs(board: Board, task: LayoutTask, weight: float) -> None:
    """Set what the anneal pays for crosstalk and for forks, both scaled by ``weight``.

    Crosstalk is the coupling by 1/r⁶ tails of vertices without an edge, and a fork is where a chain
    branches. Forks and weighted crossings have heavy atoms, which need about twice the detuning of
    those in a plain wire. The largest detuning is fixed, so the first heavy atom about halves the
    detuning of all the others.
    """
    # Crosstalk matters more against that smaller detuning. A planar graph needs no crossing, and
    # a uniform layout has one detuning for all atoms, and so no heavy ones.
    factor = 1 if task.planar or task.uniform else _CROSSTALK_FACTOR_WITH_CROSSINGS
    board.state["crosstalk_weight"] = weight * (task.tail_penalty * factor * CROSSTALK_COST)
    board.state["may_fork"] = ALLOW_FORKS and not task.uniform
    # The first fork costs extra, unless a non-planar graph's crossings bring heavy atoms anyway.
    board.state["first_fork_cost"] = weight * _FIRST_FORK_COST if task.planar else 0
    board.state["fork_cost"] = weight * _FORK_COST


def blueprint_of(task: LayoutTask, atoms: Structs) -> Blueprint:
    """Return the anneal's table of atoms as the sites of copies, negations and placed gadgets.

    A copy is excited when its vertex is chosen, and a negation when it is not. An atom inside a
    crossing names its row in a table of offsets from the crossing's middle. That table has a block
    for each orientation: four pins and then the inner atoms. A `Stamp` is a gadget with its sites.
    """
    orientations = orientations_by_first_index(crossing_gadgets_for(task))
    crossing_atoms = crossing_table(crossing_gadgets_for(task)).atoms
    copies: dict[Site, int] = {}
    negations: dict[Site, int] = {}
    gadgets = []
    for q, r, kind, vertex, second_vertex, table_index in sorted(atoms.tolist()):
        if kind != INSIDE_CROSSING:
            (copies if kind == COPY else negations)[q, r] = vertex
        # Each crossing is placed once, at the inner atom that directly follows its block's pins.
        elif crossing := orientations.get(table_index - PIN_COUNT):
            offset = crossing_atoms[table_index]
            middle = q - int(offset["q"]), r - int(offset["r"])
            gadgets.append(Stamp.of(crossing.gadget, transform(crossing.sites, shift=middle)))
            # Where the gadget inverts wire 0 or 1, one of its atoms negates that wire's vertex.
            for site, wire in crossing.wire_of_negating_site.items():
                negations[site[0] + middle[0], site[1] + middle[1]] = (vertex, second_vertex)[wire]
    # A negation between three copies is a fork, and becomes the centre of a branch gadget.
    for site in list(negations):
        pins = [near for near in TRIANGULAR.neighbours(site) if near in copies]
        if len(pins) == 3:
            del negations[site]
            branch = users_or_library_gadget(BRANCH, task.gadgets)
            sites = [pins.pop() if atom in branch.pins else site for atom in range(4)]
            gadgets.append(Stamp.of(branch, sites))
    return Blueprint(copies, negations, gadgets)


class _TileKind(NamedTuple):
    """A cell of a drawing with its vertices renumbered, so that equal cells share one tile.

    The cell's own vertex is 0, and the second vertex of a crossing is 1.
    """

    port_vertices: tuple[int, ...]
    """The vertex of the copy on each side, or NO_VERTEX."""
    is_crossing: bool
    edges: tuple[tuple[int, int], ...]
    crossing_gadgets: tuple[Gadget, ...]


@entry_kernel
def _route_tile(board: Board, best_atoms: Structs, is_crossing: bool) -> None:
    """Try many random ways to wire up one tile, and keep the atoms of the cheapest.

    A tile is a rectangle of lattice, and the board holds just its ports, the atoms on its sides.
    Each attempt puts a crossing of the vertices 0 and 1 near the middle, and `repair` routes the
    wires. In a tile without a crossing, most attempts put a copy of vertex 0 there instead.
    """
    state, first, second = board.state, int64(0), int64(1)
    for attempt in range(_CROSSING_TILE_ATTEMPTS if is_crossing else _PLAIN_TILE_ATTEMPTS):
        middle = random_site_in_disc(state, len(board.cells) // 2, SITES_WITHIN_TWO_SPACINGS)
        mark_for_repair(board, first)
        if is_crossing:
            orientation = random_orientation(board, first, second)
            may_route = force_crossing(board, middle, orientation, first, second)
        else:
            # Another vertex can bond with a wire only at a bend or an end. So three attempts in
            # four lead the wire through a random site, which tends to bend it.
            routes_directly = attempt % 4 == 0
            may_route = routes_directly or force_copy(board, middle, first)
        if may_route and repair(board, max_cost=state.best_cost):
            keep_if_best(board, best_atoms)
        end_move(board, accepted=FALSE)  # This leaves only the ports for the next attempt.


@cache
def tile(kind: _TileKind, width: int, height: int) -> Structs | None:
    """Return the atoms that realise one cell of a grid drawing, or None if they do not fit.

    The tile is ``width`` by ``height`` sites, both even, with its corner at the origin. It includes
    its ports, in the middle of its sides +x, +y, -x and -y. A port is an atom that copies a
    vertex's bit, and is shared with the neighbouring tile.
    """
    # The tile is routed as a tiny graph of its own. That has the vertices of the ports, which are
    # numbered from 0, and is padded to at least two vertices.
    task = LayoutTask(max(1, *kind.port_vertices) + 1, kind.edges)
    crossings, radius = crossing_table(kind.crossing_gadgets), (width + height) // 2
    board = new_board(task, crossings, radius, np.random.default_rng(0))
    # Rows of the triangular lattice are sheared, so column x of row y has q = x - y // 2. The
    # board's origin is the tile's middle, and only the tile's interior is open to new atoms.
    middle_q, middle_r = width // 2 - height // 4, height // 2
    row = board.cells["r"] + middle_r
    column = board.cells["q"] + middle_q + row // 2
    board.cells["off_limits"] = ~((row > 0) & (row < height) & (column > 0) & (column < width))
    x, y = np.transpose(
        [(width, height // 2), (width // 2, height), (0, height // 2), (width // 2, 0)]
    )
    ports = np.zeros(4, ATOM)
    ports["q"], ports["r"], ports["kind"] = x - y // 2 - middle_q, y - middle_r, COPY
    ports["vertex"] = ports["second_vertex"] = kind.port_vertices
    load_atoms(board, ports[ports["vertex"] != NO_VERTEX])
    best_atoms = atom_buffer(board)
    _route_tile(board, best_atoms, kind.is_crossing)
    atoms = best_atoms[: board.state["best_atom_count"]].copy()
    atoms["q"] += middle_q
    atoms["r"] += middle_r
    return atoms if len(atoms) else None


def _tile_kind_at(
    task: LayoutTask, drawing: Structs, y: int, x: int
) -> tuple[_TileKind, list[int]]:
    """Return the kind of tile that a drawing's cell needs, and the vertices in its numbering.

    A drawing lays the graph out on a coarse grid, and a tile is the atoms for one cell. Within a
    tile the vertices are renumbered, with the cell's own vertex as 0. A port is the atom that two
    linked tiles share. The ports are listed by side, in the order +x, +y, -x and -y.
    """
    vertex_along, link_bits = drawing["vertex_along"], drawing["link_bits"][y, x]
    # A cell stores the vertex that runs along x and the one along y. They differ in a crossing.
    u, v = vertex_along[y, x].tolist()
    is_crossing = u != v
    if is_crossing:
        vertices, ports = [u, v], [u, v, u, v]
        edges = [(0, 1)] if task.adjacent[u, v] else []
    else:
        # A port stands for the vertex of the left or lower of its two cells. If the right or upper
        # cell has another vertex, its tile makes the bond between the two.
        sides = [u, u, int(vertex_along[y, x - 1, X_AXIS]), int(vertex_along[y - 1, x, Y_AXIS])]
        ports = [vertex if link_bits >> k & 1 else NO_VERTEX for k, vertex in enumerate(sides)]
        vertices = list(dict.fromkeys([u, *(vertex for vertex in ports if vertex != NO_VERTEX)]))
        edges = [(0, other) for other in range(1, len(vertices))]
    port_vertices = tuple(
        NO_VERTEX if each == NO_VERTEX else vertices.index(each) for each in ports
    )
    return _TileKind(port_vertices, is_crossing, tuple(edges), crossing_gadgets_for(task)), vertices


def tile_drawing(task: LayoutTask, drawing: Structs) -> Structs | None:
    """Return the atoms of a valid layout that follows a grid drawing, or None if none is found.

    Each occupied cell becomes a tile of atoms, which shares one atom, a port, with each tile that
    its wires lead to. Rows and columns grow until all their tiles can be routed. They grow by two
    sites at a time, since a port lies in the middle of its side.
    """
    occupied = np.argwhere(drawing["vertex_along"][..., X_AXIS] != NO_VERTEX).tolist()
    cells = [(y, x, *_tile_kind_at(task, drawing, y, x)) for y, x in occupied]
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
    for y, x, kind, graph_vertices in cells:
        atoms = np.array(tile(kind, widths[x], heights[y]))
        # Rows of the triangular lattice are sheared, so column x of row y has q = x - y // 2.
        atoms["q"] += lefts[x] - bottoms[y] // 2
        atoms["r"] += bottoms[y]
        # A tile has its own numbers for the vertices, which go back to the graph's.
        for field in ("vertex", "second_vertex"):
            atoms[field] = np.take(graph_vertices, atoms[field])
        placed.append(atoms)
    atoms = np.concatenate(placed)
    # Neighbouring tiles both hold the port between them, so keep one atom for each site.
    site_keys = atoms["q"].astype(np.int64) << 32 | atoms["r"]
    _, distinct = np.unique(site_keys, return_index=True)
    return atoms[distinct]
