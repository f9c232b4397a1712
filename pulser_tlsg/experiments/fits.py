"""Exponential fits, with their confidence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

CONFIDENCE = 0.95

Reals = NDArray[np.float64]


class Exponential(NamedTuple):
    """y = exp(intercept + rate·x), by least squares on ln y.

    The confidence comes from the scatter about the line, so it includes any misfit of the model.
    """

    intercept: float
    rate: float
    rate_margin: float
    mean_x: float
    margin_at_mean: float
    points: int

    def band(self, x: Reals) -> tuple[Reals, Reals, Reals]:
        """The lower edge of the pointwise confidence band, the curve, and the upper edge."""
        line = self.intercept + self.rate * x
        margin = np.hypot(self.margin_at_mean, self.rate_margin * (x - self.mean_x))
        return np.exp(line - margin), np.exp(line), np.exp(line + margin)


def fit_exponential(xs: Sequence[float], ys: Sequence[float]) -> Exponential | None:
    """The fit to the points above zero. None unless there are three, not all at one x."""
    positive = np.asarray(ys) > 0
    x, logs = np.asarray(xs, dtype=float)[positive], np.log(np.asarray(ys, dtype=float)[positive])
    if len(x) < 3 or x.min() == x.max():
        return None
    spread = ((x - x.mean()) ** 2).sum()
    rate = ((x - x.mean()) * logs).sum() / spread
    intercept = logs.mean() - rate * x.mean()
    scatter = np.sqrt(((logs - intercept - rate * x) ** 2).sum() / (len(x) - 2))
    margin = scatter * stats.t.ppf((1 + CONFIDENCE) / 2, len(x) - 2)
    figures = intercept, rate, margin / np.sqrt(spread), x.mean(), margin / np.sqrt(len(x))
    a, b, c, d, e = map(float, figures)
    return Exponential(a, b, c, d, e, len(x))
