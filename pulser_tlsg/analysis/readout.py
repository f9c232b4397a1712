"""The readout of bitstrings as solutions, the faults that they show, and the named repairs.

A repair is classical post-processing, so its figures are only ever reported beside the raw ones.
`ReadoutProbabilities` reads a whole emulated state in place of its shots.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pulser.backend import AggregationMethod, Observable

from pulser_tlsg.analysis.landscape import landscape_for_descent
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.checker import Chain
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.emulation.drives import Floats
from pulser_tlsg.emulation.fast.state import (
    FastState,
    VectorState,
    masks_of,
    occupations,
    probabilities,
)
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

# A state that is too large to list is sampled this many times.
_DRAWS, _FINAL_DRAWS = 10_000, 100_000
# A snapshot keeps only the likeliest readouts and bitstrings.
_MAX_READOUTS, _MIN_PROBABILITY = 1 << 14, 1e-12
_MAX_BITSTRINGS = 1 << 16


def as_rows(bitstrings: Sequence[str]) -> Rows:
    """Return bitstrings of equal length as a Boolean array, with a row for each."""
    digits = np.frombuffer("".join(bitstrings).encode(), np.uint8)
    return np.asarray(digits.reshape(len(bitstrings), -1) == ord("1"))


def pool_replicas(counts: Mapping[str, int], size: int) -> dict[str, int]:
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
            solution = problem._interpret_encoded(chosen)
        return cls(chosen, solution, problem.value(solution))


class Reader:
    """A reader of the bitstrings of one replica, which knows the chain of atoms of each vertex.

    A chain's copies are excited if its vertex is chosen, and its negations if it is not. Only the
    vertices that the problem poses are read, though a reused embedding may hold others. With
    couplings they are its variables. The bits of a replica end with those of its anchors, which are
    ignored.
    """

    detection_errors = 0.02, 0.08
    """The false positive and false negative rates that a repair assumes. These are typical."""

    def __init__(self, problem: Problem, embedding: Embedding, anchors: int = 0) -> None:
        """Look up the chain, the weight and the edges of each vertex that the problem encodes.

        ``anchors`` is the number of always excited atoms that follow the embedding's. A chain is
        the atoms of one vertex. A readout chain is the part of a chain from which its vertex is
        read without repair.
        """
        self.problem, self.embedding = problem, embedding
        self.atoms_per_replica = len(embedding) + anchors
        chains = dict(zip(embedding.vertices, embedding.chains, strict=True))
        self.vertices = list(problem._encoded_reduction.graph)
        self.chains = [chains[vertex] for vertex in self.vertices]
        read = dict(zip(embedding.vertices, embedding.readout_chains, strict=True))
        self.readout_chains = [read[vertex] for vertex in self.vertices]
        self.weights = [
            weight for _, weight in problem._encoded_reduction.graph.nodes(data="weight")
        ]
        self.edges = numbered_edges(problem._encoded_reduction.graph)

    @classmethod
    def of(cls, encoding: Encoding) -> Reader:
        """Return the reader of shots of one of the repetitions of an encoding's atoms.

        There are ``encoding.copies`` of those, with equal shares of the always excited anchors.
        """
        return cls(encoding.problem, encoding.embedding, len(encoding.anchors) // encoding.copies)

    def unrepaired_vertices(self, bits: Rows) -> Rows:
        """Return which vertices each shot chooses without repair, as a row for each row of bits.

        A vertex is chosen if, of the atoms that it is read from, all that copy it are excited and
        none that negate it is.
        """
        chosen = np.empty((len(bits), len(self.chains)), bool)
        for vertex, chain in enumerate(self.readout_chains):
            copies, negations = bits[:, list(chain.copies)], bits[:, list(chain.negations)]
            chosen[:, vertex] = copies.all(axis=1) & ~negations.any(axis=1)
        return chosen

    def vote_shares(self, bits: Rows) -> NDArray[np.float64]:
        """Return, for each shot and vertex, the share of its atoms that say it is chosen."""
        shares = np.empty((len(bits), len(self.chains)))
        for vertex, chain in enumerate(self.chains):
            shares[:, vertex] = _votes_for_vertex(chain, bits).mean(axis=1)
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
        distinct, distinct_indices = distinct_rows(chosen)
        flips_by_row = self.descent_flips(distinct, repair)
        readouts = [
            Readout.of(self.problem, tuple(compress(self.vertices, row)), flips)
            for row, flips in zip(distinct.tolist(), flips_by_row, strict=True)
        ]
        return [readouts[index] for index in distinct_indices]

    def read_unrepaired(self, bits: Rows) -> list[Readout]:
        """Return the solution and the value of each row of atoms' bits, without any repair."""
        return self.interpret(self.unrepaired_vertices(bits))

    def descent_flips(self, chosen: Rows, repair: str | None) -> list[tuple[int, ...]]:
        """Return the problem's bits that steepest descent flips from each row of chosen vertices.

        Nothing is flipped unless the repair is "descent".
        """
        if repair != "descent" or not len(chosen):
            return [()] * len(chosen)
        rows = [_problem_bits(self.problem, compress(self.vertices, row)) for row in chosen]
        starts = np.array(rows, bool)
        ends = landscape_for_descent(self.problem).descend(starts)
        return [tuple(np.flatnonzero(row).tolist()) for row in starts != ends]


