"""The fit of anchors: move them and the atoms by damped least squares until the energy is right.

Each condition concerns one *move* between two states of the atoms, which `move_energies` prices.
There are three kinds of move:

- From a legal state to a neighbouring one. It must cost the value that it loses.
- A break of a chain. It must cost something.
- The fall of an anchor to its ground state. It must cost something too.

The unit of energy is Δ/0.8, and the unit of length is the distance at which atoms interact with
that energy. By default these are the blockade V and the longest bond.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.field import Geometry, least_distances
from pulser_tlsg.encoding.bound import Proof
from pulser_tlsg.encoding.energy import Energy, LogicalLayout, Points, interaction, move_energies
from pulser_tlsg.encoding.target import Floats, Mask, Target
from pulser_tlsg.exact.mwis import adjacency_matrix

DETUNING = 0.8
"""The global detuning in the fit's unit of energy."""
ANCHOR_MARGIN = 0.08
"""What the fall of an anchor should cost, whatever its neighbours do."""
_BREAK_MARGIN = 0.02
"""What a break should cost. Two breaks can lower each other's cost by about this much."""

ANCHOR_DISTANCE = 1.05
"""The least distance from an anchor to another atom. Any closer, it would blockade."""
_CLEARANCE = 1.15
"""Atoms without a bond come no closer than this, unless they started closer."""
_OBSTACLE_DISTANCE = 2.0
_SHORTEST_BOND = 0.7
SLACK = 0.002
"""The margin that is kept from the device's limits, because a penalty only nearly enforces them."""
_LONGEST_STEP, _FIRST_DAMPING = 0.15, 0.3

# The weights of the residuals, relative to an error in the value of one variable. The last two
# favour anchors that errors of position affect little, and a large energy scale.
_TIE_WEIGHT, _BREAK_WEIGHT, FALL_WEIGHT = 3.0, 1.0, 0.5
_SENSITIVITY_WEIGHT, _SCALE_WEIGHT = 0.025, 0.025

_MOVES_PER_VARIABLE, _DRAWS_PER_MOVE = 24, 4


class LegalMoves(NamedTuple):
    """Moves between legal states, one in each row, whose energies must match their values."""

    change: Floats
    mean: Floats
    gain: Floats
    """The value that each move gains, in units of the target's largest coefficient."""
    is_removal: Mask
    """Whether the move may cost more than its value, as in `Moves`."""
    importance: Floats
    """The weight of each move's residual."""

    @classmethod
    def of(cls, target: Target, layout: LogicalLayout) -> LegalMoves:
        """Return sampled moves between correctly encoded states of the objective ``target``.

        They are distinct moves from random states, and a cycle through the target's ties: states
        that must have equal energies, such as a gadget's rows. A move's ``change`` is the atoms'
        occupations after it less those before, its ``mean`` is their average, and its ``gain`` is
        the objective's rise. ``is_removal`` marks those that only drop a variable that is always
        worth choosing.
        """
        most = _MOVES_PER_VARIABLE * len(target)
        starts, ends, is_removal = target.draw_moves(_DRAWS_PER_MOVE * most, seed=0)
        # A move and its reverse are one condition.
        keys = np.packbits(np.hstack([starts & ends, starts ^ ends]), axis=1)
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])[:most]
        starts, ends, is_removal = starts[kept], ends[kept], is_removal[kept]
        # Together the drawn moves weigh as much as one condition for each variable.
        importance = np.full(len(kept), np.sqrt(len(target) / len(kept)))
        if (ties := target.ties) is not None:
            starts, ends = np.vstack([starts, ties]), np.vstack([ends, np.roll(ties, 1, axis=0)])
            is_removal = np.append(is_removal, np.zeros(len(ties), dtype=bool))
            importance = np.append(importance, np.full(len(ties), _TIE_WEIGHT))
        before, after = layout.occupations(starts), layout.occupations(ends)
        gain = (target.value(ends) - target.value(starts)) / target.largest_coefficient
        return cls(after - before, (after + before) / 2, gain, is_removal, importance)


