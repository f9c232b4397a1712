"""Times of the gadget search, each from a cold start. Exits 1 if a target is missed.

Each search is a whole command with an empty Numba cache and one worker, so its CPU time holds
the imports and the compiling too.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from typing import Any

PAPER = {"and": (6, 3), "nand": (7, 4), "or": (7, 4), "nor": (6, 3), "xor": (7, 4)}
GATES_SECONDS, CROSSING_SECONDS = 30, 600


def timed_search(*flags: str) -> tuple[Any, float]:
    """What the search prints, and its CPU seconds."""
    command = [sys.executable, "-m", "pulser_tlsg", "gadgets", "search", "--workers", "1", "--json"]
    before = os.times()
    with tempfile.TemporaryDirectory() as cache:
        out = subprocess.check_output(
            [*command, *flags], env=os.environ | {"NUMBA_CACHE_DIR": cache}
        )
    after = os.times()
    user, system = after.children_user, after.children_system
    return json.loads(out), user + system - before.children_user - before.children_system


def report(name: str, gadgets: list[dict[str, Any]], seconds: float) -> None:
    columns = [(len(each["sites"]), max(each["weights"]), each["energy"]) for each in gadgets]
    cells = [", ".join(map(str, column)) for column in zip(*columns, strict=True)]
    print(f"| {name} | {' | '.join(cells)} | {seconds:.0f} |", flush=True)


def main() -> int:
    print("| search | atoms | largest weight | energy | CPU seconds |", "|---" * 5 + "|", sep="\n")
    gates, seconds = timed_search("--gate", ",".join(PAPER))
    report(", ".join(gates).upper(), list(gates.values()), seconds)
    found = {name: (len(gadget["sites"]), gadget["energy"]) for name, gadget in gates.items()}
    met = found == PAPER and seconds < GATES_SECONDS

    for lattice, atoms in (("kings", 8), ("triangular", 12)):
        crossing, seconds = timed_search("--gate", "crossing", "--lattice", lattice)
        report(f"crossing, {lattice}", [crossing], seconds)
        met &= len(crossing["sites"]) <= atoms and max(crossing["weights"]) <= 4
        met &= seconds < CROSSING_SECONDS
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
