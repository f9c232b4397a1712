"""`solve_in_pieces`: a problem of any size, improved by many small anneals in each run.

Each run of the loop cuts pieces, takes shots of all of them at once, and keeps the best of each.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING, Any, NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.analysis import checked_best_known, checked_optimum
from pulser_tlsg.analysis.readout import Rows
from pulser_tlsg.analysis.terms import terms_of
from pulser_tlsg.embedding.compact.backtracking import MAX_ATOMS
from pulser_tlsg.encoding import encode
from pulser_tlsg.encoding.machines import tariff_of
from pulser_tlsg.errors import (
    InputError,
    option,
    positive_number,
    refusal,
    refuse_unknown_keywords,
    whole_number,
)
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.hardware.clouds import BACKENDS as CLOUD_BACKENDS
from pulser_tlsg.hardware.fetching import BatchPending, CloudRunner
from pulser_tlsg.long_work import open_executor, progress
from pulser_tlsg.pieces import Decomposer, LocalSearch, Move, SubgraphDecomposer, Subproblem
from pulser_tlsg.pieces.coupled import CoupledPlanner, check_free_pieces
from pulser_tlsg.pieces.fixing import VariableDecomposer
from pulser_tlsg.pieces.register import PackedRegister, RegisterPlanner, SubproblemEmulator
from pulser_tlsg.pieces.result import (
    Checkpoint,
    Control,
    HybridResult,
    PieceRunRecord,
    combined_provenance,
)
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Assignment, Problem
from pulser_tlsg.problems.reduction import Number
from pulser_tlsg.pulses import annealing_sequence
from pulser_tlsg.shots import Shots
from pulser_tlsg.storage import FilePath
from pulser_tlsg.workflows.options import ENCODE_OPTIONS, OPTIONS, PULSE_OPTIONS, pick
from pulser_tlsg.workflows.running import (
    DEFAULTS,
    EmulatorRunner,
    Runner,
    Task,
    check_function_options,
    checked_options,
    is_function,
    local_runner,
    refuse_given,
)

if TYPE_CHECKING:
    from pulser.backend.remote import RemoteConnection

# In seconds. It stands for waiting until a batch ends.
_UNLIMITED_WAIT = 1e9
# Past this many bits and couplings, no proof of the optimum is attempted.
_MAX_PROOF_SIZE = 50_000

_INAPPLICABLE_OPTIONS = {
    "embedding": "each piece is laid out as it is cut",
    "gadgets": "pieces are laid out with the library's",
    "copies": "the pieces fill the register",
}


def solve_in_pieces(
    problem: Problem | nx.Graph | Gadget,
    *,
    runs: int = 100,
    piece_atoms: int = 14,
    checkpoint: FilePath | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    max_cloud_shots: int | None = None,
    wait: float | None = None,
    connection: RemoteConnection | None = None,
    **options: Any,
) -> HybridResult:
    """Improve a solution by solving small parts of it on atoms, as many in each run as fit.

    This is a hybrid: the loop is classical, and every improvement is a shot of a piece. The
    result's ``controls`` show what the same loop and simulated annealing find without atoms.

    Args:
        problem: Of any class and size.
        runs: How many registers to anneal, one after the other.
        piece_atoms: The most atoms of a piece. That includes an estimate of its anchors, the extra
            atoms that stay excited to set the weights where there is no local detuning.
        checkpoint: A folder that keeps each run. With the same problem and options, a later call
            goes on from there, also to more ``runs``.
        workers: How many local processes emulate the pieces. By default, only this one.
        executor: Any executor to emulate on instead, such as a Dask client's ``get_executor()``.
        max_cloud_shots: The most shots that the cloud may be asked for. It needs this and a
            ``checkpoint``.
        wait: How many seconds to wait for each batch of the cloud. By default, until it ends.
        connection: A ``PasqalCloudConnection``. By default one is made from the environment.
        options: Those of `solve`, with ``shots`` for each run. ``backend`` may also be one of
            `hardware.submit`'s, or your own function that runs a ``pulser.Sequence`` and returns
            anything that `decode` takes. ``repair`` is applied to every shot. For a quadratic
            model, ``placement="free"`` gives fewer and larger pieces, with an atom a variable.

    Raises:
        BatchPending: A batch has not ended within ``wait``. Call again to go on.

    >>> found = solve_in_pieces(nx.cycle_graph(20), runs=3, device="aquila")
    >>> found.value, found.optimum, found.controls["simulated_annealing"].value
    (10, 10, 10)
    """
    problem = as_problem(problem)
    options = check_pieces(problem, dict(options, runs=runs, piece_atoms=piece_atoms))
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise refusal("checkpoint", checkpoint, "the path of a folder.")
    if executor is not None and (workers is not None or not isinstance(executor, Executor)):
        raise InputError("executor must be a concurrent.futures.Executor, given without workers.")
    folder, backend = None if checkpoint is None else Checkpoint(checkpoint), options["backend"]
    if not _is_cloud_backend(backend):
        reason = f"is for the cloud, which takes {option('backend', 'qpu')} or a remote emulator"
        refuse_given(reason, max_cloud_shots=max_cloud_shots, wait=wait, connection=connection)
    if _is_cloud_backend(backend) or is_function(backend):
        reason = "is for a local emulator, and this backend gets each whole register"
        refuse_given(reason, workers=workers, executor=executor)
    loop = Loop(
        problem.kernelized() if options["kernelize"] else problem,
        options,
        # A checkpoint of an earlier release resumes as it began: each run fills the field of view.
        fills_field=bool(folder and folder.fills_field),
    )
    with ExitStack() as stack:
        if _is_cloud_backend(backend):
            runner = _cloud_runner(options, folder, max_cloud_shots, wait, connection)
        else:
            runner = local_runner(backend, options["noise"], options["config"])
        if isinstance(runner, EmulatorRunner):
            if workers is not None:
                executor = stack.enter_context(open_executor(workers=workers))
            runner = SubproblemEmulator(runner, executor)
        if folder is not None:
            setup = {k: v for k, v in options.items() if k not in ("runs", "best_known")}
            setup = {"problem": loop.decomposer.identifying_numbers, **setup}
            stack.enter_context(folder.opened(setup))
        records = _run_all(loop, runner, folder)
    return _hybrid_result(loop, records)


def check_pieces(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options of the loop over subproblems, and return them with their defaults."""
    given = dict(given)
    loop_options = {name: OPTIONS[name].check(given.pop(name)) for name in ("runs", "piece_atoms")}
    if (atoms := loop_options["piece_atoms"]) > MAX_ATOMS:
        raise refusal("piece_atoms", atoms, f"at most {MAX_ATOMS}.")
    known = [*DEFAULTS, *loop_options, "checkpoint", "max_cloud_shots"]
    refuse_unknown_keywords("solve_in_pieces", given, known)
    for name, reason in _INAPPLICABLE_OPTIONS.items():
        if given.get(name, DEFAULTS[name]) != DEFAULTS[name]:
            raise InputError(f"{option(name)} does not apply: {reason}. Leave it out.", at=name)
    if given.get("repair") == "descent":
        raise InputError(
            f"{option('repair', 'descent')} flips the whole problem's variables, so it has no "
            f"meaning for a piece. {option('repair', 'greedy')} completes a piece's readout.",
            at="repair",
        )
    # A problem with terms, a quadratic function of its bits, is cut without its weighted graph.
    if given.get("kernelize") and terms_of(problem) is not None:
        raise InputError(
            f"A {problem.name} problem is cut in its own variables, and {option('kernelize')} "
            "shrinks only its reduction. Leave it out.",
            at="kernelize",
        )
    refuse_given(
        "has no meaning for pieces, whose shots are judged by their true values",
        resolution=given.get("resolution"),
    )
    backend, unchecked = given.get("backend"), {}
    if is_function(backend):
        check_function_options(**{name: given.get(name) for name in ("shots", "noise", "config")})
    if is_function(backend) or _is_cloud_backend(backend):
        # `checked_options` knows only the local emulators.
        unchecked = {k: given.pop(k) for k in ("backend", "noise", "config") if k in given}
    options = checked_options(given) | unchecked | loop_options
    # Encoding an empty graph checks the options, and takes no time.
    encode(nx.Graph(), **pick(ENCODE_OPTIONS, options))
    if options["placement"] == "free":
        check_free_pieces(problem, options)
    return options | {"seed": OPTIONS["seed"].check(options["seed"])}


