"""Maximum weighted clique."""

from __future__ import annotations

import math
from collections.abc import Hashable
from itertools import combinations

from pulser_tlsg.problems.graphs import WeightedSubsetProblem
from pulser_tlsg.problems.reduction import Reduction, check_size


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
        return all(self._graph.has_edge(u, v) for u, v in combinations(members, 2))

    def _reduce(self) -> Reduction:
        graph, weights = self._graph, self._weights
        useful = [vertex for vertex in graph if weights[vertex] > 0]
        edges = sum(weights[u] > 0 and weights[v] > 0 for u, v in graph.edges)
        check_size(
            math.comb(len(useful), 2) - edges,
            "edges",
            "It is the graph's complement. Solve each vertex's neighbourhood on its own.",
        )
        builder, chosen = self._weighted_graph(
            pair for pair in combinations(useful, 2) if not graph.has_edge(*pair)
        )
        return builder.finish(list(chosen.values()))
