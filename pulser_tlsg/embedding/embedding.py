"""`Embedding`, a graph laid out as atoms, and the blueprints from which embedders make one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.spatial import KDTree

from pulser_tlsg.embedding.checker import (
    BOND_REACH,
    MAX_COORDINATE,
    Chain,
    Joint,
    PlacedGadget,
    Point,
    VertexLiteral,
    least_excited_distance,
    violations,
)
from pulser_tlsg.errors import InputError, is_bitstring, whole_number
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import TRIANGULAR, Lattice, Site, Symmetry, lattice_named, transform
from pulser_tlsg.problems.graphs import simple_graph
from pulser_tlsg.storage import Label, SavedAs

MAX_CUSTOM_VERTICES = 16
_VIOLATIONS_SHOWN = 5
_ISOLATED_DISTANCE = 3.0
"""The least distance between atoms, in spacings, if the graph has no edge to set a scale."""

_KNOWN_METHOD = SavedAs(Literal["compact", "quick", "crossing", "custom"], str, str)
_Coordinate: TypeAlias = Annotated[int, Field(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]
_BY_NAME = SavedAs(str, lambda lattice: lattice.name, lattice_named)
_WITH_KEYS = SavedAs(
    dict[Literal["copies", "negations"], tuple[int, ...]], Chain._asdict, lambda keys: Chain(**keys)
)


@dataclass(frozen=True, repr=False)
class Embedding:
    """A graph laid out as atoms, whatever its weights. ``len()`` counts the atoms.

    Make one with `embed`. It is proved right when it is made or loaded.

    Attributes:
        lattice: The lattice, with its ``name`` and ``quality_factor``. A free embedding names
            the triangular one, whose spacing is its unit of length.
        vertices: The graph's labels.
        edges: The graph's edges, as pairs of indices into ``vertices``.
        sites: The lattice site of each atom, and none if the embedding is free.
        chains: For each vertex, its ``copies`` and ``negations``, as numbers of atoms.
        gadgets: Each placed gadget, with its ``name``, ``atoms``, ``weights`` and ``pins``.
        method: ``"compact"``, ``"crossing"``, or ``"custom"`` for a layout of your own.
        uniform: Whether it was laid out to need no local detuning.
        positions: For a free embedding, the x and y of each atom, and otherwise None. Atoms that
            are at most 1 apart blockade each other.
        roots: If distances carry couplings, the atom that each vertex is read from, and otherwise
            None. The vertices are then a model's variables, and the edges its conflicts. Such a
            layout is fitted to the coefficients, and `encode` fits it again for others.
    """

    lattice: Annotated[Lattice, _BY_NAME]
    vertices: tuple[Label, ...]
    edges: tuple[tuple[int, int], ...]
    sites: tuple[tuple[_Coordinate, _Coordinate], ...]
    chains: tuple[Annotated[Chain, _WITH_KEYS], ...]
    gadgets: tuple[PlacedGadget, ...]
    method: Annotated[str, _KNOWN_METHOD]
    uniform: bool
    positions: tuple[Point, ...] | None = None
    roots: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        """Refuse an embedding that the checker cannot prove to encode its graph."""
        if found := violations(self):
            listed = "; ".join(found[:_VIOLATIONS_SHOWN])
            if len(found) > _VIOLATIONS_SHOWN:
                listed += f"; and {len(found) - _VIOLATIONS_SHOWN} more"
            raise InputError(f"The embedding does not stand for its graph: {listed}.")

    @classmethod
    def from_sites(
        cls,
        graph: nx.Graph,
        *,
        sites: Iterable[Sequence[int]],
        weights: Iterable[int] | None = None,
        pins: Mapping[Hashable, int],
        lattice: str = "triangular",
    ) -> Embedding:
        """Return a layout of your own, proved by exact solution and read from its pins.

        `encode` sets its detunings from ``weights``, as with ``weighting="paper"``. Where the pins
        of adjacent vertices do not touch, a shot may show both without breaking the blockade, and
        then counts as infeasible.

        Args:
            graph: The graph that it stands for, of at most 16 vertices.
            sites: The lattice site of each atom.
            weights: Whole numbers under which the heaviest states show, on the pins, exactly the
                graph's independent sets. `encode` adds the vertices' weights to the pins, as
                shifts of at most 0.25. Leave them out, or give them all one value, where each
                vertex is one atom and each edge a bond. That needs no local detuning.
            pins: For each vertex, the index of the atom that it is read from.
            lattice: ``"triangular"`` or ``"kings"``.

        >>> wire = Embedding.from_sites(
        ...     nx.Graph([("a", "b")]),
        ...     sites=[(0, 0), (1, 0), (2, 0), (3, 0)],
        ...     weights=[1, 2, 1, 0],
        ...     pins={"a": 0, "b": 3},
        ... )
        >>> wire.chosen("1010")
        frozenset({'a'})
        """
        graph = simple_graph(graph)
        if not 0 < len(graph) <= MAX_CUSTOM_VERTICES:
            raise InputError(
                f"A layout of your own can be proved for 1 to {MAX_CUSTOM_VERTICES} vertices, but "
                f"the graph has {len(graph)}. Use embed instead."
            )
        if not isinstance(pins, Mapping) or set(pins) != set(graph):
            raise InputError(
                f"pins must map each of the vertices {list(graph)} to the index of its atom, "
                f"but is {pins!r}."
            )
        site_list = tuple(map(_as_site, sites))
        pin_list = tuple(whole_number(f"The pin of {v!r}", pins[v]) for v in graph)
        given = [1] * len(site_list) if weights is None else weights
        atom_weights = tuple(whole_number("A layout's weight", weight) for weight in given)
        has_equal_weights = len(set(atom_weights)) == 1 and atom_weights[0] > 0
        is_plain = len(site_list) == len(pin_list) == len(atom_weights) and has_equal_weights
        if weights is None and not is_plain:
            raise InputError(
                f"The layout has {len(site_list)} atoms for {len(pin_list)} vertices: give weights."
            )
        # A weighted layout is proved as one large gadget. A plain one is checked like a result of
        # the default method. `uniform=True` would forbid local detuning, so the choice stays open.
        gadget = PlacedGadget("layout", tuple(range(len(site_list))), atom_weights, pin_list)
        return cls(
            lattice=lattice_named(lattice),
            vertices=tuple(graph),
            edges=numbered_edges(graph),
            sites=site_list,
            chains=tuple(Chain((atom,)) for atom in pin_list),
            gadgets=() if is_plain else (gadget,),
            method="compact" if is_plain else "custom",
            uniform=False,
        )

    @classmethod
    def from_positions(
        cls, graph: nx.Graph, positions: Mapping[Hashable, Sequence[float]] | None = None
    ) -> Embedding:
        """Return a layout with one atom for each vertex, where you put it.

        It serves with or without local detuning.

        Args:
            graph: A unit-disk graph: each edge must be shorter than any distance between two
                vertices that have none.
            positions: The x and y of each vertex, in any unit. By default, their ``pos``.

        >>> path = Embedding.from_positions(nx.path_graph(3), {0: (0, 0), 1: (5, 0), 2: (9, 0)})
        >>> path.positions, path.quality_factor
        (((0.0, 0.0), (1.0, 0.0), (1.8, 0.0)), 1.8)
        """
        graph = simple_graph(graph)
        points = _checked_points(
            graph, nx.get_node_attributes(graph, "pos") if positions is None else positions
        )
        edges = numbered_edges(graph)
        points = _in_units_of_longest_edge(points, edges, list(graph))
        # Off the lattice, `lattice` and `method` only hold their defaults. `uniform=True` would
        # forbid local detuning, so False leaves that choice to `encode`.
        return cls(
            lattice=TRIANGULAR,
            vertices=tuple(graph),
            edges=edges,
            sites=(),
            chains=tuple(Chain((atom,)) for atom in range(len(graph))),
            gadgets=(),
            method="compact",
            uniform=False,
            positions=tuple(map(tuple, points.tolist())),
        )

    def __len__(self) -> int:
        return len(self.sites if self.positions is None else self.positions)

    def __repr__(self) -> str:
        where = self.lattice.name if self.positions is None else "free"
        if self.has_couplings:
            where += ", with couplings"
        if self.uniform:
            where += ", uniform"
        return (
            f"<Embedding: {len(self.vertices)} vertices on {len(self)} atoms, "
            f"{self.method}, {where}>"
        )

    def chosen(self, bits: str) -> frozenset[Hashable]:
        """Return the vertices whose atoms all show "chosen" in a bitstring, where 1 is Rydberg."""
        if not is_bitstring(bits):
            raise InputError(f"A bitstring is a str of 0 and 1, but got {bits!r:.80}.")
        if len(bits) != len(self):
            raise InputError(
                f"The bitstring has {len(bits)} bits, but the embedding has {len(self)} atoms. "
                "Use the encoding that the shots were taken with."
            )
        excited = int(bits[::-1] or "0", 2)
        masks = zip(self.vertices, self._readout_masks, strict=True)
        return frozenset(vertex for vertex, (read, wanted) in masks if excited & read == wanted)

    @property
    def has_couplings(self) -> bool:
        """Whether the distances between atoms carry the couplings of a quadratic model.

        Only such a layout has ``roots``, which name the one atom that each vertex is read from.
        """
        return self.roots is not None

    @cached_property
    def readout_chains(self) -> tuple[Chain, ...]:
        """The atoms that each vertex is read from, as a `Chain` of copies and of negations.

        Copies are excited if the vertex is chosen, and negations if it is not. All its copies are
        read, unless ``roots`` names one atom for each vertex.
        """
        if self.roots is None:
            return tuple(Chain(chain.copies) for chain in self.chains)
        return tuple(
            Chain((root,)) if root in chain.copies else Chain((), (root,))
            for root, chain in zip(self.roots, self.chains, strict=True)
        )

    @cached_property
    def literals(self) -> Mapping[int, VertexLiteral]:
        """For each atom that stands for a vertex: that vertex, and whether excited means chosen."""
        return {
            atom: VertexLiteral(vertex, is_copy=atom in chain.copies)
            for vertex, chain in enumerate(self.chains)
            for atom in chain.copies + chain.negations
        }

    @cached_property
    def links(self) -> tuple[tuple[int, int], ...]:
        """The atom pairs that tie one vertex's atoms together: by a bond, or across a crossing."""
        vertex_of = {atom: literal.vertex for atom, literal in self.literals.items()}
        # The defaults -1 and None differ, so two atoms that stand for no vertex are not tied.
        bonds = [(i, j) for i, j in self.bonds if vertex_of.get(i, -1) == vertex_of.get(j)]
        # Each gadget is taken to be a crossing, whose opposite pins belong to one vertex.
        across = [(gadget.pins[k], gadget.pins[k + 2]) for gadget in self.gadgets for k in (0, 1)]
        return (*bonds, *across)

    @property
    def placement(self) -> str:
        """``"lattice"`` if the atoms are on ``sites``, and ``"free"`` if at ``positions``."""
        return "lattice" if self.positions is None else "free"

    @cached_property
    def quality_factor(self) -> float:
        """The least distance between atoms that are excited together, over the longest bond.

        A bond is a blockaded pair. This ratio to the sixth power is blockade over strongest tail.
        """
        if self.positions is None:
            return self.lattice.quality_factor
        # Off the lattice, the points are already in units of the longest bond.
        return self.closest_excited(self.points)

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """Each atom's x and y, in lattice spacings, or off the lattice in longest bonds."""
        if self.positions is None:
            return self.lattice.positions(self.sites)
        return np.array(self.positions, dtype=np.float64).reshape(-1, 2)

    @cached_property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """The pairs of atoms that blockade each other."""
        if self.positions is None:
            return tuple(self.lattice.bonds(self.sites))
        return tuple(sorted(KDTree(self.points).query_pairs(BOND_REACH)))

    @cached_property
    def neighbours(self) -> tuple[tuple[int, ...], ...]:
        """The atoms that each atom blockades."""
        blockaded: list[list[int]] = [[] for _ in range(len(self))]
        for i, j in self.bonds:
            blockaded[i].append(j)
            blockaded[j].append(i)
        return tuple(map(tuple, blockaded))

    @cached_property
    def vertex_of_copy(self) -> Mapping[int, int]:
        """The vertex index of each copy, which is an atom excited when its vertex is chosen."""
        return {atom: vertex for vertex, chain in enumerate(self.chains) for atom in chain.copies}

    @cached_property
    def joints(self) -> tuple[Joint, ...]:
        """The parts that make a vertex's copies agree: the gadgets, and then the negations.

        A copy is an atom that is excited if its vertex is chosen. A negation is an atom between two
        copies, and these three make two NOT gadgets, with the weights 1, 2, 1. A layout whose
        distances carry couplings has no joints.
        """
        if self.has_couplings:
            return ()
        negations = [
            PlacedGadget("negation", (atom, *pins), (2, 1, 1), pins)
            for chain in self.chains
            for atom in chain.negations
            for pins in [self.neighbours[atom]]
        ]
        return tuple(
            Joint.of(gadget, self.neighbours, self.vertex_of_copy)
            for gadget in (*self.gadgets, *negations)
        )

    def closest_excited(self, points: NDArray[np.float64]) -> float:
        """Return the least distance of two atoms that can be excited together, at these (x, y)."""
        return least_excited_distance(self, points)

    @cached_property
    def _readout_masks(self) -> tuple[tuple[int, int], ...]:
        """For each vertex, two bit masks: its readout atoms, and those excited if it is chosen."""
        return tuple(
            (sum(1 << atom for atom in copies + negations), sum(1 << atom for atom in copies))
            for copies, negations in self.readout_chains
        )


