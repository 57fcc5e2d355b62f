"""Carry the ground up banks that are too steep for `bare_ground`.

A bank is as planar as a roof. But it runs into the ground, where a roof ends in walls.
"""

import cv2
import numpy as np

from dsmbuild.model import Floats, Ints, Mask

STEEPEST = 0.9  # m per m
HIGHEST_RISE = 1.0  # m per cell
WALL = 1.5  # m
LEAST_CONTACT = 3.0  # m of border with the ground
ROUNDS = 12  # planes, one above the other

_CROSS = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))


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
