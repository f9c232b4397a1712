"""Put an embedding's atoms into traps: those of a new layout, or of one that the user has."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from pulser.register.register_layout import RegisterLayout
from scipy.spatial import KDTree

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.embedding.field import Disc, Outline, Rectangle, enclosing_circle
from pulser_tlsg.encoding.devices import DoesNotFit, Limits
from pulser_tlsg.encoding.energy import Points
from pulser_tlsg.encoding.scales import (
    Scales,
    lattices_among_traps,
    round_spacing,
    sites_within,
    snapped_to_grid,
    spare_sites,
    trap_coordinates,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import Lattice, Site, transform

REPLICA_GAPS = (4.0, 3.0, 2.2, 2.0)
"""The distances between replicas to try, in spacings. At 3 they feel V/729, and at 2, V/64."""

_PULSER_COORDINATE_STEP = 1e-6
_MESH_STEPS_PER_GAP, _MAX_MESH_HALF_WIDTH, _LEAST_TRAP_GAP_UM = 6, 200, 1.0
_SPARE_TRAP_MARGIN_UM, _MESH_POINTS_PER_RING = 1e-3, 1000
_TRIED_ROTATIONS, _DOUBLE_SWAP_PERIOD = 24, 50
_MAX_SWAPS, _LEAST_SHARE_FOR_SWAPS = 4000, 0.7
_MAX_SHARE_OF_SITES = 0.7
"""The share of a field's sites that chains can fill."""


class Traps(NamedTuple):
    """A layout of traps, and the trap of each atom, replica after replica."""

    layout: RegisterLayout
    trap_ids: tuple[int, ...]
    spacing: float

    @classmethod
    def with_first_occupied(cls, traps: Points, atoms: int, spacing: float, name: str) -> Traps:
        """Return a new layout of these traps in µm, of which the first ``atoms`` are occupied."""
        layout = RegisterLayout(traps, slug=f"{name}({len(traps)}, {spacing:g}µm)")
        return cls(layout, tuple(layout.get_traps_from_coordinates(*traps[:atoms])), spacing)

    @property
    def positions(self) -> Points:
        """The atoms' coordinates, in µm."""
        return np.asarray(self.layout.coords)[list(self.trap_ids)]


