"""The ways to give atoms their weights.

A weighting starts from each atom's *ideal weight*, which would be right under a perfect blockade
without tails. `compensation.py` then cancels the tails. The weightings that move atoms are in
`anchors.py` and `couplings.py`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from pulser_tlsg.embedding import Embedding, EmbedOptions
from pulser_tlsg.embedding.checker import LARGEST_SHIFT, JointShape, best_by_pins, saturated_states
from pulser_tlsg.embedding.field import enclosing_circle, largest_displacement
from pulser_tlsg.encoding.compensation import fit_detunings, minimax_fits, tail_offsets
from pulser_tlsg.encoding.energy import (
    Energy,
    GroundStateCandidates,
    Points,
    longest_bond_length,
    points_in_bond_lengths,
)
from pulser_tlsg.encoding.logical_layout import LogicalLayout
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.target import Floats, Target, default_aim
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.problems import Problem

_DETUNING_DECIMALS = 9
"""Detunings are rounded to this many decimals, so that rounding errors need no detuning map."""
SAVED_ERROR_ALLOWANCE = 1.5
"""Another release may draw other states, and so find an error this much larger than was saved."""


@dataclass(frozen=True, eq=False)
class Replica:
    """One copy of a problem's atoms at their real positions, before they have detunings."""

    problem: Problem
    embedding: Embedding
    scales: Scales
    spacing: float
    positions: Points
    """The embedding's atoms in their order and then any anchors, in µm."""
    compensate: bool = True
    embed_options: EmbedOptions = field(default_factory=EmbedOptions)
    """The effort and the seed of any search for positions."""
    replica_count: int = 1
    """How many replicas share the device's atoms."""
    asked_resolution: float | None = None

    @cached_property
    def wanted_resolution(self) -> float:
        """The most by which the ground state should miss the optimum, in the problem's value."""
        return self.asked_resolution or default_aim(self.problem)

    @property
    def bond_length(self) -> float:
        """The length of the longest bond, in µm."""
        return longest_bond_length(self.embedding, self.spacing)

    @property
    def bond_interaction(self) -> float:
        """The interaction V across the longest bond, in rad/µs."""
        return self.scales.blockade_energy(self.spacing)

    @property
    def centred_positions(self) -> Points:
        """The atoms' positions in µm, centred in the field of view, a rectangle or a disc."""
        points = self.positions
        if self.scales.limits.has_rectangular_field:
            return np.asarray(points - (points.min(axis=0) + points.max(axis=0)) / 2)
        centre = enclosing_circle(points)[0]  # as the complex number x + iy
        return points - (centre.real, centre.imag)

    @property
    def uniform_drive(self) -> tuple[float, float]:
        """The peak amplitude and the final detuning in rad/µs, if all atoms share that detuning."""
        return self.scales.amplitude_and_detuning(self.spacing, has_one_detuning=True)

    @cached_property
    def target(self) -> Target:
        """The problem's weights, conflicts and couplings, on the embedding's vertices."""
        return Target.of(self.problem, self.embedding)

    @cached_property
    def logical_layout(self) -> LogicalLayout:
        """The atoms' occupations for each state of the variables, and the ways to break chains."""
        return LogicalLayout(self.embedding)

    @cached_property
    def energy_model(self) -> Energy:
        """The model of these atoms' energy, in units of the longest bond and its interaction."""
        # The anchors, which come last, are extra atoms that stay excited to shift the others.
        points, anchors = np.split(self.positions / self.bond_length, [len(self.embedding)])
        # Pulser's rounding alone must not break the ties of a symmetric layout.
        exact = points_in_bond_lengths(self.embedding)
        if not len(anchors) and largest_displacement(exact, points) < 1e-6:
            points = exact
        return Energy(self.target, self.logical_layout, points, anchors)

    def estimated_error(self, detunings: Floats, energy_per_weight: float) -> float:
        """Estimate the most energy by which these detunings can favour a wrong solution.

        The arguments and the result are in rad/µs. The model's unit is a bond's interaction.
        """
        unit = self.bond_interaction
        return unit * self.energy_model.estimated_error(detunings / unit, energy_per_weight / unit)

    def max_weight_below_optimum(
        self,
        detunings: Floats,
        energy_per_weight: float,
        energy_from_replicas: float = 0.0,
        scale_factor_by_variable: Floats | None = None,
    ) -> float | None:
        """Return a proved bound on the weight by which the ground state misses the optimum.

        It is None if the states are too many to list. Energies are in rad/µs, and
        ``energy_from_replicas`` bounds the total interaction with the other repetitions of these
        atoms. ``energy_per_weight`` converts weights to energies. ``scale_factor_by_variable``
        multiplies it for each variable, by the same factor within each separate part of the graph.
        """
        unit, energy = self.bond_interaction, self.energy_model
        if (factors := scale_factor_by_variable) is not None:
            # No factor is below 1, so a bound for the scaled weights holds for the true ones too.
            # The two variables of a coupling lie in one part, and so share their factor.
            target = energy.target
            couplings = {pair: c * factors[pair[0]] for pair, c in target.couplings.items()}
            target = replace(target, weights=target.weights * factors, couplings=couplings)
            energy = replace(energy, target=target)
        candidates = GroundStateCandidates.of(energy, detunings / unit, energy_from_replicas / unit)
        if candidates is None:
            return None
        return candidates.max_weight_below_optimum(energy_per_weight / unit)

    def has_vertex_weights(self, atom_weights: Floats, tolerance: float) -> bool:
        """Return whether the weights of the atoms that each vertex excites add up to its own.

        The tolerance is relative. Only the sums are compared, because another release may spread a
        vertex's weight differently over its atoms.
        """
        target = self.target
        # An atom's occupation is a polynomial in the vertices' bits. The matrix holds its
        # coefficients, with the linear terms first, so these sums begin with each vertex's gain.
        term_gains = atom_weights[: len(self.embedding)] @ self.logical_layout.occupation_by_term
        # A weight near 0 gets the tolerance of one that is a thousandth of the largest.
        floor = 1e-3 * tolerance * target.largest_coefficient
        return np.allclose(term_gains[: len(target)], target.weights, rtol=tolerance, atol=floor)


