"""Inspect one raster file: find what its values mean, and refuse one that is unfit or damaged."""

import contextlib
import html
import logging
import math
import os
import re
from itertools import product

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from dsmbuild.errors import InputError
from dsmbuild.io.crs import local_crs_unit, parse_crs, vertical_unit
from dsmbuild.io.paths import is_plain_path, open_all, shell_quoted
from dsmbuild.io.rasters.datasets import open_dataset
from dsmbuild.io.rasters.read import RasterFile, read_cells
from dsmbuild.io.units import known_unit
from dsmbuild.model import Block, Bounds, enclosing_bounds

#: GDAL holds a whole block of a file to read one cell of it. A block may have this many cells.
MAX_STORAGE_BLOCK_CELLS = 2**27
#: A raster in a text format of more than this many bytes is slow enough to be worth a notice.
MAX_TEXT_RASTER_BYTES = 20 * 2**20
#: A raster is judged by patches at these shares of its width and of its height.
RASTER_PATCH_POSITIONS = (1 / 8, 3 / 8, 5 / 8, 7 / 8)
#: Such a patch is this many cells wide.
RASTER_PATCH_CELLS = 48
#: If more than a few steps between neighbouring cells exceed this many units, the integers of a
#: raster are neither metres nor feet.
MAX_PLAUSIBLE_INTEGER_STEP = 150
#: That step is compared with this percentile of all steps, which one in fifty exceeds.
INTEGER_STEP_PERCENTILE = 98
#: In a file with several bands, the surface has one of these descriptions, in order of preference.
SURFACE_BAND_NAMES = ("dsm", "max", "elevation")
#: A message lists at most this many subdatasets.
MAX_LISTED_SUBDATASETS = 5
#: This matches a source in a VRT: whether its path is relative to the VRT, and that path.
VRT_SOURCE_PATTERN = re.compile(r'<SourceFilename relativeToVRT="(\d)"[^>]*>([^<]*)<')

log = logging.getLogger(__name__)


def inspect_raster(path: str) -> tuple[RasterFile, CRS | None]:
    """Return the description of a raster in its own units, and its CRS."""
    with open_dataset(path) as dataset:
        _require_usable(dataset, path)
        band = _choose_band(dataset, path)
        wkt = dataset.crs.to_wkt() if dataset.crs else None
        crs = parse_crs(wkt, path)
        require_complete(dataset, path, band)

        z_unit = known_unit(dataset.units[band - 1]) or vertical_unit(crs)
        if dataset.driver == "VRT":
            unit_of_sources = _inspect_vrt_sources(dataset, path, band)
            z_unit = z_unit or unit_of_sources
        if _is_large_text_file(dataset, path):
            log.warning(
                "%s is text, which is slow to read; gdal_translate -of COG converts it", path
            )

        file = RasterFile(
            path=path,
            bounds=dataset_bounds(dataset),
            cell=min(dataset.res),
            band=band,
            z_unit=z_unit,
            local_unit=None if crs else local_crs_unit(wkt),
            holds_integers="int" in dataset.dtypes[band - 1] and dataset.scales[band - 1] == 1,
        )
        if file.holds_integers:
            file = file._replace(looks_like_centimetres=_looks_like_centimetres(dataset, file))
        return file, crs


def _require_usable(dataset: rasterio.DatasetReader, path: str) -> None:
    """Refuse a colour image, and a file without a band, a position or blocks that fit in memory."""
    has_colours = ColorInterp.red in dataset.colorinterp
    has_palette = ColorInterp.palette in dataset.colorinterp
    has_image_bands = dataset.count >= 3 and dataset.dtypes[0] in ("uint8", "uint16")
    if has_colours or has_palette or has_image_bands:
        raise InputError(f"{path}: is a colour image, not heights; give a surface model (DSM)")
    if not dataset.count:
        choices = ", ".join(dataset.subdatasets[:MAX_LISTED_SUBDATASETS]) or "another file"
        raise InputError(f"{path}: has no band of its own; give {choices}")
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{path}: is not a georeferenced raster; give a GeoTIFF with its position")
    block_cells = math.prod(dataset.block_shapes[0])
    if block_cells > MAX_STORAGE_BLOCK_CELLS:
        raise InputError(
            f"{path}: is stored in blocks of {block_cells:,} cells, "
            f"and the limit is {MAX_STORAGE_BLOCK_CELLS:,}; "
            f"tile it first: gdal_translate -of COG {shell_quoted(path)} tiled.tif"
        )


