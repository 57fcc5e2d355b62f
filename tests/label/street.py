"""A synthetic street as a scanner on a car sees it, with the truth for each point.

A terrace of three flat-roofed houses stands on the north side, with its facade at y = 0. The street
rises to the east.
"""

from dataclasses import dataclass

import laspy
import numpy as np
import pyogrio
import rasterio
import shapely
from pyproj import CRS

from dsmbuild.model import Grid

ORIGIN = np.array([155_003.0, 463_013.0, 0.0])
#: The height of each house, by the x of its western and eastern wall.
ROOFS = {(0, 12): 10.0, (12, 24): 13.0, (24, 40): 7.0}
DEPTH = 10.0
#: The centre of a crown that hangs over the lowest roof.
CROWN = np.array([33.0, -2.0, 11.5])
CROWN_RADIUS = 4.0
BUILDING = ("facade", "roof", "balcony", "bay window", "eave")


def terrain(x):
    return 0.01 * x


@dataclass(frozen=True)
class Street:
    """A scan with the kind of each point. Only `leafy_dsm` has the tree, and `dsm` does not."""

    xyz: np.ndarray
    kinds: np.ndarray
    footprints: list
    dsm: Grid
    leafy_dsm: Grid
    dtm: Grid

    def share(self, classes, kind, code=6):
        """Return the share of the points of one kind that have a class."""
        return float(np.mean(classes[self.kinds == kind] == code))


def street(density=300, turn=0.0, shift=(0.0, 0.0)):
    """Scan the street with this many points per m², turned by some degrees and shifted."""
    random = np.random.default_rng(0)
    parts = _surfaces(density, random)
    xyz = np.concatenate([points for _, points in parts])
    kinds = np.concatenate([[kind] * len(points) for kind, points in parts])

    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    origin = ORIGIN + np.append(shift, 0)
    order = random.permutation(len(xyz))
    xyz = (xyz + random.normal(0, 0.01, xyz.shape)) @ rotation + origin
    houses = [shapely.box(west, 0, east, DEPTH) for west, east in ROOFS]
    footprints = list(shapely.transform(houses, lambda xy: xy @ rotation[:2, :2] + origin[:2]))
    dsm, leafy_dsm, dtm = _rasters(houses, rotation[:2, :2], origin[:2], random)
    return Street(xyz[order].round(3), kinds[order], footprints, dsm, leafy_dsm, dtm)


def _surfaces(density, random):
    """Return the kind and the points of each surface, in the street's own frame."""
    parts = []

    def face(kind, low, high):
        size = np.subtract(high, low)
        count = round(density * np.prod(size[size > 0]))
        parts.append((kind, low + size * random.random((count, 3))))

    def box(kind, low, high, top=True):
        x1, y1, z1 = low
        x2, y2, z2 = high
        face(kind, (x1, y1, z1), (x2, y1, z2))
        face(kind, (x1, y1, z1), (x1, y2, z2))
        face(kind, (x2, y1, z1), (x2, y2, z2))
        level = z2 if top else z1
        face(kind, (x1, y1, level), (x2, y2, level))

    face("ground", (-4, -9, 0), (44, 0, 0))
    _, ground = parts[0]
    ground[:, 2] = terrain(ground[:, 0])
    for (west, east), top in ROOFS.items():
        face("facade", (west, 0, terrain(east) + 0.2), (east, 0, top))
        face("roof", (west, 0, top), (east, 3, top))
    face("eave", (0, -0.7, 10), (12, 0, 10))
    for x, z in ((2, 4), (2, 7), (14, 4), (19, 10)):
        box("balcony", (x, -1.4, z), (x + 3, 0, z + 1), top=False)
    box("bay window", (7.5, -0.9, 0.3), (10.5, 0, 3.2))
    box("car", (13.5, -1.9, 0.45), (17.8, -0.1, 1.65))  # under a balcony, and touching the wall
    box("post", (22, -1.6, 0.45), (22.15, -1.45, 6))
    box("trunk", (32.8, -2.6, 0.55), (33.2, -2.2, 8))
    leaves = random.uniform(-1, 1, (300 * density, 3))
    parts.append(("tree", CROWN + CROWN_RADIUS * leaves[np.linalg.norm(leaves, axis=1) < 1]))
    return parts


def _rasters(houses, rotation, origin, random):
    """Return the DSM without the tree, the DSM with it, and the DTM."""
    east, north = origin
    bounds = east - 60, north - 60, east + 60, north + 60
    dsm, leafy_dsm, dtm = (Grid.empty(bounds, 0.5) for _ in range(3))
    centres = np.dstack(np.meshgrid(*dsm.centres()))
    x, y = np.moveaxis((centres - origin) @ rotation.T, 2, 0)

    in_houses = [shapely.contains_xy(house, x, y) for house in houses]
    roof = np.select(in_houses, list(ROOFS.values()), np.nan)
    dsm.z[:] = np.fmax(roof, terrain(x))
    dtm.z[:] = np.where(np.isnan(roof), terrain(x), np.nan)

    squared_rise = CROWN_RADIUS**2 - (x - CROWN[0]) ** 2 - (y - CROWN[1]) ** 2
    pulse_depth = random.exponential(0.5, x.shape)
    crown = CROWN[2] + np.sqrt(np.abs(squared_rise)) - pulse_depth
    leafy_dsm.z[:] = np.fmax(np.where(squared_rise > 0, crown, np.nan), dsm.z)
    return dsm, leafy_dsm, dtm


def write_cloud(path, xyz, version="1.2", point_format=1, crs=None):
    cloud = laspy.create(point_format=point_format, file_version=version)
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = np.floor(xyz.min(axis=0)) if len(xyz) else [0] * 3
    if crs:
        cloud.header.add_crs(CRS(crs))
    cloud.x, cloud.y, cloud.z = xyz.T
    cloud.write(path)
    return path


def write_raster(path, grid, crs="EPSG:28992", unit=1.0):
    rows, cols = grid.z.shape
    left, _, _, top = np.divide(grid.bounds, unit)
    place = {
        "crs": crs,
        "transform": rasterio.Affine(grid.cell / unit, 0, left, 0, -grid.cell / unit, top),
    }
    with rasterio.open(
        path, "w", "GTiff", cols, rows, 1, dtype="float32", nodata=np.nan, **place
    ) as out:
        out.write(grid.z / unit, 1)
    return path


def write_footprints(path, polygons, crs="EPSG:28992"):
    pyogrio.raw.write(str(path), shapely.to_wkb(polygons), [], [], geometry_type="Unknown", crs=crs)
    return path


def write_street(scene, folder, crs="EPSG:28992", unit=1.0):
    """Return the path of the cloud, and those of the other inputs by their option's name."""
    outlines = shapely.transform(scene.footprints, lambda xy: xy / unit)
    return write_cloud(folder / "street.laz", scene.xyz / unit), {
        "footprints": write_footprints(folder / "footprints.gpkg", outlines, crs),
        "dsm": write_raster(folder / "dsm.tif", scene.dsm, crs, unit),
        "dtm": write_raster(folder / "dtm.tif", scene.dtm, crs, unit),
    }


def classes_in(path):
    return np.array(laspy.read(path).classification)
