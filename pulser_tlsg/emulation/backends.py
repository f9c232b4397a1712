"""The interface of every emulator, and the emulators that wrap other packages."""

from __future__ import annotations

import importlib
import importlib.util
import logging
import math
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pulser
from pulser.backend import (
    AggregationMethod,
    BitStrings,
    CorrelationMatrix,
    EmulationConfig,
    EmulatorBackend,
    Observable,
    Results,
    StateResult,
)
from pulser.backend.state import Eigenstate
from pulser.sampler import sample as sample_sequence
from pulser.sampler.samples import SequenceSamples

from pulser_tlsg.emulation.drives import (
    RYDBERG_BASIS,
    atom_positions,
    final_detunings,
    in_mps_order,
    near_pairs,
    sample_channels,
)
from pulser_tlsg.emulation.noise import (
    CalibratedDrive,
    describe_noise,
    detected_correlations,
    dissipates,
    laser_noise_drawn_once,
    seeded_globals,
    varies_by_shot,
)
from pulser_tlsg.errors import (
    InputError,
    RunError,
    TLSGError,
    import_extra,
    option,
    positive_number,
    warn,
    whole_number,
)
from pulser_tlsg.exact.ground_state import ground_state
from pulser_tlsg.long_work import progress
from pulser_tlsg.shots import Accuracy, Correlations, Shots, with_provenance
from pulser_tlsg.shots.counts import atom_indices, pulser_shots, subsample

Config: TypeAlias = EmulationConfig[Any]

HOUR = 3600.0
MAX_SECONDS = 4 * HOUR
MIN_TRAJECTORIES = 40

# The packages whose backends are known to serve a CorrelationMatrix.
_PACKAGES_WITH_CORRELATIONS = ("pulser_tlsg", "pulser_simulation", "emu_mps", "emu_sv")
# For emu-mps: the default bond dimension and time step in ns, and the precision of shorter steps.
_DEFAULT_MPS_BOND, _DEFAULT_MPS_STEP, _SHORT_STEP_PRECISION = 32, 10.0, 1e-7

_torch_on_one_thread = ContextVar("one_thread", default=False)


@dataclass(frozen=True)
class Request:
    """A run as it was asked for, with its noise model resolved."""

    sequence: pulser.Sequence[Any]
    shots: int
    noise: pulser.NoiseModel
    modulation: bool
    config: Config | None
    calibration_error_sampler: CalibratedDrive | None = None
    """What draws a calibration's errors for each trajectory, or None if none are random."""

    @cached_property
    def samples(self) -> SequenceSamples:
        """The sequence's samples without modulation, which the estimate and the run share."""
        return sample_channels(self.sequence)


class Cost(NamedTuple):
    """Rough CPU seconds and bytes, estimated from a count of work and never from a clock."""

    seconds: float  # for each trajectory
    memory: float
    setup_seconds: float = 0.0

    def why_infeasible(self, max_seconds: float, trajectories: int = 1) -> str | None:
        """Return why a run of this cost cannot finish, or None if it can."""
        if self.memory > machine_memory():
            return (
                f"it would need about {self.memory / 1e9:.3g} GB of memory, "
                f"but this machine has {machine_memory() / 1e9:.3g} GB"
            )
        if (seconds := self.total_seconds(trajectories)) > max_seconds:
            return (
                f"it would take about {seconds / HOUR:.3g} hours, "
                f"but the limit is {max_seconds / HOUR:g}"
            )
        return None

    def total_seconds(self, trajectories: int) -> float:
        """Return the CPU seconds of the setup and of this many trajectories."""
        return self.setup_seconds + trajectories * self.seconds


class Emulator(ABC):
    """The interface of whatever takes shots of a sequence on this machine."""

    name: str
    classical = False
    """Whether a solver stands in for the dynamics. "auto" never takes such a backend."""
    config_name = ""
    """The name of its own Pulser config class."""
    accuracy_options: frozenset[str] = frozenset()
    """The plain options from which `make_config` makes such a config."""
    advice_if_too_large = 'Try the "auto" or "mps" backend,'

    def make_config(self, **accuracy: Any) -> Config:
        """Raise, unless a subclass makes a Pulser config from settings such as ``time_step``."""
        raise NotImplementedError

    def check(self, noise: pulser.NoiseModel, atoms: int) -> None:  # noqa: B027
        """Accept anything. A subclass refuses noise or a number of atoms that it can never run."""

    def needs_trajectories(self, noise: pulser.NoiseModel) -> bool:
        """Return whether the emulator must average this noise over several random runs."""
        return varies_by_shot(noise) or dissipates(noise)

    def cost(self, request: Request) -> Cost | None:
        """Return None, for an unknown cost. A subclass may estimate it, or refuse the sequence."""
        return None

    @abstractmethod
    def run(self, request: Request, trajectories: int, generator: np.random.Generator) -> Shots:
        """Emulate the requested sequence, and return its shots over so many noise trajectories."""


