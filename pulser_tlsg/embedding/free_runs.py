"""One run of the free search: its anneal, its score, and its refinement into an embedding."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial import KDTree

from pulser_tlsg.embedding.checker import Chain, PlacedGadget
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import (
    Floats,
    Geometry,
    in_units_of_longest_bond,
    least_pair_distance,
    row_means,
    rows_of,
)
from pulser_tlsg.embedding.free_moves import (
    CROSSING_WITH_EDGE,
    CROSSING_WITHOUT_EDGE,
    NEGATION,
    anneal,
    gadget_templates,
    template_table,
)
from pulser_tlsg.embedding.free_relaxation import (
    COPY,
    EXCLUSIVE,
    SpringLayout,
    literal_relations,
    new_layout,
)
from pulser_tlsg.embedding.search_tools import LayoutTask, Structs
from pulser_tlsg.errors import InputError
from pulser_tlsg.lattice import TRIANGULAR

Indices = NDArray[np.intp]

_FINAL_SAFETY_FACTOR = 1.003
"""The safety factor on each rule, which covers the springs' yield and a device's rounding."""
_PAIR_CUTOFF = 4.0
_SOFT_STIFFNESS = 3.0
_FINAL_STIFFNESSES, _MAX_ITERATIONS = (_SOFT_STIFFNESS, 100.0, 3000.0), 150
_TAIL_SUM_WEIGHT, _UNIFORM_TAIL_SUM_WEIGHT = 0.05, 0.3
"""The weight of the sum of an atom's tails, larger if a uniform layout cannot cancel them."""

_TAIL_PENALTY, _CROSSTALK_PENALTY = 4.0, 10.0
"""The cost of a tail, in atoms, is this times the squared distance inside the cutoff."""
_SPACING_POWER = 4
"""The energy scale falls with the sixth power of the spacing, and the cost counts to the 1.5th."""
_HEAVY_GADGET_FACTOR = 1.25
"""The factor on the score of a layout whose gadgets take half of the range of detunings."""
_MIN_QUALITY_FACTOR = 1.25

_ANNEAL_STEPS = 14
_START_TEMPERATURE, _END_TEMPERATURE, _HEATING_PER_COST = 0.95, 0.25, 0.1
_END_STIFFNESS, _SCORING_STIFFNESS = 1000.0, 10_000.0
_ROW_STIFFNESS_SHARE = 0.2
"""The stiffness of row springs relative to the others. It is low, as each atom has many."""
_SAFETY_FACTOR = 1.005
_TANGLED_SPRING_COST = 25.0


class _NearPairs(NamedTuple):
    """The pairs of atoms that are near enough to matter, with an entry for each in every array."""

    first: Indices
    second: Indices
    min_distance: Floats
    max_distance: Floats
    has_tail: NDArray[np.bool_]
    """Whether both atoms can be excited together."""


