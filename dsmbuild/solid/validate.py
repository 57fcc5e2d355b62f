"""Check a solid against ISO 19107, with the error codes and default tolerances of val3dity.

The rings are checked first, then the faces and then the shell. Each level relies on the one before,
so the first level with a fault ends the check.
"""

import math
from dataclasses import replace
from enum import IntEnum
from itertools import chain

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Face, Floats, Floats2D, Ints, Ints1D, Ints2D, Solid
from dsmbuild.solid.flat import lay_flat
from dsmbuild.solid.intersect import self_intersects
from dsmbuild.solid.measure import signed_volume
from dsmbuild.solid.plangraph import cyclic_pairs
from dsmbuild.solid.triangulate import Mesh, triangulate_flat

#: Vertices closer than this many metres are one vertex.
VERTEX_SNAP_TOLERANCE = 0.001
#: A corner may lie this many metres from the least-squares plane of its face.
PLANARITY_TOLERANCE = 0.01
#: The normals of the triangles of one face may differ by this many degrees.
MAX_FACE_FOLD_DEGREES = 20.0
#: The corner that follows each of the three corners of a triangle.
NEXT_TRIANGLE_CORNER = np.array([1, 2, 0])


class Fault(IntEnum):
    """A way in which a solid breaks ISO 19107. The names and values are val3dity's error codes.

    Attributes
    ----------
    TOO_FEW_POINTS : int
        101: A ring has fewer than three corners, or a face has no ring.
    CONSECUTIVE_POINTS_SAME : int
        102: Two successive corners of a ring are less than 1 mm apart.
    RING_SELF_INTERSECTION : int
        104: A ring crosses or touches itself.
    INTERSECTION_RINGS : int
        201: Two rings of a face cross.
    NON_PLANAR_POLYGON_DISTANCE_PLANE : int
        203: A corner is more than 1 cm from the plane of its face.
    NON_PLANAR_POLYGON_NORMALS_DEVIATION : int
        204: A face has a fold, so that its triangles differ by more than 20° in direction.
    POLYGON_INTERIOR_DISCONNECTED : int
        205: The holes of a face cut it into pieces.
    INNER_RING_OUTSIDE : int
        206: A hole lies outside its face.
    INNER_RINGS_NESTED : int
        207: A hole lies inside another hole.
    ORIENTATION_RINGS_SAME : int
        208: A hole runs the same way round as the outer ring.
    TOO_FEW_POLYGONS : int
        301: The shell has fewer than four faces.
    SHELL_NOT_CLOSED : int
        302: An edge belongs to one face only.
    NON_MANIFOLD_CASE : int
        303: More than two faces share an edge, or the shell touches itself in a vertex.
    MULTIPLE_CONNECTED_COMPONENTS : int
        305: The shell consists of separate pieces.
    SHELL_SELF_INTERSECTION : int
        306: Two faces run through each other.
    POLYGON_WRONG_ORIENTATION : int
        307: A face runs the other way round than its neighbours.
    WRONG_ORIENTATION_SHELL : int
        405: All faces look inwards.

    Examples
    --------
    >>> from dsmbuild import Fault
    >>> Fault(302).name
    'SHELL_NOT_CLOSED'
    """

    TOO_FEW_POINTS = 101
    CONSECUTIVE_POINTS_SAME = 102
    RING_SELF_INTERSECTION = 104
    INTERSECTION_RINGS = 201
    NON_PLANAR_POLYGON_DISTANCE_PLANE = 203
    NON_PLANAR_POLYGON_NORMALS_DEVIATION = 204
    POLYGON_INTERIOR_DISCONNECTED = 205
    INNER_RING_OUTSIDE = 206
    INNER_RINGS_NESTED = 207
    ORIENTATION_RINGS_SAME = 208
    TOO_FEW_POLYGONS = 301
    SHELL_NOT_CLOSED = 302
    NON_MANIFOLD_CASE = 303
    MULTIPLE_CONNECTED_COMPONENTS = 305
    SHELL_SELF_INTERSECTION = 306
    POLYGON_WRONG_ORIENTATION = 307
    WRONG_ORIENTATION_SHELL = 405


