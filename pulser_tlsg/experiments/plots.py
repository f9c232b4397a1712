"""The plots of an experiment, as pictures and as Markdown tables of their numbers."""

from __future__ import annotations

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import stats

from pulser_tlsg.errors import InputError, one_of
from pulser_tlsg.experiments.document import YamlDocument
from pulser_tlsg.experiments.plan import PlannedPoint
from pulser_tlsg.experiments.spec import FIT_FORMULAS, SETTING_KEYS, ExperimentSettings, Plot
from pulser_tlsg.experiments.store import PLOTS_FOLDER, TABLE_FILE, OutputFolder
from pulser_tlsg.experiments.sweeps import SweepPoint
from pulser_tlsg.experiments.table import (
    COLUMNS_BY_OPT_IN_SETTING,
    NUMERIC_COLUMNS,
    TableRow,
    as_csv,
    axis_label,
    describe_point,
    is_result_column,
    make_rows,
    setting_cell,
    truth_table_columns,
    variable_keys,
)
from pulser_tlsg.pieces.result import CONTROLS
from pulser_tlsg.plotting import style
from pulser_tlsg.storage import write_atomically

_CONFIDENCE = 0.95
_MARKERS = "os^Dv<>Ph"
_MAX_LEGEND_ENTRIES = 24
_MAX_CHARACTERS_IN_HALF_A_PANEL = 24
_MAX_LOG_TICKS = 8
_MAX_SAFE_EXPONENT = 700  # The exponential of much more overflows a float.
_BASELINE_DASHES: tuple[Any, ...] = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_INTERVAL_COLUMNS = {
    "success_probability": ("success_low", "success_high"),
    "time_to_solution": ("time_to_solution_low", "time_to_solution_high"),
}
# Yellow is too faint for a line.
_COLOURS = [colour for colour in style.CATEGORY_COLORS if colour != "#f0e442"]
_BASELINES = [
    name.removeprefix("baseline_") for name in NUMERIC_COLUMNS if name.startswith("baseline_")
]

Floats = NDArray[np.float64]


