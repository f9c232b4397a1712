"""The fit of anchors: move them and the atoms by damped least squares until the energy is right.

Each condition concerns one transition between two states of the atoms. There are three kinds:

- From a legal state to a neighbouring one. It must cost the value that it loses.
- A break of a chain. It must cost something.
- The de-excitation of an anchor. It must cost something too.

The unit of energy is Δ/0.8, and the unit of length is the distance at which atoms interact with
that energy. By default these are the blockade V and the longest bond.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Protocol, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

from pulser_tlsg.embedding.field import Geometry, least_distances
from pulser_tlsg.encoding.energy import (
    Energy,
    GroundStateCandidates,
    LegalTransitions,
    Points,
    Transitions,
    interaction,
    squared_distance_matrix,
)
from pulser_tlsg.encoding.logical_layout import LogicalLayout
from pulser_tlsg.encoding.target import Floats, Target
from pulser_tlsg.exact.mwis import adjacency_matrix

DETUNING_IN_FIT_UNITS = 0.8
"""The global detuning in the fit's unit of energy."""
LEAST_DEEXCITATION_COST = 0.08
"""What de-exciting an anchor should cost, whatever its neighbours do."""
_LEAST_BREAK_COST = 0.02
"""What a break should cost. Two breaks can lower each other's cost by about this much."""

LEAST_ANCHOR_DISTANCE = 1.05
"""The least distance from an anchor to another atom. Any closer, it would blockade."""
_LEAST_UNBONDED_DISTANCE = 1.15
"""Atoms without a bond come no closer than this, unless they started closer."""
_OBSTACLE_DISTANCE, _SENSITIVE_DISTANCE = 2.0, 2.0
_SHORTEST_BOND = 0.7
_LEAST_PAIR_CUTOFF, _MAX_BOND_STRETCH = 2, 1
DISTANCE_MARGIN = 0.002
"""The margin that is kept from the device's limits, because a penalty only nearly enforces them."""
_LONGEST_STEP, _FIRST_DAMPING, _FINITE_STEP = 0.15, 0.3, 1e-6
_DAMPING_TRIES, _DAMPING_GROWTH, _LEAST_DAMPING = 6, 5, 1e-5
_USUAL_LIMIT_WEIGHT = 2.0
TOLERATED_VIOLATION = DISTANCE_MARGIN / 2
"""The fit's limits include the margin, so this violation still keeps the device's own."""
_LIMIT_WEIGHTS, _DEFECT_WEIGHTS = (2, 10, 50, 250), (1, 3, 9)
_FINAL_RELAX_STEPS, _FINAL_LEAST_RELATIVE_GAIN = 40, 0.003

# The weights of the residuals, relative to an error in the value of one variable. The last two
# favour anchors that errors of position affect little, and a large energy scale.
_BREAK_WEIGHT, DEEXCITATION_WEIGHT = 1.0, 0.5
_SENSITIVITY_WEIGHT, _SMALL_SCALE_WEIGHT = 0.025, 0.025


