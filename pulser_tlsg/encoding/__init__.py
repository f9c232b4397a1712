"""From an embedding to traps and detunings on a device.

`encode` checks its options, has `candidates.py` search, and judges what was found. If the atoms do
not fit, it advises what else to try.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import networkx as nx
from pulser.register.register_layout import RegisterLayout

from pulser_tlsg.embedding import Embedding, EmbedOptions, embed_in_place
from pulser_tlsg.embedding.own_gadgets import (
    UNWEIGHTED_CROSSING,
    check_gadgets_are_used,
    gadget_tuple,
    role_of,
)
from pulser_tlsg.encoding.candidates import find_encoding, on_calibrated_layout
from pulser_tlsg.encoding.devices import (
    NAMED_DEVICES,
    DeviceChoice,
    DoesNotFit,
    Limits,
    resolve_device,
    usable_layout,
)
from pulser_tlsg.encoding.encoding import WEIGHTINGS, Encoding
from pulser_tlsg.encoding.placement import TrapArea, estimated_capacity
from pulser_tlsg.encoding.resolution import refuse_if_too_coarse, warn_of_limits
from pulser_tlsg.encoding.scales import Scales
from pulser_tlsg.encoding.steps import Encoder, may_fit_off_lattice
from pulser_tlsg.encoding.weighting import Weighting
from pulser_tlsg.errors import (
    InputError,
    checks_keywords,
    one_of,
    option,
    positive_or_infinite,
    switch,
    whole_number,
)
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import lattice_named
from pulser_tlsg.long_work import activity
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.reports import IN_PIECES

__all__ = ["Encoding", "encode"]

PLACEMENTS = ("auto", "lattice", "free")
WEIGHTING_CHOICES = ("chain", "paper")
_ADVISED_SHRINK_RATIO = 1.8
"""A refusal suggests free placement for a layout of up to this many times the atoms that fit."""


@checks_keywords
def encode(
    problem: Problem | nx.Graph | Gadget,
    *,
    device: DeviceChoice = "weighted-analog",
    embedding: Embedding | None = None,
    placement: str = "auto",
    resolution: float | None = None,
    spacing: float | None = None,
    amplitude: float | None = None,
    detuning: float | None = None,
    weighting: str = "chain",
    compensate: bool = True,
    layout: RegisterLayout | None = None,
    copies: int | Literal["max"] = 1,
    kernelize: bool = False,
    method: str | None = None,
    lattice: str | None = None,
    uniform: bool | None = None,
    gadgets: Iterable[Gadget] | None = None,
    effort: float = 1,
    seed: int = 0,
) -> Encoding:
    """Put a problem on a device: its atoms, their traps and their final detunings.

    Args:
        problem: A problem, a graph for its heaviest independent set, or a gadget for its table.
        device: ``"weighted-analog"``, ``"analog"``, ``"virtual"``, ``"fresnel"``,
            ``"fresnel-can1"``, ``"aquila"``, ``"aquila-experimental"``, a Pulser device, or a
            specification or its path: Pulser's, Pasqal's cloud's, or Braket's capabilities.
        embedding: One to reuse. If it does not suit, it is refused and never replaced. One
            with couplings is fitted to the new coefficients, so its atoms move, and more may be
            added.
        placement: ``"lattice"`` puts every atom on a site. ``"free"`` lets atoms go where they
            serve best, usually fewer. ``"auto"`` takes the lattice wherever that fits. A
            ``layout`` or an ``embedding`` settles it. Unless it is ``"lattice"``, the couplings of
            a quadratic model are carried by distances, where that does better than its reduction.
        resolution: The most by which the ground state may miss the optimum, in the problem's
            value. Ever looser layouts are tried until one meets it. A number is met or refused,
            and ``math.inf`` takes the smallest layout. By default the aim is below one step of the
            values, or 2% of their range if that is more. Failing that, the finest layout that fits
            is taken. It is refused if it cannot tell the best solution from the worst, unless you
            set the spacing, drive, weighting, compensation, method or embedding.
        spacing: The lattice constant, or a free layout's longest bond, in µm. It and the next two
            follow from each other and from the device unless they are set.
        amplitude: The peak Rabi frequency, in rad/µs.
        detuning: The final global detuning, in rad/µs.
        weighting: ``"chain"`` weighs each chain by its vertex. ``"paper"`` holds all chains
            together equally strongly and adds the weights as small shifts, as a layout of your own
            always does.
        compensate: Cancel the tails of the interaction, by the local detunings or by anchors,
            which are extra atoms that stay excited and shift their neighbours' energies.
        layout: Traps to use. By default a calibrated layout of the device that takes the encoding
            as it is, and otherwise a new one.
        copies: How many distant replicas to place. Each is decoded by itself. ``"max"``
            fills the device, as closely as the resolution allows.
        kernelize: Shrink the problem by exact classical reductions first.
        method: As for `embed`. Unless an embedding is given it is ``"compact"``, which searches
            for the fewest atoms and is the only one that can leave the lattice.
        lattice: As for `embed`; ``"triangular"`` unless an embedding is given.
        uniform: Give all atoms one detuning, and let anchors carry any weights. By default, only
            if the device has no local detuning, for a King's graph with equal weights, and on
            Aquila for a small quadratic model, if that costs few extra atoms.
        gadgets: Your own crossings or junctions, as for `embed`. They keep the chains on the
            lattice.
        effort: How long the search for a layout takes, relative to its default.
        seed: The seed of that search.

    >>> encoding = encode(nx.path_graph("abc"))
    >>> sorted(encoding.readout("111"))
    ['a', 'b', 'c']
    """
    limits = Limits.of(resolve_device(device))
    one_of("weighting", weighting, WEIGHTING_CHOICES)
    one_of("placement", placement, PLACEMENTS)
    fills_device = isinstance(copies, str) and copies == "max"
    replica_count = 1 if fills_device else whole_number("copies", copies, least=1)
    compensate, kernelize = switch("compensate", compensate), switch("kernelize", kernelize)
    uniform = None if uniform is None else switch("uniform", uniform)
    options = EmbedOptions(method or "compact", lattice or "triangular", effort=effort, seed=seed)
    resolution = None if resolution is None else positive_or_infinite("resolution", resolution)
    problem, own_gadgets = as_problem(problem), gadget_tuple(gadgets)
    if own_gadgets and placement == "free":
        raise InputError(
            f"Your own gadgets stand on a lattice, but {option('placement', 'free')} has "
            "crossings that bend. Leave one out.",
            at="gadgets",
        )
    if embedding is None and not (method or kernelize or placement == "free"):
        # A problem that is a gadget on a lattice brings its own layout. Others give None.
        embedding = _own_layout_of_gadget(problem)
    if embedding is not None:
        _check_agrees(embedding, method, lattice)
        if embedding.has_couplings:
            _refuse_with_couplings(weighting, compensate=compensate, kernelize=kernelize)
        if uniform or not limits.dmm:
            # Weights built into a user's layout need local detuning, so drop any that are needless.
            embedding = _without_own_weights(embedding)

    chosen_weighting = _choose_weighting(limits, embedding, weighting, uniform)
    if own_gadgets and embedding is None:
        # A layout for one shared detuning is sought only if the first gadget is a crossing made
        # for that. Any gadget that does not suit the layout is refused later.
        is_uniform = (
            chosen_weighting.name == "uniform" and role_of(own_gadgets[0]) == UNWEIGHTED_CROSSING
        )
        options = replace(options, uniform=is_uniform, gadgets=own_gadgets)
    embedding_lattice = lattice_named(options.lattice) if embedding is None else embedding.lattice
    scales = Scales(limits, embedding_lattice, spacing, amplitude, detuning)
    # Scales that contradict each other are refused before any search.
    scales.amplitude_and_detuning(scales.preferred_spacing)
    area = TrapArea(scales, usable_layout(layout, limits), replica_count)
    atoms_can_move = embedding is None and area.layout is None and not own_gadgets
    is_default_weighting = weighting == "chain" and compensate
    method_searches = options.method == "compact"
    is_on_lattice = placement == "lattice" or not method_searches or lattice is not None
    encoder = Encoder(
        area,
        options,
        placement if atoms_can_move else "lattice",
        compensate=compensate,
        asked_uniform=uniform,
        # Only if the user asked for the lattice do atoms keep their sites at a cost in accuracy.
        keep_sites=placement == "lattice",
        fills_device=fills_device,
        resolution=resolution,
        may_carry_couplings=atoms_can_move and is_default_weighting and not is_on_lattice,
    )
    try:
        with activity(f"Encoding for {limits.device.name}"):
            encoding = find_encoding(
                encoder, problem, chosen_weighting, embedding, kernelize=kernelize
            )
    except DoesNotFit as error:
        # Only an embedding that is off the lattice has positions of its own.
        is_free = placement == "free" or (error.embedding and error.embedding.positions)
        may_leave_lattice = atoms_can_move and method_searches and not is_free
        encoded = problem.kernelized() if kernelize else problem
        advice = _remedies(error, encoded, area, may_leave_lattice=may_leave_lattice)
        raise InputError(" ".join([error.quoted, *advice])) from None
    check_gadgets_are_used(encoding.embedding, own_gadgets)
    encoding = on_calibrated_layout(encoder, encoding)
    # A coarse resolution is tolerated where the user prescribed the scales, layout or weighting.
    has_own_scales = any((spacing, amplitude, detuning))
    has_own_layout = embedding is not None or not method_searches
    refuse_if_too_coarse(
        encoding, is_prescribed=has_own_scales or has_own_layout or not is_default_weighting
    )
    warn_of_limits(encoding)
    return encoding


def _own_layout_of_gadget(problem: Problem) -> Embedding | None:
    """Return a gadget's own sites as the embedding, if the problem is a gadget on a lattice."""
    gadget: Gadget | None = getattr(problem, "gadget", None)
    return embed_in_place(gadget) if gadget and gadget.lattice else None


