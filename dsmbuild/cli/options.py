"""The options that mean the same on every command."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import click

from dsmbuild.errors import ParameterError
from dsmbuild.io.models.formats import FORMATS, format_named
from dsmbuild.io.output import check_output
from dsmbuild.io.params import read_params
from dsmbuild.io.units import Z_UNITS
from dsmbuild.params import Params


def _parse_bbox(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        left, bottom, right, top = map(float, text.replace(",", " ").split())
    except ValueError:
        raise click.BadParameter("give four numbers, as xmin,ymin,xmax,ymax") from None
    box = (left, bottom, right, top)
    if not (left < right and bottom < top and all(map(math.isfinite, box))):
        raise click.BadParameter("xmin must be less than xmax, and ymin less than ymax")
    return box


def _parse_pairs(
    _context: click.Context, _option: click.Parameter, items: tuple[str, ...]
) -> dict[str, str]:
    """Collect options of the form KEY=VALUE in a dictionary."""
    pairs = {}
    for item in items:
        key, equals_sign, value = item.partition("=")
        if not equals_sign:
            raise click.BadParameter(f"'{item}' has no '='; write KEY=VALUE")
        pairs[key.strip()] = value
    return pairs


def parse_classes(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> list[int] | None:
    """Read a comma list of LAS classes, which may be empty or "none"."""
    if text is None:
        return None
    items = [] if text.strip().lower() in ("", "none") else text.split(",")
    if not all(item.strip().isdecimal() and int(item) < 256 for item in items):
        raise click.BadParameter("give LAS class numbers from 0 to 255, such as 2,6")
    return [int(item) for item in items]


def _check_format(
    _context: click.Context, _option: click.Parameter, name: str | None
) -> str | None:
    if name is not None and not format_named(name):
        raise click.BadParameter(f"'{name}' is not one of {', '.join(FORMATS)}")
    return name


def output(help: str, required: bool = False) -> Any:
    """Return the option -o, whose help differs between commands."""
    return click.option("-o", "--output", metavar="FILE", required=required, help=help)


overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
bbox = click.option(
    "--bbox",
    metavar="XMIN,YMIN,XMAX,YMAX",
    callback=_parse_bbox,
    help="Only this area, in the heights' CRS.",
)
crs = click.option(
    "--crs", metavar="CRS", help="The CRS of an input that has none, such as EPSG:28992."
)
to_crs = click.option(
    "--to-crs",
    metavar="CRS",
    help="The CRS to work and write in.  [default: that of the heights, or their UTM zone]",
)
align = click.option(
    "--align", is_flag=True, help="Move footprints that are off onto the heights, by up to 5 m."
)
floor_field = click.option(
    "--floor-field", metavar="NAME", help="The attribute with the floor's elevation in m."
)
creation = click.option(
    "--co",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_parse_pairs,
    help="A creation option of the format.",
)
layer = click.option("-l", "--layer", metavar="NAME", help="The layer of the footprints.")
where = click.option(
    "--where", metavar="SQL", help="Only the footprints that this attribute filter selects."
)
jobs = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="Processes to use.  [default: all cores]",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://host:8786."
)
vector_format = click.option(
    "-f",
    "--format",
    metavar="NAME",
    help="GPKG, GeoJSON or another of GDAL's.  [default: by extension]",
)
building_format = click.option(
    "-f",
    "--format",
    "format_name",
    metavar="NAME",
    callback=_check_format,
    help=f"{', '.join(FORMATS)}.  [default: by extension]",
)
raster_format = click.option(
    "-f",
    "--format",
    metavar="NAME",
    help="GTiff, COG or another of GDAL's.  [default: by extension]",
)
tile_size = click.option(
    "--tile-size",
    type=click.IntRange(1),
    metavar="N",
    help="The most buildings per tile.  [default: 1000]",
)
dtm = click.option(
    "--dtm",
    metavar="RASTER",
    help="A terrain model for the floors.  [default: found in the heights]",
)
ortho = click.option(
    "--ortho",
    metavar="FILE",
    help="An orthophoto to drape over the model: a raster, or a folder of those.",
)
id_field = click.option(
    "--id-field",
    metavar="NAME",
    help="The footprints' id.  [default: identificatie, id or the like]",
)
method = click.option(
    "--method",
    type=click.Choice(["raster", "points"]),
    default="raster",
    show_default=True,
    help="How roofs are found. points is the 3D BAG's method, and needs a cloud.",
)
sensor = click.option(
    "--sensor",
    type=click.Choice(["auto", "mean", "max", "stereo"]),
    default="auto",
    show_default=True,
    help="How the DSM was made: of cell means, of cell maxima or by image matching. "
    "auto estimates it.",
)
port = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    metavar="N",
    help="The port to serve on.  [default: a free one]",
)
browser = click.option(
    "--browser/--no-browser", default=True, help="Open the page that is served.  [default: browser]"
)
z_unit = click.option(
    "--z-unit",
    type=click.Choice(list(Z_UNITS), case_sensitive=False),
    metavar="UNIT",
    help=f"The heights' unit: {', '.join(Z_UNITS)}.  [default: as declared, or that of the CRS]",
)
encoding = click.option(
    "--encoding",
    metavar="NAME",
    help="The text encoding of the vector file, such as CP1250.  [default: as declared]",
)
keep_inactive = click.option(
    "--keep-inactive",
    is_flag=True,
    help="Keep the BAG and BGT rows that are historic, demolished or unbuilt.",
)
params_file = click.option(
    "--params", "params_file", metavar="FILE.toml", help="Parameters, a table per stage."
)
settings = click.option(
    "--set",
    "settings",
    metavar="STAGE.NAME=VALUE",
    multiple=True,
    callback=_parse_pairs,
    help="One parameter.",
)


def combine(*options: Any) -> Any:
    """Return one decorator for several options, which the help lists in this order."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _classes_option(name: str, what: str) -> Any:
    return click.option(
        f"--{name}-classes", metavar="LIST", callback=parse_classes, help=f"The LAS classes {what}"
    )


heights = combine(
    z_unit,
    _classes_option("building", "of buildings.  [default: 6]"),
    _classes_option("ground", "of ground.  [default: 2]"),
    _classes_option("ignore", "to leave out.  [default: 7,18]"),
)
footprints = combine(layer, where, bbox, id_field, encoding, keep_inactive)
parameters = combine(params_file, settings)


def chosen_params(path: str | None, values: dict[str, str]) -> Params:
    """Return the parameters from --params and --set.

    A fault in the file is bad input, and a fault in an option is bad usage.
    """
    params = read_params(path) if path else Params()
    with bad_usage():
        return params.updated(values)


def library_arguments(heights: tuple[str, ...], choices: dict[str, Any]) -> dict[str, Any]:
    """Check the output of a command that writes one GDAL file, and name its options for Python."""
    arguments = dict(choices)
    params_path = arguments.pop("params_file", None)
    check_output(arguments["output"], arguments["overwrite"], [*heights, params_path or ""])
    arguments["params"] = chosen_params(params_path, arguments.pop("settings", {}))
    arguments["creation_options"] = arguments.pop("co")
    return arguments


@contextlib.contextmanager
def bad_usage() -> Iterator[None]:
    """Turn the library's `ParameterError` into click's usage error, with exit status 2."""
    try:
        yield
    except ParameterError as error:
        raise click.UsageError(str(error)) from error
