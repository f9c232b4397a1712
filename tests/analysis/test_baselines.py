import networkx as nx
import pytest
from support.readings import all_bitstrings, laid_out, weighted, wire

from pulser_tlsg import decode
from pulser_tlsg.analysis import success
from pulser_tlsg.analysis.readout import REPAIRS, Reader
from pulser_tlsg.analysis.success import Baseline
from pulser_tlsg.analysis.summary import describe_baseline
from pulser_tlsg.problems import QUBO, Clique, IndependentSet, VertexCover


def chance(encoding, repair=None):
    result = decode(encoding, ["0" * len(encoding.embedding)], repair=repair)
    return result.repaired or result


def test_the_baselines_of_an_edge():
    assert chance(wire()).baselines == {
        "uniform_guess": 0.25,
        "random_greedy": pytest.approx(0.5, abs=0.04),
        "random_atoms": 0.125,
        "descent": 0.75,
    }


@pytest.mark.parametrize("repair", [None, *REPAIRS])
def test_random_atoms_are_all_bitstrings_under_the_same_repair(repair):
    result = decode(wire(), all_bitstrings(4), repair=repair)
    result = result.repaired or result
    assert result.baselines["random_atoms"] == pytest.approx(result.success_probability)
    assert result.baseline_distributions["random_atoms"] == pytest.approx(result.value_distribution)


@pytest.mark.parametrize("repair", [None, *REPAIRS])
@pytest.mark.parametrize("kind", [IndependentSet, VertexCover, Clique])
def test_counts_and_draws_agree_with_listing(monkeypatch, kind, repair):
    encoding = laid_out(kind(weighted(nx.path_graph(6), [1, 2, 1, 0, -1, 2])))
    listed = chance(encoding, repair).baselines
    monkeypatch.setattr(success, "_CASES_PER_DRAW", 0)
    monkeypatch.setattr(success, "_STATES_PER_GIBBS_DRAW", 0)
    found = chance(encoding, repair).baselines
    assert found["uniform_guess"] == pytest.approx(listed["uniform_guess"])
    tolerance = 1e-12 if repair in (None, "majority") else 0.04
    assert found["random_atoms"] == pytest.approx(listed["random_atoms"], abs=tolerance)


def test_a_rare_optimum_is_not_reported_as_impossible():
    assert chance(laid_out(nx.path_graph(30))).baselines["uniform_guess"] == 16 / 2**30
    result = chance(laid_out(QUBO({(k, k): -1 for k in range(30)})))
    assert (result.baselines["uniform_guess"], result.baseline_methods["uniform_guess"]) == (
        2**-30,
        "exact",
    )


@pytest.mark.parametrize(
    ("baseline", "text"),
    [
        (Baseline(0.0005, "sampled", (), 2000), "1 in 2,000 draws"),
        (Baseline(0.0, "sampled", (), 2000), "none in 2,000 draws"),
        (Baseline(1e-18, "lower bound", (), 2000), "none in 2,000 draws"),
        (Baseline(1e-18, "lower bound", ()), "rare in the draws"),
        (Baseline(0.25, "sampled", (), 2000), "25.0%"),
        (Baseline(3e-5, "exact", ()), "3.0e-05"),
    ],
)
def test_a_baseline_claims_no_more_than_its_draws_show(baseline, text):
    assert describe_baseline(baseline) == text


def test_the_bound_under_discarding_is_exact_for_a_single_optimum():
    encoding = laid_out(nx.path_graph(5))
    reader = Reader(encoding.problem, encoding.embedding)
    share = success.BaselineEstimator(reader, None)._blockaded_share_of_one_optimum()
    assert share == pytest.approx(chance(encoding, "discard").baselines["random_atoms"])
