"""Write vector layers through GDAL, some thousands of rows at a time."""

import contextlib
import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError, GeometryError

from dsmbuild.errors import OutputError
from dsmbuild.io.output import STDOUT
from dsmbuild.io.table import TableRow, as_text
from dsmbuild.io.vectors.gdal_config import gdal_config
from dsmbuild.model import Footprint

#: This many rows are written at a time, where the format allows it.
VECTOR_WRITE_CHUNK = 20_000
#: These drivers can append to a layer. A layer in any other format is written all at once.
APPENDING_DRIVERS = ("GPKG", "SQLite", "ESRI Shapefile", "GeoJSONSeq")
#: These drivers read back the same features as were written, so their output can be checked.
ROUND_TRIP_DRIVERS = (*APPENDING_DRIVERS, "GeoJSON", "FlatGeobuf", "CSV", "DXF")
#: These drivers hold no attributes.
FIELDLESS_DRIVERS = ("DXF", "DGN")
#: The creation options of each driver, unless the user gives others. GDAL before 3.7 warns of any
#: GeoPackage after version 1.3.
DEFAULT_VECTOR_OPTIONS = {"GPKG": {"VERSION": "1.2"}, "CSV": {"GEOMETRY": "AS_WKT"}}
#: The columns that a GeoPackage has of itself. An attribute of such a name is renamed.
RESERVED_COLUMN_NAMES = ("fid", "geom")
#: The numpy type of each type of column other than text.
COLUMN_DTYPES = {bool: np.bool_, int: np.int64, float: np.float64}
#: A GeoPackage holds the time of writing. With a fixed one it has the same bytes every time.
FIXED_DATE_CONFIG = {"OGR_CURRENT_DATE": "2000-01-01T00:00:00.000Z"}

log = logging.getLogger(__name__)


def vector_driver(path: str, name: str | None) -> str:
    """Return the GDAL driver with this name, or else the one for the path's extension.

    Standard output gets GeoJSON by default.
    """
    if not name and path == STDOUT:
        name = "GeoJSON"
    if name:
        for driver, modes in pyogrio.list_drivers().items():
            if "w" in modes and driver.lower() == name.lower():
                return driver
    else:
        with contextlib.suppress(KeyError, ValueError):
            return pyogrio.detect_write_driver(path)
    raise OutputError(
        f"{path}: the format is not known; "
        "use an extension such as .gpkg, or a GDAL driver's name with -f"
    )


class LayerWriter:
    """One layer of a vector file. Add its rows, and then `close` it.

    Parameters
    ----------
    path, driver : str
        The file, and the name of the GDAL driver that writes it.
    name : str
        The name of the layer.
    kind : str
        The type of geometry, such as "Polygon Z".
    crs : str or None
        The CRS of the geometry.
    types : dict
        The columns, each with its type: str, bool, int or float.
    options : mapping
        GDAL's creation options.
    """

    def __init__(
        self,
        path: str,
        driver: str,
        name: str,
        kind: str,
        crs: str | None,
        types: dict[str, type],
        options: Mapping[str, str],
    ) -> None:
        self._path = path
        self._driver = driver
        self._name = name
        self._geometry_type = kind
        self._crs = crs
        self._types = types
        if driver in FIELDLESS_DRIVERS:
            log.warning("%s holds no attributes, so only the geometry is written", driver)
            self._types = {}
        given_options = {key.upper(): value for key, value in options.items()}
        self._options = DEFAULT_VECTOR_OPTIONS.get(driver, {}) | given_options
        if "ENCODING" not in self._options:
            # For some drivers pyogrio would take the encoding of the locale.
            self._options["encoding"] = "UTF-8"

        self._pending_wkb: list[bytes | None] = []
        self._pending_rows: list[TableRow] = []
        self._layer_exists = False
        self._written_count = 0

    def add(self, wkb: bytes | None, row: TableRow) -> None:
        """Add a feature, from its geometry as WKB and its attributes."""
        self._pending_wkb.append(wkb)
        self._pending_rows.append(row)
        if len(self._pending_rows) >= VECTOR_WRITE_CHUNK and self._driver in APPENDING_DRIVERS:
            self.flush()

    def close(self) -> None:
        """Write the last rows. No file stays open between writes."""
        self.flush()

    def flush(self) -> None:
        """Write the pending rows, and create the layer if it does not exist yet."""
        columns = []
        null_masks = []
        for name, column_type in self._types.items():
            column, is_null = _as_column([row.get(name) for row in self._pending_rows], column_type)
            columns.append(column)
            null_masks.append(is_null)
        with _writing_vectors(self._driver):
            pyogrio.raw.write(
                self._path,
                geometry=np.array(self._pending_wkb, object),
                field_data=columns,
                fields=_distinct_names(list(self._types)),
                field_mask=null_masks,
                driver=self._driver,
                layer=self._name,
                geometry_type=self._geometry_type,
                crs=self._crs,
                append=self._layer_exists,
                **self._options,
            )
        self._written_count += len(self._pending_rows)
        if self._pending_rows and self._driver in ROUND_TRIP_DRIVERS and not self._is_whole():
            raise OutputError(f"the layer was not written whole as {self._driver}; check the disk")
        self._layer_exists = True
        self._pending_wkb = []
        self._pending_rows = []

    def _is_whole(self) -> bool:
        """Read the last feature back, since GDAL does not report every write that fails."""
        driver = self._driver
        layer = self._name if driver in ("GPKG", "SQLite") else None
        source = self._path
        if driver in ("CSV", "GeoJSON", "GeoJSONSeq"):
            # The prefix names the driver, for a file whose extension does not.
            source = f"{driver}:{source}"
        try:
            with warnings.catch_warnings(action="ignore"):
                # The spatial index of a GeoPackage is written last.
                if driver == "GPKG" and "SPATIAL_INDEX" not in self._options:
                    capabilities = pyogrio.read_info(source, layer)["capabilities"]
                    if not capabilities["fast_spatial_filter"]:
                        return False
                _, fids, wkb, _ = pyogrio.raw.read(
                    source,
                    layer,
                    encoding="ISO-8859-1",
                    skip_features=self._written_count - 1,
                    return_fids=True,
                )
        except (DataSourceError, DataLayerError, FeatureError, ValueError):
            return False
        if len(fids) != 1:
            return False
        if driver == "DXF":
            # GDAL copies the entities from a scratch file, which may be cut within the last one.
            geometries = shapely.from_wkb([wkb[0], self._pending_wkb[-1]], on_invalid="ignore")
            points_read, points_written = shapely.get_num_coordinates(geometries)
            return bool(points_read >= points_written)
        return True


