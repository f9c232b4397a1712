"""The compact method through `lay_out` and `embed`, against the checker and exact solvers."""

import threading
from concurrent.futures import CancelledError

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.brute import best_weight, heaviest_atoms, random_weighted_graph, weight_of

import pulser_tlsg as tlsg
from pulser_tlsg.embedding import compact
from pulser_tlsg.embedding.compact import annealing, planarizer
from pulser_tlsg.embedding.embedding import assemble
from pulser_tlsg.embedding.field import Disc, Rectangle
from pulser_tlsg.embedding.search_tools import LayoutTask, Workers, workers
from pulser_tlsg.lattice import TRIANGULAR

AQUILA = Rectangle(10, 10)
FRESNEL = Disc(9.2, max_atoms=100)


def laid_out(graph, *, uniform=False, effort=0.05, seed=0, outline=None, positions=None):
    """The checked embedding of this method alone, with no other to fall back on."""
    edges = list(nx.convert_node_labels_to_integers(graph).edges)
    task = LayoutTask(len(graph), edges, uniform, outline, positions)
    blueprint = compact.lay_out(task, effort, seed)
    return assemble(blueprint, TRIANGULAR, list(graph), edges, method="compact", uniform=uniform)


def shuffled(graph, rng):
    vertices = list(graph)
    mixed = nx.Graph()
    mixed.add_nodes_from(vertices[i] for i in rng.permutation(len(vertices)))
    mixed.add_edges_from(graph.edges)
    return mixed


def random_patch(rng, order, most_contacts):
    """An induced patch within five spacings of the origin. With one contact each, it is a tree."""
    sites = [(0, 0)]
    for _ in range(3000):
        site = TRIANGULAR.neighbours(sites[rng.integers(len(sites))])[rng.integers(6)]
        contacts = sum(near in sites for near in TRIANGULAR.neighbours(site))
        inside = site[0] ** 2 + site[0] * site[1] + site[1] ** 2 <= 25
        if inside and site not in sites and contacts <= most_contacts and len(sites) < order:
            sites.append(site)
    return nx.Graph(TRIANGULAR.bonds(sites))


@pytest.mark.parametrize(
    ("graph", "atoms"),
    [
        (nx.house_graph(), 7),
        (nx.cycle_graph(5), 9),
        (nx.complete_graph(4), 10),
        (nx.complete_bipartite_graph(2, 3), 13),
        (nx.complete_graph(5), 20),
        (nx.complete_bipartite_graph(3, 3), 23),
    ],
)
def test_small_graphs_take_no_more_than_the_best_known(graph, atoms):
    assert len(tlsg.embed(shuffled(graph, np.random.default_rng(atoms)))) <= atoms


@pytest.mark.filterwarnings("ignore:The weights differ", "ignore:This encoding is useless")
@pytest.mark.parametrize("seed", range(8))
def test_the_heaviest_atoms_spell_the_heaviest_vertices(seed):
    rng = np.random.default_rng(seed)
    graph = random_weighted_graph(rng, 5 + seed)
    encoding = tlsg.encode(graph, device="virtual", embedding=laid_out(graph), compensate=False)
    chosen = encoding.readout(heaviest_atoms(encoding.atom_graph, rng))
    assert weight_of(graph, chosen) == best_weight(graph)


@pytest.mark.parametrize("graph", [nx.complete_graph(5), nx.complete_bipartite_graph(3, 3)])
def test_uniform_crossings_fit_a_device_without_local_detuning(graph):
    embedding = laid_out(graph, uniform=True, effort=0.3, outline=FRESNEL)
    assert [gadget.name for gadget in embedding.gadgets] == ["unweighted_crossing"]
    assert FRESNEL.fits(TRIANGULAR, embedding.sites)
    encoding = tlsg.encode(graph, device="virtual", embedding=embedding)
    chosen = encoding.readout(heaviest_atoms(encoding.atom_graph, np.random.default_rng(0)))
    assert weight_of(graph, chosen) == best_weight(graph)


@pytest.mark.parametrize("most_contacts", [1, 2, 6])
@pytest.mark.parametrize("seed", range(4))
def test_patches_take_no_extra_atom_and_fit(most_contacts, seed):
    rng = np.random.default_rng(seed)
    graph = shuffled(random_patch(rng, 30, most_contacts), rng)
    embedding = laid_out(graph, outline=AQUILA)
    assert len(embedding) == len(graph)
    assert AQUILA.fits(TRIANGULAR, embedding.sites)


@pytest.mark.parametrize("graph", [nx.path_graph(2), nx.path_graph(30), nx.cycle_graph(24)])
def test_paths_and_long_cycles_are_curled_even_without_an_outline(graph):
    embedding = laid_out(shuffled(graph, np.random.default_rng(0)))
    assert len(embedding) == len(graph)
    assert Disc(5.3).fits(TRIANGULAR, embedding.sites)


@pytest.mark.parametrize(
    "graph",
    [
        nx.star_graph(25),
        nx.complete_graph(12),
        nx.complete_bipartite_graph(2, 12),
        nx.barbell_graph(5, 6),
        nx.balanced_tree(4, 2),
        nx.random_regular_graph(3, 40, seed=0),
    ],
    ids=["hub", "clique", "two hubs", "barbell", "tree", "cubic"],
)
def test_awkward_graphs_are_routed_without_the_crossing_method(graph, monkeypatch):
    monkeypatch.delattr(compact.crossing, "lay_out")
    assert len(laid_out(graph, effort=0.01)) > len(graph)


