"""Saved problems come back whole, and damaged ones are refused."""

import json
import os
import pickle
import random
import subprocess
import sys
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support.problem_cases import CASES, random_case
from support.samples import sample_path

import pulser_tlsg as tlsg
from pulser_tlsg import InputError
from pulser_tlsg.analysis.success import proved_optimum
from pulser_tlsg.gadgets import library
from pulser_tlsg.migrations import migrate
from pulser_tlsg.problems import QUBO, IndependentSet, Problem
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import PROBLEM_CLASS_BY_NAME
from pulser_tlsg.problems.quadratic import QuadraticModel
from pulser_tlsg.problems.reduction import ReductionTooLarge, frozen
from pulser_tlsg.storage import parse_record, to_fields


def saved(problem):
    return json.loads(json.dumps(to_fields(problem)))


def loaded(fields):
    return parse_record(Problem, fields, "problem.json")


def without_checksum(problem):
    return saved(problem) | {"checksum": None}


@pytest.fixture
def later_release(monkeypatch):
    """Return a function after whose call every kind has another reduction, of version 9."""

    def build(problem):
        reduced = problem._build_reduction()
        graph = nx.relabel_nodes(reduced.graph, lambda vertex: ("new", vertex))
        return replace(reduced, graph=frozen(graph))

    def upgrade():
        for kind in PROBLEM_CLASS_BY_NAME.values():
            monkeypatch.setattr(kind, "_reduction_version", 9)
        monkeypatch.setattr(Problem._mwis_reduction, "func", build)

    return upgrade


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


@pytest.mark.parametrize("upgraded", [False, True])
def test_what_the_first_release_saved_of_each_class_and_form_opens(upgraded, later_release):
    if upgraded:
        later_release()
    lines = (Path(__file__).parents[1] / "samples" / "v1-problems.jsonl").read_text().splitlines()
    names = set()
    for optimum, fields in map(json.loads, lines):
        problem = loaded(migrate("problem", fields, 1))
        assert proved_optimum(problem) == optimum
        names.add(problem.name)
    assert names == set(CASES) - {"program", "polynomial"}


def numbers_in(content, trail=()):
    if isinstance(content, dict | list):
        for key in content if isinstance(content, dict) else range(len(content)):
            yield from numbers_in(content[key], (*trail, key))
    elif isinstance(content, int | float):
        yield trail


def edit_a_number(fields, rng):
    section = rng.choice(["definition", "definition", "reduction", "solution_map"])
    places = [place for place in numbers_in(fields[section], (section,)) if "version" not in place]
    *trail, last = rng.choice(places)
    for key in trail:
        fields = fields[key]
    old = fields[last]
    fields[last] = not old if isinstance(old, bool) else rng.choice([old + 1, old + 20, -old - 1])


def random_form(name, seed, rng):
    problem, _ = random_case(name, seed, size=5)
    form = rng.choice([problem, problem.unweighted() or problem])
    return rng.choice([form, form.kernelized()])


@pytest.mark.parametrize("name", CASES)
def test_every_edit_is_refused(name):
    rng = random.Random(name)
    for seed in range(20):
        fields = saved(random_form(name, seed, rng))
        edit_a_number(fields, rng)
        with pytest.raises(InputError):
            loaded(fields)


def test_reformatting_is_no_edit():
    problem = QUBO([[-1.0, 2.5], [0, 3.0]])
    assert (
        loaded(json.loads(json.dumps(saved(problem), sort_keys=True).replace(".0", ""))) == problem
    )


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_an_edit_of_an_old_file_is_refused_or_leaves_the_true_optimum(
    name, upgraded, later_release
):
    rng, refused = random.Random(name), 0
    files = [without_checksum(random_form(name, seed % 10, rng)) for seed in range(40)]
    if upgraded:
        later_release()
    for fields in files:
        edit_a_number(fields, rng)
        try:
            claimed = proved_optimum(edited := loaded(fields))
        except InputError:
            refused += 1
        else:
            values = [v for v in map(edited.value, edited._all_solutions()) if v is not None]
            assert claimed == (max if edited.maximize else min)(values, default=None)
    assert refused >= 8


@pytest.mark.parametrize("name", CASES)
def test_a_problem_keeps_its_own_reduction_in_a_later_release(name, later_release):
    rng = random.Random(name)
    forms = [random_form(name, seed, rng) for seed in range(12)]
    files = [saved(form) for form in forms]
    later_release()
    for form, fields in zip(forms, files, strict=True):
        for again in (loaded(fields), loaded(fields | {"checksum": None})):
            assert again._mwis_reduction == form._mwis_reduction
            assert saved(again)["reduction"] == fields["reduction"]
    assert saved(random_case(name, 0, size=5)[0])["reduction"]["version"] == 9


@pytest.mark.parametrize("kind", ["encoding", "result", "hybrid-result", "program"])
def test_a_released_file_opens_whole_in_a_later_release(kind, later_release, tmp_path):
    path = sample_path("result").parents[1] / "v2" / f"{kind}.json"
    tlsg.save(tlsg.load(path), tmp_path / "before.json")
    later_release()
    tlsg.save(tlsg.load(path), tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()


def test_an_old_model_with_an_edited_term_is_refused_though_its_optimum_stays():
    text = json.dumps(without_checksum(QUBO([[-10, 4, 0], [0, -20, 6], [0, 0, -30]])))
    for term in range(5):
        for change in (-1, 1):
            fields = json.loads(text)
            fields["definition"]["terms"][term][2] += change
            with pytest.raises(InputError, match="does not agree"):
                loaded(fields)


def test_an_old_file_opens_though_its_reduction_could_no_longer_be_built(
    later_release, monkeypatch
):
    def refuse(problem):
        raise ReductionTooLarge("Too large.")

    fields = without_checksum(QUBO([[-1, 3], [0, -2]]))
    later_release()
    monkeypatch.setattr(QuadraticModel, "_build_reduction", refuse)
    assert proved_optimum(loaded(fields)) == -2


def test_an_old_kernel_opens_whatever_order_its_terms_came_in():
    rng, reordered = random.Random(1), 0
    for _ in range(30):
        pairs = rng.sample(list(combinations_with_replacement(range(7), 2)), 16)
        terms = {pair: rng.choice([-3, -1, 1, 2]) for pair in pairs}
        problem = QUBO(terms).kernelized()
        again = loaded(without_checksum(problem))
        assert again == problem and proved_optimum(again) == proved_optimum(problem)
        rebuilt = QUBO._from_saved(**problem._to_saved()).kernelized()
        reordered += rebuilt != problem
    assert reordered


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
        (("solution_map", "signals", 1), 3),
        (("solution_map", "signals", 1), [2]),
        (("solution_map", "outputs", 0), 0),
        (("solution_map", "outputs"), [1]),
    ],
    ids=str,
)
def test_damage_is_refused(place, damage):
    part = fields = without_checksum(IndependentSet(nx.path_graph(3)))
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = damage
    with pytest.raises(InputError):
        loaded(fields)


def test_the_bytes_do_not_depend_on_the_hash_seed():
    script = """
from support.problem_cases import CASES, random_case
from pulser_tlsg.storage import to_fields
for name in CASES:
    for seed in range(4):
        problem, _ = random_case(name, seed, 6)
        for variant in (problem, problem.kernelized()):
            print(to_fields(variant))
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
