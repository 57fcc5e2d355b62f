"""Find the terrain under a model in a surface model, and give it its colours."""

import logging
import math
from typing import NamedTuple

import cv2
import numpy as np
import rasterio

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.filters.interpolation import interpolate
from dsmbuild.filters.morphology import in_cells
from dsmbuild.filters.rasters import ground_blocks
from dsmbuild.filters.reader import place_on_map
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.model import Bounds, Floats, Grid, Ints, Mask
from dsmbuild.viewer.map_raster import MapRaster, building_numbers

#: The terrain is drawn with at most this many cells, which any graphics chip can turn smoothly.
MAX_DRAWN_TERRAIN_CELLS = 200_000
#: Its cells are at least this many metres wide. Finer cells would show only the sensor's noise.
MIN_DRAWN_TERRAIN_CELL = 1.0
#: The terrain is a block whose base lies this share of its width under its lowest point.
TERRAIN_BASE_DEPTH = 0.015
#: Cells wider than this many metres mix streets with houses, which is worth a notice.
MAX_TERRAIN_CELL_WITHOUT_NOTICE = 5.0
#: GDAL may hold this many bytes of the surface model, each block of which is read only once.
VIEW_DSM_CACHE_BYTES = 64 * 2**20
#: Floors that lie this many metres off the terrain, in the median, are worth a notice.
MAX_FLOOR_OFFSET_WITHOUT_NOTICE = 3.0

#: The colours of the lowest and of the highest ground, of wide gaps, and of the block's sides.
LOWLAND_RGB = (190, 205, 164)
UPLAND_RGB = (226, 220, 188)
TERRAIN_GAP_RGB = (160, 186, 204)
TERRAIN_SIDE_RGB = (200, 184, 160)
#: Those two ground colours lie at least this many metres apart, so that a plain has one colour.
MIN_TINTED_RELIEF = 10.0
#: A gap gets its own colour if it is this many metres wide. Narrower ones are scan shadows.
MIN_TINTED_GAP_WIDTH = 3.0
#: A slope that faces the north-west gains at most this share of light, as on a hill-shaded map.
HILL_SHADE_CONTRAST = 0.12
#: The hill shading nears that limit at this rise per metre.
HILL_SHADE_GRADIENT = 0.3
#: Ground with buildings all round loses this share of its light, since they hide the sky.
SKY_OCCLUSION = 0.4
#: That darkness fades over about this many metres from a wall.
SKY_OCCLUSION_REACH = 1.8

log = logging.getLogger(__name__)


class DrawnTerrain(NamedTuple):
    """What the view shows of a surface model. All three rasters have the same bounds.

    Attributes
    ----------
    surface : MapRaster
        The surface model itself, with its gaps.
    ground : MapRaster
        The bare ground, without gaps and on coarser cells.
    colours : MapRaster
        The hill-shaded ground as an RGBA image.
    """

    surface: MapRaster
    ground: MapRaster
    colours: MapRaster

    @property
    def base(self) -> float:
        """The height in metres down to which the sides of the terrain are drawn."""
        left, bottom, right, top = self.ground.bounds
        depth = TERRAIN_BASE_DEPTH * min(right - left, top - bottom)
        return float(self.ground.values.min()) - depth


def read_terrain(dsm: HeightSource, bounds: Bounds, buildings: list[Building]) -> DrawnTerrain:
    """Read a surface model around some buildings, and find the ground in it.

    Parameters
    ----------
    dsm : HeightSource
        Rasters in the CRS of the buildings, and in metres.
    bounds : Bounds
        The area to show, in metres. Nothing else is read, and a large area gets coarser cells.
    buildings : list of Building
        The model. Whatever the ground filter finds within their outlines is not ground.

    Returns
    -------
    DrawnTerrain

    Raises
    ------
    InputError
        If the area has no heights, or none on the ground.
    """
    surface = _read_surface(dsm, bounds)
    numbers = building_numbers(buildings, surface.bounds, surface.z.shape)
    is_built = numbers >= 0
    ground = _filtered_ground(surface)
    ground[is_built] = np.nan
    if np.isnan(ground).all():
        raise InputError(
            f"{dsm.name}: shows no ground around the model; "
            "give a surface model that also covers the land between the buildings"
        )
    ground = interpolate(ground, surface.cell).astype(np.float32)
    _check_floors(buildings, numbers, ground, dsm.name)

    is_gap = _wide_gaps(np.isnan(surface.z) & ~is_built, surface.cell)
    colours = _ground_colours(ground, is_gap, is_built, surface.cell)
    return DrawnTerrain(
        surface=MapRaster(surface.z, surface.bounds),
        ground=MapRaster(_coarser(ground, surface.cell), surface.bounds),
        colours=MapRaster(colours, surface.bounds),
    )


