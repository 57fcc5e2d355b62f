"""The options that mean the same on every command."""

import math
from typing import Any

import click

from dsmbuild.io.units import Z_UNITS


def _bbox(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        left, bottom, right, top = box = tuple(map(float, text.replace(",", " ").split()))
    except ValueError:
        raise click.BadParameter("give four numbers, as xmin,ymin,xmax,ymax") from None
    if not (left < right and bottom < top and all(map(math.isfinite, box))):
        raise click.BadParameter("xmin must be less than xmax, and ymin less than ymax")
    return box


def pairs(_context: click.Context, _option: click.Parameter, items: tuple[str, ...]) -> dict[str, str]:
    """KEY=VALUE options as a dictionary."""
    if wrong := [item for item in items if "=" not in item]:
        raise click.BadParameter(f"'{wrong[0]}' has no '='; write KEY=VALUE")
    return {key.strip(): value for key, _, value in (item.partition("=") for item in items)}


def codes(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    """A list of LAS classes."""
    if text is None:
        return None
    items = [] if text.strip().lower() in ("", "none") else text.split(",")
    if not all(item.strip().isdecimal() and int(item) < 256 for item in items):
        raise click.BadParameter("give LAS class numbers from 0 to 255, such as 2,6")
    return [int(item) for item in items]


def heights(command: Any) -> Any:
    """What it may take to read heights right."""
    units = click.Choice(list(Z_UNITS), case_sensitive=False)
    for name, what in (
        ("ignore", "to leave out.  [default: 7,18]"),
        ("ground", "of ground.  [default: 2]"),
        ("building", "of buildings.  [default: 6]"),
    ):
        command = click.option(f"--{name}-classes", metavar="LIST", callback=codes, help=f"The LAS classes {what}")(
            command
        )
    help = f"The heights' unit: {', '.join(Z_UNITS)}.  [default: as declared, or that of the CRS]"
    return click.option("--z-unit", type=units, metavar="UNIT", help=help)(command)


def output(help: str, required: bool = False) -> Any:
    return click.option("-o", "--output", metavar="FILE", required=required, help=help)


overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
bbox = click.option(
    "--bbox", metavar="XMIN,YMIN,XMAX,YMAX", callback=_bbox, help="Only this area, in the heights' CRS."
)
crs = click.option("--crs", metavar="CRS", help="The CRS of an input that has none, such as EPSG:28992.")
creation = click.option("--co", metavar="KEY=VALUE", multiple=True, callback=pairs, help="A GDAL creation option.")
layer = click.option("-l", "--layer", metavar="NAME", help="The layer of the footprints.")
where = click.option("--where", metavar="SQL", help="Only the footprints that this attribute filter selects.")
jobs = click.option("-j", "--jobs", type=click.IntRange(1), metavar="N", help="Processes to use.  [default: all cores]")
