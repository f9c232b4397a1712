"""`Calibration`: a machine's noise, the fixed offsets of its drive, and their source."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Annotated, Any, NamedTuple, TypeAlias

import pulser
from pydantic import Field, GetCoreSchemaHandler, NonNegativeFloat, NonNegativeInt, PositiveInt
from pydantic_core import CoreSchema, core_schema

from pulser_tlsg.errors import InputError, refusal
from pulser_tlsg.reports import Reportable, Row, counted
from pulser_tlsg.storage import Record, SavedAs, without_defaults

_ParameterCorrelations: TypeAlias = Annotated[
    dict[tuple[str, str], float],
    SavedAs(
        list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]],
        lambda correlations: [(a, b, r) for (a, b), r in correlations.items()],
        lambda rows: {(a, b): r for a, b, r in rows},
    ),
]


class Parameter(NamedTuple):
    """The unit and the range of one of a calibration's numbers."""

    unit: str
    minimum: float
    maximum: float


PARAMETERS = {
    "p_false_pos": Parameter("", 0, 1),
    "p_false_neg": Parameter("", 0, 1),
    "dephasing_rate": Parameter("/µs", 0, math.inf),
    "relaxation_rate": Parameter("/µs", 0, math.inf),
    "detuning_offset": Parameter("rad/µs", -math.inf, math.inf),
    "detuning_sigma": Parameter("rad/µs", 0, math.inf),
    "site_detuning_sigma": Parameter("rad/µs", 0, math.inf),
    "detuning_lag": Parameter("ns", 0, math.inf),
    "amp_offset": Parameter("of Ω", -1, 1),
    "amp_sigma": Parameter("of Ω", 0, 1),
    "position_sigma": Parameter("µm", 0, 1),
    "thermal_sigma": Parameter("µm", 0, 1),
    "dmm_sigma": Parameter("of local Δ", 0, 1),
    "dmm_weight_sigma": Parameter("of a share", 0, 1),
    "dmm_dephasing_rate": Parameter("/µs", 0, math.inf),
}
LOCAL_PARAMETERS = tuple(name for name in PARAMETERS if name.startswith("dmm_"))
POSITION_PARAMETERS = ("position_sigma", "thermal_sigma")
NOISE_MODEL_PARAMETERS = (
    *("p_false_pos", "p_false_neg", "dephasing_rate", "relaxation_rate"),
    *("detuning_sigma", "amp_sigma", "dmm_sigma"),
)

CONFOUNDING_CORRELATION = 0.7
"""From this correlation on, the runs are said not to tell two parameters apart."""
POOR_FIT = 0.01
"""Below this p-value, the model is said not to explain the counts."""


class RunFit(NamedTuple):
    """The goodness of a calibration's fit to one run."""

    atoms: int
    duration: int
    shots: int
    distance: float
    """The total variation distance between the measured and the fitted distribution."""
    chance_distance: float
    """The distance that shot noise alone would cause."""
    chi_square: float
    degrees_of_freedom: int


class _RunFitFields(Record):
    """A `RunFit` in a file, which keeps each number under its name."""

    atoms: PositiveInt
    duration: PositiveInt
    shots: PositiveInt
    distance: NonNegativeFloat
    chance_distance: NonNegativeFloat
    chi_square: NonNegativeFloat
    degrees_of_freedom: NonNegativeInt


_SavedRunFit: TypeAlias = Annotated[
    RunFit,
    SavedAs(
        _RunFitFields,
        lambda run: _RunFitFields(**run._asdict()),
        lambda fields: RunFit(**dict(fields)),
    ),
]


