"""The objects of a map and their pieces, which pass between the stages of a landscape."""

from typing import Any, NamedTuple

import shapely

from dsmbuild.landform import LandClass

MM_PER_METRE = 1000
#: The owner of the area that no object of the map covers.
NO_OWNER = -1

#: The surface of these classes follows the points inside their polygons. Others are smooth.
TERRAIN_KINDS = (LandClass.TERRAIN, LandClass.VEGETATION, LandClass.FOREST)
#: Objects of these classes stand on the ground, and rise above it.
RAISED_KINDS = (LandClass.WALL, LandClass.STRUCTURE)
PAVED_KINDS = (LandClass.ROAD, LandClass.BRIDGE)

#: The x and y of a vertex on the border of a piece, in whole millimetres.
MapNode = tuple[int, int]


class MapObject(NamedTuple):
    """One feature of the map.

    Attributes
    ----------
    number : int
        The number by which pieces name it as their owner.
    id : str
        Its unique id in the output.
    kind : LandClass
        Its class.
    level : int
        Its place in a stack of objects, which is not a height. Above 0 is off the ground.
    polygon : shapely.Geometry
        A valid polygon or multipolygon. It is empty if the object has no part in the surface.
    attributes : dict
        Its attributes in the map.
    """

    number: int
    id: str
    kind: LandClass
    level: int
    polygon: shapely.Geometry
    attributes: dict[str, Any]


class MapPiece(NamedTuple):
    """A connected part of one object within one square.

    The pieces on the ground do not overlap, and neither do the decks on one level.

    Attributes
    ----------
    owner : int
        The number of the object, or `NO_OWNER`.
    deck_level : int or None
        The level of a deck. It is None for a piece on the ground.
    underside_owner : int
        The object that gets the underside and the rim of a deck. That is the bridge that the deck
        lies on, or else `owner`.
    polygon : shapely.Polygon
        Its shape.
    """

    owner: int
    deck_level: int | None
    underside_owner: int
    polygon: shapely.Polygon

    @property
    def is_deck(self) -> bool:
        """Whether the piece lies above the ground."""
        return self.deck_level is not None
