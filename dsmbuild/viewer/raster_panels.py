"""The panels of the raster method."""

import numpy as np
from matplotlib.colors import to_rgba_array

from dsmbuild.filters.smooth import NOISE_LIMIT
from dsmbuild.reconstruction.raster_method import RasterRoofResult
from dsmbuild.roof.raster.hough import accumulator, bearings_of
from dsmbuild.roof.raster.rectify import angle_support, source_lines
from dsmbuild.viewer.plot import BLUE, INK, ORANGE, PALETTE, RED, Panel, Plot, colours_of, count
from dsmbuild.viewer.recorder import Record
from dsmbuild.viewer.sensor_panels import sensor_panel
from dsmbuild.viewer.shared_panels import around, dot_size, ground_panel, lines_panel, outline_map

TREE = "#2e7d32"


def raster_panels(record: Record, roof: RasterRoofResult) -> list[Panel]:
    stages = _smoothing, _profile, _edges, _regions, _hough, _box_angle, _lines
    return [
        _heights(record, roof),
        ground_panel(record),
        sensor_panel(record, roof),
        *(stage(record, roof) for stage in stages),
    ]


def _heights(record: Record, roof: RasterRoofResult) -> Panel:
    z, floor = roof.field.xyz[:, 2], record.job.ground.floor
    highest = float(np.nanmax(np.append(z, floor)))
    top = max(highest, floor + 1)

    def draw(plot: Plot) -> None:
        outline_map(plot, roof, RED)
        plot.cells(roof.grid, roof.grid.z, cmap="viridis", vmin=floor, vmax=top)
        plot.ramp("viridis", floor, top, "height in m")
        plot.keys(("outline", RED, "-"), ("white cells are empty", "#e6e6e6", "s"))

    text = (
        f"The outline holds {count(len(z), 'cell')} of {roof.grid.cell:.3g} m, and {np.isnan(z).mean():.0%} of them "
        f"are empty. The highest is at {highest:.2f} m, which is {highest - floor:.2f} m above the floor."
    )
    return Panel("heights", "The heights", text, draw)


def _smoothing(record: Record, roof: RasterRoofResult) -> Panel:
    change, params = roof.layers.smoothed - roof.grid.z, record.job.params.smooth
    most = float(np.nanmax(np.abs(np.append(change, 0))))

    def draw(plot: Plot) -> None:
        outline_map(plot, roof)
        limit = max(100 * most, 1)
        plot.cells(roof.grid, 100 * change, cmap="coolwarm", vmin=-limit, vmax=limit)
        plot.ramp("coolwarm", -limit, limit, "change in cm")
        plot.keys(("outline", INK, "-"))

    noise = float(np.median(roof.layers.limit)) / NOISE_LIMIT
    passes = f"{params.iterations} pass{'es' * (params.iterations != 1)}"
    text = (
        f"In {passes}, each cell takes the mean of its neighbours, in which those on a step well above K = "
        f"{params.k:g} m count for little. The noise here is {100 * noise:.1f} cm, and no cell "
        f"moves more than {100 * most:.1f} cm."
    )
    return Panel("smoothing", "Adaptive smoothing", text, draw)


def _profile(_record: Record, roof: RasterRoofResult) -> Panel:
    inside = roof.regions.field.index >= 0
    within = (
        inside & np.roll(inside, 2, axis=1) & np.roll(inside, -2, axis=1)
    )  # a cut along a wall shows nothing
    within = within if within.any() else inside
    steps = (roof.layers.jumps.strength * within).sum(axis=0) + within.sum(axis=0) / 4
    col, (_, y) = int(steps.argmax()), roof.grid.centres()
    rows = np.flatnonzero(np.convolve(inside[:, col], np.ones(9), "same"))
    raw, smoothed, along = (
        roof.grid.z[rows, col],
        roof.layers.smoothed[rows, col],
        y[rows] - y[rows].min(),
    )

    def draw(plot: Plot) -> None:
        axes = plot.chart("m from south to north", "height in m")
        axes.plot(along, smoothed, color=BLUE, linewidth=1.5)
        axes.plot(along, raw, "o", color=ORANGE, markersize=3)
        plot.keys(("before", ORANGE, "o"), ("after", BLUE, "-"))

    before, after = (
        float(np.nanmax(np.abs(np.diff(each, append=each[-1:])), initial=0))
        for each in (np.nan_to_num(raw, nan=smoothed), smoothed)
    )
    text = (
        f"Along this cut through the building, the largest step is {before:.2f} m before smoothing and {after:.2f} m "
        "after. A plain mean would have spread it over three cells."
    )
    return Panel("profile", "A profile, before and after", text, draw)


def _edges(record: Record, roof: RasterRoofResult) -> Panel:
    jumps = roof.layers.jumps
    gradient = np.hypot(jumps.dx, jumps.dy) / roof.grid.cell
    inside = roof.regions.field.index >= 0

    def draw(plot: Plot) -> None:
        outline_map(plot, roof, BLUE)
        plot.cells(roof.grid, gradient, cmap="Greys", vmin=0, vmax=6)
        (x, y), (rows, cols) = roof.grid.centres(), np.nonzero(jumps.thin)
        plot.dots(
            np.column_stack([x[cols], y[rows]]), dot_size(roof, 0.7 * roof.grid.cell), color=RED
        )
        plot.ramp("Greys", 0, 6, "gradient in m per m")
        plot.keys(("thinned jump edge", RED, "o"), ("outline", BLUE, "-"))

    text = (
        f"A cell is on a jump where its Sobel gradient shows {record.job.params.edges.jump:g} m more than the slope "
        "on either side explains. Within the outline that holds for "
        f"{count(int((jumps.band & inside).sum()), 'cell')}, and thinning leaves "
        f"{(jumps.thin & inside).sum()}."
    )
    return Panel("edges", "Sobel jump edges", text, draw)


