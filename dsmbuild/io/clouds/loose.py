"""Read loose points in chunks: those of PLY files, and of text files with a point on each line."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import LAS_CODE_COUNT
from dsmbuild.io.paths import is_ply, unreadable_error
from dsmbuild.io.xyz import detect_layout, normalise_line
from dsmbuild.model import Floats, Ints

#: This many loose points are read at a time.
LOOSE_CHUNK_POINTS = 250_000
#: A PLY header is given up after this many lines.
MAX_PLY_HEADER_LINES = 10_000
#: A line of a PLY header is read up to this many bytes, since a damaged file may have no line ends.
MAX_PLY_LINE_BYTES = 4096
#: The names under which PDAL, CloudCompare and others write a point's LAS class.
CLASS_COLUMN_NAMES = ("classification", "scalar_classification", "class")
#: numpy's byte order for each format of PLY.
PLY_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": "="}
#: numpy's type for each type of PLY.
PLY_PROPERTY_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
    "int8": "i1",
    "uint8": "u1",
    "int16": "i2",
    "uint16": "u2",
    "int32": "i4",
    "uint32": "u4",
    "int64": "i8",
    "uint64": "u8",
    "float32": "f4",
    "float64": "f8",
}


class PlyHeader(NamedTuple):
    """The number of vertices, the record of one vertex, and whether they are stored as text."""

    vertex_count: int
    record: np.dtype
    is_text: bool


def read_loose_chunks(path: str) -> Iterator[tuple[Floats, Ints]]:
    """Yield the coordinates (n, 3) and the LAS classes (n,) of the points that have a position.

    A point without a valid class gets class 0.
    """
    # The columns of a table are x, y, z and, if the file has one, the class.
    tables = _read_ply_tables(path) if is_ply(path) else _read_text_tables(path)
    try:
        for table in tables:
            table = table[np.isfinite(table[:, :3]).all(axis=1)]
            has_classes = table.shape[1] > 3
            codes = np.nan_to_num(table[:, 3]) if has_classes else np.zeros(len(table))
            is_valid = (codes >= 0) & (codes < LAS_CODE_COUNT)
            yield table[:, :3], np.where(is_valid, codes, 0).astype(np.uint8)
    except (OSError, ValueError) as error:
        kind = "a PLY point cloud" if is_ply(path) else "a list of points"
        raise unreadable_error(path, kind, error) from error


def has_single_precision(path: str) -> bool:
    """Return whether a file stores its coordinates as 32-bit floats."""
    if not is_ply(path):
        return False
    with open(path, "rb") as file:
        header = _read_ply_header(file)
    return not header.is_text and header.record["x"].str.endswith("f4")


def _read_text_tables(path: str) -> Iterator[Floats]:
    """Yield the wanted columns of a text file, a chunk at a time."""
    layout = detect_layout(path)
    if layout is None:
        raise ValueError("its lines do not begin with x, y and z")
    columns = _wanted_columns(layout.names)
    with open(path, encoding=layout.encoding, errors="replace") as file:
        lines = itertools.islice(file, layout.skipped_lines, None)
        while chunk := list(itertools.islice(lines, LOOSE_CHUNK_POINTS)):
            plain_lines = [normalise_line(line, layout.has_decimal_comma) for line in chunk]
            yield _parse_lines(plain_lines, columns)


def _read_ply_tables(path: str) -> Iterator[Floats]:
    """Yield the wanted properties of a PLY file's vertices, a chunk at a time."""
    with open(path, "rb") as file:
        header = _read_ply_header(file)
        for start in range(0, header.vertex_count, LOOSE_CHUNK_POINTS):
            remaining = header.vertex_count - start
            count = min(LOOSE_CHUNK_POINTS, remaining)
            table = _read_ply_vertices(file, header, count)
            if len(table) < count:
                missing = remaining - len(table)
                raise InputError(f"{path}: is cut short by {missing:,} points; download it again")
            yield table


def _read_ply_vertices(file: BinaryIO, header: PlyHeader, count: int) -> Floats:
    """Return the wanted properties of the next `count` vertices, or of as many as are left."""
    names = list(header.record.names or ())
    columns = _wanted_columns(names)
    if header.is_text:
        lines = [line.decode("latin-1") for line in itertools.islice(file, count)]
        return _parse_lines(lines, columns)
    records = np.fromfile(file, header.record, count)
    return np.column_stack([records[names[column]].astype(float) for column in columns])


def _read_ply_header(file: BinaryIO) -> PlyHeader:
    """Parse a PLY header, and leave the file at its first vertex."""
    encoding = ""
    elements: list[list[str]] = []
    vertex_properties: list[list[str]] = []
    for keyword, *words in _ply_header_lines(file):
        if keyword == "format" and words:
            encoding = words[0]
        elif keyword == "element":
            elements.append(words)
        elif keyword == "property" and len(elements) == 1:
            vertex_properties.append(words)

    with contextlib.suppress(LookupError, ValueError):
        element, count = elements[0]
        order = PLY_BYTE_ORDERS[encoding]
        fields = [(name, order + PLY_PROPERTY_TYPES[kind]) for kind, name in vertex_properties]
        record = np.dtype(fields)
        if element == "vertex" and {"x", "y", "z"} <= set(record.names or ()):
            return PlyHeader(int(count), record, is_text=encoding == "ascii")
    raise ValueError("its first element is no list of vertices with x, y and z")


def _ply_header_lines(file: BinaryIO) -> Iterator[list[str]]:
    """Yield the words of each line of a PLY header in lower case, and skip blank lines."""
    if file.readline(16).strip() != b"ply":
        raise ValueError("it does not begin with 'ply'")
    for _ in range(MAX_PLY_HEADER_LINES):
        words = file.readline(MAX_PLY_LINE_BYTES).decode("latin-1").lower().split()
        if not words:
            continue
        if words[0] == "end_header":
            return
        yield words
    raise ValueError("its header has no end")


def _wanted_columns(names: list[str]) -> list[int]:
    """Return the columns of x, y and z, and then the column of the class if there is one."""
    has_named_axes = {"x", "y", "z"} <= set(names)
    columns = [names.index(axis) for axis in "xyz"] if has_named_axes else [0, 1, 2]
    for name in CLASS_COLUMN_NAMES:
        if name in names:
            return [*columns, names.index(name)]
    return columns


def _parse_lines(lines: list[str], columns: list[int]) -> Floats:
    """Return some columns of lines that hold numbers between spaces."""
    # numpy warns of a chunk with only blank lines.
    with warnings.catch_warnings(action="ignore"):
        return np.loadtxt(lines, usecols=columns, ndmin=2).reshape(-1, len(columns))
