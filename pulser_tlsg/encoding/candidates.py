"""The candidate encodings that `encode` tries in turn, from the smallest to the loosest.

Each ``_..._candidates`` function yields encodings in order of preference, and `first_good_enough`
stops at the first whose resolution meets its aim. So a later candidate is built only if it is
needed, and a new alternative is one more ``yield``. No choice depends on an answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import networkx as nx

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding.anchors import vertices_by_need_of_anchor
from pulser_tlsg.encoding.compensation import layouts_with_less_crosstalk
from pulser_tlsg.encoding.couplings import CouplingLayoutFinder, has_same_variables
from pulser_tlsg.encoding.devices import DoesNotFit
from pulser_tlsg.encoding.encoding import WEIGHTINGS, Encoding, check_suits
from pulser_tlsg.encoding.logical_layout import sub_embedding
from pulser_tlsg.encoding.resolution import (
    first_good_enough,
    is_far_too_inaccurate,
    value_error_from_positions,
)
from pulser_tlsg.encoding.scales import HIGH_DETUNING_PER_AMPLITUDE
from pulser_tlsg.encoding.steps import Encoder, embed_to_fit
from pulser_tlsg.encoding.target import Target, default_aim, with_mwis_reduction
from pulser_tlsg.encoding.weighting import Weighting
from pulser_tlsg.errors import InputError, option
from pulser_tlsg.problems.problem import Problem

_ONE_DETUNING_WEIGHTING, _ANCHOR_WEIGHTING = WEIGHTINGS["uniform"], WEIGHTINGS["anchors"]

_WORTHWHILE_ANCHOR_SHARE = 0.6
"""Anchors that are not good enough must shrink a uniform layout's resolution to this share."""
_MAX_SHRINK_FACTOR_OF_WEIGHTED_CROSSINGS = 4.0
_MAX_GADGET_WEIGHT = 3
"""Anchors carry a gadget badly if its weights span a larger range than this."""
_SHARES_WITH_ANCHOR_SPACE = (0.15, 0.35, 0.6, 1.0)
"""The shares of the vertices that get space for an anchor, in turn."""
_BRIEF_EFFORT_SHARE = 0.3
_ATOMS_ADDED_PER_ANCHOR = 3
_TAIL_PENALTIES = (3.0, 10.0, 30.0)
"""The factors on the embedder's cost of tails that give ever looser layouts."""
_COARSE_RESOLUTION_SHARE = 0.2
"""A layout is coarse if it resolves no finer than this share of the largest weight."""
_AIMED_RESOLUTION_SHARE, _KEPT_SCALE_SHARE = 0.25, 2 / 3
"""The shares of its resolution that moving its atoms aims for, and of its scale that must stay."""

_MAX_COUPLED_VARIABLES = 100
_ATOMS_PER_CROSSING = 8
_ONE_DETUNING_ATOM_RATIO, _MAX_ATOMS_FOR_UNIFORM = 1.25, 16
"""One detuning is worth this factor in atoms, and is tried for a layout of at most this many."""

_LARGE_GRAPH_SIZE = 80
"""A graph with more vertices and edges than this may fill the device's field of view."""
_SPACING_TOLERANCE, _CALIBRATED_REPLICA_GAP = 0.06, 3.0
"""A calibrated layout may change the spacing by this share, and put replicas this many apart."""


def find_encoding(
    encoder: Encoder,
    problem: Problem,
    weighting: Weighting,
    embedding: Embedding | None,
    *,
    kernelize: bool = False,
) -> Encoding:
    """Return an encoding of the problem, trying this weighting first, or raise `DoesNotFit`.

    A weighting is a way to turn weights into atoms' energies. Distances may carry a quadratic
    model's couplings; otherwise the problem is reduced to a weighted independent set (MWIS) graph.
    """
    # An earlier encoding may have set the problem to use couplings. That choice is made anew.
    problem, one_detuning = with_mwis_reduction(problem), weighting is _ONE_DETUNING_WEIGHTING
    if embedding is not None and embedding.has_couplings:
        return _refitted_to_couplings(encoder, problem, embedding, one_detuning=one_detuning)
    needs_atoms = len(problem.reduction) > 0
    may_carry_couplings = encoder.may_carry_couplings and embedding is None and not kernelize
    coupled = problem._with_couplings() if may_carry_couplings and needs_atoms else None
    if coupled is None:
        return _encode_as_mwis(encoder, problem, weighting, embedding, kernelize=kernelize)
    return _better_of_coupled_and_mwis(encoder, coupled, weighting)


