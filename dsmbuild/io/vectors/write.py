"""Write vector layers through GDAL, some rows at a time."""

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
from dsmbuild.io.table import Row, as_text

CHUNK = 20_000  # rows
APPENDABLE = (
    "GPKG",
    "SQLite",
    "ESRI Shapefile",
    "GeoJSONSeq",
)  # a layer in any other format is written at once
READABLE = (
    *APPENDABLE,
    "GeoJSON",
    "FlatGeobuf",
    "CSV",
    "DXF",
)  # with the same features as were written
WITHOUT_FIELDS = ("DXF", "DGN")
USUAL: dict[str, dict[str, Any]] = {
    "GPKG": {"VERSION": "1.2"},  # GDAL before 3.7 warns of any GeoPackage after 1.3
    "CSV": {"GEOMETRY": "AS_WKT"},
}
RESERVED = ("fid", "geom")  # the columns that a GeoPackage has of itself
DTYPES = {bool: np.bool_, int: np.int64, float: np.float64}
CONFIG = {
    "OGR_CURRENT_DATE": "2000-01-01T00:00:00.000Z"
}  # so that a GeoPackage is the same bytes every time

log = logging.getLogger(__name__)


def vector_driver(path: str, name: str | None) -> str:
    """By name, or else by the path's extension. Standard output gets GeoJSON."""
    name = name or ("GeoJSON" if path == STDOUT else None)
    writable = {
        driver.lower(): driver for driver, modes in pyogrio.list_drivers().items() if "w" in modes
    }
    with contextlib.suppress(KeyError, ValueError):
        return writable[name.lower()] if name else pyogrio.detect_write_driver(path)
    raise OutputError(
        f"{path}: the format is not known; use an extension such as .gpkg, or a GDAL driver's name with -f"
    )


class LayerWriter:
    """Add rows, and then `close`."""

    def __init__(
        self, path: str, driver: str, name: str, kind: str, crs: str | None, types: dict[str, type],
        options: Mapping[str, str],
    ) -> None:  # fmt: skip
        self._path, self._types, self._started = path, types, False
        self._count = 0
        self._rows: list[tuple[bytes | None, Row]] = []
        if driver in WITHOUT_FIELDS:
            log.warning("%s holds no attributes, so only the geometry is written", driver)
            self._types = {}
        self._layout: dict[str, Any] = USUAL.get(driver, {}) | {
            key.upper(): value for key, value in options.items()
        }
        self._layout |= {"driver": driver, "layer": name, "geometry_type": kind, "crs": crs}
        if "ENCODING" not in self._layout:
            self._layout["encoding"] = (
                "UTF-8"  # For some drivers pyogrio would take that of the locale.
            )

    def add(self, wkb: bytes | None, row: Row) -> None:
        self._rows.append((wkb, row))
        if len(self._rows) >= CHUNK and self._layout["driver"] in APPENDABLE:
            self.close()

    def close(self) -> None:
        columns, masks = [], []
        for name, kind in self._types.items():
            values = [row.get(name) for _, row in self._rows]
            if kind is str:
                columns.append(
                    np.array(
                        [v if v is None else as_text(v).replace("\0", "\ufffd") for v in values],
                        object,
                    )
                )
            else:
                columns.append(np.array([value or 0 for value in values], DTYPES[kind]))
            masks.append(
                None if kind is str else np.array([value is None for value in values], bool)
            )
        shapes = np.array([wkb for wkb, _ in self._rows], object)
        with _writing(self._layout["driver"]):
            names = _distinct(list(self._types))
            pyogrio.raw.write(
                self._path, shapes, columns, names, masks, append=self._started, **self._layout
            )
        self._count += len(self._rows)
        if self._rows and (driver := self._layout["driver"]) in READABLE and not self._is_whole():
            raise OutputError(f"the layer was not written whole as {driver}; check the disk")
        self._rows, self._started = [], True

    def _is_whole(self) -> bool:
        """Read the end of the layer back, since GDAL does not report every write that fails."""
        driver = self._layout["driver"]
        layer = self._layout["layer"] if driver in ("GPKG", "SQLite") else None
        # A prefix names the driver for a file whose extension does not.
        source = (
            f"{driver}:{self._path}" if driver in ("CSV", "GeoJSON", "GeoJSONSeq") else self._path
        )
        try:
            with warnings.catch_warnings(action="ignore"):
                # The index of a GeoPackage is written last.
                is_indexed = driver == "GPKG" and "SPATIAL_INDEX" not in self._layout
                if (
                    is_indexed
                    and not pyogrio.read_info(source, layer)["capabilities"]["fast_spatial_filter"]
                ):
                    return False
                last = pyogrio.raw.read(
                    source, layer, "ISO-8859-1", skip_features=self._count - 1, return_fids=True
                )
        except (DataSourceError, DataLayerError, FeatureError, ValueError):
            return False
        if len(last[1]) == 1 and driver == "DXF":
            # GDAL copies the entities from a scratch file, which may have been cut within the last one.
            shapes = shapely.from_wkb([last[2][0], self._rows[-1][0]], on_invalid="ignore")
            found, written = shapely.get_num_coordinates(shapes)
            return bool(found >= written)
        return len(last[1]) == 1


def _distinct(names: list[str]) -> list[str]:
    """GDAL tells no names apart by their case. Lower case goes first, since our own names are."""
    taken, renamed = set(RESERVED), {}
    for name in sorted(names, key=lambda each: not each.islower()):
        free = name.replace("\0", "") or "field"
        while free.lower() in taken:
            free = f"source_{free}"
        taken.add(free.lower())
        renamed[name] = free
    return [renamed[name] for name in names]


@contextlib.contextmanager
def _writing(driver: str) -> Iterator[None]:
    earlier = {name: pyogrio.get_gdal_config_option(name) for name in CONFIG}
    pyogrio.set_gdal_config_options(CONFIG)
    try:
        with warnings.catch_warnings(
            action="ignore"
        ):  # about a scratch file's extension, or the lack of a CRS
            yield
    except (FieldError, GeometryError, FeatureError) as error:
        remedy = (
            "the disk and any --co"
            if driver in APPENDABLE
            else "the disk, and that it holds geometry and fields, as GPKG does"
        )
        raise OutputError(
            f"the layer could not be written as {driver} ({error}); check {remedy}"
        ) from error
    except (DataSourceError, DataLayerError, ValueError) as error:
        raise OutputError(
            f"the layer could not be written ({error}); check the disk and any --co"
        ) from error
    finally:
        pyogrio.set_gdal_config_options(earlier)
