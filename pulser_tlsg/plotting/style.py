"""What all the pictures share: colours, text, figures, a canvas for discs and lines, and saving."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike, NDArray

from pulser_tlsg.errors import InputError
from pulser_tlsg.storage import FilePath, write_atomically

INK = "#22262b"
GREY = "#8a9099"
PALE = "#d5d9de"
BLUE = "#2a6fb0"
GREEN = "#2e8b62"
ORANGE = "#e69f00"
RED = "#d62839"
# The chains of couplings and of auxiliary vertices are paler than those of variables.
COUPLING_COLOR = "#e3d3b9"
AUXILIARY_COLOR = "#aeb6c2"
POSITIVE_COLOR, NEGATIVE_COLOR = "#c2703d", "#3d8f9e"

# From light to dark, so that the order survives printing in grey.
VALUE_COLORMAP = ListedColormap(mpl.colormaps["YlGnBu"](range(20, 225)))
FAULT_COLORMAP = ListedColormap(mpl.colormaps["YlOrBr"](range(170)))
# The first seven are Okabe and Ito's, which colour-blind readers tell apart.
CATEGORY_COLORS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#7b52ab", "#8c564b", "#98df8a", "#ff9896", "#17686f", "#9c9a1d", "#c5b0d5"),
    *("#a31545", "#2fd3c6"),
)
SMALL_FONT = 8.5
TICK_FONT = 9
# Behind text that may lie over lines.
TEXT_BACKGROUND = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6}


# Each format's metadata without the date, so that the same picture has the same bytes.
_METADATA_BY_FORMAT: dict[str, dict[str, None] | None] = {
    "png": None,
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
    "jpg": None,
    "jpeg": None,
}
Points: TypeAlias = NDArray[np.float64]
_PT_PER_INCH = 72
_MIN_FONT_SIZE = 5.0
_MAX_LABELS_BESIDE = 60
_MAX_ATOMS_WITH_EMPTY_SITES = 300
# A name is tried on each of eight sides of this many of its discs.
_MAX_DISCS_TRIED = 8
_SIDE_DIRECTIONS = np.array(
    [(0, 1.1), (0, -1.1), (1.05, 0), (-1.05, 0), (0.9, 0.9), (-0.9, 0.9), (0.9, -0.9), (-0.9, -0.9)]
)
# The width of an average letter, in font sizes.
_LETTER_WIDTH_IN_EM = 0.62
# A few atoms are drawn no larger than if they filled this many spacings.
_MIN_VIEW_SPACINGS = 4.0
_THINNEST_LINE_PT = 0.25
_EMPTY_SITE_DIAMETER = 0.11
_SVG_AND_PDF_SETTINGS: dict[Any, Any] = {
    "svg.hashsalt": "tlsg",  # A fixed salt gives an SVG the same ids every time.
    "pdf.fonttype": 42,  # This embeds TrueType fonts.
}


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not it is the cell's value."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, Any]:
        """Close the figure as a notebook shows it, and leave its image to the usual formatter."""
        # The inline backend shows the open figures again at the end of a cell.
        if "inline" in mpl.get_backend():
            pyplot.close(self)
        return {}


def make_panels(ax: Axes | None, widths: Sequence[float], height: float) -> list[Axes]:
    """Return a row of panels in a new figure, sized in inches, or only ``ax`` if it is given."""
    if ax is not None:
        return [ax]
    figure = pyplot.figure(
        figsize=(sum(widths), height), layout="constrained", FigureClass=NotebookFigure
    )
    return list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def literal_text(text: object, longest: int = 60) -> str:
    """Return text on one line, shortened, and escaped so that matplotlib sees no formula in it."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))
    if len(shown) > longest:
        # Names often differ only at their ends, so the middle goes.
        shown = f"{shown[: longest // 2]}…{shown[len(shown) - (longest - 1) // 2 :]}"
    return shown.replace("$", r"\$")


def text_color_on(background: ColorType) -> str:
    """Return a dark colour or white, whichever is easier to read on the background."""
    red, green, blue = to_rgb(background)
    luminance = 0.3 * red + 0.59 * green + 0.11 * blue  # The luma weights of Rec. 601.
    mid_grey = 0.53
    return INK if luminance > mid_grey else "white"


def set_title(ax: Axes, title: str) -> None:
    """Give a panel its title."""
    ax.set_title(title, fontsize=10.5, color=INK)


