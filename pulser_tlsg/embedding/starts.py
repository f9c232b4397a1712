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
from dataclasses import dataclass
from itertools import islice, pairwise, product
from typing import TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.compact.planarizer import start_points
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.free_moves import NEGATION, WITH_EDGE, WITHOUT_EDGE, add_joint
from pulser_tlsg.embedding.free_relaxation import ATOM, COPY, new_draft
from pulser_tlsg.embedding.search_tools import LayoutTask, Structs

Edge: TypeAlias = tuple[int, int]
_Corner: TypeAlias = tuple[int, int]
"""A node, and the neighbour after which the corner lies in the node's rotation."""

CROSSING = -1
"""The owner of a node that is a crossing."""

_ROUTINGS_PER_SUBGRAPH = 6
_EDGE_DISCOUNT = 0.4
"""By this much a crossing is cheaper if it also carries an edge."""
_EQUALIZING_ROUNDS = 12


@dataclass
class CrossingPlan:
    """A connected plane graph whose nodes are the segments of chains, and their crossings.

    Attributes:
        owners: The vertex of each node, or `CROSSING`. Node v is the first segment of vertex v.
        rotations: Each node's neighbours in cyclic order. Those of a crossing are four segments,
            of which opposite ones have one owner. Neighbouring segments are in contact.
    """

    owners: list[int]
    rotations: list[list[int]]

    @property
    def crossings(self) -> list[int]:
        """The nodes at which two chains of atoms cross, and which so belong to no one vertex."""
        return [node for node, owner in enumerate(self.owners) if owner == CROSSING]

    @property
    def contacts(self) -> list[Edge]:
        """The pairs of neighbouring nodes of which neither is a crossing.

        Such nodes are stretches of two chains, which touch to realise an edge of the graph.
        """
        return [
            (a, b)
            for a, rotation in enumerate(self.rotations)
            for b in rotation
            if a < b and CROSSING not in (self.owners[a], self.owners[b])
        ]

    def faces(self) -> list[list[_Corner]]:
        """Return the corners of each face, in order.

        A corner is a node and the neighbour from which the walk around the face arrives. The walk
        leaves by the next neighbour in that node's rotation.
        """
        faces, seen = [], set[_Corner]()
        for start, rotation in enumerate(self.rotations):
            for previous in rotation:
                face, node = [], start
                while (node, previous) not in seen:
                    seen.add((node, previous))
                    face.append((node, previous))
                    around = self.rotations[node]
                    node, previous = around[(around.index(previous) + 1) % len(around)], node
                if face:
                    faces.append(face)
        return faces

    def points(self, rng: random.Random) -> NDArray[np.float64]:
        """Return a point for each node, in a drawing whose mean edge has about the length 1.

        It is Tutte's drawing, with a hub in each inner face and a large face outside. Any positive
        weights keep it plane, so long edges get ever more weight, which evens out the lengths.
        """
        # Each node has an entry in `owners`, and its neighbours in cyclic order in `rotations`.
        count = len(self.owners)
        if count < 3:
            return np.column_stack([np.arange(count), np.zeros(count)])
        faces = [list(dict.fromkeys(node for node, _ in face)) for face in self.faces()]
        # The noise lets any of the larger faces be the outer one.
        outer, *inner = sorted(faces, key=lambda face: -len(face) * rng.uniform(1, 1.6))
        edges = [(a, b) for a, around in enumerate(self.rotations) for b in around if a < b]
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
            stretches = abs(places[first] - places[second]) / lengths + 1e-3
            weights = weights * np.sqrt(stretches / stretches.mean())
        places = places[:count] / abs(places[first] - places[second])[: len(edges)].mean()
        places *= np.exp(2j * np.pi * rng.random())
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
        return [_plan_of(graph)]
    found = [plan for plan in islice(_random_plans(graph, rng), tries) if plan is not None]
    return sorted(found, key=lambda plan: len(plan.crossings))[:count]


