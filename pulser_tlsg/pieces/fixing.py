"""Cut a problem in its own variables, by fixing all but a few of them.

Beside its objective, a problem has linear conditions, each a `LinearRow` with bounds on a sum of
bits. A *constraint* must hold, and a *soft clause* earns a reward if it does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.landscape import LinearRow, Terms, anneal_terms
from pulser_tlsg.pieces import BitLiteral, Decomposer, Move, Piece, as_value
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.quadratic import Quadratic
from pulser_tlsg.problems.reduction import Number, exact

_Gains = defaultdict[tuple[int, int], Any]
"""A quadratic function of flips: the gain of flipping i at (i, i), and the extra gain of flipping
both i and j at (i, j)."""

# The cost of a violated constraint in a piece, relative to the piece's largest coefficient.
_PENALTY = 3
# A coupling below this share of a piece's strongest is left out, since it would cost two atoms.
_WEAK_COUPLING = 0.1
# This many neighbours are drawn, and the most strongly coupled one joins the piece.
_CANDIDATES = 3
_MAX_DRAWS = 4 * _CANDIDATES
# A piece's gains, and the sizes of violations, are rounded to this many steps.
_GAIN_STEPS = 4096
_VIOLATION_STEPS = 2**20


class VariableDecomposer(Decomposer):
    """A decomposer whose bits are the problem's own variables.

    The merit ranks solutions first by their violated constraints, and then by their value. A piece
    is the reduction of a quadratic function of which free bits flip. For a quadratic model that is
    exact, apart from weak couplings. For a condition it is an approximation that errs towards
    keeping it satisfied. Shots are always judged by the true merit.
    """

    def __init__(self, problem: Problem, terms: Terms) -> None:
        """Start with all bits at 0, and index the couplings and the linear conditions by bit.

        ``terms`` is the problem in integers: a quadratic objective, and rows, which are the
        conditions. A solution's merit is its objective less the penalties of violated rows.
        """
        links = sum(map(len, terms.couplings)) // 2 + sum(len(r.coefficients) for r in terms.rows)
        super().__init__(problem, len(terms.linear), links)
        self.terms = terms
        # A bit's field is the gain from setting it, and a condition's total is its current sum.
        self._fields = list(terms.linear)
        self._totals = [0] * len(terms.rows)
        self._rows_of: list[list[int]] = [[] for _ in self.bits]
        for number, row in enumerate(terms.rows):
            for bit in row.coefficients:
                self._rows_of[bit].append(number)
        self._partners = [list(couplings) for couplings in terms.couplings]
        self._row_bits = [list(row.coefficients) for row in terms.rows]
        numbers = [*terms.linear, *(row.reward or 0 for row in terms.rows)]
        numbers += (coupling for each in terms.couplings for coupling in each.values())
        # No two feasible solutions differ in merit by more than this span.
        self._span = sum(map(abs, numbers))
        # A row without a reward is a hard constraint. This is their penalty with all bits at 0.
        self._start_loss = sum(self._loss(row, 0) for row in terms.rows if row.reward is None)
        summands = problem._summands(self.solution(self.bits))
        self._start_value = sum(map(exact, summands), Fraction())
        self._is_whole = terms.unit == 1 and all(isinstance(each, int) for each in summands)

    @property
    def content(self) -> object:
        """The problem's integer coefficients, which identify it in a checkpoint."""
        return self.terms

    def value(self, merit: int) -> Number | None:
        """Return a solution's value from its merit, or None if it violates a constraint.

        The merit is its integer gain over the all-zero start, less penalties. One violated
        constraint costs more than twice the span of the objective, so the merit alone tells whether
        there is one. The start's own penalty is taken off first, and ``unit`` is the value of one
        integer step.
        """
        if (gained := merit - self._start_loss) < -self._span:
            return None
        sign = 1 if self.problem.maximize else -1
        return as_value(self._start_value + sign * gained * self.terms.unit, self._is_whole)

    def solution(self, bits: Sequence[int]) -> Any:
        """Return the problem's solution for these bits, negating each if ``terms`` is inverted.

        Inverted terms state the objective in the negations of the problem's variables.
        """
        return self.problem._solution([bool(bit) != self.terms.inverted for bit in bits])

    def simulated_annealing(
        self, seed: int, sweeps: int | None = None
    ) -> tuple[Sequence[int], int]:
        """Return the best bits that simulated annealing finds, and the flips that it tried."""
        return anneal_terms(self.terms, seed, sweeps)

    def neighbours(self, bit: int) -> Iterator[int]:
        """Yield the bits that share a coupling or a condition with this one, some repeatedly."""
        yield from self._partners[bit]
        for number in self._rows_of[bit]:
            yield from self._row_bits[number]

    def gain(self, move: Move) -> int:
        """Return what flipping these bits adds to the integer objective, penalties included.

        A bit's field is the gain from setting it alone. Each row is a linear condition, whose loss
        depends on its sum, ``total``.
        """
        gain = sum(self._sign(bit) * self._fields[bit] for bit in move)
        gain += sum(self._coupling(*pair) for pair in combinations(move, 2))
        for number, steps in self._steps_by_row(move).items():
            row, total = self.terms.rows[number], self._totals[number]
            gain += self._loss(row, total) - self._loss(row, total + sum(steps.values()))
        return gain

    def flip(self, move: Move) -> None:
        """Flip some bits, and update the local fields and the sums of the linear conditions."""
        for bit in move:
            sign = self._sign(bit)
            for other, coupling in self.terms.couplings[bit].items():
                self._fields[other] += sign * coupling
            for number in self._rows_of[bit]:
                self._totals[number] += sign * self.terms.rows[number].coefficients[bit]
        super().flip(move)

    def extensions(
        self, members: Sequence[int], closed: Container[int], rng: Random
    ) -> Sequence[int]:
        """Draw a few neighbours of the ``members``, and return the most strongly coupled, or [].

        A neighbour shares a coupling or a condition. The bits in ``closed`` are passed over.
        """
        drawn: list[tuple[int, int]] = []
        for _ in range(_MAX_DRAWS):
            member = rng.choice(members)
            groups = [self._partners[member]] if self._partners[member] else []
            groups += (self._row_bits[number] for number in self._rows_of[member])
            bit = rng.choice(rng.choice(groups)) if groups else member
            if bit not in members and bit not in closed:
                drawn.append((abs(self._coupling(member, bit)), bit))
            # Sometimes stop early, so that weakly coupled bits are chosen too.
            if len(drawn) == _CANDIDATES or (drawn and rng.random() < 1 / _CANDIDATES):
                break
        return [max(drawn, key=lambda pair: pair[0])[1]] if drawn else []

    def piece(self, members: Sequence[int]) -> Piece:
        """Return the smallest graph whose heavy independent sets are good flips of the members.

        The ``members`` are the bits that may flip, while all others stay fixed.
        """
        gains = self._quadratic_gains(members)
        free = _worth_flipping(members, gains)
        # A chosen vertex may mean "flip", "set to 1" or "set to 0". Take the smallest graph.
        ones = [bit for bit in free if self.bits[bit]]
        zeros = [bit for bit in free if not self.bits[bit]]
        # Each try names the bits for which a chosen vertex means "do not flip".
        pieces = (self._piece_from_gains(free, gains, negated) for negated in ((), ones, zeros))
        return min(filter(None, pieces), key=lambda piece: len(piece.weights) + len(piece.edges))

    def flip_gains(self, members: Sequence[int]) -> tuple[list[int], NDArray[np.float64]]:
        """Return those of these bits that are worth flipping, and a symmetric matrix of gains.

        Its diagonal has the gain of each flip, and the rest the extra gain of each two. The unit is
        the strongest of those couplings.
        """
        free = _worth_flipping(members, self._quadratic_gains(members)) if members else []
        index, matrix = {bit: k for k, bit in enumerate(free)}, np.zeros((len(free), len(free)))
        for (u, v), gain in self._quadratic_gains(free).items() if free else ():
            matrix[index[u], index[v]] = matrix[index[v], index[u]] = gain
        return free, matrix / (abs(np.triu(matrix, 1)).max(initial=0) or 1)

    def _quadratic_gains(self, members: Sequence[int]) -> _Gains:
        """Return a quadratic model of the gain from flipping any of these bits, in integer steps.

        The key (i, i) has the gain of one flip, and (i, j) the extra gain of both. The objective
        and the soft clauses are scaled to at most 1, and each constraint adds `_PENALTY` times the
        reduction of its violation. Weak couplings are left out.
        """
        values: _Gains = defaultdict(int)
        reductions: _Gains = defaultdict(float)
        for bit in members:
            # A bit's field is the gain from setting it, and the sign is −1 if it is set already.
            values[bit, bit] = self._sign(bit) * self._fields[bit]
        for pair in combinations(sorted(members), 2):
            values[pair] = self._coupling(*pair)
        for number, steps in self._steps_by_row(members).items():
            row = self.terms.rows[number]
            for pair, reduction in _violation_reductions(row, self._totals[number], steps):
                # A row is a linear condition: a constraint, or a soft clause with a reward.
                if row.reward is None:
                    reductions[pair] += reduction
                else:
                    values[pair] += round(reduction) * row.reward
        largest = max(map(abs, values.values())) or 1
        shares = {
            pair: value / largest + _PENALTY * reductions[pair] for pair, value in values.items()
        }
        strongest = max((abs(share) for (i, j), share in shares.items() if i != j), default=0)
        gains: _Gains = defaultdict(int)
        for (i, j), share in shares.items():
            if i == j:
                # The extra step keeps on offer a flip that neither gains nor loses.
                gains[i, j] = round(share * _GAIN_STEPS) + 1
            elif abs(share) > _WEAK_COUPLING * strongest:
                gains[i, j] = round(share * _GAIN_STEPS)
        return gains

    def _piece_from_gains(
        self, free: Sequence[int], gains: _Gains, negated: Sequence[int]
    ) -> Piece | None:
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
        graph = function.reduce().graph
        if any(("bit", bit) not in graph for bit in negated):
            return None
        vertex_of = {label: k for k, label in enumerate(graph)}
        # A bit's vertex records the value that choosing it gives the bit. Others record None.
        return Piece.of(
            [weight for _, weight in graph.nodes(data="weight")],
            ((vertex_of[u], vertex_of[v]) for u, v in graph.edges),
            (
                BitLiteral(bit, bool(self.bits[bit]) == (bit in negated)) if kind == "bit" else None
                for kind, bit, *_ in graph
            ),
        )

    def _sign(self, bit: int) -> int:
        """Return the change in a bit's value if it is flipped: +1 or −1."""
        return 1 - 2 * self.bits[bit]

    def _coupling(self, first: int, second: int) -> int:
        """Return the extra gain from flipping both bits, beyond that of flipping each alone."""
        return self._sign(first) * self._sign(second) * self.terms.couplings[first].get(second, 0)

    def _steps_by_row(self, bits: Iterable[int]) -> dict[int, dict[int, int]]:
        """Return, for each condition on any of these bits, what flipping each adds to its sum."""
        steps: dict[int, dict[int, int]] = defaultdict(dict)
        for bit in bits:
            for number in self._rows_of[bit]:
                steps[number][bit] = self._sign(bit) * self.terms.rows[number].coefficients[bit]
        return steps

    def _loss(self, row: LinearRow, total: int) -> int:
        """Return the penalty of a linear condition whose sum is ``total``, or 0 if it holds.

        A violated soft clause loses its reward. A violated constraint costs more than twice the
        span of the objective, and more with its excess, which leads the search to feasibility.
        """
        if not (excess := row.excess(total)):
            return 0
        if row.reward is not None:
            return row.reward
        return (2 * self._span + 1) * (_VIOLATION_STEPS + _VIOLATION_STEPS * excess // row.largest)


def _violation_reductions(
    row: LinearRow, total: int, steps: dict[int, int]
) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield a quadratic model of how flips reduce a linear condition's violation.

    The key (i, i) has the effect of flipping bit i, and (i, j) the extra effect of flipping both.
    ``total`` is the current sum, and ``steps`` holds what flipping each bit adds to it.
    """
    alone = {bit: row.violation(total) - row.violation(total + step) for bit, step in steps.items()}
    yield from (((bit, bit), reduction) for bit, reduction in alone.items())

    def together(u: int, v: int) -> float:
        """Return how much more flipping both bits lowers the violation than the two flips apart.

        ``total`` is the condition's sum, ``steps`` what each flip adds to it, and ``alone`` by how
        much each flip lowers the violation by itself.
        """
        return (
            row.violation(total) - row.violation(total + steps[u] + steps[v]) - alone[u] - alone[v]
        )

    # Any two of these flips are charged at least 1, as several together could break the condition.
    exclusive = _exclusive_flips(row, total, steps)
    for u, v in combinations(sorted(steps), 2):
        reduction = together(u, v)
        if steps[u] * steps[v] > 0:
            # u and v move the sum the same way. If either can cancel an opposite flip w, the model
            # would credit both for that, so the pair is charged the smaller credit.
            opposite = (w for w in steps if steps[w] * steps[u] < 0)
            credited_twice = max((min(together(u, w), together(v, w)) for w in opposite), default=0)
            least_cost = max(credited_twice, 1 if u in exclusive and v in exclusive else 0)
            if least_cost:
                reduction = min(reduction, -least_cost)
        yield (u, v), reduction


def _exclusive_flips(row: LinearRow, total: int, steps: dict[int, int]) -> set[int]:
    """Return bits of which at most one should flip, so that a sum of bits stays within bounds.

    The flips' effects are modelled only in pairs, which would otherwise miss a violation that takes
    three or more flips. ``total`` is the condition's sum, and ``steps`` what each flip adds to it.
    For each bound, flips that fit in the slack one by one are made exclusive, until all the
    remaining ones fit together with the largest exclusive one.
    """
    exclusive: set[int] = set()
    for sign, slack in ((1, row.high - total), (-1, total - row.low)):
        safe = {bit: sign * step for bit, step in steps.items() if 0 < sign * step <= slack}
        largest = 0
        while safe and sum(safe.values()) + largest > slack:
            bit, step = safe.popitem()
            exclusive.add(bit)
            largest = max(largest, step)
    # A reward is what a soft condition earns by holding. With a negative one it is better violated.
    return exclusive if (row.reward or 0) >= 0 else set()


def _worth_flipping(members: Sequence[int], gains: _Gains) -> list[int]:
    """Return the members whose flip can be a gain, given the most favourable other flips.

    A member's bound is its own gain, ``gains[i, i]``, plus all its positive ``gains[i, j]``.
    Dropping a member lowers the bounds of others, so this is repeated until none drops out.
    """
    free = list(members)
    while True:
        best_gain = {bit: gains[bit, bit] for bit in free}
        for (u, v), gain in gains.items():
            if u != v and gain > 0 and u in best_gain and v in best_gain:
                best_gain[u] += gain
                best_gain[v] += gain
        if all(gain > 0 for gain in best_gain.values()):
            return free
        free = [bit for bit in free if best_gain[bit] > 0]