def numbered_edges(graph: nx.Graph) -> tuple[tuple[int, int], ...]:
    """Return the edges as sorted pairs of vertex indices, so that labels are never compared."""
    index = {vertex: i for i, vertex in enumerate(graph)}
    pairs = ((index[u], index[v]) for u, v in graph.edges)
    return tuple(sorted((min(pair), max(pair)) for pair in pairs))


def _as_site(site: Sequence[int]) -> Site:
    """Return a user's site as two integers, or refuse it."""
    try:
        q, r = site
        if q == int(q) and r == int(r) and max(abs(q), abs(r)) <= MAX_COORDINATE:
            return int(q), int(r)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"A site is a pair of whole numbers up to {MAX_COORDINATE:,}, but got {site!r}."
    )


def _checked_points(
    graph: nx.Graph, positions: Mapping[Hashable, Sequence[float]]
) -> NDArray[np.float64]:
    """Return a user's positions as one row of x and y for each vertex, or refuse them."""
    if not isinstance(positions, Mapping):
        raise InputError(
            f"positions is of type {type(positions).__name__}, but must map each vertex to its x "
            "and y."
        )
    points = np.zeros((len(graph), 2))
    for row, vertex in enumerate(graph):
        if vertex not in positions:
            raise InputError(f"Vertex {vertex!r} has no position, but each needs an x and a y.")
        try:
            points[row] = np.array(positions[vertex], dtype=np.float64).reshape(2)
        except (TypeError, ValueError, OverflowError):
            points[row] = np.nan
        if not (abs(points[row]) < 1e150).all():  # so that squared distances are finite
            raise InputError(
                f"The position of {vertex!r} is {positions[vertex]!r:.60}, but must be two finite "
                "numbers, x and y."
            )
    return points


