"""The units of map coordinates, and the precision and range of lengths in metres."""

from typing import NamedTuple

#: Solids are built, checked and written on a grid with this spacing in metres.
RESOLUTION = 0.001
#: A value below this many metres is no elevation on Earth.
MIN_EARTH_ELEVATION = -500.0
#: A value above this many metres is no elevation on Earth.
MAX_EARTH_ELEVATION = 9000.0


class Units(NamedTuple):
    """The metres per unit of the map's horizontal coordinates (`xy`) and of its heights (`z`)."""

    xy: float = 1.0
    z: float = 1.0

    @property
    def xyz(self) -> tuple[float, float, float]:
        """The metres per unit along each of the three axes."""
        return self.xy, self.xy, self.z

    @property
    def resolution(self) -> tuple[float, float, float]:
        """The length of a millimetre along each axis, in the map's units."""
        return RESOLUTION / self.xy, RESOLUTION / self.xy, RESOLUTION / self.z


#: The units of a map whose coordinates and heights are all in metres.
METRES = Units()
