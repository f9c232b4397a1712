"""The repair of a damaged layout: prune its loose ends, and route wires to make it whole.

A wire is a path of alternating negations and copies, and is found by A* search. A fragment is a
connected part of a chain. A layout is whole if each chain is one tree and each edge has a contact.

A route extends the chain of ``vertex``. It either joins one ``fragment`` to the rest of that chain,
or with the fragment NONE makes a contact with the chain of ``target``.
"""

from __future__ import annotations

import numpy as np

from pulser_tlsg.embedding.compact.board import (
    BODY,
    COPY,
    DISC_SIZES,
    EMPTY,
    NEGATION,
    NONE,
    Board,
    cost,
    erase,
    mark_changed,
    pin_of,
    put,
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

# Costs in the search. Noise varies the route, and a contact made in passing earns a bonus.
_STEP_COST, _NOISE, _CONTACT_BONUS = 16, int64(8), 24
_HEURISTIC_STEP_COST = 22
_PATIENCE, _PATIENCE_PER_ATOM = 30, 4
"""A search gives up after so many nodes without coming nearer, and more for each atom to go."""
_MAX_ROUTE_ATOMS = 40
_FAR = 1 << 20
_BLOCKED, _OPEN, _GOAL = -1, 0, 1 << 8

Hexagon = tuple[int, int, int, int, int, int]
"""The least and the greatest q, r and q + r of some sites."""


@inlined_kernel
def _check_copy(
    board: Board, site: int, vertex: int, fragment: int, target: int, negation: int
) -> int:
    """Return _BLOCKED if a route may not put a copy of ``vertex`` here, or else its new contacts.

    A vertex's chain is a tree of atoms that copy and negate it in turn, and a contact is a bond
    between copies of adjacent vertices. The result counts the contacts for edges that still lack
    one. The flag _GOAL is added if the copy completes the route: it touches a copy of ``target``,
    or a negation of its own chain outside ``fragment``, the connected part from which the route
    starts. ``negation`` is the site of the route's own adjoining atom, which is ignored.
    """
    if board.cells[site].degree == 0:  # No atom is beside the site.
        return _OPEN
    outcome = _OPEN
    for k in range(6):
        near = site + board.state.steps[k]
        other = board.cells[near]
        if other.kind == EMPTY or near == negation:
            continue
        pair = board.pairs[vertex, other.owner]
        if other.kind == COPY and pair.adjacent:
            outcome = outcome | _GOAL if other.owner == target else outcome + (pair.contacts == 0)
        # Joining its own chain at a negation forks the wire there, which not all layouts allow.
        elif other.kind == NEGATION and other.owner == vertex and board.state.may_fork:
            if fragment == NONE or other.fragment == fragment or outcome & _GOAL:
                return _BLOCKED
            outcome |= _GOAL
        else:
            return _BLOCKED
    return outcome


@inlined_kernel
def _check_negation(board: Board, site: int, vertex: int, fragment: int, copy: int) -> int:
    """Return whether a route's next atom on this site is _OPEN, _BLOCKED or the _GOAL.

    The atom negates ``vertex``, and ``copy`` is the site of the route's previous atom, which copies
    it. The site is open if it touches nothing else. It is the goal if its one other neighbour is a
    copy of the vertex outside ``fragment``, the connected part from which the route starts. With
    the fragment NONE the route seeks another vertex, so no negation ends it.
    """
    # A cell's degree counts the atoms beside it, which include the previous one only if it is laid.
    others = board.cells[site].degree - (board.cells[copy].kind != EMPTY)
    if others == 0:
        return _OPEN
    if others == 1 and fragment != NONE:
        for k in range(6):
            near = site + board.state.steps[k]
            other = board.cells[near]
            if other.kind == COPY and near != copy:
                return _GOAL if other.owner == vertex and other.fragment != fragment else _BLOCKED
    return _BLOCKED


@inlined_kernel
def _bounding_hexagon(board: Board, vertex: int, fragment: int) -> Hexagon:
    """Return the smallest hexagon around the atoms that copy a vertex, but for one fragment.

    The hexagon is the least and greatest q, r and q + r. A fragment is the number of a connected
    part of the vertex's atoms, and NONE leaves out no atom.
    """
    low_q = low_r = low_s = _FAR
    high_q = high_r = high_s = -_FAR
    site = board.chains[vertex].head
    while site != NONE:
        cell = board.cells[site]
        if cell.fragment != fragment:
            low_q, high_q = min(low_q, cell.q), max(high_q, cell.q)
            low_r, high_r = min(low_r, cell.r), max(high_r, cell.r)
            low_s, high_s = min(low_s, cell.q + cell.r), max(high_s, cell.q + cell.r)
        site = int64(cell.next)
    return low_q, high_q, low_r, high_r, low_s, high_s


@inner_kernel
def _atoms_to_go(cell: Struct, bounds: Hexagon) -> int:
    """Return a lower bound on the number of atoms between a cell and any site in a hexagon.

    ``bounds`` holds the least and greatest q, r and q + r. This is the heuristic of the A* search.
    """
    q, r, s = cell.q, cell.r, cell.q + cell.r
    outside = max(bounds[0] - q, q - bounds[1], bounds[2] - r, r - bounds[3])
    return int(max(1, outside, bounds[4] - s, s - bounds[5]) - 1)


@inlined_kernel
def _enqueue_source(board: Board, node: int, bounds: Hexagon) -> None:
    """Queue an atom as a start of the A* search for a wire.

    A node is 2·site for an atom that copies its vertex, and 2·site + 1 for one that negates it,
    where a start forks the wire and costs more. Its priority is a random cost plus the estimate to
    reach the hexagon ``bounds``, offset by _FAR so that no priority is negative.
    """
    state, visit = board.state, board.visits[node]
    visit.search_id, visit.came_from, visit.length = state.search_id, NONE, 0
    visit.cost = random_below(state, _NOISE) + (node & 1) * int(state.fork_cost * _STEP_COST)
    to_go = _atoms_to_go(board.cells[node >> 1], bounds)
    enqueue(state, board.scratch, _FAR + visit.cost + _HEURISTIC_STEP_COST * to_go, node)


@inner_kernel
def _enqueue_sources(
    board: Board, vertex: int, fragment: int, bounds: Hexagon, max_atoms: int
) -> None:
    """Begin a new A* search, and queue the atoms of a vertex from which a wire can start.

    A vertex's chain is a tree of atoms that copy and negate it in turn. The starts are the copies
    in its connected part ``fragment``, or all for NONE, that lie within ``max_atoms`` of the goal's
    hexagon ``bounds``. If wires may fork, the negations at bends beside them count too. A node is
    2·site for a copy and 2·site + 1 for a negation.
    """
    cells, state, site = board.cells, board.state, board.chains[vertex].head
    state.search_id += 1
    state.heap_size = 0
    while site != NONE:
        cell = cells[site]
        if (fragment == NONE or cell.fragment == fragment) and _atoms_to_go(
            cell, bounds
        ) <= max_atoms:
            _enqueue_source(board, 2 * site, bounds)
            for k in range(6 if state.may_fork else 0):
                near = site + state.steps[k]
                # Step k - 5 is step k turned left. A bend turns left from just one of its two
                # copies, so it is queued once.
                bends = cells[near + state.steps[k - 5]].kind == COPY
                if bends and cells[near].kind == NEGATION and cells[near].degree == 2:
                    _enqueue_source(board, 2 * near + 1, bounds)
        site = int64(cell.next)


@inner_kernel
def _search(board: Board, vertex: int, fragment: int, target: int, max_atoms: int) -> int:
    """Return the last node of a short wire of at most ``max_atoms`` atoms, or NONE, by A*.

    A vertex's chain is a tree of atoms that copy and negate it in turn. The wire joins its
    connected part ``fragment`` to the rest, or with the fragment NONE extends it to touch the
    vertex ``target``. The search gives up when it stops coming nearer.

    A node is 2·site for a copy and 2·site + 1 for a negation. ``came_from`` leads back along the
    wire, and ``state.stuck_site`` is left at the site that came nearest to the goal.
    """
    cells, state, visits = board.cells, board.state, board.visits
    bounds, closest = _bounding_hexagon(board, target, fragment), _FAR
    _enqueue_sources(board, vertex, fragment, bounds, max_atoms)
    # `state.work` is a running count of elementary steps, which stands in for time. The limit is
    # renewed whenever the search comes nearer.
    work_limit = state.work + _PATIENCE
    while state.heap_size and state.work < work_limit:
        node = dequeue(state, board.scratch)
        here, site = visits[node], node >> 1
        # A negative search number marks a node that completes the route.
        if here.search_id < 0:
            return node
        if _atoms_to_go(cells[site], bounds) < closest:
            closest, state.stuck_site = _atoms_to_go(cells[site], bounds), site
            work_limit = state.work + _PATIENCE + _PATIENCE_PER_ATOM * closest
        for k in range(6):
            near = site + state.steps[k]
            after, cell = 2 * near + 1 - (node & 1), cells[near]
            # A closed cell is out of bounds, and one with this search's number is already queued.
            if cell.kind != EMPTY or cell.closed or abs(visits[after].search_id) == state.search_id:
                continue
            if here.came_from != NONE and _is_sharp_turn(state, here.came_from >> 1, site, k):
                continue
            to_go = _atoms_to_go(cell, bounds)
            if here.length + 1 + to_go > max_atoms:
                continue
            if node & 1:
                outcome = _check_copy(board, near, vertex, fragment, target, site)
            else:
                outcome = _check_negation(board, near, vertex, fragment, site)
            if outcome == _BLOCKED:
                continue
            visit = visits[after]
            # A negative search number marks a goal.
            visit.search_id = -state.search_id if outcome & _GOAL else state.search_id
            visit.came_from, visit.length = node, here.length + 1
            # Below its _GOAL flag, `outcome` counts the edges that this atom makes in passing.
            visit.cost = (
                here.cost
                + _STEP_COST
                + random_below(state, _NOISE)
                - _CONTACT_BONUS * (outcome % _GOAL > 0)
            )
            # _FAR keeps the priority positive despite those bonuses.
            enqueue(state, board.scratch, _FAR + visit.cost + _HEURISTIC_STEP_COST * to_go, after)
    return NONE


@inner_kernel
def _is_sharp_turn(state: Struct, before: int, site: int, direction: int) -> bool:
    """Return whether a step from ``site`` in this direction would touch the site ``before``.

    That is so if ``before`` lies in the same direction or 60° to either side. The indices direction
    - 1 and direction - 5 wrap around the six steps.
    """
    back = before - site
    steps = state.steps
    return bool(
        back == steps[direction] or back == steps[direction - 1] or back == steps[direction - 5]
    )


@inner_kernel
def _route(board: Board, vertex: int, fragment: int, target: int, max_cost: float) -> bool:
    """Find a wire for a vertex and put its atoms on the board. Return whether that succeeded.

    The wire copies and negates the vertex in turn. It joins the connected part ``fragment`` of its
    atoms to the rest, or with the fragment NONE leads them to touch the vertex ``target``. It fails
    if no route keeps the cost within ``max_cost``, or if the route touches itself. The caller must
    then undo the move, as part of the wire may have been laid.
    """
    max_atoms = int(min(max_cost - cost(board.state), _MAX_ROUTE_ATOMS))
    node = _search(board, vertex, fragment, target, max_atoms) if max_atoms > 0 else NONE
    if node == NONE:
        return False
    after = board.state.stuck_site = NONE
    # Lay the atoms from the goal backwards. A node is 2·site, plus 1 for a negation.
    while board.visits[node].came_from != NONE:
        site, before = node >> 1, int64(board.visits[node].came_from)
        cell = board.cells[site]
        if cell.kind != EMPTY:
            return False
        if node & 1:
            # A negation may touch only the copy after it, and the source if it starts there.
            if cell.degree != 1 + (board.visits[before].came_from == NONE):
                return False
            put(board, site, NEGATION, vertex)
        else:
            if _check_copy(board, site, vertex, fragment, target, after) == _BLOCKED:
                return False
            put(board, site, COPY, vertex)
            _mark_redundant_contacts(board, site)
        node, after = before, site
    return True


@inner_kernel
def _mark_redundant_contacts(board: Board, site: int) -> None:
    """Mark for pruning each vertex that the atom on this site touches for a second time.

    One contact, or bond between copies of two vertices, is enough for their edge.
    """
    for k in range(6):
        other = board.cells[site + board.state.steps[k]]
        if other.kind == COPY and board.pairs[board.cells[site].owner, other.owner].contacts > 1:
            mark_changed(board, int64(other.owner))


@inlined_kernel
def _removable_end(board: Board, site: int) -> int:
    """Return NONE, unless the site holds a loose end of a vertex's atoms that no edge needs.

    A vertex's chain is a tree of atoms that copy and negate it in turn, and its ends are copies.
    For a removable end, return the site of the copy that becomes the end once it is erased, or the
    site itself if there is none. A pin of a crossing, whose inner atoms are BODY, is no end.
    """
    cells, steps, vertex = board.cells, board.state.steps, board.cells[site].owner
    if cells[site].kind != COPY or board.chains[vertex].copy_count == 1:
        return NONE
    negation = NONE
    for k in range(6):
        other = cells[site + steps[k]]
        if other.kind == BODY or (other.kind == NEGATION and negation != NONE):
            return NONE
        if other.kind == NEGATION:
            negation = site + steps[k]
        elif other.kind == COPY:
            # The copy is needed if it makes all the contacts between the two chains.
            own_contacts = 0
            for j in range(6):
                third = cells[site + steps[j]]
                own_contacts += third.kind == COPY and third.owner == other.owner
            if own_contacts == board.pairs[vertex, other.owner].contacts:
                return NONE
    if negation != NONE and cells[negation].degree == 2:
        for k in range(6):
            if cells[negation + steps[k]].kind == COPY and negation + steps[k] != site:
                return int(negation + steps[k])
    return site


@inner_kernel
def prune(board: Board, depth: int) -> None:
    """Shorten the wires that this move has changed, at each end that no edge needs.

    A move is one trial edit of the layout. Up to ``depth`` times, each end loses its last atom,
    which copies its vertex, and with it the negation that is left dangling. The ends of each vertex
    are first listed in ``board.scratch``, and then taken from a random start.
    """
    state = board.state
    # `changed` lists the edited vertices. `head` and `next` link the sites of each one's copies.
    for i in range(state.changed_count):
        site, ends = board.chains[board.changed[i]].head, 0
        while site != NONE:
            state.work += 1  # the steps that count against the search's budget
            if _removable_end(board, site) != NONE:
                board.scratch[ends] = site
                ends += 1
            site = int64(board.cells[site].next)
        start = random_below(state, ends)
        for j in range(ends):
            site = board.scratch[(start + j) % ends]
            for _ in range(depth):
                before = _removable_end(board, site)
                if before == NONE:
                    break
                erase(board, site)
                site = before


@inlined_kernel
def _opposite_pin(board: Board, pin: int, body_site: int) -> int:
    """Return the site of the other pin of the same vertex, on the crossing at ``body_site``.

    Pins 0 and 2 belong to one vertex and pins 1 and 3 to the other, so ``^ 2`` pairs them.
    """
    number = int64(0)
    while pin_of(board, body_site, number) != pin:
        number += 1
    return pin_of(board, body_site, number ^ 2)


@inner_kernel
def _label_fragment(board: Board, start: int) -> int:
    """Give a new fragment number to all atoms of a vertex that are connected to ``start``.

    Return their number, or NONE if they form a loop. Atoms that copy and negate a vertex alternate,
    so two of one kind that touch belong to different vertices. The search is breadth first, and
    passes through a crossing, whose inner atoms are BODY, to the opposite pin.
    """
    cells, state, queue = board.cells, board.state, board.scratch
    state.last_fragment += 1
    cells[start].fragment, queue[0] = state.last_fragment, start
    done, count, link_ends = 0, 1, 0
    while done < count:
        site, crossed = queue[done], (NONE, NONE)
        done += 1
        for k in range(6):
            near = site + state.steps[k]
            if cells[near].kind == BODY:
                near = _opposite_pin(board, site, near)
                # A pin may touch several atoms of one body, but the link counts once.
                if near in crossed:
                    continue
                crossed = crossed[1], near
            elif cells[near].kind == EMPTY or cells[near].kind == cells[site].kind:
                continue
            link_ends += 1
            if cells[near].fragment != state.last_fragment:
                cells[near].fragment, queue[count] = state.last_fragment, near
                count += 1
    state.work += count // 2  # the steps that count against the search's budget
    # A tree has count - 1 links, and each was seen from both its ends.
    return count if link_ends == 2 * (count - 1) else NONE


@inner_kernel
def _label_fragments(board: Board, vertex: int) -> tuple[int, int]:
    """Number the connected parts of a vertex's atoms. Return their count and a random part.

    Small parts are chosen more often. Both results are NONE if a part has a loop. Fragment numbers
    only rise, so an atom whose number is at most ``since`` has yet to be visited.
    """
    since, site = board.state.last_fragment, board.chains[vertex].head
    chosen, least = NONE, np.inf
    while site != NONE:
        if board.cells[site].fragment <= since:
            size = _label_fragment(board, site)
            if size == NONE:
                return NONE, NONE
            score = size * random_float(board.state)
            if score < least:
                chosen, least = board.state.last_fragment, score
        site = int64(board.cells[site].next)
    return board.state.last_fragment - since, chosen


@inner_kernel
def _restart_chain(board: Board, vertex: int) -> bool:
    """Give a vertex without atoms one near its last site, and return whether there was room.

    The site is drawn from those within two spacings, with a preference for contacts, or bonds to
    adjacent vertices that it does not touch yet.
    """
    state = board.state
    chosen, best_score = NONE, -1.0
    # The offsets are sorted by distance, and these are the first 19. A closed site is off limits.
    for k in range(DISC_SIZES[3]):
        site = board.chains[vertex].last_site + state.offsets[k]
        if board.cells[site].kind == EMPTY and not board.cells[site].closed:
            # This atom is on no route, so it has no fragment, target or previous atom.
            contacts = _check_copy(board, site, vertex, NONE, NONE, NONE)
            # The noise lets a site with up to two contacts fewer win at times.
            score = contacts + 2.5 * random_float(state)
            if contacts != _BLOCKED and score > best_score:
                chosen, best_score = site, score
    if chosen != NONE:
        put(board, chosen, COPY, vertex)
    return chosen != NONE


@inner_kernel
def _join_fragments(board: Board, vertex: int, max_cost: float) -> bool:
    """Route wires until a vertex's atoms are one tree, and return whether that succeeded.

    A fragment is a connected part of them. It fails at a loop, or if the cost would pass
    ``max_cost``.
    """
    while True:
        count, fragment = _label_fragments(board, vertex)
        # The route's target is the vertex itself, since it leads to the vertex's other fragments.
        if count == NONE or (count > 1 and not _route(board, vertex, fragment, vertex, max_cost)):
            return False
        # ``count`` was taken before the route, which has joined two of the fragments.
        if count <= 2:
            return True


@inner_kernel
def _make_contacts(board: Board, u: int, max_cost: float) -> bool:
    """Route a wire for each edge of u whose ends do not touch, and return whether all succeeded.

    The edges are taken from a random start, and a coin decides which of the two vertices grows. A
    row of ``neighbours`` is a degree and then the neighbours.
    """
    degree = board.neighbours[u, 0]
    start = random_below(board.state, degree)
    for i in range(degree):
        v = board.neighbours[u, 1 + (start + i) % degree]
        if board.pairs[u, v].contacts == 0:
            source, target = (u, v) if random_float(board.state) < 0.5 else (v, u)
            # NONE lets the wire start from any of the source's atoms.
            if not _route(board, source, NONE, target, max_cost):
                return False
    return True


@inner_kernel
def repair(board: Board, max_cost: float) -> bool:
    """Reroute the vertices that this move has changed, and return whether the layout is valid.

    A move is one trial edit in the anneal of a layout. Each vertex's atoms must again be one tree,
    its chain, with a contact, or bond, to each adjacent vertex. The order is random. The repair
    gives up once the cost would exceed ``max_cost``.
    """
    state, changed, count = board.state, board.changed, board.state.changed_count
    state.stuck_site = NONE
    shuffle(state, changed, count)
    for i in range(count):
        if board.chains[changed[i]].copy_count == 0 and not _restart_chain(board, changed[i]):
            return False
    contacts_first = random_float(state) < 0.5
    for contacts in (contacts_first, not contacts_first):
        for i in range(count):
            if contacts and not _make_contacts(board, changed[i], max_cost):
                return False
            if not contacts and not _join_fragments(board, changed[i], max_cost):
                return False
    return True
