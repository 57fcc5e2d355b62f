"""Find spires, pyramids and cones, whose faces are too steep or too small to grow as planes.

A tower is sought in each patch where the plan misfits or has *shards*, which are tiny or very steep
faces. If the patch falls away from its highest cell, a rough cone is fitted to it, and then
pyramids of 4, 8 and 16 faces. Each reaches as far from its tip as it explains the cells better than
the plan does. The best becomes a whole part if that gain exceeds its price. All prices are natural
logarithms of odds, as in `prices`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from dsmbuild.filters.morphology import square
from dsmbuild.model import Floats, Mask
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.rectify import snap_to_sides
from dsmbuild.roof.shapes.overlay import Overlay, WholePart
from dsmbuild.roof.shapes.predict import student_misfit
from dsmbuild.roof.shapes.profile import fit_profile
from dsmbuild.roof.shapes.pyramid import Pyramid, fit_pyramid, peak_measures, regular_normals

#: A cell may show a tower if it is more than this many metres off its face, or if that is a shard.
MIN_TOWER_RESIDUAL = 0.5
#: A sloping face of fewer m² than this is a shard.
MAX_SHARD_AREA = 12.0
#: A face that rises by more than this many metres per metre is a shard.
MIN_SHARD_PITCH = 2.0
#: The heights of a peak fall with the distance from the highest, with more than this correlation.
MIN_PEAK_CORRELATION = 0.6
#: A plane leaves more than this share of their scatter. The end of a hip roof also falls away from
#: its top, but in one plane.
MIN_PEAK_BULGE = 0.4

#: A tower shows in at least this many cells.
MIN_TOWER_CELLS = 12
#: A tower covers at least this many m², and the patch that reveals it a quarter of that.
MIN_TOWER_AREA = 8.0
#: A tower rises by at least this many metres from its eaves to its tip.
MIN_TOWER_RISE = 0.8
#: A tower rises by at least this many metres per metre, and the patch that reveals it by half that.
MIN_TOWER_PITCH = 0.35
#: The mean of the normals at a tower's cells is shorter than this. For half a cone it is 0.64 long.
MAX_TOWER_ONE_SIDEDNESS = 0.75

#: A pyramid with this many faces stands for a cone.
CONE_FACE_COUNT = 16
#: Pyramids are tried at this many of the box angles.
MAX_TOWER_ANGLES = 2
#: A point on a square pyramid lies off a cone by about its distance from the tip divided by this.
CONE_ERROR_DIVISOR = 10
#: A point is an inlier if it is within this many standard deviations of a pyramid.
TOWER_INLIER_DEVIATIONS = 2
#: More than this share of the cells on a tower are inliers.
MIN_TOWER_INLIER_SHARE = 0.75
#: For a rough cone through a whole patch, this share is enough.
MIN_ROUGH_CONE_INLIER_SHARE = 0.55
#: A cell under another face still shows a tower that fits it better, within this many deviations.
TOWER_SHOWN_DEVIATIONS = 3
#: A tower and a face of the plan that are within this many metres of each other are equally high.
TOWER_HEIGHT_TOLERANCE = 0.25
#: Each cell adds this to the gain when a tower's reach is chosen, so that a tie goes to the tower.
TOWER_REACH_BONUS = 0.5
#: A tower replaces each face that has more than this share of its cells within the tower's walls.
MIN_TOWER_REPLACED_SHARE = 0.6

#: The price of a tower.
TOWER_PRICE = 25.0
#: Each face of the tower adds this much.
TOWER_FACE_PRICE = 0.9
#: A pyramid that is longer than it is wide pays this much more.
OBLONG_TOWER_PRICE = 6.0
#: Each face of the plan that the tower replaces saves this much.
REPLACED_FACE_PRICE = 8.0

#: A tower takes in the outline, or a sliver, that is less than this many metres beyond its wall.
TOWER_WALL_MARGIN = 0.7
#: A tower stands free if less than this share of its walls lie inside the outline.
MAX_FREE_TOWER_INSIDE_SHARE = 0.3
#: A steep spire looks much like its own walls. So those are moved onto a side of the outline as if
#: they were found in cells of this many metres.
TOWER_WALL_PRECISION = 1.2
#: The circle around a tower reaches this many times as far as its walls, to hold its corners.
TOWER_RADIUS_FACTOR = 1.5


class _Tower(NamedTuple):
    """A pyramid within walls at a `reach` in metres from its centre.

    It lowers the cost by its `gain`, and takes the place of the `replaced` faces of the plan.
    """

    gain: float
    pyramid: Pyramid
    reach: float
    replaced: list[int]


class _RoofCells(NamedTuple):
    """The points (n, 3) of all roof cells, and their residuals and misfits (n,) under the plan."""

    xyz: Floats
    residuals: Floats
    misfits: Floats


class _TowerExtent(NamedTuple):
    """How far a pyramid reaches, and how it compares with the plan in each of the `_RoofCells`.

    Attributes
    ----------
    reach : float
        The distance of the walls from the centre, in metres.
    is_within : (n,) bool array
        The cells within those walls.
    is_on_tower : (n,) bool array
        The cells within those walls where no higher face hides the pyramid.
    residuals : (n,) array
        The height of each cell above the pyramid.
    gains : (n,) array
        How much lower the misfit of each cell is under the pyramid than under the plan.
    """

    reach: float
    is_within: Mask
    is_on_tower: Mask
    residuals: Floats
    gains: Floats


def find_towers(overlay: Overlay, outline: shapely.Polygon, angles: Floats) -> list[WholePart]:
    """Return the towers that explain the heights at a lower cost than the faces of the plan.

    `angles` are the box angles of the outline in radians.
    """
    parts: list[WholePart] = []
    for patch in _find_peaks(overlay):
        cone = _fit_rough_cone(overlay, patch)
        if cone is None:
            continue
        tower = _best_tower(overlay, cone, patch, angles)
        if tower is not None and tower.gain > 0:
            part = _to_part(tower, outline, outline_sides(outline))
            if all(math.dist(part.centre, known.centre) > tower.reach for known in parts):
                parts.append(part)
    return parts


def _find_peaks(overlay: Overlay) -> Iterator[Floats]:
    """Yield the points (n, 3) of each doubtful patch that falls away from its highest cell."""
    is_tiny_slope = (overlay.areas < MAX_SHARD_AREA) & (overlay.pitches > 0)
    is_shard = is_tiny_slope | (overlay.pitches > MIN_SHARD_PITCH) | overlay.is_strip
    is_on_shard = overlay.is_roof & is_shard[overlay.faces]
    is_doubtful = is_on_shard | (np.abs(overlay.residuals) > MIN_TOWER_RESIDUAL)
    min_cells = max(MIN_TOWER_CELLS, MIN_TOWER_AREA / overlay.cell**2 / 4)
    if np.count_nonzero(is_doubtful) < min_cells:
        return

    # A steep spire returns few pulses, so a patch carries on over the empty cells beside it.
    is_beside = cv2.dilate(is_doubtful.view(np.uint8), square(1)).view(bool)
    is_gap = is_beside & np.isnan(overlay.xyz[..., 2])
    _, patches = cv2.connectedComponents((is_doubtful | is_gap).view(np.uint8), connectivity=4)
    sizes = np.bincount(patches[is_doubtful])
    for patch in (sizes >= min_cells).nonzero()[0].tolist():
        xyz = overlay.xyz[is_doubtful & (patches == patch)]
        pitch, correlation, bulge = peak_measures(xyz)
        falls_away = pitch > MIN_TOWER_PITCH / 2 and correlation > MIN_PEAK_CORRELATION
        if falls_away and bulge > MIN_PEAK_BULGE:
            yield xyz


def _fit_rough_cone(overlay: Overlay, patch: Floats) -> Pyramid | None:
    """Return the cone through the points (n, 3) of a patch, or None if it is clearly no tower."""
    xy, z = patch[:, :2], patch[:, 2]
    normals = regular_normals(CONE_FACE_COUNT, 0.0)
    start = Pyramid(centre=xy[z.argmax()], tip=0.0, pitch=0.0, normals=normals)
    tip, rise = fit_profile(start.distances(xy), z)
    cone = _fit_to_points(overlay, start._replace(tip=tip, pitch=-rise), patch, is_oblong=False)

    outwards = xy - cone.centre
    # The tiny addition spares a point on the very tip a division by 0.
    distances = np.hypot(*outwards.T) + 1e-9
    one_sidedness = math.hypot(*(outwards.T / distances).mean(axis=1))
    if cone.pitch < MIN_TOWER_PITCH or one_sidedness > MAX_TOWER_ONE_SIDEDNESS:
        return None
    shape_variances = (cone.pitch * distances / CONE_ERROR_DIVISOR) ** 2
    is_inlier = _find_inliers(overlay, cone, patch, shape_variances)
    return cone if is_inlier.mean() > MIN_ROUGH_CONE_INLIER_SHARE else None


def _best_tower(overlay: Overlay, cone: Pyramid, patch: Floats, angles: Floats) -> _Tower | None:
    """Return the tower at a box angle that explains a patch best, starting from a rough cone."""

    def fit_shape(face_count: int, angle: float, *, is_oblong: bool = False) -> _Tower | None:
        start = cone._replace(normals=regular_normals(face_count, angle))
        return _fit_tower(overlay, start, patch, is_oblong=is_oblong)

    bearings = angles[:MAX_TOWER_ANGLES].tolist() or [0.0]
    towers = [fit_shape(4, angle, is_oblong=True) for angle in bearings]
    towers.append(fit_shape(CONE_FACE_COUNT, bearings[0]))
    # The square and the octagon lie between the oblong and the cone, so they fail if both do.
    if all(tower is None for tower in towers):
        return None
    for angle in bearings:
        towers += [fit_shape(4, angle), fit_shape(8, angle)]
    return max((tower for tower in towers if tower is not None), key=lambda tower: tower.gain)


def _fit_tower(
    overlay: Overlay, start: Pyramid, patch: Floats, *, is_oblong: bool
) -> _Tower | None:
    """Fit one shape of pyramid to a patch, and let it reach as far as that lowers the cost."""
    pyramid = _fit_to_points(overlay, start, patch, is_oblong=is_oblong)
    min_inliers = max(
        MIN_TOWER_CELLS * MIN_TOWER_INLIER_SHARE, len(patch) * MIN_ROUGH_CONE_INLIER_SHARE / 2
    )
    if np.count_nonzero(_find_inliers(overlay, pyramid, patch)) < min_inliers:
        return None

    # The patch holds only the doubtful cells, so the pyramid is fitted again to all that it covers.
    cells = _roof_cells(overlay, strip_pitch=pyramid.pitch)
    extent = _find_extent(overlay, pyramid, cells)
    if extent is None:
        return None
    pyramid = _fit_to_points(overlay, pyramid, cells.xyz[extent.is_on_tower], is_oblong=is_oblong)
    extent = _find_extent(overlay, pyramid, cells)
    if extent is None:
        return None
    if 4 * extent.reach**2 < MIN_TOWER_AREA or extent.reach * pyramid.pitch < MIN_TOWER_RISE:
        return None

    replaced = _replaced_faces(overlay, pyramid, extent.reach)
    is_replaced = np.isin(overlay.faces[overlay.is_roof], replaced)
    is_above_plan = extent.residuals < cells.residuals - TOWER_HEIGHT_TOLERANCE
    is_taken = extent.is_within & (is_replaced | is_above_plan)
    if not _is_convincing(overlay, pyramid, cells.xyz[is_taken], extent.reach):
        return None

    price = TOWER_PRICE + OBLONG_TOWER_PRICE if is_oblong else TOWER_PRICE
    price += TOWER_FACE_PRICE * len(pyramid.normals)
    price -= REPLACED_FACE_PRICE * len(replaced)
    gain = float(extent.gains[is_taken].sum()) - price
    return _Tower(gain=gain, pyramid=pyramid, reach=extent.reach, replaced=replaced)


def _position_error(overlay: Overlay) -> float:
    """Return the standard deviation in metres of the position at which a height was measured."""
    return max(overlay.optics.jitter, overlay.noise)


def _height_variance(overlay: Overlay, pitch: Floats | float) -> Floats | float:
    """Return the variance in m² of a height on a slope with this pitch."""
    return overlay.noise**2 + (_position_error(overlay) * pitch) ** 2


def _cell_misfits(overlay: Overlay, residuals: Floats, pitch: Floats | float) -> Floats:
    """Return the negative log likelihood of residuals on a slope, as in `predict`."""
    variance = _height_variance(overlay, pitch)
    return np.log(variance) / 2 + student_misfit(residuals, variance)


def _find_inliers(
    overlay: Overlay, pyramid: Pyramid, xyz: Floats, extra_variance: Floats | float = 0.0
) -> Mask:
    """Return a mask of the points (n, 3) that lie on a pyramid, as far as the sensor can tell."""
    residuals = pyramid.residuals(xyz, overlay.optics.dilation)
    variance = _height_variance(overlay, pyramid.pitch) + extra_variance
    return residuals**2 < TOWER_INLIER_DEVIATIONS**2 * variance


def _fit_to_points(overlay: Overlay, start: Pyramid, xyz: Floats, *, is_oblong: bool) -> Pyramid:
    """Fit a pyramid to points (n, 3), with the errors of the overlay's sensor."""
    return fit_pyramid(
        start,
        xyz,
        dilation=overlay.optics.dilation,
        noise=overlay.noise,
        jitter=_position_error(overlay),
        is_oblong=is_oblong,
    )


