"""The smallest layouts of small graphs, by backtracking, with no anneal and little compiled code.

The search gives the edges their bonds one after the other. A step either puts a new vertex beside a
neighbour, or lengthens a chain by one link: a negation and a copy. It allows no link, then one, and
so on, so the first layout found has the fewest atoms that its work can find.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.compact.patches import SPREAD_COST
from pulser_tlsg.embedding.embedding import Blueprint, Stamp
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    Struct,
    Structs,
    Workspace,
    entry_kernel,
    inlined_kernel,
    inner_kernel,
    int64,
)
from pulser_tlsg.gadgets.library import CROSSING_WITH_EDGE
from pulser_tlsg.lattice import TRIANGULAR

MAX_ATOMS = 30
"""The most atoms that backtracking places. None then lies further from the board's middle."""
_BOARD_WIDTH = 2 * MAX_ATOMS + 6
_MIDDLE_CELL = int64(_BOARD_WIDTH // 2 * (_BOARD_WIDTH + 1))
_NEIGHBOUR_OFFSETS = np.array([q + _BOARD_WIDTH * r for q, r in TRIANGULAR.steps])
_NO_CELL, _NO_VERTICES, _NO_ATOM, _NO_VERTEX = int64(0), int64(0), int64(-1), int64(-2)
_ATOMS_PER_LINK, _BENDS = 2, 3
_LINKS_PER_ATOM = 6 * _BENDS

_ATOM = np.dtype([("cell", "i8"), ("copy_of", "i8"), ("negation_of", "i8")])
"""An atom on the cell q + _BOARD_WIDTH·r. The centre of a crossing has _NO_VERTEX twice."""
_EDGE = np.dtype([("earlier", "i8"), ("later", "i8")])
_FRAME_FIELDS = (
    "edge_index",
    "atom_count",
    "links_left",
    "growing_vertex",  # the vertex whose chain the last step lengthened for this edge, if any
    "placements_tried",
    "links_tried",
)
_FRAME = np.dtype([(name, "i8") for name in _FRAME_FIELDS])
_STATE_FIELDS = "atom_count", "edge_count", "found_count", "attempt", "tries_left"
_STATE = np.dtype([(name, "i8") for name in _STATE_FIELDS])

_FIRST_ATTEMPT_WORK = 400
"""The work of the first attempt. Each later one starts afresh in another order, with more."""
_MAX_SMALL_VERTICES, _LEAST_EFFORT = 10, 0.25
_WORK_PER_ATOM_COUNT, _LAYOUTS_COMPARED = 400_000, 2000
_MAX_EXTRA_ATOMS = 6
"""The fewest atoms that two crossings add. From there on, an anneal may find a smaller layout."""
_MAX_TINY_VERTICES, _MAX_EXTRA_ATOMS_IF_TINY = 5, 9
"""Up to this size a second crossing saves nothing, and no planar graph needs more atoms added."""


@dataclass(frozen=True, eq=False)
class _Search(Workspace):
    """The arrays of a backtracking search. ``state`` has the lengths in use."""

    state: Struct
    neighbour_masks: Integers
    edges: Structs
    atoms: Structs
    vertex_copied_at: Integers
    """For each cell: the vertex of a copy, _NO_VERTEX for any other atom, or _NO_ATOM."""
    stack: Structs
    found_layouts: Structs


def smallest_layout(task: LayoutTask, effort: float, rng: np.random.Generator) -> Blueprint | None:
    """Return a small connected graph's lattice layout of least cost, found by backtracking.

    The cost is the extra atoms, beyond one for each vertex, plus penalties for unwanted 1/r⁶
    couplings and for width. Ever more extra atoms are tried, up to a limit past which simulated
    annealing may find better layouts. The result is None if the graph is large or not planar, if
    no layout is found, or if the best does not fit the field of view.
    """
    if task.vertex_count > _MAX_SMALL_VERTICES or not task.planar:
        return None
    work = math.ceil(_WORK_PER_ATOM_COUNT * max(effort, _LEAST_EFFORT))
    is_tiny = task.vertex_count <= _MAX_TINY_VERTICES
    max_extra = _MAX_EXTRA_ATOMS_IF_TINY if is_tiny else _MAX_EXTRA_ATOMS
    # The caller has already sought a layout with no extra atom. A vertex's chain grows by two atoms
    # at a time, so two is the next number. A crossing adds three, and may save a longer detour.
    best, least_cost, extra = None, math.inf, 2
    while extra <= max_extra and extra < least_cost:
        for layouts in _layouts_with_extra_atoms(task, extra, work):
            if len(layouts := rng.permutation(layouts)):  # The shuffle breaks ties.
                costs = extra + _crosstalk_and_spread(task, layouts)
                # After the first find, up to two more atoms may pay off in weaker couplings.
                max_extra = max_extra if best else extra + 2
                if costs.min() < least_cost:
                    best, least_cost = _blueprint(layouts[costs.argmin()]), costs.min()
        # Only a crossing gives an odd number, and that gadget needs non-uniform detunings.
        extra += 2 if task.uniform else 1
    if best and task.outline and not task.outline.fits(TRIANGULAR, best.sites()):
        return None
    return best


def _layouts_with_extra_atoms(task: LayoutTask, extra: int, work: int) -> Iterator[Structs]:
    """Yield batches of a graph's layouts, each a row of one atom per vertex and ``extra`` more.

    A link lengthens a vertex's chain by two atoms, and a crossing of two adjacent vertices adds
    three. So an odd number needs a crossing, and has a batch for each edge as the one that crosses.
    """
    neighbour_masks = task.adjacent @ (1 << np.arange(task.vertex_count))
    starts = [_lone_crossing(*edge) for edge in task.edges] if extra % 2 else [_empty_layout()]
    links = (extra - 3 if extra % 2 else extra) // _ATOMS_PER_LINK
    max_layouts = _LAYOUTS_COMPARED // len(starts)
    for start in starts:
        layouts = _completions(neighbour_masks, start, links, work // len(starts), max_layouts)
        layouts = layouts[:, : task.vertex_count + extra]
        yield layouts[layouts["cell"][:, -1] != _NO_CELL]  # Those with fewer atoms are dropped.


def backtrack(neighbours: Sequence[int], atoms: int, work: int) -> Blueprint | None:
    """Return a graph's layout without gadgets, found by backtracking, or None if none is found.

    Each vertex is a chain of atoms on the triangular lattice. Ever more links are allowed, each of
    which lengthens a chain by two atoms. The results must not change between releases: a resumed
    `solve_in_pieces` repeats the layout to decode the shots that it had sent for.

    Args:
        neighbours: For each vertex, a mask of its neighbours' bits.
        atoms: The most that the layout may have.
        work: How many steps to try for each number of links.
    """
    if len(neighbours) > MAX_ATOMS:
        return None
    masks = np.array(neighbours, dtype=np.int64)
    for links in range((min(atoms, MAX_ATOMS) - len(neighbours)) // _ATOMS_PER_LINK + 1):
        for layout in _completions(masks, _empty_layout(), links, work, max_layouts=1):
            return _blueprint(layout)
    return None


def _empty_layout() -> Structs:
    """Return an array of atoms for backtracking to fill, none of which has a cell yet."""
    return np.zeros(MAX_ATOMS, _ATOM)


def _lone_crossing(u: int, v: int) -> Structs:
    """Return a layout of just a crossing with edge of vertices u and v, at the board's middle."""
    layout = _empty_layout()
    crossing = layout[: len(CROSSING_WITH_EDGE)]
    crossing["cell"] = [_MIDDLE_CELL + q + _BOARD_WIDTH * r for q, r in CROSSING_WITH_EDGE.sites]
    crossing["copy_of"] = crossing["negation_of"] = _NO_VERTEX
    # The four pins take the bits of u and v in turn, and the central atom belongs to no vertex.
    crossing["copy_of"][list(CROSSING_WITH_EDGE.pins)] = u, v, u, v
    return layout


def _completions(
    neighbour_masks: Integers, start: Structs, max_links: int, work: int, max_layouts: int
) -> Structs:
    """Return up to ``max_layouts`` layouts of a graph, each a row of atoms that extends ``start``.

    A link lengthens a vertex's chain by two atoms. ``work`` limits the steps that are tried.
    """
    vertex_count = len(neighbour_masks)
    search = _Search(
        state=np.zeros(1, _STATE)[0],
        neighbour_masks=neighbour_masks,
        edges=np.zeros(vertex_count * (vertex_count + 1) // 2, _EDGE),
        atoms=start.copy(),
        vertex_copied_at=np.full(_BOARD_WIDTH**2, _NO_ATOM),
        stack=np.empty(MAX_ATOMS + 1, _FRAME),
        found_layouts=np.zeros((max_layouts, MAX_ATOMS), _ATOM),
    )
    _search_with_restarts(search, max_links, work)
    return search.found_layouts[: search.state["found_count"]]


def _blueprint(layout: Structs) -> Blueprint:
    """Return the copies, negations and crossing of a layout that backtracking found.

    Each atom copies or negates a vertex's bit, except for a crossing's central atom. A crossing's
    atoms come first, and become a `Stamp`, which is a gadget with its sites.
    """
    atoms = layout[layout["cell"] != _NO_CELL]
    sites = [(cell % _BOARD_WIDTH, cell // _BOARD_WIDTH) for cell in atoms["cell"].tolist()]
    copies, negations = (
        {site: v for site, v in zip(sites, atoms[field].tolist(), strict=True) if v != _NO_VERTEX}
        for field in ("copy_of", "negation_of")
    )
    has_crossing = len(copies) + len(negations) < len(atoms)
    stamps = [Stamp.of(CROSSING_WITH_EDGE, sites[: len(CROSSING_WITH_EDGE)])]
    return Blueprint(copies, negations, stamps if has_crossing else [])


def _crosstalk_and_spread(task: LayoutTask, layouts: Structs) -> NDArray[np.float64]:
    """Return the crosstalk of each layout, a row of atoms, plus a small cost for its spread.

    Crosstalk is the coupling that 1/r⁶ tails put between vertices without an edge, in units of the
    tail between second neighbours, V/27. The spread is the atoms' summed distance from their mean.
    """
    rows, columns = np.divmod(layouts["cell"], _BOARD_WIDTH)
    points = columns + rows * complex(*TRIANGULAR.row_step)
    distances = abs(points[:, :, None] - points[:, None])
    is_beyond_blockade = distances > 1.5  # Neighbours are 1 apart, and second neighbours √3.
    tails = 27 / np.where(is_beyond_blockade, distances, np.inf) ** 6
    # slopes[layout, atom, vertex] is the change in the atom's occupation when the vertex is chosen.
    copies = layouts["copy_of"][:, :, None] == np.arange(task.vertex_count)
    negates = layouts["negation_of"][:, :, None] == np.arange(task.vertex_count)
    slopes = copies.astype(float) - negates
    # Only the central atom of a crossing has no vertex. It is excited unless one of the crossing's
    # two vertices is chosen, and the layout's first two atoms are copies of those.
    is_central = ~(copies | negates).any(axis=2, keepdims=True)
    slopes -= is_central * copies[:, :2].sum(axis=1, keepdims=True)
    crosstalk = slopes.transpose(0, 2, 1) @ tails @ slopes * np.triu(~task.adjacent, 1)
    spread = SPREAD_COST * abs(points - points.mean(axis=1, keepdims=True)).sum(axis=1)
    # The costs are rounded, so that floating-point noise does not break ties.
    return np.asarray((abs(crosstalk).sum(axis=(1, 2)) + spread).round(6))


@entry_kernel
def _search_with_restarts(search: _Search, max_links: int, work: int) -> None:
    """Fill ``search.found_layouts`` with ways to complete a layout, by backtracking.

    At most ``max_links`` pairs of atoms may lengthen the vertices' chains. The work is spread over
    attempts of growing length, each in its own order, until one is exhaustive or fills the array.
    """
    state, given_vertices = search.state, _NO_VERTICES
    # Put the atoms of any crossing that is given on the board, and note its vertices in a mask.
    while search.atoms[state.atom_count].cell != _NO_CELL:
        atom = search.atoms[state.atom_count]
        _add_atom(search, atom.cell, atom.copy_of, atom.negation_of)
        given_vertices |= 0 if atom.copy_of == _NO_VERTEX else 1 << atom.copy_of
    given_count = state.atom_count
    attempt_work = _FIRST_ATTEMPT_WORK
    while work > 0:
        _order_edges(search, given_vertices)
        _remove_atoms_from(search, given_count)
        _open_frame(search, depth=int64(0), first_edge=int64(0), links_left=max_links)
        state.tries_left = min(attempt_work, work)
        if _depth_first_search(search):
            return
        work -= attempt_work
        state.attempt += 1
        attempt_work += attempt_work // 2


@inner_kernel
def _hash(first: int, second: int) -> int:
    """Return a pseudo-random number from 0 to 1023 that depends only on the two arguments."""
    # The multipliers and shifts are arbitrary mixing constants. The 28-bit mask keeps the next
    # product within 64 bits.
    mixed = (first * 40503 + second * 9973 + 1) * 2654435761 & 0xFFFFFFF
    return (mixed ^ mixed >> 13) * 2246822519 >> 20 & 1023


@inner_kernel
def _bit_count(mask: int) -> int:
    """Return the number of set bits, as `int.bit_count` does outside Numba."""
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


@inner_kernel
def _order_edges(search: _Search, leading_vertices: int) -> None:
    """Write the graph's edges into ``search.edges``, in the order in which backtracking lays them.

    Vertices are picked greedily, each with its edges to earlier ones, or the entry (v, v) if it has
    none. A sum of criteria with heuristic weights favours those that are hard to place, since they
    reveal a dead end soonest. Sets of vertices are bit masks.
    """
    neighbours, edges, attempt = search.neighbour_masks, search.edges, search.state.attempt
    vertex_count = len(neighbours)
    # Peeling off the vertices with fewer than two neighbours leaves the graph's 2-core.
    two_core = (1 << vertex_count) - 1
    for _ in range(vertex_count):
        for v in range(vertex_count):
            if _bit_count(neighbours[v] & two_core) < 2:
                two_core &= ~(1 << v)
    count = placed = beside_placed = 0
    for _ in range(vertex_count):
        best_score, chosen = -1, 0
        for v in range(vertex_count):
            if placed >> v & 1:
                continue
            placed_neighbours = _bit_count(neighbours[v] & placed)
            cycles_soon_closed = _bit_count(neighbours[v] & beside_placed & ~placed)
            score = 4096 * (leading_vertices >> v & 1)  # These go before all others.
            score += 64 * min(placed_neighbours, 1)  # The placed vertices should stay connected.
            score += 16 * (two_core >> v & 1)  # Cycles are harder to lay out than trees.
            score += 8 * placed_neighbours  # Each of these needs a bond at once.
            score += 3 * cycles_soon_closed + _bit_count(neighbours[v])  # The degree counts least.
            # After the first attempt, noise of under four points (1024 / 256) varies the order.
            score = 256 * score + (_hash(attempt, v) if attempt else 0)
            if score > best_score:
                best_score, chosen = score, v
        if not neighbours[chosen] & placed:
            edges[count].earlier, edges[count].later, count = chosen, chosen, count + 1
        # Add its edges in the order of placing, which the entries' `later` vertices give.
        waiting = neighbours[chosen] & placed
        for i in range(count):
            u = edges[i].later
            if waiting >> u & 1:
                waiting &= ~(1 << u)
                edges[count].earlier, edges[count].later, count = u, chosen, count + 1
        placed = placed | 1 << chosen
        beside_placed = beside_placed | neighbours[chosen]
    search.state.edge_count = count


@inlined_kernel
def _add_atom(search: _Search, cell: int, copy_of: int, negation_of: int) -> None:
    """Append an atom to the layout that backtracking builds, and put it on the board."""
    atom = search.atoms[search.state.atom_count]
    atom.cell, atom.copy_of, atom.negation_of = cell, copy_of, negation_of
    search.vertex_copied_at[cell] = copy_of
    search.state.atom_count += 1


@inlined_kernel
def _remove_atoms_from(search: _Search, count: int) -> None:
    """Take all but the first ``count`` atoms out of the layout and off the board."""
    while search.state.atom_count > count:
        search.state.atom_count -= 1
        search.vertex_copied_at[search.atoms[search.state.atom_count].cell] = _NO_ATOM


@inner_kernel
def _is_empty_and_touches_only(
    search: _Search, cell: int, allowed_vertices: int, allowed_cell: int
) -> bool:
    """Return whether a cell is empty, and touches no atom but those that are allowed.

    These are the copies of the vertices in the bit mask ``allowed_vertices``, and the atom on
    ``allowed_cell``.
    """
    if search.vertex_copied_at[cell] != _NO_ATOM:
        return False
    for offset in _NEIGHBOUR_OFFSETS:
        vertex = search.vertex_copied_at[cell + offset]
        if vertex == _NO_ATOM or cell + offset == allowed_cell:
            continue
        is_copy = vertex != _NO_VERTEX  # The other atoms are negations and a crossing's centre.
        if not is_copy or not allowed_vertices >> vertex & 1:
            return False
    return True


@inner_kernel
def _is_placed(search: _Search, vertex: int) -> bool:
    """Return whether the layout so far has an atom that copies this vertex."""
    found = False
    for i in range(search.state.atom_count):
        found |= search.atoms[i].copy_of == vertex
    return found


@inner_kernel
def _distance_to_chain(search: _Search, cell: int, vertex: int) -> int:
    """Return the lattice distance from a cell, q + _BOARD_WIDTH·r, to a vertex's nearest copy."""
    least = _BOARD_WIDTH
    for i in range(search.state.atom_count):
        atom = search.atoms[i]
        if atom.copy_of == vertex:
            q = cell % _BOARD_WIDTH - atom.cell % _BOARD_WIDTH
            r = cell // _BOARD_WIDTH - atom.cell // _BOARD_WIDTH
            least = min(least, max(abs(q), abs(r), abs(q + r)))
    return least


@inner_kernel
def _has_bond(search: _Search, edge: Struct) -> bool:
    """Return whether copies of an edge's vertices touch. An entry (v, v) needs only a copy of v."""
    has_bond = False
    for i in range(search.state.atom_count):
        if search.atoms[i].copy_of == edge.later:
            has_bond |= edge.earlier == edge.later
            for offset in _NEIGHBOUR_OFFSETS:
                has_bond |= search.vertex_copied_at[search.atoms[i].cell + offset] == edge.earlier
    return has_bond


@inner_kernel
def _open_frame(search: _Search, depth: int, first_edge: int, links_left: int) -> None:
    """Set up a depth of the search's stack for the next edge without a bond, from ``first_edge``.

    If all edges have bonds, the frame's ``edge_index`` is their number. A link is a pair of atoms
    that lengthens a vertex's chain, and ``links_left`` is how many may still be added. The counts
    of the placements and links that were tried at this depth start at 0.
    """
    frame, edge = search.stack[depth], first_edge
    while edge < search.state.edge_count and _has_bond(search, search.edges[edge]):
        edge += 1
    frame.edge_index, frame.atom_count, frame.links_left = edge, search.state.atom_count, links_left
    frame.growing_vertex, frame.placements_tried, frame.links_tried = _NO_VERTEX, 0, 0
    if depth and edge == first_edge:
        # The last step lengthened a chain without making the bond, so that chain goes on.
        frame.growing_vertex = search.atoms[frame.atom_count - 1].copy_of


@inlined_kernel
def _may_grow_from(search: _Search, frame: Struct, atom: int) -> bool:
    """Return whether the next step towards a bond for the frame's edge may start from this atom.

    It must be a copy of one of the edge's vertices. So that no layout is built twice, a growing
    chain goes on only from its last atom, and the edge's later vertex grows before its earlier one.
    """
    edge, vertex = search.edges[frame.edge_index], search.atoms[atom].copy_of
    if vertex != edge.earlier and vertex != edge.later:
        return False
    if vertex == frame.growing_vertex:
        return bool(atom == frame.atom_count - 1)
    return bool(frame.growing_vertex != edge.earlier)


@inlined_kernel
def _place_new_vertex(search: _Search, frame: Struct, first_direction: int) -> bool:
    """Give an edge's unplaced vertex an atom beside the other vertex. Return whether that worked.

    ``frame`` is the level of the backtracking that makes this edge. It counts the placements tried,
    in six directions from each atom, starting at ``first_direction``, so the next call can resume.
    """
    vertex = search.edges[frame.edge_index].later  # The edge's earlier vertex is placed already.
    while frame.placements_tried < 6 * frame.atom_count:
        atom, side = divmod(frame.placements_tried, 6)
        # Around a single atom, all sides are alike.
        if not _may_grow_from(search, frame, atom) or (frame.atom_count == 1 and side > 0):
            frame.placements_tried = 6 * (atom + 1)
            continue
        frame.placements_tried += 1
        search.state.tries_left -= 1
        cell = search.atoms[atom].cell + _NEIGHBOUR_OFFSETS[(first_direction + side) % 6]
        if _is_empty_and_touches_only(search, cell, search.neighbour_masks[vertex], _NO_CELL):
            _add_atom(search, cell, copy_of=vertex, negation_of=_NO_VERTEX)
            return True
    return False


@inlined_kernel
def _add_link(search: _Search, frame: Struct, first_direction: int, both_placed: bool) -> bool:
    """Lengthen a chain of the frame's edge by a negation and a copy, and return if that worked.

    Such a pair of atoms is a link. The frame, one depth of the backtracking, counts those tried:
    from each atom in six directions, starting at ``first_direction``, each with three bends. If the
    edge's vertices are ``both_placed``, the links still allowed must be able to join them.
    """
    edge, reach = search.edges[frame.edge_index], _ATOMS_PER_LINK * frame.links_left
    while frame.links_tried < _LINKS_PER_ATOM * frame.atom_count:
        atom, link = divmod(frame.links_tried, _LINKS_PER_ATOM)
        side, bend = divmod(link, _BENDS)
        # Around a single atom, all sides are alike.
        if not _may_grow_from(search, frame, atom) or (frame.atom_count == 1 and side > 0):
            frame.links_tried = _LINKS_PER_ATOM * (atom + 1)
            continue
        frame.links_tried += 1
        search.state.tries_left -= 1
        start, vertex = search.atoms[atom].cell, search.atoms[atom].copy_of
        other_end = edge.later if vertex == edge.earlier else edge.earlier
        middle = start + _NEIGHBOUR_OFFSETS[(first_direction + side) % 6]
        # The copy lies beyond the negation: 60° to the right, straight on or 60° to the left.
        tip = middle + _NEIGHBOUR_OFFSETS[(first_direction + side + bend + 5) % 6]
        if (
            _is_empty_and_touches_only(search, middle, _NO_VERTICES, allowed_cell=start)
            and _is_empty_and_touches_only(search, tip, search.neighbour_masks[vertex], _NO_CELL)
            and (not both_placed or _distance_to_chain(search, tip, other_end) < reach)
        ):
            _add_atom(search, middle, copy_of=_NO_VERTEX, negation_of=vertex)
            _add_atom(search, tip, copy_of=vertex, negation_of=_NO_VERTEX)
            return True
    return False


@inner_kernel
def _start_component(search: _Search, vertex: int) -> bool:
    """Put a component's first vertex near the board's middle, and return whether there was room.

    Cells are tried along six rays from the middle. One is taken if none of its six neighbours has
    an atom on it or beside it, so it lies at least 3 lattice steps from all atoms.
    """
    for radius in range(MAX_ATOMS // 2):
        for direction in _NEIGHBOUR_OFFSETS:
            cell, is_clear = _MIDDLE_CELL + radius * direction, True
            for offset in _NEIGHBOUR_OFFSETS:
                is_clear &= _is_empty_and_touches_only(
                    search, cell + offset, _NO_VERTICES, _NO_CELL
                )
            if is_clear:
                _add_atom(search, cell, copy_of=vertex, negation_of=_NO_VERTEX)
                return True
    return False


@inlined_kernel
def _take_next_step(search: _Search, depth: int) -> bool:
    """Add the next untried atoms for the edge at this depth of the stack, or return False if none.

    If the edge's later vertex has no atom, each place beside the earlier one is tried first. Then
    each link is tried: a pair of atoms that lengthens a chain. An entry (v, v) starts a component.
    """
    frame = search.stack[depth]
    edge = search.edges[frame.edge_index]
    if edge.earlier == edge.later:
        frame.placements_tried += 1  # There is just one way to start it.
        return frame.placements_tried == 1 and _start_component(search, edge.later)
    # Each restart tries the six lattice directions in another order, which is fixed for a depth.
    first_direction = _hash(search.state.attempt, depth) % 6
    both_placed = _is_placed(search, edge.later)
    if not both_placed and _place_new_vertex(search, frame, first_direction):
        return True
    return frame.links_left > 0 and _add_link(search, frame, first_direction, both_placed)


@inner_kernel
def _depth_first_search(search: _Search) -> bool:
    """Add atoms until all edges are bonds, and copy each such layout to ``search.found_layouts``.

    Each depth takes one step for the first edge without a bond. Return True once the search is
    exhausted or the array is full, and False if the tries ran out.
    """
    state, depth = search.state, int64(0)
    while depth >= 0 and state.found_count < len(search.found_layouts):
        frame = search.stack[depth]
        _remove_atoms_from(search, frame.atom_count)
        if frame.edge_index == state.edge_count:
            for i in range(state.atom_count):
                atom, kept = search.atoms[i], search.found_layouts[state.found_count, i]
                kept.cell, kept.copy_of = atom.cell, atom.copy_of
                kept.negation_of = atom.negation_of
            state.found_count += 1
            depth -= 1
            continue
        has_stepped = _take_next_step(search, depth)
        if state.tries_left < 0:
            return False
        if has_stepped:
            depth += 1
            # A step adds either a new vertex's one atom, or a link: a pair that lengthens a chain.
            links_added = (state.atom_count - frame.atom_count) // _ATOMS_PER_LINK
            _open_frame(search, depth, frame.edge_index, frame.links_left - links_added)
        else:
            depth -= 1
    return True
