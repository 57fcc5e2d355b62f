"""Choose the footprints that a run builds, and bring them into its CRS.

The layer is read once, chunk by chunk. Each chunk is reprojected and scaled to metres, and sorted
into the footprints that are built, those that only count as neighbours, and the rest.

In this module `boxes` is an (n, 4) array with the left, bottom, right and top of each footprint.
A footprint without a position has a row of NaN.
"""

import contextlib
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.crs import describe_crs, parse_crs, reproject, reproject_bounds, same_crs
from dsmbuild.io.heights.source import HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.in_memory import as_footprints
from dsmbuild.io.paths import with_sidecars
from dsmbuild.io.vectors.boxes import buildable_boxes, is_buildable
from dsmbuild.io.vectors.footprint_store import UNSELECTED_KEY, FootprintStore, oriented_sides
from dsmbuild.io.vectors.footprints import (
    FEATURE_CHUNK,
    VectorLayer,
    open_layer,
)
from dsmbuild.io.vectors.geoparquet import ParquetLayer, open_parquet, parquet_files
from dsmbuild.io.vectors.registers import inactivity_test
from dsmbuild.io.vectors.statistics import FootprintStats
from dsmbuild.model import (
    Bounds,
    Floats,
    Footprint,
    Mask,
    contains,
    enclosing_bounds,
    expand_bounds,
    scale_bounds,
)
from dsmbuild.model.footprint import NumberedFootprints
from dsmbuild.outline import MAX_FOOTPRINT_VERTICES, clean_outline
from dsmbuild.zorder import z_keys

#: Of a layer with more features than this, only the box around the heights is read.
MAX_WHOLE_LAYER_FEATURES = 100_000
#: A footprint that is wider than this, in metres, is cleaned before its extent is believed.
MAX_TRUSTED_FOOTPRINT_SPAN = 150.0
#: The cleaned footprint is used if cleaning moves its bounds by more than this many metres.
MIN_SPIKE_OVERHANG = 1.0
#: Footprints within this many metres of ``--bbox`` count as neighbours of those inside it.
BBOX_NEIGHBOUR_MARGIN = 200.0
#: A coordinate of this many metres or more is no position.
MAX_COORDINATE = 1e9

#: A path, a GeoDataFrame, or an iterable of `Footprint`, shapely geometries or GeoJSON features.
FootprintsLike = Any

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InMemoryFootprints:
    """Footprints in memory, which are read like a `VectorLayer`. `path` names them in messages."""

    footprints: Iterable[Footprint]
    path: str = "the footprints"
    crs: CRS | None = None

    @property
    def fields(self) -> list[str]:
        """The names of all attributes, in the order in which they first occur."""
        merged: dict[str, Any] = {}
        for footprint in self.footprints:
            merged.update(footprint.attributes)
        return list(merged)

    def chunks(self, _box: Bounds | None = None) -> Iterator[NumberedFootprints]:
        """Yield all footprints, a few thousand at a time."""
        numbered = enumerate(self.footprints)
        while chunk := list(islice(numbered, FEATURE_CHUNK)):
            yield chunk


class DetectedFootprints(InMemoryFootprints):
    """Footprints that come as they are found in the heights, and can be read only once."""

    @property
    def fields(self) -> list[str]:
        """No names, since looking for them would use the footprints up."""
        return []


FootprintLayer = VectorLayer | ParquetLayer | InMemoryFootprints


@dataclass(frozen=True)
class Selection:
    """The footprints that a run builds.

    Attributes
    ----------
    footprints : FootprintStore
        The footprints in metres, keyed by the Z-order of their centres.
    bounds : Bounds
        The bounds of the footprints that need heights.
    paths : list of str
        The files that the footprints were read from.
    is_given : bool
        Whether the user gave the footprints, as against their being detected in the heights.
    """

    footprints: FootprintStore
    bounds: Bounds
    paths: list[str]
    is_given: bool = True


def open_footprints(
    given: FootprintsLike,
    layer: str | None,
    where: str | None,
    id_field: str | None,
    encoding: str | None,
) -> FootprintLayer:
    """Open footprints in a file or in memory. The options are those of `open_layer`."""
    if isinstance(given, str | os.PathLike):
        path = os.fspath(given)
        if parquet_files(path):
            return open_parquet(path, where, id_field)
        return open_layer(path, layer, where, id_field, encoding, buildings=True)
    if layer or where or encoding:
        raise ParameterError(
            "layer, where and encoding are for footprints in a file; "
            "choose those in memory yourself"
        )
    footprints = as_footprints(given, id_field)
    crs = parse_crs(getattr(given, "crs", None), "the footprints")
    return InMemoryFootprints(footprints, crs=crs)


