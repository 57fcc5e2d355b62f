"""Footprints, from any vector format that GDAL reads."""

import codecs
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.crs import credible, parse_crs
from dsmbuild.io.fields import (
    ID_FIELDS,
    as_id,
    as_utf8,
    as_windows,
    find_field,
    from_json,
    plain_column,
)
from dsmbuild.io.vectors.downloads import Download, osm_attributes, recognise, require_whole_lines
from dsmbuild.io.vectors.layers import GML_OPTIONS, find_layer, reading
from dsmbuild.io.vectors.rings import closed_lines_as_polygons
from dsmbuild.model import Bounds, Footprint, enclosing

FEATURE_CHUNK = 5_000  # features
SEEKABLE = (
    "GPKG",
    "SQLite",
    "ESRI Shapefile",
    "OpenFileGDB",
    "PostgreSQL",
)  # drivers that find a feature by number
PER_FILE = 10_000  # features at most in one file of a BAG extract
WIDEST_DEGREES = 0.01  # that a usual building spans
LATIN_1 = "ISO-8859-1"

Numbered = list[tuple[int, Footprint]]  # each with its feature number; a missing id is ""

log = logging.getLogger(__name__)


class _Reader:
    """Calls pyogrio, and gets text right where a file declares no encoding, or a wrong one."""

    def __init__(
        self, path: str, layer: str | None, encoding: str | None, download: Download | None
    ) -> None:
        self._path, self._layer, self._encoding, self._stated = (
            path,
            layer,
            encoding,
            encoding is not None,
        )
        self._download = download
        is_csv = (
            download.source.startswith("CSV:")
            if download
            else path.lower().endswith((".csv", ".tsv"))
        )
        if is_csv and (not encoding or (download and download.copy)):
            self._encoding = "UTF-8"  # pyogrio would take that of the locale.
        self._mending = self._guessing = False
        self.count = 0  # of the features that were read last

    def __call__(self, function: Callable[..., Any], source: str, **options: Any) -> Any:
        options |= GML_OPTIONS if source.lower().endswith((".gml", ".xml")) else {}
        options |= self._download.options if self._download else {}
        try:
            with reading(self._path, options.get("where")):
                return function(source, layer=self._layer, encoding=self._encoding, **options)
        except UnicodeDecodeError as error:
            if self._stated or self._encoding == LATIN_1:
                raise InputError(
                    f"{self._path}: its text is not {self._encoding}; give another --encoding"
                ) from error
            self._encoding, self._mending, self._guessing = LATIN_1, True, True
            return self(function, source, **options)

    def doubt(self, info: dict[str, Any]) -> None:
        """GDAL takes a shapefile for Latin-1 unless it says otherwise, and many that say nothing are UTF-8."""
        if info["driver"] == "ESRI Shapefile" and not self._stated:
            self._mending, self._guessing = True, self._guessing or info["encoding"] == LATIN_1
        elif self._encoding is None:
            self._encoding = (
                "UTF-8"  # For a driver that does not say, pyogrio would take that of the locale.
            )

    def mend(self, text: str) -> str:
        if not self._mending or text.isascii():
            return text
        if (mended := as_utf8(text)) is not None:
            return mended
        if self._guessing:
            log.warning(
                "%s: taking its text to be Windows-1252; --encoding gives another", self._path
            )
        self._guessing = False
        return as_windows(text)


