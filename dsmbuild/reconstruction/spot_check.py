"""Look at a few areas before a run, for heights without ground and for offset footprints."""

from dataclasses import dataclass
from typing import NamedTuple

from dsmbuild.alignment.neighbourhoods import describe_offset, neighbourhood_shift, sorted_sides
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.model import Bounds, Floats
from dsmbuild.survey.ground_check import require_ground
from dsmbuild.tiling.batch import IndivisibleBatch


class SampleArea(NamedTuple):
    """One neighbourhood, with its heights and the sides (n, 4) of its footprints."""

    bounds: Bounds
    heights: HeightReader
    sides: Floats


@dataclass(frozen=True)
class SpotCheck(IndivisibleBatch):
    """The first batch of a run. It holds no building, and its one result is a notice or None.

    Attributes
    ----------
    areas : list of SampleArea
        Where to look.
    heights_name : str
        What messages call the heights.
    needs_ground : bool
        Whether the floors come from the heights, which must then show some ground.
    needs_exact_outlines : bool
        Whether the user's footprints are built where they lie.
    """

    areas: list[SampleArea]
    heights_name: str
    needs_ground: bool
    needs_exact_outlines: bool
    name = "the check of the inputs"

    def __len__(self) -> int:
        return 0

    def __call__(self) -> list[str | None]:
        """Raise `InputError` if the ground is missing, and return the notice of any offset."""
        shifts = []
        if self.needs_exact_outlines:
            for bounds, heights, sides in self.areas:
                shifts.append(neighbourhood_shift(bounds, sorted_sides(sides), heights))
        if self.needs_ground:
            remedy = "give heights with the ground, or else --dtm or --floor-field"
            readers = {area.bounds: area.heights for area in self.areas}
            require_ground(readers, self.heights_name, remedy)
        return [describe_offset(shifts)]

    def given_up(self, _reason: str) -> list[None]:
        """Let the run go on without the check."""
        return [None]
