"""Convert whatever a backend, a cloud or a user hands over to `Shots`."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pulser.backend import Results
from pulser.backend.remote import RemoteResults, RemoteResultsError
from pulser.backend.results import ResultsSequence
from pulser.register.base_register import BaseRegister
from scipy.spatial.distance import cdist, pdist

from pulser_tlsg.errors import InputError, RunError, warn, whole_number
from pulser_tlsg.shots import Provenance, Shots, check_length
from pulser_tlsg.storage import FilePath, parse_record, read_document, read_json, unique_keys

_SHOTS_FROM_A_STATE = 1000
# Where a cloud's result keeps its counts. The first names the atoms, so no reordering can harm it.
_CLOUD_COUNT_KEYS = ("serialised_results", "counter", "counts")

# Braket's letter, by whether an atom is seen before and after the pulse. A Rydberg atom is lost.
_LETTER_BY_IMAGES = {(0, 0): "e", (0, 1): "e", (1, 0): "r", (1, 1): "g"}
_LETTERS_TO_BITS = str.maketrans("gr", "01")
_BITSTRING = re.compile("[01]+|[erg]+")
_SHOT_LIST_KEYS = ("measurements", "shot_outputs")
_SUCCESS_STATUSES, _FAILURE_STATUS_PREFIXES = (
    ("success", "completed"),
    ("fail", "partial", "missing"),
)
_BLOQADE_KEY_BY_BRAKET_FIELD = {
    "amplitude": "rabi_frequency_amplitude",
    "phase": "rabi_frequency_phase",
    "detuning": "detuning",
}
_NOISELESS_SIMULATOR = "rydbergLocalSimulator"
# In µm. Aquila rounds positions to 0.01.
_POSITION_TOLERANCE = 0.05


def as_shots(thing: object, register: BaseRegister) -> Shots:
    """Convert any form of shots to `Shots` in the register's order, and refuse empty ones.

    >>> from pulser import Register
    >>> as_shots({"counter": {"01": 3}}, Register({"q0": (0, 0), "q1": (5, 0)}))
    Shots({'01': 3}, backend='unknown')
    """
    shots = _convert_to_shots(thing, register)
    if not shots:
        why = f": all {shots.discarded} failed or missed an atom" if shots.discarded else ""
        raise InputError(f"There are no shots to decode{why}. At least one is needed.")
    check_length(shots, len(register.qubit_ids))
    return shots


def read_shots(path: FilePath, register: BaseRegister) -> Shots:
    """Read saved shots, plain counts, or a result of Pulser, Pasqal, Braket or Bloqade."""
    content = read_json(path, _dict_summing_repeated_counts)
    if isinstance(content, dict) and "kind" in content:
        kind, fields = read_document(path)
        if kind != "shots":
            raise InputError(f"{path} holds a saved {kind!r}, but shots are needed here.")
        content = parse_record(Shots, fields, path)
    try:
        return as_shots(content, register)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def subsample(
    counts: Counter[str], shots: int, generator: np.random.Generator
) -> Mapping[str, int]:
    """Return a uniformly random subset of exactly this many of the shots."""
    if counts.total() == shots:
        return counts
    bitstrings = sorted(counts)
    kept = generator.multivariate_hypergeometric([counts[bits] for bits in bitstrings], shots)
    return dict(zip(bitstrings, kept.tolist(), strict=True))


def _dict_summing_repeated_counts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the items of a JSON object as a dict. It serves as json's ``object_pairs_hook``.

    If they are counts of bitstrings, those of a repeated bitstring add up, with a warning. In any
    other object a repeated key is refused.
    """
    are_counts = all(
        _BITSTRING.fullmatch(key) and type(count) in (int, float) and count >= 0
        for key, count in pairs
    )
    if not are_counts:
        return unique_keys(pairs)
    counts: Counter[str] = Counter()
    for key, count in pairs:
        counts[key] += count
    if len(counts) < len(pairs):
        ((key, times),) = Counter(key for key, _ in pairs).most_common(1)
        warn(f"The bitstring {key!r:.60} is listed {times} times. Repeated counts were added up.")
    return dict(counts)


