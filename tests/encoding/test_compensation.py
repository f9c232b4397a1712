import itertools
import warnings

import networkx as nx
import numpy as np
import pytest
from support.brute import best_weight, lowest_state, random_weighted_graph, real_energies, weight_of

import pulser_tlsg as tlsg
from pulser_tlsg.gadgets import library

any_resolution = pytest.mark.filterwarnings(
    "ignore:The weights differ", "ignore:This encoding is useless"
)


def legal_states(graph, encoding):
    """Each independent set, and the heaviest atoms that read as it, found by networkx."""
    atoms, embedding = encoding.atom_graph, encoding.embedding
    names = list(atoms)
    copies = {names[atom] for chain in embedding.chains for atom in chain.copies}
    for chosen in [[], *nx.enumerate_all_cliques(nx.complement(graph))]:
        excited = {names[atom] for v in chosen for atom in embedding.chains[v].copies}
        free = atoms.subgraph(set(atoms) - copies - nx.node_boundary(atoms, excited))
        for part in nx.connected_components(free):
            options = nx.find_cliques(nx.complement(free.subgraph(part)))
            excited.update(max(options, key=lambda atoms_on: weight_of(atoms, atoms_on)))
        yield chosen, [name in excited for name in names]


@any_resolution
@pytest.mark.parametrize("compensate", [True, False])
@pytest.mark.parametrize("weighting", ["chain", "paper"])
@pytest.mark.parametrize("lattice", ["triangular", "kings"])
def test_the_resolution_bounds_the_loss_of_the_lowest_legal_state(lattice, weighting, compensate):
    graph = nx.complete_bipartite_graph(3, 3)
    nx.set_node_attributes(graph, dict(enumerate([3, 1, 4, 1, 5, 2])), "weight")
    options = {"lattice": lattice, "weighting": weighting, "compensate": compensate}
    encoding = tlsg.encode(graph, device="virtual", method="crossing", **options)
    sets, states = zip(*legal_states(graph, encoding), strict=True)
    energies = real_energies(tlsg.annealing_sequence(encoding, duration=200), states)
    values = np.array([weight_of(graph, chosen) for chosen in sets])
    assert values.max() - values[energies.argmin()] <= encoding.resolution
    sides = (energies / encoding.scale + values)[[len(chosen) == 3 for chosen in sets]]
    assert np.ptp(sides) <= encoding.resolution + 0.01
    if compensate and weighting == "chain" and lattice == "triangular":
        assert encoding.resolution < 1


@any_resolution
def test_compensation_mends_the_real_ground_state():
    rng, shape = np.random.default_rng(0), nx.complete_bipartite_graph(2, 3)
    embedding, wrong = tlsg.embed(shape), {"chain": 0, "paper": 0}
    for _, weighting in itertools.product(range(15), wrong):
        graph = random_weighted_graph(rng, 5, density=0)
        graph.add_edges_from(shape.edges)
        encoding = tlsg.encode(
            graph, embedding=embedding, weighting=weighting, compensate=weighting == "chain"
        )
        chosen = encoding.readout(lowest_state(tlsg.annealing_sequence(encoding, duration=200)))
        wrong[weighting] += weight_of(graph, chosen) != best_weight(graph)
    assert wrong["chain"] == 0
    assert wrong["paper"] > 3


@pytest.mark.parametrize("gadget", [library.CROSSING, library.BRANCH, library.XOR], ids=len)
def test_the_rows_of_a_gadget_tie_under_the_tails(gadget):
    rows = [[atom in state for atom in range(len(gadget))] for state in gadget.ground_sets]
    encoding = tlsg.encode(gadget)
    sequence = tlsg.annealing_sequence(encoding, duration=200)
    assert np.ptp(real_energies(sequence, rows)) < 1e-3
    assert encoding.readout(lowest_state(sequence)) in gadget.ground_states


def test_weights_finer_than_the_resolution_warn_where_the_tails_reverse_their_sums():
    graph, verdicts = nx.complete_bipartite_graph(2, 3), set()
    for weights in [3, 3, 2.001, 2.001, 2.001], [3.001, 3.001, 2, 2, 2], [1, 1, 1, 1, 1.0001]:
        nx.set_node_attributes(graph, dict(enumerate(weights)), "weight")
        with warnings.catch_warnings(record=True, action="always") as caught:
            encoding = tlsg.encode(graph)
        assert 0.003 < encoding.resolution < 0.2
        warned = any("finer steps than this encoding's" in str(each.message) for each in caught)
        verdicts.add((warned, bool(tlsg.verify(encoding))))
    assert verdicts == {(True, False), (False, True)}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("device", "weights"), [("analog", [1000, 1001]), ("weighted-analog", [10**10, 10**10 + 1])]
)
def test_a_wrong_state_that_ties_with_the_optimum_warns(device, weights, step):
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, dict(enumerate(weights[::step])), "weight")
    with pytest.warns(tlsg.TLSGWarning, match="lowest state misses the optimum by 1"):
        encoding = tlsg.encode(graph, device=device)
    # Two atoms with one detuning: exciting either gives the same energy.
    first, second = encoding.atom_detunings
    assert first == second


def test_optima_that_tie_with_each_other_do_not_warn():
    graph = nx.path_graph(3)
    graph.remove_edge(1, 2)
    nx.set_node_attributes(graph, {0: 1, 1: 1, 2: 1.0001}, "weight")
    assert tlsg.encode(graph).resolution > 0.0001


def test_weights_in_coarse_steps_do_not_warn():
    graph = nx.complete_bipartite_graph(2, 3)
    nx.set_node_attributes(graph, dict(enumerate([1 / 3, 1, 0.1 + 0.2 + 0.7, 2 / 3, 2])), "weight")
    assert tlsg.encode(graph).resolution < 1 / 3
