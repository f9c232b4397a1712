"""Matrix product states: their chain of sites, their evolution, and what observables see."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.drives import MICROSECONDS, DriveIntegrals
from pulser_tlsg.emulation.fast.matrices import BLOCK, Tensor
from pulser_tlsg.emulation.fast.state import (
    CHUNK,
    IDENTITY,
    Atoms,
    Bits,
    FastState,
    Product,
    Terms,
    VectorState,
    bits_of,
    masks_of,
    probabilities,
)
from pulser_tlsg.emulation.fast.tdvp import (
    BLOCKADED,
    SUMS,
    ChainSite,
    Precision,
    Weights,
    evolve_site,
    move_centre,
)
from pulser_tlsg.emulation.noise import Events
from pulser_tlsg.errors import InputError

# An atom with None for a sign flip, or with the uniform draw that decides a decay attempt.
Event: TypeAlias = tuple[int, float | None]

# Couplings act on n minus this, so dropping a weak one neglects only the fluctuation of n.
MEAN_OCCUPATION = 0.35
# `as_vector` leaves out basis states below this probability, and holds at most so many.
NEGLIGIBLE_PROBABILITY, MAX_AMPLITUDES = 1e-14, 1 << 24
# The drives of this many steps are integrated at a time, to bound their memory.
DRIVES_AT_ONCE = 1000


class MPSEvolution:
    """The evolution of a matrix product state, whose bonds grow and shrink as it needs.

    One sweep is one time step, and the chain is mirrored after each, so two make a symmetric step.

    Attributes:
        products: The complex multiply-adds so far.
        visits: How often a site was evolved so far.
        rank: The highest bond dimension so far.
    """

    def __init__(
        self,
        couplings: NDArray[np.float64],
        sites: list[Atoms],
        cutoff: float,
        precision: Precision,
    ) -> None:
        """Prepare an MPS's `sites`, each a few atoms, to be swept in either direction."""
        # Couplings between sites are compressed by SVD, which drops values below `cutoff` rad/µs.
        self._chains = make_chain(sites, couplings, cutoff, np.float32, precision.blockade)
        self._precision = precision
        self.products = self.visits = self.rank = 0  # Multiply-adds, site updates, widest bond.

    def states(
        self,
        integrals: DriveIntegrals,
        edges: NDArray[np.float64],
        times: NDArray[np.float64],
        events: Events,
        advance: Callable[[float], None],
    ) -> Iterator[MatrixProductState]:
        """Yield the state at the step's edge that is nearest to each of the sorted times.

        `edges` and `times` are in ns. An event acts in the sweep of the step that starts at the
        edge nearest to it. `advance` is called with 1 after each sweep.
        """
        events_by_edge: dict[int, list[Event]] = defaultdict(list)
        midpoints = (edges[:-1] + edges[1:]) / 2
        for time, atom in events.sign_flips:
            events_by_edge[int(midpoints.searchsorted(time)) + 1].append((atom, None))
        for time, atom, draw in events.decay_attempts:
            events_by_edge[int(midpoints.searchsorted(time)) + 1].append((atom, draw))
        yields_by_edge = np.bincount(midpoints.searchsorted(times))
        self._reset()
        # A first sweep of zero duration builds the environments, hence the + 1 above.
        steps = [0.0, *(np.diff(edges) * MICROSECONDS).tolist()]
        for edge, (yields, step, drive) in enumerate(
            zip(yields_by_edge, steps, _mean_drives(integrals, edges), strict=False)
        ):
            self._sweep(drive, step, events_by_edge.get(edge, []), events.relaxation_rate)
            advance(1)
            for _ in range(yields):
                tensors = list(map(_with_all_masks, self._tensors, self._sites))
                yield MatrixProductState([site.atoms for site in self._sites], tensors)

    def _reset(self) -> None:
        """Put all atoms in the ground state, with zero environments and a forward sweep next."""
        self._sites = self._chains[0]
        # Bonds are padded to BLOCK. `carried` has a row for each operator of the right environment.
        self._tensors = [_zeros(BLOCK, len(site.masks)) for site in self._sites]
        for tensor in self._tensors:
            tensor[0, 0, 0] = 1
        self._environments = [_zeros(len(site.carried), BLOCK) for site in self._sites]

    def _sweep(
        self,
        drive: NDArray[np.complex128],
        step: float,
        events: list[Event],
        relaxation_rate: float,
    ) -> None:
        """Evolve each site by `step` µs from left to right, and then mirror the chain.

        The orthogonality centre starts on the first site, and `_environments` holds each site's
        right environment. Mirroring restores both for the next sweep. `drive` has each atom's Ω and
        Δ in this step and the next, and `events` are the quantum jumps of this step.
        """
        precision, centre, unpadded_rank = self._precision, self._tensors[0], 1
        left = self._environments[-1]  # It holds no atoms, like the one past the last site.
        tensors, environments = [], [left]
        following = [*self._tensors[1:], None]
        for site, right, next_tensor in zip(
            self._sites, self._environments, following, strict=True
        ):
            if events or relaxation_rate:
                centre = _apply_events(centre, site, events, relaxation_rate * step)
            centre, work = evolve_site(centre, site, left, right, drive, step, precision)
            self.products += work  # This counts multiply-adds, and `rank` is the widest bond.
            if next_tensor is not None:
                isometry, left, centre, unpadded_rank, work = move_centre(
                    centre, next_tensor, site, left, right, drive, step, precision, unpadded_rank
                )
                tensors.append(isometry)
                environments.append(left)
                self.products, self.rank = self.products + work, max(self.rank, unpadded_rank)
        self.visits += len(self._sites)
        self._tensors = [np.ascontiguousarray(centre.transpose()), *tensors[::-1]]
        self._environments = environments[::-1]
        forward, backward = self._chains
        self._sites = backward if self._sites is forward else forward


