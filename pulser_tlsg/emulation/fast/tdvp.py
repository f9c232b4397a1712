"""The evolution of a matrix product state by one-site TDVP (Haegeman et al., PRB 94, 165116).

A tensor has the axes (left bond, configuration of the site's atoms, right bond), and every sweep
goes rightwards. Bonds are padded with zeros to a multiple of `BOND_BLOCK`.

An environment has the axes (operator, bond, bond), and holds transposed operators on all atoms to
one side: their Hamiltonian for the time step that made it, their Hamiltonian for the next step, and
then the sums of occupations through which they couple to the other side.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.drives import MICROSECONDS, DriveIntegrals, Floats
from pulser_tlsg.emulation.fast.matrices import (
    BOND_BLOCK,
    EffectiveHamiltonian,
    Tensor,
    Weights,
    add_identity,
    add_scaled,
    aligned_empty,
    apply_left_and_site,
    clear,
    inner_product,
    lanczos_exponential,
    linear_combinations,
    multiply,
    orthonormalise,
    project_out,
    set_conjugate,
    set_scaled,
)
from pulser_tlsg.emulation.fast.mps import (
    BLOCKADED,
    HAMILTONIAN_SLOTS,
    ChainSite,
    MatrixProductState,
    make_chain,
)
from pulser_tlsg.emulation.fast.state import Atoms, bits_lowest_first
from pulser_tlsg.emulation.noise import DecayAttempt, QuantumJumps, SignFlip
from pulser_tlsg.jit import kernel

# The indices of an environment's two Hamiltonians, and of the two drives that a sweep is given.
THIS_STEP, NEXT_STEP = 0, 1
# The rows of one step's drive.
RABI, DETUNING = 0, 1
# The drives of this many steps are integrated at a time, to bound their memory.
STEPS_PER_BATCH = 1000
# The weight of this many last Schmidt vectors shows whether a bond needs more.
TESTED_VECTOR_COUNT = 2
# A bond's first vectors are never replaced, so that enough remain for that test.
PROTECTED_VECTOR_COUNT = TESTED_VECTOR_COUNT
# A coupling gets a vector if a bond lacks this share of its variance. With less, the vectors
# would be replaced again and again before they gain any weight.
MIN_MISSING_SHARE = 0.15
# A new vector is judged by the weight that it would gain in this time.
LOOKAHEAD_MICROSECONDS = 0.1
ROUNDING_ERROR_WEIGHT = 1e-16


class SweepLimits(NamedTuple):
    """The thresholds of what a sweep may neglect."""

    lanczos_tolerance: float  # the error of an amplitude in each exponential
    schmidt_weight_to_grow_bond: float  # of its last vectors, for each block that it has
    max_bond_dimension: int
    coupling_cutoff: float  # rad/µs: smaller singular values across a bond are dropped
    full_blockade_coupling: float = math.inf  # rad/µs: past it, a pair is never excited together


class MPSEvolution:
    """The evolution of a matrix product state, whose bonds grow and shrink as it needs.

    One sweep is one time step, and the chain is mirrored after each, so two make a symmetric step.
    """

    def __init__(self, couplings: Floats, sites: list[Atoms], limits: SweepLimits) -> None:
        """Prepare an MPS's `sites`, each a few atoms, to be swept in either direction."""
        self._forward_sites, self._backward_sites = make_chain(
            sites, couplings, limits.coupling_cutoff, np.float32, limits.full_blockade_coupling
        )
        self._limits = limits
        self.multiply_adds = self.site_updates = self.peak_bond_dimension = 0

    def states(
        self,
        integrals: DriveIntegrals,
        edges: Floats,
        times: Floats,
        jumps: QuantumJumps,
        report_steps: Callable[[float], None],
    ) -> Iterator[MatrixProductState]:
        """Yield the state of one quantum trajectory at each of the sorted times.

        The time steps run between the `edges`, in ns. Each time is moved to the nearest edge, and
        each jump acts in the sweep of the step that starts at the edge nearest to it.
        """
        midpoints = (edges[:-1] + edges[1:]) / 2
        # Sweep k ends at edge k. Sweep 0 has no duration, and only builds the environments.
        steps = [0.0, *(np.diff(edges) * MICROSECONDS).tolist()]
        jumps_by_sweep: dict[int, list[SignFlip | DecayAttempt]] = defaultdict(list)
        for jump in jumps.flips_and_decays:
            jumps_by_sweep[int(midpoints.searchsorted(jump.time)) + 1].append(jump)
        yields_by_sweep = np.bincount(midpoints.searchsorted(times))
        self._reset()
        for sweep, (yields, step, drives) in enumerate(
            zip(yields_by_sweep, steps, _drives_by_sweep(integrals, edges), strict=False)
        ):
            self._sweep(drives, step, jumps_by_sweep.get(sweep, []), jumps.relaxation_rate)
            report_steps(1)
            for _ in range(yields):
                tensors = list(map(_with_blockaded_zeros, self._tensors, self._sites))
                yield MatrixProductState([site.atoms for site in self._sites], tensors)

    def _reset(self) -> None:
        """Put all atoms in the ground state, with zero environments and a forward sweep next."""
        self._sites, self._tensors, self._right_environments = self._forward_sites, [], []
        # Each bond has a dimension of 1, padded to BOND_BLOCK.
        for site in self._sites:
            tensor = np.zeros((BOND_BLOCK, len(site.allowed_masks), BOND_BLOCK), np.complex64)
            tensor[0, 0, 0] = 1  # The first configuration has no atom excited.
            self._tensors.append(tensor)
            shape = site.coupling_to_right.shape[1], BOND_BLOCK, BOND_BLOCK  # (operator, bonds)
            self._right_environments.append(np.zeros(shape, np.complex64))

    def _sweep(
        self,
        drives: NDArray[np.complex128],
        step: float,
        jumps: list[SignFlip | DecayAttempt],
        relaxation_rate: float,
    ) -> None:
        """Evolve each site by `step` µs from left to right, and then mirror the chain.

        The orthogonality centre starts on the first site, and mirroring brings it back there.
        `drives` has each atom's Ω and Δ in this step and the next. A site's quantum `jumps` act
        before it is evolved. The left environments that are built on the way become the right
        environments of the next sweep.
        """
        limits, centre, unpadded_rank = self._limits, self._tensors[0], 1
        left = self._right_environments[-1]  # Past either end of the chain there are no atoms.
        isometries, left_environments = [], [left]
        for site, right, next_tensor in zip(
            self._sites, self._right_environments, [*self._tensors[1:], None], strict=True
        ):
            if jumps or relaxation_rate:
                centre = _apply_jumps(centre, site, jumps, relaxation_rate * step)
            centre, multiply_adds = _evolve_site(centre, site, left, right, drives, step, limits)
            self.multiply_adds += multiply_adds
            if next_tensor is not None:
                isometry, left, centre, unpadded_rank, multiply_adds = _move_centre(
                    centre, next_tensor, site, left, right, drives, step, limits, unpadded_rank
                )
                isometries.append(isometry)
                left_environments.append(left)
                self.multiply_adds += multiply_adds
                self.peak_bond_dimension = max(self.peak_bond_dimension, unpadded_rank)
        self.site_updates += len(self._sites)
        self._tensors = [np.ascontiguousarray(centre.transpose()), *isometries[::-1]]
        self._right_environments = left_environments[::-1]
        was_forward = self._sites is self._forward_sites
        self._sites = self._backward_sites if was_forward else self._forward_sites


