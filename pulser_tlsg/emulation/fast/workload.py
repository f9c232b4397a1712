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
    low_cutwidth_order,
    step_edges,
)
from pulser_tlsg.emulation.fast.matrices import BOND_BLOCK
from pulser_tlsg.emulation.fast.state import Atoms, FastState, mixture_distance
from pulser_tlsg.emulation.fast.tdvp import SweepLimits

# The occupation of the other groups, as all of a group's atoms or as each of them sees it.
Occupation: TypeAlias = float | Floats

DEFAULT_TOLERANCE = 1e-3

# Up to the first size, the full state is always the cheaper one. Past the second, it never is.
FULL_ATOMS, MAX_FULL_STATE_ATOMS = 14, 32
# The phase by which the fastest frequency may turn in one unrefined step. Flipping an atom may cost
# a few times that energy, and in a full state's step its phase must stay below 2π.
FULL_STEP_MILLIRADIANS, MPS_STEP_MILLIRADIANS = 850, 3500
# Single precision adds about this error in each step, and is never trusted below this tolerance.
SINGLE_PRECISION_ERROR_PER_STEP, MIN_SINGLE_PRECISION_TOLERANCE = 1e-6, 3e-4
# An anneal is a quench if its fastest frequency gathers a phase in this range, in rad.
MIN_QUENCH_PHASE, MAX_QUENCH_PHASE = 10, 125
# A refinement of a full state shortens the step by at least this factor.
MIN_STEP_RATIO = 1.5
BOND_LIMIT_BY_LEVEL = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# A level divides the step by the first, and usually multiplies work and error by the other two.
STEP_RATIO_PER_LEVEL, COST_RATIO_PER_LEVEL, ERROR_RATIO_PER_LEVEL = 1.3, 2.6, 0.6

