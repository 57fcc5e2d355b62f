"""Heights and footprints that a program has in memory."""

import os
import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import shapely
from rasterio.io import DatasetReader, DatasetReaderBase
from rasterio.transform import Affine

from dsmbuild.errors import InputError
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.fields import ID_FIELDS, as_id, find_field, json_value, with_bag_zeros
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.io.rasters.read import opened
from dsmbuild.model import Footprint

MOST = 2**31 - 1  # of a whole number in a scratch file


class RasterOnDisk:
    """A file with the heights, so that they are read like any others, and by any worker. A copy goes when this does."""

    def __init__(self, path: str | None = None) -> None:
        self._folder = (
            None
            if path
            else tempfile.TemporaryDirectory(prefix="dsmbuild-", ignore_cleanup_errors=True)
        )
        self.path = path or os.path.join(self._folder.name, "heights.tif")  # type: ignore[union-attr]


def as_file(heights: Any) -> RasterOnDisk | None:
    """For an open rasterio dataset, or `(array, transform)` with or without a CRS after them. Else None."""
    if isinstance(heights, str) and "/vsimem/" in heights:  # Only this process can read that.
        with opened(heights) as dataset:
            return as_file(dataset)
    if isinstance(heights, DatasetReaderBase):
        if heights.closed:
            raise InputError(
                f"{heights.name}: is closed; give it while it is open, or give its path"
            )
        if type(heights) is DatasetReader and os.path.isfile(heights.name) and not heights.options:
            return RasterOnDisk(heights.name)
        with reporting_write_errors(tempfile.gettempdir()):
            rasterio.shutil.copy(
                heights,
                (file := RasterOnDisk()).path,
                driver="GTiff",
                tiled=True,
                bigtiff="if_safer",
            )
        return file
    if isinstance(heights, np.ndarray) and heights.dtype.kind in "fiu":
        raise InputError(
            "an array of heights has no position; give it with its transform, as (array, transform)"
        )
    is_pair = isinstance(heights, tuple | list) and len(heights) in (2, 3)
    return (
        _array_as_file(*heights)
        if is_pair and not isinstance(heights[0], str | os.PathLike)
        else None
    )


def _array_as_file(z: Any, transform: Any, crs: Any = None) -> RasterOnDisk:
    """Whole numbers stay whole, so that they are checked for centimetres like those of any file."""
    if not isinstance(transform, Affine):
        raise InputError(
            f"the heights' transform is a {type(transform).__name__}; "
            "give an Affine, which Affine.from_gdal(*numbers) makes of GDAL's six numbers"
        )
    if (
        (z := np.ma.asarray(z)).dtype.kind not in "fiu"
        or (z.ndim != 2 and z.shape[:-2] != (1,))
        or not z.size
    ):
        raise InputError(
            f"the array of heights has the shape {z.shape} of {z.dtype}; give one band, as (rows, cols)"
        )
    parse_crs(crs, "the heights")
    if z.dtype.kind == "f":
        z, nodata = z.astype(np.float32), np.nan
    else:
        z, nodata = z.astype(np.int64).clip(-MOST, MOST).astype(np.int32), -MOST
    (rows, cols), file = z.shape[-2:], RasterOnDisk()
    place = {"crs": crs, "transform": transform, "nodata": nodata, "tiled": True}
    with (
        reporting_write_errors(file.path),
        rasterio.open(file.path, "w", "GTiff", cols, rows, 1, dtype=z.dtype, **place) as out,
    ):
        out.write(z.filled(nodata).reshape(rows, cols), 1)
    return file


def as_footprints(given: Any, id_field: str | None) -> list[Footprint]:
    """From a GeoDataFrame, a row of one or a GeoSeries, or one or many `Footprint`s, geometries and features."""
    if hasattr(given, "index") and getattr(given, "ndim", 0) == 1 and not hasattr(given, "crs"):
        given = _from_series(given)
    if hasattr(given, "geometry") and hasattr(given, "index"):
        table = (
            given.drop(columns=given.geometry.name)
            if hasattr(given, "columns")
            else given.to_frame().iloc[:, :0]
        )
        columns = {
            str(name): values.astype(object).where(values.notna(), None).tolist()
            for name, values in table.items()
        }
        rows = [{name: values[k] for name, values in columns.items()} for k in range(len(given))]
        items = [(Footprint(*each), False) for each in zip(given.index, given.geometry, rows)]
    else:
        items = [
            (_footprint(k, item), isinstance(item, Footprint))
            for k, item in enumerate(_each(given))
        ]
    fields = list({name: None for footprint, _ in items for name in footprint.attributes})
    if id_field is not None and id_field not in fields:
        raise InputError(
            f"the footprints have no field '{id_field}'; choose one of {', '.join(map(str, fields))}"
        )
    usual, footprints = find_field(list(map(str, fields)), *ID_FIELDS), []
    for footprint, has_own_id in items:
        attributes = {
            name: with_bag_zeros(name, [value])[0]
            for name, value in json_value(footprint.attributes).items()
        }
        field = id_field or (None if has_own_id else usual)
        footprints.append(
            Footprint(
                as_id(attributes.get(field) if field else footprint.id),
                footprint.geometry,
                attributes,
            )
        )
    return footprints


def _from_series(series: Any) -> list[Any]:
    """A row of a GeoDataFrame is one feature. Any other series is its values."""
    values = dict(series.astype(object).where(series.notna(), None).items())
    shapes = [name for name, value in values.items() if isinstance(value, shapely.Geometry)]
    if len(shapes) != 1 or not isinstance(shapes[0], str):
        return list(series)
    return [
        {
            "type": "Feature",
            "id": series.name,
            "geometry": values.pop(shapes[0]),
            "properties": values,
        }
    ]


def _each(given: Any) -> Iterable[Any]:
    if isinstance(given, dict) and given.get("type") == "FeatureCollection":
        return given.get("features") or []
    return given if isinstance(given, Iterable) and not isinstance(given, dict) else [given]


def _footprint(number: int, item: Any) -> Footprint:
    if isinstance(item, Footprint):
        return item
    if item is None or isinstance(item, shapely.Geometry):
        return Footprint(str(number), item)
    if (
        not isinstance(feature := getattr(item, "__geo_interface__", item), dict)
        or "type" not in feature
    ):
        raise InputError(
            f"footprint {number} is a {type(item).__name__}; give shapely geometries or a GeoDataFrame"
        )
    geometry = feature.get("geometry") if feature["type"] == "Feature" else feature
    try:
        shape = shapely.geometry.shape(geometry) if geometry else None
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(
            f"footprint {number} is no GeoJSON geometry ({error}); mend it or leave it out"
        ) from error
    return Footprint(feature.get("id", str(number)), shape, dict(feature.get("properties") or {}))
