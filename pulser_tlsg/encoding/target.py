"""The target of an encoding: the value that the atoms' energy is to reproduce, with its states.

This is the first part of the model of the energy, which `energy.py` describes. Every state that a
fit or an estimate examines is listed or drawn here. The drawing depends only on the conflicts and
on which variables can never lower the value. It compares no two values, so it cannot find or
favour the optimum.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.errors import InputError
from pulser_tlsg.exact.mwis import adjacency_matrix, all_independent_sets
from pulser_tlsg.problems import Problem

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
States: TypeAlias = NDArray[np.bool_]
"""One row for each state, and one column for each variable, which is True if it is chosen."""

_MAX_LISTED_STATES = 20_000
"""The largest number of states that are listed. Beyond it, states are sampled."""
_MAX_COMMON_STEPS = 10**6
"""Coefficients have no common step if the largest would span more steps than this."""
_CONFLICT_PENALTY_MARGIN = 0.25
"""The share by which the penalty of a conflict exceeds the gain from violating it."""
_AIMED_SHARE_OF_RANGE = 0.02
"""The share of the range of values that the resolution aims for, if one step is finer."""
_SAMPLED_SOLUTIONS = 128
USUAL_FLIP_SAMPLES = 3000
"""The usual number of flips that a fit or an estimate draws."""
_SAMPLES_PER_VARIABLE, _MAX_SAMPLE_ENTRIES = 30, 10_000_000


class Flips(NamedTuple):
    """Pairs of states that differ by one flip. A wrong ground state is usually this close."""

    starts: States
    """States that could be optimal, as `Target.may_be_optimal` defines it."""
    ends: States
    is_removal: Mask
    """Whether the flip only drops a variable that is always worth choosing.

    Such a flip must raise the energy, but it does no harm if it raises it too much.
    """


@dataclass(frozen=True, eq=False)
class Target:
    """A function of binary variables to maximize: Σ weight·x + Σ coupling·x·y, without conflicts.

    An independent set problem has a variable for each vertex, a conflict for each edge, and no
    couplings.

    Attributes:
        weights: What choosing each variable adds to the value.
        conflicts: The pairs of variables that cannot both be chosen.
        couplings: What choosing both variables of a pair adds to the value.
        tied_states: States that are equally good by definition, such as a gadget's truth table.
        weight_per_value: The weight that one unit of the user's own objective is worth.

    >>> target = Target(np.array([2.0, 3.0, 1.0]), conflicts=[(0, 1)], couplings={(1, 2): -2.0})
    >>> target.value(np.array([[True, False, True], [False, True, True]])).tolist()
    [3.0, 2.0]
    """

    weights: Floats
    conflicts: Sequence[tuple[int, int]] = ()
    couplings: Mapping[tuple[int, int], float] = field(default_factory=dict)
    tied_states: States | None = None
    weight_per_value: float = 1.0

    @classmethod
    def of(cls, problem: Problem, embedding: Embedding | None = None) -> Target:
        """Return a problem's weights, conflicts and couplings, by the number of each variable.

        The variables are the embedding's vertices if one is given, and those that the problem
        leaves out get the weight 0. A coupling becomes a conflict (a pair that cannot both be
        chosen) where the embedding has an edge or, without an embedding, where it is negative
        enough to rule the pair out.
        """
        # This is the problem as the atoms encode it: a weighted graph, with any couplings.
        reduction = problem._encoded_reduction
        graph = reduction.graph
        weights = dict(graph.nodes(data="weight"))
        labels = list(graph)
        coupled = {(labels[u], labels[v]): weight for u, v, weight in reduction.couplings}
        for vertex, weight in (*weights.items(), *coupled.items()):
            if weight and not 1e-150 < abs(weight) < 1e150:
                raise InputError(
                    f"The weight of {vertex!r} lies outside 1e-150 to 1e150, which is as far as "
                    "detunings can be worked out. Scale the weights."
                )
        vertices = list(graph) if embedding is None else embedding.vertices
        tied_states = None
        # If the problem is a single gadget, its reference states are the sets of vertices that
        # show the rows of its truth table. They must all get the same energy (tie).
        if tied_sets := problem._reference_states:
            tied_states = np.array(
                [[vertex in chosen for vertex in vertices] for chosen in tied_sets]
            )
        index = {vertex: place for place, vertex in enumerate(vertices)}
        couplings = {
            (min(index[u], index[v]), max(index[u], index[v])): float(weight)
            for (u, v), weight in coupled.items()
        }
        target = cls(
            weights=np.array([float(weights.get(vertex, 0)) for vertex in vertices]),
            conflicts=numbered_edges(graph) if embedding is None else embedding.edges,
            couplings=couplings,
            tied_states=tied_states,
            weight_per_value=float(reduction.weight_per_value),
        )
        if not couplings:
            return target
        conflicts = set(target.conflicts)
        if embedding is None:
            conflicts |= {
                pair for pair, c in couplings.items() if c <= target.conflict_coupling(*pair)
            }
        kept = {pair: c for pair, c in couplings.items() if pair not in conflicts}
        return replace(target, conflicts=sorted(conflicts), couplings=kept)

    def __len__(self) -> int:
        return len(self.weights)

    def value(self, states: States) -> Floats:
        """Return Σ weight·x + Σ coupling·x·y for each state, a row of binary variables."""
        values = states @ self.weights
        for (u, v), coupling in self.couplings.items():
            values += coupling * (states[:, u] & states[:, v])
        return np.asarray(values)

    @property
    def largest_coefficient(self) -> float:
        """The largest size of a weight or a coupling."""
        return max(self._absolute_coefficients)

    @property
    def largest_objective_coefficient(self) -> float:
        """The largest size of a weight or a coupling, in units of the user's objective."""
        return self.largest_coefficient / self.weight_per_value

    @property
    def absolute_coefficient_sum(self) -> float:
        """The sum of the sizes of all weights and couplings. It bounds the range of values."""
        return float(np.abs([*self.weights, *self.couplings.values()]).sum())

    @property
    def has_equal_weights(self) -> bool:
        """Whether the value depends only on how many variables are chosen."""
        return not self.couplings and len(set(self.weights.tolist())) == 1

    @cached_property
    def common_step(self) -> float:
        """The greatest common divisor of all weights and couplings, or 0 if it is too fine to find.

        Each is written as a fraction of the largest. The least common multiple of the denominators
        is the number of steps in the largest. Every value of the objective is a multiple of a step.
        """
        largest, steps = self.largest_coefficient, 1
        for size in self._absolute_coefficients:
            ratio = Fraction(size / largest).limit_denominator(_MAX_COMMON_STEPS)
            steps = math.lcm(steps, ratio.denominator)
            if steps > _MAX_COMMON_STEPS or not math.isclose(ratio, size / largest, rel_tol=1e-14):
                return 0.0
        return largest / steps

    @property
    def least_weight_gap(self) -> float:
        """A lower bound on the weight by which a state that is not optimal misses the optimum.

        Without conflicts and couplings, a wrong variable loses at least the smallest weight.
        Otherwise gains and losses can cancel, down to the step of which all values are multiples.
        """
        if self.conflicts or self.couplings:
            return self.common_step
        return min(self._absolute_coefficients)

    @cached_property
    def adjacency(self) -> Mask:
        """The adjacency matrix of the pairs of variables that cannot both be chosen."""
        return adjacency_matrix(len(self), self.conflicts)

    @cached_property
    def always_worth_choosing(self) -> Mask:
        """For each variable, whether choosing it never lowers the value, whatever the others do."""
        least_gains = self.weights.copy()
        for pair, coupling in self.couplings.items():
            least_gains[list(pair)] += min(coupling, 0)
        return least_gains >= 0

    @cached_property
    def max_value_gains(self) -> Floats:
        """For each variable, the most that choosing it can add to the value."""
        gains = self.weights.copy()
        for pair, coupling in self.couplings.items():
            gains[list(pair)] += max(coupling, 0)
        return gains

    def conflict_coupling(self, u: int, v: int) -> float:
        """Return the negative coupling that is strong enough to act as a conflict of two variables.

        A conflict forbids choosing both. The coupling's size exceeds the most that dropping the
        less valuable of the two can lose, so that dropping it always pays. The margin is a share of
        that loss, or of a typical weight if that is more, so it is never 0.
        """
        gain = max(min(self.max_value_gains[u], self.max_value_gains[v]), 0.0)
        return -float(gain + _CONFLICT_PENALTY_MARGIN * max(gain, self._mean_absolute_weight))

    @property
    def conflict_couplings(self) -> dict[tuple[int, int], float]:
        """For each conflicting pair, a negative coupling that keeps both from being chosen."""
        return {(u, v): self.conflict_coupling(u, v) for u, v in self.conflicts}

    @cached_property
    def conflict_free_states(self) -> States | None:
        """Every state without a conflict, or None if there are too many to list."""
        return all_independent_sets(self.adjacency, _MAX_LISTED_STATES)

    def addable_variables(self, states: States) -> Mask:
        """Return for each state the variables that could be added to it without a conflict."""
        blocked = [states[:, neighbours].any(axis=1) for neighbours in self.adjacency]
        return np.asarray(~states & ~np.column_stack(blocked))

    def may_be_optimal(self, states: States) -> Mask:
        """Return for each state whether it passes a simple test that some optimum always passes.

        A state fails if a variable that never lowers the value could be added without a conflict.
        Without couplings, the states that pass are the maximal independent sets.
        """
        return np.asarray(
            ~(self.addable_variables(states) & self.always_worth_choosing).any(axis=1)
        )

    def draw_states(self, count: int, rng: np.random.Generator) -> States:
        """Return ``count`` random states without conflicts, as rows of the variables' bits.

        Variables that never lower the value are always wanted, and each of the rest is wanted with
        probability 1/2. In a random order, each wanted variable is chosen unless it conflicts with
        one that is chosen already.
        """
        wanted = np.tile(self.always_worth_choosing, (count, 1))
        optional = np.flatnonzero(~self.always_worth_choosing)
        wanted[:, optional] = rng.random((count, len(optional))) < 0.5
        return self._greedily_filled(np.zeros_like(wanted), wanted, rng)

    def draw_flips(self, count: int, seed: int) -> Flips:
        """Return random states, each with a neighbour in which one variable is flipped.

        The flipped variable cycles through all of them. If it is switched on, those in conflict
        with it are switched off. Variables that never lower the value are then added where they
        fit, but only after a switch on. The third array marks the flips that switch off a variable
        that never lowers the value.
        """
        rng = np.random.default_rng(seed)
        starts = self.draw_states(count, rng)
        rows = np.arange(count)
        flipped = rows % len(self)
        was_on = starts[rows, flipped]
        ends = starts & ~self.adjacency[flipped]
        ends[rows, flipped] = ~was_on
        ends[~was_on] = self._greedily_filled(ends[~was_on], self.always_worth_choosing, rng)
        return Flips(starts, ends, was_on & self.always_worth_choosing[flipped])

    def _greedily_filled(self, states: States, wanted: Mask, rng: np.random.Generator) -> States:
        """Return each state after adding the ``wanted`` variables that fit, in a random order."""
        filled, addable = states.copy(), self.addable_variables(states) & wanted
        rows = np.arange(len(states))
        # Each state has its own random order, and each pass offers every state its next variable.
        for variables in rng.random(states.T.shape).argsort(axis=0):
            adding = addable[rows, variables]
            filled[rows[adding], variables[adding]] = True
            addable[adding] &= ~self.adjacency[variables[adding]]
        return filled

    @cached_property
    def _mean_absolute_weight(self) -> float:
        """A typical size of a weight, which is never 0, so that it can set the scale of a margin.

        It is the mean absolute value of the weights and of the most that each variable can gain
        with its couplings. If that is 0, the largest coefficient stands in, or else 1.
        """
        return (
            float(np.abs([self.weights, self.max_value_gains]).mean())
            or self.largest_coefficient
            or 1.0
        )

    @cached_property
    def _absolute_coefficients(self) -> set[float]:
        """The distinct absolute values of the weights and couplings."""
        return {abs(float(each)) for each in (*self.weights, *self.couplings.values())}


