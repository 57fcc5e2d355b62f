"""Write triangle meshes as OBJ, GLB, PLY and STL, with the highest LoD of every building.

These formats have no CRS, and viewers hold their coordinates as 32-bit floats. The vertices are
therefore relative to an origin, which each file states.

trimesh writes plain OBJ and GLB. It takes a whole scene at once, so those files are built in
memory. Its exporters cannot write the other three as they are needed:

- For PLY it rounds the vertices to 32-bit floats, and takes no comments for the origin and the ids.
- For STL it prints up to 17 digits of every number, and drops a name of over 80 characters.
- For OBJ with colours it counts the vertices from 1 in every call, so it cannot write a landscape
  one object at a time. It also rounds the colours to bytes.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote

import numpy as np
import trimesh
from trimesh.exchange.gltf import export_glb
from trimesh.exchange.obj import export_obj
from trimesh.visual import TextureVisuals
from trimesh.visual.material import PBRMaterial

from dsmbuild.building import Building
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.output import NothingToWrite
from dsmbuild.landform import LAND_COLOURS, Landform
from dsmbuild.model import METRES, Floats, Ints, Mask

#: A colour as it is displayed, raised to this power, is the linear colour that glTF wants.
DISPLAY_GAMMA = 2.2
#: The linear RGBA colour of each material of a building, from 0 to 255.
BUILDING_MATERIALS = {"roof": (171, 45, 25, 255), "wall": (205, 195, 170, 255)}
#: Multiplying a row (east, north, up) by this matrix gives glTF's axes: (east, up, south).
Z_UP_TO_Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
#: The bytes of one face of a PLY file, as its header declares them.
PLY_FACE_DTYPE = np.dtype([("count", "u1"), ("corners", "<i4", 3), ("building", "<i4")])
#: Readers of STL search for these words, so an id has one letter of each percent-encoded.
STL_KEYWORD_ESCAPES = {"solid": "soli%64", "vertex": "verte%78", "normal": "norma%6C"}

EncodedT = TypeVar("EncodedT")


class EncodedMesh(NamedTuple):
    """The triangles of one building, or of another object of a landscape.

    Attributes
    ----------
    id : str
        The building's id.
    xyz : (n, 3) array
        The vertices in map coordinates.
    faces : (t, 3) int array
        The vertices of each triangle.
    is_roof : (t,) bool array
        Which triangles belong to a roof.
    properties : dict
        The building's attributes.
    land_class : str or None
        The object's class in a landscape, or None for a building.
    """

    id: str
    xyz: Floats
    faces: Ints
    is_roof: Mask
    properties: dict[str, Any]
    land_class: str | None = None

    @property
    def quoted_id(self) -> str:
        """The id, percent-encoded so that it is one word on one line."""
        return quote(self.id, safe="")

    def split_by_material(self) -> Iterator[tuple[str, Floats, Ints]]:
        """Yield the name of each material, with the vertices and faces of a mesh of its own."""
        other_material = f"class {self.land_class}" if self.land_class else "wall"
        for material, chosen in (("roof", self.is_roof), (other_material, ~self.is_roof)):
            if chosen.any():
                used, faces = np.unique(self.faces[chosen].ravel(), return_inverse=True)
                yield material, self.xyz[used], faces.reshape(-1, 3)


def encode(building: Building) -> EncodedMesh | None:
    """Return the triangles of a building, or None if it has no solid."""
    xyz, faces, is_roof = building.triangles()
    if len(faces) == 0:
        return None
    return EncodedMesh(
        id=building.id,
        xyz=xyz,
        faces=faces,
        is_roof=is_roof,
        properties=building.properties,
        land_class=building.kind if isinstance(building, Landform) else None,
    )


def with_solids(buildings: Iterable[EncodedT | None]) -> Iterator[EncodedT]:
    """Yield the encoded buildings that are not None. Raise `NothingToWrite` if all of them are."""
    is_empty = True
    for building in buildings:
        if building is not None:
            is_empty = False
            yield building
    if is_empty:
        raise NothingToWrite(
            "no building has a solid, so there is nothing to write; "
            "CityJSON output gives the reasons"
        )


def write_obj(buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str) -> None:
    """Write an object per building, with Z up. The first line states the origin."""
    scene = trimesh.Scene()
    for building in with_solids(buildings):
        name = building.quoted_id
        vertices = building.xyz - frame.origin
        mesh = trimesh.Trimesh(vertices, building.faces, metadata={"name": name}, process=False)
        scene.add_geometry(mesh, geom_name=name)
    text = export_obj(
        scene,
        include_normals=False,
        include_color=False,
        digits=_decimals(frame),
        header=origin_note(frame),
    )
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        out.write(text)


def write_coloured_obj(
    buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str
) -> None:
    """Write as `write_obj` does, with a colour after each vertex, which needs no second file."""
    colours = {name: _obj_colour(rgba) for name, rgba in all_materials().items()}
    position = position_template(frame)
    first_vertex = 1
    with open(path, "w", encoding="ascii", newline="\n") as out:
        out.write(f"# {origin_note(frame)}\n")
        for building in with_solids(buildings):
            out.write(f"o {building.quoted_id}\n")
            for material, xyz, faces in building.split_by_material():
                out.write(format_rows(f"v {position} {colours[material]}\n", xyz - frame.origin))
                out.write(format_rows("f %d %d %d\n", faces + first_vertex))
                first_vertex += len(xyz)


def write_glb(buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str) -> None:
    """Write a node per building, with a child per material, in metres and with Y up.

    The vertices of a building are relative to its own corner, so that it does not jitter in a
    viewer however far it is from the origin.
    """
    materials = {
        name: PBRMaterial(name, baseColorFactor=rgba, metallicFactor=0.0)
        for name, rgba in all_materials().items()
    }
    metadata = {"origin": list(frame.origin), "crs": frame.crs}
    scene = trimesh.Scene(base_frame="town", metadata=metadata)
    # trimesh tells nodes apart by name, but an id may be any text. So the nodes are numbered here,
    # and get their real names from these labels during the export.
    labels: dict[str, dict[str, Any]] = {}
    for number, building in enumerate(with_solids(buildings)):
        node = str(number)
        corner = np.floor(to_gltf_axes(building.xyz, frame).min(axis=0))
        scene.graph.update(frame_to=node, translation=corner)
        extras = {"id": building.id, "attributes": building.properties}
        labels[node] = {"name": building.id, "extras": extras}
        for material, xyz, faces in building.split_by_material():
            child = f"{node} {material}"
            vertices = to_gltf_axes(xyz, frame) - corner
            visual = TextureVisuals(material=materials[material])
            mesh = trimesh.Trimesh(vertices, faces, visual=visual, process=False)
            scene.add_geometry(mesh, node_name=child, geom_name=child, parent_node_name=node)
            labels[child] = {"name": f"{building.id} {material}"}

    def apply_labels(tree: dict[str, Any]) -> None:
        for item in (*tree["nodes"], *tree["meshes"]):
            item.update(labels.get(item.get("name"), {}))

    with open(path, "wb") as out:
        out.write(export_glb(scene, include_normals=False, tree_postprocessor=apply_labels))


def write_ply(buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str) -> None:
    """Write binary PLY, in which each face has the number of its building."""
    meshes = list(with_solids(buildings))
    with open(path, "wb") as out:
        out.write(_ply_header(meshes, frame).encode())
        for mesh in meshes:
            out.write((mesh.xyz - frame.origin).astype("<f8").tobytes())
        first_vertex = 0
        for number, mesh in enumerate(meshes):
            faces = np.empty(len(mesh.faces), PLY_FACE_DTYPE)
            faces["count"] = 3
            faces["corners"] = mesh.faces + first_vertex
            faces["building"] = number
            out.write(faces.tobytes())
            first_vertex += len(mesh.xyz)


def write_stl(buildings: Iterable[EncodedMesh | None], frame: CoordinateFrame, path: str) -> None:
    """Write STL as text, with a solid per building. Binary STL would fuse a terrace into one."""
    vertex = f"vertex {position_template(frame)}\n"
    facet = f"facet normal %.6f %.6f %.6f\nouter loop\n{vertex * 3}endloop\nendfacet\n"
    with open(path, "w", encoding="ascii", newline="\n") as out:
        for building in with_solids(buildings):
            name = building.quoted_id
            for keyword, escaped in STL_KEYWORD_ESCAPES.items():
                name = name.replace(keyword, escaped)
            mesh = trimesh.Trimesh(building.xyz - frame.origin, building.faces, process=False)
            facets = np.hstack([mesh.face_normals, mesh.triangles.reshape(-1, 9)])
            out.write(f"solid {name} {origin_note(frame)}\n")
            out.write(format_rows(facet, facets))
            out.write("endsolid\n")


def _ply_header(meshes: list[EncodedMesh], frame: CoordinateFrame) -> str:
    """Return the header of a PLY file. Its comments give the origin and each building's id."""
    lines = ["ply", "format binary_little_endian 1.0", f"comment {origin_note(frame)}"]
    for number, mesh in enumerate(meshes):
        # Without underscores, an id cannot be taken for "end_header".
        name = mesh.quoted_id.replace("_", "%5F")
        lines.append(f"comment building {number} {name}")
    lines += [
        f"element vertex {sum(len(mesh.xyz) for mesh in meshes)}",
        "property double x",
        "property double y",
        "property double z",
        f"element face {sum(len(mesh.faces) for mesh in meshes)}",
        "property list uchar int vertex_indices",
        "property int building",
        "end_header",
    ]
    return "\n".join(lines) + "\n"


