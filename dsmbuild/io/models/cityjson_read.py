"""Open any program's model, and find the city objects and solids in its CityJSON documents.

A document is not checked against the schema first. It is read as if it were right, and an object
that raises one of `MALFORMED_JSON_ERRORS` on the way is left out and counted as damaged.
"""

import contextlib
import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    crs_from_reference,
    describe_crs,
    horizontal_unit,
    same_crs,
    vertical_unit,
)
from dsmbuild.io.models.documents import read_documents
from dsmbuild.io.models.folder import tile_files
from dsmbuild.io.units import Z_UNITS, known_unit, unit_name
from dsmbuild.model import Floats, Solid, Units

#: The step, in map units, of the grid for a file without a transform, such as CityJSON 1.0.
UNSCALED_RESOLUTION = 1e-6
#: The errors that come of using JSON that has the wrong shape.
MALFORMED_JSON_ERRORS = (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError)
#: A vertex this many steps or more from the origin of its file's grid is damaged.
MAX_GRID_STEPS = 1e15
#: A vertex this many map units or more from the origin of the map is damaged.
MAX_VERTEX_COORDINATE = 1e9
#: An object's topmost parent is sought this many levels up, since parents could form a loop.
MAX_PARENT_LEVELS = 8
#: How many lists lie around a shell's list of faces, for each type of geometry that has faces.
SHELL_DEPTHS = {
    "MultiSurface": 0,
    "CompositeSurface": 0,
    "Solid": 1,
    "MultiSolid": 2,
    "CompositeSolid": 2,
}

log = logging.getLogger(__name__)


class SolidLocation(NamedTuple):
    """Where a solid is in its model. All four count from 0."""

    #: The file, among the model's paths.
    file: int
    #: The line of a CityJSONSeq or the member of a CityGML file. The header is number 0.
    document: int
    #: The geometry, within its city object.
    geometry: int = 0
    #: The solid, within that geometry.
    solid: int = 0


@dataclass(frozen=True)
class Geometry:
    """One solid of a city object, or one set of loose surfaces.

    Attributes
    ----------
    id, kind : str
        The id and the type of the city object.
    root : str
        The id of the object's topmost parent, or its own.
    lod : str
        The level of detail, such as "2.2".
    shells : list of Solid
        The outer shell and then any cavities. Loose surfaces are one open shell.
    closed : bool
        Whether the file calls it a solid.
    place : SolidLocation
        Where it is in the model.
    """

    id: str
    root: str
    kind: str
    lod: str
    shells: list[Solid]
    closed: bool
    place: SolidLocation


@dataclass(frozen=True)
class CityObject:
    """A building, a part of one, or any other object, without its points and lines."""

    id: str
    kind: str
    attributes: dict[str, Any]
    geometries: list[Geometry]


@dataclass(frozen=True)
class CityModel:
    """One or more model files, which are read again each time that their objects are asked for.

    Attributes
    ----------
    paths : list of str
        The files.
    crs : str or None
        The CRS, as the model refers to it.
    scale : list of float, or None
        The steps of the grid of vertices in x, y and z, if the model has a transform.
    z_unit : float or None
        The unit of height in metres, if CityGML states it.
    damaged : dict
        Why each damaged object was left out, by its id. It fills as the objects are read.
    """

    paths: list[str]
    crs: str | None
    scale: list[float] | None
    z_unit: float | None = None
    damaged: dict[str, str] = field(default_factory=dict, compare=False)

    def units(self, crs: CRS | None) -> Units:
        """Return the units of the model's coordinates in a CRS.

        A CRS seldom names the unit of height. But dsmbuild's own CityJSON has a grid of exactly one
        millimetre, so its scale shows that unit.
        """
        xy_unit = horizontal_unit(crs)
        if self.scale:
            metres_and_feet = [unit for unit in Z_UNITS.values() if unit >= Z_UNITS["ft"]]
            for z_unit in metres_and_feet:
                units = Units(xy_unit, z_unit)
                if np.allclose(units.resolution, self.scale, rtol=1e-9, atol=0):
                    return units
        return Units(xy_unit, self.z_unit or vertical_unit(crs) or xy_unit)

    def __iter__(self) -> Iterator[Geometry]:
        """Yield every geometry. A geometry template comes once, under the id "template"."""
        for family in self.families():
            for member in family:
                yield from member.geometries

    def families(self) -> Iterator[list[CityObject]]:
        """Yield each topmost city object with all its children after it. Warn of damaged ones."""
        damaged_before = len(self.damaged)
        is_empty = True
        for file in range(len(self.paths)):
            for family in self._families_in_file(file):
                is_empty = False
                yield family
        if not self.damaged:
            return
        name, cause = next(iter(self.damaged.items()))
        if is_empty:
            raise _damaged_error(self.paths[0], f"{cause} in {name!r}")
        if len(self.damaged) > damaged_before:
            message = "%d damaged objects are left out, such as %r (%s)"
            log.warning(message, len(self.damaged), name, cause)

    def _families_in_file(self, file: int) -> Iterator[list[CityObject]]:
        path = self.paths[file]
        transform = None
        for number, document in enumerate(read_documents(path)):
            if number == 0:
                self._require_same_reference(_model_from_header(path, document))
                transform = document.get("transform")
            try:
                place = SolidLocation(file, number)
                yield from _families_in_document(document, transform, place, self.damaged)
            except MALFORMED_JSON_ERRORS as error:
                if number == 0:
                    raise _damaged_error(path, repr(error)) from error
                self.damaged[f"feature {number} of {os.path.basename(path)}"] = repr(error)

    def _require_same_reference(self, file: "CityModel") -> None:
        """Refuse one file of a folder if its CRS or its units are known to differ from the rest."""
        if file.paths == self.paths:
            return
        file_crs = crs_from_reference(file.crs)
        model_crs = crs_from_reference(self.crs)
        if not file_crs or not model_crs:
            return
        if not same_crs(file_crs, model_crs) or file.units(file_crs) != self.units(model_crs):
            raise InputError(
                f"{file.paths[0]}: is in {file._describe_reference(file_crs)}, "
                f"the others in {self._describe_reference(model_crs)}; take it out of the folder"
            )

    def _describe_reference(self, crs: CRS) -> str:
        return f"{describe_crs(crs)} with heights in {unit_name(self.units(crs).z)}"


