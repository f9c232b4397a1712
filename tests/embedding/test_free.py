import itertools
import math
import random

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from support.brute import best_weight, fresnel, lowest_state, weight_of

import pulser_tlsg as tlsg
from pulser_tlsg.embedding import EmbedOptions, embed_freely, starts
from pulser_tlsg.embedding.checker import Chain, PlacedGadget
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.embedding.field import Disc, Geometry, Rectangle, in_units_of_longest_bond
from pulser_tlsg.embedding.free_moves import gadget_templates, template_table
from pulser_tlsg.embedding.free_runs import (
    SOFT_SPRINGS,
    STIFF_SPRINGS,
    Annealer,
    Run,
    TailMinimisation,
)
from pulser_tlsg.embedding.search_tools import LayoutTask
from pulser_tlsg.embedding.starts import crossing_plans
from pulser_tlsg.encoding.weighting import chain_weights
from pulser_tlsg.lattice import TRIANGULAR

pytestmark = pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
ROOMY = Geometry(0.65, widest=1.3)
SMALL = template_table(uniform=False, small_crossings=True)


def layouts(graph, geometry=ROOMY, effort=0.05, **options):
    return embed_freely(graph, EmbedOptions(effort=effort, **options), geometry)


def heaviest_states(layout, weights):
    """By brute force over the maximal sets of atoms, from their distances alone."""
    apart = nx.from_numpy_array(squareform(pdist(layout.positions) > 1))
    states = list(nx.find_cliques(apart))
    top = max(sum(weights[atom] for atom in state) for state in states)
    return [
        "".join("01"[atom in state] for atom in range(len(layout)))
        for state in states
        if sum(weights[atom] for atom in state) > top - 1e-9
    ]


def assert_stands_for(graph, layout, seed=0):
    """Every heaviest state spells an independent set, and some spells the heaviest one."""
    rng = np.random.default_rng(seed)
    weights = np.ones(len(graph)) if layout.uniform else rng.integers(1, 10, len(graph))
    graph = graph.copy()
    nx.set_node_attributes(graph, dict(zip(graph, weights.tolist(), strict=True)), "weight")
    atoms = np.ones(len(layout)) if layout.uniform else chain_weights(layout, weights)
    for state in heaviest_states(layout, atoms):
        assert weight_of(graph, layout.chosen(state)) == best_weight(graph)


@pytest.mark.parametrize("seed", range(10))
def test_every_finalist_stands_for_its_graph(seed):
    graph = nx.gnp_random_graph(1 + seed % 8, 0.5, seed=seed)
    for layout in layouts(graph, uniform=seed % 3 == 0, seed=seed):
        assert_stands_for(graph, layout, seed)


@pytest.mark.parametrize("uniform", [False, True])
def test_neighbours_cross_in_a_wheel_of_equal_weights(uniform):
    graph = nx.complete_bipartite_graph(3, 3)
    layout = layouts(graph, effort=0.3, uniform=uniform)[0]
    assert [gadget.name for gadget in layout.gadgets] == ["wheel"]
    assert set(chain_weights(layout, [1] * 6)) == {1}
    assert_stands_for(graph, layout)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("small_crossings", [False, True])
@pytest.mark.parametrize("adjacent", [False, True])
def test_each_template_is_a_crossing(uniform, small_crossings, adjacent):
    template = gadget_templates(uniform=uniform, small_crossings=small_crossings)[2 - adjacent]
    atoms = tuple(range(len(template.points)))
    graph = nx.path_graph(2) if adjacent and len(atoms) == 5 else nx.empty_graph(2)
    layout = tlsg.Embedding(
        TRIANGULAR,
        (0, 1),
        tuple(graph.edges),
        (),
        (Chain(atoms[-4:-2]), Chain(atoms[-2:])),
        (PlacedGadget(template.name, atoms, template.weights, atoms[-4:]),),
        "compact",
        uniform,
        tuple(map(tuple, (template.points * 0.9999).tolist())),
    )
    assert layout.quality_factor > 1.41
    assert_stands_for(graph, layout)


def test_a_clique_needs_no_crossing_if_the_spacing_may_widen():
    graph = nx.complete_graph(5)
    (wide, *_), (fixed, *_) = layouts(graph, effort=1), layouts(graph, Geometry(0.65), effort=1)
    assert len(wide) == 5 < len(fixed)
    assert pdist(fixed.positions).min() >= 0.65
    assert pdist(wide.positions).min() == pytest.approx(2 / (1 + math.sqrt(5)), abs=0.05)


def test_rows_and_the_outline_are_kept():
    graph = nx.disjoint_union(nx.cycle_graph(9), nx.house_graph())
    geometry = Geometry(0.6, row_gap=0.6, outline=Rectangle(7, 2.6))
    for layout in layouts(graph, geometry, effort=0.3):
        points = np.array(layout.positions)
        rises = pdist(points[:, 1:])
        assert rises[rises > 0].min() >= 0.6
        assert pdist(points).min() >= 0.6
        assert (np.ptp(points, axis=0) <= (7, 2.6)).all()
        assert_stands_for(graph, layout)


