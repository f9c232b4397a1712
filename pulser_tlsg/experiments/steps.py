"""The steps of an experiment, and the one loop that runs whatever is missing.

A `Step` names its result by a hash. It takes `PointsSharingShots`, which hold the results of the
earlier steps, whether they were just computed or `OutputFolder.load_groups` found them on disk.
`run_step` computes each result that is still missing, and has the folder save it.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pulser

from pulser_tlsg.analysis import decode, decode_without_atoms
from pulser_tlsg.emulation.backends import on_one_thread
from pulser_tlsg.encoding import Encoding, encode
from pulser_tlsg.encoding.resolution import warn_of_limits
from pulser_tlsg.errors import InputError, TLSGError, warn
from pulser_tlsg.experiments.plan import (
    DRIVE_OPTIONS,
    JOBS_FOLDER,
    PlannedPoint,
    may_couple_by_distance,
    without_drive_options,
)
from pulser_tlsg.experiments.store import Cell, OutputFolder, PointsSharingShots, catching_errors
from pulser_tlsg.experiments.table import (
    encoding_columns,
    gap_and_annealing_columns,
    pieces_columns,
    result_columns,
)
from pulser_tlsg.hardware import BatchPending
from pulser_tlsg.hardware.fetching import CloudRunner
from pulser_tlsg.long_work import progress
from pulser_tlsg.pieces.solving import solve_in_pieces
from pulser_tlsg.pulses import annealing_sequence
from pulser_tlsg.workflows.options import DECODE_OPTIONS, OPTIONS, PULSE_OPTIONS, pick
from pulser_tlsg.workflows.running import (
    EmulatorRunner,
    Task,
    has_atoms_of,
    warn_if_final_detunings_differ,
)
from pulser_tlsg.workflows.tuning import tune_schedule
from pulser_tlsg.workflows.variations import TunedVariables

ComputeAll = Callable[..., Iterator[tuple[PointsSharingShots, PointsSharingShots | Exception]]]
"""A function that computes a step for groups of points, and yields each with its outcome."""


class Step(ABC):
    """One cached step of an experiment, which adds its result to a group of sweep points."""

    title: ClassVar[str]
    """The text beside the progress bar."""

    may_send_batch: ClassVar[bool] = False
    """Whether the step may send a batch. It then runs under the lock on the spending limit."""

    runs_on_workers: ClassVar[bool] = True
    """Whether the work may go to workers, which have neither the folder nor any credentials."""

    is_always_long: ClassVar[bool] = False

    emulates: ClassVar[bool] = False
    """Whether the work is emulation of the points' sequence, whose cost can be estimated."""

    @abstractmethod
    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the result that this step must still make for these sweep points.

        It is None if the step has nothing to do for them. Groups with one hash share the work.
        """

    @abstractmethod
    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Return these sweep points with this step's result added, or marked as failed."""

    def share_result(
        self, group: PointsSharingShots, computed: PointsSharingShots
    ) -> PointsSharingShots:
        """Return `computed`, which holds this step's result, with the sweep points of `group`.

        The two groups needed the same work. A step overrides this to share only part of `computed`.
        """
        return computed._replace(points=group.points)


def run_step(
    step: Step,
    groups: Sequence[PointsSharingShots],
    folder: OutputFolder,
    compute_all: ComputeAll,
    spending_lock: Callable[[], AbstractContextManager[None]],
) -> list[PointsSharingShots]:
    """Run one step, such as embedding, for all groups of sweep points, and save each result.

    Of the groups that lack the same result, only the first is computed, and the others share it.
    ``compute_all`` yields each computed group with its result, or with its worker's error.
    All groups are returned in their order. ``spending_lock`` must keep other runs from sending
    cloud batches, and refuse to go past the spec's limit on shots.
    """
    indices_by_hash: dict[str, list[int]] = {}
    for index, group in enumerate(groups):
        result_hash = None if group.is_done_or_failed else step.hash_of_work_due(group)
        if result_hash is not None:
            indices_by_hash.setdefault(result_hash, []).append(index)
    updated = list(groups)
    if not indices_by_hash:
        return updated
    missing = [groups[indices[0]] for indices in indices_by_hash.values()]
    lock = spending_lock() if step.may_send_batch else nullcontext()
    with lock, progress(step.title, len(missing)) as advance:
        for worked_on, computed in compute_all(step, missing):
            if isinstance(computed, Exception):
                computed = worked_on.failed_with(computed)
            for index in indices_by_hash[str(step.hash_of_work_due(worked_on))]:
                after = step.share_result(groups[index], computed)
                folder.save_outcome(groups[index], after)
                if after.is_done_or_failed:
                    # Its shots are on disk now, and a large sweep's may not all fit in memory.
                    after = PointsSharingShots(after.points, records=after.records)
                updated[index] = after
            advance(1)
    return updated


