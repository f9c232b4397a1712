"""The rows of a result's report, from which its printed summary and its JSON follow."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from pulser_tlsg.analysis.readout import Reader
from pulser_tlsg.problems.reduction import total
from pulser_tlsg.problems.sat import SAT
from pulser_tlsg.reports import BLANK_LINE, Row, Verbatim, counted, number, percent
from pulser_tlsg.shots import UNKNOWN

if TYPE_CHECKING:
    from pulser_tlsg.analysis.result import Result
    from pulser_tlsg.analysis.success import Baseline

VERDICTS = {
    True: "right: the ground state is proved to be an optimum",
    False: "wrong: a perfect anneal can return an answer that is not optimal",
    None: "not proved right: it is past an exact solver's budget",
}

# Below this success, the report suggests free placement.
_POOR_SUCCESS = 0.5
# Fewer hits than this fix a sampled baseline to no better than a factor of two.
_MIN_HITS_FOR_PERCENTAGE = 9.5


def result_rows(result: Result) -> Iterator[Row]:
    """Yield the rows of a result's report: the answer, its origin, and how far to trust it."""
    yield from _answer_rows(result)
    yield from _origin_rows(result)
    yield from _success_rows(result)
    yield from _caveat_rows(result)
    yield _distribution_row(result)
    yield from _truth_table_rows(result)
    yield from _fault_rows(result)
    yield Row("Hint", _placement_hint(result), placement=result.placement)
    yield Row.json_only(repaired=result.repaired)
    if result.repaired:
        yield BLANK_LINE
        # Only the text is repeated here, since the facts are under the key "repaired".
        for row in (*_answer_rows(result.repaired), *_success_rows(result.repaired)):
            yield Row(row.label, row.text)


def describe_baseline(baseline: Baseline) -> str:
    """Return the success probability of a classical guess, as text that does not overstate it.

    It may be exact, sampled from ``draws`` guesses, or a lower bound. A few lucky draws are given
    as their count, and a bound too low for any draw is left out.
    """
    if baseline.success is None:
        return ""
    hits, text = baseline.success * baseline.draws, percent(baseline.success)
    if baseline.method == "exact":
        return text
    if not baseline.draws:
        # Earlier releases did not save the number of draws.
        return text if baseline.success and baseline.method == "sampled" else "rare in the draws"
    if baseline.method == "lower bound" and hits >= 1:
        return f"at least {text}"
    if hits >= _MIN_HITS_FOR_PERCENTAGE:
        return text
    found = round(hits) if baseline.method == "sampled" else 0
    return f"{found or 'none'} in {counted(baseline.draws, 'draw')}"


def baselines_row(
    baselines: Mapping[str, Baseline], *, is_repaired: bool = False, remark: str = ""
) -> Row:
    """Return the report's row on how often classical guesses succeed, with the strongest first.

    If the shots are repaired, so are the guesses of random atoms, and that baseline alone is marked
    so. ``remark`` is appended to the row's text.
    """
    known = sorted(
        (name for name, each in baselines.items() if each.success is not None),
        key=lambda name: -(baselines[name].success or 0),
    )
    texts = []
    for name in known:
        mark = " (repaired)" if is_repaired and name == "random_atoms" else ""
        texts.append(f"{name.replace('_', ' ')} {describe_baseline(baselines[name])}{mark}")
    return Row(
        "By chance",
        ", ".join(texts) + remark,
        baselines={name: each.success for name, each in baselines.items()},
        baseline_methods={name: each.method for name, each in baselines.items()},
    )


def _has_known_detection_errors(result: Result) -> bool:
    """Return whether the rates of false positives and false negatives were known for these shots.

    They are known if the shots' noise is. Otherwise the device's model may have supplied them. A
    result does not keep those rates, but it keeps the rate of blockade violations that they alone
    would cause (``violation_floor``), which is positive only if they were known.
    """
    return result.noise != UNKNOWN or bool(result.violation_floor)


