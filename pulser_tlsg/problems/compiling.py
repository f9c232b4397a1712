"""Compilation of a polynomial under constraints into weights, conflicts and couplings.

Each constraint takes its cheapest exact penalty graph. The size of its penalty follows from the
objective's coefficients and from which constraints share bits, and never from a search for a
solution.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, combinations, product
from typing import NamedTuple

from networkx.utils import UnionFind

from pulser_tlsg.problems.constraints import (
    BitConstraint,
    BitLiteral,
    BitPolynomial,
    Cube,
    Interval,
    add_expanded,
    bit_of,
    interval_conflicts,
    literal_of,
    negated,
    value_required_by,
)
from pulser_tlsg.problems.penalty_graphs import (
    ModelContext,
    Node,
    PenaltyGraph,
    cheapest_penalty_graphs,
    disjunction_graph,
    squared_penalty_terms,
)
from pulser_tlsg.problems.presolve import PresolvedModel, presolve
from pulser_tlsg.problems.quadratic import Quadratic
from pulser_tlsg.problems.reduction import (
    Exact,
    Reduction,
    ReductionBuilder,
    SolutionMap,
    append_nor,
    check_size,
)

# The most couplings of all squared penalties: those of a knapsack of about 200 items.
_MAX_SQUARED_COUPLINGS = 25_000
# A term of a higher degree keeps its bits as they are, because there are too many ways to negate.
_MAX_DEGREE_TO_NEGATE = 5


class CompiledModel(NamedTuple):
    """A quadratic function with conflicts, whose maxima are the optima of a model."""

    function: Quadratic
    """Its first bits are the model's own, and the others are auxiliary."""
    presolved: PresolvedModel
    negated_bits: set[int]
    """The bits for which the function has the negation."""
    copies_by_bit: Mapping[int, Sequence[int]]
    """For each bit in a knapsack's decision diagram, the function's bit for each of its arcs."""
    used_truth_table: bool
    """Whether some constraint was compiled from its whole truth table."""

    def with_readout_of_model_bits(self, reduction: Reduction, bit_count: int) -> Reduction:
        """Return the compiled function's reduction, changed to read out the model's own bits.

        Its solution map is a Boolean circuit on the chosen vertices, with an output for each bit.
        Outputs are signed signal numbers, so a minus sign negates one. A bit that has several
        copies is set if any of them is. Negated bits are turned back, and those that presolve
        removed are restored. The bits past ``bit_count`` are auxiliary, and are dropped.
        """
        signals = list(reduction.solution_map.signals)
        function_outputs = reduction.solution_map.outputs
        outputs = list(function_outputs)
        for bit, copies in self.copies_by_bit.items():
            if len(copies) > 1:
                outputs[bit] = -append_nor(signals, (function_outputs[copy] for copy in copies))
        for bit in self.negated_bits:
            outputs[bit] = -outputs[bit]
        for bit, value in self.presolved.fixed_values.items():
            outputs[bit] = ReductionBuilder.constant(value)
        for bit, others in self.presolved.set_if_none_of.items():
            outputs[bit] = append_nor(signals, (outputs[other] for other in others))
        solution_map = SolutionMap(tuple(signals), tuple(outputs[:bit_count]))
        return replace(reduction, solution_map=solution_map, used_truth_table=self.used_truth_table)


class _WeightedGraph(NamedTuple):
    """A penalty graph, and the weight that each of its units is worth in the objective."""

    graph: PenaltyGraph
    weight: Exact


