"""The fast emulator as a Pulser backend, with its config, and as `sample` runs it."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pulser
from pulser._hamiltonian_data import HamiltonianData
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
from pulser.sampler.samples import SequenceSamples

from pulser_tlsg.emulation.backends import (
    MIN_TRAJECTORIES,
    Config,
    Cost,
    PulserEmulator,
    Request,
)
from pulser_tlsg.emulation.drives import (
    DriveIntegrals,
    Drives,
    Floats,
    atom_drives,
    interactions,
    sample_channels,
)
from pulser_tlsg.emulation.fast.ensemble import Ensemble, Trajectory
from pulser_tlsg.emulation.fast.state import (
    FastOperator,
    FastState,
    as_fast_state,
    rydberg_hamiltonian,
)
from pulser_tlsg.emulation.fast.workload import (
    DEFAULT_TOLERANCE,
    MAX_ATOMS_WITHOUT_MPS,
    DriveScales,
    Workload,
    groupings,
)
from pulser_tlsg.emulation.noise import (
    CalibratedDrive,
    configured_noise,
    describe_noise,
    dissipates,
    draw_jumps,
    noisy_samples,
    seeded_globals,
    varies_by_shot,
)
from pulser_tlsg.errors import InputError, option, positive_number, warn, whole_number
from pulser_tlsg.shots import Accuracy, Provenance
from pulser_tlsg.storage import to_fields

MIN_TOLERANCE = 1e-6
DEFAULT_BUDGET = 300.0
MODELLED_NOISE = frozenset(
    {"SPAM", "dephasing", "relaxation", "amplitude", "detuning", "doppler", "register"}
    | {"dmm_sigma", "dmm_crosstalk"}
)

# Registers fall into four classes of size, and the last has no limit.
MAX_ATOMS_BY_SIZE_CLASS = (19, 27, 44)
# The default tolerance is this factor times 1/√shots.
SHOT_NOISE_FACTOR_BY_SIZE_CLASS = (0, 0.75, 2.0, 3.0)
NOISY_TOLERANCE_BY_SIZE_CLASS = (0.02, 0.05, 0.1, 0.12)
# Fewer shots than this do not loosen the tolerance further.
MIN_SHOTS_FOR_TOLERANCE = 625
# What all trial runs together cost, in trajectories at the final accuracy.
TRIAL_COST_IN_TRAJECTORIES = 0.7


class FastConfig(EmulationConfig[FastState]):
    """The config of `FastBackend`.

    Args:
        tolerance: How far the distribution of bitstrings may be from the exact one, as a total
            variation distance. The step and the truncation follow from it.
        budget: About how many CPU seconds a tensor network may spend on reaching the tolerance.
            They are estimated from a count of work, so a result never depends on the clock.
        time_step: The longest step in ns, where it must be shorter than the tolerance needs.
        seed: Makes the noise and the shots repeatable.
        options: Those of Pulser's `EmulationConfig`. The default observable is `BitStrings`.
    """

    tolerance: float
    budget: float
    time_step: float | None
    seed: int | None

    _enforce_expected_kwargs: ClassVar[bool] = True
    _state_type = FastState
    _operator_type = FastOperator

    def __init__(
        self,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        budget: float = DEFAULT_BUDGET,
        time_step: float | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        """Check the tolerance, CPU budget, step and seed, and pass the other options to Pulser."""
        if not MIN_TOLERANCE <= positive_number("tolerance", tolerance) < 1:
            raise InputError(
                f"tolerance is {tolerance}, but must be at least {MIN_TOLERANCE:g} and below 1. "
                "It is a total variation distance."
            )
        options.setdefault("observables", [BitStrings(evaluation_times=[1.0])])
        seed = None if seed is None else whole_number("seed", seed)
        step = None if time_step is None else positive_number("time_step", time_step, "ns")
        budget = positive_number("budget", budget, "s")
        super().__init__(
            tolerance=float(tolerance), budget=budget, time_step=step, seed=seed, **options
        )

    def _expected_kwargs(self) -> set[str]:
        """Return the keywords that Pulser is to accept for this config."""
        return super()._expected_kwargs() | {"tolerance", "budget", "time_step", "seed"}


class FastBackend(EmulatorBackend):
    """An emulator of any ground-rydberg sequence, with all 1/r⁶ pairs, to a stated tolerance.

    Its results also hold ``accuracy``: the estimated error, the step and the truncation;
    and ``origin``, from which `decode` learns the backend and the noise.

    >>> import math, pulser
    >>> sequence = pulser.Sequence(pulser.Register({"q": (0, 0)}), pulser.MockDevice)
    >>> sequence.declare_channel("laser", "rydberg_global")
    >>> sequence.add(pulser.Pulse.ConstantPulse(1000, math.pi, 0, 0), "laser")
    >>> FastBackend(sequence).run().final_bitstrings
    Counter({'1': 1000})
    """

    default_config = FastConfig(observables=[BitStrings(evaluation_times=[1.0]), StateResult()])
    _config: FastConfig
    _calibration_error_sampler: CalibratedDrive | None = None

    def __init__(
        self,
        sequence: pulser.Sequence[Any],
        *,
        config: EmulationConfig[Any] | None = None,
        mimic_qpu: bool = False,
    ) -> None:
        """Check the noise and the initial state, and sample the drive and the interactions."""
        super().__init__(sequence, config=config, mimic_qpu=mimic_qpu)
        self._noise = configured_noise(sequence, self._config)
        _check_noise_is_modelled(self._noise)
        if self._noise is not self._config.noise_model:
            # BitStrings takes the detection errors from the config.
            self._config = self._config.with_changes(noise_model=self._noise)
        self._samples = self._sample_channels()
        self._couplings = interactions(sequence, self._config)
        initial = self._config.initial_state
        self._initial_state = (
            as_fast_state(initial, len(self._couplings)).as_vector() if initial else None
        )
        if self._initial_state and not self._initial_state.amplitudes.any():
            raise InputError("The initial state has a norm of 0.")
        if self._initial_state and self._noise.state_prep_error:
            raise InputError("State preparation errors need the ground state as the initial state.")
        self._drive_integrals = DriveIntegrals(atom_drives(self._samples, sequence.register))
        self._evaluation_fractions = _evaluation_times(self._config, self._drive_integrals.duration)
        # Trajectories share the Hamiltonians of a few times. Keeping all might exhaust the memory.
        self._cached_hamiltonian = lru_cache(maxsize=4)(self._make_hamiltonian)

    def run(self) -> Results:
        """Emulate the sequence, and return the observables averaged over the noise trajectories.

        The results also get ``accuracy``, and ``origin``, which tells `decode` how the shots were
        made. That may hold ``rougher``: shots of a less accurate run, which show the error.
        """
        config = self._config
        is_random = _is_random(self._noise, self._calibration_error_sampler)
        trajectory_count = config.n_trajectories if is_random else 1
        # A single trajectory is a fair sample only if a single shot is taken from it.
        if is_random and trajectory_count == 1 and config.default_num_shots > 1:
            warn("One trajectory does not average the noise. Raise the config's n_trajectories.")
        seeds = np.random.SeedSequence(config.seed)
        ensemble = self._prepare_ensemble(trajectory_count, seeds)
        generator = np.random.default_rng(seeds.spawn(1)[0])
        observed = []
        for states, repeats in ensemble.run():
            observed += self._observe(states, repeats, generator)
        results = Results.aggregate(observed) if trajectory_count > 1 else observed[0]
        accuracy = self._checked_accuracy(ensemble)
        if is_random:
            accuracy["trajectories"] = trajectory_count
            if trajectory_count == 1:
                accuracy["independent_shots"] = 1  # All shots share one draw of the noise.
        noise = describe_noise(self._noise, config.with_modulation)
        provenance = Provenance(backend=FastEmulator.name, noise=noise, accuracy=accuracy)
        # Pulser serializes results as JSON, so these are plain values.
        origin: dict[str, Any] = {
            "provenance": to_fields(provenance),
            "detection_errors": [self._noise.p_false_pos, self._noise.p_false_neg],
        }
        if is_random and ensemble.needs_rougher_run:
            # The same seeds give the same trajectories again, so only the accuracy differs.
            redrawn = self._draw_trajectories(trajectory_count, np.random.default_rng(seeds))
            origin["rougher"] = self._final_shots(ensemble.run_rougher(redrawn), generator)
        for tag, facts in (("accuracy", accuracy), ("origin", origin)):
            # Calling an observable stores its value in the results, here at the final time.
            store = _ConstantObservable(tag, facts)
            store(config, 1.0, state=None, hamiltonian=None, result=results)  # type: ignore[arg-type]
        return results

    def _checked_accuracy(self, ensemble: Ensemble) -> dict[str, Any]:
        """Return the tolerance and the accuracy that was reached, and warn if that falls short."""
        config = self._config
        accuracy = {"tolerance": config.tolerance, **ensemble.accuracy()}
        # The reported error is rounded, and rounding alone must not cause or contradict a warning.
        if min(accuracy["error"], ensemble.error) > config.tolerance:
            warn(
                f"The emulation reached an error of {accuracy['error']:g}, not the tolerance of "
                f"{config.tolerance:g}, within its budget of {config.budget:g} CPU seconds. "
                f"A result's interval includes it. A higher {option('budget')} may lower it."
            )
        return accuracy

    def _sample_channels(self) -> SequenceSamples:
        """Return the sequence's samples, with the modulation that the config asks for."""
        return sample_channels(self._sequence, modulation=self._config.with_modulation)

    def _prepare_ensemble(self, count: int, seeds: np.random.SeedSequence) -> Ensemble:
        """Prepare `count` trajectories on the smallest groups of atoms that meet the tolerance.

        Weakly coupled groups are emulated separately, which is cheaper but adds an error. So ever
        fewer groups are tried. If the CPU budget runs out first, return the most accurate split
        that was tried.
        """
        config, most_accurate = self._config, None
        scales = DriveScales.of(self._samples, config.time_step)
        for groups in groupings(
            scales, self._couplings, config.tolerance, has_initial_state=bool(self._initial_state)
        ):
            # This is what meeting the tolerance would cost, without a limit on the time.
            seconds_by_group = (_planned_cost(group.workload, math.inf).seconds for group in groups)
            if most_accurate and count * sum(seconds_by_group) > config.budget:
                break
            ensemble = Ensemble(
                groups,
                self._draw_trajectories(count, np.random.default_rng(seeds)),
                trajectory_count=count,
                evaluation_times=self._evaluation_fractions * scales.duration,
                drive_kink_times=self._drive_integrals.corners,
                budget_seconds=config.budget,
                initial_state=self._initial_state,
            )
            if not (most_accurate and most_accurate.error < ensemble.error):
                most_accurate = ensemble
            if not ensemble.needs_fewer_groups(config.tolerance):
                break
        assert most_accurate
        return most_accurate

    def _draw_trajectories(
        self, count: int, generator: np.random.Generator
    ) -> Iterator[Trajectory]:
        """Yield `count` draws of the noise, each a Hamiltonian and its quantum jumps.

        Draws that are equal are yielded once, with their number of repeats.
        """
        jumps = draw_jumps(self._noise, self._drive_integrals, count, generator)
        for drives, couplings, repeats in self._draw_hamiltonians(count, generator):
            # Without jumps, equal Hamiltonians give equal states.
            for multiplicity in [1] * repeats if dissipates(self._noise) else [repeats]:
                yield Trajectory(drives, couplings, next(jumps), multiplicity)

    def _draw_hamiltonians(
        self, count: int, generator: np.random.Generator
    ) -> Iterator[tuple[Drives, Floats, int]]:
        """Yield the distinct (drives, couplings, repeats) among `count` draws of the noise.

        The errors come from a machine's calibration, if the run has one with random errors.
        Otherwise Pulser draws them from the NoiseModel.
        """
        samples, couplings, noise = self._samples, self._couplings, self._noise
        # An interaction matrix of the user's own does not depend on the positions.
        couplings_follow_positions = self._config.interaction_matrix is None
        if sampler := self._calibration_error_sampler:
            for errors in sampler.draw_errors(count, generator):
                moved_couplings = (
                    sampler.couplings(errors) if couplings_follow_positions else couplings
                )
                yield sampler.drives(errors), moved_couplings, 1
            return
        register, device = self._sequence.register, self._sequence.device
        # Of the SPAM errors, only a failed preparation changes the Hamiltonian. Dephasing and
        # relaxation are emulated by quantum jumps instead.
        hamiltonian_noise = set(noise.noise_types) - {"SPAM", "dephasing", "relaxation"}
        if not (hamiltonian_noise or noise.state_prep_error):
            yield self._drive_integrals.drives, couplings, count
            return
        # Pulser's own emulators use HamiltonianData too, so they and this one read a model alike.
        with seeded_globals(generator):
            data = HamiltonianData(samples, register, device, noise, count)
        for trajectory, repeats in data.noise_trajectories:
            if couplings_follow_positions and "register" in hamiltonian_noise:
                # Pulser keeps a stack of matrices, of which the last is the C6 term.
                couplings = trajectory.interaction_matrix.as_array(detach=True)[-1]
            yield atom_drives(noisy_samples(data, trajectory), register), couplings, repeats

    def _observe(
        self, states: Iterable[FastState], repeats: int, generator: np.random.Generator
    ) -> list[Results]:
        """Return the observables of one trajectory's states, once for each of its repeats."""
        config, duration = self._config, self._drive_integrals.duration
        all_results = [
            Results(tuple(self._sequence.register.qubit_ids), duration) for _ in range(repeats)
        ]
        for time, state in zip(self._evaluation_fractions.tolist(), states, strict=True):
            state.generator = generator
            current_hamiltonian = self._cached_hamiltonian(time)
            due = [
                observable
                for observable in config.observables
                if time in _observable_times(observable, config, duration)
            ]
            for results, observe in product(all_results, (*config.callbacks, *due)):
                observe(
                    config=config,
                    t=time,
                    state=state,
                    hamiltonian=current_hamiltonian,
                    result=results,
                )
        return all_results

    def _final_shots(
        self, finals: Iterable[tuple[FastState, int]], generator: np.random.Generator
    ) -> dict[str, int]:
        """Return the bitstring counts of final states, each given with its number of repeats.

        They are sampled by the config's `BitStrings` observable. Without one they are empty.
        """
        observable = next(
            (each for each in self._config.observables if isinstance(each, BitStrings)), None
        )
        if observable is None:
            return {}
        counts: Counter[str] = Counter()
        for state, repeats in finals:
            state.generator = generator
            for _ in range(repeats):
                counts.update(observable.apply(config=self._config, state=state))
        return dict(counts)

    def _make_hamiltonian(self, time: float) -> FastOperator:
        """Return the noiseless Hamiltonian at a fraction of the duration, as Pulser does."""
        duration = self._drive_integrals.duration
        # The 1e-6 keeps a whole nanosecond from being rounded down to the one before.
        sample = min(int(time * duration + 1e-6), duration - 1)
        rabi, detuning = self._drive_integrals.drives
        return rydberg_hamiltonian(self._couplings, rabi[sample], detuning[sample])