@dataclass(frozen=True)
class VectorLayer:
    """A layer of a vector file, or of several, less what `where` leaves out."""

    path: str
    sources: list[str]
    name: str | None
    where: str | None
    id_field: str | None
    fields: list[str]
    crs: CRS | None
    size: int  # features before the filter, -1 if that is not known
    seekable: bool
    reader: _Reader
    columns: list[str] | None  # to read, if not all
    is_osm: bool = False
    closes_lines: bool = False  # whether a closed line stands for a polygon

    def chunks(self, box: Bounds | None = None) -> Iterator[Numbered]:
        """The features, or those that reach into `box`: a few thousand at a time where the format allows."""
        # pyogrio's list of feature numbers takes no encoding for the filter.
        if not self.seekable or 0 <= self.size <= FEATURE_CHUNK or not (self.where or "").isascii():
            for k, source in enumerate(self.sources):
                yield self._read(source, k * PER_FILE, where=self.where, bbox=box)
            if (
                len(self.sources) == 1
                and not (self.where or box)
                and (lost := self.size - self.reader.count) > 0
            ):
                log.warning(
                    "%s: %d features are damaged or deleted, and are left out", self.path, lost
                )
            return
        with reading(self.path, self.where):
            numbers = np.sort(
                pyogrio.read_bounds(self.sources[0], layer=self.name, where=self.where, bbox=box)[0]
            )
        for start in range(0, len(numbers), FEATURE_CHUNK):
            yield self._read(self.sources[0], 0, fids=numbers[start : start + FEATURE_CHUNK])

    def extent(self) -> Bounds:
        """That of the first file."""
        return self.reader(pyogrio.read_info, self.sources[0], force_total_bounds=True)[
            "total_bounds"
        ]

    def _read(self, source: str, first: int, **which: Any) -> Numbered:
        how = {
            "force_2d": True,
            "return_fids": True,
            "datetime_as_string": True,
            "columns": self.columns,
        }
        meta, numbers, wkb, arrays = self.reader(pyogrio.raw.read, source, **how, **which)
        columns, self.reader.count = list(arrays), len(numbers)
        for k, (name, column) in enumerate(zip(meta["fields"], columns)):
            if (
                meta["dtypes"][k] == "int64"
                and column.dtype.kind == "f"
                and (np.abs(column) >= 2**53).any()
            ):
                columns[k] = self._exactly(source, name, numbers)
        table = {
            self.reader.mend(name): plain_column(name, column, dtype, self.reader.mend)
            for name, column, dtype in zip(meta["fields"], columns, meta["dtypes"])
        }
        for name in (
            name for name, kind in zip(table, meta.get("ogr_subtypes", ())) if kind == "OFSTJSON"
        ):
            table[name] = list(map(from_json, table[name]))
        with np.errstate(invalid="ignore"):  # a coordinate may be NaN
            numbers, geometries = (
                (numbers + first).tolist(),
                shapely.from_wkb(wkb, on_invalid="fix"),
            )
        footprints = []
        groups = table.get("Layer", [None] * len(numbers))  # as in a DXF file
        shapes = (
            closed_lines_as_polygons(geometries, groups)
            if self.closes_lines
            else dict(enumerate(geometries))
        )
        for k, geometry in shapes.items():
            row = {field: values[k] for field, values in table.items()}
            row = osm_attributes(row) if self.is_osm else row
            name = as_id(row.get(self.id_field) if self.id_field else numbers[k])
            footprints.append((numbers[k], Footprint(name, geometry, row)))
        return footprints

    def _exactly(self, source: str, name: str, numbers: np.ndarray) -> np.ndarray:
        """Long integers with nulls among them, which would otherwise come rounded to floats."""
        how = {"columns": [name], "read_geometry": False, "return_fids": True}
        _, known, _, (values,) = self.reader(
            pyogrio.raw.read, source, where=f'"{name}" IS NOT NULL', **how
        )
        return np.array(
            list(map(dict(zip(known.tolist(), values.tolist())).get, numbers.tolist())), object
        )