def _better_of_coupled_and_mwis(
    encoder: Encoder, coupled: Problem, weighting: Weighting
) -> Encoding:
    """Return an encoding whose distances carry the couplings, or a better one of the MWIS graph.

    The resolution is the most by which the ground state can miss the optimum, and the aim is the
    one wanted. If the coupled encoding misses the aim, the smaller resolution wins. If it meets
    the aim, the MWIS graph is tried only if it could take fewer atoms, and wins if it does and
    meets the aim too. Failing that, a coupled encoding with one detuning for all atoms may win.
    """
    problem, one_detuning = with_mwis_reduction(coupled), weighting is _ONE_DETUNING_WEIGHTING
    candidates = _coupled_candidates(encoder, coupled, start_layout=None, one_detuning=one_detuning)
    first = next(candidates, None)
    found = first and first_good_enough(chain([first], candidates))
    if found and found.meets_aim:
        atoms = _atoms_in_one_copy(found)
        if atoms > _low_estimate_of_atoms(problem.reduction, len(found.embedding.gadgets)):
            with suppress(InputError):
                as_mwis = _encode_as_mwis(encoder, problem, weighting, embedding=None)
                if as_mwis.meets_aim and _atoms_in_one_copy(as_mwis) < atoms:
                    return as_mwis
        return _with_one_detuning_if_better(encoder, found)
    try:
        as_mwis = _encode_as_mwis(encoder, problem, weighting, embedding=None)
    except InputError:
        if found is None:
            raise
        return found
    return found if found and found.resolution < as_mwis.resolution else as_mwis


def _atoms_in_one_copy(encoding: Encoding) -> int:
    """Return the atoms in one of a register's copies of the layout, with any extra (anchors)."""
    return len(encoding.trap_ids) // encoding.copies


def _low_estimate_of_atoms(graph: nx.Graph, crossings: int) -> float:
    """Return an optimistic count of the atoms in a layout of a graph with so many crossings.

    It is a rule of thumb: an atom for each vertex, and half an atom for each edge, in chains.
    """
    return float(len(graph) + graph.size() / 2 + _ATOMS_PER_CROSSING * crossings)


def _with_one_detuning_if_better(encoder: Encoder, local: Encoding) -> Encoding:
    """Return an encoding of the couplings with one detuning for all atoms, or else ``local``.

    One detuning is tried for a small layout without crossings, if the device's local detuning is
    imprecise and the user left ``uniform`` open. It wins if it is as accurate as was asked (meets
    the aim) on at most a few more atoms than ``local``, or on no more if that has no chains.
    """
    embedding = local.embedding
    is_imprecise = encoder.trap_area.scales.limits.has_imprecise_local_detuning
    may_change = encoder.asked_uniform is None and not embedding.gadgets
    if not (is_imprecise and may_change and len(embedding) <= _MAX_ATOMS_FOR_UNIFORM):
        return local
    has_chains = bool(embedding.links)
    most_atoms = len(embedding) * (_ONE_DETUNING_ATOM_RATIO if has_chains else 1)
    # Later candidates grow longer chains, so the search ends at the first that is too large. A
    # register may hold several copies of a layout, and one is compared, with any atoms added to it.
    for found in _coupled_candidates(encoder, local.problem, start_layout=None, one_detuning=True):
        if _atoms_in_one_copy(found) > most_atoms:
            break
        if found.meets_aim:
            return found
    return local


