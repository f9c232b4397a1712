"""What a picture shows, apart from how it is drawn: the problem's own graph, and the atoms.

A `VertexRole` links the two. It says which of the user's variables a chain of atoms stands for.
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
from pulser_tlsg.plotting.style import Points, literal_text
from pulser_tlsg.problems import (
    SAT,
    BinaryProgram,
    Coloring,
    DominatingSet,
    Ising,
    MaxCut,
    Polynomial,
    Problem,
)
from pulser_tlsg.problems.graphs import GraphProblem, WeightedSubsetProblem
from pulser_tlsg.problems.models import GadgetProblem
from pulser_tlsg.problems.problem import AlgebraicModel, labels_to_text
from pulser_tlsg.reports import counted

# Finding the variable of each bit takes quadratic time, and so many names could not be read.
_MAX_BITS_NAMED = 1000
# Longer names would overlap, so letters stand for them, if a legend can list them all.
_MAX_NAME_LENGTH = 6
_MAX_ABBREVIATIONS = 52

# The diameters of the atoms' discs, in spacings. A pin is an atom that a vertex is read from.
PIN_DIAMETER = 0.7
OTHER_ATOM_DIAMETER = 0.46
_ANCHOR_DIAMETER = 0.3
NO_CHAIN = -1


class VertexRole(NamedTuple):
    """What a vertex of a reduction stands for."""

    kind: Literal["variable", "coupling", "auxiliary"]
    variable: Hashable = None
    is_negated: bool = False
    """Whether choosing the vertex clears its variable's bit."""
    value_suffix: str = ""
    """For a variable of several bits, the value that this one gives it, such as ":2"."""

    def label(self, short_names: Mapping[Any, str]) -> str:
        """Return the text for a variable's vertex, such as "¬x" or "x:2", and "" for any other."""
        if self.kind != "variable":
            return ""
        return f"{'¬' if self.is_negated else ''}{short_names[self.variable]}{self.value_suffix}"


@dataclass(frozen=True)
class FactorNode:
    """A constraint, a clause or a term of high degree, as a vertex joined to its variables."""

    kind: str
    name: Hashable


