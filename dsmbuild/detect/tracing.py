"""Turn the staircases around the building cells into footprints on the map."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import shapely

from dsmbuild.detect.straighten import straighten_staircase
from dsmbuild.detect.terraces import split_terrace
from dsmbuild.filters.gridding import highest_points
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.model import BUILDING_CLASS, Bounds, Floats, Footprint, Grid, expand_bounds
from dsmbuild.outline import clean_outline
from dsmbuild.params import DetectParams

#: A hole of less than this many m² in a detected building is no courtyard, and is closed.
MIN_DETECTED_COURTYARD_AREA = 6.0


def trace_footprints(
    staircases: Iterable[shapely.Polygon],
    frame: Grid,
    params: DetectParams,
    reader_for: Callable[[Bounds], HeightReader],
) -> Iterator[Footprint]:
    """Straighten some staircases, and split them into houses if that is asked for.

    Parameters
    ----------
    staircases : iterable of Polygon
        The borders of whole buildings, in the cells of the frame.
    frame : Grid
        The size and the origin of those cells.
    params : DetectParams
        The parameters of detection.
    reader_for : callable
        Gives a reader for the heights in some bounds. Only splitting needs those.

    Yields
    ------
    Footprint
        A footprint in metres. Its id is the position of a corner of the staircase's first cell,
        followed by a number from the second footprint of a staircase on.
    """

    def to_map(cells: Floats) -> Floats:
        return cells * (frame.cell, -frame.cell) + (frame.x, frame.y)

    for staircase in staircases:
        if staircase.area < params.min_area / frame.cell**2:
            continue
        closed = _close_small_holes(staircase, MIN_DETECTED_COURTYARD_AREA / frame.cell**2)
        parts = straighten_staircase(closed, corner_price=params.corner_price)
        outlines = []
        for outline in clean_outline(shapely.transform(shapely.MultiPolygon(parts), to_map)):
            outlines += (
                _split_into_houses(outline, frame, reader_for) if params.split else [outline]
            )
        outlines = [outline for outline in outlines if outline.area >= params.min_area]

        x, y = to_map(np.array(min(staircase.exterior.coords)))
        for number, outline in enumerate(outlines, start=1):
            name = f"{x:.1f}_{y:.1f}" if number == 1 else f"{x:.1f}_{y:.1f}_{number}"
            attributes = {"id": name, "area": round(outline.area, 2)}
            yield Footprint(name, shapely.orient_polygons(outline), attributes)


def _close_small_holes(polygon: shapely.Polygon, min_area: float) -> shapely.Polygon:
    """Return a polygon without its holes of less than some area."""
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area >= min_area]
    return shapely.Polygon(polygon.exterior, holes)


def _split_into_houses(
    outline: shapely.Polygon, frame: Grid, reader_for: Callable[[Bounds], HeightReader]
) -> list[shapely.Polygon]:
    """Read the heights within an outline, and return the clean outlines of its houses."""
    bounds = expand_bounds(outline.bounds, 2 * frame.cell)
    window = reader_for(bounds).window(bounds)
    if not isinstance(window, Grid):
        is_roof = window.classes == BUILDING_CLASS
        xyz = window.xyz[is_roof] if is_roof.any() else window.xyz
        window = highest_points(xyz, frame.window(bounds))

    houses = split_terrace(outline, window)
    if len(houses) == 1:
        return [outline]
    outlines = []
    for house in houses:
        outlines += clean_outline(house)
    return outlines
