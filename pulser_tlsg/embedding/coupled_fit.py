"""A trial layout, and the fit of its positions by Levenberg–Marquardt steps on `coupled_cost.py`.

A chain is a tree of atoms whose signs alternate, between copies and negations. It may end on
either. A crossing stands in for one bond of each of two chains, so its opposite pins have opposite
signs. Positions are complex numbers, in units of the longest allowed bond.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pulser_tlsg.embedding.coupled_cost import (
    ANY_VALUE,
    AT_LEAST,
    BEST_BLOCKADE_STRENGTH,
    CONSTANT_TERM,
    OCCUPATION,
    PAIR,
    STATE,
    Fit,
    blockade_strength,
    fit_entry_kernel,
    fit_kernel,
    total_cost,
)
from pulser_tlsg.embedding.search_tools import Structs

ATOMS_FITTED_PER_MOVE = 14
"""A move is followed by a fit of this many atoms, those nearest to it."""
_LONGEST_BOND, _LONGEST_IN_CROSSING, _NEAREST_UNBONDED = 0.985, 0.92, 1.03
_SOFT_SHORTEST_BOND, _SOFT_CLEARANCE = 0.88, 1.4
"""Shorter bonds, and nearer atoms that carry no coupling, cost a little: they spoil the anneal."""
_ATTRACTION_SLACK = 1.13
"""Two pairs at this factor on the distance carry a coupling as well as one."""
_MISSING_PAIR_STRETCH = 0.6
"""A coupling without a pair of the right signs costs as much as one this much too far apart."""
_GOOD_FIT_COST = 4.0
_MAX_STEP = 0.4
_FIRST_DAMPING_SHARE, _MIN_DAMPING = 0.02, 0.1
_DAMPING_FALL, _DAMPING_RISE = 4, 8
_NEGLIGIBLE_GAIN = 0.1


@dataclass
class Draft:
    """A layout that may still break rules.

    Attributes:
        term_of: The term of each atom. The crossings' inner atoms come first, four by four, and
            anchors have the `CONSTANT_TERM`.
        signs: 1 for a copy, −1 for a negation, and 0 for any other atom.
        bonds: The pairs of neighbours within a chain.
        crossing_pins: Each crossing's pins in cyclic order. Inner atom k touches pins k and k + 1.
        blockade_strength: V, in largest couplings.
        detuning: The one detuning of a uniform layout, in V.
    """

    places: list[complex] = field(default_factory=list)
    term_of: list[int] = field(default_factory=list)
    signs: list[int] = field(default_factory=list)
    bonds: list[tuple[int, int]] = field(default_factory=list)
    crossing_pins: list[tuple[int, ...]] = field(default_factory=list)
    blockade_strength: float = 1.3 * BEST_BLOCKADE_STRENGTH
    detuning: float = 0.7
    cost: float = math.inf
    """The number of atoms plus the fit's cost, under the settings that it was last fitted with."""

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_good_fit(self) -> bool:
        """Whether the fit's errors are small enough for the layout to be worth refining.

        The cost is 1 for each atom, plus the squared errors of the fit.
        """
        return self.cost < len(self) + _GOOD_FIT_COST

    def copy(self) -> Draft:
        """Return a layout that can be changed without changing this one."""
        lists = self.places[:], self.term_of[:], self.signs[:], self.bonds[:], self.crossing_pins[:]
        return Draft(*lists, self.blockade_strength, self.detuning, self.cost)

    def chain(self, term: int) -> list[int]:
        """Return the atoms of one variable's chain. Variable v has the term v + 1."""
        return [atom for atom, own in enumerate(self.term_of) if own == term]

    def bonded_to(self, atom: int) -> list[int]:
        """Return the atoms of its own chain that an atom touches."""
        return [a + b - atom for a, b in self.bonds if atom in (a, b)]

    def chain_links(self) -> Iterator[tuple[int, int]]:
        """Yield the edges of the chains' trees: the bonds, then each crossing's opposite pins."""
        yield from self.bonds
        for pins in self.crossing_pins:
            yield from zip(pins[:2], pins[2:], strict=True)

    @property
    def inner_atom_count(self) -> int:
        """The number of atoms inside crossings, four in each. They come before all others."""
        return 4 * len(self.crossing_pins)

    def is_anchor(self, atom: int) -> bool:
        """Return whether an atom is an anchor, which stays excited to shift others' energies.

        ``term_of`` names the term, a function of the spins, that each atom's occupation follows.
        """
        return self.term_of[atom] == CONSTANT_TERM

    def is_pin(self, atom: int) -> bool:
        """Return whether an atom is a pin, at which its chain enters a crossing."""
        return any(atom in pins for pins in self.crossing_pins)

    def is_leaf(self, atom: int) -> bool:
        """Return whether an atom is the loose end of a chain: it has one bond, and is no pin."""
        return len(self.bonded_to(atom)) == 1 and not self.is_pin(atom)

    def part_beyond(self, start: int, atom: int) -> list[int]:
        """Return the part of a chain's tree that begins at ``atom`` and leads away from ``start``.

        Atoms with the same term belong to one variable's chain.
        """
        links = [link for link in self.chain_links() if self.term_of[link[0]] == self.term_of[atom]]
        part = [start, atom]
        for reached in part:
            if reached != start:
                others = (a + b - reached for a, b in links if reached in (a, b))
                part += [other for other in others if other not in part]
        return part[1:]

    def centroid(self, term: int) -> int:
        """Return the atom of a chain whose removal leaves the smallest parts of its tree.

        ``term`` is v + 1 for the chain of variable v. In a tie, a copy (sign 1) beats a negation.
        """
        links = [link for link in self.chain_links() if self.term_of[link[0]] == term]
        largest_part = {}
        for atom in self.chain(term):
            others = (a + b - atom for a, b in links if atom in (a, b))
            sizes = (len(self.part_beyond(atom, other)) for other in others)
            largest_part[atom] = max(sizes, default=0)
        return min(largest_part, key=lambda atom: (largest_part[atom], -self.signs[atom]))

    def add(self, place: complex, term: int, sign: int) -> int:
        """Add an atom at x + iy, and return its index.

        Args:
            place: Its position, in units of the longest bond.
            term: The number of what its occupation depends on. It is 0 for an atom that is always
                excited, and v + 1 for one in the chain of variable v. After the variables, each
                crossing of two chains has one number, which the atoms inside it share.
            sign: 1 if it is excited when its variable is set, −1 if it is excited when that is
                clear, and 0 if it is in no chain.
        """
        self.places.append(place)
        self.term_of.append(term)
        self.signs.append(sign)
        return len(self) - 1

    def add_leaf(self, atom: int, place: complex) -> int:
        """Bond a new atom to an atom of a chain, and return its index.

        It has the same term, which names the chain's variable, and the opposite sign: it is excited
        when the other is not.
        """
        leaf = self.add(place, self.term_of[atom], -self.signs[atom])
        self.bonds.append((atom, leaf))
        return leaf

    def flip(self, atoms: list[int]) -> None:
        """Reverse these atoms' signs: 1 if excited when their bit is set, and −1 when clear."""
        for atom in atoms:
            self.signs[atom] *= -1

    def remove(self, atom: int, heir: int | None = None) -> None:
        """Remove an atom, and renumber the later ones.

        The atom ``heir`` takes over its bonds, and its role as a pin where a chain enters a
        crossing. Without an heir, its bonds are dropped.
        """
        numbers = [other - (other > atom) for other in range(len(self))]
        numbers[atom] = -1 if heir is None else numbers[heir]
        bonds = ((numbers[a], numbers[b]) for a, b in self.bonds)
        self.bonds = [(a, b) for a, b in bonds if a != b and min(a, b) >= 0]
        self.crossing_pins = [tuple(numbers[pin] for pin in pins) for pins in self.crossing_pins]
        del self.places[atom], self.term_of[atom], self.signs[atom]


