"""Stop a run whose heights show no ground, before it makes wrong floors."""

from collections.abc import Sequence

from dsmbuild.errors import InputError
from dsmbuild.filters.gridding import cell_size_for_density, lowest_points, point_density
from dsmbuild.filters.ground.roofs_only import has_only_roofs
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.model import GROUND_CLASS, Bounds, Cloud, Grid, expand_bounds
from dsmbuild.survey.survey import CLOUD_GROUND_CELL

#: A cloud is first searched for its ground class this many metres around the middle of an area.
GROUND_CLASS_SEARCH_RADIUS = 20.0


def require_ground(heights: HeightSource, areas: Sequence[Bounds], name: str, remedy: str) -> None:
    """Raise `InputError` if prepared heights show nothing but roofs in most of some areas."""
    areas_with_ground = 0
    for area in areas:
        areas_with_ground += not _shows_only_roofs(heights, area)
        if 2 * areas_with_ground >= len(areas):
            return
    if areas:
        raise InputError(
            f"{name}: shows roofs and no ground between them, so the floors are unknown; {remedy}"
        )


def _shows_only_roofs(heights: HeightSource, area: Bounds) -> bool:
    if heights.is_cloud and _has_ground_class_in_middle(heights, area):
        return False
    window = heights.reader(area, share=False).window(area)
    if isinstance(window, Grid):
        return has_only_roofs(window)
    if not len(window.xyz) or (window.classes == GROUND_CLASS).any():
        return False
    cell = max(cell_size_for_density(point_density(window.xyz)), CLOUD_GROUND_CELL)
    return has_only_roofs(lowest_points(window.xyz, Grid.empty(area, cell)))


def _has_ground_class_in_middle(cloud: HeightSource, area: Bounds) -> bool:
    """Return whether a small read is enough to find a cloud's ground class in an area."""
    left, bottom, right, top = area
    x, y = (left + right) / 2, (bottom + top) / 2
    radius = min(GROUND_CLASS_SEARCH_RADIUS, right - x, top - y)
    middle = expand_bounds((x, y, x, y), radius)
    window = cloud.reader(middle, share=False).window(middle)
    return isinstance(window, Cloud) and bool((window.classes == GROUND_CLASS).any())
