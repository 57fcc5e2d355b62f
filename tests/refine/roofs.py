"""True models of the sample houses, spoilt ones, and how far a solid is from the truth."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.model import BUILDING_CLASS, ROOF, WALL, RoofPlan
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import heights_on
from dsmbuild.refine.ransac import angle_between
from dsmbuild.refine.refit import refit
from dsmbuild.roof.recover import plane_through
from dsmbuild.sample.houses import Block
from dsmbuild.sample.town import CRS
from dsmbuild.solid.extrude import COPLANAR, extrude
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import validate


def plan_of(house):
    """In the house's own frame."""
    planes = sorted({plane for block in house.blocks for plane in block.planes})
    outline = shapely.union_all(boxes := [shapely.box(*block.box) for block in house.blocks])
    lines = [box.boundary for box in boxes]
    for a, b, c in (np.subtract(*pair) for pair in combinations(planes, 2)):
        if size := math.hypot(a, b):
            foot, along = -c * np.array([a, b]) / size**2, 1000 * np.array([-b, a]) / size
            lines.append(shapely.LineString([foot - along, foot + along]))
    pieces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines, grid_size=1e-6)]))
    pieces = [piece for piece in pieces if outline.contains(piece.point_on_surface())]
    xy = shapely.get_coordinates(shapely.point_on_surface(pieces))
    z = house.at(0, 0, 0).heights(xy)
    labels = np.argmin([np.abs(heights_on(plane, xy) - z) for plane in planes], axis=0).tolist()
    graph = PlanGraph.from_faces(
        RoofPlan.from_polygons(pieces, []), labels, [list(plane) for plane in planes]
    )
    graph.straighten(COPLANAR)
    return graph.to_plan()


def tilted(plane, centre, rng):
    """By 3° to 10° in any direction about `centre`, and shifted by up to 0.5 m."""
    normal = np.array([-plane[0], -plane[1], 1]) / math.hypot(*plane[:2], 1)
    aside, angle = np.cross(normal, rng.normal(size=3)), math.radians(rng.uniform(3, 10))
    normal = normal * math.cos(angle) + aside / np.linalg.norm(aside) * math.sin(angle)
    gradient = -normal[:2] / normal[2]
    return (*gradient, np.dot(plane, (*centre, 1)) + rng.uniform(-0.5, 0.5) - gradient @ centre)


def each_face_tilted(house, rng):
    """The true plan under wrong planes, so that every ridge gapes."""
    plan = plan_of(house)
    centres = shapely.get_coordinates(shapely.centroid(plan.polygons()))
    return replace(
        plan, planes=np.array([tilted(*each, rng) for each in zip(plan.planes, centres)])
    )


def wrong_pitch(house, rng):
    """As a model-based program has it: closed and symmetric, 3° to 10° too steep or too flat, and shifted."""
    plan = plan_of(house)
    if not (pitches := [math.radians(slope) for slope in house.slopes if slope]):
        return each_face_tilted(house, rng)
    error = math.radians(rng.uniform(3, 10)) * rng.choice([-1, 1])
    scale = math.tan(min(pitches) + error) / math.tan(min(pitches))
    sloping = [k for k, plane in enumerate(plan.planes) if plane[:2].any()]
    middle = np.mean(
        [heights_on(plan.planes[k], plan.vertices[plan.faces[k][0]]).mean() for k in sloping]
    )
    return replace(
        plan, planes=plan.planes * scale + (0, 0, middle * (1 - scale) + rng.uniform(-0.5, 0.5))
    )


def ridges_astray(house, rng):
    """Wrong planes that meet where they cross, so that the ridges are closed but out of place."""
    plan = plan_of(house)
    centres = dict(
        zip(
            map(tuple, plan.planes.tolist()),
            shapely.get_coordinates(shapely.centroid(plan.polygons())),
        )
    )
    wrong = {plane: tilted(plane, centre, rng) for plane, centre in centres.items()}
    blocks = (
        Block(block.box, tuple(wrong.get(plane, plane) for plane in block.planes))
        for block in house.blocks
    )
    return plan_of(replace(house, blocks=tuple(blocks)))


def solid_of(town, house, plan):
    """On the map."""
    base = float(town.ground(np.array([house.x, house.y])))
    planes = np.column_stack([plan.planes[:, :2] @ house._turn, plan.planes[:, 2] + base])
    solid = extrude(RoofPlan(plan.vertices @ house._turn, plan.faces, planes), base - 3)
    return replace(
        solid, vertices=solid.vertices + np.rint(1000 * np.array([house.x, house.y, 0])).astype(int)
    )


def models(town, spoil=None, seed=0):
    rng = np.random.default_rng(seed)
    for name, house in town.houses.items():
        solid = solid_of(town, house, spoil(house, rng) if spoil else plan_of(house))
        yield Building(name, None, outline=[house.outline], solids={"2.2": [solid]}, crs=CRS)


def errors(solid, truth):
    """The worst roof face's degrees and metres off its true plane, and the metres of wall where a ridge should be."""
    origin = truth.xyz[0]
    angles, shifts = [0.0], [0.0]
    ours, true = (
        [
            shapely.Polygon(
                each.xyz[face[0]] - origin, [each.xyz[hole] - origin for hole in face[1:]]
            )
            for face, kind in zip(each.faces, each.surfaces)
            if kind == ROOF
        ]
        for each in (solid, truth)
    )
    for one, others in ((ours, true), (true, ours)):
        for face in one:
            pair, centre = (
                (face, others[shapely.area(shapely.intersection(others, face)).argmax()]),
                face.centroid,
            )
            plane, its = (
                plane_through(shapely.get_coordinates(each, include_z=True)) for each in pair
            )
            angles.append(angle_between(plane, its))
            shifts.append(abs((plane - its) @ (centre.x, centre.y, 1)) / math.hypot(*its[:2], 1))
    walls = [
        [
            shapely.LineString(each.xyz[face[0]])
            for face, kind in zip(each.faces, each.surfaces)
            if kind == WALL
        ]
        for each in (solid, truth)
    ]
    stray = shapely.union_all(walls[0], grid_size=0.001) - shapely.union_all(
        shapely.buffer(walls[1], 0.3)
    )
    return max(angles), max(shifts), stray.length


def is_back(solid, truth):
    angle, shift, stray = errors(solid, truth)
    return angle <= 1 and shift <= 0.05 and not stray


def pitches(solid):
    return sorted(
        slope
        for slope, kind in zip(measure_faces(solid).slope.tolist(), solid.surfaces)
        if kind == ROOF
    )


def failures(town, spoil, seed):
    """The houses that do not come back from being spoilt, given a scan of the town."""
    xyz, classes = town.scan()
    xyz, failed = xyz[classes == BUILDING_CLASS], []
    for spoilt, true in zip(models(town, spoil, seed), models(town)):
        base = (old := spoilt.parts()[0]).vertices.min(axis=0)
        points = xyz[shapely.contains_xy(spoilt.outline[0], xyz[:, :2])] - base / 1000
        revisions = refit(
            [replace(old, vertices=old.vertices - base)], points, RefineParams()
        ).revisions
        new = revisions and replace(revisions[0].new, vertices=revisions[0].new.vertices + base)
        if not new or validate(new) or not is_back(new, true.parts()[0]):
            failed.append(spoilt.id)
    return failed
