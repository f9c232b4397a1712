"""Constraints on bits, in exact numbers: linear inequalities, knapsacks, and forbidden cubes.

An integer variable is written in bits, which are numbered from 0. A *literal* is i + 1 if bit i is
set, and -(i + 1) if it is clear.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import accumulate, combinations, permutations, product
from operator import and_, neg, or_
from typing import Any, NamedTuple, TypeAlias

from pulser_tlsg.errors import InputError
from pulser_tlsg.problems.reduction import Exact, Number, checked_number, exact, has_few_digits

BitLiteral: TypeAlias = int
"""The statement that a bit has a value, as a signed number. See `literal_of`."""
Cube: TypeAlias = tuple[BitLiteral, ...]
"""Literals that all hold: an assignment of some bits, which leaves the others free."""
BitPolynomial: TypeAlias = dict[tuple[int, ...], Exact]
"""The coefficient of each product of distinct bits, which are listed in rising order."""
Interval: TypeAlias = tuple[int, int]
"""The start and the end of the stretch of a knapsack's capacity that an item takes up."""
ExactConstraint: TypeAlias = tuple[list[Exact], Exact | None, Exact | None]
"""A constraint's coefficients, its lower bound and its upper bound."""

MAX_INTEGER_VALUES = 1024
"""The most values of an integer variable."""
MAX_TABLE_BITS = 8
"""The most bits of a constraint whose rows are all listed."""
# Past these sizes a knapsack's decision diagram is far beyond any device, and is not built.
_MAX_INTERVALS = 64
_MAX_SUBSET_SUMS = 4096
# The items of a larger knapsack stay in falling order, because trying others takes too long.
_MAX_ITEMS_REORDERED = 10
# A fraction is simple if its denominator is at most this.
_MAX_DENOMINATOR = 10_000
# The relative error of a float that came out of a few steps of arithmetic.
_RELATIVE_FLOAT_ERROR = Fraction(1, 10**14)
# A number is taken for a simple fraction only within both of these, so that a chance match is rare.
_TEN_DECIMAL_PLACES = Fraction(1, 10**10)
_ELEVEN_SIGNIFICANT_DIGITS = Fraction(1, 10**11)


def literal_of(bit: int, value: int) -> BitLiteral:
    """Return the literal that says that bit i has this value: i + 1 for 1, and -(i + 1) for 0."""
    return bit + 1 if value else -bit - 1


def bit_of(literal: BitLiteral) -> int:
    """Return the bit, counted from 0, of a literal, which is signed and counts from 1."""
    return abs(literal) - 1


def value_required_by(literal: BitLiteral) -> int:
    """Return the value that a literal's bit must have for it to hold: 1 if positive, else 0."""
    return int(literal > 0)


def negated(literals: Iterable[BitLiteral]) -> Cube:
    """Return the negation of each literal, which is a signed number as in DIMACS."""
    return tuple(map(neg, literals))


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


