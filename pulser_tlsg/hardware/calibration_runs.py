"""Calibrate a machine: the sequences to measure on it, and `calibrate`, which reads their runs.

The sequences are cheap probes on isolated atoms, each of which shows one or two of the machine's
errors. The fit itself is in `analysis.calibrating`.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.waveforms import CompositeWaveform, ConstantWaveform, RampWaveform

from pulser_tlsg.analysis.calibrating import fit_runs
from pulser_tlsg.emulation.calibration import Calibration
from pulser_tlsg.emulation.drives import Waveforms, check_sequence, split_channels
from pulser_tlsg.encoding import Encoding, encode
from pulser_tlsg.encoding.devices import DeviceChoice, Limits, resolve_device
from pulser_tlsg.encoding.machines import AQUILA
from pulser_tlsg.encoding.placement import REPLICA_GAPS
from pulser_tlsg.errors import InputError, checks_keywords, warn
from pulser_tlsg.hardware import jobs
from pulser_tlsg.hardware.submitting import build_each
from pulser_tlsg.pulses import empty_sequence
from pulser_tlsg.pulses.drive import CHANNEL, refusals_of
from pulser_tlsg.shots import Shots
from pulser_tlsg.shots.counts import (
    as_shots,
    bloqade_results,
    field_of,
    is_bloqade,
    is_braket,
    read_shots,
)
from pulser_tlsg.storage import FilePath, read_json
from pulser_tlsg.workflows.saved import load_pulser

_MeasuredRun: TypeAlias = tuple[pulser.Sequence[Any], Shots]

SHOTS = 100
"""The recommended shots of each probe. They give each detection error to about 0.02."""
_PROBE_ATOMS = 7
# The interaction between neighbours and the peak amplitude, in rad/µs.
_NEGLIGIBLE_INTERACTION = 0.01
_PEAK_AMPLITUDE = 12.0
# Every probe ends at its encoding's detuning, so that `submit` and the export do not warn.
_ENCODING_DETUNING = 2.0
_RAMP_NS = 50

_ACCEPTED_FORMS = "a job file, a result of Braket or Bloqade, or a sequence and then its shots"
# This is far beyond any machine. It keeps a damaged time in a file from taking all the memory.
_MAX_DURATION_NS = 1_000_000


class _Probe(NamedTuple):
    """A train of pulses at one detuning, with areas in units of π and ``wait_ns`` between them."""

    areas: tuple[float, ...]
    wait_ns: int = 0
    detuning: float = 0.0


# An oscillation is taken in two quadratures, so that a shift differs from a loss of contrast.
_PROBES = {
    "dark": _Probe((0.1,)),
    "bright": _Probe((1,)),
    "rabi-short": _Probe((2.5,)),
    "rabi-long": _Probe((8,)),
    "rabi-long-quadrature": _Probe((8.5,)),
    "ramsey-short": _Probe((0.5, 0.5), 300, detuning=3.3),
    "ramsey-long": _Probe((0.5, 0.5), 1200),
    "ramsey-long-quadrature": _Probe((0.5, 0.5), 1200, detuning=1.15),
    "echo": _Probe((0.5, 1, 0.5), 1400),
}


@checks_keywords
def calibration_sequences(device: DeviceChoice) -> tuple[Encoding, dict[str, pulser.Sequence[Any]]]:
    """Return nine sequences on seven isolated atoms that determine all that `calibrate` fits.

    Run each for about 100 shots. The encoding is only what `submit` and `to_braket` ask for.

    >>> encoding, sequences = calibration_sequences("aquila")
    >>> len(encoding.register.qubit_ids), sequences["bright"].get_duration()
    (7, 312)
    """
    limits = Limits.of(resolve_device(device))
    distance = (limits.device.interaction_coeff / _NEGLIGIBLE_INTERACTION) ** (1 / 6)
    # Each atom is a copy of a graph of one vertex. `encode` puts copies REPLICA_GAPS[0] lattice
    # spacings apart, so this spacing, to the nearest 0.1 µm, puts them where they hardly interact.
    encoding = encode(
        nx.empty_graph(1),
        device=limits.device,
        copies=_PROBE_ATOMS,
        spacing=max(round(distance / REPLICA_GAPS[0], 1), limits.device.min_atom_distance),
        amplitude=min(_PEAK_AMPLITUDE, limits.max_amplitude),
        detuning=_ENCODING_DETUNING,
        uniform=True,
    )
    return encoding, {name: _probe_sequence(encoding, probe) for name, probe in _PROBES.items()}


def _probe_sequence(encoding: Encoding, probe: _Probe) -> pulser.Sequence[Any]:
    """Return a train of trapezoidal pulses with a probe's areas (in π), waits and detuning.

    During the last pulse's falling edge, the detuning ramps to `_ENCODING_DETUNING`, at which the
    encoding was built. `submit` would warn of a sequence that ends at any other detuning.
    """
    clock = Limits.of(encoding.device).channel.clock_period
    ramp, wait = (math.ceil(time / clock) * clock for time in (_RAMP_NS, probe.wait_ns))
    sequence = empty_sequence(encoding)
    with refusals_of(encoding):
        for k, area in enumerate(probe.areas, 1):
            # A square pulse would last this long. The peak is lowered to keep the area exact.
            nanoseconds = 1000 * math.pi * area / encoding.amplitude
            flat = max(math.ceil((nanoseconds - ramp) / clock) * clock, ramp)
            peak = encoding.amplitude * nanoseconds / (flat + ramp)
            is_last = k == len(probe.areas)
            amplitude = CompositeWaveform(
                RampWaveform(ramp, 0, peak),
                ConstantWaveform(flat, peak),
                RampWaveform(ramp, peak, 0),
            )
            end = probe.detuning
            if is_last:
                # The amplitude is already 0 at the last of the ramp's samples 0 to ramp - 1. So the
                # ramp overshoots, in order to reach the detuning at the sample before that.
                end += (_ENCODING_DETUNING - probe.detuning) * (ramp - 1) / (ramp - 2)
            detuning = CompositeWaveform(
                ConstantWaveform(ramp + flat, probe.detuning),
                RampWaveform(ramp, probe.detuning, end),
            )
            sequence.add(pulser.Pulse(amplitude, detuning, 0), CHANNEL, protocol="no-delay")
            if not is_last:
                pause = pulser.Pulse.ConstantPulse(wait, 0, probe.detuning, 0)
                sequence.add(pause, CHANNEL, protocol="no-delay")
    return sequence


@checks_keywords
def calibrate(runs: Iterable[Any], *, effort: float = 1, seed: int = 0) -> Calibration:
    """Fit a machine's detection errors, dephasing, and its drive's offsets and spreads to its runs.

    It maximises the likelihood of the bitstrings. Runs of up to about 15 interacting atoms serve
    best, and distant copies count one by one. Larger runs are left out, with a warning.

    Args:
        runs: Each is a ``(sequence, shots)`` pair with shots in any form that `decode` takes, the
            result of a Braket task, or the path of a fetched job file, of such a result or of a
            Bloqade batch. The path of a serialized sequence is followed by that of its shots.
        effort: More time for narrower intervals and larger runs. At 1, it takes about a minute.
        seed: Of the emulated trajectories.
    """
    if (
        isinstance(runs, str | os.PathLike | Mapping)
        or is_braket(runs)
        or _is_sequence_and_shots(runs)
    ):
        runs = [runs]
    if not isinstance(runs, Iterable):
        raise InputError(f"runs is of type {type(runs).__name__}, but must list the runs.")
    if not (measured := list(_measured_runs(iter(runs)))):
        raise InputError(f"There are no runs with shots to fit. Give {_ACCEPTED_FORMS}.")
    return fit_runs(measured, effort=effort, seed=seed)


def _is_sequence_and_shots(thing: Any) -> bool:
    """Return whether a value is a ``(sequence, shots)`` pair."""
    is_two = isinstance(thing, tuple | list) and len(thing) == 2
    return is_two and isinstance(thing[0], pulser.Sequence)


def _measured_runs(items: Iterator[Any]) -> Iterator[_MeasuredRun]:
    """Yield each (sequence, shots) in the paths, pairs and results that `calibrate` was given.

    A path to a bare sequence also consumes the next item, which is the path of its shots.
    """
    numbered_items = enumerate(items)
    for k, item in numbered_items:
        if isinstance(item, str | os.PathLike):
            yield from _runs_in_file(item, later_paths=(later for _, later in numbered_items))
            continue
        try:
            if _is_sequence_and_shots(item):
                yield _checked_run(*item)
            elif is_braket(item) or is_bloqade(item):
                yield from _runs_in_braket_result(item)
            else:
                raise InputError(
                    f"{item!r:.60} is not a (sequence, shots) pair or a Braket result."
                )
        except InputError as error:
            raise InputError(f"runs[{k}]: {error.quoted}") from error


def _checked_run(sequence: pulser.Sequence[Any], shots: object) -> _MeasuredRun:
    """Return a sequence with its `Shots`, and refuse a run that cannot be fitted."""
    check_sequence(sequence)
    split_channels(sequence)  # Refuses all but one global drive and one local detuning.
    counts = as_shots(shots, sequence.register)
    if counts.classical:
        raise InputError("These shots are a classical solver's, so they show no machine's noise.")
    return sequence, counts


def _runs_in_file(path: FilePath, later_paths: Iterator[Any]) -> Iterator[_MeasuredRun]:
    """Yield each (sequence, shots) of a job file, a serialized sequence or a Braket result.

    A sequence has no shots of its own, and takes them from the next path in ``later_paths``.
    """
    content = read_json(path)
    fields = content if isinstance(content, dict) else {}
    job = jobs.read_job(path) if fields.get("kind") == jobs.KIND else None
    sequence = load_pulser(path, pulser.Sequence) if "operations" in fields else None
    try:
        if job is not None:
            yield from _runs_in_job(job, path)
        elif sequence is not None:
            if not isinstance(shots := next(later_paths, None), str | os.PathLike):
                raise InputError("This sequence has no shots. Name their file right after it.")
            check_sequence(sequence)
            yield _checked_run(sequence, read_shots(shots, sequence.register))
        elif is_braket(fields) or is_bloqade(fields):
            yield from _runs_in_braket_result(fields)
        else:
            raise InputError(f"This does not say which sequence was run. Give {_ACCEPTED_FORMS}.")
    except InputError as error:
        raise InputError(f"{path}: {error.quoted}") from error


def _runs_in_job(job: jobs.Job, path: FilePath) -> Iterator[_MeasuredRun]:
    """Yield the built sequence and the summed shots of each ``job_params`` entry with counts.

    An entry with many shots was sent in several parts, which share its number ``entry``.
    """
    finished = [part for part in job.parts if part.has_counts]
    if not finished:
        raise InputError(f"It holds no counts yet. Run 'tlsg fetch {path}' first.")
    if len(finished) < len(job.parts):
        warn(f"{path} has the counts of {len(finished)} of its {len(job.parts)} jobs only.")
    try:
        sequence = pulser.Sequence.from_abstract_repr(json.dumps(job.sequence))
    except Exception as error:  # Pulser passes on whatever its schema checker raises.
        raise InputError("Its sequence is damaged.") from error
    entries = list({part.entry: part for part in finished}.values())
    for entry in entries:
        (built,) = build_each(sequence, [entry])
        parts = (as_shots(p.result, built.register) for p in finished if p.entry == entry.entry)
        yield _checked_run(built, Shots(sum(parts, Shots({})), backend=job.provenance.backend))


def _runs_in_braket_result(saved: Any) -> Iterator[_MeasuredRun]:
    """Yield each (sequence, shots) of a Braket or Bloqade result, which holds its programs."""
    for result in bloqade_results(saved) if is_bloqade(saved) else [saved]:
        yield _checked_run(_braket_sequence(result), result)


def _braket_sequence(result: Any) -> pulser.Sequence[Any]:
    """Return the program that is stored in a Braket task's result, as a Pulser sequence."""
    action = field_of(field_of(result, "additional_metadata", "additionalMetadata"), "action")
    hamiltonian = field_of(action, "hamiltonian")
    if hamiltonian is None:
        raise InputError(
            "This result does not quote its program, as Braket's do under "
            "additionalMetadata.action. Give the sequence that was run with it."
        )
    try:
        atoms = field_of(field_of(action, "setup"), "ahs_register")
        filled = np.array(field_of(atoms, "filling"), int) > 0
        sites = np.array(field_of(atoms, "sites"), float)[filled] * 1e6  # from m to µm
        register = pulser.Register({f"q{i}": site for i, site in enumerate(sites)})
        return _braket_waveforms(hamiltonian, filled).as_sequence(register, AQUILA)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"The program that this result quotes is damaged: {error}") from error


