"""The command `dsmbuild demo`."""

import os
import shlex

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting
from dsmbuild.cli.convert import convert
from dsmbuild.cli.explain import explain
from dsmbuild.cli.run import run
from dsmbuild.cli.view import view
from dsmbuild.errors import OutputError

#: The files that the command writes, and what it says of each.
DEMO_FILES = {
    "area.tif": "a made-up town's surface model",
    "footprints.gpkg": "its footprints",
    "points.laz": "the survey behind that surface model",
    "ortho.tif": "its orthophoto",
    "town.city.json": "its buildings, at all levels of detail",
    "town.glb": "those with the photo on their roofs, for Blender and the like",
    "town.html": "the town in 3D: open this in a browser",
    "explain.html": "one house, stage by stage: open this too",
}


@click.command(short_help="Write a sample town, build it, and make pages to look at.")
@click.argument("folder", default="dsmbuild-demo")
@options.overwrite
@reporting
def demo(folder: str, overwrite: bool) -> None:
    """Write a made-up town into FOLDER, and run, view and explain it.

    FOLDER is dsmbuild-demo by default.
    """
    paths = [os.path.join(folder, name) for name in DEMO_FILES]
    area, footprints, points, ortho, model, textured, town_page, house_page = paths
    if os.path.isfile(folder):
        raise OutputError(f"{folder}: is a file; name a folder, new or existing")
    taken = [path for path in paths if os.path.exists(path)]
    if taken and not overwrite:
        raise OutputError(
            f"{taken[0]}: already exists; add --overwrite to replace it, or name another folder"
        )

    from dsmbuild.sample.files import write_cloud, write_ortho, write_sample

    write_sample(folder, overwrite)
    write_cloud(points, overwrite)
    write_ortho(ortho, overwrite)
    flags = ["--overwrite"] if overwrite else []
    _call(run, [*flags, f"--output={model}", "--lod=all"], [area, footprints])
    _call(convert, [*flags, f"--output={textured}", f"--ortho={ortho}"], [model])
    _call(view, [*flags, f"--output={town_page}", f"--dsm={area}", f"--ortho={ortho}"], [model])
    _call(explain, [*flags, f"--output={house_page}"], [area, footprints])

    width = max(map(len, paths))
    listing = [f"{path:<{width}}  {meaning}" for path, meaning in zip(paths, DEMO_FILES.values())]
    log.info("\n%s", "\n".join(listing))
    log.info("\nTo turn the knobs:  dsmbuild explain %s --live", shlex.join([area, footprints]))


def _call(command: click.Command, flags: list[str], inputs: list[str]) -> None:
    command.main([*flags, "--", *inputs], standalone_mode=False)
