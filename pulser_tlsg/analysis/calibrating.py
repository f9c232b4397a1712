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
    Cluster,
    Floats,
    MeasuredRun,
    NoiseParameters,
    SiteResponse,
    Spread,
    as_reported,
    fit_site_errors,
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

# The trajectories of each round, as shares of the number allocated to a cluster.
_ROUGH_ROUNDS = (1 / 16,) * 6 + (1 / 8,) * 2
_FINE_ROUNDS = (1 / 4, 1 / 2, 1)
_LAST_ROUNDS = (2, 4)
# A whole fit takes about this many evolutions for each allocated trajectory. A trajectory with
# its derivatives takes eight, and the fit of the sites' errors takes six in all.
_PER_DERIVATIVE, _FOR_SITES = 8, 6
_EVOLUTIONS = _PER_DERIVATIVE * sum(_ROUGH_ROUNDS + _FINE_ROUNDS) + _FOR_SITES + sum(_LAST_ROUNDS)
# A prediction averages this many independent groups of trajectories, whose scatter is its error.
_GROUPS = 16
# About this share of one shot's variance lies between trajectories.
_TRAJECTORY_VARIANCE_SHARE = 0.2
# This is added to each expected count, so that an all but forbidden bitstring cannot steer the fit.
_PSEUDOCOUNT = 0.05

_BUDGET_SECONDS = 45.0
_MIN_TRAJECTORIES, _MAX_TRAJECTORIES = 32, 1000
_MAX_ATOMS = 24
# Bitstrings that are expected less often than this share a bin of the χ² test.
_MIN_EXPECTED_COUNT = 5
# A parameter is determined once the runs remove this share of its prior variance.
_MIN_VARIANCE_REDUCTION = 0.75
_PROBES_HINT = "`tlsg calibrate --sequences FOLDER` writes small runs that are made for it"


class _Prediction(NamedTuple):
    """A cluster's fitted distribution, with the error from its finite number of trajectories."""

    mean: Floats
    deviations: Floats
    """Rows whose squares add up to the variance of the mean."""


class _Posterior(NamedTuple):
    """The fitted parameters with their covariance, in the order of their names."""

    values: Floats
    covariance: Floats
    variance_reduction: Floats
    """The share of each parameter's prior variance that the runs removed."""
    converged: bool
    predictions: dict[Cluster, _Prediction]
    sites: dict[str, Spread]
    """The spreads of the sites' fixed errors, which are fitted apart from the rest."""


def fit_runs(
    measured: Sequence[tuple[pulser.Sequence[Any], Shots]], *, effort: float = 1, seed: int = 0
) -> Calibration:
    """Return the calibration under which the shots measured with these sequences are likeliest."""
    effort = positive_number("effort", effort)
    rng = np.random.default_rng(whole_number("seed", seed))
    built_in = BUILT_IN.get(measured[0][0].device.name, Calibration())
    runs = [MeasuredRun(sequence, shots, built_in.detuning_lag) for sequence, shots in measured]
    devices = list(dict.fromkeys(run.sequence.device.name for run in runs))
    if len(devices) > 1:
        warn(f"The runs are of {' and '.join(devices)}, but get one calibration together.")
    trajectories = _allocate_trajectories(
        [cluster for run in runs for cluster in run.clusters], effort
    )
    runs = list(dict.fromkeys(c.run for run in runs for c in run.clusters if c in trajectories))
    unseen = _unseen_parameters(list(trajectories))
    names = [name for name in _PRIORS if name not in unseen]
    with progress("Fitting the noise", _EVOLUTIONS) as advance:
        posterior = _Estimator(trajectories, names, rng).solve(advance)
    if not posterior.converged:
        warn(
            "The fit had not settled when its work was used up, so the intervals may miss. Check "
            f"that each sequence is the one that was run, or try {option('effort', 3 * effort)}."
        )
    shots = counted(sum(run.shots.total() for run in runs), "shot")
    backends = dict.fromkeys(run.shots.backend for run in runs if run.shots.backend != "unknown")
    where = " and ".join(devices)
    if backends:
        where += f", backend {' and '.join(backends)}"
    source = f"fitted to {counted(len(runs), 'run')} with {shots} on {where}"
    # What the runs cannot show is taken from the device's built-in calibration.
    inherited: dict[str, Any] = {
        name: value
        for name, value in built_in.parameters.items()
        if value and name in unseen and name != "site_detuning_sigma"
    }
    if inherited:
        source += f", with its built-in {', '.join(inherited)}"
    return Calibration(
        **{n: as_reported(n, x) for n, x in zip(names, posterior.values.tolist(), strict=True)},
        **{name: spread.median for name, spread in posterior.sites.items()},
        **inherited,
        source=source,
        fit=_assess_fit(runs, names, posterior, rng),
    )


