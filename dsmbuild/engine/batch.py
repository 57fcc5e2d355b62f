"""A batch: the buildings that a worker makes in one go."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import shapely

from dsmbuild.building import Building
from dsmbuild.engine.selection import buildable
from dsmbuild.engine.supply import Readable
from dsmbuild.engine.windows import Windows
from dsmbuild.io.rasters.read import Rasters
from dsmbuild.model import Bounds, Floats, Footprint, area_of, grown
from dsmbuild.pipeline.building import Recipe, build, unbuilt
from dsmbuild.pipeline.neighbours import Neighbours
from dsmbuild.pipeline.surface import Surface
from dsmbuild.pipeline.survey import CONTEXT, Survey, window_margin
from dsmbuild.raster.align import Shift

if TYPE_CHECKING:
    from dsmbuild.engine.align import Blocks

#: With more m² than this for each building, most of the cells between them are not needed.
SPARSE = 5_000.0


@dataclass(frozen=True)
class Batch:
    """All that a worker needs. Files it reads itself; what is in memory comes along."""

    footprints: list[Footprint]
    bounds: Bounds
    heights: Readable
    terrain: "Readable | None"
    sides: Floats  # (n, 4) of the outlines in and around it
    recipe: Recipe
    blocks: "Blocks | None" = None  # if the footprints are to be aligned

    @property
    def name(self) -> str:
        return repr(self.footprints[0].id)

    def __len__(self) -> int:
        return len(self.footprints)

    @contextmanager
    def survey(self) -> Iterator[Survey]:
        """Give the heights around the footprints. Their files stay open meanwhile."""
        boxes = buildable(shapely.bounds([footprint.geometry for footprint in self.footprints]))
        margin = window_margin(self.recipe.params.ground)
        planned = [grown(box, margin) for box in boxes.tolist()]
        share = area_of(grown(self.bounds, CONTEXT)) < SPARSE * len(boxes)
        with ExitStack() as stack:
            heights = Surface(self._windows(self.heights, stack, share), planned, self.recipe.sensor)
            terrain = None if self.terrain is None else self._windows(self.terrain, stack, share)
            yield Survey(heights, terrain, self.recipe.is_cloud, Neighbours(self.sides))

    def __call__(self) -> list[Any]:
        shifts = self.shifts()
        with self.survey() as survey:
            built = [build(each, survey, self.recipe, shift=shift) for each, shift in zip(self.footprints, shifts)]
        return [self._result(building) for building in built]

    def singles(self) -> list["Batch"]:
        return [
            replace(self, footprints=[footprint], blocks=self.blocks and self.blocks.of_one(place))
            for place, footprint in enumerate(self.footprints)
        ]

    def given_up(self, reason: str) -> list[Any]:
        """The results if nothing can be built. This does not touch the outlines, which may be what kills a worker."""
        return [self._result(unbuilt(footprint, reason)) for footprint in self.footprints]

    def shifts(self) -> Sequence[Shift | None]:
        """Return the shift of each footprint in metres, or None for each if they are not aligned."""
        if self.blocks is None:
            return [None] * len(self.footprints)
        with ExitStack() as stack:
            return self.blocks.shifts(self._windows(self.heights, stack, share=False))

    def _windows(self, data: Readable, stack: ExitStack, share: bool) -> Windows:
        """Return the windows of some heights, whose files stay open until the stack closes."""
        if isinstance(data, Rasters):
            data = stack.enter_context(data.kept_open())
        return Windows(data, self.bounds, share=share)

    def _result(self, building: Building) -> Any:
        building = replace(building, crs=self.recipe.crs, vertical_crs=self.recipe.vertical_crs)
        building = building.in_units(self.recipe.units)
        return building if self.recipe.format is None else self.recipe.format.encode(building)
