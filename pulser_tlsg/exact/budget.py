"""A budget that counts work, so that giving up does not depend on the machine or its load."""

from __future__ import annotations

from dataclasses import dataclass

DEFAULT_WORK = 600_000_000
"""A unit is about one pass over one array entry, so this is a few seconds."""


class OverBudget(Exception):
    """The solver has used its work without finishing the proof."""


@dataclass
class Budget:
    """The work that is left."""

    left: int = DEFAULT_WORK

    def spend(self, work: int) -> None:
        """Pay for work before doing it."""
        if work > self.left:
            raise OverBudget
        self.left -= work