@cache
def machine_memory() -> float:
    """Return the bytes of memory that this machine, or its container, has in all.

    If the system does not tell, assume 16 GB.
    """
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=16e9)


class PulserEmulator(Emulator):
    """An emulator that runs any local Pulser backend class, and reads shots from its results."""

    class_path = ("", "")
    """The module and the name of the class, which is imported only for a run."""
    correlation_observable: type[CorrelationMatrix] = CorrelationMatrix
    draws_calibration_errors = False
    """Whether one run can give each trajectory a drive and positions of its own."""

    def __init__(self, backend_class: type[Any] | None = None) -> None:
        """Wrap a Pulser backend class. A subclass gives None, and names it in `class_path`."""
        self._backend_class = backend_class
        if backend_class is not None:
            self.name = backend_class.__name__

    @property
    def backend_class(self) -> type[Any]:
        """The Pulser backend class."""
        module, name = self.class_path
        return self._backend_class or getattr(importlib.import_module(module), name)

    def default_config(self) -> Config:
        """Return the config whose options apply where the user's config sets none."""
        config: Config = self.backend_class.default_config
        return config

    def config_changes(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> Any:
        """Return the config options that this backend must override for a run: by default none."""
        return {}

    def execute(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> tuple[Results, Accuracy]:
        """Run the backend, and return its results and its stated accuracy, which here is empty."""
        with (
            seeded_globals(generator),
            laser_noise_drawn_once(),
            progress(f"Emulating on {self.name}", None),
        ):
            return self.backend_class(request.sequence, config=config).run(), {}

    def run(self, request: Request, trajectories: int, generator: np.random.Generator) -> Shots:
        """Run the Pulser backend until it has given the requested shots, and return just those."""
        calibrated = request.calibration_error_sampler
        if calibrated and not self.draws_calibration_errors:
            # A calibration's random errors then need a sequence of their own for each trajectory.
            return self._run_drawn_sequences(request, calibrated, trajectories, generator)
        results, accuracy = self._run_once(request, trajectories, generator)
        first = _final_shots(results, request.sequence)
        counts = Counter(first)
        while counts.total() < request.shots:  # A backend may ignore the number of shots.
            more_results, _ = self._run_once(request, trajectories, generator)
            counts += _final_shots(more_results, request.sequence)
        return Shots(
            subsample(counts, request.shots, generator),
            backend=self.name,
            noise=describe_noise(request.noise, request.modulation),
            accuracy={**accuracy, "trajectories": trajectories} if trajectories > 1 else accuracy,
            correlations=_neighbour_correlations(results, request),
            detection_errors=(request.noise.p_false_pos, request.noise.p_false_neg),
            rougher=first.rougher,  # any counts at a lower accuracy, which show the error
        )

    def _run_drawn_sequences(
        self, request: Request, drive: CalibratedDrive, count: int, generator: np.random.Generator
    ) -> Shots:
        """Take the shots in `count` runs, each on a sequence with new errors of a calibration."""
        parts, count = [], min(count, request.shots)
        with progress(f"Emulating on {self.name}", count) as advance:
            # The shots are divided among the runs as evenly as possible.
            shots_per_run = np.diff(np.arange(count + 1) * request.shots // count).tolist()
            errors_per_run = drive.draw_errors(count, generator)
            for shots, errors in zip(shots_per_run, errors_per_run, strict=True):
                sequence = drive.sequence(errors)
                drawn = replace(
                    request, sequence=sequence, shots=shots, calibration_error_sampler=None
                )
                parts.append(self.run(drawn, trajectories=1, generator=generator))
                advance(1)
        total = sum(parts[1:], parts[0])
        return with_provenance(total, accuracy={**total.accuracy, "trajectories": count})

    def _run_once(
        self, request: Request, trajectories: int, generator: np.random.Generator
    ) -> tuple[Results, Accuracy]:
        """Run the backend once, and turn its errors into this package's."""
        if not issubclass(self.backend_class, EmulatorBackend):
            return _run_without_config(self.backend_class, request, generator), {}
        try:
            config = self._config_for_run(request, trajectories, generator)
            return self.execute(request, config, generator)
        except TLSGError:
            raise
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"The {self.name!r} backend refused the run: {error}") from error
        except (RuntimeError, MemoryError) as error:
            raise RunError(f"The {self.name!r} backend failed: {error!r}") from error

    def _config_for_run(
        self, request: Request, trajectories: int, generator: np.random.Generator
    ) -> Config:
        """Return the user's config with the observables and the noise of this request.

        The observables are the final bitstrings, and the final correlation matrix if the backend
        has one. Any others of the user's are dropped, with a warning.
        """
        given, config = request.config, self.default_config()
        if given:
            tags = [o.tag for o in given.observables if type(o) not in (BitStrings, StateResult)]
            if tags:
                name = self.backend_class.__name__
                warn(f"sample returns shots, not {tags[0]}. For that, run {name} yourself.")
            config = config.with_changes(**given._backend_options)
        shots_each = math.ceil(request.shots / trajectories)
        one_state = _level_read_as_one(request.sequence)
        changes: dict[str, Any] = {
            "observables": [
                BitStrings(evaluation_times=[1.0], num_shots=shots_each, one_state=one_state)
            ],
            "default_evaluation_times": [1.0],
            "default_num_shots": shots_each,
            "n_trajectories": trajectories,
            "noise_model": request.noise,
            "prefer_device_noise_model": False,
            "with_modulation": request.modulation,
        }
        backend_package = self.backend_class.__module__.partition(".")[0]
        if backend_package in _PACKAGES_WITH_CORRELATIONS:
            changes["observables"].append(
                self.correlation_observable(evaluation_times=[1.0], one_state=one_state)
            )
        if given is None and hasattr(config, "log_level"):
            changes["log_level"] = logging.ERROR  # Pasqal's emulators print every step
        return config.with_changes(**changes, **self.config_changes(request, config, generator))


def _level_read_as_one(sequence: pulser.Sequence[Any]) -> Eigenstate | None:
    """Return the level that is read as 1 if the sequence drives two bases, and so three levels.

    Otherwise return None, for Pulser to infer it.
    """
    if len(sequence.get_addressed_bases()) < 2 or len(sample_sequence(sequence).used_bases) < 2:
        return None
    return "h" if sequence.is_measured() and sequence.get_measurement_basis() == "digital" else "r"


def _run_without_config(
    backend_class: Any, request: Request, generator: np.random.Generator
) -> Results:
    """Run a plain `Backend`, whose interface has no place for noise or a config."""
    if request.config or request.noise.noise_types:
        raise InputError(
            f"{backend_class.__name__} is not an EmulatorBackend, "
            "so it takes no noise and no config."
        )
    sequence = request.sequence
    with seeded_globals(generator):
        results = backend_class(sequence).run()
        if hasattr(results, "sample_final_state"):
            counts = results.sample_final_state(request.shots)
            order, duration = sequence.register.qubit_ids, sequence.get_duration()
            results = Results.from_final_bitstrings(order, duration, counts)
    return results if isinstance(results, Results) else results[-1]


def _final_shots(results: Results, sequence: pulser.Sequence[Any]) -> Shots:
    """Return the final bitstrings in the register's order, and fail if there are none."""
    if "bitstrings" not in results.get_result_tags() or not any(results.final_bitstrings.values()):
        raise RunError("The backend returned no bitstrings.")
    return pulser_shots(results, sequence.register)


def _neighbour_correlations(results: Results, request: Request) -> Correlations | None:
    """Return the final ⟨n_i n_j⟩ of neighbouring atoms with detection errors, or None if absent."""
    if "correlation_matrix" not in results.get_result_tags():
        return None
    value = results.get_result("correlation_matrix", 1.0)
    matrix = np.real(value.tolist() if hasattr(value, "tolist") else value)
    indices = atom_indices(results, request.sequence.register)
    measured = detected_correlations(matrix[np.ix_(indices, indices)], request.noise)
    return {pair: measured[pair] for pair in near_pairs(atom_positions(request.sequence.register))}


class GroundStateSolver(Emulator):
    """A classical solver that returns the proved ground state of the final Hamiltonian.

    It runs no dynamics, so its shots are all equal, and are labelled classical.
    """

    name = "ground-state"
    classical = True

    def run(self, request: Request, trajectories: int, generator: np.random.Generator) -> Shots:
        """Return shots that all show the exact ground state at the final detunings, with Ω = 0."""
        sequence = request.sequence
        positions, c6 = atom_positions(sequence.register), sequence.device.interaction_coeff
        if (found := ground_state(positions, c6, final_detunings(sequence))) is None:
            raise InputError(
                f'"ground-state" cannot prove the ground state of these {len(positions)} atoms '
                f"within its budget of work. Try {option('kernelize', True)}, or a QPU."
            )
        counts = {found.bits: request.shots}
        return Shots(
            counts, backend=self.name, noise=None, classical=True, detection_errors=(0.0, 0.0)
        )


class QutipEmulator(PulserEmulator):
    """The emulator of pulser-simulation, which handles every basis and kind of noise.

    It follows the density matrix, so dissipation takes no trajectories but twice the qubits.
    """

    name = "qutip"
    class_path = "pulser_simulation.qutip_backend", "QutipBackendV2"
    config_name = "QutipConfig"

    def check(self, noise: pulser.NoiseModel, atoms: int) -> None:
        """Refuse so many atoms that their state would not fit in memory."""
        # With a duration of 0 ns the time is 0, so only the memory can be too much.
        if reason := _qutip_cost(atoms, duration=0).why_infeasible(MAX_SECONDS):
            raise InputError(f'{atoms} atoms are too many for the "qutip" backend: {reason}.')

    def needs_trajectories(self, noise: pulser.NoiseModel) -> bool:
        """Return whether the Hamiltonian is random. The density matrix covers dissipation."""
        return varies_by_shot(noise)

    def cost(self, request: Request) -> Cost:
        """Estimate QuTiP's time and memory, from the state's size as a number of qubits."""
        atom_levels = len(sample_sequence(request.sequence).eigenbasis) + request.noise.with_leakage
        qubits = len(request.sequence.register.qubit_ids) * math.log2(atom_levels)
        if dissipates(request.noise):
            qubits *= 2  # for the density matrix
        return _qutip_cost(qubits, request.sequence.get_duration())

    def config_changes(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> Any:
        """Return the option that selects the master equation, if the noise is dissipative."""
        if not dissipates(request.noise):
            return {}
        if config.solver == "MonteCarlo":
            raise InputError(
                "QuTiP's MonteCarlo solver takes no seed through Pulser. "
                'For trajectories, use the "fast" backend.'
            )
        return {"solver": "MasterEquation"}


def _qutip_cost(qubits: float, duration: int) -> Cost:
    """Estimate QuTiP's time and memory for so many qubits and ns, by an empirical formula."""
    qubits = min(qubits, 200)  # to avoid an overflow
    seconds = duration * (5e-5 + 8e-4 * 2.3 ** (qubits - 10))
    return Cost(seconds, memory=2e8 + 100 * qubits * 2.0**qubits)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Set the flag that makes emu-mps use one thread, as torch's sums vary with the threads."""
    token = _torch_on_one_thread.set(True)
    try:
        yield
    finally:
        _torch_on_one_thread.reset(token)


class _StateCallback(Observable):
    """An observable that calls a function with the state, since emu-mps takes no callbacks."""

    def __init__(self, times: list[float], callback: Callable[[Any], None]) -> None:
        """Have `callback` called with the state at these times, as fractions of the duration."""
        super().__init__(evaluation_times=times, default_aggregation_method=AggregationMethod.SKIP)
        self._callback = callback

    @property
    def _base_tag(self) -> str:
        """The name that Pulser gives this observable."""
        return "progress"

    def apply(self, *, state: Any, **context: Any) -> None:
        """Pass the emulator's current state to the callback, and record no result."""
        self._callback(state)


class MPSEmulator(PulserEmulator):
    """Two-site TDVP in emu-mps, a cross-check of the fast backend. Nothing checks its error."""

    name = "mps"
    class_path = "emu_mps.mps_backend", "MPSBackend"
    config_name = "MPSConfig"
    accuracy_options = frozenset({"bond_dimension", "time_step"})
    advice_if_too_large = 'Try a lower bond dimension, a longer time step, the "auto" backend,'

    def default_config(self) -> Config:
        """Return emu-mps's config with this package's default bond dimension and time step."""
        return self.make_config()

    def make_config(self, **accuracy: Any) -> Config:
        """Return emu-mps's config for a ``bond_dimension`` and a ``time_step`` in ns."""
        bond = accuracy.get("bond_dimension", _DEFAULT_MPS_BOND)
        bond = whole_number("bond_dimension", bond, least=1)
        step = positive_number("time_step", accuracy.get("time_step", _DEFAULT_MPS_STEP), "ns")
        # A short step adds little entanglement, which emu-mps's default precision would truncate.
        options = {"precision": _SHORT_STEP_PRECISION} if step < _DEFAULT_MPS_STEP else {}
        config: Config = import_extra("emu_mps", "mps").MPSConfig(
            observables=[BitStrings(evaluation_times=[1.0])],
            log_level=logging.ERROR,
            max_bond_dim=bond,
            dt=step,
            **options,
        )
        return config

    def check(self, noise: pulser.NoiseModel, atoms: int) -> None:
        """Refuse any run if emu-mps is not installed."""
        if importlib.util.find_spec("emu_mps") is None:
            raise InputError(
                'The "mps" backend needs an extra. In a clone of pulser-tlsg, run: '
                'pip install ".[mps]".'
            )

    def cost(self, request: Request) -> Cost:
        """Estimate emu-mps's time and memory by an empirical formula, or refuse the sequence."""
        atoms = len(request.sequence.register.qubit_ids)
        if atoms < 2:
            raise InputError('The "mps" backend needs at least 2 atoms.')
        if sample_sequence(request.sequence).used_bases not in (set(), {RYDBERG_BASIS}, {"XY"}):
            raise InputError(f'The "mps" backend handles the {RYDBERG_BASIS} or the XY basis only.')
        steps = request.sequence.get_duration() / getattr(request.config, "dt", _DEFAULT_MPS_STEP)
        # The config's bond dimension is only a ceiling. Anneals seldom need more than 64, and no
        # state needs more than 2^(atoms/2).
        bond = min(getattr(request.config, "max_bond_dim", _DEFAULT_MPS_BOND), 64, 1 << atoms // 2)
        operator_width = 1 + atoms / 60  # the operator grows with the pairs across a cut
        # An atom's update takes 6 ms, plus as much again at a bond of 32 for each unit of the
        # operator's width. The memory is 400 MB for the process, plus the tensors' bytes.
        seconds = steps * atoms * (0.006 + 0.006 * operator_width * (bond / 32) ** 2)
        return Cost(seconds, memory=4e8 + 32.0 * atoms**2 * (bond**2 + atoms))

    def execute(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> tuple[Results, Accuracy]:
        """Run emu-mps, and return its results with the time step and the bond dimension reached."""
        sequence = request.sequence
        # A state or a matrix of the user's own is tied to the register's order.
        if config.initial_state is None and config.interaction_matrix is None:
            sequence = in_mps_order(sequence)
        duration = sequence.get_duration(include_fall_time=config.with_modulation)
        # Progress is reported where emu-mps's own steps end, since other times would add steps.
        # The times are fractions of the duration, and the 1e-6 allows for rounding errors.
        times = [*(np.arange(1, np.ceil(duration / config.dt - 1e-6)) * config.dt / duration), 1.0]
        with (
            seeded_globals(generator),
            laser_noise_drawn_once(),
            progress("Emulating on emu-mps", len(times) * config.n_trajectories) as advance,
            ExitStack() as restore,
        ):
            bond_dimensions = [1]

            def on_step(state: Any) -> None:
                """Record the state's highest bond dimension, and advance the progress bar."""
                bond_dimensions.append(state.get_max_bond_dim())
                advance(1)

            config = config.with_changes(
                observables=[*config.observables, _StateCallback(times, on_step)],
                optimize_qubit_ordering=False,
            )
            if _torch_on_one_thread.get():
                torch = import_extra("torch", "mps")
                restore.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(1)
            results: Any = self.backend_class(sequence, config=config).run()
        truncation = f"bond dimension {max(bond_dimensions)} of at most {config.max_bond_dim}"
        return results, {"step_ns": config.dt, "truncation": truncation}
