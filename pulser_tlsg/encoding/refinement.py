"""The final fit of a layout with couplings: its detunings, and its positions once more.

The legal states' energies must match their values, and every break must cost. That leaves much
freedom, which is spent on the anneal. A chain stops flipping while the drive is still strong, and
by then the drive has lowered each legal state by a light shift of its own. The shifts often differ
by more than the best solutions do, so the atoms freeze into a near miss. The fit makes the
shifted energies follow the values too. It sums over all states alike, and ranks none.

Lengths are in units of the longest allowed bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.field import Floats, Geometry
from pulser_tlsg.encoding.anchor_fit import relax
from pulser_tlsg.encoding.energy import Energy, Points, Transitions, interactions
from pulser_tlsg.encoding.logical_layout import has_long_chains, local_defects
from pulser_tlsg.encoding.target import States

_SAMPLED_STATES, _LIGHT_SHIFT_SAMPLES, _FLIPS_PER_VARIABLE = 256, 128, 8
_MAX_UNDOING_FLIPS = 4
"""The most ways to flip one broken state back to a legal one, as at a crossing."""
_CAP_PER_CONFLICT_COUPLING = 1.3
_MAX_BOND_ENERGY, _INNER_ATOM_DETUNING, _PIN_DETUNING = 1.8, 1.65, 0.5
"""At the start: the most that a bond counts, and what a crossing gives its inner atoms and pins."""
_AMPLITUDE_AT_FREEZING = 0.7
"""Ω at about the time when long chains freeze."""
_HARMLESS_GAP_SHRINKAGE = 0.17
"""The share by which the light shifts shrink all differences of energy alike."""
_LEAST_CLUSTER_INTERACTION = 0.2
"""In the light shifts, a weaker interaction acts only as a fixed field."""
_SMOOTHING_WIDTH, _NEWTON_STEPS = 0.05, 4

_STRICT_WEIGHT, _DISTANCE_WEIGHT, _HIGH_DETUNING_WEIGHT, _LIGHT_SHIFT_WEIGHT = 10.0, 15.0, 1.2, 2.25
_POSITION_CHANGE_WEIGHT, _DETUNING_CHANGE_WEIGHT = 0.3, 0.05
_WANTED_BREAK_COST, _WANTED_COST_WEIGHT, _LEAST_BREAK_COST, _LEAST_COST_WEIGHT = 0.3, 0.9, 0.04, 3.0
_MAX_FLOOR_FACTOR = 2
_LONGEST_BOND, _NEAREST_UNBONDED, _DISTANCE_SAFETY_FACTOR = 0.99, 1.02, 1.008
_CONSTRAINT_WEIGHTS, _MAX_STEPS, _LEAST_RELATIVE_GAIN = (0.1, 0.3, 1.0, 4.0, 16.0), 20, 1e-3


class LocalDefects(NamedTuple):
    """The local defects of a layout whose bonds are weak enough to be violated.

    A broken state has up to four *undoing flips*, each of which leads back to a legal state. It
    cannot be the ground state if one of them gains energy in all of its rows.
    """

    transitions: Transitions
    """From a legal state to a broken one. The last columns are the anchors."""
    defect_of_row: NDArray[np.intp]
    flip_of_row: NDArray[np.intp]
    """Which of its defect's undoing flips reverses each row."""
    interaction_caps: Floats
    """The most that each pair counts. A conflict in full would let any break seem to gain on it."""

    @classmethod
    def of(cls, energy: Energy, energy_per_weight: float) -> LocalDefects:
        """Return the transitions from correctly encoded (legal) states to ones with one defect.

        A defect, such as a broken chain, can be undone by any of several flips of groups of atoms.
        Each flip is applied in reverse to the legal occupations of random states of the variables.
        Among the results that change the same atoms, only the one that costs least is kept.

        Atoms of mutually exclusive variables repel so much that any defect removing one would seem
        to gain. So their interaction is capped near the penalty that enforces the exclusion, which
        ``energy_per_weight`` converts to an energy. The caps are returned for later costs too.
        """
        embedding, points = energy.layout.embedding, energy.points_with_anchors
        caps = _caps_on_conflict_interactions(energy, energy_per_weight)
        states = _random_states(len(energy.target))
        legal = energy.occupations_with_anchors(states)
        fields = legal @ np.minimum(interactions(points), caps)
        # A random integer for each atom gives each distinct change of occupations its own sum.
        hash_keys = np.random.default_rng(0).integers(1, 1 << 40, len(points))
        changes, starts, labels = [legal[:0]], [legal[:0]], list[tuple[int, int]]()
        for defect, flips in enumerate(local_defects(embedding, states, legal)):
            # `rows` selects the legal states that have a `broken` form, which the flip mends.
            for flip, (rows, broken) in enumerate(flips):
                change = broken - legal[rows]
                by_cost = np.argsort((change * fields[rows]).sum(axis=1), kind="stable")
                cheapest = by_cost[np.unique((change @ hash_keys)[by_cost], return_index=True)[1]]
                changes.append(change[cheapest])
                starts.append(legal[rows][cheapest])
                labels += [(defect, flip)] * len(cheapest)
        defect_of_row, flip_of_row = np.array(labels, np.intp).reshape(-1, 2).T
        before = np.vstack(starts)
        transitions = Transitions.between(before, before + np.vstack(changes))
        return cls(transitions, defect_of_row, flip_of_row, caps)

    def costs(self, pair_energies: Floats, detunings: Floats) -> Floats:
        """Return the energy of each state with a defect (say, a broken chain) above its mended one.

        The huge repulsion of mutually exclusive variables is capped, as it would swamp the result.
        """
        capped = np.minimum(pair_energies, self.interaction_caps)
        return self.transitions.energies(capped, detunings)

    def by_best_undoing_flip(self, costs: Floats) -> tuple[Floats, LocalDefects]:
        """Return the energy that each defect's best undoing flip saves, and those flips' rows.

        Several flips may undo a defect, such as a broken chain. A row is one flip in one state of
        the other atoms, and ``costs`` has the energy that it saves there. A flip is sure to save
        the least of its rows, and the best is the one for which that is largest.
        """
        transitions, defects, flips, caps = self
        least = np.full((defects.max(initial=0) + 1, _MAX_UNDOING_FLIPS), np.inf)
        np.minimum.at(least, (defects, flips), costs)
        # A flip without rows must never be the best.
        least[least == np.inf] = -np.inf
        rows = least.argmax(axis=1)[defects] == flips
        best = LocalDefects(transitions.select(rows), defects[rows], flips[rows], caps)
        return least.max(axis=1)[np.unique(defects)], best


