"""The base class of all problems, and how their solutions are checked and shown."""

from __future__ import annotations

import copy
import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Self

import networkx as nx
import numpy as np
from pydantic import GetCoreSchemaHandler, JsonValue
from pydantic_core import CoreSchema

from pulser_tlsg.errors import InputError
from pulser_tlsg.problems.presolve import kernel_of
from pulser_tlsg.problems.reduction import (
    Number,
    Reduction,
    ReductionTooLarge,
    checked_number,
    total,
)
from pulser_tlsg.reports import counted

PROBLEM_CLASS_BY_NAME: dict[str, Any] = {}
"""The classes of this package's problems by their names, which saved files refer to."""


class FrozenMapping(Mapping[Any, Any]):
    """A hashable read-only mapping, which equals a dict with the same items."""

    __slots__ = ("_values",)

    def __init__(self, values: Mapping[Any, Any] | Iterable[tuple[Hashable, Any]]) -> None:
        self._values = dict(values)

    def __getitem__(self, key: Hashable) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._values,)


class Assignment(FrozenMapping):
    """A hashable read-only mapping from variables to their values. It equals the same dict."""

    __slots__ = ()


def label_to_json(label: object) -> JsonValue:
    """Return a label as the nearest plain JSON value, for programs that read results."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if isinstance(label, frozenset):
        return sorted(map(label_to_json, label), key=repr)
    return str(label)


def labels_to_text(labels: Collection[Hashable]) -> dict[Hashable, str]:
    """Return the text of each label. Plain strings are quoted only if two labels look alike.

    >>> [*labels_to_text([1, "a"]).values()], [*labels_to_text([1, "1"]).values()]
    (['1', 'a'], ['1', "'1'"])
    """
    unquoted = {label: _label_text(label, quote=False) for label in labels}
    if len(set(unquoted.values())) == len(unquoted):
        return unquoted
    return {label: _label_text(label, quote=True) for label in labels}


def mapping_to_json(solution: Mapping[Any, Any]) -> JsonValue:
    """Return a mapping as a JSON object, with its keys as distinct strings."""
    keys = [key if isinstance(key, str) else _label_text(key, quote=False) for key in solution]
    if len(set(keys)) < len(keys):
        # Such as 1 and "1".
        keys = [_label_text(key, quote=True) for key in solution]
    return dict(zip(keys, map(label_to_json, solution.values()), strict=True))


def _label_text(label: object, *, quote: bool) -> str:
    """Return a label as text. A string is quoted if ``quote`` is set, or if it could mislead."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, frozenset):
        return "{" + ", ".join(sorted(_label_text(part, quote=quote) for part in label)) + "}"
    if isinstance(label, tuple):
        parts = ", ".join(_label_text(part, quote=quote) for part in label)
        return f"({parts},)" if len(label) == 1 else f"({parts})"
    if isinstance(label, str):
        is_plain = label and label.isprintable() and label == label.strip() and "," not in label
        return label if is_plain and not quote else repr(label)
    return str(label)


