"""Parameter sweeps that a YAML spec describes. They resume, run in parallel, and make plots."""

from __future__ import annotations

import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pulser_tlsg.emulation.sampling import Estimate, estimate
from pulser_tlsg.encoding.machines import tariff_of
from pulser_tlsg.errors import InputError, checks_keywords, positive_number, warn, whole_number
from pulser_tlsg.experiments.document import YamlDocument, load_document
from pulser_tlsg.experiments.inputs import schedule_corners
from pulser_tlsg.experiments.plan import (
    JOBS_FOLDER,
    PlannedPoint,
    check_point,
    current_defaults,
    group_by_shots,
    may_couple_by_distance,
    plan,
)
from pulser_tlsg.experiments.plots import choose_plots, write_table_and_plots
from pulser_tlsg.experiments.spec import SINGLE_VALUE_SETTINGS
from pulser_tlsg.experiments.steps import (
    ComputeAll,
    Embed,
    FitCouplings,
    Step,
    all_steps,
    cloud_runner,
    encode_group,
    run_step,
)
from pulser_tlsg.experiments.store import (
    PLOTS_FOLDER,
    TABLE_FILE,
    OutputFolder,
    PointEntry,
    PointRecord,
    PointsSharingShots,
    Records,
    RunRecord,
    catching_errors,
    is_done,
    package_versions,
)
from pulser_tlsg.experiments.sweeps import SweepPoint, expand
from pulser_tlsg.experiments.table import (
    STATUS_TO_RUN,
    TableRow,
    describe_point,
    encoding_columns,
    format_cost,
    format_time,
    make_rows,
)
from pulser_tlsg.long_work import WorkerPool, progress
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.reports import BLANK_LINE, Reportable, Row, Table, Verbatim, counted, number
from pulser_tlsg.storage import FilePath, locked
from pulser_tlsg.workflows.running import Task
from pulser_tlsg.workflows.saved import absolute_path

__all__ = ["Report", "run"]

_MAX_ROWS_SHOWN = 40
_MAX_MESSAGES_SHOWN = 5

# A new worker takes several CPU seconds to import and load everything, so less work stays here.
_MIN_SECONDS_FOR_POOL = 20
_MAX_WARM_UP_SECONDS = 10
_MAX_BYTES_IN_THIS_PROCESS = 500e6


