"""Weights without local detuning: anchors stay excited, and lower their neighbours' detunings.

This module decides how many anchors there are and where they start, and measures how accurate they
are. `anchor_fit.py` moves them, and `anchor_goal.py` defines the units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from pulser_tlsg.embedding import EmbedOptions
from pulser_tlsg.embedding.field import Geometry
from pulser_tlsg.encoding.anchor_fit import (
    DEEXCITATION_WEIGHT,
    DETUNING_IN_FIT_UNITS,
    LEAST_ANCHOR_DISTANCE,
    LEAST_DEEXCITATION_COST,
    TOLERATED_VIOLATION,
    AnchorFit,
    one_blas_thread,
    pushed_within_limits,
    relax,
)
from pulser_tlsg.encoding.anchor_goal import DISTANCE_MARGIN, EnergyConditions, FitGoal
from pulser_tlsg.encoding.devices import DoesNotFit
from pulser_tlsg.encoding.energy import Points, distant_clusters, energies_between, interaction
from pulser_tlsg.encoding.logical_layout import SubEmbedding
from pulser_tlsg.encoding.target import Floats, Target, default_aim
from pulser_tlsg.encoding.weighting import (
    SAVED_ERROR_ALLOWANCE,
    Detunings,
    Replica,
    Weighting,
    refuse_zero_weights,
    weights_under_one_detuning,
)
from pulser_tlsg.long_work import progress

_FINEST_TOLERANCE, _COARSEST_TOLERANCE = 0.03, 0.4
"""The range of errors that a fit aims below, as shares of the heaviest weight."""
_GOOD_SHARE_OF_TOLERANCE = 0.25
"""A fit whose errors are all below this share of the tolerance ends the search."""
_GOOD_PROVED_SHARE = 0.6
"""So does one whose ground state is proved to miss by less than this share."""
_CUTTING_PLANE_ROUNDS, _MAX_CUTS = 6, 40
_ANCHOR_PRICE = 0.15
"""An anchor is worth its atom if it removes an error of this share of the tolerance."""
_UNSTABLE_PENALTY = 3.0
"""The factor on the cost of a fit in which a break or a de-excited anchor gains energy."""

_MAX_CLUSTER_ATOMS = 300
"""The fit's matrices are dense, so its time grows as the cube of a cluster's atoms."""

_ANCHOR_RING_RADII, _RING_ANGLES = (1.06, 1.12, 1.2, 1.32, 1.5), 18
"""The candidate positions of an anchor lie on these rings around the atoms."""
_RING_OVERLAP = 0.15
_MANY_ATOMS, _MAX_ATOMS_WITH_RINGS = 64, 24
"""In a cluster of more atoms than the first, only this many get rings: the ones most in need."""

_INITIAL_SCALES = (0.65, 0.5, 0.75, 0.35)
_STARTS, _MAX_FAILED_TRIES, _FAILED_TRIES_AFTER_CUTS = 4, 6, 2
_WORK_BUDGET = 1e9
"""The budget of one search at effort 1."""
_RELAX_STEPS, _FIRST_RELAX_STEPS = 8, 16
_LEAST_DISTANCE_BEFORE_RELAXING = 0.9
_SAVED_WEIGHT_TOLERANCE, _BOND_ALLOWANCE_FOR_ROUNDING = 1e-5, 1.03


class _Accuracy(NamedTuple):
    """How well the anchors carry the weights of one cluster."""

    energy_per_weight: float
    """In rad/µs."""
    weight_below_optimum: float
    weight_error_per_um: float


class AnchorWeighting(Weighting):
    """All atoms share one detuning, and anchors lower it for each atom by their distance."""

    name = "anchors"

    def arrange_atoms(self, replica: Replica) -> Replica:
        """Return the atoms moved, with anchors: always excited atoms that lower others' Δ.

        Clusters of atoms that stand far apart are fitted in turn, with all others as obstacles.
        """
        refuse_zero_weights(replica)
        limits, unit = replica.scales.limits, _blockade_distance_um(replica)
        points, clusters = replica.centred_positions / unit, distant_clusters(replica.embedding)
        max_atoms, embedded_count = limits.max_atoms // replica.replica_count, len(points)
        if (largest := max(len(cluster.atoms) for cluster in clusters)) > _MAX_CLUSTER_ATOMS:
            raise DoesNotFit(
                f"Anchors can be fitted to {_MAX_CLUSTER_ATOMS} atoms, but the graph needs "
                f"{largest}. Local detuning has no such limit."
            )
        unfitted = embedded_count
        for cluster in clusters:
            # Spare atoms are shared by size among the remaining clusters.
            max_anchors = (max_atoms - len(points)) * len(cluster.atoms) // unfitted
            others = np.delete(points, cluster.atoms, axis=0)
            goal = _fit_goal(_cluster_atoms(cluster, replica), points[cluster.atoms], others)
            goal = replace(goal, tolerance=_relative_tolerance(replica, goal.conditions.target))
            with progress(f"Fitting anchors to {len(cluster.atoms)} atoms", None):
                fit = _fit_anchors(goal, max_anchors, replica.embed_options)
            if fit is None:
                raise DoesNotFit(
                    f"No places were found for the anchors of {embedded_count} atoms"
                    f"{limits.describe_field()}."
                )
            points[cluster.atoms], anchors = np.split(fit.points, [fit.embedded_count])
            points, unfitted = np.vstack([points, anchors]), unfitted - fit.embedded_count
        return replace(replica, positions=points * unit)

    def choose_detunings(self, replica: Replica) -> Detunings:
        """Return the global detuning for every atom, with the accuracy that the positions give.

        Distant clusters of atoms are independent, so each has its own scale of energy per weight.
        The least scale is reported, as it is the hardest to resolve, and each variable records its
        cluster's multiple of it. The error, in rad/µs, is that scale times the total weight by
        which the clusters' ground states can miss their optima, plus their mutual 1/r⁶ energy.
        """
        amplitude, detuning = replica.uniform_drive
        clusters = distant_clusters(replica.embedding)
        found = [
            _measure_accuracy(_cluster_atoms(cluster, replica), detuning) for cluster in clusters
        ]
        least_scale = min(accuracy.energy_per_weight for accuracy in found)
        error = least_scale * sum(accuracy.weight_below_optimum for accuracy in found)
        # These points are in units of the longest bond, so energies are in that bond's interaction.
        points = replica.energy_model.points
        mutual = energies_between([points[cluster.atoms] for cluster in clusters])
        error += replica.bond_interaction * float(mutual.sum())
        scale_over_least = {
            vertex: accuracy.energy_per_weight / least_scale
            for cluster, accuracy in zip(clusters, found, strict=True)
            for vertex in cluster.embedding.vertices
        }
        return Detunings(
            amplitude,
            detuning,
            atom_weights=weights_under_one_detuning(replica),
            atom_detunings=np.full(len(replica.positions), detuning),
            energy_per_weight=least_scale,
            energy_error=error,
            compensated=replica.compensate,
            weight_error_per_um=max(accuracy.weight_error_per_um for accuracy in found),
            scale_factor_by_variable=np.array(
                [scale_over_least[v] for v in replica.embedding.vertices]
            ),
        )

    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether all atoms share one detuning, and carry the problem's weights.

        The weights of the atoms that choosing a vertex excites must add up to the vertex's weight.
        """
        is_uniform = np.ptp(atom_detunings) == 0
        return is_uniform and replica.has_vertex_weights(atom_weights, _SAVED_WEIGHT_TOLERANCE)

    def position_fault(self, replica: Replica, stated_weight_below_optimum: float) -> str | None:
        """Return why saved positions break the layout or exceed their stated error, or None.

        The positions list the embedded atoms, and then the anchors, which must stay excited. The
        stated error is the most weight by which the atoms' ground state can fall below the optimum.
        """
        apart, embedded_count = squareform(pdist(replica.positions)), len(replica.embedding)
        longest_allowed = _BOND_ALLOWANCE_FOR_ROUNDING * replica.bond_length
        if any(apart[bond] > longest_allowed for bond in replica.embedding.bonds):
            return "two that must blockade each other stand too far apart"
        if (np.triu(apart < _blockade_distance_um(replica), k=1)[:, embedded_count:]).any():
            return "an anchor blockades another atom"
        # The error is sampled, so another release may find a larger one.
        allowed_error = SAVED_ERROR_ALLOWANCE * stated_weight_below_optimum
        if self.choose_detunings(replica).weight_error > allowed_error:
            return "the anchors do not carry the problem's weights to the stated resolution"
        return None


