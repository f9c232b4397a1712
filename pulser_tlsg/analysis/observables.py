"""The quantities that `diagnose` follows along an anneal: the lowest levels, and the readouts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.backend import AggregationMethod, Observable
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from pulser_tlsg.analysis.readout import Reader, Rows, as_rows
from pulser_tlsg.analysis.success import Threshold
from pulser_tlsg.emulation import drives
from pulser_tlsg.emulation.fast.state import (
    FastState,
    VectorState,
    masks_of,
    occupations,
    probabilities,
)
from pulser_tlsg.emulation.levels import BlockMPS, Convergence, DriveMoment, Floats, LevelSolver
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.exact.ground_state import low_states
from pulser_tlsg.long_work import progress

MAX_LEVELS = 32
_DEFAULT_LEVELS = 6
_MAX_ATOMS = 100
# The rough forward pass finds this many levels, at every second time.
_FORWARD_LEVELS, _FORWARD_STRIDE = 3, 2
_FORWARD_CONVERGENCE = Convergence(12, 1e-4, 3e-3, 3e-3)
# At most this many times are added around each minimum gap.
_MAX_REFINEMENTS = 8

_DRAWS, _FINAL_DRAWS = 10_000, 100_000
_MAX_READOUTS, _MIN_PROBABILITY = 1 << 14, 1e-12
_MAX_BITSTRINGS = 1 << 16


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
    reader: Reader,
    sequence: pulser.Sequence[Any],
    threshold: Threshold | None,
    times: NDArray[np.int64],
    count: int | None,
) -> Spectrum:
    """Return ``count`` levels of one replica at these times, and at more around the minimum gaps.

    Without a count, it takes enough levels to pass those that end as optima.
    """
    if reader.size > _MAX_ATOMS:
        raise InputError(
            f"Levels are found for at most {_MAX_ATOMS} atoms, but there are {reader.size}. "
            f"{option('levels', 0)} leaves them out."
        )
    tracker = _LevelTracker(sequence)
    final_states = tracker.classical_states(tracker.drive_end, MAX_LEVELS)
    optimal = None if threshold is None else _count_leading_optima(reader, threshold, final_states)
    if count is None:
        past_optima = optimal + 2 if optimal and optimal < MAX_LEVELS else 0
        count = min(max(_DEFAULT_LEVELS, past_optima), MAX_LEVELS)
    count = min(count, 2**reader.size)
    # The gaps that matter are to the first excited level, and to the first that ends wrong.
    gap_levels = [1, optimal] if optimal and 1 < optimal < count else [1]
    # The matrices are small, and one thread gives the same bytes under any load.
    with threadpool_limits(1), progress("Finding the levels", len(times)) as advance:
        tracker.solve_all(times.tolist(), final_states, count, advance)
        for level in gap_levels:
            tracker.refine_minimum_gap(level)
        gaps = [tracker.minimum_gap(level) for level in gap_levels]
        error = max(map(tracker.gap_error, (gap.time for gap in gaps), gap_levels))
    solved_times = sorted(tracker.energies)
    levels = np.array([tracker.energies[time] for time in solved_times])
    wrong_gap = gaps[-1] if gap_levels[-1] == optimal else None
    return Spectrum(np.array(solved_times), levels, optimal, gaps[0], wrong_gap, error)


def _count_leading_optima(reader: Reader, threshold: Threshold, states: list[str]) -> int | None:
    """Return how many of the states read as optima before one does not, or None if all do."""
    readouts = reader.interpret(reader.raw(as_rows(states)))
    for index, readout in enumerate(readouts):
        if not threshold.reached_by(readout.value, readout.solution):
            return index
    return None


class _LevelTracker:
    """The Hamiltonian of a sequence, and its lowest levels at the times solved so far."""

    def __init__(self, sequence: pulser.Sequence[Any]) -> None:
        rabi, self._detuning = drives.atom_drives(
            drives.sample_channels(sequence), sequence.register
        )
        self._amplitude, self._sequence = np.abs(rabi), sequence
        driven = np.flatnonzero(rabi.any(axis=1))
        # Nothing moves the atoms outside the drive, so no gap there matters.
        self.drive_start, self.drive_end = int(driven[0]) - 1, int(driven[-1]) + 1
        if self.drive_end == len(rabi) - 1:
            self.drive_end += 1  # The last sample stands for the end of the sequence.
        scale = max(self._amplitude.max(), np.abs(self._detuning).max())
        self._solver = LevelSolver(drives.interactions(sequence), float(scale))
        self.energies: dict[int, Floats] = {}
        self._states: dict[int, BlockMPS] = {}

    def classical_states(self, time: int, count: int) -> list[str]:
        """Return up to ``count + 1`` lowest bitstrings of the Hamiltonian at a time, with Ω = 0."""
        positions = drives.atom_positions(self._sequence.register)
        c6, states = self._sequence.device.interaction_coeff, []
        for low in low_states(positions, c6, self._drive_at(time).detuning):
            states = low.bits[: count + 1]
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
        """Find ``count`` levels at each time, going backwards from the final bitstrings.

        Each time starts from the states of the one before, and past a sharp crossing the solver
        can get stuck in those. So a rough pass first runs forwards, and its states are added.
        """
        forward: dict[int, BlockMPS] = {}
        starts = self._solver.product_states(self.classical_states(0, _FORWARD_LEVELS))
        for time in times[::_FORWARD_STRIDE]:
            _, forward[time] = self._solver.solve(
                self._drive_at(time), starts, min(_FORWARD_LEVELS, count), _FORWARD_CONVERGENCE
            )
            starts = [forward[time]]
        starts = self._solver.product_states(final_states)
        for time in reversed(times):
            self._solve(time, [*starts, forward[time]] if time in forward else starts, count)
            starts = [self._states[time]]
            advance(1)

    def refine_minimum_gap(self, level: int) -> None:
        """Solve more times around the minimum gap to a level, by Brent's method."""
        times, minimum = self._driven_times(), self.minimum_gap(level)
        index = times.index(minimum.time)
        if not 0 < index < len(times) - 1:
            return

        def squared_gap(moment: float) -> float:
            # At an avoided crossing this is a parabola, however sharp the crossing is.
            if (time := round(moment)) not in self.energies:
                solved = sorted(self.energies)
                after = int(np.searchsorted(solved, time))
                starts = [self._states[near] for near in solved[after - 1 : after + 1]]
                self._solve(time, starts, len(self.energies[minimum.time]))
            return self._gap(time, level) ** 2

        bracket = times[index - 1 : index + 2]
        if min(map(squared_gap, bracket[::2])) > minimum.size**2:
            limits = {"maxiter": _MAX_REFINEMENTS, "xtol": 1 / minimum.time}
            minimize_scalar(squared_gap, bracket=bracket, method="brent", options=limits)

    def minimum_gap(self, level: int) -> Gap:
        """Return the smallest gap from the ground state to a level, among the solved times."""
        return min(Gap(self._gap(time, level), time) for time in self._driven_times())

    def gap_error(self, time: int, level: int) -> float:
        """Estimate the error of the gaps up to a level, as twice their shift in a finer solve."""
        energies = self.energies[time]
        count, default = len(energies), _convergence_for(len(energies))
        finer = Convergence(3 * default.bond_dimension // 2, *(part / 10 for part in default[1:]))
        refined, _ = self._solver.solve(self._drive_at(time), [self._states[time]], count, finer)
        return 2 * float(np.ptp((refined - energies)[: level + 1]))

    def _solve(self, time: int, starts: list[BlockMPS], count: int) -> None:
        """Find and keep ``count`` levels and their states at a time, from these trial states."""
        self.energies[time], self._states[time] = self._solver.solve(
            self._drive_at(time), starts, count, _convergence_for(count)
        )

    def _drive_at(self, time: int) -> DriveMoment:
        sample = min(time, len(self._amplitude) - 1)
        return DriveMoment(self._amplitude[sample], self._detuning[sample])

    def _gap(self, time: int, level: int) -> float:
        return max(float(self.energies[time][level] - self.energies[time][0]), 0.0)

    def _driven_times(self) -> list[int]:
        """Return the solved times at which Ω is on, or all of them if there is none."""
        times = sorted(self.energies)
        return [time for time in times if self.drive_start <= time <= self.drive_end] or times


def _convergence_for(count: int) -> Convergence:
    """Return the solver's bond dimension and tolerances for this many levels."""
    return Convergence(16 + 2 * count, 1e-6, 1e-3, 3e-4)


class Snapshot(NamedTuple):
    """The probability of each readout, and each atom's occupation, in the state at one time."""

    codes: NDArray[Any]
    """The readouts as integers, with a bit for each vertex that is set if it is chosen."""
    probabilities: Floats
    variances: Floats
    """The variances of the probabilities, which are zero unless those are sampled."""
    left_out: float
    """The probability of the readouts that were too many and too rare to keep."""
    occupations: Floats
    bitstrings: tuple[Rows, Floats] | None
    """The likeliest bitstrings with their probabilities, for the final state only."""


class ReadoutProbabilities(Observable):
    """An observable that keeps a `Snapshot` of each state, since the states may be large."""

    def __init__(self, reader: Reader, times: Floats, seed: int) -> None:
        skip = AggregationMethod.SKIP
        super().__init__(evaluation_times=times.tolist(), default_aggregation_method=skip)
        self._reader, self._seed = reader, seed
        self._full_basis_codes: tuple[NDArray[Any], NDArray[np.intp]] | None = None

    @property
    def _base_tag(self) -> str:
        return "readouts"

    def __call__(self, config: Any, t: float, state: Any, hamiltonian: Any, result: Any) -> None:
        # Pulser does not pass the time on to `apply`.
        self._is_final = t == 1
        super().__call__(config, t, state, hamiltonian, result)

    def apply(self, *, state: Any, **context: Any) -> Snapshot:
        return self.snapshot_of(state, self._is_final)

    def snapshot_of(self, state: FastState, is_final: bool) -> Snapshot:
        """Return a state's snapshot. The final state gets more draws, and keeps its bitstrings."""
        bitstrings = None
        if isinstance(state, VectorState) and len(state.masks) == 1 << state.n_qudits:
            weights = probabilities(state.amplitudes)
            weights, variances = weights / weights.sum(), np.zeros(len(weights))
            codes, code_index = self._codes_of_full_basis(state)
            if is_final:
                top = np.argsort(-weights, kind="stable")[:_MAX_BITSTRINGS]
                bitstrings = occupations(state.masks[top], state.n_qudits) > 0, weights[top]
        else:
            bits, weights, variances = self._sample(state, _FINAL_DRAWS if is_final else _DRAWS)
            chosen = self._reader.raw(bits).astype(np.uint8)
            codes, code_index = np.unique(masks_of(chosen), return_inverse=True)
            bitstrings = (bits, weights) if is_final else None
        totals = np.bincount(code_index, weights).astype(float)
        variances = np.bincount(code_index, variances).astype(float)
        kept = np.argsort(-totals, kind="stable")[:_MAX_READOUTS]
        kept = kept[totals[kept] > _MIN_PROBABILITY]
        left_out = max(float(totals.sum() - totals[kept].sum()), 0.0)
        excited = state.correlations.diagonal().copy()
        return Snapshot(codes[kept], totals[kept], variances[kept], left_out, excited, bitstrings)

    def _codes_of_full_basis(self, state: VectorState) -> tuple[NDArray[Any], NDArray[np.intp]]:
        """Return the distinct readouts of all 2ⁿ bitstrings, and each bitstring's index in them."""
        if self._full_basis_codes is None:
            codes, last = np.zeros_like(state.masks), state.n_qudits - 1
            for chain in self._reader.readout_chains:
                on, off = (sum(1 << last - atom for atom in atoms) for atoms in chain)
                codes = 2 * codes + (state.masks & (on | off) == on)
            self._full_basis_codes = np.unique(codes, return_inverse=True)
        return self._full_basis_codes

    def _sample(self, state: FastState, draws: int) -> tuple[Rows, Floats, Floats]:
        """Return drawn bitstrings, weights that sum to any readout's probability, and variances.

        A matrix product state has too many bitstrings to list. Each one that is drawn counts with
        its exact probability, over its chance of being drawn at all (Horvitz and Thompson). That
        chance is 1 for all but the rarest, so little sampling noise is left.
        """
        drawn = np.ascontiguousarray(state.draw(draws, np.random.default_rng(self._seed)))
        bits = np.unique(drawn.view(f"V{drawn.shape[1]}")).view(np.uint8)
        bits = bits.reshape(-1, drawn.shape[1])
        exact = probabilities(state.amplitudes_of(bits)).clip(1e-300, 1 - 1e-16)
        inclusion = -np.expm1(draws * np.log1p(-exact))
        weights = exact / inclusion
        weights /= weights.sum()
        return bits > 0, weights, weights**2 * (1 - inclusion)
