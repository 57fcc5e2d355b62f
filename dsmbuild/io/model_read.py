"""Anyone's model as `Building`s."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.io.cityjson_read import CityObject, Model
from dsmbuild.io.crs import from_reference, horizontal_unit, output_name, parse_crs, vertical_unit
from dsmbuild.io.fields import plain
from dsmbuild.io.units import Z_UNITS
from dsmbuild.model import GROUND, RESOLUTION, Solid, Status, Units
from dsmbuild.roof.outline import polygons_of

KINDS = ("Building", "BuildingPart")

log = logging.getLogger(__name__)


def read_buildings(model: Model, stated: str | None = None) -> Iterator[Building]:
    """On the millimetre grid, each with its parts. `stated` is the CRS if the model has none."""
    crs = from_reference(model.crs) or parse_crs(stated, "--crs")
    if crs and crs.is_geographic:
        raise InputError(f"{model.paths[0]}: is in degrees; reproject it first, for CityJSON with cjio crs_reproject")
    name, units = output_name(crs), _units(model, horizontal_unit(crs), vertical_unit(crs))
    left_out, count = Counter[str](), 0
    for family in model.families():
        left_out.update(each.kind for each in family if each.kind not in KINDS)
        if members := [each for each in family if each.kind in KINDS]:
            count += 1
            yield replace(_building(members, units), crs=name).in_units(units)
    if not count:
        raise InputError(f"{model.paths[0]}: has no buildings; give a model that has")
    if left_out:
        log.warning(
            "only buildings are converted: %s left out", ", ".join(f"{n} {kind}" for kind, n in left_out.items())
        )


def _units(model: Model, xy: float, z: float | None) -> Units:
    """A CRS seldom names the unit of height, but the grid of our own files shows it."""
    ours = [
        unit
        for unit in Z_UNITS.values()
        if model.scale and np.allclose(Units(xy, unit).resolution, model.scale, 1e-9, 0)
    ]
    return Units(xy, ours[0] if ours and ours[0] >= Z_UNITS["ft"] else z or xy)


def _building(family: list[CityObject], units: Units) -> Building:
    """In metres. The attributes that all its parts agree on are the building's too."""
    root, *parts = family
    shared = {
        k: v for part in parts[:1] for k, v in part.attributes.items() if all(p.attributes.get(k) == v for p in parts)
    }
    attributes, solids = plain(root.attributes | shared | root.attributes), dict[str, list[Solid]]()
    for geometry in (geometry for member in family for geometry in member.geometries if geometry.shells):
        if (solid := _on_grid(geometry.shells[0], geometry.closed, units)).faces:
            solids.setdefault(geometry.lod, []).append(solid)
    flat = [solid for lod in sorted(solids) if lod.startswith("0") for solid in solids.pop(lod)]
    is_ours = isinstance(attributes.get("status"), str) and attributes["status"] in set(Status)
    status, reason = (Status(attributes.pop("status")), attributes.pop("reason", None)) if is_ours else (None, None)
    if is_ours and attributes.get("accepted") in ("true", "false"):  # CityGML has no booleans
        attributes["accepted"] = attributes["accepted"] == "true"
    outline = _outline(flat or (solids[max(solids)] if solids else []), keep=is_ours and bool(flat))
    return Building(root.id, status, reason, attributes, outline, dict(sorted(solids.items())))


def _on_grid(solid: Solid, closed: bool, units: Units) -> Solid:
    """Without the corners and faces that vanish there."""
    rounded, places = (
        list(map(tuple, np.rint(solid.xyz / units.resolution).astype(np.int64).tolist())),
        dict[tuple[int, ...], int](),
    )
    faces, kinds = [], []
    for face, kind in zip(solid.faces, solid.surfaces):
        rings = [[rounded[v] for k, v in enumerate(ring) if rounded[v] != rounded[ring[k - 1]]] for ring in face]
        if rings and len(rings[0]) >= 3:
            faces.append([[places.setdefault(v, len(places)) for v in ring] for ring in rings if len(ring) >= 3])
            kinds.append(kind)
    return Solid(np.array(list(places), np.int64).reshape(-1, 3), faces, kinds, closed=closed)


def _outline(solids: list[Solid], keep: bool) -> list[shapely.Polygon]:
    """Its floors seen from above, or else all its faces. With `keep`, those are the outline as they stand."""
    faces = [(solid.xyz[:, :2], face, kind) for solid in solids for face, kind in zip(solid.faces, solid.surfaces)]
    faces = [each for each in faces if each[2] == GROUND] or faces
    polygons = [shapely.Polygon(xy[face[0]], [xy[hole] for hole in face[1:]]) for xy, face, _ in faces]
    if keep:
        return polygons
    valid = shapely.make_valid(np.array(polygons, object), method="structure", keep_collapsed=False)
    return polygons_of(shapely.union_all(valid, grid_size=RESOLUTION))
