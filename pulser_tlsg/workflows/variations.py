"""What tuning varies: the corners of a schedule, or the variables of the user's own sequence."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from pydantic import FiniteFloat, NonNegativeInt, StrictInt
from scipy.stats import qmc

from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import Limits
from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.pulses import Schedule, annealing_sequence, with_tuning_shots
from pulser_tlsg.reports import Reportable, Row, counted, number

Floats: TypeAlias = NDArray[np.float64]
Value: TypeAlias = StrictInt | FiniteFloat | tuple[StrictInt | FiniteFloat, ...]
"""The value of one of a sequence's variables, which may be an array."""

# The bounds of a variable lie this many units of its parameter apart, which suits tuning's model.
_PARAMETER_UNITS_BETWEEN_BOUNDS = 8.0

# A parameter of 1 changes the logarithm of a segment's length, or a corner's value, by this much.
_LOG_LENGTH_PER_UNIT = 0.5
_AMPLITUDE_PER_UNIT = 0.2
_DETUNING_PER_UNIT = 0.15
# A schedule with more corners is deformed smoothly, since few runs cannot fit many parameters.
_MAX_PARAMETERS_PER_WAVEFORM = 6
_CORNER_DECIMALS = 6
# At an amplitude of 0 the drive would end early, at other detunings than the encoding's.
_MIN_AMPLITUDE = 0.02

# A quench's start and lead are fractions of the drive, and its length is in Rabi periods.
_QUENCH_START_FRACTION = 0.35
_QUENCH_START_PER_UNIT = 0.08
_QUENCH_LEAD_PER_UNIT = 0.12
_QUENCH_HOLD_RABI_PERIODS = 0.45
# The lower and upper bounds of a quench's three parameters in the initial design.
_INITIAL_QUENCH_BOUNDS = (-2.0, 0.7, -1.2), (2.0, 3.3, 1.2)
# A jump takes this many ns, unless the device needs longer.
_MIN_RISE_NS = 16
_QUENCH_PARAMETER_COUNT = 3


