"""Pictures of a problem's graph, at its own positions or laid out, and of a gadget."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from itertools import cycle
from numbers import Real
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from pulser_tlsg.errors import InputError
from pulser_tlsg.gadgets import Gadget
from pulser_tlsg.lattice import lattice_named
from pulser_tlsg.plotting.contents import FactorNode, ProblemGraph, sites_around
from pulser_tlsg.plotting.style import (
    AUXILIARY_COLOR,
    BLUE,
    CATEGORY_COLORS,
    GREY,
    INK,
    NEGATIVE_COLOR,
    ORANGE,
    PALE,
    POSITIVE_COLOR,
    RED,
    SMALL_FONT,
    TEXT_BACKGROUND,
    Canvas,
    Points,
    color_scale,
    legend_disc,
    list_abbreviations,
    literal_text,
    make_panels,
    panel_size,
    set_title,
)
from pulser_tlsg.problems import (
    SAT,
    BinaryProgram,
    Coloring,
    IndependentSet,
    MaxCut,
    Problem,
    VertexCover,
)
from pulser_tlsg.problems.problem import AlgebraicModel
from pulser_tlsg.reports import counted

_VERTEX_DIAMETER = 0.62
_MAX_KAMADA_KAWAI_VERTICES = 300
_MAX_VERTICES_WITH_RANDOM_STARTS = 40
_MAX_LAID_OUT_VERTICES = 5000
_MAX_EDGES_DRAWN = 200_000
_MAX_COUPLINGS_WRITTEN = 24
_FACTOR_WIDTH = 0.42

_GADGET_ATOM_DIAMETER = 0.56
_MAX_GROUND_STATES_LISTED = 8


class _EdgeStyle(NamedTuple):
    """The look of a group of edges, with their name in the legend if they have one."""

    name: str
    color: str
    dashes: Any = "-"
    width_factor: float = 1


def draw_problem(
    problem_graph: ProblemGraph,
    ax: Axes | None,
    *,
    color: str,
    solution: Any,
    show_labels: bool | None = None,
) -> Axes:
    """Draw a problem's graph with a solution, or else coloured by "weight" or by "chain".

    With "chain", each vertex gets a colour of its own, as its atoms do in their picture.
    """
    if solution is not None:
        # This refuses a wrong solution before there is a figure.
        solution_fills(problem_graph, solution)
    positions = vertex_positions(problem_graph.graph)
    width, height = panel_size(positions, typical_spacing(positions))
    color_bar_inches, title_and_legend_inches = 0.6, 0.9
    (ax,) = make_panels(ax, [width + color_bar_inches], height + title_and_legend_inches)
    if solution is not None:
        draw_solution(ax, problem_graph, positions, solution, show_labels)
    elif color == "chain":
        draw_graph(
            ax,
            problem_graph,
            positions,
            distinct_vertex_colors(problem_graph.graph),
            show_labels=show_labels,
        )
    else:
        draw_weights(ax, problem_graph, positions, show_labels)
    if show_labels is not False:
        list_abbreviations(ax, problem_graph.abbreviations)
    return ax


def vertex_positions(graph: nx.Graph, hint: Points | None = None) -> Points:
    """Return each vertex's attribute ``pos`` if all have one, and otherwise compute a layout.

    The layout starts from the positions ``hint``, if they are given.
    """
    if graph.number_of_edges() > _MAX_EDGES_DRAWN:
        raise InputError(
            f"The graph has {graph.number_of_edges():,} edges, but a picture holds "
            f"{_MAX_EDGES_DRAWN:,}. Draw a subgraph."
        )
    if (given := _given_positions(graph)) is not None:
        return given
    if len(graph) > _MAX_LAID_OUT_VERTICES:
        raise InputError(
            f"The graph has {len(graph):,} vertices, but at most {_MAX_LAID_OUT_VERTICES:,} are "
            "laid out. Give each vertex a 'pos', or draw a subgraph."
        )
    if len(graph) < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[: len(graph)]
    numbered = nx.convert_node_labels_to_integers(graph)
    if len(graph) <= _MAX_KAMADA_KAWAI_VERTICES:
        positions = _kamada_kawai_layout(numbered, hint)
        return _rotate_to_horizontal(positions) if hint is None else positions
    if hint is not None:
        return hint
    return np.array(list(nx.spring_layout(numbered, weight=None, seed=0).values()), dtype=float)


def draw_graph(
    ax: Axes,
    problem_graph: ProblemGraph,
    positions: Points,
    fills: Any,
    *,
    show_labels: bool | None,
    solution: Any = None,
    more_legend: Mapping[str, Artist] | None = None,
) -> Canvas:
    """Draw the edges, and the vertices in the colours ``fills``, and return the canvas.

    Factor nodes, which stand for constraints and terms, are grey squares. A ``solution`` marks the
    edges that it cuts, and the edges and constraints that it violates.
    """
    canvas = Canvas(ax, positions, typical_spacing(positions), margin=0.7)
    is_factor = np.array(
        [isinstance(vertex, FactorNode) for vertex in problem_graph.graph], dtype=bool
    )
    fills = to_rgba_array(fills) if len(positions) else np.zeros((0, 4))
    legend = _draw_edges(canvas, problem_graph, solution)
    legend |= _draw_factors(canvas, problem_graph, solution)
    canvas.draw_discs(
        positions[~is_factor],
        _VERTEX_DIAMETER,
        facecolor=fills[~is_factor],
        edgecolor=INK,
        linewidth=canvas.line_width_in_pt(0.025),
        gid="vertices",
    )
    if show_labels is not False:
        _write_couplings(canvas, problem_graph)
    names = [
        (name, [i])
        for i, v in enumerate(problem_graph.graph)
        if (name := problem_graph.vertex_labels.get(v))
    ]
    fills[is_factor] = to_rgba_array(AUXILIARY_COLOR)
    canvas.write_names(names, _VERTEX_DIAMETER, fills, show_labels)
    if legend := _solution_legend(problem_graph, solution) | legend | dict(more_legend or {}):
        canvas.add_legend(legend, columns=2)
    set_title(ax, textwrap.fill(problem_graph.title, 44))
    return canvas


def draw_weights(
    ax: Axes,
    problem_graph: ProblemGraph,
    positions: Points,
    show_labels: bool | None,
    shared_scale: ScalarMappable | None = None,
) -> None:
    """Draw a graph by its weights, with a colour bar unless it uses another panel's scale.

    An empty ``weight_label`` means that the problem ignores weights, so all are drawn as 1.
    """
    weights = (
        vertex_weights(problem_graph.graph)
        if problem_graph.weight_label
        else np.ones(len(problem_graph.graph))
    )
    scale = shared_scale or color_scale(weights)
    canvas = draw_graph(
        ax, problem_graph, positions, scale.to_rgba(weights), show_labels=show_labels
    )
    if shared_scale is None and len(set(weights)) > 1:
        canvas.add_color_bar(scale, problem_graph.weight_label)


def draw_solution(
    ax: Axes,
    problem_graph: ProblemGraph,
    positions: Points,
    solution: Any,
    show_labels: bool | None,
) -> None:
    """Draw a graph with a set of its vertices, a cut, a colouring or its variables' values."""
    is_model = isinstance(problem_graph.problem, AlgebraicModel)
    if is_model and not set(solution.values()) <= {-1, 0, 1}:
        # Colours cannot show an integer's value, so it is written after the name.
        labels = {
            vertex: f"{name}={solution[vertex]}" if vertex in solution else name
            for vertex, name in problem_graph.vertex_labels.items()
        }
        problem_graph = replace(problem_graph, vertex_labels=labels)
    draw_graph(
        ax,
        problem_graph,
        positions,
        solution_fills(problem_graph, solution),
        show_labels=show_labels,
        solution=solution,
    )


