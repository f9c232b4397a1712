"""The table of an experiment's results, with a row for each point, and its columns' labels."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pulser

from pulser_tlsg.analysis import success_threshold
from pulser_tlsg.analysis.diagnosis import find_levels
from pulser_tlsg.analysis.result import Result
from pulser_tlsg.analysis.success import repeats_for_one_hit
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, warn
from pulser_tlsg.experiments.inputs import INPUT_HASH_PREFIX
from pulser_tlsg.experiments.plan import PlannedPoint
from pulser_tlsg.experiments.spec import SETTING_KEYS, SETTING_UNITS, Plot, Section
from pulser_tlsg.experiments.store import (
    Cell,
    Records,
    decoded_or_awaits_counts,
)
from pulser_tlsg.experiments.sweeps import SweepPoint
from pulser_tlsg.pieces.result import CONTROLS, HybridResult
from pulser_tlsg.pieces.solving import decomposer_for
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.models import GadgetProblem

_LABELS = {
    "amplitude": "peak Rabi frequency Ω",
    "anchors": "number of anchors",
    "atoms": "number of atoms",
    "broken_chain_rate": "share of chains broken",
    "baseline_descent": "success of steepest descent",
    "baseline_random_atoms": "success of random atoms",
    "baseline_random_greedy": "success of random greedy",
    "baseline_simulated_annealing": "success of simulated annealing",
    "baseline_uniform_guess": "success of a uniform guess",
    "control_random_greedy": "best value of random greedy pieces",
    "control_random_greedy_cost": "random greedy sets drawn",
    "control_simulated_annealing": "best value of simulated annealing",
    "control_simulated_annealing_cost": "moves of simulated annealing",
    "copies": "number of replicas",
    "decided_classically": "vertices decided classically",
    "detuning": "final detuning Δ",
    "duration": "anneal duration",
    "kept_and_optimal_share": "share of shots kept and optimal",
    "kept_share": "share of shots kept",
    "least_gap": "least gap (rad/µs)",
    "least_gap_error": "error of the least gap (rad/µs)",
    "least_gap_time": "time of the least gap (ns)",
    "least_wrong_gap": "least gap to a non-optimal level (rad/µs)",
    "least_wrong_gap_time": "time of the least gap to a non-optimal level (ns)",
    "noise.amp_sigma": "relative spread of Ω",
    "noise.dephasing_rate": "dephasing rate (1/µs)",
    "noise.depolarizing_rate": "depolarizing rate (1/µs)",
    "noise.detuning_map_spot_waist": "waist of the local detuning (µm)",
    "noise.detuning_sigma": "spread of Δ (rad/µs)",
    "noise.dmm_sigma": "relative spread of the local detuning",
    "noise.laser_waist": "laser waist (µm)",
    "noise.p_false_neg": "probability of reading 1 as 0",
    "noise.p_false_pos": "probability of reading 0 as 1",
    "noise.relaxation_rate": "relaxation rate (1/µs)",
    "noise.state_prep_error": "state preparation error",
    "noise.temperature": "temperature (µK)",
    "noise.trap_depth": "trap depth (µK)",
    "noise.trap_waist": "trap waist (µm)",
    "piece_atoms": "most atoms in a piece",
    "problem.arguments.d": "degree d",
    "problem.arguments.n": "graph size n",
    "problem.arguments.p": "edge probability p",
    "repaired_baseline_random_atoms": "success of random atoms after repair",
    "repaired_success_probability": "success probability after repair",
    "repaired_value": "best value after repair",
    "seeds.embedding": "seed of the layout",
    "seeds.instance": "seed of the instance",
    "seeds.shots": "seed of the shots",
    "sensitivity": "change of value per µm of position error",
    "shots_needed": "shots for one success, 99% sure",
    "simulated_annealing.sweeps": "sweeps of simulated annealing",
    "simulated_annealing_moves_to_solution": "moves to solution, simulated annealing",
    "spacing": "atom spacing",
    "state_violation_rate": "share of bonds violated, without shot noise",
    "success_high": "success probability, upper 95% bound",
    "success_low": "success probability, lower 95% bound",
    "time_to_solution": "time to solution, 99% sure (ns)",
    "time_to_solution_high": "time to solution, upper 95% bound (ns)",
    "time_to_solution_low": "time to solution, lower 95% bound (ns)",
    "time_to_solution_with_tuning": "time to solution with tuning (ns)",
    "tuning.layouts": "layouts tried",
    "tuning.runs": "runs spent on tuning",
    "tuning_shots": "shots spent on tuning",
    "unexcited_anchor_rate": "share of anchors not excited",
    "value": "best value found",
    "violation_floor": "share of bonds violated by detection errors",
    "violation_free_share": "share of shots without a violation",
    "violation_rate": "share of bonds violated",
}


TableRow = dict[str, Cell]

STATUS_TO_RUN = "to run"
_VARIABLE_PREFIX = "sequence.variables."
_TRUTH_TABLE_ROW_PREFIX = "row_"

# Text that a spreadsheet would take for a formula, a number, a date or a truth value.
_REINTERPRETED_BY_SPREADSHEETS = re.compile(
    r"[\t\r\n]|\s*([-=+@'.(#$€£\d]|(true|false)\s*$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d)",
    re.IGNORECASE,
)

_RESULT_ATTRIBUTES = (
    *("value", "optimum", "success_probability", "approximation_ratio", "shots_needed"),
    *("violation_rate", "state_violation_rate", "violation_floor", "violation_free_share"),
    *("broken_chain_rate", "classical", "decided_classically"),
    *("anchors", "unexcited_anchor_rate"),
)
_BASELINES = ("uniform_guess", "random_greedy", "random_atoms", "descent")
_STANDARD_COLUMNS = (
    *("atoms", "solution", *_RESULT_ATTRIBUTES[:3], "success_low", "success_high"),
    *_RESULT_ATTRIBUTES[3:],
    *(f"baseline_{name}" for name in _BASELINES),
    *("repaired_value", "repaired_success_probability", "repaired_baseline_random_atoms"),
    *("kept_share", "kept_and_optimal_share"),
    *("decoded_shots", "backend_used", "noise_used", "accuracy", "duration_used"),
    *("spacing_used", "amplitude_used", "detuning_used", "resolution", "sensitivity"),
    *("weighting_used", "compensate_used", "repair_used", "best_known_used", "baseline_methods"),
    *("copies_used", "time_to_solution", "time_to_solution_low", "time_to_solution_high"),
    "presolve",
)
_TEXT_COLUMNS = (
    *("solution", "classical", "backend_used", "noise_used", "accuracy", "weighting_used"),
    *("compensate_used", "repair_used", "baseline_methods", "presolve"),
)
_PIECES_TOTALS = ("shots", "pieces", "readouts")
_PIECES_COLUMNS = (
    *(f"total_{name}" for name in _PIECES_TOTALS),
    *(f"control_{name}{part}" for name in CONTROLS for part in ("", "_cost")),
)
"""The columns that appear only if some point is solved in pieces."""
COLUMNS_BY_OPT_IN_SETTING = {
    "tuning": ("tuning_shots", "time_to_solution_with_tuning"),
    "simulated_annealing": (
        "baseline_simulated_annealing",
        "simulated_annealing_moves_to_solution",
    ),
    "least_gap": (
        *("least_gap", "least_gap_time", "least_wrong_gap", "least_wrong_gap_time"),
        "least_gap_error",
    ),
}
"""The columns that appear only on request, by the setting that requests them."""
NUMERIC_COLUMNS = [
    name
    for name in chain(_STANDARD_COLUMNS, _PIECES_COLUMNS, *COLUMNS_BY_OPT_IN_SETTING.values())
    if name not in _TEXT_COLUMNS
]
"""The columns that hold numbers."""


def truth_table_columns(*problems: Problem) -> list[str]:
    """Return a column name for each row of the truth tables of the gadgets among these problems.

    The columns, such as "row_011" and "row_other", hold how often each state of the pins was read.
    """
    gadgets = [problem.gadget for problem in problems if isinstance(problem, GadgetProblem)]
    rows = sorted({row for gadget in gadgets for row in gadget.ground_states})
    return [_TRUTH_TABLE_ROW_PREFIX + row for row in (*rows, "other")] if rows else []


def is_result_column(name: str) -> bool:
    """Return whether a name is that of a column of numbers in the results, and not of a setting."""
    return name in NUMERIC_COLUMNS or name.startswith(_TRUTH_TABLE_ROW_PREFIX)


def encoding_columns(encoding: Encoding, sequence: pulser.Sequence[Any] | None) -> dict[str, Cell]:
    """Return the columns that are known before any shot is taken. No sequence means no atoms."""
    if sequence is None:
        return {"atoms": 0}
    return {
        "atoms": len(encoding.trap_ids),
        "copies_used": encoding.copies,
        "duration_used": int(sequence.get_duration()),
        "spacing_used": float(encoding.spacing),
        "amplitude_used": float(encoding.amplitude),
        "detuning_used": float(encoding.detuning),
        "weighting_used": encoding.weighting,
        "compensate_used": encoding.compensated,
        "resolution": encoding.resolution if math.isfinite(encoding.resolution) else None,
        "sensitivity": encoding.sensitivity,
    }


def result_columns(result: Result) -> dict[str, Cell]:
    """Return the cells that a decoded result gives to its row in the table, by column name."""
    low, high = result.success_interval or (None, None)
    columns: dict[str, Cell] = {name: getattr(result, name) for name in _RESULT_ATTRIBUTES}
    columns |= {f"baseline_{name}": share for name, share in result.baselines.items()}
    columns |= {
        "success_low": low,
        "success_high": high,
        "decoded_shots": result.shots,
        "tuning_shots": result.tuning_shots,
        "presolve": result.presolve,
        "backend_used": result.backend,
        "noise_used": result.noise or "none",
        "best_known_used": result.best_known,
        "baseline_methods": json.dumps(dict(result.baseline_methods)),
        "accuracy": json.dumps(dict(result.accuracy)) if result.accuracy else None,
    }
    if (row_shares := result.row_probabilities) is not None:
        # A gadget gets the share of each row of its truth table, and of all other pin states.
        others = (share for row, share in result.distribution.items() if row not in row_shares)
        shares = [*row_shares.values(), math.fsum(others)]
        columns |= dict(zip(truth_table_columns(result.problem), shares, strict=True))
    if result.solution is not None:
        solution = result.problem._solution_to_json(result.solution)
        columns["solution"] = json.dumps(solution, ensure_ascii=False)
    if (repaired := result.repaired) is not None:
        columns |= {
            "repair_used": repaired.repair,
            "repaired_value": repaired.value,
            "repaired_success_probability": repaired.success_probability,
            "repaired_baseline_random_atoms": repaired.baselines["random_atoms"],
            "kept_share": repaired.kept_share,
        }
        if result.success_probability is not None:
            # A repair may discard shots, and its success is a share of those that it kept.
            share = (repaired.success_probability or 0) * repaired.kept_share
            columns["kept_and_optimal_share"] = share
    return columns


def gap_and_annealing_columns(
    planned: PlannedPoint,
    encoding: Encoding,
    sequence: pulser.Sequence[Any] | None,
    gaps_by_best_known: dict[float | None, dict[str, Cell]],
) -> dict[str, Cell]:
    """Return the least energy gaps and simulated annealing's success, if a point requests them.

    There are none without a sequence, as the problem then needed no atoms. One of the gaps is to
    the lowest level that ends in a non-optimal solution, and the best known value may decide which
    that is. So ``gaps_by_best_known`` caches this sequence's gaps by that value.
    """
    columns: dict[str, Cell] = {}
    if sequence is not None and planned.settings.least_gap:
        best_known = planned.options["best_known"]
        if not gaps_by_best_known.get(best_known):
            gaps_by_best_known[best_known] = _gap_columns(encoding, sequence, best_known)
        columns |= gaps_by_best_known[best_known]
    if sequence is not None and planned.settings.simulated_annealing:
        columns |= _annealing_columns(encoding.problem, planned)
    return columns


def _gap_columns(
    encoding: Encoding, sequence: pulser.Sequence[Any], best_known: float | None
) -> dict[str, Cell]:
    """Return the least gaps along the anneal, or warn and return none if they cannot be found.

    The "wrong" gap is that to the nearest level that is not optimal.
    """
    try:
        found = find_levels(encoding, sequence, best_known)
    except InputError as refusal:
        # This point's shots are still valid without the gap.
        warn(f"The least gap is left empty. {str(refusal).partition('. ')[0]}.")
        return {}
    columns: dict[str, Cell] = {"least_gap_error": found.error}
    for name, gap in (("least_gap", found.least_gap), ("least_wrong_gap", found.least_wrong_gap)):
        columns |= {name: gap and gap.size, f"{name}_time": gap and gap.time}
    return columns


def _annealing_columns(problem: Problem, planned: PlannedPoint) -> dict[str, Cell]:
    """Return the success of simulated annealing on the problem that the atoms were given.

    The columns also have its moves for one success at 99% confidence, or None if it never
    succeeded. There are no columns if no optimum or best known value says what a success is.
    """
    annealing, classical_solver = planned.settings.simulated_annealing, decomposer_for(problem)
    if (
        annealing is None
        or (threshold := success_threshold(problem, planned.options["best_known"])) is None
    ):
        return {}
    # The seed depends only on the problem and the spec's seed for shots, so that all points in a
    # sweep of the drive get the same baseline.
    problem_hash = int(planned.input_hashes["problem"].removeprefix(INPUT_HASH_PREFIX), 16)
    rng = np.random.default_rng([planned.settings.seeds.shots, problem_hash])
    hits = moves_per_run = 0
    for seed in rng.integers(2**32, size=annealing.repeats).tolist():
        bits, moves_per_run = classical_solver.simulated_annealing(seed, annealing.sweeps)
        solution = classical_solver.solution(bits)
        hits += threshold.reached_by(problem.value(solution), solution)
    runs = repeats_for_one_hit(hits / annealing.repeats)
    return {
        "baseline_simulated_annealing": hits / annealing.repeats,
        "simulated_annealing_moves_to_solution": None if runs is None else runs * moves_per_run,
    }


def _time_to_solution_columns(columns: Mapping[str, Any], planned: PlannedPoint) -> dict[str, Cell]:
    """Return the ns of annealing that find an optimum with 99% confidence, and their interval.

    They are computed from a sweep point's stored ``columns``. Its register may repeat the layout
    ``copies`` times, and each such copy is another try in every shot. A time is None if no shot
    would succeed. One more column adds the annealing time of the shots that tuning took.
    """
    # "duration_used" is missing if a cloud batch was fetched but its sequence could not be rebuilt.
    is_known = columns.get("success_probability") is not None and "duration_used" in columns
    was_solved_without_atoms = columns.get("classical")
    if not is_known or was_solved_without_atoms:
        return {}
    # A record without this column had the number of copies that its settings give.
    copies = columns.get("copies_used") or planned.settings.encoding.copies
    # Each copy counts as a decoded shot. A shot with a missing atom takes time, but is not read.
    usable_share = min(columns["decoded_shots"] / copies / planned.settings.shots, 1)
    duration = columns["duration_used"]
    times: dict[str, Any] = {}
    # The upper bound on the success gives the lower bound on the time.
    for suffix, success in (("", "probability"), ("_low", "high"), ("_high", "low")):
        repeats = repeats_for_one_hit(columns[f"success_{success}"], copies, usable_share)
        times[f"time_to_solution{suffix}"] = None if repeats is None else repeats * duration
    tuning_ns = (columns.get("tuning_shots") or 0) * duration
    without_tuning = times["time_to_solution"]
    return times | {"time_to_solution_with_tuning": without_tuning and without_tuning + tuning_ns}


def pieces_columns(result: HybridResult) -> dict[str, Cell]:
    """Return the table's cells for a problem that was solved as many small subproblems (pieces).

    Each control is a classical method that was run for comparison, and gets its value and its cost.
    """
    solution = None if result.solution is None else result.to_json()["solution"]
    columns: dict[str, Cell] = {
        **{name: getattr(result, name) for name in ("atoms", "value", "optimum", "classical")},
        **{f"total_{name}": getattr(result, name) for name in _PIECES_TOTALS},
        "solution": None if solution is None else json.dumps(solution, ensure_ascii=False),
        "decided_classically": result.problem.decided_classically,
        "backend_used": f"{result.backend} in pieces",
        "noise_used": result.noise or "none",
        "repair_used": result.repair,
        "best_known_used": result.best_known,
    }
    for name, control in result.controls.items():
        columns |= {f"control_{name}": control.value, f"control_{name}_cost": control.cost}
    return columns


def format_cost(row: dict[str, Any]) -> str:
    """Return a dry run's cost of one row: its cloud shots, or its time and memory."""
    if row.get("cloud_shots"):
        return f"{row['cloud_shots']:,} shots"
    if not row.get("estimated_seconds"):
        return ""
    return (
        f"{format_time(row['estimated_seconds'])}, {max(row['estimated_memory'] / 1e6, 1):,.0f} MB"
    )


