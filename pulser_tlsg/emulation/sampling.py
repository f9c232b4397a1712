"""Take shots of a sequence: check the options, choose a backend by its cost, and run it."""

from __future__ import annotations

import math
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pulser
from pulser.backend import Backend, EmulationConfig
from pulser.backend.remote import RemoteBackend

from pulser_tlsg.emulation.backends import (
    HOUR,
    MAX_SECONDS,
    MIN_TRAJECTORIES,
    Config,
    Emulator,
    GroundStateSolver,
    MPSEmulator,
    PulserEmulator,
    QutipEmulator,
    Request,
)
from pulser_tlsg.emulation.calibration import Calibration
from pulser_tlsg.emulation.drives import check_sequence
from pulser_tlsg.emulation.fast.backend import FastEmulator
from pulser_tlsg.emulation.noise import (
    CalibratedDrive,
    NoiseChoice,
    check_noise_choice,
    configured_noise,
    device_noise,
    modulates,
    noise_source,
)
from pulser_tlsg.errors import (
    InputError,
    TLSGWarning,
    checks_keywords,
    one_of,
    option,
    whole_number,
)
from pulser_tlsg.long_work import announce
from pulser_tlsg.pulses import tuning_shots_of
from pulser_tlsg.shots import Shots, with_provenance

BackendChoice: TypeAlias = str | type[Backend]
Answer = TypeVar("Answer")

# The backends that have names. A new one is an `Emulator` with an entry here.
EMULATORS: Mapping[str, Emulator] = {
    each.name: each
    for each in (FastEmulator(), MPSEmulator(), QutipEmulator(), GroundStateSolver())
}
BACKENDS = ("auto", *EMULATORS)

MAX_SHOTS = 10_000_000
MAX_AUTO_SECONDS = 1 * HOUR
# Below this, "auto" takes the first backend, since importing the others alone takes seconds.
QUICK_ENOUGH_SECONDS = 120.0
# Each shot gets a trajectory of its own while all of them fit in this time.
SECONDS_FOR_ALL_TRAJECTORIES = 60.0
MAX_TRAJECTORIES = 2000


class Estimate(NamedTuple):
    """The emulator that a run would use, and rough figures for its cost."""

    emulator: Emulator
    seconds: float  # of one core; 0 where nothing is known
    memory: float  # bytes
    trajectories: int

    @property
    def backend(self) -> str:
        """The backend's name."""
        return self.emulator.name


class _PreparedRun(NamedTuple):
    """A run that is ready to start: its request, its emulator, and any calibrated drive."""

    request: Request
    estimate: Estimate
    calibrated_drive: CalibratedDrive | None


@checks_keywords
def sample(
    sequence: pulser.Sequence[Any],
    *,
    backend: BackendChoice = "auto",
    shots: int = 500,
    seed: int | None = None,
    noise: NoiseChoice = None,
    config: Config | None = None,
) -> Shots:
    """Emulate a sequence, and measure its atoms at the end.

    Args:
        sequence: Any built Pulser sequence.
        backend: "fast", "mps", "qutip", a Pulser backend class, or "auto" for the cheapest of
            the three. "ground-state" runs no dynamics, and its shots are labelled classical.
        shots: How many bitstrings to return.
        seed: Makes the shots repeatable. The global random generators are left as they were.
        noise: A `pulser.NoiseModel`, a `Calibration`, "device" for the device's own noise and
            modulation, or "listed". "device" prefers a calibration that ships with this package,
            whereas "listed" always takes the noise in the device's specification.
        config: The backend's Pulser config. Its observables are replaced. Without one, "fast"
            has a tolerance of 0.001. With more than 19 atoms, or more than 14 under noise, that
            is loosened to about the statistical error of the shots.

    Raises:
        InputError: If the run cannot finish in the memory or the time allowed.
    """
    # A drawn seed is saved with the shots. It has 48 bits, so that a float holds it exactly.
    seed = secrets.randbits(48) if seed is None else whole_number("seed", seed)
    generator = np.random.default_rng(seed)
    request, chosen, calibrated = _prepare_run(sequence, backend, shots, noise, config)
    atoms = len(sequence.register.qubit_ids)
    announce(f"Emulating {atoms} atoms on {chosen.backend!r}", chosen.seconds)
    result = chosen.emulator.run(request, chosen.trajectories, generator)
    config_seed = getattr(config, "seed", None)  # A config's own seed overrides `seed`.
    result = replace(result, seeds=(seed if config_seed is None else config_seed,))
    description = calibrated.description if calibrated else result.noise
    if description:
        # Name where the noise came from, unless the description is of the modulation alone.
        given = noise or request.noise
        if given != pulser.NoiseModel():
            description += f" ({noise_source(given, sequence.device)})"
    return with_provenance(result, noise=description, tuning_shots=tuning_shots_of(sequence))


def estimate(
    sequence: pulser.Sequence[Any],
    *,
    backend: BackendChoice = "auto",
    shots: int = 500,
    noise: NoiseChoice = None,
    config: Config | None = None,
) -> Estimate:
    """Return the emulator that `sample` would use and its cost, without running anything.

    Options that `sample` would refuse are refused here too.
    """
    return _prepare_run(sequence, backend, shots, noise, config).estimate


