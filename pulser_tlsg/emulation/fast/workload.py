"""Plan an emulation: its independent groups of atoms, their settings, and their refinement.

An error is the total variation distance of the bitstrings' distribution from the exact one. It is
estimated from how far the last refinement moved the distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.sampler import SequenceSamples
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pulser_tlsg.emulation.backends import Cost
from pulser_tlsg.emulation.drives import (
    MICROSECONDS,
    DriveIntegrals,
    Drives,
    bond_strengths,
    narrow_order,
    step_edges,
)
from pulser_tlsg.emulation.fast.matrices import BLOCK
from pulser_tlsg.emulation.fast.state import Atoms, FastState, mixture_distance
from pulser_tlsg.emulation.fast.tdvp import Precision
from pulser_tlsg.errors import InputError

# The occupation of the other groups, as all of a group's atoms or as each of them sees it.
Occupation: TypeAlias = float | NDArray[np.float64]
# It takes the settings, and the seconds that a trajectory is expected to take.
RunTrial: TypeAlias = Callable[["Settings", float], "Trial"]

DEFAULT_TOLERANCE = 1e-3
DEFAULT_BUDGET = 300.0
MODELLED_NOISE = frozenset(
    {"SPAM", "dephasing", "relaxation", "amplitude", "detuning", "doppler", "register"}
    | {"dmm_sigma", "dmm_crosstalk"}
)

# Up to the first size, the full state is always the cheaper one. Past the second, it never is.
FULL_ATOMS, MAX_FULL_ATOMS = 14, 32
# The phase by which the fastest frequency may turn in one unrefined step.
FULL_STEP_MILLIRADIANS, MPS_STEP_MILLIRADIANS = 850, 3500
# A refinement of a full state shortens the step by at least this factor.
STEP_RATIO = 1.5
# The highest bond dimension at each level of a matrix product state.
RANKS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
# A level divides the step by the first, and usually multiplies work and error by the other two.
LEVEL_STEP_RATIO, LEVEL_COST_RATIO, LEVEL_ERROR_RATIO = 1.3, 2.6, 0.6

# Work is converted to the seconds of a core that does 150 GFLOP/s.
PRODUCT_SECONDS, VISIT_SECONDS = 8 / 150e9, 3e-5
MAX_SITE_ATOMS = 3
# The overhead of a visit to a site, in the units in which `choose_sites` counts its products.
VISIT_WORK = 6000
# The bond dimensions of a rough run, as a share of the likely ones.
TYPICAL_SHARE = 0.6
# The matrix products for each level of a site in one visit.
PRODUCTS_PER_VISIT = 45

# The largest phase in rad that a pair between groups may gain, in the order in which it is tried.
WEAK_PHASES = (1.0, 0.1, 0.01, 0.0)
# So few atoms cost less together than the runs that measure the error of splitting them.
UNSPLIT_ATOMS = 10
# The share of the tolerance that is left for the error of splitting.
SPLIT_ERROR_SHARE = 0.5

# The error of the step goes as its square only in the limit, hence this margin.
STEP_SAFETY = 1.3
# The error of a matrix product state over its distance from the run one level below, where the
# levels converge slowly. benchmarks/emulator_errors.py checks this against full states.
SLOW_SAFETY = 1.9
# From this bond dimension on, a level that reaches its limit leaves at most this factor instead.
LARGE_RANK, LARGE_RANK_SAFETY = 48, 1.3
# Two runs this far apart say nothing about each other's error.
UNRELATED_DISTANCE = 0.6


def check_noise(noise: pulser.NoiseModel) -> None:
    """Refuse the kinds of noise that the fast backend does not model."""
    if unknown := sorted(set(noise.noise_types) - MODELLED_NOISE):
        raise InputError(
            f'The "fast" backend cannot model {" or ".join(unknown)} noise. '
            'Leave that out, or use "qutip".'
        )


class Settings(NamedTuple):
    """The time step and the truncation of one run."""

    refinement: float  # how many times shorter than the longest step
    level: int | None  # of a matrix product state's accuracy, from 0; None for the full state


def at_level(level: int) -> Settings:
    """Return the settings of a matrix product state at a level of accuracy, from 0 up.

    Each level shortens the time step by the same factor.
    """
    return Settings(LEVEL_STEP_RATIO**level, level)


class DriveScales(NamedTuple):
    """The scales of a sequence's drive, which set the time step."""

    duration: int  # ns
    fastest: float  # rad/µs: the largest frequency in the drive
    rabi: float  # rad/µs: the largest Rabi frequency
    step_limit: float = math.inf  # ns: the user's time_step

    @classmethod
    def of(cls, samples: SequenceSamples, step_limit: float | None = None) -> DriveScales:
        """Return the duration, the fastest frequency and the largest Ω over all channels.

        The fastest frequency is the largest of |Δ|, 2Ω and a floor of 10 rad/µs.
        """
        channels = samples.samples_list
        rabi = max(float(channel.amp.as_array(detach=True).max()) for channel in channels)
        detuning = max(float(abs(channel.det.as_array(detach=True)).max()) for channel in channels)
        fastest = max(detuning, 2 * rabi, 10.0)
        return cls(samples.max_duration, fastest, rabi, step_limit or math.inf)


