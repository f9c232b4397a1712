"""SIMD vectors of 16 floats as a Numba type.

All of the emulator's hand-written LLVM is here. The only other in the package is the pointer
arithmetic of `Workspace`, in embedding/search_tools.py.

Why: Numba has no vector type, and LLVM's loop vectoriser does not reliably keep a tile of a matrix
in registers, or transpose one. With explicit vectors it does, on any processor: 16 single-precision
floats are one AVX-512 register, two of AVX2, or four of NEON.

The interface is `__all__`, together with ``+``, ``-`` and ``*`` between two vectors or a vector and
a number. It works only inside compiled kernels. Memory is a flat real array or a `real_pointer`.
Offsets count real numbers, and no bounds are checked.

How: each function is a Numba intrinsic. Numba calls it while compiling, with a typing context
(which callers leave out) and the types of the arguments. It returns the signature, and a function
``codegen`` that emits a few LLVM instructions in place of the call.

tests/support/numpy_lanes.py is the same interface in plain NumPy. Read it for what each function
does, and change the two together. Numba's cache does not notice a change to this file in the
kernels that use it, so delete the cache after one:

    find pulser_tlsg -name "*.nb[ic]" -delete
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

__all__ = [
    "SIMD_LANES",
    "real_pointer",
    "simd_load",
    "simd_round",
    "simd_store",
    "simd_sum",
    "simd_zeros",
    "times_i",
    "transpose_tile",
]

_Function: TypeAlias = Callable[..., Any]

SIMD_LANES = 16

# The alignment in bytes that LLVM may assume. It is that of one float32, so that a vector can start
# at any number of an array.
_ONE_FLOAT_ALIGNMENT = 4

_INT32 = ir.IntType(32)
_intrinsic = cast(Callable[[_Function], _Function], intrinsic)


class _VectorType(types.Type):  # type: ignore[misc]
    """Numba's type for a vector of 16 floats."""

    def __init__(self, dtype: Any) -> None:
        """Name the Numba type of a vector whose lanes have this float type."""
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """The rule that tells Numba to keep a `_VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        """Represent this Numba type as an LLVM vector of its float type."""
        number = manager.lookup(vector_type.dtype).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(number, SIMD_LANES))


@_intrinsic
def real_pointer(typing: Any, array: Any) -> Any:
    """Return a pointer to a complex array's real numbers. It does not keep the array alive."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM that casts an array's data pointer from complex to real numbers."""
        (array_type,), (array,) = signature.args, arguments
        data = context.make_array(array_type)(context, builder, array).data
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return types.CPointer(array.dtype.underlying_float)(array), codegen


@_intrinsic
def simd_zeros(typing: Any, memory: Any) -> Any:
    """Return a SIMD vector of 16 zeros, in the float type of an array or a pointer."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit an LLVM constant of the vector type that is all zeros."""
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _VectorType(memory.dtype)(memory), codegen


@_intrinsic
def simd_load(typing: Any, memory: Any, offset: Any) -> Any:
    """Return the 16 numbers from an offset on as a SIMD vector, in a Numba kernel."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM that loads one SIMD vector from an offset in an array or a pointer."""
        memory, offset = arguments
        address = _vector_address(context, builder, signature.args[0], memory, offset)
        return builder.load(address, align=_ONE_FLOAT_ALIGNMENT)

    return _VectorType(memory.dtype)(memory, types.intp), codegen


@_intrinsic
def simd_store(typing: Any, memory: Any, offset: Any, lanes: Any) -> Any:
    """Write the 16 numbers of a SIMD vector from an offset on, in a Numba kernel."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        """Emit the LLVM that stores one SIMD vector at an offset in an array or a pointer."""
        memory, offset, vector = arguments
        address = _vector_address(context, builder, signature.args[0], memory, offset)
        builder.store(vector, address, align=_ONE_FLOAT_ALIGNMENT)

    return types.void(memory, types.intp, lanes), codegen


@_intrinsic
def transpose_tile(
    typing: Any, source: Any, source_start: Any, target: Any, target_start: Any, stride: Any
) -> Any:
    """Copy a tile of 16 by 16 numbers, transposed. In both places its rows lie `stride` apart."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        """Emit the LLVM that loads 16 rows as SIMD vectors, transposes them, and stores them."""
        source, source_start, target, target_start, stride = arguments
        memory_type = signature.args[0]
        addresses = _row_addresses(context, builder, memory_type, source, source_start, stride)
        rows = _transposed(
            builder, [builder.load(address, align=_ONE_FLOAT_ALIGNMENT) for address in addresses]
        )
        addresses = _row_addresses(context, builder, memory_type, target, target_start, stride)
        for row, address in zip(rows, addresses, strict=True):
            builder.store(row, address, align=_ONE_FLOAT_ALIGNMENT)

    return types.void(source, types.intp, target, types.intp, types.intp), codegen


@_intrinsic
def simd_sum(typing: Any, lanes: Any) -> Any:
    """Return the sum of the 16 numbers of a SIMD vector, in a Numba kernel."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM for a butterfly sum over the lanes of a SIMD vector."""
        (sums,) = arguments
        # Each round adds lanes whose numbers differ in one bit, so all lanes end with the sum.
        for bit in (8, 4, 2, 1):
            partners = [lane ^ bit for lane in range(SIMD_LANES)]
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, partners))
        return builder.extract_element(sums, _INT32(0))

    return lanes.dtype(lanes), codegen


