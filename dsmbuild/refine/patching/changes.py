"""The changes to make in a model that is otherwise copied, and the count of what gets lost."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dsmbuild.io.models.cityjson_read import SolidLocation
from dsmbuild.model import Floats
from dsmbuild.refine.geometry import face_normals
from dsmbuild.refine.revision import Revision

#: One slope and azimuth can describe faces whose normals differ by up to this many degrees.
MAX_SURFACE_BEND_DEGREES = 2.0
#: The attributes of a roof surface that mean what dsmbuild's do, with dsmbuild's name for each.
#: The prefix "rf_" is roofer's, and "b3_" is 3DBAG's.
ORIENTATION_ATTRIBUTE_NAMES = {
    "slope": "slope",
    "rf_slope": "slope",
    "b3_hellingshoek": "slope",
    "azimuth": "azimuth",
    "rf_azimuth": "azimuth",
    "b3_azimut": "azimuth",
}
#: An attribute whose name matches this probably describes the roof, in English, Dutch or German.
ROOF_ATTRIBUTE_PATTERN = re.compile(
    """
    (?<!storey)height | h_roof | h_dak | dachhoehe$ | hoogte
    | volume(?!_lod1) | rmse(?!_lod1) | ^b3_opp_dak | ^area_wall_party$
    | slope | neigung | hellingshoek | direction | azimut
    """,
    re.IGNORECASE | re.VERBOSE,
)

#: This identifies a patch by the location of its first solid and by its building's id. Neither will
#: do alone, since an id may be in several files and a document may have many buildings.
PatchKey = tuple[SolidLocation, str]


@dataclass(frozen=True)
class SolidReplacement:
    """One solid of a city object, and what to write in its place.

    Attributes
    ----------
    id : str
        The id of the city object.
    place : SolidLocation
        Where the solid is in the model.
    revision : Revision
        The solid before and after, on the file's grid.
    orientations : list of dict
        The "slope" and "azimuth" of each new face, in so far as it has them.
    """

    id: str
    place: SolidLocation
    revision: Revision
    orientations: list[dict[str, float | None]]

    @cached_property
    def _normals(self) -> Floats:
        return face_normals(self.revision.new)

    def orientation_attributes(self, faces: list[int]) -> dict[str, Any]:
        """Return the slope and azimuth of a surface of some new faces, under all their names.

        A surface whose faces lie in different planes has neither.
        """
        cosines = self._normals[faces] @ self._normals[faces[0]]
        if cosines.min() < math.cos(math.radians(MAX_SURFACE_BEND_DEGREES)):
            return {}
        orientation = self.orientations[faces[0]]
        return {
            name: orientation[our_name]
            for name, our_name in ORIENTATION_ATTRIBUTE_NAMES.items()
            if our_name in orientation
        }


@dataclass(frozen=True)
class BuildingPatch:
    """All changes to one building and its parts.

    Attributes
    ----------
    root : str
        The id of the building's topmost city object.
    replacements : list of SolidReplacement
        The solids that change. There is at least one.
    attributes : dict
        New values for the attributes of that object. Those that it does not have are not added.
    """

    root: str
    replacements: list[SolidReplacement]
    attributes: dict[str, Any]

    @property
    def key(self) -> PatchKey:
        """What tells this patch from all others in the model."""
        return self.replacements[0].place, self.root

    @property
    def height_range(self) -> tuple[float, float]:
        """The heights of its lowest and of its highest new vertex, in the file's unit."""
        solids = [replacement.revision.new for replacement in self.replacements]
        z = np.concatenate([solid.xyz[:, 2] for solid in solids])
        return round(float(z.min()), 6), round(float(z.max()), 6)


#: The patches of one file, by the number of their document in it.
PatchesByDocument = dict[int, list[BuildingPatch]]


@dataclass
class PatchLosses:
    """What could not be carried over into the copy, for the notices at the end.

    Attributes
    ----------
    textures : int
        The number of faces that lose their texture.
    vanished : int
        The number of old faces that no new face stands for.
    added : int
        The number of new faces that stand for no old one.
    installations : int
        The number of installations on refined buildings.
    images : int
        The number of texture images that lie beside a file, but not beside its copy.
    stale : Counter of str
        The attributes that are kept but may describe an old roof, by name.
    refused : dict of PatchKey to str
        The patches that could not be made, with the reason for each.
    """

    textures: int = 0
    vanished: int = 0
    added: int = 0
    installations: int = 0
    images: int = 0
    stale: Counter[str] = field(default_factory=Counter)
    refused: dict[PatchKey, str] = field(default_factory=dict)

    def add(self, building: "PatchLosses") -> None:
        """Add the losses of one building, once it is certain to be patched."""
        self.textures += building.textures
        self.vanished += building.vanished
        self.added += building.added
        self.stale += building.stale

    def count_faces(self, revision: Revision) -> None:
        """Count the faces that a revision drops and adds."""
        self.vanished += len(revision.vanished)
        self.added += revision.sources.count(None)

    def count_stale(self, names: Iterable[str], updated: Iterable[str]) -> None:
        """Count the attributes that seem to describe the roof, and are not among the updated."""
        kept = sorted(set(names).difference(updated))
        self.stale.update(name for name in kept if ROOF_ATTRIBUTE_PATTERN.search(name))
