"""Pack the faces of a solid into arrays, and lay each face flat in its own plane."""

import math
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Face, Floats, Floats2D, Ints, Ints1D

#: The number of power iterations that find a face's normal. A nearly planar face needs few.
NORMAL_POWER_ITERATIONS = 4

Vector3D = tuple[float, float, float]


class PackedRings(NamedTuple):
    """The rings of some faces as three arrays, which a kernel can read.

    Attributes
    ----------
    corners : (n,) int array
        The vertex at each corner, ring after ring.
    first_corner : (rings + 1,) int array
        Ring r has the corners from ``first_corner[r]`` up to ``first_corner[r + 1]``.
    first_ring : (faces + 1,) int array
        Face f has the rings from ``first_ring[f]`` up to ``first_ring[f + 1]``, the outer first.
    """

    corners: Ints
    first_corner: Ints
    first_ring: Ints


@dataclass(frozen=True)
class FlatFaces:
    """The faces of a solid, each in the frame of its own least-squares plane.

    Attributes
    ----------
    rings : PackedRings
        The corners of the faces.
    uvw : (n, 3) array
        The position of each corner in metres: u and v within the plane, and w off it. Every outer
        ring runs anticlockwise in u and v.
    """

    rings: PackedRings
    uvw: Floats

    def polygon(self, face: int) -> shapely.Polygon:
        """Return a face as a polygon in u and v, with the index of each corner as its z."""
        first_ring, end_ring = self.rings.first_ring[face : face + 2]
        rings = []
        for start, end in pairwise(self.rings.first_corner[first_ring : end_ring + 1].tolist()):
            # Every ring gets its first corner again, even one that a faulty file has closed.
            corners = [*range(start, end), start]
            rings.append(np.column_stack([self.uvw[corners, :2], corners]))
        return shapely.Polygon(rings[0], rings[1:])


def pack_rings(faces: list[Face]) -> PackedRings:
    """Pack the rings of some faces into arrays."""
    rings = list(chain.from_iterable(faces))
    return PackedRings(
        corners=np.fromiter(chain.from_iterable(rings), np.int64),
        first_corner=np.fromiter(accumulate(map(len, rings), initial=0), np.int64),
        first_ring=np.fromiter(accumulate(map(len, faces), initial=0), np.int64),
    )


def lay_flat(xyz: Floats, faces: list[Face]) -> FlatFaces:
    """Lay faces flat, given their vertices (n, 3) in metres. Each ring needs three corners."""
    rings = pack_rings(faces)
    uvw = _to_face_frames(xyz.take(rings.corners, axis=0), rings.first_corner, rings.first_ring)
    return FlatFaces(rings, uvw)


@kernel
def _to_face_frames(corners: Floats2D, first_corner: Ints1D, first_ring: Ints1D) -> Floats:
    """Return the u, v and w of the `corners` (n, 3), which are overwritten. See `PackedRings`."""
    uvw = np.empty((len(corners), 3))
    for face in range(len(first_ring) - 1):
        start = first_corner[first_ring[face]]
        outer_ring_end = first_corner[first_ring[face] + 1]
        end = first_corner[first_ring[face + 1]]

        _subtract_mean(corners[start:end])
        w = _least_squares_normal(corners[start:end])
        # Any axis that is far from parallel to the normal gives a direction within the plane.
        axis = (0.0, 0.0, 1.0) if abs(w[2]) < 0.7 else (1.0, 0.0, 0.0)
        u = _normalise(_cross(w, axis))
        v = _cross(w, u)
        for i in range(start, end):
            corner = (corners[i, 0], corners[i, 1], corners[i, 2])
            uvw[i, 0] = _dot(corner, u)
            uvw[i, 1] = _dot(corner, v)
            uvw[i, 2] = _dot(corner, w)

        if _is_clockwise(uvw[start:outer_ring_end]):
            for i in range(start, end):
                uvw[i, 1] = -uvw[i, 1]
    return uvw


@subkernel
def _subtract_mean(points: Floats) -> None:
    for axis in range(3):
        mean = 0.0
        for i in range(len(points)):
            mean += points[i, axis] / len(points)
        for i in range(len(points)):
            points[i, axis] -= mean


@subkernel
def _is_clockwise(ring: Floats) -> bool:
    doubled_area = 0.0
    for i in range(len(ring)):
        doubled_area += ring[i - 1, 0] * ring[i, 1] - ring[i - 1, 1] * ring[i, 0]
    return doubled_area < 0


@subkernel
def _least_squares_normal(points: Floats) -> Vector3D:
    """Return the direction in which centred points (n, 3) spread least.

    That is the eigenvector of their scatter matrix with the smallest eigenvalue. The adjugate of
    the matrix has the same eigenvector with its largest eigenvalue, which power iteration finds.
    """
    xx = xy = xz = yy = yz = zz = 0.0
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        xx += x * x
        xy += x * y
        xz += x * z
        yy += y * y
        yz += y * z
        zz += z * z
    # A little extra on the diagonal gives points in a line a plane too.
    damping = 1e-12 * (xx + yy + zz) + 1e-20
    scatter_x = (xx + damping, xy, xz)
    scatter_y = (xy, yy + damping, yz)
    scatter_z = (xz, yz, zz + damping)
    adjugate_x = _cross(scatter_y, scatter_z)
    adjugate_y = _cross(scatter_z, scatter_x)
    adjugate_z = _cross(scatter_x, scatter_y)

    # The row with the largest diagonal element is the best first guess.
    if adjugate_x[0] >= max(adjugate_y[1], adjugate_z[2]):
        normal = adjugate_x
    elif adjugate_y[1] >= adjugate_z[2]:
        normal = adjugate_y
    else:
        normal = adjugate_z
    for _ in range(NORMAL_POWER_ITERATIONS):
        product = (_dot(adjugate_x, normal), _dot(adjugate_y, normal), _dot(adjugate_z, normal))
        normal = _normalise(product)
    return normal


@subkernel
def _cross(a: Vector3D, b: Vector3D) -> Vector3D:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subkernel
def _dot(a: Vector3D, b: Vector3D) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def _normalise(a: Vector3D) -> Vector3D:
    length = math.sqrt(_dot(a, a))
    return a[0] / length, a[1] / length, a[2] / length
