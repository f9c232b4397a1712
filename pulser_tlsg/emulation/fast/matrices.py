"""The dense linear algebra of a sweep, up to the Lanczos exponential, in Numba.

The matrices are so small that a call to BLAS would cost as much as the product. Every size is a
multiple of `BOND_BLOCK`, and the last axis of whatever is read as SIMD vectors is contiguous.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.fast.lanes import (
    SIMD_LANES,
    real_pointer,
    simd_load,
    simd_store,
    simd_sum,
    simd_zeros,
    times_i,
)
from pulser_tlsg.jit import kernel

Tensor: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Weights: TypeAlias = NDArray[np.floating[Any]]

# Bond dimensions are padded to a multiple of this, the complex numbers in one SIMD vector.
BOND_BLOCK = SIMD_LANES // 2
NEGLIGIBLE_SQUARED_NORM = 1e-24
MAX_LANCZOS_VECTORS = 32
# A coupling between two occupations strays from its mean by at most its strength over this.
STRENGTH_PER_FLUCTUATION = 2.0


class _RowMajorMatrix(NamedTuple):
    """A complex matrix with contiguous rows, as a pointer. Its stride counts real numbers."""

    numbers: Any
    row_stride: int


class _StridedMatrix(NamedTuple):
    """Any view of a complex matrix, as a pointer. Its strides count real numbers."""

    numbers: Any
    row_stride: int
    column_stride: int


class EffectiveHamiltonian(NamedTuple):
    """A Hamiltonian on a tensor (left bond, configuration, right bond), as transposed matrices."""

    left_factors: Tensor  # Σ_k left_factors[k] ⊗ right_factors[k] acts on every configuration
    right_factors: Tensor
    factor_strengths: Weights  # of each term of that sum, in rad/µs, largest first
    left_by_configuration: Tensor  # a matrix on the left bond, for each configuration
    right_by_configuration: Tensor
    site_matrix: NDArray[np.complex128]  # its diagonal is in left_by_configuration, and is not read


@kernel()
def aligned_empty(shape: tuple[int, int, int], like: Tensor) -> Tensor:
    """Return an uninitialised tensor with the dtype of `like`, aligned to a 64-byte cache line."""
    size = shape[0] * shape[1] * shape[2]
    padded = np.empty(size + 8, like.dtype)  # Eight complex numbers fill at least 64 bytes.
    skip = -np.int64(padded.ctypes.data) % 64 // padded.itemsize
    return padded[skip : skip + size].reshape(shape)


@kernel(_nrt=False, forceinline=True)
def multiply(out: Tensor, left: Tensor, right: Tensor, add: bool) -> None:
    """Set out = left @ right, or add that to out. `left` may be any view, such as a transpose."""
    float_size = out.itemsize // 2
    # Strides and the width count real numbers, two to a complex one.
    _multiply_by_tiles(
        _RowMajorMatrix(real_pointer(out), out.strides[0] // float_size),
        _StridedMatrix(
            real_pointer(left), left.strides[0] // float_size, left.strides[1] // float_size
        ),
        _RowMajorMatrix(real_pointer(right), right.strides[0] // float_size),
        rows=left.shape[0],
        inner_size=left.shape[1],
        width=2 * right.shape[1],
        add=add,
    )


@kernel(_nrt=False)
def _multiply_by_tiles(
    out: _RowMajorMatrix,
    left: _StridedMatrix,
    right: _RowMajorMatrix,
    rows: int,
    inner_size: int,
    width: int,
    add: bool,
) -> None:
    """Set out = left @ right for complex matrices, or add that to out, tile by tile.

    The `width` of `out` counts real numbers. A tile is 4 rows of two SIMD vectors, or 8 rows of one
    in the last column if the number of vectors is odd. Either shape keeps its sums in registers.
    The matrices are padded to whole tiles.
    """
    paired_width = width - width % (2 * SIMD_LANES)
    side_by_side, one_below_the_other = (0, SIMD_LANES), (4, 0)  # (row, column) of a second half
    for column in range(0, paired_width, 2 * SIMD_LANES):
        for row in range(0, rows, 4):
            _multiply_tile(out, left, right, (row, column), side_by_side, inner_size, add)
    if paired_width < width:
        for row in range(0, rows, 8):
            corner = row, paired_width
            _multiply_tile(out, left, right, corner, one_below_the_other, inner_size, add)


@kernel(_nrt=False, forceinline=True)
def _multiply_tile(
    out: _RowMajorMatrix,
    left: _StridedMatrix,
    right: _RowMajorMatrix,
    corner: tuple[int, int],
    shift: tuple[int, int],
    inner_size: int,
    add: bool,
) -> None:
    """Compute one tile of the product left @ right, and store it in `out` or add it there.

    The tile is four rows of one SIMD vector at `corner`, and four more at `shift` from there.
    Columns and strides count real numbers. The products with the real and the imaginary parts of
    `left` are summed separately, in 16 vectors that stay in registers. Each imaginary part lies in
    memory just after its real part.
    """
    (row, column), (row_shift, column_shift) = corner, shift
    factors, stride = left.numbers, left.row_stride
    zero = simd_zeros(factors)
    real = imaginary = shifted_real = shifted_imaginary = zero, zero, zero, zero
    for k in range(inner_size):
        offset, source = row * stride + k * left.column_stride, k * right.row_stride + column
        lanes = simd_load(right.numbers, source)
        real = _add_four_products(real, lanes, factors, offset, stride)
        imaginary = _add_four_products(imaginary, lanes, factors, offset + 1, stride)
        lanes, offset = simd_load(right.numbers, source + column_shift), offset + row_shift * stride
        shifted_real = _add_four_products(shifted_real, lanes, factors, offset, stride)
        shifted_imaginary = _add_four_products(
            shifted_imaginary, lanes, factors, offset + 1, stride
        )
    offset = row * out.row_stride + column
    _store_four_rows(out, offset, real, imaginary, add)
    offset += row_shift * out.row_stride + column_shift
    _store_four_rows(out, offset, shifted_real, shifted_imaginary, add)


@kernel(_nrt=False, forceinline=True)
def _add_four_products(
    sums: Any, lanes: Any, weights: Any, offset: int, stride: int
) -> tuple[Any, ...]:
    """Return sums[k] + lanes · weights[offset + k·stride] for k = 0 to 3, as four vectors."""
    return (
        sums[0] + lanes * weights[offset],
        sums[1] + lanes * weights[offset + stride],
        sums[2] + lanes * weights[offset + 2 * stride],
        sums[3] + lanes * weights[offset + 3 * stride],
    )


@kernel(_nrt=False, forceinline=True)
def _store_four_rows(
    out: _RowMajorMatrix, offset: int, real: Any, imaginary: Any, add: bool
) -> None:
    """Write real[k] + i·imaginary[k] to four consecutive rows of `out`, or add it to them.

    Each is a SIMD vector of interleaved complex numbers, and the first row's starts at `offset`.
    """
    for row in range(4):
        lanes = real[row] + times_i(imaginary[row])
        place = offset + row * out.row_stride
        simd_store(out.numbers, place, lanes + simd_load(out.numbers, place) if add else lanes)


@kernel(_nrt=False, forceinline=True)
def add_scaled(out: Tensor, source: Tensor, factor: complex) -> None:
    """Add factor · source to the complex vector `out`, whose length must fill whole SIMD vectors.

    Both are read as interleaved real and imaginary parts, two real numbers for each entry.
    """
    target, numbers = real_pointer(out), real_pointer(source)
    for offset in range(0, 2 * len(out), SIMD_LANES):
        lanes = simd_load(numbers, offset)
        simd_store(
            target,
            offset,
            simd_load(target, offset) + lanes * factor.real + times_i(lanes) * factor.imag,
        )


@kernel(_nrt=False, forceinline=True)
def set_scaled(out: Tensor, source: Tensor, factor: float) -> None:
    """Set the complex vector `out`, whose length must fill whole SIMD vectors, to factor · source.

    Both are read as interleaved real and imaginary parts, two real numbers for each entry.
    """
    target, numbers = real_pointer(out), real_pointer(source)
    for offset in range(0, 2 * len(out), SIMD_LANES):
        simd_store(target, offset, simd_load(numbers, offset) * factor)


@kernel(_nrt=False, forceinline=True)
def inner_product(bra: Tensor, ket: Tensor) -> complex:
    """Return ⟨bra|ket⟩ of two complex vectors, whose length must fill whole SIMD vectors.

    Both are read as interleaved real and imaginary parts, two real numbers for each entry.
    """
    first, second = real_pointer(bra), real_pointer(ket)
    real = imaginary = simd_zeros(first)
    for offset in range(0, 2 * len(bra), SIMD_LANES):
        one, other = simd_load(first, offset), simd_load(second, offset)
        real, imaginary = real + one * other, imaginary + times_i(one) * other
    return complex(simd_sum(real), simd_sum(imaginary))


@kernel(_nrt=False)
def clear(vector: Tensor) -> None:
    """Set a vector to zero."""
    for k in range(len(vector)):
        vector[k] = 0


@kernel(_nrt=False)
def set_conjugate(out: Tensor, source: Tensor) -> None:
    """Set the vector `out` to the complex conjugate of the start of `source`."""
    for k in range(len(out)):
        out[k] = source[k].conjugate()


@kernel(_nrt=False)
def add_identity(matrix: Tensor, factor: float) -> None:
    """Add a multiple of the identity to a matrix."""
    for k in range(len(matrix)):
        matrix[k, k] += factor


@kernel()
def linear_combinations(stack: Tensor, weights: Weights) -> Tensor:
    """Return a linear combination of a stack of matrices for each row of weights."""
    out = aligned_empty((len(weights), stack.shape[1], stack.shape[2]), stack)
    _set_linear_combinations(out, stack, weights)
    return out


@kernel(_nrt=False)
def _set_linear_combinations(out: Tensor, stack: Tensor, weights: Weights) -> None:
    """Set out[k] = Σ_r weights[k, r] · stack[r], for a stack of matrices."""
    target, numbers = real_pointer(out), real_pointer(stack)
    size = 2 * stack.shape[1] * stack.shape[2]
    zero = simd_zeros(numbers)
    # ``size`` counts real numbers, two to a complex one. Four SIMD vectors are summed at a time, in
    # registers, and the matrices are padded to a multiple of that.
    for start in range(0, size, 4 * SIMD_LANES):
        for k in range(len(weights)):
            a = b = c = d = zero
            for r in range(weights.shape[1]):
                offset, weight = r * size + start, weights[k, r]
                a = a + simd_load(numbers, offset) * weight
                b = b + simd_load(numbers, offset + SIMD_LANES) * weight
                c = c + simd_load(numbers, offset + 2 * SIMD_LANES) * weight
                d = d + simd_load(numbers, offset + 3 * SIMD_LANES) * weight
            for place, lanes in enumerate((a, b, c, d)):
                simd_store(target, k * size + start + place * SIMD_LANES, lanes)


@kernel(_nrt=False)
def orthonormalise(rows: Tensor, used: int) -> None:
    """Orthonormalise rows[0], rows[1], ... in place by Gram–Schmidt.

    `rows` is a tensor with the axes (bond, configuration, bond), and each row is taken as one flat
    vector. Only ``rows[:, :, :used]`` may differ from zero: the rest is padding. A row that depends
    on the earlier ones is replaced by a new direction, or by zero once there is none left.
    """
    count, configurations, _ = rows.shape
    flat = rows.reshape(count, -1)
    for row in range(count):
        vector = flat[row]
        if row >= configurations * used:
            clear(vector)
            continue
        previous_squared_norm, squared_norm = math.inf, inner_product(vector, vector).real
        # A projection that takes over half of the norm leaves rounding errors, so it is repeated.
        while squared_norm < previous_squared_norm / 4:
            if squared_norm < NEGLIGIBLE_SQUARED_NORM:
                _fill_randomly(rows[row], used, row)
            previous_squared_norm = inner_product(vector, vector).real
            squared_norm = project_out(vector, flat[:row])
        set_scaled(vector, vector, 1 / math.sqrt(squared_norm))


@kernel(_nrt=False)
def project_out(vector: Tensor, basis: Tensor) -> float:
    """Remove from a vector its part along each orthonormal row. Return its squared norm then."""
    for row in range(len(basis)):
        add_scaled(vector, basis[row], -inner_product(basis[row], vector))
    return inner_product(vector, vector).real


@kernel(_nrt=False)
def _fill_randomly(matrix: Tensor, used: int, seed: int) -> None:
    """Fill the first `used` columns of a matrix with pseudo-random numbers that follow the seed."""
    state = 7919 * seed + 1  # An arbitrary prime spreads consecutive seeds apart.
    for line in range(len(matrix)):
        for column in range(used):
            # This is the linear congruential generator of C's rand, scaled to [−0.5, 0.5).
            state = (1103515245 * state + 12345) % (1 << 31)
            matrix[line, column] = (state >> 8) / (1 << 23) - 0.5


@kernel(_nrt=False)
def apply_left_and_site(
    out: Tensor, left_by_configuration: Tensor, site_matrix: NDArray[np.complex128], tensor: Tensor
) -> None:
    """Set `out` to the tensor times the part of a Hamiltonian that leaves its right bond alone.

    Tensors have the axes (left bond, configuration of the site's atoms, right bond). That part is
    a transposed matrix on the left bond for each configuration, plus the off-diagonal part of
    `site_matrix` between the configurations.
    """
    configurations = tensor.shape[1]
    for s in range(configurations):
        multiply(out[:, s], left_by_configuration[s].T, tensor[:, s], add=False)
        for other in range(configurations):
            if other != s and site_matrix[s, other] != 0:
                for row in range(len(tensor)):
                    add_scaled(out[row, s], tensor[row, other], site_matrix[s, other])


@kernel(_nrt=False)
def _apply_hamiltonian(
    out: Tensor, hamiltonian: EffectiveHamiltonian, tensor: Tensor, scratch: Tensor
) -> None:
    """Set `out` to TDVP's effective Hamiltonian times a tensor (bond, configuration, bond).

    A configuration is a basis state of the site's atoms. The Hamiltonian has a matrix on the site,
    one on each bond for each configuration, and Σ_k left_factors[k] ⊗ right_factors[k] on both
    bonds. The matrices on bonds are stored transposed. Only the first ``len(scratch)`` terms of the
    sum are applied, which are the strongest. Their right factors are applied into `scratch`, so
    that one matrix product applies all left factors and sums the terms.
    """
    terms, rows, columns = scratch.shape
    left_factors = hamiltonian.left_factors[:terms].reshape(terms * rows, rows).T
    stacked = scratch.reshape(terms * rows, columns)
    apply_left_and_site(out, hamiltonian.left_by_configuration, hamiltonian.site_matrix, tensor)
    for s in range(tensor.shape[1]):
        multiply(out[:, s], tensor[:, s], hamiltonian.right_by_configuration[s], add=True)
        for term in range(terms):
            multiply(scratch[term], tensor[:, s], hamiltonian.right_factors[term], add=False)
        multiply(out[:, s], left_factors, stacked, add=True)


@kernel()
def lanczos_exponential(
    hamiltonian: EffectiveHamiltonian, tensor: Tensor, step: float, tolerance: float
) -> tuple[Tensor, int]:
    """Return exp(−i·step·H)·tensor by the Lanczos method, and the multiply-adds that it took.

    The result is normalised, and right up to a global phase. Lanczos vectors are added until the
    newest contributes no more than `tolerance` to it. If the most vectors allowed are too few, the
    step is taken in several parts. The tensor has the axes (bond, configuration, bond).
    """
    rows, configurations, columns = shape = tensor.shape
    # These are the sizes, in rad/µs and falling order, of H's terms that act on both bonds.
    strengths = hamiltonian.factor_strengths
    scratch = aligned_empty((len(strengths), rows, columns), tensor)
    out = aligned_empty(shape, tensor)
    storage = aligned_empty((MAX_LANCZOS_VECTORS + 1, 1, tensor.size), tensor)
    basis = storage.reshape(-1, tensor.size)
    basis_tensors, result = basis.reshape(-1, rows, configurations, columns), out.reshape(-1)
    diagonal, off_diagonal = np.zeros(len(basis)), np.zeros(len(basis))
    set_scaled(result, tensor.reshape(-1), 1.0)
    terms_applied = 0
    while step != 0:
        set_scaled(basis[0], result, 1 / math.sqrt(inner_product(result, result).real))
        # The result is a sum of the Lanczos vectors, with these coefficients. The size of the
        # newest one's coefficient estimates the error that remains.
        error_estimate, newest, kept_terms, substep = 1.0, 0, len(strengths), step
        coefficients = np.ones(1, np.complex128)
        while error_estimate > tolerance and newest < MAX_LANCZOS_VECTORS:
            # Later vectors matter less, so they can do without H's weakest terms. A term changes
            # the result by about its fluctuation (a fixed share of its strength) times the step
            # times the newest coefficient. It is dropped once that is below the tolerance.
            min_strength = STRENGTH_PER_FLUCTUATION * tolerance / (abs(step) * error_estimate)
            while kept_terms and strengths[kept_terms - 1] < min_strength:
                kept_terms -= 1
            _apply_hamiltonian(
                basis_tensors[newest + 1], hamiltonian, basis_tensors[newest], scratch[:kept_terms]
            )
            terms_applied += kept_terms + 1  # H's parts on a single bond cost as much as one term.
            _lanczos_step(basis, newest, diagonal, off_diagonal)
            newest += 1
            # The newest diagonal entry would need H applied again, so the one before stands in.
            diagonal[newest] = diagonal[newest - 1]
            coefficients = _tridiagonal_exponential(diagonal, off_diagonal, newest + 1, step)
            # A coefficient oscillates, and may be near a zero at the end of the step by chance. So
            # it is not trusted to fall by more than a factor of 4 from one vector to the next.
            error_estimate = max(
                abs(coefficients[newest]), min(error_estimate, abs(coefficients[newest - 1])) / 4
            )
        # If the basis filled up before it converged, shrink the substep until that basis suffices.
        while newest == MAX_LANCZOS_VECTORS and abs(coefficients[newest]) > tolerance:
            substep *= 0.8  # The error falls steeply with the step, so small cuts are enough.
            coefficients = _tridiagonal_exponential(diagonal, off_diagonal, newest + 1, substep)
        clear(result)
        for k in range(newest + 1):
            add_scaled(result, basis[k], coefficients[k])
        step -= substep
    # Each term is one matrix product on the left bond, and one on the right.
    return out, terms_applied * tensor.size * (rows + columns)


@kernel(_nrt=False)
def _lanczos_step(basis: Tensor, k: int, diagonal: Weights, off_diagonal: Weights) -> None:
    """Make basis[k + 1], which holds H·basis[k], orthonormal to the two vectors before it.

    This also fills in ``diagonal[k]`` and ``off_diagonal[k + 1]`` of the tridiagonal matrix.
    """
    vector = basis[k + 1]
    diagonal[k] = inner_product(basis[k], vector).real
    add_scaled(vector, basis[k], complex(-diagonal[k]))
    if k:
        add_scaled(vector, basis[k - 1], complex(-off_diagonal[k]))
    off_diagonal[k + 1] = math.sqrt(inner_product(vector, vector).real)
    # The floor avoids a division by zero once the Krylov space is exhausted.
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
        low, high = min(low, diagonal[k]), max(high, diagonal[k])
        max_coupling = max(max_coupling, off_diagonal[k])
    # By Gershgorin's theorem, no eigenvalue of the shifted T turns by more than this angle.
    middle, angle = (low + high) / 2, abs(step) * ((high - low) / 2 + 2 * max_coupling)
    substeps = int(angle / 4) + 1
    column, term = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    column[0] = 1
    for _ in range(substeps):
        for k in range(size):
            term[k] = column[k]
        # Sum the Taylor series until the squared entries of a term are negligible.
        order, largest_square = 0, 1.0
        while largest_square > 1e-16:
            order += 1
            factor, entry_above, largest_square = -1j * (step / substeps / order), 0j, 0.0
            for k in range(size):
                value = (diagonal[k] - middle) * term[k] + off_diagonal[k] * entry_above
                if k + 1 < size:
                    value += off_diagonal[k + 1] * term[k + 1]
                entry_above, term[k] = term[k], value * factor
                column[k] += term[k]
                largest_square = max(largest_square, term[k].real ** 2 + term[k].imag ** 2)
    return column