def _draw_edges(canvas: Canvas, problem_graph: ProblemGraph, solution: Any) -> dict[str, Artist]:
    """Draw the edges, as wide as their couplings are strong, and return the legend's entries.

    Edges of one style are drawn together, each as (vertex index, vertex index, width). A dense
    graph gets thinner lines.
    """
    graph, index = problem_graph.graph, {vertex: i for i, vertex in enumerate(problem_graph.graph)}
    # A planar graph has at most three edges for each vertex. Beyond that the lines are thinned.
    crowding = max(1, graph.number_of_edges() / (3 * len(graph) or 1))
    base_width = 0.04 / crowding**0.5  # In spacings.
    couplings = {frozenset(pair): coupling for pair, coupling in problem_graph.couplings.items()}
    strongest = max(map(abs, couplings.values()), default=0) or 1
    edges_by_style: dict[_EdgeStyle, list[tuple[int, int, float]]] = {}
    for u, v in graph.edges():
        coupling = couplings.get(frozenset((u, v)))
        style = _edge_style(problem_graph.problem, u, v, coupling, solution)
        # A coupling's line is from half to twice the base width.
        factor = style.width_factor if coupling is None else 0.5 + 1.5 * abs(coupling) / strongest
        edges_by_style.setdefault(style, []).append(
            (index[u], index[v], canvas.line_width_in_pt(base_width * factor))
        )
    legend: dict[str, Artist] = {}
    for (name, color, dashes, _), edges in sorted(edges_by_style.items()):
        pairs, widths = [(u, v) for u, v, _ in edges], [width for *_, width in edges]
        canvas.draw_lines(pairs, color, linewidths=widths, linestyles=dashes, gid=name or "edges")
        if name:
            legend[name] = Line2D([], [], color=color, linestyle=dashes, linewidth=2)
    return legend


