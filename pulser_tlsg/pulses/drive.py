"""Sequences for users who write their own waveforms, which may hold Pulser variables."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pulser
from pulser.parametrized import Parametrized, ParamObj
from pulser.register.weight_maps import DetuningMap
from pulser.waveforms import (
    CompositeWaveform,
    ConstantWaveform,
    CustomWaveform,
    InterpolatedWaveform,
    RampWaveform,
    Waveform,
)

from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import Limits
from pulser_tlsg.errors import InputError, checks_keywords, warn

CHANNEL = "global"

_END_TOLERANCE = 5e-3
"""The share of the encoding's final detuning by which a drive may miss it without a warning."""
_LEAST_SHARE_TO_CUT, _LEAST_DURATION_TO_CUT = 0.05, 60
"""A ramp is cut in two only if each part has this share of it, and it lasts this many ns."""


@checks_keywords
def empty_sequence(encoding: Encoding) -> pulser.Sequence[Any]:
    """Return a sequence without pulses on the encoding's register.

    It has a channel named ``"global"`` and the encoding's detuning map.
    """
    check_encoding(encoding)
    return sequence_with_map(encoding, encoding.detuning_map)


@checks_keywords
def add_drive(
    sequence: pulser.Sequence[Any],
    encoding: Encoding,
    *,
    amplitude: Waveform | Parametrized,
    detuning: Waveform | Parametrized,
    local_detuning: Waveform | Parametrized | None = None,
    phase: float | Waveform | Parametrized = 0,
) -> None:
    """Add one global pulse to a sequence, and beside it the encoding's local detuning.

    Args:
        sequence: From `empty_sequence`. It is changed in place, and left as it was on an error.
        encoding: The encoding that the sequence was made from.
        amplitude: A Pulser waveform in rad/µs, which may hold the sequence's variables.
        detuning: Likewise. It warns unless it ends at ``encoding.detuning``.
        local_detuning: Likewise, never positive, and ending at minus that. By default it is
            minus the detuning, so that the atoms' detunings keep their proportions, but never
            weaker than the device allows. It has no effect on an encoding without a detuning map.
        phase: The drive's phase in rad: a number, a variable, or a waveform without variables.
            Pulser plays a changing phase as the extra global detuning −dφ/dt.
    """
    check_encoding(encoding)
    _check_made_for(sequence, encoding)
    given = {"amplitude": amplitude, "detuning": detuning}
    if local_detuning is not None:
        given["local_detuning"] = local_detuning
    for name, waveform in given.items():
        if not isinstance(waveform, Waveform | ParamObj):
            raise InputError(
                f"{name} is of type {type(waveform).__name__}, but must be a Pulser "
                "waveform, such as pulser.RampWaveform(duration, start, stop)."
            )
    local: Any = local_detuning
    if encoding.detuning_map is None:
        local = None
    elif local_detuning is None:
        local = _negated_waveform(detuning, floor=_least_local_waveform(encoding))
    durations = {w.duration for w in (*given.values(), phase) if isinstance(w, Waveform)}
    if len(durations) > 1:
        raise InputError(f"The waveforms must last equally long, but last {sorted(durations)} ns.")
    given["detuning"], constant_phase = _with_phase(detuning, phase)
    with refusals_of(encoding):
        pulse = pulser.Pulse(amplitude, given["detuning"], constant_phase)
        # Given variables, Pulser's constructors return a `ParamObj` instead of their own class.
        if isinstance(pulse, pulser.Pulse) and isinstance(local, Waveform | None):
            # A drive without variables is first tried on a spare sequence, so that a refusal does
            # not leave half of it in the user's.
            with warnings.catch_warnings(action="ignore"):
                play(empty_sequence(encoding), encoding, pulse, local)
        play(sequence, encoding, pulse, local)
    wanted_ends = {"detuning": encoding.detuning, "local_detuning": -encoding.detuning}
    for name, wanted in wanted_ends.items():
        if name in given and (end := _final_value(amplitude, given[name])) is not None:
            warn_unless_ends_at(encoding, name.replace("_", " "), end, wanted)


def check_encoding(encoding: Encoding) -> None:
    """Raise an `InputError` unless the argument is an `Encoding`."""
    if not isinstance(encoding, Encoding):
        raise InputError(
            f"This needs an Encoding, not the type {type(encoding).__name__}. "
            "encode(problem) makes one."
        )


def sequence_with_map(encoding: Encoding, detuning_map: DetuningMap | None) -> pulser.Sequence[Any]:
    """Return an empty sequence on the encoding's register, with this detuning map if any."""
    limits = Limits.of(encoding.device)
    sequence = pulser.Sequence(encoding.register, encoding.device)
    sequence.declare_channel(CHANNEL, limits.channel_id)
    if detuning_map is not None:
        sequence.config_detuning_map(detuning_map, str(limits.dmm_id))
    return sequence


