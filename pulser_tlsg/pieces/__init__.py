"""Subproblems, or pieces: small graphs that are cut out of any problem, to improve its solution.

A `Decomposer` holds the current solution as bits, and frees any few of them as a `Subproblem`.
`LocalSearch` chooses those bits and keeps the best solution. `SubgraphDecomposer` serves every
problem, through its reduction; `fixing` has the decomposer for problems in their own variables. The
loop that anneals the subproblems is in `solving`.
"""

from __future__ import annotations

import heapq
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import combinations, compress
from random import Random
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.analysis.landscape import AnnealingResult, anneal_independent_set
from pulser_tlsg.analysis.readout import Rows, greedy_independent_sets, greedy_states
from pulser_tlsg.embedding.embedding import Blueprint
from pulser_tlsg.encoding.target import Target
from pulser_tlsg.exact.mwis import whole_weights
from pulser_tlsg.lattice import Site, Symmetry
from pulser_tlsg.problems import Clique, IndependentSet, Problem, VertexCover
from pulser_tlsg.problems.reduction import Number

Move: TypeAlias = tuple[int, ...]
"""A change of the solution, given as the bits to flip."""

# Weights are rounded to integers up to this. The atoms resolve no finer, and equal subproblems
# are then recognised. Shots are still judged by the exact weights.
_MAX_ROUNDED_WEIGHT = 256

# A vertex with more chosen neighbours than this is freed without them.
_MAX_NEIGHBOURS_BROUGHT = 3
# This many vertices are drawn, and the one that brings the fewest others along is freed.
_CANDIDATES_COMPARED = 6
_MAX_DRAWS = 4 * _CANDIDATES_COMPARED

# A bit is settled once it has been in this many subproblems with no gain nearby.
_MAX_FRUITLESS_VISITS = 5
# A perturbation lasts this many runs, and its kicked bits are tabu during the first ones.
_RUNS_PER_PERTURBATION = 4
_TABU_RUNS = 2
# A perturbation has one more kick for each so many bits of the problem, up to a limit.
_BITS_PER_KICK = 40
_BASE_KICKS, _MAX_KICKS = 3, 6
# At random it has up to this many kicks fewer.
_KICK_COUNT_SPREAD = 2


class BitLiteral(NamedTuple):
    """The meaning of a subproblem's vertex: if it is chosen, this bit has this value."""

    bit: int
    value: bool


class Subproblem(NamedTuple):
    """A small weighted graph whose heavy independent sets give good values to some bits."""

    weights: tuple[float, ...]
    """The weight of each vertex. Without couplings it is a whole number from 1 to 256."""
    edges: tuple[tuple[int, int], ...]
    literals: tuple[BitLiteral | None, ...]
    """What each vertex says of a bit, or None for a vertex that only carries a coupling."""
    couplings: Mapping[tuple[int, int], float] = MappingProxyType({})
    """What choosing both vertices of a pair adds, where distances carry that."""

    @classmethod
    def of(
        cls,
        weights: Sequence[float],
        edges: Iterable[tuple[int, int]],
        literals: Iterable[BitLiteral | None],
    ) -> Subproblem:
        """Return the graph with these positive weights, scaled and rounded to small integers.

        ``literals`` says for each vertex which bit of the problem it sets to which value, if any.
        """
        heaviest = max(weights, default=1)
        rounded = tuple(max(1, round(w / heaviest * _MAX_ROUNDED_WEIGHT)) for w in weights)
        return cls(rounded, tuple(edges), tuple(literals))

    def random_greedy_sets(self, count: int, rng: np.random.Generator) -> Rows:
        """Return this many greedy solutions, each a row of flags for the vertices.

        In a random order, each vertex is chosen if it adds value and conflicts with no earlier one.
        A subproblem has either edges, which are conflicts, or couplings, which add value in pairs.
        """
        orders = rng.random((count, len(self.weights))).argsort(axis=1)
        if not self.couplings:
            return greedy_independent_sets(self.edges, orders)
        target = Target(np.array(self.weights), couplings=self.couplings)
        chosen_even_at_a_loss = np.zeros(orders.shape, bool)
        return greedy_states(target, orders, preferred=chosen_even_at_a_loss)


