"""Build the binary glTF (GLB) of one tile of 3D Tiles 1.1.

Two extensions of glTF tie the triangles to their buildings. `EXT_mesh_features` gives each vertex
the number of its feature, and `EXT_structural_metadata` holds a table with a row for each feature.
"""

import re
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.mesh import BUILDING_MATERIALS
from dsmbuild.io.table import TableRow, as_text
from dsmbuild.model import Floats, Ints, Mask

#: The code of glTF for components that are 32-bit floats.
GLTF_FLOAT = 5126
#: The code of glTF for a buffer view that holds vertex attributes.
GLTF_ARRAY_BUFFER = 34962
#: Binary data starts on a multiple of this many bytes, which is the size of a 64-bit number.
GLB_ALIGNMENT = 8
#: The bytes in the header of a GLB file.
GLB_HEADER_SIZE = 12
#: The bytes in the header of each of its chunks.
GLB_CHUNK_HEADER_SIZE = 8
#: This value stands for a missing number in the table.
GLTF_MISSING_NUMBER = -3.4e38


class _BinaryChunk:
    """The binary data of a GLB file, with the buffer views and accessors that describe it."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.views: list[dict[str, Any]] = []
        self.accessors: list[dict[str, Any]] = []

    def add_view(self, data: bytes, **members: int) -> int:
        """Append some bytes, and return the index of their buffer view."""
        view = {"buffer": 0, "byteOffset": len(self.data), "byteLength": len(data)}
        self.views.append(view | members)
        padding = bytes(-len(data) % GLB_ALIGNMENT)
        self.data += data + padding
        return len(self.views) - 1

    def add_accessor(self, values: np.ndarray) -> int:
        """Append a vertex attribute, (n,) or (n, 3), and return the index of its accessor."""
        values = values.astype("<f4").reshape(len(values), -1)
        accessor = {
            "bufferView": self.add_view(values.tobytes(), target=GLTF_ARRAY_BUFFER),
            "componentType": GLTF_FLOAT,
            "count": len(values),
            "type": "VEC3" if values.shape[1] == 3 else "SCALAR",
            "min": values.min(axis=0).tolist(),
            "max": values.max(axis=0).tolist(),
        }
        self.accessors.append(accessor)
        return len(self.accessors) - 1


def feature_glb(
    corners: Floats,
    is_roof: Mask,
    features: Ints,
    rows: list[TableRow],
    columns: Mapping[str, bool],
) -> bytes:
    """Return a GLB file with some triangles and the table of their buildings.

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
    """
    binary = _BinaryChunk()
    primitives = _add_primitives(binary, corners, is_roof, features)
    metadata = _add_table(binary, rows, columns)
    tree = {
        "asset": {"version": "2.0", "generator": "dsmbuild"},
        "extensionsUsed": ["EXT_mesh_features", "EXT_structural_metadata"],
        "extensions": {"EXT_structural_metadata": metadata},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": primitives}],
        "materials": [_material(name, rgba) for name, rgba in BUILDING_MATERIALS.items()],
        "accessors": binary.accessors,
        "bufferViews": binary.views,
        "buffers": [{"byteLength": len(binary.data)}],
    }
    return _pack_glb(tree, bytes(binary.data))


def _add_primitives(
    binary: _BinaryChunk, corners: Floats, is_roof: Mask, features: Ints
) -> list[dict[str, Any]]:
    """Store the triangles that have an area, and return a primitive for roofs and one for walls."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    primitives = []
    # This is the order of BUILDING_MATERIALS.
    for material, has_material in enumerate((is_roof, ~is_roof)):
        chosen = has_material & (lengths > 0)
        if not chosen.any():
            continue
        unit_normals = normals[chosen] / lengths[chosen, None]
        attributes = {
            "POSITION": binary.add_accessor(corners[chosen].reshape(-1, 3)),
            "NORMAL": binary.add_accessor(unit_normals.repeat(3, axis=0)),
            "_FEATURE_ID_0": binary.add_accessor(features[chosen].repeat(3)),
        }
        feature_count = len(np.unique(features[chosen]))
        feature_ids = {"featureCount": feature_count, "attribute": 0, "propertyTable": 0}
        extensions = {"EXT_mesh_features": {"featureIds": [feature_ids]}}
        primitives.append(
            {"attributes": attributes, "material": material, "extensions": extensions}
        )
    return primitives


def _material(name: str, rgba: tuple[int, ...]) -> dict[str, Any]:
    colour = [channel / 255 for channel in rgba]
    return {"name": name, "pbrMetallicRoughness": {"baseColorFactor": colour, "metallicFactor": 0}}


def _add_table(
    binary: _BinaryChunk, rows: list[TableRow], columns: Mapping[str, bool]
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


def _add_numbers(binary: _BinaryChunk, values: list[Any]) -> dict[str, int]:
    numbers = [GLTF_MISSING_NUMBER if value is None else value for value in values]
    return {"values": binary.add_view(np.array(numbers, "<f8").tobytes())}


def _add_texts(binary: _BinaryChunk, values: list[Any]) -> dict[str, int]:
    texts = [b"" if value is None else as_text(value).encode(errors="replace") for value in values]
    offsets = np.cumsum([0, *map(len, texts)]).astype("<u4")
    return {
        "values": binary.add_view(b"".join(texts)),
        "stringOffsets": binary.add_view(offsets.tobytes()),
    }


def _pack_glb(tree: dict[str, Any], data: bytes) -> bytes:
    """Return a GLB file: a header, a chunk of JSON, and a chunk of binary data."""
    text = dumps(tree, separators=(",", ":")).encode()
    # Spaces after the JSON align the binary data.
    data_start = GLB_HEADER_SIZE + 2 * GLB_CHUNK_HEADER_SIZE + len(text)
    text += b" " * (-data_start % GLB_ALIGNMENT)
    json_chunk = struct.pack("<I4s", len(text), b"JSON") + text
    binary_chunk = struct.pack("<I4s", len(data), b"BIN") + data
    size = GLB_HEADER_SIZE + len(json_chunk) + len(binary_chunk)
    return struct.pack("<4sII", b"glTF", 2, size) + json_chunk + binary_chunk