class Problem(ABC):
    """A user's problem, its reduction to a weighted independent set, and the solution map.

    Problems are immutable. The reduction is built when it is first asked for.

    Attributes:
        name: The kind of problem, such as ``"mwis"`` or ``"qubo"``.
    """

    name: ClassVar[str]
    _maximize = True
    # Saved files name this version. Raise it in a class whose reduction or kernel changes.
    _reduction_version: ClassVar[int] = 1
    # This is set in the copy that `_with_couplings` returns.
    _coupled_reduction: Reduction | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Register each of this package's problems under its name, for loading."""
        super().__init_subclass__(**options)
        if "name" in vars(cls) and cls.__module__.startswith(f"{__package__}."):
            PROBLEM_CLASS_BY_NAME[cls.name] = cls

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Return how a problem is saved, on its own or as a field of something else."""
        from pulser_tlsg.problems.saved import saved_problem_type

        return handler.generate_schema(saved_problem_type())

    @property
    def maximize(self) -> bool:
        """Whether a higher value is better."""
        return self._maximize

    @property
    def reduction(self) -> nx.Graph:
        """The graph, with positive weights, whose heaviest independent sets give the optima."""
        return self._mwis_reduction.graph

    @property
    def _weight_per_value(self) -> Number:
        """The weight in the reduced graph that one unit of the problem's objective is worth."""
        return self._mwis_reduction.weight_per_value

    @property
    def decided_classically(self) -> int:
        """The number of the reduction's vertices that `kernelized` has removed."""
        # `kernelized` builds the reduction, so one that is not built yet has lost no vertex.
        return self._mwis_reduction.decided_classically if self._is_reduction_built else 0

    @property
    def _is_reduction_built(self) -> bool:
        """Whether the reduction, which is a cached property, has been built or loaded yet."""
        return "_mwis_reduction" in vars(self)

    @property
    def _is_reducible(self) -> bool:
        """Whether the problem is small enough to be reduced to one weighted graph."""
        try:
            return self._mwis_reduction is not None
        except ReductionTooLarge:
            return False

    @property
    def _reference_states(self) -> tuple[frozenset[Hashable], ...] | None:
        """The sets of the reduction's vertices that are all optimal by definition, or None.

        By default there are none. The subclass for a lone gadget returns one ground state for each
        row of its truth table.
        """
        return None

    def interpret(self, chosen: Iterable[Hashable]) -> Any:
        """Return the solution that a set of the reduction's vertices stands for.

        This is a fixed rule. It never searches or repairs, so its answer may be infeasible.
        """
        return self._interpret_in(self._mwis_reduction, chosen)

    def _interpret_encoded(self, chosen: Iterable[Hashable]) -> Any:
        """Return the solution that a set of vertices stands for in the encoded reduction.

        That is the graph that the atoms encode. Usually it is an instance of the maximum-weight
        independent set. If distances between atoms carry the problem's quadratic terms, it is the
        graph that keeps those terms as weights on pairs of vertices.
        """
        return self._interpret_in(self._encoded_reduction, chosen)

    def _interpret_in(self, reduction: Reduction, chosen: Iterable[Hashable]) -> Any:
        """Return the solution that a set of vertices stands for in one of the reductions."""
        try:
            indices = {reduction.index[vertex] for vertex in chosen}
        except KeyError as error:
            raise InputError(f"{error} is not a vertex of the problem's reduction.") from None
        except TypeError:
            raise InputError(f"{chosen!r} is not a set of the reduction's vertices.") from None
        return self._solution(reduction.solution_map.bits(indices))

    @abstractmethod
    def value(self, solution: Any) -> Number | None:
        """Return a solution's value in the problem's own terms, or None if it is infeasible."""

    def _summands(self, solution: Any) -> list[Number]:
        """Return the terms that add up to a solution's value, by default just that value.

        An infeasible solution has the value None, which counts as 0 here.
        """
        return [self.value(solution) or 0]

    @property
    def _constant_term(self) -> Number:
        """The constant in every value, which is 0 unless a subclass has an offset."""
        return 0

    def _random_solution(self, rng: np.random.Generator) -> Any:
        """Return a uniformly random assignment of the variables, which may be infeasible."""
        variable_count, value_count = self._search_space_shape
        draws = rng.random(variable_count).tolist()
        return self._solution_from_indices([int(draw * value_count) for draw in draws])

    @property
    def _solution_count(self) -> int:
        """The number of assignments of the variables, feasible or not."""
        variable_count, value_count = self._search_space_shape
        return int(value_count**variable_count)

    def _all_solutions(self) -> Iterator[Any]:
        """Yield every assignment of the variables, feasible or not."""
        variable_count, value_count = self._search_space_shape
        return map(self._solution_from_indices, product(range(value_count), repeat=variable_count))

    def _solution_to_json(self, solution: Any) -> JsonValue:
        """Return a mapping as a JSON object. A subclass with other solutions overrides this."""
        return mapping_to_json(solution)

    def describe(self, solution: Any) -> str:
        """Return a solution as one line of text. Unless a subclass differs, it is a mapping."""
        pairs = (f"{text}: {solution[key]}" for key, text in labels_to_text(solution).items())
        return "{" + ", ".join(pairs) + "}"

    def unweighted(self) -> Self | None:
        """Return the same problem with a reduction of equal weights, or None if it has none.

        Such a reduction runs without local detuning, often at the price of more atoms.
        """
        if self._mwis_reduction.has_equal_weights:
            return self
        reduction = self._build_unweighted_reduction()
        if reduction is None or not reduction.has_equal_weights:
            return None
        other = self._with_reduction(reduction)
        # If this problem was shrunk by kernelization, the other one is too.
        return other.kernelized() if self.decided_classically else other

    def kernelized(self) -> Self:
        """Return the same problem, with its reduction shrunk by exact classical rules.

        The rules remove vertices from its weighted graph, and `interpret` restores them in a
        solution. Equal weights stay equal.
        """
        return self._with_reduction(kernel_of(self._mwis_reduction))

    def _with_couplings(self) -> Self | None:
        """Return an equal problem that is set to be encoded with couplings between its vertices.

        A coupling is a weight on a pair of vertices. The result is None if it has no couplings, or
        was kernelized. Its `reduction` stays the weighted graph, through which optima are proved.
        """
        if self._coupled_reduction is not None:
            return self
        coupled = None if self.decided_classically else self._build_coupled_reduction()
        if coupled is None or not coupled.couplings:
            return None
        other = copy.copy(self)
        other._coupled_reduction = coupled
        return other

    def _with_coupled_reduction(self, coupled: Reduction | None) -> Self:
        """Return the problem set to be encoded from ``coupled``, a reduction with couplings.

        A reduction is a weighted graph, and couplings are weights on pairs of its vertices. With
        None, it is encoded from its graph without couplings. A copy is made if anything changes.
        """
        if coupled is self._coupled_reduction:
            return self
        other = copy.copy(self)
        other._coupled_reduction = coupled
        return other

    @property
    def _encoded_reduction(self) -> Reduction:
        """The graph that the atoms encode: the one with couplings if set, else the MWIS graph.

        Both have weights on their vertices. Couplings are further weights on pairs of vertices.
        """
        return self._coupled_reduction or self._mwis_reduction

    def _build_coupled_reduction(self) -> Reduction | None:
        """Return None. A subclass with quadratic terms returns a graph that also weighs pairs."""
        return None

    @abstractmethod
    def _build_reduction(self) -> Reduction:
        """Build the weighted graph whose heaviest independent sets give the problem's optima."""

    def _build_unweighted_reduction(self) -> Reduction | None:
        """Return None. A subclass that can also reduce to a graph of equal weights returns that."""
        return None

    @property
    @abstractmethod
    def _bit_count(self) -> int:
        """The number of bits in which a solution is written."""

    @abstractmethod
    def _solution(self, bits: Sequence[bool]) -> Any:
        """Return the solution, in the problem's own terms, that these binary variables encode.

        Saved files rely on this mapping never changing.
        """

    @abstractmethod
    def _compared_data(self) -> tuple[object, ...]:
        """Return the data that distinguish this problem from others of its class."""

    def _to_saved(self) -> dict[str, Any]:
        """Refuse to save the problem. Each of this package's own problems overrides this.

        Those return the user's data, as the arguments of their class method ``_from_saved``. The
        annotations of that method's arguments are the file format.
        """
        raise InputError(f"A {type(self).__name__} cannot be saved: only this package's problems.")

    @property
    def _search_space_shape(self) -> tuple[int, int]:
        """The number of free variables, and of the values of each. By default they are bits."""
        return self._bit_count, 2

    def _solution_from_indices(self, indices: Sequence[int]) -> Any:
        """Return the solution in which variable i takes the value numbered ``indices[i]``.

        By default each variable is a bit, whose values are numbered 0 and 1. Problems with more
        values, or with variables that follow from others, override this.
        """
        return self._solution([bool(index) for index in indices])

    @cached_property
    def _mwis_reduction(self) -> Reduction:
        """The problem's weighted graph, with the map from its independent sets to solutions.

        It is built on first use, unless it was loaded from a file.
        """
        return self._build_reduction()

    def _as_read_by_version(self, version: int | None) -> Self:
        """Return the problem as an earlier ``version`` of its reduction interpreted its data.

        A saved file names that version. This is the problem itself, unless a subclass has since
        changed how it reads its data, such as how it rounds coefficients.
        """
        return self

    @property
    def _with_current_reduction(self) -> Self:
        """The problem through whose reduction an optimum can be proved.

        The reduction is its weighted graph. This is the problem itself, unless that graph was saved
        by a version that read its data differently. Then it is a copy that builds the reduction
        anew.
        """
        reduction = vars(self).get("_mwis_reduction")
        if reduction is None or self._as_read_by_version(reduction.saved_version) is self:
            return self
        other = copy.copy(self)
        del other._mwis_reduction  # This clears the cached property, so its next use builds it.
        return other

    def _with_reduction(self, reduction: Reduction, coupled: Reduction | None = None) -> Self:
        """Return a copy of the problem with another reduction to a weighted independent set.

        ``coupled`` is an alternative with weights on pairs of vertices, which atoms then encode.
        """
        other = copy.copy(self)
        other._mwis_reduction, other._coupled_reduction = reduction, coupled
        return other

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse to set a public attribute. Private ones stay open for copies and caches."""
        if not name.startswith("_"):
            raise AttributeError(f"A problem is immutable: make a new one to change its {name}.")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        """Return whether two problems have equal data and, if one is built, equal reductions.

        Equal data are not enough once a reduction to a weighted graph exists, because it may have
        been shrunk to a kernel. If only one of the two has a reduction, and the other is too large
        to build its own, they differ.
        """
        if not isinstance(other, Problem) or type(self) is not type(other):
            return NotImplemented
        if self is other:
            return True
        if self._compared_data() != other._compared_data():
            return False
        if not (self._is_reduction_built or other._is_reduction_built):
            return True
        are_reducible = self._is_reducible and other._is_reducible
        return are_reducible and self._mwis_reduction == other._mwis_reduction

    def __hash__(self) -> int:
        return hash((self.name, self._bit_count))


class AlgebraicModel(Problem):
    """A constant plus terms, each of which is a coefficient times a product of variables."""

    def __init__(
        self,
        variables: Iterable[Hashable],
        terms: Mapping[Any, Number],
        maximize: bool,
        offset: Number,
    ) -> None:
        """Store the distinct variables, and the coefficients by their tuples of variables."""
        if not isinstance(maximize, bool | np.bool_):
            raise InputError(f"maximize is {maximize!r}, but must be True or False.")
        self._variables = tuple(dict.fromkeys(variables))
        self._terms = FrozenMapping(terms)
        self._maximize = bool(maximize)
        self._offset = checked_number(offset, "option", "offset")

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The labels of the variables, in the order of their first appearance."""
        return self._variables

    @property
    def offset(self) -> Number:
        """The constant in every value."""
        return self._offset

    def value(self, solution: Mapping[Any, int]) -> Number:
        """Return the function's value for a solution, with the offset."""
        return total(self._summands(solution))

    @property
    def _constant_term(self) -> Number:
        """The part of the value that no variable changes, which is the offset."""
        return self._offset

    @cached_property
    def _index_by_variable(self) -> dict[Hashable, int]:
        """The position of each variable."""
        return {variable: place for place, variable in enumerate(self._variables)}

    def _indexed_terms(self, terms: Mapping[Any, Number]) -> list[tuple[Number, ...]]:
        """Return each term as the indices of its variables, followed by its coefficient."""
        return [
            (*map(self._index_by_variable.__getitem__, key), each) for key, each in terms.items()
        ]

    def _compared_data(self) -> tuple[object, ...]:
        """Return the data by which two models are compared."""
        return self._variables, self._terms, self._maximize, self._offset

    def _to_saved(self) -> dict[str, Any]:
        """Return the model's data for a file, with each term's variables as indices."""
        return {
            "variables": list(self._variables),
            "terms": sorted(self._indexed_terms(self._terms)),
            "maximize": self._maximize,
            "offset": self._offset,
        }

    def __repr__(self) -> str:
        aim = "maximised" if self._maximize else "minimised"
        return f"<{type(self).__name__}: {counted(len(self._variables), 'variable')}, {aim}>"