def _whole_counts(counts: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return counts with each whole float, such as pandas' 30.0, as an int."""
    return {
        key: int(count) if isinstance(count, float | np.floating) and count % 1 == 0 else count
        for key, count in counts.items()
    }


def _convert_to_shots(thing: Any, register: BaseRegister) -> Shots:
    """Return `Shots` in the register's order from any supported form of measurements.

    Those are the results of Pulser, Pasqal's cloud, Braket or Bloqade, counts, a list of
    bitstrings, an array of bits, or the JSON text of one of these. Containers are unwrapped by
    recursion.
    """
    if isinstance(thing, Shots):
        return thing
    if isinstance(thing, Results):
        return pulser_shots(thing, register)
    if isinstance(thing, RemoteResults):
        return _shots_of_only_job(_remote_jobs(thing), register)
    if isinstance(thing, ResultsSequence):
        return _simulation_shots(thing, register)
    if is_bloqade(thing):
        return _bloqade_shots(thing, register)
    if is_braket(thing):
        return _braket_shots(thing, _atom_positions(register))
    if isinstance(thing, Mapping):
        if "atom_order" in thing:
            return pulser_shots(_parse_results(thing), register)
        # A cloud's result wraps its counts under one or more keys, and some may be empty.
        if wrapped := [thing[key] for key in _CLOUD_COUNT_KEYS if thing.get(key) is not None]:
            return _convert_to_shots(next(filter(None, wrapped), {}), register)
        return Shots(_whole_counts(thing))
    if isinstance(thing, list | tuple) or (isinstance(thing, np.ndarray) and thing.ndim):
        if all(isinstance(shot, str) for shot in thing):
            return _convert_to_shots(Counter(thing), register)
        if all(isinstance(job, Results | Mapping) or is_braket(job) for job in thing):
            return _shots_of_only_job(list(thing), register)
        return _array_shots(thing)
    if isinstance(thing, str) and thing.lstrip().startswith(("{", "[")):
        try:
            content = json.loads(thing, object_pairs_hook=_dict_summing_repeated_counts)
        except (ValueError, RecursionError) as error:
            raise InputError(f"The shots are text, but not valid JSON: {error}.") from error
        return _convert_to_shots(content, register)
    raise InputError(
        f"The shots are {thing!r:.60}, but must be Shots, counts such as {{'0101': 12}}, rows of "
        "0 and 1, or the result of a Pulser backend or a Braket task."
    )


def _atom_positions(register: BaseRegister) -> NDArray[np.float64]:
    """Return a row of coordinates in µm for each atom of a register."""
    return np.array([place.as_array(detach=True) for place in register.qubits.values()])


def _array_shots(rows: Any) -> Shots:
    """Return the shots of an array with a row of 0s and 1s for each."""
    try:
        bits = np.asarray(rows)
    except ValueError:  # rows of different lengths
        bits = np.empty(0)
    if bits.ndim != 2 or bits.dtype.kind not in "biuf" or not np.isin(bits, (0, 1)).all():
        raise InputError(
            "An array of shots must have a row for each shot, and in it a 0 or a 1 for each "
            "atom, with 1 for Rydberg."
        )
    characters = bits.astype(np.uint8) + ord("0")
    return Shots(Counter(row.tobytes().decode() for row in characters))


def _shots_of_only_job(jobs: Sequence[Any], register: BaseRegister) -> Shots:
    """Return the shots of a batch that has exactly one job."""
    if len(jobs) != 1:
        raise InputError(
            f"These results hold {len(jobs)} jobs, which may have run different pulses. Decode "
            "each by itself, as in [decode(encoding, job) for job in results]."
        )
    return _convert_to_shots(jobs[0], register)


def _remote_jobs(batch: RemoteResults) -> Sequence[Results]:
    """Return the results of each job in a batch that has finished."""
    try:
        return batch.results
    # A job that timed out gives a KeyError.
    except (RemoteResultsError, KeyError) as error:
        raise RunError(
            f"Batch {batch.batch_id} has no results: it is still running, or it failed. Its "
            "get_batch_status() tells which."
        ) from error


def _parse_results(content: Mapping[str, Any]) -> Results:
    """Return the results that Pulser's abstract JSON describes."""
    try:
        return Results.from_abstract_repr(json.dumps(dict(content)))
    # Pulser lets errors of every type through from content that is not its own.
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"These are not Pulser results in its own format: {reason}.") from error


