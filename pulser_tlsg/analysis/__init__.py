"""From shots to answers. `decode` reads shots as solutions, and gathers them in a `Result`.

The modules beside it verify an encoding, diagnose an anneal, forecast a run and fit its noise.
"""

from __future__ import annotations

import math
from collections import Counter
from functools import lru_cache
from itertools import compress
from statistics import fmean

import networkx as nx
import numpy as np
from pulser.devices import VirtualDevice

from pulser_tlsg.analysis.readout import (
    REPAIRS,
    Faults,
    Reader,
    as_rows,
    chosen_vertices,
    distinct_rows,
    pool_replicas,
)
from pulser_tlsg.analysis.result import (
    Observation,
    Outcome,
    Reading,
    Result,
    count_readouts,
    interpret_observations,
    with_classical_steps,
)
from pulser_tlsg.analysis.success import (
    BaselineEstimator,
    Successes,
    Threshold,
    ValueShares,
    is_same_value,
    proved_optimum,
)
from pulser_tlsg.analysis.verification import ground_state_verdict
from pulser_tlsg.emulation.noise import known_noise
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import MODELS, AnyDevice
from pulser_tlsg.errors import InputError, checks_keywords, one_of, warn, whole_number
from pulser_tlsg.exact.ground_state import ground_state
from pulser_tlsg.exact.mwis import heaviest_independent_set
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.reduction import Number, checked_number
from pulser_tlsg.pulses.drive import check_encoding
from pulser_tlsg.shots import Provenance, Shots, with_provenance
from pulser_tlsg.shots.counts import as_shots


@checks_keywords
def decode(
    encoding: Encoding,
    shots: object,
    *,
    repair: str | None = None,
    best_known: float | None = None,
    tuning_shots: int = 0,
) -> Result:
    """Read shots as solutions of the encoding's problem, and measure how good they are.

    Args:
        encoding: The encoding that the shots were taken with.
        shots: `Shots`, counts such as ``{"0101": 12}`` in register order with ``1`` for Rydberg,
            rows of 0 and 1, or the result of one job of a Pulser backend, of Braket or of QuEra.
        repair: Also read the shots with ``"likeliest"`` (each chain by its likelihood under the
            detection errors), ``"majority"`` (a vote along each chain), ``"discard"`` (drop those
            that break the blockade), ``"greedy"`` (resolve conflicts, then add what gains) or
            ``"descent"`` (flip the problem's own variables while that improves the value). That
            result is ``repaired``; the raw figures stay as they are.
        best_known: A value to measure success against where the optimum cannot be proved.
        tuning_shots: What tuning the anneal cost, for shots from elsewhere that do not say so.

    >>> import networkx as nx
    >>> from pulser_tlsg import encode
    >>> encoding = encode(nx.complete_graph(2), method="crossing")
    >>> result = decode(encoding, {"10": 6, "01": 3, "11": 1})
    >>> result.value, result.success_probability, result.violation_rate
    (1, 0.9, 0.1)
    """
    # This refuses an unknown repair, and returns the best known value as a checked number.
    best_known = check_options(repair=repair, best_known=best_known)
    counts = _checked_shots(encoding, shots)
    if whole_number("tuning_shots", tuning_shots):
        counts = with_provenance(counts, tuning_shots=tuning_shots)
    reader = Reader.of(encoding)
    # Where the detection errors are not known, the reader keeps its default rates.
    reader.detection_errors = _detection_errors(encoding, counts) or reader.detection_errors
    threshold = success_threshold(encoding.problem, best_known)
    estimator = BaselineEstimator(reader, threshold)
    classical_baselines = estimator.classical_baselines()
    # The measured rate of blockade violations is compared with two others: that in the emulated
    # quantum state, and the floor that detection errors alone would give a perfect ground state.
    state_rate = _state_violation_rate(encoding, counts)
    floor = _violation_floor(encoding, counts)
    readings = []
    for applied in (None, repair) if repair else (None,):  # The raw shots are always read.
        observations = _observations(reader, counts, applied)
        # Those two rates describe all the shots, so they do not apply once some are discarded.
        keeps_all = applied != "discard"
        # An emulator may attach a second run at lower accuracy, which bounds its numerical error.
        rougher_successes = less_accurate_successes(reader, counts, applied, threshold)
        readings.append(
            Reading(
                repair=applied,
                kept_share=sum(s.shots for s in observations) / (counts.total() * encoding.copies),
                state_violation_rate=state_rate if keeps_all else None,
                violation_floor=floor if keeps_all else None,
                baselines=classical_baselines | {"random_atoms": estimator.random_atoms(applied)},
                observations=observations,
                rougher=rougher_successes,
            )
        )
    return Result(
        problem=encoding.problem,
        optimum=proved_optimum(encoding.problem),
        ground_state_is_right=ground_state_verdict(encoding).is_right,
        machine=_real_machine_name(encoding.device),
        best_known=best_known,
        atoms=len(encoding.trap_ids),
        anchors=len(encoding.anchors),  # These extra atoms stay excited to shift others' energies.
        placement=encoding.embedding.placement,
        copies=encoding.copies,
        # A run that was lost before decoding loses a shot of each copy of the layout.
        discarded=counts.discarded * encoding.copies,
        # The record gains what preceded the shots: presolve, and emulation to choose the encoding.
        provenance=with_classical_steps(counts.provenance, encoding),
        bond_count=len(encoding.embedding.bonds),
        readings=tuple(readings),
    )


