"""The resolution: work it out, choose by it, and refuse or warn where it misses its aim.

A warning may solve for the ground state. No choice among layouts depends on what it finds.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterable

import numpy as np
from scipy.spatial.distance import cdist

from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding.devices import AnyDevice, Limits
from pulser_tlsg.encoding.encoding import Encoding
from pulser_tlsg.encoding.energy import Points, energies_between
from pulser_tlsg.encoding.target import least_value_step, sampled_values
from pulser_tlsg.encoding.weighting import Detunings, Replica
from pulser_tlsg.errors import InputError, option, warn
from pulser_tlsg.exact.ground_state import ground_state, low_states
from pulser_tlsg.exact.mwis import DEFAULT_WORK, heaviest_independent_set
from pulser_tlsg.problems import Problem

_POSITION_ERROR_UM = 0.1
"""A machine's standard deviation in each coordinate of an atom."""
_SENSITIVE_MULTIPLE_OF_AIM, _LESS_SENSITIVE_SHARE = 4.0, 0.75
"""Above this multiple of the aim, a layout is worth trying for this share of the position error."""
_NEAR_TIE_RATIO, _HOPELESS_MULTIPLE_OF_AIM = 1.1, 30.0

_LEAST_INDEPENDENT_GAP = 1.99
"""Replicas two spacings apart, less rounding, hardly feel each other."""
_MAX_LISTED_SOLUTIONS = 1024
_SOLVER_BUDGET = DEFAULT_WORK // 4
"""The budget of each exact solver that a warning uses."""
_TIE_LISTING_BUDGET = 2 * _SOLVER_BUDGET
"""Listing all tied ground states takes more work than finding one."""
TIE_SHARE = 1e-10
"""States tie if their energies differ by less than this share of the largest detuning."""


def energy_time_limit(limits: Limits) -> float:
    """Return ħ/T in rad/µs: the least energy that a device's longest sequence can resolve."""
    return 1000 / limits.max_duration  # The duration is in ns.


def energy_between_replicas(positions: Points, copies: int, device: AnyDevice) -> float:
    """Return the most energy that one repetition of a layout feels from the rest, in rad/µs."""
    return float(device.interaction_coeff * energies_between(np.split(positions, copies)).max())


def resolution_of(
    replica: Replica, detunings: Detunings, energy_from_replicas: float = 0.0
) -> tuple[float, bool]:
    """Return how far the ground state can miss the optimum, and whether that is only an estimate.

    This resolution is in the problem's value. It is a proved bound if there is one, and else an
    estimate. To that it adds ħ/T, the least energy that the device's longest sequence can resolve.
    ``replica`` is one copy of the layout, of which a register may hold several.
    ``energy_from_replicas`` is its interaction with the other copies, in rad/µs.
    """
    # Distant parts of a layout may have different energies per weight: the scale times a factor.
    scale, factors = detunings.energy_per_weight, detunings.scale_factor_by_variable
    bound = replica.max_weight_below_optimum(
        detunings.atom_detunings, scale, energy_from_replicas, factors
    )
    loss = (detunings.energy_error + energy_from_replicas) / scale if bound is None else bound
    loss += energy_time_limit(replica.scales.limits) / scale
    # Digits after the sixth are dropped, as they differ from one computer to another.
    rounded_resolution = float(f"{loss / replica.target.weight_per_value:.6g}")
    return rounded_resolution, bound is None


def first_good_enough(candidates: Iterable[Encoding]) -> Encoding:
    """Return the first candidate whose resolution meets its aim, or else the finest.

    The resolution is the most by which the ground state can miss the optimum, and the aim is the
    resolution wanted. If the first candidate to meet it is very sensitive to errors of position,
    the next replaces it, provided that it meets the aim too and is much less sensitive. That
    sensitivity also decides among near ties that miss the aim. The search ends early where the aim
    is out of reach.
    """
    tried: list[Encoding] = []
    remaining = iter(candidates)
    for candidate in remaining:
        if candidate.meets_aim:
            error = value_error_from_positions(candidate)
            if error > _SENSITIVE_MULTIPLE_OF_AIM * candidate.aim:
                other = next(remaining, candidate)
                is_steadier = value_error_from_positions(other) < _LESS_SENSITIVE_SHARE * error
                return other if other.meets_aim and is_steadier else candidate
            return candidate
        tried.append(candidate)
        is_hopeless = len(tried) > 1 and all(map(is_far_too_inaccurate, tried))
        if is_hopeless or _is_limited_by_device(candidate):
            break
    finest = min(candidate.resolution for candidate in tried)
    return min(
        (candidate for candidate in tried if candidate.resolution <= _NEAR_TIE_RATIO * finest),
        key=lambda candidate: candidate.resolution + value_error_from_positions(candidate),
    )


