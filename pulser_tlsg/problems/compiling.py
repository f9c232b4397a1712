"""Compilation of a polynomial under constraints into weights, conflicts and couplings.

Each constraint takes its cheapest exact form. The size of its penalty follows from the objective's
coefficients and from which constraints share bits, and never from a search for a solution.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations, product
from typing import NamedTuple

from networkx.utils import UnionFind

from pulser_tlsg.problems.constraints import (
    BitPolynomial,
    Condition,
    Interval,
    bit_of,
    interval_conflicts,
    split_costs,
)
from pulser_tlsg.problems.forms import (
    Form,
    ModelContext,
    Node,
    cheapest_forms,
    cost_form,
    squared_terms,
)
from pulser_tlsg.problems.presolve import Presolved, presolve
from pulser_tlsg.problems.quadratic import Quadratic
from pulser_tlsg.problems.reduction import (
    Builder,
    Exact,
    Literal,
    Reduction,
    SolutionMap,
    check_size,
)

# The most couplings of all squared penalties: those of a knapsack of about 200 items.
_MAX_SQUARED_COUPLINGS = 25_000


class Compiled(NamedTuple):
    """A quadratic function with conflicts, whose maxima are the optima of a model."""

    function: Quadratic
    """Its first bits are the model's own, and the others are auxiliary."""
    presolved: Presolved
    negated: set[int]
    """The bits for which the function has the negation."""
    copies: Mapping[int, Sequence[int]]
    """For each bit in a knapsack's decision diagram, the function's bit for each of its arcs."""
    is_tabulated: bool
    """Whether some constraint was compiled from its whole truth table."""

    def with_solution_map(self, reduced: Reduction, bit_count: int) -> Reduction:
        """Return the compiled function's reduction, with a solution map to the model's own bits.

        A solution map gives each bit as a Boolean formula of the chosen vertices: ``signals`` are
        its gates, and ``outputs`` has each bit's literal. A bit that has several copies is set if
        any of them is. Negated bits are turned back. Those that presolve removed are restored: each
        has a fixed value, or is implied: set just if none of some others is. Only the first
        ``bit_count`` bits are kept, as the rest are auxiliary.
        """
        signals, own = list(reduced.solution_map.signals), reduced.solution_map.outputs
        outputs = list(own)

        def none_of(literals: Iterable[Literal]) -> Literal:
            """Return a literal that is true if none of these is, by adding an AND gate (signal).

            Literal k is the output of gate number k, counted from 1, and -k its negation.
            """
            signals.append(tuple(-literal for literal in literals))
            return len(signals)

        for bit, copies in self.copies.items():
            if len(copies) > 1:
                outputs[bit] = -none_of(own[copy] for copy in copies)
        for bit in self.negated:
            outputs[bit] = -outputs[bit]
        for bit, value in self.presolved.fixed.items():
            outputs[bit] = Builder.true if value else Builder.false
        for bit, others in self.presolved.implied.items():
            outputs[bit] = none_of(outputs[other] for other in others)
        solution_map = SolutionMap(tuple(signals), tuple(outputs[:bit_count]))
        return replace(reduced, solution_map=solution_map, is_tabulated=self.is_tabulated)


def compile_model(
    labels: Sequence[Hashable], objective: BitPolynomial, conditions: Sequence[Condition]
) -> Compiled:
    """Return the function that stands for maximising an objective of bits under conditions.

    After presolve, each condition and each term of more than two bits becomes a `Form`, a small
    weighted graph. A hard form is scaled by its penalty, and a term's by its coefficient.
    """
    presolved = presolve(objective, conditions)
    quadratic, table = split_costs(presolved.objective)
    hard = _hard_forms(presolved.objective, presolved.conditions)
    soft = [(cost_form(row), _magnitude(row.cost or 0)) for row in table.rows]
    forms = [*hard, *(form for form, _ in soft)]
    _check_size(forms)
    builder = _FunctionBuilder(labels, _negated_bits(forms))
    for bits, coefficient in quadratic.items():
        # Bit k is the literal k + 1, and a linear term is its bit's square.
        builder.add_product(bits[0] + 1, bits[-1] + 1, coefficient)
    penalties = _Penalties(quadratic, soft, hard, builder.negated)
    for form, weight in [*((form, penalties.of(form)) for form in hard), *soft]:
        builder.add_form(form, weight)
    copies = builder.split_by_intervals([form.intervals for form in hard if form.intervals])
    is_tabulated = any(form.is_tabulated for form in hard)
    return Compiled(builder.function, presolved, builder.negated, copies, is_tabulated)


