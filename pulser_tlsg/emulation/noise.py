"""Noise as the emulators need it: its models, its random draws, and calibrated drives.

The emulators and the fit of a calibration both draw a shot's errors from here, so they mean the
same by a number.
"""

from __future__ import annotations

import copy
import random
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from pulser._hamiltonian_data import HamiltonianData
from pulser.backend import EmulationConfig
from pulser.channels import DMM
from pulser.sampler import SequenceSamples
from pulser.sampler.samples import DMMSamples
from scipy.special import ndtri, pdtr

from pulser_tlsg.emulation.calibration import Calibration, nonzero_parameters, without_local_errors
from pulser_tlsg.emulation.drives import (
    MICROSECONDS,
    RYDBERG_BASIS,
    DriveIntegrals,
    Drives,
    Floats,
    Waveforms,
    atom_positions,
    distances,
    split_channels,
)
from pulser_tlsg.encoding.devices import AnyDevice
from pulser_tlsg.encoding.machines import AQUILA, FRESNEL
from pulser_tlsg.errors import InputError, warn

NoiseChoice: TypeAlias = pulser.NoiseModel | Calibration | str | None

NOISE_NAMES = ("device", "listed")
"""The words that ``noise`` takes: the device's best model, and what its specification lists."""

BUILT_IN = {
    FRESNEL.name: Calibration(
        p_false_pos=0.0175,
        p_false_neg=0.071,
        dephasing_rate=0.016,
        detuning_offset=0.97,
        detuning_sigma=0.89,
        site_detuning_sigma=0.03,
        amp_offset=0.095,
        amp_sigma=0.126,
        position_sigma=0.037,
        thermal_sigma=0.041,
        source="built in for FRESNEL: fitted to the public runs of arXiv:2511.22967 "
        "(November 2025)",
    ),
    AQUILA.name: Calibration(
        p_false_pos=0.0094,
        p_false_neg=0.043,
        dephasing_rate=0.122,
        detuning_offset=0.04,
        detuning_sigma=0.28,
        site_detuning_sigma=0.09,
        detuning_lag=50,  # Chosen by the quenches of QuEra's chain.
        amp_offset=0.005,
        amp_sigma=0.017,
        position_sigma=0.069,
        thermal_sigma=0.06,  # The fit only says 0 to 0.12, so this is the middle.
        # Braket lists these three. Its 0.036/µs is for an atom at the deepest local detuning, of
        # which an anneal's atoms get about a fifth.
        dmm_sigma=0.02,
        dmm_weight_sigma=0.1,
        dmm_dephasing_rate=0.008,
        source="built in for Aquila: fitted to the public runs of arXiv:2511.22967 (November 2025) "
        "and of QuEra's bloqade-analog-examples, with the listed errors of local detuning "
        "(March 2025)",
    ),
}
"""The noise of each machine that has public runs, from ``benchmarks/calibration.py built-in``."""

# These act on the state at random times, while the others draw a Hamiltonian for each shot.
_DISSIPATIVE_NOISE_TYPES = frozenset({"dephasing", "relaxation", "depolarizing", "eff_noise"})

_globals_lock = threading.RLock()
_patch_lock = threading.RLock()
_UNPATCHED_PULSER_SAMPLER = HamiltonianData._sample_with_trajectory

AXIAL_SPREAD_RATIO = 5.0
"""How many times further an atom strays along its tweezer's beam than across it.

It is √2·π·w/λ, as in Pulser, for a waist w of 1 µm and a wavelength λ of 0.85 µm, rounded.
"""


