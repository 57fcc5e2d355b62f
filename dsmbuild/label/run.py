"""Label a cloud of any size.

The points are first sorted into square blocks in a scratch folder. Workers label those blocks a
tile at a time, and the file is then copied with the new classes.
"""

import logging
import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.clouds.blocks import CloudBlocks
from dsmbuild.io.clouds.read import CloudFile, CloudFiles
from dsmbuild.io.clouds.write import is_compressed, write_classes
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.opening import open_terrain
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.models.cityjson_read import CityModel, open_model
from dsmbuild.io.output import check_output, reporting_write_errors, staged_file
from dsmbuild.io.paths import AnyPath, with_sidecars
from dsmbuild.io.vectors.footprints import VectorLayer
from dsmbuild.io.vectors.selection import MAX_COORDINATE, FootprintsLike, open_footprints
from dsmbuild.label.classify import LABEL_TILE_RIM, OTHER_CLASS
from dsmbuild.label.inputs import (
    BoundedArray,
    OpenedFootprints,
    footprint_outlines,
    georeference_cloud,
    model_triangles,
    open_reference_raster,
    open_single_cloud,
    terrain_from_dsm,
)
from dsmbuild.label.surfaces import DTM_FILL_DISTANCE, MODEL_SURFACE_CELL
from dsmbuild.label.tasks import (
    MAX_LABEL_TILE_POINTS,
    LabelSettings,
    plan_tasks,
    raster_cell,
    reference_margin,
    run_tasks,
)
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Floats,
    Ints,
    contains,
    expand_bounds,
    overlap,
    scale_bounds,
)
from dsmbuild.params import Params
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress

#: If less than this share of the points is ground, the terrain probably has another datum or unit.
MIN_LABELLED_GROUND_SHARE = 0.01

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labelled:
    """The number of points of each kind, as `label_cloud` returns it.

    Attributes
    ----------
    ground : int
        The points that got class 2.
    building : int
        The points that got class 6.
    other : int
        The points that got class 1.
    unchanged : int
        The points that kept their class, because of `keep_classes` or `bbox`.

    Examples
    --------
    >>> from dsmbuild import Labelled
    >>> counts = Labelled(ground=600, building=300, other=100, unchanged=0)
    >>> counts.building / (counts.ground + counts.building + counts.other)
    0.3
    """

    ground: int
    building: int
    other: int
    unchanged: int


