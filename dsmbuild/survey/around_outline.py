"""Observe one outline and its ground, leaving out the values that are no heights."""

import shapely

from dsmbuild.params import Params
from dsmbuild.roof.raster.local_ground import LocalGround, excavate
from dsmbuild.survey.measurements import Origin
from dsmbuild.survey.observation import Observation, PlacedOutline, find_ground, observe
from dsmbuild.survey.survey import MaskedHeights, Survey
from dsmbuild.survey.undeclared_nodata import mask_undeclared_nodata

#: A cell that lies more than this many metres under a building's floor is no height.
MAX_DEPTH_UNDER_FLOOR = 15.0


def observe_with_ground(
    survey: Survey, outline: shapely.Geometry, origin: Origin, params: Params
) -> tuple[Observation, LocalGround | None]:
    """Return what the heights show of an outline, and its ground if there is any."""
    placed = PlacedOutline.of(outline, origin)
    ground = find_ground(survey, placed, params.ground)
    if ground and (masked := mask_undeclared_nodata(survey, outline, origin, ground.floor)):
        survey = masked
        ground = find_ground(survey, placed, params.ground)
    observation = observe(survey, placed, params)
    if ground is None:
        return observation, None

    lowest_plausible = ground.floor - MAX_DEPTH_UNDER_FLOOR
    if observation.points.xyz[:, 2].min(initial=ground.floor) < lowest_plausible:
        plausible = MaskedHeights(survey, lowest_plausible)
        survey = Survey(plausible, survey.terrain, sensor_kind=survey.sensor_kind)
        ground = find_ground(survey, placed, params.ground)
        observation = observe(survey, placed, params)
    if ground:
        min_height = params.ground.min_height
        ground = excavate(ground, observation.grid, placed.sides, min_height=min_height)
    return observation, ground