class FittedLaw(NamedTuple):
    """A least-squares fit of ln y = intercept + slope·u, where u is x, or ln x for a power law.

    The margins are half-widths of 95% confidence intervals. They come from the scatter about the
    line, so they include any misfit of the law.
    """

    law: str
    intercept: float
    slope: float
    slope_margin: float
    regressor_mean: float
    margin_at_mean: float
    point_count: int

    def band(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the fitted curve at ``x`` with its 95% confidence band, as (low, curve, high).

        The fit is a straight line of ln y against u, which is x, or ln x for a power law.
        """
        u = np.log(x) if self.law == "power" else x
        line = self.intercept + self.slope * u
        margin = np.hypot(self.margin_at_mean, self.slope_margin * (u - self.regressor_mean))
        return np.exp(line - margin), np.exp(line), np.exp(line + margin)


def fit_law(law: str, xs: Sequence[float], ys: Sequence[float]) -> FittedLaw | None:
    """Fit an "exponential" or "power" law, by least squares of ln y against x or ln x.

    Points whose logarithms do not exist are left out. The result is None unless three are left, not
    all at one x.
    """
    x = np.asarray(xs, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        both = np.array([np.log(x) if law == "power" else x, np.log(np.asarray(ys, float))])
    regressor, log_ys = both[:, np.isfinite(both).all(axis=0)]
    if len(regressor) < 3 or regressor.min() == regressor.max():
        return None
    # The margins are the usual standard errors of a linear regression, times Student's t.
    sum_of_squares = ((regressor - regressor.mean()) ** 2).sum()
    slope = ((regressor - regressor.mean()) * log_ys).sum() / sum_of_squares
    intercept = log_ys.mean() - slope * regressor.mean()
    residual_deviation = np.sqrt(
        ((log_ys - intercept - slope * regressor) ** 2).sum() / (len(regressor) - 2)
    )
    margin = residual_deviation * stats.t.ppf((1 + _CONFIDENCE) / 2, len(regressor) - 2)
    return FittedLaw(
        law=law,
        intercept=intercept,
        slope=slope,
        slope_margin=margin / sum_of_squares**0.5,
        regressor_mean=regressor.mean(),
        margin_at_mean=margin / len(regressor) ** 0.5,
        point_count=len(regressor),
    )


@dataclass
class _Series:
    """One curve of a plot: finished points, each with its x, that differ only in x and seeds."""

    name: str
    rows_with_x: list[tuple[Any, TableRow]] = field(default_factory=list)

    def xy_pairs(self, y: str) -> list[tuple[Any, Any]]:
        """Return x and the value of the column ``y`` for each row of results that has one."""
        return [(x, row[y]) for x, row in self.rows_with_x if row.get(y) is not None]

    def means_by_x(self, y: str) -> dict[Any, float]:
        """Return the mean of the column ``y`` at each x."""
        grouped: dict[Any, list[float]] = {}
        for x, value in self.xy_pairs(y):
            grouped.setdefault(x, []).append(value)
        return {x: fmean(values) for x, values in grouped.items()}

    def fit(self, y: str, law: str) -> FittedLaw | None:
        """Return the "exponential" or "power" fit to the column ``y``, or None if there is none."""
        pairs = self.xy_pairs(y)
        if any(isinstance(x, str) for x, _ in pairs):
            return None
        return fit_law(law, [x for x, _ in pairs], [value for _, value in pairs])


def choose_plots(
    document: YamlDocument,
    experiment: ExperimentSettings,
    points: Sequence[SweepPoint],
    planned_points: Sequence[PlannedPoint],
) -> dict[str, Plot]:
    """Return the spec's plots after checking the names in them, or else a default plot."""
    if experiment.plots is None:
        return _default_plot(points, has_cases=bool(experiment.cases))
    problems = (planned.problem for planned in planned_points)
    columns = [*NUMERIC_COLUMNS, *truth_table_columns(*problems)]
    for name, plot in experiment.plots.items():
        series_names = (_series_name(plot.x, point) for point in points)
        label_keys = [plot.x, *plot.y, *experiment.cases, *series_names]
        for key, values, valid in (
            ("x", [plot.x], ["case", *SETTING_KEYS, *variable_keys(points), *columns]),
            ("y", plot.y, columns),
            (
                "cases",
                plot.cases or [],
                list(experiment.cases) or ["the spec's cases, if it had any"],
            ),
            ("baselines", plot.baselines or [], _BASELINES),
            ("labels", plot.labels, list(filter(None, dict.fromkeys(label_keys)))),
        ):
            try:
                for value in values:
                    _check_name(value, valid)
            except InputError as error:
                raise document.error_at(("plots", name, key), error) from None
        _check_columns_are_made(document, name, plot, points)
    return experiment.plots


def _default_plot(points: Sequence[SweepPoint], *, has_cases: bool) -> dict[str, Plot]:
    """Return the single plot, keyed by its name, that a spec without plots gets.

    Its x is the first swept setting, with numeric ones preferred and seeds last. Without a sweep,
    x is the case (named variant) or the number of atoms. It shows success and violations, or for
    points solved by subproblems (pieces), their value and that of classical methods (controls).
    """
    swept = [key for point in points for key in point.swept_keys]
    numeric = [key for key in swept if isinstance(setting_cell(points[0], key), int | float)]
    seeds_last = sorted([*numeric, *swept], key=lambda key: key.startswith("seeds"))
    x = next(iter(seeds_last), "case" if has_cases else "atoms")
    if any(point.settings.pieces for point in points):
        return {"value": Plot(x=x, y=["value", *(f"control_{name}" for name in CONTROLS)])}
    return {"success": Plot(x=x, y=["success_probability", "violation_rate"])}


def _check_columns_are_made(
    document: YamlDocument, name: str, plot: Plot, points: Sequence[SweepPoint]
) -> None:
    """Refuse a plot that needs a column which none of the sweep's points produces.

    Some columns are made only if a setting, such as "tuning", asks for them.
    """
    if plot.baselines and "success_probability" not in plot.y:
        raise document.error_at(
            ("plots", name, "baselines"), "Baselines stand beside success_probability. Add it to y."
        )
    used = {plot.x, *plot.y, *(f"baseline_{each}" for each in plot.baselines or ())}
    for key, columns in COLUMNS_BY_OPT_IN_SETTING.items():
        # A schedule from a file may have been tuned too.
        sources = (key, "schedule.file") if key == "tuning" else (key,)
        is_made = any(point.settings.value_at(source) for point in points for source in sources)
        if (found := used.intersection(columns)) and not is_made:
            raise document.error_at(
                ("plots", name), f"No point has {min(found)}. It needs the setting {key}."
            )


def _check_name(name: str, valid: list[str]) -> None:
    """Refuse an unknown name, and suggest the nearest by whole name, first word or last part."""
    if name in valid:
        return
    first_words = {option.partition("_")[0]: option for option in reversed(valid)}
    options = first_words | {option.rpartition(".")[2]: option for option in valid}
    plain = unicodedata.normalize("NFKC", name).lower()
    if nearest := difflib.get_close_matches(plain, [*options, *valid], n=1):
        raise InputError(
            f"{name!r:.60} is unknown. Did you mean {options.get(nearest[0], nearest[0])!r}?"
        )
    one_of("The value", name, valid)


def write_table_and_plots(
    folder: OutputFolder,
    points: Sequence[SweepPoint],
    planned_points: Sequence[PlannedPoint],
    plots: Mapping[str, Plot],
) -> list[TableRow]:
    """Write the table and plots of all sweep points in the folder, and return the table's rows."""
    written, rows = None, []
    # Another process may finish points meanwhile, so write again until the records stay the same.
    while (records := folder.load_records(planned_points)) != written:
        written, rows = records, make_rows(points, planned_points, records)
        write_atomically(folder.writable_path(TABLE_FILE), as_csv(rows))
        for name, plot in plots.items():
            if series := _make_series(plot, points, rows):
                write_atomically(
                    folder.writable_path(f"{PLOTS_FOLDER}/{name}.md"), _as_markdown(plot, series)
                )
                for ending in plot.format:
                    path = folder.writable_path(f"{PLOTS_FOLDER}/{name}.{ending}")
                    style.write_picture(_draw_plot(plot, series), path, dpi=150)
    return rows


def _make_series(
    plot: Plot, points: Sequence[SweepPoint], rows: Sequence[TableRow]
) -> list[_Series]:
    """Return a plot's curves, each with the finished sweep points that differ only in x and seeds.

    The curves come in the order of the plot's cases, or named variants. If any x is text, all
    become text.
    """
    done = [(p, row) for p, row in zip(points, rows, strict=True) if row["status"] == "done"]
    if plot.cases:
        done = [(p, row) for case in dict.fromkeys(plot.cases) for p, row in done if p.case == case]
    shown = [(point, row, _x_value(plot.x, point, row)) for point, row in done]
    if is_result_column(plot.x):
        shown = [(point, row, x) for point, row, x in shown if x is not None]
    numeric = all(type(x) in (int, float) for _, _, x in shown)
    found: dict[str, _Series] = {}
    for point, row, x in shown:
        name = _series_name(plot.x, point)
        label = plot.labels.get(name) or _series_name(plot.x, _with_case_label(point, plot))
        if not numeric:
            x = "default" if x is None else str(x)  # None is a setting that was left out.
        x = plot.labels.get(x, x) if plot.x == "case" else x  # The spec may relabel its cases.
        found.setdefault(name, _Series(label)).rows_with_x.append((x, row))
    return list(found.values())


def _x_value(key: str, point: SweepPoint, row: TableRow) -> Any:
    """Return a sweep point's x: a column of its row of results, or else a setting."""
    return row.get(key) if is_result_column(key) or key == "case" else setting_cell(point, key)


def _series_name(x_key: str, point: SweepPoint) -> str:
    """Return the name of a sweep point's curve, from its case (named variant) and swept settings.

    ``x_key`` is the setting or column on the horizontal axis. The name leaves out what varies along
    the curve: the seeds, ``x_key``, and any settings that are swept together with it.
    """
    # A column such as "spacing_used" reports the setting "spacing" or "encoding.spacing".
    setting = x_key.removesuffix("_used")
    names_of_x = {x_key, setting, f"encoding.{setting}"}
    # Each axis of the sweep is a group of settings that change together.
    other_axes = [keys for keys in point.keys_by_axis if names_of_x.isdisjoint(keys)]
    if is_result_column(x_key):
        # A result such as the number of atoms changes with the problem, so that varies too.
        other_axes = [
            keys for keys in other_axes if not any(key.startswith("problem") for key in keys)
        ]
    named_keys = [key for keys in other_axes for key in keys if not key.startswith("seeds")]
    name = describe_point(point, named_keys)
    return name.removeprefix(point.case or "").removeprefix(", ") if x_key == "case" else name


def _with_case_label(point: SweepPoint, plot: Plot) -> SweepPoint:
    """Return a sweep point with its case, or named variant, renamed by the plot's labels."""
    return replace(point, case=plot.labels.get(point.case or "", point.case))


def _distinct_xs(series: Iterable[_Series]) -> list[Any]:
    """Return the distinct values of x: numbers sorted, and text in order of appearance."""
    xs = list(dict.fromkeys(x for one in series for x, _ in one.rows_with_x))
    return xs if isinstance(xs[0], str) else sorted(xs)


def _as_markdown(plot: Plot, series: Sequence[_Series]) -> str:
    """Return a plot's numbers as Markdown, with a table for each panel and one for the fits."""
    names, tables = [one.name or "all" for one in series], []
    for y in (*plot.y, *(f"baseline_{name}" for name in plot.baselines or ())):
        means = [one.means_by_x(y) for one in series]
        lines = [
            [_format_number(x, 6), *(_format_number(m.get(x), 3) for m in means)]
            for x in _distinct_xs(series)
        ]
        tables.append(
            _markdown_table(axis_label(plot, y), [axis_label(plot, plot.x), *names], lines)
        )
    if plot.fit:
        lines = [
            [name, *_fit_cells(one.fit(plot.y[0], plot.fit))]
            for name, one in zip(names, series, strict=True)
        ]
        x, y = axis_label(plot, plot.x), axis_label(plot, plot.y[0])
        title = f"{y} = {FIT_FORMULAS[plot.fit]}, where x is {x}"
        tables.append(
            _markdown_table(title, ["series", "A", "k, with 95% confidence", "points"], lines)
        )
    return "\n".join(tables)


def _fit_cells(fit: FittedLaw | None) -> list[str]:
    """Return a fit's prefactor, its slope ± the 95% margin, and its number of points, as text."""
    if fit is None:
        return ["", "no fit: it needs three points above zero, at several x", ""]
    prefactor = math.exp(min(fit.intercept, _MAX_SAFE_EXPONENT))
    return [f"{prefactor:.3g}", f"{fit.slope:.3g} ± {fit.slope_margin:.2g}", str(fit.point_count)]


def _format_number(value: float | str | None, digits: int) -> str:
    """Return a number with this many significant digits, text unchanged, and None as blank."""
    return "" if value is None else value if isinstance(value, str) else f"{value:.{digits}g}"


def _markdown_table(title: str, header: list[str], lines: list[list[str]]) -> str:
    """Return a Markdown table under a bold title."""

    def row(cells: list[str]) -> str:
        """Return the cells as one line of a Markdown table."""
        return f"| {' | '.join(map(_escape_markdown, cells))} |\n"

    rule = "|---" * len(header) + "|\n"
    return f"**{title}**\n\n{row(header)}{rule}{''.join(map(row, lines))}"


def _escape_markdown(text: str) -> str:
    """Return text on one line, with Markdown's special characters written as HTML entities."""
    return re.sub(r"[\\`*_\[\]<>|&$~]", lambda sign: f"&#{ord(sign[0])};", " ".join(text.split()))


def _draw_plot(plot: Plot, series: Sequence[_Series]) -> Figure:
    """Return a figure with a panel of each series' means for each y. Only the first y is fitted."""
    named = [one for one in series[:_MAX_LEGEND_ENTRIES] if one.name]
    has_long_names = any(len(one.name) > _MAX_CHARACTERS_IN_HALF_A_PANEL for one in named)
    legend_columns = len(plot.y) if has_long_names else 2 * len(plot.y)
    legend_rows = math.ceil((len(named) + len(plot.baselines or ())) / legend_columns)
    # In inches, a panel is 4.4 by 3.9, and the figure is at least 6 wide. A row of the legend
    # takes 0.22, and a column at least 2.
    width, height = plot.size or (max(4.4 * len(plot.y), 6), 3.9 + 0.22 * legend_rows)
    axes = style.make_panels(None, [width / len(plot.y)] * len(plot.y), height)
    for index, (ax, y) in enumerate(zip(axes, plot.y, strict=True)):
        _draw_panel(ax, plot, series, y, law=plot.fit if index == 0 else None)
    figure = axes[0].figure
    assert isinstance(figure, Figure)
    figure.suptitle(style.literal_text(plot.title or "", longest=100), fontsize=11, color=style.INK)
    _draw_legend(figure, plot, series, columns=max(1, min(legend_columns, int(width / 2))))
    axes[-1].set_title(
        _describe_sources(series), loc="right", fontsize=7.5, color=style.GREY, pad=16
    )
    return figure


def _draw_panel(ax: Axes, plot: Plot, series: Sequence[_Series], y: str, law: str | None) -> None:
    """Draw the column ``y`` of all series, with fits to an "exponential" or "power" ``law``.

    A remark above the panel names the fits, and counts whatever could not be fitted or shown.
    """
    xs = _distinct_xs(series)
    x_positions = {x: k if isinstance(x, str) else x for k, x in enumerate(xs)}
    values = [value for one in series for _, value in one.xy_pairs(y)]
    log = plot.log and any(value > 0 for value in values)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    fitted = [
        _draw_series(ax, one, y, x_positions, _line_style(k), law) for k, one in enumerate(series)
    ]
    if y == "success_probability" and plot.baselines:
        _draw_baselines(ax, series, plot.baselines, x_positions)
    hidden_by_log_axis = sum(value <= 0 for value in values) if log else 0
    remarks = [f"{law} fits, 95% confidence bands"] if any(fitted) else []
    if law and not all(fitted):
        remarks.append(f"{fitted.count(False)} series too short to fit")
    if hidden_by_log_axis:
        remarks.append(f"{hidden_by_log_axis} at or below zero not shown")
    _label_panel(ax, plot, y, "; ".join(remarks if values else ["not known"]))
    if log and max(values) < 10 * min(value for value in values if value > 0):
        # Within one decade, plain numbers read better than powers of ten.
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("{x:g}")
    elif values and not any(values):
        ax.set_ylim(-0.02, 1)  # All values are 0, so show them just above the frame.
    _set_x_ticks(ax, xs, log=plot.log_x)


def _draw_legend(figure: Figure, plot: Plot, series: Sequence[_Series], columns: int) -> None:
    """Draw a legend below the panels, for the first series that have names and the baselines."""
    # Each label starts with a space, since one that starts with an underscore would be dropped.
    entries = [
        (Line2D([], [], **_line_style(k)), f" {style.literal_text(one.name)}")
        for k, one in enumerate(series[:_MAX_LEGEND_ENTRIES])
        if one.name
    ]
    for name, dashes in zip(plot.baselines or (), _BASELINE_DASHES, strict=False):
        line = Line2D([], [], linestyle=dashes, color=style.GREY, lw=1)
        entries.append((line, f" {name.replace('_', ' ')}"))
    if not entries:
        return
    more = len(series) - _MAX_LEGEND_ENTRIES
    legend = figure.legend(
        [line for line, _ in entries],
        [label for _, label in entries],
        title=f"and {more} more series" if more > 0 else None,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=style.SMALL_FONT,
    )
    legend.get_title().set_fontsize(style.SMALL_FONT)


def _line_style(index: int) -> dict[str, Any]:
    """Return Matplotlib's colour and marker arguments for the series with this index."""
    colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.2}


