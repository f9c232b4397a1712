"""The saved form of a problem: the user's data, the reduction, the solution map and a checksum.

A loaded problem keeps the reduction in its file, because saved atoms and shots refer to that one.
The checksum shows that the parts still belong together, so loading builds no reduction, and a file
opens whatever has become of the code that wrote it.

A file of an earlier release has no checksum, and is checked against today's reduction instead.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, reduce
from typing import Annotated, Any, Literal, TypeAlias, TypeVar, get_type_hints

import networkx as nx
import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    JsonValue,
    NonNegativeInt,
    PlainSerializer,
    PositiveInt,
    StrictFloat,
    StrictInt,
    WrapValidator,
    create_model,
)

from pulser_tlsg.errors import InputError, whole_number
from pulser_tlsg.exact.mwis import heaviest_independent_set
from pulser_tlsg.problems.problem import PROBLEM_CLASS_BY_NAME, Problem
from pulser_tlsg.problems.reduction import (
    Number,
    Reduction,
    SolutionMap,
    checked_number,
    frozen,
)
from pulser_tlsg.storage import Label, Record, SavedAs, pack_label, to_fields, unpack_label

Item = TypeVar("Item")
SavedNumber: TypeAlias = StrictInt | StrictFloat
Index: TypeAlias = NonNegativeInt
"""A position in a saved list of labels, which keeps a file from repeating them."""
SavedMonomials: TypeAlias = list[tuple[SavedNumber, ...]]
"""Terms of a polynomial, each as the indices of its variables and then its coefficient."""
_Attributes: TypeAlias = dict[str, JsonValue]


def distinct_labels(labels: list[Hashable]) -> list[Hashable]:
    """Return saved labels, after checking that none repeats."""
    if len(set(labels)) < len(labels):
        raise InputError("The saved problem has the same label twice.")
    return labels


DistinctLabels: TypeAlias = Annotated[list[Label], AfterValidator(distinct_labels)]


def entry_at(items: Sequence[Item], index: int) -> Item:
    """Return the item that a saved index refers to, or refuse an index past the end."""
    if index >= len(items):
        raise InputError(f"The saved problem points at entry {index} of a list of {len(items)}.")
    return items[index]


def labelled_terms(
    variables: Sequence[Hashable], terms: Sequence[tuple[Number, ...]]
) -> dict[Any, Number]:
    """Return a polynomial's coefficients by tuples of variables, from its saved terms.

    Each saved term is some indices into ``variables``, followed by its coefficient.
    """
    if not all(terms):
        raise InputError("The saved problem has a term without a coefficient.")
    return {
        tuple(entry_at(variables, whole_number("A saved index", i)) for i in indices): coefficient
        for *indices, coefficient in terms
    }


class _GraphFields(Record):
    """A user's graph. Its edges are pairs of indices into its vertices."""

    attributes: _Attributes
    vertices: list[tuple[JsonValue, _Attributes]]
    edges: list[tuple[Index, Index, _Attributes]]


def _pack_graph(graph: nx.Graph) -> _GraphFields:
    """Return the saved fields of a user's graph."""
    index = {vertex: place for place, vertex in enumerate(graph)}
    return _GraphFields(
        attributes=_pack_attributes(graph.graph),
        vertices=[(pack_label(v), _pack_attributes(data)) for v, data in graph.nodes(data=True)],
        edges=[(index[u], index[v], _pack_attributes(d)) for u, v, d in graph.edges(data=True)],
    )


def _unpack_graph(saved: _GraphFields) -> nx.Graph:
    """Return the graph that `_pack_graph` wrote."""
    labels = distinct_labels([unpack_label(label) for label, _ in saved.vertices])
    edges = _labelled_edges(labels, [edge[:2] for edge in saved.edges])
    graph = nx.Graph()
    graph.graph.update(_unpack_attributes(saved.attributes))
    graph.add_nodes_from(
        (label, _unpack_attributes(attributes))
        for label, (_, attributes) in zip(labels, saved.vertices, strict=True)
    )
    graph.add_edges_from(
        (*edge, _unpack_attributes(attributes))
        for edge, (_, _, attributes) in zip(edges, saved.edges, strict=True)
    )
    return graph


SavedGraph: TypeAlias = Annotated[nx.Graph, SavedAs(_GraphFields, _pack_graph, _unpack_graph)]


