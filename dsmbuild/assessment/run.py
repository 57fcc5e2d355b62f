"""Measure the fit of any producer's 3D model to a DSM or a point cloud, building by building."""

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
from dsmbuild.model import (
    Bounds,
    Floats,
    Grid,
    enclosing_bounds,
    expand_bounds,
    overlap,
    scale_bounds,
)
from dsmbuild.outline import MAX_FOOTPRINT_SPAN
from dsmbuild.survey.measurements import measurements_inside
from dsmbuild.survey.observation import FILTER_RIM_CELLS, TREE_RIM
from dsmbuild.survey.sensor_fit import SensorWindow, fit_from_residuals, residuals_through_sensor
from dsmbuild.survey.survey import Survey, prepared_for_survey
from dsmbuild.tiling.progress import Progress, progress_counter
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys

#: Two buildings have the same volume if they differ by at most this share of the other model's.
MAX_VOLUME_DIFFERENCE_SHARE = 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assessment:
    """The fit of one building to the heights, as `assess` returns it.

    The last three figures are None if no heights lie within the building's plan.

    Attributes
    ----------
    id : str
        The id of the building.
    lod : str
        The level of detail that was assessed.
    points : int
        The number of cells or points that the building was compared with.
    rmse : float or None
        The root mean square distance from those points to the nearest face, in metres.
    worst_patch : float or None
        The area in m² of the largest connected patch of points that are more than 0.3 m off.
    accepted : bool or None
        Whether no such patch is over 3 m².

    Examples
    --------
    A block does not fit a pyramid roof:

    >>> import dsmbuild
    >>> dsm, footprints = "sample_dsm/area.tif", "sample_dsm/footprints.gpkg"
    >>> blocks = dsmbuild.reconstruct(dsm, footprints, lod="1.2", where="kind = 'pyramid'")
    >>> summary = dsmbuild.write(blocks, "block.city.json")
    >>> (fit,) = dsmbuild.assess("block.city.json", dsm)
    >>> fit.id, fit.lod, fit.accepted
    ('pyramid-1', '1.2', False)
    """

    id: str
    lod: str
    points: int
    rmse: float | None = None
    worst_patch: float | None = None
    accepted: bool | None = None


