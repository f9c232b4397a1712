"""The integer programs that turn the sieve's survivors into gadgets, and a search's checkpoint.

A program chooses one ground state for each row, and the weights of least sum. Each choice that the
sieve left has a binary switch and its own copy of the weights. Its constraints are homogeneous, so
with the switch off the copy is zero. This disjunctive form needs no big M, so an infeasible program
rules out weights of any size, whole or not.

With very many choices, a smaller big-M program is solved first. Its optimum is the true one. If it
is infeasible, that proves nothing about larger weights, and the disjunctive form follows.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pulp

from pulser_tlsg.errors import InputError, RunError, one_of, positive_number
from pulser_tlsg.exact.mwis import bit_positions
from pulser_tlsg.gadgets.gadget import SEARCH_CREDIT, Gadget
from pulser_tlsg.gadgets.masks import Candidates, GraphShard, MaskShard, Shard
from pulser_tlsg.gadgets.sieve import Survivor, sieve
from pulser_tlsg.gadgets.targets import GadgetTarget, confirm_by_enumeration, pin_orders
from pulser_tlsg.storage import FilePath, Record, parse_record, read_document, write_document

KIND = "gadget-search"
_SECONDS_BETWEEN_WRITES = 2.0
_CHOICES_PER_PROGRAM = 32
# The big-M program admits weights up to this mean, which few optimal gadgets exceed.
_LIKELY_MEAN_WEIGHT = 4


@dataclass(frozen=True)
class Findings:
    """The result of examining one shard for one target."""

    candidates: int
    survivors: int
    """The number of candidates, each with a choice of pins, that passed the sieve."""
    undecided: int
    """The number of survivors on which the solver stopped without a proof."""
    gadgets: tuple[Gadget, ...]


class CheckpointRecord(Record):
    """A search's settings, as ``question``, and its findings by target and shard.

    A shard's key must keep its meaning, so another way to cut the space needs other keys.
    """

    question: dict[str, str]
    settled: dict[str, Findings]


class SearchCheckpoint:
    """A search's findings by target and shard, which are also kept in a file if one is named."""

    def __init__(self, path: FilePath | None, settings: dict[str, str]) -> None:
        """Resume from the file at ``path`` if it has content, and check that it can be written.

        ``settings`` identify the search, and an existing file must have the same. If ``path`` is
        None, the findings are kept only in memory.
        """
        self._path = path
        self._settings = settings
        self.findings: dict[str, Findings] = {}
        if path is not None and Path(path).exists() and Path(path).stat().st_size:
            self._read(path)
        self._next_write_time = 0.0
        self.write()

    def add(self, findings: dict[str, Findings]) -> None:
        """Keep new findings, and write the file if the last write was long enough ago."""
        self.findings |= findings
        if time.monotonic() >= self._next_write_time:
            self.write()

    def write(self) -> None:
        """Write the search's findings to the checkpoint's file, if it has one.

        Each finding is the outcome of one part of a search for gadgets. Those in which the solver
        left an integer program undecided are left out, to be tried again.
        """
        if self._path is None:
            return
        start = time.monotonic()
        settled = {key: each for key, each in sorted(self.findings.items()) if not each.undecided}
        record = CheckpointRecord(question=self._settings, settled=settled)
        write_document(self._path, KIND, record)
        now = time.monotonic()
        # However large the file grows, writing takes at most about 5% of the time.
        self._next_write_time = now + max(_SECONDS_BETWEEN_WRITES, 20 * (now - start))

    def _read(self, path: FilePath) -> None:
        """Load the findings of an earlier run, which must have had the same settings."""
        kind, fields = read_document(path)
        if kind != KIND:
            raise InputError(f"{path} is a saved {kind}, not a checkpoint. Name another file.")
        record = parse_record(CheckpointRecord, fields, path)
        saved_settings = record.question
        for name, value in self._settings.items():
            if saved_settings.get(name) != value:
                raise InputError(
                    f"{path} is the checkpoint of another search: its {name} is "
                    f"{saved_settings.get(name)}, not {value}. Name another file."
                )
        self.findings = dict(record.settled)


