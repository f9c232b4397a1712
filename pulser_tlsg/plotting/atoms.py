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
from pulser_tlsg.plotting.contents import (
    NO_CHAIN,
    OTHER_ATOM_DIAMETER,
    PIN_DIAMETER,
    AtomLayout,
    FactorNode,
)
from pulser_tlsg.plotting.style import (
    AUXILIARY_COLOR,
    BLUE,
    COUPLING_COLOR,
    FAULT_COLORMAP,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    SMALL_FONT,
    TICK_FONT,
    VALUE_COLORMAP,
    Canvas,
    Points,
    color_scale,
    describe_origin,
    legend_disc,
    list_abbreviations,
    literal_text,
    make_panels,
    panel_size,
    set_title,
    style_chart_axes,
)
from pulser_tlsg.problems import IndependentSet, VertexCover
from pulser_tlsg.reports import counted, percent
from pulser_tlsg.shots import Shots

_ANCHOR_FRAME_WIDTH = 0.62
_MIN_ANCHOR_SHIFT = 0.1
"""A line joins an anchor to each atom whose detuning it lowers by this fraction of V or more."""
_MIN_SPACING_PT_FOR_RIMS = 6
_MAX_VERTICES_IN_SIDE_PANEL = 1000
_MAX_BITSTRINGS = 16
_MAX_ATOMS_WITH_GRID = 80
_MAX_NAMED_ROWS = 24
_MAX_FAULT_LINE_WIDTH = 0.42
_MIN_TOP_FAULT_RATE = 0.05
"""The scale of faults reaches at least this rate, so that rare faults are drawn faintly."""

_COUPLING_LINE_COLOR = "#8c6d3f"
_CHAIN_COLOR_BY_KIND = {"coupling": COUPLING_COLOR, "auxiliary": AUXILIARY_COLOR}


def draw_quantity(
    layout: AtomLayout,
    ax: Axes | None,
    amounts: Sequence[float],
    name: str,
    show_labels: bool | None,
) -> Axes:
    """Draw the atoms coloured by a quantity, such as their weights, beside the problem's graph.

    The graph shares their colour scale if it shows the same weights. The legend tells the pins,
    which are the atoms that are read out, from the anchors, which only shift others' energies.
    """
    canvas, graph_ax = _make_canvas_and_graph_axes(layout, ax)
    scale = color_scale(amounts)
    fills = scale.to_rgba(np.array(amounts, dtype=float))
    fills[list(layout.anchors)] = to_rgba_array(INK)
    canvas.draw_lines(layout.bonds, GREY, width=0.06)
    _draw_atoms(canvas, layout, fills, show_labels)
    if len(amounts):
        entries = {"pin": _pin_legend_symbol()}
        if OTHER_ATOM_DIAMETER in layout.diameters():  # Some atom is no pin and no anchor.
            entries["other atom"] = legend_disc("white", size=6)
        canvas.add_legend(entries | _anchor_legend(layout))
        canvas.add_color_bar(scale, name)
    if graph_ax is not None:
        weights = set(graphs.vertex_weights(layout.problem_graph.graph))
        are_weights = name == "weight" and layout.problem_graph.weight_label == "vertex weight"
        shared = scale if are_weights and weights <= set(amounts) else None
        graphs.draw_weights(
            graph_ax, layout.problem_graph, _graph_positions(layout), show_labels, shared
        )
    return canvas.ax


def draw_user_values(
    layout: AtomLayout, ax: Axes | None, values: Points, name: str, show_labels: bool | None
) -> Axes:
    """Colour the atoms by the user's numbers, on a scale that spans them. NaN stays grey.

    Numbers of both signs get a diverging scale that is centred on 0.
    """
    canvas, _ = _make_canvas_and_graph_axes(layout, ax, with_graph=False)
    low, high = np.nanmin(values), np.nanmax(values)
    if low < 0 < high:
        scale = ScalarMappable(Normalize(min(low, -high), max(high, -low)), "RdBu_r")
    elif low < high:
        scale = ScalarMappable(Normalize(low, high), VALUE_COLORMAP)
    else:
        scale = color_scale([low])
    fills = scale.to_rgba(values)
    fills[np.isnan(values)] = to_rgba_array(PALE)
    canvas.draw_lines(layout.bonds, GREY, width=0.06)
    _draw_atoms(canvas, layout, fills, show_labels)
    missing = {"no value": legend_disc(PALE, size=6)} if np.isnan(values).any() else {}
    canvas.add_legend({"pin": _pin_legend_symbol(), **missing, **_anchor_legend(layout)})
    canvas.add_color_bar(scale, literal_text(name))
    return canvas.ax