def _votes_for_vertex(chain: Chain, bits: Rows) -> Rows:
    """Return, for each shot and each atom of a vertex's chain, whether it says "chosen".

    An atom that copies the vertex says so if it is excited, and one that negates it if it is not.
    """
    return np.hstack([bits[:, list(chain.copies)], ~bits[:, list(chain.negations)]])


def _problem_bits(problem: Problem, chosen: Iterable[Hashable]) -> list[bool]:
    """Return the problem's own bits that these chosen vertices of its graph stand for."""
    reduced = problem._encoded_reduction
    return reduced.solution_map.bits({reduced.index[vertex] for vertex in chosen})


def distinct_rows(rows: Rows) -> tuple[Rows, list[int]]:
    """Return the distinct rows in order of first appearance, and each row's index among them."""
    index_of: dict[bytes, int] = {}
    indices = [index_of.setdefault(row.tobytes(), len(index_of)) for row in rows]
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
        for chain in embedding.chains:
            votes = _votes_for_vertex(chain, bits)
            broken.append(shares @ (votes.any(axis=1) & ~votes.all(axis=1)))
            links.update((min(a, b), max(a, b)) for a in chain.copies for b in chain.negations)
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
    raw = reader.unrepaired_vertices(bits)
    if repair != "greedy":
        return raw
    weights = np.broadcast_to(np.array(reader.weights, float), raw.shape)
    # What the atoms chose goes first, so a shot that was right stays right. The other vertices
    # follow by their share of votes, and then by weight.
    orders = np.lexsort((-weights, -reader.vote_shares(bits), ~raw))
    if reader.embedding.has_couplings:
        return greedy_states(Target.of(reader.problem), orders, preferred=raw)
    return greedy_independent_sets(reader.edges, orders)


def _chosen_by_evidence(reader: Reader, bits: Rows, evidence_for: NDArray[np.float64]) -> Rows:
    """Return which vertices each shot chooses: those with positive ``evidence_for`` them.

    That array has a row for each shot and a column for each vertex. A tie leaves the vertex out.
    With couplings neither value of a variable is the safer one, so the raw readout settles a tie.
    """
    tied = reader.embedding.has_couplings and reader.unrepaired_vertices(bits)
    return np.where(abs(evidence_for) > _TIED_EVIDENCE, evidence_for > 0, tied)


def _likeliest_vertices(reader: Reader, bits: Rows) -> Rows:
    """Return which vertices each shot chooses, by maximum likelihood under the detection errors.

    A vertex's chain has copies, which are excited if it is chosen, and negations, which are excited
    if it is not. It is chosen if their bits are likelier that way. If an unexcited copy is bonded
    to an excited atom other than those negations, the blockade explains it, and the vertex is not
    chosen. Without couplings it also needs at least one excited copy.
    """
    # A rate of 0 would make the evidence infinite, and one above 1/2 would reverse it.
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


def all_bitstrings(size: int) -> Rows:
    """Return all 2**size bitstrings as Boolean rows, with the lowest bit first."""
    return np.asarray(np.arange(1 << size)[:, None] >> np.arange(size) & 1, bool)


def greedy_states(target: Target, orders: NDArray[np.intp], preferred: Rows) -> Rows:
    """Return a state without conflicts for each row of ``orders``, a permutation of the variables.

    They are visited in that order. Unless it conflicts with an earlier one, each is set if it is
    among that row's ``preferred``, or if setting it gains value.
    """
    couplings = np.zeros((len(target), len(target)))
    for (u, v), coupling in target.couplings.items():
        couplings[u, v] = couplings[v, u] = coupling
    rows, chosen = np.arange(len(orders)), np.zeros(orders.shape, bool)
    for variables in orders.T:
        gains = target.weights[variables] + (couplings[variables] * chosen).sum(axis=1)
        is_free = ~(target.adjacency[variables] & chosen).any(axis=1)
        chosen[rows, variables] = is_free & (preferred[rows, variables] | (gains > 0))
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


class WeightedBitstrings(NamedTuple):
    """Configurations of the atoms, one in each row, and their probabilities in a quantum state."""

    rows: Rows
    probabilities: Floats


class ReadoutSnapshot(NamedTuple):
    """The probability of each readout, and each atom's occupation, in the state at one time."""

    vertex_masks: NDArray[Any]
    """The readouts as integers, with a bit for each vertex that is set if it is chosen."""
    probabilities: Floats
    variances: Floats
    """The variances of the probabilities, which are zero unless those are sampled."""
    omitted_probability: float
    """The probability of the readouts that were too many and too rare to keep."""
    occupations: Floats
    bitstrings: WeightedBitstrings | None
    """The likeliest bitstrings, for the final state only."""


