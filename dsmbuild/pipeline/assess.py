"""The fit of anyone's model to a DSM or a point cloud."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.cityjson_read import Geometry, open_model
from dsmbuild.io.classes import Classes
from dsmbuild.io.crs import describe, from_reference, same_crs
from dsmbuild.io.paths import AnyPath
from dsmbuild.model import Floats, enclosing, overlap
from dsmbuild.pipeline.inputs import HeightsLike, apart, in_metres, open_heights, settle_crs, whereabouts
from dsmbuild.pipeline.supply import supplying
from dsmbuild.pipeline.survey import MAX_SPAN, measurements
from dsmbuild.pipeline.tiles import quadtree, z_keys
from dsmbuild.pipeline.windows import Windows
from dsmbuild.roof.outline import polygons_of
from dsmbuild.solid.fit import measure_fit
from dsmbuild.solid.triangulate import triangulate


@dataclass(frozen=True)
class Assessment:
    """One building's fit. The figures are None where no heights lie within its plan."""

    id: str
    lod: str
    points: int
    rmse: float | None = None  # m, from each point to the nearest face
    worst_patch: float | None = None  # m² of connected points that are more than 0.3 m off
    accepted: bool | None = None  # no such patch is over 3 m²


def assess(
    model: AnyPath,
    heights: HeightsLike,
    *,
    lod: str | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
) -> list[Assessment]:
    """Compare each building of a CityJSON model, at `lod` or else its highest, with the heights within its plan.

    Those are a raster's cells or a cloud's building points (all its points where it has no such class).
    """
    classes = Classes.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    path, source = os.fspath(model), open_heights(heights, classes)
    opened = open_model(path)
    buildings = list(_buildings(iter(opened), lod))
    if not buildings:
        raise InputError(f"{path}: has no buildings" + (f" at LoD {lod}; check --lod" if lod else " with surfaces"))
    source, its_crs = settle_crs(source, from_reference(opened.crs), path, crs)
    if source.crs and its_crs and not same_crs(source.crs, its_crs):
        raise InputError(
            f"{path}: is in {describe(its_crs)}, the heights in {describe(source.crs)}; warp those with gdalwarp"
        )
    source = in_metres(source, z_unit)
    buildings = [(name, its_lod, triangles * source.units.xyz) for name, its_lod, triangles in buildings]
    boxes = np.array([(*t[..., :2].min(axis=(0, 1)), *t[..., :2].max(axis=(0, 1))) for _, _, t in buildings])
    covered = source.bounds
    on_data = [k for k, box in enumerate(boxes) if overlap(box, covered) and max(box[2:] - box[:2]) < MAX_SPAN]
    if not on_data:
        raise apart(path, whereabouts(enclosing(boxes / source.units.xy), its_crs), source)

    results = [Assessment(name, its_lod, 0) for name, its_lod, _ in buildings]
    keys = z_keys(boxes[on_data, :2])
    order = np.array(on_data)[np.argsort(keys)]
    with supplying(source, enclosing(boxes[on_data])) as supply:
        for tile in quadtree(np.sort(keys), len(keys), supply.widest):
            bounds = enclosing(boxes[order[tile.places]])
            windows = Windows(supply.around(bounds), bounds, coarsen=False)
            for k in order[tile.places]:
                results[k] = _assessed(*buildings[k], windows)
    return results


def _assessed(name: str, lod: str, triangles: Floats, heights: Windows) -> Assessment:
    plan = _plan(triangles)
    seen = None if plan.is_empty else measurements(heights, plan, (0.0, 0.0))
    if seen is None or not len(seen.xyz):
        return Assessment(name, lod, 0)
    fit = measure_fit(seen.xyz, triangles, seen.cell, seen.corner)
    return Assessment(name, lod, len(seen.xyz), round(fit.rmse, 3), round(fit.worst_patch, 2), fit.accepted)


def _buildings(geometries: Iterator[Geometry], wanted: str | None) -> Iterator[tuple[str, str, Floats]]:
    """Each building's id, LoD and triangles, those of its parts included."""
    found: dict[str, dict[str, list[Floats]]] = {}
    for geometry in geometries:
        is_wanted = geometry.lod == wanted if wanted else not geometry.lod.startswith("0")
        if geometry.kind in ("Building", "BuildingPart") and is_wanted:
            for shell in geometry.shells[:1]:
                if len(triangles := shell.xyz[triangulate(shell).triangles]):
                    found.setdefault(geometry.root, {}).setdefault(geometry.lod, []).append(triangles)
    return ((name, max(lods), np.concatenate(lods[max(lods)])) for name, lods in found.items())


def _plan(triangles: Floats) -> shapely.Geometry:
    shadows = shapely.polygons(triangles[..., :2])
    return shapely.MultiPolygon(polygons_of(shapely.union_all(shadows[shapely.area(shadows) > 1e-6], grid_size=1e-3)))
