"""One run of the free search: its anneal, its score, and its refinement into an embedding."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial import KDTree

from pulser_tlsg.embedding.checker import Chain, PlacedGadget
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import (
    Disc,
    Floats,
    Geometry,
    Rectangle,
    in_units_of_longest_bond,
    rows_of,
)
from pulser_tlsg.embedding.free_moves import (
    NEGATION,
    WITH_EDGE,
    anneal,
    joint_templates,
    template_table,
)
from pulser_tlsg.embedding.free_relaxation import (
    COPY,
    EXCLUSIVE,
    MIN_EXCITED_DISTANCE,
    MIN_UNBONDED_DISTANCE,
    Draft,
    new_draft,
    relations,
)
from pulser_tlsg.embedding.search_tools import LayoutTask, Structs
from pulser_tlsg.errors import InputError
from pulser_tlsg.lattice import TRIANGULAR

Indices = NDArray[np.intp]

_MARGIN = 1.003
"""The safety factor on each rule, which covers the springs' yield and a device's rounding."""
_PAIR_CUTOFF = 4.0
_STIFFNESSES, _MAX_ITERATIONS = (3.0, 100.0, 3000.0), 150
_TAIL_SUM_WEIGHT = {False: 0.05, True: 0.3}
"""The weight of the sum of an atom's tails, larger if a uniform layout cannot cancel them."""

_LINEAR_TAIL_PENALTY, _CROSSTALK_PENALTY = 4.0, 10.0
"""The cost of a tail, in atoms, is this times the squared distance inside the cutoff."""
_STRETCH_POWER = 4
"""The energy scale falls with the sixth power of the spacing, and the cost counts to the 1.5th."""
_HEAVY_GADGET_FACTOR = 1.25
"""The factor on the score of a layout whose gadgets take half of the range of detunings."""
_MIN_QUALITY_FACTOR = 1.25

_ANNEAL_STEPS = 14
_START_TEMPERATURE, _END_TEMPERATURE, _STRESS_HEATING = 0.95, 0.25, 0.1
_END_STIFFNESS, _RIGID_STIFFNESS = 1000.0, 10_000.0
_ROW_SHARE = 0.2
"""The stiffness of row springs relative to the others. It is low, as each atom has many."""
_SLACK = 1.005
_TANGLE_STRESS = 25.0


