"""Check a solid against ISO 19107, with the error codes and default tolerances of val3dity."""

import math
from dataclasses import replace
from enum import IntEnum
from itertools import chain

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel
from dsmbuild.model import Face, Floats, Ints, Solid
from dsmbuild.solid.flat import lay_flat
from dsmbuild.solid.intersect import self_intersects
from dsmbuild.solid.measure import signed_volume
from dsmbuild.solid.triangulate import Mesh, triangulate_flat

SNAP = 0.001  # m: closer vertices are one vertex
PLANARITY = 0.01  # m from a face's least-squares plane
FOLD = 20.0  # degrees between the triangles of one face


class Fault(IntEnum):
    """What can be wrong with a solid."""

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


_GEOS_REASONS = {
    "Interior is disconnected": Fault.POLYGON_INTERIOR_DISCONNECTED,
    "Hole lies outside shell": Fault.INNER_RING_OUTSIDE,
    "Holes are nested": Fault.INNER_RINGS_NESTED,
}


def validate(solid: Solid, *, closed: bool = True) -> list[Fault]:
    """The faults of a solid: none if it is valid. With `closed=False`, only each face by itself is checked.

    Rings are checked first, then faces, then the shell, and the first level with a fault ends the check.
    """
    return inspect(solid, closed=closed)[0]


def validate_shells(shells: list[Solid], *, closed: bool = True, unit: float = 1.0) -> list[Fault]:
    """The faults of an outer shell and its cavities, each by itself, in coordinates of `unit` metres."""
    shells = [
        replace(each, scale=(each.scale[0] * unit, each.scale[1] * unit, each.scale[2] * unit))
        for each in shells
    ]
    # A cavity's faces look inwards.
    inverted = [
        replace(shell, faces=[[ring[::-1] for ring in face] for face in shell.faces])
        for shell in shells[1:]
    ]
    faults = {fault for shell in shells[:1] + inverted for fault in validate(shell, closed=closed)}
    return sorted(faults) if shells else [Fault.TOO_FEW_POLYGONS]


def triangulate_valid(solid: Solid) -> tuple[Solid, Mesh]:
    """The solid with its triangles. Raises a `GeometryError` for its first fault."""
    faults, mesh = inspect(solid)
    if faults or mesh is None:
        raise GeometryError(f"ISO 19107 error {faults[0].value} {faults[0].name}")
    return solid, mesh


def inspect(solid: Solid, *, closed: bool = True) -> tuple[list[Fault], Mesh | None]:
    """As `validate`, and the triangles that the check made, if it came that far."""
    if not solid.faces:
        return [Fault.TOO_FEW_POLYGONS], None
    if not all(solid.faces) or min(map(len, chain.from_iterable(solid.faces))) < 3:
        return [Fault.TOO_FEW_POINTS], None
    vertices = np.subtract(
        solid.vertices, solid.vertices[0], dtype=np.int64, casting="unsafe", order="C"
    )
    xyz = vertices * np.array(solid.scale)
    faces = _snapped(xyz, solid.faces)
    if faults := _ring_faults(faces):
        return faults, None
    flat = lay_flat(xyz, faces)
    mesh, doubtful = triangulate_flat(flat)
    if faults := _face_faults(flat.uvw[:, 2], list(doubtful.values())):
        return faults, None
    if doubtful and not np.bincount(mesh.owners, minlength=len(faces)).all():
        return [Fault.RING_SELF_INTERSECTION], None
    if _is_folded(xyz, mesh.triangles, mesh.owners, math.cos(math.radians(FOLD))):
        return [Fault.NON_PLANAR_POLYGON_NORMALS_DEVIATION], mesh
    fault = _shell_fault(vertices, mesh, len(faces)) if closed else None
    return [fault] if fault else [], mesh


def _snapped(xyz: Floats, faces: list[Face]) -> list[Face]:
    same = _first_within(xyz, xyz[:, 0].argsort(kind="stable"), SNAP * (1 - 1e-6)).tolist()
    if same == list(range(len(same))):
        return faces
    return [[[same[vertex] for vertex in ring] for ring in face] for face in faces]


def _ring_faults(faces: list[Face]) -> list[Fault]:
    repeating = [ring for face in faces for ring in face if len(set(ring)) < len(ring)]
    stutters = {any(vertex == ring[k - 1] for k, vertex in enumerate(ring)) for ring in repeating}
    return sorted(
        Fault.CONSECUTIVE_POINTS_SAME if stutter else Fault.RING_SELF_INTERSECTION
        for stutter in stutters
    )


def _face_faults(offsets: Floats, polygons: list[shapely.Polygon]) -> list[Fault]:
    faults = (
        {Fault.NON_PLANAR_POLYGON_DISTANCE_PLANE}
        if np.count_nonzero(np.abs(offsets) > PLANARITY)
        else set()
    )
    for polygon in polygons:
        if not polygon.is_valid:
            simple = shapely.is_valid(shapely.polygons(shapely.get_rings(polygon))).all()
            fault = _GEOS_REASONS.get(
                shapely.is_valid_reason(polygon).partition("[")[0], Fault.INTERSECTION_RINGS
            )
            faults.add(fault if simple else Fault.RING_SELF_INTERSECTION)
    if not faults and any(
        shapely.is_ccw(shapely.get_rings(polygon)[1:]).any() for polygon in polygons
    ):
        faults.add(Fault.ORIENTATION_RINGS_SAME)
    return sorted(faults)


