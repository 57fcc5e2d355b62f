"""The values that pass between stages.

`row, col` are cells and `x, y, z` are metres. A plane is a row `(a, b, c)` of `z = a x + b y + c`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import shapely
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Bounds = tuple[float, float, float, float]
Face = list[list[int]]  # the outer ring, then any holes

RESOLUTION = 0.001  # m: the grid on which solids are built, checked and written
CLEARANCE = 0.02  # m between a plan's vertex and any other vertex or edge
LOWEST, HIGHEST = -500.0, 9000.0  # m: beyond these a value is no height on Earth
LODS = ("1.2", "1.3", "2.0", "2.2")
USUAL_LODS = ("1.2", "1.3", "2.2")  # what "all" stands for
WARNINGS = (
    "offset",
    "floor",
    "hidden",
    "coarse",
    "cut",
    "misfit",
)  # the doubts that a building can have
GROUND_CLASS, BUILDING_CLASS, NOISE_CLASSES = 2, 6, (7, 18)  # in LAS files
GROUND, WALL, ROOF = "GroundSurface", "WallSurface", "RoofSurface"


def grown(bounds: Bounds, margin: float) -> Bounds:
    return bounds[0] - margin, bounds[1] - margin, bounds[2] + margin, bounds[3] + margin


def scaled(bounds: Bounds, factor: float) -> Bounds:
    return bounds[0] * factor, bounds[1] * factor, bounds[2] * factor, bounds[3] * factor


def area_of(bounds: Bounds) -> float:
    return (bounds[2] - bounds[0]) * (bounds[3] - bounds[1])


def overlap(one: Bounds, other: Bounds) -> bool:
    return one[0] <= other[2] and other[0] <= one[2] and one[1] <= other[3] and other[1] <= one[3]


def contains(outer: Bounds, inner: Bounds) -> bool:
    return (
        outer[0] <= inner[0]
        and outer[1] <= inner[1]
        and inner[2] <= outer[2]
        and inner[3] <= outer[3]
    )


def enclosing(boxes: Any) -> Bounds:
    """The bounds around some bounds. Rows of NaN are ignored."""
    boxes = np.asarray(boxes, float)
    (left, bottom), (right, top) = (
        np.nanmin(boxes[:, :2], axis=0).tolist(),
        np.nanmax(boxes[:, 2:], axis=0).tolist(),
    )
    return left, bottom, right, top


class Units(NamedTuple):
    """Metres per unit of the map's coordinates."""

    xy: float = 1.0
    z: float = 1.0

    @property
    def xyz(self) -> tuple[float, float, float]:
        return self.xy, self.xy, self.z

    @property
    def resolution(self) -> tuple[float, float, float]:
        """A millimetre along each axis."""
        return RESOLUTION / self.xy, RESOLUTION / self.xy, RESOLUTION / self.z


METRES = Units()


class Status(StrEnum):
    """How far a building got."""

    OK = "ok"
    SIMPLIFIED = "simplified"
    BLOCK = "block"
    SKIPPED = "skipped"


class Block(NamedTuple):
    """A rectangle of cells, given by its first row and column and by the number of each."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The ranges of its rows and of its columns, as rasterio takes them."""
        return (self.row, self.row + self.rows), (self.col, self.col + self.cols)

    def grown(self, cells: int) -> "Block":
        """Return the block with a rim of this many cells."""
        return Block(
            self.row - cells, self.col - cells, self.rows + 2 * cells, self.cols + 2 * cells
        )

    def moved(self, rows: int, cols: int) -> "Block":
        """Return the block moved down and to the right."""
        return Block(self.row + rows, self.col + cols, self.rows, self.cols)

    def intersection(self, other: "Block") -> "Block":
        """Return the cells that lie in both blocks, which may be none."""
        row = max(self.row, other.row)
        col = max(self.col, other.col)
        bottom = min(self.row + self.rows, other.row + other.rows)
        right = min(self.col + self.cols, other.col + other.cols)
        return Block(row, col, max(bottom - row, 0), max(right - col, 0))

    def union(self, other: "Block") -> "Block":
        """Return the smallest block that holds both."""
        row = min(self.row, other.row)
        col = min(self.col, other.col)
        bottom = max(self.row + self.rows, other.row + other.rows)
        right = max(self.col + self.cols, other.col + other.cols)
        return Block(row, col, bottom - row, right - col)

    def contains(self, other: "Block") -> bool:
        return self.union(other) == self

    def coarser(self, size: int) -> "Block":
        """Return the coarse cells, of `size` by `size` cells each, that cover the block."""
        row = self.row // size
        col = self.col // size
        bottom = math.ceil((self.row + self.rows) / size)
        right = math.ceil((self.col + self.cols) / size)
        return Block(row, col, bottom - row, right - col)

    def finer(self, size: int) -> "Block":
        """Return the cells that make up this block of coarse cells."""
        return Block(self.row * size, self.col * size, self.rows * size, self.cols * size)

    def split(self, size: int) -> Iterator["Block"]:
        """Yield its parts of at most `size` by `size` cells, row by row."""
        for row, col in product(range(0, self.rows, size), range(0, self.cols, size)):
            yield Block(row, col, size, size).moved(self.row, self.col).intersection(self)

    def place_in(self, other: "Block") -> tuple[slice, slice]:
        """Return the index of its cells in the array of a block around it."""
        row = self.row - other.row
        col = self.col - other.col
        return slice(row, row + self.rows), slice(col, col + self.cols)


