"""Read and reshape Pulser waveforms, whether they are built or still hold variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from pulser.parametrized import Parametrized
from pulser.waveforms import (
    CompositeWaveform,
    ConstantWaveform,
    CustomWaveform,
    InterpolatedWaveform,
    RampWaveform,
    Waveform,
)

from pulser_tlsg.errors import InputError

# A ramp is cut only if both parts are sure to keep a few samples.
_LEAST_SHARE, _LEAST_DURATION = 0.05, 60


def mirrored(waveform: Any, floor: float) -> Any:
    """Minus the larger of a waveform and ``floor``. Straight pieces stay straight.

    Where the values are variables, or are interpolated later, only the given points are mirrored.
    """
    built = isinstance(waveform, Waveform)
    kind = type(waveform) if built else waveform.cls
    if kind is CompositeWaveform:
        parts = waveform.waveforms if built else waveform.args
        return CompositeWaveform(*(mirrored(part, floor) for part in parts))
    if kind in (ConstantWaveform, RampWaveform):
        return _mirrored_ramp(*_ramp_of(waveform), floor)
    if built:
        return CustomWaveform(_mirror(waveform.samples.as_array(detach=True), floor))
    if kind is CustomWaveform:
        return CustomWaveform(_mirror(_argument(waveform, 0, "samples"), floor))
    if kind is InterpolatedWaveform:
        values, times = _argument(waveform, 1, "values"), _argument(waveform, 2, "times")
        return InterpolatedWaveform(
            _argument(waveform, 0, "duration"), _mirror(values, floor), times
        )
    raise InputError(
        "No local detuning follows from this parametrized detuning. Make it of constant, ramp, "
        "interpolated and custom waveforms, or pass a local_detuning too."
    )


def value_at_end_of(amplitude: Any, waveform: Any) -> float | None:
    """A waveform's value where the amplitude ends, unless that depends on a variable."""
    if isinstance(waveform, Waveform):
        last = waveform.duration - 1
        if isinstance(amplitude, Waveform):
            driven = np.flatnonzero(amplitude.samples.as_array(detach=True))
            last = min(last, driven.max(initial=0) + 1)
        return float(waveform.samples.as_array(detach=True)[last])
    if waveform.cls is CompositeWaveform:
        return value_at_end_of(None, waveform.args[-1])
    if waveform.cls in (ConstantWaveform, RampWaveform):
        values = _ramp_of(waveform)[2]
    elif waveform.cls is InterpolatedWaveform:
        values = _argument(waveform, 1, "values")
    else:
        return None
    return None if isinstance(values, Parametrized) else float(np.ravel(values)[-1])


def _argument(waveform: Any, position: int, name: str) -> Any:
    return waveform.args[position] if position < len(waveform.args) else waveform.kwargs.get(name)


def _ramp_of(waveform: Any) -> tuple[Any, Any, Any]:
    """The duration, start and stop of a ramp or a constant."""
    if isinstance(waveform, Waveform):
        return waveform.duration, waveform.first_value, waveform.last_value
    duration = _argument(waveform, 0, "duration")
    if waveform.cls is ConstantWaveform:
        return duration, _argument(waveform, 1, "value"), _argument(waveform, 1, "value")
    return duration, _argument(waveform, 1, "start"), _argument(waveform, 2, "stop")


def _mirror(values: Any, floor: float) -> Any:
    if isinstance(values, Parametrized):
        # Variables have no maximum, but they do have abs.
        excess: Any = values
        return -floor - (excess - floor + abs(excess - floor)) / 2
    return -np.maximum(values, floor)


def _mirrored_ramp(duration: Any, start: Any, stop: Any, floor: float) -> Any:
    first, last = _mirror(start, floor), _mirror(stop, floor)
    if isinstance(start, Parametrized) or isinstance(stop, Parametrized):
        return RampWaveform(duration, first, last)
    if first == last:
        return ConstantWaveform(duration, first)
    share = (floor - start) / (stop - start)
    long_enough = isinstance(duration, Parametrized) or duration >= _LEAST_DURATION
    if not (long_enough and _LEAST_SHARE < share < 1 - _LEAST_SHARE):
        return RampWaveform(duration, first, last)
    before = duration * share // 1
    return CompositeWaveform(
        RampWaveform(before, first, -floor), RampWaveform(duration - before, -floor, last)
    )
