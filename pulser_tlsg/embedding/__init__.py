"""From a graph to atoms on a lattice, with no regard to weights or devices.

`embed` and its variants run the chosen method, and check its layout.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from pulser_tlsg.embedding.checker import Chain
from pulser_tlsg.embedding.embedding import Blueprint, assemble, numbered_edges
from pulser_tlsg.embedding.embedding import Embedding as Embedding
from pulser_tlsg.embedding.field import Geometry, Outline
from pulser_tlsg.embedding.own_gadgets import check_gadgets, check_gadgets_are_used, gadget_tuple
from pulser_tlsg.embedding.tiles import tile_set_with
from pulser_tlsg.errors import (
    InputError,
    checks_keywords,
    one_of,
    option,
    positive_number,
    switch,
    whole_number,
)
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import TRIANGULAR, lattice_named
from pulser_tlsg.problems.graphs import simple_graph
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Problem

if TYPE_CHECKING:
    from pulser_tlsg.embedding.search_tools import LayoutTask

METHODS = ("compact", "quick", "crossing")


@dataclass(frozen=True)
class EmbedOptions:
    """The options of `embed`, checked."""

    method: str = "compact"
    lattice: str = "triangular"
    uniform: bool = False
    effort: float = 1
    seed: int = 0
    tail_penalty: float = 1
    """The factor on the cost of tails, which `encode` raises to get a looser layout."""
    gadgets: tuple[Gadget, ...] = ()

    def __post_init__(self) -> None:
        """Refuse a bad option, and a method, lattice or gadgets that do not go together."""
        if self.method == "free":
            raise InputError(
                f"Free is no method, but a placement. Give encode {option('placement', 'free')}.",
                at="method",
            )
        one_of("method", self.method, METHODS)
        positive_number("effort", self.effort)
        whole_number("seed", self.seed)
        if lattice_named(self.lattice) != TRIANGULAR and self.method != "crossing":
            raise InputError(
                f"The {self.method} method needs the triangular lattice. For {self.lattice!r}, "
                'use method="crossing".'
            )
        if self.gadgets:
            lattice = lattice_named(self.lattice)
            check_gadgets(self.gadgets, self.method, lattice, uniform=self.uniform)
            # Building the crossing lattice's tiles refuses a gadget to which no wires can be led.
            tile_set_with("uniform" if self.uniform else self.lattice, self.gadgets)


@checks_keywords
def embed(
    graph: nx.Graph | Problem,
    *,
    method: str = "compact",
    lattice: str = "triangular",
    uniform: bool = False,
    gadgets: Iterable[Gadget] | None = None,
    effort: float = 1,
    seed: int = 0,
) -> Embedding:
    """Lay a graph out as atoms. The result ignores weights, so it serves for any.

    Args:
        graph: A graph, or a problem, which is first reduced to an independent-set graph. If every
            vertex has a ``pos``, the search also tries a starting layout with those positions.
            For a quadratic model such as a QUBO, `encode` can find a smaller layout, in which the
            distances between atoms carry the couplings.
        method: ``"compact"`` places and routes for the fewest atoms. ``"quick"`` takes
            milliseconds for a small graph, and may need more atoms. ``"crossing"`` is the
            construction of Pan, Zhou, Lu and Liu, which needs no search at any size.
        lattice: ``"triangular"``, or ``"kings"`` with the crossing method.
        uniform: Make a layout that needs no local detuning, for unweighted problems.
        gadgets: Your own crossings or junctions, each in place of the library's with the same
            truth table, up to the order and the negation of its pins. One that the method cannot
            use is refused with the reason.
        effort: How long the compact method searches, relative to its default.
        seed: The same seed gives the same embedding.

    >>> len(embed(nx.path_graph(4)))
    4
    """
    own = gadget_tuple(gadgets)
    options = EmbedOptions(method, lattice, switch("uniform", uniform), effort, seed, gadgets=own)
    if isinstance(graph, nx.Graph):
        graph_to_embed = simple_graph(graph)
    else:
        problem = as_problem(graph)
        # A uniform layout takes the problem's unweighted form, if it has one.
        unweighted_problem = problem.unweighted() if uniform else None
        graph_to_embed = (unweighted_problem or problem).reduction
    embedding = embed_within(graph_to_embed, options, outline=None)
    check_gadgets_are_used(embedding, own)
    return embedding


def embed_within(graph: nx.Graph, options: EmbedOptions, outline: Outline | None) -> Embedding:
    """Return the smallest embedding found for a simple graph.

    The search is given the ``outline`` of the field of view in its task, but the result may exceed
    it. The search gives a blueprint of sites, which is then numbered and checked.
    """
    task, lattice = _layout_task(graph, options, outline), lattice_named(options.lattice)
    blueprint = _lay_out(task, options) if len(graph) else Blueprint({}, {})
    return assemble(
        blueprint, lattice, tuple(graph), task.edges, method=options.method, uniform=task.uniform
    )


def _layout_task(graph: nx.Graph, options: EmbedOptions, outline: Outline | None) -> LayoutTask:
    """Return a simple graph with its vertices numbered, and the requirements on its layout."""
    # The searches are imported only here, so that loading and decoding do without Numba.
    from pulser_tlsg.embedding.search_tools import LayoutTask

    return LayoutTask(
        len(graph),
        numbered_edges(graph),
        uniform=options.uniform,
        outline=outline,
        positions=positions_of(graph),
        tail_penalty=options.tail_penalty,
        gadgets=options.gadgets,
    )


def _lay_out(task: LayoutTask, options: EmbedOptions) -> Blueprint:
    """Return the chosen method's layout of a graph with at least one vertex.

    The compact method gives way to the crossing lattice if that has fewer atoms.
    """
    effort, seed = float(options.effort), int(options.seed)
    if options.method == "crossing":
        return _crossing_lattice(task, options)
    if options.method == "quick":
        from pulser_tlsg.embedding import quick

        return quick.lay_out(task, effort, seed)
    from pulser_tlsg.embedding import compact

    candidates = [compact.lay_out(task, effort, seed)]
    if len(candidates[0].sites()) > _fewest_crossing_lattice_atoms(task):
        with suppress(InputError):  # The crossing lattice may be too large to build.
            candidates.append(_crossing_lattice(task, options))
    return min(candidates, key=lambda blueprint: len(blueprint.sites()))


def _fewest_crossing_lattice_atoms(task: LayoutTask) -> int:
    """Return a low estimate of the atoms in a graph's crossing lattice, without building it.

    In that lattice each vertex is a wire through a grid of cells, and each edge is a cell in which
    two wires meet. The counts for each part are rules of thumb that err on the low side.
    """
    vertex_count, edge_count = task.vertex_count, len(task.edges)
    cell_atoms = 2 * edge_count  # An edge's cell holds an atom of each of its vertices.
    # A vertex of degree d needs d − 1 links between its cells. Half of all those are counted.
    link_atoms = edge_count - vertex_count // 2
    # Each edge beyond one for each vertex closes a cycle, for which a wire must turn a corner.
    atoms_per_corner = 4
    corner_atoms = atoms_per_corner * max(edge_count - vertex_count, 0)
    return max(vertex_count, cell_atoms + link_atoms + corner_atoms)


def _crossing_lattice(task: LayoutTask, options: EmbedOptions) -> Blueprint:
    """Return a graph's layout by the crossing-lattice construction."""
    from pulser_tlsg.embedding import crossing

    return crossing.lay_out(
        task.vertex_count,
        task.edges,
        lattice=lattice_named(options.lattice),
        uniform=task.uniform,
        seed=int(options.seed),
        gadgets=task.gadgets,
    )


