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
COUPLING = "#e3d3b9"
AUXILIARY = "#aeb6c2"
POSITIVE, NEGATIVE = "#c2703d", "#3d8f9e"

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
# Behind text that may lie over lines.
TEXT_BACKGROUND = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6}


# Each format's metadata without the date, so that the same picture has the same bytes.
_METADATA: dict[str, dict[str, None] | None] = {
    "png": None,
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
    "jpg": None,
    "jpeg": None,
}
Points: TypeAlias = NDArray[np.float64]
_POINTS_PER_INCH = 72
_MIN_FONT_SIZE = 5.0
_MAX_LABELS_BESIDE = 60
_MAX_ATOMS_WITH_EMPTY_SITES = 300
# A name is tried on each of eight sides of this many of its discs.
_MAX_DISCS_TRIED = 8
_LABEL_OFFSETS = np.array(
    [(0, 1.1), (0, -1.1), (1.05, 0), (-1.05, 0), (0.9, 0.9), (-0.9, 0.9), (0.9, -0.9), (-0.9, -0.9)]
)
# The width of an average letter, in font sizes.
_LETTER_WIDTH = 0.62
# A few atoms are drawn no larger than if they filled this many spacings.
_MIN_VIEW_SIZE = 4.0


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
    luminance = 0.3 * red + 0.59 * green + 0.11 * blue
    return INK if luminance > 0.53 else "white"


def set_title(ax: Axes, title: str) -> None:
    """Give a panel its title."""
    ax.set_title(title, fontsize=10.5, color=INK)


def add_key(ax: Axes, key: Mapping[str, str]) -> None:
    """List the long names that single letters stand for, below the figure or the user's axes."""
    if not key:
        return
    texts = [f"{letter}  {literal_text(name, 48)}" for letter, name in key.items()]
    figure = ax.figure
    inches = (figure if isinstance(figure, NotebookFigure) else ax).bbox.width / figure.dpi
    entry_inches = _LETTER_WIDTH * SMALL_FONT * (max(map(len, texts)) + 1) / _POINTS_PER_INCH
    columns = max(1, int(inches / entry_inches))
    blanks = [Line2D([], [], linestyle="")] * len(texts)
    style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": SMALL_FONT}
    style |= {"handlelength": 0, "handletextpad": 0, "columnspacing": 1.5}
    if isinstance(figure, NotebookFigure):
        rows = math.ceil(len(texts) / columns)
        figure.set_figheight(figure.get_figheight() + 0.15 + 0.18 * rows)
        figure.legend(blanks, texts, loc="outside lower center", **style)
    else:
        below = Legend(ax, blanks, texts, loc="upper center", bbox_to_anchor=(0.5, -0.17), **style)
        ax.add_artist(below).set_clip_on(False)


