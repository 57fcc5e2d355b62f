"""The values that pass between stages, with a module for each kind of value.

`row, col` count cells, and `x, y, z` are in metres. A plane is a row `(a, b, c)` that stands for
`z = a x + b y + c`.
"""

from dsmbuild.model.arrays import (
    Floats,
    Floats1D,
    Floats2D,
    Floats3D,
    Indices1D,
    Ints,
    Ints1D,
    Ints2D,
    Mask,
    Mask1D,
    Mask2D,
    Patches2D,
    Singles1D,
    Singles2D,
)
from dsmbuild.model.block import Block
from dsmbuild.model.bounds import (
    Bounds,
    bounds_area,
    contains,
    enclosing_bounds,
    expand_bounds,
    overlap,
    scale_bounds,
)
from dsmbuild.model.cloud import BUILDING_CLASS, GROUND_CLASS, NOISE_CLASSES, Cloud
from dsmbuild.model.footprint import Footprint
from dsmbuild.model.grid import Grid
from dsmbuild.model.height_field import CellField, HeightField
from dsmbuild.model.planes import Planes
from dsmbuild.model.roof_plan import CLEARANCE, RoofPlan
from dsmbuild.model.solid import GROUND, LODS, ROOF, USUAL_LODS, WALL, Face, Solid
from dsmbuild.model.status import WARNINGS, Status
from dsmbuild.model.units import MAX_EARTH_ELEVATION, METRES, MIN_EARTH_ELEVATION, RESOLUTION, Units

__all__ = [
    "BUILDING_CLASS",
    "CLEARANCE",
    "GROUND",
    "GROUND_CLASS",
    "LODS",
    "MAX_EARTH_ELEVATION",
    "METRES",
    "MIN_EARTH_ELEVATION",
    "NOISE_CLASSES",
    "RESOLUTION",
    "ROOF",
    "USUAL_LODS",
    "WALL",
    "WARNINGS",
    "Block",
    "Bounds",
    "CellField",
    "Cloud",
    "Face",
    "Floats",
    "Floats1D",
    "Floats2D",
    "Floats3D",
    "Footprint",
    "Grid",
    "HeightField",
    "Indices1D",
    "Ints",
    "Ints1D",
    "Ints2D",
    "Mask",
    "Mask1D",
    "Mask2D",
    "Patches2D",
    "Planes",
    "RoofPlan",
    "Singles1D",
    "Singles2D",
    "Solid",
    "Status",
    "Units",
    "bounds_area",
    "contains",
    "enclosing_bounds",
    "expand_bounds",
    "overlap",
    "scale_bounds",
]
