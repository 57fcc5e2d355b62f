"""dsmbuild refine"""

import os
import time
from collections import Counter
from dataclasses import asdict, dataclass
from statistics import median
from typing import TYPE_CHECKING, Any, Self

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import is_own_process, log, model_path, printable, progress_bar, reporting
from dsmbuild.cli.stages import place_of
from dsmbuild.errors import OutputError
from dsmbuild.io.models.target import check_target
from dsmbuild.io.output import STDOUT, check_output
from dsmbuild.io.paths import files_in
from dsmbuild.io.report import write_report

if TYPE_CHECKING:
    from dsmbuild.refine.batch import Refinement


@dataclass(frozen=True)
class Totals:
    """The fit is that of the buildings with heights."""

    buildings: int
    refined: int
    planes: int
    steps: int
    reasons: dict[str, int]
    measured: int
    accepted_before: int
    accepted_after: int
    rmse_before: float | None  # m, the median
    rmse_after: float | None

    @classmethod
    def of(cls, done: list["Refinement"]) -> Self:
        reasons = Counter(each.reason.partition(" (")[0] for each in done if each.reason)
        fits = [(each.rmse_before, each.rmse_after) for each in done if each.points]
        before, after = [round(median(its), 3) for its in zip(*fits)] or (None, None)
        accepted = (
            sum(bool(each.accepted_before) for each in done),
            sum(bool(each.accepted_after) for each in done),
        )
        changes = sum(each.planes for each in done), sum(each.steps for each in done)
        counts = len(done), len(done) - reasons.total(), *changes
        return cls(*counts, dict(reasons.most_common()), len(fits), *accepted, before, after)


@click.command(short_help="Refit the roofs of a model to a DSM or a cloud.")
@click.argument("model")
@click.argument("heights", nargs=-1, required=True)
@options.output(
    "The file to write, a folder/ for a folder, or - for standard output.", required=True
)
@options.together(options.building_format, options.overwrite)
@click.option(
    "--report",
    metavar="FILE",
    help="Write the summary, each building's fit and the parameters as JSON.",
)
@options.together(options.crs, options.heights, options.parameters, options.jobs, options.scheduler)
@reporting
def refine(
    model: str, heights: tuple[str, ...], output: str, format_name: str | None, overwrite: bool, report: str | None,
    params_file: str | None, settings: dict[str, str], **choices: Any,
) -> None:  # fmt: skip
    """Copy MODEL, from any producer, with its LoD2 roofs refitted to the HEIGHTS.

    MODEL is CityJSON, CityJSONSeq, CityGML 1.0 or 2.0, a folder of those, or - for standard input. In its own format
    all else passes through. A building that would fit worse or be invalid is kept as it was.
    """
    started, given = time.perf_counter(), [model, *heights, params_file or ""]
    files = given + [file for path in filter(os.path.isdir, given) for file in files_in(path)]
    check_target(output, format_name, overwrite, None, files)
    if report and os.path.realpath(report) == os.path.realpath(output):
        raise OutputError(f"{report}: is also the output; choose another --report")
    if (
        report
        and report != STDOUT
        and os.path.dirname(os.path.realpath(report)) == os.path.realpath(output)
    ):
        raise OutputError(
            f"{report}: is in the output folder, where it would pass for a tile; choose another --report"
        )
    check_output(report or STDOUT, overwrite, files)
    params = options.chosen_params(params_file, settings)

    from dsmbuild.refine.run import refine_model

    with options.bad_usage(), model_path(model) as path, progress_bar("Buildings") as progress:
        done = refine_model(
            path, heights, output, format=format_name, overwrite=overwrite, params=params, isolate=is_own_process(),
            progress=progress, **choices,
        )  # fmt: skip
    _tell(done, totals := Totals.of(done))
    if report:
        rows = [
            {name: value for name, value in asdict(each).items() if name != "solves"}
            for each in done
        ]
        inputs = {
            "model": model,
            "heights": heights,
            "output": output,
            "options": choices,
            "buildings": rows,
        }
        write_report(report, overwrite, inputs, totals, params, time.perf_counter() - started)
    log.info("Wrote %s in %.1f s", place_of(output), time.perf_counter() - started)


def _tell(done: list["Refinement"], totals: Totals) -> None:
    for each in done:
        fit = (
            f"RMSE {each.rmse_before} m before and {each.rmse_after} m after; "
            if each.points
            else ""
        )
        log.debug("%s: %s%s", printable(each.id), fit, each.reason or _changes(each))
    log.info(
        "%d buildings: %d refined, with %s", totals.buildings, totals.refined, _changes(totals)
    )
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


def _changes(done: "Refinement | Totals") -> str:
    return f"{done.planes} new planes and {done.steps} moved steps"