def play(
    sequence: pulser.Sequence[Any], encoding: Encoding, pulse: pulser.Pulse, local: Waveform | None
) -> None:
    """Add the global pulse and the local detuning, to start at the same moment."""
    dmm = str(Limits.of(encoding.device).dmm_id)
    if local is not None:
        sequence.align(CHANNEL, dmm, at_rest=False)
    sequence.add(pulse, CHANNEL, protocol="no-delay")
    if local is not None:
        sequence.add_dmm_detuning(local, dmm, protocol="no-delay")


@contextmanager
def refusals_of(encoding: Encoding) -> Iterator[None]:
    """Turn Pulser's refusals within the block into an `InputError` that names the device."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{encoding.device.name} refuses the drive: {error}") from error


def warn_unless_ends_at(encoding: Encoding, name: str, end: float, wanted: float) -> None:
    """Warn if the waveform ``name`` ends at another value than the encoding needs."""
    if abs(end - wanted) > _END_TOLERANCE * encoding.detuning:
        warn(
            f"The {name} ends at {end:.5g} rad/µs, but the encoding's is {wanted:.5g} rad/µs, so "
            "the atoms are posed another problem. End at the encoding's, or set encode's detuning."
        )


def _with_phase(detuning: Any, phase: Any) -> tuple[Any, Any]:
    """Return the detuning and the constant phase with which Pulser plays a drive of this phase.

    A number or a variable stays as it is. A waveform φ(t) adds −dφ/dt to the detuning.
    """
    # A parametrized waveform wraps a class, whereas arithmetic on variables wraps a function.
    is_waveform = isinstance(phase, Waveform) or (
        isinstance(phase, ParamObj) and isinstance(phase.cls, type)
    )
    if not is_waveform:
        if isinstance(phase, Parametrized) or (isinstance(phase, Real) and math.isfinite(phase)):
            return detuning, phase
        raise InputError(f"phase is {phase!r:.60}, but must be a number in rad, or a waveform.")
    if not (isinstance(phase, Waveform) and isinstance(detuning, Waveform)):
        raise InputError(
            "With a waveform as the phase, neither it nor the detuning may hold variables, since "
            "Pulser cannot add such waveforms. Subtract dφ/dt from the detuning yourself."
        )
    chirp = pulser.Pulse.ArbitraryPhase(ConstantWaveform(phase.duration, 0), phase)
    return CustomWaveform(detuning.samples + chirp.detuning.samples), chirp.phase


def _check_made_for(sequence: pulser.Sequence[Any], encoding: Encoding) -> None:
    """Refuse a sequence that lacks the encoding's register, channel or detuning map."""
    dmm = Limits.of(encoding.device).dmm_id
    if (
        not isinstance(sequence, pulser.Sequence)
        or CHANNEL not in sequence.declared_channels
        or sequence.get_register(include_mappable=True) != encoding.register
        or _detuning_maps(sequence).get(dmm) != encoding.detuning_map
    ):
        raise InputError(
            "The sequence does not have this encoding's atoms, channel and detuning map. "
            "Start from empty_sequence(encoding)."
        )


def _detuning_maps(sequence: pulser.Sequence[Any]) -> dict[str | None, DetuningMap | None]:
    """Return the detuning map of each channel of a sequence, or None where it has none."""
    # Pulser has no public way to read a map back from a sequence that is empty or parametrized.
    return {name: getattr(part, "detuning_map", None) for name, part in sequence._schedule.items()}


def _least_local_waveform(encoding: Encoding) -> float:
    """Return the least size of the local waveform that the device accepts with this map.

    Each atom gets a share of the waveform, and the least nonzero share must still reach the
    device's weakest local detuning, with a margin of 0.1% for rounding.
    """
    # An atom's share is its depth below the global detuning, as a fraction of that detuning.
    depths = encoding.detuning - np.array(encoding.atom_detunings)
    weakest = Limits.of(encoding.device).weakest_local_detuning
    return float(1.001 * weakest * encoding.detuning / depths[depths > 0].min())


