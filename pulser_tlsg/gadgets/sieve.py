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
from pulser_tlsg.gadgets.targets import MAX_PINS, PinOrder, pattern_of
from pulser_tlsg.jit import kernel

_CANDIDATE_COLUMN, _ORDER_COLUMN, _PINS_COLUMN, _FIRST_STATE_COLUMN = range(4)
"""The columns of a hit. From the last on, it has a ground state for each row of the table."""
_FIRST_BUFFER_HITS = 4096


class Survivor(NamedTuple):
    """A candidate, with a choice of pins, that met every condition."""

    candidate_index: int
    pin_order: PinOrder
    pins: tuple[int, ...]
    maximal_sets: list[int]
    ground_state_choices: list[list[int]]
    """The remaining ways to choose one maximal set as the ground state of each row."""


class _Requirements(NamedTuple):
    """What the targets require, as arrays for Numba with one row for each order of the pins."""

    pattern_of_row: Ints
    """The pattern of each row of the table, padded with -1."""
    row_of_pattern: Ints
    """The row of the table that has each pattern, or -1."""
    independence_numbers: Ints
    """The independence number of the replaced edges for each pattern of free pins, or -1."""
    cyclic_order: Ints
    """The sorted pins in the order in which they must lie around the mask, or -1."""


class _Scratch(NamedTuple):
    """Working arrays that are allocated once, so that the kernels allocate nothing.

    They are rewritten at three rates: the sets for each candidate, the pins and patterns for each
    choice of pins, and ``set_index_of_row`` at each step of `_choose_ground_states`.
    """

    maximal_sets: Ints
    """The candidate's maximal independent sets, as bit masks. Later entries are stale."""
    pattern_of_set: Ints
    max_size_by_pattern: Ints
    """By pattern, the number of atoms in the largest set that has it, or 0 if none has."""
    pins: Ints
    """The atoms that are tried as pins, in ascending order. Its length is the number of pins."""
    set_index_of_row: Ints
    """The set that is picked as each row's ground state, up to the row being tried."""
    stack: Ints
    """The open branches of `bron_kerbosch`, each as three masks: chosen, free and tried atoms."""


def sieve(
    candidates: Candidates, orders: Sequence[PinOrder], *, no_idle_atoms: bool
) -> Iterator[Survivor]:
    """Yield the candidate graphs and pins that pass cheap necessary tests for being a gadget.

    Each of ``orders`` assigns a wanted truth table's columns to pins. All have the same pin count.
    ``no_idle_atoms`` also drops graphs that work only with atoms that weigh zero or are in no
    ground state. That loses nothing if the graphs without these atoms are searched too.
    """
    atoms, pin_count = candidates.neighbour_masks.shape[1], orders[0].target.pin_count
    required, scratch = _requirements(tuple(orders)), _allocate_scratch(atoms, pin_count)
    # A hit is the candidate, the order, the pins' mask, and a ground state for each row. The search
    # counts on past the end of the buffer, so a second run has exactly enough room.
    hits = np.empty((_FIRST_BUFFER_HITS, _FIRST_STATE_COLUMN + (1 << pin_count)), dtype=np.int64)
    while (count := _find_hits(candidates, required, no_idle_atoms, scratch, hits)) > len(hits):
        hits = np.empty((count, hits.shape[1]), dtype=np.int64)

    grouped: dict[tuple[int, int, int], list[list[int]]] = {}
    for candidate, order, pin_mask, *choice in hits[:count].tolist():
        choices = grouped.setdefault((candidate, order, pin_mask), [])
        choices.append(choice[: len(orders[order].table)])
    for (candidate, order, pin_mask), choices in grouped.items():
        atoms_in_order = [atom for atom in range(atoms) if pin_mask >> atom & 1]
        pins = tuple(atoms_in_order[rank] for rank in orders[order].pin_of_column)
        sets = maximal_independent_sets(candidates.neighbour_masks[candidate])
        yield Survivor(candidate, orders[order], pins, sets, choices)


