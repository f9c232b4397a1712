"""`Forecast`, which holds the expected success and cost of a paid run, and reports them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pulser_tlsg.analysis.success import (
    Baseline,
    ValueShares,
    chance_of_any,
    hit_chance_of_run,
    runs_for_one_hit,
)
from pulser_tlsg.analysis.summary import VERDICTS, baselines_row
from pulser_tlsg.analysis.verification import Verification
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.encoding.devices import layout_row
from pulser_tlsg.encoding.machines import Tariff
from pulser_tlsg.reports import IN_PIECES, Reportable, Row, counted, percent, short_repr
from pulser_tlsg.shots import HasProvenance, Provenance

EMULATED = "emulated"
DETECTION_ONLY = "emulated with detection errors only"
CEILING_ONLY = "ceiling"

# Above this error, the report also gives the interval of the sampling alone.
_NOTABLE_EMULATOR_ERROR = 0.02
# Pieces are suggested where the shots, or else this many, would more likely than not miss.
_USUAL_SHOTS = 1000
# They are also suggested past this size of a replica, if its noise could not be emulated.
_MANY_ATOMS = 50
# A chance from here on is printed as over 99.9%.
_NEARLY_CERTAIN = 0.9995


class Candidate(NamedTuple):
    """One duration in ns, with the success of a raw shot of one replica at that duration."""

    duration: int
    success_probability: float
    success_interval: tuple[float, float]
    sampling_interval: tuple[float, float]
    """The interval without the emulator's own error."""
    emulator_error: float = 0.0
    """The total variation distance over all bitstrings, which far exceeds the success's error."""
    repaired_success: float | None = None
    trajectories: int = 0
    shots: int = 0
    """The emulated shots."""
    values: ValueShares = ()
    """Each value's share of them."""

    @staticmethod
    def best(candidates: Iterable[Candidate]) -> Candidate:
        """Return the candidate with the highest success. Ties go to the longest."""
        return max(candidates, key=lambda each: (each.success_probability, each.duration))


class Setting(NamedTuple):
    """One encoding that a recommendation compared, with a rough success of one replica."""

    placement: str
    detunings: str
    """One of "local detuning", "anchors" and "one detuning"."""
    replica_atoms: int
    copies: int
    duration: int
    success_probability: float | None
    shots: int
    """The emulated shots."""
    is_default: bool
    is_chosen: bool
    remark: str
    """Why it was not emulated, if it was not."""

    def describe(self) -> str:
        """Return in one line an encoding that was compared, and its success or why it has none.

        ``placement`` says whether the atoms stand on a lattice or freely, ``detunings`` how the
        weights are applied, and ``remark`` why the encoding was not emulated.
        """
        copies = f" in {self.copies} copies" if self.copies > 1 else ""
        default = " (the default)" if self.is_default else ""
        text = f"{self.placement}, {self.detunings}, {counted(self.replica_atoms, 'atom')}{copies}"
        found = self.remark
        if self.success_probability is not None:
            each = " for each copy" if copies else ""
            found = f"about {self.success_probability:.0%}{each} at {self.duration} ns"
            found = found.replace("about 0%", "under 1%")
        return f"{text}{default}: {found}{'; chosen' if self.is_chosen else ''}"


