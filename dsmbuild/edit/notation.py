"""How edits and the entries of the error dictionary are written down.

The order of the fields in these classes goes into the hash that a resumed run checks, and the field
names of `DictionaryEntry` are keys in the edit file. So neither may change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dsmbuild.edit.stored_roof import StoredRoof
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, STEP_EDGE, VALLEY_EDGE

DELETE_NODE = "delete node"
INSERT_NODE = "insert node"
DELETE_EDGE = "delete edge"
INSERT_EDGE = "insert edge"

#: The number of places that each action takes: one in the face, or one in each face of the edge.
PLACE_COUNT_BY_ACTION = {DELETE_NODE: 1, INSERT_NODE: 1, DELETE_EDGE: 2, INSERT_EDGE: 2}

#: The keys that the pattern of a dictionary entry may have, and the words that each may take.
PATTERN_VOCABULARY = {
    # Where the heights in a patch of misfit lie, relative to the roof.
    "misfit": ("above", "below"),
    # The face under the patch.
    "slope": ("flat", "sloped"),
    "size": ("small", "large"),
    # Another face, which is a neighbour of that one or also lies under the patch.
    "other_slope": ("flat", "sloped"),
    "other_size": ("small", "large"),
    # The border between the two faces, how they slope, and how many of them the patch covers.
    "edge": (RIDGE_EDGE, HIP_EDGE, VALLEY_EDGE, STEP_EDGE, "none"),
    "facing": ("alike", "opposite", "across", "flat"),
    "covers": ("one", "both"),
}


class Edit(NamedTuple):
    """One change to the topology graph of a roof.

    An edit names a face by a place in it, and not by its number. So it can be replayed on a roof
    that has come out a little differently.

    Attributes
    ----------
    action : str
        One of the keys of `PLACE_COUNT_BY_ACTION`.
    places : tuple of (x, y)
        A place in each face that the action is about.
    """

    action: str
    places: tuple[tuple[float, float], ...]

    def local(self, unit: float, origin: tuple[float, float]) -> "Edit":
        """Convert the places from map units of `unit` metres to metres from an origin."""
        places = tuple((x * unit - origin[0], y * unit - origin[1]) for x, y in self.places)
        return Edit(self.action, places)


class DictionaryEntry(NamedTuple):
    """A kind of error that comes back, and the action that corrects it.

    Attributes
    ----------
    name : str
        The name under which the entry appears in a building's `corrections`.
    pattern : mapping of str to str
        The words from `PATTERN_VOCABULARY` that a patch of misfit must match.
    action : str
        One of the keys of `PLACE_COUNT_BY_ACTION`.
    """

    name: str
    pattern: Mapping[str, str]
    action: str


@dataclass(frozen=True)
class EditFile:
    """The contents of an edit file. The keys of the dicts are the ids of buildings.

    Attributes
    ----------
    buildings : dict of str to list of Edit
        The edits of each building in map coordinates, in the order in which they were made.
    entries : list of DictionaryEntry
        The entries that a person has added to the error dictionary.
    after : dict of str to str
        The `corrections` that the dictionary had made to each roof before it was edited.
    roofs : dict of str to StoredRoof
        Each roof after its last edit.
    """

    buildings: dict[str, list[Edit]] = field(default_factory=dict)
    entries: list[DictionaryEntry] = field(default_factory=list)
    after: dict[str, str] = field(default_factory=dict)
    roofs: dict[str, StoredRoof] = field(default_factory=dict)
