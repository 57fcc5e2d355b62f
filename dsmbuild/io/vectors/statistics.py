"""Count what a user should know about the footprints, and report it."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from dsmbuild.io.lengths import parse_length

#: Two footprints are reported as overlapping if they share more than this part of the smaller one.
MIN_REPORTED_OVERLAP = 0.25

log = logging.getLogger(__name__)


@dataclass
class FootprintStats:
    """The counts of footprints that grow while a layer is read.

    Attributes
    ----------
    read : int
        All footprints that were read.
    on_heights : int
        The footprints that reach into the heights.
    chosen : int
        The footprints on the heights that will be built.
    beyond_heights : int
        The footprints that are left out only because they lie beyond the heights.
    invalid, overlapping : int
        The chosen footprints that are no valid polygons, and those that overlap another.
    renamed : int
        The footprints whose id was missing or had to change.
    inactive : Counter
        The rows of a register that are left out, by the reason.
    length_values, bad_lengths : Counter
        For each field that should hold lengths, its values and those that are no lengths.
    bad_length_examples : dict
        The first such bad value in each field.
    """

    read: int = 0
    on_heights: int = 0
    chosen: int = 0
    beyond_heights: int = 0
    invalid: int = 0
    overlapping: int = 0
    renamed: int = 0
    inactive: Counter[str] = field(default_factory=Counter)
    length_values: Counter[str] = field(default_factory=Counter)
    bad_lengths: Counter[str] = field(default_factory=Counter)
    bad_length_examples: dict[str, Any] = field(default_factory=dict)

    def count_chosen(self, geometries: np.ndarray) -> None:
        """Count the geometries of one chunk that will be built."""
        is_valid = shapely.is_valid(geometries)
        self.chosen += len(geometries)
        self.invalid += int((~is_valid).sum())
        self.overlapping += _count_overlapping(geometries[is_valid])

    def count_lengths(self, name: str, values: list[Any]) -> None:
        """Count the values of a field that are not empty, and those of them that are no length."""
        values = [value for value in values if value not in (None, "")]
        self.length_values[name] += len(values)
        for value in values:
            if parse_length(value) is None:
                self.bad_lengths[name] += 1
                self.bad_length_examples.setdefault(name, value)

    def describe_inactive(self) -> str:
        """Return the inactive rows as text, such as "5 historic, 1 demolished"."""
        return ", ".join(f"{count} {reason}" for reason, count in self.inactive.most_common())

    def report(self) -> None:
        """Log a warning for each count that calls for one."""
        for name, count in self.length_values.items():
            if count == 0:
                log.warning("no footprint has a value in %r", name)
        for name, count in self.bad_lengths.items():
            message = "%d values of %r are no lengths and are not used, such as %r"
            log.warning(message, count, name, self.bad_length_examples[name])

        reasons = self.describe_inactive()
        _warn_of(
            self.inactive.total(),
            f"BAG or BGT rows are left out ({reasons}); --keep-inactive keeps them",
        )
        _warn_of(self.beyond_heights, "footprints lie beyond the heights and are left out")
        _warn_of(
            self.invalid, "footprints are not valid polygons, and are repaired where they can be"
        )
        _warn_of(
            self.overlapping,
            "footprints, or more, overlap another; each is built as if it were alone",
        )
        _warn_of(
            self.renamed,
            "footprints have no id or another's, and get one made from their feature number",
        )


def _warn_of(count: int, text: str) -> None:
    if count:
        log.warning("%d %s", count, text)


def _count_overlapping(polygons: np.ndarray) -> int:
    """Return how many polygons overlap another, at least.

    Only pairs in which one holds the other's centroid are tested, because intersecting all
    neighbours would slow a run down.
    """
    centroids = shapely.centroid(polygons)
    x, y = shapely.bounds(centroids)[:, :2].T
    # Each column has a polygon, and another whose bounds hold the first one's centroid.
    pairs = shapely.STRtree(polygons).query(centroids)
    pairs = pairs[:, pairs[0] != pairs[1]]
    inner, outer = pairs
    pairs = pairs[:, shapely.contains_xy(polygons[outer], x[inner], y[inner])]

    inner, outer = pairs
    shared_area = shapely.area(shapely.intersection(polygons[inner], polygons[outer]))
    smaller_area = shapely.area(polygons[pairs]).min(axis=0)
    overlaps = shared_area > MIN_REPORTED_OVERLAP * smaller_area
    return len(np.unique(pairs[:, overlaps]))
