"""Questions about all the optima of a problem, answered without listing them.

For the heaviest independent sets of a graph, they walk the elimination tree of `optimal_decisions`
and keep only the optimal choices. `share_of_maxima` eliminates the bits of any sum of tables.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.exact.mwis import (
    DEFAULT_WORK,
    Budget,
    Decision,
    OverBudget,
    bit_positions,
    elimination_scopes,
    elimination_work,
    neighbour_sets,
    optimal_decisions,
    whole_weights,
)

MAX_TABLE_ENTRIES = 1 << 23
_ORDERING_WORK = 40_000_000
_WORK_PER_CASE = 500
# Float weights are scaled to a sum of this many bits. Sums that differ by the tolerance are tied.
_ROUNDING_BITS = 56
_ROUNDING_TOLERANCE = 256
# Floats whose exact sum takes fewer bits than this, such as halves, are taken as unrounded.
_MIN_ROUNDED_BITS = 40

_Occupations: TypeAlias = tuple[int, ...]
"""The occupation, 0 or 1, of each atom in a scope."""


class _PartialReadout(NamedTuple):
    """What the atoms that are decided so far say about the groups of a readout."""

    broken_groups: int
    """The bit mask of the unfinished groups in which some atom is not excited."""
    total_worth: int
    """The summed worth of the finished groups that are wholly excited."""


_Readouts: TypeAlias = dict[_PartialReadout, int]
"""One example, as a bit mask of excited atoms, of each distinct partial readout."""


class ReadoutGroup(NamedTuple):
    """A group of atoms that adds ``worth`` to a readout when all of them are excited."""

    atoms: Collection[int]
    worth: int
    read_separately: bool = False
    """Whether two sets that differ in this group count as distinct, even at equal total worth."""


def distinct_optima(
    neighbours: Sequence[set[int]],
    weights: Sequence[float],
    groups: Sequence[ReadoutGroup],
    *,
    work: int = DEFAULT_WORK,
) -> list[frozenset[int]] | None:
    """Return one heaviest independent set for each distinct readout that such a set can have.

    Each of the ``groups`` has vertices, and a number called its worth. A set contains a group if it
    has all its vertices. Two sets have the same readout if the groups that they contain have the
    same total worth, and include the same groups among those marked ``read_separately``.

    The sets are found by variable elimination, with float weights rounded so that near ties count.
    The result is None if the budget ``work`` is not enough.
    """
    whole, tolerance = _rounded_weights(weights)
    budget = Budget(work)
    try:
        scopes = elimination_scopes(neighbours, budget)
        budget.spend(elimination_work(scopes, whole))
        decisions = optimal_decisions(neighbours, whole, scopes, tolerance)
        readouts = _optimal_readouts(decisions, groups, budget)
    except OverBudget:
        return None
    return [frozenset(bit_positions(atoms)) for atoms in readouts.values()]


def _rounded_weights(weights: Sequence[float]) -> tuple[list[int], int]:
    """Return the weights as integers, and the tolerance within which their sums count as tied.

    The tolerance is 0 unless the weights are floats with enough digits to have been rounded. Such
    weights are scaled to a sum of `_ROUNDING_BITS` bits. The tolerance then covers their rounding
    errors, and one unit for each weight that the scaling truncates.
    """
    whole = whole_weights(weights)
    sum_bits = sum(map(abs, whole)).bit_length()
    if sum_bits < _MIN_ROUNDED_BITS or not any(isinstance(weight, float) for weight in weights):
        return whole, 0
    excess = sum_bits - _ROUNDING_BITS
    scaled = [w >> excess if excess > 0 else w << -excess for w in whole]
    return scaled, _ROUNDING_TOLERANCE + len(whole)


def _optimal_occupations(decision: Decision, context: _Occupations) -> list[int]:
    """Return which of the occupations 0 and 1 are optimal for an atom in variable elimination.

    ``context`` holds the occupations of the atoms that its decision depends on.
    """
    tables = decision.leaving_is_optimal, decision.taking_is_optimal
    return [bit for bit, is_optimal in enumerate(tables) if is_optimal[context]]


def _optimal_scope_occupations(
    decisions: dict[int, Decision], children: dict[int, list[int]], budget: Budget
) -> dict[int, list[_Occupations]]:
    """Return, for each atom, the occupations of its scope that occur in some heaviest set.

    ``decisions`` come from variable elimination. An atom's scope is the later atoms that its
    optimal choice depends on, and an occupation of it is a tuple with a 0 or 1 for each. The
    elimination tree is walked from its roots, whose scopes are empty. Each atom in a child's scope
    is either the parent or in the parent's scope, so the child's occupations follow from those.
    """
    occupations: dict[int, list[_Occupations]] = {}
    for atom, decision in reversed(decisions.items()):
        with_atom = [
            (bit, *of_scope)
            for of_scope in occupations.setdefault(atom, [()])
            for bit in _optimal_occupations(decision, of_scope)
        ]
        for child in children[atom]:
            budget.spend(_WORK_PER_CASE * len(with_atom))
            axes = [(atom, *decision.scope).index(other) for other in decisions[child].scope]
            occupations[child] = sorted({tuple(bits[axis] for axis in axes) for bits in with_atom})
    return occupations


def _optimal_readouts(
    decisions: dict[int, Decision], groups: Sequence[ReadoutGroup], budget: Budget
) -> _Readouts:
    """Return the distinct readouts of the heaviest independent sets, with an example set for each.

    Each of the ``groups`` of atoms has a worth, a number that it scores if it is wholly excited. A
    readout is the total score, and also whether each group marked ``read_separately`` is
    wholly excited. ``decisions`` come from variable elimination: an atom's scope is the later atoms
    that its choice depends on, and the first of those is its parent in the elimination tree.

    Partial readouts are gathered from the leaves to the roots. A group is marked as broken if one
    of its atoms is not excited. Once all its atoms are decided it is closed: its score is added and
    its mark is dropped. Equal partial readouts are merged, as no later choice can tell them apart.
    """
    children: dict[int, list[int]] = {atom: [] for atom in decisions}
    for atom, decision in decisions.items():
        if decision.scope:
            children[decision.scope[0]].append(atom)
    scope_occupations = _optimal_scope_occupations(decisions, children, budget)
    group_of = {atom: k for k, group in enumerate(groups) for atom in group.atoms}
    group_masks = [sum(1 << atom for atom in group.atoms) for group in groups]

    # For each atom whose parent is still to come: the bit mask of its subtree, and the subtree's
    # partial readouts for each occupation of the atom's scope.
    subtree_atoms: dict[int, int] = {}
    tables: dict[int, dict[_Occupations, _Readouts]] = {}
    overall: _Readouts = {_PartialReadout(broken_groups=0, total_worth=0): 0}
    # A group that is read separately is never closed, so its mark stays in the final readout.
    open_groups = [k for k, group in enumerate(groups) if not group.read_separately]
    for atom, decision in decisions.items():
        decided = sum(subtree_atoms.pop(child) for child in children[atom]) | 1 << atom
        subtree_atoms[atom] = decided
        closing = {k: groups[k].worth for k in open_groups if not group_masks[k] & ~decided}
        open_groups = [k for k in open_groups if k not in closing]
        child_tables = [(decisions[child].scope, tables.pop(child)) for child in children[atom]]
        own_group = 1 << group_of[atom] if atom in group_of else 0
        tables[atom] = {of_scope: {} for of_scope in scope_occupations[atom]}
        for of_scope, found in tables[atom].items():
            for bit in _optimal_occupations(decision, of_scope):
                bits = dict(zip((atom, *decision.scope), (bit, *of_scope), strict=True))
                own = _PartialReadout(broken_groups=0 if bit else own_group, total_worth=0)
                readouts = {own: bit << atom}
                for scope, table in child_tables:
                    of_child = table[tuple(map(bits.__getitem__, scope))]
                    readouts = _combine_readouts(readouts, of_child, budget)
                found.update(_close_groups(readouts, closing))
        if not decision.scope:
            overall = _combine_readouts(overall, tables.pop(atom)[()], budget)
    return _close_groups(overall, {k: groups[k].worth for k in open_groups})


def _combine_readouts(first: _Readouts, second: _Readouts, budget: Budget) -> _Readouts:
    """Return every combination of the partial readouts of two disjoint sets of atoms.

    A readout scores given groups of atoms: each adds its worth, a number, if it is wholly excited.
    A partial readout has the sum so far, and the bit mask of the groups that an unexcited atom has
    broken. Each maps to an example, as a bit mask of excited atoms.
    """
    budget.spend(_WORK_PER_CASE * len(first) * len(second))
    return {
        _PartialReadout(a.broken_groups | b.broken_groups, a.total_worth + b.total_worth): (
            first[a] | second[b]
        )
        for a, b in product(first, second)
    }


def _close_groups(readouts: _Readouts, worths: dict[int, int]) -> _Readouts:
    """Return the partial readouts after counting the groups whose atoms have all been decided.

    A readout is a score to which given groups of atoms add if they are wholly excited. ``worths``
    maps the index k of each decided group to what it adds, unless bit k of ``broken_groups`` says
    that one of its atoms is not excited. That bit is then cleared, so that readouts can merge. Each
    readout keeps its example, a set of atoms that has it.
    """
    still_open = ~sum(1 << k for k in worths)
    closed = {}
    for (broken_groups, total_worth), example in readouts.items():
        added = sum(worth for k, worth in worths.items() if not broken_groups >> k & 1)
        closed[_PartialReadout(broken_groups & still_open, total_worth + added)] = example
    return closed


def chance_of_heaviest(
    graph: nx.Graph, chances: Mapping[Hashable, float], *, work: int = DEFAULT_WORK
) -> float | None:
    """Return the probability that a random set of vertices is a heaviest independent set.

    Each vertex is picked independently, with its probability in ``chances``. The result is None if
    ``work`` is not enough.

    >>> chance_of_heaviest(nx.path_graph(2), {0: 0.5, 1: 0.5})
    0.5
    """
    labels = list(graph)
    neighbours, budget = neighbour_sets(graph, labels), Budget(work)
    weights, tolerance = _rounded_weights([w for _, w in graph.nodes(data="weight", default=1)])
    try:
        scopes = elimination_scopes(neighbours, budget)
        # There are two passes: one for the optimal decisions, and one for their probabilities.
        budget.spend(2 * elimination_work(scopes, weights))
    except OverBudget:
        return None
    # In variable elimination, a vertex's scope is the later vertices that its choice depends on.
    # It passes on a table: for each occupation of those, the probability that it and all vertices
    # below it in the elimination tree are chosen optimally.
    incoming: dict[int, list[tuple[tuple[int, ...], NDArray[np.float64]]]] = {v: [] for v in scopes}
    overall = 1.0
    for vertex, decision in optimal_decisions(neighbours, weights, scopes, tolerance).items():
        chance = chances[labels[vertex]]
        left_out = (1 - chance) * decision.leaving_is_optimal
        table = np.stack([left_out, chance * decision.taking_is_optimal])
        for scope, part in incoming.pop(vertex):
            table *= part.reshape([2 if axis in scope else 1 for axis in (vertex, *decision.scope)])
        if decision.scope:
            incoming[decision.scope[0]].append((decision.scope, table.sum(axis=0)))
        else:
            overall *= float(table.sum())
    return overall


class _Factor(NamedTuple):
    """A table of bucket elimination, with an axis for each of its ``bits``."""

    bits: tuple[int, ...]
    max_sums: NDArray[np.float64]
    """The most that the terms which were eliminated into this table can add up to."""
    shares_at_max: NDArray[np.float64]
    """The share of the eliminated bits' values that reach that maximum."""


