"""Find the reasons to doubt a building, which become its `warnings`.

Each test looks only at the building's own outline and heights. docs/quality.md says how often the
warnings are right.
"""

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import FULL_WALL_HEIGHT, seems_offset
from dsmbuild.model import ROOF, WARNINGS, Floats, Grid, Mask
from dsmbuild.model.grid import nearest_cell_indices
from dsmbuild.outline import outline_sides
from dsmbuild.reconstruction.parts import BuildContext, BuildingPart
from dsmbuild.solid.fit import (
    MAX_MISFIT_PATCH_AREA,
    MAX_POINT_DEVIATION,
    misfit_patches,
    roof_heights,
)
from dsmbuild.solid.measure import measure_faces
from dsmbuild.survey.observation import Observation

#: A roof is hidden if more than this share of its cells shows vegetation.
MAX_VEGETATION_SHARE = 0.3
#: It is also hidden if more than this share shows vegetation or is empty.
MAX_UNSEEN_SHARE = 0.5
#: A building is cut if its floors lack more than this share of its outline.
MAX_CUT_SHARE = 0.02
#: Heights can lie beside the solids only if the floors lack more than this many m² of the outline.
MAX_ROUNDED_FLOOR_AREA = 0.05
#: The heights are too coarse if a roof has fewer independent samples than this.
MIN_ROOF_SAMPLES = 10
#: They are also too coarse if one independent sample covers more m² than this.
MAX_SAMPLE_AREA = 2.0
#: Where a sample covers more than this many m², the small faces of a roof are in doubt.
COARSE_SAMPLE_AREA = 0.7
#: There, a roof with at least this many faces needs this many samples in each face.
COMPLEX_ROOF_FACES = 3
MIN_FACE_SAMPLES = 16
#: A height misfits if its residual exceeds both this many metres and this many times the noise.
MISFIT_RESIDUAL = 0.15
MISFIT_NOISE_FACTOR = 1.5
#: On a large roof, a patch of misfits counts only if it exceeds this share of the floor area.
MISFIT_AREA_SHARE = 0.01
#: A cell with less than this share of the full weight shows a wall, a tree or the ground.
IGNORED_WEIGHT_SHARE = 0.25


def find_warnings(
    parts: list[BuildingPart],
    context: BuildContext,
    outline: shapely.Geometry,
    triangles: Floats,
    residuals: Floats,
    floor_area: float,
) -> str:
    """Return the names of the warnings about a building, with commas between them.

    Parameters
    ----------
    parts : list of BuildingPart
        What was built.
    context : BuildContext
        What it was built from.
    outline : shapely.Geometry
        The footprint, in the building's local frame.
    triangles : (t, 3, 3) array
        The solids at LoD2.2.
    residuals : (n,) array
        The distance in metres from each measured height to the solids.
    floor_area : float
        The area of the solids' floors, in m².
    """
    observation = context.observation
    max_patch = max(MAX_MISFIT_PATCH_AREA, MISFIT_AREA_SHARE * floor_area)
    outline_area = outline.area
    is_partial = floor_area < outline_area - MAX_ROUNDED_FLOOR_AREA
    applies = {
        "offset": _is_offset(context, outline),
        "floor": context.ground.is_doubtful,
        "hidden": _is_hidden(parts),
        "coarse": _is_too_coarse(parts, observation),
        "cut": floor_area < (1 - MAX_CUT_SHARE) * outline_area,
        "misfit": _has_misfit_patch(
            parts, observation, triangles, residuals, max_patch, is_partial
        ),
    }
    return ",".join(name for name in WARNINGS if applies[name])


def _is_offset(context: BuildContext, outline: shapely.Geometry) -> bool:
    """Return whether the walls in the heights lie beside the outline."""
    surface = context.observation.surroundings
    heights = surface.z - context.ground.under(surface)
    # Capping the heights keeps the walls that stand on the ground, and no steps between neighbours.
    walls = surface.with_heights(np.minimum(heights, FULL_WALL_HEIGHT))
    return seems_offset(_anticlockwise(outline_sides(outline)), walls)


