"""The proof, from local rules, that an embedding of any size encodes its graph.

Each vertex is a chain of atoms. Its copies are excited when the vertex is chosen, and its negations
when it is not. A joint is a negation or a gadget, together with the copies that it is attached to,
which are its pins. A contact is a bond between copies of two vertices.

The joints tie the copies of each vertex into a tree, and each joint loses weight unless its copies
agree. Joints share copies and nothing else, so their weights add up, and the heaviest states are
those in which every chain agrees. Contacts lie exactly on the graph's edges, so these legal states
are the graph's independent sets. No step solves more than one joint.

Where distances carry couplings, a chain is any tree whose copies and negations alternate, and the
only gadget is the square crossing, between two of its links. The rules then prove that each state
of the variables has one legal state, within the blockade unless it has a conflict. That these lie
lowest depends on the coefficients, and is proved with the encoding's resolution.

The rules see only which atoms touch: neighbouring sites, or positions at most 1 apart.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, product
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from networkx.utils import UnionFind
from numpy.typing import NDArray
from scipy.spatial.distance import pdist

from pulser_tlsg.exact.mwis import MwisSolver, WeightedSet, all_independent_sets
from pulser_tlsg.lattice import TRIANGULAR, Site

if TYPE_CHECKING:
    from pulser_tlsg.embedding.embedding import Embedding

Point: TypeAlias = tuple[float, float]

BOND_REACH = 1 + 1e-6
"""Free atoms that are at most this far apart blockade each other."""

SQUARE_CROSSING = "square crossing"
SQUARE_WEIGHTS = (3, 3, 3, 3, 1, 1, 1, 1)
"""Its four inner atoms touch each other, and come first. Inner atom k touches pins k and k + 1."""

MAX_COORDINATE = 10**9
LARGEST_SHIFT = 0.25
"""The paper's ε: the most that a vertex adds to its chain, in units of the gadgets' weights."""


class JointShape(NamedTuple):
    """The weighted graph of a joint, on its own atom numbers, so that equal joints share work.

    A state is a bit mask of excited atoms, and a row is a bit mask of excited pins.
    """

    neighbour_masks: tuple[int, ...]
    weights: tuple[int, ...]
    vertex_pin_masks: tuple[int, ...]
    """The bit mask of the pins of each vertex. These pins together are called a wire."""

    @property
    def pins(self) -> int:
        """The bit mask of all the gadget's pins."""
        return sum(self.vertex_pin_masks)

    def is_consistent(self, state: int) -> bool:
        """Return whether a bit mask of excited atoms has all or none of each vertex's pins."""
        return all(state & wire in (0, wire) for wire in self.vertex_pin_masks)


@lru_cache(maxsize=512)
def best_by_pins(shape: JointShape) -> Mapping[int, WeightedSet[int]]:
    """Return a gadget's heaviest independent set for each bit mask of excited pins.

    Masks of pins that blockade each other are left out.
    """
    return MwisSolver(shape.neighbour_masks, shape.weights, shape.pins).heaviest_by_pins()


@lru_cache(maxsize=512)
def saturated_states(shape: JointShape) -> tuple[int, ...]:
    """Return the independent sets of a gadget to which no atom but a pin can be added.

    Each is a bit mask of the gadget's excited atoms.
    """
    size = len(shape.neighbour_masks)
    adjacency = np.array(
        [[row >> i & 1 for i in range(size)] for row in shape.neighbour_masks], dtype=bool
    )
    states = all_independent_sets(adjacency)
    is_pin = np.array([shape.pins >> i & 1 for i in range(size)], dtype=bool)
    saturated = states[(states | states @ adjacency | is_pin).all(axis=1)]
    return tuple(sum(1 << int(i) for i in np.flatnonzero(state)) for state in saturated)


class Chain(NamedTuple):
    """The atoms of one vertex: copies are excited when it is chosen, negations when it is not."""

    copies: tuple[int, ...]
    negations: tuple[int, ...] = ()


