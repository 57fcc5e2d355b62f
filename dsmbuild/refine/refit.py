"""Refit the solids of one building to the points over it.

The solids are first grouped into bodies, each of which has one roof. A point belongs to the body
whose roof is highest above it, and the bodies are refitted one after another.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, Solid
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import find_facets
from dsmbuild.refine.geometry import solid_triangles
from dsmbuild.refine.one_roof import RoofRefit
from dsmbuild.refine.reasons import KEPT_NO_ROOF, most_telling_reason
from dsmbuild.refine.revision import Revision
from dsmbuild.solid.fit import roof_heights, triangle_distances
from dsmbuild.solid.plangraph import OUTSIDE
from dsmbuild.solid.validate import validate


@dataclass
class RefitOutcome:
    """What refitting did to one building.

    Attributes
    ----------
    revisions : dict of int to Revision
        The solids that changed, by their index.
    reason : str or None
        Why none changed, if none did.
    planes : int
        The number of new planes.
    steps : int
        The number of moved steps.
    solves : list of float
        The seconds that each program took.
    """

    revisions: dict[int, Revision] = field(default_factory=dict)
    reason: str | None = None
    planes: int = 0
    steps: int = 0
    solves: list[float] = field(default_factory=list)


class _RoofedBody(NamedTuple):
    """One closed shell, or all loose surfaces, as one `solid` with the `indices` of its inputs."""

    solid: Solid
    indices: list[int]


def refit(solids: list[Solid], points: Floats, params: RefineParams) -> RefitOutcome:
    """Refit the roofs of one building.

    Parameters
    ----------
    solids : list of Solid
        The building's parts, in metres and on one grid in a local frame. Their `closed` says
        whether the file declares them as solids.
    points : (n, 3) array
        The measured points over the building, in the same frame.
    params : RefineParams
        The parameters of the method.
    """
    # Once the points are sorted, RANSAC draws the same ones however they were read.
    points = points[np.lexsort(points.T)]
    bodies = _group_into_bodies(solids)
    meshes = [solid_triangles(body.solid) for body in bodies]
    heights = np.nan_to_num([roof_heights(points, mesh) for mesh in meshes], nan=-np.inf)
    highest_body = heights.argmax(axis=0)

    outcome = RefitOutcome()
    reasons = []
    for index, body in enumerate(bodies):
        try:
            facets = find_facets(body.solid)
        except GeometryError as error:
            reasons.append(f"{KEPT_NO_ROOF} ({error})")
            continue
        is_own = highest_body == index
        roof = RoofRefit(facets, partial(_squared_errors, points, meshes, index), params)
        roof.replace_planes(points, np.where(is_own, facets.labels_at(points), OUTSIDE))
        if facets.is_extrusion and params.steps:
            roof.move_steps(points[is_own])

        outcome.planes += roof.new_planes
        outcome.steps += roof.moved_steps
        outcome.solves += roof.solve_times
        if roof.revision:
            meshes[index] = solid_triangles(roof.revision.new)
            outcome.revisions |= _revisions_by_solid(body, roof.revision, solids)
        else:
            reasons.append(roof.reason)

    if not outcome.revisions:
        outcome.reason = most_telling_reason(reasons)
    return outcome


def _squared_errors(points: Floats, meshes: list[Floats], index: int, solid: Solid) -> Floats:
    """Return each point's squared distance to the meshes, with a solid in place of one of them."""
    meshes = meshes.copy()
    meshes[index] = solid_triangles(solid)
    return triangle_distances(points, np.concatenate(meshes)) ** 2


def _group_into_bodies(solids: list[Solid]) -> list[_RoofedBody]:
    """Return a body for each closed shell, and one for all loose surfaces together.

    Loose surfaces go together because a dormer may be a part of its own that rests on another.
    """
    bodies = []
    loose = []
    for index, solid in enumerate(solids):
        # Surfaces that have no faults as a shell are one, whatever the file calls them.
        if solid.closed or not validate(solid):
            bodies.append(_RoofedBody(replace(solid, closed=True), [index]))
        else:
            loose.append(index)
    if loose:
        bodies.append(_RoofedBody(_concatenate([solids[index] for index in loose]), loose))
    return bodies


def _concatenate(solids: list[Solid]) -> Solid:
    """Return several sets of loose surfaces as one, without merging any vertices."""
    faces = []
    surfaces = []
    first_vertex = 0
    for solid in solids:
        for face in solid.faces:
            faces.append([[first_vertex + vertex for vertex in ring] for ring in face])
        surfaces += solid.surfaces
        first_vertex += len(solid.vertices)
    vertices = np.concatenate([solid.vertices for solid in solids])
    return replace(solids[0], vertices=vertices, faces=faces, surfaces=surfaces)


def _revisions_by_solid(
    body: _RoofedBody, revision: Revision, solids: list[Solid]
) -> dict[int, Revision]:
    """Split a body's revision into one for each of its solids that has changed."""
    if body.solid.closed:
        parts = [revision]
    else:
        # Loose surfaces keep their faces, so each solid only needs its own vertices back.
        old_solids = [solids[index] for index in body.indices]
        ends = np.cumsum([len(old.vertices) for old in old_solids])
        parts = [
            Revision.with_same_faces(old, replace(old, vertices=vertices))
            for old, vertices in zip(old_solids, np.split(revision.new.vertices, ends))
        ]
    return {index: part for index, part in zip(body.indices, parts) if not all(part.is_unchanged)}