def _refitted_to_couplings(
    encoder: Encoder, problem: Problem, embedding: Embedding, *, one_detuning: bool
) -> Encoding:
    """Return an encoding of the problem's couplings, searched for from a given layout's atoms.

    It is the first candidate that is accurate enough, or else the most accurate. With
    ``one_detuning``, all atoms share one detuning.
    """
    coupled = problem._with_couplings()
    if coupled is None or not has_same_variables(embedding, coupled):
        raise InputError(
            "The embedding carries the couplings of a model with other variables. Leave it out."
        )
    _refuse_fixed_traps(encoder, "The embedding carries the couplings by its atoms' distances.")
    candidates = _coupled_candidates(encoder, coupled, embedding, one_detuning=one_detuning)
    if (first := next(candidates, None)) is None:
        raise InputError(
            f"The embedding cannot be fitted to these coefficients on "
            f"{encoder.trap_area.scales.limits.device.name}. Leave it out."
        )
    return first_good_enough(chain([first], candidates))


def _coupled_candidates(
    encoder: Encoder, problem: Problem, start_layout: Embedding | None, *, one_detuning: bool
) -> Iterator[Encoding]:
    """Yield encodings whose distances carry the couplings, until one meets the aim.

    The aim is the most by which the ground state should miss the optimum: the user's
    ``resolution``, or a default. Each stage of the search gives its best layout that fits the
    device. The search begins at any ``start_layout``. ``one_detuning`` rules out local detuning.
    """
    target, variable_labels = Target.of(problem), tuple(problem._encoded_reduction.graph)
    if len(target) > min(encoder.trap_area.max_replica_atoms, _MAX_COUPLED_VARIABLES):
        return
    tolerance = (encoder.resolution or default_aim(problem)) * target.weight_per_value
    scales, options = encoder.trap_area.scales, encoder.embed_options
    finder = CouplingLayoutFinder(target, variable_labels, scales, options, tolerance, one_detuning)
    for layouts in finder.stages(start_layout):
        for embedding, weighting in layouts:
            try:
                found = encoder.attempt(problem, weighting, embedding)
            except DoesNotFit:
                continue
            yield found
            if found.meets_aim:
                return
            break


def _encode_as_mwis(
    encoder: Encoder,
    problem: Problem,
    weighting: Weighting,
    embedding: Embedding | None,
    *,
    kernelize: bool = False,
) -> Encoding:
    """Return an encoding of the maximum weight independent set graph that a problem reduces to.

    It is the first candidate that is accurate enough, or else the most accurate. With local
    detuning, a given embedding is the only candidate. With one detuning for all atoms, a form of
    the problem with equal weights is tried too. ``kernelize`` first shrinks the graph classically.
    """
    weighted = problem.kernelized() if kernelize else problem
    if weighting is not _ONE_DETUNING_WEIGHTING:
        if len(weighted.reduction) + weighted.reduction.size() > _LARGE_GRAPH_SIZE:
            # The graph may fill the field of view, and a larger Δ/Ω shortens the spacing.
            scales = replace(
                encoder.trap_area.scales,
                off_lattice_detuning_per_amplitude=HIGH_DETUNING_PER_AMPLITUDE,
            )
            encoder = replace(encoder, trap_area=replace(encoder.trap_area, scales=scales))
        if embedding is not None:
            return encoder.attempt(weighted, weighting, embedding)
        return first_good_enough(_local_detuning_candidates(encoder, weighted, weighting))
    unweighted = problem.unweighted()
    if unweighted is not None and kernelize:
        unweighted = unweighted.kernelized()
    return first_good_enough(_one_detuning_candidates(encoder, weighted, unweighted, embedding))


