"""Threads for independent searches, with one progress bar and a prompt end on Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from pulser_tlsg.jit import thread_count
from pulser_tlsg.progress import progress

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Workers(NamedTuple):
    """Searches call ``report`` after each slice of work. It raises once they are to stop."""

    threads: ThreadPoolExecutor
    report: Callable[[int], None]

    def map(self, search: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """The outcomes in the order of the items, whichever thread found them."""
        return list(self.threads.map(search, items))


@contextmanager
def workers(total_work: int) -> Iterator[Workers]:
    """Threads for this much work in all."""
    stopped = threading.Event()
    threads = ThreadPoolExecutor(thread_count())
    with progress("Embedding", total_work) as advance:

        def report(work: int) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(work)

        try:
            yield Workers(threads, report)
        finally:
            stopped.set()
            # On Ctrl-C a thread may be compiling, which cannot be cut short.
            threads.shutdown(wait=False, cancel_futures=True)
