"""Minimum weighted vertex cover."""

from __future__ import annotations

from collections.abc import Hashable

from pulser_tlsg.problems.graphs import WeightedSubsetProblem
from pulser_tlsg.problems.reduction import Reduction


class VertexCover(WeightedSubsetProblem):
    """The lightest set of vertices that touches every edge.

    It is what the heaviest independent set leaves out, so the reduction is the graph itself.

    Args:
        graph: Its node attribute ``weight`` is 1 by default. A vertex that weighs zero or less
            is always in the cover.

    >>> import networkx as nx
    >>> VertexCover(nx.path_graph(3)).interpret({0, 2})
    frozenset({1})
    """

    name = "cover"
    _maximize = False

    def _is_feasible(self, members: frozenset[Hashable]) -> bool:
        return all(u in members or v in members for u, v in self._graph.edges)

    def _reduce(self) -> Reduction:
        builder, left_out = self._weighted_graph(self._graph.edges)
        return builder.finish([-literal for literal in left_out.values()])