class VertexLiteral(NamedTuple):
    """What an excited atom of a chain says: its vertex is chosen if it is a copy, and else not."""

    vertex: int
    is_copy: bool


class Condition(NamedTuple):
    """A partial choice of vertices."""

    chosen: set[int]
    not_chosen: set[int]


@dataclass(frozen=True)
class PlacedGadget:
    """A gadget on some of an embedding's atoms. Its pins are copies, and only they are shared."""

    name: str
    atoms: tuple[int, ...]
    weights: tuple[int, ...]
    pins: tuple[int, ...]


@dataclass(frozen=True)
class Joint:
    """A negation or a gadget, with the copies that it ties together.

    ``atoms`` and ``vertices`` translate the numbers of ``shape`` to the embedding's.
    """

    name: str
    atoms: tuple[int, ...]
    vertices: tuple[int, ...]
    shape: JointShape

    @classmethod
    def of(
        cls,
        gadget: PlacedGadget,
        neighbours: Sequence[Sequence[int]],
        vertex_of_copy: Mapping[int, int],
    ) -> Joint:
        """Return a placed gadget as a small weighted graph, with its atoms renumbered from 0.

        ``neighbours`` lists those of every atom in the embedding. Each pin copies a vertex, which
        ``vertex_of_copy`` names: it is excited when that vertex is chosen.
        """
        local = {atom: i for i, atom in enumerate(gadget.atoms)}
        vertices = tuple(dict.fromkeys(vertex_of_copy[pin] for pin in gadget.pins))
        shape = JointShape(
            neighbour_masks=tuple(
                sum(1 << local[other] for other in neighbours[atom] if other in local)
                for atom in gadget.atoms
            ),
            weights=gadget.weights,
            vertex_pin_masks=tuple(
                sum(1 << local[pin] for pin in gadget.pins if vertex_of_copy[pin] == vertex)
                for vertex in vertices
            ),
        )
        return cls(gadget.name, gadget.atoms, vertices, shape)

    def atoms_in(self, state: int) -> list[int]:
        """Return the embedding's numbers of the atoms in a bit mask over this gadget's atoms."""
        return [atom for i, atom in enumerate(self.atoms) if state >> i & 1]

    def vertices_in(self, state: int) -> list[int]:
        """Return the vertices that have a pin in a bit mask over this gadget's own atoms."""
        wires = zip(self.vertices, self.shape.vertex_pin_masks, strict=True)
        return [vertex for vertex, wire in wires if state & wire]


def excitation_conditions(embedding: Embedding) -> list[list[Condition]]:
    """Return, for each atom, the choices of vertices under which it is meant to be excited.

    Any one of an atom's conditions is enough. A copy is an atom that is excited when its vertex is
    chosen. Every other atom lies inside a joint. A joint is a gadget or a single negating atom, and
    it ties together some copies, which are its pins. An embedding whose distances carry a quadratic
    model's couplings follows a simpler rule.
    """
    if embedding.has_couplings:
        return [[condition] for condition in _conditions_with_couplings(embedding)]
    conditions: list[list[Condition]] = [[] for _ in range(len(embedding))]
    for atom, vertex in embedding.vertex_of_copy.items():
        conditions[atom].append(Condition({vertex}, set()))
    # A joint takes its heaviest state for each mask of pins in which each vertex's copies agree.
    for joint in embedding.joints:
        for excited_pins, best in best_by_pins(joint.shape).items():
            if joint.shape.is_consistent(excited_pins):
                chosen = set(joint.vertices_in(excited_pins))
                for atom in joint.atoms_in(best.state & ~excited_pins):
                    conditions[atom].append(Condition(chosen, set(joint.vertices) - chosen))
    return conditions


