import json
import shutil
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import networkx as nx
import pulser
import pytest
from support.brute import fresnel
from support.fake_cloud import FakeCloud

import pulser_tlsg as tlsg
from pulser_tlsg import InputError, RunError, TLSGWarning, hardware, storage
from pulser_tlsg.hardware import BatchPending, fetching, jobs
from pulser_tlsg.workflows.running import Task

SAMPLE = Path(__file__).parents[1] / "samples" / "hardware" / "job-1.json"


@pytest.fixture(scope="module")
def first_batch(tmp_path_factory, path3):
    path = tmp_path_factory.mktemp("sent") / "job.json"
    with pytest.MonkeyPatch.context() as patch, FakeCloud(patch) as cloud:
        hardware.submit(path3, path, job_params=[{"runs": 1000}, {"runs": 10}])
    return path, cloud.batches


@pytest.fixture
def sent(cloud, first_batch, job):
    """The job file of a batch whose jobs take 500, 500 and 10 shots."""
    shutil.copy(first_batch[0], job)
    cloud.batches.update(first_batch[1])
    cloud.counts = lambda job: {"101": job["runs"]}
    yield job
    assert cloud.posts == []


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only while fetch sleeps."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(fetching, "time", clock)
    return clock


@pytest.mark.parametrize(
    ("status", "error", "message"),
    [
        ("PENDING", BatchPending, "is still in the queue"),
        ("RUNNING", BatchPending, "is still running"),
        ("PAUSED", BatchPending, "is paused"),
        ("ERROR", RunError, r"failed\..*The cloud says: Atom loss\."),
        ("CANCELED", RunError, "was cancelled"),
        ("TIMED_OUT", RunError, "timed out"),
    ],
)
def test_each_fate_has_its_message(cloud, sent, status, error, message):
    cloud.status, cloud.job_errors = status, ["Atom loss"]
    with pytest.raises(error, match=f"Batch batch-1 {message}") as caught:
        hardware.fetch(sent, partial=True)
    assert type(caught.value) is error


def test_a_partly_finished_batch_keeps_its_counts_and_its_order(cloud, sent):
    cloud.job_statuses = {0: "ERROR", 2: "TIMED_OUT"}
    with pytest.raises(RunError, match=r"only in part.*1 finished, 1 failed, 1 timed out.*partial"):
        hardware.fetch(sent)
    cloud.requests.clear()
    with pytest.warns(TLSGWarning, match="Only the finished"):
        first, second = hardware.fetch(sent, partial=True)
    assert (first.shots, second, cloud.requests) == (500, None, [])


def test_waiting_ends_at_its_deadline(cloud, sent, clock):
    cloud.status = "RUNNING"
    with pytest.raises(BatchPending):
        hardware.fetch(sent, wait=100)
    assert clock.now == pytest.approx(100)
    with pytest.raises(InputError, match="positive number of seconds"):
        hardware.fetch(sent, wait=float("inf"))


def test_waiting_outlasts_faults_and_downloads_each_job_once(cloud, sent, clock):
    def weather(path):
        cloud.status = "DONE" if clock.now > 20 else "RUNNING"
        return (502, "<html>") if 2 < clock.now < 10 else None

    cloud.fault, cloud.job_statuses = weather, {0: "DONE"}
    assert [result.shots for result in hardware.fetch(sent, wait=3600)] == [1000, 10]
    assert 20 < clock.now < 60
    assert sum("download" in path for _, path in cloud.requests) == 3


def test_counts_are_kept_when_a_later_download_fails(cloud, sent):
    cloud.fault = lambda path: (500, {}) if path == "/download/batch-1_1" else None
    with pytest.raises(RunError, match="download the counts"):
        hardware.fetch(sent)
    assert jobs.read_job(sent).parts[0].result == {"counter": {"101": 500}}


def test_counts_are_saved_before_they_are_decoded(cloud, sent):
    cloud.counts = lambda job: {"10101": job["runs"]}
    with pytest.raises(RunError, match=r"are saved in.*5 bits"):
        hardware.fetch(sent)
    assert jobs.read_job(sent).parts[2].result == {"counter": {"10101": 10}}


@pytest.mark.parametrize("each", [490, 510])
def test_missing_and_surplus_shots_are_reported(cloud, sent, each):
    cloud.counts = lambda job: {"101": each if job["runs"] == 500 else job["runs"]}
    with pytest.warns(TLSGWarning, match=f"{2 * each} shots where 1000"):
        hardware.fetch(sent)


def test_a_bare_batch_id_is_decoded_with_its_encoding(cloud, sent, path3, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="give its encoding"):
        hardware.fetch("batch-1")
    with pytest.raises(InputError, match="another register"):
        hardware.fetch("batch-1", encoding=tlsg.encode(nx.complete_graph(3), device=fresnel()))
    with pytest.raises(RunError, match="404"):
        hardware.fetch("batch-2", encoding=path3)

    (result,) = hardware.fetch("batch-1", encoding=path3)
    assert (result.shots, result.value) == (1010, 2)
    cloud.requests.clear()
    assert hardware.fetch("batch-1", encoding=path3)[0].shots == 1010
    assert hardware.fetch("batch-1.job.json")[0].shots == 1010
    assert cloud.requests == []