class _VertexGrid(NamedTuple):
    """The vertices of a document, as (n, 3) whole steps of a grid. A damaged vertex has NaN."""

    steps: Floats
    scale: tuple[float, float, float]
    origin: tuple[float, float, float]


def open_model(path: str) -> CityModel:
    """Open a model file, or a folder of them, which must not differ in their CRS."""
    paths = tile_files(path) if os.path.isdir(path) else [path]
    if not paths:
        raise InputError(f"{path}: holds no CityJSON, CityJSONSeq or CityGML file; check the path")
    # The first file that states a CRS describes the model, or else the first of all.
    files = (_model_from_header(file, next(read_documents(file), None)) for file in paths)
    model = next(files)
    if not model.crs:
        model = next((file for file in files if file.crs), model)
    return replace(model, paths=paths)


def padded_semantics(values: list[Any] | None, count: int) -> list[Any]:
    """Return exactly `count` semantic values, padded with None. They may be null at any depth."""
    return ((values or []) + [None] * count)[:count]


def _model_from_header(path: str, header: Any) -> CityModel:
    """Return the model of one file, from its first document."""
    if not isinstance(header, dict) or header.get("type") != "CityJSON":
        raise InputError(
            f"{path}: is not CityJSON, CityJSONSeq or CityGML; "
            "give a .city.json, .city.jsonl or .gml file"
        )
    metadata = header.get("metadata")
    reference = metadata.get("referenceSystem") if isinstance(metadata, dict) else None
    transform = header.get("transform")
    return CityModel(
        paths=[path],
        crs=str(reference) if reference else None,
        scale=_read_scale(transform, path) if transform else None,
        z_unit=known_unit(str(header.get("heightUnit"))),
    )


def _read_scale(transform: Any, path: str) -> list[float]:
    """Return the scale of a transform. Refuse a transform that is damaged."""
    for name in ("scale", "translate"):
        if not (isinstance(transform, dict) and _is_three_numbers(transform.get(name))):
            raise _damaged_error(path, f"transform.{name} is not three numbers")
    if 0 in transform["scale"]:
        raise _damaged_error(path, "transform.scale has a 0")
    return [float(step) for step in transform["scale"]]


def _is_three_numbers(values: Any) -> bool:
    if not isinstance(values, list) or len(values) != 3:
        return False
    return all(type(value) in (int, float) and abs(value) < MAX_GRID_STEPS for value in values)


def _damaged_error(path: str, cause: str) -> InputError:
    return InputError(f"{path}: is damaged CityJSON ({cause}); check it against the schema")


def _families_in_document(
    document: Any, transform: dict[str, Any] | None, place: SolidLocation, damaged: dict[str, str]
) -> Iterator[list[CityObject]]:
    """Yield the families of a document. One with a damaged member is noted in `damaged` instead."""
    if not isinstance(document, dict):
        raise ValueError("the line is no JSON object")
    objects = document["CityObjects"]
    grid = _read_vertices(document["vertices"], transform)
    names_by_root: dict[str, list[str]] = {}
    for name in objects:
        names_by_root.setdefault(_find_root(name, objects), []).append(name)

    for root, names in names_by_root.items():
        root_first = sorted(names, key=lambda name: name != root)
        try:
            family = [_read_object(name, root, objects[name], grid, place) for name in root_first]
        except MALFORMED_JSON_ERRORS as error:
            damaged[root] = repr(error)
        else:
            yield family

    if templates := document.get("geometry-templates"):
        try:
            as_object = {"type": "template", "geometry": templates["templates"]}
            grid = _read_vertices(templates["vertices-templates"], transform=None)
            family = [_read_object("template", "template", as_object, grid, place)]
        except MALFORMED_JSON_ERRORS as error:
            damaged["template"] = repr(error)
        else:
            yield family