def _regions(_record: Record, roof: RasterRoofResult) -> Panel:
    labels, field = roof.regions.labels, roof.regions.field
    freedom = roof.regions.planes.freedom[np.unique(labels)]

    def draw(plot: Plot) -> None:
        outline_map(plot, roof)
        plot.cells(
            roof.grid, np.vstack([to_rgba_array(colours_of(labels)), np.zeros(4)])[field.index]
        )
        plot.dots(field.xyz[field.hidden], dot_size(roof, 0.5 * field.cell), color=TREE)
        plot.keys(
            ("a colour per plane", PALETTE[0], "s"), ("tree", TREE, "o"), ("outline", INK, "-")
        )

    level, aligned, free = (int((freedom == k).sum()) for k in (1, 2, 3))
    trees = f", also the {count(roof.crown, 'cell')} under a tree" if roof.crown else ""
    text = (
        f"Planes grow from the flattest cells: {level} level, {aligned} sloping square to the building and {free} "
        f"free. Every cell then gets one, with a tolerance of {field.tolerance:.2f} m{trees}."
    )
    return Panel("regions", "Roof regions", text, draw)


def _hough(record: Record, roof: RasterRoofResult) -> Panel:
    corners = np.reshape(around(roof, 0), (2, 2))
    centre, radius, segments = (
        corners.mean(axis=0),
        float(np.hypot(*(corners[1] - corners[0]))) / 2,
        roof.hough.segments,
    )

    def draw(plot: Plot) -> None:
        votes, axes = (
            accumulator(roof.voters, roof.grid.cell, centre, radius),
            plot.chart("θ, the line's normal in °", "ρ in m from the centre"),
        )
        most = max(float(votes.max()), 1)
        axes.imshow(
            votes,
            extent=(0, 180, -radius, radius),
            origin="lower",
            aspect="auto",
            cmap="magma_r",
            vmin=0,
            vmax=most,
        )
        normals = (bearings_of(segments) + np.pi / 2) % np.pi
        offsets = (
            (segments[:, :2] - centre) * np.column_stack([np.cos(normals), np.sin(normals)])
        ).sum(axis=1)
        axes.plot(
            np.degrees(normals),
            offsets,
            "o",
            color=BLUE,
            fillstyle="none",
            markersize=10,
            clip_on=False,
        )
        axes.set_xticks(range(0, 181, 45))
        plot.ramp("magma_r", 0, most, "votes in m")
        plot.keys(("peak", BLUE, "o"))

    text = (
        f"Each of {count(len(roof.voters.xy), 'point')} on a step votes for every line through it, which draws a "
        f"curve here. Where curves of one border cross, {count(len(segments), 'peak')} reach the "
        f"{record.job.params.hough.min_votes:g} m of votes that make a line, or half that around a small part."
    )
    return Panel("hough", "The Hough accumulator", text, draw)


def _box_angle(_record: Record, roof: RasterRoofResult) -> Panel:
    degrees = np.degrees(roof.angles)

    def draw(plot: Plot) -> None:
        trials, axes = (
            np.linspace(0, 90, 721),
            plot.chart("angle in °, anticlockwise from east", "m of line along it"),
        )
        axes.fill_between(
            trials,
            angle_support(np.radians(trials), roof.sides, roof.hough, roof.grid.cell),
            color=BLUE,
            linewidth=0.8,
        )
        axes.vlines(
            degrees,
            0,
            1,
            color=ORANGE,
            transform=axes.get_xaxis_transform(),
            linestyles="dashed",
            linewidth=1,
        )
        found = np.degrees(bearings_of(roof.hough.segments)) % 90
        axes.plot(found, 0 * found, "^", color=INK, clip_on=False)
        axes.set(xlim=(0, 90), xticks=range(0, 91, 30), ylim=(0, None))
        plot.keys(("support", BLUE, "s"), ("box angle", ORANGE, "-"), ("Hough line", INK, "^"))

    angles = ", ".join(f"{angle:.1f}°" for angle in degrees)
    outcome = (
        f"The box angle{'s are' if len(degrees) > 1 else ' is'} {angles}."
        if angles
        else "Box angles are switched off."
    )
    text = (
        "Each angle stands for a pair of square directions, and gets the length of the sides and long steps along "
        f"those. {outcome}"
    )
    return Panel("box-angle", "The box angle", text, draw)


def _lines(record: Record, roof: RasterRoofResult) -> Panel:
    turns = np.degrees(bearings_of(roof.steps) - bearings_of(source_lines(roof.steps, roof.hough)))
    turns = np.abs((turns + 90) % 180 - 90)
    text = (
        f"{count(len(roof.hough.segments), 'Hough line')} become {len(roof.steps)}, turned by up to "
        f"{turns.max(initial=0):.1f}° where {record.job.params.rectify.tolerance:g}° is allowed. Where two planes "
        f"meet no vote is needed, which gives {count(len(roof.ridges), 'exact ridge')}."
    )
    return lines_panel(roof, roof.hough.segments, "Rectified lines", text)
