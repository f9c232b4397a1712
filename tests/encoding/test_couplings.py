"""Quadratic models whose couplings are carried by distances, against brute force."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import approx_fprime

import pulser_tlsg as tlsg
from pulser_tlsg.encoding.refinement import light_shifts
from pulser_tlsg.problems import QUBO, Ising, MaxCut
from tests.support.brute import lowest_state


def dense(size, seed, low=-5):
    rng = np.random.default_rng([size, seed, 3])
    upper = np.triu(rng.choice([c for c in range(low, 6) if c], (size, size)), 1)
    return QUBO(upper - np.diag(rng.integers(1, 3 * size, size)))


def optimum(problem):
    best = max if problem.maximize else min
    return best(map(problem.value, problem._all_solutions()))


def miss(encoding):
    problem, bits = encoding.problem, lowest_state(tlsg.annealing_sequence(encoding))
    return abs(problem.value(encoding.readout(bits)) - optimum(problem))


@pytest.mark.parametrize("device", ["weighted-analog", "aquila", "fresnel"])
@pytest.mark.parametrize(
    "problem",
    [
        dense(4, 0),
        MaxCut(nx.wheel_graph(5)),
        Ising([1, 0, -2], {(0, 1): -2, (1, 2): 1, (0, 2): 3}, maximize=True),
    ],
    ids=repr,
)
def test_the_ground_state_is_the_optimum(problem, device):
    encoding = tlsg.encode(problem, device=device, effort=0.5)
    assert encoding.embedding.has_couplings
    assert encoding.meets_aim
    assert encoding.problem == problem
    assert miss(encoding) == 0


def test_a_model_that_is_native_to_atoms_takes_one_for_each_variable():
    places = np.array([0, 1.1, 0.4 + 1.2j, 1.6 + 1.3j, 2.4 + 0.2j, 0.9 + 2.4j])
    distances = abs(places[:, None] - places) + np.diag(np.full(6, np.inf))
    problem = QUBO(np.triu(distances**-6) - np.diag([0.9, 0.7, 0.8, 1.0, 0.6, 0.75]))
    encoding = tlsg.encode(problem)
    assert (len(encoding.atoms), miss(encoding)) == (6, 0)


def test_chains_do_not_grow_where_an_imperfect_fit_is_still_exact():
    graph, rng = nx.gnm_random_graph(8, 11, seed=4), np.random.default_rng(1)
    for edge in graph.edges:
        graph.edges[edge]["weight"] = int(rng.integers(1, 10))
    encoding = tlsg.encode(MaxCut(graph))
    assert (len(encoding.atoms), encoding.meets_aim, miss(encoding)) == (7, True, 0)


def test_the_resolution_that_a_refusal_advises_is_met():
    problem = dense(3, 0)
    options = {"embedding": tlsg.encode(problem).embedding, "effort": 0.1}
    with pytest.raises(tlsg.InputError, match="leave it some room") as refusal:
        tlsg.encode(problem, resolution=1e-3, **options)
    advised = float(str(refusal.value).rpartition("resolution=")[2].rstrip("."))
    assert tlsg.encode(problem, resolution=advised, **options).resolution <= advised


def test_every_legal_state_has_its_value_as_its_energy():
    problem = dense(5, 2)
    encoding = tlsg.encode(problem, effort=0.3)
    assert len(encoding.embedding.gadgets) == 1
    states = np.array(list(product((False, True), repeat=5)))
    legal = encoding._replica().logical_layout.occupations(states)
    apart = np.linalg.norm(encoding.positions[:, None] - encoding.positions, axis=2)
    pairs = encoding.device.interaction_coeff / (apart + np.diag([np.inf] * len(apart))) ** 6
    energies = ((legal @ pairs / 2 - encoding.atom_detunings) * legal).sum(axis=1)
    values = [problem.value(encoding.readout("".join(f"{n:.0f}" for n in row))) for row in legal]
    assert np.ptp(energies / encoding.scale - values) < 1


def test_an_embedding_serves_again_for_other_coefficients():
    first = tlsg.encode(dense(4, 2), effort=0.3)
    again = tlsg.encode(first.problem, embedding=first.embedding)
    assert again.embedding == first.embedding
    other = tlsg.encode(dense(4, 3), embedding=first.embedding, effort=0.3)
    assert (other.embedding.has_couplings, other.meets_aim, miss(other)) == (True, True, 0)
    with pytest.raises(tlsg.InputError, match="other variables"):
        tlsg.encode(dense(3, 0), embedding=first.embedding)


@pytest.mark.parametrize("fields", [([0] * 4, [1, -2, 0, 2]), ([1, -2, 0, 2], [0] * 4)])
def test_an_embedding_serves_again_when_fields_come_or_go(fields):
    couplings = {(0, 1): 2, (1, 2): -1, (0, 2): 3, (2, 3): -2, (0, 3): 1}
    first = tlsg.encode(Ising(fields[0], couplings), effort=0.3)
    other = tlsg.encode(Ising(fields[1], couplings), embedding=first.embedding, effort=0.3)
    assert len(other.embedding.vertices) == (4 if any(fields[1]) else 3)
    assert (other.meets_aim, miss(other)) == (True, 0)


def test_the_light_shift_of_two_atoms_is_that_of_their_hamiltonian():
    points, detunings, amplitude = np.array([[0, 0], [0.95, 0.1]]), np.array([0.9, 0.5]), 0.7
    shift, slopes = light_shifts(np.array([[1.0, 0.0]]), points, detunings, amplitude)

    def exact(unknowns):
        (x0, x1), (y0, y1), (first, second) = unknowns.reshape(3, 2)
        bare = [0, -second, -first, np.hypot(x1 - x0, y1 - y0) ** -6 - first - second]
        flip = np.array([[0, amplitude / 2], [amplitude / 2, 0]])
        drive = np.kron(flip, np.eye(2)) + np.kron(np.eye(2), flip)
        return np.linalg.eigvalsh(np.diag(bare) + drive)[0] - min(bare)

    unknowns = np.append(points.T, detunings)
    assert shift == pytest.approx([exact(unknowns)], abs=1e-4)
    assert slopes[0] == pytest.approx(approx_fprime(unknowns, exact), abs=2e-3)


def test_a_dense_model_with_a_crossing_anneals_to_its_optimum():
    encoding = tlsg.encode(dense(5, 1), effort=0.3)
    config = tlsg.FastConfig(tolerance=0.2)
    shots = tlsg.sample(tlsg.annealing_sequence(encoding), backend="fast", seed=0, config=config)
    assert tlsg.decode(encoding, shots).success_probability > 0.7


def test_aquila_does_without_local_detuning_where_that_takes_few_more_atoms():
    problem = MaxCut(nx.circular_ladder_graph(3))
    default, local = (tlsg.encode(problem, device="aquila", uniform=u) for u in (None, False))
    assert default.embedding.uniform
    assert len(default.atoms) <= 1.25 * len(local.atoms)
    assert not local.embedding.uniform
    assert tlsg.annealing_sequence(default).get_duration() == 2600


def test_aquila_does_without_local_detuning_after_a_comparison_with_the_reduction(monkeypatch):
    monkeypatch.setattr("pulser_tlsg.encoding.candidates._low_estimate_of_atoms", lambda *_: 0)
    encoding = tlsg.encode(MaxCut(nx.circular_ladder_graph(3)), device="aquila")
    assert encoding.weighting == "couplings"
    assert encoding.embedding.uniform


def test_a_coarse_resolution_takes_one_atom_for_each_variable_and_bounds_the_miss():
    for seed in range(3):
        encoding = tlsg.encode(dense(6, seed, low=1), resolution=np.inf, effort=0.3)
        assert len(encoding.atoms) == 6
        assert miss(encoding) <= encoding.resolution


def test_a_large_coupling_becomes_a_conflict():
    terms = {(0, 0): -3, (1, 1): -4, (2, 2): -2, (0, 1): 1000, (1, 2): 1, (0, 2): -2}
    encoding = tlsg.encode(QUBO(terms), effort=0.3)
    assert encoding.embedding.edges == ((0, 1),)
    assert (encoding.meets_aim, miss(encoding)) == (True, 0)


def test_a_chain_that_ends_at_a_conflict_does_not_spoil_the_resolution():
    upper = [[0, 4, 8, 0, 2], [0, 0, 2, -6, 8], [0, 0, 0, -8, -2], [0, 0, 0, 0, -4], [0] * 5]
    encoding = tlsg.encode(QUBO(upper - np.diag([2, 4, 1, 5, 1])))
    assert encoding.embedding.has_couplings
    assert (encoding.meets_aim, miss(encoding)) == (True, 0)


def test_a_model_without_fields_has_one_variable_fixed():
    encoding = tlsg.encode(Ising(J={(0, 1): 1, (1, 2): 2, (0, 2): 1}))
    assert (len(encoding.atoms), miss(encoding)) == (2, 0)


def test_the_lattice_keeps_the_reduction():
    encoding = tlsg.encode(dense(3, 0), placement="lattice", effort=0.1)
    assert (encoding.embedding.has_couplings, encoding.embedding.placement) == (False, "lattice")


def test_the_same_seed_gives_the_same_encoding():
    first, second = (tlsg.encode(dense(4, 4), effort=0.2, seed=3) for _ in range(2))
    assert first == second
