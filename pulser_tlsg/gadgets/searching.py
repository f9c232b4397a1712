"""The paper's gadget search (its Algorithm 1), and the ranking of what it finds."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Generator, Hashable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pulser_tlsg.errors import InputError, checks_keywords, one_of, warn, whole_number
from pulser_tlsg.gadgets.gadget import Gadget, tail_gap
from pulser_tlsg.gadgets.targets import GadgetTarget, target_of
from pulser_tlsg.lattice import lattice_named, transform
from pulser_tlsg.long_work import completed, open_executor, progress
from pulser_tlsg.reports import counted

if TYPE_CHECKING:
    from pulser_tlsg.gadgets.examination import Findings, SearchCheckpoint, ShardTask
    from pulser_tlsg.gadgets.masks import SearchSpace, Shard
    from pulser_tlsg.storage import FilePath

_RANKS = ("atoms", "weight", "gap")
# A round runs in this process for so long, because quick ones end before workers could start.
_SECONDS_BEFORE_PROCESSES = 1.0


@dataclass(frozen=True, kw_only=True)
class SearchResult:
    """The gadgets that a search found for one target, and the space that it searched."""

    target: str
    gadgets: tuple[Gadget, ...]
    """The gadgets, best first."""
    candidates: int
    """The number of masks or graphs that were examined."""
    undecided: int
    """How many programs the solver left without a proof. With any, the search is incomplete."""
    summary: str
    """The outcome and the exact space that was searched, in words."""

    @property
    def best(self) -> Gadget | None:
        """The gadget that ranks first, by default that with the fewest atoms, or else None."""
        return self.gadgets[0] if self.gadgets else None

    def __str__(self) -> str:
        return self.summary


@checks_keywords
def search(
    *targets: str | Iterable[str],
    lattice: str | None = None,
    graphs: FilePath | None = None,
    pins: Iterable[int] | None = None,
    unweighted: bool = False,
    max_atoms: int | None = None,
    max_weight: int | None = None,
    all: bool = False,
    rank: str = "atoms",
    solver: Any = "HiGHS",
    time_limit: float | None = None,
    checkpoint: FilePath | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> tuple[SearchResult, ...]:
    """Search for gadgets, for all the targets in one pass, and return one result for each.

    >>> (found,) = search("AND")
    >>> len(found.best), found.best.energy
    (6, 3)

    Args:
        targets: Each is a gate's name, a truth table (``"01,10"`` or ``["01", "10"]``), or the
            edges between pins that an unweighted gadget is to stand for (``"0-2,1-3"``).
        lattice: ``"triangular"``, the default, or ``"kings"``.
        graphs: A graph6 file of the candidate graphs. By default, the candidates are the connected
            sets of the lattice's sites.
        pins: The vertices of those graphs that may be pins; all by default.
        unweighted: Look for the unweighted form of each named gate.
        max_atoms: The largest candidates; by default 12 triangular sites or 9 King's. A lattice
            search stops at the first size that has a gadget, unless this is given together with
            ``all`` or with a rank other than ``"atoms"``.
        max_weight: The largest whole weight; unbounded by default.
        all: Keep every gadget, not only the best.
        rank: Fewest ``"atoms"``, least largest ``"weight"``, or widest energy ``"gap"`` above the
            ground states with the full 1/r⁶ interactions.
        solver: A PuLP solver, or the name of one.
        time_limit: Seconds for each integer program that seeks a candidate's weights. One that runs
            out is reported as undecided.
        checkpoint: A file in which to keep the progress, and from which to resume.
        workers: The number of local processes; one for each core by default.
        executor: Any executor to run on instead, such as a Dask client's ``get_executor()``.
    """
    if not targets:
        raise InputError("Name a target: a gate such as AND, or a table such as 000,010,100,111.")
    wanted = [target_of(target, unweighted) for target in targets]
    rank = one_of("rank", rank, _RANKS)
    if rank == "gap" and (graphs is not None or any(target.replaced_edges for target in wanted)):
        raise InputError("Only weighted gadgets on a lattice have a gap. Rank by atoms or weight.")
    if executor is not None and (workers is not None or not isinstance(executor, Executor)):
        raise InputError("executor must be a concurrent.futures.Executor, given without workers.")
    max_atoms = None if max_atoms is None else whole_number("max_atoms", max_atoms, least=1)
    max_weight = None if max_weight is None else whole_number("max_weight", max_weight, least=1)
    pins_needed = max(target.pin_count for target in wanted)
    space = _search_space(lattice, graphs, pins, max_atoms, pins_needed)

    from pulser_tlsg.gadgets.examination import SearchCheckpoint, solver_of

    solver = solver_of(solver, time_limit)
    settings = {
        "space": space.checkpoint_identity,
        "max_weight": str(max_weight),
        "solver": solver.name,
    }
    # The candidates come in rounds of rising size, each cut into shards that are one task each.
    stop_early = max_atoms is None or (rank == "atoms" and not all)
    with ExitStack() as stack:
        pool = executor or stack.enter_context(open_executor(workers=workers))
        store = SearchCheckpoint(checkpoint, settings)
        stack.callback(store.write)
        searched: dict[GadgetTarget, list[Shard]] = {target: [] for target in wanted}
        remaining = list(searched)
        for shards in space.rounds:
            tasks = _unfinished_tasks(shards, remaining, store, max_weight, solver)
            # Processes are slow to start, so unless asked for they wait while a few tasks run here.
            asked_for_pool = executor is not None or (workers is not None and len(tasks) > 1)
            local_seconds = 0 if asked_for_pool else _SECONDS_BEFORE_PROCESSES
            _run_tasks(tasks, pool, store, local_seconds)
            for target in list(remaining):
                searched[target] += shards
                findings = _saved_findings(store, target, shards)
                if stop_early and any(each.gadgets for each in findings):
                    remaining.remove(target)
    return tuple(
        _search_result(target, space, searched[target], store, max_weight, rank, keep_all=all)
        for target in wanted
    )


def _search_space(
    lattice: str | None,
    graphs: FilePath | None,
    pins: Iterable[int] | None,
    max_atoms: int | None,
    pins_needed: int,
) -> SearchSpace:
    """Return the candidates of a gadget search: sets of lattice sites, or a file's graphs.

    ``graphs`` is a graph6 file, and ``pins`` are its vertices that may be pins. The wanted gadgets
    have up to ``pins_needed`` pins.
    """
    if graphs is None and pins is not None:
        raise InputError("pins names vertices of a graph6 file. Give graphs too, or leave it out.")
    if graphs is not None and lattice is not None:
        raise InputError("The candidates are a lattice's masks or a file's graphs. Give only one.")

    from pulser_tlsg.gadgets.masks import graph_space, mask_space

    if graphs is not None:
        return graph_space(graphs, pins, max_atoms, pins_needed)
    return mask_space(lattice_named("triangular" if lattice is None else lattice), max_atoms)


def _findings_key(target_name: str, shard: Shard) -> str:
    """Return the checkpoint's key for one wanted gadget in one shard of the candidate graphs."""
    return f"{target_name}/{shard.atom_count}/{shard.index}"


