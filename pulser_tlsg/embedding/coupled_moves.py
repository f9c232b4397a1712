"""Drafts of a layout whose distances carry couplings: their starts, and the moves between them.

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

import numpy as np

from pulser_tlsg.embedding.coupled_cost import BEST_STRENGTH, CONSTANT, Floats
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.starts import CROSSING, CrossingPlan

_BOND, _CONTACT = 0.93, 1.25
"""The usual length of a bond, and the usual distance of two atoms that carry a coupling."""
_INNER_RADIUS, _PIN_RADIUS = 0.45, 1.15
_GOOD_FIT = 4.0
_WIRE_LENGTH = 1.3
"""The least length from a crossing to the node of a segment, in a start."""


@dataclass
class Draft:
    """A layout that may still break rules.

    Attributes:
        terms: The term of each atom. The crossings' inner atoms come first, four by four, and
            anchors have the `CONSTANT`.
        signs: 1 for a copy, −1 for a negation, and 0 for any other atom.
        bonds: The pairs of neighbours within a chain.
        pins: Each crossing's four pins in cyclic order. Inner atom k touches pins k and k + 1.
        strength: V, in largest couplings.
        detuning: The one detuning of a uniform layout, in V.
    """

    places: list[complex] = field(default_factory=list)
    terms: list[int] = field(default_factory=list)
    signs: list[int] = field(default_factory=list)
    bonds: list[tuple[int, int]] = field(default_factory=list)
    pins: list[tuple[int, ...]] = field(default_factory=list)
    strength: float = 1.3 * BEST_STRENGTH
    detuning: float = 0.7
    cost: float = math.inf
    """The number of atoms plus the fit's cost, under the settings that it was last fitted with."""

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_good_fit(self) -> bool:
        """Whether the layout's errors, its cost beyond its atoms, are few enough to finish it."""
        return self.cost < len(self) + _GOOD_FIT

    def copy(self) -> Draft:
        """Return a draft that can be changed without changing this one."""
        lists = self.places[:], self.terms[:], self.signs[:], self.bonds[:], self.pins[:]
        return Draft(*lists, self.strength, self.detuning, self.cost)

    def chain(self, term: int) -> list[int]:
        """Return the atoms of one variable's chain. Variable v has the term v + 1."""
        return [atom for atom, own in enumerate(self.terms) if own == term]

    def bonded(self, atom: int) -> list[int]:
        """Return the atoms of its own chain that an atom touches."""
        return [a + b - atom for a, b in self.bonds if atom in (a, b)]

    def links(self) -> Iterator[tuple[int, int]]:
        """Yield the edges of the chains' trees: the bonds, then each crossing's opposite pins."""
        yield from self.bonds
        for pins in self.pins:
            yield from zip(pins[:2], pins[2:], strict=True)

    def is_pin(self, atom: int) -> bool:
        """Return whether an atom is a pin, at which its chain enters a crossing."""
        return any(atom in pins for pins in self.pins)

    def is_leaf(self, atom: int) -> bool:
        """Return whether an atom ends a chain, which can do without it."""
        return len(self.bonded(atom)) == 1 and not self.is_pin(atom)

    def part_beyond(self, start: int, atom: int) -> list[int]:
        """Return the part of a chain that begins at ``atom`` and leads away from ``start``.

        The chain is a tree of atoms, and its links are its edges, including those across crossings.
        """
        links = [link for link in self.links() if self.terms[link[0]] == self.terms[atom]]
        part = [start, atom]
        for reached in part:
            if reached != start:
                others = (a + b - reached for a, b in links if reached in (a, b))
                part += [other for other in others if other not in part]
        return part[1:]

    def middle(self, term: int) -> int:
        """Return the atom of a chain whose removal leaves the smallest parts.

        ``term`` is v + 1 for the chain of variable v. In a tie, a copy (sign 1) beats a negation.
        """
        links = [link for link in self.links() if self.terms[link[0]] == term]

        def largest_part(atom: int) -> int:
            """Return the size of the largest part that is left of the chain without an atom."""
            # `links` holds the edges of the chain, a tree, as pairs of atoms.
            others = (a + b - atom for a, b in links if atom in (a, b))
            return max((len(self.part_beyond(atom, other)) for other in others), default=0)

        return min(self.chain(term), key=lambda atom: (largest_part(atom), -self.signs[atom]))

    def add(self, place: complex, term: int, sign: int) -> int:
        """Add an atom at x + iy, and return its index.

        ``term`` is v + 1 in the chain of variable v, where ``sign`` is 1 for a copy and −1 for a
        negation. Anchors (term 0) and crossings' inner atoms (later terms) have the sign 0.
        """
        self.places.append(place)
        self.terms.append(term)
        self.signs.append(sign)
        return len(self) - 1

    def add_leaf(self, atom: int, place: complex) -> int:
        """Bond a new atom of the same chain and the opposite sign to an atom; return its index."""
        leaf = self.add(place, self.terms[atom], -self.signs[atom])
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
        self.pins = [tuple(numbers[pin] for pin in pins) for pins in self.pins]
        del self.places[atom], self.terms[atom], self.signs[atom]


