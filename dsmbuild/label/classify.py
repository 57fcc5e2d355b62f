"""Classify points by comparing them with the terrain, the footprints and the roofs.

1. A point close to the terrain is ground.
2. Any other point is building if it lies within a small margin of a footprint, and at most that
   margin above the roof there.
3. Region growing adds the points that are connected to those, such as balconies and eaves.

The method follows Bloembergen, "Automatically labelling buildings in point clouds using BGT and
AHN".
"""

from dataclasses import dataclass

import numpy as np

from dsmbuild.label.footprint_distance import nearest_footprint
from dsmbuild.label.region_growing import GROWING_REACH, hangs_from_labelled, labelled_share
from dsmbuild.label.surfaces import heights_at
from dsmbuild.label.terrain_correction import MAX_UNDERGROWTH_HEIGHT, height_above_ground
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Floats, Grid, Ints, Mask
from dsmbuild.params import LabelParams

#: The LAS class of the points that are neither ground nor building.
OTHER_CLASS = 1
#: A tile needs this many metres of points around it, provided that its borders lie on multiples of
#: this length.
LABEL_TILE_RIM = GROWING_REACH
#: Points up to this many metres past the reach cannot join a building, but count against their
#: component.
COMPONENT_CONTEXT_MARGIN = 1.0
#: The roof layer of region growing starts this many metres below the roof.
ROOF_LAYER_DEPTH = 2.0
#: A roof is at least this many metres above the terrain. A lower one is the empty plot, from before
#: the house was built.
MIN_REFERENCE_ROOF_HEIGHT = 1.0
#: In a cloud with fewer points per m² than this, the voxels widen with the spacing of the points.
VOXEL_REFERENCE_DENSITY = 64.0


@dataclass(frozen=True)
class ReferenceData:
    """The footprints and heights that the points of an area are compared with.

    Attributes
    ----------
    outlines : list of (n, 4) arrays
        The sides of each footprint, as x1, y1, x2, y2.
    terrain : Grid
        The height of the ground.
    roofs : list of Grid
        The height of the roofs. At each place, the first grid with a height counts.
    is_terrain_found : bool
        Whether the terrain was found in a DSM, rather than given as a DTM.
    """

    outlines: list[Floats]
    terrain: Grid
    roofs: list[Grid]
    is_terrain_found: bool = False


def classify_points(
    points: Floats, reference: ReferenceData, density: float, params: LabelParams
) -> Ints:
    """Classify points as ground, building or other.

    Parameters
    ----------
    points : (n, 3) array
        The points, in metres.
    reference : ReferenceData
        The footprints and heights around them.
    density : float
        The points per m² in the whole cloud, so that all tiles use the same voxels.
    params : LabelParams
        The tolerances.

    Returns
    -------
    (n,) uint8 array
        The ASPRS class of each point.
    """
    height = points[:, 2] - heights_at(reference.terrain, points)
    if reference.is_terrain_found:
        is_low = height_above_ground(points, height, density) <= params.ground
        is_ground = is_low & (height >= -params.ground - MAX_UNDERGROWTH_HEIGHT)
    else:
        is_ground = np.abs(height) <= params.ground
    classes = np.where(is_ground, np.uint8(GROUND_CLASS), np.uint8(OTHER_CLASS))

    standing = np.flatnonzero(~is_ground)
    distance, nearest = nearest_footprint(
        points[standing], reference.outlines, search_distance(params)
    )
    is_near = distance < np.inf
    candidates = standing[is_near]
    points = points[candidates]
    height = height[candidates]
    distance = distance[is_near]

    terrain = points[:, 2] - height
    above_roof = points[:, 2] - _roof_heights(reference.roofs, nearest[is_near], terrain)
    # fmax ignores NaN, so the footprint alone decides where the roof is unknown.
    outside = np.fmax(distance, above_roof)
    is_building = outside <= params.margin
    if params.reach:
        joins = _grow_buildings(points, is_building, height, above_roof, density, params)
        is_building |= joins & (outside <= params.reach)
    classes[candidates[is_building]] = BUILDING_CLASS
    return classes


def search_distance(params: LabelParams) -> float:
    """Return the distance in metres from a footprint within which points take part."""
    return max(params.margin, params.reach + COMPONENT_CONTEXT_MARGIN)


def _roof_heights(roofs: list[Grid], places: Floats, terrain: Floats) -> Floats:
    """Return the roof's height at each place (n, 2), or NaN where it is unknown or too low."""
    z = np.full(len(places), np.nan)
    for grid in roofs:
        z = np.where(np.isnan(z), heights_at(grid, places), z)
    return np.where(z < terrain + MIN_REFERENCE_ROOF_HEIGHT, np.nan, z)


def _grow_buildings(
    points: Floats,
    seeds: Mask,
    height: Floats,
    above_roof: Floats,
    density: float,
    params: LabelParams,
) -> Mask:
    """Return the points whose connected component joins a building, in any of three layers.

    The layers lie near the ground, along the facade and near the roof. Each has its own voxel size,
    and its own share of a component that must be building already.

    Parameters
    ----------
    points : (n, 3) array
        The points near a footprint.
    seeds : (n,) bool array
        The points that are building already.
    height, above_roof : (n,) array
        The metres by which each point lies above the terrain, and above the nearest roof.
    density, params
        As for `classify_points`.
    """
    widening = max(VOXEL_REFERENCE_DENSITY / density, 1.0) ** 0.5

    def grow_layer(layer: Mask, voxel: float, min_share: float) -> Mask:
        joins = np.zeros(len(points), bool)
        joins[layer] = labelled_share(points[layer], seeds[layer], voxel * widening) > min_share
        return joins

    is_low = height < params.low_height
    is_near_roof = ~is_low & (above_roof > -ROOF_LAYER_DEPTH)
    upper_joins = grow_layer(~is_low, params.facade_voxel, params.facade_share)
    upper_joins |= grow_layer(is_near_roof, params.roof_voxel, params.roof_share)
    joins = upper_joins | grow_layer(is_low, params.low_voxel, params.low_share)

    # By its share, a bay window is like a parked car. But it goes on upwards into the facade.
    is_upper_building = upper_joins | (seeds & ~is_low)
    at_foot = height < params.low_height + params.facade_voxel * widening
    joins[at_foot] |= hangs_from_labelled(
        points[at_foot], is_upper_building[at_foot], params.low_voxel * widening
    )
    return joins
