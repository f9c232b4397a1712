"""The steps of an experiment, and the one loop that runs whatever is missing.

A `Step` names its outcome by a key. Its inputs are a `PointGroup`, which holds the outcomes of the
earlier steps, whether they were just computed or `Folder.load_groups` found them on disk.
`run_step` does the work for each key that is still missing, and has the folder save it.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import (
    AbstractContextManager,
    nullcontext,
    suppress,
)
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import pulser

from pulser_tlsg.analysis import decode, decode_without_atoms
from pulser_tlsg.emulation.backends import on_one_thread
from pulser_tlsg.encoding import Encoding, encode
from pulser_tlsg.encoding.resolution import warn_of_limits
from pulser_tlsg.errors import InputError, TLSGError, warn
from pulser_tlsg.experiments.plan import DRIVE_OPTIONS, PlannedPoint, may_have_couplings
from pulser_tlsg.experiments.store import (
    JOBS,
    Attempt,
    Cell,
    Folder,
    PointGroup,
    attempt,
    counts_file,
)
from pulser_tlsg.experiments.table import (
    encoding_columns,
    gap_and_annealing_columns,
    hybrid_columns,
    result_columns,
)
from pulser_tlsg.hardware import BatchPending
from pulser_tlsg.hardware.fetching import CloudRunner
from pulser_tlsg.long_work import WorkerPool, completed, progress
from pulser_tlsg.pieces.solving import solve_in_pieces
from pulser_tlsg.pulses import annealing_sequence
from pulser_tlsg.workflows.options import DECODE, ENCODE, OPTIONS, PULSE, SEED, pick
from pulser_tlsg.workflows.running import (
    EmulatorRunner,
    Task,
    has_atoms_of,
    warn_if_final_detunings_differ,
)
from pulser_tlsg.workflows.tuning import tune_schedule
from pulser_tlsg.workflows.variations import TunedVariables


class Step(ABC):
    """One cached step of an experiment, which takes a group of points and adds its outcome."""

    title: ClassVar[str]
    """The text beside the progress bar."""

    is_paid: ClassVar[bool] = False
    """Whether the step may send a batch. It then runs under the lock on the spending limit."""

    on_workers: ClassVar[bool] = True
    """Whether the work goes to the workers, which have neither the folder nor any credentials."""

    @abstractmethod
    def key(self, group: PointGroup) -> str | None:
        """Return the hash that names the result which a group of points lacks from this step.

        The points are runs of a sweep that share their shots. The hash is None if the group needs
        no work here. Groups with one key share the work.
        """

    @abstractmethod
    def work(self, group: PointGroup) -> PointGroup:
        """Return a group of a sweep's runs with this step's result added, or marked as failed."""

    def apply(self, group: PointGroup, outcome: PointGroup) -> PointGroup:
        """Return a group of a sweep's runs with the result in ``outcome``, which `work` returned.

        A step overrides this if several groups can share one piece of work.
        """
        return outcome._replace(points=group.points)


def run_step(
    step: Step,
    groups: Sequence[PointGroup],
    folder: Folder,
    pool: WorkerPool,
    spending_lock: Callable[[], AbstractContextManager[None]],
) -> list[PointGroup]:
    """Run one step, such as embedding, for all groups of points, and save each result at once.

    A group is the points of a sweep that share their shots. Groups that lack the same result, as
    named by ``step.key``, share the work. They are returned in their order, as the step leaves
    them. ``spending_lock`` must keep other runs from sending batches, and refuse to go past the
    spec's limit on shots.
    """
    indices_by_key: dict[str, list[int]] = {}
    for index, group in enumerate(groups):
        if not group.has_ended and (key := step.key(group)) is not None:
            indices_by_key.setdefault(key, []).append(index)
    updated = list(groups)
    if not indices_by_key:
        return updated
    missing = [groups[indices[0]] for indices in indices_by_key.values()]
    run_all = pool.completed if step.on_workers else partial(completed, None)
    lock = spending_lock() if step.is_paid else nullcontext()
    with lock, progress(step.title, len(missing)) as advance:
        for worked_on, outcome in run_all(step.work, missing):
            if isinstance(outcome, Exception):
                outcome = worked_on.with_record(Attempt(error=outcome).record({}))
            for index in indices_by_key[str(step.key(worked_on))]:
                after = step.apply(groups[index], outcome)
                folder.save_outcome(groups[index], after)
                if after.has_ended:
                    # Its shots are on disk now, and a large sweep's may not all fit in memory.
                    after = PointGroup(after.points, records=after.records)
                updated[index] = after
            advance(1)
    return updated


def all_steps(folder: Folder, wait: float) -> list[Step]:
    """Return an experiment's steps in order. ``wait`` is the seconds to wait for the cloud."""
    # Batches are sent early and fetched last, so the cloud's queue moves during local work.
    return [
        Embed(),
        FitCouplings(),
        _Tune(),
        _SendBatch(folder),
        _Emulate(),
        _SolveInPieces(),
        _SolveInPiecesOnCloud(folder, wait),
        _FetchBatch(folder, wait),
    ]


