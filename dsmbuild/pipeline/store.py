"""Carry out a plan, into one file or into a folder of tiles."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice
from typing import Any

from dsmbuild.io.buildings import Encoded, Format
from dsmbuild.io.folder import TileFolder
from dsmbuild.io.output import staged
from dsmbuild.model import Bounds, Status, enclosing
from dsmbuild.pipeline.plan import Plan
from dsmbuild.pipeline.resume import continuing, made_from

TALL = 50  # m
DETAILS = r" \(|: "  # what follows this in a reason differs from building to building

Progress = Callable[[int], object]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Summary:
    """How many buildings were written, how many have each status, and how many solids are accepted."""

    buildings: int = 0
    ok: int = 0
    simplified: int = 0
    block: int = 0
    skipped: int = 0
    accepted: int = 0
    reasons: dict[str, int] = field(default_factory=dict, compare=False)  # by "status: reason", the commonest first


class _Tally:
    def __init__(self, progress: Progress) -> None:
        self.counts: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self._boxes: list[Bounds] = []
        self._progress = progress

    def passing(self, buildings: Iterable[Encoded]) -> Iterator[Encoded]:
        for building in buildings:
            self.counts.update(["buildings", building.status, *["accepted"] * building.accepted])
            self.counts["tall"] += building.height > TALL
            if building.bounds:
                self._boxes.append(building.bounds)
                if len(self._boxes) > 1000:
                    self._boxes = [enclosing(self._boxes)]
            if building.status != Status.OK:
                self.reasons[f"{building.status}: {re.split(DETAILS, building.reason or '')[0]}"] += 1
                log.debug("%r: %s: %s", building.id, building.status, building.reason)
            self._progress(1)
            yield building

    def notes(self) -> dict[str, Any]:
        counts = {each.name: self.counts[each.name] for each in fields(Summary) if each.type is int}
        return {"bounds": enclosing(self._boxes) if self._boxes else None, "counts": counts, "reasons": self.reasons}

    def add(self, notes: dict[str, Any]) -> None:
        self.counts.update(notes["counts"])
        self.reasons.update(notes.get("reasons", {}))

    def summary(self) -> Summary:
        if (tall := self.counts.pop("tall", 0)) > max(self.counts["buildings"] / 2, 4):
            log.warning("%d buildings are over %d m high; if the heights are not in metres, give --z-unit", tall, TALL)
        return Summary(**self.counts, reasons=dict(self.reasons.most_common()))


def store_file(plan: Plan, path: str, format: Format, overwrite: bool, progress: Progress) -> Summary:
    tally = _Tally(progress)
    with staged(path, overwrite) as scratch, closing(plan.results(plan.tiles(), format)) as buildings:
        format.write(tally.passing(buildings), scratch)
    return tally.summary()


def store_folder(plan: Plan, path: str, format: Format, overwrite: bool, resume: bool, progress: Progress) -> Summary:
    with closing(TileFolder(path)) as folder:
        if resume and folder.made_from:
            plan = continuing(plan, format, folder.made_from, path)
        else:
            folder.start(made_from(plan, format), (tile.name + format.suffix for tile in plan.tiles()), overwrite)
        tiles, total, remaining = plan.tiles(), _Tally(progress), []
        for tile in tiles:
            if finished := folder.finished(tile.name):
                total.add(finished)
            else:
                remaining.append(tile)
        if len(remaining) < len(tiles):
            log.info("Resuming: %d of %d tiles are finished", len(tiles) - len(remaining), len(tiles))
            progress(total.counts["buildings"])

        with closing(plan.results(remaining, format)) as buildings:
            for tile in remaining:
                tally = _Tally(progress)
                write = partial(format.write, tally.passing(islice(buildings, len(tile.places))))
                total.add(folder.add(tile.name, format.suffix, write, tally.notes))
                total.counts["tall"] += tally.counts["tall"]
        folder.write_index((tile.name for tile in tiles), plan.recipe.crs)
    return total.summary()
