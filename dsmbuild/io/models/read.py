"""Turn the city objects of any program's model into `Building` values.

A building is a topmost city object together with its parts. Its solids are snapped to dsmbuild's
millimetre grid, and its outline is its LoD0, or else the area that its solids stand on.
"""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyproj import CRS

from dsmbuild.building import Building, floor_polygons, ground_plan
from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    crs_from_reference,
    describe_crs,
    output_crs_name,
    parse_crs,
    same_crs,
    vertical_crs_name,
)
from dsmbuild.io.fields import json_value
from dsmbuild.io.models.cityjson_read import CityModel, CityObject
from dsmbuild.model import Solid, Status, Units
from dsmbuild.outline import extract_polygons

#: The types of city object that make up a building.
BUILDING_TYPES = ("Building", "BuildingPart")

log = logging.getLogger(__name__)


def read_buildings(model: CityModel, stated: str | None = None) -> Iterator[Building]:
    """Yield the buildings of a model, and warn of what is left out.

    `stated` is the CRS to use if the model has none.
    """
    crs = _choose_crs(model, stated)
    units = model.units(crs)
    crs_name = output_crs_name(crs, units.z)
    vertical_crs = vertical_crs_name(crs)

    count = 0
    without_area = 0
    other_kinds: Counter[str] = Counter()
    for family in model.families():
        other_kinds.update(member.kind for member in family if member.kind not in BUILDING_TYPES)
        members = [member for member in family if member.kind in BUILDING_TYPES]
        if not members:
            continue
        building = _assemble_building(members, units)
        count += 1
        # A building that dsmbuild skipped may have had no geometry to begin with.
        expects_outline = building.status is None or any(member.geometries for member in members)
        if expects_outline and not building.outline:
            without_area += 1
        yield replace(building, crs=crs_name, vertical_crs=vertical_crs).in_units(units)

    if count == 0:
        raise InputError(f"{model.paths[0]}: has no buildings; give a model that has")
    if without_area:
        hint = "" if crs else "; if the model is in degrees, reproject it first"
        log.warning(
            "%d of %d buildings have no surfaces that cover an area%s", without_area, count, hint
        )
    if other_kinds:
        listing = ", ".join(f"{number} {kind}" for kind, number in other_kinds.items())
        log.warning("only buildings are converted: %s left out", listing)


def solids_by_lod(
    members: Iterable[dict[str, list[Solid]]],
) -> tuple[dict[str, list[Solid]], dict[str, list[int]]]:
    """Merge the solids of several city objects into the `solids` and `owners` of one `Building`.

    Parameters
    ----------
    members : iterable of dict
        The solids of each city object, by LoD. No two city objects share a part of the building.

    Returns
    -------
    solids : dict
        All solids, by LoD.
    owners : dict
        The number of the part that each solid belongs to, by LoD. It is empty if every part has
        every LoD, because a solid's place in its list then says the same.
    """
    solids: dict[str, list[Solid]] = {}
    owners: dict[str, list[int]] = {}
    part_count = 0
    for member in members:
        for lod, member_solids in member.items():
            solids.setdefault(lod, []).extend(member_solids)
            owners.setdefault(lod, []).extend(range(part_count, part_count + len(member_solids)))
        part_count += max(map(len, member.values()), default=0)
    if all(len(parts) == part_count for parts in owners.values()):
        owners = {}
    return dict(sorted(solids.items())), owners


def _choose_crs(model: CityModel, stated: str | None) -> CRS | None:
    """Return the model's own CRS, or else the stated one. Refuse a CRS in degrees."""
    path = model.paths[0]
    own = crs_from_reference(model.crs)
    given = parse_crs(stated, "--crs")
    crs = own or given
    if own and given:
        if not same_crs(own, given):
            log.warning(
                "--crs is not used, since %s has a CRS of its own (%s)", path, describe_crs(own)
            )
        elif given.is_compound and not own.is_compound:
            # The stated CRS is the same one, with a vertical part added.
            crs = given
    if model.crs and not crs:
        log.warning("%s: its CRS %r is not known; state its EPSG code with --crs", path, model.crs)
    if crs and crs.is_geographic:
        raise InputError(
            f"{path}: is in degrees; reproject it first, for CityJSON with cjio crs_reproject"
        )
    return crs