@dataclass(frozen=True)
class Fit:
    """The intervals of a calibration's parameters, and the goodness of its fit.

    Attributes:
        intervals: The 95% interval of each parameter that was fitted.
        correlations: The correlation of each pair of them.
        undetermined: The parameters that the runs barely constrain.
        runs: Each run's ``atoms``, ``duration``, ``shots``, ``distance``, ``chance_distance``,
            ``chi_square`` and ``degrees_of_freedom``.
        chi_square: Pearson's χ² over all runs.
        degrees_of_freedom: Its mean if the model were right.
    """

    intervals: dict[str, tuple[float, float]]
    correlations: _ParameterCorrelations
    undetermined: tuple[str, ...]
    runs: tuple[_SavedRunFit, ...]
    chi_square: NonNegativeFloat
    degrees_of_freedom: NonNegativeInt

    @property
    def p_value(self) -> float | None:
        """The chance of so large a χ² if the model were right. None without degrees of freedom."""
        from scipy.special import chdtrc

        freedom = self.degrees_of_freedom
        return float(chdtrc(freedom, self.chi_square)) if freedom else None

    @property
    def confounded(self) -> dict[tuple[str, str], float]:
        """The pairs of parameters that the runs cannot tell apart, each with its correlation."""
        pairs = self.correlations.items()
        return {pair: r for pair, r in pairs if abs(r) >= CONFOUNDING_CORRELATION}


