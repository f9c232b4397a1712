"""`tune_schedule`: fit an anneal to one instance by Bayesian optimisation, from its shots alone.

Runs are scored by the ranks of their shots' decoded values. A Gaussian process models that score
over a few parameters, which deform the starting schedule or set the variables of a sequence.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np
import pulser
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from pulser_tlsg.analysis import readouts
from pulser_tlsg.emulation.noise import NoiseChoice
from pulser_tlsg.emulation.sampling import candidates
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, checks_keywords, refusal, switch, whole_number
from pulser_tlsg.long_work import progress
from pulser_tlsg.pulses import Schedule, check_pulse
from pulser_tlsg.pulses.drive import check_encoding
from pulser_tlsg.workflows.running import (
    Runner,
    SequenceFunction,
    Task,
    check_function_options,
    is_function,
    local_runner,
    refuse_given,
    sequence_for,
    warn_if_final_detunings_differ,
)
from pulser_tlsg.workflows.variations import (
    Floats,
    Quench,
    ScheduleVariations,
    TunedVariables,
    VariableVariations,
    Variations,
)

if TYPE_CHECKING:
    from pulser.backend import EmulationConfig

# The budget. The fewest runs are the start, one trial, and a final run of each.
_MIN_RUNS = 4
_DEFAULT_SHOTS = 500
# The final comparison gets one pair of runs for each so many runs of the budget.
_RUNS_PER_FINAL_ROUND = 25
# One in this many of the search's runs is a first trial, before the Gaussian process takes over.
_RUNS_PER_FIRST_TRIAL = 3

ValueCounts: TypeAlias = Counter[float]
"""The shots of one run, counted by decoded value. The sign is such that higher is better."""

INFEASIBLE = -math.inf
"""The value under which infeasible shots are counted."""

_STANDARD_ERRORS_TO_WIN = 2.0

# The Gaussian process takes the likeliest of these length scales and extra noise variances.
_LENGTH_SCALES = (2.0, 4.0, 8.0, 16.0)
_NUGGETS = (0.01, 0.1, 0.4)
# Fitting takes cubic time, so a long search forgets its oldest trials.
_MAX_TRIALS_FITTED = 200
# The next trial is the best of so many random steps, by mean + exploration · standard deviation.
_CANDIDATES = 400
_STEP_SIZES = (0.25, 0.5, 1.0)
_EXPLORATION = 1.0


@overload
def tune_schedule(
    encoding: Encoding, *, sequence: pulser.Sequence[Any], **options: Any
) -> TunedVariables: ...
@overload
def tune_schedule(encoding: Encoding, *, sequence: None = None, **options: Any) -> Schedule: ...
@overload
def tune_schedule(encoding: Sequence[Encoding], **options: Any) -> tuple[Encoding, Schedule]: ...
@checks_keywords  # type: ignore[misc]
def tune_schedule(
    encoding: Encoding | Sequence[Encoding],
    *,
    schedule: Schedule | None = None,
    duration: int | None = None,
    sequence: pulser.Sequence[Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    runs: int = 100,
    quench: bool = False,
    backend: str | type[Any] | SequenceFunction = "auto",
    shots: int | None = None,
    noise: NoiseChoice = None,
    config: EmulationConfig[Any] | None = None,
    seed: int = 0,
) -> Schedule | TunedVariables | tuple[Encoding, Schedule]:
    """Optimise a schedule's shape, or your own sequence's variables, within a budget of runs.

    A run scores the chance that one of its shots has a better decoded value than a shot of the
    other runs, with infeasible shots counted worst. The optimum is never used. A Gaussian
    process picks each trial, and only sequences that the device accepts are run. At the end the
    best trial and the start are run afresh, and the start is returned unless the other leads by
    two standard errors. Either way its ``tuning_shots``, and its results', state the cost.

    Args:
        encoding: The instance. Or a list of its encodings in several layouts: then the first runs
            choose among them, and the answer is a pair of the chosen one and its schedule.
        schedule: Where to start, if not at the encoding's default. Its final detunings are kept.
        duration: In ns, as for `annealing_sequence`. Use the same one with the result.
        sequence: Your own parametrized sequence on the encoding's atoms, in place of a schedule.
            The answer is then a `TunedVariables`, whose ``build(sequence)`` is ready to run.
        bounds: The sequence's variables to tune, each with its ``(least, most)``.
        variables: The values of its other variables, and where the tuned ones start if not midway.
        runs: The most sequences that are run, the final comparison included.
        quench: Also try a brief jump of the detunings in mid-sweep.
        backend: As for `sample`, or your own function that runs a ``pulser.Sequence``, such as
            on a QPU, and returns anything that `decode` takes.
        shots: For each run; 500 by default. A function of your own decides this itself.
        noise: As for `sample`.
        config: As for `sample`.
        seed: The same seed gives the same trials, and on an emulator the same schedule.
    """
    layouts = _checked_layouts(encoding)
    check_runs(runs, len(layouts))
    quench, rng = switch("quench", quench), np.random.default_rng(whole_number("seed", seed))
    if is_function(backend):
        check_function_options(shots=shots, noise=noise, config=config)
    else:
        check_backend(backend)
    runner = local_runner(backend, noise, config)
    if sequence is None:
        refuse_given("goes only with sequence", bounds=bounds, variables=variables)
        check_pulse(layouts[0].device, duration=duration, schedule=schedule)
        starts: list[Variations] = [
            ScheduleVariations(
                each, Schedule.default_for(each) if schedule is None else schedule, duration
            )
            for each in layouts
        ]
    else:
        reason = "does not go with a sequence, which has its own atoms and drive"
        refuse_given(reason, schedule=schedule, duration=duration, quench=quench or None)
        if not isinstance(encoding, Encoding):
            raise InputError(f"A list of encodings {reason}. Give the sequence's own.")
        own = sequence_for(layouts[0], sequence, force=True)
        starts = [VariableVariations(own, {} if variables is None else variables, bounds or {})]

    with progress("Tuning", runs) as advance:
        counter = _RunCounter(runner, _DEFAULT_SHOTS if shots is None else shots, rng, advance)
        chosen, choice = _tune(layouts, starts, quench, counter, runs, rng)
    earlier_shots = schedule.tuning_shots if schedule else 0
    tuned = replace(choice, tuning_shots=earlier_shots + counter.shots)
    if isinstance(tuned, TunedVariables):
        warn_if_final_detunings_differ([tuned.build(own)], chosen)
        return tuned
    return tuned if isinstance(encoding, Encoding) else (chosen, tuned)


def _tune(
    layouts: Sequence[Encoding],
    starts: Sequence[Variations],
    quench: bool,
    counter: _RunCounter,
    runs: int,
    rng: np.random.Generator,
) -> tuple[Encoding, Schedule | TunedVariables]:
    """Return the best encoding with its tuned schedule or variables, within a budget of runs.

    ``layouts`` are encodings of one problem, and ``starts`` the search space of each. The best
    layout is chosen first, and then its parameters. The first layout's untuned start is returned
    unless the winner clearly beats it in fresh runs. ``quench`` adds a jump of the detunings.
    """
    # All parameters at zero give the untuned start.
    first_sequences = [start.sequence_at(np.zeros(len(start))) for start in starts]
    # Some runs are kept for the final comparison, which takes two in each round.
    final_rounds = max(1, (runs - len(layouts) + 1) // _RUNS_PER_FINAL_ROUND)
    search_runs = runs - 2 * final_rounds
    index, start_counts = _choose_layout(layouts, first_sequences, counter, search_runs)
    chosen, variations = layouts[index], starts[index]
    if quench and isinstance(variations, ScheduleVariations):
        duration = first_sequences[index].get_duration()
        variations = replace(variations, quench=Quench.of(chosen, duration))
    best, best_sequence = _bayesian_search(
        chosen, variations, start_counts, counter, search_runs, rng
    )
    start = starts[0].choice_at(np.zeros(len(starts[0])))
    if index or best != start:
        # The best of many trials is partly lucky, so both run afresh, in turns to cancel drift.
        finalists = (chosen, best_sequence), (layouts[0], first_sequences[0])
        finals = [counter.measure(*finalist) for _ in range(final_rounds) for finalist in finalists]
        if clearly_better(finals[::2], finals[1::2]):
            return chosen, best
    return layouts[0], start


def check_runs(runs: int, layouts: int) -> None:
    """Refuse too few tuning runs to try each layout and one schedule, and confirm the best."""
    if whole_number("runs", runs, least=_MIN_RUNS) < (least := _MIN_RUNS + layouts - 1):
        raise refusal("runs", runs, f"at least {least} to choose among {layouts} layouts.")


def check_backend(backend: Any) -> None:
    """Refuse a backend that runs no dynamics, and so ignores the schedule."""
    # The first candidate is the emulator that this choice prefers.
    if candidates(backend)[0].classical:
        raise InputError(
            f'The "{backend}" backend ignores the schedule, so it cannot tune one. Use "auto".'
        )


def _checked_layouts(given: Encoding | Sequence[Encoding]) -> list[Encoding]:
    """Return the given encodings as a list, and refuse ones of different problems."""
    layouts: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not layouts:
        raise InputError("The list of encodings is empty. Give at least one.")
    for index, layout in enumerate(layouts):
        check_encoding(layout)
        if layout.problem != layouts[0].problem:
            raise InputError(
                f"Encoding {index} of the list is of another problem than the first, so their "
                "values cannot be compared. Encode one problem with several seeds or placements."
            )
    return layouts


class _RunCounter:
    """A wrapper through which tuning makes every run, so that all runs and shots are counted."""

    def __init__(
        self,
        runner: Runner,
        shots_per_run: int,
        rng: np.random.Generator,
        advance: Callable[[float], None],
    ) -> None:
        """Start the count of the runs and shots that tuning spends on the backend ``runner``.

        ``rng`` seeds an emulator, and ``advance`` moves the progress bar after each run.
        """
        self._runner, self._shots_per_run = runner, shots_per_run
        self._rng, self._advance = rng, advance
        self.runs = self.shots = 0

    def measure(self, encoding: Encoding, sequence: pulser.Sequence[Any]) -> ValueCounts:
        """Run a sequence, add its cost to the totals, and return its shots counted by value."""
        seed = int(self._rng.integers(2**32)) if self._runner.uses_seed else None
        shots = self._runner.run(Task(encoding, sequence, self._shots_per_run, seed))
        # Shots that were discarded, such as for a missing atom, still cost.
        self.runs, self.shots = self.runs + 1, self.shots + shots.total() + shots.discarded
        self._advance(1)
        return _count_values(encoding, shots)


def _count_values(encoding: Encoding, shots: object) -> ValueCounts:
    """Decode shots without repair, and count them by value, with higher being better."""
    sign = 1 if encoding.problem.maximize else -1
    counts: ValueCounts = Counter()
    for outcome in readouts(encoding, shots):
        counts[INFEASIBLE if outcome.value is None else sign * outcome.value] += outcome.shots
    return counts


def _choose_layout(
    layouts: Sequence[Encoding],
    sequences: Sequence[pulser.Sequence[Any]],
    counter: _RunCounter,
    max_runs: int,
) -> tuple[int, ValueCounts]:
    """Return the index of the best encoding by successive halving, and its shots by value.

    Each runs its sequence once, then the better half runs again, and so on. The repeats stop before
    the total would pass half of ``max_runs``.
    """
    value_counts = list(map(counter.measure, layouts, sequences))
    remaining = list(range(len(layouts)))
    while True:
        scores, _ = mean_ranks([value_counts[index] for index in remaining])
        better_half = np.argsort(-scores, kind="stable")[: math.ceil(len(remaining) / 2)]
        remaining = [remaining[k] for k in better_half]
        if len(remaining) == 1 or counter.runs + len(remaining) > max_runs // 2:
            return remaining[0], value_counts[remaining[0]]
        for index in remaining:
            value_counts[index] += counter.measure(layouts[index], sequences[index])


def _bayesian_search(
    encoding: Encoding,
    variations: Variations,
    start_counts: ValueCounts,
    counter: _RunCounter,
    max_runs: int,
    rng: np.random.Generator,
) -> tuple[Schedule | TunedVariables, pulser.Sequence[Any]]:
    """Return the best schedule or variables by Bayesian optimisation, and their sequence.

    ``variations`` is the search space, whose zero vector is the start. The search stops once
    ``counter`` shows ``max_runs`` runs. ``start_counts`` are the shots by value of the start, which
    has been run. Widely spread trials come first. If none clearly beats the start, it begins again
    in a smaller space, where there is one.
    """
    trials, value_counts = [np.zeros(len(variations))], [start_counts]

    def sequence_at(parameters: Floats) -> pulser.Sequence[Any]:
        """Return the sequence at these parameters, silently, as the first one already warned."""
        with warnings.catch_warnings(action="ignore"):
            return variations.sequence_at(parameters)

    def try_run(parameters: Floats) -> bool:
        """Run the sequence with these parameters, or return False if the device refuses it."""
        try:
            sequence = sequence_at(parameters)
        except InputError:
            return False
        trials.append(parameters)
        # Beside each run's parameters, keep its shots counted by objective value.
        value_counts.append(counter.measure(encoding, sequence))
        return True

    def surrogate() -> Surrogate:
        """Return the Gaussian process that is fitted to the scores of all trials so far."""
        return Surrogate(np.array(trials), *mean_ranks(value_counts))

    first_runs = math.ceil((max_runs - counter.runs) / _RUNS_PER_FIRST_TRIAL)
    for parameters in variations.first_trials(first_runs, rng):
        try_run(parameters)
    if len(value_counts) > 1 and (narrowed := variations.narrowed()) is not None:
        scores, _ = mean_ranks(value_counts)
        leader = 1 + int(scores[1:].argmax())  # The first run is the start.
        if not clearly_better([value_counts[leader]], [start_counts]):
            return _bayesian_search(encoding, narrowed, start_counts, counter, max_runs, rng)
    for _ in range(max_runs - counter.runs):
        for parameters in surrogate().promising_points(rng, variations.limits):
            if try_run(parameters):
                break
    best = surrogate().best_point()
    return variations.choice_at(best), sequence_at(best)


def mean_ranks(runs: Sequence[ValueCounts]) -> tuple[Floats, Floats]:
    """Return each run's chance that its shot beats one of all runs, and the standard errors.

    Each run is its shots counted by value, higher being better. A tie counts half. Ranks, unlike
    mean values, reward the step from the second best solution to the best however close the two
    are, and need no number for an infeasible shot.

    >>> mean_ranks([Counter({5: 10}), Counter({4: 5, INFEASIBLE: 5})])[0].tolist()
    [0.75, 0.25]
    """
    values = sorted({value for run in runs for value in run})
    counts = np.array([[run[value] for value in values] for run in runs], dtype=float)
    pooled, shots = counts.sum(axis=0), counts.sum(axis=1)
    ranks = (pooled.cumsum() - pooled / 2) / pooled.sum()
    means = counts @ ranks / shots
    variances = np.maximum(counts @ ranks**2 / shots - means**2, 0)
    return means, np.sqrt(variances / shots)


def clearly_better(challenger: Sequence[ValueCounts], incumbent: Sequence[ValueCounts]) -> bool:
    """Return whether the challenger's runs lead by more than shot noise and drift can explain.

    Each run is its shots counted by value, and is scored by their mean rank among all shots.
    """
    scores, errors = mean_ranks([*challenger, *incumbent])
    sides = (slice(len(challenger)), slice(len(challenger), None))
    variance = sum(_variance_of_mean(scores[side], errors[side]) for side in sides)
    lead = scores[sides[0]].mean() - scores[sides[1]].mean()
    return bool(lead > _STANDARD_ERRORS_TO_WIN * math.sqrt(variance) + 1e-12)


def _variance_of_mean(scores: Floats, errors: Floats) -> float:
    """Return the variance of the runs' mean score, from their scatter or shot noise if larger."""
    between_runs = scores.var(ddof=1) if len(scores) > 1 else 0
    return float(max(between_runs, (errors**2).mean()) / len(scores))


