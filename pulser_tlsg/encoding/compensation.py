"""Compensation: the fits that cancel the 1/r⁶ tails on a device with local detuning.

They are tried in this order, each only if the one before leaves the resolution too coarse:

1. `tail_offsets` cancels the tails term by term, and `fit_detunings` then makes the energy scale as
   large as it can be. Under strong tails that leaves little range.
2. `minimax_fits` asks only what `GroundStateCandidates` needs. The errors of all states that may be
   optimal lie in a narrow band, on both sides alike. Every other state is lowered by adding a
   variable, though perhaps by less than its weight. No break gains, nor any broken state that the
   proof finds.
3. `layouts_with_less_crosstalk` moves a free layout's atoms. Among overlapping cliques the tails
   cannot all be weak, but over the maximal independent sets they need only add up to one offset for
   each excited atom. This fit sees no weights, so the layout still serves for any.

Lengths are in units of the longest bond, and energies in units of its interaction V.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, minimize
from scipy.sparse.linalg import lsqr
from scipy.spatial.distance import pdist

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Geometry, in_units_of_longest_bond, least_distances
from pulser_tlsg.encoding.energy import (
    Energy,
    GroundStateCandidates,
    Points,
    Transitions,
    interaction,
    variable_additions,
)
from pulser_tlsg.encoding.target import USUAL_FLIP_SAMPLES, Floats, Mask, States, flip_sample_size
from pulser_tlsg.errors import InputError, RunError, option

_Rows: TypeAlias = tuple[sparse.csr_array, Floats]

_VIOLATION_PENALTY = 10.0
"""The cost of violating a condition. Conditions are soft, so the linear program always solves."""
_LEAST_SCALE_SHARE = 0.02
"""The least detuning of the heaviest ideal weight, as a share of the largest detuning."""
_LOSS_POWER, _CROSSTALK_RIDGE = 6, 1e-3
"""The loss of the crosstalk's fit. Only large errors change an answer, hence the high power."""
_STRONGEST_LATTICE_TAIL = 1 / 27
"""The interaction of next-nearest neighbours on the triangular lattice, 1/(√3)⁶ of a bond's.

The fit that cancels crosstalk measures its errors in this unit.
"""

_MAX_MINIMAX_STATES, _CUTTING_PLANE_ROUNDS = 2000, 6
_LEAST_SHARE_GAINED = 0.25
"""Adding a variable must gain this share of the lightest weight, which keeps a gap."""
_ASSUMED_NOISE_ENERGY = 0.01
"""An energy that counts as error in the minimax fit, so that the scale stays large."""
_MEAN_ERROR_PRICE, _SHORTFALL_PRICE, _DETUNING_CHANGE_PRICE = 2.0, 0.1, 0.02
"""The prices of three means in the minimax fit, where that of the band's width is 1."""

_MAX_MOVED_ATOMS, _MAX_POSITION_FIT_STATES, _MAX_ITERATIONS = 48, 4000, 150
_LEAST_UNBONDED_DISTANCE, _CONSTRAINED_DISTANCE = 1.2, 2.2
"""Atoms without a bond come no nearer than the first. Beyond the second they need no rule."""
_OFFSET_RIDGE = 5e-4
"""The penalty on the offsets, without which they could grow past the range of detunings."""
_NEGLIGIBLE_CROSSTALK = 0.003
_MEAN_TAIL_PRICES, _TAIL_NORM_ORDER = (1.0, 2.5), 6
"""The prices of the mean tails on the atoms, which use up that range. The largest count most."""
_SHORTER_BOND_SHARE, _SPACING_MARGIN = 0.95, 1.01
"""A second fit may shrink the least distance to this share, which widens the spacing."""


