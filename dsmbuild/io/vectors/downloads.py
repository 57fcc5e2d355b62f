"""Tell GDAL how to open the text and OpenStreetMap files in which footprints are published."""

import codecs
import csv
import gzip
import json
import os
import re
import shutil
import tempfile
import weakref
import zlib
from dataclasses import dataclass, field
from typing import IO, Any

from dsmbuild.errors import InputError
from dsmbuild.io.paths import OSM_SUFFIXES, TEXT_SUFFIXES, unreadable_error

#: This many bytes at the start of a text file show its layout.
SAMPLE_SIZE = 1 << 16
#: A compressed OpenStreetMap file has about this many bytes for each building.
OSM_BYTES = 100
OSM_BUILDINGS = "building IS NOT NULL AND building <> 'no'"

#: A line of GeoJSON has at most this many bytes, and the first of a sequence looks like this.
LONGEST_LINE = 1 << 24
FEATURE_LINE = re.compile(
    rb'(\xef\xbb\xbf)?[\x1e\s]*(?![^\n]*"FeatureCollection")\{[^\n]*\}\s*\n[\x1e\s]*\{'
)
WKT = re.compile(
    r"\s*(SRID=\d+;)?\s*((MULTI|CURVE)?POLYGON|(MULTI)?LINESTRING)\s*(Z|M|ZM)?\s*\(", re.I
)
OSM_TAG = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')


@dataclass(frozen=True)
class Download:
    """How one such file is opened.

    Attributes
    ----------
    source : str
        The name that GDAL takes.
    layer : str or None
        The layer with the buildings, if there are several.
    options : dict
        GDAL's open options.
    where : str or None
        The filter that leaves the buildings.
    size : int or None
        About how many features there are, if GDAL cannot count them.
    copy : object
        Keeps the scratch file that `source` names, if it does.
    """

    source: str
    layer: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    where: str | None = None
    size: int | None = None
    copy: object = None


class _Utf8Copy:
    """A scratch copy of a table in UTF-16, which GDAL cannot read."""

    def __init__(self, path: str) -> None:
        folder = tempfile.mkdtemp(prefix="dsmbuild-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = os.path.join(folder, "footprints.csv")
        with _open(path) as source, open(self.path, "w", encoding="utf-8", newline="") as copy:
            copy.writelines(codecs.iterdecode(source, "utf-16"))


def recognise(path: str) -> Download | None:
    """Return how to open a local file of one of these kinds, or None for any other."""
    if not os.path.isfile(path):
        return None
    if path.lower().endswith(OSM_SUFFIXES):
        size = os.path.getsize(path) // OSM_BYTES
        return Download(path, "multipolygons", where=OSM_BUILDINGS, size=size)
    if not path.lower().endswith(TEXT_SUFFIXES):
        return None
    try:
        return _text_file(path)
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise unreadable_error(path, "footprints", error) from error


def require_whole_lines(path: str) -> None:
    """Refuse GeoJSON lines that end in the middle of a feature, and any gzipped text that ends early.

    GDAL would read those as far as they go.
    """
    try:
        with _open(path) as file:
            start = file.read(SAMPLE_SIZE)
            is_sequence = FEATURE_LINE.match(start) is not None
            if not (is_sequence or isinstance(file, gzip.GzipFile)):
                return
            if not isinstance(file, gzip.GzipFile):
                file.seek(max(os.path.getsize(path) - LONGEST_LINE, len(start)))
            end = start
            while more := file.read(LONGEST_LINE):
                end = end[-LONGEST_LINE:] + more
        _, is_found, last = end.rstrip().rpartition(b"\n")
        if is_sequence and is_found and last.lstrip(b"\x1e ").startswith(b"{"):
            json.loads(last.lstrip(b"\x1e").decode("latin-1"), strict=False)
    except (EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: is cut short; download it again") from error
    except OSError as error:
        raise unreadable_error(path, "footprints", error) from error


def osm_attributes(row: dict[str, Any]) -> dict[str, Any]:
    """Return the tags of an OpenStreetMap building, and its id as `osm_id`.

    Ways and relations are numbered apart, so the id of a relation starts with "r".
    """
    tags = {name: value for name, value in row.items() if value is not None}
    way, relation = tags.pop("osm_way_id", None), tags.pop("osm_id", None)
    for pair in OSM_TAG.findall(tags.pop("other_tags", "")):
        name, value = (re.sub(r"\\(.)", r"\1", text) for text in pair)
        tags.setdefault(name, value)
    return tags | {"osm_id": way or f"r{relation}"}


def _open(path: str) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if _is_gzipped(path) else open(path, "rb")


def _is_gzipped(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _text_file(path: str) -> Download | None:
    with _open(path) as file:
        sample = file.read(SAMPLE_SIZE)
    source, copy = f"/vsigzip/{path}" if _is_gzipped(path) else path, None
    if sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        copy = _Utf8Copy(path)
        source, sample = copy.path, sample.decode("utf-16", "ignore").encode()
    text = sample.decode("utf-8-sig", "surrogateescape")
    if not text.strip():
        return None
    # Microsoft's files are named .csv.gz, and have a GeoJSON feature on each line.
    if text.lstrip("\x1e \r\n").startswith("{"):
        is_collection = '"FeatureCollection"' in text[:1000]
        return Download(f"{'GeoJSON' if is_collection else 'GeoJSONSeq'}:{source}", copy=copy)
    column = _geometry_column(text)
    if column is None:
        # GDAL's own name for such a column may also hold well-known binary.
        if re.search(r"\bWKT\b", text.partition("\n")[0], re.I):
            return Download(f"CSV:{source}", copy=copy)
        raise InputError(
            f"{path}: has no column of polygons in WKT; export the outlines, not their centres"
        )
    options = (
        {}
        if column.upper() == "WKT"
        else {"GEOM_POSSIBLE_NAMES": column, "KEEP_GEOM_COLUMNS": "NO"}
    )
    return Download(f"CSV:{source}", options=options, copy=copy)


def _geometry_column(text: str) -> str | None:
    """Return GDAL's name for the first column that holds outlines."""
    lines = text.splitlines()
    unquoted = re.sub(r'"[^"]*"', "", lines[0])
    rows = list(csv.reader(lines, delimiter=max(",;\t|", key=unquoted.count)))
    for number, row in enumerate(rows):
        for column, value in enumerate(row[: len(rows[0])]):
            if WKT.match(value):
                return rows[0][column].strip() if number else f"field_{column + 1}"
    return None
