"""The ``tlsg`` command. Its modules import heavy packages inside their functions only."""

from pulser_tlsg.cli.app import main

__all__ = ["main"]
