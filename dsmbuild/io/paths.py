"""Input paths. They stay strings, because pathlib damages GDAL's /vsi... paths."""

import os
import re
from collections.abc import Iterable

from dsmbuild.errors import InputError

CLOUD_SUFFIXES = (".las", ".laz")
RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".img")  # looked for in a folder; any GDAL raster can be named

AnyPath = str | os.PathLike[str]


def is_cloud(path: str) -> bool:
    return path.lower().endswith(CLOUD_SUFFIXES)


def split_archive(path: str) -> tuple[str, str]:
    """GDAL's prefixes for a file within an archive, if any, and the rest."""
    rest = re.sub(r"^(/vsi(zip|gzip|tar|7z|rar)/)+", "", path)
    return path.removesuffix(rest), rest


def absolute(path: str) -> str:
    prefix, rest = split_archive(path)
    return prefix + os.path.abspath(rest) if os.path.exists(rest.split("/")[0] if prefix else rest) else path


def unreadable(path: str, kind: str, error: Exception) -> InputError:
    """Why a file could not be opened as this kind of data."""
    if not os.path.exists(path) and not path.startswith("/vsi") and ":" not in path[2:]:
        return InputError(f"{path}: no such file; check the path")
    if os.path.isfile(path) and not os.path.getsize(path):
        return InputError(f"{path}: the file is empty; download it again or leave it out")
    cause = str(error.__cause__ or error).splitlines() or [type(error).__name__]
    return InputError(f"{path}: cannot be read as {kind} ({cause[0].rstrip('.')}); check that it is one, and whole")


def height_files(heights: AnyPath | Iterable[AnyPath]) -> list[str]:
    """The files themselves, and the rasters or clouds in each folder. They are all of one kind."""
    files, given = [], [heights] if isinstance(heights, str | os.PathLike) else heights
    for path in (os.fspath(each) for each in given):
        if not os.path.isdir(path):
            files.append(path)
            continue
        names = [name for name in sorted(os.listdir(path)) if name.lower().endswith(CLOUD_SUFFIXES + RASTER_SUFFIXES)]
        if not names:
            raise InputError(f"{path}: no GeoTIFF, LAS or LAZ files in this folder; name the files themselves")
        files += [os.path.join(path, name) for name in names]
    if not files:
        raise InputError("no heights were given; name a raster or a LAS/LAZ file")
    if other := next((file for file in files if is_cloud(file) != is_cloud(files[0])), None):
        raise InputError(f"{files[0]} and {other}: rasters and point clouds cannot be mixed; give one kind")
    return files