class Detunings(NamedTuple):
    """The drive, and one replica's atoms at its end. Energies are in rad/µs."""

    amplitude: float
    global_detuning: float
    atom_weights: Floats
    """Each atom's weight under a perfect blockade."""
    atom_detunings: Floats
    energy_per_weight: float
    energy_error: float
    """An estimate of the most energy by which a wrong readout can be favoured."""
    compensated: bool
    weight_error_per_um: float | None = None
    """If distances carry the weights: the error of a weight for each µm of error in position."""
    scale_factor_by_variable: Floats | None = None
    """If distant parts have scales of their own: each as a multiple of ``energy_per_weight``."""

    @property
    def total_local_detuning(self) -> float:
        """The sum of the amounts by which the atoms' detunings lie below the global one."""
        return float(np.sum(self.global_detuning - self.atom_detunings))

    @property
    def weight_error(self) -> float:
        """An estimate of the most by which a wrong solution is favoured, in units of weight."""
        return self.energy_error / self.energy_per_weight


class Weighting(ABC):
    """A way to give atoms their weights. `encode` arranges them, makes traps, then detunes."""

    name: str

    def arrange_atoms(self, replica: Replica) -> Replica:
        """Return the problem's atoms unchanged.

        A subclass that sets weights through distances overrides this to move atoms or add some.
        """
        return replica

    @abstractmethod
    def choose_detunings(self, replica: Replica) -> Detunings:
        """Return the drive, and the detuning that gives each placed atom its weight."""

    def refitted_detunings(
        self, replica: Replica, first: Detunings, unresolved_energy: float
    ) -> Iterator[Detunings]:
        """Yield other detunings to try if the ``first`` may miss the optimum; by default none.

        ``replica`` is one copy of the problem's atoms at their real positions, without detunings.
        ``unresolved_energy`` is ħ/T in rad/µs, the least gap that the longest sequence resolves.
        """
        return iter(())

    @abstractmethod
    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether a file's atom weights and final detunings belong to its problem."""

    def detuning_fault(
        self,
        replica: Replica,
        atom_detunings: Floats,
        energy_per_weight: float,
        stated_weight_below_optimum: float,
    ) -> str | None:
        """Return why the detunings in a saved encoding cannot be right, or None, as by default.

        Energies are in rad/µs. ``stated_weight_below_optimum`` is the file's bound on how far the
        weight of the ground state's solution falls below that of the optimum.
        """
        return None

    def position_fault(self, replica: Replica, stated_weight_below_optimum: float) -> str | None:
        """Return why the positions in a saved encoding cannot be right, or None, as by default.

        ``stated_weight_below_optimum`` is the file's bound on how far the weight of the ground
        state's solution falls below that of the optimum.
        """
        return None


