"""The outline of a building on the map."""

from dataclasses import dataclass, field
from typing import Any

import shapely


@dataclass(frozen=True)
class Footprint:
    """The outline of a building as it was read, before any cleaning.

    Attributes
    ----------
    id : str
        The identifier, which the building takes over. A repeated one is made unique.
    geometry : shapely.Geometry or None
        The outline in map coordinates, usually a polygon or a multipolygon. It need not be valid.
        It is None for a feature without a geometry.
    attributes : dict, optional
        The feature's own attributes, which the building keeps. By default there are none.

    Examples
    --------
    >>> import shapely
    >>> from dsmbuild import Footprint
    >>> footprint = Footprint("barn", shapely.box(0, 0, 10, 8), {"year": 1930})
    >>> footprint.geometry.area
    80.0
    """

    id: str
    geometry: shapely.Geometry | None
    attributes: dict[str, Any] = field(default_factory=dict)


#: Footprints, each with its feature number. A footprint that has no id has "" for one.
NumberedFootprints = list[tuple[int, Footprint]]
