"""Measures of a written landscape. They use none of dsmbuild's code, and so none of its mistakes.

Triangles are arrays of shape (t, 3, 3) in the units of the file's grid, which are millimetres.
"""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import shapely

GROUND = ("road", "terrain", "vegetation", "forest")


def objects_in(path):
    """Return the attributes and the triangles of each object in a file or folder, by id.

    A building has no triangles here.
    """
    path = Path(path)
    files = sorted(path.glob("*.city.json")) if path.is_dir() else [path]
    objects = {}
    for file in files:
        model = json.loads(file.read_text())
        transform = model["transform"]
        offset = np.rint(np.divide(transform["translate"], transform["scale"])).astype(int)
        vertices = np.array(model["vertices"]).reshape(-1, 3) + offset
        for name, city_object in model["CityObjects"].items():
            assert name not in objects
            faces = []
            if "Building" not in city_object["type"]:
                for geometry in city_object["geometry"]:
                    faces += geometry["boundaries"]
            attributes = city_object.get("attributes", {}) | {"type": city_object["type"]}
            objects[name] = attributes, vertices[np.array(faces, int).reshape(-1, 3)]
    return objects


def triangles_of(objects, classes=None):
    """Return the triangles of all objects, or of those in some classes."""
    chosen = [
        triangles
        for attributes, triangles in objects.values()
        if classes is None or attributes.get("class") in classes
    ]
    return np.vstack(chosen)


def areas(triangles):
    """Return twice the area of each triangle from above. It is negative if it faces down."""
    u = triangles[:, 1] - triangles[:, 0]
    v = triangles[:, 2] - triangles[:, 0]
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def normals(triangles):
    """Return a normal of each triangle, whose length is twice its area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def open_edges(triangles):
    """Return the (n, 2, 3) edges that are passed more often one way than the other."""
    sides = Counter()
    for corners in triangles.tolist():
        a, b, c = map(tuple, corners)
        sides.update([(c, a), (a, b), (b, c)])
    unmatched = [side for side, count in sides.items() if count > sides[side[::-1]]]
    return np.array(unmatched).reshape(-1, 2, 3)


def inner_open_edges(triangles):
    """Return the open edges that are neither on the landscape's outer border nor under a bridge.

    The border of a hole does not count as outer.
    """
    edges = open_edges(triangles)
    plan = shapely.union_all(shapely.polygons(triangles[areas(triangles) > 0, :, :2]))
    border = shapely.multilinestrings(shapely.get_exterior_ring(shapely.get_parts(plan)))
    decks = shapely.polygons(triangles[areas(triangles) < -1e4, :, :2])
    middles = shapely.points(edges[:, :, :2].mean(axis=1))
    excused, _ = shapely.STRtree([border, *decks]).query(middles, "dwithin", 1.5)
    return np.delete(edges, excused, axis=0)


def heights_over(triangles, xy):
    """For each triangle over or under a point, return the point's index and the height there."""
    tops = triangles[areas(triangles) > 0].astype(float)
    tree = shapely.STRtree(shapely.points(xy))
    triangle, point = tree.query(shapely.polygons(tops[:, :, :2]), "intersects")
    corner = tops[triangle, 0]
    normal = normals(tops)[triangle]
    drop = ((xy[point] - corner[:, :2]) * normal[:, :2]).sum(axis=1) / normal[:, 2]
    return point, corner[:, 2] - drop


def distances(triangles, xyz):
    """Return the vertical distance to the nearest triangle, for the points that have one."""
    point, z = heights_over(triangles, xyz[:, :2])
    nearest = np.full(len(xyz), np.inf)
    np.minimum.at(nearest, point, np.abs(z - xyz[point, 2]))
    return nearest[np.isfinite(nearest)]


def as_set(triangles):
    """Count the triangles, whatever their order and whichever corner each starts at."""
    counts = Counter()
    for corners in triangles.tolist():
        first = corners.index(min(corners))
        counts[tuple(np.roll(corners, -first, axis=0).ravel())] += 1
    return counts
