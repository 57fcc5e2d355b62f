"""Build the binary glTF (GLB) of one tile of 3D Tiles 1.1.

Two extensions of glTF tie the triangles to their buildings. `EXT_mesh_features` gives each vertex
the number of its feature, and `EXT_structural_metadata` holds a table with a row for each feature.
"""

import io
import re
import shutil
import struct
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from dsmbuild.errors import OutputError
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.mesh import BUILDING_MATERIALS
from dsmbuild.io.table import TableRow, as_text
from dsmbuild.model import Floats, Ints, Mask

#: The code of glTF for components that are 32-bit floats.
GLTF_FLOAT = 5126
#: The code of glTF for a buffer view that holds vertex attributes.
GLTF_ARRAY_BUFFER = 34962
#: The code of glTF for components that are unsigned 32-bit integers.
GLTF_UNSIGNED_INT = 5125
#: The code of glTF for a buffer view that holds the indices of triangles.
GLTF_ELEMENT_ARRAY_BUFFER = 34963
#: The type of an accessor, by the number of its components.
GLTF_ACCESSOR_TYPES = {1: "SCALAR", 2: "VEC2", 3: "VEC3"}
#: A GLB file states its size in 32 bits, so it has fewer bytes than this.
GLB_SIZE_LIMIT = 2**32
#: Binary data starts on a multiple of this many bytes, which is the size of a 64-bit number.
GLB_ALIGNMENT = 8
#: The bytes in the header of a GLB file.
GLB_HEADER_SIZE = 12
#: The bytes in the header of each of its chunks.
GLB_CHUNK_HEADER_SIZE = 8
#: This value stands for a missing number in the table.
GLTF_MISSING_NUMBER = -3.4e38


class BinaryChunk:
    """The binary data of a GLB file, with the buffer views and accessors that describe it.

    The data waits in `spool`, which is an empty file or buffer.
    """

    def __init__(self, spool: IO[bytes]) -> None:
        self.spool = spool
        self.size = 0
        self.views: list[dict[str, Any]] = []
        self.accessors: list[dict[str, Any]] = []

    def add_view(self, data: bytes, **members: int) -> int:
        """Append some bytes, and return the index of their buffer view."""
        view = {"buffer": 0, "byteOffset": self.size, "byteLength": len(data)}
        self.views.append(view | members)
        padding = bytes(-len(data) % GLB_ALIGNMENT)
        self.size += self.spool.write(data + padding)
        return len(self.views) - 1

    def add_accessor(self, values: np.ndarray) -> int:
        """Append a vertex attribute, (n,), (n, 2) or (n, 3), and return its accessor's index."""
        values = values.astype("<f4").reshape(len(values), -1)
        accessor = {
            "bufferView": self.add_view(values.tobytes(), target=GLTF_ARRAY_BUFFER),
            "componentType": GLTF_FLOAT,
            "count": len(values),
            "type": GLTF_ACCESSOR_TYPES[values.shape[1]],
            "min": values.min(axis=0).tolist(),
            "max": values.max(axis=0).tolist(),
        }
        self.accessors.append(accessor)
        return len(self.accessors) - 1

    def add_indices(self, indices: Ints) -> int:
        """Append the vertices of some triangles, and return the index of their accessor."""
        view = self.add_view(indices.astype("<u4").tobytes(), target=GLTF_ELEMENT_ARRAY_BUFFER)
        accessor = {"bufferView": view, "componentType": GLTF_UNSIGNED_INT, "count": indices.size}
        self.accessors.append(accessor | {"type": "SCALAR"})
        return len(self.accessors) - 1


def write_feature_glb(
    corners: Floats,
    is_roof: Mask,
    features: Ints,
    rows: list[TableRow],
    columns: Mapping[str, bool],
    path: str,
) -> None:
    """Write a GLB file with some triangles and the table of their buildings.

    Parameters
    ----------
    corners : (t, 3, 3) array
        The corners of the triangles in metres, with Y up.
    is_roof : (t,) bool array
        Which triangles get the roof's material. The others get the wall's.
    features : (t,) int array
        The index in `rows` of each triangle's building.
    rows : list of dict
        The attributes of each building.
    columns : mapping
        The columns of the table, and whether each holds numbers.
    path : str
        The file to write.
    """
    binary = BinaryChunk(io.BytesIO())
    primitives = []
    # This is the order of BUILDING_MATERIALS.
    for material, chosen in enumerate((is_roof, ~is_roof)):
        primitives += feature_primitive(binary, corners[chosen], features[chosen], material)
    tree = feature_tree(binary, primitives, rows, columns)
    tree["materials"] = [matt_material(name, rgba) for name, rgba in BUILDING_MATERIALS.items()]
    write_glb_file(tree, binary, path)


def feature_tree(
    binary: BinaryChunk,
    primitives: list[dict[str, Any]],
    rows: list[TableRow],
    columns: Mapping[str, bool],
) -> dict[str, Any]:
    """Store the table of a tile, and return its JSON without the materials and the buffers."""
    return {
        "asset": {"version": "2.0", "generator": "dsmbuild"},
        "extensionsUsed": ["EXT_mesh_features", "EXT_structural_metadata"],
        "extensions": {"EXT_structural_metadata": _add_table(binary, rows, columns)},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": primitives}],
    }


