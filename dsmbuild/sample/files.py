"""Write the sample town as files."""

import os
from dataclasses import replace

import numpy as np
import rasterio
from rasterio.transform import Affine

from dsmbuild.io.crs import parse_crs
from dsmbuild.io.output import reporting_write_errors, staged_file
from dsmbuild.io.rasters.write import write_grid
from dsmbuild.io.vectors.write import write_footprints
from dsmbuild.sample.photo import SAMPLE_PHOTO_CELL, paint_orthophoto
from dsmbuild.sample.town import SAMPLE_CRS, sample_town


def write_sample(folder: str, overwrite: bool) -> tuple[str, str]:
    """Write the DSM and the footprints into a folder, and return their paths."""
    dsm_path = os.path.join(folder, "area.tif")
    footprints_path = os.path.join(folder, "footprints.gpkg")
    town = sample_town()
    dsm = town.dsm()
    dsm = replace(dsm, z=np.round(dsm.z, 2))
    with reporting_write_errors(folder):
        os.makedirs(folder, exist_ok=True)
    with staged_file(dsm_path, overwrite) as scratch:
        write_grid(dsm, parse_crs(SAMPLE_CRS, folder), scratch, "GTiff", {}, None)
    with staged_file(footprints_path, overwrite) as scratch:
        write_footprints(town.footprints(), SAMPLE_CRS, scratch)
    return dsm_path, footprints_path


def write_cloud(path: str, overwrite: bool) -> None:
    """Write the classified points that the DSM was gridded from, as a LAZ file."""
    import laspy

    xyz, classes = sample_town().scan()
    header = laspy.LasHeader(version="1.2", point_format=0)
    header.scales = np.full(3, 0.001)
    header.offsets = np.floor(xyz.min(axis=0))
    header.add_crs(parse_crs(SAMPLE_CRS, path))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.classification = classes
    with staged_file(path, overwrite) as scratch, open(scratch, "wb") as out:
        cloud.write(out, do_compress=True)


def write_ortho(path: str, overwrite: bool) -> None:
    """Write the town's orthophoto, as a GeoTIFF with JPEG compression."""
    town = sample_town()
    image = paint_orthophoto(town)
    left, _, _, top = town.bounds
    profile = {
        "driver": "GTiff",
        "height": image.shape[0],
        "width": image.shape[1],
        "count": 3,
        "dtype": "uint8",
        "crs": SAMPLE_CRS,
        "transform": Affine(SAMPLE_PHOTO_CELL, 0, left, 0, -SAMPLE_PHOTO_CELL, top),
        "tiled": True,
        "compress": "jpeg",
        "photometric": "ycbcr",
        "jpeg_quality": 85,
    }
    with staged_file(path, overwrite) as scratch, rasterio.open(scratch, "w", **profile) as out:
        out.write(np.moveaxis(image, -1, 0))
