"""Pieces: small graphs that are cut out of a problem of any size, to improve its solution.

A `Decomposer` holds the current solution as bits, and turns any few of them into a `Piece`.
`LocalSearch` chooses those bits and keeps the best solution. `SubgraphDecomposer` serves every
problem, through its reduction; `fixing` has the decomposer for problems in their own variables. The
loop that anneals the pieces is in `solving`.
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

from pulser_tlsg.analysis.landscape import anneal_independent_set
from pulser_tlsg.exact.mwis import whole_weights
from pulser_tlsg.problems import Clique, IndependentSet, Problem, VertexCover
from pulser_tlsg.problems.reduction import Number

Move: TypeAlias = tuple[int, ...]
"""A change of the solution, given as the bits to flip."""

# A piece's weights are rounded to this many steps. The atoms resolve no finer, and equal pieces
# are then recognised. Shots are still judged by the exact weights.
_WEIGHT_STEPS = 256

# A vertex with more chosen neighbours than this joins a piece without them.
_MAX_BLOCKERS = 3
# This many vertices are drawn, and the one that brings the fewest others along joins the piece.
_CANDIDATES = 6
_MAX_DRAWS = 4 * _CANDIDATES

# A bit is settled once it has been in this many pieces with no gain nearby.
_SETTLED_VISITS = 5
# A perturbation lasts this many runs, and its kicked bits are tabu during the first ones.
_PERTURBATION_RUNS = 4
_TABU_RUNS = 2
# A perturbation has one more kick for each so many bits of the problem, up to a limit.
_BITS_PER_KICK = 40
_BASE_KICKS, _MAX_KICKS = 3, 6


class BitLiteral(NamedTuple):
    """The meaning of a piece's vertex: if the vertex is chosen, this bit has this value."""

    bit: int
    value: bool


class Piece(NamedTuple):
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
    ) -> Piece:
        """Return the graph with these positive weights, scaled to integers up to `_WEIGHT_STEPS`.

        ``literals`` says for each vertex which bit of the problem it sets to which value, if any.
        """
        heaviest = max(weights, default=1)
        steps = tuple(max(1, round(weight / heaviest * _WEIGHT_STEPS)) for weight in weights)
        return cls(steps, tuple(edges), tuple(literals))


class Decomposer(ABC):
    """A problem with its current solution as bits, from which pieces can be cut.

    Solutions are ranked exactly by an integer, their merit, which is 0 for the start. The methods
    that a run calls take no longer on a larger problem.

    Attributes:
        problem: The problem.
        bits: The current solution. All bits start at 0.
        size: The number of bits plus the number of links between them.
    """

    def __init__(self, problem: Problem, bits: int, links: int) -> None:
        """Start with all ``bits`` at 0. ``links`` counts the edges or terms between them."""
        self.problem, self.bits, self.size = problem, bytearray(bits), bits + links

    @abstractmethod
    def neighbours(self, bit: int) -> Iterable[int]:
        """Return the bits whose values affect the gain from flipping this one."""

    @abstractmethod
    def gain(self, move: Move) -> int | None:
        """Return how much flipping these bits would improve the solution, or None if illegal.

        It is in units of the merit, the integer by which solutions are ranked.
        """

    @abstractmethod
    def piece(self, members: Sequence[int]) -> Piece:
        """Return the subproblem in which these bits are free and all others are fixed."""

    @abstractmethod
    def extensions(
        self, members: Sequence[int], closed: Container[int], rng: Random
    ) -> Sequence[int]:
        """Draw the next bits to free in a subproblem that frees ``members``, or return [].

        The bits in ``closed`` may not be drawn.
        """

    @abstractmethod
    def solution(self, bits: Sequence[int]) -> Any:
        """Return the solution that these bits stand for, in the problem's own terms."""

    @abstractmethod
    def value(self, merit: int) -> Number | None:
        """Return the value of a solution from its integer score, or None if it is infeasible."""

    @abstractmethod
    def simulated_annealing(
        self, seed: int, sweeps: int | None = None
    ) -> tuple[Sequence[int], int]:
        """Run simulated annealing on the whole problem, and return its best bits and its moves.

        The second number counts the moves that were tried. The current solution is left unchanged.
        """

    @property
    @abstractmethod
    def content(self) -> object:
        """Return the problem's numbers, whose ``repr`` identifies it in a checkpoint."""

    @property
    def has_equal_weights(self) -> bool:
        """Whether it is certain that no subproblem will have two different vertex weights."""
        return False

    @property
    def merit_gives_value(self) -> bool:
        """Whether a solution's integer score gives its value, without evaluating the solution."""
        return True

    def first_members(self, root: int, closed: Container[int]) -> Sequence[int]:
        """Return the bits of the smallest subproblem around ``root``, or [] if it is ``closed``.

        ``closed`` holds the bits that may not join it.
        """
        return [] if root in closed else [root]

    def with_forced_flips(self, flips: Move) -> Move:
        """Return these flips together with any others that they make necessary."""
        return flips

    def flip(self, move: Move) -> None:
        """Flip these bits of the current solution."""
        for bit in move:
            self.bits[bit] ^= 1

    def move_to(self, piece: Piece, chosen: Sequence[bool]) -> Move:
        """Return the bits to flip so that the solution agrees with a shot of a subproblem.

        ``chosen`` has a flag for each of its vertices. A vertex's literal names a bit, and the
        value that the bit takes if the vertex is chosen. A vertex that sets no bit has None.
        """
        flips = (
            literal.bit
            for literal, is_chosen in zip(piece.literals, chosen, strict=True)
            if literal and self.bits[literal.bit] != (literal.value == is_chosen)
        )
        return self.with_forced_flips(tuple(flips))


