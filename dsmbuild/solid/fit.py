"""How well a model fits measured heights, by the acceptance rule of Vosselman et al. (section 3.5)."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats, Ints

DEVIATION = 0.3  # m from the model: a point further off misfits
PATCH = 3.0  # m²: a building with no larger patch of misfits is accepted

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Fit:
    """One model against the points above and below it."""

    rmse: float  # m, to the nearest face, walls included
    worst_patch: float  # m²

    @property
    def accepted(self) -> bool:
        return self.worst_patch <= PATCH


def measure_fit(points: Floats, triangles: Floats, cell: float, corner: tuple[float, float]) -> Fit:
    """Fit of `triangles` (t, 3, 3) to `points` (n, 3). Patches are counted in cells with a corner at `corner`."""
    gaps = distances(points, triangles)
    col, row = np.floor((points[:, :2] - corner) / cell).astype(np.int64).T
    row, col = row - row.min(), col - col.min()
    shape = row.max() + 1, col.max() + 1
    votes = np.bincount(row * shape[1] + col, np.where(gaps > DEVIATION, 1, -1), shape[0] * shape[1])
    patches = cv2.connectedComponents((votes > 0).astype(np.uint8).reshape(shape), connectivity=4)[1]
    return Fit(math.sqrt(np.mean(gaps**2)), float(np.bincount(patches.ravel())[1:].max(initial=0) * cell**2))


def distances(points: Floats, triangles: Floats) -> Floats:
    """Each point's distance to the nearest triangle."""
    points, triangles = points - points[0], triangles - points[0]
    # The roof straight above or below is a good first guess, and rules out most other triangles.
    guess = np.nan_to_num(np.abs(points[:, 2] - roof_heights(points, triangles)), nan=np.inf)
    return _distances(points, triangles, triangles.min(axis=1), triangles.max(axis=1), guess)


def roof_heights(points: Floats, triangles: Floats) -> Floats:
    """The height of the highest upward triangle at each point's x and y, NaN where there is none."""
    xy = np.ascontiguousarray(points[:, :2])
    order = np.argsort(xy[:, 0], kind="stable")
    x = xy[order, 0]
    first = np.searchsorted(x, triangles[:, :, 0].min(axis=1))
    last = np.searchsorted(x, triangles[:, :, 0].max(axis=1), side="right")
    return _roof_heights(xy, order, first, last, np.ascontiguousarray(triangles))


@kernel
def _roof_heights(xy: Floats, order: Ints, first: Ints, last: Ints, triangles: Floats) -> Floats:
    heights = np.full(len(xy), np.nan)
    for t in range(len(triangles)):
        a = _corner(triangles, t, 0)
        u, v = _minus(_corner(triangles, t, 1), a), _minus(_corner(triangles, t, 2), a)
        area = u[0] * v[1] - u[1] * v[0]
        if area < 1e-9:
            continue
        for k in range(first[t], last[t]):
            i = order[k]
            x, y = xy[i, 0] - a[0], xy[i, 1] - a[1]
            p, q = (x * v[1] - y * v[0]) / area, (y * u[0] - x * u[1]) / area
            z = a[2] + p * u[2] + q * v[2]
            if p >= -1e-9 and q >= -1e-9 and p + q <= 1 + 1e-9 and not heights[i] > z:
                heights[i] = z
    return heights


@kernel
def _distances(points: Floats, triangles: Floats, low: Floats, high: Floats, guess: Floats) -> Floats:
    out = np.empty(len(points))
    for i in range(len(points)):
        x, y, z, best = points[i, 0], points[i, 1], points[i, 2], guess[i]
        for t in range(len(triangles)):
            if low[t, 0] - x > best or x - high[t, 0] > best or low[t, 1] - y > best or y - high[t, 1] > best:
                continue
            if low[t, 2] - z <= best and z - high[t, 2] <= best:
                a, b, c = _corner(triangles, t, 0), _corner(triangles, t, 1), _corner(triangles, t, 2)
                best = min(best, _to_triangle((x, y, z), a, b, c))
        out[i] = best
    return out


@helper
def _to_triangle(p: Vector, a: Vector, b: Vector, c: Vector) -> float:
    u, v, w = _minus(b, a), _minus(c, a), _minus(p, a)
    uu, uv, vv, wu, wv = _dot(u, u), _dot(u, v), _dot(v, v), _dot(w, u), _dot(w, v)
    size = uu * vv - uv * uv
    if size > 1e-18:
        s, t = (wu * vv - wv * uv) / size, (wv * uu - wu * uv) / size
        if s >= 0 and t >= 0 and s + t <= 1:
            return math.sqrt(max(_dot(w, w) - s * wu - t * wv, 0.0))
    return min(_to_segment(p, a, b), _to_segment(p, b, c), _to_segment(p, c, a))


@helper
def _to_segment(p: Vector, a: Vector, b: Vector) -> float:
    u, w = _minus(b, a), _minus(p, a)
    s = min(max(_dot(w, u) / max(_dot(u, u), 1e-18), 0.0), 1.0)
    return math.sqrt(max(_dot(w, w) - 2 * s * _dot(w, u) + s * s * _dot(u, u), 0.0))


@helper
def _corner(triangles: Floats, t: int, k: int) -> Vector:
    return triangles[t, k, 0], triangles[t, k, 1], triangles[t, k, 2]


@helper
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
