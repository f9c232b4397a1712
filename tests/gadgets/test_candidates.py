import random
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from support.brute_gadgets import ground_states, rows_of

from pulser_tlsg.exact.mwis import neighbour_masks
from pulser_tlsg.gadgets.masks import Candidates, connected_masks, describe_masks
from pulser_tlsg.gadgets.sieve import maximal_independent_sets, sieve
from pulser_tlsg.gadgets.targets import GadgetTarget, PinOrder, pin_orders, target_of
from pulser_tlsg.lattice import KINGS, TRIANGULAR


def bits(atoms):
    return sum(1 << int(atom) for atom in atoms)


@pytest.mark.parametrize(
    ("lattice", "counts"),
    [
        (TRIANGULAR, [1, 1, 3, 7, 22, 82, 333, 1448, 6572]),  # free polyhexes, OEIS A000228
        (KINGS, [1, 2, 5, 22, 94, 524, 3031]),  # free polyplets, OEIS A030222
    ],
)
def test_masks_are_as_many_as_published(lattice, counts):
    found = [len(connected_masks(lattice, atoms + 1).sites) for atoms in range(len(counts))]
    assert found == counts


def test_shards_hold_each_mask_once():
    shards = [connected_masks(TRIANGULAR, 8, index, 3).sites.tolist() for index in range(3)]
    forms = [TRIANGULAR.canonical(sites) for shard in shards for sites in shard]
    assert all(shards)
    assert len(forms) == len(set(forms)) == 1448


@pytest.mark.parametrize("lattice", [TRIANGULAR, KINGS])
def test_bonds_and_ports_follow_their_definition(lattice):
    for neighbours, ports, mask in zip(*connected_masks(lattice, 6), strict=True):
        sites = [tuple(site) for site in mask.tolist()]
        assert neighbours.tolist() == neighbour_masks(6, lattice.bonds(sites))
        expected = [
            atom
            for atom, site in enumerate(sites)
            for free in lattice.neighbours(site)
            if free not in sites and len(set(lattice.neighbours(free)) & set(sites)) == 1
        ]
        assert sorted(ports[ports >= 0]) == expected


def test_ports_are_in_order_and_never_in_a_hole():
    ring = [(q, r) for r in range(-3, 4) for q in range(-3, 4) if max(map(abs, (q, r, q + r))) == 3]
    (ports,) = describe_masks(TRIANGULAR, np.array([[*ring, (2, 0)]])).port_atoms
    ports = ports[ports >= 0]
    assert len(ring) not in ports
    x, y = TRIANGULAR.positions([ring[atom] for atom in ports]).T
    assert np.allclose(np.abs(np.diff(np.unwrap(np.arctan2(y, x)))), np.pi / 3)


def test_maximal_sets_are_the_cliques_of_the_complement():
    graphs = [nx.gnp_random_graph(11, seed / 40, seed=seed) for seed in range(40)]
    for graph in [*graphs, nx.disjoint_union_all([nx.complete_graph(3)] * 4)]:
        found = maximal_independent_sets(np.array(neighbour_masks(len(graph), graph.edges)))
        assert sorted(found) == sorted(map(bits, nx.find_cliques(nx.complement(graph))))


def test_the_sieve_never_drops_a_gadget():
    rng, gadgets = random.Random(1), 0
    while gadgets < 150:
        count = rng.randint(4, 7)
        edges = [pair for pair in combinations(range(count), 2) if rng.random() < 0.4]
        _, states = ground_states([rng.randint(1, 2) for _ in range(count)], edges)
        pins = (0, 1, 2)
        rows = rows_of(states, pins)
        if len(rows) < 3 or len(set(rows)) < len(rows):
            continue
        gadgets += 1
        graph = Candidates(
            np.array([neighbour_masks(count, edges)]),
            np.array([[*pins, -1]]),
            np.zeros((1, 0, 2), dtype=np.int64),
        )
        order = PinOrder(GadgetTarget("random", 3, (rows,)), rows, pins)
        no_idle_atoms = bool(np.any(states, axis=0)[3:].all())
        (survivor,) = sieve(graph, [order], no_idle_atoms=no_idle_atoms)
        chosen = sorted(bits(np.flatnonzero(state)) for state in states)
        assert chosen in map(sorted, survivor.ground_state_choices)


def test_pin_orders_that_ask_the_same_are_tried_once():
    counts = {gate: len(list(pin_orders(target_of(gate)))) for gate in ("xor", "and", "crossing")}
    # Three ways to pair the pins, times two polarities for each wire.
    assert counts == {"xor": 1, "and": 3, "crossing": 12}


def test_a_table_of_two_free_wires_is_a_crossing_in_any_column_order():
    assert target_of("0000,0011,1100,1111").cyclic_order == (0, 2, 1, 3)
    assert target_of("0000,0011,1100").cyclic_order is None
