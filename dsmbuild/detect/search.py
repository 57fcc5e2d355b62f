"""Search the heights for buildings, a square at a time.

The squares are fixed on the map, and each is read with a rim. A building that crosses their borders
is put together before it is straightened. It is therefore whole, and the same for any number of
processes.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import rasterio.features
import shapely
from rasterio.transform import Affine

from dsmbuild.detect.building_mask import building_cells, classified_cells
from dsmbuild.detect.squares import (
    DETECTION_SQUARE_CELLS,
    SeamJoiner,
    SquareIndex,
    frame_like,
    square_bounds,
    square_keys,
    squares_covering,
    touches_square_border,
)
from dsmbuild.detect.tracing import trace_footprints
from dsmbuild.filters.gridding import cell_size_for_density, highest_points
from dsmbuild.filters.sensor import estimate_sensor
from dsmbuild.io.clouds.classes import only_classes
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.rasters.resample import coarsening_factor
from dsmbuild.kernel_modules import DETECTION_KERNELS
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Floats,
    Footprint,
    Grid,
    Ints,
    Mask,
    expand_bounds,
    overlap,
)
from dsmbuild.params import DetectParams
from dsmbuild.survey.ground_check import require_ground
from dsmbuild.survey.survey import Survey, prepared_for_survey, survey_margin
from dsmbuild.tiling.batch import IndivisibleBatch
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress, progress_counter

#: A square is read with a rim of this many cells where the heights alone must show the buildings.
DETECTION_RIM_CELLS = 128
#: A rim of this many cells is enough where a cloud's classes show them.
CLASSIFIED_DETECTION_RIM_CELLS = 16
#: A cloud is gridded on cells of at least this many metres.
MIN_DETECTION_CELL = 0.5
#: The heights are checked for ground within this many metres of one place.
DETECTION_GROUND_CHECK_REACH = 100.0


@dataclass(frozen=True)
class DetectionTask(IndivisibleBatch):
    """The search of one square, which a worker can run by itself.

    Attributes
    ----------
    frame : Grid
        The size and the origin of the cells.
    square : (int, int)
        The column and the row of the square.
    heights : HeightReader
        The surface in and around the square.
    terrain : HeightReader or None
        The DTM there, if one was given.
    is_classified : bool
        Whether the heights there are a cloud whose classes show the buildings.
    params : DetectParams
        The parameters of detection.
    sensor : str
        How a raster was made, or "auto".
    """

    frame: Grid
    square: SquareIndex
    heights: HeightReader
    terrain: HeightReader | None
    is_classified: bool
    params: DetectParams
    sensor: str = "auto"

    @property
    def name(self) -> str:
        """The words for this task in a message."""
        left, bottom, _, _ = square_bounds(self.frame, self.square)
        return f"the square at {left:.0f}, {bottom:.0f}"

    def __call__(self) -> list[Any]:
        """Return one result: the footprints within the square, and the staircases on its border."""
        rim = CLASSIFIED_DETECTION_RIM_CELLS if self.is_classified else DETECTION_RIM_CELLS
        # Half a cell less keeps rounding from adding a row or a column.
        bounds = expand_bounds(
            square_bounds(self.frame, self.square), (rim - 0.5) * self.frame.cell
        )
        cells = self._building_cells(bounds)[rim:-rim, rim:-rim].copy()

        col, row = self.square
        to_frame = Affine.translation(col * DETECTION_SQUARE_CELLS, row * DETECTION_SQUARE_CELLS)
        complete = []
        on_border = []
        for shape, _ in rasterio.features.shapes(cells.view(np.uint8), cells, transform=to_frame):
            staircase = shapely.geometry.shape(shape)
            if touches_square_border(staircase):
                on_border.append(staircase)
            else:
                complete.append(staircase)
        footprints = trace_footprints(complete, self.frame, self.params, lambda _: self.heights)
        return [(list(footprints), on_border)]

    def _building_cells(self, bounds: Bounds) -> Mask:
        """Return which of the frame's cells in some bounds are buildings."""
        window = self.heights.window(bounds)
        empty_grid = self.frame.window(bounds)
        sensor = None
        if isinstance(window, Grid):
            grid = replace(empty_grid, z=window.z, shift=window.shift)
            sensor = estimate_sensor(grid.z, grid.cell, kind=self.sensor)
        elif self.is_classified:
            is_roof = window.classes == BUILDING_CLASS
            is_ground = window.classes == GROUND_CLASS
            grid = highest_points(window.xyz[is_roof | is_ground], empty_grid)
            return classified_cells(grid, roofs=highest_points(window.xyz[is_roof], empty_grid))
        else:
            grid = highest_points(window.xyz, empty_grid)
        terrain = self._terrain_under(grid)
        return building_cells(grid, terrain, min_height=self.params.min_height, sensor=sensor)

    def _terrain_under(self, grid: Grid) -> Floats:
        """Return the DTM on the cells of a grid, or else what the ground filter finds there."""
        dtm = None if self.terrain is None else self.terrain.window(grid.bounds)
        if not isinstance(dtm, Grid) or np.isnan(dtm.z).all():
            dtm = Survey(self.heights).terrain_model(grid.bounds)
        x, y = grid.centres()
        left, top = dtm.corner
        rows = ((top - y) / dtm.cell).astype(int)
        cols = ((x - left) / dtm.cell).astype(int)
        return dtm.z[np.ix_(rows, cols)]