def tail_offsets(energy: Energy) -> Floats:
    """Return the detuning that each atom needs to cancel the 1/r⁶ tails.

    Each atom's occupation is linear in the terms: the variables and some of their products. So
    detunings can cancel only energy that is linear in the terms. The tails also couple pairs of
    terms, and this crosstalk is replaced by a linear fit. The fit is made over the states that must
    tie, such as a gadget's truth table, or else over random flips of one variable.
    """
    target, by_term = energy.target, energy.layout.occupation_by_term.T
    if target.tied_states is not None:
        term_values = energy.layout.term_values(target.tied_states)
        crosstalk = energy.tail_polynomial.fit_over_ties(term_values)
    else:
        # The quick embedding must stay fast, so it gets no minimum number of sampled flips.
        least_samples = 0 if energy.layout.embedding.method == "quick" else USUAL_FLIP_SAMPLES
        crosstalk = _crosstalk_fit_over_flips(energy, flip_sample_size(target, least_samples))
    # Each atom gets half of each of its tails, and then the least change that cancels the rest.
    half_tails = energy.tail_interactions.sum(axis=1) / 2
    rest_by_term = energy.tail_polynomial.linear + crosstalk - by_term @ half_tails
    return np.asarray(half_tails + lsqr(by_term, rest_by_term, atol=1e-12, btol=1e-12)[0])


def _crosstalk_fit_over_flips(energy: Energy, samples: int) -> Floats:
    """Return a linear fit to the crosstalk, the quadratic part of the 1/r⁶ tails' energy.

    It has a coefficient for each term (a variable or a product of variables), and is fitted to the
    changes in energy over random flips of one variable. It is the mean field plus a correction.
    """
    flips, tails = energy.target.draw_flips(samples, seed=0), energy.tail_polynomial
    starts, ends = energy.layout.term_values(flips.starts), energy.layout.term_values(flips.ends)
    term_changes, mean_field = sparse.csr_array(starts - ends), tails.crosstalk_mean_field
    errors = tails.crosstalk_of(starts) - tails.crosstalk_of(ends) - term_changes @ mean_field
    # A removal deselects a variable that is always worth choosing, and must raise the energy.
    # Errors are start less end: a positive one shrinks that rise, and a negative one is harmless.
    # The loss is a high power of the errors, so they are scaled to be near 1.
    data = errors / _STRONGEST_LATTICE_TAIL, term_changes, flips.is_removal
    found = minimize(
        _high_power_regression_loss, np.zeros_like(mean_field), data, jac=True, method="L-BFGS-B"
    )
    correction = found.x.round(6)  # Further digits are the optimiser's noise.
    return np.asarray(mean_field + _STRONGEST_LATTICE_TAIL * correction)


def _high_power_regression_loss(
    coefficients: Floats, observed: Floats, features: sparse.csr_array, is_one_sided: Mask
) -> tuple[float, Floats]:
    """Return a linear regression's mean high power of its errors, plus a ridge, and the gradient.

    In the rows that ``is_one_sided`` marks, only an observation above the prediction is an error.
    """
    errors = observed - features @ coefficients
    errors[is_one_sided] = np.maximum(errors[is_one_sided], 0)
    slopes = errors ** (_LOSS_POWER - 1) / len(errors)
    return (
        float((slopes * errors).sum() + _CROSSTALK_RIDGE * (coefficients**2).sum()),
        2 * _CROSSTALK_RIDGE * coefficients - _LOSS_POWER * (slopes @ features),
    )


