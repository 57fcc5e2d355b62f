"""The image stages that follow the ground: gap filling, smoothing, jump edges and texture."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.filters.edges import EDGE_REACH, JumpEdges, jump_edges
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.reader import BlockReader, place_on_map
from dsmbuild.filters.smooth import adaptive_smooth, limit_in
from dsmbuild.filters.vegetation import spikiness, texture_radius
from dsmbuild.model import Block, Floats
from dsmbuild.params import Params

#: Gaps are filled this many cells inwards, which is further than any stage looks from a height.
LAYER_FILL_REACH = 6


@dataclass(frozen=True)
class ImageLayers:
    """The results of the image stages, as `image_layers` returns them.

    Attributes
    ----------
    filled : (rows, cols) array
        The heights in metres with their gaps filled. The middle of a wide gap stays NaN.
    smoothed : (rows, cols) array
        The filled heights after adaptive smoothing.
    jumps : JumpEdges
        The steps in the smoothed heights.
    spikiness : (rows, cols) array
        The share of peaks and pits around each cell, from 0 to 1. It is high in vegetation.
    limit : (rows, cols) array
        The furthest that smoothing may have moved each cell, in metres.

    Examples
    --------
    >>> import numpy as np
    >>> from dsmbuild import image_layers
    >>> z = np.full((9, 8), 5.0)
    >>> z[4, 4] = np.nan
    >>> layers = image_layers(z, 0.5)
    >>> float(layers.filled[4, 4])
    5.0
    >>> layers.cut(np.s_[2:5, 0:4]).smoothed.shape
    (3, 4)
    """

    filled: Floats
    smoothed: Floats
    jumps: JumpEdges
    spikiness: Floats
    limit: Floats

    def cut(self, window: tuple[slice, slice]) -> "ImageLayers":
        """Copy the layers in a window.

        Parameters
        ----------
        window : (slice, slice)
            The rows and the columns to keep.

        Returns
        -------
        ImageLayers
            The layers in that window. They share no memory with these.
        """
        jumps = {name: layer[window].copy() for name, layer in vars(self.jumps).items()}
        return ImageLayers(
            filled=self.filled[window].copy(),
            smoothed=self.smoothed[window].copy(),
            jumps=JumpEdges(**jumps),
            spikiness=self.spikiness[window].copy(),
            limit=self.limit[window].copy(),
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
    corner : (float, float), default (0, 0)
        The x and y of the top left corner in metres, as for `smoothing_limit`.
    params : Params, optional
        The groups ``smooth`` and ``edges`` are used.

    Returns
    -------
    ImageLayers
        The filled and the smoothed heights, the jump edges and the texture.

    Examples
    --------
    >>> import numpy as np
    >>> from dsmbuild import image_layers
    >>> z = np.zeros((9, 8))
    >>> z[:, 4:] = 3
    >>> image_layers(z, 0.5).jumps.band[4].astype(int)
    array([0, 0, 0, 1, 1, 0, 0, 0])
    """
    read, extent = place_on_map(z, cell, corner)
    return layers_in(read, extent, cell, params or Params())


def layers_in(read: BlockReader, block: Block, cell: float, params: Params) -> ImageLayers:
    """Return the layers in one block of a raster. A cell gets the same values in every block."""
    smoothing_reach = 2 * params.smooth.iterations
    detector_reach = max(EDGE_REACH, texture_radius(cell) + 1)
    around = block.grown(smoothing_reach + detector_reach)
    source = around.grown(LAYER_FILL_REACH)
    z = read(source)
    filled = fill_gaps(z, reach=LAYER_FILL_REACH)[around.place_in(source)]
    z = z[around.place_in(source)]
    limit = limit_in(read, around)
    smoothed = adaptive_smooth(
        filled, k=params.smooth.k, iterations=params.smooth.iterations, limit=limit
    )
    jumps = jump_edges(smoothed, jump=params.edges.jump)
    texture = spikiness(np.where(np.isnan(z), z, smoothed), cell)
    layers = ImageLayers(filled, smoothed, jumps, spikiness=texture, limit=limit)
    return layers.cut(block.place_in(around))