class Errors(NamedTuple):
    """How far one shot is from what was asked for."""

    amplitude: Floats
    """The relative error of Ω, as one number."""
    local_detuning: Floats
    """The relative error of the local detuning, as one number."""
    detunings: Floats
    """What is added to each atom's detuning, in rad/µs."""
    shares: Floats
    """What is added to each atom's share of the local detuning, unless that share is 0."""
    displacements: Floats
    """A row for each atom, with its displacement along x, y and z in µm."""

    @classmethod
    def fixed(cls, atoms: int, detuning_offset: float = 0, amp_offset: float = 0) -> Errors:
        """Return the errors of a shot with no randomness, but only constant offsets of Δ and Ω.

        The errors of Ω and of the local detuning are relative, and common to all atoms. Each atom
        has its own error of detuning, of its share in the detuning map, and of x, y and z.
        """
        return cls(
            amplitude=np.full(1, amp_offset, float),
            local_detuning=np.zeros(1),
            detunings=np.full(atoms, detuning_offset, float),
            shares=np.zeros(atoms),
            displacements=np.zeros((atoms, 3)),
        )

    def plus(self, source: ErrorSource, amounts: Floats | float) -> Errors:
        """Return these errors with the contribution of one source of noise added.

        The source names the field that it adds to, and scales the drawn `amounts` for each atom or
        axis. The amounts are in that field's unit, such as µm for displacements.
        """
        total = getattr(self, source.field) + source.scales * amounts
        return self._replace(**{source.field: total})


class ErrorSource(NamedTuple):
    """One cause of random errors."""

    field: str
    """The field of `Errors` to which it adds."""
    scales: Floats
    """A factor for each of its independent Gaussian numbers. A single one acts on all atoms."""


def error_sources(atoms: int) -> dict[str, ErrorSource]:
    """Return each source of Gaussian errors, by the name of its spread in a `Calibration`.

    A source names the field of a shot's `Errors` that it adds to, and has a scale for each
    independent random number: one for all atoms, one for each atom, or one for each atom and axis.
    An atom strays further along its tweezer's beam than across it, and "shares" are the weights of
    the detuning map.
    """
    thermal_spreads = np.tile([1.0, 1.0, AXIAL_SPREAD_RATIO], (atoms, 1))
    return {
        "detuning_sigma": ErrorSource("detunings", np.ones(1)),
        "site_detuning_sigma": ErrorSource("detunings", np.ones(atoms)),
        "amp_sigma": ErrorSource("amplitude", np.ones(1)),
        "position_sigma": ErrorSource("displacements", np.tile([1.0, 1.0, 0.0], (atoms, 1))),
        "thermal_sigma": ErrorSource("displacements", thermal_spreads),
        "dmm_sigma": ErrorSource("local_detuning", np.ones(1)),
        "dmm_weight_sigma": ErrorSource("shares", np.ones(atoms)),
    }


def draw_errors(
    parameters: Mapping[str, float], atoms: int, count: int, generator: np.random.Generator
) -> list[Errors]:
    """Draw the errors of ``count`` shots: a calibration's offsets plus its Gaussian noise.

    The normal numbers come from a Latin hypercube. So each shot has the right distribution, but a
    mean over the shots scatters less than one over independent draws.
    """
    offsets = Errors.fixed(atoms, parameters["detuning_offset"], parameters["amp_offset"])
    draws = [offsets] * count
    for name, source in error_sources(atoms).items():
        if sigma := parameters.get(name):
            amounts = sigma * ndtri(latin_hypercube(count, source.scales.size, generator))
            draws = [
                errors.plus(source, row.reshape(source.scales.shape))
                for errors, row in zip(draws, amounts, strict=True)
            ]
    return draws


def draw_event_counts(mean: float, count: int, generator: np.random.Generator) -> list[int]:
    """Draw ``count`` stratified numbers of events from a Poisson distribution."""
    # Invert the cumulative distribution, tabulated to ten standard deviations past the mean.
    cumulative = pdtr(np.arange(mean + 10 * mean**0.5 + 10), mean)
    return list(cumulative.searchsorted(latin_hypercube(count, 1, generator).ravel()).tolist())


def latin_hypercube(count: int, columns: int, generator: np.random.Generator) -> Floats:
    """Draw a Latin hypercube, whose columns have one point in each ``count``-th of (0, 1)."""
    # scipy.stats has one too, but importing it would take longer than a small emulation.
    parts = generator.permuted(np.tile(np.arange(count), (columns, 1)), axis=1).T
    # The points stay clear of 0 and 1, where an inverse distribution function may be infinite.
    return np.asarray((parts + generator.uniform(1e-9, 1 - 1e-9, parts.shape)) / count)


