"""Problems on graphs: independent sets, cliques, vertex covers, dominating sets and colourings."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from itertools import combinations, islice
from numbers import Integral
from typing import Any, Self

import networkx as nx
import numpy as np
from pydantic import JsonValue, StrictInt

from pulser_tlsg.errors import InputError, warn, whole_number
from pulser_tlsg.problems.problem import (
    Assignment,
    Problem,
    label_to_json,
    labels_to_text,
    values_of,
)
from pulser_tlsg.problems.reduction import (
    Number,
    Position,
    Reduction,
    ReductionBuilder,
    Signal,
    check_size,
    checked_number,
    frozen,
    total,
    was_frozen,
)
from pulser_tlsg.problems.saved import SavedGraph
from pulser_tlsg.reports import counted

# In a dominating set, a vertex of this degree or more gets a pair of vertices "in" and "out", which
# take fewer atoms than the edges that they replace.
_MIN_DEGREE_FOR_IN_AND_OUT = 3


def simple_graph(graph: nx.Graph) -> nx.Graph:
    """Return a copy of a graph without loops, directions or parallel edges, in the same order.

    It warns of whatever it drops. Of parallel edges the first is kept.
    """
    if not isinstance(graph, nx.Graph):
        raise InputError(
            f"The graph is of type {type(graph).__name__}, but must be a networkx graph. Make one "
            "with networkx.Graph(edges), or read a file with pulser_tlsg.read(path)."
        )
    simple = nx.Graph()
    simple.graph.update(_copy_attributes(graph.graph))
    for vertex, attributes in graph.nodes(data=True):
        simple.add_node(vertex)
        simple.nodes[vertex].update(_copy_attributes(attributes))
    loops = nx.number_of_selfloops(graph)
    may_repeat = graph.is_directed() or graph.is_multigraph()
    simple.add_edges_from(
        (u, v, _copy_attributes(attributes))
        for u, v, attributes in graph.edges(data=True)
        if u != v and not (may_repeat and simple.has_edge(u, v))
    )
    parallel = graph.number_of_edges() - loops - simple.number_of_edges() if may_repeat else 0
    dropped = []
    if loops:
        dropped.append(counted(loops, "self-loop"))
    if graph.is_directed():
        dropped.append("the directions of its edges")
    if parallel:
        dropped.append(counted(parallel, "parallel edge"))
    if dropped:
        warn(f"The graph must be simple and undirected. Dropped {' and '.join(dropped)}.")
    return simple


def _copy_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return a copy of a graph's, vertex's or edge's attributes.

    Values that are lists, dicts, sets or arrays are copied deeply, and all others are shared.
    """
    containers = (list, dict, set, np.ndarray)
    return {
        key: copy.deepcopy(value) if isinstance(value, containers) else value
        for key, value in attributes.items()
    }


class GraphProblem(Problem):
    """A problem on a graph."""

    def __init__(self, graph: nx.Graph) -> None:
        """Keep a read-only simple copy of the graph, or the graph itself if it already is one."""
        self._graph = graph if was_frozen(graph) else frozen(simple_graph(graph))

    @property
    def graph(self) -> nx.Graph:
        """A frozen copy of the given graph, with its labels, order and attributes."""
        return self._graph

    def _position(self, vertex: Hashable) -> Position | None:
        """Return a vertex's ``pos`` attribute if that is a point of the plane, or else None."""
        pos = self._graph.nodes[vertex].get("pos")
        if not isinstance(pos, tuple | list | np.ndarray):
            return None
        try:
            x, y = map(float, pos)
        except (TypeError, ValueError, OverflowError):
            return None
        return (x, y) if math.isfinite(x) and math.isfinite(y) else None

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two problems are compared: the ordered vertices, and edges."""
        return list(self._graph), set(self._graph.edges)

    def _to_saved(self) -> dict[str, Any]:
        """Return the user's data for a file, which is the graph alone."""
        return {"graph": self._graph}

    def __repr__(self) -> str:
        vertices = counted(len(self._graph), "vertex", "vertices")
        edges = counted(self._graph.number_of_edges(), "edge")
        return f"<{type(self).__name__}: {vertices}, {edges}>"