class EnergyConditions:
    """The transitions that a target and a layout require, wherever the atoms stand.

    Attributes:
        legal: The transitions between legal states.
        break_changes: The change that each break makes: the layout's, then any that were added.
        sample_states: States, legal and not, in all of which each anchor must stay excited.
        bonded: The adjacency matrix of the bonds.
    """

    def __init__(self, target: Target, layout: LogicalLayout) -> None:
        """List the transitions between correctly encoded (legal) states, and the chain breaks.

        A break flips a few atoms of a legal state, so that those of one variable disagree. The
        atoms' occupations are linear in the terms, which are the variables and their products.
        The sample states are both ends of each legal transition, and a state after each break.
        """
        self.target, self.layout = target, layout
        self.legal = legal = LegalTransitions.of(target, layout)
        self._breaks = breaks = layout.breaks.dense()
        self._occupation_by_term = layout.occupation_by_term.toarray()
        self.break_changes = breaks.occupation_change
        # As in a cutting-plane method, more breaks (cuts) are added if a fit leaves them too low.
        self._cut_midpoints = np.empty((0, len(layout)))
        # A break needs certain terms to be 1, and here all others are 0. That may be no real state
        # of the variables, so the occupations can leave the range 0 to 1, and are clipped.
        unbroken = layout.base_occupations + breaks.terms_set_to_one @ self._occupation_by_term.T
        midpoint, half_change = legal.midpoint_occupation, legal.occupation_change / 2
        before, after = midpoint - half_change, midpoint + half_change
        states = np.vstack([before, after, unbroken + self.break_changes])
        self.sample_states = np.unique(states.clip(0, 1), axis=0)
        self.bonded = adjacency_matrix(len(layout), layout.embedding.bonds)

    def excluding(self, broken: Floats, legal: Floats) -> EnergyConditions:
        """Return the fit's conditions, plus that each ``broken`` state lies above a ``legal`` one.

        Both hold a row of occupations for each state: a faulty one, and its correctly encoded
        partner. Each pair becomes a transition, stored as its change and its midpoint. The broken
        states also join the sample in which the auxiliary atoms (anchors) must stay excited.
        """
        stricter, differs = copy(self), (broken != legal).any(axis=1)
        changes, midpoints = Transitions.between(legal, broken).select(differs)
        stricter.break_changes = np.vstack([self.break_changes, changes])
        stricter._cut_midpoints = np.vstack([self._cut_midpoints, midpoints])
        stricter.sample_states = np.vstack([self.sample_states, broken])
        return stricter

    def break_midpoints(self, pair_energies: Floats) -> Floats:
        """Return for each chain break the mean of the atoms' occupations before and after it.

        A break flips some atoms, so that those of one variable disagree. ``pair_energies`` is the
        atoms' interaction matrix. Occupations are linear in the terms (the variables and their
        products), and the terms that a break does not involve take the values at which it costs
        least. Last come the cuts: breaks that a cutting-plane search added as explicit pairs of
        states, whose midpoints are therefore fixed.
        """
        cheapest = self._breaks.cheapest_term_values(pair_energies, self._occupation_by_term)
        constant_part = self.layout.base_occupations + self._breaks.occupation_change / 2
        midpoints = constant_part + cheapest @ self._occupation_by_term.T
        return np.vstack([midpoints, self._cut_midpoints])


@dataclass(frozen=True)
class FitGoal:
    """The conditions that a fit is to meet, and the limits on the atoms' positions."""

    conditions: EnergyConditions
    start_points: Points
    """The initial positions of the embedding's atoms."""
    obstacle_points: Points
    """The positions of the atoms that belong to other fits."""
    longest_bond: float
    geometry: Geometry
    tolerance: float = 0.1
    """The error that begins to change answers, in units of the target's largest coefficient."""
    includes_tails: bool = True
    """If False, the embedding's atoms do not move, and their tails are left out of the energies."""
    defect_weight: float = 1.0
    """A factor on the residuals of breaks and of de-excited anchors."""

    @property
    def moves_embedded_atoms(self) -> bool:
        """Whether the layout's own atoms may move, which they do only to cancel the 1/r⁶ tails."""
        return self.includes_tails

    @cached_property
    def distance_bounds(self) -> tuple[Floats, Floats]:
        """The least and the largest distance allowed for each pair of the embedding's atoms.

        Only bonded atoms, which must blockade each other, have a largest. Unless the fit is to
        cancel the 1/r⁶ tails, the atoms stay at their starting distances.
        """
        bonded, apart = self.conditions.bonded, squared_distance_matrix(self.start_points) ** 0.5
        if not self.moves_embedded_atoms:
            return apart, apart
        least = least_distances(apart, bonded, _SHORTEST_BOND, _LEAST_UNBONDED_DISTANCE)
        least = np.maximum(least, self.geometry.least_distance + DISTANCE_MARGIN)
        np.fill_diagonal(least, 0)
        most_if_bonded = np.maximum(least + DISTANCE_MARGIN, self.longest_bond)
        return least, np.where(bonded, most_if_bonded, np.inf)

    @cached_property
    def detuning_influence(self) -> Floats:
        """How strongly an error in each atom's detuning enters the residuals of the fit.

        It is the norm of the atom's weighted changes of occupation, over sampled transitions from
        one correctly encoded state to another.
        """
        legal = self.conditions.legal
        return np.asarray(np.sqrt(legal.row_weights**2 @ legal.occupation_change**2))

    def boundary_violation(self, points: Points) -> Floats:
        """Return about how far each point is outside the field of view or too near an obstacle.

        An obstacle is an atom that belongs to another fit.
        """
        depth = np.zeros(len(points))
        if self.geometry.outline is not None:
            # The reach is 0 at the centre of the field and 1 on its border. The safety margin
            # applies only near the border, or it would count at the centre too.
            reach = self.geometry.outline.reach(points)
            depth = np.maximum(
                (reach - 1) * np.hypot(*points.T) + DISTANCE_MARGIN * (reach > 0.9), 0
            )
        if len(self.obstacle_points):
            depth += np.maximum(
                _OBSTACLE_DISTANCE - cdist(points, self.obstacle_points).min(axis=1), 0
            )
        return depth