def all_steps(folder: OutputFolder, wait: float) -> list[Step]:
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

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the embedding that these sweep points lack, or else None."""
        return group.embedding_hash if group.embedding is None else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Return these sweep points with an embedding, or marked as failed on an error.

        The search uses the default spacing and drive, so that points with any others can share it.
        """
        shared = without_drive_options(group.first_point.encode_options)
        with catching_errors() as search:
            return group._replace(embedding=encode(group.first_point.problem, **shared).embedding)
        return group.failed_with(search.error)

    def share_result(
        self, group: PointsSharingShots, computed: PointsSharingShots
    ) -> PointsSharingShots:
        """Give `group` the embedding that was found for `computed`, or that search's failure."""
        if computed.embedding is not None:
            return group._replace(embedding=computed.embedding)
        # The search failed with the default drive and one set of weights. Another drive or other
        # weights may still fit, so such a point is left to search by itself when it is encoded.
        point, searched = group.first_point, computed.first_point
        has_own_drive = any(point.options[name] != OPTIONS[name].default for name in DRIVE_OPTIONS)
        if has_own_drive or point.input_hashes["problem"] != searched.input_hashes["problem"]:
            return group
        return group.with_record_for_all(computed.records[0])


class FitCouplings(Step):
    """The search for a layout with couplings, which only the points of one encoding share."""

    title = "Fitting the couplings"

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the encoding that these sweep points lack, or else None.

        It applies only if the distances between atoms may carry the problem's quadratic terms.
        Points with tuning are left out, because tuning chooses their encoding itself.
        """
        point = group.first_point
        is_due = group.encoding is None and not point.settings.tuning
        return point.hashes.encoding if is_due and may_couple_by_distance(point) else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Return these sweep points with their problem encoded, or marked as failed."""
        with catching_errors() as search:
            encoding = encode(group.first_point.problem, **group.first_point.encode_options)
            return group._replace(encoding=encoding)
        return group.failed_with(search.error)

    def share_result(
        self, group: PointsSharingShots, computed: PointsSharingShots
    ) -> PointsSharingShots:
        """Give `group` the encoding that was found for `computed`, or that search's failure."""
        if computed.encoding is None:
            return group.with_record_for_all(computed.records[0])
        return group._replace(encoding=computed.encoding)


class _Tune(Step):
    """The choice of a layout and a schedule on an emulator. The point's shots are taken later."""

    title = "Tuning the points"
    emulates = True

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the settings that decide the shots, if tuning is due, or else None.

        Tuning is due if these sweep points ask for it, have no tuned drive, and sent no batch yet.
        """
        point = group.first_point
        is_due = point.settings.tuning and group.tuned_drive is None and not group.was_sent
        return point.hashes.shot_settings if is_due else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Return these sweep points with the best layout and schedule, or marked as failed.

        For the user's own sequence, its variables are tuned instead. Tuning has another seed than
        the final shots, so that their noise is independent.
        """
        point = group.first_point
        tuning = point.settings.tuning
        assert tuning
        with catching_errors() as attempt, on_one_thread():
            encoding, sequence = encode_group(group)
            if sequence is None:
                return group  # Classical reductions have left nothing for the atoms.
            options = {"runs": tuning.runs, "seed": point.sampling_seed + 1} | point.tuning_options
            if point.user_sequence is not None:
                options |= {"variables": point.variables, "bounds": tuning.bounds}
                values = tune_schedule(encoding, sequence=point.user_sequence, **options)
                return group._replace(encoding=encoding, tuned_drive=values)
            encoding, schedule = tune_schedule(
                _candidate_layouts(point, encoding, tuning.layouts),
                quench=tuning.quench,
                **pick(PULSE_OPTIONS, point.options),
                **options,
            )
            return group._replace(encoding=encoding, tuned_drive=schedule)
        return group.with_record_for_all(attempt.to_record())


