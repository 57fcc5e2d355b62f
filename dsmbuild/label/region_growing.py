"""Cluster-based region growing: find how much of each connected component is building already.

Points are sorted into voxels, and voxels that touch form a component. Over a whole street, a long
facade would outvote any tree that touches it, and no tile would hold all of it. So the components
are cut at the lines of a grid of windows that is fixed on the map. There are four such grids, half
a window apart, and a voxel blends their answers by how central it lies in each. The result shows
no lines, and needs no far points.

Together, the lines of the four grids cut each window into four quarters. The components within the
quarters are found once, and each grid then joins those that touch within one of its windows.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Mask, Mask1D

#: Components are cut off at the borders of square windows of this many metres.
GROWING_WINDOW = 8.0
#: The side in metres of a quarter of a window. Voxels fit it exactly, and the result in a quarter
#: depends only on the quarters next to it.
GROWING_REACH = GROWING_WINDOW / 2
#: A column is unbroken while it is at most this many voxels from one filled voxel to the next.
MAX_VOXEL_COLUMN_STEP = 3
#: Points more than this many voxels above or below sea level are moved onto that limit, so that a
#: stray point cannot overflow the keys.
MAX_VOXEL_LEVEL = 2**20


class Voxels(NamedTuple):
    """The voxels that hold points, in a box that leaves room for neighbours on every side.

    Attributes
    ----------
    keys : (m,) int array
        The flat index of each voxel in the box, in rising order: by x, then y, then z.
    is_labelled : (m,) bool array
        Whether each voxel holds a labelled point.
    point_voxels : (n,) int array
        The voxel of each point, as an index into `keys`.
    corner, shape : (3,) int array
        The x, y and z of the box's first voxel, and the size of the box, counted in voxels.
    """

    keys: Ints
    is_labelled: Mask
    point_voxels: Ints
    corner: Ints
    shape: Ints


def labelled_share(points: Floats, is_labelled: Mask, voxel: float) -> Floats:
    """Find the share of each point's connected component that is labelled.

    The share is that of the voxels, so a dense part of a scan counts no more than a sparse one.

    Parameters
    ----------
    points : (n, 3) array
        The points, in metres.
    is_labelled : (n,) bool array
        The points that have the label already.
    voxel : float
        The rough size of a voxel in metres. Voxels connect through faces, edges and corners.

    Returns
    -------
    (n,) array
        The share for each point, from 0 to 1.
    """
    if not len(points):
        return np.zeros(0)
    per_quarter = _voxels_per_quarter(voxel)
    voxels = _voxelise(points, is_labelled, per_quarter)
    _, rows, levels = voxels.shape
    col, row = np.divmod(voxels.keys // levels, rows)
    # The centres of the voxels, counted in windows.
    x = (col + voxels.corner[0] + 0.5) / (2 * per_quarter)
    y = (row + voxels.corner[1] + 0.5) / (2 * per_quarter)

    first, second = _touching_voxels(voxels.keys, rows, levels)
    is_inner = _in_one_square(2 * x, 2 * y, first, second)
    pieces = _label_components(len(x), first[is_inner], second[is_inner])
    # The remaining links cross from one quarter into another.
    first = first[~is_inner]
    second = second[~is_inner]

    shares = np.zeros(len(x))
    for north, east in itertools.product((0.0, 0.5), repeat=2):
        is_joined = _in_one_square(x + east, y + north, first, second)
        joined_pieces = _label_components(
            pieces.max() + 1, pieces[first[is_joined]], pieces[second[is_joined]]
        )
        components = joined_pieces[pieces]
        sizes = np.bincount(components)
        labelled = np.bincount(components, weights=voxels.is_labelled)
        weight = _centrality(x + east) * _centrality(y + north)
        shares += weight * labelled[components] / sizes[components]
    return shares[voxels.point_voxels]


def hangs_from_labelled(points: Floats, is_labelled: Mask, voxel: float) -> Mask:
    """Return the points that are labelled, or lie below a labelled one in an unbroken column.

    The arguments are those of `labelled_share`.
    """
    if not len(points):
        return np.zeros(0, bool)
    voxels = _voxelise(points, is_labelled, _voxels_per_quarter(voxel))
    return _spread_downwards(voxels.keys, voxels.is_labelled)[voxels.point_voxels]


def _voxels_per_quarter(voxel: float) -> int:
    """Return how many voxels of about this size fit along the side of a quarter."""
    return max(round(GROWING_REACH / voxel), 2)


def _voxelise(points: Floats, is_labelled: Mask, per_quarter: int) -> Voxels:
    """Sort points into voxels that are fixed on the map."""
    indices = _voxel_indices(points, per_quarter)
    indices[2] = indices[2].clip(-MAX_VOXEL_LEVEL, MAX_VOXEL_LEVEL)
    # With this much room, no step from one key to another wraps into the next column or row.
    corner = indices.min(axis=1) - 1
    shape = indices.max(axis=1) - corner + 1 + MAX_VOXEL_COLUMN_STEP
    point_keys = np.ravel_multi_index(tuple(indices - corner[:, None]), shape)
    keys, point_voxels = np.unique(point_keys, return_inverse=True)
    has_label = np.zeros(len(keys), bool)
    has_label[point_voxels[is_labelled]] = True
    return Voxels(keys, has_label, point_voxels, corner=corner, shape=shape)


def _in_one_square(x: Floats, y: Floats, first: Ints, second: Ints) -> Mask:
    """Return for each pair of voxels whether both lie in the same unit square."""
    same_col = np.floor(x[first]) == np.floor(x[second])
    return same_col & (np.floor(y[first]) == np.floor(y[second]))


def _centrality(position: Floats) -> Floats:
    """Return a weight that is 0 at a whole position, a window's border, and 1 halfway between."""
    return 1 - np.abs(2 * (position - np.floor(position)) - 1)


