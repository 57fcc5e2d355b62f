"""The buildings that one worker makes in one go."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import shapely

from dsmbuild.alignment.groups import FootprintGroups
from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.vectors.boxes import buildable_boxes
from dsmbuild.model import Footprint, expand_bounds
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building, skipped_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.survey.observation import window_margin
from dsmbuild.survey.survey import Survey


@dataclass(frozen=True)
class BuildingBatch:
    """Some neighbouring footprints, with all that a worker needs to reconstruct them.

    This is a `tiling.executor.Batch`. The worker reads files itself, and heights that are in memory
    travel with the batch. `groups` is None unless the footprints are to be aligned.
    """

    footprints: list[Footprint]
    heights: HeightReader
    terrain: HeightReader | None
    neighbours: Neighbours
    run_settings: RunSettings
    groups: FootprintGroups | None = None

    @property
    def name(self) -> str:
        """What a message calls the batch."""
        return repr(self.footprints[0].id)

    def __len__(self) -> int:
        return len(self.footprints)

    def __call__(self) -> list[Any]:
        """Return each building, encoded if the settings have a format."""
        results = []
        with self.survey() as survey:
            for footprint, shift in zip(self.footprints, self.shifts(survey)):
                building = reconstruct_building(
                    footprint, survey, self.neighbours, self.run_settings, shift=shift
                )
                results.append(self._finish(building))
        return results

    def singles(self) -> list["BuildingBatch"]:
        """Return a batch for each footprint, to find the one that kills its worker."""
        batches = []
        for number, footprint in enumerate(self.footprints):
            groups = self.groups.for_footprint(number) if self.groups else None
            batches.append(replace(self, footprints=[footprint], groups=groups))
        return batches

    def given_up(self, reason: str) -> list[Any]:
        """Return each building as skipped, without touching the outline that may kill a process."""
        return [self._finish(skipped_building(footprint, reason)) for footprint in self.footprints]

    @contextmanager
    def survey(self) -> Iterator[Survey]:
        """Give the heights around the footprints. Their files stay open meanwhile."""
        settings = self.run_settings
        geometries = [footprint.geometry for footprint in self.footprints]
        boxes = buildable_boxes(shapely.bounds(geometries))
        margin = window_margin(settings.params.ground)
        planned = [expand_bounds(box, margin) for box in boxes.tolist()]
        with ExitStack() as stack:
            heights = stack.enter_context(self.heights.opened())
            terrain = stack.enter_context(self.terrain.opened()) if self.terrain else None
            yield Survey(heights, terrain, planned=planned, sensor_kind=settings.sensor)

    def shifts(self, survey: Survey) -> Sequence[Shift | None]:
        """Return the shift of each footprint in metres, or None for each if none is aligned."""
        if self.groups is None:
            return [None] * len(self.footprints)
        return self.groups.shifts(survey)

    def _finish(self, building: Building) -> Any:
        """Give a building the map's CRS and units, and encode it if the settings have a format."""
        settings = self.run_settings
        building = replace(building, crs=settings.crs, vertical_crs=settings.vertical_crs)
        building = building.in_units(settings.units)
        return settings.format.encode(building) if settings.format else building
