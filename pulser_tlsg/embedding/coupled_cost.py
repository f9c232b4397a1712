"""The cost of a layout whose distances carry couplings, as a sum of squares.

In a legal state, each atom's occupation is a sum of *terms* in spins ±1: a constant, the spin of
each variable, and the product of the two spins at each crossing. So the interaction 1/r⁶ of all
pairs, tails included, is a quadratic form in the terms. The residuals are its differences from the
target, and hinges on what a layout needs: bonds, clearances, chains that hold, rows and the field.
Their squares add up to a cost in atoms, and each adds its slopes to the normal equations.

Lengths are in units of the longest allowed bond, and energies in units of its interaction V.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.search_tools import Integers, Struct, Structs, Workspace, int64
from pulser_tlsg.jit import kernel

Floats: TypeAlias = NDArray[np.float64]

CONSTANT = 0
"""The term that is always 1. Variable v has the term v + 1, and the crossings' terms follow."""
FREE, EQUAL, AT_LEAST = range(3)
GOAL = np.dtype([("wanted", "f8"), ("demand", "i8")])
"""For two terms: the energy of both bits together, in largest couplings, and how it must be met.

With the constant, it is the mean energy of setting one bit. `AT_LEAST` marks a conflict.
"""

STATE = np.dtype(
    [
        ("fit_weight", "f8"),  # the residual of a coupling that misses by the largest coupling
        ("rule_weight", "f8"),  # the residual of a distance that misses its bound by one bond
        ("pull_weight", "f8"),  # likewise, of two atoms too far apart to carry their coupling
        ("row_weight", "f8"),
        ("scale_weight", "f8"),
        ("negligible", "f8"),  # a coupling that needs no pull
        ("min_distance", "f8"),
        ("row_gap", "f8"),
        ("radius", "f8"),  # this and the next two are infinite where the outline sets no bound
        ("half_width", "f8"),
        ("half_height", "f8"),
        ("uniform", "?"),  # whether the linear terms must be met with one detuning
        ("atoms", "i8"),
        ("bonds", "i8"),
        ("links", "i8"),  # the bonds, and after them the pairs of opposite pins
        ("unknowns", "i8"),
    ],
    align=True,
)

BEST_STRENGTH = 1.4
"""V in largest couplings. A larger one costs, as it lowers the couplings beside the chains."""
_LINEAR_RANGE = 0.15
"""Beyond this error of a coupling, its residual grows only as the logarithm."""
_MARGIN, _MARGIN_WEIGHT = 0.3, 0.25
"""The least cost of a broken chain or a lost anchor, and its weight relative to a distance's."""
_CROSSING_HOLD = 0.75
"""What it costs to break a chain at a crossing, within the usual range of detunings."""
_WEAKEST_SLOPE, _SMALLEST_RESIDUAL = 1e-3, 0.02
"""Weaker interactions, and smaller unwanted couplings, count in the cost but not in the step."""
_SOFT_WEIGHT = 3.5
"""The weight of a distance below its soft bound."""

_PAIR = np.dtype([(name, "f8") for name in ("energy", "least", "most", "soft", "pull")])
_OCCUPATION = np.dtype([("count", "i8"), ("terms", "i8", (4,)), ("shares", "f8", (4,))])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
"""Sums may be reordered, so that the loops over a row of the normal equations are vectorised."""
fit_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True)
fit_entry_kernel = kernel(**_OPTIONS)


