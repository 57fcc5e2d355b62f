"""Extrude a solid anew from its new plan, for when walls come or go.

Each new face is then matched to the old face that it stands for, so that ids, attributes and
materials can be carried over.
"""

from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, WALL, Floats, Ints, Solid
from dsmbuild.refine.facets import Facets
from dsmbuild.refine.geometry import face_normals, residuals, to_grid_units
from dsmbuild.refine.revision import GridCorner, Revision, face_corners, grid_corners
from dsmbuild.solid.extrude import extrude_graph
from dsmbuild.solid.plangraph import PlanGraph

#: A new vertex within this many metres of an old one is that vertex, apart from rounding.
REBUILT_VERTEX_TOLERANCE = 3 * RESOLUTION
#: A new wall can stand for a parallel old one that is less than this many metres away.
MAX_MATCHED_WALL_DISTANCE = 0.1
#: The two walls must also overlap by more than this many m².
MIN_MATCHED_WALL_OVERLAP = MAX_MATCHED_WALL_DISTANCE**2 / 100
#: Two faces are parallel if the cosine between their normals exceeds this.
MIN_MATCHED_FACE_COSINE = 0.98


def rebuild_solid(facets: Facets, plan: PlanGraph) -> Revision:
    """Extrude a plan on the old solid's grid. Unchanged vertices and faces stay the very same.

    Raises GeometryError if the plan gives no solid, or one with more roof faces than the old one.
    """
    new = _put_on_old_grid(extrude_graph(plan, facets.floor), facets.solid)
    old_roof_faces = sum(len(members) for members in facets.members.values())
    if new.surfaces.count(ROOF) > old_roof_faces:
        raise GeometryError("it would gain a roof face")
    sources = _match_faces(facets, plan, new)
    return Revision(facets.solid, _inherit_from_sources(facets.solid, new, sources), sources)


def _put_on_old_grid(extruded: Solid, old: Solid) -> Solid:
    """Return an extruded solid on the grid of the old one.

    On a coarse grid neighbouring vertices fall together, and the lowest walls vanish with them.
    """
    vertices, new_index = np.unique(_snap_vertices(extruded.xyz, old), axis=0, return_inverse=True)
    faces = []
    surfaces = []
    for face, kind in zip(extruded.faces, extruded.surfaces):
        rings = [_drop_repeats(new_index.ravel()[ring].tolist()) for ring in face]
        if len(rings[0]) >= 3:
            faces.append(rings)
            surfaces.append(kind)
    return replace(old, vertices=vertices, faces=faces, surfaces=surfaces)


def _snap_vertices(xyz: Floats, old: Solid) -> Ints:
    """Return points (n, 3) in the old solid's grid units, snapped to its vertices where close."""
    old_xyz = old.xyz
    vertices = to_grid_units(xyz, np.array(old.scale))
    tree = shapely.STRtree(shapely.points(old_xyz[:, :2]))
    points = shapely.points(xyz[:, :2])
    new_index, old_index = tree.query(points, "dwithin", REBUILT_VERTEX_TOLERANCE)
    # A vertex above or below an old one takes its x and y. At the same height it takes its z too.
    vertices[new_index, :2] = old.vertices[old_index, :2]
    is_same = np.abs(xyz[new_index, 2] - old_xyz[old_index, 2]) < REBUILT_VERTEX_TOLERANCE
    vertices[new_index[is_same]] = old.vertices[old_index[is_same]]
    return vertices


def _drop_repeats(ring: list[int]) -> list[int]:
    """Return a ring without the vertices that are the same as the one before."""
    return [vertex for i, vertex in enumerate(ring) if vertex != ring[i - 1]]