def _unseen_parameters(clusters: Sequence[Cluster]) -> set[str]:
    """Return the noise parameters that the fit leaves out, given the measured groups of atoms.

    They are those that these runs cannot show, and the detuning's lag, which is never fitted.
    """
    unseen = {"detuning_lag"}
    if not any(cluster.run.waveforms.has_local_detuning for cluster in clusters):
        unseen |= {*LOCAL_PARAMETERS}
    if all(cluster.atoms == 1 for cluster in clusters):
        # For lone atoms, detuning_sigma takes in the spread over the sites.
        unseen |= {*POSITION_PARAMETERS, "site_detuning_sigma"}
    return unseen


def _allocate_trajectories(clusters: list[Cluster], effort: float) -> dict[Cluster, int]:
    """Return how many draws of the noise to emulate for each cluster of interacting atoms.

    They share a budget of CPU time, which ``effort`` multiplies. The most expensive clusters are
    left out, with a warning, until each of the rest gets enough. A cluster has ``trials``
    observations, and one draw for it takes ``seconds``.
    """
    kept = sorted((c for c in clusters if c.atoms <= _MAX_ATOMS), key=lambda c: c.seconds)
    while kept:
        # These proportions minimise the sum of the variances (Neyman allocation).
        proportions = {cluster: math.sqrt(cluster.trials / cluster.seconds) for cluster in kept}
        scale = (
            _BUDGET_SECONDS * effort / _EVOLUTIONS / sum(c.seconds * proportions[c] for c in kept)
        )
        if scale * proportions[kept[-1]] >= _MIN_TRAJECTORIES:
            break
        kept.pop()
    dropped = [cluster for cluster in clusters if cluster not in kept]
    if dropped:
        cheapest = min(dropped, key=lambda cluster: cluster.seconds)
        sizes = ", ".join(map(str, sorted({cluster.atoms for cluster in dropped})))
        remedy = _PROBES_HINT
        if cheapest.atoms <= _MAX_ATOMS:
            # Solve the allocation above for the effort at which this cluster gets its minimum.
            roots = sum(math.sqrt(c.trials * c.seconds) for c in [*kept, cheapest])
            min_scale = _MIN_TRAJECTORIES * math.sqrt(cheapest.seconds / cheapest.trials)
            needed = math.ceil(_EVOLUTIONS * min_scale * roots / _BUDGET_SECONDS)
            remedy = f"{option('effort', needed)} takes in {cheapest.atoms} atoms, and {remedy}"
        if not kept:
            raise InputError(f"Runs of {sizes} interacting atoms are too large to fit. {remedy}.")
        warn(f"Runs of {sizes} interacting atoms are left out of the fit for their cost. {remedy}.")
    cap = max(_MAX_TRAJECTORIES * effort, _MIN_TRAJECTORIES)
    return {
        cluster: round(np.clip(scale * proportions[cluster], _MIN_TRAJECTORIES, cap))
        for cluster in clusters
        if cluster in kept
    }


