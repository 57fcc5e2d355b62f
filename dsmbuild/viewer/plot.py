"""The frame that every panel is drawn in: a map with a scale bar, or a chart, and legends below."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from dsmbuild.model import Bounds, Floats, Grid

#: The left, bottom, width and height of a rectangle, in fractions of a figure or of a panel.
FractionBox = tuple[float, float, float, float]

#: The width of a panel in inches.
PANEL_WIDTH = 4.0
#: The height of a panel in inches.
PANEL_HEIGHT = 3.8
#: Where the parts of a panel lie in it.
PANEL_MAP_BOX = (0.02, 0.17, 0.96, 0.82)
PANEL_CHART_BOX = (0.14, 0.27, 0.83, 0.7)
PANEL_COLOUR_BAR_BOX = (0.56, 0.13, 0.3, 0.03)

INK = "#22272e"
GREY = "#9aa3ad"
BLUE = "#1f6fc4"
ORANGE = "#e8860c"
RED = "#d6283c"
#: Planes take these colours in turn.
PLANE_PALETTE = (
    "#8ecae6",
    "#ffb870",
    "#9bd49b",
    "#f29c9c",
    "#c5aee3",
    "#f3dd7a",
    "#7fd0c4",
    "#e5b0d5",
    "#c9b29b",
    "#b5c7f5",
)
#: The colour of each kind of edge in a roof topology graph.
EDGE_COLOURS = {"ridge": ORANGE, "hip": "#8e44ad", "valley": "#159a80", "step": "#6b7480"}

#: The settings of matplotlib for all panels.
PANEL_STYLE: Any = {
    "font.size": 8.5,
    "font.family": "DejaVu Sans",
    "text.parse_math": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": INK,
    "ytick.color": INK,
    "svg.fonttype": "none",
    "svg.hashsalt": "dsmbuild",
}


class Panel(NamedTuple):
    """The picture of one stage.

    Attributes
    ----------
    name : str
        A word that identifies the panel on the page.
    title : str
        Its heading.
    caption : str
        Two sentences that say what the stage did to this building.
    draw : callable
        Draws the picture on a `Plot`.
    """

    name: str
    title: str
    caption: str
    draw: Callable[["Plot"], None]


class Plot:
    """The rectangle of a figure in which one panel is drawn.

    Drawing starts with `start_map` or `start_chart`, which makes the `axes` for the other methods.
    Positions of legends and labels are fractions of the rectangle, from its lower left corner.
    """

    axes: Axes

    def __init__(self, figure: Figure, box: FractionBox = (0, 0, 1, 1)) -> None:
        self._figure = figure
        self._box = box

    def start_map(self, bounds: Bounds) -> Axes:
        """Start a map that shows at least some bounds in metres, with north up and a scale bar."""
        self.axes = self._figure.add_axes(self._figure_box(PANEL_MAP_BOX), frameon=False)
        self.axes.set_axis_off()

        left, bottom, right, top = bounds
        _, _, box_width, box_height = PANEL_MAP_BOX
        aspect = box_width * PANEL_WIDTH / (box_height * PANEL_HEIGHT)
        width = max(right - left, (top - bottom) * aspect)
        half_width = width / 2
        half_height = half_width / aspect
        x, y = (left + right) / 2, (bottom + top) / 2
        self.axes.set(
            xlim=(x - half_width, x + half_width),
            ylim=(y - half_height, y + half_height),
            autoscale_on=False,
        )

        bar_metres = _round_length(width / 4)
        bar_width = box_width * bar_metres / width
        self._line([0.04, 0.04 + bar_width], 0.145, color=INK, linewidth=2.5, solid_capstyle="butt")
        self._text(0.055 + bar_width, 0.143, f"{bar_metres:g} m")
        return self.axes

    def start_chart(self, x_label: str, y_label: str) -> Axes:
        """Start a chart with labelled axes."""
        box = self._figure_box(PANEL_CHART_BOX)
        self.axes = self._figure.add_axes(box, xlabel=x_label, ylabel=y_label)
        for axis in (self.axes.xaxis, self.axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        return self.axes

    def cells(self, grid: Grid, values: np.ndarray, **style: Any) -> None:
        """Draw a value or an RGBA colour for each cell of a grid."""
        left, bottom, right, top = grid.bounds
        extent = (left, right, bottom, top)
        self.axes.imshow(values, extent=extent, interpolation="nearest", aspect="auto", **style)

    def lines(self, segments: Floats, colour: str, width: float = 1.2, **style: Any) -> None:
        """Draw line segments, which have the shape (n, 4) or (n, 2, 2)."""
        ends = list(segments.reshape(-1, 2, 2))
        self.axes.add_collection(LineCollection(ends, colors=colour, linewidths=width, **style))

    def faces(self, faces: Sequence[Sequence[Floats]], colours: Sequence[str]) -> None:
        """Fill polygons. Each face is a list of rings of shape (n, 2), with the outer one first."""
        paths = []
        for face in faces:
            rings = [Path(np.vstack([ring, ring[:1]]), closed=True) for ring in face]
            paths.append(Path.make_compound_path(*rings))
        shapes = PathCollection(
            paths, facecolors=colours, edgecolors=INK, linewidths=0.8, transform=self.axes.transData
        )
        self.axes.add_collection(shapes)

    def dots(self, xy: Floats, size: float, **style: Any) -> None:
        """Draw a dot of `size` square points at the x and y in the first two columns of `xy`."""
        self.axes.scatter(xy[:, 0], xy[:, 1], s=size, linewidths=0, rasterized=True, **style)

    def colour_bar(self, colour_map: str, low: float, high: float, label: str) -> None:
        """Draw the legend of a colour map that runs from `low` to `high`."""
        bar = self._figure.add_axes(self._figure_box(PANEL_COLOUR_BAR_BOX), frameon=False)
        bar.set_axis_off()
        bar.imshow(np.linspace(0, 1, 64)[np.newaxis], cmap=colour_map, aspect="auto")
        decimals = _decimals_for_range(high - low)
        self._text(0.55, 0.143, f"{low:.{decimals}f}", ha="right")
        self._text(0.87, 0.143, f"{high:.{decimals}f}")
        self._text(0.71, 0.1, label, ha="center")

    def legend(self, *entries: tuple[str, str, str]) -> None:
        """Draw a legend. Each entry is a label, a colour, and a marker or "-" for a line."""
        x = 0.04
        for label, colour, marker in entries:
            if marker == "-":
                self._line([x, x + 0.045], 0.042, color=colour, linewidth=2)
            else:
                self._line(
                    [x + 0.025], 0.042, color=colour, marker=marker, linewidth=0, markersize=6
                )
            self._text(x + 0.06, 0.04, label)
            # The width of the label is estimated from the mean width of a letter.
            x += 0.085 + 0.0172 * len(label)

    def _figure_point(self, x: float, y: float) -> tuple[float, float]:
        """Convert a point from fractions of the panel to fractions of the figure."""
        left, bottom, width, height = self._box
        return left + x * width, bottom + y * height

    def _figure_box(self, box: FractionBox) -> FractionBox:
        """Convert a rectangle from fractions of the panel to fractions of the figure."""
        x, y, width, height = box
        _, _, panel_width, panel_height = self._box
        return *self._figure_point(x, y), width * panel_width, height * panel_height

    def _line(self, xs: list[float], y: float, **style: Any) -> None:
        """Draw a horizontal line, or a marker, outside the axes."""
        figure_xs, figure_ys = zip(*(self._figure_point(x, y) for x in xs))
        self._figure.add_artist(Line2D(figure_xs, figure_ys, **style))

    def _text(self, x: float, y: float, text: str, **style: Any) -> None:
        self._figure.text(*self._figure_point(x, y), text, va="center", **style)


def _round_length(limit: float) -> float:
    """Return the greatest length up to `limit` that is 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(limit))
    return power * max(factor for factor in (1, 2, 5) if factor * power <= limit)


def _decimals_for_range(span: float) -> int:
    """Return the number of decimals that the ends of a colour bar need."""
    if span >= 20:
        return 0
    return 1 if span >= 0.5 else 2


def plane_colours(labels: np.ndarray) -> list[str]:
    """Return a colour for each label of a plane."""
    return [PLANE_PALETTE[label % len(PLANE_PALETTE)] for label in labels.tolist()]


def count_phrase(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun, as in "1 cell" and "1,200 cells"."""
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {plural or noun + 's'}"