@dataclass(frozen=True, repr=False, kw_only=True)
class Report(Reportable):
    """What `run` did, or in a dry run would do. Print it for a summary.

    Attributes:
        folder: The output folder.
        rows: A dict for each point, as in ``results.csv``, for ``pandas.DataFrame(report.rows)``.
            In a dry run, one that is still to run has ``estimated_seconds`` of one core and
            ``estimated_memory`` in bytes, or else ``cloud_shots``.
        names: Each row's case and swept settings, in words.
        reused: How many points an earlier run had finished.
        failed: How many points failed, or in a dry run would. A shard counts only its own.
        pending: How many points wait for the cloud. A shard counts only its own.
        dry_run: Whether this was a dry run.
    """

    folder: Path
    rows: tuple[dict[str, Any], ...]
    names: tuple[str, ...]
    reused: int
    failed: int
    pending: int
    dry_run: bool

    def __repr__(self) -> str:
        return f"<Report: {self._summary()}>"

    def _rows(self) -> Iterator[Row]:
        """Yield the printed report: a table of the sweep points, their messages, and the totals."""
        yield Row.json_only(folder=str(self.folder), rows=self.rows)  # Only for the report's JSON.
        if self.dry_run or len(self.rows) <= _MAX_ROWS_SHOWN:
            last_headings = ("Backend", "Cost") if self.dry_run else ("Value", "Success")
            lines = list(map(self._cells, self.names, self.rows))
            yield Row("", Table(("Point", "Status", "Atoms", *last_headings), lines))
            yield BLANK_LINE
        yield from self._messages()
        yield Row("Summary", self._summary())
        if self.dry_run:
            yield Row("Left to do", f"roughly {self._cost()}. Nothing was run.")
            return
        if self.pending:
            yield Row("", "Run it again to fetch those that are pending.")
        yield Row("Table", Verbatim(self.folder / TABLE_FILE))
        if (self.folder / PLOTS_FOLDER).is_dir():
            yield Row("Plots", Verbatim(self.folder / PLOTS_FOLDER))

    def _cells(self, name: str, row: dict[str, Any]) -> tuple[str, ...]:
        """Return a sweep point's cells: name, status, atoms, and outcome or cost.

        A point is named by its swept settings, so without a sweep the name is empty.
        """
        start = f"{name or 'the only one':.100}", row["status"], _or_blank(row["atoms"], "d")
        if self.dry_run:
            return *start, row["backend_used"] or "", format_cost(row)
        if row["status"] != "done":
            return *start, "", ""
        success = _or_blank(row["success_probability"], ".3g")
        if row["classical"]:
            success += " (classical)"
        return *start, number(row["value"]), success.strip()

    def _messages(self) -> Iterator[Row]:
        """Yield each distinct warning and error once, with the first sweep point that had it."""
        for heading, column in (("Warning", "warnings"), ("Failed", "error")):
            names_by_message: dict[str, list[str]] = {}
            for name, row in zip(self.names, self.rows, strict=True):
                if row[column]:
                    names_by_message.setdefault(row[column], []).append(name or "the only point")
            for text, names in list(names_by_message.items())[:_MAX_MESSAGES_SHOWN]:
                others = f", and {len(names) - 1} more" if len(names) > 1 else ""
                yield Row(heading, Verbatim(f"{names[0]:.100}{others}: {text}"))
            if (hidden := len(names_by_message) - _MAX_MESSAGES_SHOWN) > 0:
                yield Row("", f"The column {column!r} has {hidden} more of these.")

    def _summary(self) -> str:
        """Return how many sweep points have each status, and how many were reused."""
        statuses = Counter(row["status"] for row in self.rows)
        tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
        earlier = f" ({self.reused} from an earlier run)" if self.reused else ""
        return f"{counted(len(self.rows), 'point')}: {tally}{earlier}."

    def _cost(self) -> str:
        """Return the time and the cloud shots that a dry run expects for the rest of the sweep."""
        # "point" is the hash of a row's settings, and equal settings run only once.
        distinct = {row["point"]: row for row in self.rows}.values()
        seconds = sum(row.get("estimated_seconds") or 0 for row in distinct)
        shots = sum(row.get("cloud_shots") or 0 for row in distinct)
        cloud = f", and {shots:,} shots in the cloud" if shots else ""
        return f"{format_time(seconds)} of one core{cloud}"


def _or_blank(value: object, form: str) -> str:
    """Return a value in this format, or an empty text for None."""
    return "" if value is None else format(value, form)


