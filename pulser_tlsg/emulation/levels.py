"""The lowest levels of the atoms' Hamiltonian, by DMRG on several states at once.

`LevelSolver` solves one moment, and `spectrum_of` follows the levels along a sequence.

The states share the tensors of one matrix product, and differ only at the atom that is being
optimised (Dolgov, Khoromskij, Oseledets and Savostyanov's block tensor train). Each energy is a
Ritz value, so it can only lie above the true one. No state is ruled out by the blockade.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from pulser_tlsg.emulation.drives import (
    Floats,
    atom_drives,
    atom_positions,
    entangling_strengths,
    interactions,
    low_cutwidth_order,
    sample_channels,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.exact.ground_state import low_states
from pulser_tlsg.long_work import progress

# Several states that share one matrix product. Its tensors have the axes (left, 2, right), and the
# first one's left index picks the state. All the others have orthonormal rows.
BlockMPS: TypeAlias = list[Floats]

MAX_EXACT_ATOMS = 8
MAX_SWEEP_PAIRS = 6
MAX_DAVIDSON_STEPS = 4
# So many low basis states join the starting vectors of each Davidson run.
EXTRA_START_VECTORS = 2
# Weaker parts of the interaction across a cut are left out, as a share of the energy scale.
RELATIVE_COUPLING_CUTOFF = 1e-6


class ConvergenceLimits(NamedTuple):
    """The limits to which states are converged. Energies are shares of the largest Ω or |Δ|."""

    bond_dimension: int
    discarded_weight: float
    residual_norm: float
    energy_change: float  # the sweeps end once one moves no level by more


class DriveMoment(NamedTuple):
    """Each atom's |Ω| and Δ at one moment, in rad/µs. Phases do not move the levels."""

    amplitude: Floats
    detuning: Floats


class _Block(NamedTuple):
    """The atoms on one side of a cut, in the kept basis: their Hamiltonian and each one's n."""

    hamiltonian: Floats
    number_operators: Floats

    def projected(self, basis: Floats) -> _Block:
        """Return the block's Hamiltonian and number operators in the basis of these columns."""
        return _Block(basis.T @ self.hamiltonian @ basis, basis.T @ self.number_operators @ basis)


_EMPTY_BLOCK = _Block(np.zeros((1, 1)), np.zeros((0, 1, 1)))


class _CutInteraction(NamedTuple):
    """The interaction across a cut, as Σ_k (left_weights[k] · n)(right_weights[k] · n')."""

    left_weights: Floats
    right_weights: Floats


