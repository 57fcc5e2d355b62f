"""Run the image stages once for each square of the map, and hand out windows of the results.

A window belongs to the square that holds its centre. The terrain is found for that whole square.
All other stages look only a few cells around them, so they can skip the part of the square in which
no window is wanted, and still give every window the same values.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from functools import cached_property

from dsmbuild.filters.ground.terrain import TERRAIN_RIMS, Terrain, coarse_size, find_terrain
from dsmbuild.filters.layers import ImageLayers, layers_in
from dsmbuild.filters.reader import BlockReader
from dsmbuild.filters.sensor import estimate_sensor
from dsmbuild.model import Block, Floats, Mask
from dsmbuild.params import Params
from dsmbuild.sensor import Sensor

#: The side of a square in coarse cells, which is about 128 m.
FILTER_SQUARE_SIZE = 64
#: A window that reaches more coarse cells than this beyond its square is a square of its own.
SQUARE_OVERHANG = 12
#: The results of this many squares are kept, so that neighbouring buildings can share them.
MAX_CACHED_FILTER_SQUARES = 12


def square_size(cell: float) -> int:
    """Return the number of cells along the side of a square."""
    return FILTER_SQUARE_SIZE * coarse_size(cell)


class FilterSquare:
    """The image stages of one square, each computed when it is first needed.

    Parameters
    ----------
    read : callable
        Returns the heights of a block.
    cell : float
        The width of a cell in metres.
    core : Block
        The square itself.
    wanted : Block
        The cells of which windows will be asked for. They may reach a little beyond the square.
    rims : sequence of int
        The rims in which the terrain is looked for, as for `find_terrain`.
    """

    def __init__(
        self,
        read: BlockReader,
        cell: float,
        core: Block,
        wanted: Block,
        rims: Sequence[int] = TERRAIN_RIMS,
    ) -> None:
        self.wanted = wanted
        self._read = read
        self._cell = cell
        self._core = core
        self._rims = rims
        self._layers: ImageLayers | None = None
        self._layer_params: Params | None = None
        self._sensors: dict[str, Sensor] = {}

    def ground(self, window: Block) -> tuple[Floats, Mask]:
        """Return the coarse terrain in a window, and the cells that show the bare ground."""
        place = window.place_in(self.wanted)
        return self._heights[place].copy(), self._bare[place]

    def layers(self, window: Block, params: Params) -> ImageLayers:
        """Return the filled and the smoothed heights, the edges and the texture in a window."""
        if self._layers is None or self._layer_params != params:
            self._layers = layers_in(self._read, self.wanted, self._cell, params)
            self._layer_params = params
        return self._layers.cut(window.place_in(self.wanted))

    def sensor(self, kind: str) -> Sensor:
        """Return the sensor as it is estimated in and around the square, of this kind or "auto"."""
        if kind not in self._sensors:
            z = self._read(self._core.grown(SQUARE_OVERHANG * coarse_size(self._cell)))
            self._sensors[kind] = estimate_sensor(z, self._cell, kind=kind)
        return self._sensors[kind]

    @cached_property
    def _terrain(self) -> Terrain:
        return find_terrain(self._read, self._core, self._cell, rims=self._rims)

    @cached_property
    def _heights(self) -> Floats:
        return self._terrain.at(self.wanted)

    @cached_property
    def _bare(self) -> Mask:
        return self._terrain.bare(self._read, self.wanted)


class FilterSquares:
    """The squares of one raster, of which the most recently used are cached.

    `planned` are the windows that will be asked for. They only save time. The other parameters
    are those of `FilterSquare`.
    """

    def __init__(
        self,
        read: BlockReader,
        cell: float,
        planned: Iterable[Block] = (),
        rims: Sequence[int] = TERRAIN_RIMS,
    ) -> None:
        self._read = read
        self._cell = cell
        self._rims = rims
        self._size = square_size(cell)
        self._overhang = SQUARE_OVERHANG * coarse_size(cell)
        self._cache: OrderedDict[Block, FilterSquare] = OrderedDict()
        self._wanted: dict[Block, Block] = {}
        for window in planned:
            # The window that is asked for may be rounded to one cell more.
            self._plan(self._core_for(window), window.grown(1))

    def square_of(self, window: Block) -> FilterSquare:
        """Return the square that a window is read from."""
        core = self._core_for(window)
        square = self._cache.pop(core, None)
        if square is None or not square.wanted.contains(window):
            self._plan(core, window)
            square = FilterSquare(self._read, self._cell, core, self._wanted[core], self._rims)
        self._cache[core] = square
        if len(self._cache) > MAX_CACHED_FILTER_SQUARES:
            self._cache.popitem(last=False)
        return square

    def _plan(self, core: Block, window: Block) -> None:
        """Add a window to the cells that are wanted of a square."""
        self._wanted[core] = self._wanted.get(core, window).union(window)

    def _core_for(self, window: Block) -> Block:
        """Return the square around a window's centre, or the window itself if it is too large."""
        size = self._size
        centre_row = window.row + window.rows // 2
        centre_col = window.col + window.cols // 2
        square = Block(centre_row // size * size, centre_col // size * size, size, size)
        return square if square.grown(self._overhang).contains(window) else window