def _roof_cells(overlay: Overlay, strip_pitch: float) -> _RoofCells:
    """Return how the plan fits its cells. A strip's own pitch is a guess, so it takes another."""
    face_pitches = np.where(overlay.is_strip, strip_pitch, overlay.pitches)
    pitches = face_pitches[overlay.faces[overlay.is_roof]]
    residuals = overlay.residuals[overlay.is_roof]
    misfits = _cell_misfits(overlay, residuals, pitches)
    return _RoofCells(overlay.xyz[overlay.is_roof], residuals, misfits)


def _find_extent(overlay: Overlay, pyramid: Pyramid, cells: _RoofCells) -> _TowerExtent | None:
    """Find how far a pyramid reaches, or return None if it is too gentle or shows too little."""
    if pyramid.pitch < MIN_TOWER_PITCH:
        return None
    residuals = pyramid.residuals(cells.xyz, overlay.optics.dilation)
    gains = cells.misfits - _cell_misfits(overlay, residuals, pyramid.pitch)
    # A higher face that fits hides the tower, as a house hides half of the cone on its bay.
    variance = _height_variance(overlay, pyramid.pitch)
    fits_better = (gains > 0) & (residuals**2 < TOWER_SHOWN_DEVIATIONS**2 * variance)
    is_shown = fits_better | (residuals < cells.residuals + TOWER_HEIGHT_TOLERANCE)

    distances = pyramid.distances(cells.xyz[:, :2])
    reach = _best_reach(overlay, distances, (gains + TOWER_REACH_BONUS) * is_shown)
    is_within = distances < reach
    is_on_tower = is_within & is_shown
    if np.count_nonzero(is_on_tower) < MIN_TOWER_CELLS:
        return None
    return _TowerExtent(
        reach=reach, is_within=is_within, is_on_tower=is_on_tower, residuals=residuals, gains=gains
    )