def _assemble_building(family: list[CityObject], units: Units) -> Building:
    """Return a building in metres, from its topmost city object followed by its parts."""
    attributes = _merge_attributes(family)
    status, reason = _pop_status(attributes)

    members = [_snapped_solids(member, units) for member in family]
    footprints = [_pop_lod0(member) for member in members]
    bases = _base_solids(footprints, members)
    if status is not None and footprints[0]:
        # An outline that dsmbuild wrote is clean already, and stays as it is.
        outline = []
        for solid in bases:
            outline += floor_polygons(solid)
    else:
        outline = extract_polygons(ground_plan(bases))

    solids, owners = solids_by_lod(members)
    return Building(
        id=json_value(family[0].id),
        status=status,
        reason=reason,
        attributes=attributes,
        outline=outline,
        solids=solids,
        owners=owners,
        elevation=min((float(solid.xyz[:, 2].min()) for solid in bases), default=None),
    )


def _merge_attributes(family: list[CityObject]) -> dict[str, Any]:
    """Return the attributes of the topmost object, and any others that all its parts agree on."""
    root, *parts = family
    attributes = dict(root.attributes)
    if parts:
        for name, value in parts[0].attributes.items():
            if all(part.attributes.get(name) == value for part in parts):
                attributes.setdefault(name, value)
    return json_value(attributes)


def _pop_status(attributes: dict[str, Any]) -> tuple[Status | None, str | None]:
    """Take dsmbuild's status and reason out of the attributes, if it made the building.

    Its attribute `accepted` is also made a boolean again, since CityGML has no booleans.
    """
    status = attributes.get("status")
    if not isinstance(status, str) or status not in set(Status):
        return None, None
    if attributes.get("accepted") in ("true", "false"):
        attributes["accepted"] = attributes["accepted"] == "true"
    return Status(attributes.pop("status")), attributes.pop("reason", None)


def _pop_lod0(solids: dict[str, list[Solid]]) -> list[Solid]:
    """Take the surfaces of LoD0, LoD0.1 and so on out of a city object's solids."""
    surfaces = []
    for lod in sorted(solids):
        if lod.startswith("0"):
            surfaces += solids.pop(lod)
    return surfaces


def _base_solids(
    footprints: list[list[Solid]], members: list[dict[str, list[Solid]]]
) -> list[Solid]:
    """Return the geometry that gives a building its outline, from that of each city object.

    This is the LoD0 of the topmost object. Without that, each object contributes its own LoD0, or
    else its highest LoD.
    """
    if footprints[0]:
        return footprints[0]
    bases = []
    for footprint, solids in zip(footprints, members):
        if footprint:
            bases += footprint
        elif solids:
            bases += solids[max(solids)]
    return bases


def _snapped_solids(member: CityObject, units: Units) -> dict[str, list[Solid]]:
    """Return the outer shells of a city object on the millimetre grid, by LoD."""
    solids: dict[str, list[Solid]] = {}
    for geometry in member.geometries:
        if not geometry.shells:
            continue
        solid = _snap_to_millimetres(geometry.shells[0], geometry.closed, units)
        if solid.faces:
            solids.setdefault(geometry.lod, []).append(solid)
    return solids


def _snap_to_millimetres(solid: Solid, closed: bool, units: Units) -> Solid:
    """Round a solid to the millimetre grid, and drop the corners, holes and faces that collapse."""
    millimetres = np.rint(solid.xyz / units.resolution).astype(np.int64)
    positions = [tuple(position) for position in millimetres.tolist()]
    index: dict[tuple[int, ...], int] = {}
    faces = []
    kinds = []
    for face, kind in zip(solid.faces, solid.surfaces):
        rings = [_without_repeats([positions[vertex] for vertex in ring]) for ring in face]
        if not rings or len(rings[0]) < 3:
            continue
        new_face = []
        for ring in rings:
            if len(ring) >= 3:
                new_face.append([index.setdefault(position, len(index)) for position in ring])
        faces.append(new_face)
        kinds.append(kind)
    vertices = np.array(list(index), np.int64).reshape(-1, 3)
    return Solid(vertices, faces, kinds, closed=closed)


def _without_repeats(ring: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Return the corners of a ring that differ from the one before."""
    return [corner for i, corner in enumerate(ring) if corner != ring[i - 1]]
