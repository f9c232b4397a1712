"""Export a Pulser sequence as a program for QuEra's Aquila, on Amazon Braket.

Each waveform becomes piecewise linear, exactly or within a stated error. The program is then
rounded to Aquila's grids and checked against every limit that Braket lists, since Braket's own
tools check none. Its numbers are decimals in seconds, metres and radians, so that a value exactly
on a limit or a grid stays there.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import combinations, compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pulser
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pulser_tlsg.emulation.drives import atom_positions, split_channels
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import AQUILA_RULES, Limits
from pulser_tlsg.encoding.machines import AQUILA
from pulser_tlsg.errors import InputError, checks_keywords, import_extra, option, warn
from pulser_tlsg.workflows.running import (
    sequence_for,
    warn_if_final_detunings_differ,
    warn_if_tuned,
)

_NANOSECOND = Decimal("1e-9")
_MICROMETRE = Decimal("1e-6")
_PER_MICROSECOND = Decimal("1e6")
_SHARE_RESOLUTION = Decimal("1e-8")

# Smaller differences, in rad/µs, are rounding: Pulser rounds some waveforms to nine decimals.
_ROUNDING_NOISE = 1e-7
# The largest error of an approximated waveform, as a share of its peak.
_MAX_RELATIVE_ERROR = 0.1
_MAX_VIOLATIONS_SHOWN = 8


class _Corners(NamedTuple):
    """The corners of a piecewise waveform: times in ns, and the values there in Pulser's units."""

    times: list[int]
    values: list[float]


class _SignalLimits(NamedTuple):
    """The limits that Aquila sets on one time series, in SI units."""

    name: str
    minimum: Decimal
    maximum: Decimal
    resolution: Decimal
    max_slew_rate: Decimal | None
    must_be_zero_at: tuple[str, ...] = ()  # "start", "end" or both
    unit_name: str = "rad/µs"

    def format_value(self, value: Decimal) -> str:
        """Return a value of this signal, given in SI units, as a number in Pulser's units."""
        return f"{float(value / self.unit_in_si):.8g}"

    @property
    def unit_in_si(self) -> Decimal:
        """Pulser's unit of this signal in SI units: 1 for a phase, and 10⁶ for rad/µs."""
        return Decimal(1) if self.unit_name == "rad" else _PER_MICROSECOND


class _TimeSeries(NamedTuple):
    """A time series of a program, in SI units."""

    times: list[Decimal]
    values: list[Decimal]


class Program(NamedTuple):
    """A program for Aquila, in SI units."""

    sites: list[tuple[Decimal, Decimal]]
    signals: dict[_SignalLimits, _TimeSeries]
    local_detuning_shares: list[Decimal]
    """Each atom's share of the local detuning, Braket's "pattern". It is empty without one."""


@checks_keywords
def to_braket(
    encoding: Encoding, *, sequence: pulser.Sequence[Any] | None = None, force: bool = False
) -> Any:
    """Return Braket's ``AnalogHamiltonianSimulation``, on Aquila's grids and within its limits.

    A local detuning that does not start or end at zero gets a ramp of 50 ns there, with Ω = 0.
    The atoms' weights in it are scaled so that the largest is 1, since each has an absolute error.
    Warnings say how closely a smooth pulse is followed, and what the task must enable.

    Args:
        encoding: Made with ``device="aquila"``, or Braket's live capabilities. `decode` reads the
            task's result with it.
        sequence: Your own, on the encoding's register. By default
            ``annealing_sequence(encoding)``.
        force: Go on even if the ground state is proved to be further from the optimum than the
            tolerance ``encoding.aim``.
    """
    content = braket_json(encoding, sequence, force=force)
    program = import_extra("braket.ir.ahs", "braket").Program.parse_obj(content)
    return import_extra("braket.ahs", "braket").AnalogHamiltonianSimulation.from_ir(program)


