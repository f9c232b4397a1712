import numpy as np
import pytest
from scipy import stats
from support.specs import PATH, read_table, write_spec

from pulser_tlsg.experiments import run
from pulser_tlsg.experiments.plots import fit_law


def test_a_fit_agrees_with_scipy():
    x = np.linspace(400, 4000, 7)
    y = 0.1 * np.exp(-x / 800 + np.random.default_rng(0).normal(0, 0.2, 7))
    fit, line = fit_law("exponential", [*x, 5000], [*y, 0]), stats.linregress(x, np.log(y))
    quantile = stats.t.ppf(0.975, 5)
    assert (fit.slope, fit.slope_margin) == pytest.approx((line.slope, quantile * line.stderr))
    margin = quantile * line.intercept_stderr
    at_zero = np.log(fit.band(np.zeros(1))).ravel()
    assert at_zero == pytest.approx(line.intercept + np.array([-margin, 0, margin]))
    assert fit.point_count == 7


def test_a_power_fit_agrees_with_scipy():
    x = np.linspace(400, 4000, 7)
    y = 1e4 * x**-2.0 * np.exp(np.random.default_rng(0).normal(0, 0.2, 7))
    fit, line = fit_law("power", [0, *x], [1, *y]), stats.linregress(np.log(x), np.log(y))
    quantile = stats.t.ppf(0.975, 5)
    assert (fit.slope, fit.slope_margin) == pytest.approx((line.slope, quantile * line.stderr))
    margin = quantile * line.intercept_stderr
    at_one = np.log(fit.band(np.ones(1))).ravel()
    assert at_one == pytest.approx(line.intercept + np.array([-margin, 0, margin]))


@pytest.mark.parametrize("lowest", [0, 0.01])
def test_a_power_fit_on_logarithmic_axes_takes_an_x_of_zero(tmp_path, lowest):
    misses = [lowest, 0.1, 0.2, 0.4]
    sweep = f"sweep: {{noise.p_false_neg: {misses}, duration: [1000]}}\n"
    plot = "plots: {p: {x: noise.p_false_neg, log: true, log_x: true, fit: power}}"
    report = run(write_spec(tmp_path, PATH, sweep, plot), workers=1)
    pairs = [(x, row["success_probability"]) for x, row in zip(misses, report.rows, strict=True)]
    slope = stats.linregress(*np.log([pair for pair in pairs if pair[0]]).T).slope
    numbers = (report.folder / "plots/p.md").read_text(encoding="utf-8")
    assert str(report.folder / "plots") in str(report)
    assert "= A·x^k" in numbers
    assert f"| {slope:.3g} ± " in numbers


@pytest.mark.parametrize(("x", "y"), [([1, 2], [1, 2]), ([1, 1, 1], [1, 2, 3]), ([], [])])
def test_too_little_is_not_fitted(x, y):
    assert fit_law("exponential", x, y) is None


def test_names_stay_text_in_the_table_and_the_plot(tmp_path):
    names = ["=1+1", "007", "MAR1", r"$\oops$ | <b>", "Zoë"]
    spec = write_spec(
        tmp_path,
        "problem: {edges: [[=A1, b], [b, '@c']]}\nbackend: ground-state\ncases:\n"
        + "".join(f"  '{name}':\n" for name in names),
    )
    folder = run(spec).folder
    table = read_table(folder)
    assert [row["case"] for row in table] == ["'=1+1", "'007", "'MAR1", f"'{names[3]}", "Zoë"]
    assert table[0]["solution"] == '["=A1", "@c"]'
    assert "&#124; &#60;b&#62;" in (folder / "plots/success.md").read_text()
    assert (folder / "plots/success.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_averages_seeds_and_goes_with_its_spec(tmp_path):
    sweep = "sweep: {duration: [400, 500, 600], seeds.shots: [0, 1]}\n"
    plot = "plots: {first: {x: duration, log: true, fit: exponential}}"
    report = run(write_spec(tmp_path, PATH, sweep, plot), workers=1)
    shares = [row["success_probability"] for row in report.rows]
    rate = stats.linregress([400, 400, 500, 500, 600, 600], np.log(shares)).slope
    numbers = (report.folder / "plots/first.md").read_text()
    assert f"| 600 | {np.mean(shares[4:]):.3g} |" in numbers
    assert f"| {rate:.3g} ± " in numbers

    (report.folder / "plots/mine.png").write_text("mine")
    run(write_spec(tmp_path, PATH, sweep, "plots: {}"))
    assert [path.name for path in report.folder.glob("plots/*")] == ["mine.png"]


def test_what_goes_in_step_with_the_problem_is_one_series_along_the_atoms(tmp_path):
    spec = write_spec(
        tmp_path,
        """
        problem: {generator: path_graph}
        backend: ground-state
        sweep: {in_step: {problem.arguments.n: [1, 2, 3], shots: [1, 2, 3]}}
        plots:
          fitted: {x: atoms, fit: power}
          zeros: {x: atoms, y: violation_rate, fit: power}
        """,
    )
    plots = run(spec, workers=1).folder / "plots"
    assert "| all | 1 | 0 ± 0 | 3 |" in (plots / "fitted.md").read_text(encoding="utf-8")
    assert "no fit" in (plots / "zeros.md").read_text(encoding="utf-8")