def select_footprints(
    layer: FootprintLayer,
    heights: HeightSource,
    bbox: Bounds | None,
    keep_inactive: bool = False,
    length_fields: Iterable[str] = (),
) -> Selection:
    """Return the footprints that reach into the heights, in the heights' CRS and in metres.

    A footprint without a geometry lies nowhere. It is kept, to be reported as skipped, unless there
    is a `bbox`.

    Parameters
    ----------
    layer : VectorLayer, ParquetLayer or InMemoryFootprints
        The footprints to choose from.
    heights : HeightSource
        The heights, which give the area and the CRS.
    bbox : Bounds or None
        A box that the footprints must also reach into, in the heights' map units.
    keep_inactive : bool
        Whether to keep the rows of the BAG and the BGT whose buildings do not stand.
    length_fields : iterable of str
        Fields that should hold lengths. Their values that are no lengths are counted in a warning.

    Raises
    ------
    InputError
        If no footprint is left. The message says why.
    """
    selector = _FootprintSelector(layer, heights, bbox, keep_inactive, length_fields)
    return selector.select()


class _FootprintSelector:
    """The state of `select_footprints` while it goes through the chunks of a layer."""

    def __init__(
        self,
        layer: FootprintLayer,
        heights: HeightSource,
        bbox: Bounds | None,
        keep_inactive: bool,
        length_fields: Iterable[str],
    ) -> None:
        self._layer = layer
        self._heights = heights
        self._bbox = bbox
        self._length_fields = length_fields
        self._unit = heights.units.xy
        self._reprojection: tuple[CRS, CRS] | None = None
        if layer.crs and heights.crs and not same_crs(layer.crs, heights.crs):
            self._reprojection = (layer.crs, heights.crs)
            message = "reprojecting %s from %s to %s"
            log.warning(message, layer.path, describe_crs(layer.crs), describe_crs(heights.crs))
        self._store = FootprintStore()
        self._stats = FootprintStats()
        self._height_files = shapely.STRtree(shapely.box(*np.transpose(heights.extents)))
        self._why_inactive = inactivity_test([] if keep_inactive else layer.fields)
        # For each chunk, the bounds of all its footprints in the layer's own CRS, and the bounds in
        # metres of the footprints that will be built.
        self._read_bounds: list[Bounds] = []
        self._built_bounds: list[Bounds] = []

    def select(self) -> Selection:
        """Read the layer, report what was left out, and return the rest."""
        layer = self._layer
        box = self._box_to_read()
        for chunk in layer.chunks(box):
            if chunk:
                self._add_chunk(chunk)
        if not self._stats.chosen:
            if box and not isinstance(layer, InMemoryFootprints):
                # The message is to say where the features lie that were not read.
                self._read_bounds.append(layer.extent())
            raise self._empty_selection_error()
        self._stats.renamed = self._store.finish()
        self._stats.report()
        return Selection(
            footprints=self._store,
            bounds=enclosing_bounds(self._built_bounds or [self._heights.bounds]),
            paths=_layer_files(layer),
            is_given=not isinstance(layer, DetectedFootprints),
        )

    def _box_to_read(self) -> Bounds | None:
        """Return the part of the layer to read, in its own CRS, or None to read all of it."""
        layer = self._layer
        is_large = (
            not isinstance(layer, InMemoryFootprints) and layer.size > MAX_WHOLE_LAYER_FEATURES
        )
        if not (is_large or isinstance(layer, ParquetLayer)):
            return None
        if self._bbox:
            box = expand_bounds(self._bbox, BBOX_NEIGHBOUR_MARGIN / self._unit)
        else:
            box = expand_bounds(scale_bounds(self._heights.bounds, 1 / self._unit), 1)
        if self._reprojection:
            layer_crs, heights_crs = self._reprojection
            box = reproject_bounds(box, heights_crs, layer_crs)
        if is_large:
            log.warning("%s is large: reading only the features in the area", layer.path)
        return box

    def _add_chunk(self, chunk: NumberedFootprints) -> None:
        """Store and count the footprints of one chunk."""
        footprints = [footprint for _, footprint in chunk]
        geometries = np.array([footprint.geometry for footprint in footprints], object)
        _append_bounds(self._read_bounds, shapely.bounds(geometries))
        if self._reprojection:
            geometries = reproject(geometries, *self._reprojection)
        geometries, boxes = _place_in_metres(geometries, self._unit)

        reasons = np.array([self._why_inactive(row.attributes) or "" for row in footprints])
        is_active = reasons == ""
        is_nowhere = np.isnan(boxes[:, 0])
        on_heights = _reaches_any(boxes, self._height_files)
        in_bbox = self._reaches_bbox(boxes, margin=0)
        is_chosen = is_active & in_bbox & on_heights

        centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        keys = np.where(in_bbox & (on_heights | is_nowhere), z_keys(centres), UNSELECTED_KEY)
        self._store.add(list(compress(chunk, is_active)), geometries[is_active], keys[is_active])
        # Neighbours beside the box count too, so that the party walls at its edge are right.
        near_bbox = self._reaches_bbox(boxes, margin=BBOX_NEIGHBOUR_MARGIN)
        is_neighbour = is_active & near_bbox & on_heights & is_buildable(boxes)
        self._store.add_sides(oriented_sides(geometries[is_neighbour]))
        _append_bounds(self._built_bounds, buildable_boxes(boxes[is_chosen]))

        stats = self._stats
        stats.read += len(chunk)
        stats.on_heights += int(on_heights.sum())
        stats.beyond_heights += int((is_active & in_bbox & ~on_heights & ~is_nowhere).sum())
        stats.inactive.update(reasons[~is_active & in_bbox & on_heights].tolist())
        stats.count_chosen(geometries[is_chosen])
        for name in self._length_fields:
            values = [row.attributes.get(name) for row in compress(footprints, is_chosen)]
            stats.count_lengths(name, values)

    def _reaches_bbox(self, boxes: Floats, margin: float) -> Mask:
        """Return which boxes come within `margin` metres of the bbox. Without one, all do."""
        if self._bbox is None:
            return np.ones(len(boxes), bool)
        return _overlaps(
            boxes, np.array(expand_bounds(scale_bounds(self._bbox, self._unit), margin))
        )

    def _empty_selection_error(self) -> InputError:
        """Return the error that says why no footprint is left."""
        path = self._layer.path
        stats = self._stats
        if isinstance(self._layer, DetectedFootprints):
            return InputError(
                f"{path}: shows no buildings here; "
                "check that it is a DSM and no DTM, or give footprints"
            )
        if stats.inactive:
            return InputError(
                f"{path}: has only inactive rows here ({stats.describe_inactive()}); "
                "add --keep-inactive"
            )
        if not self._read_bounds and not stats.read:
            return InputError(f"{path}: no footprints were selected; check the file and --where")
        if not self._read_bounds:
            return InputError(f"{path}: no footprint has a geometry; give building outlines")
        if self._bbox and (stats.on_heights or not stats.read):
            return InputError(
                f"{path}: no footprint on the heights lies in --bbox; "
                f"they cover {self._heights.whereabouts}"
            )
        extent = describe_extent(enclosing_bounds(self._read_bounds), self._layer.crs)
        return no_overlap_error(path, extent, self._heights)


