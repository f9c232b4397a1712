"""The cost of a layout whose distances carry couplings, as a sum of squares.

In a legal state, each atom's occupation is a sum of *terms* in spins ±1: a constant, the spin of
each variable, and the product of the two spins at each crossing. So the interaction 1/r⁶ of all
pairs, tails included, is a quadratic form in the terms. The residuals are its differences from the
target, and hinges on what a layout needs: bonds, clearances, chains that hold, rows and the field.
Their squares add up to a cost in atoms, and each adds its derivatives to the normal equations.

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

CONSTANT_TERM = 0
"""The term that is always 1. Variable v has the term v + 1, and the crossings' terms follow."""
ANY_VALUE, EQUAL, AT_LEAST = range(3)
TARGET = np.dtype([("energy", "f8"), ("comparison", "i8")])
"""For two terms: the energy of both bits together, in largest couplings, and how it must be met.

With the constant, it is the mean energy of setting one bit. `AT_LEAST` marks a conflict.
"""

STATE = np.dtype(
    [
        ("coupling_weight", "f8"),  # the residual of an error as large as the largest coupling
        ("distance_weight", "f8"),  # that of a distance that misses its bound by one bond
        ("attraction_weight", "f8"),  # likewise, of a pair too far apart to carry its coupling
        ("row_weight", "f8"),
        ("strength_weight", "f8"),
        ("negligible_coupling", "f8"),  # one up to this size needs no attraction
        ("min_distance", "f8"),
        ("row_gap", "f8"),
        ("field_radius", "f8"),  # this and the next two are infinite where they set no bound
        ("field_half_width", "f8"),
        ("field_half_height", "f8"),
        ("has_one_detuning", "?"),  # if so, distances must carry the linear terms too
        ("atom_count", "i8"),
        ("bond_count", "i8"),
        ("link_count", "i8"),  # the bonds, and after them the pairs of opposite pins
        ("unknown_count", "i8"),
    ],
    align=True,
)

BEST_BLOCKADE_STRENGTH = 1.4
"""V in largest couplings. A larger one costs, as it lowers the couplings beside the chains."""
_LARGEST_LINEAR_ERROR = 0.15
"""Beyond this error of a coupling, its residual grows only as the logarithm."""
_STABILITY_MARGIN, _STABILITY_WEIGHT = 0.3, 0.25
"""The least cost of a broken chain or a lost anchor, and its weight relative to a distance's."""
_CROSSING_BREAK_ENERGY = 0.75
"""What it costs to break a chain at a crossing, within the usual range of detunings."""
_NEGLIGIBLE_INTERACTION, _NEGLIGIBLE_RESIDUAL = 1e-3, 0.02
"""Weaker interactions, and smaller unwanted couplings, count in the cost but not in the step."""
_SOFT_DISTANCE_WEIGHT = 3.5
_SOFTENING = 1e-4

PAIR = np.dtype(
    [
        ("interaction", "f8"),  # 1/r⁶
        ("min_distance", "f8"),
        ("max_distance", "f8"),
        ("soft_min_distance", "f8"),  # a shorter distance is allowed, but costs a little
        ("attraction_distance", "f8"),  # beyond it, a spring draws the pair together
    ]
)
OCCUPATION = np.dtype([("term_count", "i8"), ("terms", "i8", (4,)), ("coefficients", "f8", (4,))])

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
"""Sums may be reordered, so that the loops over a row of the normal equations are vectorised."""
fit_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True)
fit_entry_kernel = kernel(**_OPTIONS)
_inlined_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)


@dataclass(frozen=True)
class Fit(Workspace):
    """A layout, and the arrays in which its cost and the normal equations are worked out."""

    state: Struct
    targets: Structs
    term_of: Integers
    """This and the next three are those of the trial layout that is being fitted."""
    signs: Integers
    chain_links: Integers
    crossing_pins: Integers
    x_column: Integers
    """The column of each atom's x in the normal equations, or −1 if it is held still."""
    points: Floats
    """The x and y of each atom. A last row holds the blockade strength and the one detuning."""
    occupations: Structs
    occupation_matrix: Floats
    """The coefficient of each term in each atom's occupation."""
    pairs: Structs
    """Each pair's interaction, and below the diagonal the bounds on its distance."""
    link_sides: Integers
    """For each link, 1 and −1 on the atoms of the chain's two parts, and 0 on all others."""
    repulsion: Floats
    """The coefficient of each term in the repulsion on each atom, from chains and anchors."""
    repulsion_from_crossings: Floats
    """Likewise, from the crossings' inner atoms."""
    term_couplings: Floats
    greatest_closeness: Floats
    """For each two terms, the largest 1/(1 + r²) of the pairs that could carry their coupling."""
    term_values: Floats
    """The value of each term in the state for which `_add_excitation_derivatives` is called."""
    jacobian_row: Floats
    normal_equations: Floats
    """JᵀJ, with the gradient Jᵀr as its last row."""
    best_normal_equations: Floats
    best_points: Floats
    step: Floats

    @property
    def max_atoms(self) -> int:
        """The number of atoms for which the arrays have room."""
        return len(self.signs)


