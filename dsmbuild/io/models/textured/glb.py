"""Write textured binary glTF, as one GLB file or as a tile of 3D Tiles. Both hold their atlases.

trimesh would decode all atlases at once, so these files are put together here. Their binary data
waits in a scratch file.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.models.gltf import (
    BinaryChunk,
    feature_primitive,
    feature_tree,
    matt_material,
    write_glb_file,
)
from dsmbuild.io.models.mesh import EncodedMesh, encode, to_gltf_axes
from dsmbuild.io.models.textured.draping import FileDraping
from dsmbuild.io.models.textured.materials import PLAIN_MATERIALS
from dsmbuild.io.models.textured.meshes import MeshPiece, atlas_material, draped_meshes
from dsmbuild.model import Floats

__all__ = ["encode", "write_glb", "write_textured_tile"]

#: In glTF's codes: smooth when enlarged, smooth with mipmaps when shrunk, and clamped at the edges.
GLTF_ATLAS_SAMPLER = {"magFilter": 9729, "minFilter": 9987, "wrapS": 33071, "wrapT": 33071}


class _TexturedGlb:
    """The binary data, the images and the materials of a file that is being written."""

    def __init__(self, binary: BinaryChunk, frame: CoordinateFrame) -> None:
        self.binary = binary
        self.draping = FileDraping(frame, self._add_atlas)
        self._images: list[dict[str, Any]] = []
        self._materials: list[dict[str, Any]] = []
        self._material_indices: dict[str, int] = {}

    def material_index(self, name: str) -> int:
        """Return the index of a material. A plain one is added when it is first used."""
        if name not in self._material_indices:
            self._add_material(matt_material(name, PLAIN_MATERIALS[name]))
        return self._material_indices[name]

    def write(self, tree: dict[str, Any], path: str) -> None:
        """Write the file, given the rest of its JSON."""
        tree = tree | {"materials": self._materials}
        if self._images:
            tree["images"] = self._images
            tree["samplers"] = [GLTF_ATLAS_SAMPLER]
            tree["textures"] = [{"sampler": 0, "source": i} for i in range(len(self._images))]
        write_glb_file(tree, self.binary, path)

    def _add_atlas(self, number: int, jpeg: bytes) -> None:
        material = matt_material(atlas_material(number), (255, 255, 255, 255))
        material["pbrMetallicRoughness"]["baseColorTexture"] = {"index": len(self._images)}
        self._add_material(material)
        self._images.append({"bufferView": self.binary.add_view(jpeg), "mimeType": "image/jpeg"})

    def _add_material(self, material: dict[str, Any]) -> None:
        self._material_indices[material["name"]] = len(self._materials)
        self._materials.append(material)


@contextmanager
def _textured_glb(frame: CoordinateFrame, path: str) -> Iterator[_TexturedGlb]:
    with tempfile.TemporaryFile(dir=os.path.dirname(path)) as spool:
        yield _TexturedGlb(BinaryChunk(spool), frame)


def write_glb(
    buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write the nodes of a plain GLB file: one per building, with a child per material."""
    nodes: list[dict[str, Any]] = []
    meshes: list[dict[str, Any]] = []
    building_nodes = []
    with _textured_glb(frame, path) as glb:
        for mesh, pieces in draped_meshes(buildings, glb.draping):
            vertices = to_gltf_axes(mesh.xyz, frame)
            corner = np.floor(vertices.min(axis=0))
            children = []
            for piece in pieces:
                name = f"{mesh.id} {piece.material}"
                primitive = _indexed_primitive(glb, vertices - corner, mesh, piece)
                children.append(len(nodes))
                nodes.append({"name": name, "mesh": len(meshes)})
                meshes.append({"name": name, "primitives": [primitive]})
            extras = {"id": mesh.id, "attributes": mesh.properties}
            node = {"name": mesh.id, "translation": corner.tolist(), "children": children}
            building_nodes.append(len(nodes))
            nodes.append(node | {"extras": extras})
        place = {"origin": list(frame.origin), "crs": frame.crs}
        tree = {
            "asset": {"version": "2.0", "generator": "dsmbuild"},
            "scene": 0,
            "scenes": [{"nodes": building_nodes, "extras": place}],
            "nodes": nodes,
            "meshes": meshes,
        }
        glb.write(tree, path)
    return glb.draping.notes()


def write_textured_tile(
    meshes: list[EncodedMesh], corners: Floats, frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write a tile of 3D Tiles with a primitive for each material, and return the writer's notes.

    `corners` (t, 3, 3) are those of all triangles of the meshes, in the tile's own axes.
    """
    triangle_counts = [len(mesh.faces) for mesh in meshes]
    features = np.arange(len(meshes)).repeat(triangle_counts)
    pieces_by_material: dict[str, list[MeshPiece]] = defaultdict(list)
    with _textured_glb(frame, path) as glb:
        first_triangle = 0
        for mesh, pieces in draped_meshes(meshes, glb.draping):
            for piece in pieces:
                in_tile = piece._replace(triangles=piece.triangles + first_triangle)
                pieces_by_material[piece.material].append(in_tile)
            first_triangle += len(mesh.faces)

        primitives = []
        for material, pieces in pieces_by_material.items():
            chosen = np.concatenate([piece.triangles for piece in pieces])
            uvs = [_from_the_top(piece.uv) for piece in pieces if piece.uv is not None]
            uv = np.concatenate(uvs) if uvs else None
            index = glb.material_index(material)
            primitives += feature_primitive(
                glb.binary, corners[chosen], features[chosen], index, uv
            )
        rows = [mesh.properties for mesh in meshes]
        glb.write(feature_tree(glb.binary, primitives, rows, frame.settings.columns), path)
    return glb.draping.notes()


def _indexed_primitive(
    glb: _TexturedGlb, vertices: Floats, mesh: EncodedMesh, piece: MeshPiece
) -> dict[str, Any]:
    """Store a piece, in which corners with one position and one place in the atlas are merged."""
    corners = vertices[mesh.faces[piece.triangles].ravel()]
    if piece.uv is not None:
        corners = np.hstack([corners, _from_the_top(piece.uv).reshape(-1, 2)])
    distinct, indices = np.unique(corners, axis=0, return_inverse=True)
    attributes = {"POSITION": glb.binary.add_accessor(distinct[:, :3])}
    if piece.uv is not None:
        attributes["TEXCOORD_0"] = glb.binary.add_accessor(distinct[:, 3:])
    return {
        "attributes": attributes,
        "indices": glb.binary.add_indices(indices),
        "material": glb.material_index(piece.material),
    }


def _from_the_top(uv: Floats) -> Floats:
    """Return texture coordinates as glTF has them, with v from the top of the image down."""
    return uv * (1, -1) + (0, 1)
