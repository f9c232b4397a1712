"""Constraints and costs on bits, in exact numbers: linear inequalities, and small tables.

Bits are numbered from 0. A *literal* is i + 1 if bit i is set, and -(i + 1) if it is clear.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import accumulate, combinations, permutations, product
from operator import and_, or_
from typing import NamedTuple, TypeAlias

from pulser_tlsg.problems.reduction import Exact, Literal, Number, exact, is_decimal

Cube: TypeAlias = tuple[Literal, ...]
"""Literals that all hold: an assignment of some bits, which leaves the others free."""
BitPolynomial: TypeAlias = dict[tuple[int, ...], Exact]
"""The coefficient of each product of distinct bits, which are listed in rising order."""
Interval: TypeAlias = tuple[int, int]
"""The start and the end of the stretch of a knapsack's capacity that a load takes up."""
ExactConstraint: TypeAlias = tuple[list[Exact], Exact | None, Exact | None]
"""A constraint's coefficients, its lower bound and its upper bound."""

MAX_TABLE_BITS = 8
"""The most bits of a constraint whose rows are all listed."""
# Past these sizes a knapsack's decision diagram is far beyond any device, and is not built.
_MAX_INTERVALS = 64
_MAX_FILLINGS = 4096
# The loads of a larger knapsack stay in falling order, because trying others takes too long.
_MAX_REORDERED = 10
# A term of a higher degree keeps its bits as they are, because there are too many ways to negate.
_MAX_NEGATED_DEGREE = 5
# A fraction is simple if its denominator is at most this.
_MAX_DENOMINATOR = 10_000
# The relative error of a float that came out of a few steps of arithmetic.
_FLOAT_ERROR = Fraction(1, 10**14)


def literal_of(bit: int, value: int) -> Literal:
    """Return the literal that says that bit i has this value: i + 1 for 1, and -(i + 1) for 0."""
    return bit + 1 if value else -bit - 1


def bit_of(literal: Literal) -> int:
    """Return the bit, counted from 0, of a literal, which is signed and counts from 1."""
    return abs(literal) - 1


def negated(literals: Iterable[Literal]) -> Cube:
    """Return the negation of each literal, which is a signed number as in DIMACS."""
    return tuple(-literal for literal in literals)


def add_product(polynomial: BitPolynomial, literals: Iterable[Literal], coefficient: Exact) -> None:
    """Add a multiple of a product of literals to a polynomial of bits, in place.

    The literal i + 1 is x_i, and its negative is 1 - x_i. The polynomial is keyed by tuples of
    bits.
    """
    factors = [
        [((bit_of(literal),), 1)] if literal > 0 else [((), 1), ((bit_of(literal),), -1)]
        for literal in literals
    ]
    add_expanded(polynomial, factors, coefficient)


def add_expanded(
    polynomial: BitPolynomial,
    factors: Iterable[Iterable[tuple[tuple[int, ...], int]]],
    coefficient: Exact,
) -> None:
    """Multiply out a product of sums, and add ``coefficient`` times it to a polynomial.

    Each sum lists its terms as (bits, number). A bit that repeats counts once, since x² = x.
    """
    for parts in product(*factors):
        bits = tuple(sorted({bit for part, _ in parts for bit in part}))
        factor = math.prod(number for _, number in parts)
        polynomial[bits] = polynomial.get(bits, 0) + coefficient * factor


class CostRow(NamedTuple):
    """A row of a table: the assignments in which all the literals hold, and what they cost."""

    literals: Cube
    cost: Exact | None = None
    """None bans the row."""


