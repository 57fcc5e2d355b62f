"""Price the parts of a roof, by how unlikely the roof is before any height is known.

All prices are natural logarithms of odds, like the misfit that they are added to. So a part is
worth having if it lowers the misfit by more than its price.
"""

import math
from collections.abc import Iterable

import numpy as np

from dsmbuild.model import Ints
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import ZERO_SLOT, BlockFace, BlockRoof
from dsmbuild.roof.shapes.samples import RoofSamples

#: The price of each slope that shows.
BLOCK_SLOPE_PRICE = 1.0
#: The price of each wall that shows.
BLOCK_WALL_PRICE = 1.0
#: The price of each parameter. Faces that share a parameter pay for it once.
BLOCK_PARAMETER_PRICE = 2.5
#: A slope that is more than this many radians off the outline's directions pays for its own.
MAX_ALIGNED_SLOPE_ANGLE = math.radians(1)

#: The price of each set of slopes that share an eave height and a pitch.
PITCHED_SLOPES_PRICE = 1.5
#: A pitch below this many metres per metre is rare, and smooth noise looks like one.
MIN_USUAL_PITCH = 0.3
#: A pitch above this many metres per metre is rare, and a blurred wall looks like one.
MAX_USUAL_PITCH = 1.5
#: The surcharge for a low pitch, which is paid in full at a pitch of 0.
LOW_PITCH_PRICE = 12.0
#: The surcharge for a high pitch, which is paid in full at twice the highest usual one.
HIGH_PITCH_PRICE = 8.0

#: On a house a gable is as likely as a flat roof or a shed, so those two pay the difference.
FLAT_HOUSE_PRICE = 5.0
#: A building of up to this many m² is an outbuilding, and no house.
MIN_HOUSE_AREA = 40.0
#: Twice the area of a house over its perimeter is less than this many metres.
MAX_HOUSE_WIDTH = 10.0

#: A face that is narrower than this many metres is mostly a misplaced wall or some outliers.
MIN_UNPRICED_FACE_WIDTH = 1.2
#: A narrow face pays this for each metre of surplus perimeter, on fine and on coarse samples.
NARROW_FACE_PRICES = (1.2, 3.2)
#: Those two prices hold for samples this many metres apart, and are interpolated in between.
NARROW_FACE_SPACINGS = (0.5, 1.0)

#: A larger roof has more places where noise or clutter looks like a part, so the prices grow with
#: its area. They hold as they are for this many m².
PRICE_REFERENCE_AREA = 60.0
#: The prices grow with this power of the area.
PRICE_AREA_EXPONENT = 0.2
#: The area scales the prices by a factor within this range.
PRICE_AREA_FACTOR_RANGE = (0.5, 2.5)


