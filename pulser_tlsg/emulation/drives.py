"""A sequence's Hamiltonian as arrays: the drives, their integrals, and the interactions."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.backend import EmulationConfig
from pulser.channels import DMM, Rydberg
from pulser.channels.base_channel import Channel
from pulser.devices import VirtualDevice
from pulser.register.base_register import BaseRegister
from pulser.sampler import SequenceSamples, sample
from pulser.sampler.samples import DMMSamples
from pulser.waveforms import CustomWaveform

from pulser_tlsg.encoding.devices import AnyDevice
from pulser_tlsg.errors import InputError

Floats: TypeAlias = NDArray[np.float64]

RYDBERG_BASIS = "ground-rydberg"
MICROSECONDS = 1e-3  # in a nanosecond

# In units of the least distance: wide enough for the diagonals of the King's lattice, and too
# narrow for second neighbours.
_NEIGHBOUR_DISTANCE_RATIO = 1.5
# The drive has a corner where its second difference, in rad/µs, exceeds those nearby by this
# factor, plus this much.
_CORNER_CURVATURE_RATIO, _MIN_CORNER_CURVATURE = 4, 1e-4
_BEAM_WIDTH = 256
# Past this many atoms, the beam search keeps fewer orders.
_FULL_BEAM_ATOMS = 256
_CALIBRATION_REMEDY = (
    "A calibration describes no other channels. To emulate the sequence without the offsets, use "
    "calibration.noise_model."
)


def check_sequence(sequence: pulser.Sequence[Any]) -> None:
    """Refuse anything but a Pulser sequence that is built and has a pulse."""
    if not isinstance(sequence, pulser.Sequence):
        raise InputError(
            f"This needs a pulser.Sequence, but got the type {type(sequence).__name__}. "
            "annealing_sequence(encoding) makes one."
        )
    if sequence.is_parametrized() or sequence.is_register_mappable():
        raise InputError("The sequence still has variables. Give it values with sequence.build().")
    if not sequence.declared_channels or not sequence.get_duration():
        raise InputError("The sequence is empty. Add a pulse to it, such as with add_drive.")


def sample_channels(sequence: pulser.Sequence[Any], *, modulation: bool = False) -> SequenceSamples:
    """Return the samples of a sequence, which must drive the ground-rydberg transition only."""
    check_sequence(sequence)
    duration = sequence.get_duration(include_fall_time=modulation)
    # Channels are extended to the whole duration only where needed, since Pulser then copies them.
    extends = modulation or any(
        sequence.get_duration(channel) < duration for channel in sequence.declared_channels
    )
    samples = sample(sequence, modulation, extended_duration=duration if extends else None)
    if others := sorted(samples.used_bases - {RYDBERG_BASIS}):
        raise InputError(
            f"The sequence drives the {others[0]} basis, but this handles {RYDBERG_BASIS} only. "
            'The "qutip" backend emulates every basis.'
        )
    return samples


class Drives(NamedTuple):
    """Each atom's drive in rad/µs, with a row for each nanosecond and a column for each atom."""

    rabi: NDArray[np.complex128]  # Ω·exp(iφ)
    detuning: Floats


def atom_drives(samples: SequenceSamples, register: BaseRegister) -> Drives:
    """Return each atom's complex Rabi frequency and detuning in every ns, summed over channels."""
    columns = {qubit: column for column, qubit in enumerate(register.qubit_ids)}
    shape = (len(columns), samples.max_duration)
    rabi, detuning = np.zeros(shape, dtype=np.complex128), np.zeros(shape)
    for addressing, bases in samples.to_nested_dict().items():
        drives = bases.get(RYDBERG_BASIS, {})
        # The key None stands for all atoms.
        by_qubit = {None: drives} if addressing == "Global" else drives
        for qubit, drive in by_qubit.items():
            if drive:
                atoms = slice(None) if qubit is None else columns[qubit]
                detuning[atoms] += drive["det"]
                if drive["amp"].any():
                    rabi[atoms] += drive["amp"] * np.exp(1j * drive["phase"])
    return Drives(rabi.T, detuning.T)


