"""The fit of a noise model to measured runs by maximum likelihood, and the test of that fit.

The likelihood can only be sampled, and the logarithm of an average over few trajectories is biased
against every noise that needs many. So the fit solves the likelihood equations instead,
Σ (measured − expected) · score = 0, and takes the expected counts and the scores from separate
trajectories. This is McFadden's method of simulated moments. It is unbiased however rough the
scores are, and the trajectories' own scatter is known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pulser
from scipy.optimize import lsq_linear
from scipy.special import chdtrc, stdtrit

from pulser_tlsg.analysis.likelihood import (
    TRAJECTORY_GROUPS,
    Cluster,
    Floats,
    MeasuredRun,
    NoiseParameters,
    Prediction,
    SigmaPosterior,
    SiteResponse,
    fit_site_errors,
    root_if_variance,
)
from pulser_tlsg.emulation.calibration import (
    LOCAL_PARAMETERS,
    POOR_FIT,
    POSITION_PARAMETERS,
    Calibration,
    Fit,
    RunFit,
)
from pulser_tlsg.emulation.noise import BUILT_IN
from pulser_tlsg.errors import InputError, option, positive_number, warn, whole_number
from pulser_tlsg.long_work import progress
from pulser_tlsg.reports import counted
from pulser_tlsg.shots import Shots


class _Prior(NamedTuple):
    """The wide Gaussian prior of a parameter, its bounds, and its largest step in one round."""

    mean: float
    width: float
    lower: float
    upper: float
    max_step: float


# Each ``..._sigma`` is fitted as its variance.
_PRIORS = {
    "p_false_pos": _Prior(0.02, 0.15, 1e-5, 0.45, 0.05),
    "p_false_neg": _Prior(0.06, 0.2, 1e-5, 0.45, 0.08),
    "dephasing_rate": _Prior(0.05, 0.5, 0, 10, 0.15),
    "detuning_offset": _Prior(0, 3, -20, 20, 0.5),
    "detuning_sigma": _Prior(0.5**2, 2.0**2, 0, 10**2, 0.8),
    "amp_offset": _Prior(0, 0.15, -0.5, 0.5, 0.03),
    "amp_sigma": _Prior(0.02**2, 0.1**2, 0, 0.3**2, 0.002),
    # An atom at a tenth to a thirtieth of its trap's depth strays by 0.09 to 0.16 µm.
    "thermal_sigma": _Prior(0.12**2, 0.1**2, 0, 0.5**2, 0.01),
    "dmm_weight_sigma": _Prior(0.05**2, 0.2**2, 0, 0.5**2, 0.004),
}
# Rabi oscillations give the likelihood several peaks along the offsets, so a grid is searched.
_OFFSET_GRID = {
    "detuning_offset": np.linspace(-4, 4, 17),
    "amp_offset": np.linspace(-0.15, 0.15, 13),
}
_BLURS_IN_GRID_STEPS = ((0.6, 0.6), (2, 0.6), (0.6, 2), (2, 2))

# The trajectories of each round, as multiples of the number allocated to a cluster.
_CAUTIOUS_ROUNDS = (1 / 16,) * 6 + (1 / 8,) * 2
_ROUNDS_WITH_DERIVATIVES = (*_CAUTIOUS_ROUNDS, 1 / 4, 1 / 2, 1)
_PENULTIMATE_ROUND_MULTIPLE, _LAST_ROUND_MULTIPLE = 2, 4
# These count the evolutions of a state for each allocated trajectory.
_EVOLUTIONS_WITH_DERIVATIVES, _SITE_FIT_EVOLUTIONS = 8, 6
_EVOLUTIONS_PER_TRAJECTORY = (
    _EVOLUTIONS_WITH_DERIVATIVES * sum(_ROUNDS_WITH_DERIVATIVES)
    + _SITE_FIT_EVOLUTIONS
    + (_PENULTIMATE_ROUND_MULTIPLE + _LAST_ROUND_MULTIPLE)
)
# This is added to each expected count, so that an all but forbidden bitstring cannot steer the fit.
_PSEUDOCOUNT = 0.05

_BUDGET_SECONDS = 45.0
_MIN_TRAJECTORIES, _MAX_TRAJECTORIES = 32, 1000
_MAX_ATOMS = 24
# A parameter is determined once the runs remove this share of its prior variance.
_MIN_VARIANCE_REDUCTION = 0.75
_SMALL_RUNS_HINT = "`tlsg calibrate --sequences FOLDER` writes small runs that are made for it"


class _Posterior(NamedTuple):
    """The fitted parameters with their covariance, in the order of their names."""

    values: Floats
    covariance: Floats
    variance_reduction: Floats
    """The share of each parameter's prior variance that the runs removed."""
    converged: bool
    predictions: dict[Cluster, Prediction]
    site_sigmas: dict[str, SigmaPosterior]
    """The spreads of the sites' fixed errors, which are fitted apart from the rest."""


