"""Many starts for one connected graph, of which the better half goes on after each round."""

from __future__ import annotations

import numpy as np

from pulser_tlsg.embedding.blueprint import Blueprint
from pulser_tlsg.embedding.compact import planarizer, starts, tiles
from pulser_tlsg.embedding.compact.shrink import Heat, blueprint_of, shrunk
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import Table
from pulser_tlsg.embedding.compact.workers import Workers


def budget(task: Task, effort: float) -> int:
    """The work that a search may do."""
    return int(effort * min(len(task.edges) ** 1.5 * 150_000, 2e8))


def best_layout(task: Task, effort: float, seed: int, pool: Workers) -> Blueprint | None:
    """The cheapest layout found."""
    work = budget(task, effort)

    def drawn(start: int) -> Table | None:
        rng = np.random.default_rng([seed, 0, start])
        drawing = planarizer.first_drawing(task, starts.start_cells(task, start, rng), rng)
        if drawing is None:
            return None
        return planarizer.untangled(task, drawing, work // 64, rng, pool.report)

    drawings = [drawing for drawing in pool.map(drawn, range(16)) if drawing is not None]
    drawings.sort(key=lambda drawing: planarizer.promise(task, drawing))
    field = [a for d in drawings[:8] if (a := tiles.atoms_of(task, d)) is not None]
    for stage in range(1, 4):
        share = work // 4 // max(1, len(field))
        layouts = pool.map(
            lambda job: shrunk(
                task,
                job[1],
                Heat(0.7, 0.25, 0.04),
                share,
                np.random.default_rng([seed, stage, job[0]]),
                pool.report,
            ),
            enumerate(field),
        )
        layouts.sort(key=lambda layout: layout.cost)
        field = [layout.atoms for layout in layouts[: (len(layouts) + 1) // 2]]
    return blueprint_of(field[0], task.uniform) if field else None