class _SweepOrder:
    """The atoms in the order of one direction of a sweep, and the interaction after each."""

    def __init__(self, couplings: Floats, order: NDArray[np.int64], scale: float) -> None:
        """Put the couplings in this order, and factor those across each cut by an SVD.

        Singular values that are negligible against the energy `scale` are dropped, so that the
        interaction between the two sides of a cut is a short sum of products.
        """
        self.order, self.couplings = order, couplings[np.ix_(order, order)]
        self._energy_scale, self._cut_interactions = scale, []
        for cut in range(1, len(order) + 1):
            # The far side's block lists its atoms from the far end.
            across = self.couplings[:cut, : cut - 1 : -1]
            left, singular_values, right = np.linalg.svd(across, full_matrices=False)
            kept = singular_values > RELATIVE_COUPLING_CUTOFF * scale
            left_weights = (left[:, kept] * singular_values[kept]).T
            self._cut_interactions.append(_CutInteraction(left_weights, right[kept]))

    def with_next_atom(self, block: _Block, drive: DriveMoment) -> _Block:
        """Return a DMRG block's Hamiltonian and number operators with the next atom added.

        The block holds the first atoms of this order, with one number operator for each. The new
        basis index is 2·(old index) + n, where n is 1 if the added atom is excited.
        """
        position, size = len(block.number_operators), len(block.hamiltonian)
        atom, identity = self.order[position], np.eye(size)
        repulsion = np.tensordot(self.couplings[position, :position], block.number_operators, 1)
        energy = np.empty((size, 2, size, 2))
        energy[:, 0, :, 0] = block.hamiltonian
        energy[:, 1, :, 1] = block.hamiltonian + repulsion - drive.detuning[atom] * identity
        energy[:, 0, :, 1] = energy[:, 1, :, 0] = drive.amplitude[atom] / 2 * identity
        numbers = np.zeros((position + 1, size, 2, size, 2))
        numbers[:position, :, 0, :, 0] = numbers[:position, :, 1, :, 1] = block.number_operators
        numbers[position, :, 1, :, 1] = identity
        return _Block(energy.reshape(2 * size, -1), numbers.reshape(position + 1, 2 * size, -1))

    def sweep(
        self,
        drive: DriveMoment,
        tensors: BlockMPS,
        ahead: list[_Block],
        count: int,
        limits: ConvergenceLimits,
    ) -> tuple[Floats, BlockMPS, list[_Block]]:
        """Do one single-site DMRG sweep, which optimises `count` states at each atom in turn.

        The tensors have the axes (left, 2, right), and the first one's left index picks the state.
        `ahead` has the environments of the atoms still to come, the largest last. Return the lowest
        energies met, and the new tensors and environments, mirrored for the opposite sweep.
        """
        states, behind, finished_tensors = tensors[0], [_EMPTY_BLOCK], []
        lowest, residual = np.full(count, np.inf), limits.residual_norm * self._energy_scale
        for position, cut in enumerate(self._cut_interactions):
            left = self.with_next_atom(behind[-1], drive)
            right = ahead[-1 - position]
            energies, states = _lowest_states(left, right, cut, states, count, residual)
            lowest = np.minimum(lowest, energies)
            if position + 1 < len(tensors):
                basis = _kept_basis(states, limits)
                behind.append(left.projected(basis))
                finished_tensors.append(basis.reshape(-1, 2, basis.shape[1]).transpose(2, 1, 0))
                # Move the states on to the next atom.
                following = tensors[position + 1]
                states = basis.T @ states @ following.reshape(len(following), -1)
                states = states.reshape(count, -1, following.shape[2])
        last_tensor = states.reshape(count, -1, 2).transpose(0, 2, 1)
        return lowest, [last_tensor, *finished_tensors[::-1]], behind


class LevelSolver:
    """A DMRG solver for the lowest levels of some atoms under any drive, from trial states."""

    def __init__(self, couplings: Floats, scale: float) -> None:
        """Order the atoms for a matrix product state, and prepare the sweeps in both directions.

        `scale` is the drive's largest |Ω| or |Δ| in rad/µs, to which tolerances are relative.
        """
        order = low_cutwidth_order(entangling_strengths(couplings, scale))
        self._forward = _SweepOrder(couplings, order, scale)
        self._backward = _SweepOrder(couplings, order[::-1], scale)
        self._order, self._energy_scale = order, scale

    def product_states(self, bitstrings: Iterable[str]) -> list[BlockMPS]:
        """Return each bitstring, given in register order, as a matrix product state."""
        # kets[n] is the tensor of an atom with the occupation n, with the axes (left, 2, right).
        kets = np.eye(2).reshape(2, 1, 2, 1)
        return [[kets[int(bits[atom])] for atom in self._order] for bits in bitstrings]

    def solve(
        self, drive: DriveMoment, starts: Sequence[BlockMPS], count: int, limits: ConvergenceLimits
    ) -> tuple[Floats, BlockMPS]:
        """Return the `count` lowest energies in rad/µs under a drive, and their states, by DMRG.

        `starts` are the trial states, at least `count` in all. Sweeps run forth and back until the
        energies settle. A few atoms are diagonalised exactly instead. That needs no trial states,
        so the first of `starts` is then returned as a placeholder for the states.
        """
        if len(self._order) <= MAX_EXACT_ATOMS:
            block = _EMPTY_BLOCK
            for _ in self._order:
                block = self._forward.with_next_atom(block, drive)
            return np.asarray(np.linalg.eigvalsh(block.hamiltonian)[:count], float), starts[0]
        tensors, blocks = _merge_trial_states(starts), [_EMPTY_BLOCK]
        # Build the environments to the right of each atom, from the far end.
        for tensor in tensors[:0:-1]:
            basis = tensor.transpose(2, 1, 0).reshape(-1, len(tensor))
            blocks.append(self._backward.with_next_atom(blocks[-1], drive).projected(basis))
        for _ in range(MAX_SWEEP_PAIRS):
            earlier, tensors, blocks = self._forward.sweep(drive, tensors, blocks, count, limits)
            energies, tensors, blocks = self._backward.sweep(drive, tensors, blocks, count, limits)
            if np.abs(earlier - energies).max() <= limits.energy_change * self._energy_scale:
                break
        return energies, tensors


