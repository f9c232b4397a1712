"""`diagnose`, which follows the levels and the state of an anneal, and its `Diagnosis`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pulser
from numpy.typing import NDArray
from scipy import sparse

from pulser_tlsg.analysis import checked_best_known, success_threshold
from pulser_tlsg.analysis.readout import (
    Faults,
    Reader,
    Readout,
    ReadoutProbabilities,
    ReadoutSnapshot,
    as_rows,
)
from pulser_tlsg.analysis.result import with_presolve
from pulser_tlsg.analysis.success import Threshold
from pulser_tlsg.emulation import FastBackend, FastConfig, drives
from pulser_tlsg.emulation.backends import Request
from pulser_tlsg.emulation.drives import Floats
from pulser_tlsg.emulation.fast.backend import MIN_SHOTS_FOR_TOLERANCE, tolerance_of
from pulser_tlsg.emulation.fast.state import occupations
from pulser_tlsg.emulation.levels import MAX_LEVELS, Gap, Spectrum, spectrum_of
from pulser_tlsg.emulation.sampling import estimate
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, checks_keywords, refusal, whole_number
from pulser_tlsg.problems.reduction import Number
from pulser_tlsg.pulses import annealing_sequence, tuning_shots_of
from pulser_tlsg.pulses.drive import check_encoding, refusals_of
from pulser_tlsg.reports import Reportable, Row, counted, number, percent
from pulser_tlsg.shots import HasProvenance, Provenance

_Key = TypeVar("_Key", bound=Hashable)

MIN_REPORTED_PROBABILITY = 0.005
_DEFAULT_MOMENTS, _MAX_MOMENTS = 41, 2001
_MAX_WRONG_SOLUTIONS = 5


class WrongSolution(NamedTuple):
    """A readout that is not optimal. Its value is None if it is infeasible."""

    solution: Any
    value: Number | None
    probabilities: Floats
    """Its probability at each of the times."""
    time: int
    """From this time on, in ns, it has at least half of its final probability."""

    @property
    def probability(self) -> float:
        """The probability at the end of the anneal."""
        return float(self.probabilities[-1])


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Diagnosis(HasProvenance, Reportable):
    """The course of one replica's anneal without noise. Print it, or give it to `draw`.

    Arrays have a row for each of the `times`. Energies are in rad/µs. What is unknown is None.

    Attributes:
        encoding: What was annealed.
        sequence: The drive, on the atoms of one replica.
        times: The times in ns. They are evenly spaced, with some more around the least gaps.
        levels: The lowest energies, in rising order.
        optimal_levels: How many levels end as optima, below the first that does not.
        least_gap: The ``size`` and ``time`` of the least of the `gaps`, while Ω is on.
        least_wrong_gap: The ``size`` and ``time`` of the least of the `wrong_gaps`.
        level_error: An estimate of the error of the least gaps, from solving more finely there.
        success: The probability that a shot at that time would read as an optimum.
        success_error: How far the final success may be off: the emulator's estimated error, with
            what rare bitstrings leave uncertain.
        value_probabilities: The probability of each value. None stands for infeasible readouts.
        wrong_solutions: The likeliest wrong readouts, each with its ``solution``, ``value``, final
            ``probability``, ``probabilities``, and the ``time`` at which it has half of that.
        occupations: Each atom's probability of being excited.
        faults: At the end, the probability that each of the embedding's chains is ``broken``, and
            that each of its bonds is ``violated``, or is a ``vacant`` link of a chain.
        provenance: Where the figures came from. Its ``accuracy``, which is what limited the
            emulation, and its ``tuning_shots`` are attributes of the diagnosis too.
    """

    encoding: Encoding
    sequence: pulser.Sequence[Any]
    times: NDArray[np.int64]
    levels: Floats | None
    optimal_levels: int | None
    least_gap: Gap | None
    least_wrong_gap: Gap | None
    level_error: float | None
    success: Floats | None
    success_error: float | None
    value_probabilities: Mapping[Number | None, Floats]
    wrong_solutions: tuple[WrongSolution, ...]
    occupations: Floats
    faults: Faults
    provenance: Provenance

    @property
    def gaps(self) -> Floats | None:
        """The gap between the two lowest levels at each time. Tied optima close it harmlessly."""
        return self._gaps_to(1)

    @property
    def wrong_gaps(self) -> Floats | None:
        """The gap at each time from the ground state to the first level that ends as no optimum.

        It is None unless that level is among the excited levels that were computed.
        """
        was_computed = self.least_wrong_gap is not None
        # The `optimal_levels` lowest levels end as optima, so that is also this level's index.
        return self._gaps_to(self.optimal_levels) if was_computed else None

    @property
    def _optimum_is_known(self) -> bool:
        """Whether there is a proved or a best known value, without which success is undefined."""
        return self.success is not None

    def __repr__(self) -> str:
        success = None if self.success is None else round(float(self.success[-1]), 4)
        return f"<Diagnosis: {self.occupations.shape[1]} atoms, success={success}>"

    def _gaps_to(self, level: int | None) -> Floats | None:
        """Return the gap from the ground state to a level at each time, if it is known."""
        if self.levels is None or level is None:
            return None
        return np.asarray(self.levels[:, level] - self.levels[:, 0]).clip(0)

    def _rows(self) -> Iterator[Row]:
        """Yield the report: the success, the gaps, wrong readouts, faults and the errors."""
        atoms, copies = counted(self.occupations.shape[1], "atom"), self.encoding.copies
        alone = f", one of {copies} replicas by itself" if copies > 1 else ""
        anneal = f"{self.times[-1]} ns on {atoms}{alone}, without noise"
        yield Row("Anneal", anneal, times=self.times)
        success = "unknown without an optimum or best_known"
        if self.success is not None:
            success = f"{percent(float(self.success[-1]))}, without shot noise"
        yield Row("Success", success, success=self.success)
        yield from self._gap_rows()
        yield from self._readout_rows()
        yield Row("Broken", self._describe_broken_chains(), faults=self.faults)
        yield Row("Anchors", self._describe_anchors(), occupations=self.occupations)
        yield Row(
            "Errors",
            self._describe_errors(),
            success_error=self.success_error,
            level_error=self.level_error,
        )
        yield from self.provenance.rows()

    def _gap_rows(self) -> Iterator[Row]:
        """Yield report rows on the least gap, and the least to a level that ends as no optimum.

        ``levels`` has the lowest energies, with a row for each time of the anneal and a column for
        each level. ``optimal_levels`` counts the lowest levels that end as optima, and a wrong gap
        is that from the ground state to the first level that does not.
        """
        optimal_count, wrong_gap = self.optimal_levels, self.least_wrong_gap
        yield Row.json_only(levels=self.levels, gaps=self.gaps, wrong_gaps=self.wrong_gaps)
        yield Row.json_only(
            optimal_levels=optimal_count, least_gap=self.least_gap, least_wrong_gap=wrong_gap
        )
        if self.least_gap is None or self.levels is None:
            return
        if optimal_count != 1:
            yield Row("Least gap", f"{_describe_gap(self.least_gap)} between the two lowest levels")
        if wrong_gap and optimal_count == 1:
            gap = f"{_describe_gap(wrong_gap)}, to a level that ends as no optimum"
            yield Row("Least gap", gap)
        elif wrong_gap:
            gap = f"{_describe_gap(wrong_gap)} to the first level that ends as no optimum"
            yield Row("", f"{gap}. The lowest {optimal_count} all end as optima")
        elif optimal_count == 0:
            yield Row("", "The final ground state is no optimum, so a slower anneal cannot help")
        elif self._optimum_is_known:
            text = f"All {self.levels.shape[1]} levels end as optima, "
            text += "so no gap to a wrong one is known"
            if optimal_count and optimal_count < MAX_LEVELS:
                # The user would have to ask for this many levels to reach the first wrong one.
                text += f". It takes {optimal_count + 1} levels"
            yield Row("", text)

    def _readout_rows(self) -> Iterator[Row]:
        """Yield report rows on the likeliest final values and wrong solutions, with their JSON."""
        # Each objective value has a series: its probability at each time of the anneal.
        likeliest = sorted(self.value_probabilities.items(), key=lambda item: -item[1][-1])[:5]
        shares = ", ".join(
            f"{number(value)}: {percent(series[-1])}"
            for value, series in likeliest
            if series[-1] >= MIN_REPORTED_PROBABILITY
        )
        by_value = [
            {"value": value, "probabilities": series}
            for value, series in self.value_probabilities.items()
        ]
        text = shares or f"none has {percent(MIN_REPORTED_PROBABILITY)}"
        yield Row("Values", text, value_probabilities=by_value)
        problem, entries = self.encoding.problem, []
        # Without an optimum no solution can be called wrong, and the likeliest of all are listed.
        label = "Wrong" if self._optimum_is_known else "Readouts"
        for index, wrong in enumerate(self.wrong_solutions):
            solution = problem._solution_to_json(wrong.solution)
            entries += [wrong._asdict() | {"solution": solution, "probability": wrong.probability}]
            if wrong.probability >= MIN_REPORTED_PROBABILITY:
                value = "infeasible" if wrong.value is None else f"value {number(wrong.value)}"
                # From `wrong.time` on, it has at least half of its final probability.
                text = f"{percent(wrong.probability)} from {wrong.time} ns, {value}"
                yield Row("" if index else label, f"{text}: {problem.describe(wrong.solution)}")
        yield Row.json_only(wrong_solutions=entries)

    def _describe_broken_chains(self) -> str:
        """Name the three vertices whose atoms (their chain) most often disagree at the end."""
        vertices, broken = self.encoding.embedding.vertices, self.faults.broken
        if self.encoding.embedding.has_couplings:
            # Each vertex then stands for one variable, and the user knows it by that name.
            vertices = tuple(map(_variable_name_in_label, vertices))
        chains = ", ".join(
            f"of {vertices[chain]!r} in {percent(broken[chain])}"
            for chain in np.argsort(-broken, kind="stable")[:3]
            if broken[chain] >= MIN_REPORTED_PROBABILITY
        )
        return f"the chain {chains}" if chains else "hardly any chain"

    def _describe_anchors(self) -> str:
        """Name the anchor, an atom meant to stay excited, that most often ends unexcited."""
        # Only the layout's first copy was emulated, and its anchors are listed first.
        # `occupations` is indexed by time and atom.
        anchors = self.encoding.anchors[: len(self.encoding.anchors) // self.encoding.copies]
        if not anchors:
            return ""
        unexcited = {anchor: 1 - float(self.occupations[-1, anchor]) for anchor in anchors}
        worst = max(unexcited, key=unexcited.__getitem__)
        if unexcited[worst] < MIN_REPORTED_PROBABILITY:
            return "all end excited"
        return f"atom {worst} is the least sure: not excited in {percent(unexcited[worst])}"

    def _describe_errors(self) -> str:
        """Return the estimated numerical errors of the success and of the gaps, in words."""
        errors = []
        if self.success_error:
            errors.append(f"up to {self.success_error:.2g} in the success")
        if self.level_error:
            errors.append(f"{self.level_error:.1g} rad/µs in the least gaps")
        return f"estimated: {', and '.join(errors)}" if errors else ""


def _variable_name_in_label(vertex: Hashable) -> Hashable:
    """Return the user's variable in a vertex label such as ("bit", name), or else the label."""
    variable: Hashable = vertex
    match vertex:
        case ("bit", ("variable", name)) | ("bit", name):
            variable = name
    return variable