def _anticlockwise(sides: Floats) -> Floats:
    """Turn the sides (n, 4) of a clean outline so that they have the building on their left."""
    doubled_area = sum(x1 * y2 - x2 * y1 for x1, y1, x2, y2 in sides.tolist())
    return sides if doubled_area > 0 else sides.take([2, 3, 0, 1], axis=1)


def _is_hidden(parts: list[BuildingPart]) -> bool:
    """Return whether vegetation and empty cells leave too little of the roof to be seen."""
    cells = sum(len(part.samples) for part in parts)
    vegetation = sum(part.roof.vegetation_count for part in parts)
    empty = sum(int(np.count_nonzero(np.isnan(part.samples[:, 2]))) for part in parts)
    if vegetation > MAX_VEGETATION_SHARE * cells:
        return True
    return vegetation + empty > MAX_UNSEEN_SHARE * cells


def _is_too_coarse(parts: list[BuildingPart], observation: Observation) -> bool:
    """Return whether the heights have too few independent samples for this roof."""
    points = observation.points
    if observation.sensor.kind == "points":
        sample_area = 1 / max(observation.density, 1e-6)
        sample_count: float = len(points.xyz)
    else:
        sample_area = observation.sensor.sample_area(points.cell)
        sample_count = len(points.xyz) * points.cell**2 / sample_area
    if sample_count < MIN_ROOF_SAMPLES or sample_area > MAX_SAMPLE_AREA:
        return True
    if sample_area <= COARSE_SAMPLE_AREA:
        return False

    face_areas = []
    for part in parts:
        solid, _ = part.solids["2.2"]
        is_roof = np.array(solid.surfaces) == ROOF
        face_areas += measure_faces(solid).area[is_roof].tolist()
    if len(face_areas) < COMPLEX_ROOF_FACES:
        return False
    return bool(min(face_areas) < MIN_FACE_SAMPLES * sample_area)


def _has_misfit_patch(
    parts: list[BuildingPart],
    observation: Observation,
    triangles: Floats,
    residuals: Floats,
    max_area: float,
    is_partial: bool,
) -> bool:
    """Return whether more than `max_area` m² misfit in one patch, among the heights of the roof.

    `is_partial` says whether the solids leave out a part of the outline.
    """
    points = observation.points
    max_count = max_area / points.cell**2
    is_misfit = residuals > max(MISFIT_RESIDUAL, MISFIT_NOISE_FACTOR * observation.sensor.noise)
    if np.count_nonzero(is_misfit) <= max_count:
        return False
    grid = observation.grid
    is_misfit &= ~_ignored_cells(parts, grid)[nearest_cell_indices(grid, points.xyz)]
    if is_partial:
        is_misfit &= ~np.isnan(roof_heights(points.xyz, triangles))
    if np.count_nonzero(is_misfit) <= max_count:
        return False
    # `misfit_patches` has a threshold of its own, which these stand-ins exceed for each misfit.
    stand_ins = is_misfit * (2 * MAX_POINT_DEVIATION)
    _, areas = misfit_patches(points.xyz, stand_ins, points.cell, points.corner)
    return bool(areas.max() > max_area)


def _ignored_cells(parts: list[BuildingPart], grid: Grid) -> Mask:
    """Return the cells of a grid that the method took for no roof."""
    is_no_roof = np.zeros(grid.z.shape, bool)
    for part in parts:
        field = part.roof.field
        is_light = field.weight < IGNORED_WEIGHT_SHARE * field.weight.max(initial=0)
        ignored = field.xyz.compress(field.hidden | is_light, axis=0)
        is_no_roof[nearest_cell_indices(grid, ignored)] = True
    return is_no_roof
