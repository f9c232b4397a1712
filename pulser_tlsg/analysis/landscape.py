"""Classical search over a problem's own bits, by steepest descent and by simulated annealing.

These and the share of optima are the yardsticks for the atoms. They work in floats, and the value
of whatever they find is then taken from the problem itself. Only the annealing is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from pulser_tlsg.analysis.terms import SET_PROBLEMS, Terms, set_problem_terms, terms_of
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.exact.ties import MAX_TABLE_ENTRIES, share_of_maxima
from pulser_tlsg.jit import kernel
from pulser_tlsg.problems.problem import Problem

Floats: TypeAlias = NDArray[np.float64]
_Bits: TypeAlias = NDArray[np.bool_]

_MANTISSA_BITS = 53
# Sums that floats cannot hold exactly are tied if they differ by this share of their terms.
_RELATIVE_ROUNDING = 1e-14
_ENTRIES_PER_BLOCK = 200_000
# An entry of a matrix product is taken to cost this many times less than one that is indexed.
_MATRIX_PRODUCT_SPEEDUP = 8


class Landscape:
    """The objective of a problem's bits, to be maximised, and their violation of its conditions.

    Attributes:
        bit_count: The number of bits.
        entries_per_step: The number of array entries that one step of a descent visits.
    """

    def __init__(self, terms: Terms) -> None:
        """Convert exact terms to float arrays, divided by powers of two if they are too large.

        Each linear condition is a row of coefficients by bit, with bounds on their sum. It is a
        hard constraint, or a soft clause that earns a reward if it holds. The whole objective
        shares one divisor, and each row has its own. A divisor of 1 means that floats are exact.
        ``entries_per_step`` estimates the array entries that one step of a steepest descent reads.
        """
        self._terms, self.bit_count, rows = terms, len(terms.linear), terms.linear_conditions
        couplings = [coupling for each in terms.couplings for coupling in each.values()]
        rewards = [row.reward or 0 for row in rows]
        magnitude = sum(map(abs, [*terms.linear, *couplings, *rewards]))
        self._objective_divisor = divisor = _divisor_to_fit_floats(magnitude)
        self._tie_tolerance = 0.0 if divisor == 1 else _RELATIVE_ROUNDING * (magnitude / divisor)
        self._scaled_linear = np.array([each / divisor for each in terms.linear])
        self._scaled_couplings = _scaled_matrix(
            terms.couplings, [divisor] * self.bit_count, self.bit_count
        )
        self._scaled_rewards = np.array([reward / divisor for reward in rewards])

        coefficients = [row.coefficients for row in rows]
        row_divisors = [_divisor_to_fit_floats(sum(map(abs, row.values()))) for row in coefficients]
        self._condition_matrix = _scaled_matrix(coefficients, row_divisors, self.bit_count)
        scaled_rows = list(zip(rows, row_divisors, strict=True))
        self._lower_bounds = np.array([row.low / each for row, each in scaled_rows])
        self._upper_bounds = np.array([row.high / each for row, each in scaled_rows])
        self._largest_coefficients = np.array([row.largest / each for row, each in scaled_rows])
        self._is_hard = np.array([row.is_hard for row in rows], bool)
        # Tied optima can be counted if no sum is rounded. An objective that was given in fractions
        # is the exception, since its values count as tied up to rounding anyway.
        had_fractions = terms.unit != 1
        self._ties_are_reliable = set(row_divisors) <= {1} and (divisor == 1 or had_fractions)
        coupling_work = self._scaled_couplings.nnz // _MATRIX_PRODUCT_SPEEDUP
        self.entries_per_step = self.bit_count + self._condition_matrix.nnz + coupling_work

    def descend(self, starts: _Bits) -> _Bits:
        """Return where steepest descent by single flips ends, for each row of bits.

        Each step takes the flip that most lessens the violation of the constraints. Among equals
        it takes the one that most improves the value, and then the first. It ends where no flip
        improves either, so a feasible state stays feasible and never gets worse.
        """
        # The objective may be stated in the negations of the problem's variables.
        bits_are_negated = self._terms.inverted
        # The starts are split into blocks to limit the memory. There is always at least one block.
        block_count = math.ceil(len(starts) * self.entries_per_step / _ENTRIES_PER_BLOCK)
        blocks = np.array_split(starts ^ bits_are_negated, min(block_count, len(starts)) or 1)
        return np.vstack([self._descend_block(block.T).T for block in blocks]) ^ bits_are_negated

    def _descend_block(self, starts: _Bits) -> _Bits:
        """Return the ends of steepest descents, given a column of bits for each start.

        All descents that still move take their step at once. Each takes the flip that most lessens
        the violation of the hard constraints, and among equals the one that gains the most value.

        Each condition bounds a weighted sum of bits, and is a row of a sparse matrix. For each
        entry of that matrix, the relief is how much flipping its bit lessens its row's violation.
        A soft condition earns a reward while it holds, so its relief times that reward is a gain.
        """
        bits, entries = starts.astype(np.float64), self._condition_matrix.tocoo()
        # These matrices add up the entries of each bit: all, the hard ones, or each by its reward.
        sum_by_bit = csr_array(
            (np.ones(entries.nnz), (entries.col, np.arange(entries.nnz))),
            shape=(self.bit_count, entries.nnz),
        )
        sum_over_constraints = sum_by_bit @ diags_array(self._is_hard[entries.row].astype(float))
        sum_with_rewards = sum_by_bit @ diags_array(self._scaled_rewards[entries.row])
        moving = np.arange(bits.shape[1] if self.bit_count else 0)
        while len(moving):
            state = bits[:, moving]
            signs, totals = 1 - 2 * state, self._condition_matrix @ state
            totals_if_flipped = totals[entries.row] + signs[entries.col] * entries.data[:, None]
            violations = self._violations(totals, conditions=slice(None))[entries.row]
            relief_by_entry = violations - self._violations(totals_if_flipped, entries.row)
            # Rounding lets reliefs tie that differ only by floating-point error.
            relief = np.round(sum_over_constraints @ relief_by_entry, 9)
            gains = signs * (self._scaled_linear[:, None] + self._scaled_couplings @ state)
            gains += sum_with_rewards @ relief_by_entry
            most_relief = relief.max(axis=0)
            gains[relief < most_relief] = -np.inf
            improves_value = (most_relief == 0) & (gains.max(axis=0) > self._tie_tolerance)
            improves = (most_relief > 0) | improves_value
            moving, best = moving[improves], gains.argmax(axis=0)[improves]
            bits[best, moving] = 1 - bits[best, moving]
        return bits.astype(bool)

    def _violations(self, totals: Floats, conditions: slice | NDArray[np.intp]) -> Floats:
        """Return how far these linear conditions are violated, with a column for each state.

        ``totals`` are their sums. The violation is 0 within the bounds and 1 for a soft clause. A
        broken hard constraint counts 1/2 for being broken at all, and more with its excess, which
        gives a descent a slope to follow. An excess of its largest coefficient makes 1 in all.
        """
        low, high = self._lower_bounds[conditions, None], self._upper_bounds[conditions, None]
        excess = np.maximum(low - totals, totals - high)
        if_hard = (1 + excess / self._largest_coefficients[conditions, None]) / 2
        return np.asarray(np.where(self._is_hard[conditions, None], if_hard, 1.0) * (excess > 0))

    def share_of_optima(self) -> float | None:
        """Return the share of all assignments that are optimal, counted by variable elimination.

        Each linear condition bounds a weighted sum of bits, and becomes a table with an entry for
        each assignment of those bits, which are thus all neighbours. The answer is None if the
        tables are too large, or if rounding to floats could fake ties.
        """
        conditions = self._terms.linear_conditions
        table_entries = sum(1 << len(condition.coefficients) for condition in conditions)
        if not self._ties_are_reliable or table_entries > MAX_TABLE_ENTRIES:
            return None
        neighbours = [set(coupled) for coupled in self._terms.couplings]
        for condition in conditions:
            for first, second in permutations(condition.coefficients, 2):
                neighbours[first].add(second)
        return share_of_maxima(self._objective_tables(), neighbours, self._tie_tolerance)

    def _objective_tables(self) -> Iterator[tuple[tuple[int, ...], Floats]]:
        """Yield the bits of each term, and a table of what it adds, with an axis for each bit.

        A linear condition bounds a weighted sum of bits. It adds its reward where it holds, and a
        hard one adds −∞ where it is broken. All values are divided by one divisor, so that their
        sums fit a float. The scaled arrays are divided already, but the exact couplings are not.
        """
        for bit, coupled in enumerate(self._terms.couplings):
            yield (bit,), np.array([0, self._scaled_linear[bit]])
            for other, coupling in coupled.items():
                if bit < other:
                    yield (bit, other), np.array([[0, 0], [0, coupling / self._objective_divisor]])
        conditions = self._terms.linear_conditions
        for condition, reward in zip(conditions, self._scaled_rewards, strict=True):
            totals = np.zeros((), np.int64)
            for coefficient in condition.coefficients.values():
                totals = np.add.outer(totals, [0, coefficient])
            if condition.coefficients:
                holds = (condition.low <= totals) & (totals <= condition.high)
                otherwise = -np.inf if condition.is_hard else 0.0
                yield tuple(condition.coefficients), np.where(holds, reward, otherwise)


@lru_cache(maxsize=8)
def landscape_of(problem: Problem) -> Landscape | None:
    """Return a problem's objective over its own bits, or None if it has none (e.g. colouring)."""
    terms = set_problem_terms(problem) if problem.name in SET_PROBLEMS else terms_of(problem)
    return None if terms is None else Landscape(terms)


