"""A problem as a function of its own bits, and the classical methods that flip them.

`Terms` state the problem exactly. Steepest descent, the share of optima and simulated annealing are
the yardsticks for the atoms. They work in floats, and the value of whatever they find is then taken
from the problem itself. The first two use whole arrays, so that nothing is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from pulser_tlsg.errors import InputError, option
from pulser_tlsg.exact.ties import MAX_TABLE_ENTRIES, share_of_maxima
from pulser_tlsg.jit import kernel
from pulser_tlsg.problems.constraints import CostTable, negated
from pulser_tlsg.problems.graphs import DominatingSet
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.program import PolynomialModel
from pulser_tlsg.problems.quadratic import QUBO, Ising, MaxCut, Quadratic
from pulser_tlsg.problems.reduction import Exact, exact
from pulser_tlsg.problems.sat import SAT

ExactRow = tuple[Mapping[int, Exact], Exact | None, Exact | None, Exact | None]
"""A row's coefficients, lower bound, upper bound and reward, before scaling to integers."""


# A checkpoint identifies its problem by the repr of these two classes, so their names, and the
# names and order of their fields, must stay as they are.
class LinearRow(NamedTuple):
    """The condition low ≤ Σ coefficients[i]·x_i ≤ high, such as a constraint or a clause."""

    coefficients: Mapping[int, int]
    low: int
    high: int
    reward: int | None
    """What a soft row earns if it holds, or None for a constraint, which must hold."""
    largest: int
    """The largest magnitude of a coefficient, and at least 1."""

    def excess(self, total: int) -> int:
        """Return how far a value of the sum lies outside the bounds."""
        return max(self.low - total, total - self.high, 0)

    def violation(self, total: int) -> float:
        """Return 0 if a sum is within this condition's bounds, and else the violation's size.

        That is 1 for a soft clause. For a constraint it grows with the excess, starting from 1/2.
        """
        if not (excess := self.excess(total)):
            return 0
        return 1 if self.reward is not None else (1 + excess / self.largest) / 2


class Terms(NamedTuple):
    """A quadratic function of bits with linear rows, to be maximised, in integers of ``unit``."""

    linear: list[int]
    couplings: list[dict[int, int]]
    """For each bit, a mapping from each coupled bit to the coupling."""
    rows: list[LinearRow]
    unit: Fraction
    inverted: bool
    """Whether each bit is the negation of the problem's variable."""


def terms_of(problem: Problem) -> Terms | None:
    """Return a problem as a quadratic function of its own bits with linear conditions, or None.

    Each condition is (coefficients by bit, lower bound, upper bound, reward). A bound of None is
    open, and a reward of None makes it a hard constraint. Not every problem can be stated so.
    """
    function = Quadratic(range(problem._bit_count))
    conditions: list[ExactRow] = []
    if isinstance(problem, QUBO | Ising):
        function = problem._objective()
    elif isinstance(problem, PolynomialModel):
        for bits, coefficient in problem._bit_objective().items():
            if len(bits) > 2:
                # A longer product is a soft row, which earns its coefficient if all bits are set.
                conditions.append((dict.fromkeys(bits, 1), len(bits), None, coefficient))
            elif bits:
                function.add(bits[0], bits[-1], coefficient)
        for condition in problem._conditions():
            if max(condition.bits, default=-1) >= problem._bit_count:
                # A large constraint with products needs bits that are not the problem's own.
                return None
            if isinstance(condition, CostTable):
                conditions += (
                    clause_condition(negated(ban), reward=None) for ban in condition.bans
                )
            else:
                conditions.append((*condition, None))
    elif isinstance(problem, MaxCut):
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for (u, v), weight in problem._weights.items():
            for first, second, factor in ((u, u, 1), (v, v, 1), (u, v, -2)):
                function.add(index[first], index[second], factor * exact(weight))
    elif isinstance(problem, SAT):
        conditions += map(clause_condition, problem.clauses, map(exact, problem.weights))
        conditions += (clause_condition(clause, reward=None) for clause in problem.hard)
    elif isinstance(problem, DominatingSet):
        # A bit of 1 leaves its vertex out of the set, so that the all-zero start is feasible.
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for vertex, k in index.items():
            function.add(k, k, exact(problem._weights[vertex]))
            neighbourhood = (vertex, *problem.graph[vertex])
            conditions.append(
                clause_condition([-index[each] - 1 for each in neighbourhood], reward=None)
            )
    else:
        return None
    # The flag says that each bit is the negation of the problem's variable.
    return integer_terms(function, conditions, isinstance(problem, DominatingSet))


