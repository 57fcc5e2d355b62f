"""What a worker does with one square of a landscape: survey it in the first pass, and lift it in the second."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.jit import announce_compiling
from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import Evidence, reach
from dsmbuild.landscape.lift import lift
from dsmbuild.landscape.objects import MM, NOBODY, MapObject, Piece
from dsmbuild.landscape.partition import Partition, partition
from dsmbuild.landscape.samples import Returns, own_points, thinned
from dsmbuild.landscape.water import BANK, Gauge, confluences, gauged
from dsmbuild.model import GROUND_CLASS, Bounds, Floats, Grid, Ints, grown, scaled
from dsmbuild.params import LandscapeParams
from dsmbuild.tiling.executor import IndivisibleBatch

LANDMARKS = 16 * MM  # apart: the heights of last resort
UNCLASSIFIED = 1


class Sight(NamedTuple):
    """The heights around a square."""

    heights: HeightReader
    terrain: HeightReader | None  # if there is one, only it is ground
    cell: float  # mm

    def returns(self, bounds: Bounds) -> Returns:
        """A raster's cells count as points. None is thinned out, since the next square must see the very same."""
        xyz, classes = _points(self.heights, scaled(bounds, 1 / MM))
        if self.terrain is not None:
            ground, _ = _points(self.terrain, scaled(bounds, 1 / MM))
            others = np.where(classes == GROUND_CLASS, UNCLASSIFIED, classes)
            xyz, classes = (
                np.vstack([xyz, ground]),
                np.append(others, np.full(len(ground), GROUND_CLASS)),
            )
        order = (xyz := np.rint(xyz * MM))[:, 0].argsort()
        return Returns(xyz[order], classes[order], self.cell, self.terrain is not None)


def _points(data: HeightReader, bounds: Bounds) -> tuple[Floats, Ints]:
    with data.opened() as reader:
        window = reader.unthinned_window(bounds)
    if not isinstance(window, Grid):
        return window.xyz, window.classes
    xyz = np.dstack([*np.meshgrid(*window.centres()), window.z])[~np.isnan(window.z)]
    return xyz, np.full(len(xyz), UNCLASSIFIED)


class Findings(NamedTuple):
    partition: Partition
    gauges: dict[int, Gauge]
    confluences: set[tuple[int, int]]
    landmarks: Floats


@dataclass(frozen=True)
class _Square(IndivisibleBatch):
    bounds: Bounds
    sight: Sight
    params: LandscapeParams

    @property
    def name(self) -> str:
        return "the square at {:.0f}, {:.0f}".format(*scaled(self.bounds, 1 / MM)[:2])


@dataclass(frozen=True)
class Surveying(_Square):
    objects: list[MapObject]

    def __call__(self) -> list[Any]:
        parted = partition(self.objects, self.bounds, spacing=self.params.spacing * MM)
        returns, kinds = (
            self.sight.returns(grown(self.bounds, BANK)),
            {each.number: each.kind for each in self.objects},
        )
        water = [piece for piece in parted.pieces if kinds.get(piece.owner) == LandClass.WATER]
        decks = [piece for piece in parted.pieces if piece.deck is not None]
        ground = returns.xyz[returns.classes == GROUND_CLASS]
        ground = ground[
            ((ground[:, :2] >= self.bounds[:2]) & (ground[:, :2] < self.bounds[2:])).all(axis=1)
        ]
        return [
            Findings(
                parted,
                gauged(water, decks, returns),
                confluences(water),
                thinned(ground, LANDMARKS, 0.5),
            )
        ]


@dataclass(frozen=True)
class Lifting(_Square):
    pieces: list[Piece]  # all that come within reach
    kinds: dict[int, LandClass]
    levels: dict[int, float]
    landmarks: Floats

    def __call__(self) -> list[Any]:
        """The triangles of each object, and which objects have points of their own."""
        returns = self.sight.returns(grown(self.bounds, reach(self.params, self.sight.cell)))
        points = own_points(self.pieces, self.kinds, returns, canopy=self.params.canopy)
        evidence = Evidence(self.kinds, self.levels, points, returns.cell, self.landmarks)
        lifted = lift(self.pieces, self.bounds, evidence, self.params)
        return [(lifted, {owner for owner in lifted if len(points.get(owner, ()))})]


@functools.cache
def warm_up_landscape() -> None:
    """Compile or load its kernels before any worker starts."""
    square, points = (0, 0, MM, MM), np.array([[300.0, 400, 0], [500, 700, 0], [600, 300, 0]])
    evidence = Evidence({0: LandClass.TERRAIN}, {}, {0: points, NOBODY: points}, 500.0, points)
    with announce_compiling():
        lift([Piece(0, None, 0, shapely.box(*square))], square, evidence, LandscapeParams())
