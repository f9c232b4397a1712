"""Problems that reduce to a weighted independent set, and answer in their own terms."""

from pulser_tlsg.problems.independent_set import IndependentSet
from pulser_tlsg.problems.problem import Problem

__all__ = ["IndependentSet", "Problem"]
