"""A progress bar on standard error, shown on a terminal only."""

from __future__ import annotations

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0

_screen = threading.Lock()


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar. Quick work, and work within work, shows none."""
    watched = sys.stderr.isatty() and multiprocessing.parent_process() is None
    if not (watched and _screen.acquire(blocking=False)):
        yield lambda amount: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(escape(description), total=total)
    # On a timer, since the first step may be the long one.
    showing = threading.Timer(QUIET_SECONDS, bar.start)
    try:
        showing.start()
        yield lambda amount: bar.advance(task, amount)
    finally:
        showing.cancel()
        if showing.is_alive():
            showing.join()
        if bar.live.is_started:
            bar.stop()
        _screen.release()
