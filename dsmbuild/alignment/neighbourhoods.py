"""Measure the offset that the footprints in a neighbourhood have in common, and describe it.

A neighbourhood is a square that is fixed on the map, together with a rim around it.
"""

import math

import numpy as np

from dsmbuild.alignment.shift_search import (
    MAX_ALIGNMENT_SHIFT,
    NO_SHIFT,
    Shift,
    common_shift,
    outer_walls,
)
from dsmbuild.filters.gridding import cell_size_for_density, highest_points, point_density
from dsmbuild.io.vectors.footprint_store import FootprintStore
from dsmbuild.model import Bounds, Floats, Grid, enclosing_bounds, expand_bounds
from dsmbuild.survey.survey import Heights
from dsmbuild.tiling.tiles import Tile

#: The square of a neighbourhood is this many metres wide.
NEIGHBOURHOOD_SQUARE_WIDTH = 128.0
#: A neighbourhood reaches this many metres beyond its square.
NEIGHBOURHOOD_RIM_WIDTH = 32.0
#: Heights are needed this many metres beyond the outlines, for the shift and the probes.
ALIGNMENT_HEIGHTS_MARGIN = MAX_ALIGNMENT_SHIFT + 6.0
#: The walls of a neighbourhood are sampled this many metres apart.
NEIGHBOURHOOD_WALL_SPACING = 3.0
#: At most this many sides of a neighbourhood are sampled, which bounds the time.
MAX_NEIGHBOURHOOD_SIDES = 1000
#: A cloud is gridded on cells of at least this many metres.
MIN_ALIGNMENT_CELL = 0.5
#: A run looks for an offset in this many neighbourhoods.
SAMPLED_NEIGHBOURHOODS = 3


def neighbourhood_at(x: float, y: float) -> Bounds:
    """Return the neighbourhood of the square that a place lies in."""
    width = NEIGHBOURHOOD_SQUARE_WIDTH
    left, bottom = width * math.floor(x / width), width * math.floor(y / width)
    return expand_bounds((left, bottom, left + width, bottom + width), NEIGHBOURHOOD_RIM_WIDTH)


def sorted_sides(sides: Floats) -> Floats:
    """Return each side (n, 4) that has a length once, sorted so that the input order is lost."""
    has_length = (sides[:, :2] != sides[:, 2:]).any(axis=1)
    return np.unique(sides[has_length], axis=0)


def bounds_of_sides(sides: Floats) -> Bounds:
    """Return the bounds around some sides (n, 4)."""
    corners = sides.reshape(-1, 2)
    return enclosing_bounds(np.hstack([corners, corners]))


def heights_around(bounds: Bounds, heights: Heights) -> Grid:
    """Return the surface in which the outlines within some bounds may be shifted."""
    bounds = expand_bounds(bounds, ALIGNMENT_HEIGHTS_MARGIN)
    window = heights.window(bounds)
    if isinstance(window, Grid):
        return window
    cell = max(cell_size_for_density(point_density(window.xyz)), MIN_ALIGNMENT_CELL)
    return highest_points(window.xyz, Grid.empty(bounds, cell))


def neighbourhood_shift(area: Bounds, sides: Floats, heights: Heights) -> Shift:
    """Return the common shift of the sorted `sides` (n, 4) that lie wholly in an area."""
    ends = sides.reshape(-1, 2, 2)
    inside = sides[((ends >= area[:2]) & (ends <= area[2:])).all(axis=(1, 2))]
    if not len(inside):
        return NO_SHIFT
    stride = math.ceil(len(inside) / MAX_NEIGHBOURHOOD_SIDES)
    walls = outer_walls(inside[::stride], inside, spacing=NEIGHBOURHOOD_WALL_SPACING)
    return common_shift(walls, heights_around(bounds_of_sides(inside), heights))


def sample_areas(catalogue: FootprintStore, tiles: list[Tile]) -> list[Bounds]:
    """Return a few neighbourhoods that are spread over the footprints of some tiles."""
    areas = set()
    for sample in range(SAMPLED_NEIGHBOURHOODS):
        share = (sample + 0.5) / SAMPLED_NEIGHBOURHOODS
        tile, share_of_tile = divmod(share * len(tiles), 1)
        places = tiles[int(tile)].places
        place = places[int(share_of_tile * len(places))]
        geometry = catalogue.take(range(place, place + 1))[0].geometry
        if geometry is not None and not geometry.is_empty:
            left, bottom, _, _ = geometry.bounds
            areas.add(neighbourhood_at(left, bottom))
    return sorted(areas)


def describe_offset(shifts: list[Shift]) -> str | None:
    """Return the notice for the shifts of some sample areas, or None if none is shifted."""
    offsets = [shift for shift in shifts if shift != NO_SHIFT]
    if not offsets:
        return None
    east, north = np.median(offsets, axis=0).tolist()
    which = "the" if len(offsets) == len(shifts) else "some"
    east_or_west = "east" if east >= 0 else "west"
    north_or_south = "north" if north >= 0 else "south"
    return (
        f"{which} footprints lie {math.hypot(east, north):.1f} m off the heights, which show the "
        f"buildings {abs(east):.1f} m {east_or_west} and {abs(north):.1f} m {north_or_south}; "
        "--align moves them there"
    )