class ForbiddenCubes(NamedTuple):
    """A constraint that forbids some cubes, which are conjunctions of literals."""

    cubes: tuple[Cube, ...]
    used_truth_table: bool = False
    """Whether the cubes were found by trying every assignment, which results must say."""

    @classmethod
    def allowing(
        cls, bits: Sequence[int], is_allowed: Callable[[Mapping[int, int]], bool]
    ) -> ForbiddenCubes:
        """Return a few short cubes of literals that forbid each assignment that is not allowed.

        >>> ForbiddenCubes.allowing([0, 1, 2], lambda x: x[0] * x[1] + x[1] * x[2] == 0).cubes
        ((1, 2), (2, 3))
        """
        assignments = [
            dict(zip(bits, values, strict=True)) for values in product((0, 1), repeat=len(bits))
        ]
        # A set of assignments is held as an integer, whose kth binary digit marks the kth of them.
        allowed, everything = _bit_mask(map(is_allowed, assignments)), (1 << len(assignments)) - 1
        literal_masks = {
            literal_of(bit, value): _bit_mask(each[bit] == value for each in assignments)
            for bit, value in product(bits, (0, 1))
        }
        # Cover the forbidden assignments greedily, shortest cubes first, sparing the allowed ones.
        cube_masks: dict[Cube, int] = {}
        uncovered = everything & ~allowed
        for size in range(len(bits) + 1):
            for subset in combinations(bits, size) if uncovered else ():
                for values in product((1, 0), repeat=size):
                    cube = tuple(map(literal_of, subset, values))
                    mask = reduce(and_, map(literal_masks.__getitem__, cube), everything)
                    if mask & uncovered and not mask & allowed:
                        cube_masks[cube] = mask
                        uncovered &= ~mask
        # Drop each cube that the others cover.
        for cube in reversed(list(cube_masks)):
            others = reduce(or_, (mask for other, mask in cube_masks.items() if other != cube), 0)
            if not cube_masks[cube] & ~others:
                del cube_masks[cube]
        return cls(tuple(cube_masks), used_truth_table=True)

    @property
    def bits(self) -> list[int]:
        """The bits that occur, plain or negated, in any forbidden cube, in rising order."""
        return sorted({bit_of(literal) for cube in self.cubes for literal in cube})

    def holds(self, bits: Mapping[int, int]) -> bool:
        """Return whether each forbidden cube has a literal that these values of the bits break."""
        return all(
            any(bits[bit_of(literal)] != value_required_by(literal) for literal in cube)
            for cube in self.cubes
        )

    def with_fixed_bits(self, fixed: Mapping[int, int]) -> ForbiddenCubes:
        """Return the constraint on the bits that are left once some are ``fixed`` to values.

        A cube that contradicts a fixed value is dropped, and the others lose their fixed literals.
        """
        cubes = []
        for cube in self.cubes:
            decided = [literal for literal in cube if bit_of(literal) in fixed]
            if all(fixed[bit_of(literal)] == value_required_by(literal) for literal in decided):
                cubes.append(tuple(literal for literal in cube if literal not in decided))
        return ForbiddenCubes(tuple(cubes), self.used_truth_table)

    def forced_values(self) -> dict[int, int]:
        """Return the value of each bit whose other value is forbidden by a cube of one literal."""
        forbidden = (cube[0] for cube in self.cubes if len(cube) == 1)
        return {bit_of(literal): 1 - value_required_by(literal) for literal in forbidden}


def _bit_mask(flags: Iterable[bool]) -> int:
    """Return the integer whose binary digits, from the lowest up, are these flags."""
    return sum(1 << place for place, flag in enumerate(flags) if flag)


class Knapsack(NamedTuple):
    """One bound of an inequality: the weights of the literals that hold must fit the capacity."""

    weight_by_literal: Mapping[BitLiteral, int]
    capacity: int

    @property
    def literals(self) -> tuple[BitLiteral, ...]:
        """The knapsack's items, each of which is packed if its literal holds."""
        return tuple(self.weight_by_literal)

    @property
    def is_at_most_one(self) -> bool:
        """Whether any one item fits the capacity, but no two do."""
        weights = sorted(self.weight_by_literal.values())
        return len(weights) > 1 and weights[-1] <= self.capacity < weights[0] + weights[1]

    @property
    def is_clause(self) -> bool:
        """Whether the items fit the capacity once any one is left out, as a clause would say."""
        weights = self.weight_by_literal.values()
        return sum(weights) - min(weights) <= self.capacity

    def minimal_covers(self, limit: int) -> list[Cube] | None:
        """Return the minimal sets of items that do not fit, or None if there are over ``limit``.

        >>> Knapsack({1: 5, 2: 4, 3: 2, 4: 2}, 7).minimal_covers(10)
        [(1, 2), (1, 3, 4), (2, 3, 4)]
        """
        items = sorted(self.literals, key=lambda literal: -self.weight_by_literal[literal])
        weights = [self.weight_by_literal[item] for item in items]
        suffix_sums = list(accumulate(reversed(weights)))[::-1]
        covers: list[Cube] = []
        # The lightest item of a cover comes last, so a set is minimal when it first overflows.
        # An entry is the items packed so far, the capacity left, and the index of the next item.
        stack: list[tuple[Cube, int, int]] = [((), self.capacity, 0)]
        while stack and len(covers) <= limit:
            packed, capacity_left, k = stack.pop()
            if capacity_left < 0:
                covers.append(packed)
            elif k < len(items) and suffix_sums[k] > capacity_left:
                stack.append((packed, capacity_left, k + 1))
                stack.append(((*packed, items[k]), capacity_left - weights[k], k + 1))
        return covers if len(covers) <= limit else None


