"""Charts of a schedule, a diagnosis, a forecast, a result's values, and a hybrid loop."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pulser_tlsg.analysis.diagnosis import MIN_REPORTED_PROBABILITY, Diagnosis
from pulser_tlsg.analysis.forecast import CEILING_ONLY, Forecast
from pulser_tlsg.analysis.result import Result
from pulser_tlsg.analysis.summary import describe_baseline
from pulser_tlsg.emulation.drives import atom_drives, sample_channels
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError
from pulser_tlsg.pieces.result import HybridResult
from pulser_tlsg.plotting import atoms, graphs
from pulser_tlsg.plotting.contents import AtomLayout, ProblemGraph
from pulser_tlsg.plotting.style import (
    BLUE,
    CATEGORY_COLORS,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    SMALL_FONT,
    TEXT_BACKGROUND,
    TICK_FONT,
    NotebookFigure,
    add_ylabel_and_legend,
    describe_origin,
    describe_value,
    list_abbreviations,
    literal_text,
    make_panels,
    set_title,
    style_chart_axes,
    write_in_margin,
)
from pulser_tlsg.problems.reduction import Number
from pulser_tlsg.pulses import Schedule, annealing_sequence
from pulser_tlsg.reports import counted, percent

_MAX_SCHEDULE_SAMPLES, _DRIVE_SAMPLES = 2000, 1500
_MAX_VALUES_SHOWN = 5
_WRONG_SOLUTION_COLORS = [CATEGORY_COLORS[k] for k in (5, 1, 3, 7, 8)]
_EARLY_RUN_FRACTION = 0.1
"""The fraction of the first runs that may lie outside the axes, so that later ones are resolved."""
_MAX_BARS = 40
_MAX_LABELLED_BARS = 14
_MAX_VERTICES_IN_SIDE_PANEL = 300
_MAX_BAR_HEIGHT = 0.7


def draw_schedule(
    schedule: Schedule, ax: Axes | None, encoding: Encoding | None, duration: int | None
) -> Axes:
    """Draw Ω and the detunings against time."""
    if encoding is not None:
        ax = _draw_schedule_on_encoding(schedule, ax, encoding, duration)
    elif duration is None:
        ax = _draw_dimensionless_schedule(schedule, ax)
    else:
        raise InputError("A schedule has a duration only on an encoding. Give encoding too.")
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    ax.margins(x=0.01)
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        ncols=4,
        frameon=False,
        fontsize=SMALL_FONT,
        columnspacing=1.2,
    )
    style_chart_axes(ax)
    return ax


def _draw_dimensionless_schedule(schedule: Schedule, ax: Axes | None) -> Axes:
    """Draw a schedule's Ω and detunings as fractions of their scales, against time / duration."""
    (ax,) = make_panels(ax, [6.2], 3.7)
    for label, values, color, dashes in (
        ("Ω / peak Ω", schedule.amplitude, ORANGE, "-"),
        ("Δ / final Δ", schedule.detuning, BLUE, "-"),
        ("local detuning / final Δ", schedule.local_detuning, GREY, "--"),
    ):
        ax.plot(schedule.times, values, dashes, color=color, marker="o", ms=4, label=label)
    ax.set(xlabel="time / duration", ylabel="fraction")
    set_title(ax, f"Schedule of {len(schedule.times) - 1} pieces")
    return ax


