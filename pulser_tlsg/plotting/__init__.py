"""Pictures as matplotlib figures. `draw` checks the options and chooses one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike

from pulser_tlsg.analysis import faults_in_result, faults_in_shots
from pulser_tlsg.analysis.diagnosis import Diagnosis
from pulser_tlsg.analysis.forecast import Forecast
from pulser_tlsg.analysis.result import Result
from pulser_tlsg.embedding import Embedding
from pulser_tlsg.encoding import Encoding
from pulser_tlsg.errors import InputError, checks_keywords, is_bitstring, one_of
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.pieces.result import HybridResult
from pulser_tlsg.plotting import atoms, charts, graphs
from pulser_tlsg.plotting.contents import NO_CHAIN, AtomLayout, ProblemGraph
from pulser_tlsg.plotting.style import (
    Points,
    describe_origin,
    describe_value,
    render_and_close,
    set_title,
)
from pulser_tlsg.problems.models import as_problem
from pulser_tlsg.problems.problem import Problem
from pulser_tlsg.pulses import Schedule
from pulser_tlsg.shots import Shots
from pulser_tlsg.shots.counts import as_shots

__all__ = ["draw"]

_PREVIEW_DPI = 80
# A notebook shows a value unasked, so it gets no picture that would take seconds.
_MAX_PREVIEW_ATOMS = 1000

# The options that the picture of each type takes.
_OPTIONS_BY_TYPE: dict[type[Any], tuple[str, ...]] = {
    Problem: ("color", "solution", "labels"),
    Embedding: ("color", "color_label", "shot", "labels"),
    Encoding: ("color", "color_label", "shot", "shots", "labels"),
    Schedule: ("encoding", "duration"),
    Shots: ("encoding", "labels"),
    Result: (),
    HybridResult: (),
    Diagnosis: (),
    Forecast: (),
    Gadget: ("labels",),
}


@checks_keywords
def draw(
    thing: Problem
    | nx.Graph
    | Embedding
    | Encoding
    | Schedule
    | Shots
    | Result
    | HybridResult
    | Diagnosis
    | Forecast
    | Gadget,
    *,
    ax: Axes | None = None,
    color: str | ArrayLike | Mapping[Any, float] | None = None,
    color_label: str | None = None,
    shot: str | None = None,
    shots: object = None,
    solution: Any = None,
    encoding: Encoding | None = None,
    duration: int | None = None,
    labels: bool | None = None,
) -> Figure:
    """Draw a problem, embedding, encoding, schedule, shots, result, diagnosis, forecast or gadget.

    Args:
        thing: What to draw.
        ax: Axes to draw the main panel on, in place of a new figure.
        color: What the colours show: ``"weight"``, ``"chain"``, or for an encoding
            ``"detuning"``. The default is the weight, or the chain where distances carry
            couplings. Atoms also take your own numbers: one for each, or a mapping from vertices,
            variables or qubit ids.
        color_label: What your own numbers are, for their colour bar.
        shot: For an embedding or an encoding, a bitstring to draw on the atoms, with its
            violations marked.
        shots: For an encoding, a `Result` or anything that `decode` takes, to show how often each
            chain broke and each bond was violated.
        solution: For a problem, a solution to mark on its graph or its variables.
        encoding: For a schedule, the encoding that gives it units and a blockade window. For
            shots, the encoding on whose atoms to draw the commonest one.
        duration: For a schedule with an encoding, the length of the anneal in ns.
        labels: Whether to write on vertices and atoms. By default, where it can be read.
    """
    if isinstance(thing, nx.Graph):
        thing = as_problem(thing)
    _check_options(
        thing,
        color=color,
        color_label=color_label,
        shot=shot,
        shots=shots,
        solution=solution,
        encoding=encoding,
        duration=duration,
        labels=labels,
    )
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax is of type {type(ax).__name__}, but must be one matplotlib Axes.")
    if encoding is not None and not isinstance(encoding, Encoding):
        raise InputError(f"encoding is of type {type(encoding).__name__}, but must be an Encoding.")
    if color is not None and any(marks is not None for marks in (shot, shots, solution)):
        raise InputError("Shots and solutions have colours of their own. Leave color out.")
    if shot is not None and shots is not None:
        raise InputError("Give shot for one bitstring, or shots for the faults of many, not both.")
    if color_label is not None and isinstance(color, str | None):
        raise InputError("color_label names numbers of your own. Give them as color.")

    users_texts = set() if ax is None else set(ax.figure.figure.findobj(Text))
    if isinstance(thing, Problem):
        ax = _draw_problem(thing, ax, color, solution, labels)
    elif isinstance(thing, Encoding) and shots is not None:
        ax = _draw_faults(thing, shots, ax, labels)
    elif isinstance(thing, Embedding | Encoding) and isinstance(color, str | None):
        ax = _draw_embedding_or_encoding(thing, ax, color, shot, labels)
    elif isinstance(thing, Embedding | Encoding):
        layout = _layout_of(thing)
        values = _checked_values(layout, color)
        ax = atoms.draw_user_values(layout, ax, values, color_label or "", labels)
    elif isinstance(thing, Schedule):
        ax = charts.draw_schedule(thing, ax, encoding, duration)
    elif isinstance(thing, Shots) and encoding is not None and thing:
        ax = _draw_most_common_shot(thing, encoding, ax, labels)
    elif isinstance(thing, Shots):
        ax = atoms.draw_shots(thing, ax)
    elif isinstance(thing, Result):
        ax = charts.draw_result(thing, ax)
    elif isinstance(thing, HybridResult):
        ax = charts.draw_history(thing, ax)
    elif isinstance(thing, Diagnosis):
        ax = charts.draw_diagnosis(thing, ax)
    elif isinstance(thing, Forecast):
        ax = charts.draw_forecast(thing, ax)
    else:
        ax = graphs.draw_gadget(thing, ax, labels)

    figure = ax.figure.figure
    # The user's rcParams could send our labels to LaTeX, or show their escapes. An rc_context is
    # no cure, because it would undo what a notebook's backend sets up with its first figure.
    for text in {*figure.findobj(Text)} - users_texts | {ax.title, ax.xaxis.label, ax.yaxis.label}:
        text.set(usetex=False, parse_math=True)
    return figure


def preview(thing: Any) -> bytes | None:
    """Return the small PNG that a notebook shows below a report, or None if it has no picture."""
    if not isinstance(thing, tuple(_OPTIONS_BY_TYPE)):
        return None
    if isinstance(thing, Encoding) and not 0 < len(thing.atoms) <= _MAX_PREVIEW_ATOMS:
        return None
    figure = draw(thing, color="chain" if isinstance(thing, Encoding) else None)
    return render_and_close(figure, "png", _PREVIEW_DPI)


def _check_options(thing: object, **options: object) -> None:
    """Refuse a thing that cannot be drawn, and any option that its picture does not take."""
    kind = next((kind for kind in _OPTIONS_BY_TYPE if isinstance(thing, kind)), None)
    if kind is None:
        kinds = ", ".join(kind.__name__ for kind in _OPTIONS_BY_TYPE)
        remedy = ""
        if hasattr(thing, "draw"):
            remedy = " Call its own draw()."
        elif isinstance(thing, str | os.PathLike):
            remedy = " For a saved file, draw load(path)."
        raise InputError(f"A {type(thing).__name__} cannot be drawn. These can: {kinds}.{remedy}")
    for name, value in options.items():
        if value is not None and name not in _OPTIONS_BY_TYPE[kind]:
            takers = ", ".join(t.__name__ for t, names in _OPTIONS_BY_TYPE.items() if name in names)
            raise InputError(f"The picture of {kind.__name__} takes no {name}. These do: {takers}.")


def _draw_problem(
    problem: Problem, ax: Axes | None, color: object, solution: Any, labels: bool | None
) -> Axes:
    """Draw a problem's own graph or variables if it has them, and otherwise its reduction."""
    color = one_of("color", "weight" if color is None else color, ["weight", "chain"])
    problem_graph = ProblemGraph.of(problem)
    if solution is not None:
        if problem_graph.shows_reduction_not_variables:
            raise InputError(f"A {problem.name} problem has no graph to mark a solution on.")
        value = describe_value(problem.value(solution)).capitalize()
        problem_graph = replace(
            problem_graph, title=f"{value}: {problem_graph.title.removeprefix('Graph: ')}"
        )
    return graphs.draw_problem(
        problem_graph, ax, color=color, solution=solution, show_labels=labels
    )


