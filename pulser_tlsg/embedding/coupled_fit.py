"""The fit of a trial layout's positions, by Levenberg–Marquardt steps on `coupled_cost.py`."""

from __future__ import annotations

import math

import numpy as np

from pulser_tlsg.embedding.coupled_cost import (
    ANY_VALUE,
    AT_LEAST,
    CONSTANT_TERM,
    Fit,
    blockade_strength,
    fit_entry_kernel,
    fit_kernel,
    total_cost,
)
from pulser_tlsg.embedding.coupled_moves import Draft

ATOMS_FITTED_PER_MOVE = 14
"""A move is followed by a fit of this many atoms, those nearest to it."""
_LONGEST_BOND, _LONGEST_IN_CROSSING, _NEAREST_UNBONDED = 0.985, 0.92, 1.03
_SOFT_SHORTEST_BOND, _SOFT_CLEARANCE = 0.88, 1.4
"""Shorter bonds, and nearer atoms that carry no coupling, cost a little: they spoil the anneal."""
_ATTRACTION_SLACK = 1.13
"""Two pairs at this factor on the distance carry a coupling as well as one."""
_MISSING_PAIR_EXCESS = 0.6
"""A coupling without a pair of the right signs costs as much as one this much too far apart."""
_MAX_STEP = 0.4


def fit_positions(
    layout: Draft,
    fit: Fit,
    *,
    steps: int,
    near: complex | None = None,
    cost_to_beat: float = math.inf,
) -> None:
    """Fit the positions of the atoms ``near`` a point x + iy, or of all, and set the layout's cost.

    The layout is copied into the workspace ``fit``, and gets its new positions back. The fit gives
    up after ``steps``, or once it is unlikely to reach ``cost_to_beat``. Each atom costs 1.
    """
    count, state = len(layout), fit.state
    # The row after the atoms holds the last two unknowns.
    places = fit.points.view(np.complex128)[: count + 1, 0]
    places[:] = [*layout.places, complex(layout.blockade_strength, layout.detuning)]
    fit.term_of[:count], fit.signs[:count] = layout.term_of, layout.signs
    if links := list(layout.chain_links()):
        fit.chain_links[: len(links)] = links
    if layout.crossing_pins:
        fit.crossing_pins[:] = layout.crossing_pins
    moving = np.arange(count)
    if near is not None and count > ATOMS_FITTED_PER_MOVE:
        moving = abs(places[:-1] - near).argsort(kind="stable")[:ATOMS_FITTED_PER_MOVE]
    # Each moving atom gets two columns of the Jacobian, and an atom that is held still gets −1.
    fit.x_column[:count], fit.x_column[count] = -1, 2 * len(moving)
    fit.x_column[moving] = np.arange(0, 2 * len(moving), 2)
    state["atom_count"], state["unknown_count"] = count, 2 * len(moving) + 2
    state["bond_count"], state["link_count"] = len(layout.bonds), len(links)
    layout.cost = count + _levenberg_marquardt(fit, steps, cost_to_beat - count)
    *layout.places, last_row = fit.best_points.view(np.complex128)[: count + 1, 0].tolist()
    layout.blockade_strength, layout.detuning = last_row.real, last_row.imag


