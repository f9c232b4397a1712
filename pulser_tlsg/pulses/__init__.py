"""`Schedule`, the shape of an anneal, and the Pulser sequence that plays it on an encoding."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.channels import DMM
from pulser.register.weight_maps import DetuningMap
from pulser.waveforms import CompositeWaveform, RampWaveform, Waveform

from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import AnyDevice, Limits
from pulser_tlsg.encoding.logical_layout import has_long_chains
from pulser_tlsg.errors import InputError, checks_keywords, positive_number, warn, whole_number
from pulser_tlsg.pulses.drive import (
    add_drive,
    check_encoding,
    empty_sequence,
    play,
    refusals_of,
    sequence_with_map,
    warn_unless_ends_at,
)
from pulser_tlsg.storage import CheckedByInit

__all__ = ["Schedule", "add_drive", "annealing_sequence", "empty_sequence"]

DEFAULT_DURATION = 6000
_BRIEF_DURATION = 2600
"""For couplings on short chains on Aquila, whose dephasing outweighs what more time gains."""
MAX_DURATION = 10_000_000
"""The limit in ns even on a virtual device, because Pulser keeps a sample for each ns."""

_TUNING_SUFFIX = re.compile(r"_tuned_for_([0-9]{1,18})_shots$")

_DEFAULT_CORNERS = {
    "times": (0.0, 0.06, 0.18, 0.27, 0.53, 0.68, 0.87, 1.0),
    "amplitude": (0.0, 0.6, 0.8, 1.0, 1.0, 0.75, 0.2, 0.0),
    "detuning": (-0.95, -0.65, -0.05, 0.25, 0.83, 0.95, 1.0, 1.0),
    "local_detuning": (0.0, 0.0, -0.25, -0.55, -0.95, -1.0, -1.0, -1.0),
}
# A free layout's chains freeze in mid-sweep, so the drive stays at its peak and the sweep is
# slowest there. benchmarks/free_schedule_fit.py fits these corners.
_OFF_LATTICE_CORNERS: dict[str, Any] = {
    "times": (0.0, 0.06, 0.13, 0.22, 0.42, 0.62, 0.79, 0.88, 0.94, 1.0),
    "amplitude": (0.0, 0.9, 0.8, 1.0, 1.0, 1.0, 1.0, 0.68, 0.29, 0.0),
    "detuning": (-0.92, -0.37, 0.04, 0.27, 0.45, 0.62, 0.9, 1.0, 1.0, 1.0),
    "local_detuning": (0.0, -0.24, -0.29, -0.35, -0.46, -0.65, -0.92, -0.98, -0.87, -1.0),
}
# With few atoms and a strong drive, chains can still flip late. There the drive falls sooner and
# more slowly, so that they leave a state that only its shift of the levels favours.
_SMALL_OFF_LATTICE_CORNERS = _OFF_LATTICE_CORNERS | {
    "amplitude": (0.0, 1.0, 0.9, 0.94, 1.0, 1.0, 0.9, 0.64, 0.29, 0.0),
    "detuning": (-0.75, -0.42, -0.11, 0.1, 0.39, 0.68, 0.9, 1.0, 1.0, 1.0),
    "local_detuning": (0.0, -0.2, -0.38, -0.45, -0.58, -0.76, -0.97, -1.0, -0.9, -1.0),
}
_FEW_ATOMS = 15
_STRONG_AMPLITUDE = 8.0
"""In rad/µs."""
# With couplings, each atom sees a share of its final detuning, less an offset in units of Ω. The
# detunings are final while the drive is still near its peak, so that chains freeze as it falls,
# under the model's own fields. Earlier, the offset would favour states with fewer excited atoms.
_COUPLED_TIMES = (0.0, 0.05, 0.12, 0.22, 0.36, 0.52, 0.68, 0.8, 0.91, 1.0)
_LONG_CHAIN_CORNERS = {
    "amplitude": (0.0, 0.8, 1.0, 1.0, 1.0, 0.92, 0.73, 0.5, 0.2, 0.0),
    "detuning_shares": (0.0, 0.0, 0.2, 0.47, 0.73, 1.0, 1.0, 1.0, 1.0, 1.0),
    "offsets_per_amplitude": (3.8, 1.7, 0.65, 0.38, 0.11, 0.03, 0.0, 0.0, 0.0, 0.0),
}
# Short chains freeze under a weaker drive, so it falls sooner. That also leaves less to dephasing.
_SHORT_CHAIN_CORNERS = {
    "amplitude": (0.0, 0.85, 1.0, 1.0, 1.0, 0.85, 0.55, 0.28, 0.12, 0.0),
    "detuning_shares": (0.0, 0.0, 0.2, 0.45, 0.7, 0.92, 1.0, 1.0, 1.0, 1.0),
    "offsets_per_amplitude": (3.6, 2.0, 0.9, 0.45, 0.15, 0.04, 0.0, 0.0, 0.0, 0.0),
}


@dataclass(frozen=True, init=False)
class Schedule(CheckedByInit):
    """A piecewise-linear anneal, given by its corners. ``Schedule()`` is the lattice's default.

    Attributes:
        times: Fractions of the duration, rising from 0 to 1.
        amplitude: Fractions of the encoding's Ω, from 0 to 1, and 0 at both ends.
        detuning: Fractions of the encoding's final Δ. It should end at 1.
        local_detuning: Fractions of the same Δ, never positive. It should end at −1, and stays
            there throughout if new ``times`` are given without it.
        tuning_shots: How many shots `tune_schedule` spent on it. Its results state them too.

    >>> Schedule(times=[0, 0.1, 0.9, 1], amplitude=[0, 1, 1, 0], detuning=[-1, -1, 1, 1]).times
    (0.0, 0.1, 0.9, 1.0)
    """

    times: tuple[float, ...]
    amplitude: tuple[float, ...]
    detuning: tuple[float, ...]
    local_detuning: tuple[float, ...]
    tuning_shots: int = field(compare=False)

    def __init__(
        self,
        *,
        times: Iterable[float] | None = None,
        amplitude: Iterable[float] | None = None,
        detuning: Iterable[float] | None = None,
        local_detuning: Iterable[float] | None = None,
        tuning_shots: int = 0,
    ) -> None:
        """Check and store the values at the corners of the piecewise-linear waveforms.

        A series that is left out takes its default. With new ``times`` the defaults no longer fit,
        so only the local detuning may be left out: it then stays at −1, its full strength.
        """
        given = {
            "times": times,
            "amplitude": amplitude,
            "detuning": detuning,
            "local_detuning": local_detuning,
        }
        series = {
            name: _finite_numbers(name, values)
            for name, values in given.items()
            if values is not None
        }
        if "times" in series:
            if not {"amplitude", "detuning"} <= set(series):
                raise InputError("A schedule with its own times needs amplitude and detuning too.")
            series.setdefault("local_detuning", (-1.0,) * len(series["times"]))
        for name, values in (_DEFAULT_CORNERS | series).items():
            object.__setattr__(self, name, values)
        object.__setattr__(self, "tuning_shots", whole_number("tuning_shots", tuning_shots))
        self._check()

    @classmethod
    def default_for(cls, encoding: Encoding) -> Schedule:
        """Return the schedule that `annealing_sequence` plays on an encoding by default.

        It is ``Schedule()``, except where distances carry couplings, and for a layout off the
        lattice that has no anchors (extra excited atoms) on a device with local detuning. Those
        have schedules of their own.
        """
        check_encoding(encoding)
        if encoding.embedding.has_couplings:
            return _schedule_for_couplings(encoding)
        is_free = encoding.embedding.placement == "free" and not encoding.anchors
        if not (is_free and Limits.of(encoding.device).dmm):
            return cls()
        # With few atoms and a strong drive, the chain of atoms that stands for a vertex can still
        # flip late in the sweep. Such a layout gets a schedule whose drive falls sooner.
        flips_late = (
            len(encoding.embedding) <= _FEW_ATOMS and encoding.amplitude > _STRONG_AMPLITUDE
        )
        return cls(**(_SMALL_OFF_LATTICE_CORNERS if flips_late else _OFF_LATTICE_CORNERS))

    def _check(self) -> None:
        """Refuse corners that do not form an anneal."""
        times = self.times
        if len(times) < 3 or (times[0], times[-1]) != (0, 1):
            raise InputError(f"times is {times}, but must be 3 or more fractions from 0 to 1.")
        if any(later <= earlier for earlier, later in pairwise(times)):
            raise InputError(f"times is {times}, but each must be later than the one before.")
        for name in ("amplitude", "detuning", "local_detuning"):
            if (count := len(getattr(self, name))) != len(times):
                raise InputError(f"{name} has {count} values, but there are {len(times)} times.")
        if min(self.amplitude) < 0 or not 0 < max(self.amplitude) <= 1:
            raise InputError(
                f"amplitude is {self.amplitude}, but must be fractions of the encoding's "
                "amplitude, from 0 to 1 and not all 0."
            )
        if self.amplitude[0] or self.amplitude[-1]:
            raise InputError(f"amplitude is {self.amplitude}, but must start and end at 0.")
        if max(self.local_detuning) > 0:
            raise InputError(f"local_detuning is {self.local_detuning}, but cannot be positive.")


def _schedule_for_couplings(encoding: Encoding) -> Schedule:
    """Return the default schedule of a layout with couplings, which depends on its chains.

    At each corner of the piecewise-linear waveforms, an atom sees a share of its own final
    detuning, less an offset that all share. The offset stays a little within the device's range of
    detunings.
    """
    corners = _LONG_CHAIN_CORNERS if has_long_chains(encoding.embedding) else _SHORT_CHAIN_CORNERS
    # An atom sees the global detuning less its fraction of the local one. With the local waveform
    # at −share, that is the share times its own final detuning, less the offset.
    shares = np.array(corners["detuning_shares"])
    offsets = np.array(corners["offsets_per_amplitude"]) * encoding.amplitude
    max_offset = 0.95 * Limits.of(encoding.device).max_detuning
    return Schedule(
        times=_COUPLED_TIMES,
        amplitude=corners["amplitude"],
        detuning=(shares - offsets.clip(max=max_offset) / encoding.detuning).round(3),
        # The local detuning is a negative fraction. Subtracting from 0.0 avoids a -0.0.
        local_detuning=0.0 - shares,
    )


def with_tuning_shots(sequence: pulser.Sequence[Any], shots: int) -> pulser.Sequence[Any]:
    """Return a built sequence with the cost of its tuning in the name of its first channel.

    Pulser has no field for it. A channel's name is the one text that survives serialization and a
    change of register or device, and that means nothing to a machine.
    """
    if not shots:
        return sequence
    old = next(
        name for name, each in sequence.declared_channels.items() if not isinstance(each, DMM)
    )
    new = f"{_TUNING_SUFFIX.sub('', old)}_tuned_for_{shots}_shots"
    marked = pulser.Sequence(sequence.register, sequence.device)
    # Pulser records each call that built the sequence, after its constructor. They are replayed.
    for call in sequence._calls[1:]:
        method = getattr(marked, call.name)
        bound = inspect.signature(method).bind(*call.args, **call.kwargs)
        for key, value in bound.arguments.items():
            if key in ("name", "channel") and value == old:
                bound.arguments[key] = new
            elif key == "channels":
                bound.arguments[key] = tuple(new if name == old else name for name in value)
        method(*bound.args, **bound.kwargs)
    return marked


def tuning_shots_of(sequence: pulser.Sequence[Any]) -> int:
    """Return the shots that went into tuning a sequence, or 0 if it was not tuned.

    Pulser has no field for that number, so it is kept as a suffix of a channel's name.
    """
    marks = map(_TUNING_SUFFIX.search, sequence.declared_channels)
    return max((int(mark[1]) for mark in marks if mark), default=0)


def _finite_numbers(name: str, values: Iterable[float]) -> tuple[float, ...]:
    """Return the values of the argument ``name`` as finite floats, or refuse them."""
    try:
        numbers = tuple(map(float, values))
    except (TypeError, ValueError, OverflowError):
        numbers = (math.nan,)
    if isinstance(values, str) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{name} is {values!r:.80}, but must be a list of finite numbers.")
    return numbers


@checks_keywords
def annealing_sequence(
    encoding: Encoding, *, duration: int | None = None, schedule: Schedule | None = None
) -> pulser.Sequence[Any]:
    """Return a plain Pulser sequence that anneals the encoding, and that its device accepts.

    Args:
        encoding: From `encode`.
        duration: In ns. By default 6000, or the most that the device allows if that is less. It
            is 2600 for a small model with couplings on Aquila, and an encoding that `forecast`
            recommended has a default of its own.
        schedule: The shape of the drive; ``Schedule.default_for(encoding)`` by default.
    """
    check_encoding(encoding)
    schedule = Schedule.default_for(encoding) if schedule is None else _checked_schedule(schedule)
    if duration is None and encoding.selection:
        # `forecast` selected this encoding by emulation, and recorded the duration that did best.
        duration = encoding.selection.duration
    limits, embedding = Limits.of(encoding.device), encoding.embedding
    # Aquila's atoms dephase quickly, and short chains that carry couplings need little time.
    is_brief = limits.on_braket and embedding.has_couplings and not has_long_chains(embedding)
    default = _BRIEF_DURATION if is_brief else DEFAULT_DURATION
    final, detuning_map = encoding.detuning, encoding.detuning_map
    allowed = _allowed_duration(duration, limits, has_map=detuning_map is not None, default=default)
    corners = _corner_times(schedule, allowed, limits)
    if duration is not None and not math.isclose(corners[-1], duration):
        warn(
            f"The duration of {duration:g} ns is lengthened to {corners[-1]} ns, to fit the clock."
        )
    amplitude = np.multiply(schedule.amplitude, encoding.amplitude)
    detuning, local = np.multiply(schedule.detuning, final), None
    # The atoms stop following the detuning where the amplitude ends.
    end = np.flatnonzero(amplitude)[-1] + 1
    warn_unless_ends_at(encoding, "detuning", detuning[end], final)

    if detuning_map is not None:
        shape = np.array(schedule.local_detuning)
        warn_unless_ends_at(encoding, "local detuning", shape[end] * final, -final)
        below_global = final - np.array(encoding.atom_detunings)
        # A device may refuse a local detuning that is too weak. All are then deepened by an offset.
        if offset := _local_offset(below_global, _piecewise_linear(corners, shape), limits):
            # The shape is negative, so the global detuning rises by as much as each local one
            # deepens, and every atom sees the same total as before.
            detuning_map = DetuningMap(
                encoding.positions, (below_global + offset) / (final + offset)
            )
            detuning = detuning - offset * shape
        local = _piecewise_linear(corners, shape * (final + offset))

    sequence = sequence_with_map(encoding, detuning_map)
    with refusals_of(encoding):
        pulse = pulser.Pulse(
            _piecewise_linear(corners, amplitude), _piecewise_linear(corners, detuning), 0
        )
        play(sequence, encoding, pulse, local)
    # The sequence records how many shots went into tuning its schedule, so results can state them.
    return with_tuning_shots(sequence, schedule.tuning_shots)


def check_pulse(device: AnyDevice, *, duration: int | None, schedule: Schedule | None) -> None:
    """Refuse a duration or a schedule that the device cannot play, whatever the encoding.

    The check leaves the detuning map out, since its ramps would only leave less time.
    """
    limits = Limits.of(device)
    _corner_times(
        _checked_schedule(schedule), _allowed_duration(duration, limits, has_map=False), limits
    )


def _checked_schedule(given: Schedule | None) -> Schedule:
    """Return the given schedule, or for None the default one, which suits atoms on a lattice."""
    if not isinstance(given, Schedule | None):
        raise InputError(f"schedule is of type {type(given).__name__}, but must be a Schedule.")
    return given or Schedule()


def _allowed_duration(
    asked: int | None, limits: Limits, *, has_map: bool, default: int = DEFAULT_DURATION
) -> int:
    """Return the asked or default duration in ns, rounded to the device's clock.

    With a detuning map, time is reserved for the local detuning to rise and to fall.
    """
    channels = [limits.channel, *([limits.dmm] if limits.dmm and has_map else [])]
    clock = math.lcm(*(channel.clock_period for channel in channels))
    reserve = 2 * limits.local_ramp if has_map else 0
    longest = int(min(limits.max_duration - reserve, MAX_DURATION)) // clock * clock
    if asked is None:
        return min(default // clock * clock, longest)
    shortest = max(limits.shortest_piece, *(channel.min_duration for channel in channels))
    if not shortest <= positive_number("duration", asked, "ns") <= longest:
        ramps = f", as {reserve} ns go to ramping the local detuning" if reserve else ""
        raise InputError(
            f"duration is {asked:g} ns, but {limits.device.name} allows {shortest} to {longest} "
            f"ns{ramps}."
        )
    # The inner rounding keeps floating-point noise from adding a period of the clock.
    return math.ceil(round(asked / clock, 6)) * clock


def _corner_times(schedule: Schedule, duration: int, limits: Limits) -> list[int]:
    """Return the schedule's times in ns, and refuse pieces too short for the device."""
    corners = [round(time * duration) for time in schedule.times]
    # A ramp needs a sample for each of its ends, and the last corner is the last sample.
    least = max(limits.shortest_piece, 2)
    if (piece := min(b - a for a, b in pairwise([*corners[:-1], duration - 1]))) < least:
        # A piece can lose 1 ns to the rounding of its corners, and 1 ns if it is the last.
        enough = math.ceil((least + 2) / min(b - a for a, b in pairwise(schedule.times)))
        raise InputError(
            f"At a duration of {duration} ns, the schedule's shortest piece lasts {max(piece, 0)} "
            f"ns, but {limits.device.name} needs {least} ns. Use a duration of {enough} ns or "
            "more, or longer pieces. Durations are in ns."
        )
    return corners


