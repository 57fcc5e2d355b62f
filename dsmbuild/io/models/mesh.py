"""Write triangle meshes: OBJ, GLB, PLY and STL. Each holds the highest LoD of every building."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import numpy as np
import trimesh
from trimesh.exchange.obj import export_obj
from trimesh.visual import TextureVisuals
from trimesh.visual.material import PBRMaterial

from dsmbuild.building import Building
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.output import NothingToWrite
from dsmbuild.landform import LAND_COLOURS, Landform
from dsmbuild.model import Floats, Ints, Mask

COLOURS = {"roof": (171, 45, 25, 255), "wall": (205, 195, 170, 255)}  # linear, as glTF has them
GAMMA = 2.2
MATERIALS = COLOURS | {
    f"class {kind}": (*(round(255 * (value / 255) ** GAMMA) for value in rgb), 255)
    for kind, rgb in LAND_COLOURS.items()
}
Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])

Item = TypeVar("Item")


class Triangles(NamedTuple):
    id: str
    xyz: Floats
    faces: Ints
    is_roof: Mask
    properties: dict[str, Any]
    kind: str | None = None  # its class in a landscape, unless it is a building

    def by_material(self) -> Iterator[tuple[str, Ints, Ints]]:
        """The name of each, the vertices that it uses, and its faces on those."""
        for name, chosen in (
            ("roof", self.is_roof),
            (f"class {self.kind}" if self.kind else "wall", ~self.is_roof),
        ):
            if chosen.any():
                used, faces = np.unique(self.faces[chosen].ravel(), return_inverse=True)
                yield name, used, faces.reshape(-1, 3)

    @property
    def word(self) -> str:
        """The id as one word on one line."""
        return quote(self.id, safe="")


def encode(building: Building) -> Triangles | None:
    kind = building.kind if isinstance(building, Landform) else None
    triangles = Triangles(building.id, *building.triangles(), building.properties, kind)
    return triangles if len(triangles.faces) else None


def present(buildings: Iterable[Item | None]) -> Iterator[Item]:
    """Those that have a solid."""
    found = False
    for building in buildings:
        if building is not None:
            found = True
            yield building
    if not found:
        raise NothingToWrite(
            "no building has a solid, so there is nothing to write; CityJSON output gives the reasons"
        )


def write_obj(buildings: Iterable[Triangles | None], frame: CoordinateFrame, path: str) -> None:
    """An object per building, Z up. The first line gives the origin to add to every vertex."""
    scene = trimesh.Scene()
    for building in present(buildings):
        mesh = trimesh.Trimesh(
            building.xyz - frame.origin,
            building.faces,
            metadata={"name": building.word},
            process=False,
        )
        scene.add_geometry(mesh, geom_name=building.word)
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        out.write(
            export_obj(
                scene,
                include_normals=False,
                include_color=False,
                digits=_digits(frame),
                header=_shift(frame),
            )
        )


def write_coloured_obj(
    buildings: Iterable[Triangles | None], frame: CoordinateFrame, path: str
) -> None:
    """As `write_obj`, with a colour after each vertex, which needs no second file."""
    first, position = 1, "v" + f" %.{_digits(frame)}f" * 3
    with open(path, "w", encoding="ascii", newline="\n") as out:
        out.write(f"# {_shift(frame)}\n")
        for building in present(buildings):
            out.write(f"o {building.word}\n")
            for material, used, faces in building.by_material():
                line = (
                    position
                    + "".join(f" {(c / 255) ** (1 / GAMMA):.3f}" for c in MATERIALS[material][:3])
                    + "\n"
                )
                out.write(
                    line * len(used) % tuple((building.xyz[used] - frame.origin).ravel().tolist())
                )
                out.write("f %d %d %d\n" * len(faces) % tuple((faces + first).ravel().tolist()))
                first += len(used)


def write_glb(buildings: Iterable[Triangles | None], frame: CoordinateFrame, path: str) -> None:
    """A node per building, Y up and in metres. Its vertices are relative to its own corner, so that nothing jitters."""
    materials = {
        k: PBRMaterial(k, baseColorFactor=rgba, metallicFactor=0.0) for k, rgba in MATERIALS.items()
    }
    scene, labels = (
        trimesh.Scene(base_frame="town", metadata={"origin": list(frame.origin), "crs": frame.crs}),
        {},
    )
    for k, building in enumerate(present(buildings)):
        vertices = (building.xyz - frame.origin) * frame.units.xyz @ Y_UP
        scene.graph.update(frame_to=str(k), translation=(corner := np.floor(vertices.min(axis=0))))
        labels[str(k)] = {
            "name": building.id,
            "extras": {"id": building.id, "attributes": building.properties},
        }
        for kind, used, faces in building.by_material():
            visual = TextureVisuals(material=materials[kind])
            part = trimesh.Trimesh(vertices[used] - corner, faces, visual=visual, process=False)
            scene.add_geometry(
                part, node_name=f"{k} {kind}", geom_name=f"{k} {kind}", parent_node_name=str(k)
            )
            labels[f"{k} {kind}"] = {"name": f"{building.id} {kind}"}

    def label(
        tree: dict[str, Any],
    ) -> None:  # trimesh tells nodes apart by name, and an id may be any text
        for named in (*tree["nodes"], *tree["meshes"]):
            named.update(labels.get(named.get("name"), {}))

    with open(path, "wb") as out:
        out.write(
            trimesh.exchange.gltf.export_glb(scene, include_normals=False, tree_postprocessor=label)
        )


def write_ply(buildings: Iterable[Triangles | None], frame: CoordinateFrame, path: str) -> None:
    """Binary. Each face has the number of its building, and comments give the origin and each number's id."""
    found, first = list(present(buildings)), 0
    layout = np.dtype([("count", "u1"), ("corners", "<i4", 3), ("building", "<i4")])
    header = [
        *("ply", "format binary_little_endian 1.0", f"comment {_shift(frame)}"),
        *(
            f"comment building {k} {each.word.replace('_', '%5F')}" for k, each in enumerate(found)
        ),  # no "end_header"
        f"element vertex {sum(len(each.xyz) for each in found)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {sum(len(each.faces) for each in found)}",
        *("property list uchar int vertex_indices", "property int building", "end_header\n"),
    ]
    with open(path, "wb") as out:
        out.write("\n".join(header).encode())
        out.writelines((each.xyz - frame.origin).astype("<f8").tobytes() for each in found)
        for k, building in enumerate(found):
            faces = np.empty(len(building.faces), layout)
            faces["count"], faces["corners"], faces["building"] = 3, building.faces + first, k
            out.write(faces.tobytes())
            first += len(building.xyz)


