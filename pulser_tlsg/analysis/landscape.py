"""A problem as a function of its own bits: its `Terms`, steepest descent, and a count of optima.

The terms are exact, and serve every classical method that flips bits. The descent and the count are
classical yardsticks. They work in floats on whole arrays of states, so that nothing is compiled,
and the value of whatever they find is then taken from the problem itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from pulser_tlsg.errors import InputError, option
from pulser_tlsg.exact.mwis import Budget, OverBudget, elimination_scopes
from pulser_tlsg.problems.constraints import Table, negated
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
        """Return 0 if a sum satisfies the row, and else a positive size of the violation.

        That is 1 for a soft row. For a constraint it grows with the excess, starting from 1/2.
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
    """Return a problem as `Terms` on its own bits, or None if it cannot be stated so.

    A problem without them is split into pieces through its reduction instead.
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
            if isinstance(condition, Table):
                conditions += (clause_condition(negated(ban), None) for ban in condition.bans)
            else:
                conditions.append((*condition, None))
    elif isinstance(problem, MaxCut):
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for (u, v), weight in problem._weights.items():
            for first, second, factor in ((u, u, 1), (v, v, 1), (u, v, -2)):
                function.add(index[first], index[second], factor * exact(weight))
    elif isinstance(problem, SAT):
        conditions += map(clause_condition, problem.clauses, map(exact, problem.weights))
        conditions += (clause_condition(clause, None) for clause in problem.hard)
    elif isinstance(problem, DominatingSet):
        # A bit of 1 leaves its vertex out of the set, so that the all-zero start is feasible.
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for vertex, k in index.items():
            function.add(k, k, exact(problem._weights[vertex]))
            neighbourhood = (vertex, *problem.graph[vertex])
            conditions.append(clause_condition([-index[each] - 1 for each in neighbourhood], None))
    else:
        return None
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
    """Return the `Terms` of a function and its conditions, scaled so that all are integers."""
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


_Floats: TypeAlias = NDArray[np.float64]
_Bits: TypeAlias = NDArray[np.bool_]
_Factor: TypeAlias = tuple[tuple[int, ...], _Floats, _Floats]
"""A table of variable elimination: the bits that it depends on, the best merit for each of their
values, and the share of cases that reach that merit."""

SET_PROBLEMS = ("mwis", "cover", "clique")
"""The problems whose optima are exactly the heaviest independent sets of a graph."""

_EXACT_BITS = 53
# Sums that floats cannot hold exactly are tied if they differ by this share of their terms.
_ROUNDING = 1e-14
_ENTRIES_PER_BLOCK = 200_000
_ORDERING_WORK, _MAX_TABLE_ENTRIES = 40_000_000, 1 << 23


class Landscape:
    """The merit of a problem's bits, which is to be maximised, and their violation of its rows.

    Attributes:
        size: The number of bits.
        work: The number of entries that one step of a descent visits.
    """

    def __init__(self, terms: Terms) -> None:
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
        # Integers must be compared exactly, so only the sums of floats may be rounded.
        self._can_count = set(units) <= {1} and (self._unit == 1 or terms.unit != 1)
        self.work = self.size + self._rows.nnz + self._couplings.nnz // 8

    def descend(self, starts: _Bits) -> _Bits:
        """Return where steepest descent by single flips ends, for each row of bits.

        Each step takes the flip that most lessens the violation of the constraints. Among equals
        it takes the one that most improves the value, and then the first. It ends where no flip
        improves either, so a feasible state stays feasible and never gets worse.
        """
        blocks = math.ceil(len(starts) * self.work / _ENTRIES_PER_BLOCK)
        parts = np.array_split(starts ^ self._terms.inverted, min(blocks, len(starts)) or 1)
        return np.vstack([self._descend_block(part.T).T for part in parts]) ^ self._terms.inverted

    def _descend_block(self, starts: _Bits) -> _Bits:
        """Return the ends of the descents, given a column of bits for each start.

        All descents that still move take their step at once. An entry is one nonzero coefficient of
        a row, and its relief is how much flipping its bit lessens that row's violation.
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

    def _violations(self, totals: _Floats, rows: slice | NDArray[np.intp]) -> _Floats:
        """Return the violation of these rows at the sums ``totals``, with a column for each state.

        As in `LinearRow.violation`, it is 0 within the bounds and 1 for a violated soft clause. For
        a constraint it is (1 + excess / largest coefficient) / 2.
        """
        low, high, largest = self._limits[rows].T[:, :, None]
        excess = np.maximum(low - totals, totals - high)
        size = np.where(self._is_hard[rows, None], (1 + excess / largest) / 2, 1.0)
        return np.asarray(size * (excess > 0))

    def share_of_optima(self) -> float | None:
        """Return the share of all assignments that are optimal, or None if that is costly.

        The bits are eliminated one by one, so a sparse problem may have hundreds of them.
        """
        scopes = self._elimination_scopes() if self._can_count else None
        if scopes is None:
            return None
        # This is bucket elimination. A factor waits in the bucket of its first bit to be
        # eliminated, with its best merits and the share of the eliminated bits' values that reach
        # them.
        turn = {bit: place for place, bit in enumerate(scopes)}
        buckets: dict[int, list[_Factor]] = {bit: [] for bit in scopes}
        for bits, merits in self._tables():
            order = np.argsort([turn[bit] for bit in bits])
            scope = tuple(bits[axis] for axis in order)
            buckets[scope[0]].append((scope, merits.transpose(order), np.ones((1,) * len(bits))))
        overall = 1.0
        for bit, scope in scopes.items():
            merits, shares = np.zeros((2,) + (1,) * len(scope)), np.ones(1)
            for bits, own_merits, own_shares in sorted(buckets.pop(bit), key=lambda f: len(f[0])):
                absent = [k for k, axis in enumerate((bit, *scope)) if axis not in bits]
                merits = merits + np.expand_dims(own_merits, absent)
                shares = shares * np.expand_dims(own_shares, absent)
            best = merits.max(axis=0)
            share = (shares * (merits >= best - self._tolerance)).mean(axis=0)
            if scope:
                buckets[scope[0]].append((scope, best, share))
            else:
                overall *= float(share)
        return overall

    def _elimination_scopes(self) -> Mapping[int, tuple[int, ...]] | None:
        """Return the bits in an order of elimination, each with the bits that its table depends on.

        The answer is None if the tables would be too large, or finding the order too costly.
        """
        groups = [row.coefficients for row in self._terms.rows]
        if sum(1 << len(group) for group in groups) > _MAX_TABLE_ENTRIES:
            return None
        neighbours = [set(coupled) for coupled in self._terms.couplings]
        for first, second in (pair for group in groups for pair in combinations(group, 2)):
            neighbours[first].add(second)
            neighbours[second].add(first)
        try:
            scopes = elimination_scopes(neighbours, Budget(_ORDERING_WORK))
        except OverBudget:
            return None
        entries = sum(2 << len(scope) for scope in scopes.values())
        return scopes if entries <= _MAX_TABLE_ENTRIES else None

    def _tables(self) -> Iterator[tuple[tuple[int, ...], _Floats]]:
        """Yield the bits of each term, and a table of its merit with an axis for each bit.

        A violated constraint has a merit of −∞.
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
    """Return a problem's landscape, or None if it has no values to descend on, as a colouring."""
    terms = _set_terms(problem) if problem.name in SET_PROBLEMS else terms_of(problem)
    return None if terms is None else Landscape(terms)