def knapsack_intervals(knapsack: Knapsack) -> dict[BitLiteral, list[Interval]] | None:
    """Return the intervals of a knapsack's capacity that each item may occupy, by its literal.

    Items fit the knapsack exactly if they can take intervals that do not overlap. The intervals are
    found for the weights alone, in a good order, and then matched with items of those weights. The
    result is None if the intervals are too many.
    """
    weight_of, capacity = knapsack.weight_by_literal, knapsack.capacity
    unassigned = sorted(knapsack.literals, key=lambda literal: -weight_of[literal])
    weights = _order_with_few_conflicts(tuple(weight_of[item] for item in unassigned), capacity)
    if (intervals := _intervals_in_order(weights, capacity)) is None:
        return None
    intervals_by_literal = {}
    for weight, item_intervals in zip(weights, intervals, strict=True):
        literal = next(item for item in unassigned if weight_of[item] == weight)
        unassigned.remove(literal)
        intervals_by_literal[literal] = item_intervals
    return intervals_by_literal


@lru_cache(maxsize=256)
def _order_with_few_conflicts(weights: tuple[int, ...], capacity: int) -> tuple[int, ...]:
    """Return a knapsack's weights in an order that keeps its decision diagram's graph small.

    That graph has a vertex for each interval of the capacity that an item may occupy. A conflict is
    an edge, between intervals that overlap or belong to one item. One weight at a time is moved to
    the best other position, for as long as that leaves fewer conflicts.
    """
    if not 2 <= len(weights) <= _MAX_ITEMS_REORDERED:
        return weights
    count_conflicts = partial(_count_interval_conflicts, capacity=capacity)
    best, fewest = weights, count_conflicts(weights)
    while True:
        orders = []
        for old, new in permutations(range(len(best)), 2):
            rest = best[:old] + best[old + 1 :]
            orders.append((*rest[:new], best[old], *rest[new:]))
        order = min(dict.fromkeys(orders), key=count_conflicts)
        if (conflicts := count_conflicts(order)) >= fewest:
            return best
        best, fewest = order, conflicts


def _count_interval_conflicts(weights: Sequence[int], capacity: int) -> float:
    """Return how many pairs of intervals conflict if a knapsack is filled in this order.

    An interval is a stretch of the capacity that an item may occupy. Two conflict if they overlap
    or belong to one item. Too many intervals give inf.
    """
    if (intervals := _intervals_in_order(weights, capacity)) is None:
        return math.inf
    return sum(1 for _ in interval_conflicts(dict(enumerate(intervals))))


def _intervals_in_order(weights: Sequence[int], capacity: int) -> list[list[Interval]] | None:
    """Return the intervals (start, end) where each item can lie in a knapsack filled in order.

    It fills from the capacity down to 0. The intervals are the arcs of its reduced decision diagram
    that take an item. A node of that diagram is the capacity that is left, rounded down to the most
    that the later items can fill of it. The result is None if the intervals are too many.
    """
    if len(weights) > _MAX_INTERVALS:
        return None
    # subset_sums[k] lists the sums of subsets of the last k weights that fit the capacity.
    subset_sums = [[0]]
    for weight in reversed(weights[1:]):
        sums = {filled + added for filled in subset_sums[-1] for added in (0, weight)}
        subset_sums.append(sorted(filled for filled in sums if filled <= capacity))
        if len(subset_sums[-1]) > _MAX_SUBSET_SUMS:
            return None
    intervals, capacities_left = [], {capacity}
    for weight, later_sums in zip(weights, reversed(subset_sums), strict=True):
        if_taken = {
            _round_down_to(later_sums, left - weight) for left in capacities_left if left >= weight
        }
        if_skipped = {_round_down_to(later_sums, left) for left in capacities_left}
        capacities_left = if_taken | if_skipped
        intervals.append([(start, start + weight) for start in sorted(if_taken)])
        if sum(map(len, intervals)) > _MAX_INTERVALS:
            return None
    return intervals


def _round_down_to(rising_numbers: Sequence[int], limit: int) -> int:
    """Return the largest of some sorted numbers that is at most ``limit``. There must be one."""
    return rising_numbers[bisect_right(rising_numbers, limit) - 1]


