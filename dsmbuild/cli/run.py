"""The command `dsmbuild run`."""

import os
import time
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import (
    is_own_process,
    log,
    log_statuses,
    progress_bar,
    reporting,
)
from dsmbuild.cli.files import (
    check_report_is_apart,
    files_in_folders,
    output_name,
    split_inputs,
)
from dsmbuild.io.models.formats import TILES_3D, choose_format
from dsmbuild.io.models.target import check_target
from dsmbuild.io.output import check_output
from dsmbuild.io.paths import with_sidecars
from dsmbuild.io.report import write_report
from dsmbuild.tiling.processes import spare_worker

if TYPE_CHECKING:
    from dsmbuild.tiling.tally import Summary


@click.command(short_help="Reconstruct buildings from heights and footprints.")
@click.argument("inputs", nargs=-1, required=True, metavar="HEIGHTS... [FOOTPRINTS]")
@options.output(
    "The file to write, a folder/ for a file per tile, or - for standard output."
    "  [default: <first input>.city.json]"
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
@options.ortho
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
    inputs: tuple[str, ...],
    output: str | None,
    format_name: str | None,
    overwrite: bool,
    co: dict[str, str],
    resume: bool,
    report: str | None,
    params_file: str | None,
    settings: dict[str, str],
    strict: bool,
    **choices: Any,
) -> None:
    """Reconstruct a building for each of the FOOTPRINTS on the HEIGHTS.

    HEIGHTS are rasters (a DSM), point clouds, or folders of either. Without FOOTPRINTS, the
    buildings are detected in the HEIGHTS.
    """
    started = time.perf_counter()
    heights, footprints = split_inputs(inputs)
    output = output or _default_output(heights[0], format_name)
    other_inputs = [choices["dtm"], choices["edits"], choices["ortho"], params_file]
    other_inputs += files_in_folders(filter(None, [choices["ortho"]]))
    protected = [*heights, *with_sidecars(footprints or ""), *filter(None, other_inputs)]
    target = check_target(output, format_name, overwrite, resume, protected)
    if report:
        check_report_is_apart(report, output)
        check_output(report, overwrite or resume, protected)
    params = options.chosen_params(params_file, settings)

    with _worker_started_early(choices["scheduler"]):
        from dsmbuild.reconstruction.run import reconstruct

        with options.bad_usage():
            buildings = reconstruct(
                heights, footprints, params=params, isolate=is_own_process(), **choices
            )
        with progress_bar(f"{buildings.total:,} buildings") as progress:
            summary = buildings.write(
                output,
                format=format_name,
                overwrite=overwrite,
                resume=resume,
                creation_options=co,
                progress=progress,
            )
    seconds = time.perf_counter() - started

    if report:
        given = {
            "heights": heights,
            "footprints": footprints,
            "output": output,
            "format": target.format.name,
            "crs": buildings.plan.run_settings.crs,
            "options": choices | {"co": co},
        }
        write_report(report, overwrite or resume, given, summary, params, seconds)
    _log_summary(summary)
    log.info("Wrote %s in %.1f s", output_name(output), seconds)
    not_ok = summary.buildings - summary.ok
    if strict and not_ok:
        raise click.ClickException(f"{output}: {not_ok} buildings are not ok; each has a reason")


def _worker_started_early(scheduler: str | None) -> AbstractContextManager[None]:
    """Start the first worker before the library is imported, if the run is sure to need one."""
    if scheduler or not is_own_process():
        return nullcontext()
    return spare_worker("dsmbuild.reconstruction.batch")


def _default_output(first_input: str, format_name: str | None) -> str:
    """Return the input's name with the format's extension: beside it, or here if it is remote."""
    format = choose_format("", format_name or "CityJSON")
    suffix = ".3dtiles" if format == TILES_3D else format.suffix
    path = first_input.rstrip("/" + os.sep)
    if os.path.isdir(path):
        return os.path.abspath(path) + suffix
    if not os.path.exists(path):
        address, _, _ = path.partition("?")
        path = os.path.basename(address)
    return os.path.splitext(path)[0] + suffix


def _log_summary(summary: "Summary") -> None:
    log_statuses(summary, "buildings")
    if summary.sensors:
        sensors = ", ".join(f"{name} ({count:,})" for name, count in summary.sensors.items())
        log.info("Heights taken for: %s", sensors)
    built = summary.buildings - summary.skipped
    percentage = 100 * summary.accepted / max(built, 1)
    log.info("%d of %d solids accepted (%.1f%%)", summary.accepted, built, percentage)
    if summary.warnings:
        warnings = ", ".join(f"{count:,} {name}" for name, count in summary.warnings.items())
        log.info("%d buildings have warnings: %s", summary.warned, warnings)
