"""The steps of one attempt to encode: embed to fit the device, arrange, place in traps, weigh.

`candidates.py` decides which attempts are made. If the atoms do not fit, `remedies` gives advice.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import networkx as nx
import numpy as np
from scipy.spatial import KDTree

from pulser_tlsg.embedding import Embedding, EmbedOptions, embed_freely, embed_within, positions_of
from pulser_tlsg.embedding.embedding import numbered_edges
from pulser_tlsg.encoding.devices import NAMED_DEVICES, DoesNotFit, Limits
from pulser_tlsg.encoding.encoding import Encoding, check_suits
from pulser_tlsg.encoding.placement import GAPS, Room, Traps, place_freely
from pulser_tlsg.encoding.resolution import (
    energy_between_replicas,
    energy_time_limit,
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
from pulser_tlsg.reports import IN_PIECES

_Placer: TypeAlias = Callable[[Room], Traps]
"""A function that puts one fixed arrangement of atoms into a room, as often as the room says."""

# Each effort is a multiple of the user's. Each ratio is of a layout's atoms to the room's.
_QUICK_EFFORT, _QUICK_REJECTION_RATIO = 0.05, 2.0
_CAREFUL_EFFORT, _CAREFUL_REJECTION_RATIO = 0.1, 1.45
_SLOW_SEARCH_VERTICES = 15
"""Above this, a full search is so slow that the preliminary one is careful instead of quick."""
_MIDDLE_VERTICES, _MIDDLE_REJECTION_RATIO = 32, 3.0
"""A large graph with positions is first judged by this many vertices, and so with more margin."""
_RETRY_EFFORT, _RETRY_RATIO = 3.0, 1.2
_FREE_RATIO, _SMALL_FREE_RATIO, _SMALL_LAYOUT = 1.4, 3.0, 250
"""Up to these ratios free placement is tried unasked. The second is for small, quick layouts."""
_FREE_ADVICE_RATIO = 1.8
"""Up to this ratio, a refusal suggests free placement."""
_MAX_FILLING = 0.7
"""The share of a field's sites that chains can fill."""
_CLOSE_PAIRS_PER_EDGE = 2.5
"""Up to this, a graph with positions is nearly a unit-disk graph."""

_WORTH_REFIT = 0.9
"""A refit that misses the aim too must shrink the resolution to this share."""

_FEW_ATOMS, _SIZE_POWER = 8, 4
"""Above this many atoms, `difficulty` grows with this power. `benchmarks/free.py` tests both."""
_TOLERATED_ERROR, _TOLERATED_UNIFORM_ERROR = 0.12, 0.7
"""The error that doubles `difficulty`, in units of the largest weight."""


class PlacedEmbedding(NamedTuple):
    """An embedding and its traps. ``reason`` says why it is free, if that was not asked for."""

    embedding: Embedding
    traps: Traps
    reason: str = ""