def _zeros(first: int, second: int) -> Tensor:
    """Return zeros of the shape (first, second, BLOCK), where BLOCK is the least size of a bond."""
    return np.zeros((first, second, BLOCK), np.complex64)


def _with_all_masks(tensor: Tensor, site: ChainSite) -> Tensor:
    """Return a site's tensor with its physical axis widened to all 2ⁿ states of its atoms.

    The evolution keeps only the states in ``site.masks``. The others break a blockade, and get 0.
    """
    full = np.zeros((len(tensor), len(site.levels), tensor.shape[2]), tensor.dtype)
    full[:, site.masks] = tensor
    return full


def _mean_drives(
    drive: DriveIntegrals, edges: NDArray[np.float64]
) -> Iterator[NDArray[np.complex128]]:
    """Yield the `drive` of each sweep: the mean Ω and Δ in its step and in the next step.

    `edges` are the times between steps, in ns. The axes are (this or the next step, Ω or Δ, atom),
    in rad/µs. The first drive is for a sweep of zero duration before the first step.
    """
    now = np.zeros((2, drive.atoms), np.complex128)
    for start in range(0, len(edges) - 1, DRIVES_AT_ONCE):
        span = edges[start : start + DRIVES_AT_ONCE + 1]
        integrals = np.stack(np.broadcast_arrays(drive.areas(span), drive.phases(span)), axis=1)
        for upcoming in integrals / (np.diff(span) * MICROSECONDS)[:, None, None]:
            yield np.array([now, upcoming])
            now = upcoming
    yield np.array([now, now])


def _apply_events(centre: Tensor, site: ChainSite, events: list[Event], decay: float) -> Tensor:
    """Return the centre tensor, not normalised, after the quantum jumps on this site's atoms.

    An event (atom, None) flips the sign of the atom's excited state. An event (atom, draw) takes
    the atom to its ground state if the draw is below its occupation. `decay` is the relaxation rate
    times the step, by which excited levels are damped between jumps.
    """
    atoms = site.atoms.tolist()
    bits = bits_of(site.masks, len(atoms))  # A row of occupations for each physical index.
    factors = np.exp(-decay / 2 * bits.sum(axis=1))
    for atom, draw in events:
        if atom not in atoms:
            continue
        bit = atoms.index(atom)
        weights = np.square(np.abs(centre)).sum(axis=(0, 2))
        if draw is None:
            factors *= 1 - 2 * bits[:, bit]
        elif draw * weights.sum() < weights @ bits[:, bit]:
            # Apply |g⟩⟨r|: copy the excited amplitudes to the ground levels, and clear them.
            # `levels` maps a mask of excited atoms to its physical index, or to BLOCKADED.
            excited = site.levels[site.masks | 1 << bit]
            centre = centre[:, excited]
            factors *= (1 - bits[:, bit]) * (excited != BLOCKADED)
    return np.ascontiguousarray(centre * factors[:, None], centre.dtype)


