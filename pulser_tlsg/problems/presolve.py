"""Exact classical rules that shrink a model or its reduction. None of them searches.

`presolve` simplifies a constrained model before it is compiled. It takes out the bits that the
constraints force or imply, and one choice that a symmetry makes free. It also adds multiples of
equations to the objective, which changes no feasible solution's rank but leaves fewer couplings and
smaller penalties.

`kernel_of` removes those vertices of a reduction's weighted graph that local rules can decide.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, product
from typing import NamedTuple

import networkx as nx

from pulser_tlsg.problems.constraints import BitConstraint, BitPolynomial, Inequality
from pulser_tlsg.problems.reduction import Exact, Reduction, ReductionBuilder, exact, int_or_float

# A model with more bits in "exactly one" constraints fits no device, so it is left as it is.
_MAX_ONE_HOT_BITS = 100


class PresolvedModel(NamedTuple):
    """A model of fewer bits that keeps an optimum, and how the other bits follow from it."""

    objective: BitPolynomial
    constraints: list[BitConstraint]
    fixed_values: Mapping[int, int]
    """The value of each bit that was decided beforehand."""
    set_if_none_of: Mapping[int, Sequence[int]]
    """For each implied bit, the bits that must all be clear for it to be set."""


def presolve(objective: BitPolynomial, constraints: Sequence[BitConstraint]) -> PresolvedModel:
    """Return a simpler model of maximising a polynomial of bits under constraints.

    Bits that a constraint forces are fixed. Then three rules use the one-hot sets, the bits of each
    "exactly one" constraint, unless the model is too large for any device. If the bits of a set are
    interchangeable by symmetry, its first bit is fixed to 1. Couplings between two sets are moved
    into linear terms, which is exact since each set sums to 1. Bits that follow from the others of
    their set are removed. Last, the linear terms of each "exactly k" constraint are shifted alike,
    which keeps the optimum and lowers the penalty that it needs.
    """
    implied: dict[int, list[int]] = {}
    fixed: dict[int, int] = {}
    objective, constraints = _propagate_forced_bits(objective, constraints, fixed)
    one_hot_bits = {bit for one_hot in _one_hot_sets(constraints) for bit in one_hot}
    if 0 < len(one_hot_bits) <= _MAX_ONE_HOT_BITS:
        if (bit := _symmetric_bit(objective, constraints)) is not None:
            bit_is_set = Inequality({bit: 1}, low=1, high=1)
            objective, constraints = _propagate_forced_bits(
                objective, [bit_is_set, *constraints], fixed
            )
        _cancel_couplings(objective, _one_hot_sets(constraints))
        implied = _drop_implied_bits(objective, constraints)
    _centre_linear_terms(objective, constraints)
    return PresolvedModel(objective, constraints, fixed, implied)


def _is_exactly_one(constraint: BitConstraint) -> bool:
    """Return whether a constraint says that exactly one of its bits is set."""
    return isinstance(constraint, Inequality) and constraint.exact_count_of_set_bits == 1


def _one_hot_sets(constraints: Sequence[BitConstraint]) -> list[list[int]]:
    """Return the bits of each constraint that says that exactly one of its bits is set."""
    return [constraint.bits for constraint in constraints if _is_exactly_one(constraint)]


def _constraints_by_bit(constraints: Sequence[BitConstraint]) -> Mapping[int, list[int]]:
    """Return, for each bit, the indices of the constraints that it is in."""
    constraints_of_bit = defaultdict(list)
    for index, constraint in enumerate(constraints):
        for bit in constraint.bits:
            constraints_of_bit[bit].append(index)
    return constraints_of_bit


def _propagate_forced_bits(
    objective: BitPolynomial, constraints: Sequence[BitConstraint], fixed: dict[int, int]
) -> tuple[BitPolynomial, list[BitConstraint]]:
    """Add to ``fixed`` each bit that a constraint forces, and return the model of the others."""
    remaining, constraints_of_bit = list(constraints), _constraints_by_bit(constraints)
    waiting = set(range(len(remaining)))
    while waiting:
        indices, waiting = sorted(waiting), set()
        for index in indices:
            remaining[index] = remaining[index].with_fixed_bits(fixed)
            for bit, value in remaining[index].forced_values().items():
                fixed[bit] = value
                waiting.update(constraints_of_bit[bit])
    rest: BitPolynomial = {}
    for bits, coefficient in objective.items():
        if all(fixed.get(bit, 1) for bit in bits):  # A term with a factor fixed to 0 vanishes.
            free = tuple(bit for bit in bits if bit not in fixed)
            rest[free] = rest.get(free, 0) + coefficient
    return {bits: each for bits, each in rest.items() if bits and each}, remaining


def _symmetric_bit(objective: BitPolynomial, constraints: Sequence[BitConstraint]) -> int | None:
    """Return a bit that can be fixed to 1 without losing the optimum, or None if none is found.

    It is the first bit of an "exactly one" constraint, if symmetries of the model take it to each
    of the others, as a travelling salesman's tour can be rotated to start at any city. To save
    time, only a bit that occurs in a product of the objective is tested. A model with other
    constraints than inequalities gets None.
    """
    # The model's symmetries are the automorphisms of this coloured graph of its bits, terms and
    # constraints.
    model = nx.Graph()
    for bits, coefficient in objective.items():
        model.add_node(bits, colour=coefficient)
        model.add_edges_from(((bits, bit) for bit in bits), colour=1)
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, Inequality):
            return None
        model.add_node(("constraint", index), colour=(constraint.low, constraint.high))
        for bit, coefficient in constraint.coefficients.items():
            model.add_edge(("constraint", index), bit, colour=coefficient)
    coupled = {bit for bits in objective if len(bits) > 1 for bit in bits}
    one_hot_sets = [one_hot for one_hot in _one_hot_sets(constraints) if one_hot[0] in coupled]
    if not one_hot_sets:
        return None
    (colours,) = _refined_colourings(model, [dict(model.nodes(data="colour"))])
    for first, *others in one_hot_sets:
        if all(colours[other] == colours[first] for other in others) and all(
            _has_symmetry(model, colours, first, other) for other in others
        ):
            return first
    return None


def _has_symmetry(model: nx.Graph, colours: Mapping[Hashable, int], bit: int, image: int) -> bool:
    """Return whether a symmetry of a coloured graph was found that takes ``bit`` to ``image``.

    The nodes that are ints are the bits. Two copies are coloured alike, with ``bit`` given a new
    colour in one and ``image`` in the other. After each colour refinement another pair is singled
    out so, until the colours pair up all bits. There is no backtracking, so False proves nothing.
    """
    left, right = dict(colours), dict(colours)
    while True:
        left[bit] = right[image] = -1  # No node has this colour yet.
        left, right = _refined_colourings(model, [left, right])
        sizes = Counter(left.values())
        if sizes != Counter(right.values()):
            return False
        alike = [node for node in model if isinstance(node, int) and sizes[left[node]] > 1]
        if not alike:
            return True
        bit = alike[0]
        image = next(node for node in model if right[node] == left[bit])


def _refined_colourings(
    model: nx.Graph, colourings: Sequence[Mapping[Hashable, Hashable]]
) -> list[dict[Hashable, int]]:
    """Return the colourings of a graph after colour refinement (Weisfeiler-Leman).

    Colours are split until nodes of one colour have alike edges and neighbours. All the colourings
    share one numbering of the new colours, so that they can be compared.
    """
    count = 0
    while True:
        names: dict[Hashable, int] = {}
        refined: list[dict[Hashable, int]] = [{} for _ in colourings]
        for old, new in zip(colourings, refined, strict=True):
            for node, edges in model.adjacency():
                around = Counter((old[other], edge["colour"]) for other, edge in edges.items())
                new[node] = names.setdefault((old[node], frozenset(around.items())), len(names))
        if len(names) == count:
            return refined
        colourings, count = refined, len(names)


def _cancel_couplings(objective: BitPolynomial, one_hot_sets: Sequence[Sequence[int]]) -> None:
    """Move couplings between one-hot sets of bits into the linear terms, if that leaves fewer.

    Exactly one bit of each set is 1. So what is taken from all of a bit's couplings to the other
    set can be given to the bit itself. That clears the couplings along a spanning tree. Couplings
    within a set never count, and are dropped. The objective is changed in place.
    """
    exclusive = {pair for one_hot in one_hot_sets for pair in combinations(sorted(one_hot), 2)}
    for pair in exclusive:
        objective.pop(pair, None)
    for first, second in combinations(one_hot_sets, 2):
        pairs = [(min(pair), max(pair)) for pair in product(first, second)]
        couplings = {pair: objective.get(pair, 0) for pair in pairs if pair not in exclusive}
        if not any(couplings.values()) or not set(first).isdisjoint(second):
            continue
        # Each bit's share is chosen so that, on the tree's edges, two shares make the coupling.
        shares: defaultdict[int, Exact] = defaultdict(int)
        for known, new in nx.dfs_edges(nx.Graph(list(couplings))):
            shares[new] = couplings[min(known, new), max(known, new)] - shares[known]
        remaining = {(i, j): each - shares[i] - shares[j] for (i, j), each in couplings.items()}
        if sum(map(bool, remaining.values())) < sum(map(bool, couplings.values())):
            objective.update(remaining.items())
            for bit, share in shares.items():
                objective[bit,] = objective.get((bit,), 0) + share


def _drop_implied_bits(
    objective: BitPolynomial, constraints: list[BitConstraint]
) -> dict[int, list[int]]:
    """Remove one "exactly one" constraint and its bits from each assignment problem, in place.

    Such constraints match n workers to n jobs. The last worker gets the job that the others leave,
    so it is enough that each job has at most one of the other workers. The result maps each removed
    bit to the other bits of its job: it is 1 exactly if all of them are 0.
    """
    constraints_of_bit = _constraints_by_bit(constraints)
    # The vertices are the "exactly one" constraints, and each bit in two of them is an edge.
    graph = nx.Graph()
    graph.add_nodes_from(index for index, each in enumerate(constraints) if _is_exactly_one(each))
    for bit, indices in constraints_of_bit.items():
        if len(ends := [index for index in indices if index in graph]) == 2:
            graph.add_edge(*ends, bit=bit)
    coupled = {bit for bits, each in objective.items() if each and len(bits) > 1 for bit in bits}
    implied = {}
    for component in map(graph.subgraph, list(nx.connected_components(graph))):
        sizes = {index: len(constraints[index].bits) for index in sorted(component)}
        # In an assignment, every bit joins two constraints: a worker's and a job's.
        if dict(component.degree) != sizes or not nx.is_bipartite(component):
            continue
        workers, jobs = nx.bipartite.sets(component)
        # A constraint can go if its bits are in no product and in no third constraint.
        droppable = [
            index
            for index in sizes
            if all(
                len(constraints_of_bit[bit]) == 2 and bit not in coupled
                for bit in constraints[index].bits
            )
        ]
        if len(workers) != len(jobs) or not droppable:
            continue
        last_worker = droppable[-1]  # The two sides are alike, so either may be called the workers.
        for _, job, bit in graph.edges(last_worker, data="bit"):
            implied[bit] = [other for other in constraints[job].bits if other != bit]
            constraints[job] = Inequality(dict.fromkeys(implied[bit], 1), low=0, high=1)
            # Substitute 1 - (sum of the job's other bits) for the bit in the objective.
            gain = objective.pop((bit,), 0)
            objective.update({(i,): objective.get((i,), 0) - gain for i in implied[bit]})
        constraints[last_worker] = Inequality({}, low=0, high=0)  # This always holds.
    return implied


def _centre_linear_terms(objective: BitPolynomial, constraints: Sequence[BitConstraint]) -> None:
    """Shift the linear terms of each "exactly k" constraint in place, to lower its penalty.

    Exactly k of its bits are set, so a common shift changes all feasible values alike. For k = 1
    the least coefficient becomes 0. For larger k, the range of what setting one bit can add to the
    objective, with its couplings, is centred on 0.
    """
    positive_couplings: defaultdict[int, Exact] = defaultdict(int)
    negative_couplings: defaultdict[int, Exact] = defaultdict(int)
    for bits, coefficient in objective.items():
        for bit in bits if len(bits) > 1 else ():
            (positive_couplings if coefficient > 0 else negative_couplings)[bit] += coefficient
    for constraint in constraints:
        if isinstance(constraint, Inequality) and constraint.exact_count_of_set_bits:
            gains = {bit: objective.get((bit,), 0) for bit in constraint.bits}
            shift = min(gains.values())
            if constraint.exact_count_of_set_bits > 1:
                highest = max(gain + positive_couplings[bit] for bit, gain in gains.items())
                lowest = min(gain + negative_couplings[bit] for bit, gain in gains.items())
                extremes = highest + lowest  # Its half is rounded, to keep whole terms whole.
                shift = extremes // 2 if isinstance(extremes, int) else Fraction(extremes, 2)
            objective.update({(bit,): gain - shift for bit, gain in gains.items()})


class _Removal(NamedTuple):
    """A vertex that kernelization removed, and when a solution is to include it."""

    vertex: int
    may_be_chosen: bool
    if_all_chosen: Sequence[int] = ()
    if_none_chosen: Sequence[int] = ()


def kernel_of(reduction: Reduction) -> Reduction:
    """Shrink a weighted graph by exact rules, to a kernel whose solution map restores the rest.

    The rules are those of Lamm, Schulz, Strash, Williger and Zhang (ALENEX 2019). Each keeps at
    least one optimum, and each heaviest set of the kernel leads back to an optimum. The removals
    are undone last first, each by a Boolean formula of the vertices that were left at the time.
    """
    kernelizer = _Kernelizer(reduction)
    kernelizer.run()
    nodes = list(reduction.graph.nodes(data="pos"))
    builder, chosen = ReductionBuilder(), {}
    for vertex in kernelizer.neighbours:
        label, position = nodes[vertex]
        weight = int_or_float(kernelizer.weights[vertex])
        chosen[vertex] = builder.add_vertex(label, weight, position)
    for vertex, neighbours in kernelizer.neighbours.items():
        builder.add_edges_between([chosen[vertex]], (chosen[u] for u in sorted(neighbours)))
    for removal in reversed(kernelizer.removals):
        signals = [chosen[u] for u in removal.if_all_chosen]
        signals += [builder.negation(chosen[u]) for u in removal.if_none_chosen]
        chosen[removal.vertex] = (
            builder.all_of(signals) if signals else builder.constant(removal.may_be_chosen)
        )
    kernel = builder.finish(solution_bits=[chosen[vertex] for vertex in range(len(nodes))])
    return replace(
        reduction,
        graph=kernel.graph,
        solution_map=reduction.solution_map.composed_with(kernel.solution_map),
        decided_classically=reduction.decided_classically + len(kernelizer.removals),
    )


class _Kernelizer:
    """A graph, on the indices of its vertices, that the rules of kernelization shrink."""

    def __init__(self, reduction: Reduction) -> None:
        """Copy a reduction's graph and exact weights, with no vertex removed or queued yet."""
        graph, index = reduction.graph, reduction.index
        self.neighbours = {index[v]: {index[u] for u in graph[v]} for v in graph}
        self.weights = [exact(weight) for _, weight in graph.nodes(data="weight")]
        self.removals: list[_Removal] = []
        self._keeps_weights_equal = reduction.has_equal_weights
        self._queue: deque[int] = deque()
        self._queued: set[int] = set()

    def run(self) -> None:
        """Apply the rules of kernelization to each vertex, until none of them removes a vertex."""
        before = -1
        while before < len(self.removals):
            before = len(self.removals)
            self._enqueue(self.neighbours)
            while self._queue:
                vertex = self._queue.popleft()
                self._queued.remove(vertex)
                if vertex in self.neighbours and not self._take_or_fold([vertex]):
                    self._drop_dominated(vertex)
            self._merge_twins()

    def _take_or_fold(self, twins: list[int]) -> bool:
        """Try neighbourhood removal and folding on vertices that have the same neighbours.

        These twins are put in the solution, and their neighbours removed, if no independent set of
        the neighbours outweighs them. If only the whole neighbourhood does, it is folded with them
        into one vertex that weighs the difference. Return whether either rule applied.
        """
        adjacent = sorted(self.neighbours[twins[0]])
        weights = [self.weights[u] for u in adjacent]
        shortfall = sum(weights) - sum(self.weights[twin] for twin in twins)
        if shortfall > min(weights, default=0):
            return False
        # From here on, only the whole neighbourhood can outweigh the twins.
        if shortfall > 0 and all(self.neighbours[u].isdisjoint(adjacent) for u in adjacent):
            self._fold(twins, adjacent, shortfall)
        else:
            for vertex in adjacent:
                self._remove(vertex, may_be_chosen=False)
            for twin in twins:
                self._remove(twin)  # With no condition, it is always chosen.
        return True

    def _fold(self, twins: list[int], adjacent: list[int], weight: Exact) -> None:
        """Fold twin vertices and their independent neighbourhood into one vertex of this weight.

        One neighbour is kept, and takes over the others' edges. Choosing it means choosing all the
        neighbours, and leaving it means choosing the twins.
        """
        kept = max(adjacent, key=lambda vertex: len(self.neighbours[vertex]))
        for twin in twins:
            self._remove(twin, if_none_chosen=[kept])
        for vertex in adjacent:
            if vertex != kept:
                for outer in self.neighbours[vertex]:
                    self.neighbours[outer].add(kept)
                    self.neighbours[kept].add(outer)
                self._remove(vertex, if_all_chosen=[kept])
        self.weights[kept] = weight

    def _drop_dominated(self, vertex: int) -> None:
        """Remove the neighbours that are adjacent to all the vertex's others, and weigh no more.

        If every neighbour is adjacent to all the others, they form a clique. The vertex is then
        removed, to be chosen whenever none of them is. Its weight is subtracted from those of the
        neighbours that remain.
        """
        adjacent = self.neighbours[vertex]
        covering = [u for u in sorted(adjacent) if self._is_adjacent_to_other_neighbours(u, vertex)]
        is_clique = len(covering) == len(adjacent)
        for neighbour in covering:
            if self.weights[neighbour] <= self.weights[vertex]:
                self._remove(neighbour, may_be_chosen=False)
        if is_clique:
            heavier = sorted(self.neighbours[vertex])  # The others were just removed.
            for neighbour in heavier:
                self.weights[neighbour] -= self.weights[vertex]
            self._remove(vertex, if_none_chosen=heavier)

    def _is_adjacent_to_other_neighbours(self, neighbour: int, vertex: int) -> bool:
        """Return whether ``neighbour`` is adjacent to every other neighbour of ``vertex``."""
        of_neighbour, of_vertex = self.neighbours[neighbour], self.neighbours[vertex]
        return len(of_neighbour) >= len(of_vertex) and all(
            u in of_neighbour or u == neighbour for u in of_vertex
        )

    def _merge_twins(self) -> None:
        """Reduce each set of twins, vertices that have the same neighbours and are chosen together.

        If they can be neither chosen outright nor folded into one vertex with their neighbours,
        they are merged. That adds their weights, so it is skipped where the weights must stay
        equal.
        """
        classes: dict[frozenset[int], list[int]] = {}
        for vertex, adjacent in self.neighbours.items():
            classes.setdefault(frozenset(adjacent), []).append(vertex)
        for members in classes.values():
            # A fold in an earlier class may have changed their neighbours.
            alive = [vertex for vertex in members if vertex in self.neighbours]
            twins = [v for v in alive if self.neighbours[v] == self.neighbours[alive[0]]]
            if len(twins) > 1 and not self._take_or_fold(twins) and not self._keeps_weights_equal:
                for twin in twins[1:]:
                    self.weights[twins[0]] += self.weights[twin]
                    self._remove(twin, if_all_chosen=twins[:1])

    def _remove(
        self,
        vertex: int,
        *,
        may_be_chosen: bool = True,
        if_all_chosen: Sequence[int] = (),
        if_none_chosen: Sequence[int] = (),
    ) -> None:
        """Remove a vertex, queue its neighbours again, and record when a solution is to include it.

        A solution includes it if ``may_be_chosen`` is true, all the vertices in ``if_all_chosen``
        are chosen, and none in ``if_none_chosen`` is.
        """
        adjacent = self.neighbours.pop(vertex)
        for neighbour in adjacent:
            self.neighbours[neighbour].remove(vertex)
        self._enqueue(sorted(adjacent))
        self.removals.append(_Removal(vertex, may_be_chosen, if_all_chosen, if_none_chosen))

    def _enqueue(self, vertices: Iterable[int]) -> None:
        """Queue vertices for another try of the rules, unless they are queued already."""
        fresh = [vertex for vertex in vertices if vertex not in self._queued]
        self._queue.extend(fresh)
        self._queued.update(fresh)
