"""Stop a run whose heights show no ground, before it makes wrong floors."""

from collections.abc import Mapping

from dsmbuild.errors import InputError
from dsmbuild.filters.gridding import cell_size_for_density, lowest_points, point_density
from dsmbuild.filters.ground.roofs_only import has_only_roofs
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.model import GROUND_CLASS, Bounds, Cloud, Grid
from dsmbuild.survey.survey import CLOUD_GROUND_CELL


def require_ground(readers: Mapping[Bounds, HeightReader], name: str, remedy: str) -> None:
    """Raise `InputError` if most of some areas, each with its reader, show nothing but roofs."""
    areas_with_ground = 0
    for area, reader in readers.items():
        areas_with_ground += not _shows_only_roofs(reader.window(area), area)
        if 2 * areas_with_ground >= len(readers):
            return
    if readers:
        raise InputError(
            f"{name}: shows roofs and no ground between them, so the floors are unknown; {remedy}"
        )


def _shows_only_roofs(window: Grid | Cloud, area: Bounds) -> bool:
    if isinstance(window, Grid):
        return has_only_roofs(window)
    if not len(window.xyz) or (window.classes == GROUND_CLASS).any():
        return False
    cell = max(cell_size_for_density(point_density(window.xyz)), CLOUD_GROUND_CELL)
    return has_only_roofs(lowest_points(window.xyz, Grid.empty(area, cell)))