def compile_model(
    labels: Sequence[Hashable], objective: BitPolynomial, constraints: Sequence[BitConstraint]
) -> CompiledModel:
    """Return a quadratic function with conflicts whose maxima solve a constrained model of bits.

    The model is to maximise the polynomial ``objective``. After presolve, each constraint and each
    term of more than two bits becomes a small weighted graph, which is added to the function. A
    constraint's graph is scaled by its penalty. A long term is written as a cube (an AND of
    literals) with a cost, which the objective loses if the cube holds, and its graph is scaled by
    the size of that cost. The result also holds what is needed to read the model's bits back.
    """
    presolved = presolve(objective, constraints)
    quadratic, cost_by_cube = _split_off_long_terms(presolved.objective)
    constraint_graphs = _constraint_graphs(presolved.objective, presolved.constraints)
    term_graphs = [
        _WeightedGraph(_graph_of_cost(cube, cost), _magnitude(cost))
        for cube, cost in cost_by_cube.items()
    ]
    all_graphs = [*constraint_graphs, *(term.graph for term in term_graphs)]
    _refuse_oversized(all_graphs)
    # A bit that the graphs mostly use negated is stored negated, which saves vertices.
    negated_bits = _bits_to_negate(all_graphs)

    builder = _QuadraticBuilder(labels, negated_bits)
    for bits, coefficient in quadratic.items():
        # A linear term is its bit's square.
        builder.add_product(literal_of(bits[0], 1), literal_of(bits[-1], 1), coefficient)
    penalty_bounds = _PenaltyBounds(quadratic, term_graphs, constraint_graphs, negated_bits)
    for graph in constraint_graphs:
        builder.add_penalty_graph(graph, penalty_bounds.penalty_of(graph))
    for graph, weight in term_graphs:
        builder.add_penalty_graph(graph, weight)
    # In a knapsack, an item of size s fills some interval of length s within [0, capacity]. Each
    # such interval gets a copy of the item's bit. Overlaps conflict, so the chosen items fit.
    copies_by_bit = builder.split_by_intervals(
        [
            graph.intervals_by_knapsack_item
            for graph in constraint_graphs
            if graph.intervals_by_knapsack_item
        ]
    )
    used_truth_table = any(graph.used_truth_table for graph in constraint_graphs)
    return CompiledModel(builder.function, presolved, negated_bits, copies_by_bit, used_truth_table)


def _graph_of_cost(cube: Cube, cost: Exact) -> PenaltyGraph:
    """Return the weighted graph for a term that has this cost if all literals of a cube hold.

    Weights are in units of the cost's magnitude. A negative cost is a gain, so the graph earns one
    unit if all the literals hold. Otherwise it earns one unit if any of them fails.
    """
    if cost < 0:
        return disjunction_graph([cube])
    return disjunction_graph([(literal,) for literal in negated(cube)])


def _magnitude(number: Exact) -> Exact:
    """Return the absolute value of an exact number, whose type `abs` would lose."""
    return max(number, -number)


def _split_off_long_terms(objective: BitPolynomial) -> tuple[BitPolynomial, dict[Cube, Exact]]:
    """Split a polynomial into its terms of one or two bits, and costs of cubes for the rest.

    Up to a constant, the polynomial is the first part minus the costs of the cubes (conjunctions of
    literals) that hold. Each term of three or more bits becomes one cube. Its bits are negated
    where that cancels other terms, so a clause that was multiplied out is one cube again.
    """
    rest, cost_by_cube = dict(objective), {}
    for degree in range(max(map(len, rest), default=0), 2, -1):
        bit_values = (1, 0) if degree <= _MAX_DEGREE_TO_NEGATE else (1,)
        for bits in [bits for bits, each in rest.items() if each and len(bits) == degree]:
            # A candidate is a cube on these bits, with the coefficient at which adding it cancels
            # the term. A negated bit enters the product as 1 - x, so each one flips the sign.
            candidates = (
                (tuple(map(literal_of, bits, values)), -rest[bits] * (-1) ** values.count(0))
                for values in product(bit_values, repeat=degree)
            )
            cube, cost = min(candidates, key=lambda each: _nonlinear_terms_added(rest, *each))
            _add_cube(rest, cube, cost)
            cost_by_cube[cube] = cost
    return {bits: each for bits, each in rest.items() if each and bits}, cost_by_cube


def _nonlinear_terms_added(polynomial: BitPolynomial, cube: Cube, coefficient: Exact) -> int:
    """Return how many nonlinear terms a polynomial would gain with a product of literals added.

    The polynomial maps tuples of bits to coefficients. Terms that would cancel count as negative.
    """
    expansion: BitPolynomial = {}
    _add_cube(expansion, cube, coefficient)
    return sum(
        bool(polynomial.get(bits, 0) + added) - bool(polynomial.get(bits))
        for bits, added in expansion.items()
        if len(bits) > 1
    )


