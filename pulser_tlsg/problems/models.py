"""Conversion of graphs, gadgets, and the models of dimod and PuLP into problems."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple, NoReturn, Self

import networkx as nx
from pydantic import JsonValue

from pulser_tlsg.errors import InputError, is_bitstring, option
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.problems.constraints import MAX_INTEGER_VALUES
from pulser_tlsg.problems.graphs import IndependentSet
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.program import BinaryProgram, Constraint, Polynomial
from pulser_tlsg.problems.quadratic import QUBO, Ising
from pulser_tlsg.problems.reduction import Number, Reduction, ReductionBuilder, total

# An implied bound is worked out in floats. Too wide a one only allows an infeasible value.
_ROUNDING_MARGIN = 0.01


def as_problem(thing: object) -> Problem:
    """Return a problem, a graph, a gadget or another library's model as a problem.

    A graph stands for its maximum weighted independent set.
    """
    if isinstance(thing, Problem):
        return thing
    if isinstance(thing, nx.Graph):
        return IndependentSet(thing)
    if isinstance(thing, Gadget):
        return GadgetProblem(thing)
    if (problem := from_model(thing)) is not None:
        return problem
    remedy = (
        "Read the file with pulser_tlsg.read(path)."
        if isinstance(thing, str | os.PathLike)
        else "See pulser_tlsg.problems."
    )
    raise InputError(
        f"The problem is of type {type(thing).__name__}, but must be a Problem, a networkx "
        f"graph or a Gadget, or a model of dimod or PuLP. {remedy}"
    )


class GadgetProblem(Problem):
    """A gadget on its own, as a problem whose optima are the rows of its truth table.

    The reduction is the gadget's graph, and a solution is a row such as ``"101"``.
    """

    name = "gadget"

    def __init__(self, gadget: Gadget) -> None:
        self._gadget = gadget

    @property
    def gadget(self) -> Gadget:
        """The gadget that the problem stands for."""
        return self._gadget

    @property
    def _reference_states(self) -> tuple[frozenset[Hashable], ...]:
        """The excited atoms of each row of the truth table, which are all optimal by definition."""
        return self._gadget.ground_sets

    def kernelized(self) -> NoReturn:
        """Refuse to shrink the graph by exact rules, which may keep only one of its tied optima.

        The optima are the rows of the gadget's truth table, and all of them are wanted.
        """
        raise InputError(
            f"The gadget {self._gadget.name!r} stands for all the rows of its truth table, but a "
            f"kernel may keep only one. Leave {option('kernelize')} out.",
            at="kernelize",
        )

    def value(self, solution: str) -> Number | None:
        """Return the gadget's energy for a row of its truth table, or else None."""
        pins = self._bit_count
        if not is_bitstring(solution) or len(solution) != pins:
            raise InputError(f"The solution is {solution!r}, but must be a string of {pins} bits.")
        return self._gadget.energy if solution in self._gadget.ground_states else None

    def _solution_to_json(self, solution: str) -> JsonValue:
        """Return a row of the truth table as it is, since a string is already JSON."""
        return solution

    def describe(self, solution: str) -> str:
        """Return a row of the truth table as it is, such as ``101``."""
        return solution

    def _build_reduction(self) -> Reduction:
        """Return the gadget's own weighted graph, with its pins as the bits of a solution."""
        builder = ReductionBuilder()
        atoms = [
            builder.add_vertex(atom, weight) for atom, weight in enumerate(self._gadget.weights)
        ]
        for first, second in self._gadget.edges:
            builder.add_edge(atoms[first], atoms[second])
        return builder.finish(solution_bits=[atoms[pin] for pin in self._gadget.pins])

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each pin."""
        return len(self._gadget.pins)

    def _solution(self, bits: Sequence[bool]) -> str:
        """Return the pins' bits as a row of a truth table, such as ``101``."""
        return "".join("1" if bit else "0" for bit in bits)

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two problems are compared, which is the gadget alone."""
        return (self._gadget,)

    def _to_saved(self) -> dict[str, Any]:
        """Return the user's data for a file, which is the gadget alone."""
        return {"gadget": self._gadget}

    @classmethod
    def _from_saved(cls, gadget: Gadget) -> Self:
        """Build the problem of a saved gadget."""
        return cls(gadget)

    def __repr__(self) -> str:
        return f"<The gadget {self._gadget.name!r} as a problem>"


class Domain(NamedTuple):
    """The values that a model allows a variable."""

    is_integer: bool
    lower: float | None
    upper: float | None
    step: int = 1
    """The distance between an integer's values, which is 2 for a spin."""


