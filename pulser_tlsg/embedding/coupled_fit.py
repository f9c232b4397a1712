"""The fit of a draft's positions, by the method of Levenberg and Marquardt on `coupled_cost.py`."""

from __future__ import annotations

import math

import numpy as np

from pulser_tlsg.embedding.coupled_cost import (
    AT_LEAST,
    CONSTANT,
    FREE,
    Fit,
    fit_entry_kernel,
    fit_kernel,
    total_cost,
)
from pulser_tlsg.embedding.coupled_moves import Draft

MOVING = 14
"""A move is followed by a fit of this many atoms, those nearest to it."""
_LONGEST_BOND, _LONGEST_IN_CROSSING, _NEAREST_UNBONDED = 0.985, 0.92, 1.03
_SOFT_BOND, _SOFT_CLEARANCE = 0.88, 1.4
"""Shorter bonds, and nearer atoms that carry no coupling, cost a little: they spoil the anneal."""
_PULL_SLACK = 1.13
"""Two pairs at this factor on the distance carry a coupling as well as one."""
_MISSING_PAIR = 0.6
"""A coupling without a pair of the right signs costs as much as one this much too far apart."""
_MAX_STEP = 0.4


def relax(
    draft: Draft, fit: Fit, focus: complex | None, steps: int, wanted: float = math.inf
) -> None:
    """Fit the positions of a draft layout's atoms near a focus, or of all, and set its cost.

    The draft is copied into the workspace ``fit``, and gets its new positions back. The ``focus``
    is a point x + iy. The fit gives up after ``steps``, or once it is unlikely to reach the
    ``wanted`` cost, which counts the atoms too.
    """
    count, state = len(draft), fit.state
    # The row after the atoms holds the last two unknowns: the strength, which is a bond's
    # interaction V in units of the largest coupling, and the detuning.
    places = fit.points.view(np.complex128)[: count + 1, 0]
    places[:] = [*draft.places, complex(draft.strength, draft.detuning)]
    # An atom's term names its variable, and its sign tells a copy from a negation. The links are
    # the pairs that hold chains together, and the pins are the atoms at which they enter crossings.
    fit.terms[:count], fit.signs[:count] = draft.terms, draft.signs
    if links := list(draft.links()):
        fit.links[: len(links)] = links
    if draft.pins:
        fit.pins[:] = draft.pins
    moving = np.arange(count)
    if focus is not None and count > MOVING:
        moving = abs(places[:-1] - focus).argsort(kind="stable")[:MOVING]
    # Each moving atom gets two columns of the Jacobian, and an atom that is held still gets −1.
    fit.columns[:count], fit.columns[count] = -1, 2 * len(moving)
    fit.columns[moving] = np.arange(0, 2 * len(moving), 2)
    state["atoms"], state["bonds"], state["unknowns"] = count, len(draft.bonds), 2 * len(moving) + 2
    state["links"] = len(links)
    draft.cost = count + _descend(fit, steps, wanted - count)
    *draft.places, energies = fit.best_points.view(np.complex128)[: count + 1, 0].tolist()
    draft.strength, draft.detuning = energies.real, energies.imag


