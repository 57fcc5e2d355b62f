"""The command `dsmbuild assess`."""

from dataclasses import astuple, fields
from typing import TYPE_CHECKING, Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, progress_bar, reporting
from dsmbuild.cli.files import files_in_folders, model_path
from dsmbuild.io.output import STDOUT, check_output, staged_file, text_output
from dsmbuild.io.table import write_csv

if TYPE_CHECKING:
    from dsmbuild.assessment.run import Assessment


@click.command(short_help="Measure how well a model fits a DSM or a cloud.")
@click.argument("model")
@click.argument("heights", nargs=-1, required=True)
@options.output("The CSV file to write.  [default: standard output]")
@options.overwrite
@click.option(
    "--lod",
    metavar="LOD",
    help="The level of detail to assess.  [default: each building's highest]",
)
@click.option(
    "--against", metavar="OTHER", help="Another model, to compare with building by building."
)
@options.crs
@options.heights
@options.sensor
@reporting
def assess(
    model: str, heights: tuple[str, ...], output: str | None, overwrite: bool, **choices: Any
) -> None:
    """Compare each building in MODEL, from any producer, with the HEIGHTS within its plan.

    Writes a CSV row per building, and a summary to standard error. A building is accepted if no
    patch over 3 m² lies more than 0.3 m from it.
    """
    output = output or STDOUT
    if output != STDOUT:
        inputs = [model, *heights, choices["against"] or ""]
        # An earlier result in an input folder may be replaced.
        inputs += [file for file in files_in_folders(inputs) if not file.lower().endswith(".csv")]
        check_output(output, overwrite, inputs)

    from dsmbuild.assessment.run import assess as assess_model

    with model_path(model) as path, progress_bar("Buildings") as progress:
        results = assess_model(path, heights, progress=progress, **choices)
    _write_table(results, output, overwrite)
    _log_fit(results)
    if choices["against"]:
        _log_comparison(results)


def _write_table(results: list["Assessment"], output: str, overwrite: bool) -> None:
    header = [field.name for field in fields(results[0])]
    rows = map(astuple, results)
    if output == STDOUT:
        with text_output(STDOUT) as stream:
            write_csv(header, rows, stream)
        return
    with (
        staged_file(output, overwrite) as scratch,
        open(scratch, "w", encoding="utf-8", newline="") as stream,
    ):
        write_csv(header, rows, stream)


def _log_fit(results: list["Assessment"]) -> None:
    import numpy as np

    errors = [result.rmse for result in results if result.rmse is not None]
    log.info("%d buildings, %d of them without heights", len(results), len(results) - len(errors))
    if errors:
        accepted = sum(bool(result.accepted) for result in results)
        log.info("%d of %d accepted (%.1f%%)", accepted, len(errors), 100 * accepted / len(errors))
        log.info("RMSE: median %.3f m, 95th percentile %.3f m", *np.percentile(errors, [50, 95]))


def _log_comparison(results: list["Assessment"]) -> None:
    from dsmbuild.assessment.run import Comparison

    comparisons = [result for result in results if isinstance(result, Comparison)]
    pairs = [comparison for comparison in comparisons if comparison.other_id is not None]
    accepted = sum(bool(pair.other_accepted) for pair in pairs)
    same = sum(bool(pair.same_volume) for pair in pairs)
    log.info(
        "%d buildings are in both models; the other has %d of them accepted", len(pairs), accepted
    )
    log.info("%d have the same volume to 5%% (%.1f%%)", same, 100 * same / max(len(pairs), 1))
