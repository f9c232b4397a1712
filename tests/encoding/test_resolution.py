"""The option `resolution`: a number is met or refused, and by default right comes before small."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from support.brute import best_weight, lowest_state, weight_of

import pulser_tlsg as tlsg
from pulser_tlsg import experiments
from pulser_tlsg.encoding import candidates, resolution, steps
from pulser_tlsg.errors import Mention


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, weights, strict=True)), "weight")
    return graph


PATH = weighted(nx.path_graph(5), [3, 9, 7, 2, 4])


def test_the_default_aim_is_below_one_step_or_at_most_2_percent_of_the_range():
    assert 0.999 < tlsg.encode(PATH).aim < 1
    halves = weighted(nx.path_graph(3), [1.5, 2.5, 0.5])
    assert 0.499 < tlsg.encode(halves).aim < 0.5
    floats = weighted(nx.path_graph(3), [math.pi, math.e, 1.0])
    assert 0.01 * (math.pi + 1) < tlsg.encode(floats).aim <= 0.021 * (math.pi + 1)


@pytest.mark.parametrize(
    ("figures", "chosen"),
    [
        ([(3, 0), (0.9, 30), (0.1, 1)], 1),  # The first that meets the aim.
        ([(0.5, 60), (0.9, 30)], 1),  # Errors of position swamp the first.
        ([(0.5, 60), (0.1, 55)], 0),
        ([(0.5, 60), (1.1, 1)], 0),  # Right comes first.
        ([(2, 60), (2.1, 30), (3, 1)], 1),
        ([(90, 0), (50, 0), (0.5, 0)], 1),  # The aim seems out of reach.
    ],
)
def test_errors_of_position_count_in_the_choice_among_layouts(figures, chosen, monkeypatch):
    monkeypatch.setattr(resolution, "_is_limited_by_device", lambda encoding: False)
    found = [
        SimpleNamespace(resolution=r, sensitivity=s, aim=1, meets_aim=r <= 1) for r, s in figures
    ]
    assert candidates.first_good_enough(found) is found[chosen]


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
@pytest.mark.parametrize("device", ["weighted-analog", "virtual"])
def test_strong_tails_get_a_finer_fit_on_the_same_atoms(device):
    sites = {(x, y): (x, y) for x in range(4) for y in range(4)}
    kings = nx.random_geometric_graph(list(sites), 1.5, pos=sites)
    options = {"embedding": tlsg.Embedding.from_positions(kings), "device": device}
    for seed in range(3):
        graph = weighted(kings, np.random.default_rng(seed).integers(1, 20, 16).tolist())
        usual, finer = (tlsg.encode(graph, resolution=r, **options) for r in (math.inf, None))
        assert finer.resolution < 0.9 * usual.resolution
        chosen = finer.readout(lowest_state(tlsg.annealing_sequence(finer)))
        assert best_weight(graph) - weight_of(graph, chosen) <= finer.resolution


def start_free_search_at(points, monkeypatch):
    """Return the unit-disk graph of some points, which becomes the free search's only result."""
    graph = nx.random_geometric_graph(len(points), 1.01, pos=dict(enumerate(points)))
    start = tlsg.Embedding.from_positions(graph)
    monkeypatch.setattr(steps, "embed_freely", lambda *_: [start])
    return graph, start


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
def test_atoms_of_overlapping_cliques_move_to_serve_weights_that_come_later(monkeypatch):
    xs = [1.173, -0.457, -0.015, -0.413, 0.546, 0.198, 0.495, -0.754, -0.773]
    ys = [0.496, -0.541, -0.26, 0.021, 0.305, 0.716, -0.238, 0.413, -0.912]
    graph, start = start_free_search_at(list(zip(xs, ys, strict=True)), monkeypatch)
    first = tlsg.encode(graph, placement="free")
    assert first.asked_resolution is None and first.embedding.bonds == start.bonds
    weighted(graph, [8, 9, 8, 8, 9, 4, 3, 9, 8])
    before, after = (tlsg.encode(graph, embedding=e) for e in (start, first.embedding))
    assert before.embedding == start and after.resolution < 0.7 * before.resolution
    chosen = after.readout(lowest_state(tlsg.annealing_sequence(after)))
    assert weight_of(graph, chosen) == best_weight(graph)


def test_free_placement_ends_on_the_lattice_if_nothing_else_resolves_the_problem(monkeypatch):
    zigzag = [(0.53 * k, 0.84 * (k % 2)) for k in range(6)]
    graph, _ = start_free_search_at(zigzag, monkeypatch)
    monkeypatch.setattr(candidates, "layouts_with_less_crosstalk", lambda *_: [])
    found = tlsg.encode(weighted(graph, [3, 9, 7, 2, 4, 9]), placement="free", effort=0.1)
    assert found.meets_aim and found.embedding.placement == "lattice"


def test_a_number_that_cannot_be_met_is_refused_with_one_that_can():
    with pytest.raises(tlsg.InputError, match="resolution=1e-06 is not met") as caught:
        tlsg.encode(PATH, resolution=1e-6, effort=0.1)
    *_, advised = (part.value for part in caught.value.parts if isinstance(part, Mention))
    assert tlsg.encode(PATH, resolution=advised, effort=0.1).resolution <= advised
    with pytest.raises(tlsg.InputError, match="construction that was asked for"):
        tlsg.encode(PATH, resolution=0.01, compensate=False)


@pytest.mark.parametrize("wrong", [0, -1, math.nan, True, "fine"])
def test_a_resolution_is_a_positive_number(wrong):
    with pytest.raises(tlsg.InputError, match="must be a positive number, or inf"):
        tlsg.encode(PATH, resolution=wrong)


@pytest.mark.parametrize("asked", [None, 2.5, np.float32(4), math.inf])
def test_the_aim_is_saved(asked, tmp_path):
    encoding = tlsg.encode(PATH, resolution=asked)
    tlsg.save(encoding, tmp_path / "encoding.json")
    loaded = tlsg.load(tmp_path / "encoding.json")
    assert (loaded.asked_resolution, loaded.aim) == (asked, encoding.aim)
    json.dumps(loaded.to_json(), allow_nan=False)


@pytest.mark.parametrize("edited_replica", [0, 1])
def test_edited_detunings_of_any_replica_void_the_proved_resolution(edited_replica, tmp_path):
    encoding = tlsg.encode(PATH, copies=2)
    tlsg.save(encoding, tmp_path / "intact.json")
    assert not tlsg.load(tmp_path / "intact.json").resolution_is_estimate
    detunings = np.reshape(encoding.atom_detunings, (2, -1))
    detunings[edited_replica] = encoding.detuning
    edited = replace(encoding, atom_detunings=tuple(detunings.ravel().tolist()))
    tlsg.save(edited, tmp_path / "edited.json")
    assert tlsg.load(tmp_path / "edited.json").resolution_is_estimate


def test_a_spec_takes_a_resolution(tmp_path):
    spec = tmp_path / "spec.yaml"
    spec.write_text(
        "problem: {generator: path_graph, arguments: {n: 3}}\n"
        "backend: ground-state\n"
        "encoding: {method: crossing}\n"
        "sweep: {encoding.resolution: [0.5, inf, 1.0e-9]}\n"
    )
    experiments.run(spec, output=tmp_path / "out", workers=1)
    table = (tmp_path / "out" / "results.csv").read_text()
    assert (table.count(",done,"), table.count("is not met")) == (2, 1)
