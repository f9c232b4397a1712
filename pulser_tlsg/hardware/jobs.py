"""The job file: all that is needed to find a batch and decode it, and no credentials.

This module reads and writes the file, keeps it in step with the cloud, and describes its batch.
"""

from __future__ import annotations

import json
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import pulser
from pydantic import Field, JsonValue, NonNegativeInt, PositiveInt, ValidationInfo, field_validator

from pulser_tlsg import storage
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, RunError, warn, whole_number
from pulser_tlsg.hardware.clouds import Cloud, CloudError
from pulser_tlsg.hardware.pasqal import is_batch_id
from pulser_tlsg.reports import counted
from pulser_tlsg.shots import Provenance
from pulser_tlsg.storage import FilePath
from pulser_tlsg.workflows.running import has_atoms_of, warn_if_final_detunings_differ

KIND = "job"
PASQAL_ROUTES = (None, "pasqal", "ovh")
"""The routes that can be opened from the environment. None stands for either of the two."""
UNKNOWN_STATUS = "UNKNOWN"
"""The status of a batch that may or may not have been accepted."""
FAILURE_TEXT_BY_STATUS = {"ERROR": "failed", "CANCELED": "was cancelled", "TIMED_OUT": "timed out"}
"""The statuses of a batch or job that has ended without counts, each with its description."""
_WAITING_TEXT_BY_STATUS = {
    "PENDING": "is still in the queue",
    "RUNNING": "is still running",
    "PAUSED": "is paused by the cloud",
    "DONE": "is done, but not all of its counts can be downloaded yet",
}

_Probability = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True, kw_only=True)
class JobPart:
    """One job of a batch, as the cloud runs it.

    An entry of ``job_params`` with more shots than the device takes at once is split into several
    parts. They share the same ``entry`` number, and their counts are decoded together.
    """

    entry: NonNegativeInt
    runs: PositiveInt | None
    variables: dict[str, JsonValue] | None
    job_id: str | None = None
    status: str = "PENDING"
    errors: tuple[str, ...] = ()
    result: dict[str, JsonValue] | None = None

    @property
    def has_counts(self) -> bool:
        """Return whether the job's measured counts have been downloaded into its ``result``."""
        return self.result is not None

    @property
    def has_ended(self) -> bool:
        """Return whether the job has either delivered its counts or failed."""
        return self.has_counts or self.status in FAILURE_TEXT_BY_STATUS


@dataclass(frozen=True, kw_only=True)
class Job:
    """The content of a job file: one batch in a cloud.

    Attributes:
        route: One of `PASQAL_ROUTES`, or the class name of another connection.
        batch_id: The cloud's name for the batch, or None until the cloud has confirmed it.
        status: The batch's status in the cloud's terms, or `UNKNOWN`.
        tag: A unique label by which the batch can be found if the reply to sending it is lost.
        sent_at: The time of sending, in ISO format.
        provenance: Where each part's shots come from. The backend is a QPU's or emulator's name.
        detection_errors: The chances of reading a 0 as 1 and a 1 as 0, or None if unknown.
        parts: The cloud's jobs, with their counts once these are downloaded.
        sequence: The sequence that was sent, as Pulser's abstract JSON.
        encoding: The encoding that decodes the shots.
    """

    route: str | None
    batch_id: str | None
    status: str
    tag: str | None
    sent_at: str
    provenance: Provenance
    detection_errors: tuple[_Probability, _Probability] | None
    parts: Annotated[tuple[JobPart, ...], Field(min_length=1)]
    sequence: dict[str, JsonValue]
    encoding: Encoding

    @field_validator("batch_id")
    @classmethod
    def _check_batch_id(cls, batch_id: str | None, others: ValidationInfo) -> str | None:
        """Refuse an id that could not safely be put into one of Pasqal's URLs."""
        if (
            batch_id is not None
            and others.data.get("route") in PASQAL_ROUTES
            and not is_batch_id(batch_id)
        ):
            raise ValueError("must be letters, digits and hyphens")
        return batch_id

    def __post_init__(self) -> None:
        """Refuse a saved number of noise trajectories that is not a positive whole number."""
        whole_number("trajectories", self.provenance.accuracy.get("trajectories", 1), least=1)