def draw_faults(
    layout: AtomLayout,
    ax: Axes | None,
    faults_by_replica: Sequence[Faults],
    title: str,
    show_labels: bool | None,
) -> Axes:
    """Colour each chain of atoms by how often it broke, and widen each bond where it failed.

    A bond is violated if both its atoms are excited. Within a chain it is vacant if neither is, and
    the chain breaks there. Each replica (copy of the layout in the register) has three lists of
    shares: of broken chains, and of violated and of vacant bonds.
    """
    canvas, graph_ax = _make_canvas_and_graph_axes(replace(layout, title=title), ax)
    broken, violated, vacant = (np.array(shares) for shares in zip(*faults_by_replica, strict=True))
    scale = ScalarMappable(Normalize(0, max(broken.max(), _MIN_TOP_FAULT_RATE)), FAULT_COLORMAP)
    chain_by_atom = np.array(layout.chain_by_atom())
    replica_by_atom = np.arange(len(chain_by_atom)) // layout.replica_size
    fills = scale.to_rgba(broken[replica_by_atom, chain_by_atom])
    fills[chain_by_atom == NO_CHAIN] = to_rgba_array(PALE)
    fills[list(layout.anchors)] = to_rgba_array(INK)
    canvas.draw_lines(layout.bonds, PALE, width=0.04)
    entries = _draw_bond_faults(canvas, layout.bonds, vacant=vacant, violated=violated)
    _draw_atoms(canvas, layout, fills, show_labels)
    canvas.add_legend(entries | _anchor_legend(layout))
    canvas.add_color_bar(scale, "chain broken").formatter = PercentFormatter(1, decimals=0)
    if graph_ax is not None:
        rates = broken.mean(axis=0)
        worst = [
            rates[chains].max(initial=0) for chains in layout.chains_by_problem_vertex().values()
        ]
        _draw_side_graph(graph_ax, layout, scale.to_rgba(np.array(worst)), show_labels)
    return canvas.ax


def _draw_bond_faults(
    canvas: Canvas, bonds: Sequence[tuple[int, int]], *, vacant: Points, violated: Points
) -> dict[str, Line2D]:
    """Draw each bond as wide as it is often at fault, and return the legend's entries.

    The arrays have the share of shots in which neither, or both, of each bond's atoms are excited.
    Their rows are the replicas of the layout, so flattened they are in the order of ``bonds``.
    """
    fault_rates, entries = vacant + violated, {}
    top_rate = fault_rates.max(initial=_MIN_TOP_FAULT_RATE)
    pt_per_rate = _MAX_FAULT_LINE_WIDTH * canvas.pt_per_spacing / top_rate
    # Violations are drawn over breaks, so the line of a break has the width of both.
    for name, shares, widths, color in (
        ("chain breaks here", vacant, pt_per_rate * fault_rates.ravel(), BLUE),
        ("violated", violated, pt_per_rate * violated.ravel(), RED),
    ):
        faulty = np.flatnonzero(shares).tolist()
        pairs = [bonds[k] for k in faulty]
        canvas.draw_lines(pairs, color, linewidths=widths[faulty], gid=name)
        highest = shares.max(initial=0)
        legend_line_pt = np.clip(pt_per_rate * highest, 0.5, 9)
        symbol = Line2D([], [], color=color, lw=legend_line_pt, solid_capstyle="butt")
        entries[f"{name}: up to {percent(highest)}" if highest else f"{name}: never"] = symbol
    return entries


