"""The plain materials of a textured model, for the faces that the photo does not show."""

from dsmbuild.io.models.mesh import DISPLAY_GAMMA, all_materials
from dsmbuild.texture.walls import WALL_PAINTS

#: The theme under which CityJSON and CityGML hold the appearance. It is the customary name.
APPEARANCE_THEME = "rgbTexture"


def _linear_materials() -> dict[str, tuple[int, ...]]:
    materials = all_materials()
    for name, paint in WALL_PAINTS.items():
        linear = [round(255 * (channel / 255) ** DISPLAY_GAMMA) for channel in paint.wall]
        materials[f"wall {name}"] = (*linear, 255)
    return materials


#: The linear RGBA colour of each material, from 0 to 255.
PLAIN_MATERIALS = _linear_materials()


def plain_material(is_roof: bool, land_class: str | None, wall_paint: str | None = None) -> str:
    """Return the name of the material of a face that has no texture."""
    if land_class:
        return f"class {land_class}"
    if is_roof:
        return "roof"
    return f"wall {wall_paint}" if wall_paint else "wall"


def displayed_colour(material: str) -> list[float]:
    """Return the red, green and blue of a material as they are displayed, from 0 to 1."""
    linear = PLAIN_MATERIALS[material][:3]
    return [round((channel / 255) ** (1 / DISPLAY_GAMMA), 3) for channel in linear]
