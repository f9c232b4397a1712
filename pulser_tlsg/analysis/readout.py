"""The readout of bitstrings as solutions, the faults that they show, and the named repairs.

A repair is classical post-processing, so its figures are only ever reported beside the raw ones.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pulser_tlsg.analysis.landscape import required_landscape
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.target import Target
from pulser_tlsg.exact.mwis import adjacency_matrix
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.reduction import Number

Rows: TypeAlias = NDArray[np.bool_]
"""An array with a row for each shot of one replica, and a column for each atom or vertex."""

REPAIRS = ("majority", "discard", "greedy", "likeliest", "descent")

# A detection error of zero would give a chain that the anneal broke no likelihood at all.
_MIN_DETECTION_ERROR = 1e-6
_TIED_EVIDENCE = 1e-9


def as_rows(bitstrings: Sequence[str]) -> Rows:
    """Return bitstrings of equal length as a Boolean array, with a row for each."""
    digits = np.frombuffer("".join(bitstrings).encode(), np.uint8)
    return np.asarray(digits.reshape(len(bitstrings), -1) == ord("1"))


def split_replicas(counts: Mapping[str, int], size: int) -> dict[str, int]:
    """Return the counts of each block of ``size`` atoms, pooled, the most frequent first.

    Each block is a replica: a distant repetition of the same atoms in the register.
    """
    pooled = counts
    if len(next(iter(counts), "")) > size:
        pooled = Counter[str]()
        for bits, count in counts.items():
            for start in range(0, len(bits), size):
                pooled[bits[start : start + size]] += count
    return {bits: pooled[bits] for bits in sorted(sorted(pooled), key=lambda bits: -pooled[bits])}


class Readout(NamedTuple):
    """The chosen vertices of the reduction, the solution that they stand for, and its value."""

    chosen: tuple[Hashable, ...]
    solution: Any
    value: Number | None

    @classmethod
    def of(
        cls, problem: Problem, chosen: tuple[Hashable, ...], flips: Collection[int] = ()
    ) -> Readout:
        """Return the readout of these vertices. Its value is None if it is infeasible.

        ``flips`` are the indices of the problem's bits that a descent flipped afterwards.
        """
        if flips:
            bits = _problem_bits(problem, chosen)
            solution = problem._solution([bit != (k in flips) for k, bit in enumerate(bits)])
        else:
            solution = problem._interpret_posed(chosen)
        return cls(chosen, solution, problem.value(solution))


class Reader:
    """A reader of the bitstrings of one replica, which knows the chain of atoms of each vertex.

    A chain's copies are excited if its vertex is chosen, and its negations if it is not. Only the
    vertices that the problem poses are read, though a reused embedding may hold others. With
    couplings they are its variables. The ``size`` bits of a replica end with those of its anchors,
    which are ignored.
    """

    detection_errors = 0.02, 0.08
    """The false positive and false negative rates that a repair assumes. These are typical."""

    def __init__(self, problem: Problem, embedding: Embedding, anchors: int = 0) -> None:
        """Look up the chain, the weight and the edges of each vertex that the problem encodes.

        ``anchors`` is the number of always excited atoms that follow the embedding's. A chain is
        the atoms of one vertex, and ``problem._posed`` the reduction that the atoms encode. A
        readout chain is the part of a chain from which its vertex is read without repair.
        """
        self.problem, self.embedding, self.size = problem, embedding, len(embedding) + anchors
        chains = dict(zip(embedding.vertices, embedding.chains, strict=True))
        self.vertices = list(problem._posed.graph)
        self.chains = [chains[vertex] for vertex in self.vertices]
        read = dict(zip(embedding.vertices, embedding.readout_chains, strict=True))
        self.readout_chains = [read[vertex] for vertex in self.vertices]
        self.weights = [weight for _, weight in problem._posed.graph.nodes(data="weight")]
        self.edges = numbered_edges(problem._posed.graph)

    @classmethod
    def of(cls, encoding: Encoding) -> Reader:
        """Return the reader of shots of one of the repetitions of an encoding's atoms.

        There are ``encoding.copies`` of those, with equal shares of the always excited anchors.
        """
        return cls(encoding.problem, encoding.embedding, len(encoding.anchors) // encoding.copies)

    @property
    def target(self) -> Target:
        """The weights, conflicts and couplings of the vertices that are read."""
        return Target.of(self.problem)

    def raw(self, bits: Rows) -> Rows:
        """Return which vertices each shot chooses without repair, as a row for each row of bits.

        A vertex is chosen if all its readout atoms agree: the ``on`` ones excited, the others not.
        """
        chosen = np.empty((len(bits), len(self.chains)), bool)
        for vertex, (on, off) in enumerate(self.readout_chains):
            chosen[:, vertex] = bits[:, list(on)].all(axis=1) & ~bits[:, list(off)].any(axis=1)
        return chosen

    def vote_shares(self, bits: Rows) -> NDArray[np.float64]:
        """Return, for each shot and vertex, the share of the chain's atoms that vote for it.

        A copy is an atom that is excited if its vertex is chosen, and a negation one that is
        excited if it is not. An excited copy and an unexcited negation vote for the vertex.
        """
        shares = np.empty((len(bits), len(self.chains)))
        for vertex, chain in enumerate(self.chains):
            votes = np.hstack([bits[:, list(chain.copies)], ~bits[:, list(chain.negations)]])
            shares[:, vertex] = votes.mean(axis=1)
        return shares

    def broken_chains(self, bits: Rows) -> NDArray[np.intp]:
        """Return, for each shot, the number of chains whose atoms disagree about their vertex.

        A share is the fraction of a chain's atoms whose state says that the vertex is chosen.
        """
        shares = self.vote_shares(bits)
        return np.asarray(((shares > 0) & (shares < 1)).sum(axis=1))

    def violations(self, bits: Rows) -> NDArray[np.intp]:
        """Return, for each shot, the number of blockaded pairs whose atoms are both excited."""
        first, second = np.array(self.embedding.bonds, np.intp).reshape(-1, 2).T
        return np.asarray((bits[:, first] & bits[:, second]).sum(axis=1))

    def interpret(self, chosen: Rows, repair: str | None = None) -> list[Readout]:
        """Return the solution and the value that each row of chosen vertices stands for.

        With the repair "descent", steepest descent improves it first. Equal rows are read once.
        """
        distinct, places = distinct_rows(chosen)
        readouts = [
            Readout.of(self.problem, tuple(compress(self.vertices, row)), flips)
            for row, flips in zip(distinct.tolist(), self.flips(distinct, repair), strict=True)
        ]
        return [readouts[place] for place in places]

    def flips(self, chosen: Rows, repair: str | None) -> list[tuple[int, ...]]:
        """Return the problem's bits that steepest descent flips from each row of chosen vertices.

        Nothing is flipped unless the repair is "descent".
        """
        if repair != "descent" or not len(chosen):
            return [()] * len(chosen)
        rows = [_problem_bits(self.problem, compress(self.vertices, row)) for row in chosen]
        starts = np.array(rows, bool)
        ends = required_landscape(self.problem).descend(starts)
        return [tuple(np.flatnonzero(row).tolist()) for row in starts != ends]


def _problem_bits(problem: Problem, chosen: Iterable[Hashable]) -> list[bool]:
    """Return the problem's own bits that a set of the reduction's vertices stands for."""
    reduced = problem._posed
    return reduced.solution_map.bits({reduced.index[vertex] for vertex in chosen})


def distinct_rows(rows: Rows) -> tuple[Rows, list[int]]:
    """Return the distinct rows in order of first appearance, and each row's index among them."""
    places: dict[bytes, int] = {}
    indices = [places.setdefault(row.tobytes(), len(places)) for row in rows]
    return rows[np.unique(np.array(indices, np.intp), return_index=True)[1]], indices


