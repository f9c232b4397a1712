"""Matrix product states, and the operators on them in the same form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.drives import Floats, low_cutwidth_order
from pulser_tlsg.emulation.fast.matrices import BOND_BLOCK, Tensor, Weights
from pulser_tlsg.emulation.fast.state import (
    IDENTITY,
    ROWS_PER_CHUNK,
    Atoms,
    Bits,
    FastState,
    OperatorProduct,
    OperatorSum,
    VectorState,
    bits_lowest_first,
    masks_of,
    probabilities,
)
from pulser_tlsg.errors import InputError

# `as_vector` leaves out basis states below this probability, and holds at most so many.
NEGLIGIBLE_PROBABILITY, MAX_AMPLITUDES = 1e-14, 1 << 24
# Couplings act on n minus this, so dropping a weak one neglects only the fluctuation of n.
MEAN_OCCUPATION = 0.35
# An environment begins with its Hamiltonians for this time step and the next. Its couplings follow.
HAMILTONIAN_SLOTS = 2
# The physical index of a mask that excites both atoms of a fully blockaded pair.
BLOCKADED = -1
MAX_SITE_ATOMS = 3
# In the units in which `choose_sites` counts the work of matrix products.
OVERHEAD_PER_SITE = 6000


class MatrixProductState(FastState):
    """A matrix product state, whose tensors have the axes (left bond, configuration, right bond).

    A configuration is numbered by its physical index, whose bit k is the site's atom k. All tensors
    but the first are isometries, so the atoms can be measured from the first site on.
    """

    def __init__(self, sites: Sequence[Atoms], tensors: Sequence[Tensor]) -> None:
        """Hold each site's atoms and tensor.

        The bonds at the two ends of the chain have a dimension of 1, but the evolution pads all
        bonds with zeros. That padding is cut off at the ends.
        """
        super().__init__(sum(map(len, sites)))
        self.sites, self.tensors = list(sites), list(tensors)
        self.tensors[0] = self.tensors[0][:1]
        self.tensors[-1] = self.tensors[-1][:, :, :1]

    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, in chunks that bound the memory."""
        chunks = (
            bits[start : start + ROWS_PER_CHUNK] for start in range(0, len(bits), ROWS_PER_CHUNK)
        )
        return np.concatenate([self._chunk_amplitudes(chunk) for chunk in chunks])

    def _chunk_amplitudes(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, by contracting the chain from the left."""
        rows = np.ones((len(bits), 1), self.tensors[0].dtype)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            physical_indices = bits[:, atoms] @ (1 << np.arange(len(atoms)))
            rows = np.tensordot(rows, tensor, 1)[np.arange(len(bits)), physical_indices]
        return rows[:, 0]

    def as_vector(self) -> VectorState:
        """Return the state as a sparse vector, without basis states of negligible probability.

        The chain is contracted from the left. Each row is a configuration of the atoms so far,
        whose squared norm is its probability.
        """
        rows = np.ones((1, 1), self.tensors[0].dtype)
        bits = np.zeros((1, self._atom_count), np.uint8)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows = np.tensordot(rows, tensor, 1)
            weights = probabilities(rows).sum(axis=2)
            parents, configurations = np.nonzero(weights > NEGLIGIBLE_PROBABILITY)
            if len(parents) > MAX_AMPLITUDES:
                raise InputError(f"This state of {self._atom_count} atoms has too many amplitudes.")
            rows, bits = rows[parents, configurations], bits[parents]
            bits[:, atoms] = bits_lowest_first(configurations, len(atoms))
        masks = masks_of(bits)
        order = np.argsort(masks)
        return VectorState(self._atom_count, masks[order], rows[order, 0])

    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` shots, in chunks that bound the memory."""
        sizes = np.diff([*range(0, count, ROWS_PER_CHUNK), count])
        return np.concatenate([self._draw_chunk(size, generator) for size in sizes])

    def _draw_chunk(self, count: int, generator: np.random.Generator) -> Bits:
        """Return the bits of `count` shots, which are measured site by site.

        Shots that agree so far share one row of the left contraction, and `counts` has the number
        of shots in each row. A multinomial draw splits them among the next site's states.
        """
        rows = np.ones((1, 1), self.tensors[0].dtype)
        bits = np.zeros((1, self._atom_count), np.uint8)
        counts = np.array([count])
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows = np.tensordot(rows, tensor, 1)
            weights = probabilities(rows).sum(axis=2)
            outcomes = generator.multinomial(counts, weights / weights.sum(axis=1, keepdims=True))
            taken = parents, configurations = np.nonzero(outcomes)
            rows = rows[taken] / np.sqrt(weights[taken]).astype(rows.real.dtype)[:, None]
            bits, counts = bits[parents], outcomes[taken]
            bits[:, atoms] = bits_lowest_first(configurations, len(atoms))
        return np.repeat(bits, counts, axis=0)

    def _compute_correlations(self) -> NDArray[np.float64]:
        """Return the matrix ⟨n_i n_j⟩, in one pass from left to right.

        The tensors to the right of a site are isometries, so they need not be contracted.
        """
        upper = np.zeros((self._atom_count, self._atom_count))
        # stack[0] is the density matrix of the bond. stack[1 + k] is the same with the projector n
        # applied to the atom earlier[k].
        stack, earlier = np.ones((1, 1, 1), self.tensors[0].dtype), np.empty(0, np.int64)
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            rows, configurations, columns = tensor.shape
            bits = bits_lowest_first(np.arange(configurations), len(atoms))
            acted = (stack.reshape(-1, rows) @ tensor.reshape(rows, -1)).reshape(-1, *tensor.shape)
            # weights[0, s] is the chance of the site's configuration s, and weights[1 + k, s] is
            # the chance of that with the atom earlier[k] excited as well.
            weights = np.einsum("misj,isj->ms", acted, tensor.conj()).real
            upper[np.ix_(earlier, atoms)] = weights[1:] @ bits
            # This block is halved because the transpose is added at the end.
            upper[np.ix_(atoms, atoms)] = bits.T * weights[0] @ bits / 2
            # Add an entry with each of this site's atoms excited, and move on to the next bond.
            excited = acted[0] * bits.T[:, None, :, None].astype(tensor.real.dtype)
            acted = np.concatenate([acted, excited]).reshape(-1, rows * configurations, columns)
            stack = tensor.reshape(-1, columns).conj().T @ acted
            earlier = np.concatenate([earlier, atoms])
        return upper + upper.T

    @cached_property
    def _tensor_by_atom(self) -> dict[int, Tensor]:
        """The tensors of the same state with one site for each atom, in the chain's order."""
        split = {}
        for atoms, tensor in zip(self.sites, self.tensors, strict=True):
            columns = tensor.shape[2]
            # Split off one atom at a time by QR, from the physical index's highest bit.
            for atom in atoms[:0:-1].tolist():
                isometry, rest = np.linalg.qr(tensor.reshape(2 * len(tensor), -1))
                split[atom] = isometry.reshape(len(tensor), 2, -1)
                tensor = rest.reshape(len(rest), -1, columns)
            split[int(atoms[0])] = tensor
        return split

    def expect_product(self, product: OperatorProduct) -> complex:
        """Return the expectation value of a product of 2×2 matrices, which are given by atom."""
        bras = self._tensor_by_atom
        kets = [product.get(atom, IDENTITY) @ tensor for atom, tensor in bras.items()]
        return _mps_inner_product(bras.values(), kets)

    def overlap(self, other: FastState, /) -> float:
        """Return |⟨self|other⟩|², by contraction if both are chains of the atoms in one order."""
        if isinstance(other, ProductState):
            other = other.mps
        if isinstance(other, MatrixProductState):
            bras, kets = self._tensor_by_atom, other._tensor_by_atom
            if list(bras) == list(kets):
                return abs(_mps_inner_product(bras.values(), kets.values())) ** 2
        return super().overlap(other)

    def applied(self, terms: OperatorSum) -> MatrixProductState:
        """Return the state after a sum of operator products acts as an MPO, not normalised."""
        atoms, tensors = list(self._tensor_by_atom), []
        for atom, operator in zip(atoms, _as_mpo(terms, atoms), strict=True):
            tensor = self._tensor_by_atom[atom]
            acted = np.einsum("astb,itj->aisbj", operator, tensor, optimize=True)
            tensors.append(acted.reshape(len(operator) * len(tensor), 2, -1))
        # Each tensor is one atom's (left, 2, right). Make all but the first isometries again.
        for k in range(len(tensors) - 1, 0, -1):
            isometry, rest = np.linalg.qr(tensors[k].reshape(len(tensors[k]), -1).T)
            tensors[k] = isometry.T.reshape(len(rest), 2, -1)
            tensors[k - 1] = tensors[k - 1] @ rest.T
        return MatrixProductState([np.array([atom]) for atom in atoms], tensors)


class ProductState(FastState):
    """A product of independent states, one for each group of atoms."""

    def __init__(self, groups: Sequence[Atoms], states: Sequence[FastState]) -> None:
        """Hold the atoms' indices and the state of each group that is entangled with no other."""
        super().__init__(sum(map(len, groups)))
        self._groups_and_states = list(zip(groups, states, strict=True))

    @cached_property
    def mps(self) -> MatrixProductState:
        """The states of the unentangled groups of atoms, chained into one matrix product state."""
        parts = [(atoms, _as_mps(state)) for atoms, state in self._groups_and_states]
        sites = [atoms[site] for atoms, state in parts for site in state.sites]
        return MatrixProductState(sites, [tensor for _, state in parts for tensor in state.tensors])

    def amplitudes_of(self, bits: Bits) -> NDArray[Any]:
        """Return the amplitude of each row of bits, a product over unentangled groups of atoms."""
        factors = [state.amplitudes_of(bits[:, atoms]) for atoms, state in self._groups_and_states]
        return np.asarray(np.prod(factors, axis=0))

    def draw(self, count: int, generator: np.random.Generator) -> Bits:
        """Return a row of bits for each of `count` shots, drawing unentangled groups separately."""
        bits = np.empty((count, self._atom_count), np.uint8)
        for atoms, state in self._groups_and_states:
            # Each group's shots come sorted, so they are shuffled to keep the groups independent.
            bits[:, atoms] = state.draw(count, generator)[generator.permutation(count)]
        return bits

    def _compute_correlations(self) -> NDArray[np.float64]:
        """Return the matrix ⟨n_i n_j⟩, which is ⟨n_i⟩⟨n_j⟩ between unentangled groups of atoms."""
        occupations = np.empty(self._atom_count)
        for atoms, state in self._groups_and_states:
            occupations[atoms] = np.diag(state.correlations)
        correlations = np.outer(occupations, occupations)
        for atoms, state in self._groups_and_states:
            correlations[np.ix_(atoms, atoms)] = state.correlations
        return correlations

    def expect_product(self, product: OperatorProduct) -> complex:
        """Return the expectation of a product of one-atom operators, by unentangled group."""
        expectation = 1 + 0j
        for atoms, state in self._groups_and_states:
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

    def applied(self, terms: OperatorSum) -> MatrixProductState:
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


def _mps_inner_product(bras: Iterable[Tensor], kets: Iterable[Tensor]) -> complex:
    """Return ⟨bra|ket⟩ for two matrix product states on the same sites."""
    bond: Tensor = np.ones((1, 1), complex)
    for bra, ket in zip(bras, kets, strict=True):
        bond = np.tensordot(bra.conj(), np.tensordot(bond, ket, 1), ((0, 1), (0, 1)))
    return complex(bond[0, 0])


def _as_mpo(terms: OperatorSum, order: list[int]) -> list[Tensor]:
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
        # The axes are (bond, entry of this atom's flattened 2×2 matrix, remainder after this atom).
        grown = np.zeros((len(weights), 4, len(remainders)), complex)
        for remainder, weight in zip(remainders, weights.T, strict=True):
            acts = bool(remainder) and remainder[0][0] == atom
            matrix = np.frombuffer(remainder[0][1], complex) if acts else IDENTITY.ravel()
            column = columns.setdefault(remainder[1:] if acts else remainder, len(columns))
            grown[:, :, column] += np.outer(weight, matrix)
        remainders = list(columns)
        unfolded = grown[..., : len(columns)].reshape(-1, len(columns))
        left, values, right = np.linalg.svd(unfolded, full_matrices=False)
        kept = values >= 1e-7 * values[0]  # Smaller ones are lost in single precision.
        operators.append(left[:, kept].reshape(len(weights), 2, 2, -1))
        weights = values[kept, None] * right[kept]
    # Only the empty remainder is left, and the last tensor absorbs its coefficient.
    operators[-1] = operators[-1] @ weights
    return operators


def choose_sites(strengths: Floats) -> list[Atoms]:
    """Return the atoms of each site of a matrix product state, one to three to a site.

    `strengths` has how much each pair entangles, and the atoms are ordered so that few such pairs
    cross any cut. Dynamic programming then cuts that order into the sites whose sweep takes the
    least work, which puts the widest cuts inside sites.
    """
    order = low_cutwidth_order(strengths)
    smallest_padded_bond, largest_practical_bond = BOND_BLOCK, 256
    bonds = likely_bond_dimensions(strengths, order)
    bonds = bonds.clip(smallest_padded_bond, largest_practical_bond)
    # For the first k atoms: the least work, and where the sites that give it end.
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end in range(1, len(order) + 1):
        options = []
        for start in range(max(0, end - MAX_SITE_ATOMS), end):
            (earlier_work, earlier_ends), left, right = best[start], bonds[start], bonds[end]
            # A sweep evolves the site's tensor, and then the square matrix of its right bond. Each
            # costs its number of entries times the sum of its two bond dimensions.
            work = 2 ** (end - start) * left * right * (left + right) + 2 * right**3
            options.append((earlier_work + (work + OVERHEAD_PER_SITE), [*earlier_ends, end]))
        best.append(min(options))
    _, ends = best[-1]
    return [atoms.copy() for atoms in np.split(order, ends[:-1])]


def likely_bond_dimensions(strengths: Floats, order: Atoms) -> Floats:
    """Estimate the bond dimension that an anneal needs at each cut, the two ends included.

    It is an empirical exponential in the cut's width: the sum of the entangling `strengths`, each
    from 0 to 1, of the pairs that cross it when the atoms stand in this `order`.
    """
    ordered = strengths[np.ix_(order, order)]
    # Each atom opens its pairs with later atoms, and closes those with earlier ones.
    widths = np.cumsum([0, *(np.triu(ordered) - np.tril(ordered)).sum(axis=1)])
    return np.asarray(6 * 1.3 ** widths.clip(max=100))  # The cap avoids an overflow.


class ChainSite(NamedTuple):
    """A few atoms, and their part of the interaction as a matrix product operator.

    The couplings across each bond are a short sum of products, of an operator on its left and one
    on its right. Each operator is a weighted sum of occupations, and an environment holds them.
    """

    atoms: Atoms  # bit k of a mask is set if atoms[k] is excited
    allowed_masks: NDArray[np.int64]  # by physical index: those that break no full blockade
    physical_index_of_mask: NDArray[np.int64]  # or BLOCKADED
    interaction_of_mask: Weights  # rad/µs, within the site and with the mean field of the rest
    coupling_to_left: Weights  # (physical index, left operator)
    coupling_to_right: Weights  # (physical index, right operator)
    passing_left_weights: Weights  # (term, left operator), of the couplings that pass over the site
    passing_right_weights: Weights  # (term, right operator)
    passing_strengths: Weights  # of each such term, largest first
    right_bond_strengths: Weights  # of each term across the right bond, largest first
    carry_over_weights: Weights  # (right operator, left operator): its part left of the site
    right_space_dimension: int  # of the Hilbert space of the atoms to the right


class _BondOperators(NamedTuple):
    """The weighted sums of occupations through which the atoms left of a bond act across it."""

    carry_over: Weights  # (operator, operator of the previous bond)
    occupation_weights: Weights  # (atom of the site just left of the bond, operator)
    couplings_to_later_atoms: Weights  # (operator, atom right of the bond), in rad/µs


def make_chain(
    sites: list[Atoms],
    couplings: NDArray[np.float64],
    cutoff: float,
    dtype: type,
    blockade: float = np.inf,
) -> tuple[list[ChainSite], list[ChainSite]]:
    """Return the interaction as a matrix product operator, for a forward and a backward sweep.

    Each site is a few atoms. The couplings across each bond are compressed by an SVD, which drops
    singular values below `cutoff` in rad/µs. To make that loss small, the mean field of all other
    atoms is put into each site's own energies, and only fluctuations are coupled across the bonds.

    The work of a time step grows with the highest energy, so couplings above `blockade` count as a
    full blockade. Within a site, no state excites both atoms of such a pair. Between sites, the
    coupling is lowered to `blockade`.
    """
    order = np.concatenate(sites)
    ordered = couplings[np.ix_(order, order)]
    site_of = np.repeat(np.arange(len(sites)), [len(atoms) for atoms in sites])
    ordered = np.where(site_of[:, None] == site_of, ordered, np.minimum(ordered, blockade))
    ends = np.cumsum([0, *map(len, sites)]).tolist()
    forward, backward = [], []
    # No atoms lie left of the first bond, so it has no operators.
    left_bond = _BondOperators(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, len(order))))
    for atoms, (start, end) in zip(sites, pairwise(ends), strict=True):
        within_site, site_totals = ordered[start:end, start:end], ordered[start:end].sum(axis=1)
        energies = _site_energies_in_mean_field(within_site, site_totals)
        is_blockaded_pair = within_site > blockade
        right_bond = _next_bond_operators(left_bond, ordered[start:end, end:], cutoff)
        site = _make_site(atoms, energies, is_blockaded_pair, left_bond, right_bond, cutoff, dtype)
        forward.append(site)
        backward.append(_mirrored_site(site, left_bond, atoms_to_left=start, dtype=dtype))
        left_bond = right_bond
    return forward, backward[::-1]


