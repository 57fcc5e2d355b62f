"""From points, footprints and heights to classes."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.label.footprint_distance import nearest_footprint
from dsmbuild.label.region_growing import QUARTER, hanging, labelled_share
from dsmbuild.label.surfaces import heights_at
from dsmbuild.label.terrain_correction import UNDERGROWTH, height_above_ground
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Floats, Grid, Ints, Mask
from dsmbuild.params import LabelParams

OTHER_CLASS = 1
RIM = QUARTER  # m of points that a tile needs around it, if its borders are on multiples of this
BEYOND = 1.0  # m past the reach in which points cannot join, but count against their component
NEAR_ROOF = 2.0  # m below it
LOWEST_ROOF = 1.0  # m above the terrain: a lower one is the plot before the house was built
DENSE = 64.0  # points/m²: in a sparser cloud, voxels widen with the spacing


@dataclass(frozen=True)
class Place:
    """What is known of an area, beside its points."""

    outlines: list[Floats]  # the sides (n, 4) of each
    terrain: Grid
    roofs: list[Grid]  # the first with a height wins
    is_terrain_found: bool = False  # in a DSM, and not measured


def classes_of(points: Floats, place: Place, density: float, params: LabelParams) -> Ints:
    """The ASPRS class of each point (n, 3). The `density` in points/m² is that of the whole cloud."""
    height = points[:, 2] - heights_at(place.terrain, points)
    if place.is_terrain_found:
        above_lowest = height_above_ground(points, height, density)
        is_ground = (above_lowest <= params.ground) & (height >= -params.ground - UNDERGROWTH)
    else:
        is_ground = np.abs(height) <= params.ground
    classes = np.where(is_ground, np.uint8(GROUND_CLASS), np.uint8(OTHER_CLASS))

    standing = np.flatnonzero(~is_ground)
    distance, nearest = nearest_footprint(
        points.take(standing, axis=0), place.outlines, widest(params)
    )
    near = np.flatnonzero(distance < np.inf)
    chosen, distance, nearest = standing[near], distance[near], nearest.take(near, axis=0)
    points, height = points.take(chosen, axis=0), height[chosen]

    above = points[:, 2] - _roof(place.roofs, nearest, points[:, 2] - height)
    beyond = np.fmax(distance, above)  # where the roof is unknown, the footprint alone decides
    is_building = beyond <= params.margin
    if params.reach:
        is_building |= _grown(points, is_building, height, above, density, params) & (
            beyond <= params.reach
        )
    classes[chosen[is_building]] = BUILDING_CLASS
    return classes


def widest(params: LabelParams) -> float:
    """The distance from a footprint within which points take part."""
    return max(params.margin, params.reach + BEYOND)


def _roof(roofs: list[Grid], places: Floats, terrain: Floats) -> Floats:
    z = np.full(len(places), np.nan)
    for grid in roofs:
        z = np.where(np.isnan(z), heights_at(grid, places), z)
    return np.where(z < terrain + LOWEST_ROOF, np.nan, z)


def _grown(
    points: Floats, seeds: Mask, height: Floats, above: Floats, density: float, params: LabelParams
) -> Mask:
    """The points whose component joins, in any of three layers. `height` is over the terrain, `above` over the roof."""
    widening, is_low = max(DENSE / density, 1.0) ** 0.5, height < params.low_height

    def joining(layer: Mask, voxel: float, share: float) -> Mask:
        joins = np.zeros(len(points), bool)
        joins[layer] = (
            labelled_share(points.compress(layer, axis=0), seeds[layer], voxel * widening) > share
        )
        return joins

    upper = joining(~is_low, params.facade_voxel, params.facade_share)
    upper |= joining(~is_low & (above > -NEAR_ROOF), params.roof_voxel, params.roof_share)
    joins = upper | joining(is_low, params.low_voxel, params.low_share)
    # By its share, a bay window is like a parked car. But it goes on upwards.
    foot, voxel = (
        height < params.low_height + params.facade_voxel * widening,
        params.low_voxel * widening,
    )
    joins[foot] |= hanging(points.compress(foot, axis=0), (upper | (seeds & ~is_low))[foot], voxel)
    return joins