def _edge_style(
    problem: Problem | None, u: Hashable, v: Hashable, coupling: float | None, solution: Any
) -> _EdgeStyle:
    """Return how an edge is drawn, given its coupling and a solution, which may both be None."""
    if isinstance(problem, MaxCut):
        dashes, sign = ("--", ", negative") if coupling and coupling < 0 else ("-", "")
        if solution is None:
            return _EdgeStyle("negative weight" if sign else "", GREY, dashes)
        if (u in solution) != (v in solution):
            return _EdgeStyle(f"cut{sign}", INK, dashes)
        return _EdgeStyle(f"not cut{sign}", PALE, dashes)
    if coupling is not None:
        if coupling > 0:
            return _EdgeStyle("coupling > 0", POSITIVE_COLOR)
        return _EdgeStyle("coupling < 0", NEGATIVE_COLOR, "--")
    if solution is not None and _violates(problem, u, v, solution):
        return _EdgeStyle("violated", RED, width_factor=3.5)
    return _EdgeStyle("", GREY)


def _violates(problem: Problem | None, u: Hashable, v: Hashable, solution: Any) -> bool:
    """Return whether a solution breaks the rule that an edge stands for.

    Without a problem, the graph is read as one of an independent set.
    """
    if isinstance(problem, Coloring):
        return solution[u] is not None and solution[u] == solution[v]
    if isinstance(problem, VertexCover):
        return u not in solution and v not in solution
    return isinstance(problem, IndependentSet | None) and u in solution and v in solution


def _write_couplings(canvas: Canvas, problem_graph: ProblemGraph) -> None:
    """Write the couplings on their edges, if they are few and not all 1."""
    couplings = problem_graph.couplings
    if len(couplings) <= _MAX_COUPLINGS_WRITTEN and set(couplings.values()) != {1}:
        index = {vertex: i for i, vertex in enumerate(problem_graph.graph)}
        texts = {
            (index[u], index[v]): f"{coupling:.3g}".replace("-", "−")
            for (u, v), coupling in couplings.items()
        }
        canvas.write_on_lines(texts)


