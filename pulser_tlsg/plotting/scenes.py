"""What a picture shows, apart from how it is drawn: the problem's own graph, and the atoms.

A `Meaning` links the two. It says which of the user's variables a chain of atoms stands for.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, product
from string import ascii_lowercase, ascii_uppercase
from typing import Any, Literal, NamedTuple, Self

import networkx as nx
import numpy as np

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.lattice import Lattice, Site
from pulser_tlsg.plotting.style import (
    Points,
    literal_text,
)
from pulser_tlsg.problems import (
    SAT,
    BinaryProgram,
    Coloring,
    DominatingSet,
    Ising,
    MaxCut,
    Problem,
)
from pulser_tlsg.problems.graphs import GraphProblem, WeightedSubsetProblem
from pulser_tlsg.problems.models import GadgetProblem
from pulser_tlsg.problems.problem import AlgebraicModel, labels_to_text
from pulser_tlsg.reports import counted

# Finding the variable of each bit takes quadratic time, and so many names could not be read.
_MAX_BITS_NAMED = 1000
# Longer names would overlap, so letters stand for them, if a key can list them all.
_MAX_NAME_LENGTH = 6
_MAX_KEY_ENTRIES = 52

# The diameters of the atoms' discs, in spacings. A pin is an atom that a vertex is read from.
PIN_DIAMETER = 0.7
OTHER_DIAMETER = 0.46
_ANCHOR_DIAMETER = 0.3
NO_VERTEX = -1


class Meaning(NamedTuple):
    """What a vertex of a reduction stands for. A variable's vertex shows its name in ``form``."""

    kind: Literal["variable", "coupling", "auxiliary"]
    variable: Hashable = None
    form: str = "{}"


@dataclass(frozen=True)
class Factor:
    """A constraint, a clause or a term of high degree, as a vertex joined to its variables."""

    kind: str
    key: Hashable