@dataclass(frozen=True)
class Comparison(Assessment):
    """The fit of one building, beside that of the same building in another model.

    The figures of the other model are None if it has no building in this place.

    Attributes
    ----------
    id, lod : str
        As in `Assessment`.
    points : int
        As in `Assessment`.
    rmse, worst_patch : float or None
        As in `Assessment`.
    accepted : bool or None
        As in `Assessment`.
    volume : float or None
        The volume of the building in m³.
    other_id : str or None
        The id of the building in the other model whose plan overlaps it best.
    other_rmse : float or None
        The `rmse` of that building, in metres.
    other_accepted : bool or None
        Whether that building is accepted.
    other_volume : float or None
        The volume of that building in m³.
    same_volume : bool or None
        Whether the two volumes differ by at most 5% of `other_volume`.

    Examples
    --------
    >>> import dsmbuild
    >>> dsm, footprints = "sample_dsm/area.tif", "sample_dsm/footprints.gpkg"
    >>> for lod in ("1.2", "2.2"):
    ...     buildings = dsmbuild.reconstruct(dsm, footprints, lod=lod, where="kind = 'pyramid'")
    ...     summary = dsmbuild.write(buildings, f"lod{lod}.city.json")
    >>> (fit,) = dsmbuild.assess("lod2.2.city.json", dsm, against="lod1.2.city.json")
    >>> fit.other_id, fit.accepted, fit.other_accepted
    ('pyramid-1', True, False)
    """

    volume: float | None = None
    other_id: str | None = None
    other_rmse: float | None = None
    other_accepted: bool | None = None
    other_volume: float | None = None
    same_volume: bool | None = None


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
    progress: Progress | None = None,
) -> list[Assessment]:
    """Compare each building of a 3D model with the heights within its plan.

    Those heights are the cells of a raster, or the building points of a cloud. In a cloud without
    such a class, all points count. This is ``dsmbuild assess``.

    Parameters
    ----------
    model : path
        A model from any producer, in any format that `read` takes.
    heights : path, list of paths, dataset, (array, transform) or Grid
        A surface model or a point cloud, in any form that `reconstruct` takes.
    lod : str, optional
        The level of detail to assess. By default it is the highest of each building.
    against : path, optional
        Another model, to compare with building by building.
    crs : str, optional
        The CRS of an input that has none, such as "EPSG:28992".
    z_unit : str, optional
        The unit of the heights, such as "m" or "ft". By default it is as the file declares, or that
        of the CRS.
    building_classes : iterable of int, optional
        The LAS classes of buildings, which is 6 by default.
    ground_classes : iterable of int, optional
        The LAS classes of the ground, which is 2 by default.
    ignore_classes : iterable of int, optional
        The LAS classes to leave out, which are 7 and 18 by default.
    sensor : {"auto", "mean", "max", "stereo"}, default "auto"
        How a raster was made. As in `reconstruct`, the raster is compared with what that sensor
        would record of the model.
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    list of Assessment
        The fit of each building, in the order of the model. With `against`, each is a `Comparison`.

    Raises
    ------
    InputError
        If an input cannot be read, or a model has no buildings at that LoD, is in another CRS than
        the heights, or does not overlap them.
    ParameterError
        If the sensor is unknown, or is given for a cloud.

    Examples
    --------
    >>> import dsmbuild
    >>> dsm, footprints = "sample_dsm/area.tif", "sample_dsm/footprints.gpkg"
    >>> summary = dsmbuild.write(dsmbuild.reconstruct(dsm, footprints), "town.city.json")
    >>> fits = {fit.id: fit for fit in dsmbuild.assess("town.city.json", dsm)}
    >>> len(fits)
    20
    >>> fits["hip-1"].accepted, fits["hip-1"].rmse < 0.1
    (True, True)
    """
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    source = open_heights(heights, classes)
    path = os.fspath(model)
    city_model = open_model(path)
    model_crs = crs_from_reference(city_model.crs)
    source, _ = resolve_crs(source, model_crs, path, crs)
    source = convert_to_metres(source, z_unit, to_crs=model_crs)
    check_sensor(sensor, source)

    ours = _read_meshes(city_model, path, source, lod)
    if against is None:
        return _assess_meshes(ours, source, sensor, progress)

    other_path = os.fspath(against)
    theirs = _read_meshes(open_model(other_path), other_path, source, lod)
    fits = _assess_meshes(ours + theirs, source, sensor, progress)
    their_fits = fits[len(ours) :]
    pairs = match_buildings(ours, theirs)
    if missing := len(theirs) - len(pairs):
        log.warning("%d buildings of %s are not in %s", missing, against, path)

    results: list[Assessment] = []
    for i, mesh in enumerate(ours):
        result = Comparison(**asdict(fits[i]), volume=round(mesh.volume, 2))
        if i in pairs:
            result = _with_other(result, mesh.volume, their_fits[pairs[i]], theirs[pairs[i]].volume)
        results.append(result)
    return results


def _with_other(
    result: Comparison, volume: float, other_fit: Assessment, other_volume: float
) -> Comparison:
    """Add the figures of the other model's building. Both volumes are in m³, and not rounded."""
    return replace(
        result,
        other_id=other_fit.id,
        other_rmse=other_fit.rmse,
        other_accepted=other_fit.accepted,
        other_volume=round(other_volume, 2),
        same_volume=abs(volume - other_volume) <= MAX_VOLUME_DIFFERENCE_SHARE * other_volume,
    )


def _read_meshes(
    model: CityModel, path: str, heights: HeightSource, lod: str | None
) -> list[BuildingMesh]:
    """Return the buildings of a model in metres, after checking that they go with the heights."""
    crs = crs_from_reference(model.crs) if heights.crs else None
    if crs and heights.crs and not same_crs(heights.crs, crs):
        raise InputError(
            f"{path}: is in {describe_crs(crs)}, the heights in {describe_crs(heights.crs)}; "
            "give models in one CRS"
        )
    meshes = [
        replace(mesh, triangles=mesh.triangles * heights.units.xyz)
        for mesh in building_meshes(model, lod)
    ]
    if not meshes and lod:
        raise InputError(f"{path}: has no buildings at LoD {lod}; check --lod")
    if not meshes:
        raise InputError(f"{path}: has no buildings with surfaces")
    require_overlap(model, path, [mesh.bounds for mesh in meshes], heights)
    return meshes


