"""Write a textured OBJ file, one building at a time, with its MTL file and its atlases."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsmbuild.io.models.companions import MTL_FIRST_LINE, atlas_name, mtl_name
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.models.mesh import EncodedMesh, encode, format_rows, origin_note, position_template
from dsmbuild.io.models.textured.draping import UV_DECIMALS, FileDraping
from dsmbuild.io.models.textured.materials import PLAIN_MATERIALS, displayed_colour
from dsmbuild.io.models.textured.meshes import atlas_material, draped_meshes

__all__ = ["encode", "write_obj"]


def write_obj(
    buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write an object per building. Its roof and its walls share vertices, so it stays closed."""
    draping = FileDraping.beside(frame, path)
    used_materials = set()
    first_vertex = 1
    first_uv = 1
    with open(path, "w", encoding="ascii", newline="\n") as out:
        out.write(f"# {origin_note(frame)}\nmtllib {mtl_name(path)}\n")
        for mesh, pieces in draped_meshes(buildings, draping):
            out.write(f"o {mesh.quoted_id}\n")
            out.write(format_rows(f"v {position_template(frame)}\n", mesh.xyz - frame.origin))
            for material, triangles, uv in pieces:
                used_materials.add(material)
                vertices = mesh.faces[triangles] + first_vertex
                if uv is None:
                    faces = format_rows("f %d %d %d\n", vertices)
                else:
                    distinct, indices = np.unique(uv.reshape(-1, 2), axis=0, return_inverse=True)
                    out.write(format_rows(f"vt %.{UV_DECIMALS}f %.{UV_DECIMALS}f\n", distinct))
                    corners = np.dstack([vertices, indices.reshape(-1, 3) + first_uv])
                    faces = format_rows("f %d/%d %d/%d %d/%d\n", corners)
                    first_uv += len(distinct)
                out.write(f"usemtl {_one_word(material)}\n{faces}")
            first_vertex += len(mesh.xyz)
    _write_mtl(path, used_materials, draping.atlas_count)
    return draping.notes()


def _write_mtl(model: str, used_materials: set[str], atlas_count: int) -> None:
    """Write a matt material for each atlas, and for each plain colour that is used."""
    path = os.path.join(os.path.dirname(model), mtl_name(model))
    with open(path, "w", encoding="ascii", newline="\n") as out:
        out.write(MTL_FIRST_LINE)
        for number in range(1, atlas_count + 1):
            out.write(_material_text(atlas_material(number), [1, 1, 1]))
            out.write(f"map_Kd {atlas_name(model, number)}\n")
        for material in sorted(used_materials & PLAIN_MATERIALS.keys()):
            out.write(_material_text(material, displayed_colour(material)))


def _material_text(material: str, colour: list[float]) -> str:
    diffuse = " ".join(map(str, colour))
    return f"\nnewmtl {_one_word(material)}\nKd {diffuse}\nKs 0 0 0\nillum 1\n"


def _one_word(material: str) -> str:
    return material.replace(" ", "_")
