"""The options that mean the same on every command."""

import math
from typing import Any

import click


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
