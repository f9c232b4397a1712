"""The weighting of a layout whose distances carry couplings, and the way to such layouts.

`embedding/coupled.py` finds layouts, and `refinement.py` gives each its detunings. Here they get
their energy scale, which is far lower than a graph's, as the drive must be able to flip a chain.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.embedding import Embedding, EmbedOptions
from pulser_tlsg.embedding.field import Floats
from pulser_tlsg.encoding.anchor_fit import one_blas_thread
from pulser_tlsg.encoding.energy import (
    ROUNDING_ERROR_PER_ATOM,
    Energy,
    Points,
    Transitions,
    interactions,
    trial_scales,
)
from pulser_tlsg.encoding.logical_layout import LogicalLayout, atoms_in_longest_chain
from pulser_tlsg.encoding.refinement import FinalFit, LocalDefects
from pulser_tlsg.encoding.scales import USABLE_SHARE_OF_MAX_DETUNING, Scales, round_spacing
from pulser_tlsg.encoding.target import Target
from pulser_tlsg.encoding.weighting import SAVED_ERROR_ALLOWANCE, Detunings, Replica, Weighting
from pulser_tlsg.errors import InputError
from pulser_tlsg.problems import Problem

if TYPE_CHECKING:
    from pulser_tlsg.embedding.coupled import CoupledSearch
    from pulser_tlsg.embedding.coupled_fit import Draft

_LONG_CHAIN_V_PER_AMPLITUDE, _EXTRA_FOR_SHORT_CHAINS = 1.3, 1.2
"""The best V/Ω is the first plus the second over the atoms of the longest chain."""
_MAX_DETUNING_IN_V = 2.5
"""In units of V. Stronger chains would freeze too early in the sweep."""
_DETUNING_VARIANCE_WEIGHT = 1.5
"""The weight of unequal detunings, on a device whose errors grow with their range."""
_SHORTEST_BOND_IN_SPACINGS, _CLOSEST_ROWS_IN_SPACINGS = 0.84, 0.535
"""V is lowered until the device allows bonds this short, and the rows of a crossing this close."""
_USUAL_COUPLING_IN_V = 0.7
"""The usual size of the largest coupling, in V."""
_GROWTH_STAGES, _MAX_ATOMS_TO_RETRY = 3, 70
"""A layout of more atoms than this takes so long that a poor one is not searched for again."""
_SAMPLED_STATES = 512
_NO_SHARED_DETUNING = 0.0


@dataclass(frozen=True, eq=False)
class CouplingWeighting(Weighting):
    """Distances carry the couplings. Local detunings carry the weights, or else distances do too.

    Attributes:
        energy_per_weight: The scale that the layout was fitted for, in V.
        detunings: Those of its atoms and then of its anchors, in V.
        anchor_points: The anchors of a uniform layout, in the embedding's coordinates.
    """

    name = "couplings"
    energy_per_weight: float = 1.0
    detunings: Floats = field(default_factory=lambda: np.empty(0))
    anchor_points: Points = field(default_factory=lambda: np.empty((0, 2)))

    def arrange_atoms(self, replica: Replica) -> Replica:
        """Return one set of a problem's atoms (a replica) with its positions in µm.

        The spacing is the user's, or else the one that anneals best. The anchors, extra atoms that
        stay excited, are added last.
        """
        points = np.vstack([replica.embedding.points, self.anchor_points])
        spacing = replica.scales.spacing or self._best_spacing(replica, points)
        return replace(replica, spacing=spacing, positions=points * spacing)

    def choose_detunings(self, replica: Replica) -> Detunings:
        """Return the drive and the fitted detunings in rad/µs, with estimates of their errors.

        ``replica`` is one set of the problem's atoms. This weighting stores its energies in units
        of the interaction across a bond. Detunings above what the device allows are clipped.
        """
        scales, energy, unit = replica.scales, replica.energy_model, replica.bond_interaction
        one_detuning = replica.embedding.uniform
        clipped = self.detunings.clip(max=_highest_detuning(scales, one_detuning) / unit)
        atom_detunings = (clipped * unit).round(9)  # This removes floating-point noise.
        energy_per_weight = self.energy_per_weight * unit
        global_detuning = float(atom_detunings.max())
        if not one_detuning:
            # Local detunings lower each atom from the global detuning, and a device has a weakest
            # one that it can apply. Unless the user set the global detuning, it is put that far
            # above the highest atom's, so that no atom needs a weaker one.
            global_detuning = scales.detuning or global_detuning + scales.least_local_detuning
        # This is the error in a solution's weight if the atoms are misplaced by one bond length.
        weight_error_per_bond_length = _position_sensitivity(energy) / self.energy_per_weight
        return Detunings(
            amplitude=scales.preferred_amplitude,
            global_detuning=global_detuning,
            atom_weights=atom_detunings / energy_per_weight,
            atom_detunings=atom_detunings,
            energy_per_weight=energy_per_weight,
            energy_error=_energy_error(energy, clipped, self.energy_per_weight) * unit,
            compensated=True,
            weight_error_per_um=weight_error_per_bond_length / replica.bond_length,
        )

    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether a saved file's atom weights are proportional to its atoms' detunings.

        This weighting defines an atom's weight as its detuning over a common energy scale, so the
        proportion must hold whatever the problem. Weights that are all 0 do not match.
        """
        cross_products = atom_weights * atom_detunings.max(), atom_detunings * atom_weights.max()
        return bool(atom_weights.any() and np.allclose(*cross_products))

    def detuning_fault(
        self,
        replica: Replica,
        atom_detunings: Floats,
        energy_per_weight: float,
        stated_weight_below_optimum: float,
    ) -> str | None:
        """Return why a saved file's detunings, in rad/µs, are wrong, or None if they are not.

        The file states by how much weight the ground state's solution may fall below the optimum.
        This shortfall is computed again for ``replica``, one copy of the problem's atoms at their
        real positions, and must not be much larger. It is estimated from the error in energy of the
        states with unbroken chains. A proved bound replaces the estimate if it is smaller.
        """
        # The model of the energy works in units of the interaction across a bond.
        # The embedding's atoms come first. Any others are anchors, extra atoms that stay excited in
        # every unbroken state, so their own detunings shift all those states alike and are omitted.
        unit, embedded_atom_count = replica.bond_interaction, len(replica.embedding)
        energy_error = replica.energy_model.error_of_unbroken_states(
            atom_detunings[:embedded_atom_count] / unit, energy_per_weight / unit
        )
        weight_below_optimum = energy_error * unit / energy_per_weight
        bound = replica.max_weight_below_optimum(atom_detunings, energy_per_weight)
        if bound is not None:
            weight_below_optimum = min(weight_below_optimum, bound)
        if weight_below_optimum > SAVED_ERROR_ALLOWANCE * stated_weight_below_optimum:
            return "they do not carry the problem's coefficients to the stated resolution"
        return None

    def _best_spacing(self, replica: Replica, points: Points) -> float:
        """Return the spacing in µm that anneals best, within the limits of the device.

        ``replica`` is one set of the problem's atoms, and ``points`` are all their positions, in
        spacings. The device's least distances take precedence over the size of its field of view.
        """
        scales = replica.scales
        wanted = _best_annealing_interaction(scales, atoms_in_longest_chain(replica.embedding))
        if replica.embedding.uniform and scales.detuning:
            # The user set the detuning that all atoms share. The fit fixed its ratio to a bond's
            # interaction V, so V follows from it below, and what anneals best does not count.
            wanted = np.inf
        highest = _highest_detuning(scales, replica.embedding.uniform)
        # The fitted detunings are in units of V, so the highest allowed one bounds V.
        bond_interaction = min(wanted, highest / self.detunings.max())
        spacing = round_spacing(scales.spacing_at(bond_interaction), up=True)
        # At a spacing of 1 µm, a factor on the spacing is itself a spacing in µm. The layout
        # search's bounds on that factor are lifted, so that only the device's limits remain.
        device_limits = replace(scales.geometry_at(1.0), narrowest=0, widest=1e6)
        least_spacing, most_spacing = device_limits.spacing_factor_range(points)
        # Positions are rounded later, so 0.02 µm less spacing keeps them in the field of view.
        spacing = min(spacing, round_spacing(most_spacing - 0.02))
        return max(spacing, round_spacing(least_spacing, up=True))


