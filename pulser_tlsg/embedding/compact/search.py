"""The search for one connected graph: many starts, of which the better half goes on each round.

All budgets count the kernels' steps of work, of which a core does some ten million a second, and
each run draws its random numbers from its own place in the search. So the result is the same on
any machine and with any number of threads.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pulser_tlsg.embedding import crossing
from pulser_tlsg.embedding.blueprint import Blueprint
from pulser_tlsg.embedding.compact import planarizer, starts, tiles
from pulser_tlsg.embedding.compact.shrink import Layout, Prices, blueprint_of, shrunk
from pulser_tlsg.embedding.compact.task import Task
from pulser_tlsg.embedding.compact.tools import Table
from pulser_tlsg.embedding.compact.workers import Workers
from pulser_tlsg.lattice import TRIANGULAR

MOST_WORK = 10**9
"""At the default effort, for all the components of a graph together."""
MOST_DRAWINGS, MOST_LAYOUTS = 128, 16
_DRAWING_ROUNDS = 3
_ATOMS_PER_CELL, _LARGE = 2.2, 2000
"""The least that a cell of a drawing comes to, in layouts of this many atoms or more."""
_WALLS = (0.5, 1.5, 4.0, 10.0)
_HOPELESS_EXCESS = 0.6
_HOT, _LAST = Prices(hot=4.5, cold=0.9), Prices(hot=2.5, cold=0.4)


def budget(task: Task, effort: float) -> int:
    """The most work that a search does before it turns to the outline."""
    order, size = task.order, len(task.edges)
    cycles = size - order + 1
    wanted = 50_000 * order * size * (cycles + 1)
    return math.ceil(effort * min(wanted, 65_000 * order**3, 10**7 * order, MOST_WORK))


def crossed(task: Task, seed: int) -> Blueprint:
    """The crossing method's layout, which always exists."""
    return crossing.lay_out(
        task.order, task.edges, lattice=TRIANGULAR, uniform=task.uniform, seed=seed
    )


@dataclass(frozen=True)
class Search:
    """One graph, and the means to search for its layout."""

    task: Task
    effort: float
    seed: int
    pool: Workers

    def best_layout(self) -> Blueprint | None:
        """The cheapest layout that fits the outline, or the nearest to it. None if it gave up."""
        work = budget(self.task, self.effort)
        drawings, spent = self._drawings(work // 3)
        if not drawings or self._is_outdone(drawings[0]):
            self.pool.report(work - spent)
            return None
        # A graph that is drawn with little wire needs little time.
        wire = planarizer.promise(self.task, drawings[0]) - self.task.order / 3
        wanted = min(work - spent, math.ceil(self.effort * 50_000 * wire**2))
        self.pool.report(work - spent - wanted)
        width = _power_of_two(wanted / 5 / (9000 * wire), MOST_LAYOUTS)
        tiled = (tiles.atoms_of(self.task, drawing) for drawing in drawings[:width])
        if not (field := [atoms for atoms in tiled if atoms is not None]):
            return None
        best = self._fitted(self._shrunk(field, wanted), wanted // 4)
        return blueprint_of(best.atoms, self.task.uniform)

    def _is_outdone(self, drawing: Table) -> bool:
        """Whether the crossing lattice beats what this drawing can become, as in dense graphs."""
        fewest_atoms = _ATOMS_PER_CELL * planarizer.promise(self.task, drawing)
        return fewest_atoms > _LARGE and fewest_atoms > len(crossed(self.task, self.seed).sites())

    def _rng(self, *place: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *place])

    def _drawings(self, work: int) -> tuple[list[Table], int]:
        """Drawings in the order in which they should be tried, and the work that they took."""
        task, enough = self.task, 700 * len(self.task.edges) ** 2
        # A small drawing is as good after one round as it will get.
        rounds = 1 if len(task.edges) <= 24 else _DRAWING_ROUNDS
        count = _power_of_two(1.5 * work / rounds / enough, MOST_DRAWINGS)
        work = min(work // rounds, count * enough)

        def first(start: int) -> Table | None:
            return starts.first_drawing(task, start, self._rng(0, start))

        field = [drawing for drawing in self.pool.map(first, range(count)) if drawing is not None]
        for stage in range(rounds if field else 0):
            better = max(2, count >> stage)
            field[:better] = self._untangled(field[:better], stage, work)
            field.sort(key=lambda drawing: planarizer.promise(task, drawing))
        return self._varied(field), rounds * work

    def _untangled(self, field: Sequence[Table], stage: int, work: int) -> list[Table]:
        def run(i: int) -> Table:
            rng, share = self._rng(1, stage, i), work // len(field)
            drawing = planarizer.with_margin(field[i]) if stage else field[i]
            return planarizer.untangled(self.task, drawing, share, rng, self.pool.report)

        return self.pool.map(run, range(len(field)))

    def _varied(self, drawings: Sequence[Table]) -> list[Table]:
        """The drawings by their promise, but with a handicap for crossings like a better one's."""
        seen: Counter[tuple[int, int]] = Counter()

        def handicapped(drawing: Table) -> float:
            crossings = planarizer.crossings_of(self.task, drawing)
            seen[crossings] += 1
            return planarizer.promise(self.task, drawing) * (1 + 0.05 * seen[crossings])

        return sorted(drawings, key=handicapped)

    def _round(self, field: Sequence[Table], prices: Prices, stage: int, work: int) -> list[Layout]:
        """Anneal each layout, and sort them by cost."""

        def run(i: int) -> Layout:
            rng, share = self._rng(2, stage, i), work // len(field)
            return shrunk(self.task, field[i], prices, share, rng, self.pool.report)

        layouts = self.pool.map(run, range(len(field)))
        return sorted(layouts, key=lambda layout: layout.cost)

    def _shrunk(self, field: Sequence[Table], work: int) -> list[Layout]:
        """Every layout that the rounds end with. The last rounds go on twice from the best."""
        rounds = max(3, len(field).bit_length())
        met: list[Layout] = []
        for stage in range(rounds):
            prices = _HOT if stage < rounds - 1 else _LAST
            layouts = self._round(field, prices, stage, work // rounds)
            met += layouts
            # Unless every vertex is one atom, some chain has three. No layout does better.
            if len(layouts[0].atoms) <= self.task.order + 2 and stage:
                break
            field = [layout.atoms for layout in layouts[: len(layouts) // 2]]
            field = field if len(field) > 1 else [layouts[0].atoms] * 2
        return met

    def _fitted(self, layouts: Sequence[Layout], work: int) -> Layout:
        """The best layout, after ever harder pushes into the outline if none fits."""
        outline = self.task.outline
        best = min(layouts, key=lambda layout: (layout.excess, layout.cost))
        pushed = min(layouts, key=lambda layout: layout.cost)
        for stage, wall in enumerate(_WALLS, start=MOST_LAYOUTS):
            if outline is None or not 0 < best.excess < _HOPELESS_EXCESS:
                break
            too_many = len(pushed.atoms) > (outline.max_atoms or math.inf)
            prices = Prices(_HOT.hot, _LAST.cold, wall, care=0.15 / wall if too_many else 1)
            tried = self._round([pushed.atoms, best.atoms], prices, stage, work)
            pushed = min(tried, key=lambda layout: (layout.excess, layout.cost))
            best = min(best, pushed, key=lambda layout: (layout.excess, layout.cost))
        return best


def _power_of_two(wanted: float, most: int) -> int:
    """A number of starts that can be halved, and shared among threads."""
    return 1 << int(math.log2(min(max(wanted, 2), most)))