class CostTable(NamedTuple):
    """Rows over a few bits, each with a cost or a ban. Any other assignment is free."""

    rows: tuple[CostRow, ...]
    is_tabulated: bool = False
    """Whether the rows were found by trying every assignment, which results must say."""

    @classmethod
    def allowing(
        cls, bits: Sequence[int], is_allowed: Callable[[Mapping[int, int]], bool]
    ) -> CostTable:
        """Return a table that bans, by a few short rows, each assignment that is not allowed.

        A row is a cube: a conjunction of literals, i + 1 for bit i set and its negative for clear.

        >>> CostTable.allowing([0, 1, 2], lambda x: x[0] * x[1] + x[1] * x[2] == 0).bans
        [(1, 2), (2, 3)]
        """
        assignments = [
            dict(zip(bits, values, strict=True)) for values in product((0, 1), repeat=len(bits))
        ]

        def mask_of(holds: Iterable[bool]) -> int:
            """Return a set of assignments as an integer, with one binary digit for each."""
            return sum(1 << place for place, each in enumerate(holds) if each)

        allowed, everything = mask_of(map(is_allowed, assignments)), (1 << len(assignments)) - 1
        masks = {
            literal_of(bit, value): mask_of(each[bit] == value for each in assignments)
            for bit, value in product(bits, (0, 1))
        }
        # Cover the forbidden assignments greedily, shortest cubes first, sparing the allowed ones.
        bans: dict[Cube, int] = {}
        missing = everything & ~allowed
        for size in range(len(bits) + 1):
            for some in combinations(bits, size) if missing else ():
                for cube in product(*((bit + 1, -bit - 1) for bit in some)):
                    mask = reduce(and_, map(masks.__getitem__, cube), everything)
                    if mask & missing and not mask & allowed:
                        bans[cube] = mask
                        missing &= ~mask
        # Drop each cube that the others cover.
        for cube in reversed(list(bans)):
            if not bans[cube] & ~reduce(or_, (bans[other] for other in bans if other != cube), 0):
                del bans[cube]
        # The flag makes results say that every assignment was tried classically.
        return cls(tuple(map(CostRow, bans)), is_tabulated=True)

    @property
    def bits(self) -> list[int]:
        """The indices of the bits that occur, plain or negated, in any row, in rising order."""
        return sorted({bit_of(literal) for row in self.rows for literal in row.literals})

    @property
    def bans(self) -> list[Cube]:
        """The forbidden conjunctions of literals, which are the rows without a finite cost."""
        return [row.literals for row in self.rows if row.cost is None]

    def holds(self, bits: Mapping[int, int]) -> bool:
        """Return whether these values of the bits satisfy none of the forbidden conjunctions.

        Each is a tuple of literals: i + 1 for bit i set, and -(i + 1) for clear.
        """
        return not any(all(bits[bit_of(part)] == (part > 0) for part in ban) for ban in self.bans)

    def given(self, fixed: Mapping[int, int]) -> CostTable:
        """Return the table on the bits that are left once some are ``fixed`` to values.

        Each row is a cost and a conjunction of literals, which are positive for a bit that is set.
        One that contradicts a fixed value is dropped, and the others lose their fixed literals.
        """
        return self._replace(
            rows=tuple(
                CostRow(tuple(part for part in literals if bit_of(part) not in fixed), cost)
                for literals, cost in self.rows
                if all(fixed.get(bit_of(part), part > 0) == (part > 0) for part in literals)
            )
        )

    def forced(self) -> dict[int, int]:
        """Return the value of each bit whose other value is forbidden by a row of one literal.

        The literal i + 1 says that bit i is set, and -(i + 1) that it is clear.
        """
        return {bit_of(ban[0]): int(ban[0] < 0) for ban in self.bans if len(ban) == 1}