def _without_own_weights(embedding: Embedding) -> Embedding:
    """Return a custom layout without its atoms' own weights, if it does not need them.

    A custom layout is one that the user made, and its weights are stored as a gadget. They are not
    needed if its atoms are the vertices and its bonds the edges. It then counts as a layout of the
    default method, "compact", which can do without local detuning.
    """
    if embedding.method != "custom" or len(embedding) > len(embedding.vertices):
        return embedding
    is_plain = len(embedding.bonds) == len(embedding.edges)
    return replace(embedding, gadgets=(), method="compact") if is_plain else embedding


def _check_agrees(embedding: Embedding, method: str | None, lattice: str | None) -> None:
    """Refuse an embedding of the wrong type, or one that contradicts the method or lattice."""
    if not isinstance(embedding, Embedding):
        raise InputError(
            f"embedding is of type {type(embedding).__name__}, but must be an Embedding, such as "
            "embed(graph), encoding.embedding or Embedding.from_positions(graph, positions)."
        )
    for name, asked, has in (
        ("method", method, embedding.method),
        ("lattice", lattice, embedding.lattice.name),
    ):
        if asked not in (None, has):
            raise InputError(
                f"{option(name)} is {asked!r}, but the embedding's is {has!r}. Leave one out.",
                at=name,
            )