#: The fault that goes with each of GEOS's reasons why a polygon is invalid.
_FAULT_BY_GEOS_REASON = {
    "Interior is disconnected": Fault.POLYGON_INTERIOR_DISCONNECTED,
    "Hole lies outside shell": Fault.INNER_RING_OUTSIDE,
    "Holes are nested": Fault.INNER_RINGS_NESTED,
}


def validate(solid: Solid, *, closed: bool = True) -> list[Fault]:
    """Check a solid against ISO 19107, with the default tolerances of val3dity.

    The rings are checked first, then the faces and then the shell. The first level with a fault
    ends the check, so mending the faults that are returned may bring others to light.

    Parameters
    ----------
    solid : Solid
        The solid, with its `scale` in metres.
    closed : bool, default True
        Whether the faces must form a watertight shell. If not, each face is only checked by itself.

    Returns
    -------
    list of Fault
        The faults in the order of their codes. The list is empty if the solid is valid.

    Examples
    --------
    >>> from dataclasses import replace
    >>> import shapely
    >>> from dsmbuild import RoofPlan, extrude, validate
    >>> plan = RoofPlan.from_polygons([shapely.box(0, 0, 10, 8)], [(0, 0, 5)])
    >>> block = extrude(plan, floor=0.0)
    >>> validate(block)
    []
    >>> roofless = replace(block, faces=block.faces[:-1], surfaces=block.surfaces[:-1])
    >>> validate(roofless)
    [<Fault.SHELL_NOT_CLOSED: 302>]
    >>> validate(roofless, closed=False)
    []
    """
    faults, _ = _check_and_triangulate(solid, closed=closed)
    return faults


def validate_shells(shells: list[Solid], *, closed: bool = True, unit: float = 1.0) -> list[Fault]:
    """Return the faults of an outer shell and its cavities, each checked by itself.

    One unit of their coordinates is `unit` metres.
    """
    if not shells:
        return [Fault.TOO_FEW_POLYGONS]
    faults = set()
    for index, shell in enumerate(shells):
        faces = shell.faces
        if index > 0:
            # The faces of a cavity look inwards.
            faces = [[ring[::-1] for ring in face] for face in faces]
        x, y, z = shell.scale
        in_metres = replace(shell, faces=faces, scale=(x * unit, y * unit, z * unit))
        faults.update(validate(in_metres, closed=closed))
    return sorted(faults)


def triangulate_valid(solid: Solid) -> tuple[Solid, Mesh]:
    """Return a solid with its triangles, or raise a `GeometryError` that names its first fault."""
    faults, mesh = _check_and_triangulate(solid, closed=True)
    if faults or mesh is None:
        raise GeometryError(f"ISO 19107 error {faults[0].value} {faults[0].name}")
    return solid, mesh


def _check_and_triangulate(solid: Solid, *, closed: bool) -> tuple[list[Fault], Mesh | None]:
    """Return the faults of a solid, and its triangles if it has no fault."""
    if not solid.faces:
        return [Fault.TOO_FEW_POLYGONS], None
    if not all(solid.faces) or min(map(len, chain.from_iterable(solid.faces))) < 3:
        return [Fault.TOO_FEW_POINTS], None

    vertices = np.subtract(
        solid.vertices, solid.vertices[0], dtype=np.int64, casting="unsafe", order="C"
    )
    xyz = vertices * np.array(solid.scale, float)
    faces = _snap_vertices(xyz, solid.faces)
    if faults := _ring_faults(faces):
        return faults, None

    flat = lay_flat(xyz, faces)
    mesh, polygons = triangulate_flat(flat)
    if faults := _face_faults(polygons, plane_offsets=flat.uvw[:, 2]):
        return faults, None
    triangle_counts = np.bincount(mesh.owners, minlength=len(faces))
    if np.count_nonzero(triangle_counts) < len(faces):
        return [Fault.RING_SELF_INTERSECTION], None
    if _is_folded(xyz, mesh.triangles, mesh.owners):
        return [Fault.NON_PLANAR_POLYGON_NORMALS_DEVIATION], None

    if closed and (fault := _shell_fault(vertices, mesh, len(faces))):
        return [fault], None
    return [], mesh


