"""Input paths. They stay strings, because pathlib damages GDAL's /vsi... paths."""

import contextlib
import logging
import os
import re
import shlex
import sys
import zipfile
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterable
from typing import TypeVar

from dsmbuild.errors import InputError
from dsmbuild.io.xyz import layout_of

CLOUD_SUFFIXES = (".las", ".laz")
POINT_LIST_SUFFIXES = (".xyz", ".pts", ".txt")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp", ".webp")
RASTER_SUFFIXES = (
    ".tif",
    ".tiff",
    ".asc",
    ".xyz",
    ".img",
    ".bil",
    ".flt",
)  # looked for; any GDAL raster can be named
VECTOR_SUFFIXES = (
    ".gpkg",
    ".shp",
    ".geojson",
    ".geojsonl",
    ".json",
    ".fgb",
    ".gml",
    ".xml",
    ".kml",
    ".tab",
    ".gdb",
)
OSM_SUFFIXES = (".osm", ".pbf")
PARQUET_SUFFIXES = (".parquet", ".geoparquet")
TEXT_SUFFIXES = (
    ".csv",
    ".tsv",
    ".csv.gz",
    ".tsv.gz",
    ".geojson.gz",
    ".geojsonl.gz",
    ".json.gz",
    ".jsonl.gz",
)
FOOTPRINT_SUFFIXES = (*VECTOR_SUFFIXES, *OSM_SUFFIXES, *PARQUET_SUFFIXES, *TEXT_SUFFIXES, ".dxf")
SIDECARS = (".dbf", ".shx", ".prj", ".cpg")  # of a shapefile
MOST_NAMED = 10  # bad files in one message

AnyPath = str | os.PathLike[str]
Opened = TypeVar("Opened")

log = logging.getLogger(__name__)


def is_las(path: str) -> bool:
    return path.lower().endswith(CLOUD_SUFFIXES)


def is_cloud(path: str) -> bool:
    """Return whether a file is LAS, LAZ or PLY, or lists points that are not on a grid."""
    if path.lower().endswith(POINT_LIST_SUFFIXES):
        layout = layout_of(path)
        return layout is not None and not layout.is_grid
    return is_las(path) or path.lower().endswith(".ply")


def shell_quoted(argument: str) -> str:
    """Return an argument as it is typed in this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(argument)
    return (
        argument
        if re.fullmatch(r"[\w.:/\\+-]+", argument)
        else '"{}"'.format(argument.replace('"', '""'))
    )


def is_zip(path: str) -> bool:
    return path.lower().endswith(".zip") and os.path.isfile(path)


def split_archive(path: str) -> tuple[str, str]:
    """GDAL's prefixes for a file within an archive, if any, and the rest."""
    rest = re.sub(r"^(/vsi(zip|gzip|tar|7z|rar)/)+", "", path)
    return path.removesuffix(rest), rest


def absolute(path: str) -> str:
    prefix, rest = split_archive(path)
    return (
        prefix + os.path.abspath(rest)
        if os.path.exists(rest.split("/")[0] if prefix else rest)
        else path
    )


def files_in(path: str) -> list[str]:
    """The files in a folder, or anywhere in a zip file, without those that macOS and the like hide there."""
    try:
        if os.path.isdir(path):
            names, prefix = os.listdir(path), os.path.join(path, "")
        else:
            with zipfile.ZipFile(path) as archive:
                names, prefix = archive.namelist(), f"/vsizip/{path}/"
    except (OSError, zipfile.BadZipFile) as error:
        raise unreadable_error(
            path, "a folder" if os.path.isdir(path) else "a zip file", error
        ) from error
    return [prefix + name for name in sorted(names) if not os.path.basename(name).startswith(".")]


def with_sidecars(path: str) -> list[str]:
    stem, suffix = os.path.splitext(path)
    return [
        path,
        *(
            stem + case(each)
            for each in SIDECARS * (suffix.lower() == ".shp")
            for case in (str, str.upper)
        ),
    ]