class Embed(Step):
    """The search for an embedding, which all points on the same graph and device share."""

    title = "Embedding"

    def key(self, group: PointGroup) -> str | None:
        """Return the hash of the embedding that these runs of a sweep lack, or else None."""
        return group.embedding_key if group.embedding is None else None

    def work(self, group: PointGroup) -> PointGroup:
        """Return these runs of a sweep with an embedding, or marked as failed on an error.

        The search uses the default spacing and drive, so that runs with any others can share it.
        """
        options = _encode_options(group.first)
        shared = {name: value for name, value in options.items() if name not in DRIVE_OPTIONS}
        with attempt() as search:
            return group._replace(embedding=encode(group.first.problem, **shared).embedding)
        return group.with_record(Attempt(error=search.error).record({}))

    def apply(self, group: PointGroup, outcome: PointGroup) -> PointGroup:
        """Give these runs of a sweep the embedding that ``outcome`` found, or else its failure."""
        # At this step, only a failure leaves records.
        if not outcome.records:
            return group._replace(embedding=outcome.embedding)
        # The search failed with the default drive and one set of weights. Another drive or other
        # weights may still fit, so such a point is left to search by itself when it is encoded.
        point = group.first
        has_own_drive = any(point.options[name] != OPTIONS[name].default for name in DRIVE_OPTIONS)
        if has_own_drive or point.inputs["problem"] != outcome.first.inputs["problem"]:
            return group
        return group.with_record(outcome.records[0])


class FitCouplings(Step):
    """The search for a layout with couplings, which only the points of one encoding share."""

    title = "Fitting the couplings"

    def key(self, group: PointGroup) -> str | None:
        """Return the hash of the encoding that these runs of a sweep lack, or else None.

        It applies only if the distances between atoms may carry the problem's quadratic terms.
        """
        point = group.first
        is_due = group.encoding is None and not point.settings.tuning and may_have_couplings(point)
        return point.keys.encoding if is_due else None

    def work(self, group: PointGroup) -> PointGroup:
        """Return these runs of a sweep with their problem encoded, or marked as failed."""
        with attempt() as search:
            encoding = encode(group.first.problem, **_encode_options(group.first))
            return group._replace(encoding=encoding)
        return group.with_record(Attempt(error=search.error).record({}))

    def apply(self, group: PointGroup, outcome: PointGroup) -> PointGroup:
        """Give these runs of a sweep the encoding that ``outcome`` found, or else its failure.

        At this step, only a failure leaves records.
        """
        if outcome.records:
            return group.with_record(outcome.records[0])
        return group._replace(encoding=outcome.encoding)


