"""Make polygons of the closed lines in which drawings hold outlines."""

from collections.abc import Hashable, Sequence

import numpy as np
import shapely

#: A line is closed if its ends are closer than this share of its length.
CLOSING_GAP = 1e-3

_LINES = shapely.GeometryType.LINESTRING, shapely.GeometryType.MULTILINESTRING


def closed_lines_as_polygons(
    geometries: np.ndarray, groups: Sequence[Hashable]
) -> dict[int, shapely.Geometry]:
    """Return the geometries by their places, with each closed line as a polygon.

    A ring that lies inside another of the same group, such as a layer of a drawing, is a courtyard.
    It becomes a hole in that one, and its own place is left out.
    """
    result = dict(enumerate(geometries))
    lines = np.flatnonzero(np.isin(shapely.get_type_id(geometries), _LINES)).tolist()
    areas = {place: area for place in lines if (area := _enclosed(geometries[place])) is not None}
    if not areas:
        return result
    result |= areas
    places, polygons = list(areas), list(areas.values())
    around: dict[int, list[int]] = {}
    for outer, inner in shapely.STRtree(polygons).query(polygons, "contains_properly").T.tolist():
        if groups[places[outer]] == groups[places[inner]]:
            around.setdefault(places[inner], []).append(places[outer])
    for place, outers in around.items():
        # A ring within a courtyard is a building again.
        if len(outers) % 2:
            owner = max(outers, key=lambda outer: len(around.get(outer, ())))
            if owner in result:
                result[owner] = result[owner].difference(result.pop(place))
    return result


def _enclosed(lines: shapely.Geometry) -> shapely.Geometry | None:
    """Return the area within one or more lines, or None if any is open."""
    area = shapely.Polygon()
    for line in shapely.get_parts(
        shapely.line_merge(lines) if lines.geom_type != "LineString" else lines
    ):
        xy = shapely.get_coordinates(line)
        if (
            len(xy) < 4
            or not np.isfinite(xy).all()
            or np.hypot(*(xy[0] - xy[-1])) > CLOSING_GAP * line.length
        ):
            return None
        ring = shapely.make_valid(
            shapely.Polygon(xy[:-1]), method="structure", keep_collapsed=False
        )
        area = ring if area.is_empty else area.symmetric_difference(ring)
    return None if area.is_empty else area
