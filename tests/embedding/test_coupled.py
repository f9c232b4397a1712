"""The plans of crossings, and the checker's rules for couplings."""

import random
from dataclasses import replace

import networkx as nx
import pytest

from pulser_tlsg import Embedding, InputError
from pulser_tlsg.embedding.checker import SQUARE_CROSSING, SQUARE_WEIGHTS, Chain, PlacedGadget
from pulser_tlsg.embedding.starts import crossing_plans
from pulser_tlsg.lattice import TRIANGULAR


@pytest.mark.parametrize(
    ("graph", "crossings"),
    [(nx.cubical_graph(), 0), (nx.complete_graph(5), 1), (nx.complete_graph(6), 2)],
)
def test_a_plan_is_plane_and_carries_every_edge(graph, crossings):
    (plan,) = crossing_plans(len(graph), list(graph.edges), 1, random.Random(0), tries=12)
    drawing = nx.PlanarEmbedding()
    drawing.set_data(dict(enumerate(plan.cyclic_neighbours)))
    drawing.check_structure()
    carried = [plan.cyclic_neighbours[node][:2] for node in plan.crossings] + plan.contacts
    pairs = {frozenset(plan.vertex_of_node[node] for node in pair) for pair in carried}
    assert pairs >= set(map(frozenset, graph.edges))
    assert len(plan.crossings) == crossings


def square_crossing():
    inner = [(0.3, 0.3), (-0.3, 0.3), (-0.3, -0.3), (0.3, -0.3)]
    pins = [(1.2, 0.0), (0.0, 1.2), (-1.2, 0.0), (0.0, -1.2)]
    return Embedding(
        lattice=TRIANGULAR,
        vertices=("x", "y"),
        edges=(),
        sites=(),
        chains=(Chain((4,), (6,)), Chain((5,), (7,))),
        gadgets=(PlacedGadget(SQUARE_CROSSING, tuple(range(8)), SQUARE_WEIGHTS, (4, 5, 6, 7)),),
        method="compact",
        uniform=False,
        positions=(*inner, *pins),
        roots=(4, 7),
    )


def test_a_variable_is_read_from_its_root_alone():
    assert square_crossing().chosen("00001000") == {"x", "y"}
    assert square_crossing().chosen("11110111") == set()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"roots": (4, 6)}, "roots"),
        ({"chains": (Chain((4, 6)), Chain((5,), (7,)))}, "does not alternate"),
        ({"chains": (Chain((4,), (5,)), Chain((6,), (7,)))}, "bonds of a square"),
    ],
)
def test_the_checker_refuses_wrong_chains(change, fault):
    with pytest.raises(InputError, match=fault):
        replace(square_crossing(), **change)


def test_the_checker_refuses_a_pin_that_has_left_its_crossing():
    good = square_crossing()
    with pytest.raises(InputError, match="bonds of a square"):
        replace(good, positions=(*good.positions[:7], (0.0, -1.6)))