@dataclass(frozen=True)
class Encoder:
    """The user's choices for an encoding. `attempt` makes one encoding from them."""

    room: Room
    search: EmbedOptions
    placement: str
    compensate: bool
    uniform: bool | None
    """The option as the user gave it."""
    keep_sites: bool = False
    """Whether atoms of equal weight must stay on the lattice, even at a coarse resolution."""
    fill: bool = False
    """Whether to place as many replicas as there is room for."""
    resolution: float | None = None
    """The option as the user gave it."""
    may_couple: bool = False
    """Whether distances may carry a model's couplings."""

    def __post_init__(self) -> None:
        """Refuse options that contradict each other."""
        limits = self.room.scales.limits
        if self.placement == "free" and self.search.method != "compact":
            raise InputError(
                f"{option('placement', 'free')} needs atoms that can move, but "
                f"{option('method', self.search.method)} is bound to a lattice. Leave one out.",
                at="placement",
            )
        bounds = self.room.layout, limits.device.max_radial_distance, limits.device.max_atom_num
        # `fill` asks for as many repetitions of the atoms as fit, which needs some bound.
        if self.fill and not any(bounds):
            raise InputError(
                f"{option('copies', 'max')} fills a device, but {limits.device.name} has no "
                "bounds. Give a number.",
                at="copies",
            )

    def with_uniform_layout(self, uniform: bool = True) -> Encoder:
        """Return this encoder, set to seek layouts for one shared detuning, or for local ones."""
        return replace(self, search=replace(self.search, uniform=uniform))

    def attempt(
        self, problem: Problem, weighting: Weighting, embedding: Embedding | None = None
    ) -> Encoding:
        """Encode with one weighting, on the given embedding or a new one, without any warning.

        A weighting is a way to give the atoms their weights. The graph is embedded, the weighting
        may move or add atoms, each replica (repetition of the atoms) gets traps, and the atoms get
        their detunings. With ``fill``, there are as many replicas as fit. Raises `DoesNotFit` if
        the room, which is the device's field or the given traps, is too small.
        """
        room = self.room
        if embedding is not None:
            check_suits(embedding, problem)
        if not len(problem.reduction):
            empty = _without_atoms(problem, room.scales, weighting, self.search)
            return replace(empty, asked_resolution=self.resolution)
        # One replica may be too few for a layout of traps that several will fill later.
        first_room = replace(room, may_underfill=self.fill)
        if embedding is None:
            placed = embed_to_fit(problem.reduction, self.search, first_room, self.placement)
        else:
            placed = PlacedEmbedding(embedding, first_room.place(embedding))
        replica = Replica(
            problem,
            placed.embedding,
            room.scales.suited_to(placed.embedding),
            placed.traps.spacing,
            placed.traps.positions[: len(placed.embedding)],
            self.compensate,
            self.search,
            room.copies,
            self.resolution,
        )
        # A King's graph of equal weights needs no local detuning, so by default it gets none.
        if weighting.name == "chain" and self.uniform is None and _is_plain_kings_graph(replica):
            weighting = UniformWeighting()
        arranged = weighting.arrange(replica)

        def place(room: Room) -> Traps:
            """Return traps for ``room.copies`` repetitions of the arranged atoms on the device."""
            # `arranged` is `replica` unless atoms were moved or added to carry weights. If not, the
            # embedding's own placement holds, and `placed` already has its traps for `first_room`.
            if arranged is replica:
                return placed.traps if room == first_room else room.place(placed.embedding)
            points, spacing = arranged.positions, arranged.spacing
            return place_freely(points, room.scales.limits, spacing, room.copies, room.gaps)

        finish = _fill_with_replicas if self.fill else _place_and_weigh
        encoding = finish(arranged, weighting, room, place)
        return replace(encoding, placement_reason=placed.reason) if placed.reason else encoding


def embed_to_fit(
    graph: nx.Graph, search: EmbedOptions, room: Room, placement: str
) -> PlacedEmbedding:
    """Return an embedding of a nonempty graph that fits the device or its traps, and its traps.

    With the placement ``"auto"`` the lattice is tried first, and then free positions if they are
    likely to fit. Only the method ``"compact"`` can move atoms off the lattice.
    """
    if len(graph) > room.atoms:
        raise _too_many_atoms(f"A graph of {len(graph)} vertices needs at least", len(graph), room)
    if placement == "free":
        return _embed_off_lattice(graph, search, room)
    try:
        return _embed_on_lattice(graph, search, room)
    except DoesNotFit as error:
        may_be_free = placement == "auto" and search.method == "compact"
        if not (may_be_free and _may_fit_freely(graph, error.atoms, room, _FREE_RATIO)):
            raise
        reason = f"it does not fit on the lattice. {error}"
    return _embed_off_lattice(graph, search, room)._replace(reason=reason)


