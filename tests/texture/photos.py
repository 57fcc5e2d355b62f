"""Photos whose colours encode their own position, and the textured faces that others' readers see.

A reader returns a list of `(xy, uv, image)`, with a ring's corners on the map, their texture
coordinates from the bottom left, and an RGB array.
"""

import base64
import functools
import io
import json
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
import trimesh
from lxml import etree
from PIL import Image
from pyproj import Transformer
from rasterio.transform import from_origin

from tests.support import node

# Importing cjio makes the standard encoder round to six decimals, which would spoil other tests.
with mock.patch.dict(vars(json.encoder)):
    from cjio import cityjson

#: The sample town lies within these bounds.
TOWN = (154_970, 462_970, 155_145, 463_115)
#: A colour may be off by this many levels: two where pixels blunt a wave's crest, and JPEG's loss.
TOLERANCE = 5


def colour_at(x, y):
    """Red and green rise and fall by 15 levels a metre. Blue tells the far waves apart."""

    def wave(metres, half_period):
        return 8 + 240 * np.abs(metres / half_period % 2 - 1)

    return np.stack([wave(x, 16), wave(y, 16), wave(x + 2 * y, 500)], axis=-1)


def write_raster(path, bands, transform, crs="EPSG:28992", names=None, **profile):
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **size, **profile) as out:
        out.write(bands)
        if names:
            out.descriptions = names
    return str(path)


def position_bands(transform, shape, crs="EPSG:28992"):
    """The bands (3, rows, cols) of a photo that shows the RD coordinates of its pixels."""
    rows, cols = np.indices(shape) + 0.5
    a, b, c, d, e, f = transform[:6]
    x, y = a * cols + b * rows + c, d * cols + e * rows + f
    if crs != "EPSG:28992":
        x, y = Transformer.from_crs(crs, "EPSG:28992", always_xy=True).transform(x, y)
    return np.moveaxis(colour_at(x, y), -1, 0).round().astype(np.uint8)


def position_photo(path, bounds=TOWN, cell=0.25, crs="EPSG:28992"):
    """Write such a photo of some bounds in RD."""
    to_crs = Transformer.from_crs("EPSG:28992", crs, always_xy=True)
    left, bottom, right, top = to_crs.transform_bounds(*bounds)
    transform = from_origin(left, top, cell, cell)
    shape = (round((top - bottom) / cell), round((right - left) / cell))
    return write_raster(path, position_bands(transform, shape, crs), transform, crs)


def colour_errors(rings, metres_per_unit=1.0):
    """The largest error in levels at the corners and in the middle of each ring."""
    errors = []
    for xy, uv, image in rings:
        xy = np.vstack([xy, np.mean(xy, axis=0)]) * metres_per_unit
        uv = np.vstack([uv, np.mean(uv, axis=0)])
        assert ((uv > 0) & (uv < 1)).all()
        errors.append(np.abs(sample(image, uv) - colour_at(*xy.T)).max())
    return np.array(errors)


def texture_shift(rings):
    """The metres east and north by which the photo is off on average, from red and from green."""
    xy = np.concatenate([xy for xy, _, _ in rings])
    seen = np.concatenate([sample(image, uv) for _, uv, image in rings])
    expected = colour_at(*xy.T)
    gradient = (colour_at(*(xy + 0.25).T) - colour_at(*(xy - 0.25).T)) / 0.5
    return (((seen - expected) * gradient).sum(axis=0) / np.square(gradient).sum(axis=0))[:2]


def sample(image, uv):
    """The colours at some texture coordinates, interpolated as a graphics card does."""
    height, width, _ = image.shape
    col, right = np.divmod(uv[:, :1] * width - 0.5, 1)
    row, down = np.divmod((1 - uv[:, 1:]) * height - 0.5, 1)
    row, col = row[:, 0].astype(int), col[:, 0].astype(int)
    upper = (1 - right) * image[row, col] + right * image[row, col + 1]
    lower = (1 - right) * image[row + 1, col] + right * image[row + 1, col + 1]
    return (1 - down) * upper + down * lower


def _image_reader(model):
    return functools.cache(lambda name: np.asarray(Image.open(Path(model).parent / name)))