def value_error_from_positions(encoding: Encoding) -> float:
    """Return the standard deviation that errors of position add to a solution's value."""
    # The sensitivity is the error in value per µm. It is None unless the atoms' distances encode
    # the weights or couplings.
    return _POSITION_ERROR_UM * (encoding.sensitivity or 0.0)


def is_far_too_inaccurate(encoding: Encoding) -> bool:
    """Return whether an encoding's error bound is so large that no other layout will mend it.

    The resolution is the most by which the ground state's value can miss the optimum, so smaller is
    better. The aim is the largest resolution that is wanted.
    """
    return encoding.resolution > _HOPELESS_MULTIPLE_OF_AIM * encoding.aim


def _is_limited_by_device(encoding: Encoding) -> bool:
    """Return whether the longest sequence's duration T, not the layout, limits the resolution.

    The resolution is the most by which the ground state can miss the optimum, plus ħ/T converted to
    the problem's value. The aim is the resolution wanted. If ħ/T is over half of the resolution and
    far exceeds the aim, no other layout will help. That "far" means twice is a rule of thumb.
    """
    has_fitted_local_detunings = encoding.weighting == "chain"
    if has_fitted_local_detunings and encoding.embedding.positions is not None:
        # Off the lattice, another layout may have a larger energy scale.
        return False
    energy_per_weight = encoding.scale
    unresolved_weight = energy_time_limit(Limits.of(encoding.device)) / energy_per_weight
    unresolved_value = unresolved_weight / encoding._target.weight_per_value
    duration_dominates = unresolved_value > encoding.resolution / 2
    aim_is_out_of_reach = unresolved_value > 2 * encoding.aim
    return duration_dominates and aim_is_out_of_reach


def warn_of_limits(encoding: Encoding) -> None:
    """Warn of each reason why an encoding's lowest state may not be the optimum.

    Repetitions of the layout may stand too close, or the detuning may break the blockade. Or the
    resolution, which bounds the ground state's miss of the optimum, may exceed the least difference
    between two objective values. If it even spans all values, the encoding is called useless.
    Otherwise the ground state is solved for, and only a wrong or unknown one gives a warning. The
    resolution is not checked if the user asked for one.
    """
    # A problem that was decided classically has no atoms.
    if not encoding.trap_ids:
        return
    if (gap := _gap_between_replicas(encoding)) < _LEAST_INDEPENDENT_GAP:
        warn(
            f"The layout has room for {encoding.copies} copies only {gap:.2f} spacings apart, so "
            "they feel each other's tails and their shots are not quite independent. Leave the "
            "layout out to have them placed further apart."
        )
    warn_if_blockade_breaks(encoding)
    if (
        encoding.asked_resolution
        or not _exceeds_one_value_step(encoding)
        or warn_if_nothing_is_resolved(encoding)
    ):
        return
    _warn_unless_ground_state_is_optimal(encoding)


def _warn_unless_ground_state_is_optimal(encoding: Encoding) -> None:
    """Solve for the atoms' ground state, and warn if it misses the optimum or cannot be found."""
    # The miss is in value. It is None if unknown, and infinite for an infeasible solution.
    miss = _miss_of_ground_state(encoding)
    if miss == 0:
        return
    cause = "The weights differ in finer steps than"
    if encoding._target.has_equal_weights:
        cause = "The tails can outweigh a vertex at"
    effect = "may miss the optimum by that much. verify may tell whether it does"
    if miss is not None:
        effect = "misses the optimum" + (f" by {miss:.3g}" if miss < math.inf else "")
    warn(
        f"{cause} this encoding's resolution of {_describe_resolution(encoding)}, and its "
        f"lowest state {effect}."
    )


