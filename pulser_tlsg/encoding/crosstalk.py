"""What to do about crosstalk: absorb its linear trend, and measure what is left."""

from __future__ import annotations

import numpy as np

from pulser_tlsg.encoding.tails import Choices, Tails, Vector

SAMPLES = 300
RIDGE = 0.02
MAX_LISTED = 20_000


def linear_trend(tails: Tails, level: Choices | None = None) -> Vector:
    """For each term, the detuning that offsets the crosstalk best on typical legal states.

    These are random independent sets, drawn without the weights. A gadget gives its own rows as
    ``level``, which must then tie.
    """
    choices = _random_independent_sets(tails, seed=0) if level is None else level
    ridge = RIDGE * SAMPLES if level is None else 1e-9
    values = tails.term_values(choices)
    energies = tails.crosstalk_energies(choices)
    values -= values.mean(axis=0)
    # The ridge fit in its dual form, whose size is the number of samples.
    gram = values @ values.T + ridge * np.eye(len(values))
    return values.T @ np.linalg.solve(gram, energies - energies.mean())


def error_spread(tails: Tails, errors: Vector) -> float:
    """By how much the crosstalk, and an error on each term, favour one legal state over another.

    This is a bound where the independent sets are few enough to list, and else an estimate from
    other random ones than those that the trend was fitted to.
    """
    choices = _all_independent_sets(tails)
    choices = _random_independent_sets(tails, seed=1) if choices is None else choices
    return float(np.ptp(tails.term_values(choices) @ errors + tails.crosstalk_energies(choices)))


def _random_independent_sets(tails: Tails, seed: int) -> Choices:
    """Greedy maximal sets, each in its own random order of the vertices."""
    rng, order = np.random.default_rng(seed), len(tails.adjacent)
    chosen = np.zeros((SAMPLES, order), dtype=bool)
    blocked, samples = chosen.copy(), np.arange(SAMPLES)
    adjacency = np.zeros((order, order), dtype=bool)
    for vertex, neighbours in enumerate(tails.adjacent):
        adjacency[vertex, list(neighbours)] = True
    for vertices in rng.random((order, SAMPLES)).argsort(axis=0):
        free = ~blocked[samples, vertices]
        chosen[samples, vertices] = free
        blocked[free] |= adjacency[vertices[free]]
    return chosen


def _all_independent_sets(tails: Tails) -> Choices | None:
    """Every independent set, if there are few."""
    choices = np.zeros((1, len(tails.adjacent)), dtype=bool)
    for vertex, neighbours in enumerate(tails.adjacent):
        extended = choices[~choices[:, list(neighbours)].any(axis=1)]
        extended[:, vertex] = True
        choices = np.vstack([choices, extended])
        if len(choices) > MAX_LISTED:
            return None
    return choices
