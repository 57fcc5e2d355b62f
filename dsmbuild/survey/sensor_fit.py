"""Compare a solid with the heights through the sensor that recorded them.

A surface model of cell maxima lifts every slope, and image matching blurs ridges and walls. So a
cell is compared with what its sensor would have recorded of the solid, and not with the solid.
"""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
import shapely

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import in_cells, square
from dsmbuild.model import Floats, Grid
from dsmbuild.model.grid import nearest_cell_indices
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.placement import CellPlacement, place_cells
from dsmbuild.roof.shapes.samples import outline_effects
from dsmbuild.sensor import Sensor, is_coarse
from dsmbuild.solid.fit import Fit, misfit_patches, roof_heights, summarise_fit, triangle_distances
from dsmbuild.survey.measurements import Measurements

#: A model whose height changes by more than this many metres per metre has a wall there.
MODEL_WALL_GRADIENT = 2.5


@dataclass(frozen=True)
class SensorWindow:
    """A window of a raster, with what its sensor does to a roof on one outline.

    Attributes
    ----------
    grid : Grid
        The measured heights.
    placement : CellPlacement
        Where each cell lies relative to the outline.
    sensor : Sensor
        How the heights were made.
    cover : (rows, cols) array
        The share of each cell's height that comes from inside the outline.
    beyond : (rows, cols) array
        The height outside the outline from which the rest comes.
    slack : (rows, cols) array
        The metres by which rounding and the wall along the outline may change each cell.
    """

    grid: Grid
    placement: CellPlacement
    sensor: Sensor
    cover: Floats
    beyond: Floats
    slack: Floats

    @classmethod
    def of(cls, grid: Grid, outline: shapely.Geometry, sensor: Sensor) -> Self | None:
        """Describe a window, or return None if its sensor records a roof as it is."""
        if sensor.kind != "max" and not is_coarse(sensor, grid.cell):
            return None
        placement = place_cells(grid, outline, outline_sides(outline))
        if np.isnan(grid.z[placement.inside]).all():
            return None
        no_cells = np.zeros(grid.z.shape, bool)
        cover, beyond, variance = outline_effects(grid, placement, sensor, no_cells)
        slack = sensor.step / 2 + 2 * np.sqrt(variance)
        return cls(grid, placement, sensor, cover, beyond, slack)

    def gaps(self, points: Floats, triangles: Floats) -> Floats:
        """Return how far each of the cells' points (n, 3) lies from the record of a solid."""
        direct = triangle_distances(points, triangles)
        roof = self._roof_heights(triangles)
        is_roof = ~np.isnan(roof)
        if not is_roof.any():
            return direct
        cell = self.grid.cell
        roof = roof.take(nearest_cells(is_roof))
        rise_across = cv2.Sobel(roof, -1, 1, 0, ksize=1)
        rise_down = cv2.Sobel(roof, -1, 0, 1, ksize=1)
        gradient = np.sqrt(rise_across**2 + rise_down**2) / (2 * cell)
        residuals = self._cell_residuals(roof, gradient)

        rows, cols = nearest_cell_indices(self.grid, points)
        through_sensor = np.where(is_roof[rows, cols], residuals[rows, cols], direct)

        # Near a wall the record is uncertain, and a point on the wall itself is no misfit.
        is_wall = (gradient > MODEL_WALL_GRADIENT) | ~is_roof
        reach = square(in_cells(2 * self.sensor.optics(cell).wall_width, cell))
        is_near_wall = cv2.dilate(is_wall.view(np.uint8), reach).view(bool)
        return np.where(is_near_wall[rows, cols], np.fmin(through_sensor, direct), through_sensor)

    def _roof_heights(self, triangles: Floats) -> Floats:
        """Return the height of a solid in each cell, and NaN beside it."""
        inside = self.placement.inside
        roof = np.full(inside.shape, np.nan)
        places = np.column_stack([self.placement.x[inside], self.placement.y[inside], roof[inside]])
        roof[inside] = roof_heights(places, triangles)
        return roof

    def _cell_residuals(self, roof: Floats, gradient: Floats) -> Floats:
        """Return each cell's distance from the record of a roof, less what the sensor explains."""
        cell = self.grid.cell
        optics = self.sensor.optics(cell)
        if self.sensor.kind == "stereo":
            recorded = cv2.GaussianBlur(roof, (0, 0), optics.ridge_width / cell)
        else:
            recorded = roof + optics.dilation * gradient
        recorded += (1 - self.cover) * (self.beyond - recorded)

        # A cell across a ridge or a valley is off its centre by up to an eighth of the bend there.
        bend = np.minimum(np.abs(cv2.Laplacian(roof, -1)), MODEL_WALL_GRADIENT * cell)
        vertical = np.maximum(np.abs(self.grid.z - recorded) - self.slack - bend / 8, 0)
        return np.asarray(vertical / np.sqrt(np.minimum(gradient, MODEL_WALL_GRADIENT) ** 2 + 1))


def residuals_through_sensor(
    window: SensorWindow | None, points: Measurements, triangles: Floats
) -> Floats:
    """Return the distance of each measurement from some triangles, through any sensor."""
    if window is None or points.cell != window.grid.cell:
        return triangle_distances(points.xyz, triangles)
    return window.gaps(points.xyz, triangles)


def fit_from_residuals(points: Measurements, residuals: Floats) -> Fit:
    """Return the fit of a model from which the measurements lie this far."""
    _, patch_areas = misfit_patches(points.xyz, residuals, points.cell, points.corner)
    return summarise_fit(residuals, patch_areas)
