"""True models of the sample houses, spoilt ones, and how far a solid is from the truth."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.model import BUILDING_CLASS, ROOF, WALL, RoofPlan
from dsmbuild.params import RefineParams
from dsmbuild.refine.geometry import angle_between, plane_heights
from dsmbuild.refine.refit import refit
from dsmbuild.roof.recover import plane_through
from dsmbuild.sample.houses import HouseBlock
from dsmbuild.sample.town import SAMPLE_CRS
from dsmbuild.solid.extrude import COPLANAR_WALL_TOLERANCE, extrude
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import validate


def true_plan(house):
    """Return the true roof plan of a house, in the house's own frame."""
    planes = sorted({plane for block in house.blocks for plane in block.planes})
    boxes = [shapely.box(*block.box) for block in house.blocks]
    outline = shapely.union_all(boxes)

    # Cut the outline wherever a block ends or two planes cross.
    lines = [box.boundary for box in boxes]
    for first, second in combinations(planes, 2):
        a, b, c = np.subtract(first, second)
        if size := math.hypot(a, b):
            foot = -c * np.array([a, b]) / size**2
            along = 1000 * np.array([-b, a]) / size
            lines.append(shapely.LineString([foot - along, foot + along]))
    pieces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines, grid_size=1e-6)]))
    pieces = [piece for piece in pieces if outline.contains(piece.point_on_surface())]

    xy = shapely.get_coordinates(shapely.point_on_surface(pieces))
    z = house.at(0, 0, 0).heights(xy)
    labels = np.argmin([np.abs(plane_heights(plane, xy) - z) for plane in planes], axis=0).tolist()
    graph = PlanGraph.from_faces(
        RoofPlan.from_polygons(pieces, []), labels, [list(plane) for plane in planes]
    )
    graph.straighten(COPLANAR_WALL_TOLERANCE)
    return graph.to_plan()


def tilt_plane(plane, centre, rng):
    """Tilt a plane by 3° to 10° in any direction about `centre`, and shift it by up to 0.5 m."""
    normal = np.array([-plane[0], -plane[1], 1]) / math.hypot(*plane[:2], 1)
    aside = np.cross(normal, rng.normal(size=3))
    angle = math.radians(rng.uniform(3, 10))
    normal = normal * math.cos(angle) + aside / np.linalg.norm(aside) * math.sin(angle)
    gradient = -normal[:2] / normal[2]
    height = np.dot(plane, (*centre, 1)) + rng.uniform(-0.5, 0.5)
    return (*gradient, height - gradient @ centre)


def face_centres(plan):
    return shapely.get_coordinates(shapely.centroid(plan.polygons()))


def each_face_tilted(house, rng):
    """Return the true plan under wrong planes, so that every ridge gapes."""
    plan = true_plan(house)
    centres = face_centres(plan)
    planes = [tilt_plane(plane, centre, rng) for plane, centre in zip(plan.planes, centres)]
    return replace(plan, planes=np.array(planes))


def wrong_pitch(house, rng):
    """Return a closed and symmetric plan that is 3° to 10° too steep or too flat, and shifted.

    A model-based program makes such errors.
    """
    plan = true_plan(house)
    true_pitches = [math.radians(slope) for slope in house.slopes if slope]
    if not true_pitches:
        return each_face_tilted(house, rng)
    error = math.radians(rng.uniform(3, 10)) * rng.choice([-1, 1])
    scale = math.tan(min(true_pitches) + error) / math.tan(min(true_pitches))
    mean_heights = [
        plane_heights(plane, plan.vertices[face[0]]).mean()
        for plane, face in zip(plan.planes, plan.faces)
        if plane[:2].any()
    ]
    lift = np.mean(mean_heights) * (1 - scale) + rng.uniform(-0.5, 0.5)
    return replace(plan, planes=plan.planes * scale + (0, 0, lift))


def ridges_astray(house, rng):
    """Return a plan whose wrong planes meet where they cross, in closed but misplaced ridges."""
    plan = true_plan(house)
    centres = dict(zip(map(tuple, plan.planes.tolist()), face_centres(plan)))
    wrong = {plane: tilt_plane(plane, centre, rng) for plane, centre in centres.items()}
    blocks = (
        HouseBlock(block.box, tuple(wrong.get(plane, plane) for plane in block.planes))
        for block in house.blocks
    )
    return true_plan(replace(house, blocks=tuple(blocks)))