def _add_cube(polynomial: BitPolynomial, cube: Cube, coefficient: Exact) -> None:
    """Add a multiple of the product of a cube's literals to a polynomial of bits, in place."""
    add_expanded(polynomial, map(_literal_as_sum, cube), coefficient)


@lru_cache(maxsize=1024)
def _literal_as_sum(literal: BitLiteral) -> tuple[tuple[tuple[int, ...], int], ...]:
    """Return a literal of a bit x, which is x or 1 - x, as terms (product of bits, coefficient)."""
    x = (bit_of(literal),)
    return ((x, 1),) if value_required_by(literal) else (((), 1), (x, -1))


def _constraint_graphs(
    objective: BitPolynomial, constraints: Sequence[BitConstraint]
) -> list[PenaltyGraph]:
    """Return the penalty graphs that enforce all the constraints, taking the cheapest for each.

    Their cost in atoms depends on which bits the objective multiplies, and on how many terms and
    constraints each bit is in. A bit can be in the decision diagram of only one knapsack, so the
    bits that earlier diagrams took are tracked.
    """
    products = {bits for bits, coefficient in objective.items() if coefficient and len(bits) > 1}
    use_counts = Counter(chain(*products, *(constraint.bits for constraint in constraints)))
    context, graphs = ModelContext(products, use_counts, bits_in_diagrams=set()), []
    for constraint in constraints:
        for graph in cheapest_penalty_graphs(constraint, context):
            context.bits_in_diagrams.update(map(bit_of, graph.intervals_by_knapsack_item.keys()))
            graphs.append(graph)
    return graphs


def _refuse_oversized(graphs: Sequence[PenaltyGraph]) -> None:
    """Refuse penalty graphs with too many edges or couplings, before any of those is made.

    Their cliques become edges, and a squared inequality couples every two of its bits.
    """
    edges = sum(math.comb(len(clique), 2) for graph in graphs for clique in graph.cliques)
    check_size(edges, "edges")
    squared = filter(None, (graph.squared_inequality for graph in graphs))
    couplings = sum(math.comb(len(inequality.bits), 2) for inequality in squared)
    remedy = "With linear constraints, solve_in_pieces or tlsg solve --pieces needs none."
    check_size(couplings, "couplings or more", remedy, limit=_MAX_SQUARED_COUPLINGS)


def _bits_to_negate(graphs: Sequence[PenaltyGraph]) -> set[int]:
    """Return the bits whose vertex is to be chosen when the bit is 0, and not when it is 1.

    Each bit's vertex stands for one of its two literals, according to their use in the penalty
    graphs. The first choice is a literal in a knapsack's decision diagram. Next is the one in more
    "at most one" cliques, which then are edges and need no penalty, and last that in more graphs.
    """
    in_diagram = {literal for graph in graphs for literal in graph.intervals_by_knapsack_item}
    in_cliques = Counter(chain(*(graph.literals for graph in graphs if graph.is_at_most_one)))
    in_graphs = Counter(chain(*(graph.literals for graph in graphs)))
    bits = {bit_of(literal) for literal in in_graphs}
    rank = {
        literal: (literal in in_diagram, in_cliques[literal], in_graphs[literal])
        for bit in bits
        for literal in (literal_of(bit, 0), literal_of(bit, 1))
    }
    return {bit for bit in bits if rank[literal_of(bit, 0)] > rank[literal_of(bit, 1)]}


def _opposes_own_vertex(literal: BitLiteral, negated_bits: set[int]) -> bool:
    """Return whether a literal holds when its bit's vertex is not chosen.

    A bit's vertex is chosen when the bit is 1, or for the ``negated_bits`` when it is 0.
    """
    value_if_chosen = 0 if bit_of(literal) in negated_bits else 1
    return value_required_by(literal) != value_if_chosen