class _Outlook(NamedTuple):
    """The chance of an optimum in some tries, and their mean best value. Unknown is None."""

    hit_probability: float | None = None
    expected_best: float | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class Forecast(HasProvenance, Reportable):
    """The expected outcome of a paid run. Print it for a summary. Every success is an estimate.

    Attributes:
        encoding: What would be run. With ``recommend``, the best of the `settings`.
        verification: What `verify` says of the ground state.
        provenance: What the forecast assumes. Its ``noise``, in words with its source or None if
            it was off, and its ``tuning_shots`` are attributes of the forecast too.
        method: ``"emulated"``; ``"emulated with detection errors only"``, which is optimistic; or
            ``"ceiling"``, where nothing was emulated and the ceiling stands in for the success.
        optimistic: Whether a known error was left out, so that the shots are a lower estimate.
        remarks: Why less was done than a whole emulation, and what else limits the forecast.
        ceiling: The success that detection errors leave to a perfect anneal. None if the encoding
            is wrong, since a perfect anneal then misses the optimum.
        candidates: Each duration that was tried, with its ``duration``, ``success_probability``,
            ``success_interval``, ``sampling_interval``, ``emulator_error``, ``repaired_success``
            and ``trajectories``.
        settings: With ``recommend``, each encoding that was compared.
        repair: The repair that ``repaired_success`` is read with.
        guesses: The baselines in full, which `baselines` and `baseline_methods` sum up.
        loaded_share: The share of the runs that begin with every atom in its trap.
        shots: The shots that would be paid for, if they were given.
        tariff: The machine's price and its rate of shots, with their source.
        kernel_vertices: How many vertices ``kernelize`` would leave, if that is far fewer.
    """

    encoding: Encoding
    verification: Verification
    provenance: Provenance
    method: str
    optimistic: bool
    remarks: tuple[str, ...]
    ceiling: float | None
    candidates: tuple[Candidate, ...]
    settings: tuple[Setting, ...]
    repair: str | None
    guesses: dict[str, Baseline]
    loaded_share: float
    shots: int | None
    tariff: Tariff
    kernel_vertices: int | None

    @property
    def device(self) -> str:
        """The device's name."""
        return str(self.encoding.device.name)

    @property
    def atoms(self) -> int:
        """The number of atoms in the register, over all repetitions of the layout."""
        return len(self.encoding.trap_ids)

    @property
    def copies(self) -> int:
        """The number of replicas, or repetitions of the layout, in the register."""
        return self.encoding.copies

    @property
    def shot_rate(self) -> float:
        """The assumed number of runs per second."""
        return self.tariff.shot_rate

    @property
    def duration(self) -> int:
        """The recommended duration in ns, which has the highest success. Ties go to the longest."""
        return self._best_candidate.duration

    @property
    def success_probability(self) -> float | None:
        """The chance that one copy of the layout reads as optimal, raw, at the best duration.

        If nothing was emulated, it is the ceiling: what detection errors leave to a perfect anneal.
        It is None if that ceiling is 1 or unknown.
        """
        unknown = self.method == CEILING_ONLY and self.ceiling in (1, None)
        return None if unknown else self._best_candidate.success_probability

    @property
    def success_interval(self) -> tuple[float, float]:
        """The 95% interval of the chance that a shot is optimal, at the recommended duration.

        It covers sampling and the emulator's numerical error, but not any error of the noise model.
        """
        return self._best_candidate.success_interval

    @property
    def baselines(self) -> dict[str, float | None]:
        """The chance that one try of each classical baseline is optimal, or None if unknown.

        The baselines are the ways to guess a solution that ``guesses`` holds. The keys are
        ``descent``, ``random_greedy`` and ``uniform_guess``.
        """
        return {name: baseline.success for name, baseline in self.guesses.items()}

    @property
    def baseline_methods(self) -> dict[str, str]:
        """How each classical baseline's success was found: "exact", "sampled" or "lower bound".

        The baselines are classical ways to guess a solution, and ``guesses`` holds them by name.
        """
        return {name: baseline.method for name, baseline in self.guesses.items()}

    @property
    def shots_needed(self) -> int | None:
        """The shots needed to see an optimum with 99% confidence, or None if no success was seen.

        Each shot holds `copies` of the layout. Only the share `loaded_share` of the shots begins
        with an atom in every trap.
        """
        return runs_for_one_hit(self.success_probability or 0, self.copies, self.loaded_share)

    @property
    def hit_probability(self) -> float | None:
        """The chance that the given `shots` hold an optimum."""
        if self.shots is None or self.success_probability is None:
            return None
        return self._hit_probability_at(self.success_probability, self.shots)

    @property
    def hit_interval(self) -> tuple[float, float] | None:
        """The chance of an optimum among all the `shots`, at each end of `success_interval`."""
        if self.shots is None or self.success_probability is None:
            return None
        low, high = self.success_interval
        return self._hit_probability_at(low, self.shots), self._hit_probability_at(high, self.shots)

    @property
    def expected_best(self) -> float | None:
        """The mean of the best value among the given `shots`, if any of them is feasible.

        It is taken at the recommended duration, with a solution from each of the register's
        `copies` of the layout. Only `loaded_share` of the shots count, since the others lack an
        atom.
        """
        if self.shots is None:
            return None
        values, maximize = self._best_candidate.values, self.encoding.problem.maximize
        return expected_best(
            values, self.shots, maximize=maximize, copies=self.copies, usable=self.loaded_share
        )

    @property
    def descent_hit_probability(self) -> float | None:
        """The chance that classical steepest descent finds an optimum, in as many tries as the run.

        It gets as many random starts as `shots` times the layout's repetitions in the register.
        """
        return self._outlook_of_baseline("descent").hit_probability

    @property
    def descent_expected_best(self) -> float | None:
        """The best value that classical steepest descent finds on average, given many tries.

        It gets as many random starts as `shots` times the layout's repetitions in the register.
        """
        return self._outlook_of_baseline("descent").expected_best

    @property
    def machine_seconds(self) -> float | None:
        """The machine time for the given `shots`, or else for `shots_needed`, or None if unknown.

        The queue and calibration are not included.
        """
        shots = self.shots or self.shots_needed
        return shots and self.tariff.seconds(shots)

    @property
    def price(self) -> float | None:
        """The price of the given `shots` in `currency`, if the machine has a price."""
        return self.shots and self.tariff.price(self.shots)

    @property
    def currency(self) -> str | None:
        """The ISO code of the price's currency, or None for a price of your own."""
        return self.tariff.currency

    @property
    def hints(self) -> tuple[str, ...]:
        """Advice to kernelize if that would shrink the problem much, or to solve it in pieces.

        Pieces are small subproblems that are annealed in turn. They are advised if the shots would
        likely hold no optimum, or a large register could not be emulated with all its noise.
        """
        # `kernel_vertices` is how many vertices classical reduction rules would leave, or None
        # unless that is far fewer.
        hints, left = [], self.kernel_vertices
        if left is not None:
            size = len(self.encoding.problem.reduction)
            rest = f"leave {left} of its {size} vertices for the atoms, which was not emulated"
            outcome = rest if left else "decide the whole problem classically, with no atoms"
            hints.append(f"kernelize=True, or --kernelize, would {outcome}")
        shots = self.shots or _USUAL_SHOTS
        success = self.success_probability
        if success is not None and self._hit_probability_at(success, shots) < 0.5:
            hints.append(f"{counted(shots, 'shot')} would likely hold no optimum. {IN_PIECES}")
        elif self.method != EMULATED and self.encoding._replica_size > _MANY_ATOMS:
            hints.append(f"so many atoms rarely hold an optimum under noise. {IN_PIECES}")
        return tuple(hints)

    def __repr__(self) -> str:
        shown = "atoms", "duration", "success_probability", "shots_needed", "method"
        return short_repr(self, *shown)

    @property
    def _best_candidate(self) -> Candidate:
        """The forecast at the anneal duration that has the highest success."""
        return Candidate.best(self.candidates)

    def _hit_probability_at(self, success: float, shots: int) -> float:
        """Return the chance of an optimum in this many paid shots.

        ``success`` is the chance that one copy of the encoding reads as optimal. Each shot holds
        `copies` of them, and only `loaded_share` of the shots have all their atoms.
        """
        return chance_of_any(hit_chance_of_run(success, self.copies, self.loaded_share), shots)

    def _outlook_of_baseline(self, name: str) -> _Outlook:
        """Return a classical baseline's chance of an optimum, and its expected best value.

        ``guesses`` has the baselines by name. Each gets a try for each copy of the layout per shot.
        """
        if self.shots is None or (baseline := self.guesses.get(name)) is None:
            return _Outlook()
        tries, maximize = self.shots * self.copies, self.encoding.problem.maximize
        hit = None if baseline.success is None else chance_of_any(baseline.success, tries)
        return _Outlook(hit, expected_best(baseline.values, tries, maximize=maximize))

    def _rows(self) -> Iterator[Row]:
        """Yield the report: the setting, the success, the cost, any hints, and the method."""
        yield from self._setting_rows()
        yield from self._success_rows()
        yield from self._shots_needed_rows()
        yield from self._outlook_rows()
        yield Row.json_only(hints=self.hints)
        yield from (Row("Hint", hint) for hint in self.hints)
        yield from self._method_rows()

    def _setting_rows(self) -> Iterator[Row]:
        """Yield the report's rows on the encodings that were compared, and on the one to be run.

        A setting is one compared encoding, and copies are repetitions of its layout in the
        register. The ceiling is the success that detection errors would leave to a perfect anneal.
        """
        yield Row.json_only(settings=self.settings)
        for index, setting in enumerate(self.settings):
            yield Row("" if index else "Compared", setting.describe())
        replicas = f" in {self.copies} copies" if self.copies > 1 else ""
        fits = f"yes: {counted(self.atoms, 'atom')}{replicas} on {self.device}"
        yield Row("Fits", fits, device=self.device, atoms=self.atoms, copies=self.copies)
        yield layout_row(self.encoding.device, self.encoding.layout)
        yield Row("Encoding", VERDICTS[self.verification.agree], verification=self.verification)
        ceiling = ""
        if self.ceiling is not None:
            ceiling = f"{percent(self.ceiling)} for a perfect anneal, by detection errors alone"
        yield Row("Ceiling", ceiling, ceiling=self.ceiling)

    def _success_rows(self) -> Iterator[Row]:
        """Yield the success at each duration, the recommended duration, and classical baselines.

        A candidate is the forecast at one anneal duration. If nothing was emulated, only the
        ceiling is known: the success that detection errors would leave to a perfect anneal.
        """
        if self.method != CEILING_ONLY:
            texts = [self._describe_candidate(candidate) for candidate in self.candidates]
        elif self.success_probability is None:
            texts = ["unknown"]
        else:
            texts = ["at most about the ceiling, and likely far less"]
        yield Row(
            "Success",
            texts[0],
            success_probability=self.success_probability,
            success_interval=self.success_interval,
            candidates=self.candidates,
            repair=self.repair,
        )
        yield from (Row("", text) for text in texts[1:])
        yield Row("Recommended", self._describe_recommendation(), duration=self.duration)
        classical_baselines = self.guesses
        is_known = any(each.success is not None for each in classical_baselines.values())
        unknown = "" if is_known else "unknown without an optimum or best_known"
        yield baselines_row(classical_baselines, remark=unknown)

    def _describe_candidate(self, candidate: Candidate) -> str:
        """Return one duration's success in words, with its interval and any repaired success."""
        interval = " to ".join(map(percent, candidate.success_interval))
        if candidate.emulator_error > _NOTABLE_EMULATOR_ERROR:
            interval += "; by sampling alone "
            interval += " to ".join(map(percent, candidate.sampling_interval))
        success = percent(candidate.success_probability)
        shots = "each copy's raw shots" if self.copies > 1 else "the raw shots"
        text = f"{candidate.duration} ns: {success} of {shots} (95% interval {interval})"
        if candidate.repaired_success is not None:
            text += f", {percent(candidate.repaired_success)} after {self.repair}"
        return text

    def _describe_recommendation(self) -> str:
        """Return the best duration as text, and name those whose intervals overlap its own.

        The text is empty if only one duration was tried.
        """
        if len(self.candidates) == 1:
            return ""
        best = self._best_candidate
        close = " and ".join(
            str(other.duration)
            for other in self.candidates
            if other is not best and other.sampling_interval[1] >= best.sampling_interval[0]
        )
        caveat = f", though {close} ns may do as well" if close else ""
        return f"{best.duration} ns{caveat}"

    def _shots_needed_rows(self) -> Iterator[Row]:
        """Yield the rows on the shots needed for one optimum, and on what they would cost.

        The cost is left out if the user gave a number of shots. Both are lower bounds if the
        forecast is ``optimistic``, which means that it omits a known error, or if it saw no
        success. In the latter case the upper end of the success's interval is used. Only the share
        ``loaded_share`` of the shots has an atom in every trap, and the rest are lost.
        """
        needed = self.shots_needed
        bound = "at least " if self.optimistic or needed is None else ""
        if needed is None and self.success_probability is not None:
            needed = runs_for_one_hit(self.success_interval[1], self.copies, self.loaded_share)
        text = "unknown" if self.success_probability is None else "too many to count"
        if needed is not None:
            count = counted(needed, "shot") if needed < 1e9 else f"{needed:.1e} shots"
            text = f"{bound}{count} for one success with 99% confidence"
            if self.loaded_share < 1:
                text += f", with {percent(1 - self.loaded_share)} lost to a missing atom"
        yield Row("Shots", text, shots_needed=self.shots_needed, loaded_share=self.loaded_share)
        if needed is not None and self.shots is None:
            yield from self._cost_rows(needed, prefix=bound)

    def _outlook_rows(self) -> Iterator[Row]:
        """Yield what the given shots would find and cost, beside as many classical tries.

        A hit is at least one optimum among all the shots or tries. The classical method is steepest
        descent from random starts where that applies, and else a random greedy one. If nothing was
        emulated, the chance of a hit is only an upper bound, which detection errors set.
        """
        yield Row.json_only(
            shots=self.shots,
            hit_probability=self.hit_probability,
            hit_interval=self.hit_interval,
            expected_best=self.expected_best,
            descent_hit_probability=self.descent_hit_probability,
            descent_expected_best=self.descent_expected_best,
            machine_seconds=self.machine_seconds,
            shot_rate=self.shot_rate,
            price=self.price,
            currency=self.currency,
            price_source=self.tariff.source,
        )
        if self.shots is None:
            return
        hit, interval = self.hit_probability, self.hit_interval
        outlook = _describe_outlook(hit, self.expected_best)
        if self.method == CEILING_ONLY and hit is not None:
            outlook = f"at most {outlook}" if hit < _NEARLY_CERTAIN else "unknown without emulation"
        elif interval is not None and interval[0] < _NEARLY_CERTAIN:
            span = " to ".join(map(percent, interval))
            outlook = _describe_outlook(hit, self.expected_best, f" (95% interval {span})")
        yield Row("Outlook", f"{counted(self.shots, 'shot')}: {outlook}")
        # `guesses` has the classical baselines by name. A shot tries once in each of the register's
        # `copies` of the layout, so the baseline gets as many starts.
        baseline_name = "descent" if "descent" in self.guesses else "random_greedy"
        starts = counted(self.shots * self.copies, "start")
        tries = f"{baseline_name.replace('_', ' ')} from {starts}"
        hit, best = self._outlook_of_baseline(baseline_name)
        yield Row("", f"{tries}: {_describe_outlook(hit, best)}")
        yield from self._cost_rows(self.shots, prefix="")

    def _cost_rows(self, shots: int, prefix: str) -> Iterator[Row]:
        """Yield the rows on the machine time and the price of this many shots.

        ``prefix`` goes before each figure, such as "at least ". A tariff without a ``source`` has
        no known price, which is mentioned only if the user gave a number of shots.
        """
        time = _format_duration(self.tariff.seconds(shots))
        rate = f"an assumed {self.shot_rate:.3g} shots a second"
        yield Row("Time", f"{prefix}{time} of the machine, at {rate}")
        if self.tariff.source is not None:
            yield Row("Price", f"{prefix}{self.tariff.describe(shots)}")
        elif self.shots is not None:
            yield Row("Price", "not known for this device: give price_per_shot")

    def _method_rows(self) -> Iterator[Row]:
        """Yield how the forecast was made, and what limits it."""
        text, trajectories = self.method, max(each.trajectories for each in self.candidates)
        if trajectories > 1:
            text += f", over {trajectories} trajectories for each duration"
        if error := max(each.emulator_error for each in self.candidates):
            text += f", with an emulator's error of {error:.2g}"
        yield Row(
            "Method", text, method=self.method, optimistic=self.optimistic, remarks=self.remarks
        )
        yield from (Row("", remark) for remark in self.remarks)
        yield from self.provenance.rows()
        yield Row("Noise", self.noise or "off")


