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

from pulser_tlsg.analysis.readout import Rows, as_rows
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
_REPLICA_TOLERANCE, _SHARE_STRICTNESS = 0.02, 10
# A time step in ns is this over the largest energy that matters, in rad/µs: 0.85 rad of its phase.
_PHASE_PER_STEP = 850
# Shorter time steps may change a distribution by this total variation distance.
_STEP_ERROR = 0.003
# The finite difference of the thermal spread moves the atoms by at least this many µm.
_THERMAL_STEP = 0.05
# The finite differences of one site's detuning and position, in rad/µs and in µm.
_SITE_DETUNING_STEP, _SITE_POSITION_STEP = 0.05, 0.01

SITE_PRIORS = {"site_detuning_sigma": 0.5, "position_sigma": 0.1}
"""The scale of each spread's half-normal prior, in rad/µs and in µm."""
# The spreads that are tried, in units of those scales. The small ones lie closer.
_SPREAD_GRID = np.linspace(0, 2, 25) ** 2


class MeasuredRun:
    """A sequence with its measured shots, split into clusters of interacting atoms.

    The atoms see the detunings ``detuning_lag`` ns late, as in a `Calibration`.
    """

    def __init__(
        self, sequence: pulser.Sequence[Any], shots: Shots, detuning_lag: float = 0
    ) -> None:
        """Split the atoms into clusters that do not interact, and pool those of the same shape.

        The atoms see the detunings ``detuning_lag`` ns later than the sequence says.
        """
        self.sequence, self.shots = sequence, shots
        self.counts = np.array(list(shots.values()), float)
        self.waveforms = split_channels(sequence, modulation=modulates(sequence)).lagging(
            detuning_lag
        )
        couplings, bits = interactions(sequence), as_rows(list(shots))
        count, labels = connected_components(couplings > _NEGLIGIBLE_INTERACTION, directed=False)
        separations, shares = distances(atom_positions(sequence.register)), self.waveforms.shares

        def have_same_shape(one: NDArray[np.intp], other: NDArray[np.intp]) -> bool:
            """Return whether two groups of atoms agree in distances and local detuning weights."""
            # The weights are scaled up, so that one tolerance holds them tighter than the µm.
            first, second = (
                np.append(separations[np.ix_(atoms, atoms)], _SHARE_STRICTNESS * shares[atoms])
                for atoms in (one, other)
            )
            # `separations` is the matrix of all atoms' distances, and `shares` has their weights.
            return len(one) == len(other) and np.allclose(
                first, second, rtol=0, atol=_REPLICA_TOLERANCE
            )

        shapes: list[list[NDArray[np.intp]]] = []
        for atoms in (np.flatnonzero(labels == label) for label in range(count)):
            if replicas := next((each for each in shapes if have_same_shape(each[0], atoms)), None):
                replicas.append(atoms)
            else:
                shapes.append([atoms])
        self.clusters = [
            Cluster(self, couplings[np.ix_(each[0], each[0])], np.array(each), bits)
            for each in shapes
        ]


class _Trajectory(NamedTuple):
    """One draw of the noise, which fixes an evolution."""

    errors: Errors
    flips: Floats = np.zeros((0, 2))
    """A row for each phase flip, with its time and its atom, both scaled to run from 0 to 1."""