def _choose_band(dataset: rasterio.DatasetReader, path: str) -> int:
    """Return the band that is described as a surface, or else the first."""
    descriptions = [(description or "").lower() for description in dataset.descriptions]
    surface_names = [name for name in SURFACE_BAND_NAMES if name in descriptions]
    band = descriptions.index(surface_names[0]) + 1 if surface_names else 1
    data_bands = sum(meaning != ColorInterp.alpha for meaning in dataset.colorinterp)
    if data_bands > 1:
        log.warning(
            "%s has %d bands: taking band %d; gdal_translate -b picks another",
            path,
            dataset.count,
            band,
        )
    return band


def dataset_bounds(dataset: rasterio.DatasetReader) -> Bounds:
    """Return the bounds around the four corners of a raster, which may be rotated or flipped."""
    a, b, c, d, e, f = dataset.transform[:6]
    corners = []
    for col, row in product((0, dataset.width), (0, dataset.height)):
        x = c + a * col + b * row
        y = f + d * col + e * row
        corners.append((x, y, x, y))
    return enclosing_bounds(corners)


def _is_large_text_file(dataset: rasterio.DatasetReader, path: str) -> bool:
    is_text = dataset.driver in ("XYZ", "AAIGrid")
    return is_text and os.path.isfile(path) and os.path.getsize(path) > MAX_TEXT_RASTER_BYTES


def require_complete(dataset: rasterio.DatasetReader, path: str, band: int) -> None:
    """Refuse a file whose last cell cannot be read, as after a download that broke off."""
    last_cell = Block(dataset.height - 1, dataset.width - 1, 1, 1)
    try:
        dataset.read(band, window=last_cell.window)
    except RasterioError as error:
        # For a VRT, the damaged source is named instead.
        if dataset.driver != "VRT":
            raise InputError(
                f"{path}: cannot be read as a raster to its end; download it again"
            ) from error


def _inspect_vrt_sources(vrt: rasterio.DatasetReader, path: str, band: int) -> float | None:
    """Check the local sources of a VRT, and return the unit of their heights if they agree on one.

    gdalbuildvrt does not pass that unit on to the VRT.
    """

    def inspect_source(source: str) -> float | None:
        with open_dataset(source) as dataset:
            require_complete(dataset, source, band=1)
            return known_unit(dataset.units[0])

    units = set(open_all(_local_vrt_sources(vrt, path, band), inspect_source))
    return units.pop() if len(units) == 1 else None


def _local_vrt_sources(vrt: rasterio.DatasetReader, path: str, band: int) -> list[str]:
    """Return the local files that a VRT names. GDAL's own list leaves out any that are missing."""
    xml = "".join(vrt.tags(band, ns="vrt_sources").values())
    folder = os.path.dirname(os.path.realpath(path) if os.path.islink(path) else path)
    sources = []
    for relative_flag, escaped_name in VRT_SOURCE_PATTERN.findall(xml):
        name = html.unescape(escaped_name)
        sources.append(os.path.join(folder, name) if int(relative_flag) else name)
    return [source for source in dict.fromkeys(sources) if is_plain_path(source)]


def _looks_like_centimetres(dataset: rasterio.DatasetReader, file: RasterFile) -> bool:
    """Return whether a sample of a raster's integers is too rough to be metres or feet."""
    # The cells are read as millimetres, so that no large value is dropped as an impossible height.
    as_millimetres = file._replace(z_unit=1e-3)
    size = RASTER_PATCH_CELLS
    patches = []
    # A damaged source of a VRT is named later, when it is needed.
    with contextlib.suppress(RasterioError):
        for down, across in product(RASTER_PATCH_POSITIONS, repeat=2):
            row = max(round(down * dataset.height) - size // 2, 0)
            col = max(round(across * dataset.width) - size // 2, 0)
            patches.append(read_cells(dataset, as_millimetres, Block(row, col, size, size)) * 1e3)

    values = np.reshape(patches, (-1, size))
    # A zero may be an undeclared nodata value.
    values = np.where(values == 0, np.nan, values)
    steps = np.abs(np.diff(values))
    steps = steps[~np.isnan(steps)]
    if not len(steps):
        return False
    return bool(np.percentile(steps, INTEGER_STEP_PERCENTILE) > MAX_PLAUSIBLE_INTEGER_STEP)