@dataclass(frozen=True)
class ProblemGraph:
    """A problem as its user would draw it.

    Attributes:
        graph: Its vertices or variables, with their ``weight`` and ``pos``, and any `Factor`.
        title: The kind of problem and its size.
        names: The text on each vertex that has one.
        tags: The text for each variable, which is its name or a letter.
        key: The name that each letter stands for.
        couplings: The number on each edge that has one.
        weight_name: What the vertices' weights are, or "" if they play no part.
        problem: The problem, unless this is only the graph of a reduction.
    """

    graph: nx.Graph
    title: str
    names: Mapping[Any, str]
    tags: Mapping[Any, str]
    key: Mapping[str, str]
    couplings: Mapping[tuple[Any, Any], float] = field(default_factory=dict)
    weight_name: str = "vertex weight"
    problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return a problem's own graph, that of its variables, or else that of its reduction."""
        if isinstance(problem, GraphProblem):
            graph = problem.graph
            couplings = problem._weights if isinstance(problem, MaxCut) else {}
            weight_name = "vertex weight" if isinstance(problem, WeightedSubsetProblem) else ""
            # Each vertex is a variable, so its short text (tag) serves as its name too. The key
            # spells out abbreviated tags.
            tags, key = _tags(graph)
            return cls(
                graph, f"Graph: {_size(graph)}", tags, tags, key, couplings, weight_name, problem
            )
        if isinstance(problem, AlgebraicModel | SAT):
            return cls._of_model(problem)
        return cls.of_reduction(problem.reduction, problem)

    @classmethod
    def of_reduction(cls, graph: nx.Graph, problem: Problem | None) -> Self:
        """Return the drawable graph of a problem's reduction to an independent set.

        The vertices that stand for variables get their names. ``problem`` is None if it is unknown.
        """
        found = dict(zip(graph, meanings(list(graph), problem), strict=True))
        is_plain = problem is None and all(m.variable == vertex for vertex, m in found.items())
        title = f"{'Graph' if is_plain else 'Reduction'}: {_size(graph)}"
        variables = {v: meaning for v, meaning in found.items() if meaning.kind == "variable"}
        # Tags are the variables' short texts, and the key spells out abbreviated ones. A form, such
        # as "¬{}", turns a tag into the vertex's name.
        tags, key = _tags(dict.fromkeys(meaning.variable for meaning in variables.values()))
        names = {vertex: m.form.format(tags[m.variable]) for vertex, m in variables.items()}
        return cls(graph, title, names, tags, key)

    def name_of(self, meaning: Meaning) -> str:
        """Return the text for a vertex of the reduction: its variable, such as "¬x", or else ""."""
        # The form is a template, such as "¬{}", for the variable's short text, its tag.
        return (
            meaning.form.format(self.tags[meaning.variable]) if meaning.kind == "variable" else ""
        )

    def describe(self, solution: Any) -> str:
        """Return a solution in brief: its colours in order, or the variables that are set."""
        values = _as_mapping(solution)
        if isinstance(self.problem, Coloring):
            return " ".join("?" if color is None else str(color) for color in values.values())
        # Bits and spins are listed by their short texts (tags) if 1, and integers if not 0.
        is_binary = set(values.values()) <= {-1, 0, 1}
        shown = (
            tag if is_binary else f"{tag}={values[variable]}"
            for variable, tag in self.tags.items()
            if (values.get(variable, 0) > 0 if is_binary else values[variable])
        )
        return "{" + ", ".join(shown) + "}"

    @classmethod
    def _of_model(cls, model: AlgebraicModel | SAT) -> Self:
        """Return the factor graph of a model, in which a quadratic term is an edge."""
        linear, couplings, products = _terms_by_degree(model)
        graph = nx.Graph()
        graph.add_nodes_from((v, {"weight": linear.get(v, 0)}) for v in model.variables)
        graph.add_edges_from(couplings)
        factors = {Factor("product", term): term for term in products} | dict(_constraints(model))
        for factor, variables in factors.items():
            graph.add_node(factor, weight=0)
            graph.add_edges_from((factor, variable) for variable in variables)

        # Tags are the short texts drawn for variables, and the key spells out abbreviated ones.
        # `names` has the text on each vertex, which for a product is its coefficient.
        tags, key = _tags(model.variables)
        names = tags | {Factor("product", term): f"{c:.3g}" for term, c in products.items()}
        if isinstance(model, BinaryProgram):
            own_tags, own_key = _tags(model.constraints, ascii_lowercase, taken=tags.values())
            names |= {Factor("constraint", name): tag for name, tag in own_tags.items()}
            key |= own_key
        kinds = Counter(["coupling"] * len(couplings) + [factor.kind for factor in factors])
        sizes = [counted(len(tags), "variable"), *(counted(n, kind) for kind, n in kinds.items())]
        weight_name = "field" if isinstance(model, Ising) else "linear coefficient"
        return cls(graph, ", ".join(sizes), names, tags, key, couplings, weight_name, model)


def _tags(
    labels: Collection[Hashable], alphabet: str = ascii_uppercase, taken: Collection[str] = ()
) -> tuple[dict[Hashable, str], dict[str, str]]:
    """Return a short text for each label, and the key to any letters that replace long names.

    Names stay as they are if all are short, or if they are too many for a key to list. No letter is
    one of the texts that are ``taken``.
    """
    texts = labels_to_text(labels)
    if len(texts) > _MAX_KEY_ENTRIES or all(len(t) <= _MAX_NAME_LENGTH for t in texts.values()):
        return texts, {}
    words = ("".join(word) for size in count(1) for word in product(alphabet, repeat=size))
    tags = dict(zip(texts, (word for word in words if word not in taken), strict=False))
    return tags, {tags[label]: text for label, text in texts.items()}


def _terms_by_degree(
    model: AlgebraicModel | SAT,
) -> tuple[dict[Hashable, float], dict[Any, float], dict[Any, float]]:
    """Return a model's coefficients of single variables, of pairs, and of other products."""
    linear: defaultdict[Hashable, float] = defaultdict(float, getattr(model, "h", {}))
    pairs: defaultdict[Any, float] = defaultdict(float)
    products = {}
    for term, coefficient in ({} if isinstance(model, SAT) else model._terms).items():
        is_square = len(term) == 2 and term[0] == term[1]
        if len(term) > 2 or (is_square and term[0] in getattr(model, "integers", ())):
            products[term] = coefficient
        elif len(term) == 2 and not is_square:
            pairs[term[::-1] if term[::-1] in pairs else term] += coefficient
        elif term and not isinstance(model, Ising):  # The square of a spin is constant.
            linear[term[0]] += coefficient
    return linear, {pair: coupling for pair, coupling in pairs.items() if coupling}, products


