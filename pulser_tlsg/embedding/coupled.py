"""The free search for a layout whose distances carry couplings.

It first tries one atom for each variable. If that misses the tolerance, chains grow: from those
atoms, or from a plane drawing with planned crossings. Simulated annealing then minimises the number
of atoms plus the cost of `coupled_cost.py`, and the better half of the layouts goes on after each
round. It sees the coefficients, but never compares the values of two states.

Budgets count moves, and each run draws its random numbers from its own place in the search.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import cycle, islice
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.checker import SQUARE_CROSSING, SQUARE_WEIGHTS, Chain, PlacedGadget
from pulser_tlsg.embedding.coupled_cost import (
    ANY_VALUE,
    AT_LEAST,
    CONSTANT_TERM,
    EQUAL,
    TARGET,
    Fit,
    Floats,
)
from pulser_tlsg.embedding.coupled_fit import ATOMS_FITTED_PER_MOVE, Draft, empty_fit, fit_positions
from pulser_tlsg.embedding.coupled_moves import (
    MoveSet,
    from_crossing_plan,
    one_atom_per_variable,
)
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry, row_means, rows_of
from pulser_tlsg.embedding.search_tools import Structs
from pulser_tlsg.embedding.starts import CrossingPlan, crossing_plans
from pulser_tlsg.errors import InputError
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.long_work import progress

_MAX_ATOMS = 160
"""No chains are grown for a model that is estimated to take more atoms than this."""
_ATOMS_PER_COUPLING, _ATOMS_PER_CROSSING = 0.5, 8
_SHARE_OF_TOLERANCE = 0.9
"""Errors that add up to this share of the tolerance, as a random walk, each cost an atom."""

_STARTS, _DRAWINGS_PER_START, _ROUNDS, _FINALISTS = 12, 4, 3, 4
_MOVES_PER_ROUND = 200
"""For each variable and each coupling, at effort 1."""
_MAX_WORK_PER_ROUND, _LEAST_MOVES_PER_ATOM = 1.2e8, 5
_SOFT_START_STIFFNESS, _FIRM_START_STIFFNESS = 0.1, 0.25
"""About the least stiffness at which a run starts. Each run draws its own."""
_STIFFNESS_EXPONENT_RANGE = 0.3, 1.1
_ROW_WEIGHT_EXPONENT = 1.3
_TEMPERATURE_STEPS, _START_TEMPERATURE, _END_TEMPERATURE = 6, 0.8, 0.3
_SIGN_CORRECTION_PROBABILITY = 0.7
_FIT_STEPS, _POLISH_STEPS = 12, 150
_NEAR_MISS_COST = 8.0
"""A layout that gained or lost atoms is fitted as a whole if it misses by at most this cost."""

_DISTANCE_WEIGHT, _ROW_WEIGHT, _ATTRACTION_WEIGHT, _BLOCKADE_STRENGTH_WEIGHT = 45.0, 18.0, 7.0, 0.9
_SAFETY_FACTOR = 1.01
_NEGATIVE_DETUNING_COST = 4.0
_FINAL_ERROR_FACTOR = 2.5
"""The fit's cost counts this much among the finalists, as a strained layout anneals badly."""
_DIGITS = 5


