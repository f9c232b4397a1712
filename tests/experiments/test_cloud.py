import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.brute import fresnel
from support.fake_cloud import TOKEN, FakeCloud
from support.specs import PATH, contents, write_spec

import pulser_tlsg as tlsg
from pulser_tlsg import experiments
from pulser_tlsg.experiments import run, steps, store

QPU = PATH + "device: fresnel.json\nbackend: qpu\nplots: {}\n"


@pytest.fixture
def cloud(monkeypatch, tmp_path):
    (tmp_path / "fresnel.json").write_text(fresnel().to_abstract_repr())
    with FakeCloud(monkeypatch) as cloud:
        yield cloud


@pytest.mark.parametrize(
    ("limit", "message"),
    [("", "max_cloud_shots: 100"), ("max_cloud_shots: 99\n", "100 shots, but allows 99")],
)
def test_a_spec_must_state_its_most_shots(cloud, tmp_path, limit, message):
    with pytest.raises(tlsg.InputError, match=message) as refusal:
        run(write_spec(tmp_path, QPU, limit, "sweep: {duration: [200, 400]}"))
    assert "100 shots would cost 330.00 EUR" in str(refusal.value)
    assert not cloud.requests


def test_pending_points_are_fetched_later_and_never_sent_again(cloud, tmp_path):
    spec = write_spec(tmp_path, QPU, "max_cloud_shots: 50\n")
    assert run(spec, dry_run=True).rows[0]["cloud_shots"] == 50
    assert not cloud.posts
    cloud.status = "PENDING"
    assert run(spec).pending == 1
    cloud.status = "DONE"
    report = run(write_spec(tmp_path, QPU, "max_cloud_shots: 50\nrepair: greedy"))
    assert (report.pending, report.rows[0]["decoded_shots"], len(cloud.posts)) == (0, 50, 1)
    assert not any(TOKEN.encode() in content for content in contents(report.folder).values())

    with pytest.raises(tlsg.InputError, match=r"beside 50 that .* has had"):
        run(write_spec(tmp_path, QPU, "max_cloud_shots: 50\nseeds: {shots: 1}"))
    assert len(cloud.posts) == 1


def test_what_was_paid_for_is_fetched_whatever_changed(cloud, tmp_path, monkeypatch):
    cloud.status = "PENDING"
    run(write_spec(tmp_path, QPU, "max_cloud_shots: 50\n"))
    cloud.status = "DONE"
    monkeypatch.setattr(steps, "encode", None)
    (row,) = run(write_spec(tmp_path, QPU, "max_cloud_shots: 1\n"), workers=1).rows
    assert (row["status"], len(cloud.posts)) == ("done", 1)


@pytest.mark.parametrize("fault", ["no reply", "failed batch"])
def test_a_batch_that_went_wrong_is_not_paid_for_twice(cloud, tmp_path, fault):
    spec = write_spec(tmp_path, QPU, "max_cloud_shots: 50\n")
    cloud.status = "ERROR"
    if fault == "no reply":
        cloud.reply_to_post = lambda batch: None
    assert [run(spec).failed, run(spec).failed, len(cloud.posts)] == [1, 1, 1]


@pytest.mark.parametrize("status", ["DONE", "PENDING"])
@pytest.mark.parametrize("damage", [lambda path: path.write_text("{"), lambda path: path.unlink()])
def test_a_damaged_or_lost_job_file_is_not_paid_for_again(cloud, tmp_path, status, damage):
    spec = write_spec(tmp_path, QPU, "max_cloud_shots: 500\n")
    cloud.status = status
    damage(*run(spec).folder.glob("jobs/c*"))
    for _ in range(2):
        with pytest.warns(tlsg.TLSGWarning, match="not sent again"):
            (row,) = run(spec, workers=1).rows
    assert (row["status"], len(cloud.posts)) == (status.lower(), 1)


def test_a_damaged_job_file_of_another_point_stops_new_spending(cloud, tmp_path):
    (job,) = run(write_spec(tmp_path, QPU, "max_cloud_shots: 50\n")).folder.glob("jobs/c*")
    job.write_text("{")
    with pytest.raises(tlsg.InputError, match="unknown, and nothing was sent"):
        run(write_spec(tmp_path, QPU, "max_cloud_shots: 50\nseeds.shots: 1"))
    assert len(cloud.posts) == 1


@pytest.mark.parametrize(("sharded", "refusals", "posts"), [(False, 1, 1), (True, 0, 2)])
def test_runs_side_by_side_share_one_limit(cloud, tmp_path, monkeypatch, sharded, refusals, posts):
    both_checked, run_step = threading.Barrier(2, timeout=60), steps.run_step

    def meet(step, *arguments):
        if isinstance(step, steps.Embed):
            both_checked.wait()
        return run_step(step, *arguments)

    def one(k):
        own = "100\nsweep: {seeds.shots: [1, 2]}" if sharded else f"99\nseeds.shots: {k}"
        spec = write_spec(tmp_path, QPU, f"max_cloud_shots: {own}", name=f"{k}.yaml")
        return run(spec, output=tmp_path / "out", workers=1, shard=f"{k}/2" if sharded else None)

    monkeypatch.setattr(experiments, "run_step", meet)
    with ThreadPoolExecutor(2) as threads:
        errors = [future.exception() for future in [threads.submit(one, k) for k in (1, 2)]]
    assert ["allows 99" in str(error) for error in errors if error] == [True] * refusals
    assert len(cloud.posts) == posts


def test_a_point_is_tuned_on_an_emulator_and_only_its_own_shots_are_paid_for(cloud, tmp_path):
    asked = "max_cloud_shots: 50\ntuning: {runs: 5, shots: 100}\nleast_gap: true\n"
    spec = write_spec(tmp_path, QPU, asked)
    cloud.status = "PENDING"
    assert run(spec, workers=1).pending == 1
    cloud.status = "DONE"
    (row,) = run(spec, workers=1).rows
    assert (row["status"], len(cloud.posts)) == ("done", 1)
    assert 300 <= row["tuning_shots"] <= 500 and row["least_gap"] > 0


def test_a_run_that_dies_just_after_sending_does_not_send_again(cloud, tmp_path, monkeypatch):
    spec = write_spec(tmp_path, QPU, "max_cloud_shots: 100\nsweep: {duration: [200, 400]}")
    save_outcome = store.OutputFolder.save_outcome

    def save_or_die(folder, before, after):
        if cloud.posts:
            raise KeyboardInterrupt
        save_outcome(folder, before, after)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.OutputFolder, "save_outcome", save_or_die)
        run(spec, workers=1)
    assert len(cloud.posts) == 1
    assert [row["status"] for row in run(spec, workers=1).rows] == ["done", "done"]
    assert len(cloud.posts) == 2
