"""A problem's reduction to a weighted graph, and the solution map from that to its bits.

Weights keep their arithmetic exact where they can: integers stay integers, and sums do not depend
on their order.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction
from functools import cached_property, reduce
from itertools import combinations, islice, product, repeat
from numbers import Integral, Real
from typing import Any, NoReturn, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import InputError
from pulser_tlsg.reports import counted

Number: TypeAlias = int | float
Exact: TypeAlias = int | Fraction
Position: TypeAlias = tuple[float, float]
Signal: TypeAlias = int
"""A Boolean function of the chosen vertices: k for a solution map's kth signal, -k for its NOT."""

LARGEST = 1e300
"""The largest magnitude of a weight or coefficient. Sums of many such still fit a float."""
# The most vertices or edges of a reduction: about a gigabyte, and far beyond any device.
_MAX_SIZE = 3_000_000
_FROZEN_ATTRIBUTE = "_frozen_by_pulser_tlsg"
_UNROUNDED_DECIMALS = Context(prec=MAX_PREC)


def checked_number(value: object, kind: str, owner: object) -> Number:
    """Return a finite real number as a plain int or float, and refuse anything else.

    ``kind`` and ``owner`` name it in errors, as "weight of vertex" and 3 do in "The weight of
    vertex 3 is nan".
    """
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, Decimal):
        value = Fraction(value) if value.is_finite() else math.nan
    if not isinstance(value, int | float | Real):
        raise InputError(
            f"The {kind} {owner!r} is {value!r}, a {type(value).__name__}, but must be a real "
            "number. Convert it with int() or float()."
        )
    if not -LARGEST <= value <= LARGEST:  # type: ignore[operator]
        shown = repr(value) if isinstance(value, float) else "too large"
        raise InputError(
            f"The {kind} {owner!r} is {shown}, but must be a finite number within "
            f"±{LARGEST:g}. Replace or rescale it."
        )
    if isinstance(value, float):
        return float(value)
    whole = isinstance(value, int | Integral) or getattr(value, "denominator", None) == 1
    return int(value) if whole else float(value)  # type: ignore[arg-type]


def total(numbers: Iterable[Number]) -> Number:
    """Return the exact sum of the numbers, rounded to a float if one is among them.

    Decimals add up as they were written, so that 0.1 + 0.2 is 0.3. If some float has too many
    digits to have been written, all are added in binary, so that three thirds still make 1.
    """
    whole, floats = 0, []
    for number in numbers:
        if isinstance(number, float):
            floats.append(number)
        else:
            whole += number
    if not floats:
        return whole
    if not all(map(has_few_digits, floats)):
        return math.fsum([whole, *floats])
    return float(
        reduce(_UNROUNDED_DECIMALS.add, (Decimal(str(each)) for each in floats), Decimal(whole))
    )


def has_few_digits(number: Number) -> bool:
    """Return whether a number is whole or has at most 15 digits, which a float keeps exactly.

    A float with more digits is the rounded result of some arithmetic, such as 1 / 3.
    """
    return not number % 1 or float(f"{number:.{sys.float_info.dig}g}") == number


def exact(number: Number) -> Exact:
    """Return a float as the decimal that it prints as, so that 0.1 + 0.2 - 0.3 is exactly zero."""
    return Fraction(str(number)) if isinstance(number, float) else number


def int_or_float(number: Exact) -> Number:
    """Return an int as it is, and a fraction as a float."""
    return number if isinstance(number, int) else float(number)


def whole_multiple(coefficient: Number, factor: int) -> Number:
    """Return a whole multiple of a coefficient, so that three times 0.1 is 0.3."""
    if isinstance(coefficient, int) or abs(factor) <= 1:
        return coefficient * factor
    return float(exact(coefficient) * factor)