def format_time(seconds: float) -> str:
    """Return a duration in seconds, minutes or hours, whichever reads best."""
    if seconds < 120:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def axis_label(plot: Plot, key: str) -> str:
    """Return the plot's own label for a column or a setting, or else its usual label and unit."""
    if key.startswith(_TRUTH_TABLE_ROW_PREFIX):
        row = "any other row" if key == "row_other" else key.replace("_", " ")
        return plot.labels.get(key) or f"probability of {row}"
    if key.startswith(_VARIABLE_PREFIX):
        return plot.labels.get(key) or _short_name(key)
    name = key.removeprefix("encoding.").removesuffix("_used")
    units = SETTING_UNITS.get(name) or SETTING_UNITS.get(f"encoding.{name}")
    words = _LABELS.get(name) or _short_name(name).replace("_", " ")
    return plot.labels.get(key) or words + (f" ({units.base_unit})" if units else "")


def _short_name(key: str) -> str:
    """Return a setting's name without a prefix that adds nothing, such as "encoding."."""
    return (
        key.removeprefix("encoding.")
        .removeprefix("problem.arguments.")
        .removeprefix(_VARIABLE_PREFIX)
    )


def setting_cell(point: SweepPoint, key: str) -> Cell:
    """Return a sweep point's setting as a cell: its value, its file's name, or JSON."""
    value = point.settings.value_at(key)
    if isinstance(value, Section):
        value = value.model_dump(mode="json", exclude_defaults=True)
        value = value["file"] if list(value) == ["file"] else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return ", ".join(value)
    if isinstance(value, dict | list | tuple):
        return json.dumps(value, ensure_ascii=False)
    cell: Cell = int(value) if isinstance(value, float) and value.is_integer() else value
    return cell


