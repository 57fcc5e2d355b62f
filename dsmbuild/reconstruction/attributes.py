"""Measure the attributes of a building. The definitions are 3DBAG's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.model import GROUND, LODS, ROOF, WALL, Floats
from dsmbuild.reconstruction.parts import BuildContext, BuildingPart, Extrusion
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.roof.topology import build_topology
from dsmbuild.solid.fit import roof_heights
from dsmbuild.solid.measure import MAX_FLAT_ROOF_SLOPE_DEGREES, measure_faces, volume
from dsmbuild.solid.party import party_area
from dsmbuild.survey.sensor_fit import SensorWindow, fit_from_residuals, residuals_through_sensor

#: The attributes of dsmbuild that are no numbers.
TEXT_ATTRIBUTES = (
    "status",
    "reason",
    "warnings",
    "accepted",
    "roof_type",
    "roof_shape",
    "corrections",
)
#: The attributes of dsmbuild that are numbers. Each LoD adds a volume and an RMSE.
NUMERIC_ATTRIBUTES = (
    "h_ground",
    "h_roof_min",
    "h_roof_50p",
    "h_roof_70p",
    "h_roof_max",
    "h_measured",
    "area_ground",
    "area_roof_flat",
    "area_roof_sloped",
    "area_wall",
    "area_wall_party",
    "area_wall_outer",
    "nodata_fraction",
    "worst_patch",
    "edits",
)
#: Only a run that aligns its footprints writes these.
ALIGNMENT_ATTRIBUTES = ("align_dx", "align_dy")


def lod_attribute(name: str, lod: str) -> str:
    """Return the name of an attribute that each LoD has, such as `volume_lod22`."""
    return f"{name}_lod{lod.replace('.', '')}"


def attribute_columns(lods: Sequence[str], *, is_aligned: bool = False) -> dict[str, bool]:
    """Return the attributes that a run may write, and whether each is a number."""
    numeric = list(NUMERIC_ATTRIBUTES)
    numeric += [lod_attribute("volume", lod) for lod in lods]
    numeric += [lod_attribute("rmse", lod) for lod in lods]
    if is_aligned:
        numeric += ALIGNMENT_ATTRIBUTES
    return dict.fromkeys(TEXT_ATTRIBUTES, False) | dict.fromkeys(numeric, True)


RESERVED_ATTRIBUTES = frozenset(attribute_columns(LODS))


def source_attributes(
    attributes: dict[str, Any], also_reserved: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Return a footprint's own attributes, with the prefix `source_` on each reserved name."""
    renamed = {}
    for name, value in attributes.items():
        if name in RESERVED_ATTRIBUTES or name in also_reserved:
            while name in attributes or name in RESERVED_ATTRIBUTES:
                name = f"source_{name}"
        renamed[name] = value
    return renamed


class BuildingMeasures(NamedTuple):
    """What is measured of a building.

    Attributes
    ----------
    attributes : dict
        Its attributes, other than the floor and the warnings.
    triangles : (t, 3, 3) array
        Its solids at LoD2.2.
    residuals : (n,) array
        The distance in metres from each measured height to those solids.
    """

    attributes: dict[str, Any]
    triangles: Floats
    residuals: Floats


def measure_building(
    parts: list[BuildingPart],
    context: BuildContext,
    outline: shapely.Geometry,
    neighbour_sides: Floats,
) -> BuildingMeasures:
    """Measure the attributes of a building. All arguments are in its local frame.

    Heights, areas and acceptance are those of LoD2.2, whichever LoDs are written.
    """
    observation = context.observation
    floor = context.ground.floor
    samples = np.concatenate([part.samples for part in parts])
    triangles = {lod: _triangles_at(lod, parts) for lod in parts[0].solids}

    attributes = measure_shape(parts, roof_heights(samples, triangles["2.2"]))
    attributes["h_measured"] = round(attributes["h_roof_max"] - floor, 3)

    party = party_area(triangles["2.2"], neighbour_sides, observation.surroundings, floor)
    party = round(min(party, attributes["area_wall"]), 2)
    attributes["area_wall_party"] = party
    attributes["area_wall_outer"] = round(attributes["area_wall"] - party, 2)

    empty_count = int(np.count_nonzero(np.isnan(samples[:, 2])))
    attributes["nodata_fraction"] = round(empty_count / len(samples), 3)

    points = observation.points
    window = SensorWindow.of(observation.surroundings, outline, observation.sensor)
    residuals = {lod: residuals_through_sensor(window, points, triangles[lod]) for lod in triangles}
    fits = {lod: fit_from_residuals(points, residuals[lod]) for lod in triangles}
    for lod in context.lods:
        attributes[lod_attribute("volume", lod)] = _volume_at(lod, parts)
        attributes[lod_attribute("rmse", lod)] = round(fits[lod].rmse, 3)
    attributes["accepted"] = fits["2.2"].accepted
    attributes["worst_patch"] = round(fits["2.2"].worst_patch, 2)
    return BuildingMeasures(attributes, triangles["2.2"], residuals["2.2"])