@dataclass(frozen=True)
class Fit(Workspace):
    """A layout, and the arrays in which its cost and the normal equations are worked out."""

    state: Struct
    goal: Structs
    terms: Integers
    """This and the next three are those of a `Draft`."""
    signs: Integers
    links: Integers
    pins: Integers
    columns: Integers
    """The column of each atom's x in the normal equations, or −1 if it is held still."""
    points: Floats
    """The x and y of each atom. A last row holds the strength V and the one detuning."""
    occupations: Structs
    shares: Floats
    """The coefficient of each term in each atom's occupation."""
    pairs: Structs
    """Each pair's interaction, and below the diagonal the bounds on its distance."""
    sides: Integers
    """For each link, 1 and −1 on the atoms of the chain's two parts, and 0 on all others."""
    fields: Floats
    """The energy that each term puts on each atom, through the chains and anchors."""
    crossing_fields: Floats
    """Likewise, through the crossings' inner atoms."""
    sums: Floats
    """The energy of each two terms."""
    spins: Floats
    """The value of each term at which `_add_field` takes its slopes."""
    slopes: Floats
    """The row of the Jacobian that is being built."""
    normal: Floats
    """JᵀJ, with the gradient Jᵀr as its last row."""
    best_normal: Floats
    best_points: Floats
    step: Floats

    @classmethod
    def empty(cls, goal: Structs, crossings: int, room: int) -> Fit:
        """Return a zeroed workspace for fitting the positions of at most ``room`` atoms.

        ``goal`` has the wanted energy of each two terms: the constant, the variables, and a product
        for each crossing. The unknowns are each atom's x and y, the energy scale and the detuning.
        ``points`` has a last row for those two, and ``normal``, which is JᵀJ, one for Jᵀr.
        """
        terms, size = len(goal), 2 * room + 2
        return cls(
            state=np.zeros(1, STATE)[0],
            goal=goal,
            terms=np.zeros(room, np.int64),
            signs=np.zeros(room, np.int64),
            links=np.zeros((room, 2), np.int64),
            pins=np.zeros((crossings, 4), np.int64),
            columns=np.zeros(room + 1, np.int64),
            points=np.zeros((room + 1, 2)),
            occupations=np.zeros(room, _OCCUPATION),
            shares=np.zeros((terms, room)),
            pairs=np.zeros((room, room), _PAIR),
            sides=np.zeros((room, room), np.int64),
            fields=np.zeros((room, terms)),
            crossing_fields=np.zeros((room, terms)),
            sums=np.zeros((terms, terms)),
            spins=np.zeros(terms),
            slopes=np.zeros(size),
            normal=np.zeros((size + 1, size)),
            best_normal=np.zeros((size + 1, size)),
            best_points=np.zeros((room + 1, 2)),
            step=np.zeros(size),
        )


@fit_kernel
def _add_residual(fit: Fit, residual: float) -> float:
    """Add a residual with the current slopes to the normal equations, and return its square.

    ``fit.slopes`` must hold the residual's derivative in each unknown, and is cleared for the next
    one. Only the upper triangle of JᵀJ is written, and the row after it sums Jᵀr.
    """
    slopes, normal = fit.slopes, fit.normal
    for i in range(fit.state.unknowns):
        slope = slopes[i]
        if slope:
            normal[fit.state.unknowns, i] += slope * residual
            for j in range(i, fit.state.unknowns):
                normal[i, j] += slope * slopes[j]
            slopes[i] = 0.0
    return residual * residual


@fit_kernel
def _add_slopes(slopes: Floats, first: int, second: int, x: float, y: float) -> None:
    """Add (x, y) to one atom's entries in a row of the Jacobian, and subtract it from another's.

    ``first`` and ``second`` are the columns of the atoms' x, or −1 for an atom that is held still.
    """
    if first >= 0:
        slopes[first] += x
        slopes[first + 1] += y
    if second >= 0:
        slopes[second] -= x
        slopes[second + 1] -= y


@fit_kernel
def _add_interaction(fit: Fit, a: int, b: int, weight: float) -> None:
    """Add the derivatives of weight/r⁶ in the positions of atoms a and b to ``fit.slopes``.

    That is one row of the Jacobian, in which ``columns[a]`` is the column of atom a's x. The pair's
    ``energy`` already holds its 1/r⁶.
    """
    x, y = fit.points[a, 0] - fit.points[b, 0], fit.points[a, 1] - fit.points[b, 1]
    slope = -6 * weight * fit.pairs[a, b].energy / (x * x + y * y + 1e-4)
    _add_slopes(fit.slopes, fit.columns[a], fit.columns[b], slope * x, slope * y)