def as_draft(embedding: Embedding, labels: Sequence[Hashable]) -> Draft | None:
    """Return a layout with couplings as an editable draft for the variables with these labels.

    A variable that the layout lacks gets one atom to the right of all others. The chain of any
    other vertex is left out, and the result is None if such a chain takes part in a crossing. Atoms
    are tagged by a term: the variables count from 1, and the crossings follow.
    """
    draft, places = Draft(), (embedding.points @ (1, 1j)).tolist()
    term_of = {label: term for term, label in enumerate(labels, start=1)}
    for term, gadget in enumerate(embedding.gadgets, start=len(labels) + 1):
        # Each gadget is a crossing, whose four inner atoms come first and have the sign 0.
        for atom in gadget.atoms[:4]:
            draft.add(places[atom], term, 0)
    # A chain's atom has the sign 1 if it is excited when its variable is set, and else −1.
    number = {
        atom: draft.add(places[atom], term_of[embedding.vertices[vertex]], 1 if is_copy else -1)
        for atom, (vertex, is_copy) in embedding.literals.items()
        if embedding.vertices[vertex] in term_of
    }
    if any(pin not in number for gadget in embedding.gadgets for pin in gadget.pins):
        return None
    # Links also join a chain's two ends across a crossing, and those are not bonds.
    bonds = [link for link in embedding.links if link in embedding.bonds and link[0] in number]
    draft.bonds = [(number[a], number[b]) for a, b in bonds]
    draft.pins = [tuple(number[pin] for pin in gadget.pins) for gadget in embedding.gadgets]
    for term in sorted(set(term_of.values()).difference(draft.terms)):
        rightmost = max(draft.places, key=lambda place: place.real, default=0j)
        draft.add(rightmost + _CONTACT, term, 1)
    return draft


def lone_atoms(wanted: Floats, rng: random.Random) -> Draft:
    """Return a layout of one atom for each variable, at the distances that the couplings ask for.

    ``wanted`` holds the energy of each two variables. An atom's sign is 1 if it is excited when its
    bit is set, else −1. Atoms only repel, so signs are flipped greedily to make the energies
    positive. The places are the classical scaling of the shortest paths, with some noise.
    """
    count = len(wanted)
    signs = np.array([1 if rng.random() < 0.7 else -1 for _ in range(count)])
    while (gains := -signs * (wanted @ signs)).max() > 1e-9:
        signs[gains.argmax()] *= -1
    # This inverts 1/r⁶, with a floor that keeps uncoupled atoms within 2√count of each other.
    distances = (abs(wanted) / BEST_STRENGTH + (2 * math.sqrt(count)) ** -6) ** (-1 / 6)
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
        list(range(1, count + 1)),
        signs.tolist(),
    )