@_inlined_kernel
def blockade_strength(fit: Fit) -> float:
    """Return the fitted interaction of two atoms at unit distance, over the largest coupling.

    This unknown of the fit is stored in the row after the atoms' points.
    """
    return float(fit.points[fit.state.atom_count, 0])


@_inlined_kernel
def _detuning(fit: Fit) -> float:
    """Return the fitted detuning, over the interaction of two atoms at unit distance.

    This unknown of the fit is stored in the row after the atoms' points.
    """
    return float(fit.points[fit.state.atom_count, 1])


@fit_kernel
def _add_residual(fit: Fit, residual: float) -> float:
    """Add a residual and its row of the Jacobian to the normal equations; return its square.

    Only the upper triangle of JᵀJ is written, and the row after it sums Jᵀr. The Jacobian's row is
    cleared for the next residual.
    """
    row, normal = fit.jacobian_row, fit.normal_equations
    for i in range(fit.state.unknown_count):
        slope = row[i]
        if slope:
            normal[fit.state.unknown_count, i] += slope * residual
            for j in range(i, fit.state.unknown_count):
                normal[i, j] += slope * row[j]
            row[i] = 0.0
    return residual * residual


@fit_kernel
def _add_pair_derivatives(
    jacobian_row: Floats, first: int, second: int, x: float, y: float
) -> None:
    """Add (x, y) to one atom's entries in a row of the Jacobian, and subtract it from another's.

    ``first`` and ``second`` are the columns of the atoms' x, or −1 for an atom that is held still.
    """
    if first >= 0:
        jacobian_row[first] += x
        jacobian_row[first + 1] += y
    if second >= 0:
        jacobian_row[second] -= x
        jacobian_row[second + 1] -= y


@fit_kernel
def _add_interaction_derivatives(fit: Fit, a: int, b: int, weight: float) -> None:
    """Add the derivatives of weight/r⁶ in the positions of atoms a and b to the Jacobian's row."""
    x, y = fit.points[a, 0] - fit.points[b, 0], fit.points[a, 1] - fit.points[b, 1]
    # The stored interaction is 1/r⁶. The softening tames the slope for atoms that nearly coincide.
    slope = -6 * weight * fit.pairs[a, b].interaction / (x * x + y * y + _SOFTENING)
    _add_pair_derivatives(fit.jacobian_row, fit.x_column[a], fit.x_column[b], slope * x, slope * y)


@fit_kernel
def _add_repulsion(fit: Fit, atom: int, occupation: Struct, interaction: float) -> None:
    """Add another atom's ``occupation`` times their ``interaction`` to an atom's repulsion.

    Both are linear forms in the terms, which are 1, the spins, and products of two spins. Only a
    crossing's inner atom has four terms. Any other has the constant and at most one spin.
    The repulsion from inner atoms is summed apart, because it counts only in the couplings, and
    not in the energy that it takes to break a chain.
    """
    if occupation.term_count < 4:
        fit.repulsion[atom, CONSTANT_TERM] += interaction * occupation.coefficients[0]
        fit.repulsion[atom, occupation.terms[1]] += interaction * occupation.coefficients[1]
    else:
        for k in range(4):
            term = occupation.terms[k]
            fit.repulsion_from_crossings[atom, term] += interaction * occupation.coefficients[k]


