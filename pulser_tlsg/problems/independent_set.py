"""Maximum weighted independent set."""

from __future__ import annotations

from collections.abc import Hashable

from pulser_tlsg.problems.graphs import WeightedSubsetProblem
from pulser_tlsg.problems.reduction import Reduction


class IndependentSet(WeightedSubsetProblem):
    """The heaviest set of vertices of which no two are adjacent.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is never chosen.

    >>> import networkx as nx
    >>> problem = IndependentSet(nx.path_graph(3))
    >>> problem.value({0, 2}), problem.value({0, 1})
    (2, None)
    """

    name = "mwis"

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        return all(members.isdisjoint(self._graph[vertex]) for vertex in members)

    def _reduce(self) -> Reduction:
        builder, chosen = self._weighted_graph(self._graph.edges)
        return builder.finish(list(chosen.values()))
