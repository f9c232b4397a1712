"""The success probability: which values count, its 95% interval, and what chance would achieve."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress, repeat
from statistics import NormalDist
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from pydantic import Field, NonNegativeInt
from scipy.special import expit

from pulser_tlsg.analysis.landscape import landscape_of
from pulser_tlsg.analysis.readout import (
    Reader,
    Readout,
    Rows,
    all_bitstrings,
    chosen_vertices,
    distinct_rows,
    greedy_independent_sets,
)
from pulser_tlsg.analysis.terms import SET_PROBLEMS, conflict_graph
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.exact.mwis import adjacency_matrix, all_independent_sets, heaviest_independent_set
from pulser_tlsg.exact.ties import chance_of_heaviest
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.reduction import Number, total
from pulser_tlsg.problems.saved import SavedNumber

Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
ValueShares: TypeAlias = tuple[tuple[SavedNumber | None, Share], ...]
"""Each value with its share. The value None stands for what is infeasible."""
_Method: TypeAlias = Literal["exact", "sampled", "lower bound"]
_ValueAndSolution: TypeAlias = tuple[Number | None, object]
"""A value, and the solution that has it."""

# Floats are tied if they differ by less than this share of the terms that they are sums of.
_RELATIVE_ROUNDING = 1e-14

_Z_95 = NormalDist().inv_cdf(0.975)
_HIT_CONFIDENCE = 0.99
# All further refinements of an emulation are taken to move the log-odds at most this many times as
# far as the last one did. benchmarks/emulator_errors.py checks this against full state vectors.
_SAFETY_FACTOR = 2.0

_MIN_DRAWS, _MAX_DRAWS = 20, 2000
# A large problem gets fewer draws, so that each baseline reads about this many vertices.
_VERTICES_PER_BASELINE = 1_000_000
# With up to this many cases for each draw, a baseline enumerates them all instead.
_CASES_PER_DRAW = 2.1
_COUNTING_BUDGET = 40_000_000
# A Gibbs draw takes many sweeps, so it is worth listing this many states in its place.
_GIBBS_SWEEPS, _STATES_PER_GIBBS_DRAW = 40, 16 * _CASES_PER_DRAW
# The work of all descents together, in array entries read: what is usually spent, and the limit.
_USUAL_DESCENT_WORK, _MAX_DESCENT_WORK = 20_000_000, 500_000_000


def rounding_tolerance(magnitude: Number) -> float:
    """Return how far rounding may move a sum of floats whose magnitudes add up to this."""
    return _RELATIVE_ROUNDING * magnitude


@dataclass(frozen=True)
class Threshold:
    """The value that a shot must reach to count as a success: the optimum, or the best known."""

    value: Number
    maximize: bool
    tolerance: float
    problem_and_optimal_solution: tuple[Problem, Any] | None = None
    """These are known only if the value is the proved optimum."""

    @classmethod
    def of(cls, problem: Problem, value: Number, *, proved: bool = False) -> Threshold:
        """Return the test that a solution succeeds if it reaches ``value``, up to rounding.

        Rounding errors grow with the terms of the objective, even if those cancel. The total weight
        of the problem's graph measures their size, unless the value's variable part is larger. If
        the value is the ``proved`` optimum, an optimal solution is kept, to compare term by term.
        """
        weight = total(w for _, w in problem.reduction.nodes(data="weight"))
        variable_part = abs(value - problem._constant_term)
        magnitude = max(variable_part, weight / problem._weight_per_value)
        best = _optimal_solution(problem) if proved else None
        optimal = None if best is None else (problem, best)
        tolerance = rounding_tolerance(magnitude)
        return cls(value, problem.maximize, tolerance, problem_and_optimal_solution=optimal)

    @classmethod
    def of_optimum_or_best_known(
        cls, problem: Problem, optimum: Number | None, best_known: Number | None
    ) -> Threshold | None:
        """Return the threshold at the proved optimum, or else at the best known value, or None."""
        if optimum is not None:
            return cls.of(problem, optimum, proved=True)
        return None if best_known is None else cls.of(problem, best_known)

    @classmethod
    def at_least(cls, weight: Number) -> Threshold:
        """Return a threshold met by at least this sum of positive weights, less rounding."""
        return cls(weight, maximize=True, tolerance=rounding_tolerance(weight))

    def reached_by(self, value: Number | None, solution: Any = None) -> bool:
        """Return whether a value is as good as this threshold's. None is infeasible, and is not.

        Integers are compared exactly, and floats up to rounding. If the value's solution and an
        optimal one are known, the objective's terms that both share are cancelled first. A large
        shared term then cannot make a real shortfall look like rounding.
        """
        if value is None:
            return False
        shortfall = self.value - value if self.maximize else value - self.value
        if isinstance(shortfall, int):
            return shortfall <= 0
        if solution is None or self.problem_and_optimal_solution is None:
            return shortfall <= self.tolerance
        if shortfall > self.tolerance + math.ulp(value):  # No rounding explains so much.
            return False
        problem, best = self.problem_and_optimal_solution
        surplus = Counter(problem._summands(solution))
        surplus.subtract(problem._summands(best))
        terms = [term * count for term, count in surplus.items()]
        gain = total(terms) if self.maximize else -total(terms)
        has_floats = any(isinstance(term, float) for term in terms if term)
        return gain >= (-rounding_tolerance(total(map(abs, terms))) if has_floats else 0)

    def ratio(self, value: Number | None, solution: Any = None) -> float:
        """Return a value's approximation ratio: the smaller magnitude over the larger.

        It is 1 if the threshold is reached, and else 0 for a value that is infeasible, zero or of
        the other sign. The value's ``solution``, if given, lets a tiny shortfall be told from
        rounding, by comparing its terms with those of an optimal solution.

        >>> Threshold(4, True, 0).ratio(3), Threshold(3, False, 0).ratio(4)
        (0.75, 0.75)
        >>> Threshold(-4, False, 0).ratio(1)
        0.0
        """
        if self.reached_by(value, solution):
            return 1.0
        if not value or (value > 0) != (self.value > 0):
            return 0.0
        smaller, larger = sorted((abs(value), abs(self.value)))
        return smaller / larger


@lru_cache(maxsize=8)
def heaviest_set(reduction: nx.Graph) -> frozenset[Hashable] | None:
    """Return a heaviest independent set of a frozen graph, or None past the solver's budget.

    It is cached, because a sweep decodes one problem many times.
    """
    return heaviest_independent_set(reduction)


def _optimal_solution(problem: Problem) -> Any:
    """Return an optimal solution, by solving the problem's graph, or None if that is too hard."""
    # The reduction is the problem as a weighted graph. If an older release saved one that this
    # release would build differently, the proof uses a new one.
    problem = problem._with_current_reduction
    if not problem._is_reducible or (chosen := heaviest_set(problem.reduction)) is None:
        return None
    return problem.interpret(chosen)