def _magnitude(number: Exact) -> Exact:
    """Return the absolute value of an exact number, whose type `abs` would lose."""
    return max(number, -number)


def _hard_forms(objective: BitPolynomial, conditions: Sequence[Condition]) -> list[Form]:
    """Return the penalty graphs that enforce all the constraints, taking the cheapest for each.

    A graph's cost grows with its estimated atoms and its heaviest weight. It depends on which pairs
    the objective couples, on how many terms and constraints each bit is in, and on which bits are
    in a decision diagram already.
    """
    products = {bits for bits, coefficient in objective.items() if coefficient and len(bits) > 1}
    degrees = Counter(bit for bits in (*products, *(c.bits for c in conditions)) for bit in bits)
    context, forms = ModelContext(products, degrees, set()), []
    for condition in conditions:
        for form in cheapest_forms(condition, context):
            context.in_diagram.update(map(bit_of, form.intervals))
            forms.append(form)
    return forms


def _check_size(forms: Sequence[Form]) -> None:
    """Refuse penalty graphs with too many edges or couplings, before any of those is made.

    Each form is a constraint's graph. Its cliques become edges, and squaring its inequality
    (``square``), if it has one, couples every two of that inequality's bits.
    """
    check_size(sum(math.comb(len(each), 2) for form in forms for each in form.cliques), "edges")
    couplings = sum(math.comb(len(form.square.bits), 2) for form in forms if form.square)
    remedy = "With linear constraints, solve_in_pieces or tlsg solve --pieces needs none."
    check_size(couplings, "couplings or more", remedy, limit=_MAX_SQUARED_COUPLINGS)


def _negated_bits(forms: Sequence[Form]) -> set[int]:
    """Return the bits whose vertex is chosen when the bit is 0, and not when it is 1.

    Each bit's vertex stands for one of its two literals, according to their use in the constraints'
    penalty graphs, the ``forms``. The first choice is a literal in a knapsack's decision diagram.
    Next is the one in more conflicts with other literals, which then are edges and need no penalty,
    and last the one in more forms.
    """
    in_diagram = {literal for form in forms for literal in form.intervals}
    in_conflicts = Counter(part for f in forms if f.conflict_repairs for part in f.literals)
    in_forms = Counter(literal for form in forms for literal in form.literals)

    def uses(literal: Literal) -> tuple[bool, int, int]:
        """Return the key by which a bit's two literals are ranked. The larger gets the vertex.

        A literal is a bit or its negation. The key is whether it is in a knapsack's decision
        diagram, then how many "at most one" constraints hold it, then how many of any kind do.
        """
        return literal in in_diagram, in_conflicts[literal], in_forms[literal]

    return {bit_of(literal) for literal in in_forms if uses(-abs(literal)) > uses(abs(literal))}


def _is_vertex_literal(literal: Literal, negated: set[int]) -> bool:
    """Return whether a bit's own vertex stands for this literal, and not for its negation.

    ``negated`` holds the bits whose vertex is chosen when they are 0.
    """
    return (literal < 0) == (bit_of(literal) in negated)


