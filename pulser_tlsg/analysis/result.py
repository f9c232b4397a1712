"""`Result`, which holds decoded shots and derives their statistics."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from pulser_tlsg.analysis.readout import REPAIRS, Readout
from pulser_tlsg.analysis.success import (
    Baseline,
    Share,
    Successes,
    Threshold,
    is_same_value,
    proved_optimum,
    runs_for_one_hit,
    was_rounded_by_earlier_release,
    widen_interval,
    wilson_interval,
)
from pulser_tlsg.analysis.summary import result_rows
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, one_of, warn
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.reduction import Number
from pulser_tlsg.problems.saved import SavedNumber
from pulser_tlsg.reports import Reportable, Row, short_repr
from pulser_tlsg.shots import HasProvenance, Provenance, independent_shots

_Key = TypeVar("_Key")
_Group = TypeVar("_Group", "Observation", "CountedReadout")


@dataclass(frozen=True, slots=True)
class Observation:
    """One bitstring of one replica, with its count, its faults and the vertices that it chooses."""

    bits: Annotated[str, Field(pattern="^[01]+$")]
    shots: Annotated[int, Field(gt=0, lt=2**63)]
    chosen: tuple[NonNegativeInt, ...]
    """Indices into the vertices of the problem's reduction."""
    violations: NonNegativeInt
    broken_chains: NonNegativeInt
    flips: tuple[NonNegativeInt, ...] = ()
    """Indices into the problem's own bits, which the repair by descent flipped."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The shots of a run as they are read raw, or under one repair."""

    repair: str | None
    kept_share: Share
    state_violation_rate: Share | None
    violation_floor: Share | None
    baselines: dict[str, Baseline] = field(hash=False)
    observations: tuple[Observation, ...]
    rougher: Successes | None
    """The successes of the emulator's less accurate run, which bound its error."""


class Outcome(NamedTuple):
    """An `Observation` with its vertices by label, the solution that they give, and its value."""

    bits: str
    shots: int
    chosen: tuple[Hashable, ...]
    solution: Any
    value: Number | None
    violations: int
    broken_chains: int


class CountedReadout(NamedTuple):
    """A readout's solution and value, with the number of shots that show it."""

    solution: Any
    value: Number | None
    shots: int


