"""Hand the embeddings and the points to an executor, and keep what comes back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.errors import InputError, RunError
from pulser_tlsg.executors import completed
from pulser_tlsg.experiments.folder import Folder
from pulser_tlsg.experiments.plan import Search, Task
from pulser_tlsg.experiments.records import PointRecord
from pulser_tlsg.experiments.work import Attempt, Job, emulate, find_embedding
from pulser_tlsg.progress import progress

Records = dict[str, PointRecord | None]


def with_embeddings(
    groups: list[list[Task]], folder: Folder, executor: Executor | None
) -> tuple[list[Job], Records]:
    """The jobs, and the records of the points that have no embedding."""
    searches: dict[str, Search] = {}
    driven = set()
    for task, *_ in groups:
        if search := task.search:
            searches.setdefault(search.key, search)
            options = task.settings.encoding
            if options.spacing or options.amplitude or options.detuning:
                driven.add(search.key)
    found: dict[str, Embedding | str | None] = {k: folder.embedding(s) for k, s in searches.items()}
    missing = [(search, key in driven) for key, search in searches.items() if found[key] is None]
    with progress("Embedding", len(missing)) as advance:
        for (search, _), outcome in completed(executor, find_embedding, missing):
            found[search.key] = outcome
            if isinstance(outcome, Embedding):
                folder.keep_embedding(search, outcome)
            advance(1)

    jobs: list[Job] = []
    failures: Records = {}
    for group in groups:
        embedding = found[group[0].search.key] if group[0].search else group[0].embedding
        if isinstance(embedding, str):
            failures |= {task.key: Attempt(error=RunError(embedding)).record({}) for task in group}
        else:
            jobs.append(Job(tuple(group), embedding))
    return jobs, failures


def emulate_all(
    jobs: Sequence[Job],
    folder: Folder,
    executor: Executor | None,
    reopen: Callable[[], AbstractContextManager[Executor | None]],
) -> None:
    """Run the jobs, and keep each as it ends. One that kills its worker ends no other."""
    left = {job.tasks[0].key: job for job in jobs}
    with progress("Running the points", len(left)) as advance:

        def finish(some: Sequence[Job], executor: Executor | None) -> Exception | None:
            """Run some jobs, unless a worker is lost, which is then returned."""
            resumed = (job._replace(kept=folder.shots(job.tasks[0])) for job in some)
            try:
                for job, outcome in completed(executor, emulate, resumed):
                    folder.keep(job, outcome)
                    del left[job.tasks[0].key]
                    advance(1)
            except Exception as error:  # Dask has errors of its own for a lost worker.
                if executor is None or isinstance(error, InputError):
                    raise
                return error
            return None

        lost = finish(jobs, executor)
        while lost and left:
            # Any job that was running may be to blame, so they go singly until one is caught.
            with reopen() as fresh:
                for key, job in list(left.items()):
                    if lost := finish([job], fresh):
                        for task in left.pop(key).tasks:
                            folder.keep_point(task, Attempt(error=lost).record({}))
                        break
            with reopen() as fresh:
                lost = finish(list(left.values()), fresh)
