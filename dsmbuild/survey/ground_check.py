"""Stop a run whose heights show no ground, before it makes wrong floors."""

from collections.abc import Iterable

from dsmbuild.errors import InputError
from dsmbuild.filters.gridding import cell_size_for_density, lowest_points, point_density
from dsmbuild.filters.ground.roofs_only import has_only_roofs
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.model import GROUND_CLASS, Bounds, Grid
from dsmbuild.survey.survey import CLOUD_GROUND_CELL


def require_ground(heights: HeightSource, areas: Iterable[Bounds], name: str, remedy: str) -> None:
    """Raise `InputError` if prepared heights show nothing but roofs in most of some areas."""
    verdicts = [_shows_only_roofs(heights, area) for area in areas]
    if 2 * sum(verdicts) > len(verdicts):
        raise InputError(
            f"{name}: shows roofs and no ground between them, so the floors are unknown; {remedy}"
        )


def _shows_only_roofs(heights: HeightSource, area: Bounds) -> bool:
    window = heights.reader(area, share=False).window(area)
    if isinstance(window, Grid):
        return has_only_roofs(window)
    if not len(window.xyz) or (window.classes == GROUND_CLASS).any():
        return False
    cell = max(cell_size_for_density(point_density(window.xyz)), CLOUD_GROUND_CELL)
    return has_only_roofs(lowest_points(window.xyz, Grid.empty(area, cell)))
