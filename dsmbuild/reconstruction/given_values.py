"""Use what the user knows already: the elevation of a floor, and the height of a building."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.io.lengths import parse_length
from dsmbuild.model import HIGHEST, LOWEST, Footprint, Grid
from dsmbuild.roof.raster.local_ground import LocalGround

#: A given height counts if it lies between these many metres. Some publishers write 0 or -1 for none.
HEIGHT_RANGE = (0.5, 1000.0)
#: With more than this share of empty cells around an outline, the ground filter may have taken a roof.
EMPTY_SHARE = 1 / 3
#: A given floor is doubted if sure ground lies more than this many metres above or below it.
CONFLICT = 3.0


class GivenValues(NamedTuple):
    """The elevation of a footprint's floor and its height above that, in metres, as far as they are known."""

    floor: float | None = None
    height: float | None = None

    @classmethod
    def of(
        cls, footprint: Footprint, floor_field: str | None, height_field: str | None
    ) -> "GivenValues":
        floor = parse_length(footprint.attributes.get(floor_field)) if floor_field else None
        height = parse_length(footprint.attributes.get(height_field)) if height_field else None
        return cls(
            round(floor, 3) if floor is not None and LOWEST < floor < HIGHEST else None,
            height if height is not None and HEIGHT_RANGE[0] <= height <= HEIGHT_RANGE[1] else None,
        )


def with_floor(
    ground: LocalGround | None, floor: float, surface: Grid, outline: shapely.Geometry
) -> LocalGround:
    """Return the ground with a given floor.

    The terrain that was found still tells yards from roofs. Where there are too few heights around
    the outline to find one, it is level with the floor.
    """
    if ground is not None:
        x, y = np.meshgrid(*surface.centres())
        around = surface.z[~shapely.contains_xy(outline, x, y)]
        if ground.is_given or np.isnan(around).mean() <= EMPTY_SHARE:
            is_apart = abs(floor - ground.floor) > CONFLICT
            return replace(ground, floor=floor, is_doubtful=is_apart and not ground.is_doubtful)
    terrain = replace(surface, z=np.full_like(surface.z, floor), shift=None)
    return LocalGround(floor, terrain, np.zeros(surface.z.shape, bool), is_given=True)