@dataclass(frozen=True, eq=False)
class Refinement:
    """The final optimisation of a draft's positions, which enforces every rule.

    It minimises the squares of the crosstalk between vertices, and of the tails on each atom.
    The first limits the resolution and the second the energy scale. Crosstalk has a sign, as a
    negation's tail counts against a copy's, so the atoms can often arrange for it to cancel.

    Attributes:
        bonds: The pairs of atoms that must touch.
        rules: The device's rules, in units of the longest bond.
    """

    task: LayoutTask
    atoms: Structs
    bonds: Indices
    rules: Geometry

    def points(self) -> Floats:
        """Return the locally optimal positions of the atoms, in units of the longest bond.

        The unknowns are each atom's x and each row's y. The rules are enforced by ever stiffer
        springs.
        """
        rows = self._rows
        heights = np.bincount(rows, self._start[:, 1]) / np.bincount(rows)
        unknowns = np.concatenate([self._start[:, 0], heights])
        for stiffness in _STIFFNESSES:
            options = {"maxiter": _MAX_ITERATIONS, "ftol": 1e-9}
            unknowns = minimize(
                self._cost, unknowns, args=stiffness, method="L-BFGS-B", jac=True, options=options
            ).x
        points = self._unpacked(unknowns)
        lengths = np.linalg.norm(np.subtract(*points[self.bonds.T]), axis=1)
        return in_units_of_longest_bond(points, lengths)

    @cached_property
    def _start(self) -> Floats:
        """The x and y of each atom before the refinement."""
        return np.column_stack([self.atoms["x"], self.atoms["y"]])

    @cached_property
    def _rows(self) -> Indices:
        """The index of each atom's y among the unknown heights. The atoms of a row share one.

        ``row_gap`` is the device's least distance between rows. If it is 0, there is no such rule
        and each atom has its own y.
        """
        if not self.rules.row_gap:
            return np.arange(len(self.atoms))
        return rows_of(self.atoms["y"], self.rules.row_gap / 2)

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices, Floats, Floats, NDArray[np.bool_]]:
        """The nearby pairs: atoms i and j, their distance's bounds, and whether a tail acts.

        The five arrays have one entry for each pair: i, j, the least and the greatest allowed
        distance, and whether both atoms can be excited together.
        """
        bonds = {(min(bond), max(bond)) for bond in self.bonds.tolist()}
        pairs = sorted(KDTree(self._start).query_pairs(_PAIR_CUTOFF) | bonds)
        i, j = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        implied_literals, copy = self.atoms["implied_literals"], self.atoms["kind"] == COPY
        # An excited atom implies that up to two vertices are chosen or not: its literals. A pair is
        # EXCLUSIVE, the highest relation, if any two of those contradict each other.
        relation = relations(self.task)[
            implied_literals[i][:, :, None], implied_literals[j][:, None]
        ].max(axis=(1, 2))
        bonded = np.array([pair in bonds for pair in pairs], dtype=bool)
        has_tail = (relation != EXCLUSIVE) & ~bonded
        least = self.rules.least_distance * _MARGIN
        # Bonded atoms, and two copies (atoms excited if their vertex is chosen) that exclude each
        # other, may come as near as the device allows. A bond is at most 1 long.
        lower = np.select(
            [has_tail, bonded | copy[i] & copy[j]],
            [MIN_EXCITED_DISTANCE, least],
            MIN_UNBONDED_DISTANCE,
        )
        return i, j, lower, np.where(bonded, 1.0, np.inf), has_tail

    @cached_property
    def _crosstalk(self) -> sparse.csr_array:
        """The matrix from the 1/r⁶ tails of atom pairs to the unwanted couplings of vertex pairs.

        It has a column for each nearby pair of atoms (``first``, ``second``), which has a tail if
        both can be excited together, and a row for each two non-adjacent vertices that some tail
        couples. An entry is the product of the two atoms' slopes, a slope being the change in an
        atom's occupation when the vertex is chosen.
        """
        slopes = [
            self._slopes(implied_literals)
            for implied_literals in self.atoms["implied_literals"].tolist()
        ]
        first, second, _, _, has_tail = self._pairs
        rows: dict[frozenset[int], int] = defaultdict(lambda: len(rows))
        entries = [
            (a * b, rows[frozenset((u, v))], pair)
            for pair in np.flatnonzero(has_tail).tolist()
            for u, a in slopes[first[pair]]
            for v, b in slopes[second[pair]]
            if u != v and not self.task.adjacent[u, v]
        ]
        values, *indices = np.array(entries).reshape(-1, 3).T
        return sparse.csr_array((values, np.array(indices, int)), shape=(len(rows), len(first)))

    @cached_property
    def _crosstalk_transposed(self) -> sparse.csr_array:
        """The transposed map from 1/r⁶ tails to unwanted couplings, cached for the gradient."""
        return self._crosstalk.T.tocsr()

    def _slopes(self, implied_literals: list[int]) -> list[tuple[int, float]]:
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
        free_pair = len(known) == 2 and not self.task.adjacent[known[0][0], known[1][0]]
        return [(vertex, (2 * chosen - 1) / (1 + free_pair)) for vertex, chosen in known]

    def _unpacked(self, unknowns: Floats) -> Floats:
        """Return positions from a vector of each atom's x, then the y of each row of atoms."""
        return np.column_stack(
            [unknowns[: len(self.atoms)], unknowns[len(self.atoms) :][self._rows]]
        )

    def _cost(self, unknowns: Floats, stiffness: float) -> tuple[float, Floats]:
        """Return the cost and its gradient, for the unknowns: each atom's x and then each row's y.

        It sums the squares of the crosstalk, which 1/r⁶ tails put between non-adjacent vertices,
        and of each atom's tails. Springs of this stiffness act on pairs outside their bounds of
        distance, on atoms outside the field of view, and on rows that are too near. The atoms of a
        row share one y, and lengths are in longest bonds.
        """
        points, count = self._unpacked(unknowns), len(self.atoms)
        i, j, lower, upper, has_tail = self._pairs
        x, y = points.T
        dx, dy = x[i] - x[j], y[i] - y[j]
        distances = np.sqrt(dx * dx + dy * dy) + 1e-9
        violations = distances - np.minimum(np.maximum(distances, lower), upper)
        # The least distance of a pair with a tail is no hard rule, so its spring stays soft.
        springs = np.where(has_tail, _STIFFNESSES[0], stiffness) * violations
        squares = np.maximum(distances, 1.0) ** 2
        tails = has_tail / (squares * squares * squares)
        crosstalk, weight = self._crosstalk @ tails, _TAIL_SUM_WEIGHT[self.task.uniform]
        tail_sums = np.bincount(i, tails, count) + np.bincount(j, tails, count)
        cost = (crosstalk**2).sum() + weight * (tail_sums**2).sum() + (springs * violations).sum()

        # Half the derivative in each pair's tail, and from it the derivative in its distance.
        by_tail = self._crosstalk_transposed @ crosstalk + weight * (tail_sums[i] + tail_sums[j])
        slopes = (2 * springs - 12 * by_tail * tails / distances) / distances
        forces = dx * slopes, dy * slopes
        gradient = np.array([np.bincount(i, f, count) - np.bincount(j, f, count) for f in forces])
        outside = self._boundary_violation(points)
        gradient = gradient + 2 * stiffness * outside.T
        row_gradient = np.bincount(self._rows, gradient[1]).astype(float)
        cost += stiffness * (outside**2).sum()
        if self.rules.row_gap:
            # The amount by which each two successive rows are nearer than the row gap.
            short = np.maximum(self.rules.row_gap * _MARGIN - np.diff(unknowns[count:]), 0)
            row_gradient = row_gradient + 2 * stiffness * np.diff(short, prepend=0, append=0)
            cost += stiffness * (short**2).sum()
        return float(cost), np.concatenate([gradient[0], row_gradient])

    def _boundary_violation(self, points: Floats) -> Floats:
        """Return the vector by which each point lies outside the field of view, or 0 inside it.

        The field is taken to be smaller by the safety factor `_MARGIN`.
        """
        outline = self.rules.outline
        return (
            np.zeros_like(points)
            if outline is None
            else points - outline.pulled_in(points * _MARGIN) / _MARGIN
        )