def _label_components(count: int, first: Ints, second: Ints) -> Ints:
    """Number the connected components of `count` nodes, given the two ends of each link."""
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    _, labels = connected_components(graph, directed=False)
    return labels


@kernel
def _voxel_indices(points: Floats2D, per_quarter: int) -> Ints:
    """Return the index (3, n) of each point's voxel along x, y and z, from the map's origin."""
    indices = np.empty((3, len(points)), np.int64)
    for i in range(len(points)):
        for axis in range(3):
            # The quarter is found first, so that no rounding moves a point into the next one.
            position = points[i, axis] / GROWING_REACH
            quarter = math.floor(position)
            within = min(int((position - quarter) * per_quarter), per_quarter - 1)
            indices[axis, i] = quarter * per_quarter + within
    return indices


@kernel
def _touching_voxels(keys: Ints1D, rows: int, levels: int) -> tuple[Ints, Ints]:
    """Find each pair of voxels that share a face, an edge or a corner.

    Parameters
    ----------
    keys : (m,) int array
        The rising keys of `Voxels`.
    rows, levels : int
        The size of their box along y and along z.

    Returns
    -------
    first, second : (k,) int array
        The two voxels of each pair, as indices into `keys`.
    """
    # Of the 26 neighbours of a voxel, 13 have a higher key. They lie in these five columns.
    first = np.empty(13 * len(keys), np.int32)
    second = np.empty(13 * len(keys), np.int32)
    count = 0
    for east, north in ((0, 0), (0, 1), (1, -1), (1, 0), (1, 1)):
        offset = (east * rows + north) * levels
        # The keys rise, so the search for each voxel starts where the last one started.
        start = 0
        for voxel in range(len(keys)):
            beside = keys[voxel] + offset
            while start < len(keys) and keys[start] < beside - 1:
                start += 1
            neighbour = max(start, voxel + 1)
            while neighbour < len(keys) and keys[neighbour] <= beside + 1:
                first[count] = voxel
                second[count] = neighbour
                count += 1
                neighbour += 1
    return first[:count], second[:count]


@kernel
def _spread_downwards(keys: Ints1D, is_labelled: Mask1D) -> Mask:
    """Pass the label of each voxel on to the next voxel below it, across small gaps.

    The `keys` are those of `Voxels`, so the voxels of a column follow each other from the bottom.
    """
    hangs = is_labelled.copy()
    for upper in range(len(keys) - 1, 0, -1):
        lower = upper - 1
        if hangs[upper] and keys[upper] - keys[lower] <= MAX_VOXEL_COLUMN_STEP:
            hangs[lower] = True
    return hangs
