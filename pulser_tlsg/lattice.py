"""The triangular and King's lattices: sites, bonds, symmetries and quality factors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import one_of

Site: TypeAlias = tuple[int, int]
Symmetry: TypeAlias = tuple[Site, Site]
"""A rotation or reflection about the origin, as the images of (1, 0) and (0, 1)."""


@dataclass(frozen=True)
class Lattice:
    """A lattice whose site (q, r) lies at q·(1, 0) + r·``row_step``, in units of the spacing."""

    name: str
    row_step: tuple[float, float] = field(repr=False)
    steps: tuple[Site, ...] = field(repr=False)
    """The steps to the blockaded neighbours, anticlockwise from (1, 0)."""

    def positions(self, sites: Iterable[Site]) -> NDArray[np.float64]:
        """Return one row of x and y for each site."""
        q, r = np.array(list(sites), dtype=np.float64).reshape(-1, 2).T
        return np.column_stack([q + r * self.row_step[0], r * self.row_step[1]])

    def neighbours(self, site: Site) -> list[Site]:
        """Return the sites that an atom on this site blockades."""
        q, r = site
        return [(q + dq, r + dr) for dq, dr in self.steps]

    def bonds(self, sites: Sequence[Site]) -> list[tuple[int, int]]:
        """Return the pairs of indices i < j whose sites are neighbours."""
        index = {site: i for i, site in enumerate(sites)}
        return [
            (i, j)
            for i, (q, r) in enumerate(sites)
            for dq, dr in self.steps
            if (j := index.get((q + dq, r + dr), -1)) > i
        ]

    @cached_property
    def longest_bond(self) -> float:
        """The largest distance between blockaded neighbours, r_max, in units of the spacing."""
        return float(np.hypot(*self.positions(self.steps).T).max())

    @cached_property
    def shortest_gap(self) -> float:
        """The least distance between sites that are not neighbours, R_min, in spacings."""
        near = {(0, 0), *self.steps}
        others = [(q, r) for q, r in product(range(-2, 3), repeat=2) if (q, r) not in near]
        return float(np.hypot(*self.positions(others).T).min())

    @property
    def quality_factor(self) -> float:
        """Q = R_min / r_max. The blockade is Q⁶ times as strong as the strongest unwanted tail."""
        return self.shortest_gap / self.longest_bond

    @cached_property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Every rotation and reflection that maps the lattice to itself, the identity first."""
        # A symmetry takes the basis to two steps with the same lengths and the same angle.
        basis = self.positions([(1, 0), (0, 1)])
        return tuple(
            (first, second)
            for first, second in product(self.steps, repeat=2)
            if np.allclose((image := self.positions([first, second])) @ image.T, basis @ basis.T)
        )

    def canonical(self, sites: Iterable[Site]) -> tuple[Site, ...]:
        """Return a form that is equal for sets of sites that differ by a symmetry and a shift."""
        sites = list(sites)
        forms = []
        for symmetry in self.symmetries:
            image = sorted(transform(sites, symmetry))
            forms.append(tuple((q - image[0][0], r - image[0][1]) for q, r in image))
        return min(forms)


TRIANGULAR = Lattice(
    "triangular", (0.5, math.sqrt(3) / 2), ((1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1))
)
KINGS = Lattice(
    "kings", (0.0, 1.0), ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))
)
LATTICES = {lattice.name: lattice for lattice in (TRIANGULAR, KINGS)}
IDENTITY: Symmetry = ((1, 0), (0, 1))


def lattice_named(name: str) -> Lattice:
    """Return the lattice that an option or a saved file names."""
    return LATTICES[one_of("lattice", name, LATTICES)]


def transform(
    sites: Iterable[Site], symmetry: Symmetry = IDENTITY, shift: Site = (0, 0)
) -> list[Site]:
    """Return the lattice sites (q, r) after a rotation or reflection, and then a shift.

    ``symmetry`` holds the images of the basis vectors (1, 0) and (0, 1).
    """
    (a, b), (c, d) = symmetry
    return [(a * q + c * r + shift[0], b * q + d * r + shift[1]) for q, r in sites]