def as_value(exact: Fraction, is_whole: bool) -> Number:
    """Return an exact value as an int if all the problem's numbers are ints, else as a float."""
    return int(exact) if is_whole else float(exact)


class SubgraphDecomposer(Decomposer):
    """A decomposer whose bits are the vertices of the reduction, and whose pieces are subgraphs.

    The solution is an independent set, and the merit is its weight. A vertex joins a piece together
    with the chosen neighbours that block it. If those are too many, it joins alone, and its weight
    in the piece is its own minus theirs.
    """

    def __init__(self, problem: Problem) -> None:
        """Number the vertices of the problem's weighted graph, and start from the empty set."""
        graph = problem.reduction
        super().__init__(problem, len(graph), graph.number_of_edges())
        self.labels = list(graph)
        index = {label: k for k, label in enumerate(graph)}
        self.adjacent = [sorted(index[other] for other in graph[label]) for label in graph]
        given = [weight for _, weight in graph.nodes(data="weight")]
        self.weights = whole_weights(given)
        # The blockers of a vertex are its neighbours that are in the set.
        self._blockers: list[set[int]] = [set() for _ in graph]
        # One whole step of the weights is worth this much in the problem's value.
        self._unit = Fraction(given[0]) / self.weights[0] if given else Fraction(1)
        self._start_value = problem.value(problem.interpret(()))
        self._is_whole = all(isinstance(number, int) for number in (*given, self._start_value))

    @property
    def has_equal_weights(self) -> bool:
        """Return whether all the vertices weigh the same."""
        return len(set(self.weights)) <= 1

    @property
    def content(self) -> object:
        """Return the integer weights and adjacency lists, by which a checkpoint is matched."""
        return self.weights, self.adjacent

    @property
    def merit_gives_value(self) -> bool:
        """Return whether the problem's value is simply linear in the weight of the set.

        That holds for these graph problems, unless classical rules have removed some vertices.
        """
        is_own_reduction = isinstance(self.problem, IndependentSet | VertexCover | Clique)
        return is_own_reduction and not self.problem.decided_classically

    def value(self, merit: int) -> Number:
        """Return the value of an independent set whose integer weight is ``merit``.

        It is the empty set's value, improved by ``_unit`` for each step of weight.
        """
        gained = merit * self._unit * (1 if self.problem.maximize else -1)
        return as_value(Fraction(self._start_value or 0) + gained, self._is_whole)

    def solution(self, bits: Sequence[int]) -> Any:
        """Return the problem's solution for the independent set with these bits."""
        return self.problem.interpret(compress(self.labels, bits))

    def simulated_annealing(
        self, seed: int, sweeps: int | None = None
    ) -> tuple[Sequence[int], int]:
        """Return the heaviest set that simulated annealing finds, and the moves that it tried."""
        return anneal_independent_set(self.adjacent, self.weights, seed, sweeps)

    def neighbours(self, bit: int) -> Iterable[int]:
        """Return the vertices that are adjacent to this one."""
        return self.adjacent[bit]

    def gain(self, move: Move) -> int | None:
        """Return the weight that flipping these vertices adds, or None if that makes a conflict.

        A vertex's blockers are its neighbours in the set, which must all leave if it enters.
        """
        leaving = {vertex for vertex in move if self.bits[vertex]}
        entering = [vertex for vertex in move if vertex not in leaving]
        if any(not self._blockers[vertex] <= leaving for vertex in entering) or any(
            self._conflict(*pair) for pair in combinations(entering, 2)
        ):
            return None
        return self._weight(entering) - self._weight(leaving)

    def flip(self, move: Move) -> None:
        """Move vertices into or out of the set, and update each neighbour's chosen neighbours."""
        super().flip(move)
        for vertex in move:
            for other in self.adjacent[vertex]:
                self._blockers[other] ^= {vertex}

    def with_forced_flips(self, flips: Move) -> Move:
        """Return these flips, and the removal of every chosen neighbour of a flipped vertex."""
        return tuple(sorted(set(flips).union(*(self._blockers[vertex] for vertex in flips))))

    def move_to(self, piece: Piece, chosen: Sequence[bool]) -> Move:
        """Return the vertices to flip to adopt a shot of a subgraph, or () if it has a conflict.

        ``chosen`` has a flag for each vertex of the subgraph, and ``literals[k].bit`` is vertex k's
        number in the whole graph. The base class's move also removes the chosen neighbours of each
        vertex that enters. ``self.bits`` marks the current set.
        """
        kept = {literal.bit for literal in compress(piece.literals, chosen) if literal}
        move = super().move_to(piece, chosen)
        # Removing one of the shot's own vertices would silently repair a blockade violation.
        return () if any(vertex in kept and self.bits[vertex] for vertex in move) else move

    def first_members(self, root: int, closed: Container[int]) -> Sequence[int]:
        """Return the vertices that start a subgraph: ``root`` and its chosen neighbours.

        The result is [] if one of them is in ``closed``, the vertices that may not join.
        """
        return self._with_blockers(root, (), closed)

    def extensions(
        self, members: Sequence[int], closed: Container[int], rng: Random
    ) -> Sequence[int]:
        """Return the next vertices for a subgraph: a neighbour with its chosen neighbours, or [].

        Several neighbours of the ``members`` are drawn, but none in ``closed``, which may not join.
        The one with the fewest chosen neighbours outside the subgraph wins. Noise of up to 1.5 on
        that count breaks ties, and sometimes lets one with a single neighbour more win.
        """
        inside = set(members)
        # Grow from the members that are in the set, or that could enter it freely.
        sources = [v for v in members if self.bits[v] or not self._blockers[v]] or members
        candidates: list[tuple[float, Sequence[int]]] = []
        for _ in range(_MAX_DRAWS):
            neighbours = self.adjacent[rng.choice(sources)]
            if not neighbours or (vertex := rng.choice(neighbours)) in inside:
                continue
            if joining := self._with_blockers(vertex, inside, closed):
                cost = len(self._blockers[vertex] - inside) + 1.5 * rng.random()
                candidates.append((cost, joining))
                if len(candidates) == _CANDIDATES:
                    break
        return min(candidates)[1] if candidates else []

    def piece(self, members: Sequence[int]) -> Piece:
        """Return the subgraph on the members, with all other vertices fixed.

        Choosing a member evicts its chosen neighbours outside the piece, so their weight is taken
        off its own. A member with no weight left is dropped.
        """
        inside = set(members)
        gains = {v: self.weights[v] - self._weight(self._blockers[v] - inside) for v in members}
        vertices = [vertex for vertex in members if gains[vertex] > 0]
        pairs = combinations(enumerate(vertices), 2)
        return Piece.of(
            [gains[vertex] for vertex in vertices],
            ((i, j) for (i, u), (j, v) in pairs if self._conflict(u, v)),
            (BitLiteral(vertex, value=True) for vertex in vertices),
        )

    def _with_blockers(
        self, vertex: int, inside: Container[int], closed: Container[int]
    ) -> Sequence[int]:
        """Return the vertices that join a subgraph when this one does, or [] if it cannot join.

        It brings along its blockers, the neighbours that are in the current independent set. If
        they are too many, it joins alone, provided that it outweighs them. ``inside`` holds the
        subgraph's members so far, and ``closed`` the vertices that may not join.
        """
        outside = sorted(other for other in self._blockers[vertex] if other not in inside)
        if any(each in closed for each in (vertex, *outside)):
            return []
        if len(outside) <= _MAX_BLOCKERS:
            return [vertex, *outside]
        return [vertex] if self.weights[vertex] > self._weight(outside) else []

    def _conflict(self, u: int, v: int) -> bool:
        """Return whether two vertices are adjacent, and so cannot both be chosen."""
        return bool(self.problem.reduction.has_edge(self.labels[u], self.labels[v]))

    def _weight(self, vertices: Iterable[int]) -> int:
        """Return the total integer weight of some vertices."""
        return sum(self.weights[vertex] for vertex in vertices)