def empty_fit(targets: Structs, *, crossing_count: int, max_atoms: int) -> Fit:
    """Return a zeroed workspace for the least-squares fit of a layout's positions.

    ``targets[s, t]`` is the wanted coefficient of the product of the terms s and t in the
    energy. The terms are the constant 1, each spin, and the product of each two spins whose
    chains cross. The unknowns are each atom's x and y, the blockade strength and the detuning.
    The last two are stored like one more atom, in the points and in ``x_column``, which maps
    atoms to the Jacobian's columns. The normal equations have an extra row for the gradient.
    """
    terms, unknowns = len(targets), 2 * max_atoms + 2
    return Fit(
        state=np.zeros(1, STATE)[0],
        targets=targets,
        term_of=np.zeros(max_atoms, np.int64),
        signs=np.zeros(max_atoms, np.int64),
        chain_links=np.zeros((max_atoms, 2), np.int64),
        crossing_pins=np.zeros((crossing_count, 4), np.int64),
        x_column=np.zeros(max_atoms + 1, np.int64),
        points=np.zeros((max_atoms + 1, 2)),
        occupations=np.zeros(max_atoms, OCCUPATION),
        occupation_matrix=np.zeros((terms, max_atoms)),
        pairs=np.zeros((max_atoms, max_atoms), PAIR),
        link_sides=np.zeros((max_atoms, max_atoms), np.int64),
        repulsion=np.zeros((max_atoms, terms)),
        repulsion_from_crossings=np.zeros((max_atoms, terms)),
        term_couplings=np.zeros((terms, terms)),
        greatest_closeness=np.zeros((terms, terms)),
        term_values=np.zeros(terms),
        jacobian_row=np.zeros(unknowns),
        normal_equations=np.zeros((unknowns + 1, unknowns)),
        best_normal_equations=np.zeros((unknowns + 1, unknowns)),
        best_points=np.zeros((max_atoms + 1, 2)),
        step=np.zeros(unknowns),
    )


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
    # The row after the atoms holds two more unknowns: the blockade strength, which is a bond's
    # interaction over the largest coupling, and the detuning.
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
def _expand_occupations_in_spins(fit: Fit) -> None:
    """Write each atom's occupation in a legal state as a weighted sum of terms.

    A legal state is one in which no chain is broken. The terms are the constant 1, each variable's
    spin ±1, and the product of the two spins at each crossing. There are three kinds of atom:

    - An anchor is always excited, so its occupation is 1.
    - A chain's atom follows its spin s (sign σ = 1) or opposes it (σ = −1), and has (1 + σs)/2.
    - A crossing's inner atom has the product of two chain atoms' occupations, (1 + σs)(1 + τt)/4.

    Only a chain's atom has a sign other than 0. The first term of each sum is the constant. The
    coefficients go into ``fit.occupations``, and as a dense table into ``fit.occupation_matrix``.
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
    """Set the bounds on the distance of each pair of atoms.

    Besides the hard minimum and maximum there is a soft minimum, or clearance, below which a pair
    costs only a little. The attraction distance, beyond which a spring draws a coupled pair
    together, is reset to infinity.

    Atoms stay out of each other's blockade unless they are bonded in a chain or a crossing, or are
    copies of variables that must not both be set, whose target coupling is marked `AT_LEAST`.

    An atom's term names its variable, or is the constant for an anchor, which is always excited.
    Its sign is 1 if it copies its variable, −1 if it negates it, and else 0. The target of two
    terms is their wanted coupling.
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
            are_both_copies = signs[a] + signs[b] == 2
            if target.comparison == AT_LEAST and are_both_copies:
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
def _set_attraction_springs(fit: Fit) -> float:
    """Give each coupling a spring that draws its nearest suitable pair of atoms together.

    An atom of variable v has the term v + 1. Its sign is 1 if it is excited when v is set, and −1
    if it is excited when v is clear. A pair is suitable if the product of its signs is the sign of
    the coupling. The spring acts where 1/r⁶ is too flat to guide the fit. The result is the cost of
    the couplings that have no such pair. A coupling that may take `ANY_VALUE` needs none.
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
                # This is the least interaction that carries the coupling within its tolerance.
                needed = signs[a] * signs[b] * target.energy - fit.state.negligible_coupling
                if needed <= 0 or target.comparison == ANY_VALUE:
                    continue
                squared = (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
                closeness = 1 / (1 + squared)  # This only ranks the pairs, and is never 0.
                greatest[t, u] = greatest[u, t] = max(greatest[t, u], closeness)
                if is_second_pass and closeness == greatest[t, u]:
                    # In the couplings' unit, the interaction is the blockade strength over r⁶.
                    distance = (blockade_strength(fit) / needed) ** (1 / 6)
                    fit.pairs[a, b].attraction_distance = _ATTRACTION_SLACK * distance
    # A coupling without a suitable pair costs as much as a spring stretched by a fixed length.
    missing = 0
    for t in range(1, len(greatest)):
        for u in range(1, t):
            target = fit.targets[t, u]
            is_large = abs(target.energy) > fit.state.negligible_coupling
            is_needed = target.comparison != ANY_VALUE and is_large
            missing += is_needed and not greatest[t, u]
    return float(missing * (_MISSING_PAIR_STRETCH * fit.state.attraction_weight) ** 2)


@fit_kernel
def _mark_sides_of_chain_links(fit: Fit) -> None:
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
            # An unmarked atom takes the mark of a linked one, until no mark spreads any further.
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
    Only the upper triangle of JᵀJ is stored. The current equations are overwritten by the factor,
    whose pivots are kept from falling below the damping through rounding.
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


@fit_kernel
def _take_limited_step(fit: Fit) -> None:
    """Set the points to the best ones plus ``fit.step``, scaled down if any entry is too large.

    ``fit.x_column`` has the index in the step of each point's x, which its y follows. It is −1 for
    an atom that is held still.
    """
    atom_count, points, step = fit.state.atom_count, fit.points, fit.step
    longest = _MAX_STEP
    for i in range(fit.state.unknown_count):
        longest = max(longest, abs(step[i]))
    for row in range(atom_count + 1):
        column = fit.x_column[row]
        if column >= 0:
            for axis in range(2):
                shift = step[column + axis] * _MAX_STEP / longest
                points[row, axis] = fit.best_points[row, axis] + shift
    # The row after the atoms holds two more unknowns. The first is the ratio of a bond's
    # interaction to the largest coupling. It stays at least 1, as a chain must outweigh a coupling.
    points[atom_count, 0] = max(points[atom_count, 0], 1.0)


@fit_entry_kernel
def _levenberg_marquardt(fit: Fit, steps: int, cost_to_beat: float) -> float:
    """Take up to ``steps`` Levenberg–Marquardt steps, and return the least cost found.

    The cost is a sum of squared residuals, scaled so that 1 is as bad as one extra atom. The best
    points are left in ``fit.best_points``, and each step starts from them. The fit stops early once
    the cost settles, or falls too slowly to reach ``cost_to_beat``.
    """
    atom_count, size, points = fit.state.atom_count, fit.state.unknown_count, fit.points
    best_equations, best_points = fit.best_normal_equations, fit.best_points
    # Prepare what stays fixed while the atoms move: each atom's excitation as a function of the
    # variables' spins, and each pair's allowed distances.
    _expand_occupations_in_spins(fit)
    _set_distance_bounds(fit)
    # Springs draw coupled atoms together. A coupling that no pair can carry costs a constant.
    fixed_cost = _set_attraction_springs(fit)
    # The cost checks that no variable's chain of atoms breaks, so it needs each break's two parts.
    _mark_sides_of_chain_links(fit)
    # A broken bound on a distance adds about its weight squared to the diagonal of JᵀJ.
    damping = _FIRST_DAMPING_SHARE * fit.state.distance_weight**2
    least, gain = math.inf, math.inf
    for number in range(steps + 1):
        # This also builds the normal equations: JᵀJ, and the gradient Jᵀr as one more row.
        cost = fixed_cost + total_cost(fit)
        if cost < least:
            least, gain = cost, least - cost
            damping = max(damping / _DAMPING_FALL, _MIN_DAMPING)
            for i in range(size + 1):
                for j in range(size):
                    best_equations[i, j] = fit.normal_equations[i, j]
            for row in range(atom_count + 1):  # The last row holds two unknown energies.
                best_points[row, 0], best_points[row, 1] = points[row, 0], points[row, 1]
        else:
            damping *= _DAMPING_RISE
        # Gains shrink, so each remaining step is expected to gain a quarter of the last gain.
        expected_final_cost = least - gain * (steps - number) / 4
        has_trend = number > 2  # The first few gains say little about later ones.
        is_hopeless = has_trend and expected_final_cost > cost_to_beat
        if gain * steps < _NEGLIGIBLE_GAIN or is_hopeless:
            break
        _solve_normal_equations(fit, damping)
        _take_limited_step(fit)
    return least