def displaced(positions: Floats, displacements: Floats) -> Floats:
    """Return positions in a plane or in space as points in space, moved by the displacements."""
    moved = displacements.copy()
    moved[:, : positions.shape[1]] += positions
    return moved


def check_noise_choice(noise: object) -> None:
    """Refuse a value that the option ``noise`` cannot take."""
    is_name = isinstance(noise, str) and noise in NOISE_NAMES
    if not (is_name or isinstance(noise, pulser.NoiseModel | Calibration | None)):
        raise InputError(
            f'noise is {noise!r}, but must be a pulser.NoiseModel, a Calibration, "device", '
            '"listed" or None.'
        )


def known_noise(device: AnyDevice, name: str = "device") -> pulser.NoiseModel | Calibration | None:
    """Return a device's noise for the `name` "device" or "listed", or None if it has none.

    "listed" is the noise model in the device's specification. "device" is the calibration that is
    built in for this machine, or else the listed noise.
    """
    if name == "device" and device.name in BUILT_IN:
        return BUILT_IN[device.name]
    noise = device.noise_model
    return _without_runs(noise) if noise is not None and noise.noise_types else None


def device_noise(device: AnyDevice, name: str = "device") -> pulser.NoiseModel | Calibration:
    """Return a device's noise for the `name` "device" or "listed", and refuse if it has none.

    "listed" is the model in its specification, and "device" prefers a built-in calibration.
    """
    if (noise := known_noise(device, name)) is None:
        raise InputError(
            f'noise is "{name}", but {device.name} states no noise model. Pass a calibration or a '
            'pulser.NoiseModel, or use a device that has one, such as "fresnel" or "aquila".'
        )
    return noise


def configured_noise(
    sequence: pulser.Sequence[Any], config: EmulationConfig[Any]
) -> pulser.NoiseModel:
    """Return the config's noise model, or the device's if the config prefers that one.

    The model's own count of trajectories is dropped, as it would clash with the config's.
    """
    preferred = sequence.device.noise_model if config.prefer_device_noise_model else None
    return _without_runs(preferred or config.noise_model)


def _without_runs(noise: pulser.NoiseModel) -> pulser.NoiseModel:
    """Return the model without its own count of trajectories, which would clash with a config's."""
    return noise if noise.runs is None else replace(noise, runs=None, samples_per_run=1)


def modulates(sequence: pulser.Sequence[Any]) -> bool:
    """Return whether any of the sequence's channels has a modulation bandwidth."""
    return any(channel.mod_bandwidth for channel in sequence.declared_channels.values())


def varies_by_shot(noise: pulser.NoiseModel) -> bool:
    """Return whether the noise draws another Hamiltonian for each shot."""
    random_kinds = {"doppler", "detuning", "register", "dmm_sigma"}
    return bool(
        random_kinds.intersection(noise.noise_types) or noise.amp_sigma or noise.state_prep_error
    )


def dissipates(noise: pulser.NoiseModel) -> bool:
    """Return whether the noise acts on the state at random times, as dephasing does."""
    return not _DISSIPATIVE_NOISE_TYPES.isdisjoint(noise.noise_types)


def noise_source(noise: NoiseChoice, device: AnyDevice) -> str:
    """Return where a noise model came from, in words."""
    model = device_noise(device, noise) if isinstance(noise, str) else noise
    if isinstance(model, Calibration):
        return model.source
    if isinstance(noise, str) or model == device.noise_model:
        return f"stated by {device.name}'s specification"
    return "the user's own NoiseModel"


def describe_noise(noise: pulser.NoiseModel, modulation: bool) -> str | None:
    """Return the parameters that are in use as text, or None if there are none.

    ``modulation`` adds that the channels' finite bandwidth is emulated. Pulser's counts of runs and
    samples are left out, since they are not noise.
    """
    values = {field.name: getattr(noise, field.name) for field in fields(noise) if field.init}
    parts = [
        f"{name}={value:.3g}" if isinstance(value, float) else name
        for name, value in values.items()
        if name not in ("runs", "samples_per_run") and value
    ]
    return _join_parameters(parts, modulation)