@fit_kernel
def _distance_cost(fit: Fit) -> float:
    """Return the cost of the pairs of atoms that break a rule of distance, and add the residuals.

    For the other costs, this also stores each pair's 1/r⁶ interaction, and sums the repulsion on
    each atom: the interactions times the other atoms' occupations. An occupation, and so also the
    repulsion, is a polynomial in the variables' spins, which is stored as its coefficients.
    """
    state, points, jacobian, cost = fit.state, fit.points, fit.jacobian_row, 0.0
    for a in range(fit.state.atom_count):
        a_occupation, a_column = fit.occupations[a], fit.x_column[a]
        for b in range(a):
            pair, b_occupation = fit.pairs[a, b], fit.occupations[b]
            x, y = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1]
            squared = x * x + y * y + 1e-9  # The offset avoids a division by 0.
            interaction = 1 / (squared * squared * squared)
            pair.interaction = fit.pairs[b, a].interaction = interaction
            _add_repulsion(fit, a, b_occupation, interaction)
            _add_repulsion(fit, b, a_occupation, interaction)
            distance = math.sqrt(squared)
            # Three penalties, each 0 within its bound: the hard limits on the distance, the soft
            # limit, and the attraction of a pair that must carry a coupling.
            for hinge in range(3):
                if hinge == 0:
                    weight = state.distance_weight
                    bound = min(max(distance, pair.min_distance), pair.max_distance)
                elif hinge == 1:
                    weight, bound = _SOFT_DISTANCE_WEIGHT, max(distance, pair.soft_min_distance)
                else:
                    weight, bound = state.attraction_weight, min(distance, pair.attraction_distance)
                if bound != distance:
                    slope = weight / distance
                    _add_pair_derivatives(jacobian, a_column, fit.x_column[b], slope * x, slope * y)
                    cost += _add_residual(fit, weight * (distance - bound))
            if abs(y) < state.row_gap:
                # A device with rows needs two atoms to have the same y, or to be a gap apart in it.
                weight, is_level = state.row_weight, abs(y) < state.row_gap / 2
                if a < 4 * len(fit.crossing_pins) and a // 4 == b // 4 and (a - b) % 2:
                    # The first atoms go round a square for each crossing, four by four, and these
                    # two are a side of one. A square fits the rows only with two sides along them.
                    weight, is_level = state.distance_weight, abs(y) < abs(x)
                wanted_y = 0.0 if is_level else math.copysign(state.row_gap, y)
                _add_pair_derivatives(jacobian, a_column, fit.x_column[b], 0.0, weight)
                cost += _add_residual(fit, weight * (y - wanted_y))
    return cost


@fit_kernel
def _field_of_view_cost(fit: Fit) -> float:
    """Return the cost of the atoms outside the device's field of view, and add their residuals.

    The field is a disc or a rectangle about the origin. The other shape's sizes are infinite.
    """
    state, cost = fit.state, 0.0
    for atom in range(fit.state.atom_count):
        x, y = fit.points[atom, 0], fit.points[atom, 1]
        share_beyond_disc = max(1 - state.field_radius / math.sqrt(x * x + y * y + 1e-9), 0.0)
        # (x, y) becomes the vector by which the atom lies outside: the point minus its clamp to the
        # rectangle, plus its part beyond the disc. The shape that is infinite contributes 0.
        x += share_beyond_disc * x - min(max(x, -state.field_half_width), state.field_half_width)
        y += share_beyond_disc * y - min(max(y, -state.field_half_height), state.field_half_height)
        outside = math.sqrt(x * x + y * y)
        if outside:
            slope, column, no_atom = state.distance_weight / outside, fit.x_column[atom], int64(-1)
            _add_pair_derivatives(fit.jacobian_row, column, no_atom, slope * x, slope * y)
            cost += _add_residual(fit, state.distance_weight * outside)
    return cost


@fit_kernel
def _energy_residual(fit: Fit, energy: float, wanted: float, weight: float) -> tuple[float, float]:
    """Return the residual of strength·energy − wanted, and its derivative in ``energy``.

    The strength converts the atoms' energies to the units of ``wanted``. The residual is the
    weighted error passed through asinh, so that large errors count only logarithmically. Its
    derivative in the strength, the last unknown but one, goes to the Jacobian's row.
    """
    strength = blockade_strength(fit)
    error = (strength * energy - wanted) / _LARGEST_LINEAR_ERROR
    root = math.sqrt(1 + error * error)
    fit.jacobian_row[fit.state.unknown_count - 2] = weight * energy / root
    size = weight * _LARGEST_LINEAR_ERROR * math.log(abs(error) + root)
    return math.copysign(size, error), weight * strength / root