def check_request(
    *,
    backend: BackendChoice = "auto",
    shots: int = 500,
    seed: int | None = None,
    noise: NoiseChoice = None,
    config: Config | None = None,
    atoms: int = 0,
) -> None:
    """Refuse options that `sample` would refuse for any sequence of at least this many atoms."""
    emulators = _check_options(backend, shots, noise, config)
    if seed is not None:
        whole_number("seed", seed)
    noise = noise.noise_model if isinstance(noise, Calibration) else noise
    model = noise if isinstance(noise, pulser.NoiseModel) else pulser.NoiseModel()
    # One emulator that accepts is enough. If there is none, this raises with their reasons.
    next(_answers_unless_refused(emulators, lambda emulator: emulator.check(model, atoms)))


def make_config(
    backend: BackendChoice,
    *,
    tolerance: float | None = None,
    bond_dimension: int | None = None,
    time_step: float | None = None,
    budget: float | None = None,
) -> Config | None:
    """Return a backend's Pulser config with these accuracy settings, or None if none is set.

    With "auto", it is the config of the first backend that takes all the given settings.
    """
    accuracy = {
        "tolerance": tolerance,
        "bond_dimension": bond_dimension,
        "time_step": time_step,
        "budget": budget,
    }
    given = {name: value for name, value in accuracy.items() if value is not None}
    capable = [
        emulator for emulator in candidates(backend) if given.keys() <= emulator.accuracy_options
    ]
    if capable:
        return capable[0].make_config(**given) if given else None
    supported = "; ".join(
        f'"{name}" takes {" and ".join(map(option, sorted(emulator.accuracy_options)))}'
        for name, emulator in EMULATORS.items()
        if emulator.accuracy_options
    )
    raise InputError(
        f"The backend is {backend!r}, but only {supported}. Give the options of one backend.",
        at=next(iter(given)),
    )


def candidates(backend: BackendChoice, config: Config | None = None) -> list[Emulator]:
    """Return the emulators that a choice of backend allows, the preferred one first.

    With "auto", a backend's own kind of config chooses that backend.
    """
    if config is not None and not isinstance(config, EmulationConfig):
        raise InputError(
            f"config is of type {type(config).__name__}, but must be a Pulser EmulationConfig, "
            "such as FastConfig(tolerance=1e-4)."
        )
    config_classes = {base.__name__ for base in type(config).mro()}
    config_owners = [
        emulator for emulator in EMULATORS.values() if emulator.config_name in config_classes
    ]
    if not isinstance(backend, str):
        chosen = _emulator_for_class(backend)
    elif one_of("backend", backend, BACKENDS) in EMULATORS:
        chosen = EMULATORS[backend]
    else:  # The backend is "auto", which never chooses a classical stand-in by itself.
        return config_owners or [
            emulator for emulator in EMULATORS.values() if not emulator.classical
        ]
    # A backend that names no config class of its own takes any config.
    if config_owners and chosen.config_name and chosen not in config_owners:
        raise InputError(
            f"This {type(config).__name__} is for the {config_owners[0].name!r} backend, "
            f"not {chosen.name!r}.",
            at="backend",
        )
    return [chosen]


