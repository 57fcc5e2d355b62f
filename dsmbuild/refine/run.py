"""Refit the roofs of any producer's model to a DSM or a cloud, and copy everything else."""

import os
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np

from dsmbuild.assessment.run import batches_on_heights, require_overlap
from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import crs_from_reference
from dsmbuild.io.heights.opening import convert_to_metres, open_heights, resolve_crs
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.io.paths import AnyPath
from dsmbuild.kernel_modules import SOLID_KERNELS
from dsmbuild.model import Bounds
from dsmbuild.params import Params, RefineParams
from dsmbuild.refine.batch import Refinement, RefitBatch, RefitResult
from dsmbuild.refine.given_building import GivenBuilding, read_given_buildings
from dsmbuild.refine.output import choose_destination, write_converted, write_copies
from dsmbuild.refine.patching.changes import PatchLosses
from dsmbuild.refine.patching.notices import log_losses
from dsmbuild.refine.reasons import KEPT_NO_HEIGHTS, KEPT_NO_LOD2
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.store import writer_settings

#: A worker refits at most this many buildings at a time.
MAX_REFIT_BATCH_SIZE = 32


def refine_model(
    model: AnyPath,
    heights: HeightsLike,
    output: AnyPath,
    *,
    format: str | None = None,
    overwrite: bool = False,
    crs: str | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    isolate: bool = False,
    progress: Callable[[float], None] | None = None,
) -> list[Refinement]:
    """Copy a city model with its LoD2 roofs refitted to measured heights.

    Each roof facet gets the plane that the heights show. The ridges are then closed again by a
    mixed integer linear program, and the steps are moved to where the heights show them. No
    roof face is added. A building that would fit worse or become invalid is kept as it was.

    In the model's own format, everything that is not refitted passes through unchanged. Another
    format gets only what `write` stores.

    Parameters
    ----------
    model : str or path
        A CityJSON, CityJSONSeq, CityGML 1.0 or CityGML 2.0 file from any producer, or a folder of
        such files.
    heights : str, path, list of those, or raster in memory
        A DSM or a point cloud, in any form that `reconstruct` takes.
    output : str or path
        The file or folder to write, or "-" for standard output. A model of several files passes
        through only into a folder.
    format : str, optional
        The name of the output format. By default the suffix of `output` decides, and a folder or
        standard output gets the model's own format where it can.
    overwrite : bool, default False
        Whether an existing output may be replaced. An input never is.
    crs : str, optional
        The CRS of an input that states none, such as "EPSG:28992".
    z_unit : {"m", "dm", "cm", "mm", "ft", "us-ft"}, optional
        The unit of the heights. By default it is as they declare, or that of the CRS.
    building_classes : iterable of int, optional
        The LAS classes of building points. The default is 6.
    ground_classes : iterable of int, optional
        The LAS classes of ground points. The default is 2.
    ignore_classes : iterable of int, optional
        The LAS classes to leave out. The default is the noise, 7 and 18.
    params : Params, optional
        The parameters, of which those in `params.refine` apply. The default is `Params()`.
    jobs : int or None, default 1
        The number of processes, or None for all cores.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then refit the buildings.
    isolate : bool, default False
        Whether to use a worker process even for one job, so that a crash costs one building.
    progress : callable, optional
        A function that is called with the share of the buildings that is done, from 0 to 1.

    Returns
    -------
    list of Refinement
        What became of each building, in the model's order.

    Raises
    ------
    InputError
        If an input cannot be read, the model has no LoD2 buildings, or the heights miss them all.
    OutputError
        If the output cannot be written, or would replace a file that it may not.
    ParameterError
        If an option is out of range.

    References
    ----------
    S. Goebbels and J. Rethmann, "3D Roof Reconstruction with a Mixed Integer Linear
    Program", OR 2024, Munich.

    Examples
    --------
    A model that was made from the same heights needs no change.

    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="id = 'flat-1'"
    ... )
    >>> summary = buildings.write("old.city.json")
    >>> (done,) = dsmbuild.refine_model("old.city.json", "sample_dsm/area.tif", "new.city.json")
    >>> done.id, done.reason
    ('flat-1', 'its planes fit the heights already')
    """
    executor = Executor.of(jobs, scheduler, isolate)
    path = os.fspath(model)
    city_model = open_model(path)
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    source = open_heights(heights, classes)
    target, copy_paths = choose_destination(
        city_model, path, os.fspath(output), format, overwrite, source.paths
    )

    stated_crs = crs_from_reference(city_model.crs)
    source, model_crs = resolve_crs(source, stated_crs, path, crs)
    source = convert_to_metres(source, z_unit, to_crs=stated_crs)
    heights_wkt = source.crs.to_wkt() if source.crs else None
    if not copy_paths:
        # A format that cannot take this CRS must say so before the work, and not after it.
        writer_settings(target, heights_wkt, options=None, dsm=lambda: None)

    buildings = list(read_given_buildings(city_model, city_model.units(model_crs or source.crs)))
    boxes = [building.bounds for building in buildings if building.geometries]
    if not boxes:
        raise InputError(
            f"{path}: has no buildings at LoD2; "
            "give a model that has, or make one with dsmbuild run"
        )
    require_overlap(city_model, path, boxes, source)
    results = _refit_all(buildings, boxes, source, (params or Params()).refine, executor, progress)

    patches = [result.patch for result in results if result.patch]
    if copy_paths:
        losses = write_copies(city_model, patches, target, copy_paths)
    else:
        crs_of_heights = None if city_model.crs else heights_wkt
        losses = write_converted(city_model, patches, target, crs or crs_of_heights)

    refinements = [_as_written(result, losses) for result in results]
    for building, refinement in zip(buildings, refinements):
        if not refinement.reason:
            losses.installations += building.installations
    log_losses(losses)
    return refinements


def _refit_all(
    buildings: list[GivenBuilding],
    boxes: list[Bounds],
    source: HeightSource,
    params: RefineParams,
    executor: Executor,
    progress: Callable[[float], None] | None,
) -> list[RefitResult]:
    """Return a result for each building. `boxes` are the bounds of those that have geometries."""
    # A building that gets into no batch keeps one of these results.
    results = []
    for building in buildings:
        reason = KEPT_NO_HEIGHTS if building.geometries else KEPT_NO_LOD2
        results.append(RefitResult(Refinement(building.id, reason)))
    numbers = [number for number, building in enumerate(buildings) if building.geometries]

    def make_batch(box_indices: list[int], heights: HeightReader) -> RefitBatch:
        chosen = [numbers[index] for index in box_indices]
        return RefitBatch({number: buildings[number] for number in chosen}, heights, params)

    with batches_on_heights(np.array(boxes), source, MAX_REFIT_BATCH_SIZE) as groups:
        batches = (make_batch(box_indices, heights) for box_indices, heights in groups)
        with closing(executor.results(lambda _: batches, kernels=SOLID_KERNELS)) as finished:
            for count, (number, result) in enumerate(finished, start=1):
                results[number] = result
                if progress:
                    progress(count / len(numbers))
    return results


def _as_written(result: RefitResult, losses: PatchLosses) -> Refinement:
    """Return a building's refinement, which is undone if its file could not take the patch."""
    if result.patch and result.patch.key in losses.refused:
        return result.refinement.kept(losses.refused[result.patch.key])
    return result.refinement
