"""Where buildings go: into one file, a folder of tiles, or standard output."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from dsmbuild.errors import OutputError
from dsmbuild.io.models.folder import check_folder
from dsmbuild.io.models.formats import TILES_3D, TILESET, OutputFormat, choose_format, format_named
from dsmbuild.io.output import STDOUT, check_output, is_folder


class OutputTarget(NamedTuple):
    path: str
    format: OutputFormat
    is_folder: bool
    overwrite: bool
    resume: bool
    inputs: tuple[str, ...] = ()  # that must not be replaced


def check_target(
    path: str, format: str | None, overwrite: bool, resume: bool | None, inputs: Iterable[str] = ()
) -> OutputTarget:
    """Raises now what would otherwise go wrong after the work. `resume` is None where it is not on offer."""
    inputs = tuple(inputs)
    if resume and overwrite:
        raise OutputError(
            f"{path}: --resume keeps what is there and --overwrite replaces it; choose one"
        )
    is_tileset = format_named(format) == TILES_3D if format else os.path.basename(path) == TILESET
    if is_tileset and path == STDOUT:
        raise OutputError(
            "3D Tiles are many files, and cannot go to standard output; name a folder with -o"
        )
    if is_tileset and os.path.basename(path) == TILESET:
        path = os.path.dirname(path) or os.curdir
    if path != STDOUT and (is_tileset or is_folder(path)):
        check_folder(path, overwrite, resume, inputs)
        chosen = TILES_3D if is_tileset else choose_format(path, format or "CityJSON")
        return OutputTarget(path, chosen, True, overwrite, bool(resume), inputs)
    if resume:
        raise OutputError(f"{path}: only a run into a folder can be resumed; end -o with a slash")
    if path == STDOUT:
        return OutputTarget(
            path, choose_format(path, format or "CityJSONSeq"), False, overwrite, False
        )
    chosen = choose_format(path, format)
    check_output(path, overwrite, inputs)
    return OutputTarget(path, chosen, False, overwrite, False, inputs)
