"""Where a device lets atoms stand: its field of view, and its rules for free placement."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from pulser_tlsg.lattice import IDENTITY, Lattice, Site, Symmetry, transform

Floats: TypeAlias = NDArray[np.float64]

_ROUNDING = 1e-9
_DIGITS = 4
"""The decimals of a free atom's coordinates."""
_MIN_EXCITED_DISTANCE = 1.4
"""Atoms that are excited together come nearer than this only at a steep cost."""
_MIN_UNBONDED_DISTANCE = 1.06
"""The least distance of atoms that are never excited together, but must not be bonded."""


class Alignment(NamedTuple):
    """The best placement of sites in a field: apply the symmetry, then subtract ``centre``."""

    extent: float
    """The largest `Outline.reach` of a site. The sites fit if it is at most 1."""
    symmetry: Symmetry
    centre: tuple[float, float]


@dataclass(frozen=True)
class Outline(ABC):
    """A field of view about the origin, in lattice spacings, and the most atoms that it holds."""

    max_atoms: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def reach(self, points: Floats) -> Floats:
        """Return how far out each point is in the field of view: 0 at the centre, 1 at the rim."""

    @abstractmethod
    def scaled(self, factor: float) -> Outline:
        """Return the outline with its lengths multiplied by a factor."""

    @abstractmethod
    def pulled_in(self, points: Floats) -> Floats:
        """Return the points, with those outside the field of view moved onto its border."""

    @abstractmethod
    def middle(self, points: Floats) -> Floats:
        """Return where to centre the field of view, so that the points lie furthest inside it."""

    @abstractmethod
    def pose(self, lattice: Lattice, sites: Sequence[Site]) -> Alignment:
        """Return the shift and lattice symmetry that fit the sites best in the field of view."""

    def fits(self, lattice: Lattice, sites: Sequence[Site]) -> bool:
        """Return whether the sites are few enough, and some shift and symmetry put all inside."""
        if self.max_atoms is not None and len(sites) > self.max_atoms:
            return False
        # The best pose's extent is how far out its furthest site lies, with 1 on the border.
        return not len(sites) or self.pose(lattice, sites).extent <= 1 + _ROUNDING


@dataclass(frozen=True)
class Disc(Outline):
    """A circular field of view, as on Pasqal's devices."""

    radius: float

    def reach(self, points: Floats) -> Floats:
        """Return each point's distance from the centre, as a share of the radius."""
        return np.hypot(points[:, 0], points[:, 1]) / self.radius

    def scaled(self, factor: float) -> Outline:
        """Return the disc with its radius multiplied by a factor."""
        return replace(self, radius=self.radius * factor)

    def pulled_in(self, points: Floats) -> Floats:
        """Return the points, with those outside the disc moved radially onto its border."""
        return np.asarray(points / np.maximum(self.reach(points), 1)[:, None])

    def middle(self, points: Floats) -> Floats:
        """Return the centre of the smallest circle around the points."""
        centre, _ = enclosing_circle(points)
        return np.array([centre.real, centre.imag])

    def pose(self, lattice: Lattice, sites: Sequence[Site]) -> Alignment:
        """Return the share of the radius that the sites need, no rotation, and their centre."""
        centre, radius = enclosing_circle(lattice.positions(sites))
        return Alignment(radius / self.radius, IDENTITY, (centre.real, centre.imag))


@dataclass(frozen=True)
class Rectangle(Outline):
    """A rectangular field of view, whose width lies along the lattice's rows."""

    width: float
    height: float

    def reach(self, points: Floats) -> Floats:
        """Return how far out each point lies, from 0 at the centre to 1 on the border."""
        return np.asarray((2 * np.abs(points) / (self.width, self.height)).max(axis=1))

    def scaled(self, factor: float) -> Outline:
        """Return the rectangle with its sides multiplied by a factor."""
        return replace(self, width=self.width * factor, height=self.height * factor)

    def pulled_in(self, points: Floats) -> Floats:
        """Return the points, with those outside the rectangle moved onto its border."""
        corner = np.array([self.width, self.height]) / 2
        return np.clip(points, -corner, corner)

    def middle(self, points: Floats) -> Floats:
        """Return the centre of the points' bounding box."""
        return np.asarray((points.min(axis=0) + points.max(axis=0)) / 2)

    def pose(self, lattice: Lattice, sites: Sequence[Site]) -> Alignment:
        """Return the lattice symmetry and the centre that fit the sites best in the rectangle.

        Its ``extent`` is how far out the furthest site then lies, with 1 on the border.
        """
        poses = []
        for symmetry in lattice.symmetries:
            points = lattice.positions(transform(sites, symmetry))
            centre = self.middle(points)
            # Rounding keeps floating-point noise from breaking ties between symmetries.
            extent = round(float(self.reach(points - centre).max()), 12)
            poses.append(Alignment(extent, symmetry, (float(centre[0]), float(centre[1]))))
        return min(poses, key=lambda pose: pose.extent)