def _plan_of(planar: nx.Graph) -> CrossingPlan:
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
        start = _plan_of(planar)
        for _ in range(_ROUTINGS_PER_SUBGRAPH):
            plan = CrossingPlan(list(start.owners), [list(around) for around in start.rotations])
            yield plan if _Router(graph, plan, rng).add_edges(left_out) else None


class _Router:
    """A plan under construction, to which edges are added."""

    def __init__(self, graph: nx.Graph, plan: CrossingPlan, rng: random.Random) -> None:
        """Prepare to route a graph's edges through a plan, which is edited in place.

        A plan is a plane graph of where the vertices' chains of atoms cross or touch. ``crossed``
        gathers the pairs of vertices whose chains have been made to cross.
        """
        self.graph, self.plan, self.rng = graph, plan, rng
        self.crossed: set[frozenset[int]] = set()

    def add_edges(self, edges: Sequence[Edge]) -> bool:
        """Route graph edges through the plane drawing, and return whether each found a path.

        The edges are taken in a random order. One is done once its vertices' chains cross or touch.
        """
        # Each edge gets a random direction, which decides which of its chains is extended.
        waiting = [edge[:: self.rng.choice((1, -1))] for edge in self.rng.sample(edges, len(edges))]
        while waiting:
            if not self._extend(*waiting[0]):
                return False
            waiting = [
                e for e in waiting if frozenset(e) not in self.crossed and not self._join(*e)
            ]
        return True

    def _join(self, u: int, v: int) -> bool:
        """Put two chains in contact if they share a face, and return whether they do.

        A corner of a face is a node and the neighbour before it, and ``owners`` has each node's
        chain. The contact is a new edge between a corner of each chain.
        """
        owners, faces = self.plan.owners, self.plan.faces()
        for face in self.rng.sample(faces, len(faces)):
            ours = [corner for corner in face if owners[corner[0]] == u]
            theirs = [corner for corner in face if owners[corner[0]] == v]
            if ours and theirs:
                first, second = self.rng.choice(ours), self.rng.choice(theirs)
                self._attach(first, second[0])
                self._attach(second, first[0])
                return True
        return False

    def _extend(self, u: int, v: int) -> bool:
        """Extend chain u by one crossing towards chain v, and return whether a path leads there.

        Dijkstra's search goes from face to face, and each step crosses a segment (a node) of a
        chain that u has not crossed yet. A corner is a node and the neighbour before it in a face.
        A path lists its starting corner, and then the corners at which it enters and leaves each
        segment. Only its first crossing is made, and none if the chains share a face.
        """
        owners, faces = self.plan.owners, self.plan.faces()
        face_of = {corner: number for number, face in enumerate(faces) for corner in face}
        heap: list[tuple[float, int, tuple[_Corner, ...]]] = [
            (0.0, face_of[corner], (corner,)) for corner in face_of if owners[corner[0]] == u
        ]
        self.rng.shuffle(heap)
        heapq.heapify(heap)
        reached = set[int]()
        while heap:
            cost, face, path = heapq.heappop(heap)
            if face in reached:
                continue
            reached.add(face)
            if any(owners[node] == v for node, _ in faces[face]):
                if len(path) > 1:
                    self._cross(*path[:3])
                return True
            passed = {CROSSING, *(owners[node] for node, _ in path)}
            for node, previous in faces[face]:
                if owners[node] in passed or frozenset((u, owners[node])) in self.crossed:
                    continue
                # A crossing is cheaper if it also carries an edge. Noise varies the routes.
                step = 1 - _EDGE_DISCOUNT * self.graph.has_edge(u, owners[node])
                for other in self.plan.rotations[node]:
                    total = cost + step + 0.3 * self.rng.random()
                    onward = (*path, (node, previous), (node, other))
                    heapq.heappush(heap, (total, face_of[node, other], onward))
        return False

    def _attach(self, corner: _Corner, neighbour: int) -> None:
        """Insert a neighbour into a node's rotation, the cyclic order of its neighbours.

        ``corner`` is the node, and the neighbour after which the new one goes.
        """
        around = self.plan.rotations[corner[0]]
        around.insert(around.index(corner[1]) + 1, neighbour)

    def _cross(self, start: _Corner, entry: _Corner, exit_: _Corner) -> None:
        """Extend a chain from the corner ``start`` across the segment with the other two corners.

        A segment is a node that stands for a stretch of a chain. A corner is a node and the
        neighbour after which it lies in the node's rotation, or cyclic order. The segment is cut
        from ``entry`` to ``exit_``. Three nodes are added: the crossing, the chain's new tip beyond
        it, and the second half of the cut segment.
        """
        owners, rotations, cut = self.plan.owners, self.plan.rotations, entry[0]
        crossing, tip, half = range(len(owners), len(owners) + 3)
        self._attach(start, crossing)
        around = rotations[cut]
        turn = around.index(entry[1]) + 1
        around = around[turn:] + around[:turn]
        split = around.index(exit_[1]) + 1
        rotations[cut] = [*around[:split], crossing]
        for node in around[split:]:
            rotations[node][rotations[node].index(cut)] = half
        rotations += [[start[0], cut, tip, half], [crossing], [*around[split:], crossing]]
        owners += [CROSSING, owners[start[0]], owners[cut]]
        pair = frozenset((owners[tip], owners[half]))
        self.crossed.add(pair)
        # The crossing now carries any edge between the two chains, so their contact is removed.
        for a, b in self.plan.contacts:
            if {owners[a], owners[b]} == pair:
                rotations[a].remove(b)
                rotations[b].remove(a)


