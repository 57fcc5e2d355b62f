"""Measure the offset that the footprints in a neighbourhood have in common, and tell the user of it."""

import logging
import math

import numpy as np

from dsmbuild.alignment.shift_search import FURTHEST, NO_SHIFT, Shift, common_shift, outer_walls
from dsmbuild.filters.gridding import cell_size_for_density, highest_points, point_density
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.vectors.footprint_store import FootprintStore
from dsmbuild.model import Bounds, Floats, Grid, enclosing, grown
from dsmbuild.survey.survey import Heights
from dsmbuild.tiling.tiles import Tile

#: A neighbourhood is a square of this many metres that is fixed on the map, with this many around it.
SQUARE = 128.0
AROUND = 32.0
#: Heights are needed this many metres beyond the outlines.
RIM = FURTHEST + 6.0
#: The walls of a neighbourhood are sampled this many metres apart, and on at most this many sides.
SPACING = 3.0
MOST_SIDES = 1000
#: A cloud is gridded on cells of at least this many metres.
FINEST_CELL = 0.5
#: A run looks for an offset in this many neighbourhoods.
SAMPLES = 3

log = logging.getLogger(__name__)


def neighbourhood_of(x: float, y: float) -> Bounds:
    """Return the neighbourhood of the square that a place lies in."""
    left, bottom = SQUARE * math.floor(x / SQUARE), SQUARE * math.floor(y / SQUARE)
    return grown((left, bottom, left + SQUARE, bottom + SQUARE), AROUND)


def sorted_sides(sides: Floats) -> Floats:
    """Return each side that has a length once, in an order that does not depend on how they came."""
    return np.unique(sides[(sides[:, :2] != sides[:, 2:]).any(axis=1)], axis=0)


def bounds_of_sides(sides: Floats) -> Bounds:
    """Return the bounds around some sides (n, 4)."""
    return enclosing(np.tile(sides.reshape(-1, 2), 2))


def heights_around(bounds: Bounds, heights: Heights) -> Grid:
    """Return the surface in which outlines within some bounds may be shifted."""
    bounds = grown(bounds, RIM)
    window = heights.window(bounds)
    if isinstance(window, Grid):
        return window
    cell = max(cell_size_for_density(point_density(window.xyz)), FINEST_CELL)
    return highest_points(window.xyz, Grid.empty(bounds, cell))


def shift_in(area: Bounds, sides: Floats, heights: Heights) -> Shift:
    """Return the common shift of those of the sorted `sides` that lie in an area."""
    corners = sides.reshape(-1, 2, 2)
    inside = sides[((corners >= area[:2]) & (corners <= area[2:])).all(axis=(1, 2))]
    if not len(inside):
        return NO_SHIFT
    walls = outer_walls(inside[:: math.ceil(len(inside) / MOST_SIDES)], inside, spacing=SPACING)
    return common_shift(walls, heights_around(bounds_of_sides(inside), heights))


def sample_areas(catalogue: FootprintStore, tiles: list[Tile]) -> list[Bounds]:
    """Return a few neighbourhoods that are spread over the footprints of some tiles."""
    areas = set()
    for share in np.arange(0.5, SAMPLES) / SAMPLES:
        tile, within = divmod(share * len(tiles), 1)
        places = tiles[int(tile)].places
        place = places[int(within * len(places))]
        geometry = catalogue.take(range(place, place + 1))[0].geometry
        if geometry is not None and not geometry.is_empty:
            areas.add(neighbourhood_of(*geometry.bounds[:2]))
    return sorted(areas)


def warn_of_offset(catalogue: FootprintStore, prepared: HeightSource, areas: list[Bounds]) -> None:
    """Warn if the footprints are off the heights in some sample areas."""
    shifts = []
    for area in areas:
        heights = prepared.reader(area, share=False)
        shifts.append(shift_in(area, sorted_sides(catalogue.sides_around(area)), heights))
    if moved := [shift for shift in shifts if shift != NO_SHIFT]:
        east, north = np.median(moved, axis=0).tolist()
        log.warning(
            "%s footprints lie %.1f m off the heights, which show the buildings %.1f m %s and %.1f m %s; "
            "--align moves them there",
            "the" if len(moved) == len(shifts) else "some",
            math.hypot(east, north),
            abs(east),
            "east" if east >= 0 else "west",
            abs(north),
            "north" if north >= 0 else "south",
        )
