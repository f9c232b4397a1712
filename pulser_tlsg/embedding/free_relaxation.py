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

from pulser_tlsg.embedding.field import Floats, least_pair_distance
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    Struct,
    Structs,
    Workspace,
    add_scaled,
    dot,
    inlined_kernel,
    inner_kernel,
    new_state,
)

COPY = -1
ATOM = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("spring_cost", "f8"),
        ("kind", "i4"),
        ("index_in_gadget", "i4"),
        ("implied_literals", "i4", (2,)),
        ("pins", "i4", (4,)),
    ],
    align=True,
)
"""An atom's ``kind`` is `COPY`, or that of the gadget of which it is an inner atom.

A gadget's inner atoms follow each other, and the first of them lists the pins. The
``implied_literals`` hold whenever the atom is excited: 2v + 1 if vertex v is chosen, 2v if it is
not, and twice the number of vertices if nothing is known.
"""

CANCELLABLE, CROSSTALK, EXCLUSIVE = range(3)
"""The relation of two atoms: detunings can cancel their tail, or cannot, or it never acts."""

_PAIR = np.dtype([("i", "i4"), ("j", "i4")])
_REPULSION = np.dtype(
    _PAIR.descr
    + [(name, "f8") for name in ("hard_distance", "stiffness", "soft_distance", "soft_stiffness")]
)
_NEW_ATOMS_PER_EDGE, _MAX_NEW_ATOMS, _RESERVE_ATOMS = 12, 1500, 100
_BONDS_PER_ATOM, _NEAR_PAIRS_PER_ATOM = 8, 100
_LBFGS_MEMORY, _WORK_PER_MOVING_ATOM = 4, 8
_STATE_FIELDS = [
    ("temperature", "f8"),
    ("heating_per_cost", "f8"),  # the rise in temperature for each unit of spring cost
    ("stiffness", "f8"),  # of the springs that enforce distances and the field of view
    ("row_stiffness", "f8"),
    ("tail_penalty", "f8"),  # for a tail that detunings can cancel
    ("crosstalk_penalty", "f8"),
    ("min_distance", "f8"),
    ("row_gap", "f8"),
    ("field_radius", "f8"),  # this and the next two are infinite where they set no bound
    ("field_half_width", "f8"),
    ("field_half_height", "f8"),
    ("max_atoms", "i8"),
    ("move_x", "f8"),  # the point about which the layout last changed
    ("move_y", "f8"),
    ("atom_count", "i8"),
    ("moving_count", "i8"),  # the atoms near that point, which alone are relaxed
    ("repulsion_count", "i8"),
    ("bond_count", "i8"),
    ("row_spring_count", "i8"),
    ("fixed_cost", "f8"),  # the part of the cost that no moving atom affects
    ("best_cost", "f8"),
    ("best_atom_count", "i8"),
]

_MAX_TAIL_STIFFNESS = 150.0
_TAIL_CUTOFF = 1.85
"""The distance beyond which a tail costs nothing."""
_NEIGHBOUR_LIST_MARGIN = 0.6
"""A spring is listed if it is this near to acting."""
_MAX_STEP, _BACKTRACKING_FACTOR, _NEGLIGIBLE_GAIN = 0.35, 0.3, 0.004
_least_pair_distance = inlined_kernel(least_pair_distance)


@dataclass(frozen=True, eq=False)
class SpringLayout(Workspace):
    """A free layout whose rules are springs. Only the first ``state.atom_count`` atoms exist."""

    state: Struct
    atoms: Structs
    templates: Structs
    literal_relations: NDArray[np.int8]
    edges: Integers
    repulsions: Structs
    """A spring names its two atoms by their columns in the vectors of coordinates."""
    bonds: Structs
    row_springs: Structs
    x_column: Integers
    """The column of each atom's x, which its y follows. The moving atoms come first."""
    first_copy: Integers
    next_copy: Integers
    coordinates: Floats
    gradient: Floats
    trial_coordinates: Floats
    trial_gradient: Floats
    direction: Floats
    past_steps: Floats
    """This and the next three are the memory of L-BFGS, each a ring with an entry for each step."""
    past_gradient_changes: Floats
    rho: Floats
    alpha: Floats


