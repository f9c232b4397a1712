"""An experiment's output folder, which stores the outcome of each step under its key.

Every file is written atomically, and a point's own record last, so a run may be killed at any
moment and resumed.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field, JsonValue

from pulser_tlsg import storage
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, TLSGError, TLSGWarning, warn
from pulser_tlsg.experiments.inputs import digest
from pulser_tlsg.experiments.plan import (
    Defaults,
    PlannedPoint,
    current_defaults,
    embedding_key,
    needs_own_layout,
)
from pulser_tlsg.experiments.spec import PLOT_FORMATS, message_for_spec
from pulser_tlsg.hardware.jobs import read_job
from pulser_tlsg.migrations import __version__, unrecorded_defaults
from pulser_tlsg.pieces.result import HybridResult
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.shots import Shots
from pulser_tlsg.storage import Record
from pulser_tlsg.workflows.saved import load_as, save
from pulser_tlsg.workflows.variations import TunedVariables

POINT, RUN = "point", "run"
RUN_FILE, SPEC_FILE, TABLE_FILE = "run.json", "spec-as-run.yaml", "results.csv"
PLOTS, JOBS = "plots", "jobs"
_PLOT_SUFFIXES = (".md", *(f".{ending}" for ending in PLOT_FORMATS))
_FOLDERS = (PLOTS, JOBS, "embeddings", "encodings", "counts", "hybrids", "schedules", "points")
_OWN_NAMES = {RUN_FILE, SPEC_FILE, TABLE_FILE, *_FOLDERS}
_KEYED_FILES = f"*/[cp]{'[0-9a-f]' * 16}.json"

Cell = bool | int | float | str | None

_PACKAGES = ("pulser-core", "pulser-simulation", "emu-mps", "networkx", "numba", "numpy", "scipy")

# Warning filters belong to the whole process, and a Dask worker may have several threads.
_warnings_lock = threading.RLock()


class PointRecord(Record):
    """The status and the results of one point. A point is tried again until it is done."""

    status: Literal["done", "failed", "pending"]
    error: str | None
    warnings: list[str]
    columns: dict[str, Cell]
    versions: dict[str, str]
    counts_digest: str | None
    """The digest of the local counts that were decoded, if it is known."""
    defaults: dict[str, JsonValue] = Field(default_factory=dict)
    """A copy of the folder's defaults, in case its run.json is lost."""


Records = dict[str, PointRecord | None]
"""The record of each point by its key, or None if the point was never tried."""


class PointEntry(Record):
    """A point's settings with every default filled in, and the names of its files."""

    point: str
    case: str | None
    encoding: str
    counts: str
    sampling_seed: int
    settings: dict[str, JsonValue]


class RunRecord(Record):
    """The resolved spec of the latest run into a folder."""

    description: str | None
    versions: dict[str, str]
    plots: list[str]
    points: list[PointEntry]
    defaults: dict[str, JsonValue] = Field(default_factory=dict)
    """The defaults with which the folder began."""


class PointGroup(NamedTuple):
    """Points that share their shots, with the outcomes of the steps that are done so far.

    The points differ only in how the shots are decoded, so the first one stands for them all in
    every step before that.
    """

    points: tuple[PlannedPoint, ...]
    embedding_key: str | None = None
    """The key of an embedding that other groups may share, if this group needs one."""
    embedding: Embedding | None = None
    encoding: Encoding | None = None
    schedule: Schedule | TunedVariables | None = None
    """The schedule that tuning chose, or its values for the variables of the user's sequence."""
    was_sent: bool = False
    """Whether the group had a job file on the cloud when it was loaded."""
    shots: Shots | None = None
    hybrid_result: HybridResult | None = None
    records: tuple[PointRecord, ...] = ()
    """A record for each point, once this run has finished it, failed it or sent it."""

    @property
    def first(self) -> PlannedPoint:
        """The first of these runs of a sweep. They differ only in how their shots are decoded."""
        return self.points[0]

    @property
    def has_ended(self) -> bool:
        """Whether these runs of a sweep are done or have failed, so that no later step applies."""
        return bool(self.records) and self.records[0].status != "pending"

    def with_record(self, record: PointRecord) -> PointGroup:
        """Return this group of a sweep's runs with one status, such as a failure, for them all."""
        return self._replace(records=(record,) * len(self.points))