class WeightSolution(NamedTuple):
    """The best weights that were found, if any, and whether it is proved that none are better."""

    weights: list[int] | None
    proved: bool


def solver_of(solver: Any, time_limit: float | None) -> Any:
    """Return an installed PuLP solver by its name in any letter case, or a copy of a given one."""
    if isinstance(solver, str):
        names = {name.lower(): name for name in pulp.listSolvers()}
        name = names.get(solver.lower()) or one_of("solver", solver, names.values())
        solver = pulp.getSolver(name, msg=False)
    elif isinstance(solver, pulp.LpSolver):
        solver = copy.copy(solver)
    else:
        raise InputError(f"solver is {solver!r}, but must be a PuLP solver or the name of one.")
    if not solver.available():
        raise InputError(f"The solver {solver.name} is not installed. Install it, or use HiGHS.")
    if time_limit is not None:
        solver.timeLimit = positive_number("time_limit", time_limit, "seconds")
    return solver


class WeightProblem(NamedTuple):
    """The conditions that the weights of one candidate must meet. Sets are bit masks."""

    atom_count: int
    positive_atoms: Sequence[int]
    """The atoms that must weigh more than zero."""
    maximal_sets: Sequence[int]
    ground_state_choices: Sequence[Sequence[int]]
    """The ways to give each row a maximal set. Those of one way must tie, above all others."""
    max_weight: int | None = None


class _SwitchedWeights(NamedTuple):
    """A program's variables for the atoms' weights, and the binary one that puts them in use."""

    switch: Any
    weights: list[Any]


class _Verdict(NamedTuple):
    """Whether a solver found a solution, and whether it proved it optimal, or that none exists."""

    has_solution: bool
    proved: bool


def least_weights(problem: WeightProblem, solver: Any) -> WeightSolution:
    """Return a gadget's whole weights of least sum, and then least maximum, by integer programs.

    Each choice of ground states picks one maximal independent set for each row of the truth table.
    The sets of some choice must tie, and outweigh all others. With many choices, one big-M program
    is tried first. If that is infeasible within its bound, or with few choices, a disjunctive
    program decides, a batch at a time.
    """
    choices = problem.ground_state_choices
    if len(choices) > _CHOICES_PER_PROGRAM:
        # The big M bounds the sum of the weights by a guess. A solution within it is still optimal,
        # since any better one would have a smaller sum.
        solution = _solve_big_m(problem, _LIKELY_MEAN_WEIGHT * problem.atom_count, solver)
        bound_covers_all = (
            problem.max_weight is not None and problem.max_weight <= _LIKELY_MEAN_WEIGHT
        )
        if solution.weights or not solution.proved or bound_covers_all:
            return solution
    found, proved = [], True
    for start in range(0, len(choices), _CHOICES_PER_PROGRAM):
        batch = choices[start : start + _CHOICES_PER_PROGRAM]
        solution = _solve_disjunctive(problem._replace(ground_state_choices=batch), solver)
        found += [solution.weights] if solution.weights else []
        proved &= solution.proved
    return WeightSolution(min(found, key=lambda w: (sum(w), max(w)), default=None), proved)


def _solve_disjunctive(problem: WeightProblem, solver: Any) -> WeightSolution:
    """Return a gadget's least weights, by an integer program with a copy of them for each choice.

    A choice names one maximal independent set, as a bit mask, as the ground state of each row of
    the truth table. Each choice has a binary switch, and exactly one is on. Under that choice's
    copy of the weights its sets tie, and outweigh every other set by at least 1. A copy whose
    switch is off may be all zero, so no big M is needed.
    """
    program = pulp.LpProblem("gadget", pulp.LpMinimize)
    choices, copies = problem.ground_state_choices, []
    switches = _integer_variables(program, "use", len(choices), upper=1)
    for index, (choice, switch) in enumerate(zip(choices, switches, strict=True)):
        weights = _integer_variables(
            program, f"weight_{index}", problem.atom_count, problem.max_weight
        )
        ground = choice[0]  # All the ground states tie, so every set is compared with the first.
        for other in problem.maximal_sets:
            if other != ground:
                only_ground, only_other = ground & ~other, other & ~ground
                lead = _weight_of_set(weights, only_ground) - _weight_of_set(weights, only_other)
                program += lead == 0 if other in choice else lead >= switch
        for atom in problem.positive_atoms:  # These atoms may not weigh zero.
            program += weights[atom] >= switch
        copies.append(_SwitchedWeights(switch, weights))
    program += pulp.lpSum(switches) == 1
    return _minimise_sum_then_largest(program, copies, solver)