SOFT, FIRM, STIFF, RIGID = 5.0, 15.0, 80.0, 2000.0
"""The stiffness at which an anneal starts. Soft springs let chains pass through each other, but
only stiff ones keep a dense graph from collapsing into a clump that cannot be untangled."""


class Run(NamedTuple):
    """A draft's atoms, the settings under which they are annealed, and the resulting score."""

    atoms: Structs
    stretch: float
    """The factor on the spacing."""
    tail_weight: float
    """The factor on the penalties of tails."""
    short_bonds: bool
    """Whether its crossings are the wheel and the square, or the lattice's."""
    stiffness: float = FIRM
    """The stiffness of the springs at the start of its anneal."""
    score: float = math.inf
    """A cost that can be compared between runs, whatever their settings. Less is better."""
    exceeds_outline: bool = False

    @property
    def is_untangled(self) -> bool:
        """Whether no atom of this layout is under much strain from the springs on its distances."""
        return bool(self.atoms["stress"].max() < _TANGLE_STRESS)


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
        """Return an off-lattice layout, ``run``, after simulated annealing and with its score.

        Springs enforce the distances between atoms, and stiffen as it cools. ``kept`` and ``best``
        hold the last accepted and the cheapest atoms. ``report`` is told each step's work.
        """
        draft = self._draft(run, rng)
        state, kept, best = draft.state, draft.atoms.copy(), draft.atoms.copy()
        # A move runs hotter where the springs are strained, so that tangles can come undone.
        state["stress_heating"] = _STRESS_HEATING
        first, last = run.stiffness, max(run.stiffness, _END_STIFFNESS)
        for step in range(_ANNEAL_STEPS):
            progress = step / (_ANNEAL_STEPS - 1)
            state["stiffness"] = round(first * (last / first) ** progress, 3)
            state["row_stiffness"] = state["stiffness"] * _ROW_SHARE * progress
            state["temperature"] = _START_TEMPERATURE + progress * (
                _END_TEMPERATURE - _START_TEMPERATURE
            )
            anneal(draft, kept, best, work // _ANNEAL_STEPS)
            report(work // _ANNEAL_STEPS)
        return self._scored(run._replace(atoms=best[: state["best_count"]]))

    def to_embedding(self, run: Run) -> Embedding | None:
        """Return an annealed layout as a checked embedding, after refining its positions.

        The result is None if it breaks a rule, or if atoms that are excited together stand too
        near.
        """
        draft = self._rigidly_relaxed(run)
        springs = draft.bonds[: draft.state["bond_count"]]
        # A spring names its atoms by the index of their x in the flat list x0, y0, x1, y1, …
        bonds = np.column_stack([springs["i"], springs["j"]]).astype(np.intp) // 2
        atoms = draft.atoms[: len(run.atoms)]
        points = Refinement(self.task, atoms, bonds, self._rules(run)).points()
        try:
            layout = self._embedding(run._replace(atoms=atoms), points)
        except InputError:
            return None
        # The quality factor is the least distance of atoms excited together, in longest bonds.
        return layout if layout.quality_factor > _MIN_QUALITY_FACTOR else None

    def _scored(self, run: Run) -> Run:
        """Return an annealed layout with its score, and whether it exceeds the field of view.

        The score is its cost under rigid springs. That is raised if ``stretch``, the factor on the
        spacing, differs from 1, and for gadgets with heavy weights, since both lower the usable
        energy scale.
        """
        draft = self._rigidly_relaxed(run)
        atoms = draft.atoms[: len(run.atoms)].copy()
        outline, points = self._rules(run).outline, np.column_stack([atoms["x"], atoms["y"]])
        exceeds = outline is not None and bool(outline.reach(points).max() > 1)
        score = float(draft.state["best_cost"]) * max(run.stretch, 1) ** _STRETCH_POWER
        # The kinds are numbered: copy, negation, crossing with an edge, crossing without one. Those
        # above this one have heavy atoms, which take up the range of detunings. ``short_bonds``
        # selects small crossings, of which the one with an edge is light.
        lightest = WITH_EDGE if run.short_bonds else NEGATION
        if atoms["kind"].max() > lightest and not self.task.uniform:
            score *= _HEAVY_GADGET_FACTOR
        # Narrowing the spacing raises the tails, but no longer the detunings.
        score /= min(run.stretch, 1) ** _STRETCH_POWER
        return run._replace(atoms=atoms, score=round(score, 6), exceeds_outline=exceeds)

    def _rigidly_relaxed(self, run: Run) -> Draft:
        """Return an off-lattice layout's working arrays, with its distances enforced stiffly.

        The weight of the 1/r⁶ tails is reset to 1, so that the costs of all layouts compare.
        """
        draft = self._draft(run._replace(tail_weight=1.0), np.random.default_rng(0))
        kept = draft.atoms.copy()
        for stiffness in (_RIGID_STIFFNESS / 3, _RIGID_STIFFNESS, _RIGID_STIFFNESS):
            draft.state["stiffness"] = stiffness
            draft.state["row_stiffness"] = stiffness * _ROW_SHARE
            # With a work of 0 there are no moves, but only one relaxation of all atoms' springs. So
            # one scratch array serves for both the last accepted and the best layout.
            anneal(draft, kept, kept, 0)
        return draft

    def _rules(self, run: Run) -> Geometry:
        """Return the device's limits on positions, in the units of one layout.

        Its spacing on the device is ``run.stretch`` times the usual, so the limits shrink by that.
        """
        geometry, outline = self.geometry, self.geometry.outline
        return Geometry(
            least_distance=geometry.least_distance / run.stretch,
            row_gap=geometry.row_gap / run.stretch,
            outline=outline and outline.scaled(1 / run.stretch),
        )

    def _draft(self, run: Run, rng: np.random.Generator) -> Draft:
        """Return the arrays for annealing an off-lattice layout, with the device's rules set.

        ``run`` has the starting atoms and this anneal's settings. The templates are the shapes of
        the gadgets that it may insert. The least distances get a small safety factor, and the
        penalties are on the 1/r⁶ tails between atoms that are excited together.
        """
        templates = template_table(self.task.uniform, run.short_bonds)
        draft, rules = new_draft(self.task, templates, run.atoms, rng), self._rules(run)
        state, outline = draft.state, rules.outline
        state["min_distance"] = rules.least_distance * _SLACK
        state["row_gap"] = rules.row_gap * _SLACK
        tail_weight = self.task.tail_penalty * run.tail_weight
        state["linear_tail_penalty"] = tail_weight * _LINEAR_TAIL_PENALTY
        state["crosstalk_penalty"] = tail_weight * _CROSSTALK_PENALTY
        state["radius"] = outline.radius if isinstance(outline, Disc) else math.inf
        sides = (
            (outline.width, outline.height) if isinstance(outline, Rectangle) else (math.inf,) * 2
        )
        state["half_width"], state["half_height"] = np.divide(sides, 2)
        state["max_atoms"] = self.max_atoms
        return draft

    def _embedding(self, run: Run, points: NDArray[np.float64]) -> Embedding:
        """Return the checked embedding of annealed atoms at these points, numbered row by row.

        An atom copies a vertex, negates it, or lies inside a crossing, whose first inner atom, at
        slot 0, lists the pins: two for each vertex. An excited copy of vertex v implies the literal
        2v + 1, and a negation 2v.
        """
        atoms, order = run.atoms, np.lexsort(points.T)
        number = np.argsort(order)

        def chain_part(kind: int, vertex: int) -> tuple[int, ...]:
            """Return the new indices of a vertex's atoms of one kind, COPY or NEGATION.

            ``number`` maps an atom's index in ``atoms`` to its index in the embedding.
            """
            # An excited atom implies 2v + 1 if it means that v is chosen, and 2v if it means not.
            found = (atoms["kind"] == kind) & (atoms["implied_literals"][:, 0] // 2 == vertex)
            return tuple(sorted(number[found].tolist()))

        gadgets = []
        for head in np.flatnonzero((atoms["kind"] > NEGATION) & (atoms["slot"] == 0)):
            template = joint_templates(self.task.uniform, run.short_bonds)[atoms["kind"][head]]
            inner = number[head : head + len(template.implied_literals)]
            pins = number[atoms["pins"][head]]
            members = (*inner.tolist(), *pins.tolist())
            # The pins are stored wire by wire, but a gadget lists them in order around it.
            cyclic_pins = tuple(pins[[0, 2, 1, 3]].tolist())
            gadgets.append(PlacedGadget(template.name, members, template.weights, cyclic_pins))
        vertices = range(self.task.vertex_count)
        # A layout off the lattice has positions and no sites, so its lattice is only nominal.
        return Embedding(
            lattice=TRIANGULAR,
            vertices=tuple(vertices),
            edges=tuple(self.task.edges),
            sites=(),
            chains=tuple(Chain(chain_part(COPY, v), chain_part(NEGATION, v)) for v in vertices),
            gadgets=tuple(gadgets),
            method="compact",
            uniform=self.task.uniform,
            positions=tuple(map(tuple, points[order].tolist())),
        )