class _Emulate(Step):
    """The emulation of a group's shots, unless they are stored, and their decoding."""

    title = "Running the points"
    emulates = True

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the settings that decide these unfinished sweep points' shots.

        It is None if other steps run them: in the cloud, or as many small subproblems (pieces).
        """
        settings, hashes = group.first_point.settings, group.first_point.hashes
        return None if settings.in_cloud or settings.pieces else hashes.shot_settings

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Emulate the shots that these sweep points share, unless they are saved, and decode them.

        Each point gets a record with its results, or with the error that stopped it.
        """
        first, shots = group.first_point, group.shots
        with catching_errors() as preparing:
            encoding, sequence = encode_group(group)
        if preparing.error:
            return group.with_record_for_all(preparing.to_record())
        with catching_errors() as sampling, on_one_thread():
            if sequence is not None and shots is None:
                task = Task(encoding, sequence, first.options["shots"], seed=first.sampling_seed)
                shots = EmulatorRunner(**first.runner_options).run(task)
        records = []
        # The points share one spectrum, whose energy gaps are cached by the best known value.
        energy_gap_cache: dict[float | None, dict[str, Cell]] = {}
        for point in group.points:
            columns = encoding_columns(encoding, sequence)
            options = pick(DECODE_OPTIONS, point.options)
            with catching_errors() as decoding:
                decoding.warnings += [*preparing.warnings, *sampling.warnings]
                if sampling.error:
                    raise sampling.error
                # Without shots, classical reductions have left nothing for the atoms.
                if shots is None:
                    columns |= result_columns(decode_without_atoms(encoding, **options))
                else:
                    columns |= result_columns(decode(encoding, shots, **options))
                columns |= gap_and_annealing_columns(point, encoding, sequence, energy_gap_cache)
            records.append(decoding.to_record(columns, decoded=shots))
        return group._replace(encoding=encoding, shots=shots, records=tuple(records))


@dataclass
class _SendBatch(Step):
    """The sending of a group's batch to the cloud, after which its points are pending.

    The job file is written before the batch is sent, and a group that has one is never sent again.
    """

    folder: OutputFolder

    title = "Sending the batches"
    may_send_batch = True
    runs_on_workers = False

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the settings that decide the shots, if one cloud batch takes them."""
        settings = group.first_point.settings
        is_one_batch = settings.in_cloud and not settings.pieces
        return group.first_point.hashes.shot_settings if is_one_batch else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Send the cloud batch that these sweep points share, once, and mark them as pending."""
        point, encoded, columns = group.first_point, group, {}
        # Another run may have sent it since the group was loaded.
        was_sent = self.folder.has_counts_or_job(point)
        with catching_errors() as sending:
            encoding, sequence = encode_group(group)
            encoded = group._replace(encoding=encoding)
            columns = encoding_columns(encoding, sequence)
            if sequence is not None and not was_sent:
                job_file = self.folder.writable_path(point.counts_or_job_file)
                task = Task(encoding, sequence, point.options["shots"], job_file=job_file)
                cloud_runner(point).start(task)
        # A batch that was sent is fetched despite any error here: its job file has all it needs.
        if not was_sent and sending.error:
            return encoded.with_record_for_all(sending.to_record(columns))
        if not was_sent and sequence is None:
            return _Emulate().compute(group)  # Nothing is left for the atoms, only to decode.
        return encoded.with_record_for_all(sending.to_pending_record(columns))


