"""What the layout searches share: their task, their arrays, random numbers, a queue and threads.

A `Workspace` holds the arrays of a search, which its kernels pass to each other as one pointer.
Numba passes a tuple of arrays by value, as seven machine words for each array, and tests every
index for being negative. The searches make millions of calls to small kernels, so this costs much
of their time, and more of the time to compile them. A workspace is one pointer to a table of
addresses instead.

Inside a kernel, an array of a workspace has ``len``, and takes one or two indices, which must not
be negative. ``NUMBA_BOUNDSCHECK=1`` checks them. In Python, it is the NumPy array.
"""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import networkx as nx
import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from pulser_tlsg.embedding.field import Outline
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.jit import kernel, thread_count
from pulser_tlsg.long_work import progress

_ADDRESS, _LENGTH, _WIDTH = range(3)
"""The columns of a workspace's table, which has a row for each member."""


class Workspace:
    """The base of a frozen dataclass of records and C-contiguous arrays of one or two axes."""

    @cached_property
    def _members(self) -> dict[str, Any]:
        """The dataclass's fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @cached_property
    def _table(self) -> np.ndarray:
        """A row of address, length and width for each array field, with 1 for a missing axis."""
        rows = []
        for name, member in self._members.items():
            if not member.flags.c_contiguous:
                raise ValueError(f"The array {name} of a workspace must be C-contiguous.")
            address = np.asarray(member).ctypes.data
            rows.append([address, *member.shape, 1, 1][:3])
        return np.array(rows, dtype=np.intp)

    @cached_property
    def _table_address(self) -> int:
        """The address of the table of the arrays' addresses, which is all that Numba is passed."""
        return int(self._table.ctypes.data)

    @cached_property
    def _numba_type_(self) -> _WorkspaceType:
        """The type that Numba gives to this workspace."""
        members = tuple((name, each.dtype, each.ndim) for name, each in self._members.items())
        return _workspace_type(type(self).__name__, members)


@cache
def _workspace_type(
    name: str, members: tuple[tuple[str, np.dtype[Any], int], ...]
) -> _WorkspaceType:
    """Return Numba's type for a workspace, given each member's name, dtype and number of axes.

    A member without axes is a record. The result is cached, as Numba converts a dtype slowly.
    """
    kinds = tuple(
        (member, _RowsType(from_dtype(dtype), ndim) if ndim else from_dtype(dtype))
        for member, dtype, ndim in members
    )
    return _WorkspaceType(name, kinds)


class _WorkspaceType(types.Type):  # type: ignore[misc]
    """Numba's type for a workspace, with the name and the type of each member."""

    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        """Name the Numba type of a bundle of arrays, given each one's name and Numba type."""
        self.members = members
        super().__init__(name=name)

    @property
    def key(self) -> Any:
        """What makes two such types equal."""
        return self.name, self.members