def describe_point(point: SweepPoint, keys: Sequence[str]) -> str:
    """Return these settings of a sweep point in words, such as "noisy, duration 200 ns".

    The name of its case, which is a named set of settings, comes first if it has one.
    """
    case = [] if point.case is None else [point.case]
    return ", ".join([*case, *(_describe_setting(point, key) for key in keys)])


def _describe_setting(point: SweepPoint, key: str) -> str:
    """Return one setting of a sweep point in words, such as "duration 200 ns".

    A setting that was left out reads "none" if it is off unless given, and otherwise "default".
    """
    cell, value = setting_cell(point, key), point.settings.value_at(key)
    unit = f" {SETTING_UNITS[key].base_unit}" if key in SETTING_UNITS and cell is not None else ""
    # A group of settings that names a file keeps its table cell, which shows the file's name. Any
    # other group is spelt out by the fields that were given.
    if isinstance(value, Section) and not getattr(value, "file", None):
        given = value.model_dump(mode="json", exclude_defaults=True)
        cell = " ".join(f"{name}={part}" for name, part in given.items()) or None
    if cell is None:
        is_off_by_default = key.partition(".")[0] in (*COLUMNS_BY_OPT_IN_SETTING, "sequence")
        cell = "none" if is_off_by_default else "default"
    elif isinstance(cell, bool):
        cell = str(cell).lower()
    elif isinstance(cell, float):
        cell = f"{cell:.6g}"
    return f"{_short_name(key)} {cell}{unit}"