def _best_reach(overlay: Overlay, distances: Floats, gains: Floats) -> float:
    """Return the distance from the tip within which the gains of the cells add up to the most."""
    order = distances.argsort(kind="stable")
    last = int(gains[order].cumsum().argmax())
    inner = distances[order[last]]
    outer = distances[order[min(last + 1, len(order) - 1)]]
    # The wall lies halfway to the next cell, and the sensor has made the tower a little too wide.
    half_gap = min((outer - inner) / 2, overlay.cell / 2)
    return float(inner + half_gap - overlay.optics.dilation / 2)


def _replaced_faces(overlay: Overlay, pyramid: Pyramid, reach: float) -> list[int]:
    """Return the faces of the plan that lie mostly within the walls of a tower."""
    is_within = np.zeros_like(overlay.is_roof)
    is_within[overlay.is_roof] = pyramid.distances(overlay.xyz[overlay.is_roof, :2]) < reach
    is_covered = overlay.face_shares(is_within) > MIN_TOWER_REPLACED_SHARE

    # A sliver has too few cells to judge by, so the position of its first corner decides.
    has_no_cells = overlay.cell_counts == 0
    is_sliver = has_no_cells | (overlay.is_strip & (overlay.areas < MAX_SHARD_AREA))
    first_corners = np.array([overlay.plan.xy[rings[0][0]] for rings in overlay.rings])
    is_near = pyramid.distances(first_corners) < reach + TOWER_WALL_MARGIN
    return np.flatnonzero(is_covered | (is_sliver & is_near)).tolist()