def meanings(vertices: Sequence[Any], problem: Problem | None) -> list[Meaning]:
    """Return what each vertex of a reduction stands for: a variable, a coupling or neither.

    A variable's meaning has a format for its name, "¬{}" if choosing the vertex negates it. Most
    vertices are recognised by the tuples that label them. In SAT these end with a bit's value or a
    clause's literal, and in a dominating set ("points", u, v) and ("out", u) both mean that u is
    left out. Without the problem, the labels alone must tell.
    """
    if problem is None:
        return list(map(_by_label, vertices))
    is_own_graph = isinstance(problem, WeightedSubsetProblem | GadgetProblem)
    if is_own_graph and not isinstance(problem, DominatingSet):
        return [Meaning("variable", vertex) for vertex in vertices]
    read = _read_variables(problem)
    found = []
    for vertex in vertices:
        match problem, vertex:
            case SAT(), ("bit", bit, value):
                found.append(Meaning("variable", bit, "{}" if value else "¬{}"))
            case SAT(), (_, _, int(literal)) if literal:
                found.append(Meaning("variable", abs(literal), "{}" if literal > 0 else "¬{}"))
            case DominatingSet(), ("points", source, _) | ("out", source):
                found.append(Meaning("variable", source, "¬{}"))
            case _, ("coupling", _, _, *_):
                found.append(Meaning("coupling"))
            case _:
                found.append(read.get(vertex, Meaning("auxiliary")))
    return found


def _by_label(vertex: Hashable) -> Meaning:
    """Return whether a reduction's vertex is a variable, a coupling or auxiliary, by its label.

    A model's reduction labels its vertices ("bit", ...) or ("coupling", ...), and the bits that it
    adds have a (kind, number) pair. Any other label is a vertex of the user's own graph.
    """
    match vertex:
        case ("coupling", _, _, *_):
            return Meaning("coupling")
        case ("bit", ("variable", variable)):
            return Meaning("variable", variable)
        case ("bit", (str(), int())):
            return Meaning("auxiliary")
        case ("bit", variable):
            return Meaning("variable", variable)
    return Meaning("variable", vertex)


def _read_variables(problem: Problem) -> dict[Hashable, Meaning]:
    """Return the vertices that directly set a bit of the solution, each with its variable.

    The variable is found by setting that bit alone, so this serves every kind of problem. If it has
    several bits, the ``form`` of its name also shows the value that this bit gives it, and "¬"
    marks a vertex that clears the bit. The reduction states each bit as a literal over its
    ``signals``, which are vertices or conjunctions. In a knapsack, several vertices may set one
    bit.
    """
    if (size := problem._bit_count) > _MAX_BITS_NAMED:
        return {}
    blank = _as_mapping(problem._solution([False] * size))
    changes = []
    for bit in range(size):
        solution = _as_mapping(problem._solution([other == bit for other in range(size)]))
        changes.append([(v, value) for v, value in solution.items() if blank.get(v) != value][:1])
    bits_of = Counter(variable for change in changes for variable, _ in change)

    reduced, found = problem._posed, dict[Hashable, Meaning]()
    vertices, signals = list(reduced.graph), reduced.solution_map.signals
    may_be_knapsack = isinstance(problem, BinaryProgram)
    for literal, change in zip(reduced.solution_map.outputs, changes, strict=True):
        for variable, value in change:
            form = f"{{}}:{value}" if bits_of[variable] > 1 else "{}"
            for index, is_set in _sources(literal, signals, may_be_knapsack=may_be_knapsack):
                meaning = Meaning("variable", variable, form if is_set else f"¬{form}")
                if is_set or vertices[index] not in found:
                    found[vertices[index]] = meaning
    return found


def _sources(
    literal: int, signals: Sequence[int | tuple[int, ...]], *, may_be_knapsack: bool
) -> Iterator[tuple[int, bool]]:
    """Yield the index of each vertex that settles a literal, and the value that it gives it.

    The literal ±k stands for ``signals[k - 1]`` or its negation. A signal is a vertex's index, or a
    conjunction of further literals. Conjunctions of one literal are followed. For a knapsack, so
    are those of negations alone: an item has a vertex for each place that it could take, and is
    left out if none of them is chosen.
    """
    signal = signals[abs(literal) - 1]
    if isinstance(signal, int):
        yield signal, literal > 0
    elif len(signal) == 1 or (may_be_knapsack and all(part < 0 for part in signal)):
        for part in signal:
            yield from _sources(
                part if literal > 0 else -part, signals, may_be_knapsack=may_be_knapsack
            )