def label_cloud(
    cloud: AnyPath,
    output: AnyPath,
    *,
    footprints: FootprintsLike | None = None,
    dsm: HeightsLike | None = None,
    dtm: HeightsLike | None = None,
    model: AnyPath | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    keep_inactive: bool = False,
    bbox: Bounds | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    keep_classes: Iterable[int] | None = None,
    params: Params | None = None,
    format: str | None = None,
    overwrite: bool = False,
    jobs: int | None = 1,
    scheduler: str | None = None,
    tile_points: int | None = None,
    isolate: bool = False,
    progress: Progress | None = None,
) -> Labelled:
    """Copy a LAS or LAZ file with the classes 2 (ground), 6 (building) and 1 (other).

    Points near the terrain are ground. Points within a footprint and under its roof are building,
    as are the balconies and eaves that region growing adds to them. Give either `footprints`
    and a `dsm`, or a `model` with a `dtm` or a `dsm`. This is ``dsmbuild label``.

    Parameters
    ----------
    cloud : path
        One LAS or LAZ file.
    output : path
        The file to write, or "-" for standard output. All but the classes is copied.
    footprints : path, GeoDataFrame or iterable, optional
        The outlines of the buildings, in any form that `reconstruct` takes. By default they are
        those of the `model`.
    dsm : path, dataset, (array, transform) or Grid, optional
        A surface model, which gives the height of the roofs.
    dtm : path, dataset, (array, transform) or Grid, optional
        A terrain model. By default the terrain is found in the `dsm`, which must then be no `Grid`.
    model : path, optional
        3D buildings in any format that `read` takes. Their roofs come before those of the `dsm`.
    layer : str, optional
        The layer of the footprints' file.
    where : str, optional
        An SQL attribute filter that selects footprints.
    encoding : str, optional
        The text encoding of the footprints' file. By default it is as the file declares.
    keep_inactive : bool, default False
        Keep the BAG and BGT footprints that are historic, demolished or unbuilt.
    bbox : (xmin, ymin, xmax, ymax), optional
        The area to label, in the cloud's CRS. The points beyond it keep their classes.
    crs : str, optional
        The CRS of an input that has none, such as "EPSG:28992".
    z_unit : str, optional
        The unit of the cloud's heights, such as "m" or "ft". By default it is as the file declares,
        or that of the CRS.
    keep_classes : iterable of int, optional
        The LAS classes to leave as they are.
    params : Params, optional
        The group ``label`` is used.
    format : {"LAS", "LAZ"}, optional
        The output format. By default it follows from the extension.
    overwrite : bool, default False
        Replace the output if it exists.
    jobs : int or None, default 1
        The number of processes. None takes all cores.
    scheduler : str, optional
        The address of a Dask cluster to run on.
    tile_points : int, optional
        The most points in a tile, which is a million by default. It does not affect the result.
    isolate : bool, default False
        Run even one job in a worker, so that a crash does not end this process.
    progress : callable, optional
        Is called with the share of the points that is done, from 0 to 1.

    Returns
    -------
    Labelled
        The number of points of each kind.

    Raises
    ------
    ParameterError
        If nothing gives the outlines, the roofs or the ground, or an option is out of range.
    InputError
        If an input cannot be read or does not go with the cloud, or no point is selected.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    References
    ----------
    Bloembergen, "Automatically labelling buildings in point clouds using BGT and AHN".

    Examples
    --------
    >>> import dsmbuild
    >>> from dsmbuild.sample.files import write_cloud
    >>> write_cloud("town.laz", overwrite=True)
    >>> counts = dsmbuild.label_cloud(
    ...     "town.laz",
    ...     "labelled.laz",
    ...     footprints="sample_dsm/footprints.gpkg",
    ...     dsm="sample_dsm/area.tif",
    ... )
    >>> round(counts.building / (counts.ground + counts.building + counts.other), 2)
    0.13
    """
    _check_arguments(footprints, dsm, dtm, model, tile_points)
    path = os.fspath(cloud)
    output = os.fspath(output)
    label_params = (params or Params()).label
    compress = is_compressed(output, format)
    executor = Executor.of(jobs, scheduler, isolate)

    source = open_single_cloud(path)
    rasters = []
    if dsm is not None:
        rasters.append(open_reference_raster(dsm, "--dsm"))
    if dtm is not None:
        rasters.append(open_reference_raster(dtm, "--dtm"))
    footprint_layer = None
    if footprints is not None:
        footprint_layer = open_footprints(footprints, layer, where, None, encoding)
    city_model = None if model is None else open_model(os.fspath(model))
    check_output(output, overwrite, _input_paths(source, rasters, city_model, footprint_layer))

    source = georeference_cloud(
        source, rasters, city_model, footprint_layer, crs=crs, z_unit=z_unit
    )
    surface = None if dsm is None else open_terrain(dsm, source).absolute()
    terrain = None if dtm is None else open_terrain(dtm, source).absolute()
    wanted = _wanted_bounds(source, bbox)
    roof_cell = raster_cell(surface.data) if surface else MODEL_SURFACE_CELL
    margin = reference_margin(label_params, roof_cell)

    with ExitStack() as stack:
        with reporting_write_errors(tempfile.gettempdir()):
            scratch = tempfile.TemporaryDirectory(prefix="dsmbuild-", ignore_cleanup_errors=True)
            folder = stack.enter_context(scratch)
        outlines, triangles = _store_buildings(
            stack, source, city_model, footprint_layer, margin, crs, keep_inactive
        )
        _warn_unless_covered(source, wanted, terrain or surface, "no point is ground")
        if city_model is None:
            consequence = "all that is over a footprint is building"
            _warn_unless_covered(source, wanted, surface, consequence)
        if terrain is None:
            terrain = terrain_from_dsm(surface, source, folder)

        blocks = _sort_into_blocks(source, wanted, list(keep_classes or ()), folder)
        settings = LabelSettings(
            label_params, density=blocks.density, is_terrain_found=dtm is None, wanted=wanted
        )
        tasks = plan_tasks(
            blocks,
            outlines=outlines,
            triangles=triangles,
            dtm=terrain,
            dsm=surface,
            settings=settings,
            max_points=tile_points or MAX_LABEL_TILE_POINTS,
        )
        counts = run_tasks(blocks, tasks, executor, progress)
        with staged_file(output, overwrite) as staged:
            write_classes(path, staged, blocks.changes(), compress=compress)
    return _summarise(counts, _cloud_file(source).points, path)