def variable_keys(points: Sequence[SweepPoint]) -> list[str]:
    """Return the dotted name of each sequence variable that some sweep point sets."""
    given = (point.settings.value_at("sequence.variables") or () for point in points)
    return [_VARIABLE_PREFIX + name for name in dict.fromkeys(chain(*given))]


def _varied_keys(points: Sequence[SweepPoint]) -> list[str]:
    """Return the swept settings, then the single-valued ones that differ between the points."""
    keys = dict.fromkeys(key for point in points for key in point.swept_keys)
    for key in (*SETTING_KEYS, *variable_keys(points)):
        values = [point.settings.value_at(key) for point in points]
        is_single_value = all(isinstance(value, Cell) for value in values)
        # A swept "x" already shows its file's name, so "x.file" needs no column.
        is_listed = key.removesuffix(".file") in keys
        if is_single_value and not is_listed and len(set(values)) > 1:
            keys[key] = None
    return list(keys)


def make_rows(
    points: Sequence[SweepPoint], planned_points: Sequence[PlannedPoint], records: Records
) -> list[TableRow]:
    """Return the table of results, with a row for each sweep point, whether it has run or not.

    A row has the settings that vary, the status, the saved results and the names of its files.
    The columns for tuning, and for solving by subproblems (pieces), appear if any point does that.
    """
    varied_keys, rows = _varied_keys(points), []
    has_pieces = any(planned.settings.pieces for planned in planned_points)
    has_tuning = any(planned.settings.tuning for planned in planned_points)
    names = _result_column_names(planned_points, records)
    for point, planned in zip(points, planned_points, strict=True):
        record, results = records[planned.hashes.point], {}
        if record:
            results = record.columns | _time_to_solution_columns(record.columns, planned)
        is_one_anneal = not planned.settings.pieces
        row: TableRow = {"point": planned.hashes.point}
        if point.case is not None:
            row["case"] = point.case
        row |= {key: setting_cell(point, key) for key in varied_keys}
        row["status"] = record.status if record else STATUS_TO_RUN
        row |= {name: results.get(name) for name in names}
        if has_pieces:
            row |= {name: results.get(name) for name in _PIECES_COLUMNS}
            has_pieces_result = results and planned.settings.pieces
            row["hybrid_file"] = planned.pieces_result_file if has_pieces_result else None
        row["sampling_seed"] = None if planned.settings.in_cloud else planned.sampling_seed
        has_encoding = is_one_anneal and "atoms" in results  # Encoding gives the number of atoms.
        row["encoding_file"] = planned.encoding_file if has_encoding else None
        has_counts = is_one_anneal and decoded_or_awaits_counts(record)
        row["counts_file"] = planned.counts_or_job_file if has_counts else None
        if has_tuning:
            was_tuned = planned.settings.tuning and results.get("atoms")  # No atoms, no tuning.
            row["schedule_file"] = planned.schedule_file if was_tuned else None
        row["warnings"] = (" ".join(record.warnings) or None) if record else None
        row["error"] = record.error if record else None
        rows.append(row)
    return rows