def _as_mapping(solution: Any) -> Mapping[Any, Any]:
    """Return a solution as the values of its variables. Those of a set's members are 1."""
    return solution if isinstance(solution, Mapping) else dict.fromkeys(solution, 1)


def _constraints(model: Problem) -> Iterator[tuple[Factor, Iterable[Hashable]]]:
    """Yield each constraint or clause of a model, with its variables."""
    if isinstance(model, BinaryProgram):
        for name, constraint in model.constraints.items():
            yield Factor("constraint", name), (v for term in constraint.terms for v in term)
    elif isinstance(model, SAT):
        for place, clause in enumerate((*model.clauses, *model.hard)):
            yield Factor("clause", place), map(abs, clause)


def _size(graph: nx.Graph) -> str:
    """Return a graph's numbers of vertices and edges, in words."""
    return f"{counted(len(graph), 'vertex', 'vertices')}, {counted(len(graph.edges), 'edge')}"


@dataclass(frozen=True)
class Scene:
    """The atoms to draw, which may be several replicas of one embedding.

    ``problem_graph`` is the problem to draw beside them, and ``meanings`` are those of the chains.
    """

    embedding: Embedding
    problem_graph: ProblemGraph
    meanings: Sequence[Meaning]
    points: Points
    bonds: Sequence[tuple[int, int]]
    empty_sites: Points
    title: str
    spacing: float | None = None
    anchors: Sequence[int] = ()
    copies: int = 1
    coupled: Sequence[tuple[int, int]] = ()
    """The pairs of chains whose distance carries a coupling."""

    @classmethod
    def of_embedding(cls, embedding: Embedding) -> Scene:
        """Return the atoms, bonds, graph and title to draw for an embedding, in spacings."""
        graph = nx.Graph()
        graph.add_nodes_from(embedding.vertices)
        graph.add_edges_from(
            (embedding.vertices[u], embedding.vertices[v]) for u, v in embedding.edges
        )
        lattice, sites = embedding.lattice, embedding.sites
        where = f"on the {lattice.name} lattice" if embedding.positions is None else "placed freely"
        title = f"{counted(len(embedding), 'atom')} {where}"
        points, empty = embedding.points, sites_around(lattice, sites)
        problem_graph, found = (
            ProblemGraph.of_reduction(graph, problem=None),
            meanings(embedding.vertices, problem=None),
        )
        title = title.replace("kings", "King's")
        return cls(embedding, problem_graph, found, points, embedding.bonds, empty, title)

    @classmethod
    def of_encoding(cls, encoding: Encoding) -> Scene:
        """Return the atoms, bonds, problem and empty traps to draw for an encoding, in µm."""
        scene, problem = cls.of_embedding(encoding.embedding), encoding.problem
        points = np.reshape(encoding.positions, (-1, 2))
        layout = encoding.register.layout if len(points) else None
        anchors, device = "", literal_text(encoding.device.name)
        if encoding.anchors:
            anchors = f", {counted(len(encoding.anchors), 'anchor')} included,"
        return replace(
            scene,
            points=points,
            bonds=encoding.bonds,
            empty_sites=np.zeros((0, 2)) if layout is None else layout.coords,
            title=f"{counted(len(points), 'atom')}{anchors} on {device}",
            problem_graph=ProblemGraph.of(problem),
            meanings=meanings(encoding.embedding.vertices, problem),
            spacing=encoding.spacing,
            anchors=encoding.anchors,
            copies=encoding.copies,
            coupled=_coupled_chains(encoding),
        )

    def first_replica(self) -> Scene:
        """Return what there is to draw of the first repetition of the layout alone.

        It keeps its own anchors, the extra atoms that stay excited to shift others' energies.
        """
        size = self.replica_size
        anchors = [anchor for anchor in self.anchors if anchor < size]
        bonds = self.embedding.bonds
        return replace(self, points=self.points[:size], bonds=bonds, anchors=anchors, copies=1)

    @property
    def replica_starts(self) -> range:
        """Return the index of the first atom of each repetition of the layout in the register."""
        return range(0, len(self.points), self.replica_size or 1)

    @property
    def replica_size(self) -> int:
        """Return the number of all atoms in one repetition of the layout in the register."""
        return len(self.points) // self.copies

    def pins_of(self, vertex: int) -> list[int]:
        """Return the atoms that a vertex is read from, in every repetition of the layout."""
        copies, negations = self.embedding.readout_chains[vertex]
        return [first + atom for first in self.replica_starts for atom in copies + negations]

    def pin_name(self, vertex: int) -> str:
        """Return the name to write on the atoms that a vertex is read from.

        If those atoms are excited when the vertex is not chosen, the name is negated.
        """
        name = self.problem_graph.name_of(self.meanings[vertex])
        if name and self.embedding.readout_chains[vertex].negations:
            # A name that is negated already loses its "¬", in place of getting a second.
            return name[1:] if self.meanings[vertex].form.startswith("¬") else f"¬{name}"
        return name

    def coupling_lines(self) -> list[tuple[int, int]]:
        """Return the nearest two atoms of each pair of coupled variables, in all replicas."""
        lines = []
        for pair in self.coupled:
            ends = (sum(self.embedding.chains[chain], ()) for chain in pair)  # each one's atoms
            i, j = min(product(*ends), key=lambda atoms: math.dist(*self.points[list(atoms)]))
            lines += [(first + i, first + j) for first in self.replica_starts]
        return lines

    def chains_by_vertex(self) -> dict[Hashable, list[int]]:
        """Return the indices of the chains of atoms for each vertex of the user's own graph.

        A chain is the atoms of one vertex of the embedded graph. Without a problem, that graph is
        the user's own. Otherwise ``meanings`` says which variable each chain stands for, and a
        variable may have several chains, or none.
        """
        chains: dict[Hashable, list[int]] = {vertex: [] for vertex in self.problem_graph.graph}
        for chain, label in enumerate(self.embedding.vertices):
            if self.problem_graph.problem is None:
                chains[label].append(chain)
            elif self.meanings[chain].kind == "variable":
                chains[self.meanings[chain].variable].append(chain)
        return chains

    def diameters(self) -> Points:
        """Return each atom's drawn diameter in spacings, which is largest if it is read out.

        It is smallest for an anchor, an atom that only shifts others' energies. A readout chain is
        two tuples of atoms: those that copy a vertex, and those that negate it.
        """
        pins = {atom for chain in self.embedding.readout_chains for atom in sum(chain, ())}
        is_pin = [atom in pins for atom in range(self.replica_size)]
        diameters = np.where(is_pin * len(self.replica_starts), PIN_DIAMETER, OTHER_DIAMETER)
        diameters[list(self.anchors)] = _ANCHOR_DIAMETER
        return diameters

    def atom_vertices(self) -> list[int]:
        """Return the index of the vertex that each atom helps to represent, in all replicas.

        It is `NO_VERTEX` for an atom that serves no single vertex: one that only shifts detunings,
        or one of a gadget that joins the chains of several vertices.
        """
        vertices = [NO_VERTEX] * self.replica_size
        for vertex, chain in enumerate(self.embedding.chains):
            for atom in (*chain.copies, *chain.negations):
                vertices[atom] = vertex
        for gadget in self.embedding.gadgets:
            if len(joined := {vertices[pin] for pin in gadget.pins}) == 1:
                for atom in gadget.atoms:
                    vertices[atom] = min(joined)
        return vertices * len(self.replica_starts)


def _coupled_chains(encoding: Encoding) -> list[tuple[int, int]]:
    """Return the pairs of variables that the problem couples, as indices of their chains.

    A chain is the atoms of one variable. ``_posed`` is the graph that the atoms encode, and each of
    its couplings is two indices of vertices and a coefficient.
    """
    posed = encoding.problem._posed
    index = {vertex: chain for chain, vertex in enumerate(encoding.embedding.vertices)}
    labels = list(posed.graph)
    return [(index[labels[u]], index[labels[v]]) for u, v, _ in posed.couplings]


def sites_around(lattice: Lattice, sites: Sequence[Site]) -> Points:
    """Return the positions of the lattice sites next to these sites."""
    return lattice.positions(sorted({near for site in sites for near in lattice.neighbours(site)}))