def required_landscape(problem: Problem) -> Landscape:
    """Return the landscape that the repair by descent needs, or refuse that repair."""
    if (landscape := landscape_of(problem)) is None:
        raise InputError(
            f"{option('repair', 'descent')} flips bits to improve a value, which has no meaning "
            f"for this {problem.name} problem. {option('repair', 'greedy')} serves any problem.",
            at="repair",
        )
    return landscape


def conflict_graph(problem: Problem) -> nx.Graph:
    """Return the graph whose heaviest independent sets are the optima of a set problem.

    Unlike the reduction, it keeps the vertices that weigh nothing or that a kernel would remove.
    """
    graph: nx.Graph = problem.graph  # type: ignore[attr-defined]
    if problem.name != "clique":
        return graph
    complement = nx.complement(graph)
    complement.add_nodes_from(graph.nodes(data=True))
    return complement


def _set_terms(problem: Problem) -> Terms:
    """Return a set problem as `Terms`, with a constraint for each conflict."""
    graph, weights = conflict_graph(problem), problem._weights  # type: ignore[attr-defined]
    index = {vertex: k for k, vertex in enumerate(weights)}
    function = Quadratic(list(index))
    for vertex, k in index.items():
        function.add(k, k, exact(weights[vertex]))
    conflicts: list[ExactRow] = [
        ({index[u]: 1, index[v]: 1}, None, 1, None) for u, v in graph.edges
    ]
    return integer_terms(function, conflicts, problem.name == "cover")


def _unit_for(magnitude: int) -> int:
    """Return the least power of two in units of which sums of this size fit a float's digits."""
    return 1 << max(magnitude.bit_length() - _EXACT_BITS, 0)


def _sparse(rows: Sequence[Mapping[int, int]], units: Sequence[int], width: int) -> csr_array:
    """Return a sparse matrix of these rows, each divided by its unit."""
    values = [each / unit for row, unit in zip(rows, units, strict=True) for each in row.values()]
    columns = np.array([column for row in rows for column in row], np.intp)
    starts = np.cumsum([0, *map(len, rows)])
    return csr_array((np.array(values, np.float64), columns, starts), (len(rows), width))
