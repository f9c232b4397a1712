"""Answers by brute force and by SciPy, which share no code with the package."""

import math

import networkx as nx
import numpy as np
import pulser
from pulser.register.special_layouts import TriangularLatticeLayout
from pulser.sampler import sample
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import pdist, squareform


def random_weighted_graph(rng, order, density=0.5):
    graph = nx.gnp_random_graph(order, density, seed=int(rng.integers(2**31)))
    nx.set_node_attributes(graph, {v: int(rng.integers(1, 10)) for v in graph}, "weight")
    return graph


def weight_of(graph, chosen):
    """The weight of an independent set, or None for any other set."""
    if graph.subgraph(chosen).number_of_edges():
        return None
    return sum(graph.nodes[v].get("weight", 1) for v in chosen)


def best_weight(graph):
    sets = nx.enumerate_all_cliques(nx.complement(graph))
    return max([0, *(weight_of(graph, chosen) for chosen in sets)])


def heaviest_atoms(atom_graph, rng):
    """The bitstring of a heaviest independent set, with ties broken at random."""
    weights = np.array([weight for _, weight in atom_graph.nodes(data="weight")])
    weights = 1e3 * (weights / weights.max() + 1e-6 * rng.uniform(-1, 1, len(weights)))
    cliques = [np.isin(list(atom_graph), clique) for clique in nx.find_cliques(atom_graph)]
    found = milp(
        -weights,
        constraints=LinearConstraint(np.array(cliques, dtype=float), ub=1),
        integrality=np.ones(len(weights)),
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    return "".join("01"[int(x > 0.5)] for x in found.x)


def played_detunings(sequence):
    """What Pulser's sampler gives each atom, with a row for each nanosecond."""
    drives = sample(sequence).to_nested_dict(all_local=True)["Local"]["ground-rydberg"]
    return np.array([drives[qubit]["det"] for qubit in sequence.register.qubit_ids]).T


def real_energies(sequence, states):
    """The energy of each row of occupations at the end of a sequence, with all pairs."""
    places = [place.as_array() for place in sequence.register.qubits.values()]
    pairs = squareform(sequence.device.interaction_coeff / pdist(places) ** 6)
    states = np.asarray(states, dtype=float)
    return ((states @ pairs) * states).sum(axis=1) / 2 - states @ played_detunings(sequence)[-1]


def lowest_state(sequence):
    size = len(sequence.register.qubit_ids)
    states = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return "".join(map(str, states[real_energies(sequence, states).argmin()]))


def fresnel():
    """A device with the limits and the noise that Pasqal has published for FRESNEL."""
    return pulser.devices.Device(
        name="FRESNEL",
        dimensions=2,
        rydberg_level=60,
        min_atom_distance=5,
        max_atom_num=100,
        max_radial_distance=46,
        min_layout_filling=0.35,
        max_layout_filling=0.5,
        min_layout_traps=60,
        max_layout_traps=200,
        max_sequence_duration=6000,
        max_runs=500,
        pre_calibrated_layouts=(TriangularLatticeLayout(120, 5),),
        channel_objects=(
            pulser.channels.Rydberg.Global(
                2 * math.pi * 10,
                2 * math.pi * 1.8,
                clock_period=4,
                min_duration=16,
                max_duration=6000,
                min_avg_amp=2 * math.pi * 0.09,
                mod_bandwidth=8,
            ),
        ),
        noise_model=pulser.NoiseModel(
            p_false_pos=0.15, p_false_neg=0.06, relaxation_rate=0.01, dephasing_rate=1 / 4.5
        ),
    )