def _solve_big_m(problem: WeightProblem, max_sum: int, solver: Any) -> WeightSolution:
    """Return a gadget's least weights that sum to at most ``max_sum``, by a big-M program.

    Each choice of ground states names a maximal independent set, as a bit mask, for each row of the
    truth table. Every such set has a binary switch, and one is on in each row. Those sets have the
    ground states' weight, and every other set is lighter. ``max_sum`` is the big M.
    """
    program = pulp.LpProblem("gadget", pulp.LpMinimize)
    weights = _integer_variables(program, "weight", problem.atom_count, problem.max_weight)
    (energy,) = _integer_variables(program, "energy", count=1, upper=max_sum)
    switches: dict[int, Any] = {}
    for row, column in enumerate(zip(*problem.ground_state_choices, strict=True)):
        sets = sorted(set(column))
        of_row = _integer_variables(program, f"use_{row}", len(sets), upper=1)
        program += pulp.lpSum(of_row) == 1
        switches |= dict(zip(sets, of_row, strict=True))
    for maximal_set in problem.maximal_sets:
        shortfall = energy - _weight_of_set(weights, maximal_set)
        program += shortfall >= 1 - switches.get(maximal_set, 0)
        if maximal_set in switches:
            program += shortfall <= max_sum * (1 - switches[maximal_set])
    for atom in problem.positive_atoms:  # These atoms may not weigh zero.
        program += weights[atom] >= 1
    program += pulp.lpSum(weights) <= max_sum
    always_on = _SwitchedWeights(switch=1, weights=weights)
    return _minimise_sum_then_largest(program, [always_on], solver)


def _minimise_sum_then_largest(
    program: Any, alternatives: Sequence[_SwitchedWeights], solver: Any
) -> WeightSolution:
    """Solve an integer program for the least sum of weights, and then the least largest weight.

    Of the ``alternatives``, each a list of weight variables, the program switches one on.
    """
    all_weights = [weight for each in alternatives for weight in each.weights]
    first = _minimise(program, pulp.lpSum(all_weights), alternatives, solver)
    # The second stage needs a proved least sum, and cannot lower a largest weight of 1.
    if first.weights is None or not first.proved or max(first.weights) == 1:
        return first
    (largest,) = _integer_variables(program, "largest", count=1, upper=max(first.weights))
    program += pulp.lpSum(all_weights) <= sum(first.weights)
    for weight in all_weights:
        program += weight <= largest
    second = _minimise(program, pulp.lpSum([largest]), alternatives, solver)
    # If the second stage ran out of time, the first stage's weights stand, without a proof.
    return second if second.weights else WeightSolution(first.weights, proved=False)


def _minimise(
    program: Any, objective: Any, alternatives: Sequence[_SwitchedWeights], solver: Any
) -> WeightSolution:
    """Minimise an integer program's objective, and return the gadget weights in its solution.

    Each of the ``alternatives`` is a list of variables for the atoms' weights, with a binary switch
    that selects it. The program selects exactly one, whose values are returned, or None without a
    solution. The result also says whether optimality, or else infeasibility, was proved.
    """
    program.setObjective(objective)
    has_solution, proved = _solve(program, solver)
    if not has_solution:
        return WeightSolution(None, proved)
    # A solver gives whole numbers only to within a tolerance, and None for an unused variable.
    weights = next(each.weights for each in alternatives if pulp.value(each.switch) > 0.5)
    return WeightSolution([round(weight.value() or 0) for weight in weights], proved)


def _integer_variables(program: Any, name: str, count: int, upper: int | None) -> list[Any]:
    """Add ``count`` integer variables, from 0 to ``upper``, to a program, and return them."""
    return [program.add_variable(f"{name}_{i}", 0, upper, cat=pulp.LpInteger) for i in range(count)]