def _is_cloud_backend(backend: object) -> bool:
    """Return whether a backend is the name of a QPU or of a remote emulator."""
    return isinstance(backend, str) and backend in CLOUD_BACKENDS


def _cloud_runner(
    options: Mapping[str, Any],
    checkpoint: Checkpoint | None,
    max_shots: int | None,
    wait: float | None,
    connection: RemoteConnection | None,
) -> Runner:
    """Return the runner for a cloud, once the limit on shots and a checkpoint are in place."""
    asked = options["runs"] * options["shots"]
    if max_shots is None or asked > whole_number("max_cloud_shots", max_shots):
        stated = "states no limit" if max_shots is None else f"is {max_shots:,}"
        price = ""
        if CLOUD_BACKENDS[options["backend"]].is_qpu:
            price = f" Their price is {tariff_of(options['device']).describe(asked)}."
        raise InputError(
            f"{options['runs']:,} runs of {options['shots']:,} shots ask the cloud for {asked:,}, "
            f"but {option('max_cloud_shots')} {stated}.{price} Nothing was sent. Ask for fewer, "
            f"or give {option('max_cloud_shots', asked)}.",
            at="max_cloud_shots",
        )
    if checkpoint is None:
        raise InputError(
            f"On the cloud, give a folder as {option('checkpoint')}. It keeps the batches, so "
            "that none is lost or paid for twice.",
            at="checkpoint",
        )
    seconds = _UNLIMITED_WAIT if wait is None else wait
    if seconds != 0:
        seconds = positive_number("wait", seconds, "seconds")
    # ``force`` sends even an encoding whose ground state is not optimal. That is safe, since the
    # caller checks each shot's true value before it uses it.
    return CloudRunner(
        options["backend"], options["noise"], options["config"], connection, seconds, force=True
    )


