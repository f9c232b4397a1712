"""The joints of a free layout, and the anneal that adds, removes and moves them.

A joint has inner atoms and then its pins. A negation's pins are two copies of one vertex u, and a
crossing's are two copies of u and then two of v. Joints may bend.

A move changes the chains in one place, relaxes the atoms there, and is kept or undone. Every move
keeps each chain a tree. Whether the atoms can stand where the chains need them is left to the cost,
so a draft passes through layouts that are not legal.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding.checker import BOND_REACH
from pulser_tlsg.embedding.free_relaxation import COPY, EXCLUSIVE, Draft, relax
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

NEGATION, WITH_EDGE, WITHOUT_EDGE = range(3)
"""The kinds of joint, which index the templates."""
NOT_U, U, NOT_V, V, UNKNOWN = range(5)
"""The literals that an excited inner atom can imply about the vertices u and v of its joint."""

SHORT_BOND = 0.7
"""The least distance that the wheel and the square crossing need."""
_MAX_JOINT_ATOMS, _MAX_JOINT_BONDS = 25, 56
_SQRT_HALF = math.sqrt(0.5)

_TEMPLATE = np.dtype(
    [
        ("inner_count", "i8"),
        ("pin_count", "i8"),
        ("bond_count", "i8"),
        ("bonds", "i8", (_MAX_JOINT_BONDS, 2)),
        ("neighbour_masks", "i8", (_MAX_JOINT_ATOMS,)),
        ("implied_literals", "i8", (_MAX_JOINT_ATOMS, 2)),
        ("points", "f8", (_MAX_JOINT_ATOMS, 2)),
        ("pin_coefficients", "f8", (_MAX_JOINT_ATOMS, 4)),
    ],
    align=True,
)
"""A template for the kernels. ``pin_coefficients`` give atoms as weighted means of the pins."""

_RELAXATION_RADIUS = 3.6
"""Only the atoms within this distance of a move are relaxed after it."""
_SPARE_ATOMS = 60
_MOVES_PER_FULL_RELAXATION = 64


class Template(NamedTuple):
    """The undistorted shape of a joint. Exactly its pairs at most 1 apart must stay bonded."""

    name: str
    points: NDArray[np.float64]
    weights: tuple[int, ...]
    implied_literals: tuple[tuple[int, int], ...]
    """Two literals for each inner atom, which hold whenever it is excited."""


def _negation() -> Template:
    """Return the shape of a NOT between two copies of a vertex u, with the weights 2, 1, 1.

    The points are in bond lengths. The inner atom comes first, and is excited only if u is not
    chosen. The last field says so twice, since every inner atom has two implications.
    """
    return Template("negation", np.array([(0, 0), (-0.9, 0), (0.9, 0)]), (2, 1, 1), ((NOT_U,) * 2,))


def _wheel(uniform: bool) -> Template:
    """Return the shape of a crossing of adjacent vertices u and v, whose inner atom negates both.

    Its four pins form a ring of bonds around that atom, so it also works with equal weights. The
    points are the inner atom, two pins of u and two of v. Each has a weight, and the last field
    says that if the inner atom is excited, neither u nor v is chosen.
    """
    points = _SQRT_HALF * np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])
    return Template("wheel", points, (1 if uniform else 2, 1, 1, 1, 1), ((NOT_U, NOT_V),))


def _square_crossing() -> Template:
    """Return `library.LIGHT_KINGS_CROSSING`, drawn symmetrically, with a NOT on two of its pins.

    The points are in bond lengths, and each has a weight. Each of the six inner atoms has two
    literals, which say whether the crossing vertices u and v are chosen if it is excited.
    """
    corners = 0.35 * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
    # The two NOT atoms, which are inner atoms, and then the two pins of u and the two of v.
    arms = [(1.28, 0), (0, 1.28), (-1.28, 0), (2.2, 0), (0, -1.28), (0, 2.2)]
    implied_literals = (
        (NOT_U, NOT_V),
        (U, NOT_V),
        (NOT_U, V),
        (U, V),
        (NOT_U, NOT_U),
        (NOT_V, NOT_V),
    )
    return Template(
        "square_crossing",
        np.vstack([corners, arms]),
        (3, 3, 3, 3, 2, 2, 1, 1, 1, 1),
        implied_literals,
    )


def _from_lattice(gadget: Gadget) -> Template:
    """Return the shape of a triangular lattice's crossing gadget, for use off the lattice.

    It lists the inner atoms, then two pins of the vertex u and two of v. Each inner atom gets two
    literals, which say what its excitation implies about u and v.
    """
    # A gadget lists its pins in cyclic order, and a template lists them wire by wire.
    sites, pins = list(gadget.sites), [gadget.pins[i] for i in (0, 2, 1, 3)]
    # The wires of the unweighted crossing invert, so each takes a NOT on its far end.
    for far in (1, 3) if gadget == library.UNWEIGHTED_CROSSING else ():
        beyond = TRIANGULAR.neighbours(sites[pins[far]])
        distances = cdist(TRIANGULAR.positions(beyond), TRIANGULAR.positions(sites))
        # The new pin is the neighbouring site that is farthest from its three nearest atoms.
        sites.append(beyond[int(np.sort(distances)[:, :3].prod(axis=1).round(6).argmax())])
        pins[far] = len(sites) - 1
    inner_atoms = [atom for atom in range(len(sites)) if atom not in pins]
    points = TRIANGULAR.positions(sites)[inner_atoms + pins]
    # The two pins that may have been added weigh 1.
    weights = tuple(int((*gadget.weights, 1, 1)[atom]) for atom in inner_atoms + pins)
    # The only implication used here is that an atom beside a pin rules out that pin's vertex.
    touches = (cdist(points[: len(inner_atoms)], points[len(inner_atoms) :]) <= BOND_REACH).reshape(
        -1, 2, 2
    )
    literals = {
        (True, True): (NOT_U, NOT_V),
        (True, False): (NOT_U, NOT_U),
        (False, True): (NOT_V, NOT_V),
        (False, False): (UNKNOWN, UNKNOWN),
    }
    implied = tuple(literals[u, v] for u, v in touches.any(axis=2).tolist())
    return Template(str(gadget.name), points, weights, implied)


@cache
def joint_templates(uniform: bool, short_bonds: bool) -> tuple[Template, Template, Template]:
    """Return the shapes of three gadgets: a NOT, and crossings of adjacent and other vertices.

    With ``short_bonds``, which lets atoms stand well within a bond's length, the crossings are the
    small ones, and otherwise the triangular lattice's. A ``uniform`` layout takes only gadgets with
    equal weights.
    """
    if uniform:
        crossing = _from_lattice(library.UNWEIGHTED_CROSSING)
        return _negation(), _wheel(True) if short_bonds else crossing, crossing
    if short_bonds:
        return _negation(), _wheel(False), _square_crossing()
    return _negation(), _from_lattice(library.CROSSING_WITH_EDGE), _from_lattice(library.CROSSING)


@cache
def template_table(uniform: bool, short_bonds: bool) -> Structs:
    """Return the shapes of the negation and the two crossings, as a table for the kernels.

    A shape lists its inner atoms and then its pins, centred on the inner atoms. Bit j of
    ``neighbour_masks[i]`` is set if the atoms i and j touch. ``pin_coefficients`` give each atom's
    position as a weighted sum of the pins'. ``implied_literals`` say what an excited inner atom
    implies about the gadget's vertices. ``uniform`` asks for crossings with equal weights, and
    ``short_bonds`` for tightly packed ones.
    """
    templates = joint_templates(uniform, short_bonds)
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
        row["pin_coefficients"][:size, : size - inner_count] = (
            affine @ np.linalg.pinv(affine[inner_count:])
        ).round(6)
    return table


@inlined_kernel
def _copy_atoms(source: Structs, target: Structs, count: int) -> None:
    """Copy the first ``count`` atoms from one table to another."""
    for i in range(count):
        target[i] = source[i]


@inlined_kernel
def _is_head(atom: Struct) -> bool:
    """Return whether an atom is the first inner atom of a gadget, which lists the gadget's pins."""
    return bool(atom.kind != COPY and atom.slot == 0)