class _FunctionBuilder:
    """A quadratic function to which forms are added.

    A bit is read from the vertex of one of its literals. If a form needs the other literal too,
    that gets a vertex in conflict with the first, and both earn the form's weight. Choosing neither
    then loses all that the form could gain by it.
    """

    def __init__(self, labels: Sequence[Hashable], negated: set[int]) -> None:
        """Start with the zero function of the bits that ``labels`` name.

        Each bit has a vertex, which is chosen when the bit is 1, or for the ``negated`` bits when
        it is 0. Further vertices are added as needed, for opposite literals and for a constraint's
        auxiliary bits.
        """
        self.negated = negated
        self._labels = list(labels)
        self.function = Quadratic(self._labels)
        self._negations: dict[int, int] = {}
        self._auxiliary: dict[Node, int] = {}

    def add_form(self, form: Form, weight: Exact) -> None:
        """Add a constraint's penalty graph, scaled by ``weight``, with auxiliary bits of its own.

        Its rewards become linear terms, its cliques conflicts, and its squared inequality
        couplings. A literal that is the opposite of its bit's vertex gets a second vertex, in
        conflict with that.
        """
        self._auxiliary = {}
        for node, reward in form.rewards.items():
            vertex = self._vertex(node)
            self.function.add(vertex, vertex, weight * reward)
        for clique in form.cliques:
            self.function.conflicts += combinations(sorted(map(self._vertex, clique)), 2)
        for literal in form.literals:
            if not _is_vertex_literal(literal, self.negated):
                # Both of the bit's vertices earn the weight, so that one of them is chosen.
                for vertex in (bit_of(literal), self._vertex(literal)):
                    self.function.add(vertex, vertex, weight)
        for first, second, coefficient in squared_terms(form.square) if form.square else ():
            self.add_product(first, second, weight * coefficient)

    def add_product(self, first: Node, second: Node, coefficient: Exact) -> None:
        """Add a multiple of the product of two literals or auxiliary bits to the objective.

        A literal that is the negation of its bit's vertex x enters as 1 - x, and needs no vertex.
        The product's constant term is dropped.
        """
        (i, a, b), (j, c, d) = self._affine(first), self._affine(second)
        # These are the terms of (a + b·x_i)(c + d·x_j), without a·c.
        for pair, factor in (((i, j), b * d), ((i, i), b * c), ((j, j), a * d)):
            if factor:
                self.function.add(*pair, coefficient * factor)

    def split_by_intervals(
        self, knapsacks: Sequence[Mapping[Literal, Sequence[Interval]]]
    ) -> dict[int, list[int]]:
        """Split each knapsack literal's vertex into one for each interval, and return them by bit.

        An interval is a stretch of the knapsack's capacity that the literal's item may fill, and
        those that overlap conflict. At most one of a bit's vertices is chosen, so each takes over
        all the terms and conflicts of the bit.
        """
        copies = {
            bit_of(literal): [bit_of(literal), *(self._new_vertex("place") for _ in own[1:])]
            for intervals in knapsacks
            for literal, own in intervals.items()
        }

        def pairs(i: int, j: int) -> list[tuple[int, int]]:
            """Return the sorted pairs of the vertices into which vertices i and j were split."""
            both = product(copies.get(i, [i]), copies.get(j, [j]))
            return [(min(pair), max(pair)) for pair in both]

        function = self.function
        for bit, own in copies.items():
            function.linear |= dict.fromkeys(own, function.linear.get(bit, 0))
        function.couplings = {
            new: coupling for old, coupling in function.couplings.items() for new in pairs(*old)
        }
        function.conflicts = [new for old in function.conflicts for new in pairs(*old)]
        for (u, i), (v, j) in chain.from_iterable(map(interval_conflicts, knapsacks)):
            first, second = sorted((copies[bit_of(u)][i], copies[bit_of(v)][j]))
            function.conflicts.append((first, second))
        return copies

    def _affine(self, node: Node) -> tuple[int, int, int]:
        """Return (vertex, constant, slope) that write a literal or auxiliary bit as linear.

        Its value is constant + slope·x, where x is the vertex's occupation. A literal opposite to
        its bit's vertex is 1 - x.
        """
        if isinstance(node, int) and not _is_vertex_literal(node, self.negated):
            return bit_of(node), 1, -1
        return self._vertex(node), 0, 1

    def _vertex(self, node: Node) -> int:
        """Return the index of the vertex for a literal or an auxiliary bit, adding it if new.

        An auxiliary bit is named by a tuple that begins with its kind. A literal is a signed int.
        If it is the opposite of its bit's own vertex, it gets a second one in conflict with that.
        """
        if not isinstance(node, int):
            if node not in self._auxiliary:
                self._auxiliary[node] = self._new_vertex(node[0])
            return self._auxiliary[node]
        bit = bit_of(node)
        if _is_vertex_literal(node, self.negated):
            return bit
        if bit not in self._negations:
            self._negations[bit] = self._new_vertex("negation")
            self.function.conflicts.append((bit, self._negations[bit]))
        return self._negations[bit]

    def _new_vertex(self, kind: Hashable) -> int:
        """Add an auxiliary vertex, and return its index."""
        self._labels.append((kind, len(self._labels)))
        return len(self._labels) - 1