def _next_bond_operators(
    left_bond: _BondOperators, site_to_later_atoms: Floats, cutoff: float
) -> _BondOperators:
    """Return the few sums of occupations that carry all couplings across a site's right bond.

    The later atoms couple to the operators of the site's left bond, and to the site's own atoms.
    An SVD of these couplings, without singular values below `cutoff`, gives the new operators. Each
    is a weighted sum of the left bond's operators (carried over) and of the site's occupations.
    """
    left_to_later_atoms = left_bond.couplings_to_later_atoms[:, len(site_to_later_atoms) :]
    left_operator_count = len(left_to_later_atoms)
    across = np.vstack([left_to_later_atoms, site_to_later_atoms])
    weights, couplings_to_later_atoms = _truncated_svd(across, cutoff)
    return _BondOperators(
        carry_over=weights[:left_operator_count].T,
        occupation_weights=weights[left_operator_count:],
        couplings_to_later_atoms=couplings_to_later_atoms,
    )


def _make_site(
    atoms: Atoms,
    energies: Floats,
    is_blockaded_pair: NDArray[np.bool_],
    left_bond: _BondOperators,
    right_bond: _BondOperators,
    cutoff: float,
    dtype: type,
) -> ChainSite:
    """Return one site's part of the interaction, as weights on the operators of its two bonds.

    A bond's operators are weighted sums of the occupations to its left. Their couplings have a row
    for each operator, and a column for each atom right of the bond, in the chain's order. The right
    bond's operators are sums of the left bond's, with the weights `carry_over`, and of the site's
    occupations. `energies` has the interaction energy of each bit mask of excited `atoms`.

    Couplings that pass over the site, between its left and its right, cost the most to apply when
    TDVP evolves the site. So a further SVD compresses them into few terms. Each term gets a
    strength, by which the evolution skips the weak ones. A TDVP environment begins with two
    Hamiltonians, for this time step and the next, so all weights are padded with zeros for those.
    """
    allowed_masks, physical_indices = _states_allowed_by_blockade(is_blockaded_pair)
    # The mean field is in the energies, so only the deviations from the mean cross a bond.
    fluctuations = bits_lowest_first(allowed_masks, len(atoms)) - MEAN_OCCUPATION
    left_to_site = left_bond.couplings_to_later_atoms[:, : len(atoms)]
    carry_over, to_later_atoms = right_bond.carry_over, right_bond.couplings_to_later_atoms
    passing_left, passing_to_later_atoms = _truncated_svd(carry_over.T @ to_later_atoms, cutoff)
    return ChainSite(
        atoms=atoms,
        allowed_masks=allowed_masks,
        physical_index_of_mask=physical_indices,
        interaction_of_mask=energies.astype(dtype),
        coupling_to_left=_pad_to_environment(fluctuations @ left_to_site.T, dtype),
        coupling_to_right=_pad_to_environment(fluctuations @ right_bond.occupation_weights, dtype),
        passing_left_weights=_pad_to_environment(passing_left.T, dtype),
        passing_right_weights=_pad_to_environment((carry_over @ passing_left).T, dtype),
        passing_strengths=_row_norms(passing_to_later_atoms, dtype),
        right_bond_strengths=_row_norms(to_later_atoms, dtype),
        # This maps one environment to the next, so its rows are padded as well.
        carry_over_weights=_pad_to_environment(
            np.pad(carry_over, ((HAMILTONIAN_SLOTS, 0), (0, 0))), dtype
        ),
        right_space_dimension=_hilbert_dimension(to_later_atoms.shape[1]),
    )