def decomposer_for(problem: Problem) -> Decomposer:
    """Return what cuts a problem into subproblems: in its own variables, or else as a graph."""
    terms = terms_of(problem)
    return SubgraphDecomposer(problem) if terms is None else VariableDecomposer(problem, terms)


class _Incumbent(NamedTuple):
    """A solution in the problem's own terms, and its value, which is None if it is infeasible."""

    solution: Any
    value: Number | None


class Loop:
    """The state of the loop over subproblems, which is advanced one run at a time.

    Attributes:
        history: The best value after each run so far, or None while no solution is feasible.
        fills_field: Whether each run fills the field, whatever layout or backend that needs.
    """

    def __init__(
        self, problem: Problem, options: Mapping[str, Any], *, fills_field: bool = False
    ) -> None:
        """Set up the local search on a problem, and the planner that fills each run's register.

        A run anneals subproblems side by side, off the lattice if the placement is "free". With
        ``fills_field``, it fills the field of view on a layout of traps of its own, and ignores the
        backend's limit on atoms. ``history`` gets the best value after each run.
        """
        self.decomposer = decomposer_for(problem)
        self.options, self.fills_field = options, fills_field
        self.search = LocalSearch(self.decomposer, options["seed"])
        backend = options["backend"]
        cloud = CLOUD_BACKENDS[backend] if _is_cloud_backend(backend) else None
        max_atoms = cloud.max_atoms if cloud and not fills_field else None
        self.planner: RegisterPlanner
        if options["placement"] == "free":
            self.planner = CoupledPlanner(options, max_atoms=max_atoms)
        else:
            self.planner = RegisterPlanner(
                options,
                equal_weights=self.decomposer.has_equal_weights,
                max_atoms=max_atoms,
                shares_layouts=not fills_field,
            )
        self.history: list[Number | None] = []
        # The search ranks solutions by an integer score, the merit. If that does not give their
        # value, the best by value is kept too, and is updated whenever the merit has risen.
        self._best_by_value = None if self.decomposer.merit_gives_value else self._evaluate_best()
        self._last_evaluated_merit = 0

    def run_on_atoms(self, runner: Runner, job_file: Path | None = None) -> PieceRunRecord:
        """Cut subproblems, anneal them in one register, and apply the best shot of each.

        Return the run's record for a checkpoint. It has the bits that were tried (``visited``),
        those flipped (``moves``) and the best integer score (``merit``), which is hexadecimal text
        because it may be too large for a JSON number. A cloud keeps its batch in ``job_file``, and
        if that exists already, the batch is fetched instead of being sent again.
        """
        run, rng = self._begin_run()
        laid_out, visited = self.planner.fill(self.search, rng)
        if (register := self.planner.encode(laid_out)) is None:
            self._end_run()
            return PieceRunRecord(visited=visited, merit=hex(self.search.best_merit))
        sequence = annealing_sequence(register.encoding, **pick(PULSE_OPTIONS, self.options))
        task = Task(
            register.encoding,
            sequence,
            shots=self.options["shots"],
            seed=_seed_of_run(self.options["seed"], run),
            job_file=job_file,
            piece_of_atom=register.subproblem_of_atom,
        )
        if isinstance(runner, CloudRunner) and job_file and os.path.lexists(job_file):
            # The batch is refused unless it holds these same subproblems, so `visited` still holds.
            register, shots = _collect_sent_batch(runner, job_file, register)
        else:
            shots = runner.run(task)
        readouts = register.read(shots, self.options["repair"])
        moves = self._apply_best_readouts(register.subproblems, readouts, rng)
        self._end_run()
        return PieceRunRecord(
            # Only the best shot counts, so no figure depends on the accuracy.
            provenance=replace(shots.provenance, accuracy={}),
            shots=shots.total() + shots.discarded,
            pieces=len(register.subproblems),
            atoms=len(register.subproblem_of_atom),
            crosstalk=float(f"{register.crosstalk:.3g}"),  # It is only reported, so 3 digits do.
            visited=visited,
            moves=[list(move) for move in moves],
            merit=hex(self.search.best_merit),
        )

    def run_greedily(self, draws: int) -> int:
        """Do the next run with ``draws`` random greedy sets of each subproblem in place of shots.

        Return the number of sets that were drawn in all.
        """
        _, rng = self._begin_run()
        laid_out, _ = self.planner.fill(self.search, rng)
        subproblems = [each.subproblem for each in laid_out]
        generator = np.random.default_rng(rng.getrandbits(64))
        readouts = (each.random_greedy_sets(draws, generator) for each in subproblems)
        self._apply_best_readouts(subproblems, readouts, rng)
        self._end_run()
        return draws * len(subproblems)

    def replay(self, record: PieceRunRecord) -> bool:
        """Redo a saved run's flips, and return whether they give its saved score (``merit``)."""
        self._begin_run()
        bits = [*record.visited, *(bit for move in record.moves for bit in move)]
        if max(bits, default=-1) >= len(self.decomposer.bits):
            return False
        # These bits were in the run's subproblems, so later runs try others first.
        self.search.visit(record.visited)
        for move in map(tuple, record.moves):
            if len(set(move)) < len(move) or (gain := self.decomposer.gain(move)) is None:
                return False
            self.search.apply(move, gain)
        self._end_run()
        return hex(self.search.best_merit) == record.merit

    def outcome(self) -> tuple[Any, Number | None, tuple[Number | None, ...]]:
        """Return the best feasible solution or None, its value, and the best value by each run.

        The search ranks solutions by an integer score. If that score gives the problem's value, the
        search's best bits are evaluated now. Otherwise the best by value was tracked in the runs.
        """
        solution, value = self._best_by_value or self._evaluate_best()
        # The problem's own sum of floats may round differently from the exact sum in the history.
        history = tuple(value if each == self.history[-1] else each for each in self.history)
        return None if value is None else solution, value, history

    def _begin_run(self) -> tuple[int, Random]:
        """Begin the next run, and return its number and its own random generator."""
        self.search.begin_run()
        return len(self.history), Random(f"run {self.options['seed']} {len(self.history)}")

    def _apply_best_readouts(
        self, subproblems: Sequence[Subproblem], readouts: Iterable[Rows], rng: Random
    ) -> list[Move]:
        """Apply each subproblem's best readout unless it is a loss, and return the bits flipped.

        A readout is a row of flags for the vertices that a shot chose. An empty one is ignored.
        Subproblems may touch, so each is judged against the solution as the earlier ones left it.
        Ties are broken at random.
        """
        applied = []
        for subproblem, rows in zip(subproblems, readouts, strict=True):
            distinct = sorted({row.tobytes() for row in rows[rows.any(axis=1)]})
            gains: dict[Move, int] = {}
            for row in distinct:
                move = self.decomposer.move_for_shot(subproblem, list(map(bool, row)))
                # A move holds the bits to flip. Its gain is None if it is illegal.
                if move and (gain := self.decomposer.gain(move)) is not None and gain >= 0:
                    gains[move] = gain
            if gains:
                best_gain = max(gains.values())
                best_moves = [move for move, gain in gains.items() if gain == best_gain]
                applied.append(rng.choice(best_moves))
                self.search.apply(applied[-1], best_gain)
        return applied

    def _end_run(self) -> None:
        """End the run, and add the best value so far to the history.

        The search ranks solutions by an integer score, the merit, which usually gives their value.
        If it does not, ``_best_by_value`` holds the solution with the best true value so far. Each
        time that the best merit rises, its solution is evaluated, and kept if its value is better.
        """
        self.search.end_run()
        if self._best_by_value is None:  # The merit gives the value.
            self.history.append(self.decomposer.value(self.search.best_merit))
            return
        if self.search.best_merit > self._last_evaluated_merit:
            self._last_evaluated_merit = self.search.best_merit
            found, old = self._evaluate_best(), self._best_by_value.value
            sign = 1 if self.decomposer.problem.maximize else -1
            if found.value is not None and (old is None or sign * found.value > sign * old):
                self._best_by_value = found
        self.history.append(self._best_by_value.value)

    def _evaluate_best(self) -> _Incumbent:
        """Return the search's best solution in the problem's own terms, and its value."""
        solution = self.decomposer.solution(self.search.best_bits())
        return _Incumbent(solution, self.decomposer.problem.value(solution))