def braket_json(
    encoding: Encoding, sequence: pulser.Sequence[Any] | None, *, force: bool = False
) -> dict[str, Any]:
    """Return the program as the content of Braket's JSON file, without needing Braket's SDK.

    Without a ``sequence`` the default anneal is used. An encoding whose ground state is proved to
    be too far from the optimum is refused, unless ``force`` is set.
    """
    sequence = sequence_for(encoding, sequence, force=force)
    c6, aquila_c6 = sequence.device.interaction_coeff, AQUILA.interaction_coeff
    # The tolerance admits a C6 that was only rounded differently.
    if not math.isclose(c6, aquila_c6, rel_tol=1e-3):
        raise InputError(
            f"The encoding is for {sequence.device.name}, whose C6 is {c6:.4g} rad·µm⁶/µs, but "
            f'Aquila\'s is {aquila_c6:.4g}. Encode the problem with device="aquila".'
        )
    limits = Limits.of(encoding.device)
    # A virtual device may bear Aquila's name, and yet leave its limits undefined.
    if not limits.on_braket or isinstance(encoding.device, pulser.devices.VirtualDevice):
        limits = Limits.of(AQUILA)
    program = _program_from_sequence(sequence, limits)
    if found := list(violations(program, limits)):
        lines = found[:_MAX_VIOLATIONS_SHOWN]
        if len(found) > len(lines):
            lines.append(f"And {len(found) - len(lines)} more.")
        raise InputError("\n  ".join(["Aquila cannot run this sequence.", *lines]))
    warn_if_final_detunings_differ([sequence], encoding)
    warn_if_tuned(sequence)
    if features := list(_experimental_features(program, limits)):
        # This hint is added only if one detuning for all atoms could encode the problem.
        instead = f" {option('uniform', True)} would do without local detuning for this problem."
        warn(
            f"This program uses {' and '.join(features)}, which Braket calls experimental. Ask for "
            "access through Braket Direct, and enable it for each task: "
            'device.run(program, shots=..., experimental_capabilities="ALL").'
            + (instead if encoding._could_avoid_local_detuning else "")
        )
    return _as_json(program)


def _program_from_sequence(sequence: pulser.Sequence[Any], limits: Limits) -> Program:
    """Convert a sequence to a program on Aquila's grids, without checking most limits yet."""
    remedy = "Aquila takes no other channels. Start from empty_sequence(encoding)."
    drive = split_channels(sequence, remedy=remedy)
    if not (drive.amplitude.any() or drive.detuning.any()):
        raise InputError("Aquila needs one global drive, but the sequence's is zero throughout.")
    # A share is an atom's weight in the detuning map. The list is empty without a local detuning.
    shares = drive.shares.tolist() if drive.shares.any() else []
    local_samples = drive.local_detuning
    # The local detuning must start and end at zero, so it gets a ramp wherever it does not.
    start_ramp_ns = limits.local_ramp if shares and local_samples[0] else 0
    end_ramp_ns = limits.local_ramp if shares and local_samples[-1] else 0
    if (duration := len(drive.amplitude) + start_ramp_ns + end_ramp_ns) > limits.max_duration:
        ramps = " with the ramps of the local detuning" if start_ramp_ns or end_ramp_ns else ""
        raise InputError(
            f"Aquila cannot run this sequence. It lasts {duration} ns{ramps}, but the limit is "
            f"{limits.max_duration} ns. Shorten it by {duration - limits.max_duration} ns."
        )
    amplitude, phase, detuning, local_detuning = _signal_limits(limits)
    linear_corners = partial(_piecewise_linear, shortest_ns=limits.shortest_piece)
    series = {
        amplitude: linear_corners(amplitude.name, drive.amplitude, zero_ends=True),
        # The phase must start at zero, and a constant offset has no measurable effect.
        phase: _piecewise_constant(drive.phase - drive.phase[0]),
        detuning: linear_corners(detuning.name, drive.detuning),
    }
    series = {
        signal: _padded(corners, start_ramp_ns, end_ramp_ns) for signal, corners in series.items()
    }
    if shares:
        series[local_detuning] = _padded(
            linear_corners(local_detuning.name, local_samples),
            start_ramp_ns,
            end_ramp_ns,
            value=0.0,
        )
    return Program(
        sites=_sites_in_metres(sequence, _to_si(limits.position_step, _MICROMETRE)),
        signals={signal: _time_series(signal, corners) for signal, corners in series.items()},
        local_detuning_shares=[
            _round_to_multiple(Decimal(share), _SHARE_RESOLUTION) for share in shares
        ],
    )


