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
_SQUARED_GAPS = (9, 7, 4, 3)

MAX_WORK = 10**9
"""The most work at the default effort, for all the components of a graph together."""
MAX_DRAWINGS, MAX_LAYOUTS = 128, 16
_DRAWING_ROUNDS, _DRAWING_BATCH, _ENOUGH_TIES = 3, 16, 4
_ATOMS_PER_CELL, _LARGE_LAYOUT_ATOMS = 2.2, 2000
"""The fewest atoms that a cell of a drawing becomes, in layouts of at least this many atoms."""
_BOUNDARY_PENALTIES = (0.5, 1.5, 4.0, 10.0)
_MAX_REPAIRABLE_OVERFLOW = 0.6
_LEAST_GAIN, _MAX_COST_RATIO = 0.3, 1.1
_EARLY_ROUNDS = AnnealSettings(start_temperature=4.8, end_temperature=0.9)
_LAST_ROUND = AnnealSettings(start_temperature=2.5, end_temperature=0.4)

MAX_VERTICES = 1000
MAX_EDGES = 2500


def _pack_components(parts: Sequence[Blueprint], outline: Outline | None) -> Blueprint:
    """Return the components' layouts as one round layout, with the widest gap that still fits."""
    if len(parts) == 1:
        return parts[0]
    parts = sorted(parts, key=lambda part: -len(part.sites()))
    for squared_gap in _SQUARED_GAPS:
        whole = _pack_with_gap(parts, squared_gap, outline or Disc(1))
        if outline is None or outline.pose(TRIANGULAR, whole.sites()).extent <= 1:
            break
    return whole


def _pack_with_gap(parts: Sequence[Blueprint], squared_gap: int, outline: Outline) -> Blueprint:
    """Place each part in turn as near the middle as the gap to the earlier parts allows.

    ``squared_gap`` is the least squared distance between atoms of two parts, in spacings. Each part
    is tried under every lattice symmetry.
    """
    exclusion_zone = np.array(
        [(q, r) for q in range(-3, 4) for r in range(-3, 4) if q * q + q * r + r * r < squared_gap]
    )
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
        _, (q, r), shape = min(
            (*_nearest_place(s, taken, exclusion_zone, outline), s) for s in shapes
        )
        symmetry, centring = shapes[shape]
        moved.append(part.moved(symmetry, (q + centring[0], r + centring[1])))
        taken = np.concatenate([taken, np.array(shape) + np.array([q, r])])
    return joined(moved)


def _nearest_place(
    shape: Sequence[Site], taken: np.ndarray, exclusion_zone: np.ndarray, outline: Outline
) -> tuple[float, Site]:
    """Return how near to the outline's centre a shape can lie, and the shift that puts it there.

    The measure is the largest `Outline.reach` of its atoms, which is 1 on the border. No atom may
    lie at an offset in ``exclusion_zone`` from a site that is ``taken``.
    """
    size = int(np.abs(shape).max())
    # The shifts reach far enough to clear every taken site and its exclusion zone.
    limit = int(np.abs(taken).max(initial=0)) + size + 4
    axis = np.arange(-limit - size, limit + size + 1)
    sites = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    points = np.einsum("ij,jk->ik", sites, TRIANGULAR.positions([(1, 0), (0, 1)]))
    reach = outline.reach(points).round(9).reshape(len(axis), len(axis))
    reach[tuple((taken[:, None] + exclusion_zone + limit + size).reshape(-1, 2).T)] = math.inf
    count = 2 * limit + 1
    # worst[q, r] becomes the shape's largest reach under the shift (q - limit, r - limit).
    worst = np.zeros((count, count))
    for q, r in shape:
        np.maximum(worst, reach[size + q :, size + r :][:count, :count], out=worst)
    q, r = divmod(int(worst.argmin()), count)
    return float(worst[q, r]), (q - limit, r - limit)


