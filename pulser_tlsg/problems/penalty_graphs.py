"""The exact penalty graphs for a constraint or a cost, and the choice of the cheapest.

A penalty graph is a small graph on literals and on auxiliary bits of its own, with weights in units
of its penalty. At best it weighs a constant if its constraint holds, and at least one unit less if
not.
"""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache, lru_cache
from itertools import chain, combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple, TypeAlias

from pulser_tlsg.gadgets import Gadget, library, search
from pulser_tlsg.problems.constraints import (
    MAX_TABLE_BITS,
    BitConstraint,
    BitLiteral,
    Cube,
    ForbiddenCubes,
    Inequality,
    Interval,
    allowed_assignments,
    bit_of,
    bounded_binary_weights,
    interval_conflicts,
    knapsack_intervals,
    literal_of,
    negated,
    value_required_by,
)
from pulser_tlsg.problems.reduction import Exact

Node: TypeAlias = BitLiteral | tuple[Hashable, ...]
"""A literal, or the name of an auxiliary bit within its graph. A name begins with its kind."""
_Disjunction: TypeAlias = frozenset[frozenset[BitLiteral]]
"""Cubes of which at least one must hold."""

# A constraint with more minimal covers is far beyond any device, and is not built.
_MAX_COVERS = 100
# More witnesses than this are joined by a row of triangles, which is planar, and not by a clique.
_MAX_CLIQUE_SIZE = 4
# A gadget is searched for a table of so many bits, up to this size. That takes about 30 ms.
_GADGET_PIN_COUNTS = (3, 4)
_MAX_GADGET_ATOMS = 9
# The estimate of atoms: a coupling counts as this many edges, and so many pairs of edges cost one
# atom for their crossings. These fit the atoms of dense models of 5 to 7 variables.
_EDGES_PER_COUPLING = 1.5
_EDGE_PAIRS_PER_ATOM = 45
_ATOMS_PER_EDGE = 0.5


class WayToViolate(NamedTuple):
    """One way to violate a constraint. The cost of its cheapest repair bounds the penalty."""

    repairs: Sequence[Cube]
    """Alternative sets of literals. Making all those of one set true lessens the violation."""


def _one_violation_per_repair(literals: Cube) -> list[WayToViolate]:
    """Return a violation for each literal, whose only repair is to make that literal true.

    Use this if it is unknown which of these flips will be available. A constraint's penalty must
    exceed the cost of repairing every listed violation, and so it covers the costliest flip.
    """
    return [WayToViolate(repairs=[(literal,)]) for literal in literals]


_VIOLATION_WITH_NO_KNOWN_REPAIR = WayToViolate(repairs=[])


@dataclass(frozen=True, kw_only=True)
class PenaltyGraph:
    """A constraint as conflicts, weights and couplings, in units of its penalty."""

    literals_violating_if_true: frozenset[BitLiteral]
    """The literals that can make the violation worse by becoming true."""
    ways_to_violate: Sequence[WayToViolate]
    """The violations that the graph's edges allow, and only its penalty discourages."""
    is_at_most_one: bool = False
    """Whether it is one clique of literals, of which at most one may hold."""
    ways_to_have_two_true: Sequence[WayToViolate] = ()
    """The violations of "at most one", which count only if edges alone do not prevent them."""
    cliques: Sequence[Sequence[Node]] = ()
    """Sets of nodes of which at most one is chosen."""
    node_weights: Mapping[Node, Exact] = field(default_factory=dict)
    squared_inequality: Inequality | None = None
    """An inequality whose violation is squared. See `squared_penalty_terms`."""
    intervals_by_knapsack_item: Mapping[BitLiteral, Sequence[Interval]] = field(
        default_factory=dict
    )
    """In a decision diagram, each literal gets a vertex for each of its intervals of capacity."""
    used_truth_table: bool = False
    """Whether it was made from its constraint's whole truth table."""
    is_gadget: bool = False
    """Whether it is laid out on the lattice already, so that its edges take no atoms."""

    @property
    def literals(self) -> list[BitLiteral]:
        """The literals in the graph's cliques and in its knapsack, in order of first use.

        A literal is a signed int. The other nodes are tuples, which name auxiliary bits.
        """
        nodes = dict.fromkeys(chain(*self.cliques, self.intervals_by_knapsack_item.keys()))
        return [node for node in nodes if isinstance(node, int)]


