"""A pyramid with any number of faces, and its robust fit to some points.

The fit is Gauss and Newton's method with Cauchy weights, so that points on a wall or on the roof
beside a tower hardly count. It has five unknowns: the x and y of the tip, its height, the pitch,
and a *stretch* that makes every other face steeper and the faces between them gentler.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D

#: A pyramid is fitted in at most this many steps.
PYRAMID_FIT_STEPS = 8
#: The fit ends with a step that changes no unknown by this much.
MIN_PYRAMID_FIT_STEP = 0.02
#: In one step the tip moves by at most this many metres along x and along y.
MAX_PYRAMID_TIP_MOVE = 1.0
#: In one step the plan stretches by at most this share.
MAX_PYRAMID_STRETCH = 0.1
#: This is added to the diagonal of the normal equations, so that they always have a solution.
PYRAMID_FIT_DAMPING = 0.01
#: The median of the squared residuals is sought within this range of m².
MEDIAN_SQUARE_RANGE = (1e-4, 1e4)
#: This many bisections of that range give the median to about a percent.
MEDIAN_SQUARE_BISECTIONS = 11
#: This many m² are added to each variance of a peak, so that no ratio of them divides by 0.
PEAK_VARIANCE_FLOOR = 1e-9

# The unknowns, as columns of the linearised equations. The residual follows in one more column.
PYRAMID_X = 0
PYRAMID_Y = 1
PYRAMID_TIP = 2
PYRAMID_PITCH = 3
PYRAMID_STRETCH = 4
PYRAMID_UNKNOWN_COUNT = 5


class Pyramid(NamedTuple):
    """Faces that fall from one tip.

    Attributes
    ----------
    centre : (2,) array
        The x and y of the tip.
    tip : float
        The height of the tip in metres.
    pitch : float
        The fall in metres per metre of a face whose normal has a length of 1.
    normals : (f, 2) array
        The direction in which each face falls. A face with a longer normal is steeper.
    """

    centre: Floats
    tip: float
    pitch: float
    normals: Floats

    def face_distances(self, xy: Floats) -> Floats:
        """Return the distances (f, n) of points (n, 2) from the centre, along each normal."""
        return self.normals @ (xy - self.centre).T

    def distances(self, xy: Floats) -> Floats:
        """Return the distance of each point (n, 2) from the centre, along its own face's normal."""
        return self.face_distances(xy).max(axis=0)

    def residuals(self, xyz: Floats, dilation: float) -> Floats:
        """Return the height of points (n, 3) above what a sensor with this dilation records."""
        runs = np.maximum(self.distances(xyz[:, :2]) - dilation, 0)
        return xyz[:, 2] - self.tip + self.pitch * runs


def regular_normals(count: int, angle: float) -> Floats:
    """Return the normals (count, 2) of a regular pyramid, the first at an angle in radians."""
    bearings = angle + 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(bearings), np.sin(bearings)])


def peak_measures(xyz: Floats) -> tuple[float, float, float]:
    """Measure how some points (n, 3) fall away from the highest of them.

    Returns
    -------
    pitch : float
        The fall per metre of distance from the highest point.
    correlation : float
        The correlation of that fall and that distance.
    bulge : float
        The share of the heights' standard deviation that the best plane leaves.
    """
    covariance = np.zeros((4, 4))
    _sum_peak_covariance(xyz, int(xyz[:, 2].argmax()), covariance)
    var_x, var_y, var_z, var_distance = covariance.diagonal()
    cov_xy = covariance[0, 1]
    cov_xz = covariance[0, 2]
    cov_yz = covariance[1, 2]
    cov_fall_distance = -covariance[2, 3]

    pitch = cov_fall_distance / var_distance
    correlation = cov_fall_distance / np.sqrt(var_z * var_distance)
    # This is the variance of z that a linear regression on x and y explains.
    var_plane = var_y * cov_xz**2 - 2 * cov_xy * cov_xz * cov_yz + var_x * cov_yz**2
    var_plane /= var_x * var_y - cov_xy**2
    bulge = math.sqrt(max(1 - var_plane / var_z, 0.0))
    return pitch, correlation, bulge


@kernel
def _sum_peak_covariance(xyz: Floats2D, highest: int, covariance: Floats2D) -> None:
    """Fill in the blank `covariance` (4, 4) of x, y, z and the distance from the highest point."""
    count = len(xyz)
    point = np.empty(4)
    mean = np.zeros(4)
    for i in range(count):
        for axis in range(3):
            point[axis] = xyz[i, axis] - xyz[highest, axis]
        point[3] = math.sqrt(point[0] ** 2 + point[1] ** 2)
        for row in range(4):
            mean[row] += point[row] / count
            for col in range(4):
                covariance[row, col] += point[row] * point[col] / count
    for row in range(4):
        for col in range(4):
            floor = PEAK_VARIANCE_FLOOR if row == col else 0.0
            covariance[row, col] -= mean[row] * mean[col] - floor


def fit_pyramid(
    start: Pyramid, xyz: Floats, *, dilation: float, noise: float, jitter: float, is_oblong: bool
) -> Pyramid:
    """Fit a pyramid to some points, with less weight on those that lie far from it.

    Parameters
    ----------
    start : Pyramid
        The first estimate. Its normals keep their directions.
    xyz : (n, 3) array
        The points.
    dilation : float
        The sensor makes high parts wider by this many metres.
    noise, jitter : float
        The standard deviation in metres of a point's height, and of its position.
    is_oblong : bool
        Whether every other face may be steeper than the faces between.

    Returns
    -------
    Pyramid
    """
    points = np.ascontiguousarray(xyz, float)
    values = np.array([*start.centre, start.tip, start.pitch])
    normals = start.normals.copy()
    _fit_in_place(points, values, normals, dilation, noise, jitter, is_oblong)
    return Pyramid(
        centre=values[:2],
        tip=float(values[PYRAMID_TIP]),
        pitch=float(values[PYRAMID_PITCH]),
        normals=normals,
    )


