"""However a sweep is run, its folder has the same bytes, plots included."""

import os
import subprocess
import sys
import warnings

import pytest
from support.specs import PATH, contents, write_spec

from pulser_tlsg.experiments import run

SWEEP = """
sweep:
  duration: [200, 301]
  noise: [none, {amp_sigma: 0.05, p_false_neg: 0.1}]
"""

# Killed from within, so that the moment is the same on any machine: in the third point, after its
# counts are safe and before its own file has taken its place.
KILLED_RUN = """
import os, pathlib, signal, sys
from pulser_tlsg.experiments import run

replace = pathlib.Path.replace

def replace_or_die(draft, target):
    if target.parent.name == "points" and len(list(target.parent.glob("p*"))) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(draft, target)

pathlib.Path.replace = replace_or_die
run(sys.argv[1], output=sys.argv[2], workers=1)
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return write_spec(tmp_path_factory.mktemp("sweep"), PATH.replace("50", "8"), SWEEP)


@pytest.fixture(scope="module")
def uninterrupted(spec):
    report = run(spec, workers=1)
    assert [row["status"] for row in report.rows] == ["done"] * 4
    assert (report.folder / "plots/success.png").exists()
    return contents(report.folder)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_run_resumes_with_nothing_lost_or_redone(spec, uninterrupted, tmp_path):
    command = [sys.executable, "-c", KILLED_RUN, spec, tmp_path]
    killed = subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": "7"}, check=False)
    kept = {path: path.stat().st_ino for path in tmp_path.glob("[cp]o*/[cp]*.json")}
    assert (killed.returncode, len(kept)) == (-9, 3 + 2)
    assert run(spec, output=tmp_path, workers=1).reused == 2
    assert {path: path.stat().st_ino for path in kept} == kept
    assert contents(tmp_path) == uninterrupted


def test_local_processes(spec, uninterrupted, tmp_path):
    run(spec, output=tmp_path, workers=2)
    assert contents(tmp_path) == uninterrupted


def test_shards_in_any_order(spec, uninterrupted, tmp_path):
    first = run(spec, output=tmp_path, shard="3/3", workers=1)
    assert [row["status"] for row in first.rows] == ["to run", "to run", "done", "to run"]
    run(spec, output=tmp_path, shard="1/3")
    run(spec, output=tmp_path, shard="2/3", workers=1)
    assert contents(tmp_path) == uninterrupted


def test_a_dask_cluster_on_loopback(spec, uninterrupted, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            memory_limit=0,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster:
            run(spec, output=tmp_path, scheduler=cluster.scheduler_address)
            assert sum(worker.state.executed_count for worker in cluster.workers.values()) == 5
    assert contents(tmp_path) == uninterrupted
