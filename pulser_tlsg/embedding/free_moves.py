"""The gadgets of a free layout, and the anneal that adds, removes and moves them.

A gadget has inner atoms and then its pins. A negation's pins are two copies of one vertex u, and a
crossing's are two copies of u and then two of v. Gadgets may bend.

A move changes the chains in one place, relaxes the atoms there, and is kept or undone. Every move
keeps each chain a tree. Whether the atoms can stand where the chains need them is left to the cost,
so the anneal passes through layouts that are not legal.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.checker import BOND_REACH
from pulser_tlsg.embedding.free_relaxation import COPY, EXCLUSIVE, SpringLayout, relax
from pulser_tlsg.embedding.search_tools import (
    FALSE,
    TRUE,
    Struct,
    Structs,
    entry_kernel,
    inlined_kernel,
    inner_kernel,
    int64,
    metropolis_threshold,
    random_below,
    random_float,
)
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import TRIANGULAR

NEGATION, CROSSING_WITH_EDGE, CROSSING_WITHOUT_EDGE = range(3)
"""The kinds of gadget, which index the templates."""
NO_PIN = int64(-1)
"""What fills an atom's unused pins, such as the last two of a negation."""
NOT_U, U, NOT_V, V, UNKNOWN = range(5)
"""The literals that an excited inner atom can imply about the vertices u and v of its gadget."""

SMALL_CROSSING_BOND = 0.7
"""The least distance that the wheel and the square crossing need."""
_MAX_GADGET_ATOMS, _MAX_GADGET_BONDS, _MAX_PINS = 25, 56, 4

_TEMPLATE = np.dtype(
    [
        ("inner_count", "i8"),
        ("pin_count", "i8"),
        ("bond_count", "i8"),
        ("bonds", "i8", (_MAX_GADGET_BONDS, 2)),
        ("neighbour_masks", "i8", (_MAX_GADGET_ATOMS,)),
        ("implied_literals", "i8", (_MAX_GADGET_ATOMS, 2)),
        ("points", "f8", (_MAX_GADGET_ATOMS, 2)),
        ("pin_coefficients", "f8", (_MAX_GADGET_ATOMS, 4)),
    ],
    align=True,
)
"""A template for the kernels. ``pin_coefficients`` give atoms as weighted means of the pins."""

_RELAXATION_RADIUS = 3.6
"""Only the atoms within this distance of a move are relaxed after it."""
_SPARE_ATOMS = 60
_MOVES_PER_FULL_RELAXATION = 64
# These settings of the moves are empirical. Lengths are in bonds.
_FIRST_CHANGE_SPREAD, _FURTHER_CHANGE_SPREAD, _FURTHER_CHANGE_PROBABILITY = 0.5, 1.8, 0.4
_EXTRA_GADGET_SPREAD, _PARTNER_SPREAD = 1, 1.5
_ORDINARY_SPRING_COST, _KEEP_BOTH_PINS_PROBABILITY, _SWAP_PROBABILITY = 2, 0.3, 0.4
_RELAXATION_ITERATIONS = 45, 30, 0
_RANDOM_BAND_HALF_WIDTH, _SPLIT_DISTANCE = 0.3, 1.4


class Template(NamedTuple):
    """The undistorted shape of a gadget. Exactly its pairs at most 1 apart must stay bonded."""

    name: str
    points: NDArray[np.float64]
    weights: tuple[int, ...]
    implied_literals: tuple[tuple[int, int], ...]
    """Two literals for each inner atom, which hold whenever it is excited."""


def _negation_template() -> Template:
    """Return the shape of a NOT between two copies of a vertex u, in bond lengths.

    The inner atom comes first, and is excited only if u is not chosen. A template lists two
    implied literals for each inner atom, so that single one is repeated.
    """
    bond = 0.9  # This is safely within the blockade radius, which is 1.
    points = np.array([(0, 0), (-bond, 0), (bond, 0)])
    return Template("negation", points, weights=(2, 1, 1), implied_literals=((NOT_U, NOT_U),))


