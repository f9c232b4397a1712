"""The fit of anchors: move them and the atoms by damped least squares until the energy is right.

`anchor_goal.py` states the conditions on energies and positions, and defines the units.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv
from threadpoolctl import ThreadpoolController

from pulser_tlsg.encoding.anchor_goal import DISTANCE_MARGIN, FitGoal, squared_distance_matrix
from pulser_tlsg.encoding.energy import (
    Energy,
    GroundStateCandidates,
    Points,
    Transitions,
    interaction,
)
from pulser_tlsg.encoding.target import Floats

DETUNING_IN_FIT_UNITS = 0.8
"""The global detuning in the fit's unit of energy."""
LEAST_DEEXCITATION_COST = 0.08
"""What de-exciting an anchor should cost, whatever its neighbours do."""
_LEAST_BREAK_COST = 0.02
"""What a break should cost. Two breaks can lower each other's cost by about this much."""

LEAST_ANCHOR_DISTANCE = 1.05
"""The least distance from an anchor to another atom. Any closer, it would blockade."""
_SENSITIVE_DISTANCE = 2.0
_LEAST_PAIR_CUTOFF, _MAX_BOND_STRETCH = 2, 1
_LONGEST_STEP, _FIRST_DAMPING, _FINITE_STEP = 0.15, 0.3, 1e-6
_DAMPING_TRIES, _DAMPING_GROWTH, _LEAST_DAMPING = 6, 5, 1e-5
_PREDICTION_DAMPING = 0.05
_USUAL_LIMIT_WEIGHT = 2.0
TOLERATED_VIOLATION = DISTANCE_MARGIN / 2
"""The fit's limits include the margin, so this violation still keeps the device's own."""
_LIMIT_WEIGHTS, _DEFECT_WEIGHTS = (2, 10, 50, 250), (1, 3, 9)
_FINAL_RELAX_STEPS, _FINAL_LEAST_RELATIVE_GAIN = 40, 0.003

# The weights of the residuals, relative to an error in the value of one variable. The last two
# favour anchors that errors of position affect little, and a large energy scale.
_BREAK_WEIGHT, DEEXCITATION_WEIGHT = 1.0, 0.5
_SENSITIVITY_WEIGHT, _SMALL_SCALE_WEIGHT = 0.025, 0.025


class _Pairs(NamedTuple):
    """Pairs of atoms, each with the lower index first, and their distances."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    distances: Floats


class _PairResiduals(NamedTuple):
    """Residuals that each depend on the distance between two atoms, with their derivatives."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    values: Floats
    slopes_by_distance: Floats


class _RowsByKind(NamedTuple):
    """The rows that each kind of transition takes in a fit's arrays."""

    legal: slice
    breaks: slice
    deexcitations: slice