def _mirrored_site(
    site: ChainSite, left_bond: _BondOperators, atoms_to_left: int, dtype: type
) -> ChainSite:
    """Return a site of a matrix product operator with left and right exchanged, to sweep back.

    The left bond becomes the right one. Each operator of that bond has a row of couplings to the
    atoms across it, whose norm is its strength. The passing weights are the two sides of the
    couplings that skip the site. The carry-over weights map one bond's operators to the other's.
    """
    return site._replace(
        coupling_to_left=site.coupling_to_right,
        coupling_to_right=site.coupling_to_left,
        passing_left_weights=site.passing_right_weights,
        passing_right_weights=site.passing_left_weights,
        right_bond_strengths=_row_norms(left_bond.couplings_to_later_atoms, dtype),
        carry_over_weights=site.carry_over_weights.T.copy(),
        right_space_dimension=_hilbert_dimension(atoms_to_left),
    )


def _site_energies_in_mean_field(within: Floats, total_couplings: Floats) -> Floats:
    """Return the interaction energy of each configuration of a few atoms, in the rest's mean field.

    `within` has their couplings to each other, and `total_couplings` each one's sum over the whole
    register. With m the mean occupation, n·n' = (n − m)(n' − m) + m·n + m·n' − m². The linear terms
    are counted here, so dropping a weak coupling later neglects only the fluctuations.
    """
    bits = bits_lowest_first(np.arange(1 << len(within)), len(within))
    outside = total_couplings - within.sum(axis=1)
    return np.asarray((bits @ within * bits).sum(axis=1) / 2 + MEAN_OCCUPATION * bits @ outside)


