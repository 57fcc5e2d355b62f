"""Apply and scale the affine transform of a raster.

A transform takes a column and a row to x = a col + b row + c and y = d col + e row + f.
"""

from rasterio.transform import Affine

from dsmbuild.model import Floats


def apply_transform(transform: Affine, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return the x and y of columns and rows, or the reverse for an inverse transform."""
    a, b, c, d, e, f = transform[:6]
    return a * u + b * v + c, d * u + e * v + f


def transform_in_metres(transform: Affine, xy_unit: float) -> Affine:
    """Return a transform that gives metres, for one that gives a unit of `xy_unit` metres."""
    a, b, c, d, e, f = (term * xy_unit for term in transform[:6])
    return Affine(a, b, c, d, e, f)
