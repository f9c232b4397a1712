"""`fetch` and `cancel`, for a batch that was sent from any process, and the runner for a cloud."""

from __future__ import annotations

import os
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np
from pulser.backend import EmulationConfig
from pulser.backend.remote import RemoteConnection

from pulser_tlsg.analysis import check_options, decode
from pulser_tlsg.analysis.result import Result
from pulser_tlsg.emulation.noise import NoiseChoice
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, RunError, checks_keywords, positive_number, warn
from pulser_tlsg.hardware import jobs
from pulser_tlsg.hardware.clouds import Cloud, CloudError
from pulser_tlsg.hardware.jobs import Job
from pulser_tlsg.hardware.pasqal import is_batch_id, open_cloud
from pulser_tlsg.hardware.submitting import submit
from pulser_tlsg.long_work import progress
from pulser_tlsg.pulses.drive import check_encoding
from pulser_tlsg.shots import Shots
from pulser_tlsg.shots.counts import as_shots
from pulser_tlsg.storage import FilePath
from pulser_tlsg.workflows.running import Runner, Task

# The pause between two polls of a batch grows from the first to the longest, in seconds.
_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 30.0


class BatchPending(RunError):
    """An error for a batch that has not finished. It goes on, and a later `fetch` will get it."""


@overload
def fetch(
    job: FilePath,
    *,
    encoding: Encoding | None = ...,
    batch_id: str | None = ...,
    wait: float = ...,
    partial: Literal[False] = ...,
    repair: str | None = ...,
    best_known: float | None = ...,
    connection: RemoteConnection | None = ...,
) -> tuple[Result, ...]: ...
@overload
def fetch(
    job: FilePath,
    *,
    encoding: Encoding | None = ...,
    batch_id: str | None = ...,
    wait: float = ...,
    partial: bool,
    repair: str | None = ...,
    best_known: float | None = ...,
    connection: RemoteConnection | None = ...,
) -> tuple[Result | None, ...]: ...
@checks_keywords
def fetch(
    job: FilePath,
    *,
    encoding: Encoding | None = None,
    batch_id: str | None = None,
    wait: float = 0,
    partial: bool = False,
    repair: str | None = None,
    best_known: float | None = None,
    connection: RemoteConnection | None = None,
) -> tuple[Result | None, ...]:
    """Download a batch's counts into its job file, and then decode them.

    A job file that has all of its counts is decoded without the cloud and without credentials.

    Args:
        job: The job file of `submit`. With ``encoding`` it may be a bare batch id, and the counts
            are then kept in ``<id>.job.json``.
        encoding: The encoding of a batch that has no job file.
        batch_id: The batch of a job file that does not know it. With ``encoding``, ``job`` may
            then be a new file.
        wait: How many seconds to wait for the batch, at most.
        partial: Decode the shots that there are, with a warning, if some jobs have none. Each
            entry of ``job_params`` keeps its place, as None if it has no shots.
        repair: As for `decode`.
        best_known: As for `decode`.
        connection: As for `submit`.

    Returns:
        One result for each entry of ``job_params``, or just one.

    Raises:
        BatchPending: It has not finished.
        RunError: It failed, was cancelled or timed out, wholly or in part, or cannot be reached.
    """
    check_options(repair=repair, best_known=best_known)
    encoding, counts = _fetch_shots(
        job, encoding, batch_id=batch_id, wait=wait, partial=partial, connection=connection
    )
    return tuple(
        decode(encoding, shots, repair=repair, best_known=best_known) if shots else None
        for shots in counts
    )


@checks_keywords
def cancel(job: FilePath, *, connection: RemoteConnection | None = None) -> str:
    """Stop a batch, and say in words what became of it. Jobs that have finished keep their shots.

    Args:
        job: The job file of `submit`, or a bare batch id.
        connection: As for `submit`. Only Pasqal's own can cancel.
    """
    jobs.check_is_path(job)
    record = None if _is_bare_id(job) else jobs.read_job(job)
    cloud = _LazyCloud(connection).open_for(record)
    if not cloud.can_cancel:
        raise InputError(
            f"A batch cannot be cancelled through {cloud.name}, so it goes on. Stop it in your "
            "provider's portal, if that allows it."
        )
    batch_id = str(job if record is None else jobs.locate_batch(cloud, record, job).batch_id)
    endings = {"DONE": "finished", **jobs.FAILURE_TEXT_BY_STATUS}
    try:
        status = cloud.cancel(batch_id)
    except CloudError as error:
        # The cloud refuses to cancel what has ended.
        if not error.had_no_effect:
            raise
        if (status := cloud.download_batch(batch_id).status) not in endings:
            raise
        return f"Batch {batch_id} {endings[status]} earlier, so there was nothing to stop."
    if status not in endings:
        return f"Batch {batch_id} was asked to stop, and its status is {status}."
    return f"Batch {batch_id} {endings[status]}."