def final_detunings(sequence: pulser.Sequence[Any]) -> Floats:
    """Return each atom's detuning in rad/µs at the last moment at which Ω is not zero."""
    rabi, detuning = atom_drives(sample_channels(sequence), sequence.register)
    driven = np.flatnonzero(rabi.any(axis=1))
    if not len(driven):
        raise InputError("The sequence never drives its atoms: its amplitude is 0 throughout.")
    return np.array(detuning[driven[-1]])


class Waveforms(NamedTuple):
    """One global drive and one local detuning, with a sample for each nanosecond."""

    amplitude: Floats
    phase: Floats
    detuning: Floats
    local_detuning: Floats
    shares: Floats
    """Each atom's share of the local detuning. The largest is 1, as machines require."""

    @property
    def has_local_detuning(self) -> bool:
        """Whether any atom sees a local detuning."""
        return bool(self.local_detuning.any())

    def lagging(self, time_constant: float) -> Waveforms:
        """Return the waveforms with both detunings after a first-order low-pass filter.

        Its `time_constant` is in ns. The local detuning is kept at or below 0, as Pulser requires.
        """
        if not time_constant:
            return self
        return self._replace(
            detuning=_low_pass(self.detuning, time_constant),
            local_detuning=np.minimum(_low_pass(self.local_detuning, time_constant), 0),
        )

    def as_sequence(
        self,
        register: BaseRegister,
        like: AnyDevice,
        modulating_channels: Iterable[Channel] = (),
        site_detunings: Floats | None = None,
    ) -> pulser.Sequence[Any]:
        """Return a sequence that plays these waveforms on the register.

        Its device has the name, the Rydberg level and the noise of `like`, but none of its limits,
        which a drive with errors may exceed. Its channels are ideal, but for the bandwidth and the
        beam direction of any `modulating_channels`. `site_detunings` are constants in rad/µs, one
        for each atom, that are added to the detuning.
        """
        device = _device_without_limits(like, modulating_channels)
        atoms = type(register)(register.qubits)
        sequence = pulser.Sequence(atoms, device)
        sequence.declare_channel("global", "rydberg_global")
        # A detuning map can only lower a detuning, so the global one takes the highest constant.
        constants = np.zeros(1) if site_detunings is None else site_detunings
        highest, span = float(constants.max()), float(np.ptp(constants))
        # A pulse has one phase, so a new one starts wherever the phase changes.
        jumps = (np.flatnonzero(np.diff(self.phase)) + 1).tolist()
        for start, stop in pairwise([0, *jumps, len(self.phase)]):
            amplitude = _SampledWaveform(self.amplitude[start:stop])
            detuning = _SampledWaveform(self.detuning[start:stop] + highest)
            pulse = pulser.Pulse(amplitude, detuning, self.phase[start])
            sequence.add(pulse, "global", protocol="no-delay")
        # Each detuning map is its atoms' weights (shares) and its waveform. The second one lowers
        # each atom from the highest constant to its own.
        maps = [(self.shares, self.local_detuning)] if self.has_local_detuning else []
        if span:
            maps.append(((highest - constants) / span, np.full(len(self.phase), -span)))
        for name, (shares, samples) in zip(device.dmm_channels, maps, strict=False):
            weights = dict(zip(atoms.qubit_ids, shares.tolist(), strict=True))
            sequence.config_detuning_map(atoms.define_detuning_map(weights), name)
            sequence.add_dmm_detuning(_SampledWaveform(samples), name, protocol="no-delay")
        return sequence


def _low_pass(samples: Floats, time_constant: float) -> Floats:
    """Return samples of 1 ns after a first-order low-pass filter, settled at the first sample.

    The impulse response is cut off where it has become negligible, to shorten the convolution.
    """
    weights = np.exp(-np.arange(len(samples)) / time_constant)
    impulse_response = weights[weights > 1e-9] * (1 - np.exp(-1 / time_constant))
    response = np.convolve(samples - samples[0], impulse_response)[: len(samples)]
    return np.asarray(samples[0] + response)