@kernel
def _fit_in_place(
    xyz: Floats2D,
    values: Floats1D,
    normals: Floats2D,
    dilation: float,
    noise: float,
    jitter: float,
    is_oblong: bool,
) -> None:
    """Improve the x, y, tip and pitch in `values` (4,), and stretch the `normals` (f, 2)."""
    equations = np.empty((len(xyz), PYRAMID_UNKNOWN_COUNT + 1))
    system = np.empty((PYRAMID_UNKNOWN_COUNT, PYRAMID_UNKNOWN_COUNT + 1))
    for _ in range(PYRAMID_FIT_STEPS):
        _linearise_pyramid(xyz, values, normals, dilation, is_oblong, equations)
        # While the pyramid is far off, its residuals set the scale of the weights.
        sensor_variance = noise**2 + (jitter * values[PYRAMID_PITCH]) ** 2
        variance = max(sensor_variance, _median_square(equations))
        _solve_weighted(equations, variance, system)
        step = system[:, -1]

        values[PYRAMID_X] += _clamp(step[PYRAMID_X], MAX_PYRAMID_TIP_MOVE)
        values[PYRAMID_Y] += _clamp(step[PYRAMID_Y], MAX_PYRAMID_TIP_MOVE)
        values[PYRAMID_TIP] += step[PYRAMID_TIP]
        values[PYRAMID_PITCH] += step[PYRAMID_PITCH]
        stretch = _clamp(step[PYRAMID_STRETCH], MAX_PYRAMID_STRETCH)
        for face in range(len(normals)):
            for axis in range(2):
                normals[face, axis] *= 1 + _stretch_sign(face) * stretch

        largest_change = 0.0
        for change in step:
            largest_change = max(largest_change, abs(change))
        if largest_change < MIN_PYRAMID_FIT_STEP:
            break


@subkernel
def _clamp(value: float, limit: float) -> float:
    """Return the nearest value from `-limit` to `limit`."""
    return min(max(value, -limit), limit)


@subkernel
def _stretch_sign(face: int) -> float:
    """Return 1 for a face that a stretch makes steeper, and -1 for one that it makes gentler."""
    return 1.0 if face % 2 == 0 else -1.0


@subkernel
def _linearise_pyramid(
    xyz: Floats,
    values: Floats,
    normals: Floats,
    dilation: float,
    is_oblong: bool,
    equations: Floats,
) -> None:
    """Fill a row of `equations` (n, 6) for each point: five derivatives and then the residual."""
    tip = values[PYRAMID_TIP]
    pitch = values[PYRAMID_PITCH]
    for i in range(len(xyz)):
        dx, dy = xyz[i, 0] - values[PYRAMID_X], xyz[i, 1] - values[PYRAMID_Y]
        # The point is on the face along whose normal it is furthest from the tip.
        own_face = 0
        distance = -math.inf
        for face in range(len(normals)):
            face_distance = dx * normals[face, 0] + dy * normals[face, 1]
            if face_distance > distance:
                own_face = face
                distance = face_distance

        equations[i, PYRAMID_X] = pitch * normals[own_face, 0]
        equations[i, PYRAMID_Y] = pitch * normals[own_face, 1]
        equations[i, PYRAMID_TIP] = 1.0
        equations[i, PYRAMID_PITCH] = dilation - distance
        if is_oblong:
            equations[i, PYRAMID_STRETCH] = -_stretch_sign(own_face) * pitch * distance
        else:
            equations[i, PYRAMID_STRETCH] = 0.0
        equations[i, -1] = xyz[i, 2] - tip + pitch * max(distance - dilation, 0.0)


@subkernel
def _median_square(equations: Floats) -> float:
    """Return about the median of the squared residuals, by bisection on a logarithmic scale."""
    low, high = MEDIAN_SQUARE_RANGE
    for _ in range(MEDIAN_SQUARE_BISECTIONS):
        middle = math.sqrt(low * high)
        count_below = 0
        for i in range(len(equations)):
            if equations[i, -1] ** 2 < middle:
                count_below += 1
        if 2 * count_below < len(equations):
            low = middle
        else:
            high = middle
    return high


@subkernel
def _solve_weighted(equations: Floats, variance: float, system: Floats) -> None:
    """Solve the equations (n, 6) by least squares with Cauchy weights, in the room of `system`.

    The last column of `system` (5, 6) ends up as the step. A point has half the weight if its
    squared residual is twice the `variance`.
    """
    size = PYRAMID_UNKNOWN_COUNT
    for row in range(size):
        for col in range(size + 1):
            system[row, col] = 0.0
    for i in range(len(equations)):
        weight = 1 / (1 + equations[i, -1] ** 2 / (2 * variance))
        for row in range(size):
            for col in range(size + 1):
                system[row, col] += weight * equations[i, row] * equations[i, col]
    for row in range(size):
        system[row, row] += PYRAMID_FIT_DAMPING

    # Gauss-Jordan elimination leaves the solution in the last column.
    for pivot in range(size):
        divisor = system[pivot, pivot]
        for col in range(pivot, size + 1):
            system[pivot, col] /= divisor
        for row in range(size):
            if row != pivot:
                factor = system[row, pivot]
                for col in range(pivot, size + 1):
                    system[row, col] -= factor * system[pivot, col]
