"""The image stages that follow the ground: gap filling, smoothing, jump edges and texture."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.filters.edges import EDGE_REACH, JumpEdges, jump_edges
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.reader import BlockReader, array_reader
from dsmbuild.filters.smooth import adaptive_smooth, limit_in
from dsmbuild.filters.vegetation import spikiness, texture_radius
from dsmbuild.model import Block, Floats, Grid
from dsmbuild.params import Params

#: Gaps are filled this many cells inwards, which is further than any stage looks from a height.
FILL_REACH = 6


@dataclass(frozen=True)
class ImageLayers:
    """What the image stages make of some heights. All arrays have the shape of those heights.

    Attributes
    ----------
    filled : array
        The heights with their gaps filled. The middle of a wide gap stays NaN.
    smoothed : array
        The filled heights after adaptive smoothing.
    jumps : JumpEdges
        The steps in the smoothed heights.
    spikiness : array
        The share of peaks and pits around each cell, which is high in vegetation.
    limit : array
        The furthest that smoothing may have moved each cell, in metres.
    """

    filled: Floats
    smoothed: Floats
    jumps: JumpEdges
    spikiness: Floats
    limit: Floats

    def cut(self, window: tuple[slice, slice]) -> "ImageLayers":
        """Return a copy of the layers in a window of rows and columns."""
        return ImageLayers(
            self.filled[window].copy(),
            self.smoothed[window].copy(),
            JumpEdges(*(layer[window].copy() for layer in vars(self.jumps).values())),
            self.spikiness[window].copy(),
            self.limit[window].copy(),
        )


def image_layers(
    z: Floats,
    cell: float,
    *,
    corner: tuple[float, float] = (0.0, 0.0),
    params: Params | None = None,
) -> ImageLayers:
    """Fill, smooth and differentiate heights as the pipeline does.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    cell : float
        The width of a cell in metres.
    corner : (float, float)
        The x and y of the top left corner in metres, as for `smoothing_limit`.
    params : Params, optional
        The groups ``smooth`` and ``edges`` are used.

    Returns
    -------
    ImageLayers

    Examples
    --------
    >>> z = np.zeros((9, 8))
    >>> z[:, 4:] = 3
    >>> image_layers(z, 0.5).jumps.band[4].astype(int)
    array([0, 0, 0, 1, 1, 0, 0, 0])
    """
    place = Grid(np.asarray(z), *corner, cell).block
    return layers_in(array_reader(np.asarray(z), place), place, cell, params or Params())


def layers_in(read: BlockReader, block: Block, cell: float, params: Params) -> ImageLayers:
    """Return the layers in one block of a raster. A cell gets the same values in every block."""
    reach = FILL_REACH + 2 * params.smooth.iterations + max(EDGE_REACH, texture_radius(cell) + 1)
    around = block.grown(reach)
    z = read(around)
    filled = fill_gaps(z, reach=FILL_REACH)
    limit = limit_in(read, around)
    smoothed = adaptive_smooth(
        filled, k=params.smooth.k, iterations=params.smooth.iterations, limit=limit
    )
    jumps = jump_edges(smoothed, jump=params.edges.jump)
    texture = spikiness(np.where(np.isnan(z), z, smoothed), cell)
    return ImageLayers(filled, smoothed, jumps, texture, limit).cut(block.place_in(around))
