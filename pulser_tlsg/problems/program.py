"""Polynomials of any degree, and programs: polynomials under constraints.

Each variable is written in bits, and `compiling` turns the model of those into a reduction.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import StrictInt

from pulser_tlsg.errors import InputError, whole_number
from pulser_tlsg.migrations import constraint_rounded_as_in_version_1
from pulser_tlsg.problems.compiling import CompiledModel, compile_model
from pulser_tlsg.problems.constraints import (
    BitConstraint,
    BitPolynomial,
    ExactConstraint,
    Inequality,
    add_expanded,
    bounded_binary_weights,
    checked_ranges,
    constraint_as_fractions,
    without_products,
)
from pulser_tlsg.problems.problem import AlgebraicModel, Assignment, FrozenMapping, values_of
from pulser_tlsg.problems.quadratic import QUBO
from pulser_tlsg.problems.reduction import (
    Exact,
    Number,
    Reduction,
    check_size,
    checked_number,
    exact,
    total,
    whole_multiple,
)
from pulser_tlsg.problems.saved import (
    DistinctLabels,
    Index,
    SavedMonomials,
    SavedNumber,
    distinct_labels,
    entry_at,
    labelled_terms,
)
from pulser_tlsg.reports import counted
from pulser_tlsg.storage import Label, Record

Monomial: TypeAlias = tuple[Hashable, ...]
"""The variables of a product. One that repeats is raised to that power."""

_BIT_VALUES, _SPIN_VALUES = range(2), range(-1, 2, 2)
# The most products of bits that multiplying out one term may give: those of 12 spins.
_MAX_PRODUCTS_PER_TERM = 4096


class PolynomialModel(AlgebraicModel):
    """A polynomial of variables that each take the values in a range.

    A variable is its least value plus some of its bits' weights, and any bits give one in range.
    """

    _ranges: Mapping[Hashable, range]

    def _summands(self, solution: Mapping[Any, int]) -> list[Number]:
        """Return the offset and the value of each term, which add up to a solution's value."""
        values = dict(zip(self._variables, self._checked_values(solution), strict=True))
        products = (
            whole_multiple(coefficient, math.prod(values[variable] for variable in monomial))
            for monomial, coefficient in self._terms.items()
        )
        return [self._offset, *products]

    def _checked_values(self, solution: Mapping[Any, int]) -> list[int]:
        """Return the value that a solution gives each variable, after checking its range."""
        values = values_of(solution, self._variables)
        for (variable, allowed), value in zip(self._ranges.items(), values, strict=True):
            if value not in allowed:
                raise InputError(
                    f"The solution sets {variable!r} to {value!r}, but the values are "
                    f"{allowed[0]} {'and' if len(allowed) == 2 else 'to'} {allowed[-1]}."
                )
        return list(map(int, values))

    @cached_property
    def _place_values(self) -> dict[Hashable, dict[int, int]]:
        """For each variable, what each bit of its binary expansion adds, by the bit's index."""
        digits, first = {}, 0
        for variable, values in self._ranges.items():
            sizes = [values.step * digit for digit in bounded_binary_weights(len(values) - 1)]
            digits[variable] = dict(enumerate(sizes, start=first))
            first += len(sizes)
        return digits

    @property
    def _bit_count(self) -> int:
        """The number of bits in the binary expansions of all the variables."""
        return sum(map(len, self._place_values.values()))

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return each variable's value: its least one, plus what its bits that are set add."""
        return Assignment(
            (variable, self._ranges[variable].start + sum(a for i, a in digits.items() if bits[i]))
            for variable, digits in self._place_values.items()
        )

    def _bits_of_solution(self, solution: Mapping[Any, int]) -> list[bool]:
        """Return the bits of a solution's binary expansions, filled greedily from the last."""
        bits = [False] * self._bit_count
        for variable, value in zip(self._variables, self._checked_values(solution), strict=True):
            rest = value - self._ranges[variable].start
            for bit, size in reversed(self._place_values[variable].items()):
                bits[bit] = rest >= size
                rest -= size * bits[bit]
        return bits

    @property
    def _solution_count(self) -> int:
        """The number of assignments of the variables within their ranges, feasible or not."""
        return math.prod(map(len, self._ranges.values()))

    def _all_solutions(self) -> Iterator[Assignment]:
        """Yield every assignment of the variables within their ranges, feasible or not."""
        for values in product(*self._ranges.values()):
            yield Assignment(zip(self._variables, values, strict=True))

    def _random_solution(self, rng: np.random.Generator) -> Assignment:
        """Return a uniformly random value in each variable's range, which may be infeasible."""
        shares = zip(self._ranges.items(), rng.random(len(self._ranges)).tolist(), strict=True)
        return Assignment((v, values[int(share * len(values))]) for (v, values), share in shares)

    def _as_sum_of_bits(self, variable: Hashable) -> Sequence[tuple[tuple[int, ...], int]]:
        """Return a variable as terms (bits, coefficient): its least value and its binary digits."""
        least = self._ranges[variable].start
        digits = [((bit,), size) for bit, size in self._place_values[variable].items()]
        return [((), least), *digits] if least else digits

    def _expanded_in_bits(self, terms: Iterable[tuple[Monomial, Exact]]) -> BitPolynomial:
        """Return terms of the variables, multiplied out into products of their bits."""
        as_sum_of_bits = cache(self._as_sum_of_bits)
        polynomial: BitPolynomial = {}
        for monomial, coefficient in terms:
            factors = [as_sum_of_bits(variable) for variable in monomial]
            remedy = "Split that term with an auxiliary variable."
            size = math.prod(map(len, factors))
            check_size(size, "products of bits for one term", remedy, limit=_MAX_PRODUCTS_PER_TERM)
            add_expanded(polynomial, factors, coefficient)
        return polynomial

    def _bit_objective(self) -> BitPolynomial:
        """Return the objective as a polynomial of bits to maximise, up to a constant."""
        sign = 1 if self._maximize else -1
        terms = ((monomial, sign * exact(each)) for monomial, each in self._terms.items())
        return self._expanded_in_bits(terms)

    def _bit_constraints(self) -> list[BitConstraint]:
        """Return no constraints on the bits. The subclass for programs overrides this."""
        return []

    @cached_property
    def _compiled_model(self) -> CompiledModel:
        """The model as a quadratic function of bits with conflicts, whose maxima are its optima.

        Each bit is labelled as a whole variable, a digit of one, or a product in a constraint.
        """
        constraints = self._bit_constraints()
        labels: list[Hashable] = []
        for variable, digits in self._place_values.items():
            places = (("digit", variable, place) for place in range(len(digits)))
            labels += [("variable", variable)] if len(digits) == 1 else places
        # Any bit of a constraint past the variables' own stands for a product of those.
        last = max((bit for constraint in constraints for bit in constraint.bits), default=-1)
        labels += [("product", bit) for bit in range(len(labels), last + 1)]
        return compile_model(labels, self._bit_objective(), constraints)

    def _build_reduction(self) -> Reduction:
        """Return a weighted graph whose heaviest independent sets give the model's optimal bits.

        It is reduced from the compiled quadratic function, whose auxiliary bits are not read out.
        """
        compiled = self._compiled_model
        return compiled.with_readout_of_model_bits(compiled.function.reduce(), self._bit_count)

    def _build_coupled_reduction(self) -> Reduction:
        """Return the model as a weighted graph in which pairs of vertices have weights too.

        It is reduced from the compiled quadratic function, whose auxiliary bits are not read out.
        """
        compiled = self._compiled_model
        reduction = compiled.function.reduce_coupled()
        return compiled.with_readout_of_model_bits(reduction, self._bit_count)

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two models are compared, with the variables' ranges."""
        return *super()._compared_data(), self._ranges


