import copy
from collections import Counter

import networkx as nx
import numpy as np
import pulser
import pytest
from support.specs import own_sequence

import pulser_tlsg as tlsg
from pulser_tlsg import analysis
from pulser_tlsg.emulation.drives import atom_drives, sample_channels
from pulser_tlsg.problems import VertexCover
from pulser_tlsg.workflows.tuning import INFEASIBLE, clearly_better, mean_ranks
from pulser_tlsg.workflows.variations import Quench, ScheduleSearchSpace

# Its sweep is over before the drive is strong.
HASTY = tlsg.Schedule(
    times=[0, 0.05, 0.2, 0.8, 1], amplitude=[0, 0.3, 0.5, 0.5, 0], detuning=[-0.8, -0.6, 0.9, 1, 1]
)


def weighted_path():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 2, 1: 6, 2: 3}, "weight")
    return graph


@pytest.fixture(scope="module")
def encoding():
    return tlsg.encode(weighted_path())


class Machine:
    """Stands in for a QPU whose shots do not depend on the pulse."""

    def __init__(self, shares, seed=0):
        self.shares, self.rng, self.sequences = shares, np.random.default_rng(seed), []

    def __call__(self, sequence):
        self.sequences.append(sequence)
        counts = self.rng.multinomial(100, list(self.shares.values()))
        return dict(zip(self.shares, counts.tolist(), strict=True))


@pytest.mark.parametrize("problem", [weighted_path(), VertexCover(weighted_path())])
def test_a_poor_schedule_is_improved_without_the_optimum(problem, monkeypatch):
    encoding = tlsg.encode(problem)
    with monkeypatch.context() as patch:
        patch.setattr(analysis, "proved_optimum", lambda _: pytest.fail("asked for the optimum"))
        tuned = tlsg.tune_schedule(encoding, schedule=HASTY, duration=800, runs=40)
    before, after = (
        tlsg.solve(problem, schedule=schedule, duration=800, shots=4000).success_probability
        for schedule in (HASTY, tuned)
    )
    assert after > before + 0.25
    assert (tuned.detuning[-1], tuned.local_detuning[-1]) == (1, -1)


def test_tuning_and_its_cost_show_in_all_that_comes_of_it(encoding, tmp_path):
    def saved(thing):
        tlsg.save(thing, tmp_path / "saved.json")
        return tlsg.load(tmp_path / "saved.json")

    machine = Machine({"010": 1})
    tuned = saved(tlsg.tune_schedule(encoding, duration=400, runs=5, backend=machine))
    assert tuned == tlsg.Schedule() and tuned.tuning_shots == 100 * len(machine.sequences) > 0
    tuned = tlsg.tune_schedule(encoding, schedule=tuned, duration=400, runs=5, backend=machine)
    sequence = copy.deepcopy(tlsg.annealing_sequence(encoding, duration=400, schedule=tuned))
    result = saved(tlsg.decode(encoding, saved(tlsg.sample(sequence))))
    assert result.to_json()["tuning_shots"] == 100 * len(machine.sequences)
    assert f"for {result.tuning_shots} more shots" in str(result)
    assert "Tuned" not in str(tlsg.solve(weighted_path(), duration=400))


