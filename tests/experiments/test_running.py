import itertools
import json
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from unittest import mock

import networkx as nx
import pulser
import pytest
from support.specs import PATH, contents, read_table, write_spec

import pulser_tlsg as tlsg
from pulser_tlsg import emulation, experiments, long_work
from pulser_tlsg.experiments import run, steps

NO_PLOTS = "plots: {}\n"


@pytest.fixture
def sampled():
    with mock.patch.object(emulation, "sample", wraps=emulation.sample) as spy:
        yield spy


def test_a_point_is_what_the_python_functions_give(tmp_path):
    graph = nx.path_graph("abc")
    schedule = tlsg.Schedule(
        times=[0, 0.2, 0.8, 1], amplitude=[0, 1, 1, 0], detuning=[-1, -1, 1, 1]
    )
    tlsg.save(schedule, tmp_path / "ramps.json")
    extra = "schedule: ramps.json\nnoise: {p_false_pos: 0.1}\nrepair: greedy\nbackend: qutip\n"
    report = run(write_spec(tmp_path, PATH, extra, NO_PLOTS))
    (row,) = report.rows

    encoding = tlsg.encode(graph, method="crossing")
    sequence = tlsg.annealing_sequence(encoding, duration=200, schedule=schedule)
    noise, seed = pulser.NoiseModel(p_false_pos=0.1), row["sampling_seed"]
    shots = tlsg.sample(sequence, backend="qutip", shots=50, seed=seed, noise=noise)
    result = tlsg.decode(encoding, shots, repair="greedy")
    assert report.folder == tmp_path / "spec-results"
    assert tlsg.load(report.folder / row["counts_file"]) == shots
    assert tlsg.load(report.folder / row["encoding_file"]).register == encoding.register
    assert row["success_probability"] == result.success_probability
    assert row["repaired_success_probability"] == result.repaired.success_probability
    assert float(read_table(report.folder)[0]["violation_rate"]) == result.violation_rate
    resolved = json.loads((report.folder / "run.json").read_text())
    assert resolved["versions"]["pulser-tlsg"] == tlsg.__version__
    assert resolved["points"][0]["settings"]["seeds"] == {"instance": 0, "embedding": 0, "shots": 0}


def test_paths_are_relative_to_the_spec(tmp_path, monkeypatch):
    home = tmp_path / "study"
    home.mkdir()
    (home / "graph.txt").write_text("a b\nb c\n")
    (home / "device.json").write_text(pulser.AnalogDevice.to_abstract_repr())
    write_spec(home, "problem: graph.txt\ndevice: device.json\noutput: out\n", NO_PLOTS)
    monkeypatch.chdir(tmp_path)
    assert run("study/spec.yaml").rows[0]["solution"] == '["a", "c"]'
    assert (home / "out/results.csv").exists()