def draw_chains(layout: AtomLayout, ax: Axes | None, show_labels: bool | None) -> Axes:
    """Draw the atoms in the colour of the variable that their chain stands for, and the bonds.

    Chains of couplings and of auxiliary vertices are pale, and so are atoms that belong to no one
    chain. Anchors, the atoms that only shift others' energies, are dark.
    """
    canvas, graph_ax = _make_canvas_and_graph_axes(layout, ax)
    vertex_fills, chain_fills = _vertex_and_chain_colors(layout)
    chain_by_atom = layout.chain_by_atom()
    fills = [PALE if chain == NO_CHAIN else chain_fills[chain] for chain in chain_by_atom]
    for anchor in layout.anchors:
        fills[anchor] = INK
    entries = {"pin": _pin_legend_symbol()} | _draw_chain_bonds(canvas, layout, fills)
    _draw_atoms(canvas, layout, fills, show_labels)
    for kind, fill in _CHAIN_COLOR_BY_KIND.items():
        if fill in chain_fills:
            entries[kind] = legend_disc(fill)
    if chain_by_atom.count(NO_CHAIN) > len(layout.anchors):
        entries["shared atom"] = legend_disc(PALE, size=6)
    canvas.add_legend(entries | _anchor_legend(layout))
    if graph_ax is not None:
        _draw_side_graph(graph_ax, layout, vertex_fills, show_labels)
    return canvas.ax


def _vertex_and_chain_colors(layout: AtomLayout) -> tuple[list[str], list[str]]:
    """Return matching colours for the vertices of the problem's graph and for the chains of atoms.

    A variable's chain takes the colour of its vertex. The chain of a coupling or of an auxiliary
    vertex has the fixed colour of its kind, and passes that on to its vertex if that is drawn.
    """
    vertex_fills = graphs.distinct_vertex_colors(layout.problem_graph.graph)
    chain_fills = [_CHAIN_COLOR_BY_KIND.get(role.kind, "") for role in layout.chain_roles]
    for vertex, chains in enumerate(layout.chains_by_problem_vertex().values()):
        for chain in chains:
            vertex_fills[vertex] = chain_fills[chain] = chain_fills[chain] or vertex_fills[vertex]
    return vertex_fills, chain_fills


def _draw_chain_bonds(canvas: Canvas, layout: AtomLayout, fills: list[str]) -> dict[str, Line2D]:
    """Draw the bonds among chains of atoms, and return the legend's entries.

    A bond is a pair of atoms that blockade each other. Bonds within a chain take its atoms' colour,
    those between chains are dark, and the rest are grey. Two atoms whose interaction stands for a
    quadratic term of the problem are joined by a dotted line, in place of any bond.
    """
    chain_of, couplings = layout.chain_by_atom(), layout.coupled_atom_pairs()
    coupled = set(map(frozenset, couplings))
    uncoupled = [bond for bond in layout.bonds if frozenset(bond) not in coupled]
    within = [(i, j) for i, j in layout.bonds if chain_of[i] == chain_of[j] != NO_CHAIN]
    between = [(i, j) for i, j in uncoupled if NO_CHAIN != chain_of[i] != chain_of[j] != NO_CHAIN]
    canvas.draw_lines(within, [fills[i] for i, _ in within], width=0.2)
    canvas.draw_lines(uncoupled, GREY, width=0.05, zorder=0.5)
    canvas.draw_lines(between, INK, width=0.07)
    canvas.draw_lines(couplings, _COUPLING_LINE_COLOR, width=0.07, linestyles=":", gid="couplings")
    entries = {}
    if between:
        is_graph = isinstance(layout.problem_graph.problem, IndependentSet | VertexCover | None)
        entries["edge" if is_graph else "conflict"] = Line2D([], [], color=INK)
    if couplings:
        entries["coupling"] = Line2D([], [], color=_COUPLING_LINE_COLOR, linestyle=":", linewidth=2)
    return entries


