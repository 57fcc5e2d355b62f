"""Choose the objects of a map that a landscape holds, repair them, and bring them into its CRS."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe_crs, reproject, reproject_bounds, same_crs
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.source import HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.vectors.footprints import VectorLayer
from dsmbuild.io.vectors.registers import inactivity_test
from dsmbuild.io.vectors.selection import MAX_COORDINATE, MAX_WHOLE_LAYER_FEATURES
from dsmbuild.landform import LandClass
from dsmbuild.landscape.objects import MM_PER_METRE, MapObject
from dsmbuild.landscape.squares import squares_covering
from dsmbuild.landscape.topography import MapLayer
from dsmbuild.model import Bounds, Footprint, contains, expand_bounds, overlap, scale_bounds
from dsmbuild.outline import extract_polygons

#: The map is cut off this many metres beyond the heights.
MAX_MAP_OVERHANG = 256.0
#: A wall that the map has as a line gets this width in millimetres.
LINE_WALL_WIDTH = 300

#: The warning for each thing that can be wrong with features. It follows their number.
MAP_WARNINGS = {
    "inactive": "BGT rows are historic or planned, and are left out; --keep-inactive keeps them",
    "shapeless": "features of the map are no polygons, and are left out",
    "beyond": (
        f"polygons of the map lie over {MAX_MAP_OVERHANG:.0f} m beyond the heights, "
        "and are left out"
    ),
    "cut": f"polygons of the map are cut off {MAX_MAP_OVERHANG:.0f} m beyond the heights",
    "invalid": "polygons of the map are not valid, and are repaired",
    "renamed": "polygons of the map have another's id, and get a number appended",
}

log = logging.getLogger(__name__)


class ObjectIds:
    """The ids that are in use in a landscape.

    A writer names the parts of a building ``<id>-part1``, ``<id>-part2`` and so on. Two ids
    therefore also clash if one could be that of a part of the other.
    """

    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._parents: set[str | None] = set()
        self._clashes: Counter[str] = Counter()

    def claim(self, wanted: str) -> str:
        """Take an id and return it, with a number appended if it clashes with an earlier one."""
        name = wanted
        while name in self._taken or name in self._parents or _parent_id(name) in self._taken:
            self._clashes[wanted] += 1
            name = f"{wanted}-{self._clashes[wanted] + 1}"
        self._taken.add(name)
        self._parents.add(_parent_id(name))
        return name

    def derive(self, name: str) -> str:
        """Return a free id for something that is made from an object.

        The id is not claimed, so it is the same whichever tiles are built.
        """
        while name in self._taken:
            name += "_"
        return name


class MapIndex:
    """The objects of a map, in the heights' CRS and in millimetres, kept in a scratch file.

    Parameters
    ----------
    layers : list of MapLayer
        The layers to read.
    default_crs : CRS or None
        The CRS of a layer that declares none.
    heights : HeightSource
        The heights. Objects that lie far from them are left out.
    bbox : Bounds or None
        The area to keep, in the units of the heights' CRS.
    keep_inactive : bool
        Whether to keep the historic and planned rows of the BGT.

    Attributes
    ----------
    squares : list of Bounds
        The squares that the objects reach into, in Z-order.
    kinds : list of LandClass
        The class of each object, by its number.
    skip_reasons : dict
        For each object with an empty polygon, by its number, the reason why it is empty.
    ids : ObjectIds
        The ids of the objects.
    digest : hash object
        A hash of all objects, by which a resumed run sees whether the map has changed.
    """

    def __init__(
        self,
        layers: list[MapLayer],
        default_crs: CRS | None,
        heights: HeightSource,
        bbox: Bounds | None,
        keep_inactive: bool,
    ) -> None:
        if bbox and not overlap(scale_bounds(bbox, heights.units.xy), heights.bounds):
            raise InputError(
                f"{heights.name}: has no heights in --bbox; it covers {heights.whereabouts}"
            )
        self.kinds: list[LandClass] = []
        self.skip_reasons: dict[int, str] = {}
        self.ids = ObjectIds()
        self.digest = hashlib.sha256()

        self._default_crs = default_crs
        self._heights = heights
        self._keep_inactive = keep_inactive
        self._mm_per_unit = heights.units.xy * MM_PER_METRE
        self._bbox = scale_bounds(bbox, self._mm_per_unit) if bbox else None
        self._limits = _with_overhang(heights.bounds)
        self._covered_areas = shapely.STRtree(
            [shapely.box(*_with_overhang(extent)) for extent in heights.extents]
        )
        self._faults: Counter[str] = Counter()

        self._announce_reprojection(layers)
        self._store = FeatureStore(self._read_objects(layers))
        if not self.kinds:
            self.close()
            raise self._no_objects_error(layers[0].source)
        for fault, text in MAP_WARNINGS.items():
            if self._faults[fault]:
                log.warning("%d %s", self._faults[fault], text)
        self.squares = squares_covering(self._store.boxes)

    def around(self, bounds: Bounds) -> list[MapObject]:
        """Return the objects whose boxes touch `bounds`, in the order of their numbers."""
        return self._store.around(bounds)

    def close(self) -> None:
        """Remove the scratch file."""
        self._store.close()

    def _foreign_crs(self, source: VectorLayer) -> CRS | None:
        """Return the CRS of a layer that must be reprojected, or None if there is no need."""
        crs = source.crs or self._default_crs
        if crs and self._heights.crs and not same_crs(crs, self._heights.crs):
            return crs
        return None

    def _announce_reprojection(self, layers: list[MapLayer]) -> None:
        """Warn once if any layer is in another CRS than the heights."""
        for layer in layers:
            if crs := self._foreign_crs(layer.source):
                log.warning(
                    "reprojecting %s from %s to %s",
                    layers[0].source.path,
                    describe_crs(crs),
                    describe_crs(self._heights.crs),
                )
                return

    def _read_objects(self, layers: list[MapLayer]) -> Iterator[tuple[MapObject, Bounds]]:
        """Yield each object of the landscape with the box under which it is indexed."""
        for layer in layers:
            for feature in self._read_features(layer.source):
                kind, level = layer.classify(feature.attributes)
                if kind is None:
                    continue
                shape = self._usable_shape(feature.geometry, kind)
                if shape is None:
                    continue
                self._faults["invalid"] += not shape.is_valid
                repaired = _valid_polygons(shape)
                polygon = self._clip(repaired, kind)
                if repaired.is_empty:
                    # An object without area is reported as skipped, in the square of its corner.
                    x, y = shape.bounds[:2]
                    yield self._add_object(feature, kind, level, polygon), (x, y, x, y)
                elif not polygon.is_empty:
                    yield self._add_object(feature, kind, level, polygon), polygon.bounds

    def _read_features(self, source: VectorLayer) -> Iterator[Footprint]:
        """Yield the active features of a layer, in the heights' CRS and in millimetres."""
        why_inactive = inactivity_test([] if self._keep_inactive else source.fields)
        crs = self._foreign_crs(source)
        target_crs = self._heights.crs
        window = scale_bounds(self._bbox or self._limits, 1 / self._mm_per_unit)
        if crs and target_crs:
            window = reproject_bounds(window, target_crs, crs)

        for chunk in source.chunks(window if source.size > MAX_WHOLE_LAYER_FEATURES else None):
            if not chunk:
                continue
            shapes = np.array([feature.geometry for _, feature in chunk], object)
            if crs and target_crs:
                shapes = reproject(shapes, crs, target_crs)
            shapes = shapely.transform(shapes, lambda xy: xy * self._mm_per_unit)
            for (number, feature), shape in zip(chunk, shapes):
                if why_inactive(feature.attributes):
                    self._faults["inactive"] += 1
                    continue
                name = feature.id if source.id_field and feature.id else f"{source.name}-{number}"
                yield Footprint(name, shape, feature.attributes)

    def _usable_shape(self, shape: Any, kind: LandClass) -> shapely.Geometry | None:
        """Return a feature's shape with polygons in it, or None if the feature is left out."""
        is_line = shapely.get_dimensions(shape) == 1
        if kind == LandClass.WALL and is_line and np.isfinite(shapely.bounds(shape)).all():
            shape = shapely.buffer(shape, LINE_WALL_WIDTH / 2, cap_style="flat", join_style="bevel")
        if not _has_sound_polygons(shape):
            self._faults["shapeless"] += 1
            return None
        if self._bbox and not overlap(shape.bounds, self._bbox):
            return None
        if not len(self._covered_areas.query(shape)):
            self._faults["beyond"] += 1
            return None
        return shape

    def _clip(self, polygon: shapely.Geometry, kind: LandClass) -> shapely.Geometry:
        """Cut a polygon off far from the heights, and at the bbox unless it is a building."""
        if _sticks_out(polygon, self._limits):
            polygon = _valid_polygons(polygon & shapely.box(*self._limits))
            self._faults["cut"] += 1
        if self._bbox and kind != LandClass.BUILDING and _sticks_out(polygon, self._bbox):
            polygon = _valid_polygons(polygon & shapely.box(*self._bbox))
        return polygon

    def _add_object(
        self, feature: Footprint, kind: LandClass, level: int | None, polygon: shapely.Geometry
    ) -> MapObject:
        """Give a feature its number and its id, and add it to the digest."""
        number = len(self.kinds)
        self.kinds.append(kind)
        name = self.ids.claim(feature.id)
        self._faults["renamed"] += name != feature.id
        if level is None or polygon.is_empty:
            self.skip_reasons[number] = "it is underground" if level is None else "it has no area"
            polygon = shapely.MultiPolygon()

        description = dumps([name, kind, level, feature.attributes], default=str)
        self.digest.update(description.encode() + polygon.wkb)
        return MapObject(
            number=number,
            id=name,
            kind=kind,
            level=level or 0,
            polygon=polygon,
            attributes=feature.attributes,
        )

    def _no_objects_error(self, source: VectorLayer) -> InputError:
        """Return the error for a map of which nothing is left."""
        extent = source.extent()
        if self._faults["beyond"] and extent:
            whereabouts = describe_extent(extent, source.crs or self._default_crs)
            return no_overlap_error(source.path, whereabouts, self._heights)
        return InputError(
            f"{source.path}: has no polygons with a class here; check the file, --scheme and --bbox"
        )


def _parent_id(name: str) -> str | None:
    """Return the id of the building whose part would have this id, or None if there is none."""
    parent, _, number = name.rpartition("-part")
    return parent if number.isdecimal() else None


def _with_overhang(bounds: Bounds) -> Bounds:
    """Return, in millimetres, the area in which the map is kept around some bounds in metres."""
    return scale_bounds(expand_bounds(bounds, MAX_MAP_OVERHANG), MM_PER_METRE)


def _has_sound_polygons(shape: shapely.Geometry | None) -> bool:
    """Return whether a shape holds polygons, and only coordinates that can be on a map."""
    if shape is None or not extract_polygons(shape):
        return False
    coordinates = shapely.get_coordinates(shape)
    return bool((np.abs(coordinates) < MAX_COORDINATE * MM_PER_METRE).all())


def _sticks_out(polygon: shapely.Geometry, bounds: Bounds) -> bool:
    return not polygon.is_empty and not contains(bounds, polygon.bounds)


def _valid_polygons(shape: shapely.Geometry) -> shapely.Geometry:
    """Return the polygons in a shape as one valid geometry."""
    polygons = shapely.MultiPolygon(extract_polygons(shape))
    if polygons.is_valid:
        return polygons
    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)
