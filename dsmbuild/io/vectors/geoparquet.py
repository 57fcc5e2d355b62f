"""Read footprints from GeoParquet, as Overture publishes them, one row group at a time.

A file may have a *covering*: four columns with the bounds of each row. Parquet stores the minimum
and maximum of every column per row group, so a group beyond the area is skipped without being read.
"""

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
from dsmbuild.io.crs import parse_crs, plausible_crs
from dsmbuild.io.fields import as_id, json_value
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.paths import PARQUET_SUFFIXES, files_in, unreadable_error
from dsmbuild.io.vectors.footprints import FEATURE_CHUNK, choose_id_field
from dsmbuild.model import Bounds, Footprint, enclosing_bounds
from dsmbuild.model.footprint import NumberedFootprints

#: GeoParquet's names for the four columns of a covering, in the order of `Bounds`.
COVERING_NAMES = ("xmin", "ymin", "xmax", "ymax")
#: The CRS of a geometry column that names none.
GEOPARQUET_DEFAULT_CRS = "OGC:CRS84"
#: This many rows at the start of a file show roughly where it lies.
PARQUET_SAMPLE_ROWS = 100


@dataclass(frozen=True)
class ParquetLayer:
    """One or more GeoParquet files with the same columns, which are read like a `VectorLayer`.

    Attributes
    ----------
    path, sources, where, id_field, fields, crs, size
        As in `VectorLayer`. The filter is in SQLite's dialect.
    geometry_column : str
        The name of the column with the outlines.
    covering : list of str
        The paths of the four columns that hold each row's bounds. The files need not have them.
    """

    path: str
    sources: list[str]
    where: str | None
    id_field: str | None
    fields: list[str]
    crs: CRS | None
    size: int
    geometry_column: str
    covering: list[str]

    def chunks(self, box: Bounds | None = None) -> Iterator[NumberedFootprints]:
        """Yield the features, or those that reach into `box`. Row groups beyond it are not read."""
        columns = [self.geometry_column, *self.fields]
        group_start = 0
        for source in self.sources:
            with _open_file(source) as file:
                for group in range(file.num_row_groups):
                    metadata = file.metadata.row_group(group)
                    if box is None or _may_reach(self._group_bounds(metadata), box):
                        batch_start = group_start
                        for batch in file.iter_batches(FEATURE_CHUNK, [group], columns):
                            yield self._footprints(batch, batch_start, box)
                            batch_start += len(batch)
                    group_start += metadata.num_rows

    def extent(self) -> Bounds:
        """Return the bounds of the first file, or of its first rows if it has no covering."""
        with _open_file(self.sources[0]) as file:
            groups = [file.metadata.row_group(group) for group in range(file.num_row_groups)]
            boxes = [self._group_bounds(group) for group in groups]
            if boxes and None not in boxes:
                return enclosing_bounds(np.array(boxes))
            return _sample_bounds(file, self.geometry_column)

    def _group_bounds(self, group: Any) -> Bounds | None:
        """Return the bounds of a row group from its metadata, if that has them."""
        columns = [group.column(number) for number in range(group.num_columns)]
        statistics = {column.path_in_schema: column.statistics for column in columns}
        for name in self.covering:
            if statistics.get(name) is None or not statistics[name].has_min_max:
                return None
        left, bottom, right, top = (statistics[name] for name in self.covering)
        return left.min, bottom.min, right.max, top.max

    def _footprints(self, batch: Any, first_number: int, box: Bounds | None) -> NumberedFootprints:
        """Return the rows of a batch that reach into `box` and pass the filter."""
        geometries = _read_geometries(batch, self.geometry_column)
        places = np.arange(len(geometries))
        if box is not None:
            bounds = shapely.bounds(geometries)
            reaches_box = ((bounds[:, :2] <= box[2:]) & (bounds[:, 2:] >= box[:2])).all(axis=1)
            places = places[reaches_box]
        if self.fields:
            table = batch.select(self.fields).take(places)
            rows = json_value(table.to_pylist(maps_as_pydicts="lossy"))
        else:
            rows = [{} for _ in places]

        footprints = []
        for match in self._matching_rows(rows):
            attributes = rows[match]
            place = int(places[match])
            number = first_number + place
            name = as_id(attributes[self.id_field] if self.id_field else number)
            footprints.append((number, Footprint(name, geometries[place], attributes)))
        return footprints

    def _matching_rows(self, rows: list[dict[str, Any]]) -> list[int]:
        """Return the indices of the rows that pass the filter, which SQLite evaluates."""
        if self.where is None:
            return list(range(len(rows)))
        columns = ", ".join(_quote_identifier(name) for name in self.fields)
        placeholders = ", ".join("?" for _ in self.fields)
        values = [[_sql_value(value) for value in row.values()] for row in rows]
        try:
            with contextlib.closing(sqlite3.connect(":memory:")) as database:
                database.execute(f"CREATE TABLE features ({columns})")
                database.executemany(f"INSERT INTO features VALUES ({placeholders})", values)
                query = f"SELECT _rowid_ - 1 FROM features WHERE ({self.where})"
                return [index for (index,) in database.execute(query)]
        except (sqlite3.Error, OverflowError) as error:
            raise InputError(
                f'{self.path}: the filter "{self.where}" fails ({error}); check --where'
            ) from error