class _Penalties:
    """The penalty of each hard form, which exceeds the largest gain from violating it.

    A violated form can be repaired in two ways, neither of which makes another form worse. One sets
    a few literals that no other form opposes. The other copies a feasible solution onto all the
    bits that forms link to this one. The gain is at most what the cheaper repair can lose.
    """

    def __init__(
        self,
        quadratic: BitPolynomial,
        soft: Sequence[tuple[Form, Exact]],
        hard: Sequence[Form],
        negated: set[int],
    ) -> None:
        """Bound what the objective can lose by each literal, and by each group of linked bits.

        The objective is ``quadratic`` plus the ``soft`` graphs of its longer terms, each with its
        weight. ``hard`` are the constraints' penalty graphs, and bits are linked if a chain of
        those joins them. Each graph ``opposes`` the literals that can make it lose by becoming
        true. The vertices of the ``negated`` bits are chosen when those are 0.
        """
        self._negated = negated
        self._opposition = Counter(literal for form in hard for literal in form.opposes)
        self._linked = UnionFind()
        for form in hard:
            self._linked.union(*map(abs, form.opposes))
        sizes = [*map(_magnitude, quadratic.values()), *(weight for _, weight in soft)]
        self._smallest: Exact = min(sizes, default=1)
        # The most that the objective can lose when a literal becomes true.
        self._losses: defaultdict[Literal, Exact] = defaultdict(int)
        # The most that each group of linked bits can change the objective.
        self._ranges: defaultdict[int, Exact] = defaultdict(int)
        self._add_linear({bits[0] + 1: c for bits, c in quadratic.items() if len(bits) == 1}, hard)
        for bits, coupling in quadratic.items():
            if len(bits) == 2:
                sign = 1 if coupling < 0 else -1
                self._add_term([sign * (bit + 1) for bit in bits], _magnitude(coupling))
        for form, weight in soft:
            self._add_term(list(form.opposes), weight)

    def of(self, form: Form) -> Exact:
        """Return a constraint's penalty: the most that a repair can lose, plus a margin.

        The constraint's graph ``form`` lists, for each way to violate it, alternative repairs, or
        cubes: sets of literals that lessen the violation when made true. The cheapest that worsens
        no other constraint counts, but never more than the objective's range over all the bits that
        constraints link to this one. Violations that edges already forbid are skipped.
        """
        # Any of the constraint's literals leads to its set of linked bits.
        whole_range = self._ranges[self._linked[abs(min(form.opposes))]]
        cases = [*form.repairs, *(() if self._is_blockaded(form) else form.conflict_repairs)]

        def is_safe(literal: Literal) -> bool:
            """Return whether setting a literal cannot make any other constraint's violation worse.

            A constraint opposes the literals that can worsen it, and ``_opposition`` counts the
            constraints that oppose each. That count must be 1 if ``form`` is among them, and else
            0.
            """
            return self._opposition[literal] == (literal in form.opposes)

        bound: Exact = 0
        for cubes in cases:
            safe = (cube for cube in cubes if all(map(is_safe, cube)))
            losses = (sum(max(self._losses[literal], 0) for literal in cube) for cube in safe)
            bound = max(bound, min([whole_range, *losses]))
        # A margin keeps infeasible states clear of the optimum. It is a whole multiple of the
        # objective's smallest coefficient: at least one, and else up to a quarter of the bound.
        return bound + self._smallest * max(1, bound // (4 * self._smallest))

    def _is_blockaded(self, form: Form) -> bool:
        """Return whether a constraint is "at most one literal", and edges alone enforce that.

        That needs each literal to be the one that its bit's own vertex stands for. An "at most one"
        constraint is recognised by having ``conflict_repairs``.
        """
        have_vertices = (_is_vertex_literal(literal, self._negated) for literal in form.literals)
        return bool(form.conflict_repairs) and all(have_vertices)

    def _add_linear(self, gains: dict[Literal, Exact], hard: Sequence[Form]) -> None:
        """Add the objective's linear terms to the two bounds from which penalties are taken.

        ``_losses`` has the most that setting each literal (a signed bit number) can lose.
        ``_ranges`` has the objective's range over each group of bits that the ``hard`` constraints
        link. ``gains`` maps each positive literal to its coefficient, and is emptied. Where edges
        keep a clique of literals apart, at most one of them holds, so the clique adds only the
        spread of its gains to a range.
        """
        for literal, gain in gains.items():
            self._losses[literal], self._losses[-literal] = -gain, gain
        cliques = [form.literals for form in hard if self._is_blockaded(form)]
        for clique in [*cliques, *([literal] for literal in gains)]:
            values = [0, *(gains.pop(abs(part), 0) * (1 if part > 0 else -1) for part in clique)]
            self._ranges[self._linked[abs(clique[0])]] += max(values) - min(values)

    def _add_term(self, opposed: Sequence[Literal], size: Exact) -> None:
        """Add a term of the objective to the two bounds from which the penalties are taken.

        The term can lose ``size`` when one of the ``opposed`` literals becomes true. That adds to
        each such literal's greatest loss, and once to the objective's range over each group of bits
        that constraints link to them.
        """
        for literal in opposed:
            self._losses[literal] += size
        for group in {self._linked[abs(literal)] for literal in opposed}:
            self._ranges[group] += size