class Workload:
    """A sequence on one group of atoms: the settings that it can be run at, and their cost.

    An initial state of the user's needs the full state vector, and may break a strong blockade.
    """

    def __init__(
        self,
        scales: DriveScales,
        couplings: NDArray[np.float64],
        tolerance: float,
        *,
        has_initial_state: bool,
    ) -> None:
        """Derive the frequency that a time step must resolve, and the type of float to use.

        `couplings` are the atoms' pair energies in rad/µs, and `tolerance` is the error allowed in
        the distribution of bitstrings. `scales` has the drive's duration and its `fastest`
        frequency. A user's initial state may break the blockade, so with one every coupling must be
        resolved.
        """
        self.couplings, self.tolerance, self._scales = couplings, tolerance, scales
        self.atoms, self.duration, self._has_initial_state = (
            len(couplings),
            scales.duration,
            has_initial_state,
        )
        # Pairs past this are as good as never excited together, so steps need not resolve them.
        self.blockade_coupling = math.inf if has_initial_state else 2 * scales.fastest
        # A flip may cost a few times this energy, and its phase must stay below 2π in a step.
        self._fastest = max(
            min(float(np.abs(couplings).max()), self.blockade_coupling), scales.fastest
        )
        # A full state's rounding adds up over the steps, and must stay well within the tolerance.
        # Single precision is charged 1e-6 for each step, and for at least 300.
        steps = self.duration * self._fastest / FULL_STEP_MILLIRADIANS
        single_suffices = tolerance >= 1e-6 * max(300, steps)
        self.dtype: type = np.float32 if single_suffices else np.float64

    @cached_property
    def sites(self) -> list[Atoms]:
        """The atoms of each site of a matrix product state."""
        return choose_sites(self._bonds)

    @cached_property
    def _bonds(self) -> NDArray[np.float64]:
        """How much each pair of atoms entangles, from 0 to 1."""
        return bond_strengths(self.couplings, self._scales.fastest)

    def plan(self, seconds: float) -> tuple[Settings, Settings]:
        """Return the settings of the first trial run, and those expected of the final run.

        Few atoms take the full state, whose level is None. More take a matrix product state at the
        level of accuracy that the tolerance likely needs, lowered until a run costs about
        `seconds`, unless the full state is cheaper.
        """
        full = self._typical_full
        if self._has_initial_state or self.atoms <= FULL_ATOMS:
            return Settings(1.0, None), full
        # This level is an empirical fit to anneals of encoded graphs. A short anneal leaves more
        # entanglement behind, and needs three levels more.
        needed = round(5 * math.log(self.atoms / 21) + math.log(0.05 / self.tolerance, 1.7))
        # Short is measured by the phase, in rad, that the drive's fastest frequency gathers.
        if 10 < self.duration * MICROSECONDS * self._scales.fastest < 125:
            needed += 3
        # The two roughest levels share much of their error, so a third is run if it is affordable.
        level = min(max(needed, 2), len(RANKS) - 1)
        if self.full_state_fits(min(seconds, self.cost(at_level(level)).seconds)):
            return Settings(1.0, None), full
        while level > 1 and self.cost(at_level(level)).seconds > seconds:
            level -= 1
        # Start below the final level, to compare with it, and one level up per eightfold accuracy.
        first = min(level - 1, max(1, int(math.log(1 / self.tolerance, 8))))
        return at_level(first), at_level(level)

    @property
    def _typical_full(self) -> Settings:
        """The settings at which a full state vector usually meets the tolerance in an anneal.

        A third of the longest step meets the default tolerance, and the error goes as its square.
        """
        return Settings(max(STEP_RATIO, 3 * math.sqrt(DEFAULT_TOLERANCE / self.tolerance)), None)

    def full_state_fits(self, seconds: float) -> bool:
        """Return whether a run of the full state fits in the memory and in this time."""
        # The cost is taken at the step that usually meets the tolerance. No excess means it fits.
        return self.atoms <= MAX_FULL_ATOMS and not self.cost(self._typical_full).excess(seconds)

    def edges(self, settings: Settings, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the edges of the time steps in ns, which include the times in `marks`."""
        return step_edges(marks, self._longest_step(settings), settings.refinement)

    def _longest_step(self, settings: Settings) -> float:
        """Return the time step in ns before it is divided by the settings' refinement.

        In it, the fastest frequency turns by at most 0.85 rad for a full state. A matrix product
        state takes the exponential of the couplings and the drive together, so only the drive's
        frequencies count, and they may turn by 3.5 rad. The user's limit applies to the refined
        step, so it is scaled up here. A full state is always refined by at least `STEP_RATIO`.
        `_fastest` counts the couplings and the drive, and `_scales.fastest` the drive alone, in
        rad/µs.
        """
        if settings.level is None:  # The full state has no level of truncation.
            return min(FULL_STEP_MILLIRADIANS / self._fastest, self._scales.step_limit * STEP_RATIO)
        limit = self._scales.step_limit * settings.refinement
        # Even a short sequence is cut into at least 24 steps.
        return min(MPS_STEP_MILLIRADIANS / self._scales.fastest, self.duration / 24, limit)

    def precision(self, level: int) -> Precision:
        """Return what a matrix product state may neglect at a level of accuracy.

        Each level tightens the error of the Lanczos exponentials and the discarded Schmidt weight
        by an empirical factor, and allows a larger bond dimension. `blockade` is the coupling past
        which a pair is taken never to be excited together.
        """
        return Precision(
            lanczos=3e-4 / 1.8**level,
            weight=5e-4 / 4.2**level,
            rank=RANKS[level],
            blockade=self._full_blockade(level),
        )

    def _full_blockade(self, level: int) -> float:
        """Return the coupling in rad/µs past which a pair is never excited together at a level.

        A level is a step in a matrix product state's accuracy. The limit starts well off resonance,
        at 3 times the drive's fastest frequency, and rises by half with each level, so that
        comparing two levels shows its effect. A pair that both levels blockade does not show, so it
        must hardly ever be excited: from level 2 on, all such pairs together at most a fifth as
        often as the tolerance.
        """
        if self.couplings.min() < 0:  # An attraction could bring a pair back into resonance.
            return math.inf
        off_resonant = 3 * self._scales.fastest
        pairs = np.count_nonzero(np.triu(self.couplings) > off_resonant)
        # A pair is doubly excited with a chance of about 2·(Ω/2V)².
        rarely_excited = self._scales.rabi * math.sqrt(pairs / 2 / (self.tolerance / 5))
        at_level_two = max(1.5 * off_resonant, rarely_excited)
        return max(off_resonant, at_level_two * 1.5 ** (level - 2))

    def coupling_cutoff(self, level: int) -> float:
        """Return the weakest coupling, in rad/µs, that a matrix product state keeps across a cut.

        At the roughest level of accuracy, 0, it is at most 0.3 rad/µs, and gives a phase of at most
        1.2 rad over the sequence. Each level of accuracy lowers it by an empirical factor.
        """
        return float(min(0.3, 1.2 / (self.duration * MICROSECONDS)) / 1.8**level)

    def cost(self, settings: Settings) -> Cost:
        """Estimate the CPU seconds and the bytes of one run, from measured constants.

        A full state (no level) costs in proportion to its 2ⁿ amplitudes. A matrix product state's
        cost follows from its likely bond dimensions, and trial runs correct it.
        """
        steps = self.duration / self._longest_step(settings) * settings.refinement
        if settings.level is None:
            # The size is relative to single precision, and the cap on atoms avoids an overflow.
            states, relative_size = 2.0 ** min(self.atoms, 200), np.dtype(self.dtype).itemsize / 4
            step_seconds = 2e-6 + 1.1e-10 * self.atoms * states * relative_size
            return Cost(step_seconds * steps + 1e-3, (40 * relative_size + 40) * states)
        max_rank = RANKS[settings.level]
        # The likely bond dimensions grow 1.4-fold with each level of accuracy.
        products, entries = _likely_products(self._bonds, self.sites, 1.4**settings.level, max_rank)
        return Cost(steps * mps_seconds(products, len(self.sites)), 400 * entries)


def mps_seconds(products: float, visits: float) -> float:
    """Return the CPU seconds of a matrix product state's multiply-adds and local site updates."""
    return products * PRODUCT_SECONDS + visits * VISIT_SECONDS


def choose_sites(bonds: NDArray[np.float64]) -> list[Atoms]:
    """Return the atoms of each site of a matrix product state, one to three to a site.

    `bonds` has how much each pair entangles, and the atoms are ordered so that few cross any cut.
    Dynamic programming then cuts that order into the sites whose sweep takes the least work, which
    puts the widest cuts inside sites.
    """
    order = narrow_order(bonds)
    # Bond dimensions are padded to at least one block, and this estimate caps them at 256.
    ranks = _likely_ranks(bonds, order).clip(BLOCK, 256)
    best: list[tuple[float, list[int]]] = [(0.0, [])]  # for each length: the work, and the cuts
    for end in range(1, len(order) + 1):
        options = []
        for start in range(max(0, end - MAX_SITE_ATOMS), end):
            left, right = ranks[start], ranks[end]
            work = 2 ** (end - start) * left * right * (left + right) + 2 * right**3 + VISIT_WORK
            options.append((best[start][0] + work, [*best[start][1], end]))
        best.append(min(options))
    return [atoms.copy() for atoms in np.split(order, best[-1][1][:-1])]


def _likely_products(
    bonds: NDArray[np.float64], sites: list[Atoms], growth: float, max_rank: int
) -> tuple[float, float]:
    """Estimate the multiply-adds of one sweep, and the number of entries in the state.

    `bonds` has how much each pair of atoms entangles, and `sites` the atoms of each tensor of the
    matrix product state. `growth` scales the likely bond dimensions, and `max_rank` limits them.
    """
    sizes = np.array([len(atoms) for atoms in sites])
    ranks = _likely_ranks(bonds, np.concatenate(sites))[np.cumsum([0, *sizes])]
    ranks = (TYPICAL_SHARE * growth * ranks).clip(BLOCK, max_rank)
    entries = 2.0**sizes * ranks[:-1] * ranks[1:]
    return PRODUCTS_PER_VISIT * float(entries @ (ranks[:-1] + ranks[1:])), float(entries.sum())


def _likely_ranks(bonds: NDArray[np.float64], order: Atoms) -> NDArray[np.float64]:
    """Estimate the bond dimension that an anneal needs at each cut, the two ends included.

    It is an empirical exponential in the cut's width: the sum of the `bonds`, each pair's strength
    from 0 to 1, that cross it when the atoms stand in this `order`.
    """
    ordered = bonds[np.ix_(order, order)]
    # Each atom opens its bonds to later atoms, and closes those to earlier ones.
    widths = np.cumsum([0, *(np.triu(ordered) - np.tril(ordered)).sum(axis=1)])
    return np.asarray(6 * 1.3 ** widths.clip(max=100))


class Group(NamedTuple):
    """A group of atoms that is emulated on its own, with its share of the tolerance."""

    atoms: Atoms
    workload: Workload

    def outside_field(self, couplings: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the shift of each of its atoms if all other atoms were excited, in rad/µs."""
        return np.asarray(np.delete(couplings[self.atoms], self.atoms, axis=1).sum(axis=1))

    def drive(
        self, drives: Drives, couplings: NDArray[np.float64], occupation: Occupation
    ) -> DriveIntegrals:
        """Return these atoms' drive in the mean field of the rest, which have this occupation.

        The drives have a row for each time and a column for each atom. `outside_field` is each of
        these atoms' shift in rad/µs if all the rest were excited.
        """
        if len(self.atoms) == len(couplings):
            return DriveIntegrals(drives)
        detuning = drives.detuning[:, self.atoms] - occupation * self.outside_field(couplings)
        return DriveIntegrals(Drives(drives.rabi[:, self.atoms], detuning))


def groupings(
    scales: DriveScales,
    couplings: NDArray[np.float64],
    tolerance: float,
    *,
    has_initial_state: bool,
) -> Iterator[list[Group]]:
    """Yield ways to split the atoms into weakly coupled groups, with fewer groups each time.

    The last way neglects no coupling. Atoms share a group if their coupling gives them more than a
    threshold of phase over the sequence. The groups share the tolerance by their sizes.
    """
    phases, previous_count = np.abs(couplings) * scales.duration * MICROSECONDS, 0
    together = has_initial_state or len(couplings) <= UNSPLIT_ATOMS
    # Every phase exceeds −1, so that threshold keeps all atoms in one group.
    for weak_phase in (-1.0,) if together else WEAK_PHASES:
        count, labels = connected_components(csr_array(phases > weak_phase), directed=False)
        if count == previous_count:
            continue
        previous_count = count
        available = tolerance * (1 - SPLIT_ERROR_SHARE) if count > 1 else tolerance
        tolerance_per_atom = available / len(couplings)
        parts = (np.flatnonzero(labels == label) for label in range(count))
        yield [
            Group(
                atoms,
                Workload(
                    scales,
                    couplings[np.ix_(atoms, atoms)],
                    tolerance_per_atom * len(atoms),
                    has_initial_state=has_initial_state,
                ),
            )
            for atoms in parts
        ]


class Trial(NamedTuple):
    """The states of the first few trajectories at some settings."""

    settings: Settings
    states: list[list[FastState]]  # by trajectory and by time
    seconds: float  # of work, for each trajectory
    rank: int  # the highest bond dimension, or 0 for a full state


class Refined(NamedTuple):
    """The last trial, its estimated error, and the trial that it was compared with."""

    trial: Trial
    error: float
    rougher: Trial


def refine(
    workload: Workload, run: RunTrial, budget: float, trajectories: int, reruns: int
) -> Refined:
    """Emulate at rising accuracy until the tolerance is met, or the budget is spent.

    A trial is a run of the first few trajectories. A level is a step in the accuracy of a matrix
    product state, and None means the full state, which also takes over once it is the cheaper.

    Args:
        workload: What is emulated.
        run: Makes a trial.
        budget: The CPU seconds of a matrix product state. A full state always meets the tolerance.
        trajectories: How many trajectories the budget must pay for at the last level.
        reruns: How many it must also pay for at the level before the last.
    """
    # The trials are budgeted as one more trajectory.
    first, _ = workload.plan(budget / (trajectories + 1))
    if first.level is None:
        return _refine_step(workload, run)
    return _refine_level(workload, first, run, budget, trajectories, reruns) or _refine_step(
        workload, run
    )


def _refine_step(workload: Workload, run: RunTrial) -> Refined:
    """Shorten the time step of a full state until its extrapolated error meets the tolerance."""

    def full(refinement: float) -> Trial:
        """Emulate the full state vector (level None), with the step shortened by this factor."""
        settings = Settings(refinement, None)
        # The second argument is the seconds that a trajectory is expected to take.
        return run(settings, workload.cost(settings).seconds)

    fine, ratio = full(1.0), STEP_RATIO
    while True:
        rough, fine = fine, full(fine.settings.refinement * ratio)
        # This is Richardson's estimate for a method of second order.
        error = STEP_SAFETY * trial_distance(rough, fine, workload.tolerance) / (ratio**2 - 1)
        if error <= workload.tolerance:
            return Refined(fine, error, rough)
        # Aim 10% past the step that should just suffice, but distrust a leap of more than 8.
        ratio = min(8, max(STEP_RATIO, 1.1 * math.sqrt(error / workload.tolerance)))


def _refine_level(
    workload: Workload,
    first: Settings,
    run: RunTrial,
    budget: float,
    trajectories: int,
    reruns: int,
) -> Refined | None:
    """Raise the level of accuracy of a matrix product state until the tolerance or budget is met.

    Return None once the full state would be cheaper. `run` emulates a few trajectories, at first
    with the settings `first`. The `budget`, in CPU seconds, must also pay for the later runs: a
    number of `trajectories` at the last level, and of `reruns` at the one before.
    """
    fine, level = run(first, workload.cost(first).seconds), first.level or 0
    change = None
    while True:
        budget -= fine.seconds * len(fine.states)
        rough, level = fine, level + 1
        fine = run(at_level(level), rough.seconds * LEVEL_COST_RATIO)
        previous_change, change = change, trial_distance(rough, fine, workload.tolerance)
        error = _level_error(change, previous_change, fine.rank, RANKS[level])
        if error <= workload.tolerance:
            return Refined(fine, error, rough)
        levels_needed = math.ceil(math.log(workload.tolerance / error, LEVEL_ERROR_RATIO))
        affordable = (budget - fine.seconds * (len(fine.states) + reruns)) / trajectories
        needed_seconds = fine.seconds * LEVEL_COST_RATIO**levels_needed
        if workload.full_state_fits(min(affordable, needed_seconds)):
            return None
        if (
            level == len(RANKS) - 1
            or fine.seconds * LEVEL_COST_RATIO > affordable
            or workload.cost(at_level(level + 1)).excess(math.inf)
        ):
            return Refined(fine, error, rough)


def _level_error(change: float, previous_change: float | None, rank: int, max_rank: int) -> float:
    """Estimate a matrix product state's error from how far the last two levels moved its result.

    A level is a setting of accuracy. The faster these changes shrink, the less is left for the
    levels above. But where the highest bond dimension, `rank`, stays below its limit, the time
    step's error may be all that is left, and it falls slowly. The factors are empirical, and 1 is
    the largest possible error.
    """
    if change >= UNRELATED_DISTANCE:
        return 1.0
    shrinkage = change / previous_change if previous_change else 0.5
    safety = SLOW_SAFETY
    if rank == max_rank:
        safety = min(LARGE_RANK_SAFETY if rank >= LARGE_RANK else SLOW_SAFETY, 1 + 1.5 * shrinkage)
    return min(1.0, safety * change)


def trial_distance(first: Trial, second: Trial, tolerance: float) -> float:
    """Return the total variation distance of two emulations, at the worst of their times.

    Each has its states by trajectory and then by time, and is averaged over its trajectories.
    """
    # A smaller distance takes more samples to estimate.
    samples = int(min(max(60 / tolerance, 2000), 200_000))
    by_time = (zip(*trial.states, strict=True) for trial in (first, second))
    return max(mixture_distance(one, other, samples) for one, other in zip(*by_time, strict=True))