class _RowsType(types.Type):  # type: ignore[misc]
    """Numba's type for an array of a workspace."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        """Name the Numba type of a light view of an array with this dtype and these axes."""
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"Rows({dtype}, {ndim})")


register_model(_WorkspaceType)(models.OpaqueModel)


@register_model(_RowsType)
class _RowsModel(models.StructModel):  # type: ignore[misc]
    """The rule that tells Numba to keep an array of a workspace as its row of the table."""

    def __init__(self, manager: Any, rows: _RowsType) -> None:
        """Represent an array in compiled code by just its address, its length and its width."""
        members = [("data", types.voidptr), ("length", types.intp), ("width", types.intp)]
        super().__init__(manager, rows, members)


@unbox(_WorkspaceType)  # type: ignore[untyped-decorator]
def _unbox(kind: _WorkspaceType, workspace: Any, conversion: Any) -> Any:
    """Emit the code by which Numba turns a `Workspace` of arrays into one pointer.

    It points to the workspace's table, which has the address and the shape of each array.
    """
    python = conversion.pyapi
    address = python.object_getattr_string(workspace, "_table_address")
    with cgutils.if_likely(conversion.builder, cgutils.is_not_null(conversion.builder, address)):
        python.decref(address)  # The workspace keeps it alive.
    return NativeValue(python.long_as_voidptr(address), is_error=python.c_api_error())


@infer_getattr
class _MemberTypes(AttributeTemplate):  # type: ignore[misc]
    """The rule that tells Numba the type of each member of a workspace."""

    key = _WorkspaceType

    def generic_resolve(self, kind: _WorkspaceType, name: str) -> Any:
        """Return the Numba type of the member with this name, or None if there is none."""
        return dict(kind.members).get(name)


@lower_getattr_generic(_WorkspaceType)  # type: ignore[untyped-decorator]
def _member(context: Any, builder: Any, kind: _WorkspaceType, table: Any, name: str) -> Any:
    """Emit the code for ``workspace.name`` in a function that Numba compiles.

    A workspace is a pointer to a table with a row of (address, length, width) for each member. A
    record is read as its address, and an array as a structure of all three.
    """
    row, member = list(dict(kind.members)).index(name), dict(kind.members)[name]

    def entry(column: int, value_type: Any) -> Any:
        """Emit a load from one of the three columns of the member's row.

        ``table`` points to a row of (address, length, width) for each array or record that a
        compiled function is given, and ``row`` is the index of the one being read.
        """
        offset = (3 * row + column) * np.dtype(np.intp).itemsize
        value = builder.load(cgutils.pointer_add(builder, table, offset, value_type.as_pointer()))
        # The table never changes, so LLVM need not read it again after a store.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(member, _RowsType):
        return entry(_ADDRESS, context.get_value_type(member))
    sizes = [entry(column, cgutils.intp_t) for column in (_LENGTH, _WIDTH)]
    return cgutils.make_anonymous_struct(builder, [entry(_ADDRESS, cgutils.voidptr_t), *sizes])


def _element_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of the element, or of the row, that a subscript selects.

    The first two arguments are the array, as (address, length, width), and its one or two indices.
    """
    (kind, index_type), (rows, index) = signature.args[:2], arguments[:2]
    if isinstance(index_type, types.BaseTuple):
        indices = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
    else:
        indices = zip([index], [index_type], strict=True)
    offset = cgutils.intp_t(0)
    for axis, (value, value_type) in enumerate(indices):
        position = context.cast(builder, value, value_type, types.intp)
        if context.enable_boundscheck:
            size = builder.extract_value(rows, _LENGTH + axis)
            cgutils.do_boundscheck(context, builder, position, size)
        if kind.ndim == 2 and axis == 0:
            position = builder.mul(position, builder.extract_value(rows, _WIDTH))
        offset = builder.add(offset, position)
    data = builder.extract_value(rows, _ADDRESS)
    data = builder.bitcast(data, context.get_data_type(kind.dtype).as_pointer())
    return builder.gep(data, [offset], inbounds=True)


def _index_count(index: Any) -> int:
    """Return the number of whole numbers in a subscript's type, or 0 if it has anything else."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    return len(parts) if all(isinstance(part, types.Integer) for part in parts) else 0


@infer_global(operator.getitem)
class _GetItemType(AbstractTemplate):  # type: ignore[misc]
    """The rule that a subscript gives an element, or with one of two indices a row."""

    def generic(self, arguments: Any, keywords: Any) -> Any:
        """Return the signature of ``rows[index]``, or None if this rule does not apply."""
        rows, index = arguments
        if not isinstance(rows, _RowsType) or not 0 < _index_count(index) <= rows.ndim:
            return None
        is_element = _index_count(index) == rows.ndim
        return (rows.dtype if is_element else _RowsType(rows.dtype, 1))(rows, index)


@infer_global(operator.setitem)
class _SetItemType(AbstractTemplate):  # type: ignore[misc]
    """The rule that only single elements can be assigned."""

    def generic(self, arguments: Any, keywords: Any) -> Any:
        """Return the signature of ``rows[index] = value``, or None if this rule does not apply."""
        rows, index, _ = arguments
        if not isinstance(rows, _RowsType) or _index_count(index) != rows.ndim:
            return None
        return types.none(rows, index, rows.dtype)


@infer_global(len)
class _LengthType(AbstractTemplate):  # type: ignore[misc]
    """The rule that an array of a workspace has a length."""

    def generic(self, arguments: Any, keywords: Any) -> Any:
        """Return the signature of ``len(rows)``, or None if this rule does not apply."""
        return types.intp(*arguments) if isinstance(arguments[0], _RowsType) else None


@lower_builtin(operator.getitem, _RowsType, types.Any)  # type: ignore[untyped-decorator]
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit Numba's code for ``array[index]``, which is an element or a row of a matrix.

    An array is the structure (address, length, width). A row is such an array too: its length is
    the matrix's width, and its own width is 1.
    """
    pointer = _element_pointer(context, builder, signature, arguments)
    if not isinstance(signature.return_type, _RowsType):
        return context.unpack_value(builder, signature.return_type, pointer)
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    row_length, row_width = builder.extract_value(arguments[0], _WIDTH), cgutils.intp_t(1)
    return cgutils.make_anonymous_struct(builder, [address, row_length, row_width])


