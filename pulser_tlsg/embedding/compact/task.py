"""The graph to lay out, in the forms that the kernels read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from pulser_tlsg.embedding.outline import Outline


@dataclass(frozen=True)
class Task:
    """A graph on the vertices 0 to order - 1, and what its layout should be like."""

    order: int
    edges: Sequence[tuple[int, int]]
    uniform: bool = False
    outline: Outline | None = None
    positions: Sequence[tuple[float, float]] | None = None

    @cached_property
    def adjacent(self) -> NDArray[np.bool_]:
        """The adjacency matrix."""
        matrix = np.zeros((self.order, self.order), dtype=np.bool_)
        for u, v in self.edges:
            matrix[u, v] = matrix[v, u] = True
        return matrix

    @cached_property
    def neighbours(self) -> NDArray[np.int64]:
        """Row v holds the degree of v, and then its neighbours."""
        degrees = self.adjacent.sum(axis=1)
        rows = np.zeros((self.order, 1 + degrees.max()), dtype=np.int64)
        for v, degree in enumerate(degrees):
            rows[v, : 1 + degree] = [degree, *np.flatnonzero(self.adjacent[v])]
        return rows

    @cached_property
    def planar(self) -> bool:
        """Whether the graph can do without crossings."""
        return bool(nx.is_planar(nx.Graph(list(self.edges))))

    @cached_property
    def hops(self) -> NDArray[np.int64]:
        """The distances in a connected graph."""
        return np.ascontiguousarray(shortest_path(self.adjacent, unweighted=True), dtype=np.int64)
