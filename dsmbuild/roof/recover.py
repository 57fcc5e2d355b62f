"""Recover the roof plan of a finished solid, whichever program made it.

The roof faces are projected onto the ground, and their borders cut the ground into pieces. Each
piece takes the plane of the highest face above it.
"""

from itertools import chain

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, GROUND, RESOLUTION, ROOF, WALL, Face, Floats, RoofPlan, Solid
from dsmbuild.solid.clean import enforce_clearance
from dsmbuild.solid.extrude import COPLANAR_WALL_TOLERANCE
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph

#: A face steeper than this many degrees is a wall, whatever its semantic type.
MAX_RECOVERED_SLOPE_DEGREES = 88.0
#: A face whose corners differ in height by at most this many metres is exactly level.
MAX_LEVEL_FACE_RISE = 0.002


def roof_faces(solid: Solid) -> list[int]:
    """Return the indices of the faces that are typed as roof, or have no clear type and face up."""
    slopes = measure_faces(solid).slope.tolist()
    indices = []
    for index, (surface, slope) in enumerate(zip(solid.surfaces, slopes)):
        if surface == ROOF:
            # A face that is typed as roof counts even if it faces down.
            is_roof = abs(slope - 90) > 90 - MAX_RECOVERED_SLOPE_DEGREES
        else:
            is_roof = surface not in (GROUND, WALL) and slope < MAX_RECOVERED_SLOPE_DEGREES
        if is_roof:
            indices.append(index)
    return indices


def recover_plan(solid: Solid, origin: tuple[float, float] = (0.0, 0.0)) -> tuple[PlanGraph, float]:
    """Recover the roof of a solid as it is seen from above.

    Parameters
    ----------
    solid : Solid
        The solid, with its coordinates in metres.
    origin : (float, float)
        The x and y that become the origin of the plan.

    Returns
    -------
    plan : PlanGraph
        The roof, without what other faces hide. Plane i is that of face ``roof_faces(solid)[i]``.
    floor : float
        The height of the solid's lowest vertex.

    Raises
    ------
    GeometryError
        If the solid has no roof.
    """
    xyz = np.round(solid.xyz - (*origin, 0), 4)
    faces = [solid.faces[index] for index in roof_faces(solid)]
    projections = np.array([_project(xyz, face) for face in faces])
    if not faces or not shapely.area(projections).any():
        raise GeometryError("it has no roof")
    projections = shapely.make_valid(projections)
    planes = np.array([plane_through(xyz[np.concatenate(face)]) for face in faces])

    rings = [shapely.LinearRing(xyz[ring, :2]) for ring in chain.from_iterable(faces)]
    borders = shapely.union_all(rings, grid_size=RESOLUTION)
    pieces = []
    labels = []
    for piece in shapely.get_parts(shapely.polygonize([borders])):
        label = _highest_face(piece.point_on_surface(), projections, planes)
        if label is not None:
            pieces.append(piece)
            labels.append(label)

    graph = PlanGraph.from_faces(RoofPlan.from_polygons(pieces, []), labels, planes.tolist())
    enforce_clearance(graph)
    graph.straighten(COPLANAR_WALL_TOLERANCE)
    return graph, float(xyz[:, 2].min())


def _project(xyz: Floats, face: Face) -> shapely.Polygon:
    """Return a face as it is seen from above."""
    shell, *holes = (xyz[ring, :2] for ring in face)
    return shapely.Polygon(shell, holes)


def _highest_face(point: shapely.Point, projections: np.ndarray, planes: Floats) -> int | None:
    """Return the highest face over a point, or right beside it. In a courtyard there is none."""
    distances = shapely.distance(projections, point)
    if not distances.min() < CLEARANCE:
        return None
    heights = planes @ (point.x, point.y, 1)
    return int(np.where(distances == distances.min(), heights, -np.inf).argmax())


def plane_through(corners: Floats) -> Floats:
    """Return the a, b and c of the least-squares plane through some corners (n, 3)."""
    centre = corners.mean(axis=0)
    offsets = corners - centre
    gradient = np.linalg.lstsq(offsets[:, :2], offsets[:, 2])[0]
    if np.ptp(corners[:, 2]) <= MAX_LEVEL_FACE_RISE:
        gradient *= 0
    return np.append(gradient, centre[2] - gradient @ centre[:2])