def _layer_files(layer: FootprintLayer) -> list[str]:
    """Return the files that a layer is read from."""
    if isinstance(layer, InMemoryFootprints):
        return []
    paths = with_sidecars(layer.path)
    if isinstance(layer, ParquetLayer) and os.path.isdir(layer.path):
        paths += layer.sources
    return paths


def _place_in_metres(geometries: np.ndarray, unit: float) -> tuple[np.ndarray, Floats]:
    """Return the geometries in metres, and their boxes. One without a position becomes None."""
    if unit != 1:
        geometries = shapely.transform(geometries, lambda xy: xy * unit)
    boxes = shapely.bounds(geometries)
    is_nowhere = ~(np.abs(boxes) < MAX_COORDINATE).all(axis=1)
    geometries[is_nowhere] = None
    boxes[is_nowhere] = np.nan

    # A hair-thin spike would make a house look vast, and put it in the wrong tile.
    spans = (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
    for index in np.flatnonzero(spans > MAX_TRUSTED_FOOTPRINT_SPAN).tolist():
        cleaned = _without_long_spikes(geometries[index])
        if cleaned is not None:
            geometries[index] = cleaned
            boxes[index] = cleaned.bounds
    return geometries, boxes


def _without_long_spikes(geometry: shapely.Geometry) -> shapely.MultiPolygon | None:
    """Return the cleaned outline if that has clearly smaller bounds, and otherwise None."""
    if shapely.get_num_coordinates(geometry) > MAX_FOOTPRINT_VERTICES:
        return None
    with contextlib.suppress(shapely.errors.ShapelyError):
        if parts := clean_outline(geometry):
            cleaned = shapely.MultiPolygon(parts)
            if not contains(expand_bounds(cleaned.bounds, MIN_SPIKE_OVERHANG), geometry.bounds):
                return cleaned
    return None


def _append_bounds(bounds: list[Bounds], boxes: Floats) -> None:
    """Append the bounds around some boxes to a list, unless none of them has a position."""
    if not np.isnan(boxes).all():
        bounds.append(enclosing_bounds(boxes))


def _reaches_any(boxes: Floats, extents: shapely.STRtree) -> Mask:
    """Return which boxes overlap any of the rectangles in a tree."""
    box_index, extent_index = extents.query(shapely.box(*boxes.T))
    # The tree also gives the pairs that only touch.
    overlaps = _overlaps(boxes[box_index], shapely.bounds(extents.geometries[extent_index]))
    reaches = np.zeros(len(boxes), bool)
    reaches[box_index[overlaps]] = True
    return reaches


def _overlaps(boxes: Floats, others: Floats) -> Mask:
    """Return which boxes overlap one other (4,), or each its own (n, 4), and not just touch."""
    starts_before_end = boxes[:, :2] < others[..., 2:]
    ends_after_start = boxes[:, 2:] > others[..., :2]
    return np.asarray((starts_before_end & ends_after_start).all(axis=1))