def split_costs(objective: BitPolynomial) -> tuple[BitPolynomial, CostTable]:
    """Split a polynomial into its terms of one or two bits, and a table of costs for the rest.

    Up to a constant, the polynomial is the first part minus the costs of the rows that hold. Each
    term of three or more bits becomes one row. Its bits are negated where that cancels other terms,
    so a clause that was multiplied out is one row again.
    """
    rest, rows = dict(objective), []

    def terms_added(cube: Cube, cost: Exact) -> int:
        """Return the change in the number of nonlinear terms of ``rest``, if a product is added.

        That is ``cost`` times the product of the bits and negated bits in ``cube``. The polynomial
        ``rest`` maps tuples of bits to coefficients.
        """
        change: BitPolynomial = {}
        add_product(change, cube, cost)
        return sum(
            bool(rest.get(bits, 0) + each) - bool(rest.get(bits))
            for bits, each in change.items()
            if len(bits) > 1
        )

    for degree in range(max(map(len, rest), default=0), 2, -1):
        for bits in [bits for bits, each in rest.items() if each and len(bits) == degree]:
            allowed_signs = (1, -1) if degree <= _MAX_NEGATED_DEGREE else (1,)
            candidates = (
                (
                    tuple(sign * (bit + 1) for sign, bit in zip(signs, bits, strict=True)),
                    -rest[bits] * math.prod(signs),
                )
                for signs in product(allowed_signs, repeat=degree)
            )
            cube, cost = min(candidates, key=lambda candidate: terms_added(*candidate))
            add_product(rest, cube, cost)
            rows.append(CostRow(cube, cost))
    return {bits: each for bits, each in rest.items() if each and bits}, CostTable(tuple(rows))


class Knapsack(NamedTuple):
    """One bound of an inequality: the loads of the literals that hold must fit the capacity."""

    loads: Mapping[Literal, int]
    capacity: int

    @property
    def is_at_most_one(self) -> bool:
        """Whether any one literal's weight (in ``loads``) fits the capacity, but no two do."""
        loads = sorted(self.loads.values())
        return len(loads) > 1 and loads[-1] <= self.capacity < loads[0] + loads[1]

    @property
    def is_clause(self) -> bool:
        """Whether the items, of weights ``loads``, fit the capacity once any one is left out."""
        return sum(self.loads.values()) - min(self.loads.values()) <= self.capacity

    def minimal_covers(self, limit: int) -> list[Cube] | None:
        """Return the least sets of literals that do not fit, or None if there are over ``limit``.

        >>> Knapsack({1: 5, 2: 4, 3: 2, 4: 2}, 7).minimal_covers(10)
        [(1, 2), (1, 3, 4), (2, 3, 4)]
        """
        # The knapsack's items are literals (bits or their negations), and ``loads`` their weights.
        order = sorted(self.loads, key=lambda literal: -self.loads[literal])
        # left[k] is the total load of order[k:].
        left = list(accumulate(self.loads[literal] for literal in reversed(order)))[::-1]
        covers: list[Cube] = []
        # The lightest literal of a cover comes last, so a set is minimal when it first overflows.
        stack: list[tuple[Cube, int, int]] = [((), self.capacity, 0)]
        while stack and len(covers) <= limit:
            taken, room, place = stack.pop()
            if room < 0:
                covers.append(taken)
            elif place < len(order) and left[place] > room:
                stack.append((taken, room, place + 1))
                stack.append(((*taken, order[place]), room - self.loads[order[place]], place + 1))
        return covers if len(covers) <= limit else None


def knapsack_intervals(knapsack: Knapsack) -> dict[Literal, list[Interval]] | None:
    """Return the intervals of a knapsack's capacity that each literal's weight may occupy.

    Literals fit the knapsack exactly if they can take intervals that do not overlap. The result is
    None if the intervals are too many.
    """
    waiting = sorted(knapsack.loads, key=lambda literal: -knapsack.loads[literal])
    found = _intervals_in_best_order(
        tuple(map(knapsack.loads.__getitem__, waiting)), knapsack.capacity
    )
    if found is None:
        return None
    intervals = {}
    for load, own in found:
        literal = next(each for each in waiting if knapsack.loads[each] == load)
        waiting.remove(literal)
        intervals[literal] = own
    return intervals