def _states_allowed_by_blockade(
    is_blockaded_pair: NDArray[np.bool_],
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the bit masks of a few atoms that excite no blockaded pair, and a lookup table.

    The table has each possible mask's index among the allowed ones, or else `BLOCKADED`.
    """
    count = len(is_blockaded_pair)
    bits = bits_lowest_first(np.arange(1 << count), count)
    breaks_blockade = (bits @ is_blockaded_pair * bits).any(axis=1)
    allowed_masks = np.flatnonzero(~breaks_blockade)
    index_of_mask = np.full(len(bits), BLOCKADED)
    index_of_mask[allowed_masks] = np.arange(len(allowed_masks))
    return allowed_masks, index_of_mask


def _truncated_svd(matrix: Weights, cutoff: float) -> tuple[Weights, Weights]:
    """Return U and S·V† of a matrix, with only the singular values above the cutoff."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > cutoff
    return left[:, kept], values[kept, None] * right[kept]


def _row_norms(terms: Weights, dtype: type) -> Weights:
    """Return the Euclidean norm of each row, in this type of float."""
    return np.asarray(np.linalg.norm(terms, axis=1), dtype)


def _pad_to_environment(weights: Weights, dtype: type) -> Weights:
    """Return the weights with columns of zeros in front, to line up with a TDVP environment.

    An environment is a stack of operators on the atoms to one side of a bond: their Hamiltonians
    for this time step and the next, and then the operators that couple across the bond. Each row
    of `weights` is a linear combination of the latter alone, so the Hamiltonians get a weight of 0.
    """
    return np.ascontiguousarray(np.pad(weights, ((0, 0), (HAMILTONIAN_SLOTS, 0))), dtype)


def _hilbert_dimension(atoms: int) -> int:
    """Return the Hilbert space dimension of so many atoms, capped at 2³⁰ to fit a machine word."""
    return 1 << min(atoms, 30)
