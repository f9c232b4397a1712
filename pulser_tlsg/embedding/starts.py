"""The starts of the searches off the lattice: plans of which chains cross, and first layouts.

A chain is cut into *segments* by its crossings. An edge of the graph is either a *contact* between
two segments, or is carried by the crossing of its two chains. A plan starts from a maximal planar
subgraph. Each edge that is left out extends one of its chains across others, along a shortest path
from face to face. Two chains cross at most once.

The atoms of a first layout may still break the rules of distance. The search mends that.
"""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.compact.planarizer import start_points
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import Floats
from pulser_tlsg.embedding.free_moves import (
    CROSSING_WITH_EDGE,
    CROSSING_WITHOUT_EDGE,
    NEGATION,
    NO_PIN,
    add_gadget,
)
from pulser_tlsg.embedding.free_relaxation import ATOM, COPY, new_layout
from pulser_tlsg.embedding.search_tools import LayoutTask, Struct, Structs

Edge: TypeAlias = tuple[int, int]

CROSSING_NODE = -1
"""What stands in place of a vertex at a node that is a crossing."""

_ROUTINGS_PER_SUBGRAPH = 6
_EDGE_DISCOUNT = 0.4
"""By this much a crossing is cheaper if it also carries an edge."""
_EQUALIZING_ROUNDS = 12


class _Corner(NamedTuple):
    """The corner of a face at a node, after one neighbour in the node's cyclic order."""

    node: int
    preceding_neighbour: int


@dataclass
class CrossingPlan:
    """A connected plane graph whose nodes are the segments of chains, and their crossings.

    Attributes:
        vertex_of_node: It is `CROSSING_NODE` for a crossing. Node v is vertex v's first segment.
        cyclic_neighbours: Each node's neighbours in cyclic order. Those of a crossing are four
            segments, of which opposite ones have one vertex. Neighbouring segments are in contact.
    """

    vertex_of_node: list[int]
    cyclic_neighbours: list[list[int]]

    @property
    def crossings(self) -> list[int]:
        """The nodes at which two chains of atoms cross, and which so belong to no one vertex."""
        return [node for node, vertex in enumerate(self.vertex_of_node) if vertex == CROSSING_NODE]

    @property
    def contacts(self) -> list[Edge]:
        """The pairs of neighbouring nodes of which neither is a crossing.

        Such nodes are stretches of two chains, which touch to realise an edge of the graph.
        """
        return [
            (a, b)
            for a, around in enumerate(self.cyclic_neighbours)
            for b in around
            if a < b and CROSSING_NODE not in (self.vertex_of_node[a], self.vertex_of_node[b])
        ]

    def faces(self) -> list[list[_Corner]]:
        """Return the corners of each face of the plane graph, in order.

        The walk around a face arrives at a node from one neighbour, and leaves by the next.
        """
        faces, seen = [], set[tuple[int, int]]()
        for start, neighbours in enumerate(self.cyclic_neighbours):
            for previous in neighbours:
                face, node = [], start
                while (node, previous) not in seen:
                    seen.add((node, previous))
                    face.append(_Corner(node, previous))
                    around = self.cyclic_neighbours[node]
                    node, previous = around[(around.index(previous) + 1) % len(around)], node
                if face:
                    faces.append(face)
        return faces

    def points(self, rng: random.Random) -> Floats:
        """Return a point for each node, in a drawing whose mean edge has about the length 1.

        It is Tutte's drawing, with a hub in each inner face and a large face outside. Any positive
        weights keep it plane, so long edges get ever more weight, which evens out the lengths.
        """
        count = len(self.vertex_of_node)
        if count < 3:
            return np.column_stack([np.arange(count), np.zeros(count)])
        faces = [list(dict.fromkeys(node for node, _ in face)) for face in self.faces()]
        # The noise lets any of the larger faces be the outer one.
        outer, *inner = sorted(faces, key=lambda face: -len(face) * rng.uniform(1, 1.6))
        edges = [(a, b) for a, around in enumerate(self.cyclic_neighbours) for b in around if a < b]
        spokes = [(node, count + hub) for hub, face in enumerate(inner) for node in face]
        first, second = np.array(edges + spokes).T
        # These are the wanted lengths. A face's radius is about a fifth of its perimeter.
        lengths = np.array([1.0] * len(edges) + [len(inner[hub - count]) / 5 for _, hub in spokes])
        places: NDArray[np.complex128] = np.zeros(count + len(inner), np.complex128)
        places[outer] = np.exp(2j * np.pi * np.arange(len(outer)) / len(outer))
        inside, weights = np.setdiff1d(np.arange(len(places)), outer), 1 / lengths**2
        for _ in range(_EQUALIZING_ROUNDS):
            pulls = np.zeros((len(places), len(places)))
            pulls[first, second] = pulls[second, first] = weights
            laplacian = np.diag(pulls.sum(axis=1)) - pulls
            from_outside = pulls[inside][:, outer] @ places[outer]
            places[inside] = np.linalg.solve(laplacian[inside][:, inside], from_outside)
            # The offset keeps each weight positive, and the square root damps the update.
            stretches = abs(places[first] - places[second]) / lengths + 1e-3
            weights = weights * np.sqrt(stretches / stretches.mean())
        places = places[:count] / abs(places[first] - places[second])[: len(edges)].mean()
        places *= np.exp(2j * np.pi * rng.random())  # a random rotation
        # The search is chaotic, so a last digit that differs between machines must not reach it.
        return np.column_stack([places.real, places.imag]).round(3)


