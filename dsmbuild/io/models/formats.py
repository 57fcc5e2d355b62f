"""The formats that buildings are written in."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from dsmbuild.errors import OutputError

if TYPE_CHECKING:
    from dsmbuild.building import Building
    from dsmbuild.io.rasters.output_grid import OutputGrid
    from dsmbuild.model import Bounds, Units


class EncodedBuilding(NamedTuple):
    """A building that is ready to be written. Workers make these, so that one process can write for many."""

    id: str
    status: str | None
    reason: str | None
    accepted: bool
    height: float  # m, or 0
    bounds: "Bounds | None"  # of its outline
    crs: str | None
    units: "Units"
    data: Any  # as its format's writer wants it
    sensor: str | None = None  # what its raster was taken for
    warnings: tuple[str, ...] = ()


class WriterSettings(NamedTuple):
    """What some formats need beside the buildings."""

    options: Mapping[str, str] = {}  # from --co, by names in capitals
    dsm: "OutputGrid | None" = None
    is_tile: bool = False
    vertical_crs: str | None = None
    columns: Mapping[str, bool] = {}  # of all tiles of 3D Tiles, and whether each holds numbers


class CoordinateFrame(NamedTuple):
    """What the coordinates in a file are relative to."""

    origin: tuple[float, float, float]  # on the map
    crs: str | None
    units: "Units"
    settings: WriterSettings


class OutputFormat(NamedTuple):
    name: str
    suffix: str
    module: str  # imported only when it is needed; it has `encode`, the writer, and may have `check` and `write_index`
    writer: str
    extensions: tuple[str, ...]  # that choose it
    options: tuple[str, ...] | None = ()  # that it takes with --co; None for GDAL's

    @property
    def takes_dsm(self) -> bool:
        return self.module == "models.heightmap"

    def encode(self, building: "Building") -> EncodedBuilding:
        boxes = [part.bounds for part in building.outline]
        bounds = (
            tuple(pick(values) for pick, values in zip((min, min, max, max), zip(*boxes))) or None
        )
        accepted, data = (
            building.attributes.get("accepted") is True,
            self.function("encode")(building),
        )
        outcome = (
            building.status and str(building.status),
            building.reason,
            accepted,
            _height(building),
        )
        sensor = str(building.sensor) if building.sensor else None
        return EncodedBuilding(
            building.id,
            *outcome,
            bounds,
            building.crs,
            building.units,
            data,
            sensor,
            building.warnings,
        )

    def check(self, crs: str | None, settings: WriterSettings) -> None:
        """Raise now what would go wrong after the work."""
        if self.options is not None and (unknown := settings.options.keys() - self.options):
            raise OutputError(
                f"{self.name} has no --co {min(unknown)}; it takes {', '.join(self.options) or 'none'}"
            )
        self.function("check")(crs, settings)

    def write(
        self, buildings: Iterable[EncodedBuilding], path: str, settings: WriterSettings
    ) -> dict[str, Any]:
        """Relative to a round position near the first building that has an outline. Returns notes for an index."""
        from dsmbuild.model import METRES  # the command line starts without numpy

        rest, seen, frame = (
            iter(buildings),
            [],
            CoordinateFrame((0.0, 0.0, 0.0), None, METRES, settings),
        )
        for building in rest:
            seen.append(building)
            x, y = (value // 100 * 100 for value in (building.bounds or frame.origin)[:2])
            frame = CoordinateFrame((x, y, 0.0), building.crs, building.units, settings)
            if building.bounds:
                break
        return (
            self.function(self.writer)(
                (building.data for building in chain(seen, rest)), frame, path
            )
            or {}
        )

    def function(self, name: str) -> Callable[..., Any]:
        """One that the format does not have does nothing."""
        return getattr(importlib.import_module(f"dsmbuild.io.{self.module}"), name, lambda *_: None)


def _height(building: "Building") -> float:
    roof, floor = building.attributes.get("h_roof_50p"), building.attributes.get("h_ground")
    return roof - floor if isinstance(roof, float) and isinstance(floor, float) else 0.0


TILESET = "tileset.json"
TILES_3D = OutputFormat("3DTiles", ".glb", "models.tiles3d", "write_tile", (), ("GEOID",))
FORMATS = {
    each.name: each
    for each in (
        OutputFormat(
            "CityJSON", ".city.json", "models.cityjson", "write_cityjson", (".json", ".cityjson")
        ),
        OutputFormat(
            "CityJSONSeq", ".city.jsonl", "models.cityjson", "write_cityjsonseq", (".jsonl",)
        ),
        OutputFormat(
            "CityGML", ".gml", "models.citygml", "write_citygml", (".gml", ".citygml", ".xml")
        ),
        OutputFormat("GPKG", ".gpkg", "models.geopackage", "write_geopackage", (".gpkg",)),
        OutputFormat("GLB", ".glb", "models.mesh", "write_glb", (".glb",)),
        OutputFormat("OBJ", ".obj", "models.mesh", "write_obj", (".obj",)),
        OutputFormat("PLY", ".ply", "models.mesh", "write_ply", (".ply",)),
        OutputFormat("STL", ".stl", "models.mesh", "write_stl", (".stl",)),
        TILES_3D,
        OutputFormat(
            "GTiff", ".model.tif", "models.heightmap", "write_gtiff", (".tif", ".tiff"), None
        ),
        OutputFormat("COG", ".model.tif", "models.heightmap", "write_cog", (), None),
        OutputFormat("CSV", ".csv", "table", "write_rows", (".csv",)),
    )
}
ALIASES = {"geopackage": "gpkg", "geotiff": "gtiff", "gml": "citygml"}


def format_named(name: str) -> OutputFormat | None:
    plain = "".join(filter(str.isalnum, name.lower()))
    return next(
        (each for each in FORMATS.values() if each.name.lower() == ALIASES.get(plain, plain)), None
    )


def choose_format(path: str, name: str | None = None) -> OutputFormat:
    """By name, or else by the path's extension."""
    by_extension = (each for each in FORMATS.values() if path.lower().endswith(each.extensions))
    if chosen := format_named(name) if name else next(by_extension, None):
        return chosen
    choices = ", ".join(
        f"{each.name} ({each.suffix})" if each.extensions else each.name
        for each in FORMATS.values()
    )
    raise OutputError(
        f"{path}: the format is not known; use the extension, or with -f the name, of {choices}"
    )