class RoofPrices:
    """Prices the roofs on one outline.

    The user's ``partition.face_price`` scales the prices of slopes, and ``partition.border_price``
    those of walls, each relative to its default.

    Attributes
    ----------
    slope_factor : float
        The factor on the prices of slopes, from the area and from the user's price.
    """

    def __init__(self, evidence: RoofSamples, params: PartitionParams) -> None:
        self._evidence = evidence
        area = len(evidence.samples) * evidence.spacing**2
        growth = (area / PRICE_REFERENCE_AREA) ** PRICE_AREA_EXPONENT
        area_factor = float(np.clip(growth, *PRICE_AREA_FACTOR_RANGE))
        self.slope_factor = area_factor * params.face_price / PartitionParams.face_price
        self._wall_factor = area_factor * params.border_price / PartitionParams.border_price

        side_vectors = evidence.sides[:, 2:] - evidence.sides[:, :2]
        perimeter = np.hypot(*side_vectors.T).sum()
        self._is_house = area > MIN_HOUSE_AREA and 2 * area / perimeter < MAX_HOUSE_WIDTH
        self._narrow_face_price = float(
            np.interp(evidence.spacing, NARROW_FACE_SPACINGS, NARROW_FACE_PRICES)
        )
        self._is_normal_aligned: dict[tuple[float, float], bool] = {}

    def is_aligned(self, slope: BlockFace) -> bool:
        """Return whether a slope is level, or follows one of the outline's directions."""
        if not slope.is_pitched:
            return True
        normal = slope.normal
        if normal not in self._is_normal_aligned:
            cosine = (self._evidence.directions @ normal).max()
            self._is_normal_aligned[normal] = cosine > math.cos(MAX_ALIGNED_SLOPE_ANGLE)
        return self._is_normal_aligned[normal]

    def price_faces(self, roof: BlockRoof, is_visible: Iterable[bool]) -> float:
        """Return the price of the walls and slopes that show, given a flag for each of `faces`."""
        flags = iter(is_visible)
        walls: list[BlockFace] = []
        slopes: set[BlockFace] = set()
        for block in roof.blocks:
            walls.extend(wall for wall in block.walls if next(flags))
            slopes.update(slope for slope in block.slopes if next(flags))
        shift_slots = {wall.slot for wall in walls} - {ZERO_SLOT}
        wall_price = BLOCK_WALL_PRICE * len(walls) + BLOCK_PARAMETER_PRICE * len(shift_slots)
        return self.slope_factor * self._price_slopes(roof, slopes) + self._wall_factor * wall_price

    def _price_slopes(self, roof: BlockRoof, slopes: set[BlockFace]) -> float:
        """Return the price of some slopes, of their parameters, and of their pitches."""
        pitched = [slope for slope in slopes if slope.is_pitched]
        slots = {slope.slot for slope in slopes} | {slope.pitch_slot for slope in pitched}
        own_directions = sum(not self.is_aligned(slope) for slope in pitched)
        parameter_count = len(slots) + own_directions
        price = BLOCK_SLOPE_PRICE * len(slopes) + BLOCK_PARAMETER_PRICE * parameter_count
        for _, pitch_slot in sorted({(slope.slot, slope.pitch_slot) for slope in pitched}):
            price += _price_pitch(abs(roof.values[pitch_slot]))
        if self._is_house and len(pitched) < 2:
            price += FLAT_HOUSE_PRICE
        return price

    def price_narrow_faces(self, roof: BlockRoof, top_faces: Ints) -> float:
        """Return the price of a roof's narrow faces, given the face that each sample shows."""
        # A face that several blocks share gets one label. The index -1 gives the label 0.
        label_by_face: dict[BlockFace, int] = {}
        for face in roof.faces:
            label_by_face.setdefault(face, len(label_by_face) + 1)
        label_count = len(label_by_face) + 1
        face_labels = np.array([label_by_face[face] for face in roof.faces] + [0])
        sample_labels = face_labels[top_faces]
        link_labels = np.append(sample_labels, 0)[self._evidence.links]
        is_border = link_labels[0] != link_labels[1]
        border_counts = np.bincount(link_labels[:, is_border].ravel(), minlength=label_count)

        spacing = self._evidence.spacing
        # On average a staircase of cells is 4 / π times as long as the line that it follows.
        perimeters = border_counts * spacing * math.pi / 4
        areas = np.bincount(sample_labels, minlength=label_count) * spacing**2
        surplus = np.maximum(perimeters - 2 * areas / MIN_UNPRICED_FACE_WIDTH, 0)
        return self._narrow_face_price * float(surplus[1:].sum())


def _price_pitch(pitch: float) -> float:
    """Return the price of a pitch, which has a surcharge outside the usual range."""
    if pitch < MIN_USUAL_PITCH:
        return PITCHED_SLOPES_PRICE + LOW_PITCH_PRICE * (1 - pitch / MIN_USUAL_PITCH) ** 2
    excess = min(max(pitch / MAX_USUAL_PITCH - 1, 0), 1)
    return PITCHED_SLOPES_PRICE + HIGH_PITCH_PRICE * excess
