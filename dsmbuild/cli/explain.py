"""dsmbuild explain"""

import re
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, printable, reporting
from dsmbuild.cli.showing import kind_of, save, serve

KINDS = ("html", "png", "pdf")


@click.command(short_help="Show how one building is made, stage by stage.")
@click.argument("inputs", nargs=-1, required=True, metavar="HEIGHTS... [FOOTPRINTS]")
@click.option("--id", "name", metavar="ID", help="The building.  [default: an instructive one]")
@options.output("An .html page, or a .png or .pdf sheet.  [default: explain-<id>.html]")
@options.overwrite
@click.option("--live", is_flag=True, help="Serve the page, with sliders for the main parameters.")
@options.together(
    options.port, options.browser, options.method, options.dtm, options.footprints, options.crs
)
@options.together(options.to_crs, options.align, options.floor_field)
@options.together(options.sensor, options.heights, options.parameters)
@reporting
def explain(
    inputs: tuple[str, ...], name: str | None, output: str | None, overwrite: bool, live: bool,
    port: int, browser: bool, params_file: str | None, settings: dict[str, str], **choices: Any,
) -> None:  # fmt: skip
    """Build one of the FOOTPRINTS on the HEIGHTS as run does, and draw what each stage made of it."""
    if live and output:
        raise click.UsageError("--live serves a page and -o saves one; choose one")
    (heights, footprints), params = (
        options.split_inputs(inputs),
        options.chosen_params(params_file, settings),
    )
    kind = kind_of(output, KINDS, overwrite, list(inputs)) if output else "html"

    from dsmbuild.reconstruction.run import reconstruct
    from dsmbuild.viewer.explain import explain_page, explain_sheet, live_routes
    from dsmbuild.viewer.recorder import open_recorder

    with options.bad_usage():
        plan = reconstruct(heights, footprints, params=params, **choices).plan
    with open_recorder(plan, name) as record:
        if name is None:
            log.info("Taking %s; --id chooses another", printable(record.footprint.id))
        if live:
            serve(live_routes(record, params), port, browser)
            return
        output = (
            output or f"explain-{re.sub(r'[^A-Za-z0-9._-]+', '_', record.footprint.id)[:80]}.html"
        )
        save(
            explain_page(record(params)) if kind == "html" else explain_sheet(record(params), kind),
            output,
            overwrite,
        )
