"""What to do about crosstalk: absorb its linear trend, and bound what is left."""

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
    choices = _random_independent_sets(tails) if level is None else level
    ridge = RIDGE * SAMPLES if level is None else 1e-9
    values = tails.term_values(choices)
    energies = tails.crosstalk_energies(choices)
    values -= values.mean(axis=0)
    # The ridge fit in its dual form, whose size is the number of samples.
    gram = values @ values.T + ridge * np.eye(len(values))
    return values.T @ np.linalg.solve(gram, energies - energies.mean())


def error_spread(tails: Tails, errors: Vector) -> float:
    """A bound on how much the crosstalk and an error on each term can favour one legal state."""
    if (choices := _all_independent_sets(tails)) is not None:
        return float(
            np.ptp(tails.term_values(choices) @ errors + tails.crosstalk_energies(choices))
        )
    # As spins, a pair adds half its energy to each of its vertices and keeps a range of half.
    errors, spread = errors.copy(), 0.0
    for term, energy in tails.crosstalk.items():
        if len(term) == 2:
            errors[list(term)] += energy / 2
        spread += abs(energy) / (2 if len(term) == 2 else 1)
    return spread + float(np.abs(errors).sum())


def _random_independent_sets(tails: Tails) -> Choices:
    """Greedy maximal sets, each in its own random order of the vertices."""
    rng, order = np.random.default_rng(0), len(tails.adjacent)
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