def _draw_most_common_shot(
    counts: Shots, encoding: Encoding, ax: Axes | None, labels: bool | None
) -> Axes:
    """Draw the most common bitstring on the atoms of an encoding."""
    ((bits, count),) = counts.most_common(1)
    ax = _draw_embedding_or_encoding(encoding, ax, color=None, shot=bits, labels=labels)
    origin = describe_origin(counts.total(), counts.backend, counts.noise, counts.classical)
    set_title(ax, f"{ax.get_title()}\n{count:,} of {origin}")
    return ax


def _draw_faults(encoding: Encoding, shots: object, ax: Axes | None, labels: bool | None) -> Axes:
    """Draw how often each chain broke and each bond was violated, in shots or in a result."""
    if isinstance(shots, Result):
        faults = faults_in_result(encoding, shots)
        origin = describe_origin(shots.shots, shots.backend, shots.noise, shots.classical)
        # A result has pooled the shots of the layout's copies (replicas) in the register.
        origin += ", all replicas pooled" if encoding.copies > 1 else ""
    else:
        counts = as_shots(shots, encoding.register)
        faults = faults_in_shots(encoding, counts)
        origin = describe_origin(counts.total(), counts.backend, counts.noise, counts.classical)
    return atoms.draw_faults(_layout_of(encoding), ax, faults, f"Faults in {origin}", labels)


