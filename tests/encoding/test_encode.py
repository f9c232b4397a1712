import pickle

import networkx as nx
import numpy as np
import pytest
from support.brute import best_weight, fresnel, heaviest_atoms, random_weighted_graph, weight_of

import pulser_tlsg as tlsg
from pulser_tlsg.storage import parse_record, to_fields

any_resolution = pytest.mark.filterwarnings("ignore:The weights differ")


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, weights, strict=True)), "weight")
    return graph


def assert_exact(graph, encoding, rng):
    chosen = encoding.readout(heaviest_atoms(encoding.atom_graph, rng))
    assert weight_of(graph, chosen) == pytest.approx(best_weight(graph))


@any_resolution
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "options",
    [{"effort": 0.05}, {"method": "crossing"}, {"method": "crossing", "lattice": "kings"}],
    ids=["compact", "crossing", "kings"],
)
def test_the_atoms_optimum_reads_as_the_graphs(options, seed):
    rng = np.random.default_rng(seed)
    graph = random_weighted_graph(rng, 1 + seed, rng.uniform(0.3, 0.8))
    embedding = tlsg.embed(graph, **options)
    floats = weighted(graph.copy(), rng.uniform(0.1, 2, len(graph)))
    for instance, weighting in [(graph, "chain"), (graph, "paper"), (floats, "chain")]:
        encoding = tlsg.encode(instance, device="virtual", embedding=embedding, weighting=weighting)
        assert_exact(instance, encoding, rng)
    for _ in range(10):
        excited = nx.maximal_independent_set(encoding.atom_graph, seed=int(rng.integers(999)))
        bits = "".join("01"[atom in excited] for atom in encoding.atom_graph)
        assert weight_of(graph, encoding.readout(bits)) is not None


@any_resolution
@pytest.mark.parametrize("method", ["compact", "crossing"])
@pytest.mark.parametrize("graph", [nx.house_graph(), nx.complete_bipartite_graph(3, 3)], ids=str)
def test_a_uniform_encoding_is_exact_with_one_detuning(graph, method):
    encoding = tlsg.encode(graph, device="virtual", uniform=True, method=method, effort=0.05)
    assert encoding.detuning_map is None
    assert_exact(graph, encoding, np.random.default_rng(0))


@pytest.mark.parametrize("weighting", ["chain", "paper"])
@any_resolution
def test_one_embedding_serves_for_weights_of_zero_and_less(weighting):
    rng, embedding = np.random.default_rng(0), tlsg.embed(nx.house_graph(), method="crossing")
    for weights in ([0, 2, 3, -1, 1], [4, 0, 0, 0, 1]):
        graph = weighted(nx.house_graph(), weights)
        encoding = tlsg.encode(graph, device="virtual", embedding=embedding, weighting=weighting)
        assert_exact(graph, encoding, rng)
        assert encoding.readout("1" * len(embedding)) == {v for v in graph if weights[v] > 0}


def test_a_problem_with_nothing_for_the_atoms_has_no_register():
    encoding = tlsg.encode(weighted(nx.path_graph(2), [0, -1]))
    assert encoding.readout("") == frozenset()
    with pytest.raises(tlsg.InputError, match="nothing for the atoms"):
        tlsg.annealing_sequence(encoding)


def test_the_papers_weights_are_one_delta_and_small_shifts():
    embedding = tlsg.Embedding.from_sites(
        graph := weighted(nx.path_graph(2), [2, 4]),
        sites=[(0, 0), (1, 0), (2, 0), (3, 0)],
        weights=[1, 2, 1, 0],
        pins={0: 0, 1: 3},
    )
    encoding = tlsg.encode(graph, device="virtual", embedding=embedding, compensate=False)
    assert (encoding.weighting, encoding.atom_weights) == ("paper", (1.125, 2, 1, 0.25))
    assert encoding.atom_detunings == pytest.approx(
        np.array(encoding.atom_weights) * encoding.detuning / 2
    )


