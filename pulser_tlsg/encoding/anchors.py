"""Weights without local detuning: anchors stay excited, and lower their neighbours' detunings.

This module decides how many anchors there are and where they start, and measures how accurate they
are. `anchor_fit.py` moves them, and defines the units.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist, squareform
from threadpoolctl import ThreadpoolController

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import Chain
from pulser_tlsg.embedding.field import Geometry, enclosing_circle
from pulser_tlsg.encoding.anchor_fit import (
    ANCHOR_DISTANCE,
    ANCHOR_MARGIN,
    DETUNING,
    FALL_WEIGHT,
    SLACK,
    Arrangement,
    Conditions,
    Goal,
    relax,
    solve_damped,
)
from pulser_tlsg.encoding.devices import DoesNotFit
from pulser_tlsg.encoding.energy import Points, energies_between, interaction, points_of
from pulser_tlsg.encoding.target import Floats, Target, default_aim
from pulser_tlsg.encoding.weighting import (
    Detunings,
    Replica,
    Weighting,
    chain_weights,
    check_no_zero_weights,
)
from pulser_tlsg.long_work import progress

_FINEST_TOLERANCE, _COARSEST_TOLERANCE = 0.03, 0.4
"""The range of errors that a fit aims below, as shares of the heaviest weight."""
_GOOD_ERROR = 0.25
"""A fit whose errors are all below this share of the tolerance ends the search."""
_GOOD_BOUND = 0.6
"""So does one whose ground state is proved to miss by less than this share."""
_CUTTING_ROUNDS, _MAX_CUTS = 6, 40
_ANCHOR_PRICE = 0.15
"""An anchor is worth its atom if it removes an error of this share of the tolerance."""
_UNSTABLE_PENALTY = 3.0
"""The factor on the score of a fit in which a break or a falling anchor gains energy."""
_LOADING_ALLOWANCE = 1.5
"""Another release may draw other moves, and so find an error this much larger than was saved."""

_PART_DISTANCE = 4.5
"""Parts that are this many bonds apart hardly feel each other's anchors, and are fitted apart."""
_MAX_PART_ATOMS = 300
"""The fit's matrices are dense, so its time grows as the cube of a part's atoms."""

_RING_RADII, _RING_ANGLES = (1.06, 1.12, 1.2, 1.32, 1.5), 18
"""The candidate positions of an anchor lie on these rings around the atoms."""
_MANY_ATOMS, _ATOMS_IN_FOCUS = 64, 24
"""In a part of more atoms than the first, only this many get rings: the ones most in need."""

_INITIAL_SCALES = (0.65, 0.5, 0.75, 0.35)
_STARTS, _PATIENCE = 4, 6
_WORK = 1e9
"""The budget of one search at effort 1. A trial costs its conditions times its atoms squared."""
_DAMPING = 0.05
_ROUNDS, _FINAL_ROUNDS = 8, 40
_STIFFNESSES, _PENALTY_WEIGHTS = (2, 10, 50, 250), (1, 3, 9)


class SubEmbedding(NamedTuple):
    """The part of an embedding that holds a subset of its vertices, and its atoms' old indices."""

    embedding: Embedding
    atoms: list[int]


class _Accuracy(NamedTuple):
    """How well the anchors carry the weights of one part."""

    scale: float
    """The energy of one unit of weight, in rad/µs."""
    error: float
    """The most weight that the ground state can lose."""
    sensitivity: float
    """The error of a weight for each µm of error in position."""


