"""Write the model's heights as a raster, with its residual against the surface model."""

import functools
from collections.abc import Iterable

import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import OutputError
from dsmbuild.io import table
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.models import mesh
from dsmbuild.io.models.formats import CoordinateFrame, WriterSettings
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.write import RasterWriter, writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.model import Block, Bounds, Floats, Grid, enclosing
from dsmbuild.solid.fit import roof_heights

CELL = 0.5  # m, without a DSM
WHOLE = 250_000_000  # cells: of a larger DSM only the part around the buildings is written
BLOCK = 512  # cells


def encode(building: Building) -> Floats | None:
    """Its triangles (t, 3, 3), in metres."""
    xyz, triangles, _ = building.triangles()
    return (xyz * building.units.xyz)[triangles] if len(triangles) else None


def check(_crs: str | None, settings: WriterSettings) -> None:
    _cell(settings)


def _write(
    driver: str, buildings: Iterable[Floats | None], frame: CoordinateFrame, path: str
) -> None:
    boxes: list[Bounds] = []

    def measured(triangles: Floats) -> table.Row:
        boxes[:] = [enclosing([*boxes, _bounds(triangles)])]
        return {}

    with table.spooled(mesh.present(buildings), measured, path) as (_, again):
        canvas, unit = _canvas(frame, boxes[0]), frame.units.z
        options = {key: value for key, value in frame.settings.options.items() if key != "CELL"}
        bands = ["height", "residual"][: 1 + bool(canvas.rasters)]
        with writing_raster(path, driver, options, canvas, bands, unit=unit_name(unit)) as sheet:
            drawn = {key for triangles in again for key in _draw(sheet, canvas, triangles, unit)}
            for block in (
                block for block in canvas.blocks(BLOCK) if canvas.rasters and block[:2] in drawn
            ):
                sheet.write(block, canvas.read(block) / unit - sheet.read(block), 2)


write_gtiff, write_cog = functools.partial(_write, "GTiff"), functools.partial(_write, "COG")


def _draw(
    sheet: RasterWriter, canvas: OutputGrid, triangles: Floats, unit: float
) -> Iterable[tuple[int, int]]:
    """The higher of two buildings wins. Yields the blocks that this one reaches into."""
    whole = canvas.covering(_bounds(triangles))
    for part in canvas.cut(whole).blocks(BLOCK):
        block = Block(whole.row + part.row, whole.col + part.col, part.rows, part.cols)
        x, y = canvas.centres(block)
        z = roof_heights(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), triangles).reshape(
            x.shape
        )
        sheet.write(block, np.fmax(sheet.read(block), z / unit))
        (top, bottom), (left, right) = block.window
        yield from (
            (row - row % BLOCK, col - col % BLOCK)
            for row in (top, bottom - 1)
            for col in (left, right - 1)
        )


def _bounds(triangles: Floats) -> Bounds:
    return enclosing(np.tile(triangles[..., :2].reshape(-1, 2), 2))


def _canvas(frame: CoordinateFrame, bounds: Bounds) -> OutputGrid:
    dsm = frame.settings.dsm
    if dsm is None:
        cell = _cell(frame.settings) * frame.units.xy or CELL
        dsm = OutputGrid.of_grid(
            Grid(np.zeros((0, 0)), 0, 0, cell), parse_crs(frame.crs, "the model"), frame.units
        )
    elif not frame.settings.is_tile and dsm.shape[0] * dsm.shape[1] <= WHOLE:
        return dsm
    if (block := dsm.covering(bounds, clip=False)).rows * block.cols > 100 * WHOLE:
        raise OutputError(
            f"the raster would have {block.cols:,} by {block.rows:,} cells; write a folder of tiles"
        )
    return dsm.cut(block)


def _cell(settings: WriterSettings) -> float:
    """In the map's units, or 0 if none is given."""
    text = settings.options.get("CELL", "0")
    if not text.replace(".", "", 1).isdecimal() or (settings.dsm and float(text)):
        raise OutputError(
            f"--co CELL={text} must be a number, and is only for a model without a DSM, whose grid it takes"
        )
    return float(text)
