"""The tiles of the crossing lattice: those drawn in ``sheets/``, and those for the user's gadgets.

The crossing lattice is a grid of cells, each filled by a tile of atoms. A cell has four ports, W,
E, N and S, which are the sites that it shares with its neighbours. Where a line passes from one
cell to the next, the port holds a negation, and each of the two tiles puts a copy beside it. So
every wire has the right parity however the tiles are combined. Elsewhere, tiles never touch.

A tile's name gives the ports of the row's line, then ``+`` if the two vertices are adjacent or
``|`` if not, then the ports of the column's line. ``WE|NS`` is a crossing, ``WE+N`` a column that
ends at a neighbour's row, and ``|SE`` the corner of an L.

In a tile's picture, ``H`` and ``h`` are the copies and negations of the row's vertex, ``V`` and
``v`` those of the column's, and ``#`` the inner atoms of a gadget.
"""

from __future__ import annotations

import tomllib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import resources
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pulser_tlsg.embedding.own_gadgets import (
    Wiring,
    cannot_serve,
    is_unweighted,
    users_or_library_gadget,
    wirings,
)
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import KINGS, TRIANGULAR, Lattice, Site, transform

# The names of the commonest tiles: the sides that a cell's two lines use, with + for an edge.
CROSSING_TILE, CROSSING_WITH_EDGE_TILE = "WE|NS", "WE+NS"
ROW_WIRE_TILE, COLUMN_WIRE_TILE = "WE|", "|NS"

KINGS_CROSSING_WITH_EDGE = Gadget(
    name="kings_crossing_with_edge",
    lattice="kings",
    sites=[(0, 1), (1, 0), (2, 1), (1, 2), (1, 1)],
    weights=[1, 1, 1, 1, 2],
    pins=[0, 1, 2, 3],
    ground_states=["0000", "0101", "1010"],
)
_LIBRARY_GADGETS = {
    gadget.name: gadget
    for gadget in (
        library.CROSSING,
        library.CROSSING_WITH_EDGE,
        library.T_CONNECTION,
        library.KINGS_CROSSING,
        library.UNWEIGHTED_CROSSING,
        KINGS_CROSSING_WITH_EDGE,
    )
}

_CELL_BEYOND_PORT = {"W": (-1, 0), "E": (1, 0), "N": (0, 1), "S": (0, -1)}
"""The column and the row of the cell beyond each port."""
_MAX_WIDENINGS = 12
_PLACEMENTS_TRIED = 100
_MAX_DETOUR = 3
"""A wire may have this many atoms more than the shortest path, to get the right parity."""

Roles = dict[Site, str]


@dataclass(frozen=True)
class Tile:
    """The atoms of one cell, with the ports that it uses."""

    roles: Mapping[Site, str]
    """The letter of the atom on each site, as in the tile's picture."""
    gadget: Gadget | None
    gadget_sites: tuple[Site, ...]

    @property
    def sites(self) -> set[Site]:
        """The lattice sites of the tile's atoms, which are the keys of the map of their roles."""
        return set(self.roles)