def difficulty(layout: Embedding, room: Room) -> float:
    """Return a score that ranks one graph's off-lattice layouts, the easiest to anneal lowest.

    It is a rule of thumb from the atoms, error and energy scale that equal weights would get. It
    sees neither the problem's weights nor its answer. A layout that the device cannot take scores
    infinity.
    """
    graph = nx.empty_graph(layout.vertices)
    graph.add_edges_from((layout.vertices[u], layout.vertices[v]) for u, v in layout.edges)
    weighting = UniformWeighting() if layout.uniform else ChainWeighting()
    try:
        traps, scales = room.place(layout), room.scales.suited_to(layout)
        positions = traps.positions[: len(layout)]
        found = weighting.weigh(
            Replica(as_problem(graph), layout, scales, traps.spacing, positions)
        )
    except InputError:
        return math.inf
    tolerated = _TOLERATED_UNIFORM_ERROR if layout.uniform else _TOLERATED_ERROR
    relative_error = found.error / found.scale / tolerated
    size = 1 + (len(layout) / _FEW_ATOMS) ** _SIZE_POWER
    return float(f"{size * (1 + relative_error) / found.scale:.6g}")


def _embed_off_lattice(graph: nx.Graph, search: EmbedOptions, room: Room) -> PlacedEmbedding:
    """Return the off-lattice layout that should be easiest to anneal, with traps on the device."""
    found = embed_freely(graph, search, room.scales.geometry)
    embedding = found[0] if len(found) == 1 else min(found, key=lambda e: difficulty(e, room))
    return PlacedEmbedding(embedding, room.place(embedding))


def _embed_on_lattice(graph: nx.Graph, search: EmbedOptions, room: Room) -> PlacedEmbedding:
    """Embed a graph on the lattice, and search again, harder, if it is just too large to place.

    The first search aims at a spacing that keeps the usual ratio of detuning to blockade, and the
    second at the least spacing allowed. Only the method ``"compact"`` is retried.
    """
    _check_size_estimate(graph, search, room)
    embedding = embed_within(graph, search, room.outline(room.scales.tight_spacing))
    try:
        return PlacedEmbedding(embedding, room.place(embedding))
    except DoesNotFit:
        is_close = len(embedding) <= _RETRY_RATIO * _capacity(room, len(graph))
        if search.method != "compact" or not is_close:
            raise
    harder = replace(search, effort=search.effort * _RETRY_EFFORT, seed=search.seed + 1)
    embedding = embed_within(graph, harder, room.outline(room.scales.least_spacing))
    return PlacedEmbedding(embedding, room.place(embedding))


def _check_size_estimate(graph: nx.Graph, search: EmbedOptions, room: Room) -> None:
    """Raise `DoesNotFit` if a bound or a quick search shows that a full search would be wasted."""
    # Cut at their crossings, the vertices' chains of atoms touch as a planar graph, so each three
    # edges beyond 3n − 6 take a crossing, which takes three more atoms. `room.atoms` is the most
    # that the device holds.
    vertices, edges = len(graph), graph.number_of_edges()
    if vertices > 2 and (least := edges - 2 * vertices + 6) > room.atoms:
        subject = f"A graph of {vertices} vertices and {edges} edges needs at least"
        raise _too_many_atoms(subject, least, room)
    # A small graph is searched in full at once.
    if search.method != "compact" or vertices + edges <= max(room.atoms / 2, 60):
        return

    capacity = _capacity(room, vertices)
    effort_share, limit = _QUICK_EFFORT, _QUICK_REJECTION_RATIO * room.atoms
    if vertices > _SLOW_SEARCH_VERTICES and search.effort >= 1:
        effort_share, limit = _CAREFUL_EFFORT, _CAREFUL_REJECTION_RATIO * capacity
    quick = replace(search, effort=search.effort * effort_share)
    if vertices >= 2 * _MIDDLE_VERTICES and _is_nearly_unit_disk(graph):
        middle = _middle_of(graph)
        atoms = len(embed_within(middle, quick, None))
        # Extrapolate to the whole graph, in proportion to vertices plus edges.
        atoms = atoms * (vertices + edges) // (_MIDDLE_VERTICES + middle.size())
        if atoms > _MIDDLE_REJECTION_RATIO * capacity:
            subject = f"By an estimate from its middle {_MIDDLE_VERTICES} vertices, the graph takes"
            raise _too_many_atoms(subject, atoms, room)
    rough = embed_within(graph, quick, room.outline(room.scales.tight_spacing))
    if len(rough) > limit:
        subject = "A quick search, which gives only an estimate, lays the graph out on"
        raise _too_many_atoms(subject, len(rough), room, rough)