def _wheel_template(*, uniform: bool) -> Template:
    """Return the shape of a crossing of adjacent vertices u and v, whose inner atom negates both.

    Its four pins, two of u and two of v, form a ring of bonds around that atom. The inner atom
    weighs 2, as much as the two pins of either vertex. It weighs 1 in a ``uniform`` layout, whose
    weights must be equal. The ring's own bonds keep u and v from both being chosen in either case.
    """
    radius_for_unit_sides = math.sqrt(0.5)
    points = radius_for_unit_sides * np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])
    weights = (1 if uniform else 2, 1, 1, 1, 1)
    return Template("wheel", points, weights, implied_literals=((NOT_U, NOT_V),))


def _square_crossing_template() -> Template:
    """Return a crossing without an edge: a square of four atoms, with an arm out of each side.

    It is `library.LIGHT_KINGS_CROSSING`, whose wires invert, so one arm of each gets a NOT atom.

    The points are in bond lengths, and each has a weight. Each of the six inner atoms has two
    literals, which say whether the crossing vertices u and v are chosen if it is excited. A NOT
    atom implies only one literal, which is repeated.
    """
    # These put the square's diagonal, and each step outwards from it, just within one bond.
    half_side, near, far = 0.35, 1.28, 2.2
    corners = half_side * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
    # The two NOT atoms, which are inner atoms, and then the two pins of u and the two of v.
    arms = [(near, 0), (0, near), (-near, 0), (far, 0), (0, -near), (0, far)]
    literals = (NOT_U, NOT_V), (U, NOT_V), (NOT_U, V), (U, V), (NOT_U, NOT_U), (NOT_V, NOT_V)
    # These are the library gadget's weights, to which each NOT adds 1 on both of its atoms.
    weights = (3, 3, 3, 3, 2, 2, 1, 1, 1, 1)
    return Template("square_crossing", np.vstack([corners, arms]), weights, literals)


def _lattice_template(gadget: Gadget) -> Template:
    """Return the shape of a triangular lattice's crossing gadget, for use off the lattice.

    It lists the inner atoms, then two pins of the vertex u and two of v. Each inner atom gets two
    literals, such as "u is not chosen", which both hold whenever it is excited. If it implies only
    one, that one is repeated, and if it implies none, both are `UNKNOWN`.
    """
    # A gadget lists its pins in cyclic order, and a template lists them wire by wire.
    sites, pins = list(gadget.sites), [gadget.pins[i] for i in (0, 2, 1, 3)]
    # The unweighted crossing's wires invert, so each gets one more atom beyond its second pin.
    for far in (1, 3) if gadget == library.UNWEIGHTED_CROSSING else ():
        beyond = TRIANGULAR.neighbours(sites[pins[far]])
        distances = cdist(TRIANGULAR.positions(beyond), TRIANGULAR.positions(sites))
        # The new pin is the neighbouring site that is farthest from its three nearest atoms.
        # Rounding keeps floating-point noise from breaking ties.
        sites.append(beyond[int(np.sort(distances)[:, :3].prod(axis=1).round(6).argmax())])
        pins[far] = len(sites) - 1
    inner_atoms = [atom for atom in range(len(sites)) if atom not in pins]
    points = TRIANGULAR.positions(sites)[inner_atoms + pins]
    # The two pins that may have been added weigh 1.
    weights = tuple(int((*gadget.weights, 1, 1)[atom]) for atom in inner_atoms + pins)
    # The only implication used here is that an atom beside a pin rules out that pin's vertex.
    touches = cdist(points[: len(inner_atoms)], points[len(inner_atoms) :]) <= BOND_REACH
    touches_wire = touches.reshape(-1, 2, 2).any(axis=2)
    literals = {
        (True, True): (NOT_U, NOT_V),
        (True, False): (NOT_U, NOT_U),
        (False, True): (NOT_V, NOT_V),
        (False, False): (UNKNOWN, UNKNOWN),
    }
    implied = tuple(literals[u, v] for u, v in touches_wire.tolist())
    return Template(str(gadget.name), points, weights, implied)