class LaidOutSubproblem(NamedTuple):
    """A subproblem together with the bits that it frees and the layout of its atoms."""

    freed_bits: Sequence[int]
    subproblem: Subproblem
    layout: Blueprint
    exact_coordinates: NDArray[np.float64] | None = None
    """The atoms in the lattice's coordinates, if off it. The layout has the nearest sites."""

    def moved(self, symmetry: Symmetry, shift: Site) -> LaidOutSubproblem:
        """Return the subproblem with its atoms moved by a lattice symmetry and then a shift."""
        exact = self.exact_coordinates
        moved = None if exact is None else exact @ np.array(symmetry) + shift
        return self._replace(layout=self.layout.moved(symmetry, shift), exact_coordinates=moved)


class Decomposer(ABC):
    """A problem with its current solution as bits, from which subproblems can be cut.

    Solutions are ranked exactly by an integer, their merit, which is 0 for the start. The methods
    that a run calls take no longer on a larger problem.

    Attributes:
        problem: The problem.
        bits: The current solution. All bits start at 0.
        bit_and_coupling_count: The size of the problem.
    """

    def __init__(self, problem: Problem, bit_count: int, coupling_count: int) -> None:
        """Start with all bits at 0. Couplings are the edges, or terms, between the bits."""
        self.problem, self.bits = problem, bytearray(bit_count)
        self.bit_and_coupling_count = bit_count + coupling_count

    @abstractmethod
    def neighbours(self, bit: int) -> Iterable[int]:
        """Return the bits whose values affect the gain from flipping this one."""

    @abstractmethod
    def gain(self, move: Move) -> int | None:
        """Return how much flipping these bits would improve the solution, or None if illegal.

        It is in units of the merit, the integer by which solutions are ranked.
        """

    @abstractmethod
    def subproblem(self, freed_bits: Sequence[int]) -> Subproblem:
        """Return the subproblem in which these bits are free and all others are fixed."""

    @abstractmethod
    def next_bits_to_free(
        self, freed_bits: Sequence[int], barred: Container[int], rng: Random
    ) -> Sequence[int]:
        """Draw more bits for a subproblem to free, none of them ``barred``, or return []."""

    @abstractmethod
    def solution(self, bits: Sequence[int]) -> Any:
        """Return the solution that these bits stand for, in the problem's own terms."""

    @abstractmethod
    def value(self, merit: int) -> Number | None:
        """Return the value of a solution from its integer score, or None if it is infeasible."""

    @abstractmethod
    def simulated_annealing(self, seed: int, sweeps: int | None = None) -> AnnealingResult:
        """Run simulated annealing on the whole problem, and leave the current solution as it is."""

    @property
    @abstractmethod
    def identifying_numbers(self) -> object:
        """Return the problem's numbers, whose ``repr`` identifies it in a checkpoint."""

    @property
    def has_equal_weights(self) -> bool:
        """Whether every subproblem's vertices surely weigh the same. By default, they need not."""
        return False

    @property
    def merit_gives_value(self) -> bool:
        """Whether a solution's integer score (merit) gives its value. By default, it does."""
        return True

    def first_bits_to_free(self, root: int, barred: Container[int]) -> Sequence[int]:
        """Return the bits that start a subproblem: by default ``root`` alone, or [] if barred."""
        return [] if root in barred else [root]

    def with_forced_flips(self, flips: Move) -> Move:
        """Return these flips unchanged. A subclass adds any that its constraints then force."""
        return flips

    def flip(self, move: Move) -> None:
        """Flip these bits of the current solution."""
        for bit in move:
            self.bits[bit] ^= 1

    def move_for_shot(self, subproblem: Subproblem, chosen: Sequence[bool]) -> Move:
        """Return the bits to flip so that the solution agrees with a shot of a subproblem.

        ``chosen`` has a flag for each of its vertices. A vertex's literal names a bit, and the
        value that the bit takes if the vertex is chosen. A vertex that sets no bit has None.
        """
        flips = (
            literal.bit
            for literal, is_chosen in zip(subproblem.literals, chosen, strict=True)
            if literal and self.bits[literal.bit] != (literal.value == is_chosen)
        )
        return self.with_forced_flips(tuple(flips))