def from_model(model: object) -> Problem | None:
    """Return the problem of a dimod or PuLP model, or None if the object is no such model."""
    # A model's library is already imported, so neither needs to be imported here.
    dimod, pulp = sys.modules.get("dimod"), sys.modules.get("pulp")
    if dimod and isinstance(model, dimod.BinaryQuadraticModel):
        return _from_bqm(model)
    if dimod and isinstance(model, dimod.BinaryPolynomial):
        # Its terms are in no fixed order.
        terms = dict(sorted(model.items(), key=lambda term: sorted(map(repr, term[0]))))
        return Polynomial(terms, spins=model.vartype.name == "SPIN")
    if dimod and isinstance(model, dimod.ConstrainedQuadraticModel):
        return _from_cqm(model)
    if pulp and isinstance(model, pulp.LpProblem):
        return _from_pulp(model)
    return None


def program_of(
    domains: Mapping[Any, Domain],
    terms: Mapping[Any, Number],
    constraints: Mapping[Any, Constraint],
    *,
    maximize: bool,
    offset: Number,
) -> BinaryProgram:
    """Return the program of a model, whose variables must be binary, small integers or fixed.

    ``terms`` are the objective's coefficients by tuples of variables, as in a `Polynomial`.
    """
    refused, bound_constraints, integers = [], {}, {}
    for name, domain in domains.items():
        lower, upper = _none_if_infinite(domain.lower), _none_if_infinite(domain.upper)
        # Pyomo and Gurobi write a constant as a continuous variable that is fixed at 1.
        if not domain.is_integer and (lower is None or lower != upper or lower % 1):
            refused.append(f"{name!r} is continuous")
        # A variable within 0 and 1 is a bit, and gets a constraint if its bounds exclude a value.
        elif lower is not None and upper is not None and lower > -1 and upper < 2:
            if lower > 0 or upper < 1:
                bound_constraints[f"bounds of {name}"] = Constraint({name: 1}, lower, upper)
        elif (values := _integer_values(name, domains, constraints.values())) is None:
            refused.append(
                f"{name!r} is an integer with no bounds, or over {MAX_INTEGER_VALUES:,} values"
            )
        else:
            integers[name] = values
    if refused:
        more = f", and so on for {len(refused) - 5} more" if len(refused) > 5 else ""
        raise InputError(
            "Only binary variables and small integers can be encoded, but "
            f"{', '.join(refused[:5])}{more}. Declare each binary, or an integer with close bounds."
        )
    # The zeros keep every variable, in the model's order.
    given = {(name,): 0 for name in domains} | _ints_if_whole(terms)
    rows = {
        name: (
            Polynomial(_ints_if_whole(left.terms), offset=_int_if_whole(left.offset))
            if isinstance(left, Polynomial)
            else _ints_if_whole(left),
            _int_if_whole(lower),
            _int_if_whole(upper),
        )
        for name, (left, lower, upper) in {**constraints, **bound_constraints}.items()
    }
    return BinaryProgram(
        Polynomial(given), rows, integers=integers, maximize=maximize, offset=_int_if_whole(offset)
    )


def _none_if_infinite(bound: float | None) -> float | None:
    """Return a bound, or None if it is infinite."""
    return None if bound is None or math.isinf(bound) else bound


def _with_infinities(lower: float | None, upper: float | None) -> tuple[float, float]:
    """Return a lower and an upper bound, with an infinity for each that is missing."""
    return (-math.inf if lower is None else lower), (math.inf if upper is None else upper)


def _integer_values(
    name: Hashable, domains: Mapping[Any, Domain], constraints: Iterable[Constraint]
) -> range | None:
    """Return the values of an integer variable, or None if they are too many.

    Where its own bounds are far apart, those that the linear constraints imply count too. Only a
    spin has a step above 1, and its bounds are close, so they never move off that step.
    """
    domain = domains[name]
    lower, upper = _with_infinities(domain.lower, domain.upper)
    for constraint in constraints if upper - lower >= MAX_INTEGER_VALUES else ():
        least, most = _implied_bounds(name, domains, constraint)
        lower, upper = max(lower, least), min(upper, most)
    if upper - lower >= MAX_INTEGER_VALUES:
        return None
    return range(math.ceil(lower), math.floor(upper) + 1, domain.step)


