"""QUBOs, Ising models and maximum cuts, and the reductions of a quadratic function of bits."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeAlias

import networkx as nx
import numpy as np

from pulser_tlsg.errors import InputError, warn
from pulser_tlsg.problems.constraints import literal_of
from pulser_tlsg.problems.graphs import SubsetProblem
from pulser_tlsg.problems.problem import AlgebraicModel, Assignment, FrozenMapping, values_of
from pulser_tlsg.problems.reduction import (
    Exact,
    Number,
    Position,
    Reduction,
    ReductionBuilder,
    check_size,
    checked_number,
    exact,
    int_or_float,
    total,
)
from pulser_tlsg.problems.sat import SoftConstraint, Witness, add_soft_constraints
from pulser_tlsg.problems.saved import DistinctLabels, Index, SavedNumber, labelled_terms

PairCoefficients: TypeAlias = dict[tuple[Hashable, Hashable], Number]
_SavedPairs: TypeAlias = list[tuple[Index, Index, SavedNumber]]


@dataclass
class Quadratic:
    """The function Σ linear[i]·x_i + Σ couplings[i, j]·x_i·x_j of bits, to be maximised."""

    labels: Sequence[Hashable]
    positions: Sequence[Position | None] = ()
    linear: dict[int, Exact] = field(default_factory=dict)
    couplings: dict[tuple[int, int], Exact] = field(default_factory=dict)
    # Pairs of bits that must not both be set, with the lower first.
    conflicts: list[tuple[int, int]] = field(default_factory=list)

    def add_linear(self, i: int, coefficient: Exact) -> None:
        """Add a multiple of x_i."""
        self.linear[i] = self.linear.get(i, 0) + coefficient

    def add(self, i: int, j: int, coefficient: Exact) -> None:
        """Add a multiple of x_i·x_j, which is x_i if i equals j."""
        if i == j:
            self.add_linear(i, coefficient)
        else:
            pair = (min(i, j), max(i, j))
            self.couplings[pair] = self.couplings.get(pair, 0) + coefficient

    def reduce(self) -> Reduction:
        """Return a reduction with one vertex for each bit, and at most two for each coupling.

        The function is to be maximised, and bits in conflict get an edge. A bit's vertex weighs the
        most that setting the bit can gain. The vertices of its couplings correct that weight for
        the actual values of the other bits, and are placed between the two bits.
        """
        gains = [self.linear.get(i, 0) for i in range(len(self.labels))]
        blocked = set(self.conflicts)
        couplings = {pair: c for pair, c in self.couplings.items() if pair not in blocked}
        for pair, coupling in couplings.items():
            for i in pair:
                gains[i] += max(coupling, 0)
        builder = ReductionBuilder()
        bits = [
            builder.add_vertex(("bit", label), int_or_float(gain), self._position(i))
            for i, (label, gain) in enumerate(zip(self.labels, gains, strict=True))
        ]
        for i, j in self.conflicts:
            builder.add_edge(bits[i], bits[j])
        for (i, j), coupling in couplings.items():
            label = ("coupling", self.labels[i], self.labels[j])
            weight = abs(int_or_float(coupling))
            if coupling > 0:
                # x·y = x + y - 1 + (1 - x)(1 - y). The gains hold x + y, and this is the last term.
                neither = builder.add_vertex(label, weight, self._position_between(i, j, 1 / 2))
                builder.add_edges_between([neither], [bits[i], bits[j]])
            elif coupling < 0 and -coupling >= min(gains[i], gains[j]):
                # Setting both bits never gains anything, so an edge can forbid it.
                builder.add_edge(bits[i], bits[j])
            elif coupling < 0:
                # -x·y = max(1 - x, 1 - y) - 1, so one of two vertices earns unless both bits are 1.
                first = builder.add_vertex((*label, 0), weight, self._position_between(i, j, 1 / 3))
                second = builder.add_vertex(
                    (*label, 1), weight, self._position_between(i, j, 2 / 3)
                )
                builder.add_edges_between([first], [bits[i], second])
                builder.add_edge(second, bits[j])
        return builder.finish(solution_bits=bits)

    def reduce_coupled(self) -> Reduction:
        """Return a reduction with a vertex for each bit, which keeps the couplings as they are.

        A bit that a symmetry lets stay 0 gets no vertex, and reads as the constant false.
        """
        builder, fixed = ReductionBuilder(), self._bits_fixed_by_symmetry()
        coupled = {i for pair, coupling in self.couplings.items() if coupling for i in pair}
        bits = []
        for i, label in enumerate(self.labels):
            # `add_vertex` adds nothing for a weight of 0 or less, and returns the constant false.
            # A coupled bit keeps its vertex at any weight, since its couplings may make it pay.
            add = builder.add_vertex_of_any_weight if i in coupled else builder.add_vertex
            weight, position = int_or_float(self.linear.get(i, 0)), self._position(i)
            bits.append(builder.false if i in fixed else add(("bit", label), weight, position))
        for i, j in self.conflicts:
            builder.add_edge(bits[i], bits[j])
        for (i, j), coupling in self.couplings.items():
            builder.add_coupling(bits[i], bits[j], coupling)
        return builder.finish(solution_bits=bits)

    def _bits_fixed_by_symmetry(self) -> set[int]:
        """Return the bit of highest degree in each component whose spins feel no field.

        Flipping all bits of such a component changes no value, so one of them may stay 0.
        """
        graph = nx.Graph(pair for pair, coupling in self.couplings.items() if coupling)
        fields = self._spin_fields_times_four()
        in_conflict = {i for pair in self.conflicts for i in pair}
        return {
            max(component, key=lambda i: (len(graph[i]), -i))
            for component in nx.connected_components(graph)
            if in_conflict.isdisjoint(component) and not any(fields[i] for i in component)
        }

    def _spin_fields_times_four(self) -> dict[int, Exact]:
        """Return four times the field on each spin, with the function written in s = 2x - 1."""
        fields = {i: 2 * coefficient for i, coefficient in self.linear.items()}
        for pair, coupling in self.couplings.items():
            for i in pair:
                fields[i] = fields.get(i, 0) + coupling
        return fields

    def reduce_unweighted(self) -> Reduction | None:
        """Return a reduction with equal weights, or None if the terms do not allow one.

        The function is to be maximised. Written in the spins 2x - 1, all its nonzero fields and
        couplings must be equally strong. Each becomes a soft constraint, with a vertex for each
        witness: values of its bits that make the term positive.
        """
        fields = self._spin_fields_times_four()
        # A coupling of two bits is also four times that of their spins, so the two compare.
        terms = [*fields.values(), *self.couplings.values()]
        strengths = {max(term, -term) for term in terms if term}
        if len(strengths) != 1:
            return None
        weight, constraints = int_or_float(strengths.pop()), []
        for i, spin_field in fields.items():
            if spin_field:
                label: tuple[Hashable, ...] = ("field", self.labels[i])
                aligned = Witness(
                    vertex_label=(*label, 0), literals=[literal_of(i, spin_field > 0)]
                )
                constraints.append(SoftConstraint(label, weight, [aligned]))
        for (i, j), coupling in self.couplings.items():
            if coupling:
                label, witnesses = ("coupling", self.labels[i], self.labels[j]), []
                for x_i in (1, 0):
                    x_j = x_i if coupling > 0 else 1 - x_i
                    literals = [literal_of(i, x_i), literal_of(j, x_j)]
                    witnesses.append(Witness(vertex_label=(*label, x_i), literals=literals))
                constraints.append(SoftConstraint(label, weight, witnesses))
        builder = ReductionBuilder()
        # A true and a false vertex for a bit would save edges, but have other weights.
        bits = add_soft_constraints(
            builder, constraints, len(self.labels), allow_true_false_vertices=False
        )
        # The weight is 4 times a spin term's strength, and satisfying the term gains 2 times it.
        return builder.finish(solution_bits=bits, weight_per_value=2)

    def _position(self, i: int) -> Position | None:
        """Return the point in the plane of bit i, or None if it has none."""
        return self.positions[i] if self.positions else None

    def _position_between(self, i: int, j: int, share: float) -> Position | None:
        """Return the point ``share`` of the way from bit i to bit j, if both have positions."""
        start, end = self._position(i), self._position(j)
        if start is None or end is None:
            return None
        return (1 - share) * start[0] + share * end[0], (1 - share) * start[1] + share * end[1]


class QuadraticModel(AlgebraicModel):
    """A quadratic function of variables that each take one of two values."""

    _low_and_high_value: ClassVar[tuple[int, int]]

    def _summands(self, solution: Mapping[Any, int]) -> list[Number]:
        """Return the offset and the value of each term, which add up to a solution's value."""
        in_order = values_of(solution, self._variables, self._low_and_high_value)
        values = dict(zip(self._variables, in_order, strict=True))
        products = (term * values[u] * values[v] for (u, v), term in self._terms.items())
        return [self._offset, *products, *self._field_terms(values)]

    def _field_terms(self, values: Mapping[Hashable, int]) -> list[Number]:
        """Return no terms h·s, since a QUBO has no fields. The Ising subclass overrides this."""
        return []

    def _add_terms_to(self, function: Quadratic, index: Mapping[Hashable, int], sign: int) -> None:
        """Add ``sign`` times the model to a function of bits, which ``index`` numbers."""
        for (u, v), coefficient in self._terms.items():
            function.add(index[u], index[v], sign * exact(coefficient))

    def _objective(self) -> Quadratic:
        """Return the model as a function of bits to maximise, without its constant."""
        function = Quadratic(self._variables)
        self._add_terms_to(function, self._index_by_variable, 1 if self._maximize else -1)
        return function

    def _build_reduction(self) -> Reduction:
        """Return the objective as a weighted graph, with extra vertices for its couplings."""
        return self._objective().reduce()

    def _build_unweighted_reduction(self) -> Reduction | None:
        """Return an independent-set instance whose vertices all weigh the same, or None.

        One is built only if, written in spins, all nonzero fields and couplings are equally strong.
        """
        return self._objective().reduce_unweighted()

    def _build_coupled_reduction(self) -> Reduction:
        """Return the objective as a graph of its bits, with couplings kept as numbers on pairs."""
        return self._objective().reduce_coupled()

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each variable."""
        return len(self._variables)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return the assignment in which a bit of 0 or 1 picks a variable's low or high value."""
        return Assignment(
            zip(self._variables, (self._low_and_high_value[bit] for bit in bits), strict=True)
        )