def _caps_on_conflict_interactions(energy: Energy, energy_per_weight: float) -> Floats:
    """Return the most interaction that each pair of atoms may count with in a defect's cost.

    In a state that chooses both variables of a conflict, their atoms repel hugely, and any defect
    that de-excites one would seem to gain. So those pairs count little more than the energy of the
    (negative) coupling that would just enforce the conflict. Other pairs have no cap.
    """
    chains, size = energy.layout.embedding.chains, len(energy.points_with_anchors)
    caps = np.full((size, size), np.inf)
    for (u, v), coupling in energy.target.conflict_couplings.items():
        for a, b in product(chains[u].copies, chains[v].copies):
            caps[a, b] = caps[b, a] = -_CAP_PER_CONFLICT_COUPLING * coupling * energy_per_weight
    return caps


class _Residuals(NamedTuple):
    """Residuals of one kind, before they are multiplied by their weight."""

    weight: float
    values: Floats
    slopes: Floats
    """A row for each residual, with its derivatives in all x, all y and all detunings."""


@dataclass(frozen=True, eq=False)
class _FitState:
    """A point of a `FinalFit`, with what the present stage of the fit takes into account.

    Attributes:
        unknowns: Each atom's x, then each one's y, and then each one's detuning.
        expansion_matrix: The matrix that maps a step in the free unknowns to a step in all.
        constraint_weight: The factor on the weights of all that must hold.
        defects: Those that must cost energy, if any are priced yet.
        equalises_light_shifts: Whether the light shifts count.
    """

    fit: FinalFit
    unknowns: Floats
    expansion_matrix: Floats
    constraint_weight: float = 1.0
    defects: LocalDefects | None = None
    equalises_light_shifts: bool = False

    @cached_property
    def _residual_groups(self) -> list[_Residuals]:
        """Every kind of residual of the fit, at these values of its unknowns."""
        return list(self.fit.residuals(self))

    @cached_property
    def cost(self) -> float:
        """The sum of the squares of the weighted residuals."""
        groups = self._residual_groups
        return float(sum(group.weight**2 * group.values @ group.values for group in groups))

    @property
    def linearised(self) -> tuple[Floats, Floats]:
        """The Jacobian in the unknowns that are free to change, and the weighted residuals."""
        slopes = np.vstack([group.weight * group.slopes for group in self._residual_groups])
        residuals = np.concatenate([group.weight * group.values for group in self._residual_groups])
        return slopes @ self.expansion_matrix, residuals

    def moved(self, step: Floats) -> _FitState:
        """Return the fit's state after a step in the unknowns that are free to change."""
        return replace(self, unknowns=self.unknowns + self.expansion_matrix @ step)

    def relaxed(self) -> _FitState:
        """Return the fit's state near the cost's closest minimum, by Levenberg-Marquardt steps."""
        # The constraints' curvature grows as their weight squared, so the first damping does too.
        return relax(self, _MAX_STEPS, _LEAST_RELATIVE_GAIN, damping=self.constraint_weight**2)

    def with_best_undoing_flips(self, defects: LocalDefects) -> _FitState:
        """Return the fit's state, set to demand that mending each defect lowers the energy.

        A defect, such as a broken chain, can be mended by flipping one of several groups of atoms,
        and ``defects`` lists transitions for each such flip. One that lowers the energy is enough,
        so only those of the flip that saves most at the present unknowns are kept.
        """
        costs = defects.costs(*_interactions_and_detunings_in(self.unknowns))
        _, with_best_flips_only = defects.by_best_undoing_flip(costs)
        return replace(self, defects=with_best_flips_only)