def _middle_of(graph: nx.Graph) -> nx.Graph:
    """Return the subgraph of the vertices nearest to the graph's median position."""
    points, vertices = np.array(positions_of(graph)), list(graph)
    outwards = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1), kind="stable")
    # The order of a subgraph's vertices would depend on the hash seed.
    middle = graph.copy()
    middle.remove_nodes_from(vertices[i] for i in outwards[_MIDDLE_VERTICES:])
    return middle


def _too_many_atoms(
    subject: str, atoms: int, room: Room, found: Embedding | None = None
) -> DoesNotFit:
    """Return the error that this many atoms exceed the device or its given traps (the layout).

    Its message begins with ``subject``. It carries any embedding ``found``, to try remedies on.
    """
    where = room.scales.limits.device.name if room.layout is None else "the layout"
    each = f" for each of {room.copies} copies" if room.copies > 1 else ""
    field = room.scales.limits.describe_field() if room.layout is None and not each else ""
    error = DoesNotFit(
        f"{subject} {atoms} atoms, but {where} has room for {room.atoms}{each}{field}."
    )
    error.atoms, error.embedding = atoms, found
    return error


def _capacity(room: Room, vertices: int) -> float:
    """Estimate the most atoms that the device has room for in one layout of so many vertices.

    The device's number of atoms limits it, and so does the share of the field's sites that chains
    of atoms can fill. A layout with one atom for each vertex has no chains, so that share does not
    bind it.
    """
    return min(room.atoms, max(vertices, _MAX_FILLING * room.sites))


def _may_fit_freely(graph: nx.Graph, on_lattice: int, room: Room, ratio: float) -> bool:
    """Return whether free placement may fit a graph that takes ``on_lattice`` atoms on a lattice.

    Free placement puts atoms off the lattice, which is hoped to shrink the layout by ``ratio``. A
    graph that is nearly unit-disk may fit whatever it takes on the lattice.
    """
    most = _capacity(room, len(graph))
    # A small layout is quick to search for, so a larger factor is allowed there.
    limit = max(ratio * most, min(_SMALL_FREE_RATIO * most, _SMALL_LAYOUT))
    return len(graph) <= room.atoms and (on_lattice <= limit or _is_nearly_unit_disk(graph))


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
    squares = {round(float(((points[i] - points[j]) ** 2).sum()), 4) for i, j in embedding.bonds}
    # In units of the diagonal, a square's side and diagonal have the squared lengths 1/2 and 1.
    # The quality factor is the least distance of unbonded atoms, over the longest bond.
    is_square = squares == {0.5, 1.0} and embedding.quality_factor > KINGS.quality_factor - 1e-4
    return is_square and replica.target.has_equal_weights