class QUBO(QuadraticModel):
    """The bits that minimise offset + Σ Q[i, j]·x_i·x_j. A solution maps each variable to 0 or 1.

    Args:
        coefficients: A square matrix (nested lists, NumPy, SciPy sparse, or a pandas frame with
            its labels), or a dict ``{(i, j): Q[i, j]}`` on any labels. Every entry counts, so
            both triangles of a symmetric matrix do.
        maximize: Whether to seek the highest value instead.
        offset: A constant that is added to every value.

    >>> QUBO({("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4}).value({"a": 1, "b": 1})
    1
    """

    name = "qubo"
    _low_and_high_value = (0, 1)

    def __init__(self, coefficients: Any, *, maximize: bool = False, offset: Number = 0) -> None:
        """Read and check the coefficients, which are a square matrix or a dict keyed by pairs."""
        super().__init__(*_read_pair_coefficients("coefficients", coefficients), maximize, offset)

    @property
    def coefficients(self) -> Mapping[Any, Number]:
        """The coefficients that are not zero, by their pairs of variables."""
        return self._terms

    def _to_saved(self) -> dict[str, Any]:
        """Return the arguments of `_from_saved`: those of an Ising model without fields."""
        return super()._to_saved() | {"fields": ()}

    @classmethod
    def _from_saved(
        cls,
        variables: DistinctLabels,
        fields: tuple[()],
        terms: _SavedPairs,
        maximize: bool,
        offset: SavedNumber,
    ) -> Self:
        """Build a saved QUBO, which has the form of an Ising model without fields."""
        return cls(_coefficients_from_saved(variables, terms), maximize=maximize, offset=offset)