@fit_kernel
def _add_to_field(fit: Fit, atom: int, source: Struct, energy: float) -> None:
    """Add the repulsion that an atom feels from another to its fields, term by term.

    A term is the constant 1, a variable's spin, or a product of two spins. ``source`` is the other
    atom's occupation: ``count`` ``terms``, with their coefficients in ``shares``. ``energy`` is the
    two atoms' 1/r⁶. Only the inner atom of a crossing has four terms, and its part is kept apart in
    ``crossing_fields``.
    """
    if source.count < 4:
        fit.fields[atom, CONSTANT] += energy * source.shares[0]
        fit.fields[atom, source.terms[1]] += energy * source.shares[1]
    else:
        for k in range(4):
            fit.crossing_fields[atom, source.terms[k]] += energy * source.shares[k]


@fit_kernel
def _distance_cost(fit: Fit) -> float:
    """Return the cost of the pairs of atoms that break a rule of distance, and add the residuals.

    One rule is that of a device with rows: two atoms have the same y, or are ``row_gap`` apart in
    it. This also computes each pair's interaction and the repulsion that each atom feels (its
    fields), which the other costs read. ``occupations[a]`` gives atom a's occupation as a linear
    function of the variables' spins and their products, and its fields are such functions too.
    ``columns[a]`` is the Jacobian's column for its x, and ``pins`` has a row for each crossing.
    """
    state, points, cost = fit.state, fit.points, 0.0
    for a in range(fit.state.atoms):
        ours = fit.occupations[a]
        for b in range(a):
            pair, theirs = fit.pairs[a, b], fit.occupations[b]
            x, y = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1]
            squared = x * x + y * y + 1e-9
            energy = pair.energy = fit.pairs[b, a].energy = 1 / (squared * squared * squared)
            _add_to_field(fit, a, theirs, energy)
            _add_to_field(fit, b, ours, energy)
            distance = math.sqrt(squared)
            # Three penalties, each 0 within its bound: the hard limits on the distance, the soft
            # clearance, and the pull on a pair that must carry a coupling.
            for hinge in range(3):
                if hinge == 0:
                    weight, bound = state.rule_weight, min(max(distance, pair.least), pair.most)
                elif hinge == 1:
                    weight, bound = _SOFT_WEIGHT, max(distance, pair.soft)
                else:
                    weight, bound = state.pull_weight, min(distance, pair.pull)
                if bound != distance:
                    slope = weight / distance
                    _add_slopes(fit.slopes, fit.columns[a], fit.columns[b], slope * x, slope * y)
                    cost += _add_residual(fit, weight * (distance - bound))
            if abs(y) < state.row_gap:
                # Two atoms share a row, or are a gap apart.
                weight, is_level = state.row_weight, abs(y) < state.row_gap / 2
                if a < 4 * len(fit.pins) and a // 4 == b // 4 and (a - b) % 2:
                    # The first atoms form a square for each crossing, and these two are a side of
                    # one. A square fits the rows only if its sides lie along them.
                    weight, is_level = state.rule_weight, abs(y) < abs(x)
                level = 0.0 if is_level else math.copysign(state.row_gap, y)
                _add_slopes(fit.slopes, fit.columns[a], fit.columns[b], 0.0, weight)
                cost += _add_residual(fit, weight * (y - level))
    return cost


@fit_kernel
def _outline_cost(fit: Fit) -> float:
    """Return the cost of the atoms outside the device's field, and add their residuals.

    The field of view is a disc of ``radius``, or a rectangle of ``half_width`` and ``half_height``,
    around the origin. The other shape's sizes are infinite. A residual is ``rule_weight`` times the
    distance outside, and ``columns[atom]`` is the Jacobian's column for the atom's x.
    """
    state, cost = fit.state, 0.0
    for atom in range(fit.state.atoms):
        x, y = fit.points[atom, 0], fit.points[atom, 1]
        # (x, y) becomes the vector by which the atom lies outside the disc or the rectangle.
        beyond = max(1 - state.radius / math.sqrt(x * x + y * y + 1e-9), 0.0)
        x += beyond * x - min(max(x, -state.half_width), state.half_width)
        y += beyond * y - min(max(y, -state.half_height), state.half_height)
        outside = math.sqrt(x * x + y * y)
        if outside:
            slope = state.rule_weight / outside
            _add_slopes(fit.slopes, fit.columns[atom], int64(-1), slope * x, slope * y)
            cost += _add_residual(fit, state.rule_weight * outside)
    return cost