def _refuse_with_couplings(weighting: str, *, compensate: bool, kernelize: bool) -> None:
    """Refuse the options that act on a problem's reduction, for an embedding with couplings.

    Such an embedding carries a quadratic model's terms by the distances between its atoms, and so
    does not use the reduction to a weighted independent set.
    """
    for name, value, default in (
        ("weighting", weighting, "chain"),
        ("compensate", compensate, True),
        ("kernelize", kernelize, False),
    ):
        if value != default:
            raise InputError(
                f"{option(name, value)} applies to the problem's reduction, but the embedding's "
                "distances carry its couplings. Leave one out.",
                at=name,
            )


def _needs_one_detuning(limits: Limits, embedding: Embedding | None, uniform: bool | None) -> bool:
    """Return whether the device, the embedding or the user rules out local detuning.

    Raises an `InputError` if they contradict each other.
    """
    if limits.dmm is None and uniform is False:
        raise InputError(f"{limits.device.name} has no local detuning, so it needs uniform=True.")
    needed = bool(uniform) or limits.dmm is None
    if embedding is None:
        return needed
    if needed and embedding.method == "custom":
        reason = "uniform is set" if limits.dmm else f"{limits.device.name} has none"
        raise InputError(
            f"A layout with weights of its own needs local detuning, but {reason}. Make one with "
            "embed(graph) or Embedding.from_positions, or leave it out."
        )
    if uniform is False and embedding.uniform:
        raise InputError("uniform is False, but the embedding is uniform. Leave one out.")
    return needed or embedding.uniform