class AnchorWeighting(Weighting):
    """All atoms share one detuning, and anchors lower it for each atom by their distance."""

    name = "anchors"

    def arrange(self, replica: Replica) -> Replica:
        """Return the atoms moved, with anchors: always excited atoms that lower others' Δ."""
        check_no_zero_weights(replica)
        limits, unit = replica.scales.limits, _unit_of_length(replica)
        points, parts = _centred(replica) / unit, _distant_parts(replica.embedding)
        max_atoms, size = limits.max_atoms // replica.copies, len(points)
        if (largest := max(len(part.atoms) for part in parts)) > _MAX_PART_ATOMS:
            raise DoesNotFit(
                f"Anchors can be fitted to {_MAX_PART_ATOMS} atoms, but the graph needs {largest}. "
                "Local detuning has no such limit."
            )
        unfitted = size
        for part in parts:
            # Spare atoms are shared by size among the remaining parts, the distant clusters.
            max_anchors = (max_atoms - len(points)) * len(part.atoms) // unfitted
            others = np.delete(points, part.atoms, axis=0)
            goal = _goal(_replica_of(part, replica), points[part.atoms], others)
            goal = replace(goal, tolerance=_tolerance(replica, goal.conditions.target))
            with progress(f"Fitting anchors to {len(part.atoms)} atoms", None):
                fit = _fit_anchors(goal, max_anchors, replica.search.effort, replica.search.seed)
            if fit is None:
                raise DoesNotFit(
                    f"No places were found for the anchors of {size} atoms"
                    f"{limits.describe_field()}."
                )
            points[part.atoms] = fit.points[: fit.size]
            points, unfitted = np.vstack([points, fit.points[fit.size :]]), unfitted - fit.size
        return replace(replica, positions=points * unit)

    def weigh(self, replica: Replica) -> Detunings:
        """Return the global detuning for every atom, with the accuracy that the positions give."""
        amplitude, detuning = replica.scales.drive(replica.spacing, equal_atoms=True)
        parts = _distant_parts(replica.embedding)
        found = [_accuracy(_replica_of(part, replica), detuning) for part in parts]
        # Parts are distant clusters whose weights do not compete, so each has its own energy scale.
        scale = min(accuracy.scale for accuracy in found)
        error = scale * sum(accuracy.error for accuracy in found)
        between = energies_between([replica.energy.points[part.atoms] for part in parts])
        factors = {
            vertex: accuracy.scale / scale
            for part, accuracy in zip(parts, found, strict=True)
            for vertex in part.embedding.vertices
        }
        return Detunings(
            amplitude,
            detuning,
            ideal=_ideal_weights(replica),
            final=np.full(len(replica.positions), detuning),
            scale=scale,
            error=error + replica.blockade * float(between.sum()),  # The parts also interact.
            compensated=replica.compensate,
            sensitivity=max(accuracy.sensitivity for accuracy in found),
            scale_factors=np.array([factors[vertex] for vertex in replica.embedding.vertices]),
        )

    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether `final` detunings are equal and `ideal` atom weights give the graph's."""
        return np.ptp(final) == 0 and replica.has_vertex_weights(ideal, tolerance=1e-5)

    def position_fault(self, replica: Replica, stated_error: float) -> str | None:
        """Return why saved positions break the layout or exceed their stated error, or None."""
        # Always excited anchors follow the embedding's `size` atoms. A bond may stretch by 3%.
        apart, size = squareform(pdist(replica.positions)), len(replica.embedding)
        if any(apart[bond] > 1.03 * replica.bond for bond in replica.embedding.bonds):
            return "two that must blockade each other stand too far apart"
        if (np.triu(apart < _unit_of_length(replica), k=1)[:, size:]).any():
            return "an anchor blockades another atom"
        measured = self.weigh(replica)
        # The error is in weight. It is sampled, so another release may find a larger one.
        if measured.error / measured.scale > _LOADING_ALLOWANCE * stated_error:
            return "the anchors do not carry the problem's weights to the stated resolution"
        return None


def vertices_by_need_of_anchor(replica: Replica) -> list[int]:
    """Return all vertices, starting with the one whose atoms most need their detuning lowered."""
    # An anchor, an always excited atom, lowers Δ nearby. The gradient is that of the squared error.
    gradient = np.maximum(_current_arrangement(replica).detuning_gradient, 0)
    need = [gradient[list(chain.copies)].sum() for chain in replica.embedding.chains]
    return [int(vertex) for vertex in np.argsort(np.negative(need), kind="stable")]


