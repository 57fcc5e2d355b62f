"""Read anyone's CityJSON or CityJSONSeq, and CityGML in their form."""

import contextlib
import json
import logging
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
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
from dsmbuild.io.models.folder import tile_files
from dsmbuild.io.paths import unreadable_error
from dsmbuild.io.units import Z_UNITS, known_unit, unit_name
from dsmbuild.model import Solid, Units

UNSCALED_RESOLUTION = 1e-6  # the grid for the floats of a CityJSON 1.0 file without a transform
DAMAGE = AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError
#: No coordinate is larger than these, in steps of the file's grid and on the map.
FURTHEST = 1e15
FURTHEST_ON_MAP = 1e9
SHELL_DEPTHS = {
    "MultiSurface": 0,
    "CompositeSurface": 0,
    "Solid": 1,
    "MultiSolid": 2,
    "CompositeSolid": 2,
}

log = logging.getLogger(__name__)


class SolidLocation(NamedTuple):
    """Where a solid is in its model."""

    file: int
    document: int  # the line of a CityJSONSeq or the member of a CityGML file, after the header, which is 0
    geometry: int = 0  # of its city object
    solid: int = 0  # of that geometry


@dataclass(frozen=True)
class Geometry:
    """One solid of a city object, or one set of loose surfaces."""

    id: str
    root: str  # the id of the object's topmost parent, or its own
    kind: str  # the city object's type
    lod: str
    shells: list[Solid]  # the outer shell, then any cavities; loose surfaces are one open shell
    closed: bool
    place: SolidLocation


@dataclass(frozen=True)
class CityObject:
    id: str
    kind: str
    attributes: dict[str, Any]
    geometries: list[Geometry]  # without points and lines


@dataclass(frozen=True)
class CityModel:
    paths: list[str]
    crs: str | None
    scale: list[float] | None
    z_unit: float | None = None  # in m, if CityGML states it
    damaged: dict[str, str] = field(
        default_factory=dict, compare=False
    )  # why each object was left out, by its id

    def units(self, crs: CRS | None) -> Units:
        """In this CRS. That seldom names the unit of height, but the grid of our own CityJSON shows it."""
        xy = horizontal_unit(crs)
        grids = (Units(xy, unit) for unit in Z_UNITS.values() if unit >= Z_UNITS["ft"])
        ours = (
            each
            for each in grids
            if self.scale and np.allclose(each.resolution, self.scale, 1e-9, 0)
        )
        return next(ours, Units(xy, self.z_unit or vertical_unit(crs) or xy))

    def __iter__(self) -> Iterator[Geometry]:
        """A template counts once, under the id "template"."""
        return (
            geometry
            for family in self.families()
            for member in family
            for geometry in member.geometries
        )

    def families(self) -> Iterator[list[CityObject]]:
        """Each topmost city object, followed by all its children. Damaged ones are left out and counted."""
        known = len(self.damaged)
        is_empty = True
        for file, path in enumerate(self.paths):
            header: dict[str, Any] = {}
            for number, document in enumerate(_documents(path)):
                if not header:
                    self._require_alike(_described(path, header := document))
                try:
                    for family in _families(
                        document, header.get("transform"), SolidLocation(file, number), self.damaged
                    ):
                        is_empty = False
                        yield family
                except DAMAGE as error:
                    if not number:
                        raise _damage(path, repr(error)) from error
                    self.damaged[f"feature {number} of {os.path.basename(path)}"] = repr(error)
        if self.damaged:
            name, cause = next(iter(self.damaged.items()))
            if is_empty:
                raise _damage(self.paths[0], f"{cause} in {name!r}")
            if len(self.damaged) > known:
                log.warning(
                    "%d damaged objects are left out, such as %r (%s)",
                    len(self.damaged),
                    name,
                    cause,
                )

    def _require_alike(self, file: "CityModel") -> None:
        if (
            file.paths == self.paths
            or not (its := crs_from_reference(file.crs))
            or not (ours := crs_from_reference(self.crs))
        ):
            return
        if not same_crs(its, ours) or file.units(its) != self.units(ours):
            one, other = (
                f"{describe_crs(crs)} with heights in {unit_name(of.units(crs).z)}"
                for of, crs in ((file, its), (self, ours))
            )
            raise InputError(
                f"{file.paths[0]}: is in {one}, the others in {other}; take it out of the folder"
            )


