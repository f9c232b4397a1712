"""Gadgets: small weighted graphs whose ground states obey a truth table."""

from pulser_tlsg.gadgets import library
from pulser_tlsg.gadgets.gadget import Gadget
from pulser_tlsg.gadgets.library import compose
from pulser_tlsg.gadgets.searching import SearchResult, search

__all__ = ["Gadget", "SearchResult", "compose", "library", "search"]
