"""The buildings that one worker makes in one go."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.alignment.groups import FootprintGroups
from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.vectors.boxes import buildable_boxes
from dsmbuild.model import Footprint, expand_bounds
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import BuildingDraft, finish_drafts, skipped_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.survey.observation import TREE_RIM, window_margin
from dsmbuild.survey.survey import Survey

#: At most this many buildings take their steps together. More would save little further time.
MAX_COHORT_SIZE = 100
#: Their windows may cover this many m² together, which takes some 35 MB in cells of 0.5 m.
MAX_COHORT_AREA = 50_000.0


@dataclass(frozen=True)
class BuildingBatch:
    """Some neighbouring footprints, with all that a worker needs to reconstruct them.

    This is a `tiling.batch.Batch`. The worker reads files itself, and heights that are in memory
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
        settings = self.run_settings
        results = []
        with self.survey() as survey:
            shifts = self.shifts(survey)
            for cohort in split_into_cohorts(self.footprints):
                drafts = [
                    BuildingDraft(
                        self.footprints[i], survey, self.neighbours, settings, shift=shifts[i]
                    )
                    for i in cohort
                ]
                results += [self._finish(building) for building in finish_drafts(drafts)]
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


def split_into_cohorts(footprints: list[Footprint]) -> Iterator[range]:
    """Yield the indices of the footprints that take their steps together. A vast one goes alone."""
    left, bottom, right, top = shapely.bounds([footprint.geometry for footprint in footprints]).T
    # A footprint without a geometry has no bounds and no window.
    areas = np.nan_to_num((right - left + 2 * TREE_RIM) * (top - bottom + 2 * TREE_RIM))
    first = 0
    total = 0.0
    for index, area in enumerate(areas.tolist()):
        is_full = index - first == MAX_COHORT_SIZE or total + area > MAX_COHORT_AREA
        if is_full and index > first:
            yield range(first, index)
            first = index
            total = 0.0
        total += area
    yield range(first, len(footprints))