@inner_kernel
def _random_direction(state: Struct) -> tuple[float, float]:
    """Return a random unit vector. It avoids the sine, whose last digit depends on the machine."""
    while True:
        x, y = 2 * random_float(state) - 1, 2 * random_float(state) - 1
        squared = x * x + y * y
        if 0.01 < squared < 1:
            return x / math.sqrt(squared), y / math.sqrt(squared)


@inner_kernel
def _nearest(
    state: Struct, atoms: Structs, want_copy: bool, excluded_literal: int, noise: float
) -> int:
    """Return the index of the atom of one sort that is nearest to the point where the move acts.

    With ``want_copy`` it is an atom that copies a vertex, and otherwise the first inner atom of a
    gadget. That point, the focus, is first shifted at random by up to ``noise``. Copies of the
    vertex v are skipped if ``excluded_literal`` is 2v + 1, and -1 skips none. The result is -1 if
    there is no such atom.
    """
    dx, dy = _random_direction(state)
    noise *= random_float(state)
    found, least = -1, math.inf
    for i in range(state.count):
        atom = atoms[i]
        if (
            (atom.kind == COPY and atom.implied_literals[0] != excluded_literal)
            if want_copy
            else _is_head(atom)
        ):
            squared = (atom.x - state.focus_x - noise * dx) ** 2 + (
                atom.y - state.focus_y - noise * dy
            ) ** 2
            if squared < least:
                found, least = i, squared
    return found


