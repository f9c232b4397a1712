"""What the loop over pieces records: each run in a checkpoint, and a `HybridResult` at the end."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, is_dataclass, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, JsonValue, NonNegativeFloat, NonNegativeInt, model_validator

from pulser_tlsg import storage
from pulser_tlsg.analysis.result import check_saved_optimum, with_kernelization
from pulser_tlsg.analysis.success import (
    Share,
    Threshold,
    rounding_tolerance,
    was_rounded_by_earlier_release,
)
from pulser_tlsg.encoding.devices import AnyDevice, resolve_device
from pulser_tlsg.errors import InputError, option, warn
from pulser_tlsg.migrations import ADDED_TO_CALIBRATION
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.problem import Assignment
from pulser_tlsg.problems.reduction import Number
from pulser_tlsg.problems.saved import SavedNumber
from pulser_tlsg.reports import Reportable, Row, Verbatim, counted, number, percent, short_repr
from pulser_tlsg.shots import HasProvenance, Provenance
from pulser_tlsg.storage import FilePath, Record, SavedAs, pack_label, unpack_label

SETUP_KIND = "pieces-setup"
RUN_KIND = "pieces-run"
_SETUP_FILE = "setup.json"
_DEVICE_FILE = "setup.device"

CONTROLS = {
    "random_greedy": "the same loop with random greedy for the atoms",
    "simulated_annealing": "simulated annealing on the whole problem",
}
"""The name of each classical control, with its description."""


class Control(NamedTuple):
    """A classical method's result: its value, None if infeasible, and its cost in ``unit``."""

    value: SavedNumber | None
    cost: NonNegativeInt
    unit: str
    history: tuple[SavedNumber | None, ...] = ()


def _pack_solution(solution: Any) -> JsonValue:
    """Return a solution as JSON from which it can be restored with its exact types.

    A mapping becomes its pairs. A set, a tuple or None is packed whole, as a vertex's label is.
    """
    if isinstance(solution, Mapping):
        return {"mapping": [[pack_label(key), pack_label(solution[key])] for key in solution]}
    return pack_label(solution)


def _unpack_solution(packed: Any) -> Any:
    """Return the solution that `_pack_solution` wrote."""
    if isinstance(packed, dict) and "mapping" in packed:
        pairs = packed["mapping"]
        return Assignment((unpack_label(key), unpack_label(value)) for key, value in pairs)
    return unpack_label(packed)


