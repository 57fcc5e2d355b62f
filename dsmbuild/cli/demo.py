"""dsmbuild demo"""

import os
import shlex

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting
from dsmbuild.cli.explain import explain
from dsmbuild.cli.run import run
from dsmbuild.cli.view import view
from dsmbuild.errors import OutputError

FILES = {
    "area.tif": "a made-up town's surface model",
    "footprints.gpkg": "its footprints",
    "points.laz": "the survey behind that surface model",
    "town.city.json": "its buildings, at all levels of detail",
    "town.html": "those in 3D: open this in a browser",
    "explain.html": "one house, stage by stage: open this too",
}


@click.command(short_help="Write a sample town, build it, and make pages to look at.")
@click.argument("folder", default="dsmbuild-demo")
@options.overwrite
@reporting
def demo(folder: str, overwrite: bool) -> None:
    """Write a made-up town into FOLDER, which is dsmbuild-demo by default, and run, view and explain it."""
    paths = area, footprints, points, model, town, house = [
        os.path.join(folder, name) for name in FILES
    ]
    if os.path.isfile(folder):
        raise OutputError(f"{folder}: is a file; name a folder, new or existing")
    if not overwrite and (taken := next(filter(os.path.exists, paths), None)):
        raise OutputError(
            f"{taken}: already exists; add --overwrite to replace it, or name another folder"
        )

    from dsmbuild.sample.files import write_cloud, write_sample

    write_sample(folder, overwrite)
    write_cloud(points, overwrite)
    for command, inputs, output in (
        (run, [area, footprints], model),
        (view, [model], town),
        (explain, [area, footprints], house),
    ):
        flags = [
            f"--output={output}",
            *["--lod=all"] * (command is run),
            *["--overwrite"] * overwrite,
        ]
        command.main([*flags, "--", *inputs], standalone_mode=False)
    log.info(
        "\n%s",
        "\n".join(
            f"{path:<{len(footprints)}}  {what}" for path, what in zip(paths, FILES.values())
        ),
    )
    log.info("\nTo turn the knobs:  dsmbuild explain %s --live", shlex.join([area, footprints]))
