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
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import cycle, islice

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from pulser_tlsg.embedding.compact import MAX_EDGES, MAX_VERTICES
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry, rotations_onto_rows
from pulser_tlsg.embedding.free_moves import (
    SMALL_CROSSING_BOND,
    template_table,
)
from pulser_tlsg.embedding.free_runs import (
    FIRM_SPRINGS,
    RIGID_SPRINGS,
    SOFT_SPRINGS,
    STIFF_SPRINGS,
    Annealer,
    Run,
)
from pulser_tlsg.embedding.search_tools import LayoutTask, Structs, Workers, workers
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

_MAX_STEPS = 16 * 10**9
"""The most work at the default effort. A unit-disk graph with its positions gets a third of it."""
_MIN_STARTS, _MAX_STARTS, _ROUNDS = 8, 64, 4
_FINALISTS, _ATOMS_PER_FINALIST = 8, 35
_TAIL_WEIGHTS = (0.4, 1.0, 2.5)
_SPACING_RATIO, _SPACING_EXPONENTS = 1.06, range(-5, 12)
"""The series of spacings that are tried, from about 0.75 to 1.9 times the device's best."""
_WIDEST_SPACING_MARGIN = 1.01
_LATTICE_STARTS, _SMALL_GRAPH_EFFORT, _LARGE_GRAPH_EFFORT = 4, 0.15, 0.06
"""The starts from the lattice, and their effort relative to the search's."""
_MAX_SMALL_GRAPH_VERTICES = 16
_SOFTENING_FACTOR = 2.5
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


class _Stream(IntEnum):
    """The steps of the search, each of which has random numbers of its own."""

    SINGLE_ATOMS, FROM_LATTICE, VARIATIONS, ROUNDS, PLANS, SPLIT_CLIQUE = range(6)


def _is_well_spaced(layout: Embedding) -> bool:
    """Return whether a layout has edges, and keeps its atoms about as far apart as a King's graph.

    In units of the longest bond, a King's graph has no two atoms nearer than 1/√2. Its quality
    factor, the least distance of two atoms that can be excited together, is √2.
    """
    if not layout.edges or KDTree(np.array(layout.positions)).query_pairs(_SHORTEST_BOND):
        return False
    return layout.quality_factor >= _MIN_QUALITY_FACTOR


