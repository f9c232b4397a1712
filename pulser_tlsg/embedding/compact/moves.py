"""The moves of the lattice anneal, which works by ruin and recreate.

A move damages a small part of the layout, repairs it, and is kept or undone by the Metropolis rule.
The damage erases atoms, moves or adds a crossing, or shifts or rotates a whole region, which closes
gaps that no single wire can.

The region is the first ``count`` sites of ``board.scratch``. Their cells carry the latest fragment
number.
"""

from __future__ import annotations

import math

from pulser_tlsg.embedding.compact.board import (
    BODY,
    COPY,
    DISC_SIZES,
    EMPTY,
    NEGATION,
    NONE,
    Board,
    cost,
    crossing_at,
    end_move,
    erase,
    force_copy,
    force_crossing,
    keep_if_best,
    offset_of,
    put,
    random_pose,
    read_atom,
    remove_crossing,
    site_at,
    update_crosstalk,
)
from pulser_tlsg.embedding.compact.poses import WITH_EDGE
from pulser_tlsg.embedding.compact.routing import prune, repair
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

_MAX_CANDIDATES = int64(25)

_UNLIMITED_DEPTH = int64(1 << 20)
# Pruning and a fall in crosstalk may lower the cost by this much after a route is laid.
_SLACK = 1.0
_RETRIES = 3


@inner_kernel
def _squared_distance(a: Struct, b: Struct) -> int:
    """Return the squared distance between two records with lattice coordinates q and r."""
    q, r = a.q - b.q, a.r - b.r
    return int(q * q + q * r + r * r)


@inner_kernel
def _pin_distance(pose_atoms: Structs, old: int, new: int) -> int:
    """Return the sum of the squared distances that the pins move from one pose to another.

    A pose, which is an orientation of a crossing, is given by its first row in ``pose_atoms``. Its
    rows 0 and 2 are the pins of one wire, and 1 and 3 of the other. The two pins of a wire may swap
    if that is shorter.
    """
    total = 0
    for wire in range(2):
        kept = swapped = 0
        for pin in range(wire, 4, 2):
            kept += _squared_distance(pose_atoms[old + pin], pose_atoms[new + pin])
            swapped += _squared_distance(pose_atoms[old + pin], pose_atoms[new + (pin ^ 2)])
        total += min(kept, swapped)
    return total


@inner_kernel
def _estimate_damage(board: Board, middle: int, pose: int, u: int, v: int) -> float:
    """Estimate how many atoms would need repair if a crossing of u and v were forced in here.

    ``pose`` is its orientation, as a first row in ``pose_atoms``. Heuristically, each atom of
    another vertex adds 0.7 for each atom of the crossing that covers or touches it, and each pin
    already in place subtracts 2. It is infinite if the board's closed border or a crossing's inner
    atom (BODY) is in the way. ``work`` counts the steps spent of the search's budget.
    """
    cells, total = board.cells, 0.0
    # The first four rows of the pose are its pins, of u and v in turn.
    for row in range(pose, pose + board.pose_atoms[pose].size):
        site, vertex = middle + offset_of(board, row), v if (row - pose) & 1 else u
        if cells[site].closed:
            return math.inf
        if row < pose + 4 and cells[site].kind == COPY and cells[site].owner == vertex:
            total -= 2
            continue
        for k in range(7):
            other = cells[site + board.state.offsets[k]]
            if other.kind == BODY:
                return math.inf
            if other.kind != EMPTY and other.owner != u and other.owner != v:
                total += 0.7
    board.state.work += board.pose_atoms[pose].size // 4
    return total


@inner_kernel
def _choose_crossing_place(board: Board, near: int, u: int, v: int, old: int) -> tuple[int, int]:
    """Return the middle site and the orientation for a crossing of u and v near a site.

    It is the least damaging of a few random ones within two spacings of ``near``. An orientation,
    or pose, is a row number in ``pose_atoms``. Those whose pins lie close to the pins of the pose
    ``old`` are preferred, unless that is NONE. Both results are NONE if none can be placed.
    """
    state, chosen, best_score = board.state, (NONE, NONE), math.inf
    for _ in range(1 + random_below(state, _MAX_CANDIDATES)):
        middle = (
            near + state.offsets[random_below(state, DISC_SIZES[1 + random_below(state, int64(3))])]
        )
        pose = random_pose(board, u, v)
        # The score is the damage, plus noise and the pins' travel, with heuristic weights.
        score = 2 * random_float(state)
        if old != NONE:
            for _ in range(3):
                other = random_pose(board, u, v)
                if _pin_distance(board.pose_atoms, old, other) < _pin_distance(
                    board.pose_atoms, old, pose
                ):
                    pose = other
            if pose == old and middle == near:
                continue
            score += 2 * math.sqrt(
                _pin_distance(board.pose_atoms, old, pose) / board.pose_atoms[old].size
            )
        score += _estimate_damage(board, middle, pose, u, v)
        if score < best_score:
            chosen, best_score = (middle, pose), score
    return chosen


