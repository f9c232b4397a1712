"""The exact forms that a constraint or a cost can take on atoms, and the choice of the cheapest.

A form is a small graph on literals and on auxiliary bits of its own, with weights in units of its
penalty. At best it weighs a constant if its constraint holds, and at least one unit less if not.
"""

from __future__ import annotations

import math
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache, lru_cache
from itertools import combinations, combinations_with_replacement, permutations, product
from typing import NamedTuple, TypeAlias

from pulser_tlsg.gadgets import Gadget, library, search
from pulser_tlsg.problems.constraints import (
    MAX_TABLE_BITS,
    Condition,
    CostRow,
    CostTable,
    Cube,
    Inequality,
    Interval,
    allowed_assignments,
    binary_digits,
    bit_of,
    interval_conflicts,
    knapsack_intervals,
    literal_of,
    negated,
)
from pulser_tlsg.problems.reduction import Exact, Literal

Node: TypeAlias = Literal | tuple[Hashable, ...]
"""A literal, or the name of an auxiliary bit within its form. A name begins with its kind."""
Repairs: TypeAlias = Sequence[Sequence[Cube]]
"""For each way to violate a form, cubes of which any one lessens the violation once it is set."""
_Disjunction: TypeAlias = frozenset[frozenset[Literal]]
"""Cubes of which at least one must hold."""

# A form with more minimal covers is far beyond any device, and is not built.
_MAX_COVERS = 100
# More witnesses than this are joined by a row of triangles, which is planar, and not by a clique.
_MAX_CLIQUE = 4
# A gadget is searched for a table of so many bits, up to this size. That takes about 30 ms.
_GADGET_PINS = (3, 4)
_MAX_GADGET_ATOMS = 9
# The estimate of atoms: a coupling counts as this many edges, and so many pairs of edges cost one
# atom for their crossings. These fit the atoms of dense models of 5 to 7 variables.
_EDGES_PER_COUPLING = 1.5
_EDGE_PAIRS_PER_ATOM = 45


@dataclass(frozen=True)
class Form:
    """A constraint as conflicts, rewards and couplings, in units of its penalty."""

    opposes: frozenset[Literal]
    """The literals that can make the violation worse by becoming true."""
    cliques: Sequence[Sequence[Node]] = ()
    """Sets of nodes of which at most one is chosen."""
    rewards: Mapping[Node, Exact] = field(default_factory=dict)
    square: Inequality | None = None
    """An inequality whose violation is squared. See `squared_terms`."""
    repairs: Repairs = ((),)
    """By default there is one way to violate the form, and no known repair."""
    conflict_repairs: Repairs = ()
    """The repairs of its conflicts between literals, for when a penalty must keep those."""
    intervals: Mapping[Literal, Sequence[Interval]] = field(default_factory=dict)
    """In a decision diagram, each literal gets a vertex for each of its intervals of capacity."""
    is_tabulated: bool = False
    """Whether it was made from its constraint's whole truth table."""
    is_gadget: bool = False
    """Whether its graph is laid out on the lattice already, so that its edges take no atoms."""

    @property
    def literals(self) -> list[Literal]:
        """The literals of the model's own bits that need a vertex, in order of first use.

        A literal is a signed int. The other nodes are tuples, which name auxiliary bits.
        """
        nodes = dict.fromkeys(node for clique in (*self.cliques, self.intervals) for node in clique)
        return [node for node in nodes if isinstance(node, int)]


class ModelContext(NamedTuple):
    """What the rest of a model asks of the bits, which changes the cost of a form."""

    coupled: Container[tuple[int, ...]]
    """The pairs that the objective couples, so that a square adds nothing there."""
    degrees: Mapping[int, int]
    """The number of conditions and products that each bit is in."""
    in_diagram: set[int]
    """The bits that are in some decision diagram already, and so cannot be in another."""