def open_layer(
    path: str,
    layer: str | None = None,
    where: str | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
    *,
    buildings: bool = False,
) -> VectorLayer:
    """Read the header only. For `buildings`, closed lines and the files that those are published in will do."""
    try:
        codecs.lookup(encoding or "ascii")
    except LookupError as error:
        raise ParameterError(
            f"'{encoding}' is no known encoding; give one such as UTF-8 or CP1250"
        ) from error
    download = recognise(path) if buildings else None
    if download and download.layer and layer not in (None, download.layer):
        download = None
    sources, name, others = (
        ([download.source], download.layer, [])
        if download
        else find_layer(path, layer, lines=buildings)
    )
    if os.path.isfile(path):
        require_whole_lines(path)
    if others:
        log.warning(
            "%s: taking the layer '%s'; --layer chooses another of %s",
            path,
            name,
            ", ".join(others),
        )
    reader = _Reader(path, name, encoding, download)
    reader.doubt(info := reader(pyogrio.read_info, sources[0]))
    fields, crs = (
        [reader.mend(field) for field in info["fields"].tolist()],
        parse_crs(info["crs"], path),
    )
    if crs and crs.is_geographic and info["features"]:
        box = (
            info["total_bounds"]
            or reader(pyogrio.read_info, sources[0], force_total_bounds=True)["total_bounds"]
        )
        middle = ((box[0] + box[2]) / 2, (box[1] + box[3]) / 2) if box else (0, 0)
        crs = credible(crs, enclosing([middle * 2]))
    if crs is None and download and _is_in_degrees(reader, sources[0]):
        log.warning("%s has no CRS, and its coordinates are degrees: taking WGS 84", path)
        crs = CRS("EPSG:4326")
    lists = zip(info["fields"], info.get("ogr_types", ()), info.get("ogr_subtypes", ()))
    if unreadable := [field for field, *kind in lists if kind == ["OFTIntegerList", "OFSTBoolean"]]:
        log.warning(
            "%s: the field %s is left out, since pyogrio reads no lists of booleans",
            path,
            unreadable[0],
        )
    columns = [field for field in info["fields"] if field not in unreadable] if unreadable else None
    is_osm = info["driver"] == "OSM" and download is not None
    id_field = (
        (id_field or "osm_id")
        if is_osm
        else choose_id_field(path, fields, id_field, info["fid_column"])
    )
    indexed = info["driver"] == "FlatGeobuf" and info["capabilities"]["random_read"]
    size = info["features"] if len(sources) == 1 else PER_FILE * len(sources)
    if download and download.where:
        where = f"({download.where}) AND ({where})" if where else download.where
        size = download.size or size
    seekable = indexed or info["driver"] in SEEKABLE
    return VectorLayer(
        path,
        sources,
        name,
        where,
        id_field,
        fields,
        crs,
        size,
        seekable,
        reader,
        columns,
        is_osm,
        buildings,
    )


def _is_in_degrees(reader: _Reader, source: str) -> bool:
    """Return whether the first outlines lie on the globe, and would be specks in metres."""
    wkb = reader(pyogrio.raw.read, source, max_features=20, columns=[])[2]
    bounds = shapely.bounds(shapely.from_wkb(wkb, on_invalid="ignore")).reshape(-1, 4)
    bounds = bounds[np.isfinite(bounds).all(axis=1)]
    is_on_globe = (np.abs(bounds) <= (180, 90, 180, 90)).all()
    return bool(
        len(bounds) and is_on_globe and np.median(bounds[:, 2:] - bounds[:, :2]) < WIDEST_DEGREES
    )


def choose_id_field(
    path: str, fields: list[str], wanted: str | None, primary_key: str
) -> str | None:
    """None stands for the feature number, which is what a primary key holds."""
    if wanted is None or wanted in fields:
        return wanted or find_field(fields, *ID_FIELDS)
    if (field := find_field(fields, wanted)) or wanted.lower() in ("fid", primary_key.lower()):
        return field
    raise InputError(
        f"{path}: has no field '{wanted}'; choose one of {', '.join(fields or ['fid'])} with --id-field"
    )


def write_footprints(footprints: list[Footprint], crs: str, path: str) -> None:
    """A GeoPackage of polygons with their id and the first one's attributes."""
    names = list(footprints[0].attributes)
    rows = [
        (footprint.id, *(footprint.attributes[name] for name in names)) for footprint in footprints
    ]
    columns = [
        np.array(column, object if isinstance(column[0], str) else None) for column in zip(*rows)
    ]
    wkb = shapely.to_wkb([footprint.geometry for footprint in footprints])
    layout = {"driver": "GPKG", "layer": "footprints", "geometry_type": "Polygon", "crs": crs}
    with warnings.catch_warnings(action="ignore"):  # about a scratch file's extension
        pyogrio.raw.write(
            path, wkb, columns, ["id", *names], dataset_options={"VERSION": "1.2"}, **layout
        )
