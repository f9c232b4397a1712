"""Threads that sleep while they wait, and whose number never changes a result."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


def thread_count() -> int:
    """As Numba or OpenMP is told, or else all cores, but one in a worker of a process pool."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    if multiprocessing.parent_process():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threaded_map(threads: int) -> Iterator[Callable[..., list[Any]]]:
    """Yield a `map` that has finished when it returns."""
    if threads == 1:
        yield lambda *arguments: list(map(*arguments))
        return
    with ThreadPoolExecutor(threads) as pool:
        yield lambda *arguments: list(pool.map(*arguments))
