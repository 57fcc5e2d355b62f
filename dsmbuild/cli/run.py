"""dsmbuild run"""

import os
import time
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, printable, progress_bar, reporting
from dsmbuild.errors import ParameterError
from dsmbuild.io.buildings import FORMATS
from dsmbuild.io.params import read_params
from dsmbuild.io.paths import find_footprints, with_sidecars
from dsmbuild.io.target import check_target
from dsmbuild.params import Params

STATUSES = ("ok", "simplified", "block", "skipped")


@click.command(short_help="Reconstruct buildings from heights and footprints.")
@click.argument("heights", nargs=-1, required=True)
@click.argument("footprints")
@options.output("The file to write, or a folder/ for a file per tile.  [default: <first input>.city.json]")
@click.option(
    "-f",
    "--format",
    "format_name",
    metavar="NAME",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    help=f"{', '.join(FORMATS)}.  [default: by extension]",
)
@options.overwrite
@click.option("--resume", is_flag=True, help="Finish an interrupted run into a folder.")
@click.option("--lod", default="2.2", show_default=True, metavar="LIST", help="1.2, 1.3, 2.2, a comma list, or all.")
@click.option("--dtm", metavar="RASTER", help="A terrain model for the floors.  [default: found in the heights]")
@options.layer
@options.where
@options.bbox
@options.crs
@options.heights
@click.option(
    "--encoding", metavar="NAME", help="That of the footprints' text, such as CP1250.  [default: as declared]"
)
@click.option(
    "--keep-inactive", is_flag=True, help="Keep the BAG and BGT rows that are historic, demolished or unbuilt."
)
@click.option("--id-field", metavar="NAME", help="The footprints' id.  [default: identificatie, id or the like]")
@click.option(
    "--method",
    type=click.Choice(["raster", "points"]),
    default="raster",
    show_default=True,
    help="How roofs are found. points is the 3D BAG's method, and needs a cloud.",
)
@click.option("--block-if", metavar="FIELD[=VALUE]", help="Make flat blocks of these footprints, such as greenhouses.")
@click.option("--params", "params_file", metavar="FILE.toml", help="Parameters, a table per stage.")
@click.option(
    "--set", "settings", metavar="STAGE.NAME=VALUE", multiple=True, callback=options.pairs, help="One parameter."
)
@click.option("--strict", is_flag=True, help="Exit with 1 if any building is not ok.")
@options.jobs
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://host:8786.")
@click.option("--tile-size", type=click.IntRange(1), metavar="N", help="The most buildings per tile.  [default: 1000]")
@reporting
def run(
    heights: tuple[str, ...],
    footprints: str,
    output: str | None,
    format_name: str | None,
    overwrite: bool,
    resume: bool,
    lod: str,
    params_file: str | None,
    settings: dict[str, str],
    strict: bool,
    **selection: Any,
) -> None:
    """Reconstruct a building for each of the FOOTPRINTS on the HEIGHTS.

    HEIGHTS are rasters (a DSM), LAS/LAZ files, or folders of either.
    """
    started = time.perf_counter()
    paths = [*heights, footprints]
    if (place := find_footprints(paths)) < len(heights):
        footprints, heights = paths.pop(place), tuple(paths)
        log.warning("taking %s as the footprints, which usually come last", footprints)
    output = output or _beside(heights[0], FORMATS[format_name or "CityJSON"].suffix)
    inputs = [*heights, *with_sidecars(footprints), selection["dtm"] or "", params_file or ""]
    check_target(output, format_name, overwrite, resume, inputs)
    params = read_params(params_file) if params_file else Params()

    from dsmbuild.pipeline.run import reconstruct

    try:
        buildings = reconstruct(
            heights, footprints, lod=lod, params=params.updated(settings), isolate=True, **selection
        )
    except ParameterError as error:
        raise click.UsageError(str(error)) from error
    with progress_bar(buildings.total, "Buildings") as advance:
        done = buildings.write(output, format=format_name, overwrite=overwrite, resume=resume, progress=advance)

    built = done.buildings - done.skipped
    log.info("%d buildings: %s", done.buildings, ", ".join(f"{getattr(done, status)} {status}" for status in STATUSES))
    for reason, count in done.reasons.items():
        log.info("  %d %s", count, printable(reason))
    log.info("%d of %d solids accepted (%.1f%%)", done.accepted, built, 100 * done.accepted / max(built, 1))
    log.info("Wrote %s in %.1f s", output, time.perf_counter() - started)
    if strict and done.ok < done.buildings:
        raise click.ClickException(f"{output}: {done.buildings - done.ok} buildings are not ok; each has a reason")


def _beside(source: str, suffix: str) -> str:
    """The input's name with another extension: beside it, or here if it is no local file."""
    source = source.rstrip("/" + os.sep)
    if os.path.isdir(source):
        return os.path.abspath(source) + suffix
    name = source if os.path.exists(source) else os.path.basename(source.partition("?")[0])
    return os.path.splitext(name)[0] + suffix