def on_calibrated_layout(encoder: Encoder, encoding: Encoding) -> Encoding:
    """Return the same atoms on the smallest calibrated layout that serves, or else the encoding.

    A layout of traps serves if it holds every repetition of the atoms, nearly keeps the spacing,
    and either reaches the wanted resolution (the aim) or is as accurate as before. A spacing that
    the user has set must stay exactly.
    """
    area, embedding = encoder.trap_area, encoding.embedding
    # Only atoms on lattice sites can move to other traps. The weighting "anchors" takes them off
    # their sites, and a problem that was decided classically has no atoms (no trap ids).
    is_on_sites = embedding.positions is None and encoding.weighting != "anchors"
    if area.layout is not None or not (is_on_sites and encoding.trap_ids):
        return encoding
    tolerance = 0.0 if area.scales.spacing else _SPACING_TOLERANCE
    for layout in area.scales.limits.calibrated_layouts:
        on_traps = replace(
            area,
            layout=layout,
            replica_count=encoding.copies,
            least_replica_gap=_CALIBRATED_REPLICA_GAP,
        )
        with suppress(InputError):
            if abs(on_traps.place(embedding).spacing / encoding.spacing - 1) > tolerance:
                continue
            # The number of repetitions is settled, so the device is not filled with them anew.
            found = replace(encoder, trap_area=on_traps, fills_device=False).attempt(
                encoding.problem, WEIGHTINGS[encoding.weighting], embedding
            )
            if found.meets_aim or found.resolution <= encoding.resolution:
                return found
    return encoding


def _local_detuning_candidates(
    encoder: Encoder, problem: Problem, weighting: Weighting
) -> Iterator[Encoding]:
    """Yield one or two encodings that carry the weights by local detuning.

    Only the default weighting, "chain", searches further than a first attempt, and only if it is to
    cancel the 1/r⁶ tails. It takes the first accurate enough of some layouts with ever weaker
    tails. If placement off the lattice ("free") was asked for, one on it follows as a fallback.
    """
    first = encoder.attempt(problem, weighting)
    if first.weighting != "chain" or not encoder.compensate:
        yield first
        return
    # Only the best of these is yielded, or the caller might give up before the fallback below.
    ever_looser = chain([first], _with_weaker_tails(encoder, first))
    yield first_good_enough(_with_fitted_positions(encoder, each) for each in ever_looser)
    if encoder.placement == "free":
        on_lattice = replace(encoder.with_effort_times(_BRIEF_EFFORT_SHARE), placement="lattice")
        with suppress(InputError):
            yield on_lattice.attempt(problem, weighting)


def _with_fitted_positions(encoder: Encoder, first: Encoding) -> Encoding:
    """Return an off-lattice encoding with its atoms moved so that detunings cancel more tails.

    The resolution is the most by which the ground state can miss the optimum, and the aim is the
    one wanted. The atoms move only if that lowers the resolution. A layout that meets the aim is
    still refitted if its resolution is a large share of the largest coefficient, since it may be
    reused for finer weights. It must then keep most of its ``scale``, the energy per weight.
    """
    if first.embedding.positions is None:
        return first
    largest_coefficient = first._target.largest_objective_coefficient
    is_coarse = first.resolution > _COARSE_RESOLUTION_SHARE * largest_coefficient
    # If the device is to hold as many repetitions as possible, the layout is kept.
    if first.meets_aim and (encoder.fills_device or not is_coarse):
        return first
    found = [first]
    # `attempt` runs its slower, more exact fit of the detunings only if its quick fit misses the
    # resolution that is asked for. Asking for a finer resolution forces the exact fit.
    finer_encoder = replace(
        encoder, resolution=min(first.aim, _AIMED_RESOLUTION_SHARE * first.resolution)
    )
    energy, geometry = first._replica().energy_model, encoder.trap_area.scales.geometry
    for moved in layouts_with_less_crosstalk(energy, geometry):
        with suppress(InputError):
            found.append(finer_encoder.attempt(first.problem, WEIGHTINGS[first.weighting], moved))
    least_scale = _KEPT_SCALE_SHARE * first.scale if first.meets_aim else 0.0
    best = min((e for e in found if e.scale >= least_scale), key=lambda e: e.resolution)
    return replace(
        best, asked_resolution=first.asked_resolution, placement_reason=first.placement_reason
    )