def test_no_tiny_planar_graph_is_annealed_and_each_matches_the_anneal(monkeypatch):
    graphs = [g for g in nx.graph_atlas_g()[1:53] if nx.is_connected(g) and nx.is_planar(g)]
    with monkeypatch.context() as patch:
        patch.delattr(compact, "_Search")
        found = [tlsg.embed(graph) for graph in graphs]
    assert any(layout.gadgets for layout in found)
    monkeypatch.setattr(compact, "smallest_layout", lambda *arguments: None)
    for graph, layout in zip(graphs, found, strict=True):
        # The anneal sometimes saves one atom for far more crosstalk.
        assert len(layout) <= len(laid_out(graph, effort=0.1)) + 1


def test_the_crossing_method_stands_in_if_no_start_can_be_routed(monkeypatch):
    monkeypatch.setattr(annealing, "tile_drawing", lambda task, drawing: None)
    graph = nx.complete_graph(5)
    assert len(laid_out(graph)) == len(tlsg.embed(graph, method="crossing"))


def test_a_single_routed_start_is_annealed(monkeypatch):
    tile_drawing, tiled = annealing.tile_drawing, []

    def route_only_the_first(task, drawing):
        tiled.append(None if tiled else tile_drawing(task, drawing))
        return tiled[-1]

    monkeypatch.setattr(annealing, "tile_drawing", route_only_the_first)
    monkeypatch.delattr(compact.crossing, "lay_out")
    assert len(laid_out(nx.complete_graph(5))) < len(tiled[0])


def test_components_keep_apart_unless_the_outline_is_tight():
    parts = [nx.complete_graph(4), nx.cycle_graph(5), nx.path_graph(3), nx.complete_graph(5)]
    graph = nx.disjoint_union_all([*parts, nx.empty_graph(4)])
    embedding = laid_out(graph)
    points = TRIANGULAR.positions(embedding.sites)
    for atoms in map(sorted, nx.connected_components(nx.Graph(embedding.bonds))):
        assert cdist(points[atoms], np.delete(points, atoms, axis=0)).min() > 2.999
    assert AQUILA.fits(TRIANGULAR, laid_out(nx.empty_graph(30), outline=AQUILA).sites)


def test_a_layout_is_pulled_into_the_outline():
    graph, disc = nx.barbell_graph(4, 14), Disc(4.5)
    assert not disc.fits(TRIANGULAR, laid_out(graph, effort=0.1).sites)
    assert disc.fits(TRIANGULAR, laid_out(graph, effort=0.1, outline=disc).sites)


def test_an_impossible_outline_still_gets_a_layout():
    assert len(laid_out(nx.complete_graph(4), outline=Disc(1, max_atoms=8))) >= 10


@pytest.mark.parametrize("scale", [0, 1e-300, 1, 1e300])
def test_given_positions_are_a_start_at_any_scale(scale, monkeypatch):
    graph = nx.ladder_graph(6)
    positions = [(scale * (v % 6), scale * (v // 6)) for v in graph]
    starts, connect_vertices = [], planarizer.connect_vertices
    monkeypatch.setattr(
        planarizer,
        "connect_vertices",
        lambda *given: starts.append(given[1]) or connect_vertices(*given),
    )
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    laid_out(graph, positions=positions)
    laid_out(graph, positions=positions[::2] + positions[1::2])
    assert (starts[0] == starts[len(starts) // 2]).all() == (scale == 0)


def test_the_seed_decides_and_the_number_of_threads_does_not(monkeypatch):
    found = []
    for threads, seed in ((1, 0), (3, 0), (1, 1)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        found.append(laid_out(nx.petersen_graph(), seed=seed).sites)
    assert found[0] == found[1] != found[2]


def test_effort_buys_atoms():
    graph = nx.heawood_graph()
    assert len(laid_out(graph, effort=0.1)) < len(laid_out(graph, effort=1e-9))


def test_an_interrupt_stops_the_searches():
    started = threading.Event()

    def endless(report):
        while True:
            started.set()
            report(1)

    with pytest.raises(KeyboardInterrupt), workers(1) as pool:
        running = pool.threads.submit(endless, pool.report)
        assert started.wait(timeout=60)
        raise KeyboardInterrupt
    assert isinstance(running.exception(timeout=30), CancelledError)


@pytest.mark.parametrize("graph", [nx.empty_graph(compact.MAX_VERTICES + 1), nx.complete_graph(80)])
def test_a_graph_past_the_limits_is_sent_to_the_crossing_method(graph):
    with pytest.raises(tlsg.InputError, match=rf"{len(graph)} vertices.*method='crossing'"):
        tlsg.embed(graph)


@pytest.mark.parametrize("graph", [nx.cycle_graph(4), nx.complete_graph(8)])
@pytest.mark.parametrize(
    "failing", [None, (planarizer, "first_drawing"), (annealing, "tile_drawing")]
)
def test_progress_counts_skipped_work_as_done(graph, failing, monkeypatch):
    if failing:
        monkeypatch.setattr(*failing, lambda *_: None)
    task, effort, reported = LayoutTask(len(graph), tuple(graph.edges)), 0.2, []
    with workers(0) as pool:
        compact._Search(task, effort, 0, Workers(pool.threads, reported.append)).best_layout()
    assert sum(reported) == pytest.approx(compact._work_budget(task, effort), rel=0.01)
