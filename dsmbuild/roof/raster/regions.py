"""Split the cells of an outline into roof regions, each with a plane."""

from dataclasses import dataclass, replace

import numpy as np

from dsmbuild.model import CellField, Floats, Ints, Mask, Planes
from dsmbuild.params import Params
from dsmbuild.roof.partition import CellLabeller
from dsmbuild.roof.plane_fit import fit_planes
from dsmbuild.roof.raster.hidden_planes import levels_under_crowns, mirror_slopes
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.region_growing import grow_regions
from dsmbuild.roof.raster.repair import propose_planes
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT


@dataclass(frozen=True)
class Regions:
    """The last plane is level and open to every cell, so that no cell is left without one."""

    field: CellField  # with better guesses where a slope was mirrored
    planes: Planes
    labels: Ints  # (n,) the plane of each cell

    def lowered(self, amounts: Floats) -> "Regions":
        """Return the regions with each plane and its cells lowered by so many metres."""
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
    """Grow planes, give every cell one, and repair the patches that still misfit."""
    floor = ground.floor
    label_cells = CellLabeller(field, floor, params.partition)
    grown = grow_regions(field, barrier, min_area=params.regions.min_area)
    spare = Planes.joined(levels_under_crowns(field, ground), _fallback(field, floor))
    planes = Planes.joined(fit_planes(field, grown, angles), spare)
    labels = label_cells(field, planes)
    fitted = fit_planes(field, labels, angles, planes)
    for _ in range(params.repair.rounds):
        if not (proposed := propose_planes(field, planes, labels, angles)):
            break
        planes, first = Planes.joined(fitted, proposed, spare), len(fitted)
        labels = label_cells(field, planes)
        fitted = fit_planes(field, labels, angles, planes)
        if not np.count_nonzero(
            np.bincount(labels, minlength=len(planes))[first : first + len(proposed)]
        ):
            break  # the next round would propose the same
    field, mirrored = mirror_slopes(field, fitted)
    planes = Planes.joined(fitted, mirrored, spare)
    return Regions(field, planes, label_cells(field, planes))


def _fallback(field: CellField, floor: float) -> Planes:
    z = max(float(np.sort(field.guess)[len(field.guess) // 2]), floor + MIN_ROOF_HEIGHT)
    return Planes(
        np.array([[0, 0, z]]), np.array([1]), np.array([[-np.inf, -np.inf, z, np.inf, np.inf, z]])
    )
