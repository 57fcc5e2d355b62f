"""Write the buildings of a run into a file or a folder of tiles, and resume such a folder."""

from contextlib import closing

from dsmbuild.building import Building
from dsmbuild.io import table
from dsmbuild.io.models.folder import TileFolder
from dsmbuild.io.models.formats import TILES_3D, WriterSettings
from dsmbuild.io.models.target import OutputTarget
from dsmbuild.reconstruction.attributes import ALIGNMENT, our_columns, source_attributes
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.resume import continuing, made_from
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.store import (
    Summary,
    Tally,
    file_names,
    split_by_tile,
    store_file,
    unfinished_tiles,
    write_indexes,
    write_tiles,
)


def store_run(
    plan: Run, target: OutputTarget, settings: WriterSettings, advance: Advance
) -> Summary:
    format = target.format
    if not target.is_folder:
        with closing(plan.results(plan.tiles(), format)) as buildings:
            return store_file(buildings, target, settings, advance)
    if format == TILES_3D:
        settings = settings._replace(columns=_columns_of(plan))
    with closing(TileFolder(target.path)) as folder:
        if target.resume and folder.made_from:
            plan = continuing(plan, format, settings, folder.made_from, target.path)
        else:
            files = file_names(plan.tiles(), format)
            folder.start(made_from(plan, format, settings), files, target.overwrite, target.inputs)
        total = Tally(advance)
        remaining = unfinished_tiles(folder, tiles := plan.tiles(), total)
        with closing(plan.results(remaining, format)) as buildings:
            write_tiles(
                folder, split_by_tile(buildings, remaining), remaining, format, settings, total
            )
        write_indexes(folder, tiles, plan.run_settings.crs, format, settings)
    return total.summary()


def _columns_of(plan: Run) -> dict[str, bool]:
    """Return the attributes that any building of a run may have, and whether each is a number."""
    columns = table.Columns()
    for tile in plan.tiles():
        for footprint in plan.selection.footprints.take(tile.places):
            attributes = source_attributes(
                footprint.attributes, ALIGNMENT if plan.run_settings.align else ()
            )
            columns.add(table.encode(Building(footprint.id, None, attributes=attributes)))
    return columns.are_numbers | our_columns(
        plan.run_settings.lods, is_aligned=plan.run_settings.align
    )
