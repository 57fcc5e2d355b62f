"""The panels of the sensor model, and of the whole roofs that compete under that model."""

import numpy as np
from scipy.special import ndtr

from dsmbuild.model import Floats
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.roof.shapes.search import Competition
from dsmbuild.sensor import Optics
from dsmbuild.viewer.plot import BLUE, GREY, INK, ORANGE, Panel, Plot, count_phrase
from dsmbuild.viewer.recorder import StageRecord

#: The sensor's panel shows a gabled house whose walls are this many metres from its ridge.
SECTION_HALF_WIDTH = 4.0
#: Its eaves are this many metres high.
SECTION_EAVE_HEIGHT = 3.0
#: Its ridge is this many metres high.
SECTION_RIDGE_HEIGHT = 7.0
#: The panel of the competition lists at most this many roofs.
MAX_LISTED_ROOFS = 8


def sensor_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show what the assumed sensor would record of a plain house."""
    sensor = record.context.observation.sensor
    cell = roof.grid.cell
    optics = sensor.optics(cell)

    def draw(plot: Plot) -> None:
        axes = plot.start_chart("m across a house", "height in m")
        true_x = np.array([-2, -1, -1, 0, 1, 1, 2]) * SECTION_HALF_WIDTH
        true_z = [0, 0, SECTION_EAVE_HEIGHT, SECTION_RIDGE_HEIGHT, SECTION_EAVE_HEIGHT, 0, 0]
        axes.plot(true_x, true_z, color=INK, linewidth=1.2)
        x = np.arange(-SECTION_HALF_WIDTH - 3, SECTION_HALF_WIDTH + 3, cell) + cell / 3
        z = _recorded_section(x, optics)
        axes.errorbar(x, z, sensor.noise, fmt="o", color=ORANGE, markersize=3)
        plot.legend(("true section", INK, "-"), ("as recorded", ORANGE, "o"))

    origin = "come from" if sensor.kind == "points" else "are assumed to come from"
    caption = (
        f"The heights {origin} {sensor}, with a noise of {100 * sensor.noise:.0f} cm and one "
        f"independent height per {sensor.sample_area(cell):.1f} m². That blurs a wall by "
        f"{optics.wall_width:.2f} m, and widens high objects by {optics.dilation:.2f} m."
    )
    return Panel("sensor", "The sensor", caption, draw)


def _recorded_section(x: Floats, optics: Optics) -> Floats:
    """Return the heights that a sensor would record across the house, at `x` from its ridge."""
    # Offsets spread evenly over ±1.7 have a standard deviation of about 1. Averaging over them
    # rounds the ridge.
    offsets = optics.ridge_width * np.linspace(-1.7, 1.7, 15)
    ridge_distances = np.abs(x[:, np.newaxis] + offsets).mean(axis=1)
    gradient = (SECTION_RIDGE_HEIGHT - SECTION_EAVE_HEIGHT) / SECTION_HALF_WIDTH
    roof_heights = SECTION_RIDGE_HEIGHT - gradient * (ridge_distances - optics.dilation)
    # A blurred wall has the shape of the normal distribution function.
    roof_share = ndtr((SECTION_HALF_WIDTH + optics.dilation - np.abs(x)) / optics.wall_width)
    return np.maximum(roof_heights, SECTION_EAVE_HEIGHT) * roof_share


def competition_panel(competition: Competition) -> Panel:
    """Show the misfit and the price of each roof that competed."""
    entries = sorted(competition.entries, key=lambda entry: entry.misfit + entry.price)
    names, misfits, prices = zip(*entries[:MAX_LISTED_ROOFS])
    winner = competition.winner

    def draw(plot: Plot) -> None:
        axes = plot.start_chart("cost", "")
        bar_ys = -np.arange(len(names))
        axes.barh(bar_ys, prices, height=0.35, color=BLUE)
        axes.barh(bar_ys, misfits, height=0.35, left=prices, color=GREY)
        for y, name, misfit, price in zip(bar_ys, names, misfits, prices):
            axes.text(0, y + 0.22, f" {name}: {misfit + price:.0f}", size=7.5)
        axes.set(yticks=[], xlim=(0, 3 * winner.cost + 10), ylim=(bar_ys[-1] - 0.5, 0.8))
        plot.legend(("price of the parts", BLUE, "s"), ("misfit", GREY, "s"))

    planes = count_phrase(len(list(winner.roof.slopes())), "plane")
    caption = (
        "Whole roofs are proposed from the outline and the grown planes, each is compared with the "
        "heights as the sensor would record it, and the best are improved part by part. "
        f"“{names[0]}” has the lowest cost, with {planes}."
    )
    return Panel("competition", "Competing roofs", caption, draw)