@fit_kernel
def _coupling_cost(fit: Fit) -> float:
    """Return the cost of the couplings' errors, and add their residuals to the normal equations.

    Each atom's occupation and the repulsion on it are linear forms in the terms: 1 (at index 0),
    the spins, and the crossings' products of two spins. The coupling of two terms is 4 times the
    coefficient of their product in the energy, since a bit is (1 + spin)/2. The couplings are first
    summed into ``fit.term_couplings``, which the caller has zeroed. The blockade strength converts
    them from the atoms' unit of energy, 1/r⁶ at r = 1, to the unit of the targets.
    """
    atom_count, weight, cost = fit.state.atom_count, fit.state.coupling_weight, 0.0
    # coefficient_of[term, atom] is the coefficient of a term in an atom's occupation.
    couplings, coefficient_of = fit.term_couplings, fit.occupation_matrix
    # The energy is ½·Σ occupation·repulsion. Two terms meet in it in both orders, with equal
    # coefficients, so taking only one order makes up for the ½.
    for a in range(atom_count):
        occupation = fit.occupations[a]
        for k in range(1, occupation.term_count):
            term, coefficient = occupation.terms[k], 4 * occupation.coefficients[k]
            for other in range(term):
                # `fit.repulsion` comes from all atoms but those inside crossing gadgets.
                repulsion = fit.repulsion[a, other] + fit.repulsion_from_crossings[a, other]
                couplings[term, other] += coefficient * repulsion
    for term in range(len(couplings)):
        for other in range(1, term):
            target, energy = fit.targets[term, other], couplings[term, other]
            error = blockade_strength(fit) * energy - target.energy
            if target.comparison == ANY_VALUE or (target.comparison == AT_LEAST and error > 0):
                continue
            # A small unwanted coupling counts in the cost, but not in the next step.
            if not target.energy and weight * abs(error) < _NEGLIGIBLE_RESIDUAL:
                cost += (weight * error) ** 2
                continue
            residual, slope = _energy_residual(fit, energy, target.energy, weight)
            # Each pair adds 4/r⁶ times the coefficients of the two terms in its occupations.
            for a in range(atom_count):
                if not coefficient_of[term, a]:
                    continue
                for b in range(atom_count):
                    of_b = coefficient_of[other, b]
                    if of_b and fit.pairs[a, b].interaction > _NEGLIGIBLE_INTERACTION:
                        both = coefficient_of[term, a] * of_b
                        _add_interaction_derivatives(fit, a, b, 4 * slope * both)
            cost += _add_residual(fit, residual)
    return cost


@fit_kernel
def _add_excitation_derivatives(fit: Fit, atom: int, weight: float) -> None:
    """Add ``weight`` times the derivatives of an atom's excitation energy to the Jacobian's row.

    That energy is the repulsion from the other excited atoms, less the detuning (the last unknown).
    It is linear in the terms, a constant and the spins, and is taken at ``fit.term_values``. A
    caller may scale those values, so the constant need not be 1. An atom's occupation is its mean
    plus sign·spin/2, where the sign is 1 if it follows its spin, −1 if it opposes it, and else 0.
    """
    fit.jacobian_row[fit.state.unknown_count - 1] -= weight * fit.term_values[CONSTANT_TERM]
    # The first atoms lie inside crossing gadgets, four in each, and their repulsion is left out.
    for b in range(4 * len(fit.crossing_pins), fit.state.atom_count):
        if fit.pairs[atom, b].interaction > _NEGLIGIBLE_INTERACTION:
            mean = fit.occupations[b].coefficients[0] * fit.term_values[CONSTANT_TERM]
            occupation = mean + 0.5 * fit.signs[b] * fit.term_values[fit.term_of[b]]
            _add_interaction_derivatives(fit, atom, b, weight * occupation)