def _pack_attributes(attributes: Mapping[Any, Any]) -> _Attributes:
    """Return the attributes that JSON can hold. The others play no part in any problem.

    A ``weight`` is kept only if it is a valid number, and a list is saved as a tuple.
    """
    packed = {}
    for key, value in attributes.items():
        if isinstance(value, np.ndarray):
            value = value.tolist()
        with contextlib.suppress(InputError):
            if key == "weight":
                packed[key] = pack_label(checked_number(value, "attribute", key))
            elif isinstance(key, str):
                packed[key] = pack_label(tuple(value) if isinstance(value, list) else value)
    return packed


def _unpack_attributes(packed: _Attributes) -> dict[str, Hashable]:
    """Return the attributes that `_pack_attributes` wrote."""
    return {key: unpack_label(value) for key, value in packed.items()}


def _labelled_edges(
    labels: Sequence[Hashable], pairs: Sequence[tuple[int, int]]
) -> list[tuple[Hashable, Hashable]]:
    """Return saved pairs of indices as pairs of labels, if they are the edges of a simple graph."""
    if None in labels:
        raise InputError("The saved problem has a vertex without a label.")
    for first, second in pairs:
        if first == second or max(first, second) >= len(labels):
            raise InputError(
                f"The saved edge {[first, second]} does not join two of {len(labels)} vertices."
            )
    return [(labels[first], labels[second]) for first, second in pairs]


class _ReductionFields(Record):
    """A reduction's weighted graph. Its edges are pairs of indices into its vertices."""

    version: PositiveInt
    vertices: DistinctLabels
    weights: list[SavedNumber]
    positions: list[tuple[float, float] | None]
    edges: list[tuple[Index, Index]]
    weight_per_value: SavedNumber
    decided_classically: NonNegativeInt
    is_tabulated: bool = False


class _CoupledFields(Record):
    """A coupled reduction, with its solution map. A coupling is two indices and a weight."""

    reduction: _ReductionFields
    couplings: list[tuple[Index, Index, SavedNumber]]
    solution_map: SolutionMap


def saved_reduction(problem: Problem, reduction: Reduction | None = None) -> dict[str, Any]:
    """Return the JSON fields of a reduction's graph, which is by default the problem's own."""
    reduction = reduction or problem._mwis_reduction
    graph, index = reduction.graph, reduction.index
    fields = _ReductionFields.model_construct(
        version=reduction.saved_version or problem._reduction_version,
        vertices=list(graph),
        weights=[weight for _, weight in graph.nodes(data="weight")],
        positions=[position for _, position in graph.nodes(data="pos")],
        edges=[(index[u], index[v]) for u, v in graph.edges],
        weight_per_value=reduction.weight_per_value,
        decided_classically=reduction.decided_classically,
        is_tabulated=reduction.used_truth_table,
    )
    return to_fields(fields)


def _unpack_reduction(
    saved: _ReductionFields,
    solution_map: SolutionMap,
    bit_count: int,
    couplings: Sequence[tuple[int, int, Number]] = (),
) -> Reduction:
    """Return the reduction in a file's fields, if it is well formed and gives ``bit_count`` bits.

    A reduction is a weighted graph, with a Boolean circuit (the solution map) that reads the bits
    from its chosen vertices. Its weights must be positive, unless it has ``couplings``: pairs of
    vertices with a weight.
    """
    if not len(saved.vertices) == len(saved.weights) == len(saved.positions):
        raise InputError("The saved reduction needs one weight and one position for each vertex.")
    if saved.weight_per_value <= 0 or (not couplings and any(w <= 0 for w in saved.weights)):
        raise InputError("The saved reduction has a weight that is not positive.")
    edges = _labelled_edges(saved.vertices, saved.edges)
    graph = nx.Graph()
    for label, weight, position in zip(saved.vertices, saved.weights, saved.positions, strict=True):
        graph.add_node(label, weight=checked_number(weight, "saved weight of", label))
        if position is not None:
            graph.nodes[label]["pos"] = position
    graph.add_edges_from(edges)
    # This call only checks that each coupling joins two vertices.
    _labelled_edges(saved.vertices, [(u, v) for u, v, _ in couplings])
    _check_solution_map(solution_map, len(graph), bit_count)
    return Reduction(
        frozen(graph),
        solution_map,
        weight_per_value=saved.weight_per_value,
        decided_classically=saved.decided_classically,
        saved_version=saved.version,
        couplings=tuple(couplings),
        used_truth_table=saved.is_tabulated,
    )