def _signal_limits(
    limits: Limits,
) -> tuple[_SignalLimits, _SignalLimits, _SignalLimits, _SignalLimits]:
    """Return the limits on Aquila's amplitude, phase, detuning and local detuning, in SI.

    The phase's range and resolution, in rad, are those that Braket lists.
    """
    zero, ends = Decimal(0), ("start", "end")
    max_amplitude = _to_si(limits.max_amplitude, _PER_MICROSECOND)
    max_detuning = _to_si(limits.channel.max_abs_detuning, _PER_MICROSECOND)
    min_local = _to_si(limits.dmm.bottom_detuning if limits.dmm else 0, _PER_MICROSECOND)
    amplitude_step, detuning_step = (_to_si(step, _PER_MICROSECOND) for step in limits.value_steps)
    amplitude_slew, detuning_slew, local_slew = (
        _to_si(rate, _PER_MICROSECOND**2) for rate in limits.slew_rates
    )
    return (
        _SignalLimits("amplitude", zero, max_amplitude, amplitude_step, amplitude_slew, ends),
        _SignalLimits(
            "phase",
            Decimal(-99),
            Decimal(99),
            Decimal("5e-7"),
            max_slew_rate=None,
            must_be_zero_at=("start",),
            unit_name="rad",
        ),
        _SignalLimits("detuning", -max_detuning, max_detuning, detuning_step, detuning_slew),
        _SignalLimits("local detuning", min_local, zero, detuning_step, local_slew, ends),
    )


def _sites_in_metres(
    sequence: pulser.Sequence[Any], step: Decimal
) -> list[tuple[Decimal, Decimal]]:
    """Return the atoms' positions in metres, with the least x and y at 0, on a grid of ``step``."""
    positions = atom_positions(sequence.register)
    # Rounding to 5 decimals of a µm drops floating-point noise, which could tip a tie on the grid.
    moved = (positions - positions.min(axis=0)).round(5).tolist()
    return [
        (
            _round_to_multiple(_to_si(x, _MICROMETRE), step),
            _round_to_multiple(_to_si(y, _MICROMETRE), step),
        )
        for x, y in moved
    ]


def _time_series(signal: _SignalLimits, corners: _Corners) -> _TimeSeries:
    """Return a waveform's corners in SI units, with the values rounded to the signal's grid."""
    return _TimeSeries(
        times=[time * _NANOSECOND for time in corners.times],
        values=[
            _round_to_multiple(_to_si(value, signal.unit_in_si), signal.resolution)
            for value in corners.values
        ],
    )


def _to_si(value: float | None, unit: Decimal) -> Decimal:
    """Convert a number from this unit to SI units, taking it exactly as it is printed."""
    assert value is not None  # Pulser leaves a limit undefined only on a virtual device.
    return Decimal(str(value)) * unit


def _round_to_multiple(value: Decimal, step: Decimal) -> Decimal:
    """Return the nearest multiple of a step, which is never a negative zero."""
    return round(value / step) * step


