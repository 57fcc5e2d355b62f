"""What is to change in a model that is otherwise copied, and a count of what cannot pass."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dsmbuild.io.models.cityjson_read import SolidLocation
from dsmbuild.model import Floats
from dsmbuild.refine.rebuild import Revision
from dsmbuild.refine.reshape import face_normals

ONE_PLANE = 2.0  # degrees between faces that one slope and azimuth describe
CAVITY = "it has a cavity, which a new roof might cut"
DAMAGED = "its surfaces or their appearance are damaged"
ORIENTATIONS = {  # the attributes of a roof surface that mean what ours do: roofer's and 3DBAG's
    **dict.fromkeys(("slope", "rf_slope", "b3_hellingshoek"), "slope"),
    **dict.fromkeys(("azimuth", "rf_azimuth", "b3_azimut"), "azimuth"),
}
OF_THE_ROOF = re.compile(
    "(?<!storey)height|h_roof|h_dak|dachhoehe$|hoogte|volume(?!_lod1)|rmse(?!_lod1)|slope|neigung|direction|^b3_opp_dak"
    "|azimut|hellingshoek|^area_wall_party$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Replacement:
    """One solid of a city object, on the file's grid."""

    id: str
    place: SolidLocation
    revision: Revision
    orientations: list[dict[str, float | None]]  # of each new face

    @cached_property
    def _normals(self) -> Floats:
        return face_normals(self.revision.new)

    def figures(self, faces: list[int]) -> dict[str, Any]:
        """The attributes of the surface that these new faces make up, by any of their names. A bent one has none."""
        if (self._normals[faces] @ self._normals[faces[0]]).min() < math.cos(
            math.radians(ONE_PLANE)
        ):
            return {}
        known = self.orientations[faces[0]]
        return {name: known[ours] for name, ours in ORIENTATIONS.items() if ours in known}


@dataclass(frozen=True)
class Patch:
    """For one building and its parts."""

    root: str
    replacements: list[Replacement]
    attributes: dict[str, Any]  # new values, for those of the building's own that it has

    @property
    def key(self) -> tuple[SolidLocation, str]:
        """An id may be in several files, and a document may have many buildings."""
        return self.replacements[0].place, self.root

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
    installations: int = 0  # on refined buildings
    images: int = 0  # of textures, that lie beside a file and not beside its copy
    stale: Counter[str] = field(default_factory=Counter)  # attributes that describe an old roof
    refused: dict[tuple[SolidLocation, str], str] = field(
        default_factory=dict
    )  # why a patch was not made, by its key

    def add(self, building: "Losses") -> None:
        """Those of a building, once it is certain to be patched."""
        self.textures += building.textures
        self.vanished += building.vanished
        self.added += building.added
        self.stale += building.stale

    def count_faces(self, revision: Revision) -> None:
        self.vanished += len(revision.vanished)
        self.added += revision.sources.count(None)

    def count_stale(self, names: Iterable[str], fresh: Iterable[str]) -> None:
        self.stale.update(
            name for name in sorted(set(names).difference(fresh)) if OF_THE_ROOF.search(name)
        )