class _LocalWeighting(Weighting):
    """A weighting that scales the ideal weights into the range of a detuning map."""

    weight_change_penalty: float
    """What compensation pays for each unit by which a detuning leaves its ideal weight."""

    @abstractmethod
    def ideal_weights(self, replica: Replica) -> tuple[Floats, float]:
        """Return each atom's weight under a perfect blockade, and a conversion factor.

        Each vertex is a chain of atoms. The factor is the atom weight that choosing the vertex
        gains, divided by the vertex's own weight.
        """

    def choose_detunings(self, replica: Replica) -> Detunings:
        """Return the drive and each atom's final detuning, which is in proportion to its weight.

        Unless compensation is turned off, the detunings are adjusted to cancel the 1/r⁶ tails.
        Local detunings lower each atom from the global one, and a device has a weakest that it
        can apply. If some atom would need a weaker one, all atoms are lowered by at least that.
        """
        scales, target = replica.scales, replica.target
        atom_weights, atom_per_vertex_weight = self.ideal_weights(replica)
        has_one_detuning = len(atom_weights) == len(target) and target.has_equal_weights
        amplitude, detuning = scales.amplitude_and_detuning(
            replica.spacing, has_one_detuning=has_one_detuning
        )
        # Lowering all atoms by the weakest local detuning must leave half the range for weights.
        if (least_local := scales.least_local_detuning) > detuning / 2:
            raise InputError(
                f"A detuning of {detuning:.3g} rad/µs leaves {scales.limits.device.name} no range "
                f"for local detunings. Set {option('detuning')} to at least {2 * least_local:.3g} "
                "rad/µs."
            )
        offsets = tail_offsets(replica.energy_model) if replica.compensate else None
        for highest in (detuning, detuning - least_local):
            final, per_atom_weight = self._detunings_up_to(highest, replica, atom_weights, offsets)
            final = _with_rounded_local_parts(final, detuning)
            # An atom between this and the global detuning needs too weak a local detuning. The
            # last term allows for the rounding.
            highest_with_local = detuning - least_local + 10.0**-_DETUNING_DECIMALS
            is_local_too_weak = (highest_with_local < final) & (final < detuning)
            if not is_local_too_weak.any():
                break

        energy_per_weight = per_atom_weight * atom_per_vertex_weight
        return Detunings(
            amplitude=amplitude,
            global_detuning=detuning,
            atom_weights=atom_weights,
            atom_detunings=final,
            energy_per_weight=energy_per_weight,
            energy_error=replica.estimated_error(final, energy_per_weight),
            compensated=replica.compensate,
        )

    def _detunings_up_to(
        self, highest: float, replica: Replica, atom_weights: Floats, offsets: Floats | None
    ) -> tuple[Floats, float]:
        """Return detunings up to ``highest`` for the atoms' weights, and the energy per weight.

        ``highest`` and both results are in rad/µs. Without ``offsets``, the detunings are in
        proportion to the weights. The offsets are what each detuning needs to cancel the 1/r⁶
        tails. They and the fit that adds them are in units of the interaction across a bond.
        """
        if offsets is None:
            return atom_weights * highest / atom_weights.max(), highest / atom_weights.max()
        unit = replica.bond_interaction
        detunings, energy_per_weight = fit_detunings(
            replica.energy_model, atom_weights, offsets, highest / unit, self.weight_change_penalty
        )
        return detunings * unit, energy_per_weight * unit