@cache
def versions() -> dict[str, str]:
    """Return the versions of the installed packages that a result depends on."""
    found = {"pulser-tlsg": __version__}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


@dataclass
class Attempt:
    """The warnings of some work, and the error that ended it, if any."""

    warnings: list[str] = field(default_factory=list)
    error: Exception | None = None

    @property
    def message(self) -> str | None:
        """The text of the error, with options written as in a spec."""
        if self.error is None:
            return None
        if isinstance(self.error, TLSGError):
            return message_for_spec(self.error)
        return f"{type(self.error).__name__}: {self.error}"

    def record(self, columns: dict[str, Cell], shots: Shots | None = None) -> PointRecord:
        """Return the record of one run of a sweep: done, or failed with this attempt's error.

        ``columns`` are its cells in the table of results, and ``shots`` are those that were
        decoded.
        """
        return PointRecord(
            status="failed" if self.error else "done",
            error=self.message,
            warnings=list(dict.fromkeys(self.warnings)),
            columns=columns,
            versions=versions(),
            counts_digest=None if shots is None else counts_digest(shots),
        )

    def pending_record(self, columns: dict[str, Cell]) -> PointRecord:
        """Return the record of a sweep's run that awaits the cloud, with its results so far."""
        return self.record(columns).model_copy(update={"status": "pending", "error": None})


@contextmanager
def attempt() -> Iterator[Attempt]:
    """Collect this package's warnings and any error, so that one run cannot stop a whole sweep."""
    outcome = Attempt()
    with _warnings_lock, warnings.catch_warnings():
        show = warnings.showwarning

        def record_warning(message: Warning | str, category: type[Warning], *where: object) -> None:
            """Keep this package's warnings in the attempt's outcome, and show others as usual."""
            if isinstance(message, TLSGWarning):
                outcome.warnings.append(message_for_spec(message))
            else:
                show(message, category, *where)  # type: ignore[arg-type]

        warnings.simplefilter("always", TLSGWarning)
        warnings.showwarning = record_warning  # type: ignore[assignment]
        try:
            yield outcome
        except Exception as error:
            outcome.error = error