class _ReadOnlyDict(dict[Any, Any]):
    """A read-only dict. Its ``copy`` is a plain one, so a copy of the graph can be changed."""

    __slots__ = ()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise an error in place of each method that would change the dict."""
        raise TypeError(
            "A problem's graphs are read-only. Change a graph.copy(), and make a new problem of it."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        """Make pickle rebuild the dict in one call, since its items cannot be set one by one."""
        return _ReadOnlyDict, (dict(self),)


def frozen(graph: nx.Graph) -> nx.Graph:
    """Make a simple graph read-only in place, and return it.

    Unlike `networkx.freeze`, this also protects the attributes of its vertices and edges.
    """
    empty = _ReadOnlyDict()
    # networkx has no public way to replace the dicts themselves.
    vertices, adjacency = graph._node, graph._adj
    for vertex, own in vertices.items():
        vertices[vertex] = _ReadOnlyDict(own) if own else empty
        for neighbour, shared in adjacency[vertex].items():
            if not isinstance(shared, _ReadOnlyDict):
                fixed = _ReadOnlyDict(shared) if shared else empty
                adjacency[vertex][neighbour] = adjacency[neighbour][vertex] = fixed
    setattr(graph, _FROZEN_ATTRIBUTE, True)
    return nx.freeze(graph)


def frozen_graph(
    vertices: Mapping[Hashable, Mapping[str, object]],
    ends: NDArray[np.intp],
    weights: Sequence[Number | None],
) -> nx.Graph:
    """Return the read-only graph of vertices with their attributes, and edges with their weights.

    ``ends`` has a row for each edge, with the indices of its two ends in ``vertices``. Loops are
    left out, and of repeated edges the last stays. This is much faster than `frozen`.
    """
    # Edge k becomes the arcs 2k and 2k + 1. Sorted by tail, they fill one vertex's dict at a time,
    # which keeps that dict in the processor's cache.
    tails, heads = ends.ravel(), ends[:, ::-1].ravel()
    order = np.argsort(tails, kind="stable")
    is_loop = tails == heads
    order = order[~is_loop[order]]
    degrees = np.bincount(tails[order], minlength=len(vertices)).tolist()
    neighbours = np.fromiter(vertices, object, len(vertices))[heads[order]]

    empty = _ReadOnlyDict()
    attributes: Iterable[_ReadOnlyDict] = repeat(empty)
    if weights.count(None) < len(weights):
        # Edges whose weight is the same object share one dict. Weights are told apart by id(),
        # because 1 and 1.0 are equal but must keep their types.
        shared = {
            identity: empty if weight is None else _ReadOnlyDict(weight=weight)
            for identity, weight in dict(zip(map(id, weights), weights, strict=True)).items()
        }
        edge_of_arc = order // 2
        attributes = np.fromiter(map(shared.get, map(id, weights)), object)[edge_of_arc]
    arcs = zip(neighbours, attributes, strict=False)

    # The dicts in which networkx keeps vertices and neighbours are filled directly, for speed.
    graph = nx.Graph()
    graph._node = {vertex: _ReadOnlyDict(own) if own else empty for vertex, own in vertices.items()}
    graph._adj = {v: dict(islice(arcs, d)) for v, d in zip(vertices, degrees, strict=True)}
    setattr(graph, _FROZEN_ATTRIBUTE, True)
    return nx.freeze(graph)


def was_frozen(graph: object) -> bool:
    """Return whether this very graph was made read-only by `frozen`. Copies and views were not."""
    return hasattr(graph, _FROZEN_ATTRIBUTE)


@dataclass(frozen=True)
class SolutionMap:
    """A fixed Boolean formula for each bit of a problem, over the vertices of its reduction.

    Each signal is either the index of a vertex, and true if that is chosen, or a tuple of literals
    of earlier signals, and true if all of them are. Each output is the literal of one bit. This is
    plain data, so a saved problem decodes without the code that reduced it.
    """

    signals: tuple[int | tuple[Signal, ...], ...]
    outputs: tuple[Signal, ...]

    def bits(self, chosen: set[int]) -> list[bool]:
        """Return the outputs of this Boolean circuit, given the indices of the chosen vertices.

        Each of its signals is a vertex's index, and true if that is chosen, or else the AND of a
        tuple of earlier signals. There and in the outputs, k names the kth signal and -k its
        negation.
        """
        # Signals count from 1, so entry 0 is only a placeholder.
        values = [False]
        for signal in self.signals:
            if isinstance(signal, int):
                values.append(signal in chosen)
            else:
                values.append(all(values[abs(operand)] == (operand > 0) for operand in signal))
        return [values[abs(output)] == (output > 0) for output in self.outputs]

    def count_constant_bits(self) -> int:
        """Return the number of this Boolean circuit's outputs that do not depend on any vertex.

        Constants are propagated through its signals. Each is a vertex's index, or the AND of a
        tuple of earlier signals, in which k names the kth signal and -k its negation.
        """
        always_true: set[Signal] = set()
        for number, signal in enumerate(self.signals, start=1):
            if isinstance(signal, int):
                continue
            if always_true.issuperset(signal):
                always_true.add(number)
            elif any(-operand in always_true for operand in signal):
                always_true.add(-number)
        return sum(output in always_true or -output in always_true for output in self.outputs)

    def composed_with(self, inner: SolutionMap) -> SolutionMap:
        """Return this Boolean circuit with output i of ``inner`` standing in for its vertex i.

        Each signal of a circuit is a vertex's index, or the AND of a tuple of signed numbers of
        earlier signals. The result has the signals of ``inner``, and then these, renumbered.
        """
        shift = len(inner.signals)
        signals = [
            (inner.outputs[signal],) if isinstance(signal, int) else _renumbered(signal, shift)
            for signal in self.signals
        ]
        return SolutionMap((*inner.signals, *signals), _renumbered(self.outputs, shift))


def _renumbered(signed_numbers: tuple[Signal, ...], shift: int) -> tuple[Signal, ...]:
    """Return the numbers of some signals after ``shift`` new signals are inserted before them.

    A signal is a wire of a Boolean circuit. They are numbered from 1, and -k is the negation of k.
    """
    return tuple(k + shift if k > 0 else k - shift for k in signed_numbers)


def append_nor(signals: list[int | tuple[Signal, ...]], operands: Iterable[Signal]) -> Signal:
    """Append a NOR gate to a Boolean circuit's list of signals, and return the gate's number.

    In that list a tuple is the AND of its entries: k for the kth signal, and -k for its negation.
    """
    signals.append(tuple(-operand for operand in operands))
    return len(signals)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A weighted graph for the atoms, with the solution map from its vertices to a problem's bits.

    Its heaviest independent sets give the optima. In a *coupled* reduction, a pair of chosen
    vertices may add a weight of its own, and any weight may be zero or negative.
    """

    graph: nx.Graph
    solution_map: SolutionMap
    weight_per_value: Number = 1
    """The weight that one unit of the problem's value is worth."""
    decided_classically: int = 0
    """The number of vertices that kernelization has removed."""
    saved_version: int | None = None
    """The version that its file named, or None if it was built by this release."""
    couplings: tuple[tuple[int, int, Number], ...] = ()
    """The indices of two vertices without an edge, rising, and what choosing both adds."""
    used_truth_table: bool = False
    """Whether some constraint was compiled from its whole truth table."""

    @cached_property
    def presolve(self) -> str:
        """What classical steps settled before any atom ran, in words, or "" if nothing."""
        steps, bits = [], counted(len(self.solution_map.outputs), "bit")
        if fixed := self.solution_map.count_constant_bits():
            steps.append(f"fixed {fixed:,} of the problem's {bits}")
        if self.used_truth_table:
            steps.append("listed every assignment that a constraint allows")
        return f"classical rules {' and '.join(steps)}" if steps else ""

    @cached_property
    def index(self) -> dict[Hashable, int]:
        """The position of each vertex in the graph's order."""
        return {vertex: place for place, vertex in enumerate(self.graph)}

    @property
    def has_equal_weights(self) -> bool:
        """Whether all weights are equal, so that the atoms need no local detuning."""
        return len({weight for _, weight in self.graph.nodes(data="weight")}) <= 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reduction) and self._compared_data() == other._compared_data()

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two reductions are compared, with the graph as plain values."""
        return (
            list(self.graph.nodes(data=True)),
            set(self.graph.edges),
            self.solution_map,
            self.weight_per_value,
            self.decided_classically,
            self.couplings,
        )


class ReductionTooLarge(InputError):
    """Raised in place of building a reduction that no device could hold."""


def check_size(
    count: int, parts: str, remedy: str = "Solve a smaller part of it.", *, limit: int = _MAX_SIZE
) -> None:
    """Refuse a reduction before it is built, if it would be large enough to fill the memory.

    It would have ``count`` of some ``parts``, such as "edges". ``remedy`` ends the error's message.
    """
    if count > limit:
        raise ReductionTooLarge(
            f"This problem's reduction would have {count:,} {parts}, but the limit is "
            f"{limit:,}, far beyond any device. {remedy}"
        )


class ReductionBuilder:
    """A reduction under construction: a weighted graph, and a Boolean circuit on its vertices.

    Each vertex is known by its signal, a positive number that stands for "it is chosen". The
    negative of a signal is its negation.
    """

    # The first signal of every solution map is the empty conjunction, which is always true.
    true: Signal = 1
    false: Signal = -1

    def __init__(self) -> None:
        """Start an empty graph, and the Boolean circuit that will read a solution from it.

        Each signal of that is a vertex's index, or the AND of a tuple of earlier signals. The first
        is the empty AND, which is the constant true.
        """
        self._graph = nx.Graph()
        self._label_by_signal: dict[Signal, Hashable] = {}
        self._circuit_signals: list[int | tuple[Signal, ...]] = [()]
        self._couplings: dict[tuple[Signal, Signal], Exact] = {}

    def add_vertex(self, label: Hashable, weight: Number, pos: Position | None = None) -> Signal:
        """Add a vertex to the graph, and return the Boolean signal that says that it is chosen.

        A vertex without positive weight is never worth choosing. It is left out, and its signal is
        the constant false.
        """
        return self.add_vertex_of_any_weight(label, weight, pos) if weight > 0 else self.false

    def add_vertex_of_any_weight(
        self, label: Hashable, weight: Number, pos: Position | None = None
    ) -> Signal:
        """Add a vertex even if it weighs 0 or less, and return the signal that it is chosen.

        ``_circuit_signals`` lists the inputs and gates of the circuit that reads out a solution.
        A signal is the number of an entry, counted from 1. An input's entry is its vertex's index.
        """
        vertex_index = len(self._graph)
        self._circuit_signals.append(vertex_index)
        signal = len(self._circuit_signals)
        self._label_by_signal[signal] = label
        self._graph.add_node(label, weight=weight, **({} if pos is None else {"pos": pos}))
        return signal

    def add_edge(self, first: Signal, second: Signal) -> None:
        """Add an edge between two vertices, each given by the signal that says that it is chosen.

        A vertex that was left out of the graph has the signal ``false``, and needs no edge.
        """
        if self.false not in (first, second):
            self._graph.add_edge(self._label_by_signal[first], self._label_by_signal[second])

    def add_coupling(self, first: Signal, second: Signal, weight: Exact) -> None:
        """Add a weight, of either sign, that counts if both of two vertices are chosen.

        Each is given by the signal that says that it is chosen, which is the constant ``false`` for
        a vertex that was left out of the graph.
        """
        if self.false not in (first, second):
            pair = min(first, second), max(first, second)
            self._couplings[pair] = self._couplings.get(pair, 0) + weight

    def add_clique(self, vertices: Iterable[Signal]) -> None:
        """Join the vertices into a clique, so that at most one can be chosen."""
        for first, second in combinations(vertices, 2):
            self.add_edge(first, second)

    def add_clique_or_planar_equivalent(
        self, vertices: Iterable[Signal], link_label: tuple[Hashable, ...], weight: Number
    ) -> None:
        """Join vertices of one ``weight``, so that together they add it at most once to a set.

        A clique does that, but a large one is not planar. So more than three vertices are put in a
        row of triangles, linked by pairs of adjacent extra vertices of the same weight. The links
        add a constant, which drops by that weight for each chosen vertex past the first.
        """
        rest = list(vertices)
        while len(rest) > 3:
            labels = [(*link_label, "link", len(rest), end) for end in (0, 1)]
            near, far = (self.add_vertex(label, weight) for label in labels)
            self.add_edge(near, far)
            self.add_clique([rest.pop(), rest.pop(), near])
            rest.append(far)
        self.add_clique(rest)

    def add_edges_between(self, left: Iterable[Signal], right: Iterable[Signal]) -> None:
        """Join each vertex on the left to each vertex on the right.

        Each is given by the signal that says that it is chosen. One that was left out of the graph
        has the signal ``false``, and needs no edges.
        """
        labels, false = self._label_by_signal, self.false
        left_labels = [labels[signal] for signal in left if signal != false]
        right_labels = [labels[signal] for signal in right if signal != false]
        self._graph.add_edges_from(product(left_labels, right_labels))

    @classmethod
    def constant(cls, value: int) -> Signal:
        """Return the Boolean signal that has this value, 0 or 1, whichever vertices are chosen."""
        return cls.true if value else cls.false

    @staticmethod
    def negation(signal: Signal) -> Signal:
        """Return the NOT of a Boolean signal, which is written as the negative of its number."""
        return -signal

    def all_of(self, signals: Iterable[Signal]) -> Signal:
        """Return the AND of some Boolean signals of the circuit that reads a solution.

        ``_circuit_signals`` lists that circuit's inputs and gates. A signal is the number of an
        entry, counted from 1. An AND gate's entry is the tuple of its operands.
        """
        operands = tuple(signals)
        if len(operands) == 1:
            return operands[0]
        self._circuit_signals.append(operands)
        return len(self._circuit_signals)

    def any_of(self, signals: Iterable[Signal]) -> Signal:
        """Return the OR of some Boolean signals, by De Morgan's law."""
        return self.negation(self.all_of(map(self.negation, signals)))

    def finish(self, *, solution_bits: Sequence[Signal], weight_per_value: Number = 1) -> Reduction:
        """Return the finished graph, with the Boolean circuit that reads a solution from it.

        ``solution_bits`` has the circuit's signal for each of the problem's bits. One unit of the
        problem's value is worth the weight ``weight_per_value``. A coupling across an edge can
        never count, and is dropped.
        """
        solution_map = SolutionMap(tuple(self._circuit_signals), tuple(solution_bits))
        labels = self._label_by_signal
        vertex_index = {signal: place for place, signal in enumerate(labels)}
        couplings = tuple(
            (vertex_index[first], vertex_index[second], int_or_float(weight))
            for (first, second), weight in sorted(self._couplings.items())
            if weight and not self._graph.has_edge(labels[first], labels[second])
        )
        return Reduction(frozen(self._graph), solution_map, weight_per_value, couplings=couplings)
