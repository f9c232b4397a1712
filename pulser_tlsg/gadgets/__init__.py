"""Gadgets: small weighted graphs whose ground states obey a truth table."""

from pulser_tlsg.gadgets import library
from pulser_tlsg.gadgets.composition import compose
from pulser_tlsg.gadgets.gadget import Gadget

__all__ = ["Gadget", "compose", "library"]
