"""The candidates of a gadget search: masks of lattice sites, or the graphs of a graph6 file.

A *mask* is a connected set of sites. Each is listed once, up to the lattice's symmetries. A *port*
is a free site outside the mask that touches exactly one atom, so a wire can attach there.
Candidates are cut into *shards*, which workers can examine independently.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pulser_tlsg.errors import InputError, warn, whole_number
from pulser_tlsg.exact.mwis import neighbour_masks
from pulser_tlsg.jit import kernel
from pulser_tlsg.lattice import Lattice
from pulser_tlsg.storage import FilePath, decode_text, read_bytes

Ints: TypeAlias = NDArray[np.int64]

_MAX_GRAPH_VERTICES = 30
_GRAPHS_PER_SHARD = 256

_DEFAULT_MASK_ATOMS = {"triangular": 12, "kings": 9}
_MAX_MASK_ATOMS = {"triangular": 16, "kings": 13}
# Masks of up to this size form one shard. Each further atom triples the number of shards.
_ONE_SHARD_ATOMS = {"triangular": 8, "kings": 6}
# Shards split the search tree this many atoms from its leaves, so they repeat little work.
_ATOMS_AFTER_SPLIT = 5


class Candidates(NamedTuple):
    """Graphs with equally many atoms. Each array has one row for each graph."""

    neighbour_masks: Ints
    port_atoms: Ints
    """The atoms that may be pins, padded with -1. A mask lists the atom of each port in turn."""
    sites: Ints


def connected_masks(lattice: Lattice, atoms: int, shard: int = 0, shards: int = 1) -> Candidates:
    """Return the connected sets of so many lattice sites, each once up to symmetry.

    They are split into ``shards`` disjoint parts, and only the part number ``shard`` is returned.
    """
    steps = np.array(lattice.steps, dtype=np.int64)
    symmetries = np.array(lattice.symmetries, dtype=np.int64)
    sites = np.empty((1 << 15, atoms, 2), dtype=np.int64)
    # The buffer's size is a guess. The count goes on past its end, so a second run has enough room.
    while (count := _enumerate_masks(steps, symmetries, shard, shards, sites)) > len(sites):
        sites = np.empty((count, atoms, 2), dtype=np.int64)
    return describe_masks(lattice, sites[:count])


def describe_masks(lattice: Lattice, sites: Ints) -> Candidates:
    """Return masks, which are connected sets of lattice sites, with their bonds and their ports.

    A port is an outside site that touches exactly one atom, so a wire can attach there. ``sites``
    has the axes mask, atom and coordinate (q, r). Atom 0 must be the leftmost of the lowest row.
    The list of the atoms beside the ports is padded with -1.
    """
    count, atoms, _ = sites.shape
    masks = Candidates(
        neighbour_masks=np.zeros((count, atoms), dtype=np.int64),
        port_atoms=np.full((count, len(lattice.steps) * atoms + 1), -1, dtype=np.int64),
        sites=sites,
    )
    # A flat square grid is centred on each mask's first atom. Beyond the mask's reach, it has two
    # more cells on each side, for the ports and their neighbours.
    width = 2 * atoms + 5
    grid = np.full(width**2, -1, dtype=np.int64)
    offsets = np.array([q + r * width for q, r in lattice.steps], dtype=np.int64)
    relative = sites - sites[:, :1]
    cells = len(grid) // 2 + relative[..., 0] + relative[..., 1] * width
    _fill_bonds_and_ports(cells, offsets, grid, masks)
    return masks


@kernel()
def _enumerate_masks(steps: Ints, symmetries: Ints, shard: int, shards: int, found: Ints) -> int:
    """Count a shard's masks by Redelmeier's method, and write as many as fit into ``found``.

    A mask is a connected set of lattice sites, and ``found[mask, atom]`` is a site (q, r).
    ``steps`` lead from a site to its neighbours. Of masks that are images under ``symmetries``,
    only one counts. The branches at ``split_depth`` are dealt out in turn to the ``shards``.

    The search is depth-first, and the atom at each depth is tried on each cell of
    ``queue[cursor[depth]:end[depth]]``. A cell is queued once on a branch, and never one before the
    first atom, so no mask comes twice.
    """
    atoms = found.shape[1]
    # The site (q, r) is the cell origin + q + r·width of a flat grid. That leaves room for a mask
    # to reach `atoms` sites to either side and upwards, and has one spare row below.
    width = 2 * atoms + 1
    origin = width + atoms
    queued = np.zeros(width * (atoms + 2), np.int64)
    for cell in range(origin + 1):
        queued[cell] = 1
    queue = np.zeros(len(steps) * atoms + 1, np.int64)
    cursor, end = np.zeros(atoms, np.int64), np.zeros(atoms, np.int64)
    sites, scratch = np.zeros((atoms, 2), np.int64), np.zeros((2, atoms), np.int64)
    queue[0], end[0] = origin, 1
    split_depth = max(0, atoms - 1 - _ATOMS_AFTER_SPLIT)
    depth = count = branches = 0
    while depth >= 0:
        if cursor[depth] == end[depth]:
            # Backtrack, and release the cells that were queued for this depth.
            depth -= 1
            for i in range(end[depth], end[depth + 1]):
                queued[queue[i]] = 0
            continue
        cell = queue[cursor[depth]]
        cursor[depth] += 1
        sites[depth, 0], sites[depth, 1] = cell % width - atoms, cell // width - 1
        if depth == split_depth:
            branches += 1
            if branches % shards != shard:
                continue
        if depth + 1 < atoms:
            depth += 1
            # The next atom may take any untried cell, or a new neighbour of this one.
            cursor[depth], end[depth] = cursor[depth - 1], end[depth - 1]
            for step in range(len(steps)):
                near = cell + steps[step, 0] + steps[step, 1] * width
                if not queued[near]:
                    queued[near], queue[end[depth]] = 1, near
                    end[depth] += 1
        elif _is_canonical(sites, symmetries, scratch):
            if count < len(found):
                for atom in range(atoms):
                    found[count, atom, 0], found[count, atom, 1] = sites[atom, 0], sites[atom, 1]
            count += 1
    return count


@kernel()
def _is_canonical(sites: Ints, symmetries: Ints, bitmaps: Ints) -> bool:
    """Return whether a set of lattice sites has the smallest bitmap of all its symmetric images.

    This picks one representative of each class. ``sites`` has a row (q, r) for each atom, and
    ``symmetries`` holds 2×2 matrices, the identity first. ``bitmaps`` is scratch space for the
    set's own bitmap and the current image's, which are compared from their last row down.
    """
    for index in range(len(symmetries)):
        _write_bitmap(sites, symmetries[index], bitmaps[min(index, 1)])
        row = len(sites) - 1
        while row >= 0 and bitmaps[0, row] == bitmaps[1, row]:
            row -= 1
        if index > 0 and row >= 0 and bitmaps[1, row] < bitmaps[0, row]:
            return False
    return True


@kernel()
def _write_bitmap(sites: Ints, symmetry: Ints, bitmap: Ints) -> None:
    """Write the image of some lattice sites under a symmetry as a bitmap, one int for each row.

    Each site (q, r) is multiplied, as a row vector, by the 2×2 matrix ``symmetry``. Bit q of
    ``bitmap[r]`` is then set for each image, after the least q and the least r are shifted to 0.
    The sites must include (0, 0) and be connected, so they span at most ``len(sites)`` rows.
    """
    a, b, c, d = symmetry[0, 0], symmetry[0, 1], symmetry[1, 0], symmetry[1, 1]
    left = bottom = 0
    for atom in range(len(sites)):
        q, r = sites[atom, 0], sites[atom, 1]
        left, bottom = min(left, a * q + c * r), min(bottom, b * q + d * r)
    for row in range(len(sites)):
        bitmap[row] = 0
    for atom in range(len(sites)):
        q, r = sites[atom, 0], sites[atom, 1]
        bitmap[b * q + d * r - bottom] |= 1 << (a * q + c * r - left)


@kernel()
def _fill_bonds_and_ports(cells: Ints, offsets: Ints, grid: Ints, candidates: Candidates) -> None:
    """Fill in the neighbours and the ports of each candidate, a connected set of lattice sites.

    ``cells[candidate, atom]`` is an atom's index in the flat ``grid``, and ``offsets`` are the
    steps to a cell's neighbours. The grid holds the current candidate's atom numbers, and is all -1
    between candidates. Each atom's neighbours are written as a bit mask.

    A port is an outside site that touches exactly one atom. ``port_atoms`` gets that atom for each
    port, in the order of a walk around the boundary. The walk starts at atom 0, which must be the
    leftmost of the lowest row.
    """
    count, atoms = cells.shape
    for candidate in range(count):
        for atom in range(atoms):
            grid[cells[candidate, atom]] = atom
        for atom in range(atoms):
            for offset in offsets:
                other = grid[cells[candidate, atom] + offset]
                if other >= 0:
                    candidates.neighbour_masks[candidate, atom] |= 1 << other
        _find_ports(cells[candidate, 0], offsets, grid, candidates.port_atoms[candidate])
        for atom in range(atoms):
            grid[cells[candidate, atom]] = -1


@kernel()
def _find_ports(start: int, offsets: Ints, grid: Ints, ports: Ints) -> None:
    """Walk around a connected set of atoms, and write the atom beside each port into ``ports``.

    A port is an empty site outside the set that touches exactly one atom. The flat ``grid`` holds
    each cell's atom or -1, ``offsets`` are the steps to a cell's neighbours in anticlockwise order,
    and ``start`` is the leftmost cell of the set's lowest row.

    The walk turns anticlockwise at each atom, from the atom that it came from to the next one. The
    sites that it passes while turning are all outside the set.
    """
    turns = len(offsets)
    # The last direction points into the empty row below the first atom.
    cell, direction, count = start, turns - 1, 0
    while True:
        near = cell + offsets[direction]
        if grid[near] >= 0:
            # Step onto that atom, and face back the way that the walk came.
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


@dataclass(frozen=True)
class MaskShard:
    """One of ``shard_count`` disjoint parts of the connected masks of one size."""

    lattice: Lattice
    atom_count: int
    index: int
    shard_count: int

    def candidates(self) -> Candidates:
        """Return this part of the connected sets of lattice sites that are tried as gadgets."""
        return connected_masks(self.lattice, self.atom_count, self.index, self.shard_count)


@dataclass(frozen=True)
class GraphShard:
    """One task of a gadget search: candidate graphs of one size, from a graph6 file."""

    atom_count: int
    index: int
    numbered_lines: tuple[tuple[int, bytes], ...]
    """Each graph's line number and text."""
    allowed_pins: tuple[int, ...] | None

    def candidates(self) -> Candidates:
        """Return these lines of graph6 as arrays of candidates for a gadget, a row for each graph.

        A graph has no sites and no boundary, so each vertex that may be a pin counts as having a
        port for a wire. That list ends in -1.
        """
        graphs = [nx.from_graph6_bytes(text) for _, text in self.numbered_lines]
        neighbours = [neighbour_masks(self.atom_count, graph.edges) for graph in graphs]
        allowed = self.allowed_pins
        pins = [atom for atom in range(self.atom_count) if allowed is None or atom in allowed]
        return Candidates(
            neighbour_masks=np.array(neighbours, dtype=np.int64),
            port_atoms=np.array([[*pins, -1]] * len(graphs), dtype=np.int64),
            sites=np.zeros((len(graphs), 0, 2), dtype=np.int64),
        )