def _merge_trial_states(starts: Sequence[BlockMPS]) -> BlockMPS:
    """Return the tensors of one matrix product state that spans all these trial states.

    Tensors have the axes (left, 2, right), and the first one's left index picks the state. The
    starts' tensors are stacked and orthonormalised from the right. ``links[k]`` expresses the bond
    of start k in the merged basis.
    """
    if len(starts) == 1:
        return list(starts[0])
    tensors, links = [], [np.ones((1, 1))] * len(starts)
    for position in reversed(range(len(starts[0]))):
        parts = [start[position] @ link for start, link in zip(starts, links, strict=True)]
        parts = [part.reshape(len(part), -1) for part in parts]
        rows = _orthonormal(np.concatenate(parts))
        links = [part @ rows.T for part in parts]
        tensors.append(rows.reshape(len(rows), 2, -1))
    return tensors[::-1]


def _kept_basis(states: Floats, limits: ConvergenceLimits) -> Floats:
    """Return the leading eigenvectors of the states' mean left density matrix, as columns.

    `states` has the axes (state, left, right). Enough are kept to meet the discarded weight, and at
    least one for each state, up to the bond dimension.
    """
    rows = states.transpose(1, 0, 2).reshape(states.shape[1], -1)
    weights, vectors = np.linalg.eigh(rows @ rows.T / len(states))
    needed = int((weights.cumsum() > limits.discarded_weight).sum())
    return vectors[:, -min(max(needed, len(states)), limits.bond_dimension) :]


def _lowest_states(
    left: _Block,
    right: _Block,
    cut: _CutInteraction,
    guesses: Floats,
    count: int,
    residual: float,
) -> tuple[Floats, Floats]:
    """Return the `count` lowest energies and states of DMRG's superblock of two blocks.

    The states and their `guesses` have the axes (state, left, right). Each term of the interaction
    across the `cut` is a product of two weighted sums of number operators, one in each block.
    `residual` is the norm at which a state has converged.
    """
    # In the blocks' own eigenstates only their interaction is off the diagonal.
    left_energies, left_basis = np.linalg.eigh(left.hamiltonian)
    right_energies, right_basis = np.linalg.eigh(right.hamiltonian)
    left_terms = np.tensordot(cut.left_weights, left.number_operators, 1)
    right_terms = np.tensordot(cut.right_weights, right.number_operators, 1)
    left_terms = left_basis.T @ left_terms @ left_basis
    right_terms = right_basis.T @ right_terms @ right_basis
    uncoupled, term_count = left_energies[:, None] + right_energies, len(left_terms)
    height, width = uncoupled.shape
    diagonal = uncoupled + left_terms.diagonal(0, 1, 2).T @ right_terms.diagonal(0, 1, 2)
    # Lay each block's operators side by side, so that two matrix products apply all terms.
    left_terms = left_terms.transpose(1, 2, 0).reshape(height, height * term_count)
    right_terms = right_terms.transpose(1, 0, 2).reshape(width, term_count * width)
    apply = partial(_apply_superblock, uncoupled, left_terms, right_terms)
    starts = (left_basis.T @ guesses @ right_basis).reshape(len(guesses), -1)
    energies, rows = _davidson(apply, diagonal.ravel(), starts, count, residual)
    return energies, left_basis @ rows.reshape(count, height, width) @ right_basis.T


def _apply_superblock(
    uncoupled_energies: Floats, left_terms: Floats, right_terms: Floats, rows: Floats
) -> Floats:
    """Return the Hamiltonian of two DMRG blocks times each row, a flattened (left, right) state.

    It is the blocks' own energies plus a sum of products, of an operator on each block. A block's
    operators are laid side by side, so that two matrix products apply and sum all terms.
    """
    width = len(right_terms)
    halfway = (rows.reshape(-1, width) @ right_terms).reshape(len(rows), left_terms.shape[1], width)
    interaction = (left_terms @ halfway).reshape(len(rows), -1)
    return np.asarray(interaction + rows * uncoupled_energies.ravel())