class ReadoutProbabilities(Observable):
    """An observable that keeps a `ReadoutSnapshot` of each state, since the states may be large."""

    def __init__(self, reader: Reader, times: Floats, seed: int) -> None:
        """Observe what ``reader`` decodes at these fractions of the duration; seed any sampling."""
        skip = AggregationMethod.SKIP
        super().__init__(evaluation_times=times.tolist(), default_aggregation_method=skip)
        self._reader, self._seed = reader, seed
        self._full_basis_readouts: tuple[NDArray[Any], NDArray[np.intp]] | None = None

    @property
    def _base_tag(self) -> str:
        """The name under which Pulser's results keep this observable."""
        return "readouts"

    def __call__(self, config: Any, t: float, state: Any, hamiltonian: Any, result: Any) -> None:
        """Evaluate the observable at the fraction ``t`` of the duration; 1 marks it as final."""
        # Pulser does not pass the time on to `apply`.
        self._is_final = t == 1
        super().__call__(config, t, state, hamiltonian, result)

    def apply(self, *, state: Any, **context: Any) -> ReadoutSnapshot:
        """Return a state's probability of each set of chosen vertices, and its occupations."""
        return self.snapshot_of(state, is_final=self._is_final)

    def snapshot_of(self, state: FastState, *, is_final: bool) -> ReadoutSnapshot:
        """Return the probability of each readout in a state, and each atom's occupation.

        A readout is a bit mask of the chosen vertices. A full state vector is summed exactly; other
        states are sampled, so their probabilities have variances. Rare readouts are only totalled.
        The final state gets more draws, and keeps its bitstrings too.
        """
        bitstrings = None
        if isinstance(state, VectorState) and len(state.masks) == 1 << state.n_qudits:
            weights = probabilities(state.amplitudes)
            weights, variances = weights / weights.sum(), np.zeros(len(weights))
            vertex_masks, readout_index = self._readouts_of_full_basis(state)
            if is_final:
                top = np.argsort(-weights, kind="stable")[:_MAX_BITSTRINGS]
                bits = occupations(state.masks[top], state.n_qudits) > 0
                bitstrings = WeightedBitstrings(bits, weights[top])
        else:
            bits, weights, variances = self._sample(state, _FINAL_DRAWS if is_final else _DRAWS)
            chosen = self._reader.unrepaired_vertices(bits).astype(np.uint8)
            vertex_masks, readout_index = np.unique(masks_of(chosen), return_inverse=True)
            bitstrings = WeightedBitstrings(bits, weights) if is_final else None
        totals = np.bincount(readout_index, weights).astype(float)
        variances = np.bincount(readout_index, variances).astype(float)
        kept = np.argsort(-totals, kind="stable")[:_MAX_READOUTS]
        kept = kept[totals[kept] > _MIN_PROBABILITY]
        return ReadoutSnapshot(
            vertex_masks=vertex_masks[kept],
            probabilities=totals[kept],
            variances=variances[kept],
            omitted_probability=max(float(totals.sum() - totals[kept].sum()), 0.0),
            occupations=state.correlations.diagonal().copy(),
            bitstrings=bitstrings,
        )

    def _readouts_of_full_basis(self, state: VectorState) -> tuple[NDArray[Any], NDArray[np.intp]]:
        """Return the distinct readouts of all 2ⁿ bitstrings, and each bitstring's index in them.

        A readout is an integer with a bit for each vertex, which is set if the vertex's ``on``
        atoms are excited and its ``off`` atoms are not. Vertex 0 and atom 0 are the highest bits.
        """
        if self._full_basis_readouts is None:
            vertex_masks, last = np.zeros_like(state.masks), state.n_qudits - 1
            for chain in self._reader.readout_chains:
                on, off = (sum(1 << last - atom for atom in atoms) for atoms in chain)
                vertex_masks = 2 * vertex_masks + (state.masks & (on | off) == on)
            self._full_basis_readouts = np.unique(vertex_masks, return_inverse=True)
        return self._full_basis_readouts

    def _sample(self, state: FastState, draws: int) -> tuple[Rows, Floats, Floats]:
        """Return the distinct bitstrings drawn from a state, a weight for each, and its variance.

        A matrix product state has too many bitstrings to list. The weights add up to 1, and their
        sum over any subset estimates its probability. Each is the bitstring's exact probability,
        over its chance of being drawn at all (Horvitz and Thompson). That chance is 1 for all but
        the rarest, so little sampling noise is left.
        """
        drawn = np.ascontiguousarray(state.draw(draws, np.random.default_rng(self._seed)))
        # Each row is viewed as one value, which finds the distinct ones quickly.
        bits = np.unique(drawn.view(f"V{drawn.shape[1]}")).view(np.uint8)
        bits = bits.reshape(-1, drawn.shape[1])
        # The clipping keeps the logarithm and the quotient below finite.
        exact = probabilities(state.amplitudes_of(bits)).clip(1e-300, 1 - 1e-16)
        inclusion = -np.expm1(draws * np.log1p(-exact))
        weights = exact / inclusion
        weights /= weights.sum()
        return bits > 0, weights, weights**2 * (1 - inclusion)