def _answer_rows(result: Result) -> Iterator[Row]:
    """Yield the report's rows on the best solution, and on any classical repair of the shots.

    A row's keywords are fields of the JSON report, and a row without text is not printed.
    """
    problem, solution, repair = result.problem, result.solution, ""
    if result.repair:
        kept = percent(result.kept_share)
        repair = f"{result.repair}, a classical step, which keeps {kept} of the shots"
    yield Row.json_only(problem=problem.name)
    yield Row("Repair", repair, repair=result.repair, kept_share=result.kept_share)
    # The repair "likeliest" needs the rates of detection errors, and has defaults for them.
    if result.repair == "likeliest" and not _has_known_detection_errors(result):
        defaults = " and ".join(map(str, Reader.detection_errors))
        yield Row("", f"where the detection errors are not known, it assumes {defaults}")
    values = {"value": result.value, "optimum": result.optimum, "best_known": result.best_known}
    if solution is None:
        text = "none found, which does not prove that there is none"
        yield Row("Solution", text, solution=None, **values)
        if result.optimum is not None:
            yield Row("Optimum", f"{number(result.optimum)}, by an exact classical solver")
        return
    text = Verbatim(problem.describe(solution))
    yield Row("Solution", text, solution=problem._solution_to_json(solution))
    yield Row("Value", f"{number(result.value)} ({_describe_optimality(result)})", **values)
    if isinstance(problem, SAT) and result.value != total(problem.weights):
        yield Row("", "an assignment that satisfies every clause: none found")


def _describe_optimality(result: Result) -> str:
    """Return how the best solution compares with the optimum, or else the best known value."""
    reached = result._reaches_threshold(result.value, result.solution)
    if result.optimum is not None:
        return "optimal" if reached else f"not optimal: the optimum is {number(result.optimum)}"
    unproved = "the optimum is past the exact solver's budget"
    if result.best_known is None:
        return unproved
    relation = "reaches" if reached else "falls short of"
    return f"{relation} the given best known value, {number(result.best_known)}; {unproved}"


def _origin_rows(result: Result) -> Iterator[Row]:
    """Yield the size of the run, its provenance, and the shots that were dropped.

    If there were no atoms because classical rules decided the vertices, the provenance's rows say
    so instead.
    """
    run = discarded = ""
    if result.atoms:
        replicas = f" in {result.copies} copies" if result.copies > 1 else ""
        size = f"{counted(result.shots, 'shot')} of {counted(result.atoms, 'atom')}{replicas}"
        run = f"{size}, {result.provenance.describe()}"
    elif not result.decided_classically:
        run = "none: nothing was left for the atoms"
    if result.discarded:
        discarded = f"{counted(result.discarded, 'more shot')}, failed or missing an atom"
    yield Row("Run", run, shots=result.shots, atoms=result.atoms, copies=result.copies)
    yield Row("Discarded", discarded, discarded=result.discarded)
    yield from result.provenance.rows()


def _success_rows(result: Result) -> Iterator[Row]:
    """Yield the success probability and the approximation ratio, beside what chance gives."""
    share, interval = result.success_probability, result.success_interval
    ratio, needed = result.approximation_ratio, result.shots_needed
    success = quality = ""
    if share is not None and interval is not None:
        shots = {None: "raw shots", "discard": "kept shots"}.get(result.repair, "repaired shots")
        goal = "reach the best known value" if result.optimum is None else "are optimal"
        success = f"{percent(share)} of the {shots} {goal}"
        if not result.classical:
            success += f" (95% interval {percent(interval[0])} to {percent(interval[1])})"
        quality = f"mean approximation ratio {ratio:.3f}"
        if needed:
            quality += f"; {counted(needed, 'shot')} for one success with 99% confidence"
    elif result.shots:
        feasible = percent(1 - result.value_distribution.get(None, 0))
        success = f"unknown without an optimum or best_known; {feasible} are feasible"
    yield Row("Success", success, success_probability=share, success_interval=interval)
    yield Row("", quality, approximation_ratio=ratio, shots_needed=needed)
    is_repaired = bool(result.repair) and share is not None
    yield baselines_row(result._reading.baselines, is_repaired=is_repaired)