def fit_runs(
    measured: Sequence[tuple[pulser.Sequence[Any], Shots]], *, effort: float = 1, seed: int = 0
) -> Calibration:
    """Return the calibration under which the shots measured with these sequences are likeliest.

    Each run is split into clusters of interacting atoms, and those too costly to emulate are left
    out. The spreads of the errors fixed at each site (``site_sigmas``) are fitted apart.
    """
    effort = positive_number("effort", effort)
    rng = np.random.default_rng(whole_number("seed", seed))
    built_in = BUILT_IN.get(measured[0][0].device.name, Calibration())
    runs = [MeasuredRun(sequence, shots, built_in.detuning_lag) for sequence, shots in measured]
    devices = list(dict.fromkeys(run.sequence.device.name for run in runs))
    if len(devices) > 1:
        warn(f"The runs are of {' and '.join(devices)}, but get one calibration together.")
    clusters = [cluster for run in runs for cluster in run.clusters]
    trajectories = _allocate_trajectories(clusters, effort)
    runs = list(dict.fromkeys(cluster.run for cluster in trajectories))
    unfitted = _unfitted_parameters(list(trajectories))
    names = [name for name in _PRIORS if name not in unfitted]
    with progress("Fitting the noise", _EVOLUTIONS_PER_TRAJECTORY) as advance:
        posterior = _Estimator(trajectories, names, rng).solve(advance)
    if not posterior.converged:
        warn(
            "The fit had not settled when its work was used up, so the intervals may miss. Check "
            f"that each sequence is the one that was run, or try {option('effort', 3 * effort)}."
        )
    # What the runs cannot show is taken from the device's built-in calibration. The exception is
    # the detuning's spread over the sites, which the fitted detuning_sigma then includes already.
    inherited: dict[str, Any] = {
        name: value
        for name, value in built_in.parameters.items()
        if value and name in unfitted and name != "site_detuning_sigma"
    }
    fitted = zip(names, posterior.values.tolist(), strict=True)
    return Calibration(
        **{name: root_if_variance(name, value) for name, value in fitted},
        **{name: spread.median for name, spread in posterior.site_sigmas.items()},
        **inherited,
        source=_describe_source(runs, devices, list(inherited)),
        fit=_assess_fit(runs, names, posterior, rng),
    )


def _describe_source(runs: Sequence[MeasuredRun], devices: list[str], inherited: list[str]) -> str:
    """Return which runs a calibration was fitted to, and which parameters are the device's own."""
    shots = counted(sum(run.shots.total() for run in runs), "shot")
    source = f"fitted to {counted(len(runs), 'run')} with {shots} on {' and '.join(devices)}"
    backends = dict.fromkeys(run.shots.backend for run in runs if run.shots.backend != "unknown")
    if backends:
        source += f", backend {' and '.join(backends)}"
    return f"{source}, with its built-in {', '.join(inherited)}" if inherited else source


def _unfitted_parameters(clusters: Sequence[Cluster]) -> set[str]:
    """Return the noise parameters that the fit leaves out, given the measured groups of atoms.

    They are those that these runs cannot show, and the detuning's lag, which is never fitted.
    """
    unfitted = {"detuning_lag"}
    if not any(cluster.run.waveforms.has_local_detuning for cluster in clusters):
        unfitted |= {*LOCAL_PARAMETERS}
    if all(cluster.atom_count == 1 for cluster in clusters):
        # For lone atoms, detuning_sigma takes in the spread over the sites.
        unfitted |= {*POSITION_PARAMETERS, "site_detuning_sigma"}
    return unfitted