def test_a_long_path_curls_into_a_disc():
    points = np.array(layouts(nx.path_graph(20), Geometry(0.65, outline=Disc(3.6)), 1)[0].positions)
    assert len(points) == 20
    assert pdist(points).max() <= 7.2


def test_the_same_seed_gives_the_same_layout_with_any_number_of_threads(monkeypatch):
    found = []
    for threads in "13":
        monkeypatch.setattr(
            "pulser_tlsg.embedding.search_tools.thread_count", lambda n=threads: int(n)
        )
        found.append(layouts(nx.cubical_graph()))
    assert found[0] == found[1]


def test_a_lattice_layout_shrinks_once_it_is_set_free():
    graph = nx.complete_bipartite_graph(3, 3)
    on_lattice = tlsg.embed(graph, method="crossing")
    task, rng = LayoutTask(6, numbered_edges(graph)), np.random.default_rng(0)
    atoms = starts.from_lattice(task, SMALL, on_lattice, rng)
    annealer = Annealer(task, ROOMY)
    start = Run(atoms, spacing_factor=1.0, small_crossings=True, stiffness=SOFT_SPRINGS)
    run = annealer.anneal_run(start, 5 * 10**7, rng, lambda work: None)
    layout = annealer.to_embedding(run)
    assert len(layout) < len(on_lattice) / 2
    assert_stands_for(graph, layout)


def test_planned_crossings_untangle_a_dense_graph():
    graph = nx.gnm_random_graph(9, 24, seed=3)
    task, shuffler = LayoutTask(9, numbered_edges(graph)), random.Random(0)
    (plan,) = crossing_plans(9, task.edges, 1, shuffler, tries=12)
    points, rng = 2.4 * plan.points(shuffler), np.random.default_rng(0)
    atoms = starts.from_plan(task, SMALL, plan, points, rng)
    annealer = Annealer(task, ROOMY)
    start = Run(atoms, spacing_factor=1.0, small_crossings=True, stiffness=STIFF_SPRINGS)
    run = annealer.anneal_run(start, 10**8, rng, lambda work: None)
    assert len(annealer.to_embedding(run)) < len(tlsg.embed(graph, method="crossing")) / 3


def test_a_clique_too_large_for_one_cluster_is_split():
    graph = nx.complete_graph(8)
    nx.set_node_attributes(graph, dict(enumerate([3, 7, 2, 9, 4, 1, 5, 6])), "weight")
    encoding = tlsg.encode(graph, placement="free", effort=0.3)
    assert len(encoding.embedding) < 70
    assert not encoding.embedding.gadgets
    assert tlsg.solve(graph, embedding=encoding.embedding, backend="ground-state").solution == {3}


def test_the_gradient_of_the_refinement_is_that_of_its_cost():
    task, rng = LayoutTask(5, numbered_edges(nx.house_graph())), np.random.default_rng(0)
    rules = Geometry(0.9, row_gap=0.5, outline=Rectangle(2, 2))
    refinement = TailMinimisation(
        task, starts.from_distances(task, 0, rng), np.array(task.edges), rules
    )
    places = rng.normal(size=5 + refinement._row_of_atom.max() + 1)
    steps = 1e-6 * np.eye(len(places))
    slopes = [
        (
            refinement._cost_and_gradient(places + s, 7)[0]
            - refinement._cost_and_gradient(places - s, 7)[0]
        )
        / 2e-6
        for s in steps
    ]
    assert refinement._cost_and_gradient(places, 7)[1] == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(("scale", "angle"), [(1, 0), (1e4, 0.3), (0.07, math.pi / 4), (5.5, 2)])
@pytest.mark.parametrize("device", ["aquila", fresnel()], ids=str)
def test_a_kings_graph_is_placed_as_it_is_at_any_scale_and_angle(scale, angle, device):
    sites = [complex(x, y) for x, y in itertools.product(range(5), range(4)) if (x + 2 * y) % 7]
    turned = [(site * np.exp(1j * angle) + 3) * scale for site in sites]
    written = {i: (float(f"{z.real:.5g}"), float(f"{z.imag:.5g}")) for i, z in enumerate(turned)}
    graph = nx.random_geometric_graph(len(sites), 1.5 * scale, pos=written)
    encoding = tlsg.encode(graph, device=device, placement="free")
    ratios = pdist(encoding.positions) / pdist([(site.real, site.imag) for site in sites])
    assert ratios == pytest.approx(ratios[0], rel=0.002)
    assert ratios[0] < 5.1
    assert encoding.detuning_map is None


def test_a_unit_disk_graph_is_split_only_where_it_must_be():
    graph = nx.random_geometric_graph(14, 0.33, seed=11)
    encoding = tlsg.encode(graph, placement="free", effort=0.2)
    assert len(encoding.atoms) <= 18
    chosen = encoding.readout(lowest_state(tlsg.annealing_sequence(encoding)))
    assert weight_of(graph, chosen) == best_weight(graph)