def write_stl(buildings: Iterable[Triangles | None], frame: CoordinateFrame, path: str) -> None:
    """As text, in which each building is a solid of its own. Binary STL would fuse a terrace into one."""
    facet = (
        "facet normal %.6f %.6f %.6f\nouter loop\n"
        + ("vertex" + f" %.{_digits(frame)}f" * 3 + "\n") * 3
    )
    with open(path, "w", encoding="ascii", newline="\n") as out:
        for building in present(buildings):
            mesh = trimesh.Trimesh(building.xyz - frame.origin, building.faces, process=False)
            rows = np.hstack([mesh.face_normals, mesh.triangles.reshape(-1, 9)]).tolist()
            name = (
                building.word.replace("solid", "soli%64")
                .replace("vertex", "verte%78")
                .replace("normal", "norma%6C")
            )
            out.write(f"solid {name} {_shift(frame)}\n")
            out.writelines(facet % tuple(row) + "endloop\nendfacet\n" for row in rows)
            out.write("endsolid\n")


def _shift(frame: CoordinateFrame) -> str:
    x, y, z = frame.origin
    return f"origin {x:.0f} {y:.0f} {z:.0f} {frame.crs if (frame.crs or '').startswith('EPSG') else ''}".strip()


def _digits(frame: CoordinateFrame) -> int:
    return 3 if frame.units == (1, 1) else 5
