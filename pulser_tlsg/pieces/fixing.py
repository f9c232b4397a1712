"""Cut a problem in its own variables, by fixing all but a few of them.

Beside its objective, a problem has linear conditions, each a `LinearRow` with bounds on a sum of
bits. A *constraint* must hold, and a *soft clause* earns a reward if it does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations, permutations
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.landscape import AnnealingResult, anneal_terms
from pulser_tlsg.analysis.terms import LinearRow, Terms
from pulser_tlsg.pieces import BitLiteral, Decomposer, Move, Subproblem, as_int_or_float
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.quadratic import Quadratic
from pulser_tlsg.problems.reduction import Number, exact

_FlipGains = defaultdict[tuple[int, int], Any]
"""A quadratic function of flips: the gain of flipping i at (i, i), and the extra gain of flipping
both i and j at (i, j)."""

# The cost of a violated constraint in a subproblem, relative to its largest coefficient.
_CONSTRAINT_WEIGHT = 3
# A coupling below this share of the strongest is left out, since it would cost two atoms.
_WEAK_COUPLING_SHARE = 0.1
# This many neighbours are drawn, and the most strongly coupled one is freed.
_CANDIDATES_COMPARED = 3
_MAX_DRAWS = 4 * _CANDIDATES_COMPARED
# A subproblem's gains are rounded to this many steps.
_GAIN_STEPS = 4096
# The size of a violation is kept as an integer, in which this stands for 1.
_FIXED_POINT_ONE = 2**20


class VariableDecomposer(Decomposer):
    """A decomposer whose bits are the problem's own variables.

    The merit ranks solutions first by their violated constraints, and then by their value. A
    subproblem is the reduction of a quadratic function of which freed bits flip. For a quadratic
    model that is exact, apart from weak couplings. For a condition it is an approximation that errs
    towards keeping it satisfied. Shots are always judged by the true merit.
    """

    def __init__(self, problem: Problem, terms: Terms) -> None:
        """Start with all bits at 0, and index the couplings and the linear conditions by bit.

        ``terms`` is the problem in integers: a quadratic objective, and conditions that bound sums
        of bits. A soft one adds its reward to the objective while it holds, and a hard one is
        penalised while it does not. A solution's merit is its objective less those penalties,
        counted from the start's. One integer step is worth ``terms.unit`` in the problem's value.
        """
        conditions = terms.linear_conditions
        coupling_count = sum(map(len, terms.couplings)) // 2
        coupling_count += sum(len(condition.coefficients) for condition in conditions)
        super().__init__(problem, len(terms.linear), coupling_count)
        self.terms, self._conditions = terms, conditions
        # A bit's local field is the gain from setting it.
        self._local_fields = list(terms.linear)
        self._condition_sums = [0] * len(conditions)
        self._conditions_of_bit: list[list[int]] = [[] for _ in self.bits]
        for number, condition in enumerate(conditions):
            for bit in condition.coefficients:
                self._conditions_of_bit[bit].append(number)
        self._coupled_bits = [list(couplings) for couplings in terms.couplings]
        self._bits_of_condition = [list(condition.coefficients) for condition in conditions]
        numbers = [*terms.linear, *(condition.reward or 0 for condition in conditions)]
        numbers += (coupling for each in terms.couplings for coupling in each.values())
        # No two feasible solutions differ in merit by more than this span.
        self._objective_span = sum(map(abs, numbers))
        constraints = (condition for condition in conditions if condition.is_hard)
        self._penalty_at_start = sum(self._penalty(each, total=0) for each in constraints)
        summands = problem._summands(self.solution(self.bits))
        self._start_value = sum(map(exact, summands), Fraction())
        self._values_are_integers = terms.unit == 1 and all(isinstance(x, int) for x in summands)

    @property
    def identifying_numbers(self) -> object:
        """The problem's integer coefficients, which identify it in a checkpoint."""
        return self.terms

    def value(self, merit: int) -> Number | None:
        """Return a solution's value from its merit, or None if it violates a constraint.

        The merit is the change in (objective − penalties) since the all-zero start. So it counts
        the start's own penalty as a gain, which is taken off first. One violated constraint costs
        more than twice the span of the objective, so what is left tells whether there is one.
        ``unit`` is the value of one integer step.
        """
        if (gained := merit - self._penalty_at_start) < -self._objective_span:
            return None
        sign = 1 if self.problem.maximize else -1
        value = self._start_value + sign * gained * self.terms.unit
        return as_int_or_float(value, is_integer=self._values_are_integers)

    def solution(self, bits: Sequence[int]) -> Any:
        """Return the problem's solution for these bits of the objective, ``terms``.

        If the objective is stated in the negations of the problem's variables, each bit is negated.
        """
        return self.problem._solution([bool(bit) != self.terms.inverted for bit in bits])

    def simulated_annealing(self, seed: int, sweeps: int | None = None) -> AnnealingResult:
        """Return the best bits that simulated annealing finds, and the flips that it tried."""
        return anneal_terms(self.terms, seed, sweeps)

    def neighbours(self, bit: int) -> Iterator[int]:
        """Yield the bits that share a coupling or a condition with this one, some repeatedly."""
        yield from self._coupled_bits[bit]
        for number in self._conditions_of_bit[bit]:
            yield from self._bits_of_condition[number]

    def gain(self, move: Move) -> int:
        """Return what flipping these bits adds to the integer objective, penalties included.

        A bit's local field is the gain from setting it alone. The penalty of a linear condition
        depends on its sum.
        """
        gain = sum(self._flip_direction(bit) * self._local_fields[bit] for bit in move)
        gain += sum(self._extra_gain_of_pair(*pair) for pair in combinations(move, 2))
        for number, sum_changes in self._sum_changes_by_condition(move).items():
            condition, total = self._conditions[number], self._condition_sums[number]
            new_total = total + sum(sum_changes.values())
            gain += self._penalty(condition, total) - self._penalty(condition, new_total)
        return gain

    def flip(self, move: Move) -> None:
        """Flip some bits, and update the local fields and the sums of the linear conditions."""
        for bit in move:
            sign = self._flip_direction(bit)
            for other, coupling in self.terms.couplings[bit].items():
                self._local_fields[other] += sign * coupling
            for number in self._conditions_of_bit[bit]:
                self._condition_sums[number] += sign * self._conditions[number].coefficients[bit]
        super().flip(move)

    def next_bits_to_free(
        self, freed_bits: Sequence[int], barred: Container[int], rng: Random
    ) -> Sequence[int]:
        """Draw a few neighbours of the freed bits, and return the most strongly coupled, or [].

        The freed bits are those that a subproblem may change. Each draw picks one of them, then its
        couplings or one of its linear conditions, and then a bit of that group, unless ``barred``.
        """
        drawn: list[int] = []
        strengths: list[int] = []
        for _ in range(_MAX_DRAWS):
            member = rng.choice(freed_bits)
            groups = [self._coupled_bits[member]] if self._coupled_bits[member] else []
            groups += (self._bits_of_condition[k] for k in self._conditions_of_bit[member])
            bit = rng.choice(rng.choice(groups)) if groups else member
            if bit not in freed_bits and bit not in barred:
                drawn.append(bit)
                strengths.append(abs(self._extra_gain_of_pair(member, bit)))
            if len(drawn) == _CANDIDATES_COMPARED:
                break
            # Sometimes stop early, so that weakly coupled bits are chosen too.
            if drawn and rng.random() < 1 / _CANDIDATES_COMPARED:
                break
        return [drawn[strengths.index(max(strengths))]] if drawn else []

    def subproblem(self, freed_bits: Sequence[int]) -> Subproblem:
        """Return the smallest graph whose heavy independent sets are good flips of these bits."""
        gains = self._quadratic_gains(freed_bits)
        free = _worth_flipping(freed_bits, gains)
        # A chosen vertex may mean "flip", "set to 1" or "set to 0". Take the smallest graph.
        ones = [bit for bit in free if self.bits[bit]]
        zeros = [bit for bit in free if not self.bits[bit]]
        # Each try names the bits for which a chosen vertex means "do not flip". It gives None if
        # one of those gets no vertex, so the first try, which names none, always gives a graph.
        subproblems = (
            self._subproblem_from_gains(free, gains, negated) for negated in ((), ones, zeros)
        )
        return min(filter(None, subproblems), key=lambda each: len(each.weights) + len(each.edges))

    def flip_gains(self, freed_bits: Sequence[int]) -> tuple[list[int], NDArray[np.float64]]:
        """Return those of these bits that are worth flipping, and a symmetric matrix of gains.

        A bit is kept if flipping it in the current solution can gain, alone or with some flips of
        the others. Entry (i, i) is the gain from flipping the i-th kept bit, and (i, j) the extra
        gain from flipping both. The matrix is divided by its largest off-diagonal magnitude.
        """
        free = _worth_flipping(freed_bits, self._quadratic_gains(freed_bits)) if freed_bits else []
        index, matrix = {bit: k for k, bit in enumerate(free)}, np.zeros((len(free), len(free)))
        for (u, v), gain in self._quadratic_gains(free).items() if free else ():
            matrix[index[u], index[v]] = matrix[index[v], index[u]] = gain
        return free, matrix / (abs(np.triu(matrix, 1)).max(initial=0) or 1)

    def _quadratic_gains(self, freed_bits: Sequence[int]) -> _FlipGains:
        """Return a quadratic model of the gain from flipping any of these bits, in integer steps.

        The key (i, i) has the gain of one flip, and (i, j) the extra gain of both. The objective
        and the soft clauses are scaled to at most 1, and each hard constraint adds a fixed multiple
        of the reduction of its violation. Weak couplings are left out.
        """
        values: _FlipGains = defaultdict(int)
        reductions: _FlipGains = defaultdict(float)
        for bit in freed_bits:
            # A local field is the gain from setting the bit, and clearing it gains the opposite.
            values[bit, bit] = self._flip_direction(bit) * self._local_fields[bit]
        for pair in combinations(sorted(freed_bits), 2):
            values[pair] = self._extra_gain_of_pair(*pair)
        for number, sum_changes in self._sum_changes_by_condition(freed_bits).items():
            condition, total = self._conditions[number], self._condition_sums[number]
            for pair, reduction in _violation_reductions(condition, total, sum_changes):
                if condition.reward is None:  # It is a hard constraint, and not a soft clause.
                    reductions[pair] += reduction
                else:
                    # A soft clause's violation is 0 or 1, so rounding only makes this an int.
                    values[pair] += round(reduction) * condition.reward
        largest = max(map(abs, values.values())) or 1
        shares = {
            pair: value / largest + _CONSTRAINT_WEIGHT * reductions[pair]
            for pair, value in values.items()
        }
        strongest = max((abs(share) for (i, j), share in shares.items() if i != j), default=0)
        gains: _FlipGains = defaultdict(int)
        for (i, j), share in shares.items():
            if i == j:
                # Adding 1 keeps a flip that neither gains nor loses in the subproblem.
                gains[i, j] = round(share * _GAIN_STEPS) + 1
            elif abs(share) > _WEAK_COUPLING_SHARE * strongest:
                gains[i, j] = round(share * _GAIN_STEPS)
        return gains

    def _subproblem_from_gains(
        self, free: Sequence[int], gains: _FlipGains, negated: Sequence[int]
    ) -> Subproblem | None:
        """Return a weighted graph whose heaviest independent set best flips the ``free`` bits.

        ``gains`` has the gain of one flip at (i, i), and the extra gain of two at (i, j). A chosen
        vertex means that its bit flips, or for those in ``negated`` that it does not. The answer is
        None if the reduction drops such a bit's vertex, since it would flip with no atom deciding.
        """
        function, index = Quadratic(free), {bit: k for k, bit in enumerate(free)}
        for (u, v), gain in gains.items():
            if u not in index or v not in index:
                continue
            # In terms of its vertex's occupation n, a flip is offset + slope·n: n itself, or 1 − n.
            offset_u, slope_u = (1, -1) if u in negated else (0, 1)
            offset_v, slope_v = (1, -1) if v in negated else (0, 1)
            if u == v:
                function.add(index[u], index[u], slope_u * gain)
                continue
            function.add(index[u], index[v], slope_u * slope_v * gain)
            function.add(index[u], index[u], slope_u * offset_v * gain)
            function.add(index[v], index[v], offset_u * slope_v * gain)
        # In this weighted graph, a bit's vertex is ("bit", bit). The others carry the couplings.
        graph = function.reduce().graph
        if any(("bit", bit) not in graph for bit in negated):
            return None
        vertex_of = {label: k for k, label in enumerate(graph)}
        # A bit's vertex records the value that choosing it gives the bit. Others record None.
        return Subproblem.of(
            [weight for _, weight in graph.nodes(data="weight")],
            ((vertex_of[u], vertex_of[v]) for u, v in graph.edges),
            (
                BitLiteral(bit, bool(self.bits[bit]) == (bit in negated)) if kind == "bit" else None
                for kind, bit, *_ in graph
            ),
        )

    def _flip_direction(self, bit: int) -> int:
        """Return the change in a bit's value if it is flipped: +1 or −1."""
        return 1 - 2 * self.bits[bit]

    def _extra_gain_of_pair(self, first: int, second: int) -> int:
        """Return the extra gain from flipping both bits, beyond that of flipping each alone."""
        coupling = self.terms.couplings[first].get(second, 0)
        return self._flip_direction(first) * self._flip_direction(second) * coupling

    def _sum_changes_by_condition(self, bits: Iterable[int]) -> dict[int, dict[int, int]]:
        """Return, for each condition on any of these bits, what flipping each adds to its sum."""
        sum_changes: dict[int, dict[int, int]] = defaultdict(dict)
        for bit in bits:
            for number in self._conditions_of_bit[bit]:
                coefficient = self._conditions[number].coefficients[bit]
                sum_changes[number][bit] = self._flip_direction(bit) * coefficient
        return sum_changes

    def _penalty(self, condition: LinearRow, total: int) -> int:
        """Return the penalty of a linear condition whose sum is ``total``, or 0 if it holds.

        A violated soft clause loses its reward. A violated constraint costs more with its excess,
        which leads the search to feasibility. The objective lies within ± its span, so even the
        least step of that cost, over twice the span, outweighs any change in the objective.
        """
        if not (excess := condition.excess(total)):
            return 0
        if condition.reward is not None:
            return condition.reward
        # This is 1 + excess / largest coefficient, in fixed point.
        size = _FIXED_POINT_ONE + _FIXED_POINT_ONE * excess // condition.largest
        return (2 * self._objective_span + 1) * size