class SearchSpace(ABC):
    """The sequences that tuning can reach, each by a vector of parameters. Zero is the start."""

    @abstractmethod
    def __len__(self) -> int:
        """Return the length of the parameter vectors by which tuning varies a sequence."""

    @abstractmethod
    def drive_at(self, parameters: Floats) -> Schedule | TunedVariables:
        """Return the schedule, or the variables' values, that a parameter vector stands for."""

    @abstractmethod
    def sequence_at(self, parameters: Floats) -> pulser.Sequence[Any]:
        """Return the sequence that a parameter vector stands for, or raise an `InputError`."""

    @abstractmethod
    def initial_design(self, count: int, rng: np.random.Generator) -> Floats:
        """Return up to ``count`` widely spread parameter vectors, to run before tuning locally."""

    @property
    def parameter_bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds on the parameters that tuning varies. By default, none."""
        return np.full(len(self), -np.inf), np.full(len(self), np.inf)

    def smaller_space(self) -> SearchSpace | None:
        """Return None. A subclass may return a smaller search space to fall back on.

        That is used when none of the first, widely spread parameter vectors beats the start.
        """
        return None


@dataclass(frozen=True)
class Quench:
    """A brief jump of the detunings to their values at a later time, in the middle of the sweep.

    Attributes:
        rabi_period: The Rabi period at the peak Ω, as a fraction of the duration.
        rise_time: The time that each jump takes, also as a fraction of the duration.
    """

    rabi_period: float
    rise_time: float

    @classmethod
    def of(cls, encoding: Encoding, duration: int) -> Quench:
        """Return the time scales of a brief jump of the detunings, in an anneal of so many ns.

        They are the Rabi period and the jump's rise time, both as fractions of the duration.
        """
        # Rounding its corners to whole ns can shorten a segment by 2 ns.
        rise_ns = max(_MIN_RISE_NS, Limits.of(encoding.device).shortest_piece + 2)
        rabi_period_ns = 2 * math.pi * 1000 / encoding.amplitude
        return cls(rabi_period=rabi_period_ns / duration, rise_time=rise_ns / duration)

    def inserted_into(self, corners: Floats, parameters: Floats) -> Floats:
        """Return a schedule's corners with a brief jump of the detunings added, if that fits.

        The rows of ``corners`` are time, Ω, Δ and local detuning. The parameters set when the jump
        starts, how far ahead in the sweep it lands (the lead, or 0 for no jump), and how long it
        stays. All times are fractions of the anneal's duration.
        """
        start_shift, lead, log_hold = parameters
        times, amplitudes, *detunings = corners
        rise = self.rise_time
        # The drive ends where Ω returns to 0 for good.
        drive_end = times[np.flatnonzero(amplitudes)[-1] + 1]
        start = drive_end * (_QUENCH_START_FRACTION + _QUENCH_START_PER_UNIT * start_shift)
        usual_hold = _QUENCH_HOLD_RABI_PERIODS * self.rabi_period
        hold = max(usual_hold * math.exp(_LOG_LENGTH_PER_UNIT * log_hold), rise)
        # The four new corners are the start and the end of each of the two jumps.
        new_times = start + np.cumsum([0, rise, hold, rise])
        if not lead or new_times[0] < rise or new_times[-1] > drive_end - rise:
            return corners
        new_corners = np.array([np.interp(new_times, times, row) for row in corners])
        later = min(start + drive_end * _QUENCH_LEAD_PER_UNIT * lead, drive_end)
        # Between the two jumps, both detunings hold the values that they have at the later time.
        detuning_rows, held_corners = slice(2, None), slice(1, 3)
        held_values = [[np.interp(later, times, row)] for row in detunings]
        new_corners[detuning_rows, held_corners] = held_values
        # Old corners within one rise time of the jumps are dropped.
        before, after = times <= new_times[0] - rise, times >= new_times[-1] + rise
        return np.hstack([corners[:, before], new_corners, corners[:, after]])


@dataclass(frozen=True)
class ScheduleSearchSpace(SearchSpace):
    """The deformations of a starting schedule.

    The end of the drive never changes, so every deformation poses the same problem.
    """

    encoding: Encoding
    start_schedule: Schedule
    duration: int | None = None
    quench: Quench | None = None

    def __len__(self) -> int:
        """Return the number of parameters that deform the schedule."""
        return sum(self._parameter_counts)

    def initial_design(self, count: int, rng: np.random.Generator) -> Floats:
        """Return parameter vectors that differ only in their quench, or none without a quench.

        That is a brief jump of the detunings, set by the last parameters. Its gain oscillates with
        its timing, so a local search would not find it.
        """
        vectors = np.zeros((count if self.quench else 0, len(self)))
        if len(vectors):
            in_unit_cube = qmc.Halton(_QUENCH_PARAMETER_COUNT, seed=rng).random(count)
            vectors[:, -_QUENCH_PARAMETER_COUNT:] = qmc.scale(in_unit_cube, *_INITIAL_QUENCH_BOUNDS)
        return vectors

    def smaller_space(self) -> ScheduleSearchSpace:
        """Return this space of schedules without the quench, a brief jump of the detunings.

        Tuning goes on in it if none of its first, widely spread trials beats the starting schedule.
        """
        return replace(self, quench=None)

    def sequence_at(self, parameters: Floats) -> pulser.Sequence[Any]:
        """Return the anneal whose schedule these parameters stand for."""
        schedule = self.drive_at(parameters)
        return annealing_sequence(self.encoding, duration=self.duration, schedule=schedule)

    def drive_at(self, parameters: Floats) -> Schedule:
        """Return the starting schedule as a vector of parameters deforms it. Zero keeps it.

        The schedule is linear between its corners. The parameters stretch the segments, then shift
        Ω, Δ and the local detuning at the corners, and lastly set any quench, which is a brief jump
        of the detunings.
        """
        start = self.start_schedule
        if not parameters.any():
            return start
        for_lengths, for_amplitude, for_detuning, for_local, for_quench = np.split(
            parameters, np.cumsum(self._parameter_counts)[:-1]
        )
        log_stretches = _LOG_LENGTH_PER_UNIT * _resample(for_lengths, len(start.times) - 1)
        times = np.cumsum([0, *np.diff(start.times) * np.exp(log_stretches)])
        # Ω must start at 0, so its first corner is not shifted.
        amplitude_shifts = _AMPLITUDE_PER_UNIT * self._corner_shifts(for_amplitude, from_corner=1)
        detuning_shifts = _DETUNING_PER_UNIT * self._corner_shifts(for_detuning)
        local_shifts = _DETUNING_PER_UNIT * self._corner_shifts(for_local)
        # Ω is a fraction of its peak. It keeps a floor, since at 0 the drive would end early.
        floor = np.minimum(start.amplitude, _MIN_AMPLITUDE)
        amplitude = np.clip(start.amplitude + amplitude_shifts, floor, 1)
        local = np.minimum(start.local_detuning + local_shifts, 0)  # A DMM cannot be positive.
        corners = np.array([times / times[-1], amplitude, start.detuning + detuning_shifts, local])
        if self.quench:
            corners = self.quench.inserted_into(corners, for_quench)
        times, amplitude, detuning, local = corners.round(_CORNER_DECIMALS)
        return Schedule(times=times, amplitude=amplitude, detuning=detuning, local_detuning=local)

    @property
    def _drive_end_corner(self) -> int:
        """The index of the starting schedule's corner from which the amplitude stays 0."""
        return int(np.flatnonzero(self.start_schedule.amplitude)[-1]) + 1

    @property
    def _parameter_counts(self) -> list[int]:
        """The numbers of parameters for the segments' lengths, Ω, Δ, local detuning and quench.

        The schedule is linear between its corners. Only those before Ω's final return to 0 vary,
        and Ω must start at 0. A quench, a brief jump of the detunings, has a start, a size and a
        length.
        """
        corners = self._drive_end_corner
        local = 0 if self.encoding.detuning_map is None else corners
        series = [len(self.start_schedule.times) - 1, corners - 1, corners, local]
        counts = [min(count, _MAX_PARAMETERS_PER_WAVEFORM) for count in series]
        return [*counts, _QUENCH_PARAMETER_COUNT if self.quench else 0]

    def _corner_shifts(self, parameters: Floats, *, from_corner: int = 0) -> Floats:
        """Interpolate parameters to a shift for each corner of the piecewise linear schedule.

        The corners before the index ``from_corner``, and those from Ω's final return to 0 on, are
        not shifted.
        """
        shifts = np.zeros(len(self.start_schedule.times))
        if len(parameters):
            shifts[from_corner : self._drive_end_corner] = _resample(
                parameters, self._drive_end_corner - from_corner
            )
        return shifts


