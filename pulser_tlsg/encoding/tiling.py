"""Find room for one or more replicas of a layout among the free sites of a lattice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.lattice import Lattice, Site, transform

GAPS = (4.0, 3.0, 2.2, 2.0)
"""The distances between replicas to try, in spacings. At 3 they feel V/729, and at 2, V/64."""

_SWEEPS = 120
# Sweeps differ little, so the first few show whether the others could find enough room.
_FIRST_SWEEPS, _WITHIN_REACH = 4, 0.85


class _Spot(NamedTuple):
    """One way to put a replica down, and the field's sites that it covers as a bit mask."""

    sites: list[Site]
    covers: int


def tile(
    lattice: Lattice, sites: Sequence[Site], field: Sequence[Site], copies: int, gap: float
) -> list[Site] | None:
    """The sites of all replicas in turn, at least ``gap`` apart, or None if no room was found."""
    bit = {site: 1 << i for i, site in enumerate(field)}
    spots = list(_spots(lattice, sites, bit)) if copies * len(sites) <= len(field) else []
    if not spots:
        return None
    near = [
        step
        for step in product(range(-5, 6), repeat=2)
        if np.hypot(*lattice.positions([(step[0], step[1])])[0]) < gap - 1e-9
    ]
    middle = lattice.positions(field).mean(axis=0)
    points = np.array([lattice.positions(spot.sites) - middle for spot in spots])
    shade = {(q, r): sum(bit.get((q + dq, r + dr), 0) for dq, dr in near) for q, r in field}
    most = 0
    for tried, keys in enumerate(_sweeps(points)):
        taken: list[Site] = []
        closed = 0
        for spot in (spots[i] for i in np.argsort(keys.round(9), kind="stable").tolist()):
            if spot.covers & closed:
                continue
            taken += spot.sites
            if len(taken) == copies * len(sites):
                return taken
            closed = reduce(or_, (shade[site] for site in spot.sites), closed)
        most = max(most, len(taken) // len(sites))
        if tried >= _FIRST_SWEEPS and most + 1 < _WITHIN_REACH * copies:
            break
    return None


def _spots(lattice: Lattice, sites: Sequence[Site], bit: dict[Site, int]) -> Iterator[_Spot]:
    shapes: dict[frozenset[Site], list[Site]] = {}
    for symmetry in lattice.symmetries:
        turned = transform(sites, symmetry)
        q, r = min(turned)
        shapes.setdefault(frozenset(transform(turned, shift=(-q, -r))), turned)
    for turned in shapes.values():
        for q, r in bit:
            dq, dr = q - turned[0][0], r - turned[0][1]
            if all((a + dq, b + dr) in bit for a, b in turned):
                moved = transform(turned, shift=(dq, dr))
                yield _Spot(moved, sum(bit[site] for site in moved))


def _sweeps(points: NDArray[np.float64]) -> Iterator[NDArray[np.float64]]:
    """Orders in which to fill the field: from the middle, then from the rim and from each side."""
    distance = np.hypot(points[..., 0], points[..., 1])
    yield distance.max(axis=1)
    rng = np.random.default_rng(0)
    for _ in range(_SWEEPS):
        angle, rim = rng.uniform(0, 2 * np.pi), rng.choice([0.0, 1.0, 5.0])
        along = (points @ (np.cos(angle), np.sin(angle))).mean(axis=1)
        yield along - rim * distance.mean(axis=1) + rng.normal(0, 0.1, len(points))