def _saved_findings(
    store: SearchCheckpoint, target: GadgetTarget, shards: Iterable[Shard]
) -> list[Findings]:
    """Return what was found for a wanted gadget in each finished shard of candidate graphs."""
    return [store.findings[_findings_key(target.name, shard)] for shard in shards]


def _unfinished_tasks(
    shards: Iterable[Shard],
    targets: Sequence[GadgetTarget],
    store: SearchCheckpoint,
    max_weight: int | None,
    solver: Any,
) -> list[ShardTask]:
    """Return a task for each shard of candidate graphs that is still to be searched for a target.

    A target is a wanted gadget. Those whose findings the checkpoint ``store`` holds are left out.
    """
    from pulser_tlsg.gadgets.examination import ShardTask

    tasks = []
    for shard in shards:
        if missing := [
            each for each in targets if _findings_key(each.name, shard) not in store.findings
        ]:
            tasks.append(ShardTask(shard, tuple(missing), max_weight, solver))
    return tasks


def _run_tasks(
    tasks: Sequence[ShardTask],
    executor: Executor | None,
    store: SearchCheckpoint,
    local_seconds: float,
) -> None:
    """Search each task's shard of candidate graphs, and add the findings to the checkpoint.

    The executor takes over after ``local_seconds``.
    """
    if not tasks:
        return
    title = f"Candidates of up to {tasks[-1].shard.atom_count} atoms"
    outcomes = _examine_tasks(tasks, executor, local_seconds)
    with progress(title, len(tasks)) as advance, closing(outcomes) as finished:
        for task, findings in finished:
            store.add({_findings_key(name, task.shard): each for name, each in findings.items()})
            advance(1)


def _examine_tasks(
    tasks: Sequence[ShardTask], executor: Executor | None, local_seconds: float
) -> Generator[tuple[ShardTask, dict[str, Findings]], None, None]:
    """Yield each part of a gadget search with its findings by target's name, as it finishes.

    Tasks run in this process for ``local_seconds``, and those that are left run on the executor.
    """
    from pulser_tlsg.gadgets.examination import examine

    start, waiting = time.monotonic(), deque(tasks)
    while waiting and time.monotonic() - start < local_seconds:
        yield waiting[0], examine(waiting.popleft())
    yield from completed(executor, examine, waiting)