def require_overlap(
    model: CityModel, path: str, boxes: list[Bounds], heights: HeightSource
) -> None:
    """Raise an `InputError` unless some of a model's `boxes`, in metres, lie on the heights."""
    covered = heights.bounds
    if not any(overlap(box, covered) for box in boxes):
        extent = scale_bounds(enclosing_bounds(boxes), 1 / heights.units.xy)
        crs = crs_from_reference(model.crs) or heights.crs
        raise no_overlap_error(path, describe_extent(extent, crs), heights)


@contextmanager
def batches_on_heights(
    boxes: Floats, heights: HeightSource, most: int
) -> Iterator[Iterator[tuple[list[int], HeightReader]]]:
    """Group buildings into batches of neighbours, each with a reader for the heights under it.

    Parameters
    ----------
    boxes : (n, 4) array
        The bounds of the buildings in metres. Those that miss the heights, or are wider than any
        footprint may be, are left out.
    heights : HeightSource
        The heights. They stay prepared until the context ends.
    most : int
        The largest number of buildings in a batch.

    Yields
    ------
    iterator of (list of int, HeightReader)
        The indices of the boxes in each batch, and the heights there.
    """
    covered = heights.bounds
    selected = []
    for i, box in enumerate(boxes):
        left, bottom, right, top = box
        if overlap(box, covered) and max(right - left, top - bottom) < MAX_FOOTPRINT_SPAN:
            selected.append(i)
    keys = z_keys(boxes[selected, :2])
    order = np.array(selected)[np.argsort(keys, kind="stable")]
    extent = enclosing_bounds(boxes[selected] if selected else boxes)
    with prepared_for_survey(heights, extent) as prepared:
        tiles = quadtree(np.sort(keys), most, prepared.batch_width)
        batches = (order[tile.places].tolist() for tile in tiles)
        yield (
            (batch, prepared.reader(enclosing_bounds(boxes[batch]), coarsen=False))
            for batch in batches
        )


def _assess_meshes(
    meshes: list[BuildingMesh], heights: HeightSource, sensor: str, progress: Progress | None
) -> list[Assessment]:
    """Return the fit of each building, in the same order."""
    results = [Assessment(mesh.id, mesh.lod, points=0) for mesh in meshes]
    boxes = np.array([mesh.bounds for mesh in meshes])
    advance = progress_counter(len(meshes), progress)
    with batches_on_heights(boxes, heights, len(meshes)) as batches:
        for batch, reader in batches:
            survey = Survey(reader, sensor_kind=sensor)
            for i in batch:
                results[i] = _assess_mesh(meshes[i], survey)
                advance(1)
    if progress:
        # Buildings beyond the heights were not counted.
        progress(1.0)
    return results


def _assess_mesh(mesh: BuildingMesh, survey: Survey) -> Assessment:
    """Return the fit of one building to the heights within its plan."""
    measured = None if mesh.plan.is_empty else measurements_inside(survey, mesh.plan, (0.0, 0.0))
    if measured is None or not len(measured.xyz):
        return Assessment(mesh.id, mesh.lod, points=0)

    rim = max(TREE_RIM, FILTER_RIM_CELLS * measured.cell)
    window = survey.window(expand_bounds(mesh.plan.bounds, rim))
    sensor_window = None
    # In cells that a run would coarsen, no sensor alters a roof by much.
    if isinstance(window, Grid) and coarsening_factor(window.cell) == 1:
        sensor_window = SensorWindow.of(window, mesh.plan, survey.sensor(window))
    residuals = residuals_through_sensor(sensor_window, measured, mesh.triangles)
    fit = fit_from_residuals(measured, residuals)
    return Assessment(
        mesh.id,
        mesh.lod,
        points=len(measured.xyz),
        rmse=round(fit.rmse, 3),
        worst_patch=round(fit.worst_patch, 2),
        accepted=fit.accepted,
    )
