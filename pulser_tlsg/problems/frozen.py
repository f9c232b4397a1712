"""Graphs whose attributes cannot change either, which `networkx.freeze` allows."""

from __future__ import annotations

from typing import Any, NoReturn

import networkx as nx

_MARK = "_frozen_by_pulser_tlsg"


class _Attributes(dict[Any, Any]):
    """A read-only dict. Its ``copy`` is a plain one, so a copy of the graph can be changed."""

    __slots__ = ()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "A problem's graphs are read-only. Change a graph.copy(), and make a new problem of it."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Attributes, (dict(self),)


def frozen(graph: nx.Graph) -> nx.Graph:
    """The same simple graph, with its shape and the attributes of its vertices and edges fixed."""
    empty = _Attributes()
    # networkx has no public way to replace the dicts themselves.
    vertices, adjacency = graph._node, graph._adj
    for vertex, own in vertices.items():
        vertices[vertex] = _Attributes(own) if own else empty
        for neighbour, shared in adjacency[vertex].items():
            if not isinstance(shared, _Attributes):
                fixed = _Attributes(shared) if shared else empty
                adjacency[vertex][neighbour] = adjacency[neighbour][vertex] = fixed
    setattr(graph, _MARK, True)
    return nx.freeze(graph)


def was_frozen(graph: object) -> bool:
    """Whether `frozen` made this very graph. Its copies and views are not marked."""
    return hasattr(graph, _MARK)