@contextmanager
def budget_warning_muted() -> Iterator[None]:
    """Mute the warning that an emulation ran out of CPU time before it met its tolerance.

    This is for many similar runs, each of which would repeat it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The emulation reached an error", TLSGWarning)
        yield


def _emulator_for_class(backend: type[Backend]) -> Emulator:
    """Return the emulator that runs a Pulser backend class, and refuse anything else."""
    if isinstance(backend, EmulationConfig):
        raise InputError(f"backend is a {type(backend).__name__}. Pass that as config.")
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise InputError(
            f"backend is {backend!r}, but must be a Pulser backend class (not an instance), "
            f"or one of {', '.join(BACKENDS)}."
        )
    if issubclass(backend, RemoteBackend):
        raise InputError(
            f"{backend.__name__} runs in the cloud, which sample never does. Use `tlsg submit`, "
            "or run it yourself and pass its results to decode."
        )
    class_path = backend.__module__, backend.__name__
    for emulator in EMULATORS.values():
        if isinstance(emulator, PulserEmulator) and emulator.class_path == class_path:
            return emulator
    return PulserEmulator(backend)


def _check_options(
    backend: BackendChoice, shots: int, noise: NoiseChoice, config: Config | None
) -> list[Emulator]:
    """Check the options that need no sequence, and return the emulators that they allow."""
    emulators = candidates(backend, config)
    if whole_number("shots", shots, least=1) > MAX_SHOTS:
        raise InputError(
            f"{option('shots')} is {shots:,}, but the limit is {MAX_SHOTS:,}.", at="shots"
        )
    check_noise_choice(noise)
    if emulators[0].classical and (config or (noise and noise != pulser.NoiseModel())):
        raise InputError(
            f'"{emulators[0].name}" is a classical solver, and takes no noise and no config. '
            'Leave them out, or use the "auto" backend.',
            at="backend",
        )
    return emulators


def _prepare_run(
    sequence: pulser.Sequence[Any],
    backend: BackendChoice,
    shots: int,
    noise: NoiseChoice,
    config: Config | None,
) -> _PreparedRun:
    """Check the options of a run, and choose the cheapest emulator that can do it.

    Emulators are costed in order of preference, and the first is taken at once if it is quick.
    """
    emulators = _check_options(backend, shots, noise, config)
    check_sequence(sequence)
    request, calibrated = _resolve_noise(sequence, shots, noise, config)
    # Whoever passes the class has asked for exactly that, however long it takes.
    max_seconds = MAX_SECONDS if isinstance(backend, str) else math.inf
    if len(emulators) > 1:
        # "auto" has a shorter limit than a backend that the user named.
        max_seconds = MAX_AUTO_SECONDS
    estimates = []
    estimate_run = partial(_estimate_on, request=request, max_seconds=max_seconds)
    for candidate in _answers_unless_refused(emulators, estimate_run):
        estimates.append(candidate)
        if candidate.emulator is emulators[0] and candidate.seconds <= QUICK_ENOUGH_SECONDS:
            break
    cheapest = min(estimates, key=lambda candidate: candidate.seconds)
    return _PreparedRun(request, cheapest, calibrated)


def _resolve_noise(
    sequence: pulser.Sequence[Any], shots: int, noise: NoiseChoice, config: Config | None
) -> tuple[Request, CalibratedDrive | None]:
    """Return the request for a run, with the noise of `noise` or of the config as one NoiseModel.

    A calibration has errors that no NoiseModel can express. So it is split into the drive as the
    machine really plays it, and a NoiseModel for the rest. That drive is returned too, or None
    without a calibration. The request holds the drive only if it varies from shot to shot.
    """
    config_noise = configured_noise(sequence, config) if config else pulser.NoiseModel()
    model = device_noise(sequence.device, noise) if isinstance(noise, str) else noise
    model = model or config_noise
    # A string names the device's noise, which does not clash with a config that has it too.
    both_from_device = isinstance(noise, str) and config_noise == sequence.device.noise_model
    if config_noise.noise_types and config_noise != model and not both_from_device:
        raise InputError("noise and the config give different noise models. Keep one of them.")
    # Naming the device's noise also asks for the device's modulation.
    modulation = isinstance(noise, str) and modulates(sequence)
    modulation |= bool(config and config.with_modulation)
    calibrated = None
    if isinstance(model, Calibration):
        calibrated = CalibratedDrive(sequence, model)  # Its sequence is already modulated.
        sequence, model, modulation = calibrated.sequence(), calibrated.noise, False
    random_drive = calibrated if calibrated and calibrated.has_random_errors else None
    return Request(sequence, int(shots), model, modulation, config, random_drive), calibrated


def _answers_unless_refused(
    emulators: list[Emulator], ask: Callable[[Emulator], Answer]
) -> Iterator[Answer]:
    """Yield the answer of `ask` for each emulator that does not refuse.

    If all of them refuse, raise an error with their reasons.
    """
    refusals = []
    for emulator in emulators:
        try:
            yield ask(emulator)
        except InputError as refusal:
            refusals.append(refusal.quoted)
    if len(refusals) == len(emulators):
        advice = emulators[0].advice_if_too_large
        if len(emulators) > 1:
            refusals.insert(0, "No emulator can finish this run.")
            advice = f"A named backend may take {MAX_SECONDS / HOUR:g} hours. Otherwise try"
        raise InputError(
            f'{" ".join(refusals)} {advice} the classical "ground-state" backend, fewer atoms by '
            f"{option('kernelize', True)}, or a QPU.",
            at="backend",
        )


def _estimate_on(emulator: Emulator, request: Request, max_seconds: float) -> Estimate:
    """Return the cost of a run on one emulator, and refuse one that takes too long or cannot fit.

    The cost covers all trajectories, of which there are several if the noise is random.
    """
    atoms = len(request.sequence.register.qubit_ids)
    emulator.check(request.noise, atoms)
    cost = emulator.cost(request)
    trajectories = 1
    if request.calibration_error_sampler or emulator.needs_trajectories(request.noise):
        trajectories = _trajectory_count(request, cost.seconds if cost else math.inf)
    if cost is None:
        return Estimate(emulator, seconds=0.0, memory=0.0, trajectories=trajectories)
    if reason := cost.why_infeasible(max_seconds, trajectories):
        raise InputError(f'{atoms} atoms are too many for the "{emulator.name}" backend: {reason}.')
    return Estimate(emulator, cost.total_seconds(trajectories), cost.memory, trajectories)


def _trajectory_count(request: Request, seconds_each: float) -> int:
    """Return how many noise trajectories to run: those asked for, or as many as are affordable."""
    if request.noise.runs:
        return request.noise.runs
    if request.config and request.config.n_trajectories > 1:
        return request.config.n_trajectories
    affordable = max(MIN_TRAJECTORIES, int(SECONDS_FOR_ALL_TRAJECTORIES / seconds_each))
    return min(request.shots, MAX_TRAJECTORIES, affordable)
