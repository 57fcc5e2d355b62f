"""Cut the faces of a solid into constrained Delaunay triangles, each face in its own plane."""

from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.model import Floats, Ints, Solid
from dsmbuild.solid.delaunay import simple_triangles
from dsmbuild.solid.flat import FlatFaces, lay_flat

#: A triangle narrower than this many metres is a sliver, whose normal is decided by rounding.
MIN_TRIANGLE_WIDTH = 0.003
#: A flip must widen the narrower triangle by this many metres, so that flipping comes to an end.
MIN_FLIP_GAIN = 1e-6


@dataclass(frozen=True)
class Mesh:
    """The triangles of a solid. The triangles of one face are consecutive.

    Attributes
    ----------
    triangles : (t, 3) int array
        The vertices of each triangle, anticlockwise when seen from outside.
    owners : (t,) int array
        The face that each triangle is a part of.
    """

    triangles: Ints
    owners: Ints


def triangulate(solid: Solid) -> Mesh:
    """Triangulate a solid on its own vertices. Rings of fewer than three corners are ignored."""
    kept = [index for index, face in enumerate(solid.faces) if face and len(face[0]) >= 3]
    if not kept:
        return Mesh(np.zeros((0, 3), np.int64), np.zeros(0, np.int64))
    faces = [[ring for ring in solid.faces[index] if len(ring) >= 3] for index in kept]
    xyz = (solid.vertices - solid.vertices[0]) * np.array(solid.scale)
    mesh, _ = triangulate_flat(lay_flat(xyz, faces))
    return Mesh(mesh.triangles, np.array(kept)[mesh.owners])


def triangulate_flat(flat: FlatFaces) -> tuple[Mesh, list[shapely.Polygon]]:
    """Return the mesh of some flat faces, and the polygons of the faces that may be invalid.

    An invalid face may get no triangles.
    """
    corners, owners, left_out = simple_triangles(
        flat.uvw, flat.rings.first_corner, flat.rings.first_ring
    )
    (hard_faces,) = left_out.nonzero()
    polygons = [flat.polygon(face) for face in hard_faces.tolist()]
    if polygons:
        by_face = [_triangulate_polygon(polygon, flat.uvw[:, :2]) for polygon in polygons]
        counts = [len(triangles) for triangles in by_face]
        corners = np.concatenate([corners, *by_face])
        owners = np.concatenate([owners, np.repeat(hard_faces, counts)])
    return Mesh(flat.rings.corners[corners], owners), polygons


def _triangulate_polygon(polygon: shapely.Polygon, uv: Floats) -> Ints:
    """Return the anticlockwise triangles (t, 3) of a polygon whose z is an index into `uv`."""
    try:
        pieces = shapely.constrained_delaunay_triangles(polygon)
    except shapely.errors.GEOSException:
        return np.zeros((0, 3), np.int64)
    indices = shapely.get_coordinates(pieces, include_z=True)[:, 2].astype(np.int64)
    # The ring of a triangle repeats its first corner.
    triangles = indices.reshape(-1, 4)[:, :3]
    # GEOS turns all triangles of a face the same way. Their sum tells which way, even if one of
    # them has no area.
    if _doubled_areas(uv[triangles]).sum() < 0:
        triangles = triangles[:, ::-1].copy()
    # GEOS can leave a sliver where corners are in line.
    while _flip_a_sliver(triangles, uv):
        pass
    return triangles


def _flip_a_sliver(triangles: Ints, uv: Floats) -> bool:
    """Flip the long side of the first sliver that gains by it, and return whether there was one."""
    widths, long_sides = _widths_and_long_sides(uv[triangles])
    for sliver in np.flatnonzero(widths < MIN_TRIANGLE_WIDTH):
        start, end, apex = np.roll(triangles[sliver], -long_sides[sliver])
        # A diagonal is also a side of a neighbouring triangle, in which it runs the other way.
        matches = np.argwhere((triangles == end) & (np.roll(triangles, -1, axis=1) == start))
        if not len(matches):
            continue
        neighbour, side = matches[0]
        opposite = triangles[neighbour, side - 1]
        flipped = np.array([(apex, start, opposite), (end, apex, opposite)])
        is_convex = _doubled_areas(uv[flipped]).prod() > 0
        new_widths, _ = _widths_and_long_sides(uv[flipped])
        if is_convex and new_widths.min() > min(widths[sliver], widths[neighbour]) + MIN_FLIP_GAIN:
            triangles[[sliver, neighbour]] = flipped
            return True
    return False


def _widths_and_long_sides(triangles: Floats) -> tuple[Floats, Ints]:
    """Return the width of triangles (t, 3, 2), and the corner at which the longest side starts."""
    squared_sides = np.square(triangles[:, [1, 2, 0]] - triangles).sum(axis=2)
    longest = np.sqrt(squared_sides.max(axis=1) + 1e-30)
    return np.abs(_doubled_areas(triangles)) / longest, squared_sides.argmax(axis=1)


def _doubled_areas(triangles: Floats) -> Floats:
    """Return twice the area of triangles (t, 3, 2), positive for those that run anticlockwise."""
    u = triangles[:, 1] - triangles[:, 0]
    v = triangles[:, 2] - triangles[:, 0]
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