def _davidson(
    apply: Callable[[Floats], Floats], diagonal: Floats, starts: Floats, count: int, residual: float
) -> tuple[Floats, Floats]:
    """Return the lowest eigenvalues and eigenvectors after a few steps of block Davidson.

    Vectors are rows. `apply` multiplies them by the matrix, whose `diagonal` is the preconditioner.
    The search begins at `starts`, and ends early once no residual's norm exceeds `residual`.
    """
    # A level that has newly crossed into the lowest `count` may have no overlap with the `starts`.
    # So among the basis states of low energy, those with the least overlap join the starts.
    low = np.argsort(diagonal, kind="stable")[: 2 * count]
    least_covered = np.argsort((starts[:, low] ** 2).sum(axis=0), kind="stable")
    missing = low[least_covered[:EXTRA_START_VECTORS]]
    fresh = np.zeros((len(missing), len(diagonal)))
    fresh[np.arange(len(missing)), missing] = 1
    basis = _orthonormal(np.concatenate([starts, fresh]))
    images = apply(basis)
    for step in range(MAX_DAVIDSON_STEPS + 1):
        energies, coefficients = np.linalg.eigh(basis @ images.T)
        energies, coefficients = energies[:count], coefficients[:, :count].T
        rows = coefficients @ basis
        residuals = coefficients @ images - energies[:, None] * rows
        unconverged = np.einsum("ij,ij->i", residuals, residuals) > residual**2
        if step == MAX_DAVIDSON_STEPS or not unconverged.any():
            break
        # A floor keeps the preconditioner positive and finite where the diagonal nears a level. It
        # is on the scale of the levels' spacing, so that no single basis state dominates.
        min_denominator = max(energies[-1] - energies[0], diagonal[low[0]] - energies[0], residual)
        corrections = residuals[unconverged] / np.maximum(
            diagonal - energies[unconverged, None], min_denominator
        )
        corrections /= np.linalg.norm(corrections, axis=1, keepdims=True)
        corrections = _orthonormal(corrections - corrections @ basis.T @ basis)
        if not len(corrections):
            break
        basis = np.concatenate([basis, corrections])
        images = np.concatenate([images, apply(corrections)])
    return energies, rows


def _orthonormal(rows: Floats) -> Floats:
    """Return orthonormal rows that span these, without the directions of negligible weight.

    The given rows must have norms of at most about 1, since the threshold on the weight is
    absolute. Normalising a direction below it would mostly magnify rounding errors.
    """
    weights, vectors = np.linalg.eigh(rows @ rows.T)
    kept = weights > 1e-6
    return np.asarray((vectors[:, kept] / np.sqrt(weights[kept])).T @ rows)


MAX_LEVELS = 32
_DEFAULT_LEVELS = 6
_MAX_ATOMS = 100
_ROUGH_PASS_LEVELS, _ROUGH_PASS_STRIDE = 3, 2
_ROUGH_PASS_LIMITS = ConvergenceLimits(
    bond_dimension=12, discarded_weight=1e-4, residual_norm=3e-3, energy_change=3e-3
)
_MAX_TIMES_PER_MINIMUM = 8


class Gap(NamedTuple):
    """A level's minimum distance from the ground state in rad/µs, and its time in ns."""

    size: float
    time: int


@dataclass(frozen=True)
class Spectrum:
    """The lowest levels in rad/µs, with a row for each time in ns. See `Diagnosis` for the rest."""

    times: NDArray[np.int64]
    levels: Floats
    optimal_levels: int | None
    least_gap: Gap
    least_wrong_gap: Gap | None
    error: float


