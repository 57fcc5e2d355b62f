"""Find the tree crowns that hang over an outline.

In a crown no plane grows, and cell after cell is a peak or a pit, whereas a step or a slope only
rises. A cluttered roof terrace looks much the same, but only a crown carries on beyond the outline.
That finds the *thin* crowns. A *dense* crown in leaf can be nearly smooth on top, and gives itself
away by standing over the roof.

Planes are slow to grow over a whole window. So they are grown only where the peaks and pits alone
allow for one of the two kinds.
"""

import cv2
import numpy as np

from dsmbuild.filters.layers import ImageLayers
from dsmbuild.filters.morphology import dilate_mask, disc, in_cells
from dsmbuild.filters.vegetation import local_share, texture_radius
from dsmbuild.model import Floats, Mask
from dsmbuild.quantile import quantile
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import plane_areas

#: In any crown, more than this share of the directions show a peak or a pit.
MIN_ANY_CROWN_SPIKINESS = 0.1
#: In the core of a thin crown, more than this share do.
MIN_THIN_CROWN_SPIKINESS = 0.3
#: In the core of a crown, more than this share of the cells around belong to no plane.
MIN_CORE_UNPLANAR_SHARE = 0.9
#: On the fringe of a crown, more than this share belong to no plane.
MIN_FRINGE_UNPLANAR_SHARE = 0.7
#: On a clean roof, less than this share belong to no plane.
MAX_ROOF_UNPLANAR_SHARE = 0.15
#: In those shares at least this much of a window counts as measured, so that a few cells amid gaps
#: make no crown.
MIN_MEASURED_WINDOW_SHARE = 0.5
#: Planes of less than this many m² grow on a dense crown too.
MAX_CROWN_FACET_AREA = 5.0
#: The fringe of a crown reaches this many metres beyond its core, sideways and upwards.
CROWN_FRINGE_WIDTH = 2.0
#: A crown is more than this many metres above the ground.
MIN_OVERHANGING_CROWN_HEIGHT = 2.0
#: A dense crown stands more than this many metres over the roof.
MIN_CROWN_OVER_ROOF = 1.0
#: The top of the planes in a window is this quantile of their heights.
PLANES_TOP_QUANTILE = 0.95
#: Before any plane is grown, this lower quantile of the smooth cells stands in for that top.
SMOOTH_TOP_QUANTILE = 0.9
#: This many m² of a thin crown's core must lie outside the outline. A dense crown needs double.
MIN_OUTSIDE_CORE_AREA = 3.0
#: That part of the core also has at least this many cells.
MIN_OUTSIDE_CORE_CELLS = 8
#: A dense crown's core outside the outline is at least this share of its part inside.
MIN_OUTSIDE_CORE_SHARE = 0.25


def find_crowns(
    z: Floats, layers: ImageLayers, above_ground: Floats, place: CellPlacement, cell: float
) -> Mask:
    """Find the cells inside an outline that show a tree.

    Parameters
    ----------
    z : (rows, cols) array
        The smoothed heights, with NaN in the empty cells.
    layers : ImageLayers
        The filled heights and the spikiness of the same window.
    above_ground : (rows, cols) array
        The metres from the terrain up to the filled heights.
    place : CellPlacement
        Where the cells lie relative to the outline.
    cell : float
        The width of a cell in metres.

    Returns
    -------
    (rows, cols) bool array
    """
    raised = above_ground > MIN_OVERHANGING_CROWN_HEIGHT
    beyond = raised & (place.depth < -1)
    spiky_core = layers.spikiness > MIN_THIN_CROWN_SPIKINESS
    may_be_thin = _near_outside_core(spiky_core, beyond, layers.filled, cell) & place.inside
    if not np.count_nonzero(may_be_thin) and not _may_tower(layers, beyond, cell):
        return np.zeros(z.shape, bool)

    measured = ~np.isnan(z)
    areas = plane_areas(z, place, cell, raised)
    unplanar = measured & (areas == 0)
    unplanar_share = _share_around(unplanar, measured, cell)

    core = spiky_core & (unplanar_share > MIN_CORE_UNPLANAR_SHARE)
    crowns = _near_outside_core(core, beyond, layers.filled, cell)
    crowns &= place.inside & unplanar & (unplanar_share > MIN_FRINGE_UNPLANAR_SHARE)

    clean_roof = place.inside & measured & (unplanar_share < MAX_ROOF_UNPLANAR_SHARE)
    crowns |= _find_dense_crowns(
        heights=layers.filled,
        measured=measured,
        in_large_plane=areas >= MAX_CROWN_FACET_AREA,
        clean_roof=clean_roof,
        inside=place.inside,
        beyond=beyond,
        cell=cell,
    )
    return crowns