def _join_parameters(parts: list[str], modulation: bool) -> str | None:
    """Return noise parameters and any "modulation" as a comma-separated text, or None if empty."""
    return ", ".join([*parts, "modulation"] if modulation else parts) or None


class CalibratedDrive:
    """A sequence as a calibrated machine really plays it, so that any backend can emulate it.

    Attributes:
        noise: The part of the calibration that the backend must emulate itself.
        varies: Whether the drive or the positions differ from draw to draw.
        has_site_errors: Whether some of that stays fixed on a real machine, for a whole run.
        description: The parameters that act on this sequence, as text.
    """

    def __init__(self, sequence: pulser.Sequence[Any], calibration: Calibration) -> None:
        """Apply the modulation and the detuning's lag to a sequence, and sort the other errors.

        Detection errors and dissipation go into ``noise``, for the backend to emulate. The errors
        of the drive and of the positions are drawn later, for each trajectory. ``has_site_errors``
        says whether some would stay fixed at each site for a whole run of a real machine.
        """
        self._ideal_sequence, modulation = sequence, modulates(sequence)
        waveforms = split_channels(sequence, modulation=modulation)
        if not waveforms.has_local_detuning:
            calibration = without_local_errors(calibration)
        self._calibration = calibration
        self._waveforms = waveforms.lagging(calibration.detuning_lag)
        self._positions = atom_positions(sequence.register)
        self.noise = pulser.NoiseModel(
            p_false_pos=calibration.p_false_pos,
            p_false_neg=calibration.p_false_neg,
            dephasing_rate=calibration.dephasing_rate + calibration.dmm_dephasing_rate,
            relaxation_rate=calibration.relaxation_rate,
        )
        sigma_names = error_sources(atoms=1).keys()  # They are the same for any number of atoms.
        self.has_random_errors = any(getattr(calibration, name) for name in sigma_names)
        self.has_site_errors = bool(
            calibration.position_sigma
            or calibration.site_detuning_sigma
            or calibration.dmm_weight_sigma
        )
        self.description = _join_parameters(nonzero_parameters(calibration), modulation)

    def draw_errors(self, count: int, generator: np.random.Generator) -> list[Errors]:
        """Draw the errors of the drive and the positions for each of `count` trajectories."""
        return draw_errors(self._calibration.parameters, len(self._positions), count, generator)

    def drives(self, errors: Errors) -> Drives:
        """Return each atom's complex Rabi frequency and detuning in time, with a shot's errors.

        Both arrays have a row for each time and a column for each atom. An atom's share is its
        weight in the detuning map.
        """
        played = self._waveforms_with_errors(errors)
        detunings = played.detuning + np.outer(played.shares, played.local_detuning)
        detunings += errors.detunings[:, None]
        rabi = played.amplitude * np.exp(1j * played.phase)
        return Drives(np.broadcast_to(rabi, detunings.shape).T, detunings.T)

    def couplings(self, errors: Errors) -> Floats:
        """Return the interactions of the displaced atoms in rad/µs."""
        separations = distances(displaced(self._positions, errors.displacements))
        return np.asarray(self._ideal_sequence.device.interaction_coeff / separations**6)

    def sequence(self, errors: Errors | None = None) -> pulser.Sequence[Any]:
        """Return the sequence that the atoms see with one shot's errors of drive and position.

        Without `errors`, only the calibration's constant offsets of Δ and Ω apply.
        """
        register, offsets = self._ideal_sequence.register, self._calibration
        errors = errors or Errors.fixed(
            len(self._positions), offsets.detuning_offset, offsets.amp_offset
        )
        if errors.displacements.any():
            positions = displaced(self._positions, errors.displacements)
            register = pulser.Register3D(dict(zip(register.qubit_ids, positions, strict=True)))
        return self._waveforms_with_errors(errors).as_sequence(
            register, self._ideal_sequence.device, site_detunings=errors.detunings
        )

    def _waveforms_with_errors(self, errors: Errors) -> Waveforms:
        """Return the waveforms with a shot's errors of Ω, of the local detuning and of its shares.

        A share is an atom's weight in the detuning map. An atom with a share of 0 gets no error.
        """
        waveforms = self._waveforms
        shares = waveforms.shares + errors.shares * (waveforms.shares > 0)
        local = waveforms.local_detuning * np.maximum(1 + errors.local_detuning, 0)
        # A map holds shares of 0 to 1 only, so they are shifted and scaled into that range. The
        # global and the local detuning make up for it, which leaves each atom's total unchanged.
        lowest = min(float(shares.min()), 0.0)
        span = max(float(shares.max()) - lowest, 1.0)
        return waveforms._replace(
            amplitude=waveforms.amplitude * np.maximum(1 + errors.amplitude, 0),
            detuning=waveforms.detuning + lowest * local,
            local_detuning=local * span,
            shares=(shares - lowest) / span,
        )