@inner_kernel
def _move_crossing(board: Board, body_site: int) -> bool:
    """Remove a crossing, and usually put it back shifted or rotated. Return whether it worked.

    ``body_site`` holds one of its inner atoms. A pose is an orientation, given as its first row in
    ``pose_atoms``, where its four pins come first.
    """
    cell = board.cells[body_site]
    u, v, old = int64(cell.owner), int64(cell.partner), int64(board.pose_atoms[cell.pose_row].pose)
    old_middle = body_site - offset_of(board, int64(cell.pose_row))
    remove_crossing(board, body_site)
    # Otherwise it stays out, and the repair must route the two wires anew.
    if random_float(board.state) < 0.8:
        middle, pose = _choose_crossing_place(board, old_middle, u, v, old)
        if pose == NONE or not force_crossing(board, middle, pose, u, v):
            return False
    # Erase the old pins, but for those that are still pins of a crossing.
    for pin in range(4):
        erase(board, old_middle + offset_of(board, old + pin))
    return True


@inlined_kernel
def _add_to_region(board: Board, site: int, count: int) -> int:
    """Append a site to the region of ``count`` sites, and return the new count.

    The region is the set of atoms to be moved together. Its sites are listed in ``board.scratch``,
    and their cells are marked with the latest fragment number.
    """
    board.cells[site].fragment, board.scratch[count] = board.state.last_fragment, site
    return count + 1


@inner_kernel
def _select_half_disc(board: Board, centre: int, along_q: float, along_r: float) -> int:
    """Select the atoms in a half disc of random radius to be moved, and return their number.

    The half disc is the side of ``centre`` on which q·along_q + r·along_r is not negative. ``work``
    counts the steps spent of the search's budget.
    """
    state, middle = board.state, board.cells[centre]
    # The radius is log-uniform, from √3 spacings to about the size of the whole layout.
    squared_radius = 3 * (1 + state.atom_count) ** (1.2 * random_float(state))
    count = int64(0)
    state.work += state.atom_count // 16
    for i in range(state.atom_count):
        cell = board.cells[board.sites[i]]
        q, r = cell.q - middle.q, cell.r - middle.r
        if q * along_q + r * along_r >= 0 and q * q + q * r + r * r <= squared_radius:
            count = _add_to_region(board, board.sites[i], count)
    return count


@inner_kernel
def _grow_region(board: Board, count: int, wire_probability: float) -> int:
    """Grow the region to be moved along bonds, breadth first, and return its new size.

    The region is the first ``count`` sites of ``board.scratch``, marked with the latest fragment
    number. It always spreads at a junction or an end, and along a plain wire with
    ``wire_probability``. ``work`` counts the steps spent of the search's budget.
    """
    state, done = board.state, 0
    while done < count:
        site = board.scratch[done]
        done += 1
        for k in range(6):
            other = board.cells[site + state.steps[k]]
            if other.kind != EMPTY and other.fragment != state.last_fragment:
                at_junction = other.degree != 2 or board.cells[site].degree > 2
                if at_junction or random_float(state) < wire_probability:
                    count = _add_to_region(board, site + state.steps[k], count)
    state.work += count // 2
    return count


@inner_kernel
def _tension(board: Board, count: int) -> tuple[float, float]:
    """Return the direction, in q and r, in which the wires that leave the region pull it.

    The region is the first ``count`` sites of ``board.scratch``, marked with the latest fragment
    number. Each wire contributes the vector to its fifth atom, or to an earlier junction or end,
    divided by five.
    """
    state, cells = board.state, board.cells
    along_q = along_r = 0.0
    for i in range(count):
        start = board.scratch[i]
        for k in range(6):
            before, site = start, start + state.steps[k]
            if cells[site].kind == EMPTY or cells[site].fragment == state.last_fragment:
                continue
            for _ in range(4):
                if cells[site].degree != 2:
                    break
                for j in range(6):
                    near = site + state.steps[j]
                    if cells[near].kind != EMPTY and near != before:
                        before, site = site, near
                        break
            along_q += (cells[site].q - cells[start].q) / 5
            along_r += (cells[site].r - cells[start].r) / 5
    return along_q, along_r


