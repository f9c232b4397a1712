"""Run all trajectories of a sequence, at settings that are found on the first few."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import chain, islice
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pulser_tlsg.emulation.backends import MAX_SECONDS, machine_memory
from pulser_tlsg.emulation.drives import MICROSECONDS, Drives, Floats, step_edges
from pulser_tlsg.emulation.fast.mps import MEAN_OCCUPATION, MPSEvolution, ProductState
from pulser_tlsg.emulation.fast.state import FastState, VectorState
from pulser_tlsg.emulation.fast.state_vector import BlockadeCorrection, FullEvolution, evolve
from pulser_tlsg.emulation.fast.workload import (
    SPLIT_ERROR_SHARE,
    Group,
    Occupation,
    Refined,
    Settings,
    Trial,
    mps_seconds,
    refine,
    trial_distance,
)
from pulser_tlsg.emulation.noise import Events
from pulser_tlsg.errors import InputError, RunError, option
from pulser_tlsg.jit import thread_count, threaded_map
from pulser_tlsg.long_work import announce, progress

# The tolerance is checked at up to this many of the evaluation times, with the last among them.
CHECKED_TIMES = 5
# The check uses the average of this many trajectories, whose error exceeds that of all of them.
TRIAL_TRAJECTORIES = 8
# Past this, an error outweighs that of sampling a few hundred trajectories.
LARGE_ERROR = 0.05
# How far the other groups' occupations are moved, to see what their fluctuation could change.
OCCUPATION_SHIFT = 0.5
MAX_REFINEMENT = 5000
# Below this many seconds of work in a trajectory, threads mostly wait for the interpreter.
THREADED_SECONDS = 0.005


class Trajectory(NamedTuple):
    """One draw of the noise: a Hamiltonian and its random events."""

    drives: Drives
    couplings: Floats
    events: Events
    repeats: int  # how many of the trajectories are equal to this one


class Ensemble:
    """All trajectories of a run on one split of the atoms into groups.

    Making one finds the settings that meet the tolerance, by trial runs of the first trajectories.

    Args:
        groups: The groups of atoms, which are emulated separately.
        trajectories: The draws of the noise.
        count: The number of trajectories, repeats included.
        times: The evaluation times in ns.
        corners: The times in ns at which the drive jumps or kinks.
        budget: The estimated CPU seconds that matrix product states may take.
        initial: The initial state, or None for all atoms in the ground state.

    Attributes:
        split_error: The estimated error from emulating the groups separately.
        error: The whole estimated error.
    """

    def __init__(
        self,
        groups: list[Group],
        trajectories: Iterator[Trajectory],
        count: int,
        times: Floats,
        corners: Floats,
        budget: float,
        initial: VectorState | None,
    ) -> None:
        """Find the time step and the truncation at which each group of atoms meets its tolerance.

        The groups are emulated separately, for ``count`` random draws of the noise (trajectories),
        from the state ``initial`` if given. The first few trajectories are run at rising accuracy,
        and compared at a few of the times. A group's share of the CPU budget goes by its atoms. The
        whole error is that of all groups, plus that of emulating them separately. `corners` are the
        times at which the drive jumps or kinks.
        """
        self._groups, self._count, self._initial = groups, count, initial
        self._times, self._corners = times, corners
        picks = np.linspace(len(self._times) - 1, 0, CHECKED_TIMES).round().astype(int)
        self._checked_times = self._times[np.unique(picks)]
        self._first_trajectories = list(islice(trajectories, TRIAL_TRAJECTORIES))
        self._later_trajectories = trajectories
        self._atoms = sum(len(group.atoms) for group in groups)
        self._refined = [
            refine(
                group.workload,
                partial(self._run_trial, group),
                budget * len(group.atoms) / self._atoms,
                count,
                # Only an unsplit register may be run again at a lower accuracy, to show its error.
                reruns=count - len(self._first_trajectories) if len(groups) == 1 else 0,
            )
            for group in groups
        ]
        self.split_error = sum(map(self._split_error_of, groups, self._refined))
        self.error = min(1.0, self.split_error + sum(refined.error for refined in self._refined))

    def needs_fewer_groups(self, tolerance: float) -> bool:
        """Return whether the tolerance is missed mainly from emulating groups of atoms apart."""
        return self.error > tolerance and self.split_error > SPLIT_ERROR_SHARE * self.error

    def accuracy(self) -> dict[str, Any]:
        """Return the estimated error, the longest time step and the truncation, for a result.

        Each group of atoms is emulated by itself, at the settings of its last test run (``trial``).
        That run's ``rank`` is its bond dimension, or 0 for a state vector.
        """
        steps = (
            np.diff(self._edges(group, refined.trial.settings, self._times)).max()
            for group, refined in zip(self._groups, self._refined, strict=True)
        )
        bond_dimension = max(refined.trial.rank for refined in self._refined)
        group_count = len(self._groups)
        truncations = []
        if bond_dimension:
            truncations.append(f"bond dimension {bond_dimension}")
        if group_count > 1:
            truncations.append(f"{group_count} groups of atoms apart")
        return {
            "error": float(f"{self.error:.2g}"),
            "step_ns": round(float(max(steps)), 2),
            "truncation": ", ".join(truncations) or "none",
        }

    def run(self) -> Iterator[tuple[Iterable[FastState], int]]:
        """Yield each trajectory's states at the evaluation times, and how often it was drawn.

        ``_refined`` has the last test run (``trial``) of each separately emulated group of atoms.
        It gives the time step and the truncation, and covered all but ``_later_trajectories``.
        """
        trials = [refined.trial for refined in self._refined]
        return self._run(trials, self._later_trajectories, self._times)

    @property
    def needs_rougher_run(self) -> bool:
        """Whether to repeat the run at a lower accuracy, to show the error of a success rate.

        That applies if one matrix product state holds all atoms, and either the repeat costs
        nothing or the estimated error is large. A trial's ``rank`` is its bond dimension, or 0 for
        a state vector.
        """
        first, *others = self._refined
        is_free = self._count <= TRIAL_TRAJECTORIES  # The trial runs already hold every trajectory.
        return not others and bool(first.trial.rank) and (is_free or self.error > LARGE_ERROR)

    def run_rougher(self, redrawn: Iterator[Trajectory]) -> Iterator[tuple[FastState, int]]:
        """Yield each trajectory's final state at a lower accuracy, and how often it was drawn.

        That accuracy is the last but one that the error check tried. `redrawn` are the same
        trajectories once more. The first few are skipped, since the check already holds their
        states.
        """
        trials = [refined.rougher for refined in self._refined]
        later = islice(redrawn, TRIAL_TRAJECTORIES, None)
        for (*_, final), repeats in self._run(trials, later, self._checked_times):
            yield final, repeats

    def _run(
        self, trials: list[Trial], waiting: Iterator[Trajectory], times: Floats
    ) -> Iterator[tuple[Iterable[FastState], int]]:
        """Yield each trajectory's states at the times, and how often it was drawn (``repeats``).

        The atoms are emulated in separate groups. For each group, `trials` has the time step and
        the truncation to use, and the states that a trial run found for the first few trajectories.
        Those are reused if they cover all the times. `waiting` are the trajectories after them.
        """
        remaining = self._count
        if len(self._checked_times) < len(times):
            waiting = chain(self._first_trajectories, waiting)
        else:
            for k, trajectory in enumerate(self._first_trajectories):
                remaining -= trajectory.repeats
                yield self._join_groups([trial.states[k] for trial in trials]), trajectory.repeats
        seconds, memory = self._trajectory_cost(trials, times)
        threads = _thread_count_for(remaining, seconds, memory * len(times))
        task = f"Emulating {self._atoms} atoms"
        if remaining > 1:
            task += f", {remaining} trajectories"
        announce(task, seconds * remaining / threads)
        total = remaining * len(trials)
        with _threads_with_progress(task, total, threads) as (map_threads, advance):

            def states(trajectory: Trajectory) -> Iterable[FastState]:
                """Return the state of all atoms at each time of a trajectory.

                Each group of atoms is emulated separately, at the settings that its test run
                (``trial``) found. With one thread the result is lazy. With several it is a list, so
                that the worker thread that calls this does the work.
                """
                parts = [
                    self._states(group, trial.settings, trajectory, times, advance, threads)
                    for group, trial in zip(self._groups, trials, strict=True)
                ]
                return self._join_groups(parts) if threads == 1 else list(self._join_groups(parts))

            # Two trajectories for each thread even out their times, and few states are held.
            while batch := list(islice(waiting, threads * (2 if threads > 1 else 1))):
                yield from zip(
                    map_threads(states, batch), [drawn.repeats for drawn in batch], strict=True
                )

    def _trajectory_cost(self, trials: list[Trial], times: Floats) -> tuple[float, float]:
        """Estimate one trajectory's CPU seconds and bytes, if it is evaluated at these times.

        Each group of atoms is emulated by itself, and `trials` has a test run of each.
        """
        # A trial's time is scaled by the number of steps, which further times may raise.
        seconds = sum(
            trial.seconds
            * len(self._edges(group, trial.settings, times))
            / len(self._edges(group, trial.settings, self._checked_times))
            for group, trial in zip(self._groups, trials, strict=True)
        )
        memory = sum(
            group.workload.cost(trial.settings).memory
            for group, trial in zip(self._groups, trials, strict=True)
        )
        return seconds, memory

    def _join_groups(self, parts: list[Any]) -> Iterator[FastState]:
        """Yield the state of all atoms at each time, from each group's series of states."""
        groups = [group.atoms for group in self._groups]
        for states in zip(*parts, strict=True):
            yield states[0] if len(states) == 1 else ProductState(groups, states)

    def _run_trial(
        self,
        group: Group,
        settings: Settings,
        seconds: float,
        occupation: Occupation = MEAN_OCCUPATION,
    ) -> Trial:
        """Run the first few trajectories of one group of atoms, to test a step and a truncation.

        `seconds` is the expected time of each, and `occupation` the mean field of the other groups'
        atoms. ``settings.level`` is the accuracy of a matrix product state, or None for a state
        vector. The result has the states, the seconds of work in a trajectory, and the highest bond
        dimension.
        """
        workload, count = group.workload, len(self._first_trajectories)
        cost = workload.cost(settings)
        if settings.level is None and (excess := cost.excess(MAX_SECONDS)):
            raise InputError(
                f'The "fast" backend cannot hold the full state of {workload.atoms} atoms at this '
                f"{option('tolerance')}: {excess}. Raise it, or leave out the initial state."
            )
        if settings.refinement > MAX_REFINEMENT:
            raise RunError(f"No step meets the {option('tolerance')}. Raise it.")
        threads = _thread_count_for(count, seconds, cost.memory * len(self._checked_times))
        task = f"Emulating {workload.atoms} atoms, and checking the error"
        if settings.level is not None:
            task += f" at level {settings.level}"
        announce(task, seconds * count / threads)
        evolutions: list[MPSEvolution] = []
        with _threads_with_progress(task, count, threads) as (map_threads, advance):

            def states(trajectory: Trajectory) -> list[FastState]:
                """Return a group of atoms' states in a trajectory, at the error check's times.

                `advance` reports progress, `threads` counts the trajectories that run at once, and
                `occupation` is the mean field of the other groups. `evolutions` collects each
                matrix product state's evolution, so that its work can be counted.
                """
                arguments = self._checked_times, advance, threads, occupation, evolutions
                return list(self._states(group, settings, trajectory, *arguments))

            found = map_threads(states, self._first_trajectories)
        if not evolutions:  # Only a matrix product state counts its work.
            return Trial(settings, found, cost.seconds, rank=0)
        work = mps_seconds(
            sum(run.products for run in evolutions), sum(run.visits for run in evolutions)
        )
        return Trial(settings, found, work / count, max(evolution.rank for evolution in evolutions))

    def _states(
        self,
        group: Group,
        settings: Settings,
        trajectory: Trajectory,
        times: Floats,
        advance: Callable[[float], None],
        threads: int,
        occupation: Occupation = MEAN_OCCUPATION,
        evolutions: list[MPSEvolution] | None = None,
    ) -> Iterator[FastState]:
        """Yield the state of one group of atoms at each of the times, in one trajectory.

        It is a matrix product state at the accuracy ``settings.level``, or a state vector if that
        is None. `advance` receives the progress as shares of the trajectory. `threads` is the
        number of trajectories that run at once, and `occupation` the mean field of the other
        groups. A matrix product state's evolution is appended to `evolutions`, so that its work can
        be counted.
        """
        workload, events = group.workload, trajectory.events.of_atoms(group.atoms)
        event_times = [event[0] for event in (*events.sign_flips, *events.decay_attempts)]
        # The time steps end at the times and at the noise events, whose first field is a time.
        edges = self._edges(group, settings, np.append(times, event_times))
        couplings = trajectory.couplings[np.ix_(group.atoms, group.atoms)]
        drive = group.drive(trajectory.drives, trajectory.couplings, occupation)
        arguments = drive, edges, times, events
        if (level := settings.level) is None:
            step = float(np.median(np.diff(edges))) * MICROSECONDS
            full = FullEvolution(
                couplings,
                workload.dtype,
                self._initial,
                BlockadeCorrection(workload.blockade_coupling, step),
                threaded=threads == 1,
            )
            return evolve(full, *arguments, lambda steps: advance(steps / len(edges)))
        evolution = MPSEvolution(
            couplings,
            workload.sites,
            workload.coupling_cutoff(level),
            workload.precision(level),
        )
        if evolutions is not None:
            evolutions.append(evolution)
        return evolution.states(*arguments, lambda steps: advance(steps / len(edges)))

    def _edges(self, group: Group, settings: Settings, times: Floats) -> Floats:
        """Return the times in ns at which the time steps of one group of atoms begin and end.

        They include `times` and the kinks of the drive. No step is longer than that of a trial run
        at these settings at the same moment, so the error that the trial measured still holds.
        """
        # Floats that differ by rounding alone would make a step of no length.
        marks = np.unique(np.round([0, *self._corners, *self._checked_times], 6))
        trial_edges = group.workload.edges(settings, marks)
        marks = np.union1d(marks, times.round(6))
        # Each interval between marks takes the length of the trial's step at its midpoint.
        steps = np.diff(trial_edges)[trial_edges.searchsorted((marks[:-1] + marks[1:]) / 2) - 1]
        # The tiny excess keeps rounding from adding a step to an interval.
        return step_edges(marks, steps * (1 + 1e-9), refinement=1)

    def _split_error_of(self, group: Group, refined: Refined) -> float:
        """Estimate the error of one group from treating the other atoms as a mean field.

        It is a total variation distance, and the phase that their field can cause is a bound on it.
        If that is not small, the group's cheaper trial run is repeated with the others' occupations
        shifted from the mean, and the change is a closer estimate.
        """
        workload, rough = group.workload, refined.rougher
        field = np.abs(group.outside_field(self._first_trajectories[0].couplings))
        # Up to a global phase, a field h shifts an atom's two levels by only ±h/2.
        bound = float(field.sum()) * workload.duration * MICROSECONDS / 2
        if bound <= workload.tolerance / 10:
            return bound
        # One pattern raises all occupations. The other alternates in sign, in order of the field.
        # Competing solutions may shift equally under one of them, but hardly under both.
        alternating = 1 - 2 * (np.argsort(np.argsort(field, kind="stable")) % 2)
        shifted = (
            self._run_trial(
                group, rough.settings, rough.seconds, MEAN_OCCUPATION + OCCUPATION_SHIFT * signs
            )
            for signs in (1, alternating)
        )
        return min(
            bound, max(trial_distance(rough, trial, workload.tolerance) for trial in shifted)
        )


def _thread_count_for(trajectories: int, seconds: float, memory: float) -> int:
    """Return how many trajectories to run at once, given the seconds and the bytes of each."""
    if seconds <= THREADED_SECONDS:
        return 1
    fit_in_memory = int(machine_memory() / 4 / memory)
    return max(1, min(thread_count(), trajectories, fit_in_memory))


@contextmanager
def _threads_with_progress(
    task: str, total: float, threads: int
) -> Iterator[tuple[Callable[..., list[Any]], Callable[[float], None]]]:
    """Yield a threaded map for long jobs, and a function that reports their progress.

    That function raises in each thread once the main one has left, so Ctrl-C stops them all.
    """
    has_left = Event()
    blas = threadpool_limits(1) if threads > 1 else nullcontext()
    with blas, progress(task, total) as advance, threaded_map(threads) as map_threads:

        def report(amount: float) -> None:
            """Report progress, or stop this worker if the main thread has left the block."""
            if has_left.is_set():
                raise KeyboardInterrupt
            advance(amount)

        try:
            yield map_threads, report
        finally:
            has_left.set()
