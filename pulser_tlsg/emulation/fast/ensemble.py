"""Run all trajectories of a sequence, at settings that are found on the first few."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import chain, islice
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pulser_tlsg.emulation.backends import MAX_SECONDS, machine_memory
from pulser_tlsg.emulation.drives import MICROSECONDS, Drives, Floats, step_edges
from pulser_tlsg.emulation.fast.mps import MEAN_OCCUPATION, ProductState
from pulser_tlsg.emulation.fast.state import FastState, VectorState
from pulser_tlsg.emulation.fast.state_vector import BlockadeCorrection, FullEvolution
from pulser_tlsg.emulation.fast.tdvp import MPSEvolution
from pulser_tlsg.emulation.fast.workload import (
    SPLIT_ERROR_SHARE,
    AtomGroup,
    ConvergenceCheck,
    Occupation,
    Settings,
    Trial,
    mps_seconds,
    refine,
    trial_distance,
)
from pulser_tlsg.emulation.noise import QuantumJumps
from pulser_tlsg.errors import InputError, RunError, option
from pulser_tlsg.jit import thread_count, threaded_map
from pulser_tlsg.long_work import announce, progress

# The tolerance is checked at up to this many of the evaluation times, with the last among them.
MAX_ERROR_CHECK_TIMES = 5
# The check uses the average of this many trajectories, whose error exceeds that of all of them.
TRIAL_TRAJECTORY_COUNT = 8
# Past this, an error outweighs that of sampling a few hundred trajectories.
LARGE_ERROR = 0.05
# How far the other groups' occupations are moved, to see what their fluctuation could change.
OCCUPATION_SHIFT = 0.5
MAX_STEP_DIVISOR = 5000
# Below this many seconds of work in a trajectory, threads mostly wait for the interpreter.
MIN_SECONDS_FOR_THREADS = 0.005
# The trajectories that run at once may take this share of the machine's memory.
USABLE_MEMORY_SHARE = 0.25


class Trajectory(NamedTuple):
    """One draw of the noise: a Hamiltonian and its quantum jumps."""

    drives: Drives
    couplings: Floats
    jumps: QuantumJumps
    multiplicity: int  # how many of the trajectories are equal to this one


class _Workers(NamedTuple):
    """The threads that run trajectories side by side."""

    thread_count: int
    map: Callable[..., list[Any]]
    report_progress: Callable[[float], None]


class Ensemble:
    """All trajectories of a run on one split of the atoms into groups.

    Args:
        groups: The groups of atoms, which are emulated separately.
        trajectories: The distinct draws of the noise.
        trajectory_count: The number of all draws, equal ones included.
        evaluation_times: When the state is needed, in ns.
        drive_kink_times: The times in ns at which the drive jumps or kinks.
        budget_seconds: The estimated CPU seconds that matrix product states may take.
        initial_state: The initial state, or None for all atoms in the ground state.

    Attributes:
        split_error: The estimated error from emulating the groups separately.
        error: The whole estimated error.
    """

    def __init__(
        self,
        groups: list[AtomGroup],
        trajectories: Iterator[Trajectory],
        *,
        trajectory_count: int,
        evaluation_times: Floats,
        drive_kink_times: Floats,
        budget_seconds: float,
        initial_state: VectorState | None,
    ) -> None:
        """Find the time step and the truncation at which each group of atoms meets its tolerance.

        Each group is emulated by itself, and feels the others only as a mean field. The first few
        trajectories of the noise are run as trials at rising accuracy, and compared at a few of the
        evaluation times. The groups share the CPU budget in proportion to their atoms. The whole
        error, a total variation distance, is the sum of the groups' own and that of the mean field.
        """
        self._groups, self._initial_state = groups, initial_state
        self._evaluation_times, self._drive_kink_times = evaluation_times, drive_kink_times
        # The trials' times are spread evenly from the last evaluation time, which is always one.
        picks = np.linspace(len(evaluation_times) - 1, 0, MAX_ERROR_CHECK_TIMES).round().astype(int)
        self._trial_times = evaluation_times[np.unique(picks)]
        self._trial_trajectories = list(islice(trajectories, TRIAL_TRAJECTORY_COUNT))
        self._later_trajectories, self._trajectory_count = trajectories, trajectory_count
        self._atom_count = sum(len(group.atoms) for group in groups)
        # With a single group, the trajectories past the trials may later be repeated at a lower
        # accuracy, to show the results' error. The budget must cover those reruns too.
        reruns = trajectory_count - len(self._trial_trajectories) if len(groups) == 1 else 0
        self._convergence_by_group = [
            refine(
                group.workload,
                partial(self._run_trial, group),
                budget=budget_seconds * len(group.atoms) / self._atom_count,
                trajectories=trajectory_count,
                reruns=reruns,
            )
            for group in groups
        ]
        checks = self._convergence_by_group
        self.split_error = sum(map(self._mean_field_error, groups, checks))
        self.error = min(1.0, self.split_error + sum(check.error for check in checks))

    def needs_fewer_groups(self, tolerance: float) -> bool:
        """Return whether the tolerance is missed mainly from emulating groups of atoms apart."""
        return self.error > tolerance and self.split_error > SPLIT_ERROR_SHARE * self.error

    def accuracy(self) -> dict[str, Any]:
        """Return the estimated error, the longest time step and the truncation, for a result.

        Each group of atoms is emulated by itself, at the settings of its chosen trial run.
        """
        trials = [check.chosen_trial for check in self._convergence_by_group]
        steps = (
            np.diff(self._step_edges(group, trial.settings, self._evaluation_times)).max()
            for group, trial in zip(self._groups, trials, strict=True)
        )
        truncations = []
        if bond_dimension := max(trial.bond_dimension for trial in trials):  # 0 for state vectors
            truncations.append(f"bond dimension {bond_dimension}")
        if len(self._groups) > 1:
            truncations.append(f"{len(self._groups)} groups of atoms apart")
        # The numbers are rounded for display, and the error is only an estimate.
        return {
            "error": float(f"{self.error:.2g}"),
            "step_ns": round(float(max(steps)), 2),
            "truncation": ", ".join(truncations) or "none",
        }

    def run(self) -> Iterator[tuple[Iterable[FastState], int]]:
        """Yield each trajectory's states at the evaluation times, and how often it was drawn.

        Each group of atoms takes the time step and the truncation of its chosen trial run. The
        trials held the first few trajectories, so only the later ones are still to be drawn.
        """
        trials = [check.chosen_trial for check in self._convergence_by_group]
        return self._reuse_trials_and_evolve_rest(
            trials, self._later_trajectories, self._evaluation_times
        )

    @property
    def needs_rougher_run(self) -> bool:
        """Whether to repeat the run at a lower accuracy, to show the error of a success rate.

        That applies if one matrix product state holds all atoms, and either the repeat costs
        nothing, since the trial runs already hold every trajectory, or the error is large.
        """
        first, *others = self._convergence_by_group
        is_one_mps = not others and first.chosen_trial.bond_dimension > 0
        is_free = self._trajectory_count <= TRIAL_TRAJECTORY_COUNT
        return is_one_mps and (is_free or self.error > LARGE_ERROR)

    def run_rougher(self, redrawn: Iterator[Trajectory]) -> Iterator[tuple[FastState, int]]:
        """Yield each trajectory's final state at a lower accuracy, and how often it was drawn.

        The accuracy was chosen for each weakly coupled group of atoms by trials, which ran the
        first few trajectories at ever finer settings. This takes the last settings but one.
        The states that those trials stored are yielded first. `redrawn` has all the trajectories
        once more, and only those that the trials did not cover are evolved.
        """
        trials = [check.rougher_trial for check in self._convergence_by_group]
        after_trials = islice(redrawn, TRIAL_TRAJECTORY_COUNT, None)
        for (*_, final), count in self._reuse_trials_and_evolve_rest(
            trials, after_trials, self._trial_times
        ):
            yield final, count

    def _reuse_trials_and_evolve_rest(
        self, trials: list[Trial], to_evolve: Iterator[Trajectory], times: Floats
    ) -> Iterator[tuple[Iterable[FastState], int]]:
        """Yield each trajectory's states at the times, and how often it was drawn.

        The atoms are emulated in separate groups. For each group, `trials` has the time step and
        the truncation to use, and the states that a trial run found for the first few trajectories.
        `to_evolve` are the trajectories after those. The trials' times are all or some of `times`.
        If they are all, the trials' states are reused, and otherwise they too are evolved again.
        """
        remaining = self._trajectory_count
        trials_lack_some_times = len(self._trial_times) < len(times)
        if trials_lack_some_times:
            to_evolve = chain(self._trial_trajectories, to_evolve)
        else:
            for k, trajectory in enumerate(self._trial_trajectories):
                remaining -= trajectory.multiplicity
                by_group = [trial.states_by_trajectory[k] for trial in trials]
                yield self._join_groups(by_group), trajectory.multiplicity
        seconds, memory = self._trajectory_cost(trials, times)
        threads = _thread_count_for(remaining, seconds, memory * len(times))
        task = f"Emulating {self._atom_count} atoms"
        if remaining > 1:
            task += f", {remaining} trajectories"
        announce(task, seconds * remaining / threads)
        with _workers_with_progress(task, remaining * len(trials), threads) as workers:
            emulate = partial(self._emulate_all_groups, trials, times, workers)
            # Two trajectories for each thread even out their times, and few states are held.
            while batch := list(islice(to_evolve, threads * (2 if threads > 1 else 1))):
                counts = [trajectory.multiplicity for trajectory in batch]
                yield from zip(workers.map(emulate, batch), counts, strict=True)

    def _emulate_all_groups(
        self, trials: list[Trial], times: Floats, workers: _Workers, trajectory: Trajectory
    ) -> Iterable[FastState]:
        """Return the state of all atoms at each of the times, in one trajectory.

        Each group of atoms is emulated separately, at the settings of its trial run. With one
        thread the result is lazy. With several it is a list, so that this worker does the work.
        """
        by_group = []
        for group, trial in zip(self._groups, trials, strict=True):
            states, _ = self._start_evolution(group, trial.settings, trajectory, times, workers)
            by_group.append(states)
        joined = self._join_groups(by_group)
        return joined if workers.thread_count == 1 else list(joined)

    def _trajectory_cost(self, trials: list[Trial], times: Floats) -> tuple[float, float]:
        """Estimate one trajectory's CPU seconds and bytes, if it is evaluated at these times.

        Each group of atoms is emulated by itself, and `trials` has a test run of each.
        """
        # Every evaluation time ends a step, and the trials were evaluated at only a few times. So
        # a trial's seconds are scaled by the ratio of the numbers of steps.
        seconds = sum(
            trial.seconds_per_trajectory
            * len(self._step_edges(group, trial.settings, times))
            / len(self._step_edges(group, trial.settings, self._trial_times))
            for group, trial in zip(self._groups, trials, strict=True)
        )
        memory = sum(
            group.workload.cost(trial.settings).memory
            for group, trial in zip(self._groups, trials, strict=True)
        )
        return seconds, memory

    def _join_groups(self, states_by_group: Sequence[Iterable[FastState]]) -> Iterator[FastState]:
        """Yield the state of all atoms at each time, from each group's series of states."""
        groups = [group.atoms for group in self._groups]
        for states in zip(*states_by_group, strict=True):
            yield states[0] if len(states) == 1 else ProductState(groups, states)

    def _run_trial(
        self,
        group: AtomGroup,
        settings: Settings,
        expected_seconds: float,
        outside_occupation: Occupation = MEAN_OCCUPATION,
    ) -> Trial:
        """Run the first few trajectories of one group of atoms, to test a step and a truncation.

        `expected_seconds` is the time of each. The other groups' atoms act as a mean field, with
        the `outside_occupation`.
        """
        workload, count = group.workload, len(self._trial_trajectories)
        cost, atoms = workload.cost(settings), workload.atom_count
        if settings.is_full_state and (reason := cost.why_infeasible(MAX_SECONDS)):
            raise InputError(
                f'The "fast" backend cannot hold the full state of {atoms} atoms at this '
                f"{option('tolerance')}: {reason}. Raise it, or leave out the initial state."
            )
        if settings.step_divisor > MAX_STEP_DIVISOR:
            raise RunError(f"No step meets the {option('tolerance')}. Raise it.")
        memory = cost.memory * len(self._trial_times)
        threads = _thread_count_for(count, expected_seconds, memory)
        task = f"Emulating {atoms} atoms, and checking the error"
        if not settings.is_full_state:
            task += f" at level {settings.accuracy_level}"
        announce(task, expected_seconds * count / threads)
        with _workers_with_progress(task, count, threads) as workers:
            emulate = partial(self._emulate_for_trial, group, settings, outside_occupation, workers)
            outcomes = workers.map(emulate, self._trial_trajectories)
        states = [trajectory_states for trajectory_states, _ in outcomes]
        if settings.is_full_state:
            return Trial(settings, states, seconds_per_trajectory=cost.seconds, bond_dimension=0)
        evolutions = [evolution for _, evolution in outcomes]
        seconds = mps_seconds(
            sum(evolution.multiply_adds for evolution in evolutions),
            sum(evolution.site_updates for evolution in evolutions),
        )
        bond_dimension = max(evolution.peak_bond_dimension for evolution in evolutions)
        return Trial(settings, states, seconds / count, bond_dimension)

    def _emulate_for_trial(
        self,
        group: AtomGroup,
        settings: Settings,
        outside_occupation: Occupation,
        workers: _Workers,
        trajectory: Trajectory,
    ) -> tuple[list[FastState], MPSEvolution | None]:
        """Return one trajectory's states of a group of atoms, at the times that check the error.

        A matrix product state's evolution is returned too, since it has counted its work.
        """
        states, mps_evolution = self._start_evolution(
            group, settings, trajectory, self._trial_times, workers, outside_occupation
        )
        return list(states), mps_evolution

    def _start_evolution(
        self,
        group: AtomGroup,
        settings: Settings,
        trajectory: Trajectory,
        times: Floats,
        workers: _Workers,
        outside_occupation: Occupation = MEAN_OCCUPATION,
    ) -> tuple[Iterator[FastState], MPSEvolution | None]:
        """Return an iterator over the states of one group of atoms at the times, in one trajectory.

        The other groups' atoms act as a mean field, with the `outside_occupation`. The evolution of
        a matrix product state is returned too, or None for a full state vector.
        """
        workload, jumps = group.workload, trajectory.jumps.of_atoms(group.atoms)
        jump_times = [jump.time for jump in jumps.flips_and_decays]
        edges = self._step_edges(group, settings, np.append(times, jump_times))
        couplings = trajectory.couplings[np.ix_(group.atoms, group.atoms)]
        drive = group.drive_in_mean_field(
            trajectory.drives, trajectory.couplings, outside_occupation
        )
        evolution: FullEvolution | MPSEvolution
        if settings.is_full_state:
            # Couplings that are too strong for the step to resolve get adjusted energies, which
            # cancel the splitting's error. One table serves all steps, so it takes their median.
            typical_step = float(np.median(np.diff(edges))) * MICROSECONDS
            evolution = FullEvolution(
                couplings,
                workload.dtype,
                self._initial_state,
                BlockadeCorrection(workload.max_resolved_coupling, typical_step),
                threaded=workers.thread_count == 1,  # Otherwise trajectories occupy the threads.
            )
        else:
            limits = workload.sweep_limits(settings.accuracy_level)
            evolution = MPSEvolution(couplings, workload.sites, limits)
        states = evolution.states(
            drive, edges, times, jumps, lambda steps: workers.report_progress(steps / len(edges))
        )
        return states, evolution if isinstance(evolution, MPSEvolution) else None

    def _step_edges(self, group: AtomGroup, settings: Settings, times: Floats) -> Floats:
        """Return the times in ns at which the time steps of one group of atoms begin and end.

        They include `times` and the kinks of the drive. No step is longer than that of a trial run
        at these settings at the same moment, so the error that the trial measured still holds.
        """
        # Marks are the times that must be edges. They are rounded, since two that differ only by
        # a rounding error would make a step of no length.
        marks = np.unique(np.round([0, *self._drive_kink_times, *self._trial_times], 6))
        trial_edges = group.workload.step_edges(settings, marks)
        marks = np.union1d(marks, times.round(6))
        # Each interval between marks takes the length of the trial's step at its midpoint.
        midpoints = (marks[:-1] + marks[1:]) / 2
        steps = np.diff(trial_edges)[trial_edges.searchsorted(midpoints) - 1]
        # The tiny excess keeps rounding from adding a step to an interval.
        return step_edges(marks, steps * (1 + 1e-9), refinement=1)

    def _mean_field_error(self, group: AtomGroup, check: ConvergenceCheck) -> float:
        """Estimate the error of one group from treating the atoms outside it as a mean field.

        The error is a total variation distance. It is at most the phase that the outside atoms can
        give the group's atoms. If that is not small, the group's cheaper trial run is repeated with
        the mean field perturbed, and the change of its result is a closer estimate.
        """
        workload, rough = group.workload, check.rougher_trial
        couplings = self._trial_trajectories[0].couplings
        shift_by_group_atom = np.abs(group.shifts_if_others_excited(couplings))
        # Up to a global phase, a shift h moves an atom's two levels by only ±h/2.
        bound = float(shift_by_group_atom.sum()) * workload.duration * MICROSECONDS / 2
        # A bound that takes a tenth of the tolerance at most is not worth two more runs.
        is_negligible = bound <= workload.tolerance / 10
        if is_negligible:
            return bound
        # The mean field is perturbed in two ways. First it is raised for every atom of the group.
        # Then it is raised for every second atom of the group, in order of their shifts, and
        # lowered for the rest. The energies of two competing solutions may move equally in one of
        # these trials, which would hide the error, but hardly in both.
        ranks = np.argsort(np.argsort(shift_by_group_atom, kind="stable"))
        alternating = 1 - 2 * (ranks % 2)
        changes = []
        for signs in (1, alternating):
            # Each atom of the group sees all outside atoms at this occupation.
            outside_occupation = MEAN_OCCUPATION + OCCUPATION_SHIFT * signs
            trial = self._run_trial(
                group, rough.settings, rough.seconds_per_trajectory, outside_occupation
            )
            changes.append(trial_distance(rough, trial, workload.tolerance))
        return min(bound, max(changes))


def _thread_count_for(trajectories: int, seconds: float, memory: float) -> int:
    """Return how many trajectories to run at once, given the seconds and the bytes of each."""
    if seconds <= MIN_SECONDS_FOR_THREADS:
        return 1
    fit_in_memory = int(USABLE_MEMORY_SHARE * machine_memory() / memory)
    return max(1, min(thread_count(), trajectories, fit_in_memory))


@contextmanager
def _workers_with_progress(task: str, total: float, threads: int) -> Iterator[_Workers]:
    """Yield a threaded map for long jobs, together with a function that reports their progress.

    That function raises in each thread once the main one has left, so Ctrl-C stops them all.
    """
    main_thread_left = Event()
    blas = threadpool_limits(1) if threads > 1 else nullcontext()
    with blas, progress(task, total) as advance_bar, threaded_map(threads) as map_threads:

        def report_progress(amount: float) -> None:
            """Advance the progress bar, or stop this worker if the main thread has left."""
            if main_thread_left.is_set():
                raise KeyboardInterrupt
            advance_bar(amount)

        try:
            yield _Workers(threads, map_threads, report_progress)
        finally:
            main_thread_left.set()