def share_of_maxima(
    tables: Iterable[tuple[tuple[int, ...], NDArray[np.float64]]],
    neighbours: Sequence[set[int]],
    tolerance: float,
) -> float | None:
    """Return the share of all bitstrings that maximise a sum of tables, or None if that is costly.

    Each table is a pair: the numbers of the bits that it depends on, and an array of values with an
    axis for each. ``neighbours`` lists the bits that share a table with each bit. Sums within
    ``tolerance`` are tied. This is bucket elimination, so a sparse sum may have hundreds of bits.
    """
    try:
        scopes = elimination_scopes(neighbours, Budget(_ORDERING_WORK))
    except OverBudget:
        return None
    # A bit's scope is the later bits that it shares a table with when it is eliminated. Its own
    # table has an axis of length 2 for itself and for each of those.
    if sum(2 ** (1 + len(scope)) for scope in scopes.values()) > MAX_TABLE_ENTRIES:
        return None
    # A factor waits in the bucket of the first of its bits to be eliminated. It has the largest sum
    # over the bits that are gone, and the share of their values that reach it.
    turn = {bit: place for place, bit in enumerate(scopes)}
    buckets: dict[int, list[_Factor]] = {bit: [] for bit in scopes}
    for bits, table in tables:
        order = np.argsort([turn[bit] for bit in bits])
        scope = tuple(bits[axis] for axis in order)
        buckets[scope[0]].append(_Factor(scope, table.transpose(order), np.ones((1,) * len(bits))))
    overall = 1.0
    for bit, scope in scopes.items():
        sums, shares = np.zeros((2,) + (1,) * len(scope)), np.ones(1)
        for factor in sorted(buckets.pop(bit), key=lambda factor: len(factor.bits)):
            absent = [k for k, axis in enumerate((bit, *scope)) if axis not in factor.bits]
            sums = sums + np.expand_dims(factor.max_sums, absent)
            shares = shares * np.expand_dims(factor.shares_at_max, absent)
        best = sums.max(axis=0)
        share = (shares * (sums >= best - tolerance)).mean(axis=0)
        if scope:
            buckets[scope[0]].append(_Factor(scope, best, share))
        else:
            overall *= float(share)
    return overall