def _violation_reductions(
    condition: LinearRow, total: int, sum_changes: dict[int, int]
) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield a pessimistic quadratic model of how flips reduce a linear condition's violation.

    ``total`` is the current sum, and ``sum_changes`` holds what flipping each bit adds to it. The
    key (i, i) has the effect of flipping bit i, and (i, j) the extra effect of flipping both. Exact
    pair terms would promise too much for three or more flips, so those of two flips that move the
    sum the same way may be lowered.
    """
    violation = condition.violation(total)
    alone = {bit: violation - condition.violation(total + x) for bit, x in sum_changes.items()}
    yield from (((bit, bit), reduction) for bit, reduction in alone.items())
    # This is how much more two flips lower the violation together than they do apart.
    together = {
        (u, v): violation - condition.violation(total + change_u + change_v) - alone[u] - alone[v]
        for (u, change_u), (v, change_v) in permutations(sum_changes.items(), 2)
    }
    # Some flips each keep the sum within its bounds, but would not all together. Any two of those
    # are charged at least 1, the size of one violation, so that at most one is made.
    exclusive = _exclusive_flips(condition, total, sum_changes)
    for u, v in combinations(sorted(sum_changes), 2):
        reduction = together[u, v]
        if sum_changes[u] * sum_changes[v] > 0:
            # u and v move the sum the same way. If either can cancel an opposite flip w, the model
            # would credit both for that, so the pair is charged the smaller credit.
            opposite = (w for w in sum_changes if sum_changes[w] * sum_changes[u] < 0)
            credited_twice = max((min(together[u, w], together[v, w]) for w in opposite), default=0)
            least_cost = max(credited_twice, 1 if u in exclusive and v in exclusive else 0)
            if least_cost:
                reduction = min(reduction, -least_cost)
        yield (u, v), reduction


def _exclusive_flips(condition: LinearRow, total: int, sum_changes: dict[int, int]) -> set[int]:
    """Return bits of which at most one should flip, so that a sum of bits stays within bounds.

    The flips' effects are modelled only in pairs, which would otherwise miss a violation that takes
    three or more flips. ``total`` is the condition's sum, and ``sum_changes`` what each flip adds.
    For each bound, flips that fit in the slack one by one are made exclusive, until all the
    remaining ones fit together with the largest exclusive one.
    """
    exclusive: set[int] = set()
    for sign, slack in ((1, condition.high - total), (-1, total - condition.low)):
        towards_bound = {bit: sign * change for bit, change in sum_changes.items()}
        safe = {bit: change for bit, change in towards_bound.items() if 0 < change <= slack}
        largest = 0
        while safe and sum(safe.values()) + largest > slack:
            bit, change = safe.popitem()
            exclusive.add(bit)
            largest = max(largest, change)
    # A reward is what a soft condition earns by holding. With a negative one it is better violated.
    return exclusive if (condition.reward or 0) >= 0 else set()


def _worth_flipping(freed_bits: Sequence[int], gains: _FlipGains) -> list[int]:
    """Return those of these bits whose flip can be a gain, given the most favourable other flips.

    A bit's bound is its own gain, ``gains[i, i]``, plus all its positive ``gains[i, j]``. Dropping
    a bit lowers the bounds of others, so this is repeated until none drops out.
    """
    free = list(freed_bits)
    while True:
        best_gain = {bit: gains[bit, bit] for bit in free}
        for (u, v), gain in gains.items():
            if u != v and gain > 0 and u in best_gain and v in best_gain:
                best_gain[u] += gain
                best_gain[v] += gain
        if all(gain > 0 for gain in best_gain.values()):
            return free
        free = [bit for bit in free if best_gain[bit] > 0]