def _weight_of_set(weights: Sequence[Any], atoms: int) -> Any:
    """Return the sum of the weight variables of the atoms in a bit mask."""
    return pulp.lpSum([weights[atom] for atom in bit_positions(atoms)])


def _solve(program: Any, solver: Any) -> _Verdict:
    """Solve a PuLP program. Return whether it has a solution, and whether the verdict is proved."""
    start = time.monotonic()
    try:
        status = _run_solver(program, solver)
    except pulp.PulpSolverError as error:
        raise RunError(f"The solver {solver.name} failed: {error}") from error
    if status == "feasible":
        # The solver stopped early, so check that its values meet the constraints, within rounding.
        return _Verdict(has_solution=bool(program.valid(1e-5)), proved=False)
    if status == "optimal":
        # A solver that may stop within a gap calls that optimal too. The objective is a whole
        # number, so an absolute gap below 1 still proves it.
        settings = vars(solver) | solver.optionsDict
        allows_gap = settings.get("gapRel") or (settings.get("gapAbs") or 0) >= 1
        return _Verdict(has_solution=True, proved=not allows_gap)
    # Some solvers say "infeasible" when their time runs out, so a late answer proves nothing.
    in_time = solver.timeLimit is None or time.monotonic() - start < solver.timeLimit
    return _Verdict(has_solution=False, proved=in_time and status == "infeasible")


def _run_solver(program: Any, solver: Any) -> str:
    """Run a solver in PuLP 3 or 4, and return "optimal", "feasible", "infeasible" or "unknown"."""
    if hasattr(pulp, "LpSolveStats"):  # PuLP 4 returns the status, which PuLP 3 stores.
        stats = program.solve(solver)
        if stats.has_solution:
            return "optimal" if stats.status.name == "Optimal" else "feasible"
        return "infeasible" if stats.status.name == "Infeasible" else "unknown"
    try:
        program.solve(solver)
    except KeyError:
        if not isinstance(solver, pulp.HiGHS):
            raise
        # PuLP 3 has no status for HiGHS's limits on solutions and nodes, but has read the values.
        # They may not be a solution, so the caller checks them against the constraints.
        return "feasible"
    if program.sol_status == pulp.LpSolutionOptimal:
        return "optimal"
    if program.sol_status == pulp.LpSolutionIntegerFeasible:
        return "feasible"
    return "infeasible" if program.status == pulp.LpStatusInfeasible else "unknown"


class ShardTask(NamedTuple):
    """One worker's task: a shard, and the targets to look for in it."""

    shard: Shard
    targets: tuple[GadgetTarget, ...]
    max_weight: int | None
    solver: Any


def examine(task: ShardTask) -> dict[str, Findings]:
    """Search one shard of candidate graphs for gadgets, and return the findings by target's name.

    A shard is one worker's part of the candidates, and a target is a wanted gadget. A sieve of
    cheap tests rules out most choices of pins, and an integer program seeks weights for each one
    that survives.
    """
    candidates = task.shard.candidates()
    survivors: dict[str, list[Survivor]] = {target.name: [] for target in task.targets}
    on_lattice = isinstance(task.shard, MaskShard)
    # A graph has no boundary for pins to alternate around.
    targets = [each if on_lattice else replace(each, cyclic_order=None) for each in task.targets]
    for pin_count in sorted({target.pin_count for target in targets}):
        alike = [target for target in targets if target.pin_count == pin_count]
        orders = [order for target in alike for order in pin_orders(target)]
        # Idle atoms weigh zero or are in no ground state. To ban them on a lattice loses nothing,
        # since the sites without them are searched too.
        for survivor in sieve(candidates, orders, no_idle_atoms=on_lattice):
            survivors[survivor.pin_order.target.name].append(survivor)
    return {name: _solve_survivors(task, candidates, found) for name, found in survivors.items()}


