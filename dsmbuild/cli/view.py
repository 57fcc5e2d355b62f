"""The command `dsmbuild view`."""

import os

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import reporting
from dsmbuild.cli.files import files_in_folders, model_path
from dsmbuild.cli.showing import check_extension, save, serve
from dsmbuild.errors import InputError


@click.command(short_help="Look at a model in 3D.")
@click.argument("model")
@options.output("An .html page to hand out, or a .png picture.  [default: open it in the browser]")
@options.overwrite
@click.option(
    "--lod", metavar="LOD", help="The level of detail to show first.  [default: the highest]"
)
@click.option(
    "--dsm",
    metavar="RASTER",
    multiple=True,
    help="A surface model. The buildings stand on its ground, and it can be laid over them.",
)
@options.combine(options.ortho, options.crs, options.z_unit, options.port, options.browser)
@reporting
def view(
    model: str,
    output: str | None,
    overwrite: bool,
    lod: str | None,
    dsm: tuple[str, ...],
    ortho: str | None,
    crs: str | None,
    z_unit: str | None,
    port: int,
    browser: bool,
) -> None:
    """Show the buildings and any landscape of MODEL, which may be any model that convert reads."""
    rasters = [*dsm, ortho] if ortho else [*dsm]
    inputs = [model, *rasters, *files_in_folders(rasters)]
    kind = check_extension(output, ("html", "png"), overwrite, inputs) if output else "html"

    from dsmbuild.io.models.cityjson_read import open_model
    from dsmbuild.landscape.read import read_landscape
    from dsmbuild.viewer.surroundings import read_surroundings
    from dsmbuild.viewer.view import render_png, view_page

    with model_path(model) as path:
        name = os.path.basename(os.path.abspath(path))
        city_model = open_model(path)
        buildings = read_landscape(city_model)
    lods = sorted({level for building in buildings for level in building.solids})
    if lod and lod not in lods:
        raise InputError(f"{model}: has no LoD {lod}; choose one of {', '.join(lods)} with --lod")
    surroundings = read_surroundings(
        city_model, model, buildings, dsm=dsm, ortho=ortho, crs=crs, z_unit=z_unit
    )
    if kind == "png":
        content = render_png(buildings, lod, surroundings)
    else:
        content = view_page(name, buildings, lod, surroundings)
    if output:
        save(content, output, overwrite)
    else:
        serve({"/": lambda _: ("text/html", content)}, port, browser)
