"""Plan an emulation: its independent groups of atoms, their settings, and their refinement.

An error is the total variation distance of the bitstrings' distribution from the exact one. It is
estimated from how far the last refinement moved the distribution. A matrix product state is refined
by levels of accuracy, each with a shorter time step and less truncation than the last.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from pulser.sampler import SequenceSamples
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pulser_tlsg.emulation.backends import Cost
from pulser_tlsg.emulation.drives import (
    MICROSECONDS,
    DriveIntegrals,
    Drives,
    Floats,
    entangling_strengths,
    step_edges,
)
from pulser_tlsg.emulation.fast.matrices import BOND_BLOCK
from pulser_tlsg.emulation.fast.mps import choose_sites, likely_bond_dimensions
from pulser_tlsg.emulation.fast.state import Atoms, FastState, mixture_distance
from pulser_tlsg.emulation.fast.tdvp import SweepLimits

# The occupation of the other groups, as all of a group's atoms or as each of them sees it.
Occupation: TypeAlias = float | Floats

DEFAULT_TOLERANCE = 1e-3

# Up to the first size, the full state is always the cheaper one. Past the second, it never is.
MAX_ATOMS_WITHOUT_MPS, MAX_FULL_STATE_ATOMS = 14, 32
# The phase by which the fastest frequency may turn in one unrefined step. Flipping an atom may cost
# a few times that energy, and in a full state's step its phase must stay below 2π.
FULL_STEP_MILLIRADIANS, MPS_STEP_MILLIRADIANS = 850, 3500
# However weak or short the drive, steps resolve this frequency in rad/µs, and an MPS takes so many.
MIN_RESOLVED_FREQUENCY, MIN_MPS_STEP_COUNT = 10.0, 24
# Single precision adds about this error in each step, and is never trusted below this tolerance.
SINGLE_PRECISION_ERROR_PER_STEP, MIN_SINGLE_PRECISION_TOLERANCE = 1e-6, 3e-4
# An anneal is a quench if its fastest frequency gathers a phase in this range, in rad.
MIN_QUENCH_PHASE, MAX_QUENCH_PHASE = 10, 125
# A refinement of a full state shortens the step by at least this factor.
MIN_STEP_REFINEMENT = 1.5
BOND_LIMIT_BY_LEVEL = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# A level divides the step by the first, and usually multiplies work and error by the other two.
STEP_RATIO_PER_LEVEL, COST_RATIO_PER_LEVEL, ERROR_RATIO_PER_LEVEL = 1.3, 2.6, 0.6

# Work is converted to the seconds of a core that does 150 GFLOP/s.
SECONDS_PER_MULTIPLY_ADD, SECONDS_PER_SITE_UPDATE = 8 / 150e9, 3e-5
# For each configuration of the site's atoms.
MATRIX_PRODUCTS_PER_SITE_UPDATE = 45

# The largest phase in rad that a pair between groups may gain, in the order in which it is tried.
NEGLIGIBLE_PAIR_PHASES = (1.0, 0.1, 0.01, 0.0)
# So few atoms cost less together than the runs that measure the error of splitting them.
NEVER_SPLIT_ATOMS = 10
# The share of the tolerance that is left for the error of splitting.
SPLIT_ERROR_SHARE = 0.5

# The error of the step goes as its square only in the limit, hence this margin.
RICHARDSON_MARGIN = 1.3
# The error of a matrix product state over its distance from the run one level below, where the
# levels converge slowly. benchmarks/emulator_errors.py checks this against full states.
SLOW_CONVERGENCE_MARGIN = 1.9
# From this bond dimension on, a level that reaches its limit leaves at most this factor instead.
LARGE_BOND_DIMENSION, LARGE_BOND_MARGIN = 48, 1.3
# Two runs this far apart say nothing about each other's error.
MAX_INFORMATIVE_DISTANCE = 0.6


class Settings(NamedTuple):
    """The time step and the truncation of one run."""

    step_divisor: float  # how many times shorter than the unrefined step
    is_full_state: bool
    accuracy_level: int = 0  # of a matrix product state


def full_state_settings(step_divisor: float) -> Settings:
    """Return the settings of a full state vector, with its time step divided by this factor."""
    return Settings(step_divisor, is_full_state=True)


def mps_settings(accuracy_level: int) -> Settings:
    """Return the settings of a matrix product state at a level of accuracy, from 0 up.

    Each level shortens the time step by the same factor.
    """
    step_divisor = STEP_RATIO_PER_LEVEL**accuracy_level
    return Settings(step_divisor, is_full_state=False, accuracy_level=accuracy_level)


class DriveScales(NamedTuple):
    """The scales of a sequence's drive, which set the time step."""

    duration: int  # ns
    max_frequency: float  # rad/µs
    max_rabi: float  # rad/µs
    user_step_limit: float  # ns

    @classmethod
    def of(cls, samples: SequenceSamples, step_limit: float | None = None) -> DriveScales:
        """Return the duration, the fastest frequency and the largest Ω over all channels.

        The time step is chosen to resolve that frequency. Ω counts twice, which leaves a margin for
        atoms that blockade each other and so oscillate faster together. A floor keeps the step
        short under a weak drive. `step_limit` is the longest time step in ns that the user allows.
        """
        channels = samples.samples_list
        rabi = max(float(channel.amp.as_array(detach=True).max()) for channel in channels)
        detuning = max(float(abs(channel.det.as_array(detach=True)).max()) for channel in channels)
        fastest = max(detuning, 2 * rabi, MIN_RESOLVED_FREQUENCY)
        return cls(samples.max_duration, fastest, rabi, step_limit or math.inf)