def _work_budget(task: LayoutTask, effort: float) -> int:
    """Return the most work for a connected graph, apart from fitting it to the outline.

    Work is counted in kernel steps. It grows with the numbers of vertices, edges and independent
    cycles, up to caps beyond which more work was found to save hardly any atoms.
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
        the fallback layout, a grid of crossing wires, has fewer atoms.
        """
        work = _work_budget(self.task, self.effort)
        drawings, spent = self._drawings(work // 3)
        if not drawings or self._crossing_method_wins(drawings[0]):
            self.pool.report(work - spent)
            return None
        # A graph that is drawn with little wire needs little time, but never a tiny share.
        # A drawing's cost is its occupied cells, plus a price for each crossing.
        wire = planarizer.drawing_cost(self.task, drawings[0]) - self.task.vertex_count / 3
        # Heuristically, the work that is worth spending grows with the square of the wire's cells.
        wanted = min(work - spent, max(math.ceil(self.effort * 50_000 * wire**2), work // 4))
        self.pool.report(work - spent - wanted)
        # The number of drawings to tile and anneal: as many as can each have some 9000 steps for
        # each cell of wire, in each of about five rounds.
        width = _power_of_two(wanted / 5 / (9000 * wire), MAX_LAYOUTS)
        tiled = (annealing.tile_drawing(self.task, drawing) for drawing in drawings[:width])
        if not (population := [atoms for atoms in tiled if atoms is not None]):
            return None
        best = self._fit_to_outline(self._successive_halving(population, wanted), wanted // 4)
        return blueprint_of(self.task, best.atoms)

    def _crossing_method_wins(self, drawing: Structs) -> bool:
        """Return whether the crossing lattice has fewer atoms than a coarse drawing would need.

        That lattice is the fallback layout, a grid of wires. It is built and counted only if the
        drawing would become a large layout, and otherwise the answer is False.
        """
        fewest_atoms = _ATOMS_PER_CELL * planarizer.drawing_cost(self.task, drawing)
        return fewest_atoms > _LARGE_LAYOUT_ATOMS and fewest_atoms > len(
            _crossing_layout(self.task, self.seed).sites()
        )

    def _rng(self, *place: int) -> np.random.Generator:
        """Return the random generator of one run, seeded by its place in the search.

        ``place`` is the phase (0 to draw, 1 to anneal drawings, 2 to anneal layouts), then any
        round, and the run's index. So no result depends on the order in which threads run.
        """
        return np.random.default_rng([self.seed, *place])

    def _drawings(self, work: int) -> tuple[list[Structs], int]:
        """Return annealed drawings in the order in which to try them, and the work spent.

        A drawing routes the graph on a coarse grid, before it becomes atoms. The first round makes
        them in batches, until `_have_converged`. Each later round anneals only the cheaper half of
        the drawings of the round before.
        """
        # A heuristic for the kernel steps that one drawing's anneal can use.
        task, work_per_drawing = self.task, 700 * len(self.task.edges) ** 2
        # A small drawing is as good after one round as it will get.
        rounds = 1 if len(task.edges) <= 24 else _DRAWING_ROUNDS
        count = _power_of_two(1.5 * work / rounds / work_per_drawing, MAX_DRAWINGS)
        share = min(work // rounds // count, work_per_drawing)

        def first(start: int) -> Structs | None:
            """Draw the graph on the coarse grid and anneal it once, or return None on failure.

            ``start`` numbers the attempt, and picks its method and its seeds. The zeros are the
            first phase of the search and the first round. The anneal gets ``share`` kernel steps.
            """
            drawing = planarizer.first_drawing(task, start, self._rng(0, start))
            return None if drawing is None else self._annealed(drawing, share, 0, start)

        population: list[Structs] = []
        for done in range(0, count, _DRAWING_BATCH):
            starts = range(done, min(done + _DRAWING_BATCH, count))
            population += [each for each in self.pool.map(first, starts) if each is not None]
            if self._have_converged(population):
                return self._rank_for_diversity(population), starts.stop * share
        for stage in range(1, rounds if population else 0):
            population.sort(key=lambda drawing: planarizer.drawing_cost(task, drawing))
            survivors = max(2, count >> stage)
            population[:survivors] = self._anneal_again(
                population[:survivors], stage, count * share
            )
        return self._rank_for_diversity(population), rounds * count * share

    def _have_converged(self, drawings: Sequence[Structs]) -> bool:
        """Return whether several drawings tie for the least cost, so that more would hardly gain.

        A drawing routes the graph on a coarse grid. A tie does not count if it has a crossing of
        non-adjacent vertices, since a much cheaper drawing without one may be rare.
        """
        costs = [planarizer.drawing_cost(self.task, drawing) for drawing in drawings]
        best = [each for each, cost in zip(drawings, costs, strict=True) if cost == min(costs)]
        # The two counts are of the crossings of non-adjacent vertices, and of adjacent ones.
        non_adjacent = [planarizer.count_crossings(self.task, each)[0] for each in best]
        return non_adjacent.count(0) >= _ENOUGH_TIES

    def _annealed(self, drawing: Structs, work: int, stage: int, index: int) -> Structs:
        """Return a coarse drawing of the graph after an anneal of ``work`` kernel steps."""
        # The seed is the search's phase (1 anneals drawings), the round and the drawing's index.
        rng = self._rng(1, stage, index)
        return planarizer.anneal_drawing(self.task, drawing, work, rng, self.pool.report)

    def _anneal_again(self, population: Sequence[Structs], stage: int, work: int) -> list[Structs]:
        """Return drawings of the graph on a coarse grid, each annealed again in parallel.

        Each first gets a border of free cells, so that its wires can spread. They share ``work``
        equally, and ``stage`` numbers the round for the seeds.
        """
        loose, share = list(map(planarizer.with_margin, population)), work // len(population)
        return self.pool.map(lambda i: self._annealed(loose[i], share, stage, i), range(len(loose)))

    def _rank_for_diversity(self, drawings: Sequence[Structs]) -> list[Structs]:
        """Sort coarse drawings of the graph by cost, but move back those like a cheaper one."""
        seen: Counter[tuple[int, int]] = Counter()

        def penalised_cost(drawing: Structs) -> float:
            """Return a grid drawing's cost, raised by 5% for each drawing like it seen so far.

            Drawings are alike if they have the same numbers of crossings. This one counts too.
            """
            crossings = planarizer.count_crossings(self.task, drawing)
            seen[crossings] += 1
            return planarizer.drawing_cost(self.task, drawing) * (1 + 0.05 * seen[crossings])

        by_cost = sorted(drawings, key=lambda drawing: planarizer.drawing_cost(self.task, drawing))
        return sorted(by_cost, key=penalised_cost)

    def _anneal_round(
        self, population: Sequence[Structs], settings: AnnealSettings, stage: int, work: int
    ) -> list[Layout]:
        """Anneal each layout in parallel, and return the results by rising cost."""

        def run(i: int) -> Layout:
            """Anneal layout i of the population, with its share of the work and its own seed."""
            # The seed is the search's phase (2 anneals layouts), the round and the index.
            # ``work`` is the round's total of kernel steps, and ``report`` advances the progress.
            rng, share = self._rng(2, stage, i), work // len(population)
            return anneal_layout(self.task, population[i], settings, share, rng, self.pool.report)

        layouts = self.pool.map(run, range(len(population)))
        return sorted(layouts, key=lambda layout: layout.cost)

    def _successive_halving(self, population: Sequence[Structs], work: int) -> list[Layout]:
        """Anneal in rounds that each keep the better half, and return the results of all rounds.

        A layout that has fallen far behind gives its place to another run from a better one. Once
        a single layout is left, each round runs twice from it.
        """
        rounds = max(3, len(population).bit_length())
        results: list[Layout] = []
        has_settled = False
        for stage in range(rounds):
            is_last = stage == rounds - 1 or has_settled
            settings = _LAST_ROUND if is_last else _EARLY_ROUNDS
            layouts = self._anneal_round(population, settings, stage, work // rounds)
            # The round's layouts come sorted, so ``layouts[0]`` is its cheapest.
            earlier = min((layout.cost for layout in results), default=math.inf)
            results += layouts
            # A vertex that needs more than one atom needs three, so two extra atoms are the fewest.
            if is_last or (stage and len(layouts[0].atoms) <= self.task.vertex_count + 2):
                break
            # After a round that gains nothing, only the last and coldest one is worth its work.
            has_settled = stage > 1 and layouts[0].cost > earlier - _LEAST_GAIN
            bound, count = _MAX_COST_RATIO * layouts[0].cost, max(len(layouts) // 2, 2)
            survivors = [each.atoms for each in layouts[: len(layouts) // 2] if each.cost <= bound]
            population = list(islice(cycle(survivors), count))
        return results

    def _fit_to_outline(self, layouts: Sequence[Layout], work: int) -> Layout:
        """Return the best layout, annealed under rising boundary penalties if none fits the field.

        A layout's ``overflow`` is how far it is from fitting, or 0. Each round anneals both the
        best layout so far and ``pushed``, the last round's result. With too many atoms, the costs
        of unwanted interactions weigh less, so that the anneal saves atoms instead.
        """
        outline = self.task.outline
        best = min(layouts, key=lambda layout: (layout.overflow, layout.cost))
        pushed = min(layouts, key=lambda layout: layout.cost)
        # `stage` only seeds a round. It starts past the search's earlier rounds, so no seed
        # repeats.
        for stage, boundary_penalty in enumerate(_BOUNDARY_PENALTIES, start=MAX_LAYOUTS):
            if outline is None or not 0 < best.overflow < _MAX_REPAIRABLE_OVERFLOW:
                break
            too_many = len(pushed.atoms) > (outline.max_atoms or math.inf)
            settings = AnnealSettings(
                _EARLY_ROUNDS.start_temperature,
                _LAST_ROUND.end_temperature,
                boundary_penalty,
                physics_weight=0.15 / boundary_penalty if too_many else 1,
            )
            tried = self._anneal_round([pushed.atoms, best.atoms], settings, stage, work)
            pushed = min(tried, key=lambda layout: (layout.overflow, layout.cost))
            best = min(best, pushed, key=lambda layout: (layout.overflow, layout.cost))
        return best


def _power_of_two(wanted: float, most: int) -> int:
    """Round a number of starts down to a power of two from 2 to ``most``, so it can be halved."""
    return 1 << int(math.log2(min(max(wanted, 2), most)))


def lay_out(whole: LayoutTask, effort: float, seed: int) -> Blueprint:
    """Return the best lattice layout found for a graph, within the field of view if any was."""
    vertex_count, edges = whole.vertex_count, whole.edges
    if vertex_count > MAX_VERTICES or len(edges) > MAX_EDGES:
        raise InputError(
            f"The graph has {vertex_count} vertices and {len(edges)} edges, but the compact "
            f"method takes at most {MAX_VERTICES} and {MAX_EDGES}. "
            f"{option('method', 'crossing')} takes larger graphs, but was not tried."
        )
    components = list(_components(whole))
    # Components that are numbered alike are laid out once.
    tasks = list(dict.fromkeys(task for _, task in components))
    layouts: dict[LayoutTask, Blueprint] = {}
    for task in tasks:
        if found := _by_backtracking(task, effort, np.random.default_rng(seed)):
            layouts[task] = found
    tasks = [task for task in tasks if task not in layouts]
    # The components share one cap on the work.
    effort *= MAX_WORK / max(MAX_WORK, sum(_work_budget(task, 1) for task in tasks))
    with workers(sum(_work_budget(task, effort) for task in tasks)) as pool:
        for task in tasks:
            layouts[task] = _Search(task, effort, seed, pool).best_layout() or _crossing_layout(
                task, seed
            )
    parts = [layouts[task].renumbered(vertices) for vertices, task in components]
    return _pack_components(parts, whole.outline)


def _by_backtracking(task: LayoutTask, effort: float, rng: np.random.Generator) -> Blueprint | None:
    """Return a connected graph's layout if backtracking finds one that no anneal would improve.

    It seeks one atom for each vertex, and then the fewest atoms, unless the user gave gadgets. A
    ``tail_penalty`` above 1 asks for a looser layout, with weaker interactions beyond the blockade.
    """
    if task.tail_penalty > 1 and task.vertex_count > 3:
        return None  # The fewest atoms leave no way to weaken the tails.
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
