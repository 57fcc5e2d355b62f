"""dsmbuild detect"""

from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, reporting
from dsmbuild.cli.stages import place_of, prepared


@click.command(short_help="Find the outlines of buildings in a DSM or a cloud.")
@click.argument("heights", nargs=-1, required=True)
@options.output("The vector file to write, or - for standard output.", required=True)
@options.together(
    options.vector_format,
    options.overwrite,
    options.creation,
    options.dtm,
    options.bbox,
    options.crs,
)
@options.together(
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
    """Write the footprints of the buildings in HEIGHTS: rasters, point clouds, or folders of either.

    Without --split, houses that share a wall are one outline. A cloud's building class is used if it has one.
    """
    choices = prepared(heights, choices)

    from dsmbuild.detect.run import detect_footprints

    with options.bad_usage():
        count = detect_footprints(heights, isolate=is_own_process(), **choices)
    log.info("Wrote %d outlines to %s", count, place_of(choices["output"]))