@cache
def gadget_templates(*, uniform: bool, small_crossings: bool) -> tuple[Template, ...]:
    """Return the shapes of a NOT, a crossing with an edge, and a crossing without one.

    Small crossings need atoms well within a bond's length, and the others are the triangular
    lattice's. A ``uniform`` layout takes only gadgets with equal weights.
    """
    if uniform:
        with_edge = without_edge = _lattice_template(library.UNWEIGHTED_CROSSING)
    elif small_crossings:
        without_edge = _square_crossing_template()
    else:
        with_edge = _lattice_template(library.CROSSING_WITH_EDGE)
        without_edge = _lattice_template(library.CROSSING)
    if small_crossings:
        with_edge = _wheel_template(uniform=uniform)
    return _negation_template(), with_edge, without_edge


@cache
def template_table(*, uniform: bool, small_crossings: bool) -> Structs:
    """Return the shapes of a NOT gadget and of crossings with and without an edge, for Numba.

    Each row lists a gadget's inner atoms and then its pins, centred on the inner atoms.
    ``pin_coefficients`` give each atom's position as a weighted sum of the pins'.
    ``implied_literals`` has two codes for each inner atom, such as `NOT_U` for "the first vertex is
    not chosen", which hold if it is excited. An atom's mask of neighbours includes its own bit.
    A ``uniform`` layout has equal weights. Small crossings have fewer atoms, but shorter bonds.
    """
    templates = gadget_templates(uniform=uniform, small_crossings=small_crossings)
    table = np.zeros(len(templates), _TEMPLATE)
    for row, template in zip(table, templates, strict=True):
        size, inner_count = len(template.points), len(template.implied_literals)
        touching = cdist(template.points, template.points) <= BOND_REACH
        bonds = np.argwhere(np.triu(touching, 1))
        affine = np.column_stack([template.points, np.ones(size)])
        row["inner_count"] = inner_count
        row["pin_count"] = size - inner_count
        row["bond_count"] = len(bonds)
        row["bonds"][: len(bonds)] = bonds
        row["neighbour_masks"][:size] = touching @ (1 << np.arange(size))
        row["implied_literals"][:inner_count] = template.implied_literals
        row["points"][:size] = template.points - template.points[:inner_count].mean(axis=0)
        # Solving for (x, y, 1) makes the weights sum to 1, so they follow any affine map. Rounding
        # drops the last digits, which differ between machines.
        row["pin_coefficients"][:size, : size - inner_count] = (
            affine @ np.linalg.pinv(affine[inner_count:])
        ).round(6)
    return table


@inlined_kernel
def _copy_atoms(source: Structs, target: Structs, count: int) -> None:
    """Copy the first ``count`` atoms from one table to another."""
    for i in range(count):
        target[i] = source[i]


@inner_kernel
def _random_direction(state: Struct) -> tuple[float, float]:
    """Return a random unit vector. It avoids the sine, whose last digit depends on the machine."""
    while True:
        x, y = 2 * random_float(state) - 1, 2 * random_float(state) - 1
        squared = x * x + y * y
        # Points near the disc's centre are drawn again too, so that the division is safe.
        if 0.01 < squared < 1:
            return x / math.sqrt(squared), y / math.sqrt(squared)


@inner_kernel
def _nearest(
    state: Struct, atoms: Structs, want_copy: bool, skipped_literal: int, spread: float
) -> int:
    """Return the atom of one sort that is nearest to the point of the anneal's move, or −1 if none.

    With ``want_copy``, it is an atom that is excited when its vertex v is chosen, and whose literal
    2v + 1 is not ``skipped_literal``. Otherwise it is the first inner atom of a gadget. The point
    is first shifted at random by up to ``spread``.
    """
    dx, dy = _random_direction(state)
    spread *= random_float(state)
    found, least = -1, math.inf
    for i in range(state.atom_count):
        atom = atoms[i]
        if want_copy:
            is_wanted = atom.kind == COPY and atom.implied_literals[0] != skipped_literal
        else:
            is_wanted = atom.kind != COPY and atom.index_in_gadget == 0
        if is_wanted:
            x, y = atom.x - state.move_x - spread * dx, atom.y - state.move_y - spread * dy
            if x * x + y * y < least:
                found, least = i, x * x + y * y
    return found