class _FittedLayout(NamedTuple):
    """An embedding with couplings, and the detunings and anchors that were fitted with it."""

    embedding: Embedding
    weighting: CouplingWeighting


@dataclass(frozen=True, eq=False)
class CouplingLayoutFinder:
    """The search for layouts on one device whose distances carry a target's couplings.

    Attributes:
        variable_labels: The names of the target's variables, which become the embeddings' vertices.
        weight_tolerance: The most weight that the fit should lose.
        one_detuning: Whether all atoms must share one detuning.
    """

    target: Target
    variable_labels: tuple[Hashable, ...]
    scales: Scales
    embed_options: EmbedOptions
    weight_tolerance: float
    one_detuning: bool

    def stages(self, given: Embedding | None) -> Iterator[Iterator[_FittedLayout]]:
        """Yield for each stage of the search an iterator of its layouts, the best first.

        1. The ``given`` layout, if any, gets new detunings alone.
        2. Atoms move but none is added, from that layout or from one atom for each variable.
        3. Atoms are added to the given layout's chains.
        4. A few further stages search anew, and may give any variable a chain of atoms.

        A draft is a rough layout, and is a good fit if its interactions match the couplings. If the
        second stage has no good fit, its best draft is refined, and kept if the states' energies
        then follow the objective. A uniform layout has one detuning for all atoms.
        """
        from pulser_tlsg.embedding.coupled_moves import as_draft

        search, start = self._layout_search, None
        # Gadgets need local detuning, so a layout that has some is no start for a uniform one.
        if given is not None and not (self.one_detuning and given.gadgets):
            yield self._with_new_detunings_only(given)
            start = as_draft(given, self.variable_labels)
        drafts = search.without_growth(start)
        if good := [draft for draft in drafts if draft.is_good_fit]:
            yield self._refined_drafts(good)
        else:
            yield filter(self._is_within_tolerance, self._refined_drafts(drafts[:1]))
        # Without couplings this is an independent set problem, which other layouts serve better.
        if not (self.target.couplings or given):
            return
        if start is not None:
            grown = search.with_growth(drafts)
            yield self._refined_drafts(draft for draft in grown if draft.is_good_fit)
        yield from self._stages_with_growing_chains()

    def _stages_with_growing_chains(self) -> Iterator[Iterator[_FittedLayout]]:
        """Yield the layouts of each of a few searches that add atoms, at ever tighter tolerances.

        A search returns rough layouts (drafts), the best first. If the best one's interactions
        match the couplings (a good fit), the next search goes on from these drafts. Otherwise it
        starts from scratch, or is not run at all if the layout is so large that it would be slow.
        """
        search = self._layout_search
        starts: list[Draft] = []
        for _ in range(_GROWTH_STAGES):
            drafts = search.with_growth(starts)
            yield self._refined_drafts(drafts)
            if not drafts:
                return
            is_slow_to_retry = len(drafts[0]) > _MAX_ATOMS_TO_RETRY
            if is_slow_to_retry and not drafts[0].is_good_fit:
                return
            search, starts = search.tightened(), drafts if drafts[0].is_good_fit else []

    @cached_property
    def _layout_search(self) -> CoupledSearch:
        """The search for positions at which the atoms' energy is minus the objective's value.

        A conflict, a pair that must not both be chosen, counts as a negative coupling. Values are
        to be large and energies low, so all coefficients are negated. They are also divided by
        the largest coupling, and so is the tolerance, the most value that the fit should lose.
        That is capped at 2, the width of the range from −1 to 1 in which the couplings then lie.
        """
        # Imported here, so that loading and decoding do without Numba.
        from pulser_tlsg.embedding.coupled import CoupledSearch, CouplingTask

        target, largest = self.target, self._largest_coupling_weight
        couplings = np.zeros((len(target), len(target)))
        for (u, v), weight in (*target.couplings.items(), *target.conflict_couplings.items()):
            couplings[u, v] = couplings[v, u] = -weight / largest
        tolerance = min(self.weight_tolerance / largest, 2.0)
        task = CouplingTask(
            -target.weights / largest, couplings, target.adjacency, tolerance, self.one_detuning
        )
        # The device's limits on distances are checked at the least spacing that a layout may get.
        geometry = self.scales.geometry_at(self.scales.spacing_at(self._max_bond_interaction))
        return CoupledSearch(task, geometry, self.embed_options.effort, self.embed_options.seed)

    def _is_within_tolerance(self, layout: _FittedLayout) -> bool:
        """Return whether a layout's energies follow the states' values, at some energy scale.

        The scale is the energy per unit of weight. In a perfect fit, energy + scale·value is the
        same in every state. The error is the range of that sum, in units of weight, over all or a
        sample of the states that may be optimal. Another scale may suit better than the intended
        one, so a grid of 41 scales from 0.5 to 1.5 times the intended one is tried.
        """
        (embedding, weighting), target = layout, self.target
        if (states := target.conflict_free_states) is None:  # They are too many to list.
            states = target.draw_states(_SAMPLED_STATES, np.random.default_rng(0))
        states = states[target.may_be_optimal(states)]
        energy = Energy(target, LogicalLayout(embedding), embedding.points, weighting.anchor_points)
        scale_column = trial_scales(weighting.energy_per_weight, highest_factor=1.5, count=41)
        spreads = energy.error_spread(states, weighting.detunings[: len(embedding)], scale_column)
        return bool((spreads / scale_column[:, 0]).min() <= self.weight_tolerance)

    def _with_new_detunings_only(self, given: Embedding) -> Iterator[_FittedLayout]:
        """Yield the given layout with new detunings alone, if its atoms can stay where they are.

        They can if it has the same variables and the same pairs that exclude each other, fits the
        device, and is not uniform (with one detuning for all atoms).
        """
        # The least and the largest factor on the spacing at which the device takes the atoms.
        least, most = self._layout_search.geometry.spacing_factor_range(given.points)
        fits_device = least <= most
        is_same = (
            given.vertices == self.variable_labels and list(given.edges) == self.target.conflicts
        )
        if is_same and not (self.one_detuning or given.uniform) and fits_device:
            energy = Energy(self.target, LogicalLayout(given), given.points)
            # This is the energy of a unit of weight, in units of a bond's interaction V. If no
            # positive one fits the distances, the largest coupling gets its usual share of V.
            energy_per_weight = (
                _best_fitting_energy_per_weight(energy)
                or _USUAL_COUPLING_IN_V / self._largest_coupling_weight
            )
            yield self._refined(energy, energy_per_weight, _NO_SHARED_DETUNING, may_move=False)

    def _refined_drafts(self, drafts: Iterable[Draft]) -> Iterator[_FittedLayout]:
        """Yield the search's rough layouts (drafts), each refined and with its detunings.

        Drafts that break a rule of the embedding or the device are skipped. If the final fit moves
        the atoms so far that it breaks the embedding, only detunings are fitted.
        """
        for layout in filter(None, map(self._layout_search.checked, drafts)):
            embedding = replace(layout.embedding, vertices=self.variable_labels)
            energy = Energy(self.target, LogicalLayout(embedding), embedding.points, layout.anchors)
            largest_coupling_energy = layout.largest_coupling  # in units of a bond's interaction
            energy_per_weight = largest_coupling_energy / self._largest_coupling_weight
            try:
                yield self._refined(energy, energy_per_weight, layout.detuning, may_move=True)
            except InputError:
                yield self._refined(energy, energy_per_weight, layout.detuning, may_move=False)

    def _refined(
        self, energy: Energy, energy_per_weight: float, uniform_detuning: float, *, may_move: bool
    ) -> _FittedLayout:
        """Return a layout and its detunings, after a least-squares fit to the problem's values.

        ``energy`` holds the atoms and the problem. ``uniform_detuning`` is the starting value if
        all atoms share one. Energies are in units of a bond's interaction V. The points after the
        layout's atoms are anchors: extra atoms that stay excited to shift the others' energies.
        Raises `InputError` if the new positions break the embedding.
        """
        best = _best_annealing_interaction(
            self.scales, atoms_in_longest_chain(energy.layout.embedding)
        )
        # This is V in rad/µs. If the user set the spacing, V is fixed, however well it anneals.
        bond_interaction = self._max_bond_interaction
        if not self.scales.spacing:
            bond_interaction = min(bond_interaction, best)
        highest = _highest_detuning(self.scales, self.one_detuning) / bond_interaction
        # Where the errors of local detuning grow with its range, unequal detunings are penalised.
        is_imprecise = self.scales.limits.has_imprecise_local_detuning
        fit = FinalFit(
            energy,
            self._layout_search.geometry,
            energy_per_weight,
            uniform_detuning,
            highest_detuning=min(highest, _MAX_DETUNING_IN_V),
            detuning_variance_weight=_DETUNING_VARIANCE_WEIGHT if is_imprecise else 0.0,
        )
        with one_blas_thread():
            points, detunings = fit.run(may_move=may_move)
        atoms, anchors = np.split(points, [len(energy.layout)])
        embedding = replace(energy.layout.embedding, positions=tuple(map(tuple, atoms.tolist())))
        return _FittedLayout(embedding, CouplingWeighting(energy_per_weight, detunings, anchors))

    @cached_property
    def _largest_coupling_weight(self) -> float:
        """The largest absolute coefficient of a product of two variables, in units of weight.

        A conflict, a pair that must not both be chosen, counts as the coupling that enforces it.
        """
        couplings, of_conflicts = self.target.couplings, self.target.conflict_couplings
        return max(map(abs, (*couplings.values(), *of_conflicts.values())))

    @cached_property
    def _max_bond_interaction(self) -> float:
        """The largest interaction V across a bond that a layout may get, in rad/µs.

        A bond is a pair of atoms that blockade each other. If the user set the spacing, that fixes
        V. Otherwise V is the least of three limits: the V that anneals best, the largest at which
        the device can place the atoms, and the largest at which it can reach their detunings.
        """
        scales = self.scales
        if user_spacing := scales.spacing:
            return scales.blockade_energy(user_spacing)
        # A variable's detuning is about the most that choosing it can gain. That gain is measured
        # in largest couplings, and such a coupling usually gets a fixed share of V. The gain counts
        # as at least one coupling, so that the limit stays finite if no variable gains anything.
        largest_gain = abs(self.target.max_value_gains).max() / self._largest_coupling_weight
        detuning_per_bond_interaction = _USUAL_COUPLING_IN_V * max(largest_gain, 1.0)
        highest_detuning = _highest_detuning(scales, self.one_detuning)
        limit_from_detuning = highest_detuning / detuning_per_bond_interaction
        # Chains of one atom anneal best at the largest V, so this bounds the V of every layout.
        best = _best_annealing_interaction(scales, chain_atoms=1)
        return float(min(best, _largest_placeable_interaction(scales), limit_from_detuning))