class _Tune(Step):
    """The choice of a layout and a schedule on an emulator. The point's shots are taken later."""

    title = "Tuning the points"

    def key(self, group: PointGroup) -> str | None:
        """Return the hash that names these sweep runs' shots if tuning is due, or else None."""
        is_due = group.first.settings.tuning and group.schedule is None and not group.was_sent
        return group.first.keys.counts if is_due else None

    def work(self, group: PointGroup) -> PointGroup:
        """Return these runs of a sweep with the best layout and schedule, or marked as failed.

        For the user's own sequence, its variables are tuned instead. Tuning has another seed than
        the final shots, so that their noise is independent. Without a sequence, nothing is left for
        the atoms, so there is nothing to tune.
        """
        point = group.first
        tuning = point.settings.tuning
        assert tuning
        with attempt() as tried, on_one_thread():
            encoding, sequence = encode_group(group)
            if sequence is None:
                return group
            options = {"runs": tuning.runs, "seed": point.sampling_seed + 1} | point.tuning_options
            if point.sequence is not None:
                options |= {"variables": point.variables, "bounds": tuning.bounds}
                values = tune_schedule(encoding, sequence=point.sequence, **options)
                return group._replace(encoding=encoding, schedule=values)
            encoding, schedule = tune_schedule(
                _candidate_layouts(point, encoding, tuning.layouts),
                quench=tuning.quench,
                **pick(PULSE, point.options),
                **options,
            )
            return group._replace(encoding=encoding, schedule=schedule)
        return group.with_record(tried.record({}))


class _Emulate(Step):
    """The emulation of a group's shots, unless they are stored, and their decoding."""

    title = "Running the points"

    def key(self, group: PointGroup) -> str | None:
        """Return the hash that names these sweep runs' shots, if they are emulated here.

        It is None for runs on the cloud, and for those that are split into subproblems (pieces).
        """
        settings = group.first.settings
        return None if settings.in_cloud or settings.pieces else group.first.keys.counts

    def work(self, group: PointGroup) -> PointGroup:
        """Emulate the shots that some points, or runs of a sweep, share, and decode them.

        Stored shots are reused. Each point gets a record with its results, or with the error that
        stopped it. ``gap_cache`` lets the points share one search for the least gap.
        """
        first, shots = group.first, group.shots
        with attempt() as preparing:
            encoding, sequence = encode_group(group)
        if preparing.error:
            return group.with_record(preparing.record({}))
        with attempt() as sampling, on_one_thread():
            if sequence is not None and shots is None:
                task = Task(encoding, sequence, first.options["shots"], seed=first.sampling_seed)
                shots = EmulatorRunner(**_runner_options(first)).run(task)
        records = []
        gap_cache: dict[float | None, dict[str, Cell]] = {}
        for point in group.points:
            columns, options = encoding_columns(encoding, sequence), pick(DECODE, point.options)
            with attempt() as decoding:
                decoding.warnings += [*preparing.warnings, *sampling.warnings]
                if sampling.error:
                    raise sampling.error
                # Without shots, classical reductions have left nothing for the atoms.
                if shots is None:
                    columns |= result_columns(decode_without_atoms(encoding, **options))
                else:
                    columns |= result_columns(decode(encoding, shots, **options))
                columns |= gap_and_annealing_columns(point, encoding, sequence, gap_cache)
            records.append(decoding.record(columns, shots))
        return group._replace(encoding=encoding, shots=shots, records=tuple(records))


@dataclass
class _SendBatch(Step):
    """The sending of a group's batch to the cloud, after which its points are pending.

    The job file is written before the batch is sent, and a group that has one is never sent again.
    """

    folder: Folder

    title = "Sending the batches"
    is_paid = True
    on_workers = False

    def key(self, group: PointGroup) -> str | None:
        """Return the hash that names these sweep runs' shots if one cloud batch takes them all."""
        settings = group.first.settings
        return group.first.keys.counts if settings.in_cloud and not settings.pieces else None

    def work(self, group: PointGroup) -> PointGroup:
        """Send the cloud batch that these runs of a sweep share, once, and mark them as pending."""
        point, encoded, columns = group.first, group, {}
        # Another run may have sent it since the group was loaded.
        was_sent = self.folder.has_counts(point)
        with attempt() as sending:
            encoding, sequence = encode_group(group)
            encoded = group._replace(encoding=encoding)
            columns = encoding_columns(encoding, sequence)
            if sequence is not None and not was_sent:
                job_file = self.folder.file(counts_file(point))
                task = Task(encoding, sequence, point.options["shots"], job_file=job_file)
                cloud_runner(point).start(task)
        # A batch that was sent is fetched despite any error here: its job file has all it needs.
        if not was_sent and sending.error:
            return encoded.with_record(sending.record(columns))
        if not was_sent and sequence is None:
            return _Emulate().work(group)  # Nothing is left for the atoms, so it is only decoded.
        return encoded.with_record(sending.pending_record(columns))


