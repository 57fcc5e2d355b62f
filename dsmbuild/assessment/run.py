"""The fit of anyone's model to a DSM or a point cloud."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

import numpy as np

from dsmbuild.assessment.building_meshes import BuildingMesh, building_meshes, match_buildings
from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import crs_from_reference, describe_crs, same_crs
from dsmbuild.io.heights.opening import check_sensor, convert_to_metres, open_heights, resolve_crs
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.heights.source import HeightsLike, HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.models.cityjson_read import CityModel, open_model
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.resample import coarsening_factor
from dsmbuild.model import Bounds, Floats, Grid, enclosing, grown, overlap, scaled
from dsmbuild.outline import MAX_FOOTPRINT_SPAN
from dsmbuild.survey.observation import FILTER_RIM_CELLS, TREE_RIM, measurements_inside
from dsmbuild.survey.sensor_fit import SensorWindow, fit_from_residuals, residuals_through_sensor
from dsmbuild.survey.survey import Survey, prepared_for_survey
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys

SAME_VOLUME = 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assessment:
    """One building's fit. The figures are None where no heights lie within its plan."""

    id: str
    lod: str
    points: int
    rmse: float | None = None  # m, from each point to the nearest face
    worst_patch: float | None = None  # m² of connected points that are more than 0.3 m off
    accepted: bool | None = None  # no such patch is over 3 m²


@dataclass(frozen=True)
class Comparison(Assessment):
    """With the same building in another model. Its figures are None if that has none in this place."""

    volume: float | None = None  # m³
    other_id: str | None = None
    other_rmse: float | None = None
    other_accepted: bool | None = None
    other_volume: float | None = None
    same_volume: bool | None = None  # to 5% of the other's


def assess(
    model: AnyPath,
    heights: HeightsLike,
    *,
    lod: str | None = None,
    against: AnyPath | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    sensor: str = "auto",
) -> list[Assessment]:
    """Compare each building of a CityJSON model, at `lod` or else its highest, with the heights within its plan.

    Those are a raster's cells or a cloud's building points (all its points where it has no such class). A raster
    is compared through its `sensor`, as in `reconstruct`.
    `against` is another model, and makes each result a `Comparison`.
    """
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    source, first = open_heights(heights, classes), open_model(path := os.fspath(model))
    its_crs = crs_from_reference(first.crs)
    source = convert_to_metres(resolve_crs(source, its_crs, path, crs)[0], z_unit, to_crs=its_crs)
    check_sensor(sensor, source)
    ours = _shapes(first, path, source, lod)
    if against is None:
        return _fits(ours, source, sensor)
    theirs = _shapes(open_model(os.fspath(against)), os.fspath(against), source, lod)
    fits, pairs = _fits(ours + theirs, source, sensor), match_buildings(ours, theirs)
    if missing := len(theirs) - len(pairs):
        log.warning("%d buildings of %s are not in %s", missing, against, path)
    results = [
        Comparison(**asdict(fit), volume=round(shape.volume, 2)) for shape, fit in zip(ours, fits)
    ]
    for i, j in pairs.items():
        fit, volume = fits[len(ours) + j], theirs[j].volume
        is_same = abs(ours[i].volume - volume) <= SAME_VOLUME * volume
        results[i] = replace(
            results[i], other_id=fit.id, other_rmse=fit.rmse, other_accepted=fit.accepted
        )
        results[i] = replace(results[i], other_volume=round(volume, 2), same_volume=is_same)
    return list(results)


def _shapes(
    model: CityModel, path: str, heights: HeightSource, lod: str | None
) -> list[BuildingMesh]:
    """In metres."""
    require_same_crs(model, path, heights)
    shapes = [
        replace(shape, triangles=shape.triangles * heights.units.xyz)
        for shape in building_meshes(model, lod)
    ]
    if not shapes:
        raise InputError(
            f"{path}: has no buildings"
            + (f" at LoD {lod}; check --lod" if lod else " with surfaces")
        )
    require_overlap(model, path, [shape.bounds for shape in shapes], heights)
    return shapes


def require_same_crs(model: CityModel, path: str, heights: HeightSource) -> None:
    if heights.crs and (crs := crs_from_reference(model.crs)) and not same_crs(heights.crs, crs):
        raise InputError(
            f"{path}: is in {describe_crs(crs)}, the heights in {describe_crs(heights.crs)}; give models in one CRS"
        )


def require_overlap(
    model: CityModel, path: str, boxes: list[Bounds], heights: HeightSource
) -> None:
    """`boxes` are those of its buildings, in metres."""
    covered = heights.bounds
    if not any(overlap(box, covered) for box in boxes):
        bounds = scaled(enclosing(boxes), 1 / heights.units.xy)
        raise no_overlap_error(
            path, describe_extent(bounds, crs_from_reference(model.crs) or heights.crs), heights
        )


@contextmanager
def batches_on_heights(
    boxes: Floats, heights: HeightSource, most: int
) -> Iterator[Iterator[tuple[list[int], HeightReader]]]:
    """The boxes (n, 4) that lie on the heights, at `most` at a time: their places and the heights."""
    covered = heights.bounds
    on_data = [
        k
        for k, box in enumerate(boxes)
        if overlap(box, covered) and max(box[2:] - box[:2]) < MAX_FOOTPRINT_SPAN
    ]
    keys = z_keys(boxes[on_data, :2])
    order = np.array(on_data)[np.argsort(keys, kind="stable")]
    with prepared_for_survey(heights, enclosing(boxes[on_data] if on_data else boxes)) as prepared:
        tiles = (
            order[tile.places].tolist()
            for tile in quadtree(np.sort(keys), most, prepared.batch_width)
        )
        yield (
            (places, prepared.reader(enclosing(boxes[places]), coarsen=False)) for places in tiles
        )


def _fits(shapes: list[BuildingMesh], heights: HeightSource, sensor: str) -> list[Assessment]:
    results = [Assessment(shape.id, shape.lod, 0) for shape in shapes]
    with batches_on_heights(
        np.array([shape.bounds for shape in shapes]), heights, len(shapes)
    ) as tiles:
        for places, data in tiles:
            surface = Survey(data, sensor_kind=sensor)
            for k in places:
                results[k] = _assessed(shapes[k], surface)
    return results


def _assessed(shape: BuildingMesh, heights: Survey) -> Assessment:
    seen = None if shape.plan.is_empty else measurements_inside(heights, shape.plan, (0.0, 0.0))
    if seen is None or not len(seen.xyz):
        return Assessment(shape.id, shape.lod, 0)
    window, recording = (
        heights.window(grown(shape.plan.bounds, max(TREE_RIM, FILTER_RIM_CELLS * seen.cell))),
        None,
    )
    # In cells that a run would coarsen, no sensor alters a roof by much.
    if isinstance(window, Grid) and coarsening_factor(window.cell) == 1:
        recording = SensorWindow.of(window, shape.plan, heights.sensor(window))
    fit = fit_from_residuals(seen, residuals_through_sensor(recording, seen, shape.triangles))
    return Assessment(
        shape.id,
        shape.lod,
        len(seen.xyz),
        round(fit.rmse, 3),
        round(fit.worst_patch, 2),
        fit.accepted,
    )
