"""Cheap necessary conditions that rule out most candidates before the solver sees them.

If S and T are ground states, exchanging one connected component of their difference gives two
independent sets with the same total weight. So both are ground states too, and each must be the one
chosen for its row. That holds whatever the weights are.

A set of atoms is a bit mask. Its *pattern* has bit i set if it holds the i-th lowest pin.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pulser_tlsg.exact.mwis import independence_by_pins, neighbour_masks
from pulser_tlsg.gadgets.masks import Candidates, Ints
from pulser_tlsg.gadgets.targets import MAX_PINS, PinOrder, row_bits
from pulser_tlsg.jit import kernel


class Survivor(NamedTuple):
    """A candidate, with a choice of pins, that met every condition."""

    candidate: int
    order: PinOrder
    pins: tuple[int, ...]
    maximal_sets: list[int]
    choices: list[list[int]]
    """The remaining ways to choose one maximal set as the ground state of each row."""


class _Requirements(NamedTuple):
    """What the targets require, as arrays for Numba with one row for each order of the pins."""

    patterns: Ints
    """The pattern of each row of the table, padded with -1."""
    rows: Ints
    """The row of the table that has each pattern, or -1."""
    optima: Ints
    """The independence number of the replaced edges for each pattern of free pins, or -1."""
    cyclic_order: Ints
    """The sorted pins in the order in which they must lie around the mask, or -1."""


class _Scratch(NamedTuple):
    """Working arrays that are allocated once, so that the kernels allocate nothing.

    They are rewritten at three rates. `bron_kerbosch` fills ``sets`` for each candidate.
    `_project_on_pins` fills ``pins``, ``set_patterns`` and ``largest_sizes`` for each choice of
    pins. `_choose_ground_states` changes ``picks`` at each step of its search.
    """

    sets: Ints
    """The candidate's maximal independent sets, as bit masks. Later entries are stale."""
    set_patterns: Ints
    """The pattern on the pins of the set at the same index of ``sets``."""
    largest_sizes: Ints
    """By pattern, the number of atoms in the largest set that has it, or 0 if none has."""
    pins: Ints
    """The atoms that are tried as pins, in ascending order. Its length is the number of pins."""
    picks: Ints
    """By row of the table, the index in ``sets`` of its ground state, up to the row being tried."""
    stack: Ints
    """The open branches of `bron_kerbosch`, each as three masks: chosen, free and tried atoms."""


def sieve(
    candidates: Candidates, orders: Sequence[PinOrder], *, irreducible: bool
) -> Iterator[Survivor]:
    """Yield the candidate graphs and pins that pass cheap necessary tests for being a gadget.

    Each of ``orders`` assigns a wanted truth table's columns to pins, and all have equally many.
    ``irreducible`` also drops graphs that work only with idle atoms, which weigh zero or are in no
    ground state. That loses nothing if the graphs without these atoms are searched too.
    """
    atoms, pin_count = candidates.neighbours.shape[1], orders[0].target.pins
    required, scratch = _requirements(tuple(orders)), _allocate_scratch(atoms, pin_count)
    # A hit is the candidate, the order, the pins' mask, and a ground state for each row. The kernel
    # counts on past the end of the buffer, so a second run has exactly enough room.
    hits = np.empty((1 << 12, 3 + (1 << pin_count)), dtype=np.int64)
    while (count := _find_survivors(candidates, required, irreducible, scratch, hits)) > len(hits):
        hits = np.empty((count, hits.shape[1]), dtype=np.int64)

    grouped: dict[tuple[int, int, int], list[list[int]]] = {}
    for candidate, order, pin_bits, *choice in hits[:count].tolist():
        choices = grouped.setdefault((candidate, order, pin_bits), [])
        choices.append(choice[: len(orders[order].table)])
    for (candidate, order, pin_bits), choices in grouped.items():
        atoms_in_order = [atom for atom in range(atoms) if pin_bits >> atom & 1]
        pins = tuple(atoms_in_order[rank] for rank in orders[order].ranks)
        sets = maximal_independent_sets(candidates.neighbours[candidate])
        yield Survivor(candidate, orders[order], pins, sets, choices)


def maximal_independent_sets(neighbours: Ints) -> list[int]:
    """Return a graph's maximal independent sets. They and each atom's neighbours are bit masks."""
    scratch = _allocate_scratch(len(neighbours), 0)
    return list(scratch.sets[: bron_kerbosch(neighbours, scratch.sets, scratch.stack)].tolist())