class _Estimator:
    """A fit by Fisher scoring, which takes more trajectories in each round."""

    def __init__(
        self, trajectories: Mapping[Cluster, int], names: Sequence[str], rng: np.random.Generator
    ) -> None:
        """Start the named noise parameters at their priors' means.

        ``trajectories`` is the number of noise draws for each cluster of interacting atoms. Each
        cluster's weight in the fit allows for the draws of the last round. The fit fills in the
        rest: the spreads between sites, the derivatives of each cluster's probabilities and of
        their logarithms (scores), and the Fisher information.
        """
        self._trajectories, self._names, self._rng = trajectories, names, rng
        self._priors = _Prior(*np.array([_PRIORS[name] for name in names]).T)
        self._values: Floats = np.array(self._priors.mean)
        self._weights = {
            cluster: _cluster_weight(cluster, count * _LAST_ROUNDS[-1])
            for cluster, count in trajectories.items()
        }
        self._sites: dict[str, Spread] = {}
        self._derivatives: dict[Cluster, Floats] = {}
        self._scores: dict[Cluster, Floats] = {}
        self._information = np.zeros((len(names), len(names)))

    def solve(self, advance: Callable[[float], None]) -> _Posterior:
        """Fit the noise parameters by rounds of Newton steps, and return their posterior.

        Each round emulates a ``share`` of the noise draws allocated to each cluster of interacting
        atoms, and reports that work to ``advance``. The early rounds take new derivatives. The last
        ones keep those, and spend their trajectories on the expected counts alone. A last step
        within 4σ counts as converged.
        """
        self._start_at_best_offsets()
        for share in _ROUGH_ROUNDS + _FINE_ROUNDS:
            self._newton_step(self._linearise(share, cautious=share in _ROUGH_ROUNDS))
            advance(_PER_DERIVATIVE * share)
        for share in _LAST_ROUNDS:
            predictions = {cluster: self._predict(cluster, share) for cluster in self._trajectories}
            step = self._newton_step(
                sum(
                    self._scores[cluster] @ (cluster.counts - cluster.trials * prediction.mean)
                    for cluster, prediction in predictions.items()
                )
            )
            advance(share)
            if share == _LAST_ROUNDS[0]:
                # Fit the atoms' fixed errors now, so that the last round adapts the rest to them.
                self._fit_sites(predictions)
                advance(_FOR_SITES)
        prior = np.diag(np.asarray(self._priors.width) ** -2.0)
        inverse = np.linalg.inv(self._information + prior)
        # This is the sandwich estimate, which holds even though the scores are rough.
        covariance = inverse @ (self._gradient_covariance(predictions) + prior) @ inverse
        # The predictions were made before the last step, so move them along it to first order.
        for cluster, prediction in predictions.items():
            moved = np.maximum(
                prediction.mean + step @ self._derivatives[cluster], prediction.mean / 2
            )
            predictions[cluster] = prediction._replace(mean=moved / moved.sum())
        return _Posterior(
            self._values,
            covariance,
            variance_reduction=1 - np.diag(inverse @ prior),
            converged=bool((np.abs(step) < 4 * np.sqrt(np.diag(covariance))).all()),
            predictions=predictions,
            sites=self._sites,
        )

    @property
    def _noise(self) -> NoiseParameters:
        """The current noise parameters and site-to-site spreads by name, each σ as a variance."""
        sites = {name: spread.median**2 for name, spread in self._sites.items()}
        return dict(zip(self._names, self._values.tolist(), strict=True)) | sites

    def _trajectory_count(self, cluster: Cluster, share: float) -> int:
        """Return this share of the noise draws allocated to a cluster of atoms, at least two."""
        return max(round(self._trajectories[cluster] * share), 2)

    def _start_at_best_offsets(self) -> None:
        """Set the offsets of the detuning and the amplitude to the likeliest point of a grid.

        Each cluster of interacting atoms is emulated there. Blurring over the grid stands in for
        the shot-to-shot spreads and the dephasing. Several blurs are tried, so the log-posterior
        has the axes (blur, detuning offset, amplitude offset).
        """
        from scipy.ndimage import gaussian_filter  # Only calibration pays for its memory.

        grid = np.stack(np.meshgrid(*_OFFSET_GRID.values(), indexing="ij"))
        widths = np.array([_PRIORS[name].width for name in _OFFSET_GRID])
        posterior = np.tile(
            -0.5 * np.square(grid.T / widths).T.sum(axis=0), (len(_BLURS_IN_GRID_STEPS), 1, 1)
        )
        for cluster, weight in self._weights.items():
            measured = np.flatnonzero(cluster.counts)
            table = [
                cluster.distribution_at_offsets(self._noise, *point)[measured]
                for point in grid.reshape(2, -1).T
            ]
            probabilities = np.reshape(table, (*grid.shape[1:], -1))
            # A tenth of the grid's mean is mixed in, so that no one bitstring rules a point out.
            floor = 0.1 * probabilities.mean(axis=(0, 1)) + _PSEUDOCOUNT / cluster.trials
            for k, blur in enumerate(_BLURS_IN_GRID_STEPS):
                blurred = gaussian_filter(probabilities, (*blur, 0), mode="nearest")
                posterior[k] += weight * np.log(0.9 * blurred + floor) @ cluster.counts[measured]
        _, *best = np.unravel_index(posterior.argmax(), posterior.shape)
        for (name, values), step in zip(_OFFSET_GRID.items(), best, strict=True):
            self._values[self._names.index(name)] = values[step]

    def _linearise(self, share: float, *, cautious: bool) -> Floats:
        """Update the scores and the Fisher information, and return the log-likelihood's gradient.

        A cluster is a group of atoms that is emulated alone. A score is the derivative of a
        bitstring's log-probability by a parameter, times its cluster's weight in the fit. ``share``
        is the part of each cluster's trajectories to use. Noise in the derivatives inflates the
        information, unless each product takes its factors from separate halves of the trajectories.
        A ``cautious`` round keeps the inflated information, and so takes shorter steps.
        """
        gradient, information = np.zeros(len(self._names)), np.zeros_like(self._information)
        for cluster, weight in self._weights.items():
            count, floor = self._trajectory_count(cluster, share / 2), _PSEUDOCOUNT / cluster.trials
            halves = [cluster.derivatives(self._noise, count, self._rng) for _ in range(2)]
            probabilities, derivatives = (
                np.mean(both, axis=0) for both in zip(*halves, strict=True)
            )
            self._derivatives[cluster] = derivatives
            self._scores[cluster] = weight * derivatives / (probabilities + floor)
            for (own, own_derivatives), (other, other_derivatives) in (halves, halves[::-1]):
                scores = weight * other_derivatives / (other + floor)
                gradient += scores @ (cluster.counts - cluster.trials * own) / 2
                crossed = weight * other_derivatives / (probabilities + floor) @ own_derivatives.T
                product = self._scores[cluster] @ derivatives.T if cautious else crossed
                information += cluster.trials * product / 2
        widths = np.outer(self._priors.width, self._priors.width)
        self._information = _positive_part(information * widths) / widths
        return gradient

    def _newton_step(self, gradient: Floats | int) -> Floats:
        """Move the parameters by Newton's step on the log-posterior, and return the step.

        ``gradient`` is the log-likelihood's. The step keeps to each parameter's bounds and largest
        step, so it is solved as a bounded least-squares problem, in units of the priors' widths.
        """
        mean, width, lower, upper, max_step = map(np.asarray, self._priors)
        # ``_information`` is the Fisher information, and the identity is the priors' curvature.
        curvature = self._information * np.outer(width, width) + np.eye(len(width))
        root = np.linalg.cholesky(curvature)
        right_side = np.linalg.solve(root, gradient * width - (self._values - mean) / width)
        low = np.maximum(lower - self._values, -max_step)
        high = np.minimum(upper - self._values, max_step)
        step: Floats = (
            lsq_linear(root.T, right_side, (low / width, high / width), method="bvls").x * width
        )
        self._values = np.clip(self._values + step, lower, upper)
        return step

    def _fit_sites(self, predictions: Mapping[Cluster, _Prediction]) -> None:
        """Fit how much the atoms' fixed errors of detuning and position vary between sites.

        They are fitted to the residual between the measured and the predicted counts of each
        cluster of interacting atoms.
        """
        responses = []
        for cluster in (cluster for cluster in predictions if cluster.atoms > 1):
            evolutions = 3 * cluster.atoms + 1  # for each atom's detuning, x and y, and for none
            count = self._trajectory_count(cluster, _FOR_SITES / 2 / evolutions)
            # Two independent estimates keep the derivatives' noise out of their products.
            first, second = (
                cluster.site_derivatives(self._noise, count, self._rng) for _ in range(2)
            )
            mean = predictions[cluster].mean
            weights = self._weights[cluster] / (mean + _PSEUDOCOUNT / cluster.trials)
            gradient = (first + second) / 2 * weights @ (cluster.counts - cluster.trials * mean)
            information = _positive_part(cluster.trials * first * weights @ second.T)
            responses.append(SiteResponse(gradient, information))
        self._sites = fit_site_errors(responses) if responses else {}

    def _predict(self, cluster: Cluster, share: float) -> _Prediction:
        """Return a cluster's bitstring probabilities at the current parameters, with their error.

        This ``share`` of its trajectories is drawn afresh, in groups whose scatter gives the error.
        """
        count = self._trajectory_count(cluster, share / _GROUPS)
        groups = np.array(
            [cluster.distribution(self._noise, count, self._rng) for _ in range(_GROUPS)]
        )
        mean = groups.mean(axis=0)
        return _Prediction(mean, (groups - mean) / np.sqrt(_GROUPS * (_GROUPS - 1)))

    def _gradient_covariance(self, predictions: Mapping[Cluster, _Prediction]) -> Floats:
        """Return the covariance of the log-likelihood's gradient, over all clusters of atoms.

        Shot noise is estimated twice: from the predicted distributions (``modelled``), and from the
        scatter of the scores over the actual shots (``measured``). The finite number of
        trajectories adds ``sampled``. A score is the derivative of a bitstring's log-probability.
        """
        modelled, sampled, measured = np.zeros((3, len(self._names), len(self._names)))
        # The squares of the rows of ``deviations`` add up to the variance of ``mean``.
        for cluster, (mean, deviations) in predictions.items():
            scores = self._scores[cluster]
            centred = scores - (scores @ mean)[:, None]
            modelled += cluster.trials * (centred * mean) @ centred.T
            errors = cluster.trials * scores @ deviations.T
            sampled += errors @ errors.T
        for run in dict.fromkeys(cluster.run for cluster in predictions):
            fitted = [cluster for cluster in run.clusters if cluster in predictions]
            # ``bitstrings`` indexes the scores by distinct shot and by repetition of the cluster,
            # and ``run.counts`` says how often each such shot occurred.
            by_shot = np.sum([self._scores[c][:, c.bitstrings].sum(axis=2) for c in fitted], axis=0)
            centred = by_shot - (by_shot @ run.counts / run.counts.sum())[:, None]
            measured += (centred * run.counts) @ centred.T
        widths = np.outer(self._priors.width, self._priors.width)
        # Few shots may miss a rare event, and the model misses the noise that clusters share. So
        # the modelled covariance is raised wherever the measured one exceeds it.
        excess = _positive_part((measured - modelled) * widths) / widths
        return np.asarray(modelled + excess + sampled)


