"""Store buildings in one file or in a folder of tiles."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import chain, islice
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
from dsmbuild.tiling.progress import Advance, ignore_progress
from dsmbuild.tiling.tally import Summary, Tally
from dsmbuild.tiling.tile_task import WrittenTile
from dsmbuild.tiling.tiles import Tile

#: The buildings of one tile, or the file that a worker has made of them.
TileContent = Iterator[EncodedBuilding] | WrittenTile

log = logging.getLogger(__name__)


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
    advance: Advance = ignore_progress,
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
    total = Tally()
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
    total = Tally()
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


def split_by_tile(results: Iterator[Any], tiles: list[Tile]) -> Iterator[TileContent]:
    """Cut a stream of buildings into a stream per tile. Each must be used up before the next.

    A `WrittenTile` takes the place of all buildings of its tile, and is passed on.
    """
    for tile in tiles:
        first = next(results)
        if isinstance(first, WrittenTile):
            yield first
        else:
            yield chain([first], islice(results, len(tile.places) - 1))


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
    contents: Iterator[TileContent],
    tiles: list[Tile],
    format: OutputFormat,
    settings: WriterSettings,
    total: Tally,
) -> None:
    """Write each tile's buildings to a file, record it in the journal, and add it to `total`."""
    write: Callable[[str], dict[str, Any]]
    for tile, content in zip(tiles, contents):
        if isinstance(content, WrittenTile):
            tally = content.tally
            write = content.move_to
            total.advance(len(tile.places))
        else:
            tally = Tally(total.advance)
            write = partial(format.write, tally.count_each(content), settings=settings)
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
