"""The command `dsmbuild edit`."""

import os
import re
from typing import Any

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting
from dsmbuild.cli.showing import serve
from dsmbuild.io.output import check_output
from dsmbuild.io.paths import shell_quoted


@click.command(short_help="Correct roofs in the browser, on their topology graphs.")
@click.argument("model")
@click.argument("heights", nargs=-1, required=True)
@click.option(
    "--edits",
    metavar="FILE",
    help="The edit file to make or add to.  [default: <model>.edits.json]",
)
@options.combine(options.port, options.browser, options.crs, options.heights)
@reporting
def edit(
    model: str,
    heights: tuple[str, ...],
    edits: str | None,
    port: int,
    browser: bool,
    **choices: Any,
) -> None:
    """Correct the roofs of MODEL that do not fit the HEIGHTS, worst first.

    MODEL stays as it is. Each edit is saved at once in a file, which run --edits replays.
    """
    if not edits:
        stem = re.sub(r"(\.city)?\.\w+$", "", model.rstrip("/" + os.sep))
        edits = f"{stem}.edits.json"
    check_output(os.path.abspath(edits), True, [model, *heights])

    from dsmbuild.edit.session import open_edit_session
    from dsmbuild.viewer.edit import edit_routes

    title = os.path.basename(os.path.abspath(model))
    with (
        options.bad_usage(),
        open_edit_session(model, heights, edits, **choices) as (session, fits),
    ):
        rejected = sum(not fit.accepted for fit in fits)
        log.info("%d of %d buildings are not accepted", rejected, len(fits))
        serve(edit_routes(session, fits, title, edits), port, browser)
    if session.edits.buildings or session.edits.entries:
        log.info("To build with these edits, add to dsmbuild run:  --edits %s", shell_quoted(edits))