def _draw_schedule_on_encoding(
    schedule: Schedule, ax: Axes | None, encoding: Encoding, duration: int | None
) -> Axes:
    """Draw the drive that an encoding's atoms receive, in rad/µs against µs.

    A band marks the blockade window: from the strongest interaction between atoms that may both be
    excited, to the weakest between atoms that may not.
    """
    sequence = annealing_sequence(encoding, duration=duration, schedule=schedule)
    rabi, detunings = atom_drives(sample_channels(sequence), encoding.register)
    kept = np.linspace(0, len(rabi) - 1, min(len(rabi), _MAX_SCHEDULE_SAMPLES)).round().astype(int)
    times, highest, lowest = kept / 1000, detunings[kept].max(axis=1), detunings[kept].min(axis=1)

    (ax,) = make_panels(ax, [6.8], 4)
    ax.plot(times, np.abs(rabi[kept, 0]), color=ORANGE, linewidth=2, label="Ω")
    if encoding.detuning_map is None:
        ax.plot(times, highest, color=BLUE, linewidth=2, label="Δ")
    else:
        ax.plot(times, highest, color=BLUE, linewidth=2, label="highest Δ")
        ax.fill_between(
            times, lowest, highest, color=BLUE, alpha=0.25, lw=0, label="Δ of the other atoms"
        )

    blockade = encoding._replica().bond_interaction  # Across the longest blockaded distance.
    # The quality factor is the least distance between atoms that may both be excited, over the
    # longest blockaded distance. Interactions fall as 1/r⁶.
    tail = blockade / encoding.embedding.quality_factor**6
    ax.axhspan(tail, blockade, color=GREEN, alpha=0.1, lw=0, zorder=0, label="blockade window")
    for level, name in ((blockade, "weakest\nblockade"), (tail, "strongest\ntail")):
        ax.axhline(level, color=GREEN, linewidth=0.9, linestyle="--", zorder=1)
        margin = ax.get_yaxis_transform()
        ax.text(1.01, level, name, transform=margin, color=GREEN, size=SMALL_FONT, va="center")
    ax.set(xlabel="time (µs)", ylabel="rad/µs")
    device = literal_text(encoding.device.name)
    set_title(ax, f"Anneal on {device} at a spacing of {encoding.spacing:.3g} µm")
    return ax


def draw_diagnosis(diagnosis: Diagnosis, ax: Axes | None) -> Axes:
    """Draw an anneal's drive, levels, values and solutions, beside its atoms and their faults.

    On the user's own axes, only the solutions' probabilities are drawn.
    """
    if ax is not None:
        _draw_solutions(ax, diagnosis)
        ax.set_xlabel("time (µs)")
        list_abbreviations(ax, ProblemGraph.of(diagnosis.encoding.problem).abbreviations)
        return ax
    figure = pyplot.figure(figsize=(11, 8), layout="constrained", FigureClass=NotebookFigure)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.1, 1))[0]
    heights = {
        _draw_drive: 0.5,
        _draw_energy_levels: 1.3,
        _draw_value_probabilities: 0.9,
        _draw_solutions: 1.1,
    }
    if diagnosis.levels is None:
        del heights[_draw_energy_levels]
    column = left.subplots(len(heights), sharex=True, height_ratios=list(heights.values()))
    # The gap to the first level that ends as no optimum is marked, if that level is known.
    marked_gap = diagnosis.least_wrong_gap or diagnosis.least_gap
    for panel, draw_panel in zip(column, heights, strict=True):
        draw_panel(panel, diagnosis)
        if marked_gap:
            panel.axvline(marked_gap.time / 1000, color=INK, linewidth=0.7, linestyle=":")
    column[-1].set(xlabel="time (µs)", xlim=(0, diagnosis.times[-1] / 1000))
    left.align_ylabels()
    tuned = f", tuned with {diagnosis.tuning_shots:,} shots" if diagnosis.tuning_shots else ""
    size = counted(diagnosis.occupations.shape[1], "atom")
    set_title(column[0], f"Anneal of {size}, emulated without noise{tuned}")
    # Separate subfigures, so that the atoms' legend does not narrow the occupations.
    above, below = (half.subplots() for half in right.subfigures(2, squeeze=False).flat)
    layout = AtomLayout.of_encoding(diagnosis.encoding).first_replica()
    atoms.draw_occupations(above, diagnosis, layout)
    atoms.draw_faults(layout, below, [diagnosis.faults], "Faults at the end", show_labels=None)
    last: Axes = column[-1]
    return last