@inner_kernel
def _remove(state: Struct, atoms: Structs, first: int, count: int) -> None:
    """Delete ``count`` atoms from ``first`` on, and renumber the gadgets' pins.

    ``pins`` holds the indices of a gadget's end atoms. None of those may be deleted.
    ``state.count`` is the number of rows of ``atoms`` in use.
    """
    state.count -= count
    for i in range(state.count):
        if i >= first:
            atoms[i] = atoms[i + count]
        for pin in range(4):
            if atoms[i].pins[pin] > first:
                atoms[i].pins[pin] -= count


@entry_kernel
def add_joint(draft: Draft, kind: int, u1: int, u2: int, v1: int, v2: int) -> None:
    """Append the inner atoms of a joint, which is a gadget of this kind, between its pins.

    The pins are the atoms u1 and u2 that copy one vertex, and v1 and v2 for another (-1 in a NOT).
    Each new atom starts at the template's weighted sum of the pins' positions, and the first one
    holds the pins. Each also records what its excitation implies about the two vertices.
    """
    state, atoms, template = draft.state, draft.atoms, draft.templates[kind]
    pins = (u1, u2, v1, v2)
    for slot in range(template.inner_count):
        atom = atoms[state.count + slot]
        atom.kind, atom.slot = kind, slot
        # Atoms in exactly one place or line would feel no force that parts them.
        atom.x, atom.y = 0.02 * random_float(state) - 0.01, 0.02 * random_float(state) - 0.01
        for pin in range(4):
            atom.pins[pin] = -1 if slot else pins[pin]
        for pin in range(template.pin_count):
            atom.x += template.pin_coefficients[slot, pin] * atoms[pins[pin]].x
            atom.y += template.pin_coefficients[slot, pin] * atoms[pins[pin]].y
        for k in range(2):
            # A literal is 2v + 1 if vertex v is chosen and 2v if not. The template's v is 0 or 1,
            # for which the vertex of the pin u1 or v1 is put in. The last literal means "unknown".
            literal = template.implied_literals[slot, k]
            if literal == UNKNOWN:
                atom.implied_literals[k] = len(draft.relations) - 1
            else:
                atom.implied_literals[k] = (
                    atoms[pins[literal // 2 * 2]].implied_literals[0] - 1 + literal % 2
                )
    state.count += template.inner_count


@inner_kernel
def _duplicate_copy(state: Struct, atoms: Structs, copy: int, dx: float, dy: float) -> int:
    """Append a twin of the atom ``copy``, which copies a vertex, and return the twin's index.

    The twin replaces it as the pin of the gadgets that lie towards (dx, dy). Gadgets near the
    dividing line go to either at random. The caller must join the two atoms.
    """
    twin = state.count
    atoms[twin] = atoms[copy]
    state.count += 1
    for i in range(twin):
        for pin in range(4):
            if atoms[i].pins[pin] == copy:
                ahead = (atoms[i].x - atoms[copy].x) * dx + (atoms[i].y - atoms[copy].y) * dy
                if ahead + 0.6 * random_float(state) > 0.3:
                    atoms[i].pins[pin] = twin
    return int(twin)


@inner_kernel
def _split_copy(draft: Draft, copy: int) -> None:
    """Lengthen a vertex's wire at an atom that copies it, in a random direction.

    The atom becomes two copies 1.4 bonds apart, with an atom between them that negates the vertex.
    """
    state, atoms = draft.state, draft.atoms
    dx, dy = _random_direction(state)
    twin, back = _duplicate_copy(state, atoms, copy, dx, dy), 0.7 * random_float(state)
    atoms[copy].x, atoms[copy].y = atoms[copy].x - back * dx, atoms[copy].y - back * dy
    atoms[twin].x, atoms[twin].y = atoms[copy].x + 1.4 * dx, atoms[copy].y + 1.4 * dy
    # A negation has no second wire, so its last two pins are -1.
    add_joint(draft, int64(NEGATION), copy, twin, int64(-1), int64(-1))


@inner_kernel
def _kind_of_crossing(draft: Draft, first: int, second: int) -> int:
    """Return the kind of crossing for two atoms' vertices: WITH_EDGE if they are adjacent.

    Each atom copies its vertex, so its first literal is the statement "that vertex is chosen".
    ``relations`` says whether two such statements exclude each other.
    """
    relation = draft.relations[
        draft.atoms[first].implied_literals[0], draft.atoms[second].implied_literals[0]
    ]
    return WITH_EDGE if relation == EXCLUSIVE else WITHOUT_EDGE


@inner_kernel
def _insert_crossing(draft: Draft, first: int, second: int) -> None:
    """Make two vertices cross, at the atoms ``first`` and ``second`` that copy them.

    Each atom is split in two, and the four become the pins (end atoms) of a randomly rotated
    crossing gadget. Its template lists the inner atoms, and then two pins for each vertex.
    """
    state, atoms = draft.state, draft.atoms
    kind = _kind_of_crossing(draft, first, second)
    template, share = draft.templates[kind], random_float(state)
    x = share * atoms[first].x + (1 - share) * atoms[second].x
    y = share * atoms[first].y + (1 - share) * atoms[second].y
    (cos, sin), mirror = _random_direction(state), 2 * random_below(state, int64(2)) - 1
    # Each copy and its twin go to the two pins of one wire in the template, which is mirrored or
    # not, rotated, and centred at a random point between the copies.
    for wire in range(2):
        copy, slot = second if wire else first, template.inner_count + 2 * wire
        x1, y1 = template.points[slot, 0], mirror * template.points[slot, 1]
        x2, y2 = template.points[slot + 1, 0], mirror * template.points[slot + 1, 1]
        x1, y1, x2, y2 = (
            cos * x1 - sin * y1,
            sin * x1 + cos * y1,
            cos * x2 - sin * y2,
            sin * x2 + cos * y2,
        )
        twin = _duplicate_copy(state, atoms, copy, x2 - x1, y2 - y1)
        atoms[copy].x, atoms[copy].y, atoms[twin].x, atoms[twin].y = x + x1, y + y1, x + x2, y + y2
    # Add the gadget's inner atoms. The last two atoms are the twins that were just appended.
    add_joint(draft, kind, first, state.count - 2, second, state.count - 1)


@inner_kernel
def _contract_joint(draft: Draft, head: int) -> None:
    """Remove a negation or a crossing, and merge the two pins of each of its vertices.

    ``head`` is its first inner atom, which lists the pins. A vertex of a crossing sometimes keeps
    both pins, with a negation between them.
    """
    state, atoms, template = draft.state, draft.atoms, draft.templates[draft.atoms[head].kind]
    for pin in range(0, template.pin_count, 2):
        kept, merged = int64(atoms[head].pins[pin]), int64(atoms[head].pins[pin + 1])
        if template.pin_count > 2 and random_float(state) < 0.3:
            # A negation has no second wire, so its last two pins are -1.
            add_joint(draft, int64(NEGATION), kept, merged, int64(-1), int64(-1))
            continue
        # Half of the time the merged copy stands at one of the pins, and otherwise between them.
        share = min(max(2 * random_float(state) - 0.5, 0.0), 1.0)
        atoms[kept].x += share * (atoms[merged].x - atoms[kept].x)
        atoms[kept].y += share * (atoms[merged].y - atoms[kept].y)
        for i in range(state.count):
            for k in range(4):
                if atoms[i].pins[k] == merged:
                    atoms[i].pins[k] = kept
        _remove(state, atoms, merged, int64(1))
        if merged < head:
            head -= 1
    _remove(state, atoms, head, template.inner_count)


@inner_kernel
def _rebuild_as_crossing(draft: Draft, head: int) -> bool:
    """Replace a gadget by a crossing with its pins in a random order, and return whether it did.

    ``head`` is the gadget's first inner atom, which lists two pins for each of its vertices. A
    crossing keeps its four pins. A negation, a NOT gadget with two pins, is combined with the
    nearest one of another vertex.
    """
    state, atoms, template = draft.state, draft.atoms, draft.templates[draft.atoms[head].kind]
    # The second wire is the pins `pin` and `pin + 1` of the gadget `second`. `least` is a squared
    # distance, so a negation looks for a partner within two bonds. Its first literal names its
    # vertex.
    second, pin, least = head, 2, 2.0**2
    if template.pin_count == 2:
        for i in range(state.count):
            squared = (atoms[i].x - atoms[head].x) ** 2 + (atoms[i].y - atoms[head].y) ** 2
            other = (
                atoms[i].kind == NEGATION
                and atoms[i].implied_literals[0] != atoms[head].implied_literals[0]
            )
            if other and squared < least:
                second, pin, least = i, 0, squared
        if second == head:
            return False
    swap_u, swap_v = random_below(state, int64(2)), random_below(state, int64(2))
    u1, u2 = int64(atoms[head].pins[swap_u]), int64(atoms[head].pins[1 - swap_u])
    v1, v2 = int64(atoms[second].pins[pin + swap_v]), int64(atoms[second].pins[pin + 1 - swap_v])
    add_joint(draft, _kind_of_crossing(draft, u1, v1), u1, u2, v1, v2)
    _remove(state, atoms, max(head, second), template.inner_count)
    if second != head:
        _remove(state, atoms, min(head, second), template.inner_count)
    return True


@inner_kernel
def _displace_copy(state: Struct, atoms: Structs, copy: int, other: int) -> None:
    """Move the atom ``copy`` by a random step, or sometimes swap its position with ``other``.

    ``other`` is -1 if there is no atom to swap with.
    """
    a, b = atoms[copy], atoms[other]
    dx, dy = _random_direction(state)
    if other >= 0 and random_float(state) < 0.4:
        a.x, a.y, b.x, b.y = b.x, b.y, a.x, a.y
    else:
        # Steps are 0.5 to 3 bonds long, and mostly short.
        length = 0.5 + 2.5 * random_float(state) ** 2
        a.x, a.y = a.x + length * dx, a.y + length * dy


@inner_kernel
def _random_move(draft: Draft, noise: float) -> None:
    """Make one random change to the layout, within about ``noise`` of the move's focus point.

    It removes a gadget, whose first inner atom is ``head``, or rebuilds it as a crossing. Or it
    takes an atom that copies a vertex, and splits it, crosses it with another, or moves it. If the
    table of atoms is nearly full, the change is to remove a gadget.
    """
    state, atoms = draft.state, draft.atoms
    # The shares are 40% removals, 30% splits, 15% new crossings, 10% displacements and 5% rebuilt
    # crossings. A move that is impossible gives way to a split or a displacement.
    draw = random_float(state) if state.count + _SPARE_ATOMS < len(atoms) else 0.0
    # FALSE seeks a gadget and TRUE a copy. The next argument is a vertex to skip, or -1 for none.
    head = _nearest(state, atoms, FALSE, int64(-1), noise + 1)
    if draw < 0.4 and head >= 0:
        _contract_joint(draft, head)
        return
    if draw > 0.95 and head >= 0 and _rebuild_as_crossing(draft, head):
        return
    copy = _nearest(state, atoms, TRUE, int64(-1), noise)
    state.focus_x, state.focus_y = atoms[copy].x, atoms[copy].y
    other = _nearest(state, atoms, TRUE, int64(atoms[copy].implied_literals[0]), 1.5)
    if draw < 0.7:
        _split_copy(draft, copy)
    elif draw < 0.85 and other >= 0:
        _insert_crossing(draft, copy, other)
    else:
        _displace_copy(state, atoms, copy, other)


@inner_kernel
def _choose_focus(state: Struct, atoms: Structs) -> float:
    """Move the focus to the most stressed of a few random atoms, and return its stress.

    The focus is the point at which the next move acts. An atom's stress is the cost of its springs.
    """
    chosen = random_below(state, state.count)
    for _ in range(random_below(state, int64(3)) ** 2):
        candidate = random_below(state, state.count)
        chosen = candidate if atoms[candidate].stress > atoms[chosen].stress else chosen
    state.focus_x, state.focus_y = atoms[chosen].x, atoms[chosen].y
    return float(atoms[chosen].stress)


@entry_kernel
def anneal(draft: Draft, kept: Structs, best: Structs, work: int) -> None:
    """Make Metropolis moves on an off-lattice layout for this much work, and keep the best.

    A move changes the gadgets near one atom, and relaxes the positions there. It runs hotter where
    that atom's springs are stressed. ``kept`` holds the last accepted layout, to which a rejected
    move returns, and ``best`` the cheapest. ``work`` counts the relaxations' effort. With 0, this
    is one relaxation of all atoms.
    """
    state, atoms = draft.state, draft.atoms
    end, moves, cost, count = state.work + work, 0, math.inf, state.count
    state.best_cost = math.inf
    while state.work < end or not moves:
        if moves % _MOVES_PER_FULL_RELAXATION == 0:
            radius, limit = math.inf, math.inf
        else:
            # Tangled wires cost far more than an atom, so undoing them needs a higher temperature.
            # A stress of up to 2 counts as ordinary.
            temperature = state.temperature + state.stress_heating * max(
                _choose_focus(state, atoms) - 2, 0.0
            )
            radius, limit = _RELAXATION_RADIUS, cost + metropolis_threshold(state, temperature)
            # One change lies at the focus, and any further ones up to 1.8 bonds from it.
            _random_move(draft, 0.5)
            while random_float(state) < 0.4:
                _random_move(draft, 1.8)
        moves += 1
        new_cost = math.inf
        # Each call lists the springs afresh, and the last one only measures the exact cost.
        for iterations in (45, 30, 0):
            new_cost = relax(draft, radius, int64(iterations), limit)
            if new_cost > limit:
                break
        if new_cost > limit:
            state.count = count
            _copy_atoms(kept, atoms, count)
            continue
        cost, count = new_cost, state.count
        _copy_atoms(atoms, kept, count)
        if cost < state.best_cost:
            state.best_cost, state.best_count = cost, count
            _copy_atoms(atoms, best, count)