def planned(plan: CrossingPlan, wanted: Floats, rng: random.Random) -> Draft:
    """Return a wide draft of a plane drawing of the chains, with a wire of atoms for each edge.

    The plan's nodes are crossings and the segments of chains between them, and its contacts join
    segments whose variables are coupled. ``wanted`` holds the coupling of each two variables, whose
    sign decides whether the wire of a contact has an odd or an even number of atoms.
    """
    nodes: list[complex] = (plan.points(rng) @ (1, 1j)).tolist()
    wires = [(c, segment) for c in plan.crossings for segment in plan.rotations[c]]
    # The drawing is scaled so that about nine in ten contacts and wires have the length they need.
    room = [abs(nodes[a] - nodes[b]) / _CONTACT for a, b in plan.contacts]
    room += [abs(nodes[a] - nodes[b]) / _WIRE_LENGTH for a, b in wires]
    tightest = max(float(np.quantile(room, 0.1)), 0.25) if room else 1.0
    nodes = [node / tightest for node in nodes]

    draft, pin_places = Draft(), {}
    for number, crossing in enumerate(plan.crossings):
        around = plan.rotations[crossing]
        angles = [cmath.exp(1j * cmath.phase(nodes[n] - nodes[crossing])) for n in around]
        # A square is fitted to the directions of the four segments: `turn` is the quarter turn from
        # one pin to the next, and `first` is the direction of the first pin.
        turn = max((1j, -1j), key=lambda t: abs(sum(a / t**k for k, a in enumerate(angles))))
        first = cmath.exp(1j * cmath.phase(sum(a / turn**k for k, a in enumerate(angles))))
        for k, segment in enumerate(around):
            inner = nodes[crossing] + _INNER_RADIUS * first * turn ** (k + 0.5)
            draft.add(inner, len(wanted) + 1 + number, 0)
            pin_places[crossing, segment] = nodes[crossing] + _PIN_RADIUS * first * turn**k
    atom_of = {
        node: draft.add(nodes[node], owner + 1, 1)
        for node, owner in enumerate(plan.owners)
        if owner != CROSSING
    }
    for crossing in plan.crossings:
        ends = ((atom_of[n], pin_places[crossing, n]) for n in plan.rotations[crossing])
        draft.pins.append(tuple(_extend(draft, *end) for end in ends))
    _alternate_signs(draft, rng)
    for a, b in plan.contacts:
        start, end = atom_of[a], atom_of[b]
        if rng.random() < 0.5:
            start, end = end, start
        sign = wanted[draft.terms[start] - 1, draft.terms[end] - 1]
        # Each atom added flips the sign, and the facing atoms' signs must give that of the
        # coupling.
        is_odd = sign * draft.signs[start] * draft.signs[end] < 0
        gap = draft.places[end] - draft.places[start]
        reach = max(abs(gap) - _CONTACT, abs(gap) / 3)
        _extend(draft, start, draft.places[start] + reach * gap / (abs(gap) + 1e-9), is_odd)
    return draft


def _extend(draft: Draft, atom: int, goal: complex, is_odd: bool | None = None) -> int:
    """Extend a chain from an atom to a place, by an odd or even number of atoms if that is asked.

    Return the last atom.
    """
    start = draft.places[atom]
    length = abs(goal - start) / _BOND
    count = round(length) if is_odd is None else 2 * round((length - is_odd) / 2) + is_odd
    for step in range(1, count + 1):
        atom = draft.add_leaf(atom, start + (goal - start) * step / count)
    return atom


def _alternate_signs(draft: Draft, rng: random.Random) -> None:
    """Give each chain's atoms alternating signs, from a random first one.

    The four inner atoms of each crossing come first in the draft, and have no sign.
    """
    # A sign is 1 for an atom that copies its variable, and −1 for one that negates it. Links join a
    # chain's consecutive atoms, and `pins` has one entry for each crossing.
    links, signed = list(draft.links()), set[int]()
    for root in range(4 * len(draft.pins), len(draft)):
        waiting = [] if root in signed else [(root, rng.choice((1, -1)))]
        for atom, sign in waiting:
            draft.signs[atom] = sign
            signed.add(atom)
            waiting += [
                (a + b - atom, -sign) for a, b in links if atom in (a, b) and {a, b} - signed
            ]


def _random_step(length: float, rng: random.Random) -> complex:
    """Return a step of this length in a random direction."""
    return cmath.rect(length, math.tau * rng.random())