def maximal_independent_sets(neighbours: Ints) -> list[int]:
    """Return a graph's maximal independent sets. They and each atom's neighbours are bit masks."""
    scratch = _allocate_scratch(len(neighbours), 0)
    count = bron_kerbosch(neighbours, scratch.maximal_sets, scratch.stack)
    return list(scratch.maximal_sets[:count].tolist())


@lru_cache(maxsize=MAX_PINS)
def _requirements(orders: tuple[PinOrder, ...]) -> _Requirements:
    """Return what the wanted gadgets require of a candidate graph, as arrays for Numba.

    Entry k of each array belongs to ``orders[k]``, which is one way to match the columns of a
    wanted truth table to the candidate's pins.

    A pattern is a set of pins as an integer, whose bit i belongs to the i-th lowest pin. Each row
    of the truth table has the pattern of its excited pins.

    An unweighted gadget has no table, and stands in for a small graph on its pins. For each subset
    of the pins, it needs the size of that graph's largest independent set within the subset. A
    crossing needs the order of its four pins around its boundary. Unused entries are -1.
    """
    pin_count = orders[0].target.pin_count
    by_pattern = np.full((len(orders), 1 << pin_count), -1, dtype=np.int64)
    required = _Requirements(
        pattern_of_row=by_pattern.copy(),
        row_of_pattern=by_pattern.copy(),
        independence_numbers=by_pattern.copy(),
        cyclic_order=np.full((len(orders), 4), -1, dtype=np.int64),
    )
    for index, (target, table, pin_of_column) in enumerate(orders):
        for row, text in enumerate(table):
            pattern = pattern_of(text, pin_of_column)
            required.pattern_of_row[index, row] = pattern
            required.row_of_pattern[index, pattern] = row
        if target.replaced_edges is not None:
            edges = [(pin_of_column[i], pin_of_column[j]) for i, j in target.replaced_edges]
            neighbours = neighbour_masks(pin_count, edges)
            required.independence_numbers[index] = independence_by_pins(
                neighbours, range(pin_count)
            )
        if target.cyclic_order is not None:
            required.cyclic_order[index] = [pin_of_column[column] for column in target.cyclic_order]
    return required


def _allocate_scratch(atoms: int, pin_count: int) -> _Scratch:
    """Return working arrays for Numba to test any graph of so many atoms and pins as a gadget.

    The test lists the graph's maximal independent sets, and picks one as the ground state of each
    row of a truth table. A set's pattern is its bits on the pins.
    """
    most_sets = int(3 ** (atoms / 3)) + 2  # Moon and Moser's bound on maximal independent sets
    patterns = 1 << pin_count
    return _Scratch(
        maximal_sets=np.zeros(most_sets, np.int64),
        pattern_of_set=np.zeros(most_sets, np.int64),
        max_size_by_pattern=np.zeros(patterns, np.int64),
        pins=np.zeros(pin_count, np.int64),
        set_index_of_row=np.zeros(patterns, np.int64),  # A table has at most one row per pattern.
        # The Bron-Kerbosch search is at most `atoms` deep, and each level leaves at most `atoms`
        # branches open. Each branch has three bit masks: its chosen, free and tried atoms.
        stack=np.zeros((atoms * atoms + 1, 3), np.int64),
    )


@kernel()
def _bit_mask_of(atoms: Ints) -> int:
    """Return the bit mask of the atoms in a list that is padded at its end with -1."""
    mask = 0
    for atom in atoms:
        if atom < 0:
            break
        mask |= 1 << atom
    return mask