def _describe_gap(gap: Gap) -> str:
    """Return a gap's size and time as text. Rounding shows a numerically closed gap as 0."""
    return f"{round(gap.size, 6):.3g} rad/µs at {gap.time} ns"


@checks_keywords
def diagnose(
    encoding: Encoding,
    sequence: pulser.Sequence[Any] | None = None,
    *,
    moments: int = _DEFAULT_MOMENTS,
    levels: int | None = None,
    config: FastConfig | None = None,
    best_known: float | None = None,
) -> Diagnosis:
    """Follow an anneal without noise: its levels, its success, and its wrong readouts.

    If the register holds several copies of the layout, the first is followed by itself.

    Args:
        encoding: The encoding to anneal, from `encode`.
        sequence: Any built sequence on the encoding's register. By default its usual anneal.
        moments: How many evenly spaced times to look at, both ends included.
        levels: How many of the lowest to find, up to 32. By default 6, or enough to pass those
            that end as optima. With 0, the levels and the gaps are None.
        config: A `FastConfig` for the emulator's ``tolerance``, ``budget`` and ``time_step``.
        best_known: The value that counts as a success where the optimum cannot be proved.

    >>> import networkx as nx
    >>> from pulser_tlsg import encode
    >>> found = diagnose(encode(nx.path_graph(3)))
    >>> round(float(found.success[-1]), 2), found.optimal_levels
    (1.0, 1)
    """
    check_encoding(encoding)
    if not 2 <= whole_number("moments", moments, least=2) <= _MAX_MOMENTS:
        raise refusal("moments", moments, f"at most {_MAX_MOMENTS}.")
    if levels is not None and whole_number("levels", levels) not in (0, *range(2, MAX_LEVELS + 1)):
        raise refusal("levels", levels, f"from 2 to {MAX_LEVELS}, or 0 for none.")
    threshold = success_threshold(encoding.problem, checked_best_known(best_known))
    given = annealing_sequence(encoding) if sequence is None else sequence
    reader, sequence = Reader.of(encoding), _sequence_on_first_replica(encoding, given)
    config = _checked_config(config, sequence)
    times, spectrum = _even_times(sequence, moments), None
    if levels != 0:
        count_optima = partial(_optima_before_first_miss, reader, threshold)
        spectrum = spectrum_of(sequence, times, levels, count_optima)
        times = spectrum.times

    observable = ReadoutProbabilities(reader, times / times[-1], config.seed or 0)
    results = FastBackend(sequence, config=config.with_changes(observables=[observable])).run()
    snapshots: list[ReadoutSnapshot] = results.get_tagged_results()[observable.tag]
    history, accuracy = _ReadoutHistory(reader, snapshots), results.accuracy[-1]
    final, success, error = snapshots[-1], None, None
    if threshold is not None:
        hits = np.array([threshold.reached_by(r.value, r.solution) for r in history.readouts])
        success = (history.probabilities @ hits).clip(0, 1)
        sampling_sigma = math.sqrt(final.variances @ hits[history.columns_of_final_snapshot])
        # The error adds the emulator's own, the bitstrings left out, and 2σ for those sampled.
        error = min(accuracy["error"] + (final.omitted_probability + 2 * sampling_sigma), 1.0)
    assert final.bitstrings
    provenance = Provenance(
        backend="fast", noise=None, accuracy=accuracy, tuning_shots=tuning_shots_of(given)
    )
    return Diagnosis(
        encoding=encoding,
        sequence=sequence,
        times=times,
        levels=None if spectrum is None else spectrum.levels,
        optimal_levels=None if spectrum is None else spectrum.optimal_levels,
        least_gap=None if spectrum is None else spectrum.least_gap,
        least_wrong_gap=None if spectrum is None else spectrum.least_wrong_gap,
        level_error=None if spectrum is None else spectrum.error,
        success=success,
        success_error=error,
        value_probabilities=_value_probabilities(history, maximize=encoding.problem.maximize),
        wrong_solutions=_wrong_solutions(history, threshold, times),
        occupations=np.array([snapshot.occupations for snapshot in snapshots]),
        faults=Faults.of(encoding.embedding, final.bitstrings.rows, final.bitstrings.probabilities),
        provenance=with_presolve(provenance, encoding.problem),
    )


