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
from dsmbuild.viewer.pages import build_page
from dsmbuild.viewer.render import hex_colour, render, triangle_scene
from dsmbuild.viewer.scene_mesh import WEBGL_LAND_KINDS, drawn_solids, encode_mesh

#: The width and the height of a picture in pixels.
VIEW_PICTURE_SIZE = (2000, 1250)
#: The legend's words for the classes whose own names would be taken for parts of a building.
LAND_LEGEND_LABELS = {LandClass.BUILDING: "under buildings", LandClass.WALL: "fence or quay"}
#: The attributes in which dsmbuild, the 3D BAG and roofer give a building's fit. The first counts.
RMSE_ATTRIBUTES = ("rmse_lod22", "b3_rmse_lod22", "rf_rmse_lod22", "rmse_lod13", "rmse_lod12")
#: JavaScript rounds integers above this, so the page gets those as text.
MAX_JAVASCRIPT_INTEGER = 2**53


def render_png(buildings: Iterable[Building], lod: str | None) -> bytes:
    """Return a PNG picture of some buildings at one level of detail."""
    scene = triangle_scene(buildings, lod)
    if not len(scene.faces):
        raise InputError(
            "no building has a solid, so there is nothing to draw; an .html page gives the reasons"
        )
    rgb = render(scene, VIEW_PICTURE_SIZE).pixels
    _, png = cv2.imencode(".png", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))
    return png.tobytes()


def view_page(name: str, buildings: Iterable[Building], lod: str | None) -> bytes:
    """Return an HTML page with a 3D view of all levels of detail, which shows `lod` first."""
    buildings = list(buildings)
    boxes = [_bounding_box(building) for building in buildings]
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
    }
    return build_page(name, "view", data, scene=True)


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


def _bounding_box(building: Building) -> Floats | None:
    """Return the (2, 3) lowest and highest corner in metres, or None if there is no geometry."""
    solids = drawn_solids(building)
    if not solids:
        return None
    xyz = np.concatenate([solid.xyz for solid in solids])
    return np.array([xyz.min(axis=0), xyz.max(axis=0)])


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
