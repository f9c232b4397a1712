"""The smallest layouts of small graphs, by backtracking, with no anneal and little compiled code.

The search gives the edges their contacts one after the other. A step either puts a new vertex
beside a neighbour, or lengthens a chain by one link: a negation and a copy. It allows no link, then
one, and so on, so the first layout found has the fewest atoms that its work can find.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.embedding.compact.patches import SPREAD_COST
from pulser_tlsg.embedding.embedding import Blueprint, Stamp
from pulser_tlsg.embedding.search_tools import (
    Integers,
    LayoutTask,
    entry_kernel,
    inner_kernel,
    int64,
)
from pulser_tlsg.gadgets.library import CROSSING_WITH_EDGE
from pulser_tlsg.lattice import TRIANGULAR

MAX_ATOMS = 30
"""The most atoms that backtracking places. None then lies further from the board's middle."""

_SIDE = 2 * MAX_ATOMS + 6
_STEPS = np.array([q + _SIDE * r for q, r in TRIANGULAR.steps])
_EMPTY, _NEGATION, _INNER = -1, -2, -3
"""The labels of cells without a copy. A copy is labelled with its vertex."""
_MIDDLE = _SIDE // 2 * (_SIDE + 1)
_CELL, _LABEL = range(2)
"""The rows of a layout, which has a column for each atom and then cells of 0."""
_EDGE, _ATOM_COUNT, _LINKS_LEFT, _NEXT_MOVE = range(4)
"""The columns of the depth-first search's stack, which has a row for each depth."""
_FIRST_ATTEMPT_WORK = 400
"""The work of the first attempt. Each later one starts afresh in another order, with more."""

_MAX_SMALL_VERTICES = 10
_WORK_PER_SIZE, _LAYOUTS_COMPARED = 400_000, 2000
_TWO_CROSSINGS = 6
"""The fewest atoms that two crossings add. From there on, an anneal may find a smaller layout."""
_TINY_VERTICES, _TINY_EXTRA_ATOMS = 5, 9
"""Up to this size a second crossing saves nothing, and no planar graph needs more atoms added."""


