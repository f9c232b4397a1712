"""The emulation behind a forecast: one replica under a machine's noise, within a budget of work."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from pulser_tlsg.analysis import (
    count_successes,
    less_accurate_successes,
    value_shares,
)
from pulser_tlsg.analysis.forecast import DETECTION_ONLY, EMULATED, Candidate
from pulser_tlsg.analysis.readout import (
    Reader,
    Rows,
    as_rows,
    greedy_independent_sets,
)
from pulser_tlsg.analysis.success import (
    BaselineEstimator,
    Successes,
    Threshold,
    heaviest_set,
    widen_interval,
    wilson_interval,
)
from pulser_tlsg.emulation.calibration import Calibration
from pulser_tlsg.emulation.drives import restrict_to_groups
from pulser_tlsg.emulation.fast.backend import FastConfig
from pulser_tlsg.emulation.fast.workload import MAX_ATOMS_WITHOUT_MPS
from pulser_tlsg.emulation.noise import (
    CalibratedDrive,
    NoiseChoice,
    describe_noise,
    dissipates,
    known_noise,
    modulates,
    noise_source,
    varies_by_shot,
)
from pulser_tlsg.emulation.sampling import budget_warning_muted, estimate, sample
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError
from pulser_tlsg.exact.ground_state import low_states
from pulser_tlsg.exact.mwis import heaviest_independent_set, whole_weights
from pulser_tlsg.long_work import announce, progress
from pulser_tlsg.shots import Shots

DEFAULT_BUDGET = 150.0
# The least that gives an interval may take the whole budget. More is bought only with this share.
_USUAL_BUDGET_SHARE = 1 / 3
_SHOTS_PER_SEQUENCE, _COMPARISON_SHOTS = 6000, 2000
_MIN_BATCHES, _BATCHES_AT_DEFAULT_BUDGET = 5, 6
# The trajectories in a batch, the most first. The emulator checks its error on eight of them.
_TRAJECTORIES_PER_BATCH = (16, 12, 8, 6, 4, 3, 2)
# A comparison has one batch, which may be larger.
_COMPARISON_BATCH_SIZES = (48, 24, *_TRAJECTORIES_PER_BATCH)
_MAX_ATOMS_OF_MEDIUM_REGISTER = 19
# The emulator's tolerance is this over the root of the independent trials, which is a fifth of the
# half-width of their interval at worst. Larger registers cannot afford it.
_TOLERANCE_FOR_ONE_TRIAL = 0.2
_TOLERANCE_FOR_MEDIUM_REGISTER, _TOLERANCE_FOR_LARGE_REGISTER = 0.05, 0.1
# The emulator may spend the budget over one of these on raising its accuracy.
_REFINEMENT_DIVISOR, _NOISY_REFINEMENT_DIVISOR = 6, 100
# Noise can entangle a tensor network, which then takes this many times as long to emulate.
_TENSOR_NETWORK_COST_FACTOR = 4

_SequencesByDuration: TypeAlias = dict[int, pulser.Sequence[Any]]


def _success_after_detection(reader: Reader, threshold: Threshold | None, chosen: Rows) -> float:
    """Return the success that detection errors leave, if the atoms always choose these vertices.

    ``chosen`` has a flag for each vertex. The probability that every vertex is read right is exact.
    Misreadings that succeed all the same, such as of a vertex that only enforces a constraint, are
    sampled. ``threshold`` says which values succeed, and without one no misreading does.
    """
    seen_chosen = _chances_of_reading_chosen(reader, chosen)
    all_right = float(_chance_of_no_misreading(reader, chosen))
    draws = BaselineEstimator(reader, threshold).sample_size  # as many as a classical baseline gets
    drawn = np.random.default_rng(5).random((draws, len(chosen))) < seen_chosen
    misread = drawn[(drawn != chosen).any(axis=1)]
    if threshold is None or not len(misread):
        return all_right
    succeeds = [
        threshold.reached_by(each.value, each.solution) for each in reader.interpret(misread)
    ]
    return all_right + (1 - all_right) * float(np.mean(succeeds))


def _chances_of_reading_chosen(reader: Reader, chosen: Rows) -> NDArray[np.float64]:
    """Return the chance that each vertex is read as chosen, given whether it truly is.

    A vertex is read as chosen if ``on`` given atoms of its chain are all measured as excited, and
    ``off`` others all as unexcited. If it is not truly chosen, each of those measurements must be a
    detection error.
    """
    false_pos, false_neg = reader.detection_errors
    on, off = np.array([list(map(len, chain)) for chain in reader.readout_chains]).T
    if_chosen = (1 - false_neg) ** on * (1 - false_pos) ** off
    return np.asarray(np.where(chosen, if_chosen, false_pos**on * false_neg**off))


def _chance_of_no_misreading(reader: Reader, chosen: Rows) -> NDArray[np.float64]:
    """Return, for each row of chosen vertices, the chance that detection misreads no vertex."""
    seen_chosen = _chances_of_reading_chosen(reader, chosen)
    return np.asarray(np.where(chosen, seen_chosen, 1 - seen_chosen).prod(axis=-1))


def _most_robust_low_state(
    encoding: Encoding, reader: Reader, threshold: Threshold | None
) -> Rows | None:
    """Return the chosen vertices of the optimum that detection errors spoil least, or None.

    A layout whose distances carry couplings has no graph of atoms to solve. So the lowest states of
    one repetition of the layout are listed and decoded, and those whose value reaches ``threshold``
    are the optima. The answer is None if there is no threshold, or no listed state reaches it.
    """
    own = slice(reader.atoms_per_replica)
    c6, detunings = encoding.device.interaction_coeff, encoding.atom_detunings[own]
    # Each vertex is read from one atom. States that agree on those atoms decode alike, so the
    # solver lists only the lowest of them.
    readout_atoms = [(*chain.copies, *chain.negations) for chain in reader.readout_chains]
    ever_longer_lists = low_states(encoding.positions[own], c6, detunings, groups=readout_atoms)
    first_list = next(ever_longer_lists, None)
    if first_list is None or not first_list.bits or threshold is None:
        return None
    chosen = reader.unrepaired_vertices(as_rows(first_list.bits))
    optima = chosen[[threshold.reached_by(r.value, r.solution) for r in reader.interpret(chosen)]]
    return optima[_chance_of_no_misreading(reader, optima).argmax()] if len(optima) else None


def _most_robust_optimum(reader: Reader) -> Rows:
    """Return, as a flag for each vertex, the optimum that detection errors spoil least.

    That is the heaviest independent set with the fewest excited atoms to read. A vertex's chain is
    its atoms, and the ``copies`` among them are excited if it is chosen. Past the exact solver's
    budget, a greedy set stands in for it.
    """
    graph = reader.problem.reduction
    if (any_optimum := heaviest_set(graph)) is None:
        heaviest_first = np.argsort(-np.array([reader.weights], float), kind="stable")
        return np.asarray(greedy_independent_sets(reader.edges, heaviest_first)[0])
    # The weights are scaled up so far that the number of excited atoms only breaks ties.
    tie_broken = nx.Graph()
    for vertex, weight, chain in zip(
        reader.vertices, whole_weights(reader.weights), reader.chains, strict=True
    ):
        scaled = weight * (reader.atoms_per_replica + 1)
        tie_broken.add_node(vertex, weight=max(scaled - len(chain.copies), 0))
    tie_broken.add_edges_from(graph.edges)
    optimum = heaviest_independent_set(tie_broken) or any_optimum
    return np.array([vertex in optimum for vertex in reader.vertices])


class NoiseSetting(NamedTuple):
    """The noise that a forecast assumes, with its description and the caveats that go with it."""

    noise: pulser.NoiseModel | Calibration
    modulation: bool
    varies_by_trajectory: bool
    """Whether the evolution differs from shot to shot, so that it needs many trajectories."""
    has_site_errors: bool
    """Whether each site has errors that stay fixed throughout a run."""
    description: str | None
    remarks: tuple[str, ...]

    @classmethod
    def of(cls, sequence: pulser.Sequence[Any], choice: NoiseChoice) -> NoiseSetting:
        """Return the noise that a sequence would meet under the option ``noise``, with caveats.

        The choice is a noise model, a calibration, None, or a name such as "device". A name or a
        calibration stands for a real machine, so it includes the channels' output modulation, if
        they have a bandwidth. A `CalibratedDrive` is the sequence as a machine plays it: it
        varies the drive itself, and leaves the other errors to a Pulser noise model.
        """
        device, remarks, has_site_errors = sequence.device, [], False
        found = known_noise(device, choice) if isinstance(choice, str) else choice
        noise = found or pulser.NoiseModel()
        modulation = modulates(sequence) and isinstance(choice, str | Calibration)
        if isinstance(noise, Calibration):
            playback = CalibratedDrive(sequence, noise)
            model, drive_varies, description = (
                playback.noise,
                playback.has_random_errors,
                playback.description,
            )
            has_site_errors = playback.has_site_errors
        else:
            model, drive_varies, description = noise, False, describe_noise(noise, modulation)
        has_local_errors = getattr(noise, "dmm_weight_sigma", 0) or noise.dmm_sigma
        has_local_detuning = any(name.startswith("dmm") for name in sequence.declared_channels)
        if description and has_local_detuning and not has_local_errors:
            remarks += ["this noise has no errors of the local detuning, which the run uses"]
        if isinstance(choice, str) and found is None:
            remarks += [f"{device.name} states no noise, so a real machine will do worse"]
        elif description:
            description += f" ({noise_source(choice, device)})"
            if isinstance(choice, str) and isinstance(noise, pulser.NoiseModel):
                remarks += ["a specification's noise can be far off: calibrate fits it to runs"]
        varies_by_trajectory = drive_varies or varies_by_shot(model) or dissipates(model)
        return cls(
            noise, modulation, varies_by_trajectory, has_site_errors, description, tuple(remarks)
        )

    @property
    def detection_errors(self) -> tuple[float, float]:
        """The false positive and false negative rates."""
        return self.noise.p_false_pos, self.noise.p_false_neg

    @property
    def moves_atoms(self) -> bool:
        """Whether the noise has errors of position."""
        if isinstance(self.noise, Calibration):
            return bool(self.noise.position_sigma or self.noise.thermal_sigma)
        return "register" in self.noise.noise_types

    def detection_only(self) -> NoiseSetting:
        """Return this setting with no noise but its detection errors."""
        noise = pulser.NoiseModel(
            p_false_pos=self.noise.p_false_pos, p_false_neg=self.noise.p_false_neg
        )
        return self._replace(noise=noise, varies_by_trajectory=False, has_site_errors=False)


class _Batches(NamedTuple):
    """How much is emulated of each duration: independent batches, each of some trajectories."""

    batch_count: int
    trajectories_each: int

    @property
    def total_trajectories(self) -> int:
        """The number of noise trajectories in all the batches together."""
        return self.batch_count * self.trajectories_each


class SuccessEstimate(NamedTuple):
    """The success at each duration, the method that found it, and what that left out."""

    method: str
    candidates: list[Candidate]
    remarks: list[str]


@dataclass(frozen=True)
class ReplicaEmulation:
    """The emulation of one replica, in independent batches whose scatter gives the interval."""

    encoding: Encoding
    noise_setting: NoiseSetting
    threshold: Threshold | None
    budget_seconds: float
    seed: int
    repair: str | None
    ground_state_is_wrong: bool
    """Whether the ground state is proved wrong, so that detection errors set no ceiling."""

    @cached_property
    def reader(self) -> Reader:
        """The decoder from bitstrings to solutions, which knows the noise's detection errors.

        It reads one set of the problem's atoms, even if the register repeats them.
        """
        reader = Reader.of(self.encoding)
        reader.detection_errors = self.noise_setting.detection_errors
        return reader

    @cached_property
    def success_of_perfect_anneal(self) -> float:
        """An upper bound on the success: what detection errors leave to a perfect anneal.

        It is the trivial bound 1 if no optimal state is found. The same holds if the ground state
        is no optimum, since an imperfect anneal may then do better than a perfect one.
        """
        if self.ground_state_is_wrong:
            return 1.0
        reader, threshold = self.reader, self.threshold
        # The bound is for the optimum that those errors spoil least. Where distances carry
        # couplings, it is sought among the atoms' lowest states, which may hold none.
        if not self.encoding.embedding.has_couplings:
            return _success_after_detection(reader, threshold, _most_robust_optimum(reader))
        chosen = _most_robust_low_state(self.encoding, reader, threshold)
        return 1.0 if chosen is None else _success_after_detection(reader, threshold, chosen)

    def run(self, sequences: list[pulser.Sequence[Any]]) -> SuccessEstimate:
        """Emulate anneals of several durations, with as much of the noise as the budget allows.

        Three plans are priced in turn: all noise at all durations, all noise at the longest, and
        only detection errors at the longest. The first whose smallest batches of noise trajectories
        fit the budget is run, and its batches are enlarged within a share of the budget. The
        remarks say which budget the first plan needs. If none fits, an `InputError` says so.
        """
        by_duration = {
            each.get_duration(): self._sequence_on_first_replica(each) for each in sequences
        }
        costs = []
        for emulation, chosen in self._cheaper_plans(by_duration):
            smallest_batches = emulation._batch_choices()[-1]
            costs.append(emulation._estimated_seconds(chosen.values(), smallest_batches))
            if costs[-1] <= self.budget_seconds:
                break
        else:
            raise InputError(f"That takes a budget of {math.ceil(costs[-1])} s.")
        batches, seconds = emulation._largest_affordable_batches(
            chosen.values(), emulation._batch_choices(), _USUAL_BUDGET_SHARE * self.budget_seconds
        )
        announce("Emulating the forecast", seconds)
        with progress("Emulating the forecast", batches.batch_count * len(chosen)) as advance:
            candidates = [
                emulation._emulate_duration(duration, sequence, batches, advance)
                for duration, sequence in chosen.items()
            ]
        remedy = f"a budget of {math.ceil(costs[0])} s would"
        # Only the last plan runs on a copy of this emulation, which has less noise.
        has_only_detection_errors = emulation is not self
        if has_only_detection_errors:
            remarks = [f"this is optimistic: {remedy} emulate all noise"]
            return SuccessEstimate(DETECTION_ONLY, candidates, remarks)
        remarks = [f"{remedy} compare durations"] if len(chosen) < len(by_duration) else []
        if self.noise_setting.has_site_errors:
            remarks += ["this is a mean over the sites' fixed errors, of which a run has one draw"]
        return SuccessEstimate(EMULATED, candidates, remarks)

    def successes_for_comparison(
        self, sequence: pulser.Sequence[Any], seconds: float, seed: int
    ) -> Successes | None:
        """Return a count of successes for comparing encodings, in about these CPU seconds.

        Only one repetition of the problem's atoms is emulated. It gets one batch of noise
        trajectories, as large as the time allows, so the count has no interval. The answer is None
        if even the smallest batch is too slow.
        """
        varies = self.noise_setting.varies_by_trajectory
        # Noise that is the same in every shot needs only one trajectory.
        sizes = _COMPARISON_BATCH_SIZES if varies else (1,)
        replica = self._sequence_on_first_replica(sequence)
        batch, cost = self._largest_affordable_batches(
            [replica], [_Batches(batch_count=1, trajectories_each=size) for size in sizes], seconds
        )
        # Even the smallest batch may take longer than ``seconds``. It is still run if the final
        # forecast could afford such batches, so that the comparison omits no usable encoding.
        seconds_per_forecast_batch = self.budget_seconds / _MIN_BATCHES
        if cost > max(seconds, seconds_per_forecast_batch):
            return None
        assert self.threshold is not None
        shots = self._sample_batch(replica, batch, _COMPARISON_SHOTS, seed)
        return count_successes(self.reader, shots, repair=None, threshold=self.threshold)

    def _cheaper_plans(
        self, by_duration: _SequencesByDuration
    ) -> Iterator[tuple[ReplicaEmulation, _SequencesByDuration]]:
        """Yield ever cheaper plans, each an emulation with the sequences that it would run.

        The sequences come by rising duration. The plans keep all of them, then only the longest,
        and then that with no noise but detection errors.
        """
        longest = dict([*by_duration.items()][-1:])
        yield self, by_duration
        yield self, longest
        if self.noise_setting.varies_by_trajectory:
            # Without dephasing the longest almost always wins, so there is nothing to compare.
            yield replace(self, noise_setting=self.noise_setting.detection_only()), longest

    def _batch_choices(self) -> list[_Batches]:
        """Return choices of how many batches and noise trajectories to emulate, largest first.

        The number of batches grows with the budget. The last choice, for a tight budget, is the
        fewest batches of the smallest size. Noise that never varies needs one trajectory.
        """
        if not self.noise_setting.varies_by_trajectory:
            return [_Batches(batch_count=1, trajectories_each=1)]
        affordable = round(_BATCHES_AT_DEFAULT_BUDGET * self.budget_seconds / DEFAULT_BUDGET)
        most = max(affordable, _MIN_BATCHES)
        least = _Batches(_MIN_BATCHES, _TRAJECTORIES_PER_BATCH[-1])
        return [*(_Batches(most, size) for size in _TRAJECTORIES_PER_BATCH), least]

    def _largest_affordable_batches(
        self, sequences: Collection[pulser.Sequence[Any]], choices: list[_Batches], seconds: float
    ) -> tuple[_Batches, float]:
        """Return the first choice of batches that fits these CPU seconds, and its estimated time.

        The choices come largest first, and each is priced for all the sequences. If none fits, the
        last is returned.
        """
        for batches in choices:
            if (cost := self._estimated_seconds(sequences, batches)) <= seconds:
                break
        return batches, cost

    def _sequence_on_first_replica(self, sequence: pulser.Sequence[Any]) -> pulser.Sequence[Any]:
        """Return the sequence on one repetition of the problem's atoms, after any modulation."""
        if self.encoding.copies == 1 and not self.noise_setting.modulation:
            return sequence
        atoms = range(self.reader.atoms_per_replica)
        return next(restrict_to_groups(sequence, [atoms], modulation=self.noise_setting.modulation))

    def _emulator_tolerance(self, batches: _Batches) -> float:
        """Return the total variation distance that the emulator may err by in these batches.

        A small register's is well below the statistical error, which falls with the root of the
        independent trials. More atoms need a matrix product state (MPS), and cannot afford that. So
        a medium register gets a fixed, looser tolerance if its noise varies between trajectories,
        and a large one always gets the loosest.
        """
        varies, atoms = self.noise_setting.varies_by_trajectory, self.reader.atoms_per_replica
        if atoms > _MAX_ATOMS_OF_MEDIUM_REGISTER:
            return _TOLERANCE_FOR_LARGE_REGISTER
        if atoms > MAX_ATOMS_WITHOUT_MPS and varies:
            return _TOLERANCE_FOR_MEDIUM_REGISTER
        trials = batches.total_trajectories if varies else _SHOTS_PER_SEQUENCE
        # Rounding only keeps the number short.
        below_statistical_error = round(_TOLERANCE_FOR_ONE_TRIAL / math.sqrt(trials), 3)
        return min(below_statistical_error, _TOLERANCE_FOR_MEDIUM_REGISTER)

    def _sample_options(self, batches: _Batches) -> dict[str, Any]:
        """Return the ``noise`` and ``config`` with which `sample` emulates one of these batches.

        A batch is an independent run of some noise trajectories. The emulator gets a small share of
        the forecast's CPU seconds for raising its accuracy. If the noise varies from shot to shot,
        the share is far smaller, since more trajectories then help more than finer ones.
        """
        varies = self.noise_setting.varies_by_trajectory
        divisor = _NOISY_REFINEMENT_DIVISOR if varies else _REFINEMENT_DIVISOR
        config = FastConfig(
            tolerance=self._emulator_tolerance(batches),
            budget=self.budget_seconds / divisor,
            n_trajectories=batches.trajectories_each,
        )
        return {"noise": self.noise_setting.noise, "config": config}

    def _estimated_seconds(
        self, sequences: Collection[pulser.Sequence[Any]], batches: _Batches
    ) -> float:
        """Estimate the CPU seconds to emulate these batches of trajectories for each sequence.

        Many atoms need a tensor network, whose time grows with an entanglement that is not known
        beforehand. Its estimate gets a safety factor, whatever the noise.
        """
        options = self._sample_options(batches)
        seconds = batches.batch_count * sum(estimate(each, **options).seconds for each in sequences)
        needs_tensor_network = self.reader.atoms_per_replica > MAX_ATOMS_WITHOUT_MPS
        return seconds * _TENSOR_NETWORK_COST_FACTOR if needs_tensor_network else seconds

    def _sample_batch(
        self, sequence: pulser.Sequence[Any], batches: _Batches, shots: int, seed: int
    ) -> Shots:
        """Emulate one batch of noise trajectories of a sequence, and return this many shots."""
        with budget_warning_muted():
            return sample(sequence, shots=shots, seed=seed, **self._sample_options(batches))

    def _emulate_duration(
        self,
        duration: int,
        sequence: pulser.Sequence[Any],
        batches: _Batches,
        report_progress: Callable[[float], None],
    ) -> Candidate:
        """Emulate the anneal of one duration in independent batches, and return its success.

        A shot succeeds if its value reaches the threshold. The 95% interval comes from the batches'
        scatter, and is widened by the emulator's own error, a total variation distance. If the
        emulator also ran at a lower accuracy and found nearly the same success, it is widened less.
        """
        reader, threshold = self.reader, self.threshold
        assert threshold is not None
        # All durations get the same seeds, so that chance affects their differences less.
        seeds = (
            np.random.default_rng(self.seed).integers(1 << 62, size=batches.batch_count).tolist()
        )
        shots_per_batch, batch_shots = math.ceil(_SHOTS_PER_SEQUENCE / batches.batch_count), []
        for seed in seeds:
            batch_shots.append(self._sample_batch(sequence, batches, shots_per_batch, seed))
            report_progress(1)
        by_batch = [
            count_successes(reader, shots, repair=None, threshold=threshold)
            for shots in batch_shots
        ]
        shares = np.array([each.share for each in by_batch])
        pooled, mean = sum(batch_shots[1:], batch_shots[0]), float(shares.mean())
        sampling_interval = wilson_interval(mean, _effective_trials(shares, pooled.total()))
        error = fmean(float(shots.accuracy["error"] or 0) for shots in batch_shots)
        successes = Successes(sum(s.hits for s in by_batch), sum(s.shots for s in by_batch))
        less_accurate = less_accurate_successes(reader, pooled, repair=None, threshold=threshold)
        # Under detection errors no state succeeds more often than a perfect anneal does. So
        # misplacing the probability ``error`` changes the success by at most their product.
        margin = error * self.success_of_perfect_anneal
        interval = widen_interval(sampling_interval, margin, successes, less_accurate)
        repaired = None
        if self.repair:
            repaired = count_successes(reader, pooled, self.repair, threshold).share
        return Candidate(
            duration=duration,
            success_probability=mean,
            success_interval=interval,
            sampling_interval=sampling_interval,
            emulator_error=error,
            repaired_success=repaired,
            trajectories=batches.total_trajectories,
            shots=successes.shots,
            values=value_shares(reader, pooled),
        )


def _effective_trials(shares: NDArray[np.float64], shots: int) -> float:
    """Return Korn and Graubard's effective sample size, from the success of each batch.

    It is at least the number of batches, and at most the number of shots.
    """
    batches, mean = len(shares), float(shares.mean())
    if batches == 1:
        return shots
    # The ratio of Student's t to the normal quantile allows for a variance from few batches.
    variance = shares.var(ddof=1) / batches * (stdtrit(batches - 1, 0.975) / ndtri(0.975)) ** 2
    return float(np.clip(mean * (1 - mean) / variance if variance else 0, batches, shots))
