"""An order of the atoms in which few of those passed act on those to come."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

DIRECTIONS = 24
BLOCKADE_SHARE = 0.3
"""An interaction above this share of the largest detuning counts as a blockade."""
CLUSTER_SHARE = 2e-3
"""Atoms that no interaction above this share joins are swept one cluster after the other."""


def sweep_order(
    positions: NDArray[np.float64], couplings: NDArray[np.float64], detuning: float
) -> NDArray[np.intp]:
    """Each cluster in the straight sweep that has the fewest states on its front."""
    count, cluster = connected_components(couplings > CLUSTER_SHARE * detuning, directed=False)
    # The offset keeps each direction off the lattice's rows, so no two atoms are level.
    angles = 2 * np.pi * np.arange(DIRECTIONS) / DIRECTIONS + 0.01
    heights = np.outer(np.cos(angles), positions[:, 0]) + np.outer(np.sin(angles), positions[:, 1])
    order = []
    for k in range(count):
        atoms = np.flatnonzero(cluster == k)
        bonds = np.nonzero(couplings[np.ix_(atoms, atoms)] > BLOCKADE_SHARE * detuning)
        sweeps = np.argsort(heights[:, atoms], axis=1, kind="stable")
        costs = [_front_states(sweep, *bonds) for sweep in sweeps]
        order.append(atoms[sweeps[np.argmin(costs)]])
    return np.concatenate(order)


def _front_states(
    sweep: NDArray[np.intp], first: NDArray[np.intp], second: NDArray[np.intp]
) -> float:
    """An estimate of the states met: an atom is on the front from its first neighbour's turn."""
    turn = np.argsort(sweep)
    reached = turn.copy()
    np.minimum.at(reached, first, turn[second])
    front = np.cumsum(np.bincount(reached, minlength=len(sweep)) - 1)
    return float(np.exp2(np.minimum(front, 100)).sum())
