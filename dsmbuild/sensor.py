"""How a surface model was made, and so what it records of a roof."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Planes that grow in lidar cells of up to this many metres can be trusted.
FINE_CELL = 0.7

#: The choices of ``--sensor``.
SENSORS = ("auto", "mean", "max", "stereo")
DESCRIPTIONS = {
    "mean": "cell means",
    "max": "cell maxima",
    "stereo": "image matching",
    "points": "lidar points",
}

#: The noise in metres of lidar, together with the unevenness of a real roof.
LIDAR_NOISE = 0.05
#: Lidar cells of less than this many m² share their pulses, or the tile that those hit.
LIDAR_SAMPLE = 0.5
#: An independent height covers this share of the square of the distance of correlation,
CORRELATED_SHARE = 0.4
#: or this many m² for each metre of the steps in which the heights are stored.
AREA_PER_STEP = 1.5
#: The edge of a roof is out of place in image matching by this many times the noise.
EDGE_ERROR = 2.0
#: A cell of each of these widths in metres usually has this many lidar points.
CELL_WIDTHS = (0.5, 1.0)
CELL_POINTS = (2.5, 4.0)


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
    """What is assumed of the heights around a building.

    Attributes
    ----------
    kind : str
        One of the keys of `DESCRIPTIONS`.
    noise : float
        The standard deviation of the heights on a level roof, in metres.
    correlation : float
        The distance in metres over which that noise is alike.
    blur : float
        The standard deviation in metres of the ramp at a wall, in image matching.
    step : float
        The heights are multiples of this many metres, or it is 0.
    """

    kind: str = "mean"
    noise: float = LIDAR_NOISE
    correlation: float = 0.0
    blur: float = 0.0
    step: float = 0.0

    def __str__(self) -> str:
        return DESCRIPTIONS[self.kind] + (f" in steps of {self.step:.2g} m" if self.step else "")

    @property
    def is_filtered(self) -> bool:
        """Whether the walls are further out of place than they are blurred, as in satellite stereo."""
        return self.kind == "stereo" and self.blur < EDGE_ERROR * self.noise / 2

    def sample_area(self, cell: float) -> float:
        """Return the m² of a raster that hold one independent height."""
        return max(
            cell**2, LIDAR_SAMPLE, CORRELATED_SHARE * self.correlation**2, AREA_PER_STEP * self.step
        )

    def lift(self, planes: NDArray[np.floating], cell: float) -> NDArray[np.floating]:
        """Return how many metres too high each of some planes (k, 3) is recorded."""
        return self.optics(cell).dilation * np.hypot(planes[:, 0], planes[:, 1])

    def optics(self, cell: float) -> Optics:
        """Return how cells of this width soften a roof."""
        if self.kind == "stereo":
            width = max(self.blur, EDGE_ERROR * self.noise, cell / math.sqrt(12))
            if self.is_filtered:
                # The filter keeps the walls sharp, and rounds off the ridges all the more. What
                # is left of the pitch shows near the eaves, so the cells there must count.
                return Optics(width, self.correlation / 2, width, 0.0, width / 4, 0.03)
            return Optics(width, width, width, 0.0, width / 4, 0.1)
        if self.kind == "max":
            # The highest of a few points lies uphill of the centre, give or take 0.2 cells. It
            # never tops a ridge, and one point on the high side of a wall is enough.
            points = float(np.interp(cell, CELL_WIDTHS, CELL_POINTS))
            uphill = cell * (points / (points + 1) - 0.5)
            return Optics(0.16 * cell, 0.45 * cell, 0.15 * cell, uphill, 0.2 * cell, 0.6)
        if self.kind == "points":
            return Optics(0.1, 0.02, 0.02, 0.0, 0.05, 1.0)
        width = cell / math.sqrt(12)
        return Optics(width, width, width, 0.0, 0.15 * cell, 0.3)


def is_coarse(sensor: Sensor, cell: float) -> bool:
    """Return whether a sensor alters the shape of a roof so much that grown planes mislead."""
    return (
        sensor.kind == "stereo" or sensor.step > 0 or (sensor.kind != "points" and cell > FINE_CELL)
    )