def _result_column_names(planned_points: Sequence[PlannedPoint], records: Records) -> list[str]:
    """Return the standard columns of results, and the optional ones that some sweep point has."""
    names = list(_STANDARD_COLUMNS)
    for key, columns in COLUMNS_BY_OPT_IN_SETTING.items():
        if any(planned.settings.value_at(key) for planned in planned_points):
            names += columns
    names += truth_table_columns(*(planned.problem for planned in planned_points))
    if any(record and record.columns.get("tuning_shots") for record in records.values()):
        # A schedule that was read from a file may also have been tuned.
        names += COLUMNS_BY_OPT_IN_SETTING["tuning"]
    return names


def as_csv(rows: Sequence[TableRow]) -> bytes:
    """Return the rows as the bytes of a CSV file in which a spreadsheet leaves text as text."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows([_protect_text(cell) for cell in row.values()] for row in rows)
    content = text.getvalue()
    # Without a byte order mark, Excel reads UTF-8 in the local code page.
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace")


def _protect_text(cell: Cell) -> Cell:
    """Return a cell with an apostrophe in front if a spreadsheet would reinterpret its text."""
    return (
        f"'{cell}" if isinstance(cell, str) and _REINTERPRETED_BY_SPREADSHEETS.match(cell) else cell
    )