class Workload:
    """A sequence on one group of atoms: the settings that it can be run at, and their cost."""

    def __init__(
        self, scales: DriveScales, couplings: Floats, tolerance: float, *, has_initial_state: bool
    ) -> None:
        """Derive the frequency that a time step must resolve, and the type of float to use.

        `couplings` are the atoms' pair energies in rad/µs, and `tolerance` is the error allowed in
        the distribution of bitstrings. A user's initial state may break the blockade, so with one
        every coupling must be resolved.
        """
        self.couplings, self.tolerance, self._drive_scales = couplings, tolerance, scales
        self.atom_count, self.duration = len(couplings), scales.duration
        self._has_initial_state = has_initial_state
        self.has_step_limit = math.isfinite(scales.user_step_limit)
        # A pair whose coupling is past twice the drive's fastest frequency is far off resonance. It
        # is as good as never excited together, so steps need not resolve it.
        self.max_resolved_coupling = math.inf if has_initial_state else 2 * scales.max_frequency
        strongest = min(float(np.abs(couplings).max()), self.max_resolved_coupling)
        self._fastest_drive_or_coupling = max(strongest, scales.max_frequency)
        # A full state's rounding adds up over the steps, and must stay well within the tolerance.
        steps = self.duration * self._fastest_drive_or_coupling / FULL_STEP_MILLIRADIANS
        rounding_error = SINGLE_PRECISION_ERROR_PER_STEP * steps
        single_suffices = tolerance >= max(MIN_SINGLE_PRECISION_TOLERANCE, rounding_error)
        self.dtype: type = np.float32 if single_suffices else np.float64

    @cached_property
    def sites(self) -> list[Atoms]:
        """The atoms of each site of a matrix product state."""
        return choose_sites(self._entangling_strengths)

    @cached_property
    def _entangling_strengths(self) -> Floats:
        """How much each pair of atoms entangles, from 0 to 1."""
        return entangling_strengths(self.couplings, blockade=self._drive_scales.max_frequency)

    def plan(self, seconds: float) -> tuple[Settings, Settings]:
        """Return the settings of the first trial run, and those expected of the final run.

        The full state vector is used for few atoms, for a user's initial state, or if it is the
        cheaper. Otherwise a matrix product state is used, whose levels of accuracy have ever
        shorter steps and larger bonds. It gets the level that the tolerance likely needs, lowered
        until a run costs about `seconds`.
        """
        full_state_plan = full_state_settings(step_divisor=1.0), self._typical_full_state_settings
        if self._has_initial_state or self.atom_count <= MAX_ATOMS_WITHOUT_MPS:
            return full_state_plan
        # The error is estimated by comparing two levels. Levels 0 and 1 share much of theirs, which
        # a comparison would miss, so the aim is at least level 2.
        level = min(max(self._likely_accuracy_level(), 2), len(BOND_LIMIT_BY_LEVEL) - 1)
        if self.full_state_fits(min(seconds, self.cost(mps_settings(level)).seconds)):
            return full_state_plan
        while level > 1 and self.cost(mps_settings(level)).seconds > seconds:
            level -= 1
        # A tight tolerance skips the roughest levels to save time: as a rule of thumb, one for each
        # factor of 8. But the first trial stays below the final level, to be compared with it.
        first = min(level - 1, max(1, int(math.log(1 / self.tolerance, 8))))
        return mps_settings(first), mps_settings(level)

    def _likely_accuracy_level(self) -> int:
        """Estimate the level of accuracy at which a matrix product state meets the tolerance.

        Each level from 0 up has a shorter time step and larger bonds, and the caller clips the
        estimate to those that exist. The numbers are an empirical fit to anneals of encoded graphs.
        A quench leaves more entanglement behind, and needs three levels more. A slower anneal stays
        near the ground state, and a still shorter one has little time to entangle the atoms.
        """
        atoms_at_level_zero, error_at_level_zero, error_reduction_per_level = 21, 0.05, 1.7
        for_size = 5 * math.log(self.atom_count / atoms_at_level_zero)
        for_tolerance = math.log(error_at_level_zero / self.tolerance, error_reduction_per_level)
        level = round(for_size + for_tolerance)
        phase = self.duration * MICROSECONDS * self._drive_scales.max_frequency
        is_quench = MIN_QUENCH_PHASE < phase < MAX_QUENCH_PHASE
        return level + 3 if is_quench else level

    @property
    def _typical_full_state_settings(self) -> Settings:
        """The settings at which a full state vector usually meets the tolerance in an anneal.

        A third of the longest step meets the default tolerance, and the error goes as its square.
        """
        step_divisor = 3 * math.sqrt(DEFAULT_TOLERANCE / self.tolerance)
        return full_state_settings(max(MIN_STEP_REFINEMENT, step_divisor))

    def full_state_fits(self, seconds: float) -> bool:
        """Return whether a run of the full state vector fits in the memory and in this time."""
        if self.atom_count > MAX_FULL_STATE_ATOMS:
            return False
        return self.cost(self._typical_full_state_settings).why_infeasible(seconds) is None

    def step_edges(self, settings: Settings, marks: Floats) -> Floats:
        """Return the edges of the time steps in ns, which include the times in `marks`."""
        return step_edges(marks, self._unrefined_step(settings), settings.step_divisor)

    def _unrefined_step(self, settings: Settings) -> float:
        """Return the time step in ns before it is divided by the settings' step divisor.

        It is the time in which the fastest frequency gathers the largest phase that the method
        tolerates. A matrix product state exponentiates the couplings and the drive together, so
        only the drive's frequencies count for it. The user's limit applies to the divided step,
        so it is multiplied by the divisor here.
        """
        drive = self._drive_scales
        if settings.is_full_state:
            # Extrapolating the error needs the same undivided step in every trial. So the limit is
            # scaled by the least divisor that the final run can have.
            limit = drive.user_step_limit * MIN_STEP_REFINEMENT
            return min(FULL_STEP_MILLIRADIANS / self._fastest_drive_or_coupling, limit)
        limit = drive.user_step_limit * settings.step_divisor
        resolving_step = MPS_STEP_MILLIRADIANS / drive.max_frequency
        return min(resolving_step, self.duration / MIN_MPS_STEP_COUNT, limit)

    def sweep_limits(self, accuracy_level: int) -> SweepLimits:
        """Return what a matrix product state may neglect at a level of accuracy, from 0 up.

        Each level tightens the limits by empirical factors. At level 0, a coupling that is dropped
        is at most 0.3 rad/µs, and gives a phase of at most 1.2 rad over the sequence. A pair whose
        coupling exceeds ``full_blockade_coupling`` is taken never to be excited together.
        """
        roughest_cutoff = min(0.3, 1.2 / (self.duration * MICROSECONDS))
        return SweepLimits(
            lanczos_tolerance=3e-4 / 1.8**accuracy_level,
            schmidt_weight_to_grow_bond=5e-4 / 4.2**accuracy_level,
            max_bond_dimension=BOND_LIMIT_BY_LEVEL[accuracy_level],
            coupling_cutoff=roughest_cutoff / 1.8**accuracy_level,
            full_blockade_coupling=self._full_blockade_coupling(accuracy_level),
        )

    def _full_blockade_coupling(self, accuracy_level: int) -> float:
        """Return the coupling in rad/µs past which an MPS never excites a pair together.

        The limit is at least 3 times the drive's fastest frequency, which is well off resonance.
        It rises with the level of accuracy, since the error is estimated by comparing two levels.
        That comparison misses a pair that both levels blockade. So from level 2 on, the least
        that a run aims at, the chance of exciting any such pair is kept well below the tolerance.
        """
        if self.couplings.min() < 0:  # An attraction could bring a pair back into resonance.
            return math.inf
        off_resonant = 3 * self._drive_scales.max_frequency
        rise_per_level, allowed_chance = 1.5, self.tolerance / 5  # Both are empirical choices.
        strong_pairs = np.count_nonzero(np.triu(self.couplings) > off_resonant)
        # A pair is doubly excited with a chance of about 2·(Ω/2V)². Solve the pairs' total for V.
        coupling_for_allowed_chance = self._drive_scales.max_rabi * math.sqrt(
            strong_pairs / 2 / allowed_chance
        )
        at_level_two = max(rise_per_level * off_resonant, coupling_for_allowed_chance)
        return max(off_resonant, at_level_two * rise_per_level ** (accuracy_level - 2))

    def cost(self, settings: Settings) -> Cost:
        """Estimate the CPU seconds and the bytes of one run, from measured constants.

        A full state vector costs in proportion to its 2ⁿ amplitudes. A matrix product state's cost
        follows from its likely bond dimensions, and trial runs correct it.
        """
        steps = self.duration / self._unrefined_step(settings) * settings.step_divisor
        if settings.is_full_state:
            amplitudes = 2.0 ** min(self.atom_count, 200)  # The cap avoids an overflow.
            relative_size = np.dtype(self.dtype).itemsize / 4  # 1 in single precision
            # A step has a fixed overhead, and then rotates each atom in every amplitude.
            step_seconds = 2e-6 + 1.1e-10 * self.atom_count * amplitudes * relative_size
            setup_seconds, bytes_per_amplitude = 1e-3, 40 * relative_size + 40
            return Cost(step_seconds * steps + setup_seconds, bytes_per_amplitude * amplitudes)
        multiply_adds, entries = self._likely_sweep_size(settings.accuracy_level)
        bytes_per_entry = 400  # Environments and scratch space take most of them.
        return Cost(steps * mps_seconds(multiply_adds, len(self.sites)), bytes_per_entry * entries)

    def _likely_sweep_size(self, accuracy_level: int) -> tuple[float, float]:
        """Estimate the multiply-adds of one sweep of an MPS, and the entries of its tensors."""
        sizes = np.array([len(atoms) for atoms in self.sites])
        order = np.concatenate(self.sites)
        at_each_cut = likely_bond_dimensions(self._entangling_strengths, order)
        # Empirically, level 0 reaches 0.6 of those dimensions, and each next level 1.4 times more.
        bonds = 0.6 * 1.4**accuracy_level * at_each_cut[np.cumsum([0, *sizes])]
        bonds = bonds.clip(BOND_BLOCK, BOND_LIMIT_BY_LEVEL[accuracy_level])
        entries = 2.0**sizes * bonds[:-1] * bonds[1:]
        # A product of a tensor with a matrix on one bond costs its entries times that dimension.
        per_product = float(entries @ (bonds[:-1] + bonds[1:]))
        return MATRIX_PRODUCTS_PER_SITE_UPDATE * per_product, float(entries.sum())