def list_abbreviations(ax: Axes, name_by_letter: Mapping[str, str]) -> None:
    """List the long names that single letters stand for, below the figure or the user's axes."""
    if not name_by_letter:
        return
    texts = [f"{key}  {literal_text(name, longest=48)}" for key, name in name_by_letter.items()]
    figure = ax.figure
    inches = (figure if isinstance(figure, NotebookFigure) else ax).bbox.width / figure.dpi
    entry_inches = _LETTER_WIDTH_IN_EM * SMALL_FONT * (max(map(len, texts)) + 1) / _PT_PER_INCH
    columns = max(1, int(inches / entry_inches))
    blanks = [Line2D([], [], linestyle="")] * len(texts)
    style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": SMALL_FONT}
    style |= {"handlelength": 0, "handletextpad": 0, "columnspacing": 1.5}
    if isinstance(figure, NotebookFigure):
        rows = math.ceil(len(texts) / columns)
        padding_inches, row_inches = 0.15, 0.18
        figure.set_figheight(figure.get_figheight() + padding_inches + row_inches * rows)
        figure.legend(blanks, texts, loc="outside lower center", **style)
    else:
        below = Legend(ax, blanks, texts, loc="upper center", bbox_to_anchor=(0.5, -0.17), **style)
        ax.add_artist(below).set_clip_on(False)


def style_chart_axes(ax: Axes) -> None:
    """Give a chart the common style: no top or right border, and tick labels of one size."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=TICK_FONT)


def add_ylabel_and_legend(ax: Axes, label: str, *, corner: Any, columns: int = 1) -> None:
    """Add a panel's y label, and a legend in ``corner`` that lists each name once."""
    handles, names = ax.get_legend_handles_labels()
    entries = dict(zip((name.strip() for name in names), handles, strict=True))
    style: dict[str, Any] = {"fontsize": SMALL_FONT, "edgecolor": "none", "labelspacing": 0.25}
    # Older releases of matplotlib hide a label that begins with an underscore.
    ax.legend(entries.values(), [f" {n}" for n in entries], loc=corner, ncols=columns, **style)
    ax.set_ylabel(label)
    style_chart_axes(ax)


def write_in_margin(ax: Axes, height: float, text: str, va: str = "center") -> None:
    """Write text to the right of the axes, at a height in data coordinates."""
    ax.text(
        1.03, height, text, transform=ax.get_yaxis_transform(), size=SMALL_FONT, va=va, color=INK
    )


def describe_value(value: float | None) -> str:
    """Return a solution's value in words: "value 7", or "infeasible" for None."""
    if value is None:
        return "infeasible"
    return f"value {value}" if isinstance(value, int) else f"value {value:.6g}"


def describe_origin(shots: int, backend: str, noise: str | None, classical: bool) -> str:
    """Return where shots came from, so that an ideal or classical run is not taken for real."""
    noisy = {None: "without noise", "unknown": "noise unknown"}.get(noise, "with noise")
    source = "" if backend == "unknown" else f" from {literal_text(backend, longest=30)}"
    noun = "shot" if shots == 1 else "shots"
    return f"{shots:,} {noun}{source}, {'classical' if classical else noisy}"


def picture_format(path: FilePath) -> str:
    """Return the image format that a file's extension names."""
    image_format = Path(path).suffix.lower().removeprefix(".")
    if image_format not in _METADATA_BY_FORMAT:
        raise InputError(f"The picture's name is {path}, but must end in .png, .svg, .pdf or .jpg.")
    return image_format


def render_and_close(figure: Figure, image_format: str, dpi: int) -> bytes:
    """Return a figure as the bytes of a file of this format, and close it.

    The metadata and settings leave out dates and random ids, so that the bytes are reproducible.
    """
    content, metadata = io.BytesIO(), _METADATA_BY_FORMAT[image_format]
    try:
        with mpl.rc_context(_SVG_AND_PDF_SETTINGS):
            figure.savefig(content, format=image_format, dpi=dpi, metadata=metadata)
    finally:
        pyplot.close(figure)
    return content.getvalue()


def write_picture(figure: Figure, path: FilePath, *, dpi: int = 200) -> None:
    """Write a figure atomically, and close it."""
    write_atomically(path, render_and_close(figure, picture_format(path), dpi))


