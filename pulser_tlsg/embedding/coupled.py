"""The free search for a layout whose distances carry couplings.

It first tries one atom for each variable. If that misses the tolerance, chains grow: from those
atoms, or from a plane drawing with planned crossings. Simulated annealing then minimises the number
of atoms plus the cost of `coupled_cost.py`, and the better half of the drafts goes on after each
round. It sees the coefficients, but never compares the values of two states.

Budgets count moves, and each run draws its random numbers from its own place in the search.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.checker import SQUARE_CROSSING, SQUARE_WEIGHTS, Chain, PlacedGadget
from pulser_tlsg.embedding.coupled_cost import (
    AT_LEAST,
    CONSTANT,
    EQUAL,
    FREE,
    GOAL,
    Fit,
    Floats,
)
from pulser_tlsg.embedding.coupled_fit import MOVING, relax
from pulser_tlsg.embedding.coupled_moves import Draft, MoveSet, lone_atoms, planned
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import Disc, Geometry, Rectangle, rows_of
from pulser_tlsg.embedding.search_tools import Structs
from pulser_tlsg.embedding.starts import CrossingPlan, crossing_plans
from pulser_tlsg.errors import InputError
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.long_work import progress

_MAX_ATOMS = 160
"""No chains are grown for a model that is estimated to take more atoms than this."""
_ATOMS_PER_COUPLING, _ATOMS_PER_CROSSING = 0.5, 8
_ERROR_PER_ATOM = 0.9
"""Errors that add up to this share of the tolerance, as a random walk, each cost an atom."""

_STARTS, _DRAWINGS_PER_START, _ROUNDS, _FINALISTS = 12, 4, 3, 4
_MOVES_PER_ROUND = 200
"""For each variable and each coupling, at effort 1."""
_MAX_WORK_PER_ROUND, _LEAST_MOVES_PER_ATOM = 1.2e8, 5
_FIRST_SOFTNESS, _LATER_SOFTNESS = 0.1, 0.25
"""About the least stiffness at which a run starts. Each run draws its own."""
_STAGES, _START_TEMPERATURE, _END_TEMPERATURE = 6, 0.8, 0.3
_MENDED_SHARE = 0.7
_STEPS, _POLISH_STEPS = 12, 150
_NEAR_MISS = 8.0
"""A draft that gained or lost atoms, and costs at most this much too much, is fitted as a whole."""

_RULE_WEIGHT, _ROW_WEIGHT, _PULL_WEIGHT, _SCALE_WEIGHT = 45.0, 18.0, 7.0, 0.9
_SLACK = 1.01
_PARTNER_COST = 4.0
_STRAIN_FACTOR = 2.5
"""The fit's cost counts this much among the finalists, as a strained layout anneals badly."""
_DIGITS = 5


