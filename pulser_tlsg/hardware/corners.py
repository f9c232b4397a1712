"""From Pulser's sample for each nanosecond back to the corners of a waveform."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import InputError

# In rad/µs. Pulser rounds some of its waveforms to nine decimals.
_NOISE = 1e-7


class Series(NamedTuple):
    """Values at times in ns."""

    times: list[int]
    values: list[float]


def straight_pieces(name: str, samples: NDArray[np.float64]) -> Series:
    """The corners of a continuous piecewise-linear waveform, from time 0 to its duration.

    Pulser's ramps sample both of their ends, so they arrive a nanosecond early. Here they take
    their whole duration, and no value is off by more than its change in a nanosecond.

    >>> straight_pieces("amplitude", np.array([0.0, 1, 2, 3, 3, 3, 3, 3, 3, 2, 1, 0]))
    Series(times=[0, 4, 8, 12], values=[0.0, 3.0, 3.0, 0.0])
    """
    slopes = np.diff(samples)
    bends = (np.flatnonzero(np.abs(np.diff(slopes)) > _NOISE) + 1).tolist()
    bent = set(bends)
    if curved := [t for t in bends if t + 1 in bent and t + 2 in bent]:
        raise InputError(
            f"The {name} is curved near {curved[0]} ns, but Aquila takes straight pieces only. "
            "Build it from RampWaveform and ConstantWaveform, or use a Schedule."
        )
    inner = [t + 1 if abs(slopes[t]) <= _NOISE else t for t in bends if t + 1 not in bent]
    times = [0, *inner, len(samples)]
    values = [float(samples[min(t, len(samples) - 1)]) for t in times]
    for (start, stop), (first, last) in zip(pairwise(times), pairwise(values), strict=True):
        line = np.linspace(first, last, stop - start, endpoint=False)
        miss = np.abs(samples[start:stop] - line)
        if miss.max() > 1.01 * abs(last - first) / (stop - start) + 10 * _NOISE:
            raise InputError(
                f"The {name} jumps or bends near {start + int(miss.argmax()) + 1} ns, but Aquila "
                "takes continuous straight pieces only. Join the two values by a ramp."
            )
    return Series(times, values)


def steps(samples: NDArray[np.float64]) -> Series:
    """The changes of a piecewise-constant waveform, and its end."""
    times = [0, *(np.flatnonzero(np.diff(samples)) + 1).tolist()]
    return Series([*times, len(samples)], samples[[*times, -1]].tolist())


def padded(series: Series, before: int, after: int, value: float | None = None) -> Series:
    """A series that starts earlier and ends later: at this value, or else holding its own."""
    first, last = (series.values[k] if value is None else value for k in (0, -1))
    times = [time + before for time in series.times]
    return Series(
        [0] * bool(before) + times + [times[-1] + after] * bool(after),
        [first] * bool(before) + series.values + [last] * bool(after),
    )
