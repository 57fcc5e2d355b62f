"""Compare a solid with the heights through the sensor that recorded those."""

from dataclasses import dataclass

import cv2
import numpy as np
import shapely

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import in_cells, square
from dsmbuild.model import Floats, Grid
from dsmbuild.outline import sides_of
from dsmbuild.roof.raster.placement import CellPlacement, place_cells
from dsmbuild.roof.shapes.samples import outline_effects
from dsmbuild.sensor import Sensor, is_coarse
from dsmbuild.solid.fit import Fit, fit_of, misfit_patches, roof_heights, triangle_distances
from dsmbuild.survey.observation import Measurements

#: Heights that change by more than this many metres per metre show a wall.
WALL_GRADIENT = 2.5


@dataclass(frozen=True)
class SensorWindow:
    """A window of a raster, with what its sensor does to a roof on one outline."""

    grid: Grid
    place: CellPlacement
    sensor: Sensor
    cover: Floats
    beyond: Floats
    slack: (
        Floats  # the metres by which rounding and the wall along the outline may change each cell
    )

    @classmethod
    def of(cls, grid: Grid, outline: shapely.Geometry, sensor: Sensor) -> "SensorWindow | None":
        """Return None for a sensor that records a roof as it is."""
        if sensor.kind != "max" and not is_coarse(sensor, grid.cell):
            return None
        place = place_cells(grid, outline, sides_of(outline))
        if np.isnan(grid.z[place.inside]).all():
            return None
        cover, beyond, variance = outline_effects(grid, place, sensor, np.zeros_like(place.inside))
        return cls(grid, place, sensor, cover, beyond, sensor.step / 2 + 2 * np.sqrt(variance))

    def gaps(self, points: Floats, triangles: Floats) -> Floats:
        """Return how far each of the cells' points lies from what would be recorded of a solid."""
        gaps = triangle_distances(points, triangles)
        inside, cell = self.place.inside, self.grid.cell
        roof = np.full(inside.shape, np.nan)
        places = np.column_stack([self.place.x[inside], self.place.y[inside], roof[inside]])
        roof[inside] = roof_heights(places, triangles)
        is_roof = ~np.isnan(roof)
        if not is_roof.any():
            return gaps
        roof = roof.take(nearest_cells(is_roof))

        optics = self.sensor.optics(cell)
        gradient = np.hypot(*np.gradient(roof, cell))
        recorded = roof + optics.dilation * gradient
        if self.sensor.kind == "stereo":
            recorded = cv2.GaussianBlur(roof, (0, 0), optics.ridge_width / cell)
        recorded += (1 - self.cover) * (self.beyond - recorded)
        # A cell across a ridge or a valley is off its centre by up to an eighth of the bend there.
        bend = np.minimum(np.abs(cv2.Laplacian(roof, -1)), WALL_GRADIENT * cell)
        off = np.maximum(np.abs(self.grid.z - recorded) - self.slack - bend / 8, 0)
        off /= np.hypot(np.minimum(gradient, WALL_GRADIENT), 1)

        # Near a wall the record is uncertain, and a point on the wall itself is no misfit.
        is_wall = (gradient > WALL_GRADIENT) | ~is_roof
        reach = square(in_cells(2 * optics.wall_width, cell))
        is_near_wall = cv2.dilate(is_wall.view(np.uint8), reach).view(bool)
        left, _, _, top = self.grid.bounds
        rows = ((top - points[:, 1]) / cell).astype(int)
        cols = ((points[:, 0] - left) / cell).astype(int)
        through = np.where(is_roof[rows, cols], off[rows, cols], gaps)
        return np.where(is_near_wall[rows, cols], np.fmin(through, gaps), through)


def residuals_through_sensor(
    recording: SensorWindow | None, points: Measurements, triangles: Floats
) -> Floats:
    """Return how far each measurement lies from some triangles, through its sensor if that matters."""
    if recording is None or points.cell != recording.grid.cell:
        return triangle_distances(points.xyz, triangles)
    return recording.gaps(points.xyz, triangles)


def fit_from_residuals(points: Measurements, gaps: Floats) -> Fit:
    """Return the fit of a model from which the measurements lie this far."""
    return fit_of(gaps, misfit_patches(points.xyz, gaps, points.cell, points.corner)[1])