@dataclass(frozen=True, kw_only=True, repr=False)
class HybridResult(Reportable, HasProvenance):
    """The answer of `solve_in_pieces`. Print it for a summary, and `draw` it for its history.

    Attributes:
        problem: The problem.
        solution: The best one found, in the problem's own terms. None if none was feasible.
        optimum: The value that an exact classical solver proved afterwards, or None.
        best_known: The value that was given to compare with, if any.
        history: The best value after each run, and None until one is feasible.
        controls: ``"random_greedy"`` is the same loop without atoms, and ``"simulated_annealing"``
            has the whole problem. Each has a ``value``, a ``cost`` and its ``unit``.
        shots: Those of all runs together, discarded ones included.
        pieces: Those of all runs together.
        readouts: The shots of each run times its pieces, to compare with the controls' costs.
        atoms: The most that one run had.
        crosstalk: The strongest interaction between two pieces in any run, in rad/µs. A local
            emulator leaves it out.
        coverage: The share of the variables that the runs got to.
        repair: The classical step that each shot went through, if one was asked for.
        provenance: Where the shots came from. Its ``backend``, ``noise``, ``classical`` and
            ``tuning_shots`` are attributes of the result too.
    """

    solution: Annotated[Any, SavedAs(JsonValue, _pack_solution, _unpack_solution)]
    optimum: SavedNumber | None
    best_known: SavedNumber | None
    history: Annotated[tuple[SavedNumber | None, ...], Field(min_length=1)]
    controls: Annotated[Mapping[str, Control], SavedAs(dict[str, Control], dict, Assignment)]
    shots: NonNegativeInt
    pieces: NonNegativeInt
    readouts: NonNegativeInt
    atoms: NonNegativeInt
    crosstalk: NonNegativeFloat
    coverage: Share
    repair: str | None
    provenance: Provenance
    problem: Problem

    def __post_init__(self) -> None:
        """Note in the record of the shots' origin how many vertices classical rules decided."""
        object.__setattr__(self, "provenance", with_kernelization(self.provenance, self.problem))

    @model_validator(mode="after")
    def _check_on_loading(self) -> Self:
        """Evaluate a saved result's solution again, and prove its optimum again.

        The result is refused if its value disagrees, or if it lacks one of the controls, the
        classical methods that it is compared with.
        """
        value = None if self.solution is None else self.problem.value(self.solution)
        if value is not None and self.value is not None:
            # Earlier releases added decimals up as floats.
            sizes = map(abs, self.problem._summands(self.solution))
            rounding = rounding_tolerance(sum(sizes)) if isinstance(value, float) else 0
            agree = abs(value - self.value) <= rounding
        else:
            agree = value == self.value
        # A solution that is infeasible now may have met an earlier release's rounded constraints.
        if not agree and value is None and was_rounded_by_earlier_release(self.problem):
            warn("The saved solution met its constraints only by rounding. Solve it again.")
        elif not agree:
            raise InputError(
                f"Its solution is worth {number(value)}, but its history ends at {self.value}."
            )
        if set(self.controls) != set(CONTROLS):
            raise InputError(f"Its controls must be {' and '.join(CONTROLS)}.")
        if self.optimum is not None:
            object.__setattr__(self, "optimum", check_saved_optimum(self.problem, self.optimum))
        return self

    @property
    def hybrid(self) -> bool:
        """Always True: a classical loop cut out subproblems, and chose among their shots."""
        return True

    @property
    def value(self) -> Number | None:
        """The value of `solution` in the problem's own terms, or None if there is none."""
        # The history holds the best value so far after each run.
        return self.history[-1]

    @property
    def runs(self) -> int:
        """The number of rounds. Each anneals one register of subproblems, if it finds any."""
        return len(self.history)

    def __repr__(self) -> str:
        return short_repr(self, "value", "optimum", "runs", "shots")

    def _rows(self) -> Iterator[Row]:
        """Yield the report: the answer, what the atoms ran, and the classical controls."""
        yield Row.json_only(
            problem=self.problem.name, optimum=self.optimum, best_known=self.best_known
        )
        yield from self._answer_rows()
        yield from self._run_rows()
        yield from self._control_rows()

    def _reaches(self, value: Number | None, goal: Number) -> bool:
        """Return whether a value is at least as good as a goal, up to rounding."""
        if value is None:
            return False
        # Rounding errors scale with the values, apart from the problem's constant offset.
        size = max(
            abs(value - self.problem._constant_term), abs(goal - self.problem._constant_term)
        )
        tolerance = rounding_tolerance(size)
        return Threshold(goal, self.problem.maximize, tolerance).reached_by(value)

    def _answer_rows(self) -> Iterator[Row]:
        """Yield the rows on the solution, and on how its value compares with the optimum.

        ``history`` has the best value after each run. ``optimum`` is None unless it was proved, and
        ``best_known`` is a value that the user gave to compare with.
        """
        yield Row.json_only(value=self.value, history=self.history)
        if self.solution is None:
            text = "none found, which does not prove that there is none"
            yield Row("Solution", text, solution=None)
            if self.optimum is not None:
                yield Row("Optimum", f"{number(self.optimum)}, by an exact classical solver")
            return
        optimality = "the optimum is past the exact solver's budget"
        if self.optimum is not None:
            reached = self._reaches(self.value, self.optimum)
            missed = f"not optimal: the optimum is {number(self.optimum)}"
            optimality = "optimal" if reached else missed
        elif self.best_known is not None:
            relation = "reaches" if self._reaches(self.value, self.best_known) else "falls short of"
            optimality = f"{relation} the given best known value, {number(self.best_known)}"
        yield Row(
            "Solution",
            Verbatim(self.problem.describe(self.solution)),
            solution=self.problem._solution_to_json(self.solution),
        )
        yield Row(
            "Value", f"{number(self.value)} ({optimality}){_describe_first_reached(self.history)}"
        )

    def _run_rows(self) -> Iterator[Row]:
        """Yield the rows on the pieces, or subproblems, that atoms ran, and on classical steps.

        ``crosstalk`` is the strongest interaction between two pieces in one register, and
        ``coverage`` the share of the variables that the runs reached.
        """
        loop = "a classical loop cut the problem into pieces, and kept their best shots"
        yield Row("Hybrid", loop, hybrid=self.hybrid)
        yield Row.json_only(runs=self.runs, atoms=self.atoms, pieces=self.pieces, shots=self.shots)
        yield Row.json_only(crosstalk=self.crosstalk, coverage=self.coverage, repair=self.repair)
        if self.shots:
            runs = f"{counted(self.runs, 'run')} of up to {counted(self.atoms, 'atom')}"
            totals = f"{counted(self.pieces, 'piece')} and {counted(self.shots, 'shot')} in all"
            yield Row("Runs", f"{runs}, with {totals}, {self.provenance.describe()}")
        if self.crosstalk:
            interaction = f"pieces feel each other by up to {self.crosstalk:.2g} rad/µs"
            yield Row("", f"{interaction}, which a local emulator leaves out")
        if self.shots and self.coverage < 1:
            share = percent(self.coverage)
            yield Row("", f"they got to only {share} of the variables: give more runs")
        for row in self.provenance.rows():
            if row.label == "Classical" and not self.shots:
                text = "no piece could gain, so no atoms ran: this answer is the start"
                yield Row(row.label, text, **row.facts)
            elif row.label != "Accuracy":  # No figure here depends on the emulator's accuracy.
                yield row
        if self.shots and self.repair:
            yield Row("Repair", f"{self.repair}, a classical step, on every shot")

    def _control_rows(self) -> Iterator[Row]:
        """Yield the rows that compare the value and the cost with those of classical methods.

        The cost counts each shot once for every piece, or subproblem, in its register.
        """
        cost = f"{self.readouts:,} shots of a piece"
        yield Row("Cost", cost, readouts=self.readouts, controls=self.controls)
        for index, (name, control) in enumerate(self.controls.items()):
            value = "nothing feasible" if control.value is None else number(control.value)
            verdict = self._compare_control(control.value)
            found = f"{value} ({verdict}){_describe_first_reached(control.history)}"
            text = f"{CONTROLS[name]}: {found}, for {control.cost:,} {control.unit}"
            yield Row("" if index else "Controls", text)

    def _compare_control(self, theirs: Number | None) -> str:
        """Return whether a classical method's value is "better" than ours, "worse" or "a tie"."""
        ours = self.value
        they_reach_ours = ours is None or self._reaches(theirs, ours)
        we_reach_theirs = theirs is None or self._reaches(ours, theirs)
        if they_reach_ours == we_reach_theirs:
            return "a tie"
        return "better" if they_reach_ours else "worse"


