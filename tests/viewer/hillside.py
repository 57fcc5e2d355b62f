"""A flat-roofed house in the middle of a slope that is 100 m square, as files."""

from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from rasterio.transform import from_origin

import dsmbuild

FOOT = 1200 / 3937
WEST = 155_000
NORTH = 463_100
#: The house is 10 m square, and its roof lies this high.
ROOF_HEIGHT = 20.0
#: The photo has one colour on each side of the middle of the house.
PHOTO_WEST_RGB = (20, 200, 20)
PHOTO_EAST_RGB = (20, 20, 200)


class Hillside(NamedTuple):
    model: str
    dsm: str
    roof: float = ROOF_HEIGHT


def ground_height(_x, y):
    """The ground rises to the north, and lies at 10 m in the middle."""
    return 10 + 0.05 * (y - NORTH + 50)


def write_raster(path, bands, transform, crs, nodata=None):
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, bands.dtype, nodata
    ) as raster:
        raster.write(bands)
    return str(path)


def write_dsm(path, crs="EPSG:28992", unit=1, lift=0):
    x, y = np.meshgrid(WEST + np.arange(0.25, 100, 0.5), NORTH - np.arange(0.25, 100, 0.5))
    z = ground_height(x, y)
    z[90:110, 90:110] = ROOF_HEIGHT
    transform = from_origin(WEST / unit, NORTH / unit, 0.5 / unit, 0.5 / unit)
    return write_raster(path, (z[np.newaxis] + lift) / unit, transform, crs)


def write_photo(path, crs="EPSG:28992", unit=1, rows=200):
    image = np.empty((rows, 200, 3), np.uint8)
    image[:, :100] = PHOTO_WEST_RGB
    image[:, 100:] = PHOTO_EAST_RGB
    transform = from_origin(WEST / unit, NORTH / unit, 0.5 / unit, 0.5 / unit)
    return write_raster(path, image.transpose(2, 0, 1), transform, crs)


def write_hillside(folder, crs="EPSG:28992", unit=1):
    dsm = write_dsm(folder / "dsm.tif", crs, unit)
    outline = shapely.box(*np.array([WEST + 45, NORTH - 55, WEST + 55, NORTH - 45]) / unit)
    model = str(folder / "house.city.json")
    dsmbuild.reconstruct(dsm, [dsmbuild.Footprint("house", outline)]).write(model)
    return Hillside(model, dsm)