def _in_units_of_longest_edge(
    points: NDArray[np.float64], edges: Sequence[tuple[int, int]], names: Sequence[Hashable]
) -> NDArray[np.float64]:
    """Return the points divided by the longest edge, or refuse if a non-edge is that short."""
    remedy = 'Move them, or let encode(..., placement="free") find positions.'
    tree = KDTree(points)
    for u, v in sorted(tree.query_pairs(0)):
        raise InputError(f"{names[u]!r} and {names[v]!r} have the same position. {remedy}")
    if not edges:
        # No edge sets the scale, so the closest two points are put well beyond the blockade.
        nearest = tree.query(points, k=2)[0][:, 1].min() if len(points) > 1 else _ISOLATED_DISTANCE
        return points * (_ISOLATED_DISTANCE / float(nearest))
    longest, a, b = max((math.dist(points[a], points[b]), a, b) for a, b in edges)
    for u, v in sorted(tree.query_pairs(longest * BOND_REACH) - set(edges)):
        raise InputError(
            f"{names[u]!r} and {names[v]!r} have no edge and are "
            f"{math.dist(points[u], points[v]):.4g} apart, but the edge between {names[a]!r} and "
            f"{names[b]!r} is {longest:.4g} long, so they would blockade each other too. {remedy}"
        )
    return points / longest


