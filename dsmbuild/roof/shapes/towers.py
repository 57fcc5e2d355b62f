"""Find spires, pyramids and cones, whose faces are too steep or too small to grow as planes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from dsmbuild.filters.morphology import square
from dsmbuild.model import Floats, Mask
from dsmbuild.roof.raster.rectify import snap_to_sides
from dsmbuild.roof.shapes.overlay import NO_FACE, Overlay, WholePart
from dsmbuild.roof.shapes.predict import misfit_of
from dsmbuild.roof.shapes.pyramid import Pyramid, fit_pyramid, peak_measures, regular_normals
from dsmbuild.roof.shapes.rectangles import regress

#: A cell may show a tower if it is this many metres above its face, or if that may be a shard.
ABOVE = 0.5
#: A shard has fewer than this many m², or rises by more than this many metres per metre.
SHARD_AREA = 12.0
SHARD_PITCH = 2.0
#: A tower has at least this many cells and m², and rises by this many metres and metres per metre.
FEWEST_CELLS = 12
SMALLEST_AREA = 8.0
LEAST_RISE = 0.8
LEAST_PITCH = 0.35
#: Its heights fall with the distance from the highest one, with at least this correlation.
LEAST_CORRELATION = 0.6
#: A plane leaves at least this share of their scatter.
LEAST_BULGE = 0.4
#: A pyramid with this many faces stands for a cone.
CONE_FACES = 16
#: At least this share of the cells on a tower are within two standard deviations of it.
LEAST_EXPLAINED = 0.75
#: For a first cone through the whole patch, this share is enough.
ROUGHLY_EXPLAINED = 0.55
#: The mean of their normals is shorter than this. That of half a cone is 0.64 long.
MOST_ONE_SIDED = 0.75
#: A tower replaces each face that has this share of its cells within its walls.
REPLACED_SHARE = 0.6
#: The prices of a tower and of a grown face, as natural logarithms of odds.
TOWER_PRICE = 25.0
FACE_PRICE = 8.0
#: Each face of the tower adds this much.
FACET_PRICE = 0.9
#: A pyramid that is longer than it is wide pays this much more.
OBLONG_PRICE = 6.0
#: A tower reaches the outline if that is less than this many metres beyond its wall.
NEAR_OUTLINE = 0.7
#: A steep spire looks much like its own walls, so those are placed as if in cells of this many metres.
WALL_PRECISION = 1.2


class Tower(NamedTuple):
    """A pyramid within walls at a `reach` from its centre, and how much it lowers the cost."""

    gain: float
    pyramid: Pyramid
    reach: float
    replaced: list[int]


def find_towers(
    overlay: Overlay, outline: shapely.Polygon, sides: Floats, angles: Floats
) -> list[WholePart]:
    """Return the towers that explain the heights at a lower cost than the faces of the plan."""
    parts: list[WholePart] = []
    for xyz in _peaks(overlay):
        rough = _rough_fit(overlay, xyz)
        if rough is None:
            continue
        best = _best_tower(overlay, rough, xyz, angles)
        if best and best.gain > 0:
            part = _part(best, outline, sides)
            if all(math.dist(part.centre, other.centre) > best.reach for other in parts):
                parts.append(part)
    return parts


def _peaks(overlay: Overlay) -> Iterator[Floats]:
    """Yield the points of each doubtful patch that falls away from its highest cell."""
    is_shard = (overlay.pitches > SHARD_PITCH) | (
        (overlay.areas < SHARD_AREA) & (overlay.pitches > 0)
    )
    is_shard |= overlay.is_strip
    is_doubtful = (np.abs(overlay.residuals) > ABOVE) | np.append(is_shard, False)[overlay.faces]
    fewest = max(FEWEST_CELLS, SMALLEST_AREA / overlay.cell**2 / 4)
    if np.count_nonzero(is_doubtful) < fewest:
        return
    # A steep spire returns few pulses, so a patch carries on over empty cells.
    is_gap = cv2.dilate(is_doubtful.view(np.uint8), square(1)).view(bool) & np.isnan(
        overlay.xyz[..., 2]
    )
    patches = (
        cv2.connectedComponents((is_doubtful | is_gap).view(np.uint8), connectivity=4)[1]
        * is_doubtful
    )
    for patch in np.flatnonzero(np.bincount(patches.ravel())[1:] >= fewest) + 1:
        xyz = overlay.xyz[patches == patch]
        pitch, correlation, bulge = peak_measures(xyz)
        # The end of a hip roof falls away from its top too, but in one plane.
        if pitch > LEAST_PITCH / 2 and correlation > LEAST_CORRELATION and bulge > LEAST_BULGE:
            yield xyz


def _best_tower(overlay: Overlay, cone: Pyramid, xyz: Floats, angles: Floats) -> Tower | None:
    """Return the pyramid at a box angle that explains a patch best, starting from a rough cone."""

    def weighed(count: int, angle: float, *, is_oblong: bool = False) -> Tower | None:
        start = cone._replace(normals=regular_normals(count, angle))
        return _weighed(overlay, start, xyz, is_oblong=is_oblong)

    bearings = angles[:2].tolist() or [0.0]
    towers = [weighed(4, angle, is_oblong=True) for angle in bearings]
    towers.append(weighed(CONE_FACES, bearings[0]))
    # The other kinds lie between these two.
    if any(towers):
        towers += [weighed(count, angle) for angle in bearings for count in (4, 8)]
    return max(filter(None, towers), key=lambda tower: tower.gain, default=None)


def _rough_fit(overlay: Overlay, xyz: Floats) -> Pyramid | None:
    """Return the cone through a patch, unless it is clear by then that the patch is no tower."""
    peak = Pyramid(xyz[xyz[:, 2].argmax(), :2], 0.0, 0.0, regular_normals(CONE_FACES, 0.0))
    tip, rise = regress(peak.distances(xyz[:, :2]), xyz[:, 2])
    cone = _fitted(overlay, peak._replace(tip=tip, pitch=-rise), xyz, is_oblong=False)
    outwards = xyz[:, :2] - cone.centre
    distances = np.hypot(*outwards.T) + 1e-9
    if (
        cone.pitch < LEAST_PITCH
        or math.hypot(*(outwards.T / distances).mean(axis=1)) > MOST_ONE_SIDED
    ):
        return None
    # The faces of a square pyramid are about a tenth of their distance from the tip off a cone.
    variances = _variance(overlay, cone.pitch) + (cone.pitch * distances / 10) ** 2
    is_near = cone.residuals(xyz, overlay.optics.dilation) ** 2 < 4 * variances
    return cone if is_near.mean() > ROUGHLY_EXPLAINED else None


def _variance(overlay: Overlay, pitch: Floats | float) -> Floats | float:
    return overlay.noise**2 + (max(overlay.optics.jitter, overlay.noise) * pitch) ** 2


def _costs(overlay: Overlay, residuals: Floats, pitch: Floats | float) -> Floats:
    """Return the negative log likelihood of some residuals, as in `predict.py`."""
    variance = _variance(overlay, pitch)
    return np.log(variance) / 2 + misfit_of(residuals, variance)


def _fitted(overlay: Overlay, start: Pyramid, xyz: Floats, *, is_oblong: bool) -> Pyramid:
    errors = {"noise": overlay.noise, "jitter": max(overlay.optics.jitter, overlay.noise)}
    return fit_pyramid(start, xyz, dilation=overlay.optics.dilation, is_oblong=is_oblong, **errors)


def _weighed(overlay: Overlay, start: Pyramid, patch: Floats, *, is_oblong: bool) -> Tower | None:
    """Fit one kind of pyramid to a patch, and let it reach as far as that lowers the cost."""
    pyramid = _fitted(overlay, start, patch, is_oblong=is_oblong)
    is_near = pyramid.residuals(patch, overlay.optics.dilation) ** 2 < 4 * _variance(
        overlay, pyramid.pitch
    )
    if np.count_nonzero(is_near) < max(
        FEWEST_CELLS * LEAST_EXPLAINED, len(patch) * ROUGHLY_EXPLAINED / 2
    ):
        return None

    cells = overlay.faces != NO_FACE
    xyz, old_residuals = overlay.xyz[cells], overlay.residuals[cells]
    old_pitches = np.where(overlay.is_strip, pyramid.pitch, overlay.pitches)
    old_costs = _costs(overlay, old_residuals, old_pitches[overlay.faces[cells]])
    for is_last in (False, True):
        residuals = pyramid.residuals(xyz, overlay.optics.dilation)
        gains = old_costs - _costs(overlay, residuals, pyramid.pitch)
        # A higher face that fits hides the tower, as a house hides half of the cone on its bay.
        is_fitted = (gains > 0) & (residuals**2 < 9 * _variance(overlay, pyramid.pitch))
        is_shown = is_fitted | (residuals < old_residuals + ABOVE / 2)
        distances = pyramid.distances(xyz[:, :2])
        reach = _best_reach(distances, (gains + 0.5) * is_shown, overlay)
        is_on = is_shown & (distances < reach)
        if pyramid.pitch < LEAST_PITCH or np.count_nonzero(is_on) < FEWEST_CELLS:
            return None
        if not is_last:
            pyramid = _fitted(overlay, pyramid, xyz[is_on], is_oblong=is_oblong)

    if 4 * reach**2 < SMALLEST_AREA or reach * pyramid.pitch < LEAST_RISE:
        return None
    replaced = _replaced(overlay, pyramid, reach)
    is_own = np.isin(overlay.faces[cells], replaced) | (residuals < old_residuals - ABOVE / 2)
    is_own &= distances < reach
    if not _is_convincing(overlay, pyramid, xyz[is_own], reach):
        return None
    price = (
        TOWER_PRICE
        + OBLONG_PRICE * is_oblong
        + FACET_PRICE * len(start.normals)
        - FACE_PRICE * len(replaced)
    )
    return Tower(float(gains[is_own].sum()) - price, pyramid, reach, replaced)


def _replaced(overlay: Overlay, pyramid: Pyramid, reach: float) -> list[int]:
    """Return the faces that lie mostly within the walls of a tower."""
    cells = overlay.faces != NO_FACE
    is_within: Mask = cells.copy()
    is_within[cells] = pyramid.distances(overlay.xyz[cells, :2]) < reach
    # A sliver has too few cells to judge by, and goes with the place of its first corner.
    corners = np.array([overlay.plan.xy[face[0][0]] for face in overlay.rings])
    is_sliver = (overlay.shares(cells) == 0) | (overlay.is_strip & (overlay.areas < SHARD_AREA))
    is_sliver &= pyramid.distances(corners) < reach + NEAR_OUTLINE
    return np.flatnonzero((overlay.shares(is_within) > REPLACED_SHARE) | is_sliver).tolist()


def _is_convincing(overlay: Overlay, pyramid: Pyramid, xyz: Floats, reach: float) -> bool:
    """Return whether the points on a tower fit it, and lie around its tip and near that."""
    if len(xyz) < FEWEST_CELLS or pyramid.distances(xyz[:, :2]).min() > reach / 2:
        return False
    residuals = pyramid.residuals(xyz, overlay.optics.dilation)
    is_explained = residuals**2 < 4 * _variance(overlay, pyramid.pitch)
    normals = pyramid.normals[((xyz[:, :2] - pyramid.centre) @ pyramid.normals.T).argmax(axis=1)]
    return (
        bool(is_explained.mean() > LEAST_EXPLAINED)
        and math.hypot(*normals.mean(axis=0)) < MOST_ONE_SIDED
    )


def _best_reach(distances: Floats, gains: Floats, overlay: Overlay) -> float:
    """Return the distance within which the gains add up to most."""
    order = distances.argsort(kind="stable")
    last = int(gains[order].cumsum().argmax())
    inner, outer = distances[order[last]], distances[order[min(last + 1, len(order) - 1)]]
    return float(inner + min((outer - inner) / 2, overlay.cell / 2) - overlay.optics.dilation / 2)


def _part(tower: Tower, outline: shapely.Polygon, sides: Floats) -> WholePart:
    """Give a tower its walls. One that is near the outline is put beyond that, or in line with it."""
    centre, tip, pitch, normals = tower.pyramid
    lengths = np.hypot(*normals.T)
    outwards = normals / lengths[:, None]
    reaches = tower.reach / lengths
    if np.mean(shapely.contains_xy(outline, centre + reaches[:, None] * outwards)) < 0.3:
        # The outline shows where a tower ends that stands free on most sides.
        reaches *= min(outline.boundary.distance(shapely.Point(centre)) / reaches.min(), 1)
    along = tower.reach * math.tan(math.pi / len(normals)) * outwards[:, ::-1] * (-1, 1)
    middles = centre + reaches[:, None] * outwards
    if len(normals) == 4:
        snapped = snap_to_sides(
            np.hstack([middles - along, middles + along]), sides, WALL_PRECISION
        )
        reaches = (((snapped[:, :2] + snapped[:, 2:]) / 2 - centre) * outwards).sum(axis=1)
    reaches += NEAR_OUTLINE * ~shapely.contains_xy(outline, middles + NEAR_OUTLINE * outwards)
    walls = np.column_stack([-outwards, outwards @ centre + reaches])
    slopes = np.column_stack([-pitch * normals, tip + pitch * normals @ centre])
    return WholePart(walls, slopes, centre, 1.5 * float(reaches.max()), tower.replaced)
