"""The price of a roof's parts, which is how unlikely the roof is before any height is known.

All prices are natural logarithms of odds.
"""

import math

import numpy as np

from dsmbuild.model import Ints
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import LEVEL, BlockRoof, Row
from dsmbuild.roof.shapes.samples import RoofSamples

#: A slope and a wall pay for themselves, and for each parameter that they share with no other.
SLOPE_PRICE = 1.0
WALL_PRICE = 1.0
PARAMETER_PRICE = 2.5
#: Roofs with a pitch beyond these are rare, and a blurred wall or smooth noise looks like one.
USUAL_PITCHES = (0.3, 1.5)
PITCHED_PRICE = 1.5
LOW_PITCH_PRICE = 12.0
HIGH_PITCH_PRICE = 8.0
#: On a house a gable is as likely as a flat roof or a shed, so those pay the difference. A house
#: has more than this many m², and twice that area over its perimeter is less than this many metres.
FLAT_HOUSE_PRICE = 5.0
SHED_AREA = 40.0
HOUSE_WIDTH = 10.0
#: A face that is narrower than this many metres is mostly a misplaced wall or some outliers. It
#: pays this much for each metre of its surplus perimeter, in samples this many metres apart.
NARROW_FACE = 1.2
NARROW_PRICES = (1.2, 3.2)
NARROW_SPACINGS = (0.5, 1.0)
#: A larger roof has more places where noise or clutter looks like a part. So the prices hold for
#: this many m², and grow with this power of the area, within these factors.
USUAL_AREA = 60.0
SIZE_POWER = 0.2
SIZE_FACTORS = (0.5, 2.5)
#: A slope follows a direction if it is within this many radians of it.
ALIGNED = math.radians(1)


class Prices:
    """Prices the roofs on one outline. The user's prices scale those of slopes and of walls."""

    def __init__(self, evidence: RoofSamples, params: PartitionParams) -> None:
        self._evidence = evidence
        area = len(evidence.samples) * evidence.spacing**2
        size_factor = float(np.clip((area / USUAL_AREA) ** SIZE_POWER, *SIZE_FACTORS))
        self.slope_factor = size_factor * params.face_price / PartitionParams.face_price
        self._wall_factor = size_factor * params.border_price / PartitionParams.border_price
        perimeter = np.hypot(*(evidence.sides[:, 2:] - evidence.sides[:, :2]).T).sum()
        is_house = area > SHED_AREA and 2 * area / perimeter < HOUSE_WIDTH
        self._flat_price = FLAT_HOUSE_PRICE * is_house
        self._narrow_price = float(np.interp(evidence.spacing, NARROW_SPACINGS, NARROW_PRICES))
        self._aligned: dict[tuple[float, ...], bool] = {}

    def is_aligned(self, slope: Row) -> bool:
        """Return whether a slope is level or follows one of the outline's directions."""
        if slope[:2] not in self._aligned:
            cosine = (self._evidence.directions @ slope[:2]).max()
            self._aligned[slope[:2]] = slope.pitch == LEVEL or cosine > math.cos(ALIGNED)
        return self._aligned[slope[:2]]

    def of_rows(self, roof: BlockRoof, is_visible: list[bool]) -> float:
        """Return the price of the visible walls and slopes of a roof."""
        visible = iter(is_visible)
        walls: list[Row] = []
        slopes: set[Row] = set()
        for block in roof.blocks:
            walls += [wall for wall in block.walls if next(visible)]
            slopes |= {slope for slope in block.slopes if next(visible)}
        shifts = {wall.slot for wall in walls} - {LEVEL}
        wall_price = WALL_PRICE * len(walls) + PARAMETER_PRICE * len(shifts)
        return self.slope_factor * self._of_slopes(roof, slopes) + self._wall_factor * wall_price

    def of_narrow_faces(self, roof: BlockRoof, top_rows: Ints) -> float:
        """Return the price of the narrow faces of a roof, given the row that each sample shows."""
        spacing = self._evidence.spacing
        numbers: dict[Row, int] = {}
        faces = np.array([numbers.setdefault(row, len(numbers) + 1) for row in roof.rows] + [0])
        faces = faces[top_rows]
        sides = np.append(faces, 0)[self._evidence.links]
        borders = np.bincount(sides[:, sides[0] != sides[1]].ravel(), minlength=len(numbers) + 1)
        # On average a staircase of cells is 4 / π times as long as the line that it follows.
        perimeters = borders * spacing * math.pi / 4
        areas = np.bincount(faces, minlength=len(borders)) * spacing**2
        surplus = np.maximum(perimeters - 2 * areas / NARROW_FACE, 0)
        return self._narrow_price * float(surplus[1:].sum())

    def _of_slopes(self, roof: BlockRoof, slopes: set[Row]) -> float:
        pitched = [slope for slope in slopes if slope.pitch != LEVEL]
        parameters = len({slope.slot for slope in slopes} | {slope.pitch for slope in pitched})
        parameters += sum(not self.is_aligned(slope) for slope in pitched)
        price = SLOPE_PRICE * len(slopes) + PARAMETER_PRICE * parameters
        for _, pitch in sorted({(slope.slot, slope.pitch) for slope in pitched}):
            price += _pitch_price(abs(roof.values[pitch]))
        return price + (0.0 if len(pitched) > 1 else self._flat_price)


def _pitch_price(pitch: float) -> float:
    low, high = USUAL_PITCHES
    if pitch < low:
        return PITCHED_PRICE + LOW_PITCH_PRICE * (1 - pitch / low) ** 2
    return PITCHED_PRICE + HIGH_PITCH_PRICE * min(max(pitch / high - 1, 0), 1)
