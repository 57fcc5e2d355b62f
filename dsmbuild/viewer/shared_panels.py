"""The panels of the steps that both methods share: the partition, the solid and its fit."""

from collections import Counter

import numpy as np
import shapely

from dsmbuild.model import ROOF, Bounds, Floats, enclosing, grown
from dsmbuild.reconstruction.raster_method import RasterRoofResult, RoofResult
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.roof.topology import topology_of
from dsmbuild.solid.fit import MAX_DEVIATION, MAX_PATCH_AREA, signed_distances
from dsmbuild.survey.observation import local_frame
from dsmbuild.survey.sensor_fit import SensorWindow
from dsmbuild.viewer.plot import (
    BLUE,
    EDGE_COLOURS,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    RED,
    Panel,
    Plot,
    colours_of,
    count,
)
from dsmbuild.viewer.recorder import Record
from dsmbuild.viewer.render import ROOF_COLOUR, WALL_COLOUR, render, scene_of
from dsmbuild.viewer.sensor_panels import competition_panel


def around(roof: RoofResult, margin: float = 2.0) -> Bounds:
    return grown(enclosing(np.tile(roof.sides[:, :2], 2)), margin)


def outline_map(plot: Plot, roof: RoofResult, colour: str = INK) -> None:
    plot.map(around(roof))
    plot.lines(roof.sides, colour, zorder=3)


def dot_size(roof: RoofResult, spacing: float) -> float:
    """In square points, for dots that nearly touch."""
    left, bottom, right, top = around(roof)
    return min(max((200 * spacing / max(right - left, top - bottom)) ** 2, 0.3), 60)


def ground_panel(record: Record) -> Panel:
    """Show where the ground was seen, and the terrain that carries on under the building."""
    ground, radius = record.job.ground, record.job.params.ground.radius
    terrain = ground.terrain
    lowest = min(float(terrain.z.min()), ground.floor)
    highest = max(float(terrain.z.max()), lowest + 1)
    under = ground.at(*record.roof.field.xyz[:, :2].T)

    def draw(plot: Plot) -> None:
        plot.map(around(record.roof, radius))
        plot.lines(record.roof.sides, RED, zorder=3)
        plot.cells(terrain, terrain.z, cmap="viridis", vmin=lowest, vmax=highest)
        veil = np.ones((*terrain.z.shape, 4))
        veil[..., 3] = np.where(ground.measured, 0, 0.6)
        plot.cells(terrain, veil)
        plot.ramp("viridis", lowest, highest, "terrain in m")
        plot.keys(("outline", RED, "-"), ("pale cells are interpolated", "#c5dfdd", "s"))

    source = "The given ground covers" if ground.is_given else "The ground filter finds"
    text = (
        f"{source} {count(int(ground.measured.sum()), 'cell')} here, and the terrain under the "
        f"outline lies from {under.min():.2f} to {under.max():.2f} m. The floor is at "
        f"{ground.floor:.2f} m, near the lowest ground within {radius:g} m."
    )
    return Panel("ground", "The ground", text, draw)


def lines_panel(roof: RoofResult, before: Floats, title: str, text: str) -> Panel:
    def draw(plot: Plot) -> None:
        outline_map(plot, roof)
        plot.lines(before, GREY, 3.5, alpha=0.7)
        plot.lines(roof.steps, BLUE, 1.5)
        plot.lines(roof.ridges, ORANGE, 1.5)
        plot.keys(
            ("before", GREY, "-"),
            ("after", BLUE, "-"),
            ("ridge", ORANGE, "-"),
            ("outline", INK, "-"),
        )

    return Panel("lines", title, text, draw)


def shared_panels(record: Record) -> list[Panel]:
    panels = [_pieces(record.roof), _plan(record)]
    if isinstance(record.roof, RasterRoofResult) and record.roof.competition:
        panels.append(competition_panel(record.roof.competition))
    return (
        [*panels, _topology(record), _solid(record), _residual(record)]
        if record.building.solids
        else panels
    )


def _pieces(roof: RoofResult) -> Panel:
    def draw(plot: Plot) -> None:
        outline_map(plot, roof)
        plot.lines(roof.pieces.vertices[roof.pieces.edges[:, :2]], BLUE, 0.8)
        plot.keys(("cut", BLUE, "-"), ("outline", INK, "-"))

    lines = f"{count(len(roof.steps), 'step line')} and {count(len(roof.ridges), 'ridge line')}"
    text = (
        f"The outline's sides, {lines} are drawn on, and cut it into {count(roof.pieces.count, 'convex piece')}. "
        "A true edge of the roof can only come out if it is among these cuts."
    )
    return Panel("pieces", "Before the graph cut", text, draw)