def refuse_if_too_coarse(encoding: Encoding, *, is_prescribed: bool) -> None:
    """Refuse an encoding that misses the resolution asked for, or that is useless.

    The resolution is the most by which the ground state can miss the optimum. An encoding is
    useless if that exceeds the whole range of the problem's values. That is let through if it
    ``is_prescribed``, which means that the user chose its construction.
    """
    # The aim is the resolution that was asked for, or else a default one.
    if encoding.meets_aim:
        return
    found = "The construction that was asked for" if is_prescribed else "The finest layout found"
    found += f" takes {len(encoding.trap_ids)} atoms of {encoding.device.name}"
    if asked := encoding.asked_resolution:
        raise InputError(
            f"{option('resolution', asked)} is not met. {found}, and has a resolution of "
            f"{_describe_resolution(encoding)}. {_advice_on_resolution(encoding)}.",
            at="resolution",
        )
    if not is_prescribed and (reason := _why_useless(encoding)):
        raise InputError(
            f"{found}, and is useless: {reason} {option('resolution', math.inf)} takes an encoding "
            "all the same."
        )


def _advice_on_resolution(finest: Encoding) -> str:
    """Return advice on which resolution to ask for, given the finest encoding that was found.

    The resolution is the most by which the ground state can miss the optimum. A layout with
    couplings changes with the request, so twice its resolution is advised as a safety margin.
    """
    # Rounding to three digits loses at most 0.5%, so this figure is never below the resolution.
    enough = float(f"{1.005 * finest.resolution:.3g}")
    if finest.embedding.has_couplings:
        return (
            "The search for couplings depends on what is asked, so leave it some room: try "
            f"{option('resolution', 2 * enough)}"
        )
    advice = f"{option('resolution', enough)} takes it"
    if not _exceeds_one_value_step(finest) and not finest.resolution_is_estimate:
        advice += ", which is already below one step of the values, so the optimum is certain"
    return advice


def warn_if_blockade_breaks(encoding: Encoding) -> None:
    """Warn of a detuning that outweighs the interaction of neighbours."""
    # This is the interaction across the longest bond, in the first repetition of the layout.
    blockade = encoding._replica().bond_interaction
    # If distances carry couplings, weak bonds are allowed, and the error bound covers them.
    is_blockaded = encoding.bonds and not encoding.embedding.has_couplings
    if is_blockaded and (highest := max(encoding.atom_detunings)) >= blockade:
        warn(
            f"The detuning reaches {highest:.4g} rad/µs, but neighbours interact with only "
            f"{blockade:.4g} rad/µs, so the lowest state may break the blockade. Set a "
            f"smaller {option('detuning')} or {option('spacing')}."
        )


def warn_if_nothing_is_resolved(encoding: Encoding) -> bool:
    """Warn, and return True, if even the worst solution might be the atoms' ground state."""
    if reason := _why_useless(encoding):
        warn(f"This encoding is useless: {reason} Do not pay for a run unless verify passes.")
    return bool(reason)


def _why_useless(encoding: Encoding) -> str:
    """Return why an encoding cannot tell the best solution from the worst, or "" if it can.

    The resolution is the most by which the ground state can miss the optimum. The encoding is
    useless if that exceeds the least difference between two of the problem's values, and also
    covers their whole range. An encoding without atoms was solved classically, and is never
    useless.
    """
    if not (encoding.trap_ids and _exceeds_one_value_step(encoding)):
        return ""
    span, is_exact = _range_of_values(encoding.problem)
    if not 0 < span <= encoding.resolution:
        return ""
    values = "all of the problem's values" if is_exact else "the values of a random sample"
    return (
        f"its resolution is {_describe_resolution(encoding)}, but {values} lie within {span:.3g} "
        "of each other. The atoms cannot be trusted to tell the best solution from the worst."
    )