def find_levels(
    encoding: Encoding, sequence: pulser.Sequence[Any], best_known: float | None = None
) -> Spectrum:
    """Return the lowest energy levels of an anneal at evenly spaced times.

    No fixed ``count`` of levels is asked for, so the solver takes enough to include the first
    whose final state decodes to no optimum. ``count_optima`` tells it how many lie below that one.
    An optimum has the proved best value, or else reaches ``best_known``.
    """
    threshold = success_threshold(encoding.problem, checked_best_known(best_known))
    sequence = _sequence_on_first_replica(encoding, sequence)
    count_optima = partial(_optima_before_first_miss, Reader.of(encoding), threshold)
    return spectrum_of(
        sequence, _even_times(sequence, _DEFAULT_MOMENTS), count=None, count_optima=count_optima
    )


def _optima_before_first_miss(
    reader: Reader, threshold: Threshold | None, states: list[str]
) -> int | None:
    """Return how many bitstrings, from the first on, read as solutions of the target value.

    It is None without such a ``threshold``. It is also None if all reach the target, since states
    beyond this list may do so too.
    """
    if threshold is not None:
        for index, readout in enumerate(reader.read_unrepaired(as_rows(states))):
            if not threshold.reached_by(readout.value, readout.solution):
                return index
    return None


