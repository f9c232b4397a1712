"""Trial layouts whose distances carry couplings: their starts, and the moves between them.

A chain is a tree of atoms whose signs alternate, between copies and negations. It may end on
either. A crossing stands in for one bond of each of two chains, so its opposite pins have opposite
signs. Positions are complex numbers, in units of the longest allowed bond.
"""

from __future__ import annotations

import cmath
import math
import random
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from pulser_tlsg.embedding.coupled_cost import BEST_BLOCKADE_STRENGTH, CONSTANT_TERM, Floats
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.starts import CROSSING_NODE, CrossingPlan

_USUAL_BOND, _COUPLING_DISTANCE = 0.93, 1.25
"""The usual length of a bond, and the usual distance of two atoms that carry a coupling."""
_INNER_RADIUS, _PIN_RADIUS = 0.45, 1.15
_GOOD_FIT_COST = 4.0
_LEAST_WIRE_LENGTH = 1.3
"""The least length from a crossing to the node of a segment, in a start."""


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
        """Whether the layout's errors, its cost beyond its atoms, are few enough to finish it."""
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

    def is_pin(self, atom: int) -> bool:
        """Return whether an atom is a pin, at which its chain enters a crossing."""
        return any(atom in pins for pins in self.crossing_pins)

    def is_leaf(self, atom: int) -> bool:
        """Return whether an atom ends a chain, which can do without it."""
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

        ``term`` is v + 1 in the chain of variable v, where ``sign`` is 1 for a copy and −1 for a
        negation. Anchors (term 0) and crossings' inner atoms (later terms) have the sign 0.
        """
        self.places.append(place)
        self.term_of.append(term)
        self.signs.append(sign)
        return len(self) - 1

    def add_leaf(self, atom: int, place: complex) -> int:
        """Bond a new atom of the same chain and the opposite sign to an atom; return its index."""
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


_Move: TypeAlias = Callable[[Draft, int], bool]


def as_draft(embedding: Embedding, labels: Sequence[Hashable]) -> Draft | None:
    """Return an embedding with couplings as a trial layout for the variables with these labels.

    A variable that it lacks gets one atom to the right of all others. The chain of any other vertex
    is left out, and the result is None if such a chain takes part in a crossing. Atoms are tagged
    by a term: the variables count from 1, and the crossings follow.
    """
    layout, places = Draft(), (embedding.points @ (1, 1j)).tolist()
    term_of = {label: term for term, label in enumerate(labels, start=1)}
    for term, gadget in enumerate(embedding.gadgets, start=len(labels) + 1):
        # Each gadget is a crossing, whose four inner atoms come first.
        for atom in gadget.atoms[:4]:
            layout.add(places[atom], term, sign=0)
    # A chain's atom has the sign 1 if it is excited when its variable is set, and else −1.
    number = {
        atom: layout.add(places[atom], term_of[embedding.vertices[vertex]], 1 if is_copy else -1)
        for atom, (vertex, is_copy) in embedding.literals.items()
        if embedding.vertices[vertex] in term_of
    }
    if any(pin not in number for gadget in embedding.gadgets for pin in gadget.pins):
        return None
    # Links also join a chain's two ends across a crossing, and those are not bonds.
    bonds = [link for link in embedding.links if link in embedding.bonds and link[0] in number]
    layout.bonds = [(number[a], number[b]) for a, b in bonds]
    layout.crossing_pins = [tuple(number[pin] for pin in each.pins) for each in embedding.gadgets]
    for term in sorted(set(term_of.values()).difference(layout.term_of)):
        rightmost = max(layout.places, key=lambda place: place.real, default=0j)
        layout.add(rightmost + _COUPLING_DISTANCE, term, sign=1)
    return layout


def one_atom_per_variable(couplings: Floats, rng: random.Random) -> Draft:
    """Return a layout of one atom for each variable, at the distances that the couplings ask for.

    ``couplings`` holds the energy of each two variables. An atom's sign is 1 if it is excited when
    its bit is set, else −1. Atoms only repel, so signs are flipped greedily to make the energies
    positive. The places are the classical scaling of the shortest paths, with some noise.
    """
    count = len(couplings)
    signs = np.array([1 if rng.random() < 0.7 else -1 for _ in range(count)])
    while (gains := -signs * (couplings @ signs)).max() > 1e-9:
        signs[gains.argmax()] *= -1
    # This inverts 1/r⁶, with a floor that keeps uncoupled atoms within 2√count of each other.
    distances = (abs(couplings) / BEST_BLOCKADE_STRENGTH + (2 * math.sqrt(count)) ** -6) ** (-1 / 6)
    np.fill_diagonal(distances, 0)
    for via in range(count):
        distances = np.minimum(distances, distances[:, via, None] + distances[via])
    squares = distances**2 - (distances**2).mean(axis=0)
    sizes, axes = np.linalg.eigh(-(squares - squares.mean(axis=1)[:, None]) / 2)
    # A symmetric model has tied eigenvalues, so a random plane is projected on all axes with at
    # least 0.8 of the second largest. Made orthonormal, it gives the two coordinates.
    leading = axes * np.sqrt(sizes.clip(0)) * (sizes >= 0.8 * sizes[max(count - 2, 0)] - 1e-9)
    plane = np.array([complex(rng.gauss(), rng.gauss()) for _ in range(count)])
    places = leading @ (axes.T @ plane) / math.sqrt(2)
    whitened = np.linalg.qr(np.column_stack([places.real, places.imag]))[0]
    places = (leading @ (axes.T @ whitened))[:, :2] @ (1, 1j)[: whitened.shape[1]]
    noise = 0.6 * rng.random() ** 2
    return Draft(
        [place + _random_step(noise + 0.01, rng) for place in places.round(3).tolist()],
        term_of=list(range(1, count + 1)),
        signs=signs.tolist(),
    )


def from_crossing_plan(plan: CrossingPlan, couplings: Floats, rng: random.Random) -> Draft:
    """Return a loose layout that follows a plane graph of where the variables' chains cross.

    The plan's nodes are crossings and the segments of chains between them, and its contacts join
    segments whose variables are coupled. Each segment gets an atom, and a wire along each edge.
    """
    points = _spaced_points(plan, rng)
    layout, pin_places = Draft(), {}
    # Atoms are tagged by a term: the variables count from 1, and the crossings follow.
    for term, crossing in enumerate(plan.crossings, start=len(couplings) + 1):
        centre, around = points[crossing], plan.cyclic_neighbours[crossing]
        first, turn = _fitted_square([points[segment] - centre for segment in around])
        for k, segment in enumerate(around):
            layout.add(centre + _INNER_RADIUS * first * turn ** (k + 0.5), term, sign=0)
            pin_places[crossing, segment] = centre + _PIN_RADIUS * first * turn**k
    atom_of = {
        node: layout.add(points[node], variable + 1, sign=1)
        for node, variable in enumerate(plan.vertex_of_node)
        if variable != CROSSING_NODE
    }
    for crossing in plan.crossings:
        ends = ((atom_of[n], pin_places[crossing, n]) for n in plan.cyclic_neighbours[crossing])
        layout.crossing_pins.append(tuple(_extend_chain(layout, *end) for end in ends))
    _alternate_signs(layout, rng)
    for a, b in plan.contacts:
        start, end = atom_of[a], atom_of[b]
        if rng.random() < 0.5:
            start, end = end, start
        coupling = couplings[layout.term_of[start] - 1, layout.term_of[end] - 1]
        # Each added atom flips the sign, and the facing atoms' signs must give the coupling's.
        is_odd = coupling * layout.signs[start] * layout.signs[end] < 0
        gap = layout.places[end] - layout.places[start]
        length = max(abs(gap) - _COUPLING_DISTANCE, abs(gap) / 3)
        tip = layout.places[start] + length * gap / (abs(gap) + 1e-9)
        _extend_chain(layout, start, tip, is_odd=is_odd)
    return layout


def _spaced_points(plan: CrossingPlan, rng: random.Random) -> list[complex]:
    """Return a plane graph's nodes as x + iy, scaled so that nine edges in ten are long enough.

    An edge is a contact of two coupled chains, or a wire that leads to a crossing.
    """
    points: list[complex] = (plan.points(rng) @ (1, 1j)).tolist()
    wires = [(c, segment) for c in plan.crossings for segment in plan.cyclic_neighbours[c]]
    ratios = [abs(points[a] - points[b]) / _COUPLING_DISTANCE for a, b in plan.contacts]
    ratios += [abs(points[a] - points[b]) / _LEAST_WIRE_LENGTH for a, b in wires]
    tightest = max(float(np.quantile(ratios, 0.1)), 0.25) if ratios else 1.0
    return [point / tightest for point in points]


def _fitted_square(vectors: Sequence[complex]) -> tuple[complex, complex]:
    """Return the square that best fits four directions: its first corner, and the turn ±i."""
    units = [cmath.exp(1j * cmath.phase(vector)) for vector in vectors]
    turn = max((1j, -1j), key=lambda t: abs(sum(unit / t**k for k, unit in enumerate(units))))
    return cmath.exp(1j * cmath.phase(sum(unit / turn**k for k, unit in enumerate(units)))), turn


def _extend_chain(layout: Draft, atom: int, goal: complex, *, is_odd: bool | None = None) -> int:
    """Add a straight wire from an atom to a point, and return its last atom.

    ``is_odd`` prescribes the parity of the number of new atoms.
    """
    start = layout.places[atom]
    length = abs(goal - start) / _USUAL_BOND
    count = round(length) if is_odd is None else 2 * round((length - is_odd) / 2) + is_odd
    for step in range(1, count + 1):
        atom = layout.add_leaf(atom, start + (goal - start) * step / count)
    return atom


def _alternate_signs(layout: Draft, rng: random.Random) -> None:
    """Make each chain's atoms copy (1) and negate (−1) its variable in turn, from a random sign."""
    links, signed = list(layout.chain_links()), set[int]()
    for root in range(layout.inner_atom_count, len(layout)):
        waiting = [] if root in signed else [(root, rng.choice((1, -1)))]
        for atom, sign in waiting:
            layout.signs[atom] = sign
            signed.add(atom)
            waiting += [
                (a + b - atom, -sign) for a, b in links if atom in (a, b) and {a, b} - signed
            ]


