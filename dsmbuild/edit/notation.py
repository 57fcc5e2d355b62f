"""How edits and the entries of the error dictionary are written down."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dsmbuild.edit.stored_roof import StoredRoof
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, STEP_EDGE, VALLEY_EDGE

ACTIONS = {
    "delete node": 1,
    "insert node": 1,
    "delete edge": 2,
    "insert edge": 2,
}  # and the places that each takes
WORDS = {  # of a pattern
    "misfit": ("above", "below"),  # where the heights are
    **dict.fromkeys(("slope", "other_slope"), ("flat", "sloped")),
    **dict.fromkeys(("size", "other_size"), ("small", "large")),
    "edge": (RIDGE_EDGE, HIP_EDGE, VALLEY_EDGE, STEP_EDGE, "none"),
    "covers": ("one", "both"),
    "facing": ("alike", "opposite", "across", "flat"),
}


class Edit(NamedTuple):
    """It names a face by a place in it, so that it can be replayed on a roof that has come out a little differently."""

    action: str
    places: tuple[tuple[float, float], ...]

    def local(self, unit: float, origin: tuple[float, float]) -> "Edit":
        """From the map's units to metres from an origin."""
        return Edit(
            self.action, tuple((x * unit - origin[0], y * unit - origin[1]) for x, y in self.places)
        )


class DictionaryEntry(NamedTuple):
    name: str
    pattern: Mapping[str, str]
    action: str


@dataclass(frozen=True)
class EditFile:
    """What an edit file holds."""

    buildings: dict[str, list[Edit]] = field(
        default_factory=dict
    )  # by id, in the order that they were made
    entries: list[DictionaryEntry] = field(default_factory=list)
    after: dict[str, str] = field(
        default_factory=dict
    )  # by id: the `corrections` of the roof that was edited
    roofs: dict[str, StoredRoof] = field(
        default_factory=dict
    )  # by id: that roof after its last edit