def clause_condition(literals: Iterable[int], reward: Exact | None) -> ExactRow:
    """Return a clause as the condition that at least one of its DIMACS literals is true.

    The row is (coefficients, lower, upper, reward), where a reward of None makes it hard. A negated
    literal is 1 - x, whose constant moves into the lower bound.
    """
    coefficients, low = dict[int, Exact](), 1
    for literal in dict.fromkeys(literals):
        bit = abs(literal) - 1
        coefficients[bit] = coefficients.get(bit, 0) + (1 if literal > 0 else -1)
        if literal < 0:
            low -= 1
    return coefficients, low, None, reward


def integer_terms(function: Quadratic, conditions: list[ExactRow], inverted: bool) -> Terms:
    """Return a quadratic function and its linear conditions, scaled so that all are integers.

    A condition is (coefficients, lower, upper, reward if it holds), with None for an open bound or
    a hard constraint. Its row also gets its largest coefficient. ``inverted`` says that each bit is
    the negation of the problem's variable.
    """
    rewards = (reward or 0 for *_, reward in conditions)
    scale = _denominator([*function.linear.values(), *function.couplings.values(), *rewards])
    size = len(function.labels)
    couplings: list[dict[int, int]] = [{} for _ in range(size)]
    for (i, j), coupling in function.couplings.items():
        if coupling:
            couplings[i][j] = couplings[j][i] = int(coupling * scale)
    rows = []
    for given, low, high, reward in conditions:
        row_scale = _denominator(given.values())
        coefficients = {bit: int(a * row_scale) for bit, a in given.items() if a}
        max_sum = sum(map(abs, coefficients.values()))
        rows.append(
            LinearRow(
                coefficients,
                -max_sum if low is None else math.ceil(low * row_scale),
                max_sum if high is None else math.floor(high * row_scale),
                None if reward is None else int(reward * scale),
                max(map(abs, coefficients.values()), default=1),
            )
        )
    linear = [int(function.linear.get(bit, 0) * scale) for bit in range(size)]
    return Terms(linear, couplings, rows, Fraction(1, scale), inverted)


def _denominator(numbers: Iterable[Exact]) -> int:
    """Return the least common denominator of some fractions."""
    return math.lcm(*{number.denominator for number in numbers})


Floats: TypeAlias = NDArray[np.float64]
_Bits: TypeAlias = NDArray[np.bool_]

SET_PROBLEMS = ("mwis", "cover", "clique")
"""The problems whose optima are exactly the heaviest independent sets of a graph."""

_EXACT_BITS = 53
# Sums that floats cannot hold exactly are tied if they differ by this share of their terms.
_ROUNDING = 1e-14
_ENTRIES_PER_BLOCK = 200_000


