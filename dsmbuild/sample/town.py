"""The town's layout, and a simulated survey of it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.filters.gridding import grid_chunks
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Floats, Footprint, Grid, Ints
from dsmbuild.sample import houses as kinds
from dsmbuild.sample.houses import House

CRS = "EPSG:28992"
WEST, SOUTH = 155_000.0, 463_000.0
TREE_CLASS = 1
MARGIN = 12.0  # m of survey around the houses


@dataclass(frozen=True)
class Tree:
    x: float
    y: float
    radius: float
    height: float


@dataclass(frozen=True)
class Town:
    houses: dict[str, House]
    trees: tuple[Tree, ...] = ()
    ponds: tuple[Bounds, ...] = ()  # these return nothing
    base: tuple[float, float, float] = (
        0.0,
        0.0,
        0.0,
    )  # the ground plane, measured from WEST and SOUTH

    @property
    def bounds(self) -> Bounds:
        left, bottom, right, top = shapely.total_bounds(
            [house.outline for house in self.houses.values()]
        )
        return left // 1 - MARGIN, bottom // 1 - MARGIN, right // 1 + MARGIN, top // 1 + MARGIN

    def footprints(self) -> list[Footprint]:
        return [
            Footprint(name, house.outline, {"kind": house.kind})
            for name, house in self.houses.items()
        ]

    def ground(self, xy: Floats) -> Floats:
        return (xy - (WEST, SOUTH)) @ self.base[:2] + self.base[2]

    def roof(self, house: House, xy: Floats) -> Floats:
        """A house's true elevation at each point, NaN beside it."""
        return house.heights(xy) + self.ground(np.array([house.x, house.y]))

    def volume(self, name: str, floor: float) -> float:
        """A house's true volume above a floor, summed over 2 cm cells."""
        left, bottom, right, top = self.houses[name].outline.bounds
        x, y = np.meshgrid(np.arange(left + 0.01, right, 0.02), np.arange(bottom + 0.01, top, 0.02))
        return float(
            np.nansum(self.roof(self.houses[name], np.column_stack([x.ravel(), y.ravel()])) - floor)
            * 0.02**2
        )

    def scan(
        self, *, density: float = 12.0, noise: float = 0.03, seed: int = 0
    ) -> tuple[Floats, Ints]:
        """Lidar points (n, 3) and their classes, at `density` per m² with `noise` metres of vertical error."""
        rng, (left, bottom, right, top) = np.random.default_rng(seed), self.bounds
        xy = rng.uniform(
            (left, bottom), (right, top), (round(density * (right - left) * (top - bottom)), 2)
        )
        z, classes = self.ground(xy), np.full(len(xy), GROUND_CLASS, np.uint8)
        for house in self.houses.values():
            roof = self.roof(house, xy)
            z, classes = np.fmax(z, roof), np.where(roof > z, BUILDING_CLASS, classes)
        for tree in self.trees:
            inside = 1 - ((xy - (tree.x, tree.y)) ** 2).sum(axis=1) / tree.radius**2
            crown = (
                self.ground(xy) + tree.height - tree.radius * (1 - np.sqrt(np.maximum(inside, 0)))
            )
            leaf = crown - rng.exponential(0.9, len(xy))
            hit = (inside > 0) & (leaf > z) & (rng.random(len(xy)) < 0.8)
            z, classes = np.where(hit, leaf, z), np.where(hit, TREE_CLASS, classes)
        dry = ~shapely.contains_xy(
            shapely.union_all([shapely.box(*pond) for pond in self.ponds]), xy
        )
        return np.column_stack([xy, z + rng.normal(0, noise, len(z))])[dry], classes[dry]

    def dsm(
        self, cell: float = 0.5, *, mean: bool = True, noise: float = 0.03, seed: int = 0
    ) -> Grid:
        """A scan of at least three points per cell, gridded. That leaves up to one cell in twenty empty."""
        points, _ = self.scan(density=max(3 / cell**2, 12), noise=noise, seed=seed)
        return grid_chunks([points], Grid.empty(self.bounds, cell), mean=mean)


def sample_town() -> Town:
    """Twenty houses of twelve kinds on sloping ground, with trees and a pond."""
    plots = [
        (kinds.FLAT, 20), (kinds.SHED, -35), (kinds.GABLE, 0), (kinds.HIP, 63), (kinds.PYRAMID, 12),
        (kinds.MANSARD, -18), (kinds.L_WING, 30), (kinds.T_WING, -52), (kinds.DORMERS, 8), (kinds.STEPPED, 75),
        (kinds.COURTYARD, -10), (kinds.TOWER, 41), (kinds.STEEP, 45), (kinds.HIP, 0), (kinds.GABLE, 118),
    ]  # fmt: skip
    placed = [
        house.at(WEST + 30 * (k % 5), SOUTH + 30 * (k // 5), angle)
        for k, (house, angle) in enumerate(plots)
    ]
    placed += [kinds.terraced(place).at(WEST + 10, SOUTH + 85, 6) for place in range(5)]
    houses: dict[str, House] = {}
    for house in placed:
        houses[f"{house.kind}-{1 + sum(other.kind == house.kind for other in houses.values())}"] = (
            house
        )
    rng = np.random.default_rng(1)
    spots = [
        (15, 15),
        (45, 14),
        (76, 16),
        (104, 46),
        (16, 46),
        (46, 45),
        (60, 90),
        (72, 84),
        (118, 88),
        (-4, 86),
    ]
    trees = [Tree(WEST + x, SOUTH + y, rng.uniform(3, 4.5), rng.uniform(8, 14)) for x, y in spots]
    trees.append(Tree(WEST + 66, SOUTH - 5, 4, 13))  # over a corner of the first gable
    pond = (WEST + 85, SOUTH + 80, WEST + 108, SOUTH + 94)
    return Town(houses, tuple(trees), (pond,), (0.02, 0.035, 4.0))


def alone(house: House, angle: float = 0.0, trees: tuple[Tree, ...] = ()) -> Town:
    """A town of one house, named "house". The trees are placed in the house's own frame."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    moved = (
        replace(t, x=WEST + t.x * cos - t.y * sin, y=SOUTH + t.x * sin + t.y * cos) for t in trees
    )
    return Town({"house": house.at(WEST, SOUTH, angle)}, tuple(moved))
