"""Numba's decorator with the package's settings, and the threads that run compiled code."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba

from pulser_tlsg.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Return a Numba decorator that compiles on first use, caches on disk and releases the GIL.

    ``options`` are those of `numba.njit`. A function with ``no_cpython_wrapper`` cannot be called
    from Python, and is cached only as a part of the compiled functions that call it.
    """

    def compiled(function: Function) -> Function:
        """Return the function compiled lazily by Numba, with a cache on disk where possible."""
        dispatcher = numba.njit(nogil=True, **options)(function)
        try:
            if not (numba.config.DISABLE_JIT or options.get("no_cpython_wrapper")):
                dispatcher.enable_caching()
        except RuntimeError:  # Numba found no folder that it may write to.
            _warn_of_no_cache()
        return cast(Function, dispatcher)

    return compiled


@cache
def _warn_of_no_cache() -> None:
    """Warn, once in each process, that Numba has no folder for its cache."""
    warn(
        "There is nowhere to keep compiled code, so each process compiles it anew. To start "
        "faster, set NUMBA_CACHE_DIR to a folder that you can write to."
    )


def thread_count() -> int:
    """Return how many threads to use.

    That is what Numba or OpenMP is told, or else one in a worker process and all cores elsewhere.
    """
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    if multiprocessing.parent_process():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threaded_map(threads: int) -> Iterator[Callable[..., list[Any]]]:
    """Yield a `map` that runs on this many threads and returns a list.

    Unlike Numba's own threads, these sleep while they wait.
    """
    if threads == 1:
        yield lambda *arguments: list(map(*arguments))
        return
    with ThreadPoolExecutor(threads) as pool:
        yield lambda *arguments: list(pool.map(*arguments))