def _cluster_weight(cluster: Cluster, trajectories: int) -> float:
    """Return the weight in the fit of a group of atoms' counts, which is 1 under pure shot noise.

    It is the inverse of the factor by which their variance is larger, because the group's
    repetitions in a register share laser noise and because the prediction averages only this many
    trajectories.
    """
    return 1 / (cluster.design_effect + _TRAJECTORY_VARIANCE_SHARE * cluster.trials / trajectories)


def _positive_part(matrix: Floats) -> Floats:
    """Return the symmetric part of a matrix, with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray((vectors * values.clip(0)) @ vectors.T)


def _assess_fit(
    runs: Sequence[MeasuredRun],
    names: Sequence[str],
    posterior: _Posterior,
    rng: np.random.Generator,
) -> Fit:
    """Return the χ² test of a fit, and its 95% intervals, which a poor fit widens."""
    fits = tuple(_assess_run(run, posterior.predictions, rng) for run in runs)
    chi_square = sum(fit.chi_square for fit in fits)
    freedom = max(
        sum(fit.degrees_of_freedom for fit in fits) - round(posterior.variance_reduction.sum()), 0
    )
    is_poor = freedom and chdtrc(freedom, chi_square) < POOR_FIT
    errors = np.sqrt(np.diag(posterior.covariance))
    # Student's t, since the trajectories' scatter is known from a few groups only.
    radii = (
        errors * stdtrit(2 * _GROUPS, 0.975) * (math.sqrt(chi_square / freedom) if is_poor else 1)
    )
    intervals = {}
    for name, value, radius in zip(names, posterior.values.tolist(), radii.tolist(), strict=True):
        # Only an offset can be negative. `as_reported` turns a fitted variance into its σ.
        lower = _PRIORS[name].lower if name.endswith("_offset") else 0
        low, high = max(value - radius, lower), min(value + radius, _PRIORS[name].upper)
        intervals[name] = as_reported(name, low), as_reported(name, high)
    intervals |= {name: spread.interval for name, spread in posterior.sites.items()}
    reductions = dict(zip(names, posterior.variance_reduction.tolist(), strict=True))
    reductions |= {name: spread.variance_reduction for name, spread in posterior.sites.items()}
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
    run: MeasuredRun, predictions: Mapping[Cluster, _Prediction], rng: np.random.Generator
) -> RunFit:
    """Return a run's χ², and its total variation distance from the predicted distributions.

    The distance is a mean over the run's clusters of atoms. The one that shot noise alone would
    give is estimated for comparison, from 20 resamples. A resample has the cluster's observations
    (``trials``), divided by the factor by which shared laser noise inflates their variance.
    """
    rows = []
    for cluster in (cluster for cluster in run.clusters if cluster in predictions):
        mean, trials = predictions[cluster].mean, cluster.trials
        effective_trials = round(trials / cluster.design_effect)
        resampled = (rng.multinomial(effective_trials, mean) for _ in range(20))
        by_chance = np.mean([_total_variation(counts, mean) for counts in resampled])
        tested = _chi_square(cluster, predictions[cluster])
        rows.append((_total_variation(cluster.counts, mean), by_chance, *tested))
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


def _chi_square(cluster: Cluster, prediction: _Prediction) -> tuple[float, int]:
    """Return Pearson's χ² of the bitstrings of a group of atoms, and its degrees of freedom.

    It has Rao and Scott's correction, for the noise shared by the group's repetitions in one shot,
    and for the prediction's own error.
    """
    order = np.argsort(prediction.mean, kind="stable")
    expected = cluster.trials * prediction.mean[order]
    # From the rarest up, a bin is closed once it expects enough. The last takes what remains.
    starts, running = [0], expected.cumsum()
    while True:
        before = running[starts[-1] - 1] if starts[-1] else 0
        start = int(running.searchsorted(before + _MIN_EXPECTED_COUNT)) + 1
        if start >= len(order) or running[-1] - running[start - 1] < _MIN_EXPECTED_COUNT:
            break
        starts.append(start)
    if not (freedom := len(starts) - 1):
        return 0.0, 0
    rows = np.vstack([cluster.counts, cluster.trials * prediction.deviations])[:, order]
    expected, (counts, *deviations) = (
        np.add.reduceat(x, starts, axis=-1) for x in (expected, rows)
    )
    inflation = cluster.design_effect + (np.square(deviations) / expected).sum() / freedom
    return float(((counts - expected) ** 2 / expected).sum() / inflation), freedom
