import json
import math
from dataclasses import replace
from itertools import product

import networkx as nx
import pulser
import pytest
from support.readings import all_bitstrings, laid_out, weighted, wire

import pulser_tlsg as tlsg
from pulser_tlsg import Calibration, InputError, forecast
from pulser_tlsg.analysis.forecast import expected_best

CAMERA = pulser.NoiseModel(p_false_pos=0.02, p_false_neg=0.08)
NO_WORK = {"budget": 0}


def test_the_ceiling_is_the_sum_over_all_misreadings_of_the_ground_state():
    def chance(bits):
        table = {"00": 0.98, "01": 0.02, "10": 0.08, "11": 0.92}
        return math.prod(table[true + seen] for true, seen in zip("1010", bits, strict=True))

    found = forecast(wire(), noise=CAMERA, **NO_WORK)
    right = sum(chance(bits) for bits in all_bitstrings(4) if wire().readout(bits) == {"a"})
    assert found.ceiling == pytest.approx(right)
    assert (found.method, found.success_interval) == ("ceiling", (0, found.ceiling))
    assert found.optimistic and "at least" in str(found)


def test_the_ceiling_of_couplings_is_the_sum_over_all_misreadings_too():
    problem = tlsg.problems.QUBO({(0, 0): -3, (1, 1): -2, (2, 2): -2, (0, 1): -1, (1, 2): 3})
    encoding = tlsg.encode(problem, placement="free")
    found = forecast(encoding, noise=CAMERA, **NO_WORK)
    verdict, table = found.verification, {"00": 0.98, "01": 0.02, "10": 0.08, "11": 0.92}
    assert (encoding.weighting, verdict.ideal, verdict.agree) == ("couplings", None, True)
    right = sum(
        math.prod(table[a + b] for a, b in zip(verdict.ground_state, bits, strict=True))
        for bits in all_bitstrings(found.atoms)
        if problem.value(encoding.readout(bits)) == verdict.optimum
    )
    assert found.ceiling == pytest.approx(right)


def test_the_ceiling_takes_the_optimum_with_the_fewest_copies():
    tied = tlsg.encode(weighted(nx.Graph([("a", "b")]), [1, 1]), embedding=wire().embedding)
    lossy = pulser.NoiseModel(p_false_neg=0.1)
    assert forecast(tied, noise=lossy, **NO_WORK).ceiling == pytest.approx(0.9)


def test_a_register_past_the_budget_gets_its_ceiling():
    encoding = laid_out(nx.complete_graph(6))
    found = forecast(encoding, noise=CAMERA, duration=1000, budget=0.5)
    assert (found.method, found.atoms > 100) == ("ceiling", True)
    assert "takes a budget of" in str(found)
    assert 0 < found.ceiling < 0.7 and found.baselines["random_greedy"] > 0.1


def test_the_forecast_agrees_with_the_master_equation_and_prefers_a_short_anneal():
    noise = Calibration(p_false_pos=0.02, p_false_neg=0.08, dephasing_rate=1)
    found = forecast(wire(), noise=noise, budget=75, repair="likeliest")
    assert [each.duration for each in found.candidates] == [1500, 3000, 6000]
    assert (found.method, found.duration) == ("emulated", 1500)
    sequence = tlsg.annealing_sequence(wire(), duration=1500)
    exact = tlsg.decode(
        wire(), tlsg.sample(sequence, noise=noise, backend="qutip", shots=10**4, seed=0)
    )
    low, high = found.success_interval
    assert low < exact.success_probability < high < low + 0.25
    assert found.candidates[0].repaired_success > found.success_probability
    assert json.loads(json.dumps(found.to_json(), allow_nan=False))["duration"] == 1500


def test_copies_and_missing_atoms_count_in_the_shots():
    encoding = tlsg.encode(nx.path_graph(3), device="aquila", copies=4)
    dim = pulser.NoiseModel(p_false_neg=0.7)
    found = forecast(encoding, noise=dim, duration=2000, shot_rate=4)
    assert found.atoms == 12 and found.success_probability == pytest.approx(0.09, abs=0.015)
    hit = 0.992**12 * (1 - (1 - found.success_probability) ** 4)
    assert (1 - hit) ** found.shots_needed <= 0.01 < (1 - hit) ** (found.shots_needed - 1)
    assert found.machine_seconds == found.shots_needed / 4


def test_it_says_where_its_noise_came_from():
    blind = forecast(wire(), **NO_WORK)
    assert "states no noise" in str(blind)
    assert (blind.success_probability, blind.shots_needed) == (None, None)
    device = replace(pulser.WeightedAnalogDevice, noise_model=CAMERA)
    stated = forecast(tlsg.encode(nx.path_graph(2), device=device), **NO_WORK)
    assert "stated by WeightedAnalogDevice's specification" in stated.noise


def test_anchors_are_said_to_stand_too_exactly():
    encoding = tlsg.encode(weighted(nx.path_graph(2), [2, 1]), device="analog")
    found = forecast(encoding, noise=CAMERA, duration=1000)
    assert (found.method, found.optimistic) == ("emulated", True)
    assert "stand exactly" in str(found) and "at least" in str(found)


@pytest.mark.parametrize("maximize", [True, False])
def test_the_expected_best_is_the_mean_over_all_draws(maximize):
    """Two runs of two replicas each, of which a fifth are lost."""
    values, best = ((1, 0.5), (None, 0.2), (-3, 0.2), (4.5, 0.1)), max if maximize else min
    runs = [((), 0.2), *(((a, b), 0.8 * p * q) for (a, p), (b, q) in product(values, repeat=2))]
    cases = [
        (best(feasible), p * q)
        for (first, p), (second, q) in product(runs, repeat=2)
        if (feasible := [value for value in first + second if value is not None])
    ]
    mean = sum(value * p for value, p in cases) / sum(p for _, p in cases)
    assert expected_best(values, 2, maximize=maximize, copies=2, usable=0.8) == pytest.approx(mean)