def sub_embedding(embedding: Embedding, vertices: Collection[int]) -> SubEmbedding:
    """Return the chains and gadgets of some vertices, which must share no gadget with the rest."""
    chains = [embedding.chains[vertex] for vertex in vertices]
    kept = {atom for chain in chains for atom in chain.copies + chain.negations}
    gadgets = [gadget for gadget in embedding.gadgets if kept.issuperset(gadget.pins)]
    atoms = sorted(kept.union(*(gadget.atoms for gadget in gadgets)))
    new_atom = {atom: i for i, atom in enumerate(atoms)}
    new = {vertex: i for i, vertex in enumerate(vertices)}

    def renumbered(old: Iterable[int]) -> tuple[int, ...]:
        """Return the indices that these atoms have among the atoms that are kept."""
        return tuple(new_atom[atom] for atom in old)

    sites, positions = embedding.sites, embedding.positions
    smaller = replace(
        embedding,
        vertices=tuple(embedding.vertices[vertex] for vertex in vertices),
        edges=tuple((new[u], new[v]) for u, v in embedding.edges if u in new and v in new),
        sites=tuple(sites[atom] for atom in atoms) if sites else (),
        positions=tuple(positions[atom] for atom in atoms) if positions else None,
        chains=tuple(Chain(*map(renumbered, chain)) for chain in chains),
        gadgets=tuple(
            replace(gadget, atoms=renumbered(gadget.atoms), pins=renumbered(gadget.pins))
            for gadget in gadgets
        ),
    )
    return SubEmbedding(smaller, atoms)


def _distant_parts(embedding: Embedding) -> list[SubEmbedding]:
    """Split an embedding into the parts that stand far from each other. Usually there is one."""
    points = points_of(embedding)
    count, labels = connected_components(cdist(points, points) < _PART_DISTANCE)
    if count == 1:
        return [SubEmbedding(embedding, list(range(len(embedding))))]
    part_of = labels[[chain.copies[0] for chain in embedding.chains]]
    return [sub_embedding(embedding, np.flatnonzero(part_of == k).tolist()) for k in range(count)]


def _replica_of(part: SubEmbedding, whole: Replica) -> Replica:
    """Return the atoms cut down to one cluster of the layout and all always excited anchors."""
    positions = np.vstack([whole.positions[part.atoms], whole.positions[len(whole.embedding) :]])
    return replace(whole, embedding=part.embedding, positions=positions)


def _unit_of_length(replica: Replica) -> float:
    """Return the distance in µm at which two atoms interact with the energy Δ / `DETUNING`."""
    # Positions are fitted in this unit of length. By default it is the longest bond.
    detuning = replica.scales.drive(replica.spacing, equal_atoms=True)[1]
    return float(replica.bond * (DETUNING * replica.blockade / detuning) ** (1 / 6))


def _centred(replica: Replica) -> Points:
    """Return the atoms' positions in µm, centred in the field of view, a rectangle or a disc."""
    points = replica.positions
    if replica.scales.limits.field:  # This is set only for a rectangle.
        return np.asarray(points - (points.min(axis=0) + points.max(axis=0)) / 2)
    centre = enclosing_circle(points)[0]
    return points - (centre.real, centre.imag)


def _goal(replica: Replica, start: Points, obstacles: Points) -> Goal:
    """Return the energies that a fit of some atoms must reach, and the device's limits on it."""
    # `start` has those atoms' positions and `obstacles` all others', in multiples of `unit`.
    limits, unit, target = replica.scales.limits, _unit_of_length(replica), replica.target
    rounding = 2 * limits.position_step  # Positions are rounded to the device's grid afterwards.
    geometry = Geometry(
        least_distance=(limits.device.min_atom_distance + rounding) / unit,
        row_gap=(limits.row_gap + rounding) / unit if limits.row_gap else 0.0,
        outline=limits.outline(unit),
    )
    return Goal(
        Conditions(target, replica.layout),
        start,
        obstacles,
        bond=replica.bond / unit,
        geometry=geometry,
        compensate=replica.compensate,
    )


def _tolerance(whole: Replica, part: Target) -> float:
    """Return the error allowed in one cluster of atoms, as a share of its largest coefficient."""
    # The aim is the most by which the ground state should miss the optimum, in the problem's value.
    aim = whole.aim if whole.aim < math.inf else default_aim(whole.problem)
    share = aim * part.weight_per_value / part.largest_coefficient
    return float(np.clip(share, _FINEST_TOLERANCE, _COARSEST_TOLERANCE))