def _random_step(length: float, rng: random.Random) -> complex:
    """Return a step of this length in a random direction."""
    return cmath.rect(length, math.tau * rng.random())


@dataclass(frozen=True)
class MoveSet:
    """The random changes of a layout. Each acts at an atom, and returns whether it could.

    Attributes:
        couplings: The energy of each two terms that some distance must carry, and otherwise 0.
    """

    couplings: list[list[float]]
    rng: random.Random

    def choices(self, *, may_grow: bool, anchors: bool) -> list[_Move]:
        """Return the moves, each listed as often as it should be drawn.

        ``may_grow`` allows those that add or remove a chain's atoms. ``anchors`` allows new atoms
        that stay excited to shift their neighbours' energies. The frequencies are heuristic.
        """
        moves: list[_Move] = [self.displace, self.flip_chain, self.relocate]
        if may_grow:
            moves += [self.displace, self.add_leaf, self.add_leaf]
            moves += [self.split_bond, self.reattach_leaf]
            moves += 2 * [self.remove_leaf, self.contract_bond, self.shorten, self.transfer_leaf]
        if anchors:
            moves += 2 * [self.add_anchor]
        return moves

    def after_random_move(
        self, layout: Draft, choices: Sequence[_Move], *, corrects_signs: bool
    ) -> tuple[Draft, complex]:
        """Return a copy of a layout after one random move, and the x + iy where it acted.

        Atoms and moves are drawn until a move is possible. An atom's term says which variable's
        chain it is in, and the constant term marks an anchor, which is in none.
        """
        while True:
            trial, atom = layout.copy(), self.rng.randrange(layout.inner_atom_count, len(layout))
            term = layout.term_of[atom]
            move = self.move_anchor if term == CONSTANT_TERM else self.rng.choice(choices)
            if move(trial, atom):
                if corrects_signs and term != CONSTANT_TERM:
                    self._correct_coupling_signs(trial, term)
                return trial, layout.places[atom]

    def displace(self, layout: Draft, atom: int) -> bool:
        """Displace an atom by about one bond, and return True, as that is always possible."""
        layout.places[atom] += _random_step(self.rng.uniform(0.4, 1.2), self.rng)
        return True

    def flip_chain(self, layout: Draft, atom: int) -> bool:
        """Reverse whether each atom in an atom's chain is excited for a set bit. Return True."""
        layout.flip(layout.chain(layout.term_of[atom]))
        return True

    def relocate(self, layout: Draft, atom: int) -> bool:
        """Rotate an atom's chain and put it beside a random atom, or swap the atom with a near one.

        Only a chain of one or two atoms is rotated. The result says whether the move is allowed. A
        swap is made even if it is not, so after False the layout must be discarded.
        """
        chain, other = layout.chain(layout.term_of[atom]), self.rng.randrange(len(layout))
        if len(chain) > 2 or self.rng.random() < 0.5:
            other = self._random_near_atom(layout, atom)
            layout.places[atom], layout.places[other] = layout.places[other], layout.places[atom]
            # The swap is refused for a long chain, and with an atom outside all chains (sign 0).
            return len(chain) <= 3 and layout.signs[other] != 0
        turn, pivot = _random_step(1, self.rng), layout.places[atom]
        place = self._uncrowded_place(layout, other, _COUPLING_DISTANCE)
        for each in chain:
            layout.places[each] = place + turn * (layout.places[each] - pivot)
        return True

    def add_leaf(self, layout: Draft, atom: int) -> bool:
        """Extend an atom's chain by a new atom bonded to it, where there is room. Return True.

        Sometimes both atoms then shift by half a bond, so that they straddle the old place.
        """
        leaf = layout.add_leaf(atom, self._uncrowded_place(layout, atom, _USUAL_BOND))
        if self.rng.random() < 0.3 and not layout.is_pin(atom):
            shift = (layout.places[leaf] - layout.places[atom]) / 2
            layout.places[leaf] -= shift
            layout.places[atom] -= shift
        return True

    def remove_leaf(self, layout: Draft, atom: int) -> bool:
        """Return whether an atom ends a chain. If so, remove it and draw its neighbour closer."""
        if not layout.is_leaf(atom):
            return False
        (stem,) = layout.bonded_to(atom)
        layout.places[stem] += 0.5 * self.rng.random() * (layout.places[atom] - layout.places[stem])
        layout.remove(atom)
        return True

    def split_bond(self, layout: Draft, atom: int) -> bool:
        """Put one or two atoms into a bond of an atom, and return whether it has a bond.

        A chain's atoms copy and negate its variable in turn, so a single new atom flips the part
        beyond it. Places are complex numbers, and the new atoms stand 0.6 bonds to one side.
        """
        if not (others := layout.bonded_to(atom)):
            return False
        other, count = self.rng.choice(others), self.rng.choice((1, 2))
        if count == 1:
            layout.flip(layout.part_beyond(atom, other))
        layout.bonds = [bond for bond in layout.bonds if {*bond} != {atom, other}]
        start, span = layout.places[atom], layout.places[other] - layout.places[atom]
        aside = self.rng.choice((0.6j, -0.6j))
        path = [atom]
        for step in range(1, count + 1):
            path.append(layout.add_leaf(path[-1], start + span * (step / (count + 1) + aside)))
        layout.bonds.append((path[-1], other))
        return True

    def contract_bond(self, layout: Draft, atom: int) -> bool:
        """Merge an atom into a bonded neighbour, and return whether it has one.

        Signs alternate, so the part of the chain on the atom's side is flipped.
        """
        if not (others := layout.bonded_to(atom)):
            return False
        other = self.rng.choice(others)
        layout.flip(layout.part_beyond(other, atom))
        layout.places[other] = (layout.places[other] + layout.places[atom]) / 2
        layout.remove(atom, heir=other)
        return True

    def shorten(self, layout: Draft, atom: int) -> bool:
        """Remove an atom between two bonded ones and merge those, and return whether it could.

        A chain's atoms copy and negate its variable in turn. It loses two, so the rest stay as they
        are. The pin of a crossing is never removed.
        """
        others = layout.bonded_to(atom)
        if len(others) != 2 or layout.is_pin(atom):
            return False
        (kept, merged), places = sorted(others), layout.places
        places[kept] = (places[kept] + places[merged] + places[atom]) / 3
        layout.remove(merged, heir=kept)
        layout.remove(atom - (atom > merged))
        return True

    def transfer_leaf(self, layout: Draft, atom: int) -> bool:
        """Move a leaf to the chain of a nearby atom, or sometimes remove two facing leaves.

        A leaf is an atom that ends a chain. Signs alternate along a chain (0 is outside any).
        Either move changes the signs of both facing atoms, so the chains' coupling keeps its sign.
        The result says whether the move was possible.
        """
        other = self._random_near_atom(layout, atom)
        if not layout.is_leaf(atom) or not layout.signs[other] or other in layout.bonded_to(atom):
            return False
        if layout.is_leaf(other) and self.rng.random() < 0.3:
            layout.remove(max(atom, other))
            layout.remove(min(atom, other))
            return True
        layout.add_leaf(other, layout.places[atom])
        layout.remove(atom)
        return True

    def reattach_leaf(self, layout: Draft, atom: int) -> bool:
        """Return whether an atom ends a chain. If so, move it to a random atom of that chain."""
        if not layout.is_leaf(atom):
            return False
        chain = layout.chain(layout.term_of[atom])  # An atom's term names its variable.
        stem = self.rng.choice([each for each in chain if each != atom])
        layout.add_leaf(stem, self._uncrowded_place(layout, stem, _USUAL_BOND))
        layout.remove(atom)
        return True

    def add_anchor(self, layout: Draft, atom: int) -> bool:
        """Add an anchor, which is always excited, just outside an atom's blockade. Return True."""
        place = self._uncrowded_place(layout, atom, self.rng.uniform(1.1, 1.6))
        layout.add(place, CONSTANT_TERM, sign=0)
        return True

    def move_anchor(self, layout: Draft, atom: int) -> bool:
        """Displace, remove (40%) or relocate (40%) an always excited atom, and return True."""
        draw = self.rng.random()
        if draw < 0.2:
            return self.displace(layout, atom)
        layout.remove(atom)
        return draw < 0.6 or self.add_anchor(layout, self.rng.randrange(len(layout)))

    def _correct_coupling_signs(self, layout: Draft, term: int) -> None:
        """Correct the sign of up to two couplings of a term's chain, by adding or removing a leaf.

        Variable v has the term v + 1, and a leaf is an atom that ends a chain. A coupling is
        carried mainly by the nearest two atoms of its chains, and has the product of their signs (1
        for a copy, −1 for a negation). One atom more or fewer at that contact reverses it. At most
        one leaf is removed.
        """
        places, signs, nearest = layout.places, layout.signs, dict[int, tuple[float, int, int]]()
        # `nearest` maps each coupled term to the least distance, our atom and its atom.
        couplings, chain = self.couplings[term], layout.chain(term)
        for b, other in enumerate(layout.term_of):
            if couplings[other]:
                distances = [abs(places[a] - places[b]) for a in chain]
                if other not in nearest or min(distances) < nearest[other][0]:
                    nearest[other] = min(distances), chain[distances.index(min(distances))], b
        wrong = [
            (a, b)
            for other, (_, a, b) in nearest.items()
            if signs[a] * signs[b] * couplings[other] < 0
        ]
        to_remove = set[int]()
        for pair in wrong[:2]:
            a, b = self.rng.sample(pair, 2)
            if layout.is_leaf(a) and not to_remove and self.rng.random() < 0.7:
                to_remove.add(a)
            else:
                # The new leaf goes a little less than halfway to the other chain.
                aside = self.rng.uniform(-0.4, 0.4) * 1j
                layout.add_leaf(a, places[a] + (places[b] - places[a]) * (0.4 + aside))
        for atom in to_remove:
            self.remove_leaf(layout, atom)

    def _random_near_atom(self, layout: Draft, atom: int) -> int:
        """Return one of the few atoms nearest to an atom, the nearer ones more often."""
        place = layout.places[atom]
        distances = [abs(other - place) * self.rng.uniform(1, 1.8) for other in layout.places]
        distances[atom] = math.inf
        return distances.index(min(distances))

    def _uncrowded_place(self, layout: Draft, atom: int, distance: float) -> complex:
        """Return the less crowded of two random places at a distance from an atom."""
        others = layout.places[:atom] + layout.places[atom + 1 :]
        places = [layout.places[atom] + _random_step(distance, self.rng) for _ in range(2)]
        return max(places, key=lambda place: min([abs(other - place) for other in others] or [0]))
