"""The panels of the sensor, and of the roofs that compete through it."""

import numpy as np
from scipy.special import ndtr

from dsmbuild.reconstruction.raster_method import RasterRoofResult
from dsmbuild.roof.shapes.search import Competition
from dsmbuild.viewer.plot import BLUE, GREY, INK, ORANGE, Panel, Plot, count
from dsmbuild.viewer.recorder import Record

#: The panel shows what the sensor makes of a gabled house with these measures in metres.
HALF_WIDTH = 4.0
EAVE = 3.0
RIDGE = 7.0
#: The most roofs that are listed.
MOST_ENTRIES = 8


def sensor_panel(record: Record, roof: RasterRoofResult) -> Panel:
    """Show what the assumed sensor would record of a plain house."""
    sensor, cell = record.job.observation.sensor, roof.grid.cell
    optics = sensor.optics(cell)

    def draw(plot: Plot) -> None:
        x = np.arange(-HALF_WIDTH - 3, HALF_WIDTH + 3, cell) + cell / 3
        pitch = (RIDGE - EAVE) / HALF_WIDTH
        nearby = np.abs(x[:, None] + optics.ridge_width * np.linspace(-1.7, 1.7, 15)).mean(axis=1)
        slopes = np.maximum(RIDGE - pitch * (nearby - optics.dilation), EAVE)
        recorded = slopes * ndtr((HALF_WIDTH + optics.dilation - np.abs(x)) / optics.wall_width)
        axes = plot.chart("m across a house", "height in m")
        across = np.array([-2, -1, -1, 0, 1, 1, 2]) * HALF_WIDTH
        axes.plot(across, [0, 0, EAVE, RIDGE, EAVE, 0, 0], color=INK, linewidth=1.2)
        axes.errorbar(x, recorded, sensor.noise, fmt="o", color=ORANGE, markersize=3)
        plot.keys(("true section", INK, "-"), ("as recorded", ORANGE, "o"))

    origin = "are taken for" if sensor.kind != "points" else "come from"
    text = (
        f"The heights {origin} {sensor}, with a noise of {100 * sensor.noise:.0f} cm and one "
        f"independent height in {sensor.sample_area(cell):.1f} m². That softens a wall by "
        f"{optics.wall_width:.2f} m, and widens what is high by {optics.dilation:.2f} m."
    )
    return Panel("sensor", "The sensor", text, draw)


def competition_panel(competition: Competition) -> Panel:
    """Show the misfit and the price of each roof that competed."""
    entries = sorted(competition.entries, key=lambda entry: entry.misfit + entry.price)
    names, misfits, prices = zip(*entries[:MOST_ENTRIES])
    winner = competition.winner

    def draw(plot: Plot) -> None:
        axes = plot.chart("cost", "")
        places = -np.arange(len(names))
        axes.barh(places, prices, 0.35, color=BLUE)
        axes.barh(places, misfits, 0.35, left=prices, color=GREY)
        for place, name, misfit, price in zip(places, names, misfits, prices):
            axes.text(0, place + 0.22, f" {name}: {misfit + price:.0f}", size=7.5)
        axes.set(yticks=[], xlim=(0, 3 * winner.cost + 10), ylim=(places[-1] - 0.5, 0.8))
        plot.keys(("price of the parts", BLUE, "s"), ("misfit", GREY, "s"))

    slopes = count(len(list(winner.roof.slopes())), "plane")
    text = (
        "Whole roofs from the outline and the grown planes are fitted through the sensor, and the "
        f"best are improved part by part. The lowest cost is that of “{names[0]}”, with {slopes}."
    )
    return Panel("competition", "Competing roofs", text, draw)
