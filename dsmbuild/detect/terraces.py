"""Split the outline of a terrace or a block into houses.

A party wall runs from the front of a row to its back, square to a side of the outline. It shows
where the roofs on its two sides differ in height, or meet in a valley.

For each direction of the outline, the heights are resampled on a turned lattice whose rows run in
that direction. Each chord of the outline along such a row is a candidate wall. The candidates are
accepted from the clearest down, as long as all parts that they leave could be houses.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.model import Floats, Grid
from dsmbuild.outline import extract_polygons, outline_sides
from dsmbuild.roof.raster.rectify import box_angles

#: A party wall is at least this many metres long, which is the depth of a small house.
MIN_TERRACE_WALL_LENGTH = 5.0
#: A party wall is at most this many metres long.
MAX_TERRACE_WALL_LENGTH = 28.0
#: A terrace is at least this many times as long as a wall across it. A longer step runs along it.
MIN_TERRACE_LENGTH_RATIO = 0.8
#: A house is at least this many metres wide.
MIN_TERRACED_HOUSE_WIDTH = 3.2
#: A house has at least this many m².
MIN_TERRACED_HOUSE_AREA = 25.0
#: The height of a roof is sampled this many cells to either side of a wall.
NEAR_ROOF_SAMPLE_CELLS = 1.0
#: It is sampled again this many cells from the wall, which gives its slope.
FAR_ROOF_SAMPLE_CELLS = 2.5
#: A step of this many metres is a clear one.
CLEAR_TERRACE_STEP = 0.4
#: In a clear valley, both roofs rise away from it by this many metres per metre.
CLEAR_VALLEY_GRADIENT = 0.25
#: A step or a valley must show along this share of a wall.
MIN_TERRACE_WALL_EVIDENCE = 0.6


class _WallCandidate(NamedTuple):
    """A possible party wall, with the share of it along which the roofs show one."""

    evidence: float
    line: shapely.LineString


def split_terrace(outline: shapely.Polygon, surface: Grid) -> list[shapely.Polygon]:
    """Return the houses that make up an outline, which may be only one."""
    if outline.area < 2 * MIN_TERRACED_HOUSE_AREA or np.isnan(surface.z).all():
        return [outline]
    filled = replace(surface, z=fill_gaps(surface.z, reach=2))
    candidates: list[_WallCandidate] = []
    for angle in box_angles(outline_sides(outline)).tolist():
        candidates += _wall_candidates(outline, filled, angle)
        candidates += _wall_candidates(outline, filled, angle + math.pi / 2)

    walls: list[shapely.LineString] = []
    houses = [outline]
    for _, line in sorted(candidates, key=lambda candidate: -candidate.evidence):
        if shapely.dwithin(walls, line, MIN_TERRACED_HOUSE_WIDTH).any():
            continue
        parts = _split_outline(outline, [*walls, line])
        new_parts = set(parts).difference(houses)
        if all(_is_house(part) for part in new_parts):
            walls.append(line)
            houses = parts
    return houses


def _wall_candidates(
    outline: shapely.Polygon, surface: Grid, angle: float
) -> Iterator[_WallCandidate]:
    """Yield the chords of an outline, at one angle, along which the roofs show a party wall."""
    direction = np.array([math.cos(angle), math.sin(angle)])
    spacing = surface.cell / 2
    places = _turned_lattice(outline, direction, spacing)
    x, y = places[..., 0], places[..., 1]
    inside = shapely.contains_xy(outline, x, y)

    left, top = surface.corner
    rows_and_cols = [(top - y) / surface.cell - 0.5, (x - left) / surface.cell - 0.5]
    heights = ndimage.map_coordinates(surface.z, rows_and_cols, order=1, cval=np.nan)
    evidence = _wall_evidence(np.where(inside, heights, np.nan), surface.cell)

    # A chord is a run of places along a row of the lattice. The terrace runs along its columns.
    along_row = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    chords, count = ndimage.label(inside, along_row)
    mean_evidence = ndimage.mean(evidence, chords, np.arange(1, count + 1))
    column_runs, _ = ndimage.label(inside, along_row.T)
    terrace_lengths = np.bincount(column_runs.ravel())[column_runs] * spacing

    # A wall reaches just over one spacing beyond its last places, so that it crosses the outline.
    overshoot = np.outer((-spacing, spacing), direction) * 1.01
    for share, (rows, cols) in zip(mean_evidence.tolist(), ndimage.find_objects(chords)):
        length = (cols.stop - cols.start) * spacing
        has_wall_length = MIN_TERRACE_WALL_LENGTH <= length <= MAX_TERRACE_WALL_LENGTH
        is_across = terrace_lengths[rows, cols].max() >= MIN_TERRACE_LENGTH_RATIO * length
        if share >= MIN_TERRACE_WALL_EVIDENCE and has_wall_length and is_across:
            ends = places[rows.start, [cols.start, cols.stop - 1]] + overshoot
            yield _WallCandidate(share, shapely.LineString(ends))


def _turned_lattice(outline: shapely.Polygon, direction: Floats, spacing: float) -> Floats:
    """Return places (rows, cols, 2) that cover an outline, in rows along a unit vector."""
    normal = np.array([-direction[1], direction[0]])
    corners = shapely.get_coordinates(outline)
    origin = corners[0]
    across = (corners - origin) @ normal
    along = (corners - origin) @ direction
    row_offsets = np.arange(across.min() + spacing / 2, across.max(), spacing)
    col_offsets = np.arange(along.min() + spacing / 2, along.max(), spacing)
    return origin + row_offsets[:, None, None] * normal + col_offsets[None, :, None] * direction


def _wall_evidence(z: Floats, cell: float) -> Floats:
    """Return how clearly each place of a lattice shows a wall along its row, from 0 to 1.

    The rows of the heights `z` are half a cell apart.
    """
    near_rows = round(2 * NEAR_ROOF_SAMPLE_CELLS)
    far_rows = round(2 * FAR_ROOF_SAMPLE_CELLS)
    padded = np.pad(z, ((far_rows, far_rows), (0, 0)), constant_values=np.nan)

    def heights_ahead(rows: int) -> Floats:
        return padded[far_rows + rows :][: len(z)]

    before, after = heights_ahead(-near_rows), heights_ahead(near_rows)
    run = (FAR_ROOF_SAMPLE_CELLS - NEAR_ROOF_SAMPLE_CELLS) * cell
    slope_before = (before - heights_ahead(-far_rows)) / run
    slope_after = (heights_ahead(far_rows) - after) / run

    # A ridge or a valley explains any rise between those of its two slopes.
    rise = after - before
    explained = 2 * NEAR_ROOF_SAMPLE_CELLS * cell * np.array([slope_before, slope_after])
    step = np.abs(rise - np.clip(rise, explained.min(axis=0), explained.max(axis=0)))
    valley = np.minimum(-slope_before, slope_after)
    clarity = np.nan_to_num(np.maximum(step / CLEAR_TERRACE_STEP, valley / CLEAR_VALLEY_GRADIENT))
    # The saturation is soft, so that a wall stands out from the rows beside it.
    return np.asarray(np.tanh(clarity**2) * (1 - 0.1 / (1 + clarity)))


def _split_outline(
    outline: shapely.Polygon, walls: list[shapely.LineString]
) -> list[shapely.Polygon]:
    """Return the parts between some walls. It takes two walls to part a ring around a courtyard."""
    edges = shapely.get_parts(shapely.union_all([outline.boundary, *walls]))
    faces = extract_polygons(shapely.polygonize(edges))
    return [face for face in faces if outline.contains(face.point_on_surface())]


def _is_house(part: shapely.Polygon) -> bool:
    """Return whether a part of an outline is large and wide enough to be a house."""
    if part.area < MIN_TERRACED_HOUSE_AREA:
        return False
    return not part.buffer(-MIN_TERRACED_HOUSE_WIDTH / 2).is_empty