def _as_column(values: list[Any], column_type: type) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an array for pyogrio, and the mask of its nulls. Text holds its nulls as None."""
    if column_type is str:
        texts = [
            None if value is None else as_text(value).replace("\0", "\ufffd") for value in values
        ]
        return np.array(texts, object), None
    column: np.ndarray = np.array([value or 0 for value in values], COLUMN_DTYPES[column_type])
    return column, np.array([value is None for value in values], bool)


def _distinct_names(names: list[str]) -> list[str]:
    """Return column names that differ in more than their case, which GDAL ignores.

    A name that is taken gets "source_" before it. Names in lower case choose first, because
    dsmbuild's own names are in lower case.
    """
    taken = set(RESERVED_COLUMN_NAMES)
    new_names = {}
    for name in sorted(names, key=lambda name: not name.islower()):
        new_name = name.replace("\0", "") or "field"
        while new_name.lower() in taken:
            new_name = f"source_{new_name}"
        taken.add(new_name.lower())
        new_names[name] = new_name
    return [new_names[name] for name in names]


@contextlib.contextmanager
def _writing_vectors(driver: str) -> Iterator[None]:
    """Configure GDAL for writing, and turn its errors into `OutputError`."""
    try:
        # GDAL warns of a scratch file's extension, and of the lack of a CRS.
        with gdal_config(FIXED_DATE_CONFIG), warnings.catch_warnings(action="ignore"):
            yield
    except (FieldError, GeometryError, FeatureError) as error:
        if driver in APPENDING_DRIVERS:
            remedy = "the disk and any --co"
        else:
            remedy = "the disk, and that it holds geometry and fields, as GPKG does"
        raise OutputError(
            f"the layer could not be written as {driver} ({error}); check {remedy}"
        ) from error
    except (DataSourceError, DataLayerError, ValueError) as error:
        raise OutputError(
            f"the layer could not be written ({error}); check the disk and any --co"
        ) from error


def write_footprints(footprints: list[Footprint], crs: str, path: str) -> None:
    """Write polygons to a GeoPackage, with their ids and the attributes that the first one has."""
    names = list(footprints[0].attributes)
    columns = [[footprint.id for footprint in footprints]]
    for name in names:
        columns.append([footprint.attributes[name] for footprint in footprints])
    arrays = [
        np.array(values, object if isinstance(values[0], str) else None) for values in columns
    ]
    # GDAL warns of a scratch file's extension.
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path,
            geometry=shapely.to_wkb([footprint.geometry for footprint in footprints]),
            field_data=arrays,
            fields=["id", *names],
            driver="GPKG",
            layer="footprints",
            geometry_type="Polygon",
            crs=crs,
            dataset_options={"VERSION": "1.2"},
        )
