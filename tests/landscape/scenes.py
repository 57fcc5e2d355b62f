"""Small maps with their points, which lie across the corner of four squares at `ORIGIN`."""

import laspy
import numpy as np
import pyogrio
import shapely

import dsmbuild
from tests.landscape.measures import heights_over, objects_in

ORIGIN = np.array([128_000, 384_000])
X, Y = np.mgrid[-25:25:0.4, -25:25:0.4].reshape(2, -1) + 0.013


def write_map(path, layers, crs="EPSG:28992", place=lambda xy: xy + ORIGIN):
    """Write a map. Each layer is a list of `(id, geometry)` or of `(id, geometry, fields)`."""
    for layer, features in layers.items():
        rows = [{"id": name} | dict(*fields) for name, _, *fields in features]
        fields = list({key: None for row in rows for key in row})
        columns = [np.array([str(row.get(key, "")) for row in rows], object) for key in fields]
        wkb = shapely.to_wkb(shapely.transform([shape for _, shape, *_ in features], place))
        pyogrio.raw.write(
            str(path), wkb, columns, fields, layer=layer, geometry_type="Unknown", crs=crs
        )
    return str(path)


def points(height, area=None, code=2):
    """Return rows of x, y, z and class in an area. `height` is a number or a function of x, y."""
    z = height(X, Y) if callable(height) else np.full(len(X), height)
    rows = np.column_stack([X, Y, z, np.full(len(X), code)])
    return rows if area is None else rows[shapely.contains_xy(area, X, Y)]


def write_cloud(path, parts, unit=1.0):
    """Write some results of `points` as one LAS file, in a unit of this many metres."""
    rows = np.vstack(parts)
    cloud = laspy.create(point_format=1)
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = [*ORIGIN / unit, 0]
    cloud.x, cloud.y, cloud.z = ((rows[:, :3] + [*ORIGIN, 0]) / unit).T
    cloud.classification = rows[:, 3].astype(np.uint8)
    cloud.write(path)
    return str(path)


def lifted(folder, layers, parts, settings=(), **options):
    """Build the landscape of a map and its points, and return it as `objects_in` does."""
    cloud = write_cloud(folder / "points.las", parts)
    topography = write_map(folder / "map.gpkg", layers)
    params = dsmbuild.Params().updated(dict(settings))
    output = folder / "out.city.json"
    dsmbuild.build_landscape(cloud, topography, output, params=params, **options)
    return objects_in(output)


def height(objects, name, x, y):
    """Return the height in metres of the top of one object at a place."""
    _, triangles = objects[name]
    _, z = heights_over(triangles, 1000.0 * (ORIGIN + np.array([[x, y]])))
    return z.max() / 1000


def town():
    """A canal with a bridge, a street, a house in a garden with a wall, and a wood on a mound."""
    canal = shapely.box(-20, -4, 20, 4)
    bridge = shapely.box(3, -4, 9, 4)
    house = shapely.box(-8, 10, 4, 17)
    street = shapely.box(-20, 4, 20, 8)
    wall = shapely.box(10, 9, 10.6, 19)
    wood = shapely.box(-20, -20, 20, -4)
    aloft = {"relatieveHoogteligging": 1}
    layers = {
        "waterdeel": [("canal", canal)],
        "wegdeel": [("street", street), ("crossing", bridge, aloft)],
        "overbruggingsdeel": [("bridge", bridge, aloft)],
        "onbegroeidterreindeel": [("garden", shapely.box(-20, 8, 20, 20) - house - wall)],
        "begroeidterreindeel": [("wood", wood, {"bgt_fysiekvoorkomen": "loofbos"})],
        "scheiding": [("wall", wall)],
        "pand": [("house", house)],
    }
    parts = [
        points(-1.0, canal - bridge, 9),
        points(1.0, bridge, 26),
        points(1.0, shapely.box(-25, 4, 25, 25) - house - wall),
        points(7.0, house, 6),
        points(3.0, wall, 1),
        points(
            lambda x, y: 1 + 2 * np.exp(-(x**2 + (y + 12) ** 2) / 10), shapely.box(-25, -25, 25, -4)
        ),
        points(lambda x, y: 14 + np.sin(x / 3), wood, 1),
    ]
    return layers, parts