class ModelContext(NamedTuple):
    """What the rest of a model asks of the bits, which changes the cost of a penalty graph."""

    objective_products: Container[tuple[int, ...]]
    """The bits that the objective multiplies, so that a square adds no coupling there."""
    use_count_by_bit: Mapping[int, int]
    """The number of constraints and products that each bit is in."""
    bits_in_diagrams: set[int]
    """The bits that are in some decision diagram already, and so cannot be in another."""


class _WiredGadget(NamedTuple):
    """A gadget, and the literal of a truth table's column that stands on each of its pins."""

    gadget: Gadget
    column_literal_by_pin: Cube


def cheapest_penalty_graphs(constraint: BitConstraint, context: ModelContext) -> list[PenaltyGraph]:
    """Return the penalty graphs that enforce a constraint at the least estimated cost.

    The cost depends on the ``context`` of the rest of the model. Graphs from the constraint's truth
    table are ruled out if listing that table would solve the whole model classically.
    """
    candidates = list(penalty_graphs_by_method(constraint, context.bits_in_diagrams).values())
    model_bit_count = len(context.use_count_by_bit)
    if isinstance(constraint, Inequality) and _is_solved_by_table(constraint, model_bit_count):
        candidates = [
            graphs for graphs in candidates if not any(graph.used_truth_table for graph in graphs)
        ]
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda graphs: _estimated_cost(graphs, context))


def _is_solved_by_table(inequality: Inequality, model_bit_count: int) -> bool:
    """Return whether listing a constraint's truth table would solve the whole model classically.

    That is so if the constraint has all the model's bits and at most two solutions, like a subset
    sum with one solution and its mirror image.
    """
    is_whole_model = model_bit_count == len(inequality.bits) <= MAX_TABLE_BITS
    return is_whole_model and len(allowed_assignments(inequality)) <= 2


def penalty_graphs_by_method(
    constraint: BitConstraint, bits_in_diagrams: Set[int] = frozenset()
) -> dict[str, list[PenaltyGraph]]:
    """Return the alternative ways to enforce a constraint, each a list of small weighted graphs.

    Each bound of an inequality is written as a knapsack of literals. "At most one", "exactly one"
    and a single clause have one obvious graph. Any other offers clauses that forbid its minimal
    covers, a squared penalty, and a decision diagram if none of its bits is in one yet. A list of
    forbidden assignments, or a small inequality's truth table, becomes clauses or a gadget.
    """
    if isinstance(constraint, ForbiddenCubes):
        return _clause_and_gadget_graphs(constraint)
    knapsacks = constraint.knapsacks
    # A constraint that always holds, or never does, needs no penalty.
    if not knapsacks or not constraint.coefficients or constraint.low > constraint.high:
        return {"nothing": []}
    for knapsack, *others in permutations(knapsacks):
        if knapsack.is_at_most_one and all(other.is_clause for other in others):
            return {"conflicts": [_at_most_one_graph(knapsack.literals, exactly_one=bool(others))]}
    if len(knapsacks) == 1 and knapsacks[0].is_clause:
        return {"covers": _graphs_forbidding([knapsacks[0].literals])}
    candidates = {}
    covers = [knapsack.minimal_covers(_MAX_COVERS) for knapsack in knapsacks]
    if None not in covers:
        candidates["covers"] = _graphs_forbidding(cover for each in covers for cover in each or ())
    is_small = len(constraint.bits) <= MAX_TABLE_BITS
    # With two bounds and a coefficient above 1, a flip can jump from too low a sum to too high. The
    # other methods may then need a heavy penalty, so graphs from the truth table are offered too.
    if is_small and len(knapsacks) == 2 and constraint.has_non_unit_coefficient:
        forbidden = ForbiddenCubes.allowing(constraint.bits, constraint.holds)
        candidates |= _clause_and_gadget_graphs(forbidden)
    if bits_in_diagrams.isdisjoint(constraint.bits):
        candidates |= _decision_diagram_graphs(constraint)
    return candidates | {"square": [_squared_penalty_graph(constraint)]}