def _gap_between_replicas(encoding: Encoding) -> float:
    """Return the least distance between two repetitions of the layout, in lattice spacings."""
    replicas = np.split(encoding.positions, encoding.copies)
    gaps = (cdist(one, np.vstack(replicas[:i])).min() for i, one in enumerate(replicas) if i)
    return float(min(gaps, default=math.inf) / encoding.spacing)


def _exceeds_one_value_step(encoding: Encoding) -> bool:
    """Return whether the ground state's error bound exceeds the least step between two values."""
    return least_value_step(encoding.problem) < encoding.resolution


def _describe_resolution(encoding: Encoding) -> str:
    """Return as text the most by which the ground state can miss the optimum, or its estimate."""
    figure = f"{encoding.resolution:.3g}"
    return f"an estimated {figure}" if encoding.resolution_is_estimate else figure


def _range_of_values(problem: Problem) -> tuple[float, bool]:
    """Return the range of the feasible solutions' values, and whether all of them were seen."""
    if is_exact := problem._solution_count <= _MAX_LISTED_SOLUTIONS:
        values = [v for v in map(problem.value, problem._all_solutions()) if v is not None]
    else:
        values = np.concatenate(sampled_values(problem)).tolist()
    return float(max(values, default=0) - min(values, default=0)), is_exact


def _miss_of_ground_state(encoding: Encoding) -> float | None:
    """Return by how much the solution in the atoms' ground state misses the optimal value.

    The worst counts, of tied states and of the layout's repetitions in the register. The miss is
    infinite for an infeasible readout, and None if a solver's budget runs out.
    """
    problem = encoding.problem
    heaviest = heaviest_independent_set(problem.reduction, work=_SOLVER_BUDGET)
    if heaviest is None or (optimum := problem.value(problem.interpret(heaviest))) is None:
        return None
    states, is_complete = _tied_ground_states(encoding)
    miss = max((miss_of_state(encoding, bits, optimum) for bits in states), default=0.0)
    # A miss this small, relative to the coefficients, is floating-point noise.
    rounding = 1e-12 * encoding._target.absolute_coefficient_sum
    if miss > rounding:
        return miss
    return 0.0 if is_complete else None


def _tied_ground_states(encoding: Encoding) -> tuple[list[str], bool]:
    """Return the bitstrings of least energy, and whether they show every solution that ties.

    States that agree on each vertex's group of atoms decode alike, and only one of them is listed.
    If the solver's budget is too small to list the ties, there is one ground state or none.
    """
    detunings = encoding.atom_detunings
    hamiltonian = encoding.positions, encoding.device.interaction_coeff, detunings
    groups = readout_groups(encoding.embedding, len(detunings), encoding._replica_size)
    # The solver yields ever longer lists of the lowest states, until its work is used up.
    for low in low_states(*hamiltonian, groups, work=_TIE_LISTING_BUDGET):
        highest_tied = min(low.energies, default=math.inf) + TIE_SHARE * max(detunings)
        # Each list is complete up to the energy of its horizon.
        if highest_tied < low.horizon:
            return low.bits[: bisect(low.energies, highest_tied)], True
    lowest = ground_state(*hamiltonian, work=_SOLVER_BUDGET)
    return [lowest.bits] if lowest else [], False


def readout_groups(embedding: Embedding, atoms: int, replica_size: int) -> list[list[int]]:
    """Return the atoms that each vertex is read from, in each repetition of the layout in turn.

    The register has ``atoms`` atoms, and each repetition ``replica_size`` of them.
    """
    return [
        [start + atom for atom in chain.copies + chain.negations]
        for start in range(0, atoms, replica_size)
        for chain in embedding.readout_chains
    ]


def miss_of_state(encoding: Encoding, bits: str, optimum: float) -> float:
    """Return how far the worst solution in a bitstring lies from the optimum, in value.

    The bitstring holds a solution for each replica, or repetition of the layout. The result is
    infinite if one is infeasible.
    """
    size = len(bits) // encoding.copies
    replicas = (bits[start : start + size] for start in range(0, len(bits), size))
    values = (encoding.problem.value(encoding.readout(replica)) for replica in replicas)
    return max(math.inf if value is None else float(abs(optimum - value)) for value in values)
