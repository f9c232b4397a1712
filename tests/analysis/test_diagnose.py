import json

import networkx as nx
import numpy as np
import pulser
import pytest
from pulser.backend import StateResult
from pulser.sampler import sample
from pulser_simulation import QutipBackendV2, QutipConfig
from scipy import sparse
from scipy.sparse.linalg import eigsh
from support.cli import tlsg as command

import pulser_tlsg as tlsg
from pulser_tlsg.analysis.diagnosis import find_levels
from pulser_tlsg.analysis.readout import Reader, ReadoutProbabilities
from pulser_tlsg.emulation.fast.mps import MatrixProductState

pytestmark = pytest.mark.filterwarnings("ignore:The encoding resolves")


def weighted(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, map(int, weights), strict=True)), "weight")
    return graph


def all_bits(atoms):
    return np.arange(2**atoms)[:, None] >> np.arange(atoms)[::-1] & 1


def hamiltonians(sequence):
    """Built from Pulser's samples and distances alone."""
    register = sequence.register
    drives = sample(sequence).to_nested_dict(all_local=True)["Local"]["ground-rydberg"]
    points = np.array([place.as_array() for place in register.qubits.values()])
    atoms, bits = len(points), all_bits(len(points))
    apart = np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * atoms)
    repulsion = ((bits @ (sequence.device.interaction_coeff / apart**6)) * bits).sum(axis=1) / 2
    rows = np.repeat(np.arange(2**atoms), atoms)
    flips = sparse.csr_array((np.ones(len(rows)), (rows, rows ^ 1 << np.arange(len(rows)) % atoms)))

    def at(time):
        moment = min(time, sequence.get_duration() - 1)
        detunings = [drives[qubit]["det"][moment] for qubit in register.qubit_ids]
        amplitude = drives[register.qubit_ids[0]]["amp"][moment]
        return amplitude / 2 * flips + sparse.diags_array(repulsion - bits @ detunings)

    return at


@pytest.fixture(scope="module")
def path():
    return tlsg.encode(weighted(nx.path_graph("abcd"), [3, 4, 1, 2]), method="quick")


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (nx.path_graph(4), {}),
        (nx.cycle_graph(5), {}),
        (nx.path_graph(9), {}),
        (nx.disjoint_union(nx.path_graph(5), nx.path_graph(4)), {}),
        (nx.path_graph(5), {"uniform": True}),
    ],
)
def test_the_levels_agree_with_dense_diagonalisation(graph, options):
    weights = np.random.default_rng(len(graph)).integers(3, 10, len(graph))
    encoding = tlsg.encode(weighted(graph, weights), method="quick", effort=0.3, **options)
    assert len(encoding.trap_ids) <= 10
    sequence = tlsg.annealing_sequence(encoding, duration=400)
    found, at = tlsg.diagnose(encoding, sequence, moments=6), hamiltonians(sequence)
    dense = np.array([np.linalg.eigvalsh(at(time).toarray())[:6] for time in found.times])
    np.testing.assert_allclose(found.levels[:, :6], dense, atol=5e-3)
    np.testing.assert_allclose(found.gaps, dense[:, 1] - dense[:, 0], atol=1e-3)


def test_a_truncated_network_finds_the_least_gap_between_its_moments():
    encoding = tlsg.encode(weighted(nx.path_graph(13), [5] * 12 + [4]), method="quick")
    sequence = tlsg.annealing_sequence(encoding)
    found, at = tlsg.diagnose(encoding, sequence, moments=11), hamiltonians(sequence)

    def gap(time):
        return np.ptp(eigsh(at(time), 2, which="SA", v0=np.cos(np.arange(2**13)), tol=1e-9)[0])

    size, time = found.least_gap
    assert time % 600 and size == pytest.approx(gap(time), abs=1e-3)
    assert gap(time - 30) > size < gap(time + 30)


def test_tied_optima_close_the_gap_but_not_that_to_a_wrong_level():
    encoding = tlsg.encode(nx.complete_graph(3), method="quick")
    sequence = tlsg.annealing_sequence(encoding)
    found, at = find_levels(encoding, sequence), hamiltonians(sequence)
    gaps = [np.ptp(np.linalg.eigvalsh(at(t).toarray())[:4]) for t in range(0, 6001, 10)]
    assert found.optimal_levels == 3
    assert found.least_gap.size < 1e-3
    assert found.least_wrong_gap.size == pytest.approx(min(gaps), rel=5e-3)


def test_a_wrong_ground_state_is_named_as_the_cause():
    graph = weighted(nx.path_graph(3), [500, 999, 500])
    with pytest.warns(tlsg.TLSGWarning):
        encoding = tlsg.encode(graph, method="quick", compensate=False)
    found = tlsg.diagnose(encoding, moments=5)
    assert found.optimal_levels == 0 and found.wrong_gaps is None
    assert "slower anneal cannot help" in str(found)