def _is_convincing(overlay: Overlay, pyramid: Pyramid, xyz: Floats, reach: float) -> bool:
    """Return whether the points (n, 3) on a tower fit it, come near its tip, and surround that."""
    xy = xyz[:, :2]
    if len(xyz) < MIN_TOWER_CELLS or pyramid.distances(xy).min() > reach / 2:
        return False
    inlier_share = float(_find_inliers(overlay, pyramid, xyz).mean())
    normals = pyramid.normals[pyramid.face_distances(xy).argmax(axis=0)]
    one_sidedness = math.hypot(*normals.mean(axis=0))
    return inlier_share > MIN_TOWER_INLIER_SHARE and one_sidedness < MAX_TOWER_ONE_SIDEDNESS


def _to_part(tower: _Tower, outline: shapely.Polygon, sides: Floats) -> WholePart:
    """Return a tower as a whole part, with one wall under each of its faces."""
    centre, tip, pitch, normals = tower.pyramid
    outwards, wall_distances = _place_walls(tower, outline, sides)
    return WholePart(
        walls=np.column_stack([-outwards, outwards @ centre + wall_distances]),
        slopes=np.column_stack([-pitch * normals, tip + pitch * normals @ centre]),
        centre=centre,
        radius=TOWER_RADIUS_FACTOR * float(wall_distances.max()),
        replaced=tower.replaced,
    )