def _choose_weighting(
    limits: Limits, embedding: Embedding | None, asked: str, uniform: bool | None
) -> Weighting:
    """Return the way to give the atoms their weights that the device and the options allow.

    With local detuning it is the one ``asked`` for, but a layout that the user made always gets
    ``"paper"``, which keeps its atoms' own weights and adds the problem's as small shifts. Without,
    it is ``"uniform"``: one detuning for all. Anchors, or extra atoms that shift their neighbours'
    energies, may then be added later.
    """
    if not _needs_one_detuning(limits, embedding, uniform):
        is_custom = embedding is not None and embedding.method == "custom"
        return WEIGHTINGS["paper" if is_custom else asked]
    if asked == "paper":
        reason = "the layout is uniform" if limits.dmm else f"{limits.device.name} has none"
        raise InputError(
            f"The paper's weighting needs local detuning, but {reason}. Leave "
            f"{option('weighting')} out to have anchors carry the weights."
        )
    return WEIGHTINGS["uniform"]


def _remedies(
    error: DoesNotFit, problem: Problem, area: TrapArea, *, may_leave_lattice: bool
) -> Iterator[str]:
    """Yield sentences of advice for a problem that does not fit the device or its given traps.

    ``error.atoms`` is the layout's size, or 0 if that is unknown. Shrinking the problem to its
    kernel by classical reductions, and solving it in pieces, are advised last.
    """
    graph, is_single = problem.reduction, area.replica_count == 1
    if error.embedding is not None:
        yield from _tested_remedies(error.embedding, area)
    elif not is_single:
        yield f"{option('copies', 'max')} places as many as there is room for."
    may_shrink = may_leave_lattice and error.atoms > 0
    if may_shrink and may_fit_off_lattice(graph, error.atoms, area, _ADVISED_SHRINK_RATIO):
        yield f"{option('placement', 'free')} usually takes fewer atoms, but was not tried."
    # A problem that cannot be kernelized raises an error, and gets no such advice.
    with suppress(InputError):
        kernel = problem.kernelized().reduction
        # The atoms are taken to shrink in proportion to the vertices plus the edges.
        kept = (len(kernel) + kernel.size()) / (len(graph) + graph.size())
        if is_single and kept < 1 and kept * error.atoms <= estimated_capacity(area, len(kernel)):
            yield (
                f"{option('kernelize', True)} leaves {len(kernel)} of its {len(graph)} vertices. "
                "Whether they fit was not tried."
            )
    if is_single:
        yield IN_PIECES


def _tested_remedies(embedding: Embedding, area: TrapArea) -> Iterator[str]:
    """Yield advice on each change of options with which an embedding was found to fit after all.

    The changes are fewer repetitions, the default spacing and drive, new traps, and another device.
    """
    scales, replicas = area.scales, area.replica_count
    if replicas > 1:
        most = area.most_replicas(lambda other: other.place(embedding), len(embedding))
        if 0 < most < replicas and replace(area, replica_count=most).holds(embedding):
            yield f"There is room for {option('copies', most)}."
    default_scales = Scales(scales.limits, scales.lattice)
    if scales != default_scales and replace(area, scales=default_scales).holds(embedding):
        given = "spacing" if scales.spacing else "detuning" if scales.detuning else "amplitude"
        smaller = "a smaller" if given == "spacing" else "a larger"
        yield f"Try {smaller} {option(given)}, or leave the scales out to have them chosen."
    if area.layout is not None:
        if replace(area, layout=None).holds(embedding):
            yield f"Leave {option('layout')} out to have one made."
    elif replicas == 1:
        for name in ("aquila-experimental", "virtual"):
            limits = Limits.of(NAMED_DEVICES[name])
            # A machine on Braket is advised only to a user who is on Braket already.
            is_reachable = scales.limits.on_braket or not limits.on_braket
            if is_reachable and TrapArea(Scales(limits, embedding.lattice)).holds(embedding):
                kind = "A larger field" if limits.on_braket else "A model without bounds"
                yield f"{kind} holds it: {option('device', name)}."
                break
