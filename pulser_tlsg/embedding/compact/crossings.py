"""The crossing gadgets of a lattice layout: their orientations, and the kernels that place them.

An orientation is one way to put a crossing on the lattice about its middle. The kernels know it by
its first index in a table of atoms, which lists its four pins and then its inner atoms. Pins 0 and
2 are copies of the first vertex, and pins 1 and 3 of the second.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np

from pulser_tlsg.embedding.compact.board import (
    COPY,
    EMPTY,
    INSIDE_CROSSING,
    NONE,
    SITES_WITHIN_ONE_SPACING,
    Board,
    CrossingTable,
    force_copy,
    random_site_in_disc,
    random_small_disc_size,
    remove_atom,
    try_erase,
    write_site,
)
from pulser_tlsg.embedding.own_gadgets import (
    CROSSING_WITH_EDGE,
    cannot_serve,
    exits,
    role_of,
    users_or_library_gadget,
    wirings,
)
from pulser_tlsg.embedding.search_tools import (
    LayoutTask,
    Struct,
    Structs,
    inlined_kernel,
    inner_kernel,
    int64,
    random_below,
    random_float,
)
from pulser_tlsg.gadgets import Gadget, library
from pulser_tlsg.lattice import IDENTITY, TRIANGULAR, Site, Symmetry, transform

WEIGHTED_CROSSINGS = (library.CROSSING_WITH_EDGE, library.CROSSING)
UNIFORM_CROSSINGS = (library.UNWEIGHTED_CROSSING,)
PIN_COUNT = 4

_MAX_OFFSET_FROM_MIDDLE = 6
"""The largest coordinate of a crossing's atom about its middle, which the board's rim allows."""
_MAX_PLACES_TRIED = int64(25)
_ANTICLOCKWISE_60: Symmetry = (0, 1), (-1, 1)
_CLOCKWISE_60: Symmetry = (1, -1), (1, 0)

_CROSSING_ATOM = np.dtype(
    [
        ("q", "i2"),
        ("r", "i2"),
        ("first_index", "i4"),  # of its orientation
        ("atom_count", "i2"),  # of its orientation, pins included
        ("slope", "i2"),  # the change in its occupation when the first vertex is chosen
        ("second_slope", "i2"),
        ("turned_anticlockwise", "i4"),  # at a first index, the orientation after a turn of 60°
        ("turned_clockwise", "i4"),
    ],
    align=True,
)


class Orientation(NamedTuple):
    """One way to put a crossing gadget on the lattice.

    Where a wire of the gadget inverts, one of the gadget's own pins is a negation. That counts as
    an inner atom here, and a copy beyond it is the pin.
    """

    gadget: Gadget
    sites: tuple[Site, ...]
    """The sites of the gadget's atoms, in the gadget's order."""
    pins: tuple[Site, ...]
    wire_of_negating_site: dict[Site, int]
    """The wire, 0 or 1, of each of the gadget's pins that is a negation."""
    inner_occupation_changes: dict[int, tuple[int, ...]]
    """For each inner atom, the change in its occupation when each of the two vertices is chosen."""

    @property
    def inner_sites(self) -> list[Site]:
        """The sites of the crossing's inner atoms, which are all but its four pins."""
        return [site for site in self.sites if site not in self.pins]


def crossing_gadgets_for(task: LayoutTask) -> tuple[Gadget, ...]:
    """Return the crossing gadgets that a layout may use: the user's, or else the library's.

    A ``uniform`` layout has one detuning for all atoms, and so needs unweighted gadgets. The last
    one is the plain crossing, which puts no edge between its two vertices.
    """
    known = UNIFORM_CROSSINGS if task.uniform else WEIGHTED_CROSSINGS
    return tuple(users_or_library_gadget(gadget, task.gadgets) for gadget in known)