def cheapest_forms(condition: Condition, context: ModelContext) -> list[Form]:
    """Return the penalty graphs, or forms, that enforce a constraint at the least estimated cost.

    The cost depends on the ``context`` of the rest of the model. A form from the constraint's truth
    table is ruled out if listing that table would solve the whole model classically.
    """
    candidates = list(candidate_forms(condition, context.in_diagram).values())
    if isinstance(condition, Inequality) and _is_solved_by_table(condition, context):
        candidates = [forms for forms in candidates if not any(f.is_tabulated for f in forms)]
    if len(candidates) == 1:
        return candidates[0]
    return min(candidates, key=lambda forms: _estimated_cost(forms, context))


def _is_solved_by_table(inequality: Inequality, context: ModelContext) -> bool:
    """Return whether listing a constraint's truth table would solve the whole model classically.

    That is so if the constraint has all the model's bits and at most two solutions, like a subset
    sum with one solution and its mirror image.
    """
    is_whole_model = len(context.degrees) == len(inequality.bits) <= MAX_TABLE_BITS
    return is_whole_model and len(allowed_assignments(inequality)) <= 2


def candidate_forms(
    condition: Condition, in_diagram: Set[int] = frozenset()
) -> dict[str, list[Form]]:
    """Return the alternative ways to enforce a constraint, each a list of small weighted graphs.

    The keys name the methods. A table becomes clauses or a gadget. An inequality becomes a clique
    of conflicts, clauses that ban its minimal covers, a decision diagram, or a squared penalty. A
    bit can be in only one diagram, and ``in_diagram`` holds those that already are.
    """
    if isinstance(condition, CostTable):
        clauses = _clause_forms(condition.bans)
        may_search = _vertex_count(clauses) > _MAX_GADGET_ATOMS
        ways = {"clauses": clauses, **_gadget_forms(condition, may_search=may_search)}
        return {
            name: [replace(form, is_tabulated=condition.is_tabulated) for form in forms]
            for name, forms in ways.items()
        }
    bounds = condition.knapsacks
    # A condition that always holds, or never does, needs no penalty.
    if not bounds or not condition.coefficients or condition.low > condition.high:
        return {"nothing": []}
    for bound, *others in permutations(bounds):
        if bound.is_at_most_one and all(other.is_clause for other in others):
            return {"conflicts": [_at_most_one_form(tuple(bound.loads), is_required=bool(others))]}
    if len(bounds) == 1 and bounds[0].is_clause:
        return {"covers": _clause_forms([tuple(bounds[0].loads)])}
    candidates = {}
    covers = [bound.minimal_covers(_MAX_COVERS) for bound in bounds]
    if None not in covers:
        candidates["covers"] = _clause_forms([cover for each in covers for cover in each or ()])
    if (
        len(bounds) == 2
        and condition.has_large_coefficient
        and len(condition.bits) <= MAX_TABLE_BITS
    ):
        candidates |= candidate_forms(CostTable.allowing(condition.bits, condition.holds))
    if in_diagram.isdisjoint(condition.bits):
        candidates |= _diagram_forms(condition)
    return candidates | {"square": [_squared_form(condition)]}


def cost_form(row: CostRow) -> Form:
    """Return the weighted graph for a term of the objective that costs if all its literals hold.

    Weights are in units of the cost's magnitude. A negative cost is a gain, so the graph earns one
    unit if all the literals hold. Otherwise it earns one unit if any of them fails.
    """
    if row.cost is not None and row.cost < 0:
        return _disjunction_form([row.literals])
    return _disjunction_form([(-literal,) for literal in row.literals])


def _vertex_count(forms: Sequence[Form]) -> int:
    """Return the number of vertices in some penalty graphs, apart from slack bits.

    Literals, which are ints, are shared among the graphs. Auxiliary bits are each graph's own.
    """
    literals = {literal for form in forms for literal in form.literals}
    return len(literals) + sum(not isinstance(node, int) for f in forms for node in f.rewards)