def spectrum_of(
    sequence: pulser.Sequence[Any],
    times: NDArray[np.int64],
    count: int | None,
    count_optima: Callable[[list[str]], int | None],
) -> Spectrum:
    """Return ``count`` energy levels of a sequence at these times in ns, and near its least gaps.

    ``count_optima`` is given the lowest bitstrings at the end of the drive, in order of energy. It
    returns how many of them decode to optimal solutions before the first that does not, or None if
    that is unknown. Without a ``count``, enough levels are found to include that non-optimal one.
    """
    atoms = len(sequence.register.qubit_ids)
    if atoms > _MAX_ATOMS:
        raise InputError(
            f"Levels are found for at most {_MAX_ATOMS} atoms, but there are {atoms}. "
            f"{option('levels', 0)} leaves them out."
        )
    tracker = _LevelTracker(sequence)
    final_states = tracker.lowest_bitstrings(tracker.drive_end, MAX_LEVELS)
    optimal_levels = count_optima(final_states)
    if count is None:
        # Include the first level that does not end in an optimum, and one above it, if known.
        past_optima = optimal_levels + 2 if optimal_levels and optimal_levels < MAX_LEVELS else 0
        count = min(max(_DEFAULT_LEVELS, past_optima), MAX_LEVELS)
    count = min(count, 2**atoms)
    # The gaps that matter are to the first excited level, and to the first that ends non-optimal.
    gap_levels = [1, optimal_levels] if optimal_levels and 1 < optimal_levels < count else [1]
    # The matrices are small, and one thread gives the same bytes under any load.
    with threadpool_limits(1), progress("Finding the levels", len(times)) as advance:
        tracker.solve_all(times.tolist(), final_states, count, advance)
        for level in gap_levels:
            tracker.refine_minimum_gap(level)
        gaps = [tracker.minimum_gap(level) for level in gap_levels]
        error = max(map(tracker.gap_error, (gap.time for gap in gaps), gap_levels))
    solved_times = sorted(tracker.energies_by_time)
    levels = np.array([tracker.energies_by_time[time] for time in solved_times])
    gap_to_non_optimal = gaps[-1] if gap_levels[-1] == optimal_levels else None
    return Spectrum(
        np.array(solved_times), levels, optimal_levels, gaps[0], gap_to_non_optimal, error
    )