@cache
def orientations_by_first_index(gadgets: tuple[Gadget, ...]) -> dict[int, Orientation]:
    """Return each distinct way to put these crossing gadgets on the lattice.

    That covers each choice of pins, rotation and reflection. The anneal keeps the atoms of all
    these orientations in one table, with a row for each pin and each inner atom. The key of an
    orientation is the index of its first row there.
    """
    distinct: dict[Hashable, Orientation] = {}
    for gadget in gadgets:
        for unrotated in _unrotated_orientations(gadget):
            for image in _symmetric_images(unrotated):
                if np.abs([*image.sites, *image.pins]).max() > _MAX_OFFSET_FROM_MIDDLE:
                    reason = f"it reaches over {_MAX_OFFSET_FROM_MIDDLE} sites from its middle"
                    raise cannot_serve(gadget, f"{reason}, which only the crossing method allows")
                distinct.setdefault(_shape_key(image, IDENTITY), image)
    by_first_index, index = {}, 0
    for orientation in distinct.values():
        by_first_index[index] = orientation
        index += PIN_COUNT + len(orientation.inner_sites)
    return by_first_index


@cache
def crossing_table(gadgets: tuple[Gadget, ...]) -> CrossingTable:
    """Return every orientation of these crossing gadgets on the lattice, as arrays for Numba.

    The table of atoms has a block of rows for each orientation: its four pins, and then its inner
    atoms. The index of a block's first row serves as the orientation's number. That row also holds
    the numbers of the two orientations that a turn of 60° gives. An atom's two slopes are the
    changes in its occupation when the first or the second of the crossing's vertices is chosen.
    """
    orientations = orientations_by_first_index(gadgets)
    first_index_of = {_shape_key(each, IDENTITY): index for index, each in orientations.items()}
    blocks = []
    for first_index, orientation in orientations.items():
        inner_sites = orientation.inner_sites
        atoms = np.zeros(PIN_COUNT + len(inner_sites), _CROSSING_ATOM)
        atoms["q"], atoms["r"] = np.transpose([*orientation.pins, *inner_sites])
        atoms["first_index"], atoms["atom_count"] = first_index, len(atoms)
        inner = atoms[PIN_COUNT:]
        inner["slope"], inner["second_slope"] = np.transpose(
            [*orientation.inner_occupation_changes.values()]
        )
        atoms["turned_anticlockwise"][0] = first_index_of[
            _shape_key(orientation, _ANTICLOCKWISE_60)
        ]
        atoms["turned_clockwise"][0] = first_index_of[_shape_key(orientation, _CLOCKWISE_60)]
        blocks.append(atoms)
    first_indices = np.array(list(orientations), np.int64)
    has_edge = np.array([_makes_edge(each.gadget) for each in orientations.values()])
    return CrossingTable(
        atoms=np.concatenate(blocks, dtype=_CROSSING_ATOM),
        orientations_with_edge=first_indices[has_edge],
        orientations_without_edge=first_indices[~has_edge],
    )


def _makes_edge(gadget: Gadget) -> bool:
    """Return whether a crossing forbids both vertices to be chosen, and so encodes their edge."""
    return role_of(gadget) == CROSSING_WITH_EDGE


def _unrotated_orientations(gadget: Gadget) -> Iterator[Orientation]:
    """Yield a crossing gadget with each choice of sites for its wires' four ends, unrotated.

    A wiring lists the gadget's pins so that wires 0 and 1 alternate. A pin that copies its wire's
    vertex is itself an end. For one that negates it, the end is a further atom on one of its exits,
    the free sites that touch only that pin. Ends may touch only if the crossing makes an edge.

    Each result also says, for every atom that is not an end, how its occupation changes when the
    vertex of either wire is chosen.
    """
    sites = gadget.sites
    for wiring in wirings(gadget):
        # Swapping the wires or their ends gives the same crossing. So keep only the order that
        # starts at the lowest atom, and enters wire 1 at the lower of its two atoms.
        pin_atoms = [pin.atom for pin in wiring]
        if pin_atoms[0] != min(pin_atoms) or pin_atoms[1] > pin_atoms[3]:
            continue
        wire_of_negating_site = {
            sites[pin.atom]: place % 2 for place, pin in enumerate(wiring) if pin.is_negation
        }
        sites_for_each_end = (
            exits(gadget, pin.atom) if pin.is_negation else [sites[pin.atom]] for pin in wiring
        )
        for ends in product(*sites_for_each_end):
            if len(set(ends)) == PIN_COUNT and (_makes_edge(gadget) or not TRIANGULAR.bonds(ends)):
                occupation_changes = _inner_occupation_changes(gadget, ends)
                yield Orientation(gadget, sites, ends, wire_of_negating_site, occupation_changes)