def mps_seconds(multiply_adds: float, site_updates: float) -> float:
    """Return the CPU seconds of a matrix product state's multiply-adds and local site updates."""
    return multiply_adds * SECONDS_PER_MULTIPLY_ADD + site_updates * SECONDS_PER_SITE_UPDATE


class AtomGroup(NamedTuple):
    """A group of atoms that is emulated on its own, with its share of the tolerance."""

    atoms: Atoms
    workload: Workload

    def shifts_if_others_excited(self, couplings: Floats) -> Floats:
        """Return the shift in rad/µs of each atom in the group, if all outside it were excited."""
        return np.asarray(np.delete(couplings[self.atoms], self.atoms, axis=1).sum(axis=1))

    def drive_in_mean_field(
        self, drives: Drives, couplings: Floats, occupation: Occupation
    ) -> DriveIntegrals:
        """Return these atoms' drive in the mean field of the rest, which have this occupation.

        The `occupation` is one number, or has one for each atom of this group: the occupation at
        which it sees all outside atoms. The drives have a row for each time and a column for each
        atom of the register.
        """
        if len(self.atoms) == len(couplings):
            return DriveIntegrals(drives)
        mean_field = occupation * self.shifts_if_others_excited(couplings)
        detuning = drives.detuning[:, self.atoms] - mean_field
        return DriveIntegrals(Drives(drives.rabi[:, self.atoms], detuning))