@dataclass(frozen=True, eq=False)
class CouplingTask:
    """An energy of bits to lay out, in units of its largest coupling.

    Attributes:
        linear: The energy of setting each bit alone.
        couplings: What setting both bits of a pair adds, as a symmetric matrix.
        conflicts: The pairs whose coupling is only a lower bound.
        tolerance: The most by which the errors of two states' energies should differ.
        uniform: Whether all atoms have one detuning, so that distances carry the linear terms too.
    """

    linear: Floats
    couplings: Floats
    conflicts: NDArray[np.bool_]
    tolerance: float
    uniform: bool

    def __len__(self) -> int:
        """Return the number of variables."""
        return len(self.linear)

    @cached_property
    def unit_error(self) -> float:
        """The size of error in one coupling that costs the layout search as much as an extra atom.

        If every coupling and linear term had this error, their sum as a random walk would almost
        reach the tolerance on energies. Couplings below a tenth of the tolerance are not counted.
        """
        terms = (abs(self.couplings) > self.tolerance / 10).sum() / 2 + len(self)
        return _ERROR_PER_ATOM * self.tolerance / math.sqrt(terms)

    @cached_property
    def graph(self) -> nx.Graph:
        """The graph of the conflicts, and of the couplings too large to neglect, on the variables.

        A path joins its components, because planning the crossings needs a connected graph.
        """
        # `conflicts` marks the pairs whose coupling is only a lower bound. `unit_error` is the
        # error in a coupling that costs as much as an extra atom.
        graph = nx.from_numpy_array((abs(self.couplings) > self.unit_error) | self.conflicts)
        nx.add_path(graph, sorted(map(min, nx.connected_components(graph))))
        return graph

    @cached_property
    def size(self) -> int:
        """The number of variables plus the edges of the graph of their significant couplings."""
        return len(self) + int(self.graph.size())

    @cached_property
    def needs_partner(self) -> list[tuple[int, int]]:
        """The pairs (term, sign) for which a variable's only atom would need a negative detuning.

        Such a variable needs a second atom, its partner. Variable v has the term v + 1. The sign is
        1 for an atom that is excited if the bit is set, and −1 for the opposite. ``gains`` is the
        most energy that exciting it can save, over all values of the other bits.
        """
        gains = {
            1: -self.linear - self.couplings.clip(max=0).sum(axis=1),
            -1: self.linear + self.couplings.clip(min=0).sum(axis=1),
        }
        return [(v + 1, sign) for sign in gains for v in np.flatnonzero(gains[sign] < 0).tolist()]

    def goal(self, draft: Draft) -> Structs:
        """Return the table of the energy that each two terms should have, and how strictly.

        The terms are the constant, the variables, and the product of each two variables whose
        chains of atoms cross in the layout ``draft``. Two variables want their coupling, exactly
        or, for a conflict, at least. A variable and the constant want the energy of setting that
        bit, averaged over the others. Entries marked `FREE` are not fitted.
        """
        bits = slice(1, len(self) + 1)
        goal = np.zeros((bits.stop + len(draft.pins),) * 2, GOAL)
        goal["wanted"][bits, bits], goal["demand"] = self.couplings, EQUAL
        goal["demand"][bits, bits][self.conflicts] = AT_LEAST
        means = self.linear + np.where(self.conflicts, 0, self.couplings).sum(axis=1) / 2
        goal["wanted"][bits, CONSTANT] = means
        np.fill_diagonal(goal["demand"], FREE)
        for product, pins in enumerate(draft.pins, start=bits.stop):
            # The detunings of a crossing's inner atoms set any energy of its two variables.
            terms = [product, draft.terms[pins[0]], draft.terms[pins[1]]]
            goal["demand"][np.ix_(terms, terms)] = FREE
        return goal


class FittedLayout(NamedTuple):
    """A checked layout, with what else was fitted. Energies are in units of V."""

    embedding: Embedding
    anchors: Floats
    largest_coupling: float
    detuning: float
    """The one detuning, if the layout is uniform."""


