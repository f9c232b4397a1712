"""Exact solvers for the maximum weighted independent set.

`heaviest_independent_set` works in integers, within a budget of work. It uses variable elimination,
whose time is exponential only in the treewidth, or else branch and bound.

`MwisSolver` serves gadgets, where every heaviest set is wanted, or the heaviest for each state of
the pins. There a set of atoms is a bit mask, and a graph is the mask of each atom's neighbours.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar, overload

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import InputError

DEFAULT_WORK = 600_000_000
"""The default budget. A unit is about one operation on an array entry, so this is a few seconds."""
MAX_SWEEP_STATES = 500_000
"""The most partial states that a sweep holds at once."""
RELATIVE_TOLERANCE = 1e-9
"""Sums of fractional weights that are this close count as equal, as 0.1 + 0.2 and 0.3 should."""

# Eliminating a vertex with this many neighbours takes a table of 2**24 entries.
_MAX_SCOPE_SIZE = 23
# Below this much work, elimination is used without trying branch and bound first.
_CHEAP_ELIMINATION_WORK = 5_000_000
# This bounds the memory of branch and bound, to so many branches for each level.
_MAX_STORED_BRANCHES = 8
# What the steps of the solvers cost, in units of the budget.
_WORK_PER_VERTEX = 6_000
_WORK_PER_ENTRY = 6
_WORK_PER_PAIR = 8
_WORK_PER_VISIT = 130
_BIG_INTEGER_SLOWDOWN = 10
_VERTICES_PER_EXTRA_WORK, _NEIGHBOURS_PER_VISIT, _OVERHEAD_VISITS_PER_NODE = 10, 4, 4

Weight = TypeVar("Weight", int, float)
Scopes: TypeAlias = dict[int, tuple[int, ...]]
"""For each vertex, in order of elimination, the later vertices that its table depends on."""


class OverBudget(Exception):
    """Raised when a solver has used its budget without finishing the proof."""


@dataclass
class Budget:
    """The work that a solver may still do. Unlike seconds, it is the same on every machine."""

    work_left: int = DEFAULT_WORK

    def spend(self, work: int) -> None:
        """Deduct work that is about to be done, or raise `OverBudget` if too little is left."""
        if work > self.work_left:
            raise OverBudget
        self.work_left -= work


def heaviest_independent_set(
    graph: nx.Graph, *, work: int = DEFAULT_WORK
) -> frozenset[Hashable] | None:
    """Return a heaviest independent set, or None if ``work`` is not enough to prove one.

    >>> sorted(heaviest_independent_set(nx.complete_bipartite_graph(2, 3)))
    [2, 3, 4]
    """
    # A vertex without a positive weight cannot make a set heavier, so it is left out.
    given = {label: w for label, w in graph.nodes(data="weight", default=1) if w > 0}
    # A float counts as the decimal that it prints as, so that 0.1 + 0.2 ties with 0.3.
    decimals = (Fraction(str(w)) if isinstance(w, float) else w for w in given.values())
    weights = dict(zip(given, whole_weights(decimals), strict=True))
    place = {label: k for k, label in enumerate(given)}
    budget, chosen = Budget(work), []
    for component in nx.connected_components(graph.subgraph(given)):
        labels = sorted(component, key=place.__getitem__)
        try:
            best = _solve_component(
                neighbour_sets(graph, labels), [weights[v] for v in labels], budget
            )
        except OverBudget:
            return None
        chosen += [labels[vertex] for vertex in best]
    return frozenset(chosen)


def whole_weights(weights: Iterable[Any]) -> list[int]:
    """Return the smallest integers that are in exactly the proportions of the weights."""
    ratios = [
        Fraction(int(w)) if isinstance(w, Integral) else Fraction(*w.as_integer_ratio())
        for w in weights
    ]
    unit = math.lcm(*(ratio.denominator for ratio in ratios))
    whole = [ratio.numerator * (unit // ratio.denominator) for ratio in ratios]
    divisor = math.gcd(*whole) or 1  # The greatest common divisor is 0 if all weights are.
    return [w // divisor for w in whole]


def neighbour_sets(graph: nx.Graph, labels: Sequence[Hashable]) -> list[set[int]]:
    """Return each vertex's neighbours within ``labels``, as positions in that list."""
    index = {label: k for k, label in enumerate(labels)}
    return [{index[u] for u in graph[v] if u in index} - {index[v]} for v in labels]