def groupings(
    scales: DriveScales, couplings: Floats, tolerance: float, *, has_initial_state: bool
) -> Iterator[list[AtomGroup]]:
    """Yield ways to split the atoms into weakly coupled groups, with fewer groups each time.

    The last way neglects no coupling. Atoms share a group if their coupling gives them more than a
    threshold of phase over the sequence. The groups share the tolerance by their sizes, after a
    share of it is set aside for the error of splitting.
    """
    phases, previous_count = np.abs(couplings) * scales.duration * MICROSECONDS, 0
    together = has_initial_state or len(couplings) <= NEVER_SPLIT_ATOMS
    # Every phase exceeds −1, so that threshold keeps all atoms in one group.
    for threshold in (-1.0,) if together else NEGLIGIBLE_PAIR_PHASES:
        count, labels = connected_components(csr_array(phases > threshold), directed=False)
        if count == previous_count:
            continue
        previous_count, groups = count, []
        available = tolerance * (1 - SPLIT_ERROR_SHARE) if count > 1 else tolerance
        for label in range(count):
            atoms = np.flatnonzero(labels == label)
            within, share = couplings[np.ix_(atoms, atoms)], available / len(couplings) * len(atoms)
            workload = Workload(scales, within, share, has_initial_state=has_initial_state)
            groups.append(AtomGroup(atoms, workload))
        yield groups