def _estimated_cost(forms: Sequence[Form], context: ModelContext) -> float:
    """Return a score by which a constraint's alternative penalty graphs are compared. Lower wins.

    It is log(1 + atoms) + log(heaviest) / 2. The atoms are estimated from the vertices, the edges
    and their crossings, where a squared penalty's couplings count as edges unless the objective has
    them already. The heaviest weight uses up the device's resolution. A gadget is laid out already,
    so its edges take no atoms. In a decision diagram a literal has a vertex for each of its
    ``intervals``. ``opposes`` are the literals that can worsen a violation.
    """
    vertices, edges, heaviest = _vertex_count(forms), 0.0, 1
    for form in forms:
        if not form.is_gadget:
            edges += sum(math.comb(len(clique), 2) for clique in form.cliques)
        edges += sum(1 for _ in interval_conflicts(form.intervals))
        for literal, intervals in form.intervals.items():
            # Each further interval repeats the bit's edges to the rest of the model.
            vertices += len(intervals) - 1
            edges += (len(intervals) - 1) * (context.degrees[bit_of(literal)] - 1)
        weight = max(map(math.ceil, form.rewards.values()), default=1)
        if form.square is not None:
            sizes = sorted(map(abs, _with_slack(form.square).values()))
            pairs = combinations(sorted(form.square.bits), 2)
            known = sum(pair in context.coupled for pair in pairs)
            vertices += len(sizes)
            edges += _EDGES_PER_COUPLING * (math.comb(len(sizes), 2) - known)
            weight = 2 * sizes[-1] * sizes[-2]
        # If no local repair of a violation is known, the penalty must outweigh all the bits.
        heaviest = max(heaviest, weight * (1 if all(form.repairs) else len(form.opposes)))
    atoms = vertices + edges / 2 + edges**2 / _EDGE_PAIRS_PER_ATOM
    return math.log1p(atoms) + math.log(heaviest) / 2


def _at_most_one_form(literals: Cube, *, is_required: bool = False) -> Form:
    """Return the penalty graph that allows at most one of the literals, which is a clique.

    With ``is_required``, each of them earns one unit, so that exactly one holds at best. The
    penalty is later sized from ``opposes``, the literals that can worsen a violation, and from the
    repairs: for each kind of violation, the alternative sets of literals that lessen it.
    ``repairs`` are for when none holds, and ``conflict_repairs`` for when several do.
    """
    unset = [(-literal,) for literal in literals]
    return Form(
        opposes=frozenset(literals + negated(literals) if is_required else literals),
        cliques=[literals],
        rewards=dict.fromkeys(literals if is_required else (), 1),
        repairs=[[(literal,) for literal in literals]] if is_required else [],
        # In a violated pair either literal can be cleared. In a larger clique any literal may be
        # the one to clear, so each is a case of its own.
        conflict_repairs=[unset] if len(literals) == 2 else [[flip] for flip in unset],
    )


def _clause_forms(bans: Iterable[Cube]) -> list[Form]:
    """Return penalty graphs that forbid each of the ``bans``, which are conjunctions of literals.

    A banned literal makes its negation required, and a banned pair is a conflict. A longer ban is
    the disjunction of its negated literals, and disjunctions that share some are merged.
    """
    forms, disjunctions = [], []
    for ban in dict.fromkeys(bans):
        if len(ban) == 1:
            forms.append(_at_most_one_form(negated(ban), is_required=True))
        elif len(ban) == 2:
            forms.append(_at_most_one_form(ban))
        elif ban:
            disjunctions.append(frozenset(frozenset([-literal]) for literal in ban))
    for options in _merged_disjunctions(disjunctions):
        forms.append(
            _disjunction_form(sorted(tuple(sorted(option, key=abs)) for option in options))
        )
    return forms