def crossing_plans(
    vertex_count: int, edges: Sequence[Edge], count: int, rng: random.Random, tries: int = 60
) -> list[CrossingPlan]:
    """Return the ``count`` plans with the fewest crossings among some random ones.

    A plan is a plane graph that says which vertices' chains cross or touch. The graph must be
    connected. A planar graph has one plan, and a very dense one may have none.
    """
    graph = nx.empty_graph(vertex_count)
    graph.add_edges_from(edges)
    if nx.is_planar(graph):
        return [_plan_without_crossings(graph)]
    found = [plan for plan in islice(_random_plans(graph, rng), tries) if plan is not None]
    return sorted(found, key=lambda plan: len(plan.crossings))[:count]


def _plan_without_crossings(planar: nx.Graph) -> CrossingPlan:
    """Return a planar graph as a plan without crossings: each vertex's neighbours, clockwise."""
    embedding = nx.check_planarity(planar)[1]
    return CrossingPlan(list(planar), [list(embedding.neighbors_cw_order(v)) for v in planar])


def _random_plans(graph: nx.Graph, rng: random.Random) -> Iterator[CrossingPlan | None]:
    """Yield endless plane graphs (plans) of how the vertices' chains of atoms cross and touch.

    Adding the edges in a random order gives a maximal planar subgraph. The edges that it leaves out
    are then routed several times, before the next subgraph is drawn. None stands for a try in which
    some edge found no path.
    """
    while True:
        planar, left_out = nx.empty_graph(len(graph)), []
        for u, v in rng.sample(list(graph.edges), graph.size()):
            closes_cycle = nx.has_path(planar, u, v)
            planar.add_edge(u, v)
            if closes_cycle and not nx.is_planar(planar):
                planar.remove_edge(u, v)
                left_out.append((u, v))
        start = _plan_without_crossings(planar)
        for _ in range(_ROUTINGS_PER_SUBGRAPH):
            neighbours = [list(around) for around in start.cyclic_neighbours]
            plan = CrossingPlan(list(start.vertex_of_node), neighbours)
            yield plan if _EdgeRouter(graph, plan, rng).add_edges(left_out) else None