def _clause_and_gadget_graphs(constraint: ForbiddenCubes) -> dict[str, list[PenaltyGraph]]:
    """Return, by method, the ways to penalise the assignments that a constraint forbids.

    Clauses are always one way. The other is a gadget with the constraint's truth table, if the
    library has one or a search finds one. The search runs only if the clauses take more vertices
    than the largest gadget that it would try. If the constraint's cubes were found by listing all
    assignments, every graph records so, since that classical work is reported to the user.
    """
    candidates = {"clauses": _graphs_forbidding(constraint.cubes)}
    may_search = _vertex_count(candidates["clauses"]) > _MAX_GADGET_ATOMS
    if (gadget_graph := _gadget_graph(constraint, may_search=may_search)) is not None:
        candidates["gadget"] = [gadget_graph]
    return {
        method: [replace(graph, used_truth_table=constraint.used_truth_table) for graph in graphs]
        for method, graphs in candidates.items()
    }


def _vertex_count(graphs: Sequence[PenaltyGraph]) -> int:
    """Return the number of literals and weighted auxiliary nodes in the graphs of a constraint.

    A literal, which is an int, counts once however many graphs have it. Any other node is an
    auxiliary bit that belongs to one graph alone.
    """
    literals = {literal for graph in graphs for literal in graph.literals}
    nodes = (node for graph in graphs for node in graph.node_weights)
    return len(literals) + sum(not isinstance(node, int) for node in nodes)


def _estimated_cost(graphs: Sequence[PenaltyGraph], context: ModelContext) -> float:
    """Return a score by which a constraint's alternative penalty graphs are compared. Lower wins.

    Heavy weights use up the device's range of detunings. As a rule of thumb, four times the
    heaviest weight counts as twice the atoms, so the score is log((1 + atoms)·√weight).
    """
    heaviest = max([1, *map(_estimated_heaviest_weight, graphs)])
    return math.log1p(_estimated_atoms(graphs, context)) + math.log(heaviest) / 2


def _estimated_atoms(graphs: Sequence[PenaltyGraph], context: ModelContext) -> float:
    """Estimate the atoms for the small weighted graphs that together enforce one constraint.

    Vertices, edges and crossings take atoms, and crossings grow as the square of the edges. A
    gadget is laid out already, so its edges take none. A knapsack's item has a vertex for each
    interval of the capacity that it may occupy, and overlapping intervals have an edge. A squared
    penalty's couplings count as edges unless the objective has them already.
    """
    vertices, edges = _vertex_count(graphs), 0.0
    for graph in graphs:
        if not graph.is_gadget:
            edges += sum(math.comb(len(clique), 2) for clique in graph.cliques)
        edges += sum(1 for _ in interval_conflicts(graph.intervals_by_knapsack_item))
        for literal, intervals in graph.intervals_by_knapsack_item.items():
            # Each further vertex needs an edge for every other product or constraint with the bit.
            other_uses = context.use_count_by_bit[bit_of(literal)] - 1
            vertices += len(intervals) - 1
            edges += (len(intervals) - 1) * other_uses
        if (inequality := graph.squared_inequality) is not None:
            bit_count = len(_coefficients_with_slack(inequality))
            pairs = combinations(sorted(inequality.bits), 2)
            already_coupled = sum(pair in context.objective_products for pair in pairs)
            vertices += bit_count
            edges += _EDGES_PER_COUPLING * (math.comb(bit_count, 2) - already_coupled)
    return vertices + _ATOMS_PER_EDGE * edges + edges**2 / _EDGE_PAIRS_PER_ATOM


def _estimated_heaviest_weight(graph: PenaltyGraph) -> int:
    """Return about the largest weight or coupling of a penalty graph, once scaled by its penalty.

    Each bit is taken to be worth 1 in the objective. The penalty is then about 1 if a few flips
    lessen every violation. Otherwise it must outweigh all the literals that can cause one.
    """
    if graph.squared_inequality is None:
        weight = max(map(math.ceil, graph.node_weights.values()), default=1)
    else:
        magnitudes = sorted(map(abs, _coefficients_with_slack(graph.squared_inequality).values()))
        weight = 2 * magnitudes[-1] * magnitudes[-2]  # The largest cross term of the square.
    is_repairable = all(case.repairs for case in graph.ways_to_violate)
    penalty = 1 if is_repairable else len(graph.literals_violating_if_true)
    return weight * penalty


