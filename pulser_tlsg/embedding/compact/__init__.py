"""The compact method, which places and routes each component on the lattice and then packs them.

A component that is an induced subgraph of the lattice needs only one atom for each vertex, and
backtracking also finds the best layout of a very small one. Any other is drawn on the coarse grid,
tiled with atoms and annealed, from many starts, of which the better half goes on after each round.

All budgets count the kernels' steps of work, of which a core does some ten million a second, and
each run draws its random numbers from its own place in the search. So the result is the same on any
machine and with any number of threads.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import networkx as nx
import numpy as np

from pulser_tlsg.embedding import crossing
from pulser_tlsg.embedding.compact import annealing, planarizer
from pulser_tlsg.embedding.compact.annealing import (
    AnnealSettings,
    Layout,
    anneal_layout,
    blueprint_of,
)
from pulser_tlsg.embedding.compact.backtracking import smallest_layout
from pulser_tlsg.embedding.compact.patches import induced_patch
from pulser_tlsg.embedding.embedding import Blueprint, joined
from pulser_tlsg.embedding.field import Disc, Outline
from pulser_tlsg.embedding.search_tools import (
    LayoutTask,
    Structs,
    Workers,
    workers,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import TRIANGULAR, Site, Symmetry, transform

# At these squared distances two atoms feel V/729, V/343, V/64 and V/27.
_FALLING_SQUARED_GAPS = (9, 7, 4, 3)
_WIDEST_GAP = math.isqrt(_FALLING_SQUARED_GAPS[0])

MAX_WORK = 10**9
"""The most work at the default effort, for all the components of a graph together."""
MAX_DRAWINGS, MAX_LAYOUTS = 128, 16
_DRAWING_ROUNDS, _DRAWINGS_PER_BATCH, _ENOUGH_TIED_DRAWINGS = 3, 16, 4
_SEED_OF_FIRST_DRAWINGS, _SEED_OF_DRAWING_ANNEALS, _SEED_OF_LAYOUT_ANNEALS = range(3)
_ATOMS_PER_CELL, _LARGE_LAYOUT_ATOMS = 2.2, 2000
"""The fewest atoms that a cell of a drawing becomes, in layouts of at least this many atoms."""
_BOUNDARY_PENALTIES = (0.5, 1.5, 4.0, 10.0)
_MAX_REPAIRABLE_EXCESS = 0.6
_LEAST_GAIN, _MAX_COST_RATIO = 0.3, 1.1
# These heuristics size the search. Work is counted in kernel steps.
_USEFUL_DRAWING_WORK_PER_SQUARED_EDGE, _MAX_EDGES_FOR_ONE_ROUND = 700, 24
_MIN_HALVING_ROUNDS = 3
_VERTICES_PER_NON_WIRE_CELL = 3
_WORTHWHILE_WORK_PER_SQUARED_WIRE_CELL = 50_000
_ROUND_WORK_PER_WIRE_CELL, _TYPICAL_ROUNDS = 9000, 5
_LEAST_WORK_SHARE, _FITTING_WORK_SHARE = 0.25, 0.25
_SECONDARY_WEIGHT_AT_UNIT_PENALTY = 0.15
_EARLY_ROUNDS = AnnealSettings(start_temperature=4.8, end_temperature=0.9)
_LAST_ROUND = AnnealSettings(start_temperature=2.5, end_temperature=0.4)

MAX_VERTICES = 1000
MAX_EDGES = 2500


def _pack_components(parts: Sequence[Blueprint], outline: Outline | None) -> Blueprint:
    """Return the components' layouts as one round layout, with the widest gap that still fits."""
    if len(parts) == 1:
        return parts[0]
    parts = sorted(parts, key=lambda part: -len(part.sites()))
    # Without a field of view, any disc serves to measure the distance from the middle. A layout
    # fits if its extent is at most 1. If none does, the one with the narrowest gap is returned.
    for squared_gap in _FALLING_SQUARED_GAPS:
        whole = _pack_with_gap(parts, squared_gap, outline or Disc(1))
        if outline is None or outline.pose(TRIANGULAR, whole.sites()).extent <= 1:
            break
    return whole


