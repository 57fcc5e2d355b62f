"""Split the cells of an outline into roof regions, each with a plane."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats, HeightField, Ints, Mask, Planes
from dsmbuild.params import Params
from dsmbuild.raster.grow import grow_regions, local_planes
from dsmbuild.raster.planes import fit_planes
from dsmbuild.raster.repair import propose_planes
from dsmbuild.roof.misfit import HEADROOM
from dsmbuild.roof.partition import label_cells


@dataclass(frozen=True)
class Regions:
    """The last plane is level and open to every cell, so that no cell is left without one."""

    planes: Planes
    labels: Ints  # (n,) the plane of each cell


def roof_regions(field: HeightField, barrier: Mask, angles: Floats, floor: float, params: Params) -> Regions:
    """Grow planes, give every cell one, and repair the patches that still misfit."""
    grown = grow_regions(field, local_planes(field), barrier, min_area=params.regions.min_area)
    fallback = _fallback(field, floor)
    planes = fit_planes(field, grown, angles)
    labels = label_cells(field, planes + fallback, floor, params.partition)
    for remaining in range(params.repair.rounds, -1, -1):
        proposed = propose_planes(field, planes + fallback, labels, angles) if remaining else None
        planes = fit_planes(field, labels, angles, planes + fallback)
        if proposed:
            planes += proposed
        labels = label_cells(field, planes + fallback, floor, params.partition)
        if not proposed:
            break
    return Regions(planes + fallback, labels)


def _fallback(field: HeightField, floor: float) -> Planes:
    z = max(float(np.sort(field.guess)[len(field.guess) // 2]), floor + HEADROOM)
    return Planes(np.array([[0, 0, z]]), np.array([1]), np.array([[-np.inf, -np.inf, z, np.inf, np.inf, z]]))