def _allocate_trajectories(clusters: list[Cluster], effort: float) -> dict[Cluster, int]:
    """Return how many draws of the noise to emulate for each cluster of interacting atoms.

    They share a budget of CPU time, which ``effort`` multiplies. The most expensive clusters are
    left out, with a warning, until each of the rest gets enough. Over all its rounds, the fit does
    a fixed number of evolutions for each trajectory that is allocated here.
    """
    seconds = {cluster: cluster.seconds_per_trajectory for cluster in clusters}
    kept = sorted((c for c in clusters if c.atom_count <= _MAX_ATOMS), key=seconds.__getitem__)
    while kept:
        # These proportions minimise the sum of the variances (Neyman allocation).
        proportions = {c: math.sqrt(c.sample_size / seconds[c]) for c in kept}
        seconds_at_scale_1 = sum(seconds[c] * proportions[c] for c in kept)
        scale = _BUDGET_SECONDS * effort / _EVOLUTIONS_PER_TRAJECTORY / seconds_at_scale_1
        if scale * proportions[kept[-1]] >= _MIN_TRAJECTORIES:
            break
        kept.pop()
    if dropped := [cluster for cluster in clusters if cluster not in kept]:
        _report_dropped_clusters(dropped, kept)
    cap = max(_MAX_TRAJECTORIES * effort, _MIN_TRAJECTORIES)
    return {
        cluster: round(np.clip(scale * proportions[cluster], _MIN_TRAJECTORIES, cap))
        for cluster in clusters
        if cluster in kept
    }


def _report_dropped_clusters(dropped: list[Cluster], kept: list[Cluster]) -> None:
    """Warn of the clusters of atoms that cost too much to fit, or refuse if none is kept."""
    cheapest = min(dropped, key=lambda cluster: cluster.seconds_per_trajectory)
    sizes = ", ".join(map(str, sorted({cluster.atom_count for cluster in dropped})))
    remedy = _SMALL_RUNS_HINT
    if cheapest.atom_count <= _MAX_ATOMS:
        # Each cluster gets scale·√(sample size / seconds per draw) noise draws. Find the scale that
        # gives this one enough, and the effort (a multiple of the CPU budget) that the scale takes.
        seconds_per_sample = cheapest.seconds_per_trajectory / cheapest.sample_size
        scale = _MIN_TRAJECTORIES * math.sqrt(seconds_per_sample)
        seconds_at_scale_1 = sum(
            math.sqrt(c.sample_size * c.seconds_per_trajectory) for c in [*kept, cheapest]
        )
        fit_seconds = _EVOLUTIONS_PER_TRAJECTORY * scale * seconds_at_scale_1
        needed = math.ceil(fit_seconds / _BUDGET_SECONDS)
        remedy = f"{option('effort', needed)} takes in {cheapest.atom_count} atoms, and {remedy}"
    if not kept:
        raise InputError(f"Runs of {sizes} interacting atoms are too large to fit. {remedy}.")
    warn(f"Runs of {sizes} interacting atoms are left out of the fit for their cost. {remedy}.")