@dataclass(frozen=True)
class TileSet:
    """A complete set of tiles of one size, from which any graph's crossing lattice can be built.

    There is one set for the triangular lattice, one for the King's, and one for uniform layouts.
    Each tile gives the sites of its atoms as if it stood in the cell at column 0 and row 0.

    Attributes:
        column_step: The shift of a site from one cell to the next one east.
        row_step: The shift of a site from one cell to the next one north.
        tiles: The tiles by their names, such as ``"WE|NS"``.
    """

    lattice: Lattice
    column_step: Site
    row_step: Site
    tiles: Mapping[str, Tile]

    def cell_origin(self, column: int, row: int) -> Site:
        """Return the lattice shift from the cell at column 0 and row 0 to the cell at these."""
        return transform([(column, row)], (self.column_step, self.row_step))[0]

    def atom_counts(self) -> dict[str, int]:
        """Return the number of atoms that each tile adds to a layout, by the tile's name.

        A W or an S in the name is an atom on the west or south border. The neighbouring tile shares
        that atom, and counts it.
        """
        return {
            name: len(tile.sites) - name.count("W") - name.count("S")
            for name, tile in self.tiles.items()
        }

    @cached_property
    def ports(self) -> dict[str, Site]:
        """The border site on each side (W, E, N, S) of a cell, where a wire enters the next cell.

        A tile is the atoms that fill a cell. The site is found as the one atom that the tile of a
        crossing shares with the same tile laid in the next cell on that side.
        """
        atoms = self.tiles[CROSSING_TILE].sites
        return {
            port: atoms.intersection(transform(atoms, shift=self.cell_origin(*cell))).pop()
            for port, cell in _CELL_BEYOND_PORT.items()
        }

    def in_cells_around(self, sites: Iterable[Site]) -> set[Site]:
        """Return these sites as repeated in the eight surrounding cells of the grid of tiles."""
        shifts = [self.cell_origin(*cell) for cell in product((-1, 0, 1), repeat=2) if any(cell)]
        return {(q + dq, r + dr) for q, r in sites for dq, dr in shifts}

    def widened(self, port: str) -> TileSet:
        """Return the tiles with their cells made two atoms larger, on the side ``"E"`` or ``"N"``.

        A tile is the pattern of atoms in one cell of a grid. The port is the border site where a
        wire leaves on that side, and its atom negates the wire's vertex (a lower-case role). Every
        tile that uses the port gains an atom that copies the vertex (an upper-case role) and then
        one that negates it, which keeps the wire's parity. The cells move apart by as much.
        """
        q, r = self.ports[port]
        line = self.tiles[ROW_WIRE_TILE if port == "E" else COLUMN_WIRE_TILE].sites
        # This is the direction in which a straight wire runs out through the port.
        dq, dr = next((dq, dr) for dq, dr in self.lattice.steps if (q - dq, r - dr) in line)
        tiles = dict(self.tiles)
        for name, tile in self.tiles.items():
            if role := tile.roles.get((q, r)):
                wire = {(q + dq, r + dr): role.upper(), (q + 2 * dq, r + 2 * dr): role}
                tiles[name] = replace(tile, roles={**tile.roles, **wire})
        steps = {"E": self.column_step, "N": self.row_step}
        (steps[port],) = transform([steps[port]], shift=(2 * dq, 2 * dr))
        return TileSet(self.lattice, steps["E"], steps["N"], tiles)


@cache
def load_tile_set(name: str) -> TileSet:
    """Read the tiles named ``"triangular"``, ``"kings"`` or ``"uniform"`` from ``sheets/``."""
    path = resources.files(__package__) / "sheets" / f"{name}.toml"
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    tiles = {key: _read_tile(entry) for key, entry in table["tiles"].items()}
    lattice = KINGS if name == KINGS.name else TRIANGULAR  # The uniform tiles are triangular too.
    return TileSet(lattice, tuple(table["column_step"]), tuple(table["row_step"]), tiles)


def _read_tile(entry: Mapping[str, Any]) -> Tile:
    """Return the tile of atoms that a TOML entry draws, and its gadget if it has one.

    The picture has a letter for each atom's role, and a dot for an empty site. Its last line is the
    lowest row, and ``corner`` is the site of that line's first letter.
    """
    left, bottom = entry["corner"]
    roles = {
        (q, r): role
        for r, line in enumerate(reversed(entry["picture"].splitlines()), bottom)
        for q, role in enumerate(line.split(), left)
        if role != "."
    }
    if "gadget" not in entry:
        return Tile(roles, None, ())
    placed = entry["gadget"]
    gadget = _LIBRARY_GADGETS[placed["name"]]
    sites = transform(gadget.sites, placed["symmetry"], placed["shift"])
    return Tile(roles, gadget, tuple(sites))


