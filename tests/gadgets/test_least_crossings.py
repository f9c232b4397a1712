"""The scripts behind the claims that no crossing is smaller, run as plain Python."""

import importlib.util
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from pulser_tlsg.exact.mwis import bit_positions
from pulser_tlsg.gadgets import library
from pulser_tlsg.gadgets.masks import connected_masks, describe_masks
from pulser_tlsg.lattice import KINGS, TRIANGULAR


def uncompiled(benchmark):
    path = Path(__file__).parents[2] / "benchmarks" / f"{benchmark}.py"
    spec = importlib.util.spec_from_file_location(benchmark, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    for name, function in vars(module).items():
        if hasattr(function, "py_func") and function.py_func.__module__ == module.__name__:
            setattr(module, name, function.py_func)
    return module


@pytest.fixture
def script():
    return uncompiled("unweighted_crossing")


def is_core(sites):
    graph = nx.Graph(TRIANGULAR.bonds(sites))
    closed = {atom: {atom, *graph[atom]} for atom in graph}
    corners = sum(any(closed[atom] <= closed[near] for near in graph[atom]) for atom in graph)
    return corners <= 4 and nx.is_biconnected(graph)


def test_boundaries_give_exactly_the_cores_among_all_masks(script):
    tested = set()

    def note(room, boundary, atoms, corners):
        cells = room.cells[bit_positions(int(atoms))].tolist()
        tested.add(TRIANGULAR.canonical(divmod(cell, script.WIDTH)[::-1] for cell in cells))

    script.test_core, script.SHARDS, script.FORK = note, 2, 4
    for shard in range(2):
        script.search_shard(9, shard)
    masks = (
        [tuple(site) for site in mask]
        for atoms in range(3, 10)
        for mask in connected_masks(TRIANGULAR, atoms).sites.tolist()
    )
    assert tested == {TRIANGULAR.canonical(mask) for mask in masks if is_core(mask)}


def test_the_known_crossing_has_a_core_with_one_odd_wire(script):
    known = library.UNWEIGHTED_CROSSING
    # Atom 0 is a leg on atom 2. The rest are listed around the boundary, and then inside it.
    ring = [2, 4, 3, 6, 10, 14, 15, 19, 20, 22, 21, 1, 18, 13, 9, 8, 5]
    order = ring + [atom for atom in range(1, len(known)) if atom not in ring]
    graph = nx.relabel_nodes(nx.Graph(known.edges).subgraph(order), order.index)
    room = script.empty_room()
    for atom in graph:
        room.around[atom] = sum(1 << near for near in (atom, *graph[atom]))
    atoms = (1 << len(order)) - 1
    script.test_core(room, len(ring), atoms, script.corners_among(room.around, atoms, atoms, 4))
    found = room.found[: room.counts[2]]
    assert [[ring[terminal] for terminal in row[:4]] for row in found] == [[2, 14, 1, 9]]
    assert np.array_equal(found[:, 4:6], [[1, 0]])


@pytest.mark.parametrize(
    ("lattice", "known"), [(TRIANGULAR, library.CROSSING), (KINGS, library.KINGS_CROSSING)]
)
def test_the_weighted_check_passes_a_crossing_but_not_with_an_atom_less(lattice, known):
    may_cross = uncompiled("weighted_crossing").may_cross
    sites = sorted(known.sites, key=lambda site: site[::-1])
    assert may_cross(describe_masks(lattice, np.array([sites]))) == 1
    smaller = [sites[:gone] + sites[gone + 1 :] for gone in range(len(sites))]
    assert may_cross(describe_masks(lattice, np.array(smaller))) == 0