@dataclass(frozen=True, eq=False)
class FinalFit:
    """The least-squares fit of one layout. Its unknowns set each atom's x, y and detuning.

    Attributes:
        uniform_detuning: The one detuning of a uniform layout, as it was found so far.
        highest_detuning: The highest detuning that is wanted.
        detuning_variance_weight: The weight of each detuning's distance from their mean.
    """

    energy: Energy
    geometry: Geometry
    energy_per_weight: float
    uniform_detuning: float
    highest_detuning: float
    detuning_variance_weight: float = 0.0

    def run(self, *, may_move: bool = True) -> tuple[Points, Floats]:
        """Return the fitted positions and detunings, with the always excited anchor atoms last.

        The detunings are fitted first, without and then with the demand that defects, such as a
        broken chain, cost energy. A defect's cost is what the best flip that undoes it saves, and
        that flip is chosen again once the detunings have moved. Then positions (if ``may_move``)
        and detunings are fitted together, under ever heavier constraints. Long chains stop flipping
        while the drive is strong, so with those the states' light shifts are evened out too.
        """
        defects = LocalDefects.of(self.energy, self.energy_per_weight)
        # Such a matrix maps the parameters that may vary to all x, all y and all detunings.
        detunings_only = self._expansion_matrix(may_move=False)
        state = _FitState(self, self._initial_unknowns, detunings_only).relaxed()
        state = state.with_best_undoing_flips(defects).relaxed().with_best_undoing_flips(defects)
        state = replace(
            state,
            expansion_matrix=self._expansion_matrix(may_move=may_move),
            equalises_light_shifts=has_long_chains(self.energy.layout.embedding),
        )
        for constraint_weight in _CONSTRAINT_WEIGHTS:
            state = replace(state, constraint_weight=constraint_weight).relaxed()
        # Rounding drops the last digits, which are the fit's numerical noise.
        x, y, detunings = state.unknowns.reshape(3, -1).round(5)
        return np.column_stack([x, y]), detunings.clip(0)

    @cached_property
    def _initial_unknowns(self) -> Floats:
        """Each atom's x, then each one's y, and then each one's detuning, before the fit.

        The anchors, extra atoms that stay excited, come after the others. A uniform layout has one
        detuning for all atoms. In any other, each starts at the mean interaction on its atom.
        """
        points = self.energy.points_with_anchors
        if self.energy.layout.embedding.uniform:
            return np.append(points.T, np.full(len(points), self.uniform_detuning))
        return np.append(points.T, _mean_field_detunings(self.energy))

    @cached_property
    def _fitted_states(self) -> States:
        """The rows of the variables' bits that the fit uses: all allowed ones, or a sample.

        A row is allowed if it chooses no two mutually exclusive variables. The sample is of pairs
        of rows that differ by a flip, so each draw gives two rows.
        """
        target = self.energy.target
        states = target.conflict_free_states
        if states is not None and len(states) <= 2 * _SAMPLED_STATES:
            return states
        flips = target.draw_flips(max(_SAMPLED_STATES, _FLIPS_PER_VARIABLE * len(target)), seed=0)
        return np.vstack([flips.starts, flips.ends])

    @cached_property
    def _legal_occupations(self) -> Floats:
        """The occupations that encode each fitted state, with the always excited anchors last."""
        return self.energy.occupations_with_anchors(self._fitted_states)

    @cached_property
    def _value_energies(self) -> Floats:
        """The objective's value in each fitted state, as an energy, with the mean subtracted."""
        values = self.energy_per_weight * self.energy.target.value(self._fitted_states)
        return np.asarray(values - values.mean())

    @cached_property
    def _light_shift_rows(self) -> NDArray[np.intp]:
        """The indices of the fitted states whose light shifts are compared: all, or a sample.

        A light shift is the energy by which the drive lowers a state, and the fit evens them out.
        """
        return np.random.default_rng(0).permutation(len(self._fitted_states))[:_LIGHT_SHIFT_SAMPLES]

    @cached_property
    def _distance_bounds(self) -> tuple[Floats, Floats]:
        """The matrices of the least and the largest distance that each two atoms may have.

        Pairs that blockade each other (bonds) must go on doing so, and others must not begin to.
        But the atoms that copy two mutually exclusive variables may be at any distance that the
        device allows. Only the entries above the diagonal constrain.
        """
        size = self._legal_occupations.shape[1]
        nearest = self.geometry.least_distance * _DISTANCE_SAFETY_FACTOR
        least = np.full((size, size), max(_NEAREST_UNBONDED, nearest))
        most = np.full((size, size), np.inf)
        embedding = self.energy.layout.embedding
        for a, b in embedding.bonds:
            least[a, b], most[a, b] = nearest, _LONGEST_BOND
        for u, v in embedding.edges:
            for pair in product(embedding.chains[u].copies, embedding.chains[v].copies):
                least[min(pair), max(pair)], most[min(pair), max(pair)] = nearest, np.inf
        return np.triu(least, 1), most

    def _expansion_matrix(self, *, may_move: bool) -> Floats:
        """Return the 0/1 matrix that maps a step in the free unknowns to a step in all unknowns.

        All unknowns are each atom's x, y and detuning. A device with a row gap needs atoms in rows,
        which then share a y. A uniform layout has one detuning. Positions are free if ``may_move``.
        """
        size = self._legal_occupations.shape[1]
        atoms, atom_ys = np.arange(size), _points_in(self._initial_unknowns)[:, 1]
        rows = np.unique(atom_ys, return_inverse=True)[1] if self.geometry.row_gap else atoms
        detunings = np.zeros_like(atoms) if self.energy.layout.embedding.uniform else atoms
        # Unknowns that must move together get the same label.
        labels = np.concatenate([atoms, size + rows, 2 * size + detunings])
        free = np.unique(labels if may_move else labels[-size:])
        return np.asarray(labels[:, None] == free, dtype=np.float64)

    def residuals(self, state: _FitState) -> Iterator[_Residuals]:
        """Yield each group of least-squares residuals at some positions and detunings.

        A legal state of the atoms has no defect, such as a broken chain. Its energy should be minus
        the objective's value, up to a constant. The unknowns are all x, all y and all detunings.
        ``constraint_weight`` is a penalty factor that grows from one stage of the fit to the next.
        """
        unknowns, constraint_weight = state.unknowns, state.constraint_weight
        points = _points_in(unknowns)
        pair_energies, detunings = _interactions_and_detunings_in(unknowns)
        legal = Transitions.from_empty_state(self._legal_occupations)
        errors = legal.energies(pair_energies, detunings) + self._value_energies
        yield _variance_residuals(constraint_weight * _STRICT_WEIGHT, errors, legal.slopes(points))
        # The unknowns should stay near their starting values.
        weights = np.repeat([_POSITION_CHANGE_WEIGHT] * 2 + [_DETUNING_CHANGE_WEIGHT], len(points))
        yield _Residuals(1.0, weights * (unknowns - self._initial_unknowns), np.diag(weights))
        yield from self._detuning_range_residuals(detunings, constraint_weight)
        yield _Residuals(constraint_weight * _DISTANCE_WEIGHT, *self._distance_violations(unknowns))
        if state.defects is not None:
            # Each of these defects should raise the energy of a legal state by some margin.
            yield from _defect_margin_residuals(
                state.defects, points, pair_energies, detunings, constraint_weight
            )
        if state.equalises_light_shifts:
            # The drive should lower all legal states alike, so that it keeps their order.
            yield self._light_shift_residuals(points, detunings)

    def _detuning_range_residuals(
        self, detunings: Floats, constraint_weight: float
    ) -> Iterator[_Residuals]:
        """Yield how far the detunings lie from their mean, above the highest wanted, and below 0.

        Unequal detunings add errors on some devices. ``constraint_weight`` is a penalty factor on
        the bounds. For the upper one it stops at 1, as exceeding it only lowers the energy scale.
        """
        size = len(detunings)
        slopes = np.eye(3 * size)[-size:]  # The unknowns are all x, all y and all detunings.
        yield _variance_residuals(self.detuning_variance_weight, detunings, slopes)
        above, below = detunings > self.highest_detuning, detunings < 0
        weight = min(constraint_weight, 1) * _HIGH_DETUNING_WEIGHT
        yield _Residuals(weight, detunings[above] - self.highest_detuning, slopes[above])
        yield _Residuals(constraint_weight * _STRICT_WEIGHT, detunings[below], slopes[below])

    def _light_shift_residuals(self, points: Points, detunings: Floats) -> _Residuals:
        """Return how unevenly the drive lowers the energies of a sample of legal states.

        In a legal state the atoms of each chain agree on its bit. Long chains stop flipping
        (freeze) while the drive is still strong, so unequal light shifts could pick a wrong state.
        """
        sample = self._light_shift_rows
        occupations = self._legal_occupations[sample]
        shifts, slopes = light_shifts(occupations, points, detunings, _AMPLITUDE_AT_FREEZING)
        # Shifts in proportion to the objective's values shrink all gaps alike, which is allowed.
        excess = shifts - _HARMLESS_GAP_SHRINKAGE * self._value_energies[sample]
        return _variance_residuals(_LIGHT_SHIFT_WEIGHT, excess, slopes)

    def _distance_violations(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return by how much the atoms' distances miss their bounds, signed, and the derivatives.

        Some devices also need a least gap between rows, the groups of atoms that share a y. The
        derivatives are in the unknowns: all x, all y and all detunings. Points are complex numbers.
        """
        x, y, _ = unknowns.reshape(3, -1)
        apart = (x + 1j * y)[:, None] - (x + 1j * y)
        excess = abs(apart) - abs(apart).clip(*self._distance_bounds)
        first, second = np.nonzero(excess)
        violations = excess[first, second]
        directions = apart[first, second] / abs(apart[first, second])
        if gap := self.geometry.row_gap * _DISTANCE_SAFETY_FACTOR:
            # One atom stands for each row, from the lowest row to the highest.
            rows = np.unique(_points_in(self._initial_unknowns)[:, 1], return_index=True)[1]
            close = np.flatnonzero(np.diff(y[rows]) < gap)
            first, second = np.append(first, rows[close + 1]), np.append(second, rows[close])
            violations = np.append(violations, np.diff(y[rows])[close] - gap)
            directions = np.append(directions, np.full(len(close), 1j))
        slopes = directions[:, None] * (np.eye(len(x))[first] - np.eye(len(x))[second])
        return violations, np.hstack([slopes.real, slopes.imag, np.zeros(slopes.shape)])


def _defect_margin_residuals(
    defects: LocalDefects,
    points: Points,
    pair_energies: Floats,
    detunings: Floats,
    constraint_weight: float,
) -> Iterator[_Residuals]:
    """Yield by how much defects, such as broken chains, cost less energy than they should.

    Falling below the wanted cost has a small fixed weight. Falling below a lower cost, the floor,
    has a weight that grows with ``constraint_weight``, which each stage of the fit raises. That
    growth is capped, so that in the end the floor gives way to the fit's hard constraints.
    """
    costs = defects.costs(pair_energies, detunings)
    # In those costs, each pair's interaction is clipped at its cap. A clipped one has no slope.
    is_uncapped = pair_energies < defects.interaction_caps
    floor_weight = min(constraint_weight, _MAX_FLOOR_FACTOR) * _LEAST_COST_WEIGHT
    for weight, least_cost in (
        (_WANTED_COST_WEIGHT, _WANTED_BREAK_COST),
        (floor_weight, _LEAST_BREAK_COST),
    ):
        too_cheap = costs < least_cost
        slopes = defects.transitions.select(too_cheap).slopes(points, is_uncapped)
        yield _Residuals(weight, costs[too_cheap] - least_cost, slopes)


def _variance_residuals(weight: float, values: Floats, slopes: Floats) -> _Residuals:
    """Return the residuals whose squares add up to the variance of some values, times weight²."""
    return _Residuals(weight / len(values) ** 0.5, values - values.mean(), slopes - slopes.mean(0))


def _points_in(unknowns: Floats) -> Points:
    """Return the atoms' positions, from a vector of all x, all y and all detunings."""
    return unknowns.reshape(3, -1)[:2].T


def _interactions_and_detunings_in(unknowns: Floats) -> tuple[Floats, Floats]:
    """Return the matrix of interactions and the detunings, from all x, all y and all detunings."""
    return interactions(_points_in(unknowns)), unknowns.reshape(3, -1)[2]


def _random_states(variables: int) -> States:
    """Return all states of a few variables, or else some random ones. Conflicts are ignored."""
    if 1 << variables <= _SAMPLED_STATES:
        return np.array(list(product((False, True), repeat=variables)))
    return np.random.default_rng(0).random((_SAMPLED_STATES, variables)) < 0.5


def _mean_field_detunings(energy: Energy) -> Floats:
    """Return starting detunings that cancel the mean interaction that each atom feels.

    An atom of a chain is excited half of the time, and each of a crossing gadget's four inner atoms
    a quarter. Pairs between mutually exclusive variables are left out, and so are the bonds
    (blockaded pairs) of inner atoms. In their place, each crossing adds fixed detunings to its
    inner atoms and its pins, where chains enter. Energies are in units of the weakest bond allowed.
    """
    embedding, pairs = energy.layout.embedding, interactions(energy.points)
    mean_occupations = np.full(len(pairs), 0.5)
    for u, v in embedding.edges:
        ours, theirs = (list(embedding.chains[each].copies) for each in (u, v))
        pairs[np.ix_(ours, theirs)] = pairs[np.ix_(theirs, ours)] = 0
    for_crossings = np.zeros(len(pairs))
    for gadget in embedding.gadgets:
        inner, pins = list(gadget.atoms[:4]), list(gadget.pins)
        is_unbonded = pairs[np.ix_(inner, gadget.atoms)] < 1
        pairs[np.ix_(inner, gadget.atoms)] *= is_unbonded
        pairs[:, inner] = pairs[inner].T  # This keeps the matrix symmetric.
        mean_occupations[inner] = 0.25
        for_crossings[inner] += _INNER_ATOM_DETUNING
        for_crossings[pins] += _PIN_DETUNING
    return np.asarray(for_crossings + pairs.clip(max=_MAX_BOND_ENERGY) @ mean_occupations)


def light_shifts(
    occupations: Floats, points: Points, detunings: Floats, amplitude: float
) -> tuple[Floats, Floats]:
    """Return the light shift of each row of occupations under a Rabi frequency, and its slopes.

    Perturbation theory diverges where a flip costs about Ω, so this is a linked-cluster expansion.
    It solves each atom exactly in the field of all others, and then each strongly interacting pair.
    The slopes are in all x, all y and all detunings.
    """
    # A flip changes an atom's occupation by its direction: +1 if it excites it, and else −1.
    pairs, directions = interactions(points), 1 - 2 * occupations
    flip_costs = directions * (occupations @ pairs - detunings)
    # The derivative of a shift in the cost of a flip is the population of the flipped state.
    atom_shifts, flipped_alone = _shift_of_atom(flip_costs, amplitude)

    first, second = np.nonzero(np.triu(pairs) > _LEAST_CLUSTER_INTERACTION)
    signs = directions[:, first] * directions[:, second]
    both = flip_costs[:, first] + flip_costs[:, second] + signs * pairs[first, second]
    levels = np.array([np.zeros_like(both), flip_costs[:, first], flip_costs[:, second], both])
    pair_shifts, (_, only_first, only_second, flipped_both) = _shift_of_pair(levels, amplitude)
    pair_corrections = pair_shifts - atom_shifts[:, first] - atom_shifts[:, second]
    shifts = atom_shifts.sum(axis=1) + pair_corrections.sum(axis=1)

    # By the Hellmann–Feynman theorem, each level's slope counts with its change of population.
    # `flipped` sums that change for each atom: its own, and a correction from each of its pairs.
    is_first, is_second = np.eye(len(points))[first], np.eye(len(points))[second]
    flipped = flipped_alone + (only_first + flipped_both - flipped_alone[:, first]) @ is_first
    flipped += (only_second + flipped_both - flipped_alone[:, second]) @ is_second
    # `Transitions` differentiates change·(V·midpoint − detunings), for the interaction matrix V.
    changes = flipped * directions
    slopes = Transitions(occupation_change=changes, midpoint_occupation=occupations).slopes(points)
    # With one atom as the change and the other as the midpoint, that gives the slopes of their V.
    pair_terms = Transitions(occupation_change=is_first, midpoint_occupation=is_second)
    slopes[:, : 2 * len(points)] += (flipped_both * signs) @ pair_terms.position_slopes(points)
    return shifts, slopes


def _shift_of_atom(splittings: Floats, amplitude: float) -> tuple[Floats, Floats]:
    """Return how far the drive lowers the lower level of a two-level atom, and the derivative.

    At a splitting E the shift is (|E| − √(E² + Ω²))/2. |E| is smoothed, to have a slope everywhere.
    """
    bare, dressed = np.hypot(splittings, _SMOOTHING_WIDTH), np.hypot(splittings, amplitude)
    return (bare - dressed) / 2, (splittings / bare - splittings / dressed) / 2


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
        # The eigenvector's populations are `populations / norm`, and `norm` is d ln(A·B)/dE.
        poles = 1 / (levels - lowest)
        outer, inner = poles[0] + poles[3], poles[1] + poles[2]
        populations = poles * poles / np.array([outer, inner, inner, outer])
        norm = populations.sum(axis=0)
        lowest *= (amplitude**2 / 4 * outer * inner) ** (-1 / (lowest * norm))
    # The shift is measured from a soft minimum of the bare energies, which is smooth everywhere.
    # Its derivatives are the Boltzmann weights, and those of E are the populations.
    weights = np.exp(-levels / _SMOOTHING_WIDTH)
    total = weights.sum(axis=0)
    return lowest + _SMOOTHING_WIDTH * np.log(total), populations / norm - weights / total