def draw_shot(
    layout: AtomLayout,
    ax: Axes | None,
    bits: str,
    solution: Any,
    title: str,
    show_labels: bool | None,
) -> Axes:
    """Fill the excited atoms, and mark the bonds that they violate and the chains that broke.

    A chain is the atoms that stand for one vertex, and it is broken if they disagree. ``solution``
    is what the first replica (copy of the layout) reads as, in the terms of the graph beside the
    atoms.
    """
    violated = [(i, j) for i, j in layout.bonds if bits[i] == bits[j] == "1"]
    embedding = layout.embedding
    broken = [
        [first + atom for atom in (*copies, *negations)]
        for first in layout.replica_starts
        for copies, negations in embedding.chains
        if _is_broken(bits[first:], copies, negations)
    ]
    faults = f"{counted(len(violated), 'violation')}, {counted(len(broken), 'broken chain')}"
    canvas, graph_ax = _make_canvas_and_graph_axes(replace(layout, title=f"{title}: {faults}"), ax)
    canvas.draw_lines(layout.bonds, GREY, width=0.05)
    # The marks keep a size that can be found among thousands of atoms.
    in_broken = [atom for chain in broken for atom in chain]
    min_rim_pt, min_line_pt = 4, 8
    # A larger disc behind an atom shows as a rim. It and the widths below are in spacings.
    rim = max(0.24, min_rim_pt / canvas.pt_per_spacing)
    canvas.draw_discs(
        layout.positions[in_broken],
        layout.diameters()[in_broken] + rim,
        facecolor=ORANGE,
        gid="broken",
    )
    canvas.draw_lines(
        violated,
        RED,
        width=max(PIN_DIAMETER + 0.16, min_line_pt / canvas.pt_per_spacing),
        zorder=2,
        gid="violations",
    )
    _draw_atoms(canvas, layout, [BLUE if bit == "1" else "white" for bit in bits], show_labels)
    canvas.add_legend(
        {
            "Rydberg": legend_disc(BLUE),
            "ground": legend_disc("white"),
            "blockade violated": Line2D([], [], color=RED, linewidth=6, solid_capstyle="round"),
            "broken chain": legend_disc("white", rim=ORANGE, width=2.2),
            **_anchor_legend(layout),
        }
    )
    if graph_ax is not None:
        graphs.draw_solution(
            graph_ax, layout.problem_graph, _graph_positions(layout), solution, show_labels
        )
        if len(layout.replica_starts) > 1:
            set_title(graph_ax, "As the first replica reads")
    return canvas.ax


def _is_broken(bits: str, copies: Sequence[int], negations: Sequence[int]) -> bool:
    """Return whether a chain's atoms disagree about their vertex in a bitstring.

    The ``copies`` are excited if the vertex is chosen, and the ``negations`` if it is not.
    """
    votes = {bits[atom] == "1" for atom in copies} | {bits[atom] == "0" for atom in negations}
    return len(votes) > 1


def _pin_legend_symbol() -> Line2D:
    """Return the legend's symbol for a pin, an atom that a vertex is read from."""
    return legend_disc("white", size=9, rim=INK, width=1.5)


def _make_canvas_and_graph_axes(
    layout: AtomLayout, ax: Axes | None, *, with_graph: bool = True
) -> tuple[Canvas, Axes | None]:
    """Return the canvas for the atoms, and any panel for the problem's graph to its left.

    The graph's panel grows with the root of its number of vertices. It is no wider than the atoms'
    panel is high, within fixed limits. The canvas gets its lattice sites, title and scale bar.
    """
    disc_gap_in_spacings, margin_in_spacings = 0.1, 1.1
    graph_padding_inches, color_bar_inches, title_and_legend_inches = 0.4, 0.7, 0.8
    spacing, vertex_count = layout.spacing or 1.0, len(layout.problem_graph.graph)
    # Discs are drawn smaller where atoms off the lattice stand closer than they would fit.
    nearest = min(
        (math.dist(*layout.positions[list(bond)]) for bond in layout.bonds), default=spacing
    )
    spacing = min(spacing, nearest / (PIN_DIAMETER + disc_gap_in_spacings))
    width, height = panel_size(layout.positions, spacing)
    wanted_inches, limit_inches = 2 + 0.45 * vertex_count**0.5, float(np.clip(height, 3, 6))
    graph_width = min(wanted_inches, limit_inches) + graph_padding_inches
    widths = [width + color_bar_inches]
    # If the graph's edges are couplings, they can be drawn only if the coupled pairs are listed.
    # A layout that was made from a bare embedding does not list them.
    knows_graph_edges = not layout.embedding.has_couplings or bool(layout.coupled_chains)
    with_graph &= knows_graph_edges
    if with_graph and len(layout.positions) and 0 < vertex_count <= _MAX_VERTICES_IN_SIDE_PANEL:
        widths.insert(0, graph_width)
    *left_panels, ax = make_panels(ax, widths, height + title_and_legend_inches)
    canvas = Canvas(ax, layout.positions, spacing, margin=margin_in_spacings)
    canvas.draw_empty_sites(layout.background_sites)
    set_title(ax, layout.title)
    if layout.spacing and len(layout.positions):
        canvas.add_scale_bar("µm")
    return canvas, left_panels[0] if left_panels else None


