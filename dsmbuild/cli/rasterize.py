"""The command `dsmbuild rasterize`."""

from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting


@click.command(short_help="Grid LAS/LAZ points into a GeoTIFF DSM or DTM.")
@click.argument("clouds", nargs=-1, required=True)
@options.output("The GeoTIFF to write.", required=True)
@options.raster_format
@options.overwrite
@click.option(
    "--cell",
    type=click.FloatRange(0, min_open=True),
    metavar="SIZE",
    help="The cell size, in the units of the CRS.  [default: 0.5 m]",
)
@click.option(
    "--classes",
    metavar="LIST",
    callback=options.parse_classes,
    help="LAS classes; 2 gives a DTM.  [default: all but noise]",
)
@click.option(
    "--statistic",
    type=click.Choice(["max", "mean"]),
    default="max",
    show_default=True,
    help="The highest point, or the mean weighted towards the cell's centre.",
)
@options.bbox
@options.crs
@options.creation
@reporting
def rasterize(clouds: tuple[str, ...], output: str, co: dict[str, str], **choices: Any) -> None:
    """Grid the points of CLOUDS, which are LAS/LAZ files or folders of them."""
    import numpy as np

    from dsmbuild.stages.rasterize import rasterize as rasterize_files

    grid = rasterize_files(clouds, output, creation_options=co, **choices)
    rows, cols = grid.z.shape
    empty_percentage = 100 * np.isnan(grid.z).mean()
    log.info("Wrote %s: %d by %d cells, %.1f%% empty", output, cols, rows, empty_percentage)