class SubsetProblem(GraphProblem):
    """A problem whose solution is a frozenset of the graph's vertices."""

    def _solution_to_json(self, solution: Any) -> JsonValue:
        """Return a set of vertices as a JSON list, in the graph's order."""
        return [label_to_json(vertex) for vertex in self._graph if vertex in solution]

    def describe(self, solution: Any) -> str:
        """Return a set of vertices as one line of text, in the graph's order."""
        texts = labels_to_text(self._graph)
        return "{" + ", ".join(text for v, text in texts.items() if v in solution) + "}"

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each vertex, set if it is a member."""
        return len(self._graph)

    def _solution(self, bits: Sequence[bool]) -> frozenset[Hashable]:
        """Return the set of the vertices whose bits are set."""
        return frozenset(vertex for vertex, bit in zip(self._graph, bits, strict=True) if bit)

    @classmethod
    def _from_saved(cls, graph: SavedGraph) -> Self:
        """Build the problem on a saved graph."""
        return cls(graph)

    def _checked_members(self, solution: Iterable[Hashable]) -> frozenset[Hashable]:
        """Return a user's solution as a set, after checking that it holds only vertices."""
        if isinstance(solution, Mapping) and not isinstance(solution, Set):
            raise InputError("The solution is a mapping, but must be a set of vertices.")
        try:
            members = frozenset(solution)
        except TypeError:
            raise InputError(f"The solution is {solution!r}, not a set of vertices.") from None
        unknown = [repr(vertex) for vertex in members if vertex not in self._graph]
        if unknown:
            raise InputError(f"The solution holds {min(unknown)}, which is not in the graph.")
        return members