@dataclass(frozen=True)
class Grid:
    """Heights on square, north-up cells, NaN where a cell is empty.

    `x, y` is the top left corner of the raster that this grid was cut from, `row, col` cells in.
    Counting in cells gives a cell the very same position however the raster was cut.
    """

    z: Floats
    x: float
    y: float
    cell: float
    row: int = 0
    col: int = 0
    shift: Floats | None = (
        None  # (rows, cols, 2): from a cell's centre to where its height was measured
    )

    @property
    def bounds(self) -> Bounds:
        rows, cols = self.z.shape
        left, top = self.x + self.col * self.cell, self.y - self.row * self.cell
        return left, top - rows * self.cell, left + cols * self.cell, top

    @property
    def corner(self) -> tuple[float, float]:
        """The x and y of its top left corner."""
        return self.bounds[0], self.bounds[3]

    @property
    def block(self) -> Block:
        """Its cells, counted from the map's origin, so that the extent of a file does not matter."""
        # The quarter keeps a corner on a whole or a half cell clear of rounding.
        row = self.row - math.floor(self.y / self.cell + 0.25)
        col = self.col + math.floor(self.x / self.cell + 0.25)
        return Block(row, col, *self.z.shape)

    def block_of(self, bounds: Bounds) -> Block:
        """Return the cells that cover some bounds, counted from the map's origin."""
        own = self.block
        return Block(*self.span(bounds)).moved(own.row - self.row, own.col - self.col)

    def bounds_of(self, block: Block) -> Bounds:
        """Return the bounds whose `window` is this block, which is counted from the map's origin."""
        left, _, _, top = self.bounds
        left += (block.col - self.block.col + 0.5) * self.cell
        top -= (block.row - self.block.row + 0.5) * self.cell
        return left, top - (block.rows - 1) * self.cell, left + (block.cols - 1) * self.cell, top

    def centres(self) -> tuple[Floats, Floats]:
        """The x of each column and the y of each row."""
        rows, cols = self.z.shape
        return (
            self.x + (np.arange(self.col, self.col + cols) + 0.5) * self.cell,
            self.y - (np.arange(self.row, self.row + rows) + 0.5) * self.cell,
        )

    def span(self, bounds: Bounds) -> tuple[int, int, int, int]:
        """The first row and column, and the number of each, of the cells that cover `bounds`."""
        left, bottom, right, top = bounds
        row, col = math.floor((self.y - top) / self.cell), math.floor((left - self.x) / self.cell)
        return (
            row,
            col,
            math.ceil((self.y - bottom) / self.cell) - row,
            math.ceil((right - self.x) / self.cell) - col,
        )

    def window(self, bounds: Bounds) -> "Grid":
        """A copy of the cells that cover `bounds`, empty beyond this grid's edge."""
        return self.cells(Block(*self.span(bounds)))

    def cells(self, block: Block) -> "Grid":
        """A copy of a block that is counted from `x, y`, empty beyond this grid's edge."""
        row, col, rows, cols = block
        top, left = row - self.row, col - self.col
        source = slice(max(top, 0), max(top + rows, 0)), slice(max(left, 0), max(left + cols, 0))

        def cut(values: Floats, empty: float) -> Floats:
            if (part := values[source]).shape[:2] == (rows, cols):
                return part.astype(np.float32, order="C")
            out = np.full((rows, cols, *values.shape[2:]), empty, np.float32)
            out[max(-top, 0) :, max(-left, 0) :][: part.shape[0], : part.shape[1]] = part
            return out

        shift = None if self.shift is None else cut(self.shift, 0)
        return Grid(
            cut(self.z, np.nan), float(self.x), float(self.y), float(self.cell), row, col, shift
        )

    @classmethod
    def empty(cls, bounds: Bounds, cell: float) -> "Grid":
        """Empty cells that cover `bounds`, with their corners on multiples of the cell size."""
        return cls(np.zeros((0, 0), np.float32), 0.0, 0.0, cell).window(bounds)

    def relative_to(self, x: float, y: float) -> "Grid":
        """The same cells in a frame whose origin is at `x, y`."""
        return Grid(self.z, self.x - x, self.y - y, self.cell, self.row, self.col, self.shift)


