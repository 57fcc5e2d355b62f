"""Write the stages within footprints: the roof regions as a raster, and the lines as vectors.

Both go through the tiles of an ordinary run. The batches of that run trace each footprint as far as
its roof, and build no solid.
"""

import logging
import os
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.heights.source import HeightsLike
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.write import RasterWriter, raster_driver, writing_raster
from dsmbuild.io.vectors.selection import FootprintsLike
from dsmbuild.io.vectors.write import LayerWriter, vector_driver
from dsmbuild.model import Floats, Footprint, Grid
from dsmbuild.reconstruction.batch import BuildingBatch
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.one_building import buildable_outline
from dsmbuild.reconstruction.parts import BuildContext
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.reconstruction.run import reconstruct
from dsmbuild.roof.raster.rectify import source_lines
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.measurements import Origin, local_frame
from dsmbuild.survey.survey import Survey

#: The attributes of a line in the output, with their types.
LINE_COLUMNS: dict[str, type] = {
    "id": str,
    "kind": str,
    "angle_before": float,
    "angle_after": float,
    "length": float,
}
#: The regions of fewer buildings than this number well under 2²⁴, and so are exact in float32.
MAX_FLOAT32_REGION_BUILDINGS = 100_000
#: The background of the region raster is written in blocks with this many cells along each side.
REGION_BLOCK_SIZE = 1024

log = logging.getLogger(__name__)


class TracedLine(NamedTuple):
    """A line that cuts a roof.

    Attributes
    ----------
    kind : str
        "step" or "ridge".
    segment : (4,) array
        The x1, y1, x2, y2 of the line after rectification, in metres on the map.
    original : (4,) array
        The line as it was found, in the building's own frame. Only its direction is of use.
    """

    kind: str
    segment: Floats
    original: Floats


@dataclass(frozen=True)
class FootprintTrace:
    """The regions and the lines that the method finds in one footprint, in metres on the map.

    Attributes
    ----------
    id : str
        The id of the footprint.
    regions : list of (shapely.Polygon, Grid)
        Each part of the footprint, with the region of each of its cells, numbered from 1.
    lines : list of TracedLine
        The steps and the ridges of all parts.
    """

    id: str
    regions: list[tuple[shapely.Polygon, Grid]] = field(default_factory=list)
    lines: list[TracedLine] = field(default_factory=list)

    def add_part(self, outline: shapely.Polygon, roof: RasterRoofResult, origin: Origin) -> None:
        """Add the roof of one part, which was found in a local frame with this origin."""
        cells = roof.regions.field
        _, labels = np.unique(roof.regions.labels, return_inverse=True)
        # The index -1 of a cell outside the part selects the appended NaN.
        numbers = np.append(labels + 1.0, np.nan)[cells.index].astype(np.float32)
        x, y = origin
        self.regions.append((outline, replace(cells.jumps, z=numbers).relative_to(-x, -y)))

        offset = np.tile(origin, 2)
        for step, original in zip(roof.steps, source_lines(roof.steps, roof.hough)):
            self.lines.append(TracedLine("step", step + offset, original))
        for ridge in roof.ridges:
            self.lines.append(TracedLine("ridge", ridge + offset, ridge))


