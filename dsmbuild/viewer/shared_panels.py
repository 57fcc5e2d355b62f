"""The panels that both methods share: the ground, the partition, the solid and its fit."""

from collections import Counter

import numpy as np
import shapely

from dsmbuild.model import ROOF, Bounds, Floats, expand_bounds
from dsmbuild.reconstruction.roof_result import RasterRoofResult, RoofResult
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.roof.topology import build_topology
from dsmbuild.solid.fit import MAX_MISFIT_PATCH_AREA, MAX_POINT_DEVIATION, signed_distances
from dsmbuild.survey.measurements import local_frame
from dsmbuild.survey.sensor_fit import SensorWindow
from dsmbuild.viewer.plot import (
    BLUE,
    EDGE_COLOURS,
    GREY,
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
from dsmbuild.viewer.render import ROOF_RGB, WALL_RGB, hex_colour, render, triangle_scene
from dsmbuild.viewer.sensor_panels import competition_panel

#: A map shows this many metres around the outline.
PANEL_MAP_MARGIN = 2.0
#: A map is about this many typographic points across.
PANEL_MAP_POINTS = 200
#: A dot has at least this area in square points, so that it stays visible.
MIN_DOT_AREA = 0.3
#: A dot has at most this area in square points, so that it hides no lines.
MAX_DOT_AREA = 60
#: The width and the height in pixels of the picture of the solid.
SOLID_PICTURE_SIZE = (720, 584)


def outline_bounds(roof: RoofResult, margin: float = PANEL_MAP_MARGIN) -> Bounds:
    """Return the bounds of a roof's outline, with a margin in metres."""
    corners = roof.sides[:, :2]
    left, bottom = corners.min(axis=0).tolist()
    right, top = corners.max(axis=0).tolist()
    return expand_bounds((left, bottom, right, top), margin)


def start_outline_map(plot: Plot, roof: RoofResult, colour: str = INK) -> None:
    """Start a map around a roof, with its outline on top."""
    plot.start_map(outline_bounds(roof))
    plot.lines(roof.sides, colour, zorder=3)


def dot_size(roof: RoofResult, spacing: float) -> float:
    """Return the area in square points at which dots `spacing` metres apart nearly touch."""
    left, bottom, right, top = outline_bounds(roof)
    diameter = PANEL_MAP_POINTS * spacing / max(right - left, top - bottom)
    return min(max(diameter**2, MIN_DOT_AREA), MAX_DOT_AREA)


def ground_panel(record: StageRecord) -> Panel:
    """Show where the ground was seen, and the terrain that carries on under the building."""
    ground = record.context.ground
    terrain = ground.terrain
    radius = record.context.params.ground.radius

    def draw(plot: Plot) -> None:
        plot.start_map(outline_bounds(record.roof, margin=radius))
        plot.lines(record.roof.sides, RED, zorder=3)
        lowest = min(float(terrain.z.min()), ground.floor)
        highest = max(float(terrain.z.max()), lowest + 1)
        plot.cells(terrain, terrain.z, cmap="viridis", vmin=lowest, vmax=highest)
        # Translucent white makes the interpolated cells pale.
        white = np.ones((*terrain.z.shape, 4))
        white[..., 3] = np.where(ground.measured, 0, 0.6)
        plot.cells(terrain, white)
        plot.colour_bar("viridis", lowest, highest, "terrain in m")
        plot.legend(("outline", RED, "-"), ("pale cells are interpolated", "#c5dfdd", "s"))

    x, y, _ = record.roof.field.xyz.T
    under_outline = ground.at(x, y)
    source = "The given ground covers" if ground.is_given else "The ground filter finds"
    caption = (
        f"{source} {count_phrase(int(ground.measured.sum()), 'cell')} here, and the terrain under "
        f"the outline lies from {under_outline.min():.2f} to {under_outline.max():.2f} m. The "
        f"floor is at {ground.floor:.2f} m, near the lowest ground within {radius:g} m."
    )
    return Panel("ground", "The ground", caption, draw)


def lines_panel(roof: RoofResult, before: Floats, title: str, caption: str) -> Panel:
    """Show the steps and ridges of a roof over the (n, 4) lines that the steps were made from."""

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        plot.lines(before, GREY, width=3.5, alpha=0.7)
        plot.lines(roof.steps, BLUE, width=1.5)
        plot.lines(roof.ridges, ORANGE, width=1.5)
        plot.legend(
            ("before", GREY, "-"),
            ("after", BLUE, "-"),
            ("ridge", ORANGE, "-"),
            ("outline", INK, "-"),
        )

    return Panel("lines", title, caption, draw)


def shared_panels(record: StageRecord) -> list[Panel]:
    """Return the panels from the partition onwards. A skipped building has none of a solid."""
    panels = [_pieces_panel(record.roof), _graph_cut_panel(record)]
    if isinstance(record.roof, RasterRoofResult) and record.roof.competition:
        panels.append(competition_panel(record.roof.competition))
    if record.building.solids:
        panels += [_topology_panel(record), _solid_panel(record), _residual_panel(record)]
    return panels


def _piece_edges(roof: RoofResult) -> Floats:
    """Return the (e, 2, 2) ends of the edges between the pieces of the partition."""
    # The first two columns of an edge are its vertices.
    return roof.pieces.vertices[roof.pieces.edges[:, :2]]


def _pieces_panel(roof: RoofResult) -> Panel:
    """Show the pieces into which the lines cut the outline."""

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        plot.lines(_piece_edges(roof), BLUE, width=0.8)
        plot.legend(("cut", BLUE, "-"), ("outline", INK, "-"))

    caption = (
        f"The outline's sides, {count_phrase(len(roof.steps), 'step line')} and "
        f"{count_phrase(len(roof.ridges), 'ridge line')} are extended, and cut the outline into "
        f"{count_phrase(roof.pieces.count, 'convex piece')}. An edge of the real roof can be found "
        "only if it is among these cuts."
    )
    return Panel("pieces", "Before the graph cut", caption, draw)


def _graph_cut_panel(record: StageRecord) -> Panel:
    """Show the plane that the graph cut gave each piece."""
    roof = record.roof
    # After a competition, `roof.graph` may be a whole roof that the graph cut had no part in.
    graph = roof.grown if isinstance(roof, RasterRoofResult) and roof.competition else roof.graph
    faces = graph.faces()

    def draw(plot: Plot) -> None:
        start_outline_map(plot, roof)
        xy = np.array(graph.xy)
        polygons = [[xy[ring] for ring in face] for _, face in faces]
        labels = np.array([label for label, _ in faces])
        plot.faces(polygons, plane_colours(labels))
        plot.lines(_piece_edges(roof), "white", width=0.4, alpha=0.6, zorder=1.5)
        plot.legend(("a colour per plane", PLANE_PALETTE[0], "s"), ("edge of a face", INK, "-"))

    params = record.context.params
    if record.context.method == "raster":
        price = f"{params.partition.border_price:g} m² of misfit"
    else:
        price = f"{params.points.border_price:g} m³"
    caption = (
        "The graph cut gives each piece the plane that fits it best, while each metre of border "
        f"between two planes costs {price}. The {count_phrase(roof.pieces.count, 'piece')} become "
        f"{count_phrase(len(faces), 'face')}, which are then made to meet exactly at the ridges."
    )
    return Panel("plan", "After the graph cut", caption, draw)


def _topology_panel(record: StageRecord) -> Panel:
    """Show the graph of the roof's faces and of the borders between them."""
    graph = build_topology(record.plan)

    def draw(plot: Plot) -> None:
        start_outline_map(plot, record.roof)
        xy = np.array(graph.plan.xy)
        polygons = [[xy[ring] for ring in node.face] for node in graph.nodes]
        plot.faces(polygons, ["#f1f2f4"] * len(polygons))

        # An edge is drawn from each of its nodes to the middle of the border between their faces.
        places = np.array([graph.place(node) for node in range(len(graph.nodes))])
        for kind, colour in EDGE_COLOURS.items():
            halves = []
            for edge in graph.edges:
                if edge.kind == kind:
                    middle = graph.middle(edge)
                    halves += [(places[edge.one], middle), (places[edge.other], middle)]
            plot.lines(np.array(halves), colour, width=2, zorder=4)
        plot.dots(places, size=60, color=INK, zorder=5)
        plot.legend(*((kind, colour, "-") for kind, colour in EDGE_COLOURS.items()))

    edge_counts = Counter(edge.kind for edge in graph.edges)
    part_counts = Counter(part.name for part in graph.parts())
    edges = ", ".join(count_phrase(count, kind) for kind, count in edge_counts.items())
    parts = ", ".join(f"{count} × {name}" for name, count in part_counts.items())
    caption = (
        f"The graph has a node for each of {count_phrase(len(graph.nodes), 'face')}, joined by "
        f"{edges or 'no edges'}. Without its steps it splits into {parts}, so the roof's shape "
        f"is “{roof_shape(graph)}”."
    )
    return Panel("topology", "The roof topology graph", caption, draw)


def _solid_panel(record: StageRecord) -> Panel:
    """Show the finished building in 3D."""
    building = record.building

    def draw(plot: Plot) -> None:
        pixels, metres_per_pixel = render(triangle_scene([building]), SOLID_PICTURE_SIZE)
        width, height = (count * metres_per_pixel for count in SOLID_PICTURE_SIZE)
        axes = plot.start_map((0, 0, width, height))
        axes.imshow(pixels, extent=(0, width, 0, height), aspect="auto")
        plot.legend(("roof", hex_colour(ROOF_RGB), "s"), ("wall", hex_colour(WALL_RGB), "s"))

    faces = building.faces()
    roof_faces = count_phrase(sum(face.kind == ROOF for face in faces), "roof face")
    if building.reason:
        verdict = f"has the status {building.status}: {building.reason}"
    else:
        verdict = "passes the ISO 19107 check"
    attributes = building.attributes
    caption = (
        f"Walls are raised from the floor at {attributes['h_ground']:.2f} m to {roof_faces}, the "
        f"highest at {attributes['h_roof_max']:.2f} m. The solid has {len(faces)} faces and "
        f"{attributes['volume_lod22']:,.0f} m³, and {verdict}."
    )
    return Panel("solid", "The solid", caption, draw)


def _residual_panel(record: StageRecord) -> Panel:
    """Show how far each height lies above or below the model."""
    observation = record.context.observation
    points = observation.points

    def draw(plot: Plot) -> None:
        start_outline_map(plot, record.roof)
        spacing = observation.density**-0.5 if observation.density else points.cell
        size = dot_size(record.roof, spacing)
        limit = 2 * MAX_POINT_DEVIATION
        plot.dots(points.xyz, size, c=_residuals(record), cmap="coolwarm", vmin=-limit, vmax=limit)
        edge_vertices = [(start, end) for start, end, _, _ in record.plan.edges()]
        plot.lines(np.array(record.plan.xy)[edge_vertices], INK, width=0.6)
        plot.colour_bar("coolwarm", -limit, limit, "m above the model")
        plot.legend(("edge of a face", INK, "-"))

    attributes = record.building.attributes
    verdict = "accepted" if attributes["accepted"] else "not accepted"
    caption = (
        f"The {count_phrase(len(points.xyz), 'height')} lie {attributes['rmse_lod22']:.2f} m from "
        f"the model, as a root mean square. The largest patch "
        f"that is over {MAX_POINT_DEVIATION} m off "
        f"covers {attributes['worst_patch']:g} m², "
        f"where {MAX_MISFIT_PATCH_AREA:g} m² is allowed, so the "
        f"building is {verdict}."
    )
    return Panel("residual", "The residual", caption, draw)


def _residuals(record: StageRecord) -> Floats:
    """Return the distance in metres of each height from the model, which is positive above it.

    Where the sensor is modelled, the size of a residual allows for what that sensor would record.
    """
    observation = record.context.observation
    points = observation.points
    triangles = triangle_scene([record.building]).triangles - (*record.origin, 0)
    residuals = signed_distances(points.xyz, triangles)

    local_outlines, _ = local_frame(record.building.outline)
    outline = shapely.MultiPolygon(local_outlines)
    window = SensorWindow.of(observation.surroundings, outline, observation.sensor)
    if window and window.grid.cell == points.cell:
        return np.copysign(window.gaps(points.xyz, triangles), residuals)
    return residuals
