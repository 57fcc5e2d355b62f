"""Tell GDAL how to open the text and OpenStreetMap files in which footprints are published.

The extension of a text file says little, so its first bytes decide: whether it is gzipped, whether
it is in UTF-16, and whether it holds GeoJSON or a table with a column of WKT.
"""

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
TEXT_LAYOUT_SAMPLE_SIZE = 1 << 16
#: A GeoJSON feature collection names its type within this many characters.
MAX_GEOJSON_TYPE_OFFSET = 1000
#: A line of GeoJSON has at most this many bytes.
MAX_GEOJSON_LINE_SIZE = 1 << 24
#: The start of a GeoJSON sequence: a whole object on the first line, and another on the next.
#: Each may have the record separator 0x1E before it.
GEOJSON_SEQUENCE_START = re.compile(
    rb'(\xef\xbb\xbf)?[\x1e\s]*(?![^\n]*"FeatureCollection")\{[^\n]*\}\s*\n[\x1e\s]*\{'
)
#: The start of a polygon or a line in well-known text.
WKT_OUTLINE_START = re.compile(
    r"\s*(SRID=\d+;)?\s*((MULTI|CURVE)?POLYGON|(MULTI)?LINESTRING)\s*(Z|M|ZM)?\s*\(", re.IGNORECASE
)
#: A compressed OpenStreetMap file has about this many bytes for each building.
OSM_BYTES_PER_BUILDING = 100
#: The filter that leaves the buildings among OpenStreetMap's polygons.
OSM_BUILDING_FILTER = "building IS NOT NULL AND building <> 'no'"
#: One "name"=>"value" in the field where GDAL puts the tags that have no field of their own.
OSM_TAG_PAIR = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')


@dataclass(frozen=True)
class Download:
    """How GDAL is to open a text or OpenStreetMap file.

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
    copy : _Utf8Copy or None
        If `source` names a scratch copy of the file, this reference keeps the copy in existence.
    """

    source: str
    layer: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    where: str | None = None
    size: int | None = None
    copy: "_Utf8Copy | None" = None


class _Utf8Copy:
    """A scratch copy in UTF-8 of a table in UTF-16, which GDAL cannot read."""

    def __init__(self, path: str) -> None:
        folder = tempfile.mkdtemp(prefix="dsmbuild-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = os.path.join(folder, "footprints.csv")
        with (
            _open_unzipped(path) as source,
            open(self.path, "w", encoding="utf-8", newline="") as copy,
        ):
            copy.writelines(codecs.iterdecode(source, "utf-16"))


def recognise_download(path: str) -> Download | None:
    """Return how to open a local text or OpenStreetMap file, or None for any other path."""
    if not os.path.isfile(path):
        return None
    if path.lower().endswith(OSM_SUFFIXES):
        size = os.path.getsize(path) // OSM_BYTES_PER_BUILDING
        return Download(path, layer="multipolygons", where=OSM_BUILDING_FILTER, size=size)
    if not path.lower().endswith(TEXT_SUFFIXES):
        return None
    try:
        return _recognise_text(path)
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise unreadable_error(path, "footprints", error) from error


def require_whole_lines(path: str) -> None:
    """Refuse GeoJSON lines that end within a feature, and any gzipped text that ends early.

    GDAL would read such a file as far as it goes, without a word.
    """
    try:
        with _open_unzipped(path) as file:
            start = file.read(TEXT_LAYOUT_SAMPLE_SIZE)
            is_sequence = GEOJSON_SEQUENCE_START.match(start) is not None
            if not isinstance(file, gzip.GzipFile):
                if not is_sequence:
                    return
                file.seek(max(os.path.getsize(path) - MAX_GEOJSON_LINE_SIZE, len(start)))
            # A gzipped file is read right through, which raises an error if it ends early.
            tail = start
            while more := file.read(MAX_GEOJSON_LINE_SIZE):
                tail = tail[-MAX_GEOJSON_LINE_SIZE:] + more
        _, line_break, last_line = tail.rstrip().rpartition(b"\n")
        if is_sequence and line_break and last_line.lstrip(b"\x1e ").startswith(b"{"):
            json.loads(last_line.lstrip(b"\x1e").decode("latin-1"), strict=False)
    except (EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path}: is cut short; download it again") from error
    except OSError as error:
        raise unreadable_error(path, "footprints", error) from error


def osm_attributes(row: dict[str, Any]) -> dict[str, Any]:
    """Return the tags of an OpenStreetMap building, and its id as `osm_id`.

    Ways and relations are numbered apart, so the id of a relation starts with "r".
    """
    tags = {name: value for name, value in row.items() if value is not None}
    way_id = tags.pop("osm_way_id", None)
    relation_id = tags.pop("osm_id", None)
    for name, value in OSM_TAG_PAIR.findall(tags.pop("other_tags", "")):
        tags.setdefault(_unescape(name), _unescape(value))
    return tags | {"osm_id": way_id or f"r{relation_id}"}


def _unescape(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)


def _open_unzipped(path: str) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if _is_gzipped(path) else open(path, "rb")


def _is_gzipped(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _recognise_text(path: str) -> Download | None:
    """Return how to open a file of GeoJSON or a table, or None if the file is blank."""
    with _open_unzipped(path) as file:
        sample = file.read(TEXT_LAYOUT_SAMPLE_SIZE)
    source = f"/vsigzip/{path}" if _is_gzipped(path) else path
    copy = None
    if sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        copy = _Utf8Copy(path)
        source = copy.path
        sample = sample.decode("utf-16", "ignore").encode()
    text = sample.decode("utf-8-sig", "surrogateescape")
    if not text.strip():
        return None

    # Microsoft's files are named .csv.gz, but have a GeoJSON feature on each line.
    if text.lstrip("\x1e \r\n").startswith("{"):
        is_collection = '"FeatureCollection"' in text[:MAX_GEOJSON_TYPE_OFFSET]
        driver = "GeoJSON" if is_collection else "GeoJSONSeq"
        return Download(f"{driver}:{source}", copy=copy)
    return Download(f"CSV:{source}", options=_csv_options(path, text), copy=copy)


def _csv_options(path: str, text: str) -> dict[str, str]:
    """Return the open options that show GDAL the outlines in a table that starts with `text`."""
    column = _find_wkt_column(text)
    if column is None:
        # GDAL finds a column called WKT by itself, and it may also hold well-known binary.
        header = text.partition("\n")[0]
        if re.search(r"\bWKT\b", header, re.IGNORECASE):
            return {}
        raise InputError(
            f"{path}: has no column of polygons in WKT; export the outlines, not their centres"
        )
    if column.upper() == "WKT":
        return {}
    return {"GEOM_POSSIBLE_NAMES": column, "KEEP_GEOM_COLUMNS": "NO"}


def _find_wkt_column(text: str) -> str | None:
    """Return GDAL's name for the first column that holds outlines."""
    lines = text.splitlines()
    unquoted = re.sub(r'"[^"]*"', "", lines[0])
    delimiter = max(",;\t|", key=unquoted.count)
    rows = list(csv.reader(lines, delimiter=delimiter))
    header = rows[0]
    for number, row in enumerate(rows):
        for column, value in enumerate(row[: len(header)]):
            if WKT_OUTLINE_START.match(value):
                # An outline in the first row means that the table has no header.
                return f"field_{column + 1}" if number == 0 else header[column].strip()
    return None
