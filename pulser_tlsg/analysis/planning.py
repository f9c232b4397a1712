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

from pulser_tlsg.analysis import check_options, threshold_of
from pulser_tlsg.analysis.emulated_success import DEFAULT_BUDGET, Emulation, NoiseSetting
from pulser_tlsg.analysis.forecast import CEILING, EMULATED, Candidate, Forecast, Setting
from pulser_tlsg.analysis.landscape import required_landscape
from pulser_tlsg.analysis.result import with_classical_steps
from pulser_tlsg.analysis.success import Guesser, Successes, Threshold, hit_of_one_run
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
_NOT_KEYWORDS = ("encoding", "options", "problem")
# These options of `encode` still apply once the embedding is given.
_KEPT_FOR_COPIES = (
    *("device", "amplitude", "detuning", "weighting", "compensate"),
    *("layout", "resolution", "seed"),
)
# The longest duration is compared with itself divided by each of these.
_DURATION_DIVISORS = (4, 2)
# This is for each site, as Braket listed it for Aquila in March 2025. Pasqal returns only the
# shots in which every trap was filled.
_BRAKET_FILLING_ERROR = 0.008
# The share of the budget that the comparison of layouts aims to spend.
_COMPARISON_SHARE = 0.2
# The share that each layout then gets for its emulation in copies.
_COPIES_SHARE = _COMPARISON_SHARE / 8
# A layout past this size is slow to emulate, so it is left out if another has half its atoms.
_QUICK_ATOMS = 16
# A layout is tried in copies if it has this share of the best success of one replica.
_CONTENDER_SHARE = 0.6
# Within this share of the best chance of a paid shot, the success of one replica decides.
_TIED_SHARE = 0.98
# A kernel is worth a hint if it leaves at most this share of the vertices.
_SMALL_KERNEL = 0.7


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
        recommend: Compare a problem's placements, local detuning with anchors, and numbers of
            copies, by emulated success. The best is the forecast's ``encoding``, which says that it
            was chosen so. An option that you give is not varied.
        noise: As for `sample`. Where the device states none, the forecast says so.
        duration: The one duration to try, in ns. By default the longest, its half and its quarter.
        schedule: As for `annealing_sequence`.
        sequence: Your own, on the encoding's register, in place of the anneals.
        repair: Also give the success after this repair.
        best_known: As for `decode`.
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
        required_landscape(problem)

    shared = _SharedOptions(
        noise, duration, schedule, threshold_of(problem, best_known), budget, seed
    )
    settings: tuple[Setting, ...] = ()
    if recommend:
        encoding, settings = _recommend_encoding(problem, options, shared)
    elif not isinstance(encoding, Encoding):
        encoding = encode(problem, **options)
    sequences = shared.anneals(encoding) if sequence is None else [sequence]
    verification = verify(encoding, sequence=sequence)
    is_wrong = verification.agree is False
    emulation = shared.emulation(encoding, sequences[-1], repair=repair, is_wrong=is_wrong)
    method, candidates, remarks = _emulate_or_bound(emulation, sequences)
    moves_atoms = method == EMULATED and emulation.setting.moves_atoms
    sensitivity = None if moves_atoms else encoding.sensitivity
    if sensitivity is not None:
        remarks.append(
            "this is optimistic: atoms and anchors stand exactly, while errors of 0.1 to 0.2 µm "
            f"would shift values by {0.1 * sensitivity:.2g} to {0.2 * sensitivity:.2g}"
        )
    cost = sum(each.shots for each in settings) + sum(each.shots for each in candidates)
    if recommend and cost:
        chosen_duration = Candidate.best(candidates).duration
        encoding = replace(encoding, selection=Selection(shots=cost, duration=chosen_duration))
    provenance = Provenance(
        backend=UNKNOWN if method == CEILING else "fast",
        noise=emulation.setting.description,
        tuning_shots=tuning_shots_of(sequences[-1]),
    )
    return Forecast(
        encoding=encoding,
        verification=verification,
        provenance=with_classical_steps(provenance, encoding),
        method=method,
        optimistic=method != EMULATED or sensitivity is not None,
        remarks=(*emulation.setting.remarks, *remarks),
        ceiling=None if is_wrong else emulation.ceiling,
        candidates=tuple(candidates),
        settings=settings,
        repair=repair,
        guesses=Guesser(emulation.reader, shared.threshold).classical_baselines(),
        loaded_share=_loaded_share(encoding, encoding.copies),
        shots=shots,
        tariff=tariff,
        kernel_vertices=_kernel_size_if_small(encoding),
    )


