"""Choose the objects of a map that a landscape holds, repair them, and bring them into its CRS."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe_crs, reproject, reproject_bounds, same_crs
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.source import HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.vectors.registers import inactivity_test
from dsmbuild.io.vectors.selection import LARGE_LAYER, MAX_COORDINATE
from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import MM, MapObject
from dsmbuild.landscape.topography import Theme
from dsmbuild.model import Bounds, Footprint, contains, grown, overlap, scaled
from dsmbuild.outline import polygons_of
from dsmbuild.zorder import z_keys

SQUARE = 128  # m: a power of two, so that the squares are among those of the tiles' quadtree
BEYOND = 256.0  # m from the heights, where the map is cut off
FENCE = 300  # mm: the width of a wall that the map has as a line
UNDERGROUND, NO_AREA = "it is underground", "it has no area"

NOTICES = {
    "inactive": "BGT rows are historic or planned, and are left out; --keep-inactive keeps them",
    "shapeless": "features of the map are no polygons, and are left out",
    "beyond": f"polygons of the map lie over {BEYOND:.0f} m beyond the heights, and are left out",
    "cut": f"polygons of the map are cut off {BEYOND:.0f} m beyond the heights",
    "invalid": "polygons of the map are not valid, and are repaired",
    "renamed": "polygons of the map have another's id, and get a number appended",
}

log = logging.getLogger(__name__)


class Atlas:
    """The map's objects, on disk and in millimetres, and the squares that they reach into, in Z-order."""

    def __init__(
        self,
        themes: list[Theme],
        crs: CRS | None,
        heights: HeightSource,
        bbox: Bounds | None,
        keep_inactive: bool,
    ) -> None:
        """`crs` is that of a layer that has none. `bbox` is in the heights' CRS."""
        self.kinds: list[LandClass] = []  # by number
        self.flaws: dict[int, str] = {}  # why an object has no polygon
        self.digest, self._ids, self._notes = hashlib.sha256(), set[str](), Counter[str]()
        self._wholes, self._repeats = set[str | None](), Counter[str]()
        self._heights, self._bbox = heights, bbox and scaled(bbox, heights.units.xy * MM)
        self._area = scaled(grown(heights.bounds, BEYOND), MM)
        self._near = shapely.STRtree(
            [shapely.box(*scaled(grown(each, BEYOND), MM)) for each in heights.extents]
        )
        if bbox and not overlap(scaled(bbox, heights.units.xy), heights.bounds):
            raise InputError(
                f"{heights.name}: has no heights in --bbox; it covers {heights.whereabouts}"
            )
        if moved := [
            its for theme in themes if _must_move(its := theme.layer.crs or crs, heights.crs)
        ]:
            log.warning(
                "reprojecting %s from %s to %s",
                themes[0].layer.path,
                *map(describe_crs, (moved[0], heights.crs)),
            )
        found = (
            each
            for theme in themes
            for each in self._read(theme, theme.layer.crs or crs, keep_inactive)
        )
        self._shelf = FeatureStore(found)
        if not self.kinds:
            self.close()
            raise self._why_none(themes[0], crs)
        for key, text in NOTICES.items():
            if self._notes[key]:
                log.warning("%d %s", self._notes[key], text)
        corners = np.array(
            sorted({corner for box in self._shelf.boxes for corner in corners_in(box)})
        )
        corners = corners[z_keys(corners / MM).argsort()].tolist()
        self.squares: list[Bounds] = [(x, y, x + SQUARE * MM, y + SQUARE * MM) for x, y in corners]

    def around(self, bounds: Bounds) -> list[MapObject]:
        return self._shelf.around(bounds)

    def unique(self, name: str) -> str:
        """Take this id, or else one like it. An id is also taken if it could be that of a building's part."""
        given = name
        while name in self._ids or name in self._wholes or _whole_of(name) in self._ids:
            self._repeats[given] += 1
            name = f"{given}-{self._repeats[given] + 1}"
        self._ids.add(name)
        self._wholes.add(_whole_of(name))
        return name

    def derived(self, name: str) -> str:
        """An id for what is made from an object, which is the same whichever tiles are built."""
        return self.derived(name + "_") if name in self._ids else name

    def close(self) -> None:
        self._shelf.close()

    def _read(
        self, theme: Theme, crs: CRS | None, keep_inactive: bool
    ) -> Iterator[tuple[MapObject, Bounds]]:
        layer, ours, unit = theme.layer, self._heights.crs, self._heights.units.xy * MM
        move = (crs, ours) if crs and ours and _must_move(crs, ours) else None
        why_inactive, box = (
            inactivity_test([] if keep_inactive else layer.fields),
            scaled(self._bbox or self._area, 1 / unit),
        )
        box = reproject_bounds(box, *move[::-1]) if move else box
        for chunk in filter(None, layer.chunks(box if layer.size > LARGE_LAYER else None)):
            shapes = np.array([feature.geometry for _, feature in chunk], object)
            shapes = shapely.transform(
                reproject(shapes, *move) if move else shapes, lambda xy: xy * unit
            )
            for (number, feature), shape in zip(chunk, shapes):
                if why_inactive(feature.attributes):
                    self._notes["inactive"] += 1
                    continue
                name = feature.id if layer.id_field and feature.id else f"{layer.name}-{number}"
                yield from self._object(theme, Footprint(name, shape, feature.attributes))

    def _object(self, theme: Theme, feature: Footprint) -> Iterator[tuple[MapObject, Bounds]]:
        (kind, level), shape = theme.classify(feature.attributes), feature.geometry
        if kind is None:
            return
        if (
            kind == LandClass.WALL
            and shapely.get_dimensions(shape) == 1
            and np.isfinite(shapely.bounds(shape)).all()
        ):
            shape = shapely.buffer(shape, FENCE / 2, cap_style="flat", join_style="bevel")
        if (
            shape is None
            or not polygons_of(shape)
            or not (np.abs(shapely.get_coordinates(shape)) < MAX_COORDINATE * MM).all()
        ):
            self._notes["shapeless"] += 1
            return
        if self._bbox and not overlap(shape.bounds, self._bbox):
            return
        if not len(self._near.query(shape)):
            self._notes["beyond"] += 1
            return
        self._notes["invalid"] += not shape.is_valid
        polygon = whole = _valid(shape)
        for limit in filter(None, (self._area, self._bbox if kind != LandClass.BUILDING else None)):
            if not polygon.is_empty and not contains(limit, polygon.bounds):
                polygon = _valid(polygon & shapely.box(*limit))
                self._notes["cut"] += limit is self._area
        if polygon.is_empty and not whole.is_empty:
            return
        number, name = len(self.kinds), self.unique(feature.id)
        box = shape.bounds[:2] * 2 if polygon.is_empty else polygon.bounds
        if level is None or polygon.is_empty:
            self.flaws[number], polygon = (
                UNDERGROUND if level is None else NO_AREA,
                shapely.MultiPolygon(),
            )
        self._notes["renamed"] += name != feature.id
        self.kinds.append(kind)
        self.digest.update(
            dumps([name, kind, level, feature.attributes], default=str).encode() + polygon.wkb
        )
        yield MapObject(number, name, kind, level or 0, polygon, feature.attributes), box

    def _why_none(self, theme: Theme, crs: CRS | None) -> InputError:
        path, extent = theme.layer.path, theme.layer.extent()
        if self._notes["beyond"] and extent:
            return no_overlap_error(
                path, describe_extent(extent, theme.layer.crs or crs), self._heights
            )
        return InputError(
            f"{path}: has no polygons with a class here; check the file, --scheme and --bbox"
        )


def corners_in(bounds: Any) -> Iterator[tuple[int, int]]:
    """The lower left corners of the squares that cover these bounds."""
    size, (left, bottom, right, top) = SQUARE * MM, bounds
    spans = (
        (int(low // size), -int(-high // size)) for low, high in ((left, right), (bottom, top))
    )
    across, up = (range(first * size, max(last, first + 1) * size, size) for first, last in spans)
    return product(across, up)


def _whole_of(name: str) -> str | None:
    whole, _, number = name.rpartition("-part")
    return whole if number.isdecimal() else None


def _must_move(its: CRS | None, ours: CRS | None) -> bool:
    return bool(its and ours and not same_crs(its, ours))


def _valid(shape: shapely.Geometry) -> shapely.Geometry:
    polygons = shapely.MultiPolygon(polygons_of(shape))
    return (
        polygons
        if polygons.is_valid
        else shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    )