def _shell_fault(vertices: Ints, mesh: Mesh, face_count: int) -> Fault | None:
    if face_count < 4:
        return Fault.TOO_FEW_POLYGONS
    if fault := _topology_fault(mesh.triangles.ravel(), len(vertices)):
        return Fault(fault)
    if self_intersects(vertices, mesh):
        return Fault.SHELL_SELF_INTERSECTION
    return Fault.WRONG_ORIENTATION_SHELL if signed_volume(vertices, mesh.triangles) <= 0 else None


@kernel
def _next(edge: int) -> int:
    return edge - edge % 3 + (edge + 1) % 3


@kernel
def _topology_fault(starts: Ints, vertex_count: int) -> int:
    """Half-edge `3 t + k` leaves corner `k` of triangle `t`. In a closed 2-manifold each has one twin."""
    latest, earlier = (
        np.zeros(vertex_count, np.int64),
        np.zeros(len(starts), np.int64),
    )  # per lower end, from 1
    twin, used = np.zeros(len(starts), np.int64), np.zeros(vertex_count, np.int64)
    fan, piece = np.zeros(len(starts), np.int64), np.zeros(len(starts), np.int64)
    for edge in range(len(starts)):
        low, ends = min(starts[edge], starts[_next(edge)]), starts[edge] + starts[_next(edge)]
        other = earlier[edge] = latest[low]
        latest[low], twin[edge], fan[edge], piece[edge], used[starts[edge]] = (
            edge + 1,
            -1,
            edge,
            edge,
            1,
        )
        while other and starts[other - 1] + starts[_next(other - 1)] != ends:
            other = earlier[other - 1]
        if other and twin[other - 1] >= 0:
            return Fault.NON_MANIFOLD_CASE.value
        if other:
            twin[edge], twin[other - 1] = other - 1, edge
    for other in twin:
        if other < 0:
            return Fault.SHELL_NOT_CLOSED.value
    # Twins join their triangles into pieces, and their corners into fans, of which each vertex may have one.
    fans, pieces = len(starts), len(starts) // 3
    for edge in range(len(starts)):
        if starts[edge] == starts[twin[edge]]:
            return Fault.POLYGON_WRONG_ORIENTATION.value
        pieces -= _unite(piece, edge // 3, twin[edge] // 3)
        fans -= _unite(fan, edge, _next(twin[edge]))
    for vertex in range(vertex_count):
        fans -= int(used[vertex])
    return (
        Fault.NON_MANIFOLD_CASE.value
        if fans
        else Fault.MULTIPLE_CONNECTED_COMPONENTS.value
        if pieces > 1
        else 0
    )


@kernel
def _unite(parent: Ints, a: int, b: int) -> int:
    while parent[a] != a:
        parent[a] = parent[parent[a]]
        a = parent[a]
    while parent[b] != b:
        parent[b] = parent[parent[b]]
        b = parent[b]
    parent[a] = b
    return 1 if a != b else 0


@kernel
def _first_within(xyz: Floats, by_x: Ints, distance: float) -> Ints:
    same = np.zeros(len(xyz), np.int64)
    for i in range(len(xyz)):
        a = same[by_x[i]] = by_x[i]
        for j in range(i - 1, -1, -1):
            b = by_x[j]
            dx, dy, dz = xyz[a, 0] - xyz[b, 0], xyz[a, 1] - xyz[b, 1], xyz[a, 2] - xyz[b, 2]
            if dx >= distance:
                break
            if dx * dx + dy * dy + dz * dz < distance * distance:
                same[a] = same[b]
    return same


@kernel
def _is_folded(xyz: Floats, triangles: Ints, owners: Ints, cosine: float) -> bool:
    """Whether two triangles of one face differ too much in direction. A face's triangles are consecutive."""
    normals = np.empty((len(triangles), 3))
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ux, uy, uz = xyz[b, 0] - xyz[a, 0], xyz[b, 1] - xyz[a, 1], xyz[b, 2] - xyz[a, 2]
        vx, vy, vz = xyz[c, 0] - xyz[a, 0], xyz[c, 1] - xyz[a, 1], xyz[c, 2] - xyz[a, 2]
        x, y, z = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        size = math.sqrt(x * x + y * y + z * z)
        if size == 0:
            return True
        normals[t, 0], normals[t, 1], normals[t, 2] = x / size, y / size, z / size
        for s in range(t - 1, -1, -1):
            if owners[s] != owners[t]:
                break
            if (normals[s, 0] * x + normals[s, 1] * y + normals[s, 2] * z) / size < cosine:
                return True
    return False