def fit_detunings(
    energy: Energy,
    atom_weights: Floats,
    offsets: Floats,
    highest: float,
    weight_change_penalty: float,
) -> tuple[Floats, float]:
    """Return detunings from 0 to ``highest``, and the detuning for each unit of an atom's weight.

    Each detuning is its atom's scaled weight, plus its offset for the tails, plus a departure. A
    linear program makes the scale as large as it can be, while the departures leave the energy of
    every legal state unchanged, and no break gains energy. These two conditions may be violated at
    a high price. A break makes the atoms of one vertex's chain disagree, and a legal state has
    none. Departures cost ``weight_change_penalty`` a unit.
    """
    layout, costs, eye = energy.layout, energy.break_tail_costs, sparse.eye_array
    atoms, terms, breaks = len(atom_weights), len(layout.terms), len(costs)
    change, by_term = layout.breaks.occupation_change, layout.occupation_by_term.T
    relative_weights = atom_weights / atom_weights.max()
    weight_column = sparse.csr_array(relative_weights[:, None])
    break_column = sparse.csr_array((change @ relative_weights)[:, None])
    # The columns are the scale, the departures up and down, and the violations of the conditions.
    # The rows keep detunings below the highest and above 0, breaks costly, and legal states fixed.
    # In a legal state each atom's occupation is a polynomial in the vertices' bits. Its energy is
    # unchanged if the departures cancel in each term, so the last rows have an equation for each.
    blocks = [
        [weight_column, eye(atoms), -eye(atoms), None, None, None],
        [-weight_column, -eye(atoms), eye(atoms), None, None, None],
        [break_column, change, -change, -eye(breaks) if breaks else None, None, None],
        [None, by_term, -by_term, sparse.csr_array((terms, breaks)), eye(terms), -eye(terms)],
    ]
    matrix, inequalities = sparse.block_array(blocks, format="csr"), 2 * atoms + breaks
    prices = np.repeat(
        [-1.0, weight_change_penalty, _VIOLATION_PENALTY], [1, 2 * atoms, breaks + 2 * terms]
    )
    found = linprog(
        prices,
        A_ub=matrix[:inequalities],
        b_ub=np.concatenate([highest - offsets, offsets, costs - change @ offsets]),
        A_eq=matrix[inequalities:],
        b_eq=np.zeros(terms),
        bounds=[(_LEAST_SCALE_SHARE * highest, None)] + [(0, None)] * (len(prices) - 1),
    )
    if not found.success:
        raise RunError(
            f"The tails could not be compensated: {found.message} "
            f"{option('compensate', False)} leaves them as they are."
        )
    scale, up, down = found.x[0], found.x[1 : 1 + atoms], found.x[1 + atoms : 1 + 2 * atoms]
    detunings = np.clip(scale * relative_weights + offsets + up - down, 0, highest)
    return detunings, float(scale / atom_weights.max())


class _DetuningBounds(NamedTuple):
    """The least and the largest detuning of each atom."""

    lowest: Floats
    highest: Floats


class MinimaxFit(NamedTuple):
    """The optimum of one linear program."""

    detunings: Floats
    energy_per_weight: float
    cost: float


def minimax_fits(
    energy: Energy,
    start: Floats,
    *,
    global_detuning: float,
    least_local_detuning: float,
    unresolved_energy: float,
) -> Iterator[MinimaxFit]:
    """Yield local detunings that minimise the worst error in energy, and stay near ``start``.

    A state's energy should be minus its objective value times a fitted scale, up to a constant. The
    fit minimises the deviation plus ``unresolved_energy`` (ħ/T for an anneal of duration T), over
    that scale. Each detuning is the global one, or at least ``least_local_detuning`` below it.

    No break, which makes one variable's atoms disagree, may lower the energy. After each fit, the
    broken states that still lower it become constraints of the next. Each state that may be optimal
    adds rows to the linear program, so nothing is yielded if there are too many of those.
    """
    states = energy.target.conflict_free_states
    if states is None or energy.target.may_be_optimal(states).sum() > _MAX_MINIMAX_STATES:
        return
    program = _MinimaxProgram(energy, states, start, unresolved_energy)
    # Each break has its change of the occupations, and the least 1/r⁶ (tail) energy that it adds.
    changes, costs = energy.layout.breaks.occupation_change, energy.break_tail_costs_over(states)
    for _ in range(_CUTTING_PLANE_ROUNDS):
        solve = partial(program.solve, changes, costs)
        found = _solve_with_least_local_detuning(
            solve, len(start), global_detuning, least_local_detuning
        )
        if found is None:
            return
        yield found
        if (candidates := GroundStateCandidates.of(energy, found.detunings)) is None:
            return
        # These are the possible ground states with broken chains, and their unbroken forms.
        broken, legal = candidates.broken_states()
        breaks = Transitions.between(legal, broken)
        tail_costs = breaks.energies(energy.tail_interactions, detunings=0.0)
        is_gain = breaks.occupation_change @ found.detunings - tail_costs > candidates.energy_slack
        if not is_gain.any():
            return
        changes = sparse.vstack([changes, sparse.csr_array(breaks.occupation_change[is_gain])])
        costs = np.append(costs, tail_costs[is_gain])


