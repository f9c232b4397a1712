import dataclasses
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pulser
import pytest
from pulser.register.register_layout import RegisterLayout
from scipy.spatial.distance import pdist, squareform
from support.brute import best_weight, fresnel, lowest_state, real_energies, weight_of
from support.cli import tlsg as command
from support.fake_cloud import FakeCloud

import pulser_tlsg as tlsg
from pulser_tlsg import problems
from pulser_tlsg.embedding.field import Disc, Geometry
from pulser_tlsg.encoding.anchor_fit import AnchorFit
from pulser_tlsg.encoding.anchor_goal import EnergyConditions, FitGoal
from pulser_tlsg.encoding.logical_layout import LogicalLayout
from pulser_tlsg.encoding.target import Target
from pulser_tlsg.gadgets import library
from pulser_tlsg.hardware import to_braket

FRESNEL = fresnel()
MASTS = Path(__file__).parents[2] / "examples" / "masts.csv"
QUICK = {"device": FRESNEL, "effort": 0.3}


def weighted(shape, weights):
    graph = nx.Graph(shape.edges)
    graph.add_nodes_from((v, {"weight": w}) for v, w in zip(shape, weights, strict=True))
    return graph


def conflict_free_states(size):
    return np.arange(2**size)[:, None] >> np.arange(size) & 1


def spell(state):
    return "".join(map(str, state))


@pytest.fixture(scope="module")
def house():
    return tlsg.encode(weighted(nx.house_graph(), [7, 2, 4, 9, 3]), **QUICK)


@pytest.mark.parametrize("shape", [nx.house_graph(), nx.cycle_graph(5), nx.complete_graph(4)])
def test_the_lowest_of_all_states_is_the_optimum_with_every_anchor_excited(shape):
    rng, embedding = np.random.default_rng(0), tlsg.embed(shape, effort=0.3)
    for _ in range(4):
        graph = weighted(shape, rng.permutation(9)[: len(shape)] + 1)
        encoding = tlsg.encode(graph, device=FRESNEL, embedding=embedding)
        sequence = tlsg.annealing_sequence(encoding)
        assert list(sequence.declared_channels) == ["global"]
        assert encoding.resolution < 1
        bits = lowest_state(sequence)
        assert weight_of(graph, encoding.readout(bits)) == best_weight(graph)
        assert all(bits[anchor] == "1" for anchor in encoding.anchors)


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
@pytest.mark.parametrize("shape", [nx.house_graph(), nx.wheel_graph(7), nx.cycle_graph(5)])
def test_no_state_undercuts_the_optimum_from_further_than_the_resolution(shape):
    rng, embedding = np.random.default_rng(1), tlsg.embed(shape, effort=0.3)
    for compensate in (True, False):
        graph = weighted(shape, rng.uniform(0.02, 1, len(shape)).tolist())
        encoding = tlsg.encode(graph, embedding=embedding, compensate=compensate, **QUICK)
        states = conflict_free_states(len(encoding.atoms))
        energies = real_energies(tlsg.annealing_sequence(encoding), states)
        lowest = np.argsort(energies)[:200]
        for row in lowest[energies[lowest] <= energies.min() + 0.1]:
            value = weight_of(graph, encoding.readout(spell(states[row])))
            assert best_weight(graph) - value <= encoding.resolution


def test_a_broken_chain_lies_above_the_whole_ones_that_read_alike():
    graph = weighted(nx.complete_graph(4), [9, 1, 6, 4])
    encoding = tlsg.encode(graph, **QUICK)
    states = conflict_free_states(len(encoding.atoms))
    energies = real_energies(tlsg.annealing_sequence(encoding), states)
    whole, first = np.ones(len(states), dtype=bool), {}
    for copies, negations in encoding.embedding.chains:
        votes = np.hstack([states[:, list(copies)], 1 - states[:, list(negations)]])
        whole &= np.ptp(votes, axis=1) == 0
    for row in np.argsort(energies)[:400]:
        first.setdefault(encoding.readout(spell(states[row])), row)
    assert all(whole[first[frozenset([vertex])]] for vertex in graph)
    assert not whole.all()


def test_the_anneal_excites_the_anchors_and_finds_the_optimum():
    encoding = tlsg.encode(weighted(nx.path_graph(4), [2, 9, 3, 5]), device=FRESNEL)
    shots = tlsg.sample(tlsg.annealing_sequence(encoding), backend="qutip", shots=300, seed=0)
    result = tlsg.decode(encoding, shots)
    assert (result.solution, result.anchors > 0) == ({1, 3}, True)
    assert result.success_probability > 0.95
    assert result.unexcited_anchor_rate < 0.02


