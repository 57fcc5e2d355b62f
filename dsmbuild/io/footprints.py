"""Footprints, from any vector format that GDAL reads."""

import contextlib
import logging
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.paths import unreadable
from dsmbuild.model import Footprint

ID_FIELDS = ("identificatie", "id", "building_id", "gml_id", "osm_id", "uuid")
BAG_DIGITS = 16

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layer:
    footprints: list[Footprint]
    crs: CRS | None


def read_footprints(
    path: str, layer: str | None = None, where: str | None = None, id_field: str | None = None
) -> Layer:
    """Every feature that `where` selects, each with a unique id."""
    with _reading(path):
        layer = _choose_layer(path, layer)
        try:
            meta, fids, wkb, columns = pyogrio.raw.read(
                path, layer=layer, where=where, force_2d=True, return_fids=True, datetime_as_string=True
            )
        except (ValueError, DataLayerError) as error:
            if where is None or "SQL" not in str(error):
                raise
            raise InputError(f'{path}: GDAL does not accept the filter "{where}"; check --where') from error
    table = {name: _plain(column, dtype) for name, column, dtype in zip(meta["fields"], columns, meta["dtypes"])}
    ids = unique_ids(_id_column(path, table, id_field) or fids.tolist(), fids.tolist())
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    footprints = [
        Footprint(name, geometry, {field: values[k] for field, values in table.items()})
        for k, (name, geometry) in enumerate(zip(ids, geometries))
    ]
    return Layer(footprints, parse_crs(meta["crs"], path))


def write_footprints(footprints: list[Footprint], crs: str, path: str) -> None:
    """A GeoPackage of polygons with their id and the first one's attributes."""
    names = list(footprints[0].attributes)
    rows = [(footprint.id, *(footprint.attributes[name] for name in names)) for footprint in footprints]
    columns = [np.array(column, object if isinstance(column[0], str) else None) for column in zip(*rows)]
    wkb = shapely.to_wkb([footprint.geometry for footprint in footprints])
    layout = {"driver": "GPKG", "layer": "footprints", "geometry_type": "Polygon", "crs": crs}
    with warnings.catch_warnings(action="ignore"):  # about a scratch file's extension
        pyogrio.raw.write(path, wkb, columns, ["id", *names], dataset_options={"VERSION": "1.2"}, **layout)


def unique_ids(wanted: list[Any], numbers: list[int]) -> list[str]:
    """A missing id becomes the feature's number, and one that is taken gets that number appended."""
    names = [f"feature-{number}" if name in (None, "") else str(name) for name, number in zip(wanted, numbers)]
    everyone, taken, unique = set(names), set(), []
    for name, number in zip(names, numbers):
        part = re.fullmatch(r"(.*)-part\d+", name, re.DOTALL)  # such an id is needed for another's BuildingPart
        if name in taken or (part and part[1] in everyone):
            while name in everyone:
                name = f"{name}-{number}"
            everyone.add(name)
        taken.add(name)
        unique.append(name)
    if renamed := sum(name != str(wish) for name, wish in zip(unique, wanted)):
        log.warning("%d footprints have no id or another's, and get one made from their feature number", renamed)
    return unique


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataSourceError, DataLayerError, ValueError) as error:
        raise unreadable(path, "footprints", error) from error


def _choose_layer(path: str, layer: str | None) -> str:
    layers = {name: kind for name, kind in pyogrio.list_layers(path) if kind is not None}
    if layer is not None:
        if layer not in layers:
            raise InputError(f"{path}: has no layer '{layer}'; choose one of {', '.join(layers)} with --layer")
        return layer
    areas = [name for name, kind in layers.items() if "Point" not in kind and "LineString" not in kind]
    if not areas:
        raise InputError(f"{path}: has no layer of polygons; give building outlines")
    if len(areas) > 1:
        raise InputError(f"{path}: has several layers of polygons; choose one of {', '.join(areas)} with --layer")
    return str(areas[0])


def _id_column(path: str, table: dict[str, list[Any]], id_field: str | None) -> list[Any] | None:
    if id_field is not None and id_field not in table:
        raise InputError(f"{path}: has no field '{id_field}'; choose one of {', '.join(table)} with --id-field")
    by_lower = {name.lower(): name for name in table}
    name = id_field or next((by_lower[usual] for usual in ID_FIELDS if usual in by_lower), None)
    if name is None:
        return None
    ids = [int(value) if isinstance(value, float) and value.is_integer() else value for value in table[name]]
    if name.lower() == "identificatie":  # stored as a number, a BAG id has lost its leading zero
        return [f"{value:0{BAG_DIGITS}d}" if isinstance(value, int) else value for value in ids]
    return ids


def _plain(column: np.ndarray, declared: str) -> list[Any]:
    """As JSON has it. A column of integers or booleans with a null in it comes as floats."""
    values = [_plain_value(value) for value in column.tolist()]
    if column.dtype.kind == "f" and declared.startswith(("int", "bool")):
        return [value if value is None else (bool if declared == "bool" else int)(value) for value in values]
    return values


def _plain_value(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray):
        return [_plain_value(item) for item in value.tolist()]
    if isinstance(value, bytes):
        return value.hex()
    return value if value is None or isinstance(value, str | int) else str(value)
