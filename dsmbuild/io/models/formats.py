"""The table of output formats, and the values that pass between a run and a format's module.

The docstring of `dsmbuild.io.models` says which functions such a module provides. The command line
imports this module at start-up, so it loads neither numpy nor any format's module until needed.
"""

import importlib
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from dsmbuild.errors import OutputError

if TYPE_CHECKING:
    from dsmbuild.building import Building
    from dsmbuild.io.rasters.ortho import Orthophoto
    from dsmbuild.io.rasters.output_grid import OutputGrid
    from dsmbuild.model import Bounds, Units

#: The origin of a file is a multiple of this many map units, so that it is easy to add by hand.
FILE_ORIGIN_MULTIPLE = 100
#: The name of the index of a folder of 3D Tiles.
TILESET = "tileset.json"


class EncodedBuilding(NamedTuple):
    """A building that is ready to be written, with the figures that a run's summary needs.

    Workers encode the buildings, so that one process can write for many.

    Attributes
    ----------
    id, status, reason, crs, units, warnings
        As in `Building`.
    accepted : bool
        The building's attribute of that name.
    height : float
        The median height of the roof above the ground in metres, or 0 if it is not known.
    bounds : Bounds or None
        The bounds of the outline, in map units.
    data : object
        The result of the format's `encode`, which goes to the format's writer.
    sensor : str or None
        The kind of sensor that the building's raster was taken to come from.
    """

    id: str
    status: str | None
    reason: str | None
    accepted: bool
    height: float
    bounds: "Bounds | None"
    crs: str | None
    units: "Units"
    data: Any
    sensor: str | None = None
    warnings: tuple[str, ...] = ()


class WriterSettings(NamedTuple):
    """What some writers need besides the buildings.

    Attributes
    ----------
    options : mapping
        The creation options from ``--co``, with their names in capitals.
    dsm : OutputGrid or None
        The grid of the surface model, for a format that `takes_dsm`.
    is_tile : bool
        Whether the file is one tile of a folder.
    vertical_crs : str or None
        The CRS of the heights as WKT, if it is known.
    columns : mapping
        For 3D Tiles, the attribute columns of all tiles, and whether each holds numbers.
    ortho : Orthophoto or None
        The photo to drape over the model, for a format's textured writer.
    """

    options: Mapping[str, str] = {}
    dsm: "OutputGrid | None" = None
    is_tile: bool = False
    vertical_crs: str | None = None
    columns: Mapping[str, bool] = {}
    ortho: "Orthophoto | None" = None


class CoordinateFrame(NamedTuple):
    """The reference of the coordinates in one file, and the settings of its writer.

    Attributes
    ----------
    origin : tuple of float
        A round position on the map near the first building. A format with little precision stores
        its coordinates relative to it.
    crs : str or None
        The CRS, as "EPSG:7415" or else as WKT.
    units : Units
        The metres per unit of the map's coordinates.
    settings : WriterSettings
        The creation options and the like.
    """

    origin: tuple[float, float, float]
    crs: str | None
    units: "Units"
    settings: WriterSettings