def _piecewise_linear(corners: Sequence[int], values: NDArray[np.float64]) -> Waveform:
    """Return the piecewise-linear waveform that has these values at the corners' times.

    The last corner falls on the last sample.
    """
    times = [*corners[:-1], corners[-1] - 1]
    # Pulser's ramps sample both of their ends, so each stops one sample short of the next corner.
    stops = np.interp(np.array(corners[1:]) - 1, times, values)
    pieces = zip(pairwise(corners), values.tolist(), stops.tolist(), strict=False)
    return CompositeWaveform(*(RampWaveform(b - a, start, stop) for (a, b), start, stop in pieces))


def _local_offset(depths: NDArray[np.float64], shape: Waveform, limits: Limits) -> float:
    """Return what to add to every atom's local detuning for the weakest to be accepted.

    ``depths`` is how far each atom's final detuning lies below the global one, and ``shape`` is the
    local waveform as a share of its final size. The device sets a minimum on the mean over time of
    any local detuning but zero. The result is 0 if that is met, and otherwise clears it by 0.1%.
    """
    mean = float(np.abs(shape.samples.as_array(detach=True)).mean())
    if not mean:
        raise InputError("The schedule has no local detuning, but the encoding's weights need it.")
    needed = 1.001 * limits.weakest_local_detuning / mean
    if depths[depths > 0].min() >= needed:
        return 0.0
    # An offset also gives a local detuning to atoms that had none, so these must reach it too.
    return needed - float(depths.min())
