"""Write CityJSON and CityJSONSeq with appearances.

A geometry refers to textures, materials and texture vertices by their index. A CityJSON file has
one list of each, and in CityJSONSeq each feature has its own.
"""

import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from dsmbuild.building import Building
from dsmbuild.io.models import cityjson
from dsmbuild.io.models.companions import atlas_name
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.models.textured.draping import FaceLook, FileDraping
from dsmbuild.io.models.textured.materials import APPEARANCE_THEME, displayed_colour
from dsmbuild.model import Floats, Solid


class _AppearanceLists:
    """The lists of one "appearance" member. Its texture vertices wait in a `spool`."""

    def __init__(self, model: str, spool: IO[str]) -> None:
        self._model = model
        self._spool = spool
        self._uv_count = 0
        self._textures: dict[int, int] = {}
        self._materials: dict[str, int] = {}

    def encode(self, building: Building, looks: list[list[FaceLook]]) -> cityjson.FeatureTemplate:
        """Return a building whose geometries refer to these lists."""
        # The faces of one building share the texture vertices at their common corners.
        known_uv: dict[tuple[float, ...], int] = {}
        members = [
            self._geometry_members(solid, face_looks, known_uv)
            for solid, face_looks in zip(_all_solids(building), looks)
        ]
        return cityjson.encode(building, iter(members))

    def write(self, out: IO[str]) -> None:
        """Write the member with a comma before it, unless no face has a texture."""
        if not self._textures:
            return
        textures = [
            {"type": "JPG", "image": atlas_name(self._model, atlas), "wrapMode": "clamp"}
            for atlas in self._textures
        ]
        materials = [
            {"name": name, "diffuseColor": displayed_colour(name)} for name in self._materials
        ]
        members = {
            "default-theme-texture": APPEARANCE_THEME,
            "default-theme-material": APPEARANCE_THEME,
            "textures": textures,
            "materials": materials,
        }
        out.write(',"appearance":' + cityjson.to_json(members).removesuffix("}"))
        out.write(',"vertices-texture":[')
        self._spool.seek(0)
        shutil.copyfileobj(self._spool, out)
        out.write("]}")

    def _geometry_members(
        self, solid: Solid, looks: list[FaceLook], known_uv: dict[tuple[float, ...], int]
    ) -> dict[str, Any]:
        """Return the members "texture" and "material" of one geometry, as far as it needs them."""
        textures: list[Any] = []
        materials: list[int | None] = []
        for face, look in zip(solid.faces, looks):
            if look.material:
                textures.append([[None]] * len(face))
                materials.append(self._materials.setdefault(look.material, len(self._materials)))
            else:
                texture = self._textures.setdefault(look.atlas, len(self._textures))
                textures.append([[texture, *self._uv_indices(uv, known_uv)] for uv in look.uv])
                materials.append(None)
        lists = {}
        if any(look.atlas for look in looks):
            lists["texture"] = textures
        if any(look.material for look in looks):
            lists["material"] = materials
        return {
            key: {APPEARANCE_THEME: {"values": [values] if solid.closed else values}}
            for key, values in lists.items()
        }

    def _uv_indices(self, uv: Floats, known_uv: dict[tuple[float, ...], int]) -> Iterator[int]:
        """Yield the index of each texture vertex of a ring, and add those that are new."""
        for u, v in uv.tolist():
            if (u, v) not in known_uv:
                separator = "," if self._uv_count else ""
                self._spool.write(f"{separator}[{u},{v}]")
                known_uv[u, v] = self._uv_count
                self._uv_count += 1
            yield known_uv[u, v]


def encode(building: Building) -> Building:
    """Return the building as it is, since its text depends on its place in an atlas."""
    return building


def write_cityjson(
    buildings: Iterable[Building], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write one document, in which the appearance comes last."""
    folder = os.path.dirname(path)
    draping = FileDraping.beside(frame, path)
    with (
        open(path, "w", encoding="utf-8", newline="\n") as out,
        tempfile.TemporaryFile("w+", encoding="ascii", dir=folder) as spool,
    ):
        lists = _AppearanceLists(path, spool)
        draped = draping.looks(buildings, _all_solids)
        features = (lists.encode(building, looks) for building, looks in draped)
        cityjson.write_open_document(features, frame, out, folder)
        lists.write(out)
        out.write("}\n")
    return draping.notes()


def write_cityjsonseq(
    buildings: Iterable[Building], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write a header line, and then a line per building with its own appearance."""
    draping = FileDraping.beside(frame, path)
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        out.write(cityjson.header_line(frame) + "\n")
        for building, looks in draping.looks(buildings, _all_solids):
            lists = _AppearanceLists(path, io.StringIO())
            feature = lists.encode(building, looks)
            out.write(cityjson.feature_line(feature, frame).removesuffix("}"))
            lists.write(out)
            out.write("}\n")
    return draping.notes()


def _all_solids(building: Building) -> list[Solid]:
    """Return the solids in the order in which they are written."""
    return [solid for part in building.by_part for solid in part.values()]