def _check_arguments(
    footprints: object, dsm: object, dtm: object, model: object, tile_points: int | None
) -> None:
    """Raise a `ParameterError` unless the inputs give outlines, roofs and ground."""
    if footprints is None and model is None:
        raise ParameterError("nothing says where the buildings are; give --footprints or --model")
    if dsm is None and model is None:
        raise ParameterError("nothing says how high the roofs are; give --dsm or --model")
    if dsm is None and dtm is None:
        raise ParameterError(
            "nothing says where the ground is; give --dtm, or a --dsm to find it in"
        )
    if tile_points is not None and tile_points < 1:
        raise ParameterError(f"tile_points must be 1 or more, not {tile_points}")


def _input_paths(
    cloud: HeightSource,
    rasters: list[HeightSource],
    model: CityModel | None,
    footprints: OpenedFootprints | None,
) -> list[str]:
    """Return the files that the output must not replace."""
    paths = list(cloud.paths)
    for raster in rasters:
        if canvas := raster.canvas:
            paths += canvas.paths
    if isinstance(footprints, VectorLayer):
        paths += with_sidecars(footprints.path)
    if model is not None:
        paths += model.paths
    return paths


def _wanted_bounds(cloud: HeightSource, bbox: Bounds | None) -> Bounds:
    """Return the area to label in metres, which is the whole map without a `bbox`."""
    wanted = (
        scale_bounds(bbox, cloud.units.xy) if bbox else expand_bounds((0, 0, 0, 0), MAX_COORDINATE)
    )
    if not overlap(wanted, cloud.bounds):
        raise InputError(
            f"{cloud.name}: covers {cloud.whereabouts}, which --bbox does not overlap; "
            "check the box"
        )
    return wanted


def _store_buildings(
    stack: ExitStack,
    cloud: HeightSource,
    model: CityModel | None,
    footprints: OpenedFootprints | None,
    margin: float,
    crs: str | None,
    keep_inactive: bool,
) -> tuple[FeatureStore[Floats], FeatureStore[Floats]]:
    """Return the outlines and the model's triangles within `margin` metres of the cloud.

    Both are kept in scratch files, which the `stack` closes.
    """
    model_outlines: list[BoundedArray] = []
    meshes: Iterable[BoundedArray] = []
    if model is not None:
        collected = model_outlines if footprints is None else None
        meshes = model_triangles(model, cloud, margin, collected)
    triangles = stack.enter_context(closing(FeatureStore(meshes)))

    sides: Iterable[BoundedArray] = model_outlines
    if footprints is not None:
        sides = footprint_outlines(footprints, cloud, margin, crs, keep_inactive)
    outlines = stack.enter_context(closing(FeatureStore(sides)))
    return outlines, triangles


def _warn_unless_covered(
    cloud: HeightSource, wanted: Bounds, raster: HeightSource | None, consequence: str
) -> None:
    """Warn if a raster misses some of the wanted part of the cloud."""
    left, bottom, _, _ = np.maximum(cloud.bounds, wanted)
    _, _, right, top = np.minimum(cloud.bounds, wanted)
    needed = left, bottom, right, top
    if raster and not contains(expand_bounds(raster.bounds, DTM_FILL_DISTANCE), needed):
        log.warning(
            "%s covers only part of %s: beyond it, %s", raster.name, cloud.name, consequence
        )


def _cloud_file(cloud: HeightSource) -> CloudFile:
    assert isinstance(cloud.data, CloudFiles)
    return cloud.data.files[0]


def _sort_into_blocks(
    cloud: HeightSource, wanted: Bounds, keep_classes: list[int], folder: str
) -> CloudBlocks:
    """Sort the points in and around the wanted area into blocks, in a scratch folder."""
    around = expand_bounds(wanted, 2 * LABEL_TILE_RIM)
    blocks = CloudBlocks(_cloud_file(cloud), around, keep_classes, folder)
    if not len(blocks.counts):
        raise InputError(f"{cloud.name}: no points were selected; check --bbox and --keep-classes")
    return blocks


def _summarise(counts: Ints, total: int, path: str) -> Labelled:
    """Return the number of points of each kind, and warn if hardly any is ground."""
    ground, building, other = counts[[GROUND_CLASS, BUILDING_CLASS, OTHER_CLASS]].tolist()
    labelled = ground + building + other
    if ground < MIN_LABELLED_GROUND_SHARE * labelled:
        log.warning(
            "hardly a point of %s is near the terrain; "
            "check that both have one height datum and unit",
            path,
        )
    return Labelled(ground=ground, building=building, other=other, unchanged=total - labelled)
