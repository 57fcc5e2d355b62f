"""Give each object its own points, thinned to one per cell. The cells are fixed on the map."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import NOBODY, RAISED, Piece
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Floats, Ints, Mask

CROWN = 4  # cells to one of the canopy's
ASIDE, COMPANY = (
    500,
    1500,
)  # mm: a point this far from a wall is not on it, and this close to another belongs with it
FOOT, HEADROOM = 3000, 3500  # mm: crowns start this high above the ground this close
GROUND_SPIKE, CANOPY_SPIKE = 500, 3000  # mm from the median of the cells around: a stray return


class Returns(NamedTuple):
    xyz: Floats  # (n, 3)
    classes: Ints
    cell: float  # about their spacing
    has_dtm: bool = False  # whether the ground points are its cells


def within(polygon: shapely.Polygon, xyz: Floats) -> Ints:
    """The places of the points in it. They must be sorted by x."""
    left, bottom, right, top = polygon.bounds
    near = np.arange(*np.searchsorted(xyz[:, 0], [left, right]))
    near = near[(xyz[near, 1] >= bottom) & (xyz[near, 1] <= top)]
    return near[shapely.contains_xy(polygon, xyz[near, 0], xyz[near, 1])]


def own_points(
    pieces: list[Piece], kinds: Mapping[int, LandClass], returns: Returns, *, canopy: bool
) -> dict[int, Floats]:
    """By owner, and sorted by x. A point belongs to the uppermost piece over it. `NOBODY` gets all the ground."""
    xyz, classes, cell, has_dtm = returns
    owners, is_aloft, is_ground = (
        np.full(len(xyz), NOBODY),
        np.zeros(len(xyz), bool),
        classes == GROUND_CLASS,
    )
    for piece in sorted(pieces, key=lambda piece: (piece.deck is not None, piece.deck)):
        inside = within(piece.polygon, xyz)
        owners[inside], is_aloft[inside] = piece.owner, piece.deck is not None
    found, order = (
        {NOBODY: thinned(xyz[is_ground & ~is_aloft], cell, 0.5)},
        owners.argsort(kind="stable"),
    )
    company = _beside(
        [each.polygon for each in pieces if kinds[each.owner] in RAISED], xyz[~is_ground]
    )
    numbers, first = np.unique(owners[order], return_index=True)
    for owner, its in zip(numbers.tolist(), np.split(order, first[1:])):
        if (kind := kinds.get(owner)) in (None, LandClass.WATER, LandClass.BUILDING):
            continue
        if (
            kind in RAISED
        ):  # points in company may be a hedge's or a car's, and count no more than the ground
            is_doubtful = is_ground[its] | _has_company(xyz[its], company)
            is_kept = is_ground[its] | ~is_doubtful | _is_low(xyz[its], found[NOBODY])
            points = thinned(xyz[its[is_kept]], cell, 0.75, is_last_resort=is_doubtful[is_kept])
        elif kind == LandClass.FOREST and canopy:
            crowns = thinned(xyz[its[classes[its] != BUILDING_CLASS]], CROWN * cell, 1.0)
            points = without_spikes(crowns, CROWN * cell, CANOPY_SPIKE)
        else:  # little is seen through a deck, so its low points are its own, whatever their class. A DTM's are not.
            ground = without_spikes(
                thinned(xyz[its[is_ground[its] & ~is_aloft[its]]], cell, 0.5), cell, GROUND_SPIKE
            )
            aloft = its[is_aloft[its]]
            points = np.vstack(
                [ground, thinned(xyz[aloft], cell, 0.25, is_last_resort=is_ground[aloft] & has_dtm)]
            )
        found[owner] = points
    return {owner: points[np.lexsort(points.T[::-1])] for owner, points in found.items()}


def _beside(walls: list[shapely.Polygon], xyz: Floats) -> KDTree:
    """The points near these, but too far off to be on them."""
    is_beside = np.zeros(len(xyz), bool)
    for margin in (2 * COMPANY, ASIDE):
        for wall in walls:
            is_beside[within(wall.buffer(margin, quad_segs=2), xyz)] = margin != ASIDE
    return KDTree(xyz[is_beside])


def _has_company(xyz: Floats, company: KDTree) -> Mask:
    """A crown, an eave or a car goes on beside a wall. The wall's own top has nothing but air there."""
    return np.asarray(company.query(xyz, distance_upper_bound=COMPANY)[0] < np.inf)


def _is_low(xyz: Floats, ground: Floats) -> Mask:
    """Below the crowns of trees."""
    is_near = (ground[:, :2] >= xyz[:, :2].min(axis=0) - FOOT) & (
        ground[:, :2] <= xyz[:, :2].max(axis=0) + FOOT
    )
    ground = ground[is_near.all(axis=1)]
    near = KDTree(ground[:, :2]).query_ball_point(xyz[:, :2], FOOT)
    return xyz[:, 2] < np.array([ground[its, 2].max(initial=-np.inf) for its in near]) + HEADROOM


def thinned(
    xyz: Floats, cell: float, quantile: float, is_last_resort: Mask | None = None
) -> Floats:
    """The point at this quantile of the heights in each cell. A last resort counts only in a cell without others."""
    col, row = (xyz[:, :2] // cell).astype(np.int64).T
    cells = (col << 32) + row
    if is_last_resort is not None:
        is_kept = ~is_last_resort | ~np.isin(cells, cells[~is_last_resort])
        xyz, cells = xyz[is_kept], cells[is_kept]
    order = np.lexsort((xyz[:, 1], xyz[:, 0], xyz[:, 2], cells))
    _, first, counts = np.unique(cells[order], return_index=True, return_counts=True)
    return xyz[order[first + np.rint(quantile * (counts - 1)).astype(int)]]


def without_spikes(xyz: Floats, cell: float, limit: float) -> Floats:
    """Of thinned points, those within `limit` of the median of the 5 by 5 cells around them."""
    if not len(xyz):
        return xyz
    place = (xyz[:, :2] // cell).astype(np.int64)
    col, row = (place - place.min(axis=0)).T
    grid = np.full((col.max() + 5, row.max() + 5), np.nan)
    grid[col + 2, row + 2] = xyz[:, 2]
    around = np.sort(
        np.lib.stride_tricks.sliding_window_view(grid, (5, 5))[col, row].reshape(-1, 25)
    )
    medians = around[np.arange(len(xyz)), ((~np.isnan(around)).sum(axis=1) - 1) // 2]
    return xyz[np.abs(xyz[:, 2] - medians) <= limit]