def _ideal_weights(replica: Replica) -> Floats:
    """Return each atom's weight under a perfect blockade."""
    # Anchors, the always excited atoms, come last. Their weight is arbitrary.
    embedding, weights = replica.embedding, replica.target.weights
    ideal = np.full(len(replica.positions), weights.max())
    # Uniform crossings need equal atoms, so one copy alone carries each vertex's weight.
    if embedding.uniform and embedding.gadgets:
        ideal[[chain.copies[0] for chain in embedding.chains]] = weights
    else:
        ideal[: len(embedding)] = chain_weights(embedding, weights.tolist())
    return ideal


def _current_arrangement(replica: Replica) -> Arrangement:
    """Return the atoms as they stand, with all 1/r⁶ tails, at the energy scale that fits best."""
    points = replica.positions / _unit_of_length(replica)
    # `points[:0]` means no obstacles, and `compensate` puts the tails into the energies.
    goal = replace(_goal(replica, points[: len(replica.embedding)], points[:0]), compensate=True)
    fit, legal = Arrangement(goal, points, scale=1.0), goal.conditions.legal
    energies, caps = fit.energies[: len(legal.gain)], fit.error_caps[: len(legal.gain)]

    def cost(inverse_scale: float) -> float:
        """Return the squared misfit of energy to value, over moves between unbroken states."""
        # Each move has an energy change, a `gain` in value and a least-squares `importance`.
        # A move should cost the value that it loses. One with a cap of 0 may also cost more.
        errors = np.minimum(energies * inverse_scale + legal.gain, caps)
        # Where the moves leave the scale open, as with equal weights, the largest is taken.
        return float(((legal.importance * errors) ** 2).sum() + (inverse_scale / 300) ** 2)

    inverse_scale = minimize_scalar(cost, bounds=(0.5, 100), method="bounded").x
    return Arrangement(goal, points, scale=1 / round(inverse_scale, 4))


def _accuracy(replica: Replica, detuning: float) -> _Accuracy:
    """Return the energy of a unit of weight, the most weight lost, and a weight's error per µm."""
    unit, fit = _unit_of_length(replica), _current_arrangement(replica)
    unit_energy = detuning / DETUNING
    scale = fit.scale * unit_energy / replica.target.largest_coefficient
    detunings = np.full(len(replica.embedding), detuning)
    # An anchor, an atom that must stay excited, adds to the error whatever it gains by decaying.
    falls = -unit_energy * fit.fall_costs.clip(None, 0).sum()
    error = replica.estimated_error(detunings, scale) + falls
    legal_moves = np.arange(len(fit.goal.conditions.legal.gain))  # between unbroken states
    slope = np.linalg.norm(fit.position_gradients(legal_moves), axis=1).max()
    return _Accuracy(scale, error / scale, float(slope * unit_energy / unit / scale))


def _fit_anchors(goal: Goal, max_anchors: int, effort: float, seed: int) -> Arrangement | None:
    """Return the best fit of always excited atoms, or None if none keeps the device's limits."""
    search = _AnchorSearch(goal, max_anchors, _WORK * effort, np.random.default_rng(seed))
    found: list[Arrangement] = []
    with one_blas_thread():
        for start in range(max(1, round(_STARTS * effort))):
            # Starts differ in the energy of the largest weight. `patience` limits failed tries.
            fit = search.greedy_start(_INITIAL_SCALES[start % len(_INITIAL_SCALES)])
            found += search.finished(fit, patience=max(2, round(_PATIENCE * effort)))
            if search.work <= 0 or any(_is_good_enough(fit) for fit in found):
                break
    return min(found, key=search.rank, default=None)


def _proved_error(fit: Arrangement) -> float | None:
    """Return a bound on the weight that the ground state loses, divided by the fit's tolerance."""
    # It is None if the tails are left uncompensated, or the states are too many for a proof.
    if not fit.goal.compensate or fit.proof is None:
        return None
    largest = fit.goal.conditions.target.largest_coefficient
    return fit.proof.miss_bound(fit.scale / largest) / largest / fit.goal.tolerance