class Stamp(NamedTuple):
    """A gadget placed on lattice sites. ``pins`` are indices into ``sites``."""

    name: str
    sites: Sequence[Site]
    weights: Sequence[int]
    pins: Sequence[int]

    @classmethod
    def of(cls, gadget: Gadget, sites: Sequence[Site]) -> Stamp:
        """Return a gadget with its atoms on these sites."""
        return cls(gadget.name, sites, tuple(map(int, gadget.weights)), gadget.pins)


class Blueprint(NamedTuple):
    """An unchecked lattice layout: the vertex index at each copy and negation, and the gadgets.

    A pin may be a negation if one copy of its chain touches it from outside the gadget.
    """

    copies: Mapping[Site, int]
    negations: Mapping[Site, int]
    stamps: Sequence[Stamp] = ()

    def sites(self) -> list[Site]:
        """Return the sites of the vertices' atoms and of the gadgets, row by row."""
        in_gadgets = (site for gadget in self.stamps for site in gadget.sites)
        return sorted({*self.copies, *self.negations, *in_gadgets}, key=lambda site: site[::-1])

    def renumbered(self, vertices: Sequence[int]) -> Blueprint:
        """Return the layout with each vertex k replaced by ``vertices[k]``."""
        copies = {site: vertices[number] for site, number in self.copies.items()}
        negations = {site: vertices[number] for site, number in self.negations.items()}
        return Blueprint(copies, negations, self.stamps)

    def moved(self, symmetry: Symmetry, shift: Site) -> Blueprint:
        """Return the layout and its gadgets after a lattice symmetry and then a shift."""
        copies, negations = (
            dict(zip(transform(atoms, symmetry, shift), atoms.values(), strict=True))
            for atoms in (self.copies, self.negations)
        )
        gadgets = [g._replace(sites=transform(g.sites, symmetry, shift)) for g in self.stamps]
        return Blueprint(copies, negations, gadgets)