def _draw_series(
    ax: Axes,
    series: _Series,
    y: str,
    x_positions: dict[Any, float],
    line_style: dict[str, Any],
    law: str | None,
) -> bool:
    """Draw the means of the column ``y`` for one curve, and return whether a fit was drawn.

    Repeats at one x are drawn as faint dots, and single points with their 95% intervals. ``law`` is
    "exponential", "power" or None, and ``x_positions`` places each x, which may be text, on the
    axis.
    """
    pairs, colour = series.xy_pairs(y), line_style["color"]
    means = sorted((x_positions[x], mean) for x, mean in series.means_by_x(y).items())
    if not means:
        return False
    curve = series.fit(y, law) if law else None
    joined = not curve and not any(isinstance(x, str) for x, _ in pairs)
    ax.plot(*zip(*means, strict=True), **line_style, linestyle="-" if joined else "")
    if len(pairs) > len(means):
        ax.plot(
            [x_positions[x] for x, _ in pairs], [v for _, v in pairs], ".", color=colour, alpha=0.35
        )
    elif y in _INTERVAL_COLUMNS:
        lows, highs = map(series.means_by_x, _INTERVAL_COLUMNS[y])
        bars = [(x_positions[x], lows[x], high) for x, high in highs.items()]
        at, bottoms, tops = np.reshape(bars, (-1, 3)).T
        ax.vlines(at, bottoms, tops, colour, linewidth=1)
    if curve:
        span = [x for x, _ in means if x > 0 or law != "power"]  # A power law needs x > 0.
        dense = np.linspace(span[0], span[-1], 200)
        low, middle, high = curve.band(dense)
        ax.plot(dense, middle, color=colour, linewidth=1.2)
        # As a bare artist, a wide confidence band does not stretch the axes and squeeze the data.
        outline = np.column_stack([[*dense, *dense[::-1]], [*low, *high[::-1]]])
        ax.add_artist(Polygon(outline, facecolor=colour, alpha=0.14, linewidth=0, in_layout=False))
    return curve is not None


