"""Satisfiability and weighted MaxSAT, and the reductions of clauses that other problems share.

A soft clause is a *reward*, which any one of its *options*, a partial assignment, earns. Each
option is a vertex. The options of a reward exclude each other, and so do options that disagree on a
bit. A bit that many options disagree on gets a *switch*: two adjacent vertices, one for each value,
which exclude the options that need the other.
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
from pulser_tlsg.problems.problem import Assignment, Problem, listed, values_of
from pulser_tlsg.problems.reduction import (
    Builder,
    Literal,
    Number,
    Reduction,
    check_size,
    checked_number,
    total,
)
from pulser_tlsg.problems.saved import SavedNumber
from pulser_tlsg.reports import counted

Clause: TypeAlias = tuple[int, ...]
"""Signed numbers of bits, counted from 1: k for bit k set, and -k for bit k clear."""

# A bit gets a switch if each of its values is needed by this many options. With fewer, direct
# edges between the options take fewer atoms.
_MIN_OPTIONS_FOR_SWITCH = 2


class Reward(NamedTuple):
    """A weight that any one of some options earns. An option lists the literals that it needs."""

    label: tuple[Hashable, ...]
    weight: Number
    options: Mapping[Any, Sequence[int]]


def add_rewards(
    builder: Builder, rewards: Sequence[Reward], bit_count: int, *, switches: bool
) -> list[Literal]:
    """Add soft constraints to a reduction, and return the literal of each of ``bit_count`` bits.

    A reward is a weight that any one of its options earns. An option lists the values that it
    needs: k for bit k set, and -k for bit k clear. Each option becomes a vertex, which conflicts
    with the options that need the opposite value of a bit.

    With ``switches``, a bit that many options disagree on gets two adjacent vertices instead, one
    for each value. That saves edges, but their weights differ from the rewards'.
    """
    needing: defaultdict[int, list[Literal]] = defaultdict(list)
    weights_needing: defaultdict[int, list[Number]] = defaultdict(list)
    for label, weight, options in rewards:
        vertices = [builder.vertex((*label, key), weight) for key in options]
        reward_any(builder, vertices, label, weight)
        for vertex, needs in zip(vertices, options.values(), strict=True):
            for need in needs:
                needing[need].append(vertex)
        for need in {need for needs in options.values() for need in needs}:
            weights_needing[need].append(weight)

    bits = range(1, bit_count + 1)
    switched = {
        bit
        for bit in bits
        if switches and min(len(needing[bit]), len(needing[-bit])) >= _MIN_OPTIONS_FOR_SWITCH
    }
    check_size(sum(len(needing[b]) * len(needing[-b]) for b in bits if b not in switched), "edges")
    literals = []
    for bit in bits:
        if bit not in switched:
            builder.conflict_all(needing[bit], needing[-bit])
            literals.append(builder.any_of(needing[bit]))
            continue
        totals = total(weights_needing[bit]), total(weights_needing[-bit])
        on, off = (builder.vertex(("bit", bit, value), min(totals)) for value in (1, 0))
        builder.conflict(on, off)
        builder.conflict_all([on], needing[-bit])
        builder.conflict_all([off], needing[bit])
        # With neither vertex chosen, options for both values can earn, but the smaller total is
        # lost. That is never better than the value with the larger total, so it reads as that.
        literals.append(-off if totals[0] >= totals[1] else on)
    return literals


def reward_any(
    builder: Builder, vertices: Iterable[Literal], label: tuple[Hashable, ...], weight: Number
) -> None:
    """Join vertices of equal weight, so that it is earned once if any of them can be chosen.

    A clique does that, but beyond three its edges cross. A row of linked triangles is planar,
    and earns the same but for a constant.
    """
    rest = list(vertices)
    while len(rest) > 3:
        ends = [builder.vertex((*label, "link", len(rest), end), weight) for end in (0, 1)]
        builder.conflict(*ends)
        builder.at_most_one([rest.pop(), rest.pop(), ends[0]])
        rest.append(ends[1])
    builder.at_most_one(rest)


def reduce_constraints(
    clauses: Sequence[Clause], bit_count: int, fixed: Iterable[int]
) -> Reduction:
    """Return a reduction with equal weights for DIMACS clauses that must all hold.

    A clause gets a clique with a vertex for each literal, and a much-used bit gets a switch: two
    adjacent vertices, one for each value. An independent set with a vertex from each clause and
    switch satisfies every clause. It does not matter how the infeasible sets rank among themselves,
    so no vertex needs to outweigh another. No clause may mention a bit of the ``fixed`` literals.
    """
    builder = Builder()
    uses = Counter(literal for clause in clauses for literal in clause)
    in_pairs = {abs(literal) for clause in clauses if len(clause) == 2 for literal in clause}
    # A clause of two literals is just an edge between switches.
    switch: dict[int, Literal] = {}
    for bit in range(1, bit_count + 1):
        if bit in in_pairs or min(uses[bit], uses[-bit]) >= _MIN_OPTIONS_FOR_SWITCH:
            switch[bit], switch[-bit] = (builder.vertex(("bit", bit, on), 1) for on in (1, 0))
            builder.conflict(switch[bit], switch[-bit])
    needing: defaultdict[int, list[Literal]] = defaultdict(list)
    for place, clause in enumerate(clauses):
        if len(clause) == 2:
            builder.conflict(switch[-clause[0]], switch[-clause[1]])
            continue
        options = [builder.vertex(("clause", place, literal), 1) for literal in clause]
        reward_any(builder, options, ("clause", place), 1)
        for literal, option in zip(clause, options, strict=True):
            needing[literal].append(option)
    bits = []
    for bit in range(1, bit_count + 1):
        if bit in switch:
            builder.conflict_all([switch[bit]], needing[-bit])
            builder.conflict_all([switch[-bit]], needing[bit])
            bits.append(switch[bit])
        else:
            builder.conflict_all(needing[bit], needing[-bit])
            bits.append(builder.any_of(needing[bit]))
    for literal in fixed:
        bits[abs(literal) - 1] = builder.true if literal > 0 else builder.false
    return builder.finish(bits)


def clauses_of(rows: Sequence[Mapping[int, int]]) -> list[Clause]:
    """Return short clauses that allow exactly the given rows, which all set the same bits.

    A row maps the number of each bit, counted from 1, to 0 or 1.
    """
    allowed = [[bit if value else -bit for bit, value in row.items()] for row in rows]
    as_sets = [set(row) for row in allowed]

    def is_ruled_out(literals: Iterable[int]) -> bool:
        """Return whether no allowed row of the truth table has all of these literals."""
        return not any(map(frozenset(literals).issubset, as_sets))

    clauses: dict[Clause, None] = {}
    for row in allowed:
        # Each forbidden assignment starts like some row, and then has a bit that no such row has.
        for length, literal in enumerate(row):
            forbidden = [*row[:length], -literal]
            if is_ruled_out(forbidden):
                for part in row[:length]:
                    if is_ruled_out(shorter := [other for other in forbidden if other != part]):
                        forbidden = shorter
                clauses[tuple(-part for part in forbidden)] = None
    return list(clauses)


def _hard_clause_penalties(hard: Sequence[Clause], rewards: Sequence[Reward]) -> list[Number]:
    """Return a penalty for each hard clause that exceeds the largest gain from violating it.

    ``rewards`` are the soft clauses. A violated hard clause can be repaired in two ways, neither of
    which violates another. Setting a literal that no hard clause negates loses at most the rewards
    that need its negation. Copying a feasible solution onto all the variables that hard clauses
    link to this one loses at most the rewards that mention them. The penalty is that loss plus the
    smallest reward, since more would use up the atoms' resolution. Nothing here searches for a
    solution.
    """
    linked = UnionFind()
    for clause in hard:
        linked.union(*map(abs, clause))
    in_hard = {literal for clause in hard for literal in clause}
    weight_needing = _reward_totals(rewards, lambda literal: literal)
    weight_of_group = _reward_totals(rewards, lambda literal: linked[abs(literal)])
    margin = min(reward.weight for reward in rewards)

    def repair_cost(clause: Clause) -> Number:
        """Return a bound on the soft clauses' weight that is lost in making a hard clause hold.

        It is the cheapest flip to a literal that no hard clause negates. If there is none, it is
        all the weight on the group of variables that hard clauses link to this one.
        ``weight_needing`` maps a signed literal to the weight of the soft clauses that contain it,
        ``in_hard`` has the hard clauses' literals, and ``linked`` maps a variable to its group.
        """
        flips = [weight_needing.get(-literal, 0) for literal in clause if -literal not in in_hard]
        return min(flips, default=weight_of_group.get(linked[abs(clause[0])], 0))

    return [total([repair_cost(clause), margin]) if clause else 0 for clause in hard]


def _reward_totals(rewards: Sequence[Reward], group: Callable[[int], int]) -> dict[int, Number]:
    """Return the total weight of the soft clauses that mention each group of signed literals.

    Each reward is a soft clause: (label, weight, options), where an option lists literals that
    together satisfy it. ``group`` maps a literal to its group's key.
    """
    weights: defaultdict[int, list[Number]] = defaultdict(list)
    for _, weight, options in rewards:
        for key in {group(need) for needs in options.values() for need in needs}:
            weights[key].append(weight)
    return {key: total(parts) for key, parts in weights.items()}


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
        given = [1] * len(self._clauses) if weights is None else listed("weights", weights)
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
        """Return whether a solution satisfies each of the clauses."""
        truth = values_of(solution, self._variables, (False, True))
        return [any(truth[abs(part) - 1] == (part > 0) for part in clause) for clause in clauses]

    def _reduce(self) -> Reduction:
        """Return the reduction in which much-used variables get vertices, which saves edges."""
        return self._reduce_clauses(switches=True)

    def _reduce_unweighted(self) -> Reduction:
        """Return the reduction with vertices for clauses only, so equal weights stay equal.

        Switches, the two vertices for a much-used variable's values, would have weights of their
        own.
        """
        return self._reduce_clauses(switches=False)

    def _reduce_clauses(self, switches: bool) -> Reduction:
        """Return the reduction, with a clique for each clause that earns its weight if it holds.

        A hard clause weighs more than violating it can gain. With ``switches``, a much-used
        variable gets two adjacent vertices, one for each value, in place of many edges between
        clauses.
        """
        # A hard clause of one literal just sets its variable, and so needs no heavy penalty.
        fixed = {clause[0] for clause in self._hard if len(set(clause)) == 1}
        rewards = []
        for place, (clause, weight) in enumerate(zip(self._clauses, self._weights, strict=True)):
            rewards += _clause_rewards(("clause", place), clause, weight, fixed)
        free_hard = [_free_literals(clause, fixed) for clause in self._hard]
        # With no soft clause left to earn, only feasibility matters, and equal weights suffice.
        if not rewards:
            return reduce_constraints(list(filter(None, free_hard)), self._bit_count, sorted(fixed))
        for place, penalty in enumerate(_hard_clause_penalties(free_hard, rewards)):
            rewards += _clause_rewards(("hard", place), self._hard[place], penalty, fixed)
        builder = Builder()
        bits = add_rewards(builder, rewards, len(self._variables), switches=switches)
        for literal in sorted(fixed):
            bits[abs(literal) - 1] = builder.true if literal > 0 else builder.false
        return builder.finish(bits)

    @property
    def _bit_count(self) -> int:
        """The number of bits in a solution: one for each variable."""
        return len(self._variables)

    def _solution(self, bits: Sequence[bool]) -> Assignment:
        """Return the assignment of these truth values to the variables, in order."""
        return Assignment(zip(self._variables, bits, strict=True))

    def _definition(self) -> tuple[object, ...]:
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


def _free_literals(clause: Clause, fixed: set[int]) -> Clause:
    """Return the distinct literals that can still satisfy a clause, given the ``fixed`` ones.

    A clause that holds whatever the free bits are has none.
    """
    free = dict.fromkeys(literal for literal in clause if -literal not in fixed)
    return () if any(literal in fixed or -literal in free for literal in free) else tuple(free)


def _clause_rewards(
    label: tuple[str, int], clause: Clause, weight: Number, fixed: set[int]
) -> list[Reward]:
    """Return a weighted clause as a list of one `Reward`, or of none if its truth is settled.

    The reward is earned by any one of its options, which are lists of literals that must hold. So
    each free literal is an option. A clause of negative weight is rewarded for being violated, by
    one option that negates them all. ``fixed`` holds the literals that are known to be true.
    An option's key only names it: by its literal, or by 0, which is no literal.
    """
    free = _free_literals(clause, fixed)
    if not weight or not free:
        return []
    if weight < 0:
        return [Reward(label, -weight, {0: [-literal for literal in free]})]
    return [Reward(label, weight, {literal: [literal] for literal in free})]


def _read_clauses(name: str, clauses: Iterable[Iterable[int]]) -> tuple[Clause, ...]:
    """Return the clauses of the argument ``name`` as tuples, after checking their literals."""
    read = []
    for clause in listed(name, clauses):
        literals = listed(f"A clause in {name}", clause, may_be_set=True)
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
