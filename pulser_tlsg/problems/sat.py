"""Satisfiability and weighted MaxSAT, and the reductions of clauses that other problems share.

Each way to satisfy a constraint is a vertex, its *witness*. The witnesses of one constraint exclude
each other, and so do witnesses that disagree on a bit. A bit that many disagree on gets a true
and a false vertex instead. They are adjacent, and each excludes the witnesses that need the other.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple, Self, TypeAlias

from networkx.utils import UnionFind
from pydantic import StrictInt

from pulser_tlsg.errors import InputError, whole_number
from pulser_tlsg.problems.constraints import (
    BitLiteral,
    bit_of,
    literal_of,
    negated,
    value_required_by,
)
from pulser_tlsg.problems.problem import Assignment, Problem, checked_list, values_of
from pulser_tlsg.problems.reduction import (
    Number,
    Reduction,
    ReductionBuilder,
    Signal,
    check_size,
    checked_number,
    total,
)
from pulser_tlsg.problems.saved import SavedNumber
from pulser_tlsg.reports import counted

Clause: TypeAlias = tuple[BitLiteral, ...]
"""Literals of which one must hold. Bit i is the variable i + 1, so they are those of DIMACS."""

# A bit gets a true and a false vertex if each of its values is needed by this many witnesses. With
# fewer, direct edges between the witnesses take fewer atoms.
_MIN_USES_FOR_TRUE_FALSE_VERTICES = 2


class Witness(NamedTuple):
    """One way to satisfy a constraint, which becomes a vertex: some literals that all hold."""

    vertex_label: Hashable
    literals: Sequence[BitLiteral]


class SoftConstraint(NamedTuple):
    """A weight that is earned if the literals of any one of some witnesses hold."""

    label: tuple[Hashable, ...]
    weight: Number
    witnesses: Sequence[Witness]

    @property
    def literals(self) -> set[BitLiteral]:
        """The literals that occur in any of the ways to satisfy the constraint."""
        return {literal for witness in self.witnesses for literal in witness.literals}


def add_soft_constraints(
    builder: ReductionBuilder,
    constraints: Sequence[SoftConstraint],
    bit_count: int,
    *,
    allow_true_false_vertices: bool,
) -> list[Signal]:
    """Add soft constraints to a weighted graph, and return the signal that reads each bit from it.

    Each witness, a set of literals that satisfies its constraint, becomes a vertex with the
    constraint's weight. Those of one constraint are joined so that only one counts. Witnesses that
    need opposite values of a bit conflict. With ``allow_true_false_vertices``, a bit that many
    disagree on gets a vertex for each value instead, which conflicts with the witnesses of the
    other value. That saves edges, but makes the graph's weights unequal. A signal is a Boolean
    formula of the chosen vertices.
    """
    vertices_needing: defaultdict[BitLiteral, list[Signal]] = defaultdict(list)
    weights_needing: defaultdict[BitLiteral, list[Number]] = defaultdict(list)
    for constraint in constraints:
        weight, witnesses = constraint.weight, constraint.witnesses
        vertices = [builder.add_vertex(witness.vertex_label, weight) for witness in witnesses]
        builder.add_clique_or_planar_equivalent(vertices, constraint.label, weight)
        for vertex, witness in zip(vertices, witnesses, strict=True):
            for literal in witness.literals:
                vertices_needing[literal].append(vertex)
        for literal in constraint.literals if allow_true_false_vertices else ():
            weights_needing[literal].append(weight)

    needing_set = [vertices_needing[literal_of(bit, 1)] for bit in range(bit_count)]
    needing_clear = [vertices_needing[literal_of(bit, 0)] for bit in range(bit_count)]
    direct_edges_by_bit = {
        bit: len(ones) * len(zeros)
        for bit, (ones, zeros) in enumerate(zip(needing_set, needing_clear, strict=True))
        if not allow_true_false_vertices
        or min(len(ones), len(zeros)) < _MIN_USES_FOR_TRUE_FALSE_VERTICES
    }
    check_size(sum(direct_edges_by_bit.values()), "edges")
    bit_signals = []
    for bit in range(bit_count):
        if bit in direct_edges_by_bit:
            builder.add_edges_between(needing_set[bit], needing_clear[bit])
            bit_signals.append(builder.any_of(needing_set[bit]))
            continue
        weight_if_set, weight_if_clear = (
            total(weights_needing[literal_of(bit, value)]) for value in (1, 0)
        )
        # Choosing neither of the two vertices allows witnesses of both values. That gains at most
        # the smaller total over the better value, so each vertex weighs as much, to cancel it.
        is_set, is_clear = _add_true_false_vertices(
            builder, bit, weight=min(weight_if_set, weight_if_clear)
        )
        builder.add_edges_between([is_set], needing_clear[bit])
        builder.add_edges_between([is_clear], needing_set[bit])
        # If neither is chosen, the bit reads as the value whose witnesses weigh more.
        bit_signals.append(
            builder.negation(is_clear) if weight_if_set >= weight_if_clear else is_set
        )
    return bit_signals


def _add_true_false_vertices(
    builder: ReductionBuilder, bit: int, *, weight: Number
) -> tuple[Signal, Signal]:
    """Add two adjacent vertices that say that a bit is 1 and that it is 0, and return them."""
    variable = bit + 1  # The labels count from 1, as in DIMACS.
    is_set, is_clear = (builder.add_vertex(("bit", variable, value), weight) for value in (1, 0))
    builder.add_edge(is_set, is_clear)
    return is_set, is_clear


def reduce_hard_clauses(
    clauses: Sequence[Clause], bit_count: int, true_literals: Iterable[BitLiteral]
) -> Reduction:
    """Return a graph of equal weights whose largest independent sets satisfy all the clauses.

    A clause gets a vertex for each literal. These form a clique, or for a long clause a planar
    gadget in which likewise only one counts. Vertices of opposite literals conflict. A bit that is
    much used, or in a clause of two, gets two adjacent vertices, one for each value, which carry
    those conflicts. An independent set that gives each such bit a value, and has a vertex from each
    clause, satisfies them all. The bits of ``true_literals`` are read as constants, and no clause
    may mention them.
    """
    builder = ReductionBuilder()
    uses = Counter(literal for clause in clauses for literal in clause)
    in_pairs = {bit_of(literal) for clause in clauses if len(clause) == 2 for literal in clause}
    value_vertex: dict[BitLiteral, Signal] = {}
    for bit in range(bit_count):
        one, zero = literal_of(bit, 1), literal_of(bit, 0)
        if bit in in_pairs or min(uses[one], uses[zero]) >= _MIN_USES_FOR_TRUE_FALSE_VERTICES:
            value_vertex[one], value_vertex[zero] = _add_true_false_vertices(builder, bit, weight=1)
    vertices_needing: defaultdict[BitLiteral, list[Signal]] = defaultdict(list)
    for place, clause in enumerate(clauses):
        if len(clause) == 2:
            # This is just an edge between the two values that violate the clause.
            builder.add_edge(*(value_vertex[literal] for literal in negated(clause)))
            continue
        vertices = [builder.add_vertex(("clause", place, literal), 1) for literal in clause]
        builder.add_clique_or_planar_equivalent(vertices, ("clause", place), weight=1)
        for literal, vertex in zip(clause, vertices, strict=True):
            vertices_needing[literal].append(vertex)
    bit_signals = []
    for bit in range(bit_count):
        one, zero = literal_of(bit, 1), literal_of(bit, 0)
        if one in value_vertex:
            builder.add_edges_between([value_vertex[one]], vertices_needing[zero])
            builder.add_edges_between([value_vertex[zero]], vertices_needing[one])
            bit_signals.append(value_vertex[one])
        else:
            builder.add_edges_between(vertices_needing[one], vertices_needing[zero])
            bit_signals.append(builder.any_of(vertices_needing[one]))
    for literal in true_literals:
        bit_signals[bit_of(literal)] = builder.constant(value_required_by(literal))
    return builder.finish(solution_bits=bit_signals)


def clauses_allowing(rows: Sequence[Mapping[int, int]]) -> list[Clause]:
    """Return short clauses that allow exactly the given rows, which map the same bits to 0 or 1."""
    allowed = [[literal_of(bit, value) for bit, value in row.items()] for row in rows]
    allowed_sets = [set(row) for row in allowed]
    clauses: dict[Clause, None] = {}
    for row in allowed:
        # Each forbidden assignment starts like some row, and then has a bit that no such row has.
        for length, literal in enumerate(row):
            forbidden = [*row[:length], *negated([literal])]
            if _is_in_no_row(forbidden, allowed_sets):
                for dropped in row[:length]:
                    shorter = [other for other in forbidden if other != dropped]
                    if _is_in_no_row(shorter, allowed_sets):
                        forbidden = shorter
                clauses[negated(forbidden)] = None
    return list(clauses)


def _is_in_no_row(literals: Iterable[BitLiteral], rows: Iterable[set[BitLiteral]]) -> bool:
    """Return whether no row of a truth table, given as a set of literals, has all of these."""
    return not any(map(frozenset(literals).issubset, rows))


def _hard_clause_penalties(hard: Sequence[Clause], soft: Sequence[SoftConstraint]) -> list[Number]:
    """Return a penalty for each hard clause that exceeds the largest gain from violating it.

    A violated hard clause can be repaired in two ways, neither of which violates another. Setting a
    literal that no hard clause negates loses at most the soft clauses that need its negation.
    Copying a feasible solution onto its component, the bits that hard clauses link to it, loses at
    most the soft clauses that mention those. The penalty is that loss plus the smallest soft
    weight. A larger one would crowd the soft weights into less of the device's range of detunings.
    """
    component_of = UnionFind()
    for clause in hard:
        component_of.union(*map(bit_of, clause))
    in_hard = {literal for clause in hard for literal in clause}
    by_literal = _weights_by_key(soft, key=lambda literal: literal)
    by_component = _weights_by_key(soft, key=lambda literal: component_of[bit_of(literal)])
    weight_needing = {literal: total(weights) for literal, weights in by_literal.items()}
    weight_on = {component: total(weights) for component, weights in by_component.items()}
    margin = min(constraint.weight for constraint in soft)
    penalties: list[Number] = []
    for clause in hard:
        if not clause:  # Fixed variables have decided it already.
            penalties.append(0)
            continue
        # Making a literal true gives up its negation, which is safe if no hard clause has that.
        flip_losses = [weight_needing.get(old, 0) for old in negated(clause) if old not in in_hard]
        loss = min(flip_losses, default=weight_on.get(component_of[bit_of(clause[0])], 0))
        penalties.append(total([loss, margin]))
    return penalties


def _weights_by_key(
    constraints: Sequence[SoftConstraint], key: Callable[[BitLiteral], int]
) -> Mapping[int, list[Number]]:
    """Return, for each key, the weights of the soft constraints that have a literal with it."""
    weights = defaultdict(list)
    for constraint in constraints:
        for own_key in set(map(key, constraint.literals)):
            weights[own_key].append(constraint.weight)
    return weights


class SAT(Problem):
    """The truth values that satisfy the most clauses, or the heaviest.

    A solution maps each variable, from 1 up, to True or False. Its value is the summed weight of
    the satisfied clauses, so a formula is satisfied when that is the weight of them all.

    Args:
        clauses: The soft clauses, each a list of literals: 3 for x3, and -3 for not x3.
        weights: One for each soft clause, 1 by default.
        hard: Clauses that a solution must satisfy to be feasible. They add no value.
        variables: How many there are. By default, as many as the highest that appears.

    >>> problem = SAT([[1, 2], [-1]], hard=[[-2]])
    >>> problem.value({1: True, 2: False}), problem.value({1: False, 2: True})
    (1, None)
    """

    name = "sat"
    _reduction_version = 2

    def __init__(
        self,
        clauses: Iterable[Iterable[int]],
        *,
        weights: Iterable[Number] | None = None,
        hard: Iterable[Iterable[int]] = (),
        variables: int | None = None,
    ) -> None:
        """Check the clauses and their weights, and number the variables from 1."""
        self._clauses, self._hard = _read_clauses("clauses", clauses), _read_clauses("hard", hard)
        given = [1] * len(self._clauses) if weights is None else checked_list("weights", weights)
        if len(given) != len(self._clauses):
            raise InputError(
                f"There are {counted(len(given), 'weight')} for "
                f"{counted(len(self._clauses), 'soft clause')}. Give one for each."
            )
        self._weights = tuple(checked_number(w, "weight of clause", i) for i, w in enumerate(given))
        highest = max(
            (abs(lit) for clause in self._clauses + self._hard for lit in clause), default=0
        )
        count = (
            highest if variables is None else whole_number("variables", variables, least=highest)
        )
        check_size(count, "variables", "Number the variables from 1 without gaps.")
        self._variables = range(1, count + 1)

    @property
    def clauses(self) -> tuple[Clause, ...]:
        """The soft clauses."""
        return self._clauses

    @property
    def weights(self) -> tuple[Number, ...]:
        """The weight of each soft clause."""
        return self._weights

    @property
    def hard(self) -> tuple[Clause, ...]:
        """The hard clauses."""
        return self._hard

    @property
    def variables(self) -> Sequence[int]:
        """The numbers of the variables."""
        return self._variables

    def value(self, solution: Mapping[Any, bool]) -> Number | None:
        """Return the weight of the satisfied soft clauses, or None if a hard one is violated."""
        is_feasible = all(self._satisfied(self._hard, solution))
        return total(self._summands(solution)) if is_feasible else None

    def _summands(self, solution: Mapping[Any, bool]) -> list[Number]:
        """Return the weights of the soft clauses that a solution satisfies."""
        return list(compress(self._weights, self._satisfied(self._clauses, solution)))

    def _satisfied(self, clauses: Sequence[Clause], solution: Mapping[Any, bool]) -> list[bool]:
        """Return whether a solution satisfies each of the clauses, which are in DIMACS form."""
        truth = values_of(solution, self._variables, (False, True))
        return [any(truth[abs(k) - 1] == (k > 0) for k in clause) for clause in clauses]

    def _build_reduction(self) -> Reduction:
        """Return the formula as a weighted graph, with a vertex for each literal of each clause.

        A much-used variable also gets a true and a false vertex. Its literals conflict with those
        in place of each other, which saves edges.
        """
        return self._reduce_clauses(allow_true_false_vertices=True)

    def _build_unweighted_reduction(self) -> Reduction:
        """Return the reduction with vertices for clauses only, so equal weights stay equal.

        A true and a false vertex for a much-used variable would have weights of their own.
        """
        return self._reduce_clauses(allow_true_false_vertices=False)

    def _reduce_clauses(self, *, allow_true_false_vertices: bool) -> Reduction:
        """Return the reduction, with a clique for each clause that earns its weight if it holds.

        A hard clause weighs more than violating it can gain. If allowed, a much-used variable gets
        two adjacent vertices, one for each value, in place of many edges between clauses.
        """
        # A hard clause of one literal just sets its variable, and so needs no heavy penalty.
        true_literals = {clause[0] for clause in self._hard if len(set(clause)) == 1}
        constraints = []
        for place, (clause, weight) in enumerate(zip(self._clauses, self._weights, strict=True)):
            if weight and (free := _free_literals(clause, true_literals)):
                constraints.append(_as_soft_constraint(("clause", place), free, weight))
        hard = [_free_literals(clause, true_literals) for clause in self._hard]
        # With no soft clause left to earn, only feasibility matters, and equal weights suffice.
        if not constraints:
            return reduce_hard_clauses(
                list(filter(None, hard)), self._bit_count, sorted(true_literals)
            )
        for place, penalty in enumerate(_hard_clause_penalties(hard, soft=constraints)):
            if hard[place]:
                constraints.append(_as_soft_constraint(("hard", place), hard[place], penalty))
        builder = ReductionBuilder()
        bit_signals = add_soft_constraints(
            builder,
            constraints,
            self._bit_count,
            allow_true_false_vertices=allow_true_false_vertices,
        )
        for literal in sorted(true_literals):
            bit_signals[bit_of(literal)] = builder.constant(value_required_by(literal))
        return builder.finish(solution_bits=bit_signals)

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each variable."""
        return len(self._variables)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return the assignment of these truth values to the variables, in order."""
        return Assignment(zip(self._variables, bits, strict=True))

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two formulas are compared."""
        return self._clauses, self._weights, self._hard, self._variables

    def _to_saved(self) -> dict[str, Any]:
        """Return the user's data for a file, as the arguments of `_from_saved`."""
        return {
            "variables": len(self._variables),
            "clauses": self._clauses,
            "weights": self._weights,
            "hard": self._hard,
        }

    @classmethod
    def _from_saved(
        cls,
        variables: StrictInt,
        clauses: tuple[tuple[StrictInt, ...], ...],
        weights: tuple[SavedNumber, ...],
        hard: tuple[tuple[StrictInt, ...], ...],
    ) -> Self:
        """Build a saved formula from its soft clauses, their weights, and its hard clauses."""
        return cls(clauses, weights=weights, hard=hard, variables=variables)

    def __repr__(self) -> str:
        sizes = [counted(len(self._variables), "variable"), counted(len(self._clauses), "clause")]
        if self._hard:
            sizes.append(counted(len(self._hard), "hard clause"))
        return f"<SAT: {', '.join(sizes)}>"


