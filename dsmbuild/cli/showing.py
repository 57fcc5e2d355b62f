"""Save a page, or serve it until Ctrl-C, for the commands `explain`, `view` and `edit`."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import click

from dsmbuild.cli.console import log
from dsmbuild.errors import OutputError
from dsmbuild.io.output import check_output, staged_file


def check_extension(output: str, kinds: tuple[str, ...], overwrite: bool, inputs: list[str]) -> str:
    """Check an output before the work, and return which of the `kinds` its extension names."""
    kind = os.path.splitext(output)[1].removeprefix(".").lower()
    if kind == "htm":
        kind = "html"
    if kind not in kinds:
        raise OutputError(
            f"{output}: the format is not known; end its name in .{' or .'.join(kinds)}"
        )
    check_output(output, overwrite, inputs)
    return kind


def save(content: bytes, output: str, overwrite: bool) -> None:
    """Write a page or a picture, whole or not at all."""
    with staged_file(output, overwrite) as scratch, open(scratch, "wb") as out:
        out.write(content)
    log.info("Wrote %s", output)


def serve(routes: Mapping[str, Any], port: int, browser: bool) -> None:
    """Serve a page until Ctrl-C. Its address is data, and so goes to standard output."""
    import threading
    import webbrowser

    from dsmbuild.viewer.server import Server

    with Server(routes, port) as server, contextlib.suppress(KeyboardInterrupt):
        click.echo(server.url)
        log.info("Open that address in a browser on this machine. Ctrl-C stops it.")
        if browser:
            # A browser that runs in the terminal would block.
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()