def _conditions_with_couplings(embedding: Embedding) -> Iterator[Condition]:
    """Yield the choice of variables that excites each atom in a quadratic model's embedding.

    Such an embedding has only chains and square crossings. A chain's atom stands for one literal:
    its variable is chosen if it is a copy, and else not. A crossing lists its four inner atoms
    first. Inner atom k is excited along with the two pins that it does not touch, k − 1 and k − 2.
    """
    literals_of = {atom: [literal] for atom, literal in embedding.literals.items()}
    for crossing in embedding.gadgets:
        for k, atom in enumerate(crossing.atoms[:4]):
            far_pins = crossing.pins[k - 1], crossing.pins[k - 2]
            literals_of[atom] = [embedding.literals[pin] for pin in far_pins]
    for atom in range(len(embedding)):
        chosen = {vertex for vertex, is_copy in literals_of[atom] if is_copy}
        yield Condition(chosen, not_chosen={vertex for vertex, _ in literals_of[atom]} - chosen)


def least_excited_distance(embedding: Embedding, points: NDArray[np.float64]) -> float:
    """Return the least distance of two atoms that some independent set excites together."""
    conditions, edges = excitation_conditions(embedding), set(embedding.edges)
    first, second = np.triu_indices(len(embedding), 1)
    distances = pdist(points)
    for pair in np.argsort(distances):
        for a, b in product(conditions[first[pair]], conditions[second[pair]]):
            agree = a.chosen.isdisjoint(b.not_chosen) and b.chosen.isdisjoint(a.not_chosen)
            if agree and edges.isdisjoint(combinations(sorted(a.chosen | b.chosen), 2)):
                return float(distances[pair])
    return math.inf


def _position(embedding: Embedding, atom: int) -> Site | Point:
    """Return an atom's site, or its rounded position, for a message."""
    if embedding.positions is None:
        return embedding.sites[atom]
    x, y = embedding.positions[atom]
    return round(x, 3), round(y, 3)


def violations(embedding: Embedding) -> list[str]:
    """Return a description of each way in which an embedding fails to encode its graph.

    Each stage of rules relies on the earlier ones, so only the first stage that fails is reported.
    A layout whose distances carry couplings has other rules for its chains and crossings.
    """
    stages = [
        (_check_graph, _check_ranges),
        (_check_roles,),
        (_check_negations, _check_gadget_borders, _check_contacts),
        (_check_trees, _check_gadget_logic),
    ]
    if embedding.has_couplings:
        stages[2:] = [(_check_roots, _check_square_crossings), (_check_links,)]
    for rules in stages:
        if found := [fault for rule in rules for fault in rule(embedding)]:
            return found
    return []


def _check_graph(embedding: Embedding) -> Iterator[str]:
    """Yield the faults in the lists of vertices and edges."""
    vertex_count = len(embedding.vertices)
    if len(set(embedding.vertices)) < vertex_count:
        yield "a vertex is listed twice"
    if len(embedding.chains) != vertex_count:
        yield f"there are {len(embedding.chains)} chains for {vertex_count} vertices"
    if len(set(embedding.edges)) < len(embedding.edges):
        yield "an edge is listed twice"
    for u, v in embedding.edges:
        if not 0 <= u < v < vertex_count:
            yield f"edge ({u}, {v}) is not a rising pair of vertex numbers"


