"""Find the settings that meet a tolerance, by comparing runs at rising accuracy.

An error is the total variation distance of the bitstrings' distribution from the exact one. The
step, the rank and the cutoff each add their own, which is estimated from how much refining that
one alone moves the distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from pulser_tlsg.emulation.fast.state import FastState
from pulser_tlsg.emulation.fast.workload import RANKS, Settings, Workload

States = list[FastState]
Run = Callable[[Settings], States]

STEP_RATIO = 1.5
# The error of the step goes as its square only in the limit.
STEP_SAFETY = 1.3
# The square law is trusted for steps this many times shorter than the shortest that was tried.
FORESIGHT = 3
# The next rank or cutoff is taken to leave at most this share of the error. Most leave under 1/5.
CONTRACTION = 1 / 3


class Refined(NamedTuple):
    """Settings that meet the tolerance, their estimated error, and their states if known."""

    settings: Settings
    error: float
    states: States | None


def refine(workload: Workload, first: Settings, run: Run) -> Refined:
    """Refine the first settings as far as the tolerance needs."""
    if first.rank is not None and (factored := _refine_factored(workload, first, run)):
        return factored
    return _refine_step(workload.roughest(full=True), run, workload.tolerance)


def _refine_step(settings: Settings, run: Run, tolerance: float) -> Refined:
    states, ratio = run(settings), STEP_RATIO
    while True:
        settings = settings._replace(refinement=settings.refinement * ratio)
        coarse, states = states, run(settings)
        error = _step_error(coarse, states, ratio)
        if error <= tolerance:
            return Refined(settings, error, states)
        ratio = min(8, max(STEP_RATIO, 1.1 * math.sqrt(error / tolerance)))


def _refine_factored(workload: Workload, first: Settings, run: Run) -> Refined | None:
    """Try each setting where the others are rough, and so cheap. None if a full state is better."""
    tolerance, rough = workload.tolerance, run(first)
    full_cost = workload.cost(workload.roughest(full=True))

    def next_cutoff(settings: Settings) -> Settings | None:
        return settings._replace(cutoff=workload.worthwhile(settings.cutoff + workload.bond))

    def next_rank(settings: Settings) -> Settings | None:
        rank = next((rank for rank in RANKS if rank > (settings.rank or 0)), None)
        higher = settings._replace(rank=rank)
        dearer = workload.cost(higher).seconds > full_cost.seconds
        return None if rank is None or (dearer and not full_cost.excess(math.inf)) else higher

    by_rank = _climb(first, rough, run, next_rank, tolerance / 2)
    by_cutoff = Refined(first, 0.0, rough) if math.isinf(first.cutoff) else None
    if by_rank and not by_cutoff:
        by_cutoff = _climb(first, rough, run, next_cutoff, tolerance / 4)
    if not (by_rank and by_cutoff):
        return None
    left = tolerance - by_rank.error - by_cutoff.error
    by_step = _refine_step(first, lambda s: rough if s == first else run(s), FORESIGHT**2 * left)
    further = max(1.0, 1.01 * math.sqrt(by_step.error / left))
    settings = Settings(
        by_step.settings.refinement * further, by_rank.settings.rank, by_cutoff.settings.cutoff
    )
    return Refined(settings, tolerance - left + by_step.error / further**2, None)


def _climb(
    settings: Settings,
    states: States,
    run: Run,
    finer: Callable[[Settings], Settings | None],
    tolerance: float,
) -> Refined | None:
    """The first of ever finer truncations that meets a tolerance, or None if they run out."""
    while higher := finer(settings):
        better = run(higher)
        error = _distance(states, better) / (1 - CONTRACTION)
        if error <= tolerance:
            return Refined(settings, error, states)
        if math.isinf(higher.cutoff) and not math.isinf(settings.cutoff):
            return Refined(higher, 0.0, better)
        if error * CONTRACTION <= tolerance:
            return Refined(higher, error * CONTRACTION, better)
        settings, states = higher, better
    return None


def _step_error(coarse: States, fine: States, ratio: float) -> float:
    return STEP_SAFETY * _distance(coarse, fine) / (ratio**2 - 1)


def _distance(first: States, second: States) -> float:
    return max(one.distance(other) for one, other in zip(first, second, strict=True))
