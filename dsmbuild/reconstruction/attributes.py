"""The measured attributes of a building. The definitions are 3DBAG's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from dsmbuild.model import GROUND, LODS, ROOF, WALL, Floats
from dsmbuild.reconstruction.doubts import warnings_of
from dsmbuild.reconstruction.fallbacks import BuildContext, BuildingPart, Extrusion
from dsmbuild.roof.shape_name import roof_shape
from dsmbuild.roof.topology import topology_of
from dsmbuild.solid.fit import roof_heights
from dsmbuild.solid.measure import FLAT_ROOF_SLOPE, measure_faces, volume
from dsmbuild.solid.party import party_area
from dsmbuild.survey.sensor_fit import SensorWindow, fit_from_residuals, residuals_through_sensor

#: The attributes that dsmbuild writes, by whether they are numbers.
TEXTS = ("status", "reason", "warnings", "accepted", "roof_type", "roof_shape", "corrections")
NUMBERS = (
    *("h_ground", "h_roof_min", "h_roof_50p", "h_roof_70p", "h_roof_max", "h_measured"),
    *(
        "area_ground",
        "area_roof_flat",
        "area_roof_sloped",
        "area_wall",
        "area_wall_party",
        "area_wall_outer",
    ),
    *("nodata_fraction", "worst_patch", "edits"),
)
#: Only a run that aligns its footprints writes these.
ALIGNMENT = ("align_dx", "align_dy")


def our_columns(lods: Sequence[str], *, is_aligned: bool = False) -> dict[str, bool]:
    """Return the attributes that a run may write, and whether each is a number."""
    by_lod = [f"{name}_lod{lod.replace('.', '')}" for name in ("volume", "rmse") for lod in lods]
    return dict.fromkeys(TEXTS, False) | dict.fromkeys(
        [*NUMBERS, *by_lod, *ALIGNMENT * is_aligned], True
    )


OURS = frozenset(our_columns(LODS))


def source_attributes(attributes: dict[str, Any], more: tuple[str, ...] = ()) -> dict[str, Any]:
    """A footprint's own attributes. One named like one of ours, or of `more`, gets the prefix `source_`."""
    kept = {}
    for name, value in attributes.items():
        if name in OURS or name in more:
            while name in attributes or name in OURS:
                name = f"source_{name}"
        kept[name] = value
    return kept


def measure_building(
    parts: list[BuildingPart], job: BuildContext, outline: shapely.Geometry, sides: Floats
) -> dict[str, Any]:
    """Heights, areas and acceptance are those of LoD2.2, whichever LoDs are written. `sides` are the neighbours'."""
    points, lods = job.observation.points, job.lods
    samples = np.concatenate([part.samples for part in parts])
    triangles = {lod: _triangles(parts, lod) for lod in parts[0].solids}
    attributes = measure_shape(parts, roof_heights(samples, triangles["2.2"]))
    attributes["h_measured"] = round(attributes["h_roof_max"] - job.ground.floor, 3)
    party = round(
        min(
            party_area(triangles["2.2"], sides, job.observation.surroundings, job.ground.floor),
            attributes["area_wall"],
        ),
        2,
    )
    attributes |= {
        "area_wall_party": party,
        "area_wall_outer": round(attributes["area_wall"] - party, 2),
    }
    attributes["nodata_fraction"] = round(
        int(np.count_nonzero(np.isnan(samples[:, 2]))) / len(samples), 3
    )
    recording = SensorWindow.of(job.observation.surroundings, outline, job.observation.sensor)
    gaps = {lod: residuals_through_sensor(recording, points, triangles[lod]) for lod in triangles}
    fits = {lod: fit_from_residuals(points, gaps[lod]) for lod in triangles}
    for lod in lods:
        suffix = lod.replace(".", "")
        attributes[f"volume_lod{suffix}"] = round(
            sum(volume(*part.solids[lod]) for part in parts), 2
        )
        attributes[f"rmse_lod{suffix}"] = round(fits[lod].rmse, 3)
    attributes |= {
        "accepted": fits["2.2"].accepted,
        "worst_patch": round(fits["2.2"].worst_patch, 2),
    }
    attributes["warnings"] = warnings_of(
        parts, job, outline, triangles["2.2"], gaps["2.2"], attributes["area_ground"]
    )
    return attributes


def measure_blocks(blocks: list[Extrusion], floor: float, lods: Sequence[str]) -> dict[str, Any]:
    """Return the attributes of prisms that cannot be compared with any heights."""
    attributes = measure_shape(blocks, np.zeros(0))
    attributes["h_measured"] = round(attributes["h_roof_max"] - floor, 3)
    total = round(sum(volume(*block.solids["2.2"]) for block in blocks), 2)
    return attributes | {f"volume_lod{lod.replace('.', '')}": total for lod in lods}


def _triangles(parts: Sequence[Extrusion], lod: str) -> Floats:
    return np.concatenate(
        [
            solid.xyz.take(mesh.triangles, axis=0)
            for solid, mesh in (part.solids[lod] for part in parts)
        ]
    )


def measure_shape(parts: Sequence[Extrusion], heights: Floats) -> dict[str, Any]:
    """Those that need no survey. `heights` are the roof's own, at evenly spread places."""
    areas = dict.fromkeys(("area_ground", "area_roof_flat", "area_roof_sloped", "area_wall"), 0.0)
    corners, roofs = [], 0
    for solid, _ in (part.solids["2.2"] for part in parts):
        measures, z = measure_faces(solid), solid.xyz[:, 2].tolist()
        for face, kind, area, slope in zip(
            solid.faces, solid.surfaces, measures.area.tolist(), measures.slope.tolist()
        ):
            roof = "area_roof_flat" if slope < FLAT_ROOF_SLOPE else "area_roof_sloped"
            areas["area_ground" if kind == GROUND else "area_wall" if kind == WALL else roof] += (
                area
            )
            if kind == ROOF:
                corners += [z[vertex] for vertex in face[0]]
                roofs += 1
    heights = heights[~np.isnan(heights)]
    middle, high = np.quantile(heights if len(heights) else corners, [0.5, 0.7]).tolist()
    levels = {
        "h_roof_min": min(corners),
        "h_roof_50p": middle,
        "h_roof_70p": high,
        "h_roof_max": max(corners),
    }
    roof_type = (
        "slanted"
        if areas["area_roof_sloped"]
        else "multiple horizontal"
        if roofs > 1
        else "horizontal"
    )
    largest = max(parts, key=lambda part: len(part.samples))
    shape = roof_shape(topology_of(largest.graph)) if areas["area_roof_sloped"] else "flat"
    return (
        {"roof_type": roof_type, "roof_shape": shape}
        | {k: round(v, 3) for k, v in levels.items()}
        | {k: round(v, 2) for k, v in areas.items()}
    )