@lower_builtin(operator.setitem, _RowsType, types.Any, types.Any)  # type: ignore[untyped-decorator]
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit Numba's code for ``array[index] = value``, whose three parts are the arguments."""
    pointer = _element_pointer(context, builder, signature, arguments)
    context.pack_value(builder, signature.args[2], arguments[2], pointer)
    return context.get_dummy_value()


@lower_builtin(len, _RowsType)  # type: ignore[untyped-decorator]
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit Numba's code for ``len(array)``, where the array is (address, length, width)."""
    return builder.extract_value(arguments[0], _LENGTH)


Struct: TypeAlias = Any
"""One element of a structured array. Kernels get it by reference, and may change its fields."""
Structs: TypeAlias = Any
"""A structured array."""
Integers: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]

# These kernels never allocate. Without reference counting they run several times faster.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
entry_kernel = kernel(**_OPTIONS)
# A kernel that only other kernels call needs no Python wrapper, which halves its compile time.
inner_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True)

# The smallest kernels are inlined, as passing a tuple of arrays costs more than their bodies do.
inlined_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)

int64 = cast(Callable[[Any], int], np.int64)
"""A cast for arguments. Without it, Numba recompiles a callee for each literal and each width."""

TRUE, FALSE = cast(tuple[bool, bool], (np.True_, np.False_))
"""Truth values that are not literals, which likewise spare Numba a compilation."""

_ITEM_BITS = 32

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def new_state(fields: list[Any], rng: np.random.Generator) -> Struct:
    """Return a zeroed record with these fields, in which a search keeps its scalars.

    Three fields are added: ``rng_state`` for `random_float`, ``heap_size`` for the priority queue,
    and ``work``, the count of steps against which every budget is measured.
    """
    common = [("rng_state", "u8"), ("heap_size", "i8"), ("work", "i8")]
    state = np.zeros(1, np.dtype(common + fields, align=True))[0]
    state["rng_state"] = rng.integers(1 << 63)
    return state


@inner_kernel
def random_float(state: Struct) -> float:
    """Return a uniform number in [0, 1), from Knuth's 64-bit linear congruential generator."""
    state.rng_state = state.rng_state * np.uint64(6364136223846793005) + np.uint64(
        1442695040888963407
    )
    # Only the high bits are used, as the low ones have short periods.
    return float(state.rng_state >> np.uint64(32)) / (1 << 32)


@inner_kernel
def random_below(state: Struct, count: int) -> int:
    """Return a uniform whole number from 0 to count - 1."""
    return int(random_float(state) * count)


@inner_kernel
def metropolis_threshold(state: Struct, temperature: float) -> float:
    """Draw the largest rise in cost that the Metropolis rule will accept for the next move.

    Drawing it before the move lets the move stop as soon as it is sure to be rejected.
    """
    return -temperature * math.log(1 - random_float(state))


@inner_kernel
def shuffle(state: Struct, items: Integers, count: int) -> None:
    """Put the first ``count`` items in a random order."""
    for i in range(1, count):
        j = random_below(state, i + 1)
        items[i], items[j] = items[j], items[i]