class Faults(NamedTuple):
    """The share of one replica's shots that show each fault, by chain or bond of the embedding."""

    broken: NDArray[np.float64]
    """The chain's atoms disagree about their vertex."""
    violated: NDArray[np.float64]
    """Both atoms of the bond are excited."""
    vacant: NDArray[np.float64]
    """The bond is a link of a chain, and neither atom is excited. The chain breaks there."""

    @classmethod
    def of(cls, embedding: Embedding, bits: Rows, weights: ArrayLike) -> Faults:
        """Return how often each chain is broken, and each bond has both or neither atom excited.

        The rows of ``bits`` are weighted by their counts or probabilities. A chain is broken if its
        atoms disagree about their vertex. Only its links, the bonds between an atom that copies the
        vertex and one that negates it, should never have both atoms unexcited.
        """
        shares = np.divide(weights, np.sum(weights))
        broken, links = [], set[tuple[int, int]]()
        for copies, negations in embedding.chains:
            votes = np.hstack([bits[:, list(copies)], ~bits[:, list(negations)]])
            broken.append(shares @ (votes.any(axis=1) & ~votes.all(axis=1)))
            links.update((min(a, b), max(a, b)) for a in copies for b in negations)
        first, second = np.array(embedding.bonds, np.intp).reshape(-1, 2).T
        is_link = [(min(bond), max(bond)) in links for bond in embedding.bonds]
        both_excited = shares @ (bits[:, first] & bits[:, second])
        neither_excited = shares @ ~(bits[:, first] | bits[:, second])
        return cls(np.array(broken), both_excited, np.where(is_link, neither_excited, 0.0))