@dataclass(frozen=True, eq=False)
class TailMinimisation:
    """The final optimisation of a layout's positions, which enforces every rule.

    It minimises the squares of the crosstalk between vertices, and of the tails on each atom.
    The first limits the resolution and the second the energy scale. Crosstalk has a sign, as a
    negation's tail counts against a copy's, so the atoms can often arrange for it to cancel.

    Attributes:
        bonds: The pairs of atoms that must touch.
        geometry: The device's rules, in units of the longest bond.
    """

    task: LayoutTask
    atoms: Structs
    bonds: Indices
    geometry: Geometry

    def points(self) -> Floats:
        """Return positions that locally minimise the 1/r⁶ tails, in units of the longest bond.

        Ever stiffer springs keep bonds short, other pairs apart, and atoms in the field of view.
        Some devices need atoms to stand in rows, so the unknowns are each atom's x and each row's
        y. On other devices each atom is a row of its own.
        """
        heights = row_means(self._start_points[:, 1], self._row_of_atom)
        unknowns = np.concatenate([self._start_points[:, 0], heights])
        cost, options = self._cost_and_gradient, {"maxiter": _MAX_ITERATIONS, "ftol": 1e-9}
        for stiffness in _FINAL_STIFFNESSES:
            unknowns = minimize(
                cost, unknowns, args=stiffness, method="L-BFGS-B", jac=True, options=options
            ).x
        points = self._points_from(unknowns)
        lengths = np.linalg.norm(np.subtract(*points[self.bonds.T]), axis=1)
        return in_units_of_longest_bond(points, lengths)

    @cached_property
    def _start_points(self) -> Floats:
        """The x and y of each atom before the refinement."""
        return np.column_stack([self.atoms["x"], self.atoms["y"]])

    @cached_property
    def _row_of_atom(self) -> Indices:
        """The index of each atom's y among the unknown heights. The atoms of a row share one.

        ``row_gap`` is the device's least distance between rows. If it is 0, there is no such rule
        and each atom has its own y.
        """
        if not self.geometry.row_gap:
            return np.arange(len(self.atoms))
        return rows_of(self.atoms["y"], self.geometry.row_gap / 2)

    @cached_property
    def _near_pairs(self) -> _NearPairs:
        """The pairs of atoms that are bonded or start near each other, with their bounds."""
        bonds = {(min(bond), max(bond)) for bond in self.bonds.tolist()}
        pairs = sorted(KDTree(self._start_points).query_pairs(_PAIR_CUTOFF) | bonds)
        i, j = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        literals, is_copy = self.atoms["implied_literals"], self.atoms["kind"] == COPY
        # An excited atom implies two literals, such as "vertex v is chosen". A pair is EXCLUSIVE,
        # the highest relation, if any two of those contradict each other.
        relations = literal_relations(self.task)[literals[i][:, :, None], literals[j][:, None]]
        exclusive = relations.max(axis=(1, 2)) == EXCLUSIVE
        is_bond = np.array([pair in bonds for pair in pairs], dtype=bool)
        # Copies of adjacent vertices may touch even where no bond is needed.
        may_touch = is_bond | (is_copy[i] & is_copy[j] & exclusive)
        device_minimum = self.geometry.least_distance * _FINAL_SAFETY_FACTOR
        least = map(
            least_pair_distance, may_touch.tolist(), exclusive.tolist(), repeat(device_minimum)
        )
        return _NearPairs(
            i,
            j,
            min_distance=np.fromiter(least, np.float64),
            max_distance=np.where(is_bond, 1.0, np.inf),
            has_tail=~exclusive & ~is_bond,
        )

    @cached_property
    def _tails_to_crosstalk(self) -> sparse.csr_array:
        """The matrix from the 1/r⁶ tails of atom pairs to the unwanted couplings of vertex pairs.

        It has a column for each near pair of atoms, and a row for each two non-adjacent vertices
        that some tail couples. An entry is the product of the two atoms' slopes, a slope being the
        change in an atom's occupation when the vertex is chosen.
        """
        slopes = [
            self._occupation_slopes(implied_literals)
            for implied_literals in self.atoms["implied_literals"].tolist()
        ]
        pairs = self._near_pairs
        # Each pair of vertices gets the next row when it is first met.
        rows: dict[frozenset[int], int] = defaultdict(lambda: len(rows))
        entries = [
            (a * b, rows[frozenset((u, v))], pair)
            for pair in np.flatnonzero(pairs.has_tail).tolist()
            for u, a in slopes[pairs.first[pair]]
            for v, b in slopes[pairs.second[pair]]
            if u != v and not self.task.adjacent[u, v]
        ]
        values, *indices = np.array(entries).reshape(-1, 3).T
        shape = len(rows), len(pairs.first)
        return sparse.csr_array((values, np.array(indices, int)), shape=shape)

    @cached_property
    def _crosstalk_to_tails(self) -> sparse.csr_array:
        """The transpose of the matrix from 1/r⁶ tails to crosstalk, cached for the gradient."""
        return self._tails_to_crosstalk.T.tocsr()

    def _occupation_slopes(self, implied_literals: list[int]) -> list[tuple[int, float]]:
        """Return each vertex that an atom depends on, with the mean slope of its occupation.

        The atom's excitation implies the literals: 2v + 1 if vertex v is chosen, 2v if not, and any
        larger number says nothing. The slope is the change in occupation when the vertex is chosen,
        1 or −1. It is halved if the atom also depends on a second, non-adjacent vertex, whose
        literal holds half of the time.
        """
        known = [
            divmod(literal, 2)
            for literal in sorted(set(implied_literals))
            if literal < 2 * self.task.vertex_count
        ]
        vertices = tuple(vertex for vertex, _ in known)
        is_independent_pair = len(known) == 2 and not self.task.adjacent[vertices]
        size = 0.5 if is_independent_pair else 1.0
        return [(vertex, size if chosen else -size) for vertex, chosen in known]

    def _points_from(self, unknowns: Floats) -> Floats:
        """Return positions from a vector of each atom's x, then the y of each row of atoms."""
        return np.column_stack(
            [unknowns[: len(self.atoms)], unknowns[len(self.atoms) :][self._row_of_atom]]
        )

    def _cost_and_gradient(self, unknowns: Floats, stiffness: float) -> tuple[float, Floats]:
        """Return the cost and its gradient, for the unknowns: each atom's x and then each row's y.

        It sums the squares of the crosstalk, which 1/r⁶ tails put between non-adjacent vertices,
        and of each atom's tails. Springs of this stiffness act on pairs outside their bounds of
        distance, on atoms outside the field of view, and on rows that are too near. The atoms of a
        row share one y, and lengths are in longest bonds.
        """
        points, count = self._points_from(unknowns), len(self.atoms)
        i, j, min_distance, max_distance, has_tail = self._near_pairs
        x, y = points.T
        dx, dy = x[i] - x[j], y[i] - y[j]
        distances = np.sqrt(dx * dx + dy * dy) + 1e-9
        violations = distances - np.minimum(np.maximum(distances, min_distance), max_distance)
        # The least distance of a pair with a tail is no hard rule, so its spring stays soft.
        springs = np.where(has_tail, _SOFT_STIFFNESS, stiffness) * violations
        # Tails are capped at the blockade radius, so that a trial step that overlaps two atoms has
        # a moderate cost. The gradient ignores the cap, so it is inexact at such a step. No valid
        # layout has such a pair, so it is exact near the minimum.
        squares = np.maximum(distances, 1.0) ** 2
        tails = has_tail / (squares * squares * squares)
        crosstalk = self._tails_to_crosstalk @ tails
        # A local detuning can cancel an atom's sum of tails. A uniform layout has none to do so.
        weight = _UNIFORM_TAIL_SUM_WEIGHT if self.task.uniform else _TAIL_SUM_WEIGHT
        tail_sums = np.bincount(i, tails, count) + np.bincount(j, tails, count)
        cost = (crosstalk**2).sum() + weight * (tail_sums**2).sum() + (springs * violations).sum()

        # This is half the cost's derivative in each pair's tail. A tail's own derivative in the
        # distance r is −6·tail/r, which gives the factor 12.
        by_tail = self._crosstalk_to_tails @ crosstalk + weight * (tail_sums[i] + tail_sums[j])
        by_distance = 2 * springs - 12 * by_tail * tails / distances
        forces = dx * (by_distance / distances), dy * (by_distance / distances)
        gradient = np.array([np.bincount(i, f, count) - np.bincount(j, f, count) for f in forces])
        outside = self._boundary_violation(points)
        gradient = gradient + 2 * stiffness * outside.T
        row_gradient = np.bincount(self._row_of_atom, gradient[1]).astype(float)
        cost += stiffness * (outside**2).sum()
        if self.geometry.row_gap:
            # The amount by which each two successive rows are nearer than the row gap.
            gap = self.geometry.row_gap * _FINAL_SAFETY_FACTOR
            short = np.maximum(gap - np.diff(unknowns[count:]), 0)
            row_gradient = row_gradient + 2 * stiffness * np.diff(short, prepend=0, append=0)
            cost += stiffness * (short**2).sum()
        return float(cost), np.concatenate([gradient[0], row_gradient])

    def _boundary_violation(self, points: Floats) -> Floats:
        """Return the vector by which each point lies outside the slightly shrunk field of view."""
        if self.geometry.outline is None:
            return np.zeros_like(points)
        inside = self.geometry.outline.pulled_in(points * _FINAL_SAFETY_FACTOR)
        return points - inside / _FINAL_SAFETY_FACTOR