def _describe_first_reached(history: tuple[Number | None, ...]) -> str:
    """Return a phrase that names the run in which the final value was first reached, or "".

    ``history`` has the best value after each run, or None while no solution is feasible.
    """
    if not history or history[-1] is None:
        return ""
    return f" from run {history.index(history[-1]) + 1} on"


class SetupRecord(Record):
    """The digests of a loop's problem, and of each option that affects its runs."""

    digests: dict[str, str]
    fills_field: bool = False
    """Whether every run fills the whole field, on a layout of its own and on any backend."""


class PieceRunRecord(Record):
    """One finished run: its cost, the bits that it visited, and the moves that its shots gave."""

    provenance: Provenance | None = None
    """None if the run found no piece, and so took no shots."""
    shots: NonNegativeInt = 0
    pieces: NonNegativeInt = 0
    atoms: NonNegativeInt = 0
    crosstalk: NonNegativeFloat = 0
    visited: list[NonNegativeInt] = Field(default_factory=list)
    moves: list[list[NonNegativeInt]] = Field(default_factory=list)
    merit: str = "0"
    """The best merit after the run, in hexadecimal, against which a replay is checked."""


def combined_provenance(records: Sequence[PieceRunRecord]) -> Provenance:
    """Return the provenance of all the runs together, which is classical if none took shots."""
    runs = [(record.provenance, record.shots) for record in records if record.provenance]
    if not runs:
        return Provenance(backend="classical", noise=None, classical=True)
    combined, total = runs[0]
    for provenance, shots in runs[1:]:
        combined = combined.combined_with(provenance, total, shots)
        total += shots
    return combined


