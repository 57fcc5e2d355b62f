"""The public function `reconstruct`: open and check the inputs of a run."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from dsmbuild.building import Building
from dsmbuild.edit.file import read_edits
from dsmbuild.edit.notation import EditFile
from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import output_crs_name, parse_target_crs, vertical_crs_name
from dsmbuild.io.heights.opening import (
    check_sensor,
    convert_to_metres,
    open_heights,
    open_heights_in_metres,
    open_terrain,
    resolve_crs,
)
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.models.target import check_target
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.io.vectors.selection import (
    DetectedFootprints,
    FootprintsLike,
    Selection,
    open_footprints,
    select_footprints,
)
from dsmbuild.model import LODS, USUAL_LODS, Bounds, Footprint, scale_bounds
from dsmbuild.params import Params
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.output import store_run
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress, progress_counter, side_progress
from dsmbuild.tiling.store import writer_settings
from dsmbuild.tiling.tally import Summary
from dsmbuild.tiling.texturing import OrthoLike, open_ortho, textured_target

log = logging.getLogger(__name__)


class Buildings(Iterator[Building]):
    """The buildings of a run, which `reconstruct` returns. Each is made when it is asked for.

    Iterate over it to get the buildings one by one, or call `write` to store them all.

    Attributes
    ----------
    total : int
        The number of buildings that there will be.

    Examples
    --------
    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct("sample_dsm/area.tif", "sample_dsm/footprints.gpkg")
    >>> buildings.total
    20
    >>> buildings.write("buildings.city.json").ok
    20
    """

    def __init__(self, plan: Run, ortho: Orthophoto | None = None) -> None:
        self.plan = plan
        self._ortho = ortho
        self.total = len(plan.selection.footprints.keys)
        self._buildings = plan.results(plan.tiles())

    def __next__(self) -> Building:
        return next(self._buildings)

    def close(self) -> None:
        """Stop the workers, if the rest of the buildings is not wanted."""
        self._buildings.close()

    def write(
        self,
        output: AnyPath,
        *,
        format: str | None = None,
        overwrite: bool = False,
        resume: bool = False,
        creation_options: Mapping[str, str] | None = None,
        progress: Progress | None = None,
        ortho: OrthoLike | None = None,
    ) -> Summary:
        """Reconstruct all buildings, from the first, and write them.

        Parameters
        ----------
        output : path
            A file, or "-" for standard output. A folder, or a path that ends in a slash, gets a
            file per tile and an index.
        format : str, optional
            The name of an output format, such as "CityJSON" or "GPKG". By default the extension
            decides.
        overwrite : bool, default False
            Whether to replace an output that exists.
        resume : bool, default False
            Whether to keep the tiles that an earlier run into the same folder has finished.
        creation_options : mapping of str to str, optional
            Options of the format, as with ``--co``.
        progress : callable, optional
            A function that is called with the share that is done, from 0 to 1.
        ortho : path or list of paths, optional
            An orthophoto to drape over the roofs. By default it is the one that `reconstruct` was
            given, if any.

        Returns
        -------
        Summary
            The number of buildings by status, sensor and warning.

        Raises
        ------
        OutputError
            If the output cannot be written, would replace a file, or cannot be resumed.
        InputError
            If a part of an input turns out to be damaged, or the `ortho` cannot be used.
        """
        run = self.plan
        target = check_target(os.fspath(output), format, overwrite, resume, run.inputs)
        photo = self._ortho if ortho is None else _open_run_ortho(ortho, run)
        target, photo = textured_target(target, photo)
        settings = writer_settings(
            target,
            run.run_settings.crs,
            creation_options,
            lambda: run.heights.canvas,
            run.run_settings.vertical_crs,
            photo,
        )
        return store_run(run, target, settings, progress_counter(self.total, progress))


def reconstruct(
    heights: HeightsLike,
    footprints: FootprintsLike = None,
    *,
    lod: str | Iterable[str] = "2.2",
    dtm: HeightsLike | None = None,
    layer: str | None = None,
    where: str | None = None,
    bbox: Bounds | None = None,
    crs: str | None = None,
    id_field: str | None = None,
    block_if: str | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    tile_size: int | None = None,
    isolate: bool = False,
    z_unit: str | None = None,
    building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None,
    ignore_classes: Iterable[int] | None = None,
    encoding: str | None = None,
    keep_inactive: bool = False,
    method: str = "raster",
    edits: AnyPath | None = None,
    sensor: str = "auto",
    align: bool = False,
    to_crs: str | None = None,
    floor_field: str | None = None,
    height_field: str | None = None,
    ortho: OrthoLike | None = None,
) -> Buildings:
    """Reconstruct a watertight 3D building for each footprint on a surface model or point cloud.

    This call opens and checks the inputs. The buildings are made when the result is iterated or
    written. A footprint that cannot be built gives a building with the status "skipped" and a
    reason, and never an error.

    Parameters
    ----------
    heights : path, list of paths, rasterio dataset, tuple or Grid
        A surface model or a point cloud: rasters, cloud files or folders of either, an open
        dataset, ``(array, transform)`` with or without a CRS after them, or a `Grid`.
    footprints : path, GeoDataFrame or iterable, optional
        A vector file, a GeoDataFrame, or shapely geometries, GeoJSON-like features or `Footprint`
        objects in the CRS of the heights. By default the footprints are detected in the heights.
    lod : str or sequence of str, default "2.2"
        The levels of detail: "1.2", "1.3", "2.0" or "2.2", several of those as a sequence or with
        commas, or "all", which leaves out 2.0.
    dtm : path, list of paths, rasterio dataset, tuple or Grid, optional
        A terrain model for the floors. By default the ground is found in the heights.
    layer : str, optional
        The layer of the vector file that has the footprints.
    where : str, optional
        An SQL attribute filter that selects footprints from the file.
    bbox : (xmin, ymin, xmax, ymax), optional
        Only the footprints that reach into this box are built. It is in the CRS of the heights.
    crs : str, optional
        The CRS of an input that has none, such as "EPSG:28992".
    id_field : str, optional
        The attribute that identifies a footprint. By default it is `identificatie`, `id` or the
        like.
    block_if : str, optional
        "FIELD" or "FIELD=VALUE". A footprint that meets this condition becomes a flat block.
    params : Params, optional
        The parameters of the method.
    jobs : int or None, default 1
        The number of processes, or None for all cores. One job runs in this process.
    scheduler : str, optional
        The address of a Dask scheduler to run on, such as "tcp://host:8786".
    tile_size : int, optional
        The most buildings in one file of an output folder, 1,000 by default.
    isolate : bool, default False
        Whether even one job runs in a worker process, so that a crash costs only one building.
    z_unit : {"m", "dm", "cm", "mm", "ft", "us-ft"}, optional
        The unit of the heights. By default it is what the file declares, or else that of the CRS.
    building_classes : iterable of int, optional
        The LAS classes of buildings, 6 by default.
    ground_classes : iterable of int, optional
        The LAS classes of the ground, 2 by default.
    ignore_classes : iterable of int, optional
        The LAS classes to leave out, 7 and 18 by default.
    encoding : str, optional
        The text encoding of the vector file, such as "CP1250". By default it is as declared.
    keep_inactive : bool, default False
        Whether to keep the BAG and BGT rows that are historic, demolished or not yet built.
    method : {"raster", "points"}, default "raster"
        How roofs are found. "points" is the method of the 3D BAG, and needs a point cloud.
    edits : path, optional
        A file that ``dsmbuild edit`` has saved. Its edits are replayed.
    sensor : {"auto", "mean", "max", "stereo"}, default "auto"
        How the surface model was made: of cell means, of cell maxima or by image matching. "auto"
        estimates that from the heights.
    align : bool, default False
        Whether to move footprints that are offset onto the heights, by up to 5 m.
    to_crs : str, optional
        The CRS to work and write in. By default it is that of the heights, or their UTM zone if
        that CRS is in degrees or distorts lengths.
    floor_field : str, optional
        The attribute with the elevation of each floor, in metres.
    height_field : str, optional
        The attribute with a building's height in metres, for an outline without usable heights.
    ortho : path or list of paths, optional
        An orthophoto to drape over the roofs: rasters in any CRS, or folders of those. It is
        used by `Buildings.write`, and changes no geometry.

    Returns
    -------
    Buildings
        An iterator with one `Building` for each footprint that reaches into the extent of the
        heights. Neighbours come close together.

    Raises
    ------
    InputError
        If an input is missing or unreadable, or does not go with the others.
    ParameterError
        If an option is unknown or out of range, or does not suit the inputs.

    References
    ----------
    Li, Gong and Babu, "Automated 3D building geometrical modeling from DSM".

    Examples
    --------
    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="id = 'hip-1'"
    ... )
    >>> house = next(buildings)
    >>> print(house.id, house.status, house.attributes["roof_shape"])
    hip-1 ok hip
    >>> house.mesh().is_watertight
    True
    """
    lods = parse_lods(lod)
    params = params or Params()
    _check_choices(method, tile_size)
    fields = {
        "--block-if": block_if.partition("=")[0] if block_if else None,
        "--floor-field": floor_field,
        "--height-field": height_field,
    }
    if footprints is None:
        reading = {
            "--layer": layer,
            "--where": where,
            "--id-field": id_field,
            "--encoding": encoding,
        }
        _refuse_footprint_options(reading | fields, align)
    executor = Executor.of(jobs, scheduler, isolate)
    edit_file = EditFile() if edits is None else read_edits(os.fspath(edits))
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    target_crs = parse_target_crs(to_crs)

    # Heights without a CRS borrow that of the footprints, so they are converted after those open.
    if footprints is None:
        source = open_heights_in_metres(heights, crs, z_unit, classes, to_crs=target_crs)
        _check_heights(source, method, sensor)
    else:
        source = open_heights(heights, classes)
        _check_heights(source, method, sensor)
        outlines = open_footprints(footprints, layer, where, id_field, encoding)
        source, outlines_crs = resolve_crs(source, outlines.crs, outlines.path, crs)
        source = convert_to_metres(source, z_unit, to_crs=target_crs)
        outlines = replace(outlines, crs=outlines_crs)
        _require_fields(outlines, fields)
    bbox = source.on_map(bbox)
    terrain = None if dtm is None else open_terrain(dtm, source)
    if scheduler:
        source = source.absolute()
        terrain = terrain.absolute() if terrain else None

    if footprints is None:
        outlines = _detect_outlines(source, terrain, bbox, params, executor, sensor)
    length_fields = [field for field in (floor_field, height_field) if field]
    selection = select_footprints(outlines, source, bbox, keep_inactive, length_fields)
    _warn_of_unused_edits(edit_file, edits, selection)

    settings = RunSettings(
        lods=lods,
        params=params,
        method=method,
        block_if=block_if,
        crs=output_crs_name(source.crs, source.units.z),
        vertical_crs=vertical_crs_name(source.crs),
        units=source.units,
        edits=edit_file,
        sensor=sensor,
        align=align,
        floor_field=floor_field,
        height_field=height_field,
    )
    run = Run(selection, source, terrain, settings, tile_size, executor)
    return Buildings(run, _open_run_ortho(ortho, run))


def parse_lods(lod: str | Iterable[str]) -> tuple[str, ...]:
    """Return the levels of detail in rising order, from "all", a comma list or a sequence."""
    items = lod if isinstance(lod, list | tuple | set) else str(lod).split(",")
    wanted = {str(item).strip().lower() for item in items}
    if not wanted or not wanted <= {*LODS, "all"}:
        choices = ", ".join(LODS)
        raise ParameterError(f"'{lod}' is no level of detail; choose from {choices}, or all")
    if "all" in wanted:
        wanted.update(USUAL_LODS)
    return tuple(known for known in LODS if known in wanted)


def _open_run_ortho(ortho: OrthoLike | None, run: Run) -> Orthophoto | None:
    """Open an orthophoto, if there is one, and refuse it if it misses the footprints."""
    photo = open_ortho(ortho, run.run_settings.crs)
    if photo and len(run.selection.footprints.keys):
        photo.require_overlap(scale_bounds(run.selection.bounds, 1 / run.run_settings.units.xy))
    return photo


def _check_choices(method: str, tile_size: int | None) -> None:
    if method not in ("raster", "points"):
        raise ParameterError(f"'{method}' is no method; choose raster or points")
    if tile_size is not None and tile_size < 1:
        raise ParameterError(f"tile_size must be 1 or more, not {tile_size}")


def _refuse_footprint_options(options: dict[str, str | None], align: bool) -> None:
    """Raise for the options that make no sense in a run without footprints."""
    for option, value in options.items():
        if value:
            raise ParameterError(f"{option} needs footprints; give those last")
    if align:
        raise ParameterError(
            "--align moves given footprints onto the heights; give those last, or leave it out"
        )


def _check_heights(source: HeightSource, method: str, sensor: str) -> None:
    """Raise if the method or the sensor does not suit this kind of heights."""
    if method == "points" and not source.is_cloud:
        raise ParameterError(
            f"--method points needs LAS or LAZ points, and {source.name} is a raster; leave it out"
        )
    check_sensor(sensor, source)


def _require_fields(outlines: Any, fields: dict[str, str | None]) -> None:
    """Raise if an option names a field that the footprints do not have."""
    if getattr(outlines, "is_osm", False):
        # The tags of OpenStreetMap are not known before they are read.
        return
    for option, field in fields.items():
        if field and field not in outlines.fields:
            choices = ", ".join(outlines.fields)
            raise InputError(
                f"{outlines.path}: has no field '{field}'; choose one of {choices} for {option}"
            )


def _detect_outlines(
    source: HeightSource,
    terrain: HeightSource | None,
    bbox: Bounds | None,
    params: Params,
    executor: Executor,
    sensor: str,
) -> DetectedFootprints:
    # Detection needs libraries that are slow to import.
    from dsmbuild.detect.run import find_footprints_in_heights

    log.warning("no footprints were given: detecting them in %s", source.name)

    def footprints() -> Iterator[Footprint]:
        with side_progress("Detecting") as progress:
            yield from find_footprints_in_heights(
                source, terrain, bbox, params.detect, executor, sensor, progress
            )

    return DetectedFootprints(footprints(), source.name)


def _warn_of_unused_edits(edit_file: EditFile, path: AnyPath | None, selection: Selection) -> None:
    missing = [name for name in edit_file.buildings if not selection.footprints.named(name)]
    if missing:
        message = "%s has edits for %d buildings that are not in this run, such as %r"
        log.warning(message, path, len(missing), missing[0])
