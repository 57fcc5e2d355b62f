"""The roof plan of a solid that is made already, by us or by anyone."""

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, GROUND, RESOLUTION, ROOF, WALL, Floats, RoofPlan, Solid
from dsmbuild.solid.clean import enforce_clearance
from dsmbuild.solid.extrude import COPLANAR
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph

STEEPEST = 88.0  # degrees: a steeper face is a wall, whatever its type
LEVEL = 0.002  # m: a face whose corners differ no more is exactly level


def roof_faces(solid: Solid) -> list[int]:
    """The places of those that are typed as roof, or that have no telling type and face up."""
    faces = enumerate(zip(solid.surfaces, measure_faces(solid).slope.tolist()))
    return [
        k
        for k, (kind, slope) in faces
        if (
            abs(slope - 90) > 90 - STEEPEST
            if kind == ROOF
            else kind not in (GROUND, WALL) and slope < STEEPEST
        )
    ]


def recover_plan(solid: Solid, origin: tuple[float, float] = (0.0, 0.0)) -> tuple[PlanGraph, float]:
    """The plan of a solid in metres as seen from above, relative to `origin`, and the height of its floor.

    Plane `k` is that of face `roof_faces(solid)[k]`. What another face hides is not in the plan.
    """
    xyz, faces = np.round(solid.xyz - (*origin, 0), 4), [solid.faces[k] for k in roof_faces(solid)]
    shadows = np.array(
        [shapely.Polygon(xyz[face[0], :2], [xyz[hole, :2] for hole in face[1:]]) for face in faces]
    )
    if not faces or not shapely.area(shadows).any():
        raise GeometryError("it has no roof")
    planes, shadows = (
        np.array([plane_through(xyz[np.concatenate(face)]) for face in faces]),
        shapely.make_valid(shadows),
    )
    borders = shapely.union_all(
        [shapely.LinearRing(xyz[ring, :2]) for face in faces for ring in face], grid_size=RESOLUTION
    )
    pieces, labels = [], []
    for piece in shapely.get_parts(shapely.polygonize([borders])):
        gaps = shapely.distance(shadows, point := piece.point_on_surface())
        if gaps.min() < CLEARANCE:  # else it is a courtyard
            pieces.append(piece)
            labels.append(
                int(np.where(gaps == gaps.min(), planes @ (point.x, point.y, 1), -np.inf).argmax())
            )
    graph = PlanGraph.from_faces(RoofPlan.from_polygons(pieces, []), labels, planes.tolist())
    enforce_clearance(graph)
    graph.straighten(COPLANAR)
    return graph, float(xyz[:, 2].min())


def plane_through(corners: Floats) -> Floats:
    """By least squares, of corners (n, 3)."""
    centre = corners.mean(axis=0)
    offsets = corners - centre
    gradient = np.linalg.lstsq(offsets[:, :2], offsets[:, 2])[0] * (np.ptp(corners[:, 2]) > LEVEL)
    return np.append(gradient, centre[2] - gradient @ centre[:2])