def _draw_factors(canvas: Canvas, problem_graph: ProblemGraph, solution: Any) -> dict[str, Artist]:
    """Draw constraints, clauses and products as squares, and return the legend's entries."""
    broken = []
    if solution is not None and isinstance(problem_graph.problem, BinaryProgram):
        broken = problem_graph.problem.broken(solution)
    nodes_by_style: dict[tuple[str, str], list[int]] = {}
    for index, vertex in enumerate(problem_graph.graph):
        if isinstance(vertex, FactorNode):
            is_broken = vertex.kind == "constraint" and vertex.name in broken
            style = ("violated", RED) if is_broken else (vertex.kind, AUXILIARY_COLOR)
            nodes_by_style.setdefault(style, []).append(index)
    corners = _FACTOR_WIDTH / 2 * np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)])
    for (name, color), members in nodes_by_style.items():
        canvas.draw_polygons(
            canvas.positions[members], corners, facecolor=color, gid=name, zorder=2
        )
    return {
        name: Line2D([], [], ls="", marker="s", ms=7, mfc=color, mec=INK, mew=0.6)
        for name, color in nodes_by_style
    }


def vertex_weights(graph: nx.Graph) -> Points:
    """Return the vertices' weights in order, with 1 for any that is not a finite number."""
    weights = (weight for _, weight in graph.nodes(data="weight"))
    return np.array([w if isinstance(w, Real) and math.isfinite(w) else 1 for w in weights], float)


def distinct_vertex_colors(graph: nx.Graph) -> list[str]:
    """Return a colour for each vertex: the least used one that none of its neighbours has."""
    fills: dict[Hashable, str] = {}
    uses: Counter[str] = Counter()
    for vertex in graph:
        near = {fills.get(neighbour) for neighbour in graph[vertex]}
        fills[vertex] = min(CATEGORY_COLORS, key=lambda fill: (fill in near, uses[fill]))
        uses[fills[vertex]] += 1
    return list(fills.values())


def solution_fills(problem_graph: ProblemGraph, solution: object) -> list[str]:
    """Return a colour for each vertex, which shows a set, a cut, a colouring or the values."""
    graph = problem_graph.graph
    if isinstance(solution, str) or not isinstance(solution, Collection):
        raise InputError(f"solution is {solution!r}, but must be a set of vertices or a mapping.")
    if unknown := sorted(repr(vertex) for vertex in solution if vertex not in graph):
        raise InputError(f"The solution holds {unknown[0]}, which is no vertex of the graph.")
    if not isinstance(solution, Mapping):
        other = ORANGE if isinstance(problem_graph.problem, MaxCut) else "white"
        return [BLUE if vertex in solution else other for vertex in graph]
    if not isinstance(problem_graph.problem, Coloring):
        return [BLUE if solution.get(vertex, 0) > 0 else "white" for vertex in graph]
    colors = [solution.get(vertex) for vertex in graph]
    classes = sorted({color for color in colors if color is not None}, key=str)
    fills = dict(zip(classes, cycle(CATEGORY_COLORS), strict=False))
    return [fills.get(color, "white") for color in colors]


def _solution_legend(problem_graph: ProblemGraph, solution: Any) -> dict[str, Artist]:
    """Return the legend's entries that say what the colours of a solution's vertices mean."""
    if solution is None:
        return {}
    if isinstance(problem_graph.problem, Coloring):
        fills = {"no colour": "white"} if None in solution.values() else {}
    elif isinstance(problem_graph.problem, MaxCut):
        fills = {"one side": BLUE, "other side": ORANGE}
    elif not isinstance(solution, Mapping):
        fills = {"chosen": BLUE, "not chosen": "white"}
    elif isinstance(problem_graph.problem, SAT):
        fills = {"true": BLUE, "false": "white"}
    elif set(solution.values()) <= {-1, 0, 1}:
        # The variables are bits or spins, and white stands for whichever of 0 and -1 occur.
        low = {value for value in solution.values() if value < 1}
        fills = {"1": BLUE} | ({" or ".join(map(str, sorted(low))): "white"} if low else {})
    else:
        fills = {}  # The values are written beside the names.
    return {name: legend_disc(fill, rim=INK) for name, fill in fills.items()}