class Landscape:
    """The merit of a problem's bits, which is to be maximised, and their violation of its rows.

    Attributes:
        size: The number of bits.
        work: The number of entries that one step of a descent visits.
    """

    def __init__(self, terms: Terms) -> None:
        """Convert exact terms to float arrays, scaled by powers of two if they are too large.

        A row is a linear condition with bounds. It earns a reward, or is hard if that is None.
        """
        self._terms, self.size, rows = terms, len(terms.linear), terms.rows
        couplings = [coupling for each in terms.couplings for coupling in each.values()]
        rewards = [row.reward or 0 for row in rows]
        magnitude = sum(map(abs, [*terms.linear, *couplings, *rewards]))
        self._unit = _unit_for(magnitude)
        self._tolerance = 0.0 if self._unit == 1 else _ROUNDING * (magnitude / self._unit)
        self._linear = np.array([each / self._unit for each in terms.linear])
        self._couplings = _sparse(terms.couplings, [self._unit] * self.size, self.size)

        units = [_unit_for(sum(map(abs, row.coefficients.values()))) for row in rows]
        self._rows = _sparse([row.coefficients for row in rows], units, self.size)
        limits = [
            (row.low / unit, row.high / unit, row.largest / unit)
            for row, unit in zip(rows, units, strict=True)
        ]
        self._limits = np.reshape(limits, (-1, 3))
        self._rewards = np.array([reward / self._unit for reward in rewards])
        self._is_hard = np.array([row.reward is None for row in rows], bool)
        # To count ties, sums must be exact. Only a non-integer objective (unit ≠ 1) may be rounded.
        self._can_count = set(units) <= {1} and (self._unit == 1 or terms.unit != 1)
        # This is the cost of a descent's step. Couplings are one matrix product, so count less.
        self.work = self.size + self._rows.nnz + self._couplings.nnz // 8

    def descend(self, starts: _Bits) -> _Bits:
        """Return where steepest descent by single flips ends, for each row of bits.

        Each step takes the flip that most lessens the violation of the constraints. Among equals
        it takes the one that most improves the value, and then the first. It ends where no flip
        improves either, so a feasible state stays feasible and never gets worse.
        """
        # ``work`` is about the array entries of one descent. The starts are split to limit those.
        blocks = math.ceil(len(starts) * self.work / _ENTRIES_PER_BLOCK)
        # `inverted` says that the terms are in the negations of the problem's bits.
        parts = np.array_split(starts ^ self._terms.inverted, min(blocks, len(starts)) or 1)
        return np.vstack([self._descend_block(part.T).T for part in parts]) ^ self._terms.inverted

    def _descend_block(self, starts: _Bits) -> _Bits:
        """Return the ends of the descents, given a column of bits for each start.

        All descents that still move take their step at once. An entry is one nonzero coefficient of
        a linear condition, and its relief is how much flipping its bit lessens the violation.
        ``_rows`` has a row for each condition. ``_linear`` and ``_couplings`` give the objective.
        """
        bits, entries = starts.astype(np.float64), self._rows.tocoo()
        to_bit = csr_array(
            (np.ones(entries.nnz), (entries.col, np.arange(entries.nnz))), (self.size, entries.nnz)
        )
        # These sum the entries' reliefs by bit: over the constraints, and over the soft clauses
        # weighted by their rewards.
        hard = to_bit @ diags_array(self._is_hard[entries.row].astype(np.float64))
        soft = to_bit @ diags_array(self._rewards[entries.row])
        moving = np.arange(bits.shape[1] if self.size else 0)
        while len(moving):
            state = bits[:, moving]
            signs, totals = 1 - 2 * state, self._rows @ state
            flipped = totals[entries.row] + signs[entries.col] * entries.data[:, None]
            before = self._violations(totals, slice(None))[entries.row]
            relief_by_entry = before - self._violations(flipped, entries.row)
            relief = np.round(hard @ relief_by_entry, 9)
            gains = signs * (self._linear[:, None] + self._couplings @ state)
            gains += soft @ relief_by_entry
            most_relief = relief.max(axis=0)
            gains[relief < most_relief] = -np.inf
            gains_value = (most_relief == 0) & (gains.max(axis=0) > self._tolerance)
            improves = (most_relief > 0) | gains_value
            moving, best = moving[improves], gains.argmax(axis=0)[improves]
            bits[best, moving] = 1 - bits[best, moving]
        return bits.astype(bool)

    def _violations(self, totals: Floats, rows: slice | NDArray[np.intp]) -> Floats:
        """Return how far the conditions in ``rows`` are violated, with a column for each state.

        ``totals`` are their sums. The violation is 0 within the bounds and 1 for a soft clause. For
        a constraint it is (1 + excess / largest coefficient) / 2.
        """
        low, high, largest = self._limits[rows].T[:, :, None]
        excess = np.maximum(low - totals, totals - high)
        size = np.where(self._is_hard[rows, None], (1 + excess / largest) / 2, 1.0)
        return np.asarray(size * (excess > 0))

    def share_of_optima(self) -> float | None:
        """Return the share of all assignments that are optimal, or None if that is costly."""
        # Each linear condition (row) needs a table over its bits. Without `_can_count`, rounding to
        # floats could fake ties.
        row_entries = sum(1 << len(row.coefficients) for row in self._terms.rows)
        if not self._can_count or row_entries > MAX_TABLE_ENTRIES:
            return None
        neighbours = [set(coupled) for coupled in self._terms.couplings]
        for row in self._terms.rows:
            for first, second in permutations(row.coefficients, 2):
                neighbours[first].add(second)
        return share_of_maxima(self._tables(), neighbours, self._tolerance)

    def _tables(self) -> Iterator[tuple[tuple[int, ...], Floats]]:
        """Yield the bits of each term, and a table of what it adds, with an axis for each bit.

        Values are in multiples of ``_unit``. A condition (row) without a reward adds −∞ if broken.
        """
        for bit, coupled in enumerate(self._terms.couplings):
            yield (bit,), np.array([0, self._linear[bit]])
            for other, coupling in coupled.items():
                if bit < other:
                    yield (bit, other), np.array([[0, 0], [0, coupling / self._unit]])
        for row, reward in zip(self._terms.rows, self._rewards, strict=True):
            totals = np.zeros((), np.int64)
            for coefficient in row.coefficients.values():
                totals = np.add.outer(totals, [0, coefficient])
            if row.coefficients:
                holds = (row.low <= totals) & (totals <= row.high)
                otherwise = -np.inf if row.reward is None else 0.0
                yield tuple(row.coefficients), np.where(holds, reward, otherwise)