def _draw_drive(ax: Axes, diagnosis: Diagnosis) -> None:
    """Draw Ω and the range of the atoms' detunings against time."""
    sequence = diagnosis.sequence
    rabi, detuning = atom_drives(sample_channels(sequence), sequence.register)
    kept = np.unique(np.linspace(0, len(rabi) - 1, _DRIVE_SAMPLES).round().astype(int))
    times, lowest, highest = kept / 1000, detuning[kept].min(axis=1), detuning[kept].max(axis=1)
    ax.axhline(0, color=PALE, linewidth=0.6)
    ax.plot(times, np.abs(rabi[kept]).max(axis=1), color=ORANGE, label="Ω")
    ax.plot(times, highest, color=BLUE, label="Δ of the atoms")
    ax.fill_between(times, lowest, highest, color=BLUE, alpha=0.2, linewidth=0)
    add_ylabel_and_legend(ax, "rad/µs", corner="lower right", columns=2)


def _draw_energy_levels(ax: Axes, diagnosis: Diagnosis) -> None:
    """Draw the low energy levels above the ground state against time, and mark the least gap.

    The lowest ``optimal_levels`` levels end as optimal solutions, and are green. The next is red.
    The least gap to the red level is marked, or to the first excited one if that count is unknown.
    """
    assert diagnosis.levels is not None and diagnosis.least_gap
    excitations = diagnosis.levels - diagnosis.levels[:, :1]
    optimal_count, times = diagnosis.optimal_levels, diagnosis.times / 1000
    for level, energies in enumerate(excitations.T):
        color, label = GREY, "higher levels" if level else "ground state"
        if optimal_count and level < optimal_count:
            color, label = GREEN, "ends as an optimum"
        elif level == optimal_count:
            color, label = RED, "first that ends wrong"
        ax.plot(times, energies, color=color, linewidth=0.8 if color == GREY else 1.4, label=label)
    marked_gap = diagnosis.least_wrong_gap or diagnosis.least_gap
    place = marked_gap.time / 1000, marked_gap.size
    is_late = marked_gap.time > diagnosis.times[-1] / 2
    # Rounding shows a numerically closed gap as 0.
    ax.annotate(
        f"least gap {round(marked_gap.size, 6):.3g} rad/µs",
        place,
        xytext=(-14 if is_late else 14, 46),
        textcoords="offset points",
        ha="right" if is_late else "left",
        size=SMALL_FONT,
        bbox=TEXT_BACKGROUND,
        arrowprops={"arrowstyle": "-", "color": INK, "linewidth": 0.6},
    )
    ax.plot(*place, "o", color=INK, markersize=4, clip_on=False)
    # At the start all levels are far up, and would squeeze what matters. So the axis ends at twice
    # the top level's typical height, or higher if the marked gap needs that.
    of_interest = max(2 * np.median(excitations[:, -1]), 3 * marked_gap.size)
    top = min(1.05 * excitations.max(), of_interest) or 1
    ax.set_ylim(-0.02 * top, top)
    add_ylabel_and_legend(ax, "above the ground state\n(rad/µs)", corner="best")


def _draw_value_probabilities(ax: Axes, diagnosis: Diagnosis) -> None:
    """Draw the probabilities of the likeliest values against time, stacked.

    The diagnosis lists the objective's values best first, with None for infeasible states. The few
    that are likeliest at the end get a layer each. Rare ones are left out, except for the best.
    """
    probabilities = dict(diagnosis.value_probabilities)
    infeasible = probabilities.pop(None, np.zeros(len(diagnosis.times)))
    likeliest_first = sorted(probabilities, key=lambda value: -probabilities[value][-1])
    shown = [value for value in probabilities if value in likeliest_first[:_MAX_VALUES_SHOWN]]
    shown = [v for v in shown if v == shown[0] or probabilities[v][-1] >= MIN_REPORTED_PROBABILITY]
    rest = sum((curve for v, curve in probabilities.items() if v not in shown), 0 * infeasible)
    colors = list(colormaps["Blues"](np.linspace(0.7, 0.25, len(shown))))
    layers = [
        (describe_value(v), probabilities[v], color) for v, color in zip(shown, colors, strict=True)
    ]
    layers += [("other values", rest, "#eef0f3"), ("infeasible", infeasible, "#f3b5bb")]
    names, shares, fills = zip(*layers, strict=True)
    ax.stackplot(diagnosis.times / 1000, shares, labels=names, colors=fills, linewidth=0)
    ax.set_ylim(0, 1)
    add_ylabel_and_legend(ax, "probability\nof each value", corner="upper left")