def _sorted_terms(
    terms: Mapping[Monomial, Number], variables: Iterable[Hashable]
) -> dict[Any, Number]:
    """Return the nonzero terms in a fixed order, so that a saved model has the same reduction."""
    index = {variable: place for place, variable in enumerate(dict.fromkeys(variables))}
    order = sorted(terms, key=lambda monomial: [index[variable] for variable in monomial])
    return {monomial: terms[monomial] for monomial in order if terms[monomial]}


class Polynomial(PolynomialModel):
    """The bits or spins that minimise a polynomial. A solution maps each variable to its value.

    dimod's ``BinaryPolynomial`` becomes this. A `BinaryProgram` takes one as its objective, or as
    the left side of a constraint.

    Args:
        terms: Each coefficient by the tuple of the variables that it multiplies. ``("a",)`` is a
            linear term, and ``()`` a constant.
        spins: Whether the variables are -1 or 1, instead of 0 or 1.
        maximize: Whether to seek the highest value instead.
        offset: A constant that is added to every value.

    >>> Polynomial({("a", "b", "c"): -3, ("a",): 1}).value({"a": 1, "b": 1, "c": 1})
    -2
    """

    name = "polynomial"

    def __init__(
        self,
        terms: Mapping[Any, Number],
        spins: bool = False,
        *,
        maximize: bool = False,
        offset: Number = 0,
    ) -> None:
        """Check the terms, add up repeated ones, and move the constant into the offset."""
        if not isinstance(terms, Mapping):
            raise InputError("A Polynomial takes {(variable, ...): coefficient}.")
        if not isinstance(spins, bool | np.bool_):
            raise InputError(f"spins is {spins!r}, but must be True or False.")
        parts: defaultdict[Monomial, list[Number]] = defaultdict(list)
        for key, coefficient in terms.items():
            if not isinstance(key, tuple | frozenset):
                raise InputError(
                    f"terms has the key {key!r}, but each must be a tuple of variables, such as "
                    f"{(key,)!r}."
                )
            monomial = key if isinstance(key, tuple) else tuple(sorted(key, key=repr))
            parts[monomial].append(checked_number(coefficient, "coefficient of", key))
        constant = total([checked_number(offset, "option", "offset"), *parts.pop((), [])])
        variables = [variable for monomial in parts for variable in monomial]
        summed = {monomial: total(numbers) for monomial, numbers in parts.items()}
        super().__init__(variables, _sorted_terms(summed, variables), maximize, constant)
        self._spins = bool(spins)
        values = _SPIN_VALUES if spins else _BIT_VALUES
        self._ranges = FrozenMapping(dict.fromkeys(self._variables, values))

    @property
    def terms(self) -> Mapping[Any, Number]:
        """The coefficients that are not zero, by their tuples of variables."""
        return self._terms

    @property
    def spins(self) -> bool:
        """Whether the variables are -1 or 1."""
        return self._spins

    def _to_saved(self) -> dict[str, Any]:
        """Return the model's data for a file, with whether its variables are spins."""
        return super()._to_saved() | {"spins": self._spins}

    @classmethod
    def _from_saved(
        cls,
        variables: DistinctLabels,
        terms: SavedMonomials,
        spins: bool,
        maximize: bool,
        offset: SavedNumber,
    ) -> Self:
        """Build a saved polynomial. A term is the indices of its variables and its coefficient."""
        zeros: dict[Monomial, Number] = {(variable,): 0 for variable in variables}
        every_variable_kept = zeros | labelled_terms(variables, terms)
        return cls(every_variable_kept, spins, maximize=maximize, offset=offset)