class Ising(QuadraticModel):
    """The spins that minimise offset + Σ h[i]·s_i + Σ J[i, j]·s_i·s_j.

    A solution maps each variable to -1 or 1. A positive coupling favours opposite spins.

    Args:
        h: The fields, as a list or a dict on any labels. By default there are none.
        J: The couplings, as a matrix or a dict like a `QUBO`'s. Every entry counts, so a
            symmetric matrix gives each coupling twice.
        maximize: Whether to seek the highest value instead.
        offset: A constant that is added to every value.

    >>> Ising({"a": 1}, {("a", "b"): 2}).value({"a": -1, "b": 1})
    -3
    """

    name = "ising"
    _low_and_high_value = (-1, 1)

    def __init__(
        self, h: Any = None, J: Any = None, *, maximize: bool = False, offset: Number = 0
    ) -> None:
        """Check the fields ``h`` and the couplings ``J``, and give every spin a field, or 0."""
        # A dict of couplings alone would be mistaken for fields on spins whose labels are pairs.
        if J is None:
            raise InputError(
                "Ising takes the fields first, and got no couplings. Write Ising(J=couplings) "
                "if there are no fields, or Ising(fields, {}) if there are no couplings."
            )
        fields = {} if h is None else _read_fields(h)
        coupled, couplings = _read_pair_coefficients("J", J)
        # Fields in a list number the spins, so J must name no other, and a matrix must be as large.
        if fields and not hasattr(h, "items"):
            is_matrix = not isinstance(J, Mapping)
            if any(v not in fields for v in coupled) or (is_matrix and 0 < len(coupled) < len(h)):
                raise InputError(
                    f"h lists the spins 0 to {len(fields) - 1}, but J is on other spins. Give "
                    "one field for each spin, or give h as a dict."
                )
        super().__init__([*fields, *coupled], couplings, maximize, offset)
        self._fields = FrozenMapping({spin: fields.get(spin, 0) for spin in self._variables})

    @property
    def h(self) -> Mapping[Any, Number]:
        """The field on each spin."""
        return self._fields

    @property
    def J(self) -> Mapping[Any, Number]:
        """The couplings that are not zero, by their pairs of spins."""
        return self._terms

    def _field_terms(self, values: Mapping[Hashable, int]) -> list[Number]:
        """Return the term h·s of each spin, given the spins' values."""
        return [field * values[spin] for spin, field in self._fields.items()]

    def _add_terms_to(self, function: Quadratic, index: Mapping[Hashable, int], sign: int) -> None:
        """Add ``sign`` times the model to a function of bits, with s = 2x - 1 and no constant."""
        for spin, bias in self._fields.items():
            function.add_linear(index[spin], 2 * sign * exact(bias))
        for (u, v), coupling in self._terms.items():
            term = 2 * sign * exact(coupling)
            function.add(index[u], index[v], 2 * term)
            function.add_linear(index[u], -term)
            function.add_linear(index[v], -term)

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two models are compared, with the fields."""
        return *super()._compared_data(), self._fields

    def _to_saved(self) -> dict[str, Any]:
        """Return the model's data for a file, with the field on each spin."""
        return super()._to_saved() | {"fields": list(self._fields.values())}

    @classmethod
    def _from_saved(
        cls,
        variables: DistinctLabels,
        fields: list[SavedNumber],
        terms: _SavedPairs,
        maximize: bool,
        offset: SavedNumber,
    ) -> Self:
        """Build a saved Ising model. A term is the indices of two spins and their coupling."""
        if len(fields) != len(variables):
            raise InputError("The saved fields are not one for each spin.")
        h = dict(zip(variables, fields, strict=True))
        return cls(h, _coefficients_from_saved(variables, terms), maximize=maximize, offset=offset)