class _ReadoutHistory:
    """The probabilities of the readouts, with a row for each time and a column for each readout."""

    def __init__(self, reader: Reader, snapshots: Sequence[ReadoutSnapshot]) -> None:
        """Gather each time's probabilities, keyed by bit masks of vertices, in a sparse matrix."""
        vertex_masks, columns = np.unique(
            np.concatenate([s.vertex_masks for s in snapshots]), return_inverse=True
        )
        rows = np.repeat(np.arange(len(snapshots)), [len(s.vertex_masks) for s in snapshots])
        entries = np.concatenate([snapshot.probabilities for snapshot in snapshots])
        self.probabilities = sparse.csr_array((entries, (rows, columns)))
        self.readouts = reader.interpret(occupations(vertex_masks, len(reader.vertices)) > 0)
        self.columns_of_final_snapshot = columns[rows == len(snapshots) - 1]

    def summed_by(self, key: Callable[[Readout], _Key]) -> tuple[dict[_Key, int], Any]:
        """Sum the probabilities of the readouts that have the same key.

        Return each key's column, and a sparse matrix of the sums with a row for each time.
        """
        column_of: dict[_Key, int] = {}
        columns = [column_of.setdefault(key(readout), len(column_of)) for readout in self.readouts]
        members = sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))
        return column_of, (self.probabilities @ members).tocsc()