class _EdgeRouter:
    """A plan under construction, to which edges are added."""

    def __init__(self, problem_graph: nx.Graph, plan: CrossingPlan, rng: random.Random) -> None:
        """Prepare to add the missing edges of ``problem_graph`` to ``plan``, which will change.

        Each vertex of the problem's graph becomes a chain of atoms. The plan is a plane graph that
        says which of those chains cross or touch, and begins without crossings.
        """
        self.problem_graph, self.plan, self.rng = problem_graph, plan, rng
        self.crossed_pairs: set[frozenset[int]] = set()  # the vertices whose chains cross

    @cached_property
    def _faces(self) -> list[list[_Corner]]:
        """The corners of each face of the plane graph. Deleting this clears the cached value."""
        return self.plan.faces()

    def add_edges(self, edges: Sequence[Edge]) -> bool:
        """Route graph edges through the plane drawing, and return whether each found a path.

        The edges are taken in a random order. One is done once its vertices' chains cross or touch.
        """
        # Each edge gets a random direction. Its first chain is extended, one crossing at a time.
        waiting = [edge[:: self.rng.choice((1, -1))] for edge in self.rng.sample(edges, len(edges))]
        while waiting:
            if not self._extend_chain(*waiting[0]):
                return False
            waiting = [
                e
                for e in waiting
                if frozenset(e) not in self.crossed_pairs and not self._add_contact(*e)
            ]
        return True

    def _add_contact(self, u: int, v: int) -> bool:
        """Join two vertices' chains by an edge if they share a face, and return whether they do."""
        vertex_of, faces = self.plan.vertex_of_node, self._faces
        for face in self.rng.sample(faces, len(faces)):
            ours = [corner for corner in face if vertex_of[corner.node] == u]
            theirs = [corner for corner in face if vertex_of[corner.node] == v]
            if ours and theirs:
                first, second = self.rng.choice(ours), self.rng.choice(theirs)
                self._insert_neighbour(first, second.node)
                self._insert_neighbour(second, first.node)
                del self._faces  # The edge splits the face, so this cached property is out of date.
                return True
        return False

    def _extend_chain(self, u: int, v: int) -> bool:
        """Extend chain u by one crossing towards chain v, and return whether a path leads there.

        Dijkstra's search goes from face to face of the plane graph, and each step crosses a segment
        (a node) of a chain that u has not crossed yet. A corner is where a face meets a node. A
        path lists its starting corner, and then those at which it enters and leaves each segment.
        Only its first crossing is made, and none if the chains share a face.
        """
        vertex_of, faces = self.plan.vertex_of_node, self._faces
        face_of = {corner: number for number, face in enumerate(faces) for corner in face}
        heap: list[tuple[float, int, tuple[_Corner, ...]]] = [
            (0.0, face_of[corner], (corner,)) for corner in face_of if vertex_of[corner.node] == u
        ]
        self.rng.shuffle(heap)
        heapq.heapify(heap)
        reached = set[int]()
        while heap:
            cost, face, path = heapq.heappop(heap)
            if face in reached:
                continue
            reached.add(face)
            if any(vertex_of[node] == v for node, _ in faces[face]):
                if len(path) > 1:
                    self._cross_segment(*path[:3])
                    del self._faces  # This cached property is now out of date.
                return True
            passed = {CROSSING_NODE, *(vertex_of[node] for node, _ in path)}
            for entry in faces[face]:
                vertex = vertex_of[entry.node]
                if vertex in passed or frozenset((u, vertex)) in self.crossed_pairs:
                    continue
                # A crossing is cheaper if it also carries an edge. Noise varies the routes.
                step = 1 - _EDGE_DISCOUNT * self.problem_graph.has_edge(u, vertex)
                for other in self.plan.cyclic_neighbours[entry.node]:
                    total, exit_ = cost + step + 0.3 * self.rng.random(), _Corner(entry.node, other)
                    heapq.heappush(heap, (total, face_of[exit_], (*path, entry, exit_)))
        return False

    def _insert_neighbour(self, corner: _Corner, neighbour: int) -> None:
        """Insert a neighbour into a node's cyclic order, at the corner of a face."""
        around = self.plan.cyclic_neighbours[corner.node]
        around.insert(around.index(corner.preceding_neighbour) + 1, neighbour)

    def _cross_segment(self, start: _Corner, entry: _Corner, exit_: _Corner) -> None:
        """Extend a chain from the corner ``start`` across the segment with the other two corners.

        A segment is a node of the plane graph that stands for a stretch of a chain, and a corner is
        the gap after one of a node's neighbours in their cyclic order. The segment is cut from
        ``entry`` to ``exit_``. It keeps the neighbours on one side of that line, and a new node,
        its other half, gets the rest. The crossing and the chain's tip beyond it are new nodes too.
        """
        vertex_of, neighbours = self.plan.vertex_of_node, self.plan.cyclic_neighbours
        cut = entry.node
        crossing, tip, half = range(len(vertex_of), len(vertex_of) + 3)
        self._insert_neighbour(start, crossing)
        around = neighbours[cut]
        turn = around.index(entry.preceding_neighbour) + 1
        around = around[turn:] + around[:turn]
        split = around.index(exit_.preceding_neighbour) + 1
        neighbours[cut] = [*around[:split], crossing]
        for node in around[split:]:
            neighbours[node][neighbours[node].index(cut)] = half
        # The new nodes are appended in the order crossing, tip, half. Around the crossing, the two
        # chains alternate.
        neighbours += [[start.node, cut, tip, half], [crossing], [*around[split:], crossing]]
        vertex_of += [CROSSING_NODE, vertex_of[start.node], vertex_of[cut]]
        pair = frozenset((vertex_of[tip], vertex_of[half]))
        self.crossed_pairs.add(pair)
        # The crossing now carries any edge between the two chains, so their contact is removed.
        for a, b in self.plan.contacts:
            if {vertex_of[a], vertex_of[b]} == pair:
                neighbours[a].remove(b)
                neighbours[b].remove(a)