@fit_kernel
def _least_break_energy(fit: Fit, link: int, side: int, spin: float) -> float:
    """Return the least energy that it costs to break a chain by flipping one side of a link.

    A chain is the tree of atoms that follow (sign σ = 1) or oppose (σ = −1) one spin s, and a link
    cuts it into the sides 1 and −1. Flipping a side's atoms a and b, with interactions V, costs

        s·Σ σ_a·(detuning − repulsion_a) + Σ_{a>b} σ_a·σ_b·V_ab.

    ``spin`` is s before the flip, and 0 gives the mean cost over s = ±1. The repulsion is linear in
    the terms: the constant 1, the spins and their products. Each other spin or product takes the
    value that makes the flip cheapest. All terms' values, times s, are left in ``term_values``.
    """
    values, sides, signs, own_term = fit.term_values, fit.link_sides[link], fit.signs, 0
    # The links after the bonds pass through a crossing, whose inner atoms add a fixed estimate.
    cost = _CROSSING_BREAK_ENERGY if link >= fit.state.bond_count else 0.0
    # At first, `values` collects each term's coefficient in Σ σ_a·repulsion_a.
    for term in range(len(values)):
        values[term] = 0.0
    for a in range(fit.state.atom_count):
        if sides[a] == side:
            own_term = fit.term_of[a]
            cost += signs[a] * spin * _detuning(fit)
            for term in range(len(values)):
                values[term] += signs[a] * fit.repulsion[a, term]
            for b in range(a):
                if sides[b] == side:
                    cost += signs[a] * signs[b] * fit.pairs[a, b].interaction
    for term in range(len(values)):
        # `worst` is s times the term: s² = 1 for the chain's own spin, and s for the constant.
        worst = 1.0 if term == own_term or values[term] > 0 else -1.0
        if term == CONSTANT_TERM:
            worst = spin
        cost -= worst * values[term]
        values[term] = worst
    for crossing in range(len(fit.crossing_pins)):
        first, second = fit.crossing_pins[crossing, 0], fit.crossing_pins[crossing, 1]
        # A crossing on this side carries a coupling J·s·t/4, so the flip may gain |J|/2. Dividing
        # by the blockade strength converts J to the atoms' unit of energy.
        if sides[first] == side or sides[second] == side:
            carried = fit.targets[fit.term_of[first], fit.term_of[second]].energy
            cost -= abs(carried) / (2 * blockade_strength(fit))
    return cost


@_inlined_kernel
def _add_break_derivatives(fit: Fit, link: int, side: int, weight: float) -> None:
    """Add ``weight`` times the derivatives of the energy of breaking a chain to the Jacobian's row.

    The break flips the atoms on one side of a link, an edge of the chain's tree. An atom's sign σ
    is 1 if it follows the chain's spin s, and −1 if it opposes it. With interactions V and the
    energy E_a of exciting atom a, the break costs −Σ σ_a·s·E_a + Σ_{a>b} σ_a·σ_b·V_ab.
    """
    sides, signs = fit.link_sides[link], fit.signs
    for a in range(fit.state.atom_count):
        if sides[a] == side:
            # This gives the derivatives of s·E_a. It evaluates E_a as a linear function of
            # `fit.term_values`, which the caller has already multiplied by s.
            _add_excitation_derivatives(fit, a, -weight * signs[a])
            for b in range(a):
                if sides[b] == side:
                    _add_interaction_derivatives(fit, a, b, weight * signs[a] * signs[b])


@fit_kernel
def _weak_link_cost(fit: Fit) -> float:
    """Return the cost of the links at which a chain breaks too easily, and add their residuals.

    A chain is the tree of one variable's atoms, and each of its edges (links) cuts it into the
    sides −1 and 1. Flipping one side breaks the chain. That state is never the lowest if either
    side costs energy to flip, so the dearer side counts. A link is weak if that energy is below a
    margin, with all other variables at the values that make it least.

    In a broken chain, side −1 shows a ``spin`` of ±1 and side 1 the opposite. With one detuning for
    all atoms, both cases are checked. Local detunings can move energy from one case to the other
    until they are equal, so then only their mean is checked, which a spin of 0 gives.
    """
    weight, cost = _STABILITY_WEIGHT * fit.state.distance_weight, 0.0
    one_detuning = fit.state.has_one_detuning
    for link in range(fit.state.link_count):
        for case in range(2 if one_detuning else 1):
            spin = 2.0 * case - 1 if one_detuning else 0.0
            best, side = -math.inf, int64(1)
            for tried_side in range(-1, 2, 2):
                if best < _STABILITY_MARGIN:
                    spin_before_break = tried_side * spin
                    energy = _least_break_energy(fit, link, tried_side, spin_before_break)
                    if energy > best:
                        best, side = energy, tried_side
            if best >= _STABILITY_MARGIN:
                continue
            # Repeat the call for the dearer side, to leave its state of the spins in `fit`.
            _least_break_energy(fit, link, side, side * spin)
            _add_break_derivatives(fit, link, side, weight)
            cost += _add_residual(fit, weight * (best - _STABILITY_MARGIN))
    return cost