def _solve_with_least_local_detuning(
    solve: Callable[[_DetuningBounds], MinimaxFit | None],
    atom_count: int,
    global_detuning: float,
    least_local: float,
) -> MinimaxFit | None:
    """Return a fit whose detunings are each the global one, or at least ``least_local`` below it.

    The device cannot apply a weaker local detuning. While an atom lies in between, the program is
    solved with it held on either side, and the cheaper side is kept. None means infeasible.
    """
    bounds = _DetuningBounds(np.zeros(atom_count), np.full(atom_count, global_detuning))
    found = solve(bounds)
    while found:
        local = global_detuning - found.detunings
        if not len(weak := np.flatnonzero((local > 1e-12) & (local < least_local - 1e-12))):
            break
        is_held, (lowest, highest) = np.arange(atom_count) == weak[0], bounds
        up = _DetuningBounds(np.where(is_held, global_detuning, lowest), highest)
        down = _DetuningBounds(lowest, np.where(is_held, global_detuning - least_local, highest))
        sides = [(solve(side), side) for side in (up, down)]
        found, bounds = min(sides, key=lambda side: side[0].cost if side[0] else np.inf)
    return found


class _MinimaxProgram:
    """The linear program of `minimax_fits`, made linear as by Charnes and Cooper (1962)."""

    def __init__(
        self, energy: Energy, states: States, start: Floats, unresolved_energy: float
    ) -> None:
        """Name the linear program's blocks of unknowns, each with its prices in the objective.

        The error of a state that may be optimal is its energy plus its scaled value. The program
        narrows the band that holds these errors. To stay linear, it divides all energies by the
        fitted energy of the largest coefficient (the scale), whose inverse is an unknown.
        ``unresolved_energy``, ħ/T for an anneal of duration T, is the price of a small scale.
        """
        self.energy, self.start = energy, start
        self.possible_optima = states[energy.target.may_be_optimal(states)]
        self.additions = variable_additions(energy, states)
        atoms, optima = len(energy.layout), len(self.possible_optima)
        additions = len(self.additions.value_gains)
        self.prices = {
            "detuning": np.zeros(atoms),
            "inverse_scale": np.array([unresolved_energy + _ASSUMED_NOISE_ENERGY]),
            "term_detuning": np.zeros(len(energy.layout.terms)),  # Summed over a term's atoms.
            "band_middle": np.zeros(1),
            "band_half_width": np.array([2.0]),  # This gives the full width a price of 1.
            "error": np.full(optima, _MEAN_ERROR_PRICE / optima),  # From the band's middle.
            # How much less than its value the choice of one more variable gains.
            "shortfall": np.full(additions, _SHORTFALL_PRICE / max(additions, 1)),
            "change": np.full(atoms, _DETUNING_CHANGE_PRICE / atoms),  # From the `start` detunings.
        }

    def solve(
        self, break_changes: sparse.csr_array, break_costs: Floats, bounds: _DetuningBounds
    ) -> MinimaxFit | None:
        """Return the detunings at which energies best follow the objective, or None on failure.

        Each ``rows(b, name=A, ...)`` says that the sum of A times the named unknowns is at most b.
        The unknown detunings are divided by the energy scale, so constant energies multiply
        ``inverse_scale``. The rows keep the detunings within bounds, and each state's error within
        a band. They also keep each break (a few wrongly flipped atoms) from gaining more detuning
        than the interaction that it costs. ``break_changes`` has each one's change of occupations.
        """
        rows, eye = partial(_constraint_rows, self.prices), sparse.eye_array
        layout = self.energy.layout
        atoms, terms, optima = len(layout), len(layout.terms), len(self.possible_optima)
        inequalities = [
            rows(np.zeros(atoms), detuning=eye(atoms), inverse_scale=-bounds.highest),
            rows(np.zeros(atoms), detuning=-eye(atoms), inverse_scale=bounds.lowest),
            rows(np.zeros(len(break_costs)), detuning=break_changes, inverse_scale=-break_costs),
            *self._additions_lower_energy(),
            rows(np.zeros(optima), error=eye(optima), band_half_width=-np.ones(optima)),
            *self._absolute_value_bounds(sign=1),
            *self._absolute_value_bounds(sign=-1),
        ]
        # A term (a variable or a product of some) collects the detunings of the atoms it excites.
        sums = rows(
            np.zeros(terms), detuning=layout.occupation_by_term.T, term_detuning=-eye(terms)
        )
        solution, cost = _solve_program(
            self.prices,
            inequalities,
            equations=sums,
            may_be_negative=("term_detuning", "band_middle"),
        )
        if not solution or (inverse_scale := solution["inverse_scale"].item()) <= 0:
            return None
        scale, largest = float(1 / inverse_scale), self.energy.target.largest_coefficient
        return MinimaxFit(np.clip(scale * solution["detuning"], *bounds), scale / largest, cost)

    def _additions_lower_energy(self) -> list[_Rows]:
        """Return the constraints that choosing one more variable lowers the energy.

        Each ``rows(b, ...)`` says that the change in energy is at most b. That is the added 1/r⁶
        tails less the detuning gained, over the largest coefficient's energy. The energy must fall
        by a share of the lightest weight, and by the full value gained less a penalised shortfall.
        """
        target, added = self.energy.target, self.additions
        largest, count = target.largest_coefficient, len(added.value_gains)
        lightest = np.abs(target.weights[target.weights != 0]).min(initial=largest)
        energy_change = {"term_detuning": -added.term_changes, "inverse_scale": added.tail_costs}
        rows = partial(_constraint_rows, self.prices)
        return [
            rows(np.full(count, -_LEAST_SHARE_GAINED * lightest / largest), **energy_change),
            rows(-added.value_gains / largest, **energy_change, shortfall=-sparse.eye_array(count)),
        ]

    def _absolute_value_bounds(self, sign: int) -> list[_Rows]:
        """Return two sets of linear constraints, which for both signs bound absolute values.

        For each state, sign·(energy + value − band_middle) ≤ error, where the energy is the 1/r⁶
        tails less the detunings of the terms (variables and their products) that are 1. For each
        atom, sign·(detuning − start) ≤ change. ``inverse_scale`` converts energies to values.
        """
        energy, states, eye = self.energy, self.possible_optima, sparse.eye_array
        values = energy.target.value(states) / energy.target.largest_coefficient
        terms = energy.layout.term_values(states)
        tails = energy.legal_energies(states, detunings=0.0)
        rows, atoms, count = partial(_constraint_rows, self.prices), len(self.start), len(states)
        state_energy = {"term_detuning": -sign * terms, "inverse_scale": sign * tails}
        from_start = {"detuning": sign * eye(atoms), "inverse_scale": -sign * self.start}
        return [
            rows(
                -sign * values,
                **state_energy,
                band_middle=-sign * np.ones(count),
                error=-eye(count),
            ),
            rows(np.zeros(atoms), **from_start, change=-eye(atoms)),
        ]


