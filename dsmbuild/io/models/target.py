"""Decide where buildings go: into one file, a folder of tiles, or standard output."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from dsmbuild.errors import OutputError
from dsmbuild.io.models.folder import check_folder
from dsmbuild.io.models.formats import TILES_3D, TILESET, OutputFormat, choose_format, format_named
from dsmbuild.io.output import STDOUT, check_output, is_folder


class OutputTarget(NamedTuple):
    """An output path that has been checked, and how to write there.

    Attributes
    ----------
    path : str
        A file, a folder, or "-" for standard output.
    format : OutputFormat
        The format of the file or of the tiles.
    is_folder : bool
        Whether the output is a folder of tiles.
    overwrite : bool
        Whether existing output may be replaced.
    resume : bool
        Whether the finished tiles of an earlier run are kept.
    inputs : tuple of str
        The input files, which must not be replaced.
    """

    path: str
    format: OutputFormat
    is_folder: bool
    overwrite: bool
    resume: bool
    inputs: tuple[str, ...] = ()


def check_target(
    path: str, format: str | None, overwrite: bool, resume: bool | None, inputs: Iterable[str] = ()
) -> OutputTarget:
    """Choose the format, and raise `OutputError` before the work if the output cannot be written.

    `format` is a format's name, or None to go by the path. `resume` is None for a command that has
    no ``--resume``. The other arguments are as in `OutputTarget`.
    """
    inputs = tuple(inputs)
    if resume and overwrite:
        raise OutputError(
            f"{path}: --resume keeps what is there and --overwrite replaces it; choose one"
        )

    names_tileset = os.path.basename(path) == TILESET
    is_tileset = format_named(format) == TILES_3D if format else names_tileset
    if is_tileset and path == STDOUT:
        raise OutputError(
            "3D Tiles are many files, and cannot go to standard output; name a folder with -o"
        )
    if is_tileset and names_tileset:
        path = os.path.dirname(path) or os.curdir

    to_folder = path != STDOUT and (is_tileset or is_folder(path))
    if to_folder:
        check_folder(path, overwrite, resume, inputs)
        chosen = TILES_3D if is_tileset else choose_format(path, format or "CityJSON")
    elif resume:
        raise OutputError(f"{path}: only a run into a folder can be resumed; end -o with a slash")
    elif path == STDOUT:
        chosen = choose_format(path, format or "CityJSONSeq")
        inputs = ()
    else:
        chosen = choose_format(path, format)
        check_output(path, overwrite, inputs)
    return OutputTarget(
        path, chosen, is_folder=to_folder, overwrite=overwrite, resume=bool(resume), inputs=inputs
    )
