"""The command `dsmbuild convert`."""

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting
from dsmbuild.cli.files import (
    model_path,
    output_name,
)
from dsmbuild.io.models.target import check_target
from dsmbuild.io.units import Z_UNITS


@click.command(short_help="Write a model's buildings in another format.")
@click.argument("model")
@options.output(
    "The file to write, a folder/ for a file per tile, or - for standard output.", required=True
)
@options.building_format
@options.overwrite
@options.creation
@options.crs
@click.option(
    "--lod",
    metavar="LIST",
    help="Only these levels of detail, as the model names them.  [default: all]",
)
@click.option(
    "--dsm",
    metavar="RASTER",
    help="The grid for a GeoTIFF, and what its residual is taken against.",
)
@click.option(
    "--z-unit",
    type=click.Choice(list(Z_UNITS), case_sensitive=False),
    metavar="UNIT",
    help=f"The unit of the DSM's heights: {', '.join(Z_UNITS)}."
    "  [default: as declared, or the model's]",
)
@options.ortho
@options.tile_size
@reporting
def convert(
    model: str,
    output: str,
    format_name: str | None,
    overwrite: bool,
    co: dict[str, str],
    crs: str | None,
    lod: str | None,
    dsm: str | None,
    z_unit: str | None,
    ortho: str | None,
    tile_size: int | None,
) -> None:
    """Write the buildings of MODEL in another format.

    MODEL is CityJSON, CityJSONSeq, CityGML 1.0 or 2.0, a folder of those, or - for standard input.
    Buildings keep their attributes, levels of detail and surface types. The model's own textures
    and its other city objects are left out.
    """
    check_target(output, format_name, overwrite, None, [model, dsm or ""])

    from dsmbuild.convert import select_lods, write
    from dsmbuild.io.models.cityjson_read import open_model
    from dsmbuild.io.models.read import read_buildings

    with model_path(model) as path:
        opened = open_model(path)
        buildings = read_buildings(opened, crs)
        if lod and lod != "all":
            buildings = select_lods(buildings, [name.strip() for name in lod.split(",")])
        summary = write(
            buildings,
            output,
            format=format_name,
            overwrite=overwrite,
            creation_options=co,
            dsm=dsm,
            z_unit=z_unit,
            tile_size=tile_size,
            inputs=opened.paths,
            ortho=ortho,
        )
    log.info("Wrote %d buildings to %s", summary.buildings, output_name(output))