def all_materials() -> dict[str, tuple[int, ...]]:
    """Return the linear RGBA colours of buildings and of the classes of a landscape."""
    materials: dict[str, tuple[int, ...]] = dict(BUILDING_MATERIALS)
    for land_class, rgb in LAND_COLOURS.items():
        linear = [round(255 * (channel / 255) ** DISPLAY_GAMMA) for channel in rgb]
        materials[f"class {land_class}"] = (*linear, 255)
    return materials


def _obj_colour(rgba: tuple[int, ...]) -> str:
    """Return a linear colour as OBJ has it: red, green and blue as displayed, from 0 to 1."""
    return " ".join(f"{(channel / 255) ** (1 / DISPLAY_GAMMA):.3f}" for channel in rgba[:3])


def to_gltf_axes(xyz: Floats, frame: CoordinateFrame) -> Floats:
    """Return map coordinates as metres from the origin, with Y up."""
    return ((xyz - frame.origin) * frame.units.xyz) @ Z_UP_TO_Y_UP


def origin_note(frame: CoordinateFrame) -> str:
    """Return the text that states the origin to add to every vertex, and any EPSG code."""
    x, y, z = frame.origin
    note = f"origin {x:.0f} {y:.0f} {z:.0f}"
    if frame.crs and frame.crs.startswith("EPSG"):
        note += f" {frame.crs}"
    return note


def _decimals(frame: CoordinateFrame) -> int:
    """Return the number of decimals that keeps the millimetres of a coordinate."""
    return 3 if frame.units == METRES else 5


def position_template(frame: CoordinateFrame) -> str:
    """Return the %-template of the x, y and z of a vertex."""
    return " ".join([f"%.{_decimals(frame)}f"] * 3)


def format_rows(template: str, rows: np.ndarray) -> str:
    """Fill in a %-template once for each row of an array, and return the joined text."""
    return (template * len(rows)) % tuple(rows.ravel().tolist())
