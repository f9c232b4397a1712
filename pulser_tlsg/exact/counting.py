"""The chance that coin flips pick a heaviest independent set."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.exact.budget import DEFAULT_WORK, Budget, OverBudget
from pulser_tlsg.exact.elimination import best_choices, elimination_scopes, elimination_work
from pulser_tlsg.exact.mwis import neighbour_sets
from pulser_tlsg.exact.ties import rounded_weights


def chance_of_heaviest(
    graph: nx.Graph, chances: Mapping[Hashable, float], *, work: int = DEFAULT_WORK
) -> float | None:
    """The chance if each vertex is picked by itself with its own chance; None past the budget.

    >>> chance_of_heaviest(nx.path_graph(2), {0: 0.5, 1: 0.5})
    0.5
    """
    labels = list(graph)
    neighbours, budget = neighbour_sets(graph, labels), Budget(work)
    weights, tolerance = rounded_weights([w for _, w in graph.nodes(data="weight", default=1)])
    try:
        scopes = elimination_scopes(neighbours, budget)
        budget.spend(2 * elimination_work(scopes, weights))
    except OverBudget:
        return None
    waiting: dict[int, list[tuple[tuple[int, ...], NDArray[np.float64]]]] = {v: [] for v in scopes}
    overall = 1.0
    for vertex, choice in best_choices(neighbours, weights, scopes, tolerance).items():
        chance = chances[labels[vertex]]
        table = np.stack([(1 - chance) * choice.leave, chance * choice.take])
        for scope, part in waiting.pop(vertex):
            table *= part.reshape([2 if axis in scope else 1 for axis in (vertex, *choice.scope)])
        if choice.scope:
            waiting[choice.scope[0]].append((choice.scope, table.sum(axis=0)))
        else:
            overall *= float(table.sum())
    return overall