class Folder:
    """An output folder, which several shards may write to at once."""

    def __init__(self, path: Path) -> None:
        """Open an experiment's output folder, which may not exist yet.

        It keeps the default settings that it began with, even if a later release changes them.
        """
        self.path = path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, but the output is a folder. Name another.")
        self._loaded: dict[str, Any] = {}
        self._damaged: set[str] = set()
        self._embedding_keys: dict[str, str | None] = {}
        self._is_dry_run = False
        self._last_run = self._read_run()
        self.defaults = current_defaults() | self._stored_defaults()

    def begin(self, run: RunRecord, spec_text: str, *, dry_run: bool) -> None:
        """Save the experiment's spec and its runs, and delete the table and plots of another spec.

        A dry run leaves an earlier spec in place. In a new folder it does write one, so that the
        folder with its embeddings is later recognised as an experiment's.
        """
        self._is_dry_run = dry_run
        if dry_run and self._last_run:
            return
        storage.write_document(self.file(RUN_FILE), RUN, run)
        storage.write_atomically(self.file(SPEC_FILE), spec_text)
        if self._last_run and self._last_run != run:
            # The table and plots are of another spec, and this run may die before replacing them.
            (self.path / TABLE_FILE).unlink(missing_ok=True)
            for file in self.path.glob(f"{PLOTS}/*"):
                if file.stem in self._last_run.plots and file.suffix in _PLOT_SUFFIXES:
                    file.unlink(missing_ok=True)

    def file(self, name: str) -> Path:
        """Return the path of a file to write, after making its folder."""
        path = self.path / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {path.parent}: {error.strerror}.") from error
        return path

    def has_counts(self, point: PlannedPoint) -> bool:
        """Return whether a sweep's run has its file of counts. On the cloud, it was then sent."""
        return (self.path / counts_file(point)).exists()

    def load_records(self, points: Iterable[PlannedPoint]) -> Records:
        """Return the saved status and results of each run of a sweep by its hash, or None."""
        return {point.key: self._load_record(_point_file(point.key)) for point in points}

    def load_groups(
        self, point_groups: Iterable[Sequence[PlannedPoint]], records: Records
    ) -> list[PointGroup]:
        """Return the points that are still to do, with any saved embedding, encoding and shots.

        Each of ``point_groups`` holds points (runs of a sweep) that share their shots, and
        ``records`` has their saved statuses. A point that is solved in pieces, as many small
        subproblems, becomes a group of its own, because its whole loop is a single step.
        """
        groups = []
        for points in point_groups:
            if points[0].settings.pieces:
                groups += [PointGroup((p,)) for p in points if not is_done(records[p.key])]
            elif (group := self._load_group(tuple(points), records)).points:
                groups.append(self._with_embedding(group))
        return groups

    def save_outcome(self, before: PointGroup, after: PointGroup) -> None:
        """Save whatever a group of points has ``after`` a step and lacked ``before`` it.

        The points are runs of a sweep that share their shots. Their statuses are written last, so
        that none is done without its files. A dry run saves only embeddings.
        """
        point = before.first
        if after.embedding is not None and before.embedding is None:
            name = _embedding_file(str(before.embedding_key))
            if self._loaded.get(name) is None:
                save(after.embedding, self.file(name))
                self._loaded[name] = after.embedding
        if self._is_dry_run:
            return
        for old, new, name in (
            (before.encoding, after.encoding, encoding_file(point)),
            (before.schedule, after.schedule, schedule_file(point)),
            (before.shots, after.shots, counts_file(point)),
            (before.hybrid_result, after.hybrid_result, hybrid_file(point)),
        ):
            if old is None and new is not None:
                save(new, self.file(name))
        if after.records != before.records:
            for point, record in zip(before.points, after.records, strict=True):
                stored = record.model_copy(update={"defaults": self.defaults})
                storage.write_document(self.file(_point_file(point.key)), POINT, stored)

    def cloud_shots_apart_from(self, keys: Collection[str]) -> int:
        """Return the shots of all the folder's cloud batches, except those with these hashes.

        A key is the hash of a run's settings. It names the run's job file, or the folder of its job
        files if the problem is solved as many small subproblems (in pieces).
        """
        paths = [path for path in self.path.glob(f"{JOBS}/*.json") if path.stem not in keys]
        in_pieces = self.path.glob(f"{JOBS}/*/*.job.json")
        paths += [path for path in in_pieces if path.parent.name not in keys]
        return sum(part.runs or 0 for path in paths for part in read_job(path).parts)

    def _load_group(self, points: tuple[PlannedPoint, ...], records: Records) -> PointGroup:
        """Return the unfinished ones of some points (runs of a sweep) that share their shots.

        They come with their saved encoding, any tuned schedule, and the shots. If one of those
        files is damaged, local points are all run again, even the finished ones. Paid shots are
        never taken again.
        """
        first = points[0]
        settings = first.settings
        saved_records = [record for point in points if (record := records[point.key])]
        to_do = tuple(point for point in points if not is_done(records[point.key]))
        encoding = self._load(encoding_file(first), Encoding)
        schedule_class = TunedVariables if settings.sequence else Schedule
        schedule = self._load(schedule_file(first), schedule_class) if settings.tuning else None
        # `_damaged` holds the names of the files that were found damaged while loading.
        needs_tuned_files = to_do or self._damaged & {schedule_file(first), encoding_file(first)}
        if settings.tuning and needs_tuned_files and (encoding is None or schedule is None):
            # Tuning chose the two together, and the same seed chooses them again.
            encoding = schedule = None
            to_do = to_do if settings.in_cloud else points
        group = PointGroup(to_do, encoding=encoding, schedule=schedule)
        # This says whether a point, of the folder's last sweep or of this one, has decoded these
        # counts or awaits them.
        had_counts = counts_file(first) in self._expected_counts_files or any(
            map(needs_counts, saved_records)
        )
        if settings.in_cloud:
            was_sent = had_counts or self.has_counts(first)
            return self._with_sent_encoding(group, first, had_counts) if was_sent else group
        shots = self._load_shots(first, encoding, saved_records)
        if self._damaged & {encoding_file(first), counts_file(first)}:
            to_do = points
        elif had_counts and not to_do and shots is None:
            warn(f"{self.path} lacks the counts or the encoding of some finished points.")
        return group._replace(points=to_do, shots=shots)

    def _with_sent_encoding(
        self, group: PointGroup, point: PlannedPoint, had_counts: bool
    ) -> PointGroup:
        """Return a group whose batch was sent, with the encoding from the batch's job file.

        A group is the points (runs of a sweep) that share their shots, and ``point`` is one of
        them. ``had_counts`` says that some point's record has decoded the batch or waits for it. If
        the job file is then lost or damaged, the group gets no points to do, so its records stay as
        they are and go on protecting the batch from being sent again.
        """
        try:
            sent = read_job(self.path / counts_file(point)).encoding
        except InputError as error:
            warn(f"{error} It is not sent again. Restore it, or give another seeds.shots.")
            to_do = () if had_counts else group.points
            return PointGroup(to_do, encoding=group.encoding, was_sent=True)
        if group.encoding is None:
            save(sent, self.file(encoding_file(point)))
        return group._replace(encoding=sent, was_sent=True)

    def _with_embedding(self, group: PointGroup) -> PointGroup:
        """Return a group of points with the hash of its embedding, and the embedding if saved.

        A group is the runs of a sweep that share their shots. It is returned unchanged if it has an
        encoding already, or cannot share an embedding.
        """
        point = group.first
        if group.encoding is not None or needs_own_layout(point):
            return group
        # `_embedding_keys` caches the embedding's hash by the encoding's. It is None if the atoms'
        # positions are given.
        if point.keys.encoding not in self._embedding_keys:
            key = embedding_key(point.problem, point.keys, point.inputs)
            self._embedding_keys[point.keys.encoding] = key
        if (key := self._embedding_keys[point.keys.encoding]) is None:
            return group
        embedding = self._load(_embedding_file(key), Embedding)
        return group._replace(embedding_key=key, embedding=embedding)

    @cached_property
    def _expected_counts_files(self) -> set[str]:
        """The files of counts that the sweep has decoded or awaits, as it was last run here."""
        entries = self._last_run.points if self._last_run else []
        return {e.counts for e in entries if needs_counts(self._load_record(_point_file(e.point)))}

    def _load_shots(
        self, point: PlannedPoint, encoding: Encoding | None, records: list[PointRecord]
    ) -> Shots | None:
        """Return the saved shots of a point (one run of a sweep), or None if missing or changed.

        Their number must be the point's, their length the encoding's, and their hash that in the
        ``records`` of the points that have decoded them.
        """
        shots: Shots | None = self._load(name := counts_file(point), Shots)
        self._loaded.pop(name)  # Unlike an encoding, no other group needs them.
        if shots is None or encoding is None:
            return None
        if (
            sum(shots.values()) + shots.discarded != point.settings.shots
            or any(len(bits) != len(encoding.register.qubit_ids) for bits in shots)
            or any(record.counts_digest not in (None, counts_digest(shots)) for record in records)
        ):
            self._report_damage(
                name, f"{self.path / name} does not hold the shots that were taken."
            )
            return None
        return shots

    def _load(self, name: str, kind: type[Any]) -> Any:
        """Return the saved value of this class in a file, read once, or None if it is unusable."""
        if name not in self._loaded:
            self._loaded[name] = None
            try:
                if (self.path / name).exists():
                    self._loaded[name] = load_as(self.path / name, kind)
            except InputError as error:
                self._report_damage(name, error)
        return self._loaded[name]

    def _load_record(self, name: str) -> PointRecord | None:
        """Return the saved status and results of a sweep's run, or None if missing or damaged."""
        path = self.path / name
        try:
            return _read_record(path, POINT, PointRecord) if path.exists() else None
        except InputError as error:
            self._report_damage(name, error)
            return None

    def _report_damage(self, name: str, damage: object) -> None:
        """Mark a file as damaged, and warn of it once."""
        if name not in self._damaged:
            self._damaged.add(name)
            warn(f"{damage} It is made again.")

    def _stored_defaults(self) -> Defaults:
        """Return the default settings with which the folder began, or none if it is new.

        They are in run.json and in the record of every run of the sweep (p*.json). If only files of
        counts (c*.json) are left, the defaults are those of the releases that recorded none.
        """
        names = (f"points/{path.name}" for path in sorted(self.path.glob("points/p*.json")))
        record = self._last_run or next(filter(None, map(self._load_record, names)), None)
        if record is not None:
            return record.defaults
        return unrecorded_defaults() if any(self.path.glob("*/c*.json")) else {}

    def _read_run(self) -> RunRecord | None:
        """Return the folder's run.json, or None if the folder is new or that file is damaged.

        A folder that has files such as results.csv, but no sign of an experiment, is refused, so
        that nothing of the user's is overwritten.
        """
        present = {entry.name for entry in self.path.glob("*")} & _OWN_NAMES
        # Another shard may be starting. It writes run.json first, so that is looked for last.
        path = self.path / RUN_FILE
        if not present and not path.exists():
            return None
        try:
            return _read_record(path, RUN, RunRecord)
        except InputError as error:
            if _has_newer_format(path):
                raise
            if SPEC_FILE not in present and not any(self.path.glob(_KEYED_FILES)):
                raise InputError(
                    f"{self.path} holds {min(present, default=RUN_FILE)} but no sound {RUN_FILE}, "
                    "so it is not an experiment's folder, and nothing in it was overwritten. Name "
                    "another output folder."
                ) from error
            self._report_damage(RUN_FILE, error)
            return None


