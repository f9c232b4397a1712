"""The steps of one attempt to encode: embed to fit the device, arrange, place in traps, weigh.

`candidates.py` decides which attempts are made.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from pulser_tlsg.embedding import Embedding, EmbedOptions, embed_freely, embed_within, positions_of
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.encoding.devices import DoesNotFit
from pulser_tlsg.encoding.encoding import Encoding, check_suits
from pulser_tlsg.encoding.placement import REPLICA_GAPS, TrapArea, Traps, estimated_capacity
from pulser_tlsg.encoding.resolution import (
    energy_between_replicas,
    energy_time_limit,
    resolution_of,
)
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.weighting import (
    ChainWeighting,
    Detunings,
    Replica,
    UniformWeighting,
    Weighting,
)
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.lattice import KINGS
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.models import as_problem

_Placer: TypeAlias = Callable[[TrapArea], Traps]
"""A function that puts one fixed arrangement of atoms into an area, once for each replica."""

# Each effort is a multiple of the user's. Each ratio is of a layout's atoms to those that fit.
_QUICK_EFFORT, _QUICK_REJECTION_RATIO = 0.05, 2.0
_CAREFUL_EFFORT, _CAREFUL_REJECTION_RATIO = 0.1, 1.45
_SMALL_GRAPH_SIZE = 60
_SLOW_SEARCH_VERTICES = 15
"""Above this, a full search is so slow that the preliminary one is careful instead of quick."""
_MIDDLE_VERTICES, _MIDDLE_REJECTION_RATIO = 32, 3.0
"""A large graph with positions is first judged by this many vertices, and so with more margin."""
_RETRY_EFFORT, _RETRY_SIZE_RATIO = 3.0, 1.2
_OFF_LATTICE_SHRINK_RATIO, _SMALL_SHRINK_RATIO, _SMALL_LAYOUT_ATOMS = 1.4, 3.0, 250
"""Up to these ratios free placement is tried unasked. The second is for small, quick layouts."""
_CLOSE_PAIRS_PER_EDGE = 2.5
"""Up to this, a graph with positions is nearly a unit-disk graph."""

_MAX_DETUNING_REDUCTIONS, _TOLERATED_LOSS_FROM_REPLICAS = 20, 1.5
_WORTHWHILE_REFIT_SHARE = 0.9
"""A refit that misses the aim too must shrink the resolution to this share."""

_FEW_ATOMS, _SIZE_POWER = 8, 4
"""Above this many atoms, `difficulty` grows with this power. `benchmarks/free.py` tests both."""
_TOLERATED_ERROR, _TOLERATED_UNIFORM_ERROR = 0.12, 0.7
"""The error that doubles `difficulty`, in units of the largest weight."""


class PlacedEmbedding(NamedTuple):
    """An embedding and its traps."""

    embedding: Embedding
    traps: Traps
    off_lattice_reason: str = ""
    """Why the atoms left the lattice, if that was not asked for."""


@dataclass(frozen=True)
class Encoder:
    """The user's choices for an encoding. `attempt` makes one encoding from them."""

    trap_area: TrapArea
    embed_options: EmbedOptions
    placement: str
    compensate: bool
    asked_uniform: bool | None
    keep_sites: bool = False
    """Whether atoms of equal weight must stay on the lattice, even at a coarse resolution."""
    fills_device: bool = False
    """Whether to place as many replicas as there is room for."""
    resolution: float | None = None
    """The option as the user gave it."""
    may_carry_couplings: bool = False
    """Whether distances may carry a model's couplings."""

    def __post_init__(self) -> None:
        """Refuse options that contradict each other."""
        limits, method = self.trap_area.scales.limits, self.embed_options.method
        if self.placement == "free" and method != "compact":
            raise InputError(
                f"{option('placement', 'free')} needs atoms that can move, but "
                f"{option('method', method)} is bound to a lattice. Leave one out.",
                at="placement",
            )
        bounds = (
            self.trap_area.layout,
            limits.device.max_radial_distance,
            limits.device.max_atom_num,
        )
        # Filling a device with as many repetitions of the atoms as fit needs some bound.
        if self.fills_device and not any(bounds):
            raise InputError(
                f"{option('copies', 'max')} fills a device, but {limits.device.name} has no "
                "bounds. Give a number.",
                at="copies",
            )

    def with_uniform_layout(self, uniform: bool = True) -> Encoder:
        """Return this encoder, set to seek layouts for one shared detuning, or for local ones."""
        return replace(self, embed_options=replace(self.embed_options, uniform=uniform))

    def with_effort_times(self, factor: float) -> Encoder:
        """Return this encoder with the effort of its search for layouts multiplied by a factor."""
        options = self.embed_options
        return replace(self, embed_options=replace(options, effort=factor * options.effort))

    def attempt(
        self, problem: Problem, weighting: Weighting, embedding: Embedding | None = None
    ) -> Encoding:
        """Encode with one weighting, on the given embedding or a new one, without any warning.

        A weighting is a way to give the atoms their weights. The graph is embedded, the weighting
        may move or add atoms, each replica (repetition of the atoms) gets traps, and the atoms get
        their detunings. Raises `DoesNotFit` if the device's field or the given traps are too small.
        """
        area, options = self.trap_area, self.embed_options
        if embedding is not None:
            check_suits(embedding, problem)
        if not len(problem.reduction):
            empty = _without_atoms(problem, area.scales, weighting, options)
            return replace(empty, asked_resolution=self.resolution)
        # A device may need a least share of its traps filled. If more replicas are to be added
        # later, that rule is waived for the first.
        first_area = replace(area, may_underfill=self.fills_device)
        if embedding is None:
            placed = embed_to_fit(problem.reduction, options, first_area, self.placement)
        else:
            placed = PlacedEmbedding(embedding, first_area.place(embedding))
        replica = Replica(
            problem=problem,
            embedding=placed.embedding,
            scales=area.scales.with_least_spacing_for(placed.embedding),
            spacing=placed.traps.spacing,
            positions=placed.traps.positions[: len(placed.embedding)],
            compensate=self.compensate,
            embed_options=options,
            replica_count=area.replica_count,
            asked_resolution=self.resolution,
        )
        # A King's graph of equal weights needs no local detuning, so by default it gets none.
        # The default weighting, "chain", uses local detuning.
        is_default = weighting.name == "chain" and self.asked_uniform is None
        if is_default and _is_plain_kings_graph(replica):
            weighting = UniformWeighting()
        arranged = weighting.arrange_atoms(replica)
        no_atom_moved = arranged is replica
        # `place` is the function that finds traps for the arranged atoms within a given area.
        if no_atom_moved:
            place = partial(_place_embedding, placed, first_area)
        else:
            place = partial(
                TrapArea.place_points, points=arranged.positions, spacing=arranged.spacing
            )
        if self.fills_device:
            encoding = _fill_with_replicas(arranged, weighting, area, place)
        else:
            encoding = _place_and_detune(arranged, weighting, area, place)
        reason = placed.off_lattice_reason
        return replace(encoding, placement_reason=reason) if reason else encoding


