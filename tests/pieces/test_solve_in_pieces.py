import json
import random
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pulser
import pytest
from support import cli
from support.brute import best_weight, fresnel, weight_of
from support.problem_cases import CASES, random_case

import pulser_tlsg as tlsg
from pulser_tlsg.pieces.register import SubproblemEmulator
from pulser_tlsg.pieces.solving import Loop, check_pieces
from pulser_tlsg.problems import (
    QUBO,
    SAT,
    BinaryProgram,
    DominatingSet,
    IndependentSet,
    MaxCut,
    Polynomial,
    VertexCover,
)
from pulser_tlsg.workflows.running import EmulatorRunner, Task

QUICK = {"device": "aquila", "duration": 1200, "shots": 50, "piece_atoms": 8}


def weighted(graph):
    rng = random.Random(0)
    nx.set_node_attributes(graph, {v: rng.randint(1, 9) for v in graph}, "weight")
    return graph


GRAPH = weighted(nx.random_regular_graph(3, 16, seed=0))


def idle(sequence):
    return {"0" * len(sequence.register.qubit_ids): 10}


@pytest.fixture(scope="module")
def found():
    return tlsg.solve_in_pieces(GRAPH, runs=4, **QUICK)


def test_a_graph_is_solved_and_the_result_is_labelled(found):
    best = best_weight(GRAPH)
    assert weight_of(GRAPH, found.solution) == found.value == found.optimum == best
    assert (found.runs, found.shots, found.readouts) == (4, 200, 50 * found.pieces)
    assert list(found.history) == sorted(found.history)
    assert found.pieces > 3 * found.runs
    assert {name: control.value for name, control in found.controls.items()} == dict.fromkeys(
        ["random_greedy", "simulated_annealing"], best
    )
    assert all(word in str(found) for word in ("Hybrid", "optimal", "noise off", "a tie"))
    assert json.loads(json.dumps(found.to_json(), allow_nan=False))["hybrid"] is True


@pytest.mark.parametrize("name", CASES)
def test_every_class_of_problem_is_solved_on_atoms(name, tmp_path):
    problem, optimum = random_case(name, 1, 3)
    result = tlsg.solve_in_pieces(problem, runs=2, **QUICK)
    assert result.value == result.optimum == optimum
    tlsg.save(result, tmp_path / "result.json")
    assert tlsg.load(tmp_path / "result.json") == result


def test_a_dense_portfolio_reaches_its_optimum_on_aquila():
    rng = np.random.default_rng(0)
    risks = rng.normal(0.5, 0.02, (10, 10)).round(4)
    np.fill_diagonal(risks, rng.normal(-4.5, 0.05, 10).round(4))
    choices = np.arange(1024)[:, None] >> np.arange(10) & 1
    result = tlsg.solve_in_pieces(QUBO(risks), runs=5, **QUICK)
    assert result.value == pytest.approx(((choices @ risks) * choices).sum(axis=1).min())


def test_weights_reach_a_noisy_device_without_local_detuning():
    graph = weighted(nx.random_geometric_graph(12, 0.35, seed=1))
    result = tlsg.solve_in_pieces(graph, runs=3, **QUICK | {"device": fresnel()}, noise="device")
    assert result.value == best_weight(graph)
    assert "p_false_pos" in result.noise


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (IndependentSet(GRAPH), 0),
        (VertexCover(nx.cycle_graph(5)), 5),
        (DominatingSet(nx.cycle_graph(5)), 5),
        (MaxCut(nx.cycle_graph(5)), 0),
        (QUBO([[-1, 3, 0], [0, -2, -4], [0, 0, 1]]), 0),
        (SAT([[1], [2, 3]], hard=[[1, -2]]), 0),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_nothing_is_gained_if_no_atom_is_ever_excited(problem, start):
    result = tlsg.solve_in_pieces(problem, runs=3, backend=idle, device="aquila", piece_atoms=4)
    assert set(result.history) == {start}
    assert result.controls["random_greedy"].value != start


def test_a_polish_is_asked_for_and_labelled():
    result = tlsg.solve_in_pieces(GRAPH, runs=1, backend=idle, device="aquila", repair="greedy")
    assert result.value > 0
    assert "greedy, a classical step" in str(result)


def test_pieces_emulated_apart_agree_with_their_whole_register():
    problem = IndependentSet(GRAPH)
    options = check_pieces(problem, QUICK | {"runs": 1, "shots": 20_000, "piece_atoms": 5})
    loop = Loop(problem, options)
    register = loop.planner.encode(loop.planner.fill(loop.search, random.Random(0))[0][:2])
    sequence = tlsg.annealing_sequence(register.encoding, duration=1200)
    task = Task(register.encoding, sequence, 20_000, 0, piece_of_atom=register.subproblem_of_atom)
    apart = SubproblemEmulator(EmulatorRunner()).run(task)
    whole = tlsg.sample(sequence, shots=20_000, seed=0)
    assert len(register.subproblems) == 2
    assert 0 < register.crosstalk < register.encoding.detuning / 100
    assert (Counter(apart) - Counter(whole)).total() / 20_000 < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"device": "weighted-analog"},
        {"device": "virtual", "method": "crossing", "lattice": "kings", "piece_atoms": 6},
        {"device": "virtual", "layout": pulser.register.TriangularLatticeLayout(61, 6)},
        {"device": "analog", "kernelize": True},
    ],
    ids=["default", "kings", "layout", "kernel"],
)
def test_a_function_gets_one_register_of_many_pieces_for_each_run(options):
    sequences = []
    tlsg.solve_in_pieces(
        nx.random_regular_graph(3, 60, seed=0),
        runs=1,
        backend=lambda sequence: sequences.append(sequence) or idle(sequence),
        **options,
    )
    (sequence,) = sequences
    sequence.device.validate_register(sequence.register)
    assert len(sequence.register.qubit_ids) > options.get("piece_atoms", 14)


