"""How a surface model was made, and therefore how it distorts the shape of a roof."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Planes that are grown in lidar cells of up to this many metres can be trusted.
MAX_FINE_CELL_SIZE = 0.7

#: The choices of ``--sensor``.
SENSORS = ("auto", "mean", "max", "stereo")
#: The words for each kind of sensor in messages and reports.
SENSOR_DESCRIPTIONS = {
    "mean": "cell means",
    "max": "cell maxima",
    "stereo": "image matching",
    "points": "lidar points",
}

#: The noise in metres of lidar, together with the unevenness of a real roof.
LIDAR_NOISE = 0.05
#: Lidar cells of less than this many m² are not independent. They share their pulses, or the roof
#: tile that those pulses hit.
MIN_LIDAR_SAMPLE_AREA = 0.5
#: An independent height covers at least this share of the squared correlation distance.
CORRELATED_AREA_SHARE = 0.4
#: An independent height covers at least this many m² per metre of the heights' quantisation step.
SAMPLE_AREA_PER_HEIGHT_STEP = 1.5
#: Image matching misplaces the edge of a roof by this many times the noise.
STEREO_EDGE_ERROR = 2.0
#: The cell widths in metres for which the usual number of lidar points is given below.
TYPICAL_LIDAR_CELL_SIZES = (0.5, 1.0)
#: A cell of each of those widths usually holds this many lidar points.
TYPICAL_POINTS_PER_CELL = (2.5, 4.0)


class Optics(NamedTuple):
    """How a sensor softens a roof. All lengths are in metres.

    Attributes
    ----------
    wall_width, ridge_width, valley_width : float
        The standard deviation of the transition at a wall, at a ridge or a hip, and at a valley.
    dilation : float
        High parts come out wider by this much, so a slope is lifted by this times its gradient.
    jitter : float
        The standard deviation of the place at which a height was measured.
    wall_variance : float
        The share of the variance of the heights across a wall that is left in a cell on it.
    """

    wall_width: float
    ridge_width: float
    valley_width: float
    dilation: float
    jitter: float
    wall_variance: float


@dataclass(frozen=True)
class Sensor:
    """The assumed error model of the heights around a building.

    Attributes
    ----------
    kind : str
        One of the keys of `SENSOR_DESCRIPTIONS`.
    noise : float
        The standard deviation of the heights on a level roof, in metres.
    correlation : float
        The distance in metres over which that noise is correlated.
    blur : float
        The standard deviation in metres of the ramp at a wall, in image matching.
    step : float
        The quantisation step in metres, of which all heights are multiples. It is 0 for none.
    """

    kind: str = "mean"
    noise: float = LIDAR_NOISE
    correlation: float = 0.0
    blur: float = 0.0
    step: float = 0.0

    def __str__(self) -> str:
        description = SENSOR_DESCRIPTIONS[self.kind]
        if self.step:
            return f"{description} in steps of {self.step:.2g} m"
        return description

    @property
    def is_filtered(self) -> bool:
        """Whether the walls are more misplaced than blurred, as in filtered satellite stereo."""
        return self.kind == "stereo" and self.blur < STEREO_EDGE_ERROR * self.noise / 2

    def sample_area(self, cell: float) -> float:
        """Return the m² that hold one independent height, in a raster with cells of this width."""
        return max(
            cell**2,
            MIN_LIDAR_SAMPLE_AREA,
            CORRELATED_AREA_SHARE * self.correlation**2,
            SAMPLE_AREA_PER_HEIGHT_STEP * self.step,
        )

    def lift(self, planes: NDArray[np.floating], cell: float) -> NDArray[np.floating]:
        """Return how many metres too high each of some planes (k, 3) is recorded."""
        gradient = np.hypot(planes[:, 0], planes[:, 1])
        return self.optics(cell).dilation * gradient

    def optics(self, cell: float) -> Optics:
        """Return how this sensor softens a roof, in cells that are `cell` metres wide."""
        if self.kind == "stereo":
            return self._stereo_optics(cell)
        if self.kind == "max":
            return _cell_maximum_optics(cell)
        if self.kind == "points":
            return _point_optics()
        return _cell_mean_optics(cell)

    def _stereo_optics(self, cell: float) -> Optics:
        """Return the optics of image matching."""
        width = max(self.blur, STEREO_EDGE_ERROR * self.noise, _averaging_width(cell))
        optics = Optics(
            wall_width=width,
            ridge_width=width,
            valley_width=width,
            dilation=0.0,
            jitter=width / 4,
            wall_variance=0.1,
        )
        if self.is_filtered:
            # The filter keeps the walls sharp, and rounds off the ridges all the more. What is
            # left of the pitch shows near the eaves, so the cells there must count.
            ridge_width = self.correlation / 2 if self.correlation else width
            return optics._replace(ridge_width=ridge_width, wall_variance=0.03)
        return optics


def _cell_mean_optics(cell: float) -> Optics:
    """Return the optics of a raster that holds the mean of the lidar points in each cell."""
    width = _averaging_width(cell)
    return Optics(
        wall_width=width,
        ridge_width=width,
        valley_width=width,
        dilation=0.0,
        jitter=0.15 * cell,
        wall_variance=0.3,
    )


def _cell_maximum_optics(cell: float) -> Optics:
    """Return the optics of a raster that holds the highest lidar point of each cell.

    The highest of a few points lies uphill of the centre, give or take 0.2 cells. It never tops a
    ridge, and one point on the high side of a wall is enough to raise the cell.
    """
    points = float(np.interp(cell, TYPICAL_LIDAR_CELL_SIZES, TYPICAL_POINTS_PER_CELL))
    # On average the last of n random points lies n / (n + 1) of the way across the cell.
    uphill = cell * (points / (points + 1) - 0.5)
    return Optics(
        wall_width=0.16 * cell,
        ridge_width=0.45 * cell,
        valley_width=0.15 * cell,
        dilation=uphill,
        jitter=0.2 * cell,
        wall_variance=0.6,
    )


def _point_optics() -> Optics:
    """Return the optics of lidar points that are not gridded."""
    return Optics(
        wall_width=0.1,
        ridge_width=0.02,
        valley_width=0.02,
        dilation=0.0,
        jitter=0.05,
        wall_variance=1.0,
    )


def _averaging_width(cell: float) -> float:
    """Return the standard deviation of a uniform distribution across one cell."""
    return cell / math.sqrt(12)


def is_coarse(sensor: Sensor, cell: float) -> bool:
    """Return whether a sensor alters the shape of a roof so much that grown planes mislead."""
    if sensor.kind == "stereo" or sensor.step > 0:
        return True
    return sensor.kind != "points" and cell > MAX_FINE_CELL_SIZE