def enclosing_circle(points: Floats) -> tuple[complex, float]:
    """Return the centre and radius of the smallest circle around points, by Welzl's algorithm."""
    # A random order makes the expected time linear, and the fixed seed makes the result repeatable.
    shuffled = [complex(x, y) for x, y in np.random.default_rng(0).permutation(points)]
    centre, radius = shuffled[0], 0.0
    for i, a in enumerate(shuffled):
        if abs(a - centre) <= radius + _ROUNDING:
            continue
        centre, radius = a, 0.0
        for j, b in enumerate(shuffled[:i]):
            if abs(b - centre) <= radius + _ROUNDING:
                continue
            centre, radius = (a + b) / 2, abs(a - b) / 2
            for c in shuffled[:j]:
                if abs(c - centre) > radius + _ROUNDING:
                    centre = _circumcentre(a, b, c)
                    radius = abs(a - centre)
    return centre, radius


def _circumcentre(a: complex, b: complex, c: complex) -> complex:
    """Return the centre of the circle through three points of the complex plane."""
    # Map a to 0 and b to 1, find the centre there, and map it back.
    ratio = (c - a) / (b - a)
    return a + (b - a) * (ratio - abs(ratio) ** 2) / (2j * ratio.imag)


@dataclass(frozen=True)
class Geometry:
    """A device's rules, with lengths in units of the spacing at which it anneals best.

    A free layout is in units of its longest bond, which is set to that spacing if the rules
    allow. Bonds shorter than ``least_distance`` need a wider spacing, and so a weaker drive.

    Attributes:
        least_distance: Between any two atoms.
        row_gap: If positive, two atoms have exactly the same y, or differ in it by this much.
        widest: By what factor the spacing may be widened. 1 forbids it.
        outline: The field and the most atoms. Widening shrinks it.
        narrowest: By what factor the spacing may be narrowed, to get a layout into the outline.
    """

    least_distance: float = 0.5
    row_gap: float = 0.0
    widest: float = 1.0
    outline: Outline | None = None
    narrowest: float = 1.0

    def field_sizes(self) -> tuple[float, float, float]:
        """Return the radius, half width and half height of the field of view, or else infinity."""
        if isinstance(self.outline, Rectangle):
            return math.inf, self.outline.width / 2, self.outline.height / 2
        radius = self.outline.radius if isinstance(self.outline, Disc) else math.inf
        return radius, math.inf, math.inf

    def spacing_factor_range(self, points: Floats) -> tuple[float, float]:
        """Return the least and the largest factor on the spacing at which a device takes the atoms.

        The least keeps atoms and rows far enough apart, and the largest keeps all in the field of
        view (``outline``). Neither goes past the allowed range, from ``narrowest`` to ``widest``.
        The atoms cannot be placed if the first exceeds the second.
        """
        least, most = self.narrowest, self.widest
        if len(points) > 1:
            nearest = KDTree(points).query(points, k=2)[0][:, 1].min()
            row_distance = np.diff(np.unique(points[:, 1])).min(initial=math.inf)
            least = max(least, self.least_distance / nearest, self.row_gap / row_distance)
        if (outline := self.outline) and len(points) > 1:
            centred = points - outline.middle(points)
            most = min(most, 1 / outline.reach(centred).max())
        if outline and len(points) > (outline.max_atoms or math.inf):
            most = 0.0  # With too many atoms, no spacing will do.
        return float(least), float(most)


def least_pair_distance(may_touch: bool, is_exclusive: bool, device_minimum: float) -> float:
    """Return how near the free search lets two atoms stand, in units of the longest bond.

    They ``may_touch`` if a bond between them is allowed, and are exclusive if they are never
    excited together. Numba compiles this function for the search too.
    """
    if may_touch:
        return device_minimum
    return _MIN_UNBONDED_DISTANCE if is_exclusive else _MIN_EXCITED_DISTANCE


