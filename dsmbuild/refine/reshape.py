"""Take a solid to its new roof by moving its vertices, so that it keeps its faces, its floor and its overhangs."""

import math
from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, GROUND, RESOLUTION, Floats, Ints, Solid
from dsmbuild.refine.facets import UPRIGHT, Facets, heights_on, residuals
from dsmbuild.solid.clean import SAME_HEIGHT
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import PLANARITY

THICKEST = 0.6  # m: what hangs no further under a roof, such as a soffit, follows it


def reshaped(facets: Facets, plan: PlanGraph, reach: float) -> Solid:
    """The vertices over one another move together, and stay in their walls. Those that need not move do not."""
    solid, xyz, old, new = (
        facets.solid,
        facets.solid.xyz,
        np.array(facets.plan.planes),
        np.array(plan.planes),
    )
    changed = {
        k
        for k in facets.shadows
        if np.abs(heights_on(new[k] - old[k], facets.corners(k))).max() > RESOLUTION
    }
    (on, under), normals = _carriers(facets), face_normals(solid)
    walls: list[list[Floats]] = [[] for _ in xyz]
    for face, normal in zip(solid.faces, normals):
        if abs(normal[2]) < math.sin(math.radians(UPRIGHT)):
            for vertex in np.concatenate(face):
                walls[vertex].append(normal[:2])
    corners = [vertex for vertex in facets.plan.left if vertex in plan.left]
    before, after = (
        np.array([each.xy[vertex] for vertex in corners]) for each in (facets.plan, plan)
    )

    vertices, scale = solid.vertices.copy(), np.array(solid.scale)
    for column in _columns(xyz):
        xy = xyz[column[0], :2]
        nearest = (distances := np.hypot(*(before - xy).T)).argmin()
        shift = after[nearest] - before[nearest] if distances[nearest] < CLEARANCE else np.zeros(2)
        if np.abs(shift).max() < RESOLUTION and all(
            changed.isdisjoint(on[v] + under[v]) for v in column
        ):
            continue
        meeting = [new[on[v][0]] - new[label] for v in column for label in on[v][1:]]
        shift = shift + _slide(xy + shift, meeting, [normal for v in column for normal in walls[v]])
        if math.hypot(*shift) > reach + CLEARANCE:
            raise GeometryError("a vertex would move too far")
        vertices[column, :2] += on_grid(shift, scale[:2])
        for v in column:
            here = np.append(vertices[v, :2] * scale[:2], 1)
            if on[v] and (
                not changed.isdisjoint(on[v]) or (vertices[v] != solid.vertices[v]).any()
            ):
                level = [label for label in on[v] if not new[label, :2].any()]
                vertices[v, 2:] += on_grid(
                    (new[level or on[v]] @ here).mean() - xyz[v, 2:], scale[2:]
                )
            for label in under[v]:
                vertices[v, 2:] += on_grid(
                    new[[label]] @ here - heights_on(old[label], xyz[[v]]), scale[2:]
                )
    result = replace(solid, vertices=vertices)
    if ((face_normals(result) * normals).sum(axis=1) < 0).any():
        raise GeometryError("a face would turn over")
    if (_widths(result) < np.minimum(_widths(solid) / 2, PLANARITY)).any():
        raise GeometryError("a face would shrink to a sliver")
    return result


def on_grid(lengths: Floats, scale: Floats) -> Ints:
    """In units of the file's grid, with no digits beyond the millimetre."""
    step = 10 ** np.maximum(np.floor(np.log10(RESOLUTION / scale) + 1e-6), 0)
    return (np.rint(lengths / scale / step) * step).astype(np.int64)


def face_normals(solid: Solid) -> Floats:
    measures = measure_faces(solid)
    slope, azimuth = np.radians(measures.slope), np.radians(measures.azimuth)
    return np.column_stack(
        [np.sin(slope) * np.sin(azimuth), np.sin(slope) * np.cos(azimuth), np.cos(slope)]
    )


def _widths(solid: Solid) -> Floats:
    xyz = solid.xyz
    lengths = [math.hypot(*np.ptp(xyz[face[0]], axis=0), RESOLUTION) for face in solid.faces]
    return measure_faces(solid).area / np.array(lengths)


def _carriers(facets: Facets) -> tuple[list[list[int]], list[list[int]]]:
    """For each vertex the facets that it lies on, and else the one that it hangs under, if any."""
    solid, xyz = facets.solid, facets.solid.xyz
    on, under, depths = (
        [list[int]() for _ in xyz],
        [list[int]() for _ in xyz],
        np.full(len(xyz), THICKEST),
    )
    floors = [
        vertex
        for face, kind in zip(solid.faces, solid.surfaces)
        if kind == GROUND
        for vertex in face[0]
    ]
    is_free, points = xyz[:, 2] > facets.floor + PLANARITY, shapely.points(xyz[:, :2])
    is_free[floors] = False
    for label, members in facets.members.items():
        depth = -residuals(xyz, facets.plan.planes[label])
        near = np.flatnonzero(is_free & (depth > -CLEARANCE) & (depth < THICKEST))
        shadows = [shapely.Polygon(xyz[solid.faces[face][0], :2]) for face in members]
        near = near[shapely.dwithin(points[near], shapely.GeometryCollection(shadows), CLEARANCE)]
        own = {vertex for face in members for ring in solid.faces[face] for vertex in ring}
        for vertex in own.union(
            near[depth[near] < (SAME_HEIGHT if facets.is_extrusion else CLEARANCE)].tolist()
        ):
            on[vertex].append(label)
        for vertex in near[depth[near] < depths[near]]:
            under[vertex], depths[vertex] = [label], depth[vertex]
    return on, [[] if its else above for its, above in zip(on, under)]


def _columns(xyz: Floats) -> list[list[int]]:
    points = shapely.points(xyz[:, :2])
    first = np.arange(len(xyz))
    np.minimum.at(first, *shapely.STRtree(points).query(points, "dwithin", 2 * RESOLUTION))
    columns: dict[int, list[int]] = {}
    for vertex, top in enumerate(first.tolist()):
        columns.setdefault(top, []).append(vertex)
    return list(columns.values())


def _slide(xy: Floats, meeting: list[Floats], walls: list[Floats]) -> Floats:
    """The least move along the walls to where the planes meet. `meeting` are their differences."""
    gaps = np.array([difference @ (*xy, 1) for difference in meeting])
    if not len(gaps) or np.abs(gaps).max() < SAME_HEIGHT:
        return np.zeros(2)
    rows = np.array([*(difference[:2] for difference in meeting), *walls])
    shift = np.linalg.lstsq(rows, np.append(-gaps, np.zeros(len(walls))), rcond=0.01)[0]
    still_open, off_walls = rows[: len(gaps)] @ shift + gaps, rows[len(gaps) :] @ shift
    if np.abs(still_open).max() > PLANARITY or np.abs(off_walls).max(initial=0) > SAME_HEIGHT:
        raise GeometryError("its faces no longer meet")
    return shift
