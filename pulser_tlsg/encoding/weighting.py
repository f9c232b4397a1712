"""The ways to give atoms their weights, and the fit of local detunings that cancels the tails.

A weighting starts from each atom's *ideal weight*, which would be right under a perfect blockade
without tails. `anchors.py` holds the one weighting that moves atoms instead of detuning them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import lsqr

from pulser_tlsg.embedding import Embedding, EmbedOptions
from pulser_tlsg.embedding.checker import LARGEST_SHIFT, JointShape, best_by_pins, saturated_states
from pulser_tlsg.embedding.field import largest_displacement
from pulser_tlsg.encoding.bound import Proof, minimax_fits
from pulser_tlsg.encoding.energy import (
    SAMPLES,
    Energy,
    LogicalLayout,
    Points,
    bond_length,
    points_of,
    sample_count,
)
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.target import Floats, States, Target, default_aim
from pulser_tlsg.errors import InputError, RunError, option
from pulser_tlsg.problems import Problem

_DIGITS = 9
"""Detunings are rounded to this many decimals, so that rounding errors need no detuning map."""
MEAN_LOCAL_DETUNING = 0.5
"""A map must suit any local waveform whose mean is at least this share of its final value."""

_VIOLATION_PENALTY = 10.0
"""The cost of violating a condition. Conditions are soft, so the linear program always solves."""
_LEAST_SCALE = 0.02
"""The least detuning of the heaviest ideal weight, as a share of the largest detuning."""

_LOSS_POWER, _RIDGE = 6, 1e-3
"""The loss of the crosstalk's fit. Only large errors change an answer, hence the high power."""
_STRONGEST_TAIL = 1 / 27
"""The strongest tail of the triangular lattice, in units of V. That fit measures errors in it."""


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
    search: EmbedOptions = field(default_factory=EmbedOptions)
    """The effort and the seed of any search for positions."""
    copies: int = 1
    """How many replicas share the device's atoms."""
    asked_resolution: float | None = None

    @cached_property
    def aim(self) -> float:
        """The most by which the ground state should miss the optimum, in the problem's value."""
        return self.asked_resolution or default_aim(self.problem)

    @property
    def bond(self) -> float:
        """The length of the longest bond, in µm."""
        return bond_length(self.embedding, self.spacing)

    @property
    def blockade(self) -> float:
        """The interaction V across the longest bond, in rad/µs."""
        return self.scales.blockade(self.spacing)

    @cached_property
    def target(self) -> Target:
        """The problem's weights, conflicts and couplings, on the embedding's vertices."""
        return Target.of(self.problem, self.embedding)

    @cached_property
    def layout(self) -> LogicalLayout:
        """The atoms' occupations for each state of the variables, and the ways to break chains."""
        return LogicalLayout(self.embedding)

    @cached_property
    def energy(self) -> Energy:
        """The model of these atoms' energy, in units of the longest bond and its interaction."""
        # The anchors, which come last, are extra atoms that stay excited to shift the others.
        points, anchors = np.split(self.positions / self.bond, [len(self.embedding)])
        # Pulser's rounding alone must not break the ties of a symmetric layout.
        exact = points_of(self.embedding)
        if not len(anchors) and largest_displacement(exact, points) < 1e-6:
            points = exact
        return Energy(self.target, self.layout, points, anchors)

    def estimated_error(self, detunings: Floats, scale: float) -> float:
        """Estimate the most energy by which a wrong readout can be favoured, in rad/µs.

        The detunings, and ``scale``, the energy of one unit of weight, are in rad/µs too.
        """
        unit = self.blockade
        return unit * self.energy.estimated_error(detunings / unit, scale / unit)

    def miss_bound(
        self, detunings: Floats, scale: float, outside: float = 0.0, factors: Floats | None = None
    ) -> float | None:
        """Return the most weight that the ground state can lose, or None if it cannot be proved.

        Energies are in rad/µs: ``scale`` is that of one unit of weight, and ``outside`` the most
        that the register's other repetitions of these atoms add. If distant parts of the layout
        have scales of their own, ``factors`` has each variable's as a multiple of ``scale``.
        """
        unit, energy = self.blockade, self.energy
        if factors is not None:
            # Each part's loss then counts with its factor, which is at least 1.
            target = energy.target
            couplings = {pair: c * factors[pair[0]] for pair, c in target.couplings.items()}
            target = replace(target, weights=target.weights * factors, couplings=couplings)
            energy = replace(energy, target=target)
        proof = Proof.of(energy, detunings / unit, outside / unit)
        return None if proof is None else proof.miss_bound(scale / unit)

    def has_vertex_weights(self, ideal: Floats, tolerance: float) -> bool:
        """Return whether the atoms' ``ideal`` weights add up to each vertex's weight.

        The tolerance is relative. Single atoms are not compared: gadgets' weights come from a
        linear program, whose ties another release may break differently, at the same gain for each
        vertex.
        """
        target = self.target
        # The matrix has each atom's change in occupation by vertex, and then by product of them.
        gains = (ideal[: len(self.embedding)] @ self.layout.coefficients)[: len(target)]
        least = 1e-3 * tolerance * target.largest_coefficient
        return np.allclose(gains, target.weights, rtol=tolerance, atol=least)


