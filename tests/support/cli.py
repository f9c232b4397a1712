"""Run the command line in this process, as a shell would see it."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

from pulser_tlsg.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def tlsg(*arguments, stdin=""):
    given = io.TextIOWrapper(io.BytesIO(stdin.encode()), encoding="utf-8")
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8") for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err), mock.patch.object(sys, "stdin", given):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    out.seek(0)
    err.seek(0)
    return Outcome(status, out.read(), err.read())