def _pack_with_gap(parts: Sequence[Blueprint], squared_gap: int, outline: Outline) -> Blueprint:
    """Place each part in turn as near the middle as the gap to the earlier parts allows.

    ``squared_gap`` is the least squared distance between atoms of two parts, in spacings. Each part
    is tried under every lattice symmetry.
    """
    # These are the offsets on the triangular lattice that are shorter than the gap.
    span = range(-_WIDEST_GAP, _WIDEST_GAP + 1)
    too_near = np.array([(q, r) for q in span for r in span if q * q + q * r + r * r < squared_gap])
    taken = np.zeros((0, 2), np.int64)
    moved = []
    for part in parts:
        # Each distinct image of the part, centred, with the symmetry and the shift that make it.
        shapes: dict[tuple[Site, ...], tuple[Symmetry, Site]] = {}
        for symmetry in TRIANGULAR.symmetries:
            image = np.array(transform(part.sites(), symmetry))
            middle = (image.min(axis=0) + image.max(axis=0)) // 2
            shape = tuple(sorted(map(tuple, (image - middle).tolist())))
            shapes.setdefault(shape, (symmetry, (-int(middle[0]), -int(middle[1]))))
        extent_and_shift = {
            shape: _most_central_shift(shape, taken, too_near, outline) for shape in sorted(shapes)
        }
        shape = min(extent_and_shift, key=extent_and_shift.__getitem__)
        _extent, (q, r) = extent_and_shift[shape]
        symmetry, centring = shapes[shape]
        moved.append(part.moved(symmetry, (q + centring[0], r + centring[1])))
        taken = np.concatenate([taken, np.array(shape) + np.array([q, r])])
    return joined(moved)


def _most_central_shift(
    shape: Sequence[Site], taken: np.ndarray, too_near: np.ndarray, outline: Outline
) -> tuple[float, Site]:
    """Return how near to the field of view's centre a shape can lie, and the shift that does it.

    The measure is the extent of its outermost atom, which is 1 on the field's border. No atom may
    lie at one of the offsets ``too_near`` from a site that is ``taken``.
    """
    size = int(np.abs(shape).max())
    # The shifts go far enough to clear every taken site and the sites too near it, which lie at
    # most _WIDEST_GAP from it in q and in r.
    max_shift = int(np.abs(taken).max(initial=0)) + size + _WIDEST_GAP + 1
    # Tabulate the extent of every site that a shifted atom can reach. Forbidden ones get infinity.
    axis = np.arange(-max_shift - size, max_shift + size + 1)
    sites = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    points = np.einsum("ij,jk->ik", sites, TRIANGULAR.positions([(1, 0), (0, 1)]))
    # The extents are rounded, so that floating-point noise does not break ties between shifts.
    extents = outline.reach(points).round(9).reshape(len(axis), len(axis))
    forbidden_q, forbidden_r = (taken[:, None] + too_near).reshape(-1, 2).T
    extents[forbidden_q - axis[0], forbidden_r - axis[0]] = math.inf
    count = 2 * max_shift + 1
    # outermost[q, r] becomes the shape's extent under the shift (q - max_shift, r - max_shift).
    outermost = np.zeros((count, count))
    for q, r in shape:
        np.maximum(outermost, extents[size + q :, size + r :][:count, :count], out=outermost)
    q, r = divmod(int(outermost.argmin()), count)
    return float(outermost[q, r]), (q - max_shift, r - max_shift)


def _work_budget(task: LayoutTask, effort: float) -> int:
    """Return the most work for a connected graph, apart from fitting it to the field of view.

    Work is counted in search steps. It grows with the numbers of vertices, edges and independent
    cycles, up to caps beyond which more work was found to save hardly any atoms. The factors and
    exponents are heuristic.
    """
    vertex_count, edge_count = task.vertex_count, len(task.edges)
    cycles = edge_count - vertex_count + 1
    wanted = 50_000 * vertex_count * edge_count * (cycles + 1)
    most = min(
        3500 * max(vertex_count, 8) ** 4,
        2.2 * max(vertex_count + edge_count, 25) ** 5,
        10**7 * vertex_count,
        MAX_WORK,
    )
    return math.ceil(effort * min(wanted, most))


