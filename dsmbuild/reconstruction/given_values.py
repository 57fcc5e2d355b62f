"""Use what the user's attributes say: a floor's elevation, a height, or the wish for a block."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import shapely

from dsmbuild.io.lengths import parse_length
from dsmbuild.model import MAX_EARTH_ELEVATION, MIN_EARTH_ELEVATION, Footprint, Grid
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.raster.local_ground import LocalGround

#: A given height counts only within this range, in metres. Some publishers write 0 or -1 for none.
MIN_GIVEN_HEIGHT = 0.5
MAX_GIVEN_HEIGHT = 1000.0
#: With a larger share of empty cells around an outline, the ground filter may have taken a roof.
MAX_EMPTY_SURROUNDINGS = 1 / 3
#: A given floor is doubted if reliable ground lies more than this many metres above or below it.
MAX_FLOOR_CONFLICT = 3.0


class GivenValues(NamedTuple):
    """What the attributes of one footprint say of its building. Each value may be None.

    Attributes
    ----------
    floor : float
        The elevation of the floor, in metres.
    height : float
        The height above the floor, in metres.
    block_reason : str
        Why the building is to be a flat block.
    """

    floor: float | None
    height: float | None
    block_reason: str | None

    @classmethod
    def of(cls, footprint: Footprint, settings: RunSettings) -> Self:
        """Read the attributes that the settings name."""
        floor = _length_in(footprint, settings.floor_field)
        floor = (
            round(floor, 3)
            if floor is not None and MIN_EARTH_ELEVATION < floor < MAX_EARTH_ELEVATION
            else None
        )

        height = _length_in(footprint, settings.height_field)
        if height is not None and not MIN_GIVEN_HEIGHT <= height <= MAX_GIVEN_HEIGHT:
            height = None

        block_reason = None
        if settings.block_if and _meets_condition(footprint, settings.block_if):
            block_reason = f"a block was asked for by {settings.block_if}"
        return cls(floor, height, block_reason)


def with_floor(
    ground: LocalGround | None, floor: float, surface: Grid, outline: shapely.Geometry
) -> LocalGround:
    """Return the ground with a given floor.

    The terrain that was found still tells yards from roofs. Where there are too few heights around
    the outline to find a terrain, the terrain is level with the floor.
    """
    if ground is not None:
        x, y = np.meshgrid(*surface.centres())
        surroundings = surface.z[~shapely.contains_xy(outline, x, y)]
        if ground.is_given or np.isnan(surroundings).mean() <= MAX_EMPTY_SURROUNDINGS:
            conflicts = abs(floor - ground.floor) > MAX_FLOOR_CONFLICT
            return replace(ground, floor=floor, is_doubtful=conflicts and not ground.is_doubtful)
    terrain = replace(surface, z=np.full_like(surface.z, floor), shift=None)
    return LocalGround(floor, terrain, np.zeros(surface.z.shape, bool), is_given=True)


def _length_in(footprint: Footprint, field: str | None) -> float | None:
    return parse_length(footprint.attributes.get(field)) if field else None


def _meets_condition(footprint: Footprint, condition: str) -> bool:
    """Test FIELD=VALUE, or FIELD alone, which any value meets that does not mean "no"."""
    field, equals_sign, wanted = condition.partition("=")
    value = footprint.attributes.get(field)
    if value is None:
        return False
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value).lower()
    if equals_sign:
        return text == wanted.lower()
    return text not in ("", "0", "false", "no")