class _QuadraticBuilder:
    """A quadratic function to which penalty graphs are added.

    A bit is read from the vertex of one of its literals. If a graph needs the other literal too,
    that gets a vertex in conflict with the first, and both earn the graph's weight. Choosing
    neither then loses all that the graph could gain by it.
    """

    def __init__(self, labels: Sequence[Hashable], negated_bits: set[int]) -> None:
        """Start with the zero function of the bits that ``labels`` name.

        Each bit has a vertex, which is chosen when the bit is 1, or for the ``negated_bits`` when
        it is 0. Further vertices are added as needed, for opposite literals and for a constraint's
        auxiliary bits.
        """
        self._negated_bits = negated_bits
        self._labels = list(labels)
        self.function = Quadratic(self._labels)
        self._opposite_vertex_by_bit: dict[int, int] = {}
        self._vertex_by_auxiliary_bit: dict[Node, int] = {}

    def add_penalty_graph(self, graph: PenaltyGraph, weight: Exact) -> None:
        """Add ``weight`` times a penalty graph to the function, with auxiliary bits of its own.

        A penalty graph expresses one constraint or term, by weights and cliques on literals and
        auxiliary bits, or by an inequality whose violation is to be squared. The weights become
        linear terms, the cliques become conflicts, and the square becomes quadratic terms.
        """
        self._vertex_by_auxiliary_bit = {}
        for node, node_weight in graph.node_weights.items():
            self.function.add_linear(self._get_or_add_vertex(node), weight * node_weight)
        for clique in graph.cliques:
            self.function.conflicts += combinations(sorted(map(self._get_or_add_vertex, clique)), 2)
        for literal in graph.literals:
            if _opposes_own_vertex(literal, self._negated_bits):
                # Vertex k stands for the other literal of bit k, so this one has a second vertex.
                # The two were made to conflict. Both earn the weight, so that one is chosen.
                for vertex in (bit_of(literal), self._get_or_add_vertex(literal)):
                    self.function.add_linear(vertex, weight)
        if graph.squared_inequality is not None:
            for first, second, coefficient in squared_penalty_terms(graph.squared_inequality):
                self.add_product(first, second, weight * coefficient)

    def add_product(self, first: Node, second: Node, coefficient: Exact) -> None:
        """Add a multiple of the product of two literals or auxiliary bits to the objective.

        A literal that is the negation of its bit's vertex x enters as 1 - x, and needs no vertex.
        The product's constant term is dropped.
        """
        (i, a, b), (j, c, d) = map(self._vertex_constant_and_slope, (first, second))
        # These are the terms of (a + b·x_i)(c + d·x_j), without a·c.
        for pair, factor in (((i, j), b * d), ((i, i), b * c), ((j, j), a * d)):
            if factor:
                self.function.add(*pair, coefficient * factor)

    def split_by_intervals(
        self, knapsacks: Sequence[Mapping[BitLiteral, Sequence[Interval]]]
    ) -> dict[int, list[int]]:
        """Split each knapsack item's vertex into one for each interval, and return them by bit.

        An item is a literal of some bit k, and vertex k already stands for that literal. An
        interval is a stretch of the knapsack's capacity that the item may fill. Two intervals
        conflict if they overlap or belong to one item. So at most one of an item's copies is
        chosen, and each takes over all the terms and conflicts of vertex k, the first copy.
        """
        copies = {
            bit_of(literal): [bit_of(literal), *(self._new_vertex(kind="place") for _ in own[1:])]
            for intervals in knapsacks
            for literal, own in intervals.items()
        }
        function = self.function
        for bit, vertices in copies.items():
            function.linear |= dict.fromkeys(vertices, function.linear.get(bit, 0))
        function.couplings = {
            new: coupling
            for old, coupling in function.couplings.items()
            for new in _pairs_of_copies(old, copies)
        }
        function.conflicts = [
            new for old in function.conflicts for new in _pairs_of_copies(old, copies)
        ]
        for intervals in knapsacks:
            for (item, i), (other_item, j) in interval_conflicts(intervals):
                first, second = sorted((copies[bit_of(item)][i], copies[bit_of(other_item)][j]))
                function.conflicts.append((first, second))
        return copies

    def _vertex_constant_and_slope(self, node: Node) -> tuple[int, int, int]:
        """Return the vertex, constant and slope that write a literal or auxiliary bit as linear.

        Its value is constant + slope·x, where x is the vertex's occupation. A literal, which is an
        int, is 1 - x if it is opposite to its bit's vertex. That vertex has the bit's index.
        """
        if isinstance(node, int) and _opposes_own_vertex(node, self._negated_bits):
            return bit_of(node), 1, -1
        return self._get_or_add_vertex(node), 0, 1

    def _get_or_add_vertex(self, node: Node) -> int:
        """Return the index of the vertex for a literal or an auxiliary bit, adding it if new.

        An auxiliary bit is named by a tuple that begins with its kind. A literal is a signed int.
        Vertex k stands for bit k, or for its negation if k is in `_negated_bits`. The bit's other
        literal gets a new vertex, in conflict with vertex k.
        """
        if not isinstance(node, int):
            if node not in self._vertex_by_auxiliary_bit:
                self._vertex_by_auxiliary_bit[node] = self._new_vertex(kind=node[0])
            return self._vertex_by_auxiliary_bit[node]
        bit = bit_of(node)
        if not _opposes_own_vertex(node, self._negated_bits):
            return bit
        if bit not in self._opposite_vertex_by_bit:
            self._opposite_vertex_by_bit[bit] = opposite = self._new_vertex(kind="negation")
            self.function.conflicts.append((bit, opposite))
        return self._opposite_vertex_by_bit[bit]

    def _new_vertex(self, kind: Hashable) -> int:
        """Add an auxiliary vertex, labelled by its kind and its index, and return that index."""
        self._labels.append((kind, len(self._labels)))
        return len(self._labels) - 1