def landscape_for_descent(problem: Problem) -> Landscape:
    """Return a problem's objective over its own bits, or refuse the repair by descent."""
    if (landscape := landscape_of(problem)) is None:
        raise InputError(
            f"{option('repair', 'descent')} flips bits to improve a value, which has no meaning "
            f"for this {problem.name} problem. {option('repair', 'greedy')} serves any problem.",
            at="repair",
        )
    return landscape


def _divisor_to_fit_floats(magnitude: int) -> int:
    """Return the least power of two that scales sums of this size to fit a float's mantissa."""
    return 1 << max(magnitude.bit_length() - _MANTISSA_BITS, 0)


def _scaled_matrix(
    rows: Sequence[Mapping[int, int]], divisors: Sequence[int], width: int
) -> csr_array:
    """Return a sparse matrix of rows that map columns to values, each over its own divisor."""
    scaled = _sparse_rows(
        [{k: row[k] / divisor for k in row} for row, divisor in zip(rows, divisors, strict=True)]
    )
    return csr_array((scaled.values, scaled.columns, scaled.row_starts), shape=(len(rows), width))


_Bytes: TypeAlias = NDArray[np.uint8]

_MIN_SWEEPS = 20
_MAX_SWEEPS = 1000
# A large problem gets fewer sweeps, so that together they visit about this many coefficients.
_COEFFICIENT_VISITS = 200_000_000
# The last temperature is at least this share of the first.
_MIN_TEMPERATURE_RATIO = 1e-4


