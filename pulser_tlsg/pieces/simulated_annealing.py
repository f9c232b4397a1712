"""Simulated annealing on a whole problem, as the loop's control and an experiment's baseline.

It works on an independent set, or on `Terms`, which state a problem in its own variables. The
temperature falls geometrically, from where the largest loss is accepted half of the time to where
the smallest is accepted once in a hundred. The best state at the end of any sweep is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.landscape import Terms
from pulser_tlsg.jit import kernel

_Ints = NDArray[np.int64]
_Floats = NDArray[np.float64]
_Bits = NDArray[np.uint8]
_SparseRows = tuple[_Ints, _Ints, _Floats]
"""A matrix in compressed sparse row form: the start of each row, the columns and the values."""

_MIN_SWEEPS = 20
_MAX_SWEEPS = 1000
# A large problem gets fewer sweeps, so that together they visit about this many coefficients.
_MAX_WORK = 200_000_000
# The last temperature is at least this share of the first.
_MIN_TEMPERATURE = 1e-4


def anneal_independent_set(
    adjacent: Sequence[Sequence[int]], weights: Sequence[int], seed: int, sweeps: int | None = None
) -> tuple[Sequence[int], int]:
    """Return the heaviest independent set found, as bits, and the number of moves tried.

    A move removes a vertex from the set, or adds one and removes its neighbours.
    """
    scale = max(weights, default=1)
    shares = np.array([weight / scale for weight in weights], dtype=np.float64)
    edges = _sparse([dict.fromkeys(adjacent_to, 1.0) for adjacent_to in adjacent])
    temperatures = _temperatures(shares.tolist(), len(weights) + sum(map(len, adjacent)), sweeps)
    best = _anneal_set(edges, shares, temperatures, seed % 2**32)
    return best.tolist(), len(temperatures) * len(weights)


def anneal_terms(terms: Terms, seed: int, sweeps: int | None = None) -> tuple[Sequence[int], int]:
    """Return the best feasible bits found, and the number of flips tried.

    Everything is scaled so that no flip gains more than 1, the least penalty of a constraint.
    """
    max_gains = [
        abs(linear) + sum(map(abs, couplings.values()))
        for linear, couplings in zip(terms.linear, terms.couplings, strict=True)
    ]
    by_bit: list[dict[int, float]] = [{} for _ in max_gains]
    for number, row in enumerate(terms.rows):
        for bit, coefficient in row.coefficients.items():
            by_bit[bit][number] = coefficient / row.largest
            max_gains[bit] += abs(row.reward or 0)
    scale = max(max_gains, default=0) or 1
    linear = np.array([value / scale for value in terms.linear], dtype=np.float64)
    couplings = _sparse([{j: c / scale for j, c in each.items()} for each in terms.couplings])
    # Widening the bounds by half a step keeps rounding errors from violating a row.
    rows = np.array(
        [
            (
                (row.low - 0.5) / row.largest,
                (row.high + 0.5) / row.largest,
                math.inf if row.reward is None else row.reward / scale,
            )
            for row in terms.rows
        ],
        dtype=np.float64,
    ).reshape(-1, 3)
    rows_of_bit = _sparse(by_bit)
    steps = np.abs(np.concatenate([linear, couplings[2], rows[:, 2].clip(max=1)]))
    work = len(max_gains) + sum(map(len, terms.couplings)) + sum(map(len, by_bit))
    temperatures = _temperatures(steps.tolist(), work, sweeps)
    best = _anneal_bits(linear, couplings, rows_of_bit, rows, temperatures, seed % 2**32)
    return best.tolist(), len(temperatures) * len(max_gains)


def _sparse(rows: Sequence[Mapping[int, float]]) -> _SparseRows:
    """Return rows, each a mapping from column to value, in compressed sparse row form."""
    return (
        np.cumsum([0, *map(len, rows)]),
        np.array([column for row in rows for column in row], dtype=np.int64),
        np.array([value for row in rows for value in row.values()], dtype=np.float64),
    )


def _temperatures(steps: Iterable[float], work: int, sweeps: int | None) -> _Floats:
    """Return the temperature of each sweep.

    ``steps`` are the sizes of the changes in merit, at most 1. ``work`` is the number of
    coefficients that one sweep visits, which sets the number of ``sweeps`` unless that is given.
    """
    # A loss of 1 is accepted half of the time at first, and the smallest 1% of the time at last.
    hot = 1 / math.log(2)
    cold = max(min(filter(None, steps), default=1) / math.log(100), _MIN_TEMPERATURE * hot)
    count = sweeps or min(_MAX_SWEEPS, max(_MIN_SWEEPS, _MAX_WORK // max(work, 1)))
    return np.geomspace(hot, cold, count) if count > 1 else np.array([cold])


@kernel()
def _accepts(gain: float, temperature: float) -> bool:
    """Return whether the Metropolis rule accepts a move with this gain."""
    return gain >= 0 or np.random.random() < math.exp(gain / temperature)


@kernel()
def _anneal_set(edges: _SparseRows, weights: _Floats, temperatures: _Floats, seed: int) -> _Bits:
    """Anneal from the empty set with one sweep for each temperature, and return the best set.

    After every move, ``chosen`` is an independent set and ``weight`` is its weight.
    """
    np.random.seed(seed)
    starts, neighbours, _ = edges
    chosen = np.zeros(len(weights), np.uint8)
    best, weight, best_weight = chosen.copy(), 0.0, 0.0
    for temperature in temperatures:
        # In a fixed order, each vertex of a path would displace the one before it.
        for vertex in np.random.permutation(len(weights)):
            adjacent_to = neighbours[starts[vertex] : starts[vertex + 1]]
            gain = -weights[vertex] if chosen[vertex] else weights[vertex]
            for other in adjacent_to:
                gain -= chosen[other] * weights[other]
            if _accepts(gain, temperature):
                for other in adjacent_to:
                    chosen[other] = 0
                chosen[vertex], weight = 1 - chosen[vertex], weight + gain
        if weight > best_weight:
            best, best_weight = chosen.copy(), weight
    return best


@kernel()
def _anneal_bits(
    linear: _Floats,
    couplings: _SparseRows,
    rows_of_bit: _SparseRows,
    rows: _Floats,
    temperatures: _Floats,
    seed: int,
) -> _Bits:
    """Anneal from all zeros by single flips, and return the best feasible bits, or else zeros.

    ``rows_of_bit`` holds each bit's coefficients in the rows, and ``rows`` is as for `_row_loss`.
    After every flip, ``fields[i]`` is the quadratic gain from setting bit i, and ``totals[k]`` is
    the sum of row k.
    """
    np.random.seed(seed)
    starts, partners, strengths = couplings
    row_starts, row_numbers, coefficients = rows_of_bit
    bits, fields, totals = np.zeros(len(linear), np.uint8), linear.copy(), np.zeros(len(rows))
    best, merit, best_merit = bits.copy(), 0.0, -math.inf
    for temperature in temperatures:
        for bit in np.random.permutation(len(bits)):
            sign = 1.0 - 2.0 * bits[bit]
            gain = sign * fields[bit]
            for k in range(row_starts[bit], row_starts[bit + 1]):
                row, total = rows[row_numbers[k]], totals[row_numbers[k]]
                gain += _row_loss(row, total) - _row_loss(row, total + sign * coefficients[k])
            if not _accepts(gain, temperature):
                continue
            bits[bit], merit = 1 - bits[bit], merit + gain
            for k in range(starts[bit], starts[bit + 1]):
                fields[partners[k]] += sign * strengths[k]
            for k in range(row_starts[bit], row_starts[bit + 1]):
                totals[row_numbers[k]] += sign * coefficients[k]
        if merit > best_merit and _is_feasible(rows, totals):
            best, best_merit = bits.copy(), merit
    return best


@kernel()
def _row_loss(row: _Floats, total: float) -> float:
    """Return the penalty of a linear condition whose sum is ``total``, which is 0 within bounds.

    ``row`` is (lower bound, upper bound, reward). A violated soft clause loses its reward. An
    infinite reward marks a hard constraint, which costs 1 plus the excess.
    """
    excess = max(row[0] - total, total - row[1], 0.0)
    if not excess:
        return 0.0
    return float(1 + excess if math.isinf(row[2]) else row[2])


@kernel()
def _is_feasible(rows: _Floats, totals: _Floats) -> bool:
    """Return whether every hard constraint holds when the rows' sums are ``totals``.

    ``rows[k]`` is (lower bound, upper bound, reward), and an infinite reward marks a constraint.
    """
    for k in range(len(rows)):
        if math.isinf(rows[k, 2]) and _row_loss(rows[k], totals[k]):
            return False
    return True
