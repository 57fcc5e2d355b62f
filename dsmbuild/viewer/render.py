"""Draw triangles as a picture, without a display.

The triangles are projected in parallel, and a z-buffer finds the one that each pixel shows. A
triangle is shaded by its angle to the sun, and a line is drawn wherever two faces meet.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.jit import kernel, subkernel
from dsmbuild.landform import LAND_COLOURS, Landform
from dsmbuild.model import ROOF, Floats, Floats3D, Ints, Mask
from dsmbuild.solid.triangulate import triangulate

ROOF_RGB = (205, 96, 72)
WALL_RGB = (236, 229, 214)
BACKGROUND_RGB = (255, 255, 255)

#: The direction towards the sun, which stands in the south-southwest.
SUN_DIRECTION = np.array([-0.35, -0.6, 0.72])
#: A face that the sun only grazes has this share of its colour.
AMBIENT_LIGHT = 0.66
#: A face that is turned to the sun gains this share.
DIRECT_LIGHT = 0.36
#: By default the camera looks this many degrees east of north.
CAMERA_BEARING_DEGREES = 25.0
#: It looks this many degrees below the horizon.
CAMERA_TILT_DEGREES = 38.0
#: The picture is this many times as large as the scene, which leaves a margin.
PICTURE_MARGIN_FACTOR = 1.06
#: A picture is drawn at this many times its size and then reduced, which smooths its lines.
SUPERSAMPLING = 2
#: A triangle is vertical if its unit normal points up or down by less than this.
MAX_VERTICAL_NORMAL_Z = 0.01
#: The z-buffer takes areas in square pixels and barycentric weights below this for rounding.
Z_BUFFER_EPSILON = 1e-9


class TriangleScene(NamedTuple):
    """The triangles to draw.

    Attributes
    ----------
    triangles : (t, 3, 3) array
        The x, y and z of each triangle's corners, in metres.
    colours : (t, 3) array
        The red, green and blue of each triangle, from 0 to 255.
    faces : (t,) array
        The face that each triangle is part of. No line is drawn within a face.
    owners : (t,) array
        The index of the building that each triangle is part of.
    is_wall : (t,) bool array
        Whether it is part of a building, but not of its roof.
    """

    triangles: Floats
    colours: Ints
    faces: Ints
    owners: Ints
    is_wall: Mask


class DepthImage(NamedTuple):
    """What a parallel projection sees of some triangles.

    Attributes
    ----------
    visible : (rows, cols) array
        The index of the triangle at the centre of each pixel, or -1 where there is none.
    nearness : (rows, cols) array
        How far that point lies towards the viewer, in pixels.
    axes : (3, 3) array
        The columns are the unit vectors that point right, down and towards the viewer.
    corner : (3,) array
        The metres along those axes to the top left corner of the image, at a nearness of 0.
    metres_per_pixel : float
        The scale.
    """

    visible: Ints
    nearness: Floats
    axes: Floats
    corner: Floats
    metres_per_pixel: float

    @property
    def towards_viewer(self) -> Floats:
        """The unit vector that points from the scene to the viewer."""
        return self.axes[:, 2]

    def places(self, rows: slice) -> Floats:
        """Return the x, y and z that each pixel in some rows shows. An empty pixel has any."""
        height, width = self.visible.shape
        col, row = np.meshgrid(np.arange(width) + 0.5, np.arange(height)[rows] + 0.5)
        nearness = np.where(self.visible[rows] < 0, 0, self.nearness[rows])
        pixels = np.dstack([col, row, nearness])
        return (self.corner + self.metres_per_pixel * pixels) @ self.axes.T

    def sees(self, xyz: Floats) -> Mask:
        """Return whether no triangle lies between each of some (..., 3) places and the viewer."""
        pixels = (xyz @ self.axes - self.corner) / self.metres_per_pixel
        height, width = self.visible.shape
        col = pixels[..., 0].clip(0, width - 1).astype(np.int64)
        row = pixels[..., 1].clip(0, height - 1).astype(np.int64)
        return pixels[..., 2] >= self.nearness[row, col]


class Rendering(NamedTuple):
    """A picture of shape (rows, cols, 3) in RGB, and its scale."""

    pixels: np.ndarray
    metres_per_pixel: float


def triangle_scene(buildings: Iterable[Building], lod: str | None = None) -> TriangleScene:
    """Triangulate buildings and landforms. A building without this `lod` shows its highest."""
    triangles: list[np.ndarray] = [np.zeros((0, 3, 3))]
    faces: list[np.ndarray] = [np.zeros(0, np.int64)]
    face_colours: list[tuple[int, int, int]] = []
    face_owners: list[int] = []
    for number, building in enumerate(buildings):
        for own_triangles, own_faces, own_colours in _coloured_parts(building, lod):
            triangles.append(own_triangles)
            faces.append(len(face_colours) + own_faces)
            face_colours += own_colours
            face_owners += [number] * len(own_colours)
    all_faces = np.concatenate(faces)
    colours = np.array(face_colours, int).reshape(-1, 3)[all_faces]
    return TriangleScene(
        triangles=np.concatenate(triangles),
        colours=colours,
        faces=all_faces,
        owners=np.array(face_owners, int)[all_faces],
        is_wall=(colours == WALL_RGB).all(axis=1),
    )


def _coloured_parts(
    building: Building, lod: str | None
) -> Iterator[tuple[Floats, Ints, list[tuple[int, int, int]]]]:
    """Yield the triangles of each part, the face of each triangle, and the colour of each face."""
    if isinstance(building, Landform):
        # A landform is drawn as two faces: its surface and its walls.
        xyz, corners, _ = building.triangles()
        triangles = (xyz * building.units.xyz)[corners]
        faces = is_vertical(unit_normals(triangles)).astype(np.int64)
        yield triangles, faces, [LAND_COLOURS[building.kind]] * 2
        return
    for part in building.parts(lod if lod in building.solids else None):
        solid = building.in_metres(part)
        mesh = triangulate(solid)
        colours = [ROOF_RGB if surface == ROOF else WALL_RGB for surface in solid.surfaces]
        yield solid.xyz[mesh.triangles], mesh.owners, colours


def hex_colour(rgb: tuple[int, int, int]) -> str:
    """Return a colour as "#rrggbb"."""
    return "#" + bytes(rgb).hex()


def unit_normals(triangles: Floats) -> Floats:
    """Return the (t, 3) normals of (t, 3, 3) triangles. That of a triangle without area is 0."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.maximum(lengths, 1e-12)