class ChainWeighting(_LocalWeighting):
    """Each chain starts with its vertex's weight, and compensation reshapes it to gain scale."""

    name = "chain"
    weight_change_penalty = 0.001

    def ideal_weights(self, replica: Replica) -> tuple[Floats, float]:
        """Return the atoms' weights, and the atom weight gained per unit of vertex weight.

        The latter is 1, as exciting a vertex's chain of atoms gains exactly the vertex's weight.
        """
        return chain_weights(replica.embedding, replica.target.weights.tolist()), 1.0

    def refitted_detunings(
        self, replica: Replica, first: Detunings, unresolved_energy: float
    ) -> Iterator[Detunings]:
        """Yield detunings that minimise the worst error in energy, starting from the ``first``.

        Nothing is yielded if the 1/r⁶ tails are not to be cancelled, or if some states must get
        equal energies, as the rows of a gadget's truth table must. ``unresolved_energy`` is ħ/T in
        rad/µs, the least gap that the device's longest sequence can resolve. The fit works in units
        of the interaction across the longest bond.
        """
        if not replica.compensate or replica.target.tied_states is not None:
            return
        unit, detuning = replica.bond_interaction, replica.scales.highest_detuning(replica.spacing)
        for fit in minimax_fits(
            replica.energy_model,
            first.atom_detunings / unit,
            global_detuning=detuning / unit,
            least_local_detuning=replica.scales.least_local_detuning / unit,
            unresolved_energy=unresolved_energy / unit,
        ):
            atom_detunings = _with_rounded_local_parts(fit.detunings * unit, detuning)
            yield first._replace(
                global_detuning=detuning,
                atom_detunings=atom_detunings,
                energy_per_weight=fit.energy_per_weight * unit,
                energy_error=replica.estimated_error(atom_detunings, fit.energy_per_weight * unit),
            )

    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether a file's weights of atoms add up to each vertex's weight."""
        return replica.has_vertex_weights(atom_weights, tolerance=1e-9)


class PaperWeighting(_LocalWeighting):
    """The weights of Pan, Zhou, Lu and Liu, for comparison. They change only if a break gains."""

    name = "paper"
    weight_change_penalty = 2.0

    def ideal_weights(self, replica: Replica) -> tuple[Floats, float]:
        """Return the gadgets' own atom weights, plus a small shift on one copy of each vertex.

        The shift is in proportion to the vertex's weight, and the second result is that ratio. A
        joint is a gadget or a negating atom. A copy is excited if its vertex is chosen. The
        lightest copy takes the shift, so that the largest weight, which sets the scale, stays low.
        """
        embedding, heaviest = replica.embedding, replica.target.largest_coefficient
        atom_weights = np.zeros(len(embedding))
        for joint in embedding.joints:
            atom_weights[list(joint.atoms)] += joint.shape.weights
        for chain, weight in zip(embedding.chains, replica.target.weights, strict=True):
            lightest_copy = min(chain.copies, key=lambda copy: atom_weights[copy])
            atom_weights[lightest_copy] += LARGEST_SHIFT * weight / heaviest
        return atom_weights, LARGEST_SHIFT / heaviest

    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether a file's atom weights equal those computed again from its problem."""
        expected_weights, _ = self.ideal_weights(replica)
        return np.allclose(atom_weights, expected_weights, rtol=1e-9, atol=0)


class UniformWeighting(Weighting):
    """All atoms share one detuning, and nothing cancels their tails."""

    name = "uniform"

    def choose_detunings(self, replica: Replica) -> Detunings:
        """Return the global detuning for every atom, with the error that the tails leave."""
        refuse_zero_weights(replica)
        amplitude, detuning = replica.uniform_drive
        shared_weight, atom_count = replica.target.largest_coefficient, len(replica.embedding)
        atom_detunings, energy_per_weight = np.full(atom_count, detuning), detuning / shared_weight
        return Detunings(
            amplitude=amplitude,
            global_detuning=detuning,
            atom_weights=np.full(atom_count, shared_weight),
            atom_detunings=atom_detunings,
            energy_per_weight=energy_per_weight,
            energy_error=replica.estimated_error(atom_detunings, energy_per_weight),
            compensated=False,
        )

    def matches_problem(
        self, replica: Replica, atom_weights: Floats, atom_detunings: Floats
    ) -> bool:
        """Return whether all vertices and atoms have the same weight."""
        return len({*replica.target.weights, *atom_weights}) == 1


def _with_rounded_local_parts(atom_detunings: Floats, global_detuning: float) -> Floats:
    """Return the atoms' detunings, each rounded in its distance below the global detuning.

    That distance is the atom's local detuning, and rounding keeps floating-point noise from
    counting as one. The results are clipped to lie between 0 and the global detuning.
    """
    return np.clip(
        global_detuning - np.round(global_detuning - atom_detunings, _DETUNING_DECIMALS),
        0,
        global_detuning,
    )


def refuse_zero_weights(replica: Replica) -> None:
    """Refuse a vertex of weight 0, whose atoms one shared detuning would excite all the same."""
    if not replica.target.weights.all():
        raise InputError(
            "The embedding has vertices that the problem leaves out, and only local detuning "
            "could keep them off. Make one with embed(problem), or leave it out."
        )


def weights_under_one_detuning(replica: Replica) -> Floats:
    """Return the weight that each atom should end up with, although all share one detuning.

    Anchors, extra atoms that stay excited, are to lower their neighbours to these weights by their
    repulsion. They come last, and get the largest vertex weight as a placeholder. If the layout has
    gadgets made for equal weights (uniform), all atoms get that largest weight too, except that one
    atom of each chain gets its vertex's own. Otherwise all atoms of a chain are weighted, so that
    switching the whole chain on gains its vertex's weight.
    """
    embedding, weights = replica.embedding, replica.target.weights
    ideal = np.full(len(replica.positions), weights.max())
    if embedding.uniform and embedding.gadgets:
        ideal[[chain.copies[0] for chain in embedding.chains]] = weights
    else:
        ideal[: len(embedding)] = chain_weights(embedding, weights.tolist())
    return ideal


