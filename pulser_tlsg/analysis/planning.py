"""`forecast`, which plans a paid run: its success, its cost, and on request its best setting."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Any

import networkx as nx
import numpy as np
import pulser

from pulser_tlsg.analysis import check_options, success_threshold
from pulser_tlsg.analysis.emulated_success import (
    DEFAULT_BUDGET,
    NoiseSetting,
    ReplicaEmulation,
    SuccessEstimate,
)
from pulser_tlsg.analysis.forecast import CEILING_ONLY, EMULATED, Candidate, Forecast, Setting
from pulser_tlsg.analysis.landscape import landscape_for_descent
from pulser_tlsg.analysis.result import with_classical_steps
from pulser_tlsg.analysis.success import BaselineEstimator, Successes, Threshold, hit_chance_of_run
from pulser_tlsg.analysis.verification import verify
from pulser_tlsg.emulation.noise import NoiseChoice, check_noise_choice
from pulser_tlsg.encoding import Encoding, encode
from pulser_tlsg.encoding.devices import Limits, resolve_device
from pulser_tlsg.encoding.encoding import Selection
from pulser_tlsg.encoding.machines import tariff_of
from pulser_tlsg.encoding.resolution import warn_of_limits
from pulser_tlsg.errors import (
    InputError,
    RunError,
    TLSGWarning,
    option,
    positive_number,
    refuse_unknown_keywords,
    switch,
    whole_number,
)
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.long_work import progress
from pulser_tlsg.problems import Problem
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.pulses import Schedule, annealing_sequence, check_pulse, tuning_shots_of
from pulser_tlsg.shots import UNKNOWN, Provenance

_ENCODE_OPTIONS = inspect.signature(encode).parameters
# These options of `encode` still apply once the embedding is given.
_OPTIONS_KEPT_FOR_COPIES = (
    *("device", "amplitude", "detuning", "weighting", "compensate"),
    *("layout", "resolution", "seed"),
)
# The longest duration is compared with itself divided by each of these.
_DURATION_DIVISORS = (4, 2)
# This is for each site, as Braket listed it for Aquila in March 2025. Pasqal returns only the
# shots in which every trap was filled.
_BRAKET_FILLING_ERROR = 0.008
# The share of the budget that the comparison of layouts aims to spend.
_COMPARISON_BUDGET_SHARE = 0.2
# The share that each layout then gets for its emulation in copies.
_COPIES_BUDGET_SHARE = _COMPARISON_BUDGET_SHARE / 8
# A layout past this size is slow to emulate, so it is left out if another has half its atoms.
_MAX_QUICKLY_EMULATED_ATOMS = 16
# A layout is tried in copies if it has this share of the best success of one replica.
_PROMISING_SHARE_OF_BEST = 0.6
# Within this share of the best chance of a paid shot, the success of one replica decides.
_TIED_SHARE_OF_BEST = 0.98
# A kernel is worth a hint if it leaves at most this share of the vertices.
_MAX_KERNEL_SHARE = 0.7


def forecast(
    encoding: Encoding | Problem | nx.Graph | Gadget,
    *,
    shots: int | None = None,
    price_per_shot: float | None = None,
    recommend: bool = False,
    noise: NoiseChoice = "device",
    duration: int | None = None,
    schedule: Schedule | None = None,
    sequence: pulser.Sequence[Any] | None = None,
    repair: str | None = None,
    best_known: float | None = None,
    shot_rate: float | None = None,
    budget: float = DEFAULT_BUDGET,
    seed: int = 0,
    **options: Any,
) -> Forecast:
    """Estimate a paid run's success under noise, and the shots, time and money that it takes.

    Args:
        encoding: What would be run, or a problem to encode.
        shots: The shots that you would pay for. The forecast then says what they would bring.
        price_per_shot: Your own price, in place of the machine's published one.
        recommend: Compare a problem's encodings by emulated success: on a lattice or placed freely,
            weighted by local detuning or by anchors (always excited atoms that lower detunings),
            and in several copies side by side. The best is the forecast's ``encoding``, which says
            that it was chosen so. An option that you give is not varied.
        noise: As for `sample`. Where the device states none, the forecast says so.
        duration: The one duration to try, in ns. By default the longest, its half and its quarter.
        schedule: As for `annealing_sequence`.
        sequence: Your own, on the encoding's register, in place of the anneals.
        repair: Also give the success after this classical post-processing of each shot:
            ``"likeliest"``, ``"majority"``, ``"discard"``, ``"greedy"`` or ``"descent"``.
        best_known: The value that counts as a success where the optimum cannot be proved.
        shot_rate: The machine's runs per second, in place of the published or assumed one.
        budget: About how many CPU seconds to emulate for at most, estimated from the work. With 0,
            only the bound that detection errors set on the success is given, at once.
        seed: The seed of the emulation, and of a problem's embedding.
        options: For a problem, those of `encode`, such as ``device``.
    """
    check_noise_choice(noise)
    best_known = check_options(repair=repair, best_known=best_known)
    shots = None if shots is None else whole_number("shots", shots, least=1)
    budget = 0 if budget == 0 else positive_number("budget", budget, "s")
    seed, recommend = whole_number("seed", seed), switch("recommend", recommend)
    _check_encode_options(encoding, options, recommend=recommend)
    options = {name: value for name, value in options.items() if value is not None}
    if sequence is not None and (duration is not None or schedule is not None or recommend):
        raise InputError(
            f"A sequence replaces the anneal, so leave out {option('duration')}, "
            f"{option('schedule')} and {option('recommend')}."
        )
    if isinstance(encoding, Encoding):
        problem, device = encoding.problem, encoding.device
    else:
        problem = as_problem(encoding)
        device = resolve_device(options.get("device", _ENCODE_OPTIONS["device"].default))
        options |= {"device": device, "seed": seed}
        check_pulse(device, duration=duration, schedule=schedule)
    tariff = tariff_of(device, price_per_shot=price_per_shot, shot_rate=shot_rate)
    if repair == "descent":
        landscape_for_descent(problem)  # Refuse early a problem that has no bits to flip.

    threshold = success_threshold(problem, best_known)
    emulation_options = _EmulationOptions(noise, duration, schedule, threshold, budget, seed)
    compared_encodings: tuple[Setting, ...] = ()
    if recommend:
        encoding, compared_encodings = _recommend_encoding(problem, options, emulation_options)
    elif not isinstance(encoding, Encoding):
        encoding = encode(problem, **options)
    sequences = emulation_options.anneals_of(encoding) if sequence is None else [sequence]
    longest_anneal = sequences[-1]
    verification = verify(encoding, sequence=sequence)
    # `agree` says whether the atoms' ground state is an optimum, and is None if that is undecided.
    ground_state_is_wrong = verification.agree is False
    emulation = emulation_options.emulation_of(
        encoding, longest_anneal, repair=repair, ground_state_is_wrong=ground_state_is_wrong
    )
    method, success_by_duration, remarks = _emulate_or_bound(emulation, sequences)
    was_only_bounded = method == CEILING_ONLY
    has_position_errors = method == EMULATED and emulation.noise_setting.moves_atoms
    # The sensitivity is how far the problem's values shift for each µm of error in the positions.
    # It is remarked on if the encoding states one, and such errors were not emulated.
    sensitivity = None if has_position_errors else encoding.sensitivity
    if sensitivity is not None:
        remarks.append(
            "this is optimistic: atoms and anchors stand exactly, while errors of 0.1 to 0.2 µm "
            f"would shift values by {0.1 * sensitivity:.2g} to {0.2 * sensitivity:.2g}"
        )
    emulated_shots = sum(each.shots for each in compared_encodings)
    emulated_shots += sum(each.shots for each in success_by_duration)
    if recommend and emulated_shots:
        # The encoding records that emulated shots selected it, so that later results can say so.
        best_duration = Candidate.best(success_by_duration).duration
        selection = Selection(shots=emulated_shots, duration=best_duration)
        encoding = replace(encoding, selection=selection)
    # The provenance names the emulator, and the shots spent earlier on tuning the schedule.
    provenance = Provenance(
        backend=UNKNOWN if was_only_bounded else "fast",
        noise=emulation.noise_setting.description,
        tuning_shots=tuning_shots_of(longest_anneal),
    )
    return Forecast(
        encoding=encoding,
        verification=verification,
        provenance=with_classical_steps(provenance, encoding),
        method=method,
        optimistic=method != EMULATED or sensitivity is not None,
        remarks=(*emulation.noise_setting.remarks, *remarks),
        ceiling=None if ground_state_is_wrong else emulation.success_of_perfect_anneal,
        candidates=tuple(success_by_duration),
        settings=compared_encodings,
        repair=repair,
        guesses=BaselineEstimator(emulation.reader, threshold).classical_baselines(),
        loaded_share=_share_with_no_missing_atom(encoding, encoding.copies),
        shots=shots,
        tariff=tariff,
        # If classical reduction rules would leave a far smaller graph, the report advises them.
        kernel_vertices=_kernel_size_if_small(encoding),
    )


def _check_encode_options(given: object, options: Mapping[str, Any], *, recommend: bool) -> None:
    """Refuse keywords that neither `forecast` nor `encode` takes.

    If what is ``given`` is encoded already, refuse every option of `encode`, and ``recommend``.
    """
    parameters = [*inspect.signature(forecast).parameters, *_ENCODE_OPTIONS]
    # These are the two functions' first arguments, and the name of ``**options`` itself.
    not_keywords = ("encoding", "problem", "options")
    keywords = [name for name in parameters if name not in not_keywords]
    refuse_unknown_keywords("forecast", options, keywords)
    if isinstance(given, Encoding) and (options or recommend):
        name = next(iter(options), "recommend")
        raise InputError(
            f"This is encoded already, so {option(name)} does not apply. Leave it out, or give "
            "the problem itself.",
            at=name,
        )


@dataclass(frozen=True)
class _EmulationOptions:
    """The options that all emulations of one forecast share."""

    noise: NoiseChoice
    duration: int | None
    schedule: Schedule | None
    threshold: Threshold | None
    budget_seconds: float
    seed: int

    def anneals_of(self, encoding: Encoding) -> list[pulser.Sequence[Any]]:
        """Return the anneal of each duration that is compared, with the longest last."""
        # ``selection`` records the duration that an earlier forecast chose. It would become the
        # default, so it is removed, to start from the longest again.
        plain = replace(encoding, selection=None) if encoding.selection else encoding
        longest = annealing_sequence(plain, duration=self.duration, schedule=self.schedule)
        shorter = []
        for divisor in _DURATION_DIVISORS if self.duration is None else ():
            # A multiple of 100 ns suits every device's clock. A duration is skipped if it makes
            # the schedule's segments too short for the device.
            with suppress(InputError):
                time = round(longest.get_duration() / divisor / 100) * 100
                shorter.append(annealing_sequence(plain, duration=time, schedule=self.schedule))
        return [*shorter, longest]

    def emulation_of(
        self,
        encoding: Encoding,
        sequence: pulser.Sequence[Any],
        *,
        repair: str | None = None,
        ground_state_is_wrong: bool = False,
    ) -> ReplicaEmulation:
        """Return the emulation of an encoding, under the noise that this sequence would meet.

        It covers one copy of the layout, and also counts successes after the classical ``repair``.
        If the ground state is no optimum, a perfect anneal does not serve it as an upper bound.
        """
        setting = NoiseSetting.of(sequence, self.noise)
        return ReplicaEmulation(
            encoding,
            setting,
            self.threshold,
            self.budget_seconds,
            self.seed,
            repair,
            ground_state_is_wrong,
        )


def _emulate_or_bound(
    emulation: ReplicaEmulation, sequences: list[pulser.Sequence[Any]]
) -> SuccessEstimate:
    """Return the success at the duration of each sequence by emulation, or else a bound on it.

    Without a known optimum or enough budget, nothing is emulated. The bound is then the ceiling:
    the success that detection errors leave to a perfect anneal. It is given for the last sequence,
    which is the longest.
    """
    remarks = []
    if emulation.threshold is None:
        remarks.append("no optimum is proved, so a greedy solution stands in: give best_known")
    elif emulation.budget_seconds:
        try:
            return emulation.run(sequences)
        except (InputError, RunError) as refusal:
            remarks.append(f"nothing was emulated. {refusal}")
    ceiling = emulation.success_of_perfect_anneal
    candidate = Candidate(
        duration=sequences[-1].get_duration(),
        success_probability=ceiling,
        success_interval=(0.0, ceiling),
        sampling_interval=(0.0, ceiling),
    )
    return SuccessEstimate(CEILING_ONLY, [candidate], remarks)


def _share_with_no_missing_atom(encoding: Encoding, copies: int) -> float:
    """Return the share of the runs in which every trap is filled, for so many copies of a layout.

    Only Braket returns shots with missing atoms, so elsewhere it is 1.
    """
    on_braket = Limits.of(encoding.device).on_braket
    return (1 - _BRAKET_FILLING_ERROR) ** (copies * encoding._replica_size) if on_braket else 1.0


def _kernel_size_if_small(encoding: Encoding) -> int | None:
    """Return how many vertices kernelization would leave, or None unless that is far fewer.

    Kernelization decides vertices by classical rules. What it leaves is compared with the problem's
    graph (``reduction``), and with the atoms that encode that graph once. The answer is also None
    if the problem is kernelized already.
    """
    problem = encoding.problem
    # Some problems have no kernel.
    with suppress(InputError):
        if not problem.decided_classically:
            left = len(problem.kernelized().reduction)
            if left <= _MAX_KERNEL_SHARE * min(len(problem.reduction), encoding._replica_size):
                return left
    return None


class _ComparedEncoding:
    """One encoding in the comparison, with the successes of its emulated shots so far."""

    def __init__(self, encoding: Encoding, emulation_options: _EmulationOptions) -> None:
        """Prepare the emulation of one of the encodings that are compared, with no shots yet."""
        # Of the durations on offer, the middle one is mostly near the best, and is cheaper.
        anneals = emulation_options.anneals_of(encoding)
        self.encoding, self._sequence = encoding, anneals[len(anneals) // 2]
        self._emulation = emulation_options.emulation_of(encoding, self._sequence)
        self.successes, self.why_not_emulated = Successes(hits=0, shots=0), ""

    def emulate(self, seconds: float, success_to_beat: float, seed: int) -> None:
        """Add emulated shots of this encoding for about these CPU seconds, or note why not.

        Nothing is added if even the smallest emulation is too slow, or if the emulator refuses. An
        encoding without shots is also skipped if detection errors alone keep it below
        ``success_to_beat``. The reason is noted only while the encoding has no shots at all.
        """
        if self._emulation.success_of_perfect_anneal < success_to_beat and not self.successes.shots:
            self.why_not_emulated = "not emulated: detection errors alone leave it behind"
            return
        try:
            more = self._emulation.successes_for_comparison(self._sequence, seconds, seed)
            reason = "not emulated: it is past the budget"
        except (InputError, RunError) as refusal:
            more, reason = None, f"not emulated. {refusal}"
        if more is not None:
            self.successes = Successes(*np.add(self.successes, more).tolist())
        self.why_not_emulated = "" if self.successes.shots else reason

    def hit_probability(self, copies: int) -> float:
        """Return the chance that one shot holds an optimum, with so many copies of the layout.

        Each succeeds at the emulated rate, but a shot counts only if no atom is missing.
        """
        usable = _share_with_no_missing_atom(self.encoding, copies)
        return hit_chance_of_run(self.successes.share, copies, usable)

    def summary(self, *, is_default: bool, is_chosen: bool) -> Setting:
        """Return a summary of this encoding and its emulated success, for the report.

        ``replica_atoms`` counts the atoms of one of the ``copies`` of the layout in the register.
        """
        encoding, was_emulated = self.encoding, self.successes.shots > 0
        return Setting(
            placement=encoding.embedding.placement,
            detunings=_describe_detunings(encoding),
            replica_atoms=encoding._replica_size,
            copies=encoding.copies,
            duration=self._sequence.get_duration(),
            success_probability=self.successes.share if was_emulated else None,
            shots=self.successes.shots,
            is_default=is_default,
            is_chosen=is_chosen,
            remark=self.why_not_emulated,
        )


def _describe_detunings(encoding: Encoding) -> str:
    """Return what weights the atoms: local detuning, anchors (excited bystanders), or neither."""
    if encoding.detuning_map is not None:
        return "local detuning"
    return "anchors" if encoding.anchors else "one detuning"


def _recommend_encoding(
    problem: Problem, options: Mapping[str, Any], emulation_options: _EmulationOptions
) -> tuple[Encoding, tuple[Setting, ...]]:
    """Return the encoding that emulation favours, and a summary of each that was compared.

    The layouts are first compared alone, by their success. The better ones are then repeated across
    the register (``copies``), and compared by the chance that one paid shot holds an optimum. Among
    those that nearly tie, the success of a single copy decides.
    """
    if emulation_options.threshold is None:
        raise InputError(
            f"{option('recommend')} compares successes, but no optimum can be proved for this "
            f"problem. Give {option('best_known')}."
        )
    # Only the warnings about the chosen encoding matter, and they are given below.
    with warnings.catch_warnings(action="ignore", category=TLSGWarning):
        layouts, default = _distinct_encodings(problem, options)
        contenders = [_ComparedEncoding(each, emulation_options) for each in layouts]
        _successive_halving(contenders, emulation_options)
        if "copies" not in options:
            least = _PROMISING_SHARE_OF_BEST * max(each.successes.share for each in contenders)
            promising = [e for e in contenders if e.successes.hits and e.successes.share >= least]
            for single in promising:
                if copied := _with_best_number_of_copies(single, options, emulation_options):
                    contenders.append(copied)
    # If no emulated shot succeeded, all tie and the first wins, which has the fewest atoms.
    chances = [each.hit_probability(each.encoding.copies) for each in contenders]
    tied = compress(contenders, np.array(chances) >= _TIED_SHARE_OF_BEST * max(chances))
    best = max(tied, key=lambda each: each.successes.share)
    warn_of_limits(best.encoding)
    return best.encoding, tuple(
        each.summary(is_default=each.encoding is default, is_chosen=each is best)
        for each in contenders
    )


def _distinct_encodings(
    problem: Problem, options: Mapping[str, Any]
) -> tuple[list[Encoding], Encoding | None]:
    """Return the distinct encodings worth comparing, the smallest first, and the default one.

    One whose ground state may miss the optimum by more than `encode` aims for is left out, unless
    all are so. If none fits the device, the default's error is raised.
    """
    default, found, refusals = None, list[Encoding](), []
    try:
        default = encode(problem, **options)
        found.append(default)
    except InputError as refusal:
        refusals.append(refusal)
    for changes in _alternative_options(options, default):
        with suppress(InputError):
            if (encoding := encode(problem, **{**options, **changes})) not in found:
                found.append(encoding)
    if not found:
        raise refusals[0]
    precise_enough = [each for each in found if each.meets_aim]
    return sorted(precise_enough or found, key=lambda each: each._replica_size), default


def _alternative_options(
    options: Mapping[str, Any], default: Encoding | None
) -> Iterator[dict[str, Any]]:
    """Yield the changes to `encode`'s options that are worth comparing with the default.

    They try the other placement of the atoms (on a lattice or free), one detuning for all atoms,
    and both. An option that the user gave is not changed.
    """
    placements: list[dict[str, Any]] = [{}]
    is_placed = "embedding" in options or "layout" in options
    if options.get("placement", "auto") == "auto" and not is_placed:
        is_free = default is not None and default.embedding.placement == "free"
        placements.append({"placement": "lattice" if is_free else "free"})
    weightings: list[dict[str, Any]] = [{}]
    # Without local detuning (a DMM), the default has one detuning already.
    if "uniform" not in options and Limits.of(options["device"]).dmm is not None:
        weightings.append({"uniform": True})
    for placement, weighting in product(placements, weightings):
        if placement or weighting:
            yield placement | weighting


def _successive_halving(
    contenders: list[_ComparedEncoding], emulation_options: _EmulationOptions
) -> None:
    """Emulate encodings in rounds that each drop the worse half, so the best get most shots.

    They come with the fewest atoms first, counted in one copy of the layout (``_replica_size``),
    and those far larger than the first are skipped. The 1 in the seed makes these shots differ from
    the final forecast's, so that the winner is judged on fresh shots.
    """
    limit = max(2 * contenders[0].encoding._replica_size, _MAX_QUICKLY_EMULATED_ATOMS)
    leaders = [each for each in contenders if each.encoding._replica_size <= limit]
    for contender in contenders[len(leaders) :]:
        contender.why_not_emulated = "not emulated: another has under half the atoms"
    rounds = max(math.ceil(math.log2(len(leaders))), 1)
    rng = np.random.default_rng([emulation_options.seed, 1])
    seeds = rng.integers(1 << 62, size=rounds).tolist()
    seconds = _COMPARISON_BUDGET_SHARE * emulation_options.budget_seconds
    with progress("Comparing layouts", rounds) as advance:
        for seed in seeds:
            for contender in leaders:
                success_to_beat = max(each.successes.share for each in leaders)
                contender.emulate(seconds / rounds / len(leaders), success_to_beat, seed)
                advance(1 / len(leaders))
            leaders = sorted(leaders, key=lambda each: -each.successes.share)
            leaders = leaders[: math.ceil(len(leaders) / 2)]


def _with_best_number_of_copies(
    single: _ComparedEncoding, options: Mapping[str, Any], emulation_options: _EmulationOptions
) -> _ComparedEncoding | None:
    """Return a layout in the number of copies that makes a shot likeliest to hold an optimum.

    ``single`` is the layout alone, with its emulated success. The new encoding is emulated briefly
    too. The answer is None if one copy is best, if more do not fit, or if with more the ground
    state may miss the optimum by more than `encode` aims for.
    """
    encoding = single.encoding
    kept = {name: options[name] for name in _OPTIONS_KEPT_FOR_COPIES if name in options}
    kept["embedding"] = encoding.embedding
    # One detuning for all atoms is kept if the layout has it. None leaves that to `encode`.
    kept["uniform"] = True if encoding.detuning_map is None else None
    # A tighter spacing would make room for more copies, each of which succeeds less.
    kept["spacing"] = encoding.spacing
    try:
        most = encode(encoding.problem, copies="max", **kept)
        # On Braket one missing atom spoils the whole shot, so the most is often not the best.
        # Rounding lets the fewest copies win a near tie.
        count = max(
            range(1, most.copies + 1), key=lambda copies: round(single.hit_probability(copies), 4)
        )
        if count == 1:
            return None
        found = most if count == most.copies else encode(encoding.problem, copies=count, **kept)
    except InputError:
        return None
    if encoding.meets_aim and not found.meets_aim:
        return None
    # Given an embedding, `encode` no longer knows why the atoms left the lattice.
    found = replace(found, placement_reason=encoding.placement_reason)
    copied = _ComparedEncoding(found, emulation_options)
    seconds = _COPIES_BUDGET_SHARE * emulation_options.budget_seconds
    # With a success of 0 to beat, the emulation is never skipped as hopeless.
    copied.emulate(seconds, success_to_beat=0.0, seed=emulation_options.seed)
    return copied
