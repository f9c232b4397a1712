"""How each kind of problem writes the user's own data into a saved file."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import networkx as nx
import numpy as np
from pydantic import JsonValue, NonNegativeInt, StrictFloat, StrictInt

from pulser_tlsg.errors import InputError
from pulser_tlsg.problems.independent_set import IndependentSet
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.problems.weights import checked_number
from pulser_tlsg.storage import Record, pack_label, unpack_label

SavedNumber: TypeAlias = StrictInt | StrictFloat
Attributes: TypeAlias = dict[str, JsonValue]


def distinct_labels(packed: Sequence[JsonValue]) -> list[Hashable]:
    """Saved labels, of which none may repeat."""
    labels = [unpack_label(label) for label in packed]
    if len(set(labels)) < len(labels):
        raise InputError("The saved problem has the same label twice.")
    return labels


def edges_between(
    labels: Sequence[Hashable], pairs: Sequence[tuple[int, int]]
) -> list[tuple[Hashable, Hashable]]:
    """Saved pairs of indices as the edges of a simple graph."""
    if None in labels:
        raise InputError("The saved problem has a vertex without a label.")
    for first, second in pairs:
        if first == second or max(first, second) >= len(labels):
            raise InputError(
                f"The saved edge {[first, second]} does not join two of {len(labels)} vertices."
            )
    return [(labels[first], labels[second]) for first, second in pairs]


def _pack_attributes(attributes: Mapping[Any, Any]) -> Attributes:
    """The attributes that a file can hold. No other has a part in the problem."""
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


def _unpack_attributes(packed: Attributes) -> dict[str, Hashable]:
    return {key: unpack_label(value) for key, value in packed.items()}


class GraphRecord(Record):
    """A user's graph. Its edges are pairs of indices into its vertices."""

    attributes: Attributes
    vertices: list[tuple[JsonValue, Attributes]]
    edges: list[tuple[NonNegativeInt, NonNegativeInt, Attributes]]


def _graph_to_record(graph: nx.Graph) -> GraphRecord:
    index = {vertex: place for place, vertex in enumerate(graph)}
    return GraphRecord(
        attributes=_pack_attributes(graph.graph),
        vertices=[(pack_label(v), _pack_attributes(data)) for v, data in graph.nodes(data=True)],
        edges=[(index[u], index[v], _pack_attributes(d)) for u, v, d in graph.edges(data=True)],
    )


def _graph_from_record(record: GraphRecord) -> nx.Graph:
    labels = distinct_labels([label for label, _ in record.vertices])
    edges = edges_between(labels, [edge[:2] for edge in record.edges])
    graph = nx.Graph()
    graph.graph.update(_unpack_attributes(record.attributes))
    graph.add_nodes_from(
        (label, _unpack_attributes(saved[1]))
        for label, saved in zip(labels, record.vertices, strict=True)
    )
    graph.add_edges_from(
        (*edge, _unpack_attributes(saved[2]))
        for edge, saved in zip(edges, record.edges, strict=True)
    )
    return graph


class SubsetDefinition(Record):
    """A problem that a graph alone defines."""

    name: Literal["mwis"]
    graph: GraphRecord

    def to_problem(self) -> Problem:
        return IndependentSet(_graph_from_record(self.graph))


Definition: TypeAlias = SubsetDefinition


def definition_of(problem: Problem) -> Definition:
    """The user's data in a problem."""
    if isinstance(problem, IndependentSet):
        return SubsetDefinition(name="mwis", graph=_graph_to_record(problem.graph))
    raise InputError(f"A {type(problem).__name__} cannot be saved: only this package's problems.")