@cache
def tile_set_with(name: str, gadgets: tuple[Gadget, ...]) -> TileSet:
    """Return the crossing lattice's tiles with the user's gadgets in place of the library's.

    A tile is the atoms in one cell of that grid of wires. ``name`` is "triangular", "kings" or
    "uniform". All cells are widened, east and north in turn, until each gadget has room for its
    wires. One that never has is refused.
    """
    tile_set = load_tile_set(name)
    replaced = {
        key: own
        for key, tile in tile_set.tiles.items()
        if tile.gadget and (own := users_or_library_gadget(tile.gadget, gadgets)) is not tile.gadget
    }
    for widening in range(_MAX_WIDENINGS + 1):
        filled = tile_set
        for key, gadget in replaced.items():
            if (tile := _TileRouter(filled, key, gadget).tile()) is None:
                break
            filled = replace(filled, tiles={**filled.tiles, key: tile})
        else:
            return filled
        tile_set = tile_set.widened("EN"[widening % 2])
    raise cannot_serve(
        gadget,
        "no way was found to lead wires out from all its pins at once. They must lie on its "
        "boundary, and around a crossing the pins of the two wires must alternate",
    )


class _WireEnd(NamedTuple):
    """The border site that a pin's wire must reach, and the letter of that wire's negations."""

    port: Site
    negation_letter: str


