"""The atoms that fill one cell of the crossing lattice, for each way that two lines can meet in it.

Neighbouring cells share one atom, a *port*, where a line passes from one to the other. Ports are
negations, and each tile puts one copy beside each port that it uses. So every wire has the right
parity however the tiles are combined. Away from the ports, tiles never touch.

A tile's name gives the ports of the row's line, then ``+`` if the two vertices are adjacent or
``|`` if not, then the ports of the column's line. ``WE|NS`` is a crossing, ``WE+N`` a column that
ends at a neighbour's row, and ``|SE`` the corner of an L.

The files in ``sheets/`` draw the tiles. ``H`` and ``h`` are the copies and negations of the row's
vertex, ``V`` and ``v`` those of the column's, and ``#`` the inner atoms of a gadget.
"""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import Site, transform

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


@dataclass(frozen=True)
class Tile:
    """The atoms of one cell, with the ports that it uses."""

    letters: Mapping[Site, str]
    """What each atom is, by its letter in the picture."""
    gadget: Gadget | None
    gadget_sites: tuple[Site, ...]


@dataclass(frozen=True)
class Sheet:
    """All the tiles of one kind of layout, and the grid on which they repeat."""

    column_step: Site
    row_step: Site
    tiles: Mapping[str, Tile]

    def origin(self, column: int, row: int) -> Site:
        """The shift that moves a tile into a cell."""
        return transform([(column, row)], (self.column_step, self.row_step))[0]

    def sizes(self) -> dict[str, int]:
        """The atoms that each tile adds. A port counts in the cell to its west or south."""
        return {
            name: len(tile.letters) - name.count("W") - name.count("S")
            for name, tile in self.tiles.items()
        }


@cache
def load_sheet(name: str) -> Sheet:
    """The sheet ``"triangular"``, ``"kings"`` or ``"uniform"``."""
    path = resources.files(__package__) / "sheets" / f"{name}.toml"
    table = tomllib.loads(path.read_text(encoding="utf-8"))
    tiles = {key: _read_tile(entry) for key, entry in table["tiles"].items()}
    return Sheet(tuple(table["column_step"]), tuple(table["row_step"]), tiles)


def _read_tile(entry: Mapping[str, Any]) -> Tile:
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
