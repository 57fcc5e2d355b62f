"""Find the reasons to doubt a building, which become its `warnings`.

Each looks only at the building's own outline and heights. docs/quality.md says how often they are right.
"""

from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import FULL_WALL_HEIGHT, seems_offset
from dsmbuild.model import ROOF, WARNINGS, Floats, Grid
from dsmbuild.outline import sides_of
from dsmbuild.reconstruction.fallbacks import BuildContext, BuildingPart
from dsmbuild.roof.raster.placement import cell_positions
from dsmbuild.solid.fit import MAX_DEVIATION, MAX_PATCH_AREA, misfit_patches, roof_heights
from dsmbuild.solid.measure import measure_faces

#: A roof is hidden if this share of its cells shows trees, or if this share shows trees or nothing.
CROWN_SHARE = 0.3
UNSEEN_SHARE = 0.5
#: A building is cut if it lacks this share of its outline.
CUT_SHARE = 0.02
#: Any roof needs this many independent heights, and each of those may cover this many m² at most.
FEWEST_SAMPLES = 10
LARGEST_SAMPLE = 2.0
#: Where one covers more than this many m², a roof with this many faces needs this many in each.
COARSE_SAMPLE = 0.7
SEVERAL_FACES = 3
FACE_SAMPLES = 16
#: A height misfits if it lies this many metres from the model, and this many times the noise.
MISFIT_DISTANCE = 0.15
MISFIT_NOISE = 1.5
#: On a large roof, a patch of misfits counts only if it is this share of the outline.
MISFIT_SHARE = 0.01
#: A cell with less than this share of the full weight shows a wall, a tree or the ground.
IGNORED_WEIGHT = 0.25


def warnings_of(
    parts: list[BuildingPart],
    job: BuildContext,
    outline: shapely.Geometry,
    triangles: Floats,
    gaps: Floats,
    area: float,
) -> str:
    """Return the names of the doubts about a building, with commas between them.

    Parameters
    ----------
    parts, job, outline
        What was built, from what, and on which outline.
    triangles : (t, 3, 3) array
        The solids at LoD2.2.
    gaps : (n,) array
        The distance in metres from each measured height to those.
    area : float
        The m² of their floors.
    """
    found = {
        "offset": _is_offset(job, outline),
        "floor": job.ground.is_doubtful,
        "hidden": _is_hidden(parts),
        "coarse": _is_coarse(parts, job),
        "cut": area < (1 - CUT_SHARE) * outline.area,
        "misfit": _misfits(parts, job, triangles, gaps, max(MAX_PATCH_AREA, MISFIT_SHARE * area)),
    }
    return ",".join(name for name in WARNINGS if found[name])


def _is_offset(job: BuildContext, outline: shapely.Geometry) -> bool:
    surface = job.observation.surroundings
    heights = surface.z - job.ground.under(surface, *cell_positions(surface))
    # Cutting off the heights leaves the walls that stand on the ground, and no steps between neighbours.
    walls = replace(surface, z=np.minimum(heights, FULL_WALL_HEIGHT))
    return seems_offset(sides_of(shapely.orient_polygons(outline)), walls)


def _is_hidden(parts: list[BuildingPart]) -> bool:
    cells = sum(len(part.samples) for part in parts)
    crowns = sum(part.roof.crown for part in parts)
    empty = sum(int(np.count_nonzero(np.isnan(part.samples[:, 2]))) for part in parts)
    return crowns > CROWN_SHARE * cells or crowns + empty > UNSEEN_SHARE * cells


def _is_coarse(parts: list[BuildingPart], job: BuildContext) -> bool:
    points, sensor = job.observation.points, job.observation.sensor
    if sensor.kind == "points":
        sample_area = 1 / max(job.observation.density, 1e-6)
        count: float = len(points.xyz)
    else:
        sample_area = sensor.sample_area(points.cell)
        count = len(points.xyz) * points.cell**2 / sample_area
    if count < FEWEST_SAMPLES or sample_area > LARGEST_SAMPLE:
        return True
    if sample_area <= COARSE_SAMPLE:
        return False
    solids = [part.solids["2.2"][0] for part in parts]
    areas = np.concatenate(
        [measure_faces(solid).area[np.array(solid.surfaces) == ROOF] for solid in solids]
    )
    return len(areas) >= SEVERAL_FACES and bool(areas.min() < FACE_SAMPLES * sample_area)


def _misfits(
    parts: list[BuildingPart], job: BuildContext, triangles: Floats, gaps: Floats, limit: float
) -> bool:
    """Return whether a patch of more than `limit` m² misfits, among the heights that show the roof."""
    points = job.observation.points
    is_off = gaps > max(MISFIT_DISTANCE, MISFIT_NOISE * job.observation.sensor.noise)
    if np.count_nonzero(is_off) * points.cell**2 <= limit:
        return False
    is_off[is_off] = ~_is_ignored(points.xyz[is_off], parts, job.observation.grid, triangles)
    _, areas = misfit_patches(points.xyz, 2 * MAX_DEVIATION * is_off, points.cell, points.corner)
    return bool(areas.max() > limit)


def _is_ignored(
    xyz: Floats, parts: list[BuildingPart], grid: Grid, triangles: Floats
) -> np.ndarray:
    """Return which points lie beside the solids, or in a cell that the method took for no roof."""
    is_ignored = np.zeros(grid.z.shape, bool)
    for field in (part.roof.field for part in parts):
        is_light = field.weight < IGNORED_WEIGHT * field.weight.max(initial=0)
        is_ignored[_cells_of(field.xyz[field.hidden | is_light], grid)] = True
    return np.asarray(is_ignored[_cells_of(xyz, grid)] | np.isnan(roof_heights(xyz, triangles)))


def _cells_of(xyz: Floats, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    left, top = grid.corner
    rows = ((top - xyz[:, 1]) / grid.cell).astype(int)
    cols = ((xyz[:, 0] - left) / grid.cell).astype(int)
    return rows.clip(0, grid.z.shape[0] - 1), cols.clip(0, grid.z.shape[1] - 1)