@lru_cache(maxsize=MAX_PINS)
def _requirements(orders: tuple[PinOrder, ...]) -> _Requirements:
    """Return what the wanted gadgets require as arrays, with a row for each assignment of pins.

    A pattern is a row of the truth table as an integer, whose bit i belongs to the i-th lowest pin.
    ``patterns`` lists them by row, and ``rows`` is its inverse. For an unweighted gadget,
    ``optima`` is the independence number of the edges that it replaces, by pattern of free pins.
    For a crossing, ``cyclic_order`` lists its four pins around it. Unused entries are -1.
    """
    pin_count = orders[0].target.pins
    widths = (1 << pin_count, 1 << pin_count, 1 << pin_count, 4)
    required = _Requirements(
        *(np.full((len(orders), width), -1, dtype=np.int64) for width in widths)
    )
    for index, (target, table, ranks) in enumerate(orders):
        for row, text in enumerate(table):
            required.patterns[index, row] = row_bits(text, ranks)
            required.rows[index, row_bits(text, ranks)] = row
        if target.edges is not None:
            bare = neighbour_masks(pin_count, ((ranks[i], ranks[j]) for i, j in target.edges))
            required.optima[index] = independence_by_pins(bare, range(pin_count))
        if target.cyclic_order is not None:
            required.cyclic_order[index] = [ranks[column] for column in target.cyclic_order]
    return required


def _allocate_scratch(atoms: int, pin_count: int) -> _Scratch:
    """Return working arrays for Numba that suffice for any graph of so many atoms and pins."""
    most_sets = int(3 ** (atoms / 3)) + 2  # Moon and Moser's bound on maximal independent sets
    patterns = 1 << pin_count
    return _Scratch(
        sets=np.zeros(most_sets, np.int64),
        set_patterns=np.zeros(most_sets, np.int64),
        largest_sizes=np.zeros(patterns, np.int64),
        pins=np.zeros(pin_count, np.int64),
        picks=np.zeros(patterns, np.int64),  # A table has at most one row for each pattern.
        # The search is at most `atoms` deep, and each level leaves at most `atoms` branches open.
        stack=np.zeros((atoms * atoms + 1, 3), np.int64),
    )


@kernel()
def _find_survivors(
    candidates: Candidates,
    required: _Requirements,
    irreducible: bool,
    scratch: _Scratch,
    hits: Ints,
) -> int:
    """Count the choices of pins and ground states that pass every test, and put them in ``hits``.

    In each candidate graph, each subset of the right size of the ``ports``, the atoms that may be
    pins, is tried in each order that ``required`` lists. Its maximal independent sets must be able
    to give the wanted truth table, or for an unweighted gadget the wanted independence numbers.

    A row of ``hits`` holds the candidate's index, the order's index, the bit mask of the pins, and
    that of the ground state of each row of the table, if there is a table. Hits beyond the end of
    the array are only counted.
    """
    count = 0
    for candidate in range(len(candidates.neighbours)):
        neighbours, ports = candidates.neighbours[candidate], candidates.ports[candidate]
        port_atoms = 0
        for atom in ports:
            if atom < 0:
                break
            port_atoms |= 1 << atom
        if bit_count(port_atoms) < len(scratch.pins):
            continue
        sets = scratch.sets[: bron_kerbosch(neighbours, scratch.sets, scratch.stack)]
        pin_bits = 0
        while pin_bits != port_atoms:
            pin_bits = (pin_bits - port_atoms) & port_atoms  # the next subset
            if bit_count(pin_bits) != len(scratch.pins):
                continue
            # This fills in the pins' atoms, each set's pattern of bits on them, and the size of the
            # largest set with each pattern. `required.patterns` has the table's rows as such
            # patterns, and `required.rows` is its inverse.
            _project_on_pins(
                sets, pin_bits, scratch.pins, scratch.set_patterns, scratch.largest_sizes
            )
            for order in range(len(required.rows)):
                # Only an unweighted target has optima. A weighted one has -1 there.
                first, unweighted = count, required.optima[order, 0] >= 0
                if unweighted and not _keeps_optimum(scratch.largest_sizes, required.optima[order]):
                    continue
                if not _has_every_row(scratch.largest_sizes, required.patterns[order]):
                    continue
                if not pins_alternate(ports, scratch.pins, required.cyclic_order[order]):
                    continue
                if unweighted:
                    count += 1
                else:
                    rows = required.rows[order]
                    count = _choose_ground_states(
                        neighbours, sets, rows, irreducible, scratch, hits, count
                    )
                for hit in range(first, min(count, len(hits))):
                    hits[hit, 0], hits[hit, 1], hits[hit, 2] = candidate, order, pin_bits
    return count


