"""The classical rules, on graphs where each of them matters."""

import random

import networkx as nx
import pytest
from support.problem_cases import heaviest_sets

from pulser_tlsg.gadgets import library
from pulser_tlsg.problems import Circuit, IndependentSet


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, weights, strict=True)), "weight")
    return graph


def petersen_with(edges):
    graph = nx.petersen_graph()
    graph.add_edges_from(edges)
    return graph


@pytest.mark.parametrize("choices", [[1], [1, 2], [1, 2, 3, 7], [0.5, 0.75, 2.0]], ids=str)
def test_every_optimum_of_the_kernel_is_one_of_the_graph(choices):
    rng, partly_solved = random.Random(len(choices)), 0
    for seed in range(300):
        graph = nx.gnm_random_graph(12, rng.randint(12, 36), seed=seed)
        for twin in range(rng.randint(0, 3)):
            graph.add_edges_from((12 + twin, u) for u in list(graph[rng.randrange(12)]))
        problem = IndependentSet(weighted(graph, rng.choices(choices, k=len(graph))))
        kernel = problem.kernelized()
        optima = {kernel.interpret(chosen) for chosen in heaviest_sets(kernel.reduction)}
        assert optima <= set(heaviest_sets(problem.reduction))
        partly_solved += 0 < len(kernel.reduction) < len(graph)
        for edge in kernel.reduction.edges:
            assert kernel.value(kernel.interpret(edge)) is None
    assert partly_solved > 20


@pytest.mark.parametrize(
    ("graph", "left"),
    [
        pytest.param(nx.petersen_graph(), 10, id="nothing"),
        pytest.param(nx.empty_graph(3), 0, id="isolated"),
        pytest.param(nx.cycle_graph(9), 0, id="folding"),
        pytest.param(petersen_with((10, u) for u in (0, 1, 4, 5, 7)), 10, id="domination"),
        pytest.param(petersen_with((t, u) for t in (10, 11) for u in (0, 2, 6)), 8, id="twins"),
        pytest.param(weighted(nx.wheel_graph(7), [9, 1, 1, 1, 1, 1, 1]), 0, id="neighbourhood"),
        pytest.param(weighted(nx.path_graph(4), [1, 3, 3, 1]), 0, id="light ends"),
    ],
)
def test_each_rule_shrinks_its_graph(graph, left):
    kernel = IndependentSet(graph).kernelized()
    assert len(kernel.reduction) <= left
    assert kernel.decided_classically == len(graph) - len(kernel.reduction)


def test_weighted_twins_become_one_vertex():
    graph = weighted(petersen_with((10, u) for u in (1, 4, 5)), [2] + [5] * 9 + [1])
    kernel = IndependentSet(graph).kernelized()
    assert kernel.reduction.nodes[0]["weight"] == 3
    assert kernel.interpret({0}) == {0, 10}


def test_floats_leave_no_crumbs():
    graph = weighted(nx.path_graph(3), [0.1, 0.3, 0.2])
    kernel = IndependentSet(graph).kernelized()
    assert len(kernel.reduction) == 0
    assert kernel.value(kernel.interpret([])) == pytest.approx(0.3)


def test_the_problem_itself_is_left_as_it_was():
    problem = IndependentSet(nx.path_graph(5))
    kernel = problem.kernelized()
    assert (len(problem.reduction), problem.decided_classically) == (5, 0)
    assert kernel.graph is problem.graph
    assert kernel != problem


def test_only_the_kernel_evaluates_a_circuit_and_says_so():
    gates = [(library.XOR, ["a", "b", "c"]), (library.XOR, ["c", "b", "d"])]
    circuit = Circuit(gates, fixed={"a": 1, "b": 1})
    kernel = circuit.kernelized()
    assert kernel.decided_classically == len(circuit.reduction) > 0
    assert kernel.interpret([]) == {"a": 1, "b": 1, "c": 0, "d": 1}
