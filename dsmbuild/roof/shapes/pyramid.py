"""A pyramid with any number of faces, and its robust fit to some points."""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats

#: A fit has at most this many steps, and ends with one that changes no parameter by this much.
STEPS = 8
LEAST_STEP = 0.02
#: In one step the tip moves by at most this many metres, and the plan stretches by this share.
LONGEST_MOVE = 1.0
LONGEST_STRETCH = 0.1


class Pyramid(NamedTuple):
    """Faces that fall from one tip. Their `normals` (f, 2) point outwards, and are about 1 long."""

    centre: Floats
    tip: float
    pitch: float
    normals: Floats

    def distances(self, xy: Floats) -> Floats:
        """Return the distance of some places from the centre, square to the face that each is on."""
        return ((xy - self.centre) @ self.normals.T).max(axis=1)

    def residuals(self, xyz: Floats, dilation: float) -> Floats:
        """Return the height of some points above what a sensor records there."""
        return (
            xyz[:, 2] - self.tip + self.pitch * np.maximum(self.distances(xyz[:, :2]) - dilation, 0)
        )


def regular_normals(count: int, angle: float) -> Floats:
    """Return the normals of a regular pyramid, the first of which points along an angle."""
    bearings = angle + 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(bearings), np.sin(bearings)])


def fit_pyramid(
    start: Pyramid, xyz: Floats, *, dilation: float, noise: float, jitter: float, is_oblong: bool
) -> Pyramid:
    """Fit a pyramid by Gauss and Newton's method, with less weight on the points far from it.

    `noise` is the error of a height and `jitter` that of its place, in metres. An oblong pyramid
    may be steeper on every other face.
    """
    values = np.array([*start.centre, start.tip, start.pitch])
    normals = start.normals.copy()
    _fit(
        np.ascontiguousarray(xyz, float),
        values,
        normals,
        (dilation, noise, jitter),
        float(is_oblong),
    )
    return Pyramid(values[:2], float(values[2]), float(values[3]), normals)


@kernel
def peak_measures(xyz: Floats) -> tuple[float, float, float]:
    """Return how some points (n, 3) fall away from the highest of them.

    The result is the fall per metre of distance, the correlation of fall and distance, and the
    share of the scatter in height that a plane leaves.
    """
    top = 0
    for i in range(len(xyz)):
        top = i if xyz[i, 2] > xyz[top, 2] else top
    # The means and the covariances of x, y, z and the distance.
    point, mean, cov = np.zeros(4), np.zeros(4), np.zeros((4, 4))
    for i in range(len(xyz)):
        for j in range(3):
            point[j] = xyz[i, j] - xyz[top, j]
        point[3] = math.sqrt(point[0] ** 2 + point[1] ** 2)
        for j in range(4):
            mean[j] += point[j] / len(xyz)
            for k in range(4):
                cov[j, k] += point[j] * point[k] / len(xyz)
    for j in range(4):
        for k in range(4):
            cov[j, k] -= mean[j] * mean[k] - 1e-9 * (j == k)
    in_plane = (
        cov[1, 1] * cov[0, 2] ** 2
        - 2 * cov[0, 1] * cov[0, 2] * cov[1, 2]
        + cov[0, 0] * cov[1, 2] ** 2
    )
    in_plane /= cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2
    bulge = math.sqrt(max(1 - in_plane / cov[2, 2], 0.0))
    return -cov[2, 3] / cov[3, 3], -cov[2, 3] / math.sqrt(cov[2, 2] * cov[3, 3]), bulge


@kernel
def _fit(
    xyz: Floats, values: Floats, normals: Floats, sensor: tuple[float, float, float], oblong: float
) -> None:
    """Change the x, y, tip and pitch in `values`, and the `normals`."""
    dilation, noise, jitter = sensor
    rows = np.empty((len(xyz), 6))
    for _ in range(STEPS):
        _linearise(xyz, values, normals, dilation, oblong, rows)
        scale = max(noise**2 + (jitter * values[3]) ** 2, _median_square(rows[:, 5]))
        system = np.zeros((5, 6))
        _solve(rows, scale, system)
        for axis in range(2):
            values[axis] += min(max(system[axis, 5], -LONGEST_MOVE), LONGEST_MOVE)
        values[2] += system[2, 5]
        values[3] += system[3, 5]
        stretch = min(max(system[4, 5], -LONGEST_STRETCH), LONGEST_STRETCH)
        for face in range(len(normals)):
            for axis in range(2):
                normals[face, axis] *= 1 - stretch if face % 2 else 1 + stretch
        largest = 0.0
        for k in range(5):
            largest = max(largest, abs(system[k, 5]))
        if largest < LEAST_STEP:
            break


@kernel
def _linearise(
    xyz: Floats, values: Floats, normals: Floats, dilation: float, oblong: float, rows: Floats
) -> None:
    """Give each point a row of its height's derivatives by the five parameters, and its residual."""
    tip, pitch = values[2], values[3]
    for i in range(len(xyz)):
        distance, face = -math.inf, 0
        for k in range(len(normals)):
            run = (xyz[i, 0] - values[0]) * normals[k, 0] + (xyz[i, 1] - values[1]) * normals[k, 1]
            if run > distance:
                distance, face = run, k
        rows[i, 0] = pitch * normals[face, 0]
        rows[i, 1] = pitch * normals[face, 1]
        rows[i, 2] = 1.0
        rows[i, 3] = dilation - distance
        rows[i, 4] = oblong * pitch * (distance if face % 2 else -distance)
        rows[i, 5] = xyz[i, 2] - tip + pitch * max(distance - dilation, 0.0)


@kernel
def _median_square(residuals: Floats) -> float:
    """Return the median of the squares by bisection, to about a percent."""
    low, high = 1e-4, 1e4
    for _ in range(11):
        middle, below = math.sqrt(low * high), 0
        for residual in residuals:
            below += residual * residual < middle
        if 2 * below < len(residuals):
            low = middle
        else:
            high = middle
    return high


@kernel
def _solve(rows: Floats, scale: float, system: Floats) -> None:
    """Solve the weighted normal equations of the rows, into the last column of an empty `system`."""
    for i in range(len(rows)):
        weight = 1 / (1 + rows[i, 5] ** 2 / (2 * scale))
        for j in range(5):
            for k in range(6):
                system[j, k] += weight * rows[i, j] * rows[i, k]
    for j in range(5):
        system[j, j] += 0.01
    for j in range(5):
        for k in range(5, j - 1, -1):
            system[j, k] /= system[j, j]
        for other in range(5):
            for k in range(5, j - 1 if other != j else 5, -1):
                system[other, k] -= system[other, j] * system[j, k]