class TraceBatch(BuildingBatch):
    """A batch that returns a `FootprintTrace` for each footprint, in place of a building."""

    def __call__(self) -> list[Any]:
        with self.survey() as survey:
            return [self._trace(footprint, survey) for footprint in self.footprints]

    def given_up(self, reason: str) -> list[Any]:
        """Return empty traces for a batch that no worker could finish."""
        return [FootprintTrace(footprint.id) for footprint in self.footprints]

    def _trace(self, footprint: Footprint, survey: Survey) -> FootprintTrace:
        """Trace one footprint. If the method fails, the parts that are done are kept."""
        trace = FootprintTrace(footprint.id)
        try:
            self._trace_parts(trace, footprint, survey)
        except InputError:
            raise
        except Exception:
            log.debug("tracing %r failed", footprint.id, exc_info=True)
        return trace

    def _trace_parts(self, trace: FootprintTrace, footprint: Footprint, survey: Survey) -> None:
        """Add the roof of each part of a footprint to its trace."""
        params = self.run_settings.params
        map_parts, _ = buildable_outline(footprint.geometry)
        if not map_parts:
            return
        local_parts, origin = local_frame(map_parts)
        local_outline = shapely.MultiPolygon(local_parts)
        observation, ground = observe_with_ground(survey, local_outline, origin, params)
        if ground is None or not len(observation.points.xyz):
            return
        for local_part, map_part in zip(local_parts, map_parts):
            context = BuildContext(observation.around(local_part), ground, (), params)
            roof = context.find_roof(local_part, params)
            assert isinstance(roof, RasterRoofResult)
            trace.add_part(map_part, roof, origin)