def chain_weights(embedding: Embedding, weights: Sequence[float]) -> Floats:
    """Return atom weights under which each chain gains its vertex's weight, but only if whole.

    A chain's copies, the atoms excited if its vertex is chosen, each weigh as much as the vertex.
    A joint is a negating atom or a gadget between copies. Its atoms get extra weight, which offsets
    the further copies, so that the chain gains its vertex's weight only once. It is the least
    weight under which a state whose copies disagree gains nothing.
    """
    # The chain of a vertex of weight 0 must still hold together, so only one copy weighs 0.
    lightest = min(weight for weight in weights if weight > 0)
    strengths = [weight or lightest for weight in weights]
    atom_weights = np.zeros(len(embedding))
    for chain, weight, strength in zip(embedding.chains, weights, strengths, strict=True):
        atom_weights[list(chain.copies)] = strength
        atom_weights[chain.copies[0]] = weight
    for joint in embedding.joints:
        # The conditions on a joint are linear in the vertices' weights, so solutions can be added.
        # The weights are split into layers: weights (5, 2) are 2·(1, 1) + 3·(1, 0). Each layer is
        # solved for weights of 0 and 1, and counts with its thickness.
        levels = sorted({0.0, *(strengths[vertex] for vertex in joint.vertices)})
        for below, level in pairwise(levels):
            heavy = tuple(strengths[vertex] >= level for vertex in joint.vertices)
            atom_weights[list(joint.atoms)] += (level - below) * _joint_weights(joint.shape, heavy)
    return atom_weights


@lru_cache(maxsize=2048)
def _joint_weights(shape: JointShape, heavy: tuple[bool, ...]) -> Floats:
    """Return the least weights to add to a joint's atoms, if ``heavy`` vertices weigh 1, others 0.

    A joint is a negating atom or a gadget, and its pins are the atoms that copy vertices. A state
    is a bit mask of excited atoms, and is legal if each vertex's pins agree. A linear program makes
    each legal state gain the weight of its chosen vertices, and no state gain for a vertex whose
    pins disagree. Its variables are what each atom gets added, and last the largest weight of an
    atom. That one has ten times the price of all the others together, to be kept small first.
    """
    size, heaviest_by_pins = len(shape.weights), best_by_pins(shape)
    legal = [best.state for pins, best in heaviest_by_pins.items() if shape.is_consistent(pins)]
    heavy_pin_masks = list(compress(shape.vertex_pin_masks, heavy))
    # A state is saturated if no further inner atom can be excited. Added weights are not negative,
    # so any other state gains no more than a saturated one with the same pins.
    states, state_without_pins = saturated_states(shape), heaviest_by_pins[0].state
    # Gains count from the state with no pin excited. The last column is for the largest weight.
    changes = {
        state: [(state >> i & 1) - (state_without_pins >> i & 1) for i in range(size)] + [0]
        for state in (*states, *legal)
    }
    allowed_gains = {state: _allowed_gain(state, heavy_pin_masks) for state in changes}
    # A heavy vertex's pins already weigh 1. That plus the added weight is at most the largest.
    own_weight = [int(any(mask >> i & 1 for mask in heavy_pin_masks)) for i in range(size)]
    below_largest = np.column_stack([np.eye(size), -np.ones(size)])
    found = linprog(
        c=[1] * size + [10 * size],
        A_ub=np.vstack([[changes[state] for state in states], below_largest]),
        b_ub=[*(allowed_gains[state] for state in states), *np.negative(own_weight)],
        A_eq=[changes[state] for state in legal],
        b_eq=[allowed_gains[state] for state in legal],
    )
    if not found.success:
        raise InputError('A gadget of this embedding has no chain weights. Use weighting="paper".')
    # The exact solution is made of simple fractions, so this removes the solver's noise.
    return np.array([float(Fraction(x).limit_denominator(1000)) for x in found.x[:size]])


def _allowed_gain(state: int, pin_masks: Sequence[int]) -> int:
    """Return the most extra weight that a gadget's state may collect, beyond that of its pins.

    ``state`` is a bit mask of excited atoms. Each of the ``pin_masks`` has the atoms that copy one
    vertex of weight 1. The vertex may earn that weight only if all of them are excited, or else
    breaking its chain would pay. Each excited pin already weighs 1, so that is subtracted.
    """
    chosen_vertices = sum(state & pins == pins for pins in pin_masks)
    excited_pins = sum((state & pins).bit_count() for pins in pin_masks)
    return chosen_vertices - excited_pins
