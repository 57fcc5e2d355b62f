"""The command `dsmbuild refine`."""

import os
import time
from collections import Counter
from dataclasses import asdict, dataclass
from statistics import median
from typing import TYPE_CHECKING, Any, Self

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import (
    is_own_process,
    log,
    printable,
    progress_bar,
    reporting,
)
from dsmbuild.cli.files import (
    check_report_is_apart,
    files_in_folders,
    model_path,
    output_name,
)
from dsmbuild.errors import OutputError
from dsmbuild.io.models.target import check_target
from dsmbuild.io.output import STDOUT, check_output
from dsmbuild.io.report import write_report

if TYPE_CHECKING:
    from dsmbuild.refine.batch import Refinement


@dataclass(frozen=True)
class RefinementTotals:
    """The summary of a run of `refine`.

    The fit is that of the `measured` buildings, which have heights. An RMSE is a median in metres.
    """

    buildings: int
    refined: int
    planes: int
    steps: int
    reasons: dict[str, int]
    measured: int
    accepted_before: int
    accepted_after: int
    rmse_before: float | None
    rmse_after: float | None

    @classmethod
    def of(cls, results: list["Refinement"]) -> Self:
        """Add up the results of all buildings."""
        # What follows a bracket in a reason differs from building to building.
        reasons = Counter(result.reason.partition(" (")[0] for result in results if result.reason)
        measured = [result for result in results if result.points]
        return cls(
            buildings=len(results),
            refined=len(results) - reasons.total(),
            planes=sum(result.planes for result in results),
            steps=sum(result.steps for result in results),
            reasons=dict(reasons.most_common()),
            measured=len(measured),
            accepted_before=sum(bool(result.accepted_before) for result in results),
            accepted_after=sum(bool(result.accepted_after) for result in results),
            rmse_before=_median_rmse([result.rmse_before for result in measured]),
            rmse_after=_median_rmse([result.rmse_after for result in measured]),
        )


def _median_rmse(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(median(known), 3) if known else None


@click.command(short_help="Refit the roofs of a model to a DSM or a cloud.")
@click.argument("model")
@click.argument("heights", nargs=-1, required=True)
@options.output(
    "The file to write, a folder/ for a folder, or - for standard output.", required=True
)
@options.combine(options.building_format, options.overwrite)
@click.option(
    "--report",
    metavar="FILE",
    help="Write the summary, each building's fit and the parameters as JSON.",
)
@options.combine(options.crs, options.heights, options.parameters, options.jobs, options.scheduler)
@reporting
def refine(
    model: str,
    heights: tuple[str, ...],
    output: str,
    format_name: str | None,
    overwrite: bool,
    report: str | None,
    params_file: str | None,
    settings: dict[str, str],
    **choices: Any,
) -> None:
    """Copy MODEL, from any producer, with its LoD2 roofs refitted to the HEIGHTS.

    MODEL is CityJSON, CityJSONSeq, CityGML 1.0 or 2.0, a folder of those, or - for standard input.
    If the output has the same format, everything but the roofs is copied as it is. A building that
    would fit worse or be invalid is kept as it was.
    """
    started = time.perf_counter()
    inputs = [model, *heights, params_file or ""]
    inputs += files_in_folders(inputs)
    check_target(output, format_name, overwrite, None, inputs)
    if report:
        _check_report(report, output, overwrite, inputs)
    params = options.chosen_params(params_file, settings)

    from dsmbuild.refine.run import refine_model

    with options.bad_usage(), model_path(model) as path, progress_bar("Buildings") as progress:
        results = refine_model(
            path,
            heights,
            output,
            format=format_name,
            overwrite=overwrite,
            params=params,
            isolate=is_own_process(),
            progress=progress,
            **choices,
        )
    totals = RefinementTotals.of(results)
    _log_results(results, totals)
    if report:
        given = {
            "model": model,
            "heights": heights,
            "output": output,
            "options": choices,
            "buildings": [_report_row(result) for result in results],
        }
        write_report(report, overwrite, given, totals, params, time.perf_counter() - started)
    log.info("Wrote %s in %.1f s", output_name(output), time.perf_counter() - started)


def _check_report(report: str, output: str, overwrite: bool, inputs: list[str]) -> None:
    check_report_is_apart(report, output)
    if report != STDOUT and os.path.dirname(os.path.realpath(report)) == os.path.realpath(output):
        raise OutputError(
            f"{report}: is in the output folder, where it would pass for a tile; "
            "choose another --report"
        )
    check_output(report, overwrite, inputs)


def _report_row(result: "Refinement") -> dict[str, Any]:
    """Return one building's figures, without the solver's times, which differ between runs."""
    row = asdict(result)
    del row["solves"]
    return row


def _log_results(results: list["Refinement"], totals: RefinementTotals) -> None:
    for result in results:
        fit = ""
        if result.points:
            fit = f"RMSE {result.rmse_before} m before and {result.rmse_after} m after; "
        log.debug("%s: %s%s", printable(result.id), fit, result.reason or _describe_changes(result))
    changes = _describe_changes(totals)
    log.info("%d buildings: %d refined, with %s", totals.buildings, totals.refined, changes)
    for reason, count in totals.reasons.items():
        log.info("  %d kept: %s", count, reason)
    if totals.measured:
        log.info("Median RMSE: %.3f m before, %.3f m after", totals.rmse_before, totals.rmse_after)
        log.info(
            "Accepted: %d before, %d after, of %d",
            totals.accepted_before,
            totals.accepted_after,
            totals.measured,
        )


def _describe_changes(counts: "Refinement | RefinementTotals") -> str:
    return f"{counts.planes} new planes and {counts.steps} moved steps"