def _value_probabilities(
    history: _ReadoutHistory, *, maximize: bool
) -> dict[Number | None, Floats]:
    """Return each value's probability over time, the best first and None (infeasible) last."""
    column_of, summed = history.summed_by(lambda readout: readout.value)
    sign = -1 if maximize else 1
    ranked = sorted(column_of, key=lambda value: math.inf if value is None else sign * value)
    return {value: summed[:, [column_of[value]]].toarray().ravel() for value in ranked}


def _wrong_solutions(
    history: _ReadoutHistory, threshold: Threshold | None, times: NDArray[np.int64]
) -> tuple[WrongSolution, ...]:
    """Return the likeliest final solutions that miss the threshold, the value that is a success.

    Without a threshold, every solution counts as a miss. Each comes with its probability at all
    ``times``, and the time from which it has half of its final probability.
    """
    # The matrix has a row for each time, and a column for each distinct solution.
    column_of, summed = history.summed_by(lambda readout: (readout.solution, readout.value))
    final, keys = summed[[-1]].toarray().ravel(), list(column_of)
    wrong: list[WrongSolution] = []
    for column in np.argsort(-final, kind="stable").tolist():
        solution, value = keys[column]
        if len(wrong) == _MAX_WRONG_SOLUTIONS or not final[column]:
            break
        if threshold is None or not threshold.reached_by(value, solution):
            probabilities = summed[:, [column]].toarray().ravel()
            time = _half_rise_time(times, probabilities)
            wrong.append(WrongSolution(solution, value, probabilities, time))
    return tuple(wrong)


def _half_rise_time(times: NDArray[np.int64], probabilities: Floats) -> int:
    """Return the time at which a probability last rises through half of its final value."""
    half = probabilities[-1] / 2
    if not len(below := np.flatnonzero(probabilities < half)):
        return 0
    step = slice(below[-1], below[-1] + 2)
    return round(float(np.interp(half, probabilities[step], times[step])))


def _even_times(sequence: pulser.Sequence[Any], moments: int) -> NDArray[np.int64]:
    """Return this many evenly spaced times in whole ns, from a sequence's start to its end."""
    return np.unique(np.linspace(0, sequence.get_duration(), moments).round().astype(np.int64))


def _sequence_on_first_replica(
    encoding: Encoding, sequence: pulser.Sequence[Any]
) -> pulser.Sequence[Any]:
    """Return a sequence on the layout's first copy, if its atoms are the encoding's to 1 nm."""
    drives.final_detunings(sequence)  # Refuses what drives no atom.
    positions = drives.atom_positions(sequence.register)
    if positions.shape != encoding.register.sorted_coords.shape or not np.allclose(
        positions, encoding.positions, atol=1e-3
    ):
        raise InputError(
            f"The sequence's {len(positions)} atoms are not the encoding's "
            f"{len(encoding.positions)}, in their places and order. Make it with "
            "annealing_sequence(encoding) or empty_sequence(encoding)."
        )
    if encoding.copies == 1:
        return sequence
    first = list(sequence.register.qubits.items())[: encoding._replica_size]
    # Pulser warns that the detuning map has atoms to spare.
    with refusals_of(encoding), warnings.catch_warnings(action="ignore"):
        return sequence.switch_register(pulser.Register(dict(first)))


def _checked_config(config: FastConfig | None, sequence: pulser.Sequence[Any]) -> FastConfig:
    """Return the default config, or the user's if it is free of noise and can be emulated."""
    if config is None:
        # No shots are taken, but their number sets the default tolerance.
        request = Request(
            sequence, MIN_SHOTS_FOR_TOLERANCE, pulser.NoiseModel(), modulation=False, config=None
        )
        config = FastConfig(tolerance=tolerance_of(request))
    if not isinstance(config, FastConfig):
        raise InputError(f"config is of type {type(config).__name__}, but must be a FastConfig.")
    if config.noise_model.noise_types or config.with_modulation or config.prefer_device_noise_model:
        raise InputError(
            "diagnose follows the anneal without noise or modulation, but the config has some. "
            "Leave it out. forecast gives the success under noise."
        )
    if config.interaction_matrix is not None:
        raise InputError("diagnose takes the interactions from the register, not from the config.")
    estimate(sequence, backend="fast", config=config)  # Refuses before the levels are computed.
    return config