@kernel()
def bit_count(bits: int) -> int:
    """Return the number of set bits."""
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count


@kernel()
def lowest_bit(bits: int) -> int:
    """Return the position of the lowest set bit."""
    return bit_count((bits & -bits) - 1)


@kernel()
def bron_kerbosch(neighbours: Ints, sets: Ints, stack: Ints) -> int:
    """Write the maximal independent sets into ``sets``, and return their number.

    This is the Bron-Kerbosch algorithm on the complement graph. Each atom's ``neighbours`` and all
    sets are bit masks. An entry of the stack holds the chosen atoms, those still free, and those
    that are free but were tried before. Any maximal set holds the pivot or one of its neighbours,
    so only those are branched on.
    """
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, (1 << len(neighbours)) - 1, 0
    height, count = 1, 0
    while height:
        height -= 1
        chosen, free, tried = stack[height, 0], stack[height, 1], stack[height, 2]
        if not free | tried:
            sets[count] = chosen
            count += 1
            continue
        pivot = lowest_bit(tried if tried else free)
        branches = free & (neighbours[pivot] | 1 << pivot)
        while branches:
            bit = branches & -branches
            compatible = ~(neighbours[lowest_bit(bit)] | bit)
            stack[height, 0], stack[height, 1] = chosen | bit, free & compatible
            stack[height, 2] = tried & compatible
            height += 1
            branches, free, tried = branches ^ bit, free ^ bit, tried | bit
    return count


@kernel()
def _pin_pattern(chosen: int, pins: Ints) -> int:
    """Return the pins in the bit mask ``chosen``, as an integer whose bit i is ``pins[i]``'s."""
    pattern = 0
    for rank in range(len(pins)):
        pattern |= (chosen >> pins[rank] & 1) << rank
    return pattern


@kernel()
def _project_on_pins(
    sets: Ints, pin_bits: int, pins: Ints, set_patterns: Ints, largest_sizes: Ints
) -> None:
    """Record which pins each maximal independent set holds, for one choice of pins.

    ``sets`` and ``pin_bits`` are bit masks of atoms, and the other arrays are outputs. ``pins``
    gets the pins in ascending order. ``set_patterns`` gets each set's pattern, whose bit i says
    whether it holds ``pins[i]``. ``largest_sizes[pattern]`` gets the size of the largest set with
    that pattern, or 0 if there is none.
    """
    for rank in range(len(pins)):
        pins[rank] = lowest_bit(pin_bits)
        pin_bits &= pin_bits - 1
    for pattern in range(len(largest_sizes)):
        largest_sizes[pattern] = 0
    for index in range(len(sets)):
        set_patterns[index] = _pin_pattern(sets[index], pins)
        largest_sizes[set_patterns[index]] = max(
            largest_sizes[set_patterns[index]], bit_count(sets[index])
        )


@kernel()
def _has_every_row(largest_sizes: Ints, patterns: Ints) -> bool:
    """Return whether each row of a truth table shows on the pins of some maximal independent set.

    ``patterns`` holds the rows as bit masks of pins, padded with -1. ``largest_sizes[pattern]`` is
    the size of the largest set with exactly those pins, or 0 if there is none.
    """
    for pattern in patterns:
        if pattern < 0:
            break
        if not largest_sizes[pattern]:
            return False
    return True


@kernel()
def _keeps_optimum(largest_sizes: Ints, optima: Ints) -> bool:
    """Return whether a graph adds a constant to the independence number of the edges it replaces.

    That must hold whichever pins are free to be excited. Both arrays are indexed by a bit mask of
    pins. ``optima`` is the independence number of the replaced edges with those pins free, and
    ``largest_sizes`` the size of the graph's largest maximal independent set with exactly those
    pins, or 0.

    A maximal set stays independent without the pins that are not free, so the best of these reduced
    sets gives the graph's independence number.
    """
    offset = 0
    for free in range(len(largest_sizes)):
        best = 0
        for pattern in range(len(largest_sizes)):
            best = max(best, largest_sizes[pattern] - bit_count(pattern & ~free))
        if free == 0:
            offset = best
        if best != optima[free] + offset:
            return False
    return True


