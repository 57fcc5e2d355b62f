"""Choose the points from which each object takes its heights.

A point belongs to the uppermost piece over it. The class of the object decides which of its points
count, and those are thinned to one per cell. The cells are fixed on the map, so that neighbouring
squares keep the same points.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import NO_OWNER, RAISED_KINDS, MapPiece
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Floats, Ints, Mask

#: Thinning keeps the point at this quantile of a cell's heights on the ground.
GROUND_THINNING_QUANTILE = 0.5
#: On a deck it keeps a low point, which is the deck rather than what stands on it.
DECK_THINNING_QUANTILE = 0.25
#: On a wall or a structure it keeps a high point, which is the top rather than the side.
WALL_THINNING_QUANTILE = 0.75
#: In the canopy it keeps the highest point.
CANOPY_THINNING_QUANTILE = 1.0
#: The canopy is thinned in cells that are this many times as wide as the others.
CANOPY_CELL_FACTOR = 4

#: A point that lies more than this many millimetres from a wall is not on that wall.
MAX_WALL_POINT_OFFSET = 500
#: A point on a wall and one beside it that are within this many millimetres show the same thing.
WALL_CLUTTER_DISTANCE = 1500
#: The crowns of trees start this many millimetres above the ground.
MIN_CROWN_CLEARANCE = 3500
#: The ground under a crown is the highest ground point within this many millimetres.
CROWN_GROUND_RADIUS = 3000

#: A point is compared with the median of the cells up to this many cells away.
SPIKE_WINDOW_RADIUS = 2
#: A ground point that is further from that median, in millimetres, is a stray return.
MAX_GROUND_SPIKE = 500
#: The same limit in millimetres for a point in the canopy, which is rougher.
MAX_CANOPY_SPIKE = 3000


class SquarePoints(NamedTuple):
    """All points in and around one square.

    Attributes
    ----------
    xyz : (n, 3) array
        The points in millimetres, sorted by x.
    classes : (n,) array
        The LAS class of each point.
    cell : float
        The width in millimetres of the cells for thinning, which is about the points' spacing.
    has_dtm : bool
        Whether the ground points are the cells of a DTM.
    """

    xyz: Floats
    classes: Ints
    cell: float
    has_dtm: bool = False

    @property
    def is_ground(self) -> Mask:
        """Whether each point is classified as ground."""
        return self.classes == GROUND_CLASS

    def select(self, indices: Ints) -> "SquarePoints":
        """Return the points at some rising indices."""
        return self._replace(xyz=self.xyz[indices], classes=self.classes[indices])


def indices_in_polygon(polygon: shapely.Polygon, xyz: Floats) -> Ints:
    """Return the indices of the points inside a polygon. The points must be sorted by x."""
    left, bottom, right, top = polygon.bounds
    start, stop = np.searchsorted(xyz[:, 0], [left, right])
    y = xyz[start:stop, 1]
    in_box = start + np.flatnonzero((y >= bottom) & (y <= top))
    return in_box[shapely.contains_xy(polygon, xyz[in_box, 0], xyz[in_box, 1])]


def assign_points(
    pieces: list[MapPiece], kinds: Mapping[int, LandClass], points: SquarePoints, *, canopy: bool
) -> tuple[dict[int, Floats], Floats]:
    """Give each object its own points.

    Parameters
    ----------
    pieces : list of MapPiece
        The pieces among which the points are divided.
    kinds : mapping
        The class of each owner.
    points : SquarePoints
        The points.
    canopy : bool
        Whether forest takes the treetops instead of the ground.

    Returns
    -------
    own_points : dict of (n, 3) arrays
        The thinned points of each owner, sorted by x. Water and buildings are level, and get none.
    ground : (n, 3) array
        The thinned ground points of the whole area, except those at a deck, sorted by x.
    """
    owners, is_at_deck = _uppermost_owners(pieces, points.xyz)
    is_ground = points.is_ground
    ground = thin_to_cells(
        points.xyz[is_ground & ~is_at_deck], points.cell, GROUND_THINNING_QUANTILE
    )
    walls = [piece.polygon for piece in pieces if kinds[piece.owner] in RAISED_KINDS]
    beside_walls = KDTree(_points_beside(walls, points.xyz[~is_ground]))

    own_points = {}
    order = owners.argsort(kind="stable")
    numbers, starts = np.unique(owners[order], return_index=True)
    for owner, indices in zip(numbers.tolist(), np.split(order, starts[1:])):
        if owner == NO_OWNER or kinds[owner] in (LandClass.WATER, LandClass.BUILDING):
            continue
        inside = points.select(indices)
        if kinds[owner] in RAISED_KINDS:
            xyz = _wall_top_points(inside, beside_walls, ground)
        elif kinds[owner] == LandClass.FOREST and canopy:
            xyz = _canopy_points(inside)
        else:
            xyz = _surface_points(inside, is_at_deck[indices])
        own_points[owner] = _sort_by_x(xyz)
    return own_points, _sort_by_x(ground)


def _uppermost_owners(pieces: list[MapPiece], xyz: Floats) -> tuple[Ints, Mask]:
    """Return the owner of the uppermost piece at each point, and whether that piece is a deck."""
    owners = np.full(len(xyz), NO_OWNER)
    is_at_deck = np.zeros(len(xyz), bool)
    for piece in sorted(pieces, key=lambda piece: (piece.is_deck, piece.deck_level)):
        inside = indices_in_polygon(piece.polygon, xyz)
        owners[inside] = piece.owner
        is_at_deck[inside] = piece.is_deck
    return owners, is_at_deck


def _surface_points(points: SquarePoints, is_at_deck: Mask) -> Floats:
    """Return the points on a road or on terrain, from all the points inside its pieces."""
    is_ground = points.is_ground
    on_ground = thin_to_cells(
        points.xyz[is_ground & ~is_at_deck], points.cell, GROUND_THINNING_QUANTILE
    )
    on_ground = _remove_spikes(on_ground, points.cell, MAX_GROUND_SPIKE)
    # Little is seen through a deck, so its low points are its own, whatever their class. That does
    # not hold for the cells of a DTM, which go on underneath.
    on_deck = thin_to_cells(
        points.xyz[is_at_deck],
        points.cell,
        DECK_THINNING_QUANTILE,
        is_last_resort=is_ground[is_at_deck] & points.has_dtm,
    )
    return np.vstack([on_ground, on_deck])


def _canopy_points(points: SquarePoints) -> Floats:
    """Return the treetops of a forest, from all the points inside its pieces."""
    cell = CANOPY_CELL_FACTOR * points.cell
    candidates = points.xyz[points.classes != BUILDING_CLASS]
    treetops = thin_to_cells(candidates, cell, CANOPY_THINNING_QUANTILE)
    return _remove_spikes(treetops, cell, MAX_CANOPY_SPIKE)


def _wall_top_points(points: SquarePoints, beside_walls: KDTree, ground: Floats) -> Floats:
    """Return the points on top of a wall or a structure, from all the points inside its pieces.

    A crown, an eave, a hedge or a car goes on beside the wall, whereas the wall's own top has only
    air there. Such clutter is dropped where it is as high as a crown. Lower clutter, like the
    ground, counts only in a cell that has no other points.
    """
    distances, _ = beside_walls.query(points.xyz, distance_upper_bound=WALL_CLUTTER_DISTANCE)
    is_clutter = distances < np.inf
    is_kept = points.is_ground | ~is_clutter | _is_below_crowns(points.xyz, ground)
    is_doubtful = points.is_ground | is_clutter
    return thin_to_cells(
        points.xyz[is_kept],
        points.cell,
        WALL_THINNING_QUANTILE,
        is_last_resort=is_doubtful[is_kept],
    )


def _points_beside(walls: list[shapely.Polygon], xyz: Floats) -> Floats:
    """Return the points that are near a wall, but too far from every wall to be on it."""

    def is_within(distance: float) -> Mask:
        mask = np.zeros(len(xyz), bool)
        for wall in walls:
            mask[indices_in_polygon(wall.buffer(distance, quad_segs=2), xyz)] = True
        return mask

    return xyz[is_within(2 * WALL_CLUTTER_DISTANCE) & ~is_within(MAX_WALL_POINT_OFFSET)]


def _is_below_crowns(xyz: Floats, ground: Floats) -> Mask:
    """Return whether each point has ground nearby, and is too low above it to be in a crown."""
    low = xyz[:, :2].min(axis=0) - CROWN_GROUND_RADIUS
    high = xyz[:, :2].max(axis=0) + CROWN_GROUND_RADIUS
    is_in_box = ((ground[:, :2] >= low) & (ground[:, :2] <= high)).all(axis=1)
    ground = ground[is_in_box]

    neighbourhoods = KDTree(ground[:, :2]).query_ball_point(xyz[:, :2], CROWN_GROUND_RADIUS)
    ground_heights = np.array([ground[near, 2].max(initial=-np.inf) for near in neighbourhoods])
    return xyz[:, 2] < ground_heights + MIN_CROWN_CLEARANCE


def thin_to_cells(
    xyz: Floats, cell: float, quantile: float, is_last_resort: Mask | None = None
) -> Floats:
    """Keep one point in each cell.

    Parameters
    ----------
    xyz : (n, 3) array
        The points in millimetres.
    cell : float
        The width of a cell in millimetres.
    quantile : float
        The point at this quantile of a cell's heights is kept: 0 is the lowest, 1 the highest.
    is_last_resort : (n,) bool array, optional
        The points that count only in a cell without other points.

    Returns
    -------
    (m, 3) array
        The points that are kept.
    """
    col, row = (xyz[:, :2] // cell).astype(np.int64).T
    # One number per cell sorts much faster than a pair does.
    cell_keys = col * 2**32 + row
    if is_last_resort is not None:
        has_better_point = np.isin(cell_keys, cell_keys[~is_last_resort])
        is_kept = ~(is_last_resort & has_better_point)
        xyz = xyz[is_kept]
        cell_keys = cell_keys[is_kept]

    # Ties in height are broken by x and y, so that the order of the input does not matter.
    x, y, z = xyz.T
    order = np.lexsort((y, x, z, cell_keys))
    _, starts, counts = np.unique(cell_keys[order], return_index=True, return_counts=True)
    ranks = np.rint(quantile * (counts - 1)).astype(int)
    return xyz[order[starts + ranks]]


def _remove_spikes(xyz: Floats, cell: float, limit: float) -> Floats:
    """Return the points within `limit` of the median height of the cells around them.

    There must be at most one point in each cell.
    """
    if not len(xyz):
        return xyz
    cells = (xyz[:, :2] // cell).astype(np.int64)
    col, row = (cells - cells.min(axis=0)).T
    width = 2 * SPIKE_WINDOW_RADIUS + 1
    padded_grid = np.full((col.max() + width, row.max() + width), np.nan)
    padded_grid[col + SPIKE_WINDOW_RADIUS, row + SPIKE_WINDOW_RADIUS] = xyz[:, 2]
    windows = sliding_window_view(padded_grid, (width, width))[col, row].reshape(len(xyz), -1)

    # Empty cells sort last. Of two middle heights the lower is taken, which nanmedian cannot do.
    middles = (np.count_nonzero(~np.isnan(windows), axis=1) - 1) // 2
    medians = np.sort(windows)[np.arange(len(xyz)), middles]
    return xyz[np.abs(xyz[:, 2] - medians) <= limit]


def _sort_by_x(xyz: Floats) -> Floats:
    """Return points sorted by x, then by y and then by z."""
    x, y, z = xyz.T
    return xyz[np.lexsort((z, y, x))]