def _min_core_cells(cell: float) -> float:
    """Return the number of cells that a thin crown's core needs outside the outline."""
    return max(MIN_OUTSIDE_CORE_AREA / cell**2, MIN_OUTSIDE_CORE_CELLS)


def _may_tower(layers: ImageLayers, beyond: Mask, cell: float) -> bool:
    """Return whether enough spiky cells `beyond` an outline stand over the smooth cells around."""
    is_spiky = layers.spikiness > MIN_ANY_CROWN_SPIKINESS
    spiky_heights = layers.filled[beyond & is_spiky]
    min_cells = 2 * _min_core_cells(cell)
    if len(spiky_heights) < min_cells:
        return False
    smooth_heights = layers.filled[~is_spiky]
    if not len(smooth_heights):
        return True
    smooth_top = quantile(smooth_heights, SMOOTH_TOP_QUANTILE)
    towering_count = np.count_nonzero(spiky_heights > smooth_top + MIN_CROWN_OVER_ROOF)
    return bool(towering_count >= min_cells)


def _share_around(cells: Mask, measured: Mask, cell: float) -> Floats:
    """Return the share that some cells have of the measured ones around each cell."""
    return local_share(
        cells.view(np.uint8),
        measured.view(np.uint8),
        texture_radius(cell),
        least=MIN_MEASURED_WINDOW_SHARE,
    )


def _near_outside_core(core: Mask, beyond: Mask, heights: Floats, cell: float) -> Mask:
    """Return the cells near, and not far above, a patch of `core` with enough of it `beyond`."""
    min_cells = _min_core_cells(cell)
    if np.count_nonzero(core & beyond) < min_cells:
        return np.zeros(core.shape, bool)
    count, patches = cv2.connectedComponents(core.view(np.uint8))
    reaches_outside = np.bincount(patches[beyond], minlength=count) >= min_cells
    # Patch 0 is all that lies between the patches.
    if not np.count_nonzero(reaches_outside[1:]):
        return np.zeros(core.shape, bool)
    core = core & reaches_outside.take(patches)
    top = heights[core & beyond].max(initial=-np.inf) + CROWN_FRINGE_WIDTH
    return dilate_mask(core, disc(in_cells(CROWN_FRINGE_WIDTH, cell))) & (heights < top)


def _find_dense_crowns(
    *,
    heights: Floats,
    measured: Mask,
    in_large_plane: Mask,
    clean_roof: Mask,
    inside: Mask,
    beyond: Mask,
    cell: float,
) -> Mask:
    """Return the cells inside an outline that belong to a crown which towers over the roofs.

    All arrays are (rows, cols). The `heights` are filled, `clean_roof` marks the plainly planar
    cells inside the outline, and `beyond` the raised cells outside it.
    """
    none = np.zeros(inside.shape, bool)
    if np.count_nonzero(clean_roof) < _min_core_cells(cell) or not in_large_plane.any():
        return none
    min_cells = 2 * _min_core_cells(cell)

    # Cluttered roofs run on over the neighbours too, but they stay among the planes around them.
    planes_top = quantile(heights[in_large_plane], PLANES_TOP_QUANTILE)
    towering = beyond & (heights > planes_top + MIN_CROWN_OVER_ROOF)
    if np.count_nonzero(towering) < min_cells:
        return none
    unplanar = measured & ~in_large_plane
    unplanar_share = _share_around(unplanar, measured, cell)
    core = towering & (unplanar_share > MIN_CORE_UNPLANAR_SHARE)
    if np.count_nonzero(core) < min_cells:
        return none

    roof_height = quantile(heights[clean_roof], 0.5)
    over_roof = heights > roof_height + MIN_CROWN_OVER_ROOF
    over_roof &= unplanar_share > MAX_ROOF_UNPLANAR_SHARE
    over_roof &= unplanar | (unplanar_share > MIN_FRINGE_UNPLANAR_SHARE)

    count, patches = cv2.connectedComponents(over_roof.view(np.uint8), connectivity=4)
    core_cells = np.bincount(patches[over_roof & core], minlength=count)
    inside_cells = np.bincount(patches[inside], minlength=count)
    is_crown = core_cells >= np.maximum(min_cells, MIN_OUTSIDE_CORE_SHARE * inside_cells)
    return over_roof & inside & is_crown[patches]
