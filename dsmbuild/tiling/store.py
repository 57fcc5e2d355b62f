"""Store buildings in one file or in a folder of tiles, and count them."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice
from typing import Any

from dsmbuild.io.models.folder import TileFolder
from dsmbuild.io.models.formats import (
    TILES_3D,
    TILESET,
    EncodedBuilding,
    OutputFormat,
    WriterSettings,
)
from dsmbuild.io.models.target import OutputTarget
from dsmbuild.io.output import STDOUT, piped_output, staged_file
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.model import Bounds, Status, enclosing
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.tiles import Tile

TALL = 50  # m
DETAILS = r" \(|: "  # what follows this in a reason differs from building to building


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
    reasons: dict[str, int] = field(
        default_factory=dict, compare=False
    )  # by "status: reason", the commonest first
    sensors: dict[str, int] = field(
        default_factory=dict, compare=False
    )  # what the rasters were taken for, likewise
    warned: int = field(default=0, compare=False)  # the buildings with any warning
    warnings: dict[str, int] = field(
        default_factory=dict, compare=False
    )  # by name, the commonest first


COUNTS = [each.name for each in fields(Summary) if each.type is int]


def _silent(_count: int) -> None:
    pass


class Tally:
    def __init__(self, advance: Advance) -> None:
        self.counts: Counter[str] = Counter()
        self.reasons: Counter[str] = Counter()
        self.sensors: Counter[str] = Counter()
        self.warnings: Counter[str] = Counter()
        self._boxes: list[Bounds] = []
        self.advance = advance

    def passing(self, buildings: Iterable[EncodedBuilding]) -> Iterator[EncodedBuilding]:
        for building in buildings:
            self.counts.update(
                ["buildings", *filter(None, [building.status]), *["accepted"] * building.accepted]
            )
            self.counts["tall"] += building.height > TALL
            self.sensors.update(filter(None, [building.sensor]))
            self.warnings.update(building.warnings)
            self.counts["warned"] += bool(building.warnings)
            if building.bounds:
                self._boxes.append(building.bounds)
                if len(self._boxes) > 1000:
                    self._boxes = [enclosing(self._boxes)]
            if building.status not in (Status.OK, None):
                self.reasons[
                    f"{building.status}: {re.split(DETAILS, building.reason or '')[0]}"
                ] += 1
                log.debug("%r: %s: %s", building.id, building.status, building.reason)
            self.advance(1)
            yield building

    def notes(self) -> dict[str, Any]:
        counts = {name: self.counts[name] for name in COUNTS}
        bounds = enclosing(self._boxes) if self._boxes else None
        tallies = {"reasons": self.reasons, "sensors": self.sensors, "warnings": self.warnings}
        return {"bounds": bounds, "counts": counts} | tallies

    def add(self, notes: dict[str, Any]) -> None:
        self.counts.update({name: notes["counts"].get(name, 0) for name in COUNTS})
        self.reasons.update(notes.get("reasons", {}))
        self.sensors.update(notes.get("sensors", {}))
        self.warnings.update(notes.get("warnings", {}))

    def summary(self) -> Summary:
        if (tall := self.counts.pop("tall", 0)) > max(self.counts["buildings"] / 2, 4):
            log.warning(
                "%d buildings are over %d m high; if the heights are not in metres, give --z-unit",
                tall,
                TALL,
            )
        return Summary(
            **self.counts,
            reasons=dict(self.reasons.most_common()),
            sensors=dict(self.sensors.most_common()),
            warnings=dict(self.warnings.most_common()),
        )


def writer_settings(
    target: OutputTarget, crs: str | None, options: Mapping[str, str] | None, dsm: Callable[[], OutputGrid | None],
    vertical_crs: str | None = None,
) -> WriterSettings:  # fmt: skip
    """Checked. The `dsm` is opened only for a format that has a use for it."""
    canvas = dsm() if target.format.takes_dsm else None
    options = {key.upper(): str(value) for key, value in (options or {}).items()}
    settings = WriterSettings(options, canvas, target.is_folder, vertical_crs)
    target.format.check(crs, settings)
    return settings


def store_file(
    buildings: Iterable[EncodedBuilding],
    target: OutputTarget,
    settings: WriterSettings,
    advance: Advance = _silent,
) -> Summary:
    tally, streams = Tally(advance), target.format.name == "CityJSONSeq"
    with (
        piped_output(streams)
        if target.path == STDOUT
        else staged_file(target.path, target.overwrite) as scratch
    ):
        target.format.write(tally.passing(buildings), scratch, settings)
    return tally.summary()


def store_tiles(
    buildings: Iterator[EncodedBuilding],
    tiles: list[Tile],
    crs: str | None,
    target: OutputTarget,
    settings: WriterSettings,
) -> Summary:
    """Buildings that are made already, in the order of their tiles. Such a folder cannot be resumed."""
    with closing(TileFolder(target.path)) as folder:
        folder.start({}, file_names(tiles, target.format), target.overwrite, target.inputs)
        total = Tally(_silent)
        write_tiles(folder, split_by_tile(buildings, tiles), tiles, target.format, settings, total)
        write_indexes(folder, tiles, crs, target.format, settings)
    return total.summary()


def store_folder(
    folder: TileFolder,
    record: dict[str, Any],
    tiles: list[Tile],
    make: Callable[[list[Tile]], Generator[Iterator[EncodedBuilding], None, None]],
    crs: str | None,
    target: OutputTarget,
) -> Summary:
    """Tiles of any number of objects. `make` gives those of each tile that is not finished."""
    if not (target.resume and folder.made_from):
        folder.start(record, file_names(tiles, target.format), target.overwrite, target.inputs)
    remaining, settings = (
        unfinished_tiles(folder, tiles, total := Tally(_silent)),
        WriterSettings(is_tile=True),
    )
    with closing(make(remaining)) as contents:
        write_tiles(folder, contents, remaining, target.format, settings, total)
    write_indexes(folder, tiles, crs, target.format, settings)
    return total.summary()


def unfinished_tiles(folder: TileFolder, tiles: list[Tile], total: Tally) -> list[Tile]:
    """The others are counted."""
    remaining = []
    for tile in tiles:
        if finished := folder.finished(tile.name):
            total.add(finished)
        else:
            remaining.append(tile)
    if len(remaining) < len(tiles):
        log.info("Resuming: %d of %d tiles are finished", len(tiles) - len(remaining), len(tiles))
        total.advance(total.counts["buildings"])
    return remaining


def split_by_tile(
    buildings: Iterator[EncodedBuilding], tiles: list[Tile]
) -> Iterator[Iterator[EncodedBuilding]]:
    return (islice(buildings, len(tile.places)) for tile in tiles)


def file_names(tiles: list[Tile], format: OutputFormat) -> list[str]:
    return [tile.name + format.suffix for tile in tiles] + [TILESET] * (format == TILES_3D)


def write_tiles(
    folder: TileFolder,
    contents: Iterator[Iterator[EncodedBuilding]],
    tiles: list[Tile],
    format: OutputFormat,
    settings: WriterSettings,
    total: Tally,
) -> None:
    for tile, buildings in zip(tiles, contents):
        tally = Tally(total.advance)
        write = partial(format.write, tally.passing(buildings), settings=settings)
        total.add(folder.add(tile.name, format.suffix, write, tally.notes))
        total.counts["tall"] += tally.counts["tall"]


def write_indexes(
    folder: TileFolder,
    tiles: list[Tile],
    crs: str | None,
    format: OutputFormat,
    settings: WriterSettings,
) -> None:
    format.function("write_index")(
        folder.path, [folder.finished(tile.name) for tile in tiles], crs, settings
    )
    folder.write_index((tile.name for tile in tiles), crs)