@lru_cache(maxsize=8)
def landscape_of(problem: Problem) -> Landscape | None:
    """Return a problem's objective over its own bits, or None if it has none (e.g. colouring)."""
    terms = _set_terms(problem) if problem.name in SET_PROBLEMS else terms_of(problem)
    return None if terms is None else Landscape(terms)


def required_landscape(problem: Problem) -> Landscape:
    """Return a problem's objective over its own bits, or refuse the repair by descent."""
    if (landscape := landscape_of(problem)) is None:
        raise InputError(
            f"{option('repair', 'descent')} flips bits to improve a value, which has no meaning "
            f"for this {problem.name} problem. {option('repair', 'greedy')} serves any problem.",
            at="repair",
        )
    return landscape


def conflict_graph(problem: Problem) -> nx.Graph:
    """Return the graph whose heaviest independent sets solve an MWIS, cover or clique.

    It keeps every vertex, even one that weighs nothing or that kernelization would remove.
    """
    graph: nx.Graph = problem.graph  # type: ignore[attr-defined]
    if problem.name != "clique":
        return graph
    complement = nx.complement(graph)
    complement.add_nodes_from(graph.nodes(data=True))
    return complement


def _set_terms(problem: Problem) -> Terms:
    """Return an MWIS, cover or clique problem as its weights, with x_u + x_v ≤ 1 for conflicts."""
    graph, weights = conflict_graph(problem), problem._weights  # type: ignore[attr-defined]
    index = {vertex: k for k, vertex in enumerate(weights)}
    function = Quadratic(list(index))
    for vertex, k in index.items():
        function.add(k, k, exact(weights[vertex]))
    # A row is (coefficients, no lower bound, upper bound 1, no reward as it is a hard constraint).
    conflicts: list[ExactRow] = [
        ({index[u]: 1, index[v]: 1}, None, 1, None) for u, v in graph.edges
    ]
    return integer_terms(function, conflicts, problem.name == "cover")  # A cover inverts the bits.


def _unit_for(magnitude: int) -> int:
    """Return the least power of two in units of which sums of this size fit a float's digits."""
    return 1 << max(magnitude.bit_length() - _EXACT_BITS, 0)


def _sparse(rows: Sequence[Mapping[int, int]], units: Sequence[int], width: int) -> csr_array:
    """Return a sparse matrix of rows that map columns to values, each divided by its unit."""
    scaled = [{k: row[k] / unit for k in row} for row, unit in zip(rows, units, strict=True)]
    starts, columns, values = _sparse_rows(scaled)
    return csr_array((values, columns, starts), (len(rows), width))


