"""Make polygons of the closed lines in which drawings hold outlines."""

from collections.abc import Hashable, Sequence

import numpy as np
import shapely

#: A line is closed if the gap between its ends is at most this share of its length.
MAX_RING_GAP_SHARE = 1e-3


def closed_lines_as_polygons(
    geometries: np.ndarray, groups: Sequence[Hashable]
) -> dict[int, shapely.Geometry]:
    """Return the geometries by their index, with each closed line as a polygon.

    A ring that lies inside another of the same group, such as a layer of a drawing, is a courtyard.
    It becomes a hole in the ring around it, and its own index is left out.
    """
    line_types = (shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING)
    is_line = np.isin(shapely.get_type_id(geometries), line_types)
    areas = {}
    for index in np.flatnonzero(is_line).tolist():
        area = _enclosed_area(geometries[index])
        if area is not None:
            areas[index] = area

    result = dict(enumerate(geometries)) | areas
    containers = _find_containers(areas, groups)
    for inner, outers in containers.items():
        # A ring inside an even number of others lies in a courtyard, and is a building again.
        if len(outers) % 2 == 0:
            continue
        innermost = max(outers, key=lambda outer: len(containers.get(outer, ())))
        if innermost in result:
            courtyard = result.pop(inner)
            result[innermost] = result[innermost].difference(courtyard)
    return result


def _find_containers(
    areas: dict[int, shapely.Geometry], groups: Sequence[Hashable]
) -> dict[int, list[int]]:
    """Return, for each area that lies inside others of its group, the indices of those others."""
    if not areas:
        return {}
    indices = np.array(list(areas))
    polygons = list(areas.values())
    pairs = shapely.STRtree(polygons).query(polygons, predicate="contains_properly")
    containers: dict[int, list[int]] = {}
    for outer, inner in indices[pairs].T.tolist():
        if groups[outer] == groups[inner]:
            containers.setdefault(inner, []).append(outer)
    return containers


def _enclosed_area(lines: shapely.Geometry) -> shapely.Geometry | None:
    """Return the area within one or more lines, or None if any is open or they enclose nothing."""
    if lines.geom_type != "LineString":
        lines = shapely.line_merge(lines)
    area = shapely.Polygon()
    for line in shapely.get_parts(lines):
        xy = shapely.get_coordinates(line)
        if len(xy) < 4 or not np.isfinite(xy).all():
            return None
        gap = np.hypot(*(xy[0] - xy[-1]))
        if gap > MAX_RING_GAP_SHARE * line.length:
            return None
        polygon = shapely.Polygon(xy[:-1])
        polygon = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
        area = polygon if area.is_empty else area.symmetric_difference(polygon)
    return None if area.is_empty else area