def was_rounded_by_earlier_release(problem: Problem) -> bool:
    """Return whether a loaded problem's weighted graph rests on constraints that were rounded.

    An early release rounded the constraints' decimals, which are now read exactly. The property
    below returns a copy with a new graph if that changed a constraint, and else the problem itself.
    """
    return problem._with_current_reduction is not problem


def proved_optimum(problem: Problem) -> Number | None:
    """Return the best value, or None if it is past the solver's budget or nothing is feasible."""
    solution = _optimal_solution(problem)
    return None if solution is None else problem.value(solution)


def is_same_value(problem: Problem, first: Number, second: Number) -> bool:
    """Return whether two values of a problem are equal up to rounding."""
    return all(
        Threshold.of(problem, a).reached_by(b) for a, b in ((first, second), (second, first))
    )


class Successes(NamedTuple):
    """The number of successes among a number of shots."""

    hits: NonNegativeInt
    shots: NonNegativeInt

    @property
    def share(self) -> float:
        """The share of the shots that succeeded, or 0 if there are none."""
        return self.hits / max(self.shots, 1)

    @property
    def log_odds(self) -> float:
        """The log-odds of success, kept finite by Haldane's half a shot on each side."""
        return math.log((self.hits + 0.5) / (self.shots - self.hits + 0.5))

    @property
    def log_odds_variance(self) -> float:
        """The log-odds' variance from shot noise, kept finite by half a shot on each side."""
        return 1 / (self.hits + 0.5) + 1 / (self.shots - self.hits + 0.5)


