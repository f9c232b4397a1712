import itertools
import math

import pytest

from pulser_tlsg import InputError
from pulser_tlsg.lattice import (
    KINGS,
    TRIANGULAR,
    lattice_named,
    transform,
)

PATCH = list(itertools.product(range(-3, 4), repeat=2))


def test_quality_factors_are_the_papers():
    assert TRIANGULAR.quality_factor**6 == pytest.approx(27)
    assert KINGS.quality_factor**6 == pytest.approx(8)


@pytest.mark.parametrize("lattice", [TRIANGULAR, KINGS])
def test_bonds_are_the_unit_disk_graph(lattice):
    points = lattice.positions(PATCH)
    near = [
        (i, j)
        for i, j in itertools.combinations(range(len(PATCH)), 2)
        if math.dist(points[i], points[j]) < 1.5
    ]
    assert sorted(lattice.bonds(PATCH)) == near


@pytest.mark.parametrize(("lattice", "count"), [(TRIANGULAR, 12), (KINGS, 8)])
def test_symmetries_keep_bonds_and_the_canonical_form(lattice, count):
    shape = [(0, 0), (1, 0), (2, 0), (2, 1), (4, 1)]
    images = [transform(shape, symmetry, (3, -2)) for symmetry in lattice.symmetries]
    assert len({frozenset(image) for image in images}) == count
    assert {lattice.canonical(image) for image in images} == {lattice.canonical(shape)}
    assert all(sorted(lattice.bonds(image)) == sorted(lattice.bonds(shape)) for image in images)


def test_a_misspelt_lattice_gets_the_nearest_name():
    with pytest.raises(InputError, match="Did you mean 'kings'"):
        lattice_named("king")
