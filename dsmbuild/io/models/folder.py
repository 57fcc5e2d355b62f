"""A folder with a file per tile, an index, and the journal that lets a run be resumed.

The journal is a stored format: later versions must be able to resume what this one wrote. It has
one JSON object per line.

- The header comes first. It has ``format_version``, and says what the run was made from.
- A record follows for each finished tile. It has the tile's name (``tile``), its ``file`` or null,
  the size of that file (``bytes``), its ``bounds`` or null, and the ``counts``, ``reasons``,
  ``sensors`` and ``warnings`` of its buildings. 3D Tiles add a ``region`` and a ``centre``. A
  textured tile may add the size of each of its image files by name (``companions``), and the
  number of buildings that the photo misses (``untextured``).

A tile's record is on disk before its file gets its name, so the journal knows every finished file.
The index is written last, and so marks the run as complete.
"""

import contextlib
import errno
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any

from dsmbuild.errors import InputError, OutputError
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.companions import companion_sizes, staged_model
from dsmbuild.io.models.formats import TILESET
from dsmbuild.io.output import (
    NothingToWrite,
    check_name,
    check_output,
    is_writable,
    refuse_to_replace_inputs,
    reporting_write_errors,
    staged_file,
)
from dsmbuild.io.publish import remove_with_sidecars

#: The name of the journal in an output folder.
JOURNAL = ".dsmbuild-run"
#: The name of the index of the tiles.
TILE_INDEX = "index.geojson"
#: The version of the journal's format. A journal of another version is refused.
JOURNAL_VERSION = 1
#: A record may name only a file like this, so that a damaged one cannot point outside the folder.
TILE_FILE_NAME = re.compile(r"tile_[\w.-]+")

JournalRecord = dict[str, Any]


def check_folder(
    path: str, overwrite: bool, resume: bool | None, inputs: Iterable[str] = ()
) -> None:
    """Raise `OutputError`, before the inputs are read, if tiles cannot be written to a folder.

    `resume` is None for a command that has no ``--resume``.
    """
    check_name(path)
    folder = os.path.abspath(path)
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise OutputError(f"{path}: is a file; choose another output folder")
    existing = folder if os.path.isdir(folder) else os.path.dirname(folder)
    if not os.path.isdir(existing):
        raise OutputError(
            f"{path}: the folder around it does not exist; "
            "create that or choose another output with -o"
        )
    if not is_writable(existing):
        raise OutputError(f"{path}: is read-only; choose another output with -o")

    if not os.path.exists(os.path.join(path, JOURNAL)):
        return
    if resume is None:
        # Such a command could read the folder as a model, and then replace it.
        refuse_to_replace_inputs(inputs, path)
    if not (overwrite or resume):
        resume_hint = "" if resume is None else "--resume to finish it or "
        raise OutputError(
            f"{path}: holds an earlier run; add {resume_hint}--overwrite to replace it"
        )


def tile_files(path: str) -> list[str]:
    """Return the CityJSON, CityJSONSeq and CityGML files in a folder. Refuse an unfinished run."""
    names = sorted(os.listdir(path))
    if JOURNAL in names and TILE_INDEX not in names:
        raise InputError(f"{path}: its run is not finished; run it again with --resume")
    models = [name for name in names if name.lower().endswith((".json", ".jsonl", ".gml"))]
    return [os.path.join(path, name) for name in models]


