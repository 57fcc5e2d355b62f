"""The sample town as files."""

import os
from dataclasses import replace

import numpy as np

from dsmbuild.io.crs import parse_crs
from dsmbuild.io.output import reporting_write_errors, staged_file
from dsmbuild.io.rasters.write import write_grid
from dsmbuild.io.vectors.footprints import write_footprints
from dsmbuild.sample.town import CRS, sample_town


def write_sample(folder: str, overwrite: bool) -> tuple[str, str]:
    """Returns the paths of the DSM and of the footprints."""
    town, area, footprints = (
        sample_town(),
        os.path.join(folder, "area.tif"),
        os.path.join(folder, "footprints.gpkg"),
    )
    dsm = town.dsm()
    with reporting_write_errors(folder):
        os.makedirs(folder, exist_ok=True)
    with staged_file(area, overwrite) as scratch:
        write_grid(
            replace(dsm, z=np.round(dsm.z, 2)), parse_crs(CRS, folder), scratch, "GTiff", {}, None
        )
    with staged_file(footprints, overwrite) as scratch:
        write_footprints(town.footprints(), CRS, scratch)
    return area, footprints


def write_cloud(path: str, overwrite: bool) -> None:
    """The survey that the DSM was gridded from, classified, as LAZ."""
    import laspy

    xyz, classes = sample_town().scan()
    header = laspy.LasHeader(version="1.2", point_format=0)
    header.scales, header.offsets = np.full(3, 0.001), np.floor(xyz.min(axis=0))
    header.add_crs(parse_crs(CRS, path))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.classification = classes
    with staged_file(path, overwrite) as scratch, open(scratch, "wb") as out:
        cloud.write(out, do_compress=True)