def detected_correlations(correlations: Floats, noise: pulser.NoiseModel) -> Floats:
    """Return ⟨n_i n_j⟩ for i ≠ j as it is measured with the noise's detection errors.

    `correlations` is the true matrix, which has the occupations on its diagonal. Each atom is read
    as 1 with the chance false_pos + contrast·n, and the result multiplies that out for two atoms.
    """
    false_pos, contrast = noise.p_false_pos, 1 - noise.p_false_pos - noise.p_false_neg
    occupations = np.diag(correlations)
    measured = (
        false_pos**2
        + false_pos * contrast * (occupations[:, None] + occupations)
        + contrast**2 * correlations
    )
    return np.asarray(measured.clip(0, 1))


class SignFlip(NamedTuple):
    """A flip of the sign of an atom's excited state. At a rate γ/2, they dephase it at a rate γ."""

    time: float  # ns
    atom: int


class DecayAttempt(NamedTuple):
    """An atom's attempt to relax, which succeeds if the draw is below the atom's occupation."""

    time: float  # ns
    atom: int
    uniform_draw: float


class QuantumJumps(NamedTuple):
    """The dephasing and relaxation of one trajectory, at times that do not depend on the state."""

    sign_flips: list[SignFlip]
    decay_attempts: list[DecayAttempt]
    relaxation_rate: float

    @property
    def flips_and_decays(self) -> list[SignFlip | DecayAttempt]:
        """All quantum jumps: the sign flips of dephasing, and then the attempts at a decay."""
        return [*self.sign_flips, *self.decay_attempts]

    def of_atoms(self, atoms: NDArray[np.int64]) -> QuantumJumps:
        """Return the quantum jumps of these atoms alone, which are renumbered in this order."""
        places = {atom: place for place, atom in enumerate(atoms.tolist())}
        flips = [SignFlip(time, places[atom]) for time, atom in self.sign_flips if atom in places]
        decays = [
            DecayAttempt(time, places[atom], uniform_draw)
            for time, atom, uniform_draw in self.decay_attempts
            if atom in places
        ]
        return QuantumJumps(flips, decays, self.relaxation_rate)


def draw_jumps(
    noise: pulser.NoiseModel, drive: DriveIntegrals, count: int, generator: np.random.Generator
) -> Iterator[QuantumJumps]:
    """Yield the random quantum jumps of each of ``count`` trajectories.

    Dephasing at a rate γ flips the sign of an atom's excited state at the rate γ/2. Relaxation
    attempts decays at its own rate, each with a uniform draw that is later compared with the atom's
    occupation. The numbers of jumps are stratified, since they cause most of the scatter.
    """
    atom_microseconds = drive.atom_count * drive.duration * MICROSECONDS
    flip_counts = draw_event_counts(atom_microseconds * noise.dephasing_rate / 2, count, generator)
    decay_counts = draw_event_counts(atom_microseconds * noise.relaxation_rate, count, generator)
    for flip_count, decay_count in zip(flip_counts, decay_counts, strict=True):
        decays = _draw_times_and_atoms(decay_count, drive, generator)
        attempts = [DecayAttempt(time, atom, generator.random()) for time, atom in decays]
        flips = [SignFlip(*flip) for flip in _draw_times_and_atoms(flip_count, drive, generator)]
        yield QuantumJumps(flips, attempts, noise.relaxation_rate)