class TileFolder:
    """An output folder and its journal, locked against other runs until it is closed.

    Attributes
    ----------
    path : str
        The folder, which is created if it does not exist.
    made_from : dict or None
        The journal's header, or None if no run has started here.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        with reporting_write_errors(path):
            os.makedirs(path, exist_ok=True)
            self._journal = open(self._path_to(JOURNAL), "a+b", buffering=0)  # noqa: SIM115
        try:
            self._lock()
            records = self._read_journal()
            self.made_from = self._find_header(records)
            self._tiles = {record["tile"]: record for record in records if _is_tile(record)}
        except BaseException:
            self._journal.close()
            raise

    def close(self) -> None:
        """Release the lock, and remove the journal if nothing was written to it."""
        is_empty = os.fstat(self._journal.fileno()).st_size == 0
        if sys.platform == "win32":
            # Windows cannot remove an open file.
            self._journal.close()
        if is_empty:
            with contextlib.suppress(OSError):
                os.remove(self._journal.name)
        self._journal.close()

    def start(
        self,
        made_from: JournalRecord,
        files: list[str],
        overwrite: bool,
        inputs: Iterable[str] = (),
    ) -> None:
        """Begin a new run that will write `files`, with `made_from` as the journal's header.

        The files of an earlier run are removed. Any other file in the folder stays.
        """
        earlier = [name for tile in self._tiles.values() for name in _file_sizes(tile)]
        affected = [self._path_to(name) for name in [TILE_INDEX, *earlier, *files]]
        refuse_to_replace_inputs(inputs, *affected)
        for name in [TILE_INDEX, *files]:
            check_output(self._path_to(name), overwrite)

        obsolete = [TILE_INDEX, *earlier]
        was_tileset = any("region" in tile for tile in self._tiles.values())
        if was_tileset:
            obsolete.append(TILESET)
        with reporting_write_errors(self.path):
            for name in obsolete:
                remove_with_sidecars(self._path_to(name))
            self._journal.truncate(0)
            self._append({"format_version": JOURNAL_VERSION} | made_from)
        self.made_from = made_from
        self._tiles = {}

    def finished(self, name: str) -> JournalRecord | None:
        """Return the record of a tile, unless one of its files is missing or has the wrong size."""
        tile = self._tiles.get(name)
        if tile is None:
            return None
        expected = _file_sizes(tile)
        try:
            sizes = {file: os.path.getsize(self._path_to(file)) for file in expected}
        except OSError:
            return None
        return tile if sizes == expected else None

    def add(
        self,
        name: str,
        suffix: str,
        write: Callable[[str], JournalRecord],
        notes: Callable[[], JournalRecord],
        has_companions: bool = False,
    ) -> JournalRecord:
        """Write a tile and return its record.

        Parameters
        ----------
        name, suffix : str
            The tile's name, and the ending of its file.
        write : callable
            Writes the tile to the path that it gets, and returns the format's part of the record.
            If it raises `NothingToWrite`, the tile is finished without a file.
        notes : callable
            Returns the bounds and counts for the record. It is called after `write`.
        has_companions : bool
            Whether `write` puts image files beside the tile.
        """
        # The index would say that the run is complete.
        with reporting_write_errors(self.path), contextlib.suppress(FileNotFoundError):
            os.remove(self._path_to(TILE_INDEX))
        file = name + suffix
        if has_companions:
            staged = staged_model(self._path_to(file), overwrite=True, token="textured-tile")
        else:
            staged = staged_file(self._path_to(file), overwrite=True, token="tile")
        try:
            with staged as scratch:
                format_notes = write(scratch)
                size = os.path.getsize(scratch)
                tile = {"tile": name, "file": file, "bytes": size} | notes() | format_notes
                if has_companions:
                    tile["companions"] = companion_sizes(scratch)
                self._append(tile)
        except NothingToWrite:
            with reporting_write_errors(self.path):
                tile = {"tile": name, "file": None, "bytes": 0} | notes()
                self._append(tile)
        self._tiles[name] = tile
        return tile

    def write_index(self, names: Iterable[str], crs: str | None) -> None:
        """Write the index: GeoJSON with the extent, the file and the counts of each tile."""
        index: dict[str, Any] = {"type": "FeatureCollection"}
        if crs:
            crs_name = crs
            if crs.startswith("EPSG:"):
                crs_name = "urn:ogc:def:crs:EPSG::" + crs.removeprefix("EPSG:")
            index["crs"] = {"type": "name", "properties": {"name": crs_name}}
        index["features"] = [_index_feature(self._tiles[name]) for name in names]
        with (
            staged_file(self._path_to(TILE_INDEX), overwrite=True, token="tile") as scratch,
            open(scratch, "w", encoding="utf-8", newline="\n") as out,
        ):
            out.write(dumps(index, separators=(",", ":")))

    def _path_to(self, name: str) -> str:
        return os.path.join(self.path, name)

    def _lock(self) -> None:
        """Lock the journal. The lock ends when this process does, and workers do not inherit it."""
        try:
            if sys.platform == "win32":
                import msvcrt

                self._journal.seek(0)
                msvcrt.locking(self._journal.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                os.lockf(self._journal.fileno(), os.F_TLOCK, 0)
        except OSError as error:
            # Any other error means that this file system has no locks.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise OutputError(
                    f"{self.path}: another run is writing here; wait for it to end"
                ) from error

    def _read_journal(self) -> list[JournalRecord]:
        """Return the lines of the journal that are JSON objects."""
        self._journal.seek(0)
        values = []
        for line in self._journal.read().splitlines():
            # A crash or a full disk may have cut a line short.
            with contextlib.suppress(ValueError, RecursionError):
                values.append(json.loads(line))
        return [value for value in values if isinstance(value, dict)]

    def _find_header(self, records: list[JournalRecord]) -> JournalRecord | None:
        header = next((record for record in records if "format_version" in record), None)
        if header is None:
            return None
        if header["format_version"] != JOURNAL_VERSION:
            raise OutputError(
                f"{self.path}: was written by a later dsmbuild; upgrade, or choose another folder"
            )
        if not _is_whole_header(header):
            # A bare header matches no run, so this one can be overwritten but not resumed.
            return {"format_version": JOURNAL_VERSION}
        return header

    def _append(self, record: JournalRecord) -> None:
        """Add a line to the journal, and wait until it is on disk."""
        # The line break comes first, to end an earlier line that was cut short.
        unwritten = b"\n" + dumps(record).encode()
        while unwritten:
            count = self._journal.write(unwritten)
            unwritten = unwritten[count:]
        os.fsync(self._journal.fileno())


def _is_whole_header(record: JournalRecord) -> bool:
    """Return whether a header has what is needed to resume its run."""
    tile_size = record.get("tile_size")
    return (
        type(tile_size) is int
        and tile_size > 0
        and isinstance(record.get("params"), dict)
        and "dsmbuild" in record
    )


def _is_tile(record: JournalRecord) -> bool:
    """Return whether a record describes a finished tile. A damaged record's tile is built again."""
    if not record.keys() >= {"tile", "file", "bytes", "counts", "bounds"}:
        return False
    if not isinstance(record["tile"], str) or type(record["bytes"]) is not int:
        return False
    file = record["file"]
    if file is not None and not (isinstance(file, str) and TILE_FILE_NAME.fullmatch(file)):
        return False
    tally_keys = ("counts", "reasons", "sensors", "warnings", "companions")
    if not all(_is_tally(record.get(key, {})) for key in tally_keys):
        return False
    if not all(map(TILE_FILE_NAME.fullmatch, record.get("companions", {}))):
        return False
    if type(record.get("untextured", 0)) is not int:
        return False
    if record["bounds"] is not None and not _is_number_list(record["bounds"], 4):
        return False
    if "region" in record or "centre" in record:
        return _is_number_list(record.get("region"), 6) and _is_number_list(record.get("centre"), 3)
    return True


def _file_sizes(tile: JournalRecord) -> dict[str, int]:
    """Return the bytes that each file of a tile should have, by its name."""
    if not tile["file"]:
        return {}
    return {tile["file"]: tile["bytes"]} | tile.get("companions", {})


def _is_tally(value: Any) -> bool:
    return isinstance(value, dict) and all(type(count) is int for count in value.values())


def _is_number_list(values: Any, length: int) -> bool:
    """Return whether a value is a list of this many finite numbers."""
    if not isinstance(values, list) or len(values) != length:
        return False
    return all(type(value) in (int, float) and abs(value) < math.inf for value in values)


def _index_feature(tile: JournalRecord) -> dict[str, Any]:
    """Return a tile as a GeoJSON feature. Its file is called `location`, as in gdaltindex."""
    geometry = None
    if tile["bounds"]:
        left, bottom, right, top = tile["bounds"]
        ring = [[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
    return {
        "type": "Feature",
        "properties": {"location": tile["file"]} | tile["counts"],
        "geometry": geometry,
    }
