"""dsmbuild assess"""

import os
from dataclasses import astuple, fields
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, model_path, reporting
from dsmbuild.io.output import STDOUT, check_output, staged_file, text_output
from dsmbuild.io.paths import files_in
from dsmbuild.io.table import write_csv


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
    output = None if output == "-" else output
    if output:
        given = [model, *heights, choices["against"] or ""]
        inside = [file for path in filter(os.path.isdir, given) for file in files_in(path)]
        check_output(
            output,
            overwrite,
            given + [file for file in inside if not file.lower().endswith(".csv")],
        )

    import numpy as np

    from dsmbuild.assessment.run import Comparison
    from dsmbuild.assessment.run import assess as assess_model

    results = assess_model(
        click.get_current_context().with_resource(model_path(model)), heights, **choices
    )
    header, rows = [field.name for field in fields(results[0])], map(astuple, results)
    if output:
        with (
            staged_file(output, overwrite) as scratch,
            open(scratch, "w", encoding="utf-8", newline="") as out,
        ):
            write_csv(header, rows, out)
    else:
        with text_output(STDOUT) as out:
            write_csv(header, rows, out)

    errors, accepted = (
        [r.rmse for r in results if r.rmse is not None],
        sum(bool(r.accepted) for r in results),
    )
    log.info("%d buildings, %d of them without heights", len(results), len(results) - len(errors))
    if errors:
        log.info("%d of %d accepted (%.1f%%)", accepted, len(errors), 100 * accepted / len(errors))
        log.info("RMSE: median %.3f m, 95th percentile %.3f m", *np.percentile(errors, [50, 95]))
    if choices["against"]:
        pairs = [
            each for each in results if isinstance(each, Comparison) and each.other_id is not None
        ]
        same, theirs = (
            sum(bool(each.same_volume) for each in pairs),
            sum(bool(each.other_accepted) for each in pairs),
        )
        log.info(
            "%d buildings are in both models; the other has %d of them accepted", len(pairs), theirs
        )
        log.info("%d have the same volume to 5%% (%.1f%%)", same, 100 * same / max(len(pairs), 1))