def _merged_disjunctions(disjunctions: list[_Disjunction]) -> list[_Disjunction]:
    """Return disjunctions that must all hold, with pairs multiplied out where that is smaller.

    Each is a set of options, and an option is a set of literals that all hold. So (a or b or c) and
    (a or b or d) becomes a or b or (c and d).
    """

    def size(options: _Disjunction) -> int:
        """Return a disjunction's size as a graph: 2 for each option, and 1 for each literal."""
        return 2 * len(options) + sum(map(len, options))

    merged: list[_Disjunction] = []
    waiting = disjunctions[::-1]
    while waiting:
        current = waiting.pop()
        savings = {
            (other, both): size(current) + size(other) - size(both)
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


def _conjunction(first: _Disjunction, second: _Disjunction) -> _Disjunction:
    """Return the conjunction of two formulas in disjunctive normal form, in that form too.

    Each is a set of cubes, and a cube is a set of literals that all hold. Cubes that contradict
    themselves or contain another are left out.
    """
    unions = {a | b for a, b in product(first - second, second - first)} | (first & second)
    possible = [option for option in unions if option.isdisjoint(negated(option))]
    return frozenset(option for option in possible if not any(o < option for o in possible))


def _disjunction_form(options: Sequence[Cube]) -> Form:
    """Return the weighted graph that earns one unit more if all literals of some option hold.

    Each option gets a witness: an auxiliary vertex that conflicts with the negations of its
    literals. The witnesses exclude each other, so that only one earns the unit. Many witnesses are
    joined by a planar row of linked triangles in place of one clique.
    """
    witnesses: list[Node] = [("witness", place) for place in range(len(options))]
    rewards: dict[Node, Exact] = dict.fromkeys(witnesses, 1)
    cliques: list[Sequence[Node]] = [
        (witness, -literal)
        for witness, option in zip(witnesses, options, strict=True)
        for literal in option
    ]
    # A link is two conflicting vertices, one of which earns a reward in any case. It passes the
    # choice on to the next triangle.
    while len(witnesses) > _MAX_CLIQUE:
        near, far = (("link", len(witnesses), end) for end in (0, 1))
        rewards |= {near: 1, far: 1}
        cliques += [(witnesses.pop(), witnesses.pop(), near), (near, far)]
        witnesses.append(far)
    # These literals can cause a violation, and setting any one option repairs it.
    opposes = frozenset(-literal for option in options for literal in option)
    return Form(opposes, [*cliques, witnesses], rewards, repairs=[options])


@cache
def _library_gadgets_by_table() -> dict[frozenset[tuple[int, ...]], tuple[Gadget, Cube]]:
    """Return the library's gadgets by the truth tables of three bits that they implement.

    A key is a set of allowed rows. Its value is the gadget and the literal on each of its pins, i +
    1 for bit i or its negative, since the bits may be permuted and negated. As few as possible are
    negated.
    """
    gates: dict[frozenset[tuple[int, ...]], tuple[Gadget, Cube]] = {}
    gadgets = (library.AND, library.NOR, library.NAND, library.OR, library.XOR)
    for is_positive, gadget, order in product(
        sorted(product((True, False), repeat=3), key=sum, reverse=True),
        gadgets,
        permutations(range(3)),
    ):
        rows = frozenset(
            tuple(int((row[order.index(bit)] == "1") == is_positive[bit]) for bit in range(3))
            for row in gadget.ground_states
        )
        gates.setdefault(rows, (gadget, tuple(literal_of(bit, is_positive[bit]) for bit in order)))
    return gates


@lru_cache(maxsize=1024)
def _searched_gadget(rows: tuple[tuple[int, ...], ...]) -> tuple[Gadget, Cube] | None:
    """Search for the smallest gadget with these allowed rows of bits, and return it or None.

    It comes with the literal on each pin, which is simply 1, 2, … for the table's columns in order.
    """
    table = ["".join(map(str, row)) for row in rows]
    (found,) = search(table, max_atoms=_MAX_GADGET_ATOMS, workers=1)
    return None if found.best is None else (found.best, tuple(range(1, len(rows[0]) + 1)))


def _gadget_forms(table: CostTable, *, may_search: bool) -> dict[str, list[Form]]:
    """Return a gadget as the penalty graph for a table of banned rows, as {"gadget": [form]}.

    It comes from the library, or with ``may_search`` from a search. The result is empty if there is
    none. The gadget's pins become literals of the table's bits, and its other atoms auxiliary bits.
    Any allowed row is a repair of a violation. Any literal can cause one, so all are in
    ``opposes``.
    """
    if len(bits := table.bits) not in _GADGET_PINS:
        return {}
    rows = allowed_assignments(table)
    found = _library_gadgets_by_table().get(frozenset(rows))
    if found is None and may_search and rows:
        found = _searched_gadget(rows)
    if found is None:
        return {}
    gadget, pins = found
    nodes: list[Node] = [("gadget", atom) for atom in range(len(gadget))]
    for atom, literal in zip(gadget.pins, pins, strict=True):
        nodes[atom] = literal_of(bits[bit_of(literal)], literal > 0)
    # The weights are whole, so any other row weighs at least 1 less.
    form = Form(
        opposes=frozenset(literal_of(bit, value) for bit in bits for value in (0, 1)),
        cliques=[(nodes[first], nodes[second]) for first, second in gadget.edges],
        rewards=dict(zip(nodes, map(int, gadget.weights), strict=True)),
        repairs=[[tuple(map(literal_of, bits, row)) for row in rows]],
        is_gadget=True,
    )
    return {"gadget": [form]}


def _diagram_forms(inequality: Inequality) -> dict[str, list[Form]]:
    """Return, by name, the ways to enforce an inequality by a decision diagram of one bound.

    The bound is a knapsack, in which each literal that holds takes up its coefficient, or load. A
    literal gets a vertex for each interval of the capacity that it may occupy. Overlapping
    intervals conflict, which keeps the bound without a penalty. In an equation, each unit of load
    earns a reward, so that the capacity is filled. Otherwise a second bound is enforced by banning
    its minimal covers. ``repairs`` lists, for each kind of violation, the flips that lessen it. A
    form's first argument is the literals that can worsen one.
    """
    candidates = {}
    for number, (bound, *others) in enumerate(permutations(inequality.knapsacks)):
        if (intervals := knapsack_intervals(bound)) is None:
            continue
        literals = tuple(bound.loads)
        forms = [Form(frozenset(literals), intervals=intervals, repairs=[])]
        if inequality.low == inequality.high:
            both = frozenset(literals + negated(literals))
            # With unit loads any unset literal lessens a shortfall. Otherwise no repair is known.
            repairs: Repairs = (
                [[]] if inequality.has_large_coefficient else [[(one,)] for one in literals]
            )
            forms = [
                Form(both, rewards=dict(bound.loads.items()), intervals=intervals, repairs=repairs)
            ]
        elif others:
            if (covers := others[0].minimal_covers(_MAX_COVERS)) is None:
                continue
            forms += _clause_forms(covers)
        candidates["other diagram" if number else "diagram"] = forms
    return candidates


def _squared_form(inequality: Inequality) -> Form:
    """Return the penalty that squares an inequality's violation, and so couples all its bits.

    It lists the literals, or bits and their negations, that push the sum towards a bound. Clearing
    any one that is set lessens a violation, and these repairs limit the penalty's size. If a large
    coefficient can jump over both bounds, ``[[]]`` says that no repair is known.
    """
    literals = [literal for bound in inequality.knapsacks for literal in bound.loads]
    may_overshoot = len(inequality.knapsacks) == 2 and inequality.has_large_coefficient
    repairs: Repairs = [[]] if may_overshoot else [[(-literal,)] for literal in literals]
    return Form(frozenset(literals), square=inequality, repairs=repairs)


def _with_slack(inequality: Inequality) -> dict[Node, int]:
    """Return the coefficient of each bit and slack bit in d = sum - low - slack.

    Bits are keyed by their literals. The slack runs from 0 to high - low - 1 at most, so the
    inequality holds exactly if d can be made 0 or 1. An equation has no slack, and needs d = 0.
    """
    terms: dict[Node, int] = {i + 1: a for i, a in inequality.coefficients.items()}
    slack_range = inequality.high - inequality.low - 1
    for power, size in enumerate(binary_digits(max(slack_range, 0))):
        terms["slack", power] = -size
    return terms


def squared_terms(inequality: Inequality) -> Iterator[tuple[Node, Node, Exact]]:
    """Yield the terms (bit, bit, coefficient) of minus an inequality's penalty, less a constant.

    With d = sum - low - slack, the penalty is d² for an equation, and else d(d - 1)/2. That is zero
    for two values of d, so the slack needs one value less. A bit is given as its literal or as the
    name of a slack bit, and a bit paired with itself is a linear term.
    """
    factor, linear = (1, 0) if inequality.low == inequality.high else (Fraction(1, 2), 1)
    for (u, a), (v, b) in combinations_with_replacement(_with_slack(inequality).items(), 2):
        yield u, v, -factor * a * (a - 2 * inequality.low - linear if u == v else 2 * b)