# Work is converted to the seconds of a core that does 150 GFLOP/s.
SECONDS_PER_MULTIPLY_ADD, SECONDS_PER_SITE_UPDATE = 8 / 150e9, 3e-5
MAX_SITE_ATOMS = 3
# In the units in which `choose_sites` counts the work of matrix products.
OVERHEAD_PER_SITE = 6000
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

        The fastest frequency is the largest of |Δ|, 2Ω and a floor of 10 rad/µs. `step_limit` is
        the longest time step in ns that the user allows.
        """
        channels = samples.samples_list
        rabi = max(float(channel.amp.as_array(detach=True).max()) for channel in channels)
        detuning = max(float(abs(channel.det.as_array(detach=True)).max()) for channel in channels)
        fastest = max(detuning, 2 * rabi, 10.0)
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

        Few atoms, or a user's initial state, take the full state vector. More take a matrix product
        state at the level of accuracy that the tolerance likely needs, lowered until a run costs
        about `seconds`, unless the full state is cheaper.
        """
        full_state_plan = full_state_settings(step_divisor=1.0), self._typical_full_state_settings
        if self._has_initial_state or self.atom_count <= FULL_ATOMS:
            return full_state_plan
        # The error is estimated by comparing two levels. Levels 0 and 1 share much of theirs, which
        # a comparison would miss, so the aim is at least level 2.
        level = min(max(self._likely_accuracy_level(), 2), len(BOND_LIMIT_BY_LEVEL) - 1)
        if self.full_state_fits(min(seconds, self.cost(mps_settings(level)).seconds)):
            return full_state_plan
        while level > 1 and self.cost(mps_settings(level)).seconds > seconds:
            level -= 1
        # The first trial must be below the final level, to be compared with it. Within that limit,
        # it starts one level higher for each factor of 8 by which the tolerance is below 1.
        first = min(level - 1, max(1, int(math.log(1 / self.tolerance, 8))))
        return mps_settings(first), mps_settings(level)

    def _likely_accuracy_level(self) -> int:
        """Estimate the level of accuracy at which a matrix product state meets the tolerance.

        The formula is an empirical fit to anneals of encoded graphs. A quench leaves more
        entanglement behind, and needs three levels more. A slower anneal stays near the ground
        state, and a still shorter one has little time to entangle the atoms.
        """
        level = round(5 * math.log(self.atom_count / 21) + math.log(0.05 / self.tolerance, 1.7))
        phase = self.duration * MICROSECONDS * self._drive_scales.max_frequency
        is_quench = MIN_QUENCH_PHASE < phase < MAX_QUENCH_PHASE
        return level + 3 if is_quench else level

    @property
    def _typical_full_state_settings(self) -> Settings:
        """The settings at which a full state vector usually meets the tolerance in an anneal.

        A third of the longest step meets the default tolerance, and the error goes as its square.
        """
        step_divisor = 3 * math.sqrt(DEFAULT_TOLERANCE / self.tolerance)
        return full_state_settings(max(MIN_STEP_RATIO, step_divisor))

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

        In it, the fastest frequency turns by at most 0.85 rad for a full state. A matrix product
        state takes the exponential of the couplings and the drive together, so only the drive's
        frequencies count, and they may turn by 3.5 rad. The user's limit applies to the divided
        step, so it is scaled up here. A full state's step is divided by at least `MIN_STEP_RATIO`.
        """
        drive = self._drive_scales
        if settings.is_full_state:
            limit = drive.user_step_limit * MIN_STEP_RATIO
            return min(FULL_STEP_MILLIRADIANS / self._fastest_drive_or_coupling, limit)
        limit = drive.user_step_limit * settings.step_divisor
        # Even a short sequence is cut into at least 24 steps.
        return min(MPS_STEP_MILLIRADIANS / drive.max_frequency, self.duration / 24, limit)

    def sweep_limits(self, accuracy_level: int) -> SweepLimits:
        """Return what a matrix product state may neglect at a level of accuracy, from 0 up.

        Each level tightens the limits by empirical factors. At level 0, a coupling that is dropped
        is at most 0.3 rad/µs, and gives a phase of at most 1.2 rad over the sequence.
        """
        roughest_cutoff = min(0.3, 1.2 / (self.duration * MICROSECONDS))
        return SweepLimits(
            lanczos_tolerance=3e-4 / 1.8**accuracy_level,
            tail_weight_per_block=5e-4 / 4.2**accuracy_level,
            max_bond_dimension=BOND_LIMIT_BY_LEVEL[accuracy_level],
            coupling_cutoff=roughest_cutoff / 1.8**accuracy_level,
            full_blockade_coupling=self._full_blockade_coupling(accuracy_level),
        )

    def _full_blockade_coupling(self, accuracy_level: int) -> float:
        """Return the coupling in rad/µs past which an MPS never excites a pair together.

        The limit starts well off resonance, at 3 times the drive's fastest frequency, and rises by
        half with each level of accuracy, so that comparing two levels shows its effect. That
        comparison misses the error of a pair that both levels blockade. So from level 2 on, the
        chance of exciting any blockaded pair must stay below a fifth of the tolerance.
        """
        if self.couplings.min() < 0:  # An attraction could bring a pair back into resonance.
            return math.inf
        off_resonant = 3 * self._drive_scales.max_frequency
        pairs = np.count_nonzero(np.triu(self.couplings) > off_resonant)
        # A pair is doubly excited with a chance of about 2·(Ω/2V)².
        rarely_excited = self._drive_scales.max_rabi * math.sqrt(pairs / 2 / (self.tolerance / 5))
        at_level_two = max(1.5 * off_resonant, rarely_excited)
        return max(off_resonant, at_level_two * 1.5 ** (accuracy_level - 2))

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
            return Cost(step_seconds * steps + 1e-3, memory=(40 * relative_size + 40) * amplitudes)
        multiply_adds, entries = self._likely_sweep_size(settings.accuracy_level)
        return Cost(steps * mps_seconds(multiply_adds, len(self.sites)), memory=400 * entries)

    def _likely_sweep_size(self, accuracy_level: int) -> tuple[float, float]:
        """Estimate the multiply-adds of one sweep of an MPS, and the entries of its tensors."""
        sizes = np.array([len(atoms) for atoms in self.sites])
        order = np.concatenate(self.sites)
        at_each_cut = _likely_bond_dimensions(self._entangling_strengths, order)
        # The roughest level reaches 0.6 of the likely dimensions, and each next one 1.4 times more.
        bonds = 0.6 * 1.4**accuracy_level * at_each_cut[np.cumsum([0, *sizes])]
        bonds = bonds.clip(BOND_BLOCK, BOND_LIMIT_BY_LEVEL[accuracy_level])
        entries = 2.0**sizes * bonds[:-1] * bonds[1:]
        per_product = float(entries @ (bonds[:-1] + bonds[1:]))
        return MATRIX_PRODUCTS_PER_SITE_UPDATE * per_product, float(entries.sum())


def mps_seconds(multiply_adds: float, site_updates: float) -> float:
    """Return the CPU seconds of a matrix product state's multiply-adds and local site updates."""
    return multiply_adds * SECONDS_PER_MULTIPLY_ADD + site_updates * SECONDS_PER_SITE_UPDATE