def chosen_vertices(reader: Reader, bits: Rows, repair: str | None) -> Rows:
    """Return a row of chosen vertices for each row of atoms' bits, under a repair or raw (None).

    Two repairs read shots raw. For ``"discard"`` the caller drops those that break the blockade,
    and ``"descent"`` acts later, on the problem's own bits. A vertex's share of votes is the
    fraction of its chain's atoms that say it is chosen.
    """
    if repair == "majority":
        return _chosen_by_evidence(reader, bits, reader.vote_shares(bits) - 0.5)
    if repair == "likeliest":
        return _likeliest_vertices(reader, bits)
    raw = reader.raw(bits)
    if repair != "greedy":
        return raw
    weights = np.broadcast_to(np.array(reader.weights, float), raw.shape)
    # What the atoms chose goes first, so a shot that was right stays right. The other vertices
    # follow by their share of votes, and then by weight.
    orders = np.lexsort((-weights, -reader.vote_shares(bits), ~raw))
    if reader.embedding.has_couplings:
        return greedy_states(reader.target, orders, raw)
    return greedy_independent_sets(reader.edges, orders)


def _chosen_by_evidence(reader: Reader, bits: Rows, evidence_for: NDArray[np.float64]) -> Rows:
    """Return which vertices each shot chooses: those with positive ``evidence_for`` them.

    That array has a row for each shot and a column for each vertex. A tie leaves the vertex out.
    With couplings neither value of a variable is the safer one, so the raw readout settles a tie.
    """
    tied = reader.embedding.has_couplings and reader.raw(bits)
    return np.where(abs(evidence_for) > _TIED_EVIDENCE, evidence_for > 0, tied)


def _likeliest_vertices(reader: Reader, bits: Rows) -> Rows:
    """Return which vertices each shot chooses, by maximum likelihood under the detection errors.

    A vertex's chain has copies, which are excited if it is chosen, and negations, which are excited
    if it is not. It is chosen if their bits are likelier that way. If an unexcited copy is bonded
    to an excited atom other than those negations, the blockade explains it, and the vertex is not
    chosen. Without couplings it also needs at least one excited copy.
    """
    false_pos, false_neg = np.clip(reader.detection_errors, _MIN_DETECTION_ERROR, 0.5)
    # The log-likelihood ratio that an atom was excited, given how it was measured.
    evidence = np.log(np.where(bits, (1 - false_neg) / false_pos, false_neg / (1 - false_pos)))
    bonded = adjacency_matrix(bits.shape[1], reader.embedding.bonds)
    log_odds = np.empty((len(bits), len(reader.chains)))
    for vertex, chain in enumerate(reader.chains):
        copies, negations = list(chain.copies), list(chain.negations)
        others = np.setdiff1d(np.flatnonzero(bonded[copies].any(axis=0)), negations)
        blockaded = ~bits[:, copies] & (bits[:, others] @ bonded[others][:, copies])
        log_odds[:, vertex] = evidence[:, copies].sum(axis=1) - evidence[:, negations].sum(axis=1)
        log_odds[blockaded.any(axis=1), vertex] = -np.inf
        if not reader.embedding.has_couplings:
            log_odds[~bits[:, copies].any(axis=1), vertex] = -np.inf
    return _chosen_by_evidence(reader, bits, log_odds)


def greedy_states(target: Target, orders: NDArray[np.intp], kept: Rows) -> Rows:
    """Return a state without conflicts for each row of ``orders``, a permutation of the variables.

    They are visited in that order. Unless it conflicts with an earlier one, each is set if it is
    among that row's ``kept``, or if setting it gains value.
    """
    couplings = np.zeros((len(target), len(target)))
    for (u, v), coupling in target.couplings.items():
        couplings[u, v] = couplings[v, u] = coupling
    rows, chosen = np.arange(len(orders)), np.zeros(orders.shape, bool)
    for variables in orders.T:
        gains = target.weights[variables] + (couplings[variables] * chosen).sum(axis=1)
        is_free = ~(target.adjacency[variables] & chosen).any(axis=1)
        chosen[rows, variables] = is_free & (kept[rows, variables] | (gains > 0))
    return chosen


def greedy_independent_sets(edges: Sequence[tuple[int, int]], orders: NDArray[np.intp]) -> Rows:
    """Return a maximal independent set for each row of ``orders``, a permutation of the vertices.

    The vertices are visited in that order, and each is taken unless a neighbour was.
    """
    count, size = orders.shape
    adjacent = adjacency_matrix(size, edges)
    chosen, blocked = np.zeros((2, count, size), bool)
    for vertices in orders.T:
        free = np.flatnonzero(~blocked[np.arange(count), vertices])
        chosen[free, vertices[free]] = True
        blocked[free] |= adjacent[vertices[free]]
    return np.asarray(chosen)