def mesh_rings(path):
    """Read GLB or OBJ with trimesh."""
    scene = trimesh.load_scene(path, process=False)
    is_glb = Path(path).suffix == ".glb"
    if is_glb:
        origin = scene.metadata["origin"][:2]
    else:
        origin = np.array(Path(path).read_text().split()[2:4], float)
    rings = []
    images = {}
    for name in scene.graph.nodes_geometry:
        transform, key = scene.graph[name]
        mesh = scene.geometry[key]
        material = mesh.visual.material
        image = material.baseColorTexture if is_glb else material.image
        if image is None:
            continue
        if material.name not in images:
            images[material.name] = np.asarray(image.convert("RGB"))
        xyz = trimesh.transform_points(mesh.vertices, transform)
        xy = (xyz[:, [0, 2]] * (1, -1) if is_glb else xyz[:, :2]) + origin
        rings += [(xy[face], mesh.visual.uv[face], images[material.name]) for face in mesh.faces]
    return rings


def cityjson_rings(path):
    """Read CityJSON or CityJSONSeq with cjio, which merges the features of the latter."""
    with open(path, encoding="utf-8") as file:
        if str(path).endswith("l"):
            model = cityjson.CityJSON(j=json.loads(file.readline()))
            for line in file:
                model.add_cityjsonfeature(json.loads(line))
        else:
            model = cityjson.reader(file)
    city = model.j
    xyz = np.multiply(city["vertices"], city["transform"]["scale"]) + city["transform"]["translate"]
    uv = np.array(city["appearance"]["vertices-texture"])
    read_image = _image_reader(path)
    rings = []
    for city_object in city["CityObjects"].values():
        for geometry in city_object["geometry"]:
            if "texture" not in geometry:
                continue
            faces = geometry["boundaries"]
            values = geometry["texture"]["rgbTexture"]["values"]
            if geometry["type"] == "Solid":
                faces, values = faces[0], values[0]
            for face, face_values in zip(faces, values, strict=True):
                for ring, (texture, *indices) in zip(face, face_values, strict=True):
                    if texture is not None:
                        image = read_image(city["appearance"]["textures"][texture]["image"])
                        rings.append((xyz[ring, :2], uv[indices], image))
    return rings


def citygml_rings(path):
    """Read CityGML with lxml."""
    tree = etree.parse(path)
    gml_id = "{http://www.opengis.net/gml}id"
    by_id = {f"#{each.get(gml_id)}": each for each in tree.iter() if each.get(gml_id)}
    read_image = _image_reader(path)
    rings = []
    for texture in tree.iter("{*}ParameterizedTexture"):
        image = read_image(texture.findtext("{*}imageURI"))
        for target in texture.iter("{*}target"):
            own_rings = list(by_id[target.get("uri")].iter("{*}LinearRing"))
            coordinates = list(target.iter("{*}textureCoordinates"))
            assert [by_id[each.get("ring")] for each in coordinates] == own_rings
            for ring, uv in zip(own_rings, coordinates):
                xyz = np.array(ring[0].text.split(), float).reshape(-1, 3)
                rings.append((xyz[:, :2], np.array(uv.text.split(), float).reshape(-1, 2), image))
    for material in tree.iter("{*}X3DMaterial"):
        assert all(target.text in by_id for target in material.iter("{*}target"))
    return rings


def tileset_rings(path):
    """Read 3D Tiles with loaders.gl, and bring them back from the globe to RD."""

    def leaves(tile):
        children = tile.get("children", [])
        return [leaf for child in children for leaf in leaves(child)] if children else [tile]

    tiles = leaves(json.loads(Path(path).read_text())["root"])
    files = [Path(path).parent / tile["content"]["uri"] for tile in tiles]
    to_degrees = Transformer.from_crs("EPSG:4978", "EPSG:4979", always_xy=True)
    to_map = Transformer.from_crs("EPSG:4326", "EPSG:28992", always_xy=True)
    rings = []
    for tile, primitives in zip(tiles, node("tile_textures.cjs", *files)):
        for primitive in primitives:
            image = np.asarray(Image.open(io.BytesIO(base64.b64decode(primitive["image"]))))
            corners = np.reshape(primitive["corners"], (-1, 3))
            geocentric = corners[:, [0, 2, 1]] * (1, -1, 1) + tile["transform"][12:15]
            lon, lat, _ = to_degrees.transform(*geocentric.T)
            xy = np.column_stack(to_map.transform(lon, lat)).reshape(-1, 3, 2)
            uv = np.reshape(primitive["uv"], (-1, 3, 2)) * (1, -1) + (0, 1)
            rings += [(*triangle, image) for triangle in zip(xy, uv)]
    return rings


def textured_rings(path):
    """Read a model in any format."""
    if Path(path).name == "tileset.json":
        return tileset_rings(path)
    readers = {".glb": mesh_rings, ".obj": mesh_rings, ".gml": citygml_rings}
    return readers.get(Path(path).suffix, cityjson_rings)(path)
