"""`tune_schedule`: fit an anneal to one instance by Bayesian optimisation, from its shots alone.

Runs are scored by the ranks of their shots' decoded values. A Gaussian process models that score
over a few parameters, which deform the starting schedule or set the variables of a sequence.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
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
    ScheduleSearchSpace,
    SearchSpace,
    TunedVariables,
    VariableSearchSpace,
)

if TYPE_CHECKING:
    from pulser.backend import EmulationConfig

# The budget. The fewest runs are the start, one other schedule, and a final run of each.
_MIN_RUNS = 4
_DEFAULT_SHOTS = 500
# The final comparison gets one pair of runs for each so many runs of the budget.
_BUDGET_THAT_EARNS_A_FINAL_ROUND = 25
# One in this many of the search's runs is of the widely spread initial design.
_RUNS_PER_INITIAL_DESIGN_RUN = 3

ValueCounts: TypeAlias = Counter[float]
"""The shots of one run, counted by decoded value. The sign is such that higher is better."""

INFEASIBLE = -math.inf
"""The value under which infeasible shots are counted."""

_STANDARD_ERRORS_TO_WIN = 2.0

# The Gaussian process takes the likeliest of these length scales and extra noise variances.
_LENGTH_SCALES = (2.0, 4.0, 8.0, 16.0)
_NUGGETS = (0.01, 0.1, 0.4)
# Fitting takes cubic time, so a long search forgets its oldest runs.
_MAX_RUNS_FITTED = 200
# The next run is the best of so many random steps, by mean + exploration · standard deviation.
_CANDIDATE_COUNT = 400
_STEP_SIZES = (0.25, 0.5, 1.0)
_EXPLORATION_WEIGHT = 1.0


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
    two standard errors. Either way, the answer's ``tuning_shots`` counts the shots that tuning
    took, and results that are later made with it report them too.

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
    backend_runner = local_runner(backend, noise, config)
    if sequence is None:
        refuse_given("goes only with sequence", bounds=bounds, variables=variables)
        check_pulse(layouts[0].device, duration=duration, schedule=schedule)
        spaces: list[SearchSpace] = [
            ScheduleSearchSpace(
                each, Schedule.default_for(each) if schedule is None else schedule, duration
            )
            for each in layouts
        ]
    else:
        reason = "does not go with a sequence, which has its own atoms and drive"
        refuse_given(reason, schedule=schedule, duration=duration, quench=quench or None)
        if not isinstance(encoding, Encoding):
            raise InputError(f"A list of encodings {reason}. Give the sequence's own.")
        # Tuning goes ahead even if the encoding's ground state is proved to be wrong.
        own = sequence_for(layouts[0], sequence, force=True)
        spaces = [VariableSearchSpace(own, {} if variables is None else variables, bounds or {})]

    with progress("Tuning", runs) as advance:
        shots_per_run = _DEFAULT_SHOTS if shots is None else shots
        runner = _CountingRunner(backend_runner, shots_per_run, rng, advance)
        chosen, best = _tune(layouts, spaces, runner, runs, rng, with_quench=quench)
    earlier_shots = schedule.tuning_shots if schedule else 0
    tuned = replace(best, tuning_shots=earlier_shots + runner.shots_spent)
    if isinstance(tuned, TunedVariables):
        warn_if_final_detunings_differ([tuned.build(own)], chosen)
        return tuned
    return tuned if isinstance(encoding, Encoding) else (chosen, tuned)


def _tune(
    layouts: Sequence[Encoding],
    spaces: Sequence[SearchSpace],
    runner: _CountingRunner,
    runs: int,
    rng: np.random.Generator,
    *,
    with_quench: bool,
) -> tuple[Encoding, Schedule | TunedVariables]:
    """Return the best encoding with its tuned schedule or variables, within a budget of runs.

    ``layouts`` are encodings of one problem, each with its search space. The best layout is chosen
    first, and then its parameters. The first layout's untuned start is returned unless the winner
    clearly beats it in fresh runs. A quench is a brief jump of the detunings.
    """
    # All parameters at zero give the untuned start.
    untuned_sequences = [space.sequence_at(np.zeros(len(space))) for space in spaces]
    # A share of the budget is kept for the final comparison, which takes two runs in each round.
    # The first run of each further layout does not count towards that share.
    further_layouts = len(layouts) - 1
    final_rounds = max(1, (runs - further_layouts) // _BUDGET_THAT_EARNS_A_FINAL_ROUND)
    search_runs = runs - 2 * final_rounds
    layout_index, untuned_value_counts = _choose_layout(
        layouts, untuned_sequences, runner, search_runs
    )
    chosen, space = layouts[layout_index], spaces[layout_index]
    if with_quench and isinstance(space, ScheduleSearchSpace):
        duration = untuned_sequences[layout_index].get_duration()
        space = replace(space, quench=Quench.of(chosen, duration))
    best, best_sequence = _bayesian_search(
        chosen, space, untuned_value_counts, runner, search_runs, rng
    )
    untuned = spaces[0].drive_at(np.zeros(len(spaces[0])))
    if layout_index != 0 or best != untuned:
        # The best of many runs is partly lucky, so both run afresh, in turns to cancel drift.
        best_runs, untuned_runs = [], []
        for _ in range(final_rounds):
            best_runs.append(runner.run_and_count_values(chosen, best_sequence))
            untuned_runs.append(runner.run_and_count_values(layouts[0], untuned_sequences[0]))
        if clearly_better(best_runs, untuned_runs):
            return chosen, best
    return layouts[0], untuned


def check_runs(runs: int, layouts: int) -> None:
    """Refuse too few tuning runs to try each layout and one schedule, and confirm the best."""
    if whole_number("runs", runs, least=_MIN_RUNS) < (least := _MIN_RUNS + layouts - 1):
        raise refusal("runs", runs, f"at least {least} to choose among {layouts} layouts.")


def check_backend(backend: Any) -> None:
    """Refuse a backend that runs no dynamics, and so ignores the schedule."""
    preferred_emulator = candidates(backend)[0]
    if preferred_emulator.classical:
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


class _CountingRunner:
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
        self._backend_runner, self._shots_per_run = runner, shots_per_run
        self._rng, self._advance_progress = rng, advance
        self.runs_spent = self.shots_spent = 0

    def run_and_count_values(
        self, encoding: Encoding, sequence: pulser.Sequence[Any]
    ) -> ValueCounts:
        """Run a sequence, add its cost to the totals, and return its shots counted by value."""
        seed = int(self._rng.integers(2**32)) if self._backend_runner.uses_seed else None
        shots = self._backend_runner.run(Task(encoding, sequence, self._shots_per_run, seed))
        # Shots that were discarded, such as for a missing atom, still cost.
        self.shots_spent += shots.total() + shots.discarded
        self.runs_spent += 1
        self._advance_progress(1)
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
    runner: _CountingRunner,
    max_runs: int,
) -> tuple[int, ValueCounts]:
    """Return the index of the best encoding by successive halving, and its shots by value.

    Each encoding's sequence runs once, then those of the better half run again, and so on. The
    repeats stop before they pass half of ``max_runs``, which leaves the rest for tuning the drive.
    """
    value_counts = list(map(runner.run_and_count_values, layouts, sequences))
    remaining = list(range(len(layouts)))
    while True:
        scores, _ = mean_ranks([value_counts[index] for index in remaining])
        better_half = np.argsort(-scores, kind="stable")[: math.ceil(len(remaining) / 2)]
        remaining = [remaining[k] for k in better_half]
        if len(remaining) == 1 or runner.runs_spent + len(remaining) > max_runs // 2:
            return remaining[0], value_counts[remaining[0]]
        for index in remaining:
            value_counts[index] += runner.run_and_count_values(layouts[index], sequences[index])


def _bayesian_search(
    encoding: Encoding,
    space: SearchSpace,
    start_counts: ValueCounts,
    runner: _CountingRunner,
    max_runs: int,
    rng: np.random.Generator,
) -> tuple[Schedule | TunedVariables, pulser.Sequence[Any]]:
    """Return the best schedule or variables by Bayesian optimisation, and their sequence.

    The start is the zero vector of parameters. It has been run, and ``start_counts`` are its shots
    by value. A widely spread initial design is run next. If none of it clearly beats the start,
    the search begins again in a smaller space, where there is one.
    """
    tried_parameters, value_counts = [np.zeros(len(space))], [start_counts]

    design_size = math.ceil((max_runs - runner.runs_spent) / _RUNS_PER_INITIAL_DESIGN_RUN)
    for parameters, sequence in _accepted_sequences(space, space.initial_design(design_size, rng)):
        tried_parameters.append(parameters)
        value_counts.append(runner.run_and_count_values(encoding, sequence))
    if len(value_counts) > 1 and (smaller_space := space.smaller_space()) is not None:
        scores, _ = mean_ranks(value_counts)
        best_of_design = 1 + int(scores[1:].argmax())  # The first run is the start.
        if not clearly_better([value_counts[best_of_design]], [start_counts]):
            return _bayesian_search(encoding, smaller_space, start_counts, runner, max_runs, rng)

    for _ in range(max_runs - runner.runs_spent):
        model = GaussianProcess(np.array(tried_parameters), *mean_ranks(value_counts))
        candidates_by_promise = model.propose_parameters(rng, space.parameter_bounds)
        if accepted := next(_accepted_sequences(space, candidates_by_promise), None):
            parameters, sequence = accepted
            tried_parameters.append(parameters)
            value_counts.append(runner.run_and_count_values(encoding, sequence))

    best = GaussianProcess(np.array(tried_parameters), *mean_ranks(value_counts)).best_parameters()
    return space.drive_at(best), _sequence_without_warnings(space, best)


def _accepted_sequences(
    space: SearchSpace, parameter_vectors: Floats
) -> Iterator[tuple[Floats, pulser.Sequence[Any]]]:
    """Yield each parameter vector with its sequence, unless the device refuses that sequence."""
    for parameters in parameter_vectors:
        try:
            sequence = _sequence_without_warnings(space, parameters)
        except InputError:
            continue
        yield parameters, sequence


def _sequence_without_warnings(space: SearchSpace, parameters: Floats) -> pulser.Sequence[Any]:
    """Return the sequence at these parameters, silently, as the untuned one has warned already."""
    with warnings.catch_warnings(action="ignore"):
        return space.sequence_at(parameters)


def mean_ranks(runs: Sequence[ValueCounts]) -> tuple[Floats, Floats]:
    """Return the mean rank of each run's shots, from 0 to 1, and the means' standard errors.

    Each run is its shots counted by value, higher being better. A shot's rank is the share of the
    shots of all runs that it beats, with a tie counting half. Ranks, unlike mean values, reward the
    step from the second best solution to the best however close the two are, and need no number
    for an infeasible shot.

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
    rounding_margin = 1e-12
    return bool(lead > _STANDARD_ERRORS_TO_WIN * math.sqrt(variance) + rounding_margin)