def _pairs_of_copies(
    pair: tuple[int, int], copies: Mapping[int, Sequence[int]]
) -> list[tuple[int, int]]:
    """Return the sorted pairs that replace a pair of vertices, once some are split into copies."""
    pairs = product(*(copies.get(vertex, [vertex]) for vertex in pair))
    return [(min(each), max(each)) for each in pairs]


class _PenaltyBounds:
    """Bounds on the largest gain from violating each constraint, which its penalty must exceed.

    A violated constraint can be repaired in two ways, neither of which makes another worse. One
    sets a few literals that worsen no other. The other copies a feasible solution onto its whole
    component: the bits that constraints link to it. The gain is at most what the cheaper can lose.
    """

    def __init__(
        self,
        quadratic: BitPolynomial,
        term_graphs: Sequence[_WeightedGraph],
        constraint_graphs: Sequence[PenaltyGraph],
        negated_bits: set[int],
    ) -> None:
        """Bound how far the objective can fall when a literal becomes true, or a component changes.

        The objective, to be maximised, is ``quadratic`` plus its terms of higher degree. Each such
        term and each constraint comes as a small weighted graph, which lists the literals that can
        lose the term's weight or violate the constraint. Bits are in one component if a chain of
        constraints joins them. The vertices of the ``negated_bits`` are chosen when those are 0.
        """
        self._negated_bits = negated_bits
        self._constraints_worsened_by = Counter[BitLiteral]()
        self._component_of_bit = UnionFind()
        for graph in constraint_graphs:
            self._constraints_worsened_by.update(graph.literals_violating_if_true)
            self._component_of_bit.union(*map(bit_of, graph.literals_violating_if_true))
        sizes = [*map(_magnitude, quadratic.values()), *(term.weight for term in term_graphs)]
        self._smallest_coefficient: Exact = min(sizes, default=1)
        self._greatest_loss_by_literal: defaultdict[BitLiteral, Exact] = defaultdict(int)
        self._objective_range_by_component: defaultdict[int, Exact] = defaultdict(int)

        linear = {bits[0]: each for bits, each in quadratic.items() if len(bits) == 1}
        # Some constraints are a clique of conflicting literals. At most one literal of each is ever
        # true, which narrows the objective's range.
        cliques = [
            graph.literals for graph in constraint_graphs if self._edges_enforce_at_most_one(graph)
        ]
        self._add_linear_terms(linear, cliques)
        for bits, coupling in quadratic.items():
            if len(bits) == 2:
                # A negative product lowers the objective as a bit is set, a positive as it clears.
                losing_value = 1 if coupling < 0 else 0
                self._add_term(
                    [literal_of(bit, losing_value) for bit in bits], _magnitude(coupling)
                )
        for graph, weight in term_graphs:
            self._add_term(graph.literals_violating_if_true, weight)

    def penalty_of(self, graph: PenaltyGraph) -> Exact:
        """Return a constraint's penalty: the most that repairing it can lose, plus a margin.

        For each way to violate it, its graph lists alternative repairs: sets of literals that
        lessen the violation when made true. The cheapest that worsens no other constraint counts,
        but never more than the objective's range over all bits that constraints link to this one.
        """
        any_own_bit = bit_of(min(graph.literals_violating_if_true))
        objective_range = self._objective_range_by_component[self._component_of_bit[any_own_bit]]
        violations = list(graph.ways_to_violate)
        # An "at most one" constraint is also violated by two true literals, unless the edges
        # between their vertices make that impossible. Other constraints list no such violation.
        if not self._edges_enforce_at_most_one(graph):
            violations += graph.ways_to_have_two_true
        bound: Exact = 0
        for violation in violations:
            losses = (
                sum(max(self._greatest_loss_by_literal[literal], 0) for literal in repair)
                for repair in violation.repairs
                if not any(self._worsens_another(literal, graph) for literal in repair)
            )
            bound = max(bound, min([objective_range, *losses]))
        # A margin keeps infeasible states clear of the optimum. It is a whole multiple of the
        # objective's smallest coefficient: at least one, and else up to a quarter of the bound.
        unit = self._smallest_coefficient
        return bound + unit * max(1, bound // (4 * unit))

    def _worsens_another(self, literal: BitLiteral, graph: PenaltyGraph) -> bool:
        """Return whether making a literal true can worsen a constraint other than this graph's."""
        own_count = 1 if literal in graph.literals_violating_if_true else 0
        return self._constraints_worsened_by[literal] > own_count

    def _edges_enforce_at_most_one(self, graph: PenaltyGraph) -> bool:
        """Return whether a constraint is "at most one literal", and edges alone enforce that.

        That is so if each literal is true exactly when its bit's vertex is chosen. A literal of the
        other sign has an extra vertex, which can stay unchosen although the literal is true.
        """
        return graph.is_at_most_one and not any(
            _opposes_own_vertex(literal, self._negated_bits) for literal in graph.literals
        )

    def _add_linear_terms(
        self, coefficient_by_bit: Mapping[int, Exact], cliques: Sequence[Sequence[BitLiteral]]
    ) -> None:
        """Add the linear terms to the bounds on how far a change of bits can lower the objective.

        There is a bound for each literal, and one for each component of bits that constraints link.
        At most one literal of each of the ``cliques`` holds, so a clique adds only the spread of
        its gains to its component. Each bit counts once: in its first clique, or else alone.
        """
        for bit, coefficient in coefficient_by_bit.items():
            self._greatest_loss_by_literal[literal_of(bit, 1)] = -coefficient
            self._greatest_loss_by_literal[literal_of(bit, 0)] = coefficient
        uncounted = dict(coefficient_by_bit)
        for clique in [*cliques, *([literal_of(bit, 1)] for bit in coefficient_by_bit)]:
            gains: list[Exact] = [0]
            for literal in clique:
                coefficient = uncounted.pop(bit_of(literal), 0)
                gains.append(coefficient if value_required_by(literal) else -coefficient)
            component = self._component_of_bit[bit_of(clique[0])]
            self._objective_range_by_component[component] += max(gains) - min(gains)

    def _add_term(self, losing_literals: Collection[BitLiteral], size: Exact) -> None:
        """Add a term to the bounds on how far a change of bits can lower the objective.

        The term can fall by ``size`` when one of these literals becomes true. That counts for each
        of them, and once for each component (set of bits linked by constraints) that holds any.
        """
        for literal in losing_literals:
            self._greatest_loss_by_literal[literal] += size
        for component in {self._component_of_bit[bit_of(literal)] for literal in losing_literals}:
            self._objective_range_by_component[component] += size