def test_cancel_stops_a_batch_and_keeps_its_finished_jobs(cloud, sent):
    cloud.status, cloud.job_statuses = "RUNNING", {0: "DONE"}
    assert hardware.cancel(sent) == "Batch batch-1 was cancelled."
    assert "nothing to stop" in hardware.cancel("batch-1")
    with pytest.raises(RunError, match=r"was cancelled.*1 finished, 2 cancelled"):
        hardware.fetch(sent)
    with pytest.raises(RunError, match="404"):
        hardware.cancel("batch-2")


def test_the_runner_sends_a_task_once_however_often_it_is_started(cloud, path3, job):
    runner = fetching.CloudRunner("qpu")
    task = Task(path3, tlsg.annealing_sequence(path3), shots=20, job_file=job)
    runner.check(task)
    assert (cloud.posts, job.exists()) == ([], False)
    runner.start(task)
    runner.start(task)
    shots = runner.run(task)
    assert (len(cloud.posts), shots.total(), shots.backend) == (1, 20, "pasqal (FRESNEL)")
    assert runner.collect(job) == (path3, shots)


def test_other_files_are_not_jobs(cloud, path3, job):
    tlsg.save(path3, job)
    with pytest.raises(InputError, match="takes the job file"):
        hardware.fetch(job)
    job.write_text(json.dumps(json.loads(SAMPLE.read_text()) | {"batch_id": "a/b"}))
    with pytest.raises(InputError, match="damaged at batch_id"):
        hardware.fetch(job)


@pytest.mark.parametrize("path", sorted(SAMPLE.parent.glob("job-*.json")), ids=lambda p: p.stem)
def test_a_job_file_of_any_format_decodes_without_the_cloud(cloud, path):
    schema = storage.document_schema("job", jobs.Job)
    header = {"kind": "job", "format_version": storage.FORMAT_VERSION, "package_version": "0"}
    jsonschema.validate(header | storage.read_document(path)[1], schema)
    (result,) = hardware.fetch(path)
    assert (result.solution, result.shots, result.success_probability) == ({"a", "c"}, 100, 0.9)
    assert cloud.requests == []


def test_equal_jobs_are_never_counted_twice_when_their_order_changes(cloud, sent):
    cloud.counts = lambda job: {"010" if job["id"].endswith("1") else "101": job["runs"]}
    cloud.status, cloud.job_statuses = "RUNNING", {0: "DONE"}
    with pytest.raises(BatchPending):
        hardware.fetch(sent)
    cloud.status, cloud.lists_jobs_backwards = "DONE", True
    assert hardware.fetch(sent)[0].success_probability == 0.5


def test_a_slow_fetch_keeps_the_counts_that_another_saved(cloud, sent):
    def overtake(path):
        cloud.fault = None
        hardware.fetch(sent)
        cloud.status = "RUNNING"

    cloud.fault = overtake
    assert [result.shots for result in hardware.fetch(sent)] == [1000, 10]
    assert all(part.result for part in jobs.read_job(sent).parts)


def test_two_updates_at_once_keep_the_counts_of_both(sent, monkeypatch):
    job, write = jobs.read_job(sent), jobs.write_job

    def with_counts(k):
        parts = list(job.parts)
        parts[k] = replace(parts[k], result={"counter": {"101": 500}})
        return replace(job, parts=tuple(parts))

    rival = threading.Thread(target=jobs.update_job, args=(sent, with_counts(1)))

    def overtaken(*arguments):
        monkeypatch.setattr(jobs, "write_job", write)
        rival.start()
        rival.join(0.3)
        write(*arguments)

    monkeypatch.setattr(jobs, "write_job", overtaken)
    jobs.update_job(sent, with_counts(0))
    rival.join()
    assert [bool(part.result) for part in jobs.read_job(sent).parts] == [True, True, False]


def test_a_waiting_fetch_leaves_a_newer_batchs_job_file_alone(cloud, sent):
    newer = replace(jobs.read_job(sent), batch_id="batch-2", tag="tlsg-newer")
    cloud.status, cloud.fault = "CANCELED", lambda path: jobs.write_job(sent, newer)
    with pytest.raises(RunError, match=r"now holds another batch.*fetch batch-1"):
        hardware.fetch(sent)
    assert jobs.read_job(sent) == newer


def test_odd_numbers_beside_the_counts_leave_the_job_file_readable(cloud, sent):
    cloud.download = lambda job: {"counter": cloud.counts(job), "energy": [float("nan")]}
    hardware.fetch(sent)
    assert [result.shots for result in hardware.fetch(sent)] == [1000, 10]


def test_a_submit_that_died_before_writing_is_known_to_have_sent_nothing(cloud, job):
    job.touch()
    with pytest.raises(InputError, match="is empty, so its batch has not been sent"):
        hardware.fetch(job)


def test_an_open_batch_may_get_more_jobs_than_its_job_file(cloud, sent, path3, tmp_path):
    cloud.is_open = True
    with pytest.warns(TLSGWarning, match="is still open"):
        hardware.fetch(tmp_path / "new.json", batch_id="batch-1", encoding=path3)


def test_an_old_job_file_takes_its_encoding_as_a_later_release_makes_it():
    saved = jobs.read_job(SAMPLE).encoding
    noisier = replace(saved.device, noise_model=pulser.NoiseModel(p_false_neg=0.3))
    today = replace(saved, device=noisier, resolution=2 * saved.resolution)
    assert hardware.fetch(SAMPLE, encoding=today) == hardware.fetch(SAMPLE)
    with pytest.raises(InputError, match="holds another encoding"):
        hardware.fetch(SAMPLE, encoding=tlsg.encode(nx.path_graph(2)))