def parquet_files(path: str) -> list[str]:
    """Return the Parquet files in a local folder, or the path itself if it is such a file."""
    if os.path.isdir(path):
        names = files_in(path)
    elif os.path.isfile(path):
        names = [path]
    else:
        return []
    return [name for name in names if name.lower().endswith(PARQUET_SUFFIXES)]


def open_parquet(path: str, where: str | None = None, id_field: str | None = None) -> ParquetLayer:
    """Open a file, or the files in a folder, reading little more than their footers."""
    sources = parquet_files(path)
    with _open_file(sources[0]) as file:
        schema = file.schema_arrow
        geometry_column, description, geometry_columns = _geometry_metadata(sources[0], schema)
        stated = description.get("crs", GEOPARQUET_DEFAULT_CRS)
        crs = parse_crs(json.dumps(stated) if isinstance(stated, dict) else stated, path)
        if crs and crs.is_geographic and file.metadata.num_rows:
            crs = plausible_crs(crs, _sample_bounds(file, geometry_column))

    # A file that declares no covering may still have one under the usual name.
    usual_paths = {name: ["bbox", name] for name in COVERING_NAMES}
    covering_paths = description.get("covering", {}).get("bbox") or usual_paths
    covering = [".".join(covering_paths[name]) for name in COVERING_NAMES]
    not_attributes = [*geometry_columns, covering_paths["xmin"][0]]
    fields = [name for name in schema.names if name not in not_attributes]
    size = _count_rows(sources, schema.names)
    return ParquetLayer(
        path=path,
        sources=sources,
        where=where,
        id_field=choose_id_field(path, fields, id_field, primary_key=""),
        fields=fields,
        crs=crs,
        size=size,
        geometry_column=geometry_column,
        covering=covering,
    )


@contextlib.contextmanager
def _open_file(path: str) -> Iterator[Any]:
    """Give a `pyarrow.parquet.ParquetFile`, and turn its errors into `InputError`."""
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


def _count_rows(sources: list[str], columns: list[str]) -> int:
    """Return the number of rows in all files. Refuse a file that does not have these columns."""
    count = 0
    for source in sources:
        with _open_file(source) as file:
            if file.schema_arrow.names != columns:
                raise InputError(
                    f"{source}: has other columns than {sources[0]}; give files of one kind"
                )
            count += file.metadata.num_rows
    return count


def _geometry_metadata(path: str, schema: Any) -> tuple[str, dict[str, Any], list[str]]:
    """Return the name and the description of the primary geometry column, and the names of all."""
    metadata: Any = {"primary_column": "geometry", "columns": {"geometry": {}}}
    try:
        if schema.metadata and b"geo" in schema.metadata:
            metadata = json.loads(schema.metadata[b"geo"])
        name = metadata["primary_column"]
        description = dict(metadata["columns"][name])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: its GeoParquet metadata is damaged ({error!r}); export it again"
        ) from error
    if name not in schema.names:
        raise InputError(f"{path}: is Parquet without a geometry column; give GeoParquet")
    encoding = description.get("encoding", "WKB")
    if encoding != "WKB":
        raise InputError(
            f"{path}: has its geometries in the encoding '{encoding}'; export them as WKB"
        )
    return name, description, list(metadata["columns"])


def _read_geometries(batch: Any, column: str) -> np.ndarray:
    """Return the geometries of a batch in 2D, with None for a value that is no WKB."""
    wkb = [value if isinstance(value, bytes) else None for value in batch[column].to_pylist()]
    # A coordinate may be NaN.
    with np.errstate(invalid="ignore"):
        return shapely.force_2d(shapely.from_wkb(np.array(wkb, object), on_invalid="fix"))


def _sample_bounds(file: Any, column: str) -> Bounds:
    """Return the bounds of the first rows of a file, or zeros if those have no position."""
    batch = next(file.iter_batches(PARQUET_SAMPLE_ROWS, columns=[column]), None)
    boxes = np.zeros((0, 4)) if batch is None else shapely.bounds(_read_geometries(batch, column))
    boxes = boxes[np.isfinite(boxes).all(axis=1)]
    return enclosing_bounds(boxes) if len(boxes) else (0.0, 0.0, 0.0, 0.0)


def _may_reach(bounds: Bounds | None, box: Bounds) -> bool:
    """Return whether some bounds touch a box, or are not known."""
    if bounds is None:
        return True
    left, bottom, right, top = bounds
    box_left, box_bottom, box_right, box_top = box
    return not (left > box_right or bottom > box_top or right < box_left or top < box_bottom)


def _quote_identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _sql_value(value: Any) -> Any:
    """Return a value that SQLite can hold. Nested values become JSON."""
    return dumps(value) if isinstance(value, list | dict) else value
