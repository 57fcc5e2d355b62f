"""A whole run: open the inputs, and build on demand or into files."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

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
from dsmbuild.io.heights.source import HeightsLike
from dsmbuild.io.models.target import check_target
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.vectors.selection import (
    DetectedFootprints,
    FootprintsLike,
    open_footprints,
    select_footprints,
)
from dsmbuild.model import LODS, USUAL_LODS, Bounds
from dsmbuild.params import Params
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.output import store_run
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress, progress_counter
from dsmbuild.tiling.store import Summary, writer_settings

log = logging.getLogger(__name__)


class Buildings(Iterator[Building]):
    """The buildings of a run, made as they are asked for. `total` says how many there will be."""

    def __init__(self, plan: Run) -> None:
        self.plan, self._buildings = plan, plan.results(plan.tiles())
        self.total = len(plan.selection.footprints.keys)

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
    ) -> Summary:
        """Build them all, from the first, into a file, or into a folder with a file per tile and an index.

        `output` is "-" for standard output, and a folder if it is one already or ends in a slash. There, `resume`
        keeps the tiles that an earlier run finished. `progress` is told the share that is done, from 0 to 1.
        """
        target = check_target(os.fspath(output), format, overwrite, resume, self.plan.inputs)
        run_settings = self.plan.run_settings
        settings = writer_settings(
            target,
            run_settings.crs,
            creation_options,
            lambda: self.plan.heights.canvas,
            run_settings.vertical_crs,
        )
        return store_run(self.plan, target, settings, progress_counter(self.total, progress))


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
) -> Buildings:
    """A building for each footprint that reaches into the heights' extent, neighbours close together.

    `heights` is one or more rasters, LAS/LAZ files or folders; an open rasterio dataset; `(array, transform)`, with or
    without a CRS after them; or a `Grid`. `footprints` is a vector file, a GeoDataFrame, or shapely geometries,
    GeoJSON-like features or `Footprint`s in the heights' CRS; without any they are detected. The options are those of
    `dsmbuild run`; `jobs=None` takes all cores. One job runs in this process, unless `isolate` asks for a worker
    that may die in its place. Bad input raises `InputError` from this call.
    """
    lods, params = parse_lods(lod), params or Params()
    if method not in ("raster", "points"):
        raise ParameterError(f"'{method}' is no method; choose raster or points")
    if tile_size is not None and tile_size < 1:
        raise ParameterError(f"tile_size must be 1 or more, not {tile_size}")
    named_fields = {
        "--block-if": block_if and block_if.partition("=")[0],
        "--floor-field": floor_field,
        "--height-field": height_field,
    }
    footprint_options = {
        "--layer": layer,
        "--where": where,
        "--id-field": id_field,
        "--encoding": encoding,
    }
    for option, value in (footprint_options | named_fields).items():
        if value and footprints is None:
            raise ParameterError(f"{option} needs footprints; give those last")
    if footprints is None and align:
        raise ParameterError(
            "--align moves given footprints onto the heights; give those last, or leave it out"
        )
    executor, changes = (
        Executor.of(jobs, scheduler, isolate),
        EditFile() if edits is None else read_edits(os.fspath(edits)),
    )
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    target = parse_target_crs(to_crs)
    if footprints is None:
        source = open_heights_in_metres(heights, crs, z_unit, classes, to_crs=target)
    else:
        source = open_heights(heights, classes)
    if method == "points" and not source.is_cloud:
        raise ParameterError(
            f"--method points needs LAS or LAZ points, and {source.name} is a raster; leave it out"
        )
    check_sensor(sensor, source)
    if footprints is not None:
        outlines = open_footprints(footprints, layer, where, id_field, encoding)
        source, its_crs = resolve_crs(source, outlines.crs, outlines.path, crs)
        source, outlines = (
            convert_to_metres(source, z_unit, to_crs=target),
            replace(outlines, crs=its_crs),
        )
        for option, field in named_fields.items():
            # The tags of OpenStreetMap are not known before they are read.
            if field and field not in outlines.fields and not getattr(outlines, "is_osm", False):
                fields = ", ".join(outlines.fields)
                raise InputError(
                    f"{outlines.path}: has no field '{field}'; choose one of {fields} for {option}"
                )
    bbox = source.on_map(bbox)
    terrain = None if dtm is None else open_terrain(dtm, source)
    if scheduler:
        source, terrain = source.absolute(), terrain and terrain.absolute()
    if footprints is None:
        from dsmbuild.detect.run import find_footprints_in_heights  # scikit-image is slow to import

        log.warning("no footprints were given: detecting them in %s", source.name)
        outlines = DetectedFootprints(
            find_footprints_in_heights(source, terrain, bbox, params.detect, executor, sensor),
            source.name,
        )
    selection = select_footprints(
        outlines, source, bbox, keep_inactive, [*filter(None, [floor_field, height_field])]
    )
    if missing := [name for name in changes.buildings if not selection.footprints.named(name)]:
        log.warning(
            "%s has edits for %d buildings that are not in this run, such as %r",
            edits,
            len(missing),
            missing[0],
        )
    name = output_crs_name(source.crs, source.units.z)
    run_settings = RunSettings(lods, params, method, block_if, name, source.units, changes, sensor)
    run_settings = replace(
        run_settings, align=align, floor_field=floor_field, height_field=height_field
    )
    run_settings = replace(run_settings, vertical_crs=vertical_crs_name(source.crs))
    return Buildings(Run(selection, source, terrain, run_settings, tile_size, executor))


def parse_lods(lod: str | Iterable[str]) -> tuple[str, ...]:
    """From "all", a comma list or a sequence."""
    asked = {
        str(item).strip().lower()
        for item in (lod if isinstance(lod, list | tuple | set) else str(lod).split(","))
    }
    if not asked or not asked <= {*LODS, "all"}:
        raise ParameterError(
            f"'{lod}' is no level of detail; choose from {', '.join(LODS)}, or all"
        )
    return tuple(
        known for known in LODS if known in asked or ("all" in asked and known in USUAL_LODS)
    )
