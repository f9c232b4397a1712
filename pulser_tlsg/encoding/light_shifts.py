"""The light shifts of legal states: how far a drive lowers each, and the slopes of that.

Perturbation theory diverges where chains freeze, because flipping an atom then costs about as much
as Ω. A linked-cluster expansion does not. It solves each atom exactly in the field of all others,
and then each strongly interacting pair. It flips no more than two atoms, so it compares no answers.

Lengths are in units of the longest allowed bond, and energies in units of its interaction V.
"""

from __future__ import annotations

import numpy as np

from pulser_tlsg.embedding.field import Floats
from pulser_tlsg.encoding.energy import Points, interactions
from pulser_tlsg.encoding.target import Mask

_LEAST_PAIR = 0.2
"""A weaker interaction acts only as a fixed field."""
_ROUNDING = 0.05
"""The least of some energies is rounded off over this width, so that it has a slope everywhere."""
_NEWTON_STEPS = 4


def light_shifts(
    occupations: Floats, points: Points, detunings: Floats, amplitude: float
) -> tuple[Floats, Floats]:
    """Return the light shift of each row of occupations under a Rabi frequency, and its slopes.

    The shift is the sum of those of all single atoms, plus what each strongly interacting pair adds
    to its two atoms' shifts. The slopes are in all x, all y and all detunings.
    """
    pairs, directions = interactions(points), 1 - 2 * occupations
    flips = directions * (occupations @ pairs - detunings)
    alone, flipped_alone = _shift_of_atom(flips, amplitude)

    first, second = np.nonzero(np.triu(pairs) > _LEAST_PAIR)
    signs = directions[:, first] * directions[:, second]
    both = flips[:, first] + flips[:, second] + signs * pairs[first, second]
    levels = np.array([np.zeros_like(both), flips[:, first], flips[:, second], both])
    together, (_, only_first, only_second, flipped_both) = _shift_of_pair(levels, amplitude)
    shifts = alone.sum(axis=1) + (together - alone[:, first] - alone[:, second]).sum(axis=1)

    # By the Hellmann–Feynman theorem, each level's slope counts with its change of population.
    is_first, is_second = np.eye(len(points))[first], np.eye(len(points))[second]
    flipped = flipped_alone + (only_first + flipped_both - flipped_alone[:, first]) @ is_first
    flipped += (only_second + flipped_both - flipped_alone[:, second]) @ is_second
    slopes = slopes_of_moves(points, flipped * directions, occupations)
    of_pairs = position_slopes(points, is_first, is_second)
    slopes[:, : 2 * len(points)] += (flipped_both * signs) @ of_pairs
    return shifts, slopes


def _shift_of_atom(flips: Floats, amplitude: float) -> tuple[Floats, Floats]:
    """Return how far the drive lowers the lower level of a two-level atom, and the derivative.

    ``flips`` are the splittings E of the two levels, and the shift is (|E| − √(E² + Ω²))/2. |E| is
    rounded off near 0, so that it has a slope everywhere.
    """
    bare, dressed = np.hypot(flips, _ROUNDING), np.hypot(flips, amplitude)
    return (bare - dressed) / 2, (flips / bare - flips / dressed) / 2


def _shift_of_pair(levels: Floats, amplitude: float) -> tuple[Floats, Floats]:
    """Return how far the drive lowers the lowest level of two atoms, and the derivatives.

    The first axis of ``levels``, and of the derivatives, has the four bare energies: with neither
    atom flipped, the first, the second, and both. The drive couples the outer two only to the inner
    two, so the lowest eigenvalue E solves (Ω/2)²·A·B = 1, where A and B sum 1/(level − E) over the
    outer and the inner two. Newton's method in ln(−E) finds it far faster than a diagonalisation.
    """
    levels = levels - levels.min(axis=0)
    lowest = np.full(levels.shape[1:], -amplitude / 2)
    for _ in range(_NEWTON_STEPS):
        poles = 1 / (levels - lowest)
        outer, inner = poles[0] + poles[3], poles[1] + poles[2]
        populations = poles * poles / np.array([outer, inner, inner, outer])
        norm = populations.sum(axis=0)
        lowest *= (amplitude**2 / 4 * outer * inner) ** (-1 / (lowest * norm))
    # The least bare energy is rounded off as a soft minimum, so that it has slopes everywhere.
    # Those are Boltzmann weights.
    weights = np.exp(-levels / _ROUNDING)
    total = weights.sum(axis=0)
    return lowest + _ROUNDING * np.log(total), populations / norm - weights / total


def position_slopes(
    points: Points, change: Floats, mean: Floats, counts: Mask | bool = True
) -> Floats:
    """Return the slopes of some moves' energies in each atom's x and then in each one's y.

    A move is a row of ``change`` and of ``mean``: the difference and the mean of the occupations of
    two states. ``counts`` is the mask of the pairs whose interaction is included.
    """
    apart = points.T[:, :, None] - points.T[:, None]
    squares = (apart**2).sum(axis=0) + np.eye(len(points))
    forces = -6 * counts * apart / (squares * squares) ** 2
    return np.hstack([change * (mean @ force.T) + mean * (change @ force.T) for force in forces])


def slopes_of_moves(
    points: Points, change: Floats, mean: Floats, counts: Mask | bool = True
) -> Floats:
    """Return the derivatives of each move's energy by all atoms' x, all y and all detunings.

    A move is a row of ``change`` and of ``mean``: the difference and the mean of the occupations of
    two states. ``counts`` is the mask of the pairs whose interaction is included.
    """
    return np.hstack([position_slopes(points, change, mean, counts), -change])
