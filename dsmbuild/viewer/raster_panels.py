"""The panels of the stages that only the raster method has."""

import numpy as np
from matplotlib.colors import to_rgba_array

from dsmbuild.filters.smooth import NOISE_LIMIT
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.roof.raster.hough import accumulator, segment_bearings
from dsmbuild.roof.raster.rectify import angle_support, source_lines
from dsmbuild.viewer.plot import (
    BLUE,
    INK,
    ORANGE,
    PLANE_PALETTE,
    RED,
    Panel,
    Plot,
    count_phrase,
    plane_colours,
)
from dsmbuild.viewer.recorder import StageRecord
from dsmbuild.viewer.sensor_panels import sensor_panel
from dsmbuild.viewer.shared_panels import (
    dot_size,
    ground_panel,
    lines_panel,
    outline_bounds,
    start_outline_map,
)

TREE_GREEN = "#2e7d32"
#: The profile stays this many cells from the walls beside it. Along a wall it would show nothing.
PROFILE_WALL_CLEARANCE = 2
#: The profile runs on for this many cells beyond the outline.
PROFILE_OVERRUN_CELLS = 4
#: In choosing the profile, each cell inside the building counts as this share of a full jump.
PROFILE_LENGTH_WEIGHT = 0.25
#: The gradient in metres per metre that is drawn as black.
MAX_DRAWN_GRADIENT = 6


def raster_panels(record: StageRecord, roof: RasterRoofResult) -> list[Panel]:
    """Return the panels from the heights up to the rectified lines."""
    return [
        _heights_panel(record, roof),
        ground_panel(record),
        sensor_panel(record, roof),
        _smoothing_panel(record, roof),
        _profile_panel(roof),
        _edges_panel(record, roof),
        _regions_panel(roof),
        _hough_panel(record, roof),
        _box_angle_panel(roof),
        _rectified_lines_panel(record, roof),
    ]


def _is_inside_outline(roof: RasterRoofResult) -> Mask:
    """Return whether each cell of the roof's grid lies inside the outline."""
    return roof.regions.field.index >= 0


def _heights_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show the raw heights around the outline."""
    z = roof.field.xyz[:, 2]
    floor = record.context.ground.floor
    highest = float(np.nanmax(z, initial=floor))

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof, RED)
        top = max(highest, floor + 1)
        plot.cells(roof.grid, roof.grid.z, cmap="viridis", vmin=floor, vmax=top)
        plot.colour_bar("viridis", floor, top, "height in m")
        plot.legend(("outline", RED, "-"), ("white cells are empty", "#e6e6e6", "s"))

    caption = (
        f"The outline holds {count_phrase(len(z), 'cell')} of {roof.grid.cell:.3g} m, and "
        f"{np.isnan(z).mean():.0%} of them are empty. The highest cell is at {highest:.2f} m, "
        f"which is {highest - floor:.2f} m above the floor."
    )
    return Panel("heights", "The heights", caption, draw)


def _smoothing_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show how far smoothing moved each cell."""
    change = roof.layers.smoothed - roof.grid.z
    largest_change_cm = 100 * float(np.nanmax(np.abs(change), initial=0))

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        limit = max(largest_change_cm, 1)
        plot.cells(roof.grid, 100 * change, cmap="coolwarm", vmin=-limit, vmax=limit)
        plot.colour_bar("coolwarm", -limit, limit, "change in cm")
        plot.legend(("outline", INK, "-"))

    params = record.context.params.smooth
    noise = float(np.median(roof.layers.limit)) / NOISE_LIMIT
    caption = (
        f"In {count_phrase(params.iterations, 'pass', 'passes')}, each cell takes a weighted mean "
        f"of its neighbours, in which cells on a step well above K = {params.k:g} m count for "
        f"little. The noise here is {100 * noise:.1f} cm, and no cell moves more than "
        f"{largest_change_cm:.1f} cm."
    )
    return Panel("smoothing", "Adaptive smoothing", caption, draw)