def _resample(parameters: Floats, count: int) -> Floats:
    """Return ``count`` evenly spaced values that interpolate the parameters linearly."""
    return np.interp(
        np.linspace(0, len(parameters) - 1, count), np.arange(len(parameters)), parameters
    )


@dataclass(frozen=True, kw_only=True)
class TunedVariables(Reportable):
    """The values that `tune_schedule` chose for the variables of a sequence.

    Attributes:
        values: The value of every variable by its name, also of those that were held fixed.
        tuning_shots: How many shots the tuning took.
    """

    values: dict[str, Value]
    tuning_shots: NonNegativeInt

    def build(self, sequence: pulser.Sequence[Any]) -> pulser.Sequence[Any]:
        """Return the sequence with these values. Its results state what the tuning cost."""
        return with_tuning_shots(build_sequence(sequence, self.values), self.tuning_shots)

    def _rows(self) -> Iterator[Row]:
        """Yield a row for each variable's value, and one for the shots that tuning took.

        The rows make a report. A row's keywords go into its JSON, and the first prints nothing.
        """
        yield Row.json_only(values=self.values)
        for name, value in self.values.items():
            yield Row(name, ", ".join(map(number, value if isinstance(value, tuple) else [value])))
        cost = f"by decoded values, for {counted(self.tuning_shots, 'shot')}"
        yield Row("Tuned", cost, tuning_shots=self.tuning_shots)