def _with_blockaded_zeros(tensor: Tensor, site: ChainSite) -> Tensor:
    """Return a site's tensor with its physical axis widened to all 2ⁿ states of its atoms.

    The evolution keeps only the states that the blockade allows, and the others get 0.
    """
    full = np.zeros((len(tensor), 1 << len(site.atoms), tensor.shape[2]), tensor.dtype)
    full[:, site.allowed_masks] = tensor
    return full


def _drives_by_sweep(drive: DriveIntegrals, edges: Floats) -> Iterator[NDArray[np.complex128]]:
    """Yield, for each TDVP sweep over the sites, the mean Ω and Δ in its time step and the next.

    A sweep does one time step, and also builds the environments for the next step, which needs that
    step's drive. So an extra sweep without a drive comes first, to build those of the first step.
    `edges` are the times between steps, in ns. The axes are (this or the next step, Ω or Δ, atom),
    in rad/µs.
    """
    now = np.zeros((2, drive.atom_count), np.complex128)
    for start in range(0, len(edges) - 1, STEPS_PER_BATCH):
        span = edges[start : start + STEPS_PER_BATCH + 1]
        areas, phases = np.broadcast_arrays(drive.areas(span), drive.detuning_phases(span))
        durations = np.diff(span) * MICROSECONDS
        for upcoming in np.stack([areas, phases], axis=1) / durations[:, None, None]:
            yield np.array([now, upcoming])
            now = upcoming
    yield np.array([now, now])  # No step follows the last, so its second drive is a filler.


