"""Cut the faces of a solid into constrained Delaunay triangles."""

from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.model import Floats, Ints, Solid
from dsmbuild.solid.delaunay import simple_triangles
from dsmbuild.solid.flat import FlatFaces, lay_flat

SLIVER = 0.003  # m: the direction of a narrower triangle is decided by rounding


@dataclass(frozen=True)
class Mesh:
    """Triangles, anticlockwise from outside. Those of one face are consecutive."""

    triangles: Ints  # (t, 3) vertices
    owners: Ints  # (t,) the face that each is part of


def triangulate_flat(flat: FlatFaces) -> tuple[Mesh, dict[int, shapely.Polygon]]:
    """The mesh, and the faces that are not plainly valid polygons. One that is in fact not may get no triangles."""
    triangles, owners, left_out = simple_triangles(flat.uvw, *flat.rings[1:])
    others = {face: flat.polygon(face) for face in left_out.nonzero()[0].tolist()}
    if others:
        more = [_by_geos(polygon, flat.uvw[:, :2]) for polygon in others.values()]
        triangles = np.concatenate([triangles, *more])
        owners = np.concatenate([owners, np.repeat(list(others), list(map(len, more)))])
    return Mesh(flat.rings.corners.take(triangles), owners), others


def _by_geos(polygon: shapely.Polygon, uv: Floats) -> Ints:
    try:
        pieces = shapely.constrained_delaunay_triangles(polygon)
    except shapely.errors.GEOSException:
        pieces = None
    corners = (
        shapely.get_coordinates(pieces, include_z=True)[:, 2].reshape(-1, 4)[:, :3].astype(np.int64)
    )
    # GEOS turns all triangles of a face the same way. Their sum tells which, where a flat one alone cannot.
    if _doubled_area(uv[corners]).sum() < 0:
        corners = corners[:, ::-1].copy()
    _flip_slivers(corners, uv)
    return corners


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
                if (
                    first * second > 0
                    and _shape(uv[flipped])[0].min() > min(width[t], width[other]) + 1e-6
                ):
                    triangles[[t, other]] = flipped
                    break
        else:
            return


def _shape(triangles: Floats) -> tuple[Floats, Ints]:
    """Each flat triangle's width, and the corner at which its longest side starts."""
    sides = np.square(triangles[:, [1, 2, 0]] - triangles).sum(axis=2)
    return np.abs(_doubled_area(triangles)) / np.sqrt(sides.max(axis=1) + 1e-30), sides.argmax(
        axis=1
    )


def _doubled_area(triangles: Floats) -> Floats:
    u, v = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def triangulate(solid: Solid) -> Mesh:
    """The triangles of a solid's faces, on the solid's own vertices."""
    kept = [k for k, face in enumerate(solid.faces) if face and len(face[0]) >= 3]
    if not kept:
        return Mesh(np.zeros((0, 3), np.int64), np.zeros(0, np.int64))
    faces = [[ring for ring in solid.faces[k] if len(ring) >= 3] for k in kept]
    mesh, _ = triangulate_flat(
        lay_flat((solid.vertices - solid.vertices[0]) * np.array(solid.scale), faces)
    )
    return Mesh(mesh.triangles, np.array(kept)[mesh.owners])