def _place_walls(tower: _Tower, outline: shapely.Polygon, sides: Floats) -> tuple[Floats, Floats]:
    """Return the outward unit normal (f, 2) of each wall, and its distance (f,) from the centre.

    A wall near the outline is put in line with it, or beyond it, so that no sliver is left.
    """
    centre, _, _, normals = tower.pyramid
    lengths = np.hypot(*normals.T)
    outwards = normals / lengths[:, None]
    distances = tower.reach / lengths
    is_inside = shapely.contains_xy(outline, centre + distances[:, None] * outwards)
    if is_inside.mean() < MAX_FREE_TOWER_INSIDE_SHARE:
        # The outline shows where a tower ends that stands free on most sides.
        outline_distance = outline.boundary.distance(shapely.Point(centre))
        distances *= min(outline_distance / distances.min(), 1)

    middles = centre + distances[:, None] * outwards
    if len(normals) == 4:
        half_length = tower.reach * math.tan(math.pi / len(normals))
        along = half_length * np.column_stack([-outwards[:, 1], outwards[:, 0]])
        segments = np.hstack([middles - along, middles + along])
        snapped = snap_to_sides(segments, sides, TOWER_WALL_PRECISION)
        snapped_middles = (snapped[:, :2] + snapped[:, 2:]) / 2
        distances = ((snapped_middles - centre) * outwards).sum(axis=1)
    is_near_outline = ~shapely.contains_xy(outline, middles + TOWER_WALL_MARGIN * outwards)
    distances[is_near_outline] += TOWER_WALL_MARGIN
    return outwards, distances