def _variance_of_mean(scores: Floats, errors: Floats) -> float:
    """Return the variance of the runs' mean score, from their scatter or shot noise if larger."""
    between_runs = scores.var(ddof=1) if len(scores) > 1 else 0
    return float(max(between_runs, (errors**2).mean()) / len(scores))


class GaussianProcess:
    """A model of tuning's score over parameter vectors, fitted to runs with known errors."""

    def __init__(self, parameter_vectors: Floats, scores: Floats, errors: Floats) -> None:
        """Fit a Matérn process to the latest runs, each with a score and its standard error.

        The length scale and extra noise variance (the nugget) are chosen by marginal likelihood.
        """
        latest = slice(-_MAX_RUNS_FITTED, None)
        self._training_inputs = parameter_vectors[latest]
        scores, errors = scores[latest], errors[latest]
        # The scores are standardised, since the prior has zero mean and unit variance. The floor
        # avoids a division by zero if all shots had the same value.
        scale = max(scores.std(), errors.mean(), 1e-9)
        targets, noise = (scores - scores.mean()) / scale, (errors / scale) ** 2
        distances = cdist(self._training_inputs, self._training_inputs)
        best_log_likelihood = -np.inf
        for length_scale in _LENGTH_SCALES:
            for nugget in _NUGGETS:
                cholesky = cho_factor(_matern(distances / length_scale) + np.diag(noise + nugget))
                weights = cho_solve(cholesky, targets)
                # The log marginal likelihood is -yᵀK⁻¹y / 2 - ln(det K) / 2, up to a constant.
                log_likelihood = -targets @ weights / 2 - np.log(np.diag(cholesky[0])).sum()
                if log_likelihood > best_log_likelihood:
                    best_log_likelihood, self._length_scale = log_likelihood, length_scale
                    self._covariance_cholesky, self._kernel_weights = cholesky, weights

    def best_parameters(self) -> Floats:
        """Return the tried vector with the highest posterior mean, which discounts lucky shots."""
        means, _ = self._predict(self._training_inputs)
        return np.array(self._training_inputs[means.argmax()])

    def propose_parameters(self, rng: np.random.Generator, bounds: tuple[Floats, Floats]) -> Floats:
        """Return candidates for the next run, sorted by upper confidence bound, highest first.

        They are random steps from the best parameter vector so far, clipped to the bounds.
        """
        centre = self.best_parameters()
        directions = rng.normal(size=(_CANDIDATE_COUNT, len(centre)))
        steps = directions * rng.choice(_STEP_SIZES, (_CANDIDATE_COUNT, 1))
        # Each step changes about half of the parameters.
        vectors = np.clip(centre + steps * (rng.random(steps.shape) < 0.5), *bounds)
        means, deviations = self._predict(vectors)
        best_first = np.argsort(-means - _EXPLORATION_WEIGHT * deviations, kind="stable")
        return np.array(vectors[best_first])

    def _predict(self, parameter_vectors: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and standard deviation of the standardised score."""
        covariances = _matern(cdist(parameter_vectors, self._training_inputs) / self._length_scale)
        solved = cho_solve(self._covariance_cholesky, covariances.T).T
        explained_variance = (covariances * solved).sum(axis=1)
        return covariances @ self._kernel_weights, np.sqrt(np.maximum(1 - explained_variance, 0))


def _matern(distances: Floats) -> Floats:
    """Return the Matérn 5/2 covariance at distances that are in units of the length scale."""
    scaled = np.sqrt(5) * distances
    return np.array((1 + scaled + scaled**2 / 3) * np.exp(-scaled))