def unreadable_error(path: str, kind: str, error: Exception) -> InputError:
    """Why a file could not be opened as this kind of data."""
    if not os.path.exists(path) and not path.startswith("/vsi") and ":" not in path[2:]:
        return InputError(f"{path}: no such file; check the path")
    if os.path.isfile(path) and not os.path.getsize(path):
        return InputError(f"{path}: the file is empty; download it again or leave it out")
    if isinstance(error, UnicodeEncodeError):
        return InputError(
            f"{ascii(path)[1:-1]}: GDAL cannot open a path that is not UTF-8; rename it"
        )
    if path.lower().endswith(".e57"):
        command = f"pdal translate {shell_quoted(path)} points.laz"
        return InputError(f"{path}: is an E57 point cloud; convert it to LAZ first: {command}")
    if kind == "footprints" and path.lower().endswith(IMAGE_SUFFIXES):
        return InputError(
            f"{path}: is an image, not outlines; if it is a building mask, {polygonizing(path)}"
        )
    is_vector, is_heights = (
        path.lower().endswith(each) for each in (VECTOR_SUFFIXES, RASTER_SUFFIXES + CLOUD_SUFFIXES)
    )
    if is_heights if kind == "footprints" else is_vector and kind == "a raster":
        return InputError(
            f"{path}: cannot be read as {kind}; give the heights first, and one file of footprints last"
        )
    if kind in ("a raster", "footprints") and _has_byte_order_mark(path):
        return InputError(
            f"{path}: cannot be read as {kind}; save it as UTF-8 without a byte-order mark"
        )
    cause = str(error.__cause__ or error).splitlines() or [type(error).__name__]
    cause[0] = cause[0].partition(" It might help")[0].rstrip(".;")  # advice for programmers
    is_xyz = kind == "a raster" and path.lower().endswith(".xyz")
    remedy = (
        "unzip it, and sort a grid by y and then x" if is_xyz else "check that it is one, and whole"
    )
    return InputError(f"{path}: cannot be read as {kind} ({cause[0]}); {remedy}")


def polygonizing(path: str) -> str:
    """Return the advice on how to make footprints of a building mask."""
    name = shell_quoted(path)
    return f"make footprints of it first: gdal_polygonize.py {name} -mask {name} footprints.gpkg"


def _has_byte_order_mark(path: str) -> bool:
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        return file.read(3).startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE))
    return False


def open_each(paths: list[str], open_one: Callable[[str], Opened]) -> list[Opened]:
    """Or name all the bad files at once, so that one round of downloads mends them."""
    results, problems = [], []
    for path in paths:
        try:
            results.append(open_one(path))
        except InputError as error:
            problems.append(error)
    if len(problems) > 1:
        lines = [
            f"{len(problems)} of {len(paths)} files cannot be used:",
            *map(str, problems[:MOST_NAMED]),
        ]
        raise InputError(
            "\n  ".join(lines + ["and more"] * (len(problems) > MOST_NAMED))
        ) from problems[0]
    if problems:
        raise problems[0]
    return results


def height_files(heights: AnyPath | Iterable[AnyPath]) -> list[str]:
    """The files themselves, and the rasters or clouds in each folder or zip file. They are all of one kind."""
    files, given = [], [heights] if isinstance(heights, str | os.PathLike) else heights
    for path in (os.fspath(each) for each in given):
        files += (found := _heights_in(path) if os.path.isdir(path) or is_zip(path) else [path])
        inner = (
            [name for name in files_in(path) if os.path.isdir(name) and is_heights_path(name)]
            if os.path.isdir(path)
            else []
        )
        if inner:
            log.warning(
                "the heights in %s are passed over; name a folder to include it",
                ", ".join(inner[:MOST_NAMED]),
            )
        if not found:
            raise InputError(
                f"{path}: has no GeoTIFF, LAS or LAZ files in it; name the files of heights themselves"
            )
    if not files:
        raise InputError("no heights were given; name a raster or a LAS/LAZ file")
    kinds = list(map(is_cloud, files))
    if any(kinds) and not all(kinds):
        cloud, other = files[kinds.index(True)], files[kinds.index(False)]
        raise InputError(
            f"{cloud}: a point cloud cannot be mixed with {other}; give one kind of heights"
        )
    return list(dict.fromkeys(files))


def _heights_in(path: str) -> list[str]:
    """Also those in the zip files of a folder, as AHN's sheets are downloaded, unless they are unpacked beside them."""
    names = files_in(path)
    found = [name for name in names if name.lower().endswith(CLOUD_SUFFIXES + RASTER_SUFFIXES)]
    unpacked = set(map(os.path.basename, found))
    zipped = [
        file
        for name in filter(is_zip, names)
        if zipfile.is_zipfile(name) or not found
        for file in _heights_in(name)
    ]
    found += [file for file in zipped if os.path.basename(file) not in unpacked]
    # Beside other heights, a PLY file is more likely a model.
    return found or [name for name in names if name.lower().endswith(".ply")]


def footprints_among(paths: list[str]) -> int:
    """Which of a command's inputs is the footprints: the last, unless the names plainly say otherwise."""
    others = [k for k, path in enumerate(paths) if not is_heights_path(path)]
    is_plain = len(others) == 1 and paths[others[0]].lower().rstrip("/").endswith(
        (*FOOTPRINT_SUFFIXES, ".zip")
    )
    return others[0] if is_plain else len(paths) - 1


def is_heights_path(path: str) -> bool:
    if os.path.isdir(path) or is_zip(path):
        with contextlib.suppress(InputError):
            return bool(_heights_in(path))
    return path.lower().endswith((*RASTER_SUFFIXES, ".vrt", ".e57")) or is_cloud(path)
