"""Stop a run whose heights show no ground, before it makes wrong floors."""

from collections.abc import Iterable

from dsmbuild.errors import InputError
from dsmbuild.filters.gridding import cell_size_for_density, lowest_points, point_density
from dsmbuild.filters.ground.roofs_only import has_only_roofs
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.model import GROUND_CLASS, Bounds, Cloud, Grid

#: A cloud is judged on cells of at least this many metres.
FINEST_CELL = 1.0


def require_ground(prepared: HeightSource, areas: Iterable[Bounds], name: str, remedy: str) -> None:
    """Raise `InputError` if the heights show nothing but roofs in most of some sample areas."""
    verdicts = [
        _has_only_roofs(prepared.reader(area, share=False).window(area), area) for area in areas
    ]
    if 2 * sum(verdicts) > len(verdicts):
        raise InputError(
            f"{name}: shows roofs and no ground between them, so the floors are unknown; {remedy}"
        )


def _has_only_roofs(window: Grid | Cloud, area: Bounds) -> bool:
    if isinstance(window, Grid):
        return has_only_roofs(window)
    if not len(window.xyz) or (window.classes == GROUND_CLASS).any():
        return False
    cell = max(cell_size_for_density(point_density(window.xyz)), FINEST_CELL)
    return has_only_roofs(lowest_points(window.xyz, Grid.empty(area, cell)))