def _collect_sent_batch(
    runner: CloudRunner, job_file: Path, register: PackedRegister
) -> tuple[PackedRegister, Shots]:
    """Return the register and the shots of a batch that an earlier call sent.

    The register takes the encoding that was sent, since another version or machine may place the
    auxiliary atoms elsewhere. A batch that holds other subproblems is refused.
    """
    sent, shots = runner.collect(job_file)
    if sent.problem != register.encoding.problem:
        raise InputError(
            f"{job_file} holds other pieces than this run cuts, so the loop cannot use its shots. "
            "Go on with the version that sent it, or move it away to pay for a new batch."
        )
    return replace(register, encoding=sent), shots


def _seed_of_run(seed: int, run: int) -> int:
    """Return the integer that seeds NumPy as the pair ``[seed, run]`` does."""
    # NumPy splits each integer into 32-bit words, lowest first, and concatenates them.
    words = max(1, math.ceil(seed.bit_length() / 32))
    return seed + (run << (32 * words))


def _run_all(loop: Loop, runner: Runner, checkpoint: Checkpoint | None) -> list[PieceRunRecord]:
    """Do every run, or replay it if the checkpoint has it, and return the runs that took shots."""
    records = []
    with progress("Solving in pieces", loop.options["runs"]) as advance:
        for run in range(loop.options["runs"]):
            if checkpoint is None:
                record = loop.run_on_atoms(runner)
            else:
                record = _run_with_checkpoint(loop, runner, checkpoint, run)
            if record.shots:
                # Only the costs are kept, so that memory does not grow with the number of runs.
                records.append(record.model_copy(update={"visited": [], "moves": []}))
            advance(1)
    return records


