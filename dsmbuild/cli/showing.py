"""What explain and view share: a page is saved, or served until Ctrl-C."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import click

from dsmbuild.cli.console import log
from dsmbuild.errors import OutputError
from dsmbuild.io.output import check_output, staged_file


def kind_of(output: str, kinds: tuple[str, ...], overwrite: bool, inputs: list[str]) -> str:
    """By the extension. Raises now what would go wrong with the output after the work."""
    if (
        kind := os.path.splitext(output)[1][1:]
        .lower()
        .replace("html", "htm")
        .replace("htm", "html")
    ) not in kinds:
        raise OutputError(
            f"{output}: the format is not known; end its name in .{' or .'.join(kinds)}"
        )
    check_output(output, overwrite, inputs)
    return kind


def save(content: bytes, output: str, overwrite: bool) -> None:
    with staged_file(output, overwrite) as scratch, open(scratch, "wb") as out:
        out.write(content)
    log.info("Wrote %s", output)


def serve(routes: Mapping[str, Any], port: int, browser: bool) -> None:
    """The address is data, and so goes to standard output."""
    import threading
    import webbrowser

    from dsmbuild.viewer.server import Server

    with Server(routes, port) as server, contextlib.suppress(KeyboardInterrupt):
        click.echo(server.url)
        log.info("Open that address in a browser on this machine. Ctrl-C stops it.")
        if browser:  # one that runs in the terminal would block
            threading.Thread(target=webbrowser.open, args=(server.url,), daemon=True).start()
        server.serve_forever()
