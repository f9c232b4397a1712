"""Pictures speak of the user's problem, and never of its reduction's labels."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgba
from matplotlib.text import Text
from support.figures import part

import pulser_tlsg as tlsg
from pulser_tlsg import problems
from pulser_tlsg.gadgets import library
from pulser_tlsg.plotting import style
from pulser_tlsg.plotting.contents import ProblemGraph, _vertices_setting, vertex_roles

NAMES = [f"warehouse at the {side} gate" for side in ("north", "east", "south", "west")]
N, E, S, W = NAMES
GRAPH = nx.Graph([(N, E), (E, S), (S, N), (S, W)])
QUBO = problems.QUBO({(N, N): -3, (E, E): -2, (S, S): -3, (N, E): 1, (E, S): 2, (S, W): -2})
PROGRAM = problems.BinaryProgram(
    dict(zip(NAMES, [3, 2, 4, 1], strict=True)),
    {"capacity of the lorry": (dict(zip(NAMES, [2, 3, 2, 3], strict=True)), None, 7)},
    maximize=True,
)
KINDS = {
    "mwis": problems.IndependentSet(GRAPH),
    "cover": problems.VertexCover(GRAPH),
    "clique": problems.Clique(GRAPH),
    "dominating": problems.DominatingSet(GRAPH),
    "coloring": problems.Coloring(GRAPH, colors=3),
    "cut": problems.MaxCut(GRAPH),
    "unweighted cut": problems.MaxCut(GRAPH).unweighted(),
    "qubo": QUBO,
    "ising": problems.Ising({N: 1}, {(N, E): 2, (E, S): -1}),
    "polynomial": problems.Polynomial({(N, E, S): -2, (N,): 1}),
    "program": PROGRAM,
    "integers": problems.BinaryProgram({N: 2, E: 3}, {}, integers={N: (0, 3)}, maximize=True),
    "sat": problems.SAT([[1, -2, 3], [2, 3], [-1, -3]]),
    "circuit": problems.Circuit([(library.AND, (N, E, S))]),
    "factoring": problems.Factoring(6),
}


@pytest.fixture(autouse=True)
def closed_afterwards():
    yield
    pyplot.close("all")


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def joined(figure, name, vertices):
    """The pairs of vertices that the lines of this name join."""
    places = map(tuple, part(figure, "vertices").get_offsets().tolist())
    at = dict(zip(places, vertices, strict=True))
    return {frozenset(at[tuple(end)] for end in line) for line in part(figure, name).get_segments()}


@pytest.mark.parametrize("kind", KINDS)
def test_no_label_of_a_reduction_is_shown_and_long_names_are_whole(kind):
    problem = KINDS[kind]
    own = ProblemGraph.of(problem)
    for each in (problem, problem.kernelized()):
        short_names = ProblemGraph.of(each).short_names
        names = (role.label(short_names) for role in vertex_roles(list(each.reduction), each))
        assert all(len(name) <= 6 and "(" not in name for name in names)
    shown = texts(tlsg.draw(problem))
    assert not any("('" in text for text in shown)
    if kind not in ("sat", "factoring"):
        assert f"{own.short_names[N]}  {N}" in shown


@pytest.mark.parametrize("kind", ["cut", "qubo", "ising", "program", "coloring", "integers"])
def test_choosing_a_named_vertex_changes_its_variable_and_no_other(kind):
    problem, named = KINDS[kind], 0
    vertices, blank = list(problem.reduction), problem.interpret([])
    for vertex, role in zip(vertices, vertex_roles(vertices, problem), strict=True):
        found = problem.interpret([vertex])
        changed = found ^ blank if kind == "cut" else {v for v in found if found[v] != blank[v]}
        assert changed == ({role.variable} if role.kind == "variable" else set())
        named += bool(changed)
    assert named


def test_a_cut_marks_exactly_the_edges_between_its_sides():
    figure = tlsg.draw(KINDS["cut"], solution={S})
    assert joined(figure, "cut", GRAPH) == {frozenset((S, other)) for other in (N, E, W)}
    assert joined(figure, "not cut", GRAPH) == {frozenset((N, E))}


def test_couplings_are_drawn_by_sign_with_their_values():
    figure = tlsg.draw(QUBO, solution={N: 1, E: 0, S: 1, W: 1})
    assert joined(figure, "coupling < 0", NAMES) == {frozenset((S, W))}
    assert {"−2", "2", "1"} <= set(texts(figure))
    is_set = [tuple(f) == to_rgba(style.BLUE) for f in part(figure, "vertices").get_facecolor()]
    assert is_set == [True, False, True, True]


def test_what_a_solution_violates_is_marked():
    figure = tlsg.draw(KINDS["coloring"], solution={N: 0, E: 1, S: 2, W: 2})
    assert joined(figure, "violated", GRAPH) == {frozenset((S, W))}
    assert "violated" in texts(tlsg.draw(PROGRAM, solution=dict.fromkeys(NAMES, 1)))
    assert "violated" not in texts(tlsg.draw(PROGRAM, solution=dict.fromkeys(NAMES, 0)))


@pytest.mark.parametrize("placement", ["lattice", "free"])
def test_a_chain_has_its_variables_colour_and_no_texts_overlap(placement):
    encoding = tlsg.encode(QUBO, placement=placement, effort=0.1)
    figure = tlsg.draw(encoding, color="chain")
    colours = dict(zip(NAMES, part(figure, "vertices").get_facecolor(), strict=True))
    for atom, fill in zip(encoding.atoms, part(figure, "atoms").get_facecolor(), strict=True):
        if atom.vertex is not None:
            kind, variable, *_ = atom.vertex
            expected = colours[variable] if kind == "bit" else to_rgba(style.COUPLING_COLOR)
            np.testing.assert_allclose(fill, expected)
    assert len(part(figure, "couplings").get_segments()) == (3 if placement == "free" else 0)
    figure.draw_without_rendering()
    written = [*(text for ax in figure.axes for text in ax.texts), *figure.legends[0].get_texts()]
    boxes = [text.get_window_extent() for text in written]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_kernels_vertex_is_linked_only_to_bits_that_it_decides() -> None:
    values = {"a": 2, "b": 4, "c": 3, "d": 4, "e": 1, "f": 5}
    sizes = {"a": 5, "b": 3, "c": 2, "d": 4, "e": 2, "f": 3}
    kernel = problems.BinaryProgram(values, {"fit": (sizes, None, 7)}, maximize=True).kernelized()
    solution_map = kernel._encoded_reduction.solution_map
    links = [
        (bit, vertex, value)
        for bit, output in enumerate(solution_map.outputs)
        for vertex, value in _vertices_setting(output, solution_map.signals, follow_ors=True)
    ]
    assert links
    for bit, vertex, value in links:
        for other in range(len(kernel.reduction)):
            assert solution_map.bits({vertex, other})[bit] == value


@pytest.mark.parametrize(("spins", "weight"), [(True, 1), (False, 6)])
def test_the_square_of_a_spin_is_no_linear_coefficient(spins: bool, weight: int) -> None:
    problem = problems.Polynomial({("a",): 1, ("a", "a"): 5}, spins)
    assert ProblemGraph.of(problem).graph.nodes["a"]["weight"] == weight


def test_an_integer_of_minus_one_is_not_described_as_a_spin():
    program = problems.BinaryProgram({"a": 1, "n": 1}, {}, integers={"n": (-1, 1)})
    assert ProblemGraph.of(program).describe({"a": 1, "n": -1}) == "{a=1, n=-1}"
    spins = problems.BinaryProgram(problems.Polynomial({("a", "n"): 1}, spins=True), {})
    assert ProblemGraph.of(spins).describe({"a": 1, "n": -1}) == "{a}"
