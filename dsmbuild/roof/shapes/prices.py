"""Price the parts of a roof, by how unlikely the roof is before any height is known.

All prices are natural logarithms of odds, like the misfit that they are added to. So a part is
worth having if it lowers the misfit by more than its price.
"""

import math
from collections.abc import Iterable

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Ints2D
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import ZERO_SLOT, BlockFace, BlockRoof
from dsmbuild.roof.shapes.samples import RoofSamples

#: A face that matters to no more samples than this is hidden, and costs nothing.
MIN_FACE_INFLUENCE = 0.05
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
    least_factor : float
        The lower of that and the factor on the prices of walls.
    """

    def __init__(self, evidence: RoofSamples, params: PartitionParams) -> None:
        self._evidence = evidence
        area = len(evidence) * evidence.spacing**2
        growth = (area / PRICE_REFERENCE_AREA) ** PRICE_AREA_EXPONENT
        area_factor = float(np.clip(growth, *PRICE_AREA_FACTOR_RANGE))
        self.slope_factor = area_factor * params.face_price / PartitionParams.face_price
        self._wall_factor = area_factor * params.border_price / PartitionParams.border_price
        self.least_factor = min(self.slope_factor, self._wall_factor)

        side_vectors = evidence.sides[:, 2:] - evidence.sides[:, :2]
        perimeter = np.hypot(*side_vectors.T).sum()
        self._is_house = area > MIN_HOUSE_AREA and 2 * area / perimeter < MAX_HOUSE_WIDTH
        self._narrow_face_price = float(
            np.interp(evidence.spacing, NARROW_FACE_SPACINGS, NARROW_FACE_PRICES)
        )
        self._is_normal_aligned: dict[tuple[float, float], bool] = {}

    def is_aligned(self, normal: tuple[float, float]) -> bool:
        """Return whether the normal of a pitched slope follows one of the outline's directions."""
        if normal not in self._is_normal_aligned:
            cosine = (self._evidence.directions @ normal).max()
            self._is_normal_aligned[normal] = cosine > math.cos(MAX_ALIGNED_SLOPE_ANGLE)
        return self._is_normal_aligned[normal]

    def price_faces(self, roof: BlockRoof, influence: Iterable[float]) -> float:
        """Return the price of the walls and slopes that show, given the influence of each face."""
        amounts = iter(influence)
        wall_count = 0
        shift_slots = {ZERO_SLOT}
        slopes = set()
        for block in roof.blocks:
            for wall in block.walls:
                if next(amounts) > MIN_FACE_INFLUENCE:
                    wall_count += 1
                    shift_slots.add(wall.slot)
            for slope in block.slopes:
                if next(amounts) > MIN_FACE_INFLUENCE:
                    slopes.add(slope)
        wall_price = BLOCK_WALL_PRICE * wall_count + BLOCK_PARAMETER_PRICE * (len(shift_slots) - 1)
        return self.slope_factor * self._price_slopes(roof, slopes) + self._wall_factor * wall_price

    def _price_slopes(self, roof: BlockRoof, slopes: set[BlockFace]) -> float:
        """Return the price of some slopes, of their parameters, and of their pitches."""
        slots = set()
        eaves_with_pitches = set()
        pitched_count = 0
        own_directions = 0
        for east, north, _, slot, pitch_slot in slopes:
            slots.add(slot)
            if pitch_slot != ZERO_SLOT:
                slots.add(pitch_slot)
                eaves_with_pitches.add((slot, pitch_slot))
                pitched_count += 1
                own_directions += not self.is_aligned((east, north))

        parameter_count = len(slots) + own_directions
        price = BLOCK_SLOPE_PRICE * len(slopes) + BLOCK_PARAMETER_PRICE * parameter_count
        for _, pitch_slot in sorted(eaves_with_pitches):
            price += _price_pitch(abs(roof.values.item(pitch_slot)))
        if self._is_house and pitched_count < 2:
            price += FLAT_HOUSE_PRICE
        return price

    def price_narrow_faces(self, roof: BlockRoof, top_faces: Ints) -> float:
        """Return the price of a roof's narrow faces, given the face that each sample shows."""
        evidence = self._evidence
        surplus = _surplus_perimeter(roof.face_table, top_faces, evidence.links, evidence.spacing)
        return self._narrow_face_price * surplus


@kernel
def _surplus_perimeter(faces: Floats2D, top_faces: Ints1D, links: Ints2D, spacing: float) -> float:
    """Return the metres by which the perimeters of the faces exceed what their areas allow.

    `faces` (f, 5) is a roof's table of faces, and `top_faces` (n,) has the row of each sample. The
    `links` (2, m) and the `spacing` are those of `RoofSamples`.
    """
    # A face that several blocks share gets the label of its first row. The index -1, of a sample
    # on no face or beyond the outline, finds the last label, which is not priced.
    face_labels = np.full(len(faces) + 1, len(faces))
    for face in range(len(faces)):
        face_labels[face] = _first_equal_row(faces, face)
    labels = np.full(len(top_faces) + 1, len(faces))
    sample_counts = np.zeros(len(faces) + 1)
    for i in range(len(top_faces)):
        labels[i] = face_labels[top_faces[i]]
        sample_counts[labels[i]] += 1

    border_counts = np.zeros(len(faces) + 1)
    for link in range(links.shape[1]):
        first, second = labels[links[0, link]], labels[links[1, link]]
        if first != second:
            border_counts[first] += 1
            border_counts[second] += 1

    surplus = 0.0
    for label in range(len(faces)):
        # On average a staircase of cells is 4 / π times as long as the line that it follows.
        perimeter = border_counts[label] * spacing * math.pi / 4
        area = sample_counts[label] * spacing**2
        surplus += max(perimeter - 2 * area / MIN_UNPRICED_FACE_WIDTH, 0.0)
    return surplus


@subkernel
def _first_equal_row(table: Floats, row: int) -> int:
    """Return the first row of a table that equals a given row."""
    for earlier in range(row):
        col = 0
        while col < table.shape[1] and table[earlier, col] == table[row, col]:
            col += 1
        if col == table.shape[1]:
            return earlier
    return row


def _price_pitch(pitch: float) -> float:
    """Return the price of a pitch, which has a surcharge outside the usual range."""
    if pitch < MIN_USUAL_PITCH:
        return PITCHED_SLOPES_PRICE + LOW_PITCH_PRICE * (1 - pitch / MIN_USUAL_PITCH) ** 2
    if pitch <= MAX_USUAL_PITCH:
        return PITCHED_SLOPES_PRICE
    excess = min(pitch / MAX_USUAL_PITCH - 1, 1)
    return PITCHED_SLOPES_PRICE + HIGH_PITCH_PRICE * excess