@inner_kernel
def _delete_atoms(state: Struct, atoms: Structs, first: int, count: int) -> None:
    """Delete ``count`` atoms from ``first`` on, and renumber the gadgets' pins, which must stay."""
    state.atom_count -= count
    for i in range(state.atom_count):
        if i >= first:
            atoms[i] = atoms[i + count]
        for pin in range(_MAX_PINS):
            if atoms[i].pins[pin] > first:
                atoms[i].pins[pin] -= count


@entry_kernel
def add_gadget(layout: SpringLayout, kind: int, u1: int, u2: int, v1: int, v2: int) -> None:
    """Append the inner atoms of a gadget of this kind, between its pins.

    The pins are the atoms u1 and u2 that copy one vertex, and v1 and v2 that copy another. A NOT
    gadget has only the first two. Each new atom starts at the template's weighted sum of the pins'
    positions, and the first one lists the pins. Each also records two literals that its excitation
    implies. A literal is 2v + 1 if vertex v is chosen and 2v if not. A template calls its vertices
    0 and 1, so its literals are translated to those of the pins' vertices.
    """
    state, atoms, template = layout.state, layout.atoms, layout.templates[kind]
    pins = (u1, u2, v1, v2)
    unknown_literal = len(layout.literal_relations) - 1  # The last of all literals says nothing.
    for inner in range(template.inner_count):
        atom = atoms[state.atom_count + inner]
        atom.kind, atom.index_in_gadget = kind, inner
        # Atoms in exactly one place or line would feel no force that parts them.
        atom.x, atom.y = 0.02 * random_float(state) - 0.01, 0.02 * random_float(state) - 0.01
        for pin in range(_MAX_PINS):
            atom.pins[pin] = NO_PIN if inner else pins[pin]
        for pin in range(template.pin_count):
            atom.x += template.pin_coefficients[inner, pin] * atoms[pins[pin]].x
            atom.y += template.pin_coefficients[inner, pin] * atoms[pins[pin]].y
        for k in range(2):
            literal = template.implied_literals[inner, k]
            if literal == UNKNOWN:
                atom.implied_literals[k] = unknown_literal
            else:
                is_second_vertex, is_chosen = literal // 2, literal % 2
                # A pin copies its vertex, so its own literal says that this vertex is chosen.
                vertex = atoms[v1 if is_second_vertex else u1].implied_literals[0] // 2
                atom.implied_literals[k] = 2 * vertex + is_chosen
    state.atom_count += template.inner_count


@inner_kernel
def _duplicate_copy(state: Struct, atoms: Structs, copy: int, dx: float, dy: float) -> int:
    """Append a twin of the atom ``copy``, which copies a vertex, and return the twin's index.

    The twin replaces it as the pin of the gadgets that lie ahead of it along (dx, dy). Gadgets
    in a narrow band around the dividing line go to either atom at random, which varies the move.
    Only a gadget's first inner atom lists its pins, so that atom's position decides for the gadget.
    The caller must join the copy and its twin.
    """
    twin = state.atom_count
    atoms[twin] = atoms[copy]
    state.atom_count += 1
    for i in range(twin):
        for pin in range(_MAX_PINS):
            if atoms[i].pins[pin] == copy:
                ahead = (atoms[i].x - atoms[copy].x) * dx + (atoms[i].y - atoms[copy].y) * dy
                noise = 2 * _RANDOM_BAND_HALF_WIDTH * random_float(state)
                if ahead + noise > _RANDOM_BAND_HALF_WIDTH:
                    atoms[i].pins[pin] = twin
    return int(twin)