class AnchorFit:
    """Positions of the embedding's atoms and then the anchors, with the residuals of a goal there.

    The arrays of transitions have rows for the legal ones, the breaks, and de-excited anchors.

    Attributes:
        energy_scale: The energy of the target's largest coefficient. Errors are measured
            in this unit, so shrinking it hides none.
        limit_weight: The weight of the residuals for violating a limit on positions.
        excess_energies: Each transition's energy less its target, in units of the energy scale.
        excess_caps: An excess counts up to this: 0 for a lower bound, and infinity for an equation.
        anchor_deexcitation_costs: The least energy that de-exciting each anchor costs.
        position_violation: The most by which a limit on positions is violated.
        cost: The sum of all squared residuals.
    """

    def __init__(
        self,
        goal: FitGoal,
        points: Points,
        energy_scale: float,
        limit_weight: float = _USUAL_LIMIT_WEIGHT,
    ) -> None:
        """Evaluate the least-squares cost of the embedded atoms and then anchors at these points.

        Anchors are extra atoms that stay excited, so that their repulsion sets the others' weights.
        Changes of the atoms' state should cost the objective value that they lose, times a scale:
        ``energy_scale`` is the energy of the objective's largest coefficient. The cost adds the
        squared errors of those energies, penalties on distances and on atoms out of bounds, and one
        on a small scale. ``limit_weight`` weighs the violated limits on positions.
        """
        self.goal, self.points = goal, points
        self.energy_scale, self.limit_weight = energy_scale, limit_weight
        self.embedded_count = embedded = len(goal.start_points)
        self.anchor_count = len(points) - embedded
        self._squared_distances = squared_distance_matrix(points)
        self.interactions = interaction(self._squared_distances)
        # Bonded atoms count as perfectly blockaded. The 1/r⁶ tails between the others count only if
        # the fit is to cancel them.
        self.interactions[:embedded, :embedded] *= ~goal.conditions.bonded & goal.includes_tails
        self._set_energy_residuals(self._list_state_changes())
        self._set_position_residuals()
        self.cost = float(
            self.residuals @ self.residuals
            + self._pair_residuals.values @ self._pair_residuals.values
            + self._boundary_residuals @ self._boundary_residuals
            + (_SMALL_SCALE_WEIGHT / energy_scale) ** 2
        )

    @property
    def legal_transition_rows(self) -> NDArray[np.intp]:
        """The first rows of the fit's arrays: transitions between states with no broken chain."""
        return np.arange(len(self.goal.conditions.legal.occupation_change))

    @property
    def interactions_with_anchors(self) -> Floats:
        """The interaction of each atom (a row) with each always excited extra atom (a column)."""
        return self.interactions[:, self.embedded_count :]

    def with_points(self, points: Points) -> AnchorFit:
        """Return the fit with the same goal and settings, at other positions of the atoms."""
        return AnchorFit(self.goal, points, self.energy_scale, self.limit_weight)

    def without_anchor(self, anchor: int) -> AnchorFit:
        """Return the fit less one of its anchors, the excited atoms after the embedded ones."""
        return self.with_points(np.delete(self.points, self.embedded_count + anchor, axis=0))

    @cached_property
    def ground_state_candidates(self) -> GroundStateCandidates | None:
        """The states that may be the atoms' ground state, or None if they are too many to list.

        The points are the embedded atoms and then the anchors, extra atoms that stay excited. All
        share the global detuning. The fit measures energy in a fixed multiple of that detuning,
        which is therefore the constant `DETUNING_IN_FIT_UNITS`.
        """
        conditions = self.goal.conditions
        atoms, anchors = np.split(self.points, [self.embedded_count])
        energy = Energy(conditions.target, conditions.layout, atoms, anchors)
        return GroundStateCandidates.of(energy, np.full(len(self.points), DETUNING_IN_FIT_UNITS))

    @property
    def shortfall_bound_over_tolerance(self) -> float | None:
        """An upper bound on the optimum's value less the ground state's, over the tolerated error.

        The tolerance is a share of the objective's largest coefficient, whose energy is
        ``energy_scale``. There is no bound (None) if the fit leaves out the 1/r⁶ tails, or if the
        possible ground states are too many to list.
        """
        if not self.goal.includes_tails or self.ground_state_candidates is None:
            return None
        largest = self.goal.conditions.target.largest_coefficient
        lost_weight = self.ground_state_candidates.max_weight_below_optimum(
            energy_per_weight=self.energy_scale / largest
        )
        return lost_weight / largest / self.goal.tolerance

    def _list_state_changes(self) -> _RowsByKind:
        """Store the changes of the atoms' state that are fitted, and return the rows of each kind.

        The kinds go from one correctly encoded (legal) state to another, break a chain, or
        de-excite an anchor, an extra atom that must stay excited. A row holds each atom's change of
        occupation, and the midpoint of its occupations before and after.
        """
        conditions, embedded = self.goal.conditions, self.embedded_count
        cheapest_breaks = conditions.cheapest_breaks(self.interactions[:embedded, :embedded])
        legal = slice(len(conditions.legal.occupation_change))
        breaks = slice(legal.stop, legal.stop + len(cheapest_breaks.occupation_change))
        deexcitations = slice(breaks.stop, breaks.stop + self.anchor_count)
        # Anchors come after the embedded atoms. Being excited, they have change 0 and midpoint 1.
        shape = deexcitations.stop, len(self.points)
        change, midpoint = np.zeros(shape), np.ones(shape)
        change[legal, :embedded] = conditions.legal.occupation_change
        midpoint[legal, :embedded] = conditions.legal.midpoint_occupation
        change[breaks, :embedded] = cheapest_breaks.occupation_change
        midpoint[breaks, :embedded] = cheapest_breaks.midpoint_occupation
        # Each anchor is de-excited in the state in which it feels the strongest interaction.
        felt = conditions.sample_states @ self.interactions[:embedded, embedded:]
        change[deexcitations, embedded:] = -np.eye(self.anchor_count)
        midpoint[deexcitations, :embedded] = conditions.sample_states[felt.argmax(axis=0)]
        self.occupation_change, self._midpoint_occupation = change, midpoint
        return _RowsByKind(legal, breaks, deexcitations)

    def _set_energy_residuals(self, rows: _RowsByKind) -> None:
        """Set the residual of each change of state: its energy less the wanted one, weighted.

        A legal row goes from one correctly encoded state to another. Its energy, over the energy
        scale, should equal the objective value that it loses. The other rows are defects: they
        break a chain, or de-excite an anchor (an atom that must stay excited), and should cost at
        least a small constant. Where the wanted energy is only a lower bound, the excess over it is
        capped at 0, so that only a shortfall counts.
        """
        legal, breaks, deexcitations = rows
        wanted, defect_weight = self.goal.conditions.legal, self.goal.defect_weight
        transitions = Transitions(self.occupation_change, self._midpoint_occupation)
        energies = transitions.energies(self.interactions, DETUNING_IN_FIT_UNITS)
        self.anchor_deexcitation_costs = energies[deexcitations].copy()
        self.all_defects_cost_energy = bool((energies[legal.stop :] > 0).all())
        energies[breaks] -= _LEAST_BREAK_COST
        energies[deexcitations] -= LEAST_DEEXCITATION_COST
        self.energies_over_scale = energies / self.energy_scale
        self.excess_energies = self.energies_over_scale.copy()
        self.excess_energies[legal] += wanted.value_gain
        self.row_weights = np.full(len(energies), DEEXCITATION_WEIGHT * defect_weight)
        self.row_weights[legal] = wanted.row_weights
        self.row_weights[breaks] = _BREAK_WEIGHT * defect_weight
        self.excess_caps = np.zeros(len(energies))
        self.excess_caps[legal] = np.where(wanted.target_is_lower_bound, 0, np.inf)
        self.residuals = self.row_weights * np.minimum(self.excess_energies, self.excess_caps)

    def _set_position_residuals(self) -> None:
        """Set the least-squares residuals that judge the atoms' positions, not their energies.

        Pairs of atoms give two kinds. The first penalises an anchor (an always excited atom) whose
        effect is sensitive to errors of position, and the second a distance outside its allowed
        range. Single atoms are penalised for leaving the allowed area. ``position_violation`` is
        set to the largest length by which any limit is broken.
        """
        goal, weight = self.goal, self.limit_weight
        # Farther pairs are skipped: they keep every least distance, and no bond stretches so far.
        cutoff = max(_LEAST_PAIR_CUTOFF, goal.longest_bond + _MAX_BOND_STRETCH)
        first, second = np.nonzero(self._squared_distances < cutoff**2)
        first, second = first[first < second], second[first < second]
        pairs = _Pairs(first, second, np.sqrt(self._squared_distances[first, second]))
        sensitivity = self._sensitivity_to_anchor_distances(pairs)
        violated, excess = self._violated_distance_limits(pairs)
        self._sensitivity_residuals = sensitivity.values
        self._pair_residuals = _PairResiduals(
            np.append(sensitivity.first, first[violated]),
            np.append(sensitivity.second, second[violated]),
            np.append(sensitivity.values, weight * excess),
            np.append(sensitivity.slopes_by_distance, np.full(len(excess), weight)),
        )
        self._boundary_residuals = weight * goal.boundary_violation(self.points)
        if not goal.moves_embedded_atoms:
            self._boundary_residuals[: self.embedded_count] = 0
        self.position_violation = max(
            float(np.abs(excess).max(initial=0)), float(self._boundary_residuals.max()) / weight
        )

    def _violated_distance_limits(self, pairs: _Pairs) -> tuple[NDArray[np.intp], Floats]:
        """Return the indices of the pairs whose distance is not allowed, and by how much.

        The amount is negative if the atoms are too near. Two embedded atoms have a range of their
        own. A pair with an anchor, an extra atom, has only a least distance. Anchors are numbered
        after the embedded atoms, and each pair has its lower number first.
        """
        first, second, apart = pairs
        device_limit = self.goal.geometry.least_distance + DISTANCE_MARGIN
        nearest_allowed = np.maximum(apart, max(LEAST_ANCHOR_DISTANCE, device_limit))
        no_anchor = second < self.embedded_count
        embedded_pairs = first[no_anchor], second[no_anchor]
        least, most = (bound[embedded_pairs] for bound in self.goal.distance_bounds)
        nearest_allowed[no_anchor] = np.minimum(np.maximum(apart[no_anchor], least), most)
        violated = np.flatnonzero(apart != nearest_allowed)
        return violated, (apart - nearest_allowed)[violated]

    def _sensitivity_to_anchor_distances(self, pairs: _Pairs) -> _PairResiduals:
        """Return a penalty for each atom near an anchor, for what an error of position would do.

        An anchor stays excited, and lowers the atom's detuning by 1/r⁶. An error in r changes that
        in proportion to 1/r⁷. The penalty multiplies this by the influence of the atom's detuning
        on the fitted energies, and divides by their scale. Anchors are numbered last.
        """
        first, second, apart = pairs
        is_atom_and_anchor = (first < self.embedded_count) & (second >= self.embedded_count)
        near = np.flatnonzero(is_atom_and_anchor & (apart < _SENSITIVE_DISTANCE))
        atoms, anchors, distance = first[near], second[near], apart[near]
        influence = self.goal.detuning_influence[atoms]
        residuals = _SENSITIVITY_WEIGHT * influence / (distance**7 * self.energy_scale)
        slopes_by_distance = -7 * residuals / distance
        return _PairResiduals(atoms, anchors, residuals, slopes_by_distance)

    def position_gradients(self, rows: NDArray[np.intp]) -> Floats:
        """Return the derivatives of some transitions' energies by x and y of each atom in turn.

        Each row of the fit is a transition from one state of the atoms to another.
        """
        # A transition's interaction energy is change·V·midpoint. With V = 1/r⁶, this is −(dV/dr)/r.
        strengths = 6 * self.interactions / self._squared_distances
        change, midpoint = self.occupation_change[rows], self._midpoint_occupation[rows]
        gradients = np.empty((len(rows), self.points.size))
        for axis, coordinates in enumerate(self.points.T):
            forces = np.subtract.outer(coordinates, coordinates) * strengths
            gradients[:, axis::2] = change * (midpoint @ forces) + midpoint * (change @ forces)
        return gradients

    @property
    def detuning_gradient(self) -> Floats:
        """The least-squares cost's derivative by each atom's detuning, up to a positive factor.

        Each residual is a weighted error in the energy of a transition between two states. An extra
        excited atom lowers its neighbours' detuning, so it helps most where this is largest.
        """
        return np.asarray(-(self.residuals * self.row_weights) @ self.occupation_change)

    @cached_property
    def active_rows(self) -> NDArray[np.intp]:
        """The rows of the fit that are equations, or lower bounds on an energy that are violated.

        An excess is an energy less its target. Its cap is infinite for an equation, and 0 for a
        lower bound, which is therefore active only when the excess is negative.
        """
        return np.flatnonzero(self.excess_energies < self.excess_caps)

    @cached_property
    def linearised(self) -> tuple[Floats, Floats]:
        """The Jacobian and the residuals of the least-squares fit of the atoms' positions.

        The rows are the errors in energy (without lower bounds that already hold), the penalties on
        pairs' distances and on atoms outside the allowed area, and one on a small energy scale. The
        columns are x and y of each atom in turn, and last the logarithm of the scale.
        """
        energy_rows, outside = self.active_rows, np.flatnonzero(self._boundary_residuals)
        small_scale_penalty = _SMALL_SCALE_WEIGHT / self.energy_scale
        residuals = (
            self.residuals[energy_rows],
            self._pair_residuals.values,
            self._boundary_residuals[outside],
            np.array([small_scale_penalty]),
        )
        jacobian = np.zeros((sum(map(len, residuals)), self.points.size + 1))
        pairs_start = len(energy_rows)
        boundary_start = pairs_start + len(self._pair_residuals.values)
        self._write_energy_derivatives(jacobian[:pairs_start], energy_rows)
        self._write_pair_derivatives(jacobian[pairs_start:boundary_start])
        self._write_boundary_derivatives(jacobian[boundary_start:-1], outside)
        jacobian[-1, -1] = -small_scale_penalty  # This is the derivative of c/scale by ln(scale).
        if self.goal.geometry.row_gap:
            # On a device that needs atoms in rows they keep their y, so those columns are cleared.
            jacobian[:, 1:-1:2] = 0
        if not self.goal.moves_embedded_atoms:
            jacobian[:, : 2 * self.embedded_count] = 0
        return jacobian, np.concatenate(residuals)

    def _write_energy_derivatives(self, jacobian: Floats, rows: NDArray[np.intp]) -> None:
        """Fill a block of the Jacobian with the derivatives of some rows' errors in energy.

        Each residual is weight·E/scale less a constant, where E is the energy of a change of state.
        The columns are each atom's x and y, and last ln(scale), by which E/scale has the derivative
        −E/scale.
        """
        weights = self.row_weights[rows]
        jacobian[:, :-1] = self.position_gradients(rows) * (weights / self.energy_scale)[:, None]
        jacobian[:, -1] = -weights * self.energies_over_scale[rows]

    def _write_pair_derivatives(self, jacobian: Floats) -> None:
        """Fill a zeroed block of the Jacobian for the residuals that depend on a pair's distance.

        The columns are each atom's x and y, and last ln(energy scale). Only the first rows, which
        penalise sensitivity to errors of position, depend on that scale, as 1/scale.
        """
        pairs, rows = self._pair_residuals, np.arange(len(jacobian))
        lengths = np.sqrt(self._squared_distances[pairs.first, pairs.second])
        for axis, offsets in enumerate((self.points[pairs.first] - self.points[pairs.second]).T):
            slopes = pairs.slopes_by_distance * offsets / lengths
            jacobian[rows, 2 * pairs.first + axis] = slopes
            jacobian[rows, 2 * pairs.second + axis] = -slopes
        jacobian[: len(self._sensitivity_residuals), -1] = -self._sensitivity_residuals

    def _write_boundary_derivatives(self, jacobian: Floats, atoms: NDArray[np.intp]) -> None:
        """Fill a zeroed block of the Jacobian, with a row for each atom outside the allowed area.

        The residual is a weight times the atom's distance outside. Its derivatives are finite
        differences, and go in the columns of that atom's x and y.
        """
        for row, atom in enumerate(atoms):
            nudged = self.goal.boundary_violation(self.points[atom] + _FINITE_STEP * np.eye(2))
            difference = self.limit_weight * nudged - self._boundary_residuals[atom]
            jacobian[row, 2 * atom : 2 * atom + 2] = difference / _FINITE_STEP

    def predicted_costs(self, energy_shifts: Floats, *, after_refit: bool) -> Floats:
        """Return the sum of squared errors in energy that each trial change would leave.

        ``energy_shifts[r, k]`` is what trial k adds to the energy of the fit's r-th change of
        state. An excess is an energy less the wanted one, over the energy scale. It is capped at 0
        if the wanted energy is only a lower bound. With ``after_refit``, the result is lowered by
        what moving the atoms afterwards should gain. Only the rows that now count enter that
        estimate.
        """
        excesses = self.excess_energies[:, None] + energy_shifts / self.energy_scale
        residuals = self.row_weights[:, None] * np.minimum(excesses, self.excess_caps[:, None])
        costs = np.einsum("rk,rk->k", residuals, residuals)
        if after_refit:
            costs -= self._gains_of_one_step(residuals[self.active_rows])
        return np.asarray(costs)

    def _gains_of_one_step(self, energy_residuals: Floats) -> Floats:
        """Return by about how much a damped Gauss-Newton step would lower each trial's cost.

        Each column of ``energy_residuals`` is a trial, and replaces the residuals of the Jacobian's
        first rows, the errors in energy. The other rows keep their present residuals. With the
        gradient g = Jᵀr, the gain is g·(JᵀJ + damping·I)⁻¹·g.
        """
        jacobian, present_residuals = self.linearised
        energy_rows = len(energy_residuals)
        gradients = jacobian[:energy_rows].T @ energy_residuals
        gradients += (jacobian[energy_rows:].T @ present_residuals[energy_rows:])[:, None]
        steps = solve_damped(jacobian.T @ jacobian, _PREDICTION_DAMPING, gradients)
        return np.asarray((gradients * steps).sum(axis=0))

    def moved(self, step: Floats) -> AnchorFit:
        """Return the fit after a step in each atom's x and y, and last in ln(energy scale)."""
        points = self.points + step[:-1].reshape(-1, 2)
        scale = self.energy_scale * np.exp(step[-1])
        return AnchorFit(self.goal, points, scale, self.limit_weight)