def test_a_longer_sweep_reuses_points_and_equals_a_fresh_one(tmp_path, sampled):
    run(write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {duration: [300]}"), workers=1)
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {duration: [200, 0.3 us]}")
    report = run(spec, workers=1)
    assert (report.reused, sampled.call_count) == (1, 2)
    assert contents(report.folder) == contents(run(spec, output=tmp_path / "new", workers=1).folder)


def test_another_repair_needs_no_new_shots(tmp_path, sampled):
    run(write_spec(tmp_path, PATH, NO_PLOTS))
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {repair: [greedy, discard]}")
    greedy, discard = run(spec).rows
    assert greedy["kept_and_optimal_share"] == greedy["repaired_success_probability"]
    assert discard["kept_share"] == discard["violation_free_share"]
    assert discard["kept_and_optimal_share"] <= discard["success_probability"] + 1e-12
    assert sampled.call_count == 1


def test_old_counts_are_decoded_with_the_encoding_that_they_were_taken_of(tmp_path, sampled):
    def upgraded(problem, **options):
        return tlsg.encode(problem, **options | {"detuning": 20})

    (before,) = run(write_spec(tmp_path, PATH, NO_PLOTS)).rows
    with mock.patch.object(steps, "encode", upgraded):
        (after,) = run(write_spec(tmp_path, PATH, NO_PLOTS, "repair: greedy")).rows
    assert (after["detuning_used"], sampled.call_count) == (before["detuning_used"], 1)
    assert "today's differs" in after["warnings"]


def test_a_changed_problem_file_is_never_mixed_with_old_points(tmp_path):
    graph = tmp_path / "graph.txt"
    graph.write_text("a b\nb c\n")
    spec = write_spec(tmp_path, "problem: graph.txt\nbackend: ground-state\n", NO_PLOTS)
    assert run(spec).rows[0]["value"] == 2
    graph.write_text("# the same graph\na b\nb c\n")
    assert run(spec).reused == 1
    graph.write_text("a b\n")
    report = run(spec)
    assert report.reused == 0
    assert [row["value"] for row in read_table(report.folder)] == ["1"]


def test_points_of_another_version_are_not_passed_off_as_new(tmp_path):
    spec = write_spec(tmp_path, PATH, NO_PLOTS)
    (point,) = run(spec).folder.glob("points/*")
    point.write_text(point.read_text().replace(f'tlsg": "{tlsg.__version__}', 'tlsg": "0.0.0'))
    with pytest.warns(tlsg.TLSGWarning, match=r"pulser-tlsg 0\.0\.0"):
        assert run(spec).reused == 1


def test_a_damaged_point_is_decoded_again_from_its_counts(tmp_path, sampled):
    spec = write_spec(tmp_path, PATH, NO_PLOTS)
    folder = run(spec).folder
    before = contents(folder)
    next(folder.glob("points/*")).write_text("{")
    with pytest.warns(tlsg.TLSGWarning, match="made again"):
        run(spec)
    assert (contents(folder), sampled.call_count) == (before, 1)


def other_bits(text):
    saved = json.loads(text)
    saved["counts"] = {"00000": sum(saved["counts"].values())}
    return json.dumps(saved)


@pytest.mark.parametrize(
    ("name", "damage", "samplings"),
    [
        ("counts/*", lambda text: text[:-30], 2),
        ("counts/*", other_bits, 2),
        ("encodings/*", lambda text: "", 2),
        ("run.json", lambda text: text[:100], 1),
        ("run.json", lambda text: "[]", 1),
    ],
)
def test_a_damaged_file_is_noticed_and_made_again(tmp_path, sampled, name, damage, samplings):
    spec = write_spec(tmp_path, PATH, NO_PLOTS)
    folder = run(spec).folder
    before, (path,) = contents(folder), folder.glob(name)
    path.write_text(damage(path.read_text()))
    with pytest.warns(tlsg.TLSGWarning, match=f"{path.name}.*made again"):
        run(spec, workers=1)
    assert (contents(folder), sampled.call_count) == (before, samplings)


def test_a_folder_of_a_later_release_is_left_alone(tmp_path):
    spec = write_spec(tmp_path, PATH, NO_PLOTS)
    folder = run(spec, dry_run=True).folder
    (folder / "run.json").write_text('{"kind": "run", "format_version": 99}')
    with pytest.raises(tlsg.InputError, match="Upgrade"):
        run(spec)


def test_a_failed_point_ends_no_other_and_is_tried_again(tmp_path, sampled):
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {shots: [1, 2, 3]}")
    sampled.side_effect = [mock.DEFAULT, MemoryError("no room"), mock.DEFAULT, mock.DEFAULT]
    report = run(spec, workers=1)
    assert [row["status"] for row in read_table(report.folder)] == ["done", "failed", "done"]
    assert report.failed == 1
    assert repr(report).startswith("<Report: 3 points: 2 done, 1 failed.")
    assert "Failed      shots 2: MemoryError: no room" in str(report)
    assert (run(spec, workers=1).failed, sampled.call_count) == (0, 4)


def test_a_point_that_kills_its_worker_ends_no_other(tmp_path, monkeypatch):
    def emulate_or_die(step, group):
        if group.first_point.settings.shots == 2:
            raise BrokenExecutor
        return emulate(step, group)

    emulate = steps._Emulate.compute
    monkeypatch.setattr(experiments, "_MAX_BYTES_IN_THIS_PROCESS", -1)
    monkeypatch.setattr(steps._Emulate, "compute", emulate_or_die)
    monkeypatch.setattr(long_work, "open_executor", lambda **options: ThreadPoolExecutor(1))
    rows = run(write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {shots: [1, 2, 3]}")).rows
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert "worker was lost" in rows[1]["error"]

    opened = mock.Mock(return_value=ThreadPoolExecutor(1))
    monkeypatch.setattr(long_work, "open_executor", opened)
    assert run(tmp_path / "spec.yaml").failed == 1
    assert opened.call_args.kwargs["isolate"]


@pytest.fixture
def shots_in_pool(monkeypatch):
    """The shots of each point that goes to the pool, on a clock that stands still."""
    submitted = []

    class Pool(ThreadPoolExecutor):
        def submit(self, function, group):
            submitted.append(group.first_point.settings.shots)
            return super().submit(function, group)

    monkeypatch.setattr(long_work, "open_executor", lambda **options: Pool(1))
    monkeypatch.setattr(experiments, "time", mock.Mock(process_time=lambda: 0))
    return submitted


@pytest.mark.parametrize(
    ("third_cost", "last_shots", "expected"),
    [
        ({}, 4, []),
        ({"seconds": 11}, 4, [3, 4]),
        ({"seconds": 1000}, 3, []),
        ({"memory": 1e9}, 3, [3]),
    ],
)
def test_by_default_only_long_or_large_emulations_go_to_workers(
    tmp_path, monkeypatch, shots_in_pool, third_cost, last_shots, expected
):
    def estimate(sequence, real=experiments.estimate, **options):
        return real(sequence, **options)._replace(**third_cost if options["shots"] == 3 else {})

    monkeypatch.setattr(experiments, "estimate", estimate)
    spec = write_spec(tmp_path, PATH, NO_PLOTS, f"sweep: {{shots: {{from: 1, to: {last_shots}}}}}")
    folder = run(spec).folder
    assert shots_in_pool == expected
    assert contents(folder) == contents(run(spec, output=tmp_path / "one", workers=1).folder)


def test_points_that_turn_out_slow_go_to_workers(tmp_path, shots_in_pool):
    experiments.time.process_time = itertools.count(step=10).__next__
    report = run(write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {shots: [1, 2, 3, 4]}"))
    assert [row["status"] for row in report.rows] == ["done"] * 4
    assert shots_in_pool == [2, 3, 4]


def test_the_estimate_of_tuning_counts_all_its_runs(tmp_path, monkeypatch, shots_in_pool):
    def estimate(sequence, real=experiments.estimate, **options):
        return real(sequence, **options)._replace(seconds=3)

    monkeypatch.setattr(experiments, "estimate", estimate)
    run(write_spec(tmp_path, PATH, NO_PLOTS, "tuning: {runs: 4}\nsweep: {shots: [1, 2]}"))
    assert shots_in_pool == [1, 2]


def test_points_in_pieces_go_to_workers_from_the_start(tmp_path, shots_in_pool):
    run(write_spec(tmp_path, PATH, NO_PLOTS, "pieces: true\nruns: 1\nsweep: {shots: [1, 2]}"))
    assert shots_in_pool == [1, 2]


def test_a_failed_point_is_tried_again_in_a_worker(tmp_path, sampled, shots_in_pool):
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {shots: [1, 2]}")
    sampled.side_effect = [mock.DEFAULT, MemoryError("no room"), mock.DEFAULT]
    assert (run(spec).failed, shots_in_pool) == (1, [])
    assert (run(spec).failed, shots_in_pool) == (0, [2])


def test_workers_go_on_side_by_side_after_a_loss(monkeypatch):
    batches = []

    def lose_the_first(executor, function, batch):
        batches.append(len(batch))
        if len(batches) == 1:
            raise BrokenExecutor
        yield from zip(batch, map(function, batch), strict=True)

    monkeypatch.setattr(long_work, "completed", lose_the_first)
    monkeypatch.setattr(long_work, "open_executor", lambda **options: ThreadPoolExecutor(1))
    with long_work.WorkerPool(None, 2, isolate=False) as workers:
        assert dict(workers.completed(str, range(15))) == {k: str(k) for k in range(15)}
    assert batches == [15, 1, 2, 4, 8]


def test_a_point_on_mps_does_not_depend_on_the_threads(tmp_path, monkeypatch):
    emu_mps = pytest.importorskip("emu_mps")
    import torch

    def tell_threads(*_, **__):
        raise tlsg.RunError(f"{torch.get_num_threads()} thread")

    monkeypatch.setattr(emu_mps.MPSBackend, "run", tell_threads)
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        (row,) = run(write_spec(tmp_path, PATH, NO_PLOTS, "backend: mps")).rows
        assert (row["error"], torch.get_num_threads()) == ("1 thread", 2)
    finally:
        torch.set_num_threads(before)


def test_what_a_device_cannot_do_fails_only_its_points(tmp_path):
    spec = write_spec(
        tmp_path,
        NO_PLOTS,
        """
        problem: {vertices: {a: 1, b: 2}, edges: [[a, b]]}
        backend: ground-state
        cases:
          fine:
          weighted: {device: analog}
          large: {device: analog, problem: {generator: path_graph, arguments: {n: 900}}}
          classical: {encoding.kernelize: true}
        """,
    )
    fine, weighted, large, classical = run(spec, workers=1).rows
    assert fine["value"] == classical["value"] == 2
    assert (classical["atoms"], classical["classical"]) == (0, True)
    assert (weighted["weighting_used"], weighted["anchors"], weighted["value"]) == ("anchors", 1, 2)
    assert "at least 900 atoms" in large["error"]


def test_warnings_stay_with_their_point(tmp_path):
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {duration: [200, 201]}")
    run(spec, workers=1)
    exact, lengthened = run(spec).rows
    assert exact["warnings"] is None
    assert "lengthened to 204 ns" in lengthened["warnings"]


def test_a_dry_run_lists_costs_and_each_embedding_is_found_once(tmp_path, sampled):
    spec = write_spec(
        tmp_path,
        NO_PLOTS,
        """
        problem: {generator: cycle_graph, arguments: {n: 4}, random_weights: [1, 9]}
        encoding: {method: crossing}
        duration: 100
        sweep: {seeds.instance: [0, 1], encoding.detuning: [null, 30]}
        """,
    )
    atoms = len(tlsg.embed(nx.cycle_graph(4), method="crossing"))
    with mock.patch.object(steps.Embed, "compute", wraps=steps.Embed().compute) as embedded:
        report = run(spec, dry_run=True)
        assert [(row["status"], row["atoms"]) for row in report.rows] == [("to run", atoms)] * 4
        assert all(row["estimated_seconds"] > 0 for row in report.rows)
        assert not sampled.called
        sampled.side_effect = tlsg.RunError("Enough.")
        assert [row["atoms"] for row in run(spec, workers=1).rows] == [atoms] * 4
    assert embedded.call_count == 1


@pytest.mark.parametrize("tuning_shots", [10, 90])
def test_a_dry_run_states_the_larger_memory_of_tuning_and_final_shots(tmp_path, tuning_shots):
    real_estimate = experiments.estimate

    def estimate(sequence, **options):
        return real_estimate(sequence, **options)._replace(memory=options["shots"])

    spec = write_spec(tmp_path, PATH, NO_PLOTS, f"tuning: {{runs: 10, shots: {tuning_shots}}}")
    with mock.patch.object(experiments, "estimate", estimate):
        (row,) = run(spec, dry_run=True).rows
    assert row["estimated_memory"] == max(50, tuning_shots)


def test_a_saved_gadget_runs_where_it_stands(tmp_path):
    tlsg.save(tlsg.gadgets.library.CROSSING, tmp_path / "crossing.json")
    spec = write_spec(tmp_path, "problem: crossing.json\nbackend: ground-state\n", NO_PLOTS)
    assert [(row["status"], row["atoms"]) for row in run(spec).rows] == [("done", 12)]


def test_equal_points_are_pointed_out(tmp_path):
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {seeds.instance: [0, 1]}")
    with pytest.warns(tlsg.TLSGWarning, match="are the same"):
        run(spec, dry_run=True)


def test_a_folder_of_other_files_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(tlsg.InputError, match="not an experiment's folder"):
        run(write_spec(tmp_path, PATH), output=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_failed_search_fails_the_points_that_share_it_and_a_dry_run_stores_no_failure(tmp_path):
    spec = write_spec(tmp_path, PATH, NO_PLOTS, "sweep: {duration: [200, 300]}")
    with mock.patch.object(steps, "encode", side_effect=tlsg.InputError("No room.")) as searched:
        report = run(spec, dry_run=True)
        assert (report.failed, list(report.folder.glob("points/*"))) == (2, [])
        assert [row["error"] for row in run(spec, workers=1).rows] == ["No room."] * 2
    assert searched.call_count == 2
