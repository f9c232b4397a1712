"""The distribution of a measured run's bitstrings under a noise model, and its derivatives.

A run is split into clusters of atoms that evolve on their own, so that each is cheap to emulate.

The errors that each site keeps from shot to shot, in its position and its detuning, do not blur a
run's distribution, as the other noise does, but tilt it towards some atoms. So they are fitted as
random effects: to first order the residual counts are linear in every site's errors, which are
integrated out to leave the likelihood of their two spreads.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pulser
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pulser_tlsg.analysis.readout import as_rows
from pulser_tlsg.emulation.drives import (
    MICROSECONDS,
    DriveIntegrals,
    Drives,
    atom_positions,
    distances,
    interactions,
    split_channels,
    step_edges,
)
from pulser_tlsg.emulation.fast.state_vector import (
    BlockadeCorrection,
    FullEvolution,
    Stages,
    split_drive,
)
from pulser_tlsg.emulation.noise import (
    Errors,
    displaced,
    draw_errors,
    draw_event_counts,
    error_sources,
    latin_hypercube,
    modulates,
)
from pulser_tlsg.shots import Shots

Floats: TypeAlias = NDArray[np.float64]
NoiseParameters: TypeAlias = Mapping[str, float]
"""The parameters of a `Calibration` by name, with each ``..._sigma`` given as its variance."""

# Atoms that interact by less than this many rad/µs are emulated apart.
_NEGLIGIBLE_INTERACTION = 0.05
# Replicas' distances differ by at most this many µm, and their detuning shares by a tenth of it.
_REPLICA_TOLERANCE, _WEIGHT_STRICTNESS = 0.02, 10
# A weaker drive counts as this many rad/µs, so that weak couplings are never taken as blockaded.
_MIN_DRIVE_ENERGY = 10
# A time step in ns is this over the largest energy that matters, in rad/µs: 0.85 rad of its phase.
_MILLIRADIANS_PER_STEP = 850
# Shorter time steps may change a distribution by this total variation distance.
_MAX_TIME_STEP_ERROR = 0.003
# The finite difference of the thermal spread moves the atoms by at least this many µm.
_THERMAL_STEP = 0.05
# The least finite differences of the detuning and of a pulse's scale add these phases, in rad.
_DETUNING_PHASE_STEP, _AREA_PHASE_STEP = 0.6, 0.5
# A smaller pulse area counts as this many rad, which keeps the relative step of its scale small.
_MIN_PULSE_AREA = 10
_STEP_PER_SIGMA = 0.4
# The finite differences of one site's detuning and position, in rad/µs and in µm.
_SITE_DETUNING_STEP, _SITE_POSITION_STEP = 0.05, 0.01
# A prediction averages this many independent groups of trajectories, whose scatter is its error.
TRAJECTORY_GROUPS = 16
# One trajectory's probabilities have about this share of the variance of one shot's counts.
_TRAJECTORY_VARIANCE_OVER_SHOT_VARIANCE = 0.2
# Bitstrings that are expected less often than this share a bin of the χ² test.
_MIN_EXPECTED_COUNT = 5

_SITE_SIGMA_SCALES = {"site_detuning_sigma": 0.5, "position_sigma": 0.1}
"""The scale of each spread's half-normal prior, in rad/µs and in µm."""
# The spreads that are tried, in units of those scales. The small ones lie closer.
_SIGMA_GRID = np.linspace(0, 2, 25) ** 2