def _symmetric_images(crossing: Orientation) -> Iterator[Orientation]:
    """Yield a placed crossing under each lattice symmetry, with and without its wires swapped.

    The atom nearest to the centroid is moved to the origin. The pins of the two wires alternate, so
    shifting them by one place swaps the wires.

    The wires are numbered 0 and 1, and a negating site is that of an atom which inverts its wire.
    ``inner_occupation_changes`` maps an atom's number, which no symmetry changes, to a pair with
    one value for each wire.
    """
    points = TRIANGULAR.positions(crossing.sites)
    # The distances are rounded, so that of two equally near atoms the first wins on every machine.
    q, r = crossing.sites[int(((points - points.mean(axis=0)) ** 2).sum(axis=1).round(6).argmin())]
    swapped = crossing._replace(
        pins=crossing.pins[1:] + crossing.pins[:1],
        wire_of_negating_site={
            site: 1 - wire for site, wire in crossing.wire_of_negating_site.items()
        },
        inner_occupation_changes={
            atom: by_wire[::-1] for atom, by_wire in crossing.inner_occupation_changes.items()
        },
    )
    for symmetry, each in product(TRIANGULAR.symmetries, (crossing, swapped)):
        (shift,) = transform([(-q, -r)], symmetry)
        negations = transform(list(each.wire_of_negating_site), symmetry, shift)
        yield each._replace(
            sites=tuple(transform(each.sites, symmetry, shift)),
            pins=tuple(transform(each.pins, symmetry, shift)),
            wire_of_negating_site=dict(
                zip(negations, each.wire_of_negating_site.values(), strict=True)
            ),
        )


def _shape_key(crossing: Orientation, symmetry: Symmetry) -> Hashable:
    """Return a key that is equal for crossings with the same sites and wires, after a symmetry."""
    first_wire_ends, second_wire_ends = crossing.pins[::2], crossing.pins[1::2]
    groups = first_wire_ends, second_wire_ends, crossing.sites
    return tuple(frozenset(transform(sites, symmetry)) for sites in groups)


def _inner_occupation_changes(gadget: Gadget, pins: tuple[Site, ...]) -> dict[int, tuple[int, ...]]:
    """Return how a crossing's inner atoms change their occupation as each vertex is chosen.

    The ``pins`` belong to the two vertices in turn, and the other atoms are inner. Each inner atom
    gets two slopes, one for each vertex: its occupation with the vertex chosen, less that without.
    A slope is summed over both states of the other vertex, so an atom that copies a vertex has 2.
    If the crossing also makes an edge, the two are never both chosen, so the change with the other
    vertex left out counts twice.
    """
    neither = _inner_ground_state(gadget, pins, excited_pins=())
    first = _inner_ground_state(gadget, pins, excited_pins=pins[::2])
    second = _inner_ground_state(gadget, pins, excited_pins=pins[1::2])
    if _makes_edge(gadget):
        slopes = 2 * (first - neither), 2 * (second - neither)
    else:
        both = _inner_ground_state(gadget, pins, excited_pins=pins)
        slopes = (first - neither) + (both - second), (second - neither) + (both - first)
    inner_atoms = [atom for atom, site in enumerate(gadget.sites) if site not in pins]
    return {atom: tuple(int(of_vertex[atom]) for of_vertex in slopes) for atom in inner_atoms}


def _inner_ground_state(
    gadget: Gadget, pins: tuple[Site, ...], excited_pins: tuple[Site, ...]
) -> np.ndarray:
    """Return each atom's occupation in the heaviest independent set of a crossing's inner atoms.

    The atoms on the ``pins``, and those that the ``excited_pins`` blockade, are left out and get 0.
    The set is found as the heaviest clique of the complement graph.
    """
    blocked = {*pins, *(site for pin in excited_pins for site in TRIANGULAR.neighbours(pin))}
    complement = nx.complete_graph(i for i, site in enumerate(gadget.sites) if site not in blocked)
    complement.remove_edges_from(gadget.edges)
    nx.set_node_attributes(complement, dict(enumerate(map(int, gadget.weights))), "weight")
    excited, _ = nx.max_weight_clique(complement)
    return np.array([int(atom in excited) for atom in range(len(gadget))])