def interval_conflicts(
    intervals: Mapping[int, Sequence[Interval]],
) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Yield the pairs of intervals that conflict, because they overlap or belong to one item.

    ``intervals`` lists each knapsack item's intervals (start, end). Each is yielded as (item, its
    index among those).
    """
    numbered = [(item, *each) for item, own in intervals.items() for each in enumerate(own)]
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
        smallest, largest = cls(whole, low=0, high=0).sum_range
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
    def has_non_unit_coefficient(self) -> bool:
        """Whether some bit changes the sum by more than 1."""
        return any(abs(a) > 1 for a in self.coefficients.values())

    @property
    def knapsacks(self) -> list[Knapsack]:
        """The bounds that the sum can violate, each as a knapsack, with the upper one first.

        A knapsack's items are the literals that move the sum towards its bound, and their weights
        are the magnitudes of their coefficients.
        """
        smallest, largest = self.sum_range
        raising = {literal_of(bit, a > 0): abs(a) for bit, a in self.coefficients.items()}
        lowering = dict(zip(negated(raising), raising.values(), strict=True))
        both = Knapsack(raising, self.high - smallest), Knapsack(lowering, largest - self.low)
        # A knapsack that holds all its items at once can never overflow.
        return [knapsack for knapsack in both if knapsack.capacity < largest - smallest]

    @property
    def exact_count_of_set_bits(self) -> int | None:
        """The k of a constraint that exactly k of its bits are set, or None for any other."""
        signs = set(self.coefficients.values())
        return abs(self.low) if signs in ({1}, {-1}) and self.low == self.high else None

    def holds(self, bits: Sequence[int] | Mapping[int, int]) -> bool:
        """Return whether the bits satisfy the constraint."""
        return self.low <= sum(a * bits[i] for i, a in self.coefficients.items()) <= self.high

    def with_fixed_bits(self, fixed: Mapping[int, int]) -> Inequality:
        """Return the constraint on the bits that are left once some are fixed."""
        shift = sum(a * fixed.get(i, 0) for i, a in self.coefficients.items())
        free = {i: a for i, a in self.coefficients.items() if i not in fixed}
        return self.of(free, self.low - shift, self.high - shift)

    def forced_values(self) -> dict[int, int]:
        """Return the value of each bit whose other value would break a bound by itself.

        Each bound is written as a knapsack of literals. One that exceeds the capacity must be
        false.
        """
        return {
            bit_of(literal): 1 - value_required_by(literal)
            for knapsack in self.knapsacks
            for literal, weight in knapsack.weight_by_literal.items()
            if weight > knapsack.capacity
        }


BitConstraint: TypeAlias = Inequality | ForbiddenCubes


def allowed_assignments(constraint: BitConstraint) -> tuple[tuple[int, ...], ...]:
    """Return each assignment of a small constraint's bits that satisfies it."""
    bits = constraint.bits
    rows = product((0, 1), repeat=len(bits))
    return tuple(row for row in rows if constraint.holds(dict(zip(bits, row, strict=True))))


def without_products(
    inequalities: Iterable[Inequality], factors_by_product_bit: Mapping[int, tuple[int, ...]]
) -> list[BitConstraint]:
    """Return constraints on plain bits for inequalities in which some bits stand for products.

    An inequality on a few factors becomes a list of their forbidden assignments. A larger one keeps
    its products as bits, and forbidden cubes tie each to its factors where the bounds need that.
    """
    constraints: list[BitConstraint] = []
    literals_using_capacity: set[BitLiteral] = set()
    for inequality in inequalities:
        factors = {bit: factors_by_product_bit.get(bit, (bit,)) for bit in inequality.bits}
        bits = sorted({bit for each in factors.values() for bit in each})
        if factors_by_product_bit.keys().isdisjoint(factors) or len(bits) > MAX_TABLE_BITS:
            constraints.append(inequality)
            # Each bound is written as a knapsack, whose literals use up its capacity when true.
            for knapsack in inequality.knapsacks:
                literals_using_capacity.update(knapsack.literals)
        else:
            is_allowed = partial(_holds_for_products, inequality, factors)
            constraints.append(ForbiddenCubes.allowing(bits, is_allowed))
    for bit, own_factors in sorted(factors_by_product_bit.items()):
        is_set, is_clear = literal_of(bit, 1), literal_of(bit, 0)
        # A wrong value of the product's bit is forbidden only if it would free some capacity: being
        # clear although all factors are set, or being set although a factor is clear.
        cubes: list[Cube] = []
        if is_set in literals_using_capacity:
            cubes.append((*(literal_of(factor, 1) for factor in own_factors), is_clear))
        if is_clear in literals_using_capacity:
            cubes += [(literal_of(factor, 0), is_set) for factor in own_factors]
        if cubes:
            constraints.append(ForbiddenCubes(tuple(cubes)))
    return constraints


