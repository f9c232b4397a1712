"""The copy lines of a connected graph on a grid of cells, before any atom is placed.

Each vertex has a column, in the given order, in which its line meets the rows of its earlier
neighbours. It then turns into a row of its own, and runs east to meet its later neighbours.
Legs are trimmed as they are drawn: no line goes on past its last edge, a vertex without earlier
neighbours gets no column, and one without later neighbours no row. Rows are reused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

CROSSING, CROSSING_WITH_EDGE = "WE|NS", "WE+NS"
ALONG_ROW, ALONG_COLUMN = "WE|", "|NS"


class Plan(NamedTuple):
    """The choices that fix the lines."""

    order: tuple[int, ...]
    leans: tuple[int, ...]
    """For each vertex, how many rows north of its neighbours it looks for a free row."""


class Cell(NamedTuple):
    """A tile in a column, and the vertex whose row it lies on."""

    row: int
    tile: str
    vertex: int


class Column(NamedTuple):
    """One vertex's column. Sets of rows are bit masks."""

    vertex: int
    junctions: list[Cell]
    """Where its line meets a neighbour's, or turns into its own row."""
    crossed: int
    """The rows whose lines it crosses without an edge."""
    bypassing: int
    """The rows whose lines pass beyond its ends."""
    vacant: int
    """The empty rows that it runs over."""


@dataclass(frozen=True)
class Draftsman:
    """Draws the lines of one graph with the tiles of one sheet."""

    neighbours: Sequence[Sequence[int]]
    sizes: Mapping[str, int]

    def atoms(self, plan: Plan) -> int:
        """The exact number of atoms that a plan leads to."""
        sizes, total = self.sizes, 0
        for column in self.columns(plan):
            for cell in column.junctions:
                total += sizes[cell.tile]
            total += sizes[CROSSING] * column.crossed.bit_count()
            total += sizes[ALONG_ROW] * column.bypassing.bit_count()
            total += sizes[ALONG_COLUMN] * column.vacant.bit_count()
        return total

    def columns(self, plan: Plan) -> Iterator[Column]:
        """The columns from west to east."""
        waiting = [len(others) for others in self.neighbours]  # edges that are yet to be drawn
        seen = [False] * len(waiting)
        row_of: dict[int, int] = {}
        # The rows start far enough north that none gets a negative number.
        rows = _Rows(len(waiting))
        middle = len(waiting)
        for vertex in plan.order:
            seen[vertex] = True
            earlier = [other for other in self.neighbours[vertex] if seen[other]]
            if not earlier:
                continue
            waiting[vertex] -= len(earlier)
            arriving = rows.taken
            if met := [row_of[other] for other in earlier if other in row_of]:
                middle = (min(met) + max(met)) // 2
            for other in earlier:
                waiting[other] -= 1
                if other not in row_of:
                    row_of[other] = rows.take(middle + plan.leans[other])
                    met.append(row_of[other])
            south, north = min(met), max(met)
            ending = sum(1 << row_of[other] for other in earlier if not waiting[other])

            own = None
            if waiting[vertex]:
                shared = self._rows_to_take_over(south, north, arriving, ending)
                own = row_of[vertex] = rows.take(middle + plan.leans[vertex], shared)
                south, north = min(south, own), max(north, own)

            junctions, touched = [], 0
            for other in earlier:
                row = row_of[other]
                ports = "W" * (arriving >> row & 1) + "E" * (waiting[other] > 0)
                tile = f"{ports}+{_legs(row, south, north)}{'E' * (row == own)}"
                junctions.append(Cell(row, tile, other))
                touched |= 1 << row
            if own is not None:
                if not touched >> own & 1:
                    junctions.append(Cell(own, f"|{_legs(own, south, north)}E", vertex))
                touched |= 1 << own
                ending &= ~(1 << own)
            span = (2 << north) - (1 << south)
            passing = arriving & ~touched
            yield Column(vertex, junctions, passing & span, passing & ~span, span & ~rows.taken)
            rows.taken &= ~ending

    def _rows_to_take_over(self, south: int, north: int, arriving: int, ending: int) -> int:
        """The rows where a neighbour's line ends and the column's own can go on in its place."""
        shared = 0
        for row in (south, north):
            tile = f"{'W' * (arriving >> row & 1)}+{_legs(row, south, north)}E"
            if ending >> row & 1 and tile in self.sizes:
                shared |= 1 << row
        return shared


def _legs(row: int, south: int, north: int) -> str:
    return "N" * (row < north) + "S" * (row > south)


class _Rows:
    """Hands out rows. Those ever used leave no gap, so k vertices span at most k rows."""

    def __init__(self, first: int) -> None:
        self.taken = 0
        self.on_offer = 1 << first

    def take(self, wish: int, shared: int = 0) -> int:
        """The free or shared row nearest to the wish."""
        free = self.on_offer & ~self.taken | shared
        wish = max(wish, 0)
        above, below = free >> wish, free & ((1 << wish) - 1)
        up, down = wish + (above & -above).bit_length() - 1, below.bit_length() - 1
        row = up if above and (not below or up - wish <= wish - down) else down
        self.taken |= 1 << row
        self.on_offer |= 0b111 << (row - 1)
        return row