def _solve_survivors(
    task: ShardTask, candidates: Candidates, survivors: Sequence[Survivor]
) -> Findings:
    """Return the gadgets among the choices of graph and pins that passed the cheap tests.

    An integer program seeks the weights of each, and every gadget is confirmed by enumeration.
    """
    gadgets, undecided = [], 0
    for survivor in survivors:
        solution = _weights_of(survivor, task)
        undecided += not solution.proved
        if solution.weights is not None:
            try:
                gadget = _build_gadget(task.shard, candidates, survivor, solution.weights)
            except InputError as error:
                raise RunError(f"{task.solver.name} returned wrong weights. {error}") from error
            confirm_by_enumeration(gadget)
            gadgets.append(gadget)
    return Findings(
        candidates=len(candidates.neighbour_masks),
        survivors=len(survivors),
        undecided=undecided,
        gadgets=tuple(gadgets),
    )


def _weights_of(survivor: Survivor, task: ShardTask) -> WeightSolution:
    """Return the least weights for a choice of graph and pins that passed the cheap tests."""
    atom_count = task.shard.atom_count
    if survivor.pin_order.target.replaced_edges is not None:
        # The gadget is unweighted, and for that the cheap tests are exact.
        return WeightSolution([1] * atom_count, proved=True)
    # On a lattice all connected sets of sites are searched, so a gadget with an atom of weight 0 is
    # also found without that atom, and all weights can be required to be positive. A file of graphs
    # may lack the smaller graph, so there only the pins must weigh something.
    on_lattice = isinstance(task.shard, MaskShard)
    positive_atoms = range(atom_count) if on_lattice else survivor.pins
    problem = WeightProblem(
        atom_count,
        positive_atoms,
        survivor.maximal_sets,
        survivor.ground_state_choices,
        task.max_weight,
    )
    return least_weights(problem, task.solver)


def _atoms_joined_to_pins(
    pins: Sequence[int], neighbour_masks: Sequence[int], weights: Sequence[int]
) -> list[int]:
    """Return the pins, and the atoms that paths through atoms of nonzero weight lead to from them.

    Each atom's neighbours are given as a bit mask.
    """
    found = list(pins)
    for atom in found:  # This is a breadth-first search: the list grows while it is read.
        neighbours = bit_positions(neighbour_masks[atom])
        found += [near for near in neighbours if weights[near] and near not in found]
    return found


def _build_gadget(
    shard: Shard, candidates: Candidates, survivor: Survivor, weights: Sequence[int]
) -> Gadget:
    """Return the `Gadget` with these weights on the graph and pins that ``survivor`` names.

    A survivor is a candidate graph with a choice of pins. Its ``pin_order`` holds the wanted gadget
    and the truth table to show on those pins, which is empty if the gadget is unweighted. The shard
    is the part of the search that it came from: lines of a graph file, or sets of lattice sites.

    The gadget keeps only the atoms that are joined to a pin through atoms of nonzero weight. Sites
    are sorted and shifted to the origin, and a graph from a file is credited with its line.
    """
    neighbours = candidates.neighbour_masks[survivor.candidate_index].tolist()
    kept = _atoms_joined_to_pins(survivor.pins, neighbours, weights)
    target = survivor.pin_order.target
    sites: list[tuple[int, int]] = []
    if isinstance(shard, GraphShard):
        kept.sort()
        line_number, _ = shard.numbered_lines[survivor.candidate_index]
        credit = f"{SEARCH_CREDIT}, in line {line_number} of a graph6 file"
    else:
        site_of_atom = candidates.sites[survivor.candidate_index].tolist()
        kept.sort(key=site_of_atom.__getitem__)
        kept_sites = [site_of_atom[atom] for atom in kept]
        left, bottom = min(q for q, _ in kept_sites), min(r for _, r in kept_sites)
        sites = [(q - left, r - bottom) for q, r in kept_sites]
        credit = SEARCH_CREDIT
    return Gadget(
        name=target.name,
        lattice=shard.lattice.name if isinstance(shard, MaskShard) else None,
        sites=sites,
        weights=[weights[atom] for atom in kept],
        pins=[kept.index(pin) for pin in survivor.pins],
        edges=[
            (i, kept.index(near))
            for i, atom in enumerate(kept)
            for near in bit_positions(neighbours[atom])
            if near in kept
        ],
        ground_states=survivor.pin_order.table or None,
        stands_for_edges_between_pins=target.replaced_edges,
        credit=credit,
    )