@lru_cache(maxsize=256)
def _intervals_in_best_order(
    loads: tuple[int, ...], capacity: int
) -> list[tuple[int, list[Interval]]] | None:
    """Return each load (item weight) of a knapsack, with the stretches of capacity it may occupy.

    The intervals depend on the order of filling. One load at a time is moved to another position,
    for as long as that gives fewer overlaps. The result is None if the intervals are too many.
    """

    def overlaps(order: tuple[int, ...]) -> float:
        """Return how many pairs of intervals conflict if a knapsack takes the weights in order.

        An interval is a stretch of the capacity that a weight may occupy. Two conflict if they
        overlap or belong to one item. Too many intervals give inf.
        """
        intervals = _intervals_in_order(order, capacity)
        return (
            math.inf
            if intervals is None
            else sum(1 for _ in interval_conflicts(dict(enumerate(intervals))))
        )

    best, fewest = loads, overlaps(loads)
    while len(loads) <= _MAX_REORDERED:
        orders: dict[tuple[int, ...], None] = {}
        for old, new in permutations(range(len(best)), 2):
            rest = best[:old] + best[old + 1 :]
            orders[*rest[:new], best[old], *rest[new:]] = None
        order = min(orders, key=overlaps)
        if overlaps(order) >= fewest:
            break
        best, fewest = order, overlaps(order)
    intervals = _intervals_in_order(best, capacity)
    return None if intervals is None else list(zip(best, intervals, strict=True))


def _intervals_in_order(loads: Sequence[int], capacity: int) -> list[list[Interval]] | None:
    """Return where each load (item weight) can lie in a knapsack filled in this order.

    It fills from the capacity down to 0. The intervals are the arcs of its reduced decision diagram
    that take a load. A node of that diagram is the capacity that is left, rounded down to the most
    that the later loads can fill of it.

    Each load gets a list of intervals (start, end). The result is None if they are too many.
    """
    if len(loads) > _MAX_INTERVALS:
        return None
    # fillings[k] lists the sums of subsets of the last k loads that fit the capacity.
    fillings = [[0]]
    for load in reversed(loads[1:]):
        sums = {filled + added for filled in fillings[-1] for added in (0, load)}
        fillings.append(sorted(filled for filled in sums if filled <= capacity))
        if len(fillings[-1]) > _MAX_FILLINGS:
            return None
    intervals, rooms = [], {capacity}
    for load, later in zip(loads, reversed(fillings), strict=True):
        left = {later[bisect_right(later, room - load) - 1] for room in rooms if room >= load}
        rooms = left | {later[bisect_right(later, room) - 1] for room in rooms}
        intervals.append([(start, start + load) for start in sorted(left)])
        if sum(map(len, intervals)) > _MAX_INTERVALS:
            return None
    return intervals