@fit_kernel
def _misfit(fit: Fit, energy: float, wanted: float, weight: float) -> tuple[float, float]:
    """Return the residual of strength·energy − wanted, and its derivative in ``energy``.

    The strength is the fitted factor from the atoms' energies to the units of ``wanted``. The
    residual is the weighted error passed through asinh, so that large errors count only
    logarithmically. Its derivative in the strength, the last unknown but one, goes to
    ``fit.slopes``.
    """
    strength = fit.points[fit.state.atoms, 0]
    error = (strength * energy - wanted) / _LINEAR_RANGE
    root = math.sqrt(1 + error * error)
    fit.slopes[fit.state.unknowns - 2] = weight * energy / root
    size = weight * _LINEAR_RANGE * math.log(abs(error) + root)
    return math.copysign(size, error), weight * strength / root


@fit_kernel
def _coupling_cost(fit: Fit) -> float:
    """Return the cost of the couplings' errors, and add their residuals to the normal equations.

    A term is the constant (0), a variable's spin, or a crossing's product of two. First ``sums[t,
    u]``, for u < t, gets the coupling that the atoms give to the terms t and u. It is 4 times the
    coefficient of their spins' product, since a bit is (1 + spin)/2. Each is then compared with its
    goal. ``fields[a, u]`` and ``crossing_fields[a, u]`` add up to the repulsion on atom a for each
    unit of term u, and ``shares`` are the terms' coefficients in the atoms' occupations.
    """
    atoms, sums, weight, cost = fit.state.atoms, fit.sums, fit.state.fit_weight, 0.0
    for a in range(atoms):
        occupation = fit.occupations[a]
        for k in range(1, occupation.count):
            term, share = occupation.terms[k], 4 * occupation.shares[k]
            for other in range(term):
                sums[term, other] += share * (fit.fields[a, other] + fit.crossing_fields[a, other])
    for term in range(len(sums)):
        for other in range(1, term):
            goal, energy = fit.goal[term, other], sums[term, other]
            # The row after the atoms holds the fitted factor from energies to the goals' units.
            error = fit.points[atoms, 0] * energy - goal.wanted
            # Some couplings may have any value, and that of a conflict need only be large enough.
            if goal.demand == FREE or (goal.demand == AT_LEAST and error > 0):
                continue
            # A small unwanted coupling counts in the cost, but not in the next step.
            if not goal.wanted and weight * abs(error) < _SMALLEST_RESIDUAL:
                cost += (weight * error) ** 2
                continue
            residual, slope = _misfit(fit, energy, goal.wanted, weight)
            for a in range(atoms):
                if fit.shares[term, a]:
                    for b in range(atoms):
                        if fit.shares[other, b] and fit.pairs[a, b].energy > _WEAKEST_SLOPE:
                            both = fit.shares[term, a] * fit.shares[other, b]
                            _add_interaction(fit, a, b, 4 * slope * both)
            cost += _add_residual(fit, residual)
    return cost


@fit_kernel
def _add_field(fit: Fit, atom: int, weight: float) -> None:
    """Add ``weight`` times the derivatives of an atom's excitation energy to ``fit.slopes``.

    That energy is the repulsion from the other atoms, less the detuning, which is the last unknown.
    Each of them follows the spin of its variable (sign 1), opposes it (−1), or is always excited
    (0). ``fit.spins`` gives the values of a constant and of those spins, and ``fit.terms`` each
    atom's index into it. A pair's ``energy`` is its 1/r⁶, and ``shares[0]`` is the constant part of
    an atom's occupation.
    """
    fit.slopes[fit.state.unknowns - 1] -= weight * fit.spins[CONSTANT]
    # The first atoms, four inside each crossing, are left out.
    for b in range(4 * len(fit.pins), fit.state.atoms):
        if fit.pairs[atom, b].energy > _WEAKEST_SLOPE:
            mean = fit.occupations[b].shares[0] * fit.spins[CONSTANT]
            occupation = mean + 0.5 * fit.signs[b] * fit.spins[fit.terms[b]]
            _add_interaction(fit, atom, b, weight * occupation)