def _device_without_limits(
    like: AnyDevice, modulating_channels: Iterable[Channel]
) -> VirtualDevice:
    """Return a device with one global laser and two detuning maps, none of which has any limit.

    One map is for a sequence's own local detuning, and one for constant errors of each atom. The
    device has the name, Rydberg level and noise of `like`. Its channels take their modulation
    bandwidths and the beam's direction from the `modulating_channels`, and are otherwise ideal.
    """
    laser, dmm = Rydberg.Global(None, None, max_duration=None), DMM(max_duration=None)
    for channel in modulating_channels:
        bandwidth = channel.mod_bandwidth
        if isinstance(channel, DMM):
            dmm = replace(dmm, mod_bandwidth=bandwidth)
        elif isinstance(channel, Rydberg) and channel.addressing == "Global":
            direction = channel.propagation_dir
            laser = replace(laser, mod_bandwidth=bandwidth, propagation_dir=direction)
    return VirtualDevice(
        name=like.name,
        dimensions=3,
        rydberg_level=like.rydberg_level,
        noise_model=like.noise_model,
        channel_objects=(laser,),
        dmm_objects=(dmm, dmm),
    )


class _SampledWaveform(CustomWaveform):
    """A custom waveform that is quick to add to a sequence."""

    # Pulser looks for variables in whatever it can iterate over, which takes 25 ms for a waveform.
    __iter__ = None


def split_channels(
    sequence: pulser.Sequence[Any], *, modulation: bool = False, remedy: str = _CALIBRATION_REMEDY
) -> Waveforms:
    """Return a sequence's global drive and its local detuning. Silent channels are ignored.

    Args:
        sequence: A built sequence.
        modulation: Whether to return the waveforms as the channels' bandwidths smooth them.
        remedy: What the error advises if the sequence plays on any further channel.
    """
    samples = sample_channels(sequence, modulation=modulation).channel_samples
    used = {
        name: channel
        for name, channel in samples.items()
        if channel.amp.as_array(detach=True).any() or channel.det.as_array(detach=True).any()
    }
    maps = [channel for channel in used.values() if isinstance(channel, DMMSamples)]
    lasers = [name for name, channel in used.items() if not isinstance(channel, DMMSamples)]
    addressing = [sequence.declared_channels[name].addressing for name in lasers]
    if addressing not in ([], ["Global"]) or len(maps) > 1:
        raise InputError(
            f"The sequence plays on the channels {list(used)}, but must have one global drive and "
            f"at most one local detuning. {remedy}"
        )
    silence = np.zeros(max(channel.duration for channel in samples.values()))
    amplitude = phase = detuning = local = silence
    if lasers:
        laser = used[lasers[0]]
        amplitude, phase, detuning = (
            series.as_array(detach=True) for series in (laser.amp, laser.phase, laser.det)
        )
    qubits = sequence.register.qubits
    shares = np.zeros(len(qubits))
    if maps and maps[0].detuning_map is not None:
        by_qubit = maps[0].detuning_map.get_qubit_weight_map(qubits)
        shares = np.array([by_qubit[qubit] for qubit in qubits], float)
        local = maps[0].det.as_array(detach=True) * shares.max()
    # Modulation can overshoot zero slightly, but Pulser needs Ω ≥ 0 and a local detuning ≤ 0.
    amplitude, local = np.maximum(amplitude, 0), np.minimum(local, 0)
    # Each atom's share of the local detuning is scaled so that the largest is 1.
    return Waveforms(amplitude, phase, detuning, local, shares / (shares.max() or 1))


def restrict_to_groups(
    sequence: pulser.Sequence[Any], groups: Iterable[Iterable[int]], *, modulation: bool = False
) -> Iterator[pulser.Sequence[Any]]:
    """Yield the same drive on each group of atoms alone. They keep their names and positions.

    Args:
        sequence: A built sequence with one global drive and at most one local detuning.
        groups: For each group, the indices of its atoms in the register.
        modulation: Whether to apply the device's modulation now. If not, a backend still can.
    """
    qubits = list(sequence.register.qubits.items())
    remedy = "Only such a sequence can be emulated on a part of its atoms."
    # Any other sequence is refused here, by an error that states the rule and then the remedy.
    all_waveforms = split_channels(sequence, modulation=modulation, remedy=remedy)
    modulating_channels = () if modulation else sequence.declared_channels.values()
    for indices in map(list, groups):
        # An atom's share is the fraction of the local detuning that it feels.
        waveforms = all_waveforms._replace(shares=all_waveforms.shares[indices])
        if not waveforms.shares.any():
            waveforms = waveforms._replace(local_detuning=np.zeros_like(waveforms.local_detuning))
        register = type(sequence.register)(dict(qubits[index] for index in indices))
        yield waveforms.as_sequence(register, sequence.device, modulating_channels)


