"""Paint an orthophoto of the sample town: the ground, then roofs and trees, then their shadows."""

import math

import cv2
import numpy as np
import shapely
from numpy.typing import NDArray

from dsmbuild.model import Bounds, Floats, expand_bounds
from dsmbuild.sample.houses import House
from dsmbuild.sample.town import TOWN_SOUTH, TOWN_WEST, Town, Tree

#: The width of a pixel in metres.
SAMPLE_PHOTO_CELL = 0.125
#: The direction towards the sun, as east, north and up. It stands high in the south-west.
SAMPLE_PHOTO_SUN = np.array([-0.36, -0.44, 0.82])
#: A shadow is at most this many metres long, which is that of the tower.
MAX_SAMPLE_SHADOW = 20
#: A shadow keeps this share of red, green and blue, since the sky still lights it.
SAMPLE_SHADOW_TINT = (0.62, 0.66, 0.76)
#: The colours of the ground and of the trees, in sRGB.
SAMPLE_PAINTS = {
    "grass": (124, 152, 88),
    "dry grass": (156, 166, 104),
    "asphalt": (112, 114, 118),
    "pavement": (184, 180, 172),
    "gravel": (200, 186, 158),
    "marking": (232, 232, 226),
    "water": (78, 122, 140),
    "bank": (104, 126, 76),
    "leaves": (78, 120, 60),
}
#: The colours of tiled roofs, which the houses take in turn.
SAMPLE_TILE_COLOURS = (
    (196, 104, 72),
    (104, 110, 124),
    (208, 128, 84),
    (160, 84, 66),
    (184, 96, 70),
    (132, 104, 92),
    (214, 142, 100),
)
#: The colours of flat roofs.
SAMPLE_FELT_COLOURS = ((158, 158, 156), (182, 176, 164), (132, 136, 140))
#: A row of roof tiles is this many metres wide, as seen from above.
SAMPLE_TILE_ROW = 0.5
#: The centre lines of the streets, in metres from the town's origin.
SAMPLE_STREETS = (((-40, -14), (160, -14)), ((-40, 76), (160, 76)), ((135, -14), (135, 76)))
#: The centre lines of the footpaths.
SAMPLE_FOOTPATHS = (((-40, 15), (135, 15)), ((-40, 45), (135, 45)))


class _Canvas:
    """The place, the height and the colour of every pixel."""

    def __init__(self, town: Town) -> None:
        self.bounds = town.bounds
        left, bottom, right, top = self.bounds
        cell = SAMPLE_PHOTO_CELL
        x = np.arange(left + cell / 2, right, cell)
        y = np.arange(top - cell / 2, bottom, -cell)
        self.xy = np.dstack(np.meshgrid(x, y))
        self.z = town.ground(self.xy).astype(np.float32)
        self.rgb = np.zeros((*self.z.shape, 3), np.float32)
        self._rng = np.random.default_rng(2)

    def window(self, bounds: Bounds) -> tuple[slice, slice]:
        """Return the rows and the columns around some bounds."""
        left, bottom, right, top = expand_bounds(bounds, 1)
        west, _, _, north = self.bounds
        edges = np.array([north - top, north - bottom, left - west, right - west])
        first_row, end_row, first_col, end_col = (edges / SAMPLE_PHOTO_CELL).clip(0).astype(int)
        return slice(first_row, end_row), slice(first_col, end_col)

    def noise(self, metres: float) -> Floats:
        """Return smooth noise with a deviation of about 1, in blotches of about this size."""
        rows, cols = self.z.shape
        step = metres / SAMPLE_PHOTO_CELL
        coarse = self._rng.standard_normal((round(rows / step), round(cols / step)), np.float32)
        return cv2.resize(coarse, (cols, rows), interpolation=cv2.INTER_CUBIC)

    def paint(self, area: shapely.Geometry, paint: str) -> None:
        """Fill an area with one of `SAMPLE_PAINTS`."""
        for polygon in shapely.get_parts(area):
            window = self.window(polygon.bounds)
            x, y = np.moveaxis(self.xy[window], -1, 0)
            self.rgb[window][shapely.contains_xy(polygon, x, y)] = SAMPLE_PAINTS[paint]


def paint_orthophoto(town: Town) -> NDArray[np.uint8]:
    """Return a north-up image (rows, cols, 3) of the town's bounds."""
    canvas = _Canvas(town)
    _paint_ground(canvas, town)
    for number, house in enumerate(town.houses.values()):
        _paint_roof(canvas, town, house, number)
    foliage = canvas.noise(0.9) + 0.5 * canvas.noise(0.35)
    for tree in town.trees:
        _paint_crown(canvas, town, tree, foliage)

    grain = 1 + 0.02 * canvas.noise(0.2) + 0.015 * canvas.noise(1.5)
    shade = _shadows(canvas.z)[..., None]
    light = 1 - shade * np.subtract(1, SAMPLE_SHADOW_TINT, dtype=np.float32)
    image = cv2.GaussianBlur(canvas.rgb * grain[..., None] * light, (0, 0), 0.5)
    return image.clip(0, 255).astype(np.uint8)