@dataclass(frozen=True)
class TrapArea:
    """Where some replicas' atoms may stand: a device's field or given traps, with the scales."""

    scales: Scales
    layout: RegisterLayout | None = None
    replica_count: int = 1
    least_replica_gap: float = 0.0
    widest_replica_gap: float = math.inf
    """The bounds on the distance between replicas, in spacings."""
    may_underfill: bool = False
    """Whether to ignore the least share of a layout's traps that must be filled."""

    @property
    def max_atoms(self) -> int:
        """The most atoms in the whole register, on the device or on the given traps."""
        limits = self.scales.limits
        if self.layout is None:
            return limits.max_atoms
        filling = limits.device.max_layout_filling
        return min(limits.max_atoms, int(self.layout.number_of_traps * filling))

    @property
    def max_replica_atoms(self) -> int:
        """The most atoms that each repetition of an embedding in the register can have."""
        return self.max_atoms // self.replica_count

    @property
    def least_atoms(self) -> int:
        """The fewest atoms that fill the given traps enough, or 1 if no such rule applies.

        Pulser exempts a layout that has only the device's least number of traps.
        """
        device = self.scales.limits.device
        traps = 0 if self.layout is None else self.layout.number_of_traps
        least = math.ceil(traps * device.min_layout_filling)
        return max(least, 1) if traps > device.min_layout_traps else 1

    @property
    def allowed_gaps(self) -> tuple[float, ...]:
        """The distances allowed between copies of an embedding, in spacings and widest first."""
        gaps: tuple[float, ...] = REPLICA_GAPS
        if self.layout is not None:
            # On the user's own traps, copies may even come as near as second neighbours.
            gaps += (self.scales.lattice.shortest_gap,)
        return tuple(g for g in gaps if self.least_replica_gap <= g <= self.widest_replica_gap)

    @property
    def replica_gaps(self) -> tuple[float, ...]:
        """The distances to try between copies of an embedding. For one copy, any one will do."""
        return self.allowed_gaps if self.replica_count > 1 else REPLICA_GAPS[:1]

    def outline(self, spacing: float) -> Outline:
        """Return the field of view, or a disc just within the given traps, in lattice spacings."""
        if self.layout is None:
            return self.scales.limits.outline(spacing)
        # The user's own traps fix the spacing, so the argument is ignored.
        traps = np.asarray(self.layout.coords)
        pitch = self.scales.spacings_nearest_preferred(self.layout)[0]
        radius = np.linalg.norm(traps - traps.mean(axis=0), axis=1).max() / pitch
        # The traps' rim is ragged, so the disc stays half a spacing within the outermost one.
        return Disc(max(float(radius) - 0.5, 1.0), max_atoms=self.max_atoms)

    def sites_to_fill(self, atoms: int, margin: float) -> list[Site]:
        """Return the lattice sites that lie ``margin`` spacings within the field of view's edge.

        A large field is cut down to the sites that this many ``atoms`` take at half filling. On the
        user's own traps, ``layout``, it is all the sites of their lattice instead. If no site
        qualifies, the centre (0, 0) is returned alone, so that the list is never empty.
        """
        limits, lattice = self.scales.limits, self.scales.lattice
        if self.layout is not None:
            best_pitch, *_ = self.scales.spacings_nearest_preferred(self.layout)
            # The first lattice is the one through the middle trap.
            return list(next(lattices_among_traps(self.layout, lattice, best_pitch), [(0, 0)]))
        area_per_site = lattice.row_step[1]  # Sites are 1 apart in a row, and rows this far apart.
        disc = sites_within(lattice, math.sqrt(2 * atoms * area_per_site / math.pi), (0, 0))
        points = np.abs(lattice.positions(disc))
        # The margin lies along both axes of a rectangular field, and along the radius of a disc.
        radial = points / np.hypot(*points.T).clip(1)[:, None]
        outwards = np.ones(2) if limits.has_rectangular_field else radial
        # The field holds the most sites at the narrowest spacing that the detuning can keep up
        # with. A point's reach is 0 at the centre of the field and 1 on its edge.
        field = limits.outline(self.scales.max_detuning_spacing)
        inside = field.reach(points + margin * outwards) <= 1
        return list(compress(disc, inside)) or disc[:1]  # The disc begins with its centre.

    def place(self, embedding: Embedding) -> Traps:
        """Return traps for all copies of an embedding in one register, or raise `DoesNotFit`."""
        try:
            if embedding.positions is not None:
                return _place_off_lattice(embedding, self)
            if self.layout is None:
                return _place_on_new_traps(embedding, self)
            return _place_on_given_traps(embedding, self, self.layout)
        except DoesNotFit as error:
            error.atoms, error.embedding = len(embedding), embedding
            raise

    def place_points(self, points: Points, spacing: float) -> Traps:
        """Return new traps for all repetitions of atoms at these positions in µm, off a lattice."""
        limits = self.scales.limits
        return place_freely(points, limits, spacing, self.replica_count, self.replica_gaps)

    def holds(self, embedding: Embedding) -> bool:
        """Return whether there are traps for all copies of an embedding in one register."""
        try:
            self.place(embedding)
        except InputError:
            return False
        return True

    def most_replicas(self, place: Callable[[TrapArea], Traps], atoms: int) -> int:
        """Return the most repetitions of a layout of ``atoms`` that ``place`` finds traps for."""

        def overflows(count: int) -> bool:
            """Return whether ``place`` finds no traps for so many repetitions of an embedding."""
            # A device may require a least share of its traps to be filled, which is ignored here.
            area = replace(self, replica_count=count, may_underfill=True)
            try:
                # The narrowest gap between them leaves the most room, so only that one is tried.
                place(replace(area, widest_replica_gap=min(area.replica_gaps)))
            except DoesNotFit:
                return True
            return False

        max_register_atoms = self.max_replica_atoms * self.replica_count
        counts = range(1, max_register_atoms // atoms + 1)
        return bisect(counts, False, key=overflows)  # This is how many of them do not overflow.


def estimated_capacity(area: TrapArea, vertices: int) -> float:
    """Estimate the most atoms that the device has room for in one layout of so many vertices.

    The device's number of atoms limits it, and so does the share of the field's sites that chains
    of atoms can fill. A layout with one atom for each vertex has no chains, so that share does not
    bind it.
    """
    outline = area.outline(area.scales.least_spacing)
    # Sites on the border count in full, so the field is widened by half a spacing on every side.
    if isinstance(outline, Rectangle):
        square_spacings = (outline.width + 1) * (outline.height + 1)
    else:
        square_spacings = math.pi * (cast(Disc, outline).radius + 0.5) ** 2
    _, row_height = area.scales.lattice.row_step
    sites = square_spacings / row_height  # Each site takes an area of one spacing by one row.
    return min(area.max_replica_atoms, max(vertices, _MAX_SHARE_OF_SITES * sites))


def place_freely(
    points: Points,
    limits: Limits,
    spacing: float,
    copies: int,
    gaps: Sequence[float] = REPLICA_GAPS,
) -> Traps:
    """Return traps for copies of ``points`` in µm, at the first of the ``gaps`` that fits.

    The gaps lie between the copies, in spacings. The grid of copies may turn them to fit, unless
    the device needs its atoms to lie in horizontal rows a least distance apart.
    """
    atoms, placed = copies * len(points), None
    if atoms <= limits.max_atoms:
        grids = (_replicas_in_grid(points, limits, gap * spacing, copies) for gap in gaps)
        placed = next((grid for grid in grids if grid is not None), None)
    traps = None if placed is None else _with_spare_traps(placed, limits)
    if traps is None:
        width = 2 * enclosing_circle(points)[1]
        needs = "The graph needs" if copies == 1 else f"Each of {copies} copies needs"
        raise DoesNotFit(
            f"{needs} {len(points)} atoms across {width:.0f} µm, but {limits.device.name} holds "
            f"{limits.max_atoms}{limits.describe_field()}."
        )
    return Traps.with_first_occupied(traps, atoms, spacing, "free")


def _replicas_in_grid(points: Points, limits: Limits, gap: float, replicas: int) -> Points | None:
    """Return ``replicas`` repeats of the atoms in the most compact grid, or None if none fits.

    ``gap`` lies between their bounding boxes, in µm. Of all turns and alignments, the one that
    reaches least far towards the border of the field of view wins. A reach above 1 is outside it.
    """
    # The field's outline is measured in spacings, so a spacing of 1 µm gives it in µm.
    step, field = limits.position_step or _PULSER_COORDINATE_STEP, limits.outline(spacing=1.0)
    # A turn would tilt rows that the device requires, and gains nothing for one copy in a disc.
    is_alone_in_disc = replicas == 1 and not limits.has_rectangular_field
    turns = 1 if limits.row_gap or is_alone_in_disc else _TRIED_ROTATIONS
    best, least_reach = None, 1.0
    for turn in range(turns):
        turned = (points @ (1, 1j)) * np.exp(1j * math.pi * turn / turns)
        shape = np.column_stack([turned.real, turned.imag])
        middle = (shape.min(axis=0) + shape.max(axis=0)) / 2
        if is_alone_in_disc:
            centre, _ = enclosing_circle(shape)
            middle = np.array([centre.real, centre.imag])
        # Put the atoms on the grid of coordinates, and then centre them by whole hundredths of a
        # µm, which keeps their distances. The second snap removes any rounding error of the shift.
        shape = snapped_to_grid(snapped_to_grid(shape, step) - middle.round(2), step)
        # A cell is the bounding box plus the gap, which must also keep the device's rows apart.
        pitch = np.ptp(shape, axis=0) + max(gap, limits.row_gap + step)
        for shifts in _grid_shifts(shape, pitch, limits, replicas):
            placed = (snapped_to_grid(shifts, step)[:, None] + shape).reshape(-1, 2).round(6)
            if (reach := float(field.reach(placed).max())) <= least_reach - 1e-12:
                best, least_reach = placed, reach
    return best


def _grid_shifts(shape: Points, pitch: Points, limits: Limits, replicas: int) -> list[Points]:
    """Return where to put copies of a shape: in a grid's most central cells, for four alignments.

    ``pitch`` is a cell's width and height. Each array has a shift in µm for each copy. A cell's
    ``reach`` is its far corner's distance from the centre, 1 at the border of the field of view.
    """
    # So many cells each way from the centre hold all copies, however elongated a cell is.
    span = math.ceil(math.sqrt(replicas * max(pitch) / min(pitch))) + 1
    cells = np.mgrid[-span : span + 1, -span : span + 1].reshape(2, -1).T
    far_corner, patterns = np.abs(shape).max(axis=0), []
    for offset in ((0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)):
        shifts = (cells + offset) * pitch
        # The outline is measured in spacings, so a spacing of 1 µm gives it in µm.
        reach = limits.outline(spacing=1.0).reach(np.abs(shifts) + far_corner)
        # Dividing changes only the floating-point ties between symmetric cells. It is kept so that
        # registers stay the same as in earlier versions. The divisor would be 0 for a lone atom.
        relative_reach = reach / (reach.min() or 1.0)
        patterns.append(shifts[np.argsort(relative_reach, kind="stable")[:replicas]])
    return patterns


def _with_spare_traps(atoms: Points, limits: Limits) -> Points | None:
    """Return the atoms followed by the empty traps that the device wants and has room for.

    The result is None if there is no room even for those that it needs.
    """
    wanted = limits.traps_wanted(len(atoms)) - len(atoms)
    apart = max(limits.device.min_atom_distance, _LEAST_TRAP_GAP_UM) + _SPARE_TRAP_MARGIN_UM
    # A band this wide around the atoms has ample room for all spare traps.
    radius = float(np.linalg.norm(atoms, axis=1).max()) + apart * (math.sqrt(wanted) + 1)
    # Pick greedily from the centre outwards, on a fine mesh within the field of view.
    radius_in_view = min(radius, limits.device.max_radial_distance or math.inf)
    step = max(apart / _MESH_STEPS_PER_GAP, radius_in_view / _MAX_MESH_HALF_WIDTH)
    half_width = min(radius // step, _MAX_MESH_HALF_WIDTH)
    axis = step * np.arange(-half_width, half_width + 1)
    mesh = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2).round(6)
    # A spacing of 1 µm gives the field's outline in µm. A point's reach is 1 on that outline.
    in_view = limits.outline(spacing=1.0).reach(mesh) <= 1
    mesh = mesh[in_view & (KDTree(atoms).query(mesh)[0] >= apart)]
    mesh = mesh[np.argsort(np.linalg.norm(mesh, axis=1).round(6), kind="stable")]
    spare: list[Points] = []
    # The mesh is searched ring by ring for speed, as most of it is never reached.
    for ring in np.array_split(mesh, 1 + len(mesh) // _MESH_POINTS_PER_RING):
        free = ring[KDTree(spare).query(ring)[0] >= apart] if spare else ring
        while len(spare) < wanted and len(free):
            spare.append(free[0])
            free = free[np.linalg.norm(free - free[0], axis=1) >= apart]
        if len(spare) == wanted:
            break
    traps = np.vstack([atoms, *spare])
    return traps if len(traps) >= limits.traps_needed(len(atoms)) else None


def _place_off_lattice(embedding: Embedding, area: TrapArea) -> Traps:
    """Return traps for an embedding with no lattice, at the widest spacing at which it fits.

    A spacing that the user set is the only one tried. Otherwise the preferred one comes first. One
    replica (repetition of the atoms) is then shrunk in steps of 1%, down to the least spacing.
    Several get only one more try, at the smallest spacing with the usual ratio of Δ to blockade.
    """
    if area.layout is not None:
        raise InputError(
            "A free embedding needs traps of its own, but the layout's are fixed. Leave out "
            f"{option('layout')} or {option('embedding')}."
        )
    # No spacing of these scales brings the embedding's atoms closer than the device allows.
    scales, points = area.scales.with_least_spacing_for(embedding), np.array(embedding.positions)
    widest, is_single = scales.preferred_spacing, area.replica_count == 1
    narrowest = scales.least_spacing if is_single else scales.max_detuning_spacing
    if not scales.spacing:
        steps = math.ceil(100 * math.log(widest / narrowest)) if is_single else 1
        for spacing in map(round_spacing, np.geomspace(widest, narrowest, steps + 1)[:-1]):
            with suppress(DoesNotFit):
                return area.place_points(points * spacing, spacing)
    # The last try may raise. Its spacing keeps Pulser's six decimals, as it may be the user's own.
    spacing = round(float(scales.spacing or narrowest), 6)
    return area.place_points(points * spacing, spacing)


def _place_on_new_traps(embedding: Embedding, area: TrapArea) -> Traps:
    """Return a new layout of traps on the embedding's lattice, shrunk to fit the field of view.

    The atoms of all replicas are turned and centred, and empty traps added as the device asks. A
    point's reach is its distance from the field's centre, as a share of the way to the border.
    """
    scales, replicas = area.scales, area.replica_count
    limits, lattice, atoms = scales.limits, embedding.lattice, replicas * len(embedding)
    needs = "The graph's layout has" if replicas == 1 else f"{replicas} copies of the layout have"
    holds = f"{limits.device.name} holds {limits.max_atoms}{limits.describe_field()}"
    if atoms > limits.max_atoms:
        raise DoesNotFit(f"{needs} {atoms} atoms, but {holds}.")
    sites = list(embedding.sites) if replicas == 1 else _replica_sites(embedding, area)
    if sites is None:
        raise DoesNotFit(f"{needs} {atoms} atoms and need room between them, but {holds}.")

    field = limits.outline(spacing=1.0)  # At a spacing of 1 µm, the outline is in µm.
    # A disc's size does not affect the best centre, so a unit disc stands in for it.
    alignment = (field if limits.has_rectangular_field else Disc(1.0)).pose(lattice, sites)
    sites, centre = transform(sites, alignment.symmetry), alignment.centre
    traps = sites + spare_sites(lattice, sites, centre, limits.traps_needed(atoms))
    # This is the furthest trap's reach at a spacing of 1 µm. It grows with the spacing.
    reach = float(field.reach(lattice.positions(traps) - centre).max())
    spacing = scales.preferred_spacing
    if reach * spacing > 1:
        spacing = round_spacing(1 / reach)
    if spacing < scales.least_spacing:
        size = limits.describe_field(reach * scales.least_spacing)
        raise DoesNotFit(f"{needs} {atoms} atoms{size}, but {holds}.")

    # More traps make loading more reliable, but are not worth a smaller spacing.
    if extra := spare_sites(lattice, traps, centre, limits.traps_wanted(atoms)):
        traps += compress(extra, field.reach(lattice.positions(extra) - centre) * spacing <= 1)
    coordinates = trap_coordinates(limits, lattice, traps, centre, spacing)
    return Traps.with_first_occupied(coordinates, atoms, spacing, lattice.name)


def _replica_sites(embedding: Embedding, area: TrapArea) -> list[Site] | None:
    """Return the lattice sites of all repetitions of an embedding, or None if they do not fit.

    The gaps between them are tried from the widest down. Each is tried at the preferred spacing,
    and then at a narrower one, at which the field of view holds more sites.
    """
    lattice, scales, replicas = embedding.lattice, area.scales, area.replica_count
    _, replica_radius = enclosing_circle(lattice.positions(embedding.sites))
    # At the widest gap, each copy keeps a disc of at most the sum below to itself. About √n times
    # that radius holds n such discs, so no sites further out are needed. Lengths are in spacings.
    ample_radius = (replica_radius + max(REPLICA_GAPS)) * (math.sqrt(replicas) + 1)
    spacings = sorted({scales.preferred_spacing, scales.max_detuning_spacing}, reverse=True)
    for gap, spacing in product(area.replica_gaps, spacings):
        outline = scales.limits.outline(spacing)
        radius = (scales.limits.device.max_radial_distance or math.inf) / spacing
        disc = sites_within(lattice, min(radius, ample_radius), (0.0, 0.0))
        inside = outline.reach(lattice.positions(disc)) <= 1  # The reach is 1 on the border.
        allowed = list(compress(disc, inside))
        if packed := _pack_replicas(lattice, embedding.sites, allowed, replicas, gap):
            return packed
    return None


def _place_on_given_traps(embedding: Embedding, area: TrapArea, layout: RegisterLayout) -> Traps:
    """Return the traps of the user's layout that form all repetitions of the embedding."""
    device, traps = area.scales.limits.device, layout.number_of_traps
    replicas, least = area.replica_count, area.least_atoms
    filling = (
        f"On {device.name}, a layout of {traps} traps takes {least} to "
        f"{area.max_atoms} atoms, but this has {len(embedding) * replicas}."
    )
    if len(embedding) > area.max_replica_atoms:
        raise DoesNotFit(filling)
    if len(embedding) * replicas < least and not area.may_underfill:
        # Advise more copies only if enough of them fit, with no lower limit on their distance.
        count = math.ceil(least / len(embedding))
        enough = replace(area, replica_count=count, least_replica_gap=0)
        more = f"Use {option('copies', count)}, or leave"
        advice = more if enough.holds(embedding) else "Leave"
        raise InputError(f"{filling} {advice} the layout out to have one made.")
    lattice, pitches = embedding.lattice, area.scales.spacings_nearest_preferred(layout)
    for pitch, gap in product(pitches, area.replica_gaps):
        for trap_at in lattices_among_traps(layout, lattice, pitch):
            if packed := _pack_replicas(lattice, embedding.sites, list(trap_at), replicas, gap):
                return Traps(layout, tuple(trap_at[site] for site in packed), pitch)
    what = "the graph's" if replicas == 1 else f"{replicas} separate copies of the graph's"
    raise DoesNotFit(
        f"The layout's {traps} traps have no room for {what} {len(embedding)} atoms on a "
        f"{lattice.name} lattice of {pitches[0]:.4g} µm."
    )


def _pack_replicas(
    lattice: Lattice, sites: Sequence[Site], allowed: Sequence[Site], replicas: int, gap: float
) -> list[Site] | None:
    """Return the sites of all replicas in turn, or None if no room was found for them.

    The replicas are turned or mirrored copies of ``sites``, on ``allowed`` sites and at least
    ``gap`` spacings apart. They are packed greedily, from the middle or else from the edge.
    """
    if replicas * len(sites) > len(allowed):
        return None
    if not len(placements := np.array([*_ways_to_place(lattice, sites, allowed)])):
        return None
    points = lattice.positions(allowed)
    # The 1e-6 lets sites exactly `gap` apart pass. The ranks are rounded so that equal ones tie.
    too_near = KDTree(points).query_ball_point(points, gap - 1e-6)
    from_middle = np.linalg.norm(points - points.mean(axis=0), axis=1).round(9)[placements]
    middle_first, edge_first = from_middle.max(axis=1), -from_middle.sum(axis=1).round(6)
    for rank in (middle_first, edge_first):
        packing = _Packing(placements, too_near)
        packing.fill(rank, replicas)
        if len(packing.taken) == replicas:
            break
    # Random swaps gain little, so they are tried only if most replicas are placed already.
    # The + 1 lets a packing that is one replica short always qualify.
    if len(packing.taken) + 1 >= _LEAST_SHARE_FOR_SWAPS * replicas:
        packing.swap_until(replicas)
    if len(packing.taken) < replicas:
        return None
    return [allowed[site] for placement in packing.taken for site in placements[placement]]


def _ways_to_place(
    lattice: Lattice, sites: Sequence[Site], allowed: Sequence[Site]
) -> Iterator[list[int]]:
    """Yield each turn, mirror image and shift of the sites that lies within the allowed ones.

    Each is a list of indices into ``allowed``. A site is a pair (q, r) of lattice coordinates.
    """
    index = {site: i for i, site in enumerate(allowed)}
    shapes: dict[frozenset[Site], list[Site]] = {}
    for symmetry in lattice.symmetries:
        turned = transform(sites, symmetry)
        q, r = min(turned)
        turned = transform(turned, shift=(-q, -r))
        shapes.setdefault(frozenset(turned), turned)
    for turned in shapes.values():
        for q, r in allowed:
            if all((q + dq, r + dr) in index for dq, dr in turned):
                yield [index[q + dq, r + dr] for dq, dr in turned]


class _Packing:
    """A selection of placements, each a set of lattice sites for one replica, that keep apart."""

    def __init__(self, placements: NDArray[np.intp], too_near: Sequence[list[int]]) -> None:
        """Start an empty packing of an embedding's repetitions on lattice sites.

        Each row of ``placements`` is one way to place a repetition, as the indices of its sites.
        ``too_near`` lists, for each site, those that no other repetition may use once it is taken.
        """
        self.sites_of_placement, self.too_near = placements, too_near
        # For each taken placement, this has the mask of the placements that it rules out.
        self.blocked_by_taken: dict[int, NDArray[np.bool_]] = {}
        # For each placement, this counts the taken ones that rule it out.
        self.blocker_counts = np.zeros(len(placements), dtype=np.intp)

    @property
    def taken(self) -> list[int]:
        """The candidate placements of a replica that are in use, in the order of their taking."""
        return list(self.blocked_by_taken)

    def fill(self, rank: NDArray[np.float64], wanted: int) -> None:
        """Take up to ``wanted`` candidate placements of a replica, the lowest ``rank`` first.

        A taken placement blocks itself and those too near it. Filling stops once all are blocked.
        """
        while len(self.taken) < wanted and not self.blocker_counts.all():
            unblocked = np.flatnonzero(self.blocker_counts == 0)
            self._take(int(unblocked[rank[unblocked].argmin()]))

    def swap_until(self, wanted: int) -> None:
        """Try to reach ``wanted`` replicas that keep apart, by random swaps of their placements.

        A placement is a set of sites for one replica. Once taken, it blocks itself and those too
        near it. A newly taken one displaces its blockers.
        """
        rng = np.random.default_rng(0)
        for swap in range(_MAX_SWAPS):
            if len(self.taken) == wanted:
                return
            # Now and then two taken placements make way for one, to leave a dead end.
            displaced = 2 if swap % _DOUBLE_SWAP_PERIOD == 0 else 1
            # An unblocked placement is a gain. Only if there is none are others displaced.
            max_blockers = displaced if self.blocker_counts.all() else 0
            candidates = np.flatnonzero(self.blocker_counts <= max_blockers)
            placement = int(candidates[rng.integers(len(candidates))])
            self._remove_blockers_of(placement)
            self._take(placement)

    def _remove_blockers_of(self, placement: int) -> None:
        """Give up every taken placement of a replica that rules this placement out."""
        for taken, is_blocked in list(self.blocked_by_taken.items()):
            if is_blocked[placement]:
                del self.blocked_by_taken[taken]
                self.blocker_counts -= is_blocked

    def _take(self, placement: int) -> None:
        """Put a replica on one placement's sites, and block every placement too near it."""
        is_too_near = np.zeros(len(self.too_near), dtype=bool)
        for site in self.sites_of_placement[placement]:
            is_too_near[self.too_near[site]] = True
        is_blocked = np.asarray(is_too_near[self.sites_of_placement].any(axis=1))
        self.blocked_by_taken[placement] = is_blocked
        self.blocker_counts += is_blocked