def _run_with_checkpoint(
    loop: Loop, runner: Runner, checkpoint: Checkpoint, run: int
) -> PieceRunRecord:
    """Replay a run from the checkpoint, or else do it and save it there."""
    if (record := checkpoint.load_run(run)) is not None:
        if not loop.replay(record):
            raise checkpoint.replay_error(run)
        return record
    try:
        record = loop.run_on_atoms(runner, checkpoint.job_file(run))
    except BatchPending as pending:
        if not isinstance(runner, CloudRunner):
            raise
        raise BatchPending(
            f"The batch of run {run + 1} has not ended. It goes on, and repeating this call "
            f"resumes from there. Its job file is {checkpoint.job_file(run)}."
        ) from pending
    checkpoint.save_run(run, record)
    return record


def _run_controls(loop: Loop, draws: int) -> dict[str, Control]:
    """Run the classical controls: the same loop with greedy sets, and simulated annealing.

    ``draws`` is the number of greedy sets for each subproblem, which matches the shots of a run.
    """
    problem, runs = loop.decomposer.problem, loop.options["runs"]
    greedy, drawn = Loop(problem, loop.options, fills_field=loop.fills_field), 0
    with progress("Running the controls", runs) as advance:
        for _ in range(runs):
            drawn += greedy.run_greedily(draws)
            advance(1)
    _, value, history = greedy.outcome()
    annealed = loop.decomposer.simulated_annealing(loop.options["seed"])
    annealed_value = problem.value(loop.decomposer.solution(annealed.bits))
    return {
        "random_greedy": Control(value, cost=drawn, unit="greedy sets of a piece", history=history),
        "simulated_annealing": Control(annealed_value, annealed.moves_tried, unit="moves tried"),
    }