class Constraint(NamedTuple):
    """The constraint lower ≤ Σ coefficients[v]·v ≤ upper, in which None is no bound."""

    coefficients: Mapping[Any, Number] | Polynomial
    """A constraint that is not linear has its whole left side here."""
    lower: Number | None
    upper: Number | None

    @property
    def terms(self) -> dict[Monomial, Number]:
        """The coefficients of the left side, by their tuples of variables."""
        left = self.coefficients
        if isinstance(left, Polynomial):
            return {**left.terms, (): left.offset} if left.offset else dict(left.terms)
        return {(variable,): coefficient for variable, coefficient in left.items()}


class _LinearizedConstraints(NamedTuple):
    """Linear inequalities on a model's bits, and on auxiliary bits that stand for products."""

    inequalities: list[Inequality]
    factors_by_product_bit: dict[int, tuple[int, ...]]


class _ConstraintFields(Record):
    """A named constraint in a file. Each coefficient follows the indices of its variables."""

    name: Label
    coefficients: SavedMonomials
    lower: SavedNumber | None
    upper: SavedNumber | None


class BinaryProgram(PolynomialModel):
    """The bits that minimise an objective under constraints. A solution maps each to its value.

    PuLP's models, dimod's constrained ones, and LP and MPS files become this.

    Args:
        objective: Each variable's coefficient, or a `QUBO` or `Polynomial` with its offset.
        constraints: By its name, each as ``(coefficients, lower, upper)``. None is no bound. A
            `QUBO` or `Polynomial` may stand for the coefficients.
        integers: The variables that are not just 0 or 1, each with its least and greatest value
            or with a ``range``. Each may have up to 1,024 values.
        maximize: Whether to seek the highest value instead. By default, as the objective says.
        offset: A constant that is added to every value.

    >>> program = BinaryProgram({"a": 2, "b": 3}, {"one": ({"a": 1, "b": 1}, 1, 1)})
    >>> program.value({"a": 1, "b": 0}), program.value({"a": 1, "b": 1})
    (2, None)
    """

    name = "program"
    _reduction_version = 2

    def __init__(
        self,
        objective: Mapping[Any, Number] | QUBO | Polynomial,
        constraints: Mapping[Any, Any],
        *,
        integers: Mapping[Any, tuple[int, int] | range] | None = None,
        maximize: bool | None = None,
        offset: Number = 0,
    ) -> None:
        """Check the objective and constraints. A variable is a bit, unless a spin or an integer."""
        is_objective = isinstance(objective, Mapping | QUBO | Polynomial)
        if not is_objective or not isinstance(constraints, Mapping):
            raise InputError(
                "A BinaryProgram takes {variable: coefficient}, a QUBO or a Polynomial, and then "
                "{name: (coefficients, lower, upper)}."
            )
        if isinstance(objective, Mapping):
            objective = Polynomial({(v,): coefficient for v, coefficient in objective.items()})
        self._constraints = FrozenMapping(
            {name: _checked_constraint(name, given) for name, given in constraints.items()}
        )
        constrained = (v for each in self._constraints.values() for key in each.terms for v in key)
        ranges = dict.fromkeys([*objective.variables, *constrained], _BIT_VALUES)
        for side in (objective, *(left for left, _, _ in constraints.values())):
            if isinstance(side, Polynomial) and side.spins:
                ranges |= side._ranges
        ranges |= checked_ranges({} if integers is None else integers, ranges)
        # A bit equals its square, so its linear term stands on the diagonal, as in a QUBO.
        parts: defaultdict[Monomial, list[Number]] = defaultdict(list)
        for key, coefficient in objective._terms.items():
            is_diagonal = len(key) == 1 and ranges[key[0]] == _BIT_VALUES
            parts[(*key, *key) if is_diagonal else key].append(coefficient)
        super().__init__(
            ranges,
            _sorted_terms({key: total(numbers) for key, numbers in parts.items()}, ranges),
            objective.maximize if maximize is None else maximize,
            total([objective.offset, checked_number(offset, "option", "offset")]),
        )
        self._ranges = FrozenMapping(ranges)

    @property
    def coefficients(self) -> Mapping[Any, Number]:
        """The objective's coefficients by tuples of variables. A bit's linear term is at (v, v)."""
        return self._terms

    @property
    def constraints(self) -> Mapping[Any, Constraint]:
        """Each constraint's ``coefficients``, ``lower`` and ``upper``, by its name."""
        return self._constraints

    @property
    def integers(self) -> Mapping[Any, range]:
        """The values of each variable that is not just 0 or 1."""
        return FrozenMapping((v, each) for v, each in self._ranges.items() if each != _BIT_VALUES)

    def broken(self, solution: Mapping[Any, int]) -> list[Hashable]:
        """Return the names of the constraints that a solution violates."""
        bits = self._bits_of_solution(solution)
        inequalities, factors_by_product_bit = self._linearized
        bits += [all(bits[bit] for bit in factors) for factors in factors_by_product_bit.values()]
        named = zip(self._constraints, inequalities, strict=True)
        return [name for name, inequality in named if not inequality.holds(bits)]

    def value(self, solution: Mapping[Any, int]) -> Number | None:  # type: ignore[override]
        """Return the objective's value with the offset, or None if a constraint is violated."""
        return None if self.broken(solution) else super().value(solution)

    @cached_property
    def _linearized(self) -> _LinearizedConstraints:
        """The constraints as exact linear inequalities, with an extra bit for each product."""
        return self._linearize_constraints(to_exact=constraint_as_fractions)

    def _linearize_constraints(
        self, to_exact: Callable[..., ExactConstraint]
    ) -> _LinearizedConstraints:
        """Return each constraint as a linear inequality on bits, and the auxiliary bits' factors.

        Each product of bits becomes an auxiliary bit, numbered after the model's own. ``to_exact``
        turns a constraint's coefficients and bounds into exact numbers.
        """
        bit_of_product: dict[tuple[int, ...], int] = {}
        inequalities, first_product = [], self._bit_count
        for constraint in self._constraints.values():
            terms = constraint.terms
            numbers, *bounds = to_exact(list(terms.values()), constraint.lower, constraint.upper)
            polynomial = self._expanded_in_bits(zip(terms, numbers, strict=True))
            constant, coefficients = polynomial.pop((), 0), {}
            for bits, coefficient in polynomial.items():
                if len(bits) > 1:
                    bit_of_product.setdefault(bits, first_product + len(bit_of_product))
                coefficients[bit_of_product.get(bits, bits[0])] = coefficient
            low, high = (None if bound is None else bound - constant for bound in bounds)
            inequalities.append(Inequality.of(coefficients, low, high))
        factors_by_bit = {bit: factors for factors, bit in bit_of_product.items()}
        return _LinearizedConstraints(inequalities, factors_by_bit)

    def _bit_constraints(self) -> list[BitConstraint]:
        """Return the constraints on bits, rewritten so that none has a product of bits.

        One on a few bits becomes a table of banned assignments. In a larger one, each product is an
        auxiliary bit, which such a table ties to its factors.
        """
        inequalities, factors_by_product_bit = self._linearized
        return without_products(inequalities, factors_by_product_bit)

    def _as_read_by_version(self, version: int | None) -> Self:
        """Return the program with its constraints rounded as for a file of an earlier version.

        ``version`` is that of the reduction to a graph, and only version 1 differs. If its rounding
        changes nothing, this is the program itself.
        """
        if version != 1:
            return self
        linearized = self._linearize_constraints(to_exact=constraint_rounded_as_in_version_1)
        if linearized == self._linearized:
            return self
        other = copy.copy(self)
        other._linearized = linearized
        vars(other).pop("_compiled_model", None)  # Forget the model cached for today's rounding.
        return other

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two programs are compared, with each constraint's bounds."""
        sides = {
            name: (each.terms, each.lower, each.upper) for name, each in self._constraints.items()
        }
        return *super()._compared_data(), sides

    def _to_saved(self) -> dict[str, Any]:
        """Return the model's data for a file, with its constraints and its integers' ranges."""
        constraints = [
            _ConstraintFields.model_construct(
                name=name,
                coefficients=self._indexed_terms(each.terms),
                lower=each.lower,
                upper=each.upper,
            )
            for name, each in self._constraints.items()
        ]
        index = self._index_by_variable
        integers = [(index[v], r.start, r.stop, r.step) for v, r in self.integers.items()]
        return super()._to_saved() | {"constraints": constraints, "integers": integers}

    @classmethod
    def _from_saved(
        cls,
        variables: DistinctLabels,
        terms: SavedMonomials,
        constraints: list[_ConstraintFields],
        maximize: bool,
        offset: SavedNumber,
        integers: list[tuple[Index, StrictInt, StrictInt, StrictInt]],
    ) -> Self:
        """Build a saved program. An integer is its index, and its range's start, stop and step."""
        distinct_labels([saved.name for saved in constraints])
        by_name = {}
        for saved in constraints:
            left: Any = labelled_terms(variables, saved.coefficients)
            is_linear = all(len(monomial) == 1 for monomial in left)
            left = {v: a for (v,), a in left.items()} if is_linear else Polynomial(left)
            by_name[saved.name] = (left, saved.lower, saved.upper)
        ranges = {
            entry_at(variables, i): range(start, stop, whole_number("A saved step", step, least=1))
            for i, start, stop, step in integers
        }
        objective = Polynomial._from_saved(
            variables, terms, spins=False, maximize=maximize, offset=offset
        )
        return cls(objective, by_name, integers=ranges)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {counted(len(self._constraints), 'constraint')}>"


def _checked_constraint(name: Hashable, given: Any) -> Constraint:
    """Return a user's (coefficients, lower, upper) checked, with infinite bounds as None."""
    left: Mapping[Any, Number] | Polynomial
    match given:
        case (Mapping() as coefficients, lower, upper):
            left = FrozenMapping(
                (v, checked_number(a, "coefficient of", v)) for v, a in coefficients.items()
            )
        case (Polynomial() as left, lower, upper):
            pass
        case (QUBO() as qubo, lower, upper):
            left = Polynomial(qubo.coefficients, offset=qubo.offset)
        case _:
            raise InputError(
                f"The constraint {name!r} is {given!r}, but must be (coefficients, lower, upper), "
                "such as ({'a': 1, 'b': 1}, None, 1)."
            )
    low, high = (
        None if bound in (None, open_end) else checked_number(bound, "bound of", name)
        for bound, open_end in ((lower, -math.inf), (upper, math.inf))
    )
    return Constraint(left, low, high)