class OutputFormat(NamedTuple):
    """One output format, and the module that writes it.

    Attributes
    ----------
    name : str
        The name that ``-f`` takes.
    suffix : str
        The ending of the files that dsmbuild names itself, such as tiles.
    module : str
        The module that has the format's `encode` and writer, and perhaps its `check` and
        `write_index`.
    writer : str
        The name of the writer in that module. Formats that share an `encode` share a module.
    extensions : tuple of str
        The endings of an output path that choose this format, in lower case.
    options : tuple of str, or None
        The names that ``--co`` takes. None allows any name, for GDAL to judge.
    takes_dsm : bool
        Whether the writer gets the grid of the surface model in its settings.
    has_companions : bool
        Whether the writer puts further files beside its path, which then has its final name.
    """

    name: str
    suffix: str
    module: str
    writer: str
    extensions: tuple[str, ...] = ()
    options: tuple[str, ...] | None = ()
    takes_dsm: bool = False
    has_companions: bool = False

    def textured(self) -> "OutputFormat":
        """Return this format with its writer from `TEXTURED_WRITERS`."""
        module, writer, has_companions = TEXTURED_WRITERS[self.name]
        return self._replace(module=module, writer=writer, has_companions=has_companions)

    def check(self, crs: str | None, settings: WriterSettings) -> None:
        """Raise `OutputError` before the work if the format cannot take the CRS or the options."""
        if self.options is not None:
            unknown = settings.options.keys() - self.options
            if unknown:
                known = ", ".join(self.options) or "none"
                raise OutputError(f"{self.name} has no --co {min(unknown)}; it takes {known}")
        self.function("check")(crs, settings)

    def encode(self, building: "Building") -> EncodedBuilding:
        """Prepare one building for the writer."""
        return EncodedBuilding(
            id=building.id,
            status=str(building.status) if building.status else None,
            reason=building.reason,
            accepted=building.attributes.get("accepted") is True,
            height=_height_above_ground(building),
            bounds=_outline_bounds(building),
            crs=building.crs,
            units=building.units,
            data=self._import_module().encode(building),
            sensor=str(building.sensor) if building.sensor else None,
            warnings=building.warnings,
        )

    def write(
        self, buildings: Iterable[EncodedBuilding], path: str, settings: WriterSettings
    ) -> dict[str, Any]:
        """Write one file, and return the writer's notes for an index of tiles."""
        # The frame comes from the first building that has an outline, so look ahead to that one.
        remaining = iter(buildings)
        leading = []
        for building in remaining:
            leading.append(building)
            if building.bounds:
                break
        frame = _frame_near(leading[-1] if leading else None, settings)

        writer = getattr(self._import_module(), self.writer)
        data = (building.data for building in chain(leading, remaining))
        return writer(data, frame, path) or {}

    def function(self, name: str) -> Callable[..., Any]:
        """Return an optional function of the format's module, or else one that does nothing."""
        return getattr(self._import_module(), name, lambda *_: None)

    def _import_module(self) -> ModuleType:
        return importlib.import_module(self.module)


TILES_3D = OutputFormat(
    name="3DTiles",
    suffix=".glb",
    module="dsmbuild.io.models.tiles3d",
    writer="write_tile",
    options=("GEOID",),
)
#: Every output format by its name, in the order in which help and messages list them.
FORMATS = {
    output_format.name: output_format
    for output_format in (
        OutputFormat(
            name="CityJSON",
            suffix=".city.json",
            module="dsmbuild.io.models.cityjson",
            writer="write_cityjson",
            extensions=(".json", ".cityjson"),
        ),
        OutputFormat(
            name="CityJSONSeq",
            suffix=".city.jsonl",
            module="dsmbuild.io.models.cityjson",
            writer="write_cityjsonseq",
            extensions=(".jsonl",),
        ),
        OutputFormat(
            name="CityGML",
            suffix=".gml",
            module="dsmbuild.io.models.citygml",
            writer="write_citygml",
            extensions=(".gml", ".citygml", ".xml"),
        ),
        OutputFormat(
            name="GPKG",
            suffix=".gpkg",
            module="dsmbuild.io.models.geopackage",
            writer="write_geopackage",
            extensions=(".gpkg",),
        ),
        OutputFormat(
            name="GLB",
            suffix=".glb",
            module="dsmbuild.io.models.mesh",
            writer="write_glb",
            extensions=(".glb",),
        ),
        OutputFormat(
            name="OBJ",
            suffix=".obj",
            module="dsmbuild.io.models.mesh",
            writer="write_obj",
            extensions=(".obj",),
        ),
        OutputFormat(
            name="PLY",
            suffix=".ply",
            module="dsmbuild.io.models.mesh",
            writer="write_ply",
            extensions=(".ply",),
        ),
        OutputFormat(
            name="STL",
            suffix=".stl",
            module="dsmbuild.io.models.mesh",
            writer="write_stl",
            extensions=(".stl",),
        ),
        TILES_3D,
        OutputFormat(
            name="GTiff",
            suffix=".model.tif",
            module="dsmbuild.io.models.heightmap",
            writer="write_gtiff",
            extensions=(".tif", ".tiff"),
            options=None,
            takes_dsm=True,
        ),
        OutputFormat(
            name="COG",
            suffix=".model.tif",
            module="dsmbuild.io.models.heightmap",
            writer="write_cog",
            options=None,
            takes_dsm=True,
        ),
        OutputFormat(
            name="CSV",
            suffix=".csv",
            module="dsmbuild.io.table",
            writer="write_rows",
            extensions=(".csv",),
        ),
    )
}
#: The formats that can hold textures. Each has a module and a writer for a run with an orthophoto,
#: and says whether its images are files of their own.
TEXTURED_WRITERS = {
    "GLB": ("dsmbuild.io.models.textured.glb", "write_glb", False),
    "3DTiles": (TILES_3D.module, TILES_3D.writer, False),
    "OBJ": ("dsmbuild.io.models.textured.obj", "write_obj", True),
    "CityJSON": ("dsmbuild.io.models.textured.cityjson", "write_cityjson", True),
    "CityJSONSeq": ("dsmbuild.io.models.textured.cityjson", "write_cityjsonseq", True),
    "CityGML": ("dsmbuild.io.models.textured.citygml", "write_citygml", True),
}
#: Other names that ``-f`` takes, and the format that each stands for. All are in lower case.
FORMAT_ALIASES = {"geopackage": "gpkg", "geotiff": "gtiff", "gml": "citygml"}


