"""Lay each face of a solid flat in its own plane, and cut it into triangles there."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import shapely

from dsmbuild.model import Face, Floats, Ints, Solid

SLIVER = 0.003  # m: the direction of a narrower triangle is decided by rounding


@dataclass(frozen=True)
class FlatFaces:
    """The faces of a solid, each in the frame of its least-squares plane."""

    corners: Ints  # (n,) the vertex at each corner, ring after ring
    ring_of: Ints  # (n,) each corner's ring
    face_of: Ints  # (rings,) each ring's face
    uvw: Floats  # (n, 3) each corner along, across and above its face
    rings: np.ndarray  # of shapely rings, whose z is the corner's index
    polygons: np.ndarray  # of shapely polygons, likewise


@dataclass(frozen=True)
class Mesh:
    """Triangles, anticlockwise from outside."""

    triangles: Ints  # (t, 3) vertices
    owners: Ints  # (t,) the face that each is part of


def lay_flat(xyz: Floats, faces: list[Face]) -> FlatFaces:
    """Every ring must have three corners or more."""
    rings = list(chain.from_iterable(faces))
    corners = np.fromiter(chain.from_iterable(rings), np.int64)
    ring_of = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    face_of = np.repeat(np.arange(len(faces)), [len(face) for face in faces])
    owner = face_of[ring_of]
    sizes = np.bincount(owner)
    starts = np.cumsum(sizes) - sizes
    points = xyz[corners]
    points = points - (np.add.reduceat(points, starts) / sizes[:, None])[owner]
    axes = np.linalg.eigh(np.add.reduceat(points[:, :, None] * points[:, None, :], starts))[1][:, :, ::-1]
    uvw = np.einsum("ni,nij->nj", points, axes[owner])
    # The first corner again closes each ring, also one that a faulty file has closed already.
    ends = np.cumsum(np.bincount(ring_of))
    closed = np.insert(np.arange(len(corners)), ends, np.concatenate([[0], ends[:-1]]))
    flat = shapely.linearrings(np.column_stack([uvw[closed, :2], closed]), indices=ring_of[closed])
    return FlatFaces(corners, ring_of, face_of, uvw, flat, shapely.polygons(flat, indices=face_of))


def triangulate_flat(flat: FlatFaces) -> Mesh:
    """Constrained Delaunay triangles. A face that is no valid polygon may get none."""
    try:
        pieces = shapely.constrained_delaunay_triangles(flat.polygons)
    except shapely.errors.GEOSException:
        pieces = np.array([_triangles_or_none(polygon) for polygon in flat.polygons])
    corners = shapely.get_coordinates(pieces, include_z=True)[:, 2].reshape(-1, 4)[:, :3].astype(np.int64)
    owners = flat.face_of[flat.ring_of[corners[:, 0]]]
    # GEOS turns all triangles of a face the same way. Their sum tells which, where a flat one alone cannot.
    anticlockwise = np.bincount(owners, _doubled_area(flat.uvw[corners]), len(flat.polygons)) > 0
    flip = anticlockwise[owners] != shapely.is_ccw(flat.rings)[np.searchsorted(flat.face_of, owners)]
    corners[flip] = corners[flip, ::-1]
    _flip_slivers(corners, flat.uvw[:, :2])
    return Mesh(flat.corners[corners], owners)


def _flip_slivers(triangles: Ints, uv: Floats) -> None:
    """GEOS can leave a flat triangle where corners are in line. Flip its long side, if that is a diagonal."""
    while True:
        width, longest = _shape(uv[triangles])
        for t in np.flatnonzero(width < SLIVER):
            a, b, apex = np.roll(triangles[t], -longest[t])
            across = np.argwhere((triangles == b) & (np.roll(triangles, -1, axis=1) == a))
            if len(across):
                other, tip = across[0, 0], triangles[across[0, 0], across[0, 1] - 1]
                flipped = np.array([(apex, a, tip), (b, apex, tip)])
                first, second = _doubled_area(uv[flipped])
                if first * second > 0 and _shape(uv[flipped])[0].min() > min(width[t], width[other]) + 1e-6:
                    triangles[[t, other]] = flipped
                    break
        else:
            return


def _shape(triangles: Floats) -> tuple[Floats, Ints]:
    """Each flat triangle's width, and the corner at which its longest side starts."""
    sides = np.square(triangles[:, [1, 2, 0]] - triangles).sum(axis=2)
    return np.abs(_doubled_area(triangles)) / np.sqrt(sides.max(axis=1) + 1e-30), sides.argmax(axis=1)


def _doubled_area(triangles: Floats) -> Floats:
    u, v = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def _triangles_or_none(polygon: shapely.Polygon) -> shapely.Geometry | None:
    try:
        return shapely.constrained_delaunay_triangles(polygon)
    except shapely.errors.GEOSException:
        return None


def triangulate(solid: Solid) -> Mesh:
    """The triangles of a solid's faces, on the solid's own vertices."""
    kept = [k for k, face in enumerate(solid.faces) if face and len(face[0]) >= 3]
    if not kept:
        return Mesh(np.zeros((0, 3), np.int64), np.zeros(0, np.int64))
    faces = [[ring for ring in solid.faces[k] if len(ring) >= 3] for k in kept]
    mesh = triangulate_flat(lay_flat((solid.vertices - solid.vertices[0]) * np.array(solid.scale), faces))
    return Mesh(mesh.triangles, np.array(kept)[mesh.owners])
