"""Find room for one or more replicas of a layout among the free sites of a lattice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pulser_tlsg.lattice import Lattice, Site, transform

GAPS = (4.0, 3.0, 2.2, 2.0)
"""The distances between replicas to try, in spacings. At 3 they feel V/729, and at 2, V/64."""

_SWAPS = 4000
# Swaps gain a few replicas on the first packing, and are not tried where that cannot suffice.
_WITHIN_REACH = 0.7


def tile(
    lattice: Lattice, sites: Sequence[Site], field: Sequence[Site], copies: int, gap: float
) -> list[Site] | None:
    """The sites of all replicas in turn, at least ``gap`` apart, or None if no room was found."""
    if copies * len(sites) > len(field) or not len(
        spots := np.array([*_spots(lattice, sites, field)])
    ):
        return None
    points = lattice.positions(field)
    packing = _Packing(spots, KDTree(points).query_ball_point(points, gap - 1e-6))
    from_middle = np.linalg.norm(points - points.mean(axis=0), axis=1).round(9)[spots]
    packing.fill(from_middle.max(axis=1), copies)
    if len(packing.taken) < copies:
        packing.clear()
        packing.fill(-from_middle.sum(axis=1).round(6), copies)
    if len(packing.taken) + 1 >= _WITHIN_REACH * copies:
        packing.swap_until(copies)
    if len(packing.taken) < copies:
        return None
    return [field[site] for spot in packing.taken for site in spots[spot]]


def _spots(lattice: Lattice, sites: Sequence[Site], field: Sequence[Site]) -> Iterator[list[int]]:
    """Each way to put one replica down, as indices into the field."""
    index = {site: i for i, site in enumerate(field)}
    shapes: dict[frozenset[Site], list[Site]] = {}
    for symmetry in lattice.symmetries:
        turned = transform(sites, symmetry)
        q, r = min(turned)
        turned = transform(turned, shift=(-q, -r))
        shapes.setdefault(frozenset(turned), turned)
    for turned in shapes.values():
        for q, r in field:
            if all((q + dq, r + dr) in index for dq, dr in turned):
                yield [index[q + dq, r + dr] for dq, dr in turned]


class _Packing:
    """Spots that keep their distance, and for every spot how many of them are in its way."""

    def __init__(self, spots: NDArray[np.intp], too_near: Sequence[list[int]]) -> None:
        self.spots, self.too_near = spots, too_near
        self.clear()

    def clear(self) -> None:
        self.taken: dict[int, NDArray[np.bool_]] = {}
        self.obstacles = np.zeros(len(self.spots), dtype=np.intp)

    def fill(self, rank: NDArray[np.float64], copies: int) -> None:
        """Take free spots, the lowest rank first."""
        while len(self.taken) < copies and len(free := np.flatnonzero(self.obstacles == 0)):
            self._take(int(free[rank[free].argmin()]))

    def swap_until(self, copies: int) -> None:
        """Move one replica at a time, and add one wherever room opens up."""
        rng = np.random.default_rng(0)
        for swap in range(_SWAPS):
            if len(self.taken) == copies:
                return
            # Now and then two make way for one, to leave a dead end.
            allowed = 0 if not self.obstacles.all() else 1 + (swap % 50 == 0)
            candidates = np.flatnonzero(self.obstacles <= allowed)
            spot = int(candidates[rng.integers(len(candidates))])
            for other in [other for other, blocks in self.taken.items() if blocks[spot]]:
                self.obstacles -= self.taken.pop(other)
            self._take(spot)

    def _take(self, spot: int) -> None:
        closed = np.zeros(len(self.too_near), dtype=bool)
        closed[[near for site in self.spots[spot] for near in self.too_near[site]]] = True
        self.taken[spot] = np.asarray(closed[self.spots].any(axis=1))
        self.obstacles += self.taken[spot]