@checks_keywords
def run(
    spec: FilePath,
    *,
    output: FilePath | None = None,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    shard: str | None = None,
    wait: float = 0,
) -> Report:
    """Run the points of a YAML spec that its folder does not hold yet, and write table and plots.

    A point is one combination of the experiment's settings.

    Args:
        spec: The spec's file. The paths in it are relative to it.
        output: The folder. By default the spec's ``output``, or ``NAME-results`` beside it.
        dry_run: Only list the points with their atoms and cost. The embeddings are kept.
        workers: How many local processes. With 1, the points run in this process. By default,
            short work does too, and the rest in one process for each core, or in one for a shard.
        scheduler: The address of a Dask scheduler, to run there instead.
        shard: ``"i/n"`` runs the i-th of n shares of the points, counted from 1.
        wait: How many seconds to wait for the cloud. Running again fetches what was pending.

    Raises:
        InputError: The spec has a mistake, and nothing ran. A point that fails raises nothing:
            the report counts it as ``failed``, and the next run tries it again.
    """
    shard_index, shards = _parse_shard(shard)
    wait = 0 if wait == 0 else positive_number("wait", wait, "seconds")
    workers = None if workers is None else whole_number("workers", workers, least=1)
    document, spec_folder = load_document(spec), Path(spec).parent
    experiment, points = expand(document)
    folder = OutputFolder(_output_path(Path(spec), output, experiment.output))
    points = _with_folder_defaults(points, folder)
    planned_points = plan(document, points, spec_folder, folder.defaults)
    plots = choose_plots(document, experiment, points, planned_points)
    records = folder.load_records(planned_points)
    finished = {point_hash for point_hash, record in records.items() if is_done(record)}
    for point, planned in zip(points, planned_points, strict=True):
        # A point that has its counts is kept, even if this version's limits would refuse it.
        if planned.hashes.point not in finished and not folder.has_counts_or_job(planned):
            check_point(document, point, planned)
    _check_cloud_limit(document, experiment.max_cloud_shots, planned_points, folder)
    _warn_of_repeats(points, planned_points)
    _warn_of_other_versions(folder, (records[point_hash] for point_hash in finished))

    shard_groups = group_by_shots(planned_points)[shard_index::shards]
    groups = folder.load_groups(shard_groups, records)
    reused = finished - {planned.hashes.point for group in groups for planned in group.points}
    spending_lock = partial(
        _spending_lock, document, experiment.max_cloud_shots, planned_points, folder
    )
    with _open_workers(
        scheduler, workers, groups, records, is_shard=bool(shard), dry_run=dry_run
    ) as compute_all:
        run_record = RunRecord(
            description=experiment.description,
            versions=package_versions(),
            plots=[*plots],
            points=list(map(_point_entry, points, planned_points)),
            defaults=folder.defaults,
        )
        folder.begin(run_record, document.text, dry_run=dry_run)
        # A dry run takes only the two steps that place the atoms.
        for step in [Embed(), FitCouplings()] if dry_run else all_steps(folder, wait):
            groups = run_step(step, groups, folder, compute_all, spending_lock)
    if dry_run:
        costs = _estimate_costs(groups, folder)
        rows = make_rows(points, planned_points, records)
        rows = [row | costs.get(str(row["point"]), {}) for row in rows]
    else:
        rows = write_table_and_plots(folder, points, planned_points, plots)

    shard_hashes = {planned.hashes.point for group in shard_groups for planned in group}
    statuses = [row["status"] for row in rows if row["point"] in shard_hashes]
    return Report(
        folder=folder.path,
        rows=tuple(rows),
        names=tuple(describe_point(point, point.swept_keys) for point in points),
        reused=sum(planned.hashes.point in reused for planned in planned_points),
        failed=statuses.count("failed"),
        pending=statuses.count("pending"),
        dry_run=dry_run,
    )


@contextmanager
def _open_workers(
    scheduler: str | None,
    workers: int | None,
    groups: Sequence[PointsSharingShots],
    records: Records,
    *,
    is_shard: bool,
    dry_run: bool,
) -> Iterator[ComputeAll]:
    """Open a pool of workers, and yield the function that computes a step for groups of points.

    A Dask ``scheduler`` or a number of ``workers`` is used as given. Otherwise a dry run, or the
    first try of a single group, stays in this process. Other work gets child processes, so that
    running out of memory does not end the sweep: one for a shard, or else one for each core.
    """
    use_children = run_short_work_here = False
    if scheduler is None and workers is None:
        saved = (records[point.hashes.point] for group in groups for point in group.points)
        earlier_statuses = {record.status for record in saved if record}
        use_children = not dry_run and (len(groups) > 1 or bool(earlier_statuses))
        workers = None if use_children and not is_shard else 1  # None is one for each core.
        # Children are slow to start, but a point that failed before may have run out of memory.
        run_short_work_here = use_children and "failed" not in earlier_statuses
    with WorkerPool(scheduler, workers, isolate=use_children) as pool:
        yield partial(_compute_here_or_in_pool, pool=pool, run_short_work_here=run_short_work_here)