def _with_weaker_tails(encoder: Encoder, first: Encoding) -> Iterator[Encoding]:
    """Yield encodings like ``first``, from brief new searches that penalise 1/r⁶ tails more."""
    if encoder.embed_options.method != "compact":  # No other search method has such a penalty.
        return
    quick = encoder.with_effort_times(_BRIEF_EFFORT_SHARE).embed_options
    for seed, tail_penalty in enumerate(_TAIL_PENALTIES, start=quick.seed + 1):
        options = replace(quick, tail_penalty=tail_penalty, seed=seed)
        looser = replace(encoder, embed_options=options, placement=first.embedding.placement)
        try:
            found = looser.attempt(first.problem, WEIGHTINGS[first.weighting])
        except InputError:
            return
        yield replace(found, placement_reason=first.placement_reason)


def _one_detuning_candidates(
    encoder: Encoder, problem: Problem, unweighted: Problem | None, embedding: Embedding | None
) -> Iterator[Encoding]:
    """Yield encodings without local detuning. Unequal weights leave only those with anchors.

    Anchors are extra excited atoms that carry weights by their distances. ``unweighted`` is the
    problem in a form with equal weights, if it has one. "Uniform" means that atoms weigh the same.
    """
    if encoder.embed_options.gadgets and not encoder.embed_options.uniform:
        # The user gave gadgets, and their atoms have unequal weights.
        yield _best_with_anchors(encoder, problem, embedding=None)
    elif unweighted is None or not (embedding is None or _embeds_reduction(embedding, unweighted)):
        # There is no form with equal weights, or the given embedding is not of that form.
        yield _best_with_anchors(encoder, problem, embedding)
    elif embedding is not None and embedding.gadgets and not embedding.uniform:
        # The problem's weights are equal, but those of the given embedding's gadgets are not.
        yield _best_with_anchors(encoder, unweighted, embedding)
    else:
        yield from _uniform_then_anchored(encoder, problem, unweighted, embedding)


def _uniform_then_anchored(
    encoder: Encoder, problem: Problem, unweighted: Problem, embedding: Embedding | None
) -> Iterator[Encoding]:
    """Yield an encoding of ``unweighted`` on atoms of equal weight, then better ones with anchors.

    Anchors are extra excited atoms that cancel 1/r⁶ tails and carry weights, so they can encode
    ``problem``, the same one in a weighted form. They also take over if the first does not fit.
    The resolution is the most by which the ground state can miss the optimum; the aim is its goal.
    """
    # The user may rule anchors out: by no compensation, fixed traps, or atoms kept on the lattice.
    may_anchor = encoder.compensate and encoder.trap_area.layout is None and not encoder.keep_sites
    has_weighted_form = not nx.utils.graphs_equal(problem.reduction, unweighted.reduction)
    try:
        plain = encoder.with_uniform_layout().attempt(
            unweighted, _ONE_DETUNING_WEIGHTING, embedding
        )
    except DoesNotFit as error:
        # Weights give a smaller graph, or smaller crossing gadgets if the graph needs any.
        fewest_atoms = error.atoms / _MAX_SHRINK_FACTOR_OF_WEIGHTED_CROSSINGS
        is_in_reach = fewest_atoms < encoder.trap_area.max_replica_atoms
        may_fit = has_weighted_form or (is_in_reach and not nx.is_planar(unweighted.reduction))
        if may_anchor and embedding is None and may_fit:
            with suppress(DoesNotFit):
                yield _best_with_anchors(encoder, problem, embedding=None)
                return
        raise
    yield plain
    is_off_lattice = plain.embedding.positions is not None
    if not may_anchor or (is_off_lattice and len(plain.embedding) == len(plain.embedding.vertices)):
        return  # One freely placed atom for each vertex is the graph itself, and gets no anchors.
    alternatives: list[tuple[Problem, Embedding | None]] = [(unweighted, plain.embedding)]
    if embedding is None and (has_weighted_form or plain.embedding.gadgets):
        # A new, weighted layout takes far fewer atoms, so it goes first.
        alternatives.insert(0, (problem, None))
    for form, layout in alternatives:
        with suppress(DoesNotFit):
            found = _best_with_anchors(encoder, form, layout)
            is_much_finer = found.resolution < _WORTHWHILE_ANCHOR_SHARE * plain.resolution
            if found.meets_aim or is_much_finer:
                yield found


