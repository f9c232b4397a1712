"""Free placement: the search for a layout whose atoms stand wherever the device allows.

It anneals many starts, of which the better half goes on after each round. A start has one atom for
each vertex, or planned crossings, or a clique split into clusters, or is a layout on the lattice.
A graph whose own positions already make a good register, as a King's graph's do, needs no search.

Budgets count the kernels' steps of work, of which a core does some 250 million a second, and each
run draws its random numbers from its own place in the search. So the result is the same under any
load and with any number of threads.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pulser_tlsg.embedding.compact import MAX_EDGES, MAX_VERTICES
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry, rows_of
from pulser_tlsg.embedding.free_moves import (
    SHORT_BOND,
    template_table,
)
from pulser_tlsg.embedding.free_runs import FIRM, RIGID, SOFT, STIFF, Annealer, Run
from pulser_tlsg.embedding.search_tools import LayoutTask, Workers, workers
from pulser_tlsg.embedding.starts import (
    CLUSTER_BOND,
    crossing_plans,
    from_distances,
    from_lattice,
    from_plan,
    from_positions,
    from_split_clique,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import TRIANGULAR, transform

_SHORTEST_BOND, _MIN_QUALITY_FACTOR = 0.69, 1.38
"""A King's graph has 1/√2 and √2. For worse positions, the search looks for better."""
_SAME_ROW = 0.02
"""The tolerance of a row, in bonds. Rotated coordinates that a file rounded miss by less."""
_DIRECTIONS = 12

MAX_WORK = 16 * 10**9
"""The most work at the default effort. A unit-disk graph with its positions gets a third of it."""
MIN_STARTS, MAX_STARTS, ROUNDS = 8, 64, 4
FINALISTS, _ATOMS_PER_FINALIST = 8, 35
_TAIL_WEIGHTS = (0.4, 1.0, 2.5)
_STRETCH_STEP = 1.06
_LATTICE_STARTS, _LATTICE_EFFORTS = 4, (0.06, 0.15)
"""The starts from the lattice, and their effort for a large graph and for a small one."""
_PLAN_SPACING, _MAX_PLANNED_EDGES = 2.4, 150
"""The mean length of an edge in a plan's drawing, and the size up to which planning is quick."""
_MAX_CLUSTER, _MAX_SPLIT_CLIQUE = 7, 9
"""The most atoms that can all touch on any device, and the most vertices of a split clique."""
_LEAST_GAIN, _SMALL_LAYOUT = 0.01, 40
"""A search with up to this many atoms ends after a round that gains less than this share."""
_MAX_ATOM_EXCESS = 1.5
"""The search stops if its best run has this many times the atoms that the device holds."""
_MAX_SCORE_RATIO = 1.8
"""A run whose score is this many times the best is not worth finishing."""


def _at_given_positions(task: LayoutTask) -> Embedding | None:
    """Return one atom at each vertex's given position, or None if that is no unit-disk layout."""
    if task.positions is None:
        return None
    try:
        return Embedding.from_positions(task.to_networkx(), dict(enumerate(task.positions)))
    except InputError:
        return None


def _rotated_to_fit(given: Embedding, geometry: Geometry) -> Embedding | None:
    """Return the layout rotated to obey the device's rules at the narrowest spacing.

    The result is None if no rotation fits. It is also None if a bonded or an unbonded pair stands
    nearer than in a King's graph, relative to the longest bond, since a search may then do better.
    """
    points = np.array(given.positions)
    if not given.edges or KDTree(points).query_pairs(_SHORTEST_BOND):
        return None
    if given.quality_factor < _MIN_QUALITY_FACTOR:
        return None
    ranges = [
        (rotated, *geometry.stretches(rotated))
        for rotated in _candidate_rotations(points, given.edges)
    ]
    # A rotation fits if the least factor on the spacing that it needs is within the most that the
    # field allows. The one that needs the least widening is taken.
    fitting = [
        (round(max(least, 1), 2), rotated) for rotated, least, most in ranges if least <= most
    ]
    if not fitting:
        return None
    _, best = min(fitting, key=lambda option: option[0])
    return replace(given, positions=tuple(map(tuple, best.tolist())))


