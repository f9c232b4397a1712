"""Small complex matrices in Numba, at sizes where a call to BLAS costs as much as the product.

Every size is a multiple of `BLOCK`, and the last axis of whatever is read as vectors is contiguous.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.emulation.fast.lanes import (
    LANES,
    load,
    pointer,
    store,
    sum_lanes,
    times_i,
    zero_lanes,
)
from pulser_tlsg.jit import kernel

Tensor: TypeAlias = NDArray[np.complexfloating[Any, Any]]

# The complex numbers in one vector.
BLOCK = LANES // 2
# A row with a smaller squared norm counts as zero.
ZERO_WEIGHT = 1e-24


@kernel()
def aligned_empty(shape: tuple[int, int, int], like: Tensor) -> Tensor:
    """Return an uninitialised tensor with the dtype of `like`, aligned to a 64-byte cache line."""
    size = shape[0] * shape[1] * shape[2]
    padded = np.empty(size + BLOCK, like.dtype)
    skip = -np.int64(padded.ctypes.data) % 64 // padded.itemsize
    return padded[skip : skip + size].reshape(shape)


@kernel(_nrt=False, forceinline=True)
def multiply(out: Tensor, left: Tensor, right: Tensor, add: bool) -> None:
    """Set out = left @ right, or add that to out. `left` may be any view, such as a transpose."""
    float_size = out.itemsize // 2
    # Each matrix is a pointer and strides, and the shape is (rows, inner size, width). Strides and
    # the width count real numbers, two to a complex one.
    _multiply(
        (pointer(out), out.strides[0] // float_size),
        (pointer(left), left.strides[0] // float_size, left.strides[1] // float_size),
        (pointer(right), right.strides[0] // float_size),
        (left.shape[0], left.shape[1], 2 * right.shape[1]),
        add,
    )


@kernel(_nrt=False)
def _multiply(out: Any, left: Any, right: Any, shape: tuple[int, int, int], add: bool) -> None:
    """Set out = left @ right for complex matrices, or add that to out, tile by tile.

    `out` and `right` are (pointer, row stride), and `left` is (pointer, row stride, column stride).
    `shape` is (rows, inner size, width). The strides and the width count real numbers. A tile is 4
    rows of two vectors, or 8 rows of one vector in the last column if the number of vectors is odd.
    The two pairs that `_multiply_tile` gets are a tile's corner and the shift to its second half.
    """
    rows, inner_size, width = shape
    paired_width = width - width % (2 * LANES)
    for column in range(0, paired_width, 2 * LANES):
        for row in range(0, rows, 4):
            _multiply_tile(out, left, right, (row, column), (0, LANES), inner_size, add)
    if paired_width < width:
        for row in range(0, rows, 8):
            _multiply_tile(out, left, right, (row, paired_width), (4, 0), inner_size, add)


@kernel(_nrt=False, forceinline=True)
def _multiply_tile(
    out: Any, left: Any, right: Any, corner: Any, shift: Any, inner_size: int, add: bool
) -> None:
    """Compute one tile of the product left @ right, and store it in `out` or add it there.

    The tile is four rows of one SIMD vector at `corner`, and four more at `shift` from there. Both
    are (row, column). `out` and `right` are (pointer, row stride), and `left` is (pointer, row
    stride, column stride). Columns and strides count real numbers. The products with the real and
    the imaginary parts of `left` are summed separately, in 16 vectors that stay in registers.
    """
    numbers, row_stride, column_stride = left
    (right_numbers, right_stride), out_stride = right, out[1]
    (row, column), (row_shift, column_shift) = corner, shift
    zero = zero_lanes(numbers)
    real = imaginary = shifted_real = shifted_imaginary = zero, zero, zero, zero
    for k in range(inner_size):
        offset, source = row * row_stride + k * column_stride, k * right_stride + column
        lanes = load(right_numbers, source)
        real = _add_four(real, lanes, numbers, offset, row_stride)
        imaginary = _add_four(imaginary, lanes, numbers, offset + 1, row_stride)
        lanes, offset = load(right_numbers, source + column_shift), offset + row_shift * row_stride
        shifted_real = _add_four(shifted_real, lanes, numbers, offset, row_stride)
        shifted_imaginary = _add_four(shifted_imaginary, lanes, numbers, offset + 1, row_stride)
    offset = row * out_stride + column
    _store_four(out, offset, real, imaginary, add)
    offset += row_shift * out_stride + column_shift
    _store_four(out, offset, shifted_real, shifted_imaginary, add)


@kernel(_nrt=False, forceinline=True)
def _add_four(sums: Any, lanes: Any, weights: Any, offset: int, stride: int) -> tuple[Any, ...]:
    """Return sums[k] + lanes · weights[offset + k·stride] for k = 0 to 3, as four vectors."""
    return (
        sums[0] + lanes * weights[offset],
        sums[1] + lanes * weights[offset + stride],
        sums[2] + lanes * weights[offset + 2 * stride],
        sums[3] + lanes * weights[offset + 3 * stride],
    )


@kernel(_nrt=False, forceinline=True)
def _store_four(out: Any, offset: int, real: Any, imaginary: Any, add: bool) -> None:
    """Write real[k] + i·imaginary[k] to four consecutive rows of `out`, or add it to them.

    `out` is (pointer, row stride), and the first row's vector starts at `offset`.
    """
    for row in range(4):
        lanes = real[row] + times_i(imaginary[row])
        place = offset + row * out[1]
        store(out[0], place, lanes + load(out[0], place) if add else lanes)


@kernel(_nrt=False, forceinline=True)
def add_scaled(out: Tensor, source: Tensor, factor: complex) -> None:
    """Add factor · source to the vector `out`."""
    target, numbers = pointer(out), pointer(source)
    for offset in range(0, 2 * len(out), LANES):
        lanes = load(numbers, offset)
        store(
            target,
            offset,
            load(target, offset) + lanes * factor.real + times_i(lanes) * factor.imag,
        )


@kernel(_nrt=False, forceinline=True)
def set_scaled(out: Tensor, source: Tensor, factor: float) -> None:
    """Set the vector `out` to factor · source."""
    target, numbers = pointer(out), pointer(source)
    for offset in range(0, 2 * len(out), LANES):
        store(target, offset, load(numbers, offset) * factor)


@kernel(_nrt=False, forceinline=True)
def inner(bra: Tensor, ket: Tensor) -> complex:
    """Return ⟨bra|ket⟩, summed over SIMD vectors of interleaved real and imaginary parts."""
    first, second = pointer(bra), pointer(ket)
    real = imaginary = zero_lanes(first)
    for offset in range(0, 2 * len(bra), LANES):
        one, other = load(first, offset), load(second, offset)
        real, imaginary = real + one * other, imaginary + times_i(one) * other
    return complex(sum_lanes(real), sum_lanes(imaginary))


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
def combine(out: Tensor, stack: Tensor, weights: NDArray[np.floating[Any]]) -> None:
    """Set out[k] = Σ_r weights[k, r] · stack[r], for a stack of matrices."""
    target, numbers, size = pointer(out), pointer(stack), 2 * stack.shape[1] * stack.shape[2]
    zero = zero_lanes(numbers)
    # ``size`` counts real numbers, two to a complex one. Four SIMD vectors are summed at a time, in
    # registers, and the matrices are padded to a multiple of that.
    for start in range(0, size, 4 * LANES):
        for k in range(len(weights)):
            a = b = c = d = zero
            for r in range(weights.shape[1]):
                offset, weight = r * size + start, weights[k, r]
                a = a + load(numbers, offset) * weight
                b = b + load(numbers, offset + LANES) * weight
                c = c + load(numbers, offset + 2 * LANES) * weight
                d = d + load(numbers, offset + 3 * LANES) * weight
            for place, lanes in enumerate((a, b, c, d)):
                store(target, k * size + start + place * LANES, lanes)


@kernel(_nrt=False)
def orthonormalise(rows: Tensor, used: int) -> None:
    """Orthonormalise rows[0], rows[1], ... in place by Gram–Schmidt.

    `rows` is a tensor with the axes (left bond, level, right bond), and each row is taken as one
    flat vector. Only ``rows[:, :, :used]`` may differ from zero: the rest is padding. A row that
    depends on the earlier ones is replaced by a new direction, or by zero once there is none left.
    """
    count, levels, _ = rows.shape
    flat = rows.reshape(count, -1)
    for row in range(count):
        vector = flat[row]
        if row >= levels * used:
            clear(vector)
            continue
        previous_weight, weight = math.inf, inner(vector, vector).real
        # A projection that takes most of the norm leaves rounding errors, so it is repeated.
        while weight < previous_weight / 4:
            if weight < ZERO_WEIGHT:
                _fill_randomly(rows[row], used, row)
            previous_weight = inner(vector, vector).real
            weight = project_out(vector, flat[:row])
        set_scaled(vector, vector, 1 / math.sqrt(weight))


@kernel(_nrt=False)
def project_out(vector: Tensor, basis: Tensor) -> float:
    """Remove from a vector its part along each orthonormal row. Return its squared norm then."""
    for row in range(len(basis)):
        add_scaled(vector, basis[row], -inner(basis[row], vector))
    return inner(vector, vector).real


@kernel(_nrt=False)
def _fill_randomly(matrix: Tensor, used: int, seed: int) -> None:
    """Fill the first `used` columns of a matrix with pseudo-random numbers that follow the seed."""
    state = 7919 * seed + 1
    for line in range(len(matrix)):
        for column in range(used):
            # This is the linear congruential generator of C's rand, scaled to [−0.5, 0.5).
            state = (1103515245 * state + 12345) % (1 << 31)
            matrix[line, column] = (state >> 8) / (1 << 23) - 0.5