class Conditions:
    """The moves that a target and a layout require, wherever the atoms stand, as dense arrays.

    Attributes:
        legal: The moves between legal states.
        break_changes: The change that each break makes: the layout's, then any that were added.
        states: Occupations, legal and not, in all of which each anchor must stay excited.
        bonded: The adjacency matrix of the bonds.
    """

    def __init__(self, target: Target, layout: LogicalLayout) -> None:
        """List the moves between correctly encoded states, and those that break a chain.

        A move is held as the ``change`` of the atoms' occupations and the ``mean`` of its two ends.
        Occupations are a constant plus ``coefficients`` times the terms: variables and products. A
        break needs the terms in ``terms_on`` to be 1. ``states`` gathers the occupations at both
        ends of each correct move, and after each break.
        """
        self.target, self.layout = target, layout
        self.legal = legal = LegalMoves.of(target, layout)
        self._breaks = breaks = layout.breaks.dense()
        self._coefficients = layout.coefficients.toarray()
        # Each break's mean without the terms' part, which depends on where the atoms stand.
        self._halfway = layout.constant + breaks.change / 2
        # The means of the breaks that `excluding` adds later start with no rows.
        self.break_changes, self._added_means = breaks.change, breaks.change[:0]
        broken = layout.constant + breaks.terms_on @ self._coefficients.T + breaks.change
        states = np.vstack([legal.mean - legal.change / 2, legal.mean + legal.change / 2, broken])
        self.states = np.unique(states.clip(0, 1), axis=0)
        self.bonded = adjacency_matrix(len(layout), layout.embedding.bonds)

    def excluding(self, broken: Floats, legal: Floats) -> Conditions:
        """Return the fit's conditions, plus that each ``broken`` state lies above a ``legal`` one.

        Both hold a row of occupations for each state: a faulty one, and its correctly encoded
        partner. Each pair that differs is added as its difference and its mean. The broken states
        also join ``states``, in which the anchors (auxiliary atoms) must stay excited.
        """
        stricter, differs = copy(self), (broken != legal).any(axis=1)
        stricter.break_changes = np.vstack([self.break_changes, (broken - legal)[differs]])
        stricter._added_means = np.vstack([self._added_means, (broken + legal)[differs] / 2])
        stricter.states = np.vstack([self.states, broken])
        return stricter

    def break_means(self, pairs: Floats) -> Floats:
        """Return, for each way to break a chain, the mean of the occupations before and after.

        Occupations are linear in the variables and their products. Those that a break does not fix
        get the ``worst`` values, at which it costs least under the atoms' interactions ``pairs``.
        The last rows are breaks that were added as whole states, and so have fixed means.
        """
        worst = self._breaks.worst_terms(pairs, self._coefficients)
        return np.vstack([self._halfway + worst @ self._coefficients.T, self._added_means])