def _crossing_layout(task: LayoutTask, seed: int) -> Blueprint:
    """Return the fallback layout, in which each vertex is a wire along the lines of a grid."""
    return crossing.lay_out(
        task.vertex_count,
        task.edges,
        lattice=TRIANGULAR,
        uniform=task.uniform,
        seed=seed,
        gadgets=task.gadgets,
    )


@dataclass(frozen=True)
class _Search:
    """The search for the layout of one connected graph."""

    task: LayoutTask
    effort: float
    seed: int
    pool: Workers

    def best_layout(self) -> Blueprint | None:
        """Return the cheapest layout that fits the field of view, or else the nearest to fitting.

        The graph is drawn many times on a coarse grid, with up to a third of the work. The best
        drawings are turned into atoms and annealed. The result is None if no drawing works, or if
        the fallback layout, a grid of crossing wires, has fewer atoms. Work that is skipped is
        reported as done, for the progress bar. Fitting to the field gets further work, beyond the
        budget. All the shares and rates of work are heuristic.
        """
        total_work = _work_budget(self.task, self.effort)
        drawings, work_spent = self._ranked_drawings(total_work // 3)
        work_left = total_work - work_spent
        if not drawings or self._crossing_method_wins(drawings[0]):
            self.pool.report(work_left)
            return None
        # Heuristically, the work worth spending grows with the square of the wires' total length.
        wire_cells = self._estimate_wire_cells(drawings[0])
        worthwhile_work = self.effort * _WORTHWHILE_WORK_PER_SQUARED_WIRE_CELL * wire_cells**2
        least_work = int(_LEAST_WORK_SHARE * total_work)
        work = min(work_left, max(math.ceil(worthwhile_work), least_work))
        self.pool.report(work_left - work)
        affordable_layouts = work / _TYPICAL_ROUNDS / (_ROUND_WORK_PER_WIRE_CELL * wire_cells)
        layout_count = _round_down_to_power_of_two(affordable_layouts, limit=MAX_LAYOUTS)
        tiled = (annealing.tile_drawing(self.task, drawing) for drawing in drawings[:layout_count])
        if not (population := [atoms for atoms in tiled if atoms is not None]):
            self.pool.report(work)
            return None
        layouts = self._successive_halving(population, work)
        best = self._fit_to_outline(layouts, work=int(_FITTING_WORK_SHARE * work))
        return blueprint_of(self.task, best.atoms)

    def _estimate_wire_cells(self, drawing: Structs) -> float:
        """Estimate the total length, in cells, of the wires in a graph's drawing on a coarse grid.

        The drawing's cost is its occupied cells, plus a price for each crossing. A heuristic
        allowance for the cells that the vertices would take even without wires is subtracted.
        """
        non_wire_cells = self.task.vertex_count / _VERTICES_PER_NON_WIRE_CELL
        return planarizer.drawing_cost(self.task, drawing) - non_wire_cells

    def _crossing_method_wins(self, drawing: Structs) -> bool:
        """Return whether the fallback layout, a grid of crossing wires, has fewer atoms than ours.

        The drawing routes the graph on a coarse grid. Its cost is counted in cells of that grid,
        and in a large layout each cell becomes at least _ATOMS_PER_CELL atoms. The fallback is
        built and counted only for such a large layout, and otherwise the answer is False.
        """
        fewest_atoms = _ATOMS_PER_CELL * planarizer.drawing_cost(self.task, drawing)
        if fewest_atoms <= _LARGE_LAYOUT_ATOMS:
            return False
        return fewest_atoms > len(_crossing_layout(self.task, self.seed).sites())

    def _rng(self, *run_numbers: int) -> np.random.Generator:
        """Return the random generator of one run, seeded by the numbers that identify it.

        So no result depends on the order in which threads run.
        """
        return np.random.default_rng([self.seed, *run_numbers])

    def _ranked_drawings(self, work: int) -> tuple[list[Structs], int]:
        """Return annealed drawings in the order in which to try them, and the work spent.

        A drawing routes the graph on a coarse grid, before it becomes atoms. The first round makes
        them in batches, until several tie for the best. Each later round anneals only the cheaper
        half of the drawings of the round before.
        """
        task = self.task
        # Heuristically, one anneal of a drawing gains nothing from more work than this.
        useful_work = _USEFUL_DRAWING_WORK_PER_SQUARED_EDGE * len(task.edges) ** 2
        # A small drawing is as good after one round as it will get.
        rounds = 1 if len(task.edges) <= _MAX_EDGES_FOR_ONE_ROUND else _DRAWING_ROUNDS
        # With the factor 1.5, rounding down gives about the nearest power of two.
        count = _round_down_to_power_of_two(1.5 * work / rounds / useful_work, limit=MAX_DRAWINGS)
        work_each = min(work // rounds // count, useful_work)
        round_work = count * work_each
        population: list[Structs] = []
        for done in range(0, count, _DRAWINGS_PER_BATCH):
            starts = range(done, min(done + _DRAWINGS_PER_BATCH, count))
            batch = self.pool.map(partial(self._new_drawing, work=work_each), starts)
            population += [drawing for drawing in batch if drawing is not None]
            if self._have_converged(population):
                return self._rank_for_diversity(population), starts.stop * work_each
        if not population:
            return [], round_work
        for round_number in range(1, rounds):
            population.sort(key=partial(planarizer.drawing_cost, task))
            kept = max(2, count // 2**round_number)
            population[:kept] = self._anneal_again(population[:kept], round_number, round_work)
        return self._rank_for_diversity(population), rounds * round_work

    def _new_drawing(self, start: int, work: int) -> Structs | None:
        """Draw the graph on the coarse grid and anneal it for ``work`` steps, or return None.

        ``start`` numbers the attempt, and picks its method and its seeds.
        """
        rng = self._rng(_SEED_OF_FIRST_DRAWINGS, start)
        if (drawing := planarizer.first_drawing(self.task, start, rng)) is None:
            self.pool.report(work)  # The progress bar counts skipped work as done.
            return None
        return self._annealed_drawing(drawing, work, round_number=0, index=start)

    def _have_converged(self, drawings: Sequence[Structs]) -> bool:
        """Return whether several drawings tie for the least cost, so that more would hardly gain.

        A drawing routes the graph on a coarse grid. A tie does not count if it has a crossing of
        non-adjacent vertices, since a much cheaper drawing without one may be rare.
        """
        costs = [planarizer.drawing_cost(self.task, drawing) for drawing in drawings]
        best = [each for each, cost in zip(drawings, costs, strict=True) if cost == min(costs)]
        counts = [planarizer.count_crossings(self.task, each).non_adjacent for each in best]
        return counts.count(0) >= _ENOUGH_TIED_DRAWINGS

    def _annealed_drawing(
        self, drawing: Structs, work: int, round_number: int, index: int
    ) -> Structs:
        """Return a drawing of the graph on a coarse grid, after an anneal of ``work`` steps.

        ``round_number`` and the drawing's ``index`` in that round seed the random moves.
        """
        rng = self._rng(_SEED_OF_DRAWING_ANNEALS, round_number, index)
        return planarizer.anneal_drawing(self.task, drawing, work, rng, self.pool.report)

    def _anneal_again(
        self, drawings: Sequence[Structs], round_number: int, work: int
    ) -> list[Structs]:
        """Return drawings of the graph on a coarse grid, each annealed again in parallel.

        Each first gets a margin, so that its wires can spread. They share ``work`` equally.
        ``round_number`` and a drawing's index seed its random moves.
        """
        roomy, work_each = list(map(planarizer.with_margin, drawings)), work // len(drawings)
        return self.pool.map(
            lambda i: self._annealed_drawing(roomy[i], work_each, round_number, i),
            range(len(roomy)),
        )

    def _rank_for_diversity(self, drawings: Sequence[Structs]) -> list[Structs]:
        """Sort coarse drawings of the graph by cost, but move back those like a cheaper one.

        Drawings are alike if they have the same numbers of crossings. A cost is raised by a
        heuristic 5% for each such drawing so far, so that varied drawings are tried first.
        """
        by_cost = sorted(drawings, key=partial(planarizer.drawing_cost, self.task))
        seen: Counter[planarizer.ByCrossingKind] = Counter()
        raised_costs = []
        for drawing in by_cost:
            crossings = planarizer.count_crossings(self.task, drawing)
            seen[crossings] += 1
            factor = 1 + 0.05 * seen[crossings]
            raised_costs.append(planarizer.drawing_cost(self.task, drawing) * factor)
        return [by_cost[i] for i in np.argsort(raised_costs, kind="stable")]

    def _anneal_round(
        self, population: Sequence[Structs], settings: AnnealSettings, round_number: int, work: int
    ) -> list[Layout]:
        """Anneal layouts in parallel, with equal shares of the work, and return them by cost."""
        task, work_each, report = self.task, work // len(population), self.pool.report
        indices = range(len(population))
        rngs = [self._rng(_SEED_OF_LAYOUT_ANNEALS, round_number, i) for i in indices]
        layouts = self.pool.map(
            lambda i: anneal_layout(task, population[i], settings, work_each, rngs[i], report),
            indices,
        )
        return sorted(layouts, key=lambda layout: layout.cost)

    def _successive_halving(self, population: Sequence[Structs], work: int) -> list[Layout]:
        """Anneal layouts in rounds that each keep the better half, and return all the results.

        A layout that has fallen far behind gives its place to another run from a better one. Once
        a single layout is left, each round runs twice from it.
        """
        rounds = max(_MIN_HALVING_ROUNDS, len(population).bit_length())
        # A graph that is annealed needs more atoms than vertices, and a chain grows by two at a
        # time. So the search can stop at two extra atoms, once a second round has refined them.
        fewest_atoms = self.task.vertex_count + 2
        results: list[Layout] = []
        has_settled = False
        for round_number in range(rounds):
            is_last = round_number == rounds - 1 or has_settled
            settings = _LAST_ROUND if is_last else _EARLY_ROUNDS
            by_cost = self._anneal_round(population, settings, round_number, work // rounds)
            earlier_cost = min((layout.cost for layout in results), default=math.inf)
            results += by_cost
            if is_last or (round_number > 0 and len(by_cost[0].atoms) <= fewest_atoms):
                skipped_rounds = rounds - 1 - round_number
                self.pool.report(skipped_rounds * (work // rounds))  # For the progress bar.
                break
            # After a round that gains nothing, only the last and coldest one is worth its work.
            has_settled = round_number > 1 and by_cost[0].cost > earlier_cost - _LEAST_GAIN
            max_cost, half = _MAX_COST_RATIO * by_cost[0].cost, max(len(by_cost) // 2, 1)
            survivors = [layout.atoms for layout in by_cost[:half] if layout.cost <= max_cost]
            population = list(islice(cycle(survivors), max(half, 2)))
        return results

    def _fit_to_outline(self, layouts: Sequence[Layout], work: int) -> Layout:
        """Return the best layout, annealed under rising boundary penalties if none fits the field.

        Each round anneals both the best layout so far and the last round's result, at first the
        cheapest layout. A layout's ``excess_size`` is the fraction by which it is too large, and
        the rounds stop if that is 0 or beyond repair.

        Besides its atoms, a layout pays secondary costs for crosstalk and for forks, the points
        where a chain branches. If it has more atoms than the device allows, the weight of those
        costs falls as the penalty rises, so that the anneal saves atoms instead.
        """
        outline = self.task.outline
        best = min(layouts, key=_fit_then_cost)
        latest = min(layouts, key=lambda layout: layout.cost)
        # A round's number seeds it. The earlier anneals had fewer than MAX_LAYOUTS rounds, so
        # counting on from there repeats no seed.
        for round_number, boundary_penalty in enumerate(_BOUNDARY_PENALTIES, start=MAX_LAYOUTS):
            if outline is None or not 0 < best.excess_size < _MAX_REPAIRABLE_EXCESS:
                break
            too_many_atoms = len(latest.atoms) > (outline.max_atoms or math.inf)
            reduced_weight = _SECONDARY_WEIGHT_AT_UNIT_PENALTY / boundary_penalty
            settings = AnnealSettings(
                _EARLY_ROUNDS.start_temperature,
                _LAST_ROUND.end_temperature,
                boundary_penalty,
                crosstalk_and_fork_weight=reduced_weight if too_many_atoms else 1,
            )
            tried = self._anneal_round([latest.atoms, best.atoms], settings, round_number, work)
            latest = min(tried, key=_fit_then_cost)
            best = min(best, latest, key=_fit_then_cost)
        return best


def _fit_then_cost(layout: Layout) -> tuple[float, float]:
    """Return the key that sorts layouts by how far they exceed the device, and then by cost."""
    return layout.excess_size, layout.cost


def _round_down_to_power_of_two(wanted: float, limit: int) -> int:
    """Round a number of starts down to a power of two from 2 to ``limit``.

    The starts are independent anneals, of which each round keeps the better half.
    """
    return 1 << int(math.log2(min(max(wanted, 2), limit)))


def lay_out(whole: LayoutTask, effort: float, seed: int) -> Blueprint:
    """Return the best lattice layout that is found for a graph, preferring one that fits the field.

    Each connected component is laid out by backtracking if possible, or else by annealing, or as a
    last resort as a grid of crossing wires. The components are then packed together. ``effort``
    scales the work, which is counted in steps of the search.
    """
    vertex_count, edges = whole.vertex_count, whole.edges
    if vertex_count > MAX_VERTICES or len(edges) > MAX_EDGES:
        raise InputError(
            f"The graph has {vertex_count} vertices and {len(edges)} edges, but the compact "
            f"method takes at most {MAX_VERTICES} and {MAX_EDGES}. "
            f"{option('method', 'crossing')} takes larger graphs, but was not tried."
        )
    components = list(_components(whole))
    # A task is a component renumbered from 0. Those with equal tasks are laid out only once.
    tasks = list(dict.fromkeys(task for _, task in components))
    layouts: dict[LayoutTask, Blueprint] = {}
    for task in tasks:
        if found := _by_backtracking(task, effort, np.random.default_rng(seed)):
            layouts[task] = found
    tasks = [task for task in tasks if task not in layouts]
    # The components share one cap on the work, so the effort is cut if together they exceed it.
    work_at_default_effort = sum(_work_budget(task, effort=1) for task in tasks)
    effort *= MAX_WORK / max(MAX_WORK, work_at_default_effort)
    with workers(sum(_work_budget(task, effort) for task in tasks)) as pool:
        for task in tasks:
            annealed = _Search(task, effort, seed, pool).best_layout()
            layouts[task] = annealed or _crossing_layout(task, seed)
    parts = [layouts[task].renumbered(vertices) for vertices, task in components]
    return _pack_components(parts, whole.outline)


def _by_backtracking(task: LayoutTask, effort: float, rng: np.random.Generator) -> Blueprint | None:
    """Return a connected graph's layout if backtracking finds one that no anneal would improve.

    It first seeks a layout with one atom for each vertex. Failing that, it seeks the one with the
    fewest atoms, but not if the user gave gadgets, since that search uses only the library's. A
    ``tail_penalty`` above 1 asks for a looser layout, with weaker interactions beyond the blockade.
    """
    # A connected graph of up to three vertices has at most one pair without an edge, so there are
    # hardly any unwanted interactions to weaken.
    is_worth_loosening = task.vertex_count > 3
    if task.tail_penalty > 1 and is_worth_loosening:
        return None  # Backtracking packs tightly, so this is left to the anneal.
    if sites := induced_patch(task, effort, rng):
        return Blueprint({site: vertex for vertex, site in enumerate(sites)}, {})
    return None if task.gadgets else smallest_layout(task, effort, rng)


def _components(whole: LayoutTask) -> Iterator[tuple[list[int], LayoutTask]]:
    """Yield the vertices of each connected component, and its task with them renumbered from 0."""
    graph = whole.to_networkx()
    for vertices in map(sorted, nx.connected_components(graph)):
        number = {vertex: i for i, vertex in enumerate(vertices)}
        edges = sorted((number[u], number[v]) for u in vertices for v in graph[u] if u < v)
        positions = None
        # A tiny component needs no hint, and without positions equal ones share one layout.
        if whole.positions is not None and len(vertices) > 3:
            positions = tuple((whole.positions[v][0], whole.positions[v][1]) for v in vertices)
        yield (
            vertices,
            replace(whole, vertex_count=len(vertices), edges=tuple(edges), positions=positions),
        )
