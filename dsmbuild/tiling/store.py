"""Store buildings in one file or in a folder of tiles, and count them on the way."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields
from functools import partial
from itertools import islice
from typing import Any

from dsmbuild.io.models.companions import atlas_name, earlier_companions, mtl_name, staged_model
from dsmbuild.io.models.folder import TileFolder
from dsmbuild.io.models.formats import (
    TILES_3D,
    TILESET,
    EncodedBuilding,
    OutputFormat,
    WriterSettings,
)
from dsmbuild.io.models.target import OutputTarget
from dsmbuild.io.output import STDOUT, piped_output, refuse_to_replace_inputs, staged_file
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.model import Bounds, Status, enclosing_bounds
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.tiles import Tile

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


def _ignore_progress(_steps: int) -> None:
    """Stand in for a progress callback where nobody wants one."""


class Tally:
    """The running counts of one tile or of a whole run, from which a `Summary` is made.

    `advance` is called for each building that is counted.
    """

    def __init__(self, advance: Advance) -> None:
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


def writer_settings(
    target: OutputTarget,
    crs: str | None,
    options: Mapping[str, str] | None,
    dsm: Callable[[], OutputGrid | None],
    vertical_crs: str | None = None,
    ortho: Orthophoto | None = None,
) -> WriterSettings:
    """Return the settings for the target's writer, once its format has checked them and the CRS.

    `options` are the user's creation options. `dsm` opens the grid of the heights, and is called
    only for a format that has a use for it.
    """
    settings = WriterSettings(
        dsm=dsm() if target.format.takes_dsm else None,
        options={key.upper(): str(value) for key, value in (options or {}).items()},
        is_tile=target.is_folder,
        vertical_crs=vertical_crs,
        ortho=ortho,
    )
    target.format.check(crs, settings)
    return settings


def store_file(
    buildings: Iterable[EncodedBuilding],
    target: OutputTarget,
    settings: WriterSettings,
    advance: Advance = _ignore_progress,
) -> Summary:
    """Write buildings to one file or to standard output, and return their counts."""
    tally = Tally(advance)
    if target.path == STDOUT:
        can_stream = target.format.name == "CityJSONSeq"
        output = piped_output(can_stream)
    elif target.format.has_companions:
        output = staged_model(target.path, target.overwrite, target.inputs)
    else:
        # The model that is replaced may have had textures.
        obsolete = earlier_companions(target.path) if target.overwrite else []
        refuse_to_replace_inputs(target.inputs, *obsolete)
        output = staged_file(target.path, target.overwrite, obsolete=obsolete)
    with output as path:
        notes = target.format.write(tally.count_each(buildings), path, settings)
    tally.untextured = notes.get("untextured", 0)
    return tally.summary()


def store_tiles(
    buildings: Iterator[EncodedBuilding],
    tiles: list[Tile],
    crs: str | None,
    target: OutputTarget,
    settings: WriterSettings,
) -> Summary:
    """Write finished buildings, which come in the order of their tiles, to a folder.

    Such a folder records nothing about how it was made, so it cannot be resumed.
    """
    total = Tally(_ignore_progress)
    with closing(TileFolder(target.path)) as folder:
        folder.start({}, file_names(tiles, target.format), target.overwrite, target.inputs)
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
    settings: WriterSettings,
) -> Summary:
    """Write or resume a folder whose tiles may each hold any number of objects.

    Parameters
    ----------
    folder : TileFolder
        The open folder.
    record : dict
        What the run is made from, for the journal of a folder that is started afresh.
    tiles : list of Tile
        All tiles of the run.
    make : callable
        A function that takes the unfinished tiles, and yields the objects of each in turn.
    crs : str or None
        The CRS, for the folder's indexes.
    target : OutputTarget
        The format, and whether to resume or to overwrite.
    settings : WriterSettings
        The settings of the format's writer.

    Returns
    -------
    Summary
        The counts of all tiles, including those that an earlier run finished.
    """
    is_resuming = target.resume and folder.made_from
    if not is_resuming:
        folder.start(record, file_names(tiles, target.format), target.overwrite, target.inputs)
    total = Tally(_ignore_progress)
    remaining = unfinished_tiles(folder, tiles, total)
    with closing(make(remaining)) as contents:
        write_tiles(folder, contents, remaining, target.format, settings, total)
    write_indexes(folder, tiles, crs, target.format, settings)
    return total.summary()


def unfinished_tiles(folder: TileFolder, tiles: list[Tile], total: Tally) -> list[Tile]:
    """Return the tiles that are still to be written, and add the finished ones to `total`."""
    remaining = []
    for tile in tiles:
        if entry := folder.finished(tile.name):
            total.add(entry)
        else:
            remaining.append(tile)
    if len(remaining) < len(tiles):
        log.info("Resuming: %d of %d tiles are finished", len(tiles) - len(remaining), len(tiles))
        total.advance(total.counts["buildings"])
    return remaining


def split_by_tile(
    buildings: Iterator[EncodedBuilding], tiles: list[Tile]
) -> Iterator[Iterator[EncodedBuilding]]:
    """Cut a stream of buildings into a stream per tile. Each must be used up before the next."""
    return (islice(buildings, len(tile.places)) for tile in tiles)


def file_names(tiles: list[Tile], format: OutputFormat) -> list[str]:
    """Return the names of the files that these tiles take in a folder."""
    names = [tile.name + format.suffix for tile in tiles]
    if format.has_companions:
        models = list(names)
        names += [atlas_name(model, 1) for model in models]
        if format.name == "OBJ":
            names += map(mtl_name, models)
    if format == TILES_3D:
        names.append(TILESET)
    return names


def write_tiles(
    folder: TileFolder,
    contents: Iterator[Iterator[EncodedBuilding]],
    tiles: list[Tile],
    format: OutputFormat,
    settings: WriterSettings,
    total: Tally,
) -> None:
    """Write each tile's buildings to a file, record it in the journal, and add it to `total`."""
    for tile, buildings in zip(tiles, contents):
        tally = Tally(total.advance)
        write = partial(format.write, tally.count_each(buildings), settings=settings)
        entry = folder.add(
            tile.name, format.suffix, write, tally.journal_entry, format.has_companions
        )
        total.add(entry)
        # The journal does not record this count.
        total.tall_buildings += tally.tall_buildings


def write_indexes(
    folder: TileFolder,
    tiles: list[Tile],
    crs: str | None,
    format: OutputFormat,
    settings: WriterSettings,
) -> None:
    """Write the format's own index, if it has one, and the folder's index of the tiles."""
    write_format_index = format.function("write_index")
    entries = [folder.finished(tile.name) for tile in tiles]
    write_format_index(folder.path, entries, crs, settings)
    folder.write_index((tile.name for tile in tiles), crs)