class Distribution(dict[Any, float]):
    """Each readout's share of the shots. The readouts in ``infeasible`` break a constraint."""

    infeasible: frozenset[Any] = frozenset()

    def __repr__(self) -> str:
        """Show the shares as a dict does, with the infeasible readouts marked."""
        marks = dict.fromkeys(self.infeasible, " (infeasible)")
        items = (f"{found!r}{marks.get(found, '')}: {share}" for found, share in self.items())
        return f"{{{', '.join(items)}}}"


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(HasProvenance, Reportable):
    """Decoded shots and their statistics. Print it for a summary. What is unknown is None.

    Attributes:
        problem: What was solved.
        optimum: The best value, proved by an exact classical solver. None if that is past its
            budget, or if it finds nothing feasible.
        best_known: The user's own figure. Success is measured against it if `optimum` is None.
        ground_state_is_right: `verify`'s verdict on the encoding's real ground state. None if it is
            past the solvers' budgets, or if no atoms ran.
        machine: The device's name, if the encoding is for a real machine and not for a model.
        atoms: The atoms in the register, all replicas together.
        anchors: How many of the atoms are anchors.
        placement: The embedding's placement, ``"lattice"`` or ``"free"``, if it is known.
        copies: The replicas. Each gives one shot in each run.
        discarded: Shots that were dropped before decoding, such as for a missing atom.
        provenance: Where the shots came from. Its ``backend``, ``noise``, ``accuracy``,
            ``classical`` and ``tuning_shots`` are attributes of the result too.
        bond_count: The number of bonds in one replica.
        readings: The decoded shots, from which all statistics follow. A second reading holds the
            same shots under a repair.
    """

    problem: Problem
    optimum: SavedNumber | None
    best_known: SavedNumber | None
    ground_state_is_right: bool | None
    machine: str | None
    atoms: NonNegativeInt
    anchors: NonNegativeInt
    placement: Annotated[str, Field(pattern="^(lattice|free)$")] | None = field(compare=False)
    copies: PositiveInt
    discarded: NonNegativeInt
    provenance: Provenance
    bond_count: NonNegativeInt
    readings: Annotated[tuple[Reading, ...], Field(min_length=1, max_length=2)]

    def __post_init__(self) -> None:
        """Note in the record of the shots' origin what classical presolve had already decided."""
        object.__setattr__(self, "provenance", with_presolve(self.provenance, self.problem))

    @cached_property
    def repaired(self) -> Result | None:
        """This run's result after classical post-processing, or None if none was asked for."""
        # `readings` has the raw decoded shots, and then any post-processed ones.
        return replace(self, readings=self.readings[1:]) if len(self.readings) > 1 else None

    @property
    def repair(self) -> str | None:
        """The name of the classical post-processing of these shots, or None if they are raw."""
        return self._reading.repair

    @property
    def kept_share(self) -> float:
        """The share of the raw shots that post-processing kept: 1 unless it discards some."""
        return self._reading.kept_share

    @cached_property
    def shots(self) -> int:
        """The number of shots that were decoded, counting each copy of the layout separately."""
        return sum(seen.shots for seen in self._reading.observations)

    @cached_property
    def solution(self) -> Any:
        """The best solution among the shots, the most frequent of equals; None if infeasible."""
        # Without atoms, classical steps have decided everything.
        if not self.atoms:
            decided = self.problem.interpret(())
            return None if self.problem.value(decided) is None else decided
        sign, shares = 1 if self.problem.maximize else -1, self.distribution
        sort_keys = {
            solution: (self._reaches_threshold(value, solution), sign * value, shares[solution])
            for solution, value, _ in self._counted_readouts
            if value is not None
        }
        return max(sort_keys, key=sort_keys.__getitem__, default=None)

    @property
    def value(self) -> Number | None:
        """The value of `solution`, in the problem's own terms."""
        return None if self.solution is None else self.problem.value(self.solution)

    @property
    def decided_classically(self) -> int:
        """How many vertices of the problem's graph classical rules decided before the atoms ran."""
        return self.problem.decided_classically

    @cached_property
    def success_probability(self) -> float | None:
        """The share of all shots, infeasible ones included, that are optimal.

        Without a proved `optimum` they must reach `best_known`, and without either it is None.
        """
        if self._success_threshold is None:
            return None
        readouts = self._counted_readouts
        return _mean_over_shots(readouts, lambda r: self._reaches_threshold(r.value, r.solution))

    @property
    def success_interval(self) -> tuple[float, float] | None:
        """Wilson's 95% interval for `success_probability`, widened by an emulator's error.

        Shots that share one trajectory of an emulator's noise count as one trial. The margin
        shrinks if a second, less accurate emulation gave nearly the same success.
        """
        if (share := self.success_probability) is None:
            return None
        error = self.accuracy.get("error")
        # Discarding shots leaves the same error on fewer of them.
        margin = error / self.kept_share if isinstance(error, float) else 0.0
        successes = Successes(round(share * self.shots), self.shots)
        interval = wilson_interval(share, self._independent_trials)
        return widen_interval(interval, margin, successes, less_accurate=self._reading.rougher)

    @property
    def approximation_ratio(self) -> float | None:
        """The mean over all shots of the smaller of |value| and |optimum| over the larger.

        An optimal shot counts 1. An infeasible one, or one without the optimum's sign, counts 0.
        """
        if (threshold := self._success_threshold) is None:
            return None
        readouts = self._counted_readouts
        return _mean_over_shots(readouts, lambda r: threshold.ratio(r.value, r.solution))

    @property
    def shots_needed(self) -> int | None:
        """The number of runs, discarded ones included, that see an optimum with 99% confidence.

        Each run of the machine gives one shot for each copy of the encoding. It is None if no shot
        is known to be optimal, or if a classical method gave the answer.
        """
        if not self.success_probability or self.classical:
            return None
        # `discarded` counts the shots lost before decoding, as for a missing atom. Of the decoded
        # ones, post-processing keeps `kept_share`. Only those count in `shots` and in the success.
        decoded = self.shots / self.kept_share
        decodable = decoded / (decoded + self.discarded)
        return runs_for_one_hit(self.success_probability * self.kept_share, self.copies, decodable)

    @property
    def baselines(self) -> dict[str, float | None]:
        """The chance of an optimum by each simple classical method, such as ``descent``.

        The others are ``random_greedy``, ``uniform_guess`` and ``random_atoms``.
        """
        return {name: baseline.success for name, baseline in self._reading.baselines.items()}

    @property
    def baseline_methods(self) -> dict[str, str]:
        """How each of the `baselines` was found: "exact", "sampled" or "lower bound"."""
        return {name: baseline.method for name, baseline in self._reading.baselines.items()}

    @property
    def violation_rate(self) -> float | None:
        """The share of blockaded pairs (bonds) with both atoms excited, counted in the shots."""
        mean = _mean_over_shots(self._reading.observations, lambda seen: seen.violations)
        return None if mean is None else mean / max(self.bond_count, 1)

    @property
    def state_violation_rate(self) -> float | None:
        """The mean of ⟨n_u n_v⟩ over the blockaded pairs in the emulated state."""
        return self._reading.state_violation_rate

    @property
    def violation_floor(self) -> float | None:
        """The share of blockaded pairs that detection errors alone would show as both excited.

        The atoms are taken to be in their ground state.
        """
        return self._reading.violation_floor

    @property
    def violation_free_share(self) -> float | None:
        """The share of shots that keep the blockade on every bond."""
        return _mean_over_shots(self._reading.observations, lambda seen: not seen.violations)

    @property
    def broken_chain_rate(self) -> float | None:
        """The share of chains, each the atoms that stand for one vertex, that disagree about it."""
        mean = _mean_over_shots(self._reading.observations, lambda seen: seen.broken_chains)
        chain_count = len(self.problem._encoded_reduction.graph)
        return None if mean is None else mean / max(chain_count, 1)

    @property
    def unexcited_anchor_rate(self) -> float | None:
        """The share of anchors, the atoms meant to stay excited, that were measured unexcited.

        The bits of each copy of the layout end with its anchors'. Detection errors are included.
        """
        if not (anchors := self.anchors // self.copies):
            return None
        observations = self._reading.observations
        return _mean_over_shots(observations, lambda s: s.bits[-anchors:].count("0") / anchors)

    @property
    def distribution(self) -> Distribution:
        """Each readout's share of the shots, the most frequent first.

        Readouts that break the problem's constraints are marked, and listed in its ``infeasible``.
        """
        shares = Distribution(self._shares_by(lambda each: each.solution))
        shares.infeasible = frozenset(o.solution for o in self._counted_readouts if o.value is None)
        return shares

    @property
    def value_distribution(self) -> dict[Number | None, float]:
        """Each value's share of the shots. None stands for the infeasible ones."""
        return self._shares_by(lambda each: each.value)

    @property
    def baseline_distributions(self) -> dict[str, dict[Number | None, float]]:
        """For each simple classical method, the chance of each value. None means infeasible."""
        return {name: dict(baseline.values) for name, baseline in self._reading.baselines.items()}

    @property
    def row_probabilities(self) -> dict[str, float] | None:
        """The share of the shots that show each row of a gadget's truth table, or else None."""
        excited_atoms_by_row = self.problem._reference_states  # None unless it is a lone gadget
        if excited_atoms_by_row is None or not self.shots:
            return None
        shares, rows = self.distribution, map(self.problem.interpret, excited_atoms_by_row)
        return {self.problem.describe(row): shares.get(row, 0.0) for row in rows}

    @property
    def records(self) -> list[dict[str, Any]]:
        """A row for each distinct bitstring, for ``pandas.DataFrame(result.records)``."""
        return [
            {
                "bitstring": outcome.bits,
                "count": outcome.shots,
                "probability": outcome.shots / self.shots,
                "solution": outcome.solution,
                "value": outcome.value,
                "feasible": outcome.value is not None,
                "optimal": None
                if self.optimum is None
                else self._reaches_threshold(outcome.value, outcome.solution),
                "violations": outcome.violations,
                "broken_chains": outcome.broken_chains,
            }
            for outcome in self._outcomes
        ]

    def is_success(self, value: Number | None) -> bool:
        """Return whether a value reaches the optimum, or else `best_known`, up to rounding."""
        return self._reaches_threshold(value, solution=None)

    def _reaches_threshold(self, value: Number | None, solution: Any) -> bool:
        """Return whether a solution with this value reaches the optimum, or else the best known."""
        threshold = self._success_threshold
        return threshold is not None and threshold.reached_by(value, solution)

    def _rows(self) -> Iterator[Row]:
        """Return the rows of the printed summary and of the JSON."""
        return result_rows(self)

    def __repr__(self) -> str:
        shown = "value", "optimum", "success_probability", "atoms", "shots", "backend"
        return short_repr(self, *shown)

    @property
    def _reading(self) -> Reading:
        """The decoded shots that these statistics describe. A second entry serves `repaired`."""
        return self.readings[0]

    @cached_property
    def _outcomes(self) -> tuple[Outcome, ...]:
        """Each distinct bitstring with its count, solution, value and faults."""
        return interpret_observations(self.problem, self._reading.observations)

    @cached_property
    def _counted_readouts(self) -> tuple[CountedReadout, ...]:
        """Each distinct readout's solution and value, with the number of shots that show it."""
        return count_readouts(self.problem, self._reading.observations)

    @cached_property
    def _success_threshold(self) -> Threshold | None:
        """The value that a success must reach: the optimum, else the best known, else None."""
        return Threshold.of_optimum_or_best_known(self.problem, self.optimum, self.best_known)

    @property
    def _independent_trials(self) -> float:
        """The number of independent trials: shots that share a noise trajectory count as one.

        ``accuracy`` is the emulator's record, which has the number of its trajectories. Without
        random trajectories it sets no limit. Each copy of the layout adds its own trials.
        """
        return min(self.shots, independent_shots(self.accuracy) * self.copies)

    def _shares_by(self, key: Callable[[CountedReadout], _Key]) -> dict[_Key, float]:
        """Group the shots by a key, and return each group's share, the largest first."""
        counts: Counter[_Key] = Counter()
        for readout in self._counted_readouts:
            counts[key(readout)] += readout.shots
        return {found: count / self.shots for found, count in counts.most_common()}

    @model_validator(mode="after")
    def _check_on_loading(self) -> Result:
        """Refuse a saved result whose parts disagree. Its optimum is proved again.

        Anchors are extra atoms that stay excited. Each copy of the layout has equally many, and
        each vertex needs another atom. ``readings`` has the raw shots, and then any post-processed
        ones.
        """
        vertex_count = len(self.problem._encoded_reduction.graph)
        if vertex_count > self.atoms - self.anchors or self.anchors % self.copies:
            raise InputError(f"The saved result's {self.atoms} atoms do not suit its problem.")
        if self.optimum is not None:
            object.__setattr__(self, "optimum", check_saved_optimum(self.problem, self.optimum))
        for reading in self.readings:
            _check_reading(reading, self)
        if len(self.readings) == 2:
            _check_repair(*self.readings)
        return self


def _mean_over_shots(groups: Sequence[_Group], measure: Callable[[_Group], float]) -> float | None:
    """Return the mean of a measure over groups of equal shots, by count, or None without any."""
    shots = sum(group.shots for group in groups)
    return math.fsum(measure(group) * group.shots for group in groups) / shots if shots else None


def _cached_interpreter(problem: Problem) -> Callable[[tuple[int, ...], tuple[int, ...]], Readout]:
    """Return a cached function that gives the solution and the value of a decoded shot.

    It takes the indices of the vertices that the shot chooses, and those of the problem's bits that
    a classical local search flipped afterwards.
    """
    vertices = list(problem._encoded_reduction.graph)
    return cache(
        lambda chosen, flips: Readout.of(problem, tuple(vertices[k] for k in chosen), flips)
    )


def interpret_observations(
    problem: Problem, observations: Iterable[Observation]
) -> tuple[Outcome, ...]:
    """Return each observed bitstring with its count, its solution and value, and its faults.

    The solution is that of the ``chosen`` vertices, with the bits that a repair ``flips`` in it.
    """
    interpret = _cached_interpreter(problem)
    return tuple(
        Outcome(s.bits, s.shots, *interpret(s.chosen, s.flips), s.violations, s.broken_chains)
        for s in observations
    )


def count_readouts(
    problem: Problem, observations: Iterable[Observation]
) -> tuple[CountedReadout, ...]:
    """Return each distinct readout's solution and value, with the shots of all its bitstrings.

    A readout is the vertices that a bitstring chooses, with any bits that a descent then flipped.
    """
    counts: defaultdict[tuple[tuple[int, ...], tuple[int, ...]], int] = defaultdict(int)
    for seen in observations:
        counts[seen.chosen, seen.flips] += seen.shots
    read = _cached_interpreter(problem)
    readouts = ((read(chosen, flips), shots) for (chosen, flips), shots in counts.items())
    return tuple(CountedReadout(each.solution, each.value, shots) for each, shots in readouts)


def with_kernelization(provenance: Provenance, problem: Problem) -> Provenance:
    """Return a provenance that also says how many vertices kernelization decided, and left.

    If it decided none, there is no kernel to report, so both numbers are 0.
    """
    decided = problem.decided_classically
    left = len(problem.reduction) if decided else 0
    return replace(provenance, decided_classically=decided, kernel_vertices=left)


def with_presolve(provenance: Provenance, problem: Problem) -> Provenance:
    """Return a provenance that also names what kernelization and presolve settled classically."""
    presolve = problem._encoded_reduction.presolve
    return replace(with_kernelization(provenance, problem), presolve=presolve)


def with_classical_steps(provenance: Provenance, encoding: Encoding) -> Provenance:
    """Return the record of the shots' origin, with every classical step that an encoding took.

    Those are presolve, kernelization, and the shots emulated to choose it among candidates.
    """
    cost = encoding.selection.shots if encoding.selection else 0
    return replace(with_presolve(provenance, encoding.problem), selection_shots=cost)


def check_saved_optimum(problem: Problem, saved: Number) -> Number | None:
    """Return the optimum of a saved result, and refuse it unless it is proved again.

    One that came of an earlier release's rounding is corrected instead, with a warning.
    """
    proved = proved_optimum(problem)
    if proved is not None and is_same_value(problem, proved, saved):
        # A float may have been saved with other rounding errors, so the fresh one replaces it.
        return proved if isinstance(proved, float) else saved
    found = "none can be proved for its problem" if proved is None else f"it is {proved}"
    if not was_rounded_by_earlier_release(problem):
        raise InputError(f"The saved optimum is {saved}, but {found}. Decode the shots again.")
    warn(
        f"The saved optimum is {saved}, but {found}. The release that saved it rounded the "
        "decimals of a constraint, so its atoms and baselines are those of another problem. "
        "Encode the problem again from its source."
    )
    return proved


def _check_repair(raw: Reading, repaired: Reading) -> None:
    """Refuse a saved result whose repaired shots are not its raw ones, less any discarded."""
    discards = repaired.repair == "discard"
    kept = {s.bits: s.shots for s in raw.observations if not (discards and s.violations)}
    shots = sum(seen.shots for seen in raw.observations)
    if (
        raw.repair is not None
        or repaired.repair is None
        or [(seen.bits, seen.shots) for seen in repaired.observations] != list(kept.items())
        or not math.isclose(repaired.kept_share * shots, sum(kept.values()))
    ):
        raise InputError("The saved result's repaired shots are not its raw ones.")


def _check_reading(reading: Reading, result: Result) -> None:
    """Refuse a saved result's decoded shots if they contradict themselves or the problem."""
    if reading.repair is not None:
        one_of("The saved repair", reading.repair, REPAIRS)
    if len({seen.bits for seen in reading.observations}) < len(reading.observations):
        raise InputError("The saved result lists a bitstring twice.")
    if reading.observations and not reading.kept_share:
        raise InputError("The saved result has shots, but says that it kept none.")
    # `rougher` counts the successes of a second emulation, at a lower accuracy.
    if reading.rougher and reading.rougher.hits > reading.rougher.shots:
        raise InputError("The saved result's rougher run has more successes than shots.")
    encoded, copies = result.problem._encoded_reduction, result.copies
    vertices = len(encoded.graph)
    flippable = result.problem._bit_count if reading.repair == "descent" else 0
    for seen in reading.observations:
        if (
            len(seen.bits) * copies != result.atoms
            or max(seen.chosen, default=-1) >= vertices
            or seen.violations > result.bond_count
            or seen.broken_chains > vertices
            or max(seen.flips, default=-1) >= flippable
        ):
            raise InputError(f"The saved shot {seen.bits} does not suit its atoms and problem.")
        # An unrepaired shot chooses a vertex only by an excited atom of its own. The exception is a
        # graph with couplings (weights on pairs), where an unexcited atom may mean "chosen".
        needs_atom_per_vertex = reading.repair in (None, "discard") and not encoded.couplings
        if needs_atom_per_vertex and len(set(seen.chosen)) > seen.bits.count("1"):
            raise InputError(f"The saved shot {seen.bits} has fewer atoms than its solution.")
