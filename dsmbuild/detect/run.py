"""Detect the footprints in a DSM or a point cloud, and write them as a vector layer."""

import logging
import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace

import shapely

from dsmbuild.detect.search import search_squares
from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import horizontal_crs, parse_target_crs
from dsmbuild.io.heights.opening import check_sensor, open_heights_in_metres, open_terrain
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.vectors.write import LayerWriter, vector_driver
from dsmbuild.model import Bounds, Footprint, contains, expand_bounds, overlap, scale_bounds
from dsmbuild.params import DetectParams, Params
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress

#: The search reaches this many metres beyond --bbox, so that a building across its edge is whole.
DETECTION_BBOX_MARGIN = 250.0
#: The attributes of a detected footprint, with their types.
DETECTED_FOOTPRINT_FIELDS: dict[str, type] = {"id": str, "area": float}

log = logging.getLogger(__name__)


def detect_footprints(
    heights: HeightsLike,
    output: AnyPath,
    *,
    dtm: HeightsLike | None = None,
    bbox: Bounds | None = None,
    crs: str | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    format: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
    isolate: bool = False,
    sensor: str = "auto",
    to_crs: str | None = None,
    split: bool = False,
    progress: Progress | None = None,
) -> int:
    """Detect the buildings in a DSM or a point cloud, and write their outlines as a vector layer.

    The raised cells that lie in planes are told from vegetation by a minimum cut, and their border
    is straightened along the building's box angles. In a classified cloud the building class takes
    the place of the planes. Each outline gets an ``area`` in m², and an ``id`` that is made of the
    position of a corner.

    Parameters
    ----------
    heights : path, list of paths, rasterio dataset, (array, transform) or Grid
        The surface: rasters, LAS or LAZ files, or folders of either. An array and its transform
        may be followed by a CRS.
    output : path
        The vector file to write, or "-" for GeoJSON on standard output.
    dtm : path, list of paths, rasterio dataset, (array, transform) or Grid, optional
        A terrain model, which must be a raster. By default the ground is found in the heights.
    bbox : (left, bottom, right, top), optional
        Only the outlines that reach into this box are written. It is in the CRS of the heights.
        An outline is whole up to 250 m beyond it.
    crs : str, optional
        The CRS of heights that have none, such as "EPSG:28992".
    params : Params, optional
        The group ``detect`` is used.
    jobs : int or None, default 1
        The number of processes. None takes all cores.
    scheduler : str, optional
        The address of a Dask cluster to run on, such as "tcp://host:8786".
    z_unit : {"m", "dm", "cm", "mm", "ft", "us-ft"}, optional
        The unit of the heights. By default it is as declared, or else that of the CRS.
    building_classes : iterable of int, optional
        The LAS classes of buildings. The default is 6.
    ground_classes : iterable of int, optional
        The LAS classes of the ground. The default is 2.
    ignore_classes : iterable of int, optional
        The LAS classes to leave out. The default is 7 and 18, which are noise.
    format : str, optional
        The name of a GDAL vector driver. By default it follows from the extension of `output`.
    creation_options : mapping of str to str, optional
        The creation options of that driver.
    overwrite : bool, default False
        Whether to replace an output that exists.
    isolate : bool, default False
        Whether even a single job runs in a worker, so that a crash does not end this process.
    sensor : {"auto", "mean", "max", "stereo"}, default "auto"
        How a raster was made: of cell means, of cell maxima, or by image matching. "auto"
        estimates it from the heights.
    to_crs : str, optional
        The CRS to work and write in. By default it is that of the heights, or their UTM zone.
    split : bool, default False
        Whether to split terraces and blocks into houses, where the roofs show a step or a valley.
        The parameter ``detect.split`` asks for the same.
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Returns
    -------
    int
        The number of outlines that were written.

    Raises
    ------
    InputError
        If the heights or the DTM cannot be read, the heights lie outside `bbox`, or they show no
        ground and there is no DTM.
    OutputError
        If the output has no known format, cannot be written, or exists and `overwrite` is off.
    ParameterError
        If an option is out of range, or does not go with the heights.

    See Also
    --------
    reconstruct : Detects the footprints itself if it is given none.

    References
    ----------
    Y. Li, P. Gong and M. B. Babu, "Automated 3D building geometrical modeling from DSM",
    sections 2.2 and 2.3.

    Examples
    --------
    >>> from dsmbuild import detect_footprints
    >>> detect_footprints("sample_dsm/area.tif", "detected.gpkg")
    16
    """
    output = os.fspath(output)
    executor = Executor.of(jobs, scheduler, isolate)
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    driver = vector_driver(output, format)

    source = open_heights_in_metres(heights, crs, z_unit, classes, to_crs=parse_target_crs(to_crs))
    bbox = source.on_map(bbox)
    check_sensor(sensor, source)
    terrain = None if dtm is None else open_terrain(dtm, source)
    terrain_paths = [] if terrain is None else terrain.paths
    check_output(output, overwrite, [*source.paths, *terrain_paths])
    if scheduler:
        # The workers of a cluster may run in another directory.
        source = source.absolute()
        terrain = None if terrain is None else terrain.absolute()

    settings = (params or Params()).detect
    settings = replace(settings, split=split or settings.split)
    wkt = horizontal_crs(source.crs).to_wkt() if source.crs else None
    options = creation_options or {}
    footprints = find_footprints_in_heights(
        source, terrain, bbox, settings, executor, sensor, progress
    )
    count = 0
    with staged_files(output, overwrite) as scratch, closing(footprints):
        layer = LayerWriter(
            scratch, driver, "buildings", "Polygon", wkt, DETECTED_FOOTPRINT_FIELDS, options
        )
        for footprint in footprints:
            layer.add(shapely.to_wkb(footprint.geometry), footprint.attributes)
            count += 1
        layer.close()
    return count


def find_footprints_in_heights(
    heights: HeightSource,
    terrain: HeightSource | None,
    bbox: Bounds | None,
    params: DetectParams,
    executor: Executor,
    sensor: str = "auto",
    progress: Progress | None = None,
) -> Generator[Footprint, None, None]:
    """Yield the detected footprints that reach into `bbox`. Both are in the units of the map."""
    metres_per_unit = heights.units.xy
    searched = heights.bounds
    if bbox:
        bbox_in_metres = scale_bounds(bbox, metres_per_unit)
        if not overlap(bbox_in_metres, heights.bounds):
            raise InputError(
                f"{heights.name}: has no heights in --bbox; it covers {heights.whereabouts}"
            )
        searched = expand_bounds(bbox_in_metres, DETECTION_BBOX_MARGIN)

    for footprint in search_squares(heights, terrain, searched, params, executor, sensor, progress):
        outline = shapely.transform(footprint.geometry, lambda xy: xy / metres_per_unit)
        if bbox is not None and not overlap(outline.bounds, bbox):
            continue
        if bbox and not contains(searched, scale_bounds(outline.bounds, metres_per_unit)):
            log.warning(
                "%s runs on over %d m beyond --bbox, and may be cut short there",
                footprint.id,
                DETECTION_BBOX_MARGIN,
            )
        yield replace(footprint, geometry=outline)
