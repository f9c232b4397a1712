"""Every connected mask of a lattice once, up to symmetry, with its bonds and its ports.

A port is a free site outside the mask that touches exactly one atom, so a wire can attach there.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.jit import kernel
from pulser_tlsg.lattice import Lattice

Ints: TypeAlias = NDArray[np.int64]

# Shards part this many atoms before the end, so the work that they all repeat is slight.
_UNSHARED_ATOMS = 5


class Candidates(NamedTuple):
    """Graphs of one size, with one row for each in every array."""

    neighbours: Ints
    """The bits of each atom's neighbours."""
    ports: Ints
    """The atoms that may be pins, then -1. A mask has one entry for each port, in order around."""
    sites: Ints


def connected_masks(lattice: Lattice, atoms: int, shard: int = 0, shards: int = 1) -> Candidates:
    """One of ``shards`` disjoint parts of the connected masks with this many atoms."""
    steps = np.array(lattice.steps, dtype=np.int64)
    symmetries = np.array(lattice.symmetries, dtype=np.int64)
    sites = np.empty((1 << 15, atoms, 2), dtype=np.int64)
    while (count := _grow(steps, symmetries, shard, shards, sites)) > len(sites):
        sites = np.empty((count, atoms, 2), dtype=np.int64)
    return describe_masks(lattice, sites[:count])


def describe_masks(lattice: Lattice, sites: Ints) -> Candidates:
    """The bonds and ports of connected masks, whose first atom is the first of the lowest row."""
    count, atoms, _ = sites.shape
    masks = Candidates(
        np.zeros((count, atoms), dtype=np.int64),
        np.full((count, len(lattice.steps) * atoms + 1), -1, dtype=np.int64),
        sites,
    )
    grid = np.full((2 * atoms + 5) ** 2, -1, dtype=np.int64)
    offsets = np.array([q + r * (2 * atoms + 5) for q, r in lattice.steps], dtype=np.int64)
    relative = sites - sites[:, :1]
    cells = len(grid) // 2 + relative[..., 0] + relative[..., 1] * (2 * atoms + 5)
    _describe(cells, offsets, grid, masks)
    return masks


@kernel()
def _grow(steps: Ints, symmetries: Ints, shard: int, shards: int, found: Ints) -> int:
    """Count the masks by Redelmeier's method, and write as many as fit into ``found``.

    The atom at each depth is tried on each cell of ``queue[cursor[depth]:end[depth]]``. A cell
    is queued once on a branch, and never one before the first atom, so no mask comes twice.
    """
    atoms = found.shape[1]
    width = 2 * atoms + 1
    origin = width + atoms
    queued = np.zeros(width * (atoms + 2), np.int64)
    for cell in range(origin + 1):
        queued[cell] = 1
    queue = np.zeros(len(steps) * atoms + 1, np.int64)
    cursor, end = np.zeros(atoms, np.int64), np.zeros(atoms, np.int64)
    sites, pictures = np.zeros((atoms, 2), np.int64), np.zeros((2, atoms), np.int64)
    queue[0], end[0] = origin, 1
    fork = max(0, atoms - 1 - _UNSHARED_ATOMS)
    depth = count = branches = 0
    while depth >= 0:
        if cursor[depth] == end[depth]:
            depth -= 1
            for i in range(end[depth], end[depth + 1]):
                queued[queue[i]] = 0
            continue
        cell = queue[cursor[depth]]
        cursor[depth] += 1
        sites[depth, 0], sites[depth, 1] = cell % width - atoms, cell // width - 1
        if depth == fork:
            branches += 1
            if branches % shards != shard:
                continue
        if depth + 1 < atoms:
            depth += 1
            cursor[depth], end[depth] = cursor[depth - 1], end[depth - 1]
            for step in range(len(steps)):
                near = cell + steps[step, 0] + steps[step, 1] * width
                if not queued[near]:
                    queued[near], queue[end[depth]] = 1, near
                    end[depth] += 1
        elif _is_canonical(sites, symmetries, pictures):
            if count < len(found):
                for atom in range(atoms):
                    found[count, atom, 0], found[count, atom, 1] = sites[atom, 0], sites[atom, 1]
            count += 1
    return count


@kernel()
def _is_canonical(sites: Ints, symmetries: Ints, pictures: Ints) -> bool:
    """Whether no image of the mask has an earlier picture, read from its last row down."""
    for index in range(len(symmetries)):
        _draw(sites, symmetries[index], pictures[min(index, 1)])
        row = len(sites) - 1
        while row >= 0 and pictures[0, row] == pictures[1, row]:
            row -= 1
        if index > 0 and row >= 0 and pictures[1, row] < pictures[0, row]:
            return False
    return True


@kernel()
def _draw(sites: Ints, symmetry: Ints, picture: Ints) -> None:
    """The mask's image as one integer of bits for each row, pushed into the corner."""
    a, b, c, d = symmetry[0, 0], symmetry[0, 1], symmetry[1, 0], symmetry[1, 1]
    left = bottom = 0
    for atom in range(len(sites)):
        q, r = sites[atom, 0], sites[atom, 1]
        left, bottom = min(left, a * q + c * r), min(bottom, b * q + d * r)
        picture[atom] = 0
    for atom in range(len(sites)):
        q, r = sites[atom, 0], sites[atom, 1]
        picture[b * q + d * r - bottom] |= 1 << (a * q + c * r - left)


@kernel()
def _describe(cells: Ints, offsets: Ints, grid: Ints, masks: Candidates) -> None:
    count, atoms = cells.shape
    for mask in range(count):
        for atom in range(atoms):
            grid[cells[mask, atom]] = atom
        for atom in range(atoms):
            for offset in offsets:
                other = grid[cells[mask, atom] + offset]
                if other >= 0:
                    masks.neighbours[mask, atom] |= 1 << other
        _walk_around(cells[mask, 0], offsets, grid, masks.ports[mask])
        for atom in range(atoms):
            grid[cells[mask, atom]] = -1


@kernel()
def _walk_around(start: int, offsets: Ints, grid: Ints, ports: Ints) -> None:
    """Follow the outer boundary, and note the atom beside each port.

    Turning at an atom from the one before to the next passes only sites outside the mask.
    """
    turns = len(offsets)
    # The last direction points into the empty row below the first atom.
    cell, direction, count = start, turns - 1, 0
    while True:
        near = cell + offsets[direction]
        if grid[near] >= 0:
            cell, direction = near, direction + turns // 2
        else:
            touched = 0
            for offset in offsets:
                touched += grid[near + offset] >= 0
            if touched == 1:
                ports[count] = grid[cell]
                count += 1
        direction = (direction + 1) % turns
        if cell == start and direction == turns - 1:
            return