@dataclass(frozen=True)
class Goal:
    """The conditions that a fit is to meet, and the limits on the atoms' positions."""

    conditions: Conditions
    start: Points
    """The initial positions of the embedding's atoms."""
    obstacles: Points
    """The positions of the atoms that belong to other fits."""
    bond: float
    """The longest that a bond may be."""
    geometry: Geometry
    tolerance: float = 0.1
    """The error that begins to change answers, in units of the target's largest coefficient."""
    compensate: bool = True
    """If False, the embedding's atoms do not move, and their tails are left out of the energies."""
    penalty_weight: float = 1.0
    """A factor on the residuals of breaks and of falling anchors."""

    @cached_property
    def distance_bounds(self) -> tuple[Floats, Floats]:
        """The least and the largest distance allowed for each pair of the embedding's atoms.

        Only bonded atoms, which must blockade each other, have a largest: ``self.bond``. Unless the
        fit is to ``compensate`` the 1/r⁶ tails, the atoms stay at their starting distances.
        """
        bonded, apart = self.conditions.bonded, _squared_distances(self.start) ** 0.5
        if not self.compensate:
            return apart, apart
        least = least_distances(apart, bonded, _SHORTEST_BOND, _CLEARANCE)
        least = np.maximum(least, self.geometry.least_distance + SLACK)
        np.fill_diagonal(least, 0)
        return least, np.where(bonded, np.maximum(least + SLACK, self.bond), np.inf)

    @cached_property
    def participation(self) -> Floats:
        """How strongly an error in each atom's detuning enters the residuals of the fit.

        It is the norm of the atom's weighted changes of occupation, over the sampled moves from one
        correctly encoded state to another.
        """
        legal = self.conditions.legal
        return np.asarray(np.sqrt(legal.importance**2 @ legal.change**2))

    def boundary_violation(self, points: Points) -> Floats:
        """Return about how far each point is outside the field of view or too near an obstacle.

        An obstacle is an atom that belongs to another fit.
        """
        depth = np.zeros(len(points))
        if self.geometry.outline is not None:
            # The reach is 0 at the centre of the field and 1 on its border. The safety margin
            # `SLACK` applies only near the border, or it would count at the centre too.
            reach = self.geometry.outline.reach(points)
            depth = np.maximum((reach - 1) * np.hypot(*points.T) + SLACK * (reach > 0.9), 0)
        if len(self.obstacles):
            depth += np.maximum(_OBSTACLE_DISTANCE - cdist(points, self.obstacles).min(axis=1), 0)
        return depth


