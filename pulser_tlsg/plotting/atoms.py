"""Pictures of the atoms of an embedding or an encoding, beside the problem that they stand for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba, to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.spatial.distance import cdist

from pulser_tlsg.analysis.diagnosis import Diagnosis
from pulser_tlsg.analysis.readout import Faults
from pulser_tlsg.errors import InputError
from pulser_tlsg.plotting import graphs
from pulser_tlsg.plotting.scenes import NO_VERTEX, OTHER_DIAMETER, PIN_DIAMETER, Factor, Scene
from pulser_tlsg.plotting.style import (
    AUXILIARY,
    BLUE,
    COUPLING,
    FAULT_COLORMAP,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    SMALL_FONT,
    VALUE_COLORMAP,
    Canvas,
    Points,
    add_key,
    color_scale,
    describe_origin,
    hide_top_and_right,
    legend_disc,
    literal_text,
    make_panels,
    panel_size,
    set_title,
)
from pulser_tlsg.problems import IndependentSet, VertexCover
from pulser_tlsg.reports import counted, percent
from pulser_tlsg.shots import Shots

_ANCHOR_FRAME_WIDTH = 0.62
_MIN_ANCHOR_SHIFT = 0.1
"""A line joins an anchor to each atom whose detuning it lowers by this fraction of V or more."""
_MIN_POINTS_FOR_RIMS = 6
_MAX_VERTICES_BESIDE = 1000
_MAX_BITSTRINGS = 16
_MAX_ATOMS_WITH_GRID = 80
_MAX_NAMED_ROWS = 24
_MAX_FAULT_WIDTH = 0.42
_MIN_FAULT_SCALE = 0.05
"""The scale of faults reaches at least this rate, so that rare faults are drawn faintly."""

_COUPLING_LINE = "#8c6d3f"
_UNNAMED_CHAINS = {"coupling": COUPLING, "auxiliary": AUXILIARY}


def draw_quantity(
    scene: Scene, ax: Axes | None, amounts: Sequence[float], name: str, show_labels: bool | None
) -> Axes:
    """Draw the atoms coloured by a quantity, such as their weights, beside the problem's graph.

    The graph shares their colour scale if it shows the same weights.
    """
    canvas, graph_ax = _make_canvas(scene, ax)
    scale = color_scale(amounts)
    fills = scale.to_rgba(np.array(amounts, dtype=float))
    fills[list(scene.anchors)] = to_rgba_array(INK)
    canvas.lines(scene.bonds, GREY, 0.06)
    _draw_atoms(canvas, scene, fills, show_labels)
    if len(amounts):
        others = (
            {"other atom": legend_disc("white", 6)} if OTHER_DIAMETER in scene.diameters() else {}
        )
        canvas.legend({"pin": _legend_pin(), **others, **_anchor_legend(scene)})
        canvas.color_bar(scale, name)
    if graph_ax is not None:
        weights = set(graphs.vertex_weights(scene.problem_graph.graph))
        is_shared = name == "weight" and scene.problem_graph.weight_name == "vertex weight"
        shared = scale if is_shared and weights <= set(amounts) else None
        graphs.draw_weights(
            graph_ax, scene.problem_graph, _graph_positions(scene), show_labels, shared
        )
    return canvas.ax


def draw_user_values(
    scene: Scene, ax: Axes | None, values: Points, name: str, show_labels: bool | None
) -> Axes:
    """Colour the atoms by the user's numbers, on a scale that spans them. NaN stays grey."""
    canvas, _ = _make_canvas(scene, ax, with_graph=False)
    low, high = np.nanmin(values), np.nanmax(values)
    if low < 0 < high:
        scale = ScalarMappable(Normalize(min(low, -high), max(high, -low)), "RdBu_r")
    else:
        scale = (
            ScalarMappable(Normalize(low, high), VALUE_COLORMAP)
            if low < high
            else color_scale([low])
        )
    fills = scale.to_rgba(values)
    fills[np.isnan(values)] = to_rgba_array(PALE)
    canvas.lines(scene.bonds, GREY, 0.06)
    _draw_atoms(canvas, scene, fills, show_labels)
    missing = {"no value": legend_disc(PALE, 6)} if np.isnan(values).any() else {}
    canvas.legend({"pin": _legend_pin(), **missing, **_anchor_legend(scene)})
    canvas.color_bar(scale, literal_text(name))
    return canvas.ax


