"""Choose the footprints that a run builds, and bring them into its CRS."""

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
from dsmbuild.io.vectors.footprint_store import LEFT_OUT, FootprintStore, oriented_sides
from dsmbuild.io.vectors.footprints import FEATURE_CHUNK, Numbered, VectorLayer, open_layer
from dsmbuild.io.vectors.geoparquet import ParquetLayer, open_parquet, parquet_files
from dsmbuild.io.vectors.registers import inactivity_test
from dsmbuild.io.vectors.statistics import FootprintStats
from dsmbuild.model import Bounds, Floats, Footprint, Mask, contains, enclosing, grown, scaled
from dsmbuild.outline import MAX_FOOTPRINT_SPAN, MAX_VERTICES, clean_outline
from dsmbuild.zorder import z_keys

LARGE_LAYER = 100_000  # features: of a larger one, only the box around the heights is read
SUSPECT = 150.0  # m: a wider footprint is cleaned before its extent is believed
BESIDE = 200.0  # m around --bbox in which footprints count as neighbours
MAX_COORDINATE = 1e9  # m: a larger coordinate is no position

FootprintsLike = (
    Any  # a path, a GeoDataFrame, or `Footprint`s, shapely geometries or GeoJSON-like features
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InMemoryFootprints:
    """Footprints in memory, in the place of a `VectorLayer`."""

    footprints: Iterable[Footprint]
    path: str = "the footprints"
    crs: CRS | None = None

    @property
    def fields(self) -> list[str]:
        return list({name: None for footprint in self.footprints for name in footprint.attributes})

    def chunks(self, _box: Bounds | None = None) -> Iterator[Numbered]:
        numbered = enumerate(self.footprints)
        while chunk := list(islice(numbered, FEATURE_CHUNK)):
            yield chunk


class DetectedFootprints(InMemoryFootprints):
    """Footprints that come as they are found, and only once."""

    @property
    def fields(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Selection:
    footprints: FootprintStore  # keyed by Z-order
    bounds: Bounds  # around those that need heights
    paths: list[str]  # the files that they were read from
    is_given: bool = True  # and not detected in the heights


def open_footprints(
    given: FootprintsLike,
    layer: str | None,
    where: str | None,
    id_field: str | None,
    encoding: str | None,
) -> VectorLayer | ParquetLayer | InMemoryFootprints:
    if isinstance(given, str | os.PathLike):
        if parquet_files(os.fspath(given)):
            return open_parquet(os.fspath(given), where, id_field)
        return open_layer(os.fspath(given), layer, where, id_field, encoding, buildings=True)
    if layer or where or encoding:
        raise ParameterError(
            "layer, where and encoding are for footprints in a file; choose those in memory yourself"
        )
    return InMemoryFootprints(
        as_footprints(given, id_field), crs=parse_crs(getattr(given, "crs", None), "the footprints")
    )


def select_footprints(
    layer: VectorLayer | ParquetLayer | InMemoryFootprints, heights: HeightSource, bbox: Bounds | None, keep_inactive: bool = False,
    length_fields: Iterable[str] = (),
) -> Selection:  # fmt: skip
    """The footprints that reach into the heights' extent and `bbox`, in the heights' CRS and in metres.

    One without a geometry is nowhere, and so is kept unless there is a `bbox`. Values in the
    `length_fields` that are no lengths are counted in a notice.
    """
    move = (
        (layer.crs, heights.crs)
        if layer.crs and heights.crs and not same_crs(layer.crs, heights.crs)
        else None
    )
    if move:
        log.warning("reprojecting %s from %s to %s", layer.path, *map(describe_crs, move))
    catalogue, files, unit = (
        FootprintStore(),
        shapely.STRtree(shapely.box(*np.transpose(heights.extents))),
        heights.units.xy,
    )
    census, why_inactive = FootprintStats(), inactivity_test([] if keep_inactive else layer.fields)
    found, needed = [], []
    box, is_large = None, not isinstance(layer, InMemoryFootprints) and layer.size > LARGE_LAYER
    if is_large or isinstance(layer, ParquetLayer):
        box = grown(bbox, BESIDE / unit) if bbox else grown(scaled(heights.bounds, 1 / unit), 1)
        box = reproject_bounds(box, *move[::-1]) if move else box
    if is_large:
        log.warning("%s is large: reading only the features in the area", layer.path)
    for chunk in filter(None, layer.chunks(box)):
        geometries = np.array([footprint.geometry for _, footprint in chunk], object)
        found += _around(shapely.bounds(geometries))
        geometries, boxes = _placed(reproject(geometries, *move) if move else geometries, unit)
        nowhere, covered = np.isnan(boxes[:, 0]), _covered(boxes, files)
        wanted = (
            np.ones(len(boxes), bool) if bbox is None else _reaching(boxes, np.array(bbox) * unit)
        )
        whys = np.array([why_inactive(footprint.attributes) or "" for _, footprint in chunk])
        active, chosen = whys == "", wanted & covered & (whys == "")
        keys = np.where(
            wanted & (covered | nowhere), z_keys((boxes[:, :2] + boxes[:, 2:]) / 2), LEFT_OUT
        )
        catalogue.add(list(compress(chunk, active)), geometries[active], keys[active])
        around = (
            active & covered & is_buildable(boxes)
        )  # also beside the box, so that party walls are right at its edge
        around &= bbox is None or _reaching(boxes, np.array(grown(scaled(bbox, unit), BESIDE)))
        catalogue.add_sides(oriented_sides(geometries[around]))
        needed += _around(buildable_boxes(boxes[chosen]))
        census.count(geometries[chosen], whys[wanted & covered & ~active].tolist())
        for name in length_fields:
            census.check_lengths(
                name, [each.attributes.get(name) for _, each in compress(chunk, chosen)]
            )
        census.read, census.on_heights = (
            census.read + len(chunk),
            census.on_heights + int(covered.sum()),
        )
        census.beyond += int((wanted & active & ~covered & ~nowhere).sum())

    if not census.chosen:
        found += [layer.extent()] if box and not isinstance(layer, InMemoryFootprints) else []
        raise _why_none(layer, heights, bbox, census, found)
    census.renamed = catalogue.finish()
    census.report()
    paths = [] if isinstance(layer, InMemoryFootprints) else with_sidecars(layer.path)
    paths += layer.sources if isinstance(layer, ParquetLayer) and os.path.isdir(layer.path) else []
    return Selection(
        catalogue,
        enclosing(needed or [heights.bounds]),
        paths,
        not isinstance(layer, DetectedFootprints),
    )


def _placed(geometries: np.ndarray, unit: float) -> tuple[np.ndarray, Floats]:
    """In metres, with their bounds. One that has no position becomes None."""
    geometries = geometries if unit == 1 else shapely.transform(geometries, lambda xy: xy * unit)
    boxes = shapely.bounds(geometries)
    nowhere = ~(np.abs(boxes) < MAX_COORDINATE).all(axis=1)
    geometries[nowhere], boxes[nowhere] = None, np.nan
    # A hair-thin spike would make a house look vast, and put it in the wrong tile.
    for k in np.flatnonzero((boxes[:, 2:] - boxes[:, :2]).max(axis=1) > SUSPECT).tolist():
        with contextlib.suppress(shapely.errors.ShapelyError):
            parts = (
                clean_outline(geometries[k])
                if shapely.get_num_coordinates(geometries[k]) <= MAX_VERTICES
                else []
            )
            if parts and not contains(
                grown((clean := shapely.MultiPolygon(parts)).bounds, 1), boxes[k]
            ):
                geometries[k], boxes[k] = clean, clean.bounds
    return geometries, boxes


def _why_none(
    layer: VectorLayer | ParquetLayer | InMemoryFootprints,
    heights: HeightSource,
    bbox: Bounds | None,
    census: FootprintStats,
    found: list[Bounds],
) -> InputError:
    if isinstance(layer, DetectedFootprints):
        return InputError(
            f"{layer.path}: shows no buildings here; check that it is a DSM and no DTM, or give footprints"
        )
    if census.inactive:
        return InputError(
            f"{layer.path}: has only inactive rows here ({census.inactivity}); add --keep-inactive"
        )
    if not found and not census.read:
        return InputError(f"{layer.path}: no footprints were selected; check the file and --where")
    if not found:
        return InputError(f"{layer.path}: no footprint has a geometry; give building outlines")
    if bbox and (census.on_heights or not census.read):
        return InputError(
            f"{layer.path}: no footprint on the heights lies in --bbox; they cover {heights.whereabouts}"
        )
    return no_overlap_error(layer.path, describe_extent(enclosing(found), layer.crs), heights)


def buildable_boxes(boxes: Floats) -> Floats:
    """Of the bounds (n, 4) of some footprints, those that need heights. The others are skipped."""
    return boxes[is_buildable(boxes)]


def is_buildable(boxes: Floats) -> Mask:
    return np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T) <= MAX_FOOTPRINT_SPAN


def _around(boxes: Floats) -> list[Bounds]:
    return [] if np.isnan(boxes).all() else [enclosing(boxes)]


def _covered(boxes: Floats, files: shapely.STRtree) -> Mask:
    near, file = files.query(shapely.box(*boxes.T))
    return (
        np.bincount(
            near[_reaching(boxes[near], shapely.bounds(files.geometries[file]))],
            minlength=len(boxes),
        )
        > 0
    )


def _reaching(boxes: Floats, bounds: Floats) -> Mask:
    return np.asarray(
        ((boxes[:, :2] < bounds[..., 2:]) & (boxes[:, 2:] > bounds[..., :2])).all(axis=1)
    )
