"""A problem's `Terms`: a quadratic function of its own bits with linear conditions, in integers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import networkx as nx

from pulser_tlsg.problems.constraints import ForbiddenCubes, negated
from pulser_tlsg.problems.graphs import DominatingSet
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.program import PolynomialModel
from pulser_tlsg.problems.quadratic import QUBO, Ising, MaxCut, Quadratic
from pulser_tlsg.problems.reduction import Exact, exact
from pulser_tlsg.problems.sat import SAT

SET_PROBLEMS = ("mwis", "cover", "clique")
"""The problems whose optima are exactly the heaviest independent sets of a graph."""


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

    @property
    def is_hard(self) -> bool:
        """Whether this is a constraint, which must hold, and not a soft clause with a reward."""
        return self.reward is None

    def excess(self, total: int) -> int:
        """Return how far a value of the sum lies outside the bounds."""
        return max(self.low - total, total - self.high, 0)

    def violation(self, total: int) -> float:
        """Return 0 if a sum is within this condition's bounds, and else the violation's size.

        That is 1 for a soft clause. A hard constraint counts 1/2 for being broken at all, and more
        with its excess, which gives a search a slope to follow. An excess of its ``largest``
        coefficient, the most that one flip can add, makes 1 in all, as for a clause.
        """
        if not (excess := self.excess(total)):
            return 0
        return (1 + excess / self.largest) / 2 if self.is_hard else 1


class Terms(NamedTuple):
    """A quadratic function of bits with linear rows, to be maximised, in integers of ``unit``."""

    linear: list[int]
    couplings: list[dict[int, int]]
    """For each bit, a mapping from each coupled bit to the coupling."""
    rows: list[LinearRow]
    unit: Fraction
    inverted: bool  # Checkpoints hash the names of these fields, so none may be renamed.
    """Whether each bit is the negation of the problem's variable."""

    @property
    def linear_conditions(self) -> list[LinearRow]:
        """The hard constraints and the soft clauses, each with bounds on a weighted sum of bits."""
        return self.rows


class _ExactCondition(NamedTuple):
    """A `LinearRow` before it is scaled to integers. A bound of None is open."""

    coefficients: Mapping[int, Exact]
    low: Exact | None = None
    high: Exact | None = None
    reward: Exact | None = None


def terms_of(problem: Problem) -> Terms | None:
    """Return a problem as a quadratic function of its own bits with linear conditions, or None.

    The function is to be maximised, as the problems' ``_objective`` and ``_bit_objective`` are. A
    condition bounds a weighted sum of bits. A soft one adds its reward to the function if it holds,
    and one without a reward is a hard constraint. A clause, a list of DIMACS literals, becomes the
    condition that at least one is true. The answer is None if the problem cannot be stated so.
    """
    function = Quadratic(range(problem._bit_count))
    conditions: list[_ExactCondition] = []
    if isinstance(problem, QUBO | Ising):
        function = problem._objective()
    elif isinstance(problem, PolynomialModel):
        for bits, coefficient in problem._bit_objective().items():
            if len(bits) > 2:
                # A longer product is a soft clause, which earns its coefficient if all bits are 1.
                ones = dict.fromkeys(bits, 1)
                conditions.append(_ExactCondition(ones, low=len(bits), reward=coefficient))
            elif bits:
                function.add(bits[0], bits[-1], coefficient)
        for condition in problem._bit_constraints():
            if max(condition.bits, default=-1) >= problem._bit_count:
                # A large constraint with products needs bits that are not the problem's own.
                return None
            if isinstance(condition, ForbiddenCubes):
                # Each cube is a set of literals that must not all be true.
                conditions += (_clause_condition(negated(ban)) for ban in condition.cubes)
            else:
                conditions.append(_ExactCondition(*condition))
    elif isinstance(problem, MaxCut):
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for (u, v), weight in problem._weights.items():
            # An edge is cut if x_u + x_v − 2·x_u·x_v is 1.
            for first, second, factor in ((u, u, 1), (v, v, 1), (u, v, -2)):
                function.add(index[first], index[second], factor * exact(weight))
    elif isinstance(problem, SAT):
        conditions += map(_clause_condition, problem.clauses, map(exact, problem.weights))
        conditions += map(_clause_condition, problem.hard)
    elif isinstance(problem, DominatingSet):
        # A bit of 1 leaves its vertex out of the set, so that the all-zero start is feasible.
        index = {vertex: k for k, vertex in enumerate(problem.graph)}
        for vertex, k in index.items():
            function.add(k, k, exact(problem._weights[vertex]))
            # The vertex or one of its neighbours must be in the set.
            dominators = (vertex, *problem.graph[vertex])
            conditions.append(
                _clause_condition(_literal_for_zero(index[each]) for each in dominators)
            )
    else:
        return None
    return _integer_terms(function, conditions, bits_are_negated=isinstance(problem, DominatingSet))