@dataclass
class _FetchBatch(Step):
    """The fetching and decoding of pending batches, within ``wait`` seconds for all together."""

    folder: Folder
    wait: float

    title = "Fetching the batches"
    on_workers = False

    @cached_property
    def _deadline(self) -> float:
        """The time at which waiting ends, counted from the first fetch."""
        return time.monotonic() + self.wait

    def key(self, group: PointGroup) -> str | None:
        """Return the hash that names these sweep runs' shots if their cloud batch is pending."""
        # Points that are done or have failed never get here, so any record is a pending one.
        is_pending = group.records and not group.first.settings.pieces
        return group.first.keys.counts if is_pending else None

    def work(self, group: PointGroup) -> PointGroup:
        """Fetch and decode the shots that these runs of a sweep share, unless still pending.

        Each run (point) has a pending record from when the batch was sent. Its columns and warnings
        go into the final one. ``gap_cache`` lets the runs share one search for the least gap.
        """
        runner = cloud_runner(group.first, wait=max(self._deadline - time.monotonic(), 0))
        with attempt() as fetching:
            encoding, shots = runner.collect(self.folder.path / counts_file(group.first))
        if isinstance(fetching.error, BatchPending):
            return group
        records = []
        gap_cache: dict[float | None, dict[str, Cell]] = {}
        for point, pending in zip(group.points, group.records, strict=True):
            columns = dict(pending.columns)
            with attempt() as decoding:
                decoding.warnings += [*pending.warnings, *fetching.warnings]
                if fetching.error:
                    raise fetching.error
                columns |= result_columns(decode(encoding, shots, **pick(DECODE, point.options)))
                if point.settings.least_gap or point.settings.simulated_annealing:
                    columns |= gap_and_annealing_columns(point, *encode_group(group), gap_cache)
            records.append(decoding.record(columns))
        return group._replace(records=tuple(records))


class _SolveInPieces(Step):
    """The whole loop of `solve_in_pieces` for one point, on an emulator."""

    title = "Solving the points in pieces"

    def key(self, group: PointGroup) -> str | None:
        """Return a sweep run's hash if it is split into subproblems for an emulator, or None."""
        settings = group.first.settings
        return group.first.key if settings.pieces and not settings.in_cloud else None

    def work(self, group: PointGroup) -> PointGroup:
        """Return a sweep's run, solved by annealing subproblems in turn on a local emulator."""
        return _solve_in_pieces(group)


@dataclass
class _SolveInPiecesOnCloud(Step):
    """A point's loop on the cloud, until it ends or a batch takes more than ``wait`` seconds.

    The loop's checkpoint holds a job file for each of its batches, so none is sent twice.
    """

    folder: Folder
    wait: float

    title = "Solving the points in pieces on the cloud"
    is_paid = True
    on_workers = False

    def key(self, group: PointGroup) -> str | None:
        """Return a sweep run's hash if it is split into subproblems for the cloud, or None."""
        settings = group.first.settings
        return group.first.key if settings.pieces and settings.in_cloud else None

    def work(self, group: PointGroup) -> PointGroup:
        """Anneal a sweep run's subproblems on the cloud, resuming from any saved checkpoint."""
        return _solve_in_pieces(
            group,
            checkpoint=self.folder.path / JOBS / group.first.keys.counts,
            max_cloud_shots=group.first.settings.total_shots,
            wait=self.wait,
        )


