"""Footprints from GeoParquet, as Overture publishes them, a row group at a time."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import credible, parse_crs
from dsmbuild.io.fields import as_id, json_value
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.paths import PARQUET_SUFFIXES, files_in, unreadable_error
from dsmbuild.io.vectors.footprints import FEATURE_CHUNK, Numbered, choose_id_field
from dsmbuild.model import Bounds, Footprint, enclosing

CORNERS = ("xmin", "ymin", "xmax", "ymax")
#: The CRS of a geometry column that names none.
DEFAULT_CRS = "OGC:CRS84"


@dataclass(frozen=True)
class ParquetLayer:
    """One or more files with the same columns, less what `where` leaves out. It is read like a `Layer`.

    `covering` has the paths of the four columns that hold each row's bounds, if there are any.
    """

    path: str
    sources: list[str]
    where: str | None
    id_field: str | None
    fields: list[str]
    crs: CRS | None
    size: int
    geometry: str
    covering: list[str]

    def chunks(self, box: Bounds | None = None) -> Iterator[Numbered]:
        """Yield the features, or those that reach into `box`. Row groups beyond it are not read."""
        first = 0
        for source in self.sources:
            with _opened(source) as file:
                for group in range(file.num_row_groups):
                    metadata = file.metadata.row_group(group)
                    if box is None or _may_reach(self._bounds_of(metadata), box):
                        number = first
                        for batch in file.iter_batches(
                            FEATURE_CHUNK, [group], [self.geometry, *self.fields]
                        ):
                            yield self._footprints(batch, number, box)
                            number += len(batch)
                    first += metadata.num_rows

    def extent(self) -> Bounds:
        """Return that of the first file, or of its first rows if it does not say."""
        with _opened(self.sources[0]) as file:
            known = [
                self._bounds_of(file.metadata.row_group(k)) for k in range(file.num_row_groups)
            ]
            if known and None not in known:
                return enclosing(np.array(known))
            return _first_bounds(file, self.geometry)

    def _bounds_of(self, group: Any) -> Bounds | None:
        columns = (group.column(k) for k in range(group.num_columns))
        statistics = {column.path_in_schema: column.statistics for column in columns}
        found = [statistics.get(name) for name in self.covering]
        if not found or not all(each is not None and each.has_min_max for each in found):
            return None
        left, bottom, right, top = (statistics[name] for name in self.covering)
        return left.min, bottom.min, right.max, top.max

    def _footprints(self, batch: Any, first: int, box: Bounds | None) -> Numbered:
        geometries = _geometries(batch, self.geometry)
        places = np.arange(len(geometries))
        if box is not None:
            bounds = shapely.bounds(geometries)
            places = places[((bounds[:, :2] <= box[2:]) & (bounds[:, 2:] >= box[:2])).all(axis=1)]
        rows = json_value(batch.select(self.fields).take(places).to_pylist(maps_as_pydicts="lossy"))
        rows = rows if self.fields else [{} for _ in places]
        footprints = []
        for k in self._chosen(rows):
            number = first + int(places[k])
            name = as_id(rows[k][self.id_field] if self.id_field else number)
            footprints.append((number, Footprint(name, geometries[places[k]], rows[k])))
        return footprints

    def _chosen(self, rows: list[dict[str, Any]]) -> list[int]:
        """Return the places of the rows for which the filter holds, in SQLite's dialect."""
        if self.where is None:
            return list(range(len(rows)))
        columns = ", ".join('"{}"'.format(name.replace('"', '""')) for name in self.fields)
        values = [
            [dumps(each) if isinstance(each, list | dict) else each for each in row.values()]
            for row in rows
        ]
        try:
            with contextlib.closing(sqlite3.connect(":memory:")) as database:
                database.execute(f"CREATE TABLE features ({columns})")
                database.executemany(
                    f"INSERT INTO features VALUES ({', '.join('?' * len(self.fields))})", values
                )
                query = f"SELECT _rowid_ - 1 FROM features WHERE ({self.where})"
                return [place for (place,) in database.execute(query)]
        except (sqlite3.Error, OverflowError) as error:
            raise InputError(
                f'{self.path}: the filter "{self.where}" fails ({error}); check --where'
            ) from error