def _at_most_one_graph(literals: Cube, *, exactly_one: bool = False) -> PenaltyGraph:
    """Return the penalty graph that allows at most one of the literals, which is a clique.

    With ``exactly_one`` each literal weighs 1, so that it pays to choose one, and making a literal
    false can then violate the constraint too. The graph lists the flips that repair each violation,
    as the penalty must exceed their cost. Having two literals true is listed apart, because the
    clique's edges usually prevent it with no penalty at all.
    """
    none_true = WayToViolate(repairs=[(literal,) for literal in literals])
    if len(literals) == 2:  # Both are true, so whichever is cheaper can be made false.
        two_true = [WayToViolate(repairs=[(literal,) for literal in negated(literals)])]
    else:  # Any two may be true, so the penalty must pay for making the costliest one false.
        two_true = _one_violation_per_repair(negated(literals))
    return PenaltyGraph(
        cliques=[literals],
        node_weights=dict.fromkeys(literals if exactly_one else (), 1),
        literals_violating_if_true=frozenset(
            literals + negated(literals) if exactly_one else literals
        ),
        ways_to_violate=[none_true] if exactly_one else [],
        is_at_most_one=True,
        ways_to_have_two_true=two_true,
    )


def _graphs_forbidding(cubes: Iterable[Cube]) -> list[PenaltyGraph]:
    """Return penalty graphs that forbid each of the ``cubes``, which are conjunctions of literals.

    Forbidding one literal makes its negation required, and a pair is a conflict. A longer cube
    gives the disjunction of its negated literals, and disjunctions that share some are merged.
    """
    graphs, disjunctions = [], []
    for cube in dict.fromkeys(cubes):
        if len(cube) == 1:
            graphs.append(_at_most_one_graph(negated(cube), exactly_one=True))
        elif len(cube) == 2:
            graphs.append(_at_most_one_graph(cube))
        elif cube:
            disjunctions.append(frozenset(frozenset([literal]) for literal in negated(cube)))
    for disjunction in _merged_disjunctions(disjunctions):
        in_fixed_order = sorted(tuple(sorted(disjunct, key=bit_of)) for disjunct in disjunction)
        graphs.append(disjunction_graph(in_fixed_order))
    return graphs


def _merged_disjunctions(disjunctions: list[_Disjunction]) -> list[_Disjunction]:
    """Return disjunctions that must all hold, with pairs multiplied out where that is smaller.

    Each is a set of cubes, and a cube is a set of literals that all hold. So (a or b or c) and
    (a or b or d) becomes a or b or (c and d). Each is merged with the earlier one that shares a
    cube with it and saves the most, and the result is then tried again.
    """
    merged: list[_Disjunction] = []
    waiting = disjunctions[::-1]
    while waiting:
        current = waiting.pop()
        savings = {
            (other, both): _disjunction_graph_size(current)
            + _disjunction_graph_size(other)
            - _disjunction_graph_size(both)
            for other in merged
            if current & other and (both := _conjunction(current, other))
        }
        best = max(savings, key=savings.__getitem__, default=None)
        if best is not None and savings[best] > 0:
            other, both = best
            merged.remove(other)
            waiting.append(both)
        else:
            merged.append(current)
    return merged


def _disjunction_graph_size(cubes: _Disjunction) -> int:
    """Return a rough cost of a disjunction's graph, in which a vertex counts as two edges.

    Each cube (a conjunction of literals) becomes a vertex, with an edge for each of its literals.
    """
    return 2 * len(cubes) + sum(map(len, cubes))


def _conjunction(first: _Disjunction, second: _Disjunction) -> _Disjunction:
    """Return the conjunction of two formulas in disjunctive normal form, in that form too.

    Each is a set of cubes, and a cube is a set of literals that all hold. Cubes that contradict
    themselves or contain another are left out.
    """
    unions = {a | b for a, b in product(first - second, second - first)} | (first & second)
    possible = [cube for cube in unions if cube.isdisjoint(negated(cube))]
    return frozenset(cube for cube in possible if not any(other < cube for other in possible))