@inlined_kernel
def offset_from_middle(board: Board, table_index: int) -> int:
    """Return the shift in site index from a crossing's middle to one of its tabulated atoms."""
    atom = board.crossing_atoms[table_index]
    return int(atom.q + atom.r * board.state.width)


@inlined_kernel
def middle_and_orientation(board: Board, inner_site: int) -> tuple[int, int]:
    """Return the middle site and the orientation of the crossing with an atom on ``inner_site``.

    An orientation is given as the index at which its atoms begin in the table of crossings' atoms.
    """
    table_index = int64(board.cells[inner_site].crossing_atom_index)
    orientation = int64(board.crossing_atoms[table_index].first_index)
    return inner_site - offset_from_middle(board, table_index), orientation


@inlined_kernel
def crossing_atom_site(board: Board, middle: int, first_row: int, atom: int) -> int:
    """Return the site of an atom of a crossing around the site ``middle``. Atoms 0 to 3 are pins.

    ``board.crossing_atoms`` has a row for each atom of each orientation of a crossing. The rows of
    this crossing's orientation begin at ``first_row``.
    """
    return middle + offset_from_middle(board, first_row + atom)


@inlined_kernel
def _crossing_atom_count(board: Board, first_row: int) -> int:
    """Return how many atoms a crossing has, pins included.

    Its atoms are consecutive rows of ``board.crossing_atoms``, which begin at ``first_row``.
    """
    return int64(board.crossing_atoms[first_row].atom_count)


@inlined_kernel
def _inner_atom_indices(board: Board, first_index: int) -> range:
    """Return the indices of a crossing's inner atoms in the table of crossings' atoms.

    The crossing's rows begin at ``first_index``. Its pins come first, and the rest are inner atoms.
    """
    return range(first_index + PIN_COUNT, first_index + _crossing_atom_count(board, first_index))


@inner_kernel
def remove_inner_atoms(board: Board, middle: int, orientation: int) -> None:
    """Remove the crossing that lies around the site ``middle``, but for its four pins."""
    for table_index in _inner_atom_indices(board, orientation):
        remove_atom(board, middle + offset_from_middle(board, table_index))


@inner_kernel
def random_orientation(board: Board, u: int, v: int) -> int:
    """Return a random orientation for a crossing of the vertices u and v.

    Adjacent vertices get a crossing with edge, if the layout may use one.
    """
    orientations = board.orientations_without_edge
    if board.vertex_pairs[u, v].adjacent and len(board.orientations_with_edge):
        orientations = board.orientations_with_edge
    return int(orientations[random_below(board.state, len(orientations))])


@inner_kernel
def force_crossing(board: Board, middle: int, orientation: int, u: int, v: int) -> bool:
    """Put a crossing of the vertices u and v around ``middle``, and erase the atoms in its way.

    Its pins are copies of u and v in turn, and stay if they are already in place. Return whether it
    worked. After a failure, the caller must undo the move. The inner atoms, which are all but the
    pins, may touch nothing outside the crossing. A table holds their offsets from the middle.
    """
    if board.cells[middle].off_limits:
        return False
    pins = (
        crossing_atom_site(board, middle, orientation, int64(0)),
        crossing_atom_site(board, middle, orientation, int64(1)),
        crossing_atom_site(board, middle, orientation, int64(2)),
        crossing_atom_site(board, middle, orientation, int64(3)),
    )
    for table_index in _inner_atom_indices(board, orientation):
        site = middle + offset_from_middle(board, table_index)
        if board.cells[site].off_limits:
            return False
        for k in range(SITES_WITHIN_ONE_SPACING):
            near = site + board.state.offsets_by_distance[k]
            if board.cells[near].kind != EMPTY and near not in pins and not try_erase(board, near):
                return False
    for pin in range(PIN_COUNT):
        if not force_copy(board, pins[pin], v if pin & 1 else u):
            return False
    for table_index in _inner_atom_indices(board, orientation):
        site = middle + offset_from_middle(board, table_index)
        write_site(board, site, INSIDE_CROSSING, u, v, table_index)
    return True


