"""Lay out the sample town, and simulate a lidar survey of it."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.filters.gridding import grid_chunks
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Floats,
    Footprint,
    Grid,
    Ints,
    expand_bounds,
)
from dsmbuild.sample import houses as kinds
from dsmbuild.sample.houses import House

#: The town lies in the Dutch national grid.
SAMPLE_CRS = "EPSG:28992"
#: The x of the town's origin in that grid, in metres.
TOWN_WEST = 155_000.0
#: The y of the town's origin.
TOWN_SOUTH = 463_000.0
#: The survey reaches this many metres beyond the houses.
TOWN_SURVEY_MARGIN = 12.0
#: The plots of the detached houses are this many metres apart.
TOWN_PLOT_SPACING = 30
#: There are this many plots in a row.
TOWN_PLOTS_PER_ROW = 5
#: The LAS class of the points in trees, which is "unclassified".
SAMPLE_TREE_CLASS = 1
#: This share of the pulses that meet a crown return from a leaf. The others pass through.
LEAF_RETURN_SHARE = 0.8
#: A pulse gets this many metres into a crown, on average.
MEAN_LEAF_DEPTH = 0.9
#: The true volume of a house is summed over cells of this many metres.
TRUE_VOLUME_CELL = 0.02


@dataclass(frozen=True)
class Tree:
    """A tree whose crown is a half sphere, with its top at `height`. All lengths are in metres."""

    x: float
    y: float
    radius: float
    height: float


@dataclass(frozen=True)
class Town:
    """Houses, trees and ponds on a plane of ground.

    Attributes
    ----------
    houses : dict of str to House
        The houses by their ids.
    trees : tuple of Tree
        The trees, in map coordinates.
    ponds : tuple of Bounds
        Rectangles of water, which return no points.
    base : (float, float, float)
        The a, b and c of the ground plane z = a x + b y + c, with x and y from the town's origin.
    """

    houses: dict[str, House]
    trees: tuple[Tree, ...] = ()
    ponds: tuple[Bounds, ...] = ()
    base: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def bounds(self) -> Bounds:
        """The surveyed area, in whole metres."""
        outlines = [house.outline for house in self.houses.values()]
        left, bottom, right, top = np.floor(shapely.total_bounds(outlines))
        return expand_bounds((left, bottom, right, top), TOWN_SURVEY_MARGIN)

    def footprints(self) -> list[Footprint]:
        """Return the outline of each house, with its kind as an attribute."""
        return [
            Footprint(name, house.outline, {"kind": house.kind})
            for name, house in self.houses.items()
        ]

    def ground(self, xy: Floats) -> Floats:
        """Return the elevation of the ground at each place (n, 2)."""
        return (xy - (TOWN_WEST, TOWN_SOUTH)) @ self.base[:2] + self.base[2]

    def roof(self, house: House, xy: Floats) -> Floats:
        """Return the true elevation of a house at each place (n, 2), or NaN beside it."""
        return house.heights(xy) + self.ground(np.array([house.x, house.y]))

    def volume(self, name: str, floor: float) -> float:
        """Return the true volume in m³ of a house above the elevation `floor`."""
        house = self.houses[name]
        cell = TRUE_VOLUME_CELL
        left, bottom, right, top = house.outline.bounds
        x, y = np.meshgrid(
            np.arange(left + cell / 2, right, cell), np.arange(bottom + cell / 2, top, cell)
        )
        heights = self.roof(house, np.column_stack([x.ravel(), y.ravel()])) - floor
        return float(np.nansum(heights) * cell**2)

    def scan(
        self, *, density: float = 12.0, noise: float = 0.03, seed: int = 0
    ) -> tuple[Floats, Ints]:
        """Simulate a lidar survey from straight above.

        Parameters
        ----------
        density : float
            The number of pulses per m².
        noise : float
            The standard deviation of the vertical error in metres.
        seed : int
            The seed of the random numbers.

        Returns
        -------
        xyz : (n, 3) array
            The points.
        classes : (n,) int array
            Their LAS classes.
        """
        rng = np.random.default_rng(seed)
        left, bottom, right, top = self.bounds
        count = round(density * (right - left) * (top - bottom))
        xy = rng.uniform((left, bottom), (right, top), (count, 2))
        z = self.ground(xy)
        classes = np.full(count, GROUND_CLASS, np.uint8)

        for house in self.houses.values():
            roof = self.roof(house, xy)
            classes[roof > z] = BUILDING_CLASS
            z = np.fmax(z, roof)
        for tree in self.trees:
            leaf = self._crown(tree, xy) - rng.exponential(MEAN_LEAF_DEPTH, count)
            is_hit = (leaf > z) & (rng.random(count) < LEAF_RETURN_SHARE)
            classes[is_hit] = SAMPLE_TREE_CLASS
            z[is_hit] = leaf[is_hit]

        z += rng.normal(0, noise, count)
        water = shapely.union_all([shapely.box(*pond) for pond in self.ponds])
        is_dry = ~shapely.contains_xy(water, xy)
        return np.column_stack([xy, z])[is_dry], classes[is_dry]

    def dsm(
        self, cell: float = 0.5, *, mean: bool = True, noise: float = 0.03, seed: int = 0
    ) -> Grid:
        """Grid a `scan` into cells of `cell` metres, by their `mean` or else their highest point.

        The scan has at least three points per cell, which leaves up to one cell in twenty empty.
        """
        points, _ = self.scan(density=max(3 / cell**2, 12), noise=noise, seed=seed)
        return grid_chunks([points], Grid.empty(self.bounds, cell), mean=mean)

    def _crown(self, tree: Tree, xy: Floats) -> Floats:
        """Return the elevation of the top of a crown at each place (n, 2), or NaN beside it."""
        # This is the square of the height of a half sphere with a radius of 1.
        squared = 1 - ((xy - (tree.x, tree.y)) ** 2).sum(axis=1) / tree.radius**2
        dome = np.sqrt(np.where(squared > 0, squared, np.nan))
        return self.ground(xy) + tree.height - tree.radius * (1 - dome)


def sample_town() -> Town:
    """Return a town of twenty houses of every kind on sloping ground, with trees and a pond."""
    pond = (TOWN_WEST + 85, TOWN_SOUTH + 80, TOWN_WEST + 108, TOWN_SOUTH + 94)
    return Town(_sample_houses(), _sample_trees(), ponds=(pond,), base=(0.02, 0.035, 4.0))


def _sample_houses() -> dict[str, House]:
    """Return three rows of detached houses and a terrace, by ids such as "gable-2"."""
    houses_and_angles = [
        (kinds.FLAT, 20),
        (kinds.SHED, -35),
        (kinds.GABLE, 0),
        (kinds.HIP, 63),
        (kinds.PYRAMID, 12),
        (kinds.MANSARD, -18),
        (kinds.L_WING, 30),
        (kinds.T_WING, -52),
        (kinds.DORMERS, 8),
        (kinds.STEPPED, 75),
        (kinds.COURTYARD, -10),
        (kinds.TOWER, 41),
        (kinds.STEEP_GABLE, 45),
        (kinds.HIP, 0),
        (kinds.GABLE, 118),
    ]
    placed = []
    for plot, (house, angle) in enumerate(houses_and_angles):
        row, col = divmod(plot, TOWN_PLOTS_PER_ROW)
        x = TOWN_WEST + TOWN_PLOT_SPACING * col
        y = TOWN_SOUTH + TOWN_PLOT_SPACING * row
        placed.append(house.at(x, y, angle))
    for place in range(5):
        placed.append(kinds.terraced(place).at(TOWN_WEST + 10, TOWN_SOUTH + 85, angle=6))

    houses = {}
    counts: Counter[str] = Counter()
    for house in placed:
        counts[house.kind] += 1
        houses[f"{house.kind}-{counts[house.kind]}"] = house
    return houses


def _sample_trees() -> tuple[Tree, ...]:
    """Return trees of random sizes between the houses, and one that hangs over a roof."""
    places = [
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
    rng = np.random.default_rng(1)
    trees = [
        Tree(TOWN_WEST + x, TOWN_SOUTH + y, radius=rng.uniform(3, 4.5), height=rng.uniform(8, 14))
        for x, y in places
    ]
    # This tree stands over a corner of the first gable.
    trees.append(Tree(TOWN_WEST + 66, TOWN_SOUTH - 5, radius=4, height=13))
    return tuple(trees)


def alone(house: House, angle: float = 0.0, trees: tuple[Tree, ...] = ()) -> Town:
    """Return a town of one house with the id "house", turned by `angle` degrees.

    The `trees` are given in the house's own frame, and turn with it.
    """
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    placed_trees = []
    for tree in trees:
        x = TOWN_WEST + tree.x * cos - tree.y * sin
        y = TOWN_SOUTH + tree.x * sin + tree.y * cos
        placed_trees.append(replace(tree, x=x, y=y))
    return Town({"house": house.at(TOWN_WEST, TOWN_SOUTH, angle)}, tuple(placed_trees))
