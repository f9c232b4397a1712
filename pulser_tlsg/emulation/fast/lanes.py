"""Vectors of 16 floats as a Numba type. All of the package's hand-written LLVM is here.

Why: Numba has no vector type, and LLVM's loop vectoriser does not reliably keep a tile of a matrix
in registers, or transpose one. With explicit vectors it does, on any processor: 16 single-precision
floats are one AVX-512 register, two of AVX2, or four of NEON.

The interface is `__all__`, together with ``+``, ``-`` and ``*`` between two vectors or a vector and
a number. It works only inside compiled kernels. Memory is a flat real array or a `pointer`. Offsets
count real numbers, and no bounds are checked.

How: each function is a Numba intrinsic. Numba calls it while compiling, with a typing context
(which callers leave out) and the types of the arguments. It returns the signature, and a function
``build`` that emits a few LLVM instructions in place of the call.

tests/support/numpy_lanes.py is the same interface in plain NumPy. Read it for what each function
does, and change the two together. Numba's cache does not notice a change to this file in the
kernels that use it, so delete the cache after one:

    find pulser_tlsg -name "*.nb[ic]" -delete
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

__all__ = [
    "LANES",
    "load",
    "pointer",
    "rounded",
    "store",
    "sum_lanes",
    "times_i",
    "transpose_tile",
    "zero_lanes",
]

_Primitive: TypeAlias = Callable[..., Any]

LANES = 16

_INDEX = ir.IntType(32)
_primitive = cast(Callable[[_Primitive], _Primitive], intrinsic)


class _Lanes(types.Type):  # type: ignore[misc]
    """Numba's type for a vector of 16 floats."""

    def __init__(self, dtype: Any) -> None:
        """Name the Numba type of a vector whose lanes have this float type."""
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """The rule that tells Numba to keep a `_Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        """Represent the Numba type `lanes` as an LLVM vector of its float type."""
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


@_primitive
def pointer(typing: Any, array: Any) -> Any:
    """Return a pointer to a complex array's real numbers. It does not keep the array alive."""
    pointer_type = types.CPointer(array.dtype.underlying_float)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the array's data pointer, cast from complex to real numbers."""
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(pointer_type))

    return pointer_type(array), build


@_primitive
def zero_lanes(typing: Any, memory: Any) -> Any:
    """Return a SIMD vector of 16 zeros, in the float type of an array or a pointer."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit an LLVM constant of the vector type that is all zeros."""
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(memory.dtype)(memory), build


@_primitive
def load(typing: Any, memory: Any, offset: Any) -> Any:
    """Return the 16 numbers from an offset on as a SIMD vector, in a Numba kernel."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a load of one vector. `values` are the memory and the offset."""
        return builder.load(_address(context, builder, memory, *values), align=4)

    return _Lanes(memory.dtype)(memory, types.intp), build


@_primitive
def store(typing: Any, memory: Any, offset: Any, lanes: Any) -> Any:
    """Write the 16 numbers of a SIMD vector from an offset on, in a Numba kernel."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit a store of one vector. `values` are the memory, the offset and the vector."""
        builder.store(values[2], _address(context, builder, memory, *values[:2]), align=4)

    return types.void(memory, types.intp, lanes), build