def hide_top_and_right(ax: Axes) -> None:
    """Hide the top and right borders of a chart."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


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
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _METADATA:
        raise InputError(f"The picture's name is {path}, but must end in .png, .svg, .pdf or .jpg.")
    return ending


def render(figure: Figure, ending: str, dpi: int) -> bytes:
    """Return a figure as the bytes of a file of this format, and close it."""
    content = io.BytesIO()
    try:
        with mpl.rc_context({"svg.hashsalt": "tlsg", "pdf.fonttype": 42}):
            figure.savefig(content, format=ending, dpi=dpi, metadata=_METADATA[ending])
    finally:
        pyplot.close(figure)
    return content.getvalue()


def write_picture(figure: Figure, path: FilePath, *, dpi: int = 200) -> None:
    """Write a figure atomically, and close it."""
    write_atomically(path, render(figure, picture_format(path), dpi))


class Canvas:
    """Axes with equal scales that show some points as discs, about ``unit`` apart.

    The sizes of discs and lines are given in multiples of ``unit``. `points_per_unit` is the length
    of one unit on paper in typographic points, which sets line widths and font sizes.
    """

    def __init__(self, ax: Axes, points: Points, unit: float = 1.0, margin: float = 0.8) -> None:
        """Fit the view around the points with a ``margin`` in units, and hide the axes.

        ``unit`` is the points' typical spacing, and ``points_per_unit`` its typographic length.
        """
        self.ax, self.points, self.unit = ax, points, unit
        low, high = (points.min(0), points.max(0)) if len(points) else (np.zeros(2), np.zeros(2))
        span = np.maximum(1.02 * (high - low) + 2 * margin * unit, _MIN_VIEW_SIZE * unit)
        self.view = (low + high + [-span, span]) / 2
        inches = (
            np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
        )
        # What later text must keep clear of, each as a centre and half its width and height.
        self._text_boxes = np.zeros((0, 2, 2))
        self.points_per_unit = float(_POINTS_PER_INCH * unit * (inches / span).min())
        ax.update_datalim(self.view)
        ax.margins(0)
        # In our own figures the data limits adapt, so that the panels' titles stay in line. A
        # user's axes may be shared, which forbids that, so there the box adapts.
        ax.set_aspect(
            "equal", adjustable="datalim" if isinstance(ax.figure, NotebookFigure) else "box"
        )
        ax.set_axis_off()

    def line_width(self, units: float) -> float:
        """Return a width in disc spacings as one in points, no thinner than can be seen."""
        return max(units * self.points_per_unit, 0.25)

    def lines(self, pairs: Iterable[Sequence[int]], color: Any, width: float, **more: Any) -> None:
        """Draw a line between each pair of points, given by their indices."""
        ends = self.points[np.array(list(pairs), dtype=int).reshape(-1, 2)]
        style = {"colors": color, "linewidths": self.line_width(width), "zorder": 1} | more
        self.ax.add_collection(LineCollection(list(ends), capstyle="round", **style), autolim=False)

    def discs(self, centres: Points, diameter: ArrayLike, **style: Any) -> None:
        """Draw discs at these centres, with diameters as multiples of the typical spacing."""
        size = self.unit * np.broadcast_to(diameter, len(centres))
        discs = EllipseCollection(
            size, size, 0, units="xy", offsets=centres, offset_transform=self.ax.transData
        )
        discs.set(**{"zorder": 2, "linewidth": 0} | style)
        self.ax.add_collection(discs, autolim=False)

    def polygons(self, centres: Points, corners: Points, **style: Any) -> None:
        """Draw an outlined polygon around each centre, with corners in typical spacings from it."""
        polygons = PolyCollection(list(centres[:, None] + self.unit * corners))
        polygons.set(edgecolor=INK, linewidth=self.line_width(0.025), **style)
        self.ax.add_collection(polygons, autolim=False)

    def empty_sites(self, sites: Points) -> None:
        """Draw the empty sites that are in view as faint dots, unless there are many atoms."""
        if len(self.points) <= _MAX_ATOMS_WITH_EMPTY_SITES:
            low, high = self.view
            border = 0.3 * self.unit
            in_view = ((sites > low + border) & (sites < high - border)).all(axis=1)
            self.discs(sites[in_view], 0.11, facecolor=PALE, zorder=0)

    def fits(self, texts: Iterable[str], diameter: float) -> bool:
        """Return whether all these texts would be readable inside discs of this diameter."""
        return all(self._font_size_inside(text, diameter) >= _MIN_FONT_SIZE for text in texts)

    def write_inside(self, texts: Mapping[int, str], diameter: float, fills: Any) -> None:
        """Write each text on the disc with its index, all in one font size."""
        size = min((self._font_size_inside(text, diameter) for text in texts.values()), default=0)
        for index, text in texts.items():
            x, y = self.points[index]
            color = text_color_on(fills[index])
            self.ax.text(
                x, y, literal_text(text), size=size, color=color, ha="center", va="center_baseline"
            )

    def write_on_lines(self, texts: Mapping[tuple[int, int], str]) -> None:
        """Write each text on the line between two points, where it is furthest from the rest."""
        size = float(np.clip(0.22 * self.points_per_unit, _MIN_FONT_SIZE + 1, SMALL_FONT))
        em = size * self.unit / self.points_per_unit
        along = self.points[np.array(list(texts), dtype=int).reshape(-1, 2)]
        tracks = np.linspace(along[:, 0], along[:, 1], 21, axis=1)
        for number, text in enumerate(texts.values()):
            # Of a line's 21 points the middle nine are tried, from the centre outwards.
            places = tracks[number, [10, 9, 11, 8, 12, 7, 13, 6, 14]]
            other_lines = np.delete(tracks, number, axis=0).reshape(-1, 2)
            text_centres = self._text_boxes[:, 0]
            obstacles = np.vstack([self.points, text_centres, other_lines])
            clearances = np.linalg.norm(places[:, None] - obstacles, axis=2).min(axis=1)
            best = places[np.minimum(clearances, 1.5 * em).argmax()]
            half_size = em / 2 * np.array([_LETTER_WIDTH * len(text), 1])
            # A dash of the line that showed through would pass for a minus sign.
            self._write(best, text, size, half_size, TEXT_BACKGROUND | {"alpha": 1, "pad": 1.5})

    def write_beside(self, names: Sequence[tuple[str, Sequence[int]]], diameter: float) -> None:
        """Write each name beside one of its discs, where it overlaps the least.

        A name comes with the indices of its discs. Discs and earlier texts are boxes, each a centre
        and half a size. A place costs the area that it covers or puts out of view, in squared font
        sizes.
        """
        size = float(np.clip(0.3 * self.points_per_unit, _MIN_FONT_SIZE + 1.5, SMALL_FONT))
        em, radius = size * self.unit / self.points_per_unit, diameter * self.unit / 2
        disc_boxes = np.stack([self.points, np.full_like(self.points, radius)], axis=1)
        for name, discs in names:
            centres, half_sizes = np.concatenate([disc_boxes, self._text_boxes]).swapaxes(0, 1)
            text = literal_text(name, longest=18)
            # With the rim of the disc and the backing of the text.
            half_size = em / 2 * np.array([0.85 * _LETTER_WIDTH * len(text) + 0.7, 1])
            positions = self.points[list(discs[:_MAX_DISCS_TRIED]), None] + _LABEL_OFFSETS * (
                half_size + radius
            )
            positions = positions.reshape(-1, 2)
            overlaps = (half_size + half_sizes - np.abs(positions[:, None] - centres)).clip(
                0, 2 * half_size
            )
            outside = (self.view[0] - positions + half_size).clip(0) + (
                positions + half_size - self.view[1]
            ).clip(0)
            covered_area = overlaps.prod(axis=2).sum(axis=1) + em * outside.sum(axis=1)
            # A name that lies nearest to another disc would be read as that one's.
            nearest = np.linalg.norm(positions[:, None] - self.points, axis=2).argmin(axis=1)
            misleading = ~np.isin(nearest, discs)
            best = positions[(covered_area / em**2 + 3 * misleading).round(3).argmin()]
            self._write(best, text, size, half_size, TEXT_BACKGROUND)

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
        if self.fits((text for text, _ in names), diameter):
            self.write_inside({i: text for text, discs in names for i in discs}, diameter, fills)
        elif show_labels or (len(names) <= _MAX_LABELS_BESIDE and self.points_per_unit >= 12):
            self.write_beside(names, diameter)

    def scale_bar(self, unit_name: str) -> None:
        """Draw a scale bar of a round length in the lower left corner."""
        (x, y), (right, _) = self.view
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

    def legend(self, entries: Mapping[str, Artist], columns: int = 3) -> None:
        """Add a legend below the picture."""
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

    def color_bar(self, scale: ScalarMappable, label: str) -> Colorbar:
        """Add a colour bar to the right of the picture, and return it."""
        place = self.ax.inset_axes((1.01, 0.2, 0.025, 0.6))
        bar = self.ax.figure.colorbar(scale, cax=place)
        bar.set_label(label, size=9)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=SMALL_FONT, length=2)
        bar.locator = MaxNLocator(5, integer=np.ptp(scale.get_clim()) >= 2, steps=[1, 2, 5, 10])
        return bar

    def _write(
        self, centre: Points, text: str, size: float, half_size: Points, backing: Any
    ) -> None:
        """Write text on a background box, and note its centre and half size for later texts."""
        self._text_boxes = np.concatenate([self._text_boxes, [[centre, half_size]]])
        x, y = centre
        self.ax.text(x, y, text, size=size, color=INK, ha="center", va="center", bbox=backing)

    def _font_size_inside(self, text: str, diameter: float) -> float:
        """Return the largest font size at which a text fits in a disc."""
        across = diameter * self.points_per_unit
        return min(12, 0.58 * across, 0.85 * across / (_LETTER_WIDTH * max(len(text), 1)))


def color_scale(amounts: ArrayLike) -> ScalarMappable:
    """Return a colour scale that spans these numbers and zero."""
    values = np.asarray(amounts, dtype=float)
    low, high = values.min(initial=0), values.max(initial=0)
    # Equal amounts take the middle colour, on which a disc's outline still shows.
    high *= 2 if len(set(values)) == 1 else 1
    return ScalarMappable(Normalize(low, high if high > low else low + 1), VALUE_COLORMAP)


def legend_disc(fill: str, size: float = 8, rim: str = GREY, width: float = 0.6) -> Line2D:
    """Return the symbol of a disc, for a legend."""
    return Line2D([], [], ls="", marker="o", ms=size, mfc=fill, mec=rim, mew=width)


def panel_size(points: Points, unit: float = 1.0) -> tuple[float, float]:
    """Return the width and height in inches of a panel for these points, at most a page.

    The longer side grows with the points' extent in spacings of ``unit``, from 3.4 to 9 inches.
    """
    span = np.maximum(
        np.ptp(points, axis=0) / unit + 1.6 if len(points) else 0, [_MIN_VIEW_SIZE] * 2
    )
    longer = float(np.clip(2.2 + 0.22 * span.max(), 3.4, 9))
    width, height = longer * span / span.max()
    return max(width, 3.4), max(height, 2.4)