def _solve_program(
    prices: dict[str, Floats],
    inequalities: list[_Rows],
    equations: _Rows,
    may_be_negative: tuple[str, ...],
) -> tuple[dict[str, Floats], float]:
    """Return a linear program's named blocks of unknowns and its cost, or no blocks on failure."""
    # `prices` is the objective, block by block. Constraints are matrices with right-hand sides.
    bounds = [
        (-np.inf if name in may_be_negative else 0, None) for name in prices for _ in prices[name]
    ]
    matrices, right_sides = zip(*inequalities, strict=True)
    objective, matrix = np.concatenate(list(prices.values())), sparse.vstack(matrices)
    found = linprog(objective, matrix, np.concatenate(right_sides), *equations, bounds=bounds)
    if not found.success:
        return {}, np.inf
    block_ends = np.cumsum([len(price) for price in prices.values()])
    return dict(zip(prices, np.split(found.x, block_ends[:-1]), strict=True)), found.fun


def _constraint_rows(prices: dict[str, Floats], right_side: Floats, **coefficients: Any) -> _Rows:
    """Return constraints of a linear program, as a sparse matrix and its right-hand side.

    ``prices`` has the objective's entries for each named block of unknowns, in the columns' order.
    A block that is not among the ``coefficients`` gets zeros.
    """
    shapes = {name: (len(right_side), len(price)) for name, price in prices.items()}
    columns = [
        sparse.csr_array(coefficients[name].reshape(shape) if name in coefficients else shape)
        for name, shape in shapes.items()
    ]
    return sparse.hstack(columns), right_side