Shard: TypeAlias = MaskShard | GraphShard


@dataclass(frozen=True)
class SearchSpace:
    """All the candidates of a search, in rounds. No later round can hold a smaller gadget."""

    rounds: Sequence[Sequence[Shard]]
    checkpoint_identity: str
    """The text by which a checkpoint is recognised as one of this space."""
    description_template: str
    """A description of the candidates, with the fields ``{count}`` and ``{max_atoms}``."""

    @property
    def on_lattice(self) -> bool:
        """Whether the candidates are sets of lattice sites, and not the graphs of a file."""
        # Each round is a list of shards, and all are of one kind, so the first one tells.
        return isinstance(self.rounds[0][0], MaskShard)


def mask_space(lattice: Lattice, max_atoms: int | None) -> SearchSpace:
    """Return the space of a gadget search on a lattice: its masks, or connected sets of sites.

    Each size is one round of the search, cut into shards that workers can examine independently.
    Larger sizes have many more masks, so each further atom triples the shards. A port is an outside
    site where a wire can attach.
    """
    largest, limit = max_atoms or _DEFAULT_MASK_ATOMS[lattice.name], _MAX_MASK_ATOMS[lattice.name]
    if largest > limit:
        raise InputError(
            f"max_atoms is {largest}, but the {lattice.name} lattice has billions of masks past "
            f"{limit} atoms. Ask for at most {limit}."
        )
    rounds = []
    for atoms in range(1, largest + 1):
        shard_count = 3 ** max(0, atoms - _ONE_SHARD_ATOMS[lattice.name])
        rounds.append([MaskShard(lattice, atoms, i, shard_count) for i in range(shard_count)])
    return SearchSpace(
        rounds,
        checkpoint_identity=lattice.name,
        description_template=(
            f"all {{count:,}} connected masks of up to {{max_atoms}} sites of the {lattice.name} "
            "lattice, up to symmetry, with every order of pins that have a port outside the mask"
        ),
    )