class _PairResiduals(NamedTuple):
    """Residuals that each depend on the distance between two atoms, with their derivatives."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    residuals: Floats
    slopes: Floats


class Arrangement:
    """Positions of the embedding's atoms and then the anchors, with the residuals of a goal there.

    The arrays of moves have rows for the legal moves, then the breaks, then the anchors' falls.

    Attributes:
        scale: The energy of the target's largest coefficient. Errors are measured in this unit,
            so shrinking it hides none.
        stiffness: The weight of the residuals for violating a limit on positions.
        size: The number of the embedding's atoms.
        anchors: The number of anchors.
        errors: By how much each move costs more than it should.
        error_caps: Errors count up to this: 0 for an inequality, and infinity for an equation.
        fall_costs: The least energy that each anchor's fall costs.
        is_stable: Whether every break and every fall costs energy.
        violation: The most by which a limit on positions is violated.
        cost: The sum of all squared residuals.
    """

    def __init__(self, goal: Goal, points: Points, scale: float, stiffness: float = 2.0) -> None:
        """Evaluate the fit's residuals and cost for atoms, and then anchors, at these points.

        The cost adds the squared errors of the energies, of the pairs' distances and of atoms out
        of bounds, and a penalty on a small ``scale``, the energy of the problem's largest
        coefficient. Anchors are extra atoms that stay excited, and ``stiffness`` weighs the limits
        on positions.
        """
        self.goal, self.points, self.scale, self.stiffness = goal, points, scale, stiffness
        self.size = size = len(goal.start)
        self.anchors = len(points) - size
        self._squares = _squared_distances(points)
        self.interactions = interaction(self._squares)
        # Bonded atoms count as perfectly blockaded. The 1/r⁶ tails between the others count only if
        # the goal is to ``compensate`` them.
        self.interactions[:size, :size] *= ~goal.conditions.bonded & goal.compensate
        self._evaluate_moves()
        self._evaluate_distances()
        self.cost = float(
            self.residuals @ self.residuals
            + self._pairs.residuals @ self._pairs.residuals
            + self._outside @ self._outside
            + (_SCALE_WEIGHT / scale) ** 2
        )

    def with_points(self, points: Points) -> Arrangement:
        """Return the same fit evaluated at other positions of the atoms.

        Its conditions (``goal``), energy scale and weight on limits (``stiffness``) are kept.
        """
        return Arrangement(self.goal, points, self.scale, self.stiffness)

    @cached_property
    def proof(self) -> Proof | None:
        """The states that may be the atoms' ground state, or None if they are too many to list.

        They serve to bound by how much the ground state can miss the optimum. The points from
        ``size`` on are anchors, which stay excited, and all atoms have one detuning.
        """
        conditions = self.goal.conditions
        energy = Energy(conditions.target, conditions.layout, *np.split(self.points, [self.size]))
        return Proof.of(energy, np.full(len(self.points), DETUNING))

    def _evaluate_moves(self) -> None:
        """Set the energy and the residual of every move.

        A move takes the atoms from one state to another. The rows are the moves between legal
        (correctly encoded) states, the chain breaks, and the decay (fall) of each anchor, an atom
        that must stay excited. A legal move should cost the value that it loses. Breaks, falls and
        removals, which only drop a variable that is always worth choosing, are penalised only for
        costing too little: their errors are capped at 0.
        """
        conditions, size, scale = self.goal.conditions, self.size, self.scale
        first_break = len(conditions.legal.gain)
        first_fall = first_break + len(conditions.break_changes)
        rows = first_fall + self.anchors
        legal, breaks = slice(first_break), slice(first_break, first_fall)
        falls = slice(first_fall, rows)

        # Anchors are excited throughout, so their columns have the change 0 and the mean 1.
        self.change = np.zeros((rows, len(self.points)))
        self._mean = np.ones_like(self.change)
        self.change[legal, :size] = conditions.legal.change
        self._mean[legal, :size] = conditions.legal.mean
        self.change[breaks, :size] = conditions.break_changes
        self._mean[breaks, :size] = conditions.break_means(self.interactions[:size, :size])
        # Each anchor falls from the state in which it feels the strongest interaction.
        felt = conditions.states @ self.interactions[:size, size:]
        self.change[falls, size:] = -np.eye(self.anchors)
        self._mean[falls, :size] = conditions.states[felt.argmax(axis=0)]

        energies = move_energies(self.change, self._mean, self.interactions, DETUNING)
        self.fall_costs = energies[falls].copy()
        self.is_stable = bool((energies[first_break:] > 0).all())
        energies[breaks] -= _BREAK_MARGIN
        energies[falls] -= ANCHOR_MARGIN
        self.energies = energies / scale
        self.errors = self.energies.copy()
        self.errors[legal] += conditions.legal.gain
        self.importance = np.full(rows, FALL_WEIGHT * self.goal.penalty_weight)
        self.importance[legal] = conditions.legal.importance
        self.importance[breaks] = _BREAK_WEIGHT * self.goal.penalty_weight
        self.error_caps = np.zeros(rows)
        self.error_caps[legal][~conditions.legal.is_removal] = np.inf
        self.residuals = self.importance * np.minimum(self.errors, self.error_caps)

    def _evaluate_distances(self) -> None:
        """Set the residuals for the limits on positions, and for sensitivity to their errors.

        The atoms from ``size`` on are anchors, which stay excited. A pair is *inner* if it has
        none. The pair residuals are the sensitivity of each atom to each nearby anchor, and then
        each distance's excess over its allowed range.
        """
        goal, size = self.goal, self.size
        # `_squares` has the squared distances, and `goal.bond` is the longest that a bond may be.
        # No limit binds beyond this distance, and no bond stretches so far.
        first, second = np.nonzero(self._squares < max(2, goal.bond + 1) ** 2)
        first, second = first[first < second], second[first < second]
        apart, is_inner = np.sqrt(self._squares[first, second]), second < size
        allowed = np.maximum(apart, max(ANCHOR_DISTANCE, goal.geometry.least_distance + SLACK))
        least, most = (bound[first[is_inner], second[is_inner]] for bound in goal.distance_bounds)
        allowed[is_inner] = np.minimum(np.maximum(apart[is_inner], least), most)
        violated = np.flatnonzero(apart != allowed)
        excess = (apart - allowed)[violated]
        # An anchor's shift of a nearby atom changes with their distance r as 1/r⁷. It counts by the
        # atom's `participation`, the weight of its detuning in the fit, and relative to `scale`,
        # the energy of the problem's largest coefficient.
        shifts = np.flatnonzero(~is_inner & (first < size) & (apart < 2))
        atoms, distance, pairs = first[shifts], apart[shifts], np.concatenate([shifts, violated])
        sensitivity = _SENSITIVITY_WEIGHT * goal.participation[atoms] / (distance**7 * self.scale)
        self._sensitivity = sensitivity
        # The last field is each residual's derivative by its pair's distance.
        self._pairs = _PairResiduals(
            first[pairs],
            second[pairs],
            np.concatenate([sensitivity, self.stiffness * excess]),
            np.concatenate([-7 * sensitivity / distance, np.full(len(excess), self.stiffness)]),
        )
        self._outside = self.stiffness * goal.boundary_violation(self.points)
        # Without compensation of the tails only the anchors move, so only they count here.
        if not goal.compensate:
            self._outside[:size] = 0
        self.violation = max(
            float(np.abs(excess).max(initial=0)),
            float(self._outside.max()) / self.stiffness,
        )

    def position_gradients(self, moves: NDArray[np.intp]) -> Floats:
        """Return the derivative of each of these moves' energy by each coordinate of each atom.

        A move goes from one state to another. ``moves`` are row numbers of ``change`` and
        ``_mean``, the difference and the mean of their occupations. The columns are x and y of each
        atom in turn.
        """
        # The move's interaction energy is change·V·mean. With V = 1/r⁶, this is −(dV/dr)/r.
        strengths = 6 * self.interactions / self._squares
        change, mean = self.change[moves], self._mean[moves]
        gradients = np.empty((len(moves), self.points.size))
        for axis, coordinates in enumerate(self.points.T):
            forces = np.subtract.outer(coordinates, coordinates) * strengths
            gradients[:, axis::2] = change * (mean @ forces) + mean * (change @ forces)
        return gradients

    @property
    def detuning_gradient(self) -> Floats:
        """The cost's derivative by each atom's detuning, up to a positive factor.

        Each residual is an energy difference of two states times its ``importance``, and ``change``
        has the difference of their occupations. An anchor, an atom that stays excited, lowers its
        neighbours' detuning, so it helps most where this is largest.
        """
        return np.asarray(-(self.residuals * self.importance) @ self.change)

    @cached_property
    def active_moves(self) -> NDArray[np.intp]:
        """The rows of the fit whose condition is an equation, or an inequality that is violated.

        Each row is a condition on the energy of a move between two states. Its error is capped at
        infinity for an equation, and at 0 if the energy need only be large enough.
        """
        return np.flatnonzero(self.errors < self.error_caps)

    @cached_property
    def linearised(self) -> tuple[Floats, Floats]:
        """The Jacobian and the residuals.

        The rows are the energies of the moves between states (without inequalities that hold), the
        pairs' distances, the atoms out of bounds, and the energy scale. The columns are x and y of
        each atom in turn, and last the logarithm of the scale.
        """
        # `scale` is the energy of the problem's largest coefficient. `energies` are in units of it,
        # and `importance` weighs each. `pairs.slopes` are the residuals' derivatives by distance.
        # `_outside` is each atom's distance out of bounds, times the weight `stiffness`.
        active, pairs, outside = self.active_moves, self._pairs, np.flatnonzero(self._outside)
        moves = len(active)
        jacobian = np.zeros((moves + len(pairs.first) + len(outside) + 1, self.points.size + 1))
        importance = self.importance[active]
        jacobian[:moves, :-1] = self.position_gradients(active) * (importance / self.scale)[:, None]
        jacobian[:moves, -1] = -importance * self.energies[active]
        rows = moves + np.arange(len(pairs.first))
        lengths = np.sqrt(self._squares[pairs.first, pairs.second])
        for axis, offsets in enumerate((self.points[pairs.first] - self.points[pairs.second]).T):
            slopes = pairs.slopes * offsets / lengths
            jacobian[rows, 2 * pairs.first + axis] = slopes
            jacobian[rows, 2 * pairs.second + axis] = -slopes
        # The first pair rows penalise sensitivity to errors of position, which goes as 1/scale.
        jacobian[rows[: len(self._sensitivity)], -1] = -self._sensitivity
        for row, atom in enumerate(outside, moves + len(rows)):
            nudged = self.goal.boundary_violation(self.points[atom] + 1e-6 * np.eye(2))
            difference = self.stiffness * nudged - self._outside[atom]
            jacobian[row, 2 * atom : 2 * atom + 2] = difference / 1e-6
        jacobian[-1, -1] = -_SCALE_WEIGHT / self.scale
        if self.goal.geometry.row_gap:
            # Atoms stay in their rows, so the columns of y are cleared.
            jacobian[:, 1:-1:2] = 0
        if not self.goal.compensate:
            # Only the anchors move: the extra, always excited atoms after the first ``size``.
            jacobian[:, : 2 * self.size] = 0
        parts = self.residuals[active], pairs.residuals, self._outside[outside]
        return jacobian, np.concatenate([*parts, [_SCALE_WEIGHT / self.scale]])

    def moved(self, step: Floats) -> Arrangement:
        """Return the state of the fit after a step in its unknowns.

        They are each atom's x and y, and last the logarithm of ``scale``, the energy that stands
        for the problem's largest coefficient.
        """
        points = self.points + step[:-1].reshape(-1, 2)
        return Arrangement(self.goal, points, self.scale * np.exp(step[-1]), self.stiffness)


class LeastSquares(Protocol):
    """A point in a least-squares fit."""

    @property
    def cost(self) -> float:
        """The sum of the squared residuals."""

    @property
    def linearised(self) -> tuple[Floats, Floats]:
        """The Jacobian of a least-squares fit at this point, and the residuals there."""

    def moved(self, step: Floats) -> Self:
        """Return this state of the fit after a step in the Jacobian's unknowns."""


