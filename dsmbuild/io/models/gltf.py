"""A binary glTF whose triangles belong to features, with a table of their properties, as 3D Tiles 1.1 has it."""

import re
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.mesh import COLOURS
from dsmbuild.io.table import Row, as_text
from dsmbuild.model import Floats, Ints, Mask

FLOAT, ARRAY_BUFFER = 5126, 34962
NO_NUMBER = -3.4e38
NUMBER: dict[str, Any] = {"type": "SCALAR", "componentType": "FLOAT64", "noData": NO_NUMBER}
TEXT: dict[str, Any] = {"type": "STRING", "noData": ""}


class _Buffer:
    def __init__(self) -> None:
        self.data, self.views, self.accessors = (
            bytearray(),
            list[dict[str, Any]](),
            list[dict[str, Any]](),
        )

    def view(self, data: bytes, **more: int) -> int:
        self.views.append(
            {"buffer": 0, "byteOffset": len(self.data), "byteLength": len(data)} | more
        )
        self.data += data + bytes(-len(data) % 8)
        return len(self.views) - 1

    def accessor(self, values: np.ndarray) -> int:
        values = values.astype("<f4").reshape(len(values), -1)
        layout = {
            "componentType": FLOAT,
            "count": len(values),
            "type": "VEC3" if values.shape[1] == 3 else "SCALAR",
        }
        limits = {"min": values.min(axis=0).tolist(), "max": values.max(axis=0).tolist()}
        self.accessors.append(
            {"bufferView": self.view(values.tobytes(), target=ARRAY_BUFFER)} | layout | limits
        )
        return len(self.accessors) - 1


def feature_glb(
    corners: Floats, is_roof: Mask, features: Ints, rows: list[Row], columns: Mapping[str, bool]
) -> bytes:
    """`corners` (t, 3, 3) are Y up, and `features` (t,) are places in `rows`. `columns` says which hold numbers."""
    buffer, primitives = _Buffer(), []
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    for material, chosen in enumerate((is_roof & (lengths > 0), ~is_roof & (lengths > 0))):
        if chosen.any():
            attributes = {
                "POSITION": buffer.accessor(corners[chosen].reshape(-1, 3)),
                "NORMAL": buffer.accessor(
                    (normals[chosen] / lengths[chosen, None]).repeat(3, axis=0)
                ),
                "_FEATURE_ID_0": buffer.accessor(features[chosen].repeat(3)),
            }
            ids = {
                "featureCount": len(np.unique(features[chosen])),
                "attribute": 0,
                "propertyTable": 0,
            }
            extensions = {"EXT_mesh_features": {"featureIds": [ids]}}
            primitives.append(
                {"attributes": attributes, "material": material, "extensions": extensions}
            )
    metadata = _metadata(rows, columns, buffer)
    tree = {
        "asset": {"version": "2.0", "generator": "dsmbuild"},
        "extensionsUsed": ["EXT_mesh_features", "EXT_structural_metadata"],
        "extensions": {"EXT_structural_metadata": metadata},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": primitives}],
        "materials": [
            {
                "name": name,
                "pbrMetallicRoughness": {
                    "baseColorFactor": [c / 255 for c in rgba],
                    "metallicFactor": 0,
                },
            }
            for name, rgba in COLOURS.items()
        ],
        "accessors": buffer.accessors,
        "bufferViews": buffer.views,
        "buffers": [{"byteLength": len(buffer.data)}],
    }
    text = dumps(tree, separators=(",", ":")).encode()
    text += b" " * ((4 - len(text)) % 8)  # so that the binary chunk starts on a multiple of eight
    chunks = (
        struct.pack("<I4s", len(text), b"JSON")
        + text
        + struct.pack("<I4s", len(buffer.data), b"BIN")
        + buffer.data
    )
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks


def _metadata(rows: list[Row], columns: Mapping[str, bool], buffer: _Buffer) -> dict[str, Any]:
    """Every tile declares all columns. It stores none that is empty there, since a buffer view cannot be."""
    declared: dict[str, Any] = {}
    stored: dict[str, Any] = {}
    for name, is_number in columns.items():
        key = re.sub(r"^(?![A-Za-z_])|[^A-Za-z0-9_]", "_", name)
        while key in declared:
            key += "_"
        # Booleans are text too, since they could not be missing otherwise.
        declared[key] = (NUMBER if is_number else TEXT) | ({"name": name} if name else {})
        values = [row.get(name) for row in rows]
        if all(value in (None, "") for value in values):
            continue
        if is_number:
            numbers = np.array([NO_NUMBER if value is None else value for value in values], "<f8")
            stored[key] = {"values": buffer.view(numbers.tobytes())}
        else:
            texts = [
                b"" if value is None else as_text(value).encode(errors="replace")
                for value in values
            ]
            offsets = np.cumsum([0, *map(len, texts)]).astype("<u4")
            stored[key] = {
                "values": buffer.view(b"".join(texts)),
                "stringOffsets": buffer.view(offsets.tobytes()),
            }
    return {
        "schema": {"id": "dsmbuild", "classes": {"building": {"properties": declared}}},
        "propertyTables": [{"class": "building", "count": len(rows), "properties": stored}],
    }