def choose_sites(strengths: Floats) -> list[Atoms]:
    """Return the atoms of each site of a matrix product state, one to three to a site.

    `strengths` has how much each pair entangles, and the atoms are ordered so that few such pairs
    cross any cut. Dynamic programming then cuts that order into the sites whose sweep takes the
    least work, which puts the widest cuts inside sites.
    """
    order = low_cutwidth_order(strengths)
    # Bond dimensions are padded to at least one block, and this estimate caps them at 256.
    bonds = _likely_bond_dimensions(strengths, order).clip(BOND_BLOCK, 256)
    # For the first k atoms: the least work, and where the sites that give it end.
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in range(1, len(order) + 1):
        options = []
        for start in range(max(0, end - MAX_SITE_ATOMS), end):
            (earlier_work, earlier_ends), left, right = best[start], bonds[start], bonds[end]
            # A sweep evolves the site's tensor, and then the matrix of its right bond.
            work = 2 ** (end - start) * left * right * (left + right) + 2 * right**3
            options.append((earlier_work + (work + OVERHEAD_PER_SITE), [*earlier_ends, end]))
        best.append(min(options))
    _, ends = best[-1]
    return [atoms.copy() for atoms in np.split(order, ends[:-1])]


def _likely_bond_dimensions(strengths: Floats, order: Atoms) -> Floats:
    """Estimate the bond dimension that an anneal needs at each cut, the two ends included.

    It is an empirical exponential in the cut's width: the sum of the entangling `strengths`, each
    from 0 to 1, of the pairs that cross it when the atoms stand in this `order`.
    """
    ordered = strengths[np.ix_(order, order)]
    # Each atom opens its pairs with later atoms, and closes those with earlier ones.
    widths = np.cumsum([0, *(np.triu(ordered) - np.tril(ordered)).sum(axis=1)])
    return np.asarray(6 * 1.3 ** widths.clip(max=100))


