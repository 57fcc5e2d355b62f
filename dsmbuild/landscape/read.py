"""Anyone's model with all that lies around its buildings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from dsmbuild.building import Building
from dsmbuild.io.crs import crs_from_reference
from dsmbuild.io.fields import json_value
from dsmbuild.io.models.cityjson import CITY_TYPES
from dsmbuild.io.models.cityjson_read import CityModel, CityObject
from dsmbuild.io.models.read import read_buildings, solids_by_lod
from dsmbuild.landform import LandClass, Landform
from dsmbuild.model import Solid, Status, Units

KINDS = {name: kind for kind, name in reversed(CITY_TYPES.items())} | {
    "OtherConstruction": LandClass.STRUCTURE,
    "GenericCityObject": LandClass.STRUCTURE,
    "TINRelief": LandClass.TERRAIN,
    **dict.fromkeys(("Railway", "TransportSquare"), LandClass.ROAD),
}


@dataclass(frozen=True)
class _Part(CityModel):
    """Some of a model's families."""

    chosen: list[list[CityObject]] = field(default_factory=list)

    def families(self) -> Iterator[list[CityObject]]:
        return iter(self.chosen)


def read_landscape(model: CityModel) -> list[Building]:
    """Its buildings, and then a `Landform` for each object that has a class."""
    units, others, landforms = model.units(crs_from_reference(model.crs)), [], list[Building]()
    for family in model.families():
        if family[0].kind in KINDS:
            landforms.append(_landform(family, units))
        else:
            others.append(family)
    if landforms and not any(
        member.kind.startswith("Building") for family in others for member in family
    ):
        return landforms
    return [*read_buildings(_Part(**vars(model), chosen=others)), *landforms]


def _landform(family: list[CityObject], units: Units) -> Building:
    def solids(member: CityObject) -> dict[str, list[Solid]]:
        found: dict[str, list[Solid]] = {}
        for each in member.geometries:
            for shell in (shell for shell in each.shells[:1] if shell.faces):
                vertices = np.rint(shell.xyz / units.resolution).astype(np.int64)
                found.setdefault(each.lod, []).append(
                    Solid(vertices, shell.faces, shell.surfaces, closed=False)
                )
        return found

    attributes, (lods, owners) = (
        json_value(family[0].attributes),
        solids_by_lod(map(solids, family)),
    )
    kind = (
        LandClass(attributes["class"])
        if attributes.get("class") in tuple(LandClass)
        else KINDS[family[0].kind]
    )
    status = Status(attributes["status"]) if attributes.get("status") in tuple(Status) else None
    landform = Landform(
        json_value(family[0].id),
        status,
        attributes=attributes,
        solids=lods,
        owners=owners,
        kind=kind,
    )
    return landform.in_units(units)
