"""The versions of the package and of its files, and migrations of every earlier release's files.

Each function takes the JSON fields of one kind of file, as format versions 1 and 2 wrote them, and
returns the fields of the current version. A kind that holds another calls that one's function.
A kind whose form has not changed needs none. Version 2 only added fields with defaults to
version 1, so one migration serves both.
They work on plain data, so an old file opens without the code that wrote it.

Three things about old files need the objects, and so stand with them. A problem without a checksum
is checked against a reduction that is built today (problems/saved.py). A result whose optimum an
earlier release rounded is corrected (`was_rounded_by_earlier_release`). And an old checkpoint goes
on packing its pieces as it began (`fills_field` in pieces/solving.py).
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]

__version__ = "0.3.0"  # The build reads it here.
FORMAT_VERSION = 3
ADDED_TO_CALIBRATION = "site_detuning_sigma", "detuning_lag", "position_sigma", "thermal_sigma"
"""The fields of a calibration that formats 1 and 2 lack."""


_FORMAT_1_DEFAULTS: Fields = {
    **dict.fromkeys(f"encoding.{n}" for n in ("method", "lattice", "uniform", "spacing")),
    **dict.fromkeys(("encoding.amplitude", "encoding.detuning", "duration", "tolerance")),
    **dict.fromkeys(("bond_dimension", "time_step", "repair", "best_known")),
    **dict.fromkeys(("seeds.instance", "seeds.embedding", "seeds.shots"), 0),
    "encoding.effort": 1,
    "encoding.weighting": "chain",
    "encoding.compensate": True,
    "encoding.copies": 1,
    "encoding.kernelize": False,
    "device": "weighted-analog",
    "backend": "auto",
    "shots": 500,
    "schedule": {
        "times": [0.0, 0.06, 0.18, 0.27, 0.53, 0.68, 0.87, 1.0],
        "amplitude": [0.0, 0.6, 0.8, 1.0, 1.0, 0.75, 0.2, 0.0],
        "detuning": [-0.95, -0.65, -0.05, 0.25, 0.83, 0.95, 1.0, 1.0],
        "local_detuning": [0.0, 0.0, -0.25, -0.55, -0.95, -1.0, -1.0, -1.0],
    },
}
"""The defaults of experiment folders of format 1, which do not record them. Keys depend on them."""


def migrate(kind: str, fields: Fields, version: int) -> Fields:
    """Return a file's fields in the current format."""
    if version == FORMAT_VERSION or kind not in _MIGRATIONS:
        return fields
    return _MIGRATIONS[kind](fields)


def unrecorded_defaults() -> Fields:
    """Return the options' defaults for an experiment of format 1, whose folder records none."""
    return dict(_FORMAT_1_DEFAULTS)


def _migrate_problem(old: Fields) -> Fields:
    """Return the fields of a problem from an old file in the current format.

    Its reduction is marked as version 1, and its solution map was called "way_back". A program had
    no integer variables. No checksum is added, so loading checks the reduction itself.
    """
    new = old | {"reduction": old["reduction"] | {"version": 1}}
    new["solution_map"] = new.pop("way_back")
    if old["definition"]["name"] == "program":
        new["definition"] = old["definition"] | {"integers": []}
    return new


def constraint_rounded_as_in_version_1(
    coefficients: list[float], lower: float | None, upper: float | None
) -> tuple[list[Any], Any, Any]:
    """Return a constraint's coefficients and bounds as exact fractions, rounded as old files were.

    Version 1 of a program's reduction replaced each number by a simple fraction, if one was very
    near. This could change what is feasible.
    """
    return (
        list(map(_rounded_as_in_version_1, coefficients)),
        _rounded_as_in_version_1(lower),
        _rounded_as_in_version_1(upper),
    )


def _rounded_as_in_version_1(number: float | None) -> Fraction | None:
    """Return a number as the fraction that version 1 of a program's reduction took it for.

    That version took a float such as 0.333333333333 for 1/3, and kept the exact decimal if no
    simple fraction was near. The two limits are its own, so that its files read as they did then.
    """
    max_denominator, relative_tolerance = 10_000, Fraction(1, 10**11)
    if number is None:
        return None
    value = Fraction(repr(number))
    simple = value.limit_denominator(max_denominator)
    return simple if abs(simple - value) <= relative_tolerance * abs(value) else value


def _migrate_encoding(old: Fields) -> Fields:
    """Return the fields of an encoding from an old file in the current format.

    The device's rules, which format 1 lacks, now stand beside its specification. The resolution is
    the most by which the ground state can miss the optimum. Old files hold an estimate of it, and
    not a bound, if they have a user's own embedding, or anchors: extra atoms that shift their
    neighbours' energies.
    """
    return {key: value for key, value in old.items() if key != "rules"} | {
        "problem": _migrate_problem(old["problem"]),
        "device": {"specification": old["device"], "rules": old.get("rules")},
        # Loading withdraws the claim of a bound if it cannot prove it.
        "resolution_is_estimate": old["weighting"] == "anchors"
        or old["embedding"].get("method") == "custom",
    }


