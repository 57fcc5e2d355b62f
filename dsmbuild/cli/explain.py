"""The command `dsmbuild explain`."""

import re
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, printable, reporting
from dsmbuild.cli.files import (
    split_inputs,
)
from dsmbuild.cli.showing import check_extension, save, serve

#: At most this many characters of an id go into the name of its page.
MAX_ID_IN_FILE_NAME = 80


@click.command(short_help="Show how one building is made, stage by stage.")
@click.argument("inputs", nargs=-1, required=True, metavar="HEIGHTS... [FOOTPRINTS]")
@click.option("--id", "name", metavar="ID", help="The building.  [default: an instructive one]")
@options.output("An .html page, or a .png or .pdf sheet.  [default: explain-<id>.html]")
@options.overwrite
@click.option("--live", is_flag=True, help="Serve the page, with sliders for the main parameters.")
@options.combine(
    options.port, options.browser, options.method, options.dtm, options.footprints, options.crs
)
@options.combine(options.to_crs, options.align, options.floor_field)
@options.combine(options.sensor, options.heights, options.parameters)
@reporting
def explain(
    inputs: tuple[str, ...],
    name: str | None,
    output: str | None,
    overwrite: bool,
    live: bool,
    port: int,
    browser: bool,
    params_file: str | None,
    settings: dict[str, str],
    **choices: Any,
) -> None:
    """Build one of the FOOTPRINTS on the HEIGHTS as run does, and draw the result of each stage."""
    if live and output:
        raise click.UsageError("--live serves a page and -o saves one; choose one")
    heights, footprints = split_inputs(inputs)
    params = options.chosen_params(params_file, settings)
    kind = "html"
    if output:
        kind = check_extension(output, ("html", "png", "pdf"), overwrite, list(inputs))

    from dsmbuild.reconstruction.run import reconstruct
    from dsmbuild.viewer.explain import explain_page, explain_sheet, live_routes
    from dsmbuild.viewer.recorder import open_recorder

    with options.bad_usage():
        run = reconstruct(heights, footprints, params=params, **choices).plan
    with open_recorder(run, name) as recorder:
        building_id = recorder.footprint.id
        if name is None:
            log.info("Taking %s; --id chooses another", printable(building_id))
        if live:
            serve(live_routes(recorder, params), port, browser)
            return
        record = recorder(params)
        content = explain_page(record) if kind == "html" else explain_sheet(record, kind)
        save(content, output or _default_output(building_id), overwrite)


def _default_output(building_id: str) -> str:
    safe_id = re.sub(r"[^A-Za-z0-9._-]+", "_", building_id)
    return f"explain-{safe_id[:MAX_ID_IN_FILE_NAME]}.html"