def _place_embedding(placed: PlacedEmbedding, placed_in: TrapArea, area: TrapArea) -> Traps:
    """Return traps for an embedding in an area. Its own serve if they were made for that area."""
    return placed.traps if area == placed_in else area.place(placed.embedding)


def embed_to_fit(
    graph: nx.Graph, options: EmbedOptions, area: TrapArea, placement: str
) -> PlacedEmbedding:
    """Return an embedding of a nonempty graph that fits the device or its traps, and its traps.

    With the placement ``"auto"`` the lattice is tried first, and then free positions if they are
    likely to fit. Only the method ``"compact"`` can move atoms off the lattice.
    """
    if len(graph) > area.max_replica_atoms:
        raise _too_many_atoms(f"A graph of {len(graph)} vertices needs at least", len(graph), area)
    if placement == "free":
        return _embed_off_lattice(graph, options, area)
    try:
        return _embed_on_lattice(graph, options, area)
    except DoesNotFit as error:
        if placement != "auto" or options.method != "compact":
            raise
        if not may_fit_off_lattice(graph, error.atoms, area, _OFF_LATTICE_SHRINK_RATIO):
            raise
        reason = f"it does not fit on the lattice. {error}"
    return _embed_off_lattice(graph, options, area)._replace(off_lattice_reason=reason)


