"""Pictures of every noun, as matplotlib figures."""

from pulser_tlsg.plotting.drawing import draw

__all__ = ["draw"]