class _PairResiduals(NamedTuple):
    """Residuals that each depend on the distance between two atoms, with their derivatives."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]
    values: Floats
    slopes_by_distance: Floats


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
        """Evaluate a least-squares fit for the embedded atoms, then the anchors, at these points.

        Anchors are extra atoms that stay excited. ``energy_scale`` is the energy that stands for
        the objective's largest coefficient, and ``limit_weight`` weighs violated limits on
        positions. The cost adds the squared errors of the energies, of the pairs' distances and of
        atoms out of bounds, and a penalty on a small energy scale.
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
        legal_rows, break_rows, deexcitation_rows = self._stack_transitions()
        self._evaluate_energies(legal_rows, break_rows, deexcitation_rows)
        self._evaluate_distances()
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

        They serve to bound by how much the ground state can miss the optimum. Anchors, the extra
        atoms that stay excited, come after the embedded atoms.
        """
        conditions = self.goal.conditions
        atoms, anchors = np.split(self.points, [self.embedded_count])
        energy = Energy(conditions.target, conditions.layout, atoms, anchors)
        return GroundStateCandidates.of(energy, np.full(len(self.points), DETUNING_IN_FIT_UNITS))

    def _stack_transitions(self) -> tuple[slice, slice, slice]:
        """Store the changes of the atoms' state that are fitted, and return the rows of each kind.

        The kinds go from one correctly encoded (legal) state to another, break a chain, or
        de-excite an anchor, an extra atom that must stay excited. A row holds each atom's change of
        occupation, and the midpoint of its occupations before and after.
        """
        conditions, embedded = self.goal.conditions, self.embedded_count
        legal = slice(len(conditions.legal.occupation_change))
        breaks = slice(legal.stop, legal.stop + len(conditions.break_changes))
        deexcitations = slice(breaks.stop, breaks.stop + self.anchor_count)
        # Anchors come after the embedded atoms. Being excited, they have change 0 and midpoint 1.
        shape = deexcitations.stop, len(self.points)
        change, midpoint = np.zeros(shape), np.ones(shape)
        change[legal, :embedded] = conditions.legal.occupation_change
        midpoint[legal, :embedded] = conditions.legal.midpoint_occupation
        change[breaks, :embedded] = conditions.break_changes
        among_embedded = self.interactions[:embedded, :embedded]
        midpoint[breaks, :embedded] = conditions.break_midpoints(among_embedded)
        # Each anchor is de-excited in the state in which it feels the strongest interaction.
        felt = conditions.sample_states @ self.interactions[:embedded, embedded:]
        change[deexcitations, embedded:] = -np.eye(self.anchor_count)
        midpoint[deexcitations, :embedded] = conditions.sample_states[felt.argmax(axis=0)]
        self.occupation_change, self._midpoint_occupation = change, midpoint
        return legal, breaks, deexcitations

    def _evaluate_energies(self, legal: slice, breaks: slice, deexcitations: slice) -> None:
        """Set each transition's residual: its weighted excess of energy over its target.

        The ``legal`` rows join correctly encoded states, and should cost the objective value that
        they lose. The rest are defects: broken chains, and de-excited anchors (atoms that must stay
        excited). Their targets are lower bounds, so their excess is capped at 0.
        """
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

    def _evaluate_distances(self) -> None:
        """Set the residuals for the limits on positions, and for sensitivity to their errors.

        The embedded atoms are followed by anchors, which stay excited. A pair is *inner* if it has
        no anchor. The pair residuals are the sensitivity of each atom to each nearby anchor, and
        then each distance's excess over its allowed range. The unit of length is about one bond.
        """
        goal, embedded, weight = self.goal, self.embedded_count, self.limit_weight
        # Farther pairs are skipped: they keep every least distance, and no bond stretches so far.
        cutoff = max(_LEAST_PAIR_CUTOFF, goal.longest_bond + _MAX_BOND_STRETCH)
        first, second = np.nonzero(self._squared_distances < cutoff**2)
        first, second = first[first < second], second[first < second]
        apart, is_inner = np.sqrt(self._squared_distances[first, second]), second < embedded
        device_limit = goal.geometry.least_distance + DISTANCE_MARGIN
        # For each pair, this is the allowed distance that is nearest to its actual one.
        allowed = np.maximum(apart, max(LEAST_ANCHOR_DISTANCE, device_limit))
        least, most = (bound[first[is_inner], second[is_inner]] for bound in goal.distance_bounds)
        allowed[is_inner] = np.minimum(np.maximum(apart[is_inner], least), most)
        violated = np.flatnonzero(apart != allowed)
        excess = (apart - allowed)[violated]
        # An anchor's shift of a nearby atom's detuning changes with their distance r as 1/r⁷. The
        # influence is how strongly an error in that detuning enters the fitted energies.
        near_anchor = np.flatnonzero(~is_inner & (first < embedded) & (apart < _SENSITIVE_DISTANCE))
        influence, distance = goal.detuning_influence[first[near_anchor]], apart[near_anchor]
        sensitivity = _SENSITIVITY_WEIGHT * influence / (distance**7 * self.energy_scale)
        self._sensitivity_residuals = sensitivity
        pairs = np.concatenate([near_anchor, violated])
        self._pair_residuals = _PairResiduals(
            first[pairs],
            second[pairs],
            values=np.concatenate([sensitivity, weight * excess]),
            slopes_by_distance=np.append(-7 * sensitivity / distance, np.full(len(excess), weight)),
        )
        self._boundary_residuals = weight * goal.boundary_violation(self.points)
        if not goal.moves_embedded_atoms:
            self._boundary_residuals[:embedded] = 0
        self.position_violation = max(
            float(np.abs(excess).max(initial=0)), float(self._boundary_residuals.max()) / weight
        )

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
        """The Jacobian and the residuals.

        The rows are the energies of the transitions between states (without inequalities that
        hold), the pairs' distances, the atoms out of bounds, and last a penalty on a small energy
        scale. The columns are x and y of each atom in turn, and last the logarithm of the scale.
        """
        active, pairs, scale = self.active_rows, self._pair_residuals, self.energy_scale
        outside, weights = np.flatnonzero(self._boundary_residuals), self.row_weights[active]
        energy_rows = len(active)
        row_count = energy_rows + len(pairs.first) + len(outside) + 1
        jacobian = np.zeros((row_count, self.points.size + 1))
        jacobian[:energy_rows, :-1] = self.position_gradients(active) * (weights / scale)[:, None]
        # An energy E enters as E/scale, whose derivative by ln(scale) is −E/scale.
        jacobian[:energy_rows, -1] = -weights * self.energies_over_scale[active]
        rows = energy_rows + np.arange(len(pairs.first))
        lengths = np.sqrt(self._squared_distances[pairs.first, pairs.second])
        for axis, offsets in enumerate((self.points[pairs.first] - self.points[pairs.second]).T):
            slopes = pairs.slopes_by_distance * offsets / lengths
            jacobian[rows, 2 * pairs.first + axis] = slopes
            jacobian[rows, 2 * pairs.second + axis] = -slopes
        # The first pair rows penalise sensitivity to errors of position, which goes as 1/scale.
        jacobian[rows[: len(self._sensitivity_residuals)], -1] = -self._sensitivity_residuals
        # The slopes of the violations of the boundary are finite differences.
        for row, atom in enumerate(outside, energy_rows + len(rows)):
            nudged = self.goal.boundary_violation(self.points[atom] + _FINITE_STEP * np.eye(2))
            difference = self.limit_weight * nudged - self._boundary_residuals[atom]
            jacobian[row, 2 * atom : 2 * atom + 2] = difference / _FINITE_STEP
        jacobian[-1, -1] = -_SMALL_SCALE_WEIGHT / scale
        if self.goal.geometry.row_gap:
            # Atoms stay in their rows, so the columns of y are cleared.
            jacobian[:, 1:-1:2] = 0
        if not self.goal.moves_embedded_atoms:
            jacobian[:, : 2 * self.embedded_count] = 0
        parts = self.residuals[active], pairs.values, self._boundary_residuals[outside]
        return jacobian, np.concatenate([*parts, [_SMALL_SCALE_WEIGHT / scale]])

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
