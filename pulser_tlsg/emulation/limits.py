"""What a run may cost. Seconds are reckoned from a count of work, and never from a clock."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

HOUR = 3600.0
MAX_SECONDS = 4 * HOUR


class Cost(NamedTuple):
    """Rough CPU seconds and bytes of memory."""

    seconds: float
    memory: float

    def excess(self, max_seconds: float) -> str | None:
        """Why a run of this cost cannot finish, if it cannot."""
        if self.memory > machine_memory():
            return (
                f"it would need about {self.memory / 1e9:.3g} GB of memory, "
                f"but this machine has {machine_memory() / 1e9:.3g} GB"
            )
        if self.seconds > max_seconds:
            return (
                f"it would take about {self.seconds / HOUR:.3g} hours, "
                f"but the limit is {max_seconds / HOUR:g}"
            )
        return None


@cache
def machine_memory() -> float:
    """The bytes that this machine, or its container, has in all."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=16e9)
