"""Clean a footprint, so that a valid solid can be built on it.

The footprint is made valid, rounded to the millimetre grid and simplified. Where a vertex then
lies too close to another vertex or edge, a morphological closing and opening removes the hairline
gap, spike or neck. That is repeated with a growing radius until nothing is too close.
"""

import numpy as np
import shapely

from dsmbuild.model import CLEARANCE, RESOLUTION, Floats

#: A footprint may measure at most this many metres from corner to corner.
MAX_FOOTPRINT_SPAN = 2000.0
#: A footprint may have at most this many vertices as it is given.
MAX_FOOTPRINT_VERTICES = 100_000
#: A footprint may have at most this many corners once it is clean.
MAX_FOOTPRINT_CORNERS = 3_000

#: A vertex within this many metres of the line between its neighbours adds nothing.
OUTLINE_SIMPLIFY_TOLERANCE = 0.01
#: A part of fewer m² is dropped, unless the footprint has no larger one.
MIN_OUTLINE_PART_AREA = 1.0
#: A hole of fewer m² is filled.
MIN_OUTLINE_HOLE_AREA = 0.25
#: A polygon of fewer m² counts as having no area at all.
MIN_OUTLINE_AREA = 0.01
#: The first closing and opening have this radius in metres, so they span just over the clearance.
FIRST_OUTLINE_REPAIR_RADIUS = 0.6 * CLEARANCE
#: Each further closing and opening has a radius that is this many times as large.
OUTLINE_REPAIR_GROWTH = 1.5
#: A mitred corner may reach this many radii out, so that sharp corners survive a small repair.
SMALL_REPAIR_MITRE_LIMIT = 5
#: Once the radius exceeds the clearance, corners that reach more radii out than this are cut off.
LARGE_REPAIR_MITRE_LIMIT = 1.5
#: Where two rings touch, a notch of this many radii is cut around the shared vertex.
PINCH_NOTCH_RADII = 4


def clean_outline(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the separate parts of a footprint, largest first, valid and on the millimetre grid.

    No vertex is left within the clearance of another vertex or edge, and no ring touches another.
    The result is the same whichever way round, and from whichever vertex, the rings were drawn.
    """
    if geometry.has_z or geometry.has_m:
        geometry = shapely.force_2d(geometry)
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    parts = []
    for polygon in extract_polygons(geometry):
        parts += _clean_polygon(polygon, FIRST_OUTLINE_REPAIR_RADIUS)
    parts.sort(key=lambda part: -part.area)
    return parts[:1] + [part for part in parts[1:] if part.area >= MIN_OUTLINE_PART_AREA]


def extract_polygons(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the polygons in any geometry, however deeply it nests them."""
    if isinstance(geometry, shapely.Polygon):
        return [] if geometry.is_empty else [geometry]
    return [
        polygon for part in getattr(geometry, "geoms", ()) for polygon in extract_polygons(part)
    ]


def outline_sides(outline: shapely.Geometry) -> Floats:
    """Return the edges (n, 4) of all rings of an outline, each as x1, y1, x2, y2."""
    # Most outlines are a single ring, and this is called many times for every building.
    if isinstance(outline, shapely.Polygon) and not shapely.get_num_interior_rings(outline):
        xy = shapely.get_coordinates(outline)
        return np.concatenate([xy[:-1], xy[1:]], axis=1)
    rings = shapely.get_rings(shapely.get_parts(outline))
    xy, ring_index = shapely.get_coordinates(rings, return_index=True)
    is_within_ring = ring_index[:-1] == ring_index[1:]
    return np.concatenate([xy[:-1], xy[1:]], axis=1)[is_within_ring]


def _clean_polygon(polygon: shapely.Polygon, radius: float) -> list[shapely.Polygon]:
    """Return the clean pieces of a valid polygon, repairing with `radius` metres where needed."""
    simplified = shapely.normalize(_round_to_grid(polygon)).simplify(OUTLINE_SIMPLIFY_TOLERANCE)
    pieces = []
    for part in extract_polygons(simplified):
        part = _fill_small_holes(part)
        if part.area < MIN_OUTLINE_AREA:
            continue
        if _has_clearance(part):
            pieces.append(part)
            continue
        for repaired in extract_polygons(_close_and_open(part, radius)):
            pieces += _clean_polygon(repaired, OUTLINE_REPAIR_GROWTH * radius)
    return pieces


def _round_to_grid(polygon: shapely.Polygon) -> shapely.Geometry:
    """Return a polygon on the millimetre grid, where it may fall apart but stays valid."""
    rounded = shapely.set_precision(polygon, RESOLUTION, "pointwise")
    if rounded.is_valid and rounded.minimum_clearance >= 2 * RESOLUTION:
        return rounded
    # Rounding with repair of the topology is much slower, so it is kept for when it is needed.
    return shapely.set_precision(polygon, RESOLUTION)


def _fill_small_holes(polygon: shapely.Polygon) -> shapely.Polygon:
    if not shapely.get_num_interior_rings(polygon):
        return polygon
    holes = polygon.interiors
    large_holes = [hole for hole in holes if shapely.Polygon(hole).area >= MIN_OUTLINE_HOLE_AREA]
    return shapely.Polygon(polygon.exterior, large_holes)


def _has_clearance(polygon: shapely.Polygon) -> bool:
    """Return whether all vertices keep clear of the other vertices and edges."""
    if polygon.minimum_clearance < CLEARANCE:
        return False
    return not shapely.get_num_interior_rings(polygon) or len(_pinch_points(polygon)) == 0


def _close_and_open(polygon: shapely.Polygon, radius: float) -> shapely.Geometry:
    """Return a polygon without the gaps, spikes and necks that are under twice `radius` wide."""
    pinches = _pinch_points(polygon)
    if len(pinches):
        # Mitred buffers would leave a pinch as it is.
        notches = shapely.multipoints(pinches).buffer(PINCH_NOTCH_RADII * radius, quad_segs=1)
        polygon = polygon.difference(notches)

    # The closing fills hairline gaps. The opening removes spikes, and cuts through necks.
    mitre_limit = LARGE_REPAIR_MITRE_LIMIT if radius > CLEARANCE else SMALL_REPAIR_MITRE_LIMIT
    for distance in (radius, -2 * radius, radius):
        polygon = polygon.buffer(distance, join_style="mitre", mitre_limit=mitre_limit)
    simplified = polygon.simplify(2 * radius)
    return shapely.make_valid(simplified, method="structure", keep_collapsed=False)


def _pinch_points(polygon: shapely.Polygon) -> Floats:
    """Return the vertices (n, 2) that two rings share, which shapely's clearance does not count."""
    corners, counts = np.unique(outline_sides(polygon)[:, :2], axis=0, return_counts=True)
    return corners[counts > 1]
