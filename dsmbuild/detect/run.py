"""Find the footprints in the heights, a square at a time.

The squares are fixed on the map, and each is read with a rim. A building that crosses their borders is put together
before it is straightened, so it is whole, and the same for any number of processes.
"""

import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from rasterio.features import shapes
from rasterio.transform import Affine

from dsmbuild.detect.building_mask import building_cells, classified_cells
from dsmbuild.detect.squares import (
    SQUARE,
    Place,
    Seams,
    bounds_of,
    frame_like,
    is_cut,
    keys_of,
    places_in,
)
from dsmbuild.detect.straighten import straightened
from dsmbuild.detect.terraces import split_terrace
from dsmbuild.detect.warmup import warm_up_detection
from dsmbuild.errors import InputError
from dsmbuild.filters.gridding import cell_size_for_density, highest_points
from dsmbuild.filters.sensor import estimate_sensor
from dsmbuild.io.clouds.classes import LasClasses, only_classes
from dsmbuild.io.crs import horizontal_crs, parse_target_crs
from dsmbuild.io.heights.opening import check_sensor, open_heights_in_metres, open_terrain
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.rasters.resample import coarsening_factor
from dsmbuild.io.vectors.write import LayerWriter, vector_driver
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Floats,
    Footprint,
    Grid,
    Mask,
    contains,
    grown,
    overlap,
    scaled,
)
from dsmbuild.outline import clean_outline
from dsmbuild.params import DetectParams, Params
from dsmbuild.survey.ground_check import require_ground
from dsmbuild.survey.survey import Survey, prepared_for_survey, survey_margin
from dsmbuild.tiling.executor import Executor, IndivisibleBatch

RIM, CLASSED_RIM = 128, 16  # cells: where the heights must tell, and where the classes do
FINEST = 0.5  # m, for the cells of a cloud
BESIDE = 250.0  # m around --bbox, so that a building across its edge is whole
SAMPLE_REACH = 100.0  # m around the place at which the heights are checked for ground
LEAST_YARD = 6.0  # m²
COLUMNS: dict[str, type] = {"id": str, "area": float}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DetectionTask(IndivisibleBatch):
    frame: Grid
    place: Place
    heights: HeightReader
    terrain: HeightReader | None
    is_classed: bool
    params: DetectParams
    sensor: str = "auto"

    @property
    def name(self) -> str:
        return "the square at {:.0f}, {:.0f}".format(*bounds_of(self.frame, self.place)[:2])

    def __call__(self) -> list[Any]:
        """The footprints within it, and the staircases that touch its border."""
        rim, (col, row) = CLASSED_RIM if self.is_classed else RIM, self.place
        cells = self._cells(grown(bounds_of(self.frame, self.place), (rim - 0.5) * self.frame.cell))
        cells, shift = (
            cells[rim:-rim, rim:-rim].copy(),
            Affine(1, 0, col * SQUARE, 0, 1, row * SQUARE),
        )
        found = [
            shapely.geometry.shape(shape)
            for shape, _ in shapes(cells.view(np.uint8), cells, transform=shift)
        ]
        inner = _footprints(
            (each for each in found if not is_cut(each)),
            self.frame,
            self.params,
            lambda _: self.heights,
        )
        return [(list(inner), list(filter(is_cut, found)))]

    def _cells(self, bounds: Bounds) -> Mask:
        window, empty = self.heights.window(bounds), self.frame.window(bounds)
        sensor = None
        if isinstance(window, Grid):
            grid = replace(empty, z=window.z, shift=window.shift)
            sensor = estimate_sensor(grid.z, grid.cell, kind=self.sensor)
        elif self.is_classed:
            is_roof = window.classes == BUILDING_CLASS
            lowest = highest_points(window.xyz[is_roof | (window.classes == GROUND_CLASS)], empty)
            return classified_cells(lowest, highest_points(window.xyz[is_roof], empty))
        else:
            grid = highest_points(window.xyz, empty)
        return building_cells(
            grid, self._terrain(grid), min_height=self.params.min_height, sensor=sensor
        )

    def _terrain(self, grid: Grid) -> Floats:
        """Return the DTM on the cells of the grid, or else what the ground filter finds."""
        dtm = self.terrain and self.terrain.window(grid.bounds)
        if not isinstance(dtm, Grid) or np.isnan(dtm.z).all():
            dtm = Survey(self.heights).terrain_model(grid.bounds)
        (x, y), (left, _, _, top) = grid.centres(), dtm.bounds
        return dtm.z[
            np.ix_(((top - y) / dtm.cell).astype(int), ((x - left) / dtm.cell).astype(int))
        ]