class _LevelTracker:
    """The Hamiltonian of a sequence, and its lowest levels at the times solved so far."""

    def __init__(self, sequence: pulser.Sequence[Any]) -> None:
        """Sample each atom's drive every ns, and find the times between which Ω is on.

        Ω must be on at some time. `drive_start` and `drive_end` are the times in ns just before and
        just after the drive, so `drive_start` is −1 if the first sample is already driven.
        """
        rabi, self._detuning = atom_drives(sample_channels(sequence), sequence.register)
        self._amplitude, self._sequence = np.abs(rabi), sequence
        driven = np.flatnonzero(rabi.any(axis=1))
        # Nothing moves the atoms outside the drive, so no gap there matters.
        self.drive_start, self.drive_end = int(driven[0]) - 1, int(driven[-1]) + 1
        # A final ramp reaches Ω = 0 in its last sample, which lasts 1 ns. The drive then counts as
        # lasting to the sequence's end, so that the levels at that time are not left out.
        if self.drive_end == len(rabi) - 1:
            self.drive_end = len(rabi)
        energy_scale = max(self._amplitude.max(), np.abs(self._detuning).max())
        self._solver = LevelSolver(interactions(sequence), float(energy_scale))
        self.energies_by_time: dict[int, Floats] = {}
        self._states_by_time: dict[int, BlockMPS] = {}

    def lowest_bitstrings(self, time: int, count: int) -> list[str]:
        """Return up to ``count + 1`` lowest bitstrings of the Hamiltonian at a time, with Ω = 0.

        If the search's budget ends before they are proved lowest, they are the lowest it found.
        """
        positions = atom_positions(self._sequence.register)
        c6, states = self._sequence.device.interaction_coeff, []
        for low in low_states(positions, c6, self._drive_at(time).detuning):
            states = low.bits[: count + 1]
            # Each list is longer than the last, and has every state below the energy `horizon`.
            if len(states) > count and low.energies[count] <= low.horizon:
                break
        if not states:
            raise InputError(
                f"The lowest states of these {len(positions)} atoms are past the exact solver's "
                f"budget, so their levels are unknown. {option('levels', 0)} leaves them out."
            )
        return states

    def solve_all(
        self,
        times: list[int],
        final_states: list[str],
        count: int,
        advance: Callable[[float], None],
    ) -> None:
        """Find and keep ``count`` levels at each time, going backwards from the final bitstrings.

        Each solve starts from the states that were found last, and past a sharp level crossing it
        can get stuck in those. So a rough pass first runs forwards, and its states serve as further
        trial states. ``advance`` reports the progress.
        """
        forward: dict[int, BlockMPS] = {}
        starts = self._solver.product_states(self.lowest_bitstrings(0, _ROUGH_PASS_LEVELS))
        for time in times[::_ROUGH_PASS_STRIDE]:
            _, forward[time] = self._solver.solve(
                self._drive_at(time), starts, min(_ROUGH_PASS_LEVELS, count), _ROUGH_PASS_LIMITS
            )
            starts = [forward[time]]
        starts = self._solver.product_states(final_states)
        for time in reversed(times):
            rough_states = [forward[time]] if time in forward else []
            self._solve_and_keep(time, [*starts, *rough_states], count)
            starts = [self._states_by_time[time]]
            advance(1)

    def refine_minimum_gap(self, level: int) -> None:
        """Locate a level's least gap to the ground state more closely, by Brent's method.

        The search runs between the solved times on either side of the least gap so far. Each time
        that it tries is solved and added to `energies_by_time`, so its own result is not needed.
        """
        times, minimum = self._driven_times(), self.minimum_gap(level)
        index = times.index(minimum.time)
        if not 0 < index < len(times) - 1:
            return
        count = len(self.energies_by_time[minimum.time])
        squared_gap = partial(self._squared_gap, level=level, count=count)
        bracket = times[index - 1 : index + 2]
        # Brent's method needs both ends of the bracket to lie strictly above its middle.
        if min(map(squared_gap, bracket[::2])) > minimum.size**2:
            # xtol is relative to the time, so this is a precision of 1 ns.
            options = {"maxiter": _MAX_TIMES_PER_MINIMUM, "xtol": 1 / minimum.time}
            minimize_scalar(squared_gap, bracket=bracket, method="brent", options=options)

    def _squared_gap(self, moment: float, level: int, count: int) -> float:
        """Return the squared gap to a level at a time in ns: a parabola at an avoided crossing.

        At a new time, ``count`` levels are first solved and kept, starting from the states at the
        solved times on either side.
        """
        if (time := round(moment)) not in self.energies_by_time:
            solved = sorted(self.energies_by_time)
            after = int(np.searchsorted(solved, time))
            starts = [self._states_by_time[near] for near in solved[after - 1 : after + 1]]
            self._solve_and_keep(time, starts, count)
        return self._gap(time, level) ** 2

    def minimum_gap(self, level: int) -> Gap:
        """Return the smallest gap from the ground state to a level, among the solved times."""
        return min(Gap(self._gap(time, level), time) for time in self._driven_times())

    def gap_error(self, time: int, level: int) -> float:
        """Estimate the error of the gaps up to a level, as twice their shift in a finer solve.

        That solve has 1.5 times the bond dimension, and a tenth of each tolerance.
        """
        energies = self.energies_by_time[time]
        count, trial_states = len(energies), [self._states_by_time[time]]
        bond_dimension, *tolerances = _limits_for_levels(count)
        finer = ConvergenceLimits(3 * bond_dimension // 2, *(each / 10 for each in tolerances))
        refined, _ = self._solver.solve(self._drive_at(time), trial_states, count, finer)
        # A shift of all levels changes no gap, so only the spread of the shifts counts.
        return 2 * float(np.ptp((refined - energies)[: level + 1]))

    def _solve_and_keep(self, time: int, starts: list[BlockMPS], count: int) -> None:
        """Find and keep ``count`` energy levels and their states at a time, from trial states."""
        self.energies_by_time[time], self._states_by_time[time] = self._solver.solve(
            self._drive_at(time), starts, count, _limits_for_levels(count)
        )

    def _drive_at(self, time: int) -> DriveMoment:
        """Return each atom's |Ω| and Δ at a time in ns."""
        sample = min(time, len(self._amplitude) - 1)
        return DriveMoment(self._amplitude[sample], self._detuning[sample])

    def _gap(self, time: int, level: int) -> float:
        """Return a level's energy above the ground state, at a time that has been solved."""
        return max(float(self.energies_by_time[time][level] - self.energies_by_time[time][0]), 0.0)

    def _driven_times(self) -> list[int]:
        """Return the solved times at which Ω is on, or all of them if there is none."""
        times = sorted(self.energies_by_time)
        return [time for time in times if self.drive_start <= time <= self.drive_end] or times


def _limits_for_levels(count: int) -> ConvergenceLimits:
    """Return DMRG's bond dimension and tolerances for finding this many levels at once.

    The levels share one matrix product state, so its bonds grow with their number. The values are
    an empirical balance of time and accuracy, and the error that they leave is estimated later.
    The residual and the energy change are fractions of the drive's largest Ω or |Δ|.
    """
    return ConvergenceLimits(
        bond_dimension=16 + 2 * count, discarded_weight=1e-6, residual_norm=1e-3, energy_change=3e-4
    )