def _snap_vertices(xyz: Floats, faces: list[Face]) -> list[Face]:
    """Return the faces with one vertex in the place of each group of vertices that coincide."""
    # Neighbours on the millimetre grid must stay apart, despite rounding.
    distance = VERTEX_SNAP_TOLERANCE * (1 - 1e-6)
    order = xyz[:, 0].argsort(kind="stable")
    replacements = _find_replacements(xyz, order, distance).tolist()
    if replacements == list(range(len(xyz))):
        return faces
    return [[[replacements[vertex] for vertex in ring] for ring in face] for face in faces]


def _ring_faults(faces: list[Face]) -> list[Fault]:
    """Return the faults of the rings that pass through a vertex twice."""
    faults = set()
    for ring in chain.from_iterable(faces):
        if len(set(ring)) == len(ring):
            continue
        if any(start == end for start, end in cyclic_pairs(ring)):
            faults.add(Fault.CONSECUTIVE_POINTS_SAME)
        else:
            faults.add(Fault.RING_SELF_INTERSECTION)
    return sorted(faults)


def _face_faults(polygons: list[shapely.Polygon], plane_offsets: Floats) -> list[Fault]:
    """Return the faults of flat faces, given how many metres each corner is off its plane."""
    faults = {_polygon_fault(polygon) for polygon in polygons if not polygon.is_valid}
    if np.count_nonzero(np.abs(plane_offsets) > PLANARITY_TOLERANCE):
        faults.add(Fault.NON_PLANAR_POLYGON_DISTANCE_PLANE)
    if faults:
        return sorted(faults)
    for polygon in polygons:
        # The outer ring of a flat face runs anticlockwise.
        if any(hole.is_ccw for hole in polygon.interiors):
            return [Fault.ORIENTATION_RINGS_SAME]
    return []


def _polygon_fault(polygon: shapely.Polygon) -> Fault:
    """Return the fault of a polygon that GEOS finds invalid."""
    each_ring_alone = shapely.polygons(shapely.get_rings(polygon))
    if not shapely.is_valid(each_ring_alone).all():
        return Fault.RING_SELF_INTERSECTION
    # GEOS gives the place of the fault in brackets, after the reason.
    reason, _, _ = shapely.is_valid_reason(polygon).partition("[")
    return _FAULT_BY_GEOS_REASON.get(reason, Fault.INTERSECTION_RINGS)


def _shell_fault(vertices: Ints, mesh: Mesh, face_count: int) -> Fault | None:
    """Return the first fault of a shell whose faces are valid, if it has any."""
    if face_count < 4:
        return Fault.TOO_FEW_POLYGONS
    if fault := _manifold_fault(mesh.triangles, len(vertices)):
        return fault
    if self_intersects(vertices, mesh):
        return Fault.SHELL_SELF_INTERSECTION
    if signed_volume(vertices, mesh.triangles) <= 0:
        return Fault.WRONG_ORIENTATION_SHELL
    return None