class DriveIntegrals:
    """The integrals of each atom's drive between any two times. Each sample holds for 1 ns."""

    def __init__(self, drives: Drives) -> None:
        """Take the running sums over time of each atom's Rabi frequency and detuning."""
        self.drives = drives
        self.duration, self.atom_count = drives.detuning.shape
        # One column stands for all when the atoms share a laser.
        is_shared = (drives.rabi == drives.rabi[:, :1]).all()
        self._rabi = drives.rabi[:, :1] if is_shared else drives.rabi
        self._cumulative_rabi = self._rabi.cumsum(axis=0)
        self._cumulative_detuning = drives.detuning.cumsum(axis=0)

    @cached_property
    def corners(self) -> Floats:
        """The times in ns at which the drive jumps or kinks. A time step must not cross one.

        They are the samples whose second difference is much larger than those nearby.
        """
        signals = self._rabi, self.drives.detuning
        second_differences = (np.abs(np.diff(signal, 2, axis=0)).max(axis=1) for signal in signals)
        curvature = np.pad(sum(second_differences), 3)
        # With that padding, these are the curvatures at each sample and 2 ns before and after it.
        before, here, after = curvature[:-4], curvature[2:-2], curvature[4:]
        is_sharp = (
            here > _CORNER_CURVATURE_RATIO * np.maximum(before, after) + _MIN_CORNER_CURVATURE
        )
        # A jump makes two sharp samples in a row, of which the last is taken.
        return np.flatnonzero(is_sharp[:-1] & ~is_sharp[1:]).astype(float)

    def areas(self, times: Floats) -> NDArray[np.complex128]:
        """Return ∫Ω·exp(iφ) dt between each time and the next, in rad. The times are in ns."""
        return _integrals(self._rabi, self._cumulative_rabi, times)

    def detuning_phases(self, times: Floats) -> Floats:
        """Return ∫Δ dt between each time and the next, in rad. The times are in ns."""
        return _integrals(self.drives.detuning, self._cumulative_detuning, times)


def _integrals(samples: NDArray[Any], cumulative_sums: NDArray[Any], times: Floats) -> NDArray[Any]:
    """Return the integral of the samples in rad/µs between each time in ns and the next.

    Each row of samples holds for 1 ns, and `cumulative_sums` are their running sums.
    """
    index = np.minimum(times.astype(np.int64), len(samples) - 1)
    # Take the sum through a time's own sample, less the part of that sample still to come.
    totals = cumulative_sums[index] - (index + 1 - times)[:, None] * samples[index]
    return np.asarray(np.diff(totals, axis=0) * MICROSECONDS)


def step_edges(marks: Floats, step: float | Floats, refinement: float) -> Floats:
    """Return the times in ns at which the time steps begin and end.

    Args:
        marks: The sorted times that must be among them, from the start to the end.
        step: The longest step, for all intervals between the marks or for each.
        refinement: The factor by which the number of steps in every interval is multiplied.
    """
    # The 1e-9 keeps a rounding error from adding a step.
    counts = np.ceil(np.ceil(np.diff(marks) / step) * refinement - 1e-9)
    ends = np.concatenate([[0], counts.cumsum()])
    return np.interp(np.arange(ends[-1] + 1), ends, marks)


def atom_positions(register: BaseRegister) -> Floats:
    """Return the atoms' coordinates in µm."""
    return np.array(
        [position.as_array(detach=True) for position in register.qubits.values()], float
    )


def distances(positions: Floats) -> Floats:
    """Return the matrix of distances between the atoms, with infinity on its diagonal."""
    matrix: Floats = np.linalg.norm(positions[:, None] - positions, axis=-1)
    np.fill_diagonal(matrix, np.inf)
    return matrix


def interactions(
    sequence: pulser.Sequence[Any], config: EmulationConfig[Any] | None = None
) -> Floats:
    """Return the matrix of C6/r⁶ in rad/µs, or the config's own interaction matrix."""
    separations = distances(atom_positions(sequence.register))  # infinite on the diagonal
    if config is None or config.interaction_matrix is None:
        return np.asarray(sequence.device.interaction_coeff / separations**6)
    # Pulser keeps a stack of matrices, of which the last is the C6 term.
    matrix = np.array(config.interaction_matrix.as_array(detach=True)[-1], dtype=float)
    if matrix.shape != separations.shape:
        raise InputError(
            f"The interaction matrix is for {len(matrix)} atoms, but there are {len(separations)}."
        )
    np.fill_diagonal(matrix, 0)
    return matrix