def make_chain(
    sites: list[Atoms],
    couplings: NDArray[np.float64],
    cutoff: float,
    dtype: type,
    blockade: float = np.inf,
) -> tuple[list[ChainSite], list[ChainSite]]:
    """Return the sites for a forward sweep, and those for the backward sweep.

    The couplings across a bond are a matrix of low rank. Each bond keeps its singular values above
    the cutoff, in rad/µs, in a basis that the next bond can carry on.

    The work of a step grows with the highest energy, so couplings above `blockade` are cut short.
    Within a site, no level excites both atoms of such a pair. Between sites, the coupling is
    lowered to `blockade`. A mask has a bit for each excited atom of a site, and the levels are the
    masks that are left.
    """
    order = np.concatenate(sites)
    ordered = couplings[np.ix_(order, order)]
    site_of = np.repeat(np.arange(len(sites)), [len(atoms) for atoms in sites])
    ordered = np.where(site_of[:, None] == site_of, ordered, np.minimum(ordered, blockade))
    ends = np.cumsum([0, *map(len, sites)]).tolist()
    forward, backward = [], []
    # The coupling of each operator of the left environment to each atom to its right.
    outgoing: Weights = np.zeros((0, len(order)))
    for atoms, (start, end) in zip(sites, pairwise(ends), strict=True):
        count, rank, rows = len(atoms), len(outgoing), ordered[start:end]
        bits = bits_of(np.arange(1 << count), count)
        within = rows[:, start:end]
        outside = rows.sum(axis=1) - within.sum(axis=1)
        # With m = MEAN_OCCUPATION, n·n' = (n − m)(n' − m) + m·n + m·n' − m². The linear terms go
        # into the energies, and only the first term crosses a bond.
        energies = (bits @ within * bits).sum(axis=1) / 2 + MEAN_OCCUPATION * bits @ outside
        masks = np.flatnonzero((bits @ (within > blockade) * bits).sum(axis=1) == 0)
        levels = np.full(len(bits), BLOCKADED)
        levels[masks], bits = np.arange(len(masks)), bits[masks]
        left_strengths = _row_norms(outgoing, dtype)
        left_fields = (bits - MEAN_OCCUPATION) @ outgoing[:, :count].T
        # Compress the old operators and this site's occupations into the next bond's operators.
        basis, outgoing = _factorise(np.vstack([outgoing[:, count:], rows[:, end:]]), cutoff)
        carried, right_fields = basis[:rank].T, (bits - MEAN_OCCUPATION) @ basis[rank:]
        # Compress the couplings that pass over this site, from its left to its right.
        left_through, passing = _factorise(carried.T @ outgoing, cutoff)
        site = ChainSite(
            atoms=atoms,
            masks=masks,
            levels=levels,
            energies=energies.astype(dtype),
            left_fields=_padded(left_fields, dtype),
            right_fields=_padded(right_fields, dtype),
            left_through=_padded(left_through.T, dtype),
            right_through=_padded((carried @ left_through).T, dtype),
            through_strengths=_row_norms(passing, dtype),
            strengths=_row_norms(outgoing, dtype),
            carried=_padded(np.pad(carried, ((SUMS, 0), (0, 0))), dtype),
            max_rank=_dimension(len(order) - end),
        )
        mirrored = site._replace(
            left_fields=site.right_fields,
            right_fields=site.left_fields,
            left_through=site.right_through,
            right_through=site.left_through,
            strengths=left_strengths,
            carried=site.carried.T.copy(),
            max_rank=_dimension(start),
        )
        forward.append(site)
        backward.append(mirrored)
    return forward, backward[::-1]