def layouts_with_less_crosstalk(energy: Energy, geometry: Geometry) -> Iterator[Embedding]:
    """Yield an off-lattice layout with its atoms moved, so that detunings cancel more tails.

    A fit minimises the crosstalk, the tail energy that no detunings can cancel, plus a price times
    the mean tail energy. A few prices are tried, each also with slightly shorter bonds if the
    device allows them. Nothing is yielded for a layout that is large or has gadgets, whose wrong
    states the fit ignores.
    """
    embedding, states = energy.layout.embedding, energy.target.conflict_free_states
    if embedding.positions is None or embedding.gadgets or not embedding.bonds or states is None:
        return
    states = states[energy.target.may_be_optimal(states)]
    if len(embedding) > _MAX_MOVED_ATOMS or len(states) > _MAX_POSITION_FIT_STATES:
        return
    shortest, occupations = pdist(energy.points).min(), energy.layout.occupations(states)
    # The shortest bond that keeps the device's least distance when the spacing is at its widest.
    allowed = _SPACING_MARGIN * geometry.least_distance / geometry.widest
    shorter = max(_SHORTER_BOND_SHARE * shortest, allowed)
    bonds = (shortest, shorter) if _SPACING_MARGIN * shorter < shortest else (shortest,)
    fits = [_PositionFit(energy.points, occupations, bond) for bond in bonds]
    # A device with a gap between rows fixes each y.
    for fit, mean_tail_price in product(fits, _MEAN_TAIL_PRICES):
        points = fit.best_points(mean_tail_price, keep_rows=geometry.row_gap > 0).tolist()
        try:
            moved = replace(embedding, positions=tuple(map(tuple, points)))
        except InputError:
            # The optimiser has ended on positions that break a rule.
            continue
        yield moved