def _best_with_anchors(encoder: Encoder, problem: Problem, embedding: Embedding | None) -> Encoding:
    """Return an encoding whose weights are carried by anchors: extra excited atoms.

    It is the first candidate that is accurate enough, or else the most accurate. If the 1/r⁶ tails
    are not to be cancelled, there is just one, on the given embedding or else on a new one.
    """
    if len(problem.reduction):
        why = "Without local detuning this needs anchors, which carry the weights by distance."
        _refuse_fixed_traps(encoder, why)
    if not encoder.compensate:
        return encoder.attempt(problem, _ANCHOR_WEIGHTING, embedding)
    return first_good_enough(_anchor_candidates(encoder, problem, embedding))


def _anchor_candidates(
    encoder: Encoder, problem: Problem, embedding: Embedding | None
) -> Iterator[Encoding]:
    """Yield encodings in which extra excited atoms (anchors) carry the weights.

    The first is on the given embedding. Without one it is on a new layout, and layouts with more
    space for anchors follow. If the first is on the lattice and leaves too few atoms for anchors,
    all this is repeated off the lattice ("free"), where the options allow that. Otherwise, if no
    embedding was given, layouts with weaker 1/r⁶ tails come last.
    """
    if embedding is None:
        yield (first := _anchored_with_best_crossings(encoder, problem))
        yield from _with_space_for_anchors(encoder, first)
    else:
        yield (first := encoder.attempt(problem, _ANCHOR_WEIGHTING, embedding))
    # Only the search method "compact" can place atoms off the lattice.
    may_be_free = encoder.placement == "auto" and encoder.embed_options.method == "compact"
    if may_be_free and first.embedding.positions is None and _is_short_of_atoms(encoder, first):
        reason = "the lattice's layout leaves too few atoms for anchors."
        # A first result that is far too inaccurate is worth only a brief second search.
        effort_factor = _BRIEF_EFFORT_SHARE if is_far_too_inaccurate(first) else 1
        free = replace(encoder.with_effort_times(effort_factor), placement="free")
        with suppress(DoesNotFit):
            for found in _anchor_candidates(free, problem, embedding=None):
                yield replace(found, placement_reason=reason)
    elif embedding is None:
        # The new layouts keep the first one's kind of gadgets: of equal weights (uniform), or not.
        yield from _with_weaker_tails(encoder.with_uniform_layout(first.embedding.uniform), first)


def _is_short_of_atoms(encoder: Encoder, encoding: Encoding) -> bool:
    """Return whether too few atoms are left to give each vertex an extra excited one (anchor)."""
    atoms_for_anchors = _ATOMS_ADDED_PER_ANCHOR * len(encoding.problem.reduction)
    return len(encoding.embedding) + atoms_for_anchors > encoder.trap_area.max_replica_atoms