def _candidate_rotations(
    points: NDArray[np.float64], edges: tuple[tuple[int, int], ...]
) -> Iterator[NDArray[np.float64]]:
    """Yield the points rotated to have rows along, or between, the commonest edge directions.

    The first candidate is the given orientation. One is skipped unless the atoms of each row are
    level to within `_SAME_ROW`. They are then levelled exactly, and the longest edge is scaled to
    1.
    """
    places, (u, v) = points @ (1, 1j), np.array(edges).T
    steps = places[u] - places[v]
    # Squaring makes opposite directions equal.
    lines = (steps / abs(steps)) ** 2
    _, firsts, counts = np.unique(lines.round(1), return_index=True, return_counts=True)
    # Each direction is averaged over the edges that nearly share it, the commonest first.
    means = [
        lines[abs(lines - lines[i]) < 0.1].mean()
        for i in firsts[np.argsort(-counts, kind="stable")]
    ]
    # In this squared form, the factors -1 and ±1j turn a direction by 90° and ±45°.
    for line in [
        1,
        *(mean * rotation for rotation in (1, -1, 1j, -1j) for mean in means[:_DIRECTIONS]),
    ]:
        rotated = (places - places[0]) / np.sqrt(line / abs(line))
        rows = rows_of(rotated.imag, _SAME_ROW)
        heights = (np.bincount(rows, rotated.imag) / np.bincount(rows))[rows]
        if abs(heights - rotated.imag).max() <= _SAME_ROW:
            rotated = _on_square_sites(rotated.real + 1j * heights, abs(steps))
            rotated /= abs(rotated[u] - rotated[v]).max()
            yield np.column_stack([rotated.real, rotated.imag]).round(9)


