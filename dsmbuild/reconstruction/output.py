"""Write the buildings of a run into a file or a folder of tiles, and resume such a folder."""

from contextlib import closing

from dsmbuild.building import Building
from dsmbuild.io import table
from dsmbuild.io.models.folder import TileFolder
from dsmbuild.io.models.formats import TILES_3D, WriterSettings
from dsmbuild.io.models.target import OutputTarget
from dsmbuild.reconstruction.attributes import (
    ALIGNMENT_ATTRIBUTES,
    attribute_columns,
    source_attributes,
)
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.resume import resumed_run, run_record
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.store import (
    file_names,
    split_by_tile,
    store_file,
    unfinished_tiles,
    write_indexes,
    write_tiles,
)
from dsmbuild.tiling.tally import Summary, Tally
from dsmbuild.tiling.tile_task import tile_writer


def store_run(
    run: Run, target: OutputTarget, settings: WriterSettings, advance: Advance
) -> Summary:
    """Reconstruct all buildings of a run into the target, and count them."""
    if not target.is_folder:
        with closing(run.results(run.tiles(), target.format)) as buildings:
            return store_file(buildings, target, settings, advance)
    if target.format == TILES_3D:
        settings = settings._replace(columns=_all_columns(run))
    with closing(TileFolder(target.path)) as folder:
        if target.resume and folder.made_from:
            run = resumed_run(run, target.format, settings, folder.made_from, target.path)
        else:
            record = run_record(run, target.format, settings)
            files = file_names(run.tiles(), target.format)
            folder.start(record, files, target.overwrite, target.inputs)
        return _finish_folder(folder, run, target, settings, advance)


def _finish_folder(
    folder: TileFolder, run: Run, target: OutputTarget, settings: WriterSettings, advance: Advance
) -> Summary:
    """Write the tiles that the folder lacks, and then its indexes."""
    tally = Tally(advance)
    tiles = run.tiles()
    remaining = unfinished_tiles(folder, tiles, tally)
    with (
        tile_writer(folder.path, target.format, settings) as writer,
        closing(run.results(remaining, target.format, writer=writer)) as results,
    ):
        contents = split_by_tile(results, remaining)
        write_tiles(folder, contents, remaining, target.format, settings, tally)
    write_indexes(folder, tiles, run.run_settings.crs, target.format, settings)
    return tally.summary()


def _all_columns(run: Run) -> dict[str, bool]:
    """Return the attributes that any building of a run may have, and whether each is a number."""
    settings = run.run_settings
    also_reserved = ALIGNMENT_ATTRIBUTES if settings.align else ()
    columns = table.ColumnTypes()
    for tile in run.tiles():
        for footprint in run.selection.footprints.take(tile.places):
            attributes = source_attributes(footprint.attributes, also_reserved)
            columns.add(table.encode(Building(footprint.id, None, attributes=attributes)))
    return columns.are_numbers | attribute_columns(settings.lods, is_aligned=settings.align)
