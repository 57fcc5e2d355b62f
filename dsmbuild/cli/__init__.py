"""The command line, with a file per command.

A command parses its options, calls the library and prints. It imports the library only when it
runs, so that `--help` and a mistake in the options are answered at once.
"""

import click

from dsmbuild import __version__
from dsmbuild.cli.assess import assess
from dsmbuild.cli.compile import compile_ahead
from dsmbuild.cli.convert import convert
from dsmbuild.cli.demo import demo
from dsmbuild.cli.detect import detect
from dsmbuild.cli.edit import edit
from dsmbuild.cli.explain import explain
from dsmbuild.cli.label import label
from dsmbuild.cli.landscape import landscape
from dsmbuild.cli.qgis_plugin import qgis_plugin
from dsmbuild.cli.rasterize import rasterize
from dsmbuild.cli.refine import refine
from dsmbuild.cli.run import run
from dsmbuild.cli.stages import edges, ground, lines, regions, smooth
from dsmbuild.cli.validate import validate
from dsmbuild.cli.view import view


@click.group(
    commands=[
        run,
        detect,
        label,
        landscape,
        rasterize,
        ground,
        smooth,
        edges,
        regions,
        lines,
        validate,
        assess,
        refine,
        convert,
        explain,
        view,
        edit,
        demo,
        qgis_plugin,
        compile_ahead,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Turn a surface model and building footprints into watertight 3D buildings.

    \b
    Start with:  dsmbuild run area.tif footprints.gpkg
    Without data:  dsmbuild demo
    """