@kernel()
def _find_hits(
    candidates: Candidates,
    required: _Requirements,
    no_idle_atoms: bool,
    scratch: _Scratch,
    hits: Ints,
) -> int:
    """Count the choices of pins and ground states that pass every test, and put them in ``hits``.

    In each candidate graph, each subset of the right size of the atoms that a wire can attach to is
    tried as the pins, in each order that ``required`` lists. The graph's maximal independent sets
    must be able to give the wanted truth table, or for an unweighted gadget the wanted independence
    numbers. The pins of a crossing must also lie around the boundary in the required cyclic order.
    With ``no_idle_atoms``, each atom of a weighted gadget must be a pin or in some ground state.

    Sets of atoms are bit masks. Hits beyond the end of the array are only counted.
    """
    count, pins, max_sizes = 0, scratch.pins, scratch.max_size_by_pattern
    for candidate in range(len(candidates.neighbour_masks)):
        neighbours = candidates.neighbour_masks[candidate]
        port_atoms = candidates.port_atoms[candidate]  # Wires can attach to these atoms.
        possible_pins = _bit_mask_of(port_atoms)
        if bit_count(possible_pins) < len(pins):
            continue
        set_count = bron_kerbosch(neighbours, scratch.maximal_sets, scratch.stack)
        sets = scratch.maximal_sets[:set_count]
        pin_mask = 0
        while pin_mask != possible_pins:
            pin_mask = (pin_mask - possible_pins) & possible_pins  # the next subset
            if bit_count(pin_mask) != len(pins):
                continue
            # This lists the pins, each set's pattern, which says which of the pins it holds, and
            # the size of the largest set with each pattern.
            _project_on_pins(sets, pin_mask, pins, scratch.pattern_of_set, max_sizes)
            for order in range(len(required.row_of_pattern)):
                first_hit = count
                is_unweighted = required.independence_numbers[order, 0] >= 0  # Else all are -1.
                if is_unweighted and not _adds_constant_to_optimum(
                    max_sizes, required.independence_numbers[order]
                ):
                    continue
                if not _has_every_row(max_sizes, required.pattern_of_row[order]):
                    continue
                if not pins_alternate(port_atoms, pins, required.cyclic_order[order]):
                    continue
                if is_unweighted:
                    count += 1
                else:
                    row_of_pattern = required.row_of_pattern[order]
                    count = _choose_ground_states(
                        neighbours, sets, row_of_pattern, no_idle_atoms, scratch, hits, count
                    )
                for hit in range(first_hit, min(count, len(hits))):
                    hits[hit, _CANDIDATE_COLUMN], hits[hit, _ORDER_COLUMN] = candidate, order
                    hits[hit, _PINS_COLUMN] = pin_mask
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
    sets: Ints, pin_mask: int, pins: Ints, pattern_of_set: Ints, max_size_by_pattern: Ints
) -> None:
    """Record which pins each maximal independent set holds, for one choice of pins.

    ``sets`` and ``pin_mask`` are bit masks of atoms, and the other arrays are outputs. ``pins``
    gets the pins in ascending order. Bit i of a set's pattern says whether it holds ``pins[i]``.
    A pattern that no set has gets the largest size 0.
    """
    for i in range(len(pins)):
        pins[i] = lowest_bit(pin_mask)
        pin_mask &= pin_mask - 1
    for pattern in range(len(max_size_by_pattern)):
        max_size_by_pattern[pattern] = 0
    for index in range(len(sets)):
        pattern = pattern_of_set[index] = _pin_pattern(sets[index], pins)
        max_size_by_pattern[pattern] = max(max_size_by_pattern[pattern], bit_count(sets[index]))


@kernel()
def _has_every_row(max_size_by_pattern: Ints, patterns: Ints) -> bool:
    """Return whether each row of a truth table shows on the pins of some maximal independent set.

    ``patterns`` holds the rows as bit masks of pins, padded with -1. A pattern that no set shows
    has the largest size 0.
    """
    for pattern in patterns:
        if pattern < 0:
            break
        if not max_size_by_pattern[pattern]:
            return False
    return True


@kernel()
def _adds_constant_to_optimum(max_size_by_pattern: Ints, optima: Ints) -> bool:
    """Return whether a gadget can stand in for a small graph on its pins, up to a constant.

    Whichever pins are free to be excited, the gadget's independence number must exceed the small
    graph's by the same amount. Both arrays are indexed by a bit mask of pins. ``optima`` is the
    small graph's independence number with those pins free. ``max_size_by_pattern`` is the size of
    the gadget's largest maximal independent set with exactly those pins, or 0.

    A maximal set stays independent without the pins that are not free, so the best of these reduced
    sets gives the gadget's independence number.
    """
    offset = 0
    for free in range(len(max_size_by_pattern)):
        best = 0
        for pattern in range(len(max_size_by_pattern)):
            best = max(best, max_size_by_pattern[pattern] - bit_count(pattern & ~free))
        if free == 0:
            offset = best
        if best != optima[free] + offset:
            return False
    return True