def draw_faults(
    scene: Scene,
    ax: Axes | None,
    faults_by_replica: Sequence[Faults],
    title: str,
    show_labels: bool | None,
) -> Axes:
    """Colour each chain of atoms by how often it broke, and widen each bond where it failed.

    A bond is violated if both its atoms are excited. Within a chain it is vacant if neither is, and
    the chain breaks there. The arrays of these shares have a row for each replica (copy of the
    layout in the register), and a column for each chain or bond.
    """
    canvas, graph_ax = _make_canvas(replace(scene, title=title), ax)
    broken, violated, vacant = (np.array(shares) for shares in zip(*faults_by_replica, strict=True))
    scale = ScalarMappable(Normalize(0, max(broken.max(), _MIN_FAULT_SCALE)), FAULT_COLORMAP)
    atom_vertices = np.array(scene.atom_vertices())
    fills = scale.to_rgba(
        broken[np.arange(len(atom_vertices)) // scene.replica_size, atom_vertices]
    )
    fills[atom_vertices == NO_VERTEX] = to_rgba_array(PALE)
    fills[list(scene.anchors)] = to_rgba_array(INK)
    canvas.lines(scene.bonds, PALE, 0.04)
    fault_rates, entries = vacant + violated, {}
    width_per_rate = (
        _MAX_FAULT_WIDTH * canvas.points_per_unit / fault_rates.max(initial=_MIN_FAULT_SCALE)
    )
    # Violations are drawn over breaks, so the line of a break has the width of both.
    for name, shares, widths, color in (
        ("chain breaks here", vacant, width_per_rate * fault_rates.ravel(), BLUE),
        ("violated", violated, width_per_rate * violated.ravel(), RED),
    ):
        faulty = np.flatnonzero(shares).tolist()
        canvas.lines(
            [scene.bonds[k] for k in faulty], color, 0, linewidths=widths[faulty], gid=name
        )
        highest = shares.max(initial=0)
        mark = Line2D(
            [], [], color=color, lw=np.clip(width_per_rate * highest, 0.5, 9), solid_capstyle="butt"
        )
        entries[f"{name}: up to {percent(highest)}" if highest else f"{name}: never"] = mark
    _draw_atoms(canvas, scene, fills, show_labels)
    canvas.legend(entries | _anchor_legend(scene))
    canvas.color_bar(scale, "chain broken").formatter = PercentFormatter(1, decimals=0)
    if graph_ax is not None:
        rates = broken.mean(axis=0)
        worst = [rates[chains].max(initial=0) for chains in scene.chains_by_vertex().values()]
        _draw_graph(graph_ax, scene, scale.to_rgba(np.array(worst)), show_labels)
    return canvas.ax


def draw_chains(scene: Scene, ax: Axes | None, show_labels: bool | None) -> Axes:
    """Draw the atoms in the colour of the variable that their chain stands for, and the bonds.

    Chains of couplings and of auxiliary vertices are pale. Bonds within a chain take its colour,
    those between chains are dark, and couplings that a distance carries are dotted.
    """
    canvas, graph_ax = _make_canvas(scene, ax)
    vertex_fills, owners = graphs.chain_fills(scene.problem_graph.graph), scene.atom_vertices()
    chain_fills = [_UNNAMED_CHAINS.get(meaning.kind, "") for meaning in scene.meanings]
    for place, chains in enumerate(scene.chains_by_vertex().values()):
        for chain in chains:
            vertex_fills[place] = chain_fills[chain] = chain_fills[chain] or vertex_fills[place]
    fills = [PALE if owner == NO_VERTEX else chain_fills[owner] for owner in owners]
    for anchor in scene.anchors:
        fills[anchor] = INK
    chain_bonds = [(i, j) for i, j in scene.bonds if owners[i] == owners[j] != NO_VERTEX]
    edge_bonds = [
        (i, j) for i, j in scene.bonds if NO_VERTEX != owners[i] != owners[j] != NO_VERTEX
    ]
    canvas.lines(chain_bonds, [fills[i] for i, _ in chain_bonds], 0.2)
    couplings = scene.coupling_lines()
    coupled = set(map(frozenset, couplings))
    edge_bonds = [bond for bond in edge_bonds if frozenset(bond) not in coupled]
    canvas.lines(
        [bond for bond in scene.bonds if frozenset(bond) not in coupled], GREY, 0.05, zorder=0.5
    )
    canvas.lines(edge_bonds, INK, 0.07)
    canvas.lines(couplings, _COUPLING_LINE, 0.07, linestyles=":", gid="couplings")
    _draw_atoms(canvas, scene, fills, show_labels)
    entries = {"pin": _legend_pin()}
    if edge_bonds:
        is_graph = isinstance(scene.problem_graph.problem, IndependentSet | VertexCover | None)
        entries["edge" if is_graph else "conflict"] = Line2D([], [], color=INK)
    if couplings:
        entries["coupling"] = Line2D([], [], color=_COUPLING_LINE, linestyle=":", linewidth=2)
    for kind, fill in _UNNAMED_CHAINS.items():
        if fill in chain_fills:
            entries[kind] = legend_disc(fill)
    if owners.count(NO_VERTEX) > len(scene.anchors):
        entries["shared atom"] = legend_disc(PALE, 6)
    canvas.legend(entries | _anchor_legend(scene))
    if graph_ax is not None:
        _draw_graph(graph_ax, scene, vertex_fills, show_labels)
    return canvas.ax


def draw_shot(
    scene: Scene, ax: Axes | None, bits: str, solution: Any, title: str, show_labels: bool | None
) -> Axes:
    """Fill the excited atoms, and mark the bonds that they violate and the chains that broke.

    A chain is the atoms that stand for one vertex, and it is broken if they disagree. ``solution``
    is what the first replica (copy of the layout) reads as, in the terms of the graph beside the
    atoms.
    """
    violated = [(i, j) for i, j in scene.bonds if bits[i] == bits[j] == "1"]
    embedding = scene.embedding
    broken = [
        [first + atom for atom in (*copies, *negations)]
        for first in scene.replica_starts
        for copies, negations in embedding.chains
        if _is_broken(bits[first:], copies, negations)
    ]
    faults = f"{counted(len(violated), 'violation')}, {counted(len(broken), 'broken chain')}"
    canvas, graph_ax = _make_canvas(replace(scene, title=f"{title}: {faults}"), ax)
    canvas.lines(scene.bonds, GREY, 0.05)
    # The marks keep a size that can be found among thousands of atoms.
    in_broken = [atom for chain in broken for atom in chain]
    rim = max(0.24, 4 / canvas.points_per_unit)
    canvas.discs(
        scene.points[in_broken], scene.diameters()[in_broken] + rim, facecolor=ORANGE, gid="broken"
    )
    canvas.lines(
        violated,
        RED,
        max(PIN_DIAMETER + 0.16, 8 / canvas.points_per_unit),
        zorder=2,
        gid="violations",
    )
    _draw_atoms(canvas, scene, [BLUE if bit == "1" else "white" for bit in bits], show_labels)
    canvas.legend(
        {
            "Rydberg": legend_disc(BLUE),
            "ground": legend_disc("white"),
            "blockade violated": Line2D([], [], color=RED, linewidth=6, solid_capstyle="round"),
            "broken chain": legend_disc("white", rim=ORANGE, width=2.2),
            **_anchor_legend(scene),
        }
    )
    if graph_ax is not None:
        graphs.draw_solution(
            graph_ax, scene.problem_graph, _graph_positions(scene), solution, show_labels
        )
        if len(scene.replica_starts) > 1:
            set_title(graph_ax, "As the first replica reads")
    return canvas.ax


def _is_broken(bits: str, copies: Sequence[int], negations: Sequence[int]) -> bool:
    """Return whether a chain's atoms disagree about their vertex in a bitstring.

    The ``copies`` are excited if the vertex is chosen, and the ``negations`` if it is not.
    """
    votes = {bits[atom] == "1" for atom in copies} | {bits[atom] == "0" for atom in negations}
    return len(votes) > 1


def _legend_pin() -> Line2D:
    """Return the legend's symbol for a pin, an atom that a vertex is read from."""
    return legend_disc("white", 9, rim=INK, width=1.5)


def _make_canvas(
    scene: Scene, ax: Axes | None, with_graph: bool = True
) -> tuple[Canvas, Axes | None]:
    """Return the canvas for the atoms, and any panel for the problem's graph to its left.

    Sizes are in inches. The graph's panel grows with the root of its number of vertices.
    """
    unit, order = scene.spacing or 1.0, len(scene.problem_graph.graph)
    # Discs are drawn smaller where atoms off the lattice stand closer than they would fit.
    nearest = min((math.dist(*scene.points[list(bond)]) for bond in scene.bonds), default=unit)
    unit = min(unit, nearest / (PIN_DIAMETER + 0.1))
    width, height = panel_size(scene.points, unit)
    graph_width = min(2 + 0.45 * order**0.5, max(height, 3), 6)
    graph_width += 0.4
    widths = [width + 0.7]
    # An embedding alone does not hold the couplings, which would be the edges of its graph.
    with_graph &= bool(scene.coupled) or not scene.embedding.has_couplings
    if with_graph and len(scene.points) and 0 < order <= _MAX_VERTICES_BESIDE:
        widths.insert(0, graph_width)
    *left_panels, ax = make_panels(ax, widths, height + 0.8)
    canvas = Canvas(ax, scene.points, unit, margin=1.1)
    canvas.empty_sites(scene.empty_sites)
    set_title(ax, scene.title)
    if scene.spacing and len(scene.points):
        canvas.scale_bar("µm")
    return canvas, left_panels[0] if left_panels else None


def _draw_atoms(canvas: Canvas, scene: Scene, fills: Any, show_labels: bool | None) -> None:
    """Draw the atoms as discs in the colours ``fills``, and name those that are read out."""
    texts = map(scene.pin_name, range(len(scene.meanings)))
    names = [(text, scene.pins_of(chain)) for chain, text in enumerate(texts) if text]
    diameters = scene.diameters()
    is_pin = diameters == PIN_DIAMETER
    if canvas.points_per_unit < _MIN_POINTS_FOR_RIMS:
        # Only the colour of so small an atom can be seen, so it gets all the room.
        diameters, rims = np.full_like(diameters, 0.98), np.where(is_pin, 0.2, 0.1)
    else:
        rims = np.where(is_pin, canvas.line_width(0.055), canvas.line_width(0.02))
    canvas.discs(
        scene.points,
        diameters,
        facecolor=to_rgba_array(fills),
        edgecolor=[INK if pin else GREY for pin in is_pin],
        linewidth=rims,
        gid="atoms",
    )
    canvas.write_names(names, PIN_DIAMETER, fills, show_labels)
    if show_labels is not False:
        add_key(canvas.ax, scene.problem_graph.key)
    if scene.anchors:
        _draw_anchors(canvas, scene)


def _draw_anchors(canvas: Canvas, scene: Scene) -> None:
    """Draw a diamond around each anchor, and a dotted line to each atom that it acts on.

    An anchor is an atom that stays excited, so that its interaction lowers others' detunings.
    """
    anchors = scene.points[list(scene.anchors)]
    corners = _ANCHOR_FRAME_WIDTH / 2 * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    canvas.polygons(anchors, corners, facecolor="white", gid="anchors", zorder=1.5)
    # The distance at which 1/r⁶ has fallen to this share of its value across the longest bond.
    reach = canvas.unit * scene.embedding.lattice.longest_bond * _MIN_ANCHOR_SHIFT ** (-1 / 6)
    near = np.argwhere(cdist(anchors, scene.points) < reach)
    pulls = [(scene.anchors[k], atom) for k, atom in near if atom not in scene.anchors]
    canvas.lines(pulls, GREY, 0.04, linestyles=":")


def _anchor_legend(scene: Scene) -> dict[str, Line2D]:
    """Return the legend's entry for the always excited anchor atoms, if there are any."""
    mark = Line2D([], [], ls="", marker="D", ms=6, mfc="white", mec=INK, mew=0.8)
    return {"anchor": mark} if scene.anchors else {}


def _draw_graph(ax: Axes, scene: Scene, fills: Any, show_labels: bool | None) -> None:
    """Draw the problem's graph in the colours ``fills``, but white for a vertex without atoms.

    A `Factor` is a node for a constraint or a term, and keeps its colour.
    """
    fills, legend = to_rgba_array(fills), {}
    for place, (vertex, chains) in enumerate(scene.chains_by_vertex().items()):
        if not chains and not isinstance(vertex, Factor):
            fills[place] = to_rgba("white")
            legend["fixed or derived, with no atoms"] = legend_disc("white", rim=INK)
    positions = _graph_positions(scene)
    graphs.draw_graph(
        ax, scene.problem_graph, positions, fills, show_labels=show_labels, more_legend=legend
    )


def _graph_positions(scene: Scene) -> Points:
    """Lay out the problem's graph from the centres of its vertices' atoms, so both look alike."""
    # A chain is two tuples of atoms, a vertex's copies and negations, which ``sum`` joins.
    centres = np.array([scene.points[list(sum(c, ()))].mean(0) for c in scene.embedding.chains])
    # A vertex without a chain starts at the centre of all chains.
    hint = [
        (centres[chains] if chains else centres).mean(axis=0)
        for chains in scene.chains_by_vertex().values()
    ]
    return graphs.vertex_positions(scene.problem_graph.graph, hint=np.array(hint))


def draw_shots(shots: Shots, ax: Axes | None) -> Axes:
    """Draw each common bitstring as a row of cells, and its share of the shots as a bar."""
    rows = shots.most_common(_MAX_BITSTRINGS)
    if not rows or not rows[0][0]:
        raise InputError("The shots are empty, so there is nothing to draw.")
    cells = np.array([[int(bit) for bit in bits] for bits, _ in rows])
    atoms = cells.shape[1]
    (ax,) = make_panels(ax, [float(np.clip(3 + 0.2 * atoms, 6, 10))], 1.3 + 0.22 * len(rows))
    ax.set_axis_off()
    raster, bars = ax.inset_axes((0, 0, 0.68, 1)), ax.inset_axes((0.7, 0, 0.3, 1))

    colors = ListedColormap(["#eef0f3", BLUE])
    raster.imshow(cells, cmap=colors, vmin=0, vmax=1, aspect="auto", interpolation="none")
    raster.hlines(np.arange(len(rows) + 1) - 0.5, -0.5, atoms - 0.5, color="white", linewidth=2)
    if atoms <= _MAX_ATOMS_WITH_GRID:
        raster.vlines(np.arange(atoms) - 0.5, -0.5, len(rows) - 0.5, color="white", linewidth=1)
    raster.set(yticks=[], xlabel="atom (filled: Rydberg)", frame_on=False)
    raster.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    raster.tick_params(labelsize=9)

    drawn = bars.barh(range(len(rows)), [count / shots.total() for _, count in rows], color=GREY)
    bars.bar_label(drawn, [f"{count:,}" for _, count in rows], padding=2, size=SMALL_FONT)
    bars.set(ylim=raster.get_ylim(), yticks=[], xlabel="share of shots")
    bars.margins(x=0.25)
    bars.xaxis.set_major_locator(MaxNLocator(3))
    bars.xaxis.set_major_formatter(PercentFormatter(1))
    hide_top_and_right(bars)
    part = f"The commonest {len(rows)} of " if len(rows) < len(shots) else ""
    origin = describe_origin(shots.total(), shots.backend, shots.noise, shots.classical)
    set_title(ax, f"{part}{counted(len(shots), 'bitstring')}\n{origin}")
    return ax


def draw_occupations(ax: Axes, diagnosis: Diagnosis, scene: Scene) -> None:
    """Draw each atom's probability of being excited against time, as one row of a heat map.

    The rows are grouped by the chain of each vertex. The atoms that copy the vertex come before
    those that negate it, and the atoms of gadgets and the anchors come last.
    """
    embedding, size = diagnosis.encoding.embedding, diagnosis.occupations.shape[1]
    groups: list[tuple[str, Sequence[int]]] = [
        (
            literal_text(scene.problem_graph.name_of(meaning) or meaning.kind, 14),
            (*chain.copies, *chain.negations),
        )
        for meaning, chain in zip(scene.meanings, embedding.chains, strict=True)
    ]
    in_chains = {atom for _, members in groups for atom in members}
    groups += [("gadgets", [atom for atom in range(len(embedding)) if atom not in in_chains])]
    groups += [("anchors", range(len(embedding), size))]
    groups = [group for group in groups if group[1]]
    order = [atom for _, members in groups for atom in members]
    times = diagnosis.times / 1000
    edges = [0, *(times[1:] + times[:-1]) / 2, times[-1]]
    cells = diagnosis.occupations[:, order].T
    mesh = ax.pcolormesh(
        edges, np.arange(size + 1), cells, cmap=VALUE_COLORMAP, vmin=0, vmax=1, rasterized=True
    )
    ends = np.cumsum([0, *(len(members) for _, members in groups)])
    ax.hlines(ends[1:-1], 0, times[-1], color="white", linewidth=1.2)
    step = math.ceil(len(groups) / _MAX_NAMED_ROWS)
    ax.set_yticks(((ends[1:] + ends[:-1]) / 2)[::step], [name for name, _ in groups][::step])
    ax.set(xlabel="time (µs)", ylabel="atoms, by vertex", ylim=(size, 0))
    ax.tick_params(labelsize=SMALL_FONT, left=False)
    bar = ax.figure.colorbar(mesh, ax=ax, aspect=30, pad=0.02)
    bar.set_label("occupation ⟨n⟩", size=9)
    bar.ax.tick_params(labelsize=SMALL_FONT, length=2)
    set_title(ax, "Each chain's copies, then its negations")
