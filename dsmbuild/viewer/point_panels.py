"""The panels of the point method."""

import numpy as np

from dsmbuild.reconstruction.point_method import PointRoofResult
from dsmbuild.roof.points.plane_detection import NO_PLANE, ON_WALL
from dsmbuild.viewer.plot import GREY, INK, PALETTE, RED, Panel, Plot, colours_of, count
from dsmbuild.viewer.recorder import Record
from dsmbuild.viewer.shared_panels import dot_size, ground_panel, lines_panel, outline_map


def point_panels(record: Record, roof: PointRoofResult) -> list[Panel]:
    segments, floor = roof.segments, record.job.ground.floor
    points, labels, size = (
        np.vstack([roof.ground, segments.xyz]),
        segments.labels,
        dot_size(roof, segments.spacing),
    )
    top, rings = (
        float(points[:, 2].max(initial=floor + 1)),
        sum(len(shape.rings) for shape in roof.shapes),
    )

    def heights(plot: Plot) -> None:
        outline_map(plot, roof, RED)
        plot.dots(points, size, c=points[:, 2], cmap="viridis", vmin=floor, vmax=top)
        plot.ramp("viridis", floor, top, "height in m")
        plot.keys(("outline", RED, "-"))

    def planes(plot: Plot) -> None:
        outline_map(plot, roof)
        plot.dots(segments.xyz[labels >= 0], size, color=colours_of(labels[labels >= 0]))
        plot.dots(segments.xyz[labels == NO_PLANE], size, color=GREY)
        plot.dots(segments.xyz[labels == ON_WALL], size, color=INK)
        plot.keys(("a colour per plane", PALETTE[0], "o"), ("wall", INK, "o"), ("none", GREY, "o"))

    def shapes(plot: Plot) -> None:
        outline_map(plot, roof)
        drawn = np.flatnonzero([bool(shape.rings) for shape in roof.shapes])
        plot.faces([roof.shapes[k].rings for k in drawn], colours_of(drawn))
        plot.keys(("alpha shape", PALETTE[0], "s"), ("outline", INK, "-"))

    def field(plot: Plot) -> None:
        outline_map(plot, roof, RED)
        cells = dot_size(roof, 1.2 * roof.field.cell)
        plot.dots(
            roof.field.xyz,
            cells,
            c=roof.field.guess,
            cmap="viridis",
            vmin=floor,
            vmax=top,
            marker="s",
        )
        plot.ramp("viridis", floor, top, "height in m")
        plot.keys(("outline", RED, "-"))

    texts = (
        f"The outline holds {count(len(points), 'point')}, about {segments.spacing:.2f} m apart. "
        f"The floor is at {floor:.2f} m, and {count(len(roof.ground), 'point')} are low enough to be ground.",
        "Regions grow from the flattest points, over neighbours with a like normal within "
        f"{record.job.params.points.distance:g} m of their plane. That gives "
        f"{count(len(segments.planes), 'roof plane')}, and leaves {(labels == ON_WALL).sum()} points on walls and "
        f"{(labels == NO_PLANE).sum()} on nothing.",
        f"Each plane's points are triangulated, and the triangles that span a gap are dropped. "
        f"What is left has {count(rings, 'ring')}, along which run {count(len(roof.boundaries), 'straight line')}.",
        f"Clustered by angle and then by distance, {count(len(roof.boundaries), 'boundary line')} become "
        f"{len(roof.steps)}. Those along the outline or along one of the "
        f"{count(len(roof.ridges), 'intersection line')} are not needed.",
        f"The planes alone are drawn on cells of {roof.field.cell:.2f} m, the highest where they overlap. "
        f"Gaps, here {np.isnan(roof.field.xyz[:, 2]).mean():.0%} of the cells, are filled from their sides.",
    )
    return [
        Panel("points", "The points", texts[0], heights),
        ground_panel(record),
        Panel("planes", "Detected planes", texts[1], planes),
        Panel("shapes", "Alpha shapes", texts[2], shapes),
        lines_panel(roof, roof.boundaries, "Regularised lines", texts[3]),
        Panel("field", "The height field", texts[4], field),
    ]