def graph_space(
    path: FilePath, pins: Iterable[int] | None, max_atoms: int | None, pins_needed: int
) -> SearchSpace:
    """Return the space of a gadget search over the graphs of a graph6 file, cut into shards.

    A shard is a batch of graphs of one size for one worker. A search may stop after any round of
    shards. Here they all form one round, since even a large graph may give a small gadget once its
    vertices of weight zero are dropped.

    ``pins`` are the vertices that may be a gadget's inputs and outputs, of which the wanted gadgets
    need ``pins_needed``.
    """
    content = read_bytes(path)
    by_size: dict[int, list[tuple[int, bytes]]] = {}
    for number, line in enumerate(decode_text(content)[0].encode().splitlines(), start=1):
        if text := line.strip().removeprefix(b">>graph6<<"):
            size = _graph6_vertex_count(text, f"{path}, line {number}")
            by_size.setdefault(size, []).append((number, text))
    sizes = [size for size in sorted(by_size) if 0 < size <= (max_atoms or size)]
    if not sizes:
        wanted = "1 or more" if max_atoms is None else f"1 to {max_atoms}"
        raise InputError(f"{path} holds no graph of {wanted} vertices.")
    if sizes[-1] > _MAX_GRAPH_VERTICES:
        line_number, _ = by_size[sizes[-1]][0]
        raise InputError(
            f"{path}, line {line_number}: the graph has {sizes[-1]} vertices, but the "
            f"search takes at most {_MAX_GRAPH_VERTICES}. Set max_atoms to pass over such graphs."
        )
    named = None if pins is None else _candidate_pins(pins, sizes, pins_needed)
    shards = [
        GraphShard(size, start, tuple(by_size[size][start : start + _GRAPHS_PER_SHARD]), named)
        for size in sizes
        for start in range(0, len(by_size[size]), _GRAPHS_PER_SHARD)
    ]
    among = "all vertices" if named is None else f"the vertices {', '.join(map(str, named))}"
    # The description is a template for `str.format`, so any braces in the path are doubled.
    shown = str(path).replace("{", "{{").replace("}", "}}")
    digest = hashlib.sha256(content).hexdigest()
    return SearchSpace(
        rounds=[shards],
        checkpoint_identity=f"graph6 with SHA-256 {digest}, pins among {among}",
        description_template=(
            f"all {{count:,}} graphs of up to {{max_atoms}} vertices in {shown}, "
            f"with every order of pins among {among}"
        ),
    )