def is_vertical(normals: Floats) -> Mask:
    """Return whether each of some (n, 3) unit normals is that of a vertical face."""
    return np.abs(normals[:, 2]) < MAX_VERTICAL_NORMAL_Z


def render(
    scene: TriangleScene, size: tuple[int, int], *, bearing: float = CAMERA_BEARING_DEGREES
) -> Rendering:
    """Draw a whole scene in parallel projection.

    Parameters
    ----------
    scene : TriangleScene
        The triangles, of which there must be at least one.
    size : (int, int)
        The width and the height of the picture in pixels.
    bearing : float
        The direction in which the camera looks, in degrees clockwise from north.

    Returns
    -------
    Rendering
        The picture and its scale.
    """
    large_size = (SUPERSAMPLING * size[0], SUPERSAMPLING * size[1])
    image = depth_image(scene.triangles, large_size, bearing, CAMERA_TILT_DEGREES)

    # A pixel without a triangle has the index -1, and so takes the entry that is appended.
    colours = np.vstack([_shade(scene, image.towards_viewer), BACKGROUND_RGB]).astype(np.uint8)
    pixels = colours[image.visible]
    faces = np.append(scene.faces, -1)[image.visible]
    draw_face_borders(pixels, faces, image.metres_per_pixel)
    reduced = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
    return Rendering(reduced, SUPERSAMPLING * image.metres_per_pixel)


def depth_image(
    triangles: Floats, size: tuple[int, int], bearing: float, tilt: float
) -> DepthImage:
    """Project (t, 3, 3) triangles in parallel, so that they fill an image of some width and height.

    The viewer looks `bearing` degrees clockwise from north, and `tilt` degrees below the horizon.
    """
    width, height = size
    right, up, backwards = _camera_axes(bearing, tilt)
    # The rows of a picture run downwards.
    axes = np.column_stack([right, -up, backwards])
    projected = triangles @ axes
    low = projected.min(axis=(0, 1))
    high = projected.max(axis=(0, 1))
    tightest_scale = max((high - low)[:2] / (width, height))
    metres_per_pixel = max(PICTURE_MARGIN_FACTOR * tightest_scale, 1e-6)
    middle = (low + high) / 2
    middle_pixel = np.array([width / 2, height / 2, 0])
    corners = (projected - middle) / metres_per_pixel + middle_pixel
    visible, nearness = _visible_triangles(corners, height, width)
    corner = middle - metres_per_pixel * middle_pixel
    return DepthImage(visible, nearness, axes, corner, metres_per_pixel)