@inner_kernel
def _squared_distance(a: Struct, b: Struct) -> int:
    """Return the squared distance between two records with triangular lattice coordinates q, r."""
    q, r = a.q - b.q, a.r - b.r
    return int(q * q + q * r + r * r)


@inner_kernel
def _squared_pin_travel(crossing_atoms: Structs, old: int, new: int) -> int:
    """Return the summed squared distances that a crossing's pins move between two orientations.

    Each is given by its first index in ``crossing_atoms``. From there, entries 0 and 2 are the pins
    of one wire, and 1 and 3 of the other. The two pins of a wire may swap if that is shorter.
    """
    total = 0
    for wire in range(2):
        kept = swapped = 0
        for pin in range(wire, PIN_COUNT, 2):
            opposite = (pin + 2) % PIN_COUNT
            kept += _squared_distance(crossing_atoms[old + pin], crossing_atoms[new + pin])
            swapped += _squared_distance(crossing_atoms[old + pin], crossing_atoms[new + opposite])
        total += min(kept, swapped)
    return total


@inner_kernel
def _estimate_atoms_to_repair(board: Board, middle: int, orientation: int, u: int, v: int) -> float:
    """Estimate how many atoms would need repair if a crossing of u and v were forced in here.

    Heuristically, each atom of another vertex adds 0.7 for each atom of the crossing that covers or
    touches it, and each pin already in place subtracts 2. It is infinite if the board's rim or the
    inside of another crossing is in the way.
    """
    cells, total = board.cells, 0.0
    atom_count = _crossing_atom_count(board, orientation)
    for atom in range(atom_count):
        site = crossing_atom_site(board, middle, orientation, atom)
        if cells[site].off_limits:
            return math.inf
        pin_vertex = v if atom % 2 else u  # The first atoms are the pins, of u and v in turn.
        if atom < PIN_COUNT and cells[site].kind == COPY and cells[site].vertex == pin_vertex:
            total -= 2
            continue
        for k in range(SITES_WITHIN_ONE_SPACING):
            other = cells[site + board.state.offsets_by_distance[k]]
            if other.kind == INSIDE_CROSSING:
                return math.inf
            if other.kind != EMPTY and other.vertex != u and other.vertex != v:
                total += 0.7
    board.state.work += atom_count // 4  # Four atoms count as one step of the anneal's budget.
    return total


@inner_kernel
def choose_crossing_place(
    board: Board, near: int, u: int, v: int, old_orientation: int
) -> tuple[int, int]:
    """Return a middle site and an orientation for a crossing of u and v near a site.

    A few random places within two spacings of ``near`` are scored, and the lowest wins. The score
    is the atoms that would be displaced and need repair, plus noise. A crossing that is being moved
    has an ``old_orientation``, and also pays for how far its pins travel. The weights are
    heuristic. A blocked place scores infinity, and both results are NONE if all are blocked.
    """
    state, atoms = board.state, board.crossing_atoms
    chosen, best_score = (NONE, NONE), math.inf
    for _ in range(1 + random_below(state, _MAX_PLACES_TRIED)):
        middle = random_site_in_disc(state, near, random_small_disc_size(state))
        orientation = random_orientation(board, u, v)
        score = 2 * random_float(state)
        if old_orientation != NONE:
            travel = _squared_pin_travel(atoms, old_orientation, orientation)
            for _ in range(3):  # Of four random orientations, keep the one with the least travel.
                other = random_orientation(board, u, v)
                other_travel = _squared_pin_travel(atoms, old_orientation, other)
                if other_travel < travel:
                    orientation, travel = other, other_travel
            if orientation == old_orientation and middle == near:
                continue
            score += 2 * math.sqrt(travel / _crossing_atom_count(board, old_orientation))
        score += _estimate_atoms_to_repair(board, middle, orientation, u, v)
        if score < best_score:
            chosen, best_score = (middle, orientation), score
    return chosen