def _best_annealing_interaction(scales: Scales, chain_atoms: int) -> float:
    """Return a bond's interaction V in rad/µs that anneals best, given the longest chain's atoms.

    The drive must still flip a chain when the detunings have reached their final values. A chain
    that freezes earlier favours its state with fewer excited atoms, whatever the objective says.
    Longer chains flip more slowly, so the empirical ratio V/Ω falls with their length.
    """
    ratio = _LONG_CHAIN_V_PER_AMPLITUDE + _EXTRA_FOR_SHORT_CHAINS / chain_atoms
    return scales.preferred_amplitude * ratio


def _largest_placeable_interaction(scales: Scales) -> float:
    """Return the largest interaction V in rad/µs across a full-length bond that a device allows.

    A larger V means a smaller spacing, at which a layout's shortest bonds or closest rows would be
    nearer than the device can place atoms.
    """
    # The device's limits are given in spacings, so at a spacing of 1 µm they are in µm.
    limits_um = scales.geometry_at(1.0)
    spacing_for_bonds = limits_um.least_distance / _SHORTEST_BOND_IN_SPACINGS
    spacing_for_rows = limits_um.row_gap / _CLOSEST_ROWS_IN_SPACINGS
    return scales.blockade_energy(max(spacing_for_bonds, spacing_for_rows))