@_intrinsic
def simd_round(typing: Any, lanes: Any) -> Any:
    """Return a SIMD vector rounded to whole numbers, with ties going to the even one."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call of LLVM's rint, which rounds each lane of a SIMD vector."""
        (vector,), bits = arguments, signature.return_type.dtype.bitwidth
        function_type = ir.FunctionType(vector.type, [vector.type])
        name = f"llvm.rint.v{SIMD_LANES}f{bits}"
        rint = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(rint, [vector])

    return lanes(lanes), codegen


@_intrinsic
def times_i(typing: Any, lanes: Any) -> Any:
    """Return eight complex numbers, each stored with its real part first, multiplied by i."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the shuffle that multiplies each (real, imaginary) pair of a vector by i."""
        (vector,) = arguments
        # i·(a + ib) = −b + ia: swap each pair, and take its new real part from the negated copy.
        picks = [lane - 1 if lane % 2 else SIMD_LANES + lane + 1 for lane in range(SIMD_LANES)]
        return _shuffle(builder, vector, builder.fneg(vector), picks)

    return lanes(lanes), codegen


def _vector_address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """Emit the address of the vector at an offset in a flat array or from a pointer."""
    is_array = isinstance(array_type, types.Array)
    data = context.make_array(array_type)(context, builder, array).data if is_array else array
    vector = context.get_value_type(_VectorType(array_type.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _row_addresses(
    context: Any, builder: Any, array_type: Any, array: Any, start: Any, stride: Any
) -> Iterator[Any]:
    """Emit the addresses of 16 SIMD vectors in a flat array, `stride` apart from `start` on."""
    for row in range(SIMD_LANES):
        offset = builder.add(start, builder.mul(stride, start.type(row)))
        yield _vector_address(context, builder, array_type, array, offset)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the LLVM shuffles that transpose a matrix of 16 SIMD vectors, and return its rows."""
    half = SIMD_LANES // 2
    # These picks interleave the low halves of two vectors. Adding `half` takes the high ones.
    low = [lane // 2 + lane % 2 * SIMD_LANES for lane in range(SIMD_LANES)]
    # Each perfect shuffle moves one bit of the row number into the lane number.
    for _ in range(half.bit_length()):
        rows = [
            _shuffle(builder, rows[index], rows[index + half], [pick + skip for pick in low])
            for index in range(half)
            for skip in (0, half)
        ]
    return rows


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    """Emit a vector whose lane k is number ``picks[k]`` of the 32 in two vectors."""
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(_INT32, SIMD_LANES), picks)
    )


def _broadcast(context: Any, builder: Any, value: Any, value_type: Any, vector_type: Any) -> Any:
    """Emit the value itself if it is a SIMD vector, or else that number in every lane."""
    if isinstance(value_type, _VectorType):
        return value
    empty = ir.Constant(context.get_value_type(vector_type), ir.Undefined)
    number = context.cast(builder, value, value_type, vector_type.dtype)
    in_first_lane = builder.insert_element(empty, number, _INT32(0))
    return _shuffle(builder, in_first_lane, empty, [0] * SIMD_LANES)


def _define_arithmetic(symbol: _Function, instruction_name: str) -> None:
    """Let an operator take two vectors, or a vector and a number, as this LLVM instruction."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the named LLVM instruction, such as "fadd", on two operands made SIMD vectors."""
        left, right = (
            _broadcast(context, builder, value, value_type, signature.return_type)
            for value, value_type in zip(arguments, signature.args, strict=True)
        )
        # "contract" lets LLVM fuse a multiplication and an addition.
        return getattr(builder, instruction_name)(left, right, flags=["contract"])

    @_intrinsic
    def vector_intrinsic(typing: Any, left: Any, right: Any) -> Any:
        """Return Numba's signature and code generator for arithmetic that gives a SIMD vector."""
        vector_type = left if isinstance(left, _VectorType) else right
        return vector_type(left, right), codegen

    def call_intrinsic(left: Any, right: Any) -> Any:
        """Apply the intrinsic to two operands, since a Numba overload must be a plain function."""
        return vector_intrinsic(left, right)

    def choose_overload(left: Any, right: Any) -> _Function | None:
        """Return Numba's overload for these operand types, or None if neither is a SIMD vector."""
        has_vector = isinstance(left, _VectorType) or isinstance(right, _VectorType)
        return call_intrinsic if has_vector else None

    overload(symbol)(choose_overload)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
