"""Tiles fit together in every way, so the crossing lattice cannot fail, whatever the plan."""

import random
from functools import reduce
from itertools import product

import networkx as nx
import pytest

from pulser_tlsg.embedding import crossing, embed
from pulser_tlsg.embedding.crossing import LineDrawer, Plan, grow_order, sift_order
from pulser_tlsg.embedding.tiles import TileSet, load_tile_set
from pulser_tlsg.lattice import KINGS, TRIANGULAR, transform

LATTICES = {"triangular": TRIANGULAR, "kings": KINGS, "uniform": TRIANGULAR}
each_tile_set = pytest.mark.parametrize("kind", LATTICES)


@each_tile_set
@pytest.mark.parametrize("widenings", ["", "E", "EN", "ENE", "ENENEN", "EN" * 6])
def test_tiles_meet_only_at_their_ports(kind, widenings):
    tile_set, lattice = reduce(TileSet.widened, widenings, load_tile_set(kind)), LATTICES[kind]
    own_ports = set(tile_set.ports.values())
    inner = {site for tile in tile_set.tiles.values() for site in tile.roles} - own_ports
    reach = inner.union(*map(lattice.neighbours, inner | own_ports))
    for cell in set(product(range(-2, 3), repeat=2)) - {(0, 0)}:
        shift = tile_set.cell_origin(*cell)
        blocked = inner.union(*map(lattice.neighbours, inner))
        assert blocked.isdisjoint(transform(inner, shift=shift))
        assert reach.isdisjoint(set(transform(own_ports, shift=shift)) - own_ports)


@each_tile_set
def test_each_named_port_is_a_negation_of_its_line(kind):
    tile_set = load_tile_set(kind)
    sites = tile_set.ports
    for name, tile in tile_set.tiles.items():
        row, column = name.replace("+", "|").split("|")
        found = {port: tile.roles[site] for port, site in sites.items() if site in tile.roles}
        assert found == dict.fromkeys(row, "h") | dict.fromkeys(column, "v"), name


def test_the_tiles_keep_within_the_papers_bound():
    """There are at most n(n − 1)/2 cells where two lines can meet, and n corners."""
    sizes = load_tile_set("triangular").atom_counts()
    corner = max(size for name, size in sizes.items() if name[0] == "|")
    for n in range(2, 100):
        assert max(sizes.values()) * n * (n - 1) / 2 + corner * n <= 8 * n**2


@each_tile_set
def test_any_plan_passes_the_checker_with_the_atoms_foretold(kind, monkeypatch):
    used, predicted = set(), []

    def random_plan(drawer, trials, rng):
        vertices = range(len(drawer.neighbours))
        order = rng.sample(vertices, len(vertices))
        plan = Plan(tuple(order), tuple(rng.randint(-2, 2) for _ in vertices))
        used.update(cell.tile for column in drawer.columns(plan) for cell in column.junctions)
        predicted.append(drawer.atom_count(plan))
        return plan, predicted[-1]

    monkeypatch.setattr(crossing, "find_plan", random_plan)
    options = {"lattice": LATTICES[kind].name, "uniform": kind == "uniform"}
    for seed in range(250):
        graph = nx.gnp_random_graph(2 + seed % 7, 0.25 + seed % 3 / 5, seed=seed)
        predicted.clear()
        embedding = embed(graph, method="crossing", seed=seed, **options)
        assert len(embedding) == sum(predicted) + nx.number_of_isolates(graph)
    assert set(load_tile_set(kind).tiles) - used == {"|", "WE|", "|NS", "WE|NS"}


def horizontal_wire(neighbours, order):
    place = {vertex: i for i, vertex in enumerate(order)}
    return sum(max(place[u] for u in [v, *neighbours[v]]) - place[v] for v in order)


def test_growing_and_sifting_shorten_the_wire():
    graph, rng = nx.random_regular_graph(3, 80, seed=0), random.Random(0)
    neighbours = [sorted(graph[v]) for v in range(80)]
    grown = grow_order(neighbours, 0, rng)
    orders = [tuple(range(80)), grown, sift_order(neighbours, grown, 3000, rng)]
    assert all(sorted(order) == list(range(80)) for order in orders)
    given, greedy, sifted = (horizontal_wire(neighbours, order) for order in orders)
    assert given > greedy > sifted


def test_a_complete_graph_has_the_papers_triangle_of_cells():
    neighbours = [[u for u in range(6) if u != v] for v in range(6)]
    drawer = LineDrawer(neighbours, load_tile_set("kings").atom_counts())
    columns = list(drawer.columns(Plan(tuple(range(6)), (-3,) * 6)))
    meetings = [sum("+" in cell.tile for cell in column.junctions) for column in columns]
    assert meetings == [1, 2, 3, 4, 5]
    assert not any(
        column.crossed_rows or column.row_wire_only or column.column_wire_only for column in columns
    )
