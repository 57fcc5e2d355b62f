"""Find the layer of building outlines in a vector file, a zip file or a folder."""

import os
import re
import zipfile
from collections import Counter
from typing import NamedTuple

import pyogrio

from dsmbuild.errors import InputError
from dsmbuild.io.paths import VECTOR_SUFFIXES, files_in, is_zip, split_archive
from dsmbuild.io.vectors.reader import reading_vectors

#: A layer's name that mentions buildings, in one of several languages.
BUILDING_LAYER_NAME = re.compile(
    r"(?<![a-z])(bag)?pand(?!emi)|gebouw|building|footprint"
    r"|geb(ae|ä)ude|b[aâ]timent|bygg|bygning|edifici",
    re.IGNORECASE,
)
#: The name of a layer of whole buildings, as against layers of their parts or installations.
WHOLE_BUILDING_LAYER_NAME = re.compile(r"(.*[\W_])?(pand(en)?|buildings?)", re.IGNORECASE)
#: The name of a file with buildings ("PND") in an extract of the Dutch BAG.
BAG_FILE_NAME = re.compile(r"(.*[/\\])?\d{4}PND\d{8}(-\d+\.xml|\.zip)", re.IGNORECASE)
#: With this before its path, GDAL reads a file from its first byte, and writes nothing beside it.
GDAL_SUBFILE_PREFIX = "/vsisubfile/0,"


class _ListedLayer(NamedTuple):
    """A layer with geometry, and the file that holds it as GDAL names that."""

    source: str
    name: str
    geometry_type: str


def find_layer(
    path: str, wanted: str | None, *, accept_lines: bool = False
) -> tuple[list[str], str, list[str]]:
    """Find a layer by its name, or else the one that evidently holds the buildings.

    Parameters
    ----------
    path : str
        A vector file, a zip file or a folder.
    wanted : str or None
        The name of the layer, in any case.
    accept_lines : bool
        Whether a layer of lines will do if there is none of polygons.

    Returns
    -------
    sources : list of str
        The files that hold the layer, as GDAL names them.
    name : str
        The layer's name within those files.
    others : list of str
        The other layers of polygons, if the layer was chosen from several.
    """
    if bag_files := _bag_files(path):
        return bag_files, "Pand", []
    layers = _list_layers(path)
    if wanted is not None:
        chosen = _match_name(path, wanted, list(layers))
        others = []
    else:
        candidates = _outline_layers(path, layers, accept_lines)
        chosen = _choose_building_layer(path, candidates)
        others = [name for name in candidates if name != chosen]
    return [layers[chosen].source], layers[chosen].name, others


def layer_kinds(path: str) -> dict[str, str]:
    """Return the type of geometry in each layer, by the name that `find_layer` takes."""
    return {name: layer.geometry_type for name, layer in _list_layers(path).items()}


def _match_name(path: str, wanted: str, names: list[str]) -> str:
    """Return the wanted name if it is there, or else the first that differs only in case."""
    if wanted in names:
        return wanted
    for name in names:
        if name.lower() == wanted.lower():
            return name
    raise InputError(
        f"{path}: has no layer '{wanted}'; choose one of {', '.join(names)} with --layer"
    )


def _outline_layers(path: str, layers: dict[str, _ListedLayer], accept_lines: bool) -> list[str]:
    """Return the names of the layers that may hold polygons, or else of those with lines."""
    polygons = []
    lines = []
    for name, layer in layers.items():
        if "String" in layer.geometry_type:
            lines.append(name)
        elif "Point" not in layer.geometry_type:
            polygons.append(name)
    if polygons:
        return polygons
    if lines and accept_lines:
        return lines
    raise InputError(f"{path}: has no layer of polygons; give building outlines")


def _choose_building_layer(path: str, names: list[str]) -> str:
    """Narrow the layers down by their names until one is left."""
    of_buildings = [name for name in names if BUILDING_LAYER_NAME.search(name)]
    of_whole_ones = [name for name in of_buildings if WHOLE_BUILDING_LAYER_NAME.fullmatch(name)]
    for candidates in (names, of_buildings, of_whole_ones):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"{path}: has several layers of polygons; choose one of {', '.join(names)} with --layer"
    )