def _search_result(
    target: GadgetTarget,
    space: SearchSpace,
    shards: Sequence[Shard],
    store: SearchCheckpoint,
    max_weight: int | None,
    rank: str,
    keep_all: bool,
) -> SearchResult:
    """Return the ranked gadgets that were found for a target, with a summary of the search.

    ``shards`` are the parts of the ``space`` of candidates that were searched, and ``store`` holds
    their findings. Only the best gadget is kept, unless ``keep_all`` is set.
    """
    findings = _saved_findings(store, target, shards)
    gadgets = ranked((gadget for each in findings for gadget in each.gadgets), rank)
    candidates = sum(each.candidates for each in findings)
    undecided = sum(each.undecided for each in findings)
    kept = tuple(gadgets if keep_all else gadgets[:1])
    outcome = f"{counted(len(gadgets), 'gadget') if gadgets else 'no gadget'} for {target.name}"
    if len(kept) < len(gadgets):
        outcome += " and kept the best (the option all keeps every one)"
    searched = space.description_template.format(count=candidates, max_atoms=shards[-1].atom_count)
    searched += _describe_conditions(target, space.on_lattice, max_weight)
    if undecided:
        programs = counted(undecided, "program")
        summary = (
            f"Found {outcome}, but the search is incomplete: the solver stopped "
            f"without a proof on {programs}. Raise time_limit to exhaust {searched}."
        )
        warn(f"The solver left {programs} for {target.name} undecided.")
    else:
        summary = f"Found {outcome}. Exhausted {searched}."
    return SearchResult(
        target=target.name,
        gadgets=kept,
        candidates=candidates,
        undecided=undecided,
        summary=summary,
    )


def _describe_conditions(target: GadgetTarget, on_lattice: bool, max_weight: int | None) -> str:
    """Return a search's conditions on weights and pins in words, each after a semicolon."""
    parts = []
    if on_lattice and target.cyclic_order:
        parts.append("the two wires' pins alternating around it")
    if len(target.tables) > 1:  # Only a crossing has a choice of tables.
        parts.append("each wire copied or negated")
    if target.replaced_edges is not None:
        parts.append("all weights 1")
    else:
        parts.append(f"whole weights up to {max_weight}" if max_weight else "any positive weights")
        parts.append("one ground state for each row")
        if on_lattice:
            parts.append("every inner atom excited in some ground state")
    return "".join(f"; {part}" for part in parts)


def ranked(gadgets: Iterable[Gadget], rank: str) -> list[Gadget]:
    """Return the gadgets best first, with only the best of any that are the same up to symmetry."""

    def key(gadget: Gadget) -> tuple[object, ...]:
        """Return a gadget's sort key: the criterion named ``rank``, and the others to break ties.

        Its sites, edges and pins come last, so that the order is always the same.
        """
        criteria = {
            "atoms": len(gadget),
            "weight": max(gadget.weights),
            "total": sum(gadget.weights),
            # This is the energy gap above the ground states, with the 1/r⁶ tails included. A wider
            # one is better. Where it is not computed, such as off the lattice, it counts as 0.
            "gap": -(tail_gap(gadget) or 0),
        }
        return criteria[rank], *criteria.values(), gadget.sites, gadget.edges, gadget.pins

    distinct: dict[Hashable, Gadget] = {}
    for gadget in sorted(gadgets, key=key):
        distinct.setdefault(_canonical_form(gadget), gadget)
    return list(distinct.values())


def _canonical_form(gadget: Gadget) -> Hashable:
    """Return a key that is equal for gadgets that differ only by a symmetry or their weights.

    It is the least, over the lattice's symmetries, of the shifted sites, the pins' sites, and the
    sites of the excited pins of each row or of the ends of each replaced edge. So the order of the
    table's columns does not matter either. Off the lattice, atom numbers stand in for sites.
    """
    images = [[(atom, 0) for atom in range(len(gadget))]]
    if gadget.lattice is not None:
        symmetries = lattice_named(gadget.lattice).symmetries
        images = [transform(gadget.sites, symmetry) for symmetry in symmetries]
    forms = []
    for image in images:
        left, bottom = min(image)
        sites = [(q - left, r - bottom) for q, r in image]
        pins = [sites[pin] for pin in gadget.pins]
        # Each group lists columns of the table: the ends of an edge, or the 1s of a row.
        groups = gadget.stands_for_edges_between_pins or [
            [column for column, digit in enumerate(row) if digit == "1"]
            for row in gadget.ground_states
        ]
        roles = sorted(tuple(sorted(pins[column] for column in group)) for group in groups)
        forms.append((tuple(sorted(sites)), tuple(sorted(pins)), tuple(roles)))
    # Lattice sites determine the edges. Without sites, the edges must be part of the key.
    return min(forms), None if gadget.lattice else gadget.edges
