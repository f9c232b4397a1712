"""One site's part of a sweep of one-site TDVP (Haegeman et al., PRB 94, 165116), in Numba.

A tensor has the axes (left bond, level, right bond), and every sweep goes rightwards. A level is a
configuration of the site's atoms. Bonds are padded with zeros to a multiple of 8.

An environment has the axes (operator, bond, bond), and holds transposed operators on all atoms to
one side: their Hamiltonian for the sweep that made it, their Hamiltonian for the next sweep, and
then the sums of occupations through which they couple to the other side.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.fast.matrices import (
    BLOCK,
    Tensor,
    add_scaled,
    aligned_empty,
    clear,
    combine,
    inner,
    multiply,
    orthonormalise,
    project_out,
    set_conjugate,
    set_scaled,
)
from pulser_tlsg.jit import kernel

Weights: TypeAlias = NDArray[np.floating[Any]]

# The indices of an environment's two Hamiltonians, and of its first sum of occupations.
NOW, NEXT, SUMS = 0, 1, 2
# The level of a mask that excites both atoms of a fully blockaded pair.
BLOCKADED = -1
LANCZOS_VECTORS = 32
# A coupling between two occupations strays from its mean by at most its strength over this.
FLUCTUATION_RATIO = 2.0
# The weight of this many last Schmidt vectors shows whether a bond needs more.
PROBE_VECTORS = 2
# A coupling gets a vector if a bond lacks this share of its variance. With less, the vectors
# would be replaced again and again before they gain any weight.
MISSING_SHARE = 0.15
# A new vector is judged by the weight that it would gain in this many µs.
LOOKAHEAD_TIME = 0.1
# A Schmidt weight below this is rounding error.
ROUNDING_WEIGHT = 1e-16


class ChainSite(NamedTuple):
    """A few atoms, with their couplings as weights on the environments' operators."""

    atoms: NDArray[np.int64]  # bit k of a mask stands for atoms[k]
    masks: NDArray[np.int64]  # the excited atoms of each level
    levels: NDArray[np.int64]  # the level of each mask, or BLOCKADED
    energies: Weights  # of each mask, without the drive
    left_fields: Weights  # (level, left operator): what each level feels from the left
    right_fields: Weights
    left_through: Weights  # (term, left operator): the couplings that pass over the site
    right_through: Weights
    through_strengths: Weights  # of each term, largest first
    strengths: Weights  # of each coupling across the right bond
    carried: Weights  # (right operator, left operator): the next environment's, from this one's
    max_rank: int  # the dimension of the space of the atoms to the right


class Precision(NamedTuple):
    """The thresholds of what a sweep may neglect."""

    lanczos: float  # the error of an amplitude in each exponential
    weight: float  # the Schmidt weight that the last vectors of a bond of dimension 8 may have
    rank: int  # the largest bond dimension
    blockade: float = math.inf  # the coupling past which a pair is never excited together


class _EffectiveHamiltonian(NamedTuple):
    """The effective Hamiltonian between two environments, as stacks of transposed matrices."""

    left_terms: Tensor  # Σ_k left_terms[k] ⊗ right_terms[k] acts on every level
    right_terms: Tensor
    left_by_level: Tensor  # these act on one level each
    right_by_level: Tensor
    hopping: NDArray[np.complex128]  # between the levels; its diagonal is in left_by_level
    strengths: Weights  # of the terms, in rad/µs


@kernel()
def evolve_site(
    centre: Tensor,
    site: ChainSite,
    left: Tensor,
    right: Tensor,
    drive: NDArray[np.complex128],
    step: float,
    precision: Precision,
) -> tuple[Tensor, int]:
    """Return the centre tensor `step` µs later, and the multiply-adds that this took.

    `left` and `right` are its environments. ``drive[sweep, 0]`` has each atom's Rabi frequency and
    ``drive[sweep, 1]`` its detuning, for the sweeps `NOW` and `NEXT`: this time step and the next.
    The ``through`` weights combine each environment's operators into the couplings between atoms on
    opposite sides of the site. A level is a configuration of the site's atoms.
    """
    own = _site_hamiltonian(site, drive[NOW])
    hamiltonian = _EffectiveHamiltonian(
        _combined(left, site.left_through),
        _combined(right, site.right_through),
        _left_by_level(left, site, own, NOW),
        # The previous sweep made the right environment, so its NEXT is the present step.
        _operators_by_level(right, site.right_fields, NEXT),
        own,
        site.through_strengths,
    )
    return _exponential(hamiltonian, centre, step, precision.lanczos)