def _hybrid_result(loop: Loop, records: Sequence[PieceRunRecord]) -> HybridResult:
    """Return a finished loop's result from the runs that took shots, with classical controls."""
    problem, options = loop.decomposer.problem, loop.options
    solution, _, history = loop.outcome()
    shots = sum(record.shots for record in records)
    shots_per_run = shots // len(records) if records else options["shots"]
    best_known = checked_best_known(options["best_known"])
    is_provable = loop.decomposer.bit_and_coupling_count <= _MAX_PROOF_SIZE
    tuning_shots = options["schedule"].tuning_shots if options["schedule"] else 0
    # Only subproblems of the problem's weighted graph have passed through its presolve.
    cuts_graph = isinstance(loop.decomposer, SubgraphDecomposer)
    presolve = problem._mwis_reduction.presolve if cuts_graph else ""
    provenance = combined_provenance(records)
    return HybridResult(
        problem=problem,
        solution=solution,
        optimum=checked_optimum(problem, best_known) if is_provable else None,
        best_known=best_known,
        history=history,
        controls=Assignment(_run_controls(loop, shots_per_run)),
        shots=shots,
        pieces=sum(record.pieces for record in records),
        readouts=sum(record.pieces * record.shots for record in records),
        atoms=max((record.atoms for record in records), default=0),
        crosstalk=max((record.crosstalk for record in records), default=0.0),
        coverage=loop.search.coverage,
        repair=options["repair"],
        provenance=replace(provenance, tuning_shots=tuning_shots, presolve=presolve),
    )