def default_path(name: str) -> Path:
    """Return the path of the job file that is named after a batch or an encoding."""
    return Path(f"{name}.job.json")


def check_is_path(path: object) -> None:
    """Refuse a value that is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"The job is of type {type(path).__name__}, but must be a job file's path."
        )


def read_job(path: FilePath) -> Job:
    """Read a job file and check it."""
    if Path(path).is_file() and not Path(path).stat().st_size:
        raise InputError(
            f"{path} is empty, so its batch has not been sent. Unless its submit is still running, "
            "delete it and submit again."
        )
    kind, fields = storage.read_document(path)
    if kind != KIND:
        raise InputError(f"{path} is of the kind {kind!r}, but this takes the job file of submit.")
    return storage.parse_record(Job, fields, path)


def write_job(path: FilePath, job: Job) -> None:
    """Write a job file, replacing whatever it held."""
    storage.write_document(path, KIND, job)


def create_job(path: FilePath, job: Job) -> None:
    """Write a new job file. Of several processes that try at once, only one succeeds."""
    try:
        Path(path).touch(exist_ok=False)
    except FileExistsError:
        raise file_exists_error(path) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        with storage.locked(path):  # A disk without locks must fail now, before any payment.
            write_job(path, job)
    except BaseException:
        Path(path).unlink(missing_ok=True)
        raise
    _flush_folder(Path(path).parent)


def _flush_folder(folder: Path) -> None:
    """Make a new file's name outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def file_exists_error(path: FilePath) -> InputError:
    """Return the error for a job file that exists already."""
    return InputError(
        f"{path} exists already, so nothing was sent. If it is a job file, fetch gets its batch. "
        "To pay for another batch, name another job file."
    )


def update_job(path: FilePath, job: Job) -> Job:
    """Bring a job file up to date without losing any counts, and return what it then holds."""
    with storage.locked(path):
        job = merged_with_file(path, job)
        write_job(path, job)
    return job


def merged_with_file(path: FilePath, job: Job) -> Job:
    """Return the job with any counts that another process has meanwhile saved in its file.

    A `Job` records one whole batch, and each of its parts is one task that the cloud runs.
    """
    if not os.path.lexists(path):
        return job
    saved = read_job(path)
    is_same_batch = (
        saved.tag == job.tag
        and saved.sent_at == job.sent_at
        and len(saved.parts) == len(job.parts)
        and saved.batch_id in (None, job.batch_id)
    )
    if not is_same_batch:
        raise RunError(
            f"{path} now holds another batch, and is left as it is. For the earlier one, run "
            f"'tlsg fetch {job.batch_id} --encoding FILE'."
        )
    # The file's version of a part is kept if that has counts, or another id in the cloud.
    parts = (
        new if not old.has_counts and old.job_id in (None, new.job_id) else old
        for old, new in zip(saved.parts, job.parts, strict=True)
    )
    return replace(job, parts=tuple(parts))