class MeasuredRun:
    """A sequence with its measured shots, split into clusters of interacting atoms."""

    def __init__(
        self, sequence: pulser.Sequence[Any], shots: Shots, detuning_lag: float = 0
    ) -> None:
        """Split the atoms into groups that interact with no other, and pool equal ones as clusters.

        The atoms see the detunings ``detuning_lag`` ns later than the sequence says.
        """
        self.sequence, self.shots = sequence, shots
        self.distinct_shots = as_rows(list(shots))
        self.distinct_shot_counts = np.array(list(shots.values()), float)
        waveforms = split_channels(sequence, modulation=modulates(sequence))
        self.waveforms = waveforms.lagging(detuning_lag)
        self._distances = distances(atom_positions(sequence.register))
        couplings = interactions(sequence)
        count, labels = connected_components(couplings > _NEGLIGIBLE_INTERACTION, directed=False)
        equal_groups: list[list[NDArray[np.intp]]] = []
        for atoms in (np.flatnonzero(labels == label) for label in range(count)):
            matches = (groups for groups in equal_groups if self._are_replicas(groups[0], atoms))
            if replicas := next(matches, None):
                replicas.append(atoms)
            else:
                equal_groups.append([atoms])
        self.clusters = [
            Cluster(self, couplings[np.ix_(groups[0], groups[0])], np.array(groups))
            for groups in equal_groups
        ]

    def _are_replicas(self, one: NDArray[np.intp], other: NDArray[np.intp]) -> bool:
        """Return whether two groups of atoms agree in distances and local detuning weights."""
        # The weights are scaled up, so that the same tolerance is stricter on them than on µm.
        local_weights = _WEIGHT_STRICTNESS * self.waveforms.shares
        first, second = (
            np.append(self._distances[np.ix_(atoms, atoms)], local_weights[atoms])
            for atoms in (one, other)
        )
        return len(one) == len(other) and np.allclose(
            first, second, rtol=0, atol=_REPLICA_TOLERANCE
        )


class Prediction(NamedTuple):
    """A cluster's distribution, with the error from its finite number of trajectories."""

    probabilities: Floats
    deviations: Floats
    """Rows whose squares add up to the variance of the probabilities."""


class _Trajectory(NamedTuple):
    """One draw of the noise, which fixes an evolution."""

    errors: Errors
    phase_flips: Floats = np.zeros((0, 2))
    """A row for each phase flip, with its time and its atom, both scaled to run from 0 to 1."""


