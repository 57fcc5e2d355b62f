"""What a worker does with one square of a landscape, in the first pass and in the second."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.landform import LandClass
from dsmbuild.landscape.heights import LiftInputs, influence_radius
from dsmbuild.landscape.lift import lift_square
from dsmbuild.landscape.objects import MM_PER_METRE, MapObject, MapPiece
from dsmbuild.landscape.partition import SquarePartition, partition_square
from dsmbuild.landscape.samples import (
    GROUND_THINNING_QUANTILE,
    SquarePoints,
    assign_points,
    thin_to_cells,
)
from dsmbuild.landscape.water import (
    WATER_BANK_WIDTH,
    WaterHistograms,
    count_water_heights,
    find_confluences,
)
from dsmbuild.model import GROUND_CLASS, Bounds, Floats, Grid, Ints, expand_bounds, scale_bounds
from dsmbuild.params import LandscapeParams
from dsmbuild.tiling.batch import IndivisibleBatch

#: The first pass keeps one ground point in each cell of this many millimetres. A node that is far
#: from all points takes its height from the nearest of them.
SPARSE_GROUND_SPACING = 16 * MM_PER_METRE
#: The cells of a raster, and the ground points that a DTM overrules, get LAS class "unclassified".
NON_GROUND_POINT_CLASS = 1


class SquareReader(NamedTuple):
    """Reads the heights around one square as points. The cells of a raster count as points.

    Attributes
    ----------
    heights : HeightReader
        The point cloud or the DSM.
    terrain : HeightReader or None
        The DTM. If there is one, only its cells are ground.
    cell : float
        The width in millimetres of the cells in which the points will be thinned.
    """

    heights: HeightReader
    terrain: HeightReader | None
    cell: float

    def read(self, bounds: Bounds) -> SquarePoints:
        """Return the points within some bounds, which are in millimetres."""
        bounds_metres = scale_bounds(bounds, 1 / MM_PER_METRE)
        xyz, classes = _read_all_points(self.heights, bounds_metres)
        if self.terrain is not None:
            ground, _ = _read_all_points(self.terrain, bounds_metres)
            classes = np.where(classes == GROUND_CLASS, NON_GROUND_POINT_CLASS, classes)
            classes = np.append(classes, np.full(len(ground), GROUND_CLASS))
            xyz = np.vstack([xyz, ground])
        xyz = np.rint(xyz * MM_PER_METRE)
        order = xyz[:, 0].argsort()
        return SquarePoints(xyz[order], classes[order], self.cell, has_dtm=self.terrain is not None)


def _read_all_points(source: HeightReader, bounds: Bounds) -> tuple[Floats, Ints]:
    """Return the points within some bounds in metres, and their classes.

    None is thinned out here, since the next square must see the very same points.
    """
    with source.opened() as reader:
        window = reader.unthinned_window(bounds)
    if not isinstance(window, Grid):
        return window.xyz, window.classes
    x, y = np.meshgrid(*window.centres())
    xyz = np.dstack([x, y, window.z])[~np.isnan(window.z)]
    return xyz, np.full(len(xyz), NON_GROUND_POINT_CLASS)


@dataclass(frozen=True)
class _LandscapeTask(IndivisibleBatch):
    """The work on one square. Calling it returns a list of one result, as the executor expects."""

    square: Bounds
    reader: SquareReader
    params: LandscapeParams

    @property
    def name(self) -> str:
        """The square, as a message names it."""
        x, y, _, _ = scale_bounds(self.square, 1 / MM_PER_METRE)
        return f"the square at {x:.0f}, {y:.0f}"


class FirstPassResult(NamedTuple):
    """What the first pass finds in one square.

    Attributes
    ----------
    partition : SquarePartition
        The pieces.
    water_histograms : dict
        The heights on and around each water body, by owner.
    confluences : set of (int, int)
        The pairs of water bodies that meet.
    sparse_ground : (n, 3) array
        Ground points in millimetres, about `SPARSE_GROUND_SPACING` apart.
    """

    partition: SquarePartition
    water_histograms: dict[int, WaterHistograms]
    confluences: set[tuple[int, int]]
    sparse_ground: Floats


@dataclass(frozen=True)
class FirstPassTask(_LandscapeTask):
    """Cut the `objects` of one square into pieces, and measure its water and its ground."""

    objects: list[MapObject]

    def __call__(self) -> list[FirstPassResult]:
        spacing = self.params.spacing * MM_PER_METRE
        partition = partition_square(self.objects, self.square, spacing=spacing)
        kinds = {map_object.number: map_object.kind for map_object in self.objects}
        water = [piece for piece in partition.pieces if kinds.get(piece.owner) == LandClass.WATER]
        decks = [piece for piece in partition.pieces if piece.is_deck]

        points = self.reader.read(expand_bounds(self.square, WATER_BANK_WIDTH))
        ground = points.xyz[points.is_ground]
        xy = ground[:, :2]
        is_in_square = ((xy >= self.square[:2]) & (xy < self.square[2:])).all(axis=1)
        result = FirstPassResult(
            partition=partition,
            water_histograms=count_water_heights(water, decks, points),
            confluences=find_confluences(water),
            sparse_ground=thin_to_cells(
                ground[is_in_square], SPARSE_GROUND_SPACING, GROUND_THINNING_QUANTILE
            ),
        )
        return [result]


class SecondPassResult(NamedTuple):
    """What the second pass makes of one square.

    Attributes
    ----------
    triangles : dict of (t, 3, 3) arrays
        The triangles of each object in whole millimetres, by owner.
    owners_with_points : set of int
        The objects among those that have points of their own.
    """

    triangles: dict[int, Ints]
    owners_with_points: set[int]


@dataclass(frozen=True)
class SecondPassTask(_LandscapeTask):
    """Lift the pieces of one square.

    The `pieces` are all that come within the `influence_radius` of the square. `LiftInputs`
    describes the other attributes.
    """

    pieces: list[MapPiece]
    kinds: dict[int, LandClass]
    fixed_heights: dict[int, float]
    sparse_ground: Floats

    def __call__(self) -> list[SecondPassResult]:
        margin = influence_radius(self.params, self.reader.cell)
        points = self.reader.read(expand_bounds(self.square, margin))
        own_points, ground = assign_points(
            self.pieces, self.kinds, points, canopy=self.params.canopy
        )
        inputs = LiftInputs(
            kinds=self.kinds,
            fixed_heights=self.fixed_heights,
            own_points=own_points,
            ground=ground,
            sparse_ground=self.sparse_ground,
            cell=points.cell,
        )
        triangles = lift_square(self.pieces, self.square, inputs, self.params)
        owners_with_points = {owner for owner in triangles if len(own_points.get(owner, ()))}
        return [SecondPassResult(triangles, owners_with_points)]