def pushed_within_limits(fit: AnchorFit) -> Iterator[AnchorFit]:
    """Yield the fit pushed within the device's limits, at ever higher penalties on defects.

    A defect is a broken chain, or a de-excited atom that must stay excited. Each result is
    evaluated under the original goal, so that the costs can be compared.
    """
    goal = fit.goal
    for defect_weight in _DEFECT_WEIGHTS:
        strict = replace(goal, defect_weight=defect_weight)
        for limit_weight in _LIMIT_WEIGHTS:
            fit = AnchorFit(strict, fit.points, fit.energy_scale, limit_weight)
            fit = relax(fit, _FINAL_RELAX_STEPS, least_gain=_FINAL_LEAST_RELATIVE_GAIN)
            if fit.position_violation < TOLERATED_VIOLATION:
                break
        yield AnchorFit(goal, fit.points, fit.energy_scale)
        if fit.all_defects_cost_energy:
            return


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


_State = TypeVar("_State", bound=LeastSquares)


def relax(
    fit: _State, rounds: int, least_gain: float = 0.01, damping: float = _FIRST_DAMPING
) -> _State:
    """Return the state of a least-squares fit after at most ``rounds`` Levenberg-Marquardt steps.

    It stops early when two steps in a row each lower the cost by a share below ``least_gain``.
    """
    stalled = 0
    for _ in range(rounds):
        jacobian, residuals = fit.linearised
        curvature, slope = jacobian.T @ jacobian, jacobian.T @ residuals
        # Raise the damping until a step lowers the cost, and stop if none does.
        for _ in range(_DAMPING_TRIES):
            step = -solve_damped(curvature, damping, slope)
            # No unknown may move further than the longest step. The 1e-12 avoids dividing by 0.
            step *= min(1, _LONGEST_STEP / (np.abs(step).max() + 1e-12))
            trial = fit.moved(step)
            if trial.cost < fit.cost:
                break
            damping *= _DAMPING_GROWTH
        else:
            break
        # Nielsen's rule: the damping falls only if the step gained about what the linear model
        # predicted. The constants are that rule's usual ones.
        agreement = (trial.cost - fit.cost) / float(step @ (2 * slope + curvature @ step))
        damping = max(damping * max(1 / 3, 1 - (2 * agreement - 1) ** 3), _LEAST_DAMPING)
        stalled = stalled + 1 if trial.cost > (1 - least_gain) * fit.cost else 0
        fit = trial
        if stalled == 2:
            break
    return fit


def solve_damped(curvature: Floats, damping: float, right: Floats) -> Floats:
    """Return the solution x of (curvature + damping·I)·x = right, by Cholesky factorisation.

    The curvature is JᵀJ and the damping is positive, so the matrix is positive definite. Should
    rounding spoil that, x is only a poor proposal, which the fits judge by its true cost.
    """
    damped = curvature + damping * np.eye(len(curvature))
    return np.asarray(dposv(damped.T, right, lower=True, overwrite_a=True)[1])


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context with one BLAS thread: faster on small matrices, and reproducible."""
    return cast(AbstractContextManager[object], _thread_pools().limit(limits=1, user_api="blas"))


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of BLAS's threads, which is slow to create."""
    return ThreadpoolController()
