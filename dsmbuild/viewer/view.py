"""Show a whole model: as a page with a 3D view, or as a picture."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.landform import LAND_COLOURS, LandClass, Landform
from dsmbuild.model import Floats
from dsmbuild.viewer.map_raster import encode_heights, encode_image
from dsmbuild.viewer.pages import SCENE_SCRIPTS, build_page
from dsmbuild.viewer.photo import DrawnPhoto
from dsmbuild.viewer.render import hex_colour, render, triangle_scene
from dsmbuild.viewer.render_surroundings import render_surroundings
from dsmbuild.viewer.scene_mesh import WEBGL_LAND_KINDS, bounding_box, encode_mesh
from dsmbuild.viewer.surroundings import Surroundings
from dsmbuild.viewer.terrain import LOWLAND_RGB, TERRAIN_GAP_RGB, TERRAIN_SIDE_RGB, DrawnTerrain

#: The width and the height of a picture in pixels.
VIEW_PICTURE_SIZE = (2000, 1250)
#: The legend's words for the classes whose own names would be taken for parts of a building.
LAND_LEGEND_LABELS = {LandClass.BUILDING: "under buildings", LandClass.WALL: "fence or quay"}
#: The classes of a landscape that stand on the ground, and are not part of it.
RAISED_LAND_CLASSES = (LandClass.BRIDGE, LandClass.WALL, LandClass.STRUCTURE)
#: The attributes in which dsmbuild, the 3D BAG and roofer give a building's fit. The first counts.
RMSE_ATTRIBUTES = ("rmse_lod22", "b3_rmse_lod22", "rf_rmse_lod22", "rmse_lod13", "rmse_lod12")
#: JavaScript rounds integers above this, so the page gets those as text.
MAX_JAVASCRIPT_INTEGER = 2**53


def render_png(
    buildings: Iterable[Building], lod: str | None, surroundings: Surroundings | None = None
) -> bytes:
    """Return a PNG picture of some buildings at one level of detail, in their surroundings."""
    buildings = list(buildings)
    surroundings = surroundings or Surroundings()
    if _has_own_ground(buildings):
        surroundings = surroundings._replace(terrain=None)
    scene = triangle_scene(buildings, lod)
    if not len(scene.faces):
        raise InputError(
            "no building has a solid, so there is nothing to draw; an .html page gives the reasons"
        )
    if surroundings.terrain or surroundings.photo:
        rgb = render_surroundings(scene, surroundings, VIEW_PICTURE_SIZE)
    else:
        rgb = render(scene, VIEW_PICTURE_SIZE).pixels
    _, png = cv2.imencode(".png", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))
    return png.tobytes()


def view_page(
    name: str,
    buildings: Iterable[Building],
    lod: str | None,
    surroundings: Surroundings | None = None,
) -> bytes:
    """Return an HTML page with a 3D view of all levels of detail, which shows `lod` first."""
    buildings = list(buildings)
    terrain, photo, place = surroundings or Surroundings()
    boxes = [bounding_box(building) for building in buildings]
    origin = _scene_origin(boxes)
    lods = _levels_of_detail(buildings)
    highest = lods[-1]
    meshes = {
        level: encode_mesh(buildings, None if level == highest else level, origin) for level in lods
    }
    rows = [_building_row(building, box, origin) for building, box in zip(buildings, boxes)]
    data = {
        "name": name,
        "buildings": rows,
        "lods": meshes,
        "order": lods,
        "lod": lod if lod in lods else highest,
        "classes": _land_legend(buildings),
        "hasOwnGround": _has_own_ground(buildings),
        "terrain": _terrain_content(terrain, origin) if terrain else None,
        "photo": _photo_content(photo, origin) if photo else None,
        "place": place._asdict() if place else None,
    }
    return build_page(
        name, "view", data, scripts=[*SCENE_SCRIPTS, "sun", "sun_controls", "compass"]
    )


def _has_own_ground(buildings: list[Building]) -> bool:
    """Return whether a model is a landscape, whose ground the terrain of a DSM would cut up."""
    return any(
        isinstance(building, Landform) and building.kind not in RAISED_LAND_CLASSES
        for building in buildings
    )


def _terrain_content(terrain: DrawnTerrain, origin: Floats) -> dict[str, Any]:
    """Return what the page knows of the surface model and of its ground."""
    return {
        "surface": encode_heights(terrain.surface, origin),
        "ground": encode_heights(terrain.ground, origin),
        "image": encode_image(terrain.colours, origin),
        "base": terrain.base - origin[2],
        "colours": {
            "ground": hex_colour(LOWLAND_RGB),
            "gap": hex_colour(TERRAIN_GAP_RGB),
            "side": hex_colour(TERRAIN_SIDE_RGB),
        },
    }


def _photo_content(photo: DrawnPhoto, origin: Floats) -> dict[str, Any]:
    """Return the photo for the page, and the colour of each building's walls."""
    return {
        "image": encode_image(photo.image, origin),
        "walls": [hex_colour(rgb) for rgb in photo.wall_colours.tolist()],
    }


def _levels_of_detail(buildings: list[Building]) -> list[str]:
    """Return the rising levels of detail that the page offers, of which there is at least one."""
    lods: set[str] = set()
    for building in buildings:
        if not isinstance(building, Landform):
            lods.update(building.solids)
    if lods:
        return sorted(lods)
    has_landforms = any(isinstance(building, Landform) for building in buildings)
    return ["1"] if has_landforms else ["0"]


def _scene_origin(boxes: list[Floats | None]) -> Floats:
    """Return a point in the middle of most boxes, at the height of the lowest."""
    corners = np.array([box for box in boxes if box is not None]).reshape(-1, 3)
    if not len(corners):
        return np.zeros(3)
    return np.append(np.median(corners[:, :2], axis=0), corners[:, 2].min())


def _building_row(building: Building, box: Floats | None, origin: Floats) -> dict[str, Any]:
    """Return what the page knows of one building, apart from its mesh."""
    return {
        "id": building.id,
        "attributes": {key: _exact_value(value) for key, value in building.properties.items()},
        "box": None if box is None else (box - origin).round(2).ravel().tolist(),
        "fit": _reported_rmse(building),
        "status": building.status,
        "warnings": building.warnings,
    }


def _exact_value(value: Any) -> Any:
    """Return an attribute in a form that JavaScript does not round."""
    if isinstance(value, int) and abs(value) > MAX_JAVASCRIPT_INTEGER:
        return str(value)
    return value


def _reported_rmse(building: Building) -> float | None:
    """Return the fit in metres that the producer of a building gave it, if any."""
    for key in RMSE_ATTRIBUTES:
        value = building.attributes.get(key)
        if isinstance(value, float):
            return value
    return None


def _land_legend(buildings: list[Building]) -> list[dict[str, Any]]:
    """Return the name, the colour and the number of objects of each class of a landscape."""
    counts = Counter(building.kind for building in buildings if isinstance(building, Landform))
    return [
        {
            "name": LAND_LEGEND_LABELS.get(kind, kind),
            "colour": hex_colour(LAND_COLOURS[kind]),
            "count": counts[kind],
        }
        for kind in WEBGL_LAND_KINDS
    ]