class AtomGroup(NamedTuple):
    """A group of atoms that is emulated on its own, with its share of the tolerance."""

    atoms: Atoms
    workload: Workload

    def max_outside_shift(self, couplings: Floats) -> Floats:
        """Return the shift of each of its atoms if all other atoms were excited, in rad/µs."""
        return np.asarray(np.delete(couplings[self.atoms], self.atoms, axis=1).sum(axis=1))

    def drive_in_mean_field(
        self, drives: Drives, couplings: Floats, occupation: Occupation
    ) -> DriveIntegrals:
        """Return these atoms' drive in the mean field of the rest, which have this occupation.

        The drives have a row for each time and a column for each atom.
        """
        if len(self.atoms) == len(couplings):
            return DriveIntegrals(drives)
        detuning = drives.detuning[:, self.atoms] - occupation * self.max_outside_shift(couplings)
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
        budget: The CPU seconds of a matrix product state. A full state always meets the tolerance.
        trajectories: How many trajectories the budget must pay for at the final accuracy.
        reruns: How many it must also pay for at the accuracy before that.
    """
    # The trials are budgeted as one more trajectory.
    first, _ = workload.plan(budget / (trajectories + 1))
    if not first.is_full_state and (
        check := _refine_mps(workload, first, run_trial, budget, trajectories, reruns)
    ):
        return check
    return _refine_full_state(workload, run_trial, trajectories)


def _refine_full_state(
    workload: Workload, run_trial: RunTrial, trajectories: int
) -> ConvergenceCheck:
    """Shorten the time step of a full state until its extrapolated error meets the tolerance.

    Each trial runs the first few of the `trajectories`. If most are still to run, and the rougher
    of the last two trials is within half of the tolerance, that one is chosen to save time. This
    is not done under a user's limit on the step, which the rougher trial may exceed.
    """
    settings, ratio = full_state_settings(step_divisor=1.0), MIN_STEP_RATIO
    fine = run_trial(settings, expected_seconds=workload.cost(settings).seconds)
    while True:
        settings = full_state_settings(settings.step_divisor * ratio)
        rough, fine = fine, run_trial(settings, expected_seconds=workload.cost(settings).seconds)
        # This is Richardson's estimate for a method of second order.
        error = RICHARDSON_MARGIN * trial_distance(rough, fine, workload.tolerance) / (ratio**2 - 1)
        rough_error = error * ratio**2
        most_remain = trajectories > 2 * len(fine.states_by_trajectory)
        if most_remain and rough_error <= workload.tolerance / 2 and not workload.has_step_limit:
            return ConvergenceCheck(chosen_trial=rough, error=rough_error, rougher_trial=rough)
        if error <= workload.tolerance:
            return ConvergenceCheck(fine, error, rough)
        # Aim 10% past the step that should just suffice, but distrust a leap of more than 8.
        ratio = min(8, max(MIN_STEP_RATIO, 1.1 * math.sqrt(error / workload.tolerance)))


def _refine_mps(
    workload: Workload,
    first: Settings,
    run_trial: RunTrial,
    budget: float,
    trajectories: int,
    reruns: int,
) -> ConvergenceCheck | None:
    """Raise the level of accuracy of a matrix product state until the tolerance or budget is met.

    Return None once the full state would be cheaper. A trial emulates a few trajectories, at first
    with the settings `first`. The `budget`, in CPU seconds, must also pay for the later runs: a
    number of `trajectories` at the last level, and of `reruns` at the one before.
    """
    fine = run_trial(first, expected_seconds=workload.cost(first).seconds)
    level, trial_trajectories, change = first.accuracy_level, len(fine.states_by_trajectory), None
    while True:
        budget -= fine.seconds_per_trajectory * trial_trajectories
        rough, level = fine, level + 1
        fine = run_trial(mps_settings(level), rough.seconds_per_trajectory * COST_RATIO_PER_LEVEL)
        previous_change, change = change, trial_distance(rough, fine, workload.tolerance)
        error = _mps_error(change, previous_change, fine.bond_dimension, BOND_LIMIT_BY_LEVEL[level])
        if error <= workload.tolerance:
            return ConvergenceCheck(fine, error, rough)
        seconds = fine.seconds_per_trajectory
        levels_needed = math.ceil(math.log(workload.tolerance / error, ERROR_RATIO_PER_LEVEL))
        # These two are the seconds of one trajectory: what the budget allows, and what it needs.
        affordable = (budget - seconds * (trial_trajectories + reruns)) / trajectories
        needed = seconds * COST_RATIO_PER_LEVEL**levels_needed
        if workload.full_state_fits(min(affordable, needed)):
            return None
        if (
            level == len(BOND_LIMIT_BY_LEVEL) - 1
            or seconds * COST_RATIO_PER_LEVEL > affordable
            or workload.cost(mps_settings(level + 1)).why_infeasible(max_seconds=math.inf)
        ):
            return ConvergenceCheck(fine, error, rough)


def _mps_error(change: float, previous_change: float | None, bond: int, bond_limit: int) -> float:
    """Estimate a matrix product state's error from how far two refinements moved its result.

    The faster these changes shrink, the less is left for later refinements. But where the highest
    `bond` dimension stays below its limit, the time step's error may be all that is left, and it
    falls slowly. The factors are empirical, and 1 is the largest possible error.
    """
    if change >= MAX_INFORMATIVE_DISTANCE:
        return 1.0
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