def _simulation_shots(simulation: Any, register: BaseRegister) -> Shots:
    """Return the final shots of a run of pulser-simulation's ``QutipEmulator``.

    Its result is a list with an entry for each time. If the last holds a state and no bitstrings,
    they are sampled from that state with a fixed seed.
    """
    last = simulation[-1]
    if "bitstrings" in last.get_result_tags():
        return pulser_shots(last, register)
    # Sampling draws from numpy's global generator, so the user's state of it is restored after.
    users_state = np.random.get_state()
    try:
        np.random.seed(0)
        counts = simulation.sample_final_state(_SHOTS_FROM_A_STATE)
    finally:
        np.random.set_state(users_state)
    return _in_register_order(Shots(counts, backend="qutip"), last, register)


def pulser_shots(results: Results, register: BaseRegister) -> Shots:
    """Return the bitstrings at the end of the sequence, in register order."""
    tags = [tag for tag in results.get_result_tags() if tag.startswith("bitstrings")]
    tag = tags[0] if len(tags) == 1 else "bitstrings"
    if tag not in tags or 1.0 not in results.get_result_times(tag):
        raise InputError(
            "These results have no bitstrings at the end of the sequence. Add "
            "pulser.backend.BitStrings() to the observables of the backend's config."
        )
    return _in_register_order(
        Shots(results.get_result(tag, 1.0), backend="pulser"), results, register
    )


def atom_indices(results: Results, register: BaseRegister) -> list[int]:
    """Return the index of each of the register's atoms in the results."""
    order, qubits = list(map(str, results.atom_order)), list(map(str, register.qubit_ids))
    if sorted(order) != sorted(qubits):
        raise InputError(
            f"The results are of the {len(order)} atoms {', '.join(order):.60}, but the register "
            f"has the {len(qubits)} atoms {', '.join(qubits):.60}. Use the encoding whose "
            "register the sequence was built on."
        )
    return [order.index(qubit) for qubit in qubits]


def _in_register_order(shots: Shots, results: Results, register: BaseRegister) -> Shots:
    """Return shots from Pulser's results, permuted from their order of atoms into the register's.

    Results of this package's fast backend are recognised by their observables "origin" and
    "accuracy". The shots then take three things from "origin": their provenance, the detection
    errors, and any counts of the same emulation at a lower accuracy, which are called "rougher".
    """
    if (basis := getattr(results, "meas_basis", "ground-rydberg")) != "ground-rydberg":
        raise InputError(f"The atoms were measured in the {basis} basis, not in ground-rydberg.")
    indices = atom_indices(results, register)
    check_length(shots, len(indices))
    counts = _permuted(shots, indices)
    if not {"origin", "accuracy"} <= set(results.get_result_tags()):
        return Shots(counts, backend=shots.backend)
    # The fast backend says how it ran.
    try:
        origin = results.origin[-1]
        false_pos, false_neg = origin["detection_errors"]
        return Shots(
            counts,
            provenance=Provenance(**origin["provenance"]),
            detection_errors=(false_pos, false_neg),
            rougher=_permuted(origin.get("rougher", {}), indices),
        )
    except (KeyError, TypeError, ValueError):  # someone else's observables of these names
        return Shots(counts, backend=shots.backend)


def _permuted(counts: Mapping[str, int], indices: list[int]) -> dict[str, int]:
    """Return the counts with bit k of each bitstring taken from the position ``indices[k]``."""
    return {"".join(bits[index] for index in indices): count for bits, count in counts.items()}


def is_braket(thing: object) -> bool:
    """Return whether this is a Braket task's result, its JSON, or its ``get_counts()``."""
    if not isinstance(thing, Mapping):
        return any(hasattr(thing, name) for name in _SHOT_LIST_KEYS)
    is_result = any(key in thing for key in (*_SHOT_LIST_KEYS, "braketSchemaHeader"))
    return is_result or _has_letter_keys(thing)


