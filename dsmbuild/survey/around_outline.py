"""Observe one outline and its ground, leaving out the values that are no heights."""

import shapely

from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.roof.raster.local_ground import LocalGround, excavate
from dsmbuild.survey.observation import Observation, Origin, find_ground, observe
from dsmbuild.survey.survey import MaskedHeights, Survey
from dsmbuild.survey.undeclared_nodata import DEEPEST, without_fill


def observe_with_ground(
    survey: Survey, outline: shapely.Geometry, origin: Origin, params: Params
) -> tuple[Observation, LocalGround | None]:
    """What the heights show of an outline and of its ground, without the values that are no heights."""
    ground = find_ground(survey, outline, origin, params.ground)
    if ground and (better := without_fill(survey, outline, origin, ground.floor)):
        survey, ground = better, find_ground(better, outline, origin, params.ground)
    observation = observe(survey, outline, origin, params)
    if ground and observation.points.xyz[:, 2].min(initial=ground.floor) < ground.floor - DEEPEST:
        above = MaskedHeights(survey, ground.floor - DEEPEST)
        survey = Survey(above, survey.terrain, sensor_kind=survey.sensor_kind)
        ground = find_ground(survey, outline, origin, params.ground)
        observation = observe(survey, outline, origin, params)
    if ground:
        ground = excavate(
            ground, observation.grid, sides_of(outline), min_height=params.ground.min_height
        )
    return observation, ground