def difficulty(layout: Embedding, area: TrapArea) -> float:
    """Return a score that ranks one graph's off-lattice layouts, the easiest to anneal lowest.

    It is a rule of thumb: it grows with the atoms and with the error that tails leave in equal
    weights, and falls with the energy of a unit weight. It sees neither the problem's weights nor
    its answer. A layout that the device's ``area`` cannot take scores infinity.
    """
    graph = nx.empty_graph(layout.vertices)
    graph.add_edges_from((layout.vertices[u], layout.vertices[v]) for u, v in layout.edges)
    has_one_detuning = layout.uniform
    weighting = UniformWeighting() if has_one_detuning else ChainWeighting()
    try:
        traps, scales = area.place(layout), area.scales.with_least_spacing_for(layout)
        positions = traps.positions[: len(layout)]
        found = weighting.choose_detunings(
            Replica(as_problem(graph), layout, scales, traps.spacing, positions)
        )
    except InputError:
        return math.inf
    tolerated = _TOLERATED_UNIFORM_ERROR if has_one_detuning else _TOLERATED_ERROR
    relative_error = found.weight_error / tolerated
    size_factor = 1 + (len(layout) / _FEW_ATOMS) ** _SIZE_POWER
    # Rounding to six digits makes the ranking the same on every computer.
    return float(f"{size_factor * (1 + relative_error) / found.energy_per_weight:.6g}")


def _embed_off_lattice(graph: nx.Graph, options: EmbedOptions, area: TrapArea) -> PlacedEmbedding:
    """Return the off-lattice layout that should be easiest to anneal, with traps on the device."""
    found = embed_freely(graph, options, area.scales.geometry)
    embedding = found[0] if len(found) == 1 else min(found, key=lambda e: difficulty(e, area))
    return PlacedEmbedding(embedding, area.place(embedding))


def _embed_on_lattice(graph: nx.Graph, options: EmbedOptions, area: TrapArea) -> PlacedEmbedding:
    """Embed a graph on the lattice, and search again, harder, if it is just too large to place.

    The first search aims at a spacing that keeps the usual ratio of detuning to blockade, and the
    second at the least spacing allowed. Only the method ``"compact"`` is retried.
    """
    _check_planar_bound(graph, area)
    _check_size_estimate(graph, options, area)
    embedding = embed_within(graph, options, area.outline(area.scales.max_detuning_spacing))
    try:
        return PlacedEmbedding(embedding, area.place(embedding))
    except DoesNotFit:
        is_close = len(embedding) <= _RETRY_SIZE_RATIO * estimated_capacity(area, len(graph))
        if options.method != "compact" or not is_close:
            raise
    harder = replace(options, effort=options.effort * _RETRY_EFFORT, seed=options.seed + 1)
    embedding = embed_within(graph, harder, area.outline(area.scales.least_spacing))
    return PlacedEmbedding(embedding, area.place(embedding))


def _check_planar_bound(graph: nx.Graph, area: TrapArea) -> None:
    """Raise `DoesNotFit` if the crossings that a graph's edges force take too many atoms.

    Each of the n vertices is a chain of atoms, and each of the m edges a contact of two chains.
    Cutting one chain at each of c crossings leaves n + c parts that touch as a planar graph, so
    Euler's formula gives m ≤ 3(n + c) − 6. A crossing takes at least three more atoms, so there
    are at least n + 3c ≥ m − 2n + 6 of them.
    """
    vertices, edges = len(graph), graph.number_of_edges()
    if vertices > 2 and (least := edges - 2 * vertices + 6) > area.max_replica_atoms:
        subject = f"A graph of {vertices} vertices and {edges} edges needs at least"
        raise _too_many_atoms(subject, least, area)


