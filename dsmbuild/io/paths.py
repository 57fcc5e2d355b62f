"""Classify input paths, find the files behind them, and explain why a file cannot be read.

Paths stay strings, because pathlib damages GDAL's /vsi... paths.
"""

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
from dsmbuild.io.xyz import detect_layout

LAS_SUFFIXES = (".las", ".laz")
POINT_LIST_SUFFIXES = (".xyz", ".pts", ".txt")
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp", ".webp")
#: These rasters are looked for in a folder. Any raster that GDAL reads can be given by name.
RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".xyz", ".img", ".bil", ".flt")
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
SHAPEFILE_SIDECARS = (".dbf", ".shx", ".prj", ".cpg")
#: One message names at most this many files.
MAX_PATHS_IN_MESSAGE = 10

AnyPath = str | os.PathLike[str]
Opened = TypeVar("Opened")

log = logging.getLogger(__name__)


def is_las(path: str) -> bool:
    """Return whether a path names a LAS or a LAZ file."""
    return path.lower().endswith(LAS_SUFFIXES)


def is_ply(path: str) -> bool:
    """Return whether a path names a PLY file."""
    return path.lower().endswith(".ply")


def is_cloud(path: str) -> bool:
    """Return whether a file is LAS, LAZ or PLY, or lists points that are not on a grid."""
    if path.lower().endswith(POINT_LIST_SUFFIXES):
        layout = detect_layout(path)
        return layout is not None and not layout.is_grid
    return is_las(path) or is_ply(path)


def is_zip(path: str) -> bool:
    """Return whether a path names a local zip file."""
    return path.lower().endswith(".zip") and os.path.isfile(path)


def is_heights_path(path: str) -> bool:
    """Return whether a path names a raster or a cloud, or a folder or zip file that holds one."""
    if os.path.isdir(path) or is_zip(path):
        with contextlib.suppress(InputError):
            return bool(_find_heights(path))
    return path.lower().endswith((*RASTER_SUFFIXES, ".vrt", ".e57")) or is_cloud(path)


def is_plain_path(path: str) -> bool:
    """Return whether a path is neither a URL nor one of GDAL's virtual or prefixed names."""
    # The first two characters may be a drive letter and its colon.
    return not path.startswith("/vsi") and ":" not in path[2:]


def shell_quoted(argument: str) -> str:
    """Return an argument as it is typed in this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(argument)
    if re.fullmatch(r"[\w.:/\\+-]+", argument):
        return argument
    escaped = argument.replace('"', '""')
    return f'"{escaped}"'


def split_archive(path: str) -> tuple[str, str]:
    """Split a path into GDAL's archive prefixes, which may be empty, and the rest.

    Examples
    --------
    >>> split_archive("/vsizip/tiles.zip/a.tif")
    ('/vsizip/', 'tiles.zip/a.tif')
    """
    rest = re.sub(r"^(/vsi(zip|gzip|tar|7z|rar)/)+", "", path)
    return path.removesuffix(rest), rest


def absolute_path(path: str) -> str:
    """Return a path that holds in any working directory. One that is not local is unchanged."""
    prefix, rest = split_archive(path)
    # A file within an archive does not exist on disk, but the start of its path does.
    on_disk = rest.split("/")[0] if prefix else rest
    if not os.path.exists(on_disk):
        return path
    return prefix + os.path.abspath(rest)


def files_in(path: str) -> list[str]:
    """Return the sorted paths in a folder, or at any depth in a zip file.

    Hidden files, such as those that macOS leaves behind, are left out.
    """
    is_folder = os.path.isdir(path)
    try:
        if is_folder:
            names = os.listdir(path)
        else:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
    except (OSError, zipfile.BadZipFile) as error:
        raise unreadable_error(path, "a folder" if is_folder else "a zip file", error) from error
    prefix = os.path.join(path, "") if is_folder else f"/vsizip/{path}/"
    return [prefix + name for name in sorted(names) if not os.path.basename(name).startswith(".")]


def with_sidecars(path: str) -> list[str]:
    """Return a path and, for a shapefile, the paths that its other parts may have."""
    stem, suffix = os.path.splitext(path)
    paths = [path]
    if suffix.lower() == ".shp":
        for sidecar in SHAPEFILE_SIDECARS:
            paths += [stem + sidecar, stem + sidecar.upper()]
    return paths


def unreadable_error(path: str, kind: str, error: Exception) -> InputError:
    """Return an error that says why a file could not be opened, and what to do about it.

    Parameters
    ----------
    path : str
        The file.
    kind : str
        What it was read as, in the words of the message. The kinds "a raster" and "footprints"
        get advice of their own.
    error : Exception
        What the library raised.
    """
    lower = path.lower()
    if not os.path.exists(path) and is_plain_path(path):
        return InputError(f"{path}: no such file; check the path")
    if os.path.isfile(path) and not os.path.getsize(path):
        return InputError(f"{path}: the file is empty; download it again or leave it out")
    if isinstance(error, UnicodeEncodeError):
        printable = ascii(path)[1:-1]
        return InputError(f"{printable}: GDAL cannot open a path that is not UTF-8; rename it")
    if lower.endswith(".e57"):
        command = f"pdal translate {shell_quoted(path)} points.laz"
        return InputError(f"{path}: is an E57 point cloud; convert it to LAZ first: {command}")
    if kind == "footprints" and lower.endswith(IMAGE_SUFFIXES):
        advice = polygonize_advice(path)
        return InputError(f"{path}: is an image, not outlines; if it is a building mask, {advice}")

    problem = f"{path}: cannot be read as {kind}"
    heights_as_footprints = kind == "footprints" and lower.endswith(RASTER_SUFFIXES + LAS_SUFFIXES)
    footprints_as_heights = kind == "a raster" and lower.endswith(VECTOR_SUFFIXES)
    if heights_as_footprints or footprints_as_heights:
        return InputError(f"{problem}; give the heights first, and one file of footprints last")
    if kind in ("a raster", "footprints") and _has_byte_order_mark(path):
        return InputError(f"{problem}; save it as UTF-8 without a byte-order mark")
    if kind == "a raster" and lower.endswith(".xyz"):
        remedy = "unzip it, and sort a grid by y and then x"
    else:
        remedy = "check that it is one, and whole"
    return InputError(f"{problem} ({_short_cause(error)}); {remedy}")


def polygonize_advice(path: str) -> str:
    """Return the advice on how to make footprints of a building mask."""
    name = shell_quoted(path)
    return f"make footprints of it first: gdal_polygonize.py {name} -mask {name} footprints.gpkg"


def _short_cause(error: Exception) -> str:
    """Return the first line of a library's error, without its advice for programmers."""
    lines = str(error.__cause__ or error).splitlines()
    if not lines:
        return type(error).__name__
    return lines[0].partition(" It might help")[0].rstrip(".;")


