"""A whole model to look at: as a page with a 3D view, or as a picture."""

import base64
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.landform import LAND_COLOURS, LandClass, Landform
from dsmbuild.model import GROUND, RESOLUTION, ROOF, Floats, Ints, RoofPlan, Solid
from dsmbuild.solid.flat import rings_of
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.viewer.pages import page
from dsmbuild.viewer.render import UPRIGHT, normals_of, render, scene_of

# A corner of a face, as scene.js reads it.
CORNER = np.dtype([("xyz", "<f4", 3), ("building", "<f4"), ("normal", "i1", 3), ("kind", "i1")])
KINDS = {ROOF: 0, GROUND: 2}  # anything else is drawn as a wall, 1
CLASSES = {kind: 3 + k for k, kind in enumerate(LandClass)}  # the kinds of a landscape's faces
LEGEND = {LandClass.BUILDING: "under buildings", LandClass.WALL: "fence or quay"}
FITS = (
    "rmse_lod22",
    "b3_rmse_lod22",
    "rf_rmse_lod22",
    "rmse_lod13",
    "rmse_lod12",
)  # ours, 3DBAG's and roofer's
SIZE = 2000, 1250  # pixels


def render_png(buildings: Iterable[Building], lod: str | None) -> bytes:
    scene = scene_of(buildings, lod)
    if not len(scene.faces):
        raise InputError(
            "no building has a solid, so there is nothing to draw; an .html page gives the reasons"
        )
    return cv2.imencode(".png", render(scene, SIZE).pixels[..., ::-1])[1].tobytes()


def view_page(name: str, buildings: Iterable[Building], lod: str | None) -> bytes:
    """`lod` is the one that is shown first."""
    buildings = list(buildings)
    landforms = [each for each in buildings if isinstance(each, Landform)]
    lods = sorted(
        {lod for each in buildings if not isinstance(each, Landform) for lod in each.solids}
    )
    lods = lods or ["1" if landforms else "0"]
    classes = [
        {"name": LEGEND.get(kind, kind), "colour": "#" + bytes(LAND_COLOURS[kind]).hex()}
        | {"count": sum(each.kind == kind for each in landforms)}
        for kind in CLASSES
    ]
    boxes = [_box(building) for building in buildings]
    known = np.array([box for box in boxes if box is not None]).reshape(-1, 3)
    origin = (
        np.append(np.median(known[:, :2], axis=0), known[:, 2].min()) if len(known) else np.zeros(3)
    )
    rows = [
        {
            "id": building.id,
            "attributes": {
                key: str(v) if isinstance(v, int) and abs(v) > 2**53 else v
                for key, v in building.properties.items()
            },
            "box": None if box is None else (box - origin).round(2).ravel().tolist(),
            "fit": next(
                (fit for key in FITS if isinstance(fit := building.attributes.get(key), float)),
                None,
            ),
            "status": building.status,
            "warnings": building.warnings,
        }
        for building, box in zip(buildings, boxes)
    ]
    meshes = {each: mesh_of(buildings, None if each == lods[-1] else each, origin) for each in lods}
    return page(
        name,
        "view",
        {
            "name": name,
            "buildings": rows,
            "lods": meshes,
            "order": lods,
            "lod": lod if lod in lods else lods[-1],
        }
        | {"classes": classes},
        scene=True,
    )


def _solids(building: Building, lod: str | None = None) -> list[Solid]:
    """In metres. One without this LoD shows its highest, and one without any its outline on the ground."""
    if building.solids or not building.outline:
        return [
            building.in_metres(solid)
            for solid in building.parts(lod if lod in building.solids else None)
        ]
    plan = RoofPlan.from_polygons(building.outline, [])
    xyz = np.column_stack(
        [plan.vertices * building.units.xy, np.full(len(plan.vertices), building.floor)]
    )
    return [
        Solid(np.rint(xyz / RESOLUTION).astype(np.int64), plan.faces, [GROUND] * len(plan.faces))
    ]


def _box(building: Building) -> np.ndarray | None:
    if not (solids := _solids(building)):
        return None
    xyz = np.concatenate([solid.xyz for solid in solids])
    return np.array([xyz.min(axis=0), xyz.max(axis=0)])


def mesh_of(buildings: list[Building], lod: str | None, origin: np.ndarray) -> dict[str, Any]:
    """The corners of all faces, and the triangles and edges between them, each deflated."""
    corners, first = [np.zeros(0, CORNER)], 0
    triangles: list[np.ndarray] = [np.zeros(0)]
    edges: list[np.ndarray] = [np.zeros(0)]
    for number, building in enumerate(buildings):
        for part in (
            [_landform(building)]
            if isinstance(building, Landform)
            else map(_faces, _solids(building, lod))
        ):
            corners.append(its := np.zeros(len(part.xyz), CORNER))
            its["xyz"], its["building"] = part.xyz - origin, number
            its["normal"], its["kind"] = np.rint(127 * part.normals), part.kinds
            triangles.append(first + part.triangles)
            edges.append(first + part.edges)
            first += len(its)
    arrays = (
        np.concatenate(corners),
        np.concatenate(triangles).astype("<u4"),
        np.concatenate(edges).astype("<u4"),
    )
    return {
        key: base64.b64encode(zlib.compress(each.tobytes(), 3)).decode()
        for key, each in zip(("corners", "triangles", "edges"), arrays)
    }


class _Corners(NamedTuple):
    xyz: Floats
    normals: Floats
    kinds: Ints
    triangles: Ints  # flat, as are the edges
    edges: Ints


def _faces(solid: Solid) -> _Corners:
    (vertices, first_corner, first_ring), measures, mesh = (
        rings_of(solid.faces),
        measure_faces(solid),
        triangulate(solid),
    )
    faces = np.repeat(np.arange(len(solid.faces)), np.diff(first_corner[first_ring]))
    slope, azimuth = np.radians([measures.slope, measures.azimuth])
    normals = np.column_stack(
        [np.sin(slope) * np.sin(azimuth), np.sin(slope) * np.cos(azimuth), np.cos(slope)]
    )
    kinds = [
        KINDS.get(kind or (ROOF if up > 0.2 else ""), 1)
        for kind, up in zip(solid.surfaces, normals[:, 2])
    ]
    keys, following = faces * len(solid.vertices) + vertices, np.arange(1, len(vertices) + 1)
    wanted, order = mesh.owners[:, None] * len(solid.vertices) + mesh.triangles, keys.argsort()
    triangles = order[np.searchsorted(keys, wanted.ravel(), sorter=order)]
    following[first_corner[1:] - 1] = first_corner[:-1]
    edges = np.column_stack([np.arange(len(vertices)), following]).ravel()
    return _Corners(solid.xyz[vertices], normals[faces], np.array(kinds)[faces], triangles, edges)


def _landform(landform: Landform) -> _Corners:
    """With edges only around what lies and around what stands, and not between the triangles."""
    xyz, triangles, _ = landform.triangles()
    corners = (xyz * landform.units.xyz)[triangles]
    normals, starts = normals_of(corners).repeat(3, axis=0), np.arange(triangles.size)
    edges = np.column_stack([starts, starts - starts % 3 + (starts + 1) % 3])
    sides = np.column_stack([np.sort(triangles.ravel()[edges]), np.abs(normals[:, 2]) < UPRIGHT])
    _, first, counts = np.unique(sides, axis=0, return_index=True, return_counts=True)
    kinds = np.full(len(starts), CLASSES[landform.kind])
    return _Corners(
        corners.reshape(-1, 3), normals, kinds, starts, edges[first[counts == 1]].ravel()
    )