def is_done(record: PointRecord | None) -> bool:
    """Return whether a run of an experiment's sweep has a record that says that it is done."""
    return record is not None and record.status == "done"


def needs_counts(record: PointRecord | None) -> bool:
    """Return whether the record of a run of the sweep says it has decoded or awaits its counts."""
    return bool(record and (record.status == "pending" or record.columns.get("decoded_shots")))


def counts_digest(shots: Shots) -> str:
    """Return the digest of some counts, by which a record notices if their file is changed."""
    # The letter "s", for shots, only prefixes the hash.
    return digest("s", dict(shots))


def encoding_file(point: PlannedPoint) -> str:
    """Return the name of the file with the encoding of a point, one run of a sweep."""
    return f"encodings/{point.keys.encoding}.json"


def counts_file(point: PlannedPoint) -> str:
    """Return the name of the file with the shots of one run of a sweep, or with its cloud job."""
    return f"{JOBS if point.settings.in_cloud else 'counts'}/{point.keys.counts}.json"


def schedule_file(point: PlannedPoint) -> str:
    """Return the name of the file with the tuned schedule or variables of one run of a sweep."""
    return f"schedules/{point.keys.counts}.json"


def hybrid_file(point: PlannedPoint) -> str:
    """Return the name of the result file of a sweep's run that anneals many small subproblems."""
    return f"hybrids/{point.key}.json"


def _embedding_file(key: str) -> str:
    """Return the name of the file that holds the embedding with this hash."""
    return f"embeddings/{key}.json"


def _point_file(key: str) -> str:
    """Return the name of the file with the status and results of the sweep's run with this hash."""
    return f"points/{key}.json"


def _has_newer_format(path: Path) -> bool:
    """Return whether a file was written in a format that is newer than this version's."""
    with suppress(InputError, LookupError, TypeError):
        return bool(storage.read_json(path)["format_version"] > storage.FORMAT_VERSION)
    return False


def _read_record(path: Path, kind: str, model: type[storage.Value]) -> storage.Value:
    """Read a file that must be of this kind, and return it as the model."""
    found, fields = storage.read_document(path)
    if found != kind:
        raise InputError(f"{path} is of the kind {found!r}, not {kind!r}.")
    return storage.parse_record(model, fields, path)