@dataclass(frozen=True)
class Cloud:
    """Lidar points, sorted into squares so that a window is quick to cut. Make one with `Cloud.of`."""

    xyz: Floats  # (n, 3)
    classes: Ints  # (n,) LAS classes
    squares: Ints  # (n,) rising

    SQUARE: ClassVar[float] = 4.0  # m

    @classmethod
    def of(cls, xyz: Floats, classes: Ints) -> Self:
        col, row = (np.floor(xyz[:, axis] / cls.SQUARE).astype(np.int64) for axis in (0, 1))
        squares = (row << 32) + col
        order = np.argsort(squares, kind="stable")
        return cls(xyz.take(order, axis=0), classes.take(order), squares.take(order))

    def window(self, bounds: Bounds) -> "Cloud":
        """The points of the squares that cover `bounds`."""
        left, bottom, right, top = (math.floor(value / self.SQUARE) for value in bounds)
        rows = np.arange(bottom, top + 1) << 32
        runs = list(
            map(slice, *np.searchsorted(self.squares, [rows + left, rows + right + 1]).tolist())
        )
        columns: tuple[Any, ...] = self.xyz, self.classes, self.squares
        return Cloud(*(np.concatenate([values[run] for run in runs]) for values in columns))


@dataclass(frozen=True)
class HeightField:
    """The cells inside one outline, as flat arrays."""

    xyz: Floats  # (n, 3); z is NaN in an empty cell
    weight: (
        Floats  # (n,) m² of evidence: 0 in an empty cell, little where a cell mixes roof and wall
    )
    guess: Floats  # (n,) a rough height from the cells around, which counts where evidence lacks
    hidden: Mask  # (n,) the cell shows a tree, and so the roof is at most as high
    cell: float
    tolerance: float  # m: a cell this far from a plane half belongs to it


@dataclass(frozen=True)
class CellField(HeightField):
    """A height field with what the raster method knows of each cell's neighbours."""

    index: Ints  # (rows, cols): each grid cell's place in these arrays, -1 outside
    links: Ints  # (m, 2) cells that share a side
    local: Floats  # (n, 4) the plane through each cell's neighbours and the RMS distance to it; infinite if too few
    jumps: Grid  # from 0 to 1: how clearly the heights show a step in each cell


@dataclass(frozen=True)
class Planes:
    """Candidate roof planes."""

    abc: Floats  # (k, 3)
    freedom: Ints  # (k,) parameters spent: 1 level, 2 sloping along a box angle, 3 free
    extent: Floats  # (k, 6) xmin, ymin, zmin, xmax, ymax, zmax of the cells that support each

    def __len__(self) -> int:
        return len(self.abc)

    @staticmethod
    def joined(*some: "Planes") -> "Planes":
        parts = [planes for planes in some if len(planes.abc)] or some[:1]
        if len(parts) == 1:
            return parts[0]
        return Planes(
            *map(
                np.concatenate,
                zip(*[(planes.abc, planes.freedom, planes.extent) for planes in parts]),
            )
        )


@dataclass(frozen=True)
class RoofPlan:
    """A partition of one outline into faces, each under one plane. Every LoD is extruded from one."""

    vertices: Floats  # (n, 2)
    faces: list[Face]  # outer rings anticlockwise, holes clockwise
    planes: Floats  # (len(faces), 3)

    @classmethod
    def from_polygons(cls, polygons: list[shapely.Polygon], planes: Any) -> Self:
        """A plan of polygons that do not overlap, with a plane for each."""
        places: dict[tuple[float, ...], int] = {}
        faces = [
            [
                [places.setdefault(xy[:2], len(places)) for xy in ring.coords[:-1]]
                for ring in shapely.get_rings(polygon)
            ]
            for polygon in shapely.orient_polygons(polygons)
        ]
        return cls(np.array(list(places), float), faces, np.array(planes, float).reshape(-1, 3))

    def polygons(self) -> list[shapely.Polygon]:
        """The faces, seen from above."""
        return [
            shapely.Polygon(self.vertices[f[0]], [self.vertices[hole] for hole in f[1:]])
            for f in self.faces
        ]


@dataclass(frozen=True)
class Solid:
    """One shell of polygons on an integer grid, anticlockwise from outside."""

    vertices: Ints  # (n, 3)
    faces: list[Face]
    surfaces: list[str | None]  # each face's semantic type
    scale: tuple[float, float, float] = (RESOLUTION, RESOLUTION, RESOLUTION)
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    closed: bool = True  # not so for another program's loose surfaces

    @property
    def xyz(self) -> Floats:
        """The vertices in map coordinates."""
        return self.vertices * np.array(self.scale) + self.origin


@dataclass(frozen=True)
class Footprint:
    """An outline as it was read."""

    id: str
    geometry: shapely.Geometry | None
    attributes: dict[str, Any] = field(default_factory=dict)