def joined(parts: Sequence[Blueprint]) -> Blueprint:
    """Return the union of layouts, with their gadgets, that share no site or vertex."""
    return Blueprint(
        {site: vertex for part in parts for site, vertex in part.copies.items()},
        {site: vertex for part in parts for site, vertex in part.negations.items()},
        [gadget for part in parts for gadget in part.stamps],
    )


def assemble(
    blueprint: Blueprint,
    lattice: Lattice,
    vertices: Sequence[Hashable],
    edges: Sequence[tuple[int, int]],
    *,
    method: str,
    uniform: bool,
) -> Embedding:
    """Return the checked embedding of a layout on lattice sites, its atoms numbered row by row.

    The blueprint has the vertex at each site of a copy (excited if it is chosen) or a negation
    (excited if not), and its stamps are the placed gadgets. A gadget's pins, its outer atoms, must
    be copies, so one that ends on a negation is extended by the next copy. A negation within a
    gadget belongs to it alone, while a copy belongs to its vertex's chain even if it is a pin.
    """
    sites = blueprint.sites()
    index = {site: i for i, site in enumerate(sites)}
    gadgets = [
        _extend_pins_to_copies(gadget, blueprint, lattice, uniform=uniform)
        for gadget in blueprint.stamps
    ]
    in_gadgets = {site for gadget in gadgets for site in gadget.sites}
    copies: list[list[int]] = [[] for _ in vertices]
    negations: list[list[int]] = [[] for _ in vertices]
    for atom, site in enumerate(sites):
        if site in blueprint.copies:
            copies[blueprint.copies[site]].append(atom)
        if site in blueprint.negations and site not in in_gadgets:
            negations[blueprint.negations[site]].append(atom)
    placed = tuple(
        PlacedGadget(
            gadget.name,
            atoms=tuple(index[site] for site in gadget.sites),
            weights=tuple(map(int, gadget.weights)),
            pins=tuple(index[gadget.sites[pin]] for pin in gadget.pins),
        )
        for gadget in gadgets
    )
    return Embedding(
        lattice=lattice,
        vertices=tuple(vertices),
        edges=tuple(sorted((int(min(edge)), int(max(edge))) for edge in edges)),
        sites=tuple((int(q), int(r)) for q, r in sites),
        chains=tuple(Chain(tuple(c), tuple(n)) for c, n in zip(copies, negations, strict=True)),
        gadgets=placed,
        method=method,
        uniform=uniform,
    )


def _extend_pins_to_copies(
    gadget: Stamp, blueprint: Blueprint, lattice: Lattice, *, uniform: bool
) -> Stamp:
    """Return a placed gadget whose pins, or outer atoms, are excited if their vertex is chosen.

    A pin that negates its vertex becomes an inner atom, and the copy of the vertex beyond it
    becomes the pin, with the weight 1. The old pin gains 1 too, unless the layout is unweighted. A
    negating pin with no copy beyond it is a fault, and is left for the checker to refuse.
    """
    sites, weights, pins = list(gadget.sites), list(gadget.weights), list(gadget.pins)
    for position, pin in enumerate(gadget.pins):
        if (vertex := blueprint.negations.get(sites[pin])) is None:
            continue
        beyond = [
            site
            for site in lattice.neighbours(sites[pin])
            if blueprint.copies.get(site) == vertex and site not in sites
        ]
        if beyond:
            if not uniform:
                weights[pin] += 1
            pins[position] = len(sites)
            sites.append(beyond[0])
            weights.append(1)
    return Stamp(gadget.name, sites, weights, pins)
