"""What spans several stages: solving in one call, tuning a schedule, and saved files."""

from pulser_tlsg.workflows.saved import load, save
from pulser_tlsg.workflows.solving import solve
from pulser_tlsg.workflows.tuning import tune_schedule

__all__ = ["load", "save", "solve", "tune_schedule"]