def _coefficients_from_saved(variables: Sequence[Hashable], terms: _SavedPairs) -> PairCoefficients:
    """Return a saved quadratic model's coefficients by their pairs of variables.

    Zeros on the diagonal come first, so that every variable is kept, and in its order.
    """
    zeros: PairCoefficients = {(variable, variable): 0 for variable in variables}
    return zeros | labelled_terms(variables, terms)


def _read_fields(h: Any) -> dict[Hashable, Number]:
    """Return the field on each spin, from a list or a dict."""
    if not hasattr(h, "items") and not (isinstance(h, list | tuple) or np.ndim(h) == 1):
        raise InputError(
            f"h is of type {type(h).__name__}, but must be a list or a dict of fields."
        )
    fields = h.items() if hasattr(h, "items") else enumerate(h)
    return {spin: checked_number(field, "field on spin", spin) for spin, field in fields}


def _read_pair_coefficients(name: str, given: Any) -> tuple[Sequence[Hashable], PairCoefficients]:
    """Return the variables and nonzero entries of the argument ``name``, a matrix or a dict."""
    if hasattr(given, "tocoo"):
        variables, entries = _sparse_entries(name, given)
    elif isinstance(given, Mapping):
        for key in given:
            if not isinstance(key, tuple) or len(key) != 2:
                raise InputError(
                    f"{name} has the key {key!r}, but each must be a pair of variables (i, j)."
                )
        variables, entries = [variable for key in given for variable in key], given.items()
    else:
        variables, entries = _dense_entries(name, given)
    checked = ((key, checked_number(entry, "coefficient of", key)) for key, entry in entries)
    return variables, {key: entry for key, entry in checked if entry}


def _checked_matrix_size(name: str, shape: tuple[int, ...]) -> int:
    """Return the side of a matrix of this shape, which must be square and not too large."""
    if shape != (0,) and (len(shape) != 2 or shape[0] != shape[1]):
        raise InputError(
            f"{name} has the shape {shape}, but must be a square matrix or a dict {{(i, j): c}}."
        )
    check_size(shape[0], "variables")
    return shape[0]


def _sparse_entries(name: str, matrix: Any) -> tuple[Sequence[Hashable], Iterable[Any]]:
    """Return the variables of a SciPy sparse matrix, and its entries by pairs of them."""
    side = _checked_matrix_size(name, matrix.shape)
    cells = matrix.tocoo(copy=True)
    cells.sum_duplicates()
    keys = zip(cells.row.tolist(), cells.col.tolist(), strict=True)
    return range(side), zip(keys, cells.data.tolist(), strict=True)