def embed_freely(graph: nx.Graph, options: EmbedOptions, geometry: Geometry) -> list[Embedding]:
    """Return embeddings of a nonempty simple graph off the lattice, of several sizes.

    The most promising comes first. If none obeys the device's limits in ``geometry``, only the one
    that comes nearest to obeying them is returned.
    """
    from pulser_tlsg.embedding import free

    def on_lattice(effort: float, seed: int) -> Embedding:
        """Return the graph's lattice embedding at this effort and seed, as a start or fallback."""
        changed = replace(options, effort=effort, seed=seed)
        return embed_within(graph, changed, geometry.outline)

    task = _layout_task(graph, options, outline=None)
    search = free.FreeSearch(task, geometry, float(options.effort), int(options.seed), on_lattice)
    return [replace(layout, vertices=tuple(graph)) for layout in search.layouts()]


def embed_in_place(gadget: Gadget) -> Embedding:
    """Return an embedding that keeps a gadget's sites, with each atom as a vertex of its own.

    Nothing is searched for, though the result carries the name of the default method.
    """
    lattice, atoms = lattice_named(str(gadget.lattice)), range(len(gadget.sites))
    return Embedding(
        lattice=lattice,
        vertices=tuple(atoms),
        edges=tuple(sorted(lattice.bonds(gadget.sites))),
        sites=tuple(gadget.sites),
        chains=tuple(Chain((atom,)) for atom in atoms),
        gadgets=(),
        method="compact",
        uniform=False,
    )


def positions_of(graph: nx.Graph) -> list[tuple[float, float]] | None:
    """Return the ``pos`` of the vertices as a hint, or None unless all are points in a plane."""
    try:
        points = np.array([pos for _, pos in graph.nodes(data="pos")], dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if points.shape != (len(graph), 2) or not np.isfinite(points).all():
        return None
    return [(x, y) for x, y in points.tolist()]