def _highest_detuning(scales: Scales, one_detuning: bool) -> float:
    """Return the highest detuning that an atom may see, in rad/µs.

    With ``one_detuning``, all atoms see the global detuning. Otherwise local detunings lower
    it for each atom, and the device cannot apply a very weak one. So every atom is lowered by at
    least the weakest one possible, or by half the global detuning if that is less.
    """
    # A high global detuning needs deep local ones. `detuning_cap` is an upper bound on it that
    # keeps their sum within the device's limit.
    default = min(USABLE_SHARE_OF_MAX_DETUNING * scales.limits.max_detuning, scales.detuning_cap)
    global_detuning = scales.detuning or default  # The user may have set it.
    if one_detuning:
        return global_detuning
    return max(global_detuning - scales.least_local_detuning, global_detuning / 2)


def _best_fitting_energy_per_weight(energy: Energy) -> float:
    """Return the energy of a unit of weight that best matches the couplings, or 0 if none does.

    It is the least-squares factor s in crosstalk ≈ −s·coupling, where crosstalk is the interaction
    of two variables' chains, in units of that across a bond. The sign is negative because a
    coupling is a gain in weight, which must lower the energy. A pair is left out if some atom
    stands for the product of its two variables, as in a crossing gadget.
    """
    crosstalk, couplings = energy.tail_polynomial.crosstalk.toarray(), energy.target.couplings
    products_with_atoms = energy.layout.terms
    carried = [pair for pair in couplings if frozenset(pair) not in products_with_atoms]
    overlap = -sum(crosstalk[pair] * couplings[pair] for pair in carried)
    return max(float(overlap), 0.0) / (sum(couplings[pair] ** 2 for pair in carried) or 1.0)