def least_distances(
    start: Floats, is_bond: NDArray[np.bool_], shortest_bond: float, clearance: float
) -> Floats:
    """Return how near a fit may bring each pair of atoms, given their distances at its start.

    That is ``shortest_bond`` for a bond and ``clearance`` for any other pair, unless the pair
    starts nearer.
    """
    return np.minimum(start, np.where(is_bond, shortest_bond, clearance))


def in_units_of_longest_bond(points: Floats, bond_lengths: Floats) -> Floats:
    """Return the points rounded, and scaled so that no bond is then longer than 1."""
    if not len(bond_lengths):
        return np.asarray(points.round(_DIGITS))
    longest, last_digit = bond_lengths.max(), 10.0**-_DIGITS
    # Rounding both ends adds up to √2 < 1.42 last digits to a scaled bond. A margin of two last
    # digits covers that for a longest bond near 1, and a much longer one needs more in proportion.
    margin = max(2, 1.42 * longest) * last_digit
    return np.asarray((points / (longest + margin)).round(_DIGITS))


def rows_of(heights: Floats, gap: float) -> NDArray[np.intp]:
    """Return the row of each y coordinate, where a step larger than ``gap`` starts a new row."""
    order = np.argsort(heights)
    starts_row = np.diff(heights[order], prepend=-np.inf) > gap
    return np.asarray(np.cumsum(starts_row) - 1)[order.argsort()]


def row_means(heights: Floats, rows: NDArray[np.intp]) -> Floats:
    """Return the mean y of each row, given each atom's y and the index of its row."""
    return np.asarray(np.bincount(rows, heights) / np.bincount(rows))


def largest_displacement(wanted: Floats, found: Floats) -> float:
    """Return how far a point lies from its place at most, after the best rigid motion or mirror."""
    wanted, found = wanted - wanted.mean(axis=0), found - found.mean(axis=0)
    turn, _ = orthogonal_procrustes(wanted, found)
    return float(np.linalg.norm(wanted @ turn - found, axis=1).max())


_ROW_TOLERANCE = 0.02
"""The tolerance of a row, in bonds. Rotated coordinates that a file rounded miss by less."""
_DIRECTIONS_TRIED = 12


def rotations_onto_rows(points: Floats, edges: tuple[tuple[int, int], ...]) -> Iterator[Floats]:
    """Yield the points rotated to have rows along, or between, the commonest edge directions.

    The first candidate is the given orientation. One is skipped unless the atoms of each row are
    level within a tolerance. They are then levelled exactly, and the longest edge is scaled to 1.
    Points that miss a square lattice only by rounding are also snapped to its sites.
    """
    places, (u, v) = points @ (1, 1j), np.array(edges).T
    steps = places[u] - places[v]
    # Points are x + iy. Squaring makes opposite directions equal, and rounding groups near ones.
    lines = (steps / abs(steps)) ** 2
    _, firsts, counts = np.unique(lines.round(1), return_index=True, return_counts=True)
    # Each direction is averaged over the edges that nearly share it, the commonest first.
    means = [
        lines[abs(lines - lines[i]) < 0.1].mean()
        for i in firsts[np.argsort(-counts, kind="stable")]
    ]
    # In this squared form, the factors -1 and ±1j turn a direction by 90° and ±45°.
    for line in [
        1,
        *(mean * rotation for rotation in (1, -1, 1j, -1j) for mean in means[:_DIRECTIONS_TRIED]),
    ]:
        # The square root undoes the squaring, and dividing by it turns the direction onto x.
        rotated = (places - places[0]) / np.sqrt(line / abs(line))
        rows = rows_of(rotated.imag, _ROW_TOLERANCE)
        heights = row_means(rotated.imag, rows)[rows]
        if abs(heights - rotated.imag).max() <= _ROW_TOLERANCE:
            rotated = _snapped_if_near_square_lattice(rotated.real + 1j * heights, abs(steps))
            rotated /= abs(rotated[u] - rotated[v]).max()
            # Rounding drops the floating-point noise of the rotation.
            yield np.column_stack([rotated.real, rotated.imag]).round(9)


def _snapped_if_near_square_lattice(
    places: NDArray[np.complex128], lengths: Floats
) -> NDArray[np.complex128]:
    """Return the exact sites of a square lattice if the places miss them only by rounding.

    Otherwise return the places unchanged. ``lengths`` are those of the edges, of which the shortest
    give the lattice's spacing.
    """
    scaled = (places - places[0]) / lengths[lengths < lengths.min() + _ROW_TOLERANCE].mean()
    return scaled.round() if abs(scaled - scaled.round()).max() < _ROW_TOLERANCE else places
