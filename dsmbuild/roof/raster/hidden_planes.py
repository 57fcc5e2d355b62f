"""Planes for the parts of a roof that the heights do not show: under a tree, or on slate that returns nothing."""

import math
from dataclasses import replace

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, Ints, Mask, Planes
from dsmbuild.roof.raster.local_ground import LocalGround

LEAST_AREA = 4.0  # m² unseen
LEAST_DEPTH = 1.0  # m beyond the ridge
LEAST_PITCH = 0.25  # rise per m
UNSEEN = 0.5  # of the cells where the missing side would be
LOW_SHARE = 0.2  # the quantile of a crown's cells that the roof is taken to be under
LOWEST_STOREY = 2.0  # m above the ground

_NONE = Planes(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros((0, 6)))


def mirror_slopes(field: CellField, planes: Planes) -> tuple[CellField, Planes]:
    """Where a slope rises to an edge with nothing seen beyond, propose the other side of a gable, and guess that."""
    unseen = (field.weight == 0) | field.hidden
    if np.count_nonzero(unseen) * field.cell**2 < LEAST_AREA:
        return field, _NONE
    guess = field.guess.copy()
    cells = field.xyz, unseen, field.cell, field.tolerance
    mirrored = Planes(*_mirror(*cells, planes.abc, planes.freedom, planes.extent, guess))
    return replace(field, guess=guess) if mirrored else field, mirrored


@kernel
def _mirror(
    xyz: Floats,
    unseen: Mask,
    cell: float,
    tolerance: float,
    abc: Floats,
    freedom: Ints,
    extent: Floats,
    guess: Floats,
) -> tuple[Floats, Ints, Floats]:
    """The mirror images, whose heights also go into `guess`. The cells are in rows from the north."""
    new_abc, new_freedom, new_extent = (
        np.empty((len(abc), 3)),
        np.zeros(len(abc), np.int64),
        np.empty((len(abc), 6)),
    )
    count, gap = 0, np.zeros(len(xyz), np.int64)
    for k in range(len(abc)):
        a, b, c, pitch = abc[k, 0], abc[k, 1], abc[k, 2], math.hypot(abc[k, 0], abc[k, 1])
        if pitch <= LEAST_PITCH:
            continue
        reach = (
            1.5 * math.hypot(extent[k, 3] - extent[k, 0], extent[k, 4] - extent[k, 1]) + 4 * cell
        )
        first, last = (
            _first_below(xyz, extent[k, 4] + reach),
            _first_below(xyz, extent[k, 1] - reach),
        )
        own, eave, ridge, start, end = 0, np.inf, -np.inf, np.inf, -np.inf
        for i in range(first, last):
            up, along = (
                (a * xyz[i, 0] + b * xyz[i, 1]) / pitch,
                (a * xyz[i, 1] - b * xyz[i, 0]) / pitch,
            )
            is_own = not unseen[i] and abs(pitch * up + c - xyz[i, 2]) < 2 * tolerance * math.sqrt(
                1 + pitch**2
            )
            for axis in range(3):
                is_own &= extent[k, axis] <= xyz[i, axis] <= extent[k, axis + 3]
            if is_own:
                own, eave, ridge = own + 1, min(eave, up - cell / 2), max(ridge, up + cell / 4)
                start, end = min(start, along), max(end, along)
        beyond, missing, furthest = 0, 0, -np.inf
        for i in range(first, last if own * cell**2 >= LEAST_AREA else first):
            up, along = (
                (a * xyz[i, 0] + b * xyz[i, 1]) / pitch,
                (a * xyz[i, 1] - b * xyz[i, 0]) / pitch,
            )
            if ridge < up < 2 * ridge - eave and start <= along <= end:
                beyond += 1
                if unseen[i]:
                    gap[missing], missing, furthest = i, missing + 1, max(furthest, up)
        if (
            missing * cell**2 < LEAST_AREA
            or missing < UNSEEN * beyond
            or furthest <= ridge + LEAST_DEPTH
        ):
            continue
        new_abc[count, 0], new_abc[count, 1], new_abc[count, 2] = -a, -b, c + 2 * pitch * ridge
        for axis in range(3):
            low, high = np.inf, -np.inf
            for i in gap[:missing]:
                guess[i] = new_abc[count, 2] - a * xyz[i, 0] - b * xyz[i, 1]
                value = guess[i] if axis == 2 else xyz[i, axis]
                low, high = min(low, value), max(high, value)
            new_extent[count, axis], new_extent[count, axis + 3] = low, high
        new_freedom[count], count = freedom[k], count + 1
    return new_abc[:count], new_freedom[:count], new_extent[:count]


@kernel
def _first_below(xyz: Floats, y: float) -> int:
    """To within a row, the first cell that lies south of `y`."""
    low, high = 0, len(xyz)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if xyz[middle, 1] >= y else (low, middle)
    return low


def levels_under_crowns(field: CellField, ground: LocalGround) -> Planes:
    """A level plane near the bottom of each crown, for where the visible roofs would stick out of it."""
    found = []
    if np.count_nonzero(field.hidden) * field.cell**2 >= LEAST_AREA:
        hidden = np.append(field.hidden, False)[field.index].view(np.uint8)
        # This algorithm numbers the patches row by row, which fixes the order of the planes.
        patches = cv2.connectedComponentsWithAlgorithm(hidden, 8, cv2.CV_32S, cv2.CCL_SAUF)[1][
            field.index >= 0
        ]
        for patch in np.flatnonzero(np.bincount(patches)[1:] * field.cell**2 >= LEAST_AREA) + 1:
            xyz = field.xyz[patches == patch]
            beside = float(
                np.quantile(field.guess[patches == patch], 0.5)
            )  # a dense crown has its bottom far above any roof
            lowest = (
                max(ground.floor, float(ground.at(xyz[:, 0], xyz[:, 1]).mean())) + LOWEST_STOREY
            )
            z = max(min(float(np.quantile(xyz[:, 2], LOW_SHARE)), beside), lowest)
            found.append((0, 0, z, 1, *xyz[:, :2].min(axis=0), z, *xyz[:, :2].max(axis=0), z))
    return _planes(found)


def _planes(rows: list[tuple[float, ...]]) -> Planes:
    if not rows:
        return _NONE
    table = np.array(rows, float)
    return Planes(table[:, :3].copy(), table[:, 3].astype(np.int64), table[:, 4:].copy())