def test_the_choice_of_a_layout_does_not_see_the_weights():
    graph = nx.complete_bipartite_graph(2, 3)
    plain = tlsg.encode(graph, placement="free", effort=0.2)
    nx.set_node_attributes(graph, dict(enumerate([9, 1, 4, 4, 3])), "weight")
    assert tlsg.encode(graph, placement="free", effort=0.2).embedding == plain.embedding


def test_the_quality_factor_counts_only_atoms_that_are_excited_together():
    graph = nx.path_graph(2)
    # The first copy of vertex 0 is near vertex 1, but the two are never chosen together.
    points = ((0.0, 0.0), (0.8, 0.5), (1.6, 0.0), (1.0, -0.79))
    chains = (Chain((0, 2), (1,)), Chain((3,)))
    fields = TRIANGULAR, (0, 1), tuple(graph.edges), (), chains, (), "compact", False
    assert tlsg.Embedding(*fields, points).quality_factor == pytest.approx(math.hypot(0.2, 1.29))
    with pytest.raises(tlsg.InputError, match="has no contact"):
        tlsg.Embedding(*fields, (*points[:3], (1.0, -0.81)))
    with pytest.raises(tlsg.InputError, match="does not touch just two copies"):
        tlsg.Embedding(*fields, (*points[:3], (1.0, -0.4)))


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ({0: (0, 0), 1: (1, 0)}, "Vertex 2 has no position"),
        ({0: (0, 0), 1: (1, 0), 2: (1, 0)}, "the same position"),
        ({0: (0, 0), 1: (1, 0), 2: (2, math.nan)}, "two finite numbers"),
        ({0: (0, 0), 1: (1, 0), 2: (2, 0, 0)}, "two finite numbers"),
        ({0: (0, 0), 1: (1, 0), 2: (0.5, 0.5)}, "0 and 2 have no edge and are 0.7071 apart"),
        ([(0, 0), (1, 0), (2, 0)], "must map each vertex"),
    ],
)
def test_positions_that_cannot_serve_are_refused(positions, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.Embedding.from_positions(nx.path_graph(3), positions)


def test_free_layouts_with_local_detuning_have_a_schedule_of_their_own():
    graph = nx.path_graph(3)
    own = tlsg.Embedding.from_positions(graph, {v: (v, 0) for v in graph})
    free = tlsg.encode(graph, embedding=own)
    schedule = tlsg.Schedule.default_for(free)
    for other in (tlsg.encode(graph), tlsg.encode(graph, embedding=own, device=fresnel())):
        assert tlsg.Schedule.default_for(other) == tlsg.Schedule()
    assert schedule != tlsg.Schedule()
    played, asked = (tlsg.annealing_sequence(free, schedule=s) for s in (None, schedule))
    assert played.to_abstract_repr() == asked.to_abstract_repr()


def test_a_free_layout_has_a_larger_energy_scale_against_the_noise_of_aquila():
    graph = nx.grid_2d_graph(2, 3)
    nx.set_node_attributes(graph, {site: 1 + sum(site) for site in graph}, "weight")
    for device, ratio in (("weighted-analog", 3.5), ("aquila", 5)):
        encoding = tlsg.encode(graph, device=device, embedding=square_grid(2, 3))
        assert encoding.detuning / encoding.amplitude == pytest.approx(ratio, rel=0.1)


def test_a_free_encoding_leaves_room_for_a_schedule_with_a_weak_local_detuning():
    graph = nx.path_graph(5)
    encoding = tlsg.encode(graph, placement="free", effort=0.05)
    late = tlsg.Schedule(local_detuning=[0, 0, 0, -0.1, -0.3, -0.5, -0.8, -1])
    nx.set_node_attributes(graph, dict(enumerate([97, 99, 100, 98, 96])), "weight")
    weighted = tlsg.encode(graph, embedding=encoding.embedding)
    assert tlsg.annealing_sequence(weighted, schedule=late).get_duration() == 6000


def test_equal_weights_at_a_low_scale_anneal_well():
    crowded = tlsg.encode(nx.grid_2d_graph(3, 4), embedding=square_grid(3, 4), uniform=False)
    assert crowded.scale / crowded.detuning < 0.6
    shots = tlsg.sample(tlsg.annealing_sequence(crowded), seed=0)
    assert tlsg.decode(crowded, shots).success_probability > 0.9


def square_grid(width, height):
    graph = nx.grid_2d_graph(width, height)
    return tlsg.Embedding.from_positions(graph, {site: site for site in graph})


@pytest.mark.parametrize("length", [0.5, 1, 1.4, 3, 10])
def test_rounding_leaves_no_bond_longer_than_one(length):
    for ends in np.random.default_rng(0).normal(size=(200, 2, 2)):
        points = ends * length / math.dist(*ends)
        assert 0.999 < math.dist(*in_units_of_longest_bond(points, pdist(points))) <= 1
