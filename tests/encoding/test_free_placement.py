import json

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from support.brute import best_weight, fresnel, lowest_state, weight_of
from support.cli import tlsg as command
from support.fake_cloud import FakeCloud
from support.specs import read_table, write_spec

import pulser_tlsg as tlsg
from pulser_tlsg.hardware.aquila import braket_json
from pulser_tlsg.storage import parse_record, to_fields

DEVICES = ["weighted-analog", "aquila", "aquila-experimental", "virtual", fresnel()]


def kings_graph(width, height, holes=()):
    sites = {(x, y): (x, y) for x in range(width) for y in range(height) if (x, y) not in holes}
    return nx.random_geometric_graph(list(sites), 1.5, pos=sites)


def blockade_graph(encoding):
    radius = (encoding.device.interaction_coeff / encoding.detuning) ** (1 / 6)
    places = dict(enumerate(encoding.positions))
    return nx.random_geometric_graph(len(places), radius, pos=places)


def assert_right(graph, encoding):
    chosen = encoding.readout(lowest_state(tlsg.annealing_sequence(encoding)))
    assert weight_of(graph, chosen) == best_weight(graph)


@pytest.mark.parametrize("device", DEVICES, ids=str)
def test_a_kings_graph_takes_an_atom_for_each_vertex(device):
    graph = kings_graph(3, 4, holes=[(1, 1), (2, 3)])
    encoding = tlsg.encode(graph, device=device, embedding=tlsg.Embedding.from_positions(graph))
    encoding.device.validate_register(encoding.register)
    assert nx.is_isomorphic(blockade_graph(encoding), graph)
    assert "quality factor 1.41" in str(encoding)
    assert encoding.detuning_map is None
    assert_right(graph, encoding)


def test_a_kings_graph_has_local_detunings_for_weights_or_on_request():
    graph = kings_graph(3, 3)
    own = tlsg.Embedding.from_positions(graph)
    assert tlsg.encode(graph, embedding=own, uniform=False).detuning_map is not None
    graph.nodes[1, 1]["weight"] = 5
    assert_right(graph, tlsg.encode(graph, embedding=own))


@pytest.mark.parametrize("device", ["weighted-analog", "aquila", fresnel()], ids=str)
def test_a_free_encoding_is_right_and_survives_saving(device, tmp_path):
    graph = nx.cycle_graph(5)
    encoding = tlsg.encode(graph, device=device, placement="free")
    assert encoding.embedding.placement == "free"
    assert_right(graph, encoding)
    assert tlsg.verify(encoding)
    tlsg.save(encoding, tmp_path / "free.json")
    assert tlsg.load(tmp_path / "free.json") == encoding
    assert tlsg.encode(graph, device=device, embedding=encoding.embedding) == encoding


def test_short_bonds_widen_the_spacing_and_weaken_the_drive():
    graph = nx.path_graph(3)
    even, uneven = (
        tlsg.encode(graph, embedding=tlsg.Embedding.from_positions(graph, dict(enumerate(points))))
        for points in ([(0, 0), (1, 0), (2, 0)], [(0, 0), (1, 0), (1.55, 0)])
    )
    assert pdist(uneven.positions).min() == pytest.approx(5, abs=0.02)
    assert uneven.amplitude == pytest.approx(
        0.3 * uneven.device.interaction_coeff / uneven.spacing**6
    )
    assert uneven.detuning / even.detuning == pytest.approx(
        (even.spacing / uneven.spacing) ** 6, rel=0.02
    )


@pytest.mark.filterwarnings("ignore:This program")
def test_aquila_refuses_close_rows_that_its_experimental_geometry_takes(tmp_path):
    graph = nx.path_graph(3)
    own = tlsg.Embedding.from_positions(graph, {0: (0, 0), 1: (1, 0.25), 2: (2, 0)})
    with pytest.raises(tlsg.InputError, match=r"needs 4 µm between rows.*leave the embedding out"):
        tlsg.encode(graph, device="aquila", embedding=own)
    tlsg.save(tlsg.encode(graph, device="aquila-experimental", embedding=own), tmp_path / "e.json")
    sites = braket_json(tlsg.load(tmp_path / "e.json"), None)["setup"]["ahs_register"]["sites"]
    assert 2e-6 <= float(sites[1][1]) - float(sites[0][1]) < 4e-6


@pytest.mark.parametrize("device", DEVICES, ids=str)
def test_free_replicas_are_alike_and_far_apart(device):
    graph = kings_graph(2, 2)
    own = tlsg.Embedding.from_positions(graph)
    encoding = tlsg.encode(graph, device=device, embedding=own, copies=4)
    first, *others = encoding.positions.reshape(4, 4, 2)
    for replica in others:
        assert pdist(replica) == pytest.approx(pdist(first), abs=1e-5)
        assert cdist(replica, first).min() > 2.99 * encoding.spacing


@pytest.mark.parametrize(("side", "ratio"), [(3, 3.5), (6, 5.0)])
def test_a_large_graph_takes_a_shorter_spacing_to_leave_room_in_the_field(side, ratio):
    graph = nx.grid_2d_graph(side, side)
    nx.set_node_attributes(graph, {v: v for v in graph}, "pos")
    encoding = tlsg.encode(graph, placement="free", effort=0.05, resolution=float("inf"))
    blockade = encoding.device.interaction_coeff / encoding.spacing**6
    assert 0.9 * blockade / encoding.amplitude == pytest.approx(ratio, rel=0.05)


