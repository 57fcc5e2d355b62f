"""Propose planes for the parts of a roof that the heights do not show.

A roof may be hidden under a tree, or be of slate that returns no pulses. Two guesses are on offer:
the mirror image of a slope that ends at such a part, and a level plane under each crown.
"""

import math
import operator
from bisect import bisect_right
from dataclasses import replace

import cv2
import numpy as np

from dsmbuild.model import CellField, Floats, Ints, Mask, Planes
from dsmbuild.quantile import quantile
from dsmbuild.roof.raster.cells import cell_image
from dsmbuild.roof.raster.local_ground import LocalGround

#: An unseen part gets a plane from this many m². A slope needs as much to be mirrored.
MIN_UNSEEN_AREA = 4.0
#: A slope is mirrored if it rises by more than this many metres per metre.
MIN_MIRRORED_PITCH = 0.25
#: The unseen cells must reach more than this many metres beyond the ridge.
MIN_MIRRORED_DEPTH = 1.0
#: This share of the cells must be unseen where the mirror image would be.
MIN_UNSEEN_SHARE = 0.5
#: The cells of a slope lie within this many times the field's tolerance of its plane.
MAX_SLOPE_RESIDUAL_FACTOR = 2
#: A roof is taken to lie under this quantile of the heights of the crown that hides it.
CROWN_BOTTOM_QUANTILE = 0.2
#: A roof under a crown is at least this many metres above the ground.
MIN_HIDDEN_ROOF_HEIGHT = 2.0

_EMPTY_PLANES = Planes(abc=np.zeros((0, 3)), freedom=np.zeros(0, np.int64), extent=np.zeros((0, 6)))


def mirror_slopes(field: CellField, planes: Planes) -> tuple[CellField, Planes]:
    """Propose the other side of a gable wherever a slope rises to an edge with nothing seen beyond.

    Returns
    -------
    field : CellField
        The field, in which the unseen cells beyond each ridge are guessed from the mirror image.
    planes : Planes
        The mirror images.
    """
    unseen = (field.weight == 0) | field.hidden
    if np.count_nonzero(unseen) * field.cell**2 < MIN_UNSEEN_AREA:
        return field, _EMPTY_PLANES

    guess = field.guess.copy()
    mirrored = []
    for (a, b, c), freedom, extent in zip(planes.abc, planes.freedom, planes.extent):
        pitch = np.hypot(a, b)
        if pitch <= MIN_MIRRORED_PITCH:
            continue
        missing_side = _find_missing_side(field, unseen, (a, b, c), extent)
        if missing_side is None:
            continue
        ridge, cells = missing_side
        mirror_c = c + 2 * pitch * ridge
        x, y, _ = field.xyz[cells].T
        guess[cells] = mirror_c - a * x - b * y
        points = np.column_stack([x, y, guess[cells]])
        mirrored.append(_one_plane((-a, -b, mirror_c), freedom, points))
    return replace(field, guess=guess), Planes.joined(_EMPTY_PLANES, *mirrored)


def _find_missing_side(
    field: CellField, unseen: Mask, plane: tuple[float, float, float], extent: Floats
) -> tuple[float, Ints] | None:
    """Find the unseen cells that the mirror image of a slope would cover.

    The slope has this plane, and the `extent` (6,) of `Planes`. The result is the position of the
    ridge in the uphill direction, and the cells. It is None if too little is unseen there.
    """
    nearby = _cells_in_rows_near(field, extent)
    xyz, unseen = field.xyz[nearby], unseen[nearby]
    cell_area = field.cell**2
    if np.count_nonzero(unseen) * cell_area < MIN_UNSEEN_AREA:
        return None

    a, b, c = plane
    pitch = np.hypot(a, b)
    x, y, z = xyz.T
    uphill = (a * x + b * y) / pitch
    along = (a * y - b * x) / pitch

    max_residual = MAX_SLOPE_RESIDUAL_FACTOR * field.tolerance * math.sqrt(1 + pitch * pitch)
    in_extent = ((xyz >= extent[:3]) & (xyz <= extent[3:])).all(axis=1)
    on_slope = ~unseen & in_extent & (np.abs(pitch * uphill + c - z) < max_residual)
    if np.count_nonzero(on_slope) * cell_area < MIN_UNSEEN_AREA:
        return None
    eave = uphill[on_slope].min() - field.cell / 2
    ridge = uphill[on_slope].max() + field.cell / 4

    in_mirror = (uphill > ridge) & (uphill < 2 * ridge - eave)
    in_mirror &= (along >= along[on_slope].min()) & (along <= along[on_slope].max())
    missing = np.flatnonzero(in_mirror & unseen)
    if (
        len(missing) * cell_area < MIN_UNSEEN_AREA
        or len(missing) < MIN_UNSEEN_SHARE * np.count_nonzero(in_mirror)
        or uphill[missing].max() <= ridge + MIN_MIRRORED_DEPTH
    ):
        return None
    return ridge, nearby.start + missing


def _cells_in_rows_near(field: CellField, extent: Floats) -> slice:
    """Return the run of cells that can hold a slope and its mirror image.

    The cells are in rows from the north, so a bisection finds the run to within a row.
    """
    west, south, _, east, north, _ = extent
    # The mirror image of a box stays within one and a half of its diagonals.
    reach = 1.5 * math.hypot(east - west, north - south) + 4 * field.cell
    y = field.xyz[:, 1]
    first = bisect_right(y, -(north + reach), key=operator.neg)
    stop = bisect_right(y, -(south - reach), key=operator.neg)
    return slice(first, stop)


def levels_under_crowns(field: CellField, ground: LocalGround) -> Planes:
    """Propose a level plane near the bottom of each crown.

    Such a plane serves where the visible roofs, if continued, would stick out of the crown.
    """
    if np.count_nonzero(field.hidden) * field.cell**2 < MIN_UNSEEN_AREA:
        return _EMPTY_PLANES
    hidden = cell_image(field.hidden, field.index).view(np.uint8)
    # This algorithm numbers the crowns row by row, which fixes the order of the planes.
    count, image = cv2.connectedComponentsWithAlgorithm(hidden, 8, cv2.CV_32S, cv2.CCL_SAUF)
    crowns = image[field.index >= 0]
    areas = np.bincount(crowns) * field.cell**2

    levels = []
    for crown in range(1, count):
        if areas[crown] < MIN_UNSEEN_AREA:
            continue
        in_crown = crowns == crown
        x, y, z = field.xyz[in_crown].T
        bottom = quantile(z, CROWN_BOTTOM_QUANTILE)
        # A dense crown has its bottom far above any roof, so the roof beside it is a limit too.
        roof_beside = quantile(field.guess[in_crown], 0.5)
        lowest = max(ground.floor, float(ground.at(x, y).mean())) + MIN_HIDDEN_ROOF_HEIGHT
        level = max(min(bottom, roof_beside), lowest)
        points = np.column_stack([x, y, np.full(len(x), level)])
        levels.append(_one_plane((0, 0, level), freedom=1, points=points))
    return Planes.joined(_EMPTY_PLANES, *levels)


def _one_plane(plane: tuple[float, float, float], freedom: int, points: Floats) -> Planes:
    """Return a single plane that has the extent of some points (n, 3)."""
    extent = np.concatenate([points.min(axis=0), points.max(axis=0)])
    return Planes(
        abc=np.array([plane], float),
        freedom=np.array([freedom], np.int64),
        extent=np.array([extent]),
    )