def _match_faces(facets: Facets, plan: PlanGraph, new: Solid) -> list[int | None]:
    """Return for each new face the old face of the same facet, wall or floor that it overlaps most.

    A face gets None if there is no such old face.
    """
    old_rings = _outer_rings(facets.solid)
    old_normals = face_normals(facets.solid)
    old_roofs = {face for members in facets.members.values() for face in members}
    not_roofs = [face for face in range(len(old_rings)) if face not in old_roofs]
    old_floors = [face for face in not_roofs if abs(old_normals[face, 2]) > MIN_MATCHED_FACE_COSINE]

    def old_walls_near(ring: Floats, normal: Floats) -> list[int]:
        return [
            face
            for face in not_roofs
            if old_normals[face] @ normal > MIN_MATCHED_FACE_COSINE
            and abs((old_rings[face].mean(axis=0) - ring[0]) @ normal) < MAX_MATCHED_WALL_DISTANCE
        ]

    sources: list[int | None] = []
    for ring, kind, normal in zip(_outer_rings(new), new.surfaces, face_normals(new)):
        # Roofs and floors are compared as seen from above, and walls as seen from the front.
        axes = np.eye(3, 2)
        if kind == ROOF:
            candidates = _old_faces_of_same_facet(facets, plan, ring)
        elif kind == GROUND:
            candidates = old_floors
        else:
            candidates = old_walls_near(ring, normal)
            axes = np.array([(-normal[1], normal[0], 0), (0, 0, 1)]).T

        overlaps = [_overlap_area(old_rings[face], ring, axes) for face in candidates]
        if not candidates or (kind == WALL and max(overlaps) <= MIN_MATCHED_WALL_OVERLAP):
            sources.append(None)
        else:
            sources.append(candidates[int(np.argmax(overlaps))])
    return sources


def _old_faces_of_same_facet(facets: Facets, plan: PlanGraph, ring: Floats) -> list[int]:
    """Return the old faces of each facet whose new plane passes through a new roof face's ring."""
    labels = sorted(plan.labels())
    misfits = [np.abs(residuals(plan.planes[label], ring)).max() for label in labels]
    max_misfit = min(misfits) + REBUILT_VERTEX_TOLERANCE
    faces = []
    for label, misfit in zip(labels, misfits):
        if misfit <= max_misfit:
            faces += facets.members[label]
    return faces


def _outer_rings(solid: Solid) -> list[Floats]:
    """Return the coordinates (n, 3) of the outer ring of each face."""
    xyz = solid.xyz
    return [xyz[face[0]] for face in solid.faces]


def _overlap_area(old_ring: Floats, new_ring: Floats, axes: Floats) -> float:
    """Return the m² that two rings (n, 3) share once they are projected onto two axes (3, 2)."""
    old_polygon = shapely.make_valid(shapely.Polygon(old_ring @ axes))
    new_polygon = shapely.make_valid(shapely.Polygon(new_ring @ axes))
    return float((old_polygon & new_polygon).area)


def _inherit_from_sources(old: Solid, new: Solid, sources: list[int | None]) -> Solid:
    """Return the new solid with each face typed as its source is.

    A face with the same corners as its source also takes over the source's order of vertices. A
    face without a source stays untyped if all the old faces were.
    """
    old_corners = face_corners(old)
    new_corners = face_corners(new)
    old_normals = face_normals(old)
    new_normals = face_normals(new)
    vertex_at = {corner: vertex for vertex, corner in enumerate(grid_corners(new))}

    faces = list(new.faces)
    surfaces = list(new.surfaces)
    for face, source in enumerate(sources):
        if source is None:
            if not any(old.surfaces):
                surfaces[face] = None
            continue
        surfaces[face] = old.surfaces[source]
        has_same_corners = _unordered(old_corners[source]) == _unordered(new_corners[face])
        if has_same_corners and old_normals[source] @ new_normals[face] > 0:
            faces[face] = [[vertex_at[corner] for corner in ring] for ring in old_corners[source]]
    return replace(new, faces=faces, surfaces=surfaces)


def _unordered(rings: list[list[GridCorner]]) -> list[list[GridCorner]]:
    """Return a face in a form that does not depend on the order of its rings or their corners."""
    return sorted(sorted(ring) for ring in rings)