def _implied_bounds(
    name: Hashable, domains: Mapping[Any, Domain], constraint: Constraint
) -> tuple[float, float]:
    """Return bounds on a variable that one constraint implies, widened against rounding."""
    coefficients, lower, upper = constraint
    if isinstance(coefficients, Polynomial) or not coefficients.get(name):
        return -math.inf, math.inf
    least, most = _with_infinities(lower, upper)
    for other, a in coefficients.items():
        if a and other != name:
            ends = [a * end for end in _with_infinities(domains[other].lower, domains[other].upper)]
            least, most = least - max(ends), most - min(ends)
    least, most = sorted(end / coefficients[name] for end in (least, most))
    return least - _ROUNDING_MARGIN, most + _ROUNDING_MARGIN


def _ints_if_whole(numbers: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a mapping with its whole floats as ints."""
    return {key: _int_if_whole(number) for key, number in numbers.items()}


def _int_if_whole(number: Any) -> Any:
    """Return a whole float as an int, since modelling libraries keep all numbers as floats.

    From 2**53 on, every float is whole and may have been rounded, so it stays a float.
    """
    is_whole = isinstance(number, float) and number.is_integer() and abs(number) < 2**53
    return int(number) if is_whole else number


def _dimod_terms(model: Any) -> dict[tuple[Hashable, ...], Number]:
    """Return a dimod model's biases by tuples of one or two variables."""
    return {(v,): bias for v, bias in model.linear.items()} | dict(model.quadratic.items())


def _from_bqm(bqm: Any) -> Problem:
    """Return a dimod binary quadratic model as an Ising model or a QUBO."""
    if bqm.vartype.name == "SPIN":
        return Ising(dict(bqm.linear), dict(bqm.quadratic), offset=bqm.offset)
    diagonal = {(v, v): bias for v, bias in bqm.linear.items()}
    return QUBO(diagonal | dict(bqm.quadratic.items()), offset=bqm.offset)


def _from_cqm(cqm: Any) -> Problem:
    """Return a dimod constrained model with hard constraints as a program."""
    domains = {}
    for v in cqm.variables:
        kind, bounds = cqm.vartype(v).name, (cqm.lower_bound(v), cqm.upper_bound(v))
        domains[v] = Domain(kind != "REAL", *bounds, step=2 if kind == "SPIN" else 1)
    constraints = {}
    for name, given in cqm.constraints.items():
        if given.lhs.is_soft():
            raise InputError(
                f"The constraint {name!r} is soft, but must be hard. Move it into the objective."
            )
        sense, bound = given.sense.value, total([float(given.rhs), -float(given.lhs.offset)])
        lower = None if sense == "<=" else bound
        upper = None if sense == ">=" else bound
        is_linear = given.lhs.is_linear()
        left = dict(given.lhs.linear) if is_linear else Polynomial(_dimod_terms(given.lhs))
        constraints[name] = Constraint(left, lower, upper)
    objective = cqm.objective
    return program_of(
        domains, _dimod_terms(objective), constraints, maximize=False, offset=objective.offset
    )


def _from_pulp(model: Any) -> Problem:
    """Return a PuLP model as a 0-1 program on the names of its variables."""
    is_pulp_4 = hasattr(model, "exported_variables")
    if model.has_sos() if is_pulp_4 else model.sos1 or model.sos2:
        raise InputError("The model has special ordered sets. Write them as linear constraints.")
    used = model.exported_variables() if is_pulp_4 else model.variables()
    # PuLP adds a dummy variable to an objective that is constant. Its two versions order the
    # variables differently, so they are sorted.
    variables = sorted((v for v in used if v.name != "__dummy"), key=lambda v: v.name)

    domains = {v.name: Domain(v.cat == "Integer", v.lowBound, v.upBound) for v in variables}
    if len(domains) < len(variables):
        names = [v.name for v in variables]
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two variables are called {twice!r}. Give each a name of its own.")

    unnamed = (f"_C{number}" for number in count(1))  # As PuLP calls them.
    # Older releases of PuLP keep them in a dict.
    listed = model.constraints() if callable(model.constraints) else model.constraints.values()
    constraints = {
        given.name or next(unnamed): Constraint(
            _pulp_coefficients(given, domains), given.getLb(), given.getUb()
        )
        for given in listed
    }
    objective = {} if model.objective is None else model.objective
    terms = {(name,): a for name, a in _pulp_coefficients(objective, domains).items()}
    offset = getattr(objective, "constant", 0)
    maximize = model.sense < 0  # PuLP writes -1 to maximise, and 1 to minimise.
    return program_of(domains, terms, constraints, maximize=maximize, offset=offset)


def _pulp_coefficients(expression: Any, names: Container[str]) -> dict[str, Number]:
    """Return a PuLP expression's coefficients of the variables with these names, by name."""
    return {variable.name: a for variable, a in expression.items() if variable.name in names}