def decode_without_atoms(
    encoding: Encoding, *, repair: str | None = None, best_known: float | None = None
) -> Result:
    """Return the result, labelled classical, of a problem that was settled without any atoms."""
    best_known = check_options(repair=repair, best_known=best_known)
    if len(encoding.embedding):
        raise InputError(f"The encoding has {len(encoding.trap_ids)} atoms: decode their shots.")
    no_shots = Reading(
        repair=None,
        kept_share=1.0,
        state_violation_rate=None,
        violation_floor=None,
        baselines={},
        observations=(),
        rougher=None,
    )
    return Result(
        problem=encoding.problem,
        optimum=checked_optimum(encoding.problem, best_known),
        ground_state_is_right=None,
        machine=None,
        best_known=best_known,
        atoms=0,
        anchors=0,
        placement=None,
        copies=1,
        discarded=0,
        provenance=Provenance(backend="classical", noise=None, classical=True),
        bond_count=0,
        readings=(no_shots,),
    )


def readouts(encoding: Encoding, shots: object) -> tuple[Outcome, ...]:
    """Return each distinct bitstring's solution, value and count, with no solver or baseline."""
    counts = _checked_shots(encoding, shots)
    return interpret_observations(
        encoding.problem, _observations(Reader.of(encoding), counts, repair=None)
    )


def check_options(*, repair: str | None = None, best_known: float | None = None) -> Number | None:
    """Refuse wrong options of `decode` before any shot is paid for, and return ``best_known``."""
    if repair is not None:
        one_of("repair", repair, REPAIRS)
    return checked_best_known(best_known)


def checked_best_known(best_known: float | None) -> Number | None:
    """Return the best known value that the user gave, or None. Refuse one that is no number."""
    return None if best_known is None else checked_number(best_known, "option", "best_known")


def _real_machine_name(device: AnyDevice) -> str | None:
    """Return the device's name if it specifies a real machine, or None if it is idealised."""
    is_idealised = any(device.name == model.name for model in MODELS.values())
    return None if is_idealised or isinstance(device, VirtualDevice) else device.name


def _checked_shots(encoding: Encoding, shots: object) -> Shots:
    """Return the shots as `Shots` of the encoding's register, which must have atoms."""
    check_encoding(encoding)
    if not len(encoding.embedding):
        raise InputError(
            "This problem left nothing for the atoms, so it has no shots. solve answers it."
        )
    return as_shots(shots, encoding.register)


def success_threshold(problem: Problem, best_known: Number | None) -> Threshold | None:
    """Return what a success must reach: the proved optimum, or else the best known value."""
    optimum = checked_optimum(problem, best_known)
    return Threshold.of_optimum_or_best_known(problem, optimum, best_known)


def checked_optimum(problem: Problem, best_known: Number | None) -> Number | None:
    """Return the proved optimum, and warn if the user's best known value differs from it."""
    optimum = proved_optimum(problem)
    if not (optimum is None or best_known is None or is_same_value(problem, optimum, best_known)):
        warn(
            f"best_known is {best_known}, but the optimum is proved to be {optimum}. "
            "Success is measured against the optimum."
        )
    return optimum


def _observations(reader: Reader, shots: Shots, repair: str | None) -> tuple[Observation, ...]:
    """Return each distinct bitstring of a replica, with its count, faults and chosen vertices.

    The vertices are read under the ``repair``, or raw for None. The repair "discard" drops the
    bitstrings that break the blockade. Under "descent", each also records which of the problem's
    bits that repair flips. A replica is one repetition of the problem's atoms in the register.
    """
    counts = pool_replicas(shots, reader.atoms_per_replica)
    bits, indices = as_rows(list(counts)), range(len(reader.vertices))
    distinct, distinct_index = distinct_rows(chosen_vertices(reader, bits, repair))
    chosen = [tuple(compress(indices, row)) for row in distinct.tolist()]
    flips = reader.descent_flips(distinct, repair)
    violations, broken = reader.violations(bits).tolist(), reader.broken_chains(bits).tolist()
    return tuple(
        Observation(
            bits=bitstring,
            shots=count,
            chosen=chosen[distinct_index[k]],
            violations=violations[k],
            broken_chains=broken[k],
            flips=flips[distinct_index[k]],
        )
        for k, (bitstring, count) in enumerate(counts.items())
        if not (violations[k] and repair == "discard")
    )


def count_successes(
    reader: Reader, shots: Shots, repair: str | None, threshold: Threshold
) -> Successes:
    """Return how many shots reach the threshold value, and how many were read.

    They are read under the ``repair``, or raw for None. Each repetition of the problem's atoms in
    the register counts as a shot of its own.
    """
    outcomes = count_readouts(reader.problem, _observations(reader, shots, repair))
    hits = sum(each.shots for each in outcomes if threshold.reached_by(each.value, each.solution))
    return Successes(hits, sum(each.shots for each in outcomes))