class _RequestBackend(FastBackend):
    """The backend for a request of `sample`, which brings its samples and its calibration."""

    def __init__(self, request: Request, config: Config) -> None:
        """Set up the fast backend for the sequence of a requested run.

        If the run's noise is a machine's calibration with random errors, the request has a sampler
        that draws those anew for each trajectory. Otherwise that sampler is None.
        """
        self._request, self._calibration_error_sampler = request, request.calibration_error_sampler
        super().__init__(request.sequence, config=config)

    def _sample_channels(self) -> SequenceSamples:
        """Return the sequence's samples, reusing the request's unless they must be modulated."""
        return super()._sample_channels() if self._config.with_modulation else self._request.samples


class _ConstantObservable(Observable):
    """An observable that only puts facts about the run among the results."""

    def __init__(self, name: str, facts: dict[str, Any]) -> None:
        """Make an observable whose result, under the tag `name`, is the given `facts`."""
        super().__init__(evaluation_times=[1.0], default_aggregation_method=AggregationMethod.SKIP)
        self._name, self._facts = name, facts

    @property
    def _base_tag(self) -> str:
        """The name under which Pulser stores this observable's results."""
        return self._name

    def apply(self, **context: Any) -> dict[str, Any]:
        """Return the stored facts as the observable's value, whatever the state."""
        return self._facts


