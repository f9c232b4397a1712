"""An experiment's output folder, which stores the outcome of each step under its hash.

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
from pulser_tlsg.experiments.inputs import json_hash
from pulser_tlsg.experiments.plan import (
    JOBS_FOLDER,
    Defaults,
    PlannedPoint,
    can_share_embedding,
    current_defaults,
    embedding_hash,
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

POINT_KIND, RUN_KIND = "point", "run"
RUN_FILE, SPEC_FILE, TABLE_FILE = "run.json", "spec-as-run.yaml", "results.csv"
PLOTS_FOLDER = "plots"
_PLOT_SUFFIXES = (".md", *(f".{ending}" for ending in PLOT_FORMATS))
_HASHED_FOLDERS = ("embeddings", "encodings", "counts", "hybrids", "schedules", "points")
_OUTPUT_NAMES = {RUN_FILE, SPEC_FILE, TABLE_FILE, PLOTS_FOLDER, JOBS_FOLDER, *_HASHED_FOLDERS}
_COUNTS_AND_POINTS_GLOB = f"*/[cp]{'[0-9a-f]' * 16}.json"
_SHOTS_DIGEST_PREFIX = "s"

Cell = bool | int | float | str | None

_LIBRARIES = ("pulser-core", "pulser-simulation", "emu-mps", "networkx", "numba", "numpy", "scipy")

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
"""The record of each point by its hash, or None if the point was never tried."""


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


class PointsSharingShots(NamedTuple):
    """Sweep points that share their shots, with the outcomes of the steps that are done so far.

    The points differ only in how the shots are decoded, so the first one stands for them all in
    every step before that.
    """

    points: tuple[PlannedPoint, ...]
    embedding_hash: str | None = None
    """The hash of an embedding that other groups may share, if this group needs one."""
    embedding: Embedding | None = None
    encoding: Encoding | None = None
    tuned_drive: Schedule | TunedVariables | None = None
    """The schedule that tuning chose, or its values for the variables of the user's sequence."""
    was_sent: bool = False
    """Whether the group had a job file on the cloud when it was loaded."""
    shots: Shots | None = None
    hybrid_result: HybridResult | None = None
    records: tuple[PointRecord, ...] = ()
    """A record for each point, once this run has finished it, failed it or sent it."""

    @property
    def first_point(self) -> PlannedPoint:
        """The first of these sweep points, which differ only in how their shots are decoded."""
        return self.points[0]

    @property
    def is_done_or_failed(self) -> bool:
        """Whether these sweep points have a final status, so that no later step applies."""
        return bool(self.records) and self.records[0].status != "pending"

    def failed_with(self, error: Exception | None) -> PointsSharingShots:
        """Return these sweep points, each with the record of a failure by this error."""
        return self.with_record_for_all(Attempt(error=error).to_record())

    def with_record_for_all(self, record: PointRecord) -> PointsSharingShots:
        """Return these sweep points, each with the same record of status and results."""
        return self._replace(records=(record,) * len(self.points))


@cache
def package_versions() -> dict[str, str]:
    """Return the versions of the installed packages that a result depends on."""
    found = {"pulser-tlsg": __version__}
    for name in _LIBRARIES:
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
    def error_message(self) -> str | None:
        """The text of the error, with options written as in a spec."""
        if self.error is None:
            return None
        if isinstance(self.error, TLSGError):
            return message_for_spec(self.error)
        return f"{type(self.error).__name__}: {self.error}"

    def to_record(
        self, columns: dict[str, Cell] | None = None, *, decoded: Shots | None = None
    ) -> PointRecord:
        """Return a sweep point's record: done, or failed with this attempt's error.

        ``columns`` are its cells in the table of results, and come from the ``decoded`` shots.
        """
        return PointRecord(
            status="failed" if self.error else "done",
            error=self.error_message,
            warnings=list(dict.fromkeys(self.warnings)),
            columns=columns or {},
            versions=package_versions(),
            counts_digest=None if decoded is None else counts_digest(decoded),
        )

    def to_pending_record(self, columns: dict[str, Cell] | None = None) -> PointRecord:
        """Return the record of a sweep point that awaits the cloud, with its results so far."""
        return self.to_record(columns).model_copy(update={"status": "pending", "error": None})


@contextmanager
def catching_errors() -> Iterator[Attempt]:
    """Collect this package's warnings and any error, so that one point cannot stop a sweep."""
    attempt = Attempt()
    with _warnings_lock, warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def record_warning(message: Warning | str, category: type[Warning], *where: object) -> None:
            """Keep this package's warnings in a list for the caller, and show others as usual."""
            if isinstance(message, TLSGWarning):
                attempt.warnings.append(message_for_spec(message))
            else:
                show_as_usual(message, category, *where)  # type: ignore[arg-type]

        warnings.simplefilter("always", TLSGWarning)
        warnings.showwarning = record_warning  # type: ignore[assignment]
        try:
            yield attempt
        except Exception as error:
            attempt.error = error


