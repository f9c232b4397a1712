"""The model of the energy, against sums over all pairs of atoms and over all states."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import pulser_tlsg as tlsg
from pulser_tlsg.embedding.field import Geometry
from pulser_tlsg.encoding.anchor_fit import (
    DETUNING_IN_FIT_UNITS,
    AnchorFit,
    relax,
)
from pulser_tlsg.encoding.anchor_goal import EnergyConditions, FitGoal
from pulser_tlsg.encoding.energy import (
    Energy,
    GroundStateCandidates,
    Transitions,
    interactions,
    points_in_bond_lengths,
)
from pulser_tlsg.encoding.logical_layout import LogicalLayout
from pulser_tlsg.encoding.target import Target


def total_energies(points, detunings, occupations):
    pairs = squareform(pdist(points) ** -6)
    return np.einsum("si,ij,sj->s", occupations, pairs, occupations) / 2 - occupations @ detunings


def random_target(graph, rng, coupled):
    pairs = nx.non_edges(graph) if coupled else []
    couplings = {pair: rng.normal() for pair in sorted(pairs)}
    return Target(rng.uniform(-1 if coupled else 0.1, 2, len(graph)), list(graph.edges), couplings)


def energy_of(target, embedding):
    return Energy(target, LogicalLayout(embedding), points_in_bond_lengths(embedding))


def test_the_polynomial_is_the_energy_of_the_legal_states_with_crossings_and_anchors():
    graph, rng = nx.petersen_graph(), np.random.default_rng(0)
    embedding = tlsg.embed(graph, method="crossing", lattice="kings")
    target, layout = random_target(graph, rng, coupled=False), LogicalLayout(embedding)
    assert len(layout.terms) > len(target)
    points = points_in_bond_lengths(embedding) + rng.normal(0, 0.02, (len(embedding), 2))
    anchors = points[[points[:, 0].argmin(), points[:, 1].argmin()]] - 1.2 * np.eye(2)
    energy, states = Energy(target, layout, points, anchors), target.conflict_free_states
    detunings = rng.uniform(0, 1, len(embedding))
    occupations = np.pad(layout.occupations(states), [(0, 0), (0, 2)], constant_values=1)
    real = total_energies(np.vstack([points, anchors]), np.append(detunings, [1, 1]), occupations)
    pairs, everyone = interactions(np.vstack([points, anchors])), np.append(detunings, [1, 1])
    assert (energy.occupations_with_anchors(states) == occupations).all()
    assert Transitions.from_empty_state(occupations).energies(pairs, everyone) == pytest.approx(
        real
    )
    assert np.ptp(energy.legal_energies(states, detunings) - real) < 1e-5 * len(embedding)


def test_no_break_gains_more_than_its_price_beside_any_legal_state():
    graph, rng = nx.complete_bipartite_graph(2, 3), np.random.default_rng(0)
    energy = energy_of(random_target(graph, rng, coupled=False), tlsg.embed(graph, effort=0.05))
    layout, states = energy.layout, energy.target.conflict_free_states
    detunings, breaks = rng.uniform(0, 1, len(layout)), layout.breaks.dense()
    legal, terms, gains = layout.occupations(states), layout.term_values(states), []
    for change, on, known in zip(*breaks, strict=True):
        before = legal[(terms == on)[:, known].all(axis=1)]
        assert set(np.unique(before + change)) <= {0, 1}
        ends = (total_energies(energy.points, detunings, s) for s in (before, before + change))
        gains.append(np.subtract(*ends).max())
    assert (gains <= energy.break_gains(detunings) + 1e-9).all()
    assert np.isclose(gains, energy.break_gains(detunings)).mean() > 0.5
    worst = layout.breaks.cheapest_term_values(
        energy.tail_interactions, layout.occupation_by_term
    ).toarray()
    dense = breaks.cheapest_term_values(
        energy.tail_interactions.toarray(), layout.occupation_by_term.toarray()
    )
    assert (worst == dense).all()


@pytest.mark.parametrize("coupled", [False, True])
def test_the_misfit_bounds_the_loss_of_the_lowest_legal_state(coupled):
    graph, rng = nx.cycle_graph(5), np.random.default_rng(0)
    embedding, losses = tlsg.embed(graph, effort=0.05), []
    for _ in range(40):
        energy = energy_of(random_target(graph, rng, coupled), embedding)
        states, detunings = (
            energy.target.conflict_free_states,
            rng.uniform(-0.2, 0.8, len(embedding)),
        )
        real = total_energies(energy.points, detunings, energy.layout.occupations(states))
        values = energy.target.value(states)
        losses.append(values.max() - values[real.argmin()])
        assert 0.3 * losses[-1] <= energy.error_of_unbroken_states(detunings, 0.3) + 1e-9
    assert max(losses) > 0


@pytest.mark.parametrize("coupled", [False, True])
def test_the_proof_bounds_the_miss_of_the_lowest_of_all_states(coupled):
    graph, rng = nx.complete_bipartite_graph(2, 3), np.random.default_rng(0)
    embedding = tlsg.embed(graph, effort=0.05)
    layout, points = LogicalLayout(embedding), points_in_bond_lengths(embedding)
    anchors = points[[points[:, 0].argmin(), points[:, 1].argmin()]] - 1.05 * np.eye(2)
    size = len(points) + 2
    every = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    repulsion = total_energies(np.vstack([points, anchors]), np.zeros(size), every)
    broken = fallen = 0
    for _ in range(60):
        target, detunings = random_target(graph, rng, coupled), rng.uniform(0.2, 0.9, size)
        proof = GroundStateCandidates.of(Energy(target, layout, points, anchors), detunings)
        lowest = every[(repulsion - every @ detunings).argmin()]
        readout = np.array([[lowest[list(chain.copies)].all() for chain in embedding.chains]])
        assert (proof.candidate_occupations == lowest).all(axis=1).any()
        miss = target.value(target.conflict_free_states).max() - target.value(readout)[0]
        assert miss <= proof.max_weight_below_optimum(0.4)
        if (lowest[:-2] != layout.occupations(readout)).any():
            broken += 1
            assert (proof.broken_states()[0] == lowest[:-2]).all(axis=1).any()
        fallen += not lowest[-2:].all()
    assert min(broken, fallen) > 3


def test_the_sampled_misfit_is_near_the_listed_one(monkeypatch):
    embedding = tlsg.embed(nx.petersen_graph(), method="crossing")
    encoding = tlsg.encode(nx.petersen_graph(), embedding=embedding, device="virtual")
    blockade = encoding.device.interaction_coeff / encoding.spacing**6
    detunings = encoding.atom_detunings / np.float64(blockade)
    detunings += np.random.default_rng(0).normal(0, 0.001, len(embedding))

    def misfit():
        energy = energy_of(Target.of(encoding.problem), embedding)
        return energy.error_of_unbroken_states(detunings, encoding.scale / blockade)

    listed = misfit()
    monkeypatch.setattr("pulser_tlsg.encoding.target._MAX_LISTED_STATES", 1)
    assert listed / 2 < misfit() <= listed + 1e-12


@pytest.mark.parametrize("coupled", [False, True])
def test_flips_have_no_conflict_and_start_from_every_state_that_may_be_optimal(coupled):
    target = random_target(nx.path_graph(5), np.random.default_rng(3), coupled)
    starts, ends, is_removal = target.draw_flips(2000, seed=0)
    states = target.conflict_free_states
    assert set(map(tuple, ends)) <= set(map(tuple, states))
    assert set(map(tuple, starts)) == set(map(tuple, states[target.may_be_optimal(states)]))
    assert target.value(starts).max() == pytest.approx(target.value(states).max())
    assert (target.value(ends) <= target.value(starts))[is_removal].all()
    assert (starts != ends).any(axis=1).all()


def test_the_fit_of_positions_carries_couplings_by_distance():
    couplings = {(0, 1): -0.6, (0, 2): -0.55, (1, 2): -0.7}
    target = Target(np.ones(3), couplings=couplings)
    start = np.array([(0, 0), (1.05, 0), (0.5, 0.9)])
    embedding = tlsg.Embedding.from_positions(nx.empty_graph(3), dict(enumerate(start)))
    layout = LogicalLayout(embedding)
    goal = FitGoal(EnergyConditions(target, layout), start, start[:0], 1.0, Geometry(0.5), 0.1)
    fit = relax(AnchorFit(goal, start, DETUNING_IN_FIT_UNITS), 100, least_gain=1e-6)
    states = np.array(list(itertools.product([False, True], repeat=3)))
    real = total_energies(fit.points, np.full(3, DETUNING_IN_FIT_UNITS), states.astype(float))
    assert real == pytest.approx(-fit.energy_scale * target.value(states), abs=0.02)
    energy = Energy(target, layout, fit.points)
    assert (
        energy.error_of_unbroken_states(np.full(3, DETUNING_IN_FIT_UNITS), fit.energy_scale) < 0.02
    )