class Trial(NamedTuple):
    """The states of the first few trajectories at some settings."""

    settings: Settings
    states_by_trajectory: list[list[FastState]]  # and by time
    seconds_per_trajectory: float  # from a count of work
    bond_dimension: int  # the highest reached, or 0 for a full state


class RunTrial(Protocol):
    """A function that emulates the first few trajectories of one group of atoms."""

    def __call__(self, settings: Settings, expected_seconds: float) -> Trial:
        """Emulate the first few noise trajectories at these settings, and return their states.

        `expected_seconds` is the likely CPU time of one trajectory.
        """


class ConvergenceCheck(NamedTuple):
    """The trial whose settings are used, its estimated error, and a trial that is no finer."""

    chosen_trial: Trial
    error: float
    rougher_trial: Trial


def refine(
    workload: Workload, run_trial: RunTrial, budget: float, trajectories: int, reruns: int
) -> ConvergenceCheck:
    """Run trials of a few trajectories at rising accuracy, until the tolerance or budget is met.

    A full state vector takes over from a matrix product state once it is the cheaper.

    Args:
        workload: The group of atoms that is emulated, and its tolerance.
        run_trial: Emulates the first few trajectories at given settings.
        budget: The CPU seconds that a matrix product state may take. A full state has no budget,
            and is refined until it meets the tolerance.
        trajectories: How many trajectories the budget must pay for at the final accuracy.
        reruns: How many may be repeated one level of accuracy lower, to show the results' error.
    """
    # The trials are budgeted as one more trajectory.
    first, _ = workload.plan(budget / (trajectories + 1))
    if not first.is_full_state and (
        check := _refine_mps(workload, first, run_trial, budget, trajectories, reruns)
    ):
        return check
    return _refine_full_state(workload, run_trial, trajectories)