def interval_conflicts(
    intervals: Mapping[int, Sequence[Interval]],
) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Yield the pairs of intervals that conflict, because they overlap or have the same owner.

    ``intervals`` lists each owner's intervals (start, end). Each is yielded as (owner, its index).
    """
    numbered = [(owner, *each) for owner, own in intervals.items() for each in enumerate(own)]
    for (u, i, first), (v, j, second) in combinations(numbered, 2):
        if u == v or (first[0] < second[1] and second[0] < first[1]):
            yield (u, i), (v, j)


class Inequality(NamedTuple):
    """The constraint low ≤ Σ coefficients[i]·x_i ≤ high, in whole numbers.

    Both bounds are clipped to the range of the sum, so a missing bound is that range's end.
    """

    coefficients: Mapping[int, int]
    low: int
    high: int

    @classmethod
    def of(
        cls, coefficients: Mapping[int, Exact], lower: Exact | None, upper: Exact | None
    ) -> Inequality:
        """Return a constraint with the smallest whole coefficients. None is no bound."""
        nonzero = {i: a for i, a in coefficients.items() if a}
        multiple = math.lcm(*(a.denominator for a in nonzero.values()))
        scale = Fraction(multiple, math.gcd(*(int(a * multiple) for a in nonzero.values())) or 1)
        whole = {i: int(a * scale) for i, a in nonzero.items()}
        smallest, largest = cls(whole, 0, 0).sum_range
        low = smallest if lower is None else max(smallest, math.ceil(lower * scale))
        high = largest if upper is None else min(largest, math.floor(upper * scale))
        return cls(whole, low, high)

    @property
    def sum_range(self) -> tuple[int, int]:
        """The smallest and the largest value that the sum can take."""
        numbers = self.coefficients.values()
        return sum(a for a in numbers if a < 0), sum(a for a in numbers if a > 0)

    @property
    def bits(self) -> list[int]:
        """The bits of the sum."""
        return list(self.coefficients)

    @property
    def has_large_coefficient(self) -> bool:
        """Whether some bit changes the sum by more than 1."""
        return any(abs(a) > 1 for a in self.coefficients.values())

    @property
    def knapsacks(self) -> list[Knapsack]:
        """The bounds that the sum can violate, each as a knapsack, with the upper one first.

        In a knapsack, the positive weights of the true literals must fit a capacity. The literal i
        + 1 is bit i, and -(i + 1) its negation, which turns the sign of its coefficient.
        """
        smallest, largest = self.sum_range
        rising = {literal_of(i, a > 0): abs(a) for i, a in self.coefficients.items()}
        falling = {-literal: load for literal, load in rising.items()}
        both = Knapsack(rising, self.high - smallest), Knapsack(falling, largest - self.low)
        return [bound for bound in both if bound.capacity < largest - smallest]

    @property
    def exactly(self) -> int | None:
        """The k of a constraint that exactly k of its bits are set, or None for any other."""
        signs = set(self.coefficients.values())
        return abs(self.low) if signs in ({1}, {-1}) and self.low == self.high else None

    def holds(self, bits: Sequence[int] | Mapping[int, int]) -> bool:
        """Return whether the bits satisfy the constraint."""
        return self.low <= sum(a * bits[i] for i, a in self.coefficients.items()) <= self.high

    def given(self, fixed: Mapping[int, int]) -> Inequality:
        """Return the constraint on the bits that are left once some are fixed."""
        shift = sum(a * fixed.get(i, 0) for i, a in self.coefficients.items())
        free = {i: a for i, a in self.coefficients.items() if i not in fixed}
        return self.of(free, self.low - shift, self.high - shift)

    def forced(self) -> dict[int, int]:
        """Return the value of each bit whose other value would break a bound by itself.

        Each bound is a knapsack: the weights (``loads``) of the true literals must fit a capacity.
        A literal is i + 1 if bit i is set, and -(i + 1) if it is clear.
        """
        return {
            bit_of(literal): int(literal < 0)
            for loads, capacity in self.knapsacks
            for literal, load in loads.items()
            if load > capacity
        }


Condition: TypeAlias = Inequality | CostTable


def allowed_assignments(condition: Condition) -> tuple[tuple[int, ...], ...]:
    """Return each assignment of a small condition's bits that satisfies it."""
    bits = condition.bits
    rows = product((0, 1), repeat=len(bits))
    return tuple(row for row in rows if condition.holds(dict(zip(bits, row, strict=True))))