def _holds_for_products(
    inequality: Inequality, factors: Mapping[int, tuple[int, ...]], values: Mapping[int, int]
) -> bool:
    """Return whether an inequality holds if each variable is the product of its factors' values."""
    products = {i: math.prod(values[bit] for bit in bits) for i, bits in factors.items()}
    return inequality.holds(products)


def constraint_as_fractions(
    coefficients: Sequence[Number], lower: Number | None, upper: Number | None
) -> ExactConstraint:
    """Return the exact numbers that a constraint's coefficients and bounds stand for.

    If each number is close to a fraction of small denominator, all count as those fractions, so
    that three thirds add up to one. Otherwise each counts as the decimal that it prints as. Floats
    with many digits came out of arithmetic, so the bounds are then widened by their rounding error.
    That way a bound that was added up in floats still holds.
    """
    given = [number for number in (*coefficients, lower, upper) if number is not None]
    exact_value: dict[Number, Exact] = {}
    leeway: Exact = 0
    for number in given:
        if (simple := _simple_fraction(number)) is None:
            exact_value = {number: exact(number) for number in given}
            rounded = (exact_value[number] for number in given if not has_few_digits(number))
            leeway = _RELATIVE_FLOAT_ERROR * sum(max(number, -number) for number in rounded)
            break
        exact_value[number] = simple
    return (
        [exact_value[number] for number in coefficients],
        None if lower is None else exact_value[lower] - leeway,
        None if upper is None else exact_value[upper] + leeway,
    )


def _simple_fraction(number: Number) -> Exact | None:
    """Return the fraction of small denominator that a number was rounded from, or else None.

    So both 1 / 3 and a file's 0.333333333333 give one third. The tolerances are tight, so that a
    number such as 0.3333 is not taken for a fraction that was never meant.
    """
    value = exact(number)
    if isinstance(value, int):
        return value
    simple = value.limit_denominator(_MAX_DENOMINATOR)
    float_error = abs(value) * _RELATIVE_FLOAT_ERROR
    allowed = min(abs(value) * _ELEVEN_SIGNIFICANT_DIGITS, _TEN_DECIMAL_PLACES + float_error)
    if has_few_digits(number):
        # It was written down and not computed, so it must be the fraction correctly rounded.
        last_place = Fraction(10) ** int(Decimal(repr(number)).as_tuple().exponent)
        allowed = min(allowed, last_place / 2, _TEN_DECIMAL_PLACES / 2)
    return simple if abs(simple - value) <= allowed else None


def checked_ranges(integers: Any, variables: Mapping[Hashable, range]) -> dict[Hashable, range]:
    """Return the range of each integer variable, from a user's (least, greatest) or ``range``."""
    if not isinstance(integers, Mapping):
        raise InputError(f"integers is {integers!r}, but must be {{variable: (least, greatest)}}.")
    ranges = {}
    for variable, given in integers.items():
        if variable not in variables:
            raise InputError(f"The integer {variable!r} is in no term and in no constraint.")
        match given:
            case range():
                values = given if given.step > 0 else given[::-1]
            case (lower, upper):
                low, high = (checked_number(end, "bound of", variable) for end in (lower, upper))
                values = range(math.ceil(low), math.floor(high) + 1)
            case _:
                raise InputError(
                    f"The integer {variable!r} has the values {given!r}, but they must be "
                    "(least, greatest) or a range."
                )
        too_many = values[MAX_INTEGER_VALUES:]  # len() would overflow on a huge range.
        if not values or too_many:
            raise InputError(
                f"The integer {variable!r} runs from {values.start} to {values.stop - 1}, but must "
                f"have between 1 and {MAX_INTEGER_VALUES:,} values. Change its bounds."
            )
        ranges[variable] = values
    return ranges


def bounded_binary_weights(largest: int) -> list[int]:
    """Return the fewest numbers whose subsets add up to each of 0 to ``largest``, and no more.

    >>> bounded_binary_weights(9)
    [1, 2, 4, 2]
    """
    return [min(2**power, largest + 1 - 2**power) for power in range(largest.bit_length())]