@inner_kernel
def _lift_region(board: Board, count: int, lifted: Structs) -> int:
    """Take a region's atoms off the board into ``lifted``, and return the number of rows used.

    The region is the first ``count`` sites of ``board.scratch``. A crossing, whose inner atoms are
    of the kind BODY, takes one row, with its middle and its pose, or orientation. An atom that
    cannot be erased stays on the board, and its row is marked EMPTY.
    """
    kept = 0
    for i in range(count):
        cell = board.cells[board.scratch[i]]
        read_atom(cell, lifted[kept])
        if cell.kind == BODY:
            pose_atom = board.pose_atoms[cell.pose_row]
            lifted[kept].q, lifted[kept].r = cell.q - pose_atom.q, cell.r - pose_atom.r
            lifted[kept].pose_row = pose_atom.pose
            # Only the first atom of the body, which follows the four pins, keeps its row.
            if cell.pose_row == pose_atom.pose + 4:
                kept += 1
        else:
            kept += 1
    for i in range(kept):
        if lifted[i].kind == BODY:
            middle = site_at(board, int64(lifted[i].q), int64(lifted[i].r))
            pose = int64(lifted[i].pose_row)
            remove_crossing(board, middle + offset_of(board, pose + 4))
            for pin in range(4):
                erase(board, middle + offset_of(board, pose + pin))
    for i in range(kept):
        site = site_at(board, int64(lifted[i].q), int64(lifted[i].r))
        if lifted[i].kind != BODY and not erase(board, site):
            lifted[i].kind = EMPTY
    return kept


@inner_kernel
def _joins_copies(board: Board, site: int, vertex: int) -> bool:
    """Return whether a site is free for an atom that negates a vertex, between its copies.

    A copy is an atom that is excited if the vertex is chosen. The site must touch two of them, or
    three if wires may fork, and no other atom. Closed sites are the board's border.
    """
    cell, copies = board.cells[site], 0
    if cell.kind != EMPTY or cell.closed or not 2 <= cell.degree <= 2 + board.state.may_fork:
        return False
    for k in range(6):  # `steps` leads to the six adjacent sites, of which `degree` hold atoms.
        other = board.cells[site + board.state.steps[k]]
        copies += other.kind == COPY and other.owner == vertex
    return bool(copies == cell.degree)


@inner_kernel
def _place_region(board: Board, lifted: Structs, count: int) -> bool:
    """Put the first ``count`` atoms of ``lifted`` on the board, and return whether that worked.

    What is in their way is erased. Crossings come first, each one row of the kind BODY, with its
    middle, its orientation (``pose_row``) and its two vertices (``owner`` and ``partner``). Then
    come the atoms that copy a vertex, and last those that negate one, if they still lie between
    copies.
    """
    max_coordinate = board.state.width // 2 - 1
    for kind in (BODY, COPY, NEGATION):
        for i in range(count):
            atom = lifted[i]
            if atom.kind != kind:
                continue
            if max(abs(atom.q), abs(atom.r)) > max_coordinate:
                return False
            site, owner = site_at(board, int64(atom.q), int64(atom.r)), int64(atom.owner)
            if kind == BODY:
                if not force_crossing(
                    board, site, int64(atom.pose_row), owner, int64(atom.partner)
                ):
                    return False
            elif kind == COPY:
                force_copy(board, site, owner)
            elif _joins_copies(board, site, owner):
                put(board, site, NEGATION, owner)
    return True


@inner_kernel
def _rotate(atom: Struct, about: Struct, pose_atoms: Structs, clockwise: bool) -> None:
    """Rotate an atom by 60° about a cell. A crossing (kind BODY) also turns its orientation."""
    q, r = atom.q - about.q, atom.r - about.r
    atom.q = about.q + (q + r if clockwise else -r)
    atom.r = about.r + (-q if clockwise else q + r)
    if atom.kind == BODY:
        atom.pose_row = pose_atoms[atom.pose_row].rotated[int(clockwise)]


@inner_kernel
def _select_side(board: Board, site: int) -> int:
    """Select the atoms on one side of a site to be moved together, and return their number.

    It is usually the side away from the board's middle, which can then move towards the rest. Half
    of the time it then grows along bonds. The chances are heuristic.
    """
    state, cell = board.state, board.cells[site]
    # Slight noise tilts the outward direction, and strong noise makes it random.
    noise = 8 if random_float(state) < 0.7 else 200
    # Without noise, q·along_q + r·along_r is twice the scalar product with the site's position.
    along_q = 2 * cell.q + cell.r + noise * (random_float(state) - 0.5)
    along_r = 2 * cell.r + cell.q + noise * (random_float(state) - 0.5)
    count = _select_half_disc(board, site, along_q, along_r)
    return _grow_region(board, count, 0.3) if random_float(state) < 0.5 else count