class Detunings(NamedTuple):
    """The drive, and one replica's atoms at its end. Energies are in rad/µs."""

    amplitude: float
    detuning: float
    ideal: Floats
    """Each atom's weight under a perfect blockade."""
    final: Floats
    """Each atom's detuning."""
    scale: float
    """The energy of one unit of a vertex's weight."""
    error: float
    """An estimate of the most energy by which a wrong readout can be favoured."""
    compensated: bool
    sensitivity: float | None = None
    """If distances carry the weights: the error of a weight for each µm of error in position."""
    scale_factors: Floats | None = None
    """If distant parts have scales of their own: each variable's, as a multiple of ``scale``."""


class Weighting(ABC):
    """A way to give atoms their weights. `encode` calls `arrange`, makes traps, then `weigh`."""

    name: str

    def arrange(self, replica: Replica) -> Replica:
        """Return the problem's atoms as they are, or with some moved or added."""
        return replica

    @abstractmethod
    def weigh(self, replica: Replica) -> Detunings:
        """Return the drive, and the detuning that gives each placed atom its weight."""

    def refits(self, replica: Replica, first: Detunings, time_limit: float) -> Iterator[Detunings]:
        """Yield other detunings to try if the ``first`` may miss the optimum; by default none.

        ``time_limit`` is the energy ħ/T that the longest sequence cannot resolve, in rad/µs.
        """
        return iter(())

    @abstractmethod
    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether a file's atom weights and final detunings belong to its problem."""

    def detuning_fault(
        self, replica: Replica, final: Floats, scale: float, stated_error: float
    ) -> str | None:
        """Return why the detunings in a saved encoding cannot be right, or None, as by default.

        ``final`` has each atom's detuning at the end, and ``scale`` is the energy of one unit of
        weight, in rad/µs. The file claims that the ground state loses at most ``stated_error``
        weight.
        """
        return None

    def position_fault(self, replica: Replica, stated_error: float) -> str | None:
        """Return why the positions in a saved encoding cannot be right, or None, as by default.

        The file claims that the ground state loses at most ``stated_error`` weight.
        """
        return None