def adopt_batch(cloud: Cloud, batch_id: str, encoding: Encoding, path: FilePath) -> Job:
    """Create a job file for a batch that was sent without one, and return its content.

    The batch must be on the encoding's atoms. Its jobs with equal variables get one entry number,
    so that their counts are decoded together.
    """
    batch = cloud.download_batch(batch_id, with_sequence=True)
    if batch.sequence_builder is None:
        raise InputError(
            f"{cloud.name} does not tell what batch {batch_id} ran, so it cannot be compared with "
            "the encoding. Pass the results of RemoteResults(batch_id, connection) to decode."
        )
    sequence = _checked_sequence_of(batch, encoding)
    if not sequence.is_parametrized():
        warn_if_final_detunings_differ([sequence], encoding)
    entries: dict[str, int] = {}
    parts = []
    for remote in batch.ordered_jobs:
        variables = remote.variables or None
        entry = entries.setdefault(json.dumps(variables, sort_keys=True), len(entries))
        parts.append(JobPart(entry=entry, runs=remote.runs or None, variables=variables))
    if not parts:
        raise RunError(f"Batch {batch_id} has no jobs.")
    if batch.open:
        warn(f"Batch {batch_id} is still open. {path} will not get the jobs that are added later.")
    job = Job(
        route=cloud.name,
        batch_id=batch_id,
        status=batch.status,
        tag=None,
        sent_at=batch.created_at,
        provenance=Provenance(backend=batch.device_type),
        # An emulator need not have the detection errors of the device that it was given.
        detection_errors=(0.0, 0.0) if batch.device_type.startswith("EMU") else None,
        parts=tuple(parts),
        sequence=json.loads(batch.sequence_builder),
        encoding=encoding,
    )
    create_job(path, job)
    return job


def attach_batch(cloud: Cloud, job: Job, path: FilePath, batch_id: str) -> Job:
    """Save the id of a batch whose sending was never confirmed, once it matches the job file.

    The user found that id in the cloud. The batch must have the same jobs and atoms.
    """
    batch = cloud.download_batch(batch_id, with_sequence=True)
    _match_remote_jobs(batch, job)  # This refuses a batch with other jobs.
    if batch.sequence_builder is None:
        warn(f"{cloud.name} does not tell what batch {batch_id} ran, so its id is taken on trust.")
    else:
        _checked_sequence_of(batch, job.encoding)
    if job.tag is not None and job.tag not in (batch.tags or ()):
        warn(f"Batch {batch_id} has the right atoms and jobs, but not the tag {job.tag}.")
    return _save_batch_id(job, path, batch_id)


def locate_batch(cloud: Cloud, job: Job, path: FilePath) -> Job:
    """Return the job with its batch id, searching the cloud by tag if the id is unknown."""
    if job.batch_id is not None:
        return job
    if job.tag is None or not cloud.can_search:
        raise RunError(unknown_outcome_message(job, path))
    try:
        found = cloud.find_batches_by_tag(job.tag)
    except CloudError as error:
        raise RunError(f"{error} {unknown_outcome_message(job, path)}") from None
    if not found:
        raise RunError(
            f"The cloud lists no such batch so far. {unknown_outcome_message(job, path)}"
        )
    if len(found) > 1:
        warn(f"The cloud has the batch more than once: {', '.join(found)}. The last is used.")
    return _save_batch_id(job, path, found[-1])


def refresh_from_cloud(cloud: Cloud, job: Job, path: FilePath) -> Job:
    """Download the status and any new counts of each job of a batch, and return its record.

    What has arrived is saved at ``path`` even if a later download fails.
    """
    batch = cloud.download_batch(str(job.batch_id))
    remote_jobs = _match_remote_jobs(batch, job)
    pairs = zip(job.parts, remote_jobs, strict=True)
    parts = [replace(part, job_id=remote.id) for part, remote in pairs]
    try:
        for k, remote in enumerate(remote_jobs):
            if not parts[k].has_counts:
                parts[k] = replace(
                    parts[k],
                    status=remote.status,
                    errors=tuple(map(cloud.redact, remote.errors or ())),
                    result=cloud.download_result(remote) if remote.status == "DONE" else None,
                )
    finally:
        fresh = replace(job, status=batch.status, parts=tuple(parts))
        if fresh != job:
            fresh = update_job(path, fresh)
    return fresh


def _save_batch_id(job: Job, path: FilePath, batch_id: str) -> Job:
    """Save a batch id in the job file, as pending until it is polled, and return the new job."""
    return update_job(path, replace(job, batch_id=batch_id, status="PENDING"))


