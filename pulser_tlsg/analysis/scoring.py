"""The value that shots are measured against."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import networkx as nx

from pulser_tlsg.exact.mwis import heaviest_independent_set
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.weights import Number, total

ROUNDING = 1e-14
"""Floats are tied if they differ by less than this share of the numbers that they are sums of."""


@dataclass(frozen=True)
class Target:
    """A value to reach: the optimum, or the best known."""

    value: Number
    maximize: bool
    tolerance: float

    @classmethod
    def of(cls, problem: Problem, value: Number) -> Target:
        """The target for a problem's values."""
        weight = total(w for _, w in problem.reduction.nodes(data="weight"))
        size = max(abs(value), weight / problem._weight_per_value)
        return cls(value, problem.maximize, ROUNDING * size)

    @classmethod
    def near(cls, weight: Number) -> Target:
        """The target for sums of positive weights."""
        return cls(weight, True, ROUNDING * weight)

    def reached_by(self, value: Number | None) -> bool:
        """Whether a value is as good. Integers are exact, and floats may differ by rounding."""
        if value is None:
            return False
        shortfall = self.value - value if self.maximize else value - self.value
        return shortfall <= (0 if isinstance(shortfall, int) else self.tolerance)

    def ratio(self, value: Number | None) -> float:
        """From 1 at the target down to 0: the smaller magnitude over the larger.

        It is 0 for what is infeasible, or has not the target's sign.

        >>> Target(4, True, 0).ratio(3), Target(3, False, 0).ratio(4), Target(-4, False, 0).ratio(1)
        (0.75, 0.75, 0.0)
        """
        if self.reached_by(value):
            return 1.0
        if not value or (value > 0) != (self.value > 0):
            return 0.0
        smaller, larger = sorted((abs(value), abs(self.value)))
        return smaller / larger


@lru_cache(maxsize=8)
def heaviest_set(reduction: nx.Graph) -> frozenset[Hashable] | None:
    """The proved optimum of a frozen graph, kept since sweeps decode one problem many times."""
    return heaviest_independent_set(reduction)


def proved_optimum(problem: Problem) -> Number | None:
    """The best value; None if it is past the solver's budget, or if nothing is feasible."""
    chosen = heaviest_set(problem.reduction)
    return None if chosen is None else problem.value(problem.interpret(chosen))