@dataclass(frozen=True)
class CoupledSearch:
    """The search for the layouts of one task under a device's rules."""

    task: CouplingTask
    geometry: Geometry
    effort: float
    seed: int

    def without_growth(self, start: Draft | None = None) -> list[Draft]:
        """Return the results, cheapest first, of a few anneals that add no atom to any variable.

        Each begins with the atoms of ``start``, or else with one atom for each variable. A draft is
        a layout that may still break the device's rules, and its cost is its atoms plus its errors.
        """
        # Without local detuning (uniform), anchors must be placed too, which takes more moves. They
        # are atoms that stay excited to shift their neighbours' energies.
        moves = self.effort * min(8 * len(self.task), 100) * (1 + 3 * self.task.uniform)
        drafts = [] if start is None else [self._polished(start)]
        for number in range(4):
            # A fit whose errors cost less than one atom is good enough.
            if any(draft.cost < len(draft) + 1 for draft in drafts):
                break
            rng = self._rng(0, number)
            draft = lone_atoms(self.task.couplings, rng) if start is None else start
            draft = self._anneal(draft, math.ceil(moves), _LATER_SOFTNESS, rng, may_grow=False)
            drafts.append(self._polished(draft))
        return _ranked(drafts)

    def with_growth(self, starts: Sequence[Draft] = ()) -> list[Draft]:
        """Return fitted drafts in which a variable may take a chain of atoms, the best first.

        A draft is a layout whose cost is its atoms plus its errors. A population of ``width``
        drafts, from ``starts`` or else new ones, is annealed in rounds. Each round shares the same
        number of moves among the better half of the last one's results. A model too large for the
        device gives none.
        """
        width = max(round(_STARTS * math.sqrt(self.effort)), 2)
        drafts, results = list(starts or self._starts(width)), []
        if not drafts:
            return []
        # The search is harder without local detuning (uniform), and if the device keeps atoms in
        # rows. A move's work grows with the atoms squared.
        atoms, moves = len(drafts[-1]), float(_MOVES_PER_ROUND * self.task.size)
        moves *= 1 + self.task.uniform + bool(self.geometry.row_gap) / 2
        moves = self.effort * min(moves, _MAX_WORK_PER_ROUND / atoms**2)
        width = min(width, round(moves / (_LEAST_MOVES_PER_ATOM * atoms)))
        with progress("Embedding", _ROUNDS) as advance:
            # Given starts skip the first round, whose springs are the softest.
            for stage in range(bool(starts), _ROUNDS):
                population = list(islice(cycle(drafts), max(width >> stage, 2)))
                share = math.ceil(moves / len(population))
                for number, draft in enumerate(population):
                    rng = self._rng(3, stage, number)
                    softness = (_LATER_SOFTNESS if stage else _FIRST_SOFTNESS) ** rng.uniform(
                        0.3, 1.1
                    )
                    results.append(self._anneal(draft, share, softness, rng))
                drafts = _ranked(results)
                advance(1)
        finalists = _ranked([self._polished(draft) for draft in drafts[:_FINALISTS]])
        # Errors count for more in the final order, as a strained layout anneals badly.
        return sorted(finalists, key=lambda d: len(d) + _STRAIN_FACTOR * (d.cost - len(d)))

    def tightened(self) -> CoupledSearch:
        """Return another search, with half the tolerance."""
        task = replace(self.task, tolerance=self.task.tolerance / 2)
        return replace(self, task=task, seed=self.seed + 1)

    def checked(self, draft: Draft) -> FittedLayout | None:
        """Return a fitted draft as a layout on the vertices 0 to n − 1, or None if it is illegal.

        In a draft, the atoms of variable v have the term v + 1, and crossing c has the inner atoms
        4c to 4c + 3. Anchors, which only shift others' energies, have the term CONSTANT. Atoms of
        one row get exactly the same y, and all but the anchors are then numbered by position.
        """
        points = np.array(draft.places).view(np.float64).reshape(-1, 2)
        # `row_gap` is the least distance between rows, if the device keeps atoms in rows.
        if self.geometry.row_gap:
            rows = rows_of(points[:, 1], self.geometry.row_gap / 2)
            points[:, 1] = (np.bincount(rows, points[:, 1]) / np.bincount(rows))[rows]
        points, terms = points.round(_DIGITS), np.array(draft.terms)
        # This is the range of factors on the spacing at which the device takes the atoms.
        least, most = self.geometry.stretches(points)
        if least > most:
            return None
        order = [atom for atom in np.lexsort(points.T).tolist() if terms[atom] != CONSTANT]
        number = {atom: place for place, atom in enumerate(order)}

        def chain_part(term: int, sign: int) -> tuple[int, ...]:
            """Return the sorted new indices of one variable's atoms that have this sign.

            ``term`` is v + 1 for variable v. An atom of sign 1 is excited if that bit is set, and
            one of sign −1 if it is not.
            """
            # `number` maps an atom's index in the draft to its index in the finished layout.
            return tuple(sorted(number[a] for a in draft.chain(term) if draft.signs[a] == sign))

        gadgets = []
        for crossing, pins in enumerate(draft.pins):
            atoms = tuple(number[atom] for atom in (*range(4 * crossing, 4 * crossing + 4), *pins))
            gadgets.append(PlacedGadget(SQUARE_CROSSING, atoms, SQUARE_WEIGHTS, atoms[4:]))
        variables = range(1, len(self.task) + 1)
        try:
            embedding = Embedding(
                lattice=TRIANGULAR,
                vertices=tuple(range(len(self.task))),
                edges=tuple((u, v) for u, v in np.argwhere(np.triu(self.task.conflicts)).tolist()),
                sites=(),
                chains=tuple(
                    Chain(chain_part(term, 1), chain_part(term, -1)) for term in variables
                ),
                gadgets=tuple(gadgets),
                method="compact",
                uniform=self.task.uniform,
                positions=tuple(map(tuple, points[order].tolist())),
                roots=tuple(number[draft.middle(term)] for term in variables),
            )
        except InputError:
            return None
        anchors = points[terms == CONSTANT]
        # ``strength`` is the blockade V over the largest coupling, which is wanted in units of V.
        return FittedLayout(embedding, anchors, 1 / draft.strength, draft.detuning)

    def _polished(self, draft: Draft) -> Draft:
        """Return a layout after a long least-squares fit of all positions, and a much stiffer one.

        It keeps the cost of the first fit, whose weights are those at the end of an anneal. The
        second fit only makes it meet the device's limits more exactly, so it raises the weights of
        distances (rule) and of alignment in rows by more than that of the couplings (fit).
        """
        draft, fit = draft.copy(), Fit.empty(self.task.goal(draft), len(draft.pins), len(draft))
        self._stiffen(fit, 1.0)
        # The springs that draw coupled atoms together only guide the search, so they go.
        fit.state["pull_weight"] = 0
        relax(draft, fit, None, _POLISH_STEPS)
        cost = draft.cost + self._partner_cost(draft)
        for name, factor in (("fit_weight", 3), ("rule_weight", 8), ("row_weight", 30)):
            fit.state[name] *= factor
        relax(draft, fit, None, _POLISH_STEPS)
        draft.cost = cost
        return draft

    def _starts(self, count: int) -> list[Draft]:
        """Return ``count`` draft layouts to grow from, or none if the device cannot hold any.

        A plan says which variables' chains of atoms cross. The drafts are the drawings of plans
        with the fewest atoms. If no chains need to cross, a third have one atom for each variable
        instead.
        """
        couplings, plans = self.task.couplings, self._plans(_DRAWINGS_PER_START * count)
        if not plans:
            return []
        lone = 0 if plans[0].crossings else count // 3
        drawings = [
            planned(plan, couplings, self._rng(2, number))
            for number, plan in enumerate(islice(cycle(plans), _DRAWINGS_PER_START * count))
        ]
        starts = [lone_atoms(couplings, self._rng(4, number)) for number in range(lone)]
        return starts + sorted(drawings, key=len)[: count - lone]

    def _plans(self, count: int) -> list[CrossingPlan]:
        """Return up to ``count`` plans of a layout's crossings, all with the fewest found.

        A plan is a plane graph that says which variables' chains of atoms cross or touch. There are
        none if the device has too few atoms for those crossings.
        """
        task, outline = self.task, self.geometry.outline
        room = min((outline and outline.max_atoms) or _MAX_ATOMS, _MAX_ATOMS)
        room -= len(task) + _ATOMS_PER_COUPLING * task.graph.size()
        # `most` and `least` bound the number of crossings. Their inner atoms need local detuning,
        # which a uniform layout lacks.
        most = min(room / _ATOMS_PER_CROSSING, 0 if task.uniform else math.inf)
        # By Euler's formula, a crossing makes room for at most two more couplings.
        least = math.ceil((task.graph.size() - 3 * len(task) + 6) / 2) if len(task) > 2 else 0
        if most < max(least, 0):
            return []
        plans = crossing_plans(len(task), list(task.graph.edges), count, self._rng(1))
        return [plan for plan in plans if len(plan.crossings) <= min(most, len(plans[0].crossings))]

    def _anneal(
        self, draft: Draft, moves: int, softness: float, rng: random.Random, may_grow: bool = True
    ) -> Draft:
        """Return the best draft layout that simulated annealing finds from this one.

        Each move is followed by a least-squares fit of positions. The stiffness, a factor on that
        fit's weights, rises from ``softness`` to 1 over the ``moves``. Without ``may_grow``, each
        variable keeps its atoms, and only anchors are added or removed. Those are atoms that stay
        excited to shift others' energies, where there is no local detuning (uniform).
        """
        # For each two terms (the constant, variables and crossings), `goal` has the wanted energy
        # and how strictly it is demanded. Couplings up to `unit_error` are negligible.
        goal = self.task.goal(draft)
        # The moves need only the couplings that distances must carry: not the entries that the fit
        # ignores (FREE), nor the linear terms (the column CONSTANT).
        carried = np.where(goal["demand"] == FREE, 0, goal["wanted"])
        carried[:, CONSTANT] = 0
        mover = MoveSet(np.where(abs(carried) > self.task.unit_error, carried, 0).tolist(), rng)
        choices = mover.choices(may_grow=may_grow, anchors=self.task.uniform)
        best, fit = draft, Fit.empty(goal, len(draft.pins), 2 * len(draft) + 30)
        for elapsed in np.linspace(0, 1, _STAGES):
            self._stiffen(fit, softness ** (1 - elapsed))
            temperature = _START_TEMPERATURE + elapsed * (_END_TEMPERATURE - _START_TEMPERATURE)
            best = draft = best.copy()
            relax(draft, fit, None, 3 * _STEPS)
            draft.cost += self._partner_cost(draft)
            for _ in range(moves // _STAGES):
                # The last argument asks to correct the signs of the couplings after the move.
                trial, focus = mover.changed(
                    draft, choices, may_grow and rng.random() < _MENDED_SHARE
                )
                # This is the Metropolis rule, drawn first so that a hopeless fit can stop early.
                allowed = draft.cost - temperature * math.log(1 - rng.random())
                if self._fits_within(allowed, trial, fit, focus, len(trial) != len(draft)):
                    draft = trial
                    best = trial if trial.cost < best.cost else best
        return best

    def _fits_within(
        self, allowed: float, trial: Draft, fit: Fit, focus: complex, is_resized: bool
    ) -> bool:
        """Refit a trial layout near the point ``focus``; return whether it costs below ``allowed``.

        The fit changes the trial's positions and cost in place. ``is_resized`` says that the move
        added or removed atoms, in which case a near miss gets a second fit of all atoms. The cost
        is the atoms, the fit's errors, and ``partner_cost``, a penalty for variables that need a
        second atom.
        """
        partner_cost = self._partner_cost(trial)
        allowed -= partner_cost
        # Each atom costs 1, and the workspace has room for only so many.
        # That room is the length of `fit.terms`, which has a slot for each atom.
        if len(trial) > min(allowed, len(fit.terms)):
            return False
        relax(trial, fit, focus, _STEPS, allowed)
        # The first fit moved only the MOVING atoms nearest to the focus.
        if is_resized and len(trial) > MOVING and trial.cost < allowed + _NEAR_MISS:
            relax(trial, fit, None, _STEPS // 2, allowed)
        is_allowed = trial.cost < allowed
        trial.cost += partner_cost
        return is_allowed

    def _partner_cost(self, draft: Draft) -> float:
        """Return a layout's penalty for variables whose only atom would need a negative detuning.

        Each lacks a second atom, its partner. The unit is the cost of one atom. ``needs_partner``
        lists each variable's index (term) and the sign with which an atom cannot stand alone: 1 if
        it is excited when the bit is set, and −1 for the opposite.
        """
        return _PARTNER_COST * sum(
            draft.terms.count(term) == 1 and draft.signs[draft.terms.index(term)] == sign
            for term, sign in self.task.needs_partner
        )

    def _stiffen(self, fit: Fit, stiffness: float) -> None:
        """Write the device's limits and the residuals' weights into a least-squares fit of atoms.

        The residuals are errors of couplings (fit), distances out of bounds (rule), atoms too far
        apart for their coupling (pull), atoms neither on one row nor a gap apart (row), and the
        blockade's departure from its preferred strength (scale). ``stiffness``, at most 1, softens
        the fit, rule and row weights. ``_SLACK`` leaves a margin within each limit.
        """
        task, geometry, outline, state = self.task, self.geometry, self.geometry.outline, fit.state
        state["fit_weight"] = stiffness / task.unit_error
        state["rule_weight"] = _RULE_WEIGHT * stiffness
        state["pull_weight"] = _PULL_WEIGHT
        state["row_weight"] = _ROW_WEIGHT * stiffness**1.3
        state["scale_weight"] = _SCALE_WEIGHT * math.sqrt(task.size)
        state["negligible"] = task.unit_error
        state["min_distance"] = geometry.least_distance * _SLACK
        state["row_gap"] = geometry.row_gap * _SLACK
        state["radius"] = outline.radius / _SLACK if isinstance(outline, Disc) else math.inf
        sides = (
            (outline.width, outline.height) if isinstance(outline, Rectangle) else (math.inf,) * 2
        )
        state["half_width"], state["half_height"] = np.divide(sides, 2 * _SLACK)
        state["uniform"] = task.uniform

    def _rng(self, *place: int) -> random.Random:
        """Return the random generator of one run, which is named by its place in the search."""
        return random.Random(repr((self.seed, *place)))


def _ranked(drafts: list[Draft]) -> list[Draft]:
    """Return the drafts by rising cost, without near duplicates.

    A draft is a layout whose cost is its atoms plus its errors. Duplicates have the same number of
    atoms, and costs that round to the same twentieth of an atom.
    """
    distinct: dict[tuple[int, int], Draft] = {}
    for draft in sorted(drafts, key=lambda draft: draft.cost):
        distinct.setdefault((len(draft), round(20 * draft.cost)), draft)
    return list(distinct.values())