def _negated_waveform(waveform: Any, floor: float) -> Any:
    """Return the waveform −max(waveform, floor). Straight pieces stay straight.

    Where the values are variables, or are interpolated later, only the given points change.
    """
    built = isinstance(waveform, Waveform)
    kind = type(waveform) if built else waveform.cls
    if kind is CompositeWaveform:
        parts = waveform.waveforms if built else waveform.args
        return CompositeWaveform(*(_negated_waveform(part, floor) for part in parts))
    if kind in (ConstantWaveform, RampWaveform):
        return _negated_ramp(*_ramp_parameters(waveform), floor)
    if built:
        return CustomWaveform(_negated_values(waveform.samples.as_array(detach=True), floor))
    if kind is CustomWaveform:
        return CustomWaveform(_negated_values(_argument(waveform, 0, "samples"), floor))
    if kind is InterpolatedWaveform:
        values, times = _argument(waveform, 1, "values"), _argument(waveform, 2, "times")
        if times is None and isinstance(values, Sized):
            # Without them Pulser cannot serialize values that are computed from a variable.
            times = np.linspace(0, 1, len(values))
        # Any further arguments choose the interpolator and its settings, which are kept.
        replaced = ("duration", "values", "times")
        settings = {key: value for key, value in waveform.kwargs.items() if key not in replaced}
        return InterpolatedWaveform(
            _argument(waveform, 0, "duration"),
            _negated_values(values, floor),
            times,
            *waveform.args[3:],
            **settings,
        )
    raise InputError(
        "No local detuning follows from this parametrized detuning. Make it of constant, ramp, "
        "interpolated and custom waveforms, or pass a local_detuning too."
    )


def _final_value(amplitude: Any, waveform: Any) -> float | None:
    """Return a waveform's value where the amplitude ends, or None if that is not known.

    A parametrized waveform's value is unknown if a variable sets it, or if its class is not one of
    those below. If either waveform has variables, or ``amplitude`` is None, the value is taken at
    the waveform's own end.
    """
    if isinstance(waveform, Waveform):
        last = waveform.duration - 1
        if isinstance(amplitude, Waveform):
            driven = np.flatnonzero(amplitude.samples.as_array(detach=True))
            # The amplitude is back at zero one sample after its last nonzero one.
            last = min(last, driven.max(initial=0) + 1)
        return float(waveform.samples.as_array(detach=True)[last])
    if waveform.cls is CompositeWaveform:
        return _final_value(None, waveform.args[-1])
    if waveform.cls in (ConstantWaveform, RampWaveform):
        _, _, values = _ramp_parameters(waveform)
    elif waveform.cls is InterpolatedWaveform:
        values = _argument(waveform, 1, "values")
    else:
        return None
    return None if isinstance(values, Parametrized) else float(np.ravel(values)[-1])


def _argument(waveform: Any, position: int, name: str) -> Any:
    """Return an argument of a parametrized waveform, given by position or by name."""
    return waveform.args[position] if position < len(waveform.args) else waveform.kwargs.get(name)


def _ramp_parameters(waveform: Any) -> tuple[Any, Any, Any]:
    """Return the duration, start and stop of a ramp or a constant waveform.

    A waveform with variables is Pulser's `ParamObj`, whose constructor's arguments are returned.
    """
    if isinstance(waveform, Waveform):
        return waveform.duration, waveform.first_value, waveform.last_value
    duration = _argument(waveform, 0, "duration")
    if waveform.cls is ConstantWaveform:
        return duration, _argument(waveform, 1, "value"), _argument(waveform, 1, "value")
    return duration, _argument(waveform, 1, "start"), _argument(waveform, 2, "stop")


def _negated_values(values: Any, floor: float) -> Any:
    """Return −max(values, floor), for numbers or Pulser variables."""
    if isinstance(values, Parametrized):
        # Pulser's variables have no maximum, but max(x, 0) is (x + |x|) / 2.
        variable: Any = values
        return -floor - (variable - floor + abs(variable - floor)) / 2
    return -np.maximum(values, floor)


def _negated_ramp(duration: Any, start: Any, stop: Any, floor: float) -> Any:
    """Return −max(ramp, floor), cut in two where the ramp crosses the floor.

    A short ramp, one that crosses near an end, or one with variable ends stays in one piece.
    """
    first, last = _negated_values(start, floor), _negated_values(stop, floor)
    if isinstance(start, Parametrized) or isinstance(stop, Parametrized):
        return RampWaveform(duration, first, last)
    if first == last:
        return ConstantWaveform(duration, first)
    share = (floor - start) / (stop - start)
    long_enough = isinstance(duration, Parametrized) or duration >= _LEAST_DURATION_TO_CUT
    if not (long_enough and _LEAST_SHARE_TO_CUT < share < 1 - _LEAST_SHARE_TO_CUT):
        return RampWaveform(duration, first, last)
    before = duration * share // 1  # Unlike int(), this also rounds a variable down.
    return CompositeWaveform(
        RampWaveform(before, first, -floor), RampWaveform(duration - before, -floor, last)
    )