class Cluster:
    """A group of atoms that interacts with no others, together with its replicas in the same run.

    A distribution is an array over their bitstrings, read as binary numbers.
    """

    def __init__(
        self, run: MeasuredRun, couplings: Floats, atoms_by_replica: NDArray[np.intp]
    ) -> None:
        """Note a group of interacting atoms, and choose a time step that is refined later.

        Its replicas are its repetitions in the register, and each has a row of atom indices.
        ``couplings`` holds the interactions within one replica, in rad/µs.
        """
        self.run, self._atoms_by_replica, self.atom_count = run, atoms_by_replica, len(couplings)
        self.sample_size = len(atoms_by_replica) * run.shots.total()
        waveforms = run.waveforms
        self._duration_us = len(waveforms.amplitude) * MICROSECONDS
        detunings = np.abs(waveforms.detuning).max() + np.abs(waveforms.local_detuning).max()
        drive_energy = max(detunings, 2 * waveforms.amplitude.max(), _MIN_DRIVE_ENERGY)
        # Pairs coupled by over twice the drive's largest energy (Δ or 2Ω) are rarely both excited.
        # The time step resolves the drive, and every coupling that is not blockaded in this way.
        self._blockade_coupling = 2 * drive_energy
        fastest = float(np.clip(couplings.max(), drive_energy, self._blockade_coupling))
        self._unrefined_step_ns = _MILLIRADIANS_PER_STEP / fastest

    @property
    def seconds_per_trajectory(self) -> float:
        """The estimated CPU seconds of one emulation of these atoms, from measured unit costs."""
        setup = 6e-5 if self.atom_count == 1 else 4e-4
        per_step, per_atom_and_amplitude = 3e-7, 6e-11
        duration_ns = len(self.run.waveforms.amplitude)
        # Checking for convergence typically refines the step once, by a factor of 1.5.
        steps = 1.5 * duration_ns / self._unrefined_step_ns
        amplitudes = 2.0 ** min(self.atom_count, 100)  # The cap only prevents an overflow.
        return setup + steps * (per_step + per_atom_and_amplitude * self.atom_count * amplitudes)

    @cached_property
    def outcomes_by_shot(self) -> NDArray[np.intp]:
        """The measured bits of these atoms, read as binary numbers.

        There is a row for each distinct shot, and a column for each replica: a repetition of this
        group of atoms in the register.
        """
        place_values = (1 << np.arange(self.atom_count))[::-1]
        return np.asarray(self.run.distinct_shots[:, self._atoms_by_replica] @ place_values)

    @cached_property
    def counts(self) -> Floats:
        """The count of each bitstring by its binary value, over all copies of these atoms."""
        weights = np.repeat(self.run.distinct_shot_counts, len(self._atoms_by_replica))
        outcomes = self.outcomes_by_shot.ravel()
        return np.asarray(np.bincount(outcomes, weights, minlength=1 << self.atom_count), float)

    @cached_property
    def design_effect(self) -> float:
        """The factor by which the counts' variance grows because replicas share laser noise.

        Replicas repeat one group of atoms in a register, and their counts are pooled. The factor
        is estimated from how much more often two replicas of one shot agree than independent ones
        would, and is at least 1.
        """
        outcomes, replicas = self.outcomes_by_shot, len(self._atoms_by_replica)  # (shot, replica)
        frequencies = self.counts / self.sample_size
        matching_replicas = (outcomes[:, :, None] == outcomes[:, None]).sum(axis=2)
        # In one shot, Pearson's χ² is Σ count² / (replicas·frequency) − replicas, over outcomes.
        # Summing over replicas instead meets each outcome `count` times, which gives the square.
        # If the replicas were independent, the mean χ² would be the degrees of freedom.
        squares = (matching_replicas / frequencies[outcomes]).sum(axis=1)
        shots = self.run.distinct_shot_counts
        mean_chi_square = float(shots @ squares / (shots.sum() * replicas) - replicas)
        freedom = np.count_nonzero(frequencies) - 1
        return max(mean_chi_square / freedom, 1.0) if freedom else 1.0

    def inverse_overdispersion(self, trajectories: int) -> float:
        """Return the weight of these atoms' counts in a fit: shot noise over their whole variance.

        The measured frequencies have the variance design_effect / sample_size, in units of one
        shot's. The predicted ones are a mean over ``trajectories``, which adds one trajectory's
        variance over that number. Shot noise alone is 1 / sample_size, and both are divided by it.
        """
        from_prediction = _TRAJECTORY_VARIANCE_OVER_SHOT_VARIANCE * self.sample_size / trajectories
        return 1 / (self.design_effect + from_prediction)

    def predict(self, noise: NoiseParameters, count: int, rng: np.random.Generator) -> Prediction:
        """Return the mean distribution over several groups of ``count`` draws of the noise.

        Its error is a row for each group, scaled so that the squares add up to the mean's variance.
        """
        groups = np.array([self.distribution(noise, count, rng) for _ in range(TRAJECTORY_GROUPS)])
        mean = groups.mean(axis=0)
        return Prediction(mean, (groups - mean) / np.sqrt(len(groups) * (len(groups) - 1)))

    def chi_square(self, prediction: Prediction) -> tuple[float, int]:
        """Return Pearson's χ² of the measured bitstrings' counts, and its degrees of freedom.

        Rare bitstrings are pooled into bins. Following Rao and Scott, χ² is divided by the counts'
        variance over shot noise. That comes from noise that these atoms' repetitions in a register
        share (the design effect), and from the prediction, whose variance is Σ ``deviations``².
        """
        order = np.argsort(prediction.probabilities, kind="stable")
        expected = self.sample_size * prediction.probabilities[order]
        starts = _bin_starts(expected)
        if not (freedom := len(starts) - 1):
            return 0.0, 0
        rows = np.vstack([self.counts, self.sample_size * prediction.deviations])[:, order]
        expected = np.add.reduceat(expected, starts)
        counts, *deviations = np.add.reduceat(rows, starts, axis=-1)
        inflation = self.design_effect + (np.square(deviations) / expected).sum() / freedom
        return float(((counts - expected) ** 2 / expected).sum() / inflation), freedom

    def distribution(self, noise: NoiseParameters, count: int, rng: np.random.Generator) -> Floats:
        """Return each bitstring's probability as measured, over ``count`` draws of the noise."""
        trajectories = self._draw_trajectories(noise, count, rng)
        total = sum(map(self._integrator.evolve, trajectories), np.zeros(1))
        return self._with_detection_errors(total / count, noise)

    def distribution_at_offsets(
        self, noise: NoiseParameters, detuning_offset: float, amp_offset: float
    ) -> Floats:
        """Return each bitstring's probability, with only these offsets and detection errors."""
        trajectory = _Trajectory(Errors.fixed(self.atom_count, detuning_offset, amp_offset))
        return self._with_detection_errors(self._integrator.evolve(trajectory), noise)

    def derivatives(
        self, noise: NoiseParameters, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the distribution, and a row with its derivative by each noise parameter.

        Both are averaged over ``count`` trajectories. For a variance (``x_sigma``), the error x is
        shifted up and down, with a random sign for each independent component, and the derivative
        is half the second difference. For the mean (``x_offset``) of an error that all atoms share,
        it is the first difference. For the dephasing rate, it follows from the change that one more
        phase flip makes, at a random time and atom. The errors that each site keeps from shot to
        shot get no row, since they are fitted separately.
        """
        evolve, total = self._integrator.evolve, np.zeros(1 << self.atom_count)
        sums = {name: np.zeros_like(total) for name in noise if name not in _SITE_SIGMA_SCALES}
        steps, sources = self._difference_steps(noise), error_sources(self.atom_count)
        extra_flips = latin_hypercube(count, 2, rng)
        trajectories = self._draw_trajectories(noise, count, rng)
        for (errors, phase_flips), extra_flip in zip(trajectories, extra_flips, strict=True):
            total += (unperturbed := evolve(_Trajectory(errors, phase_flips)))
            flipped = evolve(_Trajectory(errors, np.vstack([phase_flips, extra_flip])))
            sums["dephasing_rate"] += (flipped - unperturbed) * self._phase_flips_per_dephasing_rate
            for name, step in steps.items():
                signs = rng.choice([-1.0, 1.0], sources[name].scales.shape)
                up = evolve(_Trajectory(errors.plus(sources[name], step * signs), phase_flips))
                down = evolve(_Trajectory(errors.plus(sources[name], -step * signs), phase_flips))
                sums[name] += (up + down - 2 * unperturbed) / (2 * step**2)
                if (offset := name.replace("_sigma", "_offset")) in sums:
                    sums[offset] += (up - down) / (2 * step * signs)
        rows = {name: self._with_detection_errors(row, noise) for name, row in sums.items()}
        detected = self._with_detection_errors(total, noise)
        for name in ("p_false_pos", "p_false_neg"):  # These forward differences need no evolution.
            nudged = self._with_detection_errors(total, {**noise, name: noise[name] + 1e-6})
            rows[name] = (nudged - detected) / 1e-6
        return detected / count, np.array(list(rows.values())) / count

    def site_derivatives(
        self, noise: NoiseParameters, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return the derivative of the bitstrings' probabilities by each fixed error of a site.

        There is a row for each atom's detuning, and then for x and y of each atom in turn. They are
        finite differences, averaged over ``count`` draws of the noise. The register may repeat
        these atoms. Those replicas' errors partly cancel in their pooled counts, so the rows are
        divided by the root of their number.
        """
        atoms, sources = self.atom_count, error_sources(self.atom_count)
        # A unit displacement of each atom along x, and along y.
        along_plane = np.eye(3 * atoms).reshape(-1, atoms, 3)[np.arange(3 * atoms) % 3 < 2]
        detuning, position = sources["site_detuning_sigma"], sources["position_sigma"]
        shifts = [(detuning, _SITE_DETUNING_STEP, direction) for direction in np.eye(atoms)]
        shifts += [(position, _SITE_POSITION_STEP, direction) for direction in along_plane]
        rows = np.zeros((len(shifts), 1 << atoms))
        for trajectory in self._draw_trajectories(noise, count, rng):
            unperturbed = self._integrator.evolve(trajectory)
            for row, (source, step, direction) in zip(rows, shifts, strict=True):
                moved = trajectory._replace(errors=trajectory.errors.plus(source, step * direction))
                row += (self._integrator.evolve(moved) - unperturbed) / step
        rows /= count * math.sqrt(len(self._atoms_by_replica))
        return np.array([self._with_detection_errors(row, noise) for row in rows])

    def _difference_steps(self, noise: NoiseParameters) -> dict[str, float]:
        """Return the finite-difference step of each standard deviation that is being fitted.

        The least step adds a fixed phase over the whole pulse, or moves the atoms a fixed distance.
        A wide spread blurs the distribution, so its step is raised to a share of its σ, which makes
        the difference less noisy. ``noise`` holds the spreads as variances.
        """
        area, local_area = (
            float(np.abs(samples).sum()) * MICROSECONDS
            for samples in (self.run.waveforms.amplitude, self.run.waveforms.local_detuning)
        )
        least = {
            "detuning_sigma": _DETUNING_PHASE_STEP / self._duration_us,
            "amp_sigma": _AREA_PHASE_STEP / max(area, _MIN_PULSE_AREA),
        }
        if self.atom_count > 1:
            least["thermal_sigma"] = _THERMAL_STEP
        if local_area:
            least["dmm_weight_sigma"] = _AREA_PHASE_STEP / max(local_area, _MIN_PULSE_AREA)
        sigmas = {name: noise[name] ** 0.5 for name in least if name in noise}
        return {name: max(least[name], _STEP_PER_SIGMA * sigma) for name, sigma in sigmas.items()}

    @property
    def _phase_flips_per_dephasing_rate(self) -> float:
        """The mean number of phase flips per unit of dephasing rate γ. Each atom flips at γ/2."""
        return self.atom_count * self._duration_us / 2

    def _draw_trajectories(
        self, noise: NoiseParameters, count: int, rng: np.random.Generator
    ) -> list[_Trajectory]:
        """Return ``count`` draws of the noise, each with its static errors and its phase flips.

        Both the errors and the numbers of flips are stratified. Each flip gets two uniform numbers,
        which choose its time and its atom.
        """
        parameters = {name: root_if_variance(name, value) for name, value in noise.items()}
        draws = draw_errors(parameters, self.atom_count, count, rng)
        mean_flips = noise["dephasing_rate"] * self._phase_flips_per_dephasing_rate
        flips = draw_event_counts(mean_flips, count, rng)
        return [
            _Trajectory(errors, rng.random((events, 2)))
            for errors, events in zip(draws, flips, strict=True)
        ]

    @cached_property
    def _integrator(self) -> _Integrator:
        """The integrator, refined up to 7 times, until a noiseless evolution has converged."""
        noiseless = _Trajectory(Errors.fixed(self.atom_count))
        atoms = self._atoms_by_replica[0]  # The first repetition of these atoms stands for all.
        integrator = partial(
            _Integrator, self.run, atoms, self._blockade_coupling, self._unrefined_step_ns
        )
        coarse = integrator(refinement=1)
        for refinement in 1.5 ** np.arange(1, 8):
            fine = integrator(refinement=refinement)
            total_variation = np.abs(fine.evolve(noiseless) - coarse.evolve(noiseless)).sum() / 2
            if total_variation < _MAX_TIME_STEP_ERROR:
                break
            coarse = fine
        return coarse

    def _with_detection_errors(self, probabilities: Floats, noise: NoiseParameters) -> Floats:
        """Return a distribution as it is measured, with the noise's detection errors."""
        false_pos, false_neg = noise["p_false_pos"], noise["p_false_neg"]
        confusion = np.array([[1 - false_pos, false_neg], [false_pos, 1 - false_neg]])
        for _ in range(self.atom_count):
            # Each pass misreads the first atom, and moves it to the end.
            probabilities = (probabilities.reshape(2, -1).T @ confusion.T).ravel()
        return probabilities


def _bin_starts(expected_counts: Floats) -> list[int]:
    """Return where the bins of a χ² test start, so that each expects enough of these counts."""
    starts, running = [0], expected_counts.cumsum()
    while True:
        before = running[starts[-1] - 1] if starts[-1] else 0
        start = int(running.searchsorted(before + _MIN_EXPECTED_COUNT)) + 1
        # The last bin takes what remains.
        if start >= len(running) or running[-1] - running[start - 1] < _MIN_EXPECTED_COUNT:
            return starts
        starts.append(start)


class _Integrator:
    """An integrator that cuts a drive into steps once, and alters them for each trajectory."""

    def __init__(
        self,
        run: MeasuredRun,
        atoms: NDArray[np.intp],
        blockade: float,
        step: float,
        refinement: float,
    ) -> None:
        """Cut the drive of these atoms into split-operator steps of about ``step / refinement`` ns.

        `split_drive` alternates Rabi rotations with detuning phases, in turns of 2π, and puts an
        identity rotation at each end. The angles and the local detuning's phases are also kept
        apart, so that each trajectory can add its errors. The steps cannot resolve interactions
        above ``blockade`` rad/µs, so the solver corrects those to avoid false resonances.
        """
        waveforms = run.waveforms
        local, rabi = waveforms.local_detuning, waveforms.amplitude * np.exp(1j * waveforms.phase)
        detuning_map_weights = waveforms.shares[atoms]
        detunings = waveforms.detuning[:, None] + local[:, None] * detuning_map_weights
        pulse = DriveIntegrals(Drives(np.broadcast_to(rabi[:, None], detunings.shape), detunings))
        edges = step_edges(np.unique([0, *pulse.corners, pulse.duration]), step, refinement)
        self._noiseless_stages = split_drive(pulse, edges, relaxation_rate=0, dtype=np.float32)
        self._step_midpoint_fractions = (edges[:-1] + edges[1:]) / 2 / pulse.duration
        half_areas = np.abs(pulse.areas(edges)[:, :1]) / 2  # All atoms have the first one's Ω.
        self._half_pulse_areas = np.pad(half_areas, ((1, 1), (0, 0)))  # 0 for the two identities
        local_only = DriveIntegrals(Drives(np.zeros((len(local), 1), complex), local[:, None]))
        local_stages = split_drive(local_only, edges, relaxation_rate=0, dtype=np.float32)
        # A trajectory multiplies these by the errors of the weights. A weight of 0 has no error.
        self._turns_per_local_weight = local_stages.turns * (detuning_map_weights > 0)
        self._positions = atom_positions(run.sequence.register)[atoms]
        self._c6 = run.sequence.device.interaction_coeff
        self._blockade_correction = BlockadeCorrection(
            blockade, float(np.median(np.diff(edges))) * MICROSECONDS
        )
        self._last_solver: FullEvolution | None = None

    def evolve(self, trajectory: _Trajectory) -> Floats:
        """Return the probability of each bitstring at the end of one trajectory.

        The prepared split-operator stages alternate Rabi rotations with diagonal phases. They get
        the trajectory's errors: that of Ω scales the rotation angles, and those of the detunings
        and of their local weights (``shares``) add phases, in turns of 2π. A phase flip adds half a
        turn, and its time and its atom are both scaled to run from 0 to 1.
        """
        (rotations, turns, turns_per_energy), errors = self._noiseless_stages, trajectory.errors
        angles = self._half_pulse_areas * np.maximum(1 + errors.amplitude, 0)
        cosine, sine = np.cos(angles), np.sin(angles)
        rotations[:] = np.stack([cosine, -sine, sine, cosine], axis=-1)
        turns = turns + self._turns_per_local_weight * errors.shares  # (stage, atom)
        turns = turns - errors.detunings * turns_per_energy[:, None]
        for time, atom in trajectory.phase_flips.tolist():
            stage = self._step_midpoint_fractions.searchsorted(time)
            turns[stage, math.floor(atom * turns.shape[1])] += 0.5
        solver = self._solver_for(errors.displacements)
        solver.reset()
        # The lambda ignores the reports of progress.
        solver.run(Stages(rotations, turns, turns_per_energy), lambda stages: None)
        amplitudes = solver.snapshot().as_vector().amplitudes
        return np.asarray(amplitudes.real**2 + amplitudes.imag**2, float)

    def _solver_for(self, displacements: Floats) -> FullEvolution:
        """Return the state-vector solver for atoms displaced by these µm, reusing the last one.

        A new solver is built only if the interactions have changed.
        """
        couplings = self._c6 / distances(displaced(self._positions, displacements)) ** 6
        if self._last_solver is None or (couplings != self._last_solver.couplings).any():
            # None starts all atoms in the ground state.
            self._last_solver = FullEvolution(
                couplings, np.float32, None, self._blockade_correction
            )
        return self._last_solver


def root_if_variance(name: str, value: float) -> float:
    """Return a fitted parameter's value, or its root for a σ, which is fitted as a variance."""
    return math.sqrt(value) if name.endswith("_sigma") else value


class SiteResponse(NamedTuple):
    """How a run's log-likelihood depends on its sites' errors, to second order.

    The errors are each atom's detuning, and then x and y of each atom in turn.
    """

    gradient: Floats
    information: Floats


class SigmaPosterior(NamedTuple):
    """The posterior of the standard deviation of one kind of error between sites."""

    median: float
    interval: tuple[float, float]
    """It holds 95% of the posterior."""
    variance_reduction: float
    """The share of the prior's variance that the runs removed."""


def fit_site_errors(responses: Iterable[SiteResponse]) -> dict[str, SigmaPosterior]:
    """Return the posteriors of the standard deviations of the sites' detunings and positions.

    Each run has Gaussian errors of its own, in which its log-likelihood is quadratic. So they are
    integrated out exactly, for each pair of standard deviations on a grid that is in units of their
    priors' scales. A response has that quadratic's gradient and curvature: by each atom's detuning,
    then by each x and y.
    """
    sigma_pairs = np.array(list(product(_SIGMA_GRID, repeat=2))) * list(_SITE_SIGMA_SCALES.values())
    log_likelihood = np.zeros(len(sigma_pairs))
    for gradient, information in responses:
        atoms = len(gradient) // 3
        # With errors in units of σ, the Gaussian integral's log is (g·C⁻¹·g − log det C) / 2.
        sigmas = np.repeat(sigma_pairs, [atoms, 2 * atoms], axis=1)
        curvature = np.eye(3 * atoms) + information * sigmas[:, None] * sigmas[:, :, None]
        slopes = gradient * sigmas
        best_errors = np.linalg.solve(curvature, slopes[..., None])[..., 0]
        log_likelihood += ((slopes * best_errors).sum(axis=1) - np.linalg.slogdet(curvature)[1]) / 2
    # The half-normal density, times the width of each cell of the uneven grid.
    prior = np.exp(-(_SIGMA_GRID**2) / 2) * np.gradient(_SIGMA_GRID)
    likelihood = np.exp(log_likelihood - log_likelihood.max()).reshape(len(_SIGMA_GRID), -1)
    marginals = prior * (likelihood @ prior), prior * (prior @ likelihood)
    return {
        name: _summarise_posterior(scale * _SIGMA_GRID, posterior, prior)
        for (name, scale), posterior in zip(_SITE_SIGMA_SCALES.items(), marginals, strict=True)
    }


def _summarise_posterior(values: Floats, posterior: Floats, prior: Floats) -> SigmaPosterior:
    """Return the median, the 95% interval and the variance reduction of a posterior.

    ``posterior`` and ``prior`` are weights on the grid of ``values``, and need not be normalised.
    """
    cumulative = (posterior.cumsum() - posterior / 2) / posterior.sum()
    low, median, high = np.interp([0.025, 0.5, 0.975], cumulative, values).tolist()
    variance, prior_variance = (np.cov(values, aweights=w, ddof=0) for w in (posterior, prior))
    return SigmaPosterior(median, (low, high), float(1 - variance / prior_variance))