def _camera_axes(bearing_degrees: float, tilt_degrees: float) -> tuple[Floats, Floats, Floats]:
    """Return the unit vectors that point right and up in the picture, and back to the camera."""
    bearing = math.radians(bearing_degrees)
    tilt = math.radians(tilt_degrees)
    right = np.array([math.cos(bearing), -math.sin(bearing), 0])
    ahead = np.array([math.sin(bearing), math.cos(bearing), 0])
    zenith = np.array([0, 0, 1])
    up = ahead * math.sin(tilt) + zenith * math.cos(tilt)
    backwards = zenith * math.sin(tilt) - ahead * math.cos(tilt)
    return right, up, backwards


def _shade(scene: TriangleScene, towards_camera: Floats) -> Floats:
    """Return the colour of each triangle in the sun, on the side that the camera sees."""
    normals = unit_normals(scene.triangles)
    normals *= np.sign(normals @ towards_camera)[:, np.newaxis]
    # Faces in the shade still differ a little, so that they can be told apart.
    sunlight = (normals @ SUN_DIRECTION).clip(-0.2, 1)
    brightness = AMBIENT_LIGHT + DIRECT_LIGHT * sunlight
    return (scene.colours * brightness[:, np.newaxis]).clip(0, 255)


def draw_face_borders(pixels: np.ndarray, faces: Ints, metres_per_pixel: float) -> None:
    """Darken the pixels that show another face than the pixel above or to the left."""
    is_border = (faces != np.roll(faces, 1, axis=0)) | (faces != np.roll(faces, 1, axis=1))
    darker_side = cv2.erode(pixels, np.ones((2, 2), np.uint8))
    # The lines fade as the pixels grow, since small faces would otherwise be all line.
    brightness = np.interp(metres_per_pixel, (0.1, 0.6), (0.3, 0.85))
    pixels[is_border] = darker_side[is_border] * brightness


@kernel
def _visible_triangles(corners: Floats3D, rows: int, cols: int) -> tuple[Ints, Floats]:
    """Find the nearest triangle at each pixel with a z-buffer.

    Parameters
    ----------
    corners : (t, 3, 3) array
        The column, the row and the nearness to the camera of each triangle's corners, in pixels.
    rows, cols : int
        The size of the picture.

    Returns
    -------
    visible : (rows, cols) array
        The index of the triangle at the centre of each pixel, or -1 where there is none.
    z_buffer : (rows, cols) array
        The nearness of that triangle there.
    """
    visible = np.full((rows, cols), -1, np.int32)
    z_buffer = np.full((rows, cols), -np.inf)
    for triangle in range(len(corners)):
        # The triangle is its first corner a, and the sides u and v from there to the other two.
        ax = corners[triangle, 0, 0]
        ay = corners[triangle, 0, 1]
        az = corners[triangle, 0, 2]
        ux = corners[triangle, 1, 0] - ax
        uy = corners[triangle, 1, 1] - ay
        uz = corners[triangle, 1, 2] - az
        vx = corners[triangle, 2, 0] - ax
        vy = corners[triangle, 2, 1] - ay
        vz = corners[triangle, 2, 2] - az
        doubled_area = ux * vy - uy * vx
        if abs(doubled_area) < Z_BUFFER_EPSILON:
            continue

        first_row, stop_row = _pixel_span(ay, uy, vy, rows)
        first_col, stop_col = _pixel_span(ax, ux, vx, cols)
        for row in range(first_row, stop_row):
            for col in range(first_col, stop_col):
                # The centre of the pixel is a + along_u * u + along_v * v.
                x, y = col + 0.5 - ax, row + 0.5 - ay
                along_u = (x * vy - y * vx) / doubled_area
                along_v = (y * ux - x * uy) / doubled_area
                is_inside = min(along_u, along_v, 1 - along_u - along_v) >= -Z_BUFFER_EPSILON
                nearness = az + along_u * uz + along_v * vz
                if is_inside and nearness > z_buffer[row, col]:
                    visible[row, col] = triangle
                    z_buffer[row, col] = nearness
    return visible, z_buffer


@subkernel
def _pixel_span(corner: float, u: float, v: float, size: int) -> tuple[int, int]:
    """Return the start and the stop of the pixels that a triangle covers along one axis."""
    first = int(corner + min(0.0, u, v))
    last = int(corner + max(0.0, u, v))
    return max(first, 0), min(last + 1, size)
