"""The command `dsmbuild detect`."""

from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, progress_bar, reporting
from dsmbuild.cli.files import (
    output_name,
)


@click.command(short_help="Find the outlines of buildings in a DSM or a cloud.")
@click.argument("heights", nargs=-1, required=True)
@options.output("The vector file to write, or - for standard output.", required=True)
@options.combine(
    options.vector_format,
    options.overwrite,
    options.creation,
    options.dtm,
    options.bbox,
    options.crs,
)
@options.combine(
    options.to_crs,
    options.sensor,
    options.heights,
    options.parameters,
    options.jobs,
    options.scheduler,
)
@click.option(
    "--split", is_flag=True, help="Split terraces and blocks into houses, at steps and valleys."
)
@reporting
def detect(heights: tuple[str, ...], **choices: Any) -> None:
    """Write the footprints of the buildings in HEIGHTS.

    HEIGHTS are rasters, point clouds, or folders of either. A cloud's building class is used if it
    has one. Without --split, houses that share a wall are one outline.
    """
    arguments = options.library_arguments(heights, choices)

    from dsmbuild.detect.run import detect_footprints

    with options.bad_usage(), progress_bar("Detecting") as progress:
        count = detect_footprints(heights, isolate=is_own_process(), progress=progress, **arguments)
    log.info("Wrote %d outlines to %s", count, output_name(choices["output"]))