def write_regions(
    heights: HeightsLike,
    footprints: FootprintsLike,
    output: AnyPath,
    *,
    format: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> int:
    """Write the planar roof region of each cell as a raster on the grid of the DSM.

    The regions are numbered from 1. A cell beside the footprints is 0, and an empty cell stays
    empty. This is ``dsmbuild regions``.

    Parameters
    ----------
    heights : path, list of paths, dataset or (array, transform)
        The surface model, as one or more rasters.
    footprints : path, GeoDataFrame or iterable
        The outlines of the buildings, in any form that `reconstruct` takes.
    output : path
        The raster to write, or "-" for standard output.
    format : str, optional
        The name of a GDAL raster driver. By default it follows from the extension.
    creation_options : mapping of str to str, optional
        GDAL's creation options for that driver.
    overwrite : bool, default False
        Replace the output if it exists.
    **options : dict
        Any keyword arguments of `reconstruct`, such as `dtm`, `where`, `params` or `jobs`.

    Returns
    -------
    int
        The number of regions.

    Raises
    ------
    InputError
        If an input cannot be read or misses the others, or the heights are no raster.
    ParameterError
        If one of the `options` is out of range.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    Examples
    --------
    The two hip roofs of the sample town have four faces each:

    >>> from dsmbuild import write_regions
    >>> write_regions(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", "regions.tif", where="kind = 'hip'"
    ... )
    8
    """
    output = os.fspath(output)
    buildings = reconstruct(heights, footprints, **options)
    run = buildings.plan
    driver = raster_driver(output, format)
    canvas = run.heights.canvas
    if canvas is None:
        raise InputError(
            f"{run.heights.name}: is no raster file; make one from a cloud with dsmbuild rasterize"
        )
    check_output(output, overwrite, run.inputs + canvas.paths)

    dtype = "float32" if buildings.total < MAX_FLOAT32_REGION_BUILDINGS else "float64"
    creation = creation_options or {}
    count = 0
    with (
        staged_files(output, overwrite) as scratch,
        closing(_traces(run)) as traces,
        writing_raster(scratch, driver, creation, canvas, ["region"], dtypes=[dtype]) as writer,
    ):
        for trace in traces:
            for outline, regions in trace.regions:
                _draw_regions(writer, canvas, outline, regions, offset=count)
                count += int(np.nanmax(regions.z))
        _draw_background(writer, canvas)
    return count


def _draw_regions(
    writer: RasterWriter, canvas: OutputGrid, outline: shapely.Polygon, regions: Grid, offset: int
) -> None:
    """Write the region numbers plus `offset` into the cells of the raster within an outline."""
    block = canvas.covering(outline.bounds)
    if not block.rows or not block.cols:
        return
    # The method may have worked on other cells than the raster's, so each centre is looked up.
    x, y = canvas.centres(block)
    left, top = regions.corner
    rows, cols = regions.z.shape
    row = ((top - y) / regions.cell).astype(int).clip(0, rows - 1)
    col = ((x - left) / regions.cell).astype(int).clip(0, cols - 1)
    numbers = regions.z[row, col].astype(float) + offset
    has_region = shapely.contains_xy(outline, x, y) & ~np.isnan(numbers)
    writer.write(block, np.where(has_region, numbers, writer.read(block)))


def _draw_background(writer: RasterWriter, canvas: OutputGrid) -> None:
    """Write 0 into the cells without a region, and empty the cells that are empty in the DSM."""
    for block in canvas.blocks(REGION_BLOCK_SIZE):
        is_empty = np.isnan(canvas.read(block))
        if not is_empty.all():
            writer.write(block, np.where(is_empty, np.nan, np.nan_to_num(writer.read(block))))


def write_lines(
    heights: HeightsLike,
    footprints: FootprintsLike,
    output: AnyPath,
    *,
    format: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> int:
    """Write the steps and the ridges that cut each footprint as a vector layer.

    Each line has the ``id`` of its footprint, its ``kind`` ("step" or "ridge"), its ``length`` in
    metres, and its direction before and after rectification as ``angle_before`` and
    ``angle_after``. Those are degrees clockwise from grid north, from 0 to 180. This is
    ``dsmbuild lines``.

    Parameters
    ----------
    heights : path, list of paths, dataset or (array, transform)
        The surface model or the point cloud, in any form that `reconstruct` takes.
    footprints : path, GeoDataFrame or iterable
        The outlines of the buildings, in any form that `reconstruct` takes.
    output : path
        The vector file to write, or "-" for standard output.
    format : str, optional
        The name of a GDAL vector driver. By default it follows from the extension.
    creation_options : mapping of str to str, optional
        GDAL's creation options for that driver.
    overwrite : bool, default False
        Replace the output if it exists.
    **options : dict
        Any keyword arguments of `reconstruct`, such as `dtm`, `where`, `params` or `jobs`.

    Returns
    -------
    int
        The number of lines.

    Raises
    ------
    InputError
        If an input cannot be read or misses the others.
    ParameterError
        If one of the `options` is out of range.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    Examples
    --------
    The three gable roofs of the sample town have one ridge each:

    >>> from dsmbuild import write_lines
    >>> write_lines(
    ...     "sample_dsm/area.tif",
    ...     "sample_dsm/footprints.gpkg",
    ...     "lines.geojson",
    ...     where="kind = 'gable'",
    ... )
    3
    """
    output = os.fspath(output)
    run = reconstruct(heights, footprints, **options).plan
    driver = vector_driver(output, format)
    check_output(output, overwrite, run.inputs)

    crs = run.run_settings.crs
    unit = run.run_settings.units.xy
    creation = creation_options or {}
    count = 0
    with staged_files(output, overwrite) as scratch, closing(_traces(run)) as traces:
        layer = LayerWriter(scratch, driver, "lines", "LineString", crs, LINE_COLUMNS, creation)
        for trace in traces:
            for line in trace.lines:
                geometry = shapely.LineString(line.segment.reshape(2, 2) / unit)
                layer.add(geometry.wkb, _line_attributes(trace.id, line))
            count += len(trace.lines)
        layer.close()
    return count


def _traces(run: Run) -> Generator[FootprintTrace, None, None]:
    """Yield the trace of each footprint of a run, in order."""
    return run.results(run.tiles(), kind=TraceBatch)


def _line_attributes(footprint_id: str, line: TracedLine) -> dict[str, Any]:
    """Return the values of the `LINE_COLUMNS` for one line."""
    x1, y1, x2, y2 = line.segment
    return {
        "id": footprint_id,
        "kind": line.kind,
        "angle_before": _bearing(line.original),
        "angle_after": _bearing(line.segment),
        "length": round(float(np.hypot(x2 - x1, y2 - y1)), 2),
    }


def _bearing(segment: Floats) -> float:
    """Return the direction of a segment in degrees clockwise from grid north, from 0 to 180."""
    x1, y1, x2, y2 = segment
    return round(float(np.degrees(np.arctan2(x2 - x1, y2 - y1))), 2) % 180