def test_the_seed_decides_the_schedule(encoding):
    first, again, other = (
        tlsg.tune_schedule(encoding, schedule=HASTY, duration=400, runs=10, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("runs", [4, 9])
@pytest.mark.parametrize("device", ["weighted-analog", "analog", "aquila"])
def test_a_function_gets_valid_sequences_within_the_budget(device, runs):
    encoding = tlsg.encode(
        nx.path_graph(3) if device == "analog" else weighted_path(), device=device
    )
    machine = Machine({"010": 0.5, "101": 0.3, "111": 0.2})
    tlsg.tune_schedule(encoding, backend=machine, runs=runs)
    assert runs - 2 <= len(machine.sequences) <= runs
    for sequence in machine.sequences:
        # Pulser checks each pulse against the device again as it reads it.
        assert pulser.Sequence.from_abstract_repr(sequence.to_abstract_repr()).device.name == (
            encoding.device.name
        )


def test_shot_noise_is_not_taken_for_progress(encoding):
    shares = {"010": 0.5, "101": 0.3, "111": 0.2}
    tuned = [
        tlsg.tune_schedule(encoding, backend=Machine(shares, seed), runs=8, duration=400, seed=seed)
        for seed in range(12)
    ]
    assert tuned.count(tlsg.Schedule()) >= 11


def test_shots_that_are_all_infeasible_keep_the_start(encoding):
    assert (
        tlsg.tune_schedule(encoding, backend=Machine({"111": 1}), schedule=HASTY, runs=6) == HASTY
    )


def test_infeasible_shots_rank_below_any_value():
    scores, _ = mean_ranks([Counter({-1e300: 10}), Counter({INFEASIBLE: 10}), Counter({0: 10})])
    assert scores.argsort().tolist() == [1, 0, 2]


def test_drift_between_runs_counts_as_noise():
    def runs(*hits):
        return [Counter({1: count, 0: 10_000 - count}) for count in hits]

    assert clearly_better(runs(6000, 6010, 5990), runs(5000, 5010, 4990))
    assert not clearly_better(runs(9000, 3000, 6000), runs(2000, 8000, 5000))


def test_no_setting_ends_the_drive_early(encoding):
    space = ScheduleSearchSpace(encoding, tlsg.Schedule())
    assert min(space.drive_at(np.full(len(space), -9.0)).amplitude[1:-1]) > 0


def test_a_long_schedule_has_few_parameters_and_keeps_its_end(encoding):
    times = np.linspace(0, 1, 41)
    start = tlsg.Schedule(
        times=times,
        amplitude=np.interp(times, [0, 0.3, 0.9], [0, 1, 0]).round(9),
        detuning=2 * times - 1,
    )
    space = ScheduleSearchSpace(encoding, start)
    changed = space.drive_at(np.random.default_rng(0).normal(size=len(space)))
    assert len(space) == 24
    assert changed.detuning[:36] != pytest.approx(start.detuning[:36])
    assert changed.detuning[36:] == pytest.approx(start.detuning[36:])
    assert changed.amplitude[36:] == (0,) * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 3}, "at least 4"),
        ({"backend": "ground-state"}, "ignores the schedule"),
        ({"backend": Machine({}), "shots": 5}, "Set them inside it"),
        ({"backend": lambda sequence: None}, "must be Shots"),
        ({"duration": 10**6}, "duration"),
        ({"schedule": "slow"}, "must be a Schedule"),
    ],
)
def test_bad_options_are_refused(encoding, options, message):
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.tune_schedule(encoding, **options)


def test_the_best_layout_is_chosen_and_every_layouts_shots_are_counted(encoding):
    layouts = [tlsg.encode(weighted_path(), spacing=spacing) for spacing in (8.0, 8.2, 8.4, 8.6)]
    machines = [Machine({"010": share, "101": 1 - share}) for share in (0.3, 0.5, 0.9, 0.6)]

    def run(sequence):
        return machines[[each.register for each in layouts].index(sequence.register)](sequence)

    chosen, schedule = tlsg.tune_schedule(layouts, backend=run, runs=16, duration=400)
    runs = [len(machine.sequences) for machine in machines]
    assert chosen is layouts[2] and min(runs) >= 1 and sum(runs) <= 16
    assert schedule.tuning_shots == 100 * sum(runs)
    with pytest.raises(tlsg.InputError, match="at least 7 to choose among 4 layouts"):
        tlsg.tune_schedule(layouts, runs=6)
    with pytest.raises(tlsg.InputError, match="another problem"):
        tlsg.tune_schedule([encoding, tlsg.encode(nx.path_graph(3))])


def test_a_layout_that_only_got_lucky_does_not_replace_the_first(encoding):
    layouts = [encoding, tlsg.encode(weighted_path(), spacing=8.5)]
    lucky = iter([{"101": 100}, {"010": 100}])
    chosen, _ = tlsg.tune_schedule(
        layouts, backend=lambda _: next(lucky, {"010": 50, "101": 50}), runs=5, duration=400
    )
    assert chosen is encoding


def test_a_quench_jumps_ahead_and_back_and_keeps_the_end(encoding):
    start = tlsg.Schedule()
    space = ScheduleSearchSpace(encoding, start, quench=Quench(rabi_period=0.1, rise_time=0.01))
    jumped = space.drive_at(np.array([0] * (len(space) - 3) + [0, 2, 0]))
    for name in ("detuning", "local_detuning"):
        before, after = (
            np.interp([0.3, 0.38, 0.5, 0.59, 1], each.times, getattr(each, name))
            for each in (start, jumped)
        )
        assert after == pytest.approx(before[[0, 3, 2, 3, 4]], abs=1e-5)