@inner_kernel
def _split_copy(layout: SpringLayout, copy: int) -> None:
    """Lengthen a vertex's wire at an atom that copies it, in a random direction.

    The atom becomes two copies, with an atom between them that negates the vertex. They stand more
    than one bond apart and less than two, so that each blockades only the middle atom. The pair is
    shifted back by up to half its length, so that the old place lies between the two.
    """
    state, atoms = layout.state, layout.atoms
    dx, dy = _random_direction(state)
    twin, length = _duplicate_copy(state, atoms, copy, dx, dy), _SPLIT_DISTANCE
    back = length / 2 * random_float(state)
    atoms[copy].x, atoms[copy].y = atoms[copy].x - back * dx, atoms[copy].y - back * dy
    atoms[twin].x, atoms[twin].y = atoms[copy].x + length * dx, atoms[copy].y + length * dy
    add_gadget(layout, int64(NEGATION), copy, twin, NO_PIN, NO_PIN)


@inner_kernel
def _kind_of_crossing(layout: SpringLayout, first: int, second: int) -> int:
    """Return the kind of crossing that two atoms' vertices need: with an edge or without.

    Each atom copies its vertex, so its first literal is "that vertex is chosen".
    """
    u, v = layout.atoms[first].implied_literals[0], layout.atoms[second].implied_literals[0]
    is_edge = layout.literal_relations[u, v] == EXCLUSIVE
    return CROSSING_WITH_EDGE if is_edge else CROSSING_WITHOUT_EDGE


@inner_kernel
def _insert_crossing(layout: SpringLayout, first: int, second: int) -> None:
    """Make two vertices cross, at the atoms ``first`` and ``second`` that copy them.

    Each atom is split in two, and the four become the pins (end atoms) of a randomly rotated
    crossing gadget. Its template lists the inner atoms, and then two pins for each vertex.
    """
    state, atoms = layout.state, layout.atoms
    kind = _kind_of_crossing(layout, first, second)
    template, share = layout.templates[kind], random_float(state)
    x = share * atoms[first].x + (1 - share) * atoms[second].x
    y = share * atoms[first].y + (1 - share) * atoms[second].y
    (cos, sin), mirror = _random_direction(state), 2 * random_below(state, int64(2)) - 1
    # Each copy and its twin go to the two pins of one wire in the template, which is mirrored or
    # not, rotated, and centred at a random point between the copies.
    for wire in range(2):
        copy, index = second if wire else first, template.inner_count + 2 * wire
        x1, y1 = template.points[index, 0], mirror * template.points[index, 1]
        x2, y2 = template.points[index + 1, 0], mirror * template.points[index + 1, 1]
        x1, y1 = cos * x1 - sin * y1, sin * x1 + cos * y1
        x2, y2 = cos * x2 - sin * y2, sin * x2 + cos * y2
        twin = _duplicate_copy(state, atoms, copy, x2 - x1, y2 - y1)
        atoms[copy].x, atoms[copy].y, atoms[twin].x, atoms[twin].y = x + x1, y + y1, x + x2, y + y2
    # Add the gadget's inner atoms. The last two atoms are the twins that were just appended.
    add_gadget(layout, kind, first, state.atom_count - 2, second, state.atom_count - 1)


@inner_kernel
def _remove_gadget(layout: SpringLayout, start: int) -> None:
    """Remove a negation or a crossing, and merge the two pins of each of its vertices.

    ``start`` is its first inner atom, which lists the pins. A vertex of a crossing sometimes keeps
    both pins, with a negation between them.
    """
    state, atoms = layout.state, layout.atoms
    template = layout.templates[atoms[start].kind]
    for pin in range(0, template.pin_count, 2):
        kept, merged = int64(atoms[start].pins[pin]), int64(atoms[start].pins[pin + 1])
        if template.pin_count > 2 and random_float(state) < _KEEP_BOTH_PINS_PROBABILITY:
            add_gadget(layout, int64(NEGATION), kept, merged, NO_PIN, NO_PIN)
            continue
        # Half of the time the merged copy stands at one of the pins, and otherwise between them.
        share = min(max(2 * random_float(state) - 0.5, 0.0), 1.0)
        atoms[kept].x += share * (atoms[merged].x - atoms[kept].x)
        atoms[kept].y += share * (atoms[merged].y - atoms[kept].y)
        # Every gadget that had the merged copy as a pin now has the kept one.
        for i in range(state.atom_count):
            for k in range(_MAX_PINS):
                if atoms[i].pins[k] == merged:
                    atoms[i].pins[k] = kept
        _delete_atoms(state, atoms, merged, int64(1))
        if merged < start:  # Deleting an earlier atom has moved the gadget down by one.
            start -= 1
    _delete_atoms(state, atoms, start, template.inner_count)


