"""The one model of the atoms' energy, which detunings, anchors and the resolution all use.

An encoding must answer one question: does the energy of the legal states equal minus the problem's
value, up to a scale and a constant, and does every illegal state lie higher? It has these parts:

- `Target` (in `target.py`) holds the weights, conflicts and couplings, and gives a state's value.
- `LogicalLayout` (in `logical_layout.py`) gives the atoms' *legal state* for each state of the
  variables, and lists the *breaks* of its chains.
- `Energy` adds the positions. For any detunings it gives the misfit of the legal states, and what
  each break gains.
- A fit changes detunings or positions (`compensation.py`), both (`refinement.py`), or anchors and
  positions (`anchor_fit.py`), to make these small. What it leaves is the resolution, which
  `GroundStateCandidates` bounds.

The search in `embedding/coupled_cost.py` has its own compiled estimate of a break's cost.

Lengths are in units of the longest bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding.logical_layout import LogicalLayout, SubEmbedding, sub_embedding
from pulser_tlsg.encoding.target import Floats, Mask, States, Target, flip_sample_size
from pulser_tlsg.exact.ground_state import lowest_by_readout

Points: TypeAlias = NDArray[np.float64]
"""One row of x and y for each atom."""

_TAIL_CUTOFF_IN_SPACINGS = 10.0
"""Pairs that are more spacings apart than this add less than V/100,000, and are left out."""
_CLUSTER_SEPARATION = 4.5
"""Clusters this many bonds apart hardly feel each other's anchors, and are fitted apart."""
ROUNDING_ERROR_PER_ATOM = 1e-5
"""An allowance for the tails that are left out, and for Pulser's rounding of traps and maps."""
_CHECK_SAMPLE_DIVISOR = 4
"""Checking a fit takes this many times fewer samples than making it."""


class TailPolynomial(NamedTuple):
    """The tails' energy on the legal states, up to a constant, in a layout's terms."""

    linear: Floats
    """What each term adds. Detunings can cancel this part."""
    crosstalk: sparse.csr_array
    """What each pair of terms adds, as a symmetric matrix. Only positions can change this part."""

    def crosstalk_of(self, term_values: Floats) -> Floats:
        """Return the quadratic part x·C·x/2 of the tails' energy, for each row x of values."""
        return np.asarray(((term_values @ self.crosstalk) * term_values).sum(axis=1) / 2)

    @property
    def crosstalk_mean_field(self) -> Floats:
        """The gradient of the tails' quadratic part x·C·x/2, with every x at its average of 1/2."""
        return np.asarray(self.crosstalk.sum(axis=1) / 2)

    def fit_over_ties(self, term_values: Floats) -> Floats:
        """Return a linear fit to the tails' quadratic part that errs equally in some states.

        The states must have equal energies, as a gadget's truth table does. Each is a row with the
        value of each term (a variable or a product of variables). The fit has an energy for each
        term: the mean field plus a least-squares correction.
        """
        mean_field = self.crosstalk_mean_field
        excess = self.crosstalk_of(term_values) - term_values @ mean_field
        centred_values = term_values - term_values.mean(axis=0)
        correction = lsqr(centred_values, excess - excess.mean(), atol=1e-12, btol=1e-12)[0]
        return np.asarray(mean_field + correction)


