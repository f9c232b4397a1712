"""Trial layouts whose distances carry couplings: their starts, and the moves between them.

Positions are complex numbers, in units of the longest allowed bond.
"""

from __future__ import annotations

import cmath
import math
import random
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.coupled_cost import BEST_BLOCKADE_STRENGTH, CONSTANT_TERM, Floats
from pulser_tlsg.embedding.coupled_fit import Draft
from pulser_tlsg.embedding.embedding import Embedding
from pulser_tlsg.embedding.starts import CROSSING_NODE, CrossingPlan

_USUAL_BOND, _COUPLING_DISTANCE = 0.93, 1.25
"""The usual length of a bond, and the usual distance of two atoms that carry a coupling."""
_INNER_RADIUS, _PIN_RADIUS = 0.45, 1.15
_LEAST_WIRE_LENGTH = 1.3
"""The least length from a crossing to the node of a segment, in a start."""
_MAX_ENLARGEMENT = 4
_NEAR_TIE_RATIO = 0.8
_START_COPY_PROBABILITY, _MIN_START_NOISE, _MAX_EXTRA_START_NOISE = 0.7, 0.01, 0.6

# The moves' ranges and probabilities are empirical.
_DISPLACEMENT_RANGE_IN_BONDS, _ANCHOR_DISTANCE_RANGE_IN_BONDS = (0.4, 1.2), (1.1, 1.6)
_STRADDLE_PROBABILITY, _REMOVE_BOTH_LEAVES_PROBABILITY = 0.3, 0.3
_CORRECT_BY_REMOVAL_PROBABILITY = 0.7
_MAX_DISTANCE_NOISE_FACTOR = 1.8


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

    ``couplings`` holds the energy of each two variables, in units of the largest. An atom's sign is
    1 if it is excited when its bit is set, else −1. Atoms only repel, so signs are flipped greedily
    to make the energies positive. The places are the classical scaling of the shortest paths, with
    some noise. They are complex numbers, in units of the longest bond.
    """
    count = len(couplings)
    signs = np.array([1 if rng.random() < _START_COPY_PROBABILITY else -1 for _ in range(count)])
    while (gains := -signs * (couplings @ signs)).max() > 1e-9:
        signs[gains.argmax()] *= -1
    # Solve coupling = (interaction at r = 1)/r⁶ for r. A floor on the couplings keeps uncoupled
    # atoms within 2√count of each other.
    interaction_at_unit_distance, floor = BEST_BLOCKADE_STRENGTH, (2 * math.sqrt(count)) ** -6
    distances = (abs(couplings) / interaction_at_unit_distance + floor) ** (-1 / 6)
    np.fill_diagonal(distances, 0)
    for via in range(count):  # Floyd–Warshall
        distances = np.minimum(distances, distances[:, via, None] + distances[via])
    places = _classical_scaling(distances, rng)
    # The least noise parts atoms that coincide. Squaring makes most starts only a little noisier.
    noise = _MAX_EXTRA_START_NOISE * rng.random() ** 2 + _MIN_START_NOISE
    # The places are rounded, so that last digits that differ between machines do not matter.
    return Draft(
        [place + _random_step(noise, rng) for place in places.round(3).tolist()],
        # An atom's term is v + 1 if it stands for variable v, since term 0 is the constant.
        term_of=list(range(1, count + 1)),
        signs=signs.tolist(),
    )


def _classical_scaling(distances: Floats, rng: random.Random) -> NDArray[np.complex128]:
    """Return points x + iy with about these distances, by classical multidimensional scaling.

    That takes the two leading eigenvectors of the points' Gram matrix. A symmetric input has tied
    eigenvalues, so all axes that nearly tie are kept, and are projected onto a random plane.
    """
    count = len(distances)
    # Centring the squared distances by columns and by rows gives −2 times the Gram matrix.
    squares = distances**2 - (distances**2).mean(axis=0)
    eigenvalues, axes = np.linalg.eigh(-(squares - squares.mean(axis=1)[:, None]) / 2)
    second_largest = eigenvalues[max(count - 2, 0)]
    is_kept = eigenvalues >= _NEAR_TIE_RATIO * second_largest - 1e-9
    coordinates = axes * np.sqrt(eigenvalues.clip(0)) * is_kept
    # The real and imaginary parts of a standard complex Gaussian vector are mapped into the span
    # of the kept axes. QR makes them orthonormal, so that the projection does not shear.
    gaussian = np.array([complex(rng.gauss(), rng.gauss()) for _ in range(count)])
    in_span = coordinates @ (axes.T @ gaussian) / math.sqrt(2)
    plane = np.linalg.qr(np.column_stack([in_span.real, in_span.imag]))[0]
    projected = coordinates @ (axes.T @ plane)
    # The columns are x and y, but a single point has only an x.
    return np.asarray(projected @ (1, 1j)[: plane.shape[1]], np.complex128)


def from_crossing_plan(plan: CrossingPlan, couplings: Floats, rng: random.Random) -> Draft:
    """Return a loose layout that follows a plane graph of where the variables' chains cross.

    The plan's nodes are crossings and the segments of chains between them, and its contacts join
    segments whose variables are coupled. Each segment gets an atom, and a wire along each edge.
    Points are complex numbers. A chain's atom has the sign 1 if it is excited when its variable is
    set, and −1 in the opposite case. A crossing is a square of four inner atoms, of sign 0, with a
    pin facing each side.
    """
    points = _spaced_points(plan, rng)
    layout, pin_places = Draft(), {}
    # Atoms are tagged by a term: the variables count from 1, and the crossings follow.
    for term, crossing in enumerate(plan.crossings, start=len(couplings) + 1):
        centre, around = points[crossing], plan.cyclic_neighbours[crossing]
        first_direction, quarter_turn = _fitted_square([points[node] - centre for node in around])
        # Pin k lies k quarter turns round, and each inner atom halfway between two pins.
        for k, segment in enumerate(around):
            corner = centre + _INNER_RADIUS * first_direction * quarter_turn ** (k + 0.5)
            layout.add(corner, term, sign=0)
            pin_places[crossing, segment] = centre + _PIN_RADIUS * first_direction * quarter_turn**k
    atom_of = {
        node: layout.add(points[node], variable + 1, sign=1)
        for node, variable in enumerate(plan.vertex_of_node)
        if variable != CROSSING_NODE
    }
    # A wire leads from each segment's atom to each of its crossings, and its last atom is the pin.
    for crossing in plan.crossings:
        ends = ((atom_of[n], pin_places[crossing, n]) for n in plan.cyclic_neighbours[crossing])
        layout.crossing_pins.append(tuple(_extend_chain(layout, *end) for end in ends))
    _alternate_signs(layout, rng)
    for a, b in plan.contacts:
        start, end = atom_of[a], atom_of[b]
        if rng.random() < 0.5:
            start, end = end, start
        coupling = couplings[layout.term_of[start] - 1, layout.term_of[end] - 1]
        # A wire grows from `start` towards `end`, and its atoms alternate in sign. The sign of its
        # last atom times that of `end` must be the coupling's.
        is_odd = coupling * layout.signs[start] * layout.signs[end] < 0
        gap = layout.places[end] - layout.places[start]
        # It stops a coupling's distance short, but spans a third of even a small gap, so that its
        # atoms do not pile up on `start`.
        length = max(abs(gap) - _COUPLING_DISTANCE, abs(gap) / 3)
        tip = layout.places[start] + length * gap / (abs(gap) + 1e-9)
        _extend_chain(layout, start, tip, is_odd=is_odd)
    return layout


def _spaced_points(plan: CrossingPlan, rng: random.Random) -> list[complex]:
    """Return a plane graph's nodes as x + iy, scaled so that nine edges in ten are long enough.

    An edge is a contact of two coupled chains, or a wire that leads to a crossing. The enlargement
    is limited, so that one crowded spot does not make all other wires long.
    """
    points: list[complex] = (plan.points(rng) @ (1, 1j)).tolist()
    wires = [(c, segment) for c in plan.crossings for segment in plan.cyclic_neighbours[c]]
    ratios = [abs(points[a] - points[b]) / _COUPLING_DISTANCE for a, b in plan.contacts]
    ratios += [abs(points[a] - points[b]) / _LEAST_WIRE_LENGTH for a, b in wires]
    tightest = max(float(np.quantile(ratios, 0.1)), 1 / _MAX_ENLARGEMENT) if ratios else 1.0
    return [point / tightest for point in points]


def _fitted_square(vectors: Sequence[complex]) -> tuple[complex, complex]:
    """Return the square that best fits four directions: its first corner, and the turn ±i.

    Directions are complex numbers. Turning the k-th back by k quarter turns would make a perfect
    square's all equal. So the better sense of turning has the longer sum, whose phase is the fit.
    """
    units = [cmath.exp(1j * cmath.phase(vector)) for vector in vectors]
    turn = max((1j, -1j), key=lambda t: abs(sum(unit / t**k for k, unit in enumerate(units))))
    return cmath.exp(1j * cmath.phase(sum(unit / turn**k for k, unit in enumerate(units)))), turn


def _extend_chain(layout: Draft, atom: int, goal: complex, *, is_odd: bool | None = None) -> int:
    """Add a straight wire from an atom to a point, and return its last atom.

    The new atoms stand about one bond apart. ``is_odd`` prescribes the parity of their number,
    which is then rounded to the nearest odd or even one.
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
    # The atoms inside crossings come first in the layout, and belong to no chain.
    for root in range(layout.inner_atom_count, len(layout)):
        # Each chain is walked breadth first, from the first of its atoms.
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

        Atoms and moves are drawn until a move is possible. The atoms inside crossing gadgets come
        first in the layout, and are never drawn. An atom's term says which variable's chain it is
        in, and the constant term marks an anchor: an always excited atom, which is in no chain.

        A move may give some of its chain's couplings the wrong sign. With ``corrects_signs``, atoms
        are then added or removed at the ends of chains to reverse them.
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
        length = self.rng.uniform(*_DISPLACEMENT_RANGE_IN_BONDS)
        layout.places[atom] += _random_step(length, self.rng)
        return True

    def flip_chain(self, layout: Draft, atom: int) -> bool:
        """Invert an atom's chain, and return True, as this move is always possible.

        The atoms that were excited when the chain's variable is set now are when it is clear, and
        the other way round. An atom's term names its variable.
        """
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
            # A swap would tear a chain of more than three atoms apart, so it is refused. So is one
            # with an atom outside all chains, which has the sign 0.
            return len(chain) <= 3 and layout.signs[other] != 0
        turn, pivot = _random_step(1, self.rng), layout.places[atom]
        place = self._uncrowded_place(layout, other, _COUPLING_DISTANCE)
        for each in chain:
            layout.places[each] = place + turn * (layout.places[each] - pivot)
        return True

    def add_leaf(self, layout: Draft, atom: int) -> bool:
        """Bond a new atom to an atom of a chain, and return True, as that is always possible.

        The new atom goes to an uncrowded side. Sometimes both atoms then shift by half a bond, so
        that they straddle the old place, unless the old atom is the pin of a crossing.
        """
        leaf = layout.add_leaf(atom, self._uncrowded_place(layout, atom, _USUAL_BOND))
        if self.rng.random() < _STRADDLE_PROBABILITY and not layout.is_pin(atom):
            shift = (layout.places[leaf] - layout.places[atom]) / 2
            layout.places[leaf] -= shift
            layout.places[atom] -= shift
        return True

    def remove_leaf(self, layout: Draft, atom: int) -> bool:
        """Remove an atom if it ends a chain, and return whether it did.

        The neighbour moves a random part of the way, at most half, towards the vacated place.
        """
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

        A chain's atoms copy and negate its variable in turn. To keep that so, those on the removed
        atom's side are flipped from the one to the other.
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
        layout.remove(atom - (atom > merged))  # The first removal renumbered the later atoms.
        return True

    def transfer_leaf(self, layout: Draft, atom: int) -> bool:
        """Hand a leaf over to the chain of a nearby atom, and return whether that was possible.

        A leaf is an atom that ends a chain. If the nearby atom is a leaf too, sometimes both are
        removed instead. Signs alternate along a chain, and are 0 outside any. Two chains couple
        through their nearest two atoms, with the product of those atoms' signs. After either move
        both chains end one atom earlier or later, so their coupling keeps its sign.
        """
        other = self._random_near_atom(layout, atom)
        if not layout.is_leaf(atom) or not layout.signs[other] or other in layout.bonded_to(atom):
            return False
        if layout.is_leaf(other) and self.rng.random() < _REMOVE_BOTH_LEAVES_PROBABILITY:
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
        """Add an anchor just outside an atom's blockade. Return True, as that is always possible.

        An anchor is an atom that stays excited. It follows no variable, so it is tagged with the
        constant in place of a variable's term, and has no sign.
        """
        distance = self.rng.uniform(*_ANCHOR_DISTANCE_RANGE_IN_BONDS)
        place = self._uncrowded_place(layout, atom, distance)
        layout.add(place, CONSTANT_TERM, sign=0)
        return True

    def move_anchor(self, layout: Draft, atom: int) -> bool:
        """Change an anchor, an atom that stays excited. Return True, as that is always possible.

        It is displaced (20% of the time), removed (40%), or put beside a random atom (40%).
        """
        draw = self.rng.random()
        if draw < 0.2:
            return self.displace(layout, atom)
        layout.remove(atom)
        if draw >= 0.6:
            self.add_anchor(layout, self.rng.randrange(len(layout)))
        return True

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
            may_remove = layout.is_leaf(a) and not to_remove
            if may_remove and self.rng.random() < _CORRECT_BY_REMOVAL_PROBABILITY:
                to_remove.add(a)
            else:
                # The new leaf goes a little less than halfway to the other chain, and randomly to
                # one side. Places are complex numbers.
                aside = self.rng.uniform(-0.4, 0.4) * 1j
                layout.add_leaf(a, places[a] + (places[b] - places[a]) * (0.4 + aside))
        for atom in to_remove:
            self.remove_leaf(layout, atom)

    def _random_near_atom(self, layout: Draft, atom: int) -> int:
        """Return one of the few atoms nearest to an atom, the nearer ones more often."""
        place = layout.places[atom]
        distances = [
            abs(other - place) * self.rng.uniform(1, _MAX_DISTANCE_NOISE_FACTOR)
            for other in layout.places
        ]
        distances[atom] = math.inf
        return distances.index(min(distances))

    def _uncrowded_place(self, layout: Draft, atom: int, distance: float) -> complex:
        """Return the less crowded of two random places at a distance from an atom."""
        others = layout.places[:atom] + layout.places[atom + 1 :]
        places = [layout.places[atom] + _random_step(distance, self.rng) for _ in range(2)]
        return max(places, key=lambda place: min([abs(other - place) for other in others] or [0]))
