"""Anyone's model as `Building`s."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from pyproj import CRS

from dsmbuild.building import Building, floors_of, ground_plan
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
from dsmbuild.outline import polygons_of

BUILDING_TYPES = ("Building", "BuildingPart")

log = logging.getLogger(__name__)


def read_buildings(model: CityModel, stated: str | None = None) -> Iterator[Building]:
    """On the millimetre grid, each with its parts. `stated` is the CRS if the model has none."""
    units = model.units(crs := _crs(model, stated))
    name, left_out, count, lost = output_crs_name(crs, units.z), Counter[str](), 0, 0
    datum = vertical_crs_name(crs)
    for family in model.families():
        left_out.update(each.kind for each in family if each.kind not in BUILDING_TYPES)
        if members := [each for each in family if each.kind in BUILDING_TYPES]:
            building, count = _building(members, units), count + 1
            lost += not building.outline and (
                building.status is None or any(each.geometries for each in members)
            )
            yield replace(building, crs=name, vertical_crs=datum).in_units(units)
    if not count:
        raise InputError(f"{model.paths[0]}: has no buildings; give a model that has")
    if lost:
        hint = "" if crs else "; if the model is in degrees, reproject it first"
        log.warning("%d of %d buildings have no surfaces that cover an area%s", lost, count, hint)
    if left_out:
        log.warning(
            "only buildings are converted: %s left out",
            ", ".join(f"{n} {kind}" for kind, n in left_out.items()),
        )


def _crs(model: CityModel, stated: str | None) -> CRS | None:
    own, given, path = crs_from_reference(model.crs), parse_crs(stated, "--crs"), model.paths[0]
    if own and given and not same_crs(own, given):
        log.warning(
            "--crs is not used, since %s has a CRS of its own (%s)", path, describe_crs(own)
        )
    if model.crs and not own and not given:
        log.warning("%s: its CRS %r is not known; state its EPSG code with --crs", path, model.crs)
    if own and given and given.is_compound and not own.is_compound and same_crs(own, given):
        own = given
    if (crs := own or given) and crs.is_geographic:
        raise InputError(
            f"{path}: is in degrees; reproject it first, for CityJSON with cjio crs_reproject"
        )
    return crs


def _building(family: list[CityObject], units: Units) -> Building:
    """In metres. The attributes that all its parts agree on are the building's too."""
    root, *parts = family
    shared = {
        k: v
        for part in parts[:1]
        for k, v in part.attributes.items()
        if all(p.attributes.get(k) == v for p in parts)
    }
    attributes = json_value(root.attributes | shared | root.attributes)
    is_ours = isinstance(attributes.get("status"), str) and attributes["status"] in set(Status)
    status, reason = (
        (Status(attributes.pop("status")), attributes.pop("reason", None))
        if is_ours
        else (None, None)
    )
    if is_ours and attributes.get("accepted") in ("true", "false"):  # CityGML has no booleans
        attributes["accepted"] = attributes["accepted"] == "true"
    members = [_solids(member, units) for member in family]
    flat = [
        [solid for lod in sorted(its) if lod.startswith("0") for solid in its.pop(lod)]
        for its in members
    ]
    bases = flat[0] or [
        solid for own, its in zip(flat, members) for solid in own or (its[max(its)] if its else [])
    ]
    is_kept = is_ours and flat[0]  # our own outlines stay as they are
    outline = (
        [floor for solid in bases for floor in floors_of(solid)]
        if is_kept
        else polygons_of(ground_plan(bases))
    )
    solids, owners = solids_by_lod(members)
    elevation = min((float(solid.xyz[:, 2].min()) for solid in bases), default=None)
    return Building(
        json_value(root.id),
        status,
        reason,
        attributes,
        outline,
        solids,
        owners=owners,
        elevation=elevation,
    )


def _solids(member: CityObject, units: Units) -> dict[str, list[Solid]]:
    solids: dict[str, list[Solid]] = {}
    for geometry in member.geometries:
        if (
            geometry.shells
            and (solid := _on_grid(geometry.shells[0], geometry.closed, units)).faces
        ):
            solids.setdefault(geometry.lod, []).append(solid)
    return solids


def solids_by_lod(
    members: Iterable[dict[str, list[Solid]]],
) -> tuple[dict[str, list[Solid]], dict[str, list[int]]]:
    """The `solids` and `owners` of a `Building`, from the solids of each city object. No two of those share a part."""
    solids, owners, count = dict[str, list[Solid]](), dict[str, list[int]](), 0
    for member in members:
        for lod, its in member.items():
            solids.setdefault(lod, []).extend(its)
            owners.setdefault(lod, []).extend(range(count, count + len(its)))
        count += max(map(len, member.values()), default=0)
    return dict(sorted(solids.items())), {} if all(
        len(each) == count for each in owners.values()
    ) else owners


def _on_grid(solid: Solid, closed: bool, units: Units) -> Solid:
    """Without the corners and faces that vanish there."""
    rounded, places = (
        list(map(tuple, np.rint(solid.xyz / units.resolution).astype(np.int64).tolist())),
        dict[tuple[int, ...], int](),
    )
    faces, kinds = [], []
    for face, kind in zip(solid.faces, solid.surfaces):
        rings = [
            [rounded[v] for k, v in enumerate(ring) if rounded[v] != rounded[ring[k - 1]]]
            for ring in face
        ]
        if rings and len(rings[0]) >= 3:
            faces.append(
                [
                    [places.setdefault(v, len(places)) for v in ring]
                    for ring in rings
                    if len(ring) >= 3
                ]
            )
            kinds.append(kind)
    return Solid(np.array(list(places), np.int64).reshape(-1, 3), faces, kinds, closed=closed)