def _given_positions(graph: nx.Graph) -> Points | None:
    """Return the vertices' attribute ``pos``, or None unless all have finite coordinates."""
    try:
        positions = np.array([place for _, place in graph.nodes(data="pos")], dtype=float)
    except (TypeError, ValueError):
        return None
    usable = positions.ndim == 2 and positions.shape[1] >= 2 and np.isfinite(positions).all()
    return positions[:, :2] if usable else None


def _kamada_kawai_layout(graph: nx.Graph, hint: Points | None) -> Points:
    """Return the Kamada-Kawai layout, of several starts, that best keeps vertices off edges.

    The starts are any positions in ``hint``, a planar or circular drawing, and for a small graph
    some random ones. The vertices must be numbered from 0.
    """
    hops = nx.floyd_warshall_numpy(graph, weight=None)
    # Separate components are put the widest one's radius apart, plus a margin.
    widest_radius, margin_in_edges = hops[np.isfinite(hops)].max() / 2, 1.5
    hops[np.isinf(hops)] = widest_radius + margin_in_edges
    distances = {i: dict(enumerate(row)) for i, row in enumerate(hops)}
    rng = np.random.default_rng(0)
    drawing = nx.planar_layout(graph) if nx.is_planar(graph) else nx.circular_layout(graph)
    starts = [hint, np.array([drawing[vertex] for vertex in graph])]
    if len(graph) <= _MAX_VERTICES_WITH_RANDOM_STARTS:
        starts += list(rng.normal(size=(6, len(graph), 2)))
    layouts = []
    for start in starts:
        if start is not None:
            # A little noise separates vertices that start at the same point.
            perturbed = start / (np.ptp(start) or 1) + rng.normal(scale=1e-3, size=start.shape)
            layout = nx.kamada_kawai_layout(graph, dist=distances, pos=dict(enumerate(perturbed)))
            layouts.append(np.array(list(layout.values())))
    # Clearance is in units of the typical distance between neighbouring vertices. Half of that is
    # enough, and among the layouts that reach it the earliest start wins.
    return max(layouts, key=lambda positions: min(_vertex_edge_clearance(graph, positions), 0.5))


def _rotate_to_horizontal(positions: Points) -> Points:
    """Return the positions rotated so that their principal axis is horizontal."""
    (xx, xy), (_, yy) = np.cov(positions.T)
    axis_angle = 0.5 * math.atan2(2 * xy, xx - yy)
    turned = positions @ (1, 1j) * np.exp(-1j * axis_angle)  # Each point as a complex number.
    return np.column_stack([turned.real, turned.imag])


def _vertex_edge_clearance(graph: nx.Graph, positions: Points) -> float:
    """Return the least distance from a vertex to an edge not its own, in typical spacings."""
    nearest = np.inf
    for u, v in graph.edges():
        along = positions[v] - positions[u]
        others = np.delete(positions, [u, v], axis=0) - positions[u]
        shares = np.clip(others @ along / (along @ along or 1), 0, 1)
        distances = np.linalg.norm(others - shares[:, None] * along, axis=1)
        nearest = distances.min(initial=nearest)
    return float(nearest / typical_spacing(positions))


def typical_spacing(positions: Points) -> float:
    """Return a typical distance between nearest vertices, which sets the size of their discs.

    It is a low quantile of the distances to the nearest neighbour. It is clipped, so that a tight
    cluster does not make all discs tiny, and a few vertices do not get huge ones.
    """
    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return 1.0
    gaps = KDTree(distinct).query(distinct, k=2)[0][:, 1]
    extent = np.ptp(distinct, axis=0).max()
    even_grid_spacing, min_spacings_across = extent / np.sqrt(len(distinct)), 4.5
    least, most = even_grid_spacing / 4, extent / min_spacings_across
    return float(np.clip(np.quantile(gaps, 0.15), least, most))


