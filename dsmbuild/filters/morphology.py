"""Grey-scale morphology on heights with empty cells."""

import functools
from collections.abc import Iterator

import cv2
import numpy as np

from dsmbuild.model import Floats, Mask

#: A height that stands in for an empty cell, so that a minimum ignores it.
FAR_HEIGHT = np.float32(1e30)
#: The structuring element of a cell and the four cells that share a side with it.
CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


@functools.cache
def square(radius: int) -> np.ndarray:
    """Return a square structuring element that reaches `radius` cells from its centre."""
    return np.ones((2 * radius + 1, 2 * radius + 1), np.uint8)


@functools.cache
def disc(radius: int) -> np.ndarray:
    """Return a round structuring element that reaches `radius` cells from its centre."""
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


def in_cells(length: float, cell: float) -> int:
    """Return the number of cells that is nearest to a length, and at least one."""
    return max(round(length / cell), 1)


def dilate_mask(mask: Mask, element: np.ndarray) -> Mask:
    """Return the cells from which the structuring element reaches a cell of the mask."""
    return cv2.dilate(mask.view(np.uint8), element).view(bool)


def neighbour_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values on both sides of every side between two cells, as two flat arrays.

    The sides between rows come first, and then those between columns.
    """
    first = np.concatenate([values[:-1].ravel(), values[:, :-1].ravel()])
    second = np.concatenate([values[1:].ravel(), values[:, 1:].ravel()])
    return first, second


def replace_empty(z: Floats, value: float | np.floating) -> Floats:
    """Return a copy of the heights in single precision, with `value` in the empty cells."""
    return cv2.patchNaNs(np.array(z, np.float32, order="C"), float(value))


def with_empty_rim(z: Floats) -> Floats:
    """Return the heights with one more cell all round, which is empty."""
    rows, cols = z.shape
    padded = np.full((rows + 2, cols + 2), np.nan, z.dtype)
    padded[1:-1, 1:-1] = z
    return padded


def block_minimum(z: Floats, size: int) -> Floats:
    """Return the lowest height in each block of `size` by `size` cells, or NaN if it has none."""
    return np.ascontiguousarray(_lowest_of_rows(_lowest_of_rows(z, size).T, size).T)


def _lowest_of_rows(z: Floats, size: int) -> Floats:
    """Merge every `size` rows into one that has their lowest heights."""
    lowest = z[::size].astype(np.float32)
    for first in range(1, size):
        rows = z[first::size]
        np.fmin(lowest[: len(rows)], rows, out=lowest[: len(rows)])
    return lowest


def openings(z: Floats, domain: Mask, largest: int) -> Iterator[tuple[int, Floats]]:
    """Yield each radius up to `largest` cells, with the opening of the heights by that octagon.

    Only the cells of the `domain` take part, and the results have no meaning beyond it. An octagon
    is nearly as round as a disc, and is built from squares and crosses in a fraction of the time.
    """
    eroded = np.where(domain, z, FAR_HEIGHT)
    ceiling = np.where(domain, FAR_HEIGHT, -FAR_HEIGHT)
    for radius in range(1, largest + 1):
        # Each erosion builds on the last, with a cross and a square in turn.
        eroded = cv2.erode(eroded, CROSS if radius % 2 else square(1))
        opened = cv2.dilate(np.minimum(eroded, ceiling), square(radius // 2))
        yield radius, cv2.dilate(opened, CROSS, iterations=(radius + 1) // 2)
