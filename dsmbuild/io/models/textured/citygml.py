"""Write CityGML 2.0 in which each building has an appearance, which names its faces by their id."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsmbuild.building import Building
from dsmbuild.io.models import citygml
from dsmbuild.io.models.citygml import format_numbers, xml_element
from dsmbuild.io.models.companions import atlas_name
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.models.textured.cityjson import encode
from dsmbuild.io.models.textured.draping import UV_DECIMALS, FaceLook, FileDraping
from dsmbuild.io.models.textured.materials import APPEARANCE_THEME, displayed_colour
from dsmbuild.model import Floats, Solid

__all__ = ["encode", "write_citygml"]


def write_citygml(
    buildings: Iterable[Building], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write a `CityModel`, with its atlases beside it."""
    draping = FileDraping.beside(frame, path)
    members = (
        citygml.encode(building, _appearance(building, looks, path))
        for building, looks in draping.looks(buildings, _written_solids)
    )
    citygml.write_citygml(members, frame, path)
    return draping.notes()


def _written_solids(building: Building) -> list[Solid]:
    return list(citygml.solids_by_id(building).values())


def _appearance(building: Building, looks: list[list[FaceLook]], model: str) -> str:
    """Return the `app:appearance` of a building, or no text if the photo misses it."""
    if not looks:
        return ""
    targets_by_atlas: dict[int, str] = defaultdict(str)
    targets_by_material: dict[str, str] = defaultdict(str)
    for solid_id, face_looks in zip(citygml.solids_by_id(building), looks):
        for number, look in enumerate(face_looks):
            face_id = citygml.member_id(solid_id, number)
            if look.material:
                targets_by_material[look.material] += xml_element("app:target", f"#{face_id}")
            else:
                targets_by_atlas[look.atlas] += _texture_target(face_id, look.uv)

    surface_data = [
        _texture(atlas_name(model, atlas), targets) for atlas, targets in targets_by_atlas.items()
    ]
    surface_data += [_material(name, targets) for name, targets in targets_by_material.items()]
    xml = xml_element("app:theme", APPEARANCE_THEME)
    xml += "".join(xml_element("app:surfaceDataMember", data) for data in surface_data)
    return xml_element("app:appearance", xml_element("app:Appearance", xml))


def _texture_target(face_id: str, rings: list[Floats]) -> str:
    """Return the texture coordinates of a face. Like its rings, they repeat their first corner."""
    xml = ""
    for number, uv in enumerate(rings):
        ring_id = citygml.member_id(face_id, number)
        numbers = format_numbers(np.vstack([uv, uv[:1]]), UV_DECIMALS)
        xml += f'<app:textureCoordinates ring="#{ring_id}">{numbers}</app:textureCoordinates>'
    return f'<app:target uri="#{face_id}">{xml_element("app:TexCoordList", xml)}</app:target>'


def _texture(image: str, targets: str) -> str:
    xml = xml_element("app:imageURI", image)
    xml += xml_element("app:mimeType", "image/jpeg")
    xml += xml_element("app:wrapMode", "clamp")
    return xml_element("app:ParameterizedTexture", xml + targets)


def _material(name: str, targets: str) -> str:
    colour = " ".join(map(str, displayed_colour(name)))
    xml = xml_element("gml:name", name) + xml_element("app:diffuseColor", colour)
    return xml_element("app:X3DMaterial", xml + targets)
