"""Long work: where it runs, and how its progress is shown.

It runs in this process, in local processes, or on a Dask cluster. Progress goes to standard error,
as a bar on a terminal and as occasional lines elsewhere.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from pulser_tlsg.errors import InputError, RunError, import_extra, whole_number

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 10
_MAX_SUBMITTED_TASKS = 1024


@contextmanager
def open_executor(
    *, scheduler: str | None = None, workers: int | None = None, isolate: bool = False
) -> Iterator[Executor | None]:
    """Yield an executor: the Dask cluster at an address, or else a pool of local processes.

    There is one process for each core by default. With one worker this yields None, which means
    this process, unless ``isolate`` asks for a separate one. Local processes start with their first
    task and never import the user's script, so the script needs no ``__main__`` guard.
    """
    if scheduler is not None:
        if workers is not None:
            raise InputError(
                "workers counts local processes, and a scheduler has its own. Give one of the two."
            )
        with _dask_executor(scheduler) as executor:
            yield executor
        return

    import loky

    count = loky.cpu_count() if workers is None else whole_number("workers", workers, least=1)
    if count == 1 and not isolate:
        yield None
        return
    # Several processes fill the cores already.
    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    pool = loky.ProcessPoolExecutor(
        count,
        initializer=_initialize_worker,
        initargs=(os.getpid(),),
        env=one_thread if count > 1 else None,
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def completed(
    executor: Executor | None, function: Callable[[Task], Outcome], tasks: Iterable[Task]
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield each task with ``function(task)``, in the order in which they finish.

    Without an executor, each task runs in this process when the caller asks for the next result.
    Closing the generator cancels the tasks that have not started.
    """
    if executor is None:
        yield from ((task, function(task)) for task in tasks)
        return
    waiting = iter(tasks)
    running: dict[Future[Outcome], Task] = {}
    try:
        while True:
            for task in islice(waiting, _MAX_SUBMITTED_TASKS - len(running)):
                running[executor.submit(function, task)] = task
            if not running:
                return
            # Dask cancels futures without waking those who wait for them.
            wait(running, timeout=1, return_when=FIRST_COMPLETED)
            done = [future for future in running if future.done()]
            # Successes first, so that one failure loses no finished work.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield running.pop(future), future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise RunError(
            "A worker was lost before its task was done. It may have run out of memory, "
            "or its cluster may have stopped. Try again, perhaps with fewer workers."
        ) from error
    finally:
        # loky fails in its own thread if it is stopped with cancelled futures in its queue.
        if not type(executor).__module__.startswith("loky"):
            for future in running:
                future.cancel()


class WorkerPool(ExitStack):
    """An executor that is opened again when it loses a worker. Use it in a ``with`` block.

    The arguments are those of `open_executor`.
    """

    def __init__(self, scheduler: str | None, workers: int | None, *, isolate: bool) -> None:
        """Open an executor with `open_executor`, and keep its arguments to open it again."""
        super().__init__()
        self._open_executor = partial(
            open_executor, scheduler=scheduler, workers=workers, isolate=isolate
        )
        self._executor = self.enter_context(self._open_executor())

    def completed(
        self, function: Callable[[Task], Outcome], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Outcome | Exception]]:
        """Yield each task with its outcome, or with the error if the task kills its worker.

        After a loss, any task that was running may be the cause. So the remaining tasks run in
        batches of 1, 2, 4 and so on, and a task is blamed only when it fails alone. Tasks need not
        be hashable, so they are told apart by identity, and no object may be listed twice.
        """
        remaining = {id(task): task for task in tasks}
        batch_size = len(tasks)
        while remaining:
            batch = list(islice(remaining.values(), batch_size))
            batch_size *= 2
            try:
                with closing(completed(self._executor, function, batch)) as outcomes:
                    for task, outcome in outcomes:
                        yield remaining.pop(id(task)), outcome
            except Exception as error:  # Dask has errors of its own for a lost worker.
                if self._executor is None:
                    raise
                self.close()
                self._executor = self.enter_context(self._open_executor())
                if len(batch) == 1:
                    yield remaining.pop(id(batch[0])), error
                    batch_size = len(tasks)  # The culprit is found, so the rest run together.
                else:
                    batch_size = 1


@contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    """Connect to the Dask scheduler at an address, and yield its executor."""
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"scheduler is {address!r}, but must be an address like tcp://HOST:8786.")
    distributed = import_extra("distributed", "dask")
    try:
        # The client would retry a malformed address until its time is up.
        distributed.comm.get_address_host(address)
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"scheduler is {address!r}, but must be an address like tcp://HOST:8786 ({error})."
        ) from error
    except OSError as error:
        raise RunError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. "
            "Check the address, or start one with: dask scheduler"
        ) from error
    with client:
        try:
            yield client.get_executor(pure=False)
        except distributed.KilledWorker as error:
            raise RunError(f"The Dask cluster lost its workers: {error}") from error


def _initialize_worker(parent: int) -> None:
    """Make a worker ignore Ctrl-C, and exit when the process with the id ``parent`` has died."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # On Windows the parent's id never changes, and may be a launcher's.
    if os.name == "posix":
        threading.Thread(target=_exit_with_parent, args=[parent], daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    """End this worker process once its parent, which has the process id ``parent``, has died."""
    while os.getppid() == parent:  # An orphan gets another parent.
        time.sleep(1)
    os._exit(1)


QUIET_SECONDS = 1.0
"""How long work runs before its bar appears."""

LONG_SECONDS = 30.0
"""The expected time from which work is announced."""

FIRST_LINE_SECONDS, _LONGEST_PAUSE_SECONDS = 15.0, 600.0
"""Where no bar shows, a line says what is running after this long, and then ever more rarely."""

_MAX_NAMED_ACTIVITIES = 3

# Only one bar is shown at a time, and only one thread prints lines.
_progress_bar_lock, _status_thread_lock = threading.Lock(), threading.Lock()


@dataclass(eq=False)
class _Activity:
    """Work that is running, and how much of it is done."""

    description: str
    total: float | None
    amount_done: float = 0.0

    def advance(self, amount: float) -> None:
        """Count ``amount`` more of the work's total as done."""
        self.amount_done += amount

    def __str__(self) -> str:
        """Return the description, with the percentage that is done if the total is known."""
        share = f" ({min(self.amount_done / self.total, 1):.0%})" if self.total else ""
        return self.description + share


_running_activities: list[_Activity] = []


def announce(task: str, seconds: float) -> None:
    """Print what work comes next and its rough time, if that is long and this is no worker."""
    if seconds >= LONG_SECONDS and multiprocessing.parent_process() is None:
        duration = f"{round(seconds, -1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
        print(f"{task}: about {duration}.", file=sys.stderr, flush=True)


@contextmanager
def activity(description: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Register some work, so that it is named on standard error now and then if it takes long.

    This yields a function that counts an amount of ``total`` as done. Activities may be nested, and
    only the outermost one of the main process starts the thread that prints.
    """
    task, finished = _Activity(description, total), threading.Event()
    prints = multiprocessing.parent_process() is None and _status_thread_lock.acquire(
        blocking=False
    )
    _running_activities.append(task)
    try:
        if prints:
            threading.Thread(target=_print_status_lines, args=[finished], daemon=True).start()
        yield task.advance
    finally:
        finished.set()
        _running_activities.remove(task)
        if prints:
            _status_thread_lock.release()


def _print_status_lines(finished: threading.Event) -> None:
    """Print the running activities at doubling intervals, until ``finished`` is set.

    Only the outermost few are named, and nothing is printed while a progress bar shows.
    """
    start, pause = time.monotonic(), FIRST_LINE_SECONDS
    while not finished.wait(pause):
        tasks = ": ".join(map(str, _running_activities[:_MAX_NAMED_ACTIVITIES]))
        if tasks and not _progress_bar_lock.locked():
            print(f"{tasks}, {time.monotonic() - start:.0f} s so far.", file=sys.stderr, flush=True)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a progress bar by some amount of ``total``.

    No bar is shown for quick work, in a worker process, off a terminal, or inside another bar.
    The work then counts as an `activity`.
    """
    is_on_terminal = sys.stderr.isatty() and multiprocessing.parent_process() is None
    if not (is_on_terminal and _progress_bar_lock.acquire(blocking=False)):
        with activity(description, total) as advance:
            yield advance
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(escape(description), total=total)
    # A timer starts the bar, because the first call of advance may come much later.
    start_timer = threading.Timer(QUIET_SECONDS, bar.start)
    try:
        start_timer.start()
        yield lambda amount: bar.advance(task, amount)
    finally:
        start_timer.cancel()
        if start_timer.is_alive():
            start_timer.join()
        if bar.live.is_started:
            bar.stop()
        _progress_bar_lock.release()