def test_too_few_runs_for_the_problem_are_pointed_out(found):
    result = tlsg.solve_in_pieces(nx.path_graph(500), runs=1, backend=idle, device="aquila")
    assert (found.coverage, 0 < result.coverage <= result.atoms / 500) == (1, True)
    assert ("give more runs" in str(result), "give more runs" in str(found)) == (True, False)


def test_any_executor_gives_the_same(found):
    with ThreadPoolExecutor(2) as threads:
        assert tlsg.solve_in_pieces(GRAPH, runs=4, executor=threads, **QUICK) == found


def test_the_command_on_a_dask_cluster_gives_the_same(found, tmp_path):
    tlsg.save(GRAPH, tmp_path / "graph.json")
    flags = [part for name, v in QUICK.items() for part in (f"--{name.replace('_', '-')}", v)]
    with warnings.catch_warnings(action="ignore"):
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(
            n_workers=2,
            memory_limit=0,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster:
            flags += ["--pieces", "--runs", 4, "--scheduler", cluster.scheduler_address, "--json"]
            outcome = cli.tlsg("solve", tmp_path / "graph.json", *flags)
            assert sum(w.state.executed_count for w in cluster.workers.values()) == found.pieces
    assert json.loads(outcome.out) == found.to_json()


def test_the_history_is_drawn_with_its_controls(found):
    (ax,) = tlsg.draw(found).axes
    assert [list(patch.get_data().values) for patch in ax.patches] == [
        list(found.history),
        list(found.controls["random_greedy"].history),
    ]
    assert [line.get_ydata()[0] for line in ax.lines] == [found.optimum] * 2
    plt.close("all")


def test_a_problem_with_nothing_to_gain_is_answered_and_labelled_classical():
    for problem in (nx.Graph(), QUBO([[1]])):
        result = tlsg.solve_in_pieces(problem, runs=2)
        assert (result.value, result.shots, result.classical) == (0, 0, True)


def test_a_problem_that_does_not_fit_says_that_pieces_exist():
    for stage, options in ((tlsg.encode, {}), (tlsg.solve, {"backend": "qutip"})):
        with pytest.raises(tlsg.InputError, match="solve_in_pieces, or tlsg solve --pieces"):
            stage(nx.path_graph(300), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs is 0"),
        ({"piece_atoms": 31}, "at most 30"),
        ({"copies": 2}, "the pieces fill the register"),
        ({"placement": "free", "uniform": True}, "Leave placement out"),
        ({"kernelize": True}, "cut in its own variables"),
        ({"backend": idle, "noise": "device"}, "cannot reach a function"),
        ({"backend": lambda sequence: {"0": 1}}, "bits, but the register has"),
        ({"executor": "dask"}, "Executor"),
        ({"max_cloud_shots": 100}, "is for the cloud"),
        ({"backend": idle, "workers": 2}, "is for a local emulator"),
        ({"checkpoint": 3}, "path of a folder"),
        ({"device": fresnel(), "layout": pulser.register.TriangularLatticeLayout(120, 5)}, "42"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.solve_in_pieces(MaxCut(nx.cycle_graph(5)), **options)


def test_a_flag_for_pieces_needs_them():
    outcome = cli.tlsg("solve", "graph.txt", "--runs", 3)
    assert (outcome.status, "--runs goes only with --pieces" in outcome.err) == (2, True)


@pytest.mark.parametrize(("vertices", "least_atoms"), [(40, 70), (4, 1)])
def test_runs_share_one_layout_that_the_machine_takes(vertices, least_atoms):
    registers = []

    def record(sequence):
        pulser.backend.Backend.validate_sequence(sequence, mimic_qpu=True)
        registers.append(sequence.register)
        return idle(sequence)

    graph = nx.random_regular_graph(3, vertices, seed=1)
    with warnings.catch_warnings(action="ignore"):
        tlsg.solve_in_pieces(graph, device="fresnel", backend=record, runs=3, duration=400)
    assert len(registers) == 3 and len({register.layout for register in registers}) == 1
    assert min(len(register.qubit_ids) for register in registers) >= least_atoms


@pytest.mark.parametrize("is_cut_in_reduction", [True, False])
def test_presolve_is_shown_if_the_pieces_come_from_the_reduction(is_cut_in_reduction):
    constraints = {"never": ({9: 2, 0: 1}, None, 1)}
    if is_cut_in_reduction:
        constraints["ring"] = (Polynomial({(k, (k + 1) % 9): 1 for k in range(9)}), None, 1)
    program = BinaryProgram(dict.fromkeys(range(10), 1), constraints, maximize=True)
    result = tlsg.solve_in_pieces(program, device="aquila", backend=idle, runs=1, piece_atoms=4)
    said = "classical rules fixed 1 of the problem's 10 bits" if is_cut_in_reduction else None
    assert result.to_json()["presolve"] == said