_Bytes: TypeAlias = NDArray[np.uint8]
_SparseRows: TypeAlias = tuple[NDArray[np.int64], NDArray[np.int64], Floats]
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
    """Return the heaviest set that simulated annealing finds, as bits, and the moves tried.

    A move removes a vertex from the set, or adds one and removes its neighbours.
    """
    scale = max(weights, default=1)
    shares = np.array([weight / scale for weight in weights], dtype=np.float64)
    edges = _sparse_rows([dict.fromkeys(adjacent_to, 1.0) for adjacent_to in adjacent])
    temperatures = _temperatures(shares.tolist(), len(weights) + sum(map(len, adjacent)), sweeps)
    best = _anneal_set(edges, shares, temperatures, seed % 2**32)
    return best.tolist(), len(temperatures) * len(weights)


def anneal_terms(terms: Terms, seed: int, sweeps: int | None = None) -> tuple[Sequence[int], int]:
    """Return the best feasible bits that simulated annealing finds, and the flips tried.

    Everything is scaled so that no flip gains more than 1, the least penalty of a constraint. A row
    is a linear condition. It is scaled by its largest coefficient, and an infinite reward makes it
    hard.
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
    couplings = _sparse_rows([{j: c / scale for j, c in each.items()} for each in terms.couplings])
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
    rows_of_bit = _sparse_rows(by_bit)
    (_, _, strengths), (_, _, rewards) = couplings, rows.T
    steps = np.abs(np.concatenate([linear, strengths, rewards.clip(max=1)]))
    work = len(max_gains) + sum(map(len, terms.couplings)) + sum(map(len, by_bit))
    temperatures = _temperatures(steps.tolist(), work, sweeps)
    best = _anneal_bits(linear, couplings, rows_of_bit, rows, temperatures, seed % 2**32)
    return best.tolist(), len(temperatures) * len(max_gains)


def _sparse_rows(rows: Sequence[Mapping[int, float]]) -> _SparseRows:
    """Return rows, each a mapping from column to value, in compressed sparse row form."""
    return (
        np.cumsum([0, *map(len, rows)]),
        np.array([column for row in rows for column in row], dtype=np.int64),
        np.array([value for row in rows for value in row.values()], dtype=np.float64),
    )


def _temperatures(steps: Iterable[float], work: int, sweeps: int | None) -> Floats:
    """Return the temperature of each sweep.

    ``steps`` are the objective's coefficients, at most 1. ``work`` is the number of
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
def _anneal_set(edges: _SparseRows, weights: Floats, temperatures: Floats, seed: int) -> _Bytes:
    """Anneal from the empty set with one sweep for each temperature, and return the best set.

    ``edges`` is the adjacency matrix in CSR form. ``chosen`` always stays an independent set.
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
    linear: Floats,
    couplings: _SparseRows,
    rows_of_bit: _SparseRows,
    rows: Floats,
    temperatures: Floats,
    seed: int,
) -> _Bytes:
    """Anneal from all zeros by single flips, and return the best feasible bits, or else zeros.

    ``rows[k]`` is a linear condition's (lower bound, upper bound, reward if met, or ∞ if hard).
    ``rows_of_bit`` has each bit's coefficients in them. It and ``couplings`` are CSR matrices.
    ``fields[i]`` is the quadratic gain from setting bit i, and ``totals[k]`` is the sum of row k.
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
def _row_loss(row: Floats, total: float) -> float:
    """Return the penalty of a linear condition whose sum is ``total``, which is 0 within bounds.

    ``row`` is (lower bound, upper bound, reward). A violated soft clause loses its reward. An
    infinite reward marks a hard constraint, which costs 1 plus the excess.
    """
    excess = max(row[0] - total, total - row[1], 0.0)
    if not excess:
        return 0.0
    return float(1 + excess if math.isinf(row[2]) else row[2])


@kernel()
def _is_feasible(rows: Floats, totals: Floats) -> bool:
    """Return whether every hard constraint holds when the rows' sums are ``totals``.

    ``rows[k]`` is (lower bound, upper bound, reward), and an infinite reward marks a constraint.
    """
    for k in range(len(rows)):
        if math.isinf(rows[k, 2]) and _row_loss(rows[k], totals[k]):
            return False
    return True
