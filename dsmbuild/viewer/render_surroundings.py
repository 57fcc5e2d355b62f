"""Draw a model with its terrain, its photo and its shadows as a picture, without a display.

The z-buffer gives the place in the scene that each pixel shows. The colour of the pixel is looked
up there, and a second z-buffer, as seen from the sun, tells whether that place is in shadow.
"""

import cv2
import numpy as np

from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.viewer.render import (
    BACKGROUND_RGB,
    CAMERA_BEARING_DEGREES,
    CAMERA_TILT_DEGREES,
    SUPERSAMPLING,
    DepthImage,
    TriangleScene,
    depth_image,
    draw_face_borders,
    is_vertical,
    unit_normals,
)
from dsmbuild.viewer.surroundings import Surroundings
from dsmbuild.viewer.terrain import TERRAIN_SIDE_RGB, DrawnTerrain

#: The sunlight runs this many degrees east of north, so that the shadows fall to the right.
SUNLIGHT_BEARING_DEGREES = 75.0
#: It falls at this many degrees below the horizon.
SUNLIGHT_TILT_DEGREES = 38.0
#: The share of red, green and blue that the sky gives a face, and the most that the sun adds.
SKY_LIGHT_RGB = (0.64, 0.67, 0.73)
SUN_LIGHT_RGB = (0.46, 0.41, 0.31)
#: The width and the height in pixels of the z-buffer that is seen from the sun.
SHADOW_IMAGE_SIZE = (3000, 3000)
#: A place is tested this many of those pixels off its face, which would otherwise shade itself.
SHADOW_OFFSET_PIXELS = 1.5
#: The picture is coloured this many rows at a time, which bounds the memory.
PAINTED_ROWS = 200
#: The face and the owner of the terrain's triangles, which belong to no building.
TERRAIN_TOP = -2
TERRAIN_SIDES = -3


def render_surroundings(
    scene: TriangleScene, surroundings: Surroundings, size: tuple[int, int]
) -> np.ndarray:
    """Return a (rows, cols, 3) RGB picture of a scene, whose width and height are `size`."""
    if surroundings.photo:
        scene = _with_wall_colours(scene, surroundings.photo.wall_colours)
    if surroundings.terrain:
        terrain_scene = _terrain_scene(surroundings.terrain)
        scene = TriangleScene._make(np.concatenate(pair) for pair in zip(scene, terrain_scene))
    large_size = (SUPERSAMPLING * size[0], SUPERSAMPLING * size[1])
    from_camera = depth_image(
        scene.triangles, large_size, CAMERA_BEARING_DEGREES, CAMERA_TILT_DEGREES
    )
    from_sun = depth_image(
        scene.triangles, SHADOW_IMAGE_SIZE, SUNLIGHT_BEARING_DEGREES, SUNLIGHT_TILT_DEGREES
    )
    normals = unit_normals(scene.triangles)
    normals *= np.sign(normals @ from_camera.towards_viewer)[:, np.newaxis]
    takes_photo = ~scene.is_wall & ~is_vertical(normals)

    pixels = np.empty((*from_camera.visible.shape, 3), np.uint8)
    for first in range(0, len(pixels), PAINTED_ROWS):
        rows = slice(first, first + PAINTED_ROWS)
        visible = from_camera.visible[rows]
        xyz = from_camera.places(rows)
        colours = _surface_colours(scene, surroundings, visible, xyz, takes_photo)
        colours *= _light(xyz, normals[visible], from_sun)
        colours[visible < 0] = BACKGROUND_RGB
        pixels[rows] = colours.clip(0, 255)

    faces = np.append(scene.faces, -1)[from_camera.visible]
    draw_face_borders(pixels, faces, from_camera.metres_per_pixel)
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def _with_wall_colours(scene: TriangleScene, wall_colours: Ints) -> TriangleScene:
    colours = np.where(scene.is_wall[:, np.newaxis], wall_colours[scene.owners], scene.colours)
    return scene._replace(colours=colours)


def _terrain_scene(terrain: DrawnTerrain) -> TriangleScene:
    """Return the terrain as a block, with two triangles between each four cells."""
    x, y = np.meshgrid(*terrain.ground.centres())
    # A ring of vertices under the outer ones makes the sides.
    xyz = np.dstack(
        [
            np.pad(x, 1, mode="edge"),
            np.pad(y, 1, mode="edge"),
            np.pad(terrain.ground.values, 1, constant_values=terrain.base),
        ]
    )
    upper = np.stack([xyz[:-1, :-1], xyz[1:, :-1], xyz[:-1, 1:]], axis=2)
    lower = np.stack([xyz[1:, 1:], xyz[:-1, 1:], xyz[1:, :-1]], axis=2)
    triangles = np.concatenate([upper, lower]).reshape(-1, 3, 3)
    is_side = (triangles[..., 2] == xyz[0, 0, 2]).any(axis=1)
    faces = np.where(is_side, TERRAIN_SIDES, TERRAIN_TOP)
    colours = np.tile(TERRAIN_SIDE_RGB, (len(triangles), 1))
    return TriangleScene(triangles, colours, faces, owners=faces, is_wall=is_side)


def _surface_colours(
    scene: TriangleScene, surroundings: Surroundings, visible: Ints, xyz: Floats, takes_photo: Mask
) -> Floats:
    """Return the unlit colours of some pixels, which show the `visible` triangles at `xyz`."""
    x = xyz[..., 0]
    y = xyz[..., 1]
    colours = scene.colours[visible].astype(np.float32)
    if surroundings.terrain:
        is_ground = scene.faces[visible] == TERRAIN_TOP
        colours[is_ground] = surroundings.terrain.colours.at(x, y)[is_ground, :3]
    if surroundings.photo:
        rgba = surroundings.photo.image.at(x, y)
        is_covered = takes_photo[visible] & (rgba[..., 3] == np.iinfo(np.uint8).max)
        colours[is_covered] = rgba[is_covered, :3]
    return colours


def _light(xyz: Floats, normals: Floats, from_sun: DepthImage) -> Floats:
    """Return the share of red, green and blue light that falls on some places."""
    lifted = xyz + SHADOW_OFFSET_PIXELS * from_sun.metres_per_pixel * normals
    sunlight = np.sqrt((normals @ from_sun.towards_viewer).clip(0, 1)) * from_sun.sees(lifted)
    return SKY_LIGHT_RGB + sunlight[..., np.newaxis] * SUN_LIGHT_RGB