@fit_kernel
def _linear_energy_cost(fit: Fit) -> float:
    """Return the cost of the errors in the energy of setting each bit, and add their residuals.

    Distances must supply those energies if all atoms share one detuning. The repulsion on an atom
    is a linear form in the terms: the constant 1, and then each bit's spin ±1. Setting a bit
    excites its atoms of sign 1, and de-excites those of sign −1. The energy is taken at the
    ``term_values`` that are written here, where its derivatives read them too.
    """
    atom_count, values, cost = fit.state.atom_count, fit.term_values, 0.0
    detuning, repulsion = _detuning(fit), fit.repulsion
    for term in range(1, len(values)):
        # The other spins count as 0, their mean, but as −1 if they are in conflict with this bit,
        # which `AT_LEAST` marks. Its own counts as 0 too, which is the midpoint of its flip.
        energy = 0.0
        for other in range(len(values)):
            is_conflict = fit.targets[term, other].comparison == AT_LEAST
            values[other] = (other == CONSTANT_TERM) - is_conflict
            for a in range(atom_count):
                if fit.term_of[a] == term:
                    excitation = repulsion[a, other] - detuning * (other == CONSTANT_TERM)
                    energy += fit.signs[a] * values[other] * excitation
        # A bit is (1 + s)/2, so an error ε shifts energies by ±ε/2 here, but by ±ε/4 in a coupling.
        # Hence the double weight.
        weight = 2 * fit.state.coupling_weight
        wanted_linear_energy = fit.targets[term, CONSTANT_TERM].energy
        residual, slope = _energy_residual(fit, energy, wanted_linear_energy, weight)
        for a in range(atom_count):
            if fit.term_of[a] == term:
                _add_excitation_derivatives(fit, a, slope * fit.signs[a])
        cost += _add_residual(fit, residual)
    return cost


@fit_kernel
def _weak_anchor_cost(fit: Fit) -> float:
    """Return the cost of the anchors that may not stay excited, and add their residuals.

    An anchor is an atom that should be excited in every state, so its term is the constant. The
    detuning must exceed the repulsion on it by a margin. That repulsion is a linear form in the
    terms, the constant 1 and the spins ±1, and is largest if each has its coefficient's sign.
    That state is written to ``term_values``, where the derivatives read it.
    """
    values, repulsion, cost = fit.term_values, fit.repulsion, 0.0
    weight = _STABILITY_WEIGHT * fit.state.distance_weight
    for anchor in range(fit.state.atom_count):
        if fit.term_of[anchor] == CONSTANT_TERM:
            margin = _detuning(fit)
            for term in range(len(values)):
                values[term] = math.copysign(1.0, repulsion[anchor, term])
                margin -= abs(repulsion[anchor, term])
            if margin < _STABILITY_MARGIN:
                _add_excitation_derivatives(fit, anchor, -weight)
                cost += _add_residual(fit, weight * (margin - _STABILITY_MARGIN))
    return cost


@kernel(**_OPTIONS, inline="always")
def total_cost(fit: Fit) -> float:
    """Return the sum of the squared residuals at the current points; build the normal equations.

    The residuals measure broken bounds on distances, atoms outside the field of view, errors in the
    couplings, and chains that break too easily (weak links). With one detuning for all atoms, they
    also cover errors in the linear energies, and anchors: atoms that must always stay excited.
    """
    # The costs add into these arrays, which are indexed by the terms in which energies are
    # expanded: the constant 1, each variable's spin, and each crossing's product of two spins.
    for term in range(len(fit.term_couplings)):
        for other in range(term):
            fit.term_couplings[term, other] = 0.0
        for atom in range(fit.state.atom_count):
            fit.repulsion[atom, term] = fit.repulsion_from_crossings[atom, term] = 0.0
    # The normal equations are JᵀJ, with the gradient Jᵀr as one more row.
    for i in range(fit.state.unknown_count + 1):
        for j in range(fit.state.unknown_count):
            fit.normal_equations[i, j] = 0.0
    cost = (
        _distance_cost(fit) + _field_of_view_cost(fit) + _coupling_cost(fit) + _weak_link_cost(fit)
    )
    if fit.state.has_one_detuning:
        cost += _linear_energy_cost(fit) + _weak_anchor_cost(fit)
    # One more residual draws the blockade strength, a bond's interaction over the largest coupling,
    # to its best value. It is the last unknown but one.
    fit.jacobian_row[fit.state.unknown_count - 2] = weight = fit.state.strength_weight
    return cost + _add_residual(fit, weight * (blockade_strength(fit) - BEST_BLOCKADE_STRENGTH))