def _braket_shots(result: Any, positions: NDArray[np.float64]) -> Shots:
    """Return the shots of a Braket analog Hamiltonian simulation, in the order of these positions.

    Braket gives each atom a letter: e for an empty site, r for Rydberg, g for ground. Shots that
    failed, or began with an atom missing, are counted as discarded.
    """
    if isinstance(result, Mapping) and _has_letter_keys(result):
        given = _whole_counts(result).items()
        counts = {key: whole_number(f"The count of {key!r}", count) for key, count in given}
    else:
        sites = _site_of_each_atom(result, positions)
        try:
            counts = Counter(
                _shot_letters(shot, sites) for shot in field_of(result, *_SHOT_LIST_KEYS) or ()
            )
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                "This is not the result of a Braket analog Hamiltonian simulation: each of its "
                "measurements needs a 0 or 1 for each site before and after."
            ) from error
    loaded = {
        key.translate(_LETTERS_TO_BITS): count for key, count in counts.items() if "e" not in key
    }
    device = field_of(field_of(result, "task_metadata", "taskMetadata"), "deviceId")
    # Only QuEra's own form of a result lists its shots as "shot_outputs".
    vendor = "braket" if field_of(result, "shot_outputs") is None else "quera"
    noiseless = device == _NOISELESS_SIMULATOR
    return Shots(
        loaded,
        backend=f"{vendor} ({device})" if device else vendor,
        noise=None if noiseless else "unknown",
        detection_errors=(0.0, 0.0) if noiseless else None,
        discarded=sum(counts.values()) - sum(loaded.values()),
    )


def _has_letter_keys(counts: Mapping[Any, Any]) -> bool:
    """Return whether counts are keyed by Braket's letters: e (empty), r and g."""
    return bool(counts) and all(
        isinstance(key, str) and key and not key.strip("erg") for key in counts
    )


def field_of(holder: Any, *names: str) -> Any:
    """Return the first of these keys or attributes that an object has, or else None.

    The clouds' client libraries and their JSON spell the same field in different ways.
    """
    fields = holder if isinstance(holder, Mapping) else getattr(holder, "__dict__", {})
    return next((fields[name] for name in names if name in fields), None)


def _site_of_each_atom(result: Any, positions: NDArray[np.float64]) -> list[int] | None:
    """Return each atom's index among the sites of a Braket result, or None if it lists no sites.

    The atoms' ``positions`` are in µm, and the sites in metres. They are matched up to a shift, or
    else in their given order up to a rotation or reflection.
    """
    action = field_of(field_of(result, "additional_metadata", "additionalMetadata"), "action")
    if (register := field_of(field_of(action, "setup"), "ahs_register")) is None:
        return None
    try:
        sites = np.array(field_of(register, "sites"), dtype=float).reshape(-1, 2) * 1e6
        filling = np.array(field_of(register, "filling") or [1] * len(sites), dtype=int)
        filled, sites = np.flatnonzero(filling), sites[filling > 0]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError("The result's sites are damaged: each needs x, y and filling.") from error
    if sites.shape == positions.shape:
        distances = cdist(positions - positions.mean(axis=0), sites - sites.mean(axis=0))
        if distances.min(axis=1).max() < _POSITION_TOLERANCE:
            return list(filled[distances.argmin(axis=1)])
        # Turned or mirrored as a whole, with the atoms in their order.
        if np.allclose(pdist(sites), pdist(positions), rtol=0, atol=_POSITION_TOLERANCE):
            return list(filled)
    raise InputError(
        f"The task ran on {len(sites)} sites that are not those of the register's "
        f"{len(positions)} atoms. Use the encoding that the task was made from."
    )


def _shot_letters(measurement: Any, sites: list[int] | None) -> str:
    """Return one Braket shot as a letter for each atom: e (empty site), r (Rydberg) or g (ground).

    The letter follows from whether the atom is seen in the images before and after the pulse.
    ``sites`` picks and orders the sites, and None keeps them all. A failed shot is "e" alone.
    """
    metadata = field_of(measurement, "shotMetadata") or measurement
    status = field_of(metadata, "shotStatus", "shot_status", "status")
    word = str(getattr(status, "value", status)).strip().casefold()
    if status is not None and word not in _SUCCESS_STATUSES:
        if not word.startswith(_FAILURE_STATUS_PREFIXES):
            warn(f"A shot has the unknown status {status!r:.40}, so it is counted as discarded.")
        return "e"
    images = field_of(measurement, "shotResult") or measurement
    before = field_of(images, "preSequence", "pre_sequence")
    after = field_of(images, "postSequence", "post_sequence")
    letters = [_LETTER_BY_IMAGES[seen] for seen in zip(before, after, strict=True)]
    return "".join(letters if sites is None else (letters[site] for site in sites))


