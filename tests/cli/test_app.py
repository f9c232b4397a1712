import os
import re
import subprocess
import sys

import pytest
from support.cli import tlsg as run
from typer.main import get_command

import pulser_tlsg as tlsg
from pulser_tlsg import cli
from pulser_tlsg.cli import app


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], text=True, check=False, **options)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "pulser_tlsg", "--help", capture_output=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "solve" in done.stdout and "typer" in imported
    assert not imported & {"numpy", "networkx", "pydantic", "pulser", "matplotlib", "numba"}


def test_version():
    assert run("--version") == (0, f"tlsg {tlsg.__version__}\n", "")


@pytest.mark.parametrize(
    ("stop", "status"),
    [
        (KeyboardInterrupt(), 130),
        (MemoryError(), 1),
        (OSError(28, "No space left on device"), 1),
        (tlsg.RunError("failed"), 1),
        (tlsg.InputError("wrong"), 2),
    ],
)
def test_each_way_to_stop_has_its_status(stop, status, monkeypatch):
    def fail(*arguments):
        raise stop

    monkeypatch.setattr(cli, "refuse_reading_stdin_twice", fail)
    outcome = run("verify", "file")
    assert (outcome.status, outcome.out) == (status, "")
    assert outcome.err.count("\n") <= 1


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "pulser_tlsg", "--version", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")


def test_help_begins_with_five_flags_and_lists_every_flag_once():
    text = run("solve", "--help").out
    groups = {
        block.partition(":")[0]: re.findall(r"^  (?:-\w, )?(--[\w-]+)", block, re.MULTILINE)
        for block in text.split("\n\n")[3:]
    }
    first = next(iter(groups.values()))
    assert first == ["--problem", "--device", "--shots", "--noise", "--output"]
    assert {"--runs", "--checkpoint"} <= set(groups["Solving in pieces"])
    listed = [flag for flags in groups.values() for flag in flags]
    declared = [p.opts[0] for p in get_command(app).commands["solve"].params[1:]]
    assert sorted(listed) == sorted([*declared, "--help"])
