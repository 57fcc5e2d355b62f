"""The frame that every panel is drawn in: a map with its scale bar, or a chart, and a legend below."""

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

SIZE = 4.0, 3.8  # inches
INK, GREY, BLUE, ORANGE, RED = "#22272e", "#9aa3ad", "#1f6fc4", "#e8860c", "#d6283c"
PALETTE = (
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
EDGE_COLOURS = {"ridge": ORANGE, "hip": "#8e44ad", "valley": "#159a80", "step": "#6b7480"}
STYLE: Any = {
    **{
        "font.size": 8.5,
        "font.family": "DejaVu Sans",
        "text.parse_math": False,
        "svg.fonttype": "none",
    },
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
    **{
        "axes.edgecolor": GREY,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "svg.hashsalt": "dsmbuild",
    },
}


class Panel(NamedTuple):
    name: str
    title: str
    text: str  # two sentences
    draw: Callable[["Plot"], None]


class Plot:
    """A rectangle of a figure, given in fractions of that."""

    axes: Axes

    def __init__(
        self, figure: Figure, box: tuple[float, float, float, float] = (0, 0, 1, 1)
    ) -> None:
        self._figure, self._box = figure, box

    def map(self, bounds: Bounds) -> Axes:
        """North up, with a scale bar."""
        left, bottom, right, top = bounds
        self.axes = self._figure.add_axes(self._within(0.02, 0.17, 0.96, 0.82), frameon=False)
        self.axes.set_axis_off()
        aspect = 0.96 * SIZE[0] / (0.82 * SIZE[1])
        width = max(right - left, (top - bottom) * aspect)
        x, y, half = (left + right) / 2, (bottom + top) / 2, width / 2
        self.axes.set(
            xlim=(x - half, x + half),
            ylim=(y - half / aspect, y + half / aspect),
            autoscale_on=False,
        )
        unit = 10 ** math.floor(math.log10(width / 4))
        length = unit * max(step for step in (1, 2, 5) if step * unit <= width / 4)
        self._line(
            [0.04, 0.04 + 0.96 * length / width],
            0.145,
            color=INK,
            linewidth=2.5,
            solid_capstyle="butt",
        )
        self._text(0.055 + 0.96 * length / width, 0.143, f"{length:g} m")
        return self.axes

    def chart(self, across: str, up: str) -> Axes:
        self.axes = self._figure.add_axes(
            self._within(0.14, 0.27, 0.83, 0.7), xlabel=across, ylabel=up
        )
        for axis in (self.axes.xaxis, self.axes.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        return self.axes

    def cells(self, grid: Grid, values: np.ndarray, **style: Any) -> None:
        left, bottom, right, top = grid.bounds
        self.axes.imshow(
            values,
            extent=(left, right, bottom, top),
            interpolation="nearest",
            aspect="auto",
            **style,
        )

    def lines(self, segments: Floats, colour: str, width: float = 1.2, **style: Any) -> None:
        self.axes.add_collection(
            LineCollection(
                list(segments.reshape(-1, 2, 2)), colors=colour, linewidths=width, **style
            )
        )

    def faces(self, faces: Sequence[Sequence[Floats]], colours: Sequence[str]) -> None:
        """Each is its rings."""
        paths = [
            Path.make_compound_path(
                *(Path(np.vstack([ring, ring[:1]]), closed=True) for ring in face)
            )
            for face in faces
        ]
        shapes = PathCollection(
            paths, facecolors=colours, edgecolors=INK, linewidths=0.8, transform=self.axes.transData
        )
        self.axes.add_collection(shapes)

    def dots(self, xy: Floats, size: float, **style: Any) -> None:
        self.axes.scatter(xy[:, 0], xy[:, 1], s=size, linewidths=0, rasterized=True, **style)

    def ramp(self, colours: str, low: float, high: float, label: str) -> None:
        """The legend of a colour map."""
        bar = self._figure.add_axes(self._within(0.56, 0.13, 0.3, 0.03), frameon=False)
        bar.set_axis_off()
        bar.imshow(np.linspace(0, 1, 64)[None], cmap=colours, aspect="auto")
        digits = 0 if high - low >= 20 else 1 if high - low >= 0.5 else 2
        self._text(0.55, 0.143, f"{low:.{digits}f}", ha="right")
        self._text(0.87, 0.143, f"{high:.{digits}f}")
        self._text(0.71, 0.1, label, ha="center")

    def keys(self, *entries: tuple[str, str, str]) -> None:
        """The legend of other marks, each a label, a colour, and a marker or "-" for a line."""
        x = 0.04
        for label, colour, mark in entries:
            style: Any = (
                {"linewidth": 2}
                if mark == "-"
                else {"marker": mark, "linewidth": 0, "markersize": 6}
            )
            self._line([x, x + 0.045] if mark == "-" else [x + 0.025], 0.042, color=colour, **style)
            self._text(x + 0.06, 0.04, label)
            x += 0.085 + 0.0172 * len(label)

    def _within(
        self, x: float, y: float, width: float = 0, height: float = 0
    ) -> tuple[float, float, float, float]:
        left, bottom, across, up = self._box
        return left + x * across, bottom + y * up, width * across, height * up

    def _line(self, xs: list[float], y: float, **style: Any) -> None:
        self._figure.add_artist(
            Line2D([self._within(x, y)[0] for x in xs], [self._within(0, y)[1]] * len(xs), **style)
        )

    def _text(self, x: float, y: float, text: str, **style: Any) -> None:
        self._figure.text(*self._within(x, y)[:2], text, va="center", **style)


def colours_of(labels: np.ndarray) -> list[str]:
    return [PALETTE[label % len(PALETTE)] for label in labels.tolist()]


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"