class AnnealingResult(NamedTuple):
    """The best bits that simulated annealing found, and how many moves it tried."""

    bits: Sequence[int]
    moves_tried: int


class _SparseRows(NamedTuple):
    """A matrix in compressed sparse row form."""

    row_starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Floats


class _Conditions(NamedTuple):
    """The bounds on the sum of each linear condition, and its reward, which is ∞ if it is hard."""

    lower_bounds: Floats
    upper_bounds: Floats
    rewards: Floats


def anneal_independent_set(
    adjacent: Sequence[Sequence[int]], weights: Sequence[int], seed: int, sweeps: int | None = None
) -> AnnealingResult:
    """Return the heaviest set that simulated annealing finds, as bits, and the moves tried.

    A move removes a vertex from the set, or adds one and removes its neighbours. Without
    ``sweeps``, a budget of work sets their number. Numba's generator takes a seed of 32 bits.
    """
    scale = max(weights, default=1)
    shares = np.array([weight / scale for weight in weights], dtype=np.float64)
    edges = _sparse_rows([dict.fromkeys(adjacent_to, 1.0) for adjacent_to in adjacent])
    visits_per_sweep = len(weights) + sum(map(len, adjacent))
    temperatures = _temperatures(shares.tolist(), visits_per_sweep, sweeps)
    best = _anneal_set(edges, shares, temperatures, seed % 2**32)
    return AnnealingResult(best.tolist(), moves_tried=len(temperatures) * len(weights))