def _place_and_weigh(
    replica: Replica, weighting: Weighting, room: Room, place: _Placer
) -> Encoding:
    """Return the encoding with all repetitions of a problem's atoms in traps, and Δ chosen.

    Δ is lowered until the device allows the total of the local detunings. The resolution is the
    most by which the ground state can miss the optimum. If it then exceeds the wanted one (the aim)
    or the problem's largest term, ``weighting`` offers other detunings. They are kept if they meet
    the aim, or resolve clearly better. ``replica`` is one repetition, and ``place`` finds traps in
    a ``room``: the space on the device.
    """
    traps, scales = place(room), replica.scales
    allowed, asked = scales.limits.max_total_detuning, scales.detuning
    for _ in range(20):
        positions = traps.positions[: len(replica.positions)]
        replica = replace(replica, scales=scales, spacing=traps.spacing, positions=positions)
        detunings = weighting.weigh(replica)
        # `detuning` is the global Δ and `final` each atom's own, so they differ by the local one.
        if (total := room.copies * float(np.sum(detunings.detuning - detunings.final))) <= allowed:
            break
        # The total scales about as Δ, so a margin of 1% ends this loop in a few rounds.
        lower = 0.99 * detunings.detuning * allowed / total
        scales = replace(scales, detuning=lower if asked else None, detuning_cap=lower)
        # A wider spacing keeps the tails in proportion, if there is room for it.
        with suppress(DoesNotFit):
            traps = place(replace(room, scales=scales))
    if asked and detunings.detuning != asked:
        raise InputError(
            f"At a detuning of {asked:.4g} rad/µs, the local ones add up to more than the "
            f"{allowed:.5g} rad/µs that {scales.limits.device.name} allows. Leave "
            f"{option('detuning')} out to have one chosen that fits.",
            at="detuning",
        )
    first = best = _assembled(replica, traps, weighting, detunings)
    if first.resolution <= (enough := min(replica.aim, replica.target.largest_term)):
        return first
    for refit in weighting.refits(replica, detunings, energy_time_limit(scales.limits)):
        if room.copies * float(np.sum(refit.detuning - refit.final)) <= allowed:
            found = _assembled(replica, traps, weighting, refit)
            best = min(best, found, key=lambda encoding: encoding.resolution)
            if best.resolution <= enough:
                return best
    is_worth_it = best.resolution <= max(replica.aim, _WORTH_REFIT * first.resolution)
    return best if is_worth_it else first


def _fill_with_replicas(
    replica: Replica, weighting: Weighting, room: Room, place: _Placer
) -> Encoding:
    """Return the encoding with the most replicas, or repeats of its atoms, that stay accurate.

    The gap between replicas is widened until their tails on each other are small enough. The
    resolution, or most by which the ground state can miss the optimum, must meet the aim. If one
    replica alone (with 0 energy from others) misses the aim, 1.5 times its resolution will do.
    """
    alone, found = _resolution_of(replica, weighting.weigh(replica), 0.0)[0], None
    enough = replica.aim if alone <= replica.aim else 1.5 * alone
    # The gaps that two or more replicas may have, the narrowest first.
    for gap in reversed(replace(room, copies=2).gaps):
        full = replace(room, least_gap=gap)
        full = replace(full, copies=max(full.most_copies(place, len(replica.positions)), 1))
        try:
            found = _place_and_weigh(replica, weighting, full, place)
        except InputError:
            if found is None:
                raise
            break
        # A gap outside `GAPS` is the lattice's tightest, kept only if no wider one works.
        if (found.resolution <= enough and gap in GAPS) or full.copies == 1:
            break
    assert found is not None
    return found


def _resolution_of(replica: Replica, detunings: Detunings, between: float) -> tuple[float, bool]:
    """Return how far the ground state can miss the optimum, and whether that is only an estimate.

    This resolution is in the problem's value. It is a proved bound if there is one, and else an
    estimate. To that it adds ħ/T, the least energy that the device's longest sequence can resolve.
    ``between`` is the energy in rad/µs from distant repetitions of these atoms.
    """
    # `final` has each atom's detuning, and `error` estimates the most energy that favours a wrong
    # readout. `scale` is the energy of a unit of weight, times any `scale_factors` by variable.
    bound = replica.miss_bound(detunings.final, detunings.scale, between, detunings.scale_factors)
    loss = (detunings.error + between) / detunings.scale if bound is None else bound
    loss += energy_time_limit(replica.scales.limits) / detunings.scale
    return float(f"{loss / replica.target.weight_per_value:.6g}"), bound is None