def open_model(path: str) -> CityModel:
    """A file, or a folder of them, which must not differ in their CRS."""
    paths = tile_files(path) if os.path.isdir(path) else [path]
    files = (_described(each, next(_documents(each), None)) for each in paths)
    if not (first := next(files, None)):
        raise InputError(f"{path}: holds no CityJSON, CityJSONSeq or CityGML file; check the path")
    return replace(
        first if first.crs else next((file for file in files if file.crs), first), paths=paths
    )


def _described(path: str, header: Any) -> CityModel:
    if not isinstance(header, dict) or header.get("type") != "CityJSON":
        raise InputError(
            f"{path}: is not CityJSON, CityJSONSeq or CityGML; give a .city.json, .city.jsonl or .gml file"
        )
    metadata = header.get("metadata")
    reference = metadata.get("referenceSystem") if isinstance(metadata, dict) else None
    scale = _checked_scale(header["transform"], path) if header.get("transform") else None
    return CityModel(
        [path],
        str(reference) if reference else None,
        scale,
        known_unit(str(header.get("heightUnit"))),
    )


def _checked_scale(transform: Any, path: str) -> list[float]:
    for name in ("scale", "translate"):
        values = transform.get(name) if isinstance(transform, dict) else None
        is_triple = isinstance(values, list) and len(values) == 3
        if not (
            is_triple
            and all(type(value) in (int, float) and abs(value) < FURTHEST for value in values or ())
        ):
            raise _damage(path, f"transform.{name} is not three numbers")
    if not all(transform["scale"]):
        raise _damage(path, "transform.scale has a 0")
    return list(map(float, transform["scale"]))


def _damage(path: str, cause: str) -> InputError:
    return InputError(f"{path}: is damaged CityJSON ({cause}); check it against the schema")


def format_of(path: str) -> str:
    """CityJSON, CityJSONSeq or CityGML, by what is in the file."""
    if _is_xml(path):
        return "CityGML"
    return "CityJSONSeq" if len(list(islice(json_documents(path), 2))) > 1 else "CityJSON"