def _as_json(program: Program) -> dict[str, Any]:
    """Return a program in the JSON form of Braket's schema ``braket.ir.ahs.program``."""
    drive = {signal.name: _braket_field(series) for signal, series in program.signals.items()}
    local = []
    if magnitude := drive.pop("local detuning", None):
        pattern = _decimal_strings(program.local_detuning_shares)
        local.append({"magnitude": magnitude | {"pattern": pattern}})
    sites = list(map(_decimal_strings, program.sites))
    return {
        "braketSchemaHeader": {"name": "braket.ir.ahs.program", "version": "1"},
        "setup": {"ahs_register": {"sites": sites, "filling": [1] * len(sites)}},
        "hamiltonian": {"drivingFields": [drive], "localDetuning": local},
    }


def _braket_field(series: _TimeSeries) -> dict[str, Any]:
    """Return a time series in Braket's JSON, as a field that is the same on all atoms."""
    values, times = _decimal_strings(series.values), _decimal_strings(series.times)
    return {"time_series": {"values": values, "times": times}, "pattern": "uniform"}


def _decimal_strings(numbers: Iterable[Decimal]) -> list[str]:
    """Return decimals as plain strings, without an exponent or trailing zeros."""
    return [f"{number.normalize():f}" for number in numbers]


def _piecewise_linear(
    name: str, samples: NDArray[np.float64], shortest_ns: int, *, zero_ends: bool = False
) -> _Corners:
    """Return the corners of a piecewise-linear form of a waveform, which is sampled every ns.

    Pulser's ramps sample both of their ends, so they arrive a nanosecond early. Here they take
    their whole duration, and no value is off by more than its change in a nanosecond. Any other
    shape is approximated by pieces of at least ``shortest_ns``, and a warning states the error.
    With ``zero_ends`` the tails of a bell shape, which never quite reach 0, are set to 0.

    >>> _piecewise_linear("amplitude", np.array([0.0, 1, 2, 3, 3, 3, 3, 3, 3, 2, 1, 0]), 4)
    _Corners(times=[0, 4, 8, 12], values=[0.0, 3.0, 3.0, 0.0])
    """
    if (exact := _exact_corners(samples)) is not None:
        return exact
    peak, target = float(np.abs(samples).max()), np.append(samples, samples[-1])
    for end in (0, -1) if zero_ends else ():
        if abs(target[end]) <= _MAX_RELATIVE_ERROR * peak:
            target[end] = 0
    times = _best_corner_times(target, shortest_ns)
    miss = np.abs(np.interp(np.arange(len(samples)), times, target[times]) - samples)
    error = f"{miss.max():.3g} rad/µs, or {miss.max() / peak:.2%} of its peak"
    if miss.max() > _MAX_RELATIVE_ERROR * peak:
        raise InputError(
            f"The {name} jumps or bends near {int(miss.argmax()) + 1} ns, so that Aquila's "
            f"straight pieces of {shortest_ns} ns would miss it by {error}. The limit is "
            f"{_MAX_RELATIVE_ERROR:.0%}. Join the two values by a ramp, or slow it down."
        )
    warn(
        f"Aquila plays straight pieces, so the {name} is approximated by {len(times) - 1} of "
        f"them. It is off by at most {error}."
    )
    return _Corners(times, target[times].tolist())


def _exact_corners(samples: NDArray[np.float64]) -> _Corners | None:
    """Return the corners of a continuous, piecewise-linear waveform, and None for any other.

    It is sampled every ns, and a bend is a sample at which the slope changes. Three bends in a row
    show a curve, and give None. So does a jump, which shows as a straight line between corners that
    misses a sample by more than the line's change in one nanosecond.
    """
    slopes = np.diff(samples)
    bends = (np.flatnonzero(np.abs(np.diff(slopes)) > _ROUNDING_NOISE) + 1).tolist()
    bent = set(bends)
    if any(t + 1 in bent and t + 2 in bent for t in bends):
        return None
    # Where two of Pulser's ramps meet, the corner's value is sampled twice, which gives two bends
    # in a row. The second is the corner. A bend into a flat stretch comes one sample early.
    inner = [t + 1 if abs(slopes[t]) <= _ROUNDING_NOISE else t for t in bends if t + 1 not in bent]
    times = [0, *inner, len(samples)]
    values = [float(samples[min(t, len(samples) - 1)]) for t in times]
    for (start, stop), (first, last) in zip(pairwise(times), pairwise(values), strict=True):
        line = np.linspace(first, last, stop - start, endpoint=False)
        miss = np.abs(samples[start:stop] - line)
        # Allow one nanosecond's change along the line, with a small margin for rounding.
        if miss.max() > 1.01 * abs(last - first) / (stop - start) + 10 * _ROUNDING_NOISE:
            return None
    return _Corners(times, values)