def _apply_jumps(
    centre: Tensor, site: ChainSite, jumps: list[SignFlip | DecayAttempt], decay: float
) -> Tensor:
    """Return the centre tensor, not normalised, after the quantum jumps on this site's atoms.

    An attempt at a decay succeeds if its uniform draw is below the atom's occupation. `decay` is
    the relaxation rate times the step, by which excited atoms are damped between jumps.
    """
    atoms = site.atoms.tolist()
    bits = bits_lowest_first(site.allowed_masks, len(atoms))  # by physical index and atom
    amplitude_factors = np.exp(-decay / 2 * bits.sum(axis=1))
    for jump in jumps:
        if jump.atom not in atoms:
            continue
        bit = atoms.index(jump.atom)
        probabilities = np.square(np.abs(centre)).sum(axis=(0, 2))
        if isinstance(jump, SignFlip):
            amplitude_factors *= 1 - 2 * bits[:, bit]  # −1 where the atom is excited
        elif jump.uniform_draw * probabilities.sum() < probabilities @ bits[:, bit]:
            # Apply |g⟩⟨r|: move each amplitude with the atom excited to the state without it.
            excited = site.physical_index_of_mask[site.allowed_masks | 1 << bit]
            is_reached = (bits[:, bit] == 0) & (excited != BLOCKADED)
            centre = centre[:, excited] * is_reached[:, None]
    return np.ascontiguousarray(centre * amplitude_factors[:, None], centre.dtype)


@kernel()
def _evolve_site(
    centre: Tensor,
    site: ChainSite,
    left: Tensor,
    right: Tensor,
    drives: NDArray[np.complex128],
    step: float,
    limits: SweepLimits,
) -> tuple[Tensor, int]:
    """Return an MPS's centre tensor `step` µs later, and the multiply-adds that this took.

    A site is a few atoms, and a configuration one of their basis states. `drives` has Ω and Δ for
    this time step and the next. The environments `left` and `right` are stacks of operators on the
    atoms to one side. Each begins with two Hamiltonians: for the time step in which it was built,
    and for the one after. The couplings between the two sides pass over the site, and are a sum of
    products of a left and a right factor.
    """
    own = _site_hamiltonian(site, drives[THIS_STEP])
    hamiltonian = EffectiveHamiltonian(
        left_factors=linear_combinations(left, site.passing_left_weights),
        right_factors=linear_combinations(right, site.passing_right_weights),
        factor_strengths=site.passing_strengths,
        left_by_configuration=_left_hamiltonians(left, site, own, THIS_STEP),
        # `right` was built one time step ago, so its second Hamiltonian is the one for now.
        right_by_configuration=_bond_hamiltonians(right, site.coupling_to_right, NEXT_STEP),
        site_matrix=own,  # Only its off-diagonal part is read. The left part has its diagonal.
    )
    return lanczos_exponential(hamiltonian, centre, step, limits.lanczos_tolerance)


@kernel()
def _move_centre(
    centre: Tensor,
    following: Tensor,
    site: ChainSite,
    left: Tensor,
    right: Tensor,
    drives: NDArray[np.complex128],
    step: float,
    limits: SweepLimits,
    unpadded_rank: int,
) -> tuple[Tensor, Tensor, Tensor, int, int]:
    """Move the orthogonality centre from this site to the following one.

    The centre is split into an isometry and a bond matrix. That matrix is evolved backwards by the
    step, and multiplied into the following tensor. `unpadded_rank` is the dimension of the left
    bond without its padding of zeros. The environments `left` and `right` are stacks of operators.
    Each has the Hamiltonians for the time step in which it was built and for the one after, and
    then the operators that couple across its bond.

    Returns:
        The isometry, mirrored for the backward sweep; the left environment with this site in it;
            the new centre; the unpadded rank of its left bond; and the multiply-adds.
    """
    # Each operator that couples across the new bond is a sum of occupations. Its part on the atoms
    # left of this site is carried over, as a linear combination of the operators in `left`.
    carried_operators = linear_combinations(left, site.carry_over_weights)
    mirrored, bond = _split_centre(centre, unpadded_rank, carried_operators, site, limits)
    grown = _grow_environment(left, carried_operators, mirrored, site, drives)
    hamiltonian = EffectiveHamiltonian(
        left_factors=grown[HAMILTONIAN_SLOTS:],
        right_factors=right[HAMILTONIAN_SLOTS:],
        factor_strengths=site.right_bond_strengths,
        left_by_configuration=grown[THIS_STEP : THIS_STEP + 1],
        # `right` was built one time step ago, so its second Hamiltonian is the one for now.
        right_by_configuration=right[NEXT_STEP : NEXT_STEP + 1],
        site_matrix=np.zeros((1, 1), np.complex128),  # A bond holds no atoms, and has no drive.
    )
    bond, multiply_adds = lanczos_exponential(hamiltonian, bond, -step, limits.lanczos_tolerance)
    rank = len(bond)
    moved = aligned_empty((rank, following.shape[1], following.shape[2]), centre)
    multiply(moved.reshape(rank, -1), bond[:, 0], following.reshape(len(following), -1), add=False)
    # Projecting an operator of the environment takes two matrix products. Splitting the centre and
    # moving it on are estimated to cost as much as three more operators.
    multiply_adds_per_operator = mirrored.size * (len(centre) + rank)
    multiply_adds += (len(grown) + 3) * multiply_adds_per_operator
    # The new bond spans at most the site's configurations times the left bond.
    new_unpadded_rank = min(rank, centre.shape[1] * unpadded_rank)
    return mirrored, grown, moved, new_unpadded_rank, multiply_adds