def _is_xml(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(200).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
    except OSError as error:
        raise unreadable_error(path, "a model", error) from error


def _documents(path: str) -> Iterator[Any]:
    if not _is_xml(path):
        return json_documents(path)
    from dsmbuild.io.models.citygml_read import read_citygml

    return read_citygml(path)


def json_documents(path: str) -> Iterator[Any]:
    """A document per line, unless the first line is not a whole one. A damaged line gives None."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            first = file.readline()
            try:
                header = json.loads(first)
            except json.JSONDecodeError:
                header = json.loads(first + file.read())
            yield header
            yield from (_feature(line, path) for line in file if line.strip())
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: is not text in UTF-8; give a model as CityJSON, CityJSONSeq or CityGML"
        ) from error
    except (OSError, ValueError, RecursionError) as error:
        raise unreadable_error(path, "CityJSON", error) from error


def _feature(line: str, path: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError) as error:
        if not line.endswith("\n"):
            raise InputError(
                f"{path}: is cut short in its last line; copy it again, or remove that line"
            ) from error
        return None


def _families(
    document: Any, transform: dict[str, Any] | None, place: SolidLocation, damaged: dict[str, str]
) -> Iterator[list[CityObject]]:
    """A family with a damaged member is noted in `damaged`, and left out whole."""
    if not isinstance(document, dict):
        raise ValueError("the line is no JSON object")
    objects, points = document["CityObjects"], _on_grid(document["vertices"], transform)
    families: dict[str, list[str]] = {}
    for name in objects:
        families.setdefault(_root_of(name, objects), []).append(name)
    for root, names in families.items():
        try:
            family = [
                _object(name, root, objects[name], points, place)
                for name in sorted(names, key=root.__ne__)
            ]
        except DAMAGE as error:
            damaged[root] = repr(error)
        else:
            yield family
    if templates := document.get("geometry-templates"):
        try:
            template = {"type": "template", "geometry": templates["templates"]}
            family = [
                _object(
                    "template",
                    "template",
                    template,
                    _on_grid(templates["vertices-templates"], None),
                    place,
                )
            ]
        except DAMAGE as error:
            damaged["template"] = repr(error)
        else:
            yield family


def _root_of(name: str, objects: dict[str, Any]) -> str:
    with contextlib.suppress(*DAMAGE):  # The object is named when it is read.
        for _ in range(8):  # Parents could form a loop.
            parent = (objects[name].get("parents") or [name])[0]
            name = (
                parent
                if parent in objects and objects[parent]["type"] != "CityObjectGroup"
                else name
            )
    return name


def _object(
    name: str,
    root: str,
    given: dict[str, Any],
    points: tuple[np.ndarray, Any, Any],
    place: SolidLocation,
) -> CityObject:
    if not isinstance(kind := given["type"], str):
        raise TypeError("its type is no text")
    geometries = [
        Geometry(
            name,
            root,
            kind,
            str(geometry.get("lod")),
            shells,
            closed,
            SolidLocation(*place[:2], k, solid),
        )
        for k, geometry in enumerate(given.get("geometry") or ())
        for solid, (shells, closed) in enumerate(_solids(geometry, *points))
    ]
    return CityObject(name, kind, dict(given.get("attributes") or {}), geometries)


def _on_grid(vertices: list[Any], transform: dict[str, Any] | None) -> tuple[np.ndarray, Any, Any]:
    """Return the vertices in steps of the grid, its scale and its origin. A damaged vertex is NaN."""
    try:
        xyz = np.array(vertices, float).reshape(len(vertices), 3)
    except DAMAGE:
        xyz = np.array(list(map(_vertex, vertices))).reshape(-1, 3)
    scale: tuple[float, ...] = (UNSCALED_RESOLUTION,) * 3
    origin: tuple[float, ...] = (0.0,) * 3
    with np.errstate(over="ignore", invalid="ignore"):
        if transform:
            scale, origin = (
                tuple(map(float, transform["scale"])),
                tuple(map(float, transform["translate"])),
            )
        steps = np.round(xyz if transform else xyz / UNSCALED_RESOLUTION)
        is_placed = (np.abs(steps) < FURTHEST) & (np.abs(steps * scale + origin) < FURTHEST_ON_MAP)
    return np.where(is_placed, steps, np.nan), scale, origin


def _vertex(given: Any) -> tuple[float, float, float]:
    try:
        x, y, z = map(float, given)
    except DAMAGE:
        return math.nan, math.nan, math.nan
    return x, y, z


def _solids(
    geometry: dict[str, Any], vertices: np.ndarray, scale: Any, origin: Any
) -> Iterator[tuple[list[Solid], bool]]:
    depth = SHELL_DEPTHS.get(geometry["type"])
    if depth is None:
        return
    semantics = geometry.get("semantics") or {}
    solids, values = geometry["boundaries"], semantics.get("values")
    for _ in range(2 - depth):
        solids, values = [solids], [values]
    for solid, its_values in zip(solids, padded_semantics(values, len(solids))):
        shells = []
        for faces, indices in zip(solid, padded_semantics(its_values, len(solid))):
            places: dict[int, int] = {}
            faces = [
                [[places.setdefault(v, len(places)) for v in ring] for ring in face]
                for face in faces
            ]
            if min(places, default=0) < 0:
                raise IndexError("a vertex index is negative")
            kinds = [
                None if k is None else semantics["surfaces"][k]["type"]
                for k in padded_semantics(indices, len(faces))
            ]
            if not all(type(index) is int for index in places) or not all(
                isinstance(k, str | None) for k in kinds
            ):
                raise TypeError("a vertex index is no whole number, or a surface's type no text")
            corners = vertices[list(places)]
            if np.isnan(corners).any():
                raise ValueError("a vertex is not a number, or is too large")
            shells.append(Solid(corners.astype(np.int64), faces, kinds, scale, origin))
        yield shells, depth > 0


def padded_semantics(values: list[Any] | None, count: int) -> list[Any]:
    """Semantics may be null at any depth."""
    return ((values or []) + [None] * count)[:count]
