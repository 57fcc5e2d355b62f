"""dsmbuild run"""

import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, printable, reporting, with_progress
from dsmbuild.errors import ParameterError
from dsmbuild.io.buildings import FORMATS, choose_format, write
from dsmbuild.io.output import check_output
from dsmbuild.io.params import read_params
from dsmbuild.params import Params

if TYPE_CHECKING:
    from dsmbuild.model import Building

STATUSES = ("ok", "simplified", "block", "skipped")


@click.command(short_help="Reconstruct buildings from heights and footprints.")
@click.argument("heights", nargs=-1, required=True)
@click.argument("footprints")
@options.output("The file to write.  [default: <first input>.city.json]")
@click.option(
    "-f",
    "--format",
    "format_name",
    metavar="NAME",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    help=f"{', '.join(FORMATS)}.  [default: by extension]",
)
@options.overwrite
@click.option("--lod", default="2.2", show_default=True, metavar="LIST", help="1.2, 1.3, 2.2, a comma list, or all.")
@click.option("--dtm", metavar="RASTER", help="A terrain model for the floors.  [default: found in the heights]")
@options.layer
@options.where
@options.bbox
@options.crs
@click.option("--id-field", metavar="NAME", help="The footprints' id.  [default: identificatie, id or the like]")
@click.option(
    "--method", type=click.Choice(["raster"]), default="raster", expose_value=False, help="How roofs are found."
)
@click.option("--block-if", metavar="FIELD[=VALUE]", help="Make flat blocks of these footprints, such as greenhouses.")
@click.option("--params", "params_file", metavar="FILE.toml", help="Parameters, a table per stage.")
@click.option(
    "--set", "settings", metavar="STAGE.NAME=VALUE", multiple=True, callback=options.pairs, help="One parameter."
)
@click.option("--strict", is_flag=True, help="Exit with 1 if any building is not ok.")
@options.jobs
@reporting
def run(
    heights: tuple[str, ...],
    footprints: str,
    output: str | None,
    format_name: str | None,
    overwrite: bool,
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
    output = output or _beside(heights[0], FORMATS[format_name or "CityJSON"].suffix)
    choose_format(output, format_name)
    check_output(output, overwrite, [*heights, footprints, selection["dtm"] or "", params_file or ""])
    params = read_params(params_file) if params_file else Params()

    from dsmbuild.pipeline.run import parse_lods, reconstruct

    try:
        params, lods = params.updated(settings), parse_lods(lod)
    except ParameterError as error:
        raise click.UsageError(str(error)) from error
    buildings, tally = reconstruct(heights, footprints, lod=lods, params=params, **selection), Counter[str]()
    counted = _count(with_progress(buildings, buildings.total, "Buildings"), tally)
    write(counted, output, format=format_name, overwrite=overwrite)

    built = buildings.total - tally["skipped"]
    log.info("%d buildings: %s", buildings.total, ", ".join(f"{tally[status]} {status}" for status in STATUSES))
    log.info("%d of %d solids accepted (%.1f%%)", tally["accepted"], built, 100 * tally["accepted"] / max(built, 1))
    log.info("Wrote %s in %.1f s", output, time.perf_counter() - started)
    if strict and tally["ok"] < buildings.total:
        raise click.ClickException(f"{output}: {buildings.total - tally['ok']} buildings are not ok; each has a reason")


def _beside(source: str, suffix: str) -> str:
    """The input's name with another extension: beside it, or here if it is no local file."""
    source = source.rstrip("/" + os.sep)
    if os.path.isdir(source):
        return os.path.abspath(source) + suffix
    return os.path.splitext(source if os.path.exists(source) else os.path.basename(source))[0] + suffix


def _count(buildings: Iterable["Building"], tally: Counter[str]) -> Iterator["Building"]:
    for building in buildings:
        tally[building.status] += 1
        tally["accepted"] += bool(building.attributes.get("accepted"))
        if building.reason:
            log.debug("%s: %s: %s", printable(building.id), building.status, building.reason)
        yield building
