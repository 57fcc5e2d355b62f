"""Choose the footprints that a run builds, and bring them into its CRS."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.catalogue import LEFT_OUT, Catalogue
from dsmbuild.io.crs import describe, reproject, reproject_bounds, same_crs
from dsmbuild.io.footprints import CHUNK, Layer, Numbered, open_layer
from dsmbuild.io.paths import AnyPath
from dsmbuild.model import Bounds, Floats, Footprint, Mask, enclosing, grown
from dsmbuild.pipeline.inputs import Source, apart, extent
from dsmbuild.pipeline.survey import MAX_SPAN
from dsmbuild.pipeline.tiles import z_keys

LARGE_LAYER = 100_000  # features: of a larger one, only the box around the heights is read

FootprintsLike = AnyPath | Iterable[Footprint | shapely.Geometry]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Given:
    """Footprints in memory, in the place of a `Layer`."""

    footprints: list[Footprint]
    path: str = "the footprints"
    crs: CRS | None = None

    @property
    def fields(self) -> list[str]:
        return list({name: None for footprint in self.footprints for name in footprint.attributes})

    def chunks(self) -> Iterator[Numbered]:
        for start in range(0, len(self.footprints), CHUNK):
            chunk = enumerate(self.footprints[start : start + CHUNK], start)
            yield [(k, replace(each, id="" if each.id is None else str(each.id))) for k, each in chunk]


@dataclass(frozen=True)
class Selection:
    footprints: Catalogue  # keyed by Z-order
    bounds: Bounds  # around those that need heights


def open_footprints(given: FootprintsLike, layer: str | None, where: str | None, id_field: str | None) -> Layer | Given:
    if isinstance(given, str | os.PathLike):
        return open_layer(os.fspath(given), layer, where, id_field)
    return Given([item if isinstance(item, Footprint) else Footprint(str(k), item) for k, item in enumerate(given)])


def select(layer: Layer | Given, heights: Source, bbox: Bounds | None) -> Selection:
    """The footprints that reach into the heights' extent and `bbox`, in the heights' CRS.

    One without a geometry is nowhere, and so is kept unless there is a `bbox`.
    """
    move = (layer.crs, heights.crs) if layer.crs and heights.crs and not same_crs(layer.crs, heights.crs) else None
    if move:
        log.warning("reprojecting %s from %s to %s", layer.path, *map(describe, move))
    catalogue, files = Catalogue(), shapely.STRtree(shapely.box(*np.transpose(heights.extents)))
    count = on_heights = chosen = beyond = 0
    found, needed = [], []
    if isinstance(layer, Layer) and layer.size > LARGE_LAYER:
        box = grown(bbox or heights.bounds, 1)
        chunks = layer.chunks(reproject_bounds(box, move[1], move[0]) if move else box)
        found.append(layer.extent())
        log.warning("%s has %d features: reading only those in the area", layer.path, layer.size)
    else:
        chunks = layer.chunks()
    for chunk in filter(None, chunks):
        geometries = np.array([footprint.geometry for _, footprint in chunk], object)
        found += _around(shapely.bounds(geometries))
        geometries = reproject(geometries, *move) if move else geometries
        boxes = shapely.bounds(geometries)
        nowhere = ~np.isfinite(boxes).all(axis=1)
        geometries[nowhere], boxes[nowhere] = None, np.nan
        covered = _covered(boxes, files)
        wanted = np.ones(len(boxes), bool) if bbox is None else _reaching(boxes, np.array(bbox))
        keys = np.where(wanted & (covered | nowhere), z_keys((boxes[:, :2] + boxes[:, 2:]) / 2), LEFT_OUT)
        catalogue.add(chunk, geometries, keys)
        needed += _around(buildable(boxes[wanted & covered]))
        count, on_heights, chosen = count + len(chunk), on_heights + covered.sum(), chosen + (wanted & covered).sum()
        beyond += (wanted & ~covered & ~nowhere).sum()

    if not found and not count:
        raise InputError(f"{layer.path}: no footprints were selected; check the file and --where")
    if not found:
        raise InputError(f"{layer.path}: no footprint has a geometry; give building outlines")
    if not chosen and bbox and (on_heights or not count):
        raise InputError(
            f"{layer.path}: no footprint on the heights lies in --bbox; the heights cover {extent(heights.bounds)}"
        )
    if not chosen:
        raise apart(layer.path, enclosing(found), layer.crs, heights)
    if beyond:
        log.warning("%d footprints lie beyond the heights and are left out", beyond)
    if renamed := catalogue.finish():
        log.warning("%d footprints have no id or another's, and get one made from their feature number", renamed)
    return Selection(catalogue, enclosing(needed or [heights.bounds]))


def buildable(boxes: Floats) -> Floats:
    """Of the bounds (n, 4) of some footprints, those that need heights. The others are skipped."""
    return boxes[np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T) <= MAX_SPAN]


def _around(boxes: Floats) -> list[Bounds]:
    return [] if np.isnan(boxes).all() else [enclosing(boxes)]


def _covered(boxes: Floats, files: shapely.STRtree) -> Mask:
    near, file = files.query(shapely.box(*boxes.T))
    return np.bincount(near[_reaching(boxes[near], shapely.bounds(files.geometries[file]))], minlength=len(boxes)) > 0


def _reaching(boxes: Floats, bounds: Floats) -> Mask:
    return np.asarray(((boxes[:, :2] < bounds[..., 2:]) & (boxes[:, 2:] > bounds[..., :2])).all(axis=1))
