"""Find the building outlines in a vector file, a zip file or a folder."""

import contextlib
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from dsmbuild.errors import InputError
from dsmbuild.io.paths import VECTOR_SUFFIXES, files_in, is_zip, split_archive, unreadable_error

BUILDINGS = re.compile(
    r"(?<![a-z])(bag)?pand(?!emi)|gebouw|building|footprint|geb(ae|ä)ude|b[aâ]timent|bygg|bygning|edifici",
    re.I,
)
WHOLE_BUILDINGS = re.compile(
    r"(.*[\W_])?(pand(en)?|buildings?)", re.I
)  # beside their parts or installations
BAG_FILE = re.compile(r"(.*[/\\])?\d{4}PND\d{8}(-\d+\.xml|\.zip)", re.I)

# GDAL would otherwise write a .gfs file beside a GML file, and fetch the schema that it names.
GML_OPTIONS: dict[str, Any] = {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"}
# And of a feature's several geometries it would keep the last, which in the BGT is the place of a label.
GML_CONFIG = {
    "GML_FETCH_ALL_GEOMETRIES": "YES",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_SKIP_CORRUPTED_FEATURES": "YES",
}

with contextlib.suppress(
    ImportError
):  # pyogrio refuses a layer of mixed geometries with Z or M, for want of a name
    from pyogrio._geometry import GEOMETRY_TYPES

    for code in (2**31, -(2**31), 2000, 3000):
        GEOMETRY_TYPES.setdefault(code, "Unknown")


class _Found(NamedTuple):
    source: str
    name: str
    kind: str  # of geometry


def find_layer(
    path: str, wanted: str | None, *, lines: bool = False
) -> tuple[list[str], str, list[str]]:
    """The files that hold the layer, as GDAL takes them; its name; and the other layers of polygons.

    With `lines`, a layer of lines will do if there is none of polygons.
    """
    if bag := _bag_files(path):
        return bag, "Pand", []
    layers = _layers(path)
    if wanted is not None:
        name = (
            wanted
            if wanted in layers
            else next((name for name in layers if name.lower() == wanted.lower()), None)
        )
        if name is None:
            raise InputError(
                f"{path}: has no layer '{wanted}'; choose one of {', '.join(layers)} with --layer"
            )
        return [layers[name].source], layers[name].name, []
    areas = [
        name
        for name, (_, _, kind) in layers.items()
        if "Point" not in kind and "String" not in kind
    ]
    areas = areas or [name for name, (_, _, kind) in layers.items() if "String" in kind and lines]
    if not areas:
        raise InputError(f"{path}: has no layer of polygons; give building outlines")
    named = list(filter(BUILDINGS.search, areas))
    for candidates in (areas, named, list(filter(WHOLE_BUILDINGS.fullmatch, named))):
        if len(candidates) == 1:
            source, own_name, _ = layers[candidates[0]]
            return [source], own_name, [name for name in areas if name != candidates[0]]
    raise InputError(
        f"{path}: has several layers of polygons; choose one of {', '.join(areas)} with --layer"
    )


def layer_kinds(path: str) -> dict[str, str]:
    """The kind of geometry in each layer, by the name that `find_layer` takes."""
    return {name: layer.kind for name, layer in _layers(path).items()}


@contextlib.contextmanager
def reading(path: str, where: str | None = None) -> Iterator[None]:
    """Around every call into pyogrio. `UnicodeDecodeError` is left for the caller."""
    earlier = {name: pyogrio.get_gdal_config_option(name) for name in GML_CONFIG}
    pyogrio.set_gdal_config_options(GML_CONFIG)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UnicodeDecodeError:
        raise
    except (DataSourceError, DataLayerError, ValueError) as error:
        if where is not None and "SQL" in str(error):
            raise InputError(
                f'{path}: GDAL does not accept the filter "{where}"; check --where'
            ) from error
        raise unreadable_error(path, "footprints", error) from error
    finally:
        pyogrio.set_gdal_config_options(earlier)


def _layers(path: str) -> dict[str, _Found]:
    """By name or, where the files of a zip file share one, by file and name. Those files need not all be readable."""
    found, problems = list[_Found](), []
    for source in _sources(path):
        try:
            with reading(path):
                found += [
                    _Found(source, str(name), kind)
                    for name, kind in _list_layers(source)
                    if kind is not None
                ]
        except InputError as error:
            problems.append(error)
    if problems and not found:
        raise problems[0]
    uses, prefix = Counter(layer.name for layer in found), f"/vsizip/{path}/"
    return {
        (f"{each.source.removeprefix(prefix)}:" if uses[each.name] > 1 else "") + each.name: each
        for each in found
    }


def _list_layers(source: str) -> Any:
    # pyogrio takes no options here, and GDAL writes nothing through this prefix.
    is_gml = source.lower().endswith((".gml", ".xml")) and os.path.isfile(source)
    return pyogrio.list_layers(f"/vsisubfile/0,{source}" if is_gml else source)


def _sources(path: str) -> list[str]:
    if is_zip(path):  # GDAL looks in no folder of a zip file, and for little but shapefiles
        names = [name.rstrip("/") for name in files_in(path)]
        names += sorted({name.rpartition("/")[0] for name in names if ".gdb/" in name.lower()})
        names = [name for name in names if name.lower().endswith(VECTOR_SUFFIXES)]
        plain = [
            name for name in names if not name.lower().endswith((".xml", ".json"))
        ]  # those are mostly metadata
        return plain or names or [f"/vsizip/{path}"]
    if path.lower().endswith(".shp") and os.path.isfile(path):
        with open(path, "rb") as file:  # GDAL would give the lost features no geometry
            if 2 * int.from_bytes(file.read(28)[24:], "big") > os.path.getsize(path):
                raise InputError(f"{path}: is cut short, or no shapefile; download it again")
    if os.path.isfile(path) and re.search(
        r"[!;]", path
    ):  # pyogrio would cut the path there, but not after a prefix
        return [f"/vsisubfile/0,{path}"]
    return [path]


def _bag_files(path: str) -> list[str]:
    """The buildings of a BAG 2.0 extract, file by file. Opened as a whole, GDAL's driver gives no features."""
    prefix, local = split_archive(path)
    if not (is_zip(local) or (os.path.isdir(local) and not prefix)):
        return []
    files = []
    for name in filter(BAG_FILE.fullmatch, files_in(local)):
        if not name.lower().endswith(".zip"):
            files.append(name)
        elif is_zip(name):
            files += [] if files else _bag_files(name)  # unless it was unpacked beside itself
        else:
            with (
                zipfile.ZipFile(local) as outer,
                outer.open(name.removeprefix(f"/vsizip/{local}/")) as inner,
            ):
                names = sorted(zipfile.ZipFile(inner).namelist())
            files += [f"/vsizip/{{{name}}}/{each}" for each in names if BAG_FILE.fullmatch(each)]
    return files