def parquet_files(path: str) -> list[str]:
    """Return the path of a local Parquet file, or those in a folder."""
    names = files_in(path) if os.path.isdir(path) else [path] * os.path.isfile(path)
    return [name for name in names if name.lower().endswith(PARQUET_SUFFIXES)]


def open_parquet(path: str, where: str | None = None, id_field: str | None = None) -> ParquetLayer:
    """Read only the footers of a file, or of the files in a folder."""
    sources, size = parquet_files(path), 0
    with _opened(sources[0]) as file:
        schema = file.schema_arrow
        geometry, column, geometries = _geometry_column(sources[0], schema)
        stated = column.get("crs", DEFAULT_CRS)
        crs = parse_crs(json.dumps(stated) if isinstance(stated, dict) else stated, path)
        if crs and crs.is_geographic and file.metadata.num_rows:
            crs = credible(crs, _first_bounds(file, geometry))
    paths = column.get("covering", {}).get("bbox") or {
        corner: ["bbox", corner] for corner in CORNERS
    }
    covering = [".".join(paths[corner]) for corner in CORNERS]
    fields = [name for name in schema.names if name not in (*geometries, paths["xmin"][0])]
    for source in sources:
        with _opened(source) as file:
            if file.schema_arrow.names != schema.names:
                raise InputError(
                    f"{source}: has other columns than {sources[0]}; give files of one kind"
                )
            size += file.metadata.num_rows
    id_field = choose_id_field(path, fields, id_field, "")
    return ParquetLayer(path, sources, where, id_field, fields, crs, size, geometry, covering)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{path}: reading GeoParquet needs pyarrow; pip install 'dsmbuild[parquet]'"
        ) from error
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            yield file
    except (OSError, pyarrow.ArrowException) as error:
        raise unreadable_error(path, "GeoParquet", error) from error


def _geometry_column(path: str, schema: Any) -> tuple[str, dict[str, Any], list[str]]:
    """Return the name and the metadata of the primary geometry column, and the names of all."""
    usual: Any = {"primary_column": "geometry", "columns": {"geometry": {}}}
    try:
        metadata = (
            json.loads(schema.metadata[b"geo"]) if b"geo" in (schema.metadata or {}) else usual
        )
        name = metadata["primary_column"]
        column = dict(metadata["columns"][name])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: its GeoParquet metadata is damaged ({error!r}); export it again"
        ) from error
    if name not in schema.names:
        raise InputError(f"{path}: is Parquet without a geometry column; give GeoParquet")
    if column.get("encoding", "WKB") != "WKB":
        raise InputError(
            f"{path}: has its geometries in the encoding '{column['encoding']}'; export them as WKB"
        )
    return name, column, list(metadata["columns"])


def _geometries(batch: Any, column: str) -> np.ndarray:
    values = [each if isinstance(each, bytes) else None for each in batch[column].to_pylist()]
    with np.errstate(invalid="ignore"):  # A coordinate may be NaN.
        return shapely.force_2d(shapely.from_wkb(np.array(values, object), on_invalid="fix"))


def _first_bounds(file: Any, column: str) -> Bounds:
    batch = next(file.iter_batches(100, columns=[column]), None)
    bounds = np.zeros((0, 4)) if batch is None else shapely.bounds(_geometries(batch, column))
    bounds = bounds[np.isfinite(bounds).all(axis=1)]
    return enclosing(bounds) if len(bounds) else (0.0, 0.0, 0.0, 0.0)


def _may_reach(bounds: Bounds | None, box: Bounds) -> bool:
    return bounds is None or not (
        bounds[0] > box[2] or bounds[1] > box[3] or bounds[2] < box[0] or bounds[3] < box[1]
    )