def anneal_terms(terms: Terms, seed: int, sweeps: int | None = None) -> AnnealingResult:
    """Return the best feasible bits that simulated annealing finds, and the flips tried.

    Each linear condition is a row of coefficients, and is divided by the ``largest`` of them. A
    soft one earns its reward if it holds. A hard one has the reward None, which the annealer gets
    as infinity, and breaking it costs at least 1. The objective is scaled so that no flip gains
    more than 1. The temperatures follow from the sizes of all these changes of energy. There is one
    for each sweep. Without ``sweeps``, a fixed budget of visits to coefficients sets their number.
    """
    rows = terms.linear_conditions
    max_gains = [
        abs(linear) + sum(map(abs, couplings.values()))
        for linear, couplings in zip(terms.linear, terms.couplings, strict=True)
    ]
    coefficients_by_bit: list[dict[int, float]] = [{} for _ in max_gains]
    for number, row in enumerate(rows):
        for bit, coefficient in row.coefficients.items():
            coefficients_by_bit[bit][number] = coefficient / row.largest
            max_gains[bit] += abs(row.reward or 0)
    scale = max(max_gains, default=0) or 1
    linear = np.array([value / scale for value in terms.linear], dtype=np.float64)
    couplings = _sparse_rows([{j: c / scale for j, c in each.items()} for each in terms.couplings])
    # The sums are integers, so widening the bounds by 1/2 only guards against rounding errors.
    conditions = _Conditions(
        lower_bounds=np.array([(row.low - 0.5) / row.largest for row in rows]),
        upper_bounds=np.array([(row.high + 0.5) / row.largest for row in rows]),
        rewards=np.array([math.inf if r.reward is None else r.reward / scale for r in rows]),
    )
    conditions_by_bit = _sparse_rows(coefficients_by_bit)
    # Scaled rewards are at most 1, so this only turns each hard constraint's ∞ into its least cost.
    least_penalties = conditions.rewards.clip(max=1)
    energy_steps = np.abs(np.concatenate([linear, couplings.values, least_penalties]))
    visits_per_sweep = len(linear) + len(couplings.values) + len(conditions_by_bit.values)
    temperatures = _temperatures(energy_steps.tolist(), visits_per_sweep, sweeps)
    best = _anneal_bits(
        linear, couplings, conditions_by_bit, conditions, temperatures, seed % 2**32
    )
    return AnnealingResult(best.tolist(), moves_tried=len(temperatures) * len(linear))


def _sparse_rows(rows: Sequence[Mapping[int, float]]) -> _SparseRows:
    """Return rows, each a mapping from column to value, in compressed sparse row form."""
    return _SparseRows(
        np.cumsum([0, *map(len, rows)]),
        np.array([column for row in rows for column in row], dtype=np.int64),
        np.array([value for row in rows for value in row.values()], dtype=np.float64),
    )


def _temperatures(term_sizes: Iterable[float], visits_per_sweep: int, sweeps: int | None) -> Floats:
    """Return the temperature of each sweep of simulated annealing, falling geometrically.

    ``term_sizes`` are the magnitudes of the objective's coefficients, at most 1. Unless ``sweeps``
    is given, there are as many as a budget of visits to coefficients allows.
    """
    # In the first sweep, a loss of 1 is accepted half of the time.
    hot = 1 / math.log(2)
    # In the last sweep, the smallest loss is accepted 1% of the time, unless that is too cold.
    smallest_loss = min(filter(None, term_sizes), default=1)
    cold = max(smallest_loss / math.log(100), _MIN_TEMPERATURE_RATIO * hot)
    affordable = _COEFFICIENT_VISITS // max(visits_per_sweep, 1)
    count = sweeps or min(_MAX_SWEEPS, max(_MIN_SWEEPS, affordable))
    return np.geomspace(hot, cold, count) if count > 1 else np.array([cold])


@kernel()
def _metropolis_accepts(gain: float, temperature: float) -> bool:
    """Return whether the Metropolis rule accepts a move with this gain."""
    return gain >= 0 or np.random.random() < math.exp(gain / temperature)