@pytest.mark.parametrize(
    ("other", "options", "cause"),
    [
        (nx.path_graph(5), {}, "lacks the vertex 4"),
        (nx.complete_graph(3), {}, "vertex 3 too many"),
        (nx.cycle_graph(4), {}, "edge .* too many"),
        (nx.complete_graph(4), {"method": "compact"}, "the embedding's is 'crossing'"),
        (nx.complete_graph(4), {"spacing": 40, "amplitude": 5}, "Try a smaller spacing"),
    ],
)
def test_an_embedding_that_does_not_suit_is_refused(other, options, cause):
    embedding = tlsg.embed(nx.complete_graph(4), method="crossing")
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.encode(other, embedding=embedding, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"device": "aquilla"}, "Did you mean 'aquila'"),
        ({"device": "missing.json"}, "Cannot read missing.json"),
        ({"device": 3}, "must be a Pulser device"),
        ({"uniform": True, "weighting": "paper"}, "needs local detuning.*anchors"),
        ({"amplitude": 25}, "at most 12.5664 rad/µs"),
        ({"amplitude": 1}, "at least"),
        ({"detuning": 100}, "at most 62.83"),
        ({"detuning": -1}, "positive number of rad/µs"),
        ({"spacing": 4}, "at least 5 µm"),
        ({"spacing": 20}, "suits an amplitude"),
        ({"weighting": "chains"}, "Did you mean 'chain'"),
        ({"compensate": "no"}, "True or False"),
        ({"copies": 0}, "at least 1"),
        ({"layout": "calibrated"}, "RegisterLayout"),
    ],
)
def test_bad_options_get_the_cause(options, cause):
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.encode(weighted(nx.path_graph(2), [1, 2]), **options)


def test_the_scales_follow_from_each_other_and_each_can_be_set():
    graph = weighted(nx.path_graph(2), [1, 2])
    default = tlsg.encode(graph, method="crossing")
    assert default.amplitude == default.device.channels["rydberg_global"].max_amp
    for option, value in {"spacing": 9.0, "amplitude": 6.0, "detuning": 20.0}.items():
        encoding = tlsg.encode(graph, method="crossing", **{option: value})
        assert getattr(encoding, option) == value
        assert encoding.detuning * encoding.spacing**6 == pytest.approx(
            default.detuning * default.spacing**6, rel=0.02
        )
        assert encoding.detuning / encoding.amplitude == pytest.approx(
            default.detuning / default.amplitude, rel=0.02
        )


def test_a_triangle_of_has_one_detuning_keeps_the_blockade():
    assert tlsg.solve(nx.complete_graph(3)).state_violation_rate < 1e-3


@pytest.mark.filterwarnings("ignore:This encoding is useless")
def test_a_detuning_beyond_the_blockade_warns():
    with pytest.warns(tlsg.TLSGWarning, match="may break the blockade"):
        tlsg.encode(nx.path_graph(2), spacing=9, detuning=50)


def test_a_device_is_read_from_its_file(tmp_path):
    (tmp_path / "device.json").write_text(fresnel().to_abstract_repr())
    assert tlsg.encode(nx.path_graph(2), device=tmp_path / "device.json").device == fresnel()
    (tmp_path / "device.json").write_text('{"name": "half a device"}')
    with pytest.raises(tlsg.InputError, match="is not a device"):
        tlsg.encode(nx.path_graph(2), device=tmp_path / "device.json")


@pytest.mark.parametrize("graph", [nx.empty_graph(300), nx.complete_graph(40)], ids=str)
def test_a_graph_that_cannot_fit_is_refused_before_any_search(graph, monkeypatch):
    monkeypatch.setattr("pulser_tlsg.encoding.steps.embed_within", None)
    with pytest.raises(tlsg.InputError, match=r"needs at least \d+ atoms.*room for 256"):
        tlsg.encode(graph)


@pytest.fixture(scope="module")
def saved():
    encoding = tlsg.encode(weighted(nx.path_graph("abc"), [1, 3, 2]), method="crossing")
    return encoding, to_fields(encoding)


def test_an_encoding_is_a_value(saved):
    encoding, fields = saved
    assert parse_record(tlsg.Encoding, fields, "file") == encoding
    assert pickle.loads(pickle.dumps(encoding)) == encoding


@pytest.mark.parametrize(
    ("field", "damage", "cause"),
    [
        ("atom_detunings", lambda values: values[1:], "a trap, weight and detuning"),
        ("atom_detunings", lambda values: [99.0, *values[1:]], "lies outside"),
        ("trap_ids", lambda ids: [0, *ids[1:]], "do not form its embedding"),
        ("trap_ids", lambda ids: [9999, *ids[1:]], "refuses the register"),
        ("amplitude", lambda value: 10 * value, "cannot drive"),
        ("spacing", lambda value: 1.2 * value, "do not form its embedding"),
        ("embedding", lambda fields: fields | {"vertices": ["b", "a", "c"]}, "another graph"),
        ("embedding", lambda fields: fields | {"edges": []}, "have no edge"),
    ],
)
def test_a_damaged_encoding_is_refused(saved, field, damage, cause):
    fields = saved[1] | {field: damage(saved[1][field])}
    with pytest.raises(tlsg.InputError, match=cause):
        parse_record(tlsg.Encoding, fields, "file")