@inner_kernel
def _rebuild_as_crossing(layout: SpringLayout, start: int) -> bool:
    """Replace a gadget by a new crossing of two wires, and return whether it did.

    ``start`` is the gadget's first inner atom, which lists two pins for each of its vertices. A
    crossing keeps its four pins. A negation, a NOT gadget with two pins, is combined with the
    nearest one of another vertex, if that is within two bonds. Each wire's two pins are swapped at
    random.
    """
    state, atoms = layout.state, layout.atoms
    template = layout.templates[atoms[start].kind]
    # The second wire is the pins `pin` and `pin + 1` of the gadget that starts at `second`.
    second, pin, least_squared = start, 2, 2.0**2
    if template.pin_count == 2:  # A negation has only one wire, so a second negation is sought.
        for i in range(state.atom_count):
            squared = (atoms[i].x - atoms[start].x) ** 2 + (atoms[i].y - atoms[start].y) ** 2
            # A negation's literal is "v is not chosen", so two differ if their vertices v do.
            is_other_vertex = atoms[i].implied_literals[0] != atoms[start].implied_literals[0]
            if atoms[i].kind == NEGATION and is_other_vertex and squared < least_squared:
                second, pin, least_squared = i, 0, squared
        if second == start:
            return False
    swap_u, swap_v = random_below(state, int64(2)), random_below(state, int64(2))
    u1, u2 = int64(atoms[start].pins[swap_u]), int64(atoms[start].pins[1 - swap_u])
    v1, v2 = int64(atoms[second].pins[pin + swap_v]), int64(atoms[second].pins[pin + 1 - swap_v])
    add_gadget(layout, _kind_of_crossing(layout, u1, v1), u1, u2, v1, v2)
    # The later of the old gadgets is deleted first, so that the earlier keeps its index.
    _delete_atoms(state, atoms, max(start, second), template.inner_count)
    if second != start:
        _delete_atoms(state, atoms, min(start, second), template.inner_count)
    return True


@inner_kernel
def _displace_copy(state: Struct, atoms: Structs, copy: int, other: int) -> None:
    """Move the atom ``copy`` by a random step, or sometimes swap its position with ``other``.

    Both are indices into ``atoms``, and ``other`` is -1 if there is no atom to swap with.
    """
    a, b = atoms[copy], atoms[other]
    dx, dy = _random_direction(state)
    if other >= 0 and random_float(state) < _SWAP_PROBABILITY:
        a.x, a.y, b.x, b.y = b.x, b.y, a.x, a.y
    else:
        # Steps are 0.5 to 3 bonds long, and mostly short.
        length = 0.5 + 2.5 * random_float(state) ** 2
        a.x, a.y = a.x + length * dx, a.y + length * dy