def _on_square_sites(
    places: NDArray[np.complex128], lengths: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """Return the exact sites of a square lattice if the places miss them only by rounding.

    Otherwise return the places unchanged. ``lengths`` are those of the edges, of which the shortest
    give the lattice's spacing. `_SAME_ROW` is the tolerance.
    """
    scaled = (places - places[0]) / lengths[lengths < lengths.min() + _SAME_ROW].mean()
    return scaled.round() if abs(scaled - scaled.round()).max() < _SAME_ROW else places


@dataclass(frozen=True)
class FreeSearch:
    """The search for the free layouts of one graph.

    ``on_lattice`` embeds the graph on the lattice, given an effort and a seed. That always
    succeeds, so it gives the starts for a graph that the anneal cannot untangle, and the last
    resort.
    """

    task: LayoutTask
    geometry: Geometry
    effort: float
    seed: int
    on_lattice: Callable[[float, int], Embedding]

    def layouts(self) -> list[Embedding]:
        """Return the best few layouts that fit the device, or else the nearest to fitting.

        The user's own positions are taken if they serve. Otherwise trial layouts, or runs, are
        annealed. The untangled ones, whose atoms can all stand where their bonds need them, are
        refined into embeddings in order of score, until there are enough.
        """
        # A raised penalty on 1/r⁶ tails asks for a looser layout than the user's.
        given = self._given if self.task.tail_penalty <= 1 else None
        if given and (placed := _rotated_to_fit(given, self.geometry)):
            return [replace(placed, uniform=self.task.uniform)]
        if self.task.vertex_count > MAX_VERTICES or len(self.task.edges) > MAX_EDGES:
            raise InputError(
                f"The graph has {self.task.vertex_count} vertices and {len(self.task.edges)} "
                f"edges, but free placement searches with at most {MAX_VERTICES} and {MAX_EDGES}. "
                f"{option('method', 'crossing')} on the lattice takes larger graphs, but was not "
                "tried."
            )
        wanted = min(math.ceil(FINALISTS * math.sqrt(self.effort)), 2 * FINALISTS)
        fitting: list[tuple[Run, Embedding]] = []
        others: list[Embedding] = []
        for run in (run for run in self._runs() if run.is_untangled):
            is_far_worse = fitting and run.score > _MAX_SCORE_RATIO * fitting[0][0].score
            # Large layouts take long to refine and to judge.
            atoms = sum(len(layout) for _, layout in fitting)
            enough = len(fitting) == wanted or atoms > _ATOMS_PER_FINALIST * wanted
            if is_far_worse or enough or len(others) == 2 * FINALISTS:
                break
            if _is_outclassed(run, [other for other, _ in fitting]):
                continue
            if (layout := self._annealer.to_embedding(run)) is None:
                continue
            # The overflow is the spacing that a layout needs, over the largest that fits the field.
            if self._overflow(layout) <= 1:
                fitting.append((run, layout))
            else:
                others.append(layout)
        if fitting:
            return [layout for _, layout in fitting]
        others += self._lattice_layouts
        return [min(others, key=lambda layout: (max(self._overflow(layout), 1), len(layout)))]

    def _runs(self) -> list[Run]:
        """Anneal many starts in rounds, and return the results of all rounds, the best first.

        A run is one trial layout, and each round goes on with half as many. It is untangled if all
        its atoms can stand where their bonds need them.
        """
        work, edges = self._budget // ROUNDS, len(self.task.edges) + 1
        # The number of starts: as many as can each get enough work for a graph of this size.
        width = min(max(work // (20_000 * edges * max(edges, 25)), MIN_STARTS), MAX_STARTS)
        with workers(ROUNDS * work) as pool:
            results = self._round(pool, self._first_runs(width), 0, work)
            # If one atom for each vertex hardly ever untangles, the crossings must be laid first.
            if sum(run.is_untangled for run in results) < max(width / 8, 2):
                starts = self._lattice_runs() + self._planned_runs(_LATTICE_STARTS)
                # The stage number ROUNDS only gives this extra round random streams of its own.
                results += self._round(pool, starts, ROUNDS, work)
            for stage in range(1, ROUNDS):
                ranked = _ranked(results)
                # Give up if even the best run has far more atoms than the device holds.
                if len(ranked[0].atoms) > _MAX_ATOM_EXCESS * self._annealer.max_atoms:
                    break
                population = self._next_population(ranked, max(width >> stage, 4), stage)
                results += self._round(pool, population, stage, work)
                if _has_converged(ranked[0], _ranked(results)[0]):
                    break
            # Runs that split a clique score badly for their wide spacing, but come first because
            # they may have a fraction of the others' atoms.
            return self._split_clique_runs(pool, work) + _ranked(results)

    def _split_clique_runs(self, pool: Workers, work: int) -> list[Run]:
        """Return the best two runs that split a clique too large for one cluster, or none.

        A run is an annealed trial layout. There are none if the user's positions are already a
        unit-disk layout. A cluster is a group of atoms that all blockade each other. The runs take
        the widest spacing, since only that lets a cluster's atoms stand near enough.
        """
        stretch = self._stretches[-1]
        if self.geometry.least_distance / stretch > CLUSTER_BOND or self._given:
            return []
        graph = self.task.to_networkx()
        # The ring of clusters has room for few other vertices around it.
        clique = max(nx.find_cliques(graph), key=len) if len(graph) <= 2 * _MAX_CLUSTER else []
        if not _MAX_CLUSTER < len(clique) <= _MAX_SPLIT_CLIQUE:
            return []
        # True selects the small crossing gadgets, and 5 names a random stream.
        templates, rng = template_table(self.task.uniform, True), self._rng(5)
        starts = [from_split_clique(self.task, templates, clique, rng) for _ in range(4)]
        runs = [
            Run(atoms, stretch, tail_weight=1.0, short_bonds=True, stiffness=RIGID)
            for atoms in starts
        ]
        # These stage numbers only keep the random streams apart from those of `_runs`.
        for stage in range(ROUNDS + 1, 2 * ROUNDS):
            runs = _ranked(self._round(pool, runs, stage, work // 2))[:2] * 2
        return runs[:2]

    @cached_property
    def _annealer(self) -> Annealer:
        """The object that anneals, scores and refines layouts of this graph on this device."""
        return Annealer(self.task, self.geometry)

    @cached_property
    def _given(self) -> Embedding | None:
        """The layout with one atom at each of the user's positions, or None if not unit-disk."""
        return _at_given_positions(self.task)

    @cached_property
    def _budget(self) -> int:
        """The steps of annealing for all rounds, which grow with the graph's edges and cycles.

        It is the least of several rules of thumb. A third is enough if the user's positions are
        already a unit-disk layout.
        """
        vertex_count, edge_count = self.task.vertex_count, len(self.task.edges)
        cycles = edge_count - vertex_count + nx.number_connected_components(self.task.to_networkx())
        wanted = min(
            10**7 * (edge_count + 1) * (cycles + 0.3),
            5 * 10**6 * vertex_count**2.2,
            # Nearly every start of a small graph ends close to the best layout.
            27 * max(vertex_count + edge_count, 25) ** 5,
            MAX_WORK,
        )
        return math.ceil(self.effort * wanted / (3 if self._given else 1))

    @cached_property
    def _stretches(self) -> list[float]:
        """The factors on the spacing that trial layouts may have, in rising order.

        They are a geometric series within the device's range, both ends of that range, and the
        least factor that allows the short bonds of the small crossing gadgets.
        """
        geometry = self.geometry
        # Distances are in spacings. No layout gains from bonds under 0.45, at which seven atoms all
        # blockade each other with room to spare.
        useful = max(geometry.least_distance, geometry.row_gap) / 0.45
        widest = max(min(geometry.widest / 1.01, useful), 1)
        steps = [_STRETCH_STEP**step for step in range(-5, 12)]
        steps += [max(self._short_bond_stretch, 1), widest, geometry.narrowest]
        return sorted({step for step in steps if geometry.narrowest <= step <= widest})

    @property
    def _short_bond_stretch(self) -> float:
        """The least factor on the spacing that allows the small crossing gadgets' short bonds.

        Those bonds are SHORT_BOND spacings long, and must reach the device's least distance.
        """
        return self.geometry.least_distance / SHORT_BOND

    @cached_property
    def _lattice_layouts(self) -> list[Embedding]:
        """A few quick layouts on the lattice, with their sites turned into plain positions."""
        # The second of the two efforts is for a small graph.
        effort = self.effort * _LATTICE_EFFORTS[self.task.vertex_count <= 16]
        return [
            self._as_free(self.on_lattice(effort, self.seed + i)) for i in range(_LATTICE_STARTS)
        ]

    def _rng(self, *place: int) -> np.random.Generator:
        """Return a random generator that depends only on the seed and on the numbers ``place``.

        The first number names a step of the search, and the others a trial within that step.
        """
        return np.random.default_rng([self.seed, *place])

    def _first_runs(self, count: int) -> list[Run]:
        """Return ``count`` starts for the anneal, each with one atom for each vertex.

        Two in three keep the device's best spacing, and the others stretch it. If the vertices have
        positions, one run in four starts from them, or three in four if they form a unit-disk
        layout. The rest are placed by graph distances. Runs also differ in the weight of 1/r⁶
        tails, and in ``short_bonds``, which allows the small crossing gadgets in place of the
        lattice's.
        """
        task, runs = self.task, []
        wider = [stretch for stretch in self._stretches if stretch > 1] or [1.0]
        # The stretched starts take indices into `wider` that fall evenly from the widest.
        spread = np.linspace(len(wider) - 1, 0, math.ceil(count / 3), endpoint=False)
        for start in range(count):
            # 0 names these starts' random streams. The springs that enforce distances are SOFT, so
            # that wires of atoms can pass through each other.
            rng = self._rng(0, start)
            if task.positions is not None and (start % 4 < 3 if self._given else start % 4 == 0):
                atoms = from_positions(task, rng)
            else:
                atoms = from_distances(task, start, rng)
            stretch = wider[round(spread[start // 3])] if start % 3 == 1 else 1.0
            # On a device with rows, a third of the runs keep the lattice's crossings, whose atoms
            # already lie on rows.
            short_bonds = stretch >= self._short_bond_stretch
            short_bonds &= not (self.geometry.row_gap and start % 3 == 2 and not task.uniform)
            runs.append(Run(atoms, stretch, _TAIL_WEIGHTS[start // 3 % 2], short_bonds, SOFT))
        return runs

    def _lattice_runs(self) -> list[Run]:
        """Return a start for the anneal of positions from each of a few quick lattice layouts.

        With ``short_bonds``, a start uses small crossing gadgets in place of the lattice's, and
        ``needed`` is the factor on the spacing that allows them. All starts use them if that factor
        is 1 and the device needs no rows. Otherwise every second one does, if the device allows it.
        """
        runs, needed = [], max(self._short_bond_stretch, 1)
        is_easy = needed == 1 and not self.geometry.row_gap
        for start, layout in enumerate(self._lattice_layouts):
            short_bonds = needed in self._stretches and (is_easy or start % 2 == 1)
            templates = template_table(self.task.uniform, short_bonds)
            # 1 names these starts' random streams.
            rng = self._rng(1, start)
            atoms = from_lattice(self.task, templates, layout, rng)
            # The fields are the atoms, the factor on the spacing, the factor on the cost of 1/r⁶
            # tails, the kind of crossing, and the stiffness of the springs that enforce distances.
            runs.append(Run(atoms, needed if short_bonds else 1.0, 1.0, short_bonds, STIFF))
        return runs

    def _planned_runs(self, count: int) -> list[Run]:
        """Return ``count`` starts for the anneal, from plane drawings with few crossings.

        A plan is such a drawing. There are no starts if the graph is disconnected or too large to
        plan, or if no plan is found. They use the small crossing gadgets, with ``short_bonds``, if
        the device allows the spacing that is ``needed`` for those.
        """
        task, needed = self.task, max(self._short_bond_stretch, 1)
        if len(task.edges) > _MAX_PLANNED_EDGES or not nx.is_connected(task.to_networkx()):
            return []
        short_bonds, shuffler = needed in self._stretches, random.Random(self.seed)
        templates, runs = template_table(task.uniform, short_bonds), []
        plans = crossing_plans(task.vertex_count, task.edges, count, shuffler)
        for start, plan in enumerate(islice(cycle(plans), count)):
            points = _PLAN_SPACING * plan.points(shuffler)
            # 4 names these starts' random streams.
            atoms = from_plan(task, templates, plan, points, self._rng(4, start))
            # The fields are the atoms, the factor on the spacing, the factor on the cost of 1/r⁶
            # tails, the kind of crossing, and the stiffness of the springs that enforce distances.
            runs.append(Run(atoms, needed if short_bonds else 1.0, 1.0, short_bonds, STIFF))
        return runs

    def _next_population(self, ranked: Sequence[Run], count: int, stage: int) -> list[Run]:
        """Return each of the best runs twice: at tail weight 1, and with a varied setting.

        A run is a trial layout, whose distances are enforced by springs. A stretch is a factor on
        the device's best spacing, and the tail weight one on the cost of 1/r⁶ tails. The variant
        takes the next narrower spacing if the run exceeds the field of view, and half of the time
        if its spacing is widened. Otherwise runs with bonds that do not hold take the next wider
        spacing, and the rest take in turn a wider spacing, the lowest tail weight and the highest.
        """
        rng, stretches = self._rng(2, stage), self._stretches
        best = list(islice(cycle(ranked), count // 2))
        best = [run._replace(stiffness=max(run.stiffness, FIRM)) for run in best]
        population = [run._replace(tail_weight=1.0) for run in best]
        # Softer springs find more, but may let a dense graph collapse. So each run tries both.
        best = [run._replace(stiffness=max(run.stiffness / 2.5, FIRM)) for run in best]
        for number, run in enumerate(best, start=stage):
            index = stretches.index(run.stretch)
            if run.exceeds_outline or (run.stretch > 1 and rng.random() < 0.5):
                population.append(run._replace(stretch=stretches[max(index - 1, 0)]))
            elif number % 3 == 0 or not run.is_untangled:
                population.append(
                    run._replace(stretch=stretches[min(index + 1, len(stretches) - 1)])
                )
            else:
                population.append(
                    run._replace(
                        tail_weight=_TAIL_WEIGHTS[0] if number % 3 == 1 else _TAIL_WEIGHTS[-1]
                    )
                )
        return population

    def _round(self, pool: Workers, population: Sequence[Run], stage: int, work: int) -> list[Run]:
        """Anneal a population of trial layouts in parallel, each with an equal share of the work.

        Return the annealed ones, in the same order. ``stage`` only selects their random streams.
        """

        def anneal(i: int) -> Run:
            """Anneal trial layout i, with its share of the work and its own seed."""
            # 3 keeps these random streams apart from those of the starts.
            rng = self._rng(3, stage, i)
            return self._annealer.anneal_run(
                population[i], work // len(population), rng, pool.report
            )

        return pool.map(anneal, range(len(population)))

    def _overflow(self, layout: Embedding) -> float:
        """Return the least spacing that a layout needs, divided by the largest that fits the field.

        The layout fits the device if this is at most 1, and 1e-9 allows for rounding. With too many
        atoms no spacing fits, and it is infinite.
        """
        least, most = self.geometry.stretches(layout.points)
        return least / most - 1e-9 if most else math.inf

    def _as_free(self, layout: Embedding) -> Embedding:
        """Return a lattice layout as plain positions, turned to fit the field of view best."""
        sites = list(layout.sites)
        if self.geometry.outline:
            # A pose is the shift and lattice symmetry that leave the sites the most room.
            sites = transform(sites, self.geometry.outline.pose(TRIANGULAR, sites).symmetry)
        points = TRIANGULAR.positions(sites).tolist()
        return replace(layout, sites=(), positions=tuple(map(tuple, points)))


def _is_outclassed(run: Run, better: Sequence[Run]) -> bool:
    """Return whether these runs of better score leave no reason to refine a run into a layout.

    A run is an annealed trial layout, and its stretch a factor on the spacing. It is outclassed if
    a better one has fewer atoms at no wider a spacing, or as many at a narrower one, or if two have
    its number of atoms.
    """
    size = len(run.atoms)
    smaller = [other.stretch for other in better if len(other.atoms) < size]
    equal = [other.stretch for other in better if len(other.atoms) == size]
    return (
        any(stretch <= run.stretch for stretch in smaller)
        or any(stretch < run.stretch for stretch in equal)
        or len(equal) >= 2
    )


def _has_converged(before: Run, after: Run) -> bool:
    """Return whether more rounds of annealing would hardly improve the best trial layout.

    ``before`` and ``after`` are the best ones around the last round, and a lower score is better.
    The latter must be usable: all its bonds hold, and it fits the field of view.
    """
    is_usable = after.is_untangled and not after.exceeds_outline
    has_gained = after.score < (1 - _LEAST_GAIN) * before.score
    # A large layout often gains again after a round without gain.
    return is_usable and not has_gained and len(after.atoms) <= _SMALL_LAYOUT


def _ranked(runs: Sequence[Run]) -> list[Run]:
    """Return annealed layouts by rising score, without near duplicates.

    Tangled ones, whose bonds do not all hold, come last. Duplicates have the same number of atoms
    and the same stretch of the spacing, and scores within about 2%.
    """
    distinct: dict[tuple[int, float, int], Run] = {}
    for run in sorted(runs, key=lambda run: (not run.is_untangled, run.score)):
        distinct.setdefault((len(run.atoms), run.stretch, round(50 * math.log(run.score))), run)
    return list(distinct.values())