class _LocalDetunings(Weighting):
    """A weighting that scales the ideal weights into the range of a detuning map."""

    departure_penalty: float
    """What compensation pays for each unit by which a detuning leaves its ideal weight."""

    @abstractmethod
    def ideal(self, replica: Replica) -> tuple[Floats, float]:
        """Return each atom's weight under a perfect blockade, and their unit.

        The unit is what an excited chain gains for each unit of its vertex's weight.
        """

    def weigh(self, replica: Replica) -> Detunings:
        """Return the drive and each atom's final detuning, which is in proportion to its weight.

        Offsets cancel the tails of the interaction, unless compensation is turned off. ``scale`` is
        the energy of one unit of weight, and ``least_depth`` the least by which the device can
        lower a detuning below the global one.
        """
        limits, blockade, target = replica.scales.limits, replica.blockade, replica.target
        ideal, ideal_per_weight = self.ideal(replica)
        equal_atoms = len(ideal) == len(target) and target.has_equal_weights
        amplitude, detuning = replica.scales.drive(replica.spacing, equal_atoms=equal_atoms)
        least_depth = _least_depth(replica)
        if least_depth > detuning / 2:
            raise InputError(
                f"A detuning of {detuning:.3g} rad/µs leaves {limits.device.name} no range for "
                f"local detunings. Set {option('detuning')} to at least {2 * least_depth:.3g} "
                "rad/µs."
            )
        offsets = _tail_offsets(replica) if replica.compensate else None

        # A device cannot apply a very weak local detuning. If one arises, all are made deeper.
        for top in (detuning, detuning - least_depth):
            if offsets is None:
                final, scale = ideal * top / ideal.max(), top / ideal.max()
            else:
                final, scale = _fit_detunings(
                    replica.energy, ideal, offsets, top / blockade, self.departure_penalty
                )
                final, scale = final * blockade, scale * blockade
            final = _rounded(final, detuning)
            if not ((final < detuning) & (final > detuning - least_depth + 10.0**-_DIGITS)).any():
                break

        scale *= ideal_per_weight
        error = replica.estimated_error(final, scale)
        return Detunings(amplitude, detuning, ideal, final, scale, error, replica.compensate)


class ChainWeighting(_LocalDetunings):
    """Each chain starts with its vertex's weight, and compensation reshapes it to gain scale."""

    name = "chain"
    departure_penalty = 0.001

    def ideal(self, replica: Replica) -> tuple[Floats, float]:
        """Return atom weights by which a chain gains its vertex's weight, and their ratio, 1."""
        return chain_weights(replica.embedding, replica.target.weights.tolist()), 1.0

    def refits(self, replica: Replica, first: Detunings, time_limit: float) -> Iterator[Detunings]:
        """Yield detunings that minimise the worst error in energy, starting from the ``first``.

        There are none if the tails stay uncompensated, or the rows of a gadget's truth table must
        tie. ``time_limit`` is the energy ħ/T that the device cannot resolve, in rad/µs.
        """
        if not replica.compensate or replica.target.ties is not None:
            return
        unit, detuning = replica.blockade, replica.scales.highest_detuning(replica.spacing)
        # The fit takes the global detuning, the weakest local one and ħ/T, in units of the blockade
        # V. It gives each atom's detuning, and the energy of one unit of weight.
        limits = detuning / unit, _least_depth(replica) / unit, time_limit / unit
        for final, scale in minimax_fits(replica.energy, first.final / unit, *limits):
            final = _rounded(final * unit, detuning)
            error = replica.estimated_error(final, scale * unit)
            yield first._replace(detuning=detuning, final=final, scale=scale * unit, error=error)

    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether a file's ``ideal`` weights of atoms add up to each vertex's weight."""
        return replica.has_vertex_weights(ideal, tolerance=1e-9)


class PaperWeighting(_LocalDetunings):
    """The paper's weights, for comparison. They are changed only where a break would gain."""

    name = "paper"
    departure_penalty = 2.0

    def ideal(self, replica: Replica) -> tuple[Floats, float]:
        """Return the gadgets' own atom weights (δ = 1), with a shift ε on one copy of each vertex.

        The shift is in proportion to the vertex's weight, and the second result is that ratio. A
        joint is a gadget or a negating atom. A copy is excited if its vertex is chosen.
        """
        embedding, heaviest = replica.embedding, replica.target.largest_coefficient
        ideal = np.zeros(len(embedding))
        for joint in embedding.joints:
            ideal[list(joint.atoms)] += joint.shape.weights
        for chain, weight in zip(embedding.chains, replica.target.weights, strict=True):
            lightest_copy = min(chain.copies, key=lambda copy: ideal[copy])
            ideal[lightest_copy] += LARGEST_SHIFT * weight / heaviest
        return ideal, LARGEST_SHIFT / heaviest

    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether the atoms' weights are those of Pan, Zhou, Lu and Liu's construction."""
        return np.allclose(ideal, self.ideal(replica)[0], rtol=1e-9, atol=0)


class UniformWeighting(Weighting):
    """All atoms share one detuning, and nothing cancels their tails."""

    name = "uniform"

    def weigh(self, replica: Replica) -> Detunings:
        """Return the global detuning for every atom, with the error that the tails leave."""
        check_no_zero_weights(replica)
        amplitude, detuning = replica.scales.drive(replica.spacing, equal_atoms=True)
        weight, size = replica.target.largest_coefficient, len(replica.embedding)
        # All vertices have this one weight. Next come the atoms' weights, their detunings, and the
        # energy of one unit of weight.
        ideal, final, scale = np.full(size, weight), np.full(size, detuning), detuning / weight
        error = replica.estimated_error(final, scale)
        return Detunings(amplitude, detuning, ideal, final, scale, error, compensated=False)

    def matches_problem(self, replica: Replica, ideal: Floats, final: Floats) -> bool:
        """Return whether all vertices and atoms have the same weight."""
        return len({*replica.target.weights, *ideal}) == 1


def _least_depth(replica: Replica) -> float:
    """Return the least by which the device can lower an atom's detuning, in rad/µs."""
    # The device limits a waveform's mean, which may be only this share of its final value.
    return replica.scales.limits.weakest_local_detuning / MEAN_LOCAL_DETUNING


