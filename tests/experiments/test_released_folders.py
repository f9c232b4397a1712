"""An output folder of any release resumes, so that nothing is run or paid for twice."""

import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import networkx as nx
import pulser
import pytest
from support.fake_cloud import FakeCloud
from support.specs import PATH, read_table, write_spec

import pulser_tlsg as tlsg
from pulser_tlsg import emulation, pulses
from pulser_tlsg.encoding import devices
from pulser_tlsg.experiments import run, steps
from pulser_tlsg.experiments.spec import EncodingSpec, PointSettings

SPECS = sorted(Path(__file__).parents[1].glob("samples/v*/experiment.yaml"))


@pytest.mark.filterwarnings("ignore:Some points .* were made with other versions")
@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.parent.name)
@pytest.mark.parametrize("counts_only", [False, True])
def test_a_kept_folder_needs_no_new_shots(spec, counts_only, tmp_path):
    home = shutil.copytree(spec.parent, tmp_path / "copy")
    before = read_table(home / "experiment")
    if counts_only:
        shutil.rmtree(home / "experiment/points")
    with mock.patch.object(emulation, "sample", side_effect=AssertionError):
        report = run(home / spec.name, workers=1)
    assert (report.failed, report.reused) == (0, 0 if counts_only else len(before))
    for old, new in zip(before, read_table(report.folder), strict=True):
        for column in ("point", "sampling_seed", "atoms", "solution", "success_probability"):
            assert new[column] == old[column]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A released folder with two batches, of which the one that was pending has now ended."""
    home = shutil.copytree(SPECS[0].with_name("resumed"), tmp_path / "copy")
    with FakeCloud(monkeypatch) as cloud:
        for path in home.glob("experiment/jobs/*"):
            job = json.loads(path.read_text())
            cloud.batches[job["batch_id"]] = {
                "jobs": [{"runs": 500}],
                "device_type": None,
                "sequence_builder": json.dumps(job["sequence"]),
            }
        yield home
    assert not cloud.posts


@pytest.fixture
def change(monkeypatch):
    """Changes a default, as a later release might."""

    def rebuild():
        for model in (EncodingSpec, PointSettings):
            model.model_rebuild(force=True)

    def change(what):
        if what == "options":
            new = {"effort": 2.0, "weighting": "paper", "compensate": False, "copies": 2}
            for name, value in new.items():
                monkeypatch.setattr(EncodingSpec.model_fields[name], "default", value)
            for name, value in {"shots": 10, "device": "virtual", "repair": "greedy"}.items():
                monkeypatch.setattr(PointSettings.model_fields[name], "default", value)
            rebuild()
        elif what == "schedule":
            monkeypatch.setitem(pulses._DEFAULT_CORNERS, "amplitude", (0, 1, 1, 1, 1, 1, 1, 0))
        elif what == "devices":
            for name in ("analog", "weighted-analog"):
                device = dataclasses.replace(
                    devices.NAMED_DEVICES[name],
                    max_sequence_duration=100,
                    noise_model=pulser.NoiseModel(p_false_neg=0.5),
                )
                monkeypatch.setitem(devices.NAMED_DEVICES, name, device)
        elif what == "embedder":
            other = tlsg.encode(nx.path_graph(4))
            monkeypatch.setattr(steps, "encode", lambda *_, **__: other)

    yield change
    monkeypatch.undo()
    rebuild()


@pytest.mark.filterwarnings("ignore:.*(other versions|keeps the defaults|made again)")
@pytest.mark.parametrize("lost", [None, "run.json", "points"])
@pytest.mark.parametrize("what", ["options", "schedule", "devices", "embedder"])
def test_nothing_is_redone_or_paid_for_after_a_default_changes(home, change, what, lost):
    folder = home / "experiment"
    before = read_table(folder)
    if lost == "points":
        shutil.rmtree(folder / lost)
    elif lost:
        (folder / lost).write_text("{")
    change(what)
    with mock.patch.object(emulation, "sample", side_effect=AssertionError):
        report = run(home / "experiment.yaml", workers=1)
    assert [row["status"] for row in report.rows] == ["done"] * 6
    assert report.reused == (0 if lost == "points" else 5)
    for old, new in zip(before, read_table(folder), strict=True):
        assert new["point"] == old["point"]
        assert old["success_probability"] in ("", new["success_probability"])


def test_a_new_default_that_is_spelled_out_is_not_taken_for_the_old(tmp_path, change):
    plain = PATH.replace("shots: 50", "backend: ground-state\nplots: {}")
    spec = write_spec(tmp_path, plain)
    run(spec)
    change("options")
    write_spec(tmp_path, plain, "cases: {a: , b: {shots: 500}, c: {shots: 10}}")
    with pytest.warns(tlsg.TLSGWarning, match="keeps the defaults .* shots"):
        report = run(spec, workers=1)
    assert ([row["decoded_shots"] for row in report.rows], report.reused) == ([500, 500, 10], 2)


NEW_OPTION = """
import sys
from pathlib import Path
from pulser_tlsg.workflows import options

new = options.Option("tilt", float, "New.", default=3, unit="µm")
options.ENCODE_OPTIONS += (new,)
options.OPTIONS["tilt"] = new

import pulser_tlsg.encoding as stage

def encode(problem, *, tilt=3, released=stage.encode, **others):
    print(tilt)
    return released(problem, **others)

stage.encode = encode
from pulser_tlsg.experiments import run

print("reused", run(sys.argv[1], workers=1, dry_run=True).reused)
spec = Path(sys.argv[1])
spec.write_text(spec.read_text().partition("  scheduled:")[0] + "encoding.tilt: 5000 nm")
print("reused", run(sys.argv[1], workers=1, dry_run=True).reused)
"""


def test_a_new_option_reaches_specs_and_keys_and_moves_no_old_key(tmp_path):
    spec = shutil.copytree(SPECS[0].parent, tmp_path / "copy") / "experiment.yaml"
    command = [sys.executable, "-X", "utf8", "-c", NEW_OPTION, spec]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert (lines[0], lines[1], lines[-1]) == ("reused 5", "5.0", "reused 0")
