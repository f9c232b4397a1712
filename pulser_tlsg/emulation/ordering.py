"""Orders and cuts of the atoms that few bonds cross, since each such bond entangles the sides."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

BEAM = 96


def narrow_order(couplings: NDArray[np.float64]) -> NDArray[np.int64]:
    """An order of the atoms in which every cut is narrow, as a matrix product state needs.

    >>> places = np.array([2.0, 0.0, 3.0, 1.0])
    >>> apart = np.abs(places[:, None] - places) + np.diag([np.inf] * 4)
    >>> places[narrow_order(apart**-6)].tolist()
    [0.0, 1.0, 2.0, 3.0]
    """
    return _grow(couplings, len(couplings), memory=1.0)


def narrow_half(couplings: NDArray[np.float64]) -> NDArray[np.int64]:
    """Half of the atoms, weakly coupled to the rest."""
    return _grow(couplings, len(couplings) // 2, memory=0.0)


def _grow(couplings: NDArray[np.float64], length: int, memory: float) -> NDArray[np.int64]:
    """A beam search that adds one atom at a time, and counts the earlier cuts by `memory`."""
    # The root gives the tails a say, since they entangle too.
    bonds = np.sqrt(np.abs(couplings) / (np.abs(couplings).max() or 1))
    keys = np.random.default_rng(0).integers(1 << 50, size=len(bonds))
    orders = np.empty((1, 0), np.int64)
    inside, cuts, costs = np.zeros((1, len(bonds)), bool), np.zeros(1), np.zeros(1)
    for _ in range(length):
        beams, atoms = np.nonzero(~inside)
        cuts = cuts[beams] + (bonds.sum(axis=0) - 2 * (inside @ bonds))[beams, atoms]
        costs = (memory * costs[beams] + cuts**2).round(6)
        ranked = np.argsort(costs, kind="stable")
        _, firsts = np.unique(((inside @ keys)[beams] + keys[atoms])[ranked], return_index=True)
        best = ranked[np.sort(firsts)[:BEAM]]
        orders = np.column_stack([orders[beams[best]], atoms[best]])
        inside, cuts, costs = inside[beams[best]], cuts[best], costs[best]
        inside[np.arange(len(best)), atoms[best]] = True
    return np.asarray(orders[0])