def test_a_budget_gets_its_hit_probability_time_and_price_beside_descent():
    graph, dim = weighted(nx.path_graph(3), [2, 3, 2]), pulser.NoiseModel(p_false_neg=0.6)
    found = forecast(graph, device="aquila", noise=dim, duration=3000, shots=3)
    # Both ends are seen 16% of the time, and just one of them 48%.
    hit, any_end = (1 - (1 - 0.992**3 * share) ** 3 for share in (0.16, 0.64))
    assert found.hit_probability == pytest.approx(hit, abs=0.03)
    assert found.hit_interval[0] < found.hit_probability < found.hit_interval[1]
    assert found.expected_best == pytest.approx(2 * hit + 2 * any_end, abs=0.1)
    miss = (1 - found.baselines["descent"]) ** 3
    assert found.descent_hit_probability == pytest.approx(1 - miss)
    assert found.descent_expected_best == pytest.approx(4 - miss)
    facts = json.loads(json.dumps(found.to_json(), allow_nan=False))
    assert (facts["price"], facts["currency"], facts["machine_seconds"]) == (0.33, "USD", 1.5)
    assert "solve_in_pieces" in str(found)


def test_descent_gets_a_start_for_each_copy_in_each_shot():
    graph = weighted(nx.path_graph(3), [2, 3, 2])
    found = forecast(graph, device="aquila", copies=3, shots=2, noise=CAMERA, duration=1000)
    miss = (1 - found.baselines["descent"]) ** 6
    assert 0 < miss < 1
    assert found.descent_hit_probability == pytest.approx(1 - miss)
    assert found.descent_expected_best == pytest.approx(4 - miss)
    assert "descent from 6 starts" in str(found) and "each copy's raw shots" in str(found)


def test_a_layout_that_must_be_calibrated_first_is_named():
    found = forecast(weighted(nx.path_graph(3), [2, 3, 2]), device="fresnel", **NO_WORK)
    assert "must calibrate" in str(found)
    assert found.to_json()["layout_is_calibrated"] is False


def test_a_ceiling_claims_neither_a_sure_optimum_nor_a_mean_over_noise():
    many, one = (forecast(nx.path_graph(3), device="fresnel", shots=n, **NO_WORK) for n in (50, 1))
    assert "50 shots: unknown" in str(many) and "mean over" not in str(many)
    assert f"1 shot: at most {one.ceiling:.1%}" in str(one)


def test_without_a_budget_nothing_is_marked_as_chosen_by_emulation():
    found = forecast(nx.path_graph(2), device="aquila", recommend=True, **NO_WORK)
    assert found.encoding.selection is None and "not emulated" in str(found)


def test_prices_are_sourced_and_replaceable():
    options = {"device": "fresnel", "shots": 500, **NO_WORK}
    published = forecast(nx.path_graph(2), **options)
    assert published.price == 1650 and "November 2025" in str(published)
    assert forecast(nx.path_graph(2), price_per_shot=2, **options).price == 1000
    assert forecast(wire(), shots=500, **NO_WORK).price is None


def test_a_kernel_is_hinted_at_only_where_it_would_shrink_the_problem():
    options = {"effort": 0.02, "device": "virtual", **NO_WORK}
    tailed = nx.disjoint_union(nx.petersen_graph(), nx.path_graph(9))
    assert "leave 10 of its 19 vertices" in forecast(tailed, **options).hints[0]
    assert "kernelize" not in str(forecast(nx.petersen_graph(), **options))


def test_the_recommended_setting_beats_the_default_and_says_how_it_was_chosen(tmp_path):
    """The only noise is in the local detuning, which anchors can do without."""
    noise = Calibration(p_false_neg=0.1, dmm_weight_sigma=1)
    graph = weighted(nx.path_graph(2), [5, 4])
    options = {"device": "aquila", "placement": "lattice"}
    found = forecast(graph, recommend=True, noise=noise, budget=20, **options)
    assert [each.detunings for each in found.settings if each.is_default] == ["local detuning"]
    tlsg.save(found.encoding, tmp_path / "best.json")
    best, default = tlsg.load(tmp_path / "best.json"), tlsg.encode(graph, **options)
    assert (best.weighting, best.copies > 1) == ("anchors", True)
    assert tlsg.annealing_sequence(best).get_duration() == found.duration
    chosen, plain = (
        tlsg.decode(
            each, tlsg.sample(tlsg.annealing_sequence(each), noise=noise, shots=100, seed=9)
        )
        for each in (best, default)
    )
    assert chosen.success_probability > 1.2 * plain.success_probability
    for report in found, best, chosen:
        assert "chosen by emulation" in str(report) and report.to_json()["selection_shots"] > 0
    assert "chosen by emulation" not in str(plain)


@pytest.mark.parametrize(
    "options",
    [
        *({"noise": "loud"}, {"budget": -1}, {"shot_rate": -1}, {"repair": "all"}, {"shots": 0}),
        *({"price_per_shot": -1}, {"recommend": True}, {"copies": 2}, {"shot": 10}),
    ],
    ids=str,
)
def test_wrong_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        forecast(wire(), **options)


def test_a_compared_encoding_that_the_emulator_refuses_gives_the_emulators_reason():
    noise = pulser.NoiseModel(depolarizing_rate=0.1)
    found = forecast(nx.path_graph(2), recommend=True, noise=noise, placement="lattice")
    assert found.settings
    for setting in found.settings:
        assert "cannot model depolarizing noise" in setting.remark
        assert "past the budget" not in setting.remark
