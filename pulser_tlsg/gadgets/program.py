"""The integer program: choose one ground state for each row, and the weights of least sum.

Each choice that the sieve left has a switch and its own copy of the weights. Its constraints are
homogeneous, so with the switch off the copy is simply zero. Hence there is no big-M, and an
infeasible program rules out weights of any size, whole or not.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import pulp

from pulser_tlsg.errors import InputError, RunError
from pulser_tlsg.options import one_of, positive_number

CHOICES_PER_PROGRAM = 32


class Verdict(NamedTuple):
    """The best weights that were found, and whether it is proved that none are better."""

    weights: list[int] | None
    proved: bool


def solver_of(solver: Any, time_limit: float | None) -> Any:
    """A working PuLP solver from its name in any letter case, or a copy of the given one."""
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


def least_weights(
    atoms: int,
    needed: Sequence[int],
    maximal_sets: Sequence[int],
    choices: Sequence[Sequence[int]],
    max_weight: int | None,
    solver: Any,
) -> Verdict:
    """The whole weights of least sum, and then of least maximum, that single out some choice.

    Only the ``needed`` atoms must weigh more than zero.
    """
    found, proved = [], True
    for start in range(0, len(choices), CHOICES_PER_PROGRAM):
        some = choices[start : start + CHOICES_PER_PROGRAM]
        verdict = _least_among(atoms, needed, maximal_sets, some, max_weight, solver)
        found += [verdict.weights] if verdict.weights else []
        proved &= verdict.proved
    return Verdict(min(found, key=lambda w: (sum(w), max(w)), default=None), proved)


def _least_among(
    atoms: int,
    needed: Sequence[int],
    maximal_sets: Sequence[int],
    choices: Sequence[Sequence[int]],
    max_weight: int | None,
    solver: Any,
) -> Verdict:
    program = pulp.LpProblem("gadget", pulp.LpMinimize)
    largest = program.add_variable("largest", 0, max_weight, cat=pulp.LpInteger)
    switches, copies = [], []
    for index, choice in enumerate(choices):
        switch = program.add_variable(f"use_{index}", 0, 1, cat=pulp.LpInteger)
        weights = [
            program.add_variable(f"w_{index}_{atom}", 0, None, cat=pulp.LpInteger)
            for atom in range(atoms)
        ]
        for other in maximal_sets:
            if other != choice[0]:
                lead = _difference(weights, choice[0], other)
                program += lead == 0 if other in choice else lead >= switch
        for atom in needed:
            program += weights[atom] >= switch
        for weight in weights:
            program += weight <= largest
        switches.append(switch)
        copies.append(weights)
    program += pulp.lpSum(switches) == 1
    total = pulp.lpSum(weight for weights in copies for weight in weights)

    def solve(objective: Any) -> Verdict:
        program.setObjective(objective)
        solved, proved = _solve(program, solver)
        if not solved:
            return Verdict(None, proved)
        used = max(range(len(choices)), key=lambda index: switches[index].value())
        return Verdict([round(weight.value() or 0) for weight in copies[used]], proved)

    first = solve(total)
    if first.weights is None or not first.proved or max(first.weights) == 1:
        return first
    program += total <= sum(first.weights)
    second = solve(pulp.lpSum([largest]))
    return second if second.weights else Verdict(first.weights, False)


def _difference(weights: Sequence[Any], first: int, second: int) -> Any:
    """How much more the first set weighs than the second."""
    signs = ((first >> atom & 1) - (second >> atom & 1) for atom in range(len(weights)))
    return pulp.LpAffineExpression([term for term in zip(weights, signs, strict=True) if term[1]])


def _solve(program: Any, solver: Any) -> tuple[bool, bool]:
    """Whether there is a solution to read, and whether the solver proved its answer."""
    start = time.monotonic()
    try:
        program.solve(solver)
    except pulp.PulpSolverError as error:
        raise RunError(f"The solver {solver.name} failed: {error}") from error
    if program.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
        return True, program.sol_status == pulp.LpSolutionOptimal
    # Some solvers say "infeasible" when their time runs out, so a late answer proves nothing.
    in_time = solver.timeLimit is None or time.monotonic() - start < solver.timeLimit
    return False, in_time and program.status == pulp.LpStatusInfeasible