def as_int_or_float(exact: Fraction, *, is_integer: bool) -> Number:
    """Return an exact value as an int if it must be an integer, and else as a float."""
    return int(exact) if is_integer else float(exact)


class SubgraphDecomposer(Decomposer):
    """A decomposer whose bits are the reduction's vertices, and whose subproblems are subgraphs.

    The solution is an independent set, and the merit is its weight. A vertex is freed together with
    its chosen neighbours. If those are too many, it is freed alone, and its weight in the
    subproblem is its own minus theirs.
    """

    def __init__(self, problem: Problem) -> None:
        """Number the vertices of the problem's weighted graph, and start from the empty set."""
        graph = problem.reduction
        super().__init__(problem, len(graph), graph.number_of_edges())
        self.vertex_labels = list(graph)
        index = {label: k for k, label in enumerate(graph)}
        self.adjacency_lists = [sorted(index[other] for other in graph[label]) for label in graph]
        given = [weight for _, weight in graph.nodes(data="weight")]
        self.weights = whole_weights(given)
        self._chosen_neighbours: list[set[int]] = [set() for _ in graph]
        self._value_per_weight = Fraction(given[0]) / self.weights[0] if given else Fraction(1)
        self._value_of_empty_set = problem.value(problem.interpret(()))
        numbers = (*given, self._value_of_empty_set)
        self._values_are_integers = all(isinstance(number, int) for number in numbers)

    @property
    def has_equal_weights(self) -> bool:
        """Return whether all the vertices weigh the same."""
        return len(set(self.weights)) <= 1

    @property
    def identifying_numbers(self) -> object:
        """Return the integer weights and adjacency lists, by which a checkpoint is matched."""
        return self.weights, self.adjacency_lists

    @property
    def merit_gives_value(self) -> bool:
        """Return whether the problem's value is simply linear in the weight of the set.

        That holds for these graph problems, unless classical rules have removed some vertices.
        """
        is_own_reduction = isinstance(self.problem, IndependentSet | VertexCover | Clique)
        return is_own_reduction and not self.problem.decided_classically

    def value(self, merit: int) -> Number:
        """Return the value of an independent set whose integer weight is ``merit``."""
        gained = merit * self._value_per_weight * (1 if self.problem.maximize else -1)
        value = Fraction(self._value_of_empty_set or 0) + gained
        return as_int_or_float(value, is_integer=self._values_are_integers)

    def solution(self, bits: Sequence[int]) -> Any:
        """Return the problem's solution for the independent set with these bits."""
        return self.problem.interpret(compress(self.vertex_labels, bits))

    def simulated_annealing(self, seed: int, sweeps: int | None = None) -> AnnealingResult:
        """Return the heaviest set that simulated annealing finds, and the moves that it tried."""
        return anneal_independent_set(self.adjacency_lists, self.weights, seed, sweeps)

    def neighbours(self, bit: int) -> Iterable[int]:
        """Return the vertices that are adjacent to this one."""
        return self.adjacency_lists[bit]

    def gain(self, move: Move) -> int | None:
        """Return the weight that flipping these vertices adds, or None if that makes a conflict.

        If a vertex enters the independent set, all its neighbours in the set must leave.
        """
        leaving = {vertex for vertex in move if self.bits[vertex]}
        entering = [vertex for vertex in move if vertex not in leaving]
        if any(not self._chosen_neighbours[vertex] <= leaving for vertex in entering):
            return None
        if any(self._are_adjacent(*pair) for pair in combinations(entering, 2)):
            return None
        return self._total_weight(entering) - self._total_weight(leaving)

    def flip(self, move: Move) -> None:
        """Move vertices into or out of the set, and update each neighbour's chosen neighbours."""
        super().flip(move)
        for vertex in move:
            for other in self.adjacency_lists[vertex]:
                self._chosen_neighbours[other] ^= {vertex}

    def with_forced_flips(self, flips: Move) -> Move:
        """Return these flips, and the removal of every chosen neighbour of a flipped vertex."""
        return tuple(sorted(set(flips).union(*(self._chosen_neighbours[v] for v in flips))))

    def move_for_shot(self, subproblem: Subproblem, chosen: Sequence[bool]) -> Move:
        """Return the vertices to flip to adopt a shot of a subgraph, or () if it has a conflict.

        ``chosen`` has a flag for each vertex of the subgraph, and ``literals[k].bit`` is vertex k's
        number in the whole graph. The base class's move also removes the chosen neighbours of each
        vertex that enters. ``self.bits`` marks the current set. In a subgraph no literal is None,
        so that test is only for the type checker.
        """
        kept = {literal.bit for literal in compress(subproblem.literals, chosen) if literal}
        move = super().move_for_shot(subproblem, chosen)
        # Removing one of the shot's own vertices would silently repair a blockade violation.
        return () if any(vertex in kept and self.bits[vertex] for vertex in move) else move

    def first_bits_to_free(self, root: int, barred: Container[int]) -> Sequence[int]:
        """Return the vertices that start a subgraph: ``root`` and its chosen neighbours.

        The result is [] if one of them is barred from the subgraph.
        """
        return self._with_chosen_neighbours(root, inside=(), barred=barred)

    def next_bits_to_free(
        self, freed_bits: Sequence[int], barred: Container[int], rng: Random
    ) -> Sequence[int]:
        """Return the next vertices for a subgraph: a neighbour with its chosen neighbours, or [].

        Several neighbours of the freed vertices are drawn, but none that is ``barred``. The one
        with the fewest chosen neighbours outside the subgraph wins. Noise of up to 1.5 on that
        count breaks ties, and sometimes lets one with a single neighbour more win.
        """
        inside = set(freed_bits)
        # Grow from the freed vertices that are in the set, or that could enter it freely.
        unblocked = [v for v in freed_bits if self.bits[v] or not self._chosen_neighbours[v]]
        sources = unblocked or freed_bits
        candidates: list[tuple[float, Sequence[int]]] = []
        for _ in range(_MAX_DRAWS):
            neighbours = self.adjacency_lists[rng.choice(sources)]
            if not neighbours or (vertex := rng.choice(neighbours)) in inside:
                continue
            if joining := self._with_chosen_neighbours(vertex, inside, barred):
                cost = len(self._chosen_neighbours[vertex] - inside) + 1.5 * rng.random()
                candidates.append((cost, joining))
                if len(candidates) == _CANDIDATES_COMPARED:
                    break
        _, cheapest = min(candidates, default=(0, []))
        return cheapest

    def subproblem(self, freed_bits: Sequence[int]) -> Subproblem:
        """Return the subgraph on the freed vertices, with all other vertices fixed.

        Choosing a vertex evicts its chosen neighbours outside the subgraph, so their weight is
        taken off its own. A vertex with no weight left is dropped. Choosing one sets its bit.
        """
        inside = set(freed_bits)
        gains = {
            v: self.weights[v] - self._total_weight(self._chosen_neighbours[v] - inside)
            for v in freed_bits
        }
        vertices = [vertex for vertex in freed_bits if gains[vertex] > 0]
        pairs = combinations(enumerate(vertices), 2)
        return Subproblem.of(
            [gains[vertex] for vertex in vertices],
            ((i, j) for (i, u), (j, v) in pairs if self._are_adjacent(u, v)),
            (BitLiteral(vertex, value=True) for vertex in vertices),
        )

    def _with_chosen_neighbours(
        self, vertex: int, inside: Container[int], barred: Container[int]
    ) -> Sequence[int]:
        """Return the vertices that join a subgraph when this one does, or [] if one is barred.

        It brings along its neighbours in the current independent set that are not yet ``inside``.
        If they are too many, it joins alone if it outweighs them, and otherwise not at all.
        """
        outside = sorted(other for other in self._chosen_neighbours[vertex] if other not in inside)
        if any(each in barred for each in (vertex, *outside)):
            return []
        if len(outside) <= _MAX_NEIGHBOURS_BROUGHT:
            return [vertex, *outside]
        return [vertex] if self.weights[vertex] > self._total_weight(outside) else []

    def _are_adjacent(self, u: int, v: int) -> bool:
        """Return whether two vertices are adjacent, and so cannot both be chosen."""
        return bool(self.problem.reduction.has_edge(self.vertex_labels[u], self.vertex_labels[v]))

    def _total_weight(self, vertices: Iterable[int]) -> int:
        """Return the total integer weight of some vertices."""
        return sum(self.weights[vertex] for vertex in vertices)