def _draw_baselines(
    ax: Axes, series: Sequence[_Series], names: Sequence[str], x_positions: dict[Any, float]
) -> None:
    """Draw each baseline, once in grey if all series share it, or else in each series' colour."""
    for name, dashes in zip(names, _BASELINE_DASHES, strict=False):
        curves = [one.means_by_x(f"baseline_{name}") for one in series]
        shared = all(curve == curves[0] for curve in curves)
        for k, curve in enumerate(curves[:1] if shared else curves):
            colour = style.GREY if shared else _line_style(k)["color"]
            xs, ys = np.reshape(sorted((x_positions[x], y) for x, y in curve.items()), (-1, 2)).T
            ax.plot(xs, ys, linestyle=dashes, color=colour, linewidth=1, marker="_")


def _label_panel(ax: Axes, plot: Plot, y: str, remark: str) -> None:
    """Give a panel its frame, its grid, its axis labels, and a remark above it."""
    style.style_chart_axes(ax)
    ax.grid(color=style.PALE, linewidth=0.5)
    ax.set_xlabel(style.literal_text(axis_label(plot, plot.x), longest=100))
    ax.set_ylabel(style.literal_text(axis_label(plot, y), longest=100), wrap=True)
    ax.text(0, 1.02, remark, transform=ax.transAxes, fontsize=7.5, color=style.GREY)