def _migrate_schedule(old: Fields) -> Fields:
    """Return the fields of a schedule from an old file. One that states no tuning had none."""
    return {"tuning_shots": 0} | old


def _nest_provenance(old: Fields) -> Fields:
    """Return an old file's fields with its backend, noise and so on under "provenance".

    Old files kept these at the top level. What they did not record gets its neutral value.
    """
    names = ("backend", "noise", "classical", "accuracy", "tuning_shots")
    provenance: Fields = {"classical": False, "accuracy": {}, "tuning_shots": 0}
    provenance |= {"selection_shots": 0, "decided_classically": 0, "kernel_vertices": 0}
    provenance["presolve"] = ""
    provenance |= {name: old[name] for name in names if name in old}
    return {"provenance": provenance} | {key: old[key] for key in old if key not in names}


def _migrate_shots(old: Fields) -> Fields:
    """Return the fields of shots from an old file, with empty values for the two that it lacks.

    These are the emulations' ``seeds``, and ``rougher``: the counts of a second emulation at a
    lower accuracy, which show how far the first has converged.
    """
    return {"rougher": None, "seeds": []} | _nest_provenance(old)


def _migrate_calibration(old: Fields) -> Fields:
    """Return the fields of a calibration from an old file, with 0 for the noise that it lacks."""
    return dict.fromkeys(ADDED_TO_CALIBRATION, 0.0) | old


def _migrate_result(old: Fields) -> Fields:
    """Return the fields of a result from an old file in the current format.

    What it did not record is marked as absent. Its decoded shots, raw and perhaps also repaired,
    now stand in one list of "readings".
    """
    new: Fields = {"anchors": 0, "placement": None, "ground_state_is_right": None, "machine": None}
    new |= _nest_provenance(old)
    raw, repaired = new.pop("raw"), new.pop("repaired")
    readings = [raw] if repaired is None else [raw, repaired]
    return new | {
        "problem": _migrate_problem(old["problem"]),
        "readings": list(map(_migrate_decoded_shots, readings)),
    }


def _migrate_decoded_shots(old: Fields) -> Fields:
    """Return an old result's decoded shots, raw or repaired, in the current format.

    Their list has a new name, and old files have no "rougher" shots from a run at lower accuracy.
    """
    new = {"rougher": None} | old
    new["observations"] = new.pop("outcomes")
    return new


def _migrate_hybrid_result(old: Fields) -> Fields:
    """Return the fields of an old result of `solve_in_pieces` in the current format.

    Its solution was either a set's "members" or a mapping's "values", and now has one key. Each
    control, which is a classical method run for comparison, becomes a list of its fields.
    """
    new = _nest_provenance(old) | {"problem": _migrate_problem(old["problem"])}
    members, values = new.pop("members"), new.pop("values")
    new["solution"] = members if values is None else {"mapping": values}
    new["controls"] = {
        name: [control[key] for key in ("value", "cost", "unit", "history")]
        for name, control in old["controls"].items()
    }
    return new


def _migrate_pieces_setup(old: Fields) -> Fields:
    """Return the settings in an old checkpoint of `solve_in_pieces` in the current format.

    Its runs always packed subproblems side by side to fill the device's field, which is now
    recorded.
    """
    return old | {"fills_field": True}


def _migrate_pieces_run(old: Fields) -> Fields:
    """Return one run from an old checkpoint of `solve_in_pieces`, with its provenance nested."""
    new = _nest_provenance(old)
    # A run that took no shots had no backend.
    return new if old.get("backend") else new | {"provenance": None}


def _migrate_job(old: Fields) -> Fields:
    """Return the fields of an old job file, which records a batch sent to a cloud.

    It did not record its route: the service or connection that sent the batch. Its number of noise
    trajectories now belongs to the accuracy in its provenance.
    """
    new = {"route": None} | old | {"encoding": _migrate_encoding(old["encoding"])}
    if (trajectories := new.pop("trajectories", 1)) != 1:
        new["accuracy"] = {"trajectories": trajectories}
    return _nest_provenance(new)


def _migrate_experiment_record(old: Fields) -> Fields:
    """Return an old record of an experiment, or of one of its runs, with its default settings.

    Format 1 did not record those, so it gets the defaults of the releases that wrote it.
    """
    return old | {"defaults": old.get("defaults") or unrecorded_defaults()}


def _migrate_sweep_point(old: Fields) -> Fields:
    """Return the record of one run of an old experiment's sweep, with no digest of its counts."""
    return {"counts_digest": None} | _migrate_experiment_record(old)


_MIGRATIONS: dict[str, Callable[[Fields], Fields]] = {
    "problem": _migrate_problem,
    "encoding": _migrate_encoding,
    "schedule": _migrate_schedule,
    "shots": _migrate_shots,
    "calibration": _migrate_calibration,
    "result": _migrate_result,
    "hybrid-result": _migrate_hybrid_result,
    "pieces-setup": _migrate_pieces_setup,
    "pieces-run": _migrate_pieces_run,
    "job": _migrate_job,
    "point": _migrate_sweep_point,
    "run": _migrate_experiment_record,
}
