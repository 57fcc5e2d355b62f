"""Read a city model from any producer, with the landscape around its buildings."""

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

#: The class of each CityJSON type. Of several classes that are written as one type, the first
#: counts unless another is named here.
LAND_CLASS_BY_CITY_TYPE = {city_type: kind for kind, city_type in reversed(CITY_TYPES.items())} | {
    "OtherConstruction": LandClass.STRUCTURE,
    "GenericCityObject": LandClass.STRUCTURE,
    "TINRelief": LandClass.TERRAIN,
    "Railway": LandClass.ROAD,
    "TransportSquare": LandClass.ROAD,
}


@dataclass(frozen=True)
class _ModelWithoutLandforms(CityModel):
    """A model of which only some families are left. A family is an object with its children."""

    remaining: list[list[CityObject]] = field(default_factory=list)

    def families(self) -> Iterator[list[CityObject]]:
        return iter(self.remaining)


def read_landscape(model: CityModel) -> list[Building]:
    """Return the buildings of a model, and then a `Landform` for each object that has a class."""
    units = model.units(crs_from_reference(model.crs))
    landforms: list[Building] = []
    remaining = []
    has_buildings = False
    for family in model.families():
        if family[0].kind in LAND_CLASS_BY_CITY_TYPE:
            landforms.append(_read_landform(family, units))
        else:
            remaining.append(family)
            has_buildings |= any(member.kind.startswith("Building") for member in family)
    if landforms and not has_buildings:
        return landforms
    buildings = read_buildings(_ModelWithoutLandforms(**vars(model), remaining=remaining))
    return [*buildings, *landforms]


def _read_landform(family: list[CityObject], units: Units) -> Building:
    """Return a city object and its children as one landform."""
    parent = family[0]
    attributes = json_value(parent.attributes)
    solids, owners = solids_by_lod(_read_surfaces(member, units) for member in family)

    # A model that dsmbuild wrote has the exact class and the status among its attributes.
    kind = LAND_CLASS_BY_CITY_TYPE[parent.kind]
    if attributes.get("class") in tuple(LandClass):
        kind = LandClass(attributes["class"])
    status = None
    if attributes.get("status") in tuple(Status):
        status = Status(attributes["status"])

    landform = Landform(
        json_value(parent.id),
        status,
        attributes=attributes,
        solids=solids,
        owners=owners,
        kind=kind,
    )
    return landform.in_units(units)


def _read_surfaces(city_object: CityObject, units: Units) -> dict[str, list[Solid]]:
    """Return the outer shell of each geometry of an object, by level of detail."""
    surfaces: dict[str, list[Solid]] = {}
    for geometry in city_object.geometries:
        if not geometry.shells or not geometry.shells[0].faces:
            continue
        shell = geometry.shells[0]
        vertices = np.rint(shell.xyz / units.resolution).astype(np.int64)
        surface = Solid(vertices, shell.faces, shell.surfaces, closed=False)
        surfaces.setdefault(geometry.lod, []).append(surface)
    return surfaces