def vertices_by_need_of_anchor(replica: Replica) -> list[int]:
    """Return all vertices, starting with the one that most needs its detuning lowered.

    An anchor, an always excited atom, lowers Δ nearby. The need is the derivative by Δ of the
    squared error between the unmoved atoms' energies and the objective. It is summed over the atoms
    that are excited when the vertex is chosen (its copies), as these carry its weight.
    """
    gradient = np.maximum(_fit_as_placed(replica).detuning_gradient, 0)
    need = [gradient[list(chain.copies)].sum() for chain in replica.embedding.chains]
    return [int(vertex) for vertex in np.argsort(np.negative(need), kind="stable")]


def _cluster_atoms(cluster: SubEmbedding, whole: Replica) -> Replica:
    """Return the placed atoms of one cluster of a layout, followed by all of the anchors."""
    # Anchors are extra atoms that stay excited. Their positions come after the embedding's.
    positions = np.vstack([whole.positions[cluster.atoms], whole.positions[len(whole.embedding) :]])
    return replace(whole, embedding=cluster.embedding, positions=positions)


def _blockade_distance_um(replica: Replica) -> float:
    """Return the distance in µm within which two atoms count as blockading each other.

    Anchors are fitted in units in which that distance and its 1/r⁶ interaction are 1, and the
    global detuning is `DETUNING_IN_FIT_UNITS`, somewhat less than 1.
    """
    _, detuning = replica.uniform_drive
    bond_interaction_in_fit_units = DETUNING_IN_FIT_UNITS * replica.bond_interaction / detuning
    return float(replica.bond_length * bond_interaction_in_fit_units ** (1 / 6))