def feature_primitive(
    binary: BinaryChunk, corners: Floats, features: Ints, material: int, uv: Floats | None = None
) -> list[dict[str, Any]]:
    """Store the triangles that have an area, and return a list of their one primitive, or of none.

    `uv` (t, 3, 2) are the texture coordinates of the `corners`, if the material has a texture.
    """
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    chosen = lengths > 0
    if not chosen.any():
        return []
    unit_normals = normals[chosen] / lengths[chosen, None]
    attributes = {
        "POSITION": binary.add_accessor(corners[chosen].reshape(-1, 3)),
        "NORMAL": binary.add_accessor(unit_normals.repeat(3, axis=0)),
        "_FEATURE_ID_0": binary.add_accessor(features[chosen].repeat(3)),
    }
    if uv is not None:
        attributes["TEXCOORD_0"] = binary.add_accessor(uv[chosen].reshape(-1, 2))
    feature_count = len(np.unique(features[chosen]))
    feature_ids = {"featureCount": feature_count, "attribute": 0, "propertyTable": 0}
    extensions = {"EXT_mesh_features": {"featureIds": [feature_ids]}}
    return [{"attributes": attributes, "material": material, "extensions": extensions}]


def matt_material(name: str, rgba: tuple[int, ...]) -> dict[str, Any]:
    """Return a material without any shine, for a linear colour from 0 to 255."""
    colour = [channel / 255 for channel in rgba]
    return {"name": name, "pbrMetallicRoughness": {"baseColorFactor": colour, "metallicFactor": 0}}


def _add_table(
    binary: BinaryChunk, rows: list[TableRow], columns: Mapping[str, bool]
) -> dict[str, Any]:
    """Store the attributes, and return the schema and the table that describe them.

    Every tile declares all columns. It does not store a column that has no value in this tile,
    because a buffer view cannot be empty.
    """
    declared: dict[str, Any] = {}
    stored: dict[str, Any] = {}
    for name, is_number in columns.items():
        # A key has only letters, digits and underscores, and does not start with a digit.
        key = re.sub(r"^(?![A-Za-z_])|[^A-Za-z0-9_]", "_", name)
        while key in declared:
            key += "_"
        declared[key] = _declare_column(name, is_number)
        values = [row.get(name) for row in rows]
        if all(value in (None, "") for value in values):
            continue
        stored[key] = _add_numbers(binary, values) if is_number else _add_texts(binary, values)
    return {
        "schema": {"id": "dsmbuild", "classes": {"building": {"properties": declared}}},
        "propertyTables": [{"class": "building", "count": len(rows), "properties": stored}],
    }


def _declare_column(name: str, is_number: bool) -> dict[str, Any]:
    """Return a column's entry in the schema. Booleans are text, or they could not be missing."""
    if is_number:
        column = {"type": "SCALAR", "componentType": "FLOAT64", "noData": GLTF_MISSING_NUMBER}
    else:
        column = {"type": "STRING", "noData": ""}
    if name:
        column["name"] = name
    return column


def _add_numbers(binary: BinaryChunk, values: list[Any]) -> dict[str, int]:
    numbers = [GLTF_MISSING_NUMBER if value is None else value for value in values]
    return {"values": binary.add_view(np.array(numbers, "<f8").tobytes())}


def _add_texts(binary: BinaryChunk, values: list[Any]) -> dict[str, int]:
    texts = [b"" if value is None else as_text(value).encode(errors="replace") for value in values]
    offsets = np.cumsum([0, *map(len, texts)]).astype("<u4")
    return {
        "values": binary.add_view(b"".join(texts)),
        "stringOffsets": binary.add_view(offsets.tobytes()),
    }


def write_glb_file(tree: dict[str, Any], binary: BinaryChunk, path: str) -> None:
    """Write a header, a chunk with the JSON and its description of the data, and that data."""
    buffers = {
        "accessors": binary.accessors,
        "bufferViews": binary.views,
        "buffers": [{"byteLength": binary.size}],
    }
    text = dumps(tree | buffers, separators=(",", ":")).encode()
    # Spaces after the JSON align the binary data.
    headers_size = GLB_HEADER_SIZE + 2 * GLB_CHUNK_HEADER_SIZE
    text += b" " * (-(headers_size + len(text)) % GLB_ALIGNMENT)
    size = headers_size + len(text) + binary.size
    if size >= GLB_SIZE_LIMIT:
        raise OutputError(
            "a GLB file cannot hold more than 4 GB; write a folder with a smaller --tile-size"
        )
    with open(path, "wb") as out:
        out.write(struct.pack("<4sII", b"glTF", 2, size))
        out.write(struct.pack("<I4s", len(text), b"JSON") + text)
        out.write(struct.pack("<I4s", binary.size, b"BIN"))
        binary.spool.seek(0)
        shutil.copyfileobj(binary.spool, out)