def _draw_solutions(ax: Axes, diagnosis: Diagnosis) -> None:
    """Draw the probabilities of success and of the likeliest wrong solutions against time.

    Rare wrong solutions are left out. If the optimum is unknown, there is no curve of success, and
    the rare ones are drawn too.
    """
    times, problem = diagnosis.times / 1000, diagnosis.encoding.problem
    problem_graph = ProblemGraph.of(problem)
    # A graph of the problem's own variables has short names for them, which suit a legend.
    describe = (
        problem.describe if problem_graph.shows_reduction_not_variables else problem_graph.describe
    )
    if (success := diagnosis.success) is not None:
        label = f"success: {percent(float(success[-1]))}"
        ax.plot(times, success, color=GREEN, linewidth=2.4, label=label, zorder=3)
    for wrong, color in zip(diagnosis.wrong_solutions, _WRONG_SOLUTION_COLORS, strict=False):
        if wrong.probability >= MIN_REPORTED_PROBABILITY or success is None:
            name = literal_text(describe(wrong.solution), longest=26)
            label = f"{name}, {describe_value(wrong.value)}: {percent(wrong.probability)}"
            # The space keeps matplotlib from hiding a label that begins with an underscore.
            ax.plot(times, wrong.probabilities, color=color, linewidth=1.1, label=f" {label}")
    ax.set_ylim(bottom=0)
    add_ylabel_and_legend(ax, "probability", corner="best")


class _SuccessBar(NamedTuple):
    """A horizontal bar for a probability of success."""

    name: str
    probability: float
    color: str
    margin_text: str


def draw_forecast(forecast: Forecast, ax: Axes | None) -> Axes:
    """Draw the estimated success at each anneal duration as a bar with its interval.

    Further bars show the success after a classical repair, the ceiling that detection errors set,
    and how often classical guesses succeed. If nothing was emulated, only the last two are drawn.
    """
    bars: list[_SuccessBar] = []
    intervals = {}
    for candidate in () if forecast.method == CEILING_ONLY else forecast.candidates:
        name, success = f"{candidate.duration} ns", candidate.success_probability
        low, high = intervals[len(bars)] = candidate.success_interval
        text = f"{percent(success)} ({percent(low)} to {percent(high)})"
        bars.append(_SuccessBar(f"raw shots, {name}", success, BLUE, text))
        if (repaired := candidate.repaired_success) is not None:
            name = f"+ {forecast.repair}, {name}"
            bars.append(_SuccessBar(name, repaired, GREEN, percent(repaired)))
    if forecast.ceiling is not None:
        bars.append(_SuccessBar("ceiling", forecast.ceiling, PALE, percent(forecast.ceiling)))
    for name, guess in forecast.guesses.items():
        if guess.success is not None:
            text = describe_baseline(guess)
            bars.append(_SuccessBar(name.replace("_", " "), guess.success, GREY, text))
    if not bars:
        bars.append(_SuccessBar("raw shots", 0, BLUE, "unknown"))

    (ax,) = make_panels(ax, [7], 1.4 + 0.3 * len(bars))
    names, shares, colors, texts = zip(*bars, strict=True)
    ax.barh(range(len(bars)), shares, 0.6, color=colors, tick_label=names)
    for row, interval in intervals.items():
        ax.plot(interval, [row, row], color=INK, linewidth=1.2, marker="|")
    for row, text in enumerate(texts):
        write_in_margin(ax, row, text)
    shot = f"one shot of one of the {forecast.copies} copies" if forecast.copies > 1 else "one shot"
    ax.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5), xlabel=f"chance that {shot} is optimal")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    size = f"{counted(forecast.atoms, 'atom')} on {literal_text(forecast.device)}"
    method = "nothing was emulated" if forecast.method == CEILING_ONLY else forecast.method
    noise = "with noise" if forecast.noise else "without noise"
    tuned = f", tuned with {forecast.tuning_shots:,} shots" if forecast.tuning_shots else ""
    set_title(ax, f"Estimate for {size}, {noise}\n{method}{tuned}")
    style_chart_axes(ax)
    return ax