def _check_solution_map(solution_map: SolutionMap, vertex_count: int, bit_count: int) -> None:
    """Refuse a saved Boolean formula that reads what is not there, or gives the wrong bit count.

    Each of its signals must be a vertex's index, or a tuple of signed numbers of earlier signals,
    counted from 1. Each output must be the signed number of a signal.
    """

    for place, signal in enumerate(solution_map.signals):
        is_vertex = isinstance(signal, int) and 0 <= signal < vertex_count
        if not (is_vertex or (isinstance(signal, tuple) and _are_signals(signal, place))):
            raise InputError(
                f"Signal {place + 1} of the saved solution map reads what is not there."
            )
    outputs = solution_map.outputs
    if len(outputs) != bit_count or not _are_signals(outputs, len(solution_map.signals)):
        raise InputError(f"The saved solution map does not give the problem's {bit_count} bits.")


def _are_signals(signed_numbers: Sequence[int], signal_count: int) -> bool:
    """Return whether each number ±k names one of a Boolean circuit's signals, counted from 1."""
    return all(1 <= abs(k) <= signal_count for k in signed_numbers)


@cache
def _definition_model(name: str) -> type[Record]:
    """Return the pydantic model of the user's data in a saved problem of the kind ``name``.

    Its fields are that name, and the annotated arguments of that class's ``_from_saved``.
    """
    problem_class = PROBLEM_CLASS_BY_NAME[name]
    hints = {"name": Literal[name]} | get_type_hints(problem_class._from_saved, include_extras=True)
    fields: dict[str, Any] = {key: (hint, ...) for key, hint in hints.items() if key != "return"}
    return create_model(
        problem_class.__name__, __base__=Record, __doc__=problem_class._from_saved.__doc__, **fields
    )


def _definition_to_json(problem: Problem) -> dict[str, Any]:
    """Return the JSON fields of the user's data in a problem."""
    fields = problem._to_saved()
    return to_fields(_definition_model(problem.name).model_construct(name=problem.name, **fields))


@cache
def saved_problem_type() -> Any:
    """Return the annotated type through which pydantic saves and loads any problem."""
    definitions = reduce(operator.or_, map(_definition_model, sorted(PROBLEM_CLASS_BY_NAME)))
    fields = create_model(
        "Problem",
        __base__=Record,
        __doc__="A problem: the user's data, the reduction, the solution map, and their SHA-256.",
        definition=(definitions, Field(discriminator="name")),
        reduction=(_ReductionFields | None, ...),
        solution_map=(SolutionMap | None, ...),
        coupled=(_CoupledFields | None, None),
        checksum=(str | None, None),
    )
    return Annotated[fields, WrapValidator(_unpack_problem), PlainSerializer(_pack_problem)]


def _pack_problem(problem: Problem) -> dict[str, Any]:
    """Return a problem as JSON: the user's data, its reduction, its solution map and a checksum.

    A problem that is too large to reduce has no reduction or map. One that is encoded with
    couplings also saves that reduction.
    """
    fields: dict[str, Any] = {"definition": _definition_to_json(problem)}
    fields |= {"reduction": None, "solution_map": None}
    if problem._is_reducible:
        fields["reduction"] = saved_reduction(problem)
        fields["solution_map"] = to_fields(problem._mwis_reduction.solution_map)
    if coupled := problem._coupled_reduction:
        fields["coupled"] = {
            "reduction": saved_reduction(problem, coupled),
            "couplings": list(map(list, coupled.couplings)),
            "solution_map": to_fields(coupled.solution_map),
        }
    return fields | {"checksum": _checksum(fields)}


def problem_content(problem: Problem, *, saved: bool) -> object:
    """Return the JSON that identifies a problem in the cache keys of an experiment.

    It is the user's data. A problem that came from a ``saved`` file adds its reduction, which exact
    rules may have shrunk. The keys must never change, so this keeps the layout of the first
    release: later fields are deleted, and the solution map has its old name, "way_back".
    """
    definition = _definition_to_json(problem)
    if problem.name in ("circuit", "coloring", "factoring", "gadget", "program", "sat"):
        # The result begins with the name. The first release repeated it for the other kinds only.
        del definition["name"]
    if definition.get("integers") == []:
        del definition["integers"]
    if not saved or not problem._is_reducible:
        return problem.name, definition
    reduction = saved_reduction(problem)
    solution_map = to_fields(problem._mwis_reduction.solution_map)
    del reduction["version"], reduction["is_tabulated"]
    return problem.name, {
        "definition": definition,
        "reduction": reduction,
        "way_back": solution_map,
    }


