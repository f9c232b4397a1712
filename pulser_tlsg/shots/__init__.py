"""`Shots`: measured bitstrings, and the `Provenance` that says where they came from."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Annotated, Any, NoReturn, TypeAlias

from pydantic import GetCoreSchemaHandler, StrictInt
from pydantic_core import CoreSchema

from pulser_tlsg.errors import InputError, is_bitstring, whole_number
from pulser_tlsg.reports import Row, counted, kernel_row, presolve_row, selection_row
from pulser_tlsg.storage import CheckedByInit, SavedAs, without_defaults

AccuracyValue: TypeAlias = int | float | str | None
Accuracy: TypeAlias = Mapping[str, AccuracyValue]
"""The figures that limit an emulation, by name, such as its ``step_ns`` and its ``error``."""

UNKNOWN = "unknown"


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where a result came from, and which parts of it were classical.

    Attributes:
        backend: The name of what made the shots.
        noise: The noise in words, followed by the source of its model in parentheses. It is None
            if noise was off, and "unknown" for counts from elsewhere.
        classical: Whether a classical method gave the answer, and no dynamics were run.
        accuracy: What limited the emulation, such as its time step and its truncation.
        tuning_shots: How many shots went into tuning the schedule, or 0 if it was not tuned.
        selection_shots: How many emulated shots went into choosing the encoding, or 0.
        decided_classically: How many vertices of the reduction were decided by kernelization.
        kernel_vertices: How many vertices kernelization left for the atoms, if it decided any.
        presolve: What the reduction itself settled classically, such as forced bits, in words.

    >>> print(Provenance(backend="fast", noise=None).describe())
    backend fast, noise off
    """

    backend: str = UNKNOWN
    noise: str | None = UNKNOWN
    classical: bool = False
    accuracy: Annotated[Accuracy, SavedAs(dict[str, AccuracyValue], dict, dict)] = field(
        default_factory=dict, hash=False
    )
    tuning_shots: StrictInt = 0
    selection_shots: StrictInt = 0
    decided_classically: StrictInt = 0
    kernel_vertices: StrictInt = 0
    presolve: str = ""

    def __post_init__(self) -> None:
        """Make the accuracy read-only, and check that the counts are whole numbers."""
        object.__setattr__(self, "accuracy", MappingProxyType(dict(self.accuracy)))
        for name in ("tuning_shots", "selection_shots", "decided_classically", "kernel_vertices"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Return the saved form's schema, in which every field is required."""
        return without_defaults(handler(source), handler)

    def __reduce__(self) -> tuple[Any, ...]:
        """Return how pickle rebuilds this, with dicts in place of the read-only mappings."""
        fields: dict[str, Any] = vars(self) | {"accuracy": dict(self.accuracy)}
        return partial(Provenance, **fields), ()

    def combined_with(
        self, other: Provenance, shots: int, other_shots: int, *, correlated: bool = False
    ) -> Provenance:
        """Return the provenance of two runs taken together, which claims no more than either.

        Args:
            other: The provenance of the second run.
            shots: The number of shots in this run.
            other_shots: The number of shots in the second run.
            correlated: Whether the runs share a seed, and so may repeat each other's draws.
        """
        noise = self.noise
        if noise != other.noise:
            noise = _join_names(self.noise or "off", other.noise or "off")
        accuracy = _worse_accuracy(self.accuracy, other.accuracy)
        if "trajectories" in accuracy:
            # In a run that states no trajectories, every shot is independent.
            own = self.accuracy.get("trajectories") or shots
            others = other.accuracy.get("trajectories") or other_shots
            accuracy["trajectories"] = int(own) + int(others)
        trials = _effective_sample_size((self, shots), (other, other_shots), correlated=correlated)
        accuracy.pop("independent_shots", None)
        if trials < shots + other_shots:  # Shots that share a draw of the noise are worth fewer.
            accuracy["independent_shots"] = trials
        # Kernelization decides some vertices classically, and leaves a kernel for the atoms. Both
        # numbers of vertices are taken from the run in which it decided more.
        most_decided = max(self, other, key=lambda run: run.decided_classically)
        return Provenance(
            backend=_join_names(self.backend, other.backend),
            noise=noise,
            classical=self.classical or other.classical,
            accuracy=accuracy,
            # The runs share the shots that were spent on tuning the schedule and on selecting the
            # encoding, so these costs do not add up.
            tuning_shots=max(self.tuning_shots, other.tuning_shots),
            selection_shots=max(self.selection_shots, other.selection_shots),
            decided_classically=most_decided.decided_classically,
            kernel_vertices=most_decided.kernel_vertices,
            presolve=self.presolve or other.presolve,
        )

    def describe(self) -> str:
        """Return the backend and the noise in one phrase."""
        if self.noise is None:
            return f"backend {self.backend}, noise off"
        if self.noise == UNKNOWN:
            return f"backend {self.backend}, noise unknown"
        return f"backend {self.backend}, noise on: {self.noise}"

    def rows(self) -> Iterator[Row]:
        """Yield the report's rows on where a result came from, and on what was classical in it.

        They cover presolve, kernelization, a classical solver, tuning, the shots spent on selecting
        the encoding, and the emulation's accuracy. A `Row` has a label and a text, which is empty
        unless it applies. Its keywords go into the JSON report in any case.
        """
        solver, tuning, decided_vertex_count = "", "", self.decided_classically
        if decided_vertex_count and not self.kernel_vertices:
            solver = "nothing was left for the atoms, so none ran: this answer is classical"
        elif self.backend == "classical":
            solver = "no atoms ran: this answer is classical"
        elif self.classical:
            solver = "a classical solver stood in for the anneal: no dynamics were run"
        if self.tuning_shots:
            cost = counted(self.tuning_shots, "more shot")
            tuning = f"the schedule was fitted to this instance by decoded values, for {cost}"
        figures = [
            _describe_accuracy(name, value)
            for name, value in self.accuracy.items()
            if value is not None
        ]
        # In JSON, null stands for what is unknown.
        yield Row.json_only(
            backend=None if self.backend == UNKNOWN else self.backend,
            noise={None: "none", UNKNOWN: None}.get(self.noise, self.noise),
        )
        yield presolve_row(self.presolve)
        yield kernel_row(decided_vertex_count, self.kernel_vertices)
        yield Row("Classical", solver, classical=self.classical)
        yield Row("Tuned", tuning, tuning_shots=self.tuning_shots)
        yield selection_row(self.selection_shots)
        yield Row("Accuracy", ", ".join(figures), accuracy=self.accuracy)


class HasProvenance:
    """A base for values with a ``provenance`` field, which shows its parts as attributes."""

    provenance: Provenance

    @property
    def backend(self) -> str:
        """The name of what made the shots."""
        return self.provenance.backend

    @property
    def noise(self) -> str | None:
        """The noise in words; None if it was off, and "unknown" for counts from elsewhere."""
        return self.provenance.noise

    @property
    def classical(self) -> bool:
        """Whether a classical method gave the answer, and no dynamics were run."""
        return self.provenance.classical

    @property
    def accuracy(self) -> Accuracy:
        """What limited the emulation, such as its time step and its truncation."""
        return self.provenance.accuracy

    @property
    def tuning_shots(self) -> int:
        """How many shots went into tuning the schedule, or 0 if it was not tuned."""
        return self.provenance.tuning_shots

    @property
    def selection_shots(self) -> int:
        """How many emulated shots went into choosing the encoding, or 0 if none did."""
        return self.provenance.selection_shots

    @property
    def presolve(self) -> str | None:
        """What the reduction settled classically, such as forced bits, or None if nothing."""
        return self.provenance.presolve or None


def independent_shots(accuracy: Accuracy) -> float:
    """Return the most independent trials that a run's shots can be worth, which may be infinite.

    Emulated shots that share one random trajectory of the noise count as one trial. The
    ``accuracy`` of pooled runs states the number itself, as "independent_shots".
    """
    trajectories = accuracy.get("trajectories")
    # One trajectory is all that a run without random noise has, and its shots are independent.
    limit = None if trajectories == 1 else trajectories
    return float(accuracy.get("independent_shots") or limit or math.inf)


def _worse_accuracy(first: Accuracy, second: Accuracy) -> dict[str, AccuracyValue]:
    """Return the accuracy of two emulations together, given as errors and time steps by name.

    Each number is the larger of the two, and texts that differ are joined.
    """
    worse = dict(first)
    for name, new in second.items():
        old = worse.get(name)
        if old is None or new is None:
            worse[name] = old if new is None else new
        elif isinstance(old, str) or isinstance(new, str):
            worse[name] = _join_names(str(old), str(new))
        else:
            worse[name] = max(old, new)
    return worse


def _effective_sample_size(*runs: tuple[Provenance, int], correlated: bool) -> float:
    """Return Kish's effective sample size of runs that are pooled, each given with its shots.

    It is the worst case, in which the shots of a trajectory all succeed or all fail. The variances
    of the runs' counts add up. If the runs are correlated, their deviations do.
    """
    variances = [max(shots, shots**2 / independent_shots(run.accuracy)) for run, shots in runs]
    variance = sum(map(math.sqrt, variances)) ** 2 if correlated else sum(variances)
    # Rounded, so that floating-point noise cannot put independent shots just below their number.
    return round(sum(shots for _, shots in runs) ** 2 / (variance or 1), 6)


def _join_names(first: str, second: str) -> str:
    """Return "first + second" with each name once. Either may be such a sum already."""
    return " + ".join(dict.fromkeys(f"{first} + {second}".split(" + ")))


def _describe_accuracy(name: str, value: AccuracyValue) -> str:
    """Return one entry of an emulation's accuracy in words, such as "steps of 4 ns"."""
    if name == "independent_shots":
        return f"worth {float(value or 0):,.0f} independent shots"
    shown = f"{value:.3g}" if isinstance(value, float) else value
    return f"steps of {shown} ns" if name == "step_ns" else f"{name.replace('_', ' ')} {shown}"


Counts: TypeAlias = Annotated[Mapping[str, int], SavedAs(dict[str, StrictInt], dict, dict)]
Correlations: TypeAlias = Annotated[
    Mapping[tuple[int, int], float],
    SavedAs(
        list[tuple[StrictInt, StrictInt, float]],
        lambda correlations: [(i, j, value) for (i, j), value in correlations.items()],
        lambda rows: {(i, j): value for i, j, value in rows},
    ),
]


@dataclass(init=False, repr=False, eq=False)
class Shots(Counter[str], HasProvenance, CheckedByInit):
    """A read-only `Counter` of bitstrings in register order, with ``1`` for a Rydberg atom.

    Attributes:
        provenance: Where the shots came from. Its ``backend``, ``noise``, ``accuracy``,
            ``classical`` and ``tuning_shots`` are also attributes of the shots, and can be given
            one by one in its place.
        detection_errors: The chances of reading a 0 as 1 and a 1 as 0, or None if unknown.
        discarded: How many more shots were taken but dropped, such as for a missing atom.
        correlations: ⟨n_i n_j⟩ for the near pairs i < j, detection errors included, or None
            if the backend had no state to take it from.
        counts: The counts alone, as a read-only mapping.
        rougher: Counts of the same trajectories of noise at a lower accuracy, or None.
            How far a figure differs on them shows how far it has converged.
        seeds: The seeds of the emulations. Runs of one seed do not count as independent.

    Shots of one register add up, with ``+`` or `sum`, and the sum names each origin. A plain
    `Counter` is added as independent shots of unknown origin.

    >>> shots = Shots({"101": 7, "010": 3}, backend="my device")
    >>> shots.total(), shots.most_common(1)
    (10, [('101', 7)])
    >>> shots + shots
    Shots({'101': 14, '010': 6}, backend='my device')
    """

    provenance: Provenance
    detection_errors: tuple[float, float] | None
    discarded: StrictInt
    correlations: Correlations | None
    counts: Counts
    rougher: Counts | None
    seeds: tuple[StrictInt, ...]

    def __init__(
        self,
        counts: Mapping[str, int],
        *,
        backend: str = UNKNOWN,
        noise: str | None = UNKNOWN,
        accuracy: Accuracy | None = None,
        classical: bool = False,
        correlations: Correlations | None = None,
        detection_errors: tuple[float, float] | None = None,
        discarded: int = 0,
        tuning_shots: int = 0,
        rougher: Mapping[str, int] | None = None,
        seeds: Iterable[int] = (),
        provenance: Provenance | None = None,
    ) -> None:
        """Check the counts and what is known about them, and store them all read-only.

        ``rougher`` holds the counts of the same emulation at a lower accuracy. The origin is given
        as a ``provenance``, or by its parts such as ``backend``.
        """
        counts = _checked_counts(counts)
        atoms = _atom_count(counts)
        from_parts = Provenance(
            backend=backend,
            noise=noise,
            classical=classical,
            accuracy=accuracy or {},
            tuning_shots=tuning_shots,
        )
        if provenance is not None and from_parts != Provenance():
            raise InputError("Give either provenance or its parts, such as backend, but not both.")
        if correlations is not None:
            correlations = _checked_correlations(correlations, atoms)
        if detection_errors is not None and not _are_two_chances(detection_errors):
            raise InputError(f"detection_errors is {detection_errors}, but must be two chances.")
        rougher = MappingProxyType(_checked_counts(rougher)) if rougher else None
        if rougher and _atom_count(rougher) != atoms:
            raise InputError("The rougher shots must come from the same register as the shots.")
        dict.update(self, counts)
        vars(self).update(
            provenance=provenance or from_parts,
            detection_errors=detection_errors,
            discarded=whole_number("discarded", discarded),
            correlations=correlations,
            counts=MappingProxyType(counts),
            rougher=rougher,
            seeds=tuple(sorted({whole_number("seed", seed) for seed in seeds})),
        )

    def __add__(self, other: Any) -> Any:
        """Return these shots pooled with other shots, or with a plain `Counter`."""
        if not isinstance(other, Counter):
            return NotImplemented
        return _pooled(self, other if isinstance(other, Shots) else Shots(other))

    def __radd__(self, other: Any) -> Any:
        """Return the pooled shots for ``Counter + shots``, and these alone for ``0 + shots``."""
        if isinstance(other, Counter):
            return _pooled(Shots(other), self)
        return self if other == 0 else NotImplemented  # `sum` starts from 0.

    def __reduce__(self) -> Any:
        """Return how pickle rebuilds this, with dicts in place of the read-only mappings."""
        fields: dict[str, Any] = {
            name: dict(value) if isinstance(value, Mapping) else value
            for name, value in vars(self).items()
        }
        return partial(Shots, **fields), ()

    def __repr__(self) -> str:
        return f"Shots({dict(self.most_common())}, backend={self.backend!r})"

    def copy(self) -> Shots:
        """Return these shots themselves, since nothing can change them."""
        return self

    def _refuse_change(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise an error in place of each method that would change the counts."""
        raise TypeError("Shots are read-only. For counts that you can change, use Counter(shots).")

    __setattr__ = __delattr__ = __setitem__ = __delitem__ = _refuse_change
    clear = pop = popitem = setdefault = subtract = update = _refuse_change

    def _not_in_place(self, other: Any) -> Any:
        """Decline an in-place operator, so that Python takes ``a += b`` as ``a = a + b``."""
        return NotImplemented

    __iadd__ = __isub__ = __ior__ = __iand__ = _not_in_place


def with_provenance(shots: Shots, **changes: Any) -> Shots:
    """Return the same shots with other values for some fields of their provenance."""
    return replace(shots, provenance=replace(shots.provenance, **changes))


def check_length(shots: Shots, atoms: int) -> None:
    """Refuse shots of another number of atoms."""
    if shots and _atom_count(shots) != atoms:
        raise InputError(
            f"Each bitstring has {_atom_count(shots)} bits, but the register has {atoms} atoms. "
            "Use the encoding that the shots were taken with."
        )


def _atom_count(counts: Mapping[str, int]) -> int:
    """Return the length of the bitstrings, or 0 if there are none."""
    return len(next(iter(counts), ""))


def _pooled(a: Shots, b: Shots) -> Shots:
    """Return the shots of two runs together, keeping only what is known of both.

    Their correlations are averaged by the numbers of shots. Their ``rougher`` counts, which repeat
    an emulation at a lower accuracy to show its convergence, add up if the time steps agree.
    """
    discarded = a.discarded + b.discarded
    if not (a and b):
        return replace(a or b, discarded=discarded)
    correlations = None
    if a.correlations is not None and b.correlations is not None:
        share = a.total() / (a.total() + b.total())
        # The cap keeps a rounding error from taking a chance past 1.
        correlations = {
            pair: min(share * a.correlations[pair] + (1 - share) * b.correlations[pair], 1)
            for pair in a.correlations.keys() & b.correlations.keys()
        }
    # If the time steps differ, the run that has converged would hide the one that has not.
    rougher = None
    if a.rougher and b.rougher and a.accuracy.get("step_ns") == b.accuracy.get("step_ns"):
        rougher = Counter(a.rougher) + Counter(b.rougher)
    correlated = not set(a.seeds).isdisjoint(b.seeds)
    return Shots(
        Counter(a) + Counter(b),
        provenance=a.provenance.combined_with(
            b.provenance, a.total(), b.total(), correlated=correlated
        ),
        correlations=correlations,
        detection_errors=a.detection_errors if a.detection_errors == b.detection_errors else None,
        discarded=discarded,
        rougher=rougher,
        seeds=a.seeds + b.seeds,
    )


def _checked_counts(counts: Mapping[str, int]) -> dict[str, int]:
    """Return the counts above zero, sorted so that equal shots are saved as equal bytes."""
    if not isinstance(counts, Mapping):
        raise InputError(
            f"Shots must map bitstrings to counts, as in {{'0101': 12}}, "
            f"but these are of type {type(counts).__name__}."
        )
    first = next(iter(counts), "")
    for bits, count in counts.items():
        if not is_bitstring(bits):
            raise InputError(f"{bits!r} is not a bitstring: write a string of 0s and 1s.")
        if len(bits) != len(first):
            raise InputError(
                f"The bitstring {bits!r} has {len(bits)} bits, but {first!r} has {len(first)}. "
                "All shots must come from one register."
            )
        if type(count) is not int or count < 0:
            whole_number(f"The count of {bits!r}", count)
    return {str(bits): int(counts[bits]) for bits in sorted(counts) if counts[bits]}


def _are_two_chances(given: Any) -> bool:
    """Return whether this holds exactly two numbers, each from 0 to 1."""
    try:
        return len(given) == 2 and all(0 <= chance <= 1 for chance in given)
    except (TypeError, ValueError):  # It has no length, or holds something other than numbers.
        return False


def _checked_correlations(correlations: Correlations, atoms: int) -> Correlations:
    """Return the correlations as a read-only mapping, sorted by pair."""
    for (i, j), value in correlations.items():
        if not (0 <= i < j < atoms and 0 <= value <= 1):
            raise InputError(
                f"The correlation of atoms {i} and {j} is {value}, but must be from 0 to 1, "
                f"for a pair i < j of the {atoms} atoms."
            )
    pairs = sorted(correlations)
    return MappingProxyType({(int(i), int(j)): float(correlations[i, j]) for i, j in pairs})
