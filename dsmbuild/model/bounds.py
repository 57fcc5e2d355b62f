"""Bounding boxes on the map."""

from typing import Any

import numpy as np

#: A bounding box is (left, bottom, right, top), as in shapely and rasterio.
Bounds = tuple[float, float, float, float]


def expand_bounds(bounds: Bounds, margin: float) -> Bounds:
    """Return the bounds with a margin added on every side."""
    left, bottom, right, top = bounds
    return left - margin, bottom - margin, right + margin, top + margin


def scale_bounds(bounds: Bounds, factor: float) -> Bounds:
    """Return the bounds with every coordinate multiplied by a factor, as for a change of unit."""
    left, bottom, right, top = bounds
    return left * factor, bottom * factor, right * factor, top * factor


def bounds_area(bounds: Bounds) -> float:
    """Return the area within the bounds."""
    left, bottom, right, top = bounds
    return (right - left) * (top - bottom)


def overlap(one: Bounds, other: Bounds) -> bool:
    """Return whether two bounds overlap or touch."""
    left, bottom, right, top = one
    other_left, other_bottom, other_right, other_top = other
    overlaps_in_x = left <= other_right and other_left <= right
    overlaps_in_y = bottom <= other_top and other_bottom <= top
    return overlaps_in_x and overlaps_in_y


def contains(outer: Bounds, inner: Bounds) -> bool:
    """Return whether no part of the inner bounds lies outside the outer ones."""
    left, bottom, right, top = outer
    inner_left, inner_bottom, inner_right, inner_top = inner
    contains_in_x = left <= inner_left and inner_right <= right
    contains_in_y = bottom <= inner_bottom and inner_top <= top
    return contains_in_x and contains_in_y


def enclosing_bounds(boxes: Any) -> Bounds:
    """Return the smallest bounds around some boxes (n, 4). Rows of NaN are ignored."""
    boxes = np.asarray(boxes, float)
    left, bottom = np.nanmin(boxes[:, :2], axis=0).tolist()
    right, top = np.nanmax(boxes[:, 2:], axis=0).tolist()
    return left, bottom, right, top