def _check_encode_options(given: object, options: Mapping[str, Any], *, recommend: bool) -> None:
    """Refuse keywords that `encode` does not take, and any for an encoding that is made already."""
    known = [*inspect.signature(forecast).parameters, *_ENCODE_OPTIONS]
    refuse_unknown_keywords("forecast", options, [k for k in known if k not in _NOT_KEYWORDS])
    if isinstance(given, Encoding) and (options or recommend):
        name = next(iter(options), "recommend")
        raise InputError(
            f"This is encoded already, so {option(name)} does not apply. Leave it out, or give "
            "the problem itself.",
            at=name,
        )


@dataclass(frozen=True)
class _SharedOptions:
    """The options that all emulations of one forecast share."""

    noise: NoiseChoice
    duration: int | None
    schedule: Schedule | None
    threshold: Threshold | None
    budget: float
    seed: int

    def anneals(self, encoding: Encoding) -> list[pulser.Sequence[Any]]:
        """Return the anneal of each duration that is compared, with the longest last."""
        # An earlier forecast's ``selection`` sets the default duration, and must not shorten these.
        plain = replace(encoding, selection=None) if encoding.selection else encoding
        longest = annealing_sequence(plain, duration=self.duration, schedule=self.schedule)
        shorter = []
        for divisor in _DURATION_DIVISORS if self.duration is None else ():
            # A multiple of 100 ns is on every clock. The schedule's segments may be too short.
            with suppress(InputError):
                time = round(longest.get_duration() / divisor / 100) * 100
                shorter.append(annealing_sequence(plain, duration=time, schedule=self.schedule))
        return [*shorter, longest]

    def emulation(
        self,
        encoding: Encoding,
        sequence: pulser.Sequence[Any],
        *,
        repair: str | None = None,
        is_wrong: bool = False,
    ) -> Emulation:
        """Return the emulation of an encoding, under the noise that this sequence would meet.

        ``is_wrong`` says that its ground state is proved not to be an optimum.
        """
        setting = NoiseSetting.of(sequence, self.noise)
        return Emulation(
            encoding, setting, self.threshold, self.budget, self.seed, repair, is_wrong
        )


def _emulate_or_bound(
    emulation: Emulation, sequences: list[pulser.Sequence[Any]]
) -> tuple[str, list[Candidate], list[str]]:
    """Return the name of the forecast's method, the success at each duration, and remarks.

    Without a known optimum or enough budget, nothing is emulated. The success is then the ceiling
    that detection errors leave to a perfect anneal.
    """
    remarks = []
    if emulation.threshold is None:
        remarks.append("no optimum is proved, so a greedy solution stands in: give best_known")
    elif emulation.budget:
        try:
            return emulation.run(sequences)
        except (InputError, RunError) as refusal:
            remarks.append(f"nothing was emulated. {refusal}")
    # The one interval serves both with and without the error of an emulator.
    duration, interval = sequences[-1].get_duration(), (0.0, emulation.ceiling)
    return CEILING, [Candidate(duration, emulation.ceiling, interval, interval)], remarks


def _loaded_share(encoding: Encoding, copies: int) -> float:
    """Return the share of the runs in which every trap is filled, for so many copies of a layout.

    Only Braket returns shots with missing atoms, so elsewhere it is 1.
    """
    on_braket = Limits.of(encoding.device).on_braket
    return (1 - _BRAKET_FILLING_ERROR) ** (copies * encoding._replica_size) if on_braket else 1.0


