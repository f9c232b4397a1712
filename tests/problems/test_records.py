"""Saved problems come back whole, and damaged ones are refused."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support.problem_cases import CASES, random_case

from pulser_tlsg import InputError
from pulser_tlsg.gadgets import library
from pulser_tlsg.problems import IndependentSet, MaxCut
from pulser_tlsg.problems.base import as_problem
from pulser_tlsg.problems.records import ProblemRecord, problem_from_record, problem_to_record
from pulser_tlsg.storage import parse_record


def saved(problem):
    return json.loads(json.dumps(problem_to_record(problem).model_dump(mode="json")))


def loaded(fields):
    return problem_from_record(parse_record(ProblemRecord, fields, "problem.json"))


@pytest.mark.parametrize("name", CASES)
def test_a_problem_survives_saving_and_pickling(name):
    for seed in range(6):
        problem, _ = random_case(name, seed, size=5)
        for variant in filter(None, [problem, problem.unweighted(), problem.kernelized()]):
            chosen = list(variant.reduction)[::3]
            for again in (loaded(saved(variant)), pickle.loads(pickle.dumps(variant))):
                assert again == variant and hash(again) == hash(variant)
                assert again.interpret(chosen) == variant.interpret(chosen)
                assert json.dumps(saved(again)) == json.dumps(saved(variant))


def test_a_gadget_survives():
    problem = as_problem(library.CROSSING)
    assert loaded(saved(problem))._reference_states == problem._reference_states


def test_attributes_and_large_weights_survive():
    graph = nx.Graph(name="masts")
    graph.add_node("a", weight=10**30 + 1, pos=np.array([1.0, 2.0]), town="Lyon", handle=object())
    again = loaded(saved(IndependentSet(graph))).graph
    assert again.name == "masts"
    assert again.nodes["a"] == {"weight": 10**30 + 1, "pos": (1.0, 2.0), "town": "Lyon"}


def test_loading_uses_the_saved_reduction_and_way_back(monkeypatch):
    problem = MaxCut(nx.complete_graph(4))
    fields = saved(problem)
    fields["way_back"]["outputs"] = [-literal for literal in fields["way_back"]["outputs"]]
    monkeypatch.setattr(MaxCut, "_reduce", None)
    again = loaded(fields)
    assert nx.utils.graphs_equal(again.reduction, problem.reduction)
    assert again.interpret([]) == {0, 1, 2, 3} - problem.interpret([])


def test_a_label_that_cannot_be_saved_is_refused():
    with pytest.raises(InputError, match="cannot be saved"):
        saved(IndependentSet(nx.empty_graph([object()])))


@pytest.mark.parametrize(
    ("place", "damage"),
    [
        (("definition", "name"), "tsp"),
        (("definition", "graph", "edges", 0, 1), 9),
        (("definition", "graph", "vertices", 1, 0), 0),
        (("definition", "graph", "vertices", 1, 1), {"weight": "heavy"}),
        (("reduction", "vertices", 0), None),
        (("reduction", "weights", 0), 0),
        (("reduction", "weights"), [1]),
        (("reduction", "edges", 0), [1, 1]),
        (("reduction", "weight_per_value"), -1),
        (("way_back", "signals", 1), 3),
        (("way_back", "signals", 1), [2]),
        (("way_back", "outputs", 0), 0),
        (("way_back", "outputs"), [1]),
    ],
    ids=str,
)
def test_damage_is_refused(place, damage):
    part = fields = saved(IndependentSet(nx.path_graph(3)))
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = damage
    with pytest.raises(InputError):
        loaded(fields)


def test_the_bytes_do_not_depend_on_the_hash_seed():
    script = """
from support.problem_cases import CASES, random_case
from pulser_tlsg.problems.records import problem_to_record
for name in CASES:
    for seed in range(4):
        problem, _ = random_case(name, seed, 6)
        for variant in (problem, problem.kernelized()):
            print(problem_to_record(variant).model_dump_json())
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"PYTHONHASHSEED": seed},
        )
        for seed in "12"
    )
    assert first == second and first.count(b"\n") == 8 * len(CASES)