@kernel()
def _anneal_set(edges: _SparseRows, weights: Floats, temperatures: Floats, seed: int) -> _Bytes:
    """Anneal from the empty set with one sweep for each temperature, and return the best set.

    ``edges`` is the adjacency matrix in CSR form. A move drops a chosen vertex, or adds a vertex
    and drops its chosen neighbours. So ``chosen`` always stays an independent set.
    """
    np.random.seed(seed)
    starts, neighbours = edges.row_starts, edges.columns
    chosen = np.zeros(len(weights), np.uint8)
    best, weight, best_weight = chosen.copy(), 0.0, 0.0
    for temperature in temperatures:
        # The order is random, or else each vertex of a path would displace the one before it.
        for vertex in np.random.permutation(len(weights)):
            adjacent_to = neighbours[starts[vertex] : starts[vertex + 1]]
            gain = -weights[vertex] if chosen[vertex] else weights[vertex]
            for other in adjacent_to:
                gain -= chosen[other] * weights[other]
            if _metropolis_accepts(gain, temperature):
                for other in adjacent_to:
                    chosen[other] = 0
                chosen[vertex], weight = 1 - chosen[vertex], weight + gain
        if weight > best_weight:
            best, best_weight = chosen.copy(), weight
    return best


@kernel()
def _anneal_bits(
    linear: Floats,
    couplings: _SparseRows,
    conditions_by_bit: _SparseRows,
    conditions: _Conditions,
    temperatures: Floats,
    seed: int,
) -> _Bytes:
    """Anneal from all zeros by single flips, and return the best feasible bits, or else zeros.

    The merit is the quadratic objective less the penalties of the linear conditions. Both sparse
    matrices have a row for each bit: its couplings, and its coefficients in the conditions. A
    condition holds if its sum lies from ``low`` to ``high``. Breaking a soft one loses its
    ``reward``, and an infinite reward marks a hard constraint.
    """
    np.random.seed(seed)
    coupling_starts, coupled_bits, strengths = couplings
    condition_starts, condition_numbers, coefficients = conditions_by_bit
    lows, highs, rewards = conditions
    bits, local_fields, sums = np.zeros(len(linear), np.uint8), linear.copy(), np.zeros(len(lows))
    best, merit, best_merit = bits.copy(), 0.0, -math.inf
    for temperature in temperatures:
        for bit in np.random.permutation(len(bits)):
            sign = 1.0 - 2.0 * bits[bit]
            gain = sign * local_fields[bit]
            for k in range(condition_starts[bit], condition_starts[bit + 1]):
                number = condition_numbers[k]
                low, high, reward = lows[number], highs[number], rewards[number]
                before, after = sums[number], sums[number] + sign * coefficients[k]
                gain += _penalty(before, low, high, reward) - _penalty(after, low, high, reward)
            if not _metropolis_accepts(gain, temperature):
                continue
            bits[bit], merit = 1 - bits[bit], merit + gain
            for k in range(coupling_starts[bit], coupling_starts[bit + 1]):
                local_fields[coupled_bits[k]] += sign * strengths[k]
            for k in range(condition_starts[bit], condition_starts[bit + 1]):
                sums[condition_numbers[k]] += sign * coefficients[k]
        if merit > best_merit and _is_feasible(conditions, sums):
            best, best_merit = bits.copy(), merit
    return best


@kernel()
def _penalty(total: float, low: float, high: float, reward: float) -> float:
    """Return the penalty of the linear condition low ≤ total ≤ high, which is 0 if it holds.

    A violated soft clause loses its reward. An infinite reward marks a hard constraint, which costs
    1 plus the excess.
    """
    excess = max(low - total, total - high, 0.0)
    if not excess:
        return 0.0
    return 1 + excess if math.isinf(reward) else reward


@kernel()
def _is_feasible(conditions: _Conditions, sums: Floats) -> bool:
    """Return whether the sum of each hard condition, whose reward is infinite, is within bounds."""
    lows, highs, rewards = conditions
    for k in range(len(sums)):
        if math.isinf(rewards[k]) and not lows[k] <= sums[k] <= highs[k]:
            return False
    return True