class Canvas:
    """Axes with equal scales that show discs at some positions, about ``spacing`` apart.

    The sizes of discs and lines are given in multiples of that spacing. Its length on paper in
    typographic points (pt) sets line widths and font sizes.
    """

    def __init__(
        self, ax: Axes, positions: Points, spacing: float = 1.0, margin: float = 0.8
    ) -> None:
        """Fit the view around the positions with a ``margin`` in spacings, and hide the axes.

        ``spacing`` is the typical distance between neighbours, in the units of the positions.
        """
        self.ax, self.positions, self.spacing = ax, positions, spacing
        low, high = (positions.min(0), positions.max(0)) if len(positions) else np.zeros((2, 2))
        extent = 1.02 * (high - low)  # The extra 2% keeps a visible border round a large layout.
        span = np.maximum(extent + 2 * margin * spacing, _MIN_VIEW_SPACINGS * spacing)
        self.view_corners = (low + high + [-span, span]) / 2
        inches = (
            np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
        )
        # What later text must keep clear of, each as a centre and half its width and height.
        self._text_boxes = np.zeros((0, 2, 2))
        self.pt_per_spacing = float(_PT_PER_INCH * spacing * (inches / span).min())
        ax.update_datalim(self.view_corners)
        ax.margins(0)
        # In our own figures the data limits adapt, so that the panels' titles stay in line. A
        # user's axes may be shared, which forbids that, so there the box adapts.
        ax.set_aspect(
            "equal", adjustable="datalim" if isinstance(ax.figure, NotebookFigure) else "box"
        )
        ax.set_axis_off()

    def line_width_in_pt(self, spacings: float) -> float:
        """Return a width in disc spacings as one in points, no thinner than can be seen."""
        return max(spacings * self.pt_per_spacing, _THINNEST_LINE_PT)

    def draw_lines(
        self, pairs: Iterable[Sequence[int]], color: Any, *, width: float = 0, **more: Any
    ) -> None:
        """Draw a line between each pair of discs, which are given by their indices.

        ``width`` is in spacings. ``more`` is for matplotlib, and its ``linewidths`` override that.
        """
        ends = self.positions[np.array(list(pairs), dtype=int).reshape(-1, 2)]
        style = {"colors": color, "linewidths": self.line_width_in_pt(width), "zorder": 1} | more
        self.ax.add_collection(LineCollection(list(ends), capstyle="round", **style), autolim=False)

    def draw_discs(self, centres: Points, diameter: ArrayLike, **style: Any) -> None:
        """Draw discs at these centres, with diameters as multiples of the typical spacing."""
        size = self.spacing * np.broadcast_to(diameter, len(centres))
        discs = EllipseCollection(
            size, size, 0, units="xy", offsets=centres, offset_transform=self.ax.transData
        )
        discs.set(**{"zorder": 2, "linewidth": 0} | style)
        self.ax.add_collection(discs, autolim=False)

    def draw_polygons(self, centres: Points, corners: Points, **style: Any) -> None:
        """Draw an outlined polygon around each centre, with corners in typical spacings from it."""
        polygons = PolyCollection(list(centres[:, None] + self.spacing * corners))
        polygons.set(edgecolor=INK, linewidth=self.line_width_in_pt(0.025), **style)
        self.ax.add_collection(polygons, autolim=False)

    def draw_empty_sites(self, sites: Points) -> None:
        """Draw the empty lattice sites in view as faint dots, unless there are many atoms."""
        if len(self.positions) <= _MAX_ATOMS_WITH_EMPTY_SITES:
            low, high = self.view_corners
            border = 0.3 * self.spacing
            in_view = ((sites > low + border) & (sites < high - border)).all(axis=1)
            self.draw_discs(sites[in_view], _EMPTY_SITE_DIAMETER, facecolor=PALE, zorder=0)

    def texts_fit_inside(self, texts: Iterable[str], diameter: float) -> bool:
        """Return whether all these texts would be readable inside discs of this diameter."""
        return all(self._font_size_inside(text, diameter) >= _MIN_FONT_SIZE for text in texts)

    def write_inside(self, texts: Mapping[int, str], diameter: float, fills: Any) -> None:
        """Write each text on the disc with its index, all in one font size."""
        size = min((self._font_size_inside(text, diameter) for text in texts.values()), default=0)
        for index, text in texts.items():
            x, y = self.positions[index]
            color = text_color_on(fills[index])
            self.ax.text(
                x, y, literal_text(text), size=size, color=color, ha="center", va="center_baseline"
            )

    def write_on_lines(self, texts: Mapping[tuple[int, int], str]) -> None:
        """Write each text on the line between two discs, clear of discs, texts and other lines.

        It goes as near the line's middle as leaves enough room, or else where it has the most.
        """
        size = self._font_size(spacings=0.22, smallest_pt=6)
        em = size * self.spacing / self.pt_per_spacing  # The font size in data units.
        enough_room = 1.5 * em
        ends = self.positions[np.array(list(texts), dtype=int).reshape(-1, 2)]
        line_samples = np.linspace(ends[:, 0], ends[:, 1], 21, axis=1)
        for number, text in enumerate(texts.values()):
            # Of a line's 21 points the middle nine are tried, from the centre outwards.
            places = line_samples[number, [10, 9, 11, 8, 12, 7, 13, 6, 14]]
            other_lines = np.delete(line_samples, number, axis=0).reshape(-1, 2)
            text_centres = self._text_boxes[:, 0]
            obstacles = np.vstack([self.positions, text_centres, other_lines])
            clearances = np.linalg.norm(places[:, None] - obstacles, axis=2).min(axis=1)
            best = places[np.minimum(clearances, enough_room).argmax()]
            half_size = em / 2 * np.array([_LETTER_WIDTH_IN_EM * len(text), 1])
            # A dash of the line that showed through would pass for a minus sign.
            opaque = TEXT_BACKGROUND | {"alpha": 1, "pad": 1.5}
            self._write_boxed(best, text, size, half_size, opaque)

    def write_beside(self, names: Sequence[tuple[str, Sequence[int]]], diameter: float) -> None:
        """Write each name beside one of its discs, on the side where it overlaps the least.

        A name comes with the indices of its discs, whose ``diameter`` is in spacings. Discs and
        earlier texts are boxes, each a centre and half a size. A place costs the area that it
        covers or puts out of view, in em², where an em is the font size in data units. It costs
        more if it is nearest to another disc, because the name would be read as that one's.
        """
        letter_width_em, padding_em, misleading_cost_em2 = 0.527, 0.7, 3
        size = self._font_size(spacings=0.3, smallest_pt=6.5)
        em, radius = size * self.spacing / self.pt_per_spacing, diameter * self.spacing / 2
        disc_boxes = np.stack([self.positions, np.full_like(self.positions, radius)], axis=1)
        for name, discs in names:
            centres, half_sizes = np.concatenate([disc_boxes, self._text_boxes]).swapaxes(0, 1)
            text = literal_text(name, longest=18)
            half_size = em / 2 * np.array([letter_width_em * len(text) + padding_em, 1])
            disc_centres = self.positions[list(discs[:_MAX_DISCS_TRIED]), None]
            places = (disc_centres + _SIDE_DIRECTIONS * (half_size + radius)).reshape(-1, 2)
            distances = np.abs(places[:, None] - centres)
            overlaps = (half_size + half_sizes - distances).clip(0, 2 * half_size)
            low, high = self.view_corners
            outside = (low - places + half_size).clip(0) + (places + half_size - high).clip(0)
            covered_area = overlaps.prod(axis=2).sum(axis=1) + em * outside.sum(axis=1)
            nearest = np.linalg.norm(places[:, None] - self.positions, axis=2).argmin(axis=1)
            misleading = ~np.isin(nearest, discs)
            costs = covered_area / em**2 + misleading_cost_em2 * misleading
            best = places[costs.round(3).argmin()]  # Rounding lets the earliest side win near ties.
            self._write_boxed(best, text, size, half_size, TEXT_BACKGROUND)

    def write_names(
        self,
        names: Sequence[tuple[str, Sequence[int]]],
        diameter: float,
        fills: Any,
        show_labels: bool | None,
    ) -> None:
        """Write each name in all its discs if it fits, and otherwise beside one of them.

        Each name comes with the indices of its discs, whose colours are ``fills``. ``show_labels``
        is True to write the names always, False never, and None where they are readable: beside the
        discs, that takes few names and a spacing of at least 12 typographic points.
        """
        if show_labels is False:
            return
        if self.texts_fit_inside((text for text, _ in names), diameter):
            self.write_inside({i: text for text, discs in names for i in discs}, diameter, fills)
        elif show_labels or (len(names) <= _MAX_LABELS_BESIDE and self.pt_per_spacing >= 12):
            self.write_beside(names, diameter)

    def add_scale_bar(self, unit_name: str) -> None:
        """Draw a scale bar of a round length in the lower left corner."""
        (x, y), (right, _) = self.view_corners
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, right - x)
        length = ticks[1] - ticks[0]
        self.ax.plot([x, x + length], [y, y], color=INK, linewidth=1.5, clip_on=False)
        self.ax.annotate(
            f"{length:g} {unit_name}",
            (x + length, y),
            xytext=(5, 0),
            textcoords="offset points",
            size=SMALL_FONT,
            va="center_baseline",
            annotation_clip=False,
        )

    def add_legend(self, entries: Mapping[str, Artist], columns: int = 3) -> None:
        """Add a legend below the picture. Four entries go in two columns, to fill both rows."""
        self.ax.legend(
            entries.values(),
            entries.keys(),
            loc="upper center",
            bbox_to_anchor=(0.5, -0.02),
            ncols=2 if len(entries) == 4 else columns,
            frameon=False,
            fontsize=SMALL_FONT,
            handletextpad=0.6,
            columnspacing=1.2,
        )

    def add_color_bar(self, scale: ScalarMappable, label: str) -> Colorbar:
        """Add a colour bar to the right of the picture, and return it."""
        place = self.ax.inset_axes((1.01, 0.2, 0.025, 0.6))  # Left, bottom, width and height.
        bar = self.ax.figure.colorbar(scale, cax=place)
        bar.set_label(label, size=9)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=SMALL_FONT, length=2)
        spans_several_integers = np.ptp(scale.get_clim()) >= 2
        bar.locator = MaxNLocator(5, integer=spans_several_integers, steps=[1, 2, 5, 10])
        return bar

    def _write_boxed(
        self, centre: Points, text: str, size: float, half_size: Points, backing: Any
    ) -> None:
        """Write text on a background box, and note its centre and half size for later texts."""
        self._text_boxes = np.concatenate([self._text_boxes, [[centre, half_size]]])
        x, y = centre
        self.ax.text(x, y, text, size=size, color=INK, ha="center", va="center", bbox=backing)

    def _font_size(self, *, spacings: float, smallest_pt: float) -> float:
        """Return a font size in points: a share of the discs' spacing, kept small but legible."""
        return float(np.clip(spacings * self.pt_per_spacing, smallest_pt, SMALL_FONT))

    def _font_size_inside(self, text: str, diameter: float) -> float:
        """Return the largest font size in points at which a text fits in a disc, up to 12."""
        diameter_pt = diameter * self.pt_per_spacing
        # Digits and capitals are only about 0.7 of the font size high. So a text that keeps to
        # these shares of the diameter has a diagonal of about 0.94 diameters, and fits.
        usable_height, usable_width = 0.58 * diameter_pt, 0.85 * diameter_pt
        return min(12, usable_height, usable_width / (_LETTER_WIDTH_IN_EM * max(len(text), 1)))


