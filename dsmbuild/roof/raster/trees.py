"""Find the tree crowns that hang over an outline.

In a crown no plane grows, and cell after cell is a peak or a pit, where a step or a slope only
rises. A cluttered roof terrace looks much the same, but only a crown carries on beyond the outline.
A crown in leaf can be nearly smooth on top. That one gives itself away by standing over the roof.
"""

import cv2
import numpy as np

from dsmbuild.filters.layers import ImageLayers
from dsmbuild.filters.morphology import disc, in_cells
from dsmbuild.filters.vegetation import local_share, texture_radius
from dsmbuild.model import Floats, Mask
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import plane_areas

SPIKY, FAINTLY_SPIKY = (
    0.3,
    0.1,
)  # of the directions show a peak or a pit: in a thin crown, and in any
CORE, FRINGE, CLEAN = (
    0.9,
    0.7,
    0.15,
)  # of the cells belong to no plane: in a crown, on its fringe, on a clean roof
FACET = 5.0  # m²: planes smaller than this grow on a dense crown too
FRINGE_WIDTH = 2.0  # m
LOWEST = 2.0  # m above the ground
OVER_ROOF = 1.0  # m by which a dense crown tops the median of the clean roof
OUTSIDE_AREA, OUTSIDE_CELLS = (
    3.0,
    8,
)  # m² and cells of a crown's core that must lie outside the outline


def crowns(
    z: Floats, layers: ImageLayers, above_ground: Floats, place: CellPlacement, cell: float
) -> Mask:
    """Which cells inside the outline show a tree. `z` (rows, cols) is smoothed, and has its gaps."""
    filled, spikiness = layers.filled, layers.spikiness
    radius, fringe = texture_radius(cell), disc(in_cells(FRINGE_WIDTH, cell))
    raised, fewest = above_ground > LOWEST, max(OUTSIDE_AREA / cell**2, OUTSIDE_CELLS)
    beyond, nothing = raised & (place.depth < -1), np.zeros(z.shape, bool)

    def reach(core: Mask) -> Mask:
        """The cells inside that are near, and not far above, a patch of `core` with enough of it outside."""
        if np.count_nonzero(core & beyond) < fewest:
            return nothing
        count, patches = cv2.connectedComponents(core.view(np.uint8))
        core = core & (np.bincount(patches[beyond], minlength=count) >= fewest).take(patches)
        top = filled[core & beyond].max(initial=-np.inf) + FRINGE_WIDTH
        return cv2.dilate(core.view(np.uint8), fringe).view(bool) & place.inside & (filled < top)

    if (
        np.count_nonzero(beyond & (spikiness > FAINTLY_SPIKY)) < fewest
    ):  # no need to search for planes
        return nothing
    measured, areas = ~np.isnan(z), plane_areas(z, place, cell, raised)
    unexplained = measured & (areas == 0)
    around = local_share(unexplained.view(np.uint8), measured.view(np.uint8), radius, least=0.5)
    thin = reach((spikiness > SPIKY) & (around > CORE)) & unexplained & (around > FRINGE)

    clean = filled[place.inside & measured & (around < CLEAN)]
    if len(clean) < fewest or areas.max() < FACET:
        return thin
    # Cluttered roofs run on over the neighbours too, but they stay among the planes around them.
    towering = filled > float(np.quantile(filled[areas >= FACET].astype(float), 0.95)) + OVER_ROOF
    if np.count_nonzero(beyond & towering) < 2 * fewest:
        return thin
    unexplained = measured & (areas < FACET)
    around = local_share(unexplained.view(np.uint8), measured.view(np.uint8), radius, least=0.5)
    if np.count_nonzero(core := beyond & towering & (around > CORE)) < 2 * fewest:
        return thin
    over = (
        (filled > float(np.quantile(clean.astype(float), 0.5)) + OVER_ROOF)
        & (around > CLEAN)
        & (unexplained | (around > FRINGE))
    )
    count, patches = cv2.connectedComponents(over.view(np.uint8), connectivity=4)
    core_outside = np.bincount(patches[over & core], minlength=count)
    is_crown = core_outside >= np.maximum(
        2 * fewest, np.bincount(patches[place.inside], minlength=count) / 4
    )
    return thin | (over & place.inside & is_crown[patches])