def disjunction_graph(cubes: Sequence[Cube]) -> PenaltyGraph:
    """Return the weighted graph whose best weight is 1 higher if all literals of some cube hold.

    Each cube gets a witness: an auxiliary vertex of weight 1 that conflicts with the negations of
    its literals. The witnesses exclude each other, so that only one counts. Many witnesses are
    joined by a planar row of linked triangles in place of one clique. The disjunction is violated
    if no cube holds. The graph records which literals can cause that, and that any cube repairs it.
    """
    witnesses: list[Node] = [("witness", place) for place in range(len(cubes))]
    weights: dict[Node, Exact] = dict.fromkeys(witnesses, 1)
    cliques: list[Sequence[Node]] = [
        (witness, negation)
        for witness, cube in zip(witnesses, cubes, strict=True)
        for negation in negated(cube)
    ]
    # A link is two conflicting vertices, one of which earns its weight in any case. It passes the
    # choice on to the next triangle.
    while len(witnesses) > _MAX_CLIQUE_SIZE:
        near, far = (("link", len(witnesses), end) for end in (0, 1))
        weights |= {near: 1, far: 1}
        cliques += [(witnesses.pop(), witnesses.pop(), near), (near, far)]
        witnesses.append(far)
    return PenaltyGraph(
        cliques=[*cliques, witnesses],
        node_weights=weights,
        literals_violating_if_true=frozenset(negated(chain(*cubes))),
        ways_to_violate=[WayToViolate(repairs=cubes)],
    )


@cache
def _library_gadgets_by_table() -> dict[frozenset[tuple[int, ...]], _WiredGadget]:
    """Return the library's gadgets by the truth tables of three bits that they implement.

    A key is a set of allowed rows. The bits may be permuted and negated on the way to the pins, and
    as few as possible are negated.
    """
    gates: dict[frozenset[tuple[int, ...]], _WiredGadget] = {}
    gadgets = (library.AND, library.NOR, library.NAND, library.OR, library.XOR)
    fewest_negated_first = sorted(product((True, False), repeat=3), key=sum, reverse=True)
    wirings = product(fewest_negated_first, gadgets, permutations(range(3)))
    for is_positive, gadget, bit_by_pin in wirings:
        rows = frozenset(
            tuple(int((row[bit_by_pin.index(bit)] == "1") == is_positive[bit]) for bit in range(3))
            for row in gadget.ground_states
        )
        pin_literals = tuple(literal_of(bit, is_positive[bit]) for bit in bit_by_pin)
        gates.setdefault(rows, _WiredGadget(gadget, pin_literals))
    return gates


@lru_cache(maxsize=1024)
def _searched_gadget(rows: tuple[tuple[int, ...], ...]) -> _WiredGadget | None:
    """Search for the smallest gadget with these allowed rows of bits, and return it or None.

    Its pins carry the table's columns in order, with none negated.
    """
    table = ["".join(map(str, row)) for row in rows]
    (found,) = search(table, max_atoms=_MAX_GADGET_ATOMS, workers=1)
    pin_literals = tuple(literal_of(column, 1) for column in range(len(rows[0])))
    return None if found.best is None else _WiredGadget(found.best, pin_literals)


def _gadget_graph(constraint: ForbiddenCubes, *, may_search: bool) -> PenaltyGraph | None:
    """Return a weighted graph that penalises a constraint's forbidden rows by a gadget, or None.

    The gadget comes from the library, or with ``may_search`` from a search. Its pins become
    literals of the constraint's bits, and its other atoms auxiliary bits. Its weights are integers,
    so its best independent set is at least 1 lighter on a forbidden row than on an allowed one.
    The graph is later scaled by a penalty above the cost of a repair: a move to any allowed row.
    """
    if len(bits := constraint.bits) not in _GADGET_PIN_COUNTS:
        return None
    rows = allowed_assignments(constraint)
    found = _library_gadgets_by_table().get(frozenset(rows))
    if found is None and may_search and rows:
        found = _searched_gadget(rows)
    if found is None:
        return None
    gadget = found.gadget
    nodes: list[Node] = [("gadget", atom) for atom in range(len(gadget))]
    for atom, column_literal in zip(gadget.pins, found.column_literal_by_pin, strict=True):
        table_column = bit_of(column_literal)
        nodes[atom] = literal_of(bits[table_column], value_required_by(column_literal))
    allowed_cubes = [tuple(map(literal_of, bits, row)) for row in rows]
    return PenaltyGraph(
        cliques=[(nodes[first], nodes[second]) for first, second in gadget.edges],
        node_weights=dict(zip(nodes, map(int, gadget.weights), strict=True)),
        literals_violating_if_true=frozenset(
            literal_of(bit, value) for bit in bits for value in (0, 1)
        ),
        ways_to_violate=[WayToViolate(repairs=allowed_cubes)],
        is_gadget=True,
    )


