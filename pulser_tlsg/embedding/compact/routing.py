"""The repair of a damaged layout: prune its loose ends, and route wires to make it whole.

A wire is a path of alternating negations and copies, and is found by A* search. A fragment is a
connected part of a chain. A layout is whole if each chain is one tree and each edge has a bond.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pulser_tlsg.embedding.compact.board import (
    COPY,
    EMPTY,
    INSIDE_CROSSING,
    NEGATION,
    NONE,
    SITES_WITHIN_TWO_SPACINGS,
    Board,
    add_chain_atom,
    layout_cost,
    mark_for_repair,
    try_erase,
)
from pulser_tlsg.embedding.compact.crossings import (
    PIN_COUNT,
    crossing_atom_site,
    middle_and_orientation,
)
from pulser_tlsg.embedding.search_tools import (
    Struct,
    dequeue,
    enqueue,
    inlined_kernel,
    inner_kernel,
    int64,
    random_below,
    random_float,
    shuffle,
)

# Costs in the search. Noise varies the route, and an edge made in passing earns a bonus.
_COST_PER_ATOM, _COST_NOISE, _NEW_EDGE_BONUS = 16, int64(8), 24
_ESTIMATED_COST_PER_ATOM = 22
_NODES_WITHOUT_PROGRESS, _MORE_NODES_PER_ATOM_TO_GO = 30, 4
"""A search gives up after so many nodes without coming nearer."""
_MAX_ROUTE_ATOMS = 40
_INFINITY = 1 << 20
_WHOLE_CHAIN = NONE


class _Route(NamedTuple):
    """What a new wire of ``vertex`` must join.

    It either joins one fragment to the rest of its chain, and the target is the vertex itself. Or
    it starts anywhere on the chain, and ends in a bond with the target, an adjacent vertex.
    """

    vertex: int
    from_fragment: int
    target_vertex: int


class _SiteCheck(NamedTuple):
    """Whether a route may put its next atom on a site, and what that atom achieves."""

    is_allowed: bool
    completes_route: bool
    new_edge_count: int


_BLOCKED = _SiteCheck(is_allowed=False, completes_route=False, new_edge_count=0)
_OPEN = _SiteCheck(is_allowed=True, completes_route=False, new_edge_count=0)
_GOAL = _SiteCheck(is_allowed=True, completes_route=True, new_edge_count=0)


class _Hexagon(NamedTuple):
    """The bounds of some sites in the three lattice coordinates q, r and s = q + r."""

    min_q: int
    max_q: int
    min_r: int
    max_r: int
    min_s: int
    max_s: int


@inlined_kernel
def _check_copy(board: Board, site: int, route: _Route, own_negation: int) -> _SiteCheck:
    """Return whether a new wire may put a copy of its vertex on a site, and what that achieves.

    A copy is an atom that is excited when its vertex is chosen, and a negation when it is not. On
    the six neighbouring sites, it may touch copies of adjacent vertices, which makes their edges.
    It completes the route if it touches a copy of the target, or a negation in another fragment of
    its own chain. The wire's own adjoining atom, on the site ``own_negation``, is ignored.
    """
    if board.cells[site].atoms_beside == 0:
        return _OPEN
    completes_route, new_edge_count = False, 0
    for direction in range(6):
        near = site + board.state.neighbour_offsets[direction]
        other = board.cells[near]
        if other.kind == EMPTY or near == own_negation:
            continue
        pair = board.vertex_pairs[route.vertex, other.vertex]
        if other.kind == COPY and pair.adjacent:
            if other.vertex == route.target_vertex:
                completes_route = True
            else:
                new_edge_count += pair.bond_count == 0
        # Joining its own chain at a negation forks the wire there, which not all layouts allow.
        elif other.kind == NEGATION and other.vertex == route.vertex and board.state.may_fork:
            # It would close a loop to touch the route's own start, or its goal twice.
            if _may_start_route(other, route) or completes_route:
                return _BLOCKED
            completes_route = True
        else:
            return _BLOCKED
    is_allowed = True
    return _SiteCheck(is_allowed, completes_route, new_edge_count)


@inlined_kernel
def _check_negation(board: Board, site: int, route: _Route, own_copy: int) -> _SiteCheck:
    """Return whether a new wire may put a negation of its vertex on a site, and if that ends it.

    A wire alternates copies and negations. ``own_copy`` is the site of its previous atom, which may
    not be laid yet. The site is open if it touches nothing else. A wire that rejoins a broken chain
    also ends here if its one other neighbour is a copy in another fragment of that chain.
    """
    others = board.cells[site].atoms_beside - (board.cells[own_copy].kind != EMPTY)
    if others == 0:
        return _OPEN
    rejoins_chain = route.from_fragment != _WHOLE_CHAIN  # Otherwise it heads for another vertex.
    if others == 1 and rejoins_chain:
        for direction in range(6):
            near = site + board.state.neighbour_offsets[direction]
            other = board.cells[near]
            if other.kind == COPY and near != own_copy:
                joins = other.vertex == route.vertex and other.fragment_id != route.from_fragment
                return _GOAL if joins else _BLOCKED
    return _BLOCKED


@inlined_kernel
def _may_start_route(cell: Struct, route: _Route) -> bool:
    """Return whether a new wire may start at this cell, which holds an atom of the wire's vertex.

    A broken chain has several connected fragments, and a route starts from one or from all.
    """
    return bool(route.from_fragment == _WHOLE_CHAIN or cell.fragment_id == route.from_fragment)


@inlined_kernel
def _hexagon_around_target(board: Board, route: _Route) -> _Hexagon:
    """Return the smallest hexagon around the atoms that a new wire may lead to.

    Those are the target vertex's copies, the atoms excited when it is chosen. A wire that rejoins a
    cut chain starts from one connected piece of it, ``from_fragment``, whose atoms are left out.
    """
    min_q = min_r = min_s = _INFINITY
    max_q = max_r = max_s = -_INFINITY
    site = board.chains[route.target_vertex].first_copy
    while site != NONE:
        cell = board.cells[site]
        if cell.fragment_id != route.from_fragment:
            min_q, max_q = min(min_q, cell.q), max(max_q, cell.q)
            min_r, max_r = min(min_r, cell.r), max(max_r, cell.r)
            min_s, max_s = min(min_s, cell.q + cell.r), max(max_s, cell.q + cell.r)
        site = int64(cell.next_copy)
    return _Hexagon(min_q, max_q, min_r, max_r, min_s, max_s)


@inlined_kernel
def _atoms_to_go(cell: Struct, goal: _Hexagon) -> int:
    """Return a lower bound on the number of atoms between a cell and any site in a hexagon."""
    q, r, s = cell.q, cell.r, cell.q + cell.r
    outside = max(goal.min_q - q, q - goal.max_q, goal.min_r - r, r - goal.max_r)
    return int(max(1, outside, goal.min_s - s, s - goal.max_s) - 1)


@inlined_kernel
def _enqueue_node(board: Board, node: int, atoms_to_go: int) -> None:
    """Queue a node of the A* search for a wire, by its cost so far plus the estimate to go."""
    priority = board.route_nodes[node].cost + _ESTIMATED_COST_PER_ATOM * atoms_to_go
    board.route_nodes[node].reached_in_search = board.state.current_search
    enqueue(board.state, board.route_heap, priority, node)


@inlined_kernel
def _enqueue_source(board: Board, site: int, goal: _Hexagon) -> None:
    """Queue the atom on a site as a start of the A* search for a wire, with a random cost.

    A node is 2·site, plus 1 for a negation. A start there forks the wire, and so costs more.
    """
    state, is_negation = board.state, board.cells[site].kind == NEGATION
    node = 2 * site + is_negation
    start = board.route_nodes[node]
    start.came_from, start.atoms_so_far, start.completes_route = NONE, 0, False
    fork_cost = is_negation * int(state.fork_cost * _COST_PER_ATOM)
    start.cost = random_below(state, _COST_NOISE) + fork_cost
    _enqueue_node(board, node, _atoms_to_go(board.cells[site], goal))


@inner_kernel
def _begin_search(board: Board, route: _Route, goal: _Hexagon, max_atoms: int) -> None:
    """Begin a new A* search, and queue the atoms from which a wire can start.

    A vertex's chain alternates copies, excited when it is chosen, and negations. The wire starts at
    a copy within ``max_atoms`` of the goal, in the part of the chain that the route names. If wires
    may fork, it may also start at a negation where the chain bends, as only there is room for it.
    """
    cells, state, site = board.cells, board.state, board.chains[route.vertex].first_copy
    state.current_search += 1
    state.heap_size = 0
    while site != NONE:
        if _may_start_route(cells[site], route) and _atoms_to_go(cells[site], goal) <= max_atoms:
            _enqueue_source(board, site, goal)
            for direction in range(6 if state.may_fork else 0):
                near = site + state.neighbour_offsets[direction]
                # Only left turns count, since from its other end the same bend is a right turn.
                left = (direction + 1) % 6  # The six directions run anticlockwise.
                bends = cells[near + state.neighbour_offsets[left]].kind == COPY
                is_unforked = cells[near].atoms_beside == 2  # It touches only its two copies.
                if bends and cells[near].kind == NEGATION and is_unforked:
                    _enqueue_source(board, near, goal)
        site = int64(cells[site].next_copy)


@inner_kernel
def _is_sharp_turn(state: Struct, before: int, site: int, direction: int) -> bool:
    """Return whether a step from ``site`` in this direction would touch the site ``before``.

    That is so if ``before`` lies in the same direction or 60° to either side.
    """
    back, offsets = before - site, state.neighbour_offsets
    right, left = direction - 1, direction - 5  # Negative indices wrap around.
    return bool(back == offsets[direction] or back == offsets[right] or back == offsets[left])


@inlined_kernel
def _expand_node(board: Board, node: int, route: _Route, goal: _Hexagon, max_atoms: int) -> None:
    """Queue each atom that can follow this node in the A* search for a wire.

    A node is 2·site, plus 1 for a negation. Copies and negations alternate along a wire. An atom
    that also makes a missing edge of the graph is cheaper, and noise varies the wire between tries.
    """
    state, here = board.state, board.route_nodes[node]
    site, is_negation = node >> 1, node & 1
    for direction in range(6):
        near = site + state.neighbour_offsets[direction]
        cell, next_node = board.cells[near], 2 * near + 1 - is_negation
        after = board.route_nodes[next_node]
        if cell.kind != EMPTY or cell.off_limits or after.reached_in_search == state.current_search:
            continue
        if here.came_from != NONE and _is_sharp_turn(state, here.came_from >> 1, site, direction):
            continue
        atoms_to_go = _atoms_to_go(cell, goal)
        if here.atoms_so_far + 1 + atoms_to_go > max_atoms:
            continue
        if is_negation:
            check = _check_copy(board, near, route, own_negation=site)
        else:
            check = _check_negation(board, near, route, own_copy=site)
        if check.is_allowed:
            bonus = _NEW_EDGE_BONUS * (check.new_edge_count > 0)
            after.cost = here.cost + _COST_PER_ATOM + random_below(state, _COST_NOISE) - bonus
            after.came_from, after.atoms_so_far = node, here.atoms_so_far + 1
            after.completes_route = check.completes_route
            _enqueue_node(board, next_node, atoms_to_go)


@inner_kernel
def _find_wire(board: Board, route: _Route, max_atoms: int) -> int:
    """Return the last node of a short wire of at most ``max_atoms`` atoms, or NONE, by A* search.

    The wire runs from atoms of the route's vertex to those of its target, whose bounding hexagon
    gives the estimate of the atoms to go. A node is 2·site, plus 1 if the atom negates the vertex.
    The search gives up when it stops coming nearer, and leaves its best site in ``route_stuck_at``.
    """
    state, goal, fewest_to_go = board.state, _hexagon_around_target(board, route), _INFINITY
    _begin_search(board, route, goal, max_atoms)
    give_up_at = state.work + _NODES_WITHOUT_PROGRESS  # Each node that is dequeued counts one.
    while state.heap_size and state.work < give_up_at:
        node = dequeue(state, board.route_heap)
        if board.route_nodes[node].completes_route:
            return node
        site = node >> 1
        atoms_to_go = _atoms_to_go(board.cells[site], goal)
        if atoms_to_go < fewest_to_go:
            fewest_to_go, state.route_stuck_at = atoms_to_go, site
            patience = _NODES_WITHOUT_PROGRESS + _MORE_NODES_PER_ATOM_TO_GO * atoms_to_go
            give_up_at = state.work + patience
        _expand_node(board, node, route, goal, max_atoms)
    return NONE


@inner_kernel
def _lay_wire(board: Board, route: _Route, max_cost: float) -> bool:
    """Find a wire of alternating copies and negations, lay it, and return whether that succeeded.

    It fails if no wire keeps the layout's cost within ``max_cost``, or if the wire touches itself.
    The caller must then undo the move, as part of the wire may have been laid.
    """
    max_atoms = int(min(max_cost - layout_cost(board.state), _MAX_ROUTE_ATOMS))  # Each costs 1.
    node = _find_wire(board, route, max_atoms) if max_atoms > 0 else NONE
    if node == NONE:
        return False
    # The search got through, so it leaves no obstacle for the caller to clear before a retry.
    board.state.route_stuck_at = NONE
    last_laid = NONE
    # Lay the atoms from the goal backwards. A node is 2·site, plus 1 for a negation.
    while board.route_nodes[node].came_from != NONE:
        site, is_negation, before = node >> 1, node & 1, int64(board.route_nodes[node].came_from)
        cell = board.cells[site]
        if cell.kind != EMPTY:
            return False
        if is_negation:
            # A negation may touch only the copy just laid, and the atom that the wire starts from.
            is_beside_start = board.route_nodes[before].came_from == NONE
            if cell.atoms_beside != 1 + is_beside_start:
                return False
            add_chain_atom(board, site, NEGATION, route.vertex)
        else:
            if not _check_copy(board, site, route, own_negation=last_laid).is_allowed:
                return False
            add_chain_atom(board, site, COPY, route.vertex)
            _mark_doubly_bonded_for_pruning(board, site)
        node, last_laid = before, site
    return True


@inner_kernel
def _mark_doubly_bonded_for_pruning(board: Board, site: int) -> None:
    """Mark each vertex beside this site that has two or more bonds with the site's vertex.

    A bond joins two COPY atoms, which are excited when their vertices are chosen, on neighbouring
    sites of the triangular lattice. An edge needs only one, so the marked chain may be shortened.
    """
    vertex = board.cells[site].vertex
    for direction in range(6):
        other = board.cells[site + board.state.neighbour_offsets[direction]]
        if other.kind == COPY and board.vertex_pairs[vertex, other.vertex].bond_count > 1:
            mark_for_repair(board, int64(other.vertex))


@inlined_kernel
def _copy_behind_loose_end(board: Board, site: int) -> int:
    """Return where a chain would end without this site, or NONE if the site is no loose end.

    A chain alternates copies of a vertex and negations. A loose end is a copy that no edge needs,
    has at most one negation beside it, and is neither a crossing's pin nor the vertex's only copy.
    If erasing it would leave no new end, as at a fork, the result is the site itself.
    """
    cells, offsets, vertex = board.cells, board.state.neighbour_offsets, board.cells[site].vertex
    if cells[site].kind != COPY or board.chains[vertex].copy_count == 1:
        return NONE
    negation = NONE
    for direction in range(6):
        other = cells[site + offsets[direction]]
        if other.kind == INSIDE_CROSSING or (other.kind == NEGATION and negation != NONE):
            return NONE
        if other.kind == NEGATION:
            negation = site + offsets[direction]
        elif other.kind == COPY:
            # The copy is needed if it makes all the bonds between the two chains.
            own_bonds = 0
            for k in range(6):
                third = cells[site + offsets[k]]
                own_bonds += third.kind == COPY and third.vertex == other.vertex
            if own_bonds == board.vertex_pairs[vertex, other.vertex].bond_count:
                return NONE
    # A negation between just two copies would go too, and leave its other copy as the end.
    if negation != NONE and cells[negation].atoms_beside == 2:
        for direction in range(6):
            near = negation + offsets[direction]
            if cells[near].kind == COPY and near != site:
                return int(near)
    return site


@inner_kernel
def prune_loose_ends(board: Board, max_copies_per_end: int) -> None:
    """Shorten the chains that this move has edited, at each end that no edge needs.

    A chain alternates atoms that copy and negate its vertex, and each copy that is erased takes
    with it the negation left dangling. The ends are listed, and then taken from a random start.
    """
    state, ends = board.state, board.scratch_sites
    for i in range(state.edited_vertex_count):
        site, end_count = board.chains[board.edited_vertices[i]].first_copy, 0
        while site != NONE:
            state.work += 1  # This is charged to the anneal's budget of steps.
            if _copy_behind_loose_end(board, site) != NONE:
                ends[end_count] = site
                end_count += 1
            site = int64(board.cells[site].next_copy)
        start = random_below(state, end_count)
        for j in range(end_count):
            site = ends[(start + j) % end_count]
            for _ in range(max_copies_per_end):
                behind = _copy_behind_loose_end(board, site)
                if behind == NONE:
                    break
                try_erase(board, site)
                site = behind


@inlined_kernel
def _opposite_pin(board: Board, site: int, inner_site: int) -> int:
    """Return the pin across from the one on ``site``, in the crossing that has ``inner_site``."""
    middle, orientation = middle_and_orientation(board, inner_site)
    pin = int64(0)
    while crossing_atom_site(board, middle, orientation, pin) != site:
        pin += 1
    return crossing_atom_site(board, middle, orientation, (pin + 2) % PIN_COUNT)


@inner_kernel
def _label_fragment(board: Board, start: int) -> int:
    """Give a new fragment number to all atoms of a vertex that are connected to ``start``.

    Return their count, or NONE if they form a loop. Copies and negations alternate along a chain,
    so two of one kind that touch belong to different vertices. The search is breadth first, and
    passes through a crossing to the opposite pin.
    """
    cells, state, queue = board.cells, board.state, board.scratch_sites
    state.last_fragment_id += 1
    cells[start].fragment_id, queue[0] = state.last_fragment_id, start
    done, count, link_ends = 0, 1, 0
    while done < count:
        site, last_two_pins = queue[done], (NONE, NONE)
        done += 1
        for direction in range(6):
            near = site + state.neighbour_offsets[direction]
            if cells[near].kind == INSIDE_CROSSING:
                near = _opposite_pin(board, site, near)
                # A pin may touch several inner atoms of one crossing, but the link counts once.
                # At most one other crossing fits beside it, so it is enough to remember two pins.
                if near in last_two_pins:
                    continue
                last_two_pins = last_two_pins[1], near
            elif cells[near].kind == EMPTY or cells[near].kind == cells[site].kind:
                continue
            link_ends += 1
            if cells[near].fragment_id != state.last_fragment_id:
                cells[near].fragment_id, queue[count] = state.last_fragment_id, near
                count += 1
    state.work += count // 2  # Two atoms count as one step of the anneal's budget.
    # A tree has count - 1 links, and each was seen from both its ends.
    return count if link_ends == 2 * (count - 1) else NONE


@inner_kernel
def _label_fragments(board: Board, vertex: int) -> tuple[int, int]:
    """Number the connected parts of a vertex's atoms. Return their count and a random part.

    Small parts are chosen more often. Both results are NONE if a part has a loop. The numbers only
    rise, so an atom with an old one has yet to be visited.
    """
    last_old_id, site = board.state.last_fragment_id, board.chains[vertex].first_copy
    chosen, least_score = NONE, np.inf
    while site != NONE:
        if board.cells[site].fragment_id <= last_old_id:
            size = _label_fragment(board, site)
            if size == NONE:
                return NONE, NONE
            score = size * random_float(board.state)
            if score < least_score:
                chosen, least_score = board.state.last_fragment_id, score
        site = int64(board.cells[site].next_copy)
    return board.state.last_fragment_id - last_old_id, chosen


@inner_kernel
def _restart_chain(board: Board, vertex: int) -> bool:
    """Give a vertex without atoms one near its last edited site, and return whether there was room.

    The atom is a copy, which is excited when the vertex is chosen. It may touch only copies of
    adjacent vertices. The more edges it makes, the better.
    """
    state, chosen, best_score = board.state, NONE, -1.0
    # `_check_copy` tests that rule. Its arguments about a wire are blank, as this atom is on none.
    no_route = _Route(vertex, from_fragment=_WHOLE_CHAIN, target_vertex=NONE)
    for k in range(SITES_WITHIN_TWO_SPACINGS):
        site = board.chains[vertex].last_edited_site + state.offsets_by_distance[k]
        if board.cells[site].kind == EMPTY and not board.cells[site].off_limits:
            check = _check_copy(board, site, no_route, own_negation=NONE)
            # The noise lets a site with up to two edges fewer win at times.
            score = check.new_edge_count + 2.5 * random_float(state)
            if check.is_allowed and score > best_score:
                chosen, best_score = site, score
    if chosen != NONE:
        add_chain_atom(board, chosen, COPY, vertex)
    return chosen != NONE


@inner_kernel
def _join_fragments(board: Board, vertex: int, max_cost: float) -> bool:
    """Lay wires between the connected parts of a vertex's atoms until they are one tree.

    Return whether that succeeded. It fails if the cost would pass ``max_cost``, or if a part has a
    loop, which the labelling reports as a count of NONE.
    """
    while True:
        count, fragment = _label_fragments(board, vertex)
        route = _Route(vertex, from_fragment=fragment, target_vertex=vertex)
        if count == NONE or (count > 1 and not _lay_wire(board, route, max_cost)):
            return False
        # The count was taken before the wire, which has joined two of the fragments.
        if count <= 2:
            return True


@inner_kernel
def _make_missing_edges(board: Board, u: int, max_cost: float) -> bool:
    """Lay a wire for each edge of u whose ends do not touch, and return whether all succeeded.

    The edges are taken from a random start, and a coin decides which of the two vertices grows.
    """
    degree = board.graph_degrees[u]
    start = random_below(board.state, degree)
    for i in range(degree):
        v = board.graph_neighbours[u, (start + i) % degree]
        if board.vertex_pairs[u, v].bond_count == 0:
            source, target = (u, v) if random_float(board.state) < 0.5 else (v, u)
            route = _Route(source, from_fragment=_WHOLE_CHAIN, target_vertex=target)
            if not _lay_wire(board, route, max_cost):
                return False
    return True


@inner_kernel
def repair(board: Board, max_cost: float) -> bool:
    """Reroute the vertices that this move has edited, and return whether the layout is valid.

    Each vertex's atoms must again be one tree, with a bond to each adjacent vertex. The order is
    random. The repair gives up once the cost would exceed ``max_cost``.
    """
    state, edited, count = board.state, board.edited_vertices, board.state.edited_vertex_count
    state.route_stuck_at = NONE
    shuffle(state, edited, count)
    for i in range(count):
        if board.chains[edited[i]].copy_count == 0 and not _restart_chain(board, edited[i]):
            return False
    edges_first = random_float(state) < 0.5
    for making_edges in (edges_first, not edges_first):
        for i in range(count):
            if making_edges and not _make_missing_edges(board, edited[i], max_cost):
                return False
            if not making_edges and not _join_fragments(board, edited[i], max_cost):
                return False
    return True