class _Stream(IntEnum):
    """The steps of the search, each of which has random numbers of its own."""

    WITHOUT_GROWTH, PLANS, DRAWINGS, ROUNDS, SINGLE_ATOMS = range(5)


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
    def tolerated_coupling_error(self) -> float:
        """The size of error in one coupling that costs the layout search as much as an extra atom.

        If every coupling and linear term had this error, their sum as a random walk would almost
        reach the tolerance on energies. Couplings below a tenth of the tolerance are not counted.
        """
        coupling_count = (abs(self.couplings) > self.tolerance / 10).sum() / 2  # of a full matrix
        return _SHARE_OF_TOLERANCE * self.tolerance / math.sqrt(coupling_count + len(self))

    @cached_property
    def graph(self) -> nx.Graph:
        """The graph of the conflicts, and of the couplings too large to neglect, on the variables.

        A path joins its components, because planning the crossings needs a connected graph.
        """
        # `conflicts` marks the pairs of variables that must not both be set.
        is_large = abs(self.couplings) > self.tolerated_coupling_error
        graph = nx.from_numpy_array(is_large | self.conflicts)
        nx.add_path(graph, sorted(map(min, nx.connected_components(graph))))
        return graph

    @cached_property
    def variables_plus_couplings(self) -> int:
        """The number of variables plus the edges of the graph of their significant couplings."""
        return len(self) + int(self.graph.size())

    @cached_property
    def lone_atoms_with_negative_detuning(self) -> list[tuple[int, int]]:
        """The variables and signs for which a chain of one atom would need a negative detuning.

        The sign is 1 for an atom that is excited if its variable is set, and −1 for the opposite.
        Its detuning would be negative if exciting it saves no energy whatever the other bits are.
        """
        most_saved = {
            1: -self.linear - self.couplings.clip(max=0).sum(axis=1),
            -1: self.linear + self.couplings.clip(min=0).sum(axis=1),
        }
        return [
            (variable, sign)
            for sign, energies in most_saved.items()
            for variable in np.flatnonzero(energies < 0).tolist()
        ]

    def targets(self, layout: Draft) -> Structs:
        """Return the table of the energy that each two terms should have, and how it must be met.

        The terms are the constant, the variables, and the product of each two variables whose
        chains cross in the layout. Two variables want their coupling, exactly or, for a conflict,
        at least. A variable and the constant want the energy of setting that bit, averaged over the
        other bits, except that those in conflict with it stay clear. All other pairs want 0.
        """
        bits = slice(1, len(self) + 1)
        targets = np.zeros((bits.stop + len(layout.crossing_pins),) * 2, TARGET)
        targets["energy"][bits, bits], targets["comparison"] = self.couplings, EQUAL
        targets["comparison"][bits, bits][self.conflicts] = AT_LEAST
        means = self.linear + np.where(self.conflicts, 0, self.couplings).sum(axis=1) / 2
        targets["energy"][bits, CONSTANT_TERM] = means
        np.fill_diagonal(targets["comparison"], ANY_VALUE)
        for product, pins in enumerate(layout.crossing_pins, start=bits.stop):
            # The detunings of a crossing's inner atoms set any energy of its two variables. Its
            # first two pins, the atoms where chains enter it, are one of each variable.
            terms = [product, layout.term_of[pins[0]], layout.term_of[pins[1]]]
            targets["comparison"][np.ix_(terms, terms)] = ANY_VALUE
        return targets

    def couplings_for_distances(self, targets: Structs) -> Floats:
        """Return the matrix of those target energies that the distance of two atoms must carry.

        Each target is the wanted coefficient of a product of two terms, such as two variables, and
        says how the fit must compare with it. The result is 0 where any value will do, for linear
        terms (products with the constant), and for couplings within the tolerated error.
        """
        couplings = np.where(targets["comparison"] == ANY_VALUE, 0, targets["energy"])
        couplings[:, CONSTANT_TERM] = 0
        couplings[abs(couplings) <= self.tolerated_coupling_error] = 0
        return couplings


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

        Each begins with the atoms of ``start``, or else with one atom for each variable. A layout's
        cost is its atoms plus its errors, and it may still break the device's rules.
        """
        # The budget is a rule of thumb. Without local detuning (uniform) it is four times larger,
        # as anchors must be placed too: atoms that stay excited to shift others' energies.
        moves = self.effort * min(8 * len(self.task), 100) * (1 + 3 * self.task.uniform)
        layouts = [] if start is None else [self._polished(start)]
        # The stiffness is the weight of the fit's errors as an anneal begins. It then rises to 1.
        stiffness = _FIRM_START_STIFFNESS
        for number in range(4):
            # A fit whose errors cost less than one atom is good enough.
            if any(layout.cost < len(layout) + 1 for layout in layouts):
                break
            rng = self._rng(_Stream.WITHOUT_GROWTH, number)
            layout = one_atom_per_variable(self.task.couplings, rng) if start is None else start
            layout = self._anneal(layout, math.ceil(moves), stiffness, rng, may_grow=False)
            layouts.append(self._polished(layout))
        return _distinct_by_cost(layouts)

    def with_growth(self, starts: Sequence[Draft] = ()) -> list[Draft]:
        """Return fitted layouts in which a variable may take a chain of atoms, the best first.

        A layout's cost is its atoms plus its errors. The ``starts``, or else new ones, are annealed
        in rounds. Each round shares the same number of moves among the best results so far, of
        which it takes half as many as the round before. A model too large for the device gives
        none.
        """
        population_size = max(round(_STARTS * math.sqrt(self.effort)), 2)
        layouts, results = list(starts or self._starting_layouts(population_size)), []
        if not layouts:
            return []
        atoms = len(layouts[-1])  # One start stands for the size of all.
        # By a rule of thumb, the search is harder without local detuning (uniform), and if the
        # device keeps atoms in rows. A move's work grows with the atoms squared.
        moves = float(_MOVES_PER_ROUND * self.task.variables_plus_couplings)
        difficulty = (2 if self.task.uniform else 1) + (0.5 if self.geometry.row_gap else 0)
        moves *= difficulty
        moves = self.effort * min(moves, _MAX_WORK_PER_ROUND / atoms**2)
        # No more layouts are kept than can each get enough moves.
        population_size = min(population_size, round(moves / (_LEAST_MOVES_PER_ATOM * atoms)))
        with progress("Embedding", _ROUNDS) as advance:
            # Given starts skip the first round, which would distort them most.
            for stage in range(bool(starts), _ROUNDS):
                population = list(islice(cycle(layouts), max(population_size // 2**stage, 2)))
                share = math.ceil(moves / len(population))
                for number, layout in enumerate(population):
                    rng = self._rng(_Stream.ROUNDS, stage, number)
                    # The stiffness is the weight of errors against atoms as an anneal begins. No
                    # one value suits all models, so each anneal draws its own on a log scale.
                    base = _FIRM_START_STIFFNESS if stage else _SOFT_START_STIFFNESS
                    stiffness = base ** rng.uniform(*_STIFFNESS_EXPONENT_RANGE)
                    results.append(self._anneal(layout, share, stiffness, rng, may_grow=True))
                layouts = _distinct_by_cost(results)
                advance(1)
        finalists = _distinct_by_cost([self._polished(layout) for layout in layouts[:_FINALISTS]])
        # Errors count for more in the final order, as they also spoil the quantum anneal.
        return sorted(finalists, key=lambda f: len(f) + _FINAL_ERROR_FACTOR * (f.cost - len(f)))

    def tightened(self) -> CoupledSearch:
        """Return a search with half the tolerance on energies, and fresh random numbers."""
        task = replace(self.task, tolerance=self.task.tolerance / 2)
        return replace(self, task=task, seed=self.seed + 1)

    def checked(self, layout: Draft) -> FittedLayout | None:
        """Return a fitted layout as an embedding with its anchors, or None if it breaks a rule.

        An anchor is an atom that stays excited in order to shift its neighbours' energies. The
        anchors' points are returned apart, and the embedding numbers all other atoms row by row.
        """
        points = np.array(layout.places).view(np.float64).reshape(-1, 2)
        if self.geometry.row_gap:  # The device keeps atoms in rows, at least this far apart.
            # Atoms within half that gap in y form a row, and are levelled at its mean.
            rows = rows_of(points[:, 1], self.geometry.row_gap / 2)
            points[:, 1] = row_means(points[:, 1], rows)[rows]
        points = points.round(_DIGITS)
        is_anchor = np.array([layout.is_anchor(atom) for atom in range(len(layout))])
        least_scale, most_scale = self.geometry.spacing_factor_range(points)
        if least_scale > most_scale:  # No scaling of the points obeys the device's limits.
            return None
        order = [atom for atom in np.lexsort(points.T).tolist() if not is_anchor[atom]]
        try:
            embedding = self._embedding(layout, points, order)
        except InputError:
            return None
        # The result's energies are in units of V, the interaction across the longest bond. The
        # blockade strength is the ratio of V to the largest coupling.
        largest_coupling = 1 / layout.blockade_strength
        return FittedLayout(embedding, points[is_anchor], largest_coupling, layout.detuning)

    def _embedding(self, layout: Draft, points: Floats, order: list[int]) -> Embedding:
        """Return the checked embedding of a layout's atoms at these points, listed in this order.

        In the layout, the atoms of variable v have the term v + 1, and crossing c has the inner
        atoms 4c to 4c + 3. An atom of sign 1 is excited when its variable is set (a copy), and one
        of sign −1 when it is clear. Each variable is read from its root, the middle of its chain.
        """
        number = {atom: index for index, atom in enumerate(order)}
        gadgets, chains, roots = [], [], []
        for crossing, pins in enumerate(layout.crossing_pins):
            atoms = tuple(number[atom] for atom in (*range(4 * crossing, 4 * crossing + 4), *pins))
            gadgets.append(PlacedGadget(SQUARE_CROSSING, atoms, SQUARE_WEIGHTS, pins=atoms[4:]))
        for term in range(1, len(self.task) + 1):
            chain = layout.chain(term)
            copies = sorted(number[atom] for atom in chain if layout.signs[atom] > 0)
            negations = sorted(number[atom] for atom in chain if layout.signs[atom] < 0)
            chains.append(Chain(tuple(copies), tuple(negations)))
            roots.append(number[layout.centroid(term)])
        # Off the lattice there are no sites, and `lattice` and `method` only hold their defaults.
        # The edges are the conflicts: the pairs of variables that must not both be set.
        return Embedding(
            lattice=TRIANGULAR,
            vertices=tuple(range(len(self.task))),
            edges=tuple((u, v) for u, v in np.argwhere(np.triu(self.task.conflicts)).tolist()),
            sites=(),
            chains=tuple(chains),
            gadgets=tuple(gadgets),
            method="compact",
            uniform=self.task.uniform,
            positions=tuple(map(tuple, points[order].tolist())),
            roots=tuple(roots),
        )

    def _polished(self, layout: Draft) -> Draft:
        """Return a layout after a long least-squares fit of all positions, and a much stiffer one.

        It keeps the cost of the first fit, whose weights are those at the end of an anneal. The
        second fit only makes it meet the device's limits more exactly.
        """
        layout, crossings = layout.copy(), len(layout.crossing_pins)
        fit = empty_fit(self.task.targets(layout), crossing_count=crossings, max_atoms=len(layout))
        self._set_weights_and_limits(fit, stiffness=1.0)
        # The springs that draw coupled atoms together only guide the search, so they go.
        fit.state["attraction_weight"] = 0
        fit_positions(layout, fit, steps=_POLISH_STEPS)
        cost = layout.cost + self._negative_detuning_cost(layout)
        # These factors are empirical, and largest for the limits that a device enforces exactly.
        for name, factor in (("coupling_weight", 3), ("distance_weight", 8), ("row_weight", 30)):
            fit.state[name] *= factor
        fit_positions(layout, fit, steps=_POLISH_STEPS)
        layout.cost = cost
        return layout

    def _starting_layouts(self, count: int) -> list[Draft]:
        """Return ``count`` layouts to grow from, or none if the device cannot hold any.

        A plan is a plane graph that says which variables' chains of atoms cross or touch. The plans
        with the fewest crossings are each drawn with atoms several times, and the drawings with the
        fewest atoms are kept. If no chains cross, a third have one atom for each variable instead.
        """
        couplings, plans = self.task.couplings, self._crossing_plans(_DRAWINGS_PER_START * count)
        if not plans:
            return []
        single_count = 0 if plans[0].crossings else count // 3
        drawings = [
            from_crossing_plan(plan, couplings, self._rng(_Stream.DRAWINGS, number))
            for number, plan in enumerate(islice(cycle(plans), _DRAWINGS_PER_START * count))
        ]
        starts = [
            one_atom_per_variable(couplings, self._rng(_Stream.SINGLE_ATOMS, number))
            for number in range(single_count)
        ]
        return starts + sorted(drawings, key=len)[: count - single_count]

    def _crossing_plans(self, count: int) -> list[CrossingPlan]:
        """Return up to ``count`` plans of a layout's crossings, all with the fewest found.

        A plan is a plane graph that says which variables' chains of atoms cross or touch. There are
        none if the device has too few atoms for those crossings.
        """
        task, field_of_view = self.task, self.geometry.outline
        max_atoms = min((field_of_view and field_of_view.max_atoms) or _MAX_ATOMS, _MAX_ATOMS)
        variable_count, coupling_count = len(task), task.graph.size()
        spare_atoms = max_atoms - (variable_count + _ATOMS_PER_COUPLING * coupling_count)
        # A crossing's inner atoms need local detuning, which a `uniform` task forbids.
        most_crossings = min(spare_atoms / _ATOMS_PER_CROSSING, 0 if task.uniform else math.inf)
        # By Euler's formula a plane graph has at most 3n − 6 edges. Each crossing allows two more:
        # one edge that passes through it, and the coupling of the two chains that cross there.
        excess_edges = coupling_count - (3 * variable_count - 6)
        least_crossings = math.ceil(excess_edges / 2) if variable_count > 2 else 0
        if most_crossings < max(least_crossings, 0):
            return []
        rng = self._rng(_Stream.PLANS)
        plans = crossing_plans(variable_count, list(task.graph.edges), count, rng)
        # The plans come with the fewest crossings first.
        return [
            plan
            for plan in plans
            if len(plan.crossings) <= min(most_crossings, len(plans[0].crossings))
        ]

    def _anneal(
        self, layout: Draft, moves: int, stiffness: float, rng: random.Random, *, may_grow: bool
    ) -> Draft:
        """Return the best layout that simulated annealing finds from this one.

        Each move is followed by a least-squares fit of positions. The ``stiffness``, a factor on
        that fit's weights, rises to 1. Without ``may_grow``, each variable keeps its atoms, and
        only anchors are added or removed. Those are always excited atoms, which shift others'
        energies if there is no local detuning (uniform). Each temperature starts from the best
        layout so far.
        """
        targets, crossings = self.task.targets(layout), len(layout.crossing_pins)
        mover = MoveSet(self.task.couplings_for_distances(targets).tolist(), rng)
        choices = mover.choices(may_grow=may_grow, anchors=self.task.uniform)
        ample_room = 2 * len(layout) + 30  # A move that outgrows the fit's arrays is rejected.
        fit = empty_fit(targets, crossing_count=crossings, max_atoms=ample_room)
        best = layout
        for elapsed in np.linspace(0, 1, _TEMPERATURE_STEPS):
            self._set_weights_and_limits(fit, stiffness ** (1 - elapsed))
            temperature = _START_TEMPERATURE + elapsed * (_END_TEMPERATURE - _START_TEMPERATURE)
            best = layout = best.copy()
            # The weights have changed, so all atoms get a longer fit than a move does.
            fit_positions(layout, fit, steps=3 * _FIT_STEPS)
            # The fit does not see that an atom with a negative detuning would never be excited.
            layout.cost += self._negative_detuning_cost(layout)
            for _ in range(moves // _TEMPERATURE_STEPS):
                # A move may reverse a coupling's sign, which one atom more or fewer then corrects.
                corrects = may_grow and rng.random() < _SIGN_CORRECTION_PROBABILITY
                trial, place = mover.after_random_move(layout, choices, corrects_signs=corrects)
                # This is the Metropolis rule, drawn first so that a hopeless fit can stop early.
                limit = layout.cost - temperature * math.log(1 - rng.random())
                is_resized = len(trial) != len(layout)
                if self._refits_below(limit, trial, fit, near=place, is_resized=is_resized):
                    layout = trial
                    best = trial if trial.cost < best.cost else best
        return best

    def _refits_below(
        self, limit: float, trial: Draft, fit: Fit, *, near: complex, is_resized: bool
    ) -> bool:
        """Refit a layout ``near`` a point x + iy, and return whether it costs below ``limit``.

        The layout's positions and cost change in place. The cost is 1 for each atom, the fit's
        errors, and a penalty on atoms that need a negative detuning. ``is_resized`` says that a
        move added or removed atoms, in which case a near miss gets a fit of all atoms.
        """
        detuning_cost = self._negative_detuning_cost(trial)
        limit -= detuning_cost
        # The atoms alone may cost too much, or may not fit the arrays of the least-squares fit.
        if len(trial) > min(limit, fit.max_atoms):
            return False
        fit_positions(trial, fit, steps=_FIT_STEPS, near=near, cost_to_beat=limit)
        if (
            is_resized
            and len(trial) > ATOMS_FITTED_PER_MOVE
            and trial.cost < limit + _NEAR_MISS_COST
        ):
            fit_positions(trial, fit, steps=_FIT_STEPS // 2, cost_to_beat=limit)
        is_below = trial.cost < limit
        trial.cost += detuning_cost
        return is_below

    def _negative_detuning_cost(self, layout: Draft) -> float:
        """Return the penalty, in atoms, for variables whose only atom needs a negative detuning.

        Such an atom would never be excited. The need depends on its sign, which is 1 if it is
        excited when the variable is set, and −1 for the opposite. A chain of two or more atoms
        avoids the need, as it can raise the detuning on its atoms of the other sign instead.
        """
        count, tags = 0, layout.term_of  # The atoms of variable v are tagged v + 1.
        for variable, sign in self.task.lone_atoms_with_negative_detuning:
            has_one_atom = tags.count(variable + 1) == 1
            count += has_one_atom and layout.signs[tags.index(variable + 1)] == sign
        return _NEGATIVE_DETUNING_COST * count

    def _set_weights_and_limits(self, fit: Fit, stiffness: float) -> None:
        """Write the residuals' weights and the device's limits into a least-squares fit of atoms.

        The residuals are the couplings' errors, broken bounds on distances, coupled atoms that are
        too far apart (attraction), atoms off the device's rows, and the blockade strength's
        deviation from its best value. A ``stiffness`` below 1 relaxes couplings, distances and
        rows. The device's limits are tightened by a safety factor.
        """
        task, geometry, state = self.task, self.geometry, fit.state
        # At full stiffness, a coupling with the tolerated error costs 1, as much as an atom.
        state["coupling_weight"] = stiffness / task.tolerated_coupling_error
        state["distance_weight"] = _DISTANCE_WEIGHT * stiffness
        state["attraction_weight"] = _ATTRACTION_WEIGHT
        # The exponent exceeds 1, so that rows form later in an anneal than the distances do.
        state["row_weight"] = _ROW_WEIGHT * stiffness**_ROW_WEIGHT_EXPONENT
        # This one residual competes with all others, so its square grows with the model's size.
        model_size = task.variables_plus_couplings
        state["strength_weight"] = _BLOCKADE_STRENGTH_WEIGHT * math.sqrt(model_size)
        state["negligible_coupling"] = task.tolerated_coupling_error
        state["min_distance"] = geometry.least_distance * _SAFETY_FACTOR
        state["row_gap"] = geometry.row_gap * _SAFETY_FACTOR
        sizes = np.divide(geometry.field_sizes(), _SAFETY_FACTOR)
        state["field_radius"], state["field_half_width"], state["field_half_height"] = sizes
        state["has_one_detuning"] = task.uniform

    def _rng(self, stream: _Stream, *trial: int) -> random.Random:
        """Return a generator that depends only on the seed, a step of the search and a trial."""
        return random.Random(repr((self.seed, stream.value, *trial)))


def _distinct_by_cost(layouts: list[Draft]) -> list[Draft]:
    """Return the layouts by rising cost, without near duplicates.

    Duplicates have the same number of atoms, and costs that round to the same twentieth of an atom.
    """
    distinct: dict[tuple[int, int], Draft] = {}
    for layout in sorted(layouts, key=lambda layout: layout.cost):
        distinct.setdefault((len(layout), round(20 * layout.cost)), layout)
    return list(distinct.values())