_AREA_PER_VERTEX = 2.0
_COMPONENT_GAP = 3.0
_COPY_SPACING = 1.8
"""The distance from one copy of a wire to the next."""

CLUSTER_BOND = 0.5
"""The side of a regular hexagon in which all six atoms touch."""
_RING_RADIUS, _LANE_RADII = 2.6, (1.2, 2.8, 4.4)
"""The distances from the middle of a split clique's clusters, and of the wires between them."""


@dataclass
class _Wires:
    """The atoms that copy the vertices, before the negations and crossings between them exist."""

    places: list[complex] = field(default_factory=list)
    vertices: list[int] = field(default_factory=list)
    consecutive_copies: list[tuple[int, int]] = field(default_factory=list)

    def add_copy(self, place: complex, vertex: int, *, after: int | None = None) -> int:
        """Add an atom at x + iy that copies a vertex, wired to ``after``; return its index."""
        if after is not None:
            self.consecutive_copies.append((after, len(self.places)))
        self.places.append(place)
        self.vertices.append(vertex)
        return len(self.places) - 1

    def extend(self, copy: int, goal: complex, *, short_by: float) -> int:
        """Extend a wire from its atom ``copy`` to ``short_by`` before a goal; return its end."""
        start, way = self.places[copy], goal - self.places[copy]
        length = abs(way) - short_by
        count = max(round(length / _COPY_SPACING), 0)
        for step in range(1, count + 1):
            place = start + way / abs(way) * length * step / count
            copy = self.add_copy(place, self.vertices[copy], after=copy)
        return copy


def from_positions(task: LayoutTask, rng: np.random.Generator) -> Structs:
    """Return a table of one atom near each vertex's given position, scaled and randomly rotated."""
    points = np.array(task.positions, dtype=np.float64)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    points /= max(np.abs(points).max(), np.finfo(float).tiny)
    lengths = [math.dist(points[u], points[v]) for u, v in task.edges] or [0.0]
    # The points now span 2, so evenly spread ones would be 2/√n apart. A tenth of that is the least
    # length that is scaled by, so that very short edges do not blow the drawing up.
    long_edge = max(float(np.quantile(lengths, 0.9)), 0.2 / math.sqrt(task.vertex_count))
    points *= 1.2 / long_edge  # Most edges then exceed a bond by little, which the anneal mends.
    points += rng.normal(scale=0.05, size=points.shape)  # This jitter parts points that coincide.
    return _table_of_copies(_randomly_rotated(points, rng), np.arange(task.vertex_count))


def from_distances(task: LayoutTask, start: int, rng: np.random.Generator) -> Structs:
    """Return a table of one atom for each vertex, placed by graph distances, components in rows.

    ``start`` numbers the attempt. An even one draws each component by minimising its stress in two
    dimensions. An odd one does so in three, and projects the drawing onto a plane.
    """
    graph = task.to_networkx()
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    # Each component gets a disc of area in proportion to its size. The discs' squares are packed
    # in rows, whose width makes the whole about square.
    radii = [math.sqrt(_AREA_PER_VERTEX * (len(part) - 1) / math.pi) for part in parts]
    width = math.sqrt(sum((2 * radius + _COMPONENT_GAP) ** 2 for radius in radii))
    points, x, y, height = np.zeros((task.vertex_count, 2)), 0.0, 0.0, 0.0
    for part, radius in zip(parts, radii, strict=True):
        side = 2 * radius + _COMPONENT_GAP
        if x + side / 2 > width:
            x, y, height = 0.0, y + height, 0.0
        if len(part) > 1:
            number = {vertex: i for i, vertex in enumerate(part)}
            edges = [(number[u], number[v]) for u, v in graph.edges(part)]
            own = start_points(LayoutTask(len(part), edges), start, rng)
            # An evenly filled disc has a mean squared radius of half its own squared radius.
            points[part] = own * radius / math.sqrt(2 * (own**2).sum(axis=1).mean())
        points[part] += (x + side / 2, y + side / 2)
        x, height = x + side, max(height, side)
    return _table_of_copies(points - points.mean(axis=0), np.arange(task.vertex_count))