def _observable_times(observable: Observable, config: FastConfig, duration: int) -> Floats:
    """Return an observable's evaluation times, as fractions of the duration."""
    times = observable.evaluation_times
    chosen = config.default_evaluation_times if times is None else times
    # The only string that Pulser allows is "Full", which means every nanosecond.
    return np.arange(duration + 1) / duration if isinstance(chosen, str) else np.asarray(chosen)


def _evaluation_times(config: FastConfig, duration: int) -> Floats:
    """Return all times at which the state is needed, as fractions of the duration.

    Callbacks see every nanosecond, as in pulser-simulation.
    """
    times = [_observable_times(observable, config, duration) for observable in config.observables]
    always = np.arange(duration + 1) / duration if config.callbacks else np.ones(1)
    return np.unique(np.concatenate([*times, always]))


class _DirectCorrelationMatrix(CorrelationMatrix):
    """A correlation matrix that is read off the state at once, rather than pair by pair."""

    def apply(self, *, state: Any, **context: Any) -> Any:
        """Return the matrix ⟨n_i n_j⟩, which the fast backend's states compute themselves."""
        return state.correlations


class FastEmulator(PulserEmulator):
    """The fast backend as `sample` runs it, with a tolerance that suits the shots."""

    name = "fast"
    class_path = "pulser_tlsg.emulation.fast.backend", "FastBackend"
    config_name = "FastConfig"
    accuracy_options = frozenset({"tolerance", "budget", "time_step"})
    correlation_observable = _DirectCorrelationMatrix
    draws_calibration_errors = True

    def make_config(self, **accuracy: Any) -> Config:
        """Return the default config with the given ``tolerance``, ``budget`` or ``time_step``."""
        return self.default_config().with_changes(**accuracy)

    def check(self, noise: pulser.NoiseModel, atoms: int) -> None:
        """Refuse the kinds of noise that the fast backend does not model."""
        _check_noise_is_modelled(noise)

    def cost(self, request: Request) -> Cost:
        """Estimate the seconds of one trajectory, the memory, and the seconds of the trial runs.

        The atoms are taken to be split into as many weakly coupled groups as possible. Each group
        is costed at the accuracy that its share of the CPU budget pays for.
        """
        sequence, config = request.sequence, request.config
        scales = DriveScales.of(request.samples, getattr(config, "time_step", None))
        couplings = interactions(sequence, config)
        has_initial_state = bool(config and config.initial_state)
        has_calibration_errors = request.calibration_error_sampler is not None
        # Drawing a noisy drive takes about this many seconds for each atom and nanosecond: the
        # first figure if Pulser draws it from a NoiseModel, and the second from a calibration.
        draw_seconds = 2e-7 * varies_by_shot(request.noise) + 1e-8 * has_calibration_errors
        seconds = draw_seconds * len(couplings) * scales.duration
        memory, budget_per_atom = 0.0, getattr(config, "budget", DEFAULT_BUDGET) / len(couplings)
        asked_trajectories = config.n_trajectories if config else 1
        trajectories = 1
        if _is_random(request.noise, request.calibration_error_sampler):
            trajectories = asked_trajectories if asked_trajectories > 1 else MIN_TRAJECTORIES
        smallest_groups = next(
            groupings(scales, couplings, tolerance_of(request), has_initial_state=has_initial_state)
        )
        for atoms, workload in smallest_groups:
            # One trajectory more is allowed for the trial runs, which find the accuracy needed.
            cost = _planned_cost(workload, budget_per_atom * len(atoms) / (trajectories + 1))
            seconds, memory = seconds + cost.seconds, memory + cost.memory
        return Cost(seconds, memory, setup_seconds=TRIAL_COST_IN_TRAJECTORIES * seconds)

    def config_changes(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> Any:
        """Return the run's tolerance, and its seed: the config's own, or else a drawn one."""
        seed = int(generator.integers(1 << 62)) if config.seed is None else config.seed
        return {"tolerance": tolerance_of(request), "seed": seed}

    def execute(
        self, request: Request, config: Config, generator: np.random.Generator
    ) -> tuple[Results, Accuracy]:
        """Run the fast backend, and return its results and the accuracy that they state.

        The `generator` is not needed, since the config already holds the run's seed.
        """
        results = _RequestBackend(request, config).run()
        # Pulser lists a result by evaluation time, and the accuracy is stored only at the last.
        return results, results.accuracy[-1]


def _check_noise_is_modelled(noise: pulser.NoiseModel) -> None:
    """Refuse the kinds of noise that the fast backend does not model."""
    if unknown := sorted(set(noise.noise_types) - MODELLED_NOISE):
        raise InputError(
            f'The "fast" backend cannot model {" or ".join(unknown)} noise. '
            'Leave that out, or use "qutip".'
        )


def _is_random(noise: pulser.NoiseModel, calibration_error_sampler: CalibratedDrive | None) -> bool:
    """Return whether a run's trajectories differ, by its noise model or a calibration's errors."""
    return bool(calibration_error_sampler) or varies_by_shot(noise) or dissipates(noise)


def tolerance_of(request: Request) -> float:
    """Return the config's tolerance, or else the default for this run.

    On a large register accuracy is costly, so the default is what the shots can show. Sampling
    alone moves a distribution over k likely bitstrings by about 0.4·√(k/shots) in total variation.
    The number of atoms stands in for k: each class of size has its own factor on 1/√shots.
    """
    atoms = len(request.sequence.register.qubit_ids)
    size_class = bisect_left(MAX_ATOMS_BY_SIZE_CLASS, atoms)
    # Very few shots must not make the emulation crude.
    shots = max(request.shots, MIN_SHOTS_FOR_TOLERANCE)
    statistical = SHOT_NOISE_FACTOR_BY_SIZE_CLASS[size_class] / shots**0.5
    default = max(DEFAULT_TOLERANCE, round(statistical, 3))  # Rounded, since reports show it.
    is_random = _is_random(request.noise, request.calibration_error_sampler)
    if is_random and atoms > MAX_ATOMS_WITHOUT_MPS:
        # So many atoms usually take a matrix product state. Under noise its time is better spent
        # on more trajectories, so the tolerance is looser.
        default = NOISY_TOLERANCE_BY_SIZE_CLASS[size_class]
    return getattr(request.config, "tolerance", default)


def _planned_cost(workload: Workload, seconds: float) -> Cost:
    """Return the cost of emulating a group of atoms once, at the accuracy that `seconds` buys."""
    _, final_settings = workload.plan(seconds)
    return workload.cost(final_settings)