def _manifold_fault(triangles: Ints, vertex_count: int) -> Fault | None:
    """Return the first reason why triangles (t, 3) are not one closed, oriented 2-manifold.

    Half-edge ``3 t + i`` leaves corner i of triangle t. In such a manifold each half-edge has
    exactly one twin, which joins the same two vertices in the opposite direction.
    """
    starts = triangles.ravel()
    ends = triangles.take(NEXT_TRIANGLE_CORNER, axis=1).ravel()
    edge_ids = np.minimum(starts, ends) * vertex_count + np.maximum(starts, ends)
    order = edge_ids.argsort()
    sorted_ids = edge_ids[order]
    # In that order, each id must come exactly twice.
    if np.count_nonzero(sorted_ids[2:] == sorted_ids[:-2]):
        return Fault.NON_MANIFOLD_CASE
    if len(order) % 2 or np.count_nonzero(sorted_ids[::2] != sorted_ids[1::2]):
        return Fault.SHELL_NOT_CLOSED

    twins = np.empty_like(order)
    twins[order[::2]] = order[1::2]
    twins[order[1::2]] = order[::2]
    if np.count_nonzero(starts == starts[twins]):
        return Fault.POLYGON_WRONG_ORIENTATION

    # The twin of a half-edge's successor ends on the same vertex, so these steps go round a fan of
    # triangles. A vertex with two fans is a point where the shell touches itself.
    twins = twins.reshape(-1, 3)
    fan_count = _count_components(twins.take(NEXT_TRIANGLE_CORNER, axis=1).reshape(-1, 1))
    if fan_count > np.count_nonzero(np.bincount(starts)):
        return Fault.NON_MANIFOLD_CASE
    adjacent_triangles = twins // 3
    if _count_components(adjacent_triangles) > 1:
        return Fault.MULTIPLE_CONNECTED_COMPONENTS
    return None


@kernel
def _count_components(neighbours: Ints2D) -> int:
    """Count the connected components of a graph, given the neighbours (n, k) of each node.

    scipy's `connected_components` does the same, but building its sparse matrix takes longer than
    the whole check of a house.
    """
    node_count, degree = neighbours.shape
    components = np.full(node_count, -1)
    stack = np.empty(node_count, np.int64)
    count = 0
    for seed in range(node_count):
        if components[seed] >= 0:
            continue
        components[seed] = count
        stack[0] = seed
        size = 1
        while size:
            size -= 1
            node = stack[size]
            for i in range(degree):
                neighbour = neighbours[node, i]
                if components[neighbour] < 0:
                    components[neighbour] = count
                    stack[size] = neighbour
                    size += 1
        count += 1
    return count


@kernel
def _find_replacements(xyz: Floats2D, order: Ints1D, distance: float) -> Ints:
    """Return the vertex that stands for each vertex: an earlier one within `distance`, or itself.

    `order` lists the vertices `xyz` (n, 3) by rising x.
    """
    replacements = np.empty(len(xyz), np.int64)
    for rank in range(len(order)):
        vertex = order[rank]
        replacements[vertex] = vertex
        for earlier_rank in range(rank - 1, -1, -1):
            earlier = order[earlier_rank]
            dx, dy, dz = _vector(xyz, earlier, vertex)
            if dx >= distance:
                break
            if dx * dx + dy * dy + dz * dz < distance * distance:
                replacements[vertex] = replacements[earlier]
    return replacements


@kernel
def _is_folded(xyz: Floats2D, triangles: Ints2D, owners: Ints1D) -> bool:
    """Return whether a triangle has no area, or two of one face differ too much in direction.

    `triangles` and `owners` are those of a `Mesh` on the vertices `xyz` (n, 3).
    """
    min_cosine = math.cos(math.radians(MAX_FACE_FOLD_DEGREES))
    normals = np.empty((len(triangles), 3))
    for i in range(len(triangles)):
        ux, uy, uz = _vector(xyz, triangles[i, 0], triangles[i, 1])
        vx, vy, vz = _vector(xyz, triangles[i, 0], triangles[i, 2])
        x = uy * vz - uz * vy
        y = uz * vx - ux * vz
        z = ux * vy - uy * vx
        length = math.sqrt(x * x + y * y + z * z)
        if length == 0:
            return True
        normals[i, 0] = x / length
        normals[i, 1] = y / length
        normals[i, 2] = z / length
        for j in range(i - 1, -1, -1):
            if owners[j] != owners[i]:
                break
            cosine = (normals[j, 0] * x + normals[j, 1] * y + normals[j, 2] * z) / length
            if cosine < min_cosine:
                return True
    return False


@subkernel
def _vector(xyz: Floats, start: int, end: int) -> tuple[float, float, float]:
    return xyz[end, 0] - xyz[start, 0], xyz[end, 1] - xyz[start, 1], xyz[end, 2] - xyz[start, 2]