def _best_corner_times(target: NDArray[np.float64], shortest_ns: int) -> list[int]:
    """Return the corner times whose chords fit the samples with the least squared error.

    Dynamic programming tries chords of ``shortest_ns`` up to twice that, since a longer one could
    be split. A chord never exceeds the waveform's own range or slew rate.
    """
    duration = len(target) - 1
    if duration < 2 * shortest_ns:
        return [0, duration]
    lengths = np.arange(shortest_ns, 2 * shortest_ns)
    errors = np.full((duration + 1, len(lengths)), np.inf)  # by end time and length
    for k, length in enumerate(lengths.tolist()):
        spans = sliding_window_view(target, length + 1)
        chords = np.linspace(spans[:, 0], spans[:, -1], length + 1, axis=1)
        errors[length:, k] = ((chords - spans) ** 2).sum(axis=1)
    # For each time: the least error of chords that end there, and where the last of them starts.
    least, previous = np.full(duration + 1, np.inf), np.zeros(duration + 1, dtype=int)
    least[0] = 0
    for time in range(shortest_ns, duration + 1):
        totals = least[np.maximum(time - lengths, 0)] + errors[time]
        least[time], previous[time] = totals.min(), time - lengths[totals.argmin()]
    times = [duration]
    while times[-1]:
        times.append(int(previous[times[-1]]))
    return times[::-1]


def _piecewise_constant(samples: NDArray[np.float64]) -> _Corners:
    """Return the corners of a piecewise-constant waveform: its start, each change, and its end."""
    times = [0, *(np.flatnonzero(np.diff(samples)) + 1).tolist()]
    return _Corners([*times, len(samples)], samples[[*times, -1]].tolist())


def _padded(corners: _Corners, before: int, after: int, value: float | None = None) -> _Corners:
    """Extend a waveform by ``before`` and ``after`` ns, ramping to ``value`` or staying flat."""
    first, last = (corners.values[k] if value is None else value for k in (0, -1))
    times = [time + before for time in corners.times]
    values = list(corners.values)
    if before:
        times, values = [0, *times], [first, *values]
    if after:
        times, values = [*times, times[-1] + after], [*values, last]
    return _Corners(times, values)


def violations(program: Program, limits: Limits) -> Iterator[str]:
    """Yield a message for each way in which a program breaks Aquila's limits."""
    yield from _register_violations(program.sites, limits)
    for signal, series in program.signals.items():
        yield from _value_violations(signal, series)
        yield from _timing_violations(signal, series, limits.shortest_piece)
    if (local := sum(map(bool, program.local_detuning_shares))) > limits.max_local_atoms:
        yield (
            f"{local} atoms have a local detuning, but the limit is {limits.max_local_atoms}. "
            "Use fewer."
        )
    addressed = list(compress(program.sites, program.local_detuning_shares))
    if (nearest := _least_distance_in_um(addressed)) < Decimal(str(limits.local_spacing)):
        yield (
            f"Two atoms with a local detuning are {nearest:.3f} µm apart, but the least for that "
            f"is {limits.local_spacing:g} µm. Increase the spacing."
        )