def _read_surface(dsm: HeightSource, bounds: Bounds) -> Grid:
    """Read the heights within some bounds, without the empty rows and columns around them."""
    left, bottom = np.maximum(bounds[:2], dsm.bounds[:2])
    right, top = np.minimum(bounds[2:], dsm.bounds[2:])
    shared = (left, bottom, right, top)
    with (
        rasterio.Env(GDAL_CACHEMAX=VIEW_DSM_CACHE_BYTES),
        dsm.reader(shared, share=False).opened() as reader,
    ):
        window = reader.window(shared)
    assert isinstance(window, Grid)
    col, row, cols, rows = cv2.boundingRect(np.isfinite(window.z).view(np.uint8))
    if min(rows, cols) < 2:
        raise InputError(
            f"{dsm.name}: has only empty cells around the model; "
            "give the surface model that the buildings were made from"
        )
    if window.cell > max(MAX_TERRAIN_CELL_WITHOUT_NOTICE, dsm.cell or 0):
        log.warning(
            "the model is so wide that %s is shown in cells of %.0f m, "
            "so its ground may lie too high; view one tile at a time",
            dsm.name,
            window.cell,
        )
    z = window.z[row : row + rows, col : col + cols]
    return Grid(z, window.x, window.y, window.cell, window.row + row, window.col + col)


def _filtered_ground(surface: Grid) -> Floats:
    """Return the terrain that ``dsmbuild ground`` finds, which is empty where the surface is."""
    read, extent = place_on_map(surface.z, surface.cell, surface.corner)
    ground = np.full(extent.shape, np.nan, np.float32)
    for block, heights in ground_blocks(read, extent, surface.cell, fill=True):
        ground[block.place_in(extent)] = heights
    return ground


def _check_floors(buildings: list[Building], numbers: Ints, ground: Floats, name: str) -> None:
    """Warn if the buildings would float or sink, as they do with another unit or datum."""
    is_built = numbers >= 0
    lowest_ground = np.full(len(buildings), np.inf)
    np.minimum.at(lowest_ground, numbers[is_built], ground[is_built])
    offsets = [
        building.floor - lowest
        for building, lowest in zip(buildings, lowest_ground)
        if np.isfinite(lowest)
    ]
    offset = float(np.median(offsets)) if offsets else 0.0
    if abs(offset) > MAX_FLOOR_OFFSET_WITHOUT_NOTICE:
        log.warning(
            "the floors lie about %.0f m %s the ground of %s; "
            "check its vertical datum, and give its unit with --z-unit",
            abs(offset),
            "above" if offset > 0 else "below",
            name,
        )


def _coarser(ground: Floats, cell: float) -> Floats:
    """Return the ground on the cells that are drawn."""
    factor = max(math.sqrt(ground.size / MAX_DRAWN_TERRAIN_CELLS), MIN_DRAWN_TERRAIN_CELL / cell, 1)
    rows, cols = (max(int(size / factor), 2) for size in ground.shape)
    return cv2.resize(ground, (cols, rows), interpolation=cv2.INTER_AREA)


def _wide_gaps(is_empty: Mask, cell: float) -> Mask:
    """Return the gaps that are too wide for a scan shadow. Most of them are water."""
    width = in_cells(MIN_TINTED_GAP_WIDTH, cell) | 1
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (width, width))
    # The median closes the stray returns that water gives.
    closed = cv2.medianBlur(is_empty.view(np.uint8), width)
    return cv2.morphologyEx(closed, cv2.MORPH_OPEN, disc).astype(bool)


def _ground_colours(ground: Floats, is_gap: Mask, is_built: Mask, cell: float) -> np.ndarray:
    """Return an RGBA image of the ground: tinted by height, hill-shaded, and darker near walls."""
    smooth = cv2.GaussianBlur(ground, (0, 0), MIN_DRAWN_TERRAIN_CELL / cell)
    low, high = np.percentile(smooth, (2, 98))
    share = 0.5 + (smooth - (low + high) / 2) / max(high - low, MIN_TINTED_RELIEF)
    rgb = LOWLAND_RGB + share.clip(0, 1)[..., np.newaxis] * np.subtract(UPLAND_RGB, LOWLAND_RGB)
    rgb[is_gap] = TERRAIN_GAP_RGB

    rise_southwards, rise_eastwards = np.gradient(smooth, cell)
    rise_from_light = (rise_southwards + rise_eastwards) / math.sqrt(2)
    hill_shade = 1 + HILL_SHADE_CONTRAST * np.tanh(rise_from_light / HILL_SHADE_GRADIENT)
    built_share = cv2.GaussianBlur(is_built.astype(np.float32), (0, 0), SKY_OCCLUSION_REACH / cell)
    rgb *= (hill_shade * (1 - SKY_OCCLUSION * built_share))[..., np.newaxis]
    return cv2.cvtColor(rgb.clip(0, 255).astype(np.uint8), cv2.COLOR_RGB2RGBA)
