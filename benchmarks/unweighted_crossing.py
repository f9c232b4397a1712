"""Is there a smaller unweighted crossing on the triangular lattice? An exhaustive search.

    python benchmarks/unweighted_crossing.py 22 --checkpoint cores.json

A crossing here has four pins that alternate around its outer boundary, with or without ports, and
stands for the two edges between opposite pins: whichever pins are barred, its optimum is theirs
plus one constant. So no pin is idle: barring it changes what barring the opposite pin costs.

There are far too many masks of 22 sites, so this goes through *cores*: masks with a cycle for a
boundary, and four terminals on it. Every crossing shrinks to one, by repeating these steps. Each
only removes atoms, so the terminals stay on the outer boundary, in their order.

1. No single atom parts two pins from the other two. Across a cut through both wires the table of
   optima has max-plus rank 4, and an atom carries only 2. A cut between the wires would leave two
   disjoint paths between alternating pins, which is not planar.
2. What hangs on one atom and holds no pin either changes nothing or bars that atom. It goes, and
   so does the barred atom.
3. What hangs on one atom and holds one pin is a leg, which copies or negates. That atom becomes
   the terminal. A wire with one negating leg is *odd*, and had at least one atom outside the core.
4. A *corner* has a neighbour that blockades all that it blockades itself. Unless the corner is a
   terminal, it can always stand in for that neighbour, which goes. So all corners are terminals.

Hence a crossing has at least as many atoms as some core has atoms and odd wires together. If a wire
may stay odd, and so stand for a path of two edges, the bound is the core's atoms alone.
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pulser_tlsg.exact.mwis import bit_positions
from pulser_tlsg.gadgets.masks import Ints
from pulser_tlsg.gadgets.sieve import bit_count, bron_kerbosch, lowest_bit
from pulser_tlsg.jit import kernel
from pulser_tlsg.lattice import TRIANGULAR
from pulser_tlsg.long_work import progress
from pulser_tlsg.storage import write_atomically

WIDTH = 64
ORIGIN = WIDTH * WIDTH // 2 + WIDTH // 2
OFFSETS = np.array([q + r * WIDTH for q, r in TRIANGULAR.steps])
MAX_ATOMS = 23
SHARDS, FORK = 64, 8


class Room(NamedTuple):
    """The boundary that is being walked anticlockwise, and the core that is being tested."""

    cells: Ints
    """The boundary's atoms in order, and then the sites inside it."""
    headings: Ints
    """The direction of the step into each atom."""
    turns: Ints
    """The left turn at each atom, from -1 to 2 sixths of a circle."""
    number: Ints
    """For each cell of the grid, its place in ``cells``, or -1."""
    outside: Ints
    """For each cell of the grid, how many boundary atoms have it on their outer side."""
    around: Ints
    """For each of ``cells``, its own bit and its neighbours'."""
    neighbours: Ints
    sets: Ints
    stack: Ints
    wires: Ints
    counts: Ints
    """Boundaries, cores tested, and crossings."""
    found: Ints
    """For each crossing: its terminals, its odd wires, its atoms and their cells."""


@kernel()
def walk_boundaries(most: int, shard: int, distance: Ints, room: Room) -> None:
    """Walk every outer boundary of at most ``most`` atoms, from where its turns are greatest."""
    cells, turns, headings = room.cells, room.turns, room.headings
    period, sharp = np.ones(most + 1, np.int64), np.zeros(most + 1, np.int64)
    cells[0], cells[1] = ORIGIN, ORIGIN + OFFSETS[0]
    room.number[cells[0]], room.number[cells[1]] = 0, 1
    headings[1], turns[1] = 0, 3
    atom, branches = 1, 0
    while atom:
        turns[atom] -= 1
        if turns[atom] < -1:
            room.number[cells[atom]] = -1
            atom -= 1
            if atom:
                mark_outside(room, atom, -1)
            continue
        # Only turns that begin the greatest of their rotations go on, as in necklace generation.
        bound = turns[atom - period[atom - 1]] if atom > 1 else 2
        period[atom] = period[atom - 1] if turns[atom] == bound else atom
        sharp[atom] = sharp[atom - 1] + (turns[atom] == 2)
        heading = headings[atom] + turns[atom]
        cell = cells[atom] + OFFSETS[heading % 6]
        if turns[atom] > bound or sharp[atom] > 4 or atom + 1 + distance[cell] > most:
            continue
        if room.outside[cell] or room.number[cell] > 0 or not is_clear_outside(room, atom):
            continue
        if atom == FORK:
            branches += 1
            if branches % SHARDS != shard:
                continue
        if cell == ORIGIN:
            headings[0], turns[0] = heading, 6 - heading
            closes = -1 <= turns[0] <= 2 and is_clear_outside(room, 0)
            if closes and (atom >= FORK or shard == 0) and is_greatest(turns[: atom + 1]):
                fill(room, atom + 1, most)
            continue
        mark_outside(room, atom, 1)
        atom += 1
        cells[atom], headings[atom], turns[atom], room.number[cell] = cell, heading, 3, atom