def solid_on_map(town, house, plan):
    """Extrude a plan in the house's own frame, and put it where the house stands."""
    base = float(town.ground(np.array([house.x, house.y])))
    planes = np.column_stack([plan.planes[:, :2] @ house._turn, plan.planes[:, 2] + base])
    solid = extrude(RoofPlan(plan.vertices @ house._turn, plan.faces, planes), base - 3)
    millimetres = np.rint(1000 * np.array([house.x, house.y, 0])).astype(int)
    return replace(solid, vertices=solid.vertices + millimetres)


def models(town, spoil=None, seed=0):
    """Yield a building for each house: the true one, or one with the plan that `spoil` makes."""
    rng = np.random.default_rng(seed)
    for name, house in town.houses.items():
        plan = spoil(house, rng) if spoil else true_plan(house)
        solids = {"2.2": [solid_on_map(town, house, plan)]}
        yield Building(name, None, outline=[house.outline], solids=solids, crs=SAMPLE_CRS)


def faces_of_kind(solid, wanted):
    return [face for face, kind in zip(solid.faces, solid.surfaces) if kind == wanted]


def roof_polygons(solid, origin):
    xyz = solid.xyz - origin
    return [
        shapely.Polygon(xyz[outer], [xyz[hole] for hole in holes])
        for outer, *holes in faces_of_kind(solid, ROOF)
    ]


def wall_lines(solid):
    return [shapely.LineString(solid.xyz[face[0]]) for face in faces_of_kind(solid, WALL)]


def errors(solid, truth):
    """Return how far a solid is from the truth.

    The results are the degrees and the metres by which the worst roof face is off its true plane,
    and the metres of wall where a ridge should be.
    """
    faces = roof_polygons(solid, truth.xyz[0])
    true_faces = roof_polygons(truth, truth.xyz[0])
    angles = [0.0]
    shifts = [0.0]
    for compared, candidates in ((faces, true_faces), (true_faces, faces)):
        for face in compared:
            match = candidates[shapely.area(shapely.intersection(candidates, face)).argmax()]
            plane = plane_through(shapely.get_coordinates(face, include_z=True))
            match_plane = plane_through(shapely.get_coordinates(match, include_z=True))
            angles.append(angle_between(plane, match_plane))
            gap = (plane - match_plane) @ (face.centroid.x, face.centroid.y, 1)
            shifts.append(abs(gap) / math.hypot(*match_plane[:2], 1))

    walls = shapely.union_all(wall_lines(solid), grid_size=0.001)
    near_true_walls = shapely.union_all(shapely.buffer(wall_lines(truth), 0.3))
    return max(angles), max(shifts), (walls - near_true_walls).length


def is_restored(solid, truth):
    """Return whether a solid's roof is within 1° and 5 cm of the truth, with closed ridges."""
    angle, shift, stray_walls = errors(solid, truth)
    return angle <= 1 and shift <= 0.05 and not stray_walls


def pitches(solid):
    """Return the slopes of the roof faces in degrees, in rising order."""
    slopes = measure_faces(solid).slope.tolist()
    return sorted(slope for slope, kind in zip(slopes, solid.surfaces) if kind == ROOF)


def failures(town, spoil, seed):
    """Return the ids of the spoilt houses that a scan of the town does not restore."""
    xyz, classes = town.scan()
    xyz = xyz[classes == BUILDING_CLASS]
    failed = []
    for spoilt, true in zip(models(town, spoil, seed), models(town)):
        (old,) = spoilt.parts()
        base = old.vertices.min(axis=0)
        local = replace(old, vertices=old.vertices - base)
        points = xyz[shapely.contains_xy(spoilt.outline[0], xyz[:, :2])] - base / 1000
        revisions = refit([local], points, RefineParams()).revisions
        if not revisions:
            failed.append(spoilt.id)
            continue
        new = replace(revisions[0].new, vertices=revisions[0].new.vertices + base)
        if validate(new) or not is_restored(new, true.parts()[0]):
            failed.append(spoilt.id)
    return failed