def _factorise(matrix: Weights, cutoff: float) -> tuple[Weights, Weights]:
    """Return an isometry and a matrix whose product is this matrix, up to the cutoff."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > cutoff
    return left[:, kept], values[kept, None] * right[kept]


def _row_norms(terms: Weights, dtype: type) -> Weights:
    """Return the Euclidean norm of each row, in this type of float."""
    return np.asarray(np.linalg.norm(terms, axis=1), dtype)


def _padded(weights: Weights, dtype: type) -> Weights:
    """Return the weights with `SUMS` columns of zeros in front.

    The columns then line up with an environment's operators, whose first two are Hamiltonians.
    """
    return np.ascontiguousarray(np.pad(weights, ((0, 0), (SUMS, 0))), dtype)


def _dimension(atoms: int) -> int:
    """Return the dimension of the Hilbert space of so many atoms, capped at 2³⁰."""
    return 1 << min(atoms, 30)


class MatrixProductState(FastState):
    """A matrix product state, whose tensors have the axes (left bond, level, right bond).

    Bit k of a level is the site's atom k. All tensors but the first are isometries, so the atoms
    can be measured from the first site on.
    """

    def __init__(self, sites: Sequence[Atoms], tensors: Sequence[Tensor]) -> None:
        """Hold each site's atoms and (left, physical, right) tensor, with end bonds cut to 1."""
        super().__init__(sum(map(len, sites)))
        self.sites, self.tensors = list(sites), list(tensors)
        self.tensors[0] = self.tensors[0][:1]
        self.tensors[-1] = self.tensors[-1][:, :, :1]

    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, in chunks that bound the memory."""
        chunks = (bits[start : start + CHUNK] for start in range(0, len(bits), CHUNK))
        return np.concatenate([self._amplitudes_of(chunk) for chunk in chunks])

    def _amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, by contracting the chain from the left."""
        rows = np.ones((len(bits), 1), self.tensors[0].dtype)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            levels = bits[:, atoms] @ (1 << np.arange(len(atoms)))  # The site's physical index.
            rows = np.tensordot(rows, tensor, 1)[np.arange(len(bits)), levels]
        return rows[:, 0]

    def as_vector(self) -> VectorState:
        """Return the state as a sparse vector, without basis states of negligible probability.

        The chain is contracted from the left. Each row is a configuration of the atoms so far,
        whose squared norm is its probability.
        """
        rows, bits = np.ones((1, 1), self.tensors[0].dtype), np.zeros((1, self._atoms), np.uint8)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows = np.tensordot(rows, tensor, 1)
            parents, levels = np.nonzero(probabilities(rows).sum(axis=2) > NEGLIGIBLE_PROBABILITY)
            if len(parents) > MAX_AMPLITUDES:
                raise InputError(f"This state of {self._atoms} atoms has too many amplitudes.")
            rows, bits = rows[parents, levels], bits[parents]
            bits[:, atoms] = bits_of(levels, len(atoms))
        masks = masks_of(bits)
        order = np.argsort(masks)
        return VectorState(self._atoms, masks[order], rows[order, 0])

    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` shots, in chunks that bound the memory."""
        sizes = np.diff([*range(0, count, CHUNK), count])
        return np.concatenate([self._draw(size, generator) for size in sizes])

    def _draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return the bits of `count` shots, which are measured site by site.

        Shots that agree so far share one row of the left contraction, and `counts` has the number
        of shots in each row. A multinomial draw splits them among the next site's levels.
        """
        rows, bits = np.ones((1, 1), self.tensors[0].dtype), np.zeros((1, self._atoms), np.uint8)
        counts = np.array([count])
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows = np.tensordot(rows, tensor, 1)
            weights = probabilities(rows).sum(axis=2)
            outcomes = generator.multinomial(counts, weights / weights.sum(axis=1, keepdims=True))
            taken = parents, levels = np.nonzero(outcomes)
            rows = rows[taken] / np.sqrt(weights[taken]).astype(rows.real.dtype)[:, None]
            bits, counts = bits[parents], outcomes[taken]
            bits[:, atoms] = bits_of(levels, len(atoms))
        return np.repeat(bits, counts, axis=0)

    def _correlations(self) -> NDArray[np.float64]:
        """Return the matrix ⟨n_i n_j⟩, in one pass from left to right."""
        upper = np.zeros((self._atoms, self._atoms))
        # stack[0] is the density matrix of the bond. stack[1 + k] is the same with the projector n
        # applied to the atom earlier[k].
        stack, earlier = np.ones((1, 1, 1), self.tensors[0].dtype), np.empty(0, np.int64)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows, levels, columns = tensor.shape
            bits = bits_of(np.arange(levels), len(atoms))
            acted = (stack.reshape(-1, rows) @ tensor.reshape(rows, -1)).reshape(-1, *tensor.shape)
            weights = np.einsum("misj,isj->ms", acted, tensor.conj()).real
            upper[np.ix_(earlier, atoms)] = weights[1:] @ bits
            # This block is halved because the transpose is added at the end.
            upper[np.ix_(atoms, atoms)] = bits.T * weights[0] @ bits / 2
            excited = acted[0] * bits.T[:, None, :, None].astype(tensor.real.dtype)
            acted = np.concatenate([acted, excited]).reshape(-1, rows * levels, columns)
            stack = tensor.reshape(-1, columns).conj().T @ acted
            earlier = np.concatenate([earlier, atoms])
        return upper + upper.T

    @cached_property
    def _by_atom(self) -> dict[int, Tensor]:
        """The tensors of the same state with one site for each atom, in the chain's order."""
        split = {}
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            columns = tensor.shape[2]
            # Split off one atom at a time by QR, starting with the level's highest bit.
            for atom in atoms[:0:-1].tolist():
                isometry, rest = np.linalg.qr(tensor.reshape(2 * len(tensor), -1))
                split[atom] = isometry.reshape(len(tensor), 2, -1)
                tensor = rest.reshape(len(rest), -1, columns)
            split[int(atoms[0])] = tensor
        return split

    def expect_product(self, product: Product) -> complex:
        """Return the expectation value of a product of 2×2 matrices, which are given by atom."""
        kets = [product.get(atom, IDENTITY) @ tensor for atom, tensor in self._by_atom.items()]
        return _inner(list(self._by_atom.values()), kets)

    def overlap(self, other: FastState, /) -> float:
        """Return |⟨self|other⟩|², by contraction if both are chains of the atoms in one order."""
        if isinstance(other, ProductState):
            other = other.mps
        if not isinstance(other, MatrixProductState) or list(self._by_atom) != list(other._by_atom):
            return super().overlap(other)
        return abs(_inner(list(self._by_atom.values()), list(other._by_atom.values()))) ** 2

    def applied(self, terms: Terms) -> MatrixProductState:
        """Return the state after a sum of operator products acts as an MPO, not normalised."""
        tensors = []
        for operator, tensor in zip(
            _as_mpo(terms, list(self._by_atom)), self._by_atom.values(), strict=True
        ):
            acted = np.einsum("astb,itj->aisbj", operator, tensor, optimize=True)
            tensors.append(acted.reshape(len(operator) * len(tensor), 2, -1))
        # Each tensor is one atom's (left, 2, right). Make all but the first isometries again.
        for k in range(len(tensors) - 1, 0, -1):
            isometry, rest = np.linalg.qr(tensors[k].reshape(len(tensors[k]), -1).T)
            tensors[k] = isometry.T.reshape(len(rest), 2, -1)
            tensors[k - 1] = tensors[k - 1] @ rest.T
        return MatrixProductState([np.array([atom]) for atom in self._by_atom], tensors)


class ProductState(FastState):
    """A product of independent states, one for each group of atoms."""

    def __init__(self, groups: Sequence[Atoms], states: Sequence[FastState]) -> None:
        """Hold the atoms' indices and the state of each group that is entangled with no other."""
        super().__init__(sum(map(len, groups)))
        self._parts = list(zip(groups, states, strict=True))

    @cached_property
    def mps(self) -> MatrixProductState:
        """The states of the unentangled groups of atoms, chained into one matrix product state."""
        parts = [(atoms, _as_mps(state)) for atoms, state in self._parts]
        sites = [atoms[site] for atoms, state in parts for site in state.sites]
        return MatrixProductState(sites, [tensor for _, state in parts for tensor in state.tensors])

    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, a product over unentangled groups of atoms."""
        factors = [state.amplitudes_of(bits[:, atoms]) for atoms, state in self._parts]
        return np.asarray(np.prod(factors, axis=0))

    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` shots, drawing unentangled groups separately."""
        bits = np.empty((count, self._atoms), np.uint8)
        for atoms, state in self._parts:
            # Each group's shots come sorted, so they are shuffled to keep the groups independent.
            bits[:, atoms] = state.draw(count, generator)[generator.permutation(count)]
        return bits

    def _correlations(self) -> NDArray[np.float64]:
        """Return the matrix ⟨n_i n_j⟩, which is ⟨n_i⟩⟨n_j⟩ between unentangled groups of atoms."""
        occupations = np.empty(self._atoms)
        for atoms, state in self._parts:
            occupations[atoms] = np.diag(state.correlations)
        correlations = np.outer(occupations, occupations)
        for atoms, state in self._parts:
            correlations[np.ix_(atoms, atoms)] = state.correlations
        return correlations

    def expect_product(self, product: Product) -> complex:
        """Return the expectation of a product of one-atom operators, by unentangled group."""
        expectation = 1 + 0j
        for atoms, state in self._parts:
            if factors := {
                k: product[atom] for k, atom in enumerate(atoms.tolist()) if atom in product
            }:
                expectation *= state.expect_product(factors)
        return expectation

    def as_vector(self) -> VectorState:
        """Return the product state with its amplitudes written out."""
        return self.mps.as_vector()

    def overlap(self, other: FastState, /) -> float:
        """Return |⟨self|other⟩|², with this product state as one matrix product state."""
        return self.mps.overlap(other)

    def applied(self, terms: Terms) -> MatrixProductState:
        """Return a sum of products of one-atom operators times the state, not normalised."""
        return self.mps.applied(terms)


def _as_mps(state: FastState) -> MatrixProductState:
    """Return a state as a matrix product state. A state vector becomes one of a single site."""
    if isinstance(state, MatrixProductState):
        return state
    # Reversed, since a site's first atom is its lowest bit, but a vector's is its highest.
    return MatrixProductState(
        [np.arange(state.n_qudits)[::-1]], [state.as_vector().amplitudes[None, :, None]]
    )


def _inner(bras: Sequence[Tensor], kets: Sequence[Tensor]) -> complex:
    """Return ⟨bra|ket⟩ for two matrix product states on the same sites."""
    bond: Tensor = np.ones((1, 1), complex)
    for bra, ket in zip(bras, kets, strict=True):
        bond = np.tensordot(bra.conj(), np.tensordot(bond, ket, 1), ((0, 1), (0, 1)))
    return complex(bond[0, 0])


def _as_mpo(terms: Terms, order: list[int]) -> list[Tensor]:
    """Return a sum of products as a matrix product operator with axes (left, out, in, right).

    It is built atom by atom in `order`, and each bond is compressed by a thin SVD. A term's
    remainder is its factors on the atoms still to come, as hashable pairs of (atom, matrix bytes).
    ``weights[b, c]`` is the coefficient of remainder c at index b of the current bond.
    """
    places = {atom: place for place, atom in enumerate(order)}
    # Terms with equal remainders come to share a column.
    remainders = [
        tuple(
            (atom, product[atom].astype(complex).tobytes())
            for atom in sorted(product, key=places.__getitem__)
        )
        for _, product in terms
    ]
    weights, operators = np.array([[weight for weight, _ in terms]], complex), []
    for atom in order:
        columns: dict[Any, int] = {}
        grown = np.zeros((len(weights), 4, len(remainders)), complex)
        for remainder, weight in zip(remainders, weights.T, strict=True):
            acts = bool(remainder) and remainder[0][0] == atom
            matrix = np.frombuffer(remainder[0][1], complex) if acts else IDENTITY.ravel()
            column = columns.setdefault(remainder[1:] if acts else remainder, len(columns))
            grown[:, :, column] += np.outer(weight, matrix)
        remainders = list(columns)
        left, values, right = np.linalg.svd(
            grown[..., : len(columns)].reshape(-1, len(columns)), False
        )
        kept = values >= 1e-7 * values[0]
        operators.append(left[:, kept].reshape(len(weights), 2, 2, -1))
        weights = values[kept, None] * right[kept]
    operators[-1] = operators[-1] @ weights
    return operators