@kernel(inline="always")
def is_clear_outside(room: Room, atom: int) -> bool:
    """Whether no atom lies on the right, between the step in and the step out."""
    clear = True
    for turn in range(-2, room.turns[atom]):
        clear &= room.number[room.cells[atom] + OFFSETS[(room.headings[atom] + turn) % 6]] < 0
    return clear


@kernel(inline="always")
def mark_outside(room: Room, atom: int, change: int) -> None:
    for turn in range(-2, room.turns[atom]):
        room.outside[room.cells[atom] + OFFSETS[(room.headings[atom] + turn) % 6]] += change


@kernel()
def is_greatest(turns: Ints) -> bool:
    """Whether no other start or direction reads the turns greater than they read from atom 1."""
    length = len(turns)
    for start in range(length):
        for direction in (-1, 1):
            for i in range(length):
                lead = turns[(1 + i) % length] - turns[(start + direction * i) % length]
                if lead < 0:
                    return False
                if lead > 0:
                    break
    return True


@kernel()
def fill(room: Room, boundary: int, most: int) -> None:
    """Test the boundary with each set of inner atoms that leaves at most four corners."""
    room.counts[0] += 1
    cells, number, around = room.cells, room.number, room.around
    site, sites = 0, boundary
    while site < sites:
        around[site] = 1 << site
        # From a boundary atom only its left side is inside, up to the step back.
        first = room.headings[site] + room.turns[site] if site < boundary else 0
        for direction in range(first, room.headings[site] + 4 if site < boundary else 6):
            cell = cells[site] + OFFSETS[direction % 6]
            if number[cell] < 0 and boundary < most:
                cells[sites], number[cell] = cell, sites
                sites += 1
            if number[cell] >= 0:
                around[site] |= 1 << number[cell]
        site += 1
    ring, inner = (1 << boundary) - 1, 0
    while inner < 1 << (sites - boundary):
        if bit_count(inner) > most - boundary:
            inner += inner & -inner
            continue
        atoms = ring | inner << boundary
        if not corners_among(around, atoms, atoms ^ ring, 0):
            corners = corners_among(around, atoms, ring, 4)
            if bit_count(corners) <= 4:
                test_core(room, boundary, atoms, corners)
        inner += 1
    for site in range(boundary, sites):
        number[cells[site]] = -1


@kernel()
def corners_among(around: Ints, atoms: int, among: int, allowed: int) -> int:
    """The corners and lone atoms, until there are more than allowed."""
    corners = 0
    while among and allowed >= 0:
        bit = among & -among
        among ^= bit
        near = around[lowest_bit(bit)] & atoms
        others = near ^ bit
        while others and near & ~around[lowest_bit(others)]:
            others &= others - 1
        if others or near == bit:
            corners, allowed = corners | bit, allowed - 1
    return corners


@kernel()
def test_core(room: Room, boundary: int, atoms: int, corners: int) -> None:
    """Record each choice of two alternating wires that do not feel each other."""
    room.counts[1] += 1
    sets = nearly_largest_sets(room, boundary, atoms)
    wires, count = room.wires, 0
    for first in range(boundary):
        odd = loss(sets, 1 << first)
        for second in range(first + 2, boundary):
            ends = 1 << first | 1 << second
            if bit_count(corners & ~ends) > 2:
                continue
            if loss(sets, ends) == 1 and loss(sets, 1 << second) == odd:
                wires[count, 0], wires[count, 1], wires[count, 2] = first, second, odd
                count += 1
    for one in range(count):
        for other in range(one + 1, count):
            a, c, b, d = wires[one, 0], wires[one, 1], wires[other, 0], wires[other, 1]
            if not a < b < c < d or corners & ~(1 << a | 1 << b | 1 << c | 1 << d):
                continue
            additive = True
            for mine in (1 << a, 1 << c, 1 << a | 1 << c):
                for theirs in (1 << b, 1 << d, 1 << b | 1 << d):
                    additive &= loss(sets, mine | theirs) == loss(sets, mine) + loss(sets, theirs)
            if additive:
                record(room, atoms, (a, b, c, d, wires[one, 2], wires[other, 2]))