def _is_good_enough(fit: Arrangement) -> bool:
    """Return whether the atoms' fitted positions give the weights well enough to end the search."""
    error = _proved_error(fit)
    # Without a proof, the errors must be small, and no broken chain or decay may gain energy.
    return fit.is_stable and _is_good(fit) if error is None else error < _GOOD_BOUND


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context with one BLAS thread: faster on small matrices, and reproducible."""
    return cast(AbstractContextManager[object], _thread_pools().limit(limits=1, user_api="blas"))


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of BLAS's threads, which is slow to create."""
    return ThreadpoolController()


def _is_good(fit: Arrangement) -> bool:
    """Return whether all fitted energies are so near their targets that answers hardly change."""
    # A residual is an energy's error times its `importance`, its weight in the least squares.
    return bool(np.abs(fit.residuals / fit.importance).max() < _GOOD_ERROR * fit.goal.tolerance)


def _polished(fit: Arrangement) -> Iterator[Arrangement]:
    """Yield the fit pushed within the device's limits, at rising penalties until it is stable."""
    # Stable means that no energy is gained if a chain breaks or an always excited atom decays.
    # `penalty_weight` penalises those, and `stiffness` positions beyond the limits. Each result is
    # evaluated under the original goal, so that the costs can be compared.
    goal = fit.goal
    for penalty_weight in _PENALTY_WEIGHTS:
        strict = replace(goal, penalty_weight=penalty_weight)
        for stiffness in _STIFFNESSES:
            # The fit goes on until its steps lower the cost by less than 0.3%.
            fit = relax(Arrangement(strict, fit.points, fit.scale, stiffness), _FINAL_ROUNDS, 0.003)
            if fit.violation < SLACK / 2:
                break
        yield Arrangement(goal, fit.points, fit.scale)
        if fit.is_stable:
            return


