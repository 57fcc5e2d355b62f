"""Where a run's output goes: one file, or a folder of tiles."""

from collections.abc import Iterable

from dsmbuild.errors import OutputError
from dsmbuild.io.buildings import Format, choose_format
from dsmbuild.io.folder import check_folder
from dsmbuild.io.output import check_output, is_folder


def check_target(
    path: str, format: str | None, overwrite: bool, resume: bool, inputs: Iterable[str] = ()
) -> tuple[Format, bool]:
    """The format, and whether `path` is a folder. Raises now what would otherwise go wrong after the work."""
    if resume and overwrite:
        raise OutputError(f"{path}: --resume keeps what is there and --overwrite replaces it; choose one")
    if is_folder(path):
        check_folder(path, overwrite, resume)
        return choose_format(path, format or "CityJSON"), True
    if resume:
        raise OutputError(f"{path}: only a run into a folder can be resumed; end -o with a slash")
    chosen = choose_format(path, format)
    check_output(path, overwrite, inputs)
    return chosen, False