def _assembled(
    replica: Replica, traps: Traps, weighting: Weighting, detunings: Detunings
) -> Encoding:
    """Return the encoding that gives these detunings to every repetition of a problem's atoms.

    ``replica`` is one repetition. The sensitivity is a weight's error for each µm of error in
    position, and is converted to the problem's value. The resolution is the most by which the
    ground state can miss the optimum.
    """
    device, copies = replica.scales.limits.device, len(traps.trap_ids) // len(replica.positions)
    sensitivity = detunings.sensitivity
    if sensitivity is not None:
        sensitivity = float(f"{sensitivity / replica.target.weight_per_value:.6g}")
    between = energy_between_replicas(traps.positions, copies, device)
    resolution, is_estimate = _resolution_of(replica, detunings, between)
    return Encoding(
        problem=replica.problem,
        embedding=replica.embedding,
        device=device,
        spacing=traps.spacing,
        amplitude=detunings.amplitude,
        detuning=detunings.detuning,
        atom_detunings=tuple(np.tile(detunings.final, copies).tolist()),
        atom_weights=tuple(np.tile(detunings.ideal, copies).tolist()),
        scale=float(f"{detunings.scale:.9g}"),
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
    problem: Problem, scales: Scales, weighting: Weighting, search: EmbedOptions
) -> Encoding:
    """Return the encoding of a problem whose reduction has no vertices."""
    amplitude, detuning = scales.drive(scales.preferred_spacing)
    return Encoding(
        problem=problem,
        embedding=Embedding(scales.lattice, (), (), (), (), (), search.method, search.uniform),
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


def remedies(error: DoesNotFit, problem: Problem, room: Room, may_free: bool) -> Iterator[str]:
    """Yield sentences of advice for a problem that does not fit the device or its given traps.

    Where the error holds an embedding, fewer repetitions (``copies``), and other spacings, drives,
    traps and devices are tried on it before they are advised. ``may_free`` says that placement off
    the lattice is allowed and untried. Shrinking the problem by classical reductions, and splitting
    it into subproblems, come last.
    """
    scales, found, graph = room.scales, error.embedding, problem.reduction
    if found is not None:
        if room.copies > 1:
            most = room.most_copies(lambda other: other.place(found), len(found))
            if 0 < most < room.copies and replace(room, copies=most).holds(found):
                yield f"There is room for {option('copies', most)}."
        unset = Scales(scales.limits, scales.lattice)
        if scales != unset and replace(room, scales=unset).holds(found):
            given = next(n for n in ("spacing", "detuning", "amplitude") if getattr(scales, n))
            smaller = "a smaller" if given == "spacing" else "a larger"
            yield f"Try {smaller} {option(given)}, or leave the scales out to have them chosen."
        if room.layout is not None and replace(room, layout=None).holds(found):
            yield f"Leave {option('layout')} out to have one made."
        for name in ("aquila-experimental", "virtual") if room.layout is None else ():
            limits = Limits.of(NAMED_DEVICES[name])
            # A machine on Braket is advised only to a user who is on Braket already.
            is_alternative = room.copies == 1 and limits.on_braket <= scales.limits.on_braket
            if is_alternative and Room(Scales(limits, found.lattice)).holds(found):
                kind = "A larger field" if limits.on_braket else "A model without bounds"
                yield f"{kind} holds it: {option('device', name)}."
                break
    elif room.copies > 1:
        yield f"{option('copies', 'max')} places as many as there is room for."
    if may_free and _may_fit_freely(graph, error.atoms, room, _FREE_ADVICE_RATIO):
        yield f"{option('placement', 'free')} usually takes fewer atoms, but was not tried."
    # Some problems have no kernel.
    with suppress(InputError):
        kernel = problem.kernelized().reduction
        share = (len(kernel) + kernel.size()) / (len(graph) + graph.size())
        if room.copies == 1 and share < 1 and share * error.atoms <= _capacity(room, len(kernel)):
            yield (
                f"{option('kernelize', True)} leaves {len(kernel)} of its {len(graph)} vertices. "
                "Whether they fit was not tried."
            )
    if room.copies == 1:
        yield IN_PIECES