def literal_relations(task: LayoutTask) -> NDArray[np.int8]:
    """Return a table of how two atoms relate, by the literal that each one's excitation implies.

    The literal 2v + 1 means that vertex v is chosen, 2v that it is not, and the last that nothing
    is known. Atoms whose literals never hold together are `EXCLUSIVE`. Any other two may both be
    excited, and then interact by 1/r⁶. That energy is `CANCELLABLE` by detunings if their vertices
    are equal or adjacent, and is otherwise `CROSSTALK`.
    """
    same = np.eye(task.vertex_count, dtype=bool)
    table = np.full((2 * task.vertex_count + 1,) * 2, CROSSTALK, dtype=np.int8)
    known = table[:-1, :-1]
    known[np.kron(same | task.adjacent, np.ones((2, 2), bool))] = CANCELLABLE
    known[1::2, 1::2][task.adjacent] = EXCLUSIVE
    known[0::2, 1::2][same] = known[1::2, 0::2][same] = EXCLUSIVE
    return table


def new_layout(
    task: LayoutTask, templates: Structs, atoms: Structs, rng: np.random.Generator, spare: int = 0
) -> SpringLayout:
    """Return the arrays for annealing these atoms, with room for growth and ``spare`` more atoms.

    ``templates`` are the gadgets' shapes. The caller must set the device's rules and the springs'
    stiffnesses in the result's state.
    """
    # The layout may double, and gain a wire for each edge. A fixed reserve serves tiny layouts.
    growth = min(len(atoms) + _NEW_ATOMS_PER_EDGE * len(task.edges), _MAX_NEW_ATOMS)
    capacity = len(atoms) + spare + growth + _RESERVE_ATOMS
    pairs = min(capacity * capacity // 2, _NEAR_PAIRS_PER_ATOM * capacity)
    state = new_state(_STATE_FIELDS, rng)
    state["atom_count"] = len(atoms)
    return SpringLayout(
        state,
        np.concatenate([atoms, np.zeros(capacity - len(atoms), ATOM)]),
        templates,
        literal_relations(task),  # Whether two atoms exclude each other, or else leave a tail.
        edges=np.array(task.edges, dtype=np.int64).reshape(-1, 2),
        repulsions=np.zeros(pairs, _REPULSION),
        bonds=np.zeros(len(task.edges) + _BONDS_PER_ATOM * capacity, _PAIR),
        row_springs=np.zeros(pairs, _PAIR),
        x_column=np.zeros(capacity, np.int64),
        first_copy=np.zeros(task.vertex_count, np.int64),
        next_copy=np.zeros(capacity, np.int64),
        coordinates=np.zeros(2 * capacity),
        gradient=np.zeros(2 * capacity),
        trial_coordinates=np.zeros(2 * capacity),
        trial_gradient=np.zeros(2 * capacity),
        direction=np.zeros(2 * capacity),
        past_steps=np.zeros((_LBFGS_MEMORY, 2 * capacity)),
        past_gradient_changes=np.zeros((_LBFGS_MEMORY, 2 * capacity)),
        rho=np.zeros(_LBFGS_MEMORY),
        alpha=np.zeros(_LBFGS_MEMORY),
    )


@inlined_kernel
def _gadget_atom(atoms: Structs, start: int, inner_count: int, k: int) -> int:
    """Return the index in ``atoms`` of a gadget's atom k, counting its inner atoms and then pins.

    The inner atoms are stored in a row from ``start``, and the first of them lists the pins.
    """
    return int(start + k if k < inner_count else atoms[start].pins[k - inner_count])


@inlined_kernel
def _bonded_in_gadget(atoms: Structs, templates: Structs, i: int, j: int) -> bool:
    """Return whether the gadget of the inner atom i has a bond between i and the atom j.

    A gadget's inner atoms are stored in a row, and the first lists its pins, which are copies of
    vertices. Its template's bit masks count the inner atoms and then the pins.
    """
    template, start = templates[atoms[i].kind], i - atoms[i].index_in_gadget
    mask = template.neighbour_masks[atoms[i].index_in_gadget]
    if atoms[j].kind != COPY:
        return bool(j - atoms[j].index_in_gadget == start and mask >> atoms[j].index_in_gadget & 1)
    for pin in range(template.pin_count):
        if atoms[start].pins[pin] == j:
            return bool(mask >> (template.inner_count + pin) & 1)
    return False


@inlined_kernel
def _may_blockade(atoms: Structs, templates: Structs, i: int, j: int, exclusive: bool) -> bool:
    """Return whether atoms i and j may stand within each other's blockade radius.

    Two of the kind `COPY`, each excited when its vertex is chosen, may do so if they are
    ``exclusive``: never excited together. Any other atom lies inside a negation or a crossing, and
    may blockade only the atoms to which that gadget's template bonds it.
    """
    if atoms[i].kind == COPY and atoms[j].kind == COPY:
        return exclusive
    inner, other = (j, i) if atoms[i].kind == COPY else (i, j)
    return _bonded_in_gadget(atoms, templates, inner, other)


@inlined_kernel
def _repulsion_cost(repulsion: Struct, distance: float) -> tuple[float, float]:
    """Return the cost of a repulsion at a distance below its soft one, and the derivative.

    The cost is quadratic in the depth below the soft distance, and in that below the hard one.
    """
    soft, hard = repulsion.soft_distance - distance, max(repulsion.hard_distance - distance, 0.0)
    cost = repulsion.soft_stiffness * soft * soft + repulsion.stiffness * hard * hard
    return cost, -2 * (repulsion.soft_stiffness * soft + repulsion.stiffness * hard)


@inlined_kernel
def _field_of_view_cost(state: Struct, x: float, y: float) -> tuple[float, float, float]:
    """Return the spring cost of an atom outside the field of view, and its gradient in x and y.

    The field is a disc or a rectangle about the origin. The other shape's sizes are infinite.
    """
    out_x = x - min(max(x, -state.field_half_width), state.field_half_width)
    out_y = y - min(max(y, -state.field_half_height), state.field_half_height)
    if x * x + y * y > state.field_radius * state.field_radius:
        share = 1 - state.field_radius / math.sqrt(x * x + y * y)
        out_x, out_y = x * share, y * share
    cost = state.stiffness * (out_x * out_x + out_y * out_y)
    return cost, 2 * state.stiffness * out_x, 2 * state.stiffness * out_y


@inlined_kernel
def _row_violation(dy: float, gap: float) -> float:
    """Return the signed amount by which a difference in y misses being 0 or at least ``gap``."""
    if abs(dy) < gap / 2:
        return dy
    return min(dy - gap, 0.0) if dy > 0 else max(dy + gap, 0.0)


@inner_kernel
def _list_row_springs(layout: SpringLayout) -> None:
    """List the row springs on moving atoms, and add the cost of all others to the fixed cost.

    Some devices need any two atoms to have the same y, or to be a row gap apart. A row spring
    drives a pair to the nearer of these, so rows form by themselves at any height.
    ``x_column`` locates each atom's x in the vector x, y, x, y, …, where moving atoms come first.
    """
    state, atoms, x_column = layout.state, layout.atoms, layout.x_column
    state.row_spring_count = 0
    for i in range(state.atom_count if state.row_stiffness * state.row_gap else 0):
        for j in range(i):
            dy = atoms[i].y - atoms[j].y
            if abs(dy) < state.row_gap + _NEIGHBOUR_LIST_MARGIN:
                cost = state.row_stiffness * _row_violation(dy, state.row_gap) ** 2
                atoms[i].spring_cost += cost
                atoms[j].spring_cost += cost
                neither_moves = min(x_column[i], x_column[j]) >= 2 * state.moving_count
                if neither_moves or state.row_spring_count == len(layout.row_springs):
                    state.fixed_cost += cost
                else:
                    spring = layout.row_springs[state.row_spring_count]
                    spring.i, spring.j = x_column[i] + 1, x_column[j] + 1  # the places of their y
                    state.row_spring_count += 1


@inner_kernel
def _list_repulsions(layout: SpringLayout) -> None:
    """List the repulsions on moving atoms, and add the cost of all others to the fixed cost.

    Each near pair has a hard least distance. Atoms that can be excited together also pay for their
    1/r⁶ tail, more if detunings cannot cancel it (`CROSSTALK`). Their relation follows from the two
    literals, such as "vertex v is chosen", that each atom's excitation implies.
    ``x_column`` locates each atom's x in the vector x, y, x, y, …, where moving atoms come first.
    """
    state, atoms, relations = layout.state, layout.atoms, layout.literal_relations
    repulsions, x_column, listed = layout.repulsions, layout.x_column, 0
    for i in range(state.atom_count):
        a = atoms[i]
        for j in range(i):
            b = atoms[j]
            squared = (a.x - b.x) ** 2 + (a.y - b.y) ** 2
            if squared > (_TAIL_CUTOFF + _NEIGHBOUR_LIST_MARGIN) ** 2:
                continue
            of_a, of_b = a.implied_literals, b.implied_literals
            # Of the four pairs of literals, the highest relation holds, and EXCLUSIVE is highest.
            relation = max(
                max(relations[of_a[0], of_b[0]], relations[of_a[0], of_b[1]]),
                max(relations[of_a[1], of_b[0]], relations[of_a[1], of_b[1]]),
            )
            exclusive = relation == EXCLUSIVE  # The two are never excited together.
            may_blockade = _may_blockade(atoms, layout.templates, i, j, exclusive)
            least = _least_pair_distance(may_blockade, exclusive, state.min_distance)
            repulsion = repulsions[listed]
            repulsion.hard_distance = least
            if may_blockade or exclusive:  # Such a pair has no tail to pay for.
                repulsion.soft_distance = repulsion.hard_distance
                repulsion.stiffness, repulsion.soft_stiffness = state.stiffness, 0.0
            else:
                repulsion.soft_distance = _TAIL_CUTOFF
                # This pair's least distance only limits its tail, so it may yield to the bonds.
                repulsion.stiffness = min(state.stiffness, _MAX_TAIL_STIFFNESS)
                repulsion.soft_stiffness = (
                    state.crosstalk_penalty if relation == CROSSTALK else state.tail_penalty
                )
            cost = 0.0
            if squared < repulsion.soft_distance**2:
                cost = _repulsion_cost(repulsion, math.sqrt(squared))[0]
                a.spring_cost += cost
                b.spring_cost += cost
            neither_moves = min(x_column[i], x_column[j]) >= 2 * state.moving_count
            is_list_full = listed + 1 == len(repulsions)  # The last entry is scratch space.
            if neither_moves or is_list_full:
                state.fixed_cost += cost
            elif squared < (repulsion.soft_distance + _NEIGHBOUR_LIST_MARGIN) ** 2:
                repulsion.i, repulsion.j = x_column[i], x_column[j]
                listed += 1
    state.repulsion_count = listed
    # The search's budget counts this empirical estimate of the time taken, to be reproducible.
    state.work += state.atom_count * (state.atom_count // 8 + 24)


@inlined_kernel
def _list_bond(layout: SpringLayout, i: int, j: int) -> None:
    """List the spring that holds atoms i and j within 1, or count it as fixed if neither moves.

    Lengths are in units of the longest allowed bond.
    ``x_column`` locates each atom's x in the vector x, y, x, y, …, where moving atoms come first.
    """
    state, atoms, x_column = layout.state, layout.atoms, layout.x_column
    distance = math.sqrt((atoms[i].x - atoms[j].x) ** 2 + (atoms[i].y - atoms[j].y) ** 2)
    cost = state.stiffness * max(distance - 1, 0.0) ** 2
    atoms[i].spring_cost += cost
    atoms[j].spring_cost += cost
    if min(x_column[i], x_column[j]) >= 2 * state.moving_count:
        state.fixed_cost += cost
    else:
        bond = layout.bonds[state.bond_count]
        bond.i, bond.j = x_column[i], x_column[j]
        state.bond_count += 1


@inner_kernel
def _list_bonds(layout: SpringLayout) -> None:
    """List the springs that hold bonded atoms together: in each gadget, and one for each edge.

    A gadget's bonds come from its template, at its first inner atom. An edge's is between the
    nearest two atoms that copy its vertices. Choosing those afresh lets it slide along the wires.
    """
    state, atoms, edges = layout.state, layout.atoms, layout.edges
    first_copy, next_copy = layout.first_copy, layout.next_copy
    state.bond_count = 0
    # The copies of each vertex form a linked list, which ends in -1.
    for vertex in range(len(first_copy)):
        first_copy[vertex] = -1
    for atom in range(state.atom_count):
        if atoms[atom].kind == COPY:
            # An excited copy of vertex v implies the literal 2v + 1, that v is chosen.
            vertex = atoms[atom].implied_literals[0] // 2
            next_copy[atom], first_copy[vertex] = first_copy[vertex], atom
        elif atoms[atom].index_in_gadget == 0:
            template = layout.templates[atoms[atom].kind]
            for bond in range(template.bond_count):
                i = _gadget_atom(atoms, atom, template.inner_count, template.bonds[bond, 0])
                j = _gadget_atom(atoms, atom, template.inner_count, template.bonds[bond, 1])
                _list_bond(layout, i, j)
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
        _list_bond(layout, best_i, best_j)


@inner_kernel
def _list_springs(layout: SpringLayout, radius: float) -> None:
    """List the springs on the atoms within ``radius`` of the last move, and sum the fixed cost.

    Only those atoms will move, so they come first in the vector of coordinates x, y, x, y, …, and
    ``x_column`` records where each atom's x is. The fixed cost is all that the moving atoms cannot
    affect. Each atom's own spring cost is updated.
    """
    state, atoms, x_column = layout.state, layout.atoms, layout.x_column
    state.moving_count, last = 0, state.atom_count
    # Each atom costs 1, and 2 more if it exceeds the number that the device holds.
    state.fixed_cost = state.atom_count + 2.0 * max(state.atom_count - state.max_atoms, 0)
    for i in range(state.atom_count):
        atom = atoms[i]
        atom.spring_cost = _field_of_view_cost(state, atom.x, atom.y)[0]
        if (atom.x - state.move_x) ** 2 + (atom.y - state.move_y) ** 2 < radius * radius:
            x_column[i] = 2 * state.moving_count
            state.moving_count += 1
        else:
            last -= 1
            x_column[i] = 2 * last
            state.fixed_cost += atom.spring_cost
        for coordinates in (layout.coordinates, layout.trial_coordinates):
            coordinates[x_column[i]], coordinates[x_column[i] + 1] = atom.x, atom.y
    _list_repulsions(layout)
    _list_bonds(layout)
    _list_row_springs(layout)


@inner_kernel
def _cost_and_gradient(layout: SpringLayout, point: Floats, gradient: Floats) -> float:
    """Return the cost at these coordinates, and write its gradient for the moving atoms.

    ``point`` holds the x and y of each atom in turn, the moving atoms first. The cost is the fixed
    cost plus that of the field of view, and of the springs that were last listed. A spring's i and
    j index ``point``: at its atoms' x, or at their y if it aligns them in the device's rows.
    """
    state, repulsions, bonds = layout.state, layout.repulsions, layout.bonds
    # Unsigned indices spare Numba its check for negative ones.
    cost, stiffness, one = state.fixed_cost, state.stiffness, np.uint32(1)
    for k in range(0, 2 * state.moving_count, 2):
        term, gradient[k], gradient[k + 1] = _field_of_view_cost(state, point[k], point[k + 1])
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
            _add_pair_gradient(gradient, i, j, dx, dy, slope / distance)
    for number in range(state.bond_count):
        i, j = np.uint32(bonds[number].i), np.uint32(bonds[number].j)
        dx, dy = point[i] - point[j], point[i + one] - point[j + one]
        squared = dx * dx + dy * dy
        if squared > 1:
            distance = math.sqrt(squared)
            cost += stiffness * (distance - 1) ** 2
            _add_pair_gradient(gradient, i, j, dx, dy, 2 * stiffness * (distance - 1) / distance)
    for number in range(state.row_spring_count):
        i, j = np.uint32(layout.row_springs[number].i), np.uint32(layout.row_springs[number].j)
        violation = _row_violation(point[i] - point[j], state.row_gap)
        cost += state.row_stiffness * violation * violation
        gradient[i] += 2 * state.row_stiffness * violation
        gradient[j] -= 2 * state.row_stiffness * violation
    # The search's budget counts this estimate of the time taken, so that it is reproducible.
    springs = state.repulsion_count + state.bond_count + state.row_spring_count
    state.work += springs + _WORK_PER_MOVING_ATOM * state.moving_count
    return float(cost)


@inlined_kernel
def _add_pair_gradient(
    gradient: Floats, i: np.uint32, j: np.uint32, dx: float, dy: float, scale: float
) -> None:
    """Add scale·(dx, dy) to the gradient at column i, and subtract it at column j."""
    gradient[i] += scale * dx
    gradient[i + np.uint32(1)] += scale * dy
    gradient[j] -= scale * dx
    gradient[j + np.uint32(1)] -= scale * dy


@inner_kernel
def _lbfgs_direction(layout: SpringLayout, size: int, steps: int, scale: float) -> None:
    """Set the direction to the inverse Hessian times the gradient, by the two loops of L-BFGS.

    ``size`` counts the unknowns and ``steps`` the steps so far, of which the last few are kept in a
    ring. ``scale`` is the first guess of the inverse Hessian, and ``rho`` holds each 1/(s·y).
    """
    direction, s, y = layout.direction, layout.past_steps, layout.past_gradient_changes
    for i in range(size):
        direction[i] = layout.gradient[i]
    for step in range(steps - 1, max(steps - _LBFGS_MEMORY, 0) - 1, -1):
        k = step % _LBFGS_MEMORY
        layout.alpha[k] = layout.rho[k] * dot(s[k], direction, size)
        add_scaled(direction, direction, -layout.alpha[k], y[k], size)
    for i in range(size):
        direction[i] *= scale
    for step in range(max(steps - _LBFGS_MEMORY, 0), steps):
        k = step % _LBFGS_MEMORY
        beta = layout.rho[k] * dot(y[k], direction, size)
        add_scaled(direction, direction, layout.alpha[k] - beta, s[k], size)


@inner_kernel
def relax(layout: SpringLayout, radius: float, iterations: int, limit: float) -> float:
    """Minimise the springs' cost by L-BFGS over the atoms within ``radius`` of the last move.

    Return the cost. It stops early once that no longer falls, or falls too slowly to get below
    ``limit``. Springs that come into range on the way are missed, so only a call with no iterations
    is exact.
    """
    _list_springs(layout, radius)
    state, point, gradient = layout.state, layout.coordinates, layout.gradient
    trial, trial_gradient = layout.trial_coordinates, layout.trial_gradient
    # The first guess of the inverse Hessian is that of a few stiff springs on each atom.
    size, steps, scale, length = 2 * state.moving_count, 0, 0.2 / state.stiffness, 0.0
    cost = earlier = _cost_and_gradient(layout, point, gradient)
    for iteration in range(1, iterations + 1):
        # A length of 0 asks for a new direction. Otherwise the last step is retried shorter.
        if not length:
            _lbfgs_direction(layout, size, steps, scale)
            longest = _MAX_STEP
            for i in range(size):
                longest = max(longest, abs(layout.direction[i]))
            length = _MAX_STEP / longest
        add_scaled(trial, point, -length, layout.direction, size)
        trial_cost = _cost_and_gradient(layout, trial, trial_gradient)
        if trial_cost > cost:
            length *= _BACKTRACKING_FACTOR
            continue
        step = layout.past_steps[steps % _LBFGS_MEMORY]
        change = layout.past_gradient_changes[steps % _LBFGS_MEMORY]
        for i in range(size):
            step[i], change[i] = trial[i] - point[i], trial_gradient[i] - gradient[i]
            point[i], gradient[i] = trial[i], trial_gradient[i]
        cost, length = trial_cost, 0.0
        curvature = dot(step, change, size)
        # Without positive curvature the update is invalid, so the memory is cleared.
        if curvature > 1e-12:
            layout.rho[steps % _LBFGS_MEMORY] = 1 / curvature
            scale = curvature / dot(change, change, size)
            steps += 1
        else:
            steps = 0
        # Stop if three iterations gain next to nothing, or nine more like them miss `limit`.
        if iteration % 3 == 0:
            if earlier - cost < _NEGLIGIBLE_GAIN or cost - 3 * (earlier - cost) > limit:
                break
            earlier = cost
    for i in range(state.atom_count):
        column = layout.x_column[i]
        layout.atoms[i].x, layout.atoms[i].y = point[column], point[column + 1]
    return cost