def _braket_corners(field: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the times in ns, and the values in SI units, of a field of a Braket Hamiltonian."""
    series = field_of(field, "time_series")
    times, values = (np.array(field_of(series, name), float) for name in ("times", "values"))
    if not (np.isfinite(values).all() and 0 < times[-1] * 1e9 <= _MAX_DURATION_NS):
        raise ValueError("a time or a value is out of range.")
    return times * 1e9, values


def _braket_waveforms(hamiltonian: Any, filled: NDArray[np.bool_]) -> Waveforms:
    """Sample the Hamiltonian of a Braket program every ns, in Pulser's units.

    ``filled`` says which of the program's sites hold an atom. ``shares`` is each atom's factor on
    the local detuning.
    """
    (drive,) = field_of(hamiltonian, "drivingFields")
    amplitude, detuning = (
        _braket_corners(field_of(drive, name)) for name in ("amplitude", "detuning")
    )
    amplitude_times, _ = amplitude
    # Sample the middle of each ns. The factors of 1e-6 below turn rad/s into rad/µs.
    sample_times = np.arange(round(amplitude_times[-1])) + 0.5
    phase_times, phases = _braket_corners(field_of(drive, "phase"))
    local, shares = np.zeros_like(sample_times), np.zeros(filled.sum())
    for field in field_of(hamiltonian, "localDetuning", "shiftingFields") or ():
        magnitude = field_of(field, "magnitude")
        local = np.interp(sample_times, *_braket_corners(magnitude)) * 1e-6
        shares = np.array(field_of(magnitude, "pattern"), float)[filled]
    return Waveforms(
        amplitude=np.interp(sample_times, *amplitude) * 1e-6,
        phase=phases[phase_times.searchsorted(sample_times) - 1],
        detuning=np.interp(sample_times, *detuning) * 1e-6,
        local_detuning=local,
        shares=shares,
    )