def _compute_here_or_in_pool(
    step: Step, groups: Sequence[PointsSharingShots], *, pool: WorkerPool, run_short_work_here: bool
) -> Iterator[tuple[PointsSharingShots, PointsSharingShots | Exception]]:
    """Yield each group of sweep points with a step's result, or the error that killed its worker.

    With ``run_short_work_here``, the pool takes over only when the rest looks long or large.
    """
    step_start, latest_seconds = time.process_time(), 0.0
    for index, group in enumerate(groups):
        start, remaining = time.process_time(), len(groups) - index
        # The first groups also load code, so their times say little about the others.
        measured_seconds = latest_seconds if start - step_start > _MAX_WARM_UP_SECONDS else 0
        if step.runs_on_workers and (
            not run_short_work_here or _is_worth_a_pool(step, group, remaining, measured_seconds)
        ):
            yield from pool.completed(step.compute, groups[index:])
            return
        yield group, step.compute(group)
        latest_seconds = time.process_time() - start


def _is_worth_a_pool(
    step: Step, next_group: PointsSharingShots, remaining_groups: int, seconds_each: float
) -> bool:
    """Return whether a step's remaining work is long enough to share, or may exhaust the memory.

    Each group is taken to need ``seconds_each``, or the next one's estimated emulation if longer.
    """
    if step.emulates and (cost := _estimate_emulation(next_group)):
        if cost.memory > _MAX_BYTES_IN_THIS_PROCESS:
            return True
        seconds_each = max(seconds_each, cost.seconds)
    is_long = remaining_groups > 1 and remaining_groups * seconds_each > _MIN_SECONDS_FOR_POOL
    return is_long or step.is_always_long


def _estimate_emulation(group: PointsSharingShots) -> Estimate | None:
    """Return the cost of these sweep points' tuning if it is due, or else of taking their shots.

    It is None if there is nothing to emulate, or on an error, which the step itself will report.
    """
    point, tuning = group.first_point, group.first_point.settings.tuning
    with catching_errors():
        _, sequence = encode_group(group)
        if sequence is not None and tuning and group.tuned_drive is None:
            one_run = estimate(sequence, **point.tuning_options)
            return one_run._replace(seconds=tuning.runs * one_run.seconds)
        if sequence is not None and group.shots is None:
            return estimate(sequence, **point.sampling_options)
    return None


def _parse_shard(shard: str | None) -> tuple[int, int]:
    """Return the index, counted from 0, and the number of shards in a text such as "1/4"."""
    if shard is None:
        return 0, 1
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", str(shard).strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f"shard is {shard!r}, but must be i/n with i from 1 to n, such as 1/4.")
    return int(found[1]) - 1, int(found[2])


def _output_path(spec: Path, given: FilePath | None, in_spec: str | None) -> Path:
    """Return the output folder: the one given, or else the spec's, or else one beside the spec."""
    if given is not None:
        return Path(given)
    if in_spec is not None:
        return absolute_path(spec.parent, in_spec)
    if str(spec) == "-":
        raise InputError("A spec on standard input has no folder of its own. Give --output.")
    return spec.with_name(f"{spec.stem}-results")


def _with_folder_defaults(points: list[SweepPoint], folder: OutputFolder) -> list[SweepPoint]:
    """Return sweep points with the defaults that their folder began with, and warn of changes."""
    changed = {
        k: old for k, now in current_defaults().items() if (old := folder.defaults[k]) != now
    }
    if changed:
        warn(
            f"{folder.path} keeps the defaults that it began with, which differ from today's for: "
            f"{', '.join(changed)}. For today's, name a new output folder."
        )
    # The default schedule has several values, and is applied when the points are planned.
    plain = {key: value for key, value in changed.items() if key in SINGLE_VALUE_SETTINGS}
    return [point.with_defaults(plain) for point in points]


