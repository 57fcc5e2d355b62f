"""Heights and footprints that a program has in memory."""

import os
import tempfile
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import shapely
from rasterio.io import DatasetReader, DatasetReaderBase
from rasterio.transform import Affine

from dsmbuild.errors import InputError
from dsmbuild.io.fields import ID_FIELDS, as_id, find_field, plain, with_bag_zeros
from dsmbuild.io.output import writing
from dsmbuild.model import Footprint


class RasterOnDisk:
    """A file with the heights, so that they are read like any others, and by any worker. A copy goes when this does."""

    def __init__(self, path: str | None = None) -> None:
        self._folder = None if path else tempfile.TemporaryDirectory(prefix="dsmbuild-")
        self.path = path or os.path.join(self._folder.name, "heights.tif")  # type: ignore[union-attr]


def as_file(heights: Any) -> RasterOnDisk | None:
    """For an open rasterio dataset, or `(array, transform)` with or without a CRS after them. Else None."""
    if isinstance(heights, DatasetReaderBase):
        if heights.closed:
            raise InputError(f"{heights.name}: is closed; give it while it is open, or give its path")
        if type(heights) is DatasetReader and os.path.isfile(heights.name) and not heights.options:
            return RasterOnDisk(heights.name)
        with writing(tempfile.gettempdir()):
            rasterio.shutil.copy(heights, (file := RasterOnDisk()).path, driver="GTiff", tiled=True, bigtiff="if_safer")
        return file
    if isinstance(heights, np.ndarray) and heights.dtype.kind in "fiu":
        raise InputError("an array of heights has no position; give it with its transform, as (array, transform)")
    if not (isinstance(heights, tuple | list) and len(heights) in (2, 3) and isinstance(heights[1], Affine)):
        return None
    z, transform, *crs = heights
    if (z := np.ma.filled(np.ma.asarray(z, np.float32), np.nan)).ndim != 2 and (z.ndim, len(z)) != (3, 1):
        raise InputError(f"the array of heights has the shape {z.shape}; give one band, as (rows, cols)")
    (rows, cols), file = z.shape[-2:], RasterOnDisk()
    place = {"crs": crs[0] if crs else None, "transform": transform, "nodata": np.nan, "tiled": True}
    with writing(file.path), rasterio.open(file.path, "w", "GTiff", cols, rows, 1, dtype="float32", **place) as out:
        out.write(z.reshape(rows, cols), 1)
    return file


def as_footprints(given: Any, id_field: str | None) -> list[Footprint]:
    """From a GeoDataFrame or GeoSeries, one geometry, or any `Footprint`s, geometries and GeoJSON-like features."""
    if hasattr(given, "geometry") and hasattr(given, "index"):
        table = given.drop(columns=given.geometry.name) if hasattr(given, "columns") else given.to_frame().iloc[:, :0]
        columns = {
            str(name): values.astype(object).where(values.notna(), None).tolist() for name, values in table.items()
        }
        rows = [{name: values[k] for name, values in columns.items()} for k in range(len(given))]
        items = [(Footprint(*each), False) for each in zip(given.index, given.geometry, rows)]
    else:
        given = [given] if isinstance(given, shapely.Geometry | Footprint) else given
        items = [(_footprint(k, item), isinstance(item, Footprint)) for k, item in enumerate(given)]
    fields = list({name: None for footprint, _ in items for name in footprint.attributes})
    if id_field is not None and id_field not in fields:
        raise InputError(f"the footprints have no field '{id_field}'; choose one of {', '.join(map(str, fields))}")
    usual, footprints = find_field(list(map(str, fields)), *ID_FIELDS), []
    for footprint, has_own_id in items:
        attributes = {name: with_bag_zeros(name, [value])[0] for name, value in plain(footprint.attributes).items()}
        field = id_field or (None if has_own_id else usual)
        footprints.append(
            Footprint(as_id(attributes.get(field) if field else footprint.id), footprint.geometry, attributes)
        )
    return footprints


def _footprint(number: int, item: Any) -> Footprint:
    if isinstance(item, Footprint):
        return item
    if item is None or isinstance(item, shapely.Geometry):
        return Footprint(str(number), item)
    if not isinstance(feature := getattr(item, "__geo_interface__", item), dict) or "type" not in feature:
        raise InputError(f"footprint {number} is a {type(item).__name__}; give shapely geometries or a GeoDataFrame")
    geometry = feature["geometry"] if feature["type"] == "Feature" else feature
    shape = shapely.geometry.shape(geometry) if geometry else None
    return Footprint(feature.get("id", str(number)), shape, dict(feature.get("properties") or {}))
