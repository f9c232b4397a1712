"""The maximum weighted independent set, proved in integer arithmetic."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from numbers import Integral
from typing import Any

import networkx as nx

from pulser_tlsg.exact.branching import branch_and_bound
from pulser_tlsg.exact.budget import DEFAULT_WORK, Budget, OverBudget
from pulser_tlsg.exact.elimination import (
    best_choices,
    elimination_scopes,
    elimination_work,
    trace_back,
)

CHEAP_WORK = 5_000_000


def heaviest_independent_set(
    graph: nx.Graph, *, work: int = DEFAULT_WORK
) -> frozenset[Hashable] | None:
    """A heaviest independent set by the nodes' ``weight``, or None if ``work`` cannot prove one.

    >>> sorted(heaviest_independent_set(nx.complete_bipartite_graph(2, 3)))
    [2, 3, 4]
    """
    given = {label: w for label, w in graph.nodes(data="weight", default=1) if w > 0}
    weights = dict(zip(given, whole_weights(given.values()), strict=True))
    place = {label: k for k, label in enumerate(given)}
    budget, chosen = Budget(work), []
    for component in nx.connected_components(graph.subgraph(given)):
        labels = sorted(component, key=place.__getitem__)
        try:
            best = _solve(neighbour_sets(graph, labels), [weights[v] for v in labels], budget)
        except OverBudget:
            return None
        chosen += [labels[vertex] for vertex in best]
    return frozenset(chosen)


def whole_weights(weights: Iterable[Any]) -> list[int]:
    """Integers in exactly the same proportions: every float is a fraction."""
    ratios = [
        Fraction(int(w)) if isinstance(w, Integral) else Fraction(*w.as_integer_ratio())
        for w in weights
    ]
    unit = math.lcm(*(ratio.denominator for ratio in ratios))
    whole = [ratio.numerator * (unit // ratio.denominator) for ratio in ratios]
    divisor = math.gcd(*whole) or 1
    return [w // divisor for w in whole]


def neighbour_sets(graph: nx.Graph, labels: Sequence[Hashable]) -> list[set[int]]:
    """The subgraph on these labels, by their positions."""
    index = {label: k for k, label in enumerate(labels)}
    return [{index[u] for u in graph[v] if u in index} - {index[v]} for v in labels]


def _solve(neighbours: list[set[int]], weights: list[int], budget: Budget) -> list[int]:
    if len(weights) == 1:
        return [0]
    try:
        scopes = elimination_scopes(neighbours, budget)
        work = elimination_work(scopes, weights)
        budget.spend(work)
    except OverBudget:
        return branch_and_bound(neighbours, weights, budget)
    if work > CHEAP_WORK:
        # A small dense graph is wide, yet has few independent sets.
        with suppress(OverBudget):
            return branch_and_bound(neighbours, weights, Budget(work // 8))
    return trace_back(best_choices(neighbours, weights, scopes))
