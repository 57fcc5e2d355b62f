"""The stages that work inside one outline, as public functions. Each runs the real method up to and past its stage."""

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.model import Floats, Grid, Ints, RoofPlan
from dsmbuild.outline import clean_outline
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import RasterRoofResult, find_roof
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.observation import Origin, local_frame
from dsmbuild.survey.survey import Survey


def roof_regions(
    heights: Grid, outline: shapely.Polygon, *, params: Params | None = None
) -> tuple[Floats, Ints, Floats]:
    """The cells inside the outline as x, y, z (n, 3), the plane of each (n,), and the planes (k, 3)."""
    roof, origin = _roof(heights, outline, params)
    used, labels = np.unique(roof.regions.labels, return_inverse=True)
    return (
        roof.regions.field.xyz + np.array([*origin, 0]),
        labels,
        _on_map(roof.regions.planes.abc[used], origin),
    )


def roof_lines(
    heights: Grid, outline: shapely.Polygon, *, params: Params | None = None
) -> tuple[Floats, Floats]:
    """The rectified step lines and the ridge lines, each as segments (m, 4) of x1, y1, x2, y2."""
    roof, origin = _roof(heights, outline, params)
    return roof.steps + origin * 2, roof.ridges + origin * 2


def roof_plan(heights: Grid, outline: shapely.Polygon, *, params: Params | None = None) -> RoofPlan:
    """The outline as faces with a plane each, ready for `extrude`. Open ground is a face just above the floor."""
    roof, origin = _roof(heights, outline, params)
    return RoofPlan(roof.plan.vertices + origin, roof.plan.faces, _on_map(roof.plan.planes, origin))


def _roof(
    heights: Grid, outline: shapely.Polygon, params: Params | None
) -> tuple[RasterRoofResult, Origin]:
    parts, survey, params = (
        clean_outline(outline),
        Survey(HeightReader(heights, outline.bounds)),
        params or Params(),
    )
    if len(parts) != 1:
        raise InputError(f"the outline has {len(parts)} parts with an area; give one polygon")
    (local,), origin = local_frame(parts)
    observation, ground = observe_with_ground(survey, local, origin, params)
    if ground is None or not len(observation.points.xyz):
        raise InputError("there are no heights inside the outline; check that both are in one CRS")
    return (find_roof(observation, local, ground, params)), origin


def _on_map(planes: Floats, origin: Origin) -> Floats:
    return np.column_stack([planes[:, :2], planes[:, 2] - planes[:, :2] @ origin])