class WeightedSubsetProblem(SubsetProblem):
    """A problem whose value is the summed ``weight`` of a feasible set of vertices."""

    def __init__(self, graph: nx.Graph) -> None:
        super().__init__(graph)
        self._weights = {
            vertex: checked_number(weight, "weight of vertex", vertex)
            for vertex, weight in self._graph.nodes(data="weight", default=1)
        }

    def value(self, solution: Iterable[Hashable]) -> Number | None:
        """Return the summed weight of the vertices, or None if they violate the constraint."""
        members = self._checked_members(solution)
        return total(self._summands(members)) if self._is_feasible(members) else None

    def _summands(self, solution: Iterable[Hashable]) -> list[Number]:
        """Return the weights that add up to a solution's value."""
        return [self._weights[vertex] for vertex in solution]

    @abstractmethod
    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        """Return whether a set of vertices meets the problem's constraint."""

    def _builder_with_edges(
        self, edges: Iterable[tuple[Hashable, Hashable]]
    ) -> tuple[ReductionBuilder, dict[Hashable, Signal]]:
        """Start a reduction with the graph's weighted vertices and these edges.

        Return its builder, and for each vertex the Boolean signal that says that it is chosen.
        """
        builder = ReductionBuilder()
        chosen = {
            vertex: builder.add_vertex(vertex, weight, self._position(vertex))
            for vertex, weight in self._weights.items()
        }
        for u, v in edges:
            builder.add_edge(chosen[u], chosen[v])
        return builder, chosen

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two problems are compared: the graph and its weights."""
        return *super()._compared_data(), self._weights


class IndependentSet(WeightedSubsetProblem):
    """The heaviest set of vertices of which no two are adjacent.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is never chosen.

    >>> import networkx as nx
    >>> problem = IndependentSet(nx.path_graph(3))
    >>> problem.value({0, 2}), problem.value({0, 1})
    (2, None)
    """

    name = "mwis"

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        """Return whether no two of the vertices are adjacent."""
        return all(members.isdisjoint(self._graph[vertex]) for vertex in members)

    def _build_reduction(self) -> Reduction:
        """Return the problem as a maximum-weight independent set, which is the graph itself."""
        builder, is_chosen_signals = self._builder_with_edges(self._graph.edges)
        return builder.finish(solution_bits=list(is_chosen_signals.values()))


class Clique(WeightedSubsetProblem):
    """The heaviest set of vertices of which every two are adjacent.

    The reduction is the graph's complement, so dense graphs are the cheap ones.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is never chosen.

    >>> import networkx as nx
    >>> list(Clique(nx.path_graph(3)).reduction.edges)
    [(0, 2)]
    """

    name = "clique"

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        """Return whether every two of the vertices are adjacent."""
        return all(self._graph.has_edge(u, v) for u, v in combinations(members, 2))

    def _build_reduction(self) -> Reduction:
        """Return the problem as a maximum-weight independent set of the complement graph.

        A vertex without positive weight is never worth choosing, so it gets no edges in it.
        """
        graph, weights = self._graph, self._weights
        positive = [vertex for vertex in graph if weights[vertex] > 0]
        edges = sum(weights[u] > 0 and weights[v] > 0 for u, v in graph.edges)
        check_size(
            math.comb(len(positive), 2) - edges,
            "edges",
            "It is the graph's complement. Solve each vertex's neighbourhood on its own.",
        )
        builder, is_chosen_signals = self._builder_with_edges(
            pair for pair in combinations(positive, 2) if not graph.has_edge(*pair)
        )
        return builder.finish(solution_bits=list(is_chosen_signals.values()))


class VertexCover(WeightedSubsetProblem):
    """The lightest set of vertices that touches every edge.

    It is what the heaviest independent set leaves out, so the reduction is the graph itself.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is always in the cover.

    >>> import networkx as nx
    >>> VertexCover(nx.path_graph(3)).interpret({0, 2})
    frozenset({1})
    """

    name = "cover"
    _maximize = False

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        """Return whether the vertices touch every edge."""
        return all(u in members or v in members for u, v in self._graph.edges)

    def _build_reduction(self) -> Reduction:
        """Return the problem as a maximum-weight independent set, whose complement is the cover."""
        builder, is_left_out = self._builder_with_edges(self._graph.edges)
        return builder.finish(
            solution_bits=[builder.negation(signal) for signal in is_left_out.values()]
        )


class DominatingSet(WeightedSubsetProblem):
    """The lightest set of vertices that holds each vertex or a neighbour of it.

    A vertex stays out of the set, and saves its weight, by pointing at a neighbour that points
    at none. The reduction's vertices are these pointers, so it needs no penalty.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is always in the set.

    >>> import networkx as nx
    >>> problem = DominatingSet(nx.path_graph(3))
    >>> problem.value({1}), problem.value({0})
    (1, None)
    """

    name = "dominating"
    _maximize = False

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        """Return whether each vertex of the graph is a member or has one as a neighbour."""
        graph = self._graph
        return all(vertex in members or not members.isdisjoint(graph[vertex]) for vertex in graph)

    def _build_reduction(self) -> Reduction:
        """Return the problem as a maximum-weight independent set of pointers between neighbours.

        Choosing the pointer (u, v) means that u stays out of the set, and saves its weight, because
        v dominates it. The dominating set is the vertices that point at nobody.
        """
        graph, builder = self._graph, ReductionBuilder()
        check_size(2 * graph.number_of_edges(), "vertices or more")
        pointers = {
            (u, v): builder.add_vertex(("points", u, v), self._weights[u])
            for u in graph
            for v in graph[u]
        }
        members = []
        for vertex in graph:
            outgoing = [pointers[vertex, neighbour] for neighbour in graph[vertex]]
            incoming = [pointers[neighbour, vertex] for neighbour in graph[vertex]]
            points = self._add_pointer_rules(builder, vertex, outgoing, incoming)
            members.append(builder.negation(points))
        return builder.finish(solution_bits=members)

    def _add_pointer_rules(
        self,
        builder: ReductionBuilder,
        vertex: Hashable,
        outgoing: list[Signal],
        incoming: list[Signal],
    ) -> Signal:
        """Forbid a vertex to both point and be pointed at, and return the signal that it points.

        A vertex that points at a neighbour stays out of the dominating set and earns its weight,
        and one that is pointed at is in the set. ``outgoing`` and ``incoming`` are those pointers,
        which are vertices of the reduction. Only one outgoing pointer may count, so they form a
        clique, or a planar gadget to the same effect. At a high degree, two extra vertices "in" and
        "out" replace the edges from each outgoing pointer to each incoming one. The signal is a
        Boolean formula of the chosen vertices.
        """
        weight, label = self._weights[vertex], ("points", vertex)
        if len(outgoing) < _MIN_DEGREE_FOR_IN_AND_OUT:
            builder.add_clique_or_planar_equivalent(outgoing, label, weight)
            builder.add_edges_between(outgoing, incoming)
            return builder.any_of(outgoing)
        # "In" and the outgoing pointers together count once, and "out" counts too. So being in the
        # set earns the weight once, and being out and pointing earns it twice.
        inside, outside = (builder.add_vertex((side, vertex), weight) for side in ("in", "out"))
        builder.add_clique_or_planar_equivalent([inside, *outgoing], label, weight)
        builder.add_edges_between([outside], [inside, *incoming])
        return builder.all_of([outside, builder.any_of(outgoing)])


class Coloring(GraphProblem):
    """A colour for each vertex, such that no two adjacent vertices share one.

    A solution maps each vertex to a colour from 0 up, or to None where the atoms chose none
    or several. Every proper colouring has the same value, the number of vertices.

    Args:
        graph: Its weights play no part.
        colors: How many colours may be used.

    >>> import networkx as nx
    >>> problem = Coloring(nx.path_graph(3), colors=2)
    >>> problem.value({0: 1, 1: 0, 2: 1}), problem.value({0: 1, 1: 1, 2: 0})
    (3, None)
    """

    name = "coloring"

    def __init__(self, graph: nx.Graph, colors: int) -> None:
        self._colors = whole_number("colors", colors, least=1)
        super().__init__(graph)

    @property
    def colors(self) -> int:
        """How many colours may be used."""
        return self._colors

    def value(self, solution: Mapping[Any, int | None]) -> int | None:
        """Return the number of vertices if the colouring is complete and proper, or else None."""
        colours = values_of(solution, self._graph)
        if not all(isinstance(c, Integral) and 0 <= int(c) < self._colors for c in colours):
            return None
        is_proper = all(solution[u] != solution[v] for u, v in self._graph.edges)
        return len(colours) if is_proper else None

    @property
    def _search_space_shape(self) -> tuple[int, int]:
        """The number of vertices, and the number of colours that each can take."""
        return len(self._graph), self._colors

    def _solution_from_indices(self, indices: Sequence[int]) -> Assignment:
        """Return the colouring that gives the vertices the colours ``indices``, in order."""
        return Assignment(zip(self._graph, indices, strict=True))

    def _palette_size(self, vertex: Hashable) -> int:
        """Return how many colours a vertex is offered. One more than its degree is enough."""
        return min(self._colors, len(self._graph[vertex]) + 1)

    def _fixed_colours(self) -> dict[Hashable, int]:
        """Return distinct fixed colours for the vertices of a greedy clique in each component.

        Permuting the colours changes nothing, so this loses no colouring and saves atoms.
        """
        graph, fixed = self._graph, {}
        index = {vertex: place for place, vertex in enumerate(graph)}
        for component in nx.connected_components(graph):
            # Fixing the last colour gains nothing, and at least one vertex is left to the atoms.
            fixable = min(self._colors, len(component)) - 1
            candidates = set(component)
            for colour in range(fixable):
                if candidates:
                    vertex = max(candidates, key=lambda v: (len(graph[v]), -index[v]))
                    fixed[vertex] = colour
                    candidates.intersection_update(graph[vertex])
        return fixed

    def _build_reduction(self) -> Reduction:
        """Return a reduction with a vertex for each pair of a vertex and a colour it may take.

        Edges join the colours of one vertex, and the same colour of two neighbours. Colours are
        interchangeable, so a few vertices have theirs fixed, and their neighbours cannot take it.
        """
        graph = self._graph
        palettes = {vertex: self._palette_size(vertex) for vertex in graph}
        conflict_count = sum(min(palettes[u], palettes[v]) for u, v in graph.edges)
        check_size(
            conflict_count + sum(size * (size - 1) // 2 for size in palettes.values()), "edges"
        )
        fixed, builder = self._fixed_colours(), ReductionBuilder()
        # Each bit says that a vertex has a colour. It is a constant, or a vertex of the reduction.
        bits = {vertex: [builder.false] * size for vertex, size in palettes.items()}
        for vertex, colour_bits in bits.items():
            if vertex in fixed:
                colour_bits[fixed[vertex]] = builder.true
                continue
            taken = {fixed[neighbour] for neighbour in graph[vertex] if neighbour in fixed}
            for colour in range(len(colour_bits)):
                if colour not in taken:
                    colour_bits[colour] = builder.add_vertex((vertex, colour), 1)
            builder.add_clique(colour_bits)
        for u, v in graph.edges:
            if u not in fixed and v not in fixed:
                # `add_edge` skips a colour that is the constant false, as it has no vertex.
                for first, second in zip(bits[u], bits[v], strict=False):
                    builder.add_edge(first, second)
        return builder.finish(
            solution_bits=[bit for colour_bits in bits.values() for bit in colour_bits]
        )

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each colour that each vertex is offered."""
        return sum(map(self._palette_size, self._graph))

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return each vertex's colour from its one-hot bits, or None if not exactly one is set."""
        rest, colours = iter(bits), {}
        for vertex in self._graph:
            colour_bits = list(islice(rest, self._palette_size(vertex)))
            colours[vertex] = colour_bits.index(True) if colour_bits.count(True) == 1 else None
        return Assignment(colours)

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two problems are compared: the graph and the colour count."""
        return *super()._compared_data(), self._colors

    def _to_saved(self) -> dict[str, Any]:
        """Return the user's data for a file: the graph and the number of colours."""
        return {"graph": self._graph, "colors": self._colors}

    @classmethod
    def _from_saved(cls, graph: SavedGraph, colors: StrictInt) -> Self:
        """Build the colouring problem on a saved graph."""
        return cls(graph, colors)
