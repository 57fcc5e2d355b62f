"""Read footprints from any vector format that GDAL knows, a few thousand at a time."""

import codecs
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.crs import parse_crs, plausible_crs
from dsmbuild.io.fields import ID_FIELDS, as_id, find_field, from_json, plain_column
from dsmbuild.io.vectors.downloads import (
    Download,
    osm_attributes,
    recognise_download,
    require_whole_lines,
)
from dsmbuild.io.vectors.layers import find_layer
from dsmbuild.io.vectors.reader import LayerReader, reading_vectors
from dsmbuild.io.vectors.rings import closed_lines_as_polygons
from dsmbuild.model import Bounds, Footprint
from dsmbuild.model.footprint import NumberedFootprints

#: This many features are read at a time, where the format allows it.
FEATURE_CHUNK = 5_000
#: These drivers can find a feature by its number, and so can be read in chunks.
SEEKABLE_DRIVERS = ("GPKG", "SQLite", "ESRI Shapefile", "OpenFileGDB", "PostgreSQL")
#: One file of a BAG extract has at most this many features. Each file gets this many numbers.
MAX_FEATURES_PER_BAG_FILE = 10_000
#: A usual building spans fewer degrees than this. In metres it would be a speck.
MAX_BUILDING_SPAN_DEGREES = 0.01
#: This many outlines are looked at to tell whether a file without a CRS is in degrees.
DEGREES_SAMPLE_FEATURES = 20


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VectorLayer:
    """A layer of one vector file or of several, less the features that `where` leaves out.

    Attributes
    ----------
    path : str
        The path that the user gave.
    sources : list of str
        The files, as GDAL names them. Only a BAG extract has several.
    name : str or None
        The name of the layer.
    where : str or None
        An SQL filter on the attributes.
    id_field : str or None
        The field with the ids, or None to use the feature numbers.
    fields : list of str
        The names of the attributes.
    crs : CRS or None
        The CRS of the geometry.
    size : int
        The number of features before the filter, or -1 if that is not known.
    seekable : bool
        Whether GDAL can find a feature by its number.
    reader : LayerReader
        Makes the calls into pyogrio.
    columns : list of str, or None
        The fields to read, or None for all.
    is_osm : bool
        Whether the attributes are OpenStreetMap tags.
    closes_lines : bool
        Whether a closed line stands for a polygon.
    """

    path: str
    sources: list[str]
    name: str | None
    where: str | None
    id_field: str | None
    fields: list[str]
    crs: CRS | None
    size: int
    seekable: bool
    reader: LayerReader
    columns: list[str] | None
    is_osm: bool = False
    closes_lines: bool = False

    def chunks(self, box: Bounds | None = None) -> Iterator[NumberedFootprints]:
        """Yield the features, or those that reach into `box`, in chunks if the format allows."""
        is_small = 0 <= self.size <= FEATURE_CHUNK
        # pyogrio's list of feature numbers takes no encoding for the filter.
        has_ascii_filter = (self.where or "").isascii()
        if self.seekable and has_ascii_filter and not is_small:
            yield from self._chunks_by_number(box)
        else:
            yield from self._whole_files(box)

    def extent(self) -> Bounds:
        """Return the bounds of the first file."""
        return _total_bounds(self.reader, self.sources[0])

    def _chunks_by_number(self, box: Bounds | None) -> Iterator[NumberedFootprints]:
        source = self.sources[0]
        with reading_vectors(self.path, self.where):
            numbers, _ = pyogrio.read_bounds(source, layer=self.name, where=self.where, bbox=box)
        numbers = np.sort(numbers)
        for start in range(0, len(numbers), FEATURE_CHUNK):
            yield self._read(source, first_number=0, fids=numbers[start : start + FEATURE_CHUNK])

    def _whole_files(self, box: Bounds | None) -> Iterator[NumberedFootprints]:
        for file, source in enumerate(self.sources):
            first_number = file * MAX_FEATURES_PER_BAG_FILE
            yield self._read(source, first_number, where=self.where, bbox=box)
        expects_all = len(self.sources) == 1 and not self.where and not box
        lost = self.size - self.reader.last_feature_count
        if expects_all and lost > 0:
            log.warning("%s: %d features are damaged or deleted, and are left out", self.path, lost)

    def _read(self, source: str, first_number: int, **filters: Any) -> NumberedFootprints:
        """Read the features that pyogrio's `filters` choose, numbered from `first_number`."""
        meta, fids, wkb, arrays = self.reader.call(
            pyogrio.raw.read,
            source,
            force_2d=True,
            return_fids=True,
            datetime_as_string=True,
            columns=self.columns,
            **filters,
        )
        self.reader.last_feature_count = len(fids)
        table = self._attribute_table(source, meta, fids, arrays)
        numbers = (fids + first_number).tolist()

        # A coordinate may be NaN.
        with np.errstate(invalid="ignore"):
            geometries = shapely.from_wkb(wkb, on_invalid="fix")
        if self.closes_lines:
            # A DXF file names the layer of the drawing in this field.
            drawing_layers = table.get("Layer", [None] * len(numbers))
            geometry_by_row = closed_lines_as_polygons(geometries, drawing_layers)
        else:
            geometry_by_row = dict(enumerate(geometries))

        footprints = []
        for row, geometry in geometry_by_row.items():
            attributes = {field: values[row] for field, values in table.items()}
            if self.is_osm:
                attributes = osm_attributes(attributes)
            name = as_id(attributes.get(self.id_field) if self.id_field else numbers[row])
            footprints.append((numbers[row], Footprint(name, geometry, attributes)))
        return footprints

    def _attribute_table(
        self, source: str, meta: dict[str, Any], fids: np.ndarray, arrays: list[np.ndarray]
    ) -> dict[str, list[Any]]:
        """Return pyogrio's columns as lists of JSON values, by the name of their field."""
        repair_text = self.reader.repair_text
        table = {}
        for name, column, dtype in zip(meta["fields"], arrays, meta["dtypes"]):
            # Integers with a null among them come as floats, which round from 2**53 on.
            if dtype == "int64" and column.dtype.kind == "f" and (np.abs(column) >= 2**53).any():
                column = self._read_exact_integers(source, name, fids)
            table[repair_text(name)] = plain_column(name, column, dtype, repair_text)
        for name, subtype in zip(table, meta.get("ogr_subtypes", ())):
            if subtype == "OFSTJSON":
                table[name] = [from_json(text) for text in table[name]]
        return table

    def _read_exact_integers(self, source: str, name: str, fids: np.ndarray) -> np.ndarray:
        """Read a field again without its nulls, and return its value or None for each feature."""
        _, known_fids, _, (values,) = self.reader.call(
            pyogrio.raw.read,
            source,
            where=f'"{name}" IS NOT NULL',
            columns=[name],
            read_geometry=False,
            return_fids=True,
        )
        value_by_fid = dict(zip(known_fids.tolist(), values.tolist()))
        return np.array([value_by_fid.get(fid) for fid in fids.tolist()], object)