class OutputFolder:
    """An output folder, which several shards may write to at once."""

    def __init__(self, path: Path) -> None:
        """Open an experiment's output folder, which may not exist yet.

        It keeps the default settings that it began with, even if a later release changes them.
        """
        self.path = path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, but the output is a folder. Name another.")
        self._loaded_by_file: dict[str, Any] = {}
        self._damaged_files: set[str] = set()
        self._embedding_hash_by_encoding: dict[str, str | None] = {}
        self._is_dry_run = False
        self._previous_run_record = self._read_run_record()
        self.defaults = current_defaults() | self._stored_defaults()

    def begin(self, run: RunRecord, spec_text: str, *, dry_run: bool) -> None:
        """Save the experiment's spec and points, and delete the table and plots of another spec.

        A dry run leaves an earlier spec in place. In a new folder it does write one, so that the
        folder with its embeddings is later recognised as an experiment's.
        """
        self._is_dry_run = dry_run
        if dry_run and self._previous_run_record:
            return
        storage.write_document(self.writable_path(RUN_FILE), RUN_KIND, run)
        storage.write_atomically(self.writable_path(SPEC_FILE), spec_text)
        if self._previous_run_record and self._previous_run_record != run:
            # The table and plots are of another spec, and this run may die before replacing them.
            (self.path / TABLE_FILE).unlink(missing_ok=True)
            for file in self.path.glob(f"{PLOTS_FOLDER}/*"):
                if file.stem in self._previous_run_record.plots and file.suffix in _PLOT_SUFFIXES:
                    file.unlink(missing_ok=True)

    def writable_path(self, name: str) -> Path:
        """Return the path of a file to write, after making its folder."""
        path = self.path / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {path.parent}: {error.strerror}.") from error
        return path

    def has_counts_or_job(self, point: PlannedPoint) -> bool:
        """Return whether a sweep point's shots are saved, or its batch was sent to the cloud."""
        return (self.path / point.counts_or_job_file).exists()

    def load_records(self, points: Iterable[PlannedPoint]) -> Records:
        """Return the saved status and results of each sweep point by its hash, or None."""
        hashes = (point.hashes.point for point in points)
        return {each: self._load_record(_point_file(each)) for each in hashes}

    def load_groups(
        self, point_groups: Iterable[Sequence[PlannedPoint]], records: Records
    ) -> list[PointsSharingShots]:
        """Return the sweep points that are still to do, with any saved embedding and shots.

        Each of ``point_groups`` shares its shots, and ``records`` has the saved statuses. A point
        that is solved in pieces, as many small subproblems, becomes a group of its own, because its
        whole loop is a single step.
        """
        groups = []
        for points in point_groups:
            if points[0].settings.pieces:
                to_do = (point for point in points if not is_done(records[point.hashes.point]))
                groups += [PointsSharingShots((point,)) for point in to_do]
            elif (group := self._load_group(tuple(points), records)).points:
                groups.append(self._with_embedding(group))
        return groups

    def save_outcome(self, before: PointsSharingShots, after: PointsSharingShots) -> None:
        """Save whatever some sweep points have ``after`` a step and lacked ``before`` it.

        Their statuses are written last, so that none is done without its files. A dry run saves
        only embeddings.
        """
        point = before.first_point
        if after.embedding is not None and before.embedding is None:
            name = _embedding_file(str(before.embedding_hash))
            if self._loaded_by_file.get(name) is None:
                save(after.embedding, self.writable_path(name))
                self._loaded_by_file[name] = after.embedding
        if self._is_dry_run:
            return
        for old, new, name in (
            (before.encoding, after.encoding, point.encoding_file),
            (before.tuned_drive, after.tuned_drive, point.schedule_file),
            (before.shots, after.shots, point.counts_or_job_file),
            (before.hybrid_result, after.hybrid_result, point.pieces_result_file),
        ):
            if old is None and new is not None:
                save(new, self.writable_path(name))
        if after.records != before.records:
            for point, record in zip(before.points, after.records, strict=True):
                stored = record.model_copy(update={"defaults": self.defaults})
                path = self.writable_path(_point_file(point.hashes.point))
                storage.write_document(path, POINT_KIND, stored)

    def cloud_shots_apart_from(self, counts_hashes: Collection[str]) -> int:
        """Return the shots of all the folder's cloud batches, except those with these hashes.

        A hash names a job file, or the folder of job files of a problem that is solved by
        subproblems. A job's number of shots is called its ``runs``.
        """
        jobs = self.path / JOBS_FOLDER
        paths = [path for path in jobs.glob("*.json") if path.stem not in counts_hashes]
        paths += [p for p in jobs.glob("*/*.job.json") if p.parent.name not in counts_hashes]
        return sum(part.runs or 0 for path in paths for part in read_job(path).parts)

    def _load_group(self, points: tuple[PlannedPoint, ...], records: Records) -> PointsSharingShots:
        """Return the unfinished ones of some sweep points that share their shots.

        They come with their saved encoding, any tuned schedule, and the shots. If one of those
        files is damaged, points that are emulated on this machine are all run again, even the
        finished ones. Shots from the cloud are paid for, and are never taken again.
        """
        first = points[0]
        settings = first.settings
        saved_records = [record for point in points if (record := records[point.hashes.point])]
        to_do = tuple(point for point in points if not is_done(records[point.hashes.point]))
        encoding = self._load_if_sound(first.encoding_file, Encoding)
        # For the user's own sequence, tuning saves the values of its variables as the schedule.
        schedule_class = TunedVariables if settings.sequence else Schedule
        schedule = (
            self._load_if_sound(first.schedule_file, schedule_class) if settings.tuning else None
        )
        lacks_tuned_file = settings.tuning and (encoding is None or schedule is None)
        is_tuned_file_damaged = self._damaged_files & {first.schedule_file, first.encoding_file}
        if lacks_tuned_file and (to_do or is_tuned_file_damaged):
            # Tuning chooses the encoding and the schedule together, so both are made again.
            encoding = schedule = None
            to_do = to_do if settings.in_cloud else points
        group = PointsSharingShots(to_do, encoding=encoding, tuned_drive=schedule)
        # Any record that has decoded these counts, or awaits them, shows that they were asked for.
        were_shots_requested = first.counts_or_job_file in self._counts_files_on_record or any(
            map(decoded_or_awaits_counts, saved_records)
        )
        if settings.in_cloud:
            if were_shots_requested or self.has_counts_or_job(first):
                # The batch was sent, so its shots must be decoded with the encoding that was sent.
                return self._with_encoding_from_job(
                    group, first, is_batch_on_record=were_shots_requested
                )
            return group
        shots = self._load_shots(first, encoding, saved_records)
        if self._damaged_files & {first.encoding_file, first.counts_or_job_file}:
            to_do = points
        elif were_shots_requested and not to_do and shots is None:
            warn(f"{self.path} lacks the counts or the encoding of some finished points.")
        return group._replace(points=to_do, shots=shots)

    def _with_encoding_from_job(
        self, group: PointsSharingShots, point: PlannedPoint, *, is_batch_on_record: bool
    ) -> PointsSharingShots:
        """Return sweep points whose batch was sent, with the encoding from the batch's job file.

        ``point`` is any point of that batch, and names its files. The encoding is also saved, if
        the folder lacked it. A lost or damaged job file gives a warning. ``is_batch_on_record``
        says whether the saved status of some point shows that the batch was sent.
        """
        try:
            sent = read_job(self.path / point.counts_or_job_file).encoding
        except InputError as error:
            warn(f"{error} It is not sent again. Restore it, or give another seeds.shots.")
            # Running the points would overwrite the statuses that prevent a second sending.
            to_do = () if is_batch_on_record else group.points
            return PointsSharingShots(to_do, encoding=group.encoding, was_sent=True)
        if group.encoding is None:
            save(sent, self.writable_path(point.encoding_file))
        return group._replace(encoding=sent, was_sent=True)

    def _with_embedding(self, group: PointsSharingShots) -> PointsSharingShots:
        """Return these sweep points with the hash of their embedding, and the embedding if saved.

        They are unchanged if they have an encoding already, or cannot share an embedding.
        """
        point, known_hashes = group.first_point, self._embedding_hash_by_encoding
        if group.encoding is not None or not can_share_embedding(point):
            return group
        if point.hashes.encoding not in known_hashes:
            known_hashes[point.hashes.encoding] = embedding_hash(point)
        if (file_hash := known_hashes[point.hashes.encoding]) is None:
            return group  # The atoms' positions are given.
        embedding = self._load_if_sound(_embedding_file(file_hash), Embedding)
        return group._replace(embedding_hash=file_hash, embedding=embedding)

    @cached_property
    def _counts_files_on_record(self) -> set[str]:
        """The files of counts that some point of the folder's last sweep has decoded or awaits."""
        entries = self._previous_run_record.points if self._previous_run_record else []
        records = {entry.point: self._load_record(_point_file(entry.point)) for entry in entries}
        return {entry.counts for entry in entries if decoded_or_awaits_counts(records[entry.point])}

    def _load_shots(
        self, point: PlannedPoint, encoding: Encoding | None, records: list[PointRecord]
    ) -> Shots | None:
        """Return a sweep point's saved shots, or None if they are missing or changed.

        There must be as many as the point asks for, each with one bit for each atom. Their hash
        must equal the one in the ``records`` of the points that have decoded them.
        """
        shots: Shots | None = self._load_if_sound(name := point.counts_or_job_file, Shots)
        self._loaded_by_file.pop(name)  # Uncache the shots, which no other group needs.
        if shots is None or encoding is None:
            return None
        if (
            sum(shots.values()) + shots.discarded != point.settings.shots
            or any(len(bits) != len(encoding.register.qubit_ids) for bits in shots)
            or any(record.counts_digest not in (None, counts_digest(shots)) for record in records)
        ):
            damage = f"{self.path / name} does not hold the shots that were taken."
            self._report_damage(name, damage)
            return None
        return shots

    def _load_if_sound(self, name: str, kind: type[Any]) -> Any:
        """Return the saved value of this class in a file, read once, or None if it is unusable."""
        if name not in self._loaded_by_file:
            self._loaded_by_file[name] = None
            try:
                if (self.path / name).exists():
                    self._loaded_by_file[name] = load_as(self.path / name, kind)
            except InputError as error:
                self._report_damage(name, error)
        return self._loaded_by_file[name]

    def _load_record(self, name: str) -> PointRecord | None:
        """Return a sweep point's saved status and results, or None if missing or damaged."""
        path = self.path / name
        try:
            return _read_record(path, POINT_KIND, PointRecord) if path.exists() else None
        except InputError as error:
            self._report_damage(name, error)
            return None

    def _report_damage(self, name: str, damage: object) -> None:
        """Mark a file as damaged, and warn of it once."""
        if name not in self._damaged_files:
            self._damaged_files.add(name)
            warn(f"{damage} It is made again.")

    def _stored_defaults(self) -> Defaults:
        """Return the default settings with which the folder began, or none if it is new.

        They are in run.json and in the record of every sweep point (p*.json). If only files of
        counts (c*.json) are left, the defaults are those of the releases that recorded none.
        """
        names = (f"points/{path.name}" for path in sorted(self.path.glob("points/p*.json")))
        point_records = filter(None, map(self._load_record, names))
        record = self._previous_run_record or next(point_records, None)
        if record is not None:
            return record.defaults
        return unrecorded_defaults() if any(self.path.glob("*/c*.json")) else {}

    def _read_run_record(self) -> RunRecord | None:
        """Return the folder's run.json, or None if the folder is new or that file is damaged.

        A folder that has files such as results.csv, but no sign of an experiment, is refused, so
        that nothing of the user's is overwritten.
        """
        present = {entry.name for entry in self.path.glob("*")} & _OUTPUT_NAMES
        # Another process may be starting in this folder. It writes run.json before any other file,
        # so run.json is looked for after the listing above.
        path = self.path / RUN_FILE
        if not present and not path.exists():
            return None
        try:
            return _read_record(path, RUN_KIND, RunRecord)
        except InputError as error:
            if _has_newer_format(path):
                raise
            if SPEC_FILE not in present and not any(self.path.glob(_COUNTS_AND_POINTS_GLOB)):
                raise InputError(
                    f"{self.path} holds {min(present, default=RUN_FILE)} but no sound {RUN_FILE}, "
                    "so it is not an experiment's folder, and nothing in it was overwritten. Name "
                    "another output folder."
                ) from error
            self._report_damage(RUN_FILE, error)
            return None


def is_done(record: PointRecord | None) -> bool:
    """Return whether a sweep point has a record that says that it is done."""
    return record is not None and record.status == "done"


def decoded_or_awaits_counts(record: PointRecord | None) -> bool:
    """Return whether a sweep point's record has decoded shots, or waits for the cloud's."""
    return bool(record and (record.status == "pending" or record.columns.get("decoded_shots")))


def counts_digest(shots: Shots) -> str:
    """Return the hash of some counts, by which a record notices if their file is changed."""
    return json_hash(dict(shots), prefix=_SHOTS_DIGEST_PREFIX)


def _embedding_file(file_hash: str) -> str:
    """Return the name of the file that holds the embedding with this hash."""
    return f"embeddings/{file_hash}.json"


def _point_file(file_hash: str) -> str:
    """Return the name of the file with the status and results of the sweep point with this hash."""
    return f"points/{file_hash}.json"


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