def value_shares(reader: Reader, shots: Shots) -> ValueShares:
    """Return each value with its share of the raw shots. None stands for infeasible.

    Each repetition of the problem's atoms in the register counts as a shot of its own.
    """
    counts: Counter[Number | None] = Counter()
    for readout in count_readouts(reader.problem, _observations(reader, shots, repair=None)):
        counts[readout.value] += readout.shots
    return tuple((value, count / counts.total()) for value, count in counts.most_common())


def less_accurate_successes(
    reader: Reader, shots: Shots, repair: str | None, threshold: Threshold | None
) -> Successes | None:
    """Count the successes in a second, less accurate emulation that may come with the shots.

    That emulation's counts are ``shots.rougher``. The difference between the two successes bounds
    the emulator's error. The answer is None without them, or without a threshold value for success.
    """
    if shots.rougher is None or threshold is None:
        return None
    return count_successes(reader, Shots(shots.rougher), repair, threshold)


def _state_violation_rate(encoding: Encoding, shots: Shots) -> float | None:
    """Return the mean of ⟨n_u n_v⟩ over the blockaded pairs, if an emulator gave those values."""
    correlations, bonds = shots.correlations, encoding.bonds
    if correlations is None or any(bond not in correlations for bond in bonds):
        return None
    return math.fsum(correlations[bond] for bond in bonds) / max(len(bonds), 1)


def _violation_floor(encoding: Encoding, shots: Shots) -> float | None:
    """Return the share of bonds that detection errors alone would show with both atoms excited.

    The atoms are taken to be in their ground state. A bond is a pair of atoms within the blockade.
    The answer is None if no errors are known, or if the ground state is past the solver's budget.
    """
    errors, bonds = _detection_errors(encoding, shots), encoding.embedding.bonds
    if not (errors and any(errors) and bonds):
        return None
    if encoding.embedding.has_couplings:
        excited = _ground_state_with_all_pairs(encoding)
    else:
        weights = encoding.atom_weights[: len(encoding.embedding)]
        excited = _hard_blockade_ground_state(bonds, weights)
    if excited is None:
        return None
    false_positive, false_negative = errors
    seen_excited = {False: false_positive, True: 1 - false_negative}
    return fmean(seen_excited[i in excited] * seen_excited[j in excited] for i, j in bonds)


def _detection_errors(encoding: Encoding, shots: Shots) -> tuple[float, float] | None:
    """Return the false positive and false negative rates of the emulation, or else the device's."""
    if shots.detection_errors is not None:
        return shots.detection_errors
    # None means that noise was off. Counts from elsewhere have the noise "unknown".
    if shots.noise is None:
        return 0.0, 0.0
    model = known_noise(encoding.device)
    return None if model is None else (model.p_false_pos, model.p_false_neg)


@lru_cache(maxsize=8)
def _hard_blockade_ground_state(
    bonds: tuple[tuple[int, int], ...], weights: tuple[float, ...]
) -> frozenset[object] | None:
    """Return the atoms' heaviest independent set under these bonds, or None past the budget."""
    graph = nx.Graph()
    graph.add_nodes_from((atom, {"weight": weight}) for atom, weight in enumerate(weights))
    graph.add_edges_from(bonds)
    return heaviest_independent_set(graph)


def _ground_state_with_all_pairs(encoding: Encoding) -> frozenset[object] | None:
    """Return the excited atoms of one replica's ground state, or None past the solver's budget.

    A replica is one repetition of the problem's atoms in the register.
    """
    own, c6 = slice(encoding._replica_size), encoding.device.interaction_coeff
    lowest = ground_state(encoding.positions[own], c6, encoding.atom_detunings[own])
    if lowest is None:
        return None
    return frozenset(atom for atom, bit in enumerate(lowest.bits) if bit == "1")


def faults_in_result(encoding: Encoding, result: Result) -> list[Faults]:
    """Return how often each chain broke and each bond failed in a result, for each replica.

    A replica is one repetition of the problem's atoms in the register. A result pools them, so the
    entries are all equal.
    """
    if result.atoms != len(encoding.trap_ids) or result.problem != encoding.problem:
        raise InputError("The result is not of this encoding. Give the one that it was run with.")
    if not result.shots:
        raise InputError("The result has no shots, so there is nothing to draw.")
    observations = result._reading.observations  # one for each distinct bitstring
    bits, counts = as_rows([s.bits for s in observations]), [s.shots for s in observations]
    return [Faults.of(encoding.embedding, bits, counts)] * encoding.copies


def faults_in_shots(encoding: Encoding, shots: object) -> list[Faults]:
    """Return how often each chain broke and each bond failed in some shots, for each replica.

    A replica is one repetition of the problem's atoms in the register.
    """
    counts = as_shots(shots, encoding.register)
    replicas = np.split(as_rows(list(counts)), encoding.copies, axis=1)
    return [Faults.of(encoding.embedding, bits, list(counts.values())) for bits in replicas]
