"""The cost of a free layout during the search, and the relaxation of its positions.

The cost is in units of one atom, and lengths are in units of the longest allowed bond. Each rule of
distance is a spring that acts only where the rule is broken. A softer spring penalises the tails
between atoms that are excited together. L-BFGS moves the atoms near the last change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.field import Floats
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    Struct,
    Structs,
    Workspace,
    inlined_kernel,
    inner_kernel,
    new_state,
)

COPY = -1
ATOM = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("stress", "f8"),
        ("kind", "i4"),
        ("slot", "i4"),
        ("implied_literals", "i4", (2,)),
        ("pins", "i4", (4,)),
    ],
    align=True,
)
"""An atom is a copy, or the inner atom number ``slot`` of a joint of some ``kind``.

A joint's inner atoms follow each other, and the first of them, its head, holds the pins.
``implied_literals`` hold whenever the atom is excited: 2v + 1 if vertex v is chosen, 2v if it is
not, and twice the number of vertices if nothing is known. ``stress`` is the cost of its springs.
"""

LINEAR, CROSSTALK, EXCLUSIVE = range(3)
"""The relation of two atoms: detunings can cancel their tail, or cannot, or it never acts."""

_PAIR = np.dtype([("i", "i4"), ("j", "i4")])
_REPULSION = np.dtype(
    _PAIR.descr
    + [(name, "f8") for name in ("hard_distance", "stiffness", "soft_distance", "soft_stiffness")]
)
_MAX_GROWTH = 1500
_MEMORY = 4
"""The number of steps that L-BFGS remembers."""

_FIELDS = [
    ("temperature", "f8"),
    ("stress_heating", "f8"),  # the rise in temperature for each unit of an atom's stress
    ("stiffness", "f8"),  # of the springs that enforce distances and the outline
    ("row_stiffness", "f8"),
    ("linear_tail_penalty", "f8"),
    ("crosstalk_penalty", "f8"),
    ("min_distance", "f8"),
    ("row_gap", "f8"),
    ("radius", "f8"),  # this and the next two are infinite where the outline sets no bound
    ("half_width", "f8"),
    ("half_height", "f8"),
    ("max_atoms", "i8"),
    ("focus_x", "f8"),  # the point about which the layout last changed
    ("focus_y", "f8"),
    ("count", "i8"),
    ("moving_count", "i8"),  # the atoms near the focus, which alone are relaxed
    ("repulsion_count", "i8"),
    ("bond_count", "i8"),
    ("row_spring_count", "i8"),
    ("fixed_cost", "f8"),  # the part of the cost that no moving atom affects
    ("best_cost", "f8"),
    ("best_count", "i8"),
]

MIN_EXCITED_DISTANCE = 1.4
"""Atoms that are excited together come nearer than this only at a steep cost."""
_MAX_TAIL_STIFFNESS = 150.0
MIN_UNBONDED_DISTANCE = 1.06
"""The least distance of atoms that are never excited together, but must not be bonded."""
_TAIL_CUTOFF = 1.85
"""The distance beyond which a tail costs nothing."""

_SKIN = 0.6
"""The margin of the neighbour lists: a spring is listed if it is this near to acting."""
_MAX_STEP = 0.35
_POINT, _GRADIENT, _TRIAL, _TRIAL_GRADIENT, _DIRECTION, _FACTORS, _STEPS = range(7)
_GRADIENT_CHANGES = _STEPS + _MEMORY


@dataclass(frozen=True, eq=False)
class Draft(Workspace):
    """A free layout that may still break rules. Its atoms are the first ``state.count`` rows."""

    state: Struct
    atoms: Structs
    templates: Structs
    relations: NDArray[np.int8]
    """The relation of two atoms by their implied literals. Of several, the highest holds."""
    edges: Integers
    repulsions: Structs
    bonds: Structs
    row_springs: Structs
    """The springs that put two atoms on one row or a row gap apart. Springs index ``vectors``."""
    indices: Integers
    """Scratch rows: each atom's column in ``vectors``, then linked lists of a vertex's copies."""
    vectors: Floats
    """Scratch for L-BFGS."""


def relations(task: LayoutTask) -> NDArray[np.int8]:
    """Return the table of the relation, LINEAR, CROSSTALK or EXCLUSIVE, of each two literals.

    The literal 2v + 1 means that vertex v is chosen, 2v that it is not, and the last that nothing
    is known. Two literals are EXCLUSIVE if they never hold together. Others are LINEAR if their
    vertices are equal or adjacent, since detunings can then cancel the tail. The rest are
    CROSSTALK.
    """
    same = np.eye(task.vertex_count, dtype=bool)
    table = np.full((2 * task.vertex_count + 1,) * 2, CROSSTALK, dtype=np.int8)
    known = table[:-1, :-1]
    known[np.kron(same | task.adjacent, np.ones((2, 2), bool))] = LINEAR
    known[1::2, 1::2][task.adjacent] = EXCLUSIVE
    known[0::2, 1::2][same] = known[1::2, 0::2][same] = EXCLUSIVE
    return table


def new_draft(
    task: LayoutTask, templates: Structs, atoms: Structs, rng: np.random.Generator, room: int = 0
) -> Draft:
    """Return the working arrays for annealing these atoms, with spare rows for new ones.

    ``templates`` are the gadgets' shapes, and ``room`` is a number of further spare rows. The
    caller must set the device's rules and the springs' stiffnesses in the result's state.
    """
    # The capacities are rough allowances: 12 new atoms for each edge, and 8 bonds and 100 near
    # pairs for each atom. `indices` and `vectors` are scratch rows for the springs and for L-BFGS.
    room += len(atoms) + min(len(atoms) + 12 * len(task.edges), _MAX_GROWTH) + 100
    state = new_state(_FIELDS, rng)
    state["count"] = len(atoms)
    return Draft(
        state,
        np.concatenate([atoms, np.zeros(room - len(atoms), ATOM)]),
        templates,
        relations(task),
        np.array(task.edges, dtype=np.int64).reshape(-1, 2),
        repulsions=np.zeros(min(room * room // 2, 100 * room), _REPULSION),
        bonds=np.zeros(len(task.edges) + 8 * room, _PAIR),
        row_springs=np.zeros(min(room * room // 2, 100 * room), _PAIR),
        indices=np.zeros((3, room), np.int64),
        vectors=np.zeros((2 * _MEMORY + 6, 2 * room)),
    )


@inlined_kernel
def _joint_atom(atoms: Structs, head: int, size: int, slot: int) -> int:
    """Return the index of the atom in one slot of the gadget whose first inner atom is ``head``.

    The first ``size`` slots are the inner atoms, which are stored in a row. The rest are the pins:
    the wires' atoms that attach to the gadget, whose indices the head lists.
    """
    return int(head + slot if slot < size else atoms[head].pins[slot - size])


@inlined_kernel
def _may_touch(atoms: Structs, templates: Structs, i: int, j: int) -> bool:
    """Return whether the joint of the inner atom i has a bond between i and the atom j.

    A joint is a gadget between chains. Its inner atoms are stored in a row from its head, and its
    pins are copies in those chains. The template's mask for i has a bit for each of the joint's
    atoms that i is bonded to: the inner atoms by their slots, and then the pins.
    """
    template, head = templates[atoms[i].kind], i - atoms[i].slot
    touches = template.neighbour_masks[atoms[i].slot]
    if atoms[j].kind != COPY:
        return bool(j - atoms[j].slot == head and touches >> atoms[j].slot & 1)
    for pin in range(template.pin_count):
        if atoms[head].pins[pin] == j:
            return bool(touches >> (template.inner_count + pin) & 1)
    return False


@inlined_kernel
def _repulsion_cost(repulsion: Struct, distance: float) -> tuple[float, float]:
    """Return the cost of a repulsion at a distance below its soft one, and the derivative.

    The cost is quadratic in the depth below the soft distance, and a second quadratic term sets in
    below the hard distance.
    """
    soft, hard = repulsion.soft_distance - distance, max(repulsion.hard_distance - distance, 0.0)
    cost = repulsion.soft_stiffness * soft * soft + repulsion.stiffness * hard * hard
    return cost, -2 * (repulsion.soft_stiffness * soft + repulsion.stiffness * hard)


@inlined_kernel
def boundary_cost(state: Struct, x: float, y: float) -> tuple[float, float, float]:
    """Return the spring cost of an atom outside the field of view, and its gradient in x and y.

    The field is a disc or a rectangle about the origin. The other shape's sizes are infinite.
    """
    out_x = x - min(max(x, -state.half_width), state.half_width)
    out_y = y - min(max(y, -state.half_height), state.half_height)
    if x * x + y * y > state.radius * state.radius:
        share = 1 - state.radius / math.sqrt(x * x + y * y)
        out_x, out_y = x * share, y * share
    cost = state.stiffness * (out_x * out_x + out_y * out_y)
    return cost, 2 * state.stiffness * out_x, 2 * state.stiffness * out_y


@inlined_kernel
def row_violation(dy: float, gap: float) -> float:
    """Return the signed amount by which a difference in y misses being 0 or at least ``gap``."""
    if abs(dy) < gap / 2:
        return dy
    return min(dy - gap, 0.0) if dy > 0 else max(dy + gap, 0.0)


@inner_kernel
def _list_row_springs(draft: Draft) -> None:
    """List the row springs on moving atoms, and add the cost of all others to the fixed cost.

    Some devices need any two atoms to have the same y, or to be a row gap apart. A row spring
    drives a pair to the nearer of these, so rows form by themselves at any height. It holds the
    columns of their y coordinates in ``draft.vectors``. ``column`` has that of each atom's x, and
    atoms are fixed from 2·moving_count on. An atom's stress is the summed cost of its springs.
    """
    state, atoms, column = draft.state, draft.atoms, draft.indices[0]
    state.row_spring_count = 0
    for i in range(state.count if state.row_stiffness * state.row_gap else 0):
        for j in range(i):
            dy = atoms[i].y - atoms[j].y
            if abs(dy) < state.row_gap + _SKIN:
                cost = state.row_stiffness * row_violation(dy, state.row_gap) ** 2
                atoms[i].stress += cost
                atoms[j].stress += cost
                is_full = state.row_spring_count == len(draft.row_springs)
                if min(column[i], column[j]) >= 2 * state.moving_count or is_full:
                    state.fixed_cost += cost
                else:
                    spring = draft.row_springs[state.row_spring_count]
                    spring.i, spring.j = column[i] + 1, column[j] + 1
                    state.row_spring_count += 1


@inner_kernel
def _list_repulsions(draft: Draft) -> None:
    """List the repulsions on moving atoms, and add the cost of all others to the fixed cost.

    Atoms that may be bonded keep the device's least distance. Others that are never excited
    together, which is the relation EXCLUSIVE, stay just out of bond range. All the rest also pay
    for their 1/r⁶ tail, at one rate if detunings can cancel it and another if not (CROSSTALK). The
    relation follows from two literals, such as "vertex v is chosen", that hold whenever an atom is
    excited. An atom's stress is the summed cost of its springs. ``column`` has each atom's place
    among the coordinates, moving atoms first.
    """
    state, atoms, relations, column = draft.state, draft.atoms, draft.relations, draft.indices[0]
    templates, repulsions, listed = draft.templates, draft.repulsions, 0
    for i in range(state.count):
        a = atoms[i]
        for j in range(i):
            b = atoms[j]
            squared = (a.x - b.x) ** 2 + (a.y - b.y) ** 2
            if squared > (_TAIL_CUTOFF + _SKIN) ** 2:
                continue
            of_a, of_b = a.implied_literals, b.implied_literals
            # Of the four pairs of literals, the highest relation holds, and EXCLUSIVE is highest.
            relation = max(
                max(relations[of_a[0], of_b[0]], relations[of_a[0], of_b[1]]),
                max(relations[of_a[1], of_b[0]], relations[of_a[1], of_b[1]]),
            )
            if a.kind == COPY and b.kind == COPY:
                touching = relation == EXCLUSIVE
            else:
                first, second = (j, i) if a.kind == COPY else (i, j)
                touching = _may_touch(atoms, templates, first, second)
            repulsion = repulsions[listed]
            if touching or relation == EXCLUSIVE:
                repulsion.hard_distance = repulsion.soft_distance = (
                    state.min_distance if touching else MIN_UNBONDED_DISTANCE
                )
                repulsion.stiffness, repulsion.soft_stiffness = state.stiffness, 0.0
            else:
                repulsion.hard_distance = MIN_EXCITED_DISTANCE
                repulsion.soft_distance = _TAIL_CUTOFF
                repulsion.stiffness = min(state.stiffness, _MAX_TAIL_STIFFNESS)
                repulsion.soft_stiffness = (
                    state.crosstalk_penalty if relation == CROSSTALK else state.linear_tail_penalty
                )
            cost = 0.0
            if squared < repulsion.soft_distance**2:
                cost = _repulsion_cost(repulsion, math.sqrt(squared))[0]
                a.stress += cost
                b.stress += cost
            # The cost counts as fixed if neither atom moves, or if the list is full.
            if min(column[i], column[j]) >= 2 * state.moving_count or listed + 1 == len(repulsions):
                state.fixed_cost += cost
            elif squared < (repulsion.soft_distance + _SKIN) ** 2:
                repulsion.i, repulsion.j = column[i], column[j]
                listed += 1
    state.repulsion_count = listed
    # The search's budget counts this estimate of the time taken, so that it is reproducible.
    state.work += state.count * (state.count // 8 + 24)


@inlined_kernel
def _list_bond(
    state: Struct, atoms: Structs, bonds: Structs, column: Structs, i: int, j: int
) -> None:
    """List the spring that holds atoms i and j within 1, or count it as fixed if neither moves.

    Lengths are in units of the longest allowed bond. ``column`` gives the index of each atom's x in
    the vector of coordinates, where the moving atoms come first. The spring's cost is also added to
    both atoms' totals (``stress``).
    """
    distance = math.sqrt((atoms[i].x - atoms[j].x) ** 2 + (atoms[i].y - atoms[j].y) ** 2)
    cost = state.stiffness * max(distance - 1, 0.0) ** 2
    atoms[i].stress += cost
    atoms[j].stress += cost
    if min(column[i], column[j]) >= 2 * state.moving_count:
        state.fixed_cost += cost
    else:
        bonds[state.bond_count].i, bonds[state.bond_count].j = column[i], column[j]
        state.bond_count += 1


@inner_kernel
def _list_bonds(draft: Draft) -> None:
    """List the springs that hold bonded atoms together: in each gadget, and one for each edge.

    A gadget's bonds come from its template, at its first inner atom. An edge's is between the
    nearest two atoms that copy its vertices. Choosing those afresh lets it slide along the wires.
    """
    state, atoms, bonds, edges = draft.state, draft.atoms, draft.bonds, draft.edges
    column, first_copy, next_copy = draft.indices[0], draft.indices[1], draft.indices[2]
    # The copies of each vertex form a linked list, which ends in -1.
    state.bond_count = 0
    for vertex in range(len(draft.relations) // 2):
        first_copy[vertex] = -1
    for atom in range(state.count):
        if atoms[atom].kind == COPY:
            # An excited copy of vertex v implies the literal 2v + 1, that v is chosen.
            vertex = atoms[atom].implied_literals[0] // 2
            next_copy[atom], first_copy[vertex] = first_copy[vertex], atom
        elif atoms[atom].slot == 0:
            template = draft.templates[atoms[atom].kind]
            for bond in range(template.bond_count):
                i = _joint_atom(atoms, atom, template.inner_count, template.bonds[bond, 0])
                j = _joint_atom(atoms, atom, template.inner_count, template.bonds[bond, 1])
                _list_bond(state, atoms, bonds, column, i, j)
    for edge in range(len(edges)):
        nearest, best_i, best_j, i = math.inf, 0, 0, first_copy[edges[edge, 0]]
        while i >= 0:
            j = first_copy[edges[edge, 1]]
            while j >= 0:
                squared = (atoms[i].x - atoms[j].x) ** 2 + (atoms[i].y - atoms[j].y) ** 2
                if squared < nearest:
                    nearest, best_i, best_j = squared, i, j
                j = next_copy[j]
            i = next_copy[i]
        _list_bond(state, atoms, bonds, column, best_i, best_j)


@inner_kernel
def _list_springs(draft: Draft, radius: float) -> None:
    """List the springs on the atoms within ``radius`` of the last move, and sum the fixed cost.

    Only those atoms will move, and they get the first columns of the vectors of coordinates. The
    fixed cost is all that they cannot affect. Each atom's stress, the cost of its springs, is
    updated.
    """
    state, atoms, column = draft.state, draft.atoms, draft.indices[0]
    state.moving_count, last = 0, state.count
    # Each atom costs 1, and 2 more if it exceeds the number that the device holds.
    state.fixed_cost = state.count + 2.0 * max(state.count - state.max_atoms, 0)
    for i in range(state.count):
        atom = atoms[i]
        atom.stress = boundary_cost(state, atom.x, atom.y)[0]
        if (atom.x - state.focus_x) ** 2 + (atom.y - state.focus_y) ** 2 < radius * radius:
            column[i] = 2 * state.moving_count
            state.moving_count += 1
        else:
            last -= 1
            column[i] = 2 * last
            state.fixed_cost += atom.stress
        for row in (_POINT, _TRIAL):
            draft.vectors[row, column[i]], draft.vectors[row, column[i] + 1] = atom.x, atom.y
    _list_repulsions(draft)
    _list_bonds(draft)
    _list_row_springs(draft)


@inner_kernel
def _cost(draft: Draft, point: Floats, gradient: Floats) -> float:
    """Return the cost at these coordinates, and write its gradient for the moving atoms.

    ``point`` holds the x and y of each atom in turn, the moving atoms first. The cost is the fixed
    cost plus the outline, repulsions, bonds and row springs that `_list_springs` last listed.
    """
    state, repulsions, bonds = draft.state, draft.repulsions, draft.bonds
    # Unsigned indices spare Numba its check for negative ones.
    cost, stiffness, one = state.fixed_cost, state.stiffness, np.uint32(1)
    for k in range(0, 2 * state.moving_count, 2):
        term, gradient[k], gradient[k + 1] = boundary_cost(state, point[k], point[k + 1])
        cost += term
    for number in range(state.repulsion_count):
        repulsion = repulsions[number]
        i, j = np.uint32(repulsion.i), np.uint32(repulsion.j)
        dx, dy = point[i] - point[j], point[i + one] - point[j + one]
        squared = dx * dx + dy * dy
        if squared < repulsion.soft_distance * repulsion.soft_distance:
            distance = math.sqrt(squared) + 1e-9
            term, slope = _repulsion_cost(repulsion, distance)
            cost += term
            _add_force(gradient, i, j, dx, dy, slope / distance)
    for number in range(state.bond_count):
        i, j = np.uint32(bonds[number].i), np.uint32(bonds[number].j)
        dx, dy = point[i] - point[j], point[i + one] - point[j + one]
        squared = dx * dx + dy * dy
        if squared > 1:
            distance = math.sqrt(squared)
            cost += stiffness * (distance - 1) ** 2
            _add_force(gradient, i, j, dx, dy, 2 * stiffness * (distance - 1) / distance)
    for number in range(state.row_spring_count):
        i, j = np.uint32(draft.row_springs[number].i), np.uint32(draft.row_springs[number].j)
        violation = row_violation(point[i] - point[j], state.row_gap)
        cost += state.row_stiffness * violation * violation
        gradient[i] += 2 * state.row_stiffness * violation
        gradient[j] -= 2 * state.row_stiffness * violation
    # The search's budget counts this estimate of the time taken, so that it is reproducible.
    state.work += (
        state.repulsion_count + state.bond_count + state.row_spring_count + 8 * state.moving_count
    )
    return float(cost)


@inlined_kernel
def _add_force(
    gradient: Floats, i: np.uint32, j: np.uint32, dx: float, dy: float, scale: float
) -> None:
    """Add scale·(dx, dy) to the gradient at column i, and subtract it at column j."""
    gradient[i] += scale * dx
    gradient[i + np.uint32(1)] += scale * dy
    gradient[j] -= scale * dx
    gradient[j + np.uint32(1)] -= scale * dy


@inlined_kernel
def dot(first: Floats, second: Floats, size: int) -> float:
    """Return the dot product of the first ``size`` entries, which must be an even number."""
    along_x = along_y = 0.0
    for atom in range(size // 2):
        along_x += first[2 * atom] * second[2 * atom]
        along_y += first[2 * atom + 1] * second[2 * atom + 1]
    return along_x + along_y


@inlined_kernel
def combine(out: Floats, first: Floats, factor: float, second: Floats, size: int) -> None:
    """Set the first ``size`` entries of ``out`` to first + factor·second."""
    for i in range(size):
        out[i] = first[i] + factor * second[i]


@inner_kernel
def lbfgs_direction(vectors: Floats, size: int, steps: int, scale: float) -> None:
    """Write the inverse Hessian times the gradient to the direction row, by L-BFGS's two loops.

    ``steps`` counts the steps taken so far, and ``scale`` is the first guess of the inverse
    Hessian.
    """
    # The last `_MEMORY` steps s and changes of gradient y are kept in rings of rows. `factors`
    # holds ρ = 1/(s·y) for each, and after those the α of the first loop.
    direction, factors = vectors[_DIRECTION], vectors[_FACTORS]
    for i in range(size):
        direction[i] = vectors[_GRADIENT, i]
    for step in range(steps - 1, max(steps - _MEMORY, 0) - 1, -1):
        k = step % _MEMORY
        factors[_MEMORY + k] = factors[k] * dot(vectors[_STEPS + k], direction, size)
        combine(direction, direction, -factors[_MEMORY + k], vectors[_GRADIENT_CHANGES + k], size)
    for i in range(size):
        direction[i] *= scale
    for step in range(max(steps - _MEMORY, 0), steps):
        k = step % _MEMORY
        back = factors[k] * dot(vectors[_GRADIENT_CHANGES + k], direction, size)
        combine(direction, direction, factors[_MEMORY + k] - back, vectors[_STEPS + k], size)


@inner_kernel
def relax(draft: Draft, radius: float, iterations: int, limit: float) -> float:
    """Minimise the springs' cost by L-BFGS over the atoms within ``radius`` of the last move.

    Return the cost. It stops early once that no longer falls, or falls too slowly to get below
    ``limit``. Springs that come into range on the way are missed, so only a call with no iterations
    is exact.
    """
    _list_springs(draft, radius)
    state, vectors = draft.state, draft.vectors
    point, gradient, direction = vectors[_POINT], vectors[_GRADIENT], vectors[_DIRECTION]
    trial, trial_gradient = vectors[_TRIAL], vectors[_TRIAL_GRADIENT]
    # The first guess of the inverse Hessian is that of a few stiff springs on each atom.
    size, steps, scale, length = 2 * state.moving_count, 0, 0.2 / state.stiffness, 0.0
    cost = earlier = _cost(draft, point, gradient)
    for iteration in range(1, iterations + 1):
        # A length of 0 asks for a new direction. Otherwise the last step is retried shorter.
        if not length:
            lbfgs_direction(vectors, size, steps, scale)
            longest = _MAX_STEP
            for i in range(size):
                longest = max(longest, abs(direction[i]))
            length = _MAX_STEP / longest
        combine(trial, point, -length, direction, size)
        trial_cost = _cost(draft, trial, trial_gradient)
        if trial_cost > cost:
            length *= 0.3
            continue
        step = vectors[_STEPS + steps % _MEMORY]
        change = vectors[_GRADIENT_CHANGES + steps % _MEMORY]
        for i in range(size):
            step[i], change[i] = trial[i] - point[i], trial_gradient[i] - gradient[i]
            point[i], gradient[i] = trial[i], trial_gradient[i]
        cost, length = trial_cost, 0.0
        curvature = dot(step, change, size)
        # Without positive curvature the update is invalid, so the memory is cleared.
        if curvature > 1e-12:
            vectors[_FACTORS, steps % _MEMORY] = 1 / curvature
            scale = curvature / dot(change, change, size)
            steps += 1
        else:
            steps = 0
        # Stop if three iterations gain next to nothing, or nine more at that pace would miss
        # `limit`.
        if iteration % 3 == 0:
            if earlier - cost < 0.004 or cost - 3 * (earlier - cost) > limit:
                break
            earlier = cost
    for i in range(state.count):
        column = draft.indices[0, i]
        draft.atoms[i].x, draft.atoms[i].y = point[column], point[column + 1]
    return cost