def wilson_interval(share: float, trials: float) -> tuple[float, float]:
    """Return Wilson's 95% confidence interval for a share of independent trials."""
    spread = _Z_95**2 / trials
    centre = (share + spread / 2) / (1 + spread)
    radius = math.sqrt(spread * share * (1 - share) + spread**2 / 4) / (1 + spread)
    return centre - radius if share > 0 else 0.0, centre + radius if share < 1 else 1.0


def widen_interval(
    interval: tuple[float, float],
    error: float,
    successes: Successes,
    less_accurate: Successes | None,
) -> tuple[float, float]:
    """Return the interval of a success probability, widened by the emulator's own error.

    ``error`` is the total variation distance of the whole distribution. Comparing ``successes``
    with those of a ``less_accurate`` emulation can give a tighter margin, if both have a hit. They
    are compared in log-odds, since a low bond dimension can hide an optimum almost wholly, and a
    small difference between two tiny probabilities then says little.

    >>> widen_interval((0.01, 0.03), 0.5, Successes(400, 20000), Successes(380, 20000))[1] < 0.04
    True
    >>> widen_interval((0.0, 0.01), 0.5, Successes(0, 10**6), Successes(0, 10**6))
    (0.0, 0.51)
    """
    below = above = error
    if less_accurate and less_accurate.hits and successes.hits:
        shift = abs(successes.log_odds - less_accurate.log_odds)
        shift += _Z_95 * math.sqrt(successes.log_odds_variance + less_accurate.log_odds_variance)
        # Further refinements of the emulation may move it a few times as far as the last did.
        low, share, high = (
            expit(successes.log_odds + side * _SAFETY_FACTOR * shift) for side in (-1, 0, 1)
        )
        below, above = min(error, float(share - low)), min(error, float(high - share))
    return max(0.0, interval[0] - below), min(1.0, interval[1] + above)


def chance_of_any(chance: float, tries: float) -> float:
    """Return the probability of at least one success in this many independent tries."""
    # Adding 0.0 turns a negative zero into zero.
    return -math.expm1(tries * math.log1p(-chance)) + 0.0 if chance < 1 else 1.0


def hit_chance_of_run(success: float, copies: int, usable: float) -> float:
    """Return the chance that a run succeeds in any of its ``copies`` repetitions of the problem.

    ``success`` is the chance for one repetition, and ``usable`` the share of runs that can be read.
    """
    return usable * chance_of_any(success, copies)


def repeats_for_one_hit(success: float, copies: int = 1, usable: float = 1) -> float | None:
    """Return the unrounded number of runs that see a success with 99% confidence, if any does.

    A run holds ``copies`` repetitions of the problem, each with the chance ``success``, and only
    the share ``usable`` of the runs can be read.
    """
    hit = hit_chance_of_run(success, copies, usable)
    if hit >= _HIT_CONFIDENCE:
        return 1.0
    # Below this chance, the number of runs could overflow a float.
    return math.log1p(-_HIT_CONFIDENCE) / math.log1p(-hit) if hit > 1e-300 else None


def runs_for_one_hit(success: float, copies: int, usable: float) -> int | None:
    """Return the whole number of runs that see a success with 99% confidence, or None for none.

    A run holds ``copies`` repetitions of the problem, each with the chance ``success``, and only
    the share ``usable`` of the runs can be read.
    """
    repeats = repeats_for_one_hit(success, copies, usable)
    # The small margin keeps a rounding error from adding a run.
    return None if repeats is None else math.ceil(repeats - 1e-9)


@dataclass(frozen=True)
class Baseline:
    """The success of a way of guessing, how that was found, and the share of each value."""

    success: Share | None
    method: _Method
    values: ValueShares
    draws: NonNegativeInt = 0
    """How many guesses a success that is not exact was drawn from, or 0 if that is not known."""