def _most_are_still_to_run(trajectories: int, trial: Trial) -> bool:
    """Return whether a trial has run fewer than half of all the trajectories."""
    return trajectories > 2 * len(trial.states_by_trajectory)


def _refine_full_state(
    workload: Workload, run_trial: RunTrial, trajectories: int
) -> ConvergenceCheck:
    """Shorten the time step of a full state until its extrapolated error meets the tolerance.

    Each trial runs the first few of the `trajectories`. If most are still to run, and the rougher
    of the last two trials is within half of the tolerance, that one is chosen to save time. This
    is not done under a user's limit on the step, which the rougher trial may exceed.
    """
    settings, ratio = full_state_settings(step_divisor=1.0), MIN_STEP_REFINEMENT
    fine = run_trial(settings, expected_seconds=workload.cost(settings).seconds)
    while True:
        settings = full_state_settings(settings.step_divisor * ratio)
        rough, fine = fine, run_trial(settings, expected_seconds=workload.cost(settings).seconds)
        # This is Richardson's estimate for a method of second order.
        error = RICHARDSON_MARGIN * trial_distance(rough, fine, workload.tolerance) / (ratio**2 - 1)
        rough_error = error * ratio**2  # The rougher step is `ratio` times as long.
        rough_suffices = rough_error <= workload.tolerance / 2 and not workload.has_step_limit
        if rough_suffices and _most_are_still_to_run(trajectories, fine):
            return ConvergenceCheck(chosen_trial=rough, error=rough_error, rougher_trial=rough)
        if error <= workload.tolerance:
            return ConvergenceCheck(fine, error, rough)
        # The error goes as the square of the step. The ratio that should just suffice gets a
        # margin of 10%, and a cap of 8, since that law may not hold over a wider range.
        sufficient_ratio = math.sqrt(error / workload.tolerance)
        ratio = min(8, max(MIN_STEP_REFINEMENT, 1.1 * sufficient_ratio))