Points = NDArray[np.float64]
_AREA_PER_VERTEX = 2.0
_BETWEEN_COMPONENTS = 3.0
_LINK_LENGTH = 1.8
"""The distance from one copy of a wire to the next."""

CLUSTER_BOND = 0.5
"""The side of a regular hexagon in which all six atoms touch."""
_CLUSTER_RADIUS, _WIRE_RADII = 2.6, (1.2, 2.8, 4.4)
"""The distances from the middle of a split clique's clusters, and of the wires between them."""


def from_positions(task: LayoutTask, rng: np.random.Generator) -> Structs:
    """Return a table of one atom at each vertex's given position, rescaled and randomly rotated."""
    points = np.array(task.positions, dtype=np.float64)
    points -= (points.min(axis=0) + points.max(axis=0)) / 2
    points /= max(np.abs(points).max(), np.finfo(float).tiny)
    lengths = [math.dist(points[u], points[v]) for u, v in task.edges] or [0.0]
    # Nine edges in ten become at most 1.2 bonds long. The floor bounds the enlargement.
    points *= 1.2 / max(float(np.quantile(lengths, 0.9)), 0.2 / math.sqrt(task.vertex_count))
    points += rng.normal(scale=0.05, size=points.shape)
    return _new_copies(_randomly_rotated(points, rng), np.arange(task.vertex_count))


def from_distances(task: LayoutTask, start: int, rng: np.random.Generator) -> Structs:
    """Return a table of one atom for each vertex, placed by graph distances, components in rows.

    ``start`` numbers the attempt. An even one takes a stress layout in the plane, and an odd one
    projects one from space.
    """
    graph = task.to_networkx()
    parts = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    radii = [math.sqrt(_AREA_PER_VERTEX * (len(part) - 1) / math.pi) for part in parts]
    width = math.sqrt(sum((2 * radius + _BETWEEN_COMPONENTS) ** 2 for radius in radii))
    points, x, y, height = np.zeros((task.vertex_count, 2)), 0.0, 0.0, 0.0
    for part, radius in zip(parts, radii, strict=True):
        side = 2 * radius + _BETWEEN_COMPONENTS
        if x + side / 2 > width:
            x, y, height = 0.0, y + height, 0.0
        if len(part) > 1:
            number = {vertex: i for i, vertex in enumerate(part)}
            edges = [(number[u], number[v]) for u, v in graph.edges(part)]
            own = start_points(LayoutTask(len(part), edges), start, rng)
            points[part] = own * radius / math.sqrt(2 * (own**2).sum(axis=1).mean())
        points[part] += (x + side / 2, y + side / 2)
        x, height = x + side, max(height, side)
    return _new_copies(points - points.mean(axis=0), np.arange(task.vertex_count))