def draw_history(result: HybridResult, ax: Axes | None) -> Axes:
    """Draw the best value after each run of a hybrid loop, beside its classical controls.

    Each run of the loop solves pieces, which are subproblems, on atoms or by a random greedy rule.
    Both loops are drawn as steps. Simulated annealing and the optimum are horizontal lines. The
    earliest runs may lie outside the axes, so that later ones are resolved.
    """
    (ax,) = make_panels(ax, [6.4], 3.8)
    greedy, annealing = (result.controls[name] for name in ("random_greedy", "simulated_annealing"))
    step_edges, values_in_view = np.arange(result.runs + 1) + 0.5, list[float]()
    for name, history, cost, color, width in (
        ("pieces on atoms", result.history, f"{result.readouts:,} shots of a piece", BLUE, 2.4),
        ("pieces by random greedy", greedy.history, f"{greedy.cost:,} sets", ORANGE, 1.3),
    ):
        values = np.array(history, dtype=float)
        label = _history_label(name, history[-1], cost)
        ax.stairs(values, step_edges, baseline=None, color=color, linewidth=width, label=label)
        values_in_view += list(values[int(_EARLY_RUN_FRACTION * result.runs) :])
    label = _history_label("simulated annealing", annealing.value, f"{annealing.cost:,} moves")
    horizontal_lines = [(annealing.value, label, GREEN, "--")]
    if (goal := result.best_known if result.optimum is None else result.optimum) is not None:
        name = "best known" if result.optimum is None else "optimum"
        horizontal_lines.append((goal, f"{name}: {describe_value(goal)}", INK, ":"))
    for value, label, color, style in horizontal_lines:
        values_in_view.append(np.nan if value is None else value)
        ax.axhline(values_in_view[-1], color=color, linestyle=style, linewidth=1.3, label=label)
    if np.isnan(values_in_view).all():
        ax.set_yticks([])
        ax.text(0.5, 0.7, "Nothing feasible", transform=ax.transAxes, ha="center", color=GREY)
    elif result.runs * _EARLY_RUN_FRACTION >= 1:
        low, high = np.nanmin(values_in_view), np.nanmax(values_in_view)
        # These margins are shares of the values' span. The worse side gets room for the legend.
        below, above = (1.2, 0.1) if result.problem.maximize else (0.1, 1.2)
        if span := high - low:
            ax.set_ylim(low - below * span, high + above * span)
    ax.set(xlabel="run", ylabel="best value", xlim=(0.5, result.runs + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(loc="lower right" if result.problem.maximize else "upper right", fontsize=SMALL_FONT)
    origin = describe_origin(result.shots, result.backend, result.noise, result.classical)
    repair = f", {result.repair} repair" if result.repair else ""
    set_title(ax, f"Hybrid loop, {origin}{repair}")
    style_chart_axes(ax)
    return ax


def _history_label(name: str, value: Number | None, cost: str) -> str:
    """Return a legend's entry for a method: its name, the value that it reached, and its cost."""
    return f"{name}: {describe_value(value)}, for {cost}"


class _BarRow(NamedTuple):
    """A row of bars: one source of solutions, and the share of each value (None: infeasible)."""

    name: str
    color: str
    shares: Mapping[Number | None, float]
    success_text: str


def draw_result(result: Result, ax: Axes | None) -> Axes:
    """Draw the distribution of the shots' values, and in a new figure also the best solution."""
    rows, problem_graph = _bar_rows(result), ProblemGraph.of(result.problem)
    has_graph = (
        not problem_graph.shows_reduction_not_variables
        and 0 < len(problem_graph.graph) <= _MAX_VERTICES_IN_SIDE_PANEL
    )
    widths = [6.4]
    if has_graph and result.solution is not None:
        widths.insert(0, 3.4)
    *left_panels, ax = make_panels(ax, widths, max(1.4 + 0.62 * len(rows), 3))
    if left_panels:
        best = replace(problem_graph, title=f"Best solution: {describe_value(result.value)}")
        graphs.draw_problem(best, left_panels[0], color="weight", solution=result.solution)
    if not result.shots:
        ax.set_axis_off()
        value = "none found" if result.value is None else describe_value(result.value)
        why = "The repair kept no shot" if result.atoms else "Decided classically, with no atoms"
        ax.text(0.5, 0.5, f"{why}: {value}", transform=ax.transAxes, ha="center")
        return ax
    _draw_value_histograms(ax, result, rows)
    origin = describe_origin(result.shots, result.backend, result.noise, result.classical)
    decided = counted(result.decided_classically, "vertex", "vertices")
    classical_note = f"\n{decided} decided classically" if result.decided_classically else ""
    if result.presolve and not classical_note:
        classical_note = "\n" + textwrap.fill(result.presolve, 60)
    ax.set_title(
        f"{counted(result.atoms, 'atom')}, {origin}{classical_note}", size=10.5, color=INK, pad=18
    )
    return ax


def _bar_rows(result: Result) -> list[_BarRow]:
    """Return the distributions of values to chart: raw shots, repaired shots and baselines.

    Baselines are classical guesses. The one named "random_atoms" reads random bitstrings as shots.
    It alone changes under a repair, so it is shown both with and without.
    """
    rows = [_shot_row(result)]
    rows += [_shot_row(result.repaired)] if result.repaired else []
    for source in filter(None, [result, result.repaired]):
        for name, shares in source.baseline_distributions.items():
            repaired = source.repair is not None and name == "random_atoms"
            if source is result or repaired:
                label = name.replace("_", " ") + (f"\n+ {source.repair}" if repaired else "")
                chance = describe_baseline(source._reading.baselines[name])
                rows.append(_BarRow(label, GREY, shares, chance))
    return rows


def _shot_row(result: Result) -> _BarRow:
    """Return a chart's row for a result's shots: their values, and their success as text."""
    success = ""
    if result.success_probability is not None and result.success_interval is not None:
        low, high = map(percent, result.success_interval)
        # A classical solver's shots are no random sample, so they get no confidence interval.
        interval = "" if result.classical else f"\n({low} to {high})"
        success = percent(result.success_probability) + interval
    if result.repair is None:
        return _BarRow("raw shots", BLUE, result.value_distribution, success)
    kept = f"\n({percent(result.kept_share)} kept)" if result.kept_share < 1 else ""
    return _BarRow(f"shots + {result.repair}{kept}", GREEN, result.value_distribution, success)


def _draw_value_histograms(ax: Axes, result: Result, rows: list[_BarRow]) -> None:
    """Draw each row's distribution of values as bars, with infeasible shots at the worse end.

    The rows stand one unit apart, going down from 0. The optimum, or else the best known value, is
    shaded, and each row's success is written in the margin.
    """
    best_value = result.best_known if result.optimum is None else result.optimum
    values = {value for row in rows for value in row.shares if value is not None}
    values |= set() if best_value is None else {best_value}
    positions, step = _bar_positions(result, sorted(values), best_value)
    low, high = min(positions.values(), default=0.0), max(positions.values(), default=0.0)
    # A bar fills most of its slot, and that of infeasible shots stands clearly apart from the rest.
    width = 0.8 * max(step, (high - low) / _MAX_BARS)
    gap = max(1.5 * step, (high - low) / 6)
    infeasible_x = low - gap if result.problem.maximize else high + gap
    histograms: list[dict[float, float]] = [defaultdict(float) for _ in rows]
    for row, histogram in zip(rows, histograms, strict=True):
        for value, share in row.shares.items():
            histogram[infeasible_x if value is None else positions[value]] += share
    tallest_of_all = max(share for histogram in histograms for share in histogram.values())
    has_room_for_labels = (high - low) / step < _MAX_LABELLED_BARS

    text_height, header_y = 0.3, 1.05  # Above a row's baseline, and above the top row.
    for depth, (row, histogram) in enumerate(zip(rows, histograms, strict=True)):
        ax.axhline(-depth, color=PALE, linewidth=0.8, zorder=0)
        colors = [RED if position == infeasible_x else row.color for position in histogram]
        peak = max(histogram, key=histogram.__getitem__, default=infeasible_x)
        # On one scale, a distribution over many values would vanish beside a sharp one.
        tallest = tallest_of_all if has_room_for_labels else histogram.get(peak, 1)
        heights = _MAX_BAR_HEIGHT / tallest * np.array(list(histogram.values()))
        bars = ax.bar(list(histogram), heights, width, bottom=-depth, color=colors, label=row.name)
        percentages = [
            percent(share)
            if share >= 0.01 and (has_room_for_labels or position in (peak, infeasible_x))
            else ""
            for position, share in histogram.items()
        ]
        ax.bar_label(bars, percentages, size=7, padding=1)
        write_in_margin(ax, -depth + text_height, row.success_text)
    if best_value is not None:
        half_band = 0.62 * width  # The shading is a little wider than a bar.
        ax.axvspan(best_value - half_band, best_value + half_band, color="#fdf0c8", zorder=-1)
        name = "best known" if result.optimum is None else "optimum"
        ax.text(best_value, header_y, name, size=SMALL_FONT, ha="center", va="bottom", color=INK)
        write_in_margin(ax, header_y, "success", va="bottom")

    ticks = _value_ticks(positions, step)
    ax.set_xticks([infeasible_x, *ticks], ["infeasible", *(f"{tick:.10g}" for tick in ticks)])
    ax.set_yticks(text_height - np.arange(len(rows)), [row.name for row in rows])
    ax.set_xlim(min(low, infeasible_x) - gap / 2, max(high, infeasible_x) + gap / 2)
    ax.set_ylim(1 - len(rows), 1)
    ax.set_xlabel(f"value ({'higher' if result.problem.maximize else 'lower'} is better)")
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(labelsize=TICK_FONT, left=False)


def _value_ticks(positions: Mapping[Number, float], step: float) -> list[float]:
    """Return round ticks for the bars of some values, at these positions about ``step`` apart."""
    if not positions:
        return []
    low, high = min(positions.values()), max(positions.values())
    are_integers = all(float(value).is_integer() for value in positions)
    locator = MaxNLocator(8, integer=are_integers, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(low - step, high + step)
    return [tick for tick in ticks if low - step / 2 <= tick <= high + step / 2] or [low]


def _bar_positions(
    result: Result, values: list[Number], best_value: Number | None
) -> tuple[dict[Number, float], float]:
    """Return the position of each value's bar, and the step between bars.

    The ``values`` must be distinct and in ascending order. If they are too dense, they are rounded
    to a grid through ``best_value``, the best that is known, so that near ones share a bar.
    """
    positions = np.array(values, dtype=float)
    if len(values) < 2 or not np.ptp(positions):
        # A lone bar is at least a thousandth of its value wide, so that it stays visible.
        return dict(zip(values, positions.tolist(), strict=True)), max([1.0, *abs(positions) / 1e3])
    step = max(np.diff(positions).min(), np.ptp(positions) / _MAX_BARS)
    if step > np.diff(positions).min():
        origin = positions[0] if best_value is None else best_value
        steps = np.round((positions - origin) / step)
        # A near miss must not pass for a success, so it moves one bar to the worse side.
        missed = [best_value is not None and not result.is_success(value) for value in values]
        steps[(steps == 0) & missed] = -1 if result.problem.maximize else 1
        positions = origin + step * steps
    return dict(zip(values, positions.tolist(), strict=True)), float(step)
