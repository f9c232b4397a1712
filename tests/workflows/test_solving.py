import datetime
import enum
import random
from fractions import Fraction
from itertools import combinations

import networkx as nx
import pytest
from support.samples import BEST, sample

import pulser_tlsg as tlsg
from pulser_tlsg.workflows import running


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, weights, strict=True)), "weight")
    return graph


def heaviest(graph):
    weights = dict(graph.nodes(data="weight", default=1))
    subsets = (part for size in range(len(graph) + 1) for part in combinations(graph, size))
    return max(sum(map(weights.get, part)) for part in subsets if not graph.subgraph(part).edges)


@pytest.mark.parametrize(
    ("graph", "best"),
    [
        (weighted(nx.complete_graph(4), [2, 7, 3, 4]), {1}),
        (weighted(nx.house_graph(), [6, 2, 3, 2, 5]), {0, 4}),
    ],
    ids=["K4", "house"],
)
def test_pulser_simulation_finds_the_optimum(graph, best):
    result = tlsg.solve(graph, backend="qutip", duration=1200, shots=200)
    assert (result.backend, result.classical) == ("qutip", False)
    assert (result.solution, result.value) == (best, heaviest(graph))
    # K4 has one long chain. If that is the heaviest vertex's, this short anneal succeeds in half.
    assert result.success_probability > 0.4


Color = enum.Enum("Color", "RED BLUE")


@pytest.mark.parametrize("seed", range(12))
def test_labels_of_any_hashable_type_come_back_as_given(seed):
    rng = random.Random(seed)
    labels = [
        *(0, -7, 2.5, True, "0", "", "q0", "[b]$x$", b"raw", (), (1, ("a", None)), 2 + 1j),
        *(frozenset({1, "a"}), Color.RED, Fraction(1, 3), datetime.date(2025, 1, 2), object(), int),
    ]
    shape = nx.gnp_random_graph(1 + seed % 6, 0.4, seed=seed)
    graph = nx.relabel_nodes(shape, dict(enumerate(rng.sample(labels, len(shape)))))
    weighted(graph, [rng.choice([-2, 0, 1.5, 3, 4, 6]) for _ in graph])
    method = ("compact", "crossing")[seed // 6]
    result = tlsg.solve(graph, method=method, effort=0.1, device="virtual", backend="ground-state")
    assert all(any(vertex is given for given in graph) for vertex in result.solution)
    assert not graph.subgraph(result.solution).edges
    assert sum(graph.nodes[vertex]["weight"] for vertex in result.solution) == heaviest(graph)
    assert result.value == heaviest(graph)


def test_solve_is_the_four_steps_with_one_seed():
    problem, embedding = sample("problem"), sample("embedding")
    schedule = tlsg.Schedule(
        times=[0, 0.2, 0.8, 1], amplitude=[0, 1, 1, 0], detuning=[-1, -1, 1, 1]
    )
    encoding = tlsg.encode(problem, embedding=embedding, amplitude=10)
    sequence = tlsg.annealing_sequence(encoding, duration=600, schedule=schedule)
    by_steps = tlsg.decode(encoding, tlsg.sample(sequence, shots=90, seed=5), repair="greedy")
    options = {"embedding": embedding, "amplitude": 10, "duration": 600, "schedule": schedule}
    result = tlsg.solve(problem, **options, shots=90, repair="greedy", seed=5)
    assert result == by_steps
    assert result.repaired.solution == BEST
    assert tlsg.solve(problem, **options, shots=90, seed=6).records != result.records


@pytest.mark.parametrize(
    ("graph", "options", "best"),
    [
        (nx.Graph(), {}, set()),
        (weighted(nx.path_graph(2), [0, -3]), {}, set()),
        (nx.path_graph(301), {"kernelize": True, "backend": "qutip"}, set(range(0, 301, 2))),
    ],
)
def test_with_nothing_for_the_atoms_the_answer_is_classical(graph, options, best):
    result = tlsg.solve(graph, **options)
    assert (result.solution, result.atoms, result.shots, result.classical) == (best, 0, 0, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "qtip"}, "qutip"),
        ({"backend": "qutip"}, "atoms"),
        ({"shots": 0}, "shots"),
        ({"seed": -1}, "seed"),
        ({"noise": "loud"}, "noise"),
        ({"noise": "device", "backend": "auto"}, "states no noise model"),
        ({"config": 3}, "config"),
        ({"duration": 10**6}, "duration"),
        ({"duration": 4}, "duration"),
        ({"schedule": [0, 1]}, "schedule"),
        ({"repair": "vote"}, "majority"),
        ({"best_known": "high"}, "best_known"),
        ({"copies": "two"}, "copies"),
    ],
    ids=str,
)
def test_what_cannot_work_is_refused_before_the_embedding(options, message, monkeypatch):
    monkeypatch.setattr(running, "encode", lambda *_, **__: pytest.fail("began to encode"))
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.solve(nx.cycle_graph(200), **{"backend": "ground-state"} | options)