class _AnchorSearch:
    """A local search that adds, removes and moves one anchor at a time, within a budget of work."""

    def __init__(self, goal: Goal, max_anchors: int, work: float, rng: np.random.Generator) -> None:
        """Begin to place always excited atoms. Each must save its ``price`` in squared error."""
        # `goal` has the energies to reach and the limits on positions. `work` is a budget of steps.
        self.goal, self.max_anchors, self.work, self.rng = goal, max_anchors, work, rng
        self.price = (_ANCHOR_PRICE * goal.tolerance) ** 2

    def score(self, fit: Arrangement) -> float:
        """Return the fit's squared errors plus a price for each anchor, or always excited atom."""
        return fit.cost + self.price * fit.anchors

    def rank(self, fit: Arrangement) -> tuple[float, float]:
        """Return the sort key of a fit of atoms' positions. Less is better."""
        # First is the proved error, which ties below `_GOOD_BOUND` and is last without a proof.
        # Next is the score (errors and extra atoms), raised if unproved and a break or decay gains.
        error = _proved_error(fit)
        if error is None:
            return math.inf, self.score(fit) * (1 if fit.is_stable else _UNSTABLE_PENALTY)
        return max(error, _GOOD_BOUND), self.score(fit)

    def finished(self, fit: Arrangement, patience: int) -> Iterator[Arrangement]:
        """Yield improved fits within the device's limits, until no broken state may be lowest."""
        # Breaks of a vertex's chain of atoms that each cost energy can gain it together. The proof
        # lists such states beside unbroken ones, and each pair becomes one more condition, as in a
        # cutting-plane method. `patience` is the number of failed tries that end an improvement.
        for _ in range(_CUTTING_ROUNDS):
            fits = list(_polished(self.improved(fit, patience)))
            yield from (fit for fit in fits if fit.violation < SLACK / 2)
            fit, patience = fits[-1], 2
            if not self.goal.compensate or fit.proof is None or _is_good_enough(fit):
                return
            broken, legal = fit.proof.broken_states()
            if not len(broken):
                return
            conditions = self.goal.conditions.excluding(broken[:_MAX_CUTS], legal[:_MAX_CUTS])
            self.goal = replace(self.goal, conditions=conditions)
            fit = relax(Arrangement(self.goal, fit.points, fit.scale), _ROUNDS)

    def greedy_start(self, scale: float) -> Arrangement:
        """Add always excited atoms while each lowers the score, and then relax all positions."""
        # The score is squared error plus a price per atom. `scale` is the largest weight's energy.
        fit = Arrangement(self.goal, self.goal.start, scale)
        spots = self._candidate_spots(fit)
        while fit.anchors < self.max_anchors:
            trial = self._with_anchor(fit, spots, will_relax=False)
            if trial is None or self.score(trial) >= self.score(fit):
                break
            fit = trial
            if fit.size > _MANY_ATOMS:
                spots = self._candidate_spots(fit)
        return relax(fit, 2 * _ROUNDS)

    def improved(self, fit: Arrangement, patience: int) -> Arrangement:
        """Change the always excited atoms until ``patience`` tries in a row gain under 3%."""
        failures = 0
        while failures < patience and self.work > 0:
            # The budget `work` pays for each try: `change` is energy conditions × atoms in size.
            self.work -= fit.change.size * len(fit.points)
            before = self.score(fit)
            if (trial := self._proposal(fit, failures)) is not None:
                trial = relax(trial, _ROUNDS)
                if self.score(trial) < before:
                    fit = trial
            failures = 0 if self.score(fit) < 0.97 * before else failures + 1
            if failures >= 2 and _is_good(fit):
                break
        return fit

    def _proposal(self, fit: Arrangement, failures: int) -> Arrangement | None:
        """Return the fit with an anchor, an always excited atom, added, removed or moved."""
        # The `failures` in a row so far decide which. The result is None if no spot is allowed.
        if failures == 0 or not fit.anchors:
            return self._with_anchor(fit, self._candidate_spots(fit), will_relax=True)
        if failures == 1:
            return self._without_anchor(fit, self._least_useful_anchor(fit))
        # An anchor is likelier to be moved if it is near atoms with large energy residuals. For
        # each residual, `change` has each atom's step in occupation. Anchors follow `size` atoms.
        odds = np.abs(fit.residuals @ fit.change) @ fit.interactions[:, fit.size :] + 1e-9
        fewer = self._without_anchor(fit, int(self.rng.choice(fit.anchors, p=odds / odds.sum())))
        spots = self._candidate_spots(fewer)
        return self._with_anchor(fewer, spots[self.rng.random(len(spots)) < 0.5], will_relax=True)

    def _without_anchor(self, fit: Arrangement, anchor: int) -> Arrangement:
        """Return the fit less one anchor, an always excited atom after the first ``fit.size``."""
        return fit.with_points(np.delete(fit.points, fit.size + anchor, axis=0))

    def _least_useful_anchor(self, fit: Arrangement) -> int:
        """Return the anchor, or always excited atom, whose removal should leave the least cost."""
        # For each move between two states, `change` has each atom's step in occupation, and column
        # k of `shifts` the energy that removing anchor k adds. Anchors follow `size` other atoms.
        shifts = -fit.change @ fit.interactions[:, fit.size :]
        # The last rows are the anchors' decays, which must cost energy. A removed one's need not.
        shifts[-fit.anchors :] += np.diag(np.maximum(-fit.errors[-fit.anchors :], 0)) * fit.scale
        return int(self._predicted_costs(fit, shifts, will_relax=True).argmin())

    def _with_anchor(
        self, fit: Arrangement, spots: Points, *, will_relax: bool
    ) -> Arrangement | None:
        """Return the fit with one more always excited atom, on the best allowed spot, or None."""
        # If the fit `will_relax`, spots are judged as if the other atoms had already adapted.
        squares = cdist(fit.points, spots, "sqeuclidean")
        # A spot may be slightly too near to an atom if relaxing can still push them apart.
        nearest = 0.9 if will_relax and self.goal.compensate else ANCHOR_DISTANCE
        clear = squares.min(axis=0, initial=np.inf) > nearest**2
        if gap := self.goal.geometry.row_gap:
            # A spot must lie in an existing row, or at least the gap away from every row.
            rises = np.abs(self._heights(fit)[:, None] - spots[:, 1])
            clear &= (rises == 0).any(axis=0) | (rises >= gap).all(axis=0)
        if fit.anchors >= self.max_anchors or not clear.any():
            return None
        # A spot is penalised by `falls` if, in some state of the others, an atom there would feel
        # too much interaction to stay excited. `change` has the occupations' change in each move.
        interactions = interaction(np.maximum(squares[:, clear], ANCHOR_DISTANCE**2))
        felt = (self.goal.conditions.states @ interactions[: fit.size]).max(axis=0)
        felt += interactions[fit.size :].sum(axis=0)
        falls = np.maximum(felt + ANCHOR_MARGIN - DETUNING, 0) * FALL_WEIGHT / fit.scale
        costs = self._predicted_costs(fit, fit.change @ interactions, will_relax=will_relax)
        return fit.with_points(np.vstack([fit.points, spots[clear][(costs + falls**2).argmin()]]))

    def _predicted_costs(self, fit: Arrangement, shifts: Floats, *, will_relax: bool) -> Floats:
        """Return the fit's squared error after adding each column of ``shifts`` to its energies."""
        # A row is a move between two states of the atoms. Its error is capped at 0 if it may cost
        # more without harm. If the fit `will_relax`, what one damped Gauss-Newton step would gain
        # is subtracted. The Jacobian has the active moves first, and then rows that do not shift.
        errors = np.minimum(fit.errors[:, None] + shifts / fit.scale, fit.error_caps[:, None])
        residuals = fit.importance[:, None] * errors
        costs = np.einsum("rk,rk->k", residuals, residuals)
        if will_relax:
            jacobian, current = fit.linearised
            moves = len(fit.active_moves)
            slopes = jacobian[:moves].T @ residuals[fit.active_moves]
            slopes += (jacobian[moves:].T @ current[moves:])[:, None]
            costs -= (slopes * solve_damped(jacobian.T @ jacobian, _DAMPING, slopes)).sum(axis=0)
        return np.asarray(costs)

    def _heights(self, fit: Arrangement) -> Floats:
        """Return every atom's y, even outside this fit, as the device keeps all rows apart."""
        return np.append(fit.points[:, 1], self.goal.obstacles[:, 1])

    def _candidate_spots(self, fit: Arrangement) -> Points:
        """Return allowed spots for a new always excited atom, on rings around embedded atoms."""
        atoms, geometry = fit.points[: fit.size], self.goal.geometry
        centres = atoms
        if fit.size > _MANY_ATOMS:
            # Only the atoms that most need a lower detuning get rings.
            by_need = np.argsort(-fit.detuning_gradient[: fit.size], kind="stable")
            centres = atoms[by_need[:_ATOMS_IN_FOCUS]]
        # The axes are atom, ring and angle. Each ring is turned by a random part of a step.
        turns = np.arange(_RING_ANGLES) + self.rng.random((len(centres), len(_RING_RADII), 1))
        rings = np.exp(2j * np.pi * turns / _RING_ANGLES) * np.array(_RING_RADII)[:, None]
        spots = (centres @ (1, 1j))[:, None, None] + rings
        spots = np.column_stack([spots.real.ravel(), spots.imag.ravel()])
        # A spot that is much closer to another atom is covered by that atom's rings.
        radii = np.broadcast_to(np.abs(rings), turns.shape).ravel()
        spots = spots[cdist(atoms, spots).min(axis=0) > radii - 0.15]
        if geometry.row_gap:
            rows = _allowed_heights(self._heights(fit), geometry.row_gap + SLACK)
            spots[:, 1] = rows[np.abs(spots[:, 1, None] - rows).argmin(axis=1)]
        return np.asarray(spots[self.goal.boundary_violation(spots) == 0])


def _allowed_heights(heights: Floats, gap: float) -> Floats:
    """Return the y of each row of atoms, and of some new rows at least ``gap`` from them all."""
    rows = np.unique(heights)
    new = np.concatenate([rows + sign * step for sign in (-1, 1) for step in (gap, *_RING_RADII)])
    return np.append(rows, new[np.abs(new[:, None] - rows).min(axis=1) > gap - 1e-9])