def _fit_goal(replica: Replica, start_points: Points, obstacle_points: Points) -> FitGoal:
    """Return the energies that a fit of some atoms must reach, and the device's limits on it."""
    # The obstacles are all other atoms. All points are in the fit's unit of length, `unit` µm.
    limits, unit, target = replica.scales.limits, _blockade_distance_um(replica), replica.target
    # Rounding to the device's grid may later move each atom of a pair by up to a step.
    rounding = 2 * limits.position_step
    geometry = Geometry(
        least_distance=(limits.device.min_atom_distance + rounding) / unit,
        row_gap=(limits.row_gap + rounding) / unit if limits.row_gap else 0.0,
        outline=limits.outline(unit),
    )
    return FitGoal(
        EnergyConditions(target, replica.logical_layout),
        start_points,
        obstacle_points,
        longest_bond=replica.bond_length / unit,
        geometry=geometry,
        includes_tails=replica.compensate,
    )


def _relative_tolerance(whole: Replica, cluster: Target) -> float:
    """Return the error allowed in one cluster of atoms, as a share of its largest coefficient."""
    # The aim is the most by which the ground state should miss the optimum, in the problem's value.
    wanted = whole.wanted_resolution
    aim = wanted if wanted < math.inf else default_aim(whole.problem)
    share = aim * cluster.weight_per_value / cluster.largest_coefficient
    return float(np.clip(share, _FINEST_TOLERANCE, _COARSEST_TOLERANCE))


