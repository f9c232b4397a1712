"""Exact rules that shrink a weighted independent set problem, and their undoing.

The rules are those of Lamm, Schulz, Strash, Williger and Zhang (ALENEX 2019). Each keeps at least
one optimum, and each heaviest set of what is left leads back to an optimum.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from pulser_tlsg.problems.reduction import Builder, Reduction
from pulser_tlsg.problems.weights import Exact, exact, plain


def kernel_of(reduced: Reduction) -> Reduction:
    """What the rules leave of a reduction, with the longer way back."""
    shrinker = _Shrinker(reduced)
    shrinker.run()
    nodes = list(reduced.graph.nodes(data="pos"))
    builder = Builder()
    chosen = {
        vertex: builder.vertex(nodes[vertex][0], plain(shrinker.weights[vertex]), nodes[vertex][1])
        for vertex in shrinker.neighbours
    }
    for vertex, neighbours in shrinker.neighbours.items():
        builder.one_side_only([chosen[vertex]], (chosen[u] for u in sorted(neighbours)))
    for vertex, present, absent in reversed(shrinker.removed):
        if present is None:
            chosen[vertex] = builder.false
        else:
            literals = [chosen[u] for u in present] + [-chosen[u] for u in absent]
            chosen[vertex] = builder.all_of(literals) if literals else builder.true
    kernel = builder.finish([chosen[vertex] for vertex in range(len(nodes))])
    return replace(
        reduced,
        graph=kernel.graph,
        way_back=reduced.way_back.after(kernel.way_back),
        decided_classically=reduced.decided_classically + len(shrinker.removed),
    )


class _Shrinker:
    """The graph on the indices of its vertices, while the rules remove them."""

    def __init__(self, reduced: Reduction) -> None:
        graph, index = reduced.graph, reduced.index
        self.neighbours = {index[v]: {index[u] for u in graph[v]} for v in graph}
        self.weights = [exact(weight) for _, weight in graph.nodes(data="weight")]
        # A removed vertex is chosen if all of the first list are and none of the second. Both
        # name vertices that outlived it. With None for the first, it is never chosen.
        self.removed: list[tuple[int, list[int] | None, list[int]]] = []
        self._keeps_weights_equal = reduced.has_equal_weights
        self._queue: deque[int] = deque()
        self._queued: set[int] = set()

    def run(self) -> None:
        """Apply the rules until none does anything."""
        before = -1
        while before < len(self.removed):
            before = len(self.removed)
            self._revisit(self.neighbours)
            while self._queue:
                vertex = self._queue.popleft()
                self._queued.remove(vertex)
                if vertex in self.neighbours and not self._take_or_fold([vertex]):
                    self._drop_dominated(vertex)
            self._join_twins()

    def _take_or_fold(self, twins: list[int]) -> bool:
        """Neighbourhood removal and folding, for vertices that have the same neighbours."""
        around = sorted(self.neighbours[twins[0]])
        weights = [self.weights[u] for u in around]
        shortfall = sum(weights) - sum(self.weights[twin] for twin in twins)
        if shortfall > min(weights, default=0):
            return False
        # Now nothing but the whole neighbourhood can outweigh the twins.
        if shortfall > 0 and all(self.neighbours[u].isdisjoint(around) for u in around):
            self._fold(twins, around, shortfall)
        else:
            for vertex in around:
                self._remove(vertex, None)
            for twin in twins:
                self._remove(twin, [])
        return True

    def _fold(self, twins: list[int], around: list[int], weight: Exact) -> None:
        """Let one neighbour stand for all of them, and the twins be chosen when it is not."""
        kept = max(around, key=lambda vertex: len(self.neighbours[vertex]))
        for twin in twins:
            self._remove(twin, [], [kept])
        for vertex in around:
            if vertex != kept:
                for outer in self.neighbours[vertex]:
                    self.neighbours[outer].add(kept)
                    self.neighbours[kept].add(outer)
                self._remove(vertex, [kept])
        self.weights[kept] = weight

    def _drop_dominated(self, vertex: int) -> None:
        """Remove the neighbours that block all that the vertex blocks, and weigh no more.

        If all neighbours block that much, they are a clique. The vertex is then chosen whenever
        none of them is, and its weight is what choosing one of them costs.
        """
        around = self.neighbours[vertex]
        covering = [u for u in sorted(around) if self._blocks_as_much(u, vertex)]
        is_clique = len(covering) == len(around)
        for neighbour in covering:
            if self.weights[neighbour] <= self.weights[vertex]:
                self._remove(neighbour, None)
        if is_clique:
            for neighbour in around:
                self.weights[neighbour] -= self.weights[vertex]
            self._remove(vertex, [], sorted(around))

    def _blocks_as_much(self, neighbour: int, vertex: int) -> bool:
        theirs, ours = self.neighbours[neighbour], self.neighbours[vertex]
        return len(theirs) >= len(ours) and all(u in theirs or u == neighbour for u in ours)

    def _join_twins(self) -> None:
        """Vertices with the same neighbours are chosen together."""
        classes: dict[frozenset[int], list[int]] = {}
        for vertex, around in self.neighbours.items():
            classes.setdefault(frozenset(around), []).append(vertex)
        for members in classes.values():
            # A fold for an earlier class may have told them apart.
            alive = [vertex for vertex in members if vertex in self.neighbours]
            twins = [v for v in alive if self.neighbours[v] == self.neighbours[alive[0]]]
            if len(twins) > 1 and not self._take_or_fold(twins) and not self._keeps_weights_equal:
                for twin in twins[1:]:
                    self.weights[twins[0]] += self.weights[twin]
                    self._remove(twin, twins[:1])

    def _remove(self, vertex: int, present: list[int] | None, absent: Iterable[int] = ()) -> None:
        around = self.neighbours.pop(vertex)
        for neighbour in around:
            self.neighbours[neighbour].remove(vertex)
        self._revisit(sorted(around))
        self.removed.append((vertex, present, list(absent)))

    def _revisit(self, vertices: Iterable[int]) -> None:
        fresh = [vertex for vertex in vertices if vertex not in self._queued]
        self._queue.extend(fresh)
        self._queued.update(fresh)
