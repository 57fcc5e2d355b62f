"""The panels of the stages that only the point method has."""

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.reconstruction.point_method import PointRoofResult
from dsmbuild.roof.points.plane_detection import IN_NO_PLANE, ON_WALL
from dsmbuild.viewer.plot import (
    GREY,
    INK,
    PLANE_PALETTE,
    RED,
    Panel,
    Plot,
    count_phrase,
    plane_colours,
)
from dsmbuild.viewer.recorder import StageRecord
from dsmbuild.viewer.shared_panels import dot_size, ground_panel, lines_panel, start_outline_map


def point_panels(record: StageRecord, roof: PointRoofResult) -> list[Panel]:
    """Return the panels from the points up to the height field."""
    return [
        _points_panel(record, roof),
        ground_panel(record),
        _planes_panel(record, roof),
        _alpha_shapes_panel(roof),
        _regularised_lines_panel(roof),
        _height_field_panel(record, roof),
    ]


def _all_points(roof: PointRoofResult) -> Floats:
    return np.vstack([roof.ground, roof.segments.xyz])


def _height_range(record: StageRecord, roof: PointRoofResult) -> tuple[float, float]:
    """Return the ends of the colour bar for heights, which are at least a metre apart."""
    floor = record.context.ground.floor
    return floor, float(_all_points(roof)[:, 2].max(initial=floor + 1))


def _points_panel(record: StageRecord, roof: PointRoofResult) -> Panel:
    """Show the points inside the outline, coloured by height."""
    points = _all_points(roof)
    spacing = roof.segments.spacing
    floor, top = _height_range(record, roof)

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof, RED)
        size = dot_size(roof, spacing)
        plot.dots(points, size, c=points[:, 2], cmap="viridis", vmin=floor, vmax=top)
        plot.colour_bar("viridis", floor, top, "height in m")
        plot.legend(("outline", RED, "-"))

    caption = (
        f"The outline holds {count_phrase(len(points), 'point')}, about {spacing:.2f} m apart. "
        f"The floor is at {floor:.2f} m, and {count_phrase(len(roof.ground), 'point')} are low "
        "enough to be ground."
    )
    return Panel("points", "The points", caption, draw)


def _planes_panel(record: StageRecord, roof: PointRoofResult) -> Panel:
    """Show the plane that region growing gave each point."""
    segments = roof.segments
    is_on_plane = segments.labels >= 0
    is_on_wall = segments.labels == ON_WALL
    is_unassigned = segments.labels == IN_NO_PLANE

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        size = dot_size(roof, segments.spacing)
        colours = plane_colours(segments.labels[is_on_plane])
        plot.dots(segments.xyz[is_on_plane], size, color=colours)
        plot.dots(segments.xyz[is_unassigned], size, color=GREY)
        plot.dots(segments.xyz[is_on_wall], size, color=INK)
        plot.legend(
            ("a colour per plane", PLANE_PALETTE[0], "o"), ("wall", INK, "o"), ("none", GREY, "o")
        )

    caption = (
        "Regions grow from the flattest points, over neighbours that have a similar normal and "
        f"lie within {record.context.params.points.distance:g} m of the region's plane. That gives "
        f"{count_phrase(len(segments.planes), 'roof plane')}, and leaves {is_on_wall.sum()} points "
        f"on walls and {is_unassigned.sum()} on no plane."
    )
    return Panel("planes", "Detected planes", caption, draw)


def _alpha_shapes_panel(roof: PointRoofResult) -> Panel:
    """Show the outline of each plane's points."""

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        labels = np.flatnonzero([bool(shape.rings) for shape in roof.shapes])
        plot.faces([roof.shapes[label].rings for label in labels], plane_colours(labels))
        plot.legend(("alpha shape", PLANE_PALETTE[0], "s"), ("outline", INK, "-"))

    ring_count = sum(len(shape.rings) for shape in roof.shapes)
    caption = (
        "Each plane's points are triangulated, and the triangles that span a gap are dropped. "
        f"The shapes that remain have {count_phrase(ring_count, 'ring')}, to which "
        f"{count_phrase(len(roof.boundaries), 'straight line')} are fitted."
    )
    return Panel("shapes", "Alpha shapes", caption, draw)


def _regularised_lines_panel(roof: PointRoofResult) -> Panel:
    """Show the lines along the alpha shapes, before and after they were clustered."""
    caption = (
        "Clustered by angle and then by distance, "
        f"Regularising {count_phrase(len(roof.boundaries), 'boundary line')} gives "
        f"{len(roof.steps)}. Lines "
        "are dropped if they run along the outline, or along one of the "
        f"{count_phrase(len(roof.ridges), 'line')} where two planes intersect."
    )
    return lines_panel(roof, roof.boundaries, "Regularised lines", caption)


def _height_field_panel(record: StageRecord, roof: PointRoofResult) -> Panel:
    """Show the heights of the planes on a grid, which the graph cut is fitted to."""
    field = roof.field
    floor, top = _height_range(record, roof)

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof, RED)
        size = dot_size(roof, 1.2 * field.cell)
        plot.dots(field.xyz, size, c=field.guess, cmap="viridis", vmin=floor, vmax=top, marker="s")
        plot.colour_bar("viridis", floor, top, "height in m")
        plot.legend(("outline", RED, "-"))

    empty_share = np.isnan(field.xyz[:, 2]).mean()
    caption = (
        f"The planes are sampled on cells of {field.cell:.2f} m, and the highest counts where they "
        f"overlap. Gaps, here {empty_share:.0%} of the cells, are filled from their surroundings."
    )
    return Panel("field", "The height field", caption, draw)
