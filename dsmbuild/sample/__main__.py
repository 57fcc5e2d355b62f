"""Write the sample town: area.tif and footprints.gpkg."""

import os
from dataclasses import replace

import click
import numpy as np

from dsmbuild.io.crs import parse_crs
from dsmbuild.io.footprints import write_footprints
from dsmbuild.io.output import staged
from dsmbuild.io.raster_write import write_grid
from dsmbuild.sample.town import CRS, sample_town


@click.command()
@click.argument("folder", type=click.Path(file_okay=False))
def main(folder: str) -> None:
    """Write the synthetic sample town into FOLDER, replacing an earlier copy."""
    town = sample_town()
    dsm = town.dsm()
    os.makedirs(folder, exist_ok=True)
    with staged(os.path.join(folder, "area.tif"), overwrite=True) as scratch:
        write_grid(replace(dsm, z=np.round(dsm.z, 2)), parse_crs(CRS, folder), scratch, "GTiff", {}, None)
    with staged(os.path.join(folder, "footprints.gpkg"), overwrite=True) as scratch:
        write_footprints(town.footprints(), CRS, scratch)


if __name__ == "__main__":
    main()