def _kernel_size_if_small(encoding: Encoding) -> int | None:
    """Return how many vertices kernelization would leave, or None unless that is far fewer.

    It is compared with the problem's graph, and with the atoms that encode that graph once.
    """
    problem = encoding.problem
    # Some problems have no kernel.
    with suppress(InputError):
        if not problem.decided_classically:
            left = len(problem.kernelized().reduction)
            if left <= _SMALL_KERNEL * min(len(problem.reduction), encoding._replica_size):
                return left
    return None


class _Contender:
    """One encoding in the comparison, with the successes of its emulated shots so far."""

    def __init__(self, encoding: Encoding, shared: _SharedOptions) -> None:
        """Prepare an encoding's emulation for a comparison, with 0 successes in 0 shots.

        ``shared`` has the options common to all the encodings compared, and ``remark`` will say why
        if this one is not emulated.
        """
        # Of the durations on offer, the middle one is mostly near the best, and is cheaper.
        anneals = shared.anneals(encoding)
        self.encoding, self._sequence = encoding, anneals[len(anneals) // 2]
        self._emulation = shared.emulation(encoding, self._sequence)
        self.successes, self.remark = Successes(0, 0), ""

    def emulate(self, seconds: float, to_beat: float, seed: int) -> None:
        """Add emulated shots of this encoding for about these CPU seconds, or note why not.

        It is skipped if that is too slow, or if detection errors alone keep its success below
        ``to_beat``, the best among its rivals.
        """
        if self._emulation.ceiling < to_beat and not self.successes.shots:
            self.remark = "not emulated: detection errors alone leave it behind"
            return
        try:
            more = self._emulation.rough_successes(self._sequence, seconds, seed)
        except (InputError, RunError):
            self.remark = "" if self.successes.shots else "not emulated: it is past the budget"
            return
        self.successes = Successes(*np.add(self.successes, more).tolist())

    def hit_probability(self, copies: int) -> float:
        """Return the chance that one shot holds an optimum, with so many copies of the layout.

        Each succeeds at the emulated rate, but a shot counts only if no atom is missing.
        """
        loaded = _loaded_share(self.encoding, copies)
        return hit_of_one_run(self.successes.share, copies, loaded)

    def setting(self, *, is_default: bool, is_chosen: bool) -> Setting:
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
            remark=self.remark,
        )


def _describe_detunings(encoding: Encoding) -> str:
    """Return what weights the atoms: local detuning, anchors (excited bystanders), or neither."""
    if encoding.detuning_map is not None:
        return "local detuning"
    return "anchors" if encoding.anchors else "one detuning"


def _recommend_encoding(
    problem: Problem, options: Mapping[str, Any], shared: _SharedOptions
) -> tuple[Encoding, tuple[Setting, ...]]:
    """Return the encoding that emulation favours, and a summary of each that was compared.

    The layouts are first compared alone, by their success. The better ones are then repeated across
    the register (``copies``), and compared by the chance that one paid shot holds an optimum. Among
    those that nearly tie, the success of a single copy decides.
    """
    if shared.threshold is None:
        raise InputError(
            f"{option('recommend')} compares successes, but no optimum can be proved for this "
            f"problem. Give {option('best_known')}."
        )
    # Only the warnings about the chosen encoding matter, and they are given below.
    with warnings.catch_warnings(action="ignore", category=TLSGWarning):
        layouts, default = _distinct_encodings(problem, options)
        contenders = [_Contender(each, shared) for each in layouts]
        _successive_halving(contenders, shared)
        if "copies" not in options:
            least = _CONTENDER_SHARE * max(each.successes.share for each in contenders)
            promising = [e for e in contenders if e.successes.hits and e.successes.share >= least]
            contenders += filter(
                None, [_in_best_copies(each, options, shared) for each in promising]
            )
    # Without any success the first wins, which is the smallest.
    chances = [each.hit_probability(each.encoding.copies) for each in contenders]
    tied = compress(contenders, np.array(chances) >= _TIED_SHARE * max(chances))
    best = max(tied, key=lambda each: each.successes.share)
    warn_of_limits(best.encoding)
    return best.encoding, tuple(
        each.setting(is_default=each.encoding is default, is_chosen=each is best)
        for each in contenders
    )


