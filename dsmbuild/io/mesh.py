"""Write triangle meshes, OBJ and GLB, through trimesh. Each holds the highest LoD of every building."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
import trimesh
from trimesh.exchange.obj import export_obj
from trimesh.visual import TextureVisuals
from trimesh.visual.material import PBRMaterial

from dsmbuild.io.buildings import Frame
from dsmbuild.io.output import NothingToWrite
from dsmbuild.model import ROOF, Building, Floats, Ints, Mask
from dsmbuild.solid.triangulate import triangulate

COLOURS = {"roof": (171, 45, 25, 255), "wall": (205, 195, 170, 255)}  # linear, as glTF has them
Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


class Triangles(NamedTuple):
    id: str
    xyz: Floats
    faces: Ints
    is_roof: Mask


def encode(building: Building) -> Triangles | None:
    vertices: list[np.ndarray] = []
    faces, is_roof = [], []
    for solid in building.solids[max(building.solids)] if building.solids else ():
        mesh = triangulate(solid)
        faces.append(mesh.triangles + sum(map(len, vertices)))
        vertices.append(solid.xyz)
        is_roof.append(np.array(solid.surfaces)[mesh.owners] == ROOF)
    return Triangles(building.id, *map(np.concatenate, (vertices, faces, is_roof))) if faces else None


def write_obj(buildings: Iterable[Triangles | None], frame: Frame, path: str) -> None:
    """An object per building, Z up. The first line gives the origin to add to every vertex."""
    scene, (origin, crs, _) = trimesh.Scene(), frame
    for name, mesh, _ in _meshes(buildings, origin):
        mesh.metadata["name"] = name = quote(name, safe="")  # a name must stay one word on one line
        scene.add_geometry(mesh, geom_name=name)
    header = f"origin {origin[0]:.0f} {origin[1]:.0f} {origin[2]:.0f} {crs if crs and crs.startswith('EPSG') else ''}"
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        out.write(export_obj(scene, include_normals=False, include_color=False, digits=3, header=header.strip()))


def write_glb(buildings: Iterable[Triangles | None], frame: Frame, path: str) -> None:
    """A node per building, named by its id, Y up and in metres. The scene's extras give the origin and the CRS."""
    materials = {k: PBRMaterial(k, baseColorFactor=rgba, metallicFactor=0.0) for k, rgba in COLOURS.items()}
    scene = trimesh.Scene(base_frame="dsmbuild town", metadata={"origin": list(frame.origin), "crs": frame.crs})
    for name, mesh, is_roof in _meshes(buildings, frame.origin):
        vertices = mesh.vertices * frame.units.xyz @ Y_UP
        scene.graph.update(frame_to=name)
        for kind, chosen in (("roof", is_roof), ("wall", ~is_roof)):
            used, faces = np.unique(mesh.faces[chosen].ravel(), return_inverse=True)
            visual = TextureVisuals(material=materials[kind])
            part = trimesh.Trimesh(vertices[used], faces.reshape(-1, 3), visual=visual, process=False)
            scene.add_geometry(part, node_name=f"{name} {kind}", geom_name=f"{name} {kind}", parent_node_name=name)
    with open(path, "wb") as out:
        out.write(trimesh.exchange.gltf.export_glb(scene, include_normals=False))


def _meshes(
    buildings: Iterable[Triangles | None], origin: tuple[float, ...]
) -> Iterator[tuple[str, trimesh.Trimesh, Mask]]:
    """Each building that has a solid: its id, its mesh, and which triangles are roof."""
    found = False
    for building in filter(None, buildings):
        found = True
        yield building.id, trimesh.Trimesh(building.xyz - origin, building.faces, process=False), building.is_roof
    if not found:
        raise NothingToWrite("no building has a solid, so there is no mesh to write; CityJSON output gives the reasons")
