"""Count what a user should know about the footprints, and say it."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from dsmbuild.io.lengths import parse_length

OVERLAP = 0.25  # of the smaller of two footprints

log = logging.getLogger(__name__)


@dataclass
class FootprintStats:
    read: int = 0
    on_heights: int = 0
    chosen: int = 0
    beyond: int = 0  # the heights
    invalid: int = 0
    overlapping: int = 0
    renamed: int = 0
    inactive: Counter[str] = field(default_factory=Counter)  # by the reason
    lengths: Counter[str] = field(default_factory=Counter)  # the values in each field of lengths,
    unreadable: Counter[str] = field(default_factory=Counter)  # and those that are none
    examples: dict[str, Any] = field(default_factory=dict)  # of those

    @property
    def inactivity(self) -> str:
        return ", ".join(f"{count} {why}" for why, count in self.inactive.most_common())

    def count(self, chosen: np.ndarray, inactive: list[str]) -> None:
        """One chunk: the geometries that will be built, and why each inactive row in the area is left out."""
        valid = shapely.is_valid(chosen)
        self.chosen, self.invalid = self.chosen + len(chosen), self.invalid + int((~valid).sum())
        self.overlapping += _overlapping(chosen[valid])
        self.inactive.update(inactive)

    def check_lengths(self, name: str, values: list[Any]) -> None:
        """Count the values of a field that are neither empty nor a length."""
        values = [value for value in values if value not in (None, "")]
        self.lengths[name] += len(values)
        for value in values:
            if parse_length(value) is None:
                self.unreadable[name] += 1
                self.examples.setdefault(name, value)

    def report(self) -> None:
        for name in (name for name, count in self.lengths.items() if not count):
            log.warning("no footprint has a value in %r", name)
        for name, count in self.unreadable.items():
            log.warning(
                "%d values of %r are no lengths and are not used, such as %r",
                count,
                name,
                self.examples[name],
            )
        for count, text in (
            (
                self.inactive.total(),
                f"BAG or BGT rows are left out ({self.inactivity}); --keep-inactive keeps them",
            ),
            (self.beyond, "footprints lie beyond the heights and are left out"),
            (self.invalid, "footprints are not valid polygons, and are repaired where they can be"),
            (
                self.overlapping,
                "footprints, or more, overlap another; each is built as if it were alone",
            ),
            (
                self.renamed,
                "footprints have no id or another's, and get one made from their feature number",
            ),
        ):
            if count:
                log.warning("%d %s", count, text)


def _overlapping(polygons: np.ndarray) -> int:
    """Only pairs where one holds the other's centroid are looked at. Trying all neighbours would slow a run down."""
    x, y = shapely.bounds(centres := shapely.centroid(polygons))[:, :2].T
    pairs = shapely.STRtree(polygons).query(centres)
    pairs = pairs[:, pairs[0] != pairs[1]]
    pairs = pairs[:, shapely.contains_xy(polygons[pairs[1]], x[pairs[0]], y[pairs[0]])]
    shared = shapely.area(shapely.intersection(*polygons[pairs]))
    return len(np.unique(pairs[:, shared > OVERLAP * shapely.area(polygons[pairs]).min(axis=0)]))