@dataclass(frozen=True)
class _TileRouter:
    """The search for a tile that holds a given gadget, with a wire from each pin to its port."""

    tile_set: TileSet
    tile_name: str
    gadget: Gadget

    def tile(self) -> Tile | None:
        """Return the smallest tile found that holds the gadget and wires it to the cell's borders.

        A tile is the atoms in one cell of a grid of wires. If the user's gadget has the shape of
        the built-in one, the built-in tile is reused. None means that no way was found.
        """
        if (same := self._library_tile_if_same_shape()) is not None:
            return same
        tiles = (self._wired_tile(*placement) for placement in self._placements())
        return min(filter(None, tiles), key=lambda tile: len(tile.sites), default=None)

    @cached_property
    def _wire_ends(self) -> list[_WireEnd]:
        """For each pin in turn, the border site that its wire must reach, and that line's letter.

        A line is one vertex's wire through the grid of tiles. Its letter is "h" if it runs along
        the tile's row, and "v" along its column. The tile's name, such as "WE+N", lists the sides
        that the row's line uses, then + or | for an edge or none, and then the column's sides. Pins
        0 and 2 lead to the two sides of a line that passes through, and the other pins to those of
        the other line.
        """
        row, column = self.tile_name.replace("+", "|").split("|")
        through, other = (row, column) if len(row) == 2 else (column, row)
        order = through[0] + other[0] + through[1] + other[1:]
        return [_WireEnd(self.tile_set.ports[side], "h" if side in row else "v") for side in order]

    @cached_property
    def _free_sites(self) -> set[Site]:
        """The sites of a cell on which a new tile may put atoms.

        The layout is a grid of cells, each filled by a tile, which is a fixed pattern of atoms. The
        free sites touch no atom that another tile could have in the cells around. The ports, which
        are the border sites that neighbouring cells share, are left out.
        """
        tile_set, ports = self.tile_set, set(self.tile_set.ports.values())
        other_tiles = (tile for name, tile in tile_set.tiles.items() if name != self.tile_name)
        others = {site for tile in other_tiles for site in tile.sites}
        points = tile_set.lattice.positions(ports)
        span = round(np.ptp(points, axis=0).max())
        square = list(product(range(-span, span + 1), range(-span, span + 1)))
        q, r = np.mean(list(ports), axis=0).round().astype(int).tolist()
        sites = transform(square, shift=(q, r))
        distances = np.hypot(*(tile_set.lattice.positions(sites) - points.mean(axis=0)).T)
        # A disc about the middle of the ports stands in for the cell. Its radius is about half the
        # diagonal of a square with their span.
        inside = {site for site, far in zip(sites, distances, strict=True) if far < 0.7 * span}
        return inside - ports - self._with_neighbours(tile_set.in_cells_around(others) - ports)

    def _with_neighbours(self, sites: Iterable[Site]) -> set[Site]:
        """Return the sites and all their neighbours."""
        return {near for site in sites for near in (site, *self.tile_set.lattice.neighbours(site))}

    def _gadget_roles(self, sites: list[Site], wiring: Wiring) -> Roles:
        """Return the letter that marks the role of each of the gadget's atoms, on these sites.

        An inner atom is #. A pin is H if it copies the vertex whose wire runs horizontally through
        the tile, V for the vertical one, and h or v if it negates that vertex. ``wiring`` lists the
        pins, and which of them negate.
        """
        roles = dict.fromkeys(sites, "#")
        for pin, end in zip(wiring, self._wire_ends, strict=True):
            copy_letter = end.negation_letter.upper()
            roles[sites[pin.atom]] = end.negation_letter if pin.is_negation else copy_letter
        return roles

    def _library_tile_if_same_shape(self) -> Tile | None:
        """Return the library's tile with the user's gadget in it, or None if their shapes differ.

        Some rotation or reflection must map the user's gadget onto the library's, so that each atom
        lands on one with the same role. Only the weights may differ. A role says that an atom is an
        inner one, or else which of the two wires its pin is on and whether it copies or negates
        that wire's vertex. A wiring is one way to give the pins their roles.
        """
        old = self.tile_set.tiles[self.tile_name]
        wanted_roles = {site: old.roles[site] for site in old.gadget_sites}
        q, r = min(old.gadget_sites)
        for symmetry, wiring in product(self.tile_set.lattice.symmetries, wirings(self.gadget)):
            turned = transform(self.gadget.sites, symmetry)
            # Align the least site of the turned gadget with the least site of the library's.
            sites = transform(turned, shift=(q - min(turned)[0], r - min(turned)[1]))
            if self._gadget_roles(sites, wiring) == wanted_roles:
                return Tile(old.roles, self.gadget, tuple(sites))
        return None

    def _placements(self) -> Iterator[tuple[list[Site], Wiring]]:
        """Yield the most promising ways to put the gadget in its cell, as its sites and its wiring.

        The cell is one unit of a grid of wires. A wiring assigns the pins, the gadget's terminal
        atoms, to the ports, the border sites where wires leave the cell. Every symmetry, shift and
        wiring is ranked by the sum of the squared distances from pins to ports.
        """
        lattice = self.tile_set.lattice
        ranked: list[tuple[float, list[Site], Wiring]] = []
        ports = lattice.positions(end.port for end in self._wire_ends)
        atoms = np.array([[pin.atom for pin in wiring] for wiring in wirings(self.gadget)])
        for symmetry in lattice.symmetries:
            turned = transform(self.gadget.sites, symmetry)
            for q, r in sorted(self._free_sites):
                sites = transform(turned, shift=(q - turned[0][0], r - turned[0][1]))
                if self._free_sites.issuperset(sites):
                    lengths = np.linalg.norm(lattice.positions(sites)[atoms] - ports, axis=2)
                    # Rounding keeps floating-point noise from breaking ties.
                    spans = (lengths**2).sum(axis=1).round(6).tolist()
                    ranked += zip(spans, [sites] * len(spans), wirings(self.gadget), strict=True)
        for _, sites, wiring in sorted(ranked)[:_PLACEMENTS_TRIED]:
            yield sites, wiring

    def _wired_tile(self, sites: list[Site], wiring: Wiring) -> Tile | None:
        """Return the tile with the gadget on these sites, or None if a wire finds no way.

        The wires of two vertices meet in the tile's cell, one along its row and one along its
        column. Each pin is joined in turn to its port, the border site where its wire leaves.
        Letters mark the roles: H and h copy and negate the row's vertex, V and v the column's. A
        "+" in the tile's name asks for an edge between the two. The result is also None if the tile
        would touch the same tile laid in a neighbouring cell.
        """
        roles, ports = self._gadget_roles(sites, wiring), set(self.tile_set.ports.values())
        for pin, (port, negation_letter) in zip(wiring, self._wire_ends, strict=True):
            # The port negates the vertex, so an odd number of atoms leads to a pin that does too.
            path = self._wire_between(roles, sites[pin.atom], port, odd=pin.is_negation)
            if path is None:
                return None
            roles |= _wire_roles([port, *reversed(path)], negation_letter)
        if "+" in self.tile_name and is_unweighted(self.gadget):
            # An unweighted crossing makes no edge, so a side branch (spur) of the row's wire must.
            # With an even number of atoms it ends on a copy, which touches a copy in the column.
            copies = ([site for site in roles if roles[site] == line] for line in "HV")
            spurs = (self._wire_between(roles, *ends, odd=False) for ends in product(*copies))
            if (spur := min(filter(None, spurs), key=len, default=None)) is None:
                return None
            roles |= _wire_roles(spur, "h")
        inner = roles.keys() - ports
        if self._with_neighbours(inner) & self.tile_set.in_cells_around(inner):
            return None
        return Tile(roles, self.gadget, tuple(sites))

    def _wire_between(
        self, roles: Roles, start: Site, end: Site, *, odd: bool
    ) -> list[Site] | None:
        """Return the sites of a short wire between two atoms that touches no other, or None.

        ``roles`` has the tile's atoms so far. The wire also keeps clear of the same atoms laid in
        the cells around, and of the ports, the border sites that the cell shares with those.
        ``odd`` says whether the number of atoms between the two must be odd or even.
        """
        lattice, ports = self.tile_set.lattice, set(self.tile_set.ports.values())
        taken = {*roles, *ports, *self.tile_set.in_cells_around(roles.keys() - ports)}
        # A port may touch only one atom of this tile, which must be the wire's.
        if end in ports and (roles.keys() - {start}).intersection(lattice.neighbours(end)):
            return None
        free = self._free_sites - self._with_neighbours(taken - {start, end}) - {start}
        distances = _distances_from(end, free, lattice)
        # With no free route, only a wire of 0 atoms is possible, if the two already touch.
        least = min((distances[s] for s in lattice.neighbours(start) if s in distances), default=0)
        # The numbers of atoms to try run from the shortest path's to that of a small detour.
        counts = [count for count in range(least, least + _MAX_DETOUR + 1) if count % 2 == odd]
        paths = (_extended_path([start], count, end, distances, lattice) for count in counts)
        return next((path[1:] for path in paths if path), None)