@contextmanager
def _spending_lock(
    document: YamlDocument,
    limit: int | None,
    planned_points: Sequence[PlannedPoint],
    folder: OutputFolder,
) -> Iterator[None]:
    """Keep other runs from sending batches, and check the ``limit`` on cloud shots again."""
    with locked(folder.path / JOBS_FOLDER):
        # Another run may have sent batches since the first check.
        _check_cloud_limit(document, limit, planned_points, folder)
        yield


def _check_cloud_limit(
    document: YamlDocument,
    limit: int | None,
    planned_points: Sequence[PlannedPoint],
    folder: OutputFolder,
) -> None:
    """Refuse an experiment whose cloud shots, with the folder's earlier ones, pass ``limit``."""
    remote = [planned for planned in planned_points if planned.settings.in_cloud]
    if all(map(folder.has_counts_or_job, remote)):
        return  # Nothing is left to send.
    # Points that differ only in decoding share one file of counts, and so their shots.
    requested = {planned.hashes.shot_settings: planned.settings.total_shots for planned in remote}
    total = sum(requested.values())
    if limit is None:
        raise InputError(
            f"{document.name} asks the cloud for {total:,} shots, so it must state the most that "
            f"you allow. {_describe_prices(remote)}Add the line: max_cloud_shots: {total}"
        )
    try:
        spent = folder.cloud_shots_apart_from(requested)
    except InputError as error:
        raise InputError(
            f"{error} So the shots that {folder.path} has had are unknown, and nothing was sent. "
            "Restore the file, or move it out and take its shots off max_cloud_shots."
        ) from error
    if total + spent > limit:
        earlier = f", beside {spent:,} that {folder.path} has had for other points" if spent else ""
        raise document.error_at(
            ("max_cloud_shots",),
            f"The spec asks the cloud for {total:,} shots{earlier}, but allows {limit:,}. Nothing "
            f"was sent. {_describe_prices(remote)}Ask for fewer, or raise the limit.",
        )


def _describe_prices(planned_points: Sequence[PlannedPoint]) -> str:
    """Return a sentence and a space for each QPU with a known price, on what its shots cost."""
    shots: Counter[str] = Counter()
    tariffs = {}
    # Points that differ only in decoding share their shots, and one file of counts.
    for planned in {each.hashes.shot_settings: each for each in planned_points}.values():
        if planned.settings.backend == "qpu":
            device = planned.options["device"]
            shots[device.name] += planned.settings.total_shots
            tariffs[device.name] = tariff_of(device)
    return "".join(
        f"On {name}, {counted(count, 'shot')} would cost {tariffs[name].describe(count)}. "
        for name, count in shots.items()
        if tariffs[name].source is not None
    )


def _estimate_costs(
    groups: Sequence[PointsSharingShots], folder: OutputFolder
) -> dict[str, TableRow]:
    """Return the expected atoms, time and cloud shots of each sweep point, by its hash.

    The points of a group share their shots, so the cost is charged to the first alone.
    """
    costs = {}
    with progress("Checking the points", len(groups)) as advance:
        for group in groups:
            cost = costs[group.first_point.hashes.point] = _estimate_cost(group, folder)
            for other in group.points[1:]:
                costs[other.hashes.point] = cost | {"estimated_seconds": None, "cloud_shots": None}
            advance(1)
    return costs