def encode_group(group: PointGroup) -> tuple[Encoding, pulser.Sequence[Any] | None]:
    """Return the encoding and the Pulser sequence that some points, or runs of a sweep, share.

    The sequence is None if classical reductions have left nothing for the atoms. A stored encoding
    is always used as it is, because counts may have been taken on it.
    """
    point, encoding = group.first, group.encoding
    options = _encode_options(point)
    if group.embedding:
        options["embedding"] = group.embedding
    if encoding is None:
        encoding = encode(point.problem, **options)
    elif encoding.embedding.has_couplings:
        # Encoding again would move the atoms, or repeat the whole search.
        warn_of_limits(encoding)
    else:
        # Encoding again gives the point its warnings, and shows whether this version would differ.
        is_same = False
        if len(encoding.embedding):
            options["embedding"] = encoding.embedding
        with suppress(TLSGError):
            is_same = _positions_and_drive(
                encode(point.problem, **options)
            ) == _positions_and_drive(encoding)
        # Tuning may have chosen the layout of another seed, so a difference is expected.
        if not (is_same or point.settings.tuning):
            warn("The folder's encoding is used, as counts may rest on it, though today's differs.")
    if not len(encoding.embedding):
        return encoding, None
    if point.sequence is not None:
        return encoding, _own_sequence(group, encoding)
    pulse = pick(PULSE, point.options)
    if group.schedule is not None:
        pulse["schedule"] = group.schedule
    return encoding, annealing_sequence(encoding, **pulse)


def _own_sequence(group: PointGroup, encoding: Encoding) -> pulser.Sequence[Any]:
    """Return the user's sequence for these runs of a sweep, checked against the encoding.

    Its variables take the tuned values if there are any, and otherwise those of the spec.
    """
    point, tuned = group.first, group.schedule
    assert point.sequence is not None
    if not has_atoms_of(point.sequence, encoding):
        raise InputError(
            "The sequence's atoms are not those of this point's encoding, so its shots could not "
            "be decoded. Give the problem and the options of the encoding that it was made from, "
            "and that encoding's file as encoding.embedding."
        )
    built = (
        tuned.build(point.sequence) if isinstance(tuned, TunedVariables) else point.own_sequence()
    )
    warn_if_final_detunings_differ([built], encoding)
    return built


def cloud_runner(point: PlannedPoint, wait: float = 0) -> CloudRunner:
    """Return the runner that sends and fetches the cloud batch for one run of a sweep.

    It waits ``wait`` seconds for results. The spec's ``force`` sends even an encoding that is
    proved wrong, or too large for a remote emulator.
    """
    return CloudRunner(**_runner_options(point), wait=wait, force=point.settings.force)


def _runner_options(point: PlannedPoint) -> dict[str, Any]:
    """Return the sampling options for one run of a sweep, but not the shots, which a task holds."""
    return {name: value for name, value in point.sampling_options.items() if name != "shots"}


def _encode_options(point: PlannedPoint) -> dict[str, Any]:
    """Return the options that `encode` takes, with the seed, for one run of a sweep."""
    return pick((*ENCODE, SEED), point.options)


def _positions_and_drive(encoding: Encoding) -> object:
    """Return what the atoms experience under an encoding: their positions and their drive."""
    drive = encoding.amplitude, encoding.detuning, encoding.atom_detunings
    return encoding.spacing, encoding.trap_ids, drive


def _candidate_layouts(point: PlannedPoint, first: Encoding, count: int) -> list[Encoding]:
    """Return the distinct encodings for one run of a sweep, from ``count`` consecutive seeds.

    ``first`` is that of the run's own seed. Those that do not fit the device are left out.
    """
    options, layouts = _encode_options(point), [first]
    for offset in range(1, count):
        try:
            other = encode(point.problem, **options | {"seed": options["seed"] + offset})
        except InputError:
            continue  # The options worked for the first seed, so this layout is just too large.
        if all(other.embedding != known.embedding for known in layouts):
            layouts.append(other)
    return layouts


def _solve_in_pieces(group: PointGroup, **cloud_options: Any) -> PointGroup:
    """Solve one run of a sweep by subproblems, and mark it as done, failed or pending."""
    point = group.first
    with attempt() as tried:
        options = {**point.pieces_options, "seed": point.sampling_seed}
        result = solve_in_pieces(point.problem, **options, **cloud_options)
        record = tried.record(hybrid_columns(result))
        return group._replace(hybrid_result=result).with_record(record)
    is_pending = isinstance(tried.error, BatchPending)
    return group.with_record(tried.pending_record({}) if is_pending else tried.record({}))