class VariableSearchSpace(SearchSpace):
    """A parametrized sequence, with a parameter for each element of the variables with bounds.

    ``values`` are where the variables start, by default midway between their bounds.
    """

    def __init__(
        self, sequence: pulser.Sequence[Any], values: Mapping[str, Any], bounds: Mapping[str, Any]
    ) -> None:
        """Check the bounds and the starting values, and lay the tuned variables in a vector.

        Tuning has one parameter for each number in a variable with bounds. It measures the shift
        from the start, in a fixed fraction of the range between the bounds.
        """
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError(
                "To tune a sequence, give bounds for one or more of its variables, each as "
                f"[least, most]. It has these: {', '.join(sequence.declared_variables) or 'none'}."
            )
        if not isinstance(values, Mapping):
            raise InputError(f"variables is {values!r:.60}, but must map names to numbers.")
        self._sequence, starts = sequence, dict(values)
        checked_bounds = {name: _checked_bounds(sequence, name, bounds[name]) for name in bounds}
        for name, (low, high) in checked_bounds.items():
            starts.setdefault(name, self._round_if_integer(name, (low + high) / 2))
        starts = checked_values(sequence, starts)
        for name, (low, high) in checked_bounds.items():
            if not ((low <= starts[name]) & (high >= starts[name])).all():
                raise InputError(f"{name} starts at {starts[name]}, outside of its bounds.")
        self._start_by_name, self._bounds_by_name = starts, checked_bounds
        self._start_values = np.hstack([starts[name] for name in checked_bounds])
        self._lower_bounds, self._upper_bounds = np.hstack(list(checked_bounds.values()))
        ranges = self._upper_bounds - self._lower_bounds
        self._value_per_parameter = ranges / _PARAMETER_UNITS_BETWEEN_BOUNDS

    def __len__(self) -> int:
        """Return the number of parameters, one for each element of a variable with bounds."""
        return len(self._start_values)

    @property
    def parameter_bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each parameter, from the bounds of the variables."""
        least = (self._lower_bounds - self._start_values) / self._value_per_parameter
        greatest = (self._upper_bounds - self._start_values) / self._value_per_parameter
        return least, greatest

    def initial_design(self, count: int, rng: np.random.Generator) -> Floats:
        """Return ``count`` parameter vectors spread within bounds, as the start may be a guess."""
        low, high = self.parameter_bounds
        return np.array(low + (high - low) * qmc.Halton(len(self), seed=rng).random(count))

    def drive_at(self, parameters: Floats) -> TunedVariables:
        """Return the sequence's variables, shifted from their start by these parameters.

        There is a parameter for each element of each variable with bounds, to which it is clipped.
        The other variables keep their values.
        """
        values = dict(self._start_by_name)
        if parameters.any():
            shifted = self._start_values + self._value_per_parameter * parameters
            elements = np.clip(shifted, self._lower_bounds, self._upper_bounds)
            ends = np.cumsum([bounds.shape[1] for bounds in self._bounds_by_name.values()])
            for name, part in zip(self._bounds_by_name, np.split(elements, ends[:-1]), strict=True):
                values[name] = self._round_if_integer(name, part)
        return TunedVariables(values=checked_values(self._sequence, values), tuning_shots=0)

    def sequence_at(self, parameters: Floats) -> pulser.Sequence[Any]:
        """Return the user's sequence, built with the values that these parameters stand for."""
        return self.drive_at(parameters).build(self._sequence)

    def _round_if_integer(self, name: str, elements: Floats) -> Floats:
        """Return a variable's elements, as whole numbers if it is declared as an integer."""
        is_whole = self._sequence.declared_variables[name].dtype is int
        return elements.round() if is_whole else elements


def build_sequence(
    sequence: pulser.Sequence[Any], values: Mapping[str, Any]
) -> pulser.Sequence[Any]:
    """Return a sequence with a value for each of its variables, unless its device refuses that."""
    checked = checked_values(sequence, values)
    try:
        built: pulser.Sequence[Any] = sequence.build(**checked) if checked else sequence
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(f"Pulser refuses the sequence with {checked}: {error}") from error
    if not built.get_duration():
        raise InputError("The sequence has no pulses. add_drive adds one.")
    return built


def checked_values(sequence: pulser.Sequence[Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a value for each variable of a sequence, in its declared type and size.

    Pulser itself would ignore an unknown name, and cut the fraction off an integer's value.
    """
    checked = {}
    for name in values:
        _check_declared(sequence, name)
    for name, variable in sequence.declared_variables.items():
        if name not in values:
            raise InputError(f"The sequence's variable {name!r} has no value. Give it one.")
        numbers = _as_numbers(values[name], is_whole=variable.dtype is int)
        if numbers is None or numbers.ndim > 1 or numbers.size != variable.size:
            wanted = counted(variable.size, "whole number" if variable.dtype is int else "number")
            raise InputError(f"{name} is {values[name]!r:.60}, but must be {wanted}.")
        elements = tuple(map(variable.dtype, numbers.ravel()))
        checked[name] = elements[0] if variable.size == 1 else elements
    return checked


def _checked_bounds(sequence: pulser.Sequence[Any], name: str, given: object) -> Floats:
    """Return the least and the most of each element of a variable, as two rows."""
    _check_declared(sequence, name)
    variable = sequence.declared_variables[name]
    pair = _as_numbers(given, is_whole=variable.dtype is int)
    if pair is None or pair.shape not in [(2,), (2, variable.size)] or (pair[0] >= pair[1]).any():
        numbers = "whole numbers" if variable.dtype is int else "numbers"
        raise InputError(
            f"The bounds of {name} are {given!r:.60}, but must be two rising {numbers}, "
            "[least, most]. For an array, both may be lists."
        )
    return np.broadcast_to(pair.reshape(2, -1), (2, variable.size))


def _check_declared(sequence: pulser.Sequence[Any], name: str) -> None:
    """Refuse a name that is not one of the sequence's variables."""
    if not sequence.declared_variables:
        raise InputError(f"The sequence has no variables, so {name!r} does not apply.")
    one_of("A variable of the sequence", name, sequence.declared_variables)


def _as_numbers(given: Any, *, is_whole: bool) -> Floats | None:
    """Return finite numbers as an array, or None for anything else or an unwanted fraction."""
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    is_valid = np.isfinite(numbers).all() and not (is_whole and (numbers % 1).any())
    return numbers if is_valid else None