@kernel()
def move_centre(
    centre: Tensor,
    following: Tensor,
    site: ChainSite,
    left: Tensor,
    right: Tensor,
    drive: NDArray[np.complex128],
    step: float,
    precision: Precision,
    unpadded_rank: int,
) -> tuple[Tensor, Tensor, Tensor, int, int]:
    """Move the orthogonality centre from this site to the following one.

    The centre is split into an isometry and a bond matrix. That matrix is evolved backwards by the
    step, and multiplied into the following tensor. `unpadded_rank` is the dimension of the left
    bond without its padding of zeros. `left` and `right` are the site's environments: stacks of the
    Hamiltonians for this sweep and the next, and from `SUMS` on of the sums of occupations.

    Returns:
        The isometry, mirrored for the backward sweep; the left environment with this site in it;
            the new centre; the unpadded rank of its left bond; and the multiply-adds.
    """
    levels = centre.shape[1]
    # `site.carried` weighs the left operators into those of the next environment, and
    # `site.strengths` has the size of each coupling across the new bond.
    carried = _combined(left, site.carried)
    mirrored, bond = _split_centre(centre, unpadded_rank, carried, site, precision)
    grown = _grow_environment(left, carried, mirrored, site, drive)
    hamiltonian = _EffectiveHamiltonian(
        grown[SUMS:],
        right[SUMS:],
        grown[NOW : NOW + 1],
        # The previous sweep made `right`, so its NEXT is the present step.
        right[NEXT : NEXT + 1],
        np.zeros((1, 1), np.complex128),  # The bond matrix has one level, and no drive.
        site.strengths,
    )
    bond, work = _exponential(hamiltonian, bond, -step, precision.lanczos)
    rank = len(bond)
    moved = aligned_empty((rank, following.shape[1], following.shape[2]), centre)
    multiply(moved.reshape(rank, -1), bond[:, 0], following.reshape(len(following), -1), add=False)
    work += (len(grown) + 3) * mirrored.size * (len(centre) + rank)
    return mirrored, grown, moved, min(rank, levels * unpadded_rank), work