def test_the_sensitivity_is_what_displaced_atoms_show(house):
    rng, graph, size = np.random.default_rng(0), house.problem.reduction, len(house.atoms)
    maximal = [frozenset(clique) for clique in nx.find_cliques(nx.complement(graph))]
    states = conflict_free_states(size)
    order = np.argsort(real_energies(tlsg.annealing_sequence(house), states))
    lowest = {house.readout(spell(states[row])): states[row] for row in order[::-1]}
    rows = np.array([lowest[chosen] for chosen in maximal])
    values = []
    for _ in range(400):
        points = house.positions + rng.normal(0, 0.02, (size, 2))
        pairs = squareform(FRESNEL.interaction_coeff / pdist(points) ** 6)
        values.append(((rows @ pairs) * rows).sum(axis=1) / 2 / house.scale)
    spread = np.std(np.array(values)[:, :, None] - np.array(values)[:, None], axis=0).max()
    assert spread == pytest.approx(0.02 * house.sensitivity, rel=0.25)
    assert not house.resolution_is_estimate
    assert "moved from the triangular lattice" in str(house)
    assert "each 0.1 µm of position error" in str(house)
    assert tlsg.encode(nx.path_graph(3), device=FRESNEL).sensitivity is None


def test_the_jacobian_is_that_of_the_cost():
    embedding = tlsg.embed(nx.cycle_graph(5), effort=0.3)
    start, rng = embedding.points - embedding.points.mean(axis=0), np.random.default_rng(0)
    conditions = EnergyConditions(
        Target(np.array([3.0, 1, 4, 1, 5]), embedding.edges), LogicalLayout(embedding)
    )
    goal = FitGoal(
        conditions, start, np.array([(3.0, 0.0)]), 1.0, Geometry(0.96, outline=Disc(2.2)), 0.1
    )
    points = np.vstack([start, 1.7 * start[:3]])
    points += rng.normal(0, 0.03, points.shape)
    jacobian, residuals = AnchorFit(goal, points, 0.6).linearised
    step = 1e-7 * rng.normal(size=points.size + 1)
    ahead, behind = (
        AnchorFit(
            goal, points + sign * step[:-1].reshape(-1, 2), 0.6 * np.exp(sign * step[-1])
        ).cost
        for sign in (1, -1)
    )
    assert ahead - behind == pytest.approx(4 * residuals @ jacobian @ step, rel=1e-3)


def test_anchors_are_counted_but_never_read(house):
    size, count = len(house.embedding), len(house.anchors)
    assert house.anchors == tuple(range(size, size + count)) != ()
    assert not any(set(bond) & set(house.anchors) for bond in house.bonds)
    best = lowest_state(tlsg.annealing_sequence(house))
    fallen = best[:size] + "0" * count
    assert house.readout(fallen) == house.readout(best)
    with pytest.raises(tlsg.InputError, match="anchors included"):
        house.readout(best[:size])

    result = tlsg.decode(house, {best: 30, fallen: 10}, repair="majority")
    assert (result.atoms, result.anchors) == (size + count, count)
    assert (result.success_probability, result.violation_rate) == (1, 0)
    assert result.unexcited_anchor_rate == result.to_json()["unexcited_anchor_rate"] == 0.25
    assert "found not excited 25.0% of the time" in str(result)