def is_bloqade(thing: object) -> bool:
    """Return whether this is a batch or a task as Bloqade saves it, under its class's name."""
    return isinstance(thing, Mapping) and any(str(key).startswith("bloqade.") for key in thing)


def _bloqade_shots(saved: Mapping[str, Any], register: BaseRegister) -> Shots:
    """Return the shots of a batch of Bloqade whose tasks all ran one program."""
    results = bloqade_results(saved)
    if len(results) > 1:
        raise InputError(
            f"The tasks of this batch ran {len(results)} different programs. Decode each task by "
            "itself: it is the second item of an entry under 'tasks'."
        )
    return _braket_shots(results[0], _atom_positions(register))


def bloqade_results(saved: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a result in Braket's form for each program of a saved Bloqade batch or task.

    Bloqade saves an object as {class name: content}, and a batch's tasks as pairs of a number and
    such an object. Tasks that ran the same program pool their shots.
    """
    results: dict[str, dict[str, Any]] = {}
    try:
        (content,) = saved.values()
        entries = [entry for _, entry in content["tasks"]] if "tasks" in content else [saved]
        tasks = [task for entry in entries for task in entry.values()]
        finished = [task for task in tasks if field_of(task["task_result_ir"], "shot_outputs")]
        for task in finished:
            action, shots = _bloqade_task(task)
            empty = {"additionalMetadata": {"action": action}, "shot_outputs": []}
            # A task of Bloqade's own emulator quotes no program, but has its parameters.
            program = json.dumps(action or task.get("metadata"))
            results.setdefault(program, empty)["shot_outputs"] += shots
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"This is not a batch as Bloqade saves it: {error!r:.80}.") from error
    if not finished:
        raise InputError("This batch holds no shots. Fetch it in Bloqade, and save it again.")
    if len(finished) < len(tasks):
        warn(f"This batch has the shots of {len(finished)} of its {len(tasks)} tasks only.")
    return list(results.values())


def _bloqade_task(task: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """Return a saved Bloqade task's program in Braket's form, or None, and its list of shots.

    Where Bloqade ran copies of the register side by side, which it calls clusters, each copy gives
    a shot of its own, and the program is cut down to the first copy.
    """
    task_ir, shots = task.get("task_ir") or {}, task["task_result_ir"]["shot_outputs"]
    if "lattice" not in task_ir:  # It is in Braket's form already, and not in QuEra's.
        return task_ir.get("program"), shots
    copies: dict[tuple[int, ...], list[int]] = {}
    mapping = field_of(task.get("parallel_decoder"), "mapping") or ()
    # Collect each copy's sites as indices into the whole array, in their order within the copy.
    for site in sorted(mapping, key=lambda site: site["cluster_location_index"]):
        copies.setdefault(tuple(site["cluster_index"]), []).append(site["global_location_index"])
    if copies:
        shots = [_shot_on_sites(shot, sites) for shot in shots for sites in copies.values()]
    sites = next(iter(copies.values()), range(len(task_ir["lattice"]["sites"])))
    return _as_braket_program(task_ir, sites), shots


def _shot_on_sites(shot: dict[str, Any], sites: list[int]) -> dict[str, Any]:
    """Return a Bloqade shot with its images before and after the pulse cut down to these sites."""
    images = [key for key in ("pre_sequence", "post_sequence") if shot.get(key)]
    return shot | {key: [shot[key][site] for site in sites] for key in images}


def _as_braket_program(task_ir: Mapping[str, Any], sites: Sequence[int]) -> dict[str, Any]:
    """Return a program in QuEra's JSON form as one in Braket's, on the sites of these indices."""
    register = {key: [task_ir["lattice"][key][i] for i in sites] for key in ("sites", "filling")}
    program: dict[str, Any] = {"setup": {"ahs_register": register}}
    if fields := field_of(task_ir.get("effective_hamiltonian"), "rydberg"):
        drive = {
            name: {"time_series": fields[key]["global"]}
            for name, key in _BLOQADE_KEY_BY_BRAKET_FIELD.items()
        }
        program["hamiltonian"] = {"drivingFields": [drive]}
        if local := fields["detuning"].get("local"):
            pattern = [local["lattice_site_coefficients"][i] for i in sites]
            magnitude = {"time_series": local, "pattern": pattern}
            program["hamiltonian"]["localDetuning"] = [{"magnitude": magnitude}]
    return program