def near_pairs(positions: Floats) -> list[tuple[int, int]]:
    """Return the pairs i < j that are almost as close as the closest, as a lattice's bonds are."""
    separations = distances(positions)
    shortest = separations.min()  # The diagonal is infinite, so this is between two atoms.
    is_near = separations <= _NEIGHBOUR_DISTANCE_RATIO * shortest
    return [(i, j) for i, j in np.argwhere(np.triu(is_near, k=1)).tolist()]


def entangling_strengths(couplings: Floats, blockade: float) -> Floats:
    """Return each pair's coupling on a scale from 0 to 1, as a measure of how much it entangles.

    A coupling above `blockade`, in rad/µs, already blockades fully, and so counts as 1. If there is
    none so strong, the strongest counts as 1.
    """
    return np.minimum(np.abs(couplings) / (min(blockade, np.abs(couplings).max()) or 1), 1)


def low_cutwidth_order(strengths: Floats) -> NDArray[np.int64]:
    """Return an order of the atoms in which few entangling pairs cross any cut, by a beam search.

    A matrix product state needs such an order, since each pair across a cut entangles its two
    sides. Each pair has a strength from 0 to 1, and a cut's width is the sum of those that cross
    it. The search extends partial orders by one atom at a time. It minimises the sum of the cubed
    widths, so that the widest cuts, which cost the most, dominate.

    >>> places = np.array([2.0, 0.0, 3.0, 1.0])
    >>> apart = np.abs(places[:, None] - places) + np.diag([np.inf] * 4)
    >>> places[low_cutwidth_order(apart**-6)].tolist()
    [0.0, 1.0, 2.0, 3.0]
    """
    # The beam narrows on a large register, since the work grows with the cube of its atoms. A
    # floor keeps a few alternatives in it.
    beam_width = max(8, int(_BEAM_WIDTH * min(1, _FULL_BEAM_ATOMS / max(1, len(strengths))) ** 2))
    # A set of atoms is hashed as the sum of their random keys.
    hash_keys = np.random.default_rng(0).integers(1 << 50, size=len(strengths))
    # Each partial order has a row in these: its atoms, their mask, its last cut's width, its cost.
    orders = np.empty((1, 0), np.int64)
    placed, widths, costs = np.zeros((1, len(strengths)), bool), np.zeros(1), np.zeros(1)
    for _ in strengths:
        parents, atoms = np.nonzero(~placed)
        # The new atom's pairs with placed atoms leave the cut, and its other pairs join it.
        width_changes = strengths.sum(axis=0) - 2 * (placed @ strengths)
        widths = widths[parents] + width_changes[parents, atoms]
        costs = (costs[parents] + widths**3).round(6)  # Rounding errors must not break ties.
        ranked = np.argsort(costs, kind="stable")
        # Of the partial orders that hold the same set of atoms, only the cheapest is kept.
        set_hashes = (placed @ hash_keys)[parents] + hash_keys[atoms]
        _, distinct = np.unique(set_hashes[ranked], return_index=True)
        best = ranked[np.sort(distinct)[:beam_width]]
        orders = np.column_stack([orders[parents[best]], atoms[best]])
        placed, widths, costs = placed[parents[best]], widths[best], costs[best]
        placed[np.arange(len(best)), atoms[best]] = True
    return np.asarray(orders[0])


def in_mps_order(sequence: pulser.Sequence[Any]) -> pulser.Sequence[Any]:
    """Return the same sequence with its atoms in an order that suits a matrix product state."""
    register = sequence.register
    qubits = list(register.qubits.items())
    # With no blockade to cap them, the couplings are relative to the strongest. The root makes the
    # weak ones count more.
    strengths = entangling_strengths(interactions(sequence), blockade=np.inf)
    order = low_cutwidth_order(np.sqrt(strengths))
    with warnings.catch_warnings():
        # No atom moves, so the map still finds them all.
        warnings.filterwarnings("ignore", "Switching the register")
        return sequence.with_new_register(type(register)(dict(qubits[atom] for atom in order)))