@kernel()
def nearly_largest_sets(room: Room, boundary: int, atoms: int) -> Ints:
    """The maximal sets within two atoms of the largest, largest first, each with its shortfall."""
    size, rest = bit_count(atoms), atoms
    for atom in range(size):
        near = room.around[lowest_bit(rest)] & atoms
        rest &= rest - 1
        packed, inner = near & ((1 << boundary) - 1), near >> boundary << boundary
        while inner:
            packed |= 1 << bit_count(atoms & ((inner & -inner) - 1))
            inner &= inner - 1
        room.neighbours[atom] = packed ^ 1 << atom
    count = bron_kerbosch(room.neighbours[:size], room.sets[0], room.stack)
    largest = kept = 0
    for index in range(count):
        room.sets[1, index] = bit_count(room.sets[0, index])
        largest = max(largest, room.sets[1, index])
    for shortfall in range(3):
        for index in range(count):
            if room.sets[1, index] == largest - shortfall:
                room.sets[2, kept] = room.sets[0, index] | shortfall << 32
                kept += 1
    return room.sets[2, :kept]


@kernel()
def loss(sets: Ints, barred: int) -> int:
    """How much the optimum falls without the barred atoms; 3 stands for more than 2."""
    least = 3
    for each in sets:
        if each >> 32 >= least:
            break
        least = min(least, (each >> 32) + bit_count(each & barred))
    return least


@kernel()
def record(room: Room, atoms: int, crossing: tuple[int, int, int, int, int, int]) -> None:
    row = room.found[room.counts[2] % len(room.found)]
    room.counts[2] += 1
    for i in range(6):
        row[i] = crossing[i]
    row[6] = atoms
    for site in range(63):
        row[7 + site] = room.cells[site]


def empty_room() -> Room:
    def zeros(*shape: int) -> Ints:
        return np.zeros(shape, np.int64)

    return Room(
        cells=zeros(64),
        headings=zeros(64),
        turns=zeros(64),
        number=zeros(WIDTH**2) - 1,
        outside=zeros(WIDTH**2),
        around=zeros(64),
        neighbours=zeros(64),
        sets=zeros(3, 3 ** (MAX_ATOMS // 3 + 1)),
        stack=zeros(MAX_ATOMS**2 + 1, 3),
        wires=zeros(MAX_ATOMS**2, 3),
        counts=zeros(3),
        found=zeros(1000, 70),
    )


def search_shard(most: int, shard: int) -> dict[str, Any]:
    """The counts and the crossing cores of one shard."""
    room = empty_room()
    steps = product(range(-WIDTH // 2, WIDTH // 2), repeat=2)
    distance = np.array([max(abs(q), abs(r), abs(q + r)) for r, q in steps])
    start = time.process_time()
    walk_boundaries(most, shard, distance, room)
    boundaries, tested, crossings = room.counts.tolist()
    if crossings > len(room.found):
        raise RuntimeError(f"Shard {shard} has {crossings} crossings, more than there is room for.")
    seconds = time.process_time() - start
    cores = list(read_cores(room.found[:crossings]))
    return {"boundaries": boundaries, "tested": tested, "seconds": seconds, "cores": cores}


def read_cores(found: Ints) -> Iterator[dict[str, Any]]:
    for row in found.tolist():
        cells = [row[7 + site] for site in bit_positions(row[6])]
        sites = [(cell % WIDTH - WIDTH // 2, cell // WIDTH - WIDTH // 2) for cell in cells]
        yield {"sites": sites, "terminals": row[:4], "odd": row[4:6]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("atoms", type=int, choices=range(3, MAX_ATOMS + 1), help="the largest core")
    parser.add_argument("--checkpoint", type=Path, help="a file from which to resume")
    options = parser.parse_args()
    resumed = options.checkpoint and options.checkpoint.exists()
    done = json.loads(options.checkpoint.read_text()) if resumed else {}
    keys = [f"{options.atoms}/{shard}" for shard in range(SHARDS)]
    with progress("Cores", SHARDS) as advance:
        for shard, key in enumerate(keys):
            if key not in done:
                done[key] = search_shard(options.atoms, shard)
                if options.checkpoint:
                    write_atomically(options.checkpoint, json.dumps(done))
            advance(1)

    boundaries, tested, seconds = (
        sum(done[key][name] for key in keys) for name in ("boundaries", "tested", "seconds")
    )
    print(f"{boundaries:,} boundaries and {tested:,} cores in {seconds:.0f} CPU seconds")
    cores = [core for key in keys for core in done[key]["cores"]]
    needs = [len(core["sites"]) + sum(core["odd"]) for core in cores]
    for atoms, core in sorted(zip(needs, cores, strict=True), key=lambda pair: pair[0]):
        print(f"at least {atoms} atoms: {json.dumps(core)}")
    print(f"No unweighted crossing has fewer than {min([options.atoms + 1, *needs])} atoms.")
    least = min([options.atoms + 1, *(len(core["sites"]) for core in cores)])
    print(f"With odd wires allowed, none has fewer than {least}.")


if __name__ == "__main__":
    main()