@_primitive
def transpose_tile(
    typing: Any, source: Any, source_start: Any, target: Any, target_start: Any, stride: Any
) -> Any:
    """Copy a tile of 16 by 16 numbers, transposed. In both places its rows lie `stride` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the loads of 16 rows, the shuffles that transpose them, and their stores."""
        source_data, source_offset, target_data, target_offset, row_stride = values

        def row(array: Any, first: Any, index: int) -> Any:
            """Emit the address of row `index` of the tile that starts at the offset `first`."""
            offset = builder.add(first, builder.mul(row_stride, first.type(index)))
            return _address(context, builder, source, array, offset)

        half = LANES // 2
        # These picks interleave the low halves of two vectors. Adding `half` takes the high ones.
        low = [lane // 2 + lane % 2 * LANES for lane in range(LANES)]
        rows = [
            builder.load(row(source_data, source_offset, index), align=4) for index in range(LANES)
        ]
        # Each perfect shuffle moves one bit of the row number into the lane number.
        for _ in range(half.bit_length()):
            rows = [
                _shuffle(builder, rows[index], rows[index + half], [pick + skip for pick in low])
                for index in range(half)
                for skip in (0, half)
            ]
        for index, lanes in enumerate(rows):
            builder.store(lanes, row(target_data, target_offset, index), align=4)

    return types.void(source, types.intp, target, types.intp, types.intp), build


@_primitive
def sum_lanes(typing: Any, lanes: Any) -> Any:
    """Return the sum of the 16 numbers of a SIMD vector, in a Numba kernel."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a butterfly sum over the lanes of the one vector in `values`."""
        sums = values[0]
        # Each round adds lanes whose numbers differ in one bit, so all lanes end with the sum.
        for bit in (8, 4, 2, 1):
            partners = [lane ^ bit for lane in range(LANES)]
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, partners))
        return builder.extract_element(sums, _INDEX(0))

    return lanes.dtype(lanes), build


@_primitive
def rounded(typing: Any, lanes: Any) -> Any:
    """Return a SIMD vector rounded to whole numbers, with ties going to the even one."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a call of LLVM's rint, which rounds each lane of the vector in `values`."""
        vector, name = values[0].type, f"llvm.rint.v{LANES}f{lanes.dtype.bitwidth}"
        function_type = ir.FunctionType(vector, [vector])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, name), values
        )

    return lanes(lanes), build


@_primitive
def times_i(typing: Any, lanes: Any) -> Any:
    """Return eight complex numbers, each stored with its real part first, multiplied by i."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the shuffle that multiplies each (real, imaginary) pair of a vector by i."""
        # i·(a + ib) = −b + ia: swap each pair, and take its new real part from the negated copy.
        picks = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        return _shuffle(builder, values[0], builder.fneg(values[0]), picks)

    return lanes(lanes), build


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """Emit the address of the vector at an offset in a flat array or from a pointer."""
    is_array = isinstance(array_type, types.Array)
    data = context.make_array(array_type)(context, builder, array).data if is_array else array
    vector = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    """Emit a vector whose lane k is number ``picks[k]`` of the 32 in two vectors."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


def _as_lanes(context: Any, builder: Any, value: Any, value_type: Any, lanes: _Lanes) -> Any:
    """Emit the value itself if it is a vector, or else that number in every lane."""
    if isinstance(value_type, _Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    number = context.cast(builder, value, value_type, lanes.dtype)
    return _shuffle(builder, builder.insert_element(empty, number, _INDEX(0)), empty, [0] * LANES)


def _define_arithmetic(symbol: _Primitive, instruction: str) -> None:
    """Let an operator take two vectors, or a vector and a number, as this LLVM instruction."""

    @_primitive
    def apply(typing: Any, left: Any, right: Any) -> Any:
        """Emit the instruction on two operands, with a number repeated in every lane."""
        lanes = left if isinstance(left, _Lanes) else right

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            """Emit the arithmetic instruction, after making vectors of both operands."""
            first = _as_lanes(context, builder, values[0], left, lanes)
            second = _as_lanes(context, builder, values[1], right, lanes)
            # "contract" lets LLVM fuse a multiplication and an addition.
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return lanes(left, right), build

    def choose(left: Any, right: Any) -> _Primitive | None:
        """Return the overload for these operand types, or None if neither is a vector."""

        def implementation(left: Any, right: Any) -> Any:
            """Call the intrinsic that emits the vector instruction, from compiled code."""
            return apply(left, right)

        return implementation if isinstance(left, _Lanes) or isinstance(right, _Lanes) else None

    overload(symbol)(choose)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