def _draw_atoms(canvas: Canvas, layout: AtomLayout, fills: Any, show_labels: bool | None) -> None:
    """Draw the atoms as discs in the colours ``fills``, and name those that are read out.

    Those are the pins, which have the largest discs and a dark, thick rim. Anchors get their marks.
    """
    texts = map(layout.readout_label, range(len(layout.chain_roles)))
    names = [(text, layout.readout_atoms(chain)) for chain, text in enumerate(texts) if text]
    diameters = layout.diameters()
    is_pin = diameters == PIN_DIAMETER
    if canvas.pt_per_spacing < _MIN_SPACING_PT_FOR_RIMS:
        # Only the colour of so small an atom can be seen, so it fills the whole spacing.
        diameters, rims_pt = np.full_like(diameters, 0.98), np.where(is_pin, 0.2, 0.1)
    else:
        rims_pt = np.where(is_pin, canvas.line_width_in_pt(0.055), canvas.line_width_in_pt(0.02))
    canvas.draw_discs(
        layout.positions,
        diameters,
        facecolor=to_rgba_array(fills),
        edgecolor=[INK if pin else GREY for pin in is_pin],
        linewidth=rims_pt,
        gid="atoms",
    )
    canvas.write_names(names, PIN_DIAMETER, fills, show_labels)
    if show_labels is not False:
        list_abbreviations(canvas.ax, layout.problem_graph.abbreviations)
    if layout.anchors:
        _draw_anchors(canvas, layout)


def _draw_anchors(canvas: Canvas, layout: AtomLayout) -> None:
    """Draw a diamond around each anchor, and a dotted line to each atom that it acts on.

    An anchor is an atom that stays excited, so that its interaction lowers others' detunings.
    """
    anchors = layout.positions[list(layout.anchors)]
    corners = _ANCHOR_FRAME_WIDTH / 2 * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    canvas.draw_polygons(anchors, corners, facecolor="white", gid="anchors", zorder=1.5)
    # The distance at which 1/r⁶ has fallen to this share of its value across the longest bond.
    reach = canvas.spacing * layout.embedding.lattice.longest_bond * _MIN_ANCHOR_SHIFT ** (-1 / 6)
    near = np.argwhere(cdist(anchors, layout.positions) < reach)
    shifted_pairs = [(layout.anchors[k], atom) for k, atom in near if atom not in layout.anchors]
    canvas.draw_lines(shifted_pairs, GREY, width=0.04, linestyles=":")


def _anchor_legend(layout: AtomLayout) -> dict[str, Line2D]:
    """Return the legend's entry for the always excited anchor atoms, if there are any."""
    mark = Line2D([], [], ls="", marker="D", ms=6, mfc="white", mec=INK, mew=0.8)
    return {"anchor": mark} if layout.anchors else {}


def _draw_side_graph(ax: Axes, layout: AtomLayout, fills: Any, show_labels: bool | None) -> None:
    """Draw the problem's graph in the colours ``fills``, but white for a vertex without atoms.

    The nodes of constraints and terms never have atoms, and keep their colours.
    """
    fills, legend = to_rgba_array(fills), {}
    for index, (vertex, chains) in enumerate(layout.chains_by_problem_vertex().items()):
        if not chains and not isinstance(vertex, FactorNode):
            fills[index] = to_rgba("white")
            legend["fixed or derived, with no atoms"] = legend_disc("white", rim=INK)
    positions = _graph_positions(layout)
    graphs.draw_graph(
        ax, layout.problem_graph, positions, fills, show_labels=show_labels, more_legend=legend
    )