@fit_kernel
def _break_cost(fit: Fit, bond: int, side: int, spin: float) -> float:
    """Return the least energy that it costs to break a chain by flipping one side of a link.

    A chain is the tree of atoms that follow (``signs`` 1) or oppose (−1) one variable. ``bond``
    indexes the links, or edges of those trees. Each cuts its chain into the sides 1 and −1, which
    ``fit.sides`` marks on the atoms. ``spin`` is the variable's spin before the flip. A spin of 0
    gives the mean of both, which local detunings can reach.

    The worst values of the other terms (spins, or their products) are left in ``fit.spins``, each
    times the variable's. The row after the atoms in ``fit.points`` holds the factor from energies
    to the units of ``fit.goal``, and the detuning. ``terms[a]`` is the term of atom a's variable,
    ``fields[a, t]`` the repulsion on it for each unit of term t, and a pair's ``energy`` its 1/r⁶.
    A row of ``pins`` starts with one atom from each of the two chains that meet in a crossing.
    """
    spins, sides, signs, own = fit.spins, fit.sides[bond], fit.signs, 0
    # The links after the bonds pass through a crossing, whose hold is taken as a constant.
    cost = _CROSSING_HOLD if bond >= fit.state.bonds else 0.0
    for term in range(len(spins)):
        spins[term] = 0.0
    for a in range(fit.state.atoms):
        if sides[a] == side:
            own = fit.terms[a]
            cost += signs[a] * spin * fit.points[fit.state.atoms, 1]
            for term in range(len(spins)):
                spins[term] += signs[a] * fit.fields[a, term]
            for b in range(a):
                if sides[b] == side:
                    cost += signs[a] * signs[b] * fit.pairs[a, b].energy
    for term in range(len(spins)):
        # `spins` holds each term's field on the side so far, and now gets that term's worst value.
        worst = spin if term == CONSTANT else 1.0 if term == own or spins[term] > 0 else -1.0
        cost -= worst * spins[term]
        spins[term] = worst
    for crossing in range(len(fit.pins)):
        first, second = fit.pins[crossing, 0], fit.pins[crossing, 1]
        # The flip may also gain from the coupling that a crossing on this side carries.
        if sides[first] == side or sides[second] == side:
            carried = fit.goal[fit.terms[first], fit.terms[second]].wanted
            cost -= abs(carried) / (2 * fit.points[fit.state.atoms, 0])
    return cost


@fit_kernel
def _chain_cost(fit: Fit) -> float:
    """Return the cost of the links at which breaking a chain takes less energy than `_MARGIN`.

    A chain is the tree of atoms that stands for one variable. A link is an edge of it, and cuts it
    into the sides −1 and 1. A broken chain is never the ground state if flipping either of its
    parts back gains energy, so the side that holds better counts. With one detuning, both ways for
    the parts to disagree are tested. With local detunings, only their mean is.
    ``sides[bond, a]`` is atom a's side of a link, or 0 in another chain, and ``signs[a]`` is 1 if
    it follows its variable and −1 if it opposes it. ``uniform`` means one detuning for all atoms.
    """
    weight, uniform, cost = _MARGIN_WEIGHT * fit.state.rule_weight, fit.state.uniform, 0.0
    for bond in range(fit.state.links):
        for kind in range(1 + uniform):
            # The variable's spin is −1 and then 1 with one detuning, and otherwise 0, for the mean.
            spin, best, side = (2.0 * kind - 1) * uniform, -math.inf, int64(1)
            for trial in range(-1, 2, 2):
                held = _break_cost(fit, bond, trial, trial * spin) if best < _MARGIN else best
                if held > best:
                    best, side = held, trial
            if best >= _MARGIN:
                continue
            # This call restores the better side's worst case in `fit.spins`, for the derivatives.
            _break_cost(fit, bond, side, side * spin)
            sides = fit.sides[bond]
            for a in range(fit.state.atoms):
                if sides[a] == side:
                    _add_field(fit, a, -weight * fit.signs[a])
                    for b in range(a):
                        if sides[b] == side:
                            _add_interaction(fit, a, b, weight * fit.signs[a] * fit.signs[b])
            cost += _add_residual(fit, weight * (best - _MARGIN))
    return cost


