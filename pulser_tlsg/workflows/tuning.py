"""`tune_schedule`: fit an anneal to one instance, from its shots alone."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pulser

from pulser_tlsg import emulation
from pulser_tlsg.analysis import readouts
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError
from pulser_tlsg.options import whole_number
from pulser_tlsg.progress import progress
from pulser_tlsg.pulses import Schedule, annealing_sequence
from pulser_tlsg.workflows.knobs import Knobs
from pulser_tlsg.workflows.standings import INFEASIBLE, Tally, clearly_better, standings
from pulser_tlsg.workflows.surrogate import Array, Surrogate

if TYPE_CHECKING:
    from pulser.backend import EmulationConfig

Runner: TypeAlias = "Callable[[pulser.Sequence[Any]], object]"

# The start, one trial, and a last run of each.
LEAST_RUNS = 4
RUNS_FOR_A_FINAL_ROUND = 25


def tune_schedule(
    encoding: Encoding,
    *,
    schedule: Schedule | None = None,
    duration: int | None = None,
    runs: int = 100,
    backend: str | type[Any] | Runner = "auto",
    shots: int | None = None,
    noise: pulser.NoiseModel | str | None = None,
    config: EmulationConfig[Any] | None = None,
    seed: int = 0,
) -> Schedule:
    """Optimise a schedule's pieces for one encoding, within a budget of runs.

    A run scores the chance that one of its shots has a better decoded value than a shot of the
    other runs, with infeasible shots counted worst. The optimum is never used. A Gaussian
    process picks each trial, and only sequences that the device accepts are run. At the end the
    best trial and the start are run afresh, and the start is returned unless the other leads by
    two standard errors.

    Args:
        encoding: The instance.
        schedule: Where to start; ``Schedule()`` by default. Its final detunings are kept.
        duration: In ns, as for `annealing_sequence`. Use the same one with the result.
        runs: The most sequences that are run, the final comparison included.
        backend: As for `sample`, or your own function that runs a ``pulser.Sequence``, such as
            on a QPU, and returns anything that `decode` takes.
        shots: For each run; 500 by default. A function of your own decides this itself.
        noise: As for `sample`.
        config: As for `sample`.
        seed: The same seed gives the same trials, and on an emulator the same schedule.
    """
    runs = whole_number("runs", runs, least=LEAST_RUNS)
    rng = np.random.default_rng(whole_number("seed", seed))
    run = _runner(backend, shots, noise, config, rng)
    start = Schedule() if schedule is None else schedule
    first = annealing_sequence(encoding, duration=duration, schedule=start)
    knobs = Knobs(start, has_local_detuning=encoding.detuning_map is not None)
    rounds = max(1, runs // RUNS_FOR_A_FINAL_ROUND)

    def sequence_at(setting: Array) -> pulser.Sequence[Any] | None:
        # What there is to warn of, the first sequence has said.
        with warnings.catch_warnings(action="ignore"):
            try:
                changed = knobs.schedule_at(setting)
                return annealing_sequence(encoding, duration=duration, schedule=changed)
            except InputError:
                return None

    with progress("Tuning", runs) as advance:

        def measure(sequence: pulser.Sequence[Any]) -> Tally:
            tally = _tally(encoding, run(sequence))
            advance(1)
            return tally

        best = _search(len(knobs), sequence_at, measure, runs - 2 * rounds, rng)
        last = sequence_at(best)
        if last is None or not best.any():
            return start
        # Fresh runs, since the best of many owes some of its lead to luck; in turns, for drift.
        finals = [measure(sequence) for _ in range(rounds) for sequence in (last, first)]
    return knobs.schedule_at(best) if clearly_better(finals[::2], finals[1::2]) else start


def _search(
    size: int,
    sequence_at: Callable[[Array], pulser.Sequence[Any] | None],
    measure: Callable[[pulser.Sequence[Any]], Tally],
    runs: int,
    rng: np.random.Generator,
) -> Array:
    """The best setting of the knobs that this many runs find, starting from all zeros."""
    settings: list[Array] = []
    tallies: list[Tally] = []
    candidates = np.zeros((1, size))
    for _ in range(runs):
        for setting in candidates:
            if (sequence := sequence_at(setting)) is not None:
                settings.append(setting)
                tallies.append(measure(sequence))
                break
        surrogate = Surrogate(np.array(settings), *standings(tallies))
        candidates = surrogate.promising_points(rng)
    return surrogate.best_point()


def _runner(
    backend: Any, shots: int | None, noise: Any, config: Any, rng: np.random.Generator
) -> Runner:
    if callable(backend) and not isinstance(backend, type):
        if any(option is not None for option in (shots, noise, config)):
            raise InputError(
                "shots, noise and config cannot reach a function of your own. Set them inside it."
            )
        own: Runner = backend
        return own
    if backend == "ground-state":
        raise InputError(
            'The "ground-state" backend ignores the schedule, so it cannot tune one. Use "auto".'
        )
    count = 500 if shots is None else shots
    return lambda sequence: emulation.sample(
        sequence,
        backend=backend,
        shots=count,
        seed=int(rng.integers(2**32)),
        noise=noise,
        config=config,
    )


def _tally(encoding: Encoding, shots: object) -> Tally:
    sign = 1 if encoding.problem.maximize else -1
    tally: Tally = Counter()
    for outcome in readouts(encoding, shots):
        tally[INFEASIBLE if outcome.value is None else sign * outcome.value] += outcome.shots
    return tally
