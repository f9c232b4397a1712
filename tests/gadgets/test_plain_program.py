"""The search against the paper's integer program, with no sieve and none of its shortcuts."""

from itertools import permutations

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pulser_tlsg.gadgets import search
from pulser_tlsg.gadgets.masks import connected_masks
from pulser_tlsg.lattice import KINGS, TRIANGULAR

BIG = 100


def least_sum(sets, shown, table):
    """The variables are the weights, the energy, and whether each set is a ground state."""
    count, atoms = sets.shape
    shortfall, switches = np.hstack([-sets, np.ones((count, 1))]), np.eye(count)
    of_switches = np.vstack([[[each == row for each in shown] for row in table], sets.T])
    constraints = [
        LinearConstraint(np.hstack([shortfall, switches]), lb=1),
        LinearConstraint(np.hstack([shortfall, BIG * switches]), ub=BIG),
        # Each row has one ground state, and each atom is in some.
        LinearConstraint(
            np.hstack([np.zeros((len(of_switches), atoms + 1)), of_switches]),
            lb=1,
            ub=[1] * len(table) + [count] * atoms,
        ),
    ]
    bounds = Bounds(
        [1] * (atoms + 1) + [0] * count, [BIG] * (atoms + 1) + [each in table for each in shown]
    )
    cost = [1] * atoms + [0] * (count + 1)
    solved = milp(cost, constraints=constraints, bounds=bounds, integrality=1)
    assert solved.status in (0, 2)
    return round(solved.fun) if solved.success else None


def form(lattice, sites, pins):
    return lattice.canonical(sites), lattice.canonical(sites[pin] for pin in pins)


def plain_search(lattice, most, table):
    for atoms in range(len(table[0]), most + 1):
        masks = connected_masks(lattice, atoms)
        for mask, ports in zip(masks.sites.tolist(), masks.port_atoms.tolist(), strict=True):
            sites = list(map(tuple, mask))
            cliques = nx.find_cliques(nx.complement(nx.Graph(lattice.bonds(sites))))
            sets = np.array([[int(atom in each) for atom in range(atoms)] for each in cliques])
            seen = set()
            for pins in permutations(sorted(set(ports) - {-1}), len(table[0])):
                shown = ["".join(map(str, row)) for row in sets[:, pins].tolist()]
                asked = frozenset(pins), tuple(each in table for each in shown)
                if set(table) <= set(shown) and asked not in seen:
                    seen.add(asked)
                    if total := least_sum(sets, shown, table):
                        yield form(lattice, sites, pins), total


@pytest.mark.parametrize(
    ("lattice", "most", "table"),
    [
        (TRIANGULAR, 6, ("000", "010", "100", "111")),
        (TRIANGULAR, 6, ("0000", "0101", "1010")),
        (KINGS, 5, ("000", "010", "101")),
    ],
)
def test_the_search_finds_what_the_plain_program_does(lattice, most, table):
    (result,) = search(table, lattice=lattice.name, max_atoms=most, all=True, workers=1)
    found = {(form(lattice, each.sites, each.pins), sum(each.weights)) for each in result.gadgets}
    assert found
    assert found == set(plain_search(lattice, most, table))