def flip_sample_size(target: Target, least: int = USUAL_FLIP_SAMPLES) -> int:
    """Return how many random flips to sample: several for each variable, within a memory cap."""
    return min(max(least, _SAMPLES_PER_VARIABLE * len(target)), _MAX_SAMPLE_ENTRIES // len(target))


def with_mwis_reduction(problem: Problem) -> Problem:
    """Return the same problem, set to be encoded as a maximum weight independent set (MWIS) graph.

    This undoes any earlier choice to encode its quadratic terms directly, as couplings.
    """
    return problem._with_coupled_reduction(coupled=None)


def least_value_step(problem: Problem) -> float:
    """Return the least by which a solution can miss the optimum, in the problem's value.

    It is found from the weights of the problem's reduction to an independent set problem.
    """
    target = Target.of(with_mwis_reduction(problem))
    return target.least_weight_gap / target.weight_per_value


def default_aim(problem: Problem) -> float:
    """Return the resolution that `encode` aims for by default, in the problem's value.

    The resolution is the most by which the ground state may miss the optimum. The aim is just below
    the least amount by which any solution can miss it (one step), or 2% of the range of values if
    that is more, to three digits. The range is estimated as the mean ± one standard deviation of
    random solutions. Their best value is not used, since the encoder must not search for optima.
    """
    if not len(problem.reduction):
        return math.inf  # The problem was solved classically, so any resolution will do.
    target = Target.of(with_mwis_reduction(problem))
    step = least_value_step(problem) * (1 - 1e-6)  # A miss of less than one step is no miss.
    # The sum of all coefficients bounds the range, and may show without sampling that it is small.
    if _AIMED_SHARE_OF_RANGE * target.absolute_coefficient_sum / target.weight_per_value <= step:
        return step
    # There is a sample of values for each of a few ways to draw a random solution.
    samples = [values for values in sampled_values(problem) if len(values)]
    highest = max((values.mean() + values.std() for values in samples), default=0.0)
    lowest = min((values.mean() - values.std() for values in samples), default=0.0)
    return max(step, float(f"{_AIMED_SHARE_OF_RANGE * (highest - lowest):.3g}"))


def sampled_values(problem: Problem) -> list[Floats]:
    """Return the objective values of three kinds of solution, as an array for each.

    The kinds are random independent sets of the graph to which the problem reduces without
    couplings, the empty set, and uniformly random guesses. Infeasible ones are left out.
    """
    rng, labels = np.random.default_rng(0), list(problem.reduction)
    states = Target.of(with_mwis_reduction(problem)).draw_states(_SAMPLED_SOLUTIONS, rng)
    kinds = (
        [problem.interpret(compress(labels, state)) for state in states],
        [problem.interpret(())],
        [problem._random_solution(rng) for _ in range(_SAMPLED_SOLUTIONS)],
    )
    values = ([problem.value(solution) for solution in solutions] for solutions in kinds)
    return [np.array([v for v in kind if v is not None], dtype=np.float64) for kind in values]