@pytest.mark.parametrize("device", ["weighted-analog", "aquila"])
def test_a_quench_is_found_where_only_a_quench_pays(device):
    encoding = tlsg.encode(weighted_path(), device=device)

    def run(sequence):
        detuning = atom_drives(sample_channels(sequence), sequence.register).detuning.max(axis=1)
        falls_back = np.diff(detuning).min() < -0.001 * encoding.detuning
        return {"010" if falls_back else "101": 100}

    tuned = tlsg.tune_schedule(encoding, backend=run, runs=8, quench=True)
    assert run(tlsg.annealing_sequence(encoding, schedule=tuned)) == {"010": 100}


def test_where_no_quench_pays_the_other_runs_go_to_plain_sweeps(encoding):
    machine = Machine({"010": 0.5, "101": 0.5})
    tlsg.tune_schedule(encoding, backend=machine, runs=15, quench=True, seed=0)
    detunings = [
        atom_drives(sample_channels(sequence), sequence.register).detuning.max(axis=1)
        for sequence in machine.sequences
    ]
    jumps = [np.diff(each).min() < -0.005 * encoding.detuning for each in detunings]
    assert any(jumps[:6]) and not any(jumps[6:])


def test_the_variables_of_a_sequence_are_tuned_within_their_bounds(encoding, tmp_path):
    sequence, start, seen = own_sequence(encoding), {"t": 100, "shape": [0, 0.4, 0.4, 0]}, []

    def machine(built):
        seen.append(built)
        return tlsg.sample(built, shots=200, seed=len(seen))

    bounds = {"t": (100, 900)}
    tuned = tlsg.tune_schedule(
        encoding, sequence=sequence, variables=start, bounds=bounds, runs=14, backend=machine
    )
    assert len(seen) <= 14 and all(100 <= built.get_duration() <= 900 for built in seen)
    assert tuned.values["shape"] == (0, 0.4, 0.4, 0)
    tlsg.save(tuned, tmp_path / "tuned.json")
    assert tlsg.load(tmp_path / "tuned.json") == tuned
    before, after = (
        tlsg.decode(encoding, tlsg.sample(built, shots=2000, seed=0))
        for built in (sequence.build(**start), tuned.build(sequence))
    )
    assert after.success_probability > before.success_probability + 0.25
    assert (before.tuning_shots, after.tuning_shots) == (0, 200 * len(seen))


def test_each_element_of_an_array_is_tuned_to_where_the_machine_does_best(encoding):
    def machine(built):
        drive = np.abs(atom_drives(sample_channels(built), built.register)[0][:, 0])
        found = drive[[133, 266]] / encoding.amplitude
        hits = round(1000 * np.exp(-8 * np.sum((found - [0.2, 0.6]) ** 2)))
        return {"010": hits, "101": 1000 - hits}

    bounds = {"shape": ([0, 0, 0, 0], [0.01, 0.9, 0.9, 0.01])}
    tuned = tlsg.tune_schedule(
        encoding,
        sequence=own_sequence(encoding),
        variables={"t": 400},
        bounds=bounds,
        runs=40,
        backend=machine,
    )
    assert tuned.values["shape"][1:3] == pytest.approx((0.2, 0.6), abs=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": None}, "It has these: t, shape"),
        ({"bounds": {"T": (1, 2)}}, "Did you mean 't'"),
        ({"bounds": {"t": (900, 100)}}, "two rising whole numbers"),
        ({"variables": {}}, "'shape' has no value"),
        ({"variables": {"shape": 1}}, "must be 4 numbers"),
        ({"variables": {"shape": [0] * 4, "t": 100.5}}, "must be 1 whole number"),
        ({"variables": {"shape": [0] * 4, "t": 2000}}, "outside of its bounds"),
        ({"variables": {"shape": [0, 9, 9, 0]}}, "Pulser refuses"),
        ({"duration": 400}, "does not go with a sequence"),
        ({"sequence": None}, "goes only with sequence"),
    ],
)
def test_a_sequence_that_cannot_be_tuned_costs_no_shot(encoding, options, message):
    machine = Machine({"010": 1})
    valid = {"sequence": own_sequence(encoding), "bounds": {"t": (100, 900)}}
    valid["variables"] = {"shape": [0, 0.5, 0.5, 0]}
    with pytest.raises(tlsg.InputError, match=message):
        tlsg.tune_schedule(encoding, backend=machine, **valid | options)
    assert not machine.sequences