def color_scale(amounts: ArrayLike) -> ScalarMappable:
    """Return a colour scale that spans these numbers and zero."""
    values = np.asarray(amounts, dtype=float)
    low, high = values.min(initial=0), values.max(initial=0)
    # Equal positive amounts would all take the darkest colour, which hides a disc's outline.
    # Doubling the range gives them the middle one.
    high *= 2 if len(set(values)) == 1 else 1
    return ScalarMappable(Normalize(low, high if high > low else low + 1), VALUE_COLORMAP)


def legend_disc(fill: str, *, size: float = 8, rim: str = GREY, width: float = 0.6) -> Line2D:
    """Return the symbol of a disc, for a legend."""
    return Line2D([], [], ls="", marker="o", ms=size, mfc=fill, mec=rim, mew=width)


def panel_size(positions: Points, spacing: float = 1.0) -> tuple[float, float]:
    """Return the width and height in inches of a panel for these positions, at most a page.

    The longer side grows with their extent in multiples of ``spacing``. The shorter side keeps
    their aspect ratio, unless the panel would be too small.
    """
    margins_in_spacings, base_inches, inches_per_spacing = 1.6, 2.2, 0.22
    min_width, min_height, page_inches = 3.4, 2.4, 9
    extent = np.ptp(positions, axis=0) / spacing + margins_in_spacings if len(positions) else 0
    span = np.maximum(extent, [_MIN_VIEW_SPACINGS] * 2)
    longer = float(np.clip(base_inches + inches_per_spacing * span.max(), min_width, page_inches))
    width, height = longer * span / span.max()
    return max(width, min_width), max(height, min_height)
