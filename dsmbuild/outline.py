"""Make a footprint fit to build on."""

import numpy as np
import shapely

from dsmbuild.model import CLEARANCE, RESOLUTION, Floats

MAX_FOOTPRINT_SPAN = 2000.0  # m from corner to corner of a footprint

STRAIGHT = 0.01  # m: a vertex this close to the line between its neighbours adds nothing
SMALLEST_PART = 1.0  # m², unless the footprint has no larger one
SMALLEST_HOLE = 0.25  # m²
NO_AREA = 0.01  # m²
MAX_VERTICES, MAX_CORNERS = 100_000, 3_000  # of a footprint: as it is given, and once it is clean


def clean_outline(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """The separate parts of a footprint, largest first, valid and on the millimetre grid.

    No vertex is left within the clearance of another vertex or edge, and no ring touches another.
    The result is the same whichever way round, and from whichever vertex, the rings were drawn.
    """
    if geometry.has_z or geometry.has_m:
        geometry = shapely.force_2d(geometry)
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    parts = [clean for part in polygons_of(geometry) for clean in _cleaned(part)]
    parts.sort(key=lambda part: -part.area)
    return parts[:1] + [part for part in parts[1:] if part.area >= SMALLEST_PART]


def polygons_of(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """The polygons in any geometry, however deeply it nests them."""
    if isinstance(geometry, shapely.Polygon):
        return [] if geometry.is_empty else [geometry]
    return [polygon for part in getattr(geometry, "geoms", ()) for polygon in polygons_of(part)]


def sides_of(outline: shapely.Geometry) -> Floats:
    """The edges of all rings, (n, 4) as x1, y1, x2, y2."""
    if isinstance(outline, shapely.Polygon) and not shapely.get_num_interior_rings(outline):
        xy = shapely.get_coordinates(outline)
        return np.concatenate([xy[:-1], xy[1:]], axis=1)
    xy, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(outline)), return_index=True
    )
    return np.hstack([xy[:-1], xy[1:]])[ring[:-1] == ring[1:]]


def _cleaned(polygon: shapely.Polygon, radius: float = 0.6 * CLEARANCE) -> list[shapely.Polygon]:
    rounded = shapely.set_precision(polygon, RESOLUTION, "pointwise")
    if (
        not rounded.is_valid or rounded.minimum_clearance < 2 * RESOLUTION
    ):  # only then is the slow way needed
        rounded = shapely.set_precision(polygon, RESOLUTION)
    clean = []
    for part in polygons_of(shapely.normalize(rounded).simplify(STRAIGHT)):
        if holes := list(part.interiors):
            part = shapely.Polygon(
                part.exterior, [h for h in holes if shapely.Polygon(h).area >= SMALLEST_HOLE]
            )
        if part.area < NO_AREA:
            continue
        if part.minimum_clearance >= CLEARANCE and not (holes and len(_repeated_corners(part))):
            clean.append(part)
            continue
        if len(
            repeated := _repeated_corners(part)
        ):  # mitred buffers would leave such a pinch as it is
            part = part.difference(shapely.multipoints(repeated).buffer(4 * radius, quad_segs=1))
        # Closing fills hairline gaps; opening removes spikes and parts necks.
        for distance in (radius, -2 * radius, radius):
            part = part.buffer(
                distance, join_style="mitre", mitre_limit=1.5 if radius > CLEARANCE else 5
            )
        part = shapely.make_valid(
            part.simplify(2 * radius), method="structure", keep_collapsed=False
        )
        clean += [piece for each in polygons_of(part) for piece in _cleaned(each, 1.5 * radius)]
    return clean


def _repeated_corners(polygon: shapely.Polygon) -> Floats:
    """Where two rings share a vertex, which the minimum clearance does not count."""
    corners, counts = np.unique(sides_of(polygon)[:, :2], axis=0, return_counts=True)
    return corners[counts > 1]