def from_lattice(
    task: LayoutTask, templates: Structs, embedding: Embedding, rng: np.random.Generator
) -> Structs:
    """Return a lattice layout as a table of atoms, from which an anneal off the lattice starts.

    Its copies, the atoms that are excited if their vertex is chosen, stay where they are. Each
    joint, a gadget or a negation that ties copies (its pins) together, is made anew from the ideal
    shapes in ``templates``. One with two wires of two pins each becomes a crossing. In any other,
    the first pin of each wire is tied to each of its other pins by a negation.
    """
    points = embedding.points - embedding.points.mean(axis=0)
    number = {atom: i for i, atom in enumerate(embedding.vertex_of_copy)}
    vertices = np.array(list(embedding.vertex_of_copy.values()))
    copies = _table_of_copies(points[list(number)], vertices)
    # The new joints may have more atoms than the old ones, so the table gets ample room.
    layout = new_layout(task, templates, copies, rng, spare=3 * len(embedding))
    for joint in embedding.joints:
        wires = [joint.atoms_in(mask) for mask in joint.shape.vertex_pin_masks]
        if list(map(len, wires)) == [2, 2]:
            kind = _crossing_kind(task, *joint.vertices)
            pins = _best_pin_order(templates[kind], points, *wires)
            add_gadget(layout, kind, *(number[pin] for pin in pins))
            continue
        for first, *others in wires:
            for pin in others:
                add_gadget(layout, NEGATION, number[first], number[pin], NO_PIN, NO_PIN)
    return layout.atoms[: layout.state["atom_count"]].copy()


def from_plan(
    task: LayoutTask,
    templates: Structs,
    plan: CrossingPlan,
    points: Floats,
    rng: np.random.Generator,
) -> Structs:
    """Return a table of atoms that follows a plan, a plane graph of which chains cross or touch.

    A node is a crossing, or a segment of a chain between crossings. Each segment gets an atom that
    copies its vertex, and wires to its crossings and to the segments it touches (its contacts).
    ``points`` are the nodes' positions, in longest bonds. ``templates`` are the gadgets' shapes.
    """
    places, vertex_of, wires = points @ (1, 1j), plan.vertex_of_node, _Wires()
    segments = [node for node, vertex in enumerate(vertex_of) if vertex != CROSSING_NODE]
    copy_of = {node: wires.add_copy(places[node], vertex_of[node]) for node in segments}
    for a, b in plan.contacts:
        wires.extend(copy_of[a], places[b], short_by=1)  # It ends one bond from b, to touch it.
    crossings = []
    for node in plan.crossings:
        first, second, *_ = around = plan.cyclic_neighbours[node]
        kind = _crossing_kind(task, vertex_of[first], vertex_of[second])
        radius = np.hypot(*_template_pins(templates[kind]).T).mean()
        pins = [wires.extend(copy_of[segment], places[node], short_by=radius) for segment in around]
        crossings.append((kind, pins))
    return _atom_table(task, templates, wires, crossings, rng)


def from_split_clique(
    task: LayoutTask, templates: Structs, clique: list[int], rng: np.random.Generator
) -> Structs:
    """Return a clique of up to nine vertices split into three clusters, with no crossing.

    The result is a table of atoms, in which each vertex is a wire of copies (atoms that are excited
    if it is chosen). The vertices form three groups, and each two groups meet in a cluster, a
    hexagon of copies that all touch. The hexagons lie on a ring, along which each group's wires run
    side by side. The other vertices get one copy each, outside the ring. ``templates`` are the
    gadgets' ideal shapes.
    """
    wires = _Wires()
    for index, vertex in enumerate(rng.permutation(clique).tolist()):
        # A group's three wires run in concentric lanes, with lane 0 innermost.
        lane, group = divmod(index, 3)
        # Points are x + iy. The wire starts at a corner of the hexagon on the x axis, at 150°, 90°
        # or 30° from its centre, and leads straight away from that centre for one bond length.
        outwards, hexagon_radius = np.exp(1j * math.radians(150 - 60 * lane)), CLUSTER_BOND
        half = _RING_RADIUS + outwards * np.array([hexagon_radius, hexagon_radius + 1])
        # It passes its lane's radius 60° along the ring, and ends in the mirror image of its start.
        turn = np.exp(1j * math.pi / 3)
        corners = np.array([*half, _LANE_RADII[lane] * turn, *(half.conj() * turn**2)[::-1]])
        along = np.cumsum([0, *abs(np.diff(corners))])
        # The copies are spaced evenly along the corners' path, which is then turned to its group.
        stops = np.linspace(0, along[-1], round(along[-1] / _COPY_SPACING) + 1)
        copy = None
        for place in np.interp(stops, along, corners):
            copy = wires.add_copy(place * turn ** (2 * group), vertex, after=copy)
    for vertex in sorted(set(range(task.vertex_count)) - set(clique)):
        wires.add_copy((_LANE_RADII[-1] + 1) * np.exp(2j * math.pi * rng.random()), vertex)
    return _atom_table(task, templates, wires, crossings=[], rng=rng)