class _Estimator:
    """A fit by Fisher scoring, which takes more trajectories in each round.

    A score is the derivative of a bitstring's log-probability by a parameter, times its cluster's
    weight. A cluster's scores have a row for each parameter and a column for each bitstring.
    """

    def __init__(
        self, trajectories: Mapping[Cluster, int], names: Sequence[str], rng: np.random.Generator
    ) -> None:
        """Start the named noise parameters at their priors' means. The fit fills in the rest.

        ``trajectories`` is the number of noise draws allocated to each cluster of interacting
        atoms. A finite number adds scatter beyond shot noise, so each cluster's counts get a lower
        weight. That weight is set for the fit's final round, which takes a multiple of those draws.
        """
        self._allocated_trajectories, self._parameter_names, self._rng = trajectories, names, rng
        self._priors = _Prior(*np.array([_PRIORS[name] for name in names]).T)
        self._estimates: Floats = np.array(self._priors.mean)
        self._inverse_overdispersions = {
            cluster: cluster.inverse_overdispersion(count * _LAST_ROUND_MULTIPLE)
            for cluster, count in trajectories.items()
        }
        self._site_sigmas: dict[str, SigmaPosterior] = {}
        self._probability_derivatives: dict[Cluster, Floats] = {}
        self._scores: dict[Cluster, Floats] = {}
        self._fisher_information = np.zeros((len(names), len(names)))

    def solve(self, report_progress: Callable[[float], None]) -> _Posterior:
        """Fit the noise parameters by rounds of Newton steps, and return their posterior.

        The mean errors of the detuning and the amplitude start at the best point of a grid. Each
        round then emulates some multiple of the allocated noise trajectories. The first, cautious
        rounds take shorter steps, since their derivatives are noisy. The last two rounds reuse the
        earlier derivatives, and spend all their trajectories on the expected counts.
        """
        self._start_at_best_offsets()
        for multiple in _ROUNDS_WITH_DERIVATIVES:
            self._newton_step(self._linearise(multiple, cautious=multiple in _CAUTIOUS_ROUNDS))
            report_progress(_EVOLUTIONS_WITH_DERIVATIVES * multiple)
        predictions, _ = self._step_with_old_derivatives(_PENULTIMATE_ROUND_MULTIPLE)
        report_progress(_PENULTIMATE_ROUND_MULTIPLE)
        # Fit the atoms' fixed errors now, so that the last round adapts the rest to them.
        self._fit_site_sigmas(predictions)
        report_progress(_SITE_FIT_EVOLUTIONS)
        predictions, last_step = self._step_with_old_derivatives(_LAST_ROUND_MULTIPLE)
        report_progress(_LAST_ROUND_MULTIPLE)
        return self._posterior(predictions, last_step)

    def _step_with_old_derivatives(
        self, multiple: float
    ) -> tuple[dict[Cluster, Prediction], Floats]:
        """Predict each cluster's bitstrings anew, and return that with the Newton step it gives.

        It takes this multiple of the allocated trajectories. The gradient is the residual counts
        times the scores, the log-probabilities' derivatives, which an earlier round has left.
        """
        predictions = {}
        for cluster in self._allocated_trajectories:
            group_size = self._scaled_trajectory_count(cluster, multiple / TRAJECTORY_GROUPS)
            predictions[cluster] = cluster.predict(self._current_noise, group_size, self._rng)
        gradient = sum(
            self._scores[c] @ (c.counts - c.sample_size * prediction.probabilities)
            for c, prediction in predictions.items()
        )
        return predictions, self._newton_step(gradient)

    def _posterior(self, predictions: dict[Cluster, Prediction], last_step: Floats) -> _Posterior:
        """Return the fitted parameters with their covariance. A last step within 4σ has converged.

        The clusters' predicted distributions date from before that step, so they are moved along it
        to first order. No probability is lowered by more than half, so all stay positive.
        """
        prior_precision = np.diag(np.asarray(self._priors.width) ** -2.0)
        inverse = np.linalg.inv(self._fisher_information + prior_precision)
        # The sandwich estimate holds even though the log-likelihood's derivatives are noisy.
        covariance = inverse @ (self._gradient_covariance(predictions) + prior_precision) @ inverse
        for cluster, (before, deviations) in predictions.items():
            change = last_step @ self._probability_derivatives[cluster]
            after = np.maximum(before + change, before / 2)
            predictions[cluster] = Prediction(after / after.sum(), deviations)
        return _Posterior(
            self._estimates,
            covariance,
            variance_reduction=1 - np.diag(inverse @ prior_precision),
            converged=bool((np.abs(last_step) < 4 * np.sqrt(np.diag(covariance))).all()),
            predictions=predictions,
            site_sigmas=self._site_sigmas,
        )

    @property
    def _current_noise(self) -> NoiseParameters:
        """The current noise parameters and site-to-site spreads by name, each σ as a variance."""
        sites = {name: spread.median**2 for name, spread in self._site_sigmas.items()}
        return dict(zip(self._parameter_names, self._estimates.tolist(), strict=True)) | sites

    def _scaled_trajectory_count(self, cluster: Cluster, multiple: float) -> int:
        """Return this multiple of the noise draws allocated to a cluster of atoms, at least two."""
        return max(round(self._allocated_trajectories[cluster] * multiple), 2)

    def _start_at_best_offsets(self) -> None:
        """Set the offsets of the detuning and the amplitude to the likeliest point of a grid.

        Each cluster of interacting atoms is emulated there, and its log-likelihood is discounted as
        far as its counts scatter beyond shot noise. Blurring over the grid stands in for the
        shot-to-shot spreads and the dephasing. Several blurs are tried, so the log-posterior has
        the axes (blur, detuning offset, amplitude offset).
        """
        from scipy.ndimage import gaussian_filter  # Only calibration pays for its memory.

        grid = np.stack(np.meshgrid(*_OFFSET_GRID.values(), indexing="ij"))
        widths = np.array([_PRIORS[name].width for name in _OFFSET_GRID])
        log_prior = -0.5 * np.square(grid.T / widths).T.sum(axis=0)
        posterior = np.tile(log_prior, (len(_BLURS_IN_GRID_STEPS), 1, 1))
        for cluster, weight in self._inverse_overdispersions.items():
            measured = np.flatnonzero(cluster.counts)
            table = [
                cluster.distribution_at_offsets(self._current_noise, *point)[measured]
                for point in grid.reshape(2, -1).T
            ]
            probabilities = np.reshape(table, (*grid.shape[1:], -1))
            # A tenth of the grid's mean is mixed in, so that no one bitstring rules a point out.
            floor = 0.1 * probabilities.mean(axis=(0, 1)) + _PSEUDOCOUNT / cluster.sample_size
            for k, blur in enumerate(_BLURS_IN_GRID_STEPS):
                blurred = gaussian_filter(probabilities, (*blur, 0), mode="nearest")
                posterior[k] += weight * np.log(0.9 * blurred + floor) @ cluster.counts[measured]
        _, *best = np.unravel_index(posterior.argmax(), posterior.shape)
        for (name, values), step in zip(_OFFSET_GRID.items(), best, strict=True):
            self._estimates[self._parameter_names.index(name)] = values[step]

    def _linearise(self, multiple: float, *, cautious: bool) -> Floats:
        """Update the scores and the Fisher information, and return the log-likelihood's gradient.

        A score is the derivative of a bitstring's log-probability by a parameter, times a weight
        that discounts counts which scatter beyond shot noise. Each cluster of atoms is emulated
        with this multiple of its usual noise draws, in two independent halves. Every product takes
        one factor from each half, since shared draws would bias it. A ``cautious`` round pools the
        halves for the information, because the bias inflates it and so shortens the Newton step.
        """
        gradient = np.zeros(len(self._parameter_names))
        information = np.zeros_like(self._fisher_information)
        for cluster, weight in self._inverse_overdispersions.items():
            count = self._scaled_trajectory_count(cluster, multiple / 2)
            floor = _PSEUDOCOUNT / cluster.sample_size
            halves = [cluster.derivatives(self._current_noise, count, self._rng) for _ in range(2)]
            probabilities, derivatives = (np.mean(x, axis=0) for x in zip(*halves, strict=True))
            self._probability_derivatives[cluster] = derivatives
            self._scores[cluster] = weight * derivatives / (probabilities + floor)
            for (own, own_derivatives), (other, other_derivatives) in (halves, halves[::-1]):
                # The gradient sets the estimate, so its scores use no draw of the expected counts.
                scores = weight * other_derivatives / (other + floor)
                gradient += scores @ (cluster.counts - cluster.sample_size * own) / 2
                # The information only weighs the step, so it can divide by the pooled probability.
                crossed = weight * other_derivatives / (probabilities + floor) @ own_derivatives.T
                product = self._scores[cluster] @ derivatives.T if cautious else crossed
                information += cluster.sample_size * product / 2
        self._fisher_information = self._without_negative_eigenvalues(information)
        return gradient

    def _without_negative_eigenvalues(self, information: Floats) -> Floats:
        """Return the positive semidefinite part of a matrix whose units are those of information.

        It is taken in units of the priors' widths, so that no parameter's own unit matters.
        """
        widths = np.outer(self._priors.width, self._priors.width)
        return np.asarray(_positive_semidefinite_part(information * widths) / widths)

    def _newton_step(self, gradient: Floats | int) -> Floats:
        """Move the parameters by Newton's step on the log-posterior, and return the step.

        ``gradient`` is the log-likelihood's. The step keeps to each parameter's bounds and largest
        step, so it is solved as a bounded least-squares problem, in units of the priors' widths.
        """
        mean, width, lower, upper, max_step = map(np.asarray, self._priors)
        # In these units the priors' curvature is the identity.
        curvature = self._fisher_information * np.outer(width, width) + np.eye(len(width))
        # With curvature = root·rootᵀ, Newton's step minimises |rootᵀ·step − root⁻¹·gradient|².
        root = np.linalg.cholesky(curvature)
        right_side = np.linalg.solve(root, gradient * width - (self._estimates - mean) / width)
        low = np.maximum(lower - self._estimates, -max_step)
        high = np.minimum(upper - self._estimates, max_step)
        solved = lsq_linear(root.T, right_side, (low / width, high / width), method="bvls")
        step: Floats = solved.x * width
        self._estimates = np.clip(self._estimates + step, lower, upper)
        return step

    def _fit_site_sigmas(self, predictions: Mapping[Cluster, Prediction]) -> None:
        """Fit how much the atoms' fixed errors of detuning and position vary between sites.

        Each cluster of interacting atoms gives the gradient and the curvature of its log-likelihood
        in those errors. Counts that scatter beyond shot noise weigh less. The work is a fixed
        number of evolutions for each allocated trajectory, so a larger cluster gets fewer draws.
        """
        responses = []
        for cluster in (cluster for cluster in predictions if cluster.atom_count > 1):
            evolutions = 3 * cluster.atom_count + 1  # each atom's detuning, x and y, and no shift
            # Two independent estimates share the work. Their product has no bias from their noise.
            count = self._scaled_trajectory_count(cluster, _SITE_FIT_EVOLUTIONS / 2 / evolutions)
            first, second = (
                cluster.site_derivatives(self._current_noise, count, self._rng) for _ in range(2)
            )
            mean, floor = predictions[cluster].probabilities, _PSEUDOCOUNT / cluster.sample_size
            weights = self._inverse_overdispersions[cluster] / (mean + floor)
            residuals = cluster.counts - cluster.sample_size * mean
            gradient = (first + second) / 2 * weights @ residuals
            information = cluster.sample_size * first * weights @ second.T
            responses.append(SiteResponse(gradient, _positive_semidefinite_part(information)))
        self._site_sigmas = fit_site_errors(responses) if responses else {}

    def _gradient_covariance(self, predictions: Mapping[Cluster, Prediction]) -> Floats:
        """Return the covariance of the log-likelihood's gradient, over all clusters of atoms.

        Shot noise is estimated twice: from the predicted distributions (``modelled``), and from the
        scatter of the scores over the actual shots (``measured``). The finite number of
        trajectories adds ``sampled``. A score is the derivative of a bitstring's log-probability.
        """
        modelled, sampled, measured = np.zeros((3, *self._fisher_information.shape))
        # The squares of the rows of ``deviations`` add up to the variance of ``mean``.
        for cluster, (mean, deviations) in predictions.items():
            scores = self._scores[cluster]
            centred = scores - (scores @ mean)[:, None]
            modelled += cluster.sample_size * (centred * mean) @ centred.T
            errors = cluster.sample_size * scores @ deviations.T
            sampled += errors @ errors.T
        for run in dict.fromkeys(cluster.run for cluster in predictions):
            fitted = [cluster for cluster in run.clusters if cluster in predictions]
            # Each distinct shot's scores are summed over the clusters and their repetitions.
            by_cluster = [self._scores[c][:, c.outcomes_by_shot].sum(axis=2) for c in fitted]
            by_shot, counts = np.sum(by_cluster, axis=0), run.distinct_shot_counts
            centred = by_shot - (by_shot @ counts / counts.sum())[:, None]
            measured += (centred * counts) @ centred.T
        # Few shots may miss a rare event, and the model misses the noise that clusters share. So
        # the modelled covariance is raised wherever the measured one exceeds it.
        excess = self._without_negative_eigenvalues(measured - modelled)
        return np.asarray(modelled + excess + sampled)


