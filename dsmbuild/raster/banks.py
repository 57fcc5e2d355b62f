"""Correct `bare_ground` where detection needs it, by one rule: the ground runs on, and a roof ends in walls.

A steep bank is as planar as a roof, and the middle of a vast roof is as far from anything lower as a field.
"""

import cv2
import numpy as np

from dsmbuild.model import LOWEST, Floats, Ints, Mask

STEEPEST = 0.9  # m per m
HIGHEST_RISE = 1.0  # m per cell
WALL = 1.5  # m
LEAST_CONTACT = 3.0  # m of border with the ground
VAST, HALL, PARAPET = 2000.0, 3.0, 3.0  # m² and m: of a roof that may pass for ground; m from its edge to its wall
WALLED = 0.7  # of its border
ROUNDS = 12  # planes, one above the other

_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


def without_halls(ground: Mask, z: Floats, cell: float) -> Mask:
    """Drop the wide stretches that stand on high walls. Both are (rows, cols); `z` is `LOWEST` off the survey."""
    reach = np.ones((2 * round(PARAPET / cell) + 1,) * 2, np.uint8)
    known = np.where(z > LOWEST, z, np.float32(np.inf))
    is_top, is_edge = z - cv2.erode(known, reach) > HALL, z - cv2.erode(known, _CROSS) > WALL
    is_open = cv2.erode(z, reach, borderValue=LOWEST) == LOWEST  # there a border says nothing
    count, stretches = cv2.connectedComponents((ground & ~is_edge).view(np.uint8), connectivity=4)
    for k in np.flatnonzero(np.bincount(stretches.ravel(), minlength=count)[1:] * cell**2 > VAST) + 1:
        stretch = (stretches == k).view(np.uint8)
        cols, rows = np.vstack(cv2.findContours(stretch, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0])[:, 0].T
        if len(border := is_top[rows, cols][~is_open[rows, cols]]) and border.mean() > WALLED:
            ground = ground & ~(cv2.dilate(stretch, reach).view(bool) & (is_top | stretch.view(bool)))
    return ground


def with_banks(ground: Mask, z: Floats, planes: Ints, cell: float) -> Mask:
    """Add the `planes`, numbered from 1, that border on more ground than walls. All are (rows, cols), without gaps."""
    count, rise = planes.max() + 1, min(STEEPEST * cell, HIGHEST_RISE)
    drop = z - cv2.erode(z, _CROSS)
    is_smooth = (drop <= rise) & (cv2.dilate(z, _CROSS) - z <= rise)
    is_rim = cv2.morphologyEx(planes.astype(np.float32), cv2.MORPH_GRADIENT, _CROSS) > 0
    on_wall = is_rim & (z - cv2.erode(z, _CROSS, iterations=2) > WALL + rise)
    walls = np.maximum(np.bincount(planes[on_wall], minlength=count), LEAST_CONTACT / cell)
    for _ in range(ROUNDS):
        near = ground
        for _ in range(2):  # a plane seldom reaches right into the bend at its foot
            near = cv2.dilate((near & is_smooth).view(np.uint8), _CROSS).view(bool)
        is_bank = np.bincount(planes[near & is_rim & is_smooth], minlength=count) > walls
        is_bank[0] = False
        if not (new := is_bank[planes] & ~ground).any():
            break
        ground = ground | new
    return ground