def _list_layers(path: str) -> dict[str, _ListedLayer]:
    """Return the layers that have geometry, by name.

    Layers of the same name in several files of a zip file are called "file:name". A file there
    that cannot be read is an error only if no other has a layer.
    """
    layers = []
    errors = []
    for source in _candidate_sources(path):
        try:
            with reading_vectors(path):
                layers += _layers_in_source(source)
        except InputError as error:
            errors.append(error)
    if errors and not layers:
        raise errors[0]

    name_counts = Counter(layer.name for layer in layers)
    by_name = {}
    for layer in layers:
        if name_counts[layer.name] > 1:
            file = layer.source.removeprefix(f"/vsizip/{path}/")
            by_name[f"{file}:{layer.name}"] = layer
        else:
            by_name[layer.name] = layer
    return by_name


def _layers_in_source(source: str) -> list[_ListedLayer]:
    # `list_layers` takes no open options, so only the prefix keeps GDAL from writing a .gfs file.
    is_gml = source.lower().endswith((".gml", ".xml")) and os.path.isfile(source)
    listing = pyogrio.list_layers(GDAL_SUBFILE_PREFIX + source if is_gml else source)
    return [
        _ListedLayer(source, str(name), geometry_type)
        for name, geometry_type in listing
        if geometry_type is not None
    ]


def _candidate_sources(path: str) -> list[str]:
    """Return the files in which to look for layers, as GDAL names them."""
    if is_zip(path):
        return _sources_in_zip(path)
    if os.path.isfile(path):
        if path.lower().endswith(".shp"):
            _require_whole_shapefile(path)
        if "!" in path or ";" in path:
            # pyogrio would cut the path at these characters, but not after a prefix.
            return [GDAL_SUBFILE_PREFIX + path]
    return [path]


def _sources_in_zip(path: str) -> list[str]:
    """Return the vector files in a zip file.

    GDAL by itself looks in no folder of a zip file, and for little but shapefiles.
    """
    names = [name.rstrip("/") for name in files_in(path)]
    geodatabases = {name.rpartition("/")[0] for name in names if ".gdb/" in name.lower()}
    names += sorted(geodatabases)
    vectors = [name for name in names if name.lower().endswith(VECTOR_SUFFIXES)]
    # XML and JSON beside another vector file are mostly its metadata.
    preferred = [name for name in vectors if not name.lower().endswith((".xml", ".json"))]
    return preferred or vectors or [f"/vsizip/{path}"]


def _require_whole_shapefile(path: str) -> None:
    """Refuse a shapefile that is cut short. GDAL would give the lost features no geometry."""
    with open(path, "rb") as file:
        header = file.read(28)
    # These four bytes hold the length of the file in 16-bit words.
    declared_size = 2 * int.from_bytes(header[24:28], "big")
    if declared_size > os.path.getsize(path):
        raise InputError(f"{path}: is cut short, or no shapefile; download it again")


def _bag_files(path: str) -> list[str]:
    """Return the files with the buildings of a BAG 2.0 extract, or none for any other path.

    GDAL's driver gives no features for an extract that is opened as a whole. The XML files may lie
    in a folder or a zip file, or in a zip file within either.
    """
    prefix, local = split_archive(path)
    is_plain_folder = os.path.isdir(local) and not prefix
    if not (is_zip(local) or is_plain_folder):
        return []
    files = []
    for name in filter(BAG_FILE_NAME.fullmatch, files_in(local)):
        if not name.lower().endswith(".zip"):
            files.append(name)
        elif not is_zip(name):
            files += _bag_files_in_nested_zip(local, name)
        elif not files:
            # A zip file in a folder counts only if it was not unpacked beside itself.
            files += _bag_files(name)
    return files


def _bag_files_in_nested_zip(outer_path: str, inner_source: str) -> list[str]:
    inner_name = inner_source.removeprefix(f"/vsizip/{outer_path}/")
    with zipfile.ZipFile(outer_path) as outer, outer.open(inner_name) as inner:
        names = sorted(zipfile.ZipFile(inner).namelist())
    return [f"/vsizip/{{{inner_source}}}/{name}" for name in names if BAG_FILE_NAME.fullmatch(name)]
