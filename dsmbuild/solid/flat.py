"""The faces of a solid as flat arrays, and each laid flat in its own plane."""

import math
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Face, Floats, Ints

Vector = tuple[float, float, float]


class Rings(NamedTuple):
    corners: Ints  # (n,) the vertex at each corner, ring after ring
    first_corner: Ints  # (rings + 1,) where each ring starts
    first_ring: Ints  # (faces + 1,) where each face starts


@dataclass(frozen=True)
class FlatFaces:
    """The faces of a solid, each in the frame of its least-squares plane, where its outer ring runs anticlockwise."""

    rings: Rings
    uvw: Floats  # (n, 3) each corner along, across and above its face

    def polygon(self, face: int) -> shapely.Polygon:
        """Its z is the corner's index."""
        starts = self.rings.first_corner[
            self.rings.first_ring[face] : self.rings.first_ring[face + 1] + 1
        ].tolist()
        # The first corner again closes each ring, also one that a faulty file has closed already.
        closed = [[*range(start, end), start] for start, end in pairwise(starts)]
        outer, *holes = (np.column_stack([self.uvw[corners, :2], corners]) for corners in closed)
        return shapely.Polygon(outer, holes)


def rings_of(faces: list[Face]) -> Rings:
    rings = list(chain.from_iterable(faces))
    columns = (
        chain.from_iterable(rings),
        *(accumulate(map(len, each), initial=0) for each in (rings, faces)),
    )
    return Rings(*[np.fromiter(column, np.int64) for column in columns])


def lay_flat(xyz: Floats, faces: list[Face]) -> FlatFaces:
    """Every ring must have three corners or more."""
    rings = rings_of(faces)
    return FlatFaces(
        rings, _in_own_frames(xyz.take(rings.corners, axis=0), rings.first_corner, rings.first_ring)
    )


@kernel
def _in_own_frames(points: Floats, first_corner: Ints, first_ring: Ints) -> Floats:
    uvw = np.empty((len(points), 3))
    for face in range(len(first_ring) - 1):
        start, end = first_corner[first_ring[face]], first_corner[first_ring[face + 1]]
        for axis in range(3):
            mean = 0.0
            for k in range(start, end):
                mean += points[k, axis] / (end - start)
            for k in range(start, end):
                points[k, axis] -= mean
        w = _normal(points[start:end])
        u = _unit(_cross(w, (0.0, 0.0, 1.0) if abs(w[2]) < 0.7 else (1.0, 0.0, 0.0)))
        v, area, outer_end = _cross(w, u), 0.0, first_corner[first_ring[face] + 1]
        for k in range(start, end):
            point = points[k, 0], points[k, 1], points[k, 2]
            uvw[k, 0], uvw[k, 1], uvw[k, 2] = _dot(point, u), _dot(point, v), _dot(point, w)
        for k in range(start, outer_end):
            before = k - 1 if k > start else outer_end - 1
            area += uvw[before, 0] * uvw[k, 1] - uvw[before, 1] * uvw[k, 0]
        for k in range(start, end if area < 0 else start):
            uvw[k, 1] = -uvw[k, 1]
    return uvw


@kernel
def _normal(points: Floats) -> Vector:
    """The direction in which centred points spread least: the main axis of the adjugate of their scatter matrix."""
    xx = xy = xz = yy = yz = zz = 0.0
    for k in range(len(points)):
        x, y, z = points[k, 0], points[k, 1], points[k, 2]
        xx, xy, xz, yy, yz, zz = (
            xx + x * x,
            xy + x * y,
            xz + x * z,
            yy + y * y,
            yz + y * z,
            zz + z * z,
        )
    tiny = 1e-12 * (xx + yy + zz) + 1e-20  # so that points in a line get a plane too
    one, two, three = (xx + tiny, xy, xz), (xy, yy + tiny, yz), (xz, yz, zz + tiny)
    one, two, three = _cross(two, three), _cross(three, one), _cross(one, two)
    normal = one if one[0] >= max(two[1], three[2]) else two if two[1] >= three[2] else three
    for _ in range(4):
        normal = _unit((_dot(one, normal), _dot(two, normal), _dot(three, normal)))
    return normal


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _unit(a: Vector) -> Vector:
    size = math.sqrt(_dot(a, a))
    return a[0] / size, a[1] / size, a[2] / size