def _decision_diagram_graphs(inequality: Inequality) -> dict[str, list[PenaltyGraph]]:
    """Return, by name, the ways to enforce an inequality by a decision diagram of one bound.

    The bound is a knapsack whose items are literals. Each gets a vertex for each interval of the
    capacity that it may occupy. Overlapping intervals conflict, which keeps the bound without a
    penalty. In an equation each item earns its weight, so that the capacity is filled. Otherwise a
    second bound is enforced by forbidding its minimal covers. Each graph also lists the flips that
    repair a violation, because the penalty must exceed their cost.
    """
    candidates = {}
    for number, (knapsack, *other_bounds) in enumerate(permutations(inequality.knapsacks)):
        if (intervals := knapsack_intervals(knapsack)) is None:
            continue
        literals, cover_graphs = knapsack.literals, []
        diagram = PenaltyGraph(
            intervals_by_knapsack_item=intervals,
            literals_violating_if_true=frozenset(literals),
            ways_to_violate=[],  # The conflicts alone keep the bound.
        )
        if inequality.low == inequality.high:
            # A sum that falls short is repaired by packing an item, which makes its literal true.
            # That is sure to fit only if all items weigh 1.
            if inequality.has_non_unit_coefficient:
                shortfalls = [_VIOLATION_WITH_NO_KNOWN_REPAIR]
            else:
                shortfalls = _one_violation_per_repair(literals)
            diagram = replace(
                diagram,
                node_weights=dict(knapsack.weight_by_literal.items()),
                literals_violating_if_true=frozenset(literals + negated(literals)),
                ways_to_violate=shortfalls,
            )
        elif other_bounds:
            if (covers := other_bounds[0].minimal_covers(_MAX_COVERS)) is None:
                continue
            cover_graphs = _graphs_forbidding(covers)
        candidates["other diagram" if number else "diagram"] = [diagram, *cover_graphs]
    return candidates


def _squared_penalty_graph(inequality: Inequality) -> PenaltyGraph:
    """Return the penalty that squares an inequality's violation, and so couples all its bits.

    Each bound is written as a knapsack, whose literals move the sum towards that bound when true.
    So a violation is lessened by making a true literal false. The graph lists these repairs,
    because its penalty is later set above their cost, or above the objective's whole range if no
    repair is known.
    """
    literals = tuple(literal for knapsack in inequality.knapsacks for literal in knapsack.literals)
    if len(inequality.knapsacks) == 2 and inequality.has_non_unit_coefficient:
        violations = [_VIOLATION_WITH_NO_KNOWN_REPAIR]  # One flip may jump over both bounds.
    else:
        violations = _one_violation_per_repair(negated(literals))
    return PenaltyGraph(
        squared_inequality=inequality,
        literals_violating_if_true=frozenset(literals),
        ways_to_violate=violations,
    )


def _coefficients_with_slack(inequality: Inequality) -> dict[Node, int]:
    """Return the coefficient of each bit and slack bit in d = sum - low - slack.

    Bits are keyed by their literals. The slack runs from 0 to high - low - 1 at most, so the
    inequality holds exactly if d can be made 0 or 1. An equation has no slack, and needs d = 0.
    """
    terms: dict[Node, int] = {literal_of(bit, 1): a for bit, a in inequality.coefficients.items()}
    slack_range = inequality.high - inequality.low - 1
    for power, size in enumerate(bounded_binary_weights(max(slack_range, 0))):
        terms["slack", power] = -size
    return terms


def squared_penalty_terms(inequality: Inequality) -> Iterator[tuple[Node, Node, Exact]]:
    """Yield the terms (bit, bit, coefficient) of minus an inequality's penalty, less a constant.

    With d = sum - low - slack, the penalty is d² for an equation, and else d(d - 1)/2. That is zero
    for two values of d, so the slack needs one value less. A bit is given as its literal or as the
    name of a slack bit, and a bit paired with itself is a linear term.
    """
    scale, shift = (1, 0) if inequality.low == inequality.high else (Fraction(1, 2), 1)
    # The penalty is scale·d·(d - shift), and x² = x for each bit.
    terms = _coefficients_with_slack(inequality).items()
    for (u, a), (v, b) in combinations_with_replacement(terms, 2):
        coefficient = a * (a - 2 * inequality.low - shift) if u == v else 2 * a * b
        yield u, v, -scale * coefficient