@dataclass(frozen=True, eq=False)
class Energy:
    """The energy of a layout's atoms at given points, and how far it is from a target.

    Methods take ``detunings``, one for each of the layout's atoms, and ``energy_per_weight``, the
    energy that one unit of the target's value is meant to have. Anchors count as always excited.
    """

    target: Target
    layout: LogicalLayout
    points: Points
    anchor_points: Points = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def points_with_anchors(self) -> Points:
        """The positions of the layout's atoms, and then those of the always excited anchors."""
        return np.vstack([self.points, self.anchor_points])

    def occupations_with_anchors(self, states: States) -> Floats:
        """Return the occupations that encode each state, then a 1 per always excited anchor."""
        new_columns = (0, 0), (0, len(self.anchor_points))
        return np.pad(self.layout.occupations(states), new_columns, constant_values=1)

    @cached_property
    def tail_interactions(self) -> sparse.csr_array:
        """The symmetric matrix of the interaction 1/r⁶ between atoms that are not blockaded.

        ``points`` are in units of the longest bond (blockaded pair), whose length in lattice
        spacings converts the cutoff. Pairs beyond the cutoff are negligible, and left out.
        """
        embedding, atom_count = self.layout.embedding, len(self.layout)
        cutoff = _TAIL_CUTOFF_IN_SPACINGS / embedding.lattice.longest_bond + 1e-6
        first, second = KDTree(self.points).query_pairs(cutoff, output_type="ndarray").T
        # Both lists have the lower index first, so one integer identifies each pair.
        bond_keys = [i * atom_count + j for i, j in embedding.bonds]
        is_tail = ~np.isin(first * atom_count + second, bond_keys)
        first, second = first[is_tail], second[is_tail]
        energies = interaction(((self.points[first] - self.points[second]) ** 2).sum(axis=1))
        upper = sparse.coo_array((energies, (first, second)), shape=(atom_count, atom_count))
        return (upper + upper.T).tocsr()

    @cached_property
    def anchor_shifts(self) -> Floats:
        """By how much the anchors, which are always excited, lower each atom's detuning."""
        return np.asarray(interactions(self.points, self.anchor_points).sum(axis=1))

    @cached_property
    def tail_polynomial(self) -> TailPolynomial:
        """The tails' energy as a quadratic polynomial of the layout's terms.

        A term is a variable or a product of variables. The occupations n are linear in the terms,
        and are put into n·T·n/2, where T is `tail_interactions`. The quadratic part that remains is
        the crosstalk.
        """
        layout, terms, coefficients = self.layout, self.layout.terms, self.layout.occupation_by_term
        quadratic = (coefficients.T @ self.tail_interactions @ coefficients).tocoo()
        base_fields = self.tail_interactions @ layout.base_occupations
        linear = coefficients.T @ base_fields + quadratic.diagonal() / 2
        index = {term: i for i, term in enumerate(terms)}
        upper = sparse.triu(quadratic, k=1)
        # A product of two terms is no crosstalk if it is itself a term, or is always 0.
        for entry, (a, b) in enumerate(zip(upper.row.tolist(), upper.col.tolist(), strict=True)):
            product = terms[a] | terms[b]
            if product in index:
                linear[index[product]] += upper.data[entry]
            if product in index or not layout.is_conflict_free(product):
                upper.data[entry] = 0
        return TailPolynomial(linear, (upper + upper.T).tocsr())

    @cached_property
    def break_tail_costs(self) -> Floats:
        """A lower bound on the 1/r⁶ tail energy that each break adds to a correctly encoded state.

        A break flips a few atoms of a chain or gadget. Its cost is a constant plus a cost for each
        term (a variable or a product of variables) that is 1. The break requires the values of a
        few terms, and each other term is taken as 1 if its cost is negative.
        """
        constant_costs, costs_by_term = self._break_tail_polynomials
        cheapest = self.layout.breaks.cheapest_term_values(
            self.tail_interactions, self.layout.occupation_by_term
        )
        return np.asarray(constant_costs + costs_by_term.multiply(cheapest).sum(axis=1))

    def break_tail_costs_over(self, states: States) -> Floats:
        """Return the least 1/r⁶ tail energy that each break adds, over these states.

        A break flips a few atoms of a correctly encoded state. Its energy is linear in the terms,
        which are the variables and their products. Each break presupposes given values of a few
        terms (``terms_fixed``), so only the states with those values count.
        """
        constant_costs, costs_by_term = self._break_tail_polynomials
        breaks, term_values = self.layout.breaks.dense(), self.layout.term_values(states) > 0
        least_costs = []
        for term_costs, needed_values, is_fixed in zip(
            costs_by_term.toarray(), breaks.terms_set_to_one, breaks.terms_fixed, strict=True
        ):
            can_occur = (term_values[:, is_fixed] == needed_values[is_fixed]).all(axis=1)
            least_costs.append((term_values[can_occur] @ term_costs).min())
        return np.asarray(constant_costs + least_costs)

    @cached_property
    def _break_tail_polynomials(self) -> tuple[Floats, sparse.csr_array]:
        """The tail energy that each break (a local defect) adds, as a constant and a linear part.

        A change d of the occupations n adds d·T·n + d·T·d/2, where T is `tail_interactions`. And n
        is linear in the terms: the variables and their products. The linear part has a row for each
        break and a column for each term.
        """
        layout, change = self.layout, self.layout.breaks.occupation_change
        fields = change @ self.tail_interactions
        constant_costs = fields @ layout.base_occupations + fields.multiply(change).sum(axis=1) / 2
        return np.asarray(constant_costs), fields @ layout.occupation_by_term

    def break_gains(self, detunings: Floats) -> Floats:
        """Return the most by which each break can lower the energy. All should be negative.

        A break flips a few atoms of a correctly encoded state. It gains the detunings of the atoms
        that it excites, and loses those of the atoms that it de-excites. Its tail cost is the least
        1/r⁶ energy that it adds in any state. Always excited anchors lower the detunings.
        """
        felt = detunings - self.anchor_shifts
        return np.asarray(self.layout.breaks.occupation_change @ felt - self.break_tail_costs)

    def legal_energies(self, states: States, detunings: Floats | float) -> Floats:
        """Return the energy of the atoms that encode each state with no broken chain.

        Up to a constant, it is a polynomial in terms: the variables and their products. The
        detunings, less the repulsion of always excited atoms (anchors), enter linearly. The 1/r⁶
        tails have a linear part and a quadratic one, the crosstalk.
        """
        values, tails = self.layout.term_values(states), self.tail_polynomial
        linear = tails.linear - self.layout.occupation_by_term.T @ (detunings - self.anchor_shifts)
        return np.asarray(values @ linear + tails.crosstalk_of(values))

    def error_of_unbroken_states(self, detunings: Floats, energy_per_weight: float) -> float:
        """Return the most energy by which a correctly encoded non-optimum can beat the optimum.

        A state's error is its energy plus its value as an energy. The result is the largest error
        of a state that may be optimal, less the smallest of a possible ground state: one whose
        energy no added variable lowers. States are sampled if they are too many to list.
        """
        target, states = self.target, self.target.conflict_free_states
        if states is None:
            # Each flip is a random state (start) and its neighbour with one variable flipped (end).
            # The fits draw with the seed 0, so this smaller check sample is independent of theirs.
            flips = target.draw_flips(flip_sample_size(target) // _CHECK_SAMPLE_DIVISOR, seed=1)
            states = np.vstack([flips.starts, flips.ends])
            if target.couplings:
                # Hardly any random state of a quadratic model may be a ground state, so all count.
                return float(self.error_spread(states, detunings, energy_per_weight))
        energies = self.legal_energies(states, detunings)
        may_be_lowest = np.ones(len(states), dtype=bool)
        for variable, is_addable in enumerate(target.addable_variables(states).T):
            rows = np.flatnonzero(is_addable & may_be_lowest)
            larger = states[rows]
            larger[:, variable] = True
            may_be_lowest[rows] = self.legal_energies(larger, detunings) >= energies[rows]
        errors = energies + energy_per_weight * target.value(states)
        return float(errors[target.may_be_optimal(states)].max() - errors[may_be_lowest].min())

    def error_spread(
        self, states: States, detunings: Floats, energy_per_weight: Floats | float
    ) -> Floats:
        """Return the range of energy plus scaled value over these states, correctly encoded.

        It is 0 if the energies follow the values exactly. A column of scales gives a range for
        each.
        """
        scaled_values = energy_per_weight * self.target.value(states)
        return np.asarray(np.ptp(self.legal_energies(states, detunings) + scaled_values, axis=-1))

    def estimated_error(self, detunings: Floats, energy_per_weight: float) -> float:
        """Estimate the most energy by which a wrong solution can lie below the optimal one.

        The estimate adds the error among correctly encoded states to the gains of the breaks, which
        flip a few atoms of such a state. Each location (a negating atom, a gadget or a single atom)
        counts with its worst break, or with 0, as if breaks did not interact.
        """
        gains = np.zeros(len(self.layout.embedding.joints) + len(self.layout))
        np.maximum.at(gains, self.layout.break_locations, self.break_gains(detunings))
        rounding = ROUNDING_ERROR_PER_ATOM * len(self.layout)
        unbroken_error = self.error_of_unbroken_states(detunings, energy_per_weight)
        return unbroken_error + float(gains.sum()) + rounding


def interaction(squared_distances: Floats) -> Floats:
    """Return the interaction 1/r⁶ at each squared distance r²."""
    return 1 / (squared_distances * squared_distances * squared_distances)


def interactions(points: Points, others: Points | None = None) -> Floats:
    """Return the matrix of interactions of each point with each of the ``others``.

    Without ``others``, it is that of the points among themselves, with 0 on the diagonal.
    """
    if others is None:
        return np.asarray(squareform(interaction(pdist(points, "sqeuclidean"))))
    return interaction(cdist(points, others, "sqeuclidean"))


class Transitions(NamedTuple):
    """Changes from one state of the atoms to another, one in each row. Every fit prices these."""

    occupation_change: Floats
    """The second state less the first."""
    midpoint_occupation: Floats
    """The mean of the two states."""

    @classmethod
    def between(cls, before: Floats, after: Floats) -> Transitions:
        """Return the transition from each row of occupations to its partner in ``after``."""
        return cls(occupation_change=after - before, midpoint_occupation=(before + after) / 2)

    @classmethod
    def from_empty_state(cls, occupations: Floats) -> Transitions:
        """Return the transitions that lead from all atoms unexcited to each row of occupations.

        A transition is stored as the difference and the mean of its two states.
        """
        return cls(occupation_change=occupations, midpoint_occupation=occupations / 2)

    def select(self, rows: Mask) -> Transitions:
        """Return the transitions that a mask selects."""
        return Transitions(self.occupation_change[rows], self.midpoint_occupation[rows])

    def followed_by(self, others: Transitions) -> Transitions:
        """Return these transitions in the first rows, and the ``others`` in the rows after them."""
        return Transitions(
            np.vstack([self.occupation_change, others.occupation_change]),
            np.vstack([self.midpoint_occupation, others.midpoint_occupation]),
        )

    def energies(self, pair_energies: Floats, detunings: Floats | float) -> Floats:
        """Return the energy that each change of state costs, given the matrix of interactions."""
        # A quadratic energy changes by exactly the step times the gradient at the step's midpoint.
        mean_fields = self.midpoint_occupation @ pair_energies - detunings
        return np.asarray(np.einsum("ri,ri->r", self.occupation_change, mean_fields))

    def position_slopes(self, points: Points, counted_pairs: Mask | bool = True) -> Floats:
        """Return the derivatives of each transition's 1/r⁶ energy by all atoms' x, then all y.

        That energy is change·V·midpoint, where the midpoint is the mean of the occupations before
        and after. The interaction matrix V has only the ``counted_pairs``.
        """
        change, midpoint = self
        apart = points.T[:, :, None] - points.T[:, None]
        # The identity only avoids dividing 0 by 0 for an atom paired with itself.
        squared_distances = (apart**2).sum(axis=0) + np.eye(len(points))
        pair_slopes = -6 * counted_pairs * apart / (squared_distances * squared_distances) ** 2
        return np.hstack(
            [change * (midpoint @ s.T) + midpoint * (change @ s.T) for s in pair_slopes]
        )

    def slopes(self, points: Points, counted_pairs: Mask | bool = True) -> Floats:
        """Return the derivatives of each transition's energy by all x, all y and all detunings."""
        return np.hstack([self.position_slopes(points, counted_pairs), -self.occupation_change])


class VariableAdditions(NamedTuple):
    """Steps that each choose one more variable in a state that is not optimal, one in each row."""

    term_changes: Floats
    tail_costs: Floats
    value_gains: Floats


def variable_additions(energy: Energy, states: States) -> VariableAdditions:
    """Return the steps that add the heaviest variable that fits to each state with room for one.

    Steps are merged if they make the same change to the terms (the variables and some of their
    products). The three arrays have a row for each merged step: its change of the terms, its
    largest cost in 1/r⁶ tail energy, and its least gain in value.
    """
    target, layout = energy.target, energy.layout
    # Only a variable that never lowers the value is added. A state with room for one is no optimum.
    has_room = ~target.may_be_optimal(states)
    starts = states[has_room]
    addable, ends = target.addable_variables(starts) & target.always_worth_choosing, starts.copy()
    ends[np.arange(len(ends)), np.where(addable, target.weights, -1).argmax(axis=1)] = True
    changes, merged_into = np.unique(
        layout.term_values(ends) - layout.term_values(starts), axis=0, return_inverse=True
    )
    tails, values = np.full(len(changes), -np.inf), np.full(len(changes), np.inf)
    before, after = (energy.legal_energies(each, detunings=0.0) for each in (starts, ends))
    np.maximum.at(tails, merged_into, after - before)
    np.minimum.at(values, merged_into, target.value(ends) - target.value(starts))
    return VariableAdditions(term_changes=changes, tail_costs=tails, value_gains=values)


def trial_scales(energy_per_weight: float, *, highest_factor: float, count: int) -> Floats:
    """Return a column of evenly spaced energy scales, from half the intended one upwards.

    The atoms' energies may follow the values best at another scale than a fit intended.
    """
    return energy_per_weight * np.linspace(0.5, highest_factor, count)[:, None]


def energies_between(groups: Sequence[Points]) -> Floats:
    """Return for each group of atoms the most energy that it can feel from all the others."""
    others = ([np.empty((0, 2)), *groups[:i], *groups[i + 1 :]] for i in range(len(groups)))
    pairs = zip(groups, map(np.vstack, others), strict=True)
    return np.array([interactions(group, rest).sum() for group, rest in pairs])


def distant_clusters(embedding: Embedding) -> list[SubEmbedding]:
    """Split an embedding into the clusters that stand far from each other. Usually there is one."""
    points = points_in_bond_lengths(embedding)
    count, labels = connected_components(cdist(points, points) < _CLUSTER_SEPARATION)
    if count == 1:
        return [SubEmbedding(embedding, list(range(len(embedding))))]
    cluster_of = labels[[chain.copies[0] for chain in embedding.chains]]
    members = (np.flatnonzero(cluster_of == cluster).tolist() for cluster in range(count))
    return [sub_embedding(embedding, vertices) for vertices in members]


def points_in_bond_lengths(embedding: Embedding) -> Points:
    """Return the positions of an embedding's atoms, in units of the longest bond."""
    return embedding.points / embedding.lattice.longest_bond


def longest_bond_length(embedding: Embedding, spacing: float) -> float:
    """Return the length of an embedding's longest bond at a spacing, in µm."""
    return embedding.lattice.longest_bond * spacing


@dataclass(frozen=True, eq=False)
class GroundStateCandidates:
    """The states that may be the ground state, which bound how far it can miss the optimum.

    Call a state's energy plus its readout's scaled value its *error*. The ground state lies no
    higher than any state that reads as the optimum. So it misses by at most the largest error among
    readouts that may be optimal, less the smallest among those that may be the ground state's, over
    the scale.

    Each readout counts with the lowest of *all* states that give it. So any number of broken
    chains, de-excited anchors and violated blockades is covered, with every tail. The problem's
    weights cancel in the errors, and no step finds the optimum or compares a readout with it. A
    readout may be the ground state's if no flip of one variable lowers its energy. That is a fact
    about the atoms alone, though it singles out the ground state where the energy has only one
    local minimum.
    """

    energy: Energy
    candidate_occupations: States
    """The lowest state of each readout that no flip of one variable lowers."""
    candidate_readouts: States
    lowest_energies: _LowestEnergies
    energy_slack: float
    """The most energy by which other replicas and rounding can change a state."""

    @classmethod
    def of(
        cls, energy: Energy, detunings: Floats, energy_from_replicas: float = 0.0
    ) -> GroundStateCandidates | None:
        """Return the atoms' states that may be the ground state, or None if they are too many.

        A readout is the set of variables that a state of the atoms reads as chosen. An exact solver
        finds the lowest state of each readout. It is kept unless a readout that differs in one
        variable has a state, correctly encoded (legal) or not, that is lower by more than a slack.
        Where distances carry couplings, swaps of two variables in conflict are tried as well. The
        slack is rounding plus ``energy_from_replicas``, the most that other copies of the layout in
        the register can add. Anchors are extra atoms that should stay excited.
        """
        if (states := energy.target.conflict_free_states) is None:
            return None
        points = energy.points_with_anchors
        # A variable is read either from copies, which are excited if it is chosen, or from a single
        # negation, which is excited if it is not.
        chains = energy.layout.embedding.readout_chains
        groups = [chain.copies + chain.negations for chain in chains]
        # Lengths and energies are in units of the longest bond and its interaction, so C6 is 1.
        if (found := lowest_by_readout(points, 1.0, detunings, groups)) is None:
            return None
        bits, energies = found
        # A variable is chosen if all of its group is excited, or the reverse for a negation.
        readouts = np.column_stack([bits[:, list(group)].all(axis=1) for group in groups])
        readouts ^= [bool(chain.negations) for chain in chains]
        # With no atom excited the energy is 0, so a transition from there costs a state's energy.
        legal = Transitions.from_empty_state(energy.occupations_with_anchors(states))
        legal_energies = legal.energies(interactions(points), detunings)
        lowest = _LowestEnergies(np.vstack([readouts, states]), np.append(energies, legal_energies))
        slack = energy_from_replicas + ROUNDING_ERROR_PER_ATOM * len(points)
        kept = lowest.is_local_minimum(readouts, energies - slack)
        if energy.layout.embedding.has_couplings:
            # This test is optional: a ground state passes it, so it can only tighten the bound.
            kept &= lowest.survives_swaps(readouts, energies - slack, energy.target.conflicts)
        return cls(energy, bits[kept], readouts[kept], lowest, slack)

    def max_weight_below_optimum(self, energy_per_weight: float) -> float:
        """Return the most weight that the ground state can lose against the optimum.

        A readout is a set of chosen variables, and its error is its lowest energy plus its scaled
        value. The bound is the largest error of a possible optimum, less the smallest of a
        candidate for the ground state, over the scale. Any scale gives a valid bound, so 61 scales
        from 0.5 to 1.1 times the intended one are tried, and the tightest bound is returned.
        ``energy_slack`` allows for rounding, and for other atoms in the register.
        """
        target, readouts = self.energy.target, self.candidate_readouts
        states, lowest_energy_of = target.conflict_free_states, self.lowest_energies.look_up
        assert states is not None
        possible_optima = states[target.may_be_optimal(states)]
        # A readout with a conflict counts with a value that no state can fall below.
        least_value = -target.absolute_coefficient_sum
        values = np.where(self._candidate_has_conflict, least_value, target.value(readouts))
        scales = trial_scales(energy_per_weight, highest_factor=1.1, count=61)
        optimum_errors = lowest_energy_of(possible_optima) + scales * target.value(possible_optima)
        candidate_errors = lowest_energy_of(readouts) + scales * values
        differences = (optimum_errors.max(axis=1) - candidate_errors.min(axis=1)).clip(0)
        return float(((differences + self.energy_slack) / scales[:, 0]).min())

    def broken_states(self) -> tuple[Floats, Floats]:
        """Return the possible ground states that differ from the state intended for their readout.

        The first array has their occupations, and the second the intended (legal) ones, with a row
        for each state. Anchors, the extra atoms that should always be excited, have no columns. So
        two equal rows mean that an anchor is not excited.
        """
        layout, is_feasible = self.energy.layout, ~self._candidate_has_conflict
        broken, anchors = np.split(self.candidate_occupations[is_feasible], [len(layout)], axis=1)
        legal = layout.occupations(self.candidate_readouts[is_feasible])
        differs = (broken != legal).any(axis=1) | ~anchors.all(axis=1)
        return broken[differs].astype(np.float64), legal[differs]

    @property
    def _candidate_has_conflict(self) -> Mask:
        """Whether each possible ground state chooses two variables that are in conflict."""
        chosen = self.candidate_readouts
        return np.asarray(((chosen @ self.energy.target.adjacency) & chosen).any(axis=1))


class _LowestEnergies:
    """A table of the lowest known energy of each readout."""

    def __init__(self, readouts: States, energies: Floats) -> None:
        """Keep the least energy given for each distinct row of bits, sorted for lookup."""
        self._sorted_readouts, rows = np.unique(_packed_rows(readouts), return_inverse=True)
        self._energies = np.full(len(self._sorted_readouts), np.inf)
        np.minimum.at(self._energies, rows, energies)

    def look_up(self, readouts: States) -> Floats:
        """Return each readout's energy, which is infinite if it is not in the table."""
        keys = _packed_rows(readouts)
        rows = np.searchsorted(self._sorted_readouts, keys).clip(max=len(self._sorted_readouts) - 1)
        return np.where(self._sorted_readouts[rows] == keys, self._energies[rows], np.inf)

    def is_local_minimum(self, readouts: States, energies: Floats) -> Mask:
        """Return for each readout whether no flip of one variable leads below its energy."""
        is_minimum = np.ones(len(readouts), dtype=bool)
        for flip in np.eye(readouts.shape[1], dtype=bool):
            rows = np.flatnonzero(is_minimum)
            is_minimum[rows] = self.look_up(readouts[rows] ^ flip) >= energies[rows]
        return is_minimum

    def survives_swaps(
        self, readouts: States, energies: Floats, pairs: Sequence[tuple[int, int]]
    ) -> Mask:
        """Return for each readout whether no exchange within these pairs leads below its energy."""
        survives = np.ones(len(readouts), dtype=bool)
        for u, v in pairs:
            swapped = readouts.copy()
            swapped[:, [u, v]] = readouts[:, [v, u]]
            survives &= self.look_up(swapped) >= energies
        return survives


def _packed_rows(readouts: States) -> NDArray[np.void]:
    """Return each row of bits packed into one value of bytes, which NumPy can sort and search."""
    packed = np.ascontiguousarray(np.packbits(readouts, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()