@dataclass(frozen=True)
class BaselineEstimator:
    """The success of each way of guessing at an encoded problem. Each has a fixed seed."""

    reader: Reader
    threshold: Threshold | None

    @property
    def sample_size(self) -> int:
        """The number of guesses that a sampled baseline draws, fewer on a large problem."""
        # The size counts the vertices on atoms, and those that kernelization has removed.
        size = len(self.reader.vertices) + self.reader.problem.decided_classically
        return max(_MIN_DRAWS, min(_MAX_DRAWS, _VERTICES_PER_BASELINE // max(size, 1)))

    def classical_baselines(self) -> dict[str, Baseline]:
        """Return the success of each classical method by name, omitting an inapplicable descent."""
        found = {"uniform_guess": self.uniform_guess(), "random_greedy": self.random_greedy()}
        return found | ({"descent": descent} if (descent := self.descent()) else {})

    def uniform_guess(self) -> Baseline:
        """Return how often a uniform guess at the problem's own variables succeeds.

        If the solutions are few, all are tried. Otherwise they are sampled, and the success is
        replaced by an exact count of the optima if affordable, or else bounded by one optimum.
        """
        problem, cases = self.reader.problem, self.reader.problem._solution_count
        if self._can_enumerate(cases):
            guesses = ((problem.value(s), s) for s in problem._all_solutions())
            return self._baseline_of(guesses, "exact")
        rng = np.random.default_rng(1)
        solutions = (problem._random_solution(rng) for _ in range(self.sample_size))
        sampled = self._baseline_of(((problem.value(s), s) for s in solutions), "sampled")
        # These problems' optima are exactly the heaviest independent sets of a graph.
        if problem.name in SET_PROBLEMS:
            graph = conflict_graph(problem)
            fair = dict.fromkeys(graph, 0.5)
            return self._with_counted_optima(sampled, graph, fair, is_exact=True)
        # The landscape is the objective over the problem's bits. It counts optima rightly only if
        # each bitstring is one solution, which the bits of an integer variable may not be.
        can_count = cases == 1 << problem._bit_count and proved_optimum(problem) is not None
        landscape = landscape_of(problem) if can_count else None
        if landscape and (share := landscape.share_of_optima()) is not None:
            return Baseline(share, "exact", sampled.values)
        return self._with_lower_bound(sampled, 1 / cases)

    def descent(self) -> Baseline | None:
        """Return the baseline of steepest descent from a uniform guess.

        It is None for a problem of thousands of variables, and for one without a landscape, which
        is an objective over bits that can be flipped one by one. A colouring has none. Work is
        counted in array entries read, and limits the number of starts.
        """
        problem = self.reader.problem
        # A descent takes about one step for each bit, and each step reads at least every bit.
        size = problem._bit_count
        landscape = landscape_of(problem) if _MIN_DRAWS * size**2 <= _MAX_DESCENT_WORK else None
        work_per_descent = size * landscape.entries_per_step if landscape else 0
        if landscape is None or _MIN_DRAWS * work_per_descent > _MAX_DESCENT_WORK:
            return None
        method: _Method
        if self._can_enumerate(1 << size):
            starts, method = all_bitstrings(size), "exact"
        else:
            affordable = max(_MIN_DRAWS, _USUAL_DESCENT_WORK // (work_per_descent or 1))
            count = min(self.sample_size, affordable)
            starts, method = np.random.default_rng(6).random((count, size)) < 0.5, "sampled"
        ends = Counter(row.tobytes() for row in landscape.descend(starts))
        solutions = (problem._solution(list(map(bool, end))) for end in ends)
        return self._baseline_of(((problem.value(s), s) for s in solutions), method, ends.values())

    def random_greedy(self) -> Baseline:
        """Return the baseline of a greedy independent set of the reduction, in a random order."""
        # The reduction is the problem's plain weighted graph, even if the atoms carry couplings.
        problem = self.reader.problem._with_coupled_reduction(coupled=None)
        vertices, rng = list(problem.reduction), np.random.default_rng(2)
        orders = rng.random((self.sample_size, len(vertices))).argsort(axis=1)
        chosen = greedy_independent_sets(numbered_edges(problem.reduction), orders)
        distinct, indices = distinct_rows(chosen)
        read = [Readout.of(problem, tuple(compress(vertices, row))) for row in distinct.tolist()]
        return self._baseline_of(((read[k].value, read[k].solution) for k in indices), "sampled")

    def random_atoms(self, repair: str | None) -> Baseline:
        """Return how often a fair coin for each atom succeeds, after the same repair as the shots.

        ``repair`` names the classical step after the readout. With none, or a "majority" vote of
        each vertex's atoms, the vertices are independent and are drawn directly. "discard" drops
        shots that break the blockade, so its guesses are uniform among the states that keep it.
        """
        if repair in (None, "majority"):
            return self._random_chains(repair)
        embedding, rng = self.reader.embedding, np.random.default_rng(3)
        if repair == "discard":
            bits, method = _blockaded_states(embedding, self.sample_size, rng)
        elif self._can_enumerate(1 << len(embedding)):
            bits, method = all_bitstrings(len(embedding)), "exact"
        else:
            bits, method = rng.random((self.sample_size, len(embedding))) < 0.5, "sampled"
        chosen = chosen_vertices(self.reader, bits, repair)
        baseline = self._baseline_of(self._values_and_solutions(chosen, repair), method)
        if repair == "discard" and method == "sampled":
            # A sample may miss rare optima. Among the states that keep the blockade, the share that
            # read as one known optimum can be counted, and the success is at least that.
            return self._with_lower_bound(baseline, self._blockaded_share_of_one_optimum())
        return baseline

    def _can_enumerate(self, cases: int) -> bool:
        """Return whether trying all these cases costs little more than sampling would."""
        return cases <= _CASES_PER_DRAW * self.sample_size

    def _blockaded_share_of_one_optimum(self) -> float:
        """Return the share of the states within the blockade that read as one given optimum.

        Those are the independent sets of the atoms in which every atom that copies a vertex of the
        optimum is excited. It is a lower bound on a random state's success, and 0 where it cannot
        be counted: past the solver's budget, for a user's own layout, or if distances carry
        couplings.
        """
        reader, embedding = self.reader, self.reader.embedding
        heaviest = heaviest_set(reader.problem.reduction)
        if heaviest is None or embedding.method == "custom" or embedding.has_couplings:
            return 0.0
        # `chance_of_heaviest` gives the chance that atoms, each excited at its own rate, form a
        # heaviest independent set. With no weight anywhere, every independent set is one.
        atoms = nx.Graph(embedding.bonds)
        atoms.add_nodes_from(range(len(embedding)), weight=0)
        chains = zip(reader.vertices, reader.chains, strict=True)
        excited = {atom: 1.0 for v, chain in chains if v in heaviest for atom in chain.copies}
        fair = dict.fromkeys(atoms, 0.5)
        blockaded = chance_of_heaviest(atoms, fair, work=_COUNTING_BUDGET)
        given_optimum = chance_of_heaviest(atoms, fair | excited, work=_COUNTING_BUDGET)
        if not (blockaded and given_optimum):
            return 0.0
        # By Bayes' rule: P(excited | blockade) = P(blockade | excited)·P(excited) / P(blockade).
        return given_optimum / blockaded * 0.5 ** len(excited)

    def _random_chains(self, repair: str | None) -> Baseline:
        """Return the baseline of a fair coin for each atom, read raw (None) or by a majority vote.

        A chain is one vertex's atoms, and a vote counts them all. A raw readout looks only at those
        in ``readout_chains``, which must all say that the vertex is chosen. Chains share no atom,
        so either way each vertex is an independent, biased coin. With few vertices, all choices are
        enumerated. Otherwise they are sampled, and the summed chance of the heaviest independent
        sets then replaces the sampled success, or bounds it from below.
        """
        problem = self.reader.problem
        # Where distances carry couplings, a raw readout looks at one atom of each chain. That atom
        # also breaks a tied vote, so a vote has the same chance of 1/2, and is computed as raw.
        by_vote = repair and not self.reader.embedding.has_couplings
        chains = self.reader.chains if by_vote else self.reader.readout_chains
        sizes = [len(copies) + len(negations) for copies, negations in chains]
        chances = np.array([_chance_of_majority(size) if by_vote else 0.5**size for size in sizes])
        if self._can_enumerate(1 << len(chances)):
            chosen = all_bitstrings(len(chances))
            shares = np.where(chosen, chances, 1 - chances).prod(axis=1)
            return self._baseline_of(self._values_and_solutions(chosen), "exact", shares.tolist())
        chosen = np.random.default_rng(4).random((self.sample_size, len(chances))) < chances
        sampled = self._baseline_of(self._values_and_solutions(chosen), "sampled")
        if self.reader.embedding.has_couplings:
            # An optimum is at least as likely as the least likely choice of vertices.
            return self._with_lower_bound(sampled, float(np.minimum(chances, 1 - chances).prod()))
        by_vertex = dict(zip(self.reader.vertices, chances.tolist(), strict=True))
        # That sum is exact for an MWIS, cover or clique in which no vertex was decided classically.
        is_exact = problem.name in SET_PROBLEMS and not problem.decided_classically
        return self._with_counted_optima(sampled, problem.reduction, by_vertex, is_exact=is_exact)

    def _values_and_solutions(
        self, chosen: Rows, repair: str | None = None
    ) -> list[_ValueAndSolution]:
        """Return (value, solution) for each row of chosen vertices, after any descent repair."""
        return [(each.value, each.solution) for each in self.reader.interpret(chosen, repair)]

    def _baseline_of(
        self,
        guesses: Iterable[_ValueAndSolution],
        method: _Method,
        weights: Iterable[float] = repeat(1.0),
    ) -> Baseline:
        """Return the success and the distribution of values of (value, solution) guesses.

        Each counts with its weight. ``method`` says whether they are all cases or a sample.
        """
        by_value: defaultdict[Number | None, float] = defaultdict(float)
        hits = []
        for (value, solution), weight in zip(guesses, weights, strict=False):
            by_value[value] += weight
            if self.threshold is not None and self.threshold.reached_by(value, solution):
                hits.append(weight)
        norm = math.fsum(by_value.values())
        shares = tuple((value, weight / norm) for value, weight in by_value.items())
        success = None if self.threshold is None else min(math.fsum(hits) / norm, 1.0)
        return Baseline(success, method, shares, draws=0 if method == "exact" else round(norm))

    def _with_counted_optima(
        self,
        sampled: Baseline,
        graph: nx.Graph,
        chances: Mapping[Hashable, float],
        *,
        is_exact: bool,
    ) -> Baseline:
        """Refine random guesses' sampled success by the chance of a heaviest independent set.

        Each vertex is chosen with its probability in ``chances``. With ``is_exact`` those sets are
        the only successes. Otherwise they give a lower bound.
        """
        if proved_optimum(self.reader.problem) is None:
            return sampled
        chance = chance_of_heaviest(graph, chances, work=_COUNTING_BUDGET)
        if chance is None:
            # Counting is past its budget, but no set is rarer than this.
            least_likely_set = math.prod(min(p, 1 - p) for p in chances.values())
            return self._with_lower_bound(sampled, least_likely_set)
        if is_exact:
            return Baseline(chance, "exact", sampled.values)
        return self._with_lower_bound(sampled, chance)

    def _with_lower_bound(self, sampled: Baseline, bound: float) -> Baseline:
        """Raise a sampled success to a lower bound, which holds only if the optimum is proved."""
        if (sampled.success or 0) < bound and proved_optimum(self.reader.problem) is not None:
            return replace(sampled, success=bound, method="lower bound")
        return sampled


def _chance_of_majority(voters: int) -> float:
    """Return the probability that more than half of this many fair coins show heads."""
    tie = 0 if voters % 2 else math.comb(voters, voters // 2) / (1 << voters)
    return (1 - tie) / 2


def _blockaded_states(
    embedding: Embedding, draws: int, rng: np.random.Generator
) -> tuple[Rows, _Method]:
    """Return the states that keep the blockade: all ("exact"), or uniform draws ("sampled")."""
    adjacency = adjacency_matrix(len(embedding), embedding.bonds)
    most_worth_listing = int(_STATES_PER_GIBBS_DRAW * draws)
    if (states := all_independent_sets(adjacency, most_worth_listing)) is not None:
        return states, "exact"
    neighbours = [np.flatnonzero(row) for row in adjacency]
    # Hardly any random bitstring keeps the blockade, so they are drawn by Gibbs sampling.
    walkers = np.zeros((len(embedding), draws), bool)
    for _ in range(_GIBBS_SWEEPS):
        coins = rng.integers(2, size=walkers.shape, dtype=bool)
        for atom, around in enumerate(neighbours):
            walkers[atom] = coins[atom] & ~walkers[around].any(axis=0)
    return walkers.T, "sampled"