class _Priority(NamedTuple):
    """A bit's place in the queue of `LocalSearch`. The smallest starts the next subproblem."""

    visits: int
    last_run: int
    tie_breaker: float
    bit: int


class LocalSearch:
    """An iterated local search whose improving moves all come from shots, through `apply`.

    Once every bit is settled, the solution is perturbed: a few bits are kicked, which is to say
    flipped at a loss, and stay tabu while the bits around them adapt. Each connected component
    of the changes is committed as soon as it is no loss, and undone if that does not happen in
    time. The state depends only on the seed and the calls, so a checkpoint can replay it.

    Attributes:
        decomposer: The current solution, uncommitted changes included.
        best_merit: The merit of the best solution, which has only the committed changes.
        tabu: The bits that no subproblem may change in this run.
    """

    def __init__(self, decomposer: Decomposer, seed: int) -> None:
        """Start from the decomposer's solution, with all bits unvisited and in a random order.

        The search advances in runs, each one anneal of some subproblems. Every subproblem grows
        from the least visited bit. No perturbation is under way at first, so one may begin at once.
        """
        self.decomposer = decomposer
        # The best solution's integer score, counted from that of the start.
        self.best_merit = 0
        self.tabu: set[int] = set()
        self._rng, self._run_number = Random(f"walk {seed}"), 0
        # These bits differ between the current solution and the best one.
        self._uncommitted_flips: set[int] = set()
        self._visited_bits: set[int] = set()
        self._run_of_last_perturbation = -_RUNS_PER_PERTURBATION
        self._priority_of_bit = [
            _Priority(visits=0, last_run=0, tie_breaker=self._rng.random(), bit=bit)
            for bit in range(len(decomposer.bits))
        ]
        # This heap keeps outdated entries too, and `least_visited_bit` skips them.
        self._priority_heap = sorted(self._priority_of_bit)

    @property
    def coverage(self) -> float:
        """The share of the bits that have been tried in a subproblem."""
        bit_count = len(self._priority_of_bit)
        return len(self._visited_bits) / bit_count if bit_count else 1.0

    def best_bits(self) -> bytearray:
        """Return the best solution so far: the current bits, less the flips not yet kept in it."""
        bits = self.decomposer.bits.copy()
        for bit in self._uncommitted_flips:
            bits[bit] ^= 1
        return bits

    def begin_run(self) -> None:
        """Begin a run of the loop, undoing an expired perturbation, and perturb if it is stuck.

        The search is stuck once even the least visited bit has been tried several times with no
        gain nearby. A perturbation kicks a few random bits, which flips them at a loss, and they
        are tabu for its first runs. When it expires, the flips not yet kept in the best solution
        are undone.
        """
        self._run_number += 1
        runs_since_perturbation = self._run_number - self._run_of_last_perturbation
        if runs_since_perturbation >= _TABU_RUNS:
            self._reset_visits_around(sorted(self.tabu))
            self.tabu.clear()
        if runs_since_perturbation < _RUNS_PER_PERTURBATION:
            return
        self.decomposer.flip(tuple(self._uncommitted_flips))
        self._uncommitted_flips.clear()
        bit_count = len(self._priority_of_bit)
        if not bit_count:
            return
        fewest_visits = self._priority_of_bit[self.least_visited_bit()].visits
        if fewest_visits == _MAX_FRUITLESS_VISITS:
            self._run_of_last_perturbation = self._run_number
            max_kicks = min(_BASE_KICKS + bit_count // _BITS_PER_KICK, _MAX_KICKS)
            for _ in range(self._rng.randint(max_kicks - _KICK_COUNT_SPREAD, max_kicks)):
                self._kick(self._rng.randrange(bit_count))

    def least_visited_bit(self) -> int:
        """Return the bit around which to cut the next subproblem, skipping stale heap entries.

        It is the one with the fewest visits since a gain nearby, and then the least recent one.
        """
        while self._priority_heap[0] != self._priority_of_bit[self._priority_heap[0].bit]:
            heapq.heappop(self._priority_heap)
        return self._priority_heap[0].bit

    def visit(self, bits: Iterable[int]) -> None:
        """Count one more try of each of these bits, up to a cap, so that others come sooner."""
        for bit in bits:
            self._visited_bits.add(bit)
            self._enqueue(bit, min(self._priority_of_bit[bit].visits + 1, _MAX_FRUITLESS_VISITS))

    def apply(self, move: Move, gain: int) -> None:
        """Flip some bits of the current solution, and leave the best one as it is for now.

        If their ``gain`` is not 0, the bits around them are queued to be tried again.
        """
        self.decomposer.flip(move)
        self._uncommitted_flips.symmetric_difference_update(move)
        if gain:
            self._reset_visits_around(move)

    def end_run(self) -> None:
        """Keep in the best solution each connected group of recent flips that is no loss.

        Groups do not interact, so each can be judged alone by the gain in merit from undoing it.
        That gain is None if undoing it is no legal move. Such a group stays pending, as losses do.
        """
        for component in list(self._uncommitted_components()):
            undo_gain = self.decomposer.gain(component)
            if undo_gain is not None and undo_gain <= 0:
                self.best_merit -= undo_gain
                self._uncommitted_flips.difference_update(component)

    def _kick(self, bit: int) -> None:
        """Flip a bit as a perturbation, and make it tabu so that no subproblem can soon undo it.

        Nothing happens unless the move is legal, worsens the solution and changes no tabu bit.
        """
        move = self.decomposer.with_forced_flips((bit,))
        gain = self.decomposer.gain(move)
        if gain is not None and gain < 0 and self.tabu.isdisjoint(move):
            self.apply(move, gain)
            self.tabu.add(bit)

    def _reset_visits_around(self, bits: Iterable[int]) -> None:
        """Reset the visits of these bits and their neighbours, so that they are retried soon."""
        near = {other for bit in bits for other in (bit, *self.decomposer.neighbours(bit))}
        for bit in sorted(near):
            self._enqueue(bit, visits=0)

    def _enqueue(self, bit: int, visits: int) -> None:
        """Queue a bit as the start of a later subproblem, superseding its earlier entry.

        ``visits`` counts the subproblems that it was in since a gain nearby. The fewest come first,
        then the earliest run, and chance breaks ties.
        """
        self._priority_of_bit[bit] = _Priority(visits, self._run_number, self._rng.random(), bit)
        heapq.heappush(self._priority_heap, self._priority_of_bit[bit])

    def _uncommitted_components(self) -> Iterator[Move]:
        """Yield the connected groups of bits in which the current and the best solution differ."""
        remaining = set(self._uncommitted_flips)
        while remaining:
            component = [remaining.pop()]
            # A breadth-first search, in which the list grows while it is read.
            for bit in component:
                found = remaining.intersection(self.decomposer.neighbours(bit))
                remaining -= found
                component += found
            yield tuple(component)