def _layout_of(thing: Embedding | Encoding) -> AtomLayout:
    """Return the atoms, bonds and problem to draw for an embedding or an encoding."""
    if isinstance(thing, Embedding):
        return AtomLayout.of_embedding(thing)
    return AtomLayout.of_encoding(thing)


def _draw_embedding_or_encoding(
    thing: Embedding | Encoding,
    ax: Axes | None,
    color: str | None,
    shot: str | None,
    labels: bool | None,
) -> Axes:
    """Draw the atoms with one shot on them, or coloured by chain, weight or detuning."""
    layout = _layout_of(thing)
    if isinstance(thing, Embedding):
        if shot is not None:
            bits = _checked_shot(layout, shot)
            return atoms.draw_shot(layout, ax, bits, thing.chosen(bits), "Shot", labels)
        one_of("An embedding's color", "chain" if color is None else color, ["chain"])
        return atoms.draw_chains(layout, ax, labels)

    if shot is not None:
        bits = _checked_shot(layout, shot)
        solution = thing.readout(bits[: layout.replica_size])
        title = describe_value(thing.problem.value(solution)) if thing.copies == 1 else "shot"
        # If the side panel shows the embedded graph and not the problem's variables, the shot is
        # marked there as a set of that graph's vertices.
        if layout.problem_graph.shows_reduction_not_variables:
            solution = thing.embedding.chosen(bits[: len(thing.embedding)])
        return atoms.draw_shot(layout, ax, bits, solution, title.capitalize(), labels)
    # If the atoms' interactions stand for quadratic terms, their weights alone say little.
    usual = "chain" if thing.embedding.has_couplings else "weight"
    color = one_of("color", usual if color is None else color, ["weight", "chain", "detuning"])
    if color == "chain":
        return atoms.draw_chains(layout, ax, labels)
    if color == "detuning":
        return atoms.draw_quantity(layout, ax, thing.atom_detunings, "final Δ (rad/µs)", labels)
    return atoms.draw_quantity(layout, ax, thing.atom_weights, "weight", labels)


def _checked_shot(layout: AtomLayout, shot: object) -> str:
    """Return the shot, after checking that it is a bitstring with one bit for each atom."""
    if not len(layout.positions):
        raise InputError("There are no atoms to draw a shot on.")
    if not is_bitstring(shot) or len(shot) != len(layout.positions):
        raise InputError(
            f"shot is {shot!r:.80}, but must be a string of {len(layout.positions)} 0s and 1s, "
            "one for each atom in register order."
        )
    return shot


def _checked_values(layout: AtomLayout, color: Any) -> Points:
    """Return the user's ``color`` as a number for each atom, or refuse it.

    It may map vertices or qubit ids to numbers, or list one for each atom. If the register repeats
    the problem's atoms, a list for one such replica is repeated too.
    """
    count, given = len(layout.positions), color
    if hasattr(color, "items"):  # A mapping, or a column of pandas.
        given = _values_by_atom(layout, dict(color.items()))
    try:
        values = np.array(given, dtype=complex)  # As floats, imaginary parts would be lost.
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)  # This has the wrong shape, so it is refused below.
    if values.shape not in [(count,), (layout.replica_size,)] or values.imag.any():
        found = f"has the shape {values.shape}" if values.size else f"is {color!r:.60}"
        raise InputError(
            f"color {found}, but must be a name, {count} real numbers in the register's order, or "
            "a mapping from vertices or from qubit ids to numbers."
        )
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError("color needs finite numbers. NaN may stand for some that are missing.")
    return np.resize(values.real, count)


def _values_by_atom(layout: AtomLayout, values: Mapping[Any, Any]) -> list[Any]:
    """Return each atom's value from a mapping of variables, vertices or qubit ids, or else NaN."""
    vertices, ids = layout.embedding.vertices, [f"q{i}" for i in range(len(layout.positions))]
    # A vertex or variable of the user's may stand for several of the embedded graph's vertices,
    # each with a chain of atoms. Its value goes to them all.
    chains_of = layout.chains_by_problem_vertex()
    if values.keys() <= chains_of.keys():
        values = {vertices[chain]: values[key] for key in values for chain in chains_of[key]}
    if values.keys() <= set(vertices):
        by_vertex = [values.get(vertex, np.nan) for vertex in vertices]
        return [
            np.nan if chain == NO_CHAIN else by_vertex[chain] for chain in layout.chain_by_atom()
        ]
    if values.keys() <= set(ids):
        return [values.get(qubit, np.nan) for qubit in ids]
    unknown = next(
        (key for key in values if key not in {*chains_of, *vertices, *ids}), next(iter(values))
    )
    raise InputError(
        f"color has the key {unknown!r:.60}, but its keys must all be vertices, or all be qubit "
        "ids such as 'q0'. For a number for each atom, give a list."
    )