@kernel()
def pins_alternate(ports: Ints, pins: Ints, cyclic_order: Ints) -> bool:
    """Return whether wires can attach to four pins in ``cyclic_order``, in either direction.

    Two wires cross only if their pins alternate around the boundary. ``ports`` lists the atoms at
    which a wire can attach, in order along the boundary and padded with -1. ``cyclic_order`` holds
    indices into ``pins``, or -1 if no order is required.
    """
    if cyclic_order[0] < 0:
        return True
    for start in range(4):
        # Modulo 4, the step 3 goes backwards. The pins must be a subsequence of the ports.
        for direction in range(1, 4, 2):
            matched = 0
            for atom in ports:
                if atom < 0:
                    break
                matched += atom == pins[cyclic_order[(start + matched * direction) % 4]]
            if matched >= 4:
                return True
    return False


@kernel()
def _choose_ground_states(
    neighbours: Ints,
    sets: Ints,
    rows: Ints,
    irreducible: bool,
    scratch: _Scratch,
    hits: Ints,
    count: int,
) -> int:
    """Record each viable way to pick a ground state from ``sets`` for each row of a truth table.

    ``sets`` are a graph's maximal independent sets, as bit masks. A way is viable if swapping parts
    of two picked sets gives only picked sets and, with ``irreducible``, every atom is a pin or in
    some ground state. ``rows`` maps a set's bits on the pins to its row, or to -1. The search
    backtracks over the rows, and ``scratch.picks`` holds the index of each one's set so far.

    The sets go into ``hits`` from column 3 on, as far as it has room. ``count`` is the number of
    hits before the call, and the new number is returned.
    """
    # `scratch.pins` lists the pins' atoms, and `scratch.set_patterns` each set's bits on them.
    picks, last = scratch.picks, 0
    for row in rows:
        last = max(last, row)
    row, picks[0] = 0, -1
    while row >= 0:
        picks[row] += 1
        if picks[row] == len(sets):
            row -= 1
        elif rows[scratch.set_patterns[picks[row]]] != row:
            continue
        elif _is_closed_under_exchange(neighbours, rows, row, irreducible, scratch):
            if row < last:
                row += 1
                picks[row] = -1
                continue
            used = 0
            for rank in range(len(scratch.pins)):
                used |= 1 << scratch.pins[rank]
            for each in range(last + 1):
                used |= sets[picks[each]]
                if count < len(hits):
                    hits[count, 3 + each] = sets[picks[each]]
            # A choice that is not counted is overwritten by the next.
            count += not irreducible or bit_count(used) == len(neighbours)
    return count


@kernel()
def _is_closed_under_exchange(
    neighbours: Ints, rows: Ints, latest: int, irreducible: bool, scratch: _Scratch
) -> bool:
    """Return whether the sets chosen up to row ``latest`` can all be ground states.

    Swapping one connected component of the difference of two ground states keeps their total
    weight, so it gives ground states again, whatever the weights. The result must therefore show a
    row of the truth table on its pins. If a set has been chosen for that row, the result must lie
    within it. With ``irreducible``, which rules out atoms of weight zero, it must equal it.

    Sets are bit masks, ``scratch.picks`` holds each row's index in ``scratch.sets``, and ``rows``
    maps a pattern of pins to its row, or to -1.
    """
    for first in range(latest, -1, -1):
        first_set = scratch.sets[scratch.picks[first]]
        for second in range(latest + 1):
            difference = first_set ^ scratch.sets[scratch.picks[second]]
            while difference:
                part = _connected_component(neighbours, difference)
                difference ^= part
                row = rows[_pin_pattern(first_set ^ part, scratch.pins)]
                if row < 0:
                    return False
                if row <= latest:
                    # Atoms of weight zero may join the exchanged set to make it maximal.
                    chosen = scratch.sets[scratch.picks[row]]
                    if (first_set ^ part) & ~chosen or (irreducible and first_set ^ part != chosen):
                        return False
    return True


@kernel()
def _connected_component(neighbours: Ints, within: int) -> int:
    """Return the atoms of the set ``within`` that are connected in it to its lowest atom.

    Sets and each atom's ``neighbours`` are bit masks, and ``x & -x`` is the lowest atom of x.
    """
    part, front = 0, within & -within
    while front:
        part |= front & -front
        front = (front | neighbours[lowest_bit(front)] & within) & ~part
    return part