def _fit_as_placed(replica: Replica) -> AnchorFit:
    """Return how well the unmoved atoms' energies, with all 1/r⁶ tails, match the objective.

    Only the energy scale is fitted: the energy that stands for the objective's largest coefficient.
    It is fitted to the energy differences between correctly encoded states (the legal transitions).
    The positions list the embedding's atoms, and then any anchors, which stay excited.
    """
    points = replica.positions / _blockade_distance_um(replica)
    goal = _fit_goal(replica, points[: len(replica.embedding)], obstacle_points=points[:0])
    goal = replace(goal, includes_tails=True)
    unscaled = AnchorFit(goal, points, energy_scale=1.0)
    energies = unscaled.energies_over_scale[unscaled.legal_transition_rows]
    return AnchorFit(goal, points, goal.conditions.legal.best_energy_scale(energies))


def _measure_accuracy(replica: Replica, detuning: float) -> _Accuracy:
    """Return three measures of how well some placed atoms at one detuning encode their weights.

    They are the energy of a unit of weight in rad/µs, the most weight by which the ground state can
    miss the optimum, and the largest error in weight per µm of error in the atoms' positions.
    """
    fit = _fit_as_placed(replica)
    # The fit has units of its own, which these two convert to µm and rad/µs.
    length_unit, energy_unit = _blockade_distance_um(replica), detuning / DETUNING_IN_FIT_UNITS
    # The fit's energy scale is the energy that stands for the objective's largest coefficient.
    energy_per_weight = fit.energy_scale * energy_unit / replica.target.largest_coefficient
    detunings = np.full(len(replica.embedding), detuning)
    # An anchor, an atom that must stay excited, adds to the error what de-exciting it would gain.
    deexcitation_gains = -energy_unit * fit.anchor_deexcitation_costs.clip(None, 0).sum()
    error = replica.estimated_error(detunings, energy_per_weight) + deexcitation_gains
    # Only the energy differences between correctly encoded (legal) states stand for weights.
    slope = np.linalg.norm(fit.position_gradients(fit.legal_transition_rows), axis=1).max()
    weight_error_per_um = float(slope * energy_unit / length_unit / energy_per_weight)
    return _Accuracy(energy_per_weight, error / energy_per_weight, weight_error_per_um)


def _fit_anchors(goal: FitGoal, max_anchors: int, options: EmbedOptions) -> AnchorFit | None:
    """Return the best placement of anchors, or None if none keeps the device's limits.

    Anchors are always excited atoms, placed so that their repulsion gives the other atoms the
    weights that the goal asks for. Each of several greedy starts is improved by a local search,
    which adds a constraint (a cutting plane) for each wrong low state that it finds.
    """
    effort, rng = options.effort, np.random.default_rng(options.seed)
    search = _AnchorSearch(goal, max_anchors, _WORK_BUDGET * effort, rng)
    max_failed_tries = max(2, round(_MAX_FAILED_TRIES * effort))
    found: list[AnchorFit] = []
    with one_blas_thread():
        for start in range(max(1, round(_STARTS * effort))):
            # Starts differ in the energy that stands for the largest weight.
            fit = search.greedy_start(_INITIAL_SCALES[start % len(_INITIAL_SCALES)])
            found += search.improved_by_cutting_planes(fit, max_failed_tries)
            if search.work_left <= 0 or any(_is_good_enough(fit) for fit in found):
                break
    return min(found, key=search.sort_key, default=None)


def _is_good_enough(fit: AnchorFit) -> bool:
    """Return whether the atoms' fitted positions give the weights well enough to end the search."""
    # This bounds the optimum's value less the ground state's, as a share of the tolerated error.
    if (bound := fit.shortfall_bound_over_tolerance) is not None:
        return bound < _GOOD_PROVED_SHARE
    # Without a bound, errors must be small, and no wrongly flipped atoms may lower the energy.
    return fit.all_defects_cost_energy and _has_small_errors(fit)


def _has_small_errors(fit: AnchorFit) -> bool:
    """Return whether all fitted energies are so near their targets that answers hardly change."""
    # A residual is a weighted error in an energy. The tolerance is in the error's units.
    largest_error = np.abs(fit.residuals / fit.row_weights).max()
    return bool(largest_error < _GOOD_SHARE_OF_TOLERANCE * fit.goal.tolerance)