def values_of(
    solution: object, variables: Iterable[Hashable], allowed: Sequence[Any] = ()
) -> list[Any]:
    """Return the value that a solution gives each variable, in order.

    If ``allowed`` is given, each value must equal one of its members, and is returned as that.
    """
    if not isinstance(solution, Mapping):
        raise InputError(f"The solution is {solution!r}, but must map variables to their values.")
    values = []
    for variable in variables:
        if variable not in solution:
            raise InputError(f"The solution gives no value to {variable!r}.")
        value = solution[variable]
        if allowed and value not in allowed:
            raise InputError(
                f"The solution sets {variable!r} to {value!r}, but the values are "
                f"{' and '.join(map(str, allowed))}."
            )
        values.append(allowed[allowed.index(value)] if allowed else value)
    return values


def checked_list(name: str, items: Any, *, may_be_set: bool = False) -> list[Any]:
    """Return the items of the argument ``name`` as a list, refusing text and mappings.

    A set has no order, so it is refused too unless it ``may_be_set``.
    """
    refused = (str, bytes, Mapping) if may_be_set else (str, bytes, Mapping, set, frozenset)
    if isinstance(items, refused) or not isinstance(items, Iterable):
        raise InputError(f"{name} is {reprlib.repr(items)}, but must be a list.")
    return list(items)