class Surrogate:
    """A Gaussian-process model of the score, fitted to trials with known standard errors."""

    def __init__(self, points: Floats, scores: Floats, errors: Floats) -> None:
        """Fit a Matérn process to the latest trials, which are the rows of ``points``.

        Each trial is a vector of parameters, with a score and that score's standard error. The
        length scale and extra noise variance (the nugget) are chosen by marginal likelihood.
        """
        latest = slice(-_MAX_TRIALS_FITTED, None)
        self._points, scores, errors = points[latest], scores[latest], errors[latest]
        scale = max(scores.std(), errors.mean(), 1e-9)
        targets, noise = (scores - scores.mean()) / scale, (errors / scale) ** 2
        distances, best_likelihood = cdist(self._points, self._points), -np.inf
        for length in _LENGTH_SCALES:
            for nugget in _NUGGETS:
                factor = cho_factor(_matern(distances / length) + np.diag(noise + nugget))
                weights = cho_solve(factor, targets)
                likelihood = -targets @ weights / 2 - np.log(np.diag(factor[0])).sum()
                if likelihood > best_likelihood:
                    best_likelihood = likelihood
                    self._length, self._factor, self._weights = length, factor, weights

    def best_point(self) -> Floats:
        """Return the tried point with the highest posterior mean, which discounts lucky shots."""
        means, _ = self._predict(self._points)
        return np.array(self._points[means.argmax()])

    def promising_points(self, rng: np.random.Generator, limits: tuple[Floats, Floats]) -> Floats:
        """Return random points near the best and within limits, by upper confidence bound."""
        centre = self.best_point()
        steps = rng.normal(size=(_CANDIDATES, len(centre))) * rng.choice(
            _STEP_SIZES, (_CANDIDATES, 1)
        )
        # Each step changes about half of the parameters.
        points = np.clip(centre + steps * (rng.random(steps.shape) < 0.5), *limits)
        means, deviations = self._predict(points)
        return np.array(points[np.argsort(-means - _EXPLORATION * deviations, kind="stable")])

    def _predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and standard deviation of the standardised score."""
        covariances = _matern(cdist(points, self._points) / self._length)
        explained = (covariances * cho_solve(self._factor, covariances.T).T).sum(axis=1)
        return covariances @ self._weights, np.sqrt(np.maximum(1 - explained, 0))


def _matern(distances: Floats) -> Floats:
    """Return the Matérn 5/2 covariance at distances that are in units of the length scale."""
    scaled = np.sqrt(5) * distances
    return np.array((1 + scaled + scaled**2 / 3) * np.exp(-scaled))