def _check_size_estimate(graph: nx.Graph, options: EmbedOptions, area: TrapArea) -> None:
    """Raise `DoesNotFit` if a quick search for a layout shows that a full one would be wasted.

    A quick search finds larger layouts than a full one, so it refuses a graph only beyond a
    multiple of the atoms that fit. Where a full search is slow, it takes more effort and allows a
    smaller multiple. A large graph with positions is first judged by the part at its middle.
    """
    vertices, edges = len(graph), graph.number_of_edges()
    # Only the method "compact" makes a long search, and for a small graph even that is cheap.
    is_small = vertices + edges <= max(area.max_replica_atoms / 2, _SMALL_GRAPH_SIZE)
    if options.method != "compact" or is_small:
        return

    capacity = estimated_capacity(area, vertices)
    full_search_is_slow = vertices > _SLOW_SEARCH_VERTICES and options.effort >= 1
    if full_search_is_slow:
        effort_share, atom_limit = _CAREFUL_EFFORT, _CAREFUL_REJECTION_RATIO * capacity
    else:
        effort_share, atom_limit = _QUICK_EFFORT, _QUICK_REJECTION_RATIO * area.max_replica_atoms
    quick = replace(options, effort=options.effort * effort_share)
    if vertices >= 2 * _MIDDLE_VERTICES and _is_nearly_unit_disk(graph):
        middle = _middle_of(graph)
        atoms = len(embed_within(middle, quick, None))
        # Extrapolate to the whole graph, in proportion to vertices plus edges.
        atoms = atoms * (vertices + edges) // (_MIDDLE_VERTICES + middle.size())
        if atoms > _MIDDLE_REJECTION_RATIO * capacity:
            subject = f"By an estimate from its middle {_MIDDLE_VERTICES} vertices, the graph takes"
            raise _too_many_atoms(subject, atoms, area)
    rough = embed_within(graph, quick, area.outline(area.scales.max_detuning_spacing))
    if len(rough) > atom_limit:
        subject = "A quick search, which gives only an estimate, lays the graph out on"
        raise _too_many_atoms(subject, len(rough), area, rough)


def _middle_of(graph: nx.Graph) -> nx.Graph:
    """Return the subgraph of the vertices nearest to the graph's median position."""
    points, vertices = np.array(positions_of(graph)), list(graph)
    outwards = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1), kind="stable")
    # `graph.subgraph` is avoided, as the order of its vertices would depend on the hash seed.
    middle = graph.copy()
    middle.remove_nodes_from(vertices[i] for i in outwards[_MIDDLE_VERTICES:])
    return middle


def _too_many_atoms(
    subject: str, atoms: int, area: TrapArea, found: Embedding | None = None
) -> DoesNotFit:
    """Return the error that this many atoms exceed the device or its given traps (the layout).

    Its message begins with ``subject``. It carries any embedding ``found``, to try remedies on.
    """
    where = area.scales.limits.device.name if area.layout is None else "the layout"
    each = f" for each of {area.replica_count} copies" if area.replica_count > 1 else ""
    field = area.scales.limits.describe_field() if area.layout is None and not each else ""
    error = DoesNotFit(
        f"{subject} {atoms} atoms, but {where} has room for {area.max_replica_atoms}{each}{field}."
    )
    error.atoms, error.embedding = atoms, found
    return error


def may_fit_off_lattice(
    graph: nx.Graph, atoms_on_lattice: int, area: TrapArea, shrink_ratio: float
) -> bool:
    """Return whether a graph that is too large on a lattice may fit with freely placed atoms.

    Leaving the lattice is hoped to divide the atoms by ``shrink_ratio``. A graph that is nearly
    unit-disk may fit whatever it takes on the lattice. Each vertex needs an atom, so no graph fits
    with more vertices than one replica (copy of the layout in the register) may have atoms.
    """
    # Chains fill only part of the field, so this can be below the device's limit on atoms. Within
    # that limit it always allows one atom for each vertex, which is why it takes their number.
    most = estimated_capacity(area, len(graph))
    # A small layout is quick to search for, so a larger factor is allowed there.
    limit = max(shrink_ratio * most, min(_SMALL_SHRINK_RATIO * most, _SMALL_LAYOUT_ATOMS))
    return len(graph) <= area.max_replica_atoms and (
        atoms_on_lattice <= limit or _is_nearly_unit_disk(graph)
    )