@dataclass(frozen=True)
class CloudRunner(Runner):
    """A runner that sends each task as one batch, and keeps it in the task's job file.

    A task whose job file exists is only fetched, so no batch is paid for twice. ``wait`` is as for
    `fetch`, and the other attributes are as for `submit`.
    """

    backend: str
    noise: NoiseChoice = None
    config: EmulationConfig[Any] | None = None
    connection: RemoteConnection | None = None
    wait: float = 0
    force: bool = False

    def check(self, task: Task) -> None:
        """Refuse a task that `start` would refuse, and send nothing. It needs no job file."""
        with tempfile.TemporaryDirectory() as folder:
            self._submit(task, Path(folder, "job.json"), dry_run=True)

    def start(self, task: Task) -> None:
        """Send the task's batch, unless its job file exists."""
        assert task.job_file is not None
        if not os.path.lexists(task.job_file):
            self._submit(task, task.job_file, dry_run=False)

    def run(self, task: Task) -> Shots:
        """Return the shots of the task's batch, or raise `BatchPending` after ``wait`` seconds."""
        assert task.job_file is not None
        self.start(task)
        _, shots = self.collect(task.job_file, task.encoding)
        return shots

    def collect(self, job_file: Path, expected: Encoding | None = None) -> tuple[Encoding, Shots]:
        """Return the encoding and the shots of a batch that was started, by its job file alone.

        A job file that holds another encoding than the ``expected`` one is refused.
        """
        encoding, (shots,) = _fetch_shots(
            job_file,
            expected,
            batch_id=None,
            wait=self.wait,
            partial=False,
            connection=self.connection,
        )
        return encoding, shots

    def _submit(self, task: Task, job_file: Path, *, dry_run: bool) -> None:
        """Send a task as one batch that is kept in this job file, or in a dry run only check it."""
        submit(
            task.encoding,
            job_file,
            backend=self.backend,
            shots=task.shots,
            sequence=task.sequence,
            noise=self.noise,
            config=self.config,
            connection=self.connection,
            dry_run=dry_run,
            force=self.force,
        )


def _fetch_shots(
    job: FilePath,
    encoding: Encoding | None,
    *,
    batch_id: str | None,
    wait: float,
    partial: bool,
    connection: RemoteConnection | None,
) -> tuple[Encoding, list[Shots]]:
    """Fetch a batch, and return its encoding and each ``job_params`` entry's shots.

    ``job`` is a job file or a batch id. A batch without a file needs its ``encoding``, and
    ``batch_id`` supplies the id that a file lacks. The batch is polled for up to ``wait`` seconds.
    Missing counts are an error, unless ``partial`` allows some to be missing.
    """
    deadline = time.monotonic() + (0 if wait == 0 else positive_number("wait", wait, "seconds"))
    cloud = _LazyCloud(connection)
    path, record = _open_job(job, encoding, batch_id, cloud)
    if not all(part.has_ended for part in record.parts):
        record = jobs.locate_batch(cloud.open_for(record), record, path)
        record = _poll(cloud.open_for(record), record, path, deadline if wait else None)
    _check_finished(record, path, partial=partial)
    entries = dict.fromkeys(part.entry for part in record.parts)
    return record.encoding, [_shots_of_entry(record, entry, path) for entry in entries]


class _LazyCloud:
    """A cloud that is opened on first use, since a finished job needs no login."""

    def __init__(self, connection: RemoteConnection | None) -> None:
        """Keep the user's connection. None stands for Pasqal's cloud, from the environment."""
        self._connection = connection
        self._cloud: Cloud | None = None

    def open_for(self, job: Job | None) -> Cloud:
        """Return the cloud that holds a job's batch, and open it on the first call.

        ``job`` is None if only a batch id is known. If the user gave no connection, one to Pasqal's
        cloud is made from environment variables. A job is then refused if its ``route`` says that
        it was sent through a different connection.
        """
        required = job.route if job is not None and self._connection is None else None
        if self._cloud is None and required in jobs.PASQAL_ROUTES:  # None is among them.
            self._cloud = open_cloud(self._connection)
        if self._cloud is None or required not in (None, self._cloud.name):
            raise InputError(
                f"This batch was sent through {required}. In Python, pass such a connection as "
                "connection=."
            )
        return self._cloud


def _is_bare_id(job: FilePath) -> bool:
    """Return whether ``job`` is a batch id, and not the name of an existing file."""
    return is_batch_id(job) and not os.path.lexists(job)


def _open_job(
    job: FilePath,
    expected: Encoding | None,
    batch_id: str | None,
    cloud: _LazyCloud,
) -> tuple[FilePath, Job]:
    """Return the path and the content of the job file that `fetch` was given.

    The file is created if the batch has none, and is given the ``batch_id`` if it lacks one.
    An ``expected`` encoding must be the file's, and is needed to create one. The id's form is
    checked according to the job's route, which is the cloud that the batch was sent through.
    """
    jobs.check_is_path(job)
    if batch_id is None and _is_bare_id(job):
        batch_id, job = str(job), jobs.default_path(str(job))
        if expected is None and not os.path.lexists(job):
            raise InputError(
                f"There is no job file {batch_id}. If that is a batch id, give its encoding too."
            )
    if expected is not None:
        check_encoding(expected)
        if batch_id is not None and not os.path.lexists(job):
            _check_batch_id(batch_id, route=None)
            return job, jobs.adopt_batch(cloud.open_for(job=None), batch_id, expected, job)

    record = jobs.read_job(job)
    if expected is not None and _decoding_key(expected) != _decoding_key(record.encoding):
        raise InputError(f"{job} holds another encoding than the given one. Leave that out.")
    try:
        _check_encoding_matches_sequence(record)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{job} is damaged. {error}") from error
    if batch_id is not None and record.batch_id is None:
        _check_batch_id(batch_id, record.route)
        record = jobs.attach_batch(cloud.open_for(record), record, job, batch_id)
    if batch_id not in (None, record.batch_id):
        raise InputError(f"{job} is of batch {record.batch_id}, not {batch_id}. Name another file.")
    return job, record