def _plan(record: Record) -> Panel:
    roof, params = record.roof, record.job.params
    graph = roof.grown if isinstance(roof, RasterRoofResult) and roof.competition else roof.graph
    faces = graph.faces()

    def draw(plot: Plot) -> None:
        outline_map(plot, roof)
        xy = np.array(graph.xy)
        plot.faces(
            [[xy[ring] for ring in face] for _, face in faces],
            colours_of(np.array([k for k, _ in faces])),
        )
        plot.lines(
            roof.pieces.vertices[roof.pieces.edges[:, :2]], "white", 0.4, alpha=0.6, zorder=1.5
        )
        plot.keys(("a colour per plane", PALETTE[0], "s"), ("edge of a face", INK, "-"))

    is_raster = record.job.method == "raster"
    price = (
        f"{params.partition.border_price:g} m² of misfit"
        if is_raster
        else f"{params.points.border_price:g} m³"
    )
    text = (
        f"The graph cut gives each piece the plane that fits it best, at a price of {price} per metre of border. The "
        f"{count(roof.pieces.count, 'piece')} become {count(len(faces), 'face')}, and ridges are then closed exactly."
    )
    return Panel("plan", "After the graph cut", text, draw)


def _topology(record: Record) -> Panel:
    graph = topology_of(record.plan)

    def draw(plot: Plot) -> None:
        outline_map(plot, record.roof)
        xy, places = (
            np.array(graph.plan.xy),
            np.array([graph.place(k) for k in range(len(graph.nodes))]),
        )
        plot.faces(
            [[xy[ring] for ring in node.face] for node in graph.nodes],
            ["#f1f2f4"] * len(graph.nodes),
        )
        for kind, colour in EDGE_COLOURS.items():
            halves = [
                (places[end], graph.middle(edge))
                for edge in graph.edges
                if edge.kind == kind
                for end in edge[:2]
            ]
            plot.lines(np.array(halves), colour, 2, zorder=4)
        plot.dots(places, 60, color=INK, zorder=5)
        plot.keys(*((kind, colour, "-") for kind, colour in EDGE_COLOURS.items()))

    kinds, parts = (
        Counter(edge.kind for edge in graph.edges),
        Counter(part.name for part in graph.parts()),
    )
    edges = ", ".join(count(number, kind) for kind, number in kinds.items()) or "no edges"
    text = (
        f"The graph has a node for each of {count(len(graph.nodes), 'face')}, and {edges}. Without the steps it falls "
        f"into {', '.join(f'{n} × {name}' for name, n in parts.items())}, which makes the shape “{roof_shape(graph)}”."
    )
    return Panel("topology", "The roof topology graph", text, draw)


def _solid(record: Record) -> Panel:
    building, figures = record.building, record.building.attributes

    def draw(plot: Plot) -> None:
        pixels, metres = render(scene_of([building]), (720, 584))
        plot.map((0, 0, 720 * metres, 584 * metres)).imshow(
            pixels, extent=(0, 720 * metres, 0, 584 * metres), aspect="auto"
        )
        plot.keys(
            *(
                (name, "#{:02x}{:02x}{:02x}".format(*rgb), "s")
                for name, rgb in (("roof", ROOF_COLOUR), ("wall", WALL_COLOUR))
            )
        )

    faces = building.faces()
    roofs = count(sum(face.kind == ROOF for face in faces), "roof face")
    verdict = (
        f"has the status {building.status}: {building.reason}"
        if building.reason
        else "passes the ISO 19107 check"
    )
    text = (
        f"Walls are raised from the floor at {figures['h_ground']:.2f} m to {roofs}, the highest at "
        f"{figures['h_roof_max']:.2f} m. The solid has {len(faces)} faces and {figures['volume_lod22']:,.0f} m³, and "
        f"{verdict}."
    )
    return Panel("solid", "The solid", text, draw)


def _residual(record: Record) -> Panel:
    figures, points = record.building.attributes, record.job.observation.points
    outlines = record.building.outline

    def draw(plot: Plot) -> None:
        triangles = scene_of([record.building]).triangles - (*record.origin, 0)
        gaps = signed_distances(points.xyz, triangles)
        observation, outline = (
            record.job.observation,
            shapely.MultiPolygon(local_frame(outlines)[0]),
        )
        recording = SensorWindow.of(observation.surroundings, outline, observation.sensor)
        if recording and recording.grid.cell == points.cell:
            gaps = np.copysign(recording.gaps(points.xyz, triangles), gaps)
        outline_map(plot, record.roof)
        size = dot_size(
            record.roof,
            record.job.observation.density**-0.5 if record.job.observation.density else points.cell,
        )
        plot.dots(
            points.xyz,
            size,
            c=gaps,
            cmap="coolwarm",
            vmin=-2 * MAX_DEVIATION,
            vmax=2 * MAX_DEVIATION,
        )
        plot.lines(np.array(record.plan.xy)[[edge[:2] for edge in record.plan.edges()]], INK, 0.6)
        plot.ramp("coolwarm", -2 * MAX_DEVIATION, 2 * MAX_DEVIATION, "m above the model")
        plot.keys(("edge of a face", INK, "-"))

    text = (
        f"The {count(len(points.xyz), 'height')} lie {figures['rmse_lod22']:.2f} m from the model, as a root mean "
        f"square. The largest patch that is over {MAX_DEVIATION} m off is {figures['worst_patch']:g} m² and up to "
        f"{MAX_PATCH_AREA:g} m² is allowed, so the building is {'accepted' if figures['accepted'] else 'not accepted'}."
    )
    return Panel("residual", "The residual", text, draw)