@fit_kernel
def _expand_occupations(fit: Fit) -> None:
    """Write each atom's occupation in a legal state as a weighted sum of terms.

    The terms are 1, each variable's spin, and each crossing's product of two spins. A pin is where
    a chain enters a crossing. With spins s and t, each times the sign of its atom or pin, a chain's
    atom has (1 + s)/2, and a crossing's inner atom (1 + s)(1 + t)/4. An anchor has 1. Only the
    atoms of chains have a nonzero sign. The coefficients go to ``occupations`` as a list for each
    atom, and to ``shares`` as a matrix of terms by atoms.
    """
    for atom in range(fit.state.atoms):
        occupation, term = fit.occupations[atom], fit.terms[atom]
        occupation.count, occupation.shares[0], occupation.shares[1] = 1, 1.0, 0.0
        if fit.signs[atom]:
            occupation.count, occupation.terms[1] = 2, term
            occupation.shares[0], occupation.shares[1] = 0.5, 0.5 * fit.signs[atom]
        elif term != CONSTANT:
            # The first atoms are the crossings' inner ones, four by four. Inner atom k of a
            # crossing touches its pins k and k + 1, and is excited together with the other two.
            first, second = fit.pins[atom // 4, (atom + 2) % 4], fit.pins[atom // 4, (atom + 3) % 4]
            occupation.count, occupation.terms[3] = 4, term
            occupation.terms[1], occupation.terms[2] = fit.terms[first], fit.terms[second]
            occupation.shares[0] = 0.25
            occupation.shares[1] = 0.25 * fit.signs[first]
            occupation.shares[2] = 0.25 * fit.signs[second]
            occupation.shares[3] = 0.25 * fit.signs[first] * fit.signs[second]
        for row in range(len(fit.goal)):
            fit.shares[row, atom] = 0.0
        for k in range(occupation.count):
            fit.shares[occupation.terms[k], atom] = occupation.shares[k]


@fit_kernel
def _bind(fit: Fit, a: int, b: int, most: float, soft: float) -> None:
    """Bound the distance of two bonded atoms between the device's least and ``most``.

    A distance below ``soft`` is allowed, but costs a little.
    """
    pair = fit.pairs[max(a, b), min(a, b)]
    pair.least, pair.most, pair.soft = fit.state.min_distance, most, soft


@fit_kernel
def _set_bounds(fit: Fit) -> None:
    """Set the bounds on the distance of each pair of atoms.

    ``least`` and ``most`` are the hard bounds, and a distance below ``soft`` costs a little. Atoms
    stay out of each other's blockade unless they are bonded in a chain or a crossing, or are copies
    of variables in conflict. ``pull``, the distance beyond which a spring draws a pair together, is
    left infinite for `_set_pulls`. An atom's term names its variable, or is `CONSTANT` for an
    anchor, which stays excited. Its sign is 1 for a copy, −1 for a negation, else 0. ``goal`` has
    two terms' ``wanted`` coupling, and the demand `AT_LEAST` for a conflict.
    """
    terms, signs = fit.terms, fit.signs
    for a in range(fit.state.atoms):
        for b in range(a):
            pair, goal = fit.pairs[a, b], fit.goal[terms[a], terms[b]]
            product = signs[a] * signs[b]
            pair.least, pair.most = max(_NEAREST_UNBONDED, fit.state.min_distance), math.inf
            pair.soft, pair.pull = _SOFT_CLEARANCE, math.inf
            # No clearance is asked of atoms that are never excited together, of a pair whose
            # interaction has the sign of its coupling, or of an anchor.
            is_exclusive = terms[a] == terms[b] and product < 0
            if is_exclusive or product * goal.wanted > 0 or min(terms[a], terms[b]) == CONSTANT:
                pair.soft = 0.0
            if goal.demand == AT_LEAST and signs[a] + signs[b] == 2:
                pair.least = fit.state.min_distance
    for bond in range(fit.state.bonds):
        _bind(fit, fit.links[bond, 0], fit.links[bond, 1], _LONGEST_BOND, _SOFT_BOND)
    # The first atoms are the crossings' inner ones, four by four. Each is bonded to the others of
    # its four, with no soft bound, and to two pins, which are the ends of chains.
    for inner in range(4 * len(fit.pins)):
        for other in range(inner - inner % 4, inner):
            _bind(fit, inner, other, _LONGEST_IN_CROSSING, 0.0)
        for pin in range(inner, inner + 2):
            _bind(fit, inner, fit.pins[inner // 4, pin % 4], _LONGEST_BOND, _SOFT_BOND)


@fit_kernel
def _set_pulls(fit: Fit) -> float:
    """Give each coupling a spring that draws its nearest suitable pair of atoms together.

    An atom's term names its variable, and its sign is 1 for a copy and −1 for a negation. A pair is
    suitable if the product of its signs is the sign of the coupling. The spring acts beyond the
    distance ``pull``, where 1/r⁶ is too flat to guide the fit. The result is the cost of the
    couplings that have no suitable pair. A coupling needs none if it is negligible, or if its
    demand is `FREE`, which allows any value.
    """
    # `sums` is borrowed as scratch space, terms by terms. Term 0 is the constant, not a variable.
    terms, signs, points, nearest = fit.terms, fit.signs, fit.points, fit.sums
    for t in range(len(nearest)):
        for u in range(len(nearest)):
            nearest[t, u] = 0.0
    # The first pass finds the greatest closeness for each two terms, which stays 0 without a
    # suitable pair. The second pass sets the pull of the pair that has it.
    for is_second_pass in range(2):
        for a in range(fit.state.atoms):
            for b in range(a):
                goal, t, u = fit.goal[terms[a], terms[b]], terms[a], terms[b]
                needed = signs[a] * signs[b] * goal.wanted - fit.state.negligible
                if needed <= 0 or goal.demand == FREE:
                    continue
                squared = (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
                closeness = 1 / (1 + squared)
                nearest[t, u] = nearest[u, t] = max(nearest[t, u], closeness)
                if is_second_pass and closeness == nearest[t, u]:
                    # The row after the atoms starts with a bond's interaction V.
                    strength = points[fit.state.atoms, 0]
                    fit.pairs[a, b].pull = _PULL_SLACK * (strength / needed) ** (1 / 6)
    missing = 0
    for t in range(1, len(nearest)):
        for u in range(1, t):
            is_needed = (
                fit.goal[t, u].demand != FREE and abs(fit.goal[t, u].wanted) > fit.state.negligible
            )
            missing += is_needed and not nearest[t, u]
    return float(missing * (_MISSING_PAIR * fit.state.pull_weight) ** 2)


@fit_kernel
def _mark_sides(fit: Fit) -> None:
    """Mark the two parts into which each link cuts its chain.

    A link is an edge of a chain's tree: a bond, or a passage through a crossing. Row k of
    ``fit.sides`` gets 1 on the atoms connected to the first end of link k, −1 on those connected to
    its second end, and 0 on all others. The marks spread along the chain's tree.
    """
    for cut in range(fit.state.links):
        side, is_spreading = fit.sides[cut], True
        for atom in range(fit.state.atoms):
            side[atom] = 0
        side[fit.links[cut, 0]], side[fit.links[cut, 1]] = 1, -1
        while is_spreading:
            is_spreading = False
            for link in range(fit.state.links):
                a, b = fit.links[link, 0], fit.links[link, 1]
                if (side[a] == 0) != (side[b] == 0):
                    side[a] = side[b] = side[a] + side[b]
                    is_spreading = True


@fit_kernel
def _solve(fit: Fit, damping: float) -> None:
    """Solve (JᵀJ + damping·I)·step = −Jᵀr into ``fit.step``, by Cholesky's factorisation.

    ``fit.best_normal`` holds JᵀJ at the best points so far, with the gradient Jᵀr as its last row.
    ``fit.normal`` is overwritten by the factor.
    """
    size, normal, factor, step = fit.state.unknowns, fit.best_normal, fit.normal, fit.step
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
def _descend(fit: Fit, steps: int, wanted: float) -> float:
    """Take up to ``steps`` Levenberg–Marquardt steps, and return the least cost found.

    The points of that cost are left in ``fit.best_points``, and each step starts from them. It
    stops early once the cost settles, or falls too slowly to reach ``wanted``. Costs are in units
    of one atom's. ``fit.columns`` has each point's first unknown, or −1 if it is held still.
    """
    atoms, size, points = fit.state.atoms, fit.state.unknowns, fit.points
    normal, kept, step = fit.best_normal, fit.best_points, fit.step
    _expand_occupations(fit)
    _set_bounds(fit)
    fixed_cost = _set_pulls(fit)
    _mark_sides(fit)
    least, damping, gain = math.inf, 0.02 * fit.state.rule_weight**2, math.inf
    for number in range(steps + 1):
        # This also fills `fit.normal` with JᵀJ, and its last row with the gradient Jᵀr.
        cost = fixed_cost + total_cost(fit)
        if cost < least:
            least, gain, damping = cost, least - cost, max(damping / 4, 0.1)
            for i in range(size + 1):
                for j in range(size):
                    normal[i, j] = fit.normal[i, j]
            for row in range(atoms + 1):
                kept[row, 0], kept[row, 1] = points[row, 0], points[row, 1]
        else:
            damping *= 8
        # Stop if all steps would gain under 0.1 atoms at this rate, or if the rest would miss
        # `wanted` at a quarter of it.
        if gain * steps < 0.1 or (number > 2 and least - gain * (steps - number) / 4 > wanted):
            break
        _solve(fit, damping)
        longest = _MAX_STEP
        for i in range(size):
            longest = max(longest, abs(step[i]))
        for row in range(atoms + 1):
            column = fit.columns[row]
            if column >= 0:
                for axis in range(2):
                    points[row, axis] = kept[row, axis] + step[column + axis] * _MAX_STEP / longest
        # The row after the atoms starts with a bond's interaction V, in units of the largest
        # coupling. It must stay at least 1.
        points[atoms, 0] = max(points[atoms, 0], 1.0)
    return least