def _draw_times_and_atoms(
    count: int, drive: DriveIntegrals, generator: np.random.Generator
) -> list[tuple[float, int]]:
    """Draw pairs of a time in ns during the drive and an atom, uniformly and sorted by time."""
    times = np.sort(generator.uniform(0, drive.duration, count))
    return [(float(time), int(generator.integers(drive.atom_count))) for time in times]


@contextmanager
def seeded_globals(generator: np.random.Generator) -> Iterator[None]:
    """Seed the global generators, which Pulser draws from, and restore them afterwards."""
    seed = int(generator.integers(1 << 32))
    with _globals_lock, ExitStack() as restore:
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(random.setstate, random.getstate())
        np.random.seed(seed)
        random.seed(seed)
        if torch := sys.modules.get("torch"):
            restore.enter_context(torch.random.fork_rng())
            torch.manual_seed(seed)
        yield


def noisy_samples(data: HamiltonianData, trajectory: Any) -> SequenceSamples:
    """Return the samples of one noisy trajectory, with the noise of each laser applied once.

    Before 1.10.2, Pulser's ``HamiltonianData`` adds laser and Doppler noise for each DMM channel
    too. So this draws the noise without those channels, and then adds them with their own noise.
    """
    channels = data._samples.channel_samples
    dmm_channels = {
        name: channel for name, channel in channels.items() if isinstance(channel, DMMSamples)
    }
    if not (dmm_channels and data.local_noises):
        return _UNPATCHED_PULSER_SAMPLER(data, trajectory)
    without_dmm = copy.copy(data)
    silenced = {name: replace(channel, slots=[]) for name, channel in dmm_channels.items()}
    without_dmm._samples = replace(data._samples, samples_list=list((channels | silenced).values()))
    noisy = _UNPATCHED_PULSER_SAMPLER(without_dmm, trajectory)
    for name, channel in dmm_channels.items():
        assert channel.detuning_map is not None
        waist = data.noise_model.detuning_map_spot_waist
        shares = channel.detuning_map.get_qubit_weight_map(channel.qubits, waist)
        detuning = channel.det.as_array(detach=True) * trajectory.dmm_det_fluctuation[name]
        for qubit, share in shares.items():
            atom_samples = noisy.channel_samples.get(f"{qubit}_{RYDBERG_BASIS}")
            if atom_samples and not trajectory.bad_atoms[qubit]:
                atom_samples.det[: len(detuning)] += share * detuning
    return noisy


@contextmanager
def laser_noise_drawn_once() -> Iterator[None]:
    """Patch Pulser meanwhile, so that its emulators apply laser noise once and not for each DMM."""
    with _patch_lock:
        previous = HamiltonianData._sample_with_trajectory
        HamiltonianData._sample_with_trajectory = noisy_samples  # type: ignore[assignment, method-assign]
        try:
            yield
        finally:
            HamiltonianData._sample_with_trajectory = previous  # type: ignore[method-assign]


def warn_if_drawn_twice(sequence: pulser.Sequence[Any], noise: pulser.NoiseModel) -> None:
    """Warn that an old Pulser on a remote emulator may apply laser and Doppler noise twice."""
    kinds = sorted({"amplitude", "detuning", "doppler"}.intersection(noise.noise_types))
    if kinds and any(isinstance(channel, DMM) for channel in sequence.declared_channels.values()):
        warn(
            f"With a detuning map, Pulser before 1.10.2 applies {' and '.join(kinds)} noise twice, "
            "and a remote emulator may run such a version. The local backends apply it once."
        )