def _check_ranges(embedding: Embedding) -> Iterator[str]:
    """Yield the faults in the sites, the atom numbers and the gadgets' weights.

    A layout off the lattice has ``positions`` in place of ``sites``, and the default lattice.
    """
    for site, count in Counter(embedding.positions or embedding.sites).items():
        if count > 1:
            yield f"{count} atoms share the site {site}"
    if embedding.positions is not None:
        if embedding.sites or embedding.lattice != TRIANGULAR:
            yield "it has positions, but also sites or a lattice of its own"
        if not (abs(embedding.points) <= MAX_COORDINATE).all():
            yield f"a position is not a pair of numbers up to {MAX_COORDINATE:,}"
    groups = [chain.copies + chain.negations for chain in embedding.chains]
    for atoms in groups + [gadget.atoms for gadget in embedding.gadgets]:
        for atom in atoms:
            if not 0 <= atom < len(embedding):
                yield f"atom {atom} has no site"
    for gadget in embedding.gadgets:
        distinct_atoms, distinct_pins = set(gadget.atoms), set(gadget.pins)
        if not len(distinct_atoms) == len(gadget.atoms) == len(gadget.weights):
            yield f"a {gadget.name} does not have one weight for each of its atoms"
        elif len(distinct_pins) < len(gadget.pins) or not distinct_pins <= distinct_atoms:
            yield f"the pins of a {gadget.name} are not distinct atoms of it"
        # A pin may weigh 0, but every other atom must weigh at least 1.
        elif any(
            weight < (0 if atom in distinct_pins else 1)
            for atom, weight in zip(gadget.atoms, gadget.weights, strict=True)
        ):
            yield f"a {gadget.name} has a weight that is not positive"


