"""The stages that work inside one outline, as public functions.

Each function runs the whole raster method, and returns the result of one stage in map coordinates.
"""

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.model import Floats, Grid, Ints, RoofPlan
from dsmbuild.outline import clean_outline
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import find_roof
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.measurements import Origin, local_frame
from dsmbuild.survey.survey import Survey


def roof_regions(
    heights: Grid, outline: shapely.Polygon, *, params: Params | None = None
) -> tuple[Floats, Ints, Floats]:
    """Divide the cells inside an outline into planar regions.

    Parameters
    ----------
    heights : Grid
        A surface model in metres, which also shows some ground around the outline.
    outline : shapely.Polygon
        The footprint, in the same coordinates.
    params : Params, optional
        The parameters of the method.

    Returns
    -------
    xyz : (n, 3) array
        The cells inside the outline. The height of an empty cell is NaN.
    labels : (n,) int array
        The plane of each cell, as an index into `planes`.
    planes : (k, 3) array
        The a, b and c of each plane ``z = a x + b y + c``.

    Raises
    ------
    InputError
        If the outline is not one polygon with an area, or has no heights inside it.

    Examples
    --------
    A gable roof with a pitch of 40°:

    >>> from dsmbuild import roof_regions
    >>> from dsmbuild.sample import houses, town
    >>> scene = town.alone(houses.GABLE)
    >>> outline = scene.houses["house"].outline
    >>> xyz, labels, planes = roof_regions(scene.dsm(), outline)
    >>> xyz.shape, labels.shape
    ((384, 3), (384,))
    >>> sorted(planes[:, 1].round(1).tolist())
    [-0.8, 0.8]
    """
    roof, origin = _find_local_roof(heights, outline, params)
    used, labels = np.unique(roof.regions.labels, return_inverse=True)
    xyz = roof.regions.field.xyz + np.append(origin, 0)
    return xyz, labels, _planes_on_map(roof.regions.planes.abc[used], origin)


def roof_lines(
    heights: Grid, outline: shapely.Polygon, *, params: Params | None = None
) -> tuple[Floats, Floats]:
    """Find the lines that cut an outline into roof faces.

    Parameters
    ----------
    heights : Grid
        A surface model in metres, which also shows some ground around the outline.
    outline : shapely.Polygon
        The footprint, in the same coordinates.
    params : Params, optional
        The parameters of the method.

    Returns
    -------
    steps : (m, 4) array
        The rectified lines along which the roof jumps in height, as x1, y1, x2, y2.
    ridges : (r, 4) array
        The lines along which two planes meet, in the same form.

    Raises
    ------
    InputError
        If the outline is not one polygon with an area, or has no heights inside it.

    Examples
    --------
    Two flat roofs of different heights have one step and no ridge:

    >>> from dsmbuild import roof_lines
    >>> from dsmbuild.sample import houses, town
    >>> scene = town.alone(houses.STEPPED)
    >>> outline = scene.houses["house"].outline
    >>> steps, ridges = roof_lines(scene.dsm(), outline)
    >>> len(steps), len(ridges)
    (1, 0)
    """
    roof, origin = _find_local_roof(heights, outline, params)
    offset = np.tile(origin, 2)
    return roof.steps + offset, roof.ridges + offset


def roof_plan(heights: Grid, outline: shapely.Polygon, *, params: Params | None = None) -> RoofPlan:
    """Partition an outline into faces that have one plane each.

    Parameters
    ----------
    heights : Grid
        A surface model in metres, which also shows some ground around the outline.
    outline : shapely.Polygon
        The footprint, in the same coordinates.
    params : Params, optional
        The parameters of the method.

    Returns
    -------
    RoofPlan
        The plan, ready for `extrude`. Open ground within the outline is a face just above the
        floor.

    Raises
    ------
    InputError
        If the outline is not one polygon with an area, or has no heights inside it.

    Examples
    --------
    A hip roof has four faces:

    >>> from dsmbuild import extrude, roof_plan, validate
    >>> from dsmbuild.sample import houses, town
    >>> scene = town.alone(houses.HIP)
    >>> outline = scene.houses["house"].outline
    >>> plan = roof_plan(scene.dsm(), outline)
    >>> len(plan.faces)
    4
    >>> validate(extrude(plan, 0.0))
    []
    """
    roof, origin = _find_local_roof(heights, outline, params)
    plan = roof.plan
    return RoofPlan(plan.vertices + origin, plan.faces, _planes_on_map(plan.planes, origin))


def _find_local_roof(
    heights: Grid, outline: shapely.Polygon, params: Params | None
) -> tuple[RasterRoofResult, Origin]:
    """Run the raster method in a local frame, and return its result with that frame's origin."""
    params = params or Params()
    parts = clean_outline(outline)
    survey = Survey(HeightReader(heights, outline.bounds))
    if len(parts) != 1:
        raise InputError(f"the outline has {len(parts)} parts with an area; give one polygon")
    (local_outline,), origin = local_frame(parts)
    observation, ground = observe_with_ground(survey, local_outline, origin, params)
    if ground is None or not len(observation.points.xyz):
        raise InputError("there are no heights inside the outline; check that both are in one CRS")
    return find_roof(observation, local_outline, ground, params), origin


def _planes_on_map(planes: Floats, origin: Origin) -> Floats:
    """Move planes (k, 3) from a local frame to map coordinates."""
    gradients = planes[:, :2]
    intercepts = planes[:, 2] - gradients @ origin
    return np.column_stack([gradients, intercepts])