def _dense_entries(name: str, given: Any) -> tuple[Sequence[Hashable], Iterable[Any]]:
    """Return the variables of an array, nested lists or a data frame, and its nonzero entries."""
    # Lists become objects, so that their large integers stay exact.
    matrix = np.asarray(given, dtype=None if isinstance(given, np.ndarray) else object)
    labels: Sequence[Hashable] = range(_checked_matrix_size(name, matrix.shape))
    if hasattr(given, "columns"):
        labels = list(given.columns)
        rows = list(given.index)
        if len(set(labels)) < len(labels) or rows not in (labels, list(range(len(labels)))):
            raise InputError(
                f"{name} must have distinct labels, in the same order on its rows and columns."
            )
    cells = np.argwhere(matrix != 0).tolist()
    return labels, (((labels[i], labels[j]), matrix[i, j]) for i, j in cells)


class MaxCut(SubsetProblem):
    """The split of the vertices in two with the heaviest edges between the sides.

    A solution is one side. Swapping the sides changes nothing, so the reduction keeps one vertex
    of each component, that of the highest degree, out of it.

    Args:
        graph: Its edge attribute ``weight`` is 1 by default, and may be negative.

    >>> import networkx as nx
    >>> MaxCut(nx.cycle_graph(5)).value({0, 2})
    4
    """

    name = "maxcut"

    def __init__(self, graph: nx.Graph) -> None:
        """Check the edges' weights, and warn if parallel edges of other weights were dropped."""
        super().__init__(graph)
        self._weights = {
            (u, v): checked_number(weight, "weight of edge", (u, v))
            for u, v, weight in self._graph.edges(data="weight", default=1)
        }
        if graph.is_directed() or graph.is_multigraph():
            self._warn_of_lost_weights(graph)

    def value(self, solution: Iterable[Hashable]) -> Number:
        """Return the summed weight of the edges between the given side and the other."""
        return total(self._summands(solution))

    def _summands(self, solution: Iterable[Hashable]) -> list[Number]:
        """Return the weights of the edges that a solution cuts."""
        side = self._checked_members(solution)
        return [w for (u, v), w in self._weights.items() if (u in side) != (v in side)]

    def _warn_of_lost_weights(self, given: nx.Graph) -> None:
        """Warn if the user's graph had parallel edges of different weights, as only one counts."""
        for u, v, weight in given.edges(data="weight", default=1):
            if u == v:
                continue
            kept = self._weights[(u, v) if (u, v) in self._weights else (v, u)]
            if checked_number(weight, "weight of edge", (u, v)) != kept:
                warn(
                    f"The edges between {u!r} and {v!r} weigh {kept} and {weight}. Only the first "
                    "counts in the cut. Add up parallel edges beforehand if all should."
                )
                return

    def _cut_function(self) -> Quadratic:
        """Return the weight of the cut as a function of bits, each of which is a vertex's side.

        Swapping the sides changes nothing, so each component's vertex of highest degree is fixed at
        0. An edge is cut if x + y - 2xy is 1, where x and y are the bits of its ends.
        """
        graph = self._graph
        index = {vertex: place for place, vertex in enumerate(graph)}
        fixed = {
            max(component, key=lambda vertex: (len(graph[vertex]), -index[vertex]))
            for component in nx.connected_components(graph)
        }
        function = Quadratic(list(graph), [self._position(vertex) for vertex in graph])
        for edge, weight in self._weights.items():
            ends = [index[vertex] for vertex in edge if vertex not in fixed]
            for end in ends:
                function.add_linear(end, exact(weight))
            if len(ends) == 2:
                function.add(ends[0], ends[1], -2 * exact(weight))
        return function

    def _build_reduction(self) -> Reduction:
        """Return the cut's weight as a weighted graph, with extra vertices for its couplings."""
        return self._cut_function().reduce()

    def _build_unweighted_reduction(self) -> Reduction | None:
        """Return an independent-set instance whose vertices all weigh the same, or None.

        One is built only if all the nonzero weights of the cut's edges have the same magnitude.
        """
        return self._cut_function().reduce_unweighted()

    def _build_coupled_reduction(self) -> Reduction:
        """Return the cut's weight as a graph of bits, with couplings kept as numbers on pairs."""
        return self._cut_function().reduce_coupled()

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two problems are compared: the vertices and edge weights."""
        return list(self._graph), self._weights