def _is_nearly_unit_disk(graph: nx.Graph) -> bool:
    """Return whether the vertices have positions, and at least 40% of close pairs are edges.

    A pair is close if it is no further apart than the longest edge.
    """
    if (positions := positions_of(graph)) is None or not (edges := numbered_edges(graph)):
        return False
    points = np.array(positions)
    reach = np.linalg.norm(np.diff(points[np.array(edges)], axis=1), axis=2).max()
    tree = KDTree(points)
    # The tree counts each pair twice, and each point with itself.
    close_pairs = (tree.count_neighbors(tree, reach) - len(points)) / 2
    return bool(close_pairs <= _CLOSE_PAIRS_PER_EDGE * len(edges))


def _is_plain_kings_graph(replica: Replica) -> bool:
    """Return whether off-lattice atoms, one for each vertex, form an unweighted King's graph."""
    embedding, points = replica.embedding, replica.embedding.points
    if embedding.positions is None or len(embedding) > len(embedding.vertices):
        return False
    bond_vectors = (points[i] - points[j] for i, j in embedding.bonds)
    squared_lengths = {round(float((vector**2).sum()), 4) for vector in bond_vectors}
    # Lengths are in longest bonds, so a square's side and diagonal have the squares 1/2 and 1.
    if squared_lengths != {0.5, 1.0}:
        return False
    # The quality factor is the least distance of unbonded atoms, over the longest bond.
    unbonded_keep_apart = embedding.quality_factor > KINGS.quality_factor - 1e-4
    return unbonded_keep_apart and replica.target.has_equal_weights


def _place_and_detune(
    replica: Replica, weighting: Weighting, area: TrapArea, place: _Placer
) -> Encoding:
    """Return the encoding with all repetitions of a problem's atoms in traps, and Δ chosen.

    Δ is lowered until the device allows the total of the local detunings. ``replica`` is one
    repetition, and ``place`` finds traps for all of them within an area of the device. If the total
    is still too large after the last round, `Encoding` refuses it. A Δ that the user set is kept,
    or else refused.
    """
    traps, scales = place(area), replica.scales
    allowed, asked = scales.limits.max_total_detuning, scales.detuning
    for _ in range(_MAX_DETUNING_REDUCTIONS):
        positions = traps.positions[: len(replica.positions)]
        replica = replace(replica, scales=scales, spacing=traps.spacing, positions=positions)
        detunings = weighting.choose_detunings(replica)
        if (total := area.replica_count * detunings.total_local_detuning) <= allowed:
            break
        # The total scales about as Δ, so a margin of 1% ends this loop in a few rounds.
        lower = 0.99 * detunings.global_detuning * allowed / total
        scales = replace(scales, detuning=lower if asked else None, detuning_cap=lower)
        # A wider spacing keeps the tails in proportion, if there is room for it.
        with suppress(DoesNotFit):
            traps = place(replace(area, scales=scales))
    if asked and detunings.global_detuning != asked:
        raise InputError(
            f"At a detuning of {asked:.4g} rad/µs, the local ones add up to more than the "
            f"{allowed:.5g} rad/µs that {scales.limits.device.name} allows. Leave "
            f"{option('detuning')} out to have one chosen that fits.",
            at="detuning",
        )
    return _encoding_refitted_if_coarse(replica, traps, weighting, detunings, area.replica_count)


def _encoding_refitted_if_coarse(
    replica: Replica, traps: Traps, weighting: Weighting, detunings: Detunings, replica_count: int
) -> Encoding:
    """Return the encoding with these detunings, or with refitted ones if it is too coarse.

    Its resolution is the most by which the ground state can miss the optimum. If that exceeds the
    wanted one or the problem's largest coefficient, ``weighting`` offers other detunings. The best
    that the device allows are kept if they reach the wanted resolution, or a clearly finer one.
    """
    limits = replica.scales.limits
    first = best = _assemble_encoding(replica, traps, weighting, detunings)
    enough = min(replica.wanted_resolution, replica.target.largest_objective_coefficient)
    if first.resolution <= enough:
        return first
    least_resolvable_energy = energy_time_limit(limits)  # ħ/T for the longest sequence
    for refit in weighting.refitted_detunings(replica, detunings, least_resolvable_energy):
        if replica_count * refit.total_local_detuning <= limits.max_total_detuning:
            found = _assemble_encoding(replica, traps, weighting, refit)
            best = min(best, found, key=lambda encoding: encoding.resolution)
            if best.resolution <= enough:
                return best
    is_worth_it = best.resolution <= max(
        replica.wanted_resolution, _WORTHWHILE_REFIT_SHARE * first.resolution
    )
    return best if is_worth_it else first