def _graph_positions(layout: AtomLayout) -> Points:
    """Lay out the problem's graph from the centres of its vertices' atoms, so both look alike."""
    chain_atoms = map(layout.atoms_of_chain, range(len(layout.embedding.chains)))
    centres = np.array([layout.positions[list(atoms)].mean(0) for atoms in chain_atoms])
    # A vertex without a chain starts at the centre of all chains.
    hint = [
        (centres[chains] if chains else centres).mean(axis=0)
        for chains in layout.chains_by_problem_vertex().values()
    ]
    return graphs.vertex_positions(layout.problem_graph.graph, hint=np.array(hint))


def draw_shots(shots: Shots, ax: Axes | None) -> Axes:
    """Draw each common bitstring as a row of cells, and its share of the shots as a bar."""
    rows = shots.most_common(_MAX_BITSTRINGS)
    if not rows or not rows[0][0]:
        raise InputError("The shots are empty, so there is nothing to draw.")
    cells = np.array([[int(bit) for bit in bits] for bits, _ in rows])
    atom_count = cells.shape[1]
    width_inches = float(np.clip(3 + 0.2 * atom_count, 6, 10))
    height_inches = 1.3 + 0.22 * len(rows)
    (ax,) = make_panels(ax, [width_inches], height_inches)
    ax.set_axis_off()
    raster, bars = ax.inset_axes((0, 0, 0.68, 1)), ax.inset_axes((0.7, 0, 0.3, 1))

    colors = ListedColormap(["#eef0f3", BLUE])
    raster.imshow(cells, cmap=colors, vmin=0, vmax=1, aspect="auto", interpolation="none")
    raster.hlines(
        np.arange(len(rows) + 1) - 0.5, -0.5, atom_count - 0.5, color="white", linewidth=2
    )
    if atom_count <= _MAX_ATOMS_WITH_GRID:
        raster.vlines(
            np.arange(atom_count) - 0.5, -0.5, len(rows) - 0.5, color="white", linewidth=1
        )
    raster.set(yticks=[], xlabel="atom (filled: Rydberg)", frame_on=False)
    raster.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    raster.tick_params(labelsize=TICK_FONT)

    drawn = bars.barh(range(len(rows)), [count / shots.total() for _, count in rows], color=GREY)
    bars.bar_label(drawn, [f"{count:,}" for _, count in rows], padding=2, size=SMALL_FONT)
    bars.set(ylim=raster.get_ylim(), yticks=[], xlabel="share of shots")
    bars.margins(x=0.25)
    bars.xaxis.set_major_locator(MaxNLocator(3))
    bars.xaxis.set_major_formatter(PercentFormatter(1))
    style_chart_axes(bars)
    part = f"The commonest {len(rows)} of " if len(rows) < len(shots) else ""
    origin = describe_origin(shots.total(), shots.backend, shots.noise, shots.classical)
    set_title(ax, f"{part}{counted(len(shots), 'bitstring')}\n{origin}")
    return ax


def _named_atom_groups(layout: AtomLayout, atom_count: int) -> list[tuple[str, Sequence[int]]]:
    """Return the name and the atoms of each chain, then the gadgets' other atoms and the anchors.

    A chain is named after its variable, or else its kind. Empty groups are left out.
    """
    groups: list[tuple[str, Sequence[int]]] = []
    for chain, role in enumerate(layout.chain_roles):
        name = role.label(layout.problem_graph.short_names) or role.kind
        groups.append((literal_text(name, longest=14), layout.atoms_of_chain(chain)))
    in_chains, first_anchor = {atom for _, atoms in groups for atom in atoms}, len(layout.embedding)
    groups.append(("gadgets", [atom for atom in range(first_anchor) if atom not in in_chains]))
    groups.append(("anchors", range(first_anchor, atom_count)))
    return [(name, atoms) for name, atoms in groups if atoms]


def draw_occupations(ax: Axes, diagnosis: Diagnosis, layout: AtomLayout) -> None:
    """Draw each atom's probability of being excited against time, as one row of a heat map.

    The rows are grouped by vertex. Its atoms that are excited when it is chosen (copies) come
    before those that are excited when it is not (negations). Atoms of no vertex come last.
    """
    size = diagnosis.occupations.shape[1]
    groups = _named_atom_groups(layout, size)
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
