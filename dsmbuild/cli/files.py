"""Checks of the paths that several commands are given."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator

from dsmbuild.cli.console import log
from dsmbuild.errors import OutputError
from dsmbuild.io.output import STDOUT
from dsmbuild.io.paths import files_in, footprints_among, is_heights_path


def output_name(output: str) -> str:
    """Return what a message calls an output."""
    return "standard output" if output == STDOUT else output


def sort_inputs(heights: tuple[str, ...], footprints: str) -> tuple[tuple[str, ...], str]:
    """Return the heights and the footprints, also if they were given the other way round."""
    paths = [*heights, footprints]
    position = footprints_among(paths)
    footprints = paths.pop(position)
    if position < len(heights):
        log.warning("taking %s as the footprints, which usually come last", footprints)
    return tuple(paths), footprints


def split_inputs(inputs: tuple[str, ...]) -> tuple[tuple[str, ...], str | None]:
    """Return the heights among some inputs, and the footprints if there are any."""
    if len(inputs) == 1 or all(map(is_heights_path, inputs)):
        return inputs, None
    return sort_inputs(inputs[:-1], inputs[-1])


def files_in_folders(paths: Iterable[str]) -> list[str]:
    """Return the files in those of some paths that are folders."""
    return [file for path in paths if os.path.isdir(path) for file in files_in(path)]


def check_report_is_apart(report: str, output: str) -> None:
    """Raise `OutputError` if a report would replace the output."""
    if os.path.realpath(report) == os.path.realpath(output):
        raise OutputError(f"{report}: is also the output; choose another --report")


@contextlib.contextmanager
def model_path(path: str) -> Iterator[str]:
    """Give the path itself, or for "-" that of a scratch file which holds standard input."""
    if path != "-":
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder:
        scratch = os.path.join(folder, "standard input")
        with open(scratch, "wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        yield scratch
