"""Landscapes with a known ground, which can be turned against the grid."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely import affinity

from dsmbuild.model import Grid


def slope(degrees):
    """Return a terrain that rises towards the east."""
    return lambda x, y: 500 + np.tan(np.radians(degrees)) * x


@dataclass
class Scene:
    """A surface model with the true terrain under it. `x` and `y` are the scene's own axes."""

    grid: Grid
    terrain: np.ndarray
    x: np.ndarray
    y: np.ndarray
    angle: float
    noise: float

    @classmethod
    def of(cls, terrain, *, width=120, angle=0, cell=0.5, noise=0.03):
        grid = Grid.empty((-width / 2, -width / 2, width / 2, width / 2), cell)
        east, north = np.meshgrid(*grid.centres())
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        x = east * cos + north * sin
        y = north * cos - east * sin
        heights = terrain(x, y) + np.zeros_like(x)
        grid.z[:] = heights + np.random.default_rng(0).normal(0, noise, x.shape)
        return cls(grid, terrain=heights, x=x, y=y, angle=angle, noise=noise)

    def cells(self, area):
        return shapely.contains_xy(area, self.x, self.y)

    def on_map(self, area):
        return affinity.rotate(area, self.angle, origin=(0, 0))

    def add_roof(self, area, height):
        """Add a flat roof this high above the highest ground under it, and return its level."""
        cells = self.cells(area)
        level = self.terrain[cells].max() + height
        self.grid.z[cells] += (level - self.terrain)[cells]
        return level

    def add_cover(self, area, height, roughness=0.0, gaps=0.0):
        """Add what follows the terrain, such as a car or a canopy with a share of gaps."""
        random = np.random.default_rng(1)
        cells = self.cells(area) & (random.random(self.x.shape) >= gaps)
        self.grid.z[cells] += height - random.exponential(roughness, self.x.shape)[cells]

    @property
    def is_bare(self):
        return np.abs(self.grid.z - self.terrain) < max(0.5, 5 * self.noise)

    def cloud(self):
        """Return a point at the centre of each cell."""
        east, north = np.meshgrid(*self.grid.centres())
        return np.column_stack([east.ravel(), north.ravel(), self.grid.z.ravel()])