@inlined_kernel
def dot(first: Floats, second: Floats, size: int) -> float:
    """Return the dot product of the first ``size`` entries of two vectors x, y, x, y, …"""
    along_x = along_y = 0.0
    for atom in range(size // 2):
        along_x += first[2 * atom] * second[2 * atom]
        along_y += first[2 * atom + 1] * second[2 * atom + 1]
    return along_x + along_y


@inlined_kernel
def add_scaled(out: Floats, first: Floats, factor: float, second: Floats, size: int) -> None:
    """Set the first ``size`` entries of ``out`` to first + factor·second."""
    for i in range(size):
        out[i] = first[i] + factor * second[i]


@inner_kernel
def enqueue(state: Struct, heap: Integers, priority: int, item: int) -> None:
    """Add an item to a binary min-heap, as one integer with the priority in its high bits."""
    key, slot = priority << _ITEM_BITS | item, state.heap_size
    state.heap_size += 1
    while slot and heap[(slot - 1) >> 1] > key:
        heap[slot] = heap[(slot - 1) >> 1]
        slot = (slot - 1) >> 1
    heap[slot] = key


@inner_kernel
def dequeue(state: Struct, heap: Integers) -> int:
    """Remove and return the item with the lowest priority value. The heap must not be empty.

    ``state.work`` counts the steps against which the search's budget is measured.
    """
    state.heap_size -= 1
    state.work += 1
    # Sift the last key down from the root. A key holds its item in the low bits. A right child just
    # past the end is the last key itself, so reading it does no harm.
    top, last, slot = heap[0], heap[state.heap_size], 0
    while 2 * slot + 1 < state.heap_size:
        child = 2 * slot + 1 + (heap[2 * slot + 2] < heap[2 * slot + 1])
        if last <= heap[child]:
            break
        heap[slot], slot = heap[child], child
    heap[slot] = last
    return int(top & ((1 << _ITEM_BITS) - 1))


@dataclass(frozen=True)
class LayoutTask:
    """A graph on the vertices 0 to n - 1, with the requirements on its layout.

    Attributes:
        uniform: Whether the layout must do without local detuning.
        outline: The field of view that the layout should fit.
        positions: The user's coordinates of the vertices, which serve as one start.
        tail_penalty: The factor on the cost of tails. A larger one gives a looser layout.
        gadgets: The user's gadgets, each in place of the library's with the same role.
    """

    vertex_count: int
    edges: Sequence[tuple[int, int]]
    uniform: bool = False
    outline: Outline | None = None
    positions: Sequence[tuple[float, float]] | None = None
    tail_penalty: float = 1
    gadgets: tuple[Gadget, ...] = ()

    def to_networkx(self) -> nx.Graph:
        """Return the graph, with its isolated vertices."""
        graph = nx.empty_graph(self.vertex_count)
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def adjacent(self) -> NDArray[np.bool_]:
        """The adjacency matrix."""
        matrix = np.zeros((self.vertex_count, self.vertex_count), dtype=np.bool_)
        for u, v in self.edges:
            matrix[u, v] = matrix[v, u] = True
        return matrix

    @cached_property
    def neighbours(self) -> NDArray[np.int64]:
        """The adjacency lists as one array: row v holds the degree of v, then its neighbours."""
        degrees = self.adjacent.sum(axis=1)
        rows = np.zeros((self.vertex_count, 1 + degrees.max()), dtype=np.int64)
        for v, degree in enumerate(degrees):
            rows[v, : 1 + degree] = [degree, *np.flatnonzero(self.adjacent[v])]
        return rows

    @cached_property
    def planar(self) -> bool:
        """Whether the graph is planar, and so needs no crossing."""
        return bool(nx.is_planar(nx.Graph(list(self.edges))))

    @cached_property
    def graph_distances(self) -> NDArray[np.int64]:
        """The number of edges on a shortest path between each two vertices, if connected."""
        return np.ascontiguousarray(shortest_path(self.adjacent, unweighted=True), dtype=np.int64)


class Workers(NamedTuple):
    """A thread pool, and the callback through which its searches report their work.

    ``report`` raises `CancelledError` once the searches are to stop.
    """

    threads: ThreadPoolExecutor
    report: Callable[[int], None]

    def map(self, search: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Run a search for each item in parallel, and return the outcomes in the items' order."""
        return list(self.threads.map(search, items))


@contextmanager
def workers(total_work: int) -> Iterator[Workers]:
    """Open a thread pool with one progress bar, and stop its searches promptly on exit."""
    stopped = threading.Event()
    threads = ThreadPoolExecutor(thread_count())
    with progress("Embedding", total_work) as advance:

        def report(work: int) -> None:
            """Advance the progress bar, or raise `CancelledError` if the searches are to stop."""
            if stopped.is_set():
                raise CancelledError
            advance(work)

        try:
            yield Workers(threads, report)
        finally:
            stopped.set()
            # On Ctrl-C a thread may be compiling, which cannot be cut short.
            threads.shutdown(wait=False, cancel_futures=True)
