"""Cluster-based region growing: how much of each point's connected component is building already.

Over a whole street, a long facade would outvote any tree that touches it, and no tile would hold all of it. So
components are cut at the lines of a grid that is fixed on the map. There are four such grids, half a window apart, and
a voxel blends their answers by how central it lies in each. The result shows no lines, and needs no far points.
"""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask

WINDOW = 8.0  # m
QUARTER = (
    WINDOW / 2
)  # m: the side of a quarter of one. Voxels fit it exactly, and nothing depends on any but the next.
STEP = 3  # voxels from one to the next down a column that is unbroken
BITS = 21  # of a voxel's key, for each axis
LAST = 2**BITS - 1


def labelled_share(points: Floats, is_labelled: Mask, voxel: float) -> Floats:
    """For each point (n, 3), from 0 to 1. Voxels of about this size connect through faces, edges and corners.

    The share is that of the voxels, so a dense part of a scan counts no more than a sparse one.
    """
    if not len(points):
        return np.zeros(0)
    keys, corner = _keys(points, cuts := _cuts(voxel))
    voxels, owner, seeds = _voxels(keys, np.argsort(keys), is_labelled)
    return _shares(voxels, seeds, corner, cuts)[owner]


def hanging(points: Floats, is_labelled: Mask, voxel: float) -> Mask:
    """Which points are labelled, or lie below one that is in a column of voxels with few gaps."""
    if not len(points):
        return np.zeros(0, bool)
    keys, _ = _keys(points, _cuts(voxel))
    voxels, owner, seeds = _voxels(keys, np.argsort(keys), is_labelled)
    return _hanging(voxels, seeds)[owner]


def _cuts(voxel: float) -> int:
    return max(round(QUARTER / voxel), 2)


@kernel
def _keys(points: Floats, cuts: int) -> tuple[Ints, tuple[int, int]]:
    """These rise with x, then y, then z, and leave room for a neighbour on each side."""
    left, bottom = _place(points[:, 0].min(), cuts) - 1, _place(points[:, 1].min(), cuts) - 1
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        col, row = _place(points[i, 0], cuts) - left, _place(points[i, 1], cuts) - bottom
        keys[i] = (col << BITS | row) << BITS | min(
            max(_place(points[i, 2], cuts) + LAST // 2, 1), LAST - STEP - 1
        )
    return keys, (left, bottom)


@kernel
def _place(value: float, cuts: int) -> int:
    """In two steps, so that no rounding moves a point into the next quarter."""
    quarter = math.floor(value / QUARTER)
    return quarter * cuts + min(int((value / QUARTER - quarter) * cuts), cuts - 1)


@kernel
def _voxels(keys: Ints, order: Ints, is_labelled: Mask) -> tuple[Ints, Ints, Mask]:
    """The rising keys, each point's place in them, and which hold a labelled point."""
    voxels, owner, seeds, last = (
        np.empty_like(keys),
        np.empty_like(keys),
        np.zeros(len(keys), np.bool_),
        -1,
    )
    for i in order:
        last += last < 0 or keys[i] != voxels[last]
        voxels[last], owner[i] = keys[i], last
        seeds[last] |= is_labelled[i]
    return voxels[: last + 1], owner, seeds[: last + 1]


@kernel
def _hanging(voxels: Ints, seeds: Mask) -> Mask:
    hangs = seeds.copy()
    for v in range(len(voxels) - 2, -1, -1):
        hangs[v] |= hangs[v + 1] and voxels[v + 1] - voxels[v] <= STEP
    return hangs


@kernel
def _shares(voxels: Ints, seeds: Mask, corner: tuple[int, int], cuts: int) -> Floats:
    x = ((voxels >> 2 * BITS) + corner[0] + 0.5) / (2 * cuts)  # in windows
    y = ((voxels >> BITS & LAST) + corner[1] + 0.5) / (2 * cuts)
    quarters, crossings = _quarters(voxels, np.floor(2 * x), np.floor(2 * y))
    shares = np.zeros(len(voxels))
    for east, north in ((0.0, 0.0), (0.5, 0.0), (0.0, 0.5), (0.5, 0.5)):
        col, row, parent = np.floor(x + east), np.floor(y + north), quarters.copy()
        for one, other in crossings:
            if col[one] == col[other] and row[one] == row[other]:
                _join(parent, one, other)
        sizes, labelled = np.zeros(len(voxels), np.int32), np.zeros(len(voxels), np.int32)
        for v in range(len(voxels)):
            parent[v] = root = _root(parent, v)
            sizes[root] += 1
            labelled[root] += seeds[v]
        for v in range(len(voxels)):
            weight = (1 - abs(2 * (x[v] + east - col[v]) - 1)) * (
                1 - abs(2 * (y[v] + north - row[v]) - 1)
            )
            shares[v] += weight * labelled[parent[v]] / sizes[parent[v]]
    return shares


@kernel
def _quarters(voxels: Ints, col: Floats, row: Floats) -> tuple[Ints, list[tuple[int, int]]]:
    """The components within each quarter of a window, which all four grids share, and the links between quarters."""
    parent, crossings = np.arange(len(voxels)), [(0, 0)]
    for east, north in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
        step, start = ((east << BITS) + north) << BITS, 0
        for v in range(len(voxels)):
            while start < len(voxels) and voxels[start] < voxels[v] + step - 1:
                start += 1
            for other in range(max(start, v + 1), min(start + 3, len(voxels))):
                if voxels[other] > voxels[v] + step + 1:
                    break
                if col[v] == col[other] and row[v] == row[other]:
                    _join(parent, v, other)
                else:
                    crossings.append((v, other))
    return parent, crossings


@kernel
def _root(parent: Ints, v: int) -> int:
    while parent[v] != v:
        parent[v] = parent[parent[v]]
        v = parent[v]
    return v


@kernel
def _join(parent: Ints, one: int, other: int) -> None:
    one, other = _root(parent, one), _root(parent, other)
    parent[max(one, other)] = min(one, other)
