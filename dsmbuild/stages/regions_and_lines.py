"""The stages within footprints, from file to file: the roof regions as a raster, and the lines as a vector layer."""

import logging
import os
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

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
from dsmbuild.reconstruction.fallbacks import BuildContext
from dsmbuild.reconstruction.one_building import buildable_outline
from dsmbuild.reconstruction.raster_method import RasterRoofResult
from dsmbuild.reconstruction.run import reconstruct
from dsmbuild.roof.raster.rectify import source_lines
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.observation import Origin, local_frame
from dsmbuild.survey.survey import Survey

LINE_COLUMNS: dict[str, type] = {
    "id": str,
    "kind": str,
    "angle_before": float,
    "angle_after": float,
    "length": float,
}
EXACT_IN_FLOAT32 = 100_000  # buildings, whose regions then number well under 2²⁴

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trace:
    """What the method finds in one footprint, in metres on the map."""

    id: str
    regions: list[tuple[shapely.Polygon, Grid]] = field(
        default_factory=list
    )  # per part, numbered from 1
    lines: list[tuple[str, Floats, Floats]] = field(
        default_factory=list
    )  # a kind, a segment, and that as it was found


class TraceBatch(BuildingBatch):
    def __call__(self) -> list[Any]:
        with self.survey() as survey:
            return [self._trace(footprint, survey) for footprint in self.footprints]

    def given_up(self, reason: str) -> list[Any]:
        return [Trace(footprint.id) for footprint in self.footprints]

    def _trace(self, footprint: Footprint, survey: Survey) -> Trace:
        trace, params = Trace(footprint.id), self.run_settings.params
        try:
            if on_map := buildable_outline(footprint.geometry)[0]:
                parts, origin = local_frame(on_map)
                observation, ground = observe_with_ground(
                    survey, shapely.MultiPolygon(parts), origin, params
                )
                for part, placed in (
                    zip(parts, on_map) if ground and len(observation.points.xyz) else ()
                ):
                    assert ground
                    roof = BuildContext(observation.around(part), ground, (), params).find_roof(
                        part, params
                    )
                    assert isinstance(roof, RasterRoofResult)
                    _add(trace, roof, placed, origin)
        except InputError:
            raise
        except Exception:
            log.debug("tracing %r failed", footprint.id, exc_info=True)
        return trace


def _add(trace: Trace, roof: RasterRoofResult, outline: shapely.Polygon, origin: Origin) -> None:
    cells, labels = roof.regions.field, np.unique(roof.regions.labels, return_inverse=True)[1]
    numbers = np.append(labels + 1.0, np.nan)[cells.index].astype(np.float32)
    trace.regions.append(
        (outline, replace(cells.jumps, z=numbers).relative_to(-origin[0], -origin[1]))
    )
    found = source_lines(roof.steps, roof.hough)
    trace.lines.extend(
        ("step", after + origin * 2, before) for after, before in zip(roof.steps, found)
    )
    trace.lines.extend(("ridge", ridge + origin * 2, ridge) for ridge in roof.ridges)


def write_regions(
    heights: HeightsLike, footprints: FootprintsLike, output: AnyPath, *, format: str | None = None,
    creation_options: Mapping[str, str] | None = None, overwrite: bool = False, **options: Any,
) -> int:  # fmt: skip
    """Write each cell's roof region, numbered from 1, as a raster on the DSM's grid, and return their number.

    A cell beside the footprints is 0, and an empty one stays empty. `options` are those of `reconstruct`.
    """
    output, count, buildings = os.fspath(output), 0, reconstruct(heights, footprints, **options)
    plan, driver = buildings.plan, raster_driver(output, format)
    if (canvas := plan.heights.canvas) is None:
        raise InputError(
            f"{plan.heights.name}: is no raster file; make one from a cloud with dsmbuild rasterize"
        )
    check_output(output, overwrite, plan.inputs + canvas.paths)
    dtype = "float32" if buildings.total < EXACT_IN_FLOAT32 else "float64"
    with (
        staged_files(output, overwrite) as scratch,
        closing(_traces(plan)) as traces,
        writing_raster(
            scratch, driver, creation_options or {}, canvas, ["region"], dtypes=[dtype]
        ) as sheet,
    ):
        for outline, regions in (part for trace in traces for part in trace.regions):
            _draw(sheet, canvas, outline, regions, count)
            count += int(np.nanmax(regions.z))
        for block in canvas.blocks(1024):
            if not (empty := np.isnan(canvas.read(block))).all():
                sheet.write(block, np.where(empty, np.nan, np.nan_to_num(sheet.read(block))))
    return count


def _draw(
    sheet: RasterWriter, canvas: OutputGrid, outline: shapely.Polygon, regions: Grid, first: int
) -> None:
    if 0 in (block := canvas.covering(outline.bounds))[2:]:
        return
    (x, y), (left, _, _, top), (rows, cols) = canvas.centres(block), regions.bounds, regions.z.shape
    row, col = (
        (offset / regions.cell).astype(int).clip(0, size - 1)
        for offset, size in ((top - y, rows), (x - left, cols))
    )
    numbers = np.where(
        shapely.contains_xy(outline, x, y), regions.z[row, col].astype(float) + first, np.nan
    )
    sheet.write(block, np.where(np.isnan(numbers), sheet.read(block), numbers))


def write_lines(
    heights: HeightsLike, footprints: FootprintsLike, output: AnyPath, *, format: str | None = None,
    creation_options: Mapping[str, str] | None = None, overwrite: bool = False, **options: Any,
) -> int:  # fmt: skip
    """Write the steps and ridges that cut each footprint as a vector layer, and return their number.

    Angles are degrees clockwise from grid north, from 0 to 180. `options` are those of `reconstruct`.
    """
    output, count, plan = os.fspath(output), 0, reconstruct(heights, footprints, **options).plan
    driver, unit = vector_driver(output, format), plan.run_settings.units.xy
    check_output(output, overwrite, plan.inputs)
    with staged_files(output, overwrite) as scratch, closing(_traces(plan)) as traces:
        layer = LayerWriter(
            scratch,
            driver,
            "lines",
            "LineString",
            plan.run_settings.crs,
            LINE_COLUMNS,
            creation_options or {},
        )
        for trace in traces:
            for kind, after, before in trace.lines:
                figures = (
                    _angle(before),
                    _angle(after),
                    round(float(np.hypot(*(after[2:] - after[:2]))), 2),
                )
                layer.add(
                    shapely.LineString(after.reshape(2, 2) / unit).wkb,
                    dict(zip(LINE_COLUMNS, (trace.id, kind, *figures))),
                )
            count += len(trace.lines)
        layer.close()
    return count


def _traces(plan: Run) -> Generator[Trace, None, None]:
    return plan.results(plan.tiles(), kind=TraceBatch)


def _angle(segment: Floats) -> float:
    return round(float(np.degrees(np.arctan2(*(segment[2:] - segment[:2])))), 2) % 180