@dataclass(frozen=True)
class MoveSet:
    """The random changes of a draft. Each acts at an atom, and returns whether it could.

    Attributes:
        wanted: The energy of each two terms that some distance must carry, and otherwise 0.
    """

    wanted: list[list[float]]
    rng: random.Random

    def choices(self, *, may_grow: bool, anchors: bool) -> list[Callable[[Draft, int], bool]]:
        """Return the moves, each listed as often as it should be drawn.

        ``may_grow`` allows those that add or remove a chain's atoms. ``anchors`` allows new atoms
        that stay excited to shift their neighbours' energies. The frequencies are heuristic.
        """
        moves: list[Callable[[Draft, int], bool]] = [self.kick, self.flip_chain, self.jump]
        if may_grow:
            moves += [self.kick, self.add_leaf, self.add_leaf, self.split_bond, self.regraft]
            moves += 2 * [self.remove_leaf, self.contract_bond, self.shorten, self.hand_over]
        if anchors:
            moves += 2 * [self.add_anchor]
        return moves

    def changed(
        self, draft: Draft, choices: Sequence[Callable[[Draft, int], bool]], mends: bool
    ) -> tuple[Draft, complex]:
        """Return a copy of a draft layout after one random move, and the x + iy where it acted.

        Random atoms and moves from ``choices`` are drawn until a move returns True, having changed
        the copy. An atom's term says which variable's chain it is in. With ``mends``, ends of that
        chain are then added or removed where its coupling to another chain has the wrong sign.
        """
        while True:
            # The four inner atoms of each crossing come first, and are never drawn.
            trial, atom = draft.copy(), self.rng.randrange(4 * len(draft.pins), len(draft))
            term = draft.terms[atom]
            # The constant term marks an anchor, an atom that is always excited and in no chain.
            move = self.move_anchor if term == CONSTANT else self.rng.choice(choices)
            if move(trial, atom):
                if mends and term != CONSTANT:
                    self._mend(trial, term)
                return trial, draft.places[atom]

    def kick(self, draft: Draft, atom: int) -> bool:
        """Displace an atom by about one bond, and return True, as that is always possible."""
        draft.places[atom] += _random_step(self.rng.uniform(0.4, 1.2), self.rng)
        return True

    def flip_chain(self, draft: Draft, atom: int) -> bool:
        """Reverse whether each atom in an atom's chain is excited for a set bit. Return True."""
        draft.flip(draft.chain(draft.terms[atom]))
        return True

    def jump(self, draft: Draft, atom: int) -> bool:
        """Rotate an atom's chain and put it beside a random atom, or swap the atom with a near one.

        Only a chain of one or two atoms is rotated. The result says whether the move is allowed. A
        swap is made even if it is not, so after False the draft layout must be discarded.
        """
        chain, other = draft.chain(draft.terms[atom]), self.rng.randrange(len(draft))
        if len(chain) > 2 or self.rng.random() < 0.5:
            other = self._near(draft, atom)
            draft.places[atom], draft.places[other] = draft.places[other], draft.places[atom]
            # The swap is refused for a long chain, and with an atom outside all chains (sign 0).
            return len(chain) <= 3 and draft.signs[other] != 0
        turn, pivot = _random_step(1, self.rng), draft.places[atom]
        place = self._roomy_place(draft, other, _CONTACT)
        for each in chain:
            draft.places[each] = place + turn * (draft.places[each] - pivot)
        return True

    def add_leaf(self, draft: Draft, atom: int) -> bool:
        """Extend an atom's chain by a new atom bonded to it, where there is room. Return True.

        Sometimes both atoms then shift by half a bond, so that they straddle the old place.
        """
        leaf = draft.add_leaf(atom, self._roomy_place(draft, atom, _BOND))
        if self.rng.random() < 0.3 and not draft.is_pin(atom):
            shift = (draft.places[leaf] - draft.places[atom]) / 2
            draft.places[leaf] -= shift
            draft.places[atom] -= shift
        return True

    def remove_leaf(self, draft: Draft, atom: int) -> bool:
        """Return whether an atom ends a chain. If so, remove it and draw its neighbour closer."""
        if not draft.is_leaf(atom):
            return False
        (stem,) = draft.bonded(atom)
        draft.places[stem] += 0.5 * self.rng.random() * (draft.places[atom] - draft.places[stem])
        draft.remove(atom)
        return True

    def split_bond(self, draft: Draft, atom: int) -> bool:
        """Put one or two atoms into a bond of an atom, and return whether it has a bond.

        A chain's atoms copy and negate its variable in turn, so a single new atom flips the part
        beyond it. Places are complex numbers, and the new atoms stand 0.6 bonds to one side.
        """
        if not (others := draft.bonded(atom)):
            return False
        other, count = self.rng.choice(others), self.rng.choice((1, 2))
        if count == 1:
            draft.flip(draft.part_beyond(atom, other))
        draft.bonds = [bond for bond in draft.bonds if {*bond} != {atom, other}]
        start, span = draft.places[atom], draft.places[other] - draft.places[atom]
        aside = self.rng.choice((0.6j, -0.6j))
        path = [atom]
        for step in range(1, count + 1):
            path.append(draft.add_leaf(path[-1], start + span * (step / (count + 1) + aside)))
        draft.bonds.append((path[-1], other))
        return True

    def contract_bond(self, draft: Draft, atom: int) -> bool:
        """Merge an atom into a bonded neighbour, and return whether it has one.

        Signs alternate, so the part of the chain on the atom's side is flipped.
        """
        if not (others := draft.bonded(atom)):
            return False
        other = self.rng.choice(others)
        draft.flip(draft.part_beyond(other, atom))
        draft.places[other] = (draft.places[other] + draft.places[atom]) / 2
        draft.remove(atom, other)
        return True

    def shorten(self, draft: Draft, atom: int) -> bool:
        """Remove an atom between two bonded ones and merge those, and return whether it could.

        A chain's atoms copy and negate its variable in turn. It loses two, so the rest stay as they
        are. The pin of a crossing is never removed.
        """
        others = draft.bonded(atom)
        if len(others) != 2 or draft.is_pin(atom):
            return False
        kept, merged = sorted(others)
        draft.places[kept] = (draft.places[kept] + draft.places[merged] + draft.places[atom]) / 3
        draft.remove(merged, kept)
        draft.remove(atom - (atom > merged))
        return True

    def hand_over(self, draft: Draft, atom: int) -> bool:
        """Move a leaf to the chain of a nearby atom, or sometimes remove two facing leaves.

        A leaf is an atom that ends a chain. Signs alternate along a chain (0 is outside any).
        Either move changes the signs of both facing atoms, so the chains' coupling keeps its sign.
        The result says whether the move was possible.
        """
        other = self._near(draft, atom)
        if not draft.is_leaf(atom) or not draft.signs[other] or other in draft.bonded(atom):
            return False
        if draft.is_leaf(other) and self.rng.random() < 0.3:
            # Two leaves that face each other can both go, for the same reason.
            draft.remove(max(atom, other))
            draft.remove(min(atom, other))
            return True
        draft.add_leaf(other, draft.places[atom])
        draft.remove(atom)
        return True

    def regraft(self, draft: Draft, atom: int) -> bool:
        """Return whether an atom ends a chain. If so, move it to a random atom of that chain."""
        if not draft.is_leaf(atom):
            return False
        # An atom's term says which variable's chain it is in. It is bonded anew to `stem`.
        stem = self.rng.choice([each for each in draft.chain(draft.terms[atom]) if each != atom])
        draft.add_leaf(stem, self._roomy_place(draft, stem, _BOND))
        draft.remove(atom)
        return True

    def add_anchor(self, draft: Draft, atom: int) -> bool:
        """Add an anchor, which is always excited, just outside an atom's blockade. Return True."""
        draft.add(self._roomy_place(draft, atom, self.rng.uniform(1.1, 1.6)), CONSTANT, 0)
        return True

    def move_anchor(self, draft: Draft, atom: int) -> bool:
        """Displace an anchor (20%), remove it (40%) or put it near a random atom. Return True.

        An anchor is an atom that stays excited to shift its neighbours' energies.
        """
        draw = self.rng.random()
        if draw < 0.2:
            return self.kick(draft, atom)
        draft.remove(atom)
        return draw < 0.6 or self.add_anchor(draft, self.rng.randrange(len(draft)))

    def _mend(self, draft: Draft, term: int) -> None:
        """Correct the sign of up to two couplings of a term's chain, by adding or removing a leaf.

        Variable v has the term v + 1, and a leaf is an atom that ends a chain. A coupling is
        carried mainly by the nearest two atoms of its chains, and has the product of their signs (1
        for a copy, −1 for a negation). One atom more or fewer at that contact reverses it. At most
        one leaf is removed.
        """
        places, signs, nearest = draft.places, draft.signs, dict[int, tuple[float, int, int]]()
        # `nearest` maps each coupled term to the least distance, our atom and its atom.
        wanted, chain = self.wanted[term], draft.chain(term)
        for b, other in enumerate(draft.terms):
            if wanted[other]:
                distances = [abs(places[a] - places[b]) for a in chain]
                if other not in nearest or min(distances) < nearest[other][0]:
                    nearest[other] = min(distances), chain[distances.index(min(distances))], b
        wrong = [
            (a, b)
            for other, (_, a, b) in nearest.items()
            if signs[a] * signs[b] * wanted[other] < 0
        ]
        spare = set[int]()
        for pair in wrong[:2]:
            a, b = self.rng.sample(pair, 2)
            if draft.is_leaf(a) and not spare and self.rng.random() < 0.7:
                spare.add(a)
            else:
                # The new leaf goes a little less than halfway to the other chain.
                aside = self.rng.uniform(-0.4, 0.4) * 1j
                draft.add_leaf(a, places[a] + (places[b] - places[a]) * (0.4 + aside))
        for atom in spare:
            self.remove_leaf(draft, atom)

    def _near(self, draft: Draft, atom: int) -> int:
        """Return one of the few atoms nearest to an atom, the nearer ones more often."""
        place = draft.places[atom]
        distances = [abs(other - place) * self.rng.uniform(1, 1.8) for other in draft.places]
        distances[atom] = math.inf
        return distances.index(min(distances))

    def _roomy_place(self, draft: Draft, atom: int, distance: float) -> complex:
        """Return the less crowded of two random places at a distance from an atom."""
        others = draft.places[:atom] + draft.places[atom + 1 :]
        places = [draft.places[atom] + _random_step(distance, self.rng) for _ in range(2)]
        return max(places, key=lambda place: min([abs(other - place) for other in others] or [0]))