@inner_kernel
def _choose_shift(board: Board, count: int) -> Struct:
    """Return the one of a few random shifts that best follows the pull of the region's wires.

    The region is the first ``count`` sites of ``board.scratch``. The shift is at most two spacings
    long, and is returned as the cell that has it as its coordinates q and r.
    """
    state, origin = board.state, len(board.cells) // 2
    along_q, along_r = _tension(board, count)
    chosen, best_gain = board.cells[origin], -math.inf
    for _ in range(1 + random_below(state, int64(5))):
        step = board.cells[
            origin
            + state.offsets[  # These lead to the sites around, nearest first; entry 0 stays put.
                1 + random_below(state, DISC_SIZES[1 + random_below(state, int64(3))] - 1)
            ]
        ]
        # This is twice the scalar product of the two vectors, whose axes are 60° apart.
        gain = step.q * (2 * along_q + along_r) + step.r * (2 * along_r + along_q)
        if gain > best_gain:
            chosen, best_gain = step, gain
    return chosen


@inner_kernel
def _move_region(board: Board, site: int, lifted: Structs) -> bool:
    """Shift or rotate a cluster of atoms or a side of the layout, and return whether it worked.

    The atoms are chosen around ``site``, lifted off the board into ``lifted``, and forced back in
    their new place. The wires that this breaks are left for the repair. A cluster grows from the
    site alone, with a random chance to follow each wire. All the chances are heuristic.
    """
    state, rotating = board.state, False
    # A new fragment number marks the cells of the region.
    state.last_fragment += 1
    if random_float(state) < 0.5:
        count = _select_side(board, site)
    else:
        rotating = random_float(state) < 0.15
        count = _grow_region(
            board, _add_to_region(board, site, int64(0)), 0.85 * math.sqrt(random_float(state))
        )
    # Moving everything only helps to centre it.
    if count == state.atom_count and random_float(state) < 0.9:
        return False
    step, shifting = _choose_shift(board, count), not rotating or random_float(state) < 0.5
    about = board.cells[board.scratch[random_below(state, count)]]
    clockwise = random_float(state) < 0.5
    count = _lift_region(board, count, lifted)
    for i in range(count):
        if rotating:
            _rotate(lifted[i], about, board.pose_atoms, clockwise)
        if shifting:
            lifted[i].q += step.q
            lifted[i].r += step.r
    return _place_region(board, lifted, count)


@inner_kernel
def _clear_disc(board: Board, centre: int, size: int) -> None:
    """Erase the atoms on the ``size`` sites nearest to a centre, except for crossings."""
    for k in range(size):
        erase(board, centre + board.state.offsets[k])


@inner_kernel
def _clear_chain(board: Board, centre: int, vertex: int) -> None:
    """Erase the atoms that copy one vertex within √13 spacings of a centre.

    A vertex that is left with no atom restarts at its ``last_site``, which is sometimes moved to a
    random atom of an adjacent vertex. A row of ``neighbours`` is a degree and then the neighbours.
    """
    state = board.state
    for k in range(DISC_SIZES[7]):
        cell = board.cells[centre + state.offsets[k]]
        if cell.kind == COPY and cell.owner == vertex:
            erase(board, centre + state.offsets[k])
    if random_float(state) < 0.3:
        neighbour = board.neighbours[vertex, 1 + random_below(state, board.neighbours[vertex, 0])]
        site = board.chains[neighbour].head  # Its copies form a linked list of sites.
        for _ in range(random_below(state, board.chains[neighbour].copy_count)):
            site = int64(board.cells[site].next)
        if site != NONE:
            board.chains[vertex].last_site = site


@inner_kernel
def _add_crossing(board: Board, site: int) -> bool:
    """Force in a crossing near an atom, and return whether that worked.

    It crosses the atom's vertex with an adjacent one, which is sought on up to eight random sites
    within two spacings, the nearest ``DISC_SIZES[3]``. A disc of random size is cleared first. The
    argument NONE says that there is no earlier orientation to stay close to.
    """
    state, u = board.state, int64(board.cells[site].owner)
    for _ in range(8):
        other = board.cells[site + state.offsets[random_below(state, DISC_SIZES[3])]]
        if other.kind != EMPTY and board.pairs[u, other.owner].adjacent:
            v = int64(other.owner)
            _clear_disc(board, site, DISC_SIZES[random_below(state, int64(5))])
            middle, pose = _choose_crossing_place(board, site, u, v, NONE)
            return pose != NONE and force_crossing(board, middle, pose, u, v)
    return False


