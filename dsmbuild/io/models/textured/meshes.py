"""Drape triangle meshes, and split them into a piece for each atlas and each plain material."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dsmbuild.io.models.mesh import EncodedMesh, with_solids
from dsmbuild.io.models.textured.draping import FileDraping
from dsmbuild.io.models.textured.materials import plain_material
from dsmbuild.model import Floats, Ints
from dsmbuild.texture.drape import Skin
from dsmbuild.texture.faces import PlanFaces


class MeshPiece(NamedTuple):
    """The triangles of a mesh that share a material.

    Attributes
    ----------
    material : str
        A key of `PLAIN_MATERIALS`, or the name of an atlas's material.
    triangles : (t,) int array
        The indices of the triangles.
    uv : (t, 3, 2) array or None
        The texture coordinates of their corners, with v from the bottom up.
    """

    material: str
    triangles: Ints
    uv: Floats | None = None


def atlas_material(number: int) -> str:
    """Return the name of the material that shows an atlas."""
    return f"photo {number}"


def draped_meshes(
    meshes: Iterable[EncodedMesh | None], draping: FileDraping
) -> Iterator[tuple[EncodedMesh, list[MeshPiece]]]:
    """Yield each mesh with its pieces. Raise `NothingToWrite` if there is no mesh."""
    units = draping.frame.units
    objects = (
        (mesh, PlanFaces.of_triangles(mesh.xyz, mesh.faces, mesh.is_roof, units), mesh.land_class)
        for mesh in with_solids(meshes)
    )
    for mesh, skin in draping.skins(objects):
        yield mesh, list(_pieces(mesh, skin))


def _pieces(mesh: EncodedMesh, skin: Skin) -> Iterator[MeshPiece]:
    for atlas in np.unique(skin.atlases[skin.atlases > 0]).tolist():
        triangles = np.flatnonzero(skin.atlases == atlas)
        uv = skin.uv(triangles, mesh.xyz[mesh.faces[triangles], :2])
        yield MeshPiece(atlas_material(atlas), triangles, uv)
    for is_roof in (True, False):
        triangles = np.flatnonzero((skin.atlases == 0) & (mesh.is_roof == is_roof))
        if len(triangles):
            yield MeshPiece(plain_material(is_roof, mesh.land_class, skin.wall_paint), triangles)