def _free_literals(clause: Clause, true_literals: set[BitLiteral]) -> Clause:
    """Return the distinct literals that can still satisfy a DIMACS clause, given the true ones.

    A clause that holds whatever the free variables are has none.
    """
    free = dict.fromkeys(literal for literal in clause if -literal not in true_literals)
    always_holds = any(literal in true_literals or -literal in free for literal in free)
    return () if always_holds else tuple(free)


def _as_soft_constraint(label: tuple[str, int], clause: Clause, weight: Number) -> SoftConstraint:
    """Return a weighted clause as a positive weight and its witnesses, the ways to earn that.

    Any one literal satisfies the clause, so each is a witness. A clause of negative weight earns by
    being violated, so its only witness negates all its literals. Each witness will become a vertex,
    whose label is the clause's ``label`` followed by the literal, or by 0 for a violated clause.
    """
    if weight < 0:
        return SoftConstraint(label, -weight, [Witness((*label, 0), negated(clause))])
    witnesses = [Witness((*label, literal), [literal]) for literal in clause]
    return SoftConstraint(label, weight, witnesses)


def _read_clauses(name: str, clauses: Iterable[Iterable[int]]) -> tuple[Clause, ...]:
    """Return the clauses of the argument ``name`` as tuples, after checking their literals."""
    read = []
    for clause in checked_list(name, clauses):
        literals = checked_list(f"A clause in {name}", clause, may_be_set=True)
        for literal in literals:
            is_whole = type(literal) is int or (
                isinstance(literal, Integral) and not isinstance(literal, bool)
            )
            if not is_whole or literal == 0:
                raise InputError(
                    f"The clause {literals} holds {literal!r}, but a literal must be a whole "
                    "number other than 0, such as 3 for x3 and -3 for not x3."
                )
        ordered = sorted(literals) if isinstance(clause, set | frozenset) else literals
        read.append(tuple(map(int, ordered)))
    return tuple(read)
