"""Extrude a solid anew where its walls come or go, and find the old face that each new one stands for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, WALL, Face, Floats, Solid
from dsmbuild.refine.facets import Facets, residuals
from dsmbuild.refine.reshape import face_normals, on_grid
from dsmbuild.solid.extrude import extrude_graph
from dsmbuild.solid.plangraph import PlanGraph

SAME_VERTEX = 3 * RESOLUTION
SAME_WALL = 0.1  # m apart
PARALLEL = 0.98  # the cosine between the normals of an old wall and a new one


@dataclass(frozen=True)
class Revision:
    """A solid before and after, on one grid."""

    old: Solid
    new: Solid
    sources: list[int | None]  # for each new face the old one that it stands for

    @cached_property
    def kept(self) -> list[bool]:
        """For each new face, whether it is its source exactly."""
        old, new = (solid.vertices.tolist() for solid in (self.old, self.new))
        return [
            source is not None and _rings(new, face) == _rings(old, self.old.faces[source])
            for face, source in zip(self.new.faces, self.sources)
        ]

    @property
    def vanished(self) -> list[int]:
        """The old faces that none stands for."""
        return sorted(set(range(len(self.old.faces))).difference(self.sources))


def rebuilt(facets: Facets, plan: PlanGraph) -> Revision:
    """On the old solid's grid. Vertices and faces that are as they were are the very same."""
    old, raised = facets.solid, extrude_graph(plan, facets.floor)
    xyz, old_xyz = raised.xyz, old.xyz
    vertices = on_grid(xyz, np.array(old.scale))
    near = shapely.STRtree(shapely.points(old_xyz[:, :2])).query(
        shapely.points(xyz[:, :2]), "dwithin", SAME_VERTEX
    )
    vertices[near[0], :2] = old.vertices[near[1], :2]
    ours, theirs = near[:, np.abs(xyz[near[0], 2] - old_xyz[near[1], 2]) < SAME_VERTEX]
    vertices[ours] = old.vertices[theirs]

    # On a coarse grid neighbours fall together, and with them the lowest walls.
    vertices, same = np.unique(vertices, axis=0, return_inverse=True)
    faces = [[_distinct(same.ravel()[ring].tolist()) for ring in face] for face in raised.faces]
    left = [k for k, face in enumerate(faces) if len(face[0]) >= 3]
    new = replace(
        old,
        vertices=vertices,
        faces=[faces[k] for k in left],
        surfaces=[raised.surfaces[k] for k in left],
    )
    if new.surfaces.count(ROOF) > sum(map(len, facets.members.values())):
        raise GeometryError("it would gain a roof face")

    sources, corners = _sources(facets, plan, new), vertices.tolist()
    places, old_corners = (
        {tuple(corner): k for k, corner in enumerate(corners)},
        old.vertices.tolist(),
    )
    for k, source in enumerate(sources):
        if source is not None:
            new.surfaces[k], was = old.surfaces[source], _rings(old_corners, old.faces[source])
            if sorted(map(sorted, was)) == sorted(map(sorted, _rings(corners, new.faces[k]))) and (
                face_normals(replace(old, faces=[old.faces[source]])) @ face_normals(new)[k] > 0
            ):
                new.faces[k] = [[places[corner] for corner in ring] for ring in was]
        elif not any(old.surfaces):
            new.surfaces[k] = None
    return Revision(old, new, sources)


def _rings(corners: list[list[int]], face: Face) -> list[list[tuple[int, ...]]]:
    return [[tuple(corners[vertex]) for vertex in ring] for ring in face]


def _distinct(ring: list[int]) -> list[int]:
    return [vertex for k, vertex in enumerate(ring) if vertex != ring[k - 1]]


def _sources(facets: Facets, plan: PlanGraph, new: Solid) -> list[int | None]:
    """The old face of the same facet, wall or floor that each new one overlaps most."""
    old, normals = facets.solid, face_normals(facets.solid)
    before, after = (
        [xyz[face[0]] for face in solid.faces] for solid in (old, new) for xyz in [solid.xyz]
    )
    roofs = {face for members in facets.members.values() for face in members}
    others, labels = [k for k in range(len(before)) if k not in roofs], sorted(plan.labels())
    sources: list[int | None] = []
    for ring, kind, normal in zip(after, new.surfaces, face_normals(new)):
        axes = np.array([(-normal[1], normal[0], 0), (0, 0, 1)]).T if kind == WALL else np.eye(3, 2)
        if kind == ROOF:
            misfits = [np.abs(residuals(ring, plan.planes[label])).max() for label in labels]
            close = (
                label
                for label, misfit in zip(labels, misfits)
                if misfit <= min(misfits) + SAME_VERTEX
            )
            candidates = [face for label in close for face in facets.members[label]]
        elif kind == GROUND:
            candidates = [k for k in others if abs(normals[k, 2]) > PARALLEL]
        else:
            parallel = (k for k in others if normals[k] @ normal > PARALLEL)
            candidates = [
                k for k in parallel if abs((before[k].mean(axis=0) - ring[0]) @ normal) < SAME_WALL
            ]
        shared = [(_flat(before[k], axes) & _flat(ring, axes)).area for k in candidates]
        is_found = bool(candidates) and (kind != WALL or max(shared) > SAME_WALL**2 / 100)
        sources.append(candidates[int(np.argmax(shared))] if is_found else None)
    return sources


def _flat(ring: Floats, axes: Floats) -> shapely.Geometry:
    return shapely.make_valid(shapely.Polygon(ring @ axes))
