"""How good a run's shots are, judged against each other and never against the optimum."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from pulser_tlsg.workflows.surrogate import Array

Tally: TypeAlias = Counter[float]
"""The shots of one run by their merit: higher is better, and INFEASIBLE is worst."""

INFEASIBLE = -math.inf
STANDARD_ERRORS_TO_WIN = 2.0


def standings(runs: Sequence[Tally]) -> tuple[Array, Array]:
    """For each run, the chance that its shot beats one of all the runs', and the standard error.

    A tie counts half. Ranks, unlike mean values, reward the step from the second best solution
    to the best however close the two are, and need no number for an infeasible shot.

    >>> standings([Counter({5: 10}), Counter({4: 5, INFEASIBLE: 5})])[0].tolist()
    [0.75, 0.25]
    """
    merits = sorted({merit for run in runs for merit in run})
    counts = np.array([[run[merit] for merit in merits] for run in runs], dtype=float)
    pooled, shots = counts.sum(axis=0), counts.sum(axis=1)
    ranks = (pooled.cumsum() - pooled / 2) / pooled.sum()
    means = counts @ ranks / shots
    variances = np.maximum(counts @ ranks**2 / shots - means**2, 0)
    return means, np.sqrt(variances / shots)


def clearly_better(challenger: Sequence[Tally], holder: Sequence[Tally]) -> bool:
    """Whether the challenger's runs lead by more than shot noise or drift between runs explains."""
    scores, errors = standings([*challenger, *holder])
    sides = (slice(len(challenger)), slice(len(challenger), None))
    variance = sum(_variance_of_mean(scores[side], errors[side]) for side in sides)
    lead = scores[sides[0]].mean() - scores[sides[1]].mean()
    return bool(lead > STANDARD_ERRORS_TO_WIN * math.sqrt(variance) + 1e-12)


def _variance_of_mean(scores: Array, errors: Array) -> float:
    between_runs = scores.var(ddof=1) if len(scores) > 1 else 0
    return float(max(between_runs, (errors**2).mean()) / len(scores))