@inner_kernel
def _random_atom(board: Board) -> int:
    """Return the site of a random atom, with a preference for junctions and ends over wires."""
    site = board.sites[random_below(board.state, board.state.atom_count)]
    for _ in range(3):
        if board.cells[site].degree == 2:
            site = board.sites[random_below(board.state, board.state.atom_count)]
    return int(site)


@inner_kernel
def _ruin(board: Board, lifted: Structs, region_share: float) -> bool:
    """Damage the layout near a random atom, prune loose ends, and return whether that worked.

    This is the first half of a ruin-and-recreate move. With probability ``region_share`` a whole
    region moves, for which ``lifted`` is scratch space. Otherwise the atom's crossing moves, a
    crossing is added, or some atoms of its vertex or a disc are erased. ``DISC_SIZES[k]`` counts
    the sites in the k-th smallest disc, and ``offsets`` lists them by distance. The chances are
    heuristic. ``poses_by_kind[WITH_EDGE, 0]`` counts the orientations of a crossing with edge, and
    the log lists this move's changes. `prune` takes how many pairs of atoms each loose end may
    lose.
    """
    state, site = board.state, _random_atom(board)
    vertex, body_site, only_erased = int64(board.cells[site].owner), crossing_at(board, site), False
    if random_float(state) < region_share:
        damaged = _move_region(board, site, lifted)
    elif body_site != NONE and random_float(state) < 0.8:
        if random_float(state) < 0.3:
            _clear_disc(board, site, DISC_SIZES[1 + random_below(state, int64(5))])
        damaged = _move_crossing(board, body_site)
    elif board.poses_by_kind[WITH_EDGE, 0] and random_float(state) < 0.04:
        damaged = _add_crossing(board, site)
    else:
        if random_float(state) < 0.25:
            _clear_chain(board, site, vertex)
        else:
            size = DISC_SIZES[int(5 * random_float(state) ** 1.3)]
            _clear_disc(
                board, site + state.offsets[random_below(state, min(size, DISC_SIZES[1]))], size
            )
        damaged = only_erased = state.log_size > 0
    if damaged:
        prune(board, int(5 * random_float(state) ** 2))
    if only_erased and random_float(state) < 0.3:
        # Shortest routes seldom leave a bend to branch from, so send one through a random copy.
        force_copy(
            board,
            site
            + state.offsets[random_below(state, DISC_SIZES[1 + random_below(state, int64(3))])],
            vertex,
        )
    return damaged


@inner_kernel
def _recreate(board: Board, max_cost: float) -> bool:
    """Reroute a damaged layout, and return whether it is valid and costs at most ``max_cost``.

    Where a route gets stuck, the atoms in a small disc there may be erased for another try. `prune`
    erases up to a given number of pairs of atoms from each loose end of a wire. That and a fall in
    crosstalk can still lower the cost, so the routes may exceed ``max_cost`` by `_SLACK`.
    """
    state, retries = board.state, random_below(board.state, int64(_RETRIES + 1))
    while not repair(board, max_cost + _SLACK):
        if retries == 0 or state.stuck_site == NONE:
            return False
        retries -= 1
        _clear_disc(board, state.stuck_site, DISC_SIZES[1 + random_below(state, int64(3))])
        prune(board, random_below(state, int64(3)))
    prune(board, _UNLIMITED_DEPTH)
    update_crosstalk(board)
    return cost(state) <= max_cost


@entry_kernel
def anneal(
    board: Board, best: Structs, lifted: Structs, temperature: float, region_share: float, work: int
) -> None:
    """Make Metropolis moves for this much work, and keep the cheapest layout in ``best``.

    Each move damages and repairs the layout, and is undone if the cost then exceeds a bound drawn
    beforehand. ``region_share`` of the moves shift a region, with ``lifted`` as scratch space. Work
    counts kernel steps, and each move is charged 8 for its overhead.
    """
    state = board.state
    keep_if_best(board, best)
    stop = state.work + work
    while state.work < stop:
        state.work += 8
        max_cost = cost(state) + metropolis_threshold(state, temperature)
        end_move(board, _ruin(board, lifted, region_share) and _recreate(board, max_cost))
        keep_if_best(board, best)
