"""The command `dsmbuild label`."""

import time
from dataclasses import asdict
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, progress_bar, reporting
from dsmbuild.cli.files import (
    output_name,
)
from dsmbuild.io.output import check_output


@click.command(short_help="Label the ground and the buildings in a point cloud.")
@click.argument("cloud")
@click.option(
    "--footprints",
    metavar="FILE",
    help="The outlines of the buildings.  [default: those of --model]",
)
@click.option("--dsm", metavar="RASTER", help="A surface model, for the height of the roofs.")
@click.option(
    "--dtm", metavar="RASTER", help="A terrain model, for the ground.  [default: found in --dsm]"
)
@click.option(
    "--model",
    metavar="MODEL",
    help="3D buildings, whose roofs come before --dsm and have no trees.",
)
@options.output("The LAS or LAZ file to write, or - for standard output.", required=True)
@click.option("-f", "--format", metavar="NAME", help="LAS or LAZ.  [default: by extension]")
@options.combine(
    options.overwrite, options.layer, options.where, options.encoding, options.keep_inactive
)
@options.combine(options.bbox, options.crs, options.z_unit)
@click.option(
    "--keep-classes",
    metavar="LIST",
    callback=options.parse_classes,
    help="The LAS classes to leave as they are, such as 7,18.",
)
@options.combine(options.parameters, options.jobs, options.scheduler)
@click.option(
    "--tile-points",
    type=click.IntRange(1),
    metavar="N",
    help="The most points per tile.  [default: 1000000]",
)
@reporting
def label(
    cloud: str, output: str, params_file: str | None, settings: dict[str, str], **choices: Any
) -> None:
    """Copy CLOUD, a LAS or LAZ file, with the classes 2 (ground), 6 (building) and 1 (other).

    Every point, its order and its other fields are kept.
    """
    started = time.perf_counter()
    check_output(output, choices["overwrite"], [cloud, params_file or ""])
    params = options.chosen_params(params_file, settings)

    from dsmbuild.label.run import label_cloud

    with options.bad_usage(), progress_bar("Points") as progress:
        labelled = label_cloud(
            cloud, output, params=params, isolate=is_own_process(), progress=progress, **choices
        )
    counts = asdict(labelled)
    if not counts["unchanged"]:
        del counts["unchanged"]
    by_class = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    log.info("%s points: %s", f"{sum(counts.values()):,}", by_class)
    log.info("Wrote %s in %.1f s", output_name(output), time.perf_counter() - started)