def _profile_panel(roof: RasterRoofResult) -> Panel:
    """Show one column of cells, before and after smoothing."""
    rows, col = _profile_cells(roof)
    raw = roof.grid.z[rows, col]
    smoothed = roof.layers.smoothed[rows, col]
    _, y = roof.grid.centres()
    distances = y[rows] - y[rows].min()

    def draw(plot: Plot) -> None:
        axes = plot.start_chart("m from south to north", "height in m")
        axes.plot(distances, smoothed, color=BLUE, linewidth=1.5)
        axes.plot(distances, raw, "o", color=ORANGE, markersize=3)
        plot.legend(("before", ORANGE, "o"), ("after", BLUE, "-"))

    step_before = _largest_step(np.nan_to_num(raw, nan=smoothed))
    step_after = _largest_step(smoothed)
    caption = (
        f"Along this cut through the building, the largest step is {step_before:.2f} m before "
        f"smoothing and {step_after:.2f} m after. A plain mean would have spread it over three "
        "cells."
    )
    return Panel("profile", "A profile, before and after", caption, draw)


def _profile_cells(roof: RasterRoofResult) -> tuple[Ints, int]:
    """Return the rows and the column of a long cut through the building that has many steps."""
    is_inside = _is_inside_outline(roof)
    is_clear_of_walls = (
        is_inside
        & np.roll(is_inside, PROFILE_WALL_CLEARANCE, axis=1)
        & np.roll(is_inside, -PROFILE_WALL_CLEARANCE, axis=1)
    )
    is_counted = is_clear_of_walls if is_clear_of_walls.any() else is_inside
    jumps = (roof.layers.jumps.strength * is_counted).sum(axis=0)
    lengths = is_counted.sum(axis=0)
    col = int(np.argmax(jumps + PROFILE_LENGTH_WEIGHT * lengths))
    window = np.ones(2 * PROFILE_OVERRUN_CELLS + 1)
    return np.flatnonzero(np.convolve(is_inside[:, col], window, "same")), col


def _largest_step(z: Floats) -> float:
    """Return the largest difference between two consecutive heights, ignoring empty cells."""
    return float(np.nanmax(np.abs(np.diff(z)), initial=0))


def _edges_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show the gradient, and the jump edges on it."""
    jumps = roof.layers.jumps

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof, BLUE)
        gradient = np.hypot(jumps.dx, jumps.dy) / roof.grid.cell
        plot.cells(roof.grid, gradient, cmap="Greys", vmin=0, vmax=MAX_DRAWN_GRADIENT)
        x, y = roof.grid.centres()
        rows, cols = np.nonzero(jumps.thin)
        size = dot_size(roof, 0.7 * roof.grid.cell)
        plot.dots(np.column_stack([x[cols], y[rows]]), size, color=RED)
        plot.colour_bar("Greys", 0, MAX_DRAWN_GRADIENT, "gradient in m per m")
        plot.legend(("thinned jump edge", RED, "o"), ("outline", BLUE, "-"))

    is_inside = _is_inside_outline(roof)
    band_count = int((jumps.band & is_inside).sum())
    thin_count = int((jumps.thin & is_inside).sum())
    caption = (
        "A cell is on a jump if its Sobel gradient shows a rise of "
        f"{record.context.params.edges.jump:g} m more than the slope on either side explains. "
        "Inside "
        f"the outline that holds for {count_phrase(band_count, 'cell')}, of which thinning leaves "
        f"{thin_count}."
    )
    return Panel("edges", "Sobel jump edges", caption, draw)


def _regions_panel(roof: RasterRoofResult) -> Panel:
    """Show the plane that region growing gave each cell."""
    labels = roof.regions.labels
    field = roof.regions.field

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        # A cell outside the outline has the index -1, and so takes the transparent last row.
        colours = np.vstack([to_rgba_array(plane_colours(labels)), np.zeros(4)])
        plot.cells(roof.grid, colours[field.index])
        plot.dots(field.xyz[field.hidden], dot_size(roof, 0.5 * field.cell), color=TREE_GREEN)
        plot.legend(
            ("a colour per plane", PLANE_PALETTE[0], "s"),
            ("tree", TREE_GREEN, "o"),
            ("outline", INK, "-"),
        )

    # A level plane has one degree of freedom, one along a box angle two, and any other three.
    freedom = roof.regions.planes.freedom[np.unique(labels)]
    level, aligned, free = (np.count_nonzero(freedom == degrees) for degrees in (1, 2, 3))
    trees = (
        f", including the {count_phrase(roof.vegetation_count, 'cell')} under a tree"
        if roof.vegetation_count
        else ""
    )
    caption = (
        f"Planes grow from the flattest cells: {level} level, {aligned} sloping along the "
        f"building's axes and {free} in another direction. With a tolerance of "
        f"{field.tolerance:.2f} m, every cell is then given a plane{trees}."
    )
    return Panel("regions", "Roof regions", caption, draw)


def _hough_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show the votes for every line, and the peaks that became lines."""
    lower_left, upper_right = np.reshape(outline_bounds(roof, margin=0), (2, 2))
    centre = (lower_left + upper_right) / 2
    radius = float(np.hypot(*(upper_right - lower_left))) / 2
    segments = roof.hough.segments

    def draw(plot: Plot) -> None:
        axes = plot.start_chart("θ, the line's normal in °", "ρ in m from the centre")
        votes = accumulator(roof.voters, roof.grid.cell, centre, radius)
        max_votes = max(float(votes.max()), 1)
        axes.imshow(
            votes,
            extent=(0, 180, -radius, radius),
            origin="lower",
            aspect="auto",
            cmap="magma_r",
            vmin=0,
            vmax=max_votes,
        )

        theta = (segment_bearings(segments) + np.pi / 2) % np.pi
        x, y = (segments[:, :2] - centre).T
        rho = x * np.cos(theta) + y * np.sin(theta)
        axes.plot(
            np.degrees(theta), rho, "o", color=BLUE, fillstyle="none", markersize=10, clip_on=False
        )
        axes.set_xticks(range(0, 181, 45))
        plot.colour_bar("magma_r", 0, max_votes, "votes in m")
        plot.legend(("peak", BLUE, "o"))

    caption = (
        f"The steps have {count_phrase(len(roof.voters.xy), 'point')}, and each votes for every "
        "line through it, which draws a curve here. Where the curves of one border cross, "
        f"{count_phrase(len(segments), 'peak')} reach the "
        f"{record.context.params.hough.min_votes:g} m "
        "of votes that a line needs (half as many around a small part)."
    )
    return Panel("hough", "The Hough accumulator", caption, draw)