class Checkpoint:
    """A folder with one file for each finished run, from which a loop's state is replayed."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)

    @property
    def fills_field(self) -> bool:
        """Whether the saved solve packs subproblems over the device's whole field in each run.

        Only checkpoints from earlier releases do, and they must resume in the same way: with new
        traps for each run, and without regard to a backend's limit on atoms.
        """
        path = self.path / _SETUP_FILE
        return path.exists() and self._read(path, SETUP_KIND, SetupRecord).fills_field

    @contextmanager
    def opened(self, setup: Mapping[str, Any]) -> Iterator[None]:
        """Create the checkpoint's folder or check that it is this solve's, and hold its lock.

        ``setup`` holds the numbers that identify the problem, and the options, by name.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{option('checkpoint')} must name a folder, but {self.path} cannot be one: "
                f"{error.strerror}.",
                at="checkpoint",
            ) from error
        with storage.locked(self.path / _SETUP_FILE):
            # A real machine's stated noise changes over time, which must not count as another
            # device. So the device is compared with the noise that it had when the solve began.
            setup = {**setup, "device": self._original_device(setup["device"])}
            self._check_setup({name: _digest(value) for name, value in setup.items()})
            # The device is saved on the first call, for later ones to resume with.
            if not (self.path / _DEVICE_FILE).exists():
                storage.write_atomically(
                    self.path / _DEVICE_FILE, setup["device"].to_abstract_repr()
                )
            yield

    def load_run(self, run: int) -> PieceRunRecord | None:
        """Return the record of a run, counted from 0, or None if it has not finished."""
        path = self._run_file(run)
        return self._read(path, RUN_KIND, PieceRunRecord) if path.exists() else None

    def save_run(self, run: int, record: PieceRunRecord) -> None:
        """Save a run that has finished."""
        storage.write_document(self._run_file(run), RUN_KIND, record)

    def job_file(self, run: int) -> Path:
        """Return the path of the file that records a run's cloud submission and its counts.

        ``run`` counts from 0, and file names from 1.
        """
        return self.path / f"run-{run + 1:05}.job.json"

    def replay_error(self, run: int) -> InputError:
        """Return the error for a saved run that, when replayed, misses its recorded result."""
        return InputError(
            f"{self._run_file(run)} does not follow from the runs before it. Delete it and those "
            "after it to have them done again. Keep the job files: their batches are then read "
            "and not sent again."
        )

    def _run_file(self, run: int) -> Path:
        """Return the path of a run's record. File names count the runs from 1."""
        return self.path / f"run-{run + 1:05}.json"

    def _original_device(self, device: AnyDevice) -> AnyDevice:
        """Return the device with the noise model in the checkpoint, if all else agrees.

        A live specification's noise drifts, which must not keep a solve from resuming.
        """
        if not (self.path / _DEVICE_FILE).exists():
            return device
        with suppress(InputError):
            saved_device = resolve_device(self.path / _DEVICE_FILE)
            candidate = replace(device, noise_model=saved_device.noise_model)
            if _digest(candidate) == _digest(saved_device):
                return candidate
        return device

    def _check_setup(self, digests: dict[str, str]) -> None:
        """Save the options' hashes in a new folder, or refuse a folder begun with other ones."""
        path = self.path / _SETUP_FILE
        if not path.exists():
            if other := min(self.path.glob("[!.]*"), default=None):
                raise InputError(
                    f"{self.path} holds {other.name} but no {_SETUP_FILE}, so it is not a "
                    f"checkpoint. Give a new or empty folder as {option('checkpoint')}."
                )
            storage.write_document(path, SETUP_KIND, SetupRecord(digests=digests))
        for name, saved in self._read(path, SETUP_KIND, SetupRecord).digests.items():
            if digests.get(name, saved) != saved:
                what = "problem" if name == "problem" else option(name)
                kept = option("device", str(self.path / _DEVICE_FILE))
                same = f"that one, as {kept}" if name == "device" else "the same again"
                raise InputError(
                    f"{self.path} was begun with another {what}. Give {same}, or a new "
                    f"folder as {option('checkpoint')}."
                )

    def _read(self, path: Path, kind: str, model: type[storage.Value]) -> storage.Value:
        """Read a saved file of this ``kind`` as a ``model``, with advice if it is damaged."""
        try:
            found, fields = storage.read_document(path)
            if found != kind:
                raise InputError(f"{path} is of the kind {found!r}, not {kind!r}.")
            return storage.parse_record(model, fields, path)
        except InputError as error:
            again = ", or delete it to have that run done again" if kind == RUN_KIND else ""
            raise InputError(f"{error.quoted} Restore it{again}.") from error


def _digest(value: Any) -> str:
    """Return a short hash of an option's value, by which a checkpoint recognises it later.

    What differs between processes or versions is removed before the repr is hashed: a class counts
    by its name, all functions alike, an emulator's config without its observables, a Pulser object
    without Pulser's version, and 2.0 as 2. Nested values are hashed as they are.

    A hash in a released checkpoint cannot be migrated, so it must never change for an old value.
    The fields that later releases added to `Calibration` are therefore left out while they are 0,
    and the hash keeps its length of 16 digits.
    """
    if isinstance(value, type):
        value = value.__name__
    elif callable(value):
        value = "a function"
    elif hasattr(value, "_backend_options"):
        value = {k: v for k, v in value._backend_options.items() if k != "observables"}
    elif hasattr(value, "to_abstract_repr"):
        value = json.loads(value.to_abstract_repr())
        value.pop("pulser_version", None)
    elif is_dataclass(value) and not isinstance(value, type):
        value = {k: v for k, v in asdict(value).items() if v or k not in ADDED_TO_CALIBRATION}
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