def measure_blocks(blocks: list[Extrusion], floor: float, lods: Sequence[str]) -> dict[str, Any]:
    """Return the attributes of prisms that cannot be compared with any heights."""
    attributes = measure_shape(blocks, np.zeros(0))
    attributes["h_measured"] = round(attributes["h_roof_max"] - floor, 3)
    for lod in lods:
        attributes[lod_attribute("volume", lod)] = _volume_at(lod, blocks)
    return attributes


def measure_shape(parts: Sequence[Extrusion], heights: Floats) -> dict[str, Any]:
    """Return the attributes that follow from the solids alone.

    The `heights` are those of the roof at evenly spread places, and may hold NaN. Without any, the
    roof's corners stand in for them.
    """
    areas = dict.fromkeys(("area_ground", "area_roof_flat", "area_roof_sloped", "area_wall"), 0.0)
    corner_heights = []
    roof_count = 0
    for part in parts:
        solid, _ = part.solids["2.2"]
        measures = measure_faces(solid)
        z = solid.xyz[:, 2].tolist()
        faces = zip(solid.faces, solid.surfaces, measures.area.tolist(), measures.slope.tolist())
        for rings, surface, area, slope in faces:
            areas[_area_attribute(surface, slope)] += area
            if surface == ROOF:
                corner_heights += [z[vertex] for vertex in rings[0]]
                roof_count += 1

    if areas["area_roof_sloped"]:
        largest = max(parts, key=lambda part: len(part.samples))
        roof_type = "slanted"
        shape = roof_shape(build_topology(largest.graph))
    else:
        roof_type = "multiple horizontal" if roof_count > 1 else "horizontal"
        shape = "flat"

    heights = heights[~np.isnan(heights)]
    ranked = np.sort(heights if len(heights) else corner_heights)
    attributes = {
        "roof_type": roof_type,
        "roof_shape": shape,
        "h_roof_min": round(min(corner_heights), 3),
        "h_roof_50p": round(_quantile_of_sorted(ranked, 0.5), 3),
        "h_roof_70p": round(_quantile_of_sorted(ranked, 0.7), 3),
        "h_roof_max": round(max(corner_heights), 3),
    }
    return attributes | {name: round(area, 2) for name, area in areas.items()}


def _quantile_of_sorted(values: Floats, share: float) -> float:
    """Return what `np.quantile` does for sorted values, at a small part of its cost."""
    rank = share * (len(values) - 1)
    below = values.item(math.floor(rank))
    above = values.item(math.ceil(rank))
    return float(below + (above - below) * (rank % 1))


def _area_attribute(surface: str | None, slope: float) -> str:
    """Return the name of the attribute that a face's area counts towards."""
    if surface == GROUND:
        return "area_ground"
    if surface == WALL:
        return "area_wall"
    return "area_roof_flat" if slope < MAX_FLAT_ROOF_SLOPE_DEGREES else "area_roof_sloped"


def _volume_at(lod: str, parts: Sequence[Extrusion]) -> float:
    return round(sum(volume(*part.solids[lod]) for part in parts), 2)


def _triangles_at(lod: str, parts: Sequence[Extrusion]) -> Floats:
    """Return the corners (t, 3, 3) of the triangles of all parts."""
    solids = [part.solids[lod] for part in parts]
    return np.concatenate([solid.xyz.take(mesh.triangles, axis=0) for solid, mesh in solids])