def _literal_for_zero(bit: int) -> int:
    """Return the DIMACS literal that is true if this bit is 0. DIMACS counts from 1."""
    return -(bit + 1)


def _clause_condition(literals: Iterable[int], reward: Exact | None = None) -> _ExactCondition:
    """Return a clause as the condition that at least one of its DIMACS literals is true.

    Without a reward it is hard. A negated literal is 1 − x, whose constant moves into the bound.
    """
    coefficients, low = dict[int, Exact](), 1
    for literal in dict.fromkeys(literals):
        bit = abs(literal) - 1
        coefficients[bit] = coefficients.get(bit, 0) + (1 if literal > 0 else -1)
        if literal < 0:
            low -= 1
    return _ExactCondition(coefficients, low=low, reward=reward)


def _integer_terms(
    function: Quadratic, conditions: list[_ExactCondition], *, bits_are_negated: bool
) -> Terms:
    """Return a quadratic function and its linear conditions, scaled so that all are integers.

    A soft condition adds its reward to the function if it holds, so the rewards share the
    function's scale. A hard one has the reward None. ``bits_are_negated`` is only recorded: it
    says that the function and the conditions are stated in the negations of the problem's bits.
    """
    rewards = (condition.reward or 0 for condition in conditions)
    scale = _common_denominator([*function.linear.values(), *function.couplings.values(), *rewards])
    size = len(function.labels)
    couplings: list[dict[int, int]] = [{} for _ in range(size)]
    for (i, j), coupling in function.couplings.items():
        if coupling:
            couplings[i][j] = couplings[j][i] = int(coupling * scale)
    linear = [int(function.linear.get(bit, 0) * scale) for bit in range(size)]
    rows = [_integer_row(condition, reward_scale=scale) for condition in conditions]
    return Terms(linear, couplings, rows, unit=Fraction(1, scale), inverted=bits_are_negated)


def _integer_row(condition: _ExactCondition, reward_scale: int) -> LinearRow:
    """Return a linear condition in integers. An open bound becomes one that no sum can pass.

    A soft condition adds its reward to the objective if it holds. So the reward is multiplied by
    ``reward_scale``, the factor that makes the whole objective integer.
    """
    scale = _common_denominator(condition.coefficients.values())
    coefficients = {bit: int(a * scale) for bit, a in condition.coefficients.items() if a}
    max_sum = sum(map(abs, coefficients.values()))
    return LinearRow(
        coefficients,
        low=-max_sum if condition.low is None else math.ceil(condition.low * scale),
        high=max_sum if condition.high is None else math.floor(condition.high * scale),
        reward=None if condition.reward is None else int(condition.reward * reward_scale),
        largest=max(map(abs, coefficients.values()), default=1),
    )


def _common_denominator(numbers: Iterable[Exact]) -> int:
    """Return the least common denominator of some fractions."""
    return math.lcm(*{number.denominator for number in numbers})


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


def set_problem_terms(problem: Problem) -> Terms:
    """Return an MWIS, cover or clique problem as a linear objective with linear constraints.

    Each is a search for a heaviest independent set of a conflict graph: maximise Σ weight·x, with
    x_u + x_v ≤ 1 on each edge. A cover is the complement of that set, so its x = 1 means "left
    out". The result records this, so that the bits are negated when a solution is read from them.
    """
    graph, weights = conflict_graph(problem), problem._weights  # type: ignore[attr-defined]
    index = {vertex: k for k, vertex in enumerate(weights)}
    function = Quadratic(list(index))
    for vertex, k in index.items():
        function.add(k, k, exact(weights[vertex]))
    conflicts = [_ExactCondition({index[u]: 1, index[v]: 1}, high=1) for u, v in graph.edges]
    return _integer_terms(function, conflicts, bits_are_negated=problem.name == "cover")
