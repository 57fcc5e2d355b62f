"""dsmbuild run"""

import os
import time
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, printable, progress_bar, reporting
from dsmbuild.errors import OutputError
from dsmbuild.io.models.formats import TILES_3D, choose_format
from dsmbuild.io.models.target import check_target
from dsmbuild.io.output import STDOUT, check_output
from dsmbuild.io.paths import with_sidecars
from dsmbuild.io.report import write_report

STATUSES = ("ok", "simplified", "block", "skipped")


@click.command(short_help="Reconstruct buildings from heights and footprints.")
@click.argument("inputs", nargs=-1, required=True, metavar="HEIGHTS... [FOOTPRINTS]")
@options.output(
    "The file to write, a folder/ for a file per tile, or - for standard output.  [default: <first input>.city.json]"
)
@options.building_format
@options.overwrite
@options.creation
@click.option("--resume", is_flag=True, help="Finish an interrupted run into a folder.")
@click.option("--report", metavar="FILE", help="Write the summary and the parameters used as JSON.")
@click.option(
    "--lod",
    default="2.2",
    show_default=True,
    metavar="LIST",
    help="1.2, 1.3, 2.0, 2.2, a comma list, or all, which leaves out 2.0.",
)
@options.method
@options.sensor
@options.dtm
@options.footprints
@options.align
@options.floor_field
@click.option(
    "--height-field", metavar="NAME", help="The attribute with a height, for outlines without data."
)
@options.crs
@options.to_crs
@options.heights
@click.option(
    "--block-if",
    metavar="FIELD[=VALUE]",
    help="Make flat blocks of these footprints, such as greenhouses.",
)
@click.option(
    "--edits",
    metavar="FILE",
    help="Replay the edits that dsmbuild edit has saved, and use their dictionary.",
)
@options.parameters
@click.option("--strict", is_flag=True, help="Exit with 1 if any building is not ok.")
@options.jobs
@options.scheduler
@options.tile_size
@reporting
def run(
    inputs: tuple[str, ...], output: str | None, format_name: str | None, overwrite: bool,
    co: dict[str, str], resume: bool, report: str | None, params_file: str | None, settings: dict[str, str],
    strict: bool, **choices: Any,
) -> None:  # fmt: skip
    """Reconstruct a building for each of the FOOTPRINTS on the HEIGHTS.

    HEIGHTS are rasters (a DSM), point clouds, or folders of either. Without FOOTPRINTS, those are detected.
    """
    started, (heights, footprints) = time.perf_counter(), options.split_inputs(inputs)
    usual = choose_format("", format_name or "CityJSON")
    output = output or _beside(heights[0], ".3dtiles" if usual == TILES_3D else usual.suffix)
    files = [
        *heights,
        *with_sidecars(footprints or ""),
        choices["dtm"] or "",
        choices["edits"] or "",
        params_file or "",
    ]
    target = check_target(output, format_name, overwrite, resume, files)
    if report and os.path.realpath(report) == os.path.realpath(output):
        raise OutputError(f"{report}: is also the output; choose another --report")
    if report:
        check_output(report, overwrite or resume, files)
    params = options.chosen_params(params_file, settings)

    from dsmbuild.reconstruction.run import reconstruct

    with options.bad_usage():
        buildings = reconstruct(
            heights, footprints, params=params, isolate=is_own_process(), **choices
        )
    with progress_bar(f"{buildings.total:,} buildings") as progress:
        done = buildings.write(
            output,
            format=format_name,
            overwrite=overwrite,
            resume=resume,
            creation_options=co,
            progress=progress,
        )

    built, seconds = done.buildings - done.skipped, time.perf_counter() - started
    if report:
        paths = {
            "heights": heights,
            "footprints": footprints,
            "output": output,
            "format": target.format.name,
        }
        given = paths | {"crs": buildings.plan.run_settings.crs, "options": choices | {"co": co}}
        write_report(report, overwrite or resume, given, done, params, seconds)
    log.info(
        "%d buildings: %s",
        done.buildings,
        ", ".join(f"{getattr(done, status)} {status}" for status in STATUSES),
    )
    for reason, count in done.reasons.items():
        log.info("  %d %s", count, printable(reason))
    if sensors := ", ".join(f"{name} ({count:,})" for name, count in done.sensors.items()):
        log.info("Heights taken for: %s", sensors)
    log.info(
        "%d of %d solids accepted (%.1f%%)",
        done.accepted,
        built,
        100 * done.accepted / max(built, 1),
    )
    if warnings := ", ".join(f"{count:,} {name}" for name, count in done.warnings.items()):
        log.info("%d buildings have warnings: %s", done.warned, warnings)
    log.info("Wrote %s in %.1f s", "standard output" if output == STDOUT else output, seconds)
    if strict and done.ok < done.buildings:
        raise click.ClickException(
            f"{output}: {done.buildings - done.ok} buildings are not ok; each has a reason"
        )


def _beside(source: str, suffix: str) -> str:
    """The input's name with another extension: beside it, or here if it is no local file."""
    source = source.rstrip("/" + os.sep)
    if os.path.isdir(source):
        return os.path.abspath(source) + suffix
    name = source if os.path.exists(source) else os.path.basename(source.partition("?")[0])
    return os.path.splitext(name)[0] + suffix
