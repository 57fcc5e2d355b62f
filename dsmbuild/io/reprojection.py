"""Transform coordinates from the CRS of the input files to the CRS in which a run works."""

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
        The CRS of the files and the CRS of the run, as WKT.
    """

    source: str
    target: str

    @classmethod
    def between(cls, source: CRS, target: CRS) -> "Reprojection":
        """Return the reprojection between the horizontal parts of two systems."""
        return cls(
            source=horizontal_crs(source).to_2d().to_wkt(),
            target=horizontal_crs(target).to_2d().to_wkt(),
        )

    def forward(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return positions in the target CRS. A position that has no place there is infinite."""
        return _cached_transformer(self.source, self.target).transform(x, y)

    def inverse(self, x: Floats, y: Floats, *, near: float) -> tuple[Floats, Floats]:
        """Return positions in the source CRS. A longitude lies within 180° of `near`."""
        transformer = _cached_transformer(self.source, self.target)
        x, y = transformer.transform(x, y, direction=TransformDirection.INVERSE)
        if transformer.source_crs and transformer.source_crs.is_geographic:
            x = x - 360 * np.round((x - near) / 360)
        return x, y

    def bounds(self, bounds: Bounds) -> Bounds:
        """Return the bounds in the target CRS that enclose some bounds in the source CRS."""
        return _cached_transformer(self.source, self.target).transform_bounds(*bounds)

    def length(self, x: float, y: float, dx: float, dy: float) -> float:
        """Return the length in the target CRS of a short step from a place in the source CRS."""
        east, north = self.forward(np.array([x, x + dx]), np.array([y, y + dy]))
        return math.hypot(east[1] - east[0], north[1] - north[0])


@functools.lru_cache(maxsize=8)
def _cached_transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)