def search_squares(
    heights: HeightSource,
    terrain: HeightSource | None,
    wanted: Bounds,
    params: DetectParams,
    executor: Executor,
    sensor: str,
    progress: Progress | None = None,
) -> Iterator[Footprint]:
    """Yield the footprints in the squares that cover the `wanted` bounds. Both are in metres."""
    frame = _choose_frame(heights)
    unclassified = _unclassified_areas(heights)
    squares = squares_covering(frame, heights.extents, wanted)
    # No cell that is read lies further than this from the wanted bounds.
    reach = (DETECTION_SQUARE_CELLS + DETECTION_RIM_CELLS) * frame.cell
    last_keys = _last_square_keys(heights, frame, reach)
    advance = progress_counter(len(squares), progress)

    with ExitStack() as stack:
        surface = stack.enter_context(prepared_for_survey(heights, expand_bounds(wanted, reach)))
        dtm = None
        if terrain is not None:
            dtm = stack.enter_context(prepared_for_survey(terrain, expand_bounds(wanted, reach)))
        elif unclassified:
            area = _ground_check_area(frame, squares, heights.bounds)
            remedy = "give heights with the ground, or else --dtm"
            require_ground({area: surface.reader(area, share=False)}, heights.name, remedy)

        def make_task(square: SquareIndex) -> DetectionTask:
            bounds = square_bounds(frame, square)
            with_rim = expand_bounds(bounds, DETECTION_RIM_CELLS * frame.cell)
            return DetectionTask(
                frame=frame,
                square=square,
                heights=surface.reader(with_rim),
                terrain=None if dtm is None else dtm.reader(with_rim),
                is_classified=not any(overlap(area, bounds) for area in unclassified),
                params=params,
                sensor=sensor,
            )

        results = executor.results(lambda _: map(make_task, squares), kernels=DETECTION_KERNELS)
        stack.enter_context(closing(results))
        seams = SeamJoiner()
        reader_for = partial(surface.reader, share=False)
        for square, (footprints, on_border) in zip(squares, results):
            yield from footprints
            yield from trace_footprints(seams.join(on_border, square), frame, params, reader_for)
            surface.release(last_keys < square_keys(square))
            advance(1)
        yield from trace_footprints(seams.waiting, frame, params, reader_for)


def _choose_frame(heights: HeightSource) -> Grid:
    """Return the frame of the cells in which buildings are detected."""
    data = heights.data
    if not isinstance(data, Grid | RasterFiles):
        cell = max(cell_size_for_density(data.density), MIN_DETECTION_CELL)
        return Grid.empty((0, 0, 0, 0), cell)
    raster = data if isinstance(data, Grid) else data.frame
    return frame_like(raster, raster.cell * coarsening_factor(raster.cell))


def _unclassified_areas(heights: HeightSource) -> list[Bounds]:
    """Return the areas in which no classes show the buildings, so that the heights must."""
    data = heights.data
    if isinstance(data, Grid | RasterFiles):
        return [heights.bounds]

    def has_class(file: Any, codes: tuple[int, ...]) -> bool:
        chunks = replace(data, files=[file]).chunks(file.bounds, only_classes(codes))
        return any(len(chunk) for chunk in chunks)

    files = [file for file in data.files if not has_class(file, data.classes.building)]
    if len(files) < len(data.files):
        # Beside files with buildings, one that has only ground is classified and has no buildings.
        files = [file for file in files if not has_class(file, data.classes.ground)]
    return [file.bounds for file in files]


def _last_square_keys(heights: HeightSource, frame: Grid, reach: float) -> Ints:
    """Return for each file the key of the last square that can read it from `reach` metres away."""
    top_right_corners = np.array(heights.extents)[:, 2:] + reach + survey_margin(heights)
    return square_keys(top_right_corners / (DETECTION_SQUARE_CELLS * frame.cell) * (1, -1))


def _ground_check_area(frame: Grid, squares: list[SquareIndex], covered: Bounds) -> Bounds:
    """Return an area around the centre of the middle square, moved into the `covered` bounds."""
    middle_square = squares[len(squares) // 2] if squares else (0, 0)
    bounds = square_bounds(frame, middle_square)
    centre = np.add(bounds[:2], bounds[2:]) / 2
    margin = np.minimum(np.subtract(covered[2:], covered[:2]) / 2, DETECTION_GROUND_CHECK_REACH)
    x, y = np.clip(centre, covered[:2] + margin, covered[2:] - margin).tolist()
    return expand_bounds((x, y, x, y), DETECTION_GROUND_CHECK_REACH)
