"""Split the outline of a terrace or a block into houses.

A party wall runs from the front of a row to its back, square to a side of the outline. It shows
where the roofs on its two sides differ in height, or meet in a valley.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.model import Floats, Grid
from dsmbuild.outline import polygons_of, sides_of
from dsmbuild.roof.raster.rectify import box_angles

#: A party wall is between these many metres long.
WALL_LENGTHS = (5.0, 28.0)
#: The row is at least this many times as long as a wall across it. A longer step runs along the row.
ROW_RATIO = 0.8
#: A house is at least this many metres wide, and has this many m².
LEAST_WIDTH = 3.2
LEAST_AREA = 25.0
#: The roofs are sampled this many cells to either side of a wall, at a near and at a far place.
NEAR = 1.0
FAR = 2.5
#: A step of this many metres is a clear one.
CLEAR_STEP = 0.4
#: In a clear valley, both roofs rise away from it by this many metres per metre.
CLEAR_RISE = 0.25
#: A step or a valley must show along this share of a wall.
LEAST_SHARE = 0.6


class Cut(NamedTuple):
    """A possible party wall, with the share of it that shows."""

    share: float
    line: shapely.LineString


def split_terrace(outline: shapely.Polygon, surface: Grid) -> list[shapely.Polygon]:
    """Return the houses that make up an outline, which may be only one."""
    if outline.area < 2 * LEAST_AREA or np.isnan(surface.z).all():
        return [outline]
    heights = fill_gaps(surface.z, reach=2)
    angles = [
        angle + turn
        for angle in box_angles(sides_of(outline)).tolist()
        for turn in (0, math.pi / 2)
    ]
    cuts = [cut for angle in angles for cut in _cuts(outline, surface, heights, angle)]
    walls: list[shapely.LineString] = []
    houses = [outline]
    for cut in sorted(cuts, key=lambda cut: -cut.share):
        if not shapely.dwithin(walls, cut.line, LEAST_WIDTH).any():
            parts = _parts(outline, [*walls, cut.line])
            if all(map(_is_house, set(parts).difference(houses))):
                walls.append(cut.line)
                houses = parts
    return houses


def _cuts(outline: shapely.Polygon, surface: Grid, heights: Floats, angle: float) -> Iterator[Cut]:
    """Yield the chords of an outline in one direction along which the roofs show a party wall."""
    along = np.array([math.cos(angle), math.sin(angle)])
    across = np.array([-along[1], along[0]])
    corners = shapely.get_coordinates(outline)
    origin = corners[0]
    step = surface.cell / 2
    u, v = (_covering((corners - origin) @ axis, step) for axis in (across, along))
    places = origin + u[:, None, None] * across + v[None, :, None] * along
    inside = shapely.contains_xy(outline, places[..., 0], places[..., 1])

    left, top = surface.corner
    cells = [
        (top - places[..., 1]) / surface.cell - 0.5,
        (places[..., 0] - left) / surface.cell - 0.5,
    ]
    turned = ndimage.map_coordinates(heights, cells, order=1, cval=np.nan)
    evidence = _wall_evidence(np.where(inside, turned, np.nan), surface.cell)

    chords, count = ndimage.label(inside, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    shares = ndimage.mean(evidence, chords, np.arange(1, count + 1))
    runs = ndimage.label(inside, [[0, 1, 0], [0, 1, 0], [0, 1, 0]])[0]
    row_lengths = np.bincount(runs.ravel())[runs] * step
    for share, (row, span) in zip(shares.tolist(), ndimage.find_objects(chords)):
        length = (span.stop - span.start) * step
        is_across = row_lengths[row, span].max() >= ROW_RATIO * length
        if share >= LEAST_SHARE and is_across and WALL_LENGTHS[0] <= length <= WALL_LENGTHS[1]:
            ends = (
                places[row.start, [span.start, span.stop - 1]]
                + np.outer((-step, step), along) * 1.01
            )
            yield Cut(share, shapely.LineString(ends))


def _covering(values: Floats, step: float) -> Floats:
    return np.arange(values.min() + step / 2, values.max(), step)


def _wall_evidence(z: Floats, cell: float) -> Floats:
    """Return how clearly each place shows a wall along its row, from 0 to 1. The rows are half a cell apart."""
    near, far = round(2 * NEAR), round(2 * FAR)
    padded = np.pad(z, ((far, far), (0, 0)), constant_values=np.nan)
    far_before, before, after, far_after = (
        padded[far + rows :][: len(z)] for rows in (-far, -near, near, far)
    )
    slope_before = (before - far_before) / ((FAR - NEAR) * cell)
    slope_after = (far_after - after) / ((FAR - NEAR) * cell)

    # A ridge or a valley explains any rise between those of its two slopes.
    rise = after - before
    explained = 2 * NEAR * cell * np.array([slope_before, slope_after])
    step = np.abs(rise - np.clip(rise, explained.min(axis=0), explained.max(axis=0)))
    valley = np.minimum(-slope_before, slope_after)
    clarity = np.nan_to_num(np.maximum(step / CLEAR_STEP, valley / CLEAR_RISE))
    # The saturation is soft, so that a wall stands out from the rows beside it.
    return np.asarray(
        np.tanh(np.maximum(clarity, 0) ** 2) * (1 - 0.1 / (1 + np.maximum(clarity, 0)))
    )


def _parts(outline: shapely.Polygon, walls: list[shapely.LineString]) -> list[shapely.Polygon]:
    """Return the parts between some walls. It takes two of those to part a ring around a courtyard."""
    edges = shapely.get_parts(shapely.union_all([outline.boundary, *walls]))
    return [
        part
        for part in polygons_of(shapely.polygonize(edges))
        if outline.contains(part.point_on_surface())
    ]


def _is_house(part: shapely.Polygon) -> bool:
    return part.area >= LEAST_AREA and not part.buffer(-LEAST_WIDTH / 2).is_empty