_Point = TypeVar("_Point", bound=LeastSquares)


def relax(
    fit: _Point, rounds: int, least_gain: float = 0.01, damping: float = _FIRST_DAMPING
) -> _Point:
    """Return the state of a least-squares fit after at most ``rounds`` Levenberg-Marquardt steps.

    It stops early when two steps in a row each lower the cost by a share below ``least_gain``.
    """
    stalled = 0
    for _ in range(rounds):
        jacobian, residuals = fit.linearised
        curvature, slope = jacobian.T @ jacobian, jacobian.T @ residuals
        # Raise the damping until a step lowers the cost, and stop if none does.
        for _ in range(6):
            step = -solve_damped(curvature, damping, slope)
            step *= min(1, _LONGEST_STEP / (np.abs(step).max() + 1e-12))
            trial = fit.moved(step)
            if trial.cost < fit.cost:
                break
            damping *= 5
        else:
            break
        # Nielsen's rule: the damping falls only if the step gained about what was predicted.
        agreement = (trial.cost - fit.cost) / float(step @ (2 * slope + curvature @ step))
        damping = max(damping * max(1 / 3, 1 - (2 * agreement - 1) ** 3), 1e-5)
        stalled = stalled + 1 if trial.cost > (1 - least_gain) * fit.cost else 0
        fit = trial
        if stalled == 2:
            break
    return fit


def solve_damped(curvature: Floats, damping: float, right: Floats) -> Floats:
    """Return the solution x of (curvature + damping·I)·x = right, by Cholesky factorisation."""
    damped = curvature + damping * np.eye(len(curvature))
    return np.asarray(dposv(damped.T, right, lower=True, overwrite_a=True)[1])


def _squared_distances(points: Points) -> Floats:
    """Return the matrix of squared distances, which is huge on the diagonal."""
    squares = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squares, 1e12)
    return np.asarray(squares)