def _paint_ground(canvas: _Canvas, town: Town) -> None:
    """Paint the lawns, the paths, the streets and the ponds."""
    dryness = (0.35 + 0.2 * canvas.noise(14) + 0.1 * canvas.noise(2.5)).clip(0, 1)[..., None]
    canvas.rgb[:] = (1 - dryness) * SAMPLE_PAINTS["grass"] + dryness * SAMPLE_PAINTS["dry grass"]

    origin = (TOWN_WEST, TOWN_SOUTH)
    streets = shapely.multilinestrings(np.add(SAMPLE_STREETS, origin))
    footpaths = shapely.multilinestrings(np.add(SAMPLE_FOOTPATHS, origin))
    for footpath in footpaths.geoms:
        canvas.paint(footpath.buffer(1.1), "gravel")
    for house in town.houses.values():
        drive = shapely.shortest_line(house.outline.centroid, streets | footpaths)
        canvas.paint(drive.buffer(0.8), "gravel")
        canvas.paint(house.outline.buffer(1, join_style="mitre"), "pavement")
    for half_width, paint in ((3.6, "pavement"), (2.4, "asphalt")):
        for street in streets.geoms:
            canvas.paint(street.buffer(half_width), paint)
    for street in streets.geoms:
        for start in np.arange(4, street.length - 4, 5):
            dash = shapely.LineString(street.interpolate([start, start + 2]))
            canvas.paint(dash.buffer(0.1), "marking")
    for pond in town.ponds:
        canvas.paint(shapely.box(*pond).buffer(1), "bank")
        canvas.paint(shapely.box(*pond).buffer(-1.5).buffer(1.6), "water")


def _paint_roof(canvas: _Canvas, town: Town, house: House, number: int) -> None:
    """Paint rows of tiles on the slopes of a roof, and felt on its flat parts."""
    window = canvas.window(house.outline.bounds)
    xy = canvas.xy[window]

    def roof_at(shift: tuple[float, float]) -> Floats:
        return town.roof(house, (xy + shift).reshape(-1, 2)).reshape(xy.shape[:2])

    # Over so short a step, hardly any pixel sees a ridge or an edge.
    step = 1e-4
    z = roof_at((0, 0))
    east = np.nan_to_num(roof_at((step, 0)) - z) / step
    north = np.nan_to_num(roof_at((0, step)) - z) / step
    gradient = np.hypot(east, north)
    is_flat = gradient < 0.01
    tile_rows = np.cos(2 * np.pi * z / np.maximum(gradient, 0.01) / SAMPLE_TILE_ROW)
    brightness = _sunlight(east, north) * np.where(is_flat, 1, 1 + 0.08 * tile_rows)

    # A light trim runs along the eaves and around every step.
    relief = cv2.morphologyEx(np.nan_to_num(z), cv2.MORPH_GRADIENT, np.ones((3, 3)))
    brightness[relief > 1] *= 1.15
    felt = SAMPLE_FELT_COLOURS[number % len(SAMPLE_FELT_COLOURS)]
    tiles = SAMPLE_TILE_COLOURS[number % len(SAMPLE_TILE_COLOURS)]
    colours = np.where(is_flat[..., None], felt, tiles) * brightness[..., None]
    _cover(canvas, window, z, colours)


def _paint_crown(canvas: _Canvas, town: Town, tree: Tree, foliage: Floats) -> None:
    """Paint a tree as a dome with a ragged edge and clumps of leaves."""
    window = canvas.window(expand_bounds((tree.x, tree.y, tree.x, tree.y), tree.radius))
    xy = canvas.xy[window]
    clumps = foliage[window]
    radius = tree.radius * (1 + 0.04 * clumps)
    east, north = np.moveaxis(xy - (tree.x, tree.y), -1, 0) / radius
    squared = 1 - east**2 - north**2
    dome = np.sqrt(np.where(squared > 0, squared, np.nan))
    z = town.ground(xy) + tree.height - tree.radius * (1 - dome)
    brightness = _sunlight(-east / dome, -north / dome) * (1 + 0.11 * clumps)
    _cover(canvas, window, z, brightness[..., None] * SAMPLE_PAINTS["leaves"])


def _cover(canvas: _Canvas, window: tuple[slice, slice], z: Floats, colours: Floats) -> None:
    """Paint a surface wherever it is higher than what is there."""
    is_on_top = z > canvas.z[window]
    canvas.z[window][is_on_top] = z[is_on_top]
    canvas.rgb[window][is_on_top] = colours[is_on_top]


def _sunlight(east: Floats, north: Floats) -> Floats:
    """Return the brightness of a surface with these gradients, which is about 1 if it is level."""
    normals = np.dstack([-east, -north, np.ones_like(east)])
    cosine = normals @ SAMPLE_PHOTO_SUN / np.linalg.norm(normals, axis=2)
    return 0.68 + 0.4 * cosine.clip(0)


def _shadows(z: Floats) -> Floats:
    """Return how deep each pixel lies in shadow, from 0 to 1, by walking towards the sun."""
    east, north, up = SAMPLE_PHOTO_SUN / math.hypot(*SAMPLE_PHOTO_SUN[:2])
    rows, cols = z.shape
    horizon = z.copy()
    for distance in np.arange(0.25, MAX_SAMPLE_SHADOW, 0.25).tolist():
        down = round(-north * distance / SAMPLE_PHOTO_CELL)
        west = round(-east * distance / SAMPLE_PHOTO_CELL)
        shaded = horizon[: rows - down, west:]
        np.maximum(shaded, z[down:, : cols - west] - float(up * distance), out=shaded)
    return cv2.GaussianBlur((horizon > z + 0.3).astype(np.float32), (0, 0), 1.6)