def _distances_from(source: Site, free: set[Site], lattice: Lattice) -> dict[Site, int]:
    """Return the fewest steps from a site to each that it reaches over the free sites."""
    distances, queue = {source: 0}, deque([source])
    while queue:
        site = queue.popleft()
        for near in lattice.neighbours(site):
            if near in free and near not in distances:
                distances[near] = distances[site] + 1
                queue.append(near)
    return distances


def _extended_path(
    path: list[Site], count: int, end: Site, distances: Mapping[Site, int], lattice: Lattice
) -> list[Site] | None:
    """Return a path extended by exactly ``count`` sites so that it touches ``end``, or None.

    The path may not touch itself. The free sites' ``distances`` to the end prune the search.
    """
    if end in lattice.neighbours(path[-1]):
        return None if count else path
    for near in lattice.neighbours(path[-1]):
        touches_path = {near, *lattice.neighbours(near)}.intersection(path[:-1])
        if touches_path or distances.get(near, count + 1) > count:
            continue
        if found := _extended_path([*path, near], count - 1, end, distances, lattice):
            return found
    return None


def _wire_roles(sites: Iterable[Site], negation: str) -> Roles:
    """Return the letter that marks each atom of a wire on these sites, in a tile's picture.

    The atoms negate and copy the wire's vertex in turn. ``negation``, "h" for a horizontal wire or
    "v" for a vertical one, marks the former, and its upper case the latter.
    """
    return {site: negation.upper() if k % 2 else negation for k, site in enumerate(sites)}
