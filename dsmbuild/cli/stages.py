"""The commands for single stages: `ground`, `smooth`, `edges`, `regions` and `lines`."""

from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, progress_bar, reporting
from dsmbuild.cli.files import (
    output_name,
    sort_inputs,
)

_heights_argument = click.argument("heights", nargs=-1, required=True)
_raster_output = options.combine(
    options.output("The raster to write, or - for standard output.", required=True),
    options.raster_format,
)
_common_options = options.combine(options.overwrite, options.creation, options.crs, options.z_unit)
_footprint_options = options.combine(
    options.sensor, options.dtm, options.footprints, options.parameters, options.jobs
)


def _filter_raster(stage: str, heights: tuple[str, ...], choices: dict[str, Any]) -> None:
    arguments = options.library_arguments(heights, choices)

    from dsmbuild.stages.filter_files import filter_raster

    with progress_bar(stage.capitalize()) as progress:
        filter_raster(stage, heights, progress=progress, **arguments)
    log.info("Wrote %s", output_name(choices["output"]))


def _write_roof_stage(
    stage: str, heights: tuple[str, ...], footprints: str, choices: dict[str, Any]
) -> None:
    arguments = options.library_arguments(heights, choices)
    heights, footprints = sort_inputs(heights, footprints)

    from dsmbuild.stages.regions_and_lines import write_lines, write_regions

    write = write_regions if stage == "regions" else write_lines
    with options.bad_usage():
        count = write(heights, footprints, isolate=is_own_process(), **arguments)
    log.info("Wrote %d %s to %s", count, stage, output_name(choices["output"]))


@click.command(short_help="Find the bare ground in a DSM.")
@options.combine(_heights_argument, _raster_output, _common_options)
@click.option(
    "--fill/--no-fill", default=True, help="Interpolate under buildings and trees.  [default: fill]"
)
@reporting
def ground(heights: tuple[str, ...], **choices: Any) -> None:
    """Write the terrain under HEIGHTS, one or more rasters, on their grid."""
    _filter_raster("ground", heights, choices)


@click.command(short_help="Smooth a DSM and keep its edges.")
@options.combine(_heights_argument, _raster_output, _common_options, options.parameters)
@reporting
def smooth(heights: tuple[str, ...], **choices: Any) -> None:
    """Write HEIGHTS, one or more rasters, after adaptive smoothing, on their grid."""
    _filter_raster("smooth", heights, choices)


@click.command(short_help="Find the jump edges in a DSM.")
@options.combine(_heights_argument, _raster_output, _common_options, options.parameters)
@reporting
def edges(heights: tuple[str, ...], **choices: Any) -> None:
    """Write 1 on the thinned jump edges of HEIGHTS, one or more rasters, and 0 elsewhere."""
    _filter_raster("edges", heights, choices)


@click.command(short_help="Find the roof regions within footprints.")
@options.combine(
    _heights_argument,
    click.argument("footprints"),
    _raster_output,
    _common_options,
    _footprint_options,
)
@reporting
def regions(heights: tuple[str, ...], footprints: str, **choices: Any) -> None:
    """Number the planar regions within the FOOTPRINTS, on the grid of the HEIGHTS.

    A cell outside the footprints gets 0.
    """
    _write_roof_stage("regions", heights, footprints, choices)


@click.command(short_help="Find the steps and ridges within footprints.")
@options.combine(
    _heights_argument,
    click.argument("footprints"),
    options.output("The vector file to write, or - for GeoJSON on standard output.", required=True),
)
@options.vector_format
@options.combine(_common_options, _footprint_options)
@reporting
def lines(heights: tuple[str, ...], footprints: str, **choices: Any) -> None:
    """Write the steps and ridges that cut the FOOTPRINTS.

    Each line has its kind, and its angle before and after rectification.
    """
    _write_roof_stage("lines", heights, footprints, choices)