def _box_angle_panel(roof: RasterRoofResult) -> Panel:
    """Show the support for each direction of the building, and the directions that were chosen."""
    box_angles = np.degrees(roof.angles)

    def draw(plot: Plot) -> None:
        axes = plot.start_chart("angle in °, anticlockwise from east", "m of line along it")
        trials = np.linspace(0, 90, 721)
        support = angle_support(np.radians(trials), roof.sides, roof.hough, roof.grid.cell)
        axes.fill_between(trials, support, color=BLUE, linewidth=0.8)
        axes.vlines(
            box_angles,
            ymin=0,
            ymax=1,
            color=ORANGE,
            transform=axes.get_xaxis_transform(),
            linestyles="dashed",
            linewidth=1,
        )
        line_angles = np.degrees(segment_bearings(roof.hough.segments)) % 90
        axes.plot(line_angles, np.zeros_like(line_angles), "^", color=INK, clip_on=False)
        axes.set(xlim=(0, 90), xticks=range(0, 91, 30), ylim=(0, None))
        plot.legend(("support", BLUE, "s"), ("box angle", ORANGE, "-"), ("Hough line", INK, "^"))

    listed = ", ".join(f"{angle:.1f}°" for angle in box_angles)
    if len(box_angles) == 0:
        outcome = "Box angles are switched off."
    elif len(box_angles) == 1:
        outcome = f"The box angle is {listed}."
    else:
        outcome = f"The box angles are {listed}."
    caption = (
        "Each angle stands for two perpendicular directions, and its support is the length of the "
        f"outline's sides and the long steps that run in those directions. {outcome}"
    )
    return Panel("box-angle", "The box angle", caption, draw)


def _rectified_lines_panel(record: StageRecord, roof: RasterRoofResult) -> Panel:
    """Show the Hough lines, before and after they were turned to the box angles."""
    sources = source_lines(roof.steps, roof.hough)
    turns = np.degrees(segment_bearings(roof.steps) - segment_bearings(sources))
    # A line has no direction, so a turn of 180° is no turn.
    largest_turn = np.abs((turns + 90) % 180 - 90).max(initial=0)
    caption = (
        f"Rectifying {count_phrase(len(roof.hough.segments), 'Hough line')} gives "
        f"{len(roof.steps)}, turned "
        f"by up to {largest_turn:.1f}° "
        f"where {record.context.params.rectify.tolerance:g}° is allowed. "
        "Ridges need no votes, since intersecting the planes gives them exactly: here "
        f"{count_phrase(len(roof.ridges), 'ridge')}."
    )
    return lines_panel(roof, roof.hough.segments, "Rectified lines", caption)
