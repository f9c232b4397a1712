import io
import sys
import threading
from contextlib import nullcontext

from pulser_tlsg import long_work


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.shown = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "Waiting" in text:
            self.shown.set()
        return super().write(text)


def test_a_bar_shows_before_the_first_step_ends(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(long_work, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with long_work.progress("Waiting", 3):
        assert terminal.shown.wait(timeout=60)


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(long_work, "QUIET_SECONDS", 600)
    with long_work.progress("Waiting", 3) as advance:
        advance(3)
    assert not terminal.getvalue()


def test_long_work_says_what_it_does_off_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Terminal())
    monkeypatch.setattr(log, "isatty", lambda: False)
    monkeypatch.setattr(long_work, "FIRST_LINE_SECONDS", 0.02)
    with long_work.activity("Encoding"), long_work.progress("Waiting", 4) as advance:
        advance(1)
        log.shown.clear()
        assert log.shown.wait(timeout=60)
    assert "Encoding: Waiting (25%), " in log.getvalue()


def test_batches_double_until_the_task_that_kills_its_worker_fails_alone(monkeypatch):
    batches = []

    def run_until_the_culprit(executor, function, batch):
        batches.append(batch)
        if 6 in batch:
            raise RuntimeError("The worker was lost.")
        yield from ((task, function(task)) for task in batch)

    monkeypatch.setattr(long_work, "open_executor", lambda **_: nullcontext("an executor"))
    monkeypatch.setattr(long_work, "completed", run_until_the_culprit)
    with long_work.WorkerPool(None, 2, isolate=False) as pool:
        outcomes = dict(pool.completed(str, range(9)))
    assert [task for task, outcome in outcomes.items() if outcome != str(task)] == [6]
    assert [len(batch) for batch in batches] == [9, 1, 2, 4, 1, 2, 3, 1, 2]
