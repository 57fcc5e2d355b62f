"""A batch: the buildings that a worker makes in one go."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import shapely

from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.vectors.selection import buildable_boxes
from dsmbuild.model import Footprint, grown
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building, skipped_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.survey.observation import window_margin
from dsmbuild.survey.survey import Survey

if TYPE_CHECKING:
    from dsmbuild.alignment.groups import FootprintGroups


@dataclass(frozen=True)
class BuildingBatch:
    """All that a worker needs. Files it reads itself; what is in memory comes along."""

    footprints: list[Footprint]
    heights: HeightReader
    terrain: HeightReader | None
    neighbours: Neighbours
    run_settings: RunSettings
    blocks: "FootprintGroups | None" = None  # if the footprints are to be aligned

    @property
    def name(self) -> str:
        return repr(self.footprints[0].id)

    def __len__(self) -> int:
        return len(self.footprints)

    @contextmanager
    def survey(self) -> Iterator[Survey]:
        """Give the heights around the footprints. Their files stay open meanwhile."""
        boxes = buildable_boxes(
            shapely.bounds([footprint.geometry for footprint in self.footprints])
        )
        margin = window_margin(self.run_settings.params.ground)
        planned = [grown(box, margin) for box in boxes.tolist()]
        with ExitStack() as stack:
            heights = stack.enter_context(self.heights.opened())
            terrain = self.terrain and stack.enter_context(self.terrain.opened())
            yield Survey(heights, terrain, planned=planned, sensor_kind=self.run_settings.sensor)

    def __call__(self) -> list[Any]:
        with self.survey() as survey:
            built = [
                reconstruct_building(
                    footprint, survey, self.neighbours, self.run_settings, shift=shift
                )
                for footprint, shift in zip(self.footprints, self.shifts(survey))
            ]
        return [self._result(building) for building in built]

    def singles(self) -> list["BuildingBatch"]:
        return [
            replace(self, footprints=[footprint], blocks=self.blocks and self.blocks.of_one(place))
            for place, footprint in enumerate(self.footprints)
        ]

    def given_up(self, reason: str) -> list[Any]:
        """The results if nothing can be built. This does not touch the outlines, which may be what kills a worker."""
        return [self._result(skipped_building(footprint, reason)) for footprint in self.footprints]

    def shifts(self, survey: Survey) -> Sequence[Shift | None]:
        """Return the shift of each footprint in metres, or None for each if they are not aligned."""
        if self.blocks is None:
            return [None] * len(self.footprints)
        return self.blocks.shifts(survey)

    def _result(self, building: Building) -> Any:
        building = replace(
            building, crs=self.run_settings.crs, vertical_crs=self.run_settings.vertical_crs
        )
        building = building.in_units(self.run_settings.units)
        return (
            building
            if self.run_settings.format is None
            else self.run_settings.format.encode(building)
        )