class Cluster:
    """A group of atoms that interacts with no others, together with its replicas in the same run.

    A distribution is an array over their bitstrings, read as binary numbers.
    """

    def __init__(
        self, run: MeasuredRun, couplings: Floats, replicas: NDArray[np.intp], bits: Rows
    ) -> None:
        """Note a group of interacting atoms, and choose the time step for their drive.

        Its replicas are its repetitions in the register. ``couplings`` holds the interactions
        within one replica, in rad/µs. ``replicas`` has a row of atom indices for each replica, and
        ``bits`` a row for each distinct shot of the run. Each replica in each shot is one of the
        ``trials``.
        """
        self.run, self._replicas, self._bits = run, replicas, bits
        self.atoms, self.trials = len(couplings), len(replicas) * run.shots.total()
        waveforms = run.waveforms
        self._microseconds = len(waveforms.amplitude) * MICROSECONDS
        detunings = np.abs(waveforms.detuning).max() + np.abs(waveforms.local_detuning).max()
        # Pairs past this coupling are as good as never excited together, as in the fast backend. It
        # is twice the drive's largest energy (Δ or 2Ω), which counts as at least 10 rad/µs. The
        # time step resolves that energy, and every coupling that is not blockaded.
        self._blockade = 2 * max(detunings, 2 * waveforms.amplitude.max(), 10)
        fastest = float(np.clip(couplings.max(), self._blockade / 2, self._blockade))
        self._step = _PHASE_PER_STEP / fastest

    @property
    def seconds(self) -> float:
        """The estimated CPU seconds of one emulation of these atoms, from measured unit costs."""
        setup = 6e-5 if self.atoms == 1 else 4e-4
        per_step, per_atom_and_amplitude = 3e-7, 6e-11
        # Checking for convergence typically refines the step once, by a factor of 1.5.
        # The waveform has one sample per ns, and `_step` is the unrefined time step in ns.
        steps = 1.5 * len(self.run.waveforms.amplitude) / self._step
        amplitudes = 2.0 ** min(self.atoms, 100)  # The cap only prevents an overflow.
        return setup + steps * (per_step + per_atom_and_amplitude * self.atoms * amplitudes)

    @cached_property
    def bitstrings(self) -> NDArray[np.intp]:
        """The measured bits of these atoms, read as binary numbers.

        There is a row for each distinct shot, and a column for each replica: a repetition of this
        group of atoms in the register.
        """
        return np.asarray(self._bits[:, self._replicas] @ (1 << np.arange(self.atoms))[::-1])

    @cached_property
    def counts(self) -> Floats:
        """The count of each bitstring by its binary value, summed over these atoms' repetitions."""
        weights = np.repeat(self.run.counts, len(self._replicas))
        return np.asarray(np.bincount(self.bitstrings.ravel(), weights, 1 << self.atoms), float)

    @cached_property
    def design_effect(self) -> float:
        """The factor by which the counts' variance grows because replicas share laser noise.

        Replicas are repetitions of one group of atoms in a register. Their counts are pooled, so
        ``trials`` is the shots times the replicas. The factor is estimated from how much more often
        two replicas of one shot agree than independent ones would, and is at least 1.
        """
        # `bitstrings` holds the outcome, as an integer, by distinct shot and replica. `counts` is
        # the pooled count of each outcome, and `run.counts` that of each distinct shot.
        shares, replicas = self.counts / self.trials, len(self._replicas)
        matching_replicas = (self.bitstrings[:, :, None] == self.bitstrings[:, None]).sum(axis=2)
        # This is the mean over shots of Pearson's Σ count² / expected, among the shot's replicas.
        squares = (
            self.run.counts
            @ (matching_replicas / shares[self.bitstrings]).sum(axis=1)
            / self.trials
        )
        freedom = np.count_nonzero(shares) - 1
        return max(float(squares - replicas) / freedom, 1.0) if freedom else 1.0

    def distribution(self, noise: NoiseParameters, count: int, rng: np.random.Generator) -> Floats:
        """Return each bitstring's probability as measured, over ``count`` draws of the noise."""
        total = sum(map(self._evolve, self._draw(noise, count, rng)), np.zeros(1))
        return self._with_detection_errors(
            total / count, noise["p_false_pos"], noise["p_false_neg"]
        )

    def distribution_at_offsets(
        self, noise: NoiseParameters, detuning_offset: float, amp_offset: float
    ) -> Floats:
        """Return each bitstring's probability, with only these offsets and detection errors."""
        trajectory = _Trajectory(Errors.fixed(self.atoms, detuning_offset, amp_offset))
        return self._with_detection_errors(
            self._evolve(trajectory), noise["p_false_pos"], noise["p_false_neg"]
        )

    def derivatives(
        self, noise: NoiseParameters, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the distribution, and a row with its derivative by each noise parameter.

        Both are averaged over ``count`` trajectories. Shifting an error up and down, with a random
        sign for each atom, gives the derivative by its variance as half of the second difference,
        and that by its offset as the first. The derivative by the dephasing rate is the change that
        one more phase flip makes, at a random time and atom. The parameters in `SITE_PRIORS` get no
        row: they describe errors that each trap keeps from shot to shot, which are fitted
        separately.
        """
        total = np.zeros(1 << self.atoms)
        sums = {name: np.zeros_like(total) for name in noise if name not in SITE_PRIORS}
        steps, sources = self._difference_steps(noise), error_sources(self.atoms)
        extra_flips = latin_hypercube(count, 2, rng)
        for trajectory, extra in zip(self._draw(noise, count, rng), extra_flips, strict=True):
            total += (unperturbed := self._evolve(trajectory))
            flipped = self._evolve(trajectory._replace(flips=np.vstack([trajectory.flips, extra])))
            sums["dephasing_rate"] += (flipped - unperturbed) * self._flips_per_rate
            for name, step in steps.items():
                source = sources[name]
                signs = rng.choice([-1.0, 1.0], source.scales.shape)
                up, down = (
                    self._evolve(trajectory._replace(errors=trajectory.errors.plus(source, move)))
                    for move in (step * signs, -step * signs)
                )
                sums[name] += (up + down - 2 * unperturbed) / (2 * step**2)
                if (offset := name.replace("_sigma", "_offset")) in sums:
                    sums[offset] += (up - down) / (2 * step * signs)
        errors = np.array([noise["p_false_pos"], noise["p_false_neg"]])
        rows = {name: self._with_detection_errors(row, *errors) for name, row in sums.items()}
        detected = self._with_detection_errors(total, *errors)
        for name, nudge in zip(("p_false_pos", "p_false_neg"), 1e-6 * np.eye(2), strict=True):
            rows[name] = (self._with_detection_errors(total, *errors + nudge) - detected) / 1e-6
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
        atoms, sources = self.atoms, error_sources(self.atoms)
        # A unit displacement of each atom along x, and along y.
        along_plane = np.eye(3 * atoms).reshape(-1, atoms, 3)[np.arange(3 * atoms) % 3 < 2]
        moves = [
            (sources["site_detuning_sigma"], _SITE_DETUNING_STEP, one) for one in np.eye(atoms)
        ]
        moves += [(sources["position_sigma"], _SITE_POSITION_STEP, one) for one in along_plane]
        rows = np.zeros((len(moves), 1 << atoms))
        for trajectory in self._draw(noise, count, rng):
            unperturbed = self._evolve(trajectory)
            for row, (source, step, direction) in zip(rows, moves, strict=True):
                moved = trajectory._replace(errors=trajectory.errors.plus(source, step * direction))
                row += (self._evolve(moved) - unperturbed) / step
        errors = noise["p_false_pos"], noise["p_false_neg"]
        rows /= count * math.sqrt(len(self._replicas))
        return np.array([self._with_detection_errors(row, *errors) for row in rows])

    def _difference_steps(self, noise: NoiseParameters) -> dict[str, float]:
        """Return the finite-difference step of each standard deviation that is being fitted.

        The least step changes a phase by at most about half a radian over the pulse, or moves the
        atoms by `_THERMAL_STEP`. A step is raised to 0.4 of the current spread if that is more.
        ``noise`` holds the spreads as variances. Pulse areas count as at least 10 rad, which keeps
        the step small for a weak pulse.
        """
        area, local_area = (
            float(np.abs(samples).sum()) * MICROSECONDS
            for samples in (self.run.waveforms.amplitude, self.run.waveforms.local_detuning)
        )
        least = {
            "detuning_sigma": 0.6 / self._microseconds,
            "amp_sigma": 0.5 / max(area, 10),
        }
        if self.atoms > 1:
            least["thermal_sigma"] = _THERMAL_STEP
        if local_area:
            least["dmm_weight_sigma"] = 0.5 / max(local_area, 10)
        return {name: max(least[name], 0.4 * noise[name] ** 0.5) for name in least if name in noise}

    @property
    def _flips_per_rate(self) -> float:
        """The mean number of phase flips per unit of dephasing rate γ. Each atom flips at γ/2."""
        return self.atoms * self._microseconds / 2

    def _draw(
        self, noise: NoiseParameters, count: int, rng: np.random.Generator
    ) -> list[_Trajectory]:
        """Return ``count`` draws of the noise, each with its static errors and its phase flips.

        Both the errors and the numbers of flips are stratified. Each flip gets two uniform numbers,
        which choose its time and its atom.
        """
        # `noise` holds variances, but the draws take standard deviations.
        parameters = {name: as_reported(name, value) for name, value in noise.items()}
        draws = draw_errors(parameters, self.atoms, count, rng)
        # `_flips_per_rate` is the mean number of flips in one run, per unit of dephasing rate.
        flips = draw_event_counts(noise["dephasing_rate"] * self._flips_per_rate, count, rng)
        return [
            _Trajectory(errors, rng.random((events, 2)))
            for errors, events in zip(draws, flips, strict=True)
        ]

    def _evolve(self, trajectory: _Trajectory) -> Floats:
        """Return the bitstrings' probabilities under one draw of the noise, before detection."""
        return self._stepper.evolve(trajectory)

    @cached_property
    def _stepper(self) -> _Stepper:
        """The integrator, with steps that are refined until a run without noise has converged."""
        # `_step` is the first time step, in ns. Pairs that interact by more than `_blockade` rad/µs
        # are never excited together.
        ideal = _Trajectory(Errors.fixed(self.atoms))
        # The register may repeat these atoms, and the first repetition stands for all.
        stepper = partial(_Stepper, self.run, self._replicas[0], self._blockade, self._step)
        # The argument divides the time step. The coarser of two that agree is kept.
        rough = stepper(1)
        for refinement in 1.5 ** np.arange(1, 8):
            fine = stepper(refinement)
            if np.abs(fine.evolve(ideal) - rough.evolve(ideal)).sum() / 2 < _STEP_ERROR:
                break
            rough = fine
        return rough

    def _with_detection_errors(
        self, probabilities: Floats, false_pos: float, false_neg: float
    ) -> Floats:
        """Return a distribution as it is measured with these detection errors on every atom."""
        confusion = np.array([[1 - false_pos, false_neg], [false_pos, 1 - false_neg]])
        for _ in range(self.atoms):
            # Each pass misreads the first atom, and moves it to the end.
            probabilities = (probabilities.reshape(2, -1).T @ confusion.T).ravel()
        return probabilities


class _Stepper:
    """An integrator that cuts a drive into steps once, and alters them for each trajectory."""

    def __init__(
        self,
        run: MeasuredRun,
        atoms: NDArray[np.intp],
        blockade: float,
        step: float,
        refinement: float,
    ) -> None:
        """Cut the drive of these atoms into steps of about ``step / refinement`` ns.

        Pairs that interact by more than ``blockade`` rad/µs are never excited together. The Rabi
        angles and the local detuning's phases are kept apart, so that noise can scale each of them.
        """
        waveforms = run.waveforms
        local, rabi = waveforms.local_detuning, waveforms.amplitude * np.exp(1j * waveforms.phase)
        detunings = waveforms.detuning[:, None] + local[:, None] * waveforms.shares[atoms]
        pulse = DriveIntegrals(Drives(np.broadcast_to(rabi[:, None], detunings.shape), detunings))
        edges = step_edges(np.unique([0, *pulse.corners, pulse.duration]), step, refinement)
        # The 0 is the relaxation rate: decay is not modelled here.
        self._stages = split_drive(pulse, edges, 0, np.float32)
        # The middle of each step, as a fraction of the duration.
        self._middles = (edges[:-1] + edges[1:]) / 2 / pulse.duration
        # Half of each step's pulse area. The rotations begin and end with an identity, of angle 0.
        self._angles = np.pad(np.abs(pulse.areas(edges)[:, :1]) / 2, ((1, 1), (0, 0)))
        local_only = DriveIntegrals(Drives(np.zeros((len(local), 1), complex), local[:, None]))
        is_lit = waveforms.shares[atoms] > 0
        self._local_turns = split_drive(local_only, edges, 0, np.float32).turns * is_lit
        self._positions = atom_positions(run.sequence.register)[atoms]
        self._c6 = run.sequence.device.interaction_coeff
        self._blockade = BlockadeCorrection(
            blockade, float(np.median(np.diff(edges))) * MICROSECONDS
        )
        self._evolution: FullEvolution | None = None

    def evolve(self, trajectory: _Trajectory) -> Floats:
        """Return the probability of each bitstring at the end of one trajectory.

        The prepared split-operator stages alternate Rabi rotations with diagonal phases. They get
        the trajectory's errors: that of Ω scales the rotation angles, and those of the detunings
        add phases, in turns of 2π. A phase flip adds half a turn, and its time and its atom are
        both scaled to run from 0 to 1.
        """
        (rotations, turns, energy_turns), errors = self._stages, trajectory.errors
        # `_angles` holds half of each step's pulse area, and `_middles` the middle of each step as
        # a fraction of the duration. `turns` is indexed by stage and atom.
        angles = self._angles * np.maximum(1 + errors.amplitude, 0)
        cosine, sine = np.cos(angles), np.sin(angles)
        rotations[:] = np.stack([cosine, -sine, sine, cosine], axis=-1)
        # `_local_turns` is the phase for each unit of an atom's share of the local detuning, and
        # `energy_turns` that for each rad/µs of energy.
        turns = turns + self._local_turns * errors.shares - errors.detunings * energy_turns[:, None]
        for time, atom in trajectory.flips.tolist():
            turns[self._middles.searchsorted(time), math.floor(atom * turns.shape[1])] += 0.5
        evolution = self._evolution_at(errors.displacements)
        evolution.reset()
        # The lambda ignores the reports of progress.
        evolution.run(Stages(rotations, turns, energy_turns), lambda stages: None)
        amplitudes = evolution.snapshot().as_vector().amplitudes
        return np.asarray(amplitudes.real**2 + amplitudes.imag**2, float)

    def _evolution_at(self, displacements: Floats) -> FullEvolution:
        """Return the state-vector solver for atoms displaced by these µm, reusing the last one.

        A new solver is built only if the interactions have changed.
        """
        couplings = self._c6 / distances(displaced(self._positions, displacements)) ** 6
        if self._evolution is None or (couplings != self._evolution.couplings).any():
            # None starts all atoms in the ground state.
            self._evolution = FullEvolution(couplings, np.float32, None, self._blockade)
        return self._evolution


def as_reported(name: str, value: float) -> float:
    """Return a fitted value as a `Calibration` holds it, with a variance as its square root."""
    return math.sqrt(value) if name.endswith("_sigma") else value


class SiteResponse(NamedTuple):
    """How a run's log-likelihood depends on its sites' errors, to second order.

    The errors are each atom's detuning, and then x and y of each atom in turn.
    """

    gradient: Floats
    information: Floats


class Spread(NamedTuple):
    """The posterior of one spread."""

    median: float
    interval: tuple[float, float]
    """It holds 95% of the posterior."""
    variance_reduction: float
    """The share of the prior's variance that the runs removed."""


def fit_site_errors(responses: Iterable[SiteResponse]) -> dict[str, Spread]:
    """Return the posterior of the spreads of the sites' detunings and positions.

    Each run has Gaussian errors of its own, in which its log-likelihood is quadratic. So they are
    integrated out exactly, at each point of a grid over the two standard deviations. A response
    has that quadratic's gradient and curvature: by each atom's detuning, then by each x and y.
    """
    points = np.array(list(product(_SPREAD_GRID, _SPREAD_GRID)))
    log_likelihood = np.zeros(len(points))
    for gradient, information in responses:
        atoms = len(gradient) // 3
        sigmas = np.repeat(points * list(SITE_PRIORS.values()), [atoms, 2 * atoms], axis=1)
        curvature = np.eye(3 * atoms) + information * sigmas[:, None] * sigmas[:, :, None]
        slopes = gradient * sigmas
        best_errors = np.linalg.solve(curvature, slopes[..., None])[..., 0]
        log_likelihood += ((slopes * best_errors).sum(axis=1) - np.linalg.slogdet(curvature)[1]) / 2
    # The half-normal density, times the width of each cell of the uneven grid.
    prior = np.exp(-(_SPREAD_GRID**2) / 2) * np.gradient(_SPREAD_GRID)
    likelihood = np.exp(log_likelihood - log_likelihood.max()).reshape(len(_SPREAD_GRID), -1)
    marginals = prior * (likelihood @ prior), prior * (prior @ likelihood)
    return {
        name: _spread(scale * _SPREAD_GRID, posterior, prior)
        for (name, scale), posterior in zip(SITE_PRIORS.items(), marginals, strict=True)
    }


def _spread(values: Floats, posterior: Floats, prior: Floats) -> Spread:
    """Return the median, the 95% interval and the variance reduction of a posterior.

    ``posterior`` and ``prior`` are weights on the grid of ``values``, and need not be normalised.
    """
    below = (posterior.cumsum() - posterior / 2) / posterior.sum()
    low, median, high = np.interp([0.025, 0.5, 0.975], below, values).tolist()
    left, before = (np.cov(values, aweights=weights, ddof=0) for weights in (posterior, prior))
    return Spread(median, (low, high), float(1 - left / before))