def test_each_copy_has_its_own_anchors(house, tmp_path):
    tiled = tlsg.encode(house.problem, embedding=house.embedding, copies=2, **QUICK)
    verification = tlsg.verify(tiled)
    assert verification
    assert [
        tiled.atoms[anchor].replica for anchor in tiled.anchors[:: len(tiled.anchors) // 2]
    ] == [0, 1]
    result = tlsg.decode(tiled, {verification.ground_state[:-1] + "0": 5})
    assert (result.shots, result.success_probability) == (10, 1)
    assert result.unexcited_anchor_rate == pytest.approx(1 / len(tiled.anchors))
    for thing in (tiled, result):
        tlsg.save(thing, tmp_path / "saved.json")
        assert tlsg.load(tmp_path / "saved.json") == thing


def test_the_same_embedding_gives_the_same_anchors(house):
    assert tlsg.encode(house.problem, embedding=house.embedding, **QUICK) == house


@pytest.mark.parametrize(
    ("atom", "shift", "cause"),
    [(-1, 1.0, "do not carry the problem's weights"), (None, 0.3, "stand too far apart")],
)
def test_moved_atoms_are_refused_on_loading(house, tmp_path, atom, shift, cause):
    points = house.positions.copy()
    points[atom or slice(None)] *= 1 + shift
    spare = [(x, y) for x in range(-30, 31, 6) for y in (-34, -28, -22, 22, 28, 34)]
    layout = RegisterLayout([*points, *spare[: 60 - len(points)]])
    traps = tuple(layout.get_traps_from_coordinates(*points))
    tlsg.save(dataclasses.replace(house, layout=layout, trap_ids=traps), tmp_path / "e.json")
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.load(tmp_path / "e.json")


def test_other_weights_are_refused_on_loading(house, tmp_path):
    graph = weighted(nx.house_graph(), [7, 6, 4, 2, 3])
    other = tlsg.encode(graph, embedding=house.embedding, **QUICK)
    for changes in ({}, {"atom_weights": (*other.atom_weights, *[9] * 9)[: len(house.atoms)]}):
        tlsg.save(dataclasses.replace(house, problem=other.problem, **changes), tmp_path / "e.json")
        with pytest.raises(tlsg.InputError, match="edited"):
            tlsg.load(tmp_path / "e.json")


def test_anchors_are_drawn_as_such(house):
    for options in ({}, {"color": "chain"}, {"shot": "1" * len(house.atoms)}):
        figure = tlsg.draw(house, **options)
        (frames,) = figure.findobj(lambda artist: artist.get_gid() == "anchors")
        centres = [path.vertices[:4].mean(axis=0) for path in frames.get_paths()]
        assert np.allclose(centres, house.positions[list(house.anchors)])
        assert "anchor" in [text.get_text() for text in frames.axes.get_legend().get_texts()]


def test_a_calibrated_layout_cannot_hold_anchors(house):
    with pytest.raises(tlsg.InputError, match=r"cannot hold them.*must be calibrated"):
        tlsg.encode(house.problem, device=FRESNEL, layout=FRESNEL.pre_calibrated_layouts[0])
    with pytest.raises(
        tlsg.InputError, match="must be calibrated for them, but FRESNEL takes none"
    ):
        tlsg.encode(house.problem, device=dataclasses.replace(FRESNEL, accepts_new_layouts=False))
    assert "calibrat" in str(house)


def test_the_five_atom_crossing_serves():
    graph = weighted(nx.complete_bipartite_graph(3, 3), [5, 9, 2, 7, 3, 7])
    encoding = tlsg.encode(graph, **QUICK)
    assert {len(gadget.atoms) for gadget in encoding.embedding.gadgets} == {5}
    assert encoding.resolution < 1
    assert tlsg.verify(encoding).real_value == 17


def test_a_walled_in_vertex_gets_a_looser_layout():
    graph = weighted(nx.wheel_graph(7), [1, 9, 8, 2, 9, 3, 7])
    graph.add_node(7, weight=9)
    graph.add_edge(1, 7)
    encoding = tlsg.encode(graph, **QUICK)
    assert len(encoding.embedding) > len(tlsg.embed(graph, effort=0.3))
    assert encoding.resolution < 1
    assert tlsg.verify(encoding)


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
def test_distant_components_keep_scales_of_their_own():
    graph = weighted(nx.Graph(["ab", "bc", "de"]), [200, 900, 500, 2, 3])
    places = [(0, 0), (1, 0), (2, 0), (0, 6), (1, 6)]
    embedding = tlsg.Embedding.from_positions(graph, dict(zip(graph, places, strict=True)))
    encoding = tlsg.encode(graph, device=FRESNEL, embedding=embedding)
    assert encoding.readout(lowest_state(tlsg.annealing_sequence(encoding))) == {"b", "e"}


def test_only_an_unweighted_problem_in_doubt_gets_anchors():
    sure = tlsg.encode(nx.house_graph(), **QUICK)
    assert sure == tlsg.encode(nx.house_graph(), compensate=False, **QUICK)
    assert sure.weighting == "uniform"
    graph = nx.grid_2d_graph(4, 4)
    plain = tlsg.encode(graph, compensate=False, **QUICK)
    encoding = tlsg.encode(graph, embedding=plain.embedding, resolution=0.3, **QUICK)
    assert (plain.weighting, encoding.weighting) == ("uniform", "anchors")
    assert encoding.resolution < 0.3 < plain.resolution
    assert tlsg.verify(encoding)


def test_an_unweighted_form_that_does_not_fit_gives_way_to_the_weighted_one():
    problem = problems.MaxCut(nx.cubical_graph())
    encoding = tlsg.encode(problem, device=FRESNEL, lattice="triangular", effort=0.1)
    assert (encoding.weighting, tlsg.verify(encoding).real_value) == ("anchors", 12)


@pytest.mark.parametrize(
    "problem",
    [
        problems.VertexCover(weighted(nx.cycle_graph(4), [1, 3, 4, 1])),
        problems.Clique(weighted(nx.path_graph(4), [1, 3, 2, 5])),
        problems.DominatingSet(weighted(nx.path_graph(3), [1, 3, 1])),
        problems.MaxCut(
            nx.Graph([(0, 1, {"weight": 3}), (1, 2, {"weight": 1}), (0, 2, {"weight": 2})])
        ),
        problems.Ising({0: 1, 1: -2}, {(0, 1): -3}),
        problems.SAT([[1, 2], [-1], [-2]], weights=[4, 1, 2]),
        library.AND,
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_every_class_of_weighted_problem_encodes(problem):
    encoding = tlsg.encode(problem, lattice="triangular", **QUICK)
    assert (encoding.weighting, encoding.detuning_map) == ("anchors", None)
    assert tlsg.verify(encoding)


def test_a_full_lattice_layout_gives_way_to_a_free_one():
    # The lattice's layout of this graph cannot carry these weights without anchors.
    graph = nx.cycle_graph(5)
    nx.set_node_attributes(graph, dict(enumerate([9, 1, 1, 2, 1])), "weight")
    atoms = len(tlsg.embed(graph, effort=0.3))
    device = dataclasses.replace(FRESNEL, max_atom_num=atoms)
    encoding = tlsg.encode(graph, device=device, effort=0.3)
    assert encoding.anchors
    assert "too few atoms for anchors" in str(encoding)
    assert tlsg.verify(encoding)


def test_a_free_layout_takes_anchors():
    graph = weighted(nx.cycle_graph(5), [4, 9, 2, 6, 5])
    ring = tlsg.Embedding.from_positions(graph, nx.circular_layout(range(5)))
    encoding = tlsg.encode(graph, embedding=ring, **QUICK)
    assert encoding.embedding.placement == "free"
    assert encoding.readout(lowest_state(tlsg.annealing_sequence(encoding))) == {1, 3}


@pytest.mark.parametrize("rise", [0, 0.7, 1.3])
def test_anchors_keep_to_aquilas_rows(rise):
    pytest.importorskip("braket.ahs")
    graph = weighted(nx.Graph(["ab", "bc", "de", "ef"]), [2, 9, 5, 4, 3, 1])
    places = [(0, 0), (1, 0), (2, 0), (7, rise), (7, rise + 1), (7, rise + 2)]
    embedding = tlsg.Embedding.from_positions(graph, dict(zip(graph, places, strict=True)))
    encoding = tlsg.encode(graph, device="aquila", uniform=True, embedding=embedding)
    rises = pdist(encoding.positions[:, 1:])
    assert encoding.anchors
    assert ((rises == 0) | (rises >= 4)).all()
    assert tlsg.verify(encoding)
    assert not to_braket(encoding).to_ir().hamiltonian.localDetuning


@pytest.mark.parametrize(
    ("arguments", "optimum"), [([MASTS, "--radius", 5], 15), (["mixed.qubo"], -6)]
)
def test_from_a_file_through_the_cloud_to_the_optimum(arguments, optimum, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fresnel.json").write_text(FRESNEL.to_abstract_repr())
    terms = "0 0 -3\n1 1 1\n2 2 -2\n3 3 -1\n0 1 -4\n1 2 3\n2 3 -1\n0 3 2\n"
    Path("mixed.qubo").write_text(f"p qubo 0 4 4 4\n{terms}")
    encode = command(
        "encode", *arguments, "--device", "fresnel.json", "--effort", 0.3, "-o", "e.json"
    )
    assert encode.status == 0, encode.err

    with FakeCloud(monkeypatch) as cloud:

        def counts(job):
            sent = pulser.Sequence.from_abstract_repr(cloud.posts[0]["sequence_builder"])
            return dict(tlsg.sample(sent, backend="ground-state", shots=job["runs"]))

        cloud.counts = counts
        assert command("submit", "e.json", "--shots", 50).status == 0
        answer = json.loads(command("fetch", "e.job.json", "--json").out)
    assert (answer["value"], answer["success_probability"]) == (optimum, 1)
    assert (answer["anchors"] > 0, answer["unexcited_anchor_rate"]) == (True, 0)