def smallest_layout(task: LayoutTask, effort: float, rng: np.random.Generator) -> Blueprint | None:
    """Return a small connected graph's layout with the least sum of atoms and crosstalk.

    Layouts are enumerated by rising number of atoms. A vertex may grow by links, each of an atom
    that negates it and one that copies it, and there may be one gadget in which two adjacent
    vertices cross. Crosstalk is the unwanted coupling from 1/r⁶ tails. The result is None, which
    leaves the graph to annealing, if it is large or not planar, or if no small layout is found that
    fits the field of view.
    """
    if task.vertex_count > _MAX_SMALL_VERTICES or not task.planar:
        return None
    neighbours = task.adjacent @ (1 << np.arange(task.vertex_count))
    work = math.ceil(_WORK_PER_SIZE * max(effort, 0.25))
    max_extra = _TINY_EXTRA_ATOMS if task.vertex_count <= _TINY_VERTICES else _TWO_CROSSINGS
    # ``extra`` counts the atoms beyond one for each vertex, and is a lower bound on the cost.
    best, least_cost, extra = None, math.inf, 2
    while extra <= max_extra and extra < least_cost:
        # A link adds two atoms and a crossing three, so an odd number needs the crossing.
        starts = [_crossing_of(*edge) for edge in task.edges] if extra % 2 else [_empty_layout()]
        links, max_layouts = extra // 2 - extra % 2, _LAYOUTS_COMPARED // len(starts)
        for start in starts:
            layouts = _completions(neighbours, start, links, work // len(starts), max_layouts)
            layouts = layouts[:, :, : task.vertex_count + extra]
            # Keep those that use the last atom too, since the smaller ones were seen before.
            if len(layouts := rng.permutation(layouts[layouts[:, _CELL, -1] > 0])):
                costs = extra + _tail_costs(task, layouts)
                # After the first find, up to two more atoms may pay off in less crosstalk.
                max_extra = max_extra if best else extra + 2
                if costs.min() < least_cost:
                    best, least_cost = _blueprint(layouts[costs.argmin()]), costs.min()
        # The crossing needs local detuning, so a uniform layout skips the odd numbers.
        extra += 2 if task.uniform else 1
    if best and task.outline and not task.outline.fits(TRIANGULAR, best.sites()):
        return None
    return best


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
    for links in range((min(atoms, MAX_ATOMS) - len(neighbours)) // 2 + 1):
        for layout in _completions(masks, _empty_layout(), links, work, max_layouts=1):
            return _blueprint(layout)
    return None


def _empty_layout() -> Integers:
    """Return a layout without atoms, for backtracking to fill.

    Each atom gets a column, with its board cell, 0 while unused, and a label such as its vertex.
    """
    return np.zeros((2, MAX_ATOMS), np.int64)


def _crossing_of(u: int, v: int) -> Integers:
    """Return a layout of just a crossing with edge of vertices u and v, at the board's middle.

    Each atom is a column, with its cell q + _SIDE·r and its label, which for a pin is its vertex.
    """
    layout, count = _empty_layout(), len(CROSSING_WITH_EDGE)
    layout[_CELL, :count] = [_MIDDLE + q + _SIDE * r for q, r in CROSSING_WITH_EDGE.sites]
    layout[_LABEL, :count] = _INNER
    layout[_LABEL, CROSSING_WITH_EDGE.pins] = u, v, u, v
    return layout


def _completions(
    neighbours: Integers, start: Integers, links: int, work: int, max_layouts: int
) -> Integers:
    """Return up to ``max_layouts`` layouts that complete ``start`` with at most so many links.

    A layout has a row of board cells and a row of labels, with a column for each atom. A link
    lengthens a vertex's chain by two atoms. ``neighbours`` holds a bit mask for each vertex.
    """
    found, vertex_count = np.zeros((max_layouts, *start.shape), np.int64), len(neighbours)
    # Scratch space: each vertex pair, the board's labels, and the search's state at each depth.
    edges = np.zeros((vertex_count * (vertex_count + 1) // 2, 2), np.int64)
    board, stack = np.empty(_SIDE**2, np.int64), np.empty((MAX_ATOMS + 1, 4), np.int64)
    return found[: _search(neighbours, start.copy(), links, work, edges, board, stack, found)]


def _vertices_of(labels: Integers) -> Integers:
    """Return the vertex of each atom, from labels that give only the vertex of a copy.

    An atom that negates a vertex is labelled _NEGATION, and comes just before a copy of it.
    """
    return np.where(labels == _NEGATION, np.roll(labels, -1, axis=-1), labels)


def _blueprint(layout: Integers) -> Blueprint:
    """Return the copies, negations and crossing of a layout that backtracking found.

    The array has a row of cells, q + _SIDE·r or 0 where unused, and a row of labels. A copy is an
    atom that is excited if its vertex is chosen, and is labelled with that vertex. A negation is
    excited if it is not. If there is a crossing, its atoms come first.
    """
    cells, labels = layout[:, layout[_CELL] > 0]
    sites = [(cell % _SIDE, cell // _SIDE) for cell in cells.tolist()]
    atoms = list(zip(sites, labels.tolist(), _vertices_of(labels).tolist(), strict=True))
    copies = {site: vertex for site, label, vertex in atoms if label >= 0}
    negations = {site: vertex for site, label, vertex in atoms if label == _NEGATION}
    stamps = [Stamp.of(CROSSING_WITH_EDGE, sites[: len(CROSSING_WITH_EDGE)])]
    return Blueprint(copies, negations, stamps if _INNER in labels else [])


def _tail_costs(task: LayoutTask, layouts: Integers) -> NDArray[np.float64]:
    """Return each layout's crosstalk, plus a small cost for its spread.

    Crosstalk is the coupling that 1/r⁶ tails put between vertices without an edge, in units of the
    tail between second neighbours, V/27. A layout has a row of cells, q + _SIDE·r, and a row of
    labels: the vertex for a copy, an atom that is excited if its vertex is chosen, and a negative
    number for any other atom. A negation is excited if its vertex is not chosen.
    """
    rows, columns = np.divmod(layouts[:, _CELL], _SIDE)
    points = columns + rows * complex(*TRIANGULAR.row_step)
    distances = abs(points[:, :, None] - points[:, None])
    tails = 27 / np.where(distances > 1.5, distances, np.inf) ** 6
    labels, vertices = layouts[:, _LABEL, :, None], np.arange(task.vertex_count)
    # slopes[layout, atom, vertex] is 1 for a copy of the vertex, -1 for a negation, or else 0.
    slopes = (_vertices_of(layouts[:, _LABEL])[:, :, None] == vertices) * np.sign(labels + 0.5)
    # The inner atom of a crossing negates the vertices of the first two atoms, which are pins.
    slopes -= (labels == _INNER) * (labels[:, :2] == vertices).sum(axis=1, keepdims=True)
    crosstalk = slopes.transpose(0, 2, 1) @ tails @ slopes * np.triu(~task.adjacent, 1)
    spread = SPREAD_COST * abs(points - points.mean(axis=1, keepdims=True)).sum(axis=1)
    return np.asarray((abs(crosstalk).sum(axis=(1, 2)) + spread).round(6))


@entry_kernel
def _search(
    neighbours: Integers,
    layout: Integers,
    links: int,
    work: int,
    edges: Integers,
    board: Integers,
    stack: Integers,
    found: Integers,
) -> int:
    """Fill ``found`` with ways to complete a graph's layout, and return their number.

    A layout has a row of board cells, 0 where unused, and a row of labels, which for a copy of a
    vertex is that vertex. At most ``links`` pairs of atoms may lengthen the vertices' chains. The
    work is spread over restarts of growing length. ``edges``, ``board`` and ``stack`` are scratch.
    ``neighbours`` has a bit mask for each vertex.
    """
    # Count the atoms of any crossing given at the start, and mask the vertices that it joins.
    given = crossed = int64(0)
    while layout[_CELL, given]:
        crossed |= 1 << layout[_LABEL, given] if layout[_LABEL, given] >= 0 else 0
        given += 1
    count, attempt, attempt_work = int64(0), int64(0), _FIRST_ATTEMPT_WORK
    while work > 0:
        order = edges[: _order_edges(neighbours, crossed, attempt, edges)]
        for cell in range(len(board)):
            board[cell] = _EMPTY
        for atom in range(given):
            board[layout[_CELL, atom]] = layout[_LABEL, atom]
        stack[0, _EDGE] = _next_unmet_edge(
            order, int64(0), board, layout[_CELL], layout[_LABEL], given
        )
        stack[0, _ATOM_COUNT], stack[0, _LINKS_LEFT], stack[0, _NEXT_MOVE] = given, links, 0
        more, is_finished = _depth_first_search(
            neighbours, order, min(attempt_work, work), attempt, layout, board, stack, found[count:]
        )
        count += more
        if is_finished:
            break
        work -= attempt_work
        attempt += 1
        attempt_work += attempt_work // 2
    return count


@inner_kernel
def _hash(first: int, second: int) -> int:
    """Return a pseudo-random number from 0 to 1023 that depends only on the two arguments."""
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
def _order_edges(neighbours: Integers, first: int, attempt: int, edges: Integers) -> int:
    """Write the edges in the order in which backtracking lays them, and return the rows used.

    A row is (earlier, later) vertex, and the first vertex v of a component has the row (v, v). Sets
    of vertices, as in ``neighbours``, are bit masks. Those in ``first`` lead. Then come cycles,
    since they fail soonest. Each attempt after the first breaks ties in its own pseudo-random way.
    """
    vertex_count = len(neighbours)
    # Peeling off the vertices with fewer than two neighbours leaves the graph's 2-core.
    in_cycles = (1 << vertex_count) - 1
    for _ in range(vertex_count):
        for v in range(vertex_count):
            if _bit_count(neighbours[v] & in_cycles) < 2:
                in_cycles &= ~(1 << v)
    count = placed = frontier = 0
    for _ in range(vertex_count):
        best, chosen = -1, 0
        for v in range(vertex_count):
            if placed >> v & 1:
                continue
            touching = _bit_count(neighbours[v] & placed)
            # Prefer placed neighbours, then the 2-core, neighbours in the frontier and degree.
            score = 64 * min(touching, 1) + 16 * (in_cycles >> v & 1) + 8 * touching
            score += 3 * _bit_count(neighbours[v] & frontier & ~placed) + _bit_count(neighbours[v])
            score += 4096 * (first >> v & 1)
            score = 256 * score + (_hash(attempt, v) if attempt else 0)
            if score > best:
                best, chosen = score, v
        if not neighbours[chosen] & placed:
            edges[count, 0], edges[count, 1], count = chosen, chosen, count + 1
        # The earlier neighbours follow in the order in which they were placed.
        waiting = neighbours[chosen] & placed
        for row in range(count):
            u = edges[row, 1]
            if waiting >> u & 1:
                waiting &= ~(1 << u)
                edges[count, 0], edges[count, 1], count = u, chosen, count + 1
        placed = placed | 1 << chosen
        frontier = frontier | neighbours[chosen]
    return count


@inner_kernel
def _is_free(board: Integers, cell: int, allowed: int, beside: int) -> bool:
    """Return whether a cell is empty, and touches only ``beside`` and copies of allowed vertices.

    ``board`` has the vertex of each copy, and a negative label elsewhere. ``beside`` is a cell, or
    -1 for none, and ``allowed`` is a bit mask of vertices.
    """
    if board[cell] != _EMPTY:
        return False
    for step in _STEPS:
        label = board[cell + step]
        if label != _EMPTY and cell + step != beside and (label < 0 or not allowed >> label & 1):
            return False
    return True


@inner_kernel
def _distance_to_chain(
    cell: int, vertex: int, cells: Integers, labels: Integers, count: int
) -> int:
    """Return the lattice distance from a cell to a vertex's nearest copy among ``count`` atoms.

    A cell is q + _SIDE·r, and a copy is an atom labelled with the vertex. Without one, return
    _SIDE.
    """
    least = _SIDE
    for atom in range(count):
        if labels[atom] == vertex:
            q, r = cell % _SIDE - cells[atom] % _SIDE, cell // _SIDE - cells[atom] // _SIDE
            least = min(least, max(abs(q), abs(r), abs(q + r)))
    return least


@inner_kernel
def _next_unmet_edge(
    edges: Integers, edge: int, board: Integers, cells: Integers, labels: Integers, count: int
) -> int:
    """Return the index of the first edge, from ``edge`` on, whose vertices do not yet touch.

    ``labels`` has the vertex of each of the ``count`` atoms, and ``board`` that of each cell. A row
    (v, v) is met once v has an atom. If all are met, the result is the number of rows.
    """
    while edge < len(edges):
        u, v, done = edges[edge, 0], edges[edge, 1], False
        for atom in range(count):
            if labels[atom] == v:
                done |= u == v
                for step in _STEPS:
                    done |= board[cells[atom] + step] == u
        if not done:
            break
        edge += 1
    return edge


@inner_kernel
def _depth_first_search(
    neighbours: Integers,
    edges: Integers,
    work: int,
    attempt: int,
    layout: Integers,
    board: Integers,
    stack: Integers,
    found: Integers,
) -> tuple[int, bool]:
    """Add atoms to a layout until all edges are bonds, and write each such layout to ``found``.

    Return their number, and False if the work ran out. A layout has a row of cells and a row of
    labels, and ``board`` has each cell's label: a vertex for a copy of it, or else a negative
    number. A copy is excited if its vertex is chosen, and a negation if not. ``neighbours`` has a
    bit mask for each vertex, and ``stack`` the state at each depth.

    Each depth makes one move for the first edge (u, v) that is unmet, where (v, v) starts a
    component. The moves are numbered: first v as a new vertex on each of the 6 sides of each atom,
    then 18 links from each atom, in six directions and with three bends. A link lengthens a
    vertex's chain by a negation and a copy. The first ``filled`` atoms are on the board, and
    ``count`` of them were there before this move.
    """
    cells, labels = layout[_CELL], layout[_LABEL]
    depth, filled, written = int64(0), stack[0, _ATOM_COUNT], 0
    while depth >= 0 and written < len(found):
        edge = stack[depth, _EDGE]
        count = stack[depth, _ATOM_COUNT]
        links_left = stack[depth, _LINKS_LEFT]
        move = stack[depth, _NEXT_MOVE]
        while filled > count:
            filled -= 1
            board[cells[filled]] = _EMPTY
        if edge == len(edges):
            for atom in range(count):
                found[written, _CELL, atom] = cells[atom]
                found[written, _LABEL, atom] = labels[atom]
            depth, written = depth - 1, written + 1
            continue
        u, v = edges[edge, 0], edges[edge, 1]
        is_new = _distance_to_chain(int64(_MIDDLE), v, cells, labels, count) == _SIDE
        # After a link that did not make the contact, the same chain goes on from its tip.
        lengthened = labels[count - 1] if depth and stack[depth - 1, _EDGE] == edge else -1
        if u == v and not move:
            cells[count], labels[count] = _component_start(board), v
            # The first vertex of a component has only this one move.
            filled, move = count + 1 if cells[count] else count, 1 << 30
        move = move if is_new else max(move, 6 * count)
        while filled == count and move < (24 if links_left else 6) * count:
            is_link = move >= 6 * count
            atom, variant = divmod(move - 6 * count, 18) if is_link else divmod(move, 6)
            vertex = labels[atom]
            # Skip all the moves from an atom that cannot serve this edge.
            if (
                (vertex != u and vertex != v)
                or (vertex == lengthened and atom != count - 1)
                or (lengthened == u and vertex == v)
                # Around a single atom, all directions are alike.
                or (count == 1 and variant >= (3 if is_link else 1))
            ):
                move += (18 if is_link else 6) - variant
                continue
            move, work = move + 1, work - 1
            rotation = _hash(attempt, depth)
            side = (variant // 3 + rotation) % 6 if is_link else (variant + rotation) % 6
            cell = cells[atom] + _STEPS[side]
            if not is_link:
                if _is_free(board, cell, neighbours[v], int64(-1)):
                    cells[count], labels[count], filled = cell, v, count + 1
                continue
            # The copy lies beyond the negation: 60° to the right, straight on or 60° to the left.
            tip = cell + _STEPS[(side + variant % 3 + 5) % 6]
            if (
                # The negation may touch only its parent atom, and the copy only its vertex's
                # neighbours. The remaining links must be able to reach the other end.
                _is_free(board, cell, int64(0), cells[atom])
                and _is_free(board, tip, neighbours[vertex], int64(-1))
                and (
                    is_new
                    or _distance_to_chain(tip, u + v - vertex, cells, labels, count)
                    < 2 * links_left
                )
            ):
                cells[count], labels[count] = cell, _NEGATION
                cells[count + 1], labels[count + 1], filled = tip, vertex, count + 2
        if work < 0:
            return written, False
        if filled == count:
            depth -= 1
            continue
        for atom in range(count, filled):
            board[cells[atom]] = labels[atom]
        stack[depth, _NEXT_MOVE], depth = move, depth + 1
        stack[depth, _EDGE] = _next_unmet_edge(edges, edge, board, cells, labels, filled)
        stack[depth, _ATOM_COUNT] = filled
        stack[depth, _LINKS_LEFT] = links_left - (filled - count) // 2
        stack[depth, _NEXT_MOVE] = 0
    return written, True


@inner_kernel
def _component_start(board: Integers) -> int:
    """Return the board cell for a new component's first atom, or 0 if there is no room.

    It is near the middle, and at least 3 lattice steps from all atoms.
    """
    for radius in range(MAX_ATOMS // 2):
        for step in _STEPS:
            cell, is_clear = _MIDDLE + radius * step, True
            for other in _STEPS:
                # No vertex (mask 0) and no cell (-1) is exempt, so no atom may touch this cell.
                is_clear &= _is_free(board, cell + other, int64(0), int64(-1))
            if is_clear:
                return int(cell)
    return 0