@kernel()
def _site_hamiltonian(site: ChainSite, drive: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Return the Hamiltonian of a site's own atoms, as a matrix between its levels.

    ``drive[0]`` has each atom's Rabi frequency, and ``drive[1]`` its detuning. A mask has a bit for
    each excited atom, and the levels are the masks that break no full blockade. The others are
    eliminated adiabatically, to second order in Ω. ``site.masks`` has each level's mask, and
    ``site.levels`` each mask's level, or `BLOCKADED`.
    """
    # `site.energies` has each mask's energy without the drive. Bit k is `site.atoms[k]`.
    energies = np.empty(len(site.energies))
    for mask in range(len(energies)):
        energies[mask] = site.energies[mask]
        for bit, atom in enumerate(site.atoms):
            energies[mask] -= (mask >> bit & 1) * drive[1, atom].real
    matrix = np.zeros((len(site.masks), len(site.masks)), np.complex128)
    for level, mask in enumerate(site.masks):
        matrix[level, level] = energies[mask]
        for bit, atom in enumerate(site.atoms):
            flipped, field = mask ^ 1 << bit, _flip_element(drive[0, atom], mask, bit)
            if site.levels[flipped] != BLOCKADED:
                matrix[level, site.levels[flipped]] += field
                continue
            for second_bit, second_atom in enumerate(site.atoms):
                reached = flipped ^ 1 << second_bit
                if site.levels[reached] != BLOCKADED:
                    gap = energies[flipped] - (energies[mask] + energies[reached]) / 2
                    second_field = _flip_element(drive[0, second_atom], flipped, second_bit)
                    matrix[level, site.levels[reached]] -= field * second_field / gap
    return matrix


@kernel(_nrt=False, forceinline=True)
def _flip_element(rabi: complex, mask: int, bit: int) -> complex:
    """Return ⟨mask|H|mask with one bit flipped⟩, for an atom with this complex Rabi frequency."""
    return (rabi if mask >> bit & 1 else rabi.conjugate()) * 0.5


@kernel()
def _combined(environment: Tensor, weights: Weights) -> Tensor:
    """Return a linear combination of a stack of matrices for each row of weights."""
    out = aligned_empty((len(weights), environment.shape[1], environment.shape[2]), environment)
    combine(out, environment, weights)
    return out


@kernel()
def _operators_by_level(environment: Tensor, fields: Weights, sweep: int) -> Tensor:
    """Return an environment's Hamiltonian plus its coupling to each configuration of a site.

    The environment is a stack of operators on the atoms to one side. ``fields[level]`` weighs them
    for one configuration, and is zero for the two Hamiltonians among them. `sweep` (`NOW` or
    `NEXT`) is the index of the Hamiltonian that is added.
    """
    weights = fields.copy()
    for level in range(len(weights)):
        weights[level, sweep] = 1
    return _combined(environment, weights)


@kernel()
def _left_by_level(
    left: Tensor, site: ChainSite, own: NDArray[np.complex128], sweep: int
) -> Tensor:
    """Return, for each level of the site, the Hamiltonian that acts on the left bond.

    It is the left environment's Hamiltonian for `sweep` (`NOW` or `NEXT`), plus its coupling to the
    level, plus the level's energy from the diagonal of the site's `own` Hamiltonian. A level is a
    configuration of the site's atoms, and the axes are (level, bond, bond).
    """
    out = _operators_by_level(left, site.left_fields, sweep)
    for level in range(len(out)):
        _add_identity(out[level], own[level, level].real)
    return out


@kernel(_nrt=False)
def _add_identity(matrix: Tensor, factor: float) -> None:
    """Add a multiple of the identity to a matrix."""
    for k in range(len(matrix)):
        matrix[k, k] += factor


@kernel(_nrt=False)
def _apply_left(
    out: Tensor, by_level: Tensor, hopping: NDArray[np.complex128], tensor: Tensor
) -> None:
    """Set `out` to the tensor times the part of the Hamiltonian that leaves its right bond alone.

    That is the transposed matrix ``by_level[level]`` on the left bond, and the off-diagonal part of
    `hopping` between the levels. Tensors have the axes (left bond, level, right bond). A level is a
    configuration of the site's atoms.
    """
    levels = tensor.shape[1]
    for level in range(levels):
        multiply(out[:, level], by_level[level].T, tensor[:, level], add=False)
        for other in range(levels):
            if other != level and hopping[level, other] != 0:
                for row in range(len(tensor)):
                    add_scaled(out[row, level], tensor[row, other], hopping[level, other])


@kernel(_nrt=False)
def _apply(
    out: Tensor, hamiltonian: _EffectiveHamiltonian, tensor: Tensor, scratch: Tensor
) -> None:
    """Set `out` to the effective Hamiltonian times a tensor (left bond, level, right bond).

    The terms that act on both bonds are sorted by strength, and only the first ``len(scratch)`` are
    applied. Their right factors are applied into `scratch`, so that one matrix product applies all
    left factors and sums the terms.
    """
    terms, rows, columns = scratch.shape
    # H is Σ_k left_terms[k] ⊗ right_terms[k], plus a `by_level` matrix on each bond for each
    # level (configuration of the site's atoms), plus `hopping` between the levels.
    lefts = hamiltonian.left_terms[:terms].reshape(terms * rows, rows).T
    stacked = scratch.reshape(terms * rows, columns)
    _apply_left(out, hamiltonian.left_by_level, hamiltonian.hopping, tensor)
    for level in range(tensor.shape[1]):
        multiply(out[:, level], tensor[:, level], hamiltonian.right_by_level[level], add=True)
        for term in range(terms):
            multiply(scratch[term], tensor[:, level], hamiltonian.right_terms[term], add=False)
        multiply(out[:, level], lefts, stacked, add=True)


@kernel()
def _exponential(
    hamiltonian: _EffectiveHamiltonian, tensor: Tensor, step: float, precision: float
) -> tuple[Tensor, int]:
    """Return exp(−i·step·H)·tensor by the Lanczos method, and the multiply-adds that it took.

    The result is normalised, and right up to a global phase. Lanczos vectors are added until the
    newest contributes no more than `precision` to it. If `LANCZOS_VECTORS` are too few, the step
    is taken in several parts.
    """
    rows, levels, columns = shape = tensor.shape
    # These are the sizes, in rad/µs and falling order, of H's terms that act on both bonds.
    strengths = hamiltonian.strengths
    scratch, out = (
        aligned_empty((len(strengths), rows, columns), tensor),
        aligned_empty(shape, tensor),
    )
    basis = aligned_empty((LANCZOS_VECTORS + 1, 1, tensor.size), tensor).reshape(-1, tensor.size)
    stacked, result = basis.reshape(-1, rows, levels, columns), out.reshape(-1)
    diagonal, off_diagonal = np.zeros(len(basis)), np.zeros(len(basis))
    set_scaled(result, tensor.reshape(-1), 1.0)
    products = 0
    while step != 0:
        set_scaled(basis[0], result, 1 / math.sqrt(inner(result, result).real))
        # `amplitude` is about the most that the newest vector weighs in the result.
        amplitude, count, terms, part = 1.0, 0, len(strengths), step
        amplitudes = np.ones(1, np.complex128)
        while amplitude > precision and count < LANCZOS_VECTORS:
            # Later vectors weigh little, so their products leave out the weakest couplings.
            weakest = FLUCTUATION_RATIO * precision / (abs(step) * amplitude)
            while terms and strengths[terms - 1] < weakest:
                terms -= 1
            _apply(stacked[count + 1], hamiltonian, stacked[count], scratch[:terms])
            products += terms + 1
            _lanczos_step(basis, count, diagonal, off_diagonal)
            count += 1
            # The newest vector's energy would take another product, and its neighbour's is close.
            diagonal[count] = diagonal[count - 1]
            amplitudes = _tridiagonal_exponential(diagonal, off_diagonal, count + 1, step)
            # An amplitude oscillates, and may be near a zero at the end of the step by chance.
            amplitude = max(abs(amplitudes[count]), min(amplitude, abs(amplitudes[count - 1])) / 4)
        # If the basis filled up before it converged, only a part of the step is taken.
        while count == LANCZOS_VECTORS and abs(amplitudes[count]) > precision:
            part *= 0.8
            amplitudes = _tridiagonal_exponential(diagonal, off_diagonal, count + 1, part)
        clear(result)
        for k in range(count + 1):
            add_scaled(result, basis[k], amplitudes[k])
        step -= part
    return out, products * tensor.size * (rows + columns)


@kernel(_nrt=False)
def _lanczos_step(basis: Tensor, k: int, diagonal: Weights, off_diagonal: Weights) -> None:
    """Make basis[k + 1], which holds H·basis[k], orthonormal to the two vectors before it.

    This also fills in ``diagonal[k]`` and ``off_diagonal[k + 1]`` of the tridiagonal matrix.
    """
    vector = basis[k + 1]
    diagonal[k] = inner(basis[k], vector).real
    add_scaled(vector, basis[k], complex(-diagonal[k]))
    if k:
        add_scaled(vector, basis[k - 1], complex(-off_diagonal[k]))
    off_diagonal[k + 1] = math.sqrt(inner(vector, vector).real)
    set_scaled(vector, vector, 1 / max(off_diagonal[k + 1], 1e-20))


@kernel(fastmath=True)
def _tridiagonal_exponential(
    diagonal: Weights, off_diagonal: Weights, size: int, step: float
) -> NDArray[np.complex128]:
    """Return the first column of exp(−i·step·T) for a tridiagonal T, up to a phase.

    T is shifted to centre its spectrum, and the step is cut into substeps of at most 4 rad, for
    which a Taylor series is accurate. ``off_diagonal[k]`` couples the rows k − 1 and k.
    """
    low = high = diagonal[0]
    max_coupling = 0.0
    for k in range(1, size):
        low, high, max_coupling = (
            min(low, diagonal[k]),
            max(high, diagonal[k]),
            max(max_coupling, off_diagonal[k]),
        )
    middle, angle = (low + high) / 2, abs(step) * ((high - low) / 2 + 2 * max_coupling)
    substeps = int(angle / 4) + 1
    column, term = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    column[0] = 1
    for _ in range(substeps):
        for k in range(size):
            term[k] = column[k]
        # Sum the Taylor series until the squared entries of a term are negligible.
        order, largest = 0, 1.0
        while largest > 1e-16:
            order += 1
            factor, previous, largest = -1j * (step / substeps / order), 0j, 0.0
            for k in range(size):
                value = (diagonal[k] - middle) * term[k] + off_diagonal[k] * previous
                if k + 1 < size:
                    value += off_diagonal[k + 1] * term[k + 1]
                previous, term[k] = term[k], value * factor
                column[k] += term[k]
                largest = max(largest, term[k].real ** 2 + term[k].imag ** 2)
    return column


@kernel()
def _split_centre(
    centre: Tensor, unpadded_rank: int, carried: Tensor, site: ChainSite, precision: Precision
) -> tuple[Tensor, Tensor]:
    """Split the centre tensor into an isometry and a bond matrix, at the rank that it needs.

    The isometry has the axes (new bond, level, left bond), and the matrix (new bond, 1, right
    bond). `unpadded_rank` is the left bond's true dimension. `carried` has the left environment's
    part of each coupling across the new bond, from which new Schmidt vectors are made.

    Sweeping to and fro with Gram–Schmidt is the QR algorithm, so the vectors sort themselves by
    their Schmidt weights. The bond grows by one block if its last vectors still have weight, and
    shrinks by one if its last block has next to none.
    """
    rows, levels, rank = centre.shape
    mirrored = aligned_empty((rank + BLOCK, levels, rows), centre)
    _mirror(mirrored[:rank], centre)
    orthonormalise(mirrored[:rank], unpadded_rank)
    conjugate = aligned_empty((rank, levels, rows), centre)
    set_conjugate(conjugate.reshape(-1), mirrored.reshape(-1))
    bond = aligned_empty((rank + BLOCK, 1, rank), centre)
    for level in range(levels):
        multiply(bond[:rank, 0], conjugate[:, level], centre[:, level], add=level > 0)
    # The last `replaced` vectors give way to new directions that the couplings will need. A bond
    # that spans all states of the atoms to its right lacks none. Replacing a vector there would
    # only discard its weight, alike at every accuracy, so that no comparison could show the error.
    replaced = 0
    if rank < site.max_rank:
        unpadded = mirrored[: min(rank, levels * unpadded_rank)]
        replaced = _expand_subspace(unpadded, bond, carried, site)
    flat, max_rank = bond.reshape(-1), min(site.max_rank, precision.rank, levels * unpadded_rank)
    # The squared norm of a row of the bond matrix is its vector's weight. Replaced rows are 0.
    tail = flat[(rank - replaced - PROBE_VECTORS) * rank : rank * rank]
    if rank < max_rank and inner(tail, tail).real > _tolerated_weight(precision, rank):
        clear(flat[rank * rank :])
        clear(mirrored[rank:].reshape(-1))
        orthonormalise(mirrored, unpadded_rank)
        return mirrored, bond
    if rank > BLOCK and not replaced:
        tail = flat[(rank - BLOCK - PROBE_VECTORS) * rank : rank * rank]
        if inner(tail, tail).real < _tolerated_weight(precision, rank - BLOCK) / 2:
            rank -= BLOCK
    return mirrored[:rank], bond[:rank]


@kernel(_nrt=False)
def _tolerated_weight(precision: Precision, rank: int) -> float:
    """Return the Schmidt weight that the last vectors of a bond of this dimension may have.

    More vectors cost more in a bond that is already large, so there they must gain more.
    """
    # `precision.weight` is the limit for a bond of dimension `BLOCK`.
    return precision.weight * rank / BLOCK


@kernel()
def _expand_subspace(mirrored: Tensor, bond: Tensor, carried: Tensor, site: ChainSite) -> int:
    """Replace a bond's last Schmidt vectors by the couplings applied to its first vector.

    Two atoms entangle only if every bond between them has a vector for that, which one-site TDVP
    hardly finds by itself. This is a subspace expansion, after Hubig et al., PRB 91, 155115. It
    changes the Schmidt vectors `mirrored` (vector, level, left bond) and their rows of the `bond`
    matrix in place, and returns how many it replaced.
    """
    rank, levels, rows = mirrored.shape
    basis, first, last = mirrored.reshape(rank, -1), mirrored[0], rank - 1
    acted = aligned_empty((1, levels, rows), mirrored)[0]
    vector, first_weight = acted.reshape(-1), inner(bond[0, 0], bond[0, 0]).real
    # Coupling k acts through the site's own occupations and through `carried`, the part of it that
    # lies in the left environment.
    for k, strength in enumerate(site.strengths):
        for level in range(levels):
            set_scaled(acted[level], first[level], site.right_fields[level, SUMS + k])
            for row in range(rows):
                add_scaled(acted[level], carried[SUMS + k, row], first[level, row])
        # `variance` is the coupling's variance in the first vector, and `missing` the part of it
        # that the bond's other vectors do not span.
        variance = project_out(vector, basis[:1])
        missing = project_out(vector, basis[1:])
        # The weight that the vector would soon get, if the other side fluctuates as much.
        gain = first_weight * (min(strength * LOOKAHEAD_TIME, 1.0) * missing) ** 2
        loss = max(inner(bond[last, 0], bond[last, 0]).real, ROUNDING_WEIGHT)
        if last >= PROBE_VECTORS and missing > MISSING_SHARE * variance and gain > loss:
            set_scaled(basis[last], vector, 1 / math.sqrt(project_out(vector, basis)))
            clear(bond[last, 0])
            last -= 1
    return int(rank - 1 - last)


@kernel(_nrt=False)
def _mirror(out: Tensor, tensor: Tensor) -> None:
    """Set `out` to the tensor with its left and right bonds exchanged."""
    for row in range(len(out)):
        for level in range(out.shape[1]):
            for column in range(out.shape[2]):
                out[row, level, column] = tensor[column, level, row]


@kernel()
def _grow_environment(
    left: Tensor, carried: Tensor, mirrored: Tensor, site: ChainSite, drive: NDArray[np.complex128]
) -> Tensor:
    """Return the left environment with this site absorbed into it.

    Each operator O on the left bond and the site is projected to A†·O·A, where A is the isometry
    that `mirrored` holds with its bonds exchanged. The first `SUMS` operators are the Hamiltonians
    at this time step and the next. Each later one is a sum of occupations: ``carried[k]`` from the
    old environment, plus the site's own.
    """
    rank, levels, rows = mirrored.shape
    isometry, acted = (
        aligned_empty((rows, levels, rank), left),
        aligned_empty((rows, levels, rank), left),
    )
    conjugate = aligned_empty((rows, levels, rank), left)
    _mirror(isometry, mirrored)
    set_conjugate(conjugate.reshape(-1), isometry.reshape(-1))
    wide, wide_isometry = acted.reshape(rows, -1), isometry.reshape(rows, -1)
    tall, tall_conjugate = acted.reshape(-1, rank).T, conjugate.reshape(-1, rank)
    grown = aligned_empty((len(site.carried), rank, rank), left)
    for k in range(len(site.carried)):
        if k < SUMS:
            own = _site_hamiltonian(site, drive[k])
            _apply_left(acted, _left_by_level(left, site, own, k), own, isometry)
        else:
            multiply(wide, carried[k].T, wide_isometry, add=False)
            _add_by_level(acted, isometry, site.right_fields[:, k])
        multiply(grown[k], tall, tall_conjugate, add=False)
        if k < SUMS:  # A constant is only a phase, but a large one would cost digits.
            _add_identity(grown[k], -grown[k, 0, 0].real)
    return grown


@kernel(_nrt=False)
def _add_by_level(out: Tensor, tensor: Tensor, factors: Weights) -> None:
    """Add a tensor (left bond, level, right bond) to `out`, with a factor for each level."""
    for row in range(len(out)):
        for level in range(len(factors)):
            add_scaled(out[row, level], tensor[row, level], complex(factors[level]))
