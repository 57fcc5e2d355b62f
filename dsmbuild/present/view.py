"""A whole model to look at: as a page with a 3D view, or as a picture."""

import base64
import zlib
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, RoofPlan, Solid
from dsmbuild.present.pages import page
from dsmbuild.present.render import render, scene_of
from dsmbuild.solid.flat import rings_of
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.triangulate import triangulate

# A corner of a face, as scene.js reads it.
CORNER = np.dtype([("xyz", "<f4", 3), ("building", "<f4"), ("normal", "i1", 3), ("kind", "i1")])
KINDS = {ROOF: 0, GROUND: 2}  # anything else is drawn as a wall, 1
FITS = ("rmse_lod22", "b3_rmse_lod22", "rf_rmse_lod22", "rmse_lod13", "rmse_lod12")  # ours, 3DBAG's and roofer's
SIZE = 2000, 1250  # pixels


def png(buildings: Iterable[Building], lod: str | None) -> bytes:
    scene = scene_of(buildings, lod)
    if not len(scene.faces):
        raise InputError("no building has a solid, so there is nothing to draw; an .html page gives the reasons")
    return cv2.imencode(".png", render(scene, SIZE).pixels[..., ::-1])[1].tobytes()


def html_page(name: str, buildings: Iterable[Building], lod: str | None) -> bytes:
    """`lod` is the one that is shown first."""
    buildings = list(buildings)
    lods = sorted({each for building in buildings for each in building.solids}) or ["0"]
    boxes = [_box(building) for building in buildings]
    known = np.array([box for box in boxes if box is not None]).reshape(-1, 3)
    origin = np.append(np.median(known[:, :2], axis=0), known[:, 2].min()) if len(known) else np.zeros(3)
    rows = [
        {
            "id": building.id,
            "attributes": {
                key: str(v) if isinstance(v, int) and abs(v) > 2**53 else v for key, v in building.properties.items()
            },
            "box": None if box is None else (box - origin).round(2).ravel().tolist(),
            "fit": next((fit for key in FITS if isinstance(fit := building.attributes.get(key), float)), None),
            "status": building.status,
        }
        for building, box in zip(buildings, boxes)
    ]
    meshes = {each: mesh_of(buildings, None if each == lods[-1] else each, origin) for each in lods}
    return page(
        name,
        "view",
        {"name": name, "buildings": rows, "lods": meshes, "order": lods, "lod": lod or lods[-1]},
        scene=True,
    )


def _solids(building: Building, lod: str | None = None) -> list[Solid]:
    """In metres. One without this LoD shows its highest, and one without any its outline on the ground."""
    if building.solids or not building.outline:
        return [building.in_metres(solid) for solid in building.parts(lod if lod in building.solids else None)]
    plan = RoofPlan.from_polygons(building.outline, [])
    xyz = np.column_stack([plan.vertices * building.units.xy, np.full(len(plan.vertices), building.floor)])
    return [Solid(np.rint(xyz / RESOLUTION).astype(np.int64), plan.faces, [GROUND] * len(plan.faces))]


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
        for solid in _solids(building, lod):
            (vertices, first_corner, first_ring), measures, mesh = (
                rings_of(solid.faces),
                measure_faces(solid),
                triangulate(solid),
            )
            faces = np.repeat(np.arange(len(solid.faces)), np.diff(first_corner[first_ring]))
            slope, azimuth = np.radians([measures.slope, measures.azimuth])
            normals = np.column_stack([np.sin(slope) * np.sin(azimuth), np.sin(slope) * np.cos(azimuth), np.cos(slope)])
            kinds = [
                KINDS.get(kind or (ROOF if up > 0.2 else ""), 1) for kind, up in zip(solid.surfaces, normals[:, 2])
            ]
            corners.append(its := np.zeros(len(vertices), CORNER))
            its["xyz"], its["building"] = solid.xyz[vertices] - origin, number
            its["normal"], its["kind"] = np.rint(127 * normals[faces]), np.array(kinds)[faces]
            keys, following = faces * len(solid.vertices) + vertices, np.arange(1, len(vertices) + 1)
            wanted, order = mesh.owners[:, None] * len(solid.vertices) + mesh.triangles, keys.argsort()
            triangles.append(first + order[np.searchsorted(keys, wanted.ravel(), sorter=order)])
            following[first_corner[1:] - 1] = first_corner[:-1]
            edges.append(first + np.column_stack([np.arange(len(vertices)), following]).ravel())
            first += len(vertices)
    arrays = np.concatenate(corners), np.concatenate(triangles).astype("<u4"), np.concatenate(edges).astype("<u4")
    return {
        key: base64.b64encode(zlib.compress(each.tobytes(), 3)).decode()
        for key, each in zip(("corners", "triangles", "edges"), arrays)
    }
