"""What is to change in a model that is otherwise copied, and a count of what cannot pass."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from dsmbuild.io.models.cityjson_read import Place
from dsmbuild.refine.rebuild import Revision

ORIENTATIONS = {  # the attributes of a roof surface that mean what ours do: roofer's and 3DBAG's
    **dict.fromkeys(("slope", "rf_slope", "b3_hellingshoek"), "slope"),
    **dict.fromkeys(("azimuth", "rf_azimuth", "b3_azimut"), "azimuth"),
}
OF_THE_ROOF = re.compile(
    "(?<!storey)height|h_roof|h_dak|dachhoehe$|hoogte|volume(?!_lod1)|rmse(?!_lod1)|slope|neigung|direction|^b3_opp_dak"
    "|^area_wall_party$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Replacement:
    """One solid of a city object, on the file's grid."""

    id: str
    place: Place
    revision: Revision
    orientations: list[dict[str, float | None]]  # of each new face

    def figures(self, face: int) -> dict[str, Any]:
        """The attributes of its surface, by any of their names."""
        known = self.orientations[face]
        return {name: known[ours] for name, ours in ORIENTATIONS.items() if ours in known}


@dataclass(frozen=True)
class Patch:
    """For one building and its parts."""

    root: str
    replacements: list[Replacement]
    attributes: dict[str, Any]  # new values, for those of the building's own that it has

    @property
    def heights(self) -> tuple[float, float]:
        """The lowest and the highest of its new vertices."""
        z = [each.revision.new.xyz[:, 2] for each in self.replacements]
        return round(float(min(map(min, z))), 6), round(float(max(map(max, z))), 6)


Patches = dict[int, list[Patch]]  # by the document's number in its file


@dataclass
class Losses:
    textures: int = 0  # faces that lose theirs
    vanished: int = 0  # faces
    added: int = 0  # faces that stand for no old one
    stale: Counter[str] = field(default_factory=Counter)  # attributes that describe an old roof
    refused: dict[Place, str] = field(default_factory=dict)  # a patch that was not made, by its first place, and why

    def count_faces(self, revision: Revision) -> None:
        self.vanished += len(revision.vanished)
        self.added += revision.sources.count(None)

    def count_stale(self, names: Iterable[str], fresh: Iterable[str]) -> None:
        self.stale.update(name for name in sorted(set(names).difference(fresh)) if OF_THE_ROOF.search(name))