def test_success_occupations_and_wrong_solutions_agree_with_qutip(path):
    sequence = tlsg.annealing_sequence(path, duration=400)
    found = tlsg.diagnose(path, sequence, moments=21, levels=0)
    config = QutipConfig(observables=[StateResult(evaluation_times=found.times / 400)])
    states = QutipBackendV2(sequence, config=config).run().state
    chances = np.array([np.abs(state.to_qobj().full().ravel()[::-1]) ** 2 for state in states])
    bits = all_bits(len(path.trap_ids))
    solutions = [path.readout("".join(map(str, row))) for row in bits]

    def course(solution):
        return chances @ [each == solution for each in solutions]

    np.testing.assert_allclose(found.success, course({"b", "d"}), atol=5e-3)
    np.testing.assert_allclose(found.occupations, chances @ bits, atol=5e-3)
    np.testing.assert_allclose(sum(found.value_probabilities.values()), 1, atol=1e-6)
    first = found.wrong_solutions[0]
    assert first.solution == max(set(solutions) - {frozenset("bd")}, key=lambda s: course(s)[-1])
    np.testing.assert_allclose(first.probabilities, course(first.solution), atol=5e-3)
    assert (first.probabilities[found.times > first.time] >= first.probability / 2).all()
    halfway = np.interp(first.time, found.times, first.probabilities)
    assert halfway == pytest.approx(first.probability / 2, abs=5e-3)
    assert found.gaps is None and tlsg.draw(found)


def test_a_networks_readouts_have_far_less_than_shot_noise():
    encoding = tlsg.encode(nx.path_graph(10), method="quick")
    excited = np.linspace(0.05, 0.6, 10)
    tensors = [np.sqrt([1 - p, p]).reshape(1, 2, 1) for p in excited]
    state = MatrixProductState([np.array([atom]) for atom in range(10)], tensors)
    observable = ReadoutProbabilities(Reader.of(encoding), np.ones(1), seed=0)
    found = observable.snapshot_of(state, is_final=True)
    chosen = all_bits(10)[found.vertex_masks]
    pins = [chain.copies[0] for chain in encoding.embedding.chains]
    exact = np.where(chosen, excited[pins], 1 - excited[pins]).prod(axis=1)
    np.testing.assert_allclose(found.probabilities[:100], exact[:100], rtol=1e-3)


def test_an_anchor_that_ends_unexcited_is_named():
    encoding = tlsg.encode(weighted(nx.path_graph(3), [2, 6, 3]), device="analog")
    hasty = tlsg.diagnose(encoding, tlsg.annealing_sequence(encoding, duration=300), moments=3)
    least = min(encoding.anchors, key=lambda anchor: hasty.occupations[-1, anchor])
    assert f"atom {least} is the least sure" in str(hasty)
    assert "all end excited" in str(tlsg.diagnose(encoding, moments=3))


def test_one_of_several_replicas_is_followed_by_itself(path):
    twice = tlsg.encode(path.problem, embedding=path.embedding, copies=2)
    one, two = (tlsg.diagnose(encoding, moments=5) for encoding in (path, twice))
    assert two.occupations.shape[1] == len(path.trap_ids)
    assert two.least_gap.size == pytest.approx(one.least_gap.size, rel=0.02)
    assert "one of 2 replicas" in str(two) and tlsg.draw(two)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": 1}, "at least 2"),
        ({"levels": 1}, "from 2 to 32"),
        ({"config": "fast"}, "must be a FastConfig"),
        ({"config": tlsg.FastConfig(noise_model=pulser.NoiseModel(p_false_neg=0.1))}, "forecast"),
        ({"sequence": 6000}, "needs a pulser.Sequence"),
    ],
)
def test_bad_options_are_refused(path, options, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.diagnose(path, **options)


def test_another_encodings_sequence_is_refused(path):
    other = tlsg.annealing_sequence(tlsg.encode(nx.complete_graph(3), method="quick"))
    with pytest.raises(tlsg.InputError, match="not the encoding's"):
        tlsg.diagnose(path, other)


def test_the_command_prints_json_and_writes_the_figure(path, tmp_path):
    tlsg.save(path, saved := tmp_path / "path.json")
    picture = tmp_path / "inside.pdf"
    done = command("diagnose", saved, "--duration", 400, "--moments", 5, "--json", "-o", picture)
    found = json.loads(done.out)
    expected = tlsg.diagnose(path, tlsg.annealing_sequence(path, duration=400), moments=5)
    assert found["success"] == pytest.approx(expected.success)
    assert len(found["times"]) == len(found["gaps"]) == len(found["occupations"])
    assert picture.read_bytes().startswith(b"%PDF")