def _unpack_problem(fields: Any, validate: Callable[[Any], Any]) -> Problem:
    """Return the problem in a file's JSON fields, with its saved reduction, if the parts agree.

    ``validate`` is pydantic's check of the fields. The checksum shows that nothing was edited. The
    reduction is a weighted graph whose heaviest independent sets solve the problem. ``coupled`` is
    an optional second one, which also has quadratic couplings and is then the one to encode.
    """
    if isinstance(fields, Problem):
        return fields
    saved = validate(fields)
    arguments = dict(saved.definition)
    problem: Problem = PROBLEM_CLASS_BY_NAME[arguments.pop("name")]._from_saved(**arguments)
    if saved.reduction is None or saved.solution_map is None:
        # Its reduction was too large to build.
        _require_agreement(saved.checksum == _checksum(fields))
        return problem
    reduction = _unpack_reduction(saved.reduction, saved.solution_map, problem._bit_count)
    coupled = saved.coupled and _unpack_reduction(
        saved.coupled.reduction,
        saved.coupled.solution_map,
        problem._bit_count,
        saved.coupled.couplings,
    )
    if saved.checksum is None:
        # A file without a checksum is compared with the reductions that are built today.
        as_saved = problem._as_read_by_version(reduction.saved_version)
        couplings_agree = coupled is None or coupled == problem._build_coupled_reduction()
        agree = couplings_agree and _is_reduction_of(as_saved, reduction)
    else:
        agree = saved.checksum == _checksum(fields)
    _require_agreement(agree)
    return problem._with_reduction(reduction, coupled)


def _require_agreement(agree: bool) -> None:
    """Refuse a saved problem unless its parts agree."""
    if not agree:
        raise InputError(
            "The saved problem does not agree with its saved reduction, so one of them was edited. "
            "To change a problem, change its source, and encode it again."
        )


def _checksum(fields: Mapping[str, Any]) -> str:
    """Return the SHA-256 of a problem's JSON fields, whatever the order of their keys.

    2.0 counts as 2, because tools that only reformat JSON often write it so.
    """

    keys = ("definition", "reduction", "solution_map", "coupled")
    parts = json.dumps([fields[key] for key in keys if fields.get(key) is not None])
    canonical = json.dumps(json.loads(parts, parse_float=_parse_int_if_whole), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _parse_int_if_whole(text: str) -> float:
    """Return a JSON number with a point or an exponent, as an int if it is whole."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _is_reduction_of(problem: Problem, saved: Reduction) -> bool:
    """Return whether a reduction that was saved without a checksum suits a problem.

    A reduction is a weighted graph whose heaviest independent sets solve the problem. The saved one
    must give the same optimal value as one that is built now. If the current version of the code
    saved it, it must also have the same weights, unless kernelization shrank it. If the problem is
    too large to reduce or to solve exactly, the saved reduction is accepted.
    """
    if not problem._is_reducible or saved == problem._mwis_reduction:
        return True
    if saved.saved_version == problem._reduction_version and not saved.decided_classically:
        # An encoding without local detuning saves the problem's variant with equal weights.
        variants = filter(None, (problem, problem.unweighted()))
        weights = dict(saved.graph.nodes(data="weight"))
        if all(weights != dict(v._mwis_reduction.graph.nodes(data="weight")) for v in variants):
            return False
    values = []
    for reduction in (saved, problem._mwis_reduction):
        if (heaviest := heaviest_independent_set(reduction.graph)) is None:
            return True
        values.append(problem.value(problem._interpret_in(reduction, heaviest)))
    first, second = values
    if first is None or second is None:
        return first == second
    # Earlier releases added weights up as floats, so the optima need only be close. The constant
    # term is left out, because a large one would loosen the relative tolerance.
    offset = problem._constant_term
    return math.isclose(first - offset, second - offset, abs_tol=1e-12)
