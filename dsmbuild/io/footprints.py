"""Footprints, from any vector format that GDAL reads."""

import contextlib
import math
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
from dsmbuild.model import Bounds, Footprint

ID_FIELDS = ("identificatie", "id", "building_id", "gml_id", "osm_id", "uuid")
BAG_DIGITS = 16
CHUNK = 5_000  # features
SEEKABLE = ("GPKG", "SQLite", "ESRI Shapefile", "OpenFileGDB", "PostgreSQL")  # drivers that find a feature by number

Numbered = list[tuple[int, Footprint]]  # each with its feature number; a missing id is ""


@dataclass(frozen=True)
class Layer:
    """A layer of a vector file, less what `where` leaves out."""

    path: str
    name: str
    where: str | None
    id_field: str | None
    fields: list[str]
    crs: CRS | None
    size: int  # features before the filter, -1 if that is not known
    seekable: bool

    def chunks(self, box: Bounds | None = None) -> Iterator[Numbered]:
        """The features, or those that reach into `box`: a few thousand at a time where the format allows."""
        if not self.seekable or 0 <= self.size <= CHUNK:
            yield self._read(where=self.where, bbox=box)
            return
        with self._reading():
            numbers = np.sort(pyogrio.read_bounds(self.path, layer=self.name, where=self.where, bbox=box)[0])
        for start in range(0, len(numbers), CHUNK):
            yield self._read(fids=numbers[start : start + CHUNK])

    def extent(self) -> Bounds:
        with self._reading():
            return pyogrio.read_info(self.path, layer=self.name, force_total_bounds=True)["total_bounds"]

    def _read(self, **which: Any) -> Numbered:
        with self._reading():
            meta, numbers, wkb, columns = pyogrio.raw.read(
                self.path, layer=self.name, force_2d=True, return_fids=True, datetime_as_string=True, **which
            )
        table = {name: _plain(column, dtype) for name, column, dtype in zip(meta["fields"], columns, meta["dtypes"])}
        numbers, geometries = numbers.tolist(), shapely.from_wkb(wkb, on_invalid="fix")
        ids = [_id(value, self.id_field) for value in table[self.id_field]] if self.id_field else map(str, numbers)
        return [
            (number, Footprint(name, geometry, {field: values[k] for field, values in table.items()}))
            for k, (number, name, geometry) in enumerate(zip(numbers, ids, geometries))
        ]

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        return _reading(self.path, self.where)


def open_layer(path: str, layer: str | None = None, where: str | None = None, id_field: str | None = None) -> Layer:
    """Read the header only."""
    with _reading(path):
        layer = _choose_layer(path, layer)
        info = pyogrio.read_info(path, layer=layer)
    fields, crs = info["fields"].tolist(), parse_crs(info["crs"], path)
    if id_field is not None and id_field not in fields:
        raise InputError(f"{path}: has no field '{id_field}'; choose one of {', '.join(fields)} with --id-field")
    by_lower = {name.lower(): name for name in fields}
    id_field = id_field or next((by_lower[usual] for usual in ID_FIELDS if usual in by_lower), None)
    indexed = info["driver"] == "FlatGeobuf" and info["capabilities"]["random_read"]
    return Layer(path, layer, where, id_field, fields, crs, info["features"], indexed or info["driver"] in SEEKABLE)


def write_footprints(footprints: list[Footprint], crs: str, path: str) -> None:
    """A GeoPackage of polygons with their id and the first one's attributes."""
    names = list(footprints[0].attributes)
    rows = [(footprint.id, *(footprint.attributes[name] for name in names)) for footprint in footprints]
    columns = [np.array(column, object if isinstance(column[0], str) else None) for column in zip(*rows)]
    wkb = shapely.to_wkb([footprint.geometry for footprint in footprints])
    layout = {"driver": "GPKG", "layer": "footprints", "geometry_type": "Polygon", "crs": crs}
    with warnings.catch_warnings(action="ignore"):  # about a scratch file's extension
        pyogrio.raw.write(path, wkb, columns, ["id", *names], dataset_options={"VERSION": "1.2"}, **layout)


@contextlib.contextmanager
def _reading(path: str, where: str | None = None) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataSourceError, DataLayerError, ValueError) as error:
        if where is not None and "SQL" in str(error):
            raise InputError(f'{path}: GDAL does not accept the filter "{where}"; check --where') from error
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


def _id(value: Any, field: str) -> str:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(value, int) and field.lower() == "identificatie":  # as a number, a BAG id has lost its leading zero
        return f"{value:0{BAG_DIGITS}d}"
    return "" if value is None else str(value)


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
