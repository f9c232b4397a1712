"""The compact method's kernels, against plain Python."""

from collections import Counter
from itertools import permutations

import networkx as nx
import numpy as np
import pytest

from pulser_tlsg.embedding.compact import annealing, crossings, planarizer
from pulser_tlsg.embedding.compact.board import COPY, INSIDE_CROSSING, RIM_WIDTH, SLOPE_OF_COPY
from pulser_tlsg.embedding.compact.grid import NO_VERTEX
from pulser_tlsg.embedding.embedding import assemble
from pulser_tlsg.embedding.search_tools import LayoutTask
from pulser_tlsg.gadgets import library
from pulser_tlsg.lattice import TRIANGULAR

STEPS = [(0, 1), (1, 0), (0, -1), (-1, 0)]


def ignore(work):
    pass


def random_task(seed, uniform=False):
    graph = nx.gnp_random_graph(6 + seed, 0.85 if seed % 2 else 0.4, seed=seed)
    nx.add_path(graph, list(graph))
    return LayoutTask(len(graph), tuple(graph.edges), uniform)


def checked(task, atoms):
    blueprint, vertices = annealing.blueprint_of(task, atoms), range(task.vertex_count)
    options = {"method": "compact", "uniform": task.uniform}
    return assemble(blueprint, TRIANGULAR, vertices, task.edges, **options)


def check_drawing(task, drawing):
    """Each vertex is a tree, crossings run straight into their own cells, and edges are met."""
    wires, met = nx.Graph(), set()
    for (y, x), links in np.ndenumerate(drawing["link_bits"]):
        owners = drawing["vertex_along"][y, x].tolist()
        wires.add_nodes_from((vertex, y, x) for vertex in owners if vertex != NO_VERTEX)
        crossing = owners[0] != owners[1]
        assert links == 0b1111 or not crossing
        if crossing and task.adjacent[tuple(owners)]:
            met.add(frozenset(owners))
        for d, (dy, dx) in enumerate(STEPS):
            if links >> d & 1:
                assert drawing["link_bits"][y + dy, x + dx] >> (d ^ 2) & 1
                mine, theirs = owners[d & 1], int(drawing["vertex_along"][y + dy, x + dx, d & 1])
                if mine == theirs:
                    wires.add_edge((mine, y, x), (mine, y + dy, x + dx))
                else:
                    assert not crossing
                    met.add(frozenset((mine, theirs)))
    assert nx.is_forest(wires)
    assert sorted(min(tree)[0] for tree in nx.connected_components(wires)) == [
        *range(task.vertex_count)
    ]
    assert met == set(map(frozenset, task.edges))


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_every_stage_keeps_the_rules(seed, uniform):
    task, rng = random_task(seed, uniform), np.random.default_rng(seed)
    drawing = planarizer.first_drawing(task, seed, rng)
    check_drawing(task, drawing)
    drawing = planarizer.anneal_drawing(task, drawing, 100_000, rng, ignore)
    check_drawing(task, drawing)
    atoms = annealing.tile_drawing(task, drawing)
    assert len(checked(task, atoms)) == len(atoms)
    layout = annealing.anneal_layout(
        task, atoms, annealing.AnnealSettings(5, 1), 300_000, rng, ignore
    )
    assert len(checked(task, layout.atoms)) == len(layout.atoms) < len(atoms)


def test_the_grid_grows_where_a_vertex_is_walled_in():
    task = LayoutTask(9, tuple(nx.complete_graph(9).edges))
    cells = 2 * np.column_stack(np.divmod(np.arange(9), 3))
    drawing = planarizer.connect_vertices(task, cells, np.random.default_rng(0))
    assert drawing.size > 7 * 7
    check_drawing(task, drawing)


def test_the_planarizer_finds_a_planar_drawing_and_prefers_to_cross_neighbours():
    def fewest(graph):
        task, rng = LayoutTask(len(graph), tuple(graph.edges)), np.random.default_rng(0)
        drawings = (planarizer.first_drawing(task, start, rng) for start in range(4))
        drawings = (planarizer.anneal_drawing(task, d, 500_000, rng, ignore) for d in drawings)
        return min(planarizer.count_crossings(task, drawing) for drawing in drawings)

    assert fewest(nx.dodecahedral_graph()) == (0, 0)
    assert fewest(nx.complete_bipartite_graph(3, 3)) == (0, 1)


def test_the_cost_is_atoms_pull_and_crosstalk():
    task = LayoutTask(8, tuple(nx.cubical_graph().edges), uniform=True)
    rng = np.random.default_rng(0)
    drawing = planarizer.anneal_drawing(
        task, planarizer.first_drawing(task, 1, rng), 200_000, rng, ignore
    )
    atoms = annealing.tile_drawing(task, drawing)
    atoms, cost, _ = annealing.anneal_layout(
        task, atoms, annealing.AnnealSettings(3, 1), 100_000, rng, ignore
    )
    assert INSIDE_CROSSING not in atoms["kind"]
    sites = np.array(annealing.sites_of(atoms))
    points = TRIANGULAR.positions(sites - sites.mean(axis=0).round())
    couplings = Counter()
    for (a, here), (b, there) in permutations(zip(atoms, points, strict=True), 2):
        distance = np.hypot(*(here - there))
        u, v = a["vertex"], b["vertex"]
        if u < v and not task.adjacent[u, v] and distance < 3.1:
            sign = 1 if (a["kind"] == COPY) == (b["kind"] == COPY) else -1
            couplings[u, v] += sign * 27 / distance**6
    expected = len(atoms) + 0.02 * np.hypot(*points.T).sum() + sum(map(abs, couplings.values()))
    assert cost == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("uniform", [False, True])
def test_crossings_turn_full_circle_and_stay_within_the_rim(uniform):
    gadgets = crossings.crossing_gadgets_for(LayoutTask(1, (), uniform))
    atoms = crossings.crossing_table(gadgets).atoms
    left, right = atoms["turned_anticlockwise"], atoms["turned_clockwise"]
    for first in crossings.orientations_by_first_index(gadgets):
        assert right[left[first]] == first
        assert left[left[left[first]]] == right[right[right[first]]]
    assert max(np.abs(atoms[axis]).max() for axis in "qr") + 2 <= RIM_WIDTH


def test_the_hub_of_a_crossing_with_edge_negates_both_vertices():
    table = crossings.crossing_table((library.CROSSING_WITH_EDGE,))
    assert (len(table.orientations_without_edge), len(table.orientations_with_edge)) == (0, 12)
    for hub in table.atoms[table.orientations_with_edge + crossings.PIN_COUNT]:
        assert hub["slope"] == hub["second_slope"] == -SLOPE_OF_COPY
