"""The command `dsmbuild landscape`."""

import time
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import (
    is_own_process,
    log,
    log_statuses,
    progress_bar,
    reporting,
)
from dsmbuild.cli.files import (
    output_name,
)
from dsmbuild.io.models.target import check_target


@click.command(short_help="Lift a topographic map to a 3D landscape with buildings.")
@click.argument("heights", nargs=-1, required=True)
@click.argument("topography")
@options.output(
    "The file to write, a folder/ for a file per tile, or - for standard output.", required=True
)
@click.option(
    "-f",
    "--format",
    metavar="NAME",
    help="CityJSON, CityJSONSeq, GLB, OBJ, PLY or STL.  [default: by extension]",
)
@options.overwrite
@click.option("--resume", is_flag=True, help="Finish an interrupted run into a folder.")
@click.option(
    "--scheme",
    metavar="FILE.toml",
    help="The classes of the map's layers.  [default: BGT and TOP10NL]",
)
@click.option(
    "--lod",
    default="1.2",
    show_default=True,
    metavar="LIST",
    help="The buildings' levels of detail: 1.2, 1.3, 2.2, a list, or all.",
)
@click.option(
    "--dtm",
    metavar="RASTER",
    help="The ground, which a DSM needs.  [default: the cloud's ground class]",
)
@options.ortho
@options.combine(
    options.bbox, options.encoding, options.keep_inactive, options.crs, options.heights
)
@options.combine(options.parameters, options.jobs, options.scheduler)
@click.option(
    "--tile-size",
    type=click.IntRange(1),
    metavar="N",
    help="The most objects per tile.  [default: 1000]",
)
@reporting
def landscape(
    heights: tuple[str, ...],
    topography: str,
    output: str,
    params_file: str | None,
    settings: dict[str, str],
    **choices: Any,
) -> None:
    """Lift the map TOPOGRAPHY to one 3D surface, with its buildings on it.

    HEIGHTS are classified LAS/LAZ files, or a DSM with --dtm. TOPOGRAPHY is a vector file with a
    layer per theme, such as water, roads, terrain, walls and bridges.
    """
    started = time.perf_counter()
    inputs = [*heights, topography, params_file or ""]
    check_target(output, choices["format"], choices["overwrite"], choices["resume"], inputs)
    params = options.chosen_params(params_file, settings)

    from dsmbuild.landscape.run import build_landscape

    with options.bad_usage(), progress_bar("Landscape") as progress:
        summary = build_landscape(
            heights,
            topography,
            output,
            params=params,
            isolate=is_own_process(),
            progress=progress,
            **choices,
        )
    log_statuses(summary, "objects")
    log.info("Wrote %s in %.1f s", output_name(output), time.perf_counter() - started)