@fit_kernel
def _expand_occupations(fit: Fit) -> None:
    """Write each atom's occupation in a legal state as a weighted sum of terms.

    The terms are 1, each variable's spin, and each crossing's product of two spins. The sign is 1
    for an atom that follows its spin, −1 for one that opposes it, and else 0. With spins s and t
    times those signs, a chain's atom has (1 + s)/2, and a crossing's inner atom (1 + s)(1 + t)/4.
    An anchor, whose term is the constant, has 1.
    """
    for atom in range(fit.state.atom_count):
        occupation, term = fit.occupations[atom], fit.term_of[atom]
        occupation.term_count, occupation.coefficients[0], occupation.coefficients[1] = 1, 1.0, 0.0
        if fit.signs[atom]:
            occupation.term_count, occupation.terms[1] = 2, term
            occupation.coefficients[0], occupation.coefficients[1] = 0.5, 0.5 * fit.signs[atom]
        elif term != CONSTANT_TERM:
            # The first atoms are the crossings' inner ones, four by four. Inner atom k of a
            # crossing touches its pins k and k + 1, and is excited together with the other two.
            first = fit.crossing_pins[atom // 4, (atom + 2) % 4]
            second = fit.crossing_pins[atom // 4, (atom + 3) % 4]
            occupation.term_count, occupation.terms[3] = 4, term
            occupation.terms[1], occupation.terms[2] = fit.term_of[first], fit.term_of[second]
            occupation.coefficients[0] = 0.25
            occupation.coefficients[1] = 0.25 * fit.signs[first]
            occupation.coefficients[2] = 0.25 * fit.signs[second]
            occupation.coefficients[3] = 0.25 * fit.signs[first] * fit.signs[second]
        for row in range(len(fit.targets)):
            fit.occupation_matrix[row, atom] = 0.0
        for k in range(occupation.term_count):
            fit.occupation_matrix[occupation.terms[k], atom] = occupation.coefficients[k]


@fit_kernel
def _set_bond_bounds(
    fit: Fit, a: int, b: int, max_distance: float, soft_min_distance: float
) -> None:
    """Set the bounds on the distance of two bonded atoms. The hard minimum is the device's."""
    pair = fit.pairs[max(a, b), min(a, b)]
    pair.min_distance, pair.max_distance = fit.state.min_distance, max_distance
    pair.soft_min_distance = soft_min_distance


@fit_kernel
def _set_distance_bounds(fit: Fit) -> None:
    """Set the bounds on the distance of each pair of atoms, with no attraction yet.

    Atoms stay out of each other's blockade unless they are bonded in a chain or a crossing, or are
    copies of variables in conflict, which `AT_LEAST` marks. An atom's term names its variable, or
    is the constant for an anchor. Its sign is 1 for a copy, −1 for a negation, and else 0.
    """
    terms, signs = fit.term_of, fit.signs
    for a in range(fit.state.atom_count):
        for b in range(a):
            pair, target = fit.pairs[a, b], fit.targets[terms[a], terms[b]]
            product = signs[a] * signs[b]
            pair.min_distance = max(_NEAREST_UNBONDED, fit.state.min_distance)
            pair.soft_min_distance = _SOFT_CLEARANCE
            pair.max_distance = pair.attraction_distance = math.inf
            # No clearance is asked of atoms that are never excited together, of a pair whose
            # interaction has the sign of its coupling, or of an anchor.
            is_exclusive = terms[a] == terms[b] and product < 0
            has_anchor = min(terms[a], terms[b]) == CONSTANT_TERM
            if is_exclusive or product * target.energy > 0 or has_anchor:
                pair.soft_min_distance = 0.0
            if target.comparison == AT_LEAST and signs[a] + signs[b] == 2:
                pair.min_distance = fit.state.min_distance
    for bond in range(fit.state.bond_count):
        first, second = fit.chain_links[bond, 0], fit.chain_links[bond, 1]
        _set_bond_bounds(fit, first, second, _LONGEST_BOND, _SOFT_SHORTEST_BOND)
    # The first atoms are the crossings' inner ones, four by four. Each is bonded to the others of
    # its four and to two pins, which are the ends of chains.
    for inner in range(4 * len(fit.crossing_pins)):
        for other in range(inner - inner % 4, inner):
            _set_bond_bounds(fit, inner, other, _LONGEST_IN_CROSSING, soft_min_distance=0.0)
        for k in range(inner, inner + 2):
            pin = fit.crossing_pins[inner // 4, k % 4]
            _set_bond_bounds(fit, inner, pin, _LONGEST_BOND, _SOFT_SHORTEST_BOND)


@fit_kernel
def _set_attractions(fit: Fit) -> float:
    """Give each coupling a spring that draws its nearest suitable pair of atoms together.

    An atom's term names its variable, from 1 on, and its sign is 1 for a copy and −1 for a
    negation. A pair is suitable if the product of its signs is the sign of the coupling. The spring
    acts where 1/r⁶ is too flat to guide the fit. The result is the cost of the couplings that have
    no such pair.
    """
    terms, signs, points, greatest = fit.term_of, fit.signs, fit.points, fit.greatest_closeness
    for t in range(len(greatest)):
        for u in range(len(greatest)):
            greatest[t, u] = 0.0
    # The first pass finds the greatest closeness for each two terms, which stays 0 without a
    # suitable pair. The second pass sets the attraction of the pair that has it.
    for is_second_pass in range(2):
        for a in range(fit.state.atom_count):
            for b in range(a):
                target, t, u = fit.targets[terms[a], terms[b]], terms[a], terms[b]
                needed = signs[a] * signs[b] * target.energy - fit.state.negligible_coupling
                if needed <= 0 or target.comparison == ANY_VALUE:
                    continue
                squared = (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
                closeness = 1 / (1 + squared)
                greatest[t, u] = greatest[u, t] = max(greatest[t, u], closeness)
                if is_second_pass and closeness == greatest[t, u]:
                    distance = (blockade_strength(fit) / needed) ** (1 / 6)
                    fit.pairs[a, b].attraction_distance = _ATTRACTION_SLACK * distance
    missing = 0
    for t in range(1, len(greatest)):
        for u in range(1, t):
            target = fit.targets[t, u]
            is_large = abs(target.energy) > fit.state.negligible_coupling
            is_needed = target.comparison != ANY_VALUE and is_large
            missing += is_needed and not greatest[t, u]
    return float(missing * (_MISSING_PAIR_EXCESS * fit.state.attraction_weight) ** 2)


@fit_kernel
def _mark_link_sides(fit: Fit) -> None:
    """Mark the two parts into which each link, an edge of a chain's tree of atoms, cuts its chain.

    The atoms connected to the link's first end get 1, those connected to its second end −1, and all
    others 0.
    """
    for cut in range(fit.state.link_count):
        side, is_spreading = fit.link_sides[cut], True
        for atom in range(fit.state.atom_count):
            side[atom] = 0
        side[fit.chain_links[cut, 0]], side[fit.chain_links[cut, 1]] = 1, -1
        while is_spreading:
            is_spreading = False
            for link in range(fit.state.link_count):
                a, b = fit.chain_links[link, 0], fit.chain_links[link, 1]
                if (side[a] == 0) != (side[b] == 0):
                    side[a] = side[b] = side[a] + side[b]
                    is_spreading = True


@fit_kernel
def _solve_normal_equations(fit: Fit, damping: float) -> None:
    """Solve (JᵀJ + damping·I)·step = −Jᵀr into ``fit.step``, by Cholesky's factorisation.

    The equations are those at the best points so far: JᵀJ, with the gradient Jᵀr as the last row.
    The current equations are overwritten by the factor.
    """
    size, step = fit.state.unknown_count, fit.step
    normal, factor = fit.best_normal_equations, fit.normal_equations
    # The gradient goes through the same elimination as a last row, which substitutes forwards.
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            entry = -normal[i, j] if i == size else normal[j, i] + damping * (i == j)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(max(entry, damping)) if i == j else entry / factor[j, j]
    for i in range(size - 1, -1, -1):
        step[i] = factor[size, i] / factor[i, i]
        for k in range(i):
            factor[size, k] -= factor[i, k] * step[i]


@fit_entry_kernel
def _levenberg_marquardt(fit: Fit, steps: int, cost_to_beat: float) -> float:
    """Take up to ``steps`` Levenberg–Marquardt steps, and return the least cost found.

    The points of that cost are left in ``fit.best_points``, and each step starts from them. It
    stops early once the cost settles, or falls too slowly. Costs are in units of one atom's.
    """
    atom_count, size, points = fit.state.atom_count, fit.state.unknown_count, fit.points
    best_equations, best_points, step = fit.best_normal_equations, fit.best_points, fit.step
    _expand_occupations(fit)
    _set_distance_bounds(fit)
    fixed_cost = _set_attractions(fit)
    _mark_link_sides(fit)
    least, damping, gain = math.inf, 0.02 * fit.state.distance_weight**2, math.inf
    for number in range(steps + 1):
        # This also builds the normal equations: JᵀJ, and the gradient Jᵀr as one more row.
        cost = fixed_cost + total_cost(fit)
        if cost < least:
            least, gain, damping = cost, least - cost, max(damping / 4, 0.1)
            for i in range(size + 1):
                for j in range(size):
                    best_equations[i, j] = fit.normal_equations[i, j]
            for row in range(atom_count + 1):
                best_points[row, 0], best_points[row, 1] = points[row, 0], points[row, 1]
        else:
            damping *= 8
        # Stop if all steps would gain under 0.1 atoms at this rate, or if the rest would miss
        # `cost_to_beat` at a quarter of it.
        is_hopeless = number > 2 and least - gain * (steps - number) / 4 > cost_to_beat
        if gain * steps < 0.1 or is_hopeless:
            break
        _solve_normal_equations(fit, damping)
        longest = _MAX_STEP
        for i in range(size):
            longest = max(longest, abs(step[i]))
        for row in range(atom_count + 1):
            column = fit.x_column[row]
            if column >= 0:  # Otherwise the atom is held still.
                for axis in range(2):
                    shift = step[column + axis] * _MAX_STEP / longest
                    points[row, axis] = best_points[row, axis] + shift
        # The row after the atoms starts with V / largest coupling, which must stay at least 1.
        points[atom_count, 0] = max(points[atom_count, 0], 1.0)
    return least