@fit_kernel
def _one_detuning_cost(fit: Fit) -> float:
    """Return the cost of the linear terms' errors, and of the anchors that may not stay excited.

    Both arise only if all atoms share one detuning. A linear term is the mean energy of setting a
    bit. An anchor is an extra atom that shifts its neighbours' energies, and stays excited if the
    detuning exceeds its worst repulsion by `_MARGIN`. ``fields[a, t]`` is the repulsion on atom a
    for each unit of term t: the constant 1 at index 0, and then the spins. Atom a follows
    (``signs[a]`` is 1) or opposes (−1) the term ``terms[a]``, which for an anchor is the constant.
    The demand AT_LEAST marks two bits in conflict.
    """
    atoms, spins, cost = fit.state.atoms, fit.spins, 0.0
    detuning, fields = fit.points[atoms, 1], fit.fields
    for term in range(1, len(spins)):
        energy = 0.0
        for other in range(len(spins)):
            # A bit is set only while those in conflict with it are not.
            spins[other] = (other == CONSTANT) - (fit.goal[term, other].demand == AT_LEAST)
            for a in range(atoms):
                if fit.terms[a] == term:
                    energy += (
                        fit.signs[a] * spins[other] * (fields[a, other] - detuning * (not other))
                    )
        # An error of a field spreads the energies twice as far as that of a coupling.
        wanted, weight = fit.goal[term, CONSTANT].wanted, 2 * fit.state.fit_weight
        residual, slope = _misfit(fit, energy, wanted, weight)
        for a in range(atoms):
            if fit.terms[a] == term:
                _add_field(fit, a, slope * fit.signs[a])
        cost += _add_residual(fit, residual)
    weight = _MARGIN_WEIGHT * fit.state.rule_weight
    for anchor in range(atoms):
        if fit.terms[anchor] == CONSTANT:
            held = detuning
            for term in range(len(spins)):
                spins[term] = math.copysign(1.0, fields[anchor, term])
                held -= abs(fields[anchor, term])
            if held < _MARGIN:
                _add_field(fit, anchor, -weight)
                cost += _add_residual(fit, weight * (held - _MARGIN))
    return cost


@kernel(**_OPTIONS, inline="always")
def total_cost(fit: Fit) -> float:
    """Return the cost at the current points, and build the normal equations there.

    The strength is a bond's interaction in units of the largest coupling. It is the last unknown
    but one, kept in the row after the atoms' points, and the last residual draws it to
    `BEST_STRENGTH`.
    """
    # The costs add into these arrays. A term is 1, a spin or a product of two spins. `sums` has the
    # coupling of each two terms, and both kinds of field the repulsion of each term on each atom.
    for term in range(len(fit.sums)):
        for other in range(term):
            fit.sums[term, other] = 0.0
        for atom in range(fit.state.atoms):
            fit.fields[atom, term] = fit.crossing_fields[atom, term] = 0.0
    # The normal equations are JᵀJ, with the gradient Jᵀr as one more row.
    for i in range(fit.state.unknowns + 1):
        for j in range(fit.state.unknowns):
            fit.normal[i, j] = 0.0
    cost = _distance_cost(fit) + _outline_cost(fit) + _coupling_cost(fit) + _chain_cost(fit)
    if fit.state.uniform:
        cost += _one_detuning_cost(fit)
    fit.slopes[fit.state.unknowns - 2] = weight = fit.state.scale_weight
    return cost + _add_residual(fit, weight * (fit.points[fit.state.atoms, 0] - BEST_STRENGTH))
