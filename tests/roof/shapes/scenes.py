"""Houses with known roofs, and what several sensors record of them."""

import math
from dataclasses import dataclass, replace

import laspy
import numpy as np
import shapely
from scipy.ndimage import gaussian_filter

import dsmbuild
from dsmbuild.filters.gridding import grid_chunks
from dsmbuild.model import Grid
from dsmbuild.sample import houses
from dsmbuild.sample.houses import House, HouseBlock, block

ANGLES = (0, 8, 17, 30, 45, 60, 71)
GROUND = 50.0
#: Houses around the one of interest, so that there are walls to estimate the sensor from.
NEIGHBOURS = (houses.FLAT.at(-24, 20, 10), houses.GABLE.at(24, 22, 55), houses.HIP.at(0, -27, 100))


@dataclass(frozen=True)
class RoundHouse(House):
    """A house with a round `tower` (x, y, radius, eave) under a cone of `pitch` degrees."""

    tower: tuple = (0, 0, 3, 10)
    pitch: float = 50

    @property
    def outline(self):
        x, y, radius, _ = self.tower
        circle = shapely.Point(x, y).buffer(radius, quad_segs=6)
        parts = [circle, *(shapely.box(*wing.box) for wing in self.blocks)]
        return shapely.transform(
            shapely.union_all(parts), lambda xy: np.round(xy @ self._turn + (self.x, self.y), 3)
        )

    def heights(self, xy):
        x, y, radius, eave = self.tower
        local_xy = (xy - (self.x, self.y)) @ self._turn.T
        inwards = radius - np.hypot(*(local_xy - (x, y)).T)
        cone = np.where(inwards > 0, eave + inwards * math.tan(math.radians(self.pitch)), np.nan)
        return np.fmax(super().heights(xy), cone)


def church(pitch):
    """Return a nave with a spire on a tower of 6 by 6 m, whose eaves are 20 m up."""
    nave = block((-9, -5.5, 13, 5.5), 9, 50, "NS")
    tower = block((-15, -3, -9, 3), 20, pitch, "NESW")
    return House("church", (nave, tower), (50, 50, *[pitch] * 4))


def with_dormers(width, pitch=0):
    """Return a long gable with three dormers on each side, which are flat or gabled."""
    main = block((-12, -5.5, 12, 5.5), 5, 42, "NS")
    dormers = []
    for x in (-7, 0, 7):
        for south, north in ((-4.6, 0), (0, 4.6)):
            box = x - width / 2, south, x + width / 2, north
            dormers.append(block(box, 7.3, pitch, "EW") if pitch else block(box, 8.1))
    dormer_slopes = [pitch] * 12 if pitch else [0] * 6
    return House("dormers", (main, *dormers), (42, 42, *dormer_slopes))


def low_hips(plan):
    """Return hips of 22° over wings in the shape of an L, a T or a U."""
    wings = {
        "L": ((-9, -8, 9, 0), (-9, -8, -1, 9)),
        "T": ((-10, -8, 10, 0), (-3.5, -7.5, 3.5, 9)),
        "U": ((-11, -8, 11, 0), (-11, -8, -4, 8), (4, -8, 11, 8)),
    }[plan]
    face_count = {"L": 6, "T": 7, "U": 8}[plan]
    return House(plan, tuple(block(box, 3, 22, "NESW") for box in wings), (22,) * face_count)


ROUND_TOWER = RoundHouse(
    "tower", (block((0, -4, 12, 4), 5, 40, "NS"),), (), tower=(-1.5, 0, 3.5, 12), pitch=60
)
ROUND_BAY = RoundHouse(
    "bay", (HouseBlock((0, -6, 10, 6), ((0, 0, 9),)),), (), tower=(0, 0, 3.5, 4), pitch=35
)


def _surface(scene, xy):
    z = np.zeros(len(xy))
    for house in scene:
        z = np.fmax(z, house.heights(xy))
    return GROUND + z


def points(scene, density, seed=0):
    """Return lidar points with 3 cm of noise."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(-40, 40, (round(density * 80**2), 2))
    return np.column_stack([xy, _surface(scene, xy) + rng.normal(0, 0.03, len(xy))])


def cloud(house, path, tower_share=1.0):
    """Write classified points, of which only a share return from more than 15 m up."""
    xyz = points([house], 10)
    is_returned = np.random.default_rng(1).random(len(xyz)) < tower_share
    xyz = xyz[(xyz[:, 2] < GROUND + 15) | is_returned]
    las = laspy.create(point_format=1)
    las.x, las.y, las.z = xyz.T
    las.classification = np.where(xyz[:, 2] > GROUND + 1, 6, 2)
    las.write(path)
    return path


def dsm(house, kind, cell=0.5, *, seed=0, blur=0.6, noise=0.1, step=0.0, alone=False):
    """Return a "mean", "max" or "stereo" DSM of a house, or of none, among its neighbours."""
    scene = [house] if house else []
    if not alone:
        scene += NEIGHBOURS
    grid = Grid.empty((-40, -40, 40, 40), cell)
    rng = np.random.default_rng(seed)
    if kind == "max":
        z = grid_chunks([points(scene, 12 if cell <= 0.5 else 4, seed)], grid).z
    else:
        fine = Grid.empty(grid.bounds, cell / 4)
        xy = np.dstack(np.meshgrid(*fine.centres())).reshape(-1, 2)
        z = _surface(scene, xy).reshape(fine.z.shape)
        if kind == "stereo":
            z = gaussian_filter(z, blur / fine.cell)
        z = z.reshape(len(grid.z), 4, -1, 4).mean(axis=(1, 3)) + rng.normal(0, 0.02, grid.z.shape)
    if kind == "stereo":
        waves = gaussian_filter(rng.normal(size=z.shape), 0.75 / cell)
        z += noise * waves / waves.std()
    if step:
        z = np.round(z / step) * step
    return replace(grid, z=z.astype(np.float32))


def turned(house, angle):
    """Return the house at an angle to the grid, and off the cells' corners."""
    return house.at(0.13 + angle / 100, -0.21, angle)


def rebuilt(house, heights, **options):
    """Return the building that is reconstructed on the outline of a house."""
    (building,) = dsmbuild.reconstruct(heights, [house.outline], jobs=1, **options)
    return building


def pitches(building):
    """Return the slope of each roof face in degrees, in rising order."""
    return sorted(face.slope for face in building.faces() if face.kind == "RoofSurface")
