"""A folder with a file per tile, an index, and the journal that lets a run be resumed.

The journal has a JSON object per line: first what the run was made from, and then one per tile. A
tile's line is on disk before its file gets its name, so the file of a finished tile is never unknown.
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

JOURNAL, INDEX = ".dsmbuild-run", "index.geojson"
FORMAT_VERSION = 1
TILE_FILE = re.compile(r"tile_[\w.-]+")

Record = dict[str, Any]


def check_folder(
    path: str, overwrite: bool, resume: bool | None, inputs: Iterable[str] = ()
) -> None:
    """Raise now what would otherwise go wrong after the inputs are read. `resume` is None where it is not on offer."""
    check_name(path)
    folder = os.path.abspath(path)
    if os.path.exists(folder) and not os.path.isdir(folder):
        raise OutputError(f"{path}: is a file; choose another output folder")
    if not os.path.isdir(folder) and not os.path.isdir(folder := os.path.dirname(folder)):
        raise OutputError(
            f"{path}: the folder around it does not exist; create that or choose another output with -o"
        )
    if not is_writable(folder):
        raise OutputError(f"{path}: is read-only; choose another output with -o")
    if os.path.exists(os.path.join(path, JOURNAL)):
        if resume is None:  # it would be read as a model, which is then replaced
            refuse_to_replace_inputs(inputs, path)
        if not (overwrite or resume):
            other = "" if resume is None else "--resume to finish it or "
            raise OutputError(f"{path}: holds an earlier run; add {other}--overwrite to replace it")


class TileFolder:
    """Locked against other runs until it is closed."""

    def __init__(self, path: str) -> None:
        self.path = path
        with reporting_write_errors(path):
            os.makedirs(path, exist_ok=True)
            self._journal = open(os.path.join(path, JOURNAL), "a+b", buffering=0)  # noqa: SIM115
        try:
            self._lock()
            self.made_from, self._tiles = self._read()
        except BaseException:
            self._journal.close()
            raise

    def close(self) -> None:
        is_empty = not os.fstat(self._journal.fileno()).st_size
        if sys.platform == "win32":  # There an open file cannot be removed.
            self._journal.close()
        if is_empty:
            with contextlib.suppress(OSError):
                os.remove(self._journal.name)
        self._journal.close()

    def start(
        self, made_from: Record, files: list[str], overwrite: bool, inputs: Iterable[str] = ()
    ) -> None:
        """Begin a new run that will write these files. Of an earlier run, only its own files are removed."""
        earlier = [os.path.basename(tile["file"]) for tile in self._tiles.values() if tile["file"]]
        refuse_to_replace_inputs(
            inputs, *(os.path.join(self.path, name) for name in [INDEX, *earlier, *files])
        )
        for name in [INDEX, *files]:
            check_output(os.path.join(self.path, name), overwrite)
        with reporting_write_errors(self.path):
            for name in [
                INDEX,
                *earlier,
                *[TILESET] * any("region" in tile for tile in self._tiles.values()),
            ]:
                remove_with_sidecars(os.path.join(self.path, name))
            self._journal.truncate(0)
            self._append({"format_version": FORMAT_VERSION} | made_from)
        self.made_from, self._tiles = made_from, {}

    def finished(self, name: str) -> Record | None:
        """What was noted of a tile, if its file is there and whole."""
        tile = self._tiles.get(name)
        with contextlib.suppress(OSError):
            if tile and (
                not tile["file"]
                or os.path.getsize(os.path.join(self.path, tile["file"])) == tile["bytes"]
            ):
                return tile
        return None

    def add(
        self, name: str, suffix: str, write: Callable[[str], Record], notes: Callable[[], Record]
    ) -> Record:
        """Write a tile. One that its format has nothing to say about gets no file."""
        with reporting_write_errors(self.path), contextlib.suppress(FileNotFoundError):
            os.remove(os.path.join(self.path, INDEX))  # it says that the run is complete
        try:
            with staged_file(
                os.path.join(self.path, name + suffix), overwrite=True, token="tile"
            ) as scratch:
                more = write(scratch)
                tile = (
                    {"tile": name, "file": name + suffix, "bytes": os.path.getsize(scratch)}
                    | notes()
                    | more
                )
                self._append(tile)
        except NothingToWrite:
            with reporting_write_errors(self.path):
                self._append(tile := {"tile": name, "file": None, "bytes": 0} | notes())
        self._tiles[name] = tile
        return tile

    def write_index(self, names: Iterable[str], crs: str | None) -> None:
        """GeoJSON with each tile's extent, its counts and, as gdaltindex has it, its file as `location`."""
        index: Record = {"type": "FeatureCollection"}
        if crs:
            name = f"urn:ogc:def:crs:EPSG::{crs[5:]}" if crs.startswith("EPSG:") else crs
            index["crs"] = {"type": "name", "properties": {"name": name}}
        index["features"] = [_feature(self._tiles[name]) for name in names]
        with (
            staged_file(os.path.join(self.path, INDEX), overwrite=True, token="tile") as scratch,
            open(scratch, "w", encoding="utf-8", newline="\n") as out,
        ):
            out.write(dumps(index, separators=(",", ":")))

    def _lock(self) -> None:
        """The lock ends with this process, however that ends, and workers do not inherit it."""
        try:
            if sys.platform == "win32":
                import msvcrt

                self._journal.seek(0)
                msvcrt.locking(self._journal.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                os.lockf(self._journal.fileno(), os.F_TLOCK, 0)
        except OSError as error:
            if error.errno in (
                errno.EACCES,
                errno.EAGAIN,
            ):  # any other means that this file system has no locks
                raise OutputError(
                    f"{self.path}: another run is writing here; wait for it to end"
                ) from error

    def _read(self) -> tuple[Record | None, dict[str, Record]]:
        self._journal.seek(0)
        records = []
        for line in self._journal.read().splitlines():
            with contextlib.suppress(
                ValueError, RecursionError
            ):  # cut short by a crash or a full disk
                records.append(json.loads(line))
        records = [record for record in records if isinstance(record, dict)]
        made_from = next((record for record in records if "format_version" in record), None)
        if made_from and made_from["format_version"] != FORMAT_VERSION:
            raise OutputError(
                f"{self.path}: was written by a later dsmbuild; upgrade, or choose another folder"
            )
        if made_from and not _is_header(made_from):
            made_from = {
                "format_version": FORMAT_VERSION
            }  # It cannot be resumed, but can be overwritten.
        return made_from, {record["tile"]: record for record in records if _is_tile(record)}

    def _append(self, record: Record) -> None:
        line = (
            b"\n" + dumps(record).encode()
        )  # the break comes first, to end a line that was cut short
        while line:
            line = line[self._journal.write(line) :]
        os.fsync(self._journal.fileno())


def _is_header(record: Record) -> bool:
    size = record.get("tile_size")
    return (
        type(size) is int
        and size > 0
        and isinstance(record.get("params"), dict)
        and "dsmbuild" in record
    )


def _is_tile(record: Record) -> bool:
    """Return whether a record describes a finished tile. The tile of a damaged one is built again."""
    name, file = record.get("tile"), record.get("file", "")
    if not isinstance(name, str) or not (
        file is None or (isinstance(file, str) and TILE_FILE.fullmatch(file))
    ):
        return False
    tallies = [
        record.get("counts"),
        *(record.get(key, {}) for key in ("reasons", "sensors", "warnings")),
    ]
    if not all(
        isinstance(tally, dict) and all(type(count) is int for count in tally.values())
        for tally in tallies
    ):
        return False
    places = {"bounds": 4} | (
        {"region": 6, "centre": 3} if "region" in record or "centre" in record else {}
    )
    if record.get("bounds", []) is None:
        del places["bounds"]
    return type(record.get("bytes")) is int and all(
        _are_numbers(record.get(key), n) for key, n in places.items()
    )


def _are_numbers(values: Any, count: int) -> bool:
    is_list = isinstance(values, list) and len(values) == count
    return is_list and all(
        type(value) in (int, float) and abs(value) < math.inf for value in values
    )


def _feature(tile: Record) -> Record:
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


def tile_files(path: str) -> list[str]:
    """The CityJSON, CityJSONSeq and CityGML files in a folder, unless it holds a run that is not finished."""
    names = sorted(os.listdir(path))
    if JOURNAL in names and INDEX not in names:
        raise InputError(f"{path}: its run is not finished; run it again with --resume")
    return [
        os.path.join(path, name)
        for name in names
        if name.lower().endswith((".json", ".jsonl", ".gml"))
    ]