def _with_space_for_anchors(encoder: Encoder, first: Encoding) -> Iterator[Encoding]:
    """Yield encodings like ``first`` on new layouts with space for ever more anchors.

    An anchor is an extra excited atom that shifts its neighbours' energies. Each round embeds the
    graph again by the "compact" search, with empty space beside more of the vertices that most need
    one. It ends when the device has too few atoms.
    """
    problem, last = first.problem, first
    if encoder.embed_options.method != "compact":
        return
    encoder = encoder.with_uniform_layout(first.embedding.uniform)
    spaced_vertices: list[int] = []
    for share in _SHARES_WITH_ANCHOR_SPACE:
        wanted = math.ceil(share * len(problem.reduction))
        atoms_with_space = len(first.embedding) + _ATOMS_ADDED_PER_ANCHOR * wanted
        if atoms_with_space > encoder.trap_area.max_replica_atoms:
            return
        if wanted == len(spaced_vertices):
            continue
        # `_replica()` forgets the user's settings and the layout's least spacing, so restore them.
        scales = encoder.trap_area.scales.with_least_spacing_for(last.embedding)
        last_atoms = replace(last._replica(), scales=scales)
        in_need = [v for v in vertices_by_need_of_anchor(last_atoms) if v not in spaced_vertices]
        spaced_vertices += in_need[: wanted - len(spaced_vertices)]
        try:
            looser = _embed_with_space_beside(spaced_vertices, first.embedding, encoder)
            if looser is None:
                continue
            last = encoder.attempt(problem, _ANCHOR_WEIGHTING, looser)
        except InputError:
            return
        yield replace(last, placement_reason=first.placement_reason)


def _anchored_with_best_crossings(encoder: Encoder, problem: Problem) -> Encoding:
    """Return an encoding weighted by always-excited atoms (anchors), with the better crossings.

    Anchors carry a wide range of weights badly. So if a crossing gadget has a heavy atom, a layout
    of equal (uniform) weights is tried too, unless the user gave the gadgets. Of those whose ground
    state is near enough to the optimum, the one less sensitive to errors of position is preferred.
    """
    found = [encoder.attempt(problem, _ANCHOR_WEIGHTING)]
    is_heavy = any(max(each.weights) > _MAX_GADGET_WEIGHT for each in found[0].embedding.gadgets)
    # Uniform crossings take more atoms, so they leave even fewer for anchors.
    is_hopeless = is_far_too_inaccurate(found[0]) and _is_short_of_atoms(encoder, found[0])
    if is_heavy and not (encoder.embed_options.gadgets or is_hopeless):
        with suppress(InputError):
            found.append(encoder.with_uniform_layout().attempt(problem, _ANCHOR_WEIGHTING))
    return first_good_enough(sorted(found, key=value_error_from_positions))


def _embed_with_space_beside(
    vertices: list[int], embedding: Embedding, encoder: Encoder
) -> Embedding | None:
    """Return a new embedding of the same graph with empty space beside these vertices.

    Each gets a pendant vertex, whose atoms are removed afterwards. The result is None if a pendant
    vertex shares a gadget with a real one, and so cannot be removed.
    """
    order = len(embedding.vertices)
    graph = nx.empty_graph(order)
    graph.add_edges_from([*embedding.edges, *((v, order + k) for k, v in enumerate(vertices))])
    quick = encoder.with_effort_times(_BRIEF_EFFORT_SHARE).embed_options
    whole = embed_to_fit(graph, quick, encoder.trap_area, embedding.placement).embedding
    for gadget in whole.gadgets:
        is_real = [whole.vertex_of_copy[pin] < order for pin in gadget.pins]
        if any(is_real) and not all(is_real):
            return None
    return replace(sub_embedding(whole, range(order)).embedding, vertices=embedding.vertices)


def _embeds_reduction(embedding: Embedding, problem: Problem) -> bool:
    """Return whether an embedding lays out the graph that the problem is reduced to."""
    try:
        check_suits(embedding, problem)
    except InputError:
        return False
    return True


def _refuse_fixed_traps(encoder: Encoder, why: str) -> None:
    """Raise an error if the traps are fixed in advance. ``why`` says why the atoms must move."""
    if encoder.trap_area.layout is None:
        return
    device = encoder.trap_area.scales.limits.device
    remedy = f"Leave {option('layout')} out to have a new one made, which must be calibrated."
    if not getattr(device, "accepts_new_layouts", True):
        remedy = (
            f"A new layout must be calibrated for them, but {device.name} takes none. Use a "
            f"{option('device')} that does, or one with local detuning."
        )
    raise InputError(
        f"{why} A calibrated layout, or any other that is fixed in advance, cannot hold them. "
        f"{remedy}",
        at="layout",
    )
