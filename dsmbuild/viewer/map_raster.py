"""Heights or colours on a rectangle of the map, and how they are packed for the page."""

import base64
from typing import Any, NamedTuple

import cv2
import numpy as np
from rasterio.features import rasterize
from rasterio.transform import Affine
from shapely.affinity import scale

from dsmbuild.building import Building
from dsmbuild.landform import Landform
from dsmbuild.model import Bounds, Floats, Ints
from dsmbuild.viewer.scene_mesh import deflate_to_text

#: The page gets heights in steps of this many metres, which is less than the noise of any DSM.
PAGE_HEIGHT_STEP = 0.02
#: The most steps that 16 bits can count, beside the level 0 of an empty cell.
MAX_PAGE_HEIGHT_STEPS = 65_000
#: The quality of the page's WebP images, from 1 to 100. Less leaves blotches on plain ground.
PAGE_IMAGE_QUALITY = 90


class MapRaster(NamedTuple):
    """Values on north-up cells, which need not be square.

    Attributes
    ----------
    values : (rows, cols) or (rows, cols, bands) array
        Heights in metres with NaN in the empty cells, or colours from 0 to 255.
    bounds : Bounds
        The outer edges of the cells, in metres.
    """

    values: np.ndarray
    bounds: Bounds

    def centres(self) -> tuple[Floats, Floats]:
        """Return the x of each column and the y of each row."""
        left, bottom, right, top = self.bounds
        rows, cols = self.values.shape[:2]
        x = left + (np.arange(cols) + 0.5) * (right - left) / cols
        y = top - (np.arange(rows) + 0.5) * (top - bottom) / rows
        return x, y

    def at(self, x: Floats, y: Floats) -> np.ndarray:
        """Interpolate the values at some (rows, cols) places. The outer cells run on for ever."""
        left, bottom, right, top = self.bounds
        rows, cols = self.values.shape[:2]
        col = ((x - left) * cols / (right - left) - 0.5).astype(np.float32)
        row = ((top - y) * rows / (top - bottom) - 0.5).astype(np.float32)
        return cv2.remap(self.values, col, row, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def building_numbers(buildings: list[Building], bounds: Bounds, shape: tuple[int, ...]) -> Ints:
    """Return for each cell the index of the building whose outline holds its centre, or -1."""
    outlines = [
        (scale(polygon, building.units.xy, building.units.xy, origin=(0, 0)), number)
        for number, building in enumerate(buildings)
        if building.solids and not isinstance(building, Landform)
        for polygon in building.outline
    ]
    rows, cols = shape[:2]
    numbers = np.full((rows, cols), -1, np.int32)
    left, bottom, right, top = bounds
    transform = Affine((right - left) / cols, 0, left, 0, (bottom - top) / rows, top)
    if outlines:
        rasterize(outlines, out=numbers, transform=transform)
    return numbers


def encode_heights(heights: MapRaster, origin: Floats) -> dict[str, Any]:
    """Pack heights for ``assets/ground.js``, relative to the origin of the scene.

    A height is `low` plus its level times `step`, and level 0 is an empty cell. Each level is
    stored as its difference from the one before, since small numbers deflate well.
    """
    z = heights.values.astype(float) - origin[2]
    lowest = float(np.nanmin(z))
    highest = float(np.nanmax(z))
    step = max(PAGE_HEIGHT_STEP, (highest - lowest) / MAX_PAGE_HEIGHT_STEPS)
    levels = np.nan_to_num(np.rint((z - lowest) / step) + 1).astype("<u2").ravel()
    differences = np.diff(levels, prepend=np.uint16(0))
    rows, cols = z.shape
    return {
        "bounds": _relative_bounds(heights.bounds, origin),
        "rows": rows,
        "cols": cols,
        "low": lowest - step,
        "high": highest,
        "step": step,
        "differences": deflate_to_text(differences),
    }


def encode_image(image: MapRaster, origin: Floats) -> dict[str, Any]:
    """Pack an RGBA image for ``assets/ground.js``, relative to the origin of the scene."""
    bgra = cv2.cvtColor(image.values, cv2.COLOR_RGBA2BGRA)
    _, webp = cv2.imencode(".webp", bgra, [cv2.IMWRITE_WEBP_QUALITY, PAGE_IMAGE_QUALITY])
    return {
        "bounds": _relative_bounds(image.bounds, origin),
        "webp": base64.b64encode(webp.tobytes()).decode(),
    }


def _relative_bounds(bounds: Bounds, origin: Floats) -> list[float]:
    return (np.array(bounds) - np.tile(origin[:2], 2)).round(3).tolist()