@inner_kernel
def _random_move(layout: SpringLayout, spread: float) -> None:
    """Make one random change to the layout, within about ``spread`` bonds of (move_x, move_y).

    It removes a gadget or rebuilds it as a crossing. Or it takes an atom that copies a vertex, and
    splits it, crosses it with a copy of another vertex, or displaces it. If the table of atoms is
    nearly full, the change is to remove a gadget. There always is one then, since the table has
    ample room for one copy of each vertex, and only gadgets bring further atoms.
    """
    state, atoms, none = layout.state, layout.atoms, int64(-1)
    # The shares are 40% removals, 30% splits, 15% new crossings, 10% displacements and 5% rebuilt
    # crossings. A move that is impossible gives way to a split or a displacement.
    draw = random_float(state) if state.atom_count + _SPARE_ATOMS < len(atoms) else 0.0
    # An atom that is not a copy lies inside a gadget. The result is −1 if there is no gadget.
    gadget_spread = spread + _EXTRA_GADGET_SPREAD
    gadget = _nearest(state, atoms, want_copy=FALSE, skipped_literal=none, spread=gadget_spread)
    if draw < 0.4 and gadget >= 0:
        _remove_gadget(layout, gadget)
        return
    if draw > 0.95 and gadget >= 0 and _rebuild_as_crossing(layout, gadget):
        return
    # Every vertex keeps a copy, so one is found.
    copy = _nearest(state, atoms, want_copy=TRUE, skipped_literal=none, spread=spread)
    state.move_x, state.move_y = atoms[copy].x, atoms[copy].y
    # All copies of a vertex v imply the literal "v is chosen". Skipping it finds another vertex.
    literal = int64(atoms[copy].implied_literals[0])
    other = _nearest(state, atoms, want_copy=TRUE, skipped_literal=literal, spread=_PARTNER_SPREAD)
    if draw < 0.7:
        _split_copy(layout, copy)
    elif draw < 0.85 and other >= 0:
        _insert_crossing(layout, copy, other)
    else:
        _displace_copy(state, atoms, copy, other)


@inner_kernel
def _choose_place_of_move(state: Struct, atoms: Structs) -> float:
    """Put the next move at the most strained of a few random atoms, and return its spring cost."""
    chosen = random_below(state, state.atom_count)
    # It has 0, 1 or 4 rivals, so that some moves are placed at random and others at strains.
    for _ in range(random_below(state, int64(3)) ** 2):
        candidate = random_below(state, state.atom_count)
        chosen = candidate if atoms[candidate].spring_cost > atoms[chosen].spring_cost else chosen
    state.move_x, state.move_y = atoms[chosen].x, atoms[chosen].y
    return float(atoms[chosen].spring_cost)


@entry_kernel
def anneal(layout: SpringLayout, accepted: Structs, best: Structs, work: int) -> None:
    """Make Metropolis moves on an off-lattice layout for ``work`` steps, and keep the best.

    A move changes the gadgets near one atom, and relaxes the positions there. ``accepted`` holds
    the last accepted atoms, to which a rejected move returns, and ``best`` the cheapest. With no
    work, this is one relaxation of all atoms. Relaxing counts its steps in ``state.work``.
    """
    state, atoms = layout.state, layout.atoms
    end, moves, cost, count = state.work + work, 0, math.inf, state.atom_count
    state.best_cost = math.inf
    while state.work < end or not moves:
        if moves % _MOVES_PER_FULL_RELAXATION == 0:
            # Now and then all atoms are relaxed in place of a move, and that is always accepted.
            radius, limit = math.inf, math.inf
        else:
            # This stores the place in `state`, where the changes and the relaxation read it.
            spring_cost_at_place = _choose_place_of_move(state, atoms)
            # Tangled wires cost far more than an atom, so undoing them needs a higher temperature.
            excess = max(spring_cost_at_place - _ORDINARY_SPRING_COST, 0.0)
            temperature = state.temperature + state.heating_per_cost * excess
            radius, limit = _RELAXATION_RADIUS, cost + metropolis_threshold(state, temperature)
            _random_move(layout, spread=_FIRST_CHANGE_SPREAD)
            while random_float(state) < _FURTHER_CHANGE_PROBABILITY:
                _random_move(layout, spread=_FURTHER_CHANGE_SPREAD)
        moves += 1
        new_cost = math.inf
        # Each call lists the springs afresh, and the last, of 0 iterations, only measures the cost.
        for iterations in _RELAXATION_ITERATIONS:
            new_cost = relax(layout, radius, int64(iterations), limit)
            if new_cost > limit:
                break
        if new_cost > limit:
            state.atom_count = count
            _copy_atoms(accepted, atoms, count)
            continue
        cost, count = new_cost, state.atom_count
        _copy_atoms(atoms, accepted, count)
        if cost < state.best_cost:
            state.best_cost, state.best_atom_count = cost, count
            _copy_atoms(atoms, best, count)
