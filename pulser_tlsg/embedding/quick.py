"""The quick method, which lays out small planar graphs by backtracking, in milliseconds.

Layouts are cached under a canonical numbering, so that isomorphic graphs share one search.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from pulser_tlsg.embedding import compact
from pulser_tlsg.embedding.compact.backtracking import backtrack
from pulser_tlsg.embedding.embedding import Blueprint
from pulser_tlsg.embedding.search_tools import LayoutTask
from pulser_tlsg.errors import InputError, option

MAX_VERTICES = 100
_STEPS_PER_LAYOUT_SIZE = 3000
"""The steps of backtracking for each number of atoms that is tried, at an effort of 1."""
_BACKTRACKING_EFFORT, _COMPACT_EFFORT = 5, 0.025
"""The efforts of the two stages of `lay_out`, as multiples of the effort that was asked for."""
_MAX_ATOMS_PER_VERTEX = 2.7
"""Backtracking hardly ever finds a layout with more atoms for each vertex than this."""

Edges = Iterable[tuple[int, int]]


def lay_out(task: LayoutTask, effort: float, seed: int) -> Blueprint:
    """Return a lattice layout by backtracking, or else by a short run of simulated annealing.

    Both stages work on a canonical numbering of the vertices, so that their caches serve isomorphic
    graphs too. The backtracking tries ever larger layouts, up to a limit on the atoms, and gets the
    same number of steps for each size.
    """
    vertex_count, edges = task.vertex_count, task.edges
    if vertex_count > MAX_VERTICES:
        raise InputError(
            f"The graph has {vertex_count} vertices, but the quick method takes at most "
            f"{MAX_VERTICES}. Leave {option('method')} out."
        )
    vertices, neighbour_masks = _canonical_form(vertex_count, edges)
    max_atoms = int(_MAX_ATOMS_PER_VERTEX * vertex_count)
    steps_per_size = math.ceil(effort * _BACKTRACKING_EFFORT * _STEPS_PER_LAYOUT_SIZE)
    found = _cached_backtrack(neighbour_masks, max_atoms, steps_per_size)
    if found is None:
        edges = tuple(
            (u, v) for v, mask in enumerate(neighbour_masks) for u in range(v) if mask >> u & 1
        )
        canonical = replace(task, edges=edges, positions=None)
        found = _cached_compact_layout(canonical, effort * _COMPACT_EFFORT, seed)
    return found.renumbered(vertices)


def without_gadgets(
    vertex_count: int, edges: Edges, *, atoms: int, effort: float
) -> Blueprint | None:
    """Return a graph's layout with no crossing and at most `atoms` atoms, or None.

    It is searched for by backtracking alone, on a canonical numbering that isomorphic graphs share.
    The search tries ever larger layouts, and ``effort`` scales its steps for each size.
    """
    if vertex_count > atoms:
        return None
    vertices, masks = _canonical_form(vertex_count, edges)
    found = _cached_backtrack(masks, atoms, math.ceil(effort * _STEPS_PER_LAYOUT_SIZE))
    return found and found.renumbered(vertices)


_cached_backtrack = lru_cache(maxsize=2**14)(backtrack)
_cached_compact_layout = lru_cache(maxsize=2**10)(compact.lay_out)


def _canonical_form(vertex_count: int, edges: Edges) -> tuple[list[int], tuple[int, ...]]:
    """Return the vertices in canonical order, and the masks of their neighbours in that order."""
    neighbours: list[list[int]] = [[] for _ in range(vertex_count)]
    for u, v in edges:
        neighbours[u].append(v)
        neighbours[v].append(u)
    vertices = canonical_order(neighbours)
    place = {vertex: k for k, vertex in enumerate(vertices)}
    return vertices, tuple(sum(1 << place[u] for u in neighbours[v]) for v in vertices)


def canonical_order(neighbours: Sequence[Sequence[int]]) -> list[int]:
    """Return an order of the vertices under which isomorphic graphs are nearly always equal.

    This is colour refinement, in which any tie that remains is broken arbitrarily.

    >>> canonical_order([[1, 2], [0], [0]]), canonical_order([[1], [0, 2], [1]])
    ([1, 2, 0], [0, 2, 1])
    """
    colours, count = [len(adjacent) for adjacent in neighbours], 0
    while count < len(colours):
        signatures = [
            (colour, *sorted([colours[other] for other in adjacent]))
            for colour, adjacent in zip(colours, neighbours, strict=True)
        ]
        ranks = {signature: 2 * rank for rank, signature in enumerate(sorted(set(signatures)))}
        colours = [ranks[signature] for signature in signatures]
        # No class was split, so single out one tied vertex. Even ranks leave room for its colour.
        if len(ranks) == count:
            tied = min(colour for colour in colours if colours.count(colour) > 1)
            colours[colours.index(tied)] -= 1
        count = len(ranks)
    return sorted(range(len(colours)), key=colours.__getitem__)