def _distinct_encodings(
    problem: Problem, options: Mapping[str, Any]
) -> tuple[list[Encoding], Encoding | None]:
    """Return the distinct encodings worth comparing, the smallest first, and the default one.

    One whose ground state may miss the optimum by more than `encode` aims for is left out, unless
    all are so. If none fits the device, the default's error is raised.
    """
    found: list[Encoding] = []
    refusals = []

    def attempt(**changes: Any) -> Encoding | None:
        """Encode with these changes to the options, and keep the encoding or else the error.

        ``found`` collects the distinct encodings, and ``refusals`` the errors, which return None.
        """
        try:
            encoding = encode(problem, **{**options, **changes})
        except InputError as refusal:
            refusals.append(refusal)
            return None
        if encoding not in found:
            found.append(encoding)
        return encoding

    default = attempt()
    for changes in _alternative_options(options, default):
        attempt(**changes)
    if not found:
        raise refusals[0]
    resolving = [each for each in found if each.meets_aim]
    return sorted(resolving or found, key=lambda each: each._replica_size), default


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


def _successive_halving(contenders: list[_Contender], shared: _SharedOptions) -> None:
    """Emulate encodings in rounds that each drop the worse half, so the best get most shots.

    They come with the fewest atoms first, counted in one copy of the layout (``_replica_size``),
    and those far larger than the first are skipped. The 1 in the seed makes these shots differ from
    the final forecast's, so that the winner is judged on fresh shots.
    """
    limit = max(2 * contenders[0].encoding._replica_size, _QUICK_ATOMS)
    leaders = [each for each in contenders if each.encoding._replica_size <= limit]
    for contender in contenders[len(leaders) :]:
        contender.remark = "not emulated: another has under half the atoms"
    rounds = max(math.ceil(math.log2(len(leaders))), 1)
    seeds = np.random.default_rng([shared.seed, 1]).integers(1 << 62, size=rounds).tolist()
    seconds = _COMPARISON_SHARE * shared.budget
    with progress("Comparing layouts", rounds) as advance:
        for seed in seeds:
            for contender in leaders:
                to_beat = max(each.successes.share for each in leaders)
                contender.emulate(seconds / rounds / len(leaders), to_beat, seed)
                advance(1 / len(leaders))
            leaders = sorted(leaders, key=lambda each: -each.successes.share)
            leaders = leaders[: math.ceil(len(leaders) / 2)]


def _in_best_copies(
    single: _Contender, options: Mapping[str, Any], shared: _SharedOptions
) -> _Contender | None:
    """Return a layout in the number of copies that makes a shot likeliest to hold an optimum.

    ``single`` is the layout alone, with its emulated success. The new encoding is emulated briefly
    too. The answer is None if one copy is best, if more do not fit, or if with more the ground
    state may miss the optimum by more than `encode` aims for.
    """
    encoding = single.encoding
    kept = {name: options[name] for name in _KEPT_FOR_COPIES if name in options}
    # One detuning for all atoms is kept if the layout has it. None leaves that to `encode`.
    kept |= {"embedding": encoding.embedding, "uniform": encoding.detuning_map is None or None}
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
    copied = _Contender(replace(found, placement_reason=encoding.placement_reason), shared)
    # With a success of 0 to beat, the emulation is never skipped as hopeless.
    copied.emulate(_COPIES_SHARE * shared.budget, to_beat=0.0, seed=shared.seed)
    return copied
