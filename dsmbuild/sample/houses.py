"""Houses with known roofs.

A house is the union of convex blocks. A block stands on a rectangle, and its roof is the lowest of
its planes at each place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.model import Bounds, Floats

#: The a, b and c of the plane z = a x + b y + c.
Plane = tuple[float, float, float]


@dataclass(frozen=True)
class HouseBlock:
    """A convex part of a house.

    Attributes
    ----------
    box : (left, bottom, right, top)
        The rectangle that it stands on, in metres in the house's own frame.
    planes : tuple of Plane
        The planes of its roof, with heights above the base of the house.
    """

    box: Bounds
    planes: tuple[Plane, ...]


@dataclass(frozen=True)
class House:
    """A house that is drawn in its own frame, and then turned and moved onto the map.

    Attributes
    ----------
    kind : str
        The name of its shape.
    blocks : tuple of Block
        The parts that it is the union of.
    slopes : tuple of float
        The pitch of each true roof face in degrees, for tests to compare with.
    x, y : float
        The place of its own origin on the map.
    angle : float
        The degrees by which it is turned anticlockwise.
    """

    kind: str
    blocks: tuple[HouseBlock, ...]
    slopes: tuple[float, ...]
    x: float = 0.0
    y: float = 0.0
    angle: float = 0.0

    def at(self, x: float, y: float, angle: float) -> "House":
        """Return the same house at another place and angle."""
        return replace(self, x=x, y=y, angle=angle)

    @property
    def outline(self) -> shapely.Polygon:
        """The footprint on the map, rounded to millimetres."""
        plan = shapely.union_all([shapely.box(*block.box) for block in self.blocks]).simplify(0)
        return shapely.transform(plan, lambda xy: np.round(xy @ self._turn + (self.x, self.y), 3))

    def heights(self, xy: Floats) -> Floats:
        """Return the roof's height above the base at each place (n, 2), or NaN beside the house."""
        x, y = ((xy - (self.x, self.y)) @ self._turn.T).T
        z = np.full(len(xy), np.nan)
        for block in self.blocks:
            left, bottom, right, top = block.box
            is_inside = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
            roof = np.min([a * x + b * y + c for a, b, c in block.planes], axis=0)
            z = np.fmax(z, np.where(is_inside, roof, np.nan))
        return z

    @property
    def _turn(self) -> Floats:
        """The matrix that turns rows of x and y from the house's own frame to that of the map."""
        angle = math.radians(self.angle)
        cos, sin = math.cos(angle), math.sin(angle)
        return np.array([[cos, sin], [-sin, cos]])


def block(box: Bounds, eave: float, pitch: float = 0.0, sides: str = "") -> HouseBlock:
    """Make a block whose roof rises from the eaves on some of its sides.

    Parameters
    ----------
    box : (left, bottom, right, top)
        The rectangle that it stands on, in metres.
    eave : float
        The height of the eaves in metres.
    pitch : float
        The slope of the roof in degrees.
    sides : str
        The sides that have eaves, as letters from "NESW". Without any, the roof is flat.
    """
    if not sides:
        return HouseBlock(box, planes=((0.0, 0.0, eave),))
    left, bottom, right, top = box
    slope = math.tan(math.radians(pitch))
    plane_from = {
        "W": (slope, 0.0, eave - slope * left),
        "E": (-slope, 0.0, eave + slope * right),
        "S": (0.0, slope, eave - slope * bottom),
        "N": (0.0, -slope, eave + slope * top),
    }
    return HouseBlock(box, planes=tuple(plane_from[side] for side in sides))


def _mansard_block() -> HouseBlock:
    """Return a block whose roof is steep for the first 2 m from the eaves, and shallow above."""
    knee_height = 5 + 2 * math.tan(math.radians(60))
    lower = block((-7, -6, 7, 6), eave=5, pitch=60, sides="NS")
    upper = block((-7, -4, 7, 4), eave=knee_height, pitch=20, sides="NS")
    return HouseBlock(lower.box, lower.planes + upper.planes)


def terraced(place: int) -> House:
    """Return the house at this place in a row, with a flat extension at the back."""
    left = 6.0 * place
    eave = 5.5 + 0.6 * (place % 3)
    main = block((left, -4.5, left + 6, 4.5), eave, pitch=42, sides="NS")
    extension = block((left, 4.5, left + 3.5, 9), eave=3)
    return House("terrace", (main, extension), slopes=(0, 42, 42))


FLAT = House("flat", (block((-7, -5, 7, 5), eave=6),), slopes=(0,))
STEPPED = House(
    "stepped", (block((-9, -5, 1, 5), eave=9.5), block((1, -5, 9, 5), eave=4)), slopes=(0, 0)
)
SHED = House("shed", (block((-5, -3.5, 5, 3.5), eave=3, pitch=15, sides="S"),), slopes=(15,))
GABLE = House("gable", (block((-6, -4, 6, 4), eave=5, pitch=40, sides="NS"),), slopes=(40, 40))
STEEP_GABLE = House(
    "gable", (block((-6, -3.5, 6, 3.5), eave=4, pitch=58, sides="NS"),), slopes=(58, 58)
)
HIP = House("hip", (block((-8, -5, 8, 5), eave=5, pitch=32, sides="NESW"),), slopes=(32,) * 4)
PYRAMID = House(
    "pyramid", (block((-5, -5, 5, 5), eave=6, pitch=38, sides="NESW"),), slopes=(38,) * 4
)
MANSARD = House("mansard", (_mansard_block(),), slopes=(20, 20, 60, 60))
L_WING = House(
    "l-wing",
    (
        block((-8, -8, 8, 0), eave=5, pitch=35, sides="NSW"),
        block((-8, -8, 0, 8), eave=5, pitch=35, sides="ESW"),
    ),
    slopes=(35,) * 4,
)
T_WING = House(
    "t-wing",
    (
        block((-9, -7, 9, 2), eave=5, pitch=40, sides="NS"),
        block((-3, -2.5, 3, 9), eave=5, pitch=40, sides="EW"),
    ),
    slopes=(40,) * 4,
)
DORMERS = House(
    "dormers",
    (
        block((-8, -5, 8, 5), eave=4, pitch=45, sides="NS"),
        block((-6, -4, -2.5, 0), eave=7.6),
        block((1.5, -4, 5, 0), eave=7.6),
    ),
    slopes=(0, 0, 45, 45),
)
COURTYARD = House(
    "courtyard",
    (
        block((-11, -10, 11, -4), eave=10),
        block((-11, 4, 11, 10), eave=10),
        block((-11, -10, -5, 10), eave=10),
        block((5, -10, 11, 10), eave=10),
    ),
    slopes=(0,),
)
TOWER = House(
    "tower",
    (block((-9, -7, 9, 7), eave=7), block((-2, -3.5, 5, 3.5), eave=24, pitch=45, sides="NESW")),
    slopes=(0, 45, 45, 45, 45),
)