def _rotated_to_fit(given: Embedding, geometry: Geometry) -> Embedding | None:
    """Return the layout rotated to obey the device's rules at the narrowest spacing, or None.

    The rotations that are tried put its atoms in horizontal rows, which some devices need.
    """
    points = np.array(given.positions)
    ranges = [
        (rotated, *geometry.spacing_factor_range(rotated))
        for rotated in rotations_onto_rows(points, given.edges)
    ]
    # A rotation fits if the least factor on the spacing that it needs is within the most that the
    # field allows. The one that needs the least widening is taken, and the first of near ties,
    # which the rounding makes equal.
    fitting = [
        (round(max(least, 1), 2), rotated) for rotated, least, most in ranges if least <= most
    ]
    if not fitting:
        return None
    _, best = min(fitting, key=lambda option: option[0])
    return replace(given, positions=tuple(map(tuple, best.tolist())))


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
        refined into embeddings in order of score, until there are enough. If none fits, a few
        layouts made on the lattice, of which there is always one, also compete as the last resort.
        """
        # A raised penalty on 1/r⁶ tails asks for a looser layout than the user's.
        given = self._user_layout if self.task.tail_penalty <= 1 else None
        if given and _is_well_spaced(given) and (placed := _rotated_to_fit(given, self.geometry)):
            # The layout records whether it is meant for one uniform detuning on all atoms.
            return [replace(placed, uniform=self.task.uniform)]
        if self.task.vertex_count > MAX_VERTICES or len(self.task.edges) > MAX_EDGES:
            raise InputError(
                f"The graph has {self.task.vertex_count} vertices and {len(self.task.edges)} "
                f"edges, but free placement searches with at most {MAX_VERTICES} and {MAX_EDGES}. "
                f"{option('method', 'crossing')} on the lattice takes larger graphs, but was not "
                "tried."
            )
        # More effort asks for more layouts. Each is costly to refine, so their number grows only as
        # the square root, and to at most twice the usual number.
        wanted = min(math.ceil(_FINALISTS * math.sqrt(self.effort)), 2 * _FINALISTS)
        fitting: list[tuple[Run, Embedding]] = []
        others: list[Embedding] = []  # These are valid, but do not fit the device.
        for run in (run for run in self._annealed_runs() if run.is_untangled):
            is_far_worse = fitting and run.score > _MAX_SCORE_RATIO * fitting[0][0].score
            # Large layouts take long to refine and to judge.
            atoms = sum(len(layout) for _, layout in fitting)
            enough = len(fitting) == wanted or atoms > _ATOMS_PER_FINALIST * wanted
            too_many_misfits = len(others) == 2 * _FINALISTS
            if is_far_worse or enough or too_many_misfits:
                break
            # Skip a run if earlier ones already offer as few atoms at as good a spacing.
            if _is_outclassed(run, [other for other, _ in fitting]):
                continue
            if (layout := self._annealer.to_embedding(run)) is None:
                continue
            if self._needed_over_allowed_spacing(layout) <= 1:
                fitting.append((run, layout))
            else:
                others.append(layout)
        if fitting:
            return [layout for _, layout in fitting]
        # The last resort is the layout that misses the device least, and then the smallest.
        others += self._lattice_layouts
        misfit = self._needed_over_allowed_spacing
        return [min(others, key=lambda layout: (max(misfit(layout), 1), len(layout)))]

    def _annealed_runs(self) -> list[Run]:
        """Anneal many starts in rounds, and return all results in the order in which to try them.

        Any that split a large clique come first, and the others follow from the best score down.
        A run is one trial layout, and each round goes on with half as many. A run is untangled if
        its atoms can all stand where their bonds need them. ``work`` counts each round's steps.
        """
        # One more edge is counted, so that a graph without any still needs some work.
        work, edges = self._step_budget // _ROUNDS, len(self.task.edges) + 1
        # By a rule of thumb, the work that one start needs grows with the square of the edges.
        work_per_start = 20_000 * edges * max(edges, 25)
        start_count = min(max(work // work_per_start, _MIN_STARTS), _MAX_STARTS)
        with workers(_ROUNDS * work) as pool:
            starts = self._single_atom_runs(start_count)
            results = self._annealed_in_parallel(pool, starts, stage=0, work=work)
            # If one atom for each vertex hardly ever untangles, the crossings must be laid first.
            if sum(run.is_untangled for run in results) < max(start_count / 8, 2):
                starts = self._runs_from_lattice_layouts() + self._runs_from_crossing_plans(
                    _LATTICE_STARTS
                )
                # The stage number only gives this extra round random numbers of its own.
                results += self._annealed_in_parallel(pool, starts, stage=_ROUNDS, work=work)
            for stage in range(1, _ROUNDS):
                ranked = _distinct_by_score(results)
                # Give up if even the best run has far more atoms than the device holds.
                if len(ranked[0].atoms) > _MAX_ATOM_EXCESS * self._annealer.max_atoms:
                    break
                population = self._next_population(ranked, max(start_count >> stage, 4), stage)
                results += self._annealed_in_parallel(pool, population, stage=stage, work=work)
                if _has_converged(ranked[0], _distinct_by_score(results)[0]):
                    break
            # A large clique can also be laid without crossings, as tight clusters joined by wires.
            # The device allows those only at a wide spacing, which scores badly. But they come
            # first, because they may have a fraction of the others' atoms.
            return self._split_clique_runs(pool, work) + _distinct_by_score(results)

    def _split_clique_runs(self, pool: Workers, work: int) -> list[Run]:
        """Return the best two runs that split a clique too large for one cluster, or none.

        A run is an annealed trial layout. A cluster is a group of atoms that all blockade each
        other, and the clique is laid out as a ring of three clusters joined by wires. The runs take
        the widest spacing, at which the device's least distance is the smallest share of a bond.
        There are none if even that exceeds the distance of neighbours in a cluster, or if the
        user's positions are already a unit-disk layout.
        """
        factor = self._allowed_spacing_factors[-1]
        if self.geometry.least_distance / factor > CLUSTER_BOND or self._user_layout:
            return []
        graph = self.task.to_networkx()
        # The ring has room for few other vertices around it, so large graphs are passed over.
        clique = max(nx.find_cliques(graph), key=len) if len(graph) <= 2 * _MAX_CLUSTER else []
        if not _MAX_CLUSTER < len(clique) <= _MAX_SPLIT_CLIQUE:
            return []
        templates, rng = self._templates(small_crossings=True), self._rng(_Stream.SPLIT_CLIQUE)
        # Four runs are annealed in each round, after which the best two go on, twice each.
        starts = [from_split_clique(self.task, templates, clique, rng) for _ in range(4)]
        runs = [
            Run(atoms, factor, small_crossings=True, stiffness=RIGID_SPRINGS) for atoms in starts
        ]
        # These stage numbers only keep the random numbers apart from the other rounds'.
        for stage in range(_ROUNDS + 1, 2 * _ROUNDS):
            annealed = self._annealed_in_parallel(pool, runs, stage=stage, work=work // 2)
            runs = _distinct_by_score(annealed)[:2] * 2
        return runs[:2]

    @cached_property
    def _annealer(self) -> Annealer:
        """The object that anneals, scores and refines layouts of this graph on this device."""
        return Annealer(self.task, self.geometry)

    @cached_property
    def _user_layout(self) -> Embedding | None:
        """The layout with one atom at each of the user's positions, or None if not unit-disk."""
        if self.task.positions is None:
            return None
        positions: dict[Hashable, Sequence[float]] = dict(enumerate(self.task.positions))
        try:
            return Embedding.from_positions(self.task.to_networkx(), positions)
        except InputError:
            return None

    @cached_property
    def _step_budget(self) -> int:
        """The steps of annealing for all rounds, which grow with the graph's edges and cycles.

        It is the least of three empirical limits and a cap. Their constants are not derived, and
        only trade time against atoms. A third is enough if the user's positions are already a
        unit-disk layout.
        """
        vertex_count, edge_count = self.task.vertex_count, len(self.task.edges)
        cycles = edge_count - vertex_count + nx.number_connected_components(self.task.to_networkx())
        # Only cycles can force crossings, so a graph that is nearly a tree needs little.
        limit_for_few_cycles = 10**7 * (edge_count + 1) * (cycles + 0.3)
        # This keeps the budget from growing with the square of the edges.
        limit_for_dense_graphs = 5 * 10**6 * vertex_count**2.2
        # Nearly every start of a small graph ends close to the best layout.
        limit_for_small_graphs = 27 * max(vertex_count + edge_count, 25) ** 5
        limits = limit_for_few_cycles, limit_for_dense_graphs, limit_for_small_graphs
        wanted = min(*limits, _MAX_STEPS)
        return math.ceil(self.effort * wanted / (3 if self._user_layout else 1))

    @cached_property
    def _allowed_spacing_factors(self) -> list[float]:
        """The factors on the spacing that trial layouts may have, in rising order.

        The factor 1 is the spacing at which the device anneals best. The factors are a geometric
        series within the device's range, both ends of that range, and the least factor that allows
        the short bonds of the small crossing gadgets.
        """
        geometry = self.geometry
        # A wider spacing makes the device's least distance a smaller share of the longest bond. No
        # layout gains below this share, at which seven atoms easily all blockade each other.
        least_useful_share = 0.45
        widest_useful = max(geometry.least_distance, geometry.row_gap) / least_useful_share
        # The margin leaves room to widen a finished layout whose atoms are slightly too near.
        widest = max(min(geometry.widest / _WIDEST_SPACING_MARGIN, widest_useful), 1)
        steps = [_SPACING_RATIO**exponent for exponent in _SPACING_EXPONENTS]
        steps += [max(self._spacing_factor_for_small_crossings, 1), widest, geometry.narrowest]
        return sorted({step for step in steps if geometry.narrowest <= step <= widest})

    @property
    def _spacing_factor_for_small_crossings(self) -> float:
        """The least factor on the spacing at which the device allows a small crossing's bonds."""
        return self.geometry.least_distance / SMALL_CROSSING_BOND

    @cached_property
    def _lattice_layouts(self) -> list[Embedding]:
        """A few quick layouts on the lattice, with their sites turned into plain positions.

        Each has its own seed, and a share of the effort that depends on the graph's size.
        """
        is_small = self.task.vertex_count <= _MAX_SMALL_GRAPH_VERTICES
        share = _SMALL_GRAPH_EFFORT if is_small else _LARGE_GRAPH_EFFORT
        seeds = range(self.seed, self.seed + _LATTICE_STARTS)
        return [self._off_lattice(self.on_lattice(self.effort * share, seed)) for seed in seeds]

    def _rng(self, stream: _Stream, *trial: int) -> np.random.Generator:
        """Return a generator that depends only on the seed, a step of the search and a trial."""
        return np.random.default_rng([self.seed, stream.value, *trial])

    def _templates(self, *, small_crossings: bool) -> Structs:
        """Return the table of the gadgets' ideal shapes.

        Small crossings have fewer atoms than the lattice's, but shorter bonds. A ``uniform`` task
        has one detuning for all atoms, and so gets gadgets whose atoms weigh the same.
        """
        return template_table(uniform=self.task.uniform, small_crossings=small_crossings)

    def _run_with_crossings(self, atoms: Structs, *, small_crossings: bool) -> Run:
        """Return the initial state of an anneal, for atoms whose crossing gadgets are already laid.

        Small crossings have short bonds, which the device may allow only at a widened spacing. The
        springs that enforce distances begin stiff, as soft ones let wires pass through each other.
        """
        factor = max(self._spacing_factor_for_small_crossings, 1) if small_crossings else 1.0
        return Run(
            atoms, spacing_factor=factor, small_crossings=small_crossings, stiffness=STIFF_SPRINGS
        )

    def _single_atom_runs(self, count: int) -> list[Run]:
        """Return ``count`` starts for the anneal, each with one atom for each vertex.

        Two in three keep the device's best spacing, and the others widen it. If the vertices have
        positions, one run in four starts from them, or three in four if they form a unit-disk
        layout. The rest are placed by graph distances. Runs also differ in the weight of 1/r⁶
        tails, and in whether they use the small crossing gadgets or the lattice's.
        """
        task, runs = self.task, []
        wider = [factor for factor in self._allowed_spacing_factors if factor > 1] or [1.0]
        # The widened starts take indices into `wider` that fall evenly from the widest.
        spread = np.linspace(len(wider) - 1, 0, math.ceil(count / 3), endpoint=False)
        for start in range(count):
            rng = self._rng(_Stream.SINGLE_ATOMS, start)
            if task.positions is not None and start % 4 < (3 if self._user_layout else 1):
                atoms = from_positions(task, rng)
            else:
                atoms = from_distances(task, start, rng)
            factor = wider[round(spread[start // 3])] if start % 3 == 1 else 1.0
            # On a device with rows, a third of the runs keep the lattice's crossings, whose atoms
            # already lie on rows. That is not done for a uniform task, which has no local detuning.
            keeps_rows = self.geometry.row_gap and start % 3 == 2 and not task.uniform
            allows_small = factor >= self._spacing_factor_for_small_crossings
            run = Run(
                atoms,
                spacing_factor=factor,
                small_crossings=allows_small and not keeps_rows,
                stiffness=SOFT_SPRINGS,  # These let wires of atoms pass through each other.
                tail_weight=_TAIL_WEIGHTS[start // 3 % 2],  # The two lowest take turns.
            )
            runs.append(run)
        return runs

    def _runs_from_lattice_layouts(self) -> list[Run]:
        """Return a start for the anneal of positions from each of a few quick lattice layouts.

        Small crossing gadgets can replace the lattice's, but their short bonds may need a wider
        spacing. All starts use them if the usual spacing will do and the device does not keep
        atoms in rows. Otherwise every second start does, if the device allows that spacing.
        """
        runs, needed_factor = [], max(self._spacing_factor_for_small_crossings, 1)
        all_use_small = needed_factor == 1 and not self.geometry.row_gap
        device_allows_small = needed_factor in self._allowed_spacing_factors
        for start, layout in enumerate(self._lattice_layouts):
            small = device_allows_small and (all_use_small or start % 2 == 1)
            rng = self._rng(_Stream.FROM_LATTICE, start)
            atoms = from_lattice(self.task, self._templates(small_crossings=small), layout, rng)
            runs.append(self._run_with_crossings(atoms, small_crossings=small))
        return runs

    def _runs_from_crossing_plans(self, count: int) -> list[Run]:
        """Return ``count`` starts for the anneal, from plane drawings (plans) with few crossings.

        There are none if the graph is disconnected or too large to plan, or if no plan is found.
        They use the small crossing gadgets if the device allows the spacing that those need.
        """
        task = self.task
        if len(task.edges) > _MAX_PLANNED_EDGES or not nx.is_connected(task.to_networkx()):
            return []
        small = max(self._spacing_factor_for_small_crossings, 1) in self._allowed_spacing_factors
        templates, shuffler = self._templates(small_crossings=small), random.Random(self.seed)
        plans, runs = crossing_plans(task.vertex_count, task.edges, count, shuffler), []
        for start, plan in enumerate(islice(cycle(plans), count)):
            points = _PLAN_SPACING * plan.points(shuffler)
            atoms = from_plan(task, templates, plan, points, self._rng(_Stream.PLANS, start))
            runs.append(self._run_with_crossings(atoms, small_crossings=small))
        return runs

    def _next_population(self, ranked: Sequence[Run], count: int, stage: int) -> list[Run]:
        """Return each of the best trial layouts twice: at tail weight 1, and with a varied setting.

        The tail weight is a factor on the cost of 1/r⁶ tails. The variant takes the next narrower
        spacing if the run exceeds the field of view, and half of the time if its spacing is
        widened. Otherwise a tangled run, whose atoms cannot all stand where their bonds need them,
        takes the next wider spacing. The rest take in turn a wider spacing, the lowest tail weight
        and the highest, and the number of the round (``stage``) shifts that cycle.
        """
        rng, factors = self._rng(_Stream.VARIATIONS, stage), self._allowed_spacing_factors
        best = list(islice(cycle(ranked), count // 2))
        best = [run._replace(stiffness=max(run.stiffness, FIRM_SPRINGS)) for run in best]
        population = [run._replace(tail_weight=1.0) for run in best]
        # Softer springs on the distances explore more, but may let a dense graph collapse. So the
        # variant is softened, while its twin above is not. Neither starts below `FIRM_SPRINGS`.
        best = [
            run._replace(stiffness=max(run.stiffness / _SOFTENING_FACTOR, FIRM_SPRINGS))
            for run in best
        ]
        for number, run in enumerate(best, start=stage):
            index = factors.index(run.spacing_factor)
            if run.exceeds_field or (run.spacing_factor > 1 and rng.random() < 0.5):
                variant = run._replace(spacing_factor=factors[max(index - 1, 0)])
            elif number % 3 == 0 or not run.is_untangled:
                variant = run._replace(spacing_factor=factors[min(index + 1, len(factors) - 1)])
            else:
                variant = run._replace(tail_weight=_TAIL_WEIGHTS[0 if number % 3 == 1 else -1])
            population.append(variant)
        return population

    def _annealed_in_parallel(
        self, pool: Workers, runs: Sequence[Run], *, stage: int, work: int
    ) -> list[Run]:
        """Return trial layouts after annealing, each for an equal share of ``work`` steps.

        They keep their order. ``stage`` only selects their random numbers.
        """
        annealer = self._annealer
        rngs = [self._rng(_Stream.ROUNDS, stage, i) for i in range(len(runs))]
        return pool.map(
            lambda i: annealer.anneal_run(runs[i], work // len(runs), rngs[i], pool.report),
            range(len(runs)),
        )

    def _needed_over_allowed_spacing(self, layout: Embedding) -> float:
        """Return the least spacing that a layout needs, divided by the largest that fits the field.

        The layout fits the device if this is at most 1, and 1e-9 allows for rounding. With too many
        atoms no spacing fits, and it is infinite.
        """
        least, most = self.geometry.spacing_factor_range(layout.points)
        return least / most - 1e-9 if most else math.inf

    def _off_lattice(self, layout: Embedding) -> Embedding:
        """Return a lattice layout as plain positions, turned to fit the field of view best."""
        sites = list(layout.sites)
        if self.geometry.outline:
            sites = transform(sites, self.geometry.outline.pose(TRIANGULAR, sites).symmetry)
        points = TRIANGULAR.positions(sites).tolist()
        return replace(layout, sites=(), positions=tuple(map(tuple, points)))


def _is_outclassed(run: Run, finished: Sequence[Run]) -> bool:
    """Return whether a trial layout is not worth refining, given those already ``finished``.

    Those were ranked ahead of it. It adds nothing if one of them has fewer atoms at no wider a
    spacing, or as many at a narrower one. It is also skipped if two have its number of atoms, so
    that the few results span several sizes.
    """
    smaller = [other for other in finished if len(other.atoms) < len(run.atoms)]
    equal = [other for other in finished if len(other.atoms) == len(run.atoms)]
    return (
        any(other.spacing_factor <= run.spacing_factor for other in smaller)
        or any(other.spacing_factor < run.spacing_factor for other in equal)
        or len(equal) >= 2
    )


def _has_converged(before: Run, after: Run) -> bool:
    """Return whether more rounds of annealing would hardly improve the best trial layout.

    ``before`` and ``after`` are the best ones around the last round, and a lower score is better.
    The latter must be usable: all its bonds hold, and it fits the field of view.
    """
    is_usable = after.is_untangled and not after.exceeds_field
    has_gained = after.score < (1 - _LEAST_GAIN) * before.score
    # A large layout often gains again after a round without gain.
    return is_usable and not has_gained and len(after.atoms) <= _SMALL_LAYOUT


def _distinct_by_score(runs: Sequence[Run]) -> list[Run]:
    """Return annealed layouts by rising score, without near duplicates.

    Tangled ones, whose bonds do not all hold, come last. Duplicates have the same number of atoms
    and the same spacing, and scores within about 2%.
    """
    distinct: dict[tuple[int, float, int], Run] = {}
    for run in sorted(runs, key=lambda run: (not run.is_untangled, run.score)):
        key = len(run.atoms), run.spacing_factor, round(50 * math.log(run.score))
        distinct.setdefault(key, run)
    return list(distinct.values())
