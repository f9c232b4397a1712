import dataclasses
import json
import random

import networkx as nx
import numpy as np
import pulser
import pytest
from support.readings import all_bitstrings, laid_out, weighted, wire

from pulser_tlsg import Embedding, InputError, annealing_sequence, encode, verify
from pulser_tlsg.analysis import verification
from pulser_tlsg.problems import Coloring, MaxCut


def margin_by_enumeration(encoding, optimum):
    states, size = all_bitstrings(len(encoding.positions)), len(encoding.embedding)
    bits = np.array([list(map(int, state)) for state in states])
    apart = np.linalg.norm(encoding.positions[:, None] - encoding.positions, axis=-1)
    couplings = np.triu(encoding.device.interaction_coeff / (apart + np.eye(len(apart))) ** 6, 1)
    energies = ((bits @ couplings) * bits).sum(axis=1) - bits @ encoding.atom_detunings
    right = np.array(
        [
            all(
                encoding.problem.value(encoding.readout(state[k : k + size])) == optimum
                for k in range(0, len(state), size)
            )
            for state in states
        ]
    )
    return energies[~right].min() - energies[right].min()


def flat_sequence(register, detuning):
    sequence = pulser.Sequence(register, pulser.MockDevice)
    sequence.declare_channel("global", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 5, detuning, 0), "global")
    return sequence


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
@pytest.mark.parametrize("options", [{}, {"compensate": False, "weighting": "paper"}])
def test_the_margin_agrees_with_enumeration(options):
    rng = random.Random(0)
    for _ in range(6):
        graph = weighted(nx.path_graph(5), [rng.randint(1, 9) for _ in range(5)])
        encoding = laid_out(graph, **options)
        found = verify(encoding)
        assert found.ideal and found.margin_is_exact
        assert found.margin == pytest.approx(margin_by_enumeration(encoding, found.optimum))
        assert bool(found) == found.real == (found.margin > 0)
        assert encoding.problem.value(encoding.readout(found.wrong_state)) != found.optimum


def test_the_margin_is_also_in_the_problems_units():
    found = verify(wire())
    assert found.value_margin == pytest.approx(1)
    assert json.loads(json.dumps(found.to_json()))["agree"] is True
    assert "right" in str(found) and "rad/µs" in str(found)


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
def test_the_tails_spoil_the_papers_encoding_but_not_its_ideal_model():
    graph = weighted(nx.petersen_graph(), [5, 7, 1, 5, 9, 8, 7, 5, 8, 6])
    found = verify(laid_out(graph, weighting="paper", compensate=False))
    assert (found.ideal, found.real, bool(found)) == (True, False, False)
    assert found.real_value != found.optimum and found.margin < 0


def test_a_tie_that_can_break_the_wrong_way_is_wrong():
    tied = dataclasses.replace(wire(), atom_weights=(3, 3, 2, 2))
    found = verify(tied)
    assert (found.ideal, found.ideal_value, bool(found)) == (False, 2, False)


def test_a_tie_between_real_states_is_called_one():
    encoding = encode(weighted(nx.path_graph(2), [2, 1]), method="crossing")
    found = verify(encoding, sequence=flat_sequence(encoding.register, 10))
    assert (found.real, found.real_value, found.margin) == (False, 1, 0)
    assert "a wrong state ties with the best right one" in str(found)


def test_the_given_sequence_is_what_counts():
    assert verify(wire(), sequence=annealing_sequence(wire()))
    found = verify(wire(), sequence=flat_sequence(wire().register, -10))
    assert (found.ideal, found.real, found.ground_state) == (True, False, "0000")
    other = pulser.Register({"q0": (0, 0), "q1": (9, 0)})
    with pytest.raises(InputError, match="2 atoms"):
        verify(wire(), sequence=flat_sequence(other, 10))


def test_replicas_get_a_margin_that_holds_for_all():
    found = verify(wire(copies=3))
    exact = margin_by_enumeration(wire(copies=3), 3)
    assert found and found.ground_state == "1010" * 3
    assert 0.9 * exact < found.margin <= exact


@pytest.mark.parametrize(
    "problem", [MaxCut(nx.path_graph(3)), Coloring(nx.cycle_graph(3), colors=2), nx.Graph()]
)
def test_other_problems(problem):
    assert verify(laid_out(problem))


@pytest.mark.parametrize("solver", ["heaviest_set", "distinct_optima", "ground_state"])
def test_past_a_budget_it_is_inconclusive(monkeypatch, solver):
    monkeypatch.setattr(verification, solver, lambda *args: None)
    if solver == "ground_state":
        monkeypatch.setattr(verification, "low_states", lambda *args: [])
    found = verify(wire())
    assert not found and found.agree is None and "inconclusive" in str(found)


@pytest.mark.filterwarnings("ignore::pulser_tlsg.TLSGWarning")
def test_pins_that_do_not_touch_may_not_both_be_chosen():
    graph = nx.Graph([("a", "b")])
    sites, pins = [(q, 0) for q in range(6)], {"a": 1, "b": 4}
    layout = Embedding.from_sites(graph, sites=sites, weights=[1] * 6, pins=pins)
    encoding = encode(graph, embedding=layout)
    assert verify(encoding).ideal
    assert verify(dataclasses.replace(encoding, atom_weights=(1, 3, 1, 1, 3, 1))).ideal is False
