"""The table of attributes in 3D Tiles, and their heights on the globe."""

import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio import Affine

import dsmbuild
from tests.io.inputs.twins import OUTLINES, TRANSFORM, raster, vector
from tests.support import AREA


def read_glb(path):
    """Return the JSON and the binary data of a GLB file."""
    data = Path(path).read_bytes()
    size = struct.unpack_from("<I", data, 12)[0]
    return json.loads(data[20 : 20 + size]), data[28 + size :]


@pytest.mark.slow
@pytest.mark.parametrize("is_converted", [False, True])
def test_all_tiles_have_one_schema_and_buffers_of_the_right_length(tmp_path, is_converted):
    values = [
        {"never": None, "rarely": 2.5 if k == 3 else None, "mixed": "x" if k == 7 else k}
        for k in range(20)
    ]
    footprints = [
        dsmbuild.Footprint(str(number), outline, attributes)
        for number, (outline, attributes) in enumerate(zip(OUTLINES, values))
    ]
    buildings = dsmbuild.reconstruct(AREA, footprints, tile_size=3)
    if is_converted:
        dsmbuild.write(list(buildings), tmp_path / "tileset.json", tile_size=3)
    else:
        buildings.write(tmp_path / "tileset.json")
    schemas = []
    for tree, data in map(read_glb, tmp_path.glob("*.glb")):
        metadata = tree["extensions"]["EXT_structural_metadata"]
        views = tree["bufferViews"]
        schemas.append(metadata["schema"]["classes"]["building"]["properties"])
        (table,) = metadata["propertyTables"]
        for column in table["properties"].values():
            length = 8 * table["count"]
            if "stringOffsets" in column:
                start = views[column["stringOffsets"]]["byteOffset"]
                offsets = np.frombuffer(data, "<u4", count=table["count"] + 1, offset=start)
                length = offsets[-1]
            assert views[column["values"]]["byteLength"] == length > 0
    assert len(schemas) > 5
    assert all(schema == schemas[0] for schema in schemas)
    types = [schemas[0][name]["type"] for name in ("never", "rarely", "mixed", "h_measured")]
    assert types == ["STRING", "SCALAR", "STRING", "SCALAR"]


@pytest.mark.slow
def test_the_geoid_of_a_compound_crs_without_a_code_is_used(cli):
    os.mkdir("grids")
    undulations = np.full((19, 37), 45, np.float32)
    layout = {"crs": "EPSG:4326", "nodata": None, "descriptions": ["geoid_undulation"]}
    raster("grids/us_nga_egm96_15.tif", undulations, Affine(10, 0, -185, 0, -10, 95), **layout)
    shift = 450_000, 5_300_000
    moved = Affine(*TRANSFORM[:2], TRANSFORM.c + shift[0], *TRANSFORM[3:5], TRANSFORM.f + shift[1])
    raster("dsm.tif", transform=moved, crs="EPSG:32631+5773")
    vector("a.gpkg", shapely.transform(OUTLINES[:1], lambda xy: xy + shift), {}, "EPSG:32631")
    script = """
import dsmbuild
dsmbuild.reconstruct("dsm.tif", "a.gpkg").write("run/tileset.json")
buildings = list(dsmbuild.reconstruct("dsm.tif", "a.gpkg"))
dsmbuild.write(buildings, "write/tileset.json")
dsmbuild.write(buildings, "a.json")
dsmbuild.write(dsmbuild.read("a.json", crs="EPSG:32631+5773"), "read/tileset.json")
print(buildings[0].floor)
"""
    env = os.environ | {"PROJ_USER_WRITABLE_DIRECTORY": os.path.abspath("grids")}
    floor = float(subprocess.check_output([sys.executable, "-c", script], env=env))
    for folder in ("run", "write", "read"):
        tileset = json.loads(Path(folder, "tileset.json").read_text())
        region = tileset["root"]["boundingVolume"]["region"]
        assert region[4] == pytest.approx(floor + 45, abs=0.01)