def expected_best(
    values: ValueShares, runs: int, *, maximize: bool, copies: int = 1, usable: float = 1
) -> float | None:
    """Return the mean of the best value in these runs, given that any of them is feasible.

    ``values`` pairs each value, or None for infeasible, with its probability in one try. A run has
    ``copies`` tries, and only the share ``usable`` of the runs can be read.

    >>> expected_best(((1, 0.5), (3, 0.5)), 2, maximize=True)
    2.5
    """
    ranked = sorted(((v, share) for v, share in values if v is not None), reverse=maximize)
    if not ranked:
        return None
    as_good = accumulate(share for _, share in ranked)
    reached = [chance_of_any(hit_chance_of_run(share, copies, usable), runs) for share in as_good]
    steps = zip(ranked, np.diff([0, *reached]).tolist(), strict=True)
    return math.fsum(value * (step / reached[-1]) for (value, _), step in steps)


def _describe_outlook(hit: float | None, best: float | None, interval: str = "") -> str:
    """Return the chance of an optimum and the best value to expect, as far as they are known."""
    if hit is None:
        return "unknown"
    # The cap just below 1 keeps an estimate from being shown as a certain 100%.
    chance = percent(min(hit, 1 - 1e-9)) if hit else "no success was seen, so about 0%"
    value = "" if best is None else f", and a best value of {best:.6g} on average"
    return f"{chance} for an optimum{interval}{value}"


def _format_duration(seconds: float) -> str:
    """Return a time in the largest unit of which it has at least two."""
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"