def open_layer(
    path: str,
    layer: str | None = None,
    where: str | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
    *,
    buildings: bool = False,
) -> VectorLayer:
    """Open a layer, reading only its header.

    Parameters
    ----------
    path : str
        A vector file, a zip file or a folder.
    layer : str, optional
        The name of the layer. By default it is the one that evidently holds buildings.
    where : str, optional
        An SQL filter on the attributes.
    id_field : str, optional
        The field with the ids. By default it is a field with a usual name, if there is one.
    encoding : str, optional
        The encoding of the text, if the file declares none or a wrong one.
    buildings : bool
        Whether also to accept closed lines as outlines, and the text and OpenStreetMap files in
        which footprints are published.
    """
    _require_known_encoding(encoding)
    download = recognise_download(path) if buildings else None
    if download and download.layer and layer not in (None, download.layer):
        download = None
    sources, name = _find_sources(path, layer, download, accept_lines=buildings)

    reader = LayerReader(path, name, encoding, download)
    info = reader.call(pyogrio.read_info, sources[0])
    reader.choose_encoding(info)
    fields = [reader.repair_text(field) for field in info["fields"].tolist()]
    crs = _layer_crs(path, reader, sources[0], info, is_download=download is not None)
    columns = _readable_columns(path, info)

    is_osm = info["driver"] == "OSM" and download is not None
    if is_osm:
        id_field = id_field or "osm_id"
    else:
        id_field = choose_id_field(path, fields, id_field, info["fid_column"])
    size = info["features"] if len(sources) == 1 else MAX_FEATURES_PER_BAG_FILE * len(sources)
    if download and download.where:
        where = f"({download.where}) AND ({where})" if where else download.where
        size = download.size or size
    has_index = info["driver"] == "FlatGeobuf" and info["capabilities"]["random_read"]
    return VectorLayer(
        path=path,
        sources=sources,
        name=name,
        where=where,
        id_field=id_field,
        fields=fields,
        crs=crs,
        size=size,
        seekable=has_index or info["driver"] in SEEKABLE_DRIVERS,
        reader=reader,
        columns=columns,
        is_osm=is_osm,
        closes_lines=buildings,
    )