@dataclass(frozen=True, kw_only=True)
class ProblemGraph:
    """A problem as its user would draw it.

    Attributes:
        graph: Its vertices or variables, with their ``weight`` and ``pos``, and any `FactorNode`.
        title: The kind of problem and its size.
        vertex_labels: The text on each vertex that has one.
        short_names: The text for each variable, which is its name or a letter.
        abbreviations: The name that each letter stands for.
        couplings: The number on each edge that has one.
        weight_label: What the vertices' weights are, or "" if they play no part.
        problem: The problem, unless this is only the graph of a reduction.
    """

    graph: nx.Graph
    title: str
    vertex_labels: Mapping[Any, str]
    short_names: Mapping[Any, str]
    abbreviations: Mapping[str, str]
    couplings: Mapping[tuple[Any, Any], float] = field(default_factory=dict)
    weight_label: str = "vertex weight"
    problem: Problem | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return a problem's own graph, that of its variables, or else that of its reduction."""
        if isinstance(problem, AlgebraicModel | SAT):
            return cls._of_model(problem)
        if not isinstance(problem, GraphProblem):
            return cls.of_reduction(problem.reduction, problem)
        short_names, abbreviations = _short_names(problem.graph)
        return cls(
            graph=problem.graph,
            title=f"Graph: {_describe_size(problem.graph)}",
            vertex_labels=short_names,  # Each vertex is a variable.
            short_names=short_names,
            abbreviations=abbreviations,
            couplings=problem._weights if isinstance(problem, MaxCut) else {},
            weight_label="vertex weight" if isinstance(problem, WeightedSubsetProblem) else "",
            problem=problem,
        )

    @classmethod
    def of_reduction(cls, graph: nx.Graph, problem: Problem | None) -> Self:
        """Return the drawable graph of a problem's reduction to an independent set.

        The vertices that stand for variables get their names. ``problem`` is None if it is unknown.
        """
        roles = dict(zip(graph, vertex_roles(list(graph), problem), strict=True))
        # The title says "Graph" if each vertex is simply a variable under its own name.
        is_users_graph = problem is None and all(role.variable == v for v, role in roles.items())
        named = {vertex: role for vertex, role in roles.items() if role.kind == "variable"}
        variables = dict.fromkeys(role.variable for role in named.values())
        short_names, abbreviations = _short_names(variables)
        return cls(
            graph=graph,
            title=f"{'Graph' if is_users_graph else 'Reduction'}: {_describe_size(graph)}",
            vertex_labels={vertex: role.label(short_names) for vertex, role in named.items()},
            short_names=short_names,
            abbreviations=abbreviations,
        )

    @property
    def shows_reduction_not_variables(self) -> bool:
        """Whether this is only the graph to embed, and not that of a problem's own variables."""
        return self.problem is None

    def describe(self, solution: Any) -> str:
        """Return a solution in brief: its colours in order, or the variables that are set."""
        values = _values_by_variable(solution)
        if isinstance(self.problem, Coloring):
            return " ".join("?" if color is None else str(color) for color in values.values())
        # Bits and spins are listed by their short names if 1, and integers if not 0.
        spin_values = range(-1, 2, 2)
        ranges = self.problem.integers if isinstance(self.problem, BinaryProgram) else {}
        integers = [variable for variable, allowed in ranges.items() if allowed != spin_values]
        has_negative_integer = any(values.get(variable, 0) < 0 for variable in integers)
        is_binary = set(values.values()) <= {-1, 0, 1} and not has_negative_integer
        shown = (
            name if is_binary else f"{name}={values[variable]}"
            for variable, name in self.short_names.items()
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
        factors = {FactorNode("product", term): term for term in products} | dict(
            _constraint_nodes(model)
        )
        for factor, variables in factors.items():
            graph.add_node(factor, weight=0)
            graph.add_edges_from((factor, variable) for variable in variables)

        short_names, abbreviations = _short_names(model.variables)
        labels = short_names | {FactorNode("product", t): f"{c:.3g}" for t, c in products.items()}
        if isinstance(model, BinaryProgram):
            constraint_names, more_abbreviations = _short_names(
                model.constraints, ascii_lowercase, taken=short_names.values()
            )
            labels |= {FactorNode("constraint", c): text for c, text in constraint_names.items()}
            abbreviations |= more_abbreviations
        kinds = Counter(["coupling"] * len(couplings) + [factor.kind for factor in factors])
        sizes = [counted(len(short_names), "variable")]
        sizes += [counted(number, kind) for kind, number in kinds.items()]
        return cls(
            graph=graph,
            title=", ".join(sizes),
            vertex_labels=labels,
            short_names=short_names,
            abbreviations=abbreviations,
            couplings=couplings,
            weight_label="field" if isinstance(model, Ising) else "linear coefficient",
            problem=model,
        )


def _short_names(
    labels: Collection[Hashable], alphabet: str = ascii_uppercase, taken: Collection[str] = ()
) -> tuple[dict[Hashable, str], dict[str, str]]:
    """Return a short text for each label, and the full name of each that is abbreviated.

    Letters stand for the names, unless all are short or they are too many for a legend. No letter
    is one of the texts that are ``taken``.
    """
    texts = labels_to_text(labels)
    if len(texts) > _MAX_ABBREVIATIONS or all(len(t) <= _MAX_NAME_LENGTH for t in texts.values()):
        return texts, {}
    words = ("".join(word) for size in count(1) for word in product(alphabet, repeat=size))
    letters = dict(zip(texts, (word for word in words if word not in taken), strict=False))
    return letters, {letters[label]: text for label, text in texts.items()}


def _terms_by_degree(
    model: AlgebraicModel | SAT,
) -> tuple[dict[Hashable, float], dict[Any, float], dict[Any, float]]:
    """Return a model's coefficients of single variables, of pairs, and of other products.

    The square of a bit is the bit itself, that of a spin is constant, and that of an integer is
    another product. The two orders of a pair are added up. A formula of clauses has no terms.
    """
    fields = model.h if isinstance(model, Ising) else {}
    integers = model.integers if isinstance(model, BinaryProgram) else {}
    has_spins = isinstance(model, Ising) or (isinstance(model, Polynomial) and model.spins)
    linear: defaultdict[Hashable, float] = defaultdict(float, fields)
    pairs: defaultdict[Any, float] = defaultdict(float)
    products = {}
    for term, coefficient in ({} if isinstance(model, SAT) else model._terms).items():
        is_square = len(term) == 2 and term[0] == term[1]
        if len(term) > 2 or (is_square and term[0] in integers):
            products[term] = coefficient
        elif len(term) == 2 and not is_square:
            pairs[term[::-1] if term[::-1] in pairs else term] += coefficient
        elif len(term) == 1 or (is_square and not has_spins):
            linear[term[0]] += coefficient
    return linear, {pair: coupling for pair, coupling in pairs.items() if coupling}, products


def vertex_roles(vertices: Sequence[Any], problem: Problem | None) -> list[VertexRole]:
    """Return what each vertex of a reduction stands for: a variable, a coupling or neither.

    Most vertices are recognised by the tuples that label them. In SAT these end with a variable's
    value or a clause's DIMACS literal, and in a dominating set ("points", u, v) and ("out", u) both
    mean that u is left out. Any other vertex is a variable if it sets or clears a solution's bit.
    Without the problem, the labels alone must tell.
    """
    if problem is None:
        return list(map(_role_from_label, vertices))
    vertices_are_variables = isinstance(problem, WeightedSubsetProblem | GadgetProblem)
    if vertices_are_variables and not isinstance(problem, DominatingSet):
        return [VertexRole("variable", vertex) for vertex in vertices]
    bit_roles, roles = _roles_of_bit_vertices(problem), []
    for vertex in vertices:
        match problem, vertex:
            case SAT(), ("bit", variable, value):
                roles.append(VertexRole("variable", variable, is_negated=not value))
            case SAT(), (_, _, int(literal)) if literal:
                roles.append(VertexRole("variable", abs(literal), is_negated=literal < 0))
            case DominatingSet(), ("points", source, _) | ("out", source):
                roles.append(VertexRole("variable", source, is_negated=True))
            case _, ("coupling", _, _, *_):
                roles.append(VertexRole("coupling"))
            case _:
                roles.append(bit_roles.get(vertex, VertexRole("auxiliary")))
    return roles


def _role_from_label(vertex: Hashable) -> VertexRole:
    """Return whether a reduction's vertex is a variable, a coupling or auxiliary, by its label.

    A model's reduction labels its vertices ("bit", ...) or ("coupling", ...), and the bits that it
    adds have a (kind, number) pair. Any other label is a vertex of the user's own graph.
    """
    match vertex:
        case ("coupling", _, _, *_):
            return VertexRole("coupling")
        case ("bit", ("variable", variable)):
            return VertexRole("variable", variable)
        case ("bit", (str(), int())):
            return VertexRole("auxiliary")
        case ("bit", variable):
            return VertexRole("variable", variable)
    return VertexRole("variable", vertex)


def _roles_of_bit_vertices(problem: Problem) -> dict[Hashable, VertexRole]:
    """Return the variable of each encoded vertex that directly sets or clears a solution's bit.

    A bit's variable is found by setting that bit alone, so this serves every kind of problem. If it
    has several bits, the role also has the value that this one gives it. The vertices are found in
    the solution map: a Boolean circuit on the chosen vertices, with gates ``signals`` and one
    output for each bit.
    """
    if (size := problem._bit_count) > _MAX_BITS_NAMED:
        return {}
    all_clear = _values_by_variable(problem._solution([False] * size))
    change_by_bit = {}
    for bit in range(size):
        values = _values_by_variable(problem._solution([other == bit for other in range(size)]))
        if changes := [(v, value) for v, value in values.items() if all_clear.get(v) != value]:
            change_by_bit[bit] = changes[0]
    bit_counts = Counter(variable for variable, _ in change_by_bit.values())

    reduction = problem._encoded_reduction
    vertices, solution_map = list(reduction.graph), reduction.solution_map
    # In a program, a knapsack's item may have several vertices, and its bit is the OR of them.
    follow_ors = isinstance(problem, BinaryProgram)
    roles: dict[Hashable, VertexRole] = {}
    for bit, (variable, value) in change_by_bit.items():
        suffix = f":{value}" if bit_counts[variable] > 1 else ""
        for index, sets_bit in _vertices_setting(
            solution_map.outputs[bit], solution_map.signals, follow_ors=follow_ors
        ):
            # A vertex that sets one bit and clears another is named after the one that it sets.
            if sets_bit or vertices[index] not in roles:
                roles[vertices[index]] = VertexRole(
                    "variable", variable, is_negated=not sets_bit, value_suffix=suffix
                )
    return roles


def _vertices_setting(
    output: int, signals: Sequence[int | tuple[int, ...]], *, follow_ors: bool
) -> Iterator[tuple[int, bool]]:
    """Yield pairs (vertex index, value): if that vertex is chosen, the output has that value.

    The output ±k of a Boolean circuit is ``signals[k - 1]`` or its negation. A signal is a vertex's
    index, or the AND of a tuple of such signed numbers. The search descends into an AND of one
    operand. With ``follow_ors`` it also descends into an AND of negated operands alone, which is a
    negated OR. There only a vertex that makes an operand false decides the result.
    """
    signal = signals[abs(output) - 1]
    if isinstance(signal, int):
        yield signal, output > 0
    elif len(signal) == 1 or (follow_ors and all(operand < 0 for operand in signal)):
        for operand in signal:
            for vertex, is_true in _vertices_setting(operand, signals, follow_ors=follow_ors):
                if len(signal) == 1 or not is_true:
                    yield vertex, is_true if output > 0 else not is_true


def _values_by_variable(solution: Any) -> Mapping[Any, Any]:
    """Return a solution as the values of its variables. Those of a set's members are 1."""
    return solution if isinstance(solution, Mapping) else dict.fromkeys(solution, 1)


def _constraint_nodes(model: Problem) -> Iterator[tuple[FactorNode, Iterable[Hashable]]]:
    """Yield each constraint or clause of a model, with its variables."""
    if isinstance(model, BinaryProgram):
        for name, constraint in model.constraints.items():
            yield FactorNode("constraint", name), (v for term in constraint.terms for v in term)
    elif isinstance(model, SAT):
        for place, clause in enumerate((*model.clauses, *model.hard)):
            yield FactorNode("clause", place), map(abs, clause)


def _describe_size(graph: nx.Graph) -> str:
    """Return a graph's numbers of vertices and edges, in words."""
    return f"{counted(len(graph), 'vertex', 'vertices')}, {counted(len(graph.edges), 'edge')}"


@dataclass(frozen=True, kw_only=True)
class AtomLayout:
    """The atoms to draw, which may be several replicas of one embedding.

    ``problem_graph`` is the problem to draw beside them.
    """

    embedding: Embedding
    problem_graph: ProblemGraph
    chain_roles: Sequence[VertexRole]
    positions: Points
    bonds: Sequence[tuple[int, int]]
    background_sites: Points
    title: str
    spacing: float | None = None
    anchors: Sequence[int] = ()
    replica_count: int = 1
    coupled_chains: Sequence[tuple[int, int]] = ()
    """The pairs of chains whose distance carries a coupling."""

    @classmethod
    def of_embedding(cls, embedding: Embedding) -> AtomLayout:
        """Return the atoms, bonds, graph and title to draw for an embedding, in spacings."""
        graph = nx.Graph()
        graph.add_nodes_from(embedding.vertices)
        graph.add_edges_from(
            (embedding.vertices[u], embedding.vertices[v]) for u, v in embedding.edges
        )
        lattice = embedding.lattice.name.replace("kings", "King's")
        where = f"on the {lattice} lattice" if embedding.positions is None else "placed freely"
        return cls(
            embedding=embedding,
            problem_graph=ProblemGraph.of_reduction(graph, problem=None),
            chain_roles=vertex_roles(embedding.vertices, problem=None),
            positions=embedding.points,
            bonds=embedding.bonds,
            background_sites=sites_around(embedding.lattice, embedding.sites),
            title=f"{counted(len(embedding), 'atom')} {where}",
        )

    @classmethod
    def of_encoding(cls, encoding: Encoding) -> AtomLayout:
        """Return the atoms, bonds, problem and traps to draw for an encoding, in µm."""
        layout, problem = cls.of_embedding(encoding.embedding), encoding.problem
        positions = np.reshape(encoding.positions, (-1, 2))
        traps = encoding.register.layout if len(positions) else None
        anchors, device = "", literal_text(encoding.device.name)
        if encoding.anchors:
            anchors = f", {counted(len(encoding.anchors), 'anchor')} included,"
        return replace(
            layout,
            positions=positions,
            bonds=encoding.bonds,
            background_sites=np.zeros((0, 2)) if traps is None else traps.coords,
            title=f"{counted(len(positions), 'atom')}{anchors} on {device}",
            problem_graph=ProblemGraph.of(problem),
            chain_roles=vertex_roles(encoding.embedding.vertices, problem),
            spacing=encoding.spacing,
            anchors=encoding.anchors,
            replica_count=encoding.copies,
            coupled_chains=_coupled_chains(encoding),
        )

    def first_replica(self) -> AtomLayout:
        """Return what there is to draw of the first repetition of the layout alone.

        It keeps its own anchors, the extra atoms that stay excited to shift others' energies.
        """
        size = self.replica_size
        anchors = [anchor for anchor in self.anchors if anchor < size]
        bonds = self.embedding.bonds
        return replace(
            self, positions=self.positions[:size], bonds=bonds, anchors=anchors, replica_count=1
        )

    @property
    def replica_starts(self) -> range:
        """The index of the first atom of each repetition of the layout in the register."""
        return range(0, len(self.positions), self.replica_size or 1)

    @property
    def replica_size(self) -> int:
        """The number of all atoms in one repetition of the layout in the register."""
        return len(self.positions) // self.replica_count

    def atoms_of_chain(self, chain: int) -> tuple[int, ...]:
        """Return a vertex's atoms: those excited if it is chosen, then those excited if it is not.

        The indices are those of the layout's first copy in the register.
        """
        copies, negations = self.embedding.chains[chain]
        return copies + negations

    def readout_atoms(self, chain: int) -> list[int]:
        """Return the atoms that a chain's vertex is read from, in every copy of the layout."""
        copies, negations = self.embedding.readout_chains[chain]
        return [first + atom for first in self.replica_starts for atom in copies + negations]

    def readout_label(self, chain: int) -> str:
        """Return the name of a chain's variable, to write on the atoms that it is read from.

        If those atoms are excited when the chain's vertex is not chosen, the name is negated.
        """
        role = self.chain_roles[chain]
        if self.embedding.readout_chains[chain].negations:
            role = role._replace(is_negated=not role.is_negated)
        return role.label(self.problem_graph.short_names)

    def coupled_atom_pairs(self) -> list[tuple[int, int]]:
        """Return the nearest two atoms of each pair of coupled variables, in each layout copy."""
        lines = []
        for pair in self.coupled_chains:
            atom_pairs = product(*map(self.atoms_of_chain, pair))
            i, j = min(atom_pairs, key=lambda atoms: math.dist(*self.positions[list(atoms)]))
            lines += [(first + i, first + j) for first in self.replica_starts]
        return lines

    def chains_by_problem_vertex(self) -> dict[Hashable, list[int]]:
        """Return the indices of the chains of atoms for each vertex of the problem's drawn graph.

        A chain is the atoms of one vertex of the embedded graph, which may be the very graph that
        is drawn. Otherwise the drawn vertices are variables, and each may have several chains, or
        none.
        """
        chains: dict[Hashable, list[int]] = {vertex: [] for vertex in self.problem_graph.graph}
        for chain, label in enumerate(self.embedding.vertices):
            if self.problem_graph.shows_reduction_not_variables:
                chains[label].append(chain)
            elif self.chain_roles[chain].kind == "variable":
                chains[self.chain_roles[chain].variable].append(chain)
        return chains

    def diameters(self) -> Points:
        """Return each atom's drawn diameter in spacings, which is largest if it is read out.

        It is smallest for an anchor, an atom that only shifts others' energies.
        """
        diameters = np.full(len(self.positions), OTHER_ATOM_DIAMETER)
        for chain in range(len(self.embedding.readout_chains)):
            diameters[self.readout_atoms(chain)] = PIN_DIAMETER
        diameters[list(self.anchors)] = _ANCHOR_DIAMETER
        return diameters

    def chain_by_atom(self) -> list[int]:
        """Return, for each atom of all copies of the layout, the index of its vertex's chain.

        A gadget's atoms belong to the chain that holds all its pins, its connecting atoms.
        `NO_CHAIN` stands for an atom that only shifts detunings, or one of a gadget that joins the
        chains of several vertices.
        """
        chains = [NO_CHAIN] * self.replica_size
        for chain in range(len(self.embedding.chains)):
            for atom in self.atoms_of_chain(chain):
                chains[atom] = chain
        for gadget in self.embedding.gadgets:
            if len(joined := {chains[pin] for pin in gadget.pins}) == 1:
                for atom in gadget.atoms:
                    chains[atom] = min(joined)
        return chains * len(self.replica_starts)


def _coupled_chains(encoding: Encoding) -> list[tuple[int, int]]:
    """Return the pairs of variables that the problem couples, as indices of their chains of atoms.

    The encoded reduction is a graph, and each coupling is two indices of its vertices and a weight.
    """
    reduction = encoding.problem._encoded_reduction
    index = {vertex: chain for chain, vertex in enumerate(encoding.embedding.vertices)}
    labels = list(reduction.graph)
    return [(index[labels[u]], index[labels[v]]) for u, v, _ in reduction.couplings]


def sites_around(lattice: Lattice, sites: Sequence[Site]) -> Points:
    """Return the positions of the lattice sites next to these sites."""
    return lattice.positions(sorted({near for site in sites for near in lattice.neighbours(site)}))