def _rounded(final: Floats, detuning: float) -> Floats:
    """Return the atoms' ``final`` detunings, rounded in their distance below the global one."""
    return np.clip(detuning - np.round(detuning - final, _DIGITS), 0, detuning)


def check_no_zero_weights(replica: Replica) -> None:
    """Refuse a vertex of weight 0, whose atoms one shared detuning would excite all the same."""
    if not replica.target.weights.all():
        raise InputError(
            "The embedding has vertices that the problem leaves out, and only local detuning "
            "could keep them off. Make one with embed(problem), or leave it out."
        )


def chain_weights(embedding: Embedding, weights: Sequence[float]) -> Floats:
    """Return atom weights under which each chain gains its vertex's weight, but only if whole.

    A chain's copies, the atoms excited if its vertex is chosen, each weigh as much as the vertex.
    Each joint, a negating atom or a gadget between copies, adds the least that makes them agree.
    """
    # The chain of a vertex of weight 0 must still hold together, so only one copy weighs 0.
    lightest = min(weight for weight in weights if weight > 0)
    strengths = [weight or lightest for weight in weights]
    ideal = np.zeros(len(embedding))
    for chain, weight, strength in zip(embedding.chains, weights, strengths, strict=True):
        ideal[list(chain.copies)] = strength
        ideal[chain.copies[0]] = weight
    for joint in embedding.joints:
        # The conditions are linear, so any weights are a sum of cases with weights of 0 and 1.
        levels = sorted({0.0, *(strengths[vertex] for vertex in joint.vertices)})
        for below, level in pairwise(levels):
            heavy = tuple(strengths[vertex] >= level for vertex in joint.vertices)
            ideal[list(joint.atoms)] += (level - below) * _joint_weights(joint.shape, heavy)
    return ideal


