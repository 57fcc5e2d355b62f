"""Measures of a written landscape. They use nothing of dsmbuild's, so that they share none of its mistakes."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import shapely

GROUND = ("road", "terrain", "vegetation", "forest")


def objects_in(path):
    """By id, the attributes and the triangles (t, 3, 3) in grid units of all but the buildings, in a file or folder."""
    found = {}
    for file in sorted(Path(path).glob("*.city.json")) if Path(path).is_dir() else [Path(path)]:
        model = json.loads(file.read_text())
        scale, translate = model["transform"]["scale"], model["transform"]["translate"]
        vertices = np.array(model["vertices"]).reshape(-1, 3) + np.rint(
            np.divide(translate, scale)
        ).astype(int)
        for name, each in model["CityObjects"].items():
            assert name not in found
            faces = (
                []
                if "Building" in each["type"]
                else [f for its in each["geometry"] for f in its["boundaries"]]
            )
            found[name] = (
                each.get("attributes", {}) | {"type": each["type"]},
                vertices[np.array(faces, int).reshape(-1, 3)],
            )
    return found


def triangles_of(objects, classes=None):
    return np.vstack(
        [its for about, its in objects.values() if classes is None or about.get("class") in classes]
    )


def areas(triangles):
    """From above, doubled, and negative for one that faces down."""
    u, v = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    return u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]


def open_edges(triangles):
    """Those (n, 2, 3) that are not passed as often one way as the other."""
    sides = Counter((tuple(t[k - 1]), tuple(t[k])) for t in triangles.tolist() for k in range(3))
    return np.array(
        [side for side, count in sides.items() if count > sides.get(side[::-1], 0)]
    ).reshape(-1, 2, 3)


def inner_open_edges(triangles):
    """Those that are neither on the outer border of the landscape nor under a bridge. A hole's border is not outer."""
    edges, plan = (
        open_edges(triangles),
        shapely.union_all(shapely.polygons(triangles[areas(triangles) > 0, :, :2])),
    )
    border = shapely.multilinestrings(shapely.get_exterior_ring(shapely.get_parts(plan)))
    decks = shapely.polygons(triangles[areas(triangles) < -1e4, :, :2])
    middles = shapely.points(edges[:, :, :2].mean(axis=1))
    excused, _ = shapely.STRtree([border, *decks]).query(middles, "dwithin", 1.5)
    return np.delete(edges, excused, axis=0)


def heights_over(triangles, xy):
    """The place of a point and the height of a triangle over or under it, for each such pair."""
    tops = triangles[areas(triangles) > 0].astype(float)
    triangle, point = shapely.STRtree(shapely.points(xy)).query(
        shapely.polygons(tops[:, :, :2]), "intersects"
    )
    a, normal = (
        tops[triangle, 0],
        np.cross(tops[:, 1] - tops[:, 0], tops[:, 2] - tops[:, 0])[triangle],
    )
    return point, a[:, 2] - ((xy[point] - a[:, :2]) * normal[:, :2]).sum(axis=1) / normal[:, 2]


def distances(triangles, xyz):
    """Straight up or down to the nearest triangle, for the points that have one."""
    (point, z), nearest = heights_over(triangles, xyz[:, :2]), np.full(len(xyz), np.inf)
    np.minimum.at(nearest, point, np.abs(z - xyz[point, 2]))
    return nearest[np.isfinite(nearest)]


def as_set(triangles):
    return Counter(
        tuple(np.roll(t, -min(range(3), key=t.__getitem__), axis=0).ravel())
        for t in triangles.tolist()
    )