def _atom_table(
    task: LayoutTask,
    templates: Structs,
    wires: _Wires,
    crossings: list[tuple[int, list[int]]],
    rng: np.random.Generator,
) -> Structs:
    """Return a table of the wires' copies, and of the negations and crossings between them.

    A copy is an atom that is excited when its vertex is chosen, and a negation is the atom between
    two consecutive copies. A crossing is given as its index in ``templates``, the gadgets' shapes,
    and the four copies that are its pins, in cyclic order.
    """
    points = np.column_stack([np.real(wires.places), np.imag(wires.places)])
    copies = _table_of_copies(points, np.array(wires.vertices))
    # There must be room for one atom in each negation, and for the inner atoms of each crossing.
    spare = len(wires.consecutive_copies) + templates["inner_count"].max() * len(crossings)
    layout = new_layout(task, templates, copies, rng, spare)
    for first, second in wires.consecutive_copies:
        add_gadget(layout, NEGATION, first, second, NO_PIN, NO_PIN)
    for kind, pins in crossings:
        add_gadget(layout, kind, *_best_pin_order(templates[kind], points, pins[::2], pins[1::2]))
    return layout.atoms[: layout.state["atom_count"]].copy()


def _best_pin_order(
    template: Struct, points: Floats, first: list[int], second: list[int]
) -> list[int]:
    """Return the order of a crossing's four pins that distorts its ideal shape least.

    ``first`` and ``second`` are the two pins of each wire, as indices into ``points``.
    """
    ideal = np.asarray(_template_pins(template) @ (1, 1j), np.complex128)
    wires = (first, second), (second, first)
    orders = [a[::i] + b[::j] for (a, b), i, j in product(wires, (1, -1), (1, -1))]
    return max(orders, key=lambda pins: _best_overlap(points[pins], ideal))


def _best_overlap(points: Floats, ideal: NDArray[np.complex128]) -> float:
    """Return the largest inner product of centred points, rotated or mirrored, with ideal ones."""
    centred = (points - points.mean(axis=0)) @ (1, 1j)
    # It is rounded, so that floating-point noise does not break ties between equal overlaps.
    return round(float(max(abs(centred @ ideal), abs(centred @ ideal.conj()))), 6)


def _template_pins(template: Struct) -> Floats:
    """Return the x and y of the four pins of a crossing's shape, which follow its inner atoms."""
    return np.asarray(template["points"][template["inner_count"] :][:4])


def _crossing_kind(task: LayoutTask, u: int, v: int) -> int:
    """Return the kind of gadget in which two vertices cross: with an edge if they are adjacent."""
    return CROSSING_WITH_EDGE if task.adjacent[u, v] else CROSSING_WITHOUT_EDGE


def _randomly_rotated(points: Floats, rng: np.random.Generator) -> Floats:
    """Return the points rotated about the origin by a random angle."""
    rotation = complex(*rng.normal(size=2))
    rotated = (points[:, 0] + 1j * points[:, 1]) * rotation / abs(rotation)
    return np.column_stack([rotated.real, rotated.imag])


def _table_of_copies(points: Floats, vertices: NDArray[np.int64]) -> Structs:
    """Return a table of atoms with a copy of each of these vertices at its point.

    A copy is an atom that is excited when its vertex v is chosen. Its ``implied_literals``, what
    its excitation says of the vertices, code that as 2v + 1. Only negations and gadgets have
    ``pins``, the atoms that they tie together, so a copy's are −1.
    """
    atoms = np.zeros(len(points), ATOM)
    # The anneal is chaotic, so a last digit that differs between machines must not reach it.
    atoms["x"], atoms["y"] = points.round(3).T
    atoms["kind"], atoms["pins"], atoms["implied_literals"] = COPY, -1, 2 * vertices[:, None] + 1
    return atoms