class _Priority(NamedTuple):
    """A bit's place in the queue of `LocalSearch`. The smallest starts the next piece."""

    visits: int
    last_run: int
    tie_breaker: float
    bit: int


class LocalSearch:
    """An iterated local search whose improving moves all come from shots, through `apply`.

    Once every bit is settled, the solution is perturbed: a few bits are kicked, which is to say
    flipped at a loss, and stay tabu while the pieces around them adapt. Each connected component
    of the changes is committed as soon as it is no loss, and undone if that does not happen in
    time. The state depends only on the seed and the calls, so a checkpoint can replay it.

    Attributes:
        decomposer: The current solution, uncommitted changes included.
        merit: The merit of the best solution, which has only the committed changes.
        tabu: The bits that no piece may change in this run.
    """

    def __init__(self, decomposer: Decomposer, seed: int) -> None:
        """Start from the decomposer's solution, with all bits unvisited and in a random order."""
        self.decomposer = decomposer
        # The best solution's integer score, counted from that of the start.
        self.merit = 0
        self.tabu: set[int] = set()
        self._rng, self._run = Random(f"walk {seed}"), 0
        # These bits differ between the current solution and the best one.
        self._uncommitted_flips: set[int] = set()
        self._visited: set[int] = set()
        self._perturbed_at = -_PERTURBATION_RUNS
        # A priority is a bit's visits, the round of its last one, a tie-breaker and the bit.
        self._priorities = [
            _Priority(0, 0, self._rng.random(), bit) for bit in range(len(decomposer.bits))
        ]
        # This heap keeps outdated entries too, and `next_root` skips them.
        self._queue = sorted(self._priorities)

    @property
    def coverage(self) -> float:
        """The share of the bits that have been tried in a subproblem."""
        return len(self._visited) / len(self._priorities) if self._priorities else 1.0

    def best_bits(self) -> bytearray:
        """Return the best solution so far: the current bits, less the flips not yet kept in it."""
        bits = self.decomposer.bits.copy()
        for bit in self._uncommitted_flips:
            bits[bit] ^= 1
        return bits

    def begin_run(self) -> None:
        """Begin a round, undoing an expired perturbation, and perturb if the search is stuck.

        It is stuck once even the least visited bit has been tried several times with no gain
        nearby. A perturbation flips a few random bits at a loss, and they are tabu for its first
        rounds. After `_PERTURBATION_RUNS` rounds, the flips not yet kept in the best solution are
        undone.
        """
        self._run += 1
        if self._run - self._perturbed_at >= _TABU_RUNS:
            self._reactivate(sorted(self.tabu))
            self.tabu.clear()
        if self._run - self._perturbed_at < _PERTURBATION_RUNS:
            return
        self.decomposer.flip(tuple(self._uncommitted_flips))
        self._uncommitted_flips.clear()
        if self._queue and self._priorities[self.next_root()].visits == _SETTLED_VISITS:
            self._perturbed_at = self._run
            max_kicks = min(_BASE_KICKS + len(self._priorities) // _BITS_PER_KICK, _MAX_KICKS)
            for _ in range(self._rng.randint(max_kicks - 2, max_kicks)):
                self._kick(self._rng.randrange(len(self._priorities)))

    def next_root(self) -> int:
        """Return the bit around which to cut the next subproblem, skipping stale heap entries.

        It is the one with the fewest visits since a gain nearby, and then the least recent one.
        """
        while self._queue[0] != self._priorities[self._queue[0].bit]:
            heapq.heappop(self._queue)
        return self._queue[0].bit

    def visit(self, bits: Iterable[int]) -> None:
        """Count one more subproblem for each of these bits, so that others are tried sooner."""
        for bit in bits:
            self._visited.add(bit)
            self._enqueue(bit, min(self._priorities[bit].visits + 1, _SETTLED_VISITS))

    def apply(self, move: Move, gain: int) -> None:
        """Flip some bits of the current solution, and leave the best one as it is for now.

        If their ``gain`` is not 0, the bits around them are queued to be tried again.
        """
        self.decomposer.flip(move)
        self._uncommitted_flips.symmetric_difference_update(move)
        if gain:
            self._reactivate(move)

    def end_run(self) -> None:
        """Keep in the best solution each connected group of recent flips that is no loss.

        Groups do not interact, so each can be judged alone by the gain from undoing it. ``merit``
        is the best solution's score.
        """
        for component in list(self._uncommitted_components()):
            undo_gain = self.decomposer.gain(component)
            if undo_gain is not None and undo_gain <= 0:
                self.merit -= undo_gain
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

    def _reactivate(self, bits: Iterable[int]) -> None:
        """Reset the visits of these bits and their neighbours, so that they are retried soon."""
        near = {other for bit in bits for other in (bit, *self.decomposer.neighbours(bit))}
        for bit in sorted(near):
            self._enqueue(bit, 0)

    def _enqueue(self, bit: int, visits: int) -> None:
        """Queue a bit as the start of a later subproblem, superseding its earlier entry.

        ``visits`` counts the subproblems that it was in since a gain nearby. The fewest come first,
        then the earliest round, and chance breaks ties.
        """
        self._priorities[bit] = _Priority(visits, self._run, self._rng.random(), bit)
        heapq.heappush(self._queue, self._priorities[bit])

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
