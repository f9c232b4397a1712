"""The moves of the lattice anneal, which works by ruin and recreate.

A move damages a small part of the layout, repairs it, and is kept or undone by the Metropolis rule.
The damage erases atoms, moves or adds a crossing, or shifts or rotates a whole region, which closes
gaps that no single wire can. The odds of each choice are heuristic.
"""

from __future__ import annotations

import math

from pulser_tlsg.embedding.compact.board import (
    COPY,
    DISC_SITE_COUNTS,
    EMPTY,
    INSIDE_CROSSING,
    NEGATION,
    NONE,
    SITES_WITHIN_ONE_SPACING,
    SITES_WITHIN_TWO_SPACINGS,
    Board,
    add_chain_atom,
    end_move,
    force_copy,
    inner_site_of_crossing_at,
    keep_if_best,
    layout_cost,
    random_site_in_disc,
    random_small_disc_size,
    read_atom,
    site_at,
    try_erase,
    update_crosstalk,
)
from pulser_tlsg.embedding.compact.crossings import (
    PIN_COUNT,
    choose_crossing_place,
    crossing_atom_site,
    force_crossing,
    middle_and_orientation,
    remove_inner_atoms,
)
from pulser_tlsg.embedding.compact.routing import prune_loose_ends, repair
from pulser_tlsg.embedding.search_tools import (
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

_UNLIMITED = int64(1 << 20)
_EXPECTED_FALL_AFTER_ROUTING = 1.0
"""Pruning and a fall in crosstalk may lower the cost by this much after a route is laid."""
_MAX_REPAIR_RETRIES = 3
_RESTART_AT_NEIGHBOUR_PROBABILITY = 0.3
_OVERHEAD_PER_MOVE = 8
_PULLING_ATOMS = 5
_PUT_BACK_PROBABILITY = 0.8


@inlined_kernel
def _add_to_region(board: Board, site: int, region_size: int) -> int:
    """Append a site to the region of atoms that are to move together, and return its new size.

    A move tags the atoms of its region with a fresh number, the last one that was given out.
    """
    board.cells[site].fragment_id = board.state.last_fragment_id
    board.region_sites[region_size] = site
    return region_size + 1


@inlined_kernel
def _is_atom_outside_region(state: Struct, cell: Struct) -> bool:
    """Return whether a cell has an atom that is not among those which this move shifts together.

    The move has tagged those with a fresh ``fragment_id``, the last one that was given out.
    """
    return bool(cell.kind != EMPTY and cell.fragment_id != state.last_fragment_id)


@inner_kernel
def _select_half_disc(board: Board, centre: int, along_q: float, along_r: float) -> int:
    """Make the atoms in a half disc of random radius the region to move, and return their number.

    The half disc is the side of ``centre`` on which q·along_q + r·along_r is not negative.
    """
    state, middle = board.state, board.cells[centre]
    # The radius is log-uniform, from √3 spacings to about the size of the whole layout, which
    # heuristically grows as the number of atoms to the power 0.6.
    squared_radius = 3 * (1 + state.atom_count) ** (1.2 * random_float(state))
    region_size = int64(0)
    state.work += state.atom_count // 16  # Sixteen atoms count as one step of the anneal's budget.
    for i in range(state.atom_count):
        cell = board.cells[board.occupied_sites[i]]
        q, r = cell.q - middle.q, cell.r - middle.r
        if q * along_q + r * along_r >= 0 and q * q + q * r + r * r <= squared_radius:
            region_size = _add_to_region(board, board.occupied_sites[i], region_size)
    return region_size


@inner_kernel
def _grow_region(board: Board, region_size: int, wire_probability: float) -> int:
    """Grow the region of atoms to be moved along bonds, breadth first, and return its new size.

    It always spreads at a junction or an end, and along a plain wire with ``wire_probability``.
    An atom of a plain wire has atoms on exactly two of its six neighbouring sites.
    """
    state, done = board.state, 0
    while done < region_size:
        site = board.region_sites[done]
        done += 1
        for direction in range(6):
            near = site + state.neighbour_offsets[direction]
            other = board.cells[near]
            if _is_atom_outside_region(state, other):
                at_junction = other.atoms_beside != 2 or board.cells[site].atoms_beside > 2
                if at_junction or random_float(state) < wire_probability:
                    region_size = _add_to_region(board, near, region_size)
    state.work += region_size // 2  # Two atoms count as one step of the anneal's budget.
    return region_size


@inner_kernel
def _select_side(board: Board, site: int) -> int:
    """Make the atoms on one side of a site the region to move, and return their number.

    It is usually the side away from the board's middle, which can then move towards the rest. Half
    of the time it then grows along bonds. The chances are heuristic.
    """
    state, cell = board.state, board.cells[site]
    # Slight noise tilts the outward direction, and strong noise makes it random.
    noise = 8 if random_float(state) < 0.7 else 200
    # Without noise, q·along_q + r·along_r is twice the scalar product with the site's position.
    along_q = 2 * cell.q + cell.r + noise * (random_float(state) - 0.5)
    along_r = 2 * cell.r + cell.q + noise * (random_float(state) - 0.5)
    region_size = _select_half_disc(board, site, along_q, along_r)
    if random_float(state) < 0.5:
        return _grow_region(board, region_size, wire_probability=0.3)
    return region_size


@inner_kernel
def _pull_of_wires(board: Board, region_size: int) -> tuple[float, float]:
    """Return the direction, in q and r, in which the wires that leave the moving region pull it.

    The region is the first ``region_size`` of ``board.region_sites``, the atoms that a move shifts
    together. Each wire is followed for a fixed number of atoms, to even out its bends, or to an
    earlier junction or end. It contributes the vector to that atom, divided by the fixed number.
    """
    state, cells = board.state, board.cells
    along_q = along_r = 0.0
    for i in range(region_size):
        start = board.region_sites[i]
        for first_direction in range(6):
            before, site = start, start + state.neighbour_offsets[first_direction]
            if not _is_atom_outside_region(state, cells[site]):
                continue
            for _ in range(_PULLING_ATOMS - 1):
                if cells[site].atoms_beside != 2:  # This is a junction or an end.
                    break
                for direction in range(6):
                    near = site + state.neighbour_offsets[direction]
                    if cells[near].kind != EMPTY and near != before:
                        before, site = site, near
                        break
            along_q += (cells[site].q - cells[start].q) / _PULLING_ATOMS
            along_r += (cells[site].r - cells[start].r) / _PULLING_ATOMS
    return along_q, along_r


@inner_kernel
def _choose_shift(board: Board, region_size: int) -> Struct:
    """Return the one of a few random shifts that best follows the wires' pull on the moving region.

    The shift is one to two spacings long, and is returned as the cell with those coordinates q, r.
    The region is the atoms that move together. The wires that leave it pull it along themselves,
    as that shortens them. Trying only one to five shifts keeps the choice random.
    """
    state, origin = board.state, len(board.cells) // 2
    along_q, along_r = _pull_of_wires(board, region_size)
    chosen, best_gain = board.cells[origin], -math.inf
    for _ in range(1 + random_below(state, int64(5))):
        # Offset 0 stays put, so it is left out.
        k = 1 + random_below(state, random_small_disc_size(state) - 1)
        shift = board.cells[origin + state.offsets_by_distance[k]]
        # This is twice the scalar product of the two vectors, whose axes are 60° apart.
        gain = shift.q * (2 * along_q + along_r) + shift.r * (2 * along_r + along_q)
        if gain > best_gain:
            chosen, best_gain = shift, gain
    return chosen


@inlined_kernel
def _orientation_of(lifted_crossing: Struct) -> int:
    """Return the orientation of a crossing gadget that was lifted off the board as one record.

    The record has the fields of a single atom, and keeps the orientation in one that it can spare.
    """
    return int64(lifted_crossing.crossing_atom_index)


@inner_kernel
def _lift_region(board: Board, region_size: int, lifted: Structs) -> int:
    """Take the moving region's atoms off the board into ``lifted``, and return the entries used.

    An atom that cannot be erased stays on the board, and its entry is marked EMPTY.

    A whole crossing takes one entry, with its middle and its orientation. ``board.crossing_atoms``
    has a block of rows for each orientation, which give the offsets (q, r) of its four pins and
    then of its inner atoms from the middle. The orientation is the index of the block's first row.
    """
    count = 0
    for i in range(region_size):
        cell = board.cells[board.region_sites[i]]
        read_atom(cell, into=lifted[count])
        if cell.kind == INSIDE_CROSSING:
            in_table = board.crossing_atoms[cell.crossing_atom_index]
            # The first inner atom, which follows the pins in the table, stands for the crossing.
            if cell.crossing_atom_index != in_table.first_index + PIN_COUNT:
                continue
            lifted[count].q, lifted[count].r = cell.q - in_table.q, cell.r - in_table.r
            lifted[count].crossing_atom_index = in_table.first_index
        count += 1
    for i in range(count):
        if lifted[i].kind == INSIDE_CROSSING:
            middle = site_at(board, int64(lifted[i].q), int64(lifted[i].r))
            orientation = _orientation_of(lifted[i])
            remove_inner_atoms(board, middle, orientation)
            for pin in range(PIN_COUNT):
                try_erase(board, crossing_atom_site(board, middle, orientation, pin))
    for i in range(count):
        site = site_at(board, int64(lifted[i].q), int64(lifted[i].r))
        if lifted[i].kind != INSIDE_CROSSING and not try_erase(board, site):
            lifted[i].kind = EMPTY
    return count


@inner_kernel
def _rotate(atom: Struct, pivot: Struct, crossing_atoms: Structs, clockwise: bool) -> None:
    """Rotate an atom by 60° about a cell of the triangular lattice.

    A record may stand for a whole crossing gadget. Its orientation is then a row of the table
    ``crossing_atoms``, which also gives the orientations after a turn either way.
    """
    q, r = atom.q - pivot.q, atom.r - pivot.r
    atom.q = pivot.q + (q + r if clockwise else -r)
    atom.r = pivot.r + (-q if clockwise else q + r)
    if atom.kind == INSIDE_CROSSING:
        old = crossing_atoms[_orientation_of(atom)]
        atom.crossing_atom_index = old.turned_clockwise if clockwise else old.turned_anticlockwise


@inner_kernel
def _fits_negation(board: Board, site: int, vertex: int) -> bool:
    """Return whether a site is free for an atom that negates a vertex, between its copies.

    A copy is an atom that is excited when the vertex is chosen. The site's six neighbours on the
    triangular lattice must hold two of them, or three if wires may fork, and no other atom.
    """
    cell, state, copies = board.cells[site], board.state, 0
    if cell.kind != EMPTY or cell.off_limits or not 2 <= cell.atoms_beside <= 2 + state.may_fork:
        return False
    for direction in range(6):
        other = board.cells[site + state.neighbour_offsets[direction]]
        copies += other.kind == COPY and other.vertex == vertex
    return bool(copies == cell.atoms_beside)


@inner_kernel
def _place_region(board: Board, lifted: Structs, count: int) -> bool:
    """Put the first ``count`` atoms of ``lifted`` on the board, and return whether that worked.

    A vertex's wire alternates atoms that copy the vertex and atoms that negate it. A whole crossing
    gadget is a single entry, of the kind INSIDE_CROSSING, whose (q, r) is its middle.

    The crossings are placed first and the copies next, and both erase what is in their way. Last
    come the negations that still lie between copies. An atom of a wire that does not fit is left
    out, for the later repair, but a crossing that does not fit is a failure.
    """
    max_coordinate = board.state.width // 2 - 1  # Further out, a site's neighbours leave the board.
    for kind in (INSIDE_CROSSING, COPY, NEGATION):
        for i in range(count):
            atom = lifted[i]
            if atom.kind != kind:
                continue
            if max(abs(atom.q), abs(atom.r)) > max_coordinate:
                return False
            site, vertex = site_at(board, int64(atom.q), int64(atom.r)), int64(atom.vertex)
            if kind == INSIDE_CROSSING:
                orientation = _orientation_of(atom)
                if not force_crossing(board, site, orientation, vertex, int64(atom.second_vertex)):
                    return False
            elif kind == COPY:
                force_copy(board, site, vertex)
            elif _fits_negation(board, site, vertex):
                add_chain_atom(board, site, NEGATION, vertex)
    return True


@inner_kernel
def _move_region(board: Board, site: int, lifted: Structs) -> bool:
    """Shift or rotate a cluster of atoms or a side of the layout, and return whether it worked.

    The atoms are chosen around ``site``, lifted off the board into ``lifted``, and forced back in
    their new place. The wires that this breaks are left for the repair. The chances are heuristic.
    """
    state, rotating = board.state, False
    # A cell is in the region if its `fragment_id` is the latest, so a new id empties the region.
    state.last_fragment_id += 1
    if random_float(state) < 0.5:
        region_size = _select_side(board, site)
    else:
        rotating = random_float(state) < 0.15
        # The cluster grows from the site along bonds, and takes each atom of a wire by this chance.
        wire_probability = 0.85 * math.sqrt(random_float(state))
        region_size = _add_to_region(board, site, region_size=int64(0))
        region_size = _grow_region(board, region_size, wire_probability)
    # Moving the whole layout can only help to centre it, so that is mostly skipped.
    if region_size == state.atom_count and random_float(state) < 0.9:
        return False
    shift = _choose_shift(board, region_size)
    shifting = not rotating or random_float(state) < 0.5
    pivot = board.cells[board.region_sites[random_below(state, region_size)]]
    clockwise = random_float(state) < 0.5
    count = _lift_region(board, region_size, lifted)
    for i in range(count):
        if rotating:
            _rotate(lifted[i], pivot, board.crossing_atoms, clockwise)
        if shifting:
            lifted[i].q += shift.q
            lifted[i].r += shift.r
    return _place_region(board, lifted, count)


@inner_kernel
def _erase_disc(board: Board, centre: int, disc_size: int) -> None:
    """Erase the atoms on the ``disc_size`` sites nearest to a centre, except for crossings."""
    for k in range(disc_size):
        try_erase(board, centre + board.state.offsets_by_distance[k])


@inner_kernel
def _erase_chain_near(board: Board, centre: int, vertex: int) -> None:
    """Erase the atoms that copy one vertex within the largest disc, √13 spacings, of a centre.

    A vertex that is left with no atom restarts near its last edited site, which is sometimes moved
    to a random copy of an adjacent vertex. There is one, as only connected graphs are annealed.
    """
    state = board.state
    for k in range(DISC_SITE_COUNTS[-1]):
        site = centre + state.offsets_by_distance[k]
        if board.cells[site].kind == COPY and board.cells[site].vertex == vertex:
            try_erase(board, site)
    if random_float(state) < _RESTART_AT_NEIGHBOUR_PROBABILITY:
        neighbour = board.graph_neighbours[vertex, random_below(state, board.graph_degrees[vertex])]
        site = board.chains[neighbour].first_copy
        for _ in range(random_below(state, board.chains[neighbour].copy_count)):
            site = int64(board.cells[site].next_copy)
        if site != NONE:
            board.chains[vertex].last_edited_site = site


@inner_kernel
def _move_crossing(board: Board, inner_site: int) -> bool:
    """Remove the crossing with an atom on ``inner_site``, and usually put it back a little moved.

    Return whether that worked. Leaving it out at times lets the anneal drop a needless crossing.
    Either way its two wires may be left broken, for the caller to route anew.
    """
    u, v = int64(board.cells[inner_site].vertex), int64(board.cells[inner_site].second_vertex)
    old_middle, old_orientation = middle_and_orientation(board, inner_site)
    remove_inner_atoms(board, old_middle, old_orientation)
    if random_float(board.state) < _PUT_BACK_PROBABILITY:
        middle, orientation = choose_crossing_place(board, old_middle, u, v, old_orientation)
        if orientation == NONE or not force_crossing(board, middle, orientation, u, v):
            return False
    # Erase the old pins, but for those that are still pins of a crossing.
    for pin in range(PIN_COUNT):
        try_erase(board, crossing_atom_site(board, old_middle, old_orientation, pin))
    return True


@inner_kernel
def _add_crossing(board: Board, site: int) -> bool:
    """Force in a crossing near an atom, and return whether that worked.

    It crosses the atom's vertex with an adjacent one, which is sought on up to eight random sites
    nearby. To make room, the atoms in a disc with a random one of the five smallest sizes are
    erased first. Both numbers are heuristic.
    """
    state, u = board.state, int64(board.cells[site].vertex)
    for _ in range(8):
        other = board.cells[random_site_in_disc(state, site, SITES_WITHIN_TWO_SPACINGS)]
        if other.kind != EMPTY and board.vertex_pairs[u, other.vertex].adjacent:
            v = int64(other.vertex)
            _erase_disc(board, site, DISC_SITE_COUNTS[random_below(state, int64(5))])
            middle, orientation = choose_crossing_place(board, site, u, v, old_orientation=NONE)
            return orientation != NONE and force_crossing(board, middle, orientation, u, v)
    return False


@inner_kernel
def _random_atom(board: Board) -> int:
    """Return the site of a random atom, with a preference for junctions and ends over wires.

    An atom with two neighbours lies in a plain wire, and is drawn again up to three times.
    """
    site = board.occupied_sites[random_below(board.state, board.state.atom_count)]
    for _ in range(3):
        if board.cells[site].atoms_beside == 2:
            site = board.occupied_sites[random_below(board.state, board.state.atom_count)]
    return int(site)


@inlined_kernel
def _erase_at_random(board: Board, site: int, vertex: int) -> bool:
    """Erase a vertex's atoms near a site, or more often a small disc there with all its atoms.

    Return whether any atom was erased. The undo log tells that, so this must be a move's first
    edit. The chances are heuristic.
    """
    state = board.state
    if random_float(state) < 0.25:
        _erase_chain_near(board, site, vertex)
    else:
        # The five smallest discs are drawn with a bias to the smaller.
        disc_size = DISC_SITE_COUNTS[int(5 * random_float(state) ** 1.3)]
        centre = random_site_in_disc(state, site, min(disc_size, SITES_WITHIN_ONE_SPACING))
        _erase_disc(board, centre, disc_size)
    return bool(state.undo_log_size > 0)


@inner_kernel
def _ruin(board: Board, lifted: Structs, region_share: float) -> bool:
    """Damage the layout near a random atom, prune loose ends, and return whether that worked.

    This is the first half of a ruin-and-recreate move. With probability ``region_share`` a whole
    region moves, for which ``lifted`` is scratch space. Otherwise the atom's crossing moves, a
    crossing is added, or some atoms are erased. The chances and sizes are heuristic. A copy is an
    atom of a vertex's wire that is excited when the vertex is chosen.
    """
    state, site, only_erased = board.state, _random_atom(board), False
    vertex, inner_site = int64(board.cells[site].vertex), inner_site_of_crossing_at(board, site)
    # Only a crossing that also makes its vertices' edge is ever added, and some layouts have none.
    may_add_crossing = len(board.orientations_with_edge) > 0
    if random_float(state) < region_share:
        damaged = _move_region(board, site, lifted)
    elif inner_site != NONE and random_float(state) < 0.8:
        if random_float(state) < 0.3:
            # Make room for the crossing, in a disc with a random radius of 1 to 3 spacings.
            _erase_disc(board, site, DISC_SITE_COUNTS[1 + random_below(state, int64(5))])
        damaged = _move_crossing(board, inner_site)
    elif may_add_crossing and random_float(state) < 0.04:
        damaged = _add_crossing(board, site)
    else:
        damaged = only_erased = _erase_at_random(board, site, vertex)
    if damaged:
        # Trim 0 to 4 copies from each loose end, mostly few, so that the wire can take a new way.
        prune_loose_ends(board, max_copies_per_end=int(5 * random_float(state) ** 2))
    if only_erased and random_float(state) < 0.3:
        # A wire can branch only at a bend, which shortest routes seldom have. A copy on a random
        # site nearby makes the repair take a detour through it.
        force_copy(board, random_site_in_disc(state, site, random_small_disc_size(state)), vertex)
    return damaged


@inner_kernel
def _recreate(board: Board, max_cost: float) -> bool:
    """Reroute a damaged layout, and return whether it is valid and costs at most ``max_cost``.

    Where a route gets stuck, the atoms in a small disc there may be erased for another try. The
    routes may slightly exceed ``max_cost``, since pruning and the new crosstalk can still lower it.
    Crosstalk is the unwanted coupling by 1/r⁶ tails, which is counted only once routing is done.
    """
    state, retries = board.state, random_below(board.state, int64(_MAX_REPAIR_RETRIES + 1))
    while not repair(board, max_cost + _EXPECTED_FALL_AFTER_ROUTING):
        if retries == 0 or state.route_stuck_at == NONE:
            return False
        retries -= 1
        _erase_disc(board, state.route_stuck_at, random_small_disc_size(state))
        # Each cut wire is also shortened by 0 to 2 pairs of atoms, so the next try differs.
        prune_loose_ends(board, max_copies_per_end=random_below(state, int64(3)))
    prune_loose_ends(board, max_copies_per_end=_UNLIMITED)
    update_crosstalk(board)
    return layout_cost(state) <= max_cost


@entry_kernel
def make_moves(
    board: Board,
    best_atoms: Structs,
    lifted: Structs,
    temperature: float,
    region_share: float,
    work: int,
) -> None:
    """Make Metropolis moves for ``work`` search steps, and keep the cheapest layout's atoms.

    Each move damages and repairs the layout, and is undone if the cost then exceeds a bound drawn
    beforehand. ``region_share`` of the moves shift a region, with ``lifted`` as scratch space.
    """
    state = board.state
    keep_if_best(board, best_atoms)
    stop = state.work + work
    while state.work < stop:
        state.work += _OVERHEAD_PER_MOVE
        max_cost = layout_cost(state) + metropolis_threshold(state, temperature)
        accepted = _ruin(board, lifted, region_share) and _recreate(board, max_cost)
        end_move(board, accepted)
        keep_if_best(board, best_atoms)
