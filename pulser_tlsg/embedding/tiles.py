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
from typing import Any

import numpy as np

from pulser_tlsg.embedding.own_gadgets import Wiring, cannot_serve, in_place_of, wirings
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import KINGS, TRIANGULAR, Lattice, Site, transform

# The names of the commonest tiles: the sides that a cell's two lines use, with + for an edge.
CROSSING, CROSSING_WITH_EDGE = "WE|NS", "WE+NS"
ALONG_ROW, ALONG_COLUMN = "WE|", "|NS"

KINGS_CROSSING_WITH_EDGE = Gadget(
    name="kings_crossing_with_edge",
    lattice="kings",
    sites=[(0, 1), (1, 0), (2, 1), (1, 2), (1, 1)],
    weights=[1, 1, 1, 1, 2],
    pins=[0, 1, 2, 3],
    ground_states=["0000", "0101", "1010"],
)
_GADGETS = {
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

_TOWARDS = {"W": (-1, 0), "E": (1, 0), "N": (0, 1), "S": (0, -1)}
"""The column and the row of the cell beyond each port."""
_MAX_WIDENINGS = 12
_PLACEMENTS_TRIED = 100
_MAX_DETOUR = 3
"""A wire may have this many atoms more than the shortest path, to get the right parity."""

Letters = dict[Site, str]


@dataclass(frozen=True)
class Tile:
    """The atoms of one cell, with the ports that it uses."""

    letters: Mapping[Site, str]
    """The letter of each atom in the tile's picture, which gives its role."""
    gadget: Gadget | None
    gadget_sites: tuple[Site, ...]


@dataclass(frozen=True)
class Sheet:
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

    def origin(self, column: int, row: int) -> Site:
        """Return the shift that moves a tile into a cell."""
        return transform([(column, row)], (self.column_step, self.row_step))[0]

    def sizes(self) -> dict[str, int]:
        """Return the number of atoms that each tile adds, without its west and south ports.

        Those ports are shared with the neighbouring tiles, which count them.
        """
        return {
            name: len(tile.letters) - name.count("W") - name.count("S")
            for name, tile in self.tiles.items()
        }

    @cached_property
    def ports(self) -> dict[str, Site]:
        """The site of each port, which a crossing shares with the crossing beyond it."""
        atoms = set(self.tiles[CROSSING].letters)
        return {
            port: atoms.intersection(transform(atoms, shift=self.origin(*cell))).pop()
            for port, cell in _TOWARDS.items()
        }

    def in_cells_around(self, sites: Iterable[Site]) -> set[Site]:
        """Return the sites that these become in the eight cells around."""
        shifts = [self.origin(*cell) for cell in product((-1, 0, 1), repeat=2) if any(cell)]
        return {(q + dq, r + dr) for q, r in sites for dq, dr in shifts}

    def widened(self, port: str) -> Sheet:
        """Return the sheet with its port ``"E"`` or ``"N"`` moved out by two atoms of wire.

        Every tile that uses the port gains a copy and a negation, which keeps the wire's parity,
        and the cells move apart by as much.
        """
        q, r = self.ports[port]
        line = self.tiles[ALONG_ROW if port == "E" else ALONG_COLUMN].letters
        dq, dr = next((dq, dr) for dq, dr in self.lattice.steps if (q - dq, r - dr) in line)
        tiles = dict(self.tiles)
        for name, tile in self.tiles.items():
            if letter := tile.letters.get((q, r)):
                wire = {(q + dq, r + dr): letter.upper(), (q + 2 * dq, r + 2 * dr): letter}
                tiles[name] = replace(tile, letters={**tile.letters, **wire})
        steps = {"E": self.column_step, "N": self.row_step}
        (steps[port],) = transform([steps[port]], shift=(2 * dq, 2 * dr))
        return Sheet(self.lattice, steps["E"], steps["N"], tiles)


@cache
def load_sheet(name: str) -> Sheet:
    """Read the tiles named ``"triangular"``, ``"kings"`` or ``"uniform"`` from ``sheets/``."""
    path = resources.files(__package__) / "sheets" / f"{name}.toml"
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    tiles = {key: _read_tile(entry) for key, entry in table["tiles"].items()}
    lattice = KINGS if name == KINGS.name else TRIANGULAR
    return Sheet(lattice, tuple(table["column_step"]), tuple(table["row_step"]), tiles)


def _read_tile(entry: Mapping[str, Any]) -> Tile:
    """Return the tile that an entry of a sheet draws, and its gadget if it has one.

    The picture's last line is the lowest row, ``corner`` is the site of that line's first letter,
    and a dot is an empty site.
    """
    left, bottom = entry["corner"]
    letters = {
        (q, r): letter
        for r, line in enumerate(reversed(entry["picture"].splitlines()), bottom)
        for q, letter in enumerate(line.split(), left)
        if letter != "."
    }
    if "gadget" not in entry:
        return Tile(letters, None, ())
    placed = entry["gadget"]
    gadget = _GADGETS[placed["name"]]
    sites = transform(gadget.sites, placed["symmetry"], placed["shift"])
    return Tile(letters, gadget, tuple(sites))


@cache
def sheet_with(name: str, gadgets: tuple[Gadget, ...]) -> Sheet:
    """Return a sheet with the user's gadgets in place of the library's, or refuse one of them.

    All cells are widened, east and north in turn, until each gadget has room for its wires.
    """
    sheet = load_sheet(name)
    replaced = {
        key: own
        for key, tile in sheet.tiles.items()
        if tile.gadget and (own := in_place_of(tile.gadget, gadgets)) is not tile.gadget
    }
    for widening in range(_MAX_WIDENINGS + 1):
        filled = sheet
        for key, gadget in replaced.items():
            if (tile := _TileRouter(filled, key, gadget).tile()) is None:
                break
            filled = replace(filled, tiles={**filled.tiles, key: tile})
        else:
            return filled
        sheet = sheet.widened("EN"[widening % 2])
    raise cannot_serve(
        gadget,
        "no way was found to lead wires out from all its pins at once. They must lie on its "
        "boundary, and around a crossing the pins of the two wires must alternate",
    )


@dataclass(frozen=True)
class _TileRouter:
    """The search for a tile that holds a given gadget, with a wire from each pin to its port."""

    sheet: Sheet
    name: str
    gadget: Gadget

    def tile(self) -> Tile | None:
        """Return the tile with the fewest atoms that is found, or None."""
        if (same := self._on_the_old_sites()) is not None:
            return same
        tiles = (self._wired(*placement) for placement in self._placements())
        return min(filter(None, tiles), key=lambda tile: len(tile.letters), default=None)

    @cached_property
    def _ends(self) -> list[tuple[Site, str]]:
        """The port to which each pin of a wiring leads, and the letter of the port's negation.

        The tile's name lists the ports of the row's line, and then the column's. Pins 0 and 2 lead
        to the two ports of a line that passes through, and the other pins to those of the other
        line.
        """
        row, column = self.name.replace("+", "|").split("|")
        through, other = (row, column) if len(row) == 2 else (column, row)
        order = through[0] + other[0] + through[1] + other[1:]
        return [(self.sheet.ports[port], "h" if port in row else "v") for port in order]

    @cached_property
    def _room(self) -> set[Site]:
        """The sites of the cell, but for the ports, that touch no tile in the cells around."""
        sheet, ports = self.sheet, set(self.sheet.ports.values())
        others = {s for key, tile in sheet.tiles.items() if key != self.name for s in tile.letters}
        points = sheet.lattice.positions(ports)
        radius = round(np.ptp(points, axis=0).max())
        square = list(product(range(-radius, radius + 1), range(-radius, radius + 1)))
        q, r = np.mean(list(ports), axis=0).round().astype(int).tolist()
        sites = transform(square, shift=(q, r))
        distances = np.hypot(*(sheet.lattice.positions(sites) - points.mean(axis=0)).T)
        # A disc about the middle of the ports, of 0.7 times their span, stands in for the cell.
        inside = {site for site, far in zip(sites, distances, strict=True) if far < 0.7 * radius}
        return inside - ports - self._reach(sheet.in_cells_around(others) - ports)

    def _reach(self, sites: Iterable[Site]) -> set[Site]:
        """Return the sites and all their neighbours."""
        return {near for site in sites for near in (site, *self.sheet.lattice.neighbours(site))}

    def _pin_letters(self, sites: list[Site], wiring: Wiring) -> Letters:
        """Return the letters of the gadget's atoms on these sites.

        An inner atom is #. A pin has its line's letter, in upper case for a copy and in lower case
        for a negation.
        """
        letters = dict.fromkeys(sites, "#")
        for pin, (_, letter) in zip(wiring, self._ends, strict=True):
            letters[sites[pin.atom]] = letter if pin.is_negation else letter.upper()
        return letters

    def _on_the_old_sites(self) -> Tile | None:
        """Return the library's tile with this gadget in it, if they differ only in weights."""
        old = self.sheet.tiles[self.name]
        wanted, (q, r) = {s: old.letters[s] for s in old.gadget_sites}, min(old.gadget_sites)
        for symmetry, wiring in product(self.sheet.lattice.symmetries, wirings(self.gadget)):
            turned = transform(self.gadget.sites, symmetry)
            # Align the least site of the turned gadget with the least site of the library's.
            sites = transform(turned, shift=(q - min(turned)[0], r - min(turned)[1]))
            if self._pin_letters(sites, wiring) == wanted:
                return Tile(old.letters, self.gadget, tuple(sites))
        return None

    def _placements(self) -> Iterator[tuple[list[Site], Wiring]]:
        """Yield the places and wirings of the gadget that bring its pins nearest to their ports."""
        lattice = self.sheet.lattice
        ranked: list[tuple[float, list[Site], Wiring]] = []
        ports = lattice.positions(port for port, _ in self._ends)
        atoms = np.array([[pin.atom for pin in wiring] for wiring in wirings(self.gadget)])
        for symmetry in lattice.symmetries:
            turned = transform(self.gadget.sites, symmetry)
            for q, r in sorted(self._room):
                sites = transform(turned, shift=(q - turned[0][0], r - turned[0][1]))
                if self._room.issuperset(sites):
                    lengths = np.linalg.norm(lattice.positions(sites)[atoms] - ports, axis=2)
                    spans = (lengths**2).sum(axis=1).round(6).tolist()
                    ranked += zip(spans, [sites] * len(spans), wirings(self.gadget), strict=True)
        for _, sites, wiring in sorted(ranked)[:_PLACEMENTS_TRIED]:
            yield sites, wiring

    def _wired(self, sites: list[Site], wiring: Wiring) -> Tile | None:
        """Return the tile with the gadget on these sites, or None if a wire finds no way.

        Each pin is wired to its port in turn. The result is also None if the tile would touch a
        repetition of itself in a cell around it.
        """
        letters, ports = self._pin_letters(sites, wiring), set(self.sheet.ports.values())
        for pin, (port, letter) in zip(wiring, self._ends, strict=True):
            path = self._path(letters, sites[pin.atom], port, odd=pin.is_negation)
            if path is None:
                return None
            letters |= _alternating([port, *reversed(path)], letter)
        if "+" in self.name and self.gadget.stands_for_edges_between_pins is not None:
            # An unweighted crossing makes no edge, so a spur of the row touches the column.
            copies = ([site for site in letters if letters[site] == line] for line in "HV")
            spurs = (self._path(letters, *ends, odd=False) for ends in product(*copies))
            if (spur := min(filter(None, spurs), key=len, default=None)) is None:
                return None
            letters |= _alternating(spur, "h")
        inner = letters.keys() - ports
        if self._reach(inner) & self.sheet.in_cells_around(inner):
            return None
        return Tile(letters, self.gadget, tuple(sites))

    def _path(self, letters: Letters, start: Site, end: Site, *, odd: bool) -> list[Site] | None:
        """Return a short wire between two atoms that touches no other, or None.

        ``odd`` says whether the number of atoms between the two must be odd or even.
        """
        neighbours, ports = self.sheet.lattice.neighbours, set(self.sheet.ports.values())
        taken = {*letters, *ports, *self.sheet.in_cells_around(letters.keys() - ports)}
        if end in ports and (letters.keys() - {start}).intersection(neighbours(end)):
            return None
        free = self._room - self._reach(taken - {start, end}) - {start}
        # The breadth-first distances to the end prune the depth-first search in `extended`.
        steps_left, queue = {end: 0}, deque([end])
        while queue:
            site = queue.popleft()
            for near in neighbours(site):
                if near in free and near not in steps_left:
                    steps_left[near] = steps_left[site] + 1
                    queue.append(near)

        def extended(path: list[Site], count: int) -> list[Site] | None:
            """Return the path with exactly ``count`` more atoms before the end, or None."""
            if end in neighbours(path[-1]):
                return None if count else path[1:]
            for near in neighbours(path[-1]):
                touches_path = {near, *neighbours(near)}.intersection(path[:-1])
                if touches_path or steps_left.get(near, count + 1) > count:
                    continue
                if (found := extended([*path, near], count - 1)) is not None:
                    return found
            return None

        least = min((steps_left[s] for s in neighbours(start) if s in steps_left), default=0)
        counts = [count for count in range(least, least + _MAX_DETOUR + 1) if count % 2 == odd]
        return next((p for n in counts if (p := extended([start], n)) is not None), None)


def _alternating(sites: Iterable[Site], negation: str) -> Letters:
    """Return the letters of a wire on these sites, a negation and a copy in turn.

    ``negation`` is the line's lower-case letter, and its upper case marks a copy.
    """
    return {site: negation.upper() if k % 2 else negation for k, site in enumerate(sites)}