def _caveat_rows(result: Result) -> Iterator[Row]:
    """Yield the report's caveats: a real machine's noise, and whether the encoding is right.

    The first applies if a machine was emulated without noise. The second says whether the atoms'
    ground state is known to solve the problem.
    """
    verdict, machine = "", ""
    if result.atoms:
        verdict = VERDICTS[result.ground_state_is_right]
    if result.machine and result.noise is None:
        machine = (
            f"{result.machine} itself will do worse, since it has noise. forecast, or tlsg "
            "forecast, shows by how much"
        )
    yield Row("Machine", machine, machine=result.machine)
    yield Row("Encoding", verdict, ground_state_is_right=result.ground_state_is_right)


def _distribution_row(result: Result) -> Row:
    """Return a row for the JSON alone, with each solution's and value's share."""
    values = {each.solution: each.value for each in result._counted_readouts}
    return Row.json_only(
        distribution=[
            {
                "solution": result.problem._solution_to_json(solution),
                "value": values[solution],
                "feasible": values[solution] is not None,
                "probability": share,
            }
            for solution, share in result.distribution.items()
        ],
        value_distribution=[
            {"value": value, "probability": share}
            for value, share in result.value_distribution.items()
        ],
    )


def _truth_table_rows(result: Result) -> Iterator[Row]:
    """Yield, for a gadget, the probability of each row of its truth table and of all others."""
    rows = result.row_probabilities
    yield Row.json_only(row_probabilities=rows)
    if rows is None:
        return
    shares, describe = result.distribution, result.problem.describe
    others = math.fsum(share for found, share in shares.items() if describe(found) not in rows)
    width = max(map(len, [*rows, "other"]))
    for index, (row, share) in enumerate([*rows.items(), ("other", others)]):
        yield Row("" if index else "Rows", f"{row:{width}}  {percent(share):>6}")


def _fault_rows(result: Result) -> Iterator[Row]:
    """Yield the rates of blockade violations, broken chains and unexcited anchors.

    A chain is the atoms of one vertex, and is broken if they disagree. An anchor is an atom that
    should stay excited, to shift its neighbours' energies.
    """
    rate, state_rate = result.violation_rate, result.state_violation_rate
    violation_free, broken = result.violation_free_share, result.broken_chain_rate
    rates_text = floor_text = shares_text = anchors_text = ""
    if violation_free is not None and broken is not None:
        rates_text = f"{rate:.2g} per bond in the shots"
        if state_rate is not None:
            rates_text += f", {state_rate:.2g} from the state's <n_u n_v>"
        if result.violation_floor is not None:
            whose = "the device's modelled " if result.noise == UNKNOWN else ""
            floor_text = f"{whose}detection errors alone give a perfect state "
            floor_text += f"{result.violation_floor:.2g}"
        shares_text = f"{percent(violation_free)} of the shots have none; "
        shares_text += f"{percent(broken)} of the chains are broken"
    if (unexcited := result.unexcited_anchor_rate) is not None:
        anchors_text = f"{result.anchors} of the atoms, "
        anchors_text += f"found not excited {percent(unexcited)} of the time"
    yield Row("Violations", rates_text, violation_rate=rate, state_violation_rate=state_rate)
    yield Row("", floor_text, violation_floor=result.violation_floor)
    yield Row("", shares_text, violation_free_share=violation_free, broken_chain_rate=broken)
    yield Row("Anchors", anchors_text, anchors=result.anchors, unexcited_anchor_rate=unexcited)


def _placement_hint(result: Result) -> str:
    """Return advice to leave the lattice if a run with several atoms per vertex did poorly.

    Otherwise it is "". Anchors, which only shift others' energies, do not count, and the register
    holds the layout ``copies`` times.
    """
    success = result.success_probability
    has_chains = result.atoms - result.anchors > result.copies * len(
        result.problem._encoded_reduction.graph
    )
    if result.placement != "lattice" or not has_chains or success is None:
        return ""
    how = 'placement="free", or --placement free,'
    hint = f"{how} takes the atoms off the lattice: not tried here, but fewer often succeed more"
    return hint if success < _POOR_SUCCESS else ""