@lru_cache(maxsize=2048)
def _joint_weights(shape: JointShape, heavy: tuple[bool, ...]) -> Floats:
    """Return the least weights to add to a joint whose ``heavy`` wires weigh 1, and others 0.

    A joint is a negating atom or a gadget, and a wire is the bit mask of one vertex's pins. A state
    is legal if each wire's pins agree. A linear program makes each legal state gain the weight of
    its fully excited wires, and no other state more. Its variables are what each atom gets added,
    and last the largest weight of an atom, which it keeps small above all.
    """
    size = len(shape.weights)
    table = best_by_pins(shape)
    legal = [best.state for pins, best in table.items() if shape.is_consistent(pins)]
    wires = [wire for wire, is_heavy in zip(shape.wires, heavy, strict=True) if is_heavy]

    def change(state: int) -> list[int]:
        """Return a gadget's occupations in a state, a bit mask, less those in the reference.

        The reference, ``table[0]``, is the heaviest state with no pin excited. The last 0 is for
        the linear program's extra variable, the largest weight.
        """
        return [(state >> i & 1) - (table[0].state >> i & 1) for i in range(size)] + [0]

    def allowed_gain(state: int) -> int:
        """Return the most that weights added to a gadget's atoms may give a state, a bit mask.

        A wire is the mask of one vertex's pins. In total it may gain 1 if all are excited, and else
        0. Each excited pin already weighs 1, so that is subtracted.
        """
        return sum((state & wire == wire) - (state & wire).bit_count() for wire in wires)

    states = saturated_states(shape)
    own_weight = [int(any(wire >> i & 1 for wire in wires)) for i in range(size)]
    below_largest = np.column_stack([np.eye(size), -np.ones(size)])
    found = linprog(
        c=[1] * size + [10 * size],
        A_ub=np.vstack([[change(state) for state in states], below_largest]),
        b_ub=[*map(allowed_gain, states), *np.negative(own_weight)],
        A_eq=[change(state) for state in legal],
        b_eq=[allowed_gain(state) for state in legal],
    )
    if not found.success:
        raise InputError('A gadget of this embedding has no chain weights. Use weighting="paper".')
    # The exact solution is made of simple fractions, so this removes the solver's noise.
    return np.array([float(Fraction(x).limit_denominator(1000)) for x in found.x[:size]])


def _fit_detunings(
    energy: Energy, ideal: Floats, offsets: Floats, top: float, departure_penalty: float
) -> tuple[Floats, float]:
    """Return detunings between 0 and ``top``, and the detuning of one unit of ideal weight.

    Each detuning is its scaled ideal weight, plus its offset for the tails, plus a departure. A
    linear program makes the scale as large as it can be, while the departures leave the energy of
    every legal state unchanged, and no break gains energy. A break makes the atoms of one vertex's
    chain disagree, and a legal state has none. All energies are in units of the blockade V.
    """
    layout, costs, unit = energy.layout, energy.break_costs, ideal / ideal.max()
    atoms, terms, breaks = len(ideal), len(layout.terms), len(costs)
    one, change, by_term = sparse.eye_array, layout.breaks.change, layout.coefficients.T

    def column(values: Floats) -> sparse.csr_array:
        """Return the values as a sparse matrix of one column."""
        return sparse.csr_array(values[:, None])

    # The columns are the scale, the departures up and down, and the violations of the conditions.
    # The rows keep detunings below the top and above 0, breaks costly, and legal states unchanged.
    blocks = [
        [column(unit), one(atoms), -one(atoms), None, None, None],
        [column(-unit), -one(atoms), one(atoms), None, None, None],
        [column(change @ unit), change, -change, -one(breaks) if breaks else None, None, None],
        [None, by_term, -by_term, sparse.csr_array((terms, breaks)), one(terms), -one(terms)],
    ]
    matrix, inequalities = sparse.block_array(blocks, format="csr"), 2 * atoms + breaks
    prices = np.repeat(
        [-1.0, departure_penalty, _VIOLATION_PENALTY], [1, 2 * atoms, breaks + 2 * terms]
    )
    found = linprog(
        prices,
        A_ub=matrix[:inequalities],
        b_ub=np.concatenate([top - offsets, offsets, costs - change @ offsets]),
        A_eq=matrix[inequalities:],
        b_eq=np.zeros(terms),
        bounds=[(_LEAST_SCALE * top, None)] + [(0, None)] * (len(prices) - 1),
    )
    if not found.success:
        raise RunError(
            f"The tails could not be compensated: {found.message} "
            f"{option('compensate', False)} leaves them as they are."
        )
    scale, up, down = found.x[0], found.x[1 : 1 + atoms], found.x[1 + atoms : 1 + 2 * atoms]
    return np.clip(scale * unit + offsets + up - down, 0, top), float(scale / ideal.max())


