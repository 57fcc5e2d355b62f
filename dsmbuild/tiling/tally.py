"""Count the buildings that are written, for a run's summary and a folder's journal."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from dsmbuild.io.models.formats import EncodedBuilding
from dsmbuild.model import Bounds, Status, enclosing_bounds
from dsmbuild.tiling.progress import Advance, ignore_progress

#: If most buildings are taller than this many metres, the heights are probably in another unit.
TALL_BUILDING_HEIGHT = 50
#: Up to this many tall buildings raise no such suspicion, however small the run.
MAX_UNSUSPICIOUS_TALL_BUILDINGS = 4
#: What follows this pattern in a reason differs from building to building, and is not counted.
REASON_DETAILS_PATTERN = r" \(|: "
#: A tally merges its bounding boxes once it has more than this many, which bounds its memory.
MAX_TALLIED_BOXES = 1000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Summary:
    """The counts of the buildings that were written.

    Every dictionary lists its commonest entry first. Two summaries are equal if their counts from
    `buildings` to `accepted` are.

    Attributes
    ----------
    buildings : int
        The number of buildings, including the skipped ones.
    ok, simplified, block, skipped : int
        The number of buildings with each `Status`.
    accepted : int
        The number of buildings whose model fits the heights well enough to be accepted.
    reasons : dict of str to int
        The number of buildings that are not "ok", by "status: reason".
    sensors : dict of str to int
        The number of buildings, by the sensor that was assumed to have made their raster.
    warned : int
        The number of buildings that have any warning.
    warnings : dict of str to int
        The number of buildings with each warning, by its name.

    Examples
    --------
    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct("sample_dsm/area.tif", "sample_dsm/footprints.gpkg")
    >>> summary = buildings.write("town.city.json")
    >>> summary.buildings, summary.ok, summary.skipped
    (20, 20, 0)
    """

    buildings: int = 0
    ok: int = 0
    simplified: int = 0
    block: int = 0
    skipped: int = 0
    accepted: int = 0
    reasons: dict[str, int] = field(default_factory=dict, compare=False)
    sensors: dict[str, int] = field(default_factory=dict, compare=False)
    warned: int = field(default=0, compare=False)
    warnings: dict[str, int] = field(default_factory=dict, compare=False)


#: The names of the fields of a summary that are plain numbers.
SUMMARY_COUNTS = [entry.name for entry in fields(Summary) if entry.type is int]


class Tally:
    """The running counts of one tile or of a whole run, from which a `Summary` is made.

    `advance` is called for each building that is counted.
    """

    def __init__(self, advance: Advance = ignore_progress) -> None:
        self.advance = advance
        self.counts: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.sensors: Counter[str] = Counter()
        self.warnings: Counter[str] = Counter()
        self.tall_buildings = 0
        self.untextured = 0
        self._boxes: list[Bounds] = []

    def count_each(self, buildings: Iterable[EncodedBuilding]) -> Iterator[EncodedBuilding]:
        """Yield the buildings unchanged, and count each as it passes."""
        for building in buildings:
            self._count(building)
            self.advance(1)
            yield building

    def _count(self, building: EncodedBuilding) -> None:
        self.counts["buildings"] += 1
        if building.status:
            self.counts[building.status] += 1
        if building.status not in (Status.OK, None):
            general_reason = re.split(REASON_DETAILS_PATTERN, building.reason or "")[0]
            self.reasons[f"{building.status}: {general_reason}"] += 1
            log.debug("%r: %s: %s", building.id, building.status, building.reason)
        if building.accepted:
            self.counts["accepted"] += 1
        if building.warnings:
            self.counts["warned"] += 1
            self.warnings.update(building.warnings)
        if building.sensor:
            self.sensors[building.sensor] += 1
        if building.height > TALL_BUILDING_HEIGHT:
            self.tall_buildings += 1
        if building.bounds:
            self._boxes.append(building.bounds)
            if len(self._boxes) > MAX_TALLIED_BOXES:
                self._boxes = [enclosing_bounds(self._boxes)]

    def journal_entry(self) -> dict[str, Any]:
        """Return the counts and the bounds, as a folder's journal records them for a tile."""
        return {
            "bounds": enclosing_bounds(self._boxes) if self._boxes else None,
            "counts": {name: self.counts[name] for name in SUMMARY_COUNTS},
            "reasons": self.reasons,
            "sensors": self.sensors,
            "warnings": self.warnings,
        }

    def add(self, entry: dict[str, Any]) -> None:
        """Add the counts in the journal entry of a finished tile."""
        self.counts.update({name: entry["counts"].get(name, 0) for name in SUMMARY_COUNTS})
        self.reasons.update(entry.get("reasons", {}))
        self.sensors.update(entry.get("sensors", {}))
        self.warnings.update(entry.get("warnings", {}))
        self.untextured += entry.get("untextured", 0)

    def summary(self) -> Summary:
        """Return the final counts, and warn of untextured or suspiciously tall buildings."""
        if self.untextured:
            message = "the orthophoto has no data for %d of %d objects, which get no texture"
            log.warning(message, self.untextured, self.counts["buildings"])
        if self.tall_buildings > max(self.counts["buildings"] / 2, MAX_UNSUSPICIOUS_TALL_BUILDINGS):
            log.warning(
                "%d buildings are over %d m high; if the heights are not in metres, give --z-unit",
                self.tall_buildings,
                TALL_BUILDING_HEIGHT,
            )
        return Summary(
            **self.counts,
            reasons=dict(self.reasons.most_common()),
            sensors=dict(self.sensors.most_common()),
            warnings=dict(self.warnings.most_common()),
        )