def _decoding_key(encoding: Encoding) -> object:
    """Return the parts of an encoding that determine how its shots are read.

    The rest, such as the device's noise and the empty traps, may differ between releases.
    """
    return encoding.problem, encoding.embedding, encoding.positions.tolist()


def _check_batch_id(batch_id: str, route: str | None) -> None:
    """Refuse a malformed batch id, unless ``route`` names a connection other than Pasqal's."""
    if route in jobs.PASQAL_ROUTES and not is_batch_id(batch_id):
        raise InputError(f"batch_id is {batch_id!r}, but must be letters, digits and hyphens.")


def _check_encoding_matches_sequence(job: Job) -> None:
    """Refuse a job file whose encoding and sequence have their atoms in different places."""
    register: Any = job.sequence["register"]
    sent = np.array([(atom["x"], atom["y"]) for atom in register])
    own = job.encoding.positions
    # The tolerance, in µm, allows for the rounding of saved coordinates.
    if sent.shape != own.shape or not np.allclose(sent, own, rtol=0, atol=1e-4):
        raise InputError("Its encoding is not on the atoms of the sequence that was sent.")


def _poll(cloud: Cloud, job: Job, path: FilePath, deadline: float | None) -> Job:
    """Refresh the job file until its batch ends or the deadline passes, despite transient errors.

    Without a deadline, the file is refreshed once.
    """
    if deadline is None:
        return jobs.refresh_from_cloud(cloud, job, path)
    cloud.set_deadline(deadline)
    pause = _FIRST_PAUSE_SECONDS
    with progress(f"Waiting for batch {job.batch_id}", total=None) as advance:
        while True:
            try:
                job = jobs.refresh_from_cloud(cloud, job, path)
                if not jobs.is_waiting(job) or time.monotonic() >= deadline:
                    return job
            except CloudError as error:
                if not error.is_transient or time.monotonic() >= deadline:
                    raise
                # The refresh may have saved some counts in the file before it failed.
                job = jobs.merged_with_file(path, job)
            advance(1)
            time.sleep(max(min(pause, deadline - time.monotonic()), 0))
            pause = min(1.5 * pause, _LONGEST_PAUSE_SECONDS)


def _check_finished(job: Job, path: FilePath, *, partial: bool) -> None:
    """Raise if some counts are missing. With ``partial``, only warn if there are any counts.

    ``job`` is the record of a batch, saved at ``path``, and each of its parts is a job of the
    cloud.
    """
    finished = [part.has_counts for part in job.parts]
    if all(finished):
        return
    message = jobs.status_message(job)
    if partial and any(finished):
        warn(f"{message} Only the finished ones are decoded.")
        return
    if any(finished):
        message += f" The counts so far are in {path}, and --partial decodes them."
    if jobs.is_waiting(job):
        raise BatchPending(f"{message} Fetch it again later, or wait with --wait SECONDS.")
    raise RunError(f"{message} Nothing was sent again.")


def _shots_of_entry(job: Job, entry: int, path: FilePath) -> Shots:
    """Return the shots of one entry of ``job_params``, with their provenance.

    An entry is one setting of the sequence's variables in a batch. It may have been split into
    several jobs of the cloud, its parts. Those that have finished are summed.
    """
    parts = [part for part in job.parts if part.entry == entry and part.has_counts]
    try:
        shots = sum((as_shots(part.result, job.encoding.register) for part in parts), Shots({}))
    except InputError as error:
        raise RunError(
            f"The counts of batch {job.batch_id} are saved in {path}, but cannot be read. {error}"
        ) from error
    asked = sum(part.runs or 0 for part in parts)
    if shots.total() != asked and all(part.runs for part in parts):
        warn(f"Batch {job.batch_id} returned {shots.total()} shots where {asked} were asked for.")
    accuracy = dict(job.provenance.accuracy)
    # An emulator's number of noise trajectories is recorded for one part.
    if trajectories := accuracy.get("trajectories"):
        accuracy["trajectories"] = int(trajectories) * len(parts)
    # The route is the name of the cloud. A job file that has none went to Pasqal's.
    backend = f"{job.route or 'pasqal'} ({job.provenance.backend})"
    provenance = replace(job.provenance, backend=backend, accuracy=accuracy)
    return Shots(shots, provenance=provenance, detection_errors=job.detection_errors)