@dataclass
class _FetchBatch(Step):
    """The fetching and decoding of pending batches, within ``wait`` seconds for all together."""

    folder: OutputFolder
    wait: float

    title = "Fetching the batches"
    runs_on_workers = False

    @cached_property
    def _deadline(self) -> float:
        """The time at which waiting ends, counted from the first fetch."""
        return time.monotonic() + self.wait

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return the hash of the settings that decide the shots, if their batch is pending.

        A point that is solved as many small subproblems (pieces) has no single batch to fetch.
        """
        # Points that are done or have failed never get here, so any record is a pending one.
        is_pending, point = bool(group.records), group.first_point
        return point.hashes.shot_settings if is_pending and not point.settings.pieces else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Fetch and decode the shots that these sweep points share, unless still pending.

        Each point has a pending record from when the batch was sent. Its columns and warnings go
        into the final one.
        """
        runner = cloud_runner(group.first_point, wait=max(self._deadline - time.monotonic(), 0))
        job_file = self.folder.path / group.first_point.counts_or_job_file
        with catching_errors() as fetching:
            encoding, shots = runner.collect(job_file)
        if isinstance(fetching.error, BatchPending):
            return group
        records = []
        # The points share one spectrum, whose energy gaps are cached by the best known value.
        energy_gap_cache: dict[float | None, dict[str, Cell]] = {}
        for point, pending in zip(group.points, group.records, strict=True):
            columns = dict(pending.columns)
            with catching_errors() as decoding:
                decoding.warnings += [*pending.warnings, *fetching.warnings]
                if fetching.error:
                    raise fetching.error
                result = decode(encoding, shots, **pick(DECODE_OPTIONS, point.options))
                columns |= result_columns(result)
                if point.settings.least_gap or point.settings.simulated_annealing:
                    columns |= gap_and_annealing_columns(
                        point, *encode_group(group), energy_gap_cache
                    )
            records.append(decoding.to_record(columns))
        return group._replace(records=tuple(records))


class _SolveInPieces(Step):
    """The whole loop of `solve_in_pieces` for one point, on an emulator."""

    title = "Solving the points in pieces"
    is_always_long = True

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return a sweep point's hash if it is split into subproblems for an emulator, or None."""
        settings = group.first_point.settings
        return group.first_point.hashes.point if settings.pieces and not settings.in_cloud else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Solve the group's only sweep point by annealing subproblems on a local emulator."""
        return _solve_in_pieces(group)


@dataclass
class _SolveInPiecesOnCloud(Step):
    """A point's loop on the cloud, until it ends or a batch takes more than ``wait`` seconds.

    The loop's checkpoint holds a job file for each of its batches, so none is sent twice.
    """

    folder: OutputFolder
    wait: float

    title = "Solving the points in pieces on the cloud"
    may_send_batch = True
    runs_on_workers = False

    def hash_of_work_due(self, group: PointsSharingShots) -> str | None:
        """Return a sweep point's hash if it is split into subproblems for the cloud, or None."""
        settings = group.first_point.settings
        return group.first_point.hashes.point if settings.pieces and settings.in_cloud else None

    def compute(self, group: PointsSharingShots) -> PointsSharingShots:
        """Solve the group's only sweep point by subproblems on the cloud, from any checkpoint."""
        return _solve_in_pieces(
            group,
            checkpoint=self.folder.path / JOBS_FOLDER / group.first_point.hashes.shot_settings,
            max_cloud_shots=group.first_point.settings.total_shots,
            wait=self.wait,
        )


def encode_group(group: PointsSharingShots) -> tuple[Encoding, pulser.Sequence[Any] | None]:
    """Return the encoding and the Pulser sequence that these sweep points share.

    The sequence is the user's own, or else an anneal with any tuned schedule. It is None if
    classical reductions have left nothing for the atoms. A stored encoding is always used as it is,
    because counts may have been taken on it.
    """
    point, encoding = group.first_point, group.encoding
    options = point.encode_options
    if group.embedding:
        options["embedding"] = group.embedding
    if encoding is None:
        encoding = encode(point.problem, **options)
    else:
        _warn_about_stored_encoding(point, encoding, options)
    if not len(encoding.embedding):
        return encoding, None
    if point.user_sequence is not None:
        return encoding, _checked_user_sequence(group, encoding)
    pulse = pick(PULSE_OPTIONS, point.options)
    if group.tuned_drive is not None:
        pulse["schedule"] = group.tuned_drive
    return encoding, annealing_sequence(encoding, **pulse)


