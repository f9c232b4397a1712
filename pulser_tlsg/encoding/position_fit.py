"""The fit of a free layout's positions that leaves tails which local detunings can cancel.

The embedder keeps each tail weak. Among overlapping cliques that is impossible, but it is also more
than is needed: over the maximal independent sets, the tails need only add up to a sum of one
offset for each excited atom. This fit moves the atoms to shrink what is left, the crosstalk. It
sees no weights, so the layout still serves for any.

Lengths are in units of the longest bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry, in_units_of_longest_bond, least_distances
from pulser_tlsg.encoding.energy import Energy, Points, interaction
from pulser_tlsg.encoding.target import Floats
from pulser_tlsg.errors import InputError

_MAX_ATOMS, _MAX_STATES, _MAX_ITERATIONS = 48, 4000, 150
_LEAST_UNBONDED, _NEAR = 1.2, 2.2
"""Atoms without a bond come no nearer than the first. Beyond the second they need no rule."""
_RIDGE = 5e-4
"""The penalty on the offsets, without which they could grow past the range of detunings."""
_NEGLIGIBLE_CROSSTALK = 0.003
_LOAD_PRICES, _LOAD_POWER = (1.0, 2.5), 6
"""The prices of the mean tails on the atoms, which use up that range. The largest count most."""
_SHORTER_BONDS, _SPACING_MARGIN = 0.95, 1.01
"""A second fit may shrink the least distance to this share, which widens the spacing."""


def with_less_crosstalk(energy: Energy, geometry: Geometry) -> Iterator[Embedding]:
    """Yield an off-lattice layout with its atoms moved, so that detunings cancel more tails.

    Crosstalk is the tail energy that no detunings can cancel. One fit is made for each weight that
    the cost gives to the tails' total size, and again with slightly shorter bonds if the device
    allows them. Nothing is yielded for a layout that is large or has gadgets, whose wrong states
    the fit does not price.
    """
    embedding, states = energy.layout.embedding, energy.target.all_states
    if embedding.positions is None or embedding.gadgets or not embedding.bonds or states is None:
        return
    states = states[energy.target.may_be_optimal(states)]
    if len(embedding) > _MAX_ATOMS or len(states) > _MAX_STATES:
        return
    shortest, occupations = pdist(energy.points).min(), energy.layout.occupations(states)
    # The shortest bond that keeps the device's least distance when the spacing is at its widest.
    allowed = _SPACING_MARGIN * geometry.least_distance / geometry.widest
    shorter = max(_SHORTER_BONDS * shortest, allowed)
    bonds = (shortest, shorter) if _SPACING_MARGIN * shorter < shortest else (shortest,)
    fits = [_PositionFit(energy.points, occupations, bond) for bond in bonds]
    # The load's price is that weight on the tails. A device with a gap between rows fixes each y.
    for fit, load_price in product(fits, _LOAD_PRICES):
        points = fit.points(load_price, keep_rows=geometry.row_gap > 0).tolist()
        try:
            moved = replace(embedding, positions=tuple(map(tuple, points)))
        except InputError:
            # The optimiser has ended on positions that break a rule.
            continue
        yield moved


class _PositionFit:
    """The minimisation of the crosstalk over some states of the atoms, under the rules of distance.

    Every quantity is linear in the interactions of the pairs, which are in the order of `pdist`.
    """

    def __init__(self, start: Points, occupations: Floats, shortest_bond: float) -> None:
        """Build the matrices that map the pairs' interactions to the crosstalk and the loads.

        Lengths are in units of the longest bond, and ``occupations`` has a row of the atoms' 0s and
        1s for each state. An atom's load is the mean tail energy that it feels while excited. A
        state's crosstalk is the tail energy that no detunings can cancel.
        """
        first, second = np.triu_indices(len(start), 1)
        one, distances = np.eye(len(start)), pdist(start)
        # Each row of the differences is +1 and −1 at the two atoms of a pair.
        self._start, self._differences = start, one[first] - one[second]
        self._is_bond, self._is_near = distances <= 1 + 1e-6, distances < _NEAR
        self._least = least_distances(distances, self._is_bond, shortest_bond, _LEAST_UNBONDED)

        together = occupations[:, first] * occupations[:, second]
        # The mean tails that each atom feels while it is excited.
        counts = np.maximum(occupations.sum(axis=0), 1)[:, None]
        self._loads = occupations.T @ together / counts * np.abs(self._differences.T)
        # What is left of each state's tails after half of those loads and a fit of offsets.
        excess = together - occupations @ self._loads / 2
        varying = occupations - occupations.mean(axis=0)
        normal = varying.T @ varying + _RIDGE * len(varying) * one
        excess -= excess.mean(axis=0) + varying @ np.linalg.solve(normal, varying.T @ excess)
        self._crosstalk = excess / np.sqrt(len(excess))

    def points(self, load_price: float, *, keep_rows: bool) -> Points:
        """Return the positions that locally minimise the cost, within the limits on distances.

        ``load_price`` weighs the mean tail energy that the atoms feel against the part of it that
        detunings cannot cancel. With ``keep_rows``, each atom keeps its y.
        """
        start = self._start.ravel()
        freedom = np.tile([np.inf, 0.0 if keep_rows else np.inf], len(self._start))
        points = minimize(
            self._cost,
            start,
            args=(load_price,),
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([start - freedom, start + freedom]),
            constraints={"type": "ineq", "fun": self._margins, "jac": self._margin_slopes},
            options={"maxiter": _MAX_ITERATIONS, "ftol": 1e-4},
        ).x.reshape(-1, 2)
        return in_units_of_longest_bond(points, pdist(points)[self._is_bond])

    def _cost(self, coordinates: Floats, load_price: float) -> tuple[float, Floats]:
        """Return ln(crosstalk) + ``load_price``·load, and its gradient.

        ``coordinates`` holds x and y of each atom in turn. The crosstalk is the tail energy that no
        detunings can cancel, as a root mean square over the states. The load is a norm of the
        atoms' mean tail energies, in which the largest count most. Both come from the pairs'
        interactions by a fixed matrix.
        """
        apart = self._differences @ coordinates.reshape(-1, 2)
        squares = (apart**2).sum(axis=1)
        pairs = interaction(squares)
        errors, loads = self._crosstalk @ pairs, self._loads @ pairs
        variance = errors @ errors + _NEGLIGIBLE_CROSSTALK**2
        load = np.linalg.norm(loads, _LOAD_POWER) + 1e-9
        slopes = errors @ self._crosstalk / variance
        slopes += load_price * (loads / load) ** (_LOAD_POWER - 1) @ self._loads
        gradient = self._differences.T @ (apart * (-6 * slopes * pairs / squares)[:, None])
        return float(np.log(variance) / 2 + load_price * load), gradient.ravel()

    def _margins(self, coordinates: Floats) -> Floats:
        """Return the constraints on distances, each of which holds if it is not negative.

        First come the pairs that are near enough to need a minimum distance, each with its excess
        over that. Then come the bonds, or blockaded pairs, each with its shortfall from a length of
        1.
        """
        distances = pdist(coordinates.reshape(-1, 2))
        return np.append((distances - self._least)[self._is_near], 1 - distances[self._is_bond])

    def _margin_slopes(self, coordinates: Floats) -> Floats:
        """Return the derivatives of the constraints on distances, by each atom's x and y.

        The rows are first the near pairs, which must keep a least distance, and then the bonds,
        which must not exceed a length of 1. A row of ``_differences`` is +1 and −1 at a pair's two
        atoms.
        """
        signed = np.vstack([self._differences[self._is_near], -self._differences[self._is_bond]])
        apart = signed @ coordinates.reshape(-1, 2)
        directions = apart / np.linalg.norm(apart, axis=1, keepdims=True)
        # The rows of the bonds were negated twice, in `signed` and in `apart`, so undo one.
        directions[self._is_near.sum() :] *= -1
        return np.asarray((signed[:, :, None] * directions[:, None]).reshape(len(signed), -1))
