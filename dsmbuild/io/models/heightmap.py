"""Write the model's heights as a raster, with their residual against the surface model.

The first band has the height of the highest roof above each cell. If the model was made from a
raster, the output has that raster's grid and a second band: the surface model minus the roofs.
"""

from collections.abc import Iterable
from itertools import product

import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import OutputError
from dsmbuild.io import table
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.models.formats import CoordinateFrame, WriterSettings
from dsmbuild.io.models.mesh import with_solids
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.write import RasterWriter, writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.model import Bounds, Floats, Grid, enclosing_bounds
from dsmbuild.solid.fit import roof_heights

#: The side of a cell in metres, if there is neither a surface model nor ``--co CELL``.
DEFAULT_HEIGHTMAP_CELL = 0.5
#: Of a surface model with more cells than this, only the part around the buildings is written.
MAX_WHOLE_DSM_CELLS = 250_000_000
#: A raster with more cells than this is refused, in favour of a folder of tiles.
MAX_HEIGHTMAP_CELLS = 100 * MAX_WHOLE_DSM_CELLS
#: The raster is drawn in blocks with this many cells along a side, which bounds the memory.
HEIGHTMAP_BLOCK_SIZE = 512


def encode(building: Building) -> Floats | None:
    """Return the corners (t, 3, 3) of a building's triangles in metres, or None without any."""
    xyz, triangles, _ = building.triangles()
    if len(triangles) == 0:
        return None
    return (xyz * building.units.xyz)[triangles]


def check(_crs: str | None, settings: WriterSettings) -> None:
    """Raise `OutputError` if ``--co CELL`` cannot be used."""
    _requested_cell(settings)


def write_gtiff(buildings: Iterable[Floats | None], frame: CoordinateFrame, path: str) -> None:
    """Write a GeoTIFF."""
    _write_raster("GTiff", buildings, frame, path)


def write_cog(buildings: Iterable[Floats | None], frame: CoordinateFrame, path: str) -> None:
    """Write a Cloud Optimized GeoTIFF."""
    _write_raster("COG", buildings, frame, path)


def _write_raster(
    driver: str, buildings: Iterable[Floats | None], frame: CoordinateFrame, path: str
) -> None:
    """Find the extent of the buildings while they go to a scratch file, and then draw them."""
    extent: Bounds = (np.nan, np.nan, np.nan, np.nan)

    def grow_extent(triangles: Floats) -> table.TableRow:
        nonlocal extent
        extent = enclosing_bounds([extent, _plan_bounds(triangles)])
        return {}

    with table.spool_with_columns(with_solids(buildings), grow_extent, path) as (_, spooled):
        grid = _output_grid(frame, extent)
        z_unit = frame.units.z
        has_dsm = bool(grid.rasters)
        bands = ["height", "residual"] if has_dsm else ["height"]
        options = {key: value for key, value in frame.settings.options.items() if key != "CELL"}
        with writing_raster(path, driver, options, grid, bands, unit=unit_name(z_unit)) as raster:
            drawn: set[tuple[int, int]] = set()
            for triangles in spooled:
                drawn |= _draw_building(raster, grid, triangles, z_unit)
            if has_dsm:
                _write_residuals(raster, grid, drawn, z_unit)


def _draw_building(
    raster: RasterWriter, grid: OutputGrid, triangles: Floats, z_unit: float
) -> set[tuple[int, int]]:
    """Draw the heights of one building. Where two buildings overlap, the higher one wins.

    Returns the first row and column of each of the grid's blocks that the building reaches into.
    """
    size = HEIGHTMAP_BLOCK_SIZE
    cover = grid.covering(_plan_bounds(triangles))
    drawn = set()
    for piece in grid.cut(cover).blocks(size):
        block = piece.moved(cover.row, cover.col)
        x, y = grid.centres(block)
        centres = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
        heights = roof_heights(centres, triangles).reshape(x.shape)
        raster.write(block, np.fmax(raster.read(block), heights / z_unit))

        # A piece is no larger than a block of the grid, so its corners find all that it touches.
        (top, bottom), (left, right) = block.window
        for row, col in product((top, bottom - 1), (left, right - 1)):
            drawn.add((row - row % size, col - col % size))
    return drawn


def _write_residuals(
    raster: RasterWriter, grid: OutputGrid, drawn: set[tuple[int, int]], z_unit: float
) -> None:
    """Write the surface model minus the roofs, in the blocks that have a building."""
    for block in grid.blocks(HEIGHTMAP_BLOCK_SIZE):
        if (block.row, block.col) in drawn:
            residual = grid.read(block) / z_unit - raster.read(block)
            raster.write(block, residual, band=2)


def _plan_bounds(triangles: Floats) -> Bounds:
    """Return the bounds of some triangles as seen from above."""
    xy = triangles[..., :2].reshape(-1, 2)
    return enclosing_bounds(np.hstack([xy, xy]))


def _output_grid(frame: CoordinateFrame, extent: Bounds) -> OutputGrid:
    """Return the grid of the whole surface model, or else a grid around the buildings."""
    grid = frame.settings.dsm
    if grid is None:
        requested = _requested_cell(frame.settings)
        cell = requested * frame.units.xy if requested else DEFAULT_HEIGHTMAP_CELL
        empty = Grid(np.zeros((0, 0)), 0, 0, cell)
        grid = OutputGrid.of_grid(empty, parse_crs(frame.crs, "the model"), frame.units)
    elif not frame.settings.is_tile and grid.shape[0] * grid.shape[1] <= MAX_WHOLE_DSM_CELLS:
        return grid

    block = grid.covering(extent, clip=False)
    if block.rows * block.cols > MAX_HEIGHTMAP_CELLS:
        raise OutputError(
            f"the raster would have {block.cols:,} by {block.rows:,} cells; write a folder of tiles"
        )
    return grid.cut(block)


def _requested_cell(settings: WriterSettings) -> float:
    """Return the value of ``--co CELL`` in map units, or 0 if it is not given."""
    text = settings.options.get("CELL", "0")
    is_number = text.replace(".", "", 1).isdecimal()
    if not is_number or (settings.dsm and float(text) != 0):
        raise OutputError(
            f"--co CELL={text} must be a number, "
            "and is only for a model without a DSM, whose grid it takes"
        )
    return float(text)