def _warn_about_stored_encoding(
    point: PlannedPoint, stored: Encoding, options: dict[str, Any]
) -> None:
    """Repeat a stored encoding's warnings, and warn if `encode` would now make a different one."""
    if stored.embedding.has_couplings:
        # Distances carry the couplings, so encoding again would move the atoms or search again.
        warn_of_limits(stored)
        return
    if len(stored.embedding):
        options = options | {"embedding": stored.embedding}
    is_same = False
    with suppress(TLSGError):
        fresh = encode(point.problem, **options)  # This also gives the warnings.
        is_same = _spacing_traps_and_drive(fresh) == _spacing_traps_and_drive(stored)
    # Tuning may have chosen the layout of another seed, so a difference is expected.
    if not (is_same or point.settings.tuning):
        warn("The folder's encoding is used, as counts may rest on it, though today's differs.")


def _checked_user_sequence(group: PointsSharingShots, encoding: Encoding) -> pulser.Sequence[Any]:
    """Return the user's sequence for these sweep points, checked against the encoding.

    Its variables take the tuned values if there are any, and otherwise those of the spec.
    """
    point, tuned = group.first_point, group.tuned_drive
    assert point.user_sequence is not None
    if not has_atoms_of(point.user_sequence, encoding):
        raise InputError(
            "The sequence's atoms are not those of this point's encoding, so its shots could not "
            "be decoded. Give the problem and the options of the encoding that it was made from, "
            "and that encoding's file as encoding.embedding."
        )
    if isinstance(tuned, TunedVariables):
        built = tuned.build(point.user_sequence)
    else:
        built = point.build_user_sequence()
    warn_if_final_detunings_differ([built], encoding)
    return built


def cloud_runner(point: PlannedPoint, wait: float = 0) -> CloudRunner:
    """Return the runner that sends and fetches a sweep point's cloud batch.

    It waits ``wait`` seconds for results. The spec's ``force`` sends even an encoding that is
    proved wrong, or too large for a remote emulator.
    """
    return CloudRunner(**point.runner_options, wait=wait, force=point.settings.force)


def _spacing_traps_and_drive(encoding: Encoding) -> object:
    """Return a key that is equal for two encodings of one embedding if they run the same way."""
    drive = encoding.amplitude, encoding.detuning, encoding.atom_detunings
    return encoding.spacing, encoding.trap_ids, drive


def _candidate_layouts(point: PlannedPoint, first: Encoding, count: int) -> list[Encoding]:
    """Return a sweep point's distinct encodings from ``count`` consecutive seeds.

    ``first`` is that of the point's own seed. Those that do not fit the device are left out.
    """
    options, layouts = point.encode_options, [first]
    for offset in range(1, count):
        try:
            other = encode(point.problem, **options | {"seed": options["seed"] + offset})
        except InputError:
            continue  # The options worked for the first seed, so this layout is just too large.
        if all(other.embedding != known.embedding for known in layouts):
            layouts.append(other)
    return layouts


def _solve_in_pieces(group: PointsSharingShots, **cloud_options: Any) -> PointsSharingShots:
    """Solve the group's only sweep point by subproblems, and mark it done, failed or pending."""
    point = group.first_point
    with catching_errors() as attempt:
        options = {**point.pieces_options, "seed": point.sampling_seed}
        result = solve_in_pieces(point.problem, **options, **cloud_options)
        record = attempt.to_record(pieces_columns(result))
        return group._replace(hybrid_result=result).with_record_for_all(record)
    if isinstance(attempt.error, BatchPending):
        return group.with_record_for_all(attempt.to_pending_record())
    return group.with_record_for_all(attempt.to_record())
