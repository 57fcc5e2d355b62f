"""Houses with known roofs. Each is the union of convex blocks, and a block lies under all of its planes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.model import Floats

Plane = tuple[float, float, float]


@dataclass(frozen=True)
class Block:
    box: tuple[float, float, float, float]
    planes: tuple[Plane, ...]  # heights above the house's base


@dataclass(frozen=True)
class House:
    """Drawn in its own frame, and then turned by `angle` degrees and moved to `x, y`."""

    kind: str
    blocks: tuple[Block, ...]
    slopes: tuple[float, ...]  # degrees: that of each true roof face
    x: float = 0.0
    y: float = 0.0
    angle: float = 0.0

    def at(self, x: float, y: float, angle: float) -> "House":
        return replace(self, x=x, y=y, angle=angle)

    @property
    def outline(self) -> shapely.Polygon:
        plan = shapely.union_all([shapely.box(*block.box) for block in self.blocks]).simplify(0)
        return shapely.transform(plan, lambda xy: np.round(xy @ self._turn + (self.x, self.y), 3))

    def heights(self, xy: Floats) -> Floats:
        """The roof's height above the base at each point (n, 2), NaN beside the house."""
        x, y = ((xy - (self.x, self.y)) @ self._turn.T).T
        z = np.full(len(xy), np.nan)
        for block in self.blocks:
            left, bottom, right, top = block.box
            roof = np.min([a * x + b * y + c for a, b, c in block.planes], axis=0)
            z = np.fmax(
                z, np.where((x >= left) & (x <= right) & (y >= bottom) & (y <= top), roof, np.nan)
            )
        return z

    @property
    def _turn(self) -> Floats:
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        return np.array([[cos, sin], [-sin, cos]])


def block(
    box: tuple[float, float, float, float], eave: float, pitch: float = 0.0, sides: str = ""
) -> Block:
    """A roof that rises at `pitch` degrees from the eaves on its `sides`, some of "NESW". With none it is flat."""
    (left, bottom, right, top), s = box, math.tan(math.radians(pitch))
    rising = {
        "W": (s, 0.0, eave - s * left),
        "E": (-s, 0.0, eave + s * right),
        "S": (0.0, s, eave - s * bottom),
        "N": (0.0, -s, eave + s * top),
    }
    return Block(box, tuple(rising[side] for side in sides) or ((0.0, 0.0, eave),))


def _mansard() -> Block:
    lower = block((-7, -6, 7, 6), 5, 60, "NS")
    upper = block((-7, -4, 7, 4), 5 + 2 * math.tan(math.radians(60)), 20, "NS")
    return Block(lower.box, lower.planes + upper.planes)


def terraced(place: int) -> House:
    """A house in a row, with a flat extension at the back."""
    left, eave = 6.0 * place, 5.5 + 0.6 * (place % 3)
    main, extension = (
        block((left, -4.5, left + 6, 4.5), eave, 42, "NS"),
        block((left, 4.5, left + 3.5, 9), 3),
    )
    return House("terrace", (main, extension), (0, 42, 42))


FLAT = House("flat", (block((-7, -5, 7, 5), 6),), (0,))
STEPPED = House("stepped", (block((-9, -5, 1, 5), 9.5), block((1, -5, 9, 5), 4)), (0, 0))
SHED = House("shed", (block((-5, -3.5, 5, 3.5), 3, 15, "S"),), (15,))
GABLE = House("gable", (block((-6, -4, 6, 4), 5, 40, "NS"),), (40, 40))
STEEP = House("gable", (block((-6, -3.5, 6, 3.5), 4, 58, "NS"),), (58, 58))
HIP = House("hip", (block((-8, -5, 8, 5), 5, 32, "NESW"),), (32,) * 4)
PYRAMID = House("pyramid", (block((-5, -5, 5, 5), 6, 38, "NESW"),), (38,) * 4)
MANSARD = House("mansard", (_mansard(),), (20, 20, 60, 60))
L_WING = House(
    "l-wing", (block((-8, -8, 8, 0), 5, 35, "NSW"), block((-8, -8, 0, 8), 5, 35, "ESW")), (35,) * 4
)
T_WING = House(
    "t-wing", (block((-9, -7, 9, 2), 5, 40, "NS"), block((-3, -2.5, 3, 9), 5, 40, "EW")), (40,) * 4
)
DORMERS = House(
    "dormers",
    (
        block((-8, -5, 8, 5), 4, 45, "NS"),
        block((-6, -4, -2.5, 0), 7.6),
        block((1.5, -4, 5, 0), 7.6),
    ),
    (0, 0, 45, 45),
)
COURTYARD = House(
    "courtyard",
    tuple(
        block(box, 10)
        for box in ((-11, -10, 11, -4), (-11, 4, 11, 10), (-11, -10, -5, 10), (5, -10, 11, 10))
    ),
    (0,),
)
TOWER = House(
    "tower",
    (block((-9, -7, 9, 7), 7), block((-2, -3.5, 5, 3.5), 24, 45, "NESW")),
    (0, 45, 45, 45, 45),
)