def format_named(name: str) -> OutputFormat | None:
    """Return the format with this name or alias, ignoring case and punctuation."""
    wanted = "".join(filter(str.isalnum, name.lower()))
    wanted = FORMAT_ALIASES.get(wanted, wanted)
    for output_format in FORMATS.values():
        if output_format.name.lower() == wanted:
            return output_format
    return None


def choose_format(path: str, name: str | None = None) -> OutputFormat:
    """Return the format with this name, or without a name the one for the path's extension."""
    chosen = format_named(name) if name else _format_by_extension(path)
    if chosen:
        return chosen
    choices = ", ".join(
        f"{known.name} ({known.suffix})" if known.extensions else known.name
        for known in FORMATS.values()
    )
    raise OutputError(
        f"{path}: the format is not known; use the extension, or with -f the name, of {choices}"
    )


def _format_by_extension(path: str) -> OutputFormat | None:
    for output_format in FORMATS.values():
        if path.lower().endswith(output_format.extensions):
            return output_format
    return None


def _height_above_ground(building: "Building") -> float:
    """Return the median height of the roof above the ground in metres, or 0 if it is not known."""
    roof = building.attributes.get("h_roof_50p")
    ground = building.attributes.get("h_ground")
    if isinstance(roof, float) and isinstance(ground, float):
        return roof - ground
    return 0.0


def _outline_bounds(building: "Building") -> "Bounds | None":
    if not building.outline:
        return None
    lefts, bottoms, rights, tops = zip(*(part.bounds for part in building.outline))
    return min(lefts), min(bottoms), max(rights), max(tops)


def _frame_near(building: EncodedBuilding | None, settings: WriterSettings) -> CoordinateFrame:
    """Return a frame with the building's CRS, and with a round origin just south-west of it."""
    from dsmbuild.model import METRES

    origin = (0.0, 0.0, 0.0)
    if building is None:
        return CoordinateFrame(origin, crs=None, units=METRES, settings=settings)
    if building.bounds:
        x, y = (
            value // FILE_ORIGIN_MULTIPLE * FILE_ORIGIN_MULTIPLE for value in building.bounds[:2]
        )
        origin = (x, y, 0.0)
    return CoordinateFrame(origin, crs=building.crs, units=building.units, settings=settings)