@kernel()
def pins_alternate(port_atoms: Ints, pins: Ints, cyclic_order: Ints) -> bool:
    """Return whether wires can attach to four pins in ``cyclic_order``, in either direction.

    Two wires cross only if their pins alternate around the boundary. ``port_atoms`` are those at
    which a wire can attach, in order along the boundary and padded with -1. ``cyclic_order`` holds
    indices into ``pins``, or -1 if no order is required.
    """
    if cyclic_order[0] < 0:
        return True
    for start in range(4):
        # Modulo 4, the step 3 goes backwards. The pins must be a subsequence of the ports.
        for direction in range(1, 4, 2):
            matched = 0
            for atom in port_atoms:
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
    row_of_pattern: Ints,
    no_idle_atoms: bool,
    scratch: _Scratch,
    hits: Ints,
    count: int,
) -> int:
    """Record each viable way to pick a ground state from ``sets`` for each row of a truth table.

    ``sets`` are a graph's maximal independent sets, as bit masks. A set's pattern is its bits on
    the pins, and belongs to one row or to none (-1). The search backtracks over the rows.

    Swapping a connected component of the difference of two ground states gives ground states again.
    So a way is viable only if no such swap leads outside the picked sets. With ``no_idle_atoms``,
    every atom must also be a pin or in some ground state.

    The ways go into ``hits``, as far as it has room. ``count`` is the number of hits before the
    call, and the new number is returned.
    """
    # picks[row] is the index in `sets` that is being tried for a row, and starts before the first.
    picks, last_row = scratch.set_index_of_row, 0
    for row in row_of_pattern:
        last_row = max(last_row, row)
    row, picks[0] = 0, -1
    while row >= 0:
        picks[row] += 1
        if picks[row] == len(sets):
            row -= 1
        elif row_of_pattern[scratch.pattern_of_set[picks[row]]] != row:
            continue
        elif _is_closed_under_exchange(neighbours, row_of_pattern, row, no_idle_atoms, scratch):
            if row < last_row:
                row += 1
                picks[row] = -1
                continue
            used_atoms = 0
            for i in range(len(scratch.pins)):
                used_atoms |= 1 << scratch.pins[i]
            for each_row in range(last_row + 1):
                used_atoms |= sets[picks[each_row]]
                if count < len(hits):
                    hits[count, _FIRST_STATE_COLUMN + each_row] = sets[picks[each_row]]
            # A way that is not counted is overwritten by the next.
            uses_every_atom = bit_count(used_atoms) == len(neighbours)
            count += uses_every_atom or not no_idle_atoms
    return count


@kernel()
def _is_closed_under_exchange(
    neighbours: Ints, row_of_pattern: Ints, last_row: int, no_idle_atoms: bool, scratch: _Scratch
) -> bool:
    """Return whether the sets picked for a truth table up to ``last_row`` can all be ground states.

    Swapping one connected component of the difference of two ground states keeps their total
    weight, so it gives ground states again, whatever the weights. The result's pattern of bits on
    the pins must therefore have a row, and not -1. If a set has been picked for that row, the
    result must lie within it. With ``no_idle_atoms``, which rules out weights of zero, it must
    equal it. Sets are bit masks.
    """
    for first in range(last_row, -1, -1):
        first_set = scratch.maximal_sets[scratch.set_index_of_row[first]]
        for second in range(last_row + 1):
            difference = first_set ^ scratch.maximal_sets[scratch.set_index_of_row[second]]
            while difference:
                component = _connected_component(neighbours, difference)
                difference ^= component
                exchanged = first_set ^ component
                row = row_of_pattern[_pin_pattern(exchanged, scratch.pins)]
                if row < 0:
                    return False
                if row <= last_row:
                    # Atoms of weight zero may join the exchanged set to make it maximal.
                    picked = scratch.maximal_sets[scratch.set_index_of_row[row]]
                    if exchanged & ~picked or (no_idle_atoms and exchanged != picked):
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