def draw_gadget(gadget: Gadget, ax: Axes | None, show_labels: bool | None) -> Axes:
    """Draw a gadget's atoms coloured by weight, with its pins ringed and numbered.

    The pins are the atoms that connect it to the rest, in the order of its truth table. The weights
    are written in the discs if they fit, and otherwise shown by a colour bar.
    """
    if gadget.lattice is None:
        graph = nx.empty_graph(len(gadget))
        graph.add_edges_from(gadget.edges)
        points, empty = vertex_positions(graph), np.zeros((0, 2))
        points = points / typical_spacing(points)
    else:
        lattice = lattice_named(gadget.lattice)
        points, empty = lattice.positions(gadget.sites), sites_around(lattice, gadget.sites)
    width, height = panel_size(points)
    color_bar_inches, title_and_caption_inches = 0.6, 0.7
    (ax,) = make_panels(ax, [width + color_bar_inches], height + title_and_caption_inches)
    canvas, scale = Canvas(ax, points, margin=1.1), color_scale(gadget.weights)
    fills = scale.to_rgba(np.array(gadget.weights, dtype=float))
    canvas.draw_empty_sites(empty)
    canvas.draw_lines(gadget.edges, GREY, width=0.05)
    ring_diameter = _GADGET_ATOM_DIAMETER + 0.16  # A larger disc behind a pin shows as a ring.
    canvas.draw_discs(points[list(gadget.pins)], ring_diameter, facecolor=RED, gid="pins")
    canvas.draw_discs(
        points,
        _GADGET_ATOM_DIAMETER,
        facecolor=fills,
        edgecolor="white",
        linewidth=canvas.line_width_in_pt(0.02),
        gid="atoms",
    )
    weights = {atom: f"{weight:.3g}" for atom, weight in enumerate(gadget.weights)}
    if show_labels or (
        show_labels is None and canvas.texts_fit_inside(weights.values(), _GADGET_ATOM_DIAMETER)
    ):
        canvas.write_inside(weights, _GADGET_ATOM_DIAMETER, fills)
    else:
        canvas.add_color_bar(scale, "weight")
    centred: dict[str, Any] = {"size": SMALL_FONT, "ha": "center"}
    if show_labels is not False:
        for number, pin in enumerate(gadget.pins):
            x, y = _label_position(points, pin)
            ax.text(x, y, f"pin {number}", color=RED, va="center", bbox=TEXT_BACKGROUND, **centred)
    set_title(ax, f"{literal_text(gadget.name)}: {counted(len(gadget), 'atom')}")
    ax.text(0.5, 0, _describe_gadget(gadget), transform=ax.transAxes, va="top", **centred)
    return ax


def _label_position(points: Points, atom: int) -> Points:
    """Return the position next to an atom that is furthest from the other atoms."""
    angles = np.radians(np.arange(0, 360, 30))
    # The candidates lie on an ellipse, since a label is wider than it is high.
    around = points[atom] + np.column_stack([0.8 * np.cos(angles), 0.6 * np.sin(angles)])
    others = np.delete(points, atom, axis=0)
    # The steep power lets the nearest atoms decide, and the small offset avoids a division by 0.
    crowding = (np.linalg.norm(around[:, None] - others, axis=2) + 0.01) ** -4
    return np.array(around[crowding.sum(axis=1).argmin()])


def _describe_gadget(gadget: Gadget) -> str:
    """Return a caption with the edges that a gadget stands for, or with its ground states.

    Replacing those edges of a graph by the gadget raises its independence number by ``offset``.
    """
    if gadget.stands_for_edges_between_pins is not None:
        edges = ", ".join(f"{u}–{v}" for u, v in gadget.stands_for_edges_between_pins)
        return f"stands for the edges {edges}, and adds {gadget.offset}"
    rows = list(gadget.ground_states)
    shown = rows[:_MAX_GROUND_STATES_LISTED]
    if len(rows) > len(shown):
        shown.append(f"and {len(rows) - len(shown)} more")
    return textwrap.fill(f"ground states {', '.join(shown)} of weight {gadget.energy:g}", 56)