def choose_id_field(
    path: str, fields: list[str], wanted: str | None, primary_key: str
) -> str | None:
    """Return the field with the ids: the `wanted` one, or by default one with a usual name.

    None stands for the feature number, which is also what the layer's `primary_key` holds.
    """
    if wanted is None or wanted in fields:
        return wanted or find_field(fields, *ID_FIELDS)
    if field := find_field(fields, wanted):
        return field
    if wanted.lower() in ("fid", primary_key.lower()):
        return None
    choices = ", ".join(fields or ["fid"])
    raise InputError(f"{path}: has no field '{wanted}'; choose one of {choices} with --id-field")


def _require_known_encoding(encoding: str | None) -> None:
    try:
        codecs.lookup(encoding or "ascii")
    except LookupError as error:
        raise ParameterError(
            f"'{encoding}' is no known encoding; give one such as UTF-8 or CP1250"
        ) from error


def _find_sources(
    path: str, layer: str | None, download: Download | None, accept_lines: bool
) -> tuple[list[str], str | None]:
    """Return the files that hold the layer, and its name. Warn if it was chosen from several."""
    name: str | None
    if download:
        sources = [download.source]
        name = download.layer
        others: list[str] = []
    else:
        sources, name, others = find_layer(path, layer, accept_lines=accept_lines)
    if os.path.isfile(path):
        require_whole_lines(path)
    if others:
        message = "%s: taking the layer '%s'; --layer chooses another of %s"
        log.warning(message, path, name, ", ".join(others))
    return sources, name


def _layer_crs(
    path: str, reader: LayerReader, source: str, info: dict[str, Any], is_download: bool
) -> CRS | None:
    """Return the CRS that a layer declares, unless its coordinates say otherwise."""
    crs = parse_crs(info["crs"], path)
    if crs and crs.is_geographic and info["features"]:
        bounds = info["total_bounds"] or _total_bounds(reader, source)
        left, bottom, right, top = bounds or (0, 0, 0, 0)
        x = (left + right) / 2
        y = (bottom + top) / 2
        crs = plausible_crs(crs, (x, y, x, y))
    if crs is None and is_download and _is_in_degrees(reader, source):
        log.warning("%s has no CRS, and its coordinates are degrees: taking WGS 84", path)
        crs = CRS("EPSG:4326")
    return crs


def _total_bounds(reader: LayerReader, source: str) -> Bounds:
    return reader.call(pyogrio.read_info, source, force_total_bounds=True)["total_bounds"]


def _is_in_degrees(reader: LayerReader, source: str) -> bool:
    """Return whether the first outlines lie on the globe, and would be specks in metres."""
    _, _, wkb, _ = reader.call(
        pyogrio.raw.read, source, max_features=DEGREES_SAMPLE_FEATURES, columns=[]
    )
    boxes = shapely.bounds(shapely.from_wkb(wkb, on_invalid="ignore")).reshape(-1, 4)
    boxes = boxes[np.isfinite(boxes).all(axis=1)]
    if len(boxes) == 0:
        return False
    is_on_globe = (np.abs(boxes) <= (180, 90, 180, 90)).all()
    usual_span = np.median(boxes[:, 2:] - boxes[:, :2])
    return bool(is_on_globe and usual_span < MAX_BUILDING_SPAN_DEGREES)


def _readable_columns(path: str, info: dict[str, Any]) -> list[str] | None:
    """Return the fields that pyogrio can read, or None if it can read them all."""
    field_types = zip(info["fields"], info.get("ogr_types", ()), info.get("ogr_subtypes", ()))
    boolean_lists = [
        field
        for field, ogr_type, subtype in field_types
        if ogr_type == "OFTIntegerList" and subtype == "OFSTBoolean"
    ]
    if not boolean_lists:
        return None
    message = "%s: the field %s is left out, since pyogrio reads no lists of booleans"
    log.warning(message, path, boolean_lists[0])
    return [field for field in info["fields"] if field not in boolean_lists]
