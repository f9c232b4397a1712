"""Pieces with one atom for each variable, against brute force on the problem's own values."""

from itertools import product
from random import Random

import networkx as nx
import numpy as np
import pytest

import pulser_tlsg as tlsg
from pulser_tlsg.hardware.aquila import braket_json
from pulser_tlsg.pieces.solving import Loop, check_pieces
from pulser_tlsg.problems import SAT, Ising, MaxCut

GRAPH = nx.random_regular_graph(3, 40, seed=1)
GLASS = Ising([0] * 40, {(u, v): (u + v) % 4 - 1.5 for u, v in GRAPH.edges})


def first_run(problem, **options):
    given = {"runs": 1, "piece_atoms": 8, "placement": "free"} | options
    loop = Loop(problem, check_pieces(problem, given))
    return loop, loop.planner.fill(loop.search, Random(0))[0]


@pytest.mark.parametrize(
    ("problem", "device"),
    [(MaxCut(GRAPH), "weighted-analog"), (GLASS, "aquila"), (GLASS, "virtual")],
)
def test_the_lowest_state_of_each_piece_is_its_best_move(problem, device):
    loop, laid_out = first_run(problem, device=device)
    register = loop.planner.encode(laid_out)
    encoding = register.encoding
    assert len(register.subproblems) == len(laid_out) > 1
    for number, piece in enumerate(register.subproblems):
        own = register.subproblem_of_atom == number
        apart = np.linalg.norm(encoding.positions[own, None] - encoding.positions[own], axis=2)
        pairs = encoding.device.interaction_coeff / (apart + np.diag([np.inf] * own.sum())) ** 6
        states = np.array(list(product((0, 1), repeat=own.sum())))
        energies = ((states @ pairs / 2 - np.array(encoding.atom_detunings)[own]) * states).sum(1)
        gains = [
            loop.decomposer.gain(loop.decomposer.move_for_shot(piece, row)) for row in states > 0
        ]
        assert gains[energies.argmin()] == max(gains) > 0


def test_a_piece_frees_more_variables_than_on_the_lattice():
    def variables(placement):
        piece = first_run(MaxCut(GRAPH), placement=placement)[1][0].subproblem
        return sum(literal is not None for literal in piece.literals)

    assert variables("free") == 8 >= 2 * variables("lattice")


@pytest.mark.filterwarnings("ignore:This program uses local detuning")
def test_a_run_can_be_saved_and_exported_for_aquila(tmp_path):
    loop, laid_out = first_run(GLASS, device="aquila")
    encoding = loop.planner.encode(laid_out).encoding
    tlsg.save(encoding, tmp_path / "run.json")
    assert tlsg.load(tmp_path / "run.json") == encoding
    program = braket_json(encoding, None, force=True)
    assert len(program["setup"]["ahs_register"]["sites"]) == len(encoding.atoms)


def test_the_loop_finds_a_maximum_cut_and_goes_on_from_its_checkpoint(tmp_path):
    problem = MaxCut(nx.petersen_graph())
    options = {"placement": "free", "piece_atoms": 6, "shots": 30, "device": "aquila"}
    tlsg.solve_in_pieces(problem, runs=1, checkpoint=tmp_path, **options)
    found = tlsg.solve_in_pieces(problem, runs=3, checkpoint=tmp_path, **options)
    assert found == tlsg.solve_in_pieces(problem, runs=3, **options)
    assert nx.cut_size(nx.petersen_graph(), found.solution) == found.value == 12


def test_nothing_changes_while_no_atom_is_excited():
    def dark(sequence):
        return {"0" * len(sequence.register.qubit_ids): 5}

    found = tlsg.solve_in_pieces(GLASS, runs=2, placement="free", backend=dark)
    assert len(set(found.solution.values())) == 1


@pytest.mark.parametrize(
    ("problem", "options", "reason"),
    [
        (SAT([[1, 2], [-1, 3]]), {}, "no quadratic model"),
        (GLASS, {"device": "fresnel"}, "no local detuning"),
        (GLASS, {"spacing": 9}, "spacing applies to pieces on the lattice"),
    ],
)
def test_free_pieces_are_refused_where_they_cannot_be_built(problem, options, reason):
    with pytest.raises(tlsg.InputError, match=reason):
        tlsg.solve_in_pieces(problem, placement="free", **options)