def without_products(
    inequalities: Iterable[Inequality], products: Mapping[int, tuple[int, ...]]
) -> list[Condition]:
    """Return constraints on plain bits for inequalities in which some bits stand for products.

    ``products`` maps each such bit to its factors. An inequality on a few factors becomes a table
    of their banned assignments. A larger one keeps its products as bits, and a table ties each to
    its factors, in the directions that the bounds need.
    """
    conditions: list[Condition] = []
    # For each bit, the values with which it takes the sum towards some bound.
    needed: dict[int, set[bool]] = {}
    for inequality in inequalities:
        factors = {i: products.get(i, (i,)) for i in inequality.bits}
        bits = sorted({bit for each in factors.values() for bit in each})
        if products.keys().isdisjoint(factors) or len(bits) > MAX_TABLE_BITS:
            conditions.append(inequality)
            # Each bound is a knapsack whose ``loads`` are keyed by the literals that fill it: i + 1
            # for bit i set, and -(i + 1) for clear. A ban is a conjunction of such literals.
            for literal in (part for bound in inequality.knapsacks for part in bound.loads):
                needed.setdefault(bit_of(literal), set()).add(literal > 0)
        else:
            conditions.append(_table_of(inequality, factors, bits))
    for bit in sorted(needed.keys() & products.keys()):
        all_set = tuple(factor + 1 for factor in products[bit])
        # Ban only the wrong values of the product's bit that could hide a broken bound.
        bans = [(*all_set, -bit - 1)] if True in needed[bit] else []
        bans += [(-literal, bit + 1) for literal in all_set if False in needed[bit]]
        conditions.append(CostTable(tuple(map(CostRow, bans))))
    return conditions


def _table_of(
    inequality: Inequality, factors: Mapping[int, tuple[int, ...]], bits: Sequence[int]
) -> CostTable:
    """Return an inequality on products of bits as a table of banned assignments of ``bits``.

    ``factors`` maps each of the inequality's variables to the bits whose product it is.
    """

    def is_allowed(values: Mapping[int, int]) -> bool:
        """Return whether the inequality holds for the products of these values of the bits."""
        products = {i: math.prod(values[bit] for bit in each) for i, each in factors.items()}
        return inequality.holds(products)

    return CostTable.allowing(bits, is_allowed)


def exact_constraint(
    coefficients: Sequence[Number], lower: Number | None, upper: Number | None
) -> ExactConstraint:
    """Return the exact numbers that a constraint's coefficients and bounds stand for.

    Decimals are exact. If each number is a simple fraction or a rounded one, all count as those
    fractions, so that three thirds add up to one. Otherwise the bounds give way by the rounding
    error of the floats that are no decimals, so that a bound that was added up in floats holds.
    """
    given = [number for number in (*coefficients, lower, upper) if number is not None]
    meaning: dict[Number, Exact] = {}
    leeway: Exact = 0
    for number in given:
        if (simple := _simple_fraction(number)) is None:
            meaning = {number: exact(number) for number in given}
            rounded = (meaning[number] for number in given if not is_decimal(number))
            leeway = _FLOAT_ERROR * sum(max(number, -number) for number in rounded)
            break
        meaning[number] = simple
    return (
        [meaning[number] for number in coefficients],
        None if lower is None else meaning[lower] - leeway,
        None if upper is None else meaning[upper] + leeway,
    )


def _simple_fraction(number: Number) -> Exact | None:
    """Return the simple fraction that a number equals or was rounded from, or else None.

    A decimal must show at least ten places of the fraction, as in a file's 0.333333333333.
    """
    value = exact(number)
    if isinstance(value, int):
        return value
    simple = value.limit_denominator(_MAX_DENOMINATOR)
    # The fraction must agree to about eleven significant digits and ten decimal places.
    allowed = min(abs(value) / 10**11, Fraction(1, 10**10) + abs(value) * _FLOAT_ERROR)
    if is_decimal(number):
        last_place = Fraction(10) ** int(Decimal(repr(number)).as_tuple().exponent)
        allowed = min(allowed, last_place / 2, Fraction(1, 2 * 10**10))
    return simple if abs(simple - value) <= allowed else None


def binary_digits(largest: int) -> list[int]:
    """Return the fewest numbers whose subsets add up to each of 0 to ``largest``, and no more.

    >>> binary_digits(9)
    [1, 2, 4, 2]
    """
    return [min(2**power, largest + 1 - 2**power) for power in range(largest.bit_length())]