SOFT_SPRINGS, FIRM_SPRINGS, STIFF_SPRINGS, RIGID_SPRINGS = 5.0, 15.0, 80.0, 2000.0
"""The stiffness at which an anneal starts. Soft springs let chains pass through each other, but
only stiff ones keep a dense graph from collapsing into a clump that cannot be untangled."""


class Run(NamedTuple):
    """A trial layout's atoms, the settings of their anneal, and the resulting score."""

    atoms: Structs
    spacing_factor: float
    """The spacing on the device, relative to that at which it anneals best."""
    small_crossings: bool
    """Whether its crossings are the wheel and the square, or the lattice's."""
    stiffness: float
    """The stiffness of the springs at the start of its anneal."""
    tail_weight: float = 1.0
    """The factor on the penalties of tails."""
    score: float = math.inf
    """A cost that can be compared between runs, whatever their settings. Less is better."""
    exceeds_field: bool = False

    @property
    def is_untangled(self) -> bool:
        """Whether no atom of this layout is under much strain from the springs on its distances."""
        return bool(self.atoms["spring_cost"].max() < _TANGLED_SPRING_COST)


@dataclass(frozen=True)
class Annealer:
    """A graph and a device's rules, with which runs are annealed, scored and finished."""

    task: LayoutTask
    geometry: Geometry

    @property
    def max_atoms(self) -> int:
        """The most atoms that the device holds, or a number that no layout reaches."""
        outline = self.geometry.outline
        return (outline and outline.max_atoms) or 10**6

    def anneal_run(
        self,
        run: Run,
        work: int,
        rng: np.random.Generator,
        report: Callable[[int], None],
    ) -> Run:
        """Return a trial layout after ``work`` steps of simulated annealing, with its score.

        Springs enforce the distances between atoms, and stiffen as it cools. Some devices need
        atoms to stand in rows, and the springs that align them are phased in from 0, so that the
        layout takes shape first. ``report`` is told of the steps as they are spent.
        """
        layout = self._spring_layout(run, rng)
        # A rejected move returns to the `accepted` atoms, and `best` keeps the cheapest.
        state, accepted, best = layout.state, layout.atoms.copy(), layout.atoms.copy()
        # A move runs hotter where the springs are strained, so that tangles can come undone.
        state["heating_per_cost"] = _HEATING_PER_COST
        # The stiffness rises geometrically. It is rounded, as a power's last digit may differ
        # between machines.
        first, last = run.stiffness, max(run.stiffness, _END_STIFFNESS)
        for step in range(_ANNEAL_STEPS):
            progress = step / (_ANNEAL_STEPS - 1)
            state["stiffness"] = round(first * (last / first) ** progress, 3)
            state["row_stiffness"] = state["stiffness"] * _ROW_STIFFNESS_SHARE * progress
            state["temperature"] = _START_TEMPERATURE + progress * (
                _END_TEMPERATURE - _START_TEMPERATURE
            )
            anneal(layout, accepted, best, work // _ANNEAL_STEPS)
            report(work // _ANNEAL_STEPS)
        return self._scored(run._replace(atoms=best[: state["best_atom_count"]]))

    def to_embedding(self, run: Run) -> Embedding | None:
        """Return an annealed layout as a checked embedding, after refining its positions.

        The result is None if `Embedding` refuses it for not encoding the graph, or if atoms that
        are excited together stand too near.
        """
        layout = self._relaxed_with_stiff_springs(run)
        springs = layout.bonds[: layout.state["bond_count"]]
        # A spring names its atoms by the index of their x in the flat list x0, y0, x1, y1, …
        bonds = np.column_stack([springs["i"], springs["j"]]).astype(np.intp) // 2
        atoms = layout.atoms[: len(run.atoms)]  # The later rows are unused room for more atoms.
        points = TailMinimisation(self.task, atoms, bonds, self._geometry_for(run)).points()
        try:
            embedding = self._embedding(run._replace(atoms=atoms), points)
        except InputError:
            return None
        # The quality factor is the least distance of atoms excited together, in longest bonds.
        return embedding if embedding.quality_factor > _MIN_QUALITY_FACTOR else None

    def _scored(self, run: Run) -> Run:
        """Return an annealed layout with its score, and whether it exceeds the field of view.

        The score starts from the layout's cost: 1 for each atom, plus penalties on the 1/r⁶ tails,
        and on broken bounds of distance, which act as very stiff springs. It is raised if the
        spacing is not the device's best, and for gadgets with heavy weights, since both lower the
        usable energy scale. A lower score is better.
        """
        layout = self._relaxed_with_stiff_springs(run)
        atoms = layout.atoms[: len(run.atoms)].copy()
        points = np.column_stack([atoms["x"], atoms["y"]])
        field = self._geometry_for(run).outline
        # A point's reach is 1 on the boundary of the field of view, and larger outside.
        exceeds = field is not None and bool(field.reach(points).max() > 1)
        # A wider spacing than the best, which has the factor 1, weakens all interactions. The
        # power weighs that loss of energy scale against the number of atoms.
        score = float(layout.state["best_cost"]) * max(run.spacing_factor, 1) ** _SPACING_POWER
        # Every crossing has heavy atoms, except the small one with an edge, and those of a uniform
        # layout, in which all atoms weigh the same.
        is_heavy = atoms["kind"] == CROSSING_WITHOUT_EDGE
        if not run.small_crossings:
            is_heavy |= atoms["kind"] == CROSSING_WITH_EDGE
        if is_heavy.any() and not self.task.uniform:
            score *= _HEAVY_GADGET_FACTOR
        # A narrower spacing is penalised alike: the tails grow, while the detunings are already at
        # the device's limit.
        score /= min(run.spacing_factor, 1) ** _SPACING_POWER
        # The score is rounded, so that floating-point noise does not decide the ranking.
        return run._replace(atoms=atoms, score=round(score, 6), exceeds_field=exceeds)

    def _relaxed_with_stiff_springs(self, run: Run) -> SpringLayout:
        """Return an off-lattice layout's working arrays, with its distances enforced stiffly.

        The weight of the 1/r⁶ tails is reset to 1, so that the costs of all layouts compare. Row
        springs align the atoms in rows, on devices that need that.
        """
        # No random move is made, so any seed will do.
        layout = self._spring_layout(run._replace(tail_weight=1.0), np.random.default_rng(0))
        accepted = layout.atoms.copy()
        # A softer pass comes first, to ease the jump in stiffness. Two full ones then converge.
        for stiffness in (_SCORING_STIFFNESS / 3, _SCORING_STIFFNESS, _SCORING_STIFFNESS):
            layout.state["stiffness"] = stiffness
            layout.state["row_stiffness"] = stiffness * _ROW_STIFFNESS_SHARE
            # With a work of 0 there are no moves, but only one relaxation of all atoms' springs. So
            # one scratch array serves for both the last accepted and the best layout.
            anneal(layout, accepted, accepted, work=0)
        return layout

    def _geometry_for(self, run: Run) -> Geometry:
        """Return the device's limits on positions, in units of the spacing that a run uses."""
        geometry, outline = self.geometry, self.geometry.outline
        return Geometry(
            least_distance=geometry.least_distance / run.spacing_factor,
            row_gap=geometry.row_gap / run.spacing_factor,
            outline=outline and outline.scaled(1 / run.spacing_factor),
        )

    def _spring_layout(self, run: Run, rng: np.random.Generator) -> SpringLayout:
        """Return the arrays for annealing a run's atoms, with its settings and the device's rules.

        The templates are the shapes of the gadgets that it may insert. The penalties are on the
        1/r⁶ tails that detunings can cancel, and on the crosstalk that they cannot. The task and
        the run each put a factor on both.
        """
        templates = template_table(uniform=self.task.uniform, small_crossings=run.small_crossings)
        layout, geometry = new_layout(self.task, templates, run.atoms, rng), self._geometry_for(run)
        state = layout.state
        state["min_distance"] = geometry.least_distance * _SAFETY_FACTOR
        state["row_gap"] = geometry.row_gap * _SAFETY_FACTOR
        tail_weight = self.task.tail_penalty * run.tail_weight
        state["tail_penalty"] = tail_weight * _TAIL_PENALTY
        state["crosstalk_penalty"] = tail_weight * _CROSSTALK_PENALTY
        sizes = geometry.field_sizes()
        state["field_radius"], state["field_half_width"], state["field_half_height"] = sizes
        state["max_atoms"] = self.max_atoms
        return layout

    def _embedding(self, run: Run, points: Floats) -> Embedding:
        """Return the checked embedding of annealed atoms at these points, numbered row by row.

        An atom copies a vertex, negates it, or lies inside a crossing, whose first inner atom lists
        the pins: two for each vertex.
        """
        atoms, order = run.atoms, np.lexsort(points.T)
        number, kinds = np.argsort(order), atoms["kind"]
        # An excited copy of vertex v implies the literal 2v + 1, and a negation 2v.
        vertex_of, chains = atoms["implied_literals"][:, 0] // 2, []
        for vertex in range(self.task.vertex_count):
            copies = sorted(number[(kinds == COPY) & (vertex_of == vertex)].tolist())
            negations = sorted(number[(kinds == NEGATION) & (vertex_of == vertex)].tolist())
            chains.append(Chain(tuple(copies), tuple(negations)))
        templates = gadget_templates(uniform=self.task.uniform, small_crossings=run.small_crossings)
        in_crossing, gadgets = (kinds != COPY) & (kinds != NEGATION), []
        for start in np.flatnonzero(in_crossing & (atoms["index_in_gadget"] == 0)):
            template = templates[kinds[start]]
            inner_count = len(template.implied_literals)  # It has an entry for each inner atom.
            inner = number[start : start + inner_count]
            pins = number[atoms["pins"][start]]
            members = (*inner.tolist(), *pins.tolist())
            # The pins are stored wire by wire, but a gadget lists them in order around it.
            cyclic_pins = tuple(pins[[0, 2, 1, 3]].tolist())
            gadgets.append(PlacedGadget(template.name, members, template.weights, cyclic_pins))
        # A layout off the lattice has positions and no sites, so its lattice is only nominal.
        return Embedding(
            lattice=TRIANGULAR,
            vertices=tuple(range(self.task.vertex_count)),
            edges=tuple(self.task.edges),
            sites=(),
            chains=tuple(chains),
            gadgets=tuple(gadgets),
            method="compact",
            uniform=self.task.uniform,
            positions=tuple(map(tuple, points[order].tolist())),
        )