def test_auto_leaves_the_lattice_only_where_it_must_and_says_why(tmp_path):
    assert tlsg.encode(kings_graph(2, 2), effort=0.05).embedding.placement == "lattice"
    graph = kings_graph(7, 7)
    encoding = tlsg.encode(graph, device=fresnel(), effort=0.02)
    assert len(encoding.atoms) == 49
    tlsg.save(encoding, tmp_path / "free.json")
    assert "free, as it does not fit on the lattice" in str(tlsg.load(tmp_path / "free.json"))
    with pytest.raises(tlsg.InputError, match="placement='free'"):
        tlsg.encode(graph, device=fresnel(), placement="lattice", effort=0.02)


def test_a_layout_or_an_embedding_settles_the_placement():
    graph = nx.path_graph(3)
    first = tlsg.encode(graph)
    assert tlsg.encode(graph, placement="free", embedding=first.embedding) == first
    assert tlsg.encode(graph, placement="free", layout=first.layout).layout == first.layout
    with pytest.raises(tlsg.InputError, match="bound to a lattice"):
        tlsg.encode(graph, placement="free", method="crossing")
    with pytest.raises(tlsg.InputError, match="needs traps of its own"):
        square = kings_graph(2, 2)
        tlsg.encode(square, embedding=tlsg.Embedding.from_positions(square), layout=first.layout)


@pytest.mark.parametrize("own", [{}, {"weights": [1, 1, 1]}, {"weights": [0, 0, 0]}], ids=str)
def test_a_plain_path_of_ones_own_runs_without_local_detuning(own):
    graph, sites = nx.path_graph("abc"), [(0, 0), (1, 0), (2, 0)]
    embedding = tlsg.Embedding.from_sites(graph, sites=sites, pins={"a": 0, "b": 1, "c": 2}, **own)
    encoding = tlsg.encode(graph, device=fresnel(), embedding=embedding)
    assert encoding.detuning_map is None
    assert_right(graph, encoding)


def test_a_free_atom_that_was_moved_in_the_file_is_noticed():
    graph = kings_graph(2, 3)
    encoding = tlsg.encode(graph, device="aquila", embedding=tlsg.Embedding.from_positions(graph))
    fields = to_fields(encoding)
    fields["layout"]["traps"][0] = (np.array(fields["layout"]["traps"][0]) - (1, 0)).tolist()
    with pytest.raises(tlsg.InputError, match="do not form its embedding"):
        parse_record(tlsg.Encoding, fields, "file")


def test_own_positions_and_the_most_copies_reach_specs_and_flags(tmp_path):
    spec = """
    problem: {edges: [[1, 2], [2, 3]]}
    device: analog
    backend: ground-state
    encoding:
      copies: max
      embedding:
        positions: {1: [0, 0], 2: [5, 0], 3: [9, 1]}
    """
    assert command("run", write_spec(tmp_path, spec), "-o", tmp_path / "out").status == 0
    (row,) = read_table(tmp_path / "out")
    assert (row["value"], int(row["atoms"]) > 20) == ("2", True)
    flags = "--placement", "free", "--copies", "max", "--device", "aquila", "--json"
    facts = json.loads(command("encode", "-", *flags, stdin="a b\nb c\nc d\n").out)
    assert (facts["placement"], facts["atoms"]) == ("free", 4 * facts["copies"])
    assert facts["copies"] > 4


def test_a_free_encoding_is_drawn_submitted_and_decoded(tmp_path, monkeypatch):
    graph = kings_graph(3, 3)
    own = tlsg.Embedding.from_positions(graph)
    encoding = tlsg.encode(graph, device=fresnel(), embedding=own)
    assert "9 atoms placed freely" in [ax.get_title() for ax in tlsg.draw(own).figure.axes]
    with FakeCloud(monkeypatch) as cloud:
        cloud.counts = lambda job: {"101000101": job["runs"]}
        tlsg.hardware.submit(encoding, tmp_path / "job.json", shots=10)
        (result,) = tlsg.hardware.fetch(tmp_path / "job.json")
    assert result.solution == {(0, 0), (0, 2), (2, 0), (2, 2)}


def test_a_full_device_still_has_room_for_its_empty_traps():
    graph = kings_graph(10, 10)
    encoding = tlsg.encode(graph, device=fresnel(), embedding=tlsg.Embedding.from_positions(graph))
    assert encoding.layout.number_of_traps == 200


def test_only_a_poor_result_with_chains_on_the_lattice_mentions_free_placement():
    graph = nx.path_graph(3)
    chains, plain = tlsg.encode(graph, method="crossing"), tlsg.encode(graph)
    assert 'placement="free"' in str(tlsg.decode(chains, {"00000": 9}))
    assert "placement" not in str(tlsg.decode(chains, {"10101": 9}))
    assert "placement" not in str(tlsg.decode(plain, {"000": 9}))


def test_free_is_shown_and_asked_for_as_a_placement_not_a_method():
    assert "method" not in str(tlsg.encode(nx.path_graph(3), placement="free"))
    with pytest.raises(tlsg.InputError, match="placement='free'"):
        tlsg.encode(nx.path_graph(3), method="free")