def _estimate_cost(group: PointsSharingShots, folder: OutputFolder) -> TableRow:
    """Return these sweep points' atoms and their time, memory or cloud shots, or their error."""
    if group.is_done_or_failed:  # In a dry run, only an earlier step's failure ends a point.
        return {"status": "failed", "error": group.records[0].error}
    planned, settings = group.first_point, group.first_point.settings
    if settings.pieces:
        # The problem is solved as subproblems that depend on the shots, so the time is unknown.
        return {
            "status": STATUS_TO_RUN,
            "backend_used": f"{settings.backend} in pieces",
            "cloud_shots": settings.total_shots if settings.in_cloud else None,
        }
    row: TableRow = {}
    with catching_errors() as attempt:
        encoding, sequence = encode_group(group)
        row |= encoding_columns(encoding, sequence)
        # There is no sequence if classical reductions have left nothing for the atoms.
        if sequence is None:
            row |= {"backend_used": "classical"}
        elif settings.in_cloud:
            new_shots = 0 if folder.has_counts_or_job(planned) else settings.shots
            if new_shots:
                cloud_runner(planned).check(Task(encoding, sequence, new_shots))
            row |= {"backend_used": settings.backend, "cloud_shots": new_shots}
        else:
            cost = estimate(sequence, **planned.sampling_options)
            row |= {"backend_used": cost.backend, "estimated_seconds": float(cost.seconds)}
            row |= {"estimated_memory": float(cost.memory)}
        # Tuning costs further emulations, unless a tuned schedule is saved already.
        if sequence is not None and settings.tuning and not group.tuned_drive:
            cost = estimate(sequence, **planned.tuning_options)
            seconds = float(row.get("estimated_seconds") or 0) + settings.tuning.runs * cost.seconds
            memory = max(float(row.get("estimated_memory") or 0), float(cost.memory))
            row |= {"estimated_seconds": float(seconds), "estimated_memory": memory}
    row |= {"status": "failed" if attempt.error else STATUS_TO_RUN, "error": attempt.error_message}
    return row | {"warnings": " ".join(attempt.warnings) or None}


def _point_entry(point: SweepPoint, planned: PlannedPoint) -> PointEntry:
    """Return a sweep point's entry in run.json, with every default filled in."""
    settings = point.settings.model_dump(mode="json")
    # Off the lattice, the default schedule depends on the encoding's Ω and Δ. Those are not known
    # yet, so the schedule stays None, as it does with the user's own sequence.
    embedding = planned.options["embedding"]
    placement = planned.options["placement"] if embedding is None else embedding.placement
    is_free = placement == "free" or may_couple_by_distance(planned)
    default_schedule = None if is_free or point.settings.sequence else Schedule()
    schedule = planned.options["schedule"] or default_schedule
    settings["schedule"] = schedule and schedule_corners(schedule)
    if isinstance(noise := planned.options["noise"], str | None):
        settings["noise"] = noise or "none"
    return PointEntry(
        point=planned.hashes.point,
        case=point.case,
        encoding=planned.encoding_file,
        counts=planned.counts_or_job_file,
        sampling_seed=planned.sampling_seed,
        settings=settings,
    )


def _warn_of_repeats(points: Sequence[SweepPoint], planned_points: Sequence[PlannedPoint]) -> None:
    """Warn if two sweep points have equal settings, as they would then share their shots.

    Only points of the same case, which is a named set of settings, are compared.
    """
    seen: dict[tuple[str | None, str], SweepPoint] = {}
    for point, planned in zip(points, planned_points, strict=True):
        if (first := seen.setdefault((point.case, planned.hashes.point), point)) is not point:
            both = (describe_point(each, each.swept_keys) for each in (first, point))
            names = " and ".join(repr(name[:100]) for name in both)
            warn(
                f"The points {names} are the same, so they share one run. For independent "
                "repeats, sweep seeds.shots."
            )
            return


def _warn_of_other_versions(folder: OutputFolder, records: Iterable[PointRecord | None]) -> None:
    """Warn if any of these finished sweep points used other versions of the packages."""
    now = package_versions()
    used = (pair for record in records if record for pair in record.versions.items())
    if others := sorted({f"{name} {old}" for name, old in used if now.get(name, old) != old}):
        warn(
            f"Some points in {folder.path} were made with other versions: {', '.join(others)}. "
            "They are kept. To make them all with today's, name a new output folder."
        )