def _checked_sequence_of(batch: Any, encoding: Encoding) -> pulser.Sequence[Any]:
    """Return the sequence that a batch ran, and refuse it if it is not on the encoding's atoms."""
    try:
        sequence = pulser.Sequence.from_abstract_repr(batch.sequence_builder)
    except Exception as error:  # Pulser passes on whatever its schema checker raises.
        raise InputError(
            f"Batch {batch.id} has no sequence that Pulser can read ({type(error).__name__}), so "
            "its atoms cannot be compared with the encoding's. Pass its counts to decode."
        ) from None
    if not has_atoms_of(sequence, encoding):
        raise InputError(
            f"Batch {batch.id} ran on another register than the encoding's. Use the encoding that "
            "it was made from."
        )
    return sequence


def _match_remote_jobs(batch: Any, job: Job) -> list[Any]:
    """Return the cloud's job for each one that the job file lists, in the file's order."""
    unmatched, matched = list(batch.ordered_jobs), []
    for part in job.parts:
        index = next((k for k, remote in enumerate(unmatched) if _is_same_job(remote, part)), None)
        if index is None:
            raise RunError(f"Batch {batch.id} does not hold the jobs that the job file lists.")
        matched.append(unmatched.pop(index))
    return matched


def _is_same_job(remote: Any, part: JobPart) -> bool:
    """Return whether a cloud's job is this one of the job file, by id or else by content.

    Variables or runs that the cloud does not report match anything.
    """
    if part.job_id is not None:
        return bool(remote.id == part.job_id)
    same_variables = not remote.variables or remote.variables == part.variables
    return same_variables and (not remote.runs or remote.runs == part.runs)


def unknown_outcome_message(job: Job, path: FilePath) -> str:
    """Return a message that the batch may or may not exist, with advice on finding out.

    Only a batch on Pasqal's cloud can have a tag, or be fetched from the command line.
    """
    look = "Look at your provider's"
    if job.tag is not None:
        look = f"'tlsg fetch {path}' searches for it by its tag, {job.tag}. Or look in Pasqal's"
    how = f"run 'tlsg fetch {path} --batch-id ID'"
    if job.route not in PASQAL_ROUTES:
        how = "pass its id to fetch as batch_id"
    return (
        f"It is unknown whether the batch was accepted, so it is not sent again. {look} portal "
        f"for a batch from {job.sent_at}, and {how}. Only if there is none, delete {path} and "
        "submit anew."
    )


def is_waiting(job: Job) -> bool:
    """Return whether more counts may arrive: the batch has not failed, and some job goes on."""
    has_failed = job.status in FAILURE_TEXT_BY_STATUS
    return not has_failed and not all(part.has_ended for part in job.parts)


def status_message(job: Job) -> str:
    """Return a message on the state of a batch that lacks counts, with its jobs' failures."""
    finished = sum(part.has_counts for part in job.parts)
    failures = Counter(part.status for part in job.parts if part.status in FAILURE_TEXT_BY_STATUS)
    if is_waiting(job):
        state = _WAITING_TEXT_BY_STATUS.get(job.status, f"has the status {job.status}")
    elif job.status in FAILURE_TEXT_BY_STATUS:
        state = FAILURE_TEXT_BY_STATUS[job.status]
    elif finished:
        state = "finished only in part"
    else:
        state = FAILURE_TEXT_BY_STATUS[next(iter(failures))]
    text = f"Batch {job.batch_id} {state}."
    if len(job.parts) > 1:
        fates = [f"{finished} finished"]
        for status, count in failures.items():
            fates.append(f"{count} {FAILURE_TEXT_BY_STATUS[status].removeprefix('was ')}")
        text += f" Of its {counted(len(job.parts), 'job')}: {', '.join(fates)}."
    if errors := dict.fromkeys(error for part in job.parts for error in part.errors):
        # Three distinct errors at most keep the message short.
        text += f" The cloud says: {'; '.join(list(errors)[:3])}."
    return text