def _solve_component(neighbours: list[set[int]], weights: list[int], budget: Budget) -> list[int]:
    """Return a heaviest independent set of a connected graph, by the cheaper of two exact methods.

    Variable elimination is used if its cost, which is known beforehand, fits the budget. If that
    cost is high, branch and bound is tried first with an eighth of it.
    """
    if len(weights) == 1:
        return [0]
    try:
        scopes = elimination_scopes(neighbours, budget)
        work = elimination_work(scopes, weights)
        budget.spend(work)
    except OverBudget:
        return branch_and_bound(neighbours, weights, budget)
    if work > _CHEAP_ELIMINATION_WORK:
        # A small dense graph has a large treewidth, but few independent sets.
        with suppress(OverBudget):
            return branch_and_bound(neighbours, weights, Budget(work // 8))
    return _trace_back(optimal_decisions(neighbours, weights, scopes))


@dataclass(frozen=True)
class Decision:
    """Whether leaving a vertex out is optimal, and whether taking it is.

    Both are tables with one axis, of length 2, for the occupation of each vertex in ``scope``.
    """

    scope: tuple[int, ...]
    leaving_is_optimal: NDArray[np.bool_]
    taking_is_optimal: NDArray[np.bool_]


def elimination_scopes(neighbours: Sequence[set[int]], budget: Budget) -> Scopes:
    """Return an elimination order with each vertex's scope, by the minimum fill-in heuristic.

    Eliminating a vertex joins all its remaining neighbours, which are its scope, to each other.
    """
    budget.spend(_WORK_PER_VERTEX * len(neighbours))
    # These are each vertex's remaining neighbours, with the edges added so far.
    filled = [set(adjacent) for adjacent in neighbours]
    latest_key = [_min_fill_key(vertex, filled, budget) for vertex in range(len(filled))]
    heap, step_of = sorted(latest_key), dict[int, int]()
    while heap:
        key = heapq.heappop(heap)
        _, degree, vertex = key
        # The heap keeps outdated keys, which are skipped here.
        if vertex in step_of or key != latest_key[vertex]:
            continue
        if degree > _MAX_SCOPE_SIZE:
            raise OverBudget
        step_of[vertex] = len(step_of)
        for other in filled[vertex]:
            filled[other] |= filled[vertex]
            filled[other] -= {vertex, other}
        for other in filled[vertex]:
            latest_key[other] = _min_fill_key(other, filled, budget)
            heapq.heappush(heap, latest_key[other])
    return {vertex: tuple(sorted(filled[vertex], key=step_of.__getitem__)) for vertex in step_of}


def _min_fill_key(vertex: int, neighbours: list[set[int]], budget: Budget) -> tuple[int, int, int]:
    """Return twice the edges that eliminating a vertex would add, its degree and its number.

    A vertex with too many neighbours to be eliminated sorts last.
    """
    adjacent = neighbours[vertex]
    if len(adjacent) > _MAX_SCOPE_SIZE:
        return _MAX_SCOPE_SIZE**2, len(adjacent), vertex
    budget.spend(_WORK_PER_PAIR * len(adjacent) ** 2)
    return sum(len(adjacent - neighbours[other]) - 1 for other in adjacent), len(adjacent), vertex


def _fits_machine_integers(weights: Sequence[int]) -> bool:
    """Return whether every sum of the weights fits safely in 64 bits."""
    return sum(map(abs, weights)) < 2**61  # This leaves two bits to spare below the sign bit.


def elimination_work(scopes: Scopes, weights: Sequence[int]) -> int:
    """Return the cost of variable elimination, in units of the budget.

    ``scopes`` lists each vertex's remaining neighbours when it is eliminated. Its table has an
    entry for each occupation of the vertex and of those.
    """
    entries = sum(2 << len(scope) for scope in scopes.values())
    slowdown = 1 if _fits_machine_integers(weights) else _BIG_INTEGER_SLOWDOWN
    return entries * _WORK_PER_ENTRY * slowdown


def optimal_decisions(
    neighbours: Sequence[set[int]], weights: Sequence[int], scopes: Scopes, tolerance: int = 0
) -> dict[int, Decision]:
    """Run variable elimination for the heaviest independent set, and return each vertex's decision.

    ``scopes`` lists the vertices in order of elimination, each with the later ones that its choice
    depends on. Eliminating a vertex leaves a table of the best weight so far, with an axis for the
    occupation of each of those, which goes to the first of them. A `Decision` says where leaving
    the vertex out and where taking it loses at most ``tolerance``.
    """
    dtype = np.int64 if _fits_machine_integers(weights) else object
    incoming: dict[int, list[tuple[tuple[int, ...], NDArray[Any]]]] = {v: [] for v in scopes}
    decisions = {}
    for vertex, scope in scopes.items():
        axes = (vertex, *scope)
        table = np.zeros((2,) * len(axes), dtype)
        for part_scope, part in incoming.pop(vertex):
            table += part.reshape([2 if axis in part_scope else 1 for axis in axes])
        without, with_vertex = table[:1], table[1:]
        with_vertex += weights[vertex]
        for axis, other in enumerate(axes):
            if other in neighbours[vertex]:
                # Where a neighbour is taken, taking this vertex is made too poor to be optimal.
                blocked = (slice(None),) * axis + (1,)
                with_vertex[blocked] = without[blocked] - tolerance - 1
        best = np.maximum(without, with_vertex)
        threshold = best - tolerance if tolerance else best
        decisions[vertex] = Decision(
            scope,
            leaving_is_optimal=(without >= threshold)[0, ...],
            taking_is_optimal=(with_vertex >= threshold)[0, ...],
        )
        if scope:
            incoming[scope[0]].append((scope, best))
    return decisions


def _trace_back(decisions: dict[int, Decision]) -> list[int]:
    """Return one heaviest independent set, by tracing variable elimination backwards.

    A vertex's decision depends on those in its scope, which were eliminated later and so are
    decided first here.
    """
    bits: dict[int, int] = {}
    for vertex, decision in reversed(decisions.items()):
        bits[vertex] = int(decision.taking_is_optimal[tuple(bits[v] for v in decision.scope)])
    return [vertex for vertex, bit in bits.items() if bit]


def branch_and_bound(
    neighbours: Sequence[set[int]], weights: Sequence[int], budget: Budget
) -> list[int]:
    """Return one heaviest independent set of a graph with positive weights.

    A node of the search holds the chosen vertices, their weight, and the vertices that are still
    free, which a clique cover bounds. Sets of vertices are bit masks.
    """
    # The charges roughly model running time. A visit to a vertex takes longer with longer masks.
    work_per_visit = _WORK_PER_VISIT + len(weights) // _VERTICES_PER_EXTRA_WORK
    setup_work = work_per_visit * sum(map(len, neighbours)) // _NEIGHBOURS_PER_VISIT
    budget.spend(setup_work + len(weights) ** 2)
    order = _degeneracy_order(neighbours)
    place = {vertex: k for k, vertex in enumerate(order)}
    adjacency_masks = [sum(1 << place[other] for other in neighbours[vertex]) for vertex in order]
    vertex_weights = [weights[vertex] for vertex in order]
    best_set, best_weight = 0, 0

    def children(chosen: int, weight: int, free: int) -> Iterator[tuple[int, int, int]]:
        """Yield the children of a node of the search, while their bound beats the best set so far.

        A node is the bit mask of the chosen vertices, their total weight, and the bit mask of the
        vertices that are still free. A clique cover lists the free ones as (vertex, bound on the
        weight of an independent set among those up to it), and they are branched on from the last.
        """
        cover, visit_count = _clique_cover(free, adjacency_masks, vertex_weights)
        budget.spend(work_per_visit * (visit_count + _OVERHEAD_VISITS_PER_NODE))
        branches_left, untried = len(cover), free
        while branches_left:
            # To save memory, only the next few entries are kept. The rest are computed again.
            cover = cover or _clique_cover(free, adjacency_masks, vertex_weights)[0]
            cover = cover[max(branches_left - _MAX_STORED_BRANCHES, 0) : branches_left]
            branches_left -= len(cover)
            while cover:
                vertex, bound = cover.pop()
                if weight + bound <= best_weight:
                    return
                # Sets with a later vertex of the list were searched already, so it is not free.
                untried ^= 1 << vertex
                still_free = untried & ~adjacency_masks[vertex]
                yield chosen | 1 << vertex, weight + vertex_weights[vertex], still_free

    stack = [children(chosen=0, weight=0, free=(1 << len(order)) - 1)]
    while stack:
        if (node := next(stack[-1], None)) is None:
            stack.pop()
            continue
        chosen, weight, _ = node
        if weight > best_weight:
            best_set, best_weight = chosen, weight
        stack.append(children(*node))
    return [order[k] for k in bit_positions(best_set)]


def _degeneracy_order(neighbours: Sequence[set[int]]) -> list[int]:
    """Return an order in which each vertex has the highest degree among the vertices up to it."""
    degrees = {vertex: len(around) for vertex, around in enumerate(neighbours)}
    order = []
    while degrees:
        order.append(vertex := max(degrees, key=degrees.__getitem__))
        del degrees[vertex]
        for other in neighbours[vertex] & degrees.keys():
            degrees[other] -= 1
    return order[::-1]


def _clique_cover(
    free: int, adjacent: list[int], weight: list[int]
) -> tuple[list[tuple[int, int]], int]:
    """Return bounds for branch and bound from a greedy weighted clique cover, and the steps taken.

    ``free`` and each entry of ``adjacent`` are bit masks of vertices. Each clique covers an equal
    share of its vertices' weights. Once a vertex's weight is covered in full, it is listed as
    (vertex, sum of the shares so far). An independent set has at most one vertex of each clique, so
    that sum bounds the weight of any such set among the vertices listed up to there.
    """
    uncovered, cover, bound, visits = weight.copy(), [], 0, 0
    while free:
        clique, candidates = [], free
        while candidates:
            vertex = (candidates & -candidates).bit_length() - 1
            clique.append(vertex)
            candidates &= adjacent[vertex]
        share = min(map(uncovered.__getitem__, clique))
        bound += share
        visits += len(clique) + 1
        for vertex in clique:
            uncovered[vertex] -= share
            if not uncovered[vertex]:
                free ^= 1 << vertex
                cover.append((vertex, bound))
    return cover, visits


class WeightedSet(NamedTuple, Generic[Weight]):
    """An independent set, as a bit mask of its atoms, with its weight."""

    weight: Weight
    state: int


def neighbour_masks(count: int, edges: Iterable[tuple[int, int]]) -> list[int]:
    """Return the bit mask of the neighbours of each of ``count`` atoms."""
    masks = [0] * count
    for i, j in edges:
        masks[i] |= 1 << j
        masks[j] |= 1 << i
    return masks


def bit_positions(mask: int) -> list[int]:
    """Return the positions of the bits that are set, in rising order."""
    positions = []
    while mask:
        lowest = mask & -mask
        positions.append(lowest.bit_length() - 1)
        mask ^= lowest
    return positions


class MwisSolver(Generic[Weight]):
    """A pass over a weighted graph that decides for one atom after another whether it is excited.

    A partial state keeps only what matters later, in one mask: which of the undecided atoms are
    blockaded, and which of the decided ``pins`` are excited.
    """

    def __init__(self, neighbours: Sequence[int], weights: Sequence[Weight], pins: int = 0) -> None:
        """Prepare a dynamic program that decides one atom after another, in an order that it picks.

        ``neighbours`` holds each atom's bit mask of neighbours, and ``pins`` is the bit mask of the
        atoms whose occupations are to be told apart.
        """
        self._neighbour_masks, self._pin_mask = neighbours, pins
        self._weights: Sequence[Weight] = weights
        self._atom_at_step = _narrow_order(neighbours)
        self._undecided_before_step = [(1 << len(weights)) - 1]
        for atom in self._atom_at_step:
            self._undecided_before_step.append(self._undecided_before_step[-1] & ~(1 << atom))

    @property
    def heaviest_weight(self) -> Weight:
        """The weight of the heaviest independent set."""
        first_step, nothing_blockaded = 0, 0
        return self._max_weight_to_gain[first_step][nothing_blockaded]

    def heaviest_sets(self) -> Iterator[int]:
        """Yield every independent set of the largest weight, as a bit mask of atoms.

        A depth-first search decides one atom at each step. It follows only the choices that can
        still reach the best weight, which a table gives for each step and mask of blockaded atoms.
        """
        are_whole = all(isinstance(weight, int) for weight in self._weights)
        tolerance = 0 if are_whole else RELATIVE_TOLERANCE * max(self._weights)
        stack = [(0, 0, 0)]
        while stack:
            step, blockaded, chosen = stack.pop()
            if step == len(self._atom_at_step):
                yield chosen
                continue
            needed = self._max_weight_to_gain[step][blockaded] - tolerance
            for taken_bit, gain, blockaded_after in self._leave_or_take(step, blockaded):
                if gain + self._max_weight_to_gain[step + 1][blockaded_after] >= needed:
                    stack.append((step + 1, blockaded_after, chosen | taken_bit))

    def heaviest_by_pins(self) -> dict[int, WeightedSet[Weight]]:
        """Return the heaviest independent set with exactly each possible set of excited pins.

        The atoms are decided one at a time, keeping the heaviest set for each partial state: the
        bit mask of the blockaded undecided atoms and the excited pins. At the end only the pins
        remain, so the keys are masks of pins, in rising order. Among sets of equal weight, the one
        with the largest mask of atoms wins.
        """
        layer: dict[int, WeightedSet[Weight]] = {0: WeightedSet(0, 0)}
        for step in range(len(self._atom_at_step)):
            following: dict[int, WeightedSet[Weight]] = {}
            for partial, (weight, chosen) in layer.items():
                for taken_bit, gain, after in self._leave_or_take(step, partial):
                    extended = WeightedSet(weight + gain, chosen | taken_bit)
                    if after not in following or following[after] < extended:
                        following[after] = extended
            layer = following
            self._check_size(len(layer))
        return dict(sorted(layer.items()))

    def _leave_or_take(self, step: int, partial: int) -> Iterator[tuple[int, Weight, int]]:
        """Yield the outcome of leaving out this step's atom, and of taking it if it is free.

        An outcome is the atom's bit if it is taken and otherwise 0, the weight gained, and the next
        partial state. That is the mask of the blockaded undecided atoms and the excited pins.
        """
        atom, undecided = self._atom_at_step[step], self._undecided_before_step[step + 1]
        kept = partial & (undecided | self._pin_mask & ~self._undecided_before_step[step])
        bit = 1 << atom
        yield 0, 0, kept
        if not partial & bit:
            blockaded = self._neighbour_masks[atom] & undecided
            yield bit, self._weights[atom], kept | blockaded | bit & self._pin_mask

    @cached_property
    def _max_weight_to_gain(self) -> list[dict[int, Weight]]:
        """The most weight that the undecided atoms can add, by step and then by partial state.

        A partial state is the bit mask of the blockaded undecided atoms and the excited pins. A
        forward pass lists those that can occur, and a backward pass fills in their weights.
        """
        layers: list[dict[int, Weight]] = [{0: 0}]
        size = 0
        for step in range(len(self._atom_at_step)):
            reached = (new for old in layers[-1] for _, _, new in self._leave_or_take(step, old))
            layers.append(dict.fromkeys(reached, 0))
            size += len(layers[-1])
            self._check_size(size)
        for step in reversed(range(len(self._atom_at_step))):
            for partial in layers[step]:
                layers[step][partial] = max(
                    gain + layers[step + 1][after]
                    for _, gain, after in self._leave_or_take(step, partial)
                )
        return layers

    def _check_size(self, partial_states: int) -> None:
        """Refuse a graph for which the dynamic program would hold too many states in memory."""
        if partial_states > MAX_SWEEP_STATES:
            raise InputError(
                f"A gadget of {len(self._weights)} atoms is too large to solve exactly: it takes "
                f"over {MAX_SWEEP_STATES:,} partial states. Make the gadget narrower."
            )


def _narrow_order(neighbours: Sequence[int]) -> list[int]:
    """Return an order of the atoms that keeps few undecided ones beside the decided ones.

    Sets of atoms, such as each atom's ``neighbours``, are bit masks. The front is the undecided
    neighbours of the decided atoms. Each step takes the atom of the front, or any atom if it is
    empty, that adds the fewest new atoms to it.
    """
    order: list[int] = []
    undecided, front = (1 << len(neighbours)) - 1, 0
    while undecided:
        fresh = undecided & ~front
        _, atom = min(
            ((neighbours[i] & fresh).bit_count(), i) for i in bit_positions(front or undecided)
        )
        order.append(atom)
        undecided &= ~(1 << atom)
        front = (front | neighbours[atom]) & undecided
    return order


def independence_by_pins(neighbours: Sequence[int], pins: Sequence[int]) -> list[int]:
    """Return a graph's independence number for each subset of its ``pins`` that may be used.

    ``neighbours`` holds a bit mask for each atom. Bit i of an index into the result says whether
    pin i is allowed, and the atoms that are no pins always are.
    """
    sizes = []
    for allowed in range(1 << len(pins)):
        barred = {pin for i, pin in enumerate(pins) if not allowed >> i & 1}
        weights = [int(atom not in barred) for atom in range(len(neighbours))]
        sizes.append(MwisSolver(neighbours, weights).heaviest_weight)
    return sizes


def adjacency_matrix(order: int, edges: Iterable[tuple[int, int]]) -> NDArray[np.bool_]:
    """Return the adjacency matrix of a graph on the vertices 0 to ``order`` − 1."""
    adjacency = np.zeros((order, order), dtype=bool)
    for u, v in edges:
        adjacency[u, v] = adjacency[v, u] = True
    return adjacency


@overload
def all_independent_sets(adjacency: NDArray[np.bool_]) -> NDArray[np.bool_]: ...
@overload
def all_independent_sets(adjacency: NDArray[np.bool_], most: int) -> NDArray[np.bool_] | None: ...
def all_independent_sets(
    adjacency: NDArray[np.bool_], most: float = math.inf
) -> NDArray[np.bool_] | None:
    """Return a row for each independent set of a graph, or None if there are more than ``most``."""
    states = np.zeros((1, len(adjacency)), dtype=bool)
    for vertex, neighbours in enumerate(adjacency):
        extended = states[~states[:, neighbours].any(axis=1)]
        extended[:, vertex] = True
        states = np.vstack([states, extended])
        if len(states) > most:
            return None
    return states