def _least_distance_in_um(sites: list[tuple[Decimal, Decimal]]) -> Decimal:
    """Return the distance in µm between the nearest two sites, which is infinite without a pair."""
    squares = ((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 for a, b in combinations(sites, 2))
    return min(squares, default=Decimal("inf")).sqrt() / _MICROMETRE


def _register_violations(sites: list[tuple[Decimal, Decimal]], limits: Limits) -> Iterator[str]:
    """Yield a message for each broken limit on the atoms' number, extent and distances.

    The ``sites`` are in metres, with the least x and y at 0.
    """
    if len(sites) > (most := limits.max_atoms):
        yield f"It has {len(sites)} atoms, but the limit is {most}. Use fewer."
        return
    places = [(x / _MICROMETRE, y / _MICROMETRE) for x, y in sites]
    for axis, (name, limit) in enumerate(zip(("wide", "high"), limits.field or (), strict=False)):
        if (extent := max(place[axis] for place in places)) > Decimal(str(limit)):
            yield f"It is {extent:.2f} µm {name}, but the limit is {limit:g} µm. Lower the spacing."
    least = Decimal(str(limits.device.min_atom_distance))
    if (nearest := _least_distance_in_um(sites)) < least:
        yield (
            f"Two atoms are {nearest:.3f} µm apart, but the least is "
            f"{float(least):g} µm. Increase the spacing."
        )
    gaps = [b - a for a, b in pairwise(sorted({y for _, y in places}))]
    if gaps and min(gaps) < Decimal(str(limits.row_gap)):
        yield (
            f"Two rows of atoms are {min(gaps):.2f} µm apart, but the least is "
            f"{limits.row_gap:g} µm. Increase the spacing."
        )


def _value_violations(signal: _SignalLimits, series: _TimeSeries) -> Iterator[str]:
    """Yield a message if a signal leaves its range, or is not zero at an end where it must be."""
    name, unit = signal.name, signal.unit_name
    if outside := [v for v in series.values if not signal.minimum <= v <= signal.maximum]:
        worst = signal.format_value(max(outside, key=abs))
        low, high = map(signal.format_value, (signal.minimum, signal.maximum))
        # Pulser allows no negative amplitude or positive local detuning, so only the size is wrong.
        yield (
            f"The {name} reaches {worst} {unit}, but must stay from {low} to {high} {unit}. "
            "Scale it down."
        )
    for end, value in (("start", series.values[0]), ("end", series.values[-1])):
        if value and end in signal.must_be_zero_at:
            yield (
                f"The {name} is {signal.format_value(value)} {unit} at the {end}, but must be 0 "
                "there. Add a ramp."
            )


def _timing_violations(
    signal: _SignalLimits, series: _TimeSeries, shortest_ns: int
) -> Iterator[str]:
    """Yield a message for each segment that is under ``shortest_ns`` long, or too steep."""
    max_slew, slew_unit = signal.max_slew_rate, _PER_MICROSECOND**2
    segments = zip(pairwise(series.times), pairwise(series.values), strict=True)
    for (start, stop), (first, last) in segments:
        piece = f"The {signal.name} from {start / _NANOSECOND:.0f} to {stop / _NANOSECOND:.0f} ns"
        if stop - start < shortest_ns * _NANOSECOND:
            yield f"{piece} is one piece, but each must last {shortest_ns} ns or more. Lengthen it."
        elif max_slew and (slew := abs(last - first) / (stop - start)) > max_slew:
            yield (
                f"{piece} changes by {slew / slew_unit:.0f} rad/µs², but the limit is "
                f"{max_slew / slew_unit:.0f} rad/µs². Lengthen the ramp."
            )


def _experimental_features(program: Program, limits: Limits) -> Iterator[str]:
    """Yield the features of a program that Braket allows only on request."""
    if program.local_detuning_shares:
        yield "local detuning"
    # Live capabilities list the larger field to an account that has been granted it.
    usual = replace(limits, field=AQUILA_RULES.field, row_gap=AQUILA_RULES.row_gap)
    if any(_register_violations(program.sites, usual)):
        yield "a taller field or closer rows than usual"
