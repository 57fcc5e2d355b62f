"""Split the cells of an outline into roof regions, each with a plane.

Region growing proposes the first planes, and a graph cut gives each cell one of them. The patches
that still misfit then propose more planes, and the cells are labelled again, for a few rounds.
A simple roof has no such patch, and keeps its first labels.
"""

from dataclasses import dataclass, replace

import numpy as np

from dsmbuild.model import CellField, Floats, Ints, Mask, Planes
from dsmbuild.params import Params
from dsmbuild.roof.partition import CellLabeller
from dsmbuild.roof.plane_fit import fit_planes, refit_planes
from dsmbuild.roof.raster.hidden_planes import levels_under_crowns, mirror_slopes
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.region_growing import grow_regions
from dsmbuild.roof.raster.repair import propose_planes
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT


@dataclass(frozen=True)
class Regions:
    """The cells of an outline, each with a plane.

    Attributes
    ----------
    field : CellField
        The cells, with better guesses where a slope was mirrored.
    planes : Planes
        The planes. The last is level and open to every cell, so that no cell is left without one.
    labels : (n,) int array
        The plane of each cell.
    """

    field: CellField
    planes: Planes
    labels: Ints

    def lowered(self, amounts: Floats) -> "Regions":
        """Return the regions with each plane and its cells lowered by its amount (k,) in metres."""
        if not amounts.any():
            return self
        up = np.array([0, 0, 1])
        drops = amounts[self.labels]
        field = replace(
            self.field, xyz=self.field.xyz - drops[:, None] * up, guess=self.field.guess - drops
        )
        planes = replace(self.planes, abc=self.planes.abc - amounts[:, None] * up)
        return Regions(field, planes, self.labels)


def roof_regions(
    field: CellField, barrier: Mask, angles: Floats, ground: LocalGround, params: Params
) -> Regions:
    """Grow planes, give every cell one, and repair the patches that still misfit.

    Parameters
    ----------
    field : CellField
        The cells inside the outline.
    barrier : (n,) bool array
        The cells on a jump edge, through which no region grows.
    angles : (k,) array
        The box angles in radians, along which a plane slopes if it can.
    ground : LocalGround
        The ground under the outline.
    params : Params
        The groups ``regions``, ``partition`` and ``repair`` are used.

    Returns
    -------
    Regions
    """
    label_cells = CellLabeller(field, ground.floor, params.partition)
    grown = grow_regions(field, barrier, min_area=params.regions.min_area)
    spare = Planes.joined(levels_under_crowns(field, ground), _fallback_plane(field, ground.floor))
    planes = Planes.joined(fit_planes(field, grown, angles), spare)
    labels = label_cells(field, planes)
    fitted, new_labels = refit_planes(field, labels, angles, planes)

    # Only a round that proposes nothing shows that a roof is simple.
    is_simple = params.repair.rounds > 0
    for _ in range(params.repair.rounds):
        proposed = propose_planes(field, planes, labels, angles)
        if not proposed:
            break
        is_simple = False
        planes = Planes.joined(fitted, proposed, spare)
        labels = label_cells(field, planes)
        took_proposal = (labels >= len(fitted)) & (labels < len(fitted) + len(proposed))
        fitted, _ = refit_planes(field, labels, angles, planes)
        if not np.count_nonzero(took_proposal):
            # The next round would propose the same planes.
            break

    field, mirrored = mirror_slopes(field, fitted)
    planes = Planes.joined(fitted, mirrored, spare)
    if is_simple and not mirrored:
        # The first planes fit to the noise. Only a cell whose plane has gone needs another cut.
        labels = new_labels.take(labels)
        if labels.min() >= 0:
            return Regions(field, planes, labels)
    return Regions(field, planes, label_cells(field, planes))


def _fallback_plane(field: CellField, floor: float) -> Planes:
    """Return a level plane at the median guess, which is open to every cell."""
    median = float(np.sort(field.guess)[len(field.guess) // 2])
    z = max(median, floor + MIN_ROOF_HEIGHT)
    return Planes(
        abc=np.array([[0, 0, z]]),
        freedom=np.array([1]),
        extent=np.array([[-np.inf, -np.inf, z, np.inf, np.inf, z]]),
    )