def _positive_semidefinite_part(matrix: Floats) -> Floats:
    """Return the symmetric part of a matrix, with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * values.clip(0)) @ vectors.T)


def _assess_fit(
    runs: Sequence[MeasuredRun],
    names: Sequence[str],
    posterior: _Posterior,
    rng: np.random.Generator,
) -> Fit:
    """Return the χ² test of a fit, and its 95% intervals, which a poor fit widens.

    Each σ among ``names`` was fitted as a variance, and is converted back. The spreads of the
    errors fixed at each site (``site_sigmas``) were fitted apart, and bring their own intervals.
    """
    fits = tuple(_assess_run(run, posterior.predictions, rng) for run in runs)
    chi_square = sum(fit.chi_square for fit in fits)
    # A parameter uses up a degree of freedom only as far as the data, and not its prior, set it.
    effective_parameters = round(posterior.variance_reduction.sum())
    freedom = max(sum(fit.degrees_of_freedom for fit in fits) - effective_parameters, 0)
    is_poor = freedom and chdtrc(freedom, chi_square) < POOR_FIT
    errors = np.sqrt(np.diag(posterior.covariance))
    # Student's t applies, since the trajectories' scatter is estimated from a few groups of them.
    # That is only a part of the variance, so twice their number is taken as the degrees of freedom.
    radii = errors * stdtrit(2 * TRAJECTORY_GROUPS, 0.975)
    if is_poor:
        radii *= math.sqrt(chi_square / freedom)
    intervals = {}
    for name, value, radius in zip(names, posterior.values.tolist(), radii.tolist(), strict=True):
        # Only an offset can be negative.
        lower = _PRIORS[name].lower if name.endswith("_offset") else 0
        low, high = max(value - radius, lower), min(value + radius, _PRIORS[name].upper)
        intervals[name] = root_if_variance(name, low), root_if_variance(name, high)
    intervals |= {name: sigma.interval for name, sigma in posterior.site_sigmas.items()}
    reductions = dict(zip(names, posterior.variance_reduction.tolist(), strict=True))
    reductions |= {name: sigma.variance_reduction for name, sigma in posterior.site_sigmas.items()}
    # The correlations are only reported, so three decimals do.
    correlations = (posterior.covariance / np.outer(errors, errors)).clip(-1, 1).round(3)
    return Fit(
        intervals=intervals,
        correlations={
            (names[i], names[j]): float(correlations[i, j])
            for i, j in combinations(range(len(names)), 2)
        },
        undetermined=tuple(n for n, share in reductions.items() if share < _MIN_VARIANCE_REDUCTION),
        runs=fits,
        chi_square=chi_square,
        degrees_of_freedom=freedom,
    )


def _assess_run(
    run: MeasuredRun, predictions: Mapping[Cluster, Prediction], rng: np.random.Generator
) -> RunFit:
    """Return a run's χ², and its total variation distance from the predicted distributions.

    The distance is a mean over the run's clusters of atoms. The one that shot noise alone would
    give is estimated for comparison, from 20 resamples of each cluster's effective sample size.
    """
    rows = []
    for cluster in (cluster for cluster in run.clusters if cluster in predictions):
        mean = predictions[cluster].probabilities
        effective_size = round(cluster.sample_size / cluster.design_effect)
        resampled = (rng.multinomial(effective_size, mean) for _ in range(20))
        by_chance = np.mean([_total_variation(counts, mean) for counts in resampled])
        chi_square, freedom = cluster.chi_square(predictions[cluster])
        rows.append((_total_variation(cluster.counts, mean), by_chance, chi_square, freedom))
    distances, by_chance, chi_squares, freedoms = np.array(rows).T
    return RunFit(
        atoms=len(run.sequence.register.qubit_ids),
        duration=run.sequence.get_duration(),
        shots=run.shots.total(),
        distance=float(distances.mean()),
        chance_distance=float(by_chance.mean()),
        chi_square=float(chi_squares.sum()),
        degrees_of_freedom=int(freedoms.sum()),
    )


def _total_variation(counts: Any, probabilities: Floats) -> float:
    """Return the total variation distance between counts and a distribution."""
    return float(np.abs(counts / counts.sum() - probabilities).sum() / 2)
