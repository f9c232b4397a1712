"""The paper's crossing lattice: one copy line for each vertex, and a gadget where two meet.

In the crossing lattice each vertex is a wire of atoms, its copy line, which runs along the rows and
columns of a grid of cells. Two vertices get their edge in the cell where their lines meet. This
module decides which lines pass through each cell, and lays the atoms that `tiles` has for it.

The vertices are taken in some order, from west to east. Each runs along a column of its own to meet
its earlier neighbours, and then turns east along a row, where its later neighbours will meet it.
This is the triangle a, b, c, with ``+`` for an edge::

    a ---+---+      a is first, so it needs no column.
         |   |
         b---+      b meets a in its column, and then turns into its own row.
             c      c is last, so it needs no row.

A line ends at its last edge, and its row can then be used again. So the order decides how many rows
are in use at once, which is at least the graph's pathwidth, and with it the number of atoms.

`find_plan` searches in three steps. It builds orders greedily. It shortens the total length of the
rows, which is quick to compute and follows the number of atoms closely. At last it anneals the
order and the choice of rows on the exact number of atoms.
"""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.embedding.embedding import Blueprint, Stamp
from pulser_tlsg.embedding.tiles import (
    COLUMN_WIRE_TILE,
    CROSSING_TILE,
    CROSSING_WITH_EDGE_TILE,
    ROW_WIRE_TILE,
    TileSet,
    tile_set_with,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import TRIANGULAR, Lattice, Site, transform

_SIFTING_TEMPERATURE = 0.25
"""The first temperature of sifting, in cells, as a share of the mean number of rows in use."""

MAX_STARTS = 24
_MAX_VERTICES_UNSIFTED = 12
"""Up to this size, annealing the atom count finds a narrow order without sifting."""
_SIFTING_SWEEPS, _MAX_SIFTING_MOVES_PER_TRIAL = 40, 30
MAX_ROW_OFFSET = 3
_START_TEMPERATURE = 4.0
"""The first temperature in atoms, at which a move that adds one cell is often accepted."""


class Plan(NamedTuple):
    """The choices that determine the copy lines: the order of the vertices, and their rows."""

    order: tuple[int, ...]
    row_offsets: tuple[int, ...]
    """How many rows north of its neighbours each vertex looks for a free row."""


class TileInRow(NamedTuple):
    """A tile in a column, and the vertex whose row it lies on."""

    row: int
    tile: str
    vertex: int


class Column(NamedTuple):
    """The cells in one vertex's column. A set of rows is a bit mask, with bit k for row k."""

    vertex: int
    junctions: list[TileInRow]
    """The cells where its line meets a neighbour's, or turns into its own row."""
    crossed_rows: int
    """The rows whose lines it crosses without an edge."""
    row_wire_only: int
    """The rows whose lines pass north or south of the column's own line."""
    column_wire_only: int
    """The rows without a line, over which the column's line runs."""


@dataclass(frozen=True)
class LineDrawer:
    """The rule that turns a plan into the cells of a connected graph's lines, and counts atoms.

    Attributes:
        neighbours: The neighbours of each vertex.
        atoms_per_tile: The number of atoms that a tile adds, by the tile's name.
    """

    neighbours: Sequence[Sequence[int]]
    atoms_per_tile: Mapping[str, int]

    def atom_count(self, plan: Plan) -> int:
        """Return the number of atoms in the crossing lattice for a vertex order and choice of rows.

        A column has a tile for each junction, where lines meet or turn, and for each row in its
        three bit masks.
        """
        atoms_per_tile, total = self.atoms_per_tile, 0
        for column in self.columns(plan):
            for cell in column.junctions:
                total += atoms_per_tile[cell.tile]
            total += atoms_per_tile[CROSSING_TILE] * column.crossed_rows.bit_count()
            total += atoms_per_tile[ROW_WIRE_TILE] * column.row_wire_only.bit_count()
            total += atoms_per_tile[COLUMN_WIRE_TILE] * column.column_wire_only.bit_count()
        return total

    def columns(self, plan: Plan) -> Iterator[Column]:
        """Yield the columns of the crossing lattice for a vertex order, from west to east.

        Each vertex with earlier neighbours gets a column that spans their rows, and a row of its
        own if it has later neighbours. A row is freed after its line's last edge, and the column's
        vertex may at once continue in it. The plan's ``row_offsets`` say how far north of its
        neighbours' middle a vertex looks for a free row.

        A tile's name lists the sides (W, E, N, S) that the row's line uses, then "+" for an edge or
        "|" for none, then the sides that the column's line uses.
        """
        edges_left = [len(others) for others in self.neighbours]  # edges that are yet to be drawn
        seen = [False] * len(edges_left)
        row_of: dict[int, int] = {}
        # The rows start far enough north that none gets a number below 1.
        rows = _RowAllocator(len(edges_left))
        middle = len(edges_left)  # It is kept for a column whose neighbours have no rows yet.
        for vertex in plan.order:
            seen[vertex] = True
            earlier = [other for other in self.neighbours[vertex] if seen[other]]
            if not earlier:
                continue
            edges_left[vertex] -= len(earlier)
            # Sets of rows are bit masks. ``arriving`` come from the west, and ``ending`` end here.
            arriving, ending = rows.taken, 0
            if neighbour_rows := [row_of[other] for other in earlier if other in row_of]:
                middle = (min(neighbour_rows) + max(neighbour_rows)) // 2
            for other in earlier:
                edges_left[other] -= 1
                if other not in row_of:
                    row_of[other] = rows.take(middle + plan.row_offsets[other])
                    neighbour_rows.append(row_of[other])
                if not edges_left[other]:
                    ending |= 1 << row_of[other]
            south, north = min(neighbour_rows), max(neighbour_rows)

            own_row = None
            if edges_left[vertex]:
                # It takes the nearest row that is free, or that it can reuse as a line ends here.
                reusable = ending and self._reusable_rows(south, north, arriving, ending)
                own_row = row_of[vertex] = rows.take(middle + plan.row_offsets[vertex], reusable)
                south, north = min(south, own_row), max(north, own_row)

            junctions, junction_rows = [], 0
            for other in earlier:
                row = row_of[other]
                west, east = "W" if arriving >> row & 1 else "", "E" if edges_left[other] else ""
                turn = "E" if row == own_row else ""  # The column's line turns into a reused row.
                tile = f"{west}{east}+{_vertical_ports(row, south, north)}{turn}"
                junctions.append(TileInRow(row, tile, other))
                junction_rows |= 1 << row
            if own_row is not None:
                if not junction_rows >> own_row & 1:
                    corner = f"|{_vertical_ports(own_row, south, north)}E"
                    junctions.append(TileInRow(own_row, corner, vertex))
                junction_rows |= 1 << own_row
                ending &= ~(1 << own_row)  # A reused row stays taken.
            # The mask of the rows from south to north, both included.
            span = (2 << north) - (1 << south)
            passing = arriving & ~junction_rows  # Those within the span cross the column's line.
            row_wire_only, column_wire_only = passing & ~span, span & ~rows.taken
            yield Column(vertex, junctions, passing & span, row_wire_only, column_wire_only)
            rows.taken &= ~ending

    def _reusable_rows(self, south: int, north: int, arriving: int, ending: int) -> int:
        """Return the bit mask of the rows where a column's line can turn east as another line ends.

        Only the rows ``south`` and ``north`` at the column's ends qualify, and only if there is a
        tile for that junction. Its name lists the sides that the row's line uses, "+", and those of
        the column's. ``arriving`` and ``ending`` are the masks of the rows whose lines enter the
        column from the west, and end in it.
        """
        reusable = 0
        for row in (south, north):
            if ending >> row & 1:
                west = "W" if arriving >> row & 1 else ""
                if f"{west}+{_vertical_ports(row, south, north)}E" in self.atoms_per_tile:
                    reusable |= 1 << row
        return reusable


def _vertical_ports(row: int, south: int, north: int) -> str:
    """Return "N", "S", both or neither: where a line from ``south`` to ``north`` leaves a row."""
    if row < north:
        return "NS" if row > south else "N"
    return "S" if row > south else ""


class _RowAllocator:
    """The rows that are in use and those that may be used next, as bit masks.

    A new row always adjoins one that was used before, so k vertices span at most k rows.
    """

    def __init__(self, first: int) -> None:
        """Start with no row in use, and only row ``first`` available. Bit k stands for row k."""
        self.taken = 0
        self.available = 1 << first

    def take(self, preferred: int, reusable: int = 0) -> int:
        """Reserve and return the row nearest to the preferred one that is free or ``reusable``.

        Sets of rows are bit masks. A row is free if it is ``available`` (it is at or beside one
        used before, or is the first) and not ``taken``. The rows beside the result become
        available, so some row is always free. The caller starts far enough north that row 0 is
        never taken.
        """
        free = self.available & ~self.taken | reusable
        preferred = max(preferred, 0)
        above, below = free >> preferred, free & ((1 << preferred) - 1)
        # The nearest free rows: the lowest set bit of ``above``, and the highest of ``below``.
        up, down = preferred + (above & -above).bit_length() - 1, below.bit_length() - 1
        row = up if above and (not below or up - preferred <= preferred - down) else down
        self.taken |= 1 << row
        self.available |= 0b111 << (row - 1)
        return row


def grow_order(
    neighbours: Sequence[Sequence[int]], last: int, rng: random.Random
) -> tuple[int, ...]:
    """Return a vertex order of small pathwidth that ends in ``last``, built greedily backwards.

    In the crossing lattice, a vertex holds a row from its own place to that of its last neighbour.
    Each step adds the vertex that opens the fewest new rows. The graph must be connected.
    """
    # A vertex is reached, and holds a row, once it or a neighbour is placed. growth[v] counts the
    # vertices that placing v would newly reach.
    growth = [len(others) + 1 for others in neighbours]
    tie_break: dict[int, float] = {}
    reached, placed = [False] * len(neighbours), [False] * len(neighbours)
    queue = [(0, 0.0, last)]  # a heap of (growth, age, vertex)
    order: list[int] = []
    while len(order) < len(neighbours):
        vertex = heapq.heappop(queue)[2]
        if placed[vertex]:
            continue
        placed[vertex] = True
        order.append(vertex)
        for newcomer in (vertex, *neighbours[vertex]):
            if reached[newcomer]:
                continue
            reached[newcomer] = True
            for other in (newcomer, *neighbours[newcomer]):
                growth[other] -= 1
                # Among equals the oldest goes first, since it has held a row for longest.
                age = tie_break.setdefault(other, len(order) + rng.random())
                heapq.heappush(queue, (growth[other], age, other))
    return tuple(reversed(order))


def sift_order(
    neighbours: Sequence[Sequence[int]], order: Sequence[int], moves: int, rng: random.Random
) -> tuple[int, ...]:
    """Return the vertex order after annealing the length of horizontal wire.

    A vertex's row runs from its own place in the order to that of its last neighbour. Each move,
    which is called sifting, takes one vertex out, and puts it back at a place drawn from the
    Boltzmann distribution over all places. The graph must have an edge.
    """
    count = len(order)
    neighbourhoods = [[vertex, *others] for vertex, others in enumerate(neighbours)]
    # All neighbourhoods lie end to end in ``members``, and that of v begins at starts[v].
    members = np.fromiter(chain.from_iterable(neighbourhoods), dtype=np.intp)
    starts = np.cumsum([0, *map(len, neighbourhoods[:-1])])
    place, gaps = np.argsort(order), np.arange(count)
    # The mean length of a row, which is also the mean number in use, scales the temperature.
    mean_rows = np.mean(np.maximum.reduceat(place[members], starts) - place)
    for move in range(moves):
        vertex = rng.randrange(count)
        others = neighbourhoods[vertex][1:]
        # Take the vertex out of the order. end[v] is then the place at which v's row ends.
        place -= place > place[vertex]
        place[vertex] = -1
        end = np.maximum.reduceat(place[members], starts)
        last_neighbour, end[vertex] = end[vertex], -1
        # Gap g lies before place g. There the vertex lengthens each row that is held across it,
        # extends its neighbours' rows to itself, and holds its own up to its last neighbour.
        # The rows held are those begun but not ended, where the 1 makes up for the vertex's own.
        held = gaps + 1 - np.bincount(end + 1, minlength=count).cumsum()
        # Summing twice gives the sum of max(g − end, 0) over the neighbours.
        extended = np.bincount(end[others] + 1, minlength=count).cumsum().cumsum()
        wire = held + extended + np.maximum(last_neighbour + 1 - gaps, 0)
        temperature = _SIFTING_TEMPERATURE * mean_rows * (1 - move / moves)
        # The floor on the exponent avoids underflow.
        cumulative_weights = np.exp(np.maximum((wire.min() - wire) / temperature, -50)).cumsum()
        gap = cumulative_weights.searchsorted(rng.random() * cumulative_weights[-1])
        place += place >= gap
        place[vertex] = gap
    return tuple(np.argsort(place).tolist())


def find_plan(drawer: LineDrawer, trials: int, rng: random.Random) -> tuple[Plan, int]:
    """Return the vertex order and rows that give the crossing lattice the fewest atoms found.

    The second result is that number, and about ``trials`` plans are tried. Up to an eighth of them
    are greedy orders, each built backwards from a random last vertex. If the graph is large, the
    best is sifted: vertices are reinserted one by one where they make the rows short. It is then
    annealed on the exact number of atoms, along with the row offsets, which say how far north of
    its neighbours each vertex looks for a free row.
    """
    neighbours, count = drawer.neighbours, len(drawer.neighbours)
    no_row_offsets = (0,) * count
    ends = rng.sample(range(count), max(1, min(MAX_STARTS, count, trials // 8)))
    plan = min(
        (Plan(grow_order(neighbours, end, rng), no_row_offsets) for end in ends),
        key=drawer.atom_count,
    )
    if count > _MAX_VERTICES_UNSIFTED:
        # Sifting gets about as much time as the trials. By a rule of thumb, one trial takes as long
        # as one sifting move for every ten vertices, up to a limit.
        moves_per_trial = min(count // 10, _MAX_SIFTING_MOVES_PER_TRIAL)
        moves = min(_SIFTING_SWEEPS * count, trials * moves_per_trial)
        sifted = Plan(sift_order(neighbours, plan.order, moves, rng), no_row_offsets)
        plan = min(plan, sifted, key=drawer.atom_count)
    return _anneal(drawer, plan, trials - len(ends), rng)


def _anneal(drawer: LineDrawer, plan: Plan, moves: int, rng: random.Random) -> tuple[Plan, int]:
    """Anneal the crossing lattice's vertex order and rows. Return the best plan and its atoms."""
    # A small graph has few variations of each plan, so the same ones recur.
    atoms_of = lru_cache(maxsize=2**10)(drawer.atom_count)
    best_plan, fewest = plan, atoms_of(plan)
    atom_count = fewest
    for move in range(moves):
        candidate = _random_variation(plan, drawer.neighbours, rng)
        count = atoms_of(candidate)
        temperature = _START_TEMPERATURE * (1 - move / moves)
        if count <= atom_count or rng.random() < math.exp((atom_count - count) / temperature):
            plan, atom_count = candidate, count
            if atom_count < fewest:
                best_plan, fewest = plan, atom_count
    return best_plan, fewest


def _random_variation(plan: Plan, neighbours: Sequence[Sequence[int]], rng: random.Random) -> Plan:
    """Return a crossing lattice's plan with one random change, as a move of the anneal.

    A vertex gets another offset for its preferred row, or moves near a neighbour in the order.
    """
    vertex = rng.randrange(len(neighbours))
    if rng.random() < 0.5:
        row_offsets = list(plan.row_offsets)
        row_offsets[vertex] = rng.choice(
            [
                offset
                for offset in range(-MAX_ROW_OFFSET, MAX_ROW_OFFSET + 1)
                if offset != row_offsets[vertex]
            ]
        )
        return Plan(plan.order, tuple(row_offsets))
    order = list(plan.order)
    order.remove(vertex)
    # It goes into one of the two gaps before the neighbour, or one of the two after it.
    place = order.index(rng.choice(neighbours[vertex])) + rng.randint(-1, 2)
    order.insert(max(place, 0), vertex)
    return Plan(tuple(order), plan.row_offsets)


MAX_VERTICES = 10_000
MAX_ATOMS = 1_000_000

SEARCH_WORK = 300_000
"""The most vertices and edges that the search for a good order visits, over all its trials."""
TRIALS_PER_PAIR = 8

_LONE_VERTEX_TILE = "|"


class _Block(NamedTuple):
    """The lines of one component. Its columns name vertices by their place in ``vertices``."""

    vertices: list[int]
    columns: list[Column]
    rows: range
    atom_count: int


def lay_out(
    vertex_count: int,
    edges: Sequence[tuple[int, int]],
    *,
    lattice: Lattice,
    uniform: bool,
    seed: int,
    gadgets: tuple[Gadget, ...] = (),
) -> Blueprint:
    """Return the crossing lattice of a simple graph on the vertices 0 to n − 1.

    Each connected component is a block of cells, the blocks are packed side by side, and each cell
    is filled with its tile of atoms. A ``uniform`` layout needs no local detuning.
    """
    if uniform and lattice != TRIANGULAR:
        raise InputError(
            f"A uniform layout needs the unweighted crossing, which the {lattice.name!r} lattice "
            "does not have. Use the triangular lattice, or a device with local detuning."
        )
    if vertex_count > MAX_VERTICES:
        raise _too_large(f"has {vertex_count:,} vertices", f"{MAX_VERTICES:,}")
    tile_set = tile_set_with("uniform" if uniform else lattice.name, gadgets)
    # Every edge takes a whole crossing gadget, except at the four ends of a vertex's row and
    # column. That bounds the atoms from below, before any search.
    least = (len(edges) - 4 * vertex_count) * tile_set.atom_counts()[CROSSING_WITH_EDGE_TILE]
    if least > MAX_ATOMS:
        raise _too_large(f"needs at least {least:,} atoms", f"{MAX_ATOMS:,}")
    blocks = list(_plan_components(vertex_count, edges, tile_set, random.Random(seed)))
    if (atoms := sum(block.atom_count for block in blocks)) > MAX_ATOMS:
        raise _too_large(f"needs {atoms:,} atoms", f"{MAX_ATOMS:,}")

    tiling = _Tiling(tile_set)
    for block, west, south in _shelf_packed(blocks):
        vertex_in_row: dict[int, int] = {}
        for x, column in enumerate(block.columns, west):
            for cell in _tiles_in(column, vertex_in_row):
                tiling.lay(
                    cell.tile,
                    (x, south + cell.row - block.rows.start),
                    row_vertex=block.vertices[cell.vertex],
                    column_vertex=block.vertices[column.vertex],
                )
    return Blueprint(tiling.copies, tiling.negations, tiling.gadgets)


def _too_large(need: str, limit: str) -> InputError:
    """Return the error for a graph that needs more than a limit allows."""
    return InputError(
        f"The graph {need}, but the crossing lattice takes at most {limit}. "
        f"{option('kernelize', True)} may shrink the problem, but was not tried."
    )


def _plan_components(
    vertex_count: int, edges: Sequence[tuple[int, int]], tile_set: TileSet, rng: random.Random
) -> Iterator[_Block]:
    """Yield each connected component's block of the crossing lattice, planned for few atoms."""
    graph = nx.empty_graph(vertex_count)
    graph.add_edges_from(edges)
    atoms_per_tile = tile_set.atom_counts()
    for vertices in map(sorted, nx.connected_components(graph)):
        # An isolated vertex is one atom in one cell.
        if len(vertices) == 1:
            tile = TileInRow(row=0, tile=_LONE_VERTEX_TILE, vertex=0)
            column = Column(0, [tile], crossed_rows=0, row_wire_only=0, column_wire_only=0)
            yield _Block(vertices, [column], rows=range(1), atom_count=1)
            continue
        place = {vertex: i for i, vertex in enumerate(vertices)}
        neighbours = [sorted(place[other] for other in graph[vertex]) for vertex in vertices]
        drawer = LineDrawer(neighbours, atoms_per_tile)
        # A trial is one vertex order. Their number grows with the pairs of vertices, within a limit
        # on the total work, in which one trial of every component visits the whole graph once.
        trials = min(
            TRIALS_PER_PAIR * len(vertices) ** 2, SEARCH_WORK // (vertex_count + len(edges))
        )
        plan, atoms = find_plan(drawer, trials, rng)
        columns = list(drawer.columns(plan))
        rows = [cell.row for column in columns for cell in column.junctions]
        yield _Block(vertices, columns, range(min(rows), max(rows) + 1), atoms)


def _shelf_packed(blocks: Sequence[_Block]) -> Iterator[tuple[_Block, int, int]]:
    """Yield each rectangle of cells with its first column and row, shelf-packed into a square."""
    width = math.sqrt(sum(len(block.columns) * len(block.rows) for block in blocks))
    west = south = north = 0
    for block in sorted(blocks, key=lambda block: -len(block.rows)):
        if west >= width:
            west, south = 0, north
        yield block, west, south
        west += len(block.columns)
        north = max(north, south + len(block.rows))


def _tiles_in(column: Column, vertex_in_row: dict[int, int]) -> Iterator[TileInRow]:
    """Yield every tile in a column of the crossing lattice, and update ``vertex_in_row``.

    That maps each row to the vertex whose wire leaves eastwards along it. A junction whose tile's
    name ends in E turns the column's wire into that row. Three bit masks give the other rows: where
    the two wires cross, where only the row's wire runs, and where only the column's does.
    """
    for cell in column.junctions:
        vertex_in_row[cell.row] = column.vertex if cell.tile.endswith("E") else cell.vertex
        yield cell
    for row in _positions_of_ones(column.crossed_rows):
        yield TileInRow(row, CROSSING_TILE, vertex_in_row[row])
    for row in _positions_of_ones(column.row_wire_only):
        yield TileInRow(row, ROW_WIRE_TILE, vertex_in_row[row])
    for row in _positions_of_ones(column.column_wire_only):
        yield TileInRow(row, COLUMN_WIRE_TILE, column.vertex)


def _positions_of_ones(mask: int) -> Iterator[int]:
    """Yield the positions of the set bits of a sparse mask, from the highest down."""
    while mask:
        highest = mask.bit_length() - 1
        yield highest
        mask ^= 1 << highest


class _Tiling:
    """The copies, negations and gadgets of the tiles that have been laid so far."""

    def __init__(self, tile_set: TileSet) -> None:
        """Start an empty layout, which maps each site to the vertex that it copies or negates."""
        self.tile_set = tile_set
        self.copies: dict[Site, int] = {}
        self.negations: dict[Site, int] = {}
        self.gadgets: list[Stamp] = []

    def lay(self, name: str, cell: Site, *, row_vertex: int, column_vertex: int) -> None:
        """Add the atoms of the named tile to the layout, in the cell at (column, row).

        Each atom's role is a letter. H is a copy of ``row_vertex`` and h its negation, V and v
        are those of ``column_vertex``, and # is an inner atom of the tile's gadget.
        """
        tile = self.tile_set.tiles[name]
        dq, dr = self.tile_set.cell_origin(*cell)
        for (q, r), role in tile.roles.items():
            if role != "#":
                atoms = self.copies if role.isupper() else self.negations
                atoms[q + dq, r + dr] = row_vertex if role in "Hh" else column_vertex
        if (gadget := tile.gadget) is not None:
            sites = transform(tile.gadget_sites, shift=(dq, dr))
            self.gadgets.append(Stamp.of(gadget, sites))
