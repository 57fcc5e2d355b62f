"""Draw triangles as a picture, with no display: flat shading, and a line wherever two faces meet."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.jit import kernel
from dsmbuild.landform import LAND_COLOURS, Landform
from dsmbuild.model import ROOF, Floats, Ints
from dsmbuild.solid.triangulate import triangulate

ROOF_COLOUR, WALL_COLOUR, PAPER = (205, 96, 72), (236, 229, 214), (255, 255, 255)
SUN = np.array([-0.35, -0.6, 0.72])
BEARING, TILT = 25.0, 38.0  # degrees: where the camera looks, from north and below the horizon
UPRIGHT = 0.01  # the most that the normal of a wall points up or down
FINER = 2  # times the size at which a picture is drawn, to smooth its lines


class Scene(NamedTuple):
    triangles: Floats  # (t, 3, 3) in metres
    colours: Ints  # (t, 3)
    faces: Ints  # (t,) triangles with one number have no line between them


class Picture(NamedTuple):
    pixels: np.ndarray  # (rows, cols, 3)
    metres: float  # per pixel


def scene_of(buildings: Iterable[Building], lod: str | None = None) -> Scene:
    triangles: list[np.ndarray] = [np.zeros((0, 3, 3))]
    faces: list[np.ndarray] = [np.zeros(0, np.int64)]
    colours: list[tuple[int, int, int]] = []  # of each face
    for building in buildings:
        if isinstance(
            building, Landform
        ):  # its triangles are two faces: those that lie, and those that stand
            xyz, corners, _ = building.triangles()
            triangles.append((xyz * building.units.xyz)[corners])
            faces.append(len(colours) + (np.abs(normals_of(triangles[-1])[:, 2]) < UPRIGHT))
            colours += [LAND_COLOURS[building.kind]] * 2
            continue
        for solid in map(
            building.in_metres, building.parts(lod if lod in building.solids else None)
        ):
            mesh = triangulate(solid)
            triangles.append(solid.xyz[mesh.triangles])
            faces.append(mesh.owners + len(colours))
            colours += [ROOF_COLOUR if kind == ROOF else WALL_COLOUR for kind in solid.surfaces]
    numbers = np.concatenate(faces)
    return Scene(np.concatenate(triangles), np.array(colours, int).reshape(-1, 3)[numbers], numbers)


def normals_of(triangles: Floats) -> Floats:
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)[:, None]


def render(
    scene: Scene, size: tuple[int, int], *, bearing: float = BEARING, frame: Floats | None = None
) -> Picture:
    """In parallel projection, `size` pixels wide and high, fitted around the points `frame` or else the scene."""
    turn, tilt, (width, height) = (
        math.radians(bearing),
        math.radians(TILT),
        (FINER * each for each in size),
    )
    right, ahead = (
        np.array([math.cos(turn), -math.sin(turn), 0]),
        np.array([math.sin(turn), math.cos(turn), 0]),
    )
    up, towards = (
        ahead * math.sin(tilt) + (0, 0, math.cos(tilt)),
        np.array([0, 0, math.sin(tilt)]) - ahead * math.cos(tilt),
    )
    axes = np.column_stack([right, -up, towards])
    observation = (scene.triangles if frame is None else frame).reshape(-1, 3) @ axes
    low, high = observation.min(axis=0), observation.max(axis=0)
    metres = max(1.06 * max((high - low)[:2] / (width, height)), 1e-6)
    nearest = _nearest(
        (scene.triangles @ axes - (low + high) / 2) / metres + (width / 2, height / 2, 0),
        height,
        width,
    )

    normals = normals_of(scene.triangles)
    normals *= np.sign(normals @ towards)[:, None]
    shades = scene.colours * (0.66 + 0.36 * (normals @ SUN).clip(-0.2, 1))[:, None]
    pixels, faces = (
        np.vstack([shades.clip(0, 255), PAPER]).astype(np.uint8)[nearest],
        np.append(scene.faces, -1)[nearest],
    )
    is_line = (faces != np.roll(faces, 1, axis=0)) | (faces != np.roll(faces, 1, axis=1))
    darkest = cv2.erode(pixels, np.ones((2, 2), np.uint8))
    pixels[is_line] = darkest[is_line] * np.interp(
        metres, (0.1, 0.6), (0.3, 0.85)
    )  # small faces would be all line
    return Picture(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA), FINER * metres)


@kernel
def _nearest(corners: Floats, rows: int, cols: int) -> Ints:
    """The triangle that each pixel shows, or -1. `corners` are columns, rows and nearness."""
    found, nearness = np.full((rows, cols), -1, np.int32), np.full((rows, cols), -np.inf)
    for t in range(len(corners)):
        ax, ay, az = corners[t, 0, 0], corners[t, 0, 1], corners[t, 0, 2]
        ux, uy, uz = corners[t, 1, 0] - ax, corners[t, 1, 1] - ay, corners[t, 1, 2] - az
        vx, vy, vz = corners[t, 2, 0] - ax, corners[t, 2, 1] - ay, corners[t, 2, 2] - az
        area = ux * vy - uy * vx
        if abs(area) < 1e-9:
            continue
        for row in range(
            max(int(ay + min(0.0, uy, vy)), 0), min(int(ay + max(0.0, uy, vy)) + 1, rows)
        ):
            for col in range(
                max(int(ax + min(0.0, ux, vx)), 0), min(int(ax + max(0.0, ux, vx)) + 1, cols)
            ):
                x, y = col + 0.5 - ax, row + 0.5 - ay
                p, q = (x * vy - y * vx) / area, (y * ux - x * uy) / area
                if min(p, q, 1 - p - q) >= -1e-9 and az + p * uz + q * vz > nearness[row, col]:
                    found[row, col], nearness[row, col] = t, az + p * uz + q * vz
    return found