def _energy_error(energy: Energy, detunings: Floats, energy_per_weight: float) -> float:
    """Estimate the most energy by which the atoms can favour a wrong solution.

    The error has three parts. The energies of states with unbroken chains do not follow the
    objective exactly. A defect, such as a broken chain, may lower the energy instead of raising
    it. And each atom adds an error of rounding. Energies are in units of a bond's interaction.
    """
    atom_count = len(energy.layout)  # Any further detunings are those of always excited anchors.
    misfit = energy.error_of_unbroken_states(detunings[:atom_count], energy_per_weight)
    defects = LocalDefects.of(energy, energy_per_weight)
    transition_costs = defects.costs(interactions(energy.points_with_anchors), detunings)
    # A defect can be mended in several ways. Its cost is the energy that the best way saves.
    defect_costs, _ = defects.by_best_undoing_flip(transition_costs)
    gain_of_all_defects = -defect_costs.clip(max=0).sum()
    return float(misfit + gain_of_all_defects + ROUNDING_ERROR_PER_ATOM * atom_count)


def _position_sensitivity(energy: Energy) -> float:
    """Return how strongly errors of position change the energy gap between two close solutions.

    It is the largest norm of the gradient in all coordinates, over sampled pairs of solutions that
    differ by a flip. The anchors, extra atoms that stay excited, count too. Lengths are in longest
    bonds, and energies in the interaction V across one.
    """
    flips = energy.target.draw_flips(_SAMPLED_STATES, seed=0)
    starts, ends = map(energy.occupations_with_anchors, (flips.starts, flips.ends))
    slopes = Transitions.between(starts, ends).position_slopes(energy.points_with_anchors)
    return float(np.linalg.norm(slopes, axis=1).max())


def has_same_variables(embedding: Embedding, coupled: Problem) -> bool:
    """Return whether a layout has the variables of a quadratic model, apart from fixed spins.

    A component without fields is symmetric under a flip of all spins, so one of its spins is fixed
    and gets no atoms. The layout may come from other coefficients, which fixed other spins. So it
    may lack one variable of each component, and may hold as many extra ones as are fixed now.
    """
    reduction = coupled._encoded_reduction
    need_atoms, have_atoms = set(reduction.graph), set(embedding.vertices)
    components = nx.number_connected_components(nx.Graph((u, v) for u, v, _ in reduction.couplings))
    model_variable_count = coupled._bit_count
    fixed_spins = max(model_variable_count - len(need_atoms), 0)
    missing, extra = need_atoms - have_atoms, have_atoms - need_atoms
    return len(missing) <= components and len(extra) <= fixed_spins