def from_lattice(
    task: LayoutTask, templates: Structs, layout: Embedding, rng: np.random.Generator
) -> Structs:
    """Return a lattice layout as a table of atoms, from which an anneal off the lattice starts.

    Its copies, the atoms that are excited if their vertex is chosen, stay where they are. The
    joints between them are made anew from ``templates``, the ideal shapes. A joint is a gadget or a
    negation (one atom in the opposite state), and its pins are the copies that it ties together. A
    lattice gadget with two wires of two pins each becomes a crossing. In any other, the first pin
    of each wire is joined to each of its other pins by a negation, whose two unused pins are −1.
    """
    points = layout.points - layout.points.mean(axis=0)
    number = {atom: i for i, atom in enumerate(layout.vertex_of_copy)}
    copies = _new_copies(points[list(number)], np.array(list(layout.vertex_of_copy.values())))
    # The draft is the anneal's working arrays, and `room` its spare rows for the joints' atoms.
    draft = new_draft(task, templates, copies, rng, room=3 * len(layout))
    for joint in layout.joints:
        wires = [joint.atoms_in(wire) for wire in joint.shape.wires]
        if list(map(len, wires)) == [2, 2]:
            kind = WITH_EDGE if task.adjacent[joint.vertices] else WITHOUT_EDGE
            pins = _best_pin_order(templates[kind], points, *wires)
            add_joint(draft, kind, *(number[pin] for pin in pins))
            continue
        for first, *others in wires:
            for pin in others:
                add_joint(draft, NEGATION, number[first], number[pin], -1, -1)
    return draft.atoms[: draft.state["count"]].copy()


def from_plan(
    task: LayoutTask,
    templates: Structs,
    plan: CrossingPlan,
    points: Points,
    rng: np.random.Generator,
) -> Structs:
    """Return a table of atoms that follows a plan, a plane graph of which chains cross or touch.

    A node is a crossing, or a segment of a chain between crossings. Each segment gets a copy of its
    vertex, and wires from there to its crossings and the segments that it touches (its contacts).
    ``points`` are the nodes', in longest bonds, and ``templates`` are the gadgets' ideal shapes.
    """
    places = points @ (1, 1j)
    segments = [node for node in range(len(places)) if node not in plan.crossings]
    copies = [(places[node], plan.owners[node]) for node in segments]
    links: list[tuple[int, int]] = []

    def wire(node: int, goal: complex, short_by: float) -> int:
        """Lay copies of a node's vertex from it to ``short_by`` before a goal.

        A node is a segment of a vertex's chain, at the complex point ``places[node]``. ``copies``
        holds each atom's (place, vertex), and starts with one for each of ``segments``. ``links``
        gets the indices of each two in a row, which a negating atom will join. Return the last's.
        """
        end, way = segments.index(node), goal - places[node]
        length = abs(way) - short_by
        count = max(round(length / _LINK_LENGTH), 0)
        for step in range(1, count + 1):
            place = places[node] + way / abs(way) * length * step / count
            copies.append((place, plan.owners[node]))
            links.append((end, len(copies) - 1))
            end = len(copies) - 1
        return end

    for a, b in plan.contacts:
        wire(a, places[b], short_by=1)
    crossings = []
    for node in plan.crossings:
        first, second, *_ = around = plan.rotations[node]
        kind = WITH_EDGE if task.adjacent[plan.owners[first], plan.owners[second]] else WITHOUT_EDGE
        template = templates[kind]
        radius = np.hypot(*template["points"][template["inner_count"] :][:4].T).mean()
        crossings.append((kind, [wire(segment, places[node], radius) for segment in around]))
    return _joined(task, templates, copies, links, crossings, rng)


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
    copies: list[tuple[complex, int]] = []
    links: list[tuple[int, int]] = []
    for index, vertex in enumerate(rng.permutation(clique).tolist()):
        # A group's three wires run in concentric lanes, with lane 0 innermost.
        lane, group = divmod(index, 3)
        # The wire is drawn from the cluster on the x axis, and mirrored at its middle.
        outwards = np.exp(1j * math.radians(150 - 60 * lane))
        half = _CLUSTER_RADIUS + outwards * np.array([CLUSTER_BOND, CLUSTER_BOND + 1])
        turn = np.exp(1j * math.pi / 3)
        corners = np.array([*half, _WIRE_RADII[lane] * turn, *(half.conj() * turn**2)[::-1]])
        along = np.cumsum([0, *abs(np.diff(corners))])
        # The copies are spaced evenly along the corners' path, which is then turned to its group.
        stops = np.linspace(0, along[-1], round(along[-1] / _LINK_LENGTH) + 1)
        links += pairwise(range(len(copies), len(copies) + len(stops)))
        copies += [(p * turn ** (2 * group), vertex) for p in np.interp(stops, along, corners)]
    for vertex in sorted(set(range(task.vertex_count)) - set(clique)):
        copies.append(((_WIRE_RADII[-1] + 1) * np.exp(2j * math.pi * rng.random()), vertex))
    return _joined(task, templates, copies, links, [], rng)