def _has_byte_order_mark(path: str) -> bool:
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        return file.read(3).startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE))
    return False


def open_all(paths: list[str], open_file: Callable[[str], Opened]) -> list[Opened]:
    """Return what `open_file` makes of each path.

    All bad files are named in one error, so that one round of downloads mends them.
    """
    results = []
    errors = []
    for path in paths:
        try:
            results.append(open_file(path))
        except InputError as error:
            errors.append(error)
    if not errors:
        return results
    if len(errors) == 1:
        raise errors[0]
    lines = [f"{len(errors)} of {len(paths)} files cannot be used:"]
    lines += map(str, errors[:MAX_PATHS_IN_MESSAGE])
    if len(errors) > MAX_PATHS_IN_MESSAGE:
        lines.append("and more")
    raise InputError("\n  ".join(lines)) from errors[0]


def list_paths(paths: AnyPath | Iterable[AnyPath]) -> list[str]:
    """Return one path or several as a list of strings."""
    if isinstance(paths, str | os.PathLike):
        return [os.fspath(paths)]
    return [os.fspath(path) for path in paths]


def height_files(heights: AnyPath | Iterable[AnyPath]) -> list[str]:
    """Return the given files, with each folder or zip file replaced by the heights in it.

    The files must be all rasters or all clouds. A file that is given twice is returned once.
    """
    files = []
    for path in list_paths(heights):
        files += _expand_heights(path)
    if not files:
        raise InputError("no heights were given; name a raster or a LAS/LAZ file")
    are_clouds = [is_cloud(file) for file in files]
    if any(are_clouds) and not all(are_clouds):
        cloud = files[are_clouds.index(True)]
        raster = files[are_clouds.index(False)]
        raise InputError(
            f"{cloud}: a point cloud cannot be mixed with {raster}; give one kind of heights"
        )
    return list(dict.fromkeys(files))


def _expand_heights(path: str) -> list[str]:
    """Return the files of heights that one path stands for."""
    if not os.path.isdir(path) and not is_zip(path):
        return [path]
    files = _find_heights(path)
    if os.path.isdir(path):
        skipped = [name for name in files_in(path) if os.path.isdir(name) and is_heights_path(name)]
        if skipped:
            names = ", ".join(skipped[:MAX_PATHS_IN_MESSAGE])
            log.warning("the heights in %s are passed over; name a folder to include it", names)
    if not files:
        raise InputError(
            f"{path}: has no GeoTIFF, LAS or LAZ files in it; name the files of heights themselves"
        )
    return files


def _find_heights(path: str) -> list[str]:
    """Return the rasters and the clouds in a folder or a zip file.

    The zip files in a folder are searched too, since AHN's sheets are downloaded like that. A file
    that is also unpacked beside them counts once.
    """
    names = files_in(path)
    unpacked = [name for name in names if name.lower().endswith(LAS_SUFFIXES + RASTER_SUFFIXES)]
    unpacked_names = {os.path.basename(name) for name in unpacked}
    zipped = []
    for archive in filter(is_zip, names):
        # A damaged zip file is an error only if there are no other heights.
        if zipfile.is_zipfile(archive) or not unpacked:
            zipped += _find_heights(archive)
    files = unpacked + [name for name in zipped if os.path.basename(name) not in unpacked_names]
    # Beside other heights, a PLY file is more likely a model.
    return files or [name for name in names if is_ply(name)]


def footprints_among(paths: list[str]) -> int:
    """Return the index of the footprints among a command's inputs.

    They are the last input, unless the names plainly say otherwise.
    """
    candidates = [index for index, path in enumerate(paths) if not is_heights_path(path)]
    if len(candidates) == 1:
        name = paths[candidates[0]].lower().rstrip("/")
        if name.endswith((*FOOTPRINT_SUFFIXES, ".zip")):
            return candidates[0]
    return len(paths) - 1