def _graph6_vertex_count(text: bytes, place: str) -> int:
    """Return the number of vertices in a line of graph6, after checking it without parsing it.

    Each byte holds six bits, plus 63. The count n takes one byte, or the marker 126 and three more.
    One bit follows for each of the n(n − 1)/2 pairs, padded to whole bytes. Errors name ``place``.
    """
    order, start = text[0] - 63, 1
    if order == 63:
        order, start = sum((byte - 63) << 6 * (2 - i) for i, byte in enumerate(text[1:4])), 4
    edge_bytes = math.ceil(math.comb(max(order, 0), 2) / 6)
    if min(text) < 63 or max(text) > 126 or len(text) - start != edge_bytes:
        start_of_line = text[:30].decode(errors="replace")
        raise InputError(f"{place}: {start_of_line!r} is not graph6. Give one graph on each line.")
    return order


def _candidate_pins(pins: Iterable[int], sizes: Sequence[int], needed: int) -> tuple[int, ...]:
    """Return the vertices that may be a gadget's inputs and outputs, sorted and checked.

    ``sizes`` are the graphs' numbers of vertices, in rising order. There must be at least
    ``needed`` pins.
    """
    if isinstance(pins, str) or not isinstance(pins, Iterable):
        raise InputError(f"pins is {pins!r}, but must be a list of vertex numbers.")
    named = tuple(sorted({whole_number("A pin", pin) for pin in pins}))
    if not named or named[-1] >= sizes[-1]:
        raise InputError(
            f"pins is {list(named)}, but must name vertices from 0 to {sizes[-1] - 1}."
        )
    if len(named) < needed:
        raise InputError(
            f"pins is {list(named)}, but a target has {needed} pins. Name at least as many."
        )
    if named[-1] >= sizes[0]:
        warn(f"Some graphs have no vertex {named[-1]}. They are searched with the pins they have.")
    return named