def find_footprints_in_heights(
    heights: HeightSource,
    terrain: HeightSource | None,
    bbox: Bounds | None,
    params: DetectParams,
    executor: Executor,
    sensor: str = "auto",
) -> Generator[Footprint, None, None]:
    """Those that reach into `bbox`. Both are in the map's units."""
    unit = heights.units.xy
    if bbox and not overlap(scaled(bbox, unit), heights.bounds):
        raise InputError(
            f"{heights.name}: has no heights in --bbox; it covers {heights.whereabouts}"
        )
    wanted = grown(scaled(bbox, unit), BESIDE) if bbox else heights.bounds
    for footprint in _search(heights, terrain, wanted, params, executor, sensor):
        outline = shapely.transform(footprint.geometry, lambda xy: xy / unit)
        if bbox is None or overlap(outline.bounds, bbox):
            if bbox and not contains(wanted, scaled(outline.bounds, unit)):
                log.warning(
                    "%s runs on over %d m beyond --bbox, and may be cut short there",
                    footprint.id,
                    BESIDE,
                )
            yield replace(footprint, geometry=outline)


def _search(
    heights: HeightSource,
    terrain: HeightSource | None,
    wanted: Bounds,
    params: DetectParams,
    executor: Executor,
    sensor: str,
) -> Iterator[Footprint]:
    frame, unclassed, seams = _frame(heights), _unclassed(heights), Seams()
    places, reach = places_in(frame, heights.extents, wanted), (SQUARE + RIM) * frame.cell
    last_uses = keys_of(
        (np.array(heights.extents)[:, 2:] + reach + survey_margin(heights))
        / (SQUARE * frame.cell)
        * (1, -1)
    )
    warm_up_detection()
    with ExitStack() as stack:
        prepared_sources = [
            stack.enter_context(prepared_for_survey(each, grown(wanted, reach)))
            for each in (heights, terrain)
            if each
        ]

        if terrain is None and unclassed:
            middle = places[len(places) // 2] if places else (0, 0)
            area = _sample_area(bounds_of(frame, middle), heights.bounds)
            require_ground(
                prepared_sources[0],
                [area],
                heights.name,
                "give heights with the ground, or else --dtm",
            )

        def square(place: Place) -> DetectionTask:
            surface, *dtm = (
                each.reader(grown(bounds_of(frame, place), RIM * frame.cell))
                for each in prepared_sources
            )
            is_classed = not any(overlap(each, bounds_of(frame, place)) for each in unclassed)
            return DetectionTask(
                frame, place, surface, dtm[0] if dtm else None, is_classed, params, sensor
            )

        results = stack.enter_context(closing(executor.results(lambda _: map(square, places))))
        for place, (whole, pieces) in zip(places, results):
            yield from whole
            yield from _footprints(
                seams.join(pieces, place),
                frame,
                params,
                partial(prepared_sources[0].reader, share=False),
            )
            prepared_sources[0].release(last_uses < keys_of(place))
        yield from _footprints(
            seams.waiting, frame, params, partial(prepared_sources[0].reader, share=False)
        )


def _sample_area(square: Bounds, covered: Bounds) -> Bounds:
    """Return the area around the middle of a square, moved onto the heights where it reaches beyond them."""
    middle = np.add(square[:2], square[2:]) / 2
    half = np.minimum(np.subtract(covered[2:], covered[:2]) / 2, SAMPLE_REACH)
    x, y = np.clip(middle, covered[:2] + half, covered[2:] - half).tolist()
    return grown((x, y, x, y), SAMPLE_REACH)


def _frame(heights: HeightSource) -> Grid:
    if not isinstance(data := heights.data, Grid | RasterFiles):
        return Grid.empty((0, 0, 0, 0), max(cell_size_for_density(data.density), FINEST))
    frame = data if isinstance(data, Grid) else data.frame
    return frame_like(frame, frame.cell * coarsening_factor(frame.cell))


def _unclassed(heights: HeightSource) -> list[Bounds]:
    """Where the heights must tell. Beside files with buildings, one with only ground has classes and no buildings."""
    if isinstance(data := heights.data, Grid | RasterFiles):
        return [heights.bounds]

    def has(file: Any, codes: tuple[int, ...]) -> bool:
        return any(map(len, replace(data, files=[file]).chunks(file.bounds, only_classes(codes))))

    others = [file for file in data.files if not has(file, data.classes.building)]
    return [
        file.bounds
        for file in others
        if len(others) == len(data.files) or not has(file, data.classes.ground)
    ]


def _houses(
    outline: shapely.Polygon, frame: Grid, heights: Callable[[Bounds], HeightReader]
) -> list[shapely.Polygon]:
    bounds = grown(outline.bounds, 2 * frame.cell)
    window = heights(bounds).window(bounds)
    if not isinstance(window, Grid):
        is_roof = window.classes == BUILDING_CLASS
        window = highest_points(
            window.xyz[is_roof] if is_roof.any() else window.xyz, frame.window(bounds)
        )
    houses = split_terrace(outline, window)
    return (
        [outline]
        if len(houses) == 1
        else [part for house in houses for part in clean_outline(house)]
    )


def _footprints(
    staircases: Iterable[shapely.Polygon],
    frame: Grid,
    params: DetectParams,
    heights: Callable[[Bounds], HeightReader],
) -> Iterator[Footprint]:
    """In metres. The id is the position of a corner of the first cell."""
    least, to_map = (
        params.min_area / frame.cell**2,
        lambda xy: xy * (frame.cell, -frame.cell) + (frame.x, frame.y),
    )
    for staircase in (each for each in staircases if each.area >= least):
        yards = [
            ring
            for ring in staircase.interiors
            if shapely.Polygon(ring).area >= LEAST_YARD / frame.cell**2
        ]
        parts = straightened(
            shapely.Polygon(staircase.exterior, yards), corner_price=params.corner_price
        )
        outlines = clean_outline(shapely.transform(shapely.MultiPolygon(parts), to_map))
        if params.split:
            outlines = [house for outline in outlines for house in _houses(outline, frame, heights)]
        name = "{:.1f}_{:.1f}".format(*to_map(np.array(min(staircase.exterior.coords))))
        for k, outline in enumerate(each for each in outlines if each.area >= params.min_area):
            unique = f"{name}_{k + 1}" if k else name
            yield Footprint(
                unique,
                shapely.orient_polygons(outline),
                {"id": unique, "area": round(outline.area, 2)},
            )


def detect_footprints(
    heights: HeightsLike, output: AnyPath, *, dtm: HeightsLike | None = None, bbox: Bounds | None = None,
    crs: str | None = None, params: Params | None = None, jobs: int | None = 1, scheduler: str | None = None,
    z_unit: str | None = None, building_classes: Iterable[int] | None = None,
    ground_classes: Iterable[int] | None = None, ignore_classes: Iterable[int] | None = None,
    format: str | None = None, creation_options: Mapping[str, str] | None = None, overwrite: bool = False,
    isolate: bool = False, sensor: str = "auto", to_crs: str | None = None, split: bool = False,
) -> int:  # fmt: skip
    """Write the outlines of the buildings in a DSM or a cloud as a vector layer, and return their number.

    With `split`, terraces and blocks are split into houses. The other options are those of `reconstruct`.
    """
    output, count, executor = os.fspath(output), 0, Executor.of(jobs, scheduler, isolate)
    classes = LasClasses.of(building=building_classes, ground=ground_classes, ignore=ignore_classes)
    driver = vector_driver(output, format)
    source = open_heights_in_metres(heights, crs, z_unit, classes, to_crs=parse_target_crs(to_crs))
    bbox = source.on_map(bbox)
    check_sensor(sensor, source)
    terrain = None if dtm is None else open_terrain(dtm, source)
    check_output(output, overwrite, [*source.paths, *(terrain.paths if terrain else ())])
    if scheduler:
        source, terrain = source.absolute(), terrain and terrain.absolute()
    settings = (params or Params()).detect
    settings = replace(settings, split=split or settings.split)
    wkt = horizontal_crs(source.crs).to_wkt() if source.crs else None
    with (
        staged_files(output, overwrite) as scratch,
        closing(
            find_footprints_in_heights(source, terrain, bbox, settings, executor, sensor)
        ) as found,
    ):
        layer = LayerWriter(
            scratch, driver, "buildings", "Polygon", wkt, COLUMNS, creation_options or {}
        )
        for footprint in found:
            layer.add(shapely.to_wkb(footprint.geometry), footprint.attributes)
            count += 1
        layer.close()
    return count