def _refine_mps(
    workload: Workload,
    first: Settings,
    run_trial: RunTrial,
    budget_seconds: float,
    trajectories: int,
    reruns: int,
) -> ConvergenceCheck | None:
    """Raise the level of accuracy of a matrix product state until the tolerance or budget is met.

    Return None once the full state would be cheaper. A trial emulates a few trajectories, at first
    with the settings `first`. The budget of CPU time must also pay for the later runs: a number of
    `trajectories` at the last level, and of `reruns`, which repeat trajectories one level lower to
    show the results' error. If the last trial shows that the level before it met the tolerance too,
    and most trajectories are still to run, that level is chosen to save time.
    """
    previous_check: ConvergenceCheck | None = None
    fine = run_trial(first, expected_seconds=workload.cost(first).seconds)
    level, trial_trajectories, change = first.accuracy_level, len(fine.states_by_trajectory), None
    while True:
        budget_seconds -= fine.seconds_per_trajectory * trial_trajectories
        rough, level = fine, level + 1
        fine = run_trial(mps_settings(level), rough.seconds_per_trajectory * COST_RATIO_PER_LEVEL)
        previous_change, change = change, trial_distance(rough, fine, workload.tolerance)
        error = _mps_error(change, previous_change, fine.bond_dimension, BOND_LIMIT_BY_LEVEL[level])
        rough_error = error + change  # by the triangle inequality
        rough_suffices = rough_error <= workload.tolerance
        if previous_check and rough_suffices and _most_are_still_to_run(trajectories, fine):
            return previous_check._replace(error=rough_error)
        check = ConvergenceCheck(chosen_trial=fine, error=error, rougher_trial=rough)
        if error <= workload.tolerance:
            return check
        seconds = fine.seconds_per_trajectory
        levels_needed = math.ceil(math.log(workload.tolerance / error, ERROR_RATIO_PER_LEVEL))
        # If one more level is taken, the budget must pay for this level's trial and for the reruns
        # at this level. The rest is shared among the trajectories.
        affordable_seconds_each = (
            budget_seconds - seconds * (trial_trajectories + reruns)
        ) / trajectories
        seconds_at_tolerance = seconds * COST_RATIO_PER_LEVEL**levels_needed
        if workload.full_state_fits(min(affordable_seconds_each, seconds_at_tolerance)):
            return None
        # Give up if there is no next level, or it exceeds the budget or the memory.
        if (
            level == len(BOND_LIMIT_BY_LEVEL) - 1
            or seconds * COST_RATIO_PER_LEVEL > affordable_seconds_each
            or workload.cost(mps_settings(level + 1)).why_infeasible(max_seconds=math.inf)
        ):
            return check
        previous_check = check


def _mps_error(change: float, previous_change: float | None, bond: int, bond_limit: int) -> float:
    """Estimate a matrix product state's error from how far two refinements moved its result.

    The faster these changes shrink, the less is left for later refinements. But where the highest
    `bond` dimension stays below its limit, the time step's error may be all that is left, and it
    falls slowly. The factors are empirical, and 1 is the largest possible error.
    """
    if change >= MAX_INFORMATIVE_DISTANCE:
        return 1.0
    # Without an earlier change to compare with, each refinement is taken to halve the change.
    shrinkage = change / previous_change if previous_change else 0.5
    margin = SLOW_CONVERGENCE_MARGIN
    if bond == bond_limit:
        ceiling = LARGE_BOND_MARGIN if bond >= LARGE_BOND_DIMENSION else SLOW_CONVERGENCE_MARGIN
        margin = min(ceiling, 1 + 1.5 * shrinkage)
    return min(1.0, margin * change)


def trial_distance(first: Trial, second: Trial, tolerance: float) -> float:
    """Return the total variation distance of two emulations, at the worst of their times.

    At each time, an emulation's state is the mixture of those of its trajectories.
    """
    # A smaller distance takes more samples to estimate. The factor and its limits are empirical.
    samples = int(min(max(60 / tolerance, 2000), 200_000))
    by_time = (zip(*trial.states_by_trajectory, strict=True) for trial in (first, second))
    return max(mixture_distance(one, other, samples) for one, other in zip(*by_time, strict=True))
