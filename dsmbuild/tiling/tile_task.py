"""Let a worker build and write a whole tile, so that one process need not write for all.

The worker writes into a scratch folder within the output folder. The process that runs the job
then only records the tile in the journal, and gives its files their names. If a worker cannot write
there, or dies, the tile's buildings come back one by one instead, and that process writes them.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from dsmbuild.io.models.formats import EncodedBuilding, OutputFormat, WriterSettings
from dsmbuild.io.output import NothingToWrite, reporting_write_errors
from dsmbuild.io.publish import require_whole
from dsmbuild.tiling.batch import Batch
from dsmbuild.tiling.tally import Tally

#: The name of the workers' scratch folder, within an output folder.
WORKER_SCRATCH_FOLDER = ".dsmbuild-workers.part"


class WrittenTile(NamedTuple):
    """A tile that a worker has written.

    Attributes
    ----------
    path : str
        Its file, which lies in a folder of its own together with any image files.
    notes : dict or None
        The format's part of its record in the journal, or None if there was nothing to write.
    tally : Tally
        The counts of its buildings.
    """

    path: str
    notes: dict[str, Any] | None
    tally: Tally

    def move_to(self, path: str) -> dict[str, Any]:
        """Move the file to a path and its images beside that, and return the format's notes."""
        if self.notes is None:
            raise NothingToWrite(f"{self.path}: has no solids")
        os.replace(self.path, path)
        folder = os.path.dirname(self.path)
        for name in os.listdir(folder):
            os.replace(os.path.join(folder, name), os.path.join(os.path.dirname(path), name))
        os.rmdir(folder)
        return self.notes


class TileWriter(NamedTuple):
    """What a worker needs in order to write tiles.

    Attributes
    ----------
    folder : str
        The output folder, as messages name it.
    scratch : str
        The absolute path of this run's scratch folder.
    format : OutputFormat
        The format of the tiles.
    settings : WriterSettings
        The settings of that format's writer.
    """

    folder: str
    scratch: str
    format: OutputFormat
    settings: WriterSettings

    def is_usable_here(self) -> bool:
        """Return whether this process can reach the files. One on a cluster may not."""
        photo = self.settings.ortho
        return os.access(self.scratch, os.W_OK) and (photo is None or photo.is_readable())

    def write(self, name: str, buildings: Iterable[EncodedBuilding]) -> WrittenTile:
        """Write the buildings of a tile into a new folder within the scratch folder."""
        file = name + self.format.suffix
        tally = Tally()
        with reporting_write_errors(os.path.join(self.folder, file)):
            folder = tempfile.mkdtemp(dir=self.scratch)
            path = os.path.join(folder, file)
            try:
                notes = self.format.write(tally.count_each(buildings), path, self.settings)
            except NothingToWrite:
                return WrittenTile(path, None, tally)
            # The wait for the disk is spent here, and not in the one process that has the journal.
            require_whole(folder)
        return WrittenTile(path, notes, tally)


@contextlib.contextmanager
def tile_writer(
    folder: str, format: OutputFormat, settings: WriterSettings
) -> Iterator[TileWriter]:
    """Give a writer for a locked output folder, and remove its scratch folder afterwards."""
    parent = os.path.join(os.path.abspath(folder), WORKER_SCRATCH_FOLDER)
    if settings.ortho:
        settings = settings._replace(ortho=settings.ortho.absolute())
    # A run that was killed may have left its scratch folder.
    shutil.rmtree(parent, ignore_errors=True)
    try:
        with reporting_write_errors(folder):
            os.makedirs(parent, exist_ok=True)
            # A worker that finds this random name is sure to see the same disk.
            scratch = tempfile.mkdtemp(dir=parent)
        yield TileWriter(folder, scratch, format, settings)
    finally:
        shutil.rmtree(parent, ignore_errors=True)


@dataclass(frozen=True)
class TileTask:
    """All batches of one tile. This is a `Batch`, whose results a `WrittenTile` may replace."""

    tile_name: str
    batches: Sequence[Batch]
    writer: TileWriter

    @property
    def name(self) -> str:
        """What a message calls the task, if it has a single building."""
        return self.batches[0].name

    def __len__(self) -> int:
        return sum(map(len, self.batches))

    def __call__(self) -> list[Any]:
        """Return one `WrittenTile`, or each building if this process cannot write the tile."""
        buildings = chain.from_iterable(batch() for batch in self.batches)
        if not self.writer.is_usable_here():
            return list(buildings)
        return [self.writer.write(self.tile_name, buildings)]

    def singles(self) -> list[Batch]:
        """Return a batch for each building. Those write nothing."""
        return [single for batch in self.batches for single in batch.singles()]

    def given_up(self, reason: str) -> list[Any]:
        """Return each building as skipped."""
        return [result for batch in self.batches for result in batch.given_up(reason)]