class _PositionFit:
    """The minimisation of the crosstalk over some states of the atoms, under the rules of distance.

    Every quantity is linear in the interactions of the pairs, which are in the order of `pdist`.
    """

    def __init__(self, start: Points, occupations: Floats, shortest_bond: float) -> None:
        """Build the matrices that map the pairs' interactions to the crosstalk and the mean tails.

        Lengths are in units of the longest bond, and ``occupations`` has a row of the atoms' 0s and
        1s for each state. An atom's mean tail is the energy that it feels on average while excited.
        A state's crosstalk is the tail energy that no detunings can cancel.
        """
        first, second = np.triu_indices(len(start), 1)
        one, distances = np.eye(len(start)), pdist(start)
        # Each row of the incidence matrix is +1 and −1 at the two atoms of a pair.
        self._start_points, self._pair_incidence = start, one[first] - one[second]
        self._is_bond = distances <= 1 + 1e-6
        self._needs_least_distance = distances < _CONSTRAINED_DISTANCE
        self._least_distances = least_distances(
            distances, self._is_bond, shortest_bond, _LEAST_UNBONDED_DISTANCE
        )

        # For each state, this is 1 for the pairs that are both excited, and so add their tail.
        together = occupations[:, first] * occupations[:, second]
        counts = np.maximum(occupations.sum(axis=0), 1)[:, None]
        self._mean_tail_by_pair = occupations.T @ together / counts * np.abs(self._pair_incidence.T)
        # Each pair is shared by two atoms, so each atom's detuning cancels half of its mean tail.
        excess = together - occupations @ self._mean_tail_by_pair / 2
        # A regression on the occupations removes what further detunings could cancel. Its ridge
        # keeps those detunings small, since their range is limited.
        varying = occupations - occupations.mean(axis=0)
        normal = varying.T @ varying + _OFFSET_RIDGE * len(varying) * one
        excess -= excess.mean(axis=0) + varying @ np.linalg.solve(normal, varying.T @ excess)
        self._crosstalk_by_pair = excess / np.sqrt(len(excess))

    def best_points(self, mean_tail_price: float, *, keep_rows: bool) -> Points:
        """Return the positions that locally minimise the cost, within the limits on distances.

        ``mean_tail_price`` weighs the mean tail energy that the atoms feel against the part of it
        that detunings cannot cancel. With ``keep_rows``, each atom keeps its y.
        """
        start = self._start_points.ravel()
        freedom = np.tile([np.inf, 0.0 if keep_rows else np.inf], len(self._start_points))
        points = minimize(
            self._cost,
            start,
            args=(mean_tail_price,),
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([start - freedom, start + freedom]),
            constraints={
                "type": "ineq",
                "fun": self._distance_margins,
                "jac": self._distance_margin_slopes,
            },
            options={"maxiter": _MAX_ITERATIONS, "ftol": 1e-4},
        ).x.reshape(-1, 2)
        return in_units_of_longest_bond(points, pdist(points)[self._is_bond])

    def _cost(self, coordinates: Floats, mean_tail_price: float) -> tuple[float, Floats]:
        """Return ln(crosstalk) plus a price on the mean tails that atoms feel, and the gradient.

        ``coordinates`` holds x and y of each atom in turn. The crosstalk is the 1/r⁶ energy that no
        detunings can cancel, as a root mean square over the states. An atom's mean tail is its 1/r⁶
        energy, averaged over the states that excite it. A p-norm stands in for the largest of them.
        """
        apart = self._pair_incidence @ coordinates.reshape(-1, 2)
        squares = (apart**2).sum(axis=1)
        pairs = interaction(squares)
        errors, mean_tails = self._crosstalk_by_pair @ pairs, self._mean_tail_by_pair @ pairs
        variance = errors @ errors + _NEGLIGIBLE_CROSSTALK**2
        tail_norm = np.linalg.norm(mean_tails, _TAIL_NORM_ORDER) + 1e-9
        slopes = errors @ self._crosstalk_by_pair / variance
        norm_slopes = (mean_tails / tail_norm) ** (_TAIL_NORM_ORDER - 1)
        slopes += mean_tail_price * norm_slopes @ self._mean_tail_by_pair
        gradient = self._pair_incidence.T @ (apart * (-6 * slopes * pairs / squares)[:, None])
        return float(np.log(variance) / 2 + mean_tail_price * tail_norm), gradient.ravel()

    def _distance_margins(self, coordinates: Floats) -> Floats:
        """Return the constraints on distances, each of which holds if it is not negative.

        First come the pairs' excesses over their least distances, and then each bond's (blockaded
        pair's) shortfall from a length of 1.
        """
        distances = pdist(coordinates.reshape(-1, 2))
        excesses = (distances - self._least_distances)[self._needs_least_distance]
        return np.append(excesses, 1 - distances[self._is_bond])

    def _distance_margin_slopes(self, coordinates: Floats) -> Floats:
        """Return the derivatives of the constraints on distances, by each atom's x and y.

        The rows are first the pairs that must keep a least distance, and then the bonds, which must
        not exceed a length of 1. A row of the incidence matrix is +1 and −1 at a pair's atoms.
        """
        incidence = self._pair_incidence
        signed = np.vstack([incidence[self._needs_least_distance], -incidence[self._is_bond]])
        apart = signed @ coordinates.reshape(-1, 2)
        directions = apart / np.linalg.norm(apart, axis=1, keepdims=True)
        # The rows of the bonds were negated twice, in `signed` and in `apart`, so undo one.
        directions[self._needs_least_distance.sum() :] *= -1
        return np.asarray((signed[:, :, None] * directions[:, None]).reshape(len(signed), -1))