def _find_root(name: str, objects: dict[str, Any]) -> str:
    """Return the id of an object's topmost parent, or its own. A group does not count as one."""
    # Damage is ignored here, and reported when the object itself is read.
    with contextlib.suppress(*MALFORMED_JSON_ERRORS):
        for _ in range(MAX_PARENT_LEVELS):
            parents = objects[name].get("parents")
            if not parents:
                break
            parent = parents[0]
            if parent not in objects or objects[parent]["type"] == "CityObjectGroup":
                break
            name = parent
    return name


def _read_vertices(vertices: list[Any], transform: dict[str, Any] | None) -> _VertexGrid:
    """Return the vertices of a document on its own grid, or without a transform on a fine one."""
    try:
        xyz = np.array(vertices, float).reshape(len(vertices), 3)
    except MALFORMED_JSON_ERRORS:
        xyz = np.array([_three_floats(vertex) for vertex in vertices]).reshape(-1, 3)
    with np.errstate(over="ignore", invalid="ignore"):
        if transform:
            scale = _three_floats(transform["scale"])
            origin = _three_floats(transform["translate"])
            steps = np.round(xyz)
        else:
            scale = (UNSCALED_RESOLUTION, UNSCALED_RESOLUTION, UNSCALED_RESOLUTION)
            origin = (0.0, 0.0, 0.0)
            steps = np.round(xyz / UNSCALED_RESOLUTION)
        is_on_grid = np.abs(steps) < MAX_GRID_STEPS
        is_on_map = np.abs(steps * scale + origin) < MAX_VERTEX_COORDINATE
    return _VertexGrid(np.where(is_on_grid & is_on_map, steps, np.nan), scale, origin)


def _three_floats(values: Any) -> tuple[float, float, float]:
    """Return a JSON value as three floats, which are NaN if it is anything else."""
    try:
        x, y, z = map(float, values)
    except MALFORMED_JSON_ERRORS:
        return math.nan, math.nan, math.nan
    return x, y, z


def _read_object(
    name: str, root: str, source: dict[str, Any], grid: _VertexGrid, place: SolidLocation
) -> CityObject:
    """Return a city object from its JSON. `place` says in which file and document that is."""
    kind = source["type"]
    if not isinstance(kind, str):
        raise TypeError("its type is no text")
    geometries = []
    for geometry_number, geometry in enumerate(source.get("geometry") or ()):
        depth = SHELL_DEPTHS.get(geometry["type"])
        if depth is None:
            continue
        for solid_number, shells in enumerate(_read_solids(geometry, depth, grid)):
            geometries.append(
                Geometry(
                    id=name,
                    root=root,
                    kind=kind,
                    lod=str(geometry.get("lod")),
                    shells=shells,
                    closed=depth > 0,
                    place=place._replace(geometry=geometry_number, solid=solid_number),
                )
            )
    return CityObject(name, kind, dict(source.get("attributes") or {}), geometries)


def _read_solids(geometry: dict[str, Any], depth: int, grid: _VertexGrid) -> Iterator[list[Solid]]:
    """Yield the shells of each solid of a geometry, whose `depth` is as in `SHELL_DEPTHS`."""
    semantics = geometry.get("semantics") or {}
    solids = geometry["boundaries"]
    values = semantics.get("values")
    # Nest every type of geometry as deep as a MultiSolid: solids, then shells, then faces.
    for _ in range(SHELL_DEPTHS["MultiSolid"] - depth):
        solids = [solids]
        values = [values]
    for shells, solid_values in zip(solids, padded_semantics(values, len(solids))):
        yield [
            _read_shell(faces, shell_values, semantics, grid)
            for faces, shell_values in zip(shells, padded_semantics(solid_values, len(shells)))
        ]


def _read_shell(
    faces: list[Any], values: list[Any] | None, semantics: dict[str, Any], grid: _VertexGrid
) -> Solid:
    """Return a shell with only its own vertices. `values` index the semantic surfaces by face."""
    new_index: dict[int, int] = {}
    new_faces = []
    for face in faces:
        rings = [[new_index.setdefault(vertex, len(new_index)) for vertex in ring] for ring in face]
        new_faces.append(rings)
    if min(new_index, default=0) < 0:
        raise IndexError("a vertex index is negative")

    kinds = [
        None if surface is None else semantics["surfaces"][surface]["type"]
        for surface in padded_semantics(values, len(new_faces))
    ]
    has_whole_indices = all(type(vertex) is int for vertex in new_index)
    if not has_whole_indices or not all(isinstance(kind, str | None) for kind in kinds):
        raise TypeError("a vertex index is no whole number, or a surface's type no text")
    steps = grid.steps[list(new_index)]
    if np.isnan(steps).any():
        raise ValueError("a vertex is not a number, or is too large")
    return Solid(steps.astype(np.int64), new_faces, kinds, scale=grid.scale, origin=grid.origin)