def _set_x_ticks(ax: Axes, xs: Sequence[Any], *, log: bool) -> None:
    """Set the scale and the ticks of the x axis, for names, logarithms or whole numbers."""
    if isinstance(xs[0], str):
        names = [style.literal_text(name, longest=28) for name in xs]
        ax.set_xticks(range(len(xs)), names, rotation=25, ha="right")
        ax.set_xlim(-0.5, len(xs) - 0.5)
    elif log and xs[0] > 0:
        ax.set_xscale("log")
        if len(xs) <= _MAX_LOG_TICKS:
            ax.set_xticks(xs, [f"{x:.4g}" for x in xs])
            ax.set_xticks([], minor=True)
    elif all(isinstance(value, int) for value in xs):
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _describe_sources(series: Sequence[_Series]) -> str:
    """Return the backends and noise behind a plot, so that no ideal run passes for a real one."""
    noises: dict[object, str] = {"none": "without noise", "unknown": "noise unknown"}
    sources: dict[str, None] = {}
    for _, row in (pair for one in series for pair in one.rows_with_x):
        noise = noises.get(row["noise_used"], "with noise")
        kind = "classical" if row["classical"] else noise
        sources[f"{row['backend_used']} backend, {kind}"] = None
    return style.literal_text("; ".join(sources), longest=110)