@dataclass(frozen=True, kw_only=True)
class Calibration(Reportable):
    """A machine's noise, taken wherever ``noise`` is. Make one with `calibrate`, or from numbers.

    Names that Pulser's ``NoiseModel`` shares mean the same here. The ``dmm_`` errors act only on
    a sequence with local detuning. A device's modulation is applied, if it states one. The
    errors of single sites are not known one by one, so an emulation averages over them.

    Attributes:
        p_false_pos: The chance that a 0 is read as 1.
        p_false_neg: The chance that a 1 is read as 0.
        dephasing_rate: In 1/µs.
        relaxation_rate: In 1/µs.
        detuning_offset: What the machine adds to Δ in every shot, in rad/µs.
        detuning_sigma: The spread of Δ from shot to shot, in rad/µs.
        site_detuning_sigma: The spread of Δ over the field, from site to site, in rad/µs.
        detuning_lag: The time constant with which the global and the local detuning follow
            their waveforms, in ns.
        amp_offset: The share by which Ω is too large in every shot.
        amp_sigma: The relative spread of Ω from shot to shot.
        position_sigma: The fixed error of each trap's position along x and along y, in µm.
        thermal_sigma: The spread of an atom about its trap from shot to shot, along x and along
            y, in µm. Along the tweezer's beam it is five times that.
        dmm_sigma: The relative spread of the local detuning from shot to shot.
        dmm_weight_sigma: The error of each atom's share of it, relative to the largest share.
            An atom with a share of 0 gets no beam, and so no error.
        dmm_dephasing_rate: The dephasing that it adds, in 1/µs.
        source: Where the numbers came from. Every result repeats it.
        fit: The intervals and the goodness of the fit, if `calibrate` made this.

    >>> Calibration(p_false_neg=0.08, detuning_offset=1).noise_model.p_false_neg
    0.08
    """

    p_false_pos: float = 0.0
    p_false_neg: float = 0.0
    dephasing_rate: float = 0.0
    relaxation_rate: float = 0.0
    detuning_offset: float = 0.0
    detuning_sigma: float = 0.0
    site_detuning_sigma: float = 0.0
    detuning_lag: float = 0.0
    amp_offset: float = 0.0
    amp_sigma: float = 0.0
    position_sigma: float = 0.0
    thermal_sigma: float = 0.0
    dmm_sigma: float = 0.0
    dmm_weight_sigma: float = 0.0
    dmm_dephasing_rate: float = 0.0
    source: str = "the user's own numbers"
    fit: Fit | None = None

    def __post_init__(self) -> None:
        """Refuse a parameter that is not a number in its range, and store each as a float."""
        for name, (_, minimum, maximum) in PARAMETERS.items():
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and math.isfinite(value) and minimum <= value <= maximum):
                raise refusal(name, value, f"a finite number from {minimum:g} to {maximum:g}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Return the schema of a saved calibration, whose values must lie in their intervals."""
        schema = without_defaults(handler(source), handler)
        # Only a file is checked so: `dataclasses.replace` may move a value out of its interval.
        return core_schema.no_info_after_validator_function(_check_within_intervals, schema)

    def __hash__(self) -> int:
        return hash(tuple(self.parameters.values()))

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, by its name."""
        return {name: getattr(self, name) for name in PARAMETERS}

    @property
    def noise_model(self) -> pulser.NoiseModel:
        """The calibrated noise as Pulser's model, which lacks offsets and single atoms' errors."""
        return pulser.NoiseModel(**{name: getattr(self, name) for name in NOISE_MODEL_PARAMETERS})

    def __repr__(self) -> str:
        return f"<Calibration: {', '.join(nonzero_parameters(self)) or 'no noise'}>"

    def _rows(self) -> Iterator[Row]:
        """Yield the rows of the report: the source, the parameters, and the quality of the fit.

        A row's label and text are printed, and its keyword arguments go into the JSON report.
        """
        intervals = self.fit.intervals if self.fit else {}
        yield Row.json_only(**self.parameters)
        yield Row("Source", self.source, source=self.source)
        for name, value in self.parameters.items():
            text = f"{value:.3g} {PARAMETERS[name].unit}"
            if name in intervals:
                low, high = intervals[name]
                yield Row(name, f"{text:16} 95% interval {low:.3g} to {high:.3g}")
            elif value:
                yield Row(name, f"{text:16} not fitted" if self.fit else text)
        yield Row.json_only(fit=_fit_facts(self.fit) if self.fit else None)
        if self.fit:
            yield from _goodness_rows(self.fit)
            yield from _ambiguity_rows(self.fit)


def nonzero_parameters(calibration: Calibration) -> list[str]:
    """Return "name=value" for each parameter that is not zero."""
    return [f"{name}={value:.3g}" for name, value in calibration.parameters.items() if value]


def without_local_errors(calibration: Calibration) -> Calibration:
    """Return the calibration as it acts on a sequence that has no local detuning."""
    return replace(calibration, dmm_sigma=0, dmm_weight_sigma=0, dmm_dephasing_rate=0)


def _check_within_intervals(calibration: Calibration) -> Calibration:
    """Return a loaded calibration, unless a fitted value was edited to leave its interval."""
    values = calibration.parameters
    intervals = calibration.fit.intervals if calibration.fit else {}
    for name, (low, high) in intervals.items():
        if name not in values or not low <= values[name] <= high:
            raise InputError(
                f"{name} is {values.get(name)}, outside its interval of {low} to {high}. For "
                'numbers of your own, set "fit" to null and say so in "source".'
            )
    return calibration


def _fit_facts(fit: Fit) -> dict[str, Any]:
    """Return what a calibration's JSON report holds under ``fit``."""
    return {
        "intervals": fit.intervals,
        "correlations": [(a, b, r) for (a, b), r in fit.correlations.items()],
        "confounded": list(fit.confounded),
        "undetermined": fit.undetermined,
        "runs": fit.runs,
        "chi_square": fit.chi_square,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "p_value": fit.p_value,
    }


def _goodness_rows(fit: Fit) -> Iterator[Row]:
    """Yield report rows for the χ² test of a fit, and each run's distance from the model.

    That is the total variation distance between its measured and its fitted distribution.
    """
    if fit.p_value is None:
        yield Row("Goodness of fit", "not tested: the runs give no more numbers than were fitted")
    else:
        freedom = counted(fit.degrees_of_freedom, "degree")
        test = f"χ² {fit.chi_square:.4g} for {freedom} of freedom, p = {fit.p_value:.2g}"
        yield Row("Goodness of fit", test)
        if fit.p_value < POOR_FIT:
            yield Row(
                "", "the model does not explain all of the counts, so the intervals are widened"
            )
    for run in fit.runs:
        size = f"{counted(run.atoms, 'atom')}, {run.duration} ns, {counted(run.shots, 'shot')}"
        distances = f"distance {run.distance:.3f}, by shot noise alone {run.chance_distance:.3f}"
        yield Row("", f"{size}: {distances}")


def _ambiguity_rows(fit: Fit) -> Iterator[Row]:
    """Yield report rows for the parameters that a fit cannot tell apart, or cannot determine."""
    for index, ((a, b), r) in enumerate(fit.confounded.items()):
        yield Row("" if index else "Cannot tell apart", f"{a} from {b} (correlation {r:+.2f})")
    if fit.undetermined:
        yield Row("Not determined", ", ".join(fit.undetermined))
    if fit.confounded or fit.undetermined:
        yield Row("", "the runs that `tlsg calibrate --sequences FOLDER` writes would help")