class _AnchorSearch:
    """A local search that adds, removes and moves one anchor at a time, within a budget of work."""

    def __init__(
        self, goal: FitGoal, max_anchors: int, work_budget: float, rng: np.random.Generator
    ) -> None:
        """Set up a search for the places of anchors, which are extra atoms that stay excited.

        An anchor is kept only if it lowers the fit's squared error by more than its price, which is
        the square of a share of the error that the goal tolerates.
        """
        self.goal, self.max_anchors, self.work_left, self.rng = goal, max_anchors, work_budget, rng
        self.price_per_anchor = (_ANCHOR_PRICE * goal.tolerance) ** 2

    def error_plus_price(self, fit: AnchorFit) -> float:
        """Return the fit's squared errors plus a price for each anchor, or always excited atom."""
        return fit.cost + self.price_per_anchor * fit.anchor_count

    def sort_key(self, fit: AnchorFit) -> tuple[float, float]:
        """Return the key that sorts fits of the atoms' positions, with the best first.

        Fits sort by an upper bound on how far their ground state's value lies below the optimum, as
        a share of the tolerated error. All bounds that are good enough count as equal. Ties go by
        the squared errors plus a price for each extra atom. Fits without a bound come last, and are
        penalised if a defect, such as a broken chain, can lower the energy.
        """
        bound, cost = fit.shortfall_bound_over_tolerance, self.error_plus_price(fit)
        if bound is None:
            return math.inf, cost * (1 if fit.all_defects_cost_energy else _UNSTABLE_PENALTY)
        return max(bound, _GOOD_PROVED_SHARE), cost

    def improved_by_cutting_planes(
        self, fit: AnchorFit, max_failed_tries: int
    ) -> Iterator[AnchorFit]:
        """Yield improved fits within the device's limits, in rounds of a cutting-plane method.

        After each round an exact search lists the states that may be the ground state. Each one
        with broken chains gives a new condition (a cut): it must lie above its unbroken (legal)
        form. The rounds end if there is none, the fit is good enough, or the states are too many to
        list. The search includes the 1/r⁶ tails, so a fit that ignores them gets only one round.
        """
        for _ in range(_CUTTING_PLANE_ROUNDS):
            fits = list(pushed_within_limits(self.improved(fit, max_failed_tries)))
            yield from (fit for fit in fits if fit.position_violation < TOLERATED_VIOLATION)
            fit, max_failed_tries = fits[-1], _FAILED_TRIES_AFTER_CUTS
            candidates = fit.ground_state_candidates if self.goal.includes_tails else None
            if candidates is None or _is_good_enough(fit):
                return
            broken, legal = candidates.broken_states()
            if not len(broken):
                return
            stricter = self.goal.conditions.with_added_breaks(broken[:_MAX_CUTS], legal[:_MAX_CUTS])
            self.goal = replace(self.goal, conditions=stricter)
            fit = relax(AnchorFit(self.goal, fit.points, fit.energy_scale), _RELAX_STEPS)

    def greedy_start(self, energy_scale: float) -> AnchorFit:
        """Add anchors (always excited atoms) one by one, and then optimise all positions.

        The fit's error is the squared mismatch between the atoms' energies and the objective. Each
        anchor must lower it by more than a fixed price, with no atom moved. ``energy_scale`` is the
        starting value of the energy that stands for the objective's largest coefficient.
        """
        fit = AnchorFit(self.goal, self.goal.start_points, energy_scale)
        spots = self._candidate_spots(fit)
        while fit.anchor_count < self.max_anchors:
            trial = self._with_anchor(fit, spots, allow_for_later_moves=False)
            if trial is None or self.error_plus_price(trial) >= self.error_plus_price(fit):
                break
            fit = trial
            if fit.embedded_count > _MANY_ATOMS:
                # Here spots surround only the atoms most in need of an anchor, which have changed.
                spots = self._candidate_spots(fit)
        return relax(fit, _FIRST_RELAX_STEPS)

    def improved(self, fit: AnchorFit, max_failed_tries: int) -> AnchorFit:
        """Return the fit after a local search over its anchors, which are always excited atoms.

        The search lowers the squared error plus a price for each anchor. A try fails if it gains
        under 3%. Tries add an anchor, after one failure remove one, and after more move one.
        """
        failures = 0
        while failures < max_failed_tries and self.work_left > 0:
            # A try takes work in proportion to its energy conditions times its atoms squared.
            self.work_left -= fit.occupation_change.size * len(fit.points)
            before = self.error_plus_price(fit)
            if (trial := self._proposed_change(fit, failures)) is not None:
                trial = relax(trial, _RELAX_STEPS)
                if self.error_plus_price(trial) < before:
                    fit = trial
            failures = 0 if self.error_plus_price(fit) < 0.97 * before else failures + 1
            # Two failures mean that neither adding nor removing one has helped.
            if failures >= 2 and _has_small_errors(fit):
                break
        return fit

    def _proposed_change(self, fit: AnchorFit, failures: int) -> AnchorFit | None:
        """Return the fit with an anchor, an always excited atom, added, removed or moved.

        ``failures`` counts the tries in a row that gained too little. After none an anchor is
        added, after one removed, and after more moved. The result is None if no spot is allowed.
        """
        if failures == 0 or not fit.anchor_count:
            return self._with_anchor(fit, self._candidate_spots(fit), allow_for_later_moves=True)
        if failures == 1:
            return fit.without_anchor(self._least_useful_anchor(fit))
        # An anchor is likelier to be moved if it is near atoms with large energy residuals.
        # Each residual belongs to a transition, and counts for the atoms that this flips.
        residual_by_atom = np.abs(fit.residuals @ fit.occupation_change)
        # The tiny constant keeps the odds from all being 0.
        odds = residual_by_atom @ fit.interactions_with_anchors + 1e-9
        fewer = fit.without_anchor(int(self.rng.choice(fit.anchor_count, p=odds / odds.sum())))
        spots = self._candidate_spots(fewer)
        # Only a random half is offered, so that the anchor does not always return to its old spot.
        offered = spots[self.rng.random(len(spots)) < 0.5]
        return self._with_anchor(fewer, offered, allow_for_later_moves=True)

    def _least_useful_anchor(self, fit: AnchorFit) -> int:
        """Return the anchor (always excited atom) whose removal should leave the least misfit.

        The misfit is predicted for the time when the other atoms' positions have been fitted again.
        """
        # Column k has the energy that removing anchor k adds to each transition between two states.
        shifts = -fit.occupation_change @ fit.interactions_with_anchors
        # Each of the last rows sets a least energy for de-exciting one anchor. A negative excess
        # over it, in units of the energy scale, is a shortfall that vanishes with that anchor.
        own_rows = slice(-fit.anchor_count, None)
        shortfalls = np.maximum(-fit.excess_energies[own_rows], 0)
        shifts[own_rows] += np.diag(shortfalls) * fit.energy_scale
        return int(fit.predicted_costs(shifts, after_refit=True).argmin())

    def _with_anchor(
        self, fit: AnchorFit, spots: Points, *, allow_for_later_moves: bool
    ) -> AnchorFit | None:
        """Return the fit with one more anchor (always excited atom), or None if there is no room.

        It takes the spot that should leave the least squared error in the energies. With
        ``allow_for_later_moves``, that error is predicted as if all positions were then refitted.
        """
        squares = cdist(fit.points, spots, "sqeuclidean")
        # A spot may be slightly too near to an atom if later moves can still push them apart.
        may_be_pushed = allow_for_later_moves and self.goal.moves_embedded_atoms
        nearest = _LEAST_DISTANCE_BEFORE_RELAXING if may_be_pushed else LEAST_ANCHOR_DISTANCE
        clear = squares.min(axis=0, initial=np.inf) > nearest**2
        if gap := self.goal.geometry.row_gap:
            # A spot must lie in an existing row, or at least the gap away from every row.
            y_differences = np.abs(self._y_of_all_atoms(fit)[:, None] - spots[:, 1])
            clear &= (y_differences == 0).any(axis=0) | (y_differences >= gap).all(axis=0)
        if fit.anchor_count >= self.max_anchors or not clear.any():
            return None
        interactions = interaction(np.maximum(squares[:, clear], LEAST_ANCHOR_DISTANCE**2))
        # The fit compares pairs of states. This is how each spot shifts each pair's energy gap.
        shifts = fit.occupation_change @ interactions
        costs = fit.predicted_costs(shifts, after_refit=allow_for_later_moves)
        costs += self._deexcitation_penalties(fit, interactions)
        return fit.with_points(np.vstack([fit.points, spots[clear][costs.argmin()]]))

    def _deexcitation_penalties(self, fit: AnchorFit, interactions: Floats) -> Floats:
        """Return for each spot a squared penalty if an anchor there might not stay excited.

        ``interactions`` has a column for each spot, and a row for each embedded atom and then each
        anchor (always excited atom). De-exciting the new anchor costs the detuning less the
        repulsion that it feels. In the worst sampled state, that must still reach a least cost.
        """
        from_embedded, from_anchors = np.split(interactions, [fit.embedded_count])
        repulsion = (self.goal.conditions.sample_states @ from_embedded).max(axis=0)
        repulsion += from_anchors.sum(axis=0)
        shortfall = np.maximum(repulsion + LEAST_DEEXCITATION_COST - DETUNING_IN_FIT_UNITS, 0)
        return np.asarray((shortfall * DEEXCITATION_WEIGHT / fit.energy_scale) ** 2)

    def _y_of_all_atoms(self, fit: AnchorFit) -> Floats:
        """Return the y coordinates of the fitted atoms, and then of the register's other atoms.

        The others (obstacles) count too, since a device's least gap between rows holds across its
        whole field of view.
        """
        return np.append(fit.points[:, 1], self.goal.obstacle_points[:, 1])

    def _candidate_spots(self, fit: AnchorFit) -> Points:
        """Return allowed spots for a new always excited atom, on rings around embedded atoms."""
        atoms, geometry = fit.points[: fit.embedded_count], self.goal.geometry
        centres = atoms
        if fit.embedded_count > _MANY_ATOMS:
            # Only the atoms that most need a lower detuning get rings.
            by_need = np.argsort(-fit.detuning_gradient[: fit.embedded_count], kind="stable")
            centres = atoms[by_need[:_MAX_ATOMS_WITH_RINGS]]
        # The axes are atom, ring and angle. Each ring is turned by a random part of a step.
        random_offsets = self.rng.random((len(centres), len(_ANCHOR_RING_RADII), 1))
        turns = np.arange(_RING_ANGLES) + random_offsets
        rings = np.exp(2j * np.pi * turns / _RING_ANGLES) * np.array(_ANCHOR_RING_RADII)[:, None]
        complex_centres = centres @ (1, 1j)
        spots = complex_centres[:, None, None] + rings
        spots = np.column_stack([spots.real.ravel(), spots.imag.ravel()])
        # A spot that is much closer to another atom is covered by that atom's rings.
        radii = np.broadcast_to(np.abs(rings), turns.shape).ravel()
        spots = spots[cdist(atoms, spots).min(axis=0) > radii - _RING_OVERLAP]
        if geometry.row_gap:
            # The device needs atoms in rows at least this gap apart, so spots snap to such rows.
            rows = _allowed_row_ys(self._y_of_all_atoms(fit), geometry.row_gap + DISTANCE_MARGIN)
            spots[:, 1] = rows[np.abs(spots[:, 1, None] - rows).argmin(axis=1)]
        return np.asarray(spots[self.goal.boundary_violation(spots) == 0])


def _allowed_row_ys(atom_ys: Floats, gap: float) -> Floats:
    """Return the y of each row of atoms, and of some new rows at least ``gap`` from them all."""
    rows = np.unique(atom_ys)
    # New rows are tried at the least gap, and at each distance from an atom that suits an anchor,
    # which is an extra atom that stays excited.
    steps = (gap, *_ANCHOR_RING_RADII)
    new = np.concatenate([rows + sign * step for sign in (-1, 1) for step in steps])
    return np.append(rows, new[np.abs(new[:, None] - rows).min(axis=1) > gap - 1e-9])
