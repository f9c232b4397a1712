import copy
import json
import pickle
import subprocess
import sys
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from support.emulated import RABI, anneal, square_pulses

from pulser_tlsg import InputError, decode, encode, sample
from pulser_tlsg.analysis.success import wilson_interval
from pulser_tlsg.emulation.drives import final_detunings, near_pairs
from pulser_tlsg.reports import format_rows
from pulser_tlsg.shots import Provenance, Shots, independent_shots
from pulser_tlsg.storage import parse_record, to_fields

SHOTS = Shots(
    {"101": 7, "010": np.int64(3), "111": 0},
    backend="fast",
    noise=None,
    accuracy={"step": 2.5, "rank": 16, "truncation": "none", "cutoff": None},
    correlations={(0, 1): 0.25},
    detection_errors=(0.1, 0.2),
    discarded=4,
    tuning_shots=90,
)


def through_json(shots):
    return parse_record(Shots, json.loads(json.dumps(to_fields(shots))), "shots.json")


@pytest.mark.parametrize(
    "clone", [through_json, copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_copies_keep_the_counts_and_their_origin(clone):
    assert dict(clone(SHOTS)) == {"010": 3, "101": 7}
    assert vars(clone(SHOTS)) == vars(SHOTS)


def test_shots_add_up_and_keep_their_origin():
    thrice = sum([SHOTS] * 3)
    assert dict(thrice) == {"010": 9, "101": 21}
    assert vars(thrice) == vars(SHOTS) | {"discarded": 12, "counts": thrice}
    assert vars(Shots({}) + SHOTS) == vars(SHOTS)
    with pytest.raises(InputError, match="one register"):
        SHOTS + Shots({"1": 1})


def test_a_provenance_is_given_whole_or_in_parts():
    assert Shots(SHOTS, provenance=SHOTS.provenance).tuning_shots == 90
    assert len({SHOTS.provenance, through_json(SHOTS).provenance}) == 1
    with pytest.raises(InputError, match="not both"):
        Shots(SHOTS, provenance=SHOTS.provenance, backend="mps")


@pytest.mark.parametrize(
    "errors", [(), (0.1,), (0.1, 0.2, 0.3), (0.1, 1.5), (0.1, np.nan), (0.1, None), 0.1, "01"]
)
def test_detection_errors_must_be_two_chances(errors):
    with pytest.raises(InputError, match="must be two chances"):
        Shots({"1": 1}, detection_errors=errors)


@pytest.mark.parametrize("errors", [None, (0, 1), [0.1, 0.2], np.array([0.1, 0.2])])
def test_detection_errors_may_be_any_pair_of_chances_or_unknown(errors):
    assert np.array_equal(Shots({"1": 1}, detection_errors=errors).detection_errors, errors)


def test_a_file_that_lost_a_part_of_its_provenance_is_refused():
    fields = to_fields(SHOTS)
    del fields["provenance"]["classical"]
    with pytest.raises(InputError, match=r"damaged at provenance\.classical"):
        parse_record(Shots, fields, "shots.json")


def test_a_provenance_states_all_that_was_classical():
    kernel = Provenance(decided_classically=35, kernel_vertices=8, tuning_shots=90)
    both = Provenance(classical=True).combined_with(kernel, 1, 1)
    text = format_rows(both.rows())
    assert "35 of 43 vertices" in text and "90 more shots" in text and "no dynamics" in text
    assert not format_rows(Provenance().rows())


def test_a_sum_of_different_runs_claims_no_more_than_either():
    accuracy = {"step": 4.0, "truncation": "rank 8", "trajectories": 3}
    other = Shots(
        {"101": 30}, backend="mps", noise="T1", accuracy=accuracy, correlations={(0, 1): 0.05}
    )
    both = SHOTS + other + other
    assert (both.backend, both.noise, both.detection_errors) == ("fast + mps", "off + T1", None)
    assert (both.accuracy["step"], both.accuracy["truncation"]) == (4, "none + rank 8")
    assert both.accuracy["trajectories"] == 10 + 3 + 3
    assert both.correlations[0, 1] == pytest.approx((10 * 0.25 + 60 * 0.05) / 70)
    mixed = both + Shots({"101": 1}, classical=True)
    assert mixed.classical and mixed.correlations is None


def trials(shots):
    return min(shots.total(), independent_shots(shots.accuracy))


def test_a_plain_counter_is_added_as_independent_shots_of_unknown_origin():
    clustered = Shots({"1": 5000}, backend="fast", accuracy={"trajectories": 5}, tuning_shots=9)
    for both in (clustered + Counter({"0": 300}), Counter({"0": 300}) + clustered):
        assert trials(both) == pytest.approx(5300**2 / (5 * 1000**2 + 300))
        assert (both.tuning_shots, "unknown" in both.backend) == (9, True)


def test_runs_of_one_seed_are_not_independent():
    first, again, other = (sample(anneal(2), shots=100, seed=seed) for seed in (1, 1, 2))
    assert (trials(first + again), trials(first + other)) == (100, 200)
    assert trials(sum([through_json(first)] * 3)) == 100
    unseeded = sample(anneal(2), shots=100)
    assert (trials(unseeded + unseeded), trials(unseeded + first)) == (100, 200)


@pytest.mark.parametrize(
    "runs",
    [
        [(0, 5000, 5), (1, 300, 300)],
        [(0, 400, 8), (0, 400, 8), (0, 400, 8), (0, 400, 8)],
        [(0, 2000, 4), (1, 100, 50), (0, 500, 4), (2, 40, 40)],
    ],
)
def test_the_interval_of_a_sum_covers_the_truth(runs):
    """Each run has a seed, shots and trajectories, whose successes scatter widely about 0.3."""
    rng, covered = np.random.default_rng(0), 0
    for _ in range(200):
        chances, total = rng.beta(0.3, 0.7, (3, 300)), Shots({})
        for seed, shots, trajectories in runs:
            hits = rng.binomial(shots // trajectories, chances[seed, :trajectories]).sum()
            counts = {"1": hits, "0": shots - hits}
            total += Shots(counts, accuracy={"trajectories": trajectories}, seeds=[seed])
        low, high = wilson_interval(total["1"] / total.total(), trials(total))
        covered += low <= 0.3 <= high
    assert covered >= 190
    result = decode(encode(nx.empty_graph(1)), total)
    assert result.success_interval == pytest.approx((low, high))


def test_shots_cannot_change():
    total = SHOTS + SHOTS
    for change in (lambda: total.update(["000"]), lambda: setattr(SHOTS, "classical", True)):
        with pytest.raises(TypeError, match="read-only"):
            change()
    more = SHOTS
    more += Counter({"101": 1})
    assert (more["101"], SHOTS["101"]) == (8, 7)


@pytest.mark.parametrize(
    "counts", [{"1x1": 1}, {"10": 1, "101": 1}, {"1": -1}, {"1": 0.5}, {"1": True}, {5: 1}, ["1"]]
)
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError):
        Shots(counts)


def test_correlations_must_be_of_these_atoms():
    with pytest.raises(InputError, match="atoms 0 and 2"):
        Shots({"10": 1}, correlations={(0, 2): 0.1})


def test_shots_need_no_heavy_import():
    code = "import sys, pulser_tlsg.shots; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numba", "qutip", "torch", "pulser"} & set(loaded.stdout.split())


def test_final_detunings_are_those_of_the_last_driven_moment():
    weights = np.random.default_rng(0).uniform(0.1, 0.8, 3)
    assert final_detunings(anneal(3)) == pytest.approx(RABI * (3 - 2 * weights))
    assert final_detunings(square_pulses([(0, 0)], (50, 1, 7, 0), (50, 0, -9, 0))) == [7]


def test_near_pairs_have_diagonals_but_no_second_neighbours():
    places = np.array([(0, 0), (1, 0), (1, 1), (-0.5, -(3**0.5))])
    assert near_pairs(places) == [(0, 1), (0, 2), (1, 2)]
    assert near_pairs(places[:1]) == []
