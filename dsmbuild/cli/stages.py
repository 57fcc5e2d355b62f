"""dsmbuild ground, smooth, edges, regions and lines"""

from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, reporting
from dsmbuild.io.output import STDOUT, check_output

_HEIGHTS = click.argument("heights", nargs=-1, required=True)
_RASTER = options.together(
    options.output("The raster to write, or - for standard output.", required=True),
    options.raster_format,
)
_COMMON = options.together(options.overwrite, options.creation, options.crs, options.z_unit)
_IN_FOOTPRINTS = options.together(
    options.sensor, options.dtm, options.footprints, options.parameters, options.jobs
)


def prepared(heights: tuple[str, ...], choices: dict[str, Any]) -> dict[str, Any]:
    """The options as the library takes them."""
    path = choices.pop("params_file", None)
    check_output(choices["output"], choices["overwrite"], [*heights, path or ""])
    params, creation = options.chosen_params(path, choices.pop("settings", {})), choices.pop("co")
    return choices | {"params": params, "creation_options": creation}


def place_of(output: str) -> str:
    return "standard output" if output == STDOUT else output


def _filter(stage: str, heights: tuple[str, ...], choices: dict[str, Any]) -> None:
    choices = prepared(heights, choices)

    from dsmbuild.stages.filter_files import filter_raster

    filter_raster(stage, heights, **choices)
    log.info("Wrote %s", place_of(choices["output"]))


def _trace(stage: str, heights: tuple[str, ...], footprints: str, choices: dict[str, Any]) -> None:
    choices = prepared(heights, choices)

    from dsmbuild.stages.regions_and_lines import write_lines, write_regions

    with options.bad_usage():
        write = write_regions if stage == "regions" else write_lines
        count = write(
            *options.sorted_inputs(heights, footprints), isolate=is_own_process(), **choices
        )
    log.info("Wrote %d %s to %s", count, stage, place_of(choices["output"]))


@click.command(short_help="Find the bare ground in a DSM.")
@options.together(_HEIGHTS, _RASTER, _COMMON)
@click.option(
    "--fill/--no-fill", default=True, help="Interpolate under buildings and trees.  [default: fill]"
)
@reporting
def ground(heights: tuple[str, ...], **choices: Any) -> None:
    """Write the terrain under HEIGHTS, one or more rasters, on their grid."""
    _filter("ground", heights, choices)


@click.command(short_help="Smooth a DSM and keep its edges.")
@options.together(_HEIGHTS, _RASTER, _COMMON, options.parameters)
@reporting
def smooth(heights: tuple[str, ...], **choices: Any) -> None:
    """Write HEIGHTS, one or more rasters, after adaptive smoothing, on their grid."""
    _filter("smooth", heights, choices)


@click.command(short_help="Find the jump edges in a DSM.")
@options.together(_HEIGHTS, _RASTER, _COMMON, options.parameters)
@reporting
def edges(heights: tuple[str, ...], **choices: Any) -> None:
    """Write 1 on the thinned jump edges of HEIGHTS, one or more rasters, and 0 elsewhere, on their grid."""
    _filter("edges", heights, choices)


@click.command(short_help="Find the roof regions within footprints.")
@options.together(_HEIGHTS, click.argument("footprints"), _RASTER, _COMMON, _IN_FOOTPRINTS)
@reporting
def regions(heights: tuple[str, ...], footprints: str, **choices: Any) -> None:
    """Write a number for each planar region within the FOOTPRINTS, and 0 elsewhere, on the grid of the HEIGHTS."""
    _trace("regions", heights, footprints, choices)


@click.command(short_help="Find the steps and ridges within footprints.")
@options.together(
    _HEIGHTS,
    click.argument("footprints"),
    options.output("The vector file to write, or - for GeoJSON on standard output.", required=True),
)
@options.vector_format
@options.together(_COMMON, _IN_FOOTPRINTS)
@reporting
def lines(heights: tuple[str, ...], footprints: str, **choices: Any) -> None:
    """Write the lines that cut the FOOTPRINTS, each with its kind and its angle before and after rectification."""
    _trace("lines", heights, footprints, choices)


STAGES = [ground, smooth, edges, regions, lines]