def _joined(
    task: LayoutTask,
    templates: Structs,
    copies: list[tuple[complex, int]],
    links: list[tuple[int, int]],
    crossings: list[tuple[int, list[int]]],
    rng: np.random.Generator,
) -> Structs:
    """Return a table of atoms with these copies, and the negations and crossings between them.

    A copy is a place and the vertex that its atom stands for. A link is two copies with a negation,
    an atom in the opposite state, between them. A crossing is its index in ``templates`` and its
    four pins, the copies around it in order. A negation has only two pins, so −1 fills the others.
    """
    places, vertices = map(np.array, zip(*copies, strict=True))
    points = np.column_stack([places.real, places.imag])
    # The draft, the anneal's working arrays, needs spare rows for the atoms that are added below.
    room = len(links) + templates["inner_count"].max() * len(crossings)
    draft = new_draft(task, templates, _new_copies(points, vertices), rng, room)
    for first, second in links:
        add_joint(draft, NEGATION, first, second, -1, -1)
    for kind, pins in crossings:
        add_joint(draft, kind, *_best_pin_order(templates[kind], points, pins[::2], pins[1::2]))
    return draft.atoms[: draft.state["count"]].copy()


def _best_pin_order(
    template: Structs, points: Points, first: list[int], second: list[int]
) -> list[int]:
    """Return the order of a crossing's pins that distorts the template least.

    Pins are the atoms at which wires enter, and ``first`` and ``second`` are those of each wire, as
    indices into ``points``. The template is the ideal shape: its inner atoms, then its pins.
    """
    template_pins = template["points"][template["inner_count"] :][:4] @ (1, 1j)

    def misfit(pins: list[int]) -> float:
        """Return minus the overlap of these atoms with the ideal shape, rotated or mirrored.

        ``pins`` are a crossing's four wire ends, as rows (x, y) of ``points``. ``template_pins``
        are their ideal places, as complex numbers, so the product's modulus is the overlap at the
        best rotation.
        """
        placed = (points[pins] - points[pins].mean(axis=0)) @ (1, 1j)
        return -round(
            float(max(abs(placed @ template_pins), abs(placed @ template_pins.conj()))), 6
        )

    wires = (first, second), (second, first)
    orders = product(wires, (1, -1), (1, -1))
    return min((a[::i] + b[::j] for (a, b), i, j in orders), key=misfit)


def _randomly_rotated(points: Points, rng: np.random.Generator) -> Points:
    """Return the points rotated about the origin by a random angle."""
    rotation = complex(*rng.normal(size=2))
    rotated = (points[:, 0] + 1j * points[:, 1]) * rotation / abs(rotation)
    return np.column_stack([rotated.real, rotated.imag])


def _new_copies(points: Points, vertices: NDArray[np.int64]) -> Structs:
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
