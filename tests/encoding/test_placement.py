import networkx as nx
import numpy as np
import pulser
import pytest
from pulser.register.register_layout import RegisterLayout
from pulser.register.special_layouts import SquareLatticeLayout, TriangularLatticeLayout
from scipy.spatial.distance import cdist, pdist
from support.brute import fresnel

import pulser_tlsg as tlsg
from pulser_tlsg.encoding.devices import Limits
from pulser_tlsg.encoding.machines import FRESNEL_CAN1
from pulser_tlsg.encoding.placement import place_freely

TRIANGLE = nx.complete_graph(3)
DIAMOND = nx.diamond_graph()


def blockade_graph(encoding):
    places = {qubit: place.as_array() for qubit, place in encoding.register.qubits.items()}
    return nx.random_geometric_graph(list(places), 1.1 * encoding.spacing, pos=places)


@pytest.mark.parametrize("device", ["weighted-analog", "analog", "aquila", fresnel()], ids=str)
@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.path_graph(30), nx.house_graph()], ids=str)
def test_the_register_is_the_embedding_and_the_device_takes_it(device, graph):
    encoding = tlsg.encode(graph, device=device, effort=0.05)
    encoding.device.validate_register(encoding.register)
    assert encoding.register.layout is not None
    assert nx.utils.edges_equal(blockade_graph(encoding).edges, encoding.atom_graph.edges)


def test_a_long_layout_is_squeezed_into_the_field_or_refused():
    def row(length):
        layout = {"sites": [(q, 0) for q in range(length)], "weights": [1] * length, "pins": [0]}
        return tlsg.gadgets.Gadget(**layout)

    short, long = tlsg.encode(row(5)), tlsg.encode(row(23))
    assert long.spacing < short.spacing
    assert np.linalg.norm(long.positions, axis=1).max() <= 80
    with pytest.raises(tlsg.InputError, match=r"41 atoms within 1\d\d µm.*256 within 80 µm"):
        tlsg.encode(row(41))


def test_aquilas_atoms_keep_to_its_rectangle_rows_and_grid():
    positions = tlsg.encode(nx.complete_graph(4), device="aquila", method="crossing").positions
    assert (np.ptp(positions, axis=0) <= (75, 76)).all()
    assert np.diff(np.unique(positions[:, 1])).min() >= 4
    assert positions * 100 == pytest.approx(np.round(positions * 100), abs=1e-6)


@pytest.mark.parametrize("device", ["weighted-analog", "aquila", "virtual", fresnel()], ids=str)
def test_replicas_are_alike_and_far_apart(device):
    encoding = tlsg.encode(DIAMOND, device=device, copies=5)
    replicas = encoding.positions.reshape(5, 4, 2)
    for i, replica in enumerate(replicas[1:], 1):
        assert pdist(replica) == pytest.approx(pdist(replicas[0]), abs=0.02)
        assert cdist(replica, replicas[:i].reshape(-1, 2)).min() > 2.99 * encoding.spacing
    assert encoding.atom_detunings == encoding.atom_detunings[:4] * 5


def test_a_calibrated_layout_asks_for_enough_copies_and_takes_them():
    device = fresnel()
    (layout,) = device.pre_calibrated_layouts
    with pytest.raises(tlsg.InputError, match=r"42 to 60 atoms.*copies=6"):
        tlsg.encode(nx.house_graph(), device=device, layout=layout)
    encoding = tlsg.encode(nx.house_graph(), device=device, layout=layout, copies=6)
    assert device.register_is_from_calibrated_layout(encoding.register)
    assert nx.number_connected_components(blockade_graph(encoding)) == 6


def test_replicas_that_a_calibrated_layout_crowds_together_warn():
    device, graph = fresnel(), nx.complete_bipartite_graph(2, 3)
    with pytest.warns(tlsg.TLSGWarning, match=r"only 1\.73 spacings apart"):
        encoding = tlsg.encode(
            graph, device=device, layout=device.pre_calibrated_layouts[0], copies=4
        )
    assert nx.number_connected_components(blockade_graph(encoding)) == 4
    with pytest.raises(tlsg.InputError, match="readout takes one of 13 bits"):
        encoding.readout("0" * 52)


def test_a_campaign_shares_one_layout():
    layout = tlsg.encode(TRIANGLE).register.layout
    assert tlsg.encode(DIAMOND, layout=layout).register.layout == layout


def test_a_turned_layout_serves_and_a_fine_one_gives_a_sublattice():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    turned = RegisterLayout(TriangularLatticeLayout(150, 8).coords @ turn)
    assert tlsg.encode(DIAMOND, layout=turned).spacing == pytest.approx(8)
    fine = TriangularLatticeLayout(150, 5)
    assert tlsg.encode(DIAMOND, layout=fine).spacing == pytest.approx(5 * 3**0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layout": SquareLatticeLayout(10, 15, 8)}, "no room"),
        ({"layout": TriangularLatticeLayout(20, 8)}, "refuses the layout"),
        ({"layout": TriangularLatticeLayout(150, 8), "spacing": 9}, "nearest distance"),
        ({"copies": 80}, "There is room for copies="),
        ({"copies": 100}, "copies='max'"),
    ],
)
def test_what_has_no_room_is_refused(options, cause):
    with pytest.raises(tlsg.InputError, match=cause):
        tlsg.encode(TRIANGLE, device=pulser.WeightedAnalogDevice, **options)


def test_a_calibrated_layout_is_taken_where_it_holds_the_encoding_as_it_is():
    graph, device = nx.cycle_graph(6), "fresnel-can1"
    taken = tlsg.encode(graph, device=device, effort=0.2)
    assert taken.layout in taken.device.pre_calibrated_layouts and tlsg.verify(taken)
    assert taken.to_json()["layout_is_calibrated"] and "calibrated already" in str(taken)
    weighted = nx.path_graph(3)
    nx.set_node_attributes(weighted, dict(enumerate([2, 5, 2])), "weight")
    for new in (
        tlsg.encode(graph, device=device, embedding=taken.embedding, spacing=5.1),
        tlsg.encode(graph, device="fresnel", embedding=taken.embedding),  # too few atoms for it
        tlsg.encode(weighted, device=device, effort=0.2),
    ):
        assert new.to_json()["layout_is_calibrated"] is False and "must calibrate it" in str(new)


@pytest.mark.parametrize("atoms", [33, 50, 100])
def test_a_new_layout_has_as_many_traps_as_pulsers_own(atoms):
    limits = Limits.of(FRESNEL_CAN1)
    points = TriangularLatticeLayout(atoms, 5.5).coords
    register = pulser.Register.from_coordinates(points, prefix="q")
    wanted = register.with_automatic_layout(FRESNEL_CAN1).layout.number_of_traps
    assert place_freely(points, limits, 5.5, 1).layout.number_of_traps == wanted


def test_a_new_lattice_keeps_to_the_optimal_filling():
    encoding = tlsg.encode(nx.path_graph(5), device="fresnel-can1", copies=9, effort=0.2)
    assert (len(encoding.trap_ids), encoding.layout.number_of_traps) == (45, 100)


@pytest.mark.parametrize(
    ("copies", "expected"),
    [(1, {(0, 0)}), (5, {(0, 0), (20, 0), (-20, 0), (0, 20), (0, -20)})],
)
def test_free_copies_of_a_lone_atom_gather_round_the_centre(copies, expected):
    traps = place_freely(np.zeros((1, 2)), Limits.of(pulser.AnalogDevice), 5.0, copies)
    assert set(map(tuple, traps.positions.tolist())) == expected