def _fill_with_replicas(
    replica: Replica, weighting: Weighting, area: TrapArea, place: _Placer
) -> Encoding:
    """Return the encoding with the most replicas, or repeats of its atoms, that stay accurate.

    The gap between replicas is widened until their tails on each other are small enough, or only
    one fits. The resolution, or most by which the ground state can miss the optimum, must meet the
    wanted one. If even one replica misses that, the others may worsen it by a tolerated factor.
    """
    resolution_alone, _ = resolution_of(replica, weighting.choose_detunings(replica))
    enough, found = replica.wanted_resolution, None
    if resolution_alone > enough:
        enough = _TOLERATED_LOSS_FROM_REPLICAS * resolution_alone
    for gap in sorted(area.allowed_gaps):
        full = replace(area, least_replica_gap=gap)
        most = full.most_replicas(place, len(replica.positions))
        full = replace(full, replica_count=max(most, 1))
        try:
            found = _place_and_detune(replica, weighting, full, place)
        except InputError:
            if found is None:
                raise
            break
        # The user's own traps also allow a gap below the usual ones. It makes the replicas' shots
        # depend on each other, so its encoding is kept only if the next gap raises an error.
        is_usual_gap = gap in REPLICA_GAPS
        if (found.resolution <= enough and is_usual_gap) or full.replica_count == 1:
            break
    assert found is not None
    return found


def _assemble_encoding(
    replica: Replica, traps: Traps, weighting: Weighting, detunings: Detunings
) -> Encoding:
    """Return the encoding that gives these detunings to every repetition of a problem's atoms.

    ``replica`` is one repetition. The resolution is the most by which the ground state can miss the
    optimum. The sensitivity is the error in the problem's value for each µm of error in position.
    It and the scale are rounded, as their last digits differ from one computer to another.
    """
    device, copies = replica.scales.limits.device, len(traps.trap_ids) // len(replica.positions)
    sensitivity = detunings.weight_error_per_um
    if sensitivity is not None:
        sensitivity = float(f"{sensitivity / replica.target.weight_per_value:.6g}")
    energy_from_replicas = energy_between_replicas(traps.positions, copies, device)
    resolution, is_estimate = resolution_of(replica, detunings, energy_from_replicas)
    return Encoding(
        problem=replica.problem,
        embedding=replica.embedding,
        device=device,
        spacing=traps.spacing,
        amplitude=detunings.amplitude,
        detuning=detunings.global_detuning,
        atom_detunings=tuple(np.tile(detunings.atom_detunings, copies).tolist()),
        atom_weights=tuple(np.tile(detunings.atom_weights, copies).tolist()),
        scale=float(f"{detunings.energy_per_weight:.9g}"),
        resolution=resolution,
        resolution_is_estimate=is_estimate,
        weighting=weighting.name,
        compensated=detunings.compensated,
        copies=copies,
        layout=traps.layout,
        trap_ids=traps.trap_ids,
        sensitivity=sensitivity,
        asked_resolution=replica.asked_resolution,
    )


def _without_atoms(
    problem: Problem, scales: Scales, weighting: Weighting, options: EmbedOptions
) -> Encoding:
    """Return the encoding of a problem whose reduction has no vertices."""
    amplitude, detuning = scales.amplitude_and_detuning(scales.preferred_spacing)
    # The embedding has no vertices, edges, sites, chains or gadgets.
    empty = Embedding(scales.lattice, (), (), (), (), (), options.method, options.uniform)
    return Encoding(
        problem=problem,
        embedding=empty,
        device=scales.limits.device,
        spacing=scales.preferred_spacing,
        amplitude=amplitude,
        detuning=detuning,
        atom_detunings=(),
        atom_weights=(),
        scale=detuning,
        resolution=0.0,
        resolution_is_estimate=False,
        weighting=weighting.name,
        compensated=False,
        copies=1,
        layout=None,
        trap_ids=(),
    )
