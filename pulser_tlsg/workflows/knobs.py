"""The numbers that tuning turns, and the schedule that each setting of them gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pulser_tlsg.pulses import Schedule
from pulser_tlsg.workflows.surrogate import Array

# What a step of 1 does: to the logarithm of a piece's length, and to a corner's fractions.
LENGTH_STEP = 0.5
AMPLITUDE_STEP = 0.2
DETUNING_STEP = 0.15
# A schedule of many pieces is bent smoothly, since few runs cannot fit many numbers.
MOST_KNOBS_FOR_A_SERIES = 6
DECIMALS = 6
# At 0 the drive would end early, at other detunings than the encoding's.
LEAST_AMPLITUDE = 0.02


@dataclass(frozen=True)
class Knobs:
    """Changes to a schedule that leave its end alone, and so the problem that it poses."""

    start: Schedule
    has_local_detuning: bool

    def __len__(self) -> int:
        return sum(self._counts)

    def schedule_at(self, setting: Array) -> Schedule:
        """The start, changed by one number for each knob."""
        start = self.start
        if not setting.any():
            return start
        lengths, amplitude, detuning, local = np.split(setting, np.cumsum(self._counts)[:-1])
        pieces = len(start.times) - 1
        times = np.cumsum(
            [0, *np.diff(start.times) * np.exp(LENGTH_STEP * _spread(lengths, pieces))]
        )
        floor = np.minimum(start.amplitude, LEAST_AMPLITUDE)
        series = (
            times / times[-1],
            np.clip(start.amplitude + AMPLITUDE_STEP * self._shifts(amplitude, first=1), floor, 1),
            start.detuning + DETUNING_STEP * self._shifts(detuning, first=0),
            np.minimum(start.local_detuning + DETUNING_STEP * self._shifts(local, first=0), 0),
        )
        times, amplitude, detuning, local = (values.round(DECIMALS) for values in series)
        return Schedule(times=times, amplitude=amplitude, detuning=detuning, local_detuning=local)

    @property
    def _end_of_drive(self) -> int:
        """The corner from which the amplitude stays 0."""
        return int(np.flatnonzero(self.start.amplitude)[-1]) + 1

    @property
    def _counts(self) -> list[int]:
        free = self._end_of_drive
        counts = [len(self.start.times) - 1, free - 1, free, free * self.has_local_detuning]
        return [min(count, MOST_KNOBS_FOR_A_SERIES) for count in counts]

    def _shifts(self, knobs: Array, first: int) -> Array:
        shifts = np.zeros(len(self.start.times))
        if len(knobs):
            shifts[first : self._end_of_drive] = _spread(knobs, self._end_of_drive - first)
        return shifts


def _spread(knobs: Array, count: int) -> Array:
    return np.interp(np.linspace(0, len(knobs) - 1, count), np.arange(len(knobs)), knobs)