@kernel()
def _site_hamiltonian(site: ChainSite, drive: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Return the Hamiltonian of a site's own atoms, between the states that the blockade allows.

    A state is a mask, whose bit k is set if ``site.atoms[k]`` is excited. The blockaded states are
    eliminated adiabatically, to second order in Ω.
    """
    energies = np.empty(len(site.interaction_of_mask))
    for mask in range(len(energies)):
        energies[mask] = site.interaction_of_mask[mask]
        for bit, atom in enumerate(site.atoms):
            energies[mask] -= (mask >> bit & 1) * drive[DETUNING, atom].real
    index_of = site.physical_index_of_mask
    matrix = np.zeros((len(site.allowed_masks), len(site.allowed_masks)), np.complex128)
    for row, mask in enumerate(site.allowed_masks):
        matrix[row, row] = energies[mask]
        for bit, atom in enumerate(site.atoms):
            flipped, element = mask ^ 1 << bit, _flip_element(drive[RABI, atom], mask, bit)
            if index_of[flipped] != BLOCKADED:
                matrix[row, index_of[flipped]] += element
                continue
            for second_bit, second_atom in enumerate(site.atoms):
                reached = flipped ^ 1 << second_bit
                if index_of[reached] != BLOCKADED:
                    # Averaging the two allowed states' energies keeps the matrix Hermitian.
                    gap = energies[flipped] - (energies[mask] + energies[reached]) / 2
                    second_element = _flip_element(drive[RABI, second_atom], flipped, second_bit)
                    matrix[row, index_of[reached]] -= element * second_element / gap
    return matrix


@kernel(_nrt=False, forceinline=True)
def _flip_element(rabi: complex, mask: int, bit: int) -> complex:
    """Return ⟨mask|H|mask with one bit flipped⟩, for an atom with this complex Rabi frequency."""
    return (rabi if mask >> bit & 1 else rabi.conjugate()) * 0.5


@kernel()
def _bond_hamiltonians(environment: Tensor, couplings: Weights, which_step: int) -> Tensor:
    """Return an environment's Hamiltonian plus its coupling to each configuration of a site.

    A TDVP environment is a stack of operators on the atoms to one side. The first two are their
    Hamiltonians for the time step in which it was built and for the next, and `which_step` (0 or 1)
    picks one. `couplings` has a row of weights on the stack for each configuration of the site's
    atoms, with zeros for the two Hamiltonians.
    """
    weights = couplings.copy()
    for configuration in range(len(weights)):
        weights[configuration, which_step] = 1
    return linear_combinations(environment, weights)


@kernel()
def _left_hamiltonians(
    left: Tensor, site: ChainSite, site_hamiltonian: NDArray[np.complex128], which_step: int
) -> Tensor:
    """Return the Hamiltonian on the left bond for each configuration of a site's atoms.

    It is the `left` environment's Hamiltonian for this time step or the next, plus its coupling to
    the configuration, plus that configuration's own energy.
    """
    out = _bond_hamiltonians(left, site.coupling_to_left, which_step)
    for configuration in range(len(out)):
        add_identity(out[configuration], site_hamiltonian[configuration, configuration].real)
    return out


@kernel()
def _split_centre(
    centre: Tensor,
    unpadded_rank: int,
    carried_operators: Tensor,
    site: ChainSite,
    limits: SweepLimits,
) -> tuple[Tensor, Tensor]:
    """Split the centre tensor into an isometry and a bond matrix, at the rank that it needs.

    The isometry has the axes (new bond, configuration, left bond), and the matrix (new bond, 1,
    right bond). `unpadded_rank` is the left bond's true dimension. `carried_operators` has a matrix
    on the left bond for each operator that couples across the new one, to make new vectors from.

    Sweeping to and fro with Gram–Schmidt is the QR algorithm, so the vectors sort themselves by
    their Schmidt weights. The bond grows by a block of `BOND_BLOCK` vectors if its last vectors
    still have weight, and shrinks by one block if its last block has next to none.
    """
    rows, configurations, rank = centre.shape
    mirrored = aligned_empty((rank + BOND_BLOCK, configurations, rows), centre)
    _set_mirrored(mirrored[:rank], centre)
    orthonormalise(mirrored[:rank], unpadded_rank)
    conjugate = aligned_empty((rank, configurations, rows), centre)
    set_conjugate(conjugate.reshape(-1), mirrored.reshape(-1))
    bond = aligned_empty((rank + BOND_BLOCK, 1, rank), centre)
    for s in range(configurations):
        multiply(bond[:rank, 0], conjugate[:, s], centre[:, s], add=s > 0)
    # A subspace expansion replaces the last few vectors by directions that the couplings will need.
    # It is skipped if the bond spans all states of the atoms to its right, since it is then exact.
    replaced, left_dimension = 0, configurations * unpadded_rank
    if rank < site.right_space_dimension:
        replaced = _expand_subspace(
            mirrored[: min(rank, left_dimension)], bond, carried_operators, site
        )
    max_rank = min(site.right_space_dimension, limits.max_bond_dimension, left_dimension)
    # The squared norm of a row of the bond matrix is its vector's weight. Replaced rows are 0.
    flat = bond.reshape(-1)
    last_rows = flat[(rank - replaced - TESTED_VECTOR_COUNT) * rank : rank * rank]
    if rank < max_rank and inner_product(last_rows, last_rows).real > _growth_threshold(
        limits, rank
    ):
        # The added vectors have no weight yet. Orthonormalising turns zeros into new directions.
        clear(flat[rank * rank :])
        clear(mirrored[rank:].reshape(-1))
        orthonormalise(mirrored, unpadded_rank)
        return mirrored, bond
    if rank > BOND_BLOCK and not replaced:
        # Shrink only at half the weight at which the smaller bond would grow again.
        last_rows = flat[(rank - BOND_BLOCK - TESTED_VECTOR_COUNT) * rank : rank * rank]
        if (
            inner_product(last_rows, last_rows).real
            < _growth_threshold(limits, rank - BOND_BLOCK) / 2
        ):
            rank -= BOND_BLOCK
    return mirrored[:rank], bond[:rank]


@kernel(_nrt=False)
def _growth_threshold(limits: SweepLimits, bond_dimension: int) -> float:
    """Return the Schmidt weight of a bond's last vectors above which it gets another block of them.

    The threshold rises with the bond dimension, since a further block then costs more time.
    """
    return limits.schmidt_weight_to_grow_bond * bond_dimension / BOND_BLOCK


@kernel()
def _expand_subspace(
    vectors: Tensor, bond: Tensor, carried_operators: Tensor, site: ChainSite
) -> int:
    """Replace a bond's last Schmidt vectors by the couplings applied to its first vector.

    Two atoms entangle only if every bond between them has a vector for that, which one-site TDVP
    hardly finds by itself. This is a subspace expansion, after Hubig et al., PRB 91, 155115.

    Args:
        vectors: The Schmidt vectors (vector, configuration, left bond), changed in place.
        bond: The bond matrix (vector, 1, right bond). A row's squared norm is its vector's weight,
            and is set to 0 when the vector is replaced.
        carried_operators: For each operator that couples across the bond, its part on the atoms
            left of the site, as a transposed matrix on the left bond.
        site: Has each such operator's strength, and its value in each configuration of the site.

    Returns:
        How many vectors were replaced.
    """
    rank, configurations, rows = vectors.shape
    basis, first, last = vectors.reshape(rank, -1), vectors[0], rank - 1
    acted = aligned_empty((1, configurations, rows), vectors)[0]
    new_vector, first_weight = acted.reshape(-1), inner_product(bond[0, 0], bond[0, 0]).real
    for k, strength in enumerate(site.right_bond_strengths):
        operator = HAMILTONIAN_SLOTS + k  # The first places of a stack are for Hamiltonians.
        for s in range(configurations):
            set_scaled(acted[s], first[s], site.coupling_to_right[s, operator])
            for row in range(rows):
                add_scaled(acted[s], carried_operators[operator, row], first[s, row])
        # The squared norms that remain are the coupling's variance in the first vector, and the
        # part of it that the bond's other vectors do not span.
        variance = project_out(new_vector, basis[:1])
        unspanned = project_out(new_vector, basis[1:])
        # In a time t, the new vector's amplitude grows to about strength · t (at most 1) times the
        # standard deviations on both sides of the bond. Each is taken to be √unspanned. The gain
        # in weight is compared with the loss of the last vector, which the new one would replace.
        gain = first_weight * (min(strength * LOOKAHEAD_MICROSECONDS, 1.0) * unspanned) ** 2
        loss = max(inner_product(bond[last, 0], bond[last, 0]).real, ROUNDING_ERROR_WEIGHT)
        is_poorly_spanned = unspanned > MIN_MISSING_SHARE * variance
        if last >= PROTECTED_VECTOR_COUNT and is_poorly_spanned and gain > loss:
            set_scaled(basis[last], new_vector, 1 / math.sqrt(project_out(new_vector, basis)))
            clear(bond[last, 0])
            last -= 1
    return int(rank - 1 - last)


@kernel(_nrt=False)
def _set_mirrored(out: Tensor, tensor: Tensor) -> None:
    """Set `out` to the tensor with its left and right bonds exchanged."""
    for row in range(len(out)):
        for configuration in range(out.shape[1]):
            for column in range(out.shape[2]):
                out[row, configuration, column] = tensor[column, configuration, row]


@kernel()
def _grow_environment(
    left: Tensor,
    carried_operators: Tensor,
    mirrored: Tensor,
    site: ChainSite,
    drives: NDArray[np.complex128],
) -> Tensor:
    """Return the next left environment: the old one, `left`, with this site absorbed into it.

    An environment is a stack of transposed operators. The first two are the Hamiltonians for this
    time step and the next. Each later one, k, is a sum of occupations that couples to the atoms on
    the right. Its part left of the site is ``carried_operators[k]``, and its value on each of the
    site's basis states is ``site.coupling_to_right[:, k]``. Each operator O is projected to A†·O·A,
    where A is the site's isometry, which `mirrored` holds with its bonds exchanged.
    """
    rank, configurations, rows = mirrored.shape
    shape = rows, configurations, rank
    isometry, acted = aligned_empty(shape, left), aligned_empty(shape, left)
    conjugate = aligned_empty(shape, left)
    _set_mirrored(isometry, mirrored)
    set_conjugate(conjugate.reshape(-1), isometry.reshape(-1))
    # `acted` is O·A. A wide view has the left bond as its rows, a tall one the new bond as columns.
    wide_acted, wide_isometry = acted.reshape(rows, -1), isometry.reshape(rows, -1)
    transposed_acted, tall_conjugate = acted.reshape(-1, rank).T, conjugate.reshape(-1, rank)
    grown = aligned_empty((len(carried_operators), rank, rank), left)
    for k in range(len(grown)):
        if k < HAMILTONIAN_SLOTS:
            # The left part takes the diagonal of the site's Hamiltonian, and the rest is added.
            own = _site_hamiltonian(site, drives[k])
            apply_left_and_site(acted, _left_hamiltonians(left, site, own, k), own, isometry)
        else:
            multiply(wide_acted, carried_operators[k].T, wide_isometry, add=False)
            _add_scaled_by_configuration(acted, isometry, site.coupling_to_right[:, k])
        multiply(grown[k], transposed_acted, tall_conjugate, add=False)  # (A†·O·A)ᵀ
        if k < HAMILTONIAN_SLOTS:  # A constant energy has no effect, but would cost precision.
            add_identity(grown[k], -grown[k, 0, 0].real)
    return grown


@kernel(_nrt=False)
def _add_scaled_by_configuration(out: Tensor, tensor: Tensor, factors: Weights) -> None:
    """Add a tensor (bond, configuration, bond) to `out`, with a factor for each configuration."""
    for row in range(len(out)):
        for s in range(len(factors)):
            add_scaled(out[row, s], tensor[row, s], complex(factors[s]))
