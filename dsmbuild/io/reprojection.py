"""The change from the CRS of some heights to the CRS in which a run works."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from pyproj.enums import TransformDirection

from dsmbuild.io.crs import horizontal_crs
from dsmbuild.model import Bounds, Floats


@dataclass(frozen=True)
class Reprojection:
    """A change of the horizontal coordinates, which is small enough to send to a worker.

    Attributes
    ----------
    source, target : str
        The CRS of the files and that of the run, as WKT.
    """

    source: str
    target: str

    @classmethod
    def between(cls, source: CRS, target: CRS) -> "Reprojection":
        return cls(horizontal_crs(source).to_2d().to_wkt(), horizontal_crs(target).to_2d().to_wkt())

    def forward(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the places on the run's map. Those that have none are infinite."""
        return _transformer(self.source, self.target).transform(x, y)

    def inverse(self, x: Floats, y: Floats, *, near: float) -> tuple[Floats, Floats]:
        """Return the places in the files' CRS. A longitude lies within 180° of `near`."""
        transformer = _transformer(self.source, self.target)
        x, y = transformer.transform(x, y, direction=TransformDirection.INVERSE)
        if transformer.source_crs and transformer.source_crs.is_geographic:
            x = x - 360 * np.round((x - near) / 360)
        return x, y

    def bounds(self, bounds: Bounds) -> Bounds:
        """Return the bounds on the run's map around some bounds in the files' CRS."""
        return _transformer(self.source, self.target).transform_bounds(*bounds)

    def length(self, x: float, y: float, dx: float, dy: float) -> float:
        """Return the length on the run's map of a short step from a place in the files' CRS."""
        east, north = self.forward(np.array([x, x + dx]), np.array([y, y + dy]))
        return math.hypot(east[1] - east[0], north[1] - north[0])


@functools.lru_cache(maxsize=8)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)