def _tail_offsets(replica: Replica) -> Floats:
    """Return the detuning that each atom needs to cancel the tails, in units of V.

    It starts as half of the atom's tails with all other atoms. The least change is added that
    cancels, for each term of the layout, the tails' linear part and the best linear fit to their
    quadratic part, the crosstalk. A term is a variable or a product of variables.
    """
    energy, by_term = replica.energy, replica.layout.coefficients.T
    if energy.target.ties is not None:
        trend = _trend_between_ties(energy, energy.target.ties)
    else:
        # The quick embedding must stay fast, so it gets no minimum number of sampled moves.
        least_samples = 0 if replica.embedding.method == "quick" else SAMPLES
        trend = _trend_across_moves(energy, sample_count(energy.target, least_samples))
    half = energy.tails.sum(axis=1) / 2
    missing = energy.tail_polynomial.linear + trend - by_term @ half
    return np.asarray(half + lsqr(by_term, missing, atol=1e-12, btol=1e-12)[0])


def _trend_across_moves(energy: Energy, samples: int) -> Floats:
    """Return a linear fit to the crosstalk, the quadratic part of the 1/r⁶ tails' energy.

    It has a coefficient for each variable or product of variables, and is fitted to the changes in
    energy over ``samples`` random moves. A move flips one variable of a state, and drops those in
    conflict with it. The fit starts from the mean field, and minimises a high power of the errors
    plus a ridge penalty.
    """
    drawn, tails = energy.target.draw_moves(samples, seed=0), energy.tail_polynomial
    starts, ends = energy.layout.term_values(drawn.starts), energy.layout.term_values(drawn.ends)
    moves = sparse.csr_array(starts - ends)
    guess = _mean_field_trend(energy)
    excess = (
        tails.crosstalk_of(starts) - tails.crosstalk_of(ends) - moves @ guess
    ) / _STRONGEST_TAIL

    def loss_and_gradient(shift: Floats) -> tuple[float, Floats]:
        """Return the loss of the linear fit with its coefficients shifted, and the gradient.

        The loss is the mean of a high power of the fit's error in the energy of each move from a
        state to a close one, plus a ridge penalty. ``excess`` has the errors before the shift.
        """
        # `moves` has a row for each move, with the change in each variable or product of them.
        errors = excess - moves @ shift
        # It does no harm if dropping a variable costs more than it should.
        errors[drawn.is_removal] = np.maximum(errors[drawn.is_removal], 0)
        slopes = errors ** (_LOSS_POWER - 1) / len(errors)
        return (
            float((slopes * errors).sum() + _RIDGE * (shift**2).sum()),
            2 * _RIDGE * shift - _LOSS_POWER * (slopes @ moves),
        )

    shift = minimize(loss_and_gradient, np.zeros_like(guess), jac=True, method="L-BFGS-B").x
    return np.asarray(guess + _STRONGEST_TAIL * shift.round(6))


def _trend_between_ties(energy: Energy, ties: States) -> Floats:
    """Return a linear fit to the tails' quadratic part that errs equally in all states that tie.

    ``ties`` are states that must have equal energies, such as a gadget's rows. The fit has an
    energy for each term (a variable or a product of variables). It is the mean field plus a
    least-squares correction.
    """
    values, guess = energy.layout.term_values(ties), _mean_field_trend(energy)
    excess = energy.tail_polynomial.crosstalk_of(values) - values @ guess
    shift = lsqr(values - values.mean(axis=0), excess - excess.mean(), atol=1e-12, btol=1e-12)[0]
    return np.asarray(guess + shift)


def _mean_field_trend(energy: Energy) -> Floats:
    """Return the mean field of the tails' quadratic part on each variable or product of them.

    ``crosstalk`` is the matrix of that part. Each of the others is taken to have the mean 1/2.
    """
    return np.asarray(energy.tail_polynomial.crosstalk.sum(axis=1) / 2)