def _check_roles(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each atom without exactly one role, and for what lacks a copy.

    An atom is a copy of a vertex (excited if it is chosen), a negation (excited if not), or an
    inner atom of a gadget. Each pin of a gadget must be a copy, and each vertex must have one.
    In an embedding that encodes couplings by distances, a negation may serve in place of a copy.
    """
    allowed_pins = embedding.literals if embedding.has_couplings else embedding.vertex_of_copy
    roles = Counter(atom for chain in embedding.chains for atom in chain.copies + chain.negations)
    for gadget in embedding.gadgets:
        roles.update(atom for atom in gadget.atoms if atom not in gadget.pins)
        for pin in gadget.pins:
            if pin not in allowed_pins:
                yield f"the pin of a {gadget.name} at {_position(embedding, pin)} is not a copy"
    for atom in range(len(embedding)):
        if roles[atom] != 1:
            place = _position(embedding, atom)
            yield f"the atom at {place} belongs to {roles[atom]} chains and gadgets"
    for vertex, chain in zip(embedding.vertices, embedding.chains, strict=True):
        if not (chain.copies or embedding.has_couplings):
            yield f"vertex {vertex!r} has no copy"


def _check_roots(embedding: Embedding) -> Iterator[str]:
    """Yield the faults in the placement and the roots of a layout whose distances carry couplings.

    It must have free positions off the lattice, and so keep the default method, "compact", as the
    others name layouts on lattice sites. A chain is the atoms of one variable, and its root is the
    atom that the variable is read from. Root k must lie in chain k.
    """
    if embedding.positions is None or embedding.method != "compact":
        yield "a layout with couplings must be free, and of the compact method"
    vertex_of = {atom: literal.vertex for atom, literal in embedding.literals.items()}
    vertices_of_roots = [vertex_of.get(root) for root in embedding.roots or ()]
    if vertices_of_roots != list(range(len(embedding.chains))):
        yield "the roots are not one atom of each chain"


def _check_square_crossings(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each gadget that is not a square crossing of two different variables.

    The crossing lists four inner atoms and then four pins. Inner atom k must touch just the other
    three, and pins k and k + 1.
    """
    for gadget in embedding.gadgets:
        inner, pins = gadget.atoms[:4], gadget.pins
        if gadget.weights != SQUARE_WEIGHTS or pins != gadget.atoms[4:]:
            yield f"a {gadget.name} cannot stand in a layout with couplings"
        elif embedding.literals[pins[0]].vertex == embedding.literals[pins[1]].vertex or any(
            {atom, *embedding.neighbours[atom]} != {*inner, pins[k], pins[(k + 1) % 4]}
            for k, atom in enumerate(inner)
        ):
            yield f"the crossing at {_position(embedding, inner[0])} lacks the bonds of a square"


def _check_links(embedding: Embedding) -> Iterator[str]:
    """Yield the faults in the chains of a layout whose distances carry a model's couplings.

    A chain is the atoms of one variable: copies, which are excited when it is 1, and negations. Its
    ``links`` must form one tree in which the two alternate. Two chains may touch only at copies of
    variables that are in conflict, which ``edges`` lists.
    """
    literals, names, connected = embedding.literals, embedding.vertices, UnionFind()
    for i, j in embedding.links:
        vertex, is_copy = literals[i]
        if literals[j] != (vertex, not is_copy):
            yield f"the chain of vertex {names[vertex]!r} does not alternate"
        elif connected[i] == connected[j]:
            yield f"the chain of vertex {names[vertex]!r} has a loop"
        connected.union(i, j)
    for name, chain in zip(names, embedding.chains, strict=True):
        if len({connected[atom] for atom in chain.copies + chain.negations}) > 1:
            yield f"the chain of vertex {name!r} is broken"
    for bond in embedding.bonds:
        if all(atom in literals for atom in bond):  # Atoms inside crossings are in no chain.
            (u, first_is_copy), (v, second_is_copy) = sorted(literals[atom] for atom in bond)
            if u != v and not (first_is_copy and second_is_copy and (u, v) in embedding.edges):
                yield f"the chains of {names[u]!r} and {names[v]!r} touch, but not in a conflict"


def _check_negations(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each negation whose neighbours are not just two copies of its vertex.

    A copy is an atom that is excited when its vertex is chosen, and a negation when it is not.
    """
    vertex_of = embedding.vertex_of_copy
    for vertex, chain in enumerate(embedding.chains):
        for atom in chain.negations:
            if [vertex_of.get(other) for other in embedding.neighbours[atom]] != [vertex] * 2:
                yield (
                    f"the negation at {_position(embedding, atom)} does not touch just two copies "
                    f"of vertex {embedding.vertices[vertex]!r}"
                )


def _check_gadget_borders(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each inner atom of a gadget that touches an atom outside it."""
    for gadget in embedding.gadgets:
        inside = set(gadget.atoms)
        for atom in gadget.atoms:
            if atom not in gadget.pins and not inside.issuperset(embedding.neighbours[atom]):
                yield f"the {gadget.name} touches an outside atom from {_position(embedding, atom)}"


def _check_contacts(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each contact without an edge, and each edge without a contact.

    A contact is a bond between copies of two vertices, a copy being an atom that is excited when
    its vertex is chosen.
    """
    vertex_of, names = embedding.vertex_of_copy, embedding.vertices
    # Each pair is listed with its lower vertex first, and the default −1 skips all but copies.
    touching = {
        (vertex, vertex_of[other])
        for atom, vertex in vertex_of.items()
        for other in embedding.neighbours[atom]
        if vertex_of.get(other, -1) >= vertex
    }
    for u, v in sorted(touching - set(embedding.edges)):
        yield f"copies of {names[u]!r} and {names[v]!r} touch, but they have no edge"
    # A layout of the user's own is one gadget, whose heaviest states show the edges.
    if embedding.method != "custom":
        for u, v in sorted(set(embedding.edges) - touching):
            yield f"the edge between {names[u]!r} and {names[v]!r} has no contact"


def _check_trees(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each vertex whose copies are not tied into one tree.

    A copy is an atom that is excited when its vertex is chosen. Copies are tied as the pins of
    joints, each a negating atom or a gadget. Tying pins that are already connected closes a loop.
    """
    connected = UnionFind()
    for joint in embedding.joints:
        for vertex, wire in zip(joint.vertices, joint.shape.vertex_pin_masks, strict=True):
            pins = joint.atoms_in(wire)
            if len({connected[pin] for pin in pins}) < len(pins):
                yield f"the chain of vertex {embedding.vertices[vertex]!r} has a loop"
            connected.union(*pins)
    for name, chain in zip(embedding.vertices, embedding.chains, strict=True):
        if len({connected[copy] for copy in chain.copies}) > 1:
            yield f"the chain of vertex {name!r} is broken"


def _check_gadget_logic(embedding: Embedding) -> Iterator[str]:
    """Yield a fault for each gadget whose heaviest states do not show its truth table.

    In those states, the pins (terminal atoms) of each vertex must agree. A uniform layout has no
    weights. A custom one, the user's own, is a single gadget, which must also never choose the two
    ends of an edge together.

    The embedding's ``joints`` are its gadgets, followed by its single negating atoms. The ``shape``
    of each is its small weighted graph.
    """
    edges = set(embedding.edges)
    if embedding.method == "custom" and (
        embedding.uniform
        or len(embedding.joints) != 1
        or len(embedding.joints[0].vertices) != len(embedding.vertices)
    ):
        yield "a custom layout must be one weighted gadget with a pin for each vertex"
        return
    for joint in embedding.joints[: len(embedding.gadgets)]:
        if embedding.uniform:
            fault = _unweighted_fault(joint.shape)
        elif embedding.method == "custom":
            pin_mask_of = dict(zip(joint.vertices, joint.shape.vertex_pin_masks, strict=True))
            conflicts = tuple((pin_mask_of[u], pin_mask_of[v]) for u, v in edges)
            fault = _weighted_fault(joint.shape, conflicts)
        else:
            fault = _weighted_fault(joint.shape, conflicts=())
        if fault:
            yield f"the {joint.name} at {_position(embedding, joint.atoms[0])} {fault}"


def _pin_bits(shape: JointShape, excited: int) -> str:
    """Return a gadget's pins as a string of 0 and 1, from a bit mask of its excited atoms."""
    pins = (atom for atom in range(len(shape.weights)) if shape.pins >> atom & 1)
    return "".join(str(excited >> pin & 1) for pin in pins)


@lru_cache(maxsize=512)
def _weighted_fault(shape: JointShape, conflicts: tuple[tuple[int, int], ...]) -> str | None:
    """Return what is wrong with the truth table of a weighted gadget, or None.

    A row is a bit mask of excited pins, and a wire the mask of one vertex's pins. A row is legal if
    it excites each wire wholly or not at all, and no pair of wires in ``conflicts``. All legal rows
    must reach the greatest weight. The problem later adds each vertex's own weight, of at most
    `LARGEST_SHIFT`, to its pins. An illegal row must fall short by more than it can gain from that.
    """
    table = best_by_pins(shape)
    ground_weight = max(best.weight for best in table.values())
    # The fewest vertices to deselect to make a row legal. Rows come after their subsets.
    deselections: dict[int, int] = {}
    for row, best in table.items():
        if shape.is_consistent(row) and not any(row & u and row & v for u, v in conflicts):
            deselections[row] = 0
            if best.weight < ground_weight:
                return f"lacks the ground state {_pin_bits(shape, row)} on its pins"
        else:
            deselections[row] = 1 + min(
                deselections[row & ~wire] for wire in shape.vertex_pin_masks if row & wire
            )
            if ground_weight - best.weight <= LARGEST_SHIFT * deselections[row]:
                return f"does not rule out {_pin_bits(shape, row)} on its pins"
    return None


@lru_cache(maxsize=512)
def _unweighted_fault(shape: JointShape) -> str | None:
    """Return what is wrong with an unweighted gadget, or None.

    A wire is the bit mask of one vertex's pins, and ``table`` has the largest independent set for
    each mask of excited pins. Relative to the mask 0, each fully excited wire must add one atom,
    and a partly excited wire none. A mask with such a wire is not consistent, and may fall short.
    """
    if set(shape.weights) != {1}:
        return "has weights, but the embedding is uniform"
    table = best_by_pins(shape)
    for excited_pins, best in table.items():
        whole_wires = sum(excited_pins & wire == wire for wire in shape.vertex_pin_masks)
        excess = best.weight - table[0].weight - whole_wires
        if excess > 0 or (excess < 0 and shape.is_consistent(excited_pins)):
            return f"counts {_pin_bits(shape, excited_pins)} on its pins wrongly"
    return None
