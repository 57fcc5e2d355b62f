"""Observe one outline and its ground, leaving out the values that are no heights."""

import shapely

from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.roof.raster.local_ground import Ground, excavate
from dsmbuild.survey.observation import Observation, Origin, find_ground, observe
from dsmbuild.survey.survey import Above, Survey
from dsmbuild.survey.undeclared_nodata import DEEPEST, without_fill


def look(
    survey: Survey, outline: shapely.Geometry, origin: Origin, params: Params
) -> tuple[Observation, Ground | None]:
    """What the heights show of an outline and of its ground, without the values that are no heights."""
    ground = find_ground(survey, outline, origin, params.ground)
    if ground and (better := without_fill(survey, outline, origin, ground.floor)):
        survey, ground = better, find_ground(better, outline, origin, params.ground)
    seen = observe(survey, outline, origin, params)
    if ground and seen.points.xyz[:, 2].min(initial=ground.floor) < ground.floor - DEEPEST:
        above = Above(survey, ground.floor - DEEPEST)
        survey = Survey(above, survey.terrain, sensor_kind=survey.sensor_kind)
        ground = find_ground(survey, outline, origin, params.ground)
        seen = observe(survey, outline, origin, params)
    if ground:
        ground = excavate(ground, seen.grid, sides_of(outline), min_height=params.ground.min_height)
    return seen, ground
