"""Fill a device with subproblems, encode them as one register, and emulate them one by one."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, product
from random import Random
from typing import Any, ClassVar, NamedTuple

import networkx as nx
import numpy as np
import pulser
from numpy.typing import NDArray
from pulser.register.register_layout import RegisterLayout
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from pulser_tlsg import emulation
from pulser_tlsg.analysis.readout import Reader, Rows, as_rows, chosen_vertices
from pulser_tlsg.embedding import Embedding, EmbedOptions, crossing, quick
from pulser_tlsg.embedding.embedding import Blueprint, assemble, joined
from pulser_tlsg.emulation.backends import on_one_thread
from pulser_tlsg.emulation.drives import restrict_to_groups
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.candidates import find_encoding
from pulser_tlsg.encoding.devices import DoesNotFit, Limits, usable_layout
from pulser_tlsg.encoding.encoding import WEIGHTINGS
from pulser_tlsg.encoding.placement import TrapArea
from pulser_tlsg.encoding.resolution import warn_if_blockade_breaks
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.steps import Encoder
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.jit import kernel
from pulser_tlsg.lattice import TRIANGULAR, Lattice, Site, Symmetry, lattice_named
from pulser_tlsg.long_work import completed
from pulser_tlsg.pieces import LaidOutSubproblem, LocalSearch, Subproblem
from pulser_tlsg.problems import IndependentSet
from pulser_tlsg.shots import Shots
from pulser_tlsg.workflows.options import ENCODE_OPTIONS, pick
from pulser_tlsg.workflows.running import EmulatorRunner, Runner, Task

_Ints = NDArray[np.int64]
_Grid = NDArray[np.bool_]

# The least distance between two subproblems. Anchors stand up to 1.5 bonds from their own.
_GAP_IN_BONDS = 2.5
_ANCHORED_GAP_IN_BONDS = 5.1
# Shots are judged by their true values, so the anchors need no close fit.
_ANCHOR_EFFORT_SHARE = 0.25
# One run has at most this many atoms, even on a device without limits.
_MAX_REGISTER_ATOMS = 256
# A shared layout that must be well filled has strips of this many rows, with the gap between them.
_STRIP_ROWS = 5
# The register counts as full once a subproblem must shrink below this many vertices.
_MIN_VERTICES = 4
# Filling the register stops after this many roots that gave no new subproblem.
_MAX_FAILED_ROOTS = 10
# Growing a subproblem stops after this many bits that did not fit into it.
_MAX_REJECTED_BITS = 3


@dataclass(frozen=True)
class PackedRegister:
    """The subproblems of one run, encoded side by side."""

    subproblems: Sequence[Subproblem]
    encoding: Encoding

    @cached_property
    def subproblem_of_atom(self) -> NDArray[np.intp]:
        """The number of the subproblem that each atom belongs to.

        Every atom joins the subproblem of the nearest atom that stands for a vertex.
        """
        chains, positions = self.encoding.embedding.chains, self.encoding.positions
        owners = [k for k, each in enumerate(self.subproblems) for _ in each.weights]
        copies = {atom: k for chain, k in zip(chains, owners, strict=True) for atom in chain.copies}
        nearest = KDTree(positions[list(copies)]).query(positions)[1]
        return np.asarray(np.array(list(copies.values()))[nearest])

    @property
    def crosstalk(self) -> float:
        """Return the strongest interaction between atoms of different subproblems, in rad/µs."""
        points, owners = self.encoding.positions @ (1, 1j), self.subproblem_of_atom
        distances = np.abs(points[:, None] - points)
        closest = distances[owners[:, None] != owners].min(initial=np.inf)
        return float(self.encoding.device.interaction_coeff / closest**6)

    def read(self, shots: Shots, repair: str | None) -> Iterator[Rows]:
        """Yield each subproblem's chosen vertices, with a row for each distinct shot.

        ``repair`` names the classical step that mends each shot, or is None. With "discard", shots
        that violate the blockade are dropped instead.
        """
        reader, bits = Reader.of(self.encoding), as_rows(list(shots))
        if shots.detection_errors and any(shots.detection_errors):
            reader.detection_errors = shots.detection_errors
        chosen = chosen_vertices(reader, bits, repair)
        kept = np.ones((len(self.subproblems), len(bits)), dtype=bool)
        if repair == "discard":
            # A blockade violation discards the shot only for the subproblem in which it occurs.
            for first, second in self.encoding.embedding.bonds:
                kept[self.subproblem_of_atom[first]] &= ~(bits[:, first] & bits[:, second])
        first_vertices = [0, *accumulate(len(each.weights) for each in self.subproblems)]
        for rows, (start, stop) in zip(kept, pairwise(first_vertices), strict=True):
            yield chosen[rows, start:stop]


class _SiteTracker:
    """The lattice sites that are still free. A subproblem bars all those within ``gap``."""

    def __init__(
        self, lattice: Lattice, sites: Sequence[Site], gap: float, symmetries: Sequence[Symmetry]
    ) -> None:
        """Mark these sites as free. Subproblems placed on them must stay ``gap`` spacings apart."""
        self._symmetries, self._grid_origin = symmetries, np.min(sites, axis=0)
        self._free_grid = np.zeros(np.max(sites, axis=0) - self._grid_origin + 1, dtype=np.bool_)
        self._free_grid[tuple((sites - self._grid_origin).T)] = True
        # The lattice's axes may be skewed, so a site within the gap can be more steps away along
        # each than the gap has spacings. Twice as many steps reach them all.
        reach = 2 * int(gap) + 1
        steps = range(-reach, reach + 1)
        around = list(product(steps, steps))
        self._offsets_within_gap = np.array(around)[np.hypot(*lattice.positions(around).T) < gap]

    def claim_place_for(self, subproblem: LaidOutSubproblem) -> LaidOutSubproblem | None:
        """Return a subproblem moved to where it and its surrounding gap take the fewest free sites.

        Those sites are then no longer free. The answer is None if it fits nowhere.
        """
        shape, symmetries = np.array(subproblem.layout.sites()), np.array(self._symmetries)
        # For each symmetry, the halo holds all the sites that the shape would bar to others.
        around = (shape[:, None] + self._offsets_within_gap).reshape(-1, 2)
        halo = np.unique(around, axis=0) @ symmetries
        symmetry, *shift = _tightest_fit(self._free_grid, shape @ symmetries, halo)
        if symmetry < 0:
            return None
        barred = halo[symmetry] + shift
        is_on_grid = ((barred >= 0) & (barred < self._free_grid.shape)).all(axis=1)
        self._free_grid[tuple(barred[is_on_grid].T)] = False
        q, r = (self._grid_origin + shift).tolist()
        return subproblem.moved(self._symmetries[symmetry], (q, r))


@kernel()
def _is_free(grid: _Grid, q: int, r: int) -> bool:
    """Return whether the site (q, r) is on the grid and free."""
    return bool(0 <= q < grid.shape[0] and 0 <= r < grid.shape[1] and grid[q, r])


@kernel()
def _tightest_fit(grid: _Grid, shapes: _Ints, halos: _Ints) -> tuple[int, int, int]:
    """Return the symmetry's index and the shift (q, r) at which a shape fits most tightly.

    ``grid`` is True at the free lattice sites. A shape's halo is the sites that it would bar to
    other shapes, and ``shapes`` and ``halos`` have the axes (symmetry, site, q or r). Every site of
    the shape must be free, and as few as possible of the halo's. The index is -1 if the shape fits
    nowhere.
    """
    fewest_barred, best = grid.size + 1, (-1, 0, 0)
    for symmetry in range(len(shapes)):
        shape, halo = shapes[symmetry], halos[symmetry]
        # Try each shift that puts the shape's first site on the grid.
        for q in range(-shape[0, 0], grid.shape[0] - shape[0, 0]):
            for r in range(-shape[0, 1], grid.shape[1] - shape[0, 1]):
                k = 0
                while k < len(shape) and _is_free(grid, q + shape[k, 0], r + shape[k, 1]):
                    k += 1
                if k < len(shape):
                    continue
                barred = 0
                for k in range(len(halo)):
                    barred += _is_free(grid, q + halo[k, 0], r + halo[k, 1])
                if barred < fewest_barred:
                    fewest_barred, best = barred, (symmetry, q, r)
    return best


class RegisterPlanner:
    """The builder of each run's register, for one device and one set of the loop's options.

    Args:
        options: Those of `encode`, and ``piece_atoms``.
        equal_weights: Whether every subproblem's vertices weigh the same.
        max_atoms: The most atoms that the backend takes, if it has a limit.
        shares_layouts: Whether the runs share a few layouts of traps, where they can.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        *,
        equal_weights: bool,
        max_atoms: int | None,
        shares_layouts: bool,
    ) -> None:
        """Work out the gap between subproblems, and the sites and atoms that one run may use.

        With one detuning for all atoms, unequal weights need extra atoms, the anchors, and so a
        wider gap and a margin of one spacing. A trap area is a device with a spacing and perhaps a
        trap layout. With ``shares_layouts``, all runs reuse a few of them, listed widest first.
        """
        self._encode_options = pick(ENCODE_OPTIONS, options)
        self._max_subproblem_atoms = options["piece_atoms"]
        self._layout_method = self._encode_options["method"] or "quick"  # the fastest search
        self._backend_max_atoms = max_atoms or math.inf
        limits = Limits.of(options["device"])
        self._lattice = lattice = lattice_named(options["lattice"] or "triangular")
        self._one_detuning = bool(options["uniform"]) or limits.dmm is None
        self._needs_anchors = self._one_detuning and not equal_weights
        bonds = _ANCHORED_GAP_IN_BONDS if self._needs_anchors else _GAP_IN_BONDS
        self._gap_in_spacings = bonds * lattice.longest_bond
        drive = (options[name] for name in ("spacing", "amplitude", "detuning"))
        scales = Scales(limits, lattice, *drive)
        self._trap_area = area = TrapArea(scales, usable_layout(options["layout"], limits))
        _check_layout_filling(area)
        # Anchors move every atom off its site, so their runs cannot share a layout.
        can_share = shares_layouts and not self._needs_anchors
        shared = _trap_areas_for_all_runs(area, self._gap_in_spacings) if can_share else []
        self._shared_trap_areas, widest = shared, shared[0] if shared else area
        margin = 1.0 if self._needs_anchors else 0.0
        self._usable_sites = widest.sites_to_fill(_MAX_REGISTER_ATOMS, margin=margin)
        self._symmetries: Sequence[Symmetry] = lattice.symmetries
        # A run holds one copy of its layout, and `max_replica_atoms` is the limit for a copy.
        self._max_atoms_per_run = int(
            min(area.max_replica_atoms, _MAX_REGISTER_ATOMS, self._backend_max_atoms)
        )

    def fill(self, search: LocalSearch, rng: Random) -> tuple[list[LaidOutSubproblem], list[int]]:
        """Cut subproblems and pack as many as fit on the device. Return them, and the bits tried.

        Each subproblem frees some bits of the search's solution. It is grown in stages around the
        least visited bit, and an earlier stage is used if the last finds no place. If none does,
        the register is full, and those bits are left for the next run. The bits of an empty or a
        repeated subproblem do count as tried. If all runs share a few layouts of traps, the
        subproblems are then repacked on the one that holds the most atoms.
        """
        free_sites = self._site_tracker(self._usable_sites)
        atoms_left = self._max_atoms_per_run
        placed: list[LaidOutSubproblem] = []
        visited: list[int] = []
        placed_bit_sets: set[frozenset[int]] = set()
        failed_roots = 0
        while search.decomposer.bits and failed_roots < _MAX_FAILED_ROOTS:
            root = search.least_visited_bit()
            stages = self._grow(search, root, min(atoms_left, self._max_subproblem_atoms), rng)
            bits: Sequence[int] = stages[-1].freed_bits if stages else [root]
            has_vertices = stages and stages[-1].subproblem.weights
            if not has_vertices or frozenset(bits) in placed_bit_sets:
                failed_roots += 1
            elif stage := _place_largest(stages, free_sites, _MIN_VERTICES if placed else 1):
                placed.append(stage)
                placed_bit_sets.add(frozenset(bits))
                bits = stage.freed_bits
                atoms_left -= self._atom_count(stage)
            else:
                break
            search.visit(bits)
            visited += bits
            if atoms_left < min(_MIN_VERTICES, self._max_subproblem_atoms):
                break
        if self._shared_trap_areas:
            repacked = (self._repacked_on(placed, area) for area in self._shared_trap_areas)
            placed = max(repacked, key=lambda each: sum(map(self._atom_count, each))) or placed
        return placed, visited

    def encode(self, laid_out: Sequence[LaidOutSubproblem]) -> PackedRegister | None:
        """Return the subproblems encoded as one register, or None if there are none.

        While the register does not fit the device, the last third of them is left out.
        """
        while laid_out:
            try:
                subproblems = [each.subproblem for each in laid_out]
                return PackedRegister(subproblems, self._encode_union(laid_out))
            except DoesNotFit as error:
                if len(laid_out) == 1:
                    raise InputError(
                        f"A piece does not fit. {error.quoted} Or lower {option('piece_atoms')}."
                    ) from error
                laid_out = laid_out[: len(laid_out) * 2 // 3]
        return None

    def _site_tracker(self, sites: Sequence[Site]) -> _SiteTracker:
        """Return a tracker of these sites, all still free, that places subproblems a gap apart."""
        return _SiteTracker(self._lattice, sites, self._gap_in_spacings, self._symmetries)

    def _repacked_on(
        self, subproblems: Sequence[LaidOutSubproblem], area: TrapArea
    ) -> list[LaidOutSubproblem]:
        """Return the subproblems that fit on a layout of traps, moved to their new sites.

        ``area`` is the device with that layout, usable to its very edge and by at most
        ``max_replica_atoms`` atoms. The list is empty if they fill fewer traps than it demands.
        """
        free_sites = self._site_tracker(area.sites_to_fill(_MAX_REGISTER_ATOMS, margin=0))
        placed, atoms = [], 0
        for subproblem in subproblems:
            fits = atoms + self._atom_count(subproblem) <= area.max_replica_atoms
            if fits and (moved := free_sites.claim_place_for(subproblem)):
                placed.append(moved)
                atoms += self._atom_count(moved)
        return placed if atoms >= area.least_atoms else []

    def _grow(
        self, search: LocalSearch, root: int, atoms: int, rng: Random
    ) -> list[LaidOutSubproblem]:
        """Grow a subproblem around a root bit up to this many atoms, and return each stage of it.

        A stage is the subproblem with its layout after one more bit has joined. ``joining`` holds
        that bit first, and then any chosen vertices that conflict with it, which join too. A bit
        whose stage needs too many atoms is not tried again.
        """
        # The tabu bits are those that no subproblem may change in this run.
        decomposer, barred = search.decomposer, set(search.tabu)
        stages: list[LaidOutSubproblem] = []
        freed_bits: list[int] = []
        rejected = 0
        joining = decomposer.first_bits_to_free(root, barred)
        while joining and rejected < _MAX_REJECTED_BITS:
            stage = self._lay_out(search, [*freed_bits, *joining], atoms)
            if stage is None and not freed_bits and len(joining) > 1:
                # If the root does not fit with its chosen neighbours, it may still fit alone.
                stage = self._lay_out(search, [joining[0]], atoms)
            if stage is None:
                barred.add(joining[0])
                rejected += 1
            else:
                stages.append(stage)
                freed_bits = list(stage.freed_bits)
            if not freed_bits or max(len(freed_bits), self._atom_count(stages[-1])) >= atoms:
                break
            joining = decomposer.next_bits_to_free(freed_bits, barred, rng)
        return stages

    def _lay_out(
        self, search: LocalSearch, freed_bits: Sequence[int], atoms: int
    ) -> LaidOutSubproblem | None:
        """Lay out on the lattice the subproblem in which only these bits may change.

        The answer is None if it needs more than ``atoms``. Those include an estimate of its
        anchors, the extra atoms that set weights where there is no local detuning.
        """
        subproblem = search.decomposer.subproblem(freed_bits)
        vertex_count, edges = len(subproblem.weights), subproblem.edges
        atoms, effort = atoms - self._anchor_count(subproblem), self._encode_options["effort"]
        if not vertex_count:
            return LaidOutSubproblem(freed_bits, subproblem, Blueprint({}, {}))
        if self._layout_method != "crossing":
            layout = quick.without_gadgets(vertex_count, edges, atoms=atoms, effort=effort)
        else:
            layout = crossing.lay_out(
                vertex_count, edges, lattice=self._lattice, uniform=self._one_detuning, seed=0
            )
        if layout is None or len(layout.sites()) > atoms:
            return None
        return LaidOutSubproblem(freed_bits, subproblem, layout)

    def _anchor_count(self, subproblem: Subproblem) -> int:
        """Estimate a subproblem's anchors, the extra atoms whose repulsion lowers weights.

        Where they are needed, there is one for each vertex that is lighter than the heaviest.
        """
        weights = subproblem.weights
        return len(weights) - weights.count(max(weights, default=0)) if self._needs_anchors else 0

    def _atom_count(self, stage: LaidOutSubproblem) -> int:
        """Estimate a subproblem's atoms: its sites, plus extra atoms (anchors) that set weights."""
        return len(stage.layout.sites()) + self._anchor_count(stage.subproblem)

    def _encode_union(self, laid_out: Sequence[LaidOutSubproblem]) -> Encoding:
        """Return one encoding of all these subproblems' graphs, with each atom at its site.

        The graphs are joined without edges between them, and their finished layouts are assembled
        as they lie. If all atoms must have one detuning, the "uniform" weighting sets the weights.
        It raises `DoesNotFit` if the register has more atoms than the backend takes.
        """
        graph, layouts = nx.Graph(), []
        for each in laid_out:
            weights = each.subproblem.weights
            vertices = range(len(graph), len(graph) + len(weights))
            graph.add_nodes_from((v, {"weight": weights[v - vertices[0]]}) for v in vertices)
            graph.add_edges_from((vertices[u], vertices[v]) for u, v in each.subproblem.edges)
            layouts.append(each.layout.renumbered(vertices))
        embedding = assemble(
            joined(layouts),
            self._lattice,
            list(graph),
            list(graph.edges),
            method=self._layout_method,
            uniform=self._one_detuning,
        )
        weighting = "uniform" if self._one_detuning else self._encode_options["weighting"]
        encoder, problem = self._encoder_for(embedding), IndependentSet(graph)
        encoding = find_encoding(encoder, problem, WEIGHTINGS[weighting], embedding)
        if (atoms := len(encoding.trap_ids)) > (limit := self._backend_max_atoms):
            raise DoesNotFit(f"It has {atoms} atoms, but the backend takes {limit}.")
        warn_if_blockade_breaks(encoding)
        return encoding

    def _encoder_for(self, embedding: Embedding) -> Encoder:
        """Return the choices for encoding a finished embedding, with its atoms left on their sites.

        It takes a trap layout that all runs share if one holds the atoms, a calibrated one first.
        Shots are judged by their true values, so any resolution (error of the ground state) will
        do, and the anchors, extra atoms that set weights, are placed with a reduced effort.
        """
        options, calibrated = self._encode_options, self._trap_area.scales.limits.calibrated_layouts
        shared = sorted(self._shared_trap_areas, key=lambda area: area.layout not in calibrated)
        effort = options["effort"] * _ANCHOR_EFFORT_SHARE
        return Encoder(
            trap_area=next((area for area in shared if area.holds(embedding)), self._trap_area),
            embed_options=EmbedOptions(self._layout_method, self._lattice.name, effort=effort),
            placement="lattice",
            compensate=options["compensate"],
            asked_uniform=options["uniform"],
            keep_sites=True,
            resolution=math.inf,
        )


def _trap_areas_for_all_runs(area: TrapArea, gap: float) -> list[TrapArea]:
    """Return a few trap layouts for all runs to share, since each new one must be calibrated.

    A `TrapArea` is a device with a spacing and, optionally, a trap layout. The first layout covers
    the field of view. If the device demands that a share of the traps be filled, it has only strips
    of rows, ``gap`` spacings apart as subproblems must be. On a triangular lattice, the device's
    calibrated layouts of the same spacing follow. The list is empty if the device calibrates no
    layouts, if the user gave one, or if the field holds too few traps.
    """
    scales, device = area.scales, area.scales.limits.device
    calibrated, lattice = scales.limits.calibrated_layouts, scales.lattice
    if area.layout is not None or not calibrated:
        return []
    # A user's amplitude gets the spacing that suits that drive. Otherwise the traps are as close as
    # the largest detuning allows.
    spacing = scales.preferred_spacing if scales.amplitude else scales.max_detuning_spacing
    scales = replace(scales, spacing=spacing)
    # With no margin, the sites reach the very edge of the field of view.
    field = TrapArea(scales).sites_to_fill(_MAX_REGISTER_ATOMS, margin=0)
    if len(field) < device.min_layout_traps:
        return []
    # The strips repeat every ``period`` rows, and one of them is centred on the row r = 0.
    period = _STRIP_ROWS - 1 + math.ceil(gap / lattice.row_step[1])
    strips = [(q, r) for q, r in field if (r + _STRIP_ROWS // 2) % period < _STRIP_ROWS]
    has_strips = device.min_layout_filling and len(strips) >= device.min_layout_traps
    sites = (strips if has_strips else field)[: device.max_layout_traps]
    widest = TrapArea(scales, _trap_layout(lattice, sites, spacing))
    others = [
        TrapArea(scales, layout)
        for layout in calibrated
        if lattice is TRIANGULAR and math.isclose(pdist(layout.coords).min(), spacing, rel_tol=1e-3)
    ]
    if all(other.least_atoms > 1 for other in (widest, *others)):
        # Runs with few atoms need one more layout. Pulser's filling rule exempts the smallest size.
        smallest = _trap_layout(lattice, field[: device.min_layout_traps], spacing)
        others.append(TrapArea(scales, smallest))
    return [widest, *others]


def _trap_layout(lattice: Lattice, sites: Sequence[Site], spacing: float) -> RegisterLayout:
    """Return the layout with a trap at each of these lattice sites, at this spacing in µm."""
    slug = f"{lattice.name}({len(sites)}, {spacing:g}µm)"
    return RegisterLayout(lattice.positions(sites) * spacing, slug=slug)


def _check_layout_filling(area: TrapArea) -> None:
    """Refuse a user's trap layout with a minimum filling, which spaced subproblems may miss."""
    if area.layout is not None and area.least_atoms > 1:
        raise InputError(
            f"On {area.scales.limits.device.name}, a layout of {area.layout.number_of_traps} traps "
            f"takes at least {area.least_atoms} atoms, but pieces that keep apart leave more traps "
            f"empty. Leave {option('layout')} out, on a device that takes new layouts.",
            at="layout",
        )


def _place_largest(
    stages: Sequence[LaidOutSubproblem], free_sites: _SiteTracker, min_vertices: int
) -> LaidOutSubproblem | None:
    """Place the largest version of a subproblem that fits, and return it moved to its sites.

    ``stages`` are its versions as it grew, the largest last. Those below ``min_vertices`` are not
    tried, unless the largest is that small. The answer is None if none fits.
    """
    for stage in reversed(stages):
        if len(stage.subproblem.weights) < min(min_vertices, len(stages[-1].subproblem.weights)):
            break
        if moved := free_sites.claim_place_for(stage):
            return moved
    return None


@dataclass(frozen=True)
class SubproblemEmulator(Runner):
    """A runner that emulates each subproblem alone, as if they did not interact."""

    uses_seed: ClassVar[bool] = True

    emulator: EmulatorRunner
    executor: Executor | None = None

    def run(self, task: Task) -> Shots:
        """Emulate each subproblem's atoms alone, and join their shuffled shots into bitstrings."""
        subproblem_of_atom = task.piece_of_atom
        assert subproblem_of_atom is not None
        generator = np.random.default_rng(task.seed)
        groups = (np.flatnonzero(subproblem_of_atom == k) for k in np.unique(subproblem_of_atom))
        runs = [
            _SubproblemTask(number, sequence, seed=int(generator.integers(2**32)))
            for number, sequence in enumerate(restrict_to_groups(task.sequence, groups))
        ]
        emulator = self.emulator
        if emulator.config is None and emulator.backend in ("auto", "fast"):
            # Only the best shot counts, so a rough emulation will do.
            config = emulation.FastConfig(tolerance=0.01, n_trajectories=10)
            emulator = replace(emulator, config=config)
        sample = partial(_sample_subproblem, emulator, task.shots)
        found = {run.number: shots for run, shots in completed(self.executor, sample, runs)}
        characters = np.empty((task.shots, len(subproblem_of_atom)), dtype="S1")
        for number, shots in sorted(found.items()):
            rows = np.frombuffer("".join(shots.elements()).encode(), "S1").reshape(task.shots, -1)
            characters[:, subproblem_of_atom == number] = generator.permutation(rows)
        first = found[0]  # All subproblems have the same emulator and noise.
        return Shots(
            Counter(row.tobytes().decode() for row in characters),
            # One subproblem's accuracy says nothing of the others'.
            provenance=replace(first.provenance, accuracy={}),
            detection_errors=first.detection_errors,
        )


class _SubproblemTask(NamedTuple):
    """One subproblem's number, sequence and seed, as a worker gets them."""

    number: int
    sequence: pulser.Sequence[Any]
    seed: int


def _sample_subproblem(emulator: EmulatorRunner, shots: int, run: _SubproblemTask) -> Shots:
    """Emulate one subproblem on a single thread, so that its shots are the same on any worker."""
    with on_one_thread():
        return emulator.sample(run.sequence, shots, run.seed)
